"""Frames, arrays and shapes in memory, which go wherever the path of a file does.

pandas, GeoPandas and xarray stay optional: an object can only be theirs once they are imported.
"""

import hashlib
import os
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import shapely

from ..cells import SYNONYMS, as_cell, key

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray, Dataset


Sort = Literal["table", "shapes", "raster"]
Input: TypeAlias = (
    "str | os.PathLike[str] | DataFrame | DataArray | Dataset | shapely.Geometry | np.ndarray"
)

_SORTS: dict[tuple[str, str], Sort] = {
    ("geopandas", "GeoDataFrame"): "shapes",
    ("geopandas", "GeoSeries"): "shapes",
    ("pandas", "DataFrame"): "table",
    ("xarray", "DataArray"): "raster",
    ("xarray", "Dataset"): "raster",
}


@dataclass(frozen=True, eq=False)
class Held(os.PathLike[str]):
    """Some `data` of a `sort`, under the `name` that messages use in place of a file's."""

    data: Any
    sort: Sort
    name: str

    def __fspath__(self) -> str:
        return self.name

    def __str__(self) -> str:
        return self.name

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the content, by which the same data are known when they come again."""
        if self.sort == "raster":
            parts = getattr(self.data, "data_vars", {"": self.data}).values()
            parts = [*parts, *getattr(self.data, "coords", {}).values()]
            content = b"".join(np.asarray(part).astype(_plain(part)).tobytes() for part in parts)
        else:
            shapes = shapely.to_wkb(shapes_in(self), hex=True) if self.sort == "shapes" else []
            content = repr([cells_in(self), list(shapes)]).encode()
        return hashlib.sha256(content).hexdigest()


def _plain(array: Any) -> Any:
    """Objects would be hashed by their addresses, so they are hashed as text."""
    return str if array.dtype == object else array.dtype


def sort_of(given: object) -> Sort | None:
    """What a thing in memory stands for; None for a path, or anything else."""
    if isinstance(given, Held):
        return given.sort
    for (module, name), sort in _SORTS.items():
        if module in sys.modules and isinstance(given, getattr(sys.modules[module], name)):
            is_bare = sort == "shapes" and getattr(given, "active_geometry_name", "") is None
            return "table" if is_bare else sort
    if isinstance(given, np.ndarray) and given.ndim > 1:
        return "raster"
    parts = np.ravel(given) if isinstance(given, np.ndarray) else given
    parts = parts if isinstance(parts, list | tuple | np.ndarray) and len(parts) else [given]
    return "shapes" if all(isinstance(part, shapely.Geometry) for part in parts) else None


def held(given: Any, name: str = "") -> Any:
    """A thing in memory as `Held`, under this `name` or its type's; anything else as it is."""
    if isinstance(given, Held) or (sort := sort_of(given)) is None:
        return given
    return Held(given, sort, name or f"the {type(given).__name__}")


def shapes_in(source: Held) -> np.ndarray:
    """The shapes of a frame, a series or a list."""
    shapes = getattr(source.data, "geometry", source.data)
    return shapely.force_2d(np.ravel(np.array(shapes, object)))


def crs_in(source: Held) -> str | None:
    """The system that a frame of shapes states."""
    crs = getattr(source.data, "crs", None)
    return crs and crs.to_wkt()


def cells_in(source: Held) -> list[tuple[str, list[str]]]:
    """The header and the cells of each column but the shapes. A telling index is one."""
    frame = source.data
    if not hasattr(frame, "index") or isinstance(frame, list | tuple):
        return []
    columns = list(frame.items()) if hasattr(frame, "columns") else []
    columns = [(name, column) for name, column in columns if str(column.dtype) != "geometry"]
    headers = [str(name) for name, _ in columns]
    has_ids = any(key(header) in ("id", *SYNONYMS["id"]) for header in headers)
    for level, name in reversed(list(enumerate(frame.index.names))):
        labels = frame.index.get_level_values(level).to_series()
        if name is None and labels.dtype.kind in "OU" and not has_ids:
            name = "id"
        if name is not None and str(name) not in headers:
            columns.insert(0, (name, labels))
    return [(as_cell(name), _cells(column)) for name, column in columns]


def _cells(column: Any) -> list[str]:
    # Single precision is read as it prints, so that 48.01 is not 48.009998.
    values = column.to_numpy() if column.dtype == np.float32 else column.tolist()
    return ["" if gap else as_cell(value) for value, gap in zip(values, column.isna(), strict=True)]


def row_labels(source: Held, count: int) -> list[int]:
    """The number by which the user knows each row: its label in the index, or its position."""
    index = getattr(source.data, "index", None)
    is_numbered = getattr(getattr(index, "dtype", None), "kind", "") in ("i", "u")
    return list(map(int, index)) if index is not None and is_numbered else list(range(count))
