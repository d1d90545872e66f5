"""Whether the data look like what the fitted model would give, by site, date and covariate.

Tests for what the residuals have in common: by site, by date, and along each covariate.

Each test takes its scale from the residuals themselves, so mere overdispersion does not set it off.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from ...solvers.formulas.expression import symbol
from ...solvers.grid import Floats, Indices
from ...solvers.rank import Spectrum
from ...solvers.runtime.errors import Cause, Caveat, listed
from ..model import Model, Probes, Visits, population_of
from ..observation.covariates import surroundings_of
from ..observation.families import (
    FAMILY_KEYS,
    Binomial,
    Family,
    Gaussian,
    Poisson,
    Values,
    ZeroInflated,
)
from ..observation.links import IDENTITY, Families, link_of, slopes_of
from ..observation.random_effects import date_numbers, site_numbers
from ..observation.repeat_visits import RepeatFamily, repeated_rows, seasons_at
from ..parameters import estimated
from ..populations.regression import Regression
from ..space.footprints import cell_weights
from .likelihood import Evaluation, Likelihood
from .result import DATE, SITE, Fit, Pattern

# Overdispersion is reported where the variance is a tenth too large, which makes standard errors
# 5 % too small, and where chance would do that in under one survey in a hundred.
NOTABLE_RATIO = 1.1
SIGNIFICANCE = 0.01
# A value is "next to impossible" if one survey in ten thousand would hold any so extreme.
_FREAK_CHANCE = 1e-4
# An observation that the fitted model gives this chance was as good as certain.
_CERTAIN = 0.999
# The excess kurtosis of a count whose mean is 0.1. Rarer events are left out of Pearson's ratio.
_RARE_KURTOSIS = 10


class _Law(Protocol):
    """What is used of a frozen `scipy.stats` distribution."""

    def mean(self) -> Floats: ...
    def std(self) -> Floats: ...
    def stats(self, moments: str, /) -> tuple[Floats, ...]: ...
    def cdf(self, values: Floats, /) -> Floats: ...
    def pmf(self, values: Floats, /) -> Floats: ...
    def sf(self, values: Floats, /) -> Floats: ...


class Diagnosis(NamedTuple):
    """Quantile residuals, the ratio of observed to modelled variance, and what looks wrong."""

    residuals: Floats
    overdispersion: float | None
    warnings: list[Caveat]


def diagnose(
    likelihood: Likelihood, mean: Floats, values: Values, seed: int = 0, *, advised: bool = True
) -> Diagnosis:
    """Set the observations against the fitted model.

    Parameters
    ----------
    likelihood
        The model and the observations.
    mean, values
        The fitted mean of each observation, and every parameter's value.
    seed
        That of the random part of a count's residual.
    advised
        Whether the family is the user's to choose, so that a warning may advise another.
    """
    observed = likelihood.observed
    names = estimated(likelihood.parameters)
    # A stream apart from the one that may have simulated these data with the same seed.
    shares = np.random.default_rng(seed).spawn(1)[0].uniform(size=len(mean))
    residuals = np.zeros(len(mean))
    tails = np.ones(len(mean))
    ratios = []
    warnings = []
    for seasons in seasons_at(likelihood.model, values, likelihood.visits):
        rows = seasons.rows[seasons.rows >= 0]
        below, at = seasons.chances_given_earlier(observed)
        above = (1 - below - at).clip(0)
        residuals[rows], tails[rows] = _randomised(below, at, above, shares[rows])
    for family, rows in likelihood.model.families(likelihood.visits):
        if isinstance(family, RepeatFamily):
            continue
        law = family.distribution(mean[rows], values)
        seen = observed[rows]
        residuals[rows], tails[rows] = _residuals(family, law, seen, shares[rows])
        if family.is_count and (law.pmf(seen) > _CERTAIN).all():
            text = (
                f"the model fits every {family.name} observation perfectly (they are all alike, or "
                "a threshold separates them), so the data put no limit on some parameters."
            )
            warnings.append(Caveat(text, Cause.NOT_IDENTIFIABLE))
        if family.dispersion in names or (isinstance(family, Binomial) and family.trials == 1):
            continue
        if spread := _pearson(law, seen, 1 - len(names) / len(mean)):
            ratio, chance = spread
            ratios.append(ratio)
            if ratio > NOTABLE_RATIO and chance < SIGNIFICANCE:
                warnings.append(_overdispersed(family, ratio, advised))
    if len(odd := np.flatnonzero(tails < _FREAK_CHANCE / len(mean))):
        row = int(tails.argmin())
        text = (
            f"{likelihood.where(row)}: the value {observed[row]:.6g} is next to impossible under "
            f"the fitted model, whose mean is {mean[row]:.3g} there"
            + (f"; so are {len(odd) - 1} others." if len(odd) > 1 else ".")
        )
        warnings.append(Caveat(text))
    return Diagnosis(residuals, max(ratios, default=None), warnings)


def _residuals(family: Family, law: _Law, seen: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Dunn and Smyth's randomised residuals, and the chance of a value as extreme as each."""
    if isinstance(family, Gaussian):
        residuals = (seen - law.mean()) / law.std()
        return residuals, special.ndtr(-abs(residuals))
    at = law.pmf(seen) if family.is_count else (seen == 0) * law.cdf(0 * seen)
    return _randomised(law.cdf(family.just_under(seen)), at, law.sf(seen), shares)


def _randomised(below: Floats, at: Floats, above: Floats, shares: Floats) -> tuple[Floats, Floats]:
    lower = below + shares * at
    upper = above + (1 - shares) * at
    nearer = special.ndtri(np.minimum(lower, upper).clip(1e-300))
    return np.where(lower < upper, nearer, -nearer), np.minimum(below, above) + at


def _pearson(law: _Law, seen: Floats, freedom: float) -> tuple[float, float] | None:
    """Pearson's ratio, and its chance by a gamma law with the statistic's own mean and variance.

    Observations of a rare event are left out: their terms are almost always 0 or enormous.
    """
    mean, variance, kurtosis = law.stats("mvk")
    usable = np.broadcast_to(kurtosis < _RARE_KURTOSIS, seen.shape)
    if (expected := usable.sum() * freedom) < 2:
        return None
    statistic = ((seen - mean) ** 2 / variance)[usable].sum()
    scale = float(np.broadcast_to(2 + kurtosis, seen.shape)[usable].mean())
    chance = special.gammaincc(expected / scale, statistic / scale)
    return float(statistic / expected), float(chance)


def _overdispersed(family: Family, ratio: float, advised: bool) -> Caveat:
    counts = family.counts if isinstance(family, ZeroInflated) else family
    advice = "Look for what the model leaves out."
    if advised and isinstance(counts, Poisson):
        advice = 'To model it, set family = "negative-binomial" in [observation].'
    elif advised and counts.name in FAMILY_KEYS and not isinstance(counts.dispersion, str):
        key = FAMILY_KEYS[counts.name][0]
        advice = f"To have it estimated, take `{key}` out of [observation]."
    text = (
        f"overdispersion: the {family.name} observations vary {ratio:.3g} times as much as the "
        f"model allows. The standard errors allow for that, and the AIC does not. {advice}"
    )
    return Caveat(text, Cause.OVERDISPERSION)


TIME = "time"
# Sites, dates and covariates each get a third of one false alarm in a hundred fits.
LEVEL = 0.01 / 3
# As for overdispersion, a variance that is a tenth too large makes errors 5 % too small.
_NOTABLE_RATIO = 1.1
# Along a covariate, a pattern that holds under a thousandth of the noise's variance is let pass.
_NOTABLE_SHARE = 1e-3
# A cubic in the covariate's ranks catches a slope, a hump and a bend, whatever its outliers.
_DEGREE = 3
# A covariate with no more values than this may be a class, so each value gets its own level.
_FEW_VALUES = 6
# A shape that the model's own parameters can mimic to this share of its variance is not tested.
_MIMICKED = 1e-6


def group_pattern(residuals: Floats, groups: Indices) -> Pattern | None:
    """Whether `residuals` of mean zero are alike within `groups`; None if no group has two.

    The sum of the groups' squared totals is set against a gamma law, with the mean and variance
    that it would have if the residuals' signs were drawn at random.
    """
    squares = np.bincount(groups, residuals**2)
    variance = 2 * (squares**2 - np.bincount(groups, residuals**4)).sum()
    if np.bincount(groups).max() < 2 or len(squares) < 2 or not variance > 0:
        return None
    # A group of one adds the same to the statistic and to its mean, and would only hide the skew.
    shared = np.bincount(groups) > 1
    expected = squares[shared].sum()
    statistic = (np.bincount(groups, residuals)[shared] ** 2).sum()
    chance = float(special.gammaincc(expected**2 / variance, statistic * expected / variance))
    ratio = float(1 + (statistic - expected) / squares.sum())
    return Pattern(ratio, chance, chance < LEVEL and ratio > _NOTABLE_RATIO)


def covariate_patterns(
    scores: Floats,
    slopes: Floats,
    precision: Callable[[Floats], Floats],
    covariates: Mapping[str, tuple[Floats, Indices]],
) -> dict[str, Pattern]:
    """Score tests for adding a smooth function of each covariate to the model, on the link scale.

    Parameters
    ----------
    scores, slopes
        The derivative of the log-likelihood by each linked mean, and the Jacobian of those means.
    precision
        Multiplies an array of shape (observations, columns) by the covariance of the `scores`.
    covariates
        By name, the value at each observation, and the groups that err independently.

    Returns
    -------
    dict
        The `Pattern` of each covariate that can be tested.
    """
    basis = slopes @ Spectrum.of(slopes.T @ precision(slopes)).root
    weighed = precision(basis)
    scores = scores - weighed @ (basis.T @ scores)
    patterns = {}
    for name, (values, groups) in covariates.items():
        shapes = _shapes(values)
        shapes = shapes @ Spectrum.of(shapes.T @ precision(shapes)).root
        shapes -= basis @ (weighed.T @ shapes)
        sizes, axes = np.linalg.eigh(shapes.T @ precision(shapes))
        fresh = sizes > _MIMICKED
        terms = shapes @ (axes[:, fresh] / np.sqrt(sizes[fresh])) * scores[:, None]
        if not fresh.any() or not terms.any():
            continue
        totals = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ terms
        pull = totals.sum(axis=0)
        statistic = ((pull @ Spectrum.of(totals.T @ totals).root) ** 2).sum()
        chance = float(special.chdtrc(fresh.sum(), statistic))
        # A pattern that the model's own noise could have made is within the standard errors.
        least = max(special.chdtri(fresh.sum(), LEVEL), _NOTABLE_SHARE * len(scores))
        is_notable = pull @ pull > least
        is_clear = bool(chance < LEVEL / len(covariates) and is_notable)
        patterns[name] = Pattern(float(statistic / fresh.sum()), chance, is_clear)
    return patterns


def _shapes(values: Floats) -> Floats:
    """Functions of a covariate, of shape (observations, any), that hold a constant."""
    _, level, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) <= _FEW_VALUES:
        return np.eye(len(counts))[level]
    ranks = (np.cumsum(counts) - counts / 2) / len(values)
    return np.polynomial.legendre.legvander(2 * ranks[level] - 1, _DEGREE)


def covariates_of(model: Model, visits: Visits) -> dict[str, Floats]:
    """Time, place, effort, and each layer and numeric attribute that differs among the `visits`."""
    sites = visits.sites
    columns = {TIME: (visits.start + visits.end) / 2, "effort": visits.effort}
    columns |= dict(zip("xy", sites.xy[visits.site].T, strict=True))
    own = {name: np.asarray(column)[visits.site] for name, column in sites.attributes.items()}
    own |= visits.covariates
    population = population_of(model)
    landscape = None if population is None else population.landscape
    if isinstance(model, Regression) and model.mapped(visits).all():
        landscape = model.landscape
    if landscape is not None and landscape.layers:
        probes = Probes(cell_weights(sites, landscape), visits.site, visits.start, visits.end)
        rows = np.arange(len(visits))
        for name in landscape.layers:
            arguments = (visits, rows, probes, sites.xy, landscape, landscape.classes)
            own[name] = surroundings_of(symbol(name), *arguments)[name]
    columns |= {name: column for name, column in own.items() if name not in (SITE, DATE, *columns)}
    return {
        name: column.astype(float)
        for name, column in columns.items()
        if column.dtype.kind in "fiub" and np.isfinite(column).all() and (column != column[0]).any()
    }


def pattern_doubts(
    patterns: Mapping[str, Pattern], families: Families, refused: Collection[str]
) -> list[Caveat]:
    """A warning for each clear pattern, with a remedy that needs none of the `refused` tables."""
    scales = {link_of(family) is IDENTITY for family, _ in families}
    if len(repeated_rows(families)) or len(scales) > 1:
        refused = ("random_effects", "random_field")
    clear = [name for name, pattern in patterns.items() if pattern.is_clear]
    texts = []
    for name, key in ((SITE, "site"), (DATE, "time")):
        if name in clear:
            remedy = (
                f'To model it, add {key} = "sd_{key}" under [random_effects], and '
                f"sd_{key} = {{ value = 0.5, min = 0, max = 5 }} under [parameters]."
            )
            if "random_effects" in refused:
                remedy = f"Look for a covariate that differs by {name}."
            texts.append(
                f"the residuals repeat by {name}: the totals of each {name} vary "
                f"{patterns[name].ratio:.3g} times as much as the model allows. The standard "
                f"errors allow for that, and the AIC does not. {remedy}"
            )
    if along := [name for name in clear if name not in (SITE, DATE)]:
        along.sort(key=lambda name: patterns[name].p_value)
        texts.append(_along(along, "random_field" not in refused))
    return [Caveat(text, Cause.RESIDUAL_PATTERN) for text in texts]


def _along(names: Sequence[str], takes_field: bool) -> str:
    name = "t" if names[0] == TIME else names[0]
    remedy = f"Add a term in {name} to the model, or a curved one if it has a straight one"
    if takes_field and {"x", "y"} & set(names):
        remedy += "; for patches on the map, add a [random_field] with their `sd` and `range`"
    return (
        f"the residuals follow {listed(names)}, so the model's mean has the wrong shape there, "
        f"which no standard error allows for. {remedy}."
    )


def scrutinised(fit: Fit, likelihood: Likelihood, at: Evaluation, refused: Collection[str]) -> Fit:
    """The `fit` with the tests of its residuals, whose warnings advise no `refused` table."""
    if not fit.estimates or not fit.converged:
        return fit
    visits = likelihood.visits
    groups = {SITE: site_numbers(visits), DATE: date_numbers(visits)}
    patterns = _patterns(fit, likelihood, at, groups)
    doubts = pattern_doubts(patterns, likelihood.model.families(visits), refused)
    return replace(fit, patterns=patterns, warnings=[*fit.warnings, *doubts])


def _patterns(
    fit: Fit, likelihood: Likelihood, at: Evaluation, groups: Mapping[str, Indices]
) -> dict[str, Pattern]:
    visits = likelihood.visits
    roots = np.sqrt(at.weights)
    residuals = np.divide(at.pulls, roots, out=np.zeros(len(roots)), where=roots > 0)
    # Repeat visits are alike by design, but their residuals given the earlier ones are not.
    if len(repeated := repeated_rows(likelihood.model.families(visits))):
        residuals[repeated] = np.asarray(fit.residuals)[repeated]
    patterns = {
        name: pattern
        for name, numbers in groups.items()
        if (pattern := group_pattern(residuals, numbers))
    }
    # What a site or a date shares must not count again for each of its observations.
    clear = {name: groups[name] for name, pattern in patterns.items() if pattern.is_clear}
    apart = np.arange(len(visits))
    covariates = {}
    for name, values in covariates_of(likelihood.model, visits).items():
        order = (DATE, SITE) if name == TIME else (SITE, DATE)
        covariates[name] = values, next((clear[each] for each in order if each in clear), apart)
    gains = slopes_of(likelihood.model.families(visits), at.mean)
    precision = partial(np.multiply, (at.weights * gains**2)[:, None])
    slopes = at.jacobian / gains[:, None]
    return patterns | covariate_patterns(at.pulls * gains, slopes, precision, covariates)
