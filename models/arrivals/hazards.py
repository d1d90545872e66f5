"""What visits would catch under each scenario of an arrival.

A visit's *hazard* is minus the logarithm of its chance of catching nothing; for Poisson counts, its
mean. The hazards of independent visits add up.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from ...solvers.grid import Floats, Indices, totals
from ...solvers.runtime.errors import SolverError
from ...solvers.runtime.parallel import run_each
from ..model import Visits
from ..observation.families import Family, Values
from ..observation.survey import SurveyModel
from ..populations.finite_volumes import FiniteVolumes, state_names
from .adjoint import Adjoint, LinearTerms, TrapReadings, has_adjoint
from .introduction import Introduction, Scenarios

# A catch is then certain to every digit, and sums of hazards lose none when one is taken away.
CERTAIN = 50.0
# The error allowed in a hazard, and as a share of one that is small for every arrival.
_ERROR = 1e-7
# The same for a reading whose effect on the mean is not known, and one whose logarithm is needed.
_FINE_ERROR = 1e-13
_TAIL_ERROR = 1e-40
# A probability may pass 1 by so much through round-off.
_SLACK = 1e-6

# Positions, in as few bits as will do, and a number at each.
Entries = tuple[np.ndarray, Floats]
Answer = TypeVar("Answer")


def hazard_of(family: Family, mean: Floats, values: Values) -> Floats:
    """Minus the log chance that an observation with this `mean` is 0."""
    with np.errstate(divide="ignore"):
        return (-family.log_likelihood(np.zeros(len(mean)), mean, values)).clip(0, CERTAIN)


def hazards_of(families: list[tuple[Family, Indices]], means: Floats, values: Values) -> Floats:
    """The hazards of visits with these `means`, whose rows are of these `families`."""
    hazards = np.empty(len(means))
    for family, rows in families:
        hazards[rows] = hazard_of(family, means[rows], values)
    return hazards


def hazards_in(model: SurveyModel, values: Values, visits: Visits) -> Floats:
    """The hazard of each of the `visits`, for a `model` that holds its arrival."""
    return hazards_of(model.families(visits), model.predict(values, visits).mean, values)


@dataclass(frozen=True, eq=False)
class Invasion:
    """A `model` with nobody in it, an `introduction` to it, and the `workers` that may solve it."""

    model: SurveyModel
    introduction: Introduction
    workers: int | None = None

    def is_exact(self, visits: Visits) -> bool:
        """Whether adjoint solves give what these `visits` catch for every arrival at once."""
        return has_adjoint(self.model, visits)

    def each(
        self, scenarios: Scenarios, answer: Callable[[SurveyModel, Values], Answer]
    ) -> Iterator[Answer]:
        """The `answer` for the model and the parameters' values of each of the `scenarios`."""

        def solve(row: int) -> Answer:
            place = int(scenarios.moment[row]), int(scenarios.cell[row])
            values = scenarios.values
            return answer(self.introduction.arrived(self.model, values, *place), values)

        return run_each(solve, range(len(scenarios)), workers=self.workers, label="arrivals")

    def hazards(
        self, scenarios: Scenarios, visits: Visits, owner: Indices, count: int, least: float = 0
    ) -> csr_array:
        """The summed hazards of `count` groups of `visits` (rows), in each scenario (columns).

        `owner` is each visit's group. Hazards under the share `least` of the largest beside them,
        or of 1, are left out.
        """

        def kept(places: Indices, hazards: Floats) -> Entries:
            large = hazards > least * min(1.0, hazards.max(initial=0))
            return places[large].astype(np.int32), hazards[large].clip(max=CERTAIN).astype("f4")

        if self.is_exact(visits):
            solver = _Backward(self, scenarios, visits)
            order = np.argsort(owner, kind="stable")
            groups = np.split(order, np.searchsorted(owner[order], np.arange(1, count)))
            rows = run_each(
                lambda group: kept(*solver.hazards(group)),
                groups,
                workers=self.workers,
                label="candidates",
            )
            return _stacked(list(rows), len(scenarios))

        def column(model: SurveyModel, values: Values) -> Entries:
            hazards = hazards_in(model, values, visits)
            return kept(np.arange(count), totals(owner, hazards, count))

        return csr_array(_stacked(list(self.each(scenarios, column)), count).T)

    def log_likelihoods(self, scenarios: Scenarios, visits: Visits, observed: Floats) -> Floats:
        """The log chance of what was `observed` at the `visits`, in each of the `scenarios`."""
        values = scenarios.values
        if not self.is_exact(visits):
            families = self.model.families(visits)

            def likelihood(model: SurveyModel, values: Values) -> float:
                mean = model.predict(values, visits).mean
                with np.errstate(divide="ignore"):
                    logs = [f.log_likelihood(observed[r], mean[r], values) for f, r in families]
                return float(np.concatenate(logs).sum())

            return np.fromiter(self.each(scenarios, likelihood), float)
        solver = _Backward(self, scenarios, visits)
        total = -totals(*solver.hazards(np.flatnonzero(observed == 0)), len(scenarios))
        for row in np.flatnonzero(observed).tolist():
            mean = totals(*solver.means(row, _TAIL_ERROR), len(scenarios))
            family = solver.readings.response(row).family
            with np.errstate(divide="ignore"):
                total = total + family.log_likelihood(
                    np.full(len(mean), observed[row]), mean, values
                )
        return total


def _stacked(rows: list[Entries], columns: int) -> csr_array:
    first = np.cumsum([0, *(len(places) for places, _ in rows)])
    places, hazards = map(np.concatenate, zip(*rows, strict=True))
    return csr_array((hazards, places, first.astype(np.int32)), shape=(len(rows), columns))


def adjoint_of(invasion: Invasion, values: Values, visits: Visits) -> Adjoint:
    """The adjoint that reaches from the last of the `visits` back to the first arrival."""
    population = invasion.model.population
    assert isinstance(population, FiniteVolumes), "only these have an adjoint"
    arrivals = invasion.introduction.times
    times = np.union1d(visits.start, visits.end).clip(min(arrivals)).tolist()
    return Adjoint(population.equations(), values, [*arrivals, *times])


class _Backward:
    """The readings of some `visits` in some `scenarios`, by adjoint solves."""

    def __init__(self, invasion: Invasion, scenarios: Scenarios, visits: Visits) -> None:
        introduction = invasion.introduction
        population = invasion.model.population
        grid = population.landscape.grid
        self.visits = visits
        self.values = scenarios.values
        self.times = introduction.times
        self.state = state_names(population).index(introduction.state)
        self.density = introduction.founders(self.values) / grid.cell_area
        self.readings = TrapReadings(invasion.model, self.values, visits)
        self.adjoint = adjoint_of(invasion, self.values, visits)
        scenario_at = np.full((len(self.times), grid.size), -1, np.int32)
        scenario_at[scenarios.moment, scenarios.cell] = np.arange(len(scenarios))
        self.scenario_at = scenario_at.reshape(-1, *grid.shape)

    def _read(self, terms: LinearTerms, error: float) -> Entries:
        """The scenarios in which the sum of the `terms` is not zero, and the sum in each."""
        if not (np.isfinite(terms.amounts) & (terms.amounts >= 0)).all():
            raise SolverError("the mean must be a finite number, and not negative")
        terms = terms._replace(amounts=terms.amounts * self.density)
        places = [np.zeros(0, np.int32)]
        readings = [np.zeros(0)]
        for moment, front in self.adjoint.solve(terms, self.times, error * min(1.0, terms.size)):
            scenario = self.scenario_at[moment][front.box]
            reading = front.values[self.state][front.box]
            if not np.isfinite(reading).all():
                raise SolverError("the population grows past any number; check its growth rate")
            reached = (scenario >= 0) & (reading > 0)
            places.insert(0, scenario[reached])
            readings.insert(0, reading[reached])
        return np.concatenate(places), np.concatenate(readings)

    def means(self, row: int, error: float) -> Entries:
        """One visit's mean, in the scenarios in which it is not zero."""
        places, readings = self._read(self.readings.terms(np.array([row])), error)
        mean = self.readings.mean(row, readings)
        most = self.readings.response(row).family.limits[1]
        if (bad := ~((mean >= 0) & (mean <= most + _SLACK))).any():
            expected = "a probability from 0 to 1" if most == 1 else "0 or more"
            raise SolverError(
                f"for some arrivals the mean is {mean[bad][0]:.4g} at {self.visits.where(row)}; "
                f"expected {expected}"
            )
        return places, mean.clip(max=most)

    def hazards(self, rows: Indices) -> Entries:
        """The summed hazard of some visits, in the scenarios in which it is not zero."""
        adds_up = self.readings.adds_up[rows]
        parts = [self._read(self.readings.terms(rows[adds_up]), _ERROR)] if adds_up.any() else []
        for row in rows[~adds_up].tolist():
            response = self.readings.response(row)
            places, mean = self.means(row, _ERROR if response.rate is None else _FINE_ERROR)
            parts.append((places, hazard_of(response.family, mean, self.values)))
        if len(parts) < 2:
            return parts[0] if parts else (np.zeros(0, np.intp), np.zeros(0))
        scenarios, hazards = map(np.concatenate, zip(*parts, strict=True))
        total = totals(scenarios, hazards)
        places = np.flatnonzero(total)
        return places, total[places]
