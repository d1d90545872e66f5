"""The names and colours of classes, from a raster's attribute table and its colour table."""

import re
import struct
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from rasterio.io import DatasetReader

from ...solvers.runtime.errors import warn
from ..legend import Legend
from .archives import scratch_folder
from .text import decode

# GDAL's codes for the use of a column, and for a column of text.
_GENERAL_USE, _NAME_USE, _MIN_USE, _MAX_USE, _VALUE_USE = "0", "2", "3", "4", "5"
_TEXT_TYPE = "2"
_NAME_HEADER = r".*(name|label|class|cover|categ|desc|type).*"
_CHANNELS = ("red|r", "green|g", "blue|b")
_NO_CODES = "|".join([*_CHANNELS, "alpha|a|opacity|.*(count|hist|area|pixels).*"])
_BACKGROUNDS = {0, 255}  # codes that often have no row
_WIDEST = 65_536  # codes in one row's range
_SAMPLE = 1000  # cells along each side, whose codes settle which column holds the codes

_Present = Callable[[], set[int]]


class _Column(NamedTuple):
    header: str
    is_text: bool
    use: str
    cells: Sequence[str]

    def numbers(self) -> list[float]:
        return [float(cell or "nan") for cell in self.cells]


def legend_of(dataset: DatasetReader, band: int) -> Legend:
    """What a band says of its classes; nothing if its tables cannot be read."""
    legend = Legend()
    present = partial(_codes_in, dataset, band)
    with ExitStack() as stack:
        try:
            # rasterio shows no attribute table, but GDAL writes any into a virtual copy.
            copy = scratch_folder(stack) / "legend.vrt"
            rasterio.shutil.copy(dataset, copy, driver="VRT")
            root = ElementTree.fromstring(decode(copy.read_bytes(), dataset.name))
            legend = _legend_in(root.findall("VRTRasterBand")[band - 1], present, dataset.name)
            if not legend.names and (beside := Path(f"{dataset.name}.vat.dbf")).is_file():
                legend = _merged(legend, _attributes(_dbase_columns(beside), present, dataset.name))
        except Exception as error:  # a damaged side file fails in many ways
            warn(f"{dataset.name}: its table of classes cannot be read ({error}); give `names`.")
    return legend


def _codes_in(dataset: DatasetReader, band: int) -> set[int]:
    shape = tuple(min(side, _SAMPLE) for side in dataset.shape)
    return set(np.unique(dataset.read(band, out_shape=shape, masked=True).compressed()).tolist())


def _merged(legend: Legend, other: Legend) -> Legend:
    names = {code: name.strip() for code, name in {**legend.names, **other.names}.items()}
    return Legend(
        {k: name for k, name in names.items() if name}, {**other.colours, **legend.colours}
    )


def _dbase_columns(path: Path) -> list[_Column]:
    """The table that ArcGIS keeps beside a raster: fixed-width text, below a list of its fields."""
    data = path.read_bytes()
    count, start, width = struct.unpack_from("<IHH", data, 4)
    rows = [data[at : at + width] for at in range(start, len(data), width)][:count]
    rows = [row for row in rows if not row.startswith(b"*")]  # the mark of deletion
    columns = []
    offset = 1
    for name, kind, size in struct.iter_unpack("<11sc4xB15x", data[32 : start // 32 * 32]):
        cells = b"\n".join(row[offset : offset + size].strip(b" \0") for row in rows)
        header = name.split(b"\0")[0].decode("ascii", "replace")
        columns.append(
            _Column(header, kind == b"C", _GENERAL_USE, decode(cells, str(path)).split("\n"))
        )
        offset += size
    return columns


def _legend_in(band: ElementTree.Element, present: _Present, name: str) -> Legend:
    names = dict(enumerate(each.text or "" for each in band.findall("CategoryNames/Category")))
    entries = band.findall("ColorTable/Entry")
    channels = [[float(entry.get(f"c{k}", 0)) for k in (1, 2, 3)] for entry in entries]
    colours = dict(enumerate(map(_hexadecimal, channels)))
    own = Legend()
    if (table := band.find("GDALRasterAttributeTable")) is not None:
        rows = [[cell.text or "" for cell in row] for row in table.findall("Row")]
        columns = [
            _Column(
                each.findtext("Name", ""),
                each.findtext("Type") == _TEXT_TYPE,
                each.findtext("Usage", _GENERAL_USE),
                cells,
            )
            for each, cells in zip(
                table.findall("FieldDefn"), zip(*rows, strict=True), strict=False
            )
        ]
        bins = [float(table.get(key, "nan")) for key in ("Row0Min", "BinSize")]
        own = _attributes(columns, present, name, *bins)
    return _merged(Legend(names, colours), own)


def _headed(columns: Sequence[_Column], pattern: str) -> list[_Column]:
    return [each for each in columns if re.fullmatch(pattern, each.header, re.IGNORECASE)]


def _attributes(
    columns: Sequence[_Column],
    present: _Present,
    name: str,
    first: float = np.nan,
    step: float = np.nan,
) -> Legend:
    """The legend in a table, whose rows may be said to run from the code `first` by `step`."""
    texts = [each for each in columns if each.is_text and each.use != _VALUE_USE]
    titles = [each for each in texts if each.use == _NAME_USE] or _headed(texts, _NAME_HEADER)
    titles = titles or [each for each in texts if not _headed([each], "value")]
    shades = [_headed(columns, channel) for channel in _CHANNELS]
    if not titles and [] in shades:
        return Legend()
    readings = _stated_rows(columns, first, step)
    if len(readings) != 1:  # the right one has a row for every code that the raster holds
        codes = present()
        readings = [
            each
            for each in readings or _possible_rows(columns)
            if codes - _BACKGROUNDS <= each.keys()
        ]
        if not readings or any(
            each.get(k) != readings[0].get(k) for each in readings for k in codes
        ):
            if titles:
                warn(
                    f"{name}: its table of classes does not say which code has which name; "
                    "give `names`."
                )
            return Legend()
    rows = readings[0]
    names = {code: titles[0].cells[row] for code, row in rows.items() if titles}
    if [] in shades:
        return Legend(names)
    channels = np.array([each[0].numbers() for each in shades]).T
    channels *= 255 if channels.max() <= 1 else 1
    return Legend(names, {code: _hexadecimal(channels[row]) for code, row in rows.items()})


def _rows_by(codes: Iterable[float]) -> dict[int, int]:
    return {int(code): row for row, code in enumerate(codes) if code % 1 == 0}


def _stated_rows(columns: Sequence[_Column], first: float, step: float) -> list[dict[int, int]]:
    """Each code's row as the table states it: in two ways, if its ranges share their edges."""
    uses = {each.use: each for each in reversed(columns)}
    if _VALUE_USE in uses:
        return [_rows_by(uses[_VALUE_USE].numbers())]
    if _MIN_USE in uses and _MAX_USE in uses:
        low, high = np.array([uses[_MIN_USE].numbers(), uses[_MAX_USE].numbers()])
        if np.isin(low[low < high], high[low < high]).any():
            return [_ranges(low, np.ceil(high) - 1), _ranges(np.floor(low) + 1, high)]
        return [_ranges(low, high)]
    if stated := _headed(columns, "value") or _headed(columns, "grid_?code|pixel.?value"):
        return [_rows_by(stated[0].numbers())]
    if np.isnan(step):
        return []
    return [_rows_by(np.ceil(first + np.arange(len(columns[0].cells)))) if step == 1 else {}]


def _possible_rows(columns: Sequence[_Column]) -> list[dict[int, int]]:
    """Each code's row by every column that could hold codes, or else by the rows' own numbers."""
    count = len(columns[0].cells)
    possible = [
        _rows_by(each.numbers())
        for each in columns
        if each.use == _GENERAL_USE and not _headed([each], _NO_CODES)
        if all(re.fullmatch(r"-?\d+(\.0*)?", cell) for cell in each.cells)
    ]
    return [each for each in possible if len(each) == count] or [_rows_by(range(count))]


def _ranges(low: np.ndarray, high: np.ndarray) -> dict[int, int]:
    spans = [
        (row, a, b) for row, (a, b) in enumerate(zip(low, high, strict=True)) if b - a < _WIDEST
    ]
    return {code: row for row, a, b in spans for code in range(int(np.ceil(a)), int(b // 1) + 1)}


def _hexadecimal(channels: Sequence[float]) -> str:
    return "#" + bytes(round(min(max(each, 0), 255)) for each in channels).hex()
