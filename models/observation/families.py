"""Observation families: the one place where likelihoods are written."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InputError, SolverError
from ..parameters import Nuisance, Parameters

Values = Mapping[str, float]

# Stands for the mean, among the names of a family's own parameters.
MEAN = "the mean"
POSITIVE = (0.0, np.inf)
# Chances and means count as no smaller than this, so that their inverses are finite.
TINY = 1e-150
# What a study file calls each family's `own` parameters.
FAMILY_KEYS = {
    "gaussian": ("sd",),
    "negative-binomial": ("size",),
    "tweedie": ("dispersion", "power"),
    "gamma": ("dispersion",),
    "lognormal": ("sd",),
    "delta-gamma": ("dispersion", "encounter", "encounter_slope"),
    "delta-lognormal": ("sd", "encounter", "encounter_slope"),
}


class Own(NamedTuple):
    """A family's own parameter, `given` as a number or a name, and the `span` it may take."""

    given: float | str
    span: tuple[float, float]


class Unstated(Nuisance):
    """A family's own parameter that the study leaves to the data. Its value says nothing."""


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of an observation, given the model's mean for it.

    Some families have a dispersion, given as a number or as the name of a parameter; methods look
    that name up in `values`. It adds a diagonal entry to the Fisher information, and
    `further_information` holds whatever it shares with the mean or with further parameters.
    """

    name: ClassVar[str]
    limits: ClassVar[tuple[float, float]] = (0.0, np.inf)
    expected: ClassVar[str] = "a whole number, 0 or more"
    is_count: ClassVar[bool] = True

    @property
    def dispersion(self) -> float | str | None:
        """The family's own parameter, if it has one."""
        return None

    @property
    def own(self) -> list[Own]:
        """The dispersion and any further parameters."""
        return [] if self.dispersion is None else [Own(self.dispersion, POSITIVE)]

    def starts(self, observed: Floats) -> dict[str, float]:
        """Rough values of the `own` parameters by their names, as if all had the same mean."""
        return {}

    @staticmethod
    def _value(given: float | str, values: Values) -> float:
        return values[given] if isinstance(given, str) else given

    def _dispersion(self, values: Values) -> float:
        given = self.dispersion
        number = values[given] if isinstance(given, str) else given
        if number is None or not 0 < number < np.inf:
            raise SolverError(f"the {self.name} dispersion must be positive; found {number}")
        return number

    @abstractmethod
    def variance(self, mean: Floats, values: Values) -> Floats:
        """One over the information that an observation holds about its own `mean`."""

    @abstractmethod
    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        """The log probability of each observation, constants included."""

    @abstractmethod
    def distribution(self, mean: Floats, values: Values) -> Any:
        """The frozen `scipy.stats` distribution, for simulation and quantile residuals."""

    def weight(self, mean: Floats, values: Values) -> Floats:
        """The information about the mean; 0 where the outcome is certain.

        As a mean tends to its limit, so does its Jacobian, and the product J²/variance tends to 0.
        """
        variance = self.variance(mean, values)
        return np.divide(1.0, variance, out=np.zeros_like(variance), where=variance > 1e-280)

    def score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        """The derivative of the log-likelihood by the mean."""
        return (observed - mean) * self.weight(mean, values)

    def dispersion_score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        """The derivative of the log-likelihood by the dispersion."""
        return np.zeros_like(mean)

    def dispersion_weight(self, mean: Floats, values: Values) -> Floats:
        """The information about the dispersion."""
        return np.zeros_like(mean)

    def further_scores(self, observed: Floats, mean: Floats, values: Values) -> dict[str, Floats]:
        """The derivatives of the log-likelihood by any further parameters, by their names."""
        return {}

    def further_information(self, mean: Floats, values: Values) -> dict[tuple[str, str], Floats]:
        """The information that the two weights leave out, by pairs of names, each pair once."""
        return {}

    def possible(self, observed: Floats) -> Flags:
        """Whether each value can be observed; `expected` says in words which can."""
        return np.isfinite(observed) & (observed >= 0) & (observed == np.round(observed))

    def just_under(self, values: Floats) -> Floats:
        """Values at which the distribution function gives the chance of less than these."""
        return np.ceil(values) - 1 if self.is_count else np.where(values == 0, -TINY, values)

    def simulate(self, mean: Floats, values: Values, generator: np.random.Generator) -> Floats:
        """One random observation for each mean."""
        drawn = self.distribution(mean, values).rvs(np.shape(mean), random_state=generator)
        return np.asarray(drawn, float)


def started(
    parameters: Parameters, families: Sequence[tuple[Family, Indices]], observed: Floats
) -> Parameters:
    """The `parameters`, with those that are `Unstated` at values that the data suggest."""
    found = dict(parameters)
    for family, rows in families:
        for name, value in family.starts(observed[rows]).items() if len(rows) else ():
            if isinstance(given := found.get(name), Unstated):
                found[name] = replace(given, value=value)
    return found


def further_matrices(
    family: Family, mean: Floats, jacobian: Floats, values: Values, names: Sequence[str]
) -> Floats | None:
    """Each observation's `further_information` about the parameters in `names`; None if none."""
    if not (entries := family.further_information(mean, values)):
        return None
    slopes = {MEAN: jacobian, **dict(zip(names, np.eye(len(names)), strict=True))}
    matrices = np.zeros((len(mean), len(names), len(names)))
    for (first, second), entry in entries.items():
        if first in slopes and second in slopes:
            term = entry[:, None, None] * slopes[first][..., :, None] * slopes[second][..., None, :]
            matrices += term if first == second else term + term.swapaxes(1, 2)
    return matrices


def scipy_stats() -> Any:
    """`scipy.stats`, whose import takes a third of a second that designing does not need."""
    from scipy import stats

    return stats


@dataclass(frozen=True)
class Poisson(Family):
    """Counts whose variance equals their mean.

    >>> Poisson().weight(np.array([0.0, 4.0]), {})
    array([0.  , 0.25])
    """

    name = "poisson"

    def variance(self, mean: Floats, values: Values) -> Floats:
        return np.asarray(mean, float)

    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        return special.xlogy(observed, mean) - mean - special.gammaln(observed + 1)

    def distribution(self, mean: Floats, values: Values) -> Any:
        return scipy_stats().poisson(mean)


@dataclass(frozen=True)
class Gaussian(Family):
    """Measurements with a normal error of standard deviation `sd`."""

    sd: float | str = 1.0
    name = "gaussian"
    limits = (-np.inf, np.inf)
    expected = "a number"
    is_count = False

    @property
    def dispersion(self) -> float | str:
        return self.sd

    def starts(self, observed: Floats) -> dict[str, float]:
        return {str(self.sd): float(observed.std()) or 1.0}

    def variance(self, mean: Floats, values: Values) -> Floats:
        return np.full(np.shape(mean), self._dispersion(values) ** 2, float)

    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        sd = self._dispersion(values)
        return -0.5 * ((observed - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))

    def dispersion_score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        sd = self._dispersion(values)
        return (((observed - mean) / sd) ** 2 - 1) / sd

    def dispersion_weight(self, mean: Floats, values: Values) -> Floats:
        return 2 / self.variance(mean, values)

    def possible(self, observed: Floats) -> Flags:
        return np.isfinite(observed)

    def distribution(self, mean: Floats, values: Values) -> Any:
        return scipy_stats().norm(mean, self._dispersion(values))


@dataclass(frozen=True)
class Binomial(Family):
    """The successes in a number of `trials`. The model's mean is the probability of each."""

    trials: int = 1
    name = "binomial"
    limits = (0.0, 1.0)
    expected = "a whole number from 0 to the number of trials"

    def __post_init__(self) -> None:
        if self.trials < 1 or self.trials != int(self.trials):
            raise InputError(f"trials must be a whole number, 1 or more; found {self.trials}")

    def variance(self, mean: Floats, values: Values) -> Floats:
        return mean * (1 - mean) / self.trials

    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        failures = self.trials - observed
        ways = -np.log1p(self.trials) - special.betaln(observed + 1, failures + 1)
        return ways + special.xlogy(observed, mean) + special.xlog1py(failures, -mean)

    def score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        return (observed / self.trials - mean) * self.weight(mean, values)

    def possible(self, observed: Floats) -> Flags:
        return super().possible(observed) & (observed <= self.trials)

    def distribution(self, mean: Floats, values: Values) -> Any:
        return scipy_stats().binom(self.trials, mean)


@dataclass(frozen=True)
class Bernoulli(Binomial):
    """Presence (1) or absence (0). The model's mean is the probability of presence."""

    name = "bernoulli"
    expected = "0 or 1"

    def __post_init__(self) -> None:
        if self.trials != 1:
            raise InputError(f"presence or absence is one trial; found {self.trials}")


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Overdispersed counts, with variance mean·(1 + mean/`size`)."""

    size: float | str = 1.0
    name = "negative-binomial"

    @property
    def dispersion(self) -> float | str:
        return self.size

    def starts(self, observed: Floats) -> dict[str, float]:
        excess = observed.var() - observed.mean()
        size = observed.mean() ** 2 / excess if excess > 0 else np.inf
        return {str(self.size): float(np.clip(size, 0.1, 10))}

    def variance(self, mean: Floats, values: Values) -> Floats:
        return mean * (1 + mean / self._dispersion(values))

    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        size = self._dispersion(values)
        ways = -np.log(size + observed) - special.betaln(size, observed + 1)
        return ways - size * np.log1p(mean / size) + special.xlogy(observed, mean / (mean + size))

    def dispersion_score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        size = self._dispersion(values)
        digammas = special.digamma(observed + size) - special.digamma(size)
        return digammas - np.log1p(mean / size) + (mean - observed) / (mean + size)

    def dispersion_weight(self, mean: Floats, values: Values) -> Floats:
        # E[ψ'(k) − ψ'(k + Y)] = ∫ t·e^(−kt)·(1 − E e^(−tY)) / (1 − e^(−t)) dt. The trapezoid rule
        # in log t converges geometrically and, unlike the usual series, costs the same for any
        # mean. The term μ/(k(k + μ)) goes under the integral too, to limit cancellation.
        size = self._dispersion(values)
        total = np.zeros(np.shape(mean))
        shortest = 1e-9 / max(size, float(np.max(mean, initial=1.0)))
        for t in np.exp(np.arange(np.log(shortest), np.log(60 / size), 0.2)):
            gap = -np.expm1(-t)
            missing = -np.expm1(-size * np.log1p(mean * gap / size))
            total += 0.2 * t * np.exp(-size * t) * (t * missing / gap + np.expm1(-mean * t))
        return total.clip(0)

    def distribution(self, mean: Floats, values: Values) -> Any:
        size = self._dispersion(values)
        return scipy_stats().nbinom(size, size / (size + mean))


# A family's probability cannot be worked out where every trap fails.
_SHARES_OF_ZEROS = (0.0, 0.999)


@dataclass(frozen=True)
class ZeroInflated(Family):
    """Counts of which a share are zero whatever the density, as when a trap fails.

    The model's mean stays the mean of all the counts, these zeros included.

    Parameters
    ----------
    counts
        The family of the other counts: `Poisson` or `NegativeBinomial`.
    share
        The chance of such a zero: a number, or the name of a parameter.
    """

    counts: Family
    share: float | str
    name = "zero-inflated"

    def __post_init__(self) -> None:
        if not isinstance(self.counts, Poisson | NegativeBinomial):
            raise InputError(
                f"only Poisson and negative-binomial counts can be zero-inflated; "
                f"found {self.counts.name}"
            )

    @property
    def dispersion(self) -> float | str | None:
        return self.counts.dispersion

    @property
    def own(self) -> list[Own]:
        return [*self.counts.own, Own(self.share, _SHARES_OF_ZEROS)]

    def starts(self, observed: Floats) -> dict[str, float]:
        return self.counts.starts(observed)

    def _share(self, values: Values) -> float:
        share = self._value(self.share, values)
        if not 0 <= share < 1:
            raise SolverError(f"the share of zeros must be from 0 to under 1; found {share:g}")
        return share

    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        share = self._share(values)
        counted = np.log1p(-share) + self.counts.log_likelihood(
            observed, mean / (1 - share), values
        )
        extra = np.log(share) if share else -np.inf
        return np.where(observed == 0, np.logaddexp(counted, extra), counted)

    def _count_scores(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        """The scores by (mean, dispersion, share), were it known that no trap had failed."""
        rest = 1 - self._share(values)
        by_mean = self.counts.score(observed, mean / rest, values) / rest
        by_dispersion = self.counts.dispersion_score(observed, mean / rest, values)
        return np.stack([by_mean, by_dispersion, (by_mean * mean - 1) / rest], axis=-1)

    def _scores(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        chance = np.exp(self.log_likelihood(observed, mean, values)).clip(TINY)
        per_share = np.where(observed == 0, 1 / chance, 0.0)
        counted = 1 - self._share(values) * per_share
        scores = counted[..., None] * self._count_scores(observed, mean, values)
        scores[..., 2] += per_share
        return scores

    def _information(self, mean: Floats, values: Values) -> Floats:
        """By (mean, dispersion, share): that of the counts, with their zeros made ambiguous."""
        rest = 1 - self._share(values)
        mean = mean.clip(TINY)
        zero = np.zeros_like(mean)
        slopes = np.stack([zero + 1, zero, mean / rest], axis=-1) / rest
        whole = outer(slopes, self.counts.weight(mean / rest, values))
        if isinstance(self.dispersion, str):
            whole[..., 1, 1] += self.counts.dispersion_weight(mean / rest, values)
        whole[..., 2, 2] += 1 / rest**2
        empty = np.exp(self.counts.log_likelihood(zero, mean / rest, values))
        chance = np.exp(self.log_likelihood(zero, mean, values)).clip(TINY)
        above_zero = rest * (whole - outer(self._count_scores(zero, mean, values), empty))
        return above_zero + outer(self._scores(zero, mean, values), chance)

    def variance(self, mean: Floats, values: Values) -> Floats:
        return np.where(mean > 0, 1 / self._information(mean, values)[..., 0, 0], 0.0)

    def score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        return self._scores(observed, mean, values)[..., 0]

    def dispersion_score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        return self._scores(observed, mean, values)[..., 1]

    def dispersion_weight(self, mean: Floats, values: Values) -> Floats:
        return self._information(mean, values)[..., 1, 1].clip(0)

    def further_scores(self, observed: Floats, mean: Floats, values: Values) -> dict[str, Floats]:
        return {str(self.share): self._scores(observed, mean, values)[..., 2]}

    def further_information(self, mean: Floats, values: Values) -> dict[tuple[str, str], Floats]:
        names = MEAN, str(self.dispersion), str(self.share)
        information = self._information(mean, values)
        pairs = (0, 1), (0, 2), (1, 2), (2, 2)
        return {(names[i], names[j]): information[..., i, j] for i, j in pairs}

    def distribution(self, mean: Floats, values: Values) -> Any:
        share = self._share(values)
        size = np.inf if self.dispersion is None else self._dispersion(values)
        return _law()(share, mean / (1 - share), 1 / size)


def outer(vectors: Floats, weights: Floats) -> Floats:
    """Each vector's product with itself, times its weight."""
    return (weights[..., None] * vectors)[..., :, None] * vectors[..., None, :]


@cache
def _law() -> Any:
    """The distribution, by its share of zeros, the other counts' mean and their 1/size."""
    from scipy import stats

    def counts(mean: Floats, spread: Floats) -> Any:
        if not np.any(spread):
            return stats.poisson(mean)
        return stats.nbinom(1 / spread, 1 / (1 + spread * mean))

    class Law(stats.rv_discrete):
        def _argcheck(self, share: Floats, mean: Floats, spread: Floats) -> Any:  # type: ignore
            return mean >= 0

        def _pmf(self, k: Floats, share: Floats, mean: Floats, spread: Floats) -> Any:  # type: ignore
            return share * (k == 0) + (1 - share) * counts(mean, spread).pmf(k)

        def _sf(self, k: Floats, share: Floats, mean: Floats, spread: Floats) -> Any:  # type: ignore
            return (1 - share) * counts(mean, spread).sf(k)

        def _cdf(self, k: Floats, share: Floats, mean: Floats, spread: Floats) -> Any:  # type: ignore
            return share + (1 - share) * counts(mean, spread).cdf(k)

        def _ppf(self, q: Floats, share: Floats, mean: Floats, spread: Floats) -> Any:  # type: ignore
            return counts(mean, spread).ppf(((q - share) / (1 - share)).clip(0)).clip(0)

        def _munp(self, order: int, share: Floats, mean: Floats, spread: Floats) -> Any:  # type: ignore
            # Moments from the factorial ones, by Stirling's numbers of the second kind.
            total = 0.0
            factorial = 1.0
            for k in range(1, order + 1):
                factorial = factorial * mean * (1 + (k - 1) * spread)
                total = total + stirling2(order, k) * factorial
            return (1 - share) * total

    from scipy.special import stirling2

    return Law(name="zero-inflated")
