"""The same model on smaller cells, and how far the size of the cells moves the estimates.

How far the size of the cells moves the estimates.

One solve on another grid gives the error of the means. To first order a fit answers an error e in
the means by moving its estimates by (JᵀWJ)⁻¹JᵀWe, where J is the Jacobian and W the inverse of the
observations' covariance.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from ...solvers.formulas.expression import ZERO, number, substitute
from ...solvers.grid import Floats, Grid
from ...solvers.rank import Spectrum
from ...solvers.runtime.errors import Cause, Caveat, InputError, listed
from ...solvers.runtime.work import limited_work
from ..limits import require_count
from ..model import Model, Population, Visits
from ..observation.families import Values
from ..observation.survey import SurveyModel
from ..populations.dispersal import Dispersal
from ..populations.finite_volumes import FiniteVolumes
from ..space.landscape import Landscape, LayerSeries
from .likelihood import Evaluation, sharpened, signal_to_noise
from .result import Fit


def moving_population(model: Model, values: Values) -> Population | None:
    """The model's population, if it lives on a grid and moves between the cells.

    Returns
    -------
    Population or None
    """
    if not (isinstance(model, SurveyModel) and is_dataclass(model.population)):
        return None
    population: Population = model.population
    if population.landscape.grid.size == 1:
        return None
    if isinstance(population, FiniteVolumes):
        every = [equation.terms for equation in population.equations().states.values()]
        movements = [node for terms in every for node in (*terms.diffusion, *terms.drift)]
    elif isinstance(population, Dispersal):
        movements = [population.terms.rate, *population.terms.drift]
    else:
        # A population of another kind can be put on other cells if its map is one of its fields.
        return population if "landscape" in vars(population) else None
    zeros = {name: number(0) for name, value in values.items() if value == 0}
    still = all(substitute(movement, zeros) is ZERO for movement in movements)
    return None if still else population


def gridded_population(model: Model, values: Values) -> Population | None:
    """The model's population, if its cells matter: it moves, or its formulas vary within a cell."""
    if (population := moving_population(model, values)) is not None:
        return population
    if not (isinstance(model, SurveyModel) and is_dataclass(still := model.population)):
        return None
    if not isinstance(still, FiniteVolumes) or still.landscape.grid.size == 1:
        return None
    equations = still.equations()
    nodes = [*equations.formulas, *(each.terms.initial for each in equations.states.values())]
    return still if any(node.names & {"x", "y"} for node in nodes) else None


def cell_size_of(model: Model) -> float:
    """The longer side of the cells of a model that has a population, among those that are cut."""
    grid = cast(SurveyModel, model).population.landscape.grid
    return max(grid.dx if grid.columns > 1 else 0, grid.dy if grid.rows > 1 else 0)


def on_landscape(model: Any, landscape: Landscape) -> Model:
    """A `model` that has a population, with that population on this `landscape`."""
    return replace(model, population=replace(model.population, landscape=landscape))


def halved(landscape: Landscape) -> Landscape:
    """The same map on cells of half the size. A map of one row or one column stays so."""
    grid = landscape.grid
    down, across = _factors(grid)
    finer = replace(
        grid,
        rows=grid.rows * down,
        columns=grid.columns * across,
        dx=grid.dx / across,
        dy=grid.dy / down,
    )
    return _resampled(landscape, finer, lambda maps: maps.repeat(down, -2).repeat(across, -1))


def doubled(landscape: Landscape) -> Landscape:
    """A like map on cells of twice the size, each with the values of one of the cells it covers.

    That is a cell inside the study wherever there is one, so every site stays on the map. An odd
    number of rows or columns gains one, to the south or east.
    """
    grid = landscape.grid
    down, across = _factors(grid)
    rows = -(-grid.rows // down)
    columns = -(-grid.columns // across)
    larger = Grid(
        rows,
        columns,
        grid.dx * across,
        grid.dy * down,
        grid.west,
        grid.north - rows * down * grid.dy,
    )
    margins = (0, rows * down - grid.rows), (0, columns * across - grid.columns)
    cells = np.pad(np.arange(grid.size).reshape(grid.shape), margins, "edge")
    blocks = cells.reshape(rows, down, columns, across).swapaxes(1, 2).reshape(rows, columns, -1)
    first_inside = landscape.inside.ravel()[blocks].argmax(axis=-1, keepdims=True)
    row, column = np.divmod(np.take_along_axis(blocks, first_inside, -1)[..., 0], grid.columns)
    return _resampled(landscape, larger, lambda maps: maps[..., row, column])


def _factors(grid: Grid) -> tuple[int, int]:
    return min(grid.rows, 2), min(grid.columns, 2)


def _resampled(
    landscape: Landscape, grid: Grid, resample: Callable[[np.ndarray], np.ndarray]
) -> Landscape:
    layers = {
        name: replace(old, maps=resample(old.maps))
        if isinstance(old, LayerSeries)
        else resample(old)
        for name, old in landscape.layers.items()
    }
    return replace(landscape, grid=grid, layers=layers, boundary=resample(landscape.inside))


# A bias of a third of a standard error brings the coverage of a 95 % interval down to 93.7 %.
NOTABLE_SHIFT = 1 / 3
# The most work of one of a fit's solves on halved cells, in cells times fields times evaluations of
# the rates: about a second. It is counted, not timed, so that every machine gives the same fit.
MOST_WORK = 3e8
# What a solve counts as at least, and a solve by FFTs, in evaluations. They also cap the memory.
_LEAST_EVALUATIONS = 100
_SPECTRAL_EVALUATIONS = 2000
# The schemes are of second order, so halving the cells removes three quarters of their error.
_REMOVED_BY_HALVING = 3 / 4
# Strong drift and sharp edges bring the order down towards 1, so advice counts on less than 2.
_CAUTIOUS_ORDER = 1.5
# Errors of opposite sign can hide one another on coarse cells, so advice aims at half the limit.
_MARGIN = 2
# Halved cells cost 8 to 16 solves. Above this many cells that would show in a command's time, so
# doubled cells, which cost an eighth of one, are tried first.
_FEW_CELLS = 20_000
# A map of doubled cells stands for the real one if it gives the same means to within this share.
_LIKE_MAP = 0.2
# The sizes to advise, as divisors of the present one, so that the cells of the user's maps nest.
_DIVISORS = (2, 4, 5, 8, 10, 20, 50, 100)
# As in the solvers, whose tolerance is relative to the largest value, a mean under this share of
# the largest has few correct digits and says little.
_FAINT = 0.01

SomeFit = TypeVar("SomeFit", bound=Fit)


class CoarseGrid(Caveat):
    """The warning of cells that are too coarse, with each estimate's `bias` and that in words."""

    bias: Mapping[str, float]
    effect: str
    can_be_halved: bool


@dataclass(frozen=True, eq=False)
class GridBias:
    """The measure of what the cells do to the estimates from one survey.

    Parameters
    ----------
    model, values, visits
        The survey, at the estimates or at the best guess.
    at
        The means and their Jacobian there.
    whitener
        W such that WᵀW is the inverse of the observations' covariance, if they are correlated.
    known
        The information that is held from earlier surveys.
    precision
        In place of a `whitener`, a function that multiplies columns by that inverse.
    """

    model: Model
    values: Values
    visits: Visits
    at: Evaluation
    whitener: Floats | None = None
    known: Floats | float = 0.0
    precision: Callable[[Floats], Floats] | None = None

    def doubts(self, errors: Mapping[str, float]) -> list[Caveat]:
        """A warning if the cells move some estimate by a fair part of its standard error.

        Parameters
        ----------
        errors
            The standard error of each parameter to estimate, in their order.

        Returns
        -------
        list of Doubt
            Empty for a grid that is fine enough, and for a model in which nothing moves.
        """
        if (population := gridded_population(self.model, self.values)) is None:
            return []
        landscape = population.landscape
        scales = np.array(list(errors.values()))

        def in_errors(change: Floats) -> Floats:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.nan_to_num(self.shifts(change) / scales, posinf=0, neginf=0)

        if landscape.grid.size > _FEW_CELLS and self._clears_on_larger_cells(landscape, in_errors):
            return []
        try:
            require_count(4 * landscape.grid.size, "cells")
            finer = halved(landscape)
            with limited_work() as work:
                change = self._means_on(finer) - self.at.mean
        except InputError as error:
            text = f"the grid may be too coarse; it cannot be checked on smaller cells: {error}"
            return [Caveat(text, Cause.COARSE)]
        shifts = in_errors(change / _REMOVED_BY_HALVING)
        if (worst := abs(shifts).max(initial=0)) <= NOTABLE_SHIFT:
            return []
        names = list(errors)
        moved = [
            f"{names[k]} too {'high' if shifts[k] > 0 else 'low'} by about "
            f"{abs(shifts[k]) * scales[k]:.2g} ({abs(shifts[k]):.1f} standard errors)"
            for k in np.argsort(-abs(shifts))
            if abs(shifts[k]) > NOTABLE_SHIFT
        ]
        doubt = _too_coarse(cell_size_of(self.model), listed(moved, 3), worst / NOTABLE_SHIFT)
        doubt.bias = dict(zip(names, np.nan_to_num(shifts * scales).tolist(), strict=True))
        least = _SPECTRAL_EVALUATIONS if isinstance(population, Dispersal) else _LEAST_EVALUATIONS
        cost = finer.grid.size * (1 + len(names)) * max(work.done, least)
        doubt.can_be_halved = cost <= MOST_WORK
        return [doubt]

    def shifts(self, change: Floats) -> Floats:
        """How far each estimate moves if the data's means exceed the model's by `change`."""
        columns = np.column_stack([self.at.jacobian, change])
        if self.precision is not None:
            weighed = self.precision(columns)
        elif self.whitener is not None:
            weighed = self.whitener.T @ (self.whitener @ columns)
        else:
            weighed = columns * self.at.weights[:, None]
        products = self.at.jacobian.T @ weighed
        root = Spectrum.of(products[:, :-1] + self.known).root
        return root @ (root.T @ products[:, -1])

    def _means_on(self, landscape: Landscape) -> Floats:
        signal = signal_to_noise(self.model, self.visits, self.at.mean, self.values)
        return _means(sharpened(self.model, signal), landscape, self.values, self.visits)

    def _clears_on_larger_cells(
        self, landscape: Landscape, in_errors: Callable[[Floats], Floats]
    ) -> bool:
        """Whether even cells of twice the size would do, which shows cheaply that these will.

        Both solves are of the same simplified map, so that its lost detail is not taken for error.
        """
        simplified = doubled(landscape)
        try:
            coarse = self._means_on(simplified)
            usual = self._means_on(halved(simplified))
        except InputError:
            return False
        mean = self.at.mean
        is_like = _relative_change(mean, usual) <= _LIKE_MAP
        return bool(is_like and abs(in_errors(usual - coarse)).max(initial=0) <= NOTABLE_SHIFT)


def _means(model: Model, landscape: Landscape, values: Values, visits: Visits) -> Floats:
    return on_landscape(model, landscape).predict(values, visits).mean


def _relative_change(reference: Floats, other: Floats) -> float:
    floor = _FAINT * abs(reference).max(initial=0) + np.finfo(float).tiny
    return float((abs(other - reference) / np.maximum(abs(reference), floor)).max(initial=0))


def _too_coarse(size: float, moved: str, excess: float) -> CoarseGrid:
    """The warning for cells whose error is `excess` times what is allowed."""
    needed = (_MARGIN * excess) ** (1 / _CAUTIOUS_ORDER)
    divisor = next((each for each in _DIVISORS if each >= needed), _DIVISORS[-1])
    effect = (
        f"cells of size {size:g} are too coarse: they make the estimate of {moved}, judging by a "
        "solve at half the size."
    )
    advice = f"A cell_size of about {size / divisor:g} in [landscape] should do."
    doubt = CoarseGrid(f"{effect} {advice}", Cause.COARSE)
    doubt.effect = effect
    return doubt


def with_grid_bias(fit: Fit, coarse: CoarseGrid) -> Fit:
    """The `fit` with the bias that its `coarse` cells leave in its errors."""
    text = (
        f"{coarse.effect} Smaller cells would take long, so the standard errors and intervals are "
        "widened to hold that bias; to remove it, set a smaller cell_size in [landscape]."
    )
    return with_bias(fit, coarse, np.array([coarse.bias[name] for name in fit.estimates]), text)


def with_bias(fit: SomeFit, doubt: Caveat, bias: Floats, text: str) -> SomeFit:
    """The `fit` with a `bias` in its covariance, and intervals that reach past it.

    The `text` takes the place of the `doubt` that told of the bias.
    """
    intervals = {}
    for (name, (low, high)), shift in zip(fit.intervals.items(), bias.tolist(), strict=True):
        least, most = fit.bounds.get(name, (-np.inf, np.inf))
        intervals[name] = max(low - max(shift, 0), least), min(high - min(shift, 0), most)
    squares = np.outer(bias, bias)
    return replace(
        fit,
        covariance=fit.covariance + squares,
        model_covariance=None if fit.model_covariance is None else fit.model_covariance + squares,
        given_intervals=intervals,
        warnings=[Caveat(text, Cause.COARSE) if each is doubt else each for each in fit.warnings],
    )
