"""One band of a raster file, where it lies, and windows of its values."""

import datetime as dt
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from rasterio.transform import Affine

from ....solvers.grid import Floats, Grid
from ....solvers.runtime.errors import InputError, did_you_mean, listed
from ...limits import require_memory
from ...space.landscape import Legend
from ..crs import Bounds, could_be_degrees, describe, is_lonlat, length_unit, stated_crs
from ..files import PathLike, is_archive, local_file, unpacked
from ..frames import Held
from .bands import Band, Bands, Reader, first_bytes, gdal_bands
from .layers import Layer, as_extent
from .netcdf import array_bands, is_netcdf, netcdf_bands

# What is looked for in a zipped folder.
ZIPPED = (".tif", ".tiff", ".asc", ".grd", ".nc", ".img", ".bil", ".sdat", ".rst", ".jp2")
_MOST_CLASSES = 64
_PATCHES = 16  # along each side of a raster, that are sampled to see whether it holds classes
_PATCH = 64  # cells along the side of each


@dataclass(frozen=True, eq=False)
class Raster:
    """A band of an open file, and the `date` from which it holds if the file says so.

    `placed` is false if the file does not say where it lies; `doubt` is a warning about its place.
    `metres` is the length of its unit, until it has a system with a unit of its own.
    """

    name: str
    reader: Reader
    shape: tuple[int, int]
    transform: Affine
    crs: str | None
    placed: bool
    fill: float | None = None
    doubt: str = ""
    date: dt.datetime | None = None
    legend: Callable[[], Legend] = Legend
    metres: float | None = None

    @property
    def bounds(self) -> Bounds:
        rows, columns = self.shape
        x, y = apply(self.transform, np.array([0, columns] * 2), np.repeat([0, rows], 2))
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @property
    def is_rotated(self) -> bool:
        return bool(self.transform.b or self.transform.d)

    @property
    def grid(self) -> Grid:
        """The cells of a raster that is not rotated."""
        west, south, _, _ = self.bounds
        return Grid(*self.shape, abs(self.transform.a), abs(self.transform.e), west, south)

    def over(self, extent: Bounds) -> "Raster":
        """The same cells stretched over `extent`, the same way up."""
        rows, columns = self.shape
        west, south, east, north = extent
        dx = (east - west) / columns
        dy = (north - south) / rows
        transform = Affine(dx, 0, west, 0, -dy, north)
        if self.transform.e > 0:
            transform = Affine(dx, 0, west, 0, dy, south)
        return replace(self, transform=transform, placed=True, doubt="", metres=None)

    def in_system(self, crs: str | None) -> "Raster":
        """The same raster, said to be in `crs`, and with its lengths in the unit of that."""
        if crs is None or self.metres is None or is_lonlat(crs):
            return replace(self, crs=crs)
        factor = self.metres / length_unit(crs)[1]
        factor = 1 if abs(factor - 1) < 1e-5 else factor  # both sorts of foot are written "ft"
        transform = Affine(*(factor * each for each in tuple(self.transform)[:6]))
        return replace(self, crs=crs, transform=transform, metres=None)

    def read(self, rows: range, columns: range) -> Floats:
        """A window, scaled and offset as the file says, with NaN for no data."""
        require_memory(40 * len(rows) * len(columns), f"reading {self.name}")
        return self.reader(rows, columns)

    def sample(self) -> Floats:
        """The known values of patches all over the band."""
        patches = product(*map(_patches, self.shape))
        values = np.concatenate([self.reader(*patch).ravel() for patch in patches])
        return values[np.isfinite(values)]


def _patches(size: int) -> list[range]:
    if size <= _PATCHES * _PATCH:
        return [range(size)]
    starts = np.linspace(0, size - _PATCH, _PATCHES).astype(int).tolist()
    return [range(start, start + _PATCH) for start in starts]


def could_be_classes(values: Floats, named: bool) -> bool:
    """Whether the values are whole, and either `named` or so few that they could be codes."""
    distinct = np.unique(values[np.isfinite(values)])
    return (named or len(distinct) <= _MOST_CLASSES) and bool((distinct % 1 == 0).all())


def apply(transform: Affine, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """An affine transform of arrays."""
    a, b, c, d, e, f = tuple(transform)[:6]
    x, y = np.asarray(x), np.asarray(y)
    return a * x + b * y + c, d * x + e * y + f


def open_rasters(file: PathLike, layer: Layer, stack: ExitStack, notes: list[str]) -> list[Raster]:
    """The bands of `file` that `layer` asks for; all rasters come in here, as `Bands`.

    They stay open until `stack` closes.
    """
    layer.refuse(file, "a raster", "field", "codes")
    return _placed(bands_in(file, layer, stack), str(file), layer, notes)


def bands_in(file: PathLike, layer: Layer, stack: ExitStack) -> Bands:
    """All the bands of the variable or part that `layer` names."""
    if isinstance(file, Held):
        layer.refuse(file, "an array", "layer")
        if file.sort != "raster":
            raise InputError(f"{file}: found a table; expected a raster or shapes")
        return array_bands(file, layer, stack)
    path = local_file(file)
    name = str(file)
    variable = layer.variable
    if is_archive(path):
        members = {member.stem: member for member in unpacked(path, name, ZIPPED, stack)}
        if layer.layer not in members and (layer.layer is not None or len(members) != 1):
            raise InputError(f"{name}: found the rasters {listed(members)}; name one as `layer`")
        path = members[layer.layer or next(iter(members))]
    elif path.suffix.lower() == ".gpkg":
        variable = variable or layer.layer
    else:
        layer.refuse(file, "a raster", "layer")
    if is_netcdf(path, first_bytes(path, name)):
        return netcdf_bands(path, name, layer, stack)
    return gdal_bands(path, name, variable, stack)


def _placed(source: Bands, name: str, layer: Layer, notes: list[str]) -> list[Raster]:
    placed = source.transform is not None
    # GDAL's default would turn a plain image upside down.
    transform = source.transform or Affine(1, 0, 0, 0, -1, source.shape[0])
    bands = _chosen(source, name, layer)
    if transform.is_degenerate or not np.isfinite(tuple(transform)).all():
        raise InputError(f"{name}: found cells of no size; the file's georeference is damaged")
    crs = stated_crs(source.crs if layer.crs is None else layer.crs)
    raster = Raster(name, bands[0].read, source.shape, transform, None, placed, layer.fill)
    raster = replace(raster, metres=source.metres).in_system(crs)
    if layer.extent is not None:
        extent = as_extent(layer.extent)
        wrong = layer.crs is None and is_lonlat(crs)
        wrong = wrong and not (placed and _is_credible(raster) and could_be_degrees(extent))
        raster = replace(raster.over(extent), crs=None if wrong else crs)
        notes.append(f"{Path(name).name} was placed at {describe(extent)}.")
    elif layer.crs is None:
        raster = _doubted(raster, notes)
    if is_lonlat(raster.crs) and not could_be_degrees(raster.bounds):
        raise InputError(f"{name}: found {describe(raster.bounds)}; expected degrees")
    return [
        replace(
            raster, reader=_without(layer.nodata, band.read), date=band.date, legend=band.legend
        )
        for band in bands
    ]


def _without(codes: float | Sequence[float] | None, reader: Reader) -> Reader:
    def read(rows: range, columns: range) -> Floats:
        values = reader(rows, columns)
        return np.where(np.isin(values, codes or 0), np.nan, values)

    return reader if codes is None or np.size(codes) == 0 else read


def _is_unit_square(raster: Raster) -> bool:
    return bool(np.allclose(raster.bounds, (0, 0, 1, 1), rtol=0, atol=1e-6))


def _is_credible(raster: Raster) -> bool:
    return could_be_degrees(raster.bounds) and not _is_unit_square(raster)


def _doubted(raster: Raster, notes: list[str]) -> Raster:
    """Drop a georeference that a program made up: R gives new rasters both of these."""
    if is_lonlat(raster.crs) and not (raster.placed and _is_credible(raster)):
        notes.append(
            f"{Path(raster.name).name} claims longitude and latitude but spans "
            f"{describe(raster.bounds)}, so its coordinates were not taken as degrees."
        )
        raster = replace(raster, crs=None, doubt=notes[-1])
    return replace(raster, placed=False) if _is_unit_square(raster) else raster


def _chosen(source: Bands, name: str, layer: Layer) -> list[Band]:
    bands = list(source.bands)
    if isinstance(layer.band, str):
        titles = [band.title for band in bands]
        if layer.band not in titles:
            hint = did_you_mean(layer.band, filter(None, titles))
            raise InputError(f"{name}: no band is named {layer.band!r}{hint}")
        return [bands[titles.index(layer.band)]]
    if layer.band is not None:
        if layer.band not in range(1, len(bands) + 1):
            raise InputError(f"{name}: found band = {layer.band}; expected 1 to {len(bands)}")
        return [bands[int(layer.band) - 1]]
    timed = layer.times is not None or all(band.date for band in bands)
    if not bands or (len(bands) > 1 and not (timed and len(layer.files) == 1)):
        raise InputError(
            f"{name}: found {len(bands)} bands; choose a `band`, or give each its time"
        )
    return bands
