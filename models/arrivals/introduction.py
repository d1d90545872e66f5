"""What is known of an arrival beforehand, and the scenarios that this allows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...solvers.formulas.expression import evaluate, substitute
from ...solvers.formulas.parser import parse
from ...solvers.grid import Flags, Floats, Indices, totals
from ...solvers.runtime.errors import InputError, located
from ..limits import require_memory
from ..model import Population, Probes
from ..observation.families import Values
from ..observation.survey import SurveyModel
from ..populations.coefficients import (
    Formula,
    class_definitions,
    class_tables,
    field_with_derivatives,
    map_values,
    require_everywhere,
)
from ..populations.events import Release
from ..populations.finite_volumes import state_names
from ..populations.reaction_diffusion import Community

# A draw's sampling error needs so many arrivals to be measured.
_FEWEST_SAMPLED = 2


@dataclass(frozen=True, kw_only=True)
class Introduction:
    """An arrival in one unknown cell. docs/populations.md explains its fields."""

    times: tuple[float, ...]
    risk: Formula = 1
    amount: Formula = 1
    state: str = "u"
    foci: int = 1
    mortality: Formula = 0
    infested: float | None = None
    found_by: float | None = None
    samples: int = 1000

    def risk_map(self, population: Population, values: Values) -> Floats:
        """The chance that the arrival is in each cell."""
        with located("risk"):
            risk = rate_map(self.risk, population, values)
            if not risk.any():
                raise InputError("it is 0 in every cell of the study area")
        return risk / risk.sum()

    def founders(self, values: Values) -> float:
        """The number of individuals that arrive."""
        with located("amount"):
            amount = float(evaluate([parse(self.amount, values)], values)[0])
            if not 0 < amount < np.inf:
                raise InputError(f"found {amount:g}; expected a positive number of individuals")
        return amount

    def arrived(self, model: SurveyModel, values: Values, moment: int, cell: int) -> SurveyModel:
        """The `model` with the arrival in this `cell`, at the time that `moment` numbers."""
        population = model.population
        grid = population.landscape.grid
        row, column = divmod(cell, grid.columns)
        time = self.times[moment]
        release = Release(
            float(grid.x[column]),
            float(grid.y[row]),
            self.founders(values),
            time=None if time == population.start_time else time,
        )
        return replace(model, population=with_releases(population, {self.state: [release]}))


def with_releases(population: Any, releases: Mapping[str, Sequence[Release]]) -> Population:
    """The `population` with these `releases` of each state."""
    if not isinstance(population, Community):
        return replace(population, releases=releases.get("u", ()))
    states = {k: replace(population.states[k], releases=own) for k, own in releases.items()}
    return replace(population, states={**population.states, **states})


def rate_map(formula: Formula, population: Population, values: Values) -> Floats:
    """A `formula` in the layers and parameters, which may be negative nowhere; 0 outside."""
    landscape = population.landscape
    by_class = class_tables(population)
    known = {**values, **map_values(landscape, population.start_time)}
    root = substitute(parse(formula, {*known, *by_class}), class_definitions(by_class, landscape))
    cells = field_with_derivatives(root, landscape, known)[0]
    good = np.isfinite(cells) & (cells >= 0)
    require_everywhere(good, cells, landscape, "expected a number, 0 or more, in every cell")
    return cells


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Ways in which it could arrive, under one draw of the parameters' `values`.

    Scenario i is in ``cell[i]`` at the time numbered ``moment[i]``, with the chance ``weight[i]``.
    `sampled` is the number of random arrivals that they stand for, or 0 if they are all there are.
    The `seed` decides what becomes of their individuals, where those are simulated.
    """

    values: Values
    moment: Indices
    cell: Indices
    weight: Floats
    sampled: int = 0
    seed: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.cell)

    def take(self, rows: Indices, weight: Floats, sampled: int) -> "Scenarios":
        """Those in these `rows`, each with a new `weight`, standing for so many `sampled`."""
        return Scenarios(self.values, self.moment[rows], self.cell[rows], weight, sampled)

    def sample(self, count: int, rng: np.random.Generator, *, even: bool) -> "Scenarios":
        """So many random arrivals. An `even` sample errs less, but its error cannot be measured."""
        rows, weight = sampled_rows(self.weight, count, rng, even=even)
        return self.take(rows, weight, count)

    def one_by_one(self, seed: Sequence[int]) -> "Scenarios":
        """A sample with a scenario for each of its arrivals, even where two are in one cell."""
        rows = np.arange(len(self)).repeat(np.rint(self.weight * self.sampled).astype(np.intp))
        apart = self.take(rows, np.full(len(rows), 1 / len(rows)), self.sampled)
        return replace(apart, seed=tuple(seed))

    def on_map(self, amounts: Floats, shape: tuple[int, int]) -> Floats:
        """The sum of the scenarios' `amounts` in each cell of a grid of this `shape`."""
        return totals(self.cell, amounts, shape[0] * shape[1]).reshape(shape)


def sampled_rows(
    weight: Floats, count: int, rng: np.random.Generator, *, even: bool
) -> tuple[Indices, Floats]:
    """The rows that `count` draws by `weight` fall on, and the share of the draws on each."""
    edges = np.cumsum(weight)
    points = rng.random(count)
    if even:
        points = (np.arange(count) + points) / count
    rows = np.searchsorted(edges, points * edges[-1], side="right").clip(max=len(edges) - 1)
    rows, hits = np.unique(rows, return_counts=True)
    return rows, hits / count


def every_scenario(
    introduction: Introduction, population: Population, draws: Sequence[Values]
) -> list[Scenarios]:
    """For each of the `draws`, an arrival in every cell at risk, at every time."""
    moments = len(introduction.times)
    cells = population.landscape.grid.size
    require_memory(32 * moments * cells * len(draws), "an arrival in every cell, time and draw")
    every = []
    last = np.zeros(0)
    for values in draws:
        risk = introduction.risk_map(population, values).ravel()
        if np.array_equal(risk, last):  # the draws then share their arrays
            every.append(replace(every[-1], values=values))
            continue
        last = risk
        cells = np.flatnonzero(risk)
        moment = np.arange(moments).repeat(len(cells))
        weight = np.tile(risk[cells] / moments, moments)
        every.append(Scenarios(values, moment, np.tile(cells, moments), weight))
    return every


def sample_of(
    every: Sequence[Scenarios], count: int, seed: Sequence[int], *, even: bool
) -> list[Scenarios]:
    """About `count` random arrivals, shared equally among the draws."""
    rng = np.random.default_rng(seed)
    each = max(_FEWEST_SAMPLED, -(-count // len(every)))
    return [scenarios.sample(each, rng, even=even) for scenarios in every]


# Without a threshold, the infested cells are the fewest that hold this share of the population.
HELD_SHARE = 0.99
# Densities this close are tied, as those of cells that mirror each other are.
_TIE = 1e-9


def infested_cells(
    introduction: Introduction, population: Population, values: Values, times: Sequence[float]
) -> Flags:
    """Whether each cell (columns) is infested with the arriving state at each of the `times`."""
    cells = population.landscape.grid.size
    states = state_names(population)
    own = np.arange(cells) + cells * states.index(introduction.state)
    weights = csr_array((np.ones(cells), own, np.arange(cells + 1)), (cells, cells * len(states)))
    when = np.repeat(np.asarray(times, float), cells)
    probes = Probes(weights, np.tile(np.arange(cells), len(times)), when, when)
    density = population.read(values, probes)[:, 0].reshape(len(times), cells).clip(0)
    density *= population.landscape.inside.ravel()
    if introduction.infested is not None:
        return density >= introduction.infested
    falling = -np.sort(-density, axis=1)
    held = falling.cumsum(axis=1)
    last = (held >= HELD_SHARE * held[:, -1:]).argmax(axis=1)
    return (density > 0) & (density >= (1 - _TIE) * falling[np.arange(len(times)), last, None])
