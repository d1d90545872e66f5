"""The points and transects in the columns of a table."""

import re
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import shapely

from ....solvers.grid import Floats
from ....solvers.runtime.errors import InputError, listed, warn
from ...space.landscape import Landscape
from ...space.sites import Shapes
from ..crs import LONLAT, is_lonlat, length_unit, transform_xy
from ..tables.table import Table

_FORMS = (
    ("x0", "y0", "x1", "y1"),
    ("x1", "y1", "x2", "y2"),
    ("lon0", "lat0", "lon1", "lat1"),
    ("lon1", "lat1", "lon2", "lat2"),
    ("x", "y"),
    ("lon", "lat"),
)
COLUMNS = ("wkt", *dict.fromkeys(name for form in _FORMS for name in form))
_DEEPEST = 32  # brackets within brackets; a collection of multipolygons has four
FOOT = 0.3048  # metres
METRES = {"m": 1, "metres": 1, "meters": 1, "cm": 0.01, "ft": FOOT, "feet": FOOT}
METRES |= dict.fromkeys(["km", "kilometres", "kilometers"], 1000)


class Located(NamedTuple):
    """A shape for each row (None where it has no coordinates), and the system of each."""

    shapes: Shapes
    crs: str | None


def has_coordinates(table: Table) -> bool:
    """Whether the table has all the columns of some form of site. Half a pair is a mistake."""
    if table.has("wkt") or any(table.has(*form) for form in _FORMS):
        return True
    for form in _FORMS:
        if 2 * sum(map(table.has, form)) >= len(form):
            for name in form:
                table.text(name)
    return False


def read_shapes(table: Table, landscape: Landscape | None, crs: str | None) -> Located:
    """The shape in each row, from x and y or from longitude and latitude, whichever fit."""
    if not has_coordinates(table):
        raise InputError(
            f"{table.name}: found the columns {listed(table.headers, 20)}; expected x and y, "
            "lon and lat, or x0, y0, x1 and y1"
        )
    forms = [form for form in _FORMS if table.has(*form)]
    return _shapes(table, landscape, crs, _prefers_degrees(table, forms, landscape, crs))


def read_each_way(table: Table, landscape: Landscape | None, crs: str | None) -> list[Located]:
    """The shapes by x and y, then by longitude and latitude, as far as the table has them."""
    if not has_coordinates(table):
        return []
    ways = {form[0].startswith("lon") for form in _FORMS if table.has(*form)}
    ways |= {False} if table.has("wkt") else set()
    if len(ways) == 2 and (landscape is None or landscape.crs is None):
        ways = {False}
    elif len(ways) == 2 and is_lonlat(crs):
        ways = {True}
    return [_shapes(table, landscape, crs, in_degrees) for in_degrees in sorted(ways)]


def _shapes(
    table: Table, landscape: Landscape | None, crs: str | None, in_degrees: bool
) -> Located:
    """From WKT, else from a transect's ends, else from a point."""
    forms = [f for f in _FORMS if table.has(*f) and f[0].startswith("lon") == in_degrees]
    crs = crs or table.crs
    if in_degrees and not is_lonlat(crs):
        crs = LONLAT
    shapes = np.full(len(table), None, object)
    for form in forms[::-1]:
        xy = coordinates(table, form, landscape, crs)
        given = ~np.isnan(xy).any(axis=(1, 2))
        make = shapely.points if len(form) == 2 else shapely.linestrings
        shapes[given] = make(xy[given, 0] if len(form) == 2 else xy[given])
    if table.has("wkt") and not in_degrees:
        given = ~table.missing("wkt")
        table.require(list(map(is_shallow, table.text("wkt"))), "wkt", "fewer nested brackets")
        drawn = shapely.from_wkt(np.array(table.text("wkt"), object), on_invalid="ignore")
        table.require(~given | _is_finite(drawn), "wkt", "a shape such as POINT (1 2)")
        shapes[given] = simplest(shapely.force_2d(drawn))[given]
    return Located(shapes, crs)


def is_shallow(wkt: str) -> bool:
    """Whether GEOS can parse this text. It recurses at each bracket, until the process dies."""
    if wkt.count("(") <= _DEEPEST:
        return True
    steps = (1 if bracket == "(" else -1 for bracket in re.findall(r"[()]", wkt))
    return max(accumulate(steps)) <= _DEEPEST


def _is_finite(shapes: Shapes) -> np.ndarray:
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    broken = np.isin(np.arange(len(shapes)), owner[~np.isfinite(xy).all(axis=1)])
    return ~(broken | shapely.is_missing(shapes))


def coordinates(
    table: Table, form: tuple[str, ...], landscape: Landscape | None, crs: str | None
) -> Floats:
    """The points in these columns, of shape (rows, points, 2); NaN in rows that have none."""
    if form[0].startswith("lon") or is_lonlat(crs):
        sides = ("EW", "NS") * 2
        columns = [
            table.degrees(name, side, missing=True) for name, side in zip(form, sides, strict=False)
        ]
    else:
        system = crs or (landscape.crs if landscape else None)
        columns = [lengths(table, name, system) for name in form]
    given = ~np.isnan(columns)
    for name, present in zip(form, given, strict=True):
        table.require(present | ~given.any(axis=0), name, "a number, as in the other coordinates")
    return np.column_stack(columns).reshape(len(table), len(form) // 2, 2)


def lengths(table: Table, name: str, crs: str | None) -> Floats:
    """A column of lengths, converted if its header and `crs` state different units."""
    values = table.numbers(name, missing=True)
    metres = METRES.get(table.unit(name))
    if metres is None or crs is None or is_lonlat(crs):
        return values
    factor = metres / length_unit(crs)[1]
    # The survey foot and the international one are both written "ft".
    return values if abs(factor - 1) < 1e-5 else values * factor


def _prefers_degrees(
    table: Table, forms: list[tuple[str, ...]], landscape: Landscape | None, crs: str | None
) -> bool:
    """Whether to read lon and lat. Where there are x and y too, the two must tell one story."""
    forms = [form for form in forms if not table.missing(form[0]).all()] or forms
    plain = [form for form in forms if not form[0].startswith("lon")]
    degrees = [form for form in forms if form[0].startswith("lon")]
    if not (plain and degrees) or table.has("wkt"):
        return bool(degrees) and not table.has("wkt")
    if landscape is None or landscape.crs is None or len(plain[0]) > len(degrees[0]):
        return False
    if is_lonlat(crs) or len(degrees[0]) > len(plain[0]):
        return True
    one = transform_xy(coordinates(table, plain[0], landscape, crs)[:, 0], crs, landscape.crs)
    other = transform_xy(coordinates(table, degrees[0], None, None)[:, 0], LONLAT, landscape.crs)
    grid = landscape.grid
    better = bool(grid.contains(*other.T).sum() > grid.contains(*one.T).sum())
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.hypot(*(one - other).T))
    if gaps.max() > max(grid.dx, grid.dy):
        used = "lon and lat were used, since they fit the map" if better else "x and y were used"
        row = int(np.argmax(gaps))
        warn(f"{table.where(row)}: x and y lie {gaps[row]:,.0f} from lon and lat; {used}.")
    return better


def simplest(shapes: Shapes) -> Shapes:
    """A collection of one part is that part; lines that meet end to end are one line."""
    shapes = shapes.copy()
    several = shapely.get_type_id(shapes) == shapely.GeometryType.MULTILINESTRING
    shapes[several] = shapely.line_merge(shapes[several], directed=True)
    single = (shapely.get_type_id(shapes) > 3) & (shapely.get_num_geometries(shapes) == 1)
    shapes[single] = shapely.get_geometry(shapes[single], 0)
    return shapes
