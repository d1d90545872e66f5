"""The cells of an .xlsx workbook, as a spreadsheet shows them."""

import csv
import datetime as dt
import io
import itertools
import math
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

from ....solvers.runtime.errors import InputError, did_you_mean, listed, warn
from ...cells import (
    Absent,
    Exact,
    Row,
    Uncalculated,
    as_cell,
    is_missing,
    key,
    merged_copy,
    parse_number,
    tidy,
    trimmed,
    unescape_text,
)
from ...limits import require_memory
from ..files import decode
from .dates import From1904, parse_date

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
# Programs that write formulas without calculating them ask the spreadsheet to do so on opening.
_NOT_CALCULATED = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")
# openpyxl knows the parts of a "Strict Open XML" workbook only by their usual namespaces.
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/")
_USUAL = rb"schemas.openxmlformats.org/\1/2006/"


def read_worksheets(data: bytes, name: str, wanted: str | None) -> dict[str, list[Row]]:
    """The rows of the `wanted` sheet, or of each visible one, by its title."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_memory(5 * sum(part.file_size for part in archive.filelist), f"reading {name}")
            books = [part for part in archive.namelist() if part.endswith("workbook.xml")]
            stale = any(_NOT_CALCULATED.search(archive.read(part)) for part in books)
            if any(_STRICT.search(archive.read(part)) for part in books):
                with zipfile.ZipFile(copy := io.BytesIO(), "w") as usual:
                    for part in archive.namelist():
                        usual.writestr(part, _STRICT.sub(_USUAL, archive.read(part)))
                data = copy.getvalue()
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            return _worksheets(data, name, wanted, stale)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{name}: cannot be read as an .xlsx workbook ({error})") from None


def _worksheets(data: bytes, name: str, wanted: str | None, stale: bool) -> dict[str, list[Row]]:
    import openpyxl

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
        for results in (True, False)
    )
    if wanted is not None and wanted not in values.sheetnames:
        raise InputError(f"{name}: no sheet {wanted!r}{did_you_mean(wanted, values.sheetnames)}")
    return {
        shown.title: _rows(shown, typed, stale)  # type: ignore
        for shown, typed in zip(values.worksheets, formulas.worksheets, strict=True)
        if shown.title == wanted or (wanted is None and shown.sheet_state == "visible")
    }


def _rows(shown: "ReadOnlyWorksheet", typed: "ReadOnlyWorksheet", stale: bool) -> list[Row]:
    shown.reset_dimensions()  # some programs state a wrong size
    typed.reset_dimensions()
    rows = {}
    zeros = []
    from_1904 = shown.parent.epoch.year == 1904
    for number, pair in enumerate(zip(shown.iter_rows(), typed.iter_rows(), strict=True), 1):
        cells = []
        for result, entry in zip(*pair, strict=True):
            cell = _cell(result, entry)  # type: ignore
            cells.append(From1904(cell) if from_1904 and isinstance(cell, Exact) else cell)
            if entry.data_type == "f" and result.value == 0:
                zeros.append((number, len(cells) - 1, entry.value))
            elif entry.data_type == "f" and result.value is not None:
                stale = False
        if trimmed(cells):
            rows[number] = cells
    for number, column, formula in zeros if stale else ():
        rows[number][column] = Uncalculated(formula)  # 0 stands in for every result
    with shown._get_source() as source:  # type: ignore
        _unmerge(rows, _MERGED.findall(source.read()))
    return [Row(number, cells) for number, cells in rows.items()]


def _unmerge(rows: dict[int, list[str]], ranges: list[bytes]) -> None:
    """Repeat a merged cell in each row that it spans. Only a number spans columns too.

    Text across columns is a title or a remark, and belongs to none of the later ones.
    """
    from openpyxl.utils import range_boundaries

    last = max(rows, default=0)
    for span in ranges:
        left, top, right, bottom = map(int, range_boundaries(span.decode()))  # type: ignore
        if len(rows.get(top, ())) < left or not (cell := rows[top][left - 1]):
            continue
        right = right if isinstance(cell, Exact) else left
        for number in filter(rows.__contains__, range(top, min(bottom, last) + 1)):
            cells = rows[number]
            cells += [""] * (right - len(cells))
            cells[left - 1 : right] = [merged_copy(cell)] * (right - left + 1)
        rows[top][left - 1] = cell


def _cell(shown: "ReadOnlyCell", typed: "ReadOnlyCell") -> str:
    value = shown.value
    if value is None:
        is_formula = typed.data_type == "f" and shown.data_type != "str"
        return Uncalculated(typed.value) if is_formula else ""
    style = shown.number_format or ""
    if type(value) is int and re.fullmatch("00+", style):
        return Exact(str(value).zfill(len(style)))
    if isinstance(value, dt.time) and not value.second and "s" not in style.lower():
        return f"{value.hour:0{2 if 'hh' in style.lower() else 1}}:{value.minute:02}"
    return unescape_text(tidy(value)) if isinstance(value, str) else as_cell(value)


_UNIT = re.compile(
    r"[(\[].*[)\]]|(?:[kcm]?m|met(?:re|er)s?|kilomet(?:re|er)s?|ft|feet|ha)[2²]?|%|°[cnsew]?|dd"
    r"|(?:decimal )?deg(?:rees?)?(?:[ _]\w+)?|[dhsn#]|(?:sec(?:ond)?|min(?:ute)?|hour|day|week)s?"
    r"|(?:month|year|jour|(?:trap[ -])?night|unit|count|number|individual)s?|ind\.?|no\.?|yr"
    r"|[kmµ]?g|eur|usd|[€$£]|\w+/\w+²?|[ymdaj]{2,4}(?:[-/.][ymdaj]{2,4}){2}",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"(?:(?:.* |sub-?|sous-)?total(?:s|e|es)?|totaux|totaal|sum|summe|somme|suma|gesamt|mean"
    r"|average|moyenne|razem|celkem|итого|всего|合計|合计|总计|총계|합계)(?: général)? ?:?",
    re.IGNORECASE,
)
_PROBED = 200  # rows that show what a column holds


def units_of(body: list[Row]) -> list[str] | None:
    """The unit of each column, if the first row holds units and no data."""
    if len(body) < 2 or any(map(_is_datum, body[0].cells)):
        return None
    if set("".join(body[0].cells)) <= set("-–—[]()"):  # no column has a unit
        return [""] * len(body[0].cells) if len(body[0].cells) > 1 else None
    for position, cell in enumerate(body[0].cells):
        below = [cell for cell in _column(body[1:_PROBED], position) if not is_missing(cell)]
        if _UNIT.fullmatch(cell) and not is_missing(cell) and below and all(map(_is_datum, below)):
            return [unit.strip("()[] ").lower() for unit in body[0].cells]
    return None


def without_totals(body: list[Row], name: str) -> list[Row]:
    """The rows less those that sum others. A site that is merely called "Total" stays."""
    suspects = {i for i, row in enumerate(body) if _TOTAL.fullmatch(next(filter(None, row.cells)))}
    if len(body) > 2 and not body[-1].cells[0]:
        suspects.add(len(body) - 1)
    data = [row for i, row in enumerate(body) if i not in suspects] if suspects else []
    totals = {i for i in suspects if data and _is_total(body[i], data)}
    if not totals:
        return body
    numbers = listed(body[i].number for i in sorted(totals))
    warn(f"{name}, row {numbers}: found totals, which were left out.")
    return [row for i, row in enumerate(body) if i not in totals]


def _is_total(row: Row, data: list[Row]) -> bool:
    width = max(len(row.cells), len(data[0].cells))
    cells = row.cells + [""] * (width - len(row.cells))
    # A total leaves empty what cannot be added, and what every row of data has.
    gaps = any(not cell and all(_column(data, i)) for i, cell in enumerate(cells))
    sums = [_is_sum(cell, _column(data, i)) for i, cell in enumerate(cells) if cell]
    if _TOTAL.fullmatch(next(filter(None, cells))):
        return gaps or (len(data) > 1 and any(sums))
    return gaps and all(sums)


def _is_sum(cell: str, column: list[str]) -> bool:
    total = parse_number(cell)
    parts = [number.value for number in map(parse_number, column) if number and number.value]
    return total is not None and len(parts) > 1 and math.isclose(total.value, sum(parts))


def _column(rows: list[Row], position: int) -> list[str]:
    return [cells[position] if position < len(cells) else "" for _, cells in rows]


def _is_datum(cell: str) -> bool:
    return bool(parse_number(cell) or parse_date(cell))


_TOP = 60  # the header is looked for among this many rows
_TRIAL = 1_000_000  # characters on which each delimiter is tried
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)


class Sheet(NamedTuple):
    """The rows that are not empty. `delimiter` is "" in a workbook.

    `quoted` is true if every line begins with a quotation mark, as R writes them. `widths`
    holds the number of cells in each line of text, with the empty ones at its end.
    """

    name: str
    rows: list[Row]
    delimiter: str = ""
    quoted: bool = False
    widths: Mapping[int, int] = {}


class Columns(NamedTuple):
    """The headers, the cells below each, the numbers of their rows, and any units by header."""

    headers: tuple[str, ...]
    cells: list[list[str]]
    rows: list[int]
    units: dict[str, str]


def read_sheet(
    data: bytes, name: str, sheet: str | None, known: frozenset[str], encoding: str | None
) -> Sheet:
    """The rows in `data`, whatever its suffix says. `known` holds the keys of likely headers."""
    if data.startswith(b"PK\x03\x04"):
        return _chosen_sheet(read_worksheets(data, name, sheet), name, known)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: found an old or a locked Excel file; save it as .xlsx or CSV")
    if sheet is not None:
        raise InputError(f"{name}: found a text file; expected a workbook with a sheet {sheet!r}")
    text = decode(data, name, encoding)
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # an outline fills one cell
    if declared := _DECLARED.match(text):
        text = text[declared.end() - 1 :]
        delimiter = declared[1]
    else:
        delimiter = _delimiter(text, known)
    quoted = not re.search(r'^[^"\n]', text, re.MULTILINE)
    lines = list(_split(text, delimiter, name))
    widths = {line.number: len(line.cells) for line in lines}
    return Sheet(name, _trimmed(lines), delimiter, quoted, widths)


def _trimmed(lines: list[Row]) -> list[Row]:
    return [Row(number, trimmed(cells)) for number, cells in lines]


def columns_of(sheet: Sheet, known: frozenset[str]) -> Columns:
    """The table in a sheet, without its title, its row of units and its totals."""
    name, rows, delimiter, _, widths = sheet
    if not rows:
        raise InputError(f"{name}: the file is empty; expected a header and rows below it")
    position = find_header(rows, known)
    if position is None:
        raise InputError(
            f"{name}, row {rows[0].number}: found {listed(rows[0].cells)}; "
            "expected a header that names the columns"
        )
    header = rows[position].cells
    body = [
        row
        for row in rows[position + 1 :]
        if row.cells != header  # as where two files were joined
        and not (len(row.cells) == 1 < len(header) and row.cells[0].startswith("# "))
    ]
    if _has_row_names(sheet, header, body):
        header = ["", *header]
    for row in body:
        if len(row.cells) > len(header) and delimiter:
            cause = (
                "a decimal comma or a comma in text" if delimiter == "," else "a delimiter in text"
            )
            raise InputError(
                f"{name}, row {row.number}: found {len(row.cells)} cells; expected "
                f"{len(header)}, as in the header ({cause} needs quotation marks round its cell)"
            )
    units = units_of(body)
    body = without_totals(body[1:] if units else body, name)
    width = max([len(header), *(len(row.cells) for row in body)])
    headers = []
    columns = []
    for i in range(width):
        title = str(header[i]) if i < len(header) else ""
        column = [
            cells[i] if i < len(cells) else "" if i < widths.get(number, width) else Absent()
            for number, cells in body
        ]
        if title or any(column):
            headers.append(title or f"column {i + 1}")
            columns.append(column)
    numbers = [row.number for row in body]
    return Columns(tuple(headers), columns, numbers, dict(zip(header, units or (), strict=False)))


def _has_row_names(sheet: Sheet, header: list[str], body: list[Row]) -> bool:
    """Whether R's write.table put a name before each row, and none before the header."""
    lengths = {len(row.cells) for row in body}
    names = [row.cells[0] for row in body]
    if not sheet.delimiter or max(lengths, default=0) != len(header) + 1:
        return False
    counted = names == [str(number + 1) for number in range(len(body))]
    if sheet.quoted and counted:
        return True
    # Without quotation marks, the cell too many may be the half of a decimal comma.
    likely = sheet.quoted or (sheet.delimiter != "," and all(map(str.isdigit, names)))
    if likely and len(lengths) == 1 and len(set(names)) == len(names):
        warn(
            f"{sheet.name}: every row has one cell more than the header, so the first was taken "
            "for R's row name. If it is not, give the last column a header."
        )
        return True
    return False


def find_header(rows: list[Row], known: frozenset[str]) -> int | None:
    """The position of the header, below any title; None if the first full row is all numbers."""
    top = [row.cells for row in rows[:_TOP]]
    if not top:
        return None
    named = [_named(cells, known) for cells in top]
    if max(named) >= 2:
        return named.index(max(named))
    spans = Counter(map(len, top))
    width = max(spans, key=lambda span: (spans[span], span))
    titles = []
    for position, cells in enumerate(top):
        numeric = [parse_number(cell) is not None for cell in cells]
        if any(numeric) and len(cells) >= width:
            # Numbers head the columns of a matrix or of yearly counts, but not its corner.
            corner = not numeric[0] or named[position]
            if corner and not any(len(top[title]) >= width for title in titles):
                return position
            break
        if not any(numeric):
            titles.append(position)
    else:
        return max(titles, key=lambda i: (named[i], min(len(top[i]), width)), default=None)
    # Of equally likely rows, the one just above the numbers: a title may hold a comma.
    return max(titles[::-1], key=lambda i: (named[i], min(len(top[i]), width)), default=None)


def _named(cells: list[str], known: frozenset[str]) -> int:
    """How many cells are likely headers. "Site:" begins a line of a title block."""
    return len(known.intersection(key(cell) for cell in cells if not cell.endswith(":")))


def _delimiter(text: str, known: frozenset[str]) -> str:
    """The delimiter under which the top of the file looks most like a table."""

    def merit(delimiter: str) -> tuple[float, ...]:
        rows = _trimmed(list(itertools.islice(_split(text[:_TRIAL], delimiter), _TOP)))
        header = find_header(rows, known)
        if header is None:
            return (-1,)
        cells = rows[header].cells
        body = rows[header + 1 :]
        fit = sum(len(row.cells) <= len(cells) for row in body) / max(len(body), 1)
        split = len(cells) > 1 and (not body or any(len(row.cells) > 1 for row in body))
        named = _named(cells, known)
        if delimiter == " " and not (named > 1 or _all_numbers(body)):
            return (-1,)  # names and notes hold spaces too
        clutter = len("".join(cells))  # delimiters that were left inside the header's cells
        return (split and named > 1, split, named, fit, delimiter != " ", len(cells), -clutter)

    # In a table of one column nothing splits, and a comma can only be decimal.
    merits = {delimiter: merit(delimiter) for delimiter in "\t;,| "}
    return max(merits, key=merits.__getitem__)


def _all_numbers(rows: list[Row]) -> bool:
    return bool(rows) and all(parse_number(cell) for row in rows for cell in row.cells)


def _split(text: str, delimiter: str, name: str | None = None) -> Iterator[Row]:
    """Rows of text. Without the file's `name` this is a trial, which ends quietly at a fault."""
    # The last line shows whether a quotation was left open, and has swallowed the rows below.
    lines = itertools.chain(io.StringIO(text), ["\x1f"])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for number, cells in enumerate(reader, 1):
            if cells and cells[-1].endswith("\x1f") and cells != ["\x1f"]:
                raise csv.Error
            if reader.line_num > line and _swallowed(cells, delimiter):
                raise csv.Error
            if any(row := [_text(cell) for cell in cells]):
                yield Row(number, row)
            line = reader.line_num + 1
    except csv.Error:
        if name is not None:
            raise InputError(
                f'{name}, line {line}: found a quotation mark (") that is not closed in its cell'
            ) from None


def _swallowed(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines is really whole rows, caught between two stray quotes."""
    marks = len(cells) - 1
    later = (line for cell in cells for line in cell.split("\n")[1:])
    return delimiter != " " and marks > 1 and any(line.count(delimiter) == marks for line in later)


def _text(cell: str) -> str:
    cell = tidy(cell)
    if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2:
        return cell[2:-1]  # how exports keep leading zeros from Excel
    return unescape_text(cell)


def _chosen_sheet(sheets: dict[str, list[Row]], name: str, known: frozenset[str]) -> Sheet:
    filled = {title: rows for title, rows in sheets.items() if rows}
    if len(filled) > 1:
        tables = {
            title: rows
            for title, rows in filled.items()
            if any(_named(row.cells, known) > 1 for row in rows[:_TOP])
        }
        tables = tables or {title: rows for title, rows in filled.items() if _is_table(rows)}
        if len(tables) != 1:
            raise InputError(
                f"{name}: found tables in the sheets {listed(map(repr, tables or filled))}; "
                "name one, or save it as a file of its own"
            )
        filled = tables
    title, rows = next(iter(filled.items()), ("", []))
    return Sheet(f"{name}, sheet {title!r}" if len(sheets) > 1 and title else name, rows)


def _is_table(rows: list[Row]) -> bool:
    return sum(len(row.cells) > 1 for row in rows) > 1
