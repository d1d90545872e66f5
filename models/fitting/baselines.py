"""Forecasts that need no population: a constant, "no change" and a regression.

A model has earned its trouble only if it beats them. Each is fitted by the one likelihood, and
estimates its own spread, so that none loses merely by being too sure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...solvers.formulas.expression import evaluate, with_derivatives
from ...solvers.formulas.parser import parse
from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import SolverError
from ..model import Prediction, Visits
from ..observation.biomass import Amount
from ..observation.families import Binomial, Family, Gaussian, NegativeBinomial, Values
from ..observation.links import LOG, link_of
from ..observation.random_effects import site_numbers
from ..parameters import Parameter
from .estimation import maximise
from .likelihood import FLOOR, Likelihood

_SPREAD = "spread"
_INVERSE_LINKS = {"identity": "({})", "log": "exp({})", "logit": "logistic({})"}
# "No change" keeps at least this share of the overall mean, so that a 0 does not rule out all else.
_LEAST_SHARE = 1e-3


class Scored(NamedTuple):
    """For each held-out value: its `mean`, log probability, and chances of less and of no more."""

    mean: Floats
    log_density: Floats
    below: Floats
    at_most: Floats


@dataclass(frozen=True)
class _FormulaModel:
    """Means that are a `formula` of the parameters and the visits' covariates."""

    formula: str
    family: Family

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        roots = with_derivatives(parse(self.formula), estimate)
        parts = evaluate(roots, {**visits.covariates, **values})
        columns = np.column_stack([np.broadcast_to(part, len(visits)) for part in parts])
        if not np.isfinite(columns).all():
            raise SolverError("the mean is not a finite number")
        return Prediction(columns[:, 0], columns[:, 1:])

    def families(self, visits: Visits) -> list[tuple[Family, Indices]]:
        return [(self.family, np.arange(len(visits)))]


@dataclass(frozen=True, eq=False)
class SimpleForecasts:
    """Forecasts of the `observed` values of one `family` that are `held` out, from the others."""

    family: Family
    visits: Visits
    observed: Floats
    held: Flags

    @property
    def _law(self) -> Family:
        family = getattr(self.family, "marginal", self.family)
        if isinstance(family, Binomial):
            return family
        if isinstance(family, Amount):
            return family.unknown()
        return NegativeBinomial(_SPREAD) if family.limits[0] == 0 else Gaussian(_SPREAD)

    @property
    def _exposure(self) -> Floats:
        """What a value is in proportion to: the trials, or else the effort and duration."""
        law = self._law
        if link_of(law) is not LOG:
            return np.full(len(self.visits), float(getattr(law, "trials", 1)))
        spans = self.visits.end - self.visits.start
        return self.visits.effort * np.where(spans > 0, spans, 1)

    @property
    def _level(self) -> float:
        low, high = self._law.limits
        level = self.observed[~self.held].sum() / self._exposure[~self.held].sum()
        return float(np.clip(level, low + FLOOR, high - FLOOR))

    def regression(self, terms: Mapping[str, Floats]) -> Scored:
        """A generalised linear model in these `terms`; with none, a constant."""
        columns = {}
        for values in terms.values():
            known = values[~self.held]
            if known.std() > 0:
                columns[f"z{len(columns)}"] = (values - known.mean()) / known.std()
        link = link_of(self._law)
        linear = " + ".join(["b", *(f"b_{name} * {name}" for name in columns)])
        parameters = {f"b_{name}": Parameter(0.0) for name in columns}
        parameters["b"] = Parameter(float(link.forward(np.array(self._level))))
        return self._fitted(_INVERSE_LINKS[link.name].format(linear), parameters, columns)

    def persistence(self, earlier: Floats) -> Scored:
        """Each row's `earlier` rate, drawn towards the overall mean as far as that helps."""
        level = self._level
        columns = {"earlier": np.where(np.isnan(earlier), level, earlier)}
        parameters = {"share": Parameter(0.5, _LEAST_SHARE, 1)}
        return self._fitted(f"(share * {level!r} + (1 - share) * earlier)", parameters, columns)

    def latest(self, known: Flags) -> Floats:
        """For each row, its site's rate at the last earlier time that is `known`; else NaN."""
        site = site_numbers(self.visits)
        times, when = np.unique(self.visits.end, return_inverse=True)
        keys, occasion = np.unique((site * len(times) + when)[known], return_inverse=True)
        before = np.searchsorted(keys, site * len(times) + when) - 1
        is_own = (before >= 0) & (keys[before] // len(times) == site)
        return np.where(is_own, self._rates(occasion, known)[before], np.nan)

    def nearest(self) -> Floats:
        """For each row, the mean rate at the nearest other site that is not held out."""
        site = site_numbers(self.visits)
        xy = self.visits.sites.xy[self.visits.site]
        kept = ~self.held
        sites, first, group = np.unique(site[kept], return_index=True, return_inverse=True)
        if len(sites) < 2:
            return np.full(len(site), np.nan)
        pair = np.asarray(KDTree(xy[kept][first]).query(xy, 2)[1])
        return self._rates(group, kept)[np.where(sites[pair[:, 0]] == site, pair[:, 1], pair[:, 0])]

    def _rates(self, groups: Indices, rows: Flags) -> Floats:
        return np.bincount(groups, self.observed[rows]) / np.bincount(groups, self._exposure[rows])

    def _fitted(
        self, formula: str, parameters: Mapping[str, Parameter], columns: Mapping[str, Floats]
    ) -> Scored:
        law = self._law
        known = self.observed[~self.held]
        if link_of(law) is LOG:
            formula = f"exposure * {formula}"
        starts = law.starts(known)
        own = {str(k): Parameter(starts.get(str(k), 1.5), *span) for k, span in law.own}
        parameters = {**parameters, **own}
        model = _FormulaModel(formula, law)
        visits = replace(self.visits, covariates={**columns, "exposure": self._exposure})
        likelihood = Likelihood(model, parameters, visits.take(~self.held), known)
        values = maximise(likelihood, "ranges", thorough=False).values
        low, high = law.limits
        mean = model.predict(values, visits.take(self.held)).mean.clip(low + FLOOR, high - FLOOR)
        seen = self.observed[self.held]
        spread = law.distribution(mean, values)
        below = spread.cdf(law.just_under(seen))
        return Scored(mean, law.log_likelihood(seen, mean, values), below, spread.cdf(seen))
