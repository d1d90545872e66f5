"""Turning a formula for the mean into readings of the population, and readings into means."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import NamedTuple, Self, cast

import numpy as np
from scipy.sparse import csr_array, vstack

from ...solvers.formulas.expression import (
    ONE,
    Node,
    derivative,
    evaluate,
    is_proportional,
    substitute,
    with_derivatives,
)
from ...solvers.formulas.parser import jump_times
from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InputError, SolverError
from ...solvers.runtime.storage import fingerprint
from ..model import Population, Prediction, Probes, Visits
from ..populations.coefficients import class_definitions, class_tables, require_values
from ..populations.equations import Equations
from ..populations.finite_volumes import FiniteVolumes, state_names
from ..populations.sinks import Sink
from ..space.footprints import cell_weights, trap_weights
from ..space.landscape import Landscape, LayerSeries
from ..space.sites import Sites
from .covariates import require_covariates, surroundings_of
from .families import Family, Values
from .removal import Capture, besides
from .repeat_visits import FACTOR, RepeatFamily, factored, multiplied, repeated_rows
from .samplers import Observation, Samplers, as_numbers, by_sampler, factors_of, planned_visits

# The intervals of a panel's rule, which is exact for polynomials of that degree.
_POINTS = 16
# The rule's end nodes are this far inside their panel, to stay on its side of a jump.
_INSET = 1e-10


@cache
def _clenshaw_curtis(intervals: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]. Every other node gives a coarser rule, to check against."""
    angles = np.linspace(0, np.pi, intervals + 1)
    degrees = np.arange(intervals + 1)
    moments = np.zeros(intervals + 1)
    moments[::2] = 1 / (1 - degrees[::2] ** 2)
    return (1 - np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(degrees, angles)), moments)


def _runs(counts: Indices) -> tuple[Indices, Indices]:
    """For runs of these lengths laid end to end: each item's run, and its place in the run."""
    owner = np.arange(len(counts)).repeat(counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


class Integrand:
    """One formula over some visits, as a weighted sum of terms that each probe its states once.

    A window is a single term if the formula is proportional to the states and steady in time.
    Otherwise it is cut into `panels` of a quadrature rule. Likewise a strip is one term, unless a
    proportional formula changes from cell to cell; then it is summed over its cells.
    """

    def __init__(
        self,
        formula: Node,
        visits: Visits,
        radius: float | None,
        population: Population,
        values: Values,
        panels: int,
    ) -> None:
        self.formula = formula
        self.visits = visits
        self.landscape = landscape = population.landscape
        self.states = state_names(population)
        self.states_read = [state for state in self.states if state in formula.names]
        layers = [landscape.layers[name] for name in formula.names & landscape.layers.keys()]
        steady = "t" not in formula.names and not any(isinstance(a, LayerSeries) for a in layers)
        self.slopes = [derivative(formula, state) for state in self.states_read]
        proportional = is_proportional(formula, frozenset(self.states))
        self.weights = trap_weights(visits.sites, landscape, radius)
        self.visit = np.arange(len(visits))
        self.start = visits.start
        self.end = visits.end
        self.share = np.ones((2, len(visits)))  # by the rule, and by the coarser rule
        self.is_exact = (proportional and steady) or not (visits.start < visits.end).any()
        if not self.is_exact:
            span = float(visits.start.min()), float(visits.end.max())
            jumps = [*landscape.changes, *jump_times(formula, values, *span)]
            if isinstance(population, FiniteVolumes):
                jumps += population.sudden_times(span[1])
            self._cut_windows(panels, jumps)
        self.node = visits.site[self.visit]
        self.xy = visits.sites.xy
        if proportional and (layers or formula.names & {"x", "y"}):
            self._cut_areas()

    def _cut_windows(self, panels: int, jumps: Sequence[float]) -> None:
        nodes, fine = _clenshaw_curtis(_POINTS)
        nodes = nodes.clip(_INSET, 1 - _INSET)
        rules = np.array([fine, np.zeros_like(fine)])
        rules[1, ::2] = _clenshaw_curtis(_POINTS // 2)[1]
        spans, which = np.unique(np.c_[self.start, self.end], axis=0, return_inverse=True)
        times = []
        shares = []
        for start, end in spans:
            inner = [time for time in jumps if start < time < end]
            edges = np.union1d(np.linspace(start, end, panels + 1), inner)
            widths = np.diff(edges)
            instant = start == end
            times.append(edges if instant else (edges[:-1, None] + np.outer(widths, nodes)).ravel())
            shares.append(np.ones((2, 1)) if instant else np.kron(widths, rules))
        counts = np.array([len(part) for part in times])
        self.visit, place = _runs(counts[which.ravel()])
        at = (np.cumsum(counts) - counts)[which.ravel()[self.visit]] + place
        self.start = self.end = np.concatenate(times)[at]
        self.share = np.concatenate(shares, axis=1)[:, at]

    def _cut_areas(self) -> None:
        whole = self.weights
        is_trap = self.visits.sites.is_trap
        grid = self.landscape.grid
        term, place = _runs(np.where(is_trap, 1, np.diff(whole.indptr))[self.node])
        site = self.node[term]
        self.node = np.where(is_trap[site], site, len(is_trap) + whole.indptr[site] + place)
        self.visit = self.visit[term]
        self.start = self.start[term]
        self.end = self.end[term]
        self.share = self.share[:, term]
        first = np.concatenate([whole.indptr, whole.nnz + 1 + np.arange(whole.nnz)])
        entries = np.tile(whole.data, 2), np.tile(whole.indices, 2), first
        self.weights = csr_array(entries, shape=(len(first) - 1, grid.size))
        row, column = np.divmod(whole.indices, grid.columns)
        self.xy = np.concatenate([self.xy, np.c_[grid.x[column], grid.y[row]]])

    def probes(self) -> list[Probes]:
        """What to ask of the population, for each of the `states_read`."""
        weights = self.weights
        cells = self.landscape.grid.size
        probes = []
        for state in self.states_read:
            if len(self.states) > 1:
                columns = self.weights.indices.astype(np.intp) + cells * self.states.index(state)
                entries = self.weights.data, columns, self.weights.indptr
                weights = csr_array(
                    entries, shape=(len(weights.indptr) - 1, cells * len(self.states))
                )
            probes.append(Probes(weights, self.node, self.start, self.end))
        return probes

    def surroundings(self, classes: frozenset[str]) -> dict[str, Floats]:
        """What the formula sees at each term, where the layers `classes` are never averaged."""
        terms = Probes(self.weights, self.node, self.start, self.end)
        return surroundings_of(
            self.formula, self.visits, self.visit, terms, self.xy, self.landscape, classes
        )

    def totals(
        self,
        readings: Sequence[Floats],
        values: Values,
        estimate: Sequence[str],
        classes: frozenset[str],
    ) -> tuple[Floats, float]:
        """Each visit's total with its derivatives, and the relative error of the quadrature."""
        known = self.surroundings(classes)
        densities = {k: part[:, 0] for k, part in zip(self.states_read, readings, strict=True)}
        roots = [*self.slopes, *with_derivatives(self.formula, estimate)]
        results = evaluate(roots, {**known, **values, **densities})
        slopes = results[: len(readings)]
        totals = np.empty((len(self.visits), 1 + len(estimate)))
        error = 0.0
        for column, part in enumerate(results[len(readings) :]):
            with np.errstate(all="ignore"):
                for slope, reading in zip(slopes, readings, strict=True) if column else ():
                    part = part + np.where(reading[:, column] == 0, 0, slope * reading[:, column])
                totals[:, column] = total = np.bincount(self.visit, self.share[0] * part)
                if not self.is_exact and total.any():
                    coarse = np.bincount(self.visit, self.share[1] * part)
                    error = max(error, abs(coarse - total).max() / abs(total).max())
        return totals, error


def joined(probes: Sequence[Probes]) -> Probes:
    """The readings of all these `probes`, one after another."""
    if len(probes) == 1:
        return probes[0]
    first = np.cumsum([0, *(len(part.weights.indptr) - 1 for part in probes[:-1])])
    return Probes(
        csr_array(vstack([part.weights for part in probes])),
        np.concatenate([part.node + shift for part, shift in zip(probes, first, strict=True)]),
        np.concatenate([part.start for part in probes]),
        np.concatenate([part.end for part in probes]),
    )


# A window is cut into more and more panels, until its quadrature's relative error is this small.
_PANELS = (1, 4, 16, 64)
_QUADRATURE_ERROR = 1e-5
# A mean may pass its limit by this share of the largest through the solver's error alone.
_SLACK = 1e-6
_NO_PROBES = Probes(csr_array((0, 0)), np.zeros(0, np.intp), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class SurveyModel:
    """A `population` and its `observation`, or one observation for each named kind of sampler.

    Traps that remove their catch compete: all the visits of one call are made together, and so are
    those that are `also_set`, such as the rest of a survey of which a part is fitted.

    >>> from fieldplan.models import Grid, Landscape, Poisson, ReactionDiffusion, traps
    >>> growth = ReactionDiffusion(Landscape(Grid(4, 4)), reaction="r * u", initial=10)
    >>> model = SurveyModel(growth, Observation(Poisson(), "0.5 * u", times=[1]))
    >>> model.predict({"r": 0.7}, model.visits(traps([[2, 2]])), ["r"]).jacobian.round(2)
    array([[10.07]])
    """

    population: Population
    observation: Samplers
    also_set: Visits | None = field(default=None, kw_only=True)

    @property
    def has_removal(self) -> bool:
        """Whether any sampler removes its catch."""
        given = self.observation
        every = given.values() if isinstance(given, Mapping) else [given]
        return any(observation.removes for observation in every)

    def removes(self, visits: Visits) -> Flags:
        """Return whether each of the `visits` removes its catch."""
        groups = by_sampler(self.observation, visits.sites)
        sites = [flags & bool(observation.removes) for observation, flags in groups]
        return np.any(sites, axis=0)[visits.site]

    def captures(self, visits: Visits, *, every: bool = False) -> list[tuple[Observation, Capture]]:
        """Return the traps among the `visits` that remove their catch, or `every` one that may."""
        is_open = visits.sites.is_trap[visits.site] & (visits.start < visits.end)
        captures = []
        for observation, rows in row_groups(self.observation, visits):
            if observation.removes or (every and observation.is_catch and is_open[rows].all()):
                part = as_numbers(observation, visits.take(rows))
                captures.append((observation, self._capture(observation, part)))
        return captures

    def trapped(self, visits: Visits) -> Population:
        """Return the population as these `visits` leave it."""
        population = self.population
        if not self.has_removal:
            return population
        model = replace(self, also_set=visits)
        return _Trapped(model, population.landscape, population.start_time)

    def visits(self, sites: Sites) -> Visits:
        """The planned visits to these sites."""
        return planned_visits(self.observation, sites)

    def families(self, visits: Visits) -> list[tuple[Family, Indices]]:
        """Each observation family, with the rows of `visits` that follow it."""
        return [
            (observation.family, rows) for observation, rows in row_groups(self.observation, visits)
        ]

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        """The means at `values`, and their derivatives by the parameters named in `estimate`."""
        if len(repeated_rows(families := self.families(visits))):
            return multiplied(self.predict(values, factored(visits, families), estimate), families)
        columns = np.zeros((len(visits), 1 + len(estimate)))
        groups = row_groups(self.observation, visits)
        parts = [
            as_numbers(observation, visits if len(groups) == 1 else visits.take(rows))
            for observation, rows in groups
        ]
        formulas = [self._formulas(observation) for observation, _ in groups]
        named = {"t", "x", "y", "effort", "the total", *self.population.landscape.layers}
        named.update(state_names(self.population))
        for (observation, _), part, pair in zip(groups, parts, formulas, strict=True):
            names = (pair[0].names | pair[1].names) - named - part.sites.attributes.keys()
            require_covariates(names & observation.covariates.keys(), part)
            require_values(names - part.covariates.keys(), values)
        others = self._other_sinks(values, visits, visits.end.max(initial=-np.inf), estimate)
        totals = self._totals([each for each, _ in groups], parts, values, estimate, others)
        for index, (observation, rows) in enumerate(groups):
            means = self._finish(formulas[index][1], totals[index], parts[index], values, estimate)
            columns[rows] = within_limits(means, observation.family, parts[index])
        return Prediction(columns[:, 0], columns[:, 1:])

    @property
    def _classes(self) -> frozenset[str]:
        tables = class_tables(self.population).values()
        return self.population.landscape.classes | {table.layer for table in tables}

    def _formulas(self, observation: Observation) -> list[Node]:
        formulas = observation.expressions()
        by_class = class_tables(self.population)
        if not any(formula.names & by_class.keys() for formula in formulas):
            return list(formulas)
        definitions = class_definitions(by_class, self.population.landscape)
        return [substitute(formula, definitions) for formula in formulas]

    def _capture(self, observation: Observation, visits: Visits) -> Capture:
        if not isinstance(self.population, FiniteVolumes):
            raise InputError("`removes` needs a population that moves by diffusion and drift")
        formula = self._formulas(observation)[0]
        radius = observation.radius or 0.0
        return Capture(formula, visits, radius, self.population, self._classes)

    def _other_sinks(
        self, values: Values, visits: Visits | None, end: float, estimate: Sequence[str]
    ) -> list[Sink]:
        """Those of the traps that are `also_set` before the `end`, besides the `visits`."""
        if self.also_set is None or not self.has_removal:
            return []
        captures = self.captures(besides(self.also_set, visits, end))
        return [sink for _, capture in captures for sink in capture.sinks(values, estimate)]

    def _totals(
        self,
        observations: list[Observation],
        parts: list[Visits],
        values: Values,
        estimate: Sequence[str],
        others: list[Sink],
    ) -> list[Floats]:
        """Integrate each observation's rate over its visits, with one solve for all of them."""
        integrals: list[tuple[Node, Visits, float | None]] = []
        sinks: list[list[Sink]] = []
        for observation, part in zip(observations, parts, strict=True):
            capture = self._capture(observation, part) if observation.removes else None
            formula = capture.background if capture else self._formulas(observation)[0]
            integrals.append((formula, part, observation.radius))
            sinks.append(capture.sinks(values, estimate) if capture else [])
        every = [*(sink for own in sinks for sink in own), *others]
        for panels in _PANELS:
            terms = [Integrand(*each, self.population, values, panels) for each in integrals]
            readings, catches = self._read(terms, every, values, estimate)
            sums = [
                term.totals(part, values, estimate, self._classes)
                for term, part in zip(terms, readings, strict=True)
            ]
            if not any(error > _QUADRATURE_ERROR for _, error in sums):
                pairs = zip(sums, sinks, strict=True)
                return [sum((next(catches) for _ in own), total) for (total, _), own in pairs]
        raise SolverError("the mean changes too abruptly to integrate; use shorter windows")

    def _read(
        self, terms: list[Integrand], sinks: list[Sink], values: Values, estimate: Sequence[str]
    ) -> tuple[list[list[Floats]], Iterator[Floats]]:
        """For each of the `terms`, the readings of each state that it names; and each catch."""
        probes = [part for term in terms for part in term.probes()]
        if not (probes or sinks):
            return [[] for _ in terms], iter(())
        cuts = np.cumsum([len(part.node) for part in probes[:-1]], dtype=np.intp)
        if sinks:
            population = cast(FiniteVolumes, self.population)
            wanted = joined(probes) if probes else _NO_PROBES
            read, *catches = population.read_with_sinks(values, wanted, sinks, estimate)
        else:
            read = self.population.read(values, joined(probes), estimate)
            catches = []
        readings = iter(np.split(read, cuts))
        return [[next(readings) for _ in term.states_read] for term in terms], iter(catches)

    def _finish(
        self, formula: Node, totals: Floats, visits: Visits, values: Values, estimate: Sequence[str]
    ) -> Floats:
        """Apply what comes after the integral: the effect of effort on a probability."""
        if (slope := derivative(formula, "the total")) is ONE:
            return totals
        landscape = self.population.landscape
        sites = visits.sites
        probes = Probes(cell_weights(sites, landscape), visits.site, visits.start, visits.end)
        rows = np.arange(len(visits))
        known = surroundings_of(formula, visits, rows, probes, sites.xy, landscape, self._classes)
        known |= {**values, "the total": totals[:, 0]}
        factor, *direct = evaluate([slope, *with_derivatives(formula, estimate)], known)
        columns = np.column_stack([np.broadcast_to(part, len(visits)) for part in direct])
        columns[:, 1:] += factor[:, None] * totals[:, 1:]
        return columns


def row_groups(samplers: Samplers, visits: Visits) -> list[tuple[Observation, Indices]]:
    """The rows of each sampler, or of each of its factors where repeat visits are `factored`."""
    groups = []
    for observation, at_sites in by_sampler(samplers, visits.sites):
        flags = at_sites[visits.site]
        if FACTOR in visits.covariates and isinstance(observation.family, RepeatFamily):
            for factor, part in enumerate(factors_of(observation)):
                groups.append((part, flags & (visits.covariates[FACTOR] == factor)))
        else:
            groups.append((observation, flags))
    return [(each, np.flatnonzero(flags)) for each, flags in groups if flags.any()]


class Sampler(NamedTuple):
    """Those `visits`, in these `rows` of a survey, that make one kind of `observation`.

    Their mean is `finish` of the integral of `rate`. The layers `classes` are never averaged.
    """

    observation: Observation
    rows: Indices
    visits: Visits
    rate: Node
    finish: Node
    classes: frozenset[str]


def samplers_of(model: SurveyModel, visits: Visits) -> list[Sampler]:
    """The `visits` by their kind of sampler, with the formulas that the `model` gives each."""
    samplers = []
    for observation, rows in row_groups(model.observation, visits):
        rate, finish = model._formulas(observation)
        own = as_numbers(observation, visits.take(rows))
        samplers.append(Sampler(observation, rows, own, rate, finish, model._classes))
    return samplers


@dataclass(frozen=True, eq=False)
class _Trapped(FiniteVolumes):
    """The population of a `model`, which loses what the traps that are `also_set` catch."""

    model: SurveyModel
    landscape: Landscape
    start_time: float

    def equations(self) -> Equations:
        return cast(FiniteVolumes, self.model.population).equations()

    def read(self, values: Values, probes: Probes, estimate: Sequence[str] = ()) -> Floats:
        sinks = self.model._other_sinks(values, None, probes.end.max(), estimate)
        return self.read_with_sinks(values, probes, sinks, estimate)[0]


def within_limits(columns: Floats, family: Family, visits: Visits) -> Floats:
    """Refuse an impossible mean, and move one that is out by solver error alone to its limit."""
    mean = columns[:, 0]
    (low, high) = family.limits
    finite = np.asarray(np.isfinite(columns).all(axis=1))
    slack = _SLACK * abs(mean[finite]).max(initial=0)
    if (bad := ~finite | (mean < low - slack) | (mean > high + slack)).any():
        row = int(bad.argmax())
        place = f"at {visits.where(row)}"
        if not finite[row]:
            raise SolverError(f"the mean or its derivative is not a finite number {place}")
        if high == 1:
            raise SolverError(f"the probability is {mean[row]:.4g} {place}; expected 0 to 1")
        raise SolverError(f"the {family.name} mean is negative ({mean[row]:.4g}) {place}")
    columns[(mean < low) | (mean > high), 1:] = 0
    columns[:, 0] = mean.clip(low, high)
    return columns


# Each group costs a solve for every draw.
_MOST_GROUPS = 16
# Stepping by the golden ratio deals a line of sites out so that each hand is spread along it.
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class TrapGroups(SurveyModel):
    """A `SurveyModel` that sets the candidates a few at a time, as a design would.

    Asked for the `planned` visits to all candidates, it solves each of the `groups` by itself, and
    the `chosen` design exactly. Any other visits are solved together, as usual.

    Attributes
    ----------
    share
        Groups that are larger than a design are set with this share of their effort.
    """

    planned: str
    groups: tuple[Indices, ...]
    share: float
    chosen: Indices | None = None

    @classmethod
    def of(cls, model: SurveyModel, visits: Visits, size: int) -> Self:
        """Return the `model` for the `visits` to all candidates, and designs of this `size`."""
        sites = len(visits.sites)
        count = min(-(-sites // size), _MOST_GROUPS)
        line = np.lexsort(visits.sites.xy.T)
        dealt = line[np.argsort(np.arange(sites) * _GOLDEN % 1)]
        return cls(
            **{each.name: getattr(model, each.name) for each in fields(SurveyModel)},
            planned=_identity(visits),
            groups=tuple(np.array_split(dealt, count)),
            share=min(1.0, size * count / sites),
        )

    @property
    def exact(self) -> SurveyModel:
        """The model in which all the traps that are asked for are set together."""
        return SurveyModel(self.population, self.observation, also_set=self.also_set)

    def for_visits(self, visits: Visits) -> Self:
        """Return the same groups for other planned `visits` to the same candidates."""
        return replace(self, planned=_identity(visits))

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        exact = self.exact
        if _identity(visits) != self.planned:
            return exact.predict(values, visits, estimate)
        columns = np.zeros((len(visits), 1 + len(estimate)))
        groups = [(group, self.share) for group in self.groups]
        for group, share in groups + [(self.chosen, 1.0)] * (self.chosen is not None):
            copies = np.bincount(np.asarray(group), minlength=len(visits.sites))
            rows = np.arange(len(visits)).repeat(copies[visits.site])
            part = visits.take(rows)
            scale = np.where(self.removes(part), share, 1.0)
            solved = exact.predict(values, replace(part, effort=scale * part.effort), estimate)
            columns[rows] = np.column_stack(solved) / scale[:, None]
        return Prediction(columns[:, 0], columns[:, 1:])


def _identity(visits: Visits) -> str:
    periods = np.unique(visits.start + 1j * visits.end)
    return fingerprint(visits.sites.xy, np.unique(visits.site), periods)
