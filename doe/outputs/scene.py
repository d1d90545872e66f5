"""The images and the geometry that maps are made of."""

from collections.abc import Iterable, Sequence

import numpy as np
import shapely

from ...models.landscape import Landscape
from ...models.sites import Sites
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, did_you_mean
from ..results.designs import Walk
from .drawing import Bounds, Picture
from .style import BACKGROUND_RAMP, CLASS_COLOURS, PLAIN_GROUND, number

SHADES = 24
MOST_KEYS = 24  # A longer legend would be larger than its map.
MOST_CLASSES = 255  # A pixel is a byte, and 0 is clear.
MOST_BINS = 300


def shades(ramp: Sequence[str]) -> list[str]:
    """`SHADES` colours evenly along `ramp`."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in ramp])
    places = np.linspace(0, len(ramp) - 1, SHADES)
    mixed = np.array([np.interp(places, np.arange(len(ramp)), part) for part in stops.T]).T
    return ["#" + bytes(row.round().astype(np.uint8)).hex() for row in mixed]


def shade_of(shares: Floats) -> np.ndarray:
    """The pixel value for each share between 0 and 1; clear for NaN."""
    return np.nan_to_num(1 + np.round(shares.clip(0, 1) * (SHADES - 1))).astype(np.uint8)


def shares_of_best(information: Floats) -> Floats:
    """Each candidate's information as a share of the greatest.

    A score that can be negative, such as a logarithm, is measured from its least value.
    """
    scores = np.where(np.isfinite(information), information, np.nan)
    if np.isnan(scores).all():
        return scores
    scores = scores - min(np.nanmin(scores), 0.0)
    return scores / (np.nanmax(scores) or 1.0)


def layers_to_show(landscape: Landscape) -> list[str]:
    """The layers that vary over the map, those with classes first."""
    names = sorted(landscape.layers, key=lambda name: not _has_classes(landscape, name))
    return [name for name in names if np.ptp(landscape.layer(name)[landscape.mapped]) > 0]


def _has_classes(landscape: Landscape, layer: str) -> bool:
    return layer in landscape.classes or bool(landscape.legend(layer).names)


def ground(
    landscape: Landscape | None, layer: str | None = None, *, bare: bool = False, side: int = 560
) -> list[Picture]:
    """A `layer` in pale colours, or if `bare` the study area alone; nothing without a landscape.

    The default layer is the first with classes, or else the first that varies. The picture is at
    most `side` pixels across.
    """
    if landscape is None:
        return []
    if layer is None and not bare:
        layer = next(iter(layers_to_show(landscape)), None)
    if layer is None:
        inside = _thinned(landscape.inside, side)
        return [Picture(inside.astype(np.uint8), [PLAIN_GROUND], landscape.grid.bounds)]
    if layer not in landscape.layers:
        raise InputError(f"no layer is named {layer!r}{did_you_mean(layer, landscape.layers)}")
    values = landscape.layer(layer)
    known = landscape.inside & np.isfinite(values)
    codes = np.unique(values[known])
    few = len(codes) <= len(CLASS_COLOURS)
    named = _has_classes(landscape, layer) and len(codes) <= MOST_CLASSES
    if not (named or (few and (codes == codes.round()).all())):
        return [shaded(landscape, values, layer, BACKGROUND_RAMP, side)]
    pixels = np.where(_thinned(known, side), np.searchsorted(codes, _thinned(values, side)) + 1, 0)
    legend = landscape.legend(layer)
    colours = [
        legend.colours.get(code, CLASS_COLOURS[i % len(CLASS_COLOURS)])
        for i, code in enumerate(codes.tolist())
    ]
    names = [legend.names.get(code, f"{layer} {code:g}") for code in codes.tolist()]
    key = list(zip(names, colours, strict=True))
    is_readable = len(set(colours)) == len(colours) <= MOST_KEYS
    return [Picture(pixels.astype(np.uint8), colours, landscape.grid.bounds, key * is_readable)]


def shaded(
    landscape: Landscape,
    values: Floats,
    label: str,
    ramp: Sequence[str],
    side: int,
    ends: tuple[float, float] | None = None,
) -> Picture:
    """A value for each cell, along a `ramp` of colours between the `ends`, or its extremes."""
    values = np.where(landscape.inside & np.isfinite(values), values, np.nan)
    low, high = ends or (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None))
    colours = shades(ramp)
    pixels = shade_of((_thinned(values, side) - low) / ((high - low) or 1))
    key = [(f"{label} {number(low)}", colours[0]), (f"{label} {number(high)}", colours[-1])]
    return Picture(pixels, colours, landscape.grid.bounds, key)


def _thinned(cells: np.ndarray, side: int) -> np.ndarray:
    """The nearest cell stands for a block, since class codes cannot be averaged."""
    picks = [((np.arange(min(n, side)) + 0.5) * n / min(n, side)).astype(int) for n in cells.shape]
    return cells[np.ix_(*picks)]


def binned(xy: Floats, shares: Floats, ramp: Sequence[str]) -> Picture:
    """Too many points to draw one by one, as an image of the greatest share in each pixel."""
    low = xy.min(axis=0)
    spans = np.ptp(xy, axis=0)
    side = max(np.sqrt(3 * spans.prod() / len(xy)), spans.max() / MOST_BINS) or 1.0
    steps = np.full(2, side)
    for axis in range(2):  # Candidates on a lattice get a pixel each, which avoids moiré.
        gaps = np.diff(np.unique(xy[:, axis]))
        if len(gaps) and side / 3 < gaps.min():
            steps[axis] = min(gaps.min(), 2 * side)
    column, row = np.round((xy - low) / steps).astype(int).T
    pixels = np.zeros((row.max() + 1, column.max() + 1), np.uint8)
    np.maximum.at(pixels, (row, column), shade_of(shares))
    west, south = low - steps / 2
    east, north = (west, south) + steps * pixels.shape[::-1]
    return Picture(pixels[::-1], shades(ramp), (west, south, east, north))


def outlines(shape: shapely.Geometry) -> list[Floats]:
    """The vertices of each piece of a line, or each ring of a polygon."""
    lines = shapely.boundary(shape) if shapely.get_dimensions(shape) == 2 else shape
    return [shapely.get_coordinates(part) for part in shapely.get_parts(lines)]


def stops(walk: Walk, sites: Sites) -> list[Floats]:
    """The points that a crew passes at each of its sites, in the direction of travel."""
    passed = []
    for name, i in zip(walk.order, sites.index(walk.order), strict=True):
        points = shapely.get_coordinates(sites.shapes[i]) if sites.is_transect[i] else sites.xy[[i]]
        passed.append(points[::-1] if name in walk.backwards else points)
    return passed


def label_spots(sites: Sites) -> tuple[Floats, Floats]:
    """Where each site's label belongs, and the way from there that leads away from the site.

    A transect is labelled beyond an end, since its middle may lie close to its neighbours.
    """
    westward = (sites.ends[:, 0, 0] > sites.ends[:, 1, 0])[:, None]
    spots = np.where(westward, sites.ends[:, 0], sites.ends[:, 1])
    away = spots - sites.xy
    return spots, away / np.hypot(*away.T).clip(1e-300)[:, None]


def path_of(walk: Walk, sites: Sites, base_camp: Sequence[float] | None) -> Floats:
    """The closed line that a crew follows; empty for a crew with no sites."""
    if walk.path is not None:
        return np.asarray(walk.path, float).reshape(-1, 2)
    if not len(walk.order):
        return np.empty((0, 2))
    camp = [] if base_camp is None else [np.array([base_camp], float)]
    points = np.concatenate([*camp, *stops(walk, sites)])
    return np.concatenate([points, points[:1]])


def extent(
    landscape: Landscape | None, groups: Iterable[Sites | None], points: Iterable[Floats]
) -> Bounds:
    """The box around a landscape, sets of sites and arrays of points, with a margin."""
    corners = [np.reshape(part, (-1, 2)) for part in points]
    corners += [shapely.total_bounds(s.shapes).reshape(2, 2) for s in groups if s and len(s)]
    if landscape is not None:
        corners.append(np.reshape(landscape.grid.bounds, (2, 2)))
    everything = np.concatenate(corners) if corners else np.zeros((1, 2))
    low = everything.min(axis=0)
    high = everything.max(axis=0)
    size = (high - low).max() or 1.0
    margin = np.maximum(0.035 * size, (0.2 * size - (high - low)) / 2)
    west, south = low - margin
    east, north = high + margin
    return west, south, east, north
