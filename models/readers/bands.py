"""The maps in a raster file, before anything is decided about where they lie."""

import datetime as dt
import re
import shutil
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.transform import Affine
from rasterio.windows import Window

from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, did_you_mean, listed, warn
from ..legend import Legend
from .archives import scratch_folder
from .drivers import open_dataset, open_part
from .legends import legend_of
from .text import read_text

_USUAL_NO_DATA = (-9999, -32768, -99999)
_LARGEST = 9.9e36  # NetCDF's fill and the largest single mean no data, even if that is not declared
_LARGEST_TYPED = 20_000_000  # bytes: a larger ASCII grid is a program's, and is read as it is
_GRID_KEYS = "ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|d[xy]|nodata_value"
_NOTHING = r"(?<!\S)(?:na|#?n/a|null|\*)(?!\S)"

# The values in some rows and columns, with NaN for no data.
Reader = Callable[[range, range], Floats]


class Band(NamedTuple):
    """One map: how to read a window of it, its name, its first date, and its classes."""

    read: Reader
    title: str | None = None
    date: dt.datetime | None = None
    legend: Callable[[], Legend] = Legend


class Bands(NamedTuple):
    """Maps on one grid. `transform` is None if they have no place; `crs` is as they state it.

    `metres` is the length of the transform's unit, if the file states that apart from its system.
    """

    bands: Sequence[Band]
    shape: tuple[int, int]
    transform: Affine | None
    crs: str | None
    metres: float | None = None


def gdal_bands(path: Path, name: str, variable: str | None, stack: ExitStack) -> Bands:
    """The bands of a file that GDAL reads, or of the named part of it."""
    dataset = _part(open_dataset(_readable(path, name, stack), name, stack), name, variable, stack)
    if "complex" in dataset.dtypes[0]:
        raise InputError(f"{name}: found complex numbers; expected real ones")
    warned: set[float] = set()
    bands = [
        Band(
            partial(_window, dataset, number, name, warned),
            title,
            None,
            partial(legend_of, dataset, number),
        )
        for number, title in enumerate(dataset.descriptions, 1)
    ]
    transform = None if dataset.transform.is_identity else dataset.transform
    return Bands(bands, dataset.shape, transform, dataset.crs.to_wkt() if dataset.crs else None)


def as_floats(stored: np.ma.MaskedArray, declared: bool, name: str, warned: set[float]) -> Floats:
    """Stored values with NaN for no data, which is guessed at if the file has not `declared` it."""
    values = np.ma.filled(stored.astype(float), np.nan)
    values[np.abs(values) >= _LARGEST] = np.nan
    for code in () if declared else _USUAL_NO_DATA:
        if (gaps := values == code).any():
            values[gaps] = np.nan
            if code not in warned:
                warned.add(code)
                warn(f"{name} declares no no-data value; {code} was taken to be it.")
    return values


def chosen_variable(names: Collection[str], wanted: str | None, name: str) -> str:
    """The variable that is `wanted`, or the only one."""
    if not names:
        raise InputError(f"{name}: found no variable with two dimensions; expected a map")
    if wanted is None and len(names) != 1:
        raise InputError(f"{name}: found the variables {listed(names)}; name one as `variable`")
    if wanted is not None and wanted not in names:
        raise InputError(f"{name}: no variable {wanted!r}{did_you_mean(wanted, names)}")
    return wanted or next(iter(names))


def _window(
    dataset: DatasetReader, band: int, name: str, warned: set[float], rows: range, columns: range
) -> Floats:
    """Always at full resolution: overviews blend class codes."""
    window = Window(columns.start, rows.start, len(columns), len(rows))  # type: ignore
    try:
        stored = dataset.read(band, masked=True, window=window)
    except RasterioError as error:
        raise InputError(f"{name}: is damaged ({error.__cause__ or error})") from None
    values = as_floats(stored, dataset.nodata is not None, name, warned)
    scale = dataset.scales[band - 1]
    offset = dataset.offsets[band - 1]
    return values if (scale, offset) == (1, 0) else values * scale + offset


def _readable(path: Path, name: str, stack: ExitStack) -> Path:
    """`path`, or a checked copy of an ASCII grid: GDAL takes words and missing cells for 0."""
    if path.suffix.lower() not in (".asc", ".txt") or path.stat().st_size > _LARGEST_TYPED:
        return path.absolute()
    text = read_text(path).replace("−", "-").replace(";", " ").lower()
    if not (head := re.match(rf"(?:\s*(?:{_GRID_KEYS})[ \t]+\S+)+", text)):
        return path.absolute()
    header = dict(zip(head[0].split()[::2], head[0].split()[1::2], strict=True))
    body = re.sub(_NOTHING, "nan", text[head.end() :])
    if odd := re.search(
        r"(?<!\S)(?![-+]?(?:nan|inf|(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)(?!\S))\S+", body
    ):
        line = head[0].count("\n") + body.count("\n", 0, odd.start()) + 1
        raise InputError(f"{name}, line {line}: found {odd[0][:30]!r}; expected a number")
    sides = [header.get(key, "") for key in ("ncols", "nrows")]
    if all(map(str.isdecimal, sides)) and (count := len(body.split())) != int(sides[0]) * int(
        sides[1]
    ):
        raise InputError(
            f"{name}: found {count:,} cells; expected {' by '.join(sides)}, as it says"
        )
    if not re.search(r"\d", header.get("nodata_value", "0")):
        header["nodata_value"] = "-9999"
    header |= {"nodata_value": "-9999"} if "nan" in body and "nodata_value" not in header else {}
    lines = [f"{key} {value}" for key, value in header.items()]
    copy = scratch_folder(stack) / path.name
    copy.write_text(
        "\n".join([*lines, re.sub("[-+]?nan", header.get("nodata_value", ""), body.strip()), ""]),
        "utf-8",
    )
    for beside in (
        path.with_suffix(".prj"),
        path.with_suffix(".PRJ"),
        Path(f"{path}.aux.xml"),
        Path(f"{path}.vat.dbf"),
    ):
        if beside.exists():
            shutil.copyfile(beside, copy.with_name(beside.name))
    return copy


def _part(dataset: DatasetReader, name: str, wanted: str | None, stack: ExitStack) -> DatasetReader:
    sources = (value for tag, value in dataset.tags(ns="SUBDATASETS").items() if "NAME" in tag)
    parts = {source.rsplit(":", 1)[-1].lstrip("/"): source for source in sources}
    if dataset.count and (
        wanted is None or (not parts and wanted == dataset.tags().get("IDENTIFIER"))
    ):
        return dataset
    if not parts:
        problem = f"no variable {wanted!r} in this file, which has bands and no variables"
        raise InputError(f"{name}: {problem if dataset.count else 'found no map in this file'}")
    return open_part(parts[chosen_variable(parts, wanted, name)], name, stack)
