"""Coordinate systems: naming them, moving between them, and choosing one that is true to scale."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError
from ..space.sites import Shapes

if TYPE_CHECKING:
    from pyproj import CRS, Transformer


Bounds = tuple[float, float, float, float]

LONLAT = "EPSG:4326"


@lru_cache(maxsize=64)
def parse_crs(crs: str | int) -> "CRS":
    """The horizontal part of a coordinate system given as a code, WKT or PROJ text."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return CRS.from_user_input(crs).to_2d()
    except CRSError:
        raise InputError(
            f"found the coordinate system {crs!r}; expected a code such as 'EPSG:2154', or WKT"
        ) from None


@lru_cache(maxsize=64)
def crs_text(crs: str | int) -> str | None:
    """The authority's code if there is one, else WKT; None for a system not tied to the Earth."""
    parsed = parse_crs(crs)
    if not (parsed.is_projected or parsed.is_geographic):
        return None
    code = parsed.to_authority(min_confidence=90)
    return ":".join(code) if code else parsed.to_wkt()


def stated_crs(crs: str | int | None) -> str | None:
    """The `crs_text` of what a user or a file states, which may be nothing or "none"."""
    return None if crs is None or str(crs).lower() == "none" else crs_text(crs)


def crs_name(crs: str) -> str:
    """A name for people.

    >>> crs_name("EPSG:32631")
    'WGS 84 / UTM zone 31N (EPSG:32631)'
    """
    parsed = parse_crs(crs)
    text = crs_text(crs) or ""
    if text and "[" not in text:
        return f"{parsed.name} ({text})"
    operation = parsed.coordinate_operation
    return operation.method_name if parsed.name == "unknown" and operation else parsed.name


def same_crs(one: str | None, other: str | None) -> bool:
    """Whether coordinates mean the same in both; an unknown system is taken to be the other."""
    if one is None or other is None or one == other:
        return True
    return parse_crs(one).equals(parse_crs(other), ignore_axis_order=True)


def is_lonlat(crs: str | None) -> bool:
    return crs is not None and parse_crs(crs).is_geographic


def could_be_degrees(bounds: ArrayLike) -> bool:
    """Whether west, south, east and north are in range; global rasters overhang a little."""
    west, south, east, north = np.asarray(bounds)
    return bool(west >= -183 and east <= 363 and south >= -93 and north <= 93)


def length_unit(crs: str) -> tuple[str, float]:
    """The name of a projected system's unit, and its length in metres."""
    axis = parse_crs(crs).axis_info[0]
    return axis.unit_name, axis.unit_conversion_factor


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> "Transformer":
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)
    except ProjError:
        raise InputError(f"no way is known from {crs_name(source)} to {crs_name(target)}") from None


def transform_xy(xy: ArrayLike, source: str | None, target: str | None) -> Floats:
    """Points of shape (..., 2) in another system, east first; not finite if there is no image."""
    points = np.asarray(xy, float)
    if source is None or target is None or same_crs(source, target):
        return points
    x, y = points.reshape(-1, 2).T
    if x.size == 1:  # pyproj would take an array of one for a scalar, with a warning
        x, y = x[0], y[0]
    return np.column_stack(_transformer(source, target).transform(x, y)).reshape(points.shape)


def transform_shapes(shapes: Shapes, source: str | None, target: str | None) -> Shapes:
    """Shapely geometries in another system, vertex by vertex."""
    if same_crs(source, target):
        return shapes
    return shapely.transform(
        shapes, lambda xy: np.asarray(transform_xy(xy, source, target), np.float64)
    )


def transform_bounds(bounds: Bounds, source: str | None, target: str | None) -> Bounds:
    """The box round the image of a box. Longitudes run past 180 rather than jump."""
    if same_crs(source, target):
        return bounds
    west, south, east, north = bounds
    mesh = np.meshgrid(np.linspace(west, east, 41), np.linspace(south, north, 41))
    points = transform_xy(np.stack(mesh, axis=-1).reshape(-1, 2), source, target)
    x, y = points[np.isfinite(points).all(axis=1)].T
    if not x.size:
        raise InputError(
            f"the extent {describe(bounds)} in {crs_name(str(source))} lies nowhere in "
            f"{crs_name(str(target))}; is the coordinate system right?"
        )
    if is_lonlat(target) and np.ptp(x % 360) < np.ptp(x) - 180:
        x = x % 360
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def describe(bounds: ArrayLike) -> str:
    """An extent, for a message."""
    west, south, east, north = np.asarray(bounds)
    return f"x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}"


def fitting_crs(bounds: Bounds, crs: str) -> str:
    """A metric system for this extent: its UTM zone, or if too wide an equal-area one about it."""
    west, south, east, north = transform_bounds(bounds, crs, LONLAT)
    lon = ((west + east) / 2 + 180) % 360 - 180
    lat = (south + north) / 2
    if east - west > 120:
        raise InputError(
            f"the map spans {east - west:.0f} degrees of longitude, which no flat map shows true "
            "to scale; give a boundary or an extent"
        )
    if east - west <= 6 and south >= -80 and north <= 84:
        return f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) // 6)}"
    return parse_crs(f"+proj=laea +lat_0={lat:.1f} +lon_0={lon:.1f} +datum=WGS84 +units=m").to_wkt()


def scale_error(bounds: Bounds, crs: str) -> float:
    """The largest relative error of a short distance at the centre of a projected map."""
    from pyproj import Geod

    centre = np.reshape(bounds, (2, 2)).mean(axis=0)
    steps = np.array([[0, 0], [100, 0], [0, 100], [70, 70], [-70, 70]])
    lon, lat = transform_xy(centre + steps, crs, LONLAT).T
    ground = Geod(ellps="WGS84").inv(np.full(4, lon[0]), np.full(4, lat[0]), lon[1:], lat[1:])[2]
    if not (np.asarray(ground) > 0).all():
        raise InputError(f"the extent {describe(bounds)} is not on the Earth in {crs_name(crs)}")
    return float(np.abs(np.hypot(*steps[1:].T) * length_unit(crs)[1] / ground - 1).max())


def is_world_map(crs: str) -> bool:
    """Whether this is a projection such as Web Mercator, made for display and not to measure on."""
    operation = parse_crs(crs).coordinate_operation
    method = operation.method_name if operation else ""
    return method.startswith(("Popular Visualisation", "Mercator", "Equidistant Cylindrical"))
