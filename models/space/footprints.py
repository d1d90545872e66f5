"""The weight that each site gives to each cell, for points, strips, plots and discs."""

import weakref

import numpy as np
import shapely
from scipy.sparse import csr_array

from ...solvers.grid import Floats, Grid, Indices
from ...solvers.runtime.errors import InputError, listed
from .landscape import Landscape
from .sites import Sites

Entries = tuple[Indices, Indices, Floats]

_known_weights: "weakref.WeakKeyDictionary[Sites, tuple[Landscape, csr_array]]" = (
    weakref.WeakKeyDictionary()
)


def cell_weights(sites: Sites, landscape: Landscape) -> csr_array:
    """The matrix (sites, cells) that turns a density into each site's reading.

    A trap reads the density bilinearly between the centres of the cells inside the study. A
    transect or a plot reads a number of individuals: each cell weighs the exact area they share.
    """
    if sites in _known_weights and (entry := _known_weights[sites])[0] is landscape:
        return entry[1]
    grid = landscape.grid
    traps = np.flatnonzero(sites.is_trap)
    parts = [_bilinear(traps, sites.xy[traps], landscape)]
    for site in np.flatnonzero(~sites.is_trap).tolist():
        cells, areas = _overlaps(footprint(sites, site), grid)
        parts.append((np.full(len(cells), site), cells, areas * landscape.inside.flat[cells]))
    site, cell, weight = (np.concatenate(column) for column in zip(*parts, strict=True))
    weights = csr_array((weight, (site, cell)), shape=(len(sites), grid.size))
    weights.eliminate_zeros()
    if len(empty := np.flatnonzero(np.diff(weights.indptr) == 0)):
        names = listed(sites.ids[site] for site in empty.tolist())
        raise InputError(f"site {names} lies outside the map, or on cells with no data")
    _known_weights[sites] = landscape, weights
    return weights


def footprint(sites: Sites, site: int) -> shapely.Geometry:
    """The ground that a transect or a plot covers."""
    if sites.is_transect[site]:
        return shapely.buffer(
            sites.shapes[site], sites.widths[site] / 2, quad_segs=16, cap_style="flat"
        )
    return sites.shapes[site]


def _bilinear(site: Indices, xy: Floats, landscape: Landscape) -> Entries:
    grid = landscape.grid
    (x, y) = xy.T
    across = ((x - grid.west) / grid.dx - 0.5).clip(0, grid.columns - 1)
    down = ((grid.north - y) / grid.dy - 0.5).clip(0, grid.rows - 1)
    rows = np.floor(down).astype(np.intp) + np.array([[0], [0], [1], [1]])
    columns = np.floor(across).astype(np.intp) + np.array([[0], [1], [0], [1]])
    weights = (1 - abs(down - rows)) * (1 - abs(across - columns))
    cells = rows.clip(max=grid.rows - 1) * grid.columns + columns.clip(max=grid.columns - 1)
    weights *= landscape.inside.flat[cells] & grid.contains(x, y)
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    return np.tile(site, 4), cells.ravel(), weights.ravel()


def _overlaps(shape: shapely.Geometry, grid: Grid) -> tuple[Indices, Floats]:
    """The cells that a polygon touches, and its area in each, by halving blocks of cells."""
    shapely.prepare(shape)
    west, south, east, north = shapely.bounds(shape)
    (top, bottom), (left, right) = grid.cell_of([west, east], [north, south])
    size = 1 << int(max(bottom - top, right - left)).bit_length()
    row, column = np.array([top]), np.array([left])
    while True:
        x, y = grid.west + column * grid.dx, grid.north - row * grid.dy
        boxes = shapely.box(x, y - size * grid.dy, x + size * grid.dx, y)
        keep = (row < grid.rows) & (column < grid.columns) & shapely.intersects(shape, boxes)
        row = row[keep]
        column = column[keep]
        boxes = boxes[keep]
        if size == 1:
            break
        size //= 2
        row = (row[:, None] + [0, 0, size, size]).ravel()
        column = (column[:, None] + [0, size, 0, size]).ravel()
    areas = np.full(len(boxes), grid.cell_area)
    cut = ~shapely.contains(shape, boxes)
    areas[cut] = shapely.area(shapely.intersection(shape, boxes[cut]))
    return np.asarray(row * grid.columns + column, np.intp), areas


# Shares of a disc below this are round-off.
_NO_SHARE = 1e-12
# A cell acts as a point at this share of its diagonal from its centre (Peaceman 1983).
_EQUIVALENT_RADIUS = np.exp(-np.euler_gamma) / 4

_known_discs: "weakref.WeakKeyDictionary[Sites, tuple[Landscape, float, csr_array]]" = (
    weakref.WeakKeyDictionary()
)


def is_small(radius: float, grid: Grid) -> bool:
    """Whether a disc has less area than a cell, so that it is read as a point."""
    return np.pi * radius**2 < grid.cell_area


def trap_weights(sites: Sites, landscape: Landscape, radius: float | None) -> csr_array:
    """`cell_weights`, with each trap reading the mean density over the study's part of its disc."""
    points = cell_weights(sites, landscape)
    if radius is None or is_small(radius, landscape.grid):
        return points
    if (
        sites in _known_discs
        and (entry := _known_discs[sites])[0] is landscape
        and entry[1] == radius
    ):
        return entry[2]
    grid = landscape.grid
    x, y = sites.xy.T
    columns, east = _edges(x - grid.west, radius, grid.dx, grid.columns)
    rows, south = _edges(grid.north - y, radius, grid.dy, grid.rows)
    corners = _corner_area(east[:, None, :] / radius, south[:, :, None] / radius)
    cells = rows[:, :, None] * grid.columns + columns[:, None, :]
    areas = np.diff(np.diff(corners, axis=1), axis=2) * landscape.inside.ravel()[cells]
    areas[areas < _NO_SHARE * areas.max()] = 0
    totals = areas.sum(axis=(1, 2))
    is_disc = sites.is_trap & (totals > 0)
    shares = areas * (is_disc / np.where(is_disc, totals, 1))[:, None, None]
    site = np.arange(len(sites)).repeat(cells[0].size)
    discs = csr_array((shares.ravel(), (site, cells.ravel())), shape=points.shape)
    weights = csr_array(discs + points.multiply(~is_disc[:, None]))
    weights.eliminate_zeros()
    _known_discs[sites] = landscape, radius, weights
    return weights


def _edges(centres: Floats, radius: float, size: float, count: int) -> tuple[np.ndarray, Floats]:
    """Along one axis, the cells that each disc may reach, and their edges from its centre."""
    width = min(int(np.ceil(2 * radius / size)) + 1, count)
    first = np.floor((centres - radius) / size).astype(np.intp).clip(0, count - width)
    edges = first[:, None] + np.arange(width + 1)
    return edges[:, :-1], edges * size - centres[:, None]


def _corner_area(x: Floats, y: Floats) -> Floats:
    """The signed area that the unit disc shares with the rectangle from its centre to (x, y)."""

    def under_arc(end: Floats) -> Floats:
        return (end * np.sqrt(1 - end**2) + np.arcsin(end)) / 2

    width = np.minimum(abs(x), 1)
    height = np.minimum(abs(y), 1)
    level = np.minimum(width, np.sqrt(1 - height**2))
    return np.sign(x * y) * (level * height + under_arc(width) - under_arc(level))


def hidden_resistance(sites: Sites, grid: Grid, radius: float) -> Floats:
    """How much emptier a small disc is than the cells show, in units of its catch rate over D.

    A steady sink leaves a hollow that deepens with the logarithm of nearness. This is the hollow's
    mean depth over the disc, less the depth that the five-point stencil gives to the bilinear
    reading, which is known exactly from the resistances of an infinite lattice.
    """
    x, y = sites.xy.T
    across = ((x - grid.west) / grid.dx - 0.5).clip(0, grid.columns - 1) % 1
    down = ((grid.north - y) / grid.dy - 0.5).clip(0, grid.rows - 1) % 1
    # The chances that two draws from the four weights differ in their column, and in their row.
    columns = 2 * across * (1 - across)
    rows = 2 * down * (1 - down)
    ratio = grid.dx / grid.dy
    spread = columns * (1 - rows) * ratio * np.arctan(1 / ratio)
    spread += rows * (1 - columns) * np.arctan(ratio) / ratio + columns * rows
    equivalent = _EQUIVALENT_RADIUS * np.hypot(grid.dx, grid.dy)
    return (np.log(equivalent / radius) + 1 / 4) / (2 * np.pi) + spread / np.pi
