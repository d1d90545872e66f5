"""Whether the data look like what the fitted model would give."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from ...solvers.grid import Floats
from ...solvers.runtime.doubts import Cause, Doubt
from ..families import Binomial, Family, Gaussian
from ..interface import Values
from ..parameters import estimated
from ..repeat_visits import RepeatFamily
from ..seasons import seasons_at
from ..zero_inflation import ZeroInflated
from .likelihood import Likelihood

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
    warnings: list[Doubt]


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

    Returns
    -------
    Diagnosis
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
        if not isinstance(family, Gaussian) and (law.pmf(seen) > _CERTAIN).all():
            text = (
                f"the model fits every {family.name} observation perfectly (they are all alike, or "
                "a threshold separates them), so the data put no limit on some parameters."
            )
            warnings.append(Doubt(text, Cause.NOT_IDENTIFIABLE))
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
        warnings.append(Doubt(text))
    return Diagnosis(residuals, max(ratios, default=None), warnings)


def _residuals(family: Family, law: _Law, seen: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Dunn and Smyth's randomised residuals, and the chance of a value as extreme as each."""
    if isinstance(family, Gaussian):
        residuals = (seen - law.mean()) / law.std()
        return residuals, special.ndtr(-abs(residuals))
    return _randomised(law.cdf(seen - 1), law.pmf(seen), law.sf(seen), shares)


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


def _overdispersed(family: Family, ratio: float, advised: bool) -> Doubt:
    size = 'size = "size" in [observation], and add size = { value = 2, min = 0.01, max = 1000 }'
    sd = 'sd = "sd" in [observation], and add sd = { value = 1, min = 0, max = 1000 }'
    counts = family.counts if isinstance(family, ZeroInflated) else family
    change = {
        "poisson": f'family = "negative-binomial" and {size}',
        "negative-binomial": size,
        "gaussian": sd,
    }.get(counts.name)
    advice = "Look for what the model leaves out."
    if advised and change and not isinstance(counts.dispersion, str):
        advice = f"To model it, set {change} under [parameters]."
    text = (
        f"overdispersion: the {family.name} observations vary {ratio:.3g} times as much as the "
        f"model allows. The standard errors allow for that, and the AIC does not. {advice}"
    )
    return Doubt(text, Cause.OVERDISPERSION)
