"""Areas from vector files: polygons, and the lines that were walked round them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import shapely

from ....solvers.grid import Floats
from ....solvers.runtime.errors import Cause, InputError, did_you_mean, listed, located, warn
from ...cells import tidy
from ...space.landscape import Landscape
from ...space.sites import Shapes
from ..crs import (
    LONLAT,
    could_be_degrees,
    crs_name,
    describe,
    same_crs,
    transform_shapes,
    transform_xy,
)
from ..files import PathLike
from ..frames import Input
from ..tables.table import Table
from ..vectors.layers import Features, read_features
from ..vectors.sites import diagnose, map_system
from .layers import Layer, as_layer

# Shares of a line's length: a gap that a GPS leaves anyway, and all that may be bridged.
_SMALL_GAP = 0.02
_LARGEST_GAPS = 0.25


@dataclass(frozen=True, eq=False)
class Polygons(Features):
    """Polygons to rasterise, the value of each, and the value between them."""

    values: Floats = field(kw_only=True)
    fill: float | None = field(kw_only=True)


def read_polygons(file: PathLike, layer: Layer) -> Polygons:
    """The polygons of a file, mended where they cross themselves, with the values of a field."""
    layer.refuse(file, "a vector file", "band", "variable", "extent", "nodata")
    features = read_features(
        file, layer=layer.layer, crs=layer.crs, areas=True, encoding=layer.encoding
    )
    shapes = features.shapes
    if not (shapely.get_dimensions(shapes) == 2).any():
        shapes = _enclosed(shapes, str(file), layer.field is None)
    present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    keep = shapely.area(shapes) > 0
    if not keep.any():
        kinds = sorted({shape.geom_type for shape in features.shapes if shape is not None})
        raise InputError(f"{file}: found {listed(kinds)}; expected polygons or closed lines")
    if (present & ~keep).any():
        which = listed(np.flatnonzero(present & ~keep) + 1)
        warn(f"{file}: feature {which} encloses no area and was left out.")
    table = features.table.take(keep)
    fill = 0.0 if layer.fill is None and layer.field is None else layer.fill
    values = _field_values(table, layer)
    return Polygons(shapes[keep], table, features.crs, features.presumed, values=values, fill=fill)


def projected(polygons: Polygons, crs: str | None) -> Polygons:
    """Polygons in another system. Long edges get more vertices first, since they bend."""
    if same_crs(polygons.crs, crs):
        return polygons
    west, south, east, north = polygons.bounds
    dense = shapely.segmentize(polygons.shapes, max(east - west, north - south) / 100)
    shapes = transform_shapes(dense, polygons.crs, crs)
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(
            f"{polygons.name}: {describe(polygons.bounds)} in {crs_name(str(polygons.crs))} has no "
            f"place in {crs_name(str(crs))}; is the coordinate system right?"
        )
    return replace(polygons, shapes=shapely.make_valid(shapes, method="structure"), crs=crs)


def _enclosed(shapes: Shapes, name: str, together: bool) -> Shapes:
    """The polygons within lines that end where they began, as a track round a field does.

    The stretches of a track that lost its signal are joined; `together` joins tracks too.
    """
    result = shapes.copy()
    lines = np.flatnonzero(shapely.get_dimensions(shapes) == 1).tolist()
    rings: dict[int, list[Floats]] = {row: [] for row in lines}
    loose: dict[int, list[Floats]] = {row: [] for row in lines}
    for row in lines:
        for part in shapely.get_parts(shapely.line_merge(shapes[row])):
            xy = shapely.get_coordinates(part)
            closed = len(xy) > 3 and math.dist(xy[0], xy[-1]) <= _SMALL_GAP * part.length
            (rings if closed else loose)[row].append(xy)
    unclosed = [row for row in lines if loose[row]]
    for group in [[row] for row in unclosed] + ([unclosed] if together else []):
        rows = [row for row in group if loose[row]]
        several = shapely.get_num_geometries(shapes[rows]).sum() > 1
        ring = _chained([xy for row in rows for xy in loose[row]], name) if several else None
        if ring is not None:
            rings[rows[0]].append(ring)
            result[rows] = None
            loose |= {row: [] for row in rows}
    for row in filter(rings.__getitem__, lines):
        result[row] = shapely.MultiPolygon([shapely.Polygon(xy) for xy in rings[row]])
        if loose[row]:
            warn(f"{name}: a part of feature {row + 1} encloses no area and was left out.")
    return result


def _chained(pieces: list[Floats], name: str) -> Floats | None:
    """The ring that several pieces make, each joined to the nearest end; None if they make none."""
    length = sum(shapely.LineString(piece).length for piece in pieces)
    chain, *rest = pieces
    gaps = []
    while rest:
        ends = np.array([piece[[0, -1]] for piece in rest])
        distances = np.linalg.norm(ends - chain[-1], axis=-1)
        nearest, end = divmod(int(distances.argmin()), 2)
        gaps.append(distances.min())
        chain = np.vstack([chain, rest.pop(nearest)[:: -1 if end else 1]])
    gaps.append(math.dist(chain[0], chain[-1]))
    if sum(gaps) > _LARGEST_GAPS * length:
        return None
    if max(gaps) > _SMALL_GAP * length:
        warn(
            f"{name}: several lines were joined into one outline, by straight lines that "
            f"add {sum(gaps) / length:.0%} to their length."
        )
    return chain


def _field_values(table: Table, layer: Layer) -> Floats:
    field = layer.field
    if field is None:
        return np.ones(len(table))
    if not table.has(field):
        raise InputError(f"{table.name}: no field {field!r}{did_you_mean(field, table.headers)}")
    if layer.codes is None:
        try:
            return table.numbers(field, missing=True, flags=True)
        except InputError as error:
            texts = listed(sorted(set(table.text(field)) - {""}), 20)
            raise InputError(f"{error}, or `codes` that number {texts}") from None
    codes = {"": np.nan} | {tidy(str(text)): code for text, code in layer.codes.items()}
    for row, text in enumerate(table.text(field)):
        if text not in codes:
            with located(table.where(row)):
                raise InputError(f"{text!r} has no code{did_you_mean(text, layer.codes)}")
    return np.array([codes[text] for text in table.text(field)], float)


Areas: TypeAlias = "Input | Layer | Sequence[Input | Layer]"

_SPECK = 0.01  # the share of a cell under which an area is likelier to be in degrees


def read_area(areas: Areas, landscape: Landscape) -> shapely.Geometry:
    """Read the polygons of one or more vector files as one shape.

    Parameters
    ----------
    areas
        A file, shapes in memory, a `Layer` where it needs options, or a list of them.
    landscape
        The map to bring them to. One that does not meet it gives a warning.

    Raises
    ------
    InputError
        If a file holds no area, or misses the map because its coordinates are of another sort.
    """
    return shapely.union_all([_on_map(polygons, landscape) for polygons in polygons_in(areas)])


def polygons_in(areas: "Areas | None") -> list[Polygons]:
    """The polygons of each file, in its own coordinates."""
    if areas is None:
        return []
    given = areas if isinstance(areas, Sequence) and not isinstance(areas, str) else [areas]
    return [read_polygons(file, spec) for spec in map(as_layer, given) for file in spec.files]


def _on_map(polygons: Polygons, landscape: Landscape) -> shapely.Geometry:
    grid = landscape.grid
    frame = shapely.box(*grid.bounds)
    crs = map_system(polygons, landscape)
    raw = shapely.get_coordinates(shapely.centroid(polygons.shapes))
    degrees = crs is None and could_be_degrees(polygons.bounds)
    missed = degrees and not frame.intersects(shapely.box(*polygons.bounds))
    if (
        missed
        and landscape.crs
        and grid.contains(*transform_xy(raw, LONLAT, landscape.crs).T).any()
    ):
        warn(
            f"{polygons.name} states no system, and was read as longitude and latitude, which fit."
        )
        crs = LONLAT
    shape = shapely.union_all(projected(replace(polygons, crs=crs), landscape.crs).shapes)
    spans = f"{polygons.name} spans {describe(shape.bounds)}"
    if not shape.intersects(frame):
        problem = f"{spans}, and does not meet the map ({describe(grid.bounds)})"
        if cause := diagnose(raw, crs, landscape):
            cause = cause.replace("they look", "its coordinates look").split(": name the")[0]
            raise InputError(f"{problem}; {cause}. Correct the file, or give its crs")
        warn(f"{problem}.", Cause.IGNORED_INPUT)
    elif degrees and crs is None and shape.area < _SPECK * grid.cell_area:
        warn(
            f"{spans}, which is a speck on this map and looks like degrees. If it is, give the "
            "crs of the file and of the map.",
            Cause.IGNORED_INPUT,
        )
    return shape
