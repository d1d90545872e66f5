"""Totals from a probability sample, which hold whether or not any model does.

The estimator is the generalised regression one (Särndal, Swensson and Wretman 1992). Its variance
compares each site with its neighbours, since a spread sample takes about one site from each
neighbourhood (Grafström and Schelin 2014).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.rank import Spectrum
from .result import student
from .totals import Quantity

# A site is compared with the mean of itself and so many others. With fewer the variance is noisy.
_NEIGHBOURS = 3
# Each predictor needs so many sites, or its coefficient would add more noise than it takes away.
_SITES_EACH = 4
_MOST_LEVERAGE = 0.75
# The log scale allows for the first skewness. Each step of the second beyond it adds one more of
# the largest error to an interval's upper end. Both come from resampled counts and trawl catches.
_USUAL_SKEWNESS = 0.7
_SKEWNESS_EACH = 1.7
_LARGEST_EXPONENT = 50.0
# A site with this chance was sure to be drawn.
SURE = 1 - 1e-9


class Total(NamedTuple):
    """An estimate, and each sampled site's share of its error; NaN for a site that was not seen.

    `skewness` is that of the sites' weighted values.
    """

    value: float
    errors: Floats
    skewness: float = 0.0


@dataclass(frozen=True, eq=False)
class Sample:
    """The sites of a probability sample, with any spares that were used.

    Parameters
    ----------
    sites, chances, strata
        Each one's position in the frame, its inclusion probability and the number of its stratum.
    sizes
        For each, how many sites the plan drew by lot in its stratum.
    xy
        Where they are.
    """

    sites: Indices
    chances: Floats
    strata: Indices
    sizes: Floats
    xy: Floats

    @property
    def by_lot(self) -> Flags:
        """Whether each site might have been left out."""
        return self.chances < SURE

    def weights(self, seen: Flags) -> Floats:
        """How many candidates each site stands for, if those not `seen` were lost by chance."""
        found = np.bincount(self.strata, (seen & self.by_lot) / self.sizes.clip(1))[self.strata]
        weights = 1 / (self.chances * np.where(found > 0, found, 1))
        return np.where(seen & self.by_lot, weights.clip(1), 1.0 * seen)

    def total(self, values: Floats, predictors: Floats, held_out: Floats) -> Total:
        """The frame's total, from the sites' `values` (NaN if not seen) and what foretells them.

        `predictors` has a row for each candidate of the frame, the most useful column first.
        `held_out` has the sites' own rows, as they would be without that site's values.
        """
        from scipy.optimize import nnls

        seen = ~np.isnan(values)
        weights = self.weights(seen)
        values = np.nan_to_num(values)
        count = max(1, (seen & self.by_lot).sum() // _SITES_EACH)
        predictors, held_out = predictors[:, :count], held_out[:, :count]
        roots = np.sqrt(weights * (weights - 1))
        rows = held_out * roots[:, None]
        slopes = np.zeros(rows.shape[1])
        leverages = np.zeros(len(values))
        if rows.any():
            slopes = nnls(rows, values * roots)[0]
        if (used := rows[:, slopes > 0]).size:
            leverages = ((used @ Spectrum.of(used.T @ used).root) ** 2).sum(axis=1)
        foretold = predictors @ slopes
        inside = values - foretold[self.sites]
        outside = (values - held_out @ slopes) / (1 - leverages.clip(max=_MOST_LEVERAGE))
        # Predictions bend towards a site that they saw, and away from the hole that it leaves in a
        # spread sample. The biases of the two residuals are opposite.
        value = foretold.sum() + seen @ inside + (weights - seen) @ (inside + outside) / 2
        parts = (roots * values)[roots > 0]
        parts = parts - parts.sum() / max(len(parts), 1)
        skewness = (parts**3).mean() / parts.std() ** 3 if parts.any() and np.ptp(parts) else 0.0
        return Total(float(value), np.where(seen, roots * outside, np.nan), float(skewness))

    def spread(self, errors: Floats) -> tuple[float, float]:
        """The standard error that the sites' `errors` add up to, and its degrees of freedom."""
        from scipy.spatial import KDTree

        used = np.flatnonzero(~np.isnan(errors) & self.by_lot)
        if len(used) < 2:
            return np.nan if self.by_lot.any() else 0.0, 1.0
        points = np.column_stack(
            [in_radii(self.xy[used]), in_radii(np.log(self.chances[used, None]))]
        )
        strata = self.strata[used]
        terms = np.zeros(len(used))
        for stratum in np.unique(strata):
            own = np.flatnonzero(strata == stratum)
            among = own if len(own) > 1 else np.arange(len(used))
            size = min(_NEIGHBOURS + 1, len(among))
            near = among[KDTree(points[among]).query(points[own], size)[1]]
            gaps = errors[used[own]] - errors[used[near]].mean(axis=1)
            terms[own] = gaps**2 * size / (size - 1)
        if not terms.any():
            return 0.0, 1.0
        # Satterthwaite's, from the terms' own spread: few where a few sites hold most of the error.
        freedom = (
            2 * terms.sum() ** 2 / max(len(terms) * terms.var(), 1e-300 + 1e-9 * terms.sum() ** 2)
        )
        return float(np.sqrt(terms.sum())), float(np.clip(freedom, 1, len(used) - 1))

    def interval(self, total: Total, further: float = 0, *, positive: bool) -> Quantity:
        """That of a `total` whose variance has a `further` part, which is not the sample's.

        A `positive` total's is on the log scale. A sample that misses the few largest values has
        both too small an estimate and too small an error, so the upper end allows for more of its
        largest error (Fay and Feuer 1997), the more so the more skewed the values are.
        """
        value = total.value
        own, freedom = self.spread(total.errors)
        error = float(np.sqrt(own**2 + further))
        reach = float(student(freedom * (error / own) ** 4 if own > 0 else np.inf))
        if positive and value <= 0 and self.by_lot.any():  # zeros alone show no variance
            return Quantity(0.0, np.nan, (0.0, np.inf))
        if not (positive and value > 0):
            return Quantity(value, error, (value - reach * error, value + reach * error))
        largest = np.nanmax(total.errors, initial=0)
        count = max(total.skewness - _USUAL_SKEWNESS, 0) / _SKEWNESS_EACH
        raised = value + count * largest
        up = reach * np.sqrt(error**2 + count * largest**2) / raised
        factors = np.exp(np.minimum([-reach * error / value, up], _LARGEST_EXPONENT))
        return Quantity(value, error, (value * float(factors[0]), float(raised * factors[1])))

    def change(self, earlier: Total, later: Total, further: float = 0) -> Quantity:
        """That between two positive totals, as a share of the earlier.

        Sites that were seen both times err alike in both. `further` is a variance of the logarithm.
        """
        each = np.array([later.errors / later.value, -earlier.errors / earlier.value])
        errors = np.where(np.isnan(each).all(axis=0), np.nan, np.nansum(each, axis=0))
        ratio = later.value / earlier.value
        # Large values that are missed at either time hide a change in that time's direction.
        rise, fall = (
            self.interval(Total(1.0, sign * errors, total.skewness), further, positive=True)
            for sign, total in ((1, later), (-1, earlier))
        )
        ends = ratio / fall.interval[1] - 1, ratio * rise.interval[1] - 1
        return Quantity(ratio - 1, ratio * rise.standard_error, ends)


def in_radii(points: Floats) -> Floats:
    """Points about their centre, in root mean square distances; zeros if they do not differ."""
    centred = points - points.mean(axis=0)
    radius = np.sqrt((centred**2).sum(axis=1).mean())
    return centred / radius if radius > 1e-9 * abs(points).max(initial=0) else 0 * centred
