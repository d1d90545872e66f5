"""The cells of an .xlsx workbook, as a spreadsheet shows them."""

import datetime as dt
import io
import re
import warnings
import zipfile
from typing import TYPE_CHECKING

from ...solvers.runtime.errors import InputError, did_you_mean
from ..limits import require_memory
from .cells import Exact, Row, Uncalculated, as_cell, merged_copy, trimmed, unescape_text
from .dates import From1904
from .text import tidy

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
