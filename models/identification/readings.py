"""Noisy readings of a density on blocks of cells, and the unknown start and inflow behind them.

What surveys must reveal beside the rates: the density at the start, and flow over the edge.

Both are sums of smooth shapes, whose coefficients have independent normal priors. The priors'
variances are those under which the data are likeliest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from ...solvers.formulas.expression import derivative, evaluate
from ...solvers.grid import Flags, Floats, Grid, Indices
from ...solvers.optimiser import Local, minimise
from ...solvers.reduced.discretisations import stencil_matrix
from ...solvers.runtime.errors import InputError
from ...solvers.stepping.transport import SIDES, surroundings
from ..observation.families import Values
from ..populations.coefficients import map_values
from ..populations.reaction_diffusion import ReactionDiffusion
from ..space.landscape import Landscape, LayerSeries
from .maps import DensityMaps

# Four blocks for each shape of the start, which resolves the finest of them.
MOST_BLOCKS = 1600


@dataclass(frozen=True, eq=False)
class Blocks:
    """A coarser `grid`. `members` (blocks that are `inside`, cells) is 1 for a block's cells."""

    grid: Grid
    inside: Flags
    members: sparse.csr_array

    @classmethod
    def of(cls, landscape: Landscape) -> "Blocks":
        """The smallest blocks that are few enough; on a small map, the cells themselves."""
        fine = landscape.grid
        row, column = np.nonzero(landscape.inside)
        axes = max(1, sum(length > 1 for length in fine.shape))
        side = int(np.ceil((len(row) / MOST_BLOCKS) ** (1 / axes)))
        rows, columns = (-(-length // side) for length in fine.shape)
        dx, dy = side * fine.dx, side * fine.dy
        grid = Grid(rows, columns, dx, dy, fine.west, fine.north - rows * dy)
        used, block = np.unique(row // side * columns + column // side, return_inverse=True)
        entries = np.ones(len(row)), (block, row * fine.columns + column)
        inside = np.isin(np.arange(grid.size), used).reshape(grid.shape)
        return cls(grid, inside, sparse.csr_array(entries, shape=(len(used), fine.size)))

    @property
    def count(self) -> int:
        """The number of blocks inside the study."""
        return int(self.inside.sum())

    @property
    def means(self) -> sparse.csr_array:
        """The matrix that averages cells over each block."""
        return sparse.csr_array(sparse.diags_array(1 / self.members.sum(axis=1)) @ self.members)

    def spread(self, values: Floats) -> Floats:
        """The `values` (..., blocks) as maps on the blocks' grid, with 0 outside."""
        maps = np.zeros((*values.shape[:-1], *self.grid.shape))
        maps[..., self.inside] = values
        return maps

    def coarsened(self, population: ReactionDiffusion) -> ReactionDiffusion:
        """The population on the blocks. Layers are averaged, and class codes sampled."""
        land = population.landscape
        classes = land.classes | {table.layer for table in population.by_class.values()}
        middle = self.members.indices[(self.members.indptr[:-1] + self.members.indptr[1:]) // 2]
        means = self.means

        def coarse(name: str, maps: Floats) -> Floats:
            cells = maps.reshape(*maps.shape[:-2], -1)
            return self.spread(cells[..., middle] if name in classes else (means @ cells.T).T)

        layers = {
            name: replace(layer, maps=coarse(name, layer.maps))
            if isinstance(layer, LayerSeries)
            else coarse(name, layer)
            for name, layer in land.layers.items()
        }
        blocky = replace(land, grid=self.grid, layers=layers, boundary=self.inside)
        return replace(population, landscape=blocky)


def linearised(
    population: ReactionDiffusion, values: Values, time: float, density: Floats
) -> sparse.csr_array:
    """The derivative of du/dt by u about the map `density`, on the cells inside the study."""
    land = population.landscape
    rate = population.rate()
    known = {**map_values(land, time), **values, "t": time, "u": density}
    known |= surroundings(rate.names, known, land.grid, land.inside)
    # Movement is linear in u, so the neighbours' densities drop out of the derivatives.
    neighbours = dict.fromkeys((f"u@{side}" for side in SIDES), 0.0)
    slopes = evaluate([derivative(rate, name) for name in ("u", *neighbours)], known | neighbours)
    stencil = np.array([np.broadcast_to(slope, land.grid.shape) for slope in slopes])
    return stencil_matrix(stencil, land.inside)


# Noise under this share of the maps' main mode moves the reduced model's rates by under 1 %.
_NEGLIGIBLE_NOISE = 3e-4
# Differences of this order along each axis leave next to nothing of a resolved density.
_DIFFERENCES = 3
# Neighbouring cells of a map may share their errors, so the jackknife leaves out whole tiles.
_TILE = 2
# No mean counts as smaller than this share of the average, lest one stray count outweigh the rest.
_SMALLEST_MEAN = 0.01
_REWEIGHTINGS = 4


@dataclass(frozen=True, eq=False)
class Readings:
    """Observations whose mean is `exposure` times the mean density over a place.

    Attributes
    ----------
    weights_on
        Gives each place's weights on the cells of a landscape, or of a refinement of it. Each row
        sums to 1.
    place, time, observed, exposure
        Those of each observation.
    replicates
        How many independent values each observation is the mean of.
    unit
        A label, or a row of labels. Observations of one unit may share their errors.
    """

    weights_on: Callable[[Landscape], sparse.csr_array]
    place: Indices
    time: Floats
    observed: Floats
    exposure: Floats
    replicates: Floats
    unit: np.ndarray

    def since(self, time: float) -> "Readings":
        """Those from `time` on."""
        rows = self.time >= time
        columns = {name: part[rows] for name, part in vars(self).items() if name != "weights_on"}
        return replace(self, **columns)

    def variance_function(self, mean: Floats, freedom: float) -> Callable[[Floats], Floats]:
        """Fit a + b·mean + c·mean² to the squared residuals, of which a fit took `freedom`.

        That covers additive, Poisson, negative binomial and proportional noise. The first survey
        may vary more, as it alone shows detail of the start that movement soon wipes out.
        """
        from scipy.optimize import nnls

        level = abs(self.observed).mean()
        count = len(mean)
        squares = self.replicates * ((self.observed - mean) / level) ** 2
        squares = squares * count / max(count - freedom, count / 4) + 1e-12

        def powers(mean: Floats) -> Floats:
            return np.vander(np.maximum(mean / level, 0) + _SMALLEST_MEAN, 3)

        design = powers(mean)
        first = self.time == self.time.min()
        excess = np.ones(count)
        shares = np.ones(3)
        for _ in range(_REWEIGHTINGS):
            expected = design @ shares
            shares = nnls(design / expected[:, None], squares / excess / expected)[0]
            ratios = squares / (design @ shares)
            excess[first] = max(ratios[first].mean() / ratios[~first].mean(), 1)
        return lambda mean: level**2 * excess * (powers(mean) @ shares) / self.replicates


def readings_of(maps: DensityMaps, landscape: Landscape) -> Readings:
    """Every known value of the maps. On a large grid, their means over blocks of cells."""
    blocks = Blocks.of(landscape)
    known = (np.isfinite(maps.values) & landscape.inside).reshape(len(maps.times), -1)
    patterns, pattern = np.unique(known, axis=0, return_inverse=True)
    sums = sparse.csr_array(sparse.vstack([blocks.members.multiply(each) for each in patterns]))
    counts = sums.sum(axis=1)
    means = sparse.csr_array(sparse.diags_array(1 / counts.clip(1)) @ sums)
    places = pattern.reshape(-1, 1) * blocks.count + np.arange(blocks.count)
    values = np.where(known, maps.values.reshape(known.shape), 0)
    survey, block = np.nonzero(counts[places])
    place = places[survey, block]
    row, column = np.nonzero(blocks.inside)

    def weights_on(land: Landscape) -> sparse.csr_array:
        parent = np.ravel_multi_index(maps.grid.cell_of(*land.grid.centres()), maps.grid.shape)
        return means[:, parent.ravel()] * (maps.grid.size / land.grid.size)

    return Readings(
        weights_on,
        place,
        maps.times[survey],
        observed=(blocks.members @ values.T)[block, survey] / counts[place],
        exposure=np.ones(len(place)),
        replicates=counts[place],
        unit=(row // _TILE * blocks.grid.columns + column // _TILE)[block],
    )


def are_noisy(maps: DensityMaps, inside: Flags) -> bool:
    """Whether the maps have noise enough to mislead a model on their own modes.

    Their weakest mode and their roughness are each at least the noise, so the smaller counts. Maps
    with too few cells in common to show either count as noisy.
    """
    values = np.where(inside, maps.values, np.nan)
    common = values[:, inside & maps.inside]
    if common.shape[1] < 2 * len(values):
        return True
    changes = common - common.mean(axis=0)
    energies = np.linalg.eigvalsh(changes @ changes.T / common.shape[1])[1:]
    rough = np.diff(values, axis=0) / np.sqrt(2)
    gain = np.linalg.norm(np.poly(np.ones(_DIFFERENCES)))
    for axis in 1, 2:
        if values.shape[axis] > _DIFFERENCES:
            rough = np.diff(rough, _DIFFERENCES, axis) / gain
    rough = rough[np.isfinite(rough)]
    if not rough.size:
        return True
    return bool(min(energies[0], (rough**2).mean()) > _NEGLIGIBLE_NOISE**2 * energies[-1])


def without_gaps(maps: DensityMaps, inside: Flags) -> DensityMaps:
    """The maps with each gap filled from the nearest known cell, for a first estimate.

    A gap is a cell that some other map has or, if the known cells are scattered, any cell `inside`.
    """
    from scipy.ndimage import binary_erosion, distance_transform_edt

    known = np.isfinite(maps.values) & inside
    if len(empty := maps.times[~known.any(axis=(1, 2))]):
        raise InputError(f"the map at t = {empty[0]:g} has no data in the landscape; leave it out")
    wanted = known.any(axis=0)
    if binary_erosion(wanted, border_value=1).sum() < wanted.sum() / 2:
        wanted = inside
    filled = np.empty_like(maps.values)
    for index, flags in enumerate(known):
        nearest = distance_transform_edt(~flags, return_distances=False, return_indices=True)
        filled[index] = maps.values[index][*np.asarray(nearest)]
    return replace(maps, values=np.where(wanted, filled, np.nan))


# The start has this many waves at first, and more while the data show finer detail.
FEWEST_WAVES = 100
MOST_WAVES = 400
# Cosines are flat at their ends, so they reach this share of the map's size beyond it.
_MARGIN = 0.1
# Flow over the edge has this many shapes along the edge, and this many in time.
_EDGE_SHAPES = 20
_EDGE_TRENDS = 3
_EDGE_WAVENUMBER = 6.0  # radians over the map's size: the flow is alike over a sixth of it
_LEVEL_VARIANCE = 100.0  # of the mean log density, which is as good as free

# The spectrum of the log start is Matérn's. The settings are the logs of its height and of its
# corner wavenumber, its exponent, and the log variance of the edge's flow.
FIRST_SETTINGS = np.array([-2.0, 2.0, 3.0, -6.0])
_LOWEST_SETTINGS = np.array([-20.0, 0.0, 1.0, -16.0])
_HIGHEST_SETTINGS = np.array([8.0, 6.0, 12.0, 8.0])


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The shapes. A vector of coefficients holds those of the start, then those of the edge.

    Attributes
    ----------
    corner, waves
        The log of the start is a sum of cos(kx·x)·cos(ky·y), from this corner, for these (kx, ky).
    wavenumbers
        The length of each (kx, ky), in radians over the map's size.
    edge, trends
        Shapes (cells, count) of the gain per head and unit of time in the cells on the edge, and
        their factors (gaps between surveys, count).
    """

    corner: Floats
    waves: Floats
    wavenumbers: Floats
    edge: Floats
    trends: Floats

    @classmethod
    def of(cls, landscape: Landscape, blocks: Blocks, times: Floats, most: int) -> "Unknowns":
        """The shapes for surveys at these `times`, with the `most` longest waves for the start."""
        from scipy.ndimage import binary_erosion

        grid = landscape.grid
        centres = np.stack(grid.centres(), -1)
        points = centres[landscape.inside]
        extent = np.ptp(points, axis=0) + np.array([grid.dx, grid.dy])
        box = (1 + 2 * _MARGIN) * extent
        corner = (points.min(axis=0) + points.max(axis=0) - box) / 2
        # A half wave spans more than one block, and a map of one row has no waves across it.
        counts = np.ceil(extent / [blocks.grid.dx, blocks.grid.dy] - 1e-6).astype(int)
        waves = np.pi * np.indices(tuple(counts)).reshape(2, -1).T / box
        order = np.argsort(np.hypot(*waves.T), kind="stable")
        waves = waves[order[: min(most, blocks.count // 2 + 1)]]
        wavenumbers = np.hypot(*waves.T) * extent.max()

        beyond = [(int(length == 1),) * 2 for length in grid.shape]
        padded = binary_erosion(np.pad(landscape.inside, beyond, "edge"))
        interior = padded[beyond[0][0] :, beyond[1][0] :][: grid.rows, : grid.columns]
        on_edge = landscape.inside & np.logical_not(interior)
        smooth = _cosines(centres[on_edge] - corner, waves[:FEWEST_WAVES])
        smooth *= np.exp(-((wavenumbers[:FEWEST_WAVES] / _EDGE_WAVENUMBER) ** 2) / 4)
        shapes, sizes, _ = np.linalg.svd(smooth, full_matrices=False)
        shapes = (shapes * sizes / np.linalg.norm(sizes))[:, :_EDGE_SHAPES]
        edge = np.zeros((grid.size, shapes.shape[1]))
        # A variance of 1 then changes the whole population about e-fold over the surveys.
        edge[on_edge.ravel()] = shapes * len(points) / np.sqrt(on_edge.sum()) / np.ptp(times)
        middles = ((times[:-1] + times[1:]) / 2 - times[0]) / np.ptp(times)
        orders = np.arange(min(_EDGE_TRENDS, len(middles)))
        trends = np.cos(np.pi * np.outer(middles, orders)) / (1 + orders)
        return cls(corner, waves, wavenumbers, edge, trends)

    @property
    def count(self) -> int:
        """The number of coefficients."""
        return len(self.waves) + self.edge.shape[1] * self.trends.shape[1]

    def start_shapes(self, blocks: Blocks) -> Floats:
        """The shapes of the log start: (blocks, waves)."""
        return _cosines(
            np.stack(blocks.grid.centres(), -1)[blocks.inside] - self.corner, self.waves
        )

    def log_start(self, coefficients: Floats, grid: Grid) -> Floats:
        """The log of the starting density on any `grid`."""
        along_x = np.cos(np.outer(grid.x - self.corner[0], self.waves[:, 0]))
        along_y = np.cos(np.outer(grid.y - self.corner[1], self.waves[:, 1]))
        return along_y * coefficients[: len(self.waves)] @ along_x.T

    def edge_gains(self, coefficients: Floats) -> Floats:
        """The gain per head and unit of time: (gaps between surveys, cells)."""
        own = coefficients[len(self.waves) :].reshape(self.trends.shape[1], -1)
        return self.trends @ own @ self.edge.T

    def prior(self, settings: Floats) -> tuple[Floats, Floats]:
        """Each coefficient's prior standard deviation, and the slopes of its log variance."""
        height, corner, exponent, edge = settings
        squares = (self.wavenumbers / np.exp(corner)) ** 2 / exponent
        falls = np.log1p(squares)
        shares = squares / (1 + squares)
        logs = np.full(self.count, edge)
        logs[: len(falls)] = height - exponent * falls
        logs[0] = np.log(_LEVEL_VARIANCE)
        slopes = np.zeros((self.count, len(settings)))
        slopes[1 : len(falls), :3] = np.c_[1 + 0 * falls, 2 * exponent * shares, shares - falls][1:]
        slopes[len(falls) :, 3] = 1
        return np.exp(logs / 2), slopes

    def likeliest_settings(self, information: Floats, score: Floats, settings: Floats) -> Floats:
        """Maximise the evidence, for a log-likelihood of score·c − c·information·c/2."""
        identity = np.eye(self.count)

        def objective(settings: Floats) -> Local:
            spread, slopes = self.prior(settings)
            factor = cho_factor(identity + information * np.outer(spread, spread))
            covariance = cho_solve(factor, identity)
            mean = covariance @ (spread * score)
            learnt = identity - covariance
            value = np.log(factor[0].diagonal()).sum() - mean @ (spread * score) / 2
            gradient = slopes.T @ (learnt.diagonal() - mean**2) / 2
            # The added curvature keeps steps short where the data say little of a setting.
            curvature = slopes.T @ learnt**2 @ slopes / 2 + 0.05 * np.eye(len(settings))
            return Local(float(value), gradient, curvature)

        bounds = _LOWEST_SETTINGS, _HIGHEST_SETTINGS
        return minimise(objective, settings, *bounds, tolerance=0.02, max_evaluations=8).point


def _cosines(points: Floats, waves: Floats) -> Floats:
    return np.cos(np.outer(points[:, 0], waves[:, 0])) * np.cos(np.outer(points[:, 1], waves[:, 1]))
