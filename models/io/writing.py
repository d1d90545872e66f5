"""Tables and rasters that the readers read back as they were."""

import csv
import io
import numbers
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Grid
from ...solvers.runtime.errors import InputError, located
from ...solvers.runtime.storage import atomic
from ..cells import escape_text
from ..space.landscape import as_map
from .crs import parse_crs
from .files import PathLike


def write_table(path: PathLike, columns: Mapping[str, Iterable[object]]) -> None:
    """Write a CSV file atomically, from a header for each column.

    Numbers keep every digit, None and NaN are empty cells, and text that a spreadsheet would run
    is escaped. A file that is not plain ASCII gets the byte-order mark that Excel needs.
    """
    with located(str(path)):
        text = table_text(columns)
    with atomic(path) as scratch:
        scratch.write_bytes(text.encode())


def table_text(columns: Mapping[str, Iterable[object]]) -> str:
    """The content of the file that `write_table` writes."""
    cells = [[_cell(name), *map(_cell, column)] for name, column in columns.items()]
    if len({len(column) for column in cells}) > 1:
        lengths = ", ".join(f"{len(column) - 1} in {column[0]!r}" for column in cells)
        raise InputError(f"expected columns of one length; found {lengths}")
    file = io.StringIO(newline="")
    bare = csv.writer(file, lineterminator="\n")
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in zip(*cells, strict=True):
        # A spreadsheet in another locale would cut "a;=1" in two, and run the second half.
        (quoted if set("".join(row)) & set(";\t|\r") else bare).writerow(row)
    text = file.getvalue()
    return text if text.isascii() else f"\ufeff{text}"


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    return "" if value is None or value is np.ma.masked else escape_text(str(value))


def write_raster(path: PathLike, values: ArrayLike, grid: Grid, *, crs: str | None = None) -> None:
    """Write a GeoTIFF atomically.

    Parameters
    ----------
    path
        The file to write or replace.
    values
        One map, or a stack of them as bands; NaN or masked where there is no data.
    grid
        Where the cells lie.
    crs
        The coordinate system, if it is known.
    """
    from rasterio.io import MemoryFile
    from rasterio.transform import Affine

    maps = as_map(values)
    if maps.ndim not in (2, 3) or maps.shape[-2:] != grid.shape:
        raise InputError(f"{path}: found values of shape {maps.shape}; expected {grid.shape}")
    maps = maps.reshape(-1, *grid.shape)
    profile = {
        "driver": "GTiff",
        "height": grid.rows,
        "width": grid.columns,
        "count": len(maps),
        "dtype": "float64",
        "nodata": np.nan,
        "compress": "deflate",
        "transform": Affine(grid.dx, 0, grid.west, 0, -grid.dy, grid.north),
        "crs": None if crs is None else parse_crs(crs).to_wkt(),
    }
    # GDAL only logs a write that fails as it closes a file, so Python does the writing.
    with MemoryFile() as memory:
        with memory.open(**profile) as file:
            file.write(maps)
        with atomic(path) as scratch:
            scratch.write_bytes(memory.getbuffer())
