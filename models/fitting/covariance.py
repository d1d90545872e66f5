"""Standard errors that hold when the observations of a group err together, however they vary.

This is the sandwich estimator with Bell and McCaffrey's corrections for few groups (CR2, with
Satterthwaite's degrees of freedom). It works in coordinates whose information is the identity.

The covariance of estimates that holds when sites, dates or single observations vary too much.

The estimates stay the model's. What each site, date and observation adds to the model's variance is
estimated by moments of the scores (Henderson's method, with exact expectations), and carried to the
estimates. That needs far fewer sites than a sandwich, which takes over only where it is clearly the
larger, as when sites differ in their trends.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.rank import Spectrum
from ..observation.families import Binomial, Family
from ..observation.links import IDENTITY, LOG, Families, link_of, slopes_of
from ..observation.random_effects import date_numbers, site_numbers
from ..observation.repeat_visits import Occupancy, factored, repeated_rows, seasons_of
from .likelihood import Evaluation, Likelihood
from .result import DATE, OBSERVATION, SITE, VISIT, ExtraVariance, Fit

# A group with more than this share of the information in some direction is fitted exactly there,
# so its residuals say nothing of its error.
_WHOLE_LEVERAGE = 1 - 1e-6
# An estimate has no clustered error if such groups account for a tenth of its variance.
_LEAST_SEEN = 0.9
# Groups are taken so many matrix entries at a time, to keep the copies small.
_BLOCK = 2**21


class Sandwich(NamedTuple):
    """A `covariance` of the estimates, and each one's standard error and degrees of freedom.

    An error is NaN where the groups cannot tell it.
    """

    covariance: Floats
    errors: Floats
    freedom: Floats

    def named(self, fit: Fit) -> dict[str, float]:
        """The errors by the names of the `fit`'s estimates."""
        errors = np.where(np.isfinite(fit.covariance.diagonal()), self.errors, np.nan)
        return dict(zip(fit.estimates, errors.tolist(), strict=True))


def sandwich(
    scores: Floats, slopes: Floats, weighed: Floats, information: Floats, groups: Indices
) -> Sandwich:
    """The covariance of the estimates, from the spread of the scores among `groups`.

    Parameters
    ----------
    scores, slopes, weighed
        For each observation: its share of the gradient, the Jacobian of its mean, and that times
        the observations' precision.
    information
        That about the estimates.
    groups
        For each observation, the number of its group, from 0.
    """
    root = Spectrum.of(information).root
    count = len(groups)
    size = len(root)
    slopes, weighed = slopes @ root, weighed @ root
    # What the means leave of the information, such as a dispersion's, is shared out evenly.
    own_share = (root.T @ information @ root - slopes.T @ weighed) / count
    members = csr_array((np.ones(count), (groups, np.arange(count))))
    scores = np.asarray(members @ (scores @ root))
    meat = np.zeros((size, size))
    trace = np.zeros(size)
    squares = np.zeros(size)
    crossed = np.zeros((size, size, size))
    step = max(1, _BLOCK // size**2)
    for first in range(0, len(scores), step):
        part = members[first : first + step]
        shares = np.stack([part @ (slopes * column[:, None]) for column in weighed.T], axis=1)
        shares += np.diff(part.indptr)[:, None, None] * own_share
        leverages, axes = np.linalg.eigh(shares)
        seen = leverages < _WHOLE_LEVERAGE
        gains = seen / np.sqrt(np.where(seen, 1 - leverages, 1))
        adjustment = (axes * gains[:, None]) @ axes.swapaxes(1, 2)
        adjusted = (adjustment @ scores[first : first + step, :, None])[..., 0]
        meat += adjusted.T @ adjusted
        # Under the model, the groups' terms for an estimate have the covariance diag(d) − PᵀP.
        directions = adjustment @ root.T
        pushed = shares @ directions
        diagonal = (directions * pushed).sum(axis=1)
        lengths = (pushed**2).sum(axis=1)
        trace += (diagonal - lengths).sum(axis=0)
        squares += (diagonal**2 - 2 * diagonal * lengths).sum(axis=0)
        crossed += pushed.transpose(2, 1, 0) @ pushed.transpose(2, 0, 1)
    covariance = root @ meat @ root.T
    told = trace > _LEAST_SEEN * (root**2).sum(axis=1)
    squares += (crossed**2).sum(axis=(1, 2))
    freedom = np.divide(trace**2, squares, out=np.ones(size), where=told & (squares > 0))
    errors = np.where(told, np.sqrt(covariance.diagonal().clip(0)), np.nan)
    return Sandwich(covariance, errors, freedom.clip(1))


# A trace over more groups than this is taken on so many random contrasts among them.
_PROBES = 64
# A source whose totals the estimates absorb to within this share says nothing of its variance.
_ABSORBED = 1e-4
# The variances are solved for in turn, and the equations are nearly triangular.
_PASSES = 8
# However far a variance would move the errors, so many of its own standard errors half prove it.
_CONVINCING = 4.0
# The chance that a sandwich takes over from a covariance that is right; and that where it has less
# reason to, since no site repeats or the parameter is a family's own, whose scores have long tails.
_SANDWICH_LEVEL = 0.05
_STRICT_LEVEL = 0.001
# With fewer degrees of freedom a sandwich is too noisy to take over.
_LEAST_FREEDOM = 2.5
# No variance falls below these shares of the model's: where effects add to the means, and where
# they do so only to first order, so that the moments may overshoot.
_LEAST_SHARE = 1e-3
_LEAST_CURVED_SHARE = 0.25


class Scores(NamedTuple):
    """What a fit leaves unexplained in each of its units: observations, or seasons of visits.

    `values` are the derivatives of the log-likelihood by a shift of each unit on the link scale.
    `covariance_times` multiplies columns by their covariance under the model, `weights` are their
    variances were they independent, and `crossed` their covariances with the estimates' scores.
    `rows` names a visit for each unit.
    """

    values: Floats
    weights: Floats
    covariance_times: Callable[[Floats], Floats]
    crossed: Floats
    rows: Indices


def independent_scores(likelihood: Likelihood, at: Evaluation, fit: Fit) -> Scores:
    """Those of a `fit` whose observations, or seasons of repeat visits, are independent."""
    model, visits = likelihood.model, likelihood.visits
    families = model.families(visits)
    gains = slopes_of(families, at.mean)
    alone = np.setdiff1d(np.arange(len(visits)), repeated_rows(families))
    crossed = at.jacobian * (at.weights * gains)[:, None]
    own = at.pulls * gains, at.weights * gains**2, crossed
    parts: list[list[np.ndarray]] = [[*(each[alone] for each in own), alone]]
    if len(alone) < len(visits):
        factors = model.predict(fit.values, factored(visits, families), list(fit.estimates))
        for seasons in seasons_of(factors, visits, families):
            surprises = seasons.surprises(likelihood.observed)
            parts.append([surprises, *seasons.exposure(), seasons.rows[:, 0]])
    values, weights, crossed, rows = map(np.concatenate, zip(*parts, strict=True))
    weights = weights.clip(0)
    return Scores(values, weights, lambda columns: weights[:, None] * columns, crossed, rows)


def allowing_for_extra_variance(
    fit: Fit, likelihood: Likelihood, scores: Scores, root: Floats, modelled: Collection[str] = ()
) -> Fit:
    """The `fit` with the variances that its model leaves out, and a covariance that has them.

    `root` times its transpose inverts the information. The `modelled` sources are those whose
    variance the fit has estimated itself.
    """
    if not root.size:  # a special case in which nothing is left to estimate
        return fit
    crossed = scores.crossed @ root

    def left(columns: Floats) -> Floats:
        """What remains of the scores' covariance once the estimates have bent towards the data."""
        return scores.covariance_times(columns) - crossed @ (crossed.T @ columns)

    change = np.zeros((len(root), len(root)))
    errors = list(fit.covariance_errors)
    found = []
    kinds = list(_sources(likelihood, scores))
    for family, sources in kinds:
        is_saturated = _has_its_own_variance(family, fit)
        free = np.array(
            [
                each.name not in modelled and not (each.name == OBSERVATION and is_saturated)
                for each in sources
            ]
        )
        if not free.any():
            continue
        pushes = [each.totals @ crossed for each in sources]
        effects = [push.T @ push for push in pushes]
        variances, freedom, noise = _variances(sources, free, effects, scores.values, left)
        if link_of(family) is LOG:  # effects that multiply are skewed, as a gamma variable is
            noise *= np.sqrt(1 + variances.clip(0, 1))
        for k in np.flatnonzero(variances):
            figures = float(variances[k]), float(freedom[k])
            found.append(ExtraVariance(sources[k].name, family.name, *figures))
            change += variances[k] * effects[k]
            errors += [noise[k] * root @ effects[k] @ root.T] if free[k] else []
    if not found:
        return fit
    sizes, axes = np.linalg.eigh(change)
    back = root @ axes
    is_linear = all(link_of(family) is IDENTITY for family, _ in kinds)
    least = _LEAST_SHARE if is_linear else _LEAST_CURVED_SHARE
    return replace(
        fit,
        covariance=fit.covariance + (back * sizes.clip(least - 1)) @ back.T,
        model_covariance=fit.own_covariance,
        covariance_errors=errors,
        extra_variances=found,
    )


def _has_its_own_variance(family: Family, fit: Fit) -> bool:
    """Whether the variance of one observation is right whatever the observations share."""
    is_binary = isinstance(family, Occupancy) or (
        isinstance(family, Binomial) and family.trials == 1
    )
    return is_binary or family.dispersion in fit.estimates


@dataclass(frozen=True, eq=False)
class _Source:
    """The groups that share one kind of variation, and the sum of squares that measures it.

    `totals` sums units by group. The sum of squares is of those totals, once the groups of the
    other sources in `swept` have each had their own level taken out.
    """

    name: str
    totals: csr_array
    weights: Floats
    swept: Sequence["_Source"] = ()

    @classmethod
    def of(cls, name: str, units: Indices, groups: Indices, weights: Floats) -> Self:
        shape = groups.max() + 1, len(weights)
        return cls(name, csr_array((np.ones(len(units)), (groups, units)), shape), weights)

    @cached_property
    def spread(self) -> csr_array:
        """Gives each unit the value of its group."""
        return csr_array(self.totals.T)

    @cached_property
    def sizes(self) -> Floats:
        """The information that each group holds about its own level, as a column."""
        return (self.totals @ self.weights)[:, None].clip(np.finfo(float).tiny)

    @cached_property
    def scale(self) -> Floats:
        """Half way between the best weights for a slight variance and for a large one."""
        return 1 / (self.sizes + self.sizes.mean())

    @cached_property
    def probes(self) -> Floats:
        """Columns whose products with their transposes sum to the identity, or about that."""
        if (count := len(self.sizes)) <= _PROBES:
            return np.eye(count)
        signs = np.random.default_rng(0).integers(2, size=(count, _PROBES))
        return (2.0 * signs - 1) / np.sqrt(_PROBES)

    def measure(self, scores: Floats) -> Floats:
        """The terms of the sum of squares, for each column of `scores`."""
        for other in self.swept:
            levels = other.totals @ scores / other.sizes
            scores = scores - self.weights[:, None] * (other.spread @ levels)
        return self.scale * (self.totals @ scores)

    def contrasts(self) -> Floats:
        """The transpose of `measure`, applied to the probes."""
        columns = self.spread @ (self.scale * self.probes)
        for other in reversed(self.swept):
            levels = other.totals @ (self.weights[:, None] * columns) / other.sizes
            columns = columns - other.spread @ levels
        return columns


def _sources(likelihood: Likelihood, scores: Scores) -> Iterator[tuple[Family, list[_Source]]]:
    """For each kind of family, the distinct ways in which its units fall into groups."""
    visits = likelihood.visits
    site, date = site_numbers(visits)[scores.rows], date_numbers(visits)[scores.rows]
    # The probes then meet the same groups, however the rows of the sheet are sorted.
    keys = likelihood.observed, visits.end, visits.start, *visits.sites.xy[visits.site].T
    order = np.lexsort([key[scores.rows] for key in keys])
    labels = {
        OBSERVATION: np.arange(len(site)),
        VISIT: site * (date.max() + 1) + date,
        SITE: site,
        DATE: date,
    }
    for family, rows in _kinds(likelihood.model.families(visits)):
        units = order[np.isin(scores.rows[order], rows) & (scores.weights[order] > 0)]
        if len(units) < 2:
            continue
        groups: dict[str, Indices] = {}
        for name in (OBSERVATION, SITE, DATE, VISIT):
            numbers = _numbered(labels[name][units])
            if numbers.any() and not any((numbers == other).all() for other in groups.values()):
                groups[name] = numbers
        plain = {
            name: _Source.of(name, units, groups[name], scores.weights)
            for name in labels
            if name in groups
        }
        yield (
            family,
            [
                replace(
                    own, swept=[plain[k] for k in plain if not _within(groups[k], groups[name])]
                )
                for name, own in plain.items()
            ],
        )


def _kinds(families: Families) -> list[tuple[Family, Indices]]:
    """One family of each name, with the rows of all of that name."""
    first = {family.name: family for family, _ in reversed(families)}
    return [
        (family, np.concatenate([rows for each, rows in families if each.name == name]))
        for name, family in first.items()
    ]


def _numbered(labels: Indices) -> Indices:
    """Numbers from 0, in the order in which the `labels` first appear."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse]


def _within(small: Indices, large: Indices) -> bool:
    """Whether each of the `small` groups lies inside one of the `large`."""
    parent = np.zeros(small.max() + 1, np.intp)
    parent[small] = large
    return bool((parent[small] == large).all())


def _variances(
    sources: Sequence[_Source],
    free: Flags,
    effects: Sequence[Floats],
    scores: Floats,
    left: Callable[[Floats], Floats],
) -> tuple[Floats, Floats, Floats]:
    """Each source's variance, its degrees of freedom, and the error to allow for it.

    A source that is not `free` has its variance in the model already, and can only give up to the
    others what is theirs. `effects` are what a unit of each adds to the whitened covariance.
    """
    count = len(sources)
    squares, expected, noise, reach = np.zeros((4, count))
    gains = np.zeros((count, count))
    moved = [left(each.contrasts()) for each in sources]
    is_seen = np.zeros(count, bool)
    for k, each in enumerate(sources):
        squares[k] = (each.measure(scores[:, None]) ** 2).sum()
        among = each.measure(moved[k])
        expected[k] = np.vdot(each.probes, among)
        for j, other in enumerate(sources):
            if len(other.sizes) < len(each.sizes):
                gains[k, j] = (each.measure(left(other.spread @ other.probes)) ** 2).sum()
            else:
                gains[k, j] = ((other.totals @ moved[k]) ** 2).sum()
        is_seen[k] = gains[k, k] > _ABSORBED * ((each.scale * each.sizes) ** 2).sum()
        if is_seen[k] and expected[k] > 0:
            noise[k] = np.sqrt(2 * (among**2).sum()) / expected[k]
            reach[k] = np.linalg.eigvalsh(effects[k])[-1] * noise[k] * expected[k] / gains[k, k]

    variances, shares = np.zeros((2, count))
    for k in np.tile(np.flatnonzero(noise), _PASSES):
        variances[k] = 0
        usual = max(expected[k] + gains[k] @ variances, _LEAST_SHARE * expected[k])
        excess = squares[k] - usual
        if not free[k]:
            variances[k] = np.clip(excess / gains[k, k], -variances[free].sum(), 0)
        elif excess > 0:
            # An excess of one standard error counts half, since a variance that is cut at zero is
            # too large on average. Where noise would multiply the errors, as with three dates,
            # more proof is needed.
            proof = (excess / (noise[k] * usual)) ** 2
            shares[k] = proof / (proof + 1 + min(reach[k] ** 2, _CONVINCING) ** 2)
            variances[k] = shares[k] * excess / gains[k, k]

    freedom, errors = np.full(count, np.inf), np.zeros(count)
    for k in np.flatnonzero(variances).tolist():
        shared = sum(
            variance * (each.spread @ (each.totals @ moved[k]))
            for variance, each in zip(variances, sources, strict=True)
        )
        among = sources[k].measure(moved[k] + left(np.asarray(shared)))
        freedom[k] = max(np.vdot(sources[k].probes, among) ** 2 / (among**2).sum(), 1)
        errors[k] = np.sqrt(2 / freedom[k]) * shares[k] * squares[k] / gains[k, k]
    return variances, freedom, errors


def allowing_for_clusters(
    fit: Fit, clustered: Sandwich, among: Flags, level: float = _SANDWICH_LEVEL
) -> Fit:
    """The `fit`, with no less than the `clustered` covariance `among` some estimates.

    That is only if it is larger by more than chance would have it, at this `level`.
    """
    variances = fit.covariance.diagonal()
    told = (
        among
        & np.isfinite(clustered.errors)
        & (variances > 0)
        & (clustered.freedom >= _LEAST_FREEDOM)
    )
    if not told.any():
        return fit
    freedom = clustered.freedom[told]
    ratios = clustered.errors[told] ** 2 / variances[told]
    chances = special.chdtrc(freedom, freedom * ratios)
    if chances.min() > level / told.sum():
        return fit
    covariance = np.nan_to_num(fit.covariance) * np.outer(among, among)
    root = Spectrum.of(covariance).root
    sizes, axes = np.linalg.eigh(root.T @ clustered.covariance @ root)
    back = covariance @ root @ axes
    excess = (sizes - 1).clip(0)
    error = np.sqrt(2 / freedom[chances.argmin()]) * sizes * (excess > 0)
    return replace(
        fit,
        covariance=fit.covariance + (back * excess) @ back.T,
        model_covariance=fit.own_covariance,
        covariance_errors=[*fit.covariance_errors, (back * error) @ back.T],
    )


def robust(fit: Fit, likelihood: Likelihood, at: Evaluation) -> Fit:
    """A `fit` that took its observations as independent, with errors that hold if they are not."""
    if not fit.estimates or not fit.converged:
        return fit
    root = Spectrum.of(at.information).root
    fit = allowing_for_extra_variance(
        fit, likelihood, independent_scores(likelihood, at, fit), root
    )
    visits = likelihood.visits
    slopes = at.jacobian, at.jacobian * at.weights[:, None]
    of_mean = np.count_nonzero(at.jacobian, axis=0) > 0
    found = []
    for groups in (site_numbers(visits), date_numbers(visits)):
        found.append(clustered := sandwich(at.scores, *slopes, at.information, groups))
        level = _SANDWICH_LEVEL if np.bincount(groups).max() > 1 else _STRICT_LEVEL
        fit = allowing_for_clusters(fit, clustered, of_mean, level)
        fit = allowing_for_clusters(fit, clustered, ~of_mean, _STRICT_LEVEL)
    by_site, by_date = found
    return replace(
        fit,
        clustered_standard_errors=by_site.named(fit),
        date_clustered_standard_errors=by_date.named(fit),
    )
