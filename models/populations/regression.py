"""A mean that is a sum of terms on the family's link."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import shapely
from scipy.sparse import csr_array

from ...solvers.formulas.expression import Node, derivative, evaluate, substitute, symbol
from ...solvers.formulas.parser import parse
from ...solvers.grid import Flags, Floats, Grid, Indices
from ...solvers.rank import Spectrum
from ...solvers.runtime.errors import InputError, NotIdentifiableError, did_you_mean, listed
from ..cells import is_missing, parse_number
from ..model import Prediction, Probes, Visits
from ..observation.covariates import has_column, level_of, number_in, surroundings_of
from ..observation.families import Family, Values
from ..observation.links import IDENTITY, LOG, Link, link_of
from ..observation.repeat_visits import RepeatFamily, factored, multiplied, repeated_rows
from ..observation.samplers import Observation, Samplers, as_numbers, planned_visits
from ..observation.survey import row_groups, within_limits
from ..space.footprints import cell_weights
from ..space.landscape import Landscape
from ..space.sites import Sites
from .coefficients import require_values
from .terms import INTERCEPT, Term, distinct

# The name of a row of some visits, for a message.
Where = Callable[[int], str]
Bases = Mapping[str, Sequence[str | float]]

_SPAN = "the span"
_NO_MAP = Landscape(Grid(1, 1))


@dataclass(frozen=True, eq=False)
class Regression:
    """An intercept and some `terms` add up to `u`, on the link of the `observation`'s family.

    A covariate is the visit's own, or else its site's, or else a layer of the `landscape`. As with
    any density, a count in a strip or a plot grows with its area, and one in a window with its
    length.

    >>> from fieldplan.models import Poisson, traps
    >>> model = Regression((Term.of("x"),), Observation(Poisson(), times=[0]))
    >>> model.predict({"intercept": 0, "b_x": 1}, model.visits(traps([[2, 0]]))).mean.round(2)
    array([7.39])
    """

    terms: tuple[Term, ...]
    observation: Samplers
    landscape: Landscape | None = None

    @cached_property
    def coefficients(self) -> tuple[str, ...]:
        """The name of each column of the `matrix`."""
        return distinct([INTERCEPT, *(name for term in self.terms for name in term.coefficients)])

    @property
    def names(self) -> frozenset[str]:
        """What the terms read."""
        return frozenset().union(*(parse(term.formula).names for term in self.terms))

    @property
    def has_levels_of_time(self) -> bool:
        return any(
            term.form == "factor" and "t" in parse(term.formula).names for term in self.terms
        )

    @property
    def link(self) -> Link:
        families = [each.family for each in self.samplers]
        links = {link_of(k.marginal if isinstance(k, RepeatFamily) else k) for k in families}
        if len(links) > 1:
            found = listed(sorted(link.name for link in links))
            raise InputError(f"the samplers share the terms, so need one link; found {found}")
        return links.pop()

    @property
    def samplers(self) -> list[Observation]:
        given = self.observation
        return [given] if isinstance(given, Observation) else list(given.values())

    @property
    def is_timed(self) -> bool:
        """Whether visits are planned."""
        return all(len(each.schedule) for each in self.samplers)

    def at_times(self, times: Sequence[float]) -> Self:
        """The model with these `times` for each sampler that plans none."""

        def timed(each: Observation) -> Observation:
            return each if len(each.schedule) else replace(each, times=times)

        given = self.observation
        if isinstance(given, Observation):
            return replace(self, observation=timed(given))
        return replace(self, observation={name: timed(each) for name, each in given.items()})

    @property
    def bases(self) -> Bases:
        """The levels of each factor and the knots of each smooth, which a fit must keep."""
        return {term.label: term.basis for term in self.terms if term.basis}

    def with_bases(self, bases: Bases) -> Self:
        """The model with the levels and knots of a fit."""
        terms = [replace(term, basis=tuple(bases.get(term.label, ()))) for term in self.terms]
        return replace(self, terms=tuple(terms))

    def learnt(self, visits: Visits, where: Where | None = None) -> Self:
        """The model with the levels that these `visits` have, and knots among their values."""
        terms = [term.learnt(self.entries(term, visits, where)) for term in self.terms]
        return replace(self, terms=tuple(terms))

    def with_baselines(self, visits: Visits, observed: Floats) -> Self:
        """The model in which each factor begins with a level whose mean the data can bound.

        A level where nothing was ever found has a coefficient of minus infinity. In the intercept
        it would leave every other level without a standard error too.
        """
        terms = []
        for term in self.terms:
            if term.form == "factor" and self.link is not IDENTITY:
                entries = self.entries(term, visits)
                seen = (observed[entries == level] for level in term.basis)
                bounded = (own.any() if self.link is LOG else np.ptp(own) > 0 for own in seen)
                first = next((place for place, flag in enumerate(bounded) if flag), 0)
                basis = term.basis[first : first + 1] + term.basis[:first] + term.basis[first + 1 :]
                term = replace(term, basis=basis)
            terms.append(term)
        return replace(self, terms=tuple(terms))

    def visits(self, sites: Sites) -> Visits:
        """The planned visits to these sites."""
        return planned_visits(self.observation, sites)

    def families(self, visits: Visits) -> list[tuple[Family, Indices]]:
        return [
            (observation.family, rows) for observation, rows in row_groups(self.observation, visits)
        ]

    def matrix(self, visits: Visits, where: Where | None = None) -> Floats:
        """A row for each visit, and a column for each of the `coefficients`."""
        columns: list[Floats] = [np.ones((len(visits), 1))]
        for term in self.terms:
            entries = self.entries(term, visits, where)
            for level in sorted({*entries} - {*term.basis}) if term.form == "factor" else ():
                row = int((entries == level).argmax())
                known = [str(each) for each in term.basis]
                hint = did_you_mean(level, known) if parse_number(level) is None else ""
                raise InputError(
                    f"{(where or visits.where)(row)}: the fit never saw the level {level!r} of "
                    f"{term.text}{hint or f'; it has {listed(known, 12)}'}"
                )
            columns.append(term.columns(entries))
        return np.hstack(columns)

    def density(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        """`u` for a unit of area at each visit, before any effort or detection."""
        require_values(set(self.coefficients), values)
        matrix = _matrix(self, visits)
        linear = matrix @ np.array([values[name] for name in self.coefficients])
        places = {name: place for place, name in enumerate(self.coefficients)}
        own = np.array([name in places for name in estimate], bool)
        with np.errstate(over="ignore", invalid="ignore"):
            jacobian = matrix[:, [places.get(name, 0) for name in estimate]] * own
            return Prediction(
                self.link.inverse(linear), jacobian * self.link.slope(linear)[:, None]
            )

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        if len(repeated_rows(families := self.families(visits))):
            return multiplied(self.predict(values, factored(visits, families), estimate), families)
        density = self.density(values, visits, estimate)
        columns = np.zeros((len(visits), 1 + len(estimate)))
        for observation, rows, part, formula, known in _readings(self, visits):
            require_values(formula.names - known.keys() - {"u"}, values)
            named = [place for place, name in enumerate(estimate) if name in formula.names]
            slopes = [derivative(formula, name) for name in ("u", *(estimate[k] for k in named))]
            given = {**values, **known, "u": density.mean[rows]}
            mean, gain, *direct = evaluate([formula, *slopes], given)
            with np.errstate(all="ignore"):
                own = np.column_stack([mean, density.jacobian[rows]])
                own[:, 1:] *= np.reshape(gain, (-1, 1))
            for place, slope in zip(named, direct, strict=True):
                own[:, 1 + place] += slope
            columns[rows] = within_limits(own, observation.family, part)
        return Prediction(columns[:, 0], columns[:, 1:])

    def entries(self, term: Term, visits: Visits, where: Where | None = None) -> np.ndarray:
        """The value of a term's formula at each visit: a number, or a factor's level as text."""
        where = where or visits.where
        formula = parse(term.formula)
        if term.form == "factor" and formula.op == "name":
            cells = self._cells(formula.leaf, visits, where).tolist()
        else:
            known = {name: self._numbers(name, visits, where) for name in sorted(formula.names)}
            with np.errstate(all="ignore"):
                numbers = np.asarray(evaluate([formula], known)[0], float)
            for row in np.flatnonzero(~np.isfinite(numbers))[:1].tolist():
                given = listed(f"{name} = {column[row]:g}" for name, column in known.items())
                raise InputError(f"{where(row)}: {term.formula} has no value at {given}")
            if term.form != "factor":
                return numbers
            cells = numbers.tolist()
        levels = {cell: _level(cell) for cell in set(cells)}
        return np.array([levels[cell] for cell in cells], object)

    def _numbers(self, name: str, visits: Visits, where: Where) -> Floats:
        cells = self._cells(name, visits, where)
        if cells.dtype != object:
            return cells
        read = {cell: number_in(str(cell)) for cell in set(cells.tolist())}
        numbers = np.array([read[cell] for cell in cells.tolist()], float)
        for row in np.flatnonzero(np.isnan(numbers))[:1].tolist():
            raise InputError(
                f"{where(row)}: found {cells[row]!r} for {name!r}; expected a number, or the term "
                f'"factor({name})"'
            )
        return numbers

    def _cells(self, name: str, visits: Visits, where: Where) -> np.ndarray:
        """Each visit's covariate, from the first source that has it."""
        if name in ("t", "x", "y", "effort"):
            return self._around(symbol(name), visits)[name]
        layers = self.landscape.layers if self.landscape else {}
        if not (has_column(visits, name) or name in layers):
            known = [*visits.covariates, *visits.sites.attributes, *layers]
            hint = did_you_mean(name, known) if known else ""
            raise InputError(f"{where(0)}: found no column or layer {name!r} for the terms{hint}")
        cells = np.full(len(visits), np.nan)
        sources = [visits.covariates[name]] if name in visits.covariates else []
        if name in visits.sites.attributes and name not in layers:
            sources.append(np.asarray(visits.sites.attributes[name])[visits.site])
        for source in reversed(sources):
            source = source.astype(object if source.dtype.kind in "OU" else float)
            cells = np.where(_are_missing(source), cells, source)
        if (
            name in layers
            and (gaps := np.flatnonzero(_are_missing(cells) & self.mapped(visits))).size
        ):
            part = visits.take(gaps)
            used, site = np.unique(part.site, return_inverse=True)
            part = replace(part, sites=part.sites.take(used), site=site)
            cells[gaps] = self._around(symbol(name), part)[name]
        if (gaps := np.flatnonzero(_are_missing(cells))).size:
            more = f" ({len(gaps) - 1} more rows too)" if len(gaps) > 1 else ""
            raise InputError(
                f"{where(int(gaps[0]))}: the covariate {name!r} is missing{more}; fill it in, or "
                "leave the row out"
            )
        return cells

    def mapped(self, visits: Visits) -> Flags:
        """Whether each visit lies in the study area, where alone the layers have values."""
        landscape = self.landscape or _NO_MAP
        x, y = visits.sites.xy.T
        inside = landscape.grid.contains(x, y) & landscape.inside[landscape.grid.cell_of(x, y)]
        return (inside | ~visits.sites.is_trap)[visits.site]

    def _around(self, formula: Node, visits: Visits) -> dict[str, Floats]:
        landscape = self.landscape or _NO_MAP
        sites = visits.sites
        is_mapped = formula.names & landscape.layers.keys()
        weights = cell_weights(sites, landscape) if is_mapped else csr_array((0, 0))
        probes = Probes(weights, visits.site, visits.start, visits.end)
        rows = np.arange(len(visits))
        return surroundings_of(
            formula, visits, rows, probes, sites.xy, landscape, landscape.classes
        )

    def aliased(self, visits: Visits, names: Sequence[str]) -> list[str]:
        """Those of the coefficients `names` whose columns add nothing to the ones before them."""
        matrix = _matrix(self, visits)
        products = matrix.T @ matrix
        kept: list[int] = []
        lost = []
        for name in names:
            tried = [*kept, self.coefficients.index(name)]
            if Spectrum.of(products[np.ix_(tried, tried)]).kept.all():
                kept = tried
            else:
                lost.append(name)
        return lost

    def require_estimable(self, visits: Visits, names: Sequence[str], what: str) -> None:
        """Name a term whose coefficient, among these `names`, the `visits` cannot tell."""
        for name in self.aliased(visits, names)[:1]:
            owners = [term for term in self.terms for _ in term.coefficients]
            term = owners[self.coefficients.index(name) - 1]
            reason = "the intercept and the terms before it already add up to it"
            if len(set(self.entries(term, visits).tolist())) == 1:
                reason = "it is the same in every one"
            raise NotIdentifiableError(
                f"the term {term.text!r} cannot be estimated from {what}, since {reason}; "
                "leave it out"
            )


def _level(cell: str | float) -> str:
    """A factor's level, where "01", "1.0" and the number 1 are all the same."""
    number = parse_number(cell) if isinstance(cell, str) else None
    return level_of(number.value if number and not number.doubt else cell)


def _are_missing(cells: np.ndarray) -> Flags:
    if cells.dtype != object:
        return np.isnan(cells)
    return np.array([is_missing(c) if isinstance(c, str) else c != c for c in cells.tolist()], bool)


# A search asks for the same visits at every step. Both arguments are hashed by their identity.
@lru_cache(maxsize=4)
def _matrix(model: Regression, visits: Visits) -> Floats:
    return model.matrix(visits)


@lru_cache(maxsize=4)
def _readings(
    model: Regression, visits: Visits
) -> list[tuple[Observation, Indices, Visits, Node, dict[str, Floats]]]:
    """For each group of rows, its mean as a formula of `u`, and the columns which that reads."""
    sites = visits.sites
    sizes = np.ones(len(sites))
    if model.link is LOG:
        areas = shapely.area(sites.shapes) + shapely.length(sites.shapes) * np.where(
            sites.is_transect, sites.widths, 0
        )
        sizes = np.where(sites.is_trap, 1, areas)
    groups = []
    for observation, rows in row_groups(model.observation, visits):
        part = as_numbers(observation, visits.take(rows))
        rate, finish = observation.expressions()
        rate = substitute(rate, {"u": symbol("u") * symbol("the size")})
        formula = substitute(finish, {"the total": rate * symbol(_SPAN)})
        known = model._around(formula, part) | {"the size": sizes[part.site]}
        known[_SPAN] = np.where(part.end > part.start, part.end - part.start, 1)
        groups.append((observation, rows, part, formula, known))
    return groups
