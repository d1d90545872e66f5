"""Areas from vector files: polygons, and the lines that were walked round them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, did_you_mean, listed, located, warn
from ..sites import Shapes
from .crs import crs_name, describe, same_crs, transform_shapes
from .features import Features
from .layers import Layer
from .table import Table
from .text import PathLike, tidy
from .vectors import read_features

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
