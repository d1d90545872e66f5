"""When each visit of a table was made: from times, dates, or years, months and days."""

import datetime as dt

import numpy as np

from ....solvers.grid import Flags, Floats
from ....solvers.runtime.errors import InputError, listed, warn
from ...cells import is_missing, key, parse_number
from ..tables.dates import CLOCK, Calendar, month_number, parse_date, serial_date
from ..tables.table import Table

# Each time as a number, and as a date.
PAIRS = (("time", "date"), ("start", "start_date"), ("end", "end_date"))
TIME_COLUMNS = tuple(name for pair in PAIRS for name in pair)
_DAY_HEADERS = ("day", "jour", "startday", "endday")
_EARLY = 1e-3  # days by which rounding may put a time before its date


def with_dates(table: Table, made: Flags, calendar: Calendar | None) -> Table:
    """The table with its year, month and day as one column of dates, and day numbers as dates.

    Only the rows that were `made` need a date.
    """
    table = _with_yearly_times(_joined_parts(table, made, calendar), made, calendar)
    if calendar is None:
        return table
    for name, _ in PAIRS:
        if not table.has(name) or table.missing(name).all():
            continue
        header = str(table.find(name))
        if table.holds_serials(name, calendar):
            dates = [str(serial_date(cell) or cell) for cell in table.text(name)]
            warn(f"{table.name}: {header!r} was read as a spreadsheet's day numbers, so as dates.")
            table = table.with_column(header, dates)
        elif key(header) in _DAY_HEADERS and calendar.unit != "day":
            dated = any(map(parse_date, set(table.text(name))))
            if not dated:
                raise InputError(
                    f"{table.name}: found the column {header!r}, but time is counted in "
                    f"{calendar.unit}s; expected dates, a column year beside it, or the name time"
                )
    return table


def _with_yearly_times(table: Table, made: Flags, calendar: Calendar | None) -> Table:
    """The table with its years as times, if nothing else says when a visit was made."""
    if not table.has("year") or any(map(table.has, (*TIME_COLUMNS, "month", "day_of_year"))):
        return table
    years = table.numbers("year", missing=True)
    table.require(~made | np.isfinite(years), "year", "a year")
    if calendar is None:
        return table.with_column("time", table.text("year"))
    is_year = (years % 1 == 0) & (years >= 1000) & (years < 9999)
    table.require(~made | is_year, "year", "a year, as 2024")
    # The anniversary of the origin, so that yearly surveys fall on whole years of the model's time.
    day = f"{calendar.date(0):%m-%d}".replace("02-29", "02-28")
    if calendar.unit != "year":
        warn(f"{table.name} has years and no dates, so each visit was put on {day} of its year.")
    dates = np.where(made, [f"{year:.0f}-{day}" for year in years], "")
    return table.with_column("date", dates.tolist())


def _joined_parts(table: Table, made: Flags, calendar: Calendar | None) -> Table:
    day = next((name for name in ("day_of_year", "day") if table.has(name)), None)
    monthly = day == "day" and table.has("month")
    if day is None or not (monthly or table.has("year")):
        return table
    parts = [header for name in ("year", "month", day) for header in table.candidates(name)]
    others = table.without(parts)
    timed = any(others.has(name) for name in TIME_COLUMNS)
    if calendar is None or not table.has("year"):
        if timed or (day == "day" and not monthly and len(set(table.take(made).text("year"))) == 1):
            return table
        whole = "month" if monthly else "year"
        wanted = "an origin and a unit of time" if table.has("year") else "a column year"
        raise InputError(
            f"{table.name}: found the columns {listed(parts)}, so {table.find(day)!r} may be the "
            f"day of the {whole}; expected {wanted} to make dates with, or one column time or date"
        )
    if others.has("start") or others.has("start_date"):
        return table.without(table.candidates(day)) if day == "day" else table
    seen = table.take(made)
    if day == "day" and not monthly and _counts_from_origin(seen, calendar):
        return table.without(table.candidates("year"))
    dates = _dates(seen, day, monthly)
    if others.has("date"):
        stated = seen.date_readings("date", calendar, missing=True)
        days = np.array([calendar.time(date) for date in dates])
        times = min(stated, key=lambda reading: _clashes(reading, days, calendar).sum())
        seen.require(~_clashes(times, days, calendar), "date", f"the day that {listed(parts)} give")
        dates = [calendar.date(time) for time in np.where(np.isnan(times), days, times)]
        others = others.without(others.candidates("date"))
    cells = np.full(len(table), "", object)
    cells[made] = [date.isoformat() for date in dates]
    return others.with_column("date", cells.tolist())


def _counts_from_origin(table: Table, calendar: Calendar) -> bool:
    """Whether `day`, beside a year, is the model's time and not the day of the year."""
    if calendar.unit != "day":
        return False
    days = table.numbers("day")
    years = table.numbers("year")
    if any(calendar.date(day).year != year for day, year in set(zip(days, years, strict=True))):
        return False
    origin = calendar.date(0)
    first = origin.timetuple().tm_yday
    if table.has("date"):
        stated = table.date_readings("date", calendar, missing=True)
        return any(not _clashes(days, reading, calendar).any() for reading in stated)
    counted = bool(days.max() > 366 or days.min() < first)
    reading = f"days since {origin.date()}" if counted else "the day of the year"
    warn(
        f"{table.name}: beside {table.find('year')!r}, {table.find('day')!r} was read as "
        f"{reading}. Name it time or day_of_year to settle this."
    )
    return counted


def _dates(table: Table, day: str, monthly: bool) -> list[dt.date]:
    years = table.numbers("year")
    days = table.numbers(day)
    table.require((years % 1 == 0) & (years >= 1000) & (years < 9999), "year", "a year, as 2024")
    months = [month_number(cell) for cell in table.text("month")] if monthly else [1] * len(table)
    table.require(np.array(months) > 0, "month", "a month, from 1 to 12 or by name")
    expected = f"a day of that {'month' if monthly else 'year'}"
    table.require((days % 1 == 0) & (days >= 1) & (days <= 366), day, expected)
    dates = [
        dt.date(int(year), month, 1) + dt.timedelta(number - 1)
        for year, month, number in zip(years, months, days, strict=True)
    ]
    kept = [date.month for date in dates] if monthly else [date.year for date in dates]
    table.require(np.equal(kept, months if monthly else years), day, expected)
    return dates


def read_periods(table: Table, made: Flags, calendar: Calendar | None) -> tuple[Floats, Floats]:
    """The start and end of each visit that was `made`."""
    instant, start, end = (_times(table, made, *pair, calendar) for pair in PAIRS)
    table = table.take(made)
    if not any(map(table.has, TIME_COLUMNS)):
        raise InputError(
            f"{table.name}: found the columns {listed(table.headers, 20)}; "
            "expected time, or start and end"
        )
    window = ~(np.isnan(start) & np.isnan(end))
    faults = {
        "found an end but no start": window & np.isnan(start),
        "found a start but no end": window & np.isnan(end),
        "found a value but no time; expected time, or start and end": ~window & np.isnan(instant),
        "found an end before the start": end < start,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{table.where(int(np.argmax(rows)))}: {fault}")
    return np.where(window, start, instant), np.where(window, end, instant)


def repeats_the_year(table: Table, start: Floats, end: Floats, calendar: Calendar | None) -> bool:
    """Whether a column of years only repeats what the times of these rows say."""
    if not table.has("year"):
        return False
    for cell, *times in set(zip(table.text("year"), start, end, strict=True)):
        years = [calendar.date(time).year if calendar else int(time) for time in times]
        if cell not in map(str, years):
            return False
    return True


def _clashes(times: Floats, dates: Floats, calendar: Calendar) -> Flags:
    """Dates without an hour agree with any time on that day."""
    days = (times - dates) * calendar.days
    return (days < -_EARLY) | (days >= 1 - 1e-6)


def _times(whole: Table, made: Flags, name: str, date: str, calendar: Calendar | None) -> Floats:
    """One time for each visit, from the column `name` or the column `date`, which must agree."""
    table = whole.take(made)
    times = np.full(len(table), np.nan)
    hours = np.zeros(len(table))
    if table.has(name):
        cells = ["" if is_missing(cell) else cell for cell in table.text(name)]
        if table.has(date) and any(cells) and all(map(CLOCK.fullmatch, filter(None, cells))):
            day = Calendar("2000-01-01")
            hours = np.array([day.time(f"2000-01-01 {cell}") for cell in cells])
        else:
            times = whole.times(name, calendar, missing=True)[made]
    if not table.has(date) or table.missing(date).all():
        return times
    if calendar is None:
        if np.isnan(times[~table.missing(date)]).any():
            return np.where(np.isnan(times), table.times(date, missing=True), times)
        return times
    numbers = all(parse_number(cell) and not serial_date(cell) for cell in table.text(date))
    if numbers and not np.isnan(times).any():
        return times
    readings = [reading[made] for reading in whole.date_readings(date, calendar, missing=True)]
    clashes = [_clashes(times, reading, calendar) for reading in readings]
    fitting = [reading for reading, wrong in zip(readings, clashes, strict=True) if not wrong.any()]
    if not fitting:
        row = int(np.argmax(min(clashes, key=np.sum)))
        expected = f"{calendar.text(times[row])}, since {table.find(name)} is {times[row]:g}"
        raise table.error(row, date, f"{expected}. Correct or empty the one that is wrong")
    sure = ~np.isnan(times) | np.isnan(fitting[0]) | (fitting[0] == fitting[-1])
    table.require(
        sure, date, "a date such as 2024-05-31, since the day or the month may come first"
    )
    return np.where(np.isnan(times), fitting[0] + hours / calendar.days, times)
