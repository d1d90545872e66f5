"""The chance that visits miss an arrival of individuals, behind every reported chance."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ...solvers.formulas.expression import is_proportional
from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError
from ...solvers.runtime.parallel import run_each
from ..fitting.refinement import halved, on_landscape
from ..model import Visits
from ..observation.families import Poisson, Values
from ..observation.survey import SurveyModel, samplers_of
from ..populations.finite_volumes import state_names
from .founders import Branching
from .hazards import Invasion, hazards_of
from .individuals import MANY_FOUNDERS, can_be_simulated, is_inert, simulated_means
from .introduction import Scenarios

Method = Literal["branching", "simulation", "density"]

# Where individuals cannot be followed, so many founders are caught as their density is, to within
# a point or two.
_ENOUGH_FOUNDERS = 100


def method_of(invasion: Invasion, draws: Sequence[Values], visits: Visits) -> Method:
    """How the chance for individuals is found: by a formula, by simulation or from a density."""
    model = invasion.model
    if all(is_inert(invasion, values) for values in draws):
        return "density"
    states = frozenset(state_names(model.population))
    if invasion.is_exact(visits) and all(
        is_proportional(each.rate, states) and type(each.observation.family) is Poisson
        for each in samplers_of(model, visits)
    ):
        return "branching"
    founders = min(map(invasion.introduction.founders, draws))
    if can_be_simulated(model.population):
        return "simulation" if founders < MANY_FOUNDERS else "density"
    if founders < _ENOUGH_FOUNDERS:
        raise InputError(
            f"an arrival of {founders:g} may die out or stay together, and its individuals cannot "
            "be followed through long jumps, or through movement that depends on a density. Let "
            f"them move by a `diffusion` of the layers alone, or plan for an `amount` of "
            f"{_ENOUGH_FOUNDERS} or more"
        )
    return "density"


def on_halved_cells(invasion: Invasion, times: int = 1) -> Invasion:
    """The same invasion, on cells that are halved so many `times`."""
    landscape = invasion.model.population.landscape
    for _ in range(times):
        landscape = halved(landscape)
    model = on_landscape(invasion.model, landscape)
    assert isinstance(model, SurveyModel)
    return replace(invasion, model=model)


@dataclass(frozen=True, eq=False)
class Misses:
    """What any of some `visits` would miss of an `invasion`, in the scenarios of the `draws`.

    Branching is solved on cells that are halved so many times, the `halvings`. Every hazard is
    multiplied by the `stretch`, which is the measured effect of yet smaller cells.
    """

    invasion: Invasion
    draws: Sequence[Scenarios]
    visits: Visits
    method: Method
    halvings: int = 0
    stretch: float = 1.0
    _hazards: dict[int, csr_array] = field(default_factory=dict, init=False)

    def of(self, groups: Sequence[Indices]) -> Iterator[Iterator[Floats]]:
        """For each draw and each group of the visits' rows, each scenario's chance of no catch."""
        used = np.unique(np.concatenate(groups))
        invasion = on_halved_cells(self.invasion, self.halvings) if self.halvings else self.invasion
        for draw in range(len(self.draws)):
            missed = self._solver(invasion, draw, used)
            each = run_each(missed, groups, workers=invasion.workers)
            yield (chances**self.stretch for chances in each)

    def _solver(self, invasion: Invasion, draw: int, used: Indices) -> Callable[[Indices], Floats]:
        scenarios = self.draws[draw]
        if not len(used):
            return lambda _: np.ones(len(scenarios))
        if self.method == "branching":
            branching = Branching(invasion, scenarios.values, self.visits.take(used))
            down, across = self.invasion.model.population.landscape.grid.shape

            def branched(rows: Indices) -> Floats:
                fine = branching.missed(np.searchsorted(used, rows))
                blocks = fine.reshape(len(fine), down, fine.shape[1] // down, across, -1)
                return blocks.mean(axis=(2, 4)).reshape(len(fine), -1)[
                    scenarios.moment, scenarios.cell
                ]

            return branched
        if self.method == "density" and invasion.is_exact(self.visits):

            def solved(rows: Indices) -> Floats:
                if not len(rows):
                    return np.ones(len(scenarios))
                hazards = invasion.hazards(scenarios, self.visits.take(rows), 0 * rows, 1)
                return np.exp(-hazards.toarray()[0].astype(float))

            return solved
        if draw not in self._hazards:
            self._hazards[draw] = self._each_visit(scenarios)
        hazards = self._hazards[draw]
        return lambda rows: np.exp(-(hazards @ np.bincount(rows, minlength=len(self.visits))))

    def _each_visit(self, scenarios: Scenarios) -> csr_array:
        """The hazard of each visit (columns) in each scenario, from one forward run each."""
        invasion = self.invasion
        count = len(self.visits)
        if self.method == "density":
            return csr_array(invasion.hazards(scenarios, self.visits, np.arange(count), count).T)
        families = invasion.model.families(self.visits)
        rows = [
            csr_array(hazards_of(families, means, scenarios.values)[None].astype("f4"))
            for means in simulated_means(invasion, scenarios, self.visits)
        ]
        return csr_array(vstack(rows))


class Freedom(NamedTuple):
    """For each season, the chance that its survey alone would catch a new arrival, and the chance
    that the pest is absent `before` and `after` it. `hidden` is each cell's share of the chance
    that is left of its being present.
    """

    sensitivity: Floats
    before: Floats
    after: Floats
    hidden: Floats


def freedom_after(
    seasons: Sequence[Misses],
    present: float,
    new_arrival: float,
) -> Freedom:
    """Bayes's rule over the `seasons`, from a first chance that the pest is `present`.

    Between two seasons it reaches a free area with the chance `new_arrival`. One that was missed
    starts the next season where it arrived, in the same numbers, so a blind spot stays blind.
    """
    invasion = seasons[0].invasion
    draws = seasons[0].draws
    foci = invasion.introduction.foci
    shape = invasion.model.population.landscape.grid.shape
    count = len(seasons)
    free = (1 - present) * (1 - new_arrival) ** np.arange(count)
    first_arrives = np.append(present, free[:-1] * new_arrival)
    # unseen[a, b]: the chance that a pest which came for season a is missed up to season b.
    unseen = np.zeros((count, count))
    hidden = np.zeros(shape)
    each_draw = zip(*(each.of([np.arange(len(each.visits))]) for each in seasons), strict=True)
    for scenarios, each_season in zip(draws, each_draw, strict=True):
        alone = np.array([chances for (chances,) in each_season])
        for first in range(count):
            missed = scenarios.weight * alone[first:].cumprod(axis=0)
            totals = missed.sum(axis=1)
            unseen[first, first:] += totals**foci / len(draws)
            share = first_arrives[first] * totals[-1] ** (foci - 1) / len(draws)
            hidden += scenarios.on_map(share * missed[-1], shape)
    present_after = first_arrives @ unseen
    if not (present_after + free).all():
        raise InputError("the pest is taken to be there for sure, and could not have been missed")
    after = free / (free + present_after)
    before = np.append(1 - present, after[:-1] * (1 - new_arrival))
    sensitivity = (1 - unseen.diagonal()).clip(0) * [len(each.visits) > 0 for each in seasons]
    return Freedom(sensitivity, before, after, hidden / (free + present_after)[-1])
