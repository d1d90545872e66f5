"""Totals over an area, their changes, and formulas of the parameters, each with its interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...solvers.formulas.expression import evaluate
from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError, did_you_mean, listed
from ..limits import require_memory
from ..model import Model, Prediction, Visits
from ..observation.families import Family, Values
from ..space.sites import Sites
from .prediction import expected_of
from .result import Fit, student

# The name of the region that is the whole area.
WHOLE = "all"
# Without effects the times are taken in turn, with about so many numbers in each Jacobian.
_BLOCK = 2e7
_BOTH_WAYS = np.array([-1.0, 1.0])


class Quantity(NamedTuple):
    """An `estimate`, its `standard_error` and its 95 % `interval`; NaN where they are not known.

    >>> print(Quantity(1123.81, 126.874, (900.737, 1402.14)))
    1,124 (standard error 126.9; 95 % interval 900.7 to 1,402)
    """

    estimate: float
    standard_error: float
    interval: tuple[float, float]

    def __str__(self) -> str:
        figures = self.estimate, self.standard_error, *self.interval
        words = "{} (standard error {}; 95 % interval {} to {})"
        return words.format(*(f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.4g}" for x in figures))


@dataclass(frozen=True, eq=False)
class Census:
    """A `Model` whose mean is the sum of another `model`'s over some `places`, times their areas.

    `areas` has a row for each of the `regions`, of which the first is the whole. The effects of a
    fit act on the places through the link of `family`, and not at all if that is None.
    """

    model: Model
    places: Sites
    areas: sparse.csr_array
    family: Family | None = None
    regions: Sequence[str] = (WHOLE,)

    def visits(self, spans: Floats) -> Visits:
        """Every place in each of the `spans` in turn, which are pairs of a start and an end."""
        count = len(self.places)
        start, end = np.repeat(spans, count, axis=0).T
        return Visits(self.places, np.tile(np.arange(count), len(spans)), start, end)

    def at(self, time: float) -> Visits:
        """What to ask `predict` for the whole area's total at a `time`."""
        return Visits(self.places.take([0]), [0], time, time)

    def families(self, visits: Visits) -> list[tuple[Family, Indices]]:
        return self.model.families(visits)

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        """The whole area's total at the end of each of the `visits`, where no effect is known."""
        every = self.visits(np.column_stack([visits.end, visits.end]))
        mean, jacobian = self.model.predict(values, every, estimate)
        weights = sparse.kron(sparse.eye_array(len(visits)), self.areas[[0]], format="csr")
        return Prediction(weights @ mean, weights @ jacobian)

    def totals(self, fit: Fit, spans: Floats) -> "Totals":
        """What a `fit` expects at the end of each of the `spans`, with that span's effects."""
        size = len(self.places) * (len(fit.estimates) + 1)
        felt = fit if self.family else replace(fit, effects=None)
        blocks = 1 if felt.effects else min(len(spans), math.ceil(size * len(spans) / _BLOCK))
        require_memory(24.0 * size * len(spans) / blocks, "the totals")
        parts = (self._sums(felt, part) for part in np.array_split(spans, blocks))
        values, gradients, shared = zip(*parts, strict=True)
        is_share = self.family is not None and self.family.limits == (0, 1)
        return Totals(
            fit=fit,
            times=spans[:, 1].tolist(),
            regions=self.regions,
            values=np.concatenate(values),
            gradients=np.concatenate(gradients),
            shared=shared[0],
            ceilings=self.areas.sum(axis=1) if is_share else None,
            signed=self.family is not None and self.family.limits[0] < 0,
        )

    def _sums(self, fit: Fit, spans: Floats) -> tuple[Floats, Floats, Floats | None]:
        visits = self.visits(spans)
        instants = replace(visits, start=visits.end)
        mean, slopes = plain = self.model.predict(fit.values, instants, list(fit.estimates))
        weights = sparse.csr_array(sparse.kron(sparse.eye_array(len(spans)), self.areas))
        shared = None
        if fit.effects and self.family:
            expected = expected_of(fit, visits, [(self.family, np.arange(len(visits)))], plain)
            mean, slopes, shared = expected.mean, expected.slopes, expected.shared(weights)
        return weights @ mean, weights @ slopes, shared


@dataclass(frozen=True, eq=False, kw_only=True)
class Totals:
    """The expected totals of a `fit`, by time and then by region.

    `gradients` are by the estimates, and `shared` is the covariance that random effects add. An
    area occupied stays under its region's entry of `ceilings`, and only a `signed` total can be
    negative.
    """

    fit: Fit
    times: Sequence[float]
    regions: Sequence[str]
    values: Floats
    gradients: Floats
    shared: Floats | None = None
    ceilings: Floats | None = None
    signed: bool = False

    def total(self, time: float, region: str = WHOLE) -> Quantity:
        """The total at a `time`. Its interval is normal on the scale of the link."""
        (row,) = self._rows([time], region)
        value = float(self.values[row])
        own = 0.0 if self.shared is None else max(float(self.shared[row, row]), 0)
        error, reach = self._reach(self.gradients[row], own)
        most = math.inf if self.ceilings is None else self.ceilings[row % len(self.regions)]
        with np.errstate(over="ignore"):
            if self.signed:
                ends = value + reach * _BOTH_WAYS
            elif not 0 < value < most:
                ends = (value + reach * _BOTH_WAYS).clip(0, most)
            elif self.ceilings is not None:
                slope = value * (1 - value / most)
                ends = most * special.expit(
                    special.logit(value / most) + reach / slope * _BOTH_WAYS
                )
            else:
                ends = np.exp(self._logarithm([row], np.ones(1))[2])
        return Quantity(value, error, (float(ends[0]), float(ends[1])))

    def change(self, start: float, end: float, region: str = WHOLE) -> Quantity:
        """The change from one time to another as a share of the first total: -0.2 is a fall."""
        return self._ratio(self._rows([start, end], region), _BOTH_WAYS)

    def trend(self, times: Sequence[float], unit: float = 1, region: str = WHOLE) -> Quantity:
        """The mean change in each `unit` of time, from a line through the totals' logarithms."""
        centred = (np.array(times) - np.mean(times)) / unit
        return self._ratio(self._rows(times, region), centred / (centred @ centred))

    def _rows(self, times: Sequence[float], region: str) -> list[int]:
        if region not in self.regions:
            raise InputError(f"no region is called {region!r}{did_you_mean(region, self.regions)}")
        for time in (time for time in times if time not in self.times):
            known = listed(f"{each:g}" for each in self.times)
            raise InputError(
                f"there is no total at time {time:g}; expected one of {known}, or add it to "
                "`times` in [forecast]"
            )
        place = self.regions.index(region)
        return [self.times.index(time) * len(self.regions) + place for time in times]

    def _reach(self, gradient: Floats, own: float) -> tuple[float, float]:
        """A standard error to which the effects add their `own` variance, and its 95 % margin."""
        inherited = float(self.fit.variance_of(gradient))
        freedom = self.fit.degrees_of_freedom
        if inherited > 0:
            freedom = min(freedom, self.fit.freedom_of(gradient) * (1 + own / inherited) ** 2)
        error = math.sqrt(inherited + own)
        return error, error * float(student(freedom))

    def _logarithm(self, rows: list[int], weights: Floats) -> tuple[float, float, Floats]:
        """A weighted sum of the totals' logarithms, its standard error and its interval.

        Given the parameters the totals are taken as lognormal, so their medians are the centre.
        """
        values = self.values[rows]
        among = np.zeros((len(rows), len(rows)))
        if self.shared is not None:
            among = np.log1p(self.shared[np.ix_(rows, rows)] / np.outer(values, values))
        own = max(float(weights @ among @ weights), 0)
        error, reach = self._reach((weights / values) @ self.gradients[rows], own)
        value = float(weights @ np.log(values))
        return value, error, value - weights @ among.diagonal() / 2 + reach * _BOTH_WAYS

    def _ratio(self, rows: list[int], weights: Floats) -> Quantity:
        if not (self.values[rows] > 0).all():
            return Quantity(math.nan, math.nan, (math.nan, math.nan))
        value, error, ends = self._logarithm(rows, weights)
        with np.errstate(over="ignore"):
            change, low, high = np.expm1([value, *ends]).tolist()
        return Quantity(change, (1 + change) * error, (low, high))


# A formula's range is sought at so many points, from near the estimates to this many errors away.
_PROBES = 400
_FARTHEST = 1e4


def derived_quantity(fit: Fit, formula: str) -> Quantity:
    """A `formula` of the parameters, with an interval that stays within its possible values.

    That of one parameter is the image of the parameter's own. Otherwise it is normal on the log
    scale if the formula cannot be negative, and on the logit scale if it cannot pass 1 either.
    """
    value, gradient = fit.linearised(formula)
    error = float(np.sqrt(fit.variance_of(gradient)))
    reach = error * float(fit.critical_values(gradient)) * _BOTH_WAYS
    node = parse(formula)
    names = [name for name in fit.estimates if name in node.names]

    def at(points: Sequence[Floats]) -> Floats:
        with np.errstate(all="ignore"):
            found = evaluate([node], {**fit.values, **dict(zip(names, points, strict=True))})[0]
        return np.asarray(found, float)[~np.isnan(found)]

    ends = value + reach
    if not error > 0:
        return Quantity(value, error, (float(ends[0]), float(ends[1])))
    if len(names) == 1 and np.isfinite(span := fit.intervals[names[0]]).all():
        found = [value, *at([np.linspace(*span, _PROBES)])]
        return Quantity(value, error, (float(min(found)), float(max(found))))
    steps = np.random.default_rng(0).standard_normal((len(names), _PROBES))
    steps *= np.geomspace(1, _FARTHEST, _PROBES)
    errors = fit.standard_errors
    points = [
        (fit.estimates[name] + errors[name] * step).clip(*fit.bounds.get(name, (-np.inf, np.inf)))
        for name, step in zip(names, steps, strict=True)
    ]
    possible = at(points)
    with np.errstate(over="ignore"):
        if (possible >= 0).all() and (possible <= 1).all() and 0 < value < 1:
            ends = special.expit(special.logit(value) + reach / (value * (1 - value)))
        elif (possible >= 0).all() and value > 0:
            ends = value * np.exp(reach / value)
    return Quantity(value, error, (float(ends[0]), float(ends[1])))
