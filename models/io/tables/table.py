"""Tables as people save them, with typed columns whose errors name the row."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ....solvers.grid import Flags, Floats
from ....solvers.runtime.errors import InputError, did_you_mean, listed
from ...cells import (
    FLAGS,
    PLACES,
    SYNONYMS,
    USUAL,
    Uncalculated,
    is_missing,
    key,
    parse_angle,
    parse_number,
    unit_of,
)
from ..crs import stated_crs
from ..files import read_bytes
from ..frames import Held, Input, cells_in, crs_in, held, row_labels, shapes_in
from .dates import (
    SERIAL_ORIGIN,
    UNITS,
    Calendar,
    date_orders,
    decimal_marks,
    parse_date,
    scale_of,
    serial_date,
)
from .spreadsheets import columns_of, read_sheet

# A time within this many days of the origin's own day number is a date that lost its format.
_SERIAL_REACH = 3000
_LONGEST_SHOWN = 60  # characters of a cell in a message


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a table, read as text, numbers or times one column at a time.

    A name finds the header that equals it, else the one that differs only in case, accents,
    punctuation or a unit in brackets, else a usual synonym ("easting" for "x").

    Parameters
    ----------
    name
        The file, for messages.
    headers, columns
        The text of each header, and of the cells below it.
    rows
        The number of each row as a spreadsheet shows it.
    delimiter
        What separated the cells, if the file was text.
    row_word
        What the user calls a row.
    units
        The unit of each header, where a row below the headers states them.
    crs
        The system of the column ``wkt``, if a frame of shapes stated one.
    """

    name: str
    headers: Sequence[str]
    columns: Sequence[Sequence[str]]
    rows: Sequence[int]
    delimiter: str = ""
    row_word: str = "row"
    units: Mapping[str, str] = field(default_factory=dict)
    crs: str | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self)} rows of {listed(self.headers)}>"

    def where(self, row: int) -> str:
        """The place of a row, for a message.

        Parameters
        ----------
        row
            The position of the row, from 0.

        Returns
        -------
        str
            The file, and the row as the user counts it.
        """
        return f"{self.name}, {self.row_word} {self.rows[row]}"

    def error(self, row: int, name: str, expected: str) -> InputError:
        """The error for a cell that holds something wrong.

        Parameters
        ----------
        row
            The position of the row, from 0.
        name
            The column.
        expected
            What the cell should hold, in words.

        Returns
        -------
        InputError
            Names the file, the row, the column and the cell.
        """
        cell = self.text(name)[row]
        shown = cell if len(cell) < _LONGEST_SHOWN else cell[: _LONGEST_SHOWN - 3] + "..."
        place = f"{self.where(row)}, column {self.find(name)!r}"
        return InputError(
            f"{place}: found {repr(shown) if cell else 'nothing'}; expected {expected}"
        )

    def require(self, good: ArrayLike, name: str, expected: str) -> None:
        """Stop at the first row that is wrong.

        Parameters
        ----------
        good
            A flag for each row.
        name
            The column.
        expected
            What the cell should hold, in words.
        """
        if not np.all(good):
            raise self.error(int(np.argmin(good)), name, expected)

    def take(self, rows: ArrayLike) -> "Table":
        """Some of the rows.

        Parameters
        ----------
        rows
            Positions, or a flag for each row.
        """
        which = np.arange(len(self))[np.asarray(rows) if np.size(rows) else slice(0)].tolist()
        columns = [[column[i] for i in which] for column in self.columns]
        return replace(self, columns=columns, rows=[self.rows[i] for i in which])

    def without(self, headers: Collection[str]) -> "Table":
        """Fewer columns."""
        kept = [i for i, header in enumerate(self.headers) if header not in headers]
        columns = [self.columns[i] for i in kept]
        return replace(self, headers=[self.headers[i] for i in kept], columns=columns)

    def with_column(self, header: str, cells: Sequence[str]) -> "Table":
        """One more column, or a new one in place of an old.

        Parameters
        ----------
        header
            Its exact header.
        cells
            Its text in each row.
        """
        rest = self.without([header])
        return replace(self, headers=[*rest.headers, header], columns=[*rest.columns, cells])

    def with_distinct_headers(self) -> "Table":
        """The same columns, each with a header of its own.

        Returns
        -------
        Table
            The table in which a second "zone" is "zone_2".
        """
        counts: Counter[str] = Counter()
        headers = []
        for header in self.headers:
            counts[header] += 1
            headers.append(header if counts[header] == 1 else f"{header}_{counts[header]}")
        return replace(self, headers=headers)

    def has(self, *names: str) -> bool:
        """Whether there is a column for each name.

        Returns
        -------
        bool
            True if each name finds a header.
        """
        return all(self._matches(name) for name in names)

    def find(self, name: str) -> str | None:
        """The header that a name finds.

        Returns
        -------
        str or None
            The header as the file spells it; None if there is none.
        """
        return self.headers[self._position(name)] if self.has(name) else None

    def candidates(self, name: str) -> list[str]:
        """Every header that a name could mean."""
        return [self.headers[i] for i in self._matches(name)]

    def unit(self, name: str) -> str:
        """The unit of a column, from its header or from a row of units.

        Returns
        -------
        str
            The unit in lower case, or "".
        """
        header = self.headers[self._position(name)]
        return unit_of(header) or self.units.get(header, "")

    def text(self, name: str) -> list[str]:
        """A column as it was typed, leading zeros and all.

        Returns
        -------
        list of str
            The cell of each row.

        Raises
        ------
        InputError
            If there is no such column or more than one, or a formula was never calculated.
        """
        cells = list(self.columns[self._position(name)])
        if not self.delimiter and Uncalculated in (kinds := list(map(type, cells))):
            row = kinds.index(Uncalculated)
            raise InputError(
                f"{self.where(row)}, column {self.find(name)!r}: found {cells[row]!r}, a formula "
                "that was never calculated; recalculate the workbook in a spreadsheet and save it"
            )
        return cells

    def missing(self, name: str) -> Flags:
        """Which cells of a column are empty or say NA.

        Returns
        -------
        numpy.ndarray
            A flag for each row.
        """
        return np.array([is_missing(cell) for cell in self.text(name)], bool)

    def numbers(self, name: str, *, missing: bool = False, flags: bool = False) -> Floats:
        """A column of finite numbers.

        Parameters
        ----------
        name
            The column.
        missing
            Whether to allow empty cells, as NaN.
        flags
            Whether to allow yes and no, as 1 and 0.

        Returns
        -------
        numpy.ndarray
            A number for each row.

        Raises
        ------
        InputError
            If a cell is no number, or its mark could be for thousands or for decimals.
        """
        cells = self.text(name)
        parsed = {cell: parse_number(cell) for cell in dict.fromkeys(cells)}
        numbers = [number for number in parsed.values() if number]
        scales = {
            mark: scale_of(mark, numbers, self.delimiter, lambda: self._decimal_marks)
            for mark in {number.doubt for number in numbers} - {""}
        }
        values = {}
        for cell, number in parsed.items():
            if number and not number.doubt:
                values[cell] = number.value
            elif number and (scale := scales[number.doubt]):
                values[cell] = number.value if scale == 1 else round(number.value * scale)
            elif number:
                whole = cell.replace(number.doubt, "")
                reason = (
                    f"{whole} or {cell}0, since {number.doubt!r} may mark thousands or decimals"
                )
                raise self.error(cells.index(cell), name, reason)
            elif missing and is_missing(cell):
                values[cell] = math.nan
            elif flags and cell.lower() in FLAGS:
                values[cell] = FLAGS[cell.lower()]
            else:
                expected = "a number or an empty cell" if missing else "a number"
                raise self.error(cells.index(cell), name, expected)
        return np.array([values[cell] for cell in cells], float)

    def degrees(self, name: str, hemispheres: str, *, missing: bool = False) -> Floats:
        """A column of angles, decimal or like 48°30'N.

        Parameters
        ----------
        name
            The column.
        hemispheres
            "EW" for longitudes, "NS" for latitudes.
        missing
            Whether to allow empty cells, as NaN.

        Returns
        -------
        numpy.ndarray
            Degrees for each row, negative to the west and south.
        """
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(self.text(name)):
            number = parse_number(cell)
            value = number.value if number else parse_angle(cell, hemispheres)
            if value is not None:
                values[row] = value
            elif not (missing and is_missing(cell)):
                raise self.error(row, name, f"degrees, such as 1.5 or 1°30'{hemispheres[0]}")
        return values

    def times(
        self, name: str, calendar: Calendar | None = None, *, missing: bool = False
    ) -> Floats:
        """A column in the model's time: numbers as they are, or dates.

        Parameters
        ----------
        name
            The column.
        calendar
            Turns dates into times.
        missing
            Whether to allow empty cells, as NaN.

        Returns
        -------
        numpy.ndarray
            A time for each row.

        Raises
        ------
        InputError
            If a cell is neither, a date is ambiguous, or dates come without a calendar.
        """
        cells = self.text(name)
        dated = [
            cell for cell in dict.fromkeys(cells) if not parse_number(cell) and parse_date(cell)
        ]
        compact = calendar is not None and all(parse_date(c) or is_missing(c) for c in cells)
        compact |= calendar is not None and name.endswith("date") and any(map(serial_date, cells))
        if not dated and not compact:
            return self._plain_times(name, calendar, missing)
        if calendar is None:
            expected = "a number, since no origin and unit of time are given to read dates with"
            raise self.error(cells.index(dated[0]), name, expected)
        readings = self.date_readings(name, calendar, missing=missing)
        first = readings[0]
        last = readings[-1]
        expected = "a date such as 2024-05-31, since the day or the month may come first"
        self.require((first == last) | np.isnan(first), name, expected)
        return first

    def date_readings(
        self, name: str, calendar: Calendar, *, missing: bool = False
    ) -> list[Floats]:
        """A column of dates, or of a spreadsheet's day numbers, as times.

        Parameters
        ----------
        name
            The column.
        calendar
            Turns dates into times.
        missing
            Whether to allow empty cells, as NaN.

        Returns
        -------
        list of numpy.ndarray
            A time for each row; two such readings if either day or month may come first.
        """
        cells = self.text(name)
        year = calendar.date(0).year
        parsed = {cell: parse_date(cell, year) for cell in dict.fromkeys(cells)}
        orders = {"day", "month"}
        parsed |= {
            cell: dict.fromkeys(orders, day) for cell in parsed if (day := serial_date(cell))
        }
        for cell, readings in parsed.items():
            if not readings and not (missing and is_missing(cell)):
                raise self.error(cells.index(cell), name, "a date such as 2024-05-31")
            if readings and not orders & readings.keys():
                expected = f"the {orders.pop()} first, as in the rows above"
                raise self.error(cells.index(cell), name, expected)
            orders &= readings.keys() or orders
        if len(orders) > 1:
            orders = (orders & date_orders(self.columns)) or orders
        times = [
            {cell: calendar.time(date[order]) for cell, date in parsed.items() if date}
            for order in sorted(orders)
        ]
        return [np.array([time.get(cell, np.nan) for cell in cells]) for time in times]

    def holds_serials(self, name: str, calendar: Calendar) -> bool:
        """Whether a column of times holds dates that a spreadsheet shows as day numbers.

        Returns
        -------
        bool
            True if some number is near that of the origin, and so no time of the model.
        """
        if calendar.days < 1 or calendar.date(0).year <= 1950:
            return False  # such times can be as large as day numbers
        origin = (calendar.date(0) - SERIAL_ORIGIN).days
        numbers = filter(None, map(parse_number, set(self.text(name))))
        return any(abs(number.value - origin) < _SERIAL_REACH for number in numbers)

    def column(self, name: str) -> np.ndarray:
        """A column as numbers if it can be, or else as text.

        Returns
        -------
        numpy.ndarray
            Floats if every filled cell is a number without a leading zero; else objects.
        """
        cells = self.text(name)
        filled = {cell for cell in cells if not is_missing(cell)}
        if all(
            parse_number(cell) and not (cell[0] == "0" and cell[1:].isdigit()) for cell in filled
        ):
            return self.numbers(name, missing=True)
        return np.array([str(cell) for cell in cells], object)

    def _plain_times(self, name: str, calendar: Calendar | None, missing: bool) -> Floats:
        times = self.numbers(name, missing=missing)
        if calendar is not None:
            unit = self.unit(name).removesuffix("s")
            if unit in UNITS and unit != calendar.unit:
                raise InputError(
                    f"{self.name}: found the column {self.find(name)!r}; "
                    f"expected times in {calendar.unit}s"
                )
            if self.holds_serials(name, calendar):
                plain = [serial_date(cell) is None for cell in self.text(name)]
                self.require(plain, name, "a time or a date, not a spreadsheet's day number")
        return times

    @cached_property
    def _keys(self) -> list[str]:
        return [key(header) for header in self.headers]

    def _matches(self, name: str) -> list[int]:
        plain = key(name)
        synonyms = SYNONYMS.get(name, ())
        return (
            [i for i, header in enumerate(self.headers) if header == name]
            or [i for i, header in enumerate(self._keys) if header == plain]
            or [i for i, header in enumerate(self._keys) if header in synonyms]
        )

    def _position(self, name: str) -> int:
        matches = self._matches(name)
        if not matches:
            hint = did_you_mean(name, self.headers)
            near = hint.removeprefix("; did you mean ").removesuffix("?")
            hint = f"; is {near} meant to be it?" if hint.endswith("?") else ""
            raise InputError(
                f"{self.name}: expected a column {name!r}; found {listed(self.headers, 20)}{hint}"
            )
        filled = [i for i in matches if any(self.columns[i])] if len(matches) > 1 else matches
        if any(self.columns[i] != self.columns[filled[0]] for i in filled[1:]):
            rivals = " and ".join(repr(self.headers[i]) for i in filled)
            raise InputError(
                f"{self.name}: the columns {rivals} could each be {name!r}; "
                f"give that name to one of them alone"
            )
        return (filled or matches)[0]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(self.columns)


def read_table(
    path: "Input | Table",
    *,
    sheet: str | None = None,
    expect: Iterable[str] = (),
    encoding: str | None = None,
) -> Table:
    """Read a CSV file or an .xlsx workbook, finding its encoding, delimiter and header.

    Parameters
    ----------
    path
        A local file, or a pandas or GeoPandas frame.
    sheet
        The sheet of a workbook that has several tables.
    expect
        Names of columns, which help to tell the header from a title above it.
    encoding
        The code page, such as "cp1251", of a file that is not in Unicode; by default Windows-1252.

    Raises
    ------
    InputError
        If the file is missing, or holds no table, or its rows do not fit its header.
    """
    if isinstance(path, Table):
        return path
    if isinstance(given := held(path), Held):
        if sheet is not None:
            raise InputError(f"{given}: a frame has no sheet or layer {sheet!r}")
        return _table_of(given)
    known = USUAL.union(map(key, expect)) - {""}
    source = read_sheet(read_bytes(given), str(given), sheet, known, encoding)
    headers, columns, rows, units = columns_of(source, known)
    return Table(source.name, headers, columns, rows, source.delimiter, units=units)


def _table_of(source: Held) -> Table:
    """A frame's cells. Its shapes become a column ``wkt``, in place of any other coordinates."""
    if source.sort == "raster":
        raise InputError(f"{source}: found an array; expected a table")
    columns = cells_in(source)
    crs = None
    if source.sort == "shapes":
        texts = shapely.to_wkt(shapes_in(source), rounding_precision=-1)
        columns = [pair for pair in columns if key(pair[0]) not in PLACES]
        columns.append(("wkt", [text or "" for text in texts]))
        crs = stated_crs(crs_in(source))
    if not columns:
        raise InputError(f"{source}: found no columns; expected a table")
    headers, cells = zip(*columns, strict=True)
    return Table(source.name, headers, cells, row_labels(source, len(cells[0])), crs=crs)
