"""The means of some readings, and how they answer to the rates, the start and the edge.

The rates and the unknown start together, by quasi-likelihood on the raw readings.

A noisy or smoothed first map is no start for a model: movement would be fitted to the decay of
its noise, or to its missing peaks. So the start is a smooth random field, which every survey
informs and which is integrated out by Laplace's approximation.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from ...solvers.grid import Floats, Indices
from ...solvers.optimiser import Local, Minimum, minimise
from ...solvers.runtime.errors import (
    Cause,
    InputError,
    NotIdentifiableError,
    SolverError,
    listed,
    warn,
)
from ..fitting.bounds import bounds_of
from ..fitting.result import Fit
from ..limits import require_memory
from ..model import Probes
from ..observation.families import Values
from ..parameters import Parameters
from ..populations.reaction_diffusion import ReactionDiffusion
from ..space.landscape import LayerSeries
from .descent import require_distinct
from .readings import (
    FEWEST_WAVES,
    FIRST_SETTINGS,
    MOST_WAVES,
    Blocks,
    Readings,
    Unknowns,
    linearised,
)
from .varying import with_layers

_START = "fieldplan_fitted_start"
_GAIN = "fieldplan_edge_gain"
# The equation is linearised at least this often over the surveys, and twice in each gap.
_FEWEST_PIECES = 16
# Steps of the linearised equation; more are needed only if movement mixes the map at once.
_MOST_STEPS = 20_000
# No start is this many times the largest density seen; a trial step that says so is too long.
_HIGHEST_START = 1e4


class Solution(NamedTuple):
    """The readings' `mean`, its `slopes` by the rates, and the blocks' density in each piece."""

    values: Values
    coefficients: Floats
    mean: Floats
    slopes: Floats
    path: Floats


class Response:
    """The full model between the first and the last of some `readings`.

    Means and their slopes by the rates are exact. Slopes by the `unknowns` are taken on blocks:
    they only weigh the residuals, so a small error in them costs precision and brings no bias.
    """

    def __init__(self, population: ReactionDiffusion, readings: Readings, waves: int) -> None:
        land = population.landscape
        self.readings = readings
        self.times, self.survey = np.unique(readings.time, return_inverse=True)
        self.blocks = Blocks.of(land)
        self.unknowns = Unknowns.of(land, self.blocks, self.times, waves)
        require_memory(32 * len(readings.time) * self.unknowns.count, "fitting the start")
        self.population = replace(population, initial=0, releases=(), start_time=self.times[0])
        self.coarse = self.blocks.coarsened(self.population)
        self.weights = readings.weights_on(land)
        self.block_means = self.blocks.means
        pieces = max(2, -(-_FEWEST_PIECES // (len(self.times) - 1)))
        self.lengths = np.diff(self.times) / pieces
        self.middles = self.times[:-1, None] + np.outer(self.lengths, np.arange(pieces) + 0.5)

    def _started(self, coefficients: Floats, refinement: int = 1) -> ReactionDiffusion:
        shape = self.population.landscape.grid.shape
        gains = self.unknowns.edge_gains(coefficients).reshape(-1, *shape)
        opened = with_layers(self.population, {_GAIN: LayerSeries(self.times[:-1], gains)})
        land = opened.landscape.refined(refinement)
        logs = np.where(land.inside, self.unknowns.log_start(coefficients, land.grid), -np.inf)
        highest = _HIGHEST_START * (self.readings.observed / self.readings.exposure).max()
        if not logs.max() < np.log(highest):
            raise SolverError("the fitted start is far above every density that was seen")
        return replace(
            opened,
            landscape=replace(land, layers={**land.layers, _START: np.exp(logs)}),
            initial=_START,
            reaction=f"({opened.reaction}) + {_GAIN} * u",
        )

    def start(self, coefficients: Floats) -> Floats:
        """The map of the density at the first survey; NaN outside the study."""
        land = self._started(coefficients).landscape
        return np.where(land.inside, land.layer(_START), np.nan)

    def solve(self, values: Values, coefficients: Floats, names: Sequence[str]) -> Solution:
        """Run the model, with its slopes by the parameters in `names`."""
        readings = self.readings
        count = self.blocks.count
        weights = sparse.csr_array(sparse.vstack([self.block_means, self.weights]))
        nodes = np.r_[count + readings.place, np.tile(np.arange(count), self.middles.size)]
        times = np.r_[readings.time, self.middles.repeat(count)]
        read = self._started(coefficients).read(values, Probes(weights, nodes, times, times), names)
        seen, path = np.split(read, [len(readings.time)])
        seen = seen * readings.exposure[:, None]
        path = path[:, 0].reshape(*self.middles.shape, count)
        return Solution(values, coefficients, seen[:, 0], seen[:, 1:], path)

    def mean_on_finer_cells(self, solution: Solution) -> Floats:
        """The readings' means on cells of half the size."""
        readings = self.readings
        fine = self._started(solution.coefficients, 2)
        weights = readings.weights_on(fine.landscape)
        probes = Probes(weights, readings.place, readings.time, readings.time)
        return readings.exposure * fine.read(solution.values, probes)[:, 0]

    def slopes_by_unknowns(self, solution: Solution) -> Floats:
        """The derivatives of the means by the coefficients: (readings, coefficients)."""
        unknowns = self.unknowns
        blocks = self.blocks
        waves = len(unknowns.waves)
        start = self.block_means @ self.start(solution.coefficients).ravel()
        fields = np.zeros((blocks.count, unknowns.count), np.float32)
        scale = start.max()  # keeps single precision clear of its limits, whatever the units
        fields[:, :waves] = start[:, None] / scale * unknowns.start_shapes(blocks)
        edge = self.block_means @ unknowns.edge
        gains = self.block_means @ unknowns.edge_gains(solution.coefficients).T
        reading = (self.weights @ blocks.members.T)[self.readings.place]
        slopes = np.empty((len(self.survey), unknowns.count))
        slopes[self.survey == 0] = reading[self.survey == 0] @ fields
        for gap, length in enumerate(self.lengths):
            for time, density in zip(self.middles[gap], solution.path[gap], strict=True):
                matrix = linearised(self.coarse, solution.values, time, blocks.spread(density))
                matrix = matrix + sparse.diags_array(gains[:, gap])
                source = np.kron(unknowns.trends[gap], edge * density[:, None] / scale)
                fields = _advance(fields, length * matrix, length * source, self.middles.size)
            rows = self.survey == gap + 1
            slopes[rows] = reading[rows] @ fields
        slopes *= scale * self.readings.exposure[:, None]
        if not np.isfinite(slopes).all():
            raise SolverError("the model is too sensitive to its start")
        return slopes


def _advance(fields: Floats, matrix: sparse.csr_array, source: Floats, pieces: int) -> Floats:
    """Solve f′ = matrix·f + source over a unit of time. The source feeds the last columns.

    The midpoint rule is stable up to a step of 2 over Gershgorin's bound, and damps well at 1.5.
    """
    steps = max(2, np.ceil(abs(matrix).sum(axis=1).max() / 1.5))
    if not steps * pieces <= _MOST_STEPS:
        raise SolverError("the rates are so fast that the start leaves no trace")
    whole = (matrix / steps).astype(np.float32)
    half = (sparse.eye_array(len(fields)) + matrix / (2 * steps)).astype(np.float32)
    fed = fields.shape[1] - source.shape[1]
    push = ((source + matrix @ source / (2 * steps)) / steps).astype(np.float32)
    with np.errstate(all="ignore"):
        for _ in range(int(steps)):
            fields += whole @ (half @ fields)
            fields[:, fed:] += push
    return fields


def random_groups(units: np.ndarray, count: int, seed: int) -> Indices:
    """A group for each row of `units`: equal rows share one, and there are at most `count`."""
    unit = np.unique(units, axis=0, return_inverse=True)[1].ravel()
    return np.random.default_rng(seed).permutation(unit.max() + 1)[unit] % count


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class JackknifeFit(Fit):
    """A `Fit` whose covariance is a jackknife's, and whose intervals keep within its bounds."""

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95 % interval of each parameter, by Student's t."""
        return {
            name: tuple(np.clip(ends, *self.bounds[name]).tolist())
            for name, ends in super().intervals.items()
        }

    @property
    def not_identifiable(self) -> tuple[str, ...]:
        """None: a missing standard error here means a bound that held in every refit."""
        return ()


_MOST_ITERATIONS = 40
_MOST_HALVINGS = 12
# The search ends on a step of under a tenth of a standard error in the rates, and of under one in
# all the unknowns together. Both are in units of log-likelihood.
_RATES_SETTLED = 0.005
_UNKNOWNS_SETTLED = 0.5
_RATES_NEAR = 50.0  # ten standard errors; further off, wrong rates pass for detail in the start
# The slopes by the unknowns are inexact, so a step may lose this much log-likelihood.
_SLACK = 1.0
# The start gains finer waves if the data remove this share of the prior variance of its finest.
_DETAIL_SEEN = 0.03
# The first guess at the start is kept above this share of the mean density, to have a logarithm.
_LOWEST_GUESS = 0.02
# Halving the cells removes three quarters of a second-order error, and less at sharp edges of
# habitat. This share of the change stands as the standard error of what remains.
_GRID_DOUBT = 0.5
_NOTABLE_SHIFT = 0.02  # of an estimate; a smaller change earns no warning
# On more cells than this the grid resolves the start's shapes many times over.
_MOST_REFINED_CELLS = 40_000


class JointFitError(SolverError):
    """The full model cannot be fitted, though the reduced one may have been."""


class _Quadratic:
    """The penalised misfit near a solution. Unknowns are in units of their prior's `spread`."""

    def __init__(
        self, response: Response, solution: Solution, settings: Floats, freedom: float
    ) -> None:
        self.response = response
        self.solution = solution
        self.rates = rates = solution.slopes.shape[1]
        self.variance = response.readings.variance_function(solution.mean, freedom)
        self.root = 1 / np.sqrt(self.variance(solution.mean))
        self.residuals = self.root * (response.readings.observed - solution.mean)
        self.design = np.hstack([solution.slopes, response.slopes_by_unknowns(solution)])
        self.design *= self.root[:, None]
        gram = self.design.T @ self.design
        # The prior is chosen with the rates left free, lest it make up for rates that are wrong.
        sizes = np.sqrt(gram.diagonal()[:rates]).clip(1e-150)
        cross = gram[rates:, :rates] / sizes
        pulled = cross @ np.linalg.pinv(gram[:rates, :rates] / np.outer(sizes, sizes), 1e-10)
        information = gram[rates:, rates:] - pulled @ cross.T
        score = self.design.T @ self.residuals
        score = score[rates:] - pulled @ (score[:rates] / sizes)
        score += information @ solution.coefficients
        self.settings = response.unknowns.likeliest_settings(information, score, settings)
        self.spread = response.unknowns.prior(self.settings)[0]
        units = np.r_[np.ones(rates), self.spread]
        self.design *= units
        penalty = np.r_[np.zeros(rates), np.ones(len(self.spread))]
        self.curvature = gram * np.outer(units, units) + np.diag(penalty)
        self.score = self.design.T @ self.residuals
        self.score[rates:] -= solution.coefficients / self.spread
        self.factor = cho_factor(self.curvature[rates:, rates:])
        # How the best unknowns follow the rates, and the information that is left for the rates.
        self.follow = -cho_solve(self.factor, self.curvature[rates:, :rates])
        self.profile = np.vstack([np.eye(rates), self.follow])
        self.information = self.profile.T @ self.curvature @ self.profile
        self.learnt = 1 - cho_solve(self.factor, np.eye(len(self.spread))).diagonal()

    def misfit(self, solution: Solution) -> float:
        """The negative log-likelihood and log prior, with this quadratic's weights."""
        observed = self.response.readings.observed
        gaps = np.r_[self.root * (observed - solution.mean), solution.coefficients / self.spread]
        return float(gaps @ gaps / 2)

    def best_rates(self, point: Floats, bounds: Floats, push: Floats | float = 0.0) -> Minimum:
        """The minimum from the rates `point`, within bounds, with `push` added to their score."""
        score = self.profile.T @ self.score + push

        def objective(rates: Floats) -> Local:
            slope = self.information @ (rates - point) - score
            return Local(float((slope - score) @ (rates - point) / 2), slope, self.information)

        return minimise(objective, point, *bounds, tolerance=1e-8)


def fit_jointly(
    population: ReactionDiffusion,
    parameters: Parameters,
    names: Sequence[str],
    readings: Readings,
    first_map: Floats,
    guesses: Sequence[Values],
    groups: int,
    seed: int,
) -> Fit:
    """Fit the parameters in `names`, from the best of the `guesses` and a rough `first_map`.

    The jackknife leaves out each of `groups` random groups of the readings' units.
    """
    if not readings.observed.max() > 0:
        raise InputError("nothing was seen in any survey, so there are no rates to estimate")
    bounds = np.array([bounds_of(parameters)[name] for name in names]).T
    try:
        response = Response(population, readings, FEWEST_WAVES)
        solution = _first_solution(response, names, first_map, guesses)
        local = _descend(response, solution, names, bounds)
        return _fit_at(local, parameters, names, bounds, groups, seed)
    except NotIdentifiableError:
        raise
    except (InputError, np.linalg.LinAlgError) as error:
        raise JointFitError(f"the full model cannot be fitted with its start: {error}") from None


def _fit_at(
    local: _Quadratic,
    parameters: Parameters,
    names: Sequence[str],
    bounds: Floats,
    groups: int,
    seed: int,
) -> Fit:
    """The end of the descent, corrected for the start's freedom and for the size of the cells."""
    point = np.array([local.solution.values[name] for name in names])
    require_distinct(local.best_rates(point, bounds), names)
    response = local.response
    readings = response.readings
    solution = local.solution
    push = _volume_slopes(local, names)
    coarse = local.best_rates(point, bounds, push)
    if response.population.landscape.inside.sum() <= _MOST_REFINED_CELLS:
        change = local.root * (response.mean_on_finer_cells(solution) - solution.mean)
        push = push - local.profile.T @ (local.design.T @ change)
    best = local.best_rates(point, bounds, push)
    shifts = best.point - coarse.point
    covariance, degrees = _jackknife(local, readings, groups, seed)
    _warn_if_coarse(names, best.point, shifts, covariance)
    return JackknifeFit(
        estimates=dict(zip(names, best.point.tolist(), strict=True)),
        known={name: value for name, value in solution.values.items() if name not in names},
        covariance=covariance + _GRID_DOUBT**2 * np.outer(shifts, shifts),
        degrees_of_freedom=degrees,
        interval_method=f"jackknife over {degrees + 1} groups of sites",
        converged=True,
        observations=int(readings.replicates.sum()),
        bounds={name: bounds_of(parameters)[name] for name in names},
        on_bound=[name for name, held in zip(names, best.on_bound, strict=True) if held],
        fitted=solution.mean,
        method="quasi-likelihood of the full model, with its start as a random field,",
    )


def _descend(
    response: Response, solution: Solution, names: Sequence[str], bounds: Floats
) -> _Quadratic:
    """Gauss-Newton steps, each with fresh weights and prior."""
    local = _Quadratic(response, solution, FIRST_SETTINGS, 0.0)
    most = FEWEST_WAVES
    for _ in range(_MOST_ITERATIONS):
        point = np.array([local.solution.values[name] for name in names])
        best = local.best_rates(point, bounds)
        score = local.score[len(names) :]
        alone = cho_solve(local.factor, score)
        waves = len(response.unknowns.waves)
        finest = local.learnt[waves - waves // 5 - 1 : waves].mean()
        finer = waves == most < MOST_WAVES and finest > _DETAIL_SEEN
        settled = -best.local.value < _RATES_SETTLED and score @ alone / 2 < _UNKNOWNS_SETTLED
        if settled and not finer:
            return local
        change = local.spread * (alone + local.follow @ (best.point - point))
        if (moved := _step(local, names, best.point - point, change)) is None:
            break
        if finer and -best.local.value < _RATES_NEAR:
            most *= 2
            response = Response(response.population, response.readings, most)
            added = np.zeros(response.unknowns.count - len(change))
            moved = moved._replace(coefficients=np.insert(moved.coefficients, waves, added))
        local = _Quadratic(response, moved, local.settings, len(names) + local.learnt.sum())
    raise SolverError("its search does not settle, which suggests that it does not suit the data")


def _first_solution(
    response: Response, names: Sequence[str], first_map: Floats, guesses: Sequence[Values]
) -> Solution:
    """The solution at the guess that fits best, from a smooth likeness of the first map."""
    readings = response.readings
    unknowns = response.unknowns
    level = abs(readings.observed / readings.exposure).mean()
    blocky = response.block_means @ first_map.ravel()
    known = np.isfinite(blocky)
    logs = np.log(blocky[known].clip(0) + _LOWEST_GUESS * level)
    spread = unknowns.prior(FIRST_SETTINGS)[0][: len(unknowns.waves)]
    shapes = unknowns.start_shapes(response.blocks)[known] * spread
    coefficients = np.zeros(unknowns.count)
    ridge = shapes.T @ shapes + np.eye(len(spread))
    coefficients[: len(spread)] = spread * np.linalg.solve(ridge, shapes.T @ logs)
    solutions = []
    failure = None
    for values in guesses:
        try:
            solutions.append(response.solve(values, coefficients, names))
        except SolverError as error:
            failure = error
    if not solutions:
        raise SolverError(f"at every first guess, {failure}")
    return min(solutions, key=lambda each: np.linalg.norm(each.mean - readings.observed))


def _moved(local: _Quadratic, names: Sequence[str], rates: Floats, unknowns: Floats) -> Solution:
    old = local.solution
    values = {name: old.values[name] + step for name, step in zip(names, rates, strict=True)}
    return local.response.solve({**old.values, **values}, old.coefficients + unknowns, names)


def _step(
    local: _Quadratic, names: Sequence[str], rates: Floats, unknowns: Floats
) -> Solution | None:
    """The solution after these changes, halved until they do no harm; None if they always do."""
    allowed = local.misfit(local.solution) + _SLACK
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        with suppress(SolverError):
            trial = _moved(local, names, share * rates, share * unknowns)
            if local.misfit(trial) < allowed:
                return trial
    return None


def _volume_slopes(local: _Quadratic, names: Sequence[str]) -> Floats:
    """What integrating the unknowns out adds to the rates' score: −½ ∂ log det(curvature).

    Without it slow movement is favoured, as it leaves the start more freedom to follow the noise.
    """
    here = np.log(local.factor[0].diagonal()).sum()
    slopes = np.zeros(len(names))
    for index, unit in enumerate(np.eye(len(names))):
        reach = 0.5 / np.sqrt(local.information[index, index])  # half a standard error
        for step in reach, -reach:
            with suppress(SolverError):
                change = step * local.spread * local.follow[:, index]
                moved = _moved(local, names, step * unit, change)
                design = local.response.slopes_by_unknowns(moved) * local.spread
                design /= np.sqrt(local.variance(moved.mean))[:, None]
                factor = cho_factor(design.T @ design + np.eye(len(local.spread)))[0]
                slopes[index] = (here - np.log(factor.diagonal()).sum()) / step
                break
    return slopes


def _jackknife(local: _Quadratic, readings: Readings, groups: int, seed: int) -> tuple[Floats, int]:
    """The rates' covariance and its degrees of freedom, by one Newton step without each group."""
    group = random_groups(readings.unit, groups, seed)
    groups = int(group.max()) + 1
    sizes = np.sqrt(local.curvature.diagonal())
    steps = []
    for rows in (group == number for number in range(groups)):
        design = local.design[rows]
        curvature = (local.curvature - design.T @ design) / np.outer(sizes, sizes)
        score = (local.score - design.T @ local.residuals[rows]) / sizes
        factor = cho_factor(curvature + 1e-12 * np.eye(len(sizes)))
        steps.append((cho_solve(factor, score) / sizes)[: local.rates])
    gaps = steps - np.mean(steps, axis=0)
    # The prior's pull on the start is the same in every refit, so its variance is added.
    pull = np.linalg.solve(local.information, local.follow.T)
    return gaps.T @ gaps * (groups - 1) / groups + pull @ pull.T, groups - 1


def _warn_if_coarse(
    names: Sequence[str], point: Floats, shifts: Floats, covariance: Floats
) -> None:
    errors = np.sqrt(covariance.diagonal())
    large = [
        f"{name} by {shift:.2g}"
        for name, value, shift, error in zip(names, point, shifts, errors, strict=True)
        if _GRID_DOUBT * abs(shift) > error and abs(shift) > _NOTABLE_SHIFT * abs(value)
    ]
    if large:
        warn(
            f"the cells are coarse for data this precise: halving them moves {listed(large)}. The "
            "estimates and their errors allow for that; smaller cells would narrow the intervals",
            Cause.COARSE,
        )
