"""Calendar dates, and the model's time."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dateutil import parser

from ....solvers.runtime.errors import InputError, did_you_mean
from ...cells import Exact, Number, is_missing, narrow, parse_number

# In days.
UNITS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7}
UNITS |= {"month": 365.25 / 12, "year": 365.25}

_FRENCH_MONTHS = (
    *("janvier janv", "février fevrier févr fév", "mars", "avril avr", "mai", "juin"),
    *("juillet juil", "août aout aoû", "septembre", "octobre", "novembre", "décembre decembre déc"),
)
_CLOCK = r"(\d{1,2}):(\d\d?)(?::(\d\d?(?:[.,]\d+)?))? ?([ap]m)?(?: ?(?:z|utc|[+-]\d\d(?::?\d\d)?))?"
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
_WITH_CLOCK = re.compile(rf"(.+?)(?:t|,? +){_CLOCK}")
# Spreadsheets count days from here. Their numbers for 1927 to 2119 are taken for dates.
SERIAL_ORIGIN = dt.datetime(1899, 12, 30)
_SERIALS = (10_000, 80_000)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +")


class From1904(Exact):
    """A number in a workbook that counts its days from 1904, as Excel for the Mac once did."""


class _Words(parser.parserinfo):
    """dateutil's English, with the months in French too."""

    JUMP = [*parser.parserinfo.JUMP, "er"]  # noqa: RUF012
    MONTHS = [  # type: ignore  # noqa: RUF012
        (*english, *french.split())
        for english, french in zip(parser.parserinfo.MONTHS, _FRENCH_MONTHS, strict=True)
    ]

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """Two digits stand in the 400s, which have the leap years of the 2000s."""
        return year if century_specified else 400 + year


_WORDS = _Words(dayfirst=True)


@dataclass(frozen=True)
class Calendar:
    """The link between dates and the model's time.

    Parameters
    ----------
    origin
        The date at time 0: a date, a datetime, or text such as "2024-05-01".
    unit
        One unit of time: "second", "minute", "hour", "day", "week", "month" or "year". A year is
        365.25 days and a month a twelfth of that. Clock times are taken as written, in one zone.

    Raises
    ------
    InputError
        If the unit is unknown, or the origin is no date or could be two.

    Examples
    --------
    >>> calendar = Calendar("2024-05-01", "week")
    >>> calendar.time("2024-05-15"), calendar.text(1)
    (2.0, '2024-05-08')
    """

    origin: dt.date | str
    unit: str = "day"

    def __post_init__(self) -> None:
        unit = self.unit.lower().removesuffix("s")
        if unit not in UNITS:
            raise InputError(f"unknown unit of time {self.unit!r}{did_you_mean(unit, UNITS)}")
        object.__setattr__(self, "unit", unit)
        object.__setattr__(self, "origin", _moment(self.origin).isoformat())

    @property
    def days(self) -> float:
        """The days in one unit of time."""
        return UNITS[self.unit]

    def time(self, date: dt.date | str) -> float:
        """The model's time at a date.

        Parameters
        ----------
        date
            A date, a datetime or text. A date alone means the midnight that begins it.

        Returns
        -------
        float
            The units of time since the origin.
        """
        return (_moment(date) - self.date(0)) / dt.timedelta(days=self.days)

    def date(self, time: float) -> dt.datetime:
        """The date and hour at a time of the model.

        Parameters
        ----------
        time
            The units of time since the origin.

        Raises
        ------
        InputError
            If that lies beyond the years 1 to 9999.
        """
        try:
            elapsed = dt.timedelta(seconds=round(time * self.days * 86400))
            return dt.datetime.fromisoformat(str(self.origin)) + elapsed
        except (OverflowError, ValueError):
            raise InputError(f"the time {time:g} {self.unit}s is not in the calendar") from None

    def text(self, time: float) -> str:
        """The date at a time of the model, as text.

        Parameters
        ----------
        time
            The units of time since the origin.

        Returns
        -------
        str
            The date in ISO form, with the hour unless it is midnight.

        Raises
        ------
        InputError
            If that lies beyond the years 1 to 9999.
        """
        return self.date(time).isoformat(" ").removesuffix(":00").removesuffix(" 00:00")


def _moment(date: dt.date | str) -> dt.datetime:
    if isinstance(date, dt.datetime):
        return date.replace(tzinfo=None)
    if isinstance(date, dt.date):
        return dt.datetime.combine(date, dt.time())
    readings = set(parse_date(str(date)).values())
    if len(readings) != 1:
        doubt = ", which can be read day first or month first" if readings else ""
        raise InputError(f"found {date!r}{doubt}; expected a date such as 2024-05-31")
    return readings.pop()


def parse_date(text: str, near: int = 2020) -> dict[str, dt.datetime]:
    """The date in `text` if the "day" comes first, and if the "month" does; empty if neither.

    A two-digit year is taken in the century that puts it closest to the year `near`.

    >>> list(parse_date("31/05/2024"))
    ['day']
    """
    text = re.sub("[年月년월] ?", "-", re.sub("[日일]", " ", narrow(text)))
    text = _WEEKDAY.sub("", " ".join(text.lower().split()))
    clock = dt.timedelta()
    if match := _WITH_CLOCK.fullmatch(text):
        text = match[1]
        hour = int(match[2])
        minute = int(match[3])
        second = float((match[4] or "0").replace(",", "."))
        if hour > (12 if match[5] else 24) or minute > 59 or second >= 61:
            return {}
        if match[5]:
            hour = hour % 12 + 12 * (match[5] == "pm")
        clock = dt.timedelta(hours=hour, minutes=minute, seconds=second)
    if any(map(_WORDS.month, re.findall(r"[^\W\d_]+", text))):
        date = _in_words(text, near)
        return {"day": date + clock, "month": date + clock} if date else {}
    readings = {}
    for order, (year, month, day) in _orders(text).items():
        try:
            full = _nearest_year(int(year), near) if len(year) == 2 else int(year)
            if len(year) in (2, 4):
                readings[order] = dt.datetime(full, int(month), int(day)) + clock
        except (ValueError, OverflowError):
            continue
    return readings


def serial_date(cell: str) -> dt.datetime | None:
    """The date that a spreadsheet's day number stands for, or None.

    >>> str(serial_date("45415.5"))
    '2024-05-03 12:00:00'
    """
    number = parse_number(cell)
    if number is None or not _SERIALS[0] <= number.value <= _SERIALS[1]:
        return None
    origin = dt.datetime(1904, 1, 1) if isinstance(cell, From1904) else SERIAL_ORIGIN
    return origin + dt.timedelta(seconds=round(number.value * 86400))


def month_number(cell: str) -> int:
    """The month that a cell names or numbers, from 1 to 12; else 0."""
    if month := _WORDS.month(cell.rstrip(".")):
        return month
    number = parse_number(cell)
    return int(number.value) if number and number.value in range(1, 13) else 0


def _nearest_year(digits: int, near: int) -> int:
    return near + (digits - near + 50) % 100 - 50


def _in_words(text: str, near: int) -> dt.datetime | None:
    """The date whose month is named, if the text gives its day and its year too."""
    try:
        # dateutil takes what is missing from the default, so two defaults show it.
        one, other = (
            parser.parse(text, _WORDS, default=default, ignoretz=True)
            for default in (dt.datetime(1004, 1, 1), dt.datetime(1008, 1, 2))
        )
        if one != other or not (one.year >= 1000 or one.year // 100 == 4):
            return None
        return one if one.year >= 1000 else one.replace(year=_nearest_year(one.year, near))
    except (ValueError, ArithmeticError):
        return None


def _orders(text: str) -> dict[str, tuple[str, str, str]]:
    """The year, month and day under each order."""
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.split(r"[-/., ]+", text)
    if len(parts) != 3:
        return {}
    first, second, third = parts
    if len(first) == 4:
        day_first = month_first = (first, second, third)
    elif "." in text:  # nobody puts the month first between full stops
        day_first = month_first = (third, second, first)
    else:
        day_first = (third, second, first)
        month_first = (third, first, second)
    return {"day": day_first, "month": month_first}


def scale_of(
    mark: str, numbers: list[Number], delimiter: str, elsewhere: Callable[[], set[str]]
) -> int | None:
    """1 if `mark` is decimal in cells such as 1,234; 1000 if it groups; None if unclear.

    The column's `numbers` decide, then the `decimal_marks` that `elsewhere` gives for the table.
    """
    decimals = {number.decimal for number in numbers} - {""}
    groups = any(number.thousands == mark for number in numbers)
    if groups != (mark in decimals):
        return 1000 if groups else 1
    if groups or len({number.doubt for number in numbers} - {""}) > 1:
        return None
    if delimiter == ",":
        if mark == "." and not decimals:
            return 1
        if mark == "," and elsewhere() == {"."}:
            return 1000
    usual = "," if delimiter == ";" else "."
    return 1 if not decimals and mark in (elsewhere() or {usual}) else None


def decimal_marks(columns: Sequence[Sequence[str]]) -> set[str]:
    """The marks that are surely decimal in some column of numbers."""
    marks = set()
    for column in columns:
        numbers = [parse_number(cell) for cell in set(column) if not is_missing(cell)]
        if all(numbers):
            marks |= {number.decimal for number in numbers if number}
    return marks - {""}


def date_orders(columns: Sequence[Sequence[str]]) -> set[str]:
    """The orders of day and month that fit every date in a table."""
    cells = {cell for column in columns for cell in column if not parse_number(cell)}
    return {"day", "month"}.intersection(*filter(None, map(parse_date, cells)))
