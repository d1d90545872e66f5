"""From a raster or polygons to the study's grid: classes by majority, quantities by area.

Each source becomes a patch of rectangles parallel to the grid, whose overlaps with the grid's
cells are exact. A raster in another system, a rotated one, and polygons become such a patch by
sampling at several points a cell. Tiles keep the memory small however large the source is.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import shapely
from numpy.typing import ArrayLike
from rasterio.features import rasterize
from rasterio.features import shapes as outlines
from rasterio.transform import Affine
from scipy.sparse import csr_array, eye_array

from ....solvers.grid import Flags, Floats, Grid
from ...space.sites import Shapes
from ..crs import Bounds, is_lonlat, same_crs, transform_bounds, transform_xy
from .areas import Polygons
from .raster import Raster, apply

_TILE = 1500  # source cells or samples along a tile's side
_SAMPLES = 16_000_000  # over the whole grid, unless that leaves under 3 by 3 a cell
SNAP = 1e-6  # edges closer than this share of a cell are the same edge


class _Patch(NamedTuple):
    """Values, and the share of each row and each column of the grid that each of theirs covers."""

    values: Floats
    rows: csr_array
    columns: csr_array

    def share(self, values: np.ndarray) -> Floats:
        return (self.columns @ (self.rows @ values.astype(float, copy=False)).T).T


def is_on_grid(raster: Raster, grid: Grid, crs: str | None) -> bool:
    """Whether the raster's cells are the grid's cells, so that its values need no arithmetic."""
    if raster.is_rotated or not same_crs(raster.crs, crs):
        return False
    own = raster.grid
    x = (np.array([grid.west, grid.east]) - own.west) / own.dx
    y = (np.array([grid.south, grid.north]) - own.south) / own.dy
    edges = np.concatenate([x, y])
    counts = round(y[1] - y[0]), round(x[1] - x[0])
    return counts == grid.shape and bool(np.abs(edges - edges.round()).max() < 1000 * SNAP)


def cell_sides(raster: Raster, crs: str | None, near: Floats) -> tuple[float, float]:
    """The sides of the raster's cells in the units of `crs`, close to the point `near`."""
    column, row = apply(~raster.transform, *_in_raster_crs(raster, near, crs).T)
    corners = np.column_stack(apply(raster.transform, column + np.eye(3)[1], row + np.eye(3)[2]))
    points = transform_xy(corners, raster.crs, crs)
    width, height = np.hypot(*(points[1:] - points[0]).T)
    return float(width), float(height)


def resample(source: Raster | Polygons, grid: Grid, crs: str | None, classes: bool) -> Floats:
    """The source on `grid`. A cell that is less than half covered by data has none."""
    fill = np.nan if source.fill is None else source.fill
    most = max(3, min(32, int(math.sqrt(_SAMPLES / grid.size))))
    result = np.empty(grid.shape)
    if isinstance(source, Polygons):
        tree = shapely.STRtree(source.shapes)
        samples = min(most, 16)
        for place, tile in _tiles(grid, samples):
            near = np.sort(tree.query(shapely.box(*tile.bounds)))
            values = burn(source.shapes[near], source.values[near], tile.refined(samples))
            result[place] = _reduce(_even_patch(values, samples), classes, fill)
        return result
    ratio = max(grid.dx, grid.dy) / min(cell_sides(source, crs, _centre(grid)))
    copy = is_on_grid(source, grid, crs)
    parallel = not source.is_rotated and same_crs(source.crs, crs)
    samples = min(most, max(8, math.ceil(4 * ratio)))
    for place, tile in _tiles(grid, max(ratio, 1 if parallel else samples)):
        patch = _overlaps(source, tile, copy) if parallel else _sampled(source, tile, crs, samples)
        if copy:
            result[place] = _copied(patch, fill)
        else:
            result[place] = _reduce(patch, classes, fill)
    return result


def burn(shapes: Shapes, values: Floats, grid: Grid) -> Floats:
    """The value of the last shape over each cell's centre; NaN under none."""
    result = np.full(grid.shape, np.nan)
    if len(shapes):
        transform = Affine(grid.dx, 0, grid.west, 0, -grid.dy, grid.north)
        rasterize(zip(shapes, values, strict=True), out=result, transform=transform)
    return result


def covered(area: shapely.Geometry | Shapes, grid: Grid) -> Flags:
    """True for the cells whose centres lie in `area`."""
    parts = shapely.get_parts(area)
    return burn(parts, np.ones(len(parts)), grid) == 1


def long_gaps(raster: Raster, grid: Grid, crs: str | None) -> list[shapely.Geometry]:
    """The stretches of no data in a raster that is finer than `grid`, if longer than two cells."""
    from scipy import ndimage

    ratio = max(grid.dx, grid.dy) / min(cell_sides(raster, crs, _centre(grid)))
    factor = min(math.ceil(ratio - SNAP), int(math.sqrt(_SAMPLES / 4 / grid.size)))
    if factor < 2 or raster.fill is not None:
        return []
    fine = grid.refined(factor)
    known = replace(raster, reader=lambda *window: 1.0 * np.isfinite(raster.reader(*window)))
    patches = np.zeros(fine.shape, np.int32)
    ndimage.label(resample(known, fine, crs, False) < 0.5 + SNAP, np.ones((3, 3)), patches)
    spans = [max(side.stop - side.start for side in box) for box in ndimage.find_objects(patches)]
    gaps = (np.array([0, *spans]) > 2 * factor)[patches]
    transform = Affine(fine.dx, 0, fine.west, 0, -fine.dy, fine.north)
    return [
        shapely.geometry.shape(each)
        for each, _ in outlines(gaps.astype(np.uint8), gaps, transform=transform)
    ]


def closed_cells(barrier: shapely.Geometry, inside: Flags, grid: Grid) -> Flags:
    """The cells to close so that no movement crosses a `barrier` that slips between their centres.

    Of two neighbours that it parts, the nearer one is closed. A pond or a bay parts nobody, since
    the cells next to them offer a way round it.
    """
    closed = np.zeros(grid.shape, bool)
    parts = shapely.get_parts(barrier)
    parts = parts[shapely.area(parts) > 0]
    if not len(parts):
        return closed
    transform = Affine(grid.dx, 0, grid.west, 0, -grid.dy, grid.north)
    near = np.zeros(grid.shape, np.uint8)
    rasterize(shapely.boundary(parts), out=near, transform=transform, all_touched=True)
    tree = shapely.STRtree(parts)
    for down, across in (0, 1), (1, 0):
        here, there = np.s_[: grid.rows - down, : grid.columns - across], np.s_[down:, across:]
        cells = np.argwhere(inside[here] & inside[there] & (near[here] | near[there]))
        pairs = np.stack([cells, cells + np.array([down, across])], axis=1)
        links = np.asarray(shapely.linestrings(grid.x[pairs[..., 1]], grid.y[pairs[..., 0]]))
        for link in np.unique(shapely.STRtree(links).query(parts, "intersects")[1]):
            if closed[*pairs[link].T].any():
                continue
            top, left = np.maximum(pairs[link, 0] - 1, 0)
            bottom, right = pairs[link, 1] + 2
            row, column = np.nonzero(inside[top:bottom, left:right])
            x, y = (
                grid.west + grid.dx * (left + column + [[0], [1]]),
                grid.north - grid.dy * (top + row + [[1], [0]]),
            )
            window = shapely.union_all(shapely.box(x[0], y[0], x[1], y[1]))
            around = shapely.clip_by_rect(parts[tree.query(window)], *window.buffer(grid.dx).bounds)
            local = shapely.union_all(shapely.make_valid(around))
            ends = shapely.points(shapely.get_coordinates(links[link]))
            banks = shapely.get_parts(window.difference(local))
            if not shapely.intersects(banks[:, None], ends).all(axis=1).any():
                closed[*pairs[link, shapely.distance(local, ends).argmin()]] = True
    return closed


def _centre(grid: Grid) -> Floats:
    return np.reshape(grid.bounds, (2, 2)).mean(axis=0)


def _tiles(grid: Grid, per_cell: float) -> Iterator[tuple[tuple[slice, slice], Grid]]:
    side = max(1, int(_TILE / per_cell))
    for top in range(0, grid.rows, side):
        for left in range(0, grid.columns, side):
            bottom = min(top + side, grid.rows)
            right = min(left + side, grid.columns)
            corner = grid.west + left * grid.dx, grid.south + (grid.rows - bottom) * grid.dy
            tile = Grid(bottom - top, right - left, grid.dx, grid.dy, *corner)
            yield (slice(top, bottom), slice(left, right)), tile


def _overlaps(raster: Raster, tile: Grid, whole: bool) -> _Patch:
    x = tile.west + np.arange(tile.columns + 1) * tile.dx
    y = tile.north - np.arange(tile.rows + 1) * tile.dy
    transform = raster.transform
    rows, down = _shares((y - transform.f) / transform.e, raster.shape[0], whole)
    columns, across = _shares((x - transform.c) / transform.a, raster.shape[1], whole)
    return _Patch(raster.read(rows, columns), down, across)


def _shares(edges: Floats, count: int, whole: bool) -> tuple[range, csr_array]:
    """The source cells that the intervals between `edges` meet, and the share each one covers."""
    edges = np.where(whole | (np.abs(edges - edges.round()) < SNAP), edges.round(), edges)
    low = np.minimum(edges[:-1], edges[1:])
    high = np.maximum(edges[:-1], edges[1:])
    first = min(max(math.floor(low.min()), 0), count - 1)
    window = range(first, min(max(math.ceil(high.max()), first + 1), count))
    cells = np.floor(low)[:, None] + np.arange(math.ceil((high - low).max()) + 1)
    lengths = np.minimum(cells + 1, high[:, None]) - np.maximum(cells, low[:, None])
    met = (lengths > 0) & (cells >= 0) & (cells < count)
    where = np.nonzero(met)[0], cells[met].astype(int) - first
    shares = (lengths / (high - low)[:, None])[met]
    return window, csr_array((shares, where), shape=(len(low), len(window)))


def _in_raster_crs(raster: Raster, xy: ArrayLike, crs: str | None) -> Floats:
    """Points in the raster's system, with longitudes on the turn nearest the first point's."""
    points = transform_xy(xy, crs, raster.crs).copy()
    if is_lonlat(raster.crs):
        lon = points[..., 0]
        with np.errstate(invalid="ignore"):
            points[..., 0] = (lon - lon.flat[0] + 180) % 360 - 180 + lon.flat[0]
    return points


def _sampled(raster: Raster, tile: Grid, crs: str | None, samples: int) -> _Patch:
    # The corners of the cells are transformed exactly, and the samples interpolated between them.
    x = tile.west + np.arange(tile.columns + 1) * tile.dx
    y = tile.north - np.arange(tile.rows + 1) * tile.dy
    corners = _in_raster_crs(raster, np.stack(np.meshgrid(x, y), axis=-1), crs)
    down = _between(tile.rows, samples)
    across = _between(tile.columns, samples)
    x, y = ((across @ (down @ corners[..., axis]).T).T for axis in (0, 1))
    with np.errstate(invalid="ignore"):
        if is_lonlat(raster.crs):
            x = (x - raster.bounds[0]) % 360 + raster.bounds[0]
        column, row = apply(~raster.transform, x, y)
    hit = (row >= 0) & (row < raster.shape[0]) & (column >= 0) & (column < raster.shape[1])
    values = np.full(hit.shape, np.nan)
    if hit.any():
        row, column = row[hit].astype(int), column[hit].astype(int)
        rows, columns = (range(index.min(), index.max() + 1) for index in (row, column))
        values[hit] = raster.read(rows, columns)[row - rows.start, column - columns.start]
    return _even_patch(values, samples)


def _between(cells: int, samples: int) -> csr_array:
    """Linear interpolation from the edges of cells to evenly spread points within them."""
    along = np.tile((np.arange(samples) + 0.5) / samples, cells)[:, None]
    edges = eye_array(cells + 1, format="csr")
    cell = np.repeat(np.arange(cells), samples)
    return (edges[cell] * (1 - along) + edges[cell + 1] * along).tocsr()  # type: ignore


def _even_patch(values: Floats, samples: int) -> _Patch:
    shares = (_shares(np.arange(0.0, size + 1, samples), size, True)[1] for size in values.shape)
    return _Patch(values, *shares)


def _copied(patch: _Patch, fill: float) -> Floats:
    (rows, from_rows) = patch.rows.nonzero()
    (columns, from_columns) = patch.columns.nonzero()
    result = np.full((len(patch.rows.indptr) - 1, len(patch.columns.indptr) - 1), np.nan)
    result[np.ix_(rows, columns)] = patch.values[np.ix_(from_rows, from_columns)]
    return np.where(np.isnan(result), fill, result)


def _reduce(patch: _Patch, classes: bool, fill: float) -> Floats:
    known = ~np.isnan(patch.values)
    cover = patch.share(known)
    if classes:
        result = _majority(patch, 1 - cover, fill)
    else:
        total = patch.share(np.where(known, patch.values, 0))
        if math.isnan(fill):
            result = total / np.maximum(cover, SNAP)
        else:
            result = total + fill * np.where(cover < 1 - 1e-12, 1 - cover, 0)
    return np.where(cover < 0.5 - SNAP, np.nan, result) if math.isnan(fill) else result


def _majority(patch: _Patch, gaps: Floats, fill: float) -> Floats:
    # A tie goes to the class at the middle of the cell, so that no code is favoured.
    middle = patch.values[np.ix_(_middles(patch.rows), _middles(patch.columns))]
    best = np.zeros(gaps.shape)
    result = np.full(gaps.shape, np.nan)
    codes = np.unique(np.append(np.unique(patch.values), fill))
    for code in codes[~np.isnan(codes)]:
        share = patch.share(patch.values == code) + (gaps if code == fill else 0)
        share += SNAP * (middle == code)
        wins = share > best
        best[wins] = share[wins]
        result[wins] = code
    return result


def _middles(shares: csr_array) -> np.ndarray:
    count = cast(tuple[int, int], shares.shape)[1]
    mean = (shares @ np.arange(count)) / np.maximum(shares.sum(axis=1), SNAP)
    return np.floor(mean + 0.5 + SNAP).astype(int).clip(0, count - 1)


def bounds_within(raster: Raster, window: Bounds | None, crs: str | None) -> Bounds | None:
    """The bounds in `crs` of the part of a raster near `window`; None if there is no such part.

    A raster of the whole world has no image in a local system, so it is cut first.
    """
    west, south, east, north = raster.bounds
    if window is not None and not same_crs(raster.crs, crs):
        near = np.array(transform_bounds(window, crs, raster.crs))
        if is_lonlat(raster.crs):
            near[::2] += 360 * round((west + east - near[0] - near[2]) / 720)
            if east - west > 359:
                west, east = near[::2]
        margin = 0.01 * (near[2:] - near[:2])
        west, south = np.maximum((west, south), near[:2] - margin)
        east, north = np.minimum((east, north), near[2:] + margin)
        if west >= east or south >= north:
            return None
    return transform_bounds((west, south, east, north), raster.crs, crs)
