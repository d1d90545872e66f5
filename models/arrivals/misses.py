"""The chance that visits miss an arrival of individuals, behind every reported chance."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.sparse import csr_array, vstack

from ...solvers.expression import is_proportional
from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError
from ...solvers.runtime.parallel import run_each
from ..families import Poisson
from ..finite_volumes import state_names
from ..fitting.regridding import halved, on_landscape
from ..interface import Values, Visits
from ..survey import SurveyModel, samplers_of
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
