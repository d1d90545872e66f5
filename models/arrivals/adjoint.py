"""A linear population, solved backwards from its traps.

One solve gives what a trap would read for an arrival in each cell, and at each time.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, zip_longest
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import coo_array

from ...solvers.formulas.expression import ZERO, Node, derivative, evaluate, is_proportional, symbol
from ...solvers.formulas.parser import jump_times
from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import SolverError
from ...solvers.stepping.transport import SIDES, surroundings
from ...solvers.stepping.uniformisation import Front, Source, Stencil
from ..limits import require_memory
from ..model import Probes, Visits
from ..observation.covariates import surroundings_of
from ..observation.families import Family, Poisson, Values
from ..observation.survey import Integrand, Sampler, SurveyModel, samplers_of
from ..populations.coefficients import map_values, require_everywhere, require_values
from ..populations.equations import Equations
from ..populations.finite_volumes import FiniteVolumes, state_names
from ..space.footprints import cell_weights
from ..space.landscape import LayerSeries

# Rates that change with time are held at their mean over each of so many slices of the run, which
# errs by about 1e-4. The mean is taken at these shares of a slice: Gauss's two points.
_SLICES = 100
_GAUSS = (0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3))
_OPPOSITE = {"west": "east", "east": "west", "north": "south", "south": "north"}
_LARGEST_EXPONENT = 600.0
# As a share of the run. Round-off must not put a repeated event after the reading that it is at.
_SAME_TIME = 1e-12


class LinearTerms(NamedTuple):
    """A reading as a sum: each of the `amounts` times the density at one of the `places`.

    The density is taken at `start` where that equals `end`, and else integrated between the two.
    """

    places: Indices
    amounts: Floats
    start: Floats
    end: Floats

    def take(self, rows: Indices | Flags | slice) -> Self:
        """Those in these `rows`."""
        return self._make(column[rows] for column in self)

    @property
    def size(self) -> float:
        """The reading of a density that is 1 everywhere and always."""
        return float(abs(self.amounts) @ np.where(self.start < self.end, self.end - self.start, 1))

    def at(self, time: float) -> Source:
        """Those that are read at this instant."""
        return Source(*self.take((self.start == time) & (self.end == time))[:2])

    def during(self, start: float, end: float) -> Source:
        """Those that are integrated throughout this stretch."""
        return Source(*self.take((self.start <= start) & (end <= self.end))[:2])


def densities_in(equations: Equations) -> frozenset[str]:
    """The names that the rates give to the densities, in a cell and beside it."""
    states = equations.states
    return frozenset([*states, *(f"{state}@{side}" for state in states for side in SIDES)])


def is_linear(equations: Equations) -> bool:
    """Whether the population starts empty, and all its rates and events go as its densities."""
    densities = densities_in(equations)
    states = equations.states.values()
    formulas = [each.rate for each in states]
    formulas += [node for _, changes in equations.events for node in changes.values()]
    empty = all(each.terms.initial is ZERO and not each.releases for each in states)
    return empty and all(is_proportional(formula, densities) for formula in formulas)


class Adjoint:
    """The transposed `equations` at some `values`, linearised about an empty map.

    `times` are those at which anything arrives or any reading starts or ends.
    """

    def __init__(self, equations: Equations, values: Values, times: Iterable[float]) -> None:
        require_values(equations.parameter_names, values)
        self.equations = equations
        self.values = values
        self.states = tuple(equations.states)
        self.shape = (len(self.states), *equations.landscape.grid.shape)
        ordered = np.unique(list(times))
        self.cuts = self._cuts(ordered.tolist())
        arrays = len(self.cuts) * (len(self.states) + len(SIDES)) * math.prod(self.shape)
        require_memory(8 * arrays, "following every arrival through the seasons")
        self.least_rate = 1 / (self.cuts[-1] - self.cuts[0] or 1)
        self.stencils = [
            Stencil.of_rates(*self.rates(*span), self.least_rate) for span in pairwise(self.cuts)
        ]
        self.events: dict[float, list[Stencil]] = defaultdict(list)
        for event, changes in equations.events:
            for time in event.occasions(equations.start_time, self.cuts[-1]):
                nearest = float(ordered[abs(ordered - time).argmin()])
                time = nearest if abs(nearest - time) * self.least_rate < _SAME_TIME else time
                if self.cuts[0] < time <= self.cuts[-1]:
                    self.events[time].insert(0, self._event(changes, time))
        growth = np.diff(self.cuts) @ [stencil.growth for stencil in self.stencils]
        growth += sum(each.growth for stencils in self.events.values() for each in stencils)
        self.amplification = float(np.exp(min(growth, _LARGEST_EXPONENT)))

    def _cuts(self, times: Sequence[float]) -> list[float]:
        """The times between which the rates are held steady."""
        first = times[0]
        last = times[-1]
        rates = [equation.rate for equation in self.equations.states.values()]
        cuts = {first, last, *self.equations.landscape.changes}
        if any("t" in rate.names for rate in rates):
            cuts.update(times, np.linspace(first, last, _SLICES + 1).tolist())
            cuts.update(*(jump_times(rate, self.values, first, last) for rate in rates))
        return sorted(cut for cut in cuts if first <= cut <= last)

    def _cells(self, nodes: Sequence[Node], times: Sequence[float]) -> Floats:
        """Each of the `nodes` in each cell of an empty map, as its mean over some `times`."""
        landscape = self.equations.landscape
        names = frozenset().union(*(node.names for node in nodes))
        maps = map_values(landscape, float(np.mean(times)))
        known = {
            **self.values,
            **maps,
            **surroundings(names, maps, landscape.grid, landscape.inside),
        }
        known |= dict.fromkeys(densities_in(self.equations), 0.0)
        cells = np.zeros((len(nodes), *landscape.grid.shape))
        for time in times if "t" in names else times[:1]:
            for total, part in zip(cells, evaluate(nodes, {**known, "t": time}), strict=True):
                total += np.where(landscape.inside, part, 0)
        cells /= len(times) if "t" in names else 1
        for each in cells:
            require_everywhere(np.isfinite(each), each, landscape, "a rate must be a finite number")
        return cells

    def rates(self, start: float, end: float) -> tuple[Floats, Floats]:
        """The entries of the transposed matrix from `start` to `end`, laid out as in `Stencil`."""
        equations = self.equations
        times = [start + share * (end - start) for share in _GAUSS]
        diffusions = [node for each in equations.states.values() for node in each.terms.diffusion]
        for cells in self._cells(diffusions, times):
            message = "diffusion must be a number, and not negative"
            require_everywhere(cells >= 0, cells, equations.landscape, message)
        count, *shape = self.shape
        rates = {state: equation.rate for state, equation in equations.states.items()}
        within = [derivative(rate, state) for state in rates for rate in rates.values()]
        centre = self._cells(within, times).reshape(count, count, *shape)
        sides = np.zeros((count, len(SIDES), *shape))
        for place, (side, step) in enumerate(SIDES.items()):
            back = [derivative(rate, f"{state}@{_OPPOSITE[side]}") for state, rate in rates.items()]
            # What wraps round the map is a flow across its edge, which is 0.
            sides[:, place] = np.roll(self._cells(back, times), (-step.rows, -step.columns), (1, 2))
        if centre[~np.eye(count, dtype=bool)].min(initial=0) < 0:
            raise SolverError("one state takes from another that is empty, which goes below zero")
        return centre, sides

    def reactions(self, start: float, end: float) -> Floats:
        """What one of each state (first axis) adds to each state, in each cell and unit of time."""
        reactions = [each.terms.reaction for each in self.equations.states.values()]
        nodes = [derivative(reaction, state) for state in self.states for reaction in reactions]
        times = [start + share * (end - start) for share in _GAUSS]
        return self._cells(nodes, times).reshape(len(self.states), *self.shape)

    def diffusion(self) -> Floats:
        """Each state's diffusion in each cell, as a mean over the run and the two axes."""
        nodes = [node for each in self.equations.states.values() for node in each.terms.diffusion]
        cells = self._cells(nodes, np.linspace(self.cuts[0], self.cuts[-1], 9).tolist())
        return np.sqrt(cells[::2] * cells[1::2])

    def _event(self, changes: Mapping[str, Node], time: float) -> Stencil:
        count, *shape = self.shape
        nodes = [
            derivative(changes[new], old) if new in changes else ZERO + float(new == old)
            for old in self.states
            for new in self.states
        ]
        centre = self._cells(nodes, [time]).reshape(count, count, *shape)
        if centre.min() < 0:
            raise SolverError(f"the event at t = {time:g} leaves a density negative")
        growth = np.log(max(1.0, centre.sum(axis=1).max()))
        return Stencil(centre, np.zeros((count, len(SIDES), *shape)), 1.0, growth)

    def stops(
        self, terms: LinearTerms, arrivals: Sequence[float]
    ) -> list[tuple[float, float | None]]:
        """Backwards from the last of the `terms`: each time of a change, and the one before it."""
        times = {*self.cuts, *self.events, *arrivals, *np.union1d(terms.start, terms.end).tolist()}
        last = terms.end.max(initial=-np.inf)
        kept = sorted((time for time in times if min(arrivals) <= time <= last), reverse=True)
        return list(zip_longest(kept, kept[1:]))

    def solve(
        self, terms: LinearTerms, arrivals: Sequence[float], error: float
    ) -> Iterator[tuple[int, Front]]:
        """For each of the `arrivals`' times, its number and the reading for a unit of density.

        The reading is right to within `error`. Times after the last of the `terms` are left out.
        """
        front = Front(self.shape, error / self.amplification)
        for time, before in self.stops(terms, arrivals):
            front.add(terms.at(time))
            yield from ((number, front) for number, each in enumerate(arrivals) if each == time)
            for stencil in self.events.get(time, ()):
                front.multiply(stencil)
            if before is not None:
                stencil = self.stencils[bisect_right(self.cuts, before) - 1]
                front.advance(stencil, time - before, terms.during(before, time))


# Where a trap's appeal changes with time, its windows are cut so that it is steady in each piece:
# into so many pieces over the whole survey, and at least so many in one window.
_PIECES = 200
_FEWEST_PIECES = 8


def has_adjoint(model: SurveyModel, visits: Visits) -> bool:
    """Whether each of the `visits` has a mean that follows from one linear reading."""
    population = model.population
    if not (isinstance(population, FiniteVolumes) and is_linear(population.equations())):
        return False
    states = frozenset(state_names(population))
    return all(
        is_proportional(each.rate, states)
        or (len(each.rate.names & states) == 1 and (each.visits.start == each.visits.end).all())
        for each in samplers_of(model, visits)
    )


class TrapResponse(NamedTuple):
    """How some visits' means follow from their readings.

    The `rate` is in the one state that is `read`, or else None where the reading is the rate's
    integral itself. `known` holds the other names' values, for each of the sampler's visits.
    """

    family: Family
    rate: Node | None
    read: str
    finish: Node
    known: dict[str, Floats]


class TrapReadings:
    """The `visits` of a `model` at some `values`, each as a sum of terms and a response to it."""

    def __init__(self, model: SurveyModel, values: Values, visits: Visits) -> None:
        self.model = model
        self.values = values
        self.responses: list[TrapResponse] = []
        # For each visit: its response, its place among those that share it, and whether its mean
        # is both its reading and its hazard, so that one solve serves many such visits.
        self._response = np.zeros(len(visits), np.intp)
        self._place = np.zeros(len(visits), np.intp)
        self.adds_up = np.zeros(len(visits), bool)
        self.is_sum = np.zeros(len(visits), bool)
        owners, terms = zip(*map(self._add, samplers_of(model, visits)), strict=True)
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")
        self._terms = LinearTerms(*map(np.concatenate, zip(*terms, strict=True))).take(order)
        self._first = np.searchsorted(owner[order], np.arange(len(visits) + 1)).tolist()

    def terms(self, rows: Indices, shares: Floats | None = None) -> LinearTerms:
        """The sum of the readings of these visits, each times its entry in the `shares`."""
        spans = [np.arange(self._first[row], self._first[row + 1]) for row in rows]
        terms = self._terms.take(np.concatenate(spans))
        if shares is None:
            return terms
        return terms._replace(amounts=terms.amounts * shares[rows].repeat(list(map(len, spans))))

    def response(self, row: int) -> TrapResponse:
        """That of one visit."""
        return self.responses[self._response[row]]

    def mean(self, row: int, readings: Floats) -> Floats:
        """One visit's mean, for each of many `readings`."""
        response = self.response(row)
        own = {name: column[self._place[row]] for name, column in response.known.items()}
        known = {**own, **self.values}
        if response.rate is not None:
            readings = evaluate([response.rate], {**known, response.read: readings})[0]
        return evaluate([response.finish], {**known, "the total": readings})[0]

    def _add(self, sampler: Sampler) -> tuple[Indices, LinearTerms]:
        """Note a sampler's response, and return its terms with the visit that each belongs to."""
        states = state_names(self.model.population)
        visits = sampler.visits
        family = sampler.observation.family
        read = next(state for state in states if state in sampler.rate.names)
        is_sum = is_proportional(sampler.rate, frozenset(states))
        sites = visits.sites
        landscape = self.model.population.landscape
        probes = Probes(cell_weights(sites, landscape), visits.site, visits.start, visits.end)
        names = sampler.finish if is_sum else sampler.finish + sampler.rate
        rows = np.arange(len(visits))
        known = surroundings_of(names, visits, rows, probes, sites.xy, landscape, sampler.classes)
        self._response[sampler.rows] = len(self.responses)
        self._place[sampler.rows] = rows
        self.is_sum[sampler.rows] = is_sum
        self.adds_up[sampler.rows] = is_sum and type(family) is Poisson
        rate = None if is_sum else sampler.rate
        self.responses.append(TrapResponse(family, rate, read, sampler.finish, known))
        visit, terms = self._terms_of(sampler if is_sum else sampler._replace(rate=symbol(read)))
        return sampler.rows[visit], terms

    def _terms_of(self, sampler: Sampler) -> tuple[Indices, LinearTerms]:
        population = self.model.population
        visit, start, end = self._pieces(sampler)
        middle = (start + end) / 2
        pieces = replace(sampler.visits.take(visit), start=middle, end=middle)
        radius = sampler.observation.radius
        integrand = Integrand(sampler.rate, pieces, radius, population, self.values, 1)
        known = {**integrand.surroundings(sampler.classes), **self.values}
        columns = []
        for probes, slope in zip(
            integrand.probes(), evaluate(integrand.slopes, known), strict=True
        ):
            entries = coo_array(probes.weights[probes.node])
            amounts = entries.data * np.broadcast_to(slope, len(probes.node))[entries.row]
            columns.append((integrand.visit[entries.row], entries.col.astype(np.intp), amounts))
        piece, places, amounts = map(np.concatenate, zip(*columns, strict=True))
        return visit[piece], LinearTerms(places, amounts, start[piece], end[piece])

    def _pieces(self, sampler: Sampler) -> tuple[Indices, Floats, Floats]:
        """The visit, start and end of each stretch in which the sampler's rate is about steady."""
        visits = sampler.visits
        landscape = self.model.population.landscape
        layers = [landscape.layers.get(name) for name in sampler.rate.names]
        if "t" not in sampler.rate.names and not any(isinstance(a, LayerSeries) for a in layers):
            return np.arange(len(visits)), visits.start, visits.end
        first = float(visits.start.min())
        last = float(visits.end.max())
        jumps = [*landscape.changes, *jump_times(sampler.rate, self.values, first, last)]
        spans, which = np.unique(np.c_[visits.start, visits.end], axis=0, return_inverse=True)
        edges = []
        for start, end in spans:
            count = max(_FEWEST_PIECES, int(_PIECES * (end - start) / (last - first or 1)))
            inner = [time for time in jumps if start < time < end]
            cuts = np.union1d(np.linspace(start, end, count + 1), inner)
            edges.append(np.c_[cuts[:-1], cuts[1:]] if start < end else np.array([[start, end]]))
        own = [edges[span] for span in which.ravel()]
        start, end = np.concatenate(own).T
        return np.arange(len(visits)).repeat([len(each) for each in own]), start, end
