"""What a survey's visits read of a linear population, as terms for its adjoint."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ...solvers.expression import Node, evaluate, is_proportional, symbol
from ...solvers.grid import Floats, Indices
from ...solvers.jumps import jump_times
from ..families import Family, Poisson
from ..finite_volumes import FiniteVolumes, state_names
from ..integrand import Integrand
from ..interface import Probes, Values, Visits
from ..landscape import LayerSeries
from ..sampling import cell_weights
from ..surroundings import surroundings_of
from ..survey import Sampler, SurveyModel, samplers_of
from .adjoint import Terms, is_linear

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


class Response(NamedTuple):
    """How some visits' means follow from their readings.

    The `rate` is in the one state that is `read`, or else None where the reading is the rate's
    integral itself. `known` holds the other names' values, for each of the sampler's visits.
    """

    family: Family
    rate: Node | None
    read: str
    finish: Node
    known: dict[str, Floats]


class Readings:
    """The `visits` of a `model` at some `values`, each as a sum of terms and a response to it."""

    def __init__(self, model: SurveyModel, values: Values, visits: Visits) -> None:
        self.model = model
        self.values = values
        self.responses: list[Response] = []
        # For each visit: its response, its place among those that share it, and whether its mean
        # is both its reading and its hazard, so that one solve serves many such visits.
        self._response = np.zeros(len(visits), np.intp)
        self._place = np.zeros(len(visits), np.intp)
        self.adds_up = np.zeros(len(visits), bool)
        self.is_sum = np.zeros(len(visits), bool)
        owners, terms = zip(*map(self._add, samplers_of(model, visits)), strict=True)
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")
        self._terms = Terms(*map(np.concatenate, zip(*terms, strict=True))).take(order)
        self._first = np.searchsorted(owner[order], np.arange(len(visits) + 1)).tolist()

    def terms(self, rows: Indices, shares: Floats | None = None) -> Terms:
        """The sum of the readings of these visits, each times its entry in the `shares`."""
        spans = [np.arange(self._first[row], self._first[row + 1]) for row in rows]
        terms = self._terms.take(np.concatenate(spans))
        if shares is None:
            return terms
        return terms._replace(amounts=terms.amounts * shares[rows].repeat(list(map(len, spans))))

    def response(self, row: int) -> Response:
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

    def _add(self, sampler: Sampler) -> tuple[Indices, Terms]:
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
        self.responses.append(Response(family, rate, read, sampler.finish, known))
        visit, terms = self._terms_of(sampler if is_sum else sampler._replace(rate=symbol(read)))
        return sampler.rows[visit], terms

    def _terms_of(self, sampler: Sampler) -> tuple[Indices, Terms]:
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
        return visit[piece], Terms(places, amounts, start[piece], end[piece])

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
