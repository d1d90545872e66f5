"""Families of amounts, such as biomass, cover or concentration. Each has the model's mean."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from ...solvers.grid import Flags, Floats
from ...solvers.runtime.errors import SolverError
from .families import MEAN, POSITIVE, TINY, Family, Own, Values, outer, scipy_stats

# At 1 a Tweedie amount is a multiple of a count, and at 2 it is never zero.
POWERS = (1.01, 1.99)


@dataclass(frozen=True)
class Amount(Family):
    """Observations that are not negative, and need not be whole."""

    is_count = False
    expected = "a number, 0 or more"

    def possible(self, observed: Floats) -> Flags:
        return np.isfinite(observed) & (observed >= 0)

    def unknown(self) -> Self:
        """The same family, with a parameter's name in place of each of its own values."""
        return replace(self, **{each.name: each.name for each in fields(self)})


@dataclass(frozen=True)
class PositiveAmount(Amount):
    """Amounts that are never zero, and whose error is in proportion to their mean."""

    expected = 'a number above 0 (zeros need the family "tweedie", or a delta family)'

    def possible(self, observed: Floats) -> Flags:
        return np.isfinite(observed) & (observed > 0)

    @abstractmethod
    def moment(self, order: int, values: Values) -> float:
        """The mean of this power of an amount whose own mean is 1."""


@dataclass(frozen=True)
class Gamma(PositiveAmount):
    """Positive amounts with the variance `phi`·mean². A study file calls `phi` the `dispersion`."""

    phi: float | str = 1.0
    name = "gamma"

    @property
    def dispersion(self) -> float | str:
        return self.phi

    def starts(self, observed: Floats) -> dict[str, float]:
        return {str(self.phi): float(np.clip(np.log(observed).var(), 0.01, 5))}

    def moment(self, order: int, values: Values) -> float:
        return float(np.prod(1 + self._dispersion(values) * np.arange(order)))

    def variance(self, mean: Floats, values: Values) -> Floats:
        return self._dispersion(values) * mean**2

    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        shape = 1 / self._dispersion(values)
        scaled = shape * observed / mean
        return shape * np.log(scaled) - scaled - np.log(observed) - special.gammaln(shape)

    def dispersion_score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        shape = 1 / self._dispersion(values)
        ratio = observed / mean
        return shape**2 * (ratio - 1 - np.log(shape * ratio) + special.digamma(shape))

    def dispersion_weight(self, mean: Floats, values: Values) -> Floats:
        shape = 1 / self._dispersion(values)
        return np.full(np.shape(mean), shape**4 * (special.polygamma(1, shape) - 1 / shape))

    def distribution(self, mean: Floats, values: Values) -> Any:
        phi = self._dispersion(values)
        return scipy_stats().gamma(1 / phi, scale=phi * np.maximum(mean, TINY))


@dataclass(frozen=True)
class Lognormal(PositiveAmount):
    """Positive amounts whose logarithm has the standard deviation `sd`.

    The model gives their mean, which is above their median by the factor exp(sd²/2).
    """

    sd: float | str = 1.0
    name = "lognormal"

    @property
    def dispersion(self) -> float | str:
        return self.sd

    def starts(self, observed: Floats) -> dict[str, float]:
        return {str(self.sd): float(np.clip(np.log(observed).std(), 0.1, 3))}

    def moment(self, order: int, values: Values) -> float:
        return float(np.exp(order * (order - 1) * self._dispersion(values) ** 2 / 2))

    def _standard(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        sd = self._dispersion(values)
        return np.log(observed / mean) / sd + sd / 2

    def variance(self, mean: Floats, values: Values) -> Floats:
        return (self._dispersion(values) * mean) ** 2

    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        width = self._dispersion(values) * np.sqrt(2 * np.pi)
        return -(self._standard(observed, mean, values) ** 2) / 2 - np.log(width * observed)

    def score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        return self._standard(observed, mean, values) / (self._dispersion(values) * mean)

    def dispersion_score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        standard = self._standard(observed, mean, values)
        return (standard**2 - 1) / self._dispersion(values) - standard

    def dispersion_weight(self, mean: Floats, values: Values) -> Floats:
        return np.full(np.shape(mean), 1 + 2 / self._dispersion(values) ** 2)

    def further_information(self, mean: Floats, values: Values) -> dict[tuple[str, str], Floats]:
        return {(MEAN, str(self.sd)): -np.sqrt(self.weight(mean, values))}

    def distribution(self, mean: Floats, values: Values) -> Any:
        sd = self._dispersion(values)
        return scipy_stats().lognorm(sd, scale=np.maximum(mean, TINY) * np.exp(-(sd**2) / 2))


@dataclass(frozen=True)
class Delta(Amount):
    """Amounts that are zero, or else follow a family of `positive` ones. The mean is that of all.

    The chance of a zero is exp(−n), where log n = `encounter` + `encounter_slope`·log(mean). With
    a slope of 0 zeros are as common everywhere, and with 1 a greater mean is first of all more
    encounters. This is the Poisson-link delta model, with one predictor for both of its parts.
    """

    positive: PositiveAmount
    encounter: float | str = 0.0
    encounter_slope: float | str = 0.5

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"delta-{self.positive.name}"

    @property
    def dispersion(self) -> float | str | None:
        return self.positive.dispersion

    @property
    def own(self) -> list[Own]:
        further = Own(self.encounter, (-np.inf, np.inf)), Own(self.encounter_slope, POSITIVE)
        return [*self.positive.own, *further]

    def unknown(self) -> Self:
        return replace(super().unknown(), positive=self.positive.unknown())

    def starts(self, observed: Floats) -> dict[str, float]:
        caught = observed[observed > 0]
        if not len(caught):
            return {}
        zeros = (len(observed) - len(caught) + 0.5) / (len(observed) + 1)
        encounter = float(np.log(-np.log(zeros)) - 0.5 * np.log(observed.mean()))
        further = {str(self.encounter): encounter, str(self.encounter_slope): 0.5}
        return self.positive.starts(caught) | further

    def _encounters(self, mean: Floats, values: Values) -> Floats:
        level, slope = (self._value(k, values) for k in (self.encounter, self.encounter_slope))
        return np.exp((level + slope * np.log(np.maximum(mean, TINY))).clip(-300, 300))

    def _parts(self, mean: Floats, values: Values) -> tuple[Floats, Floats, Floats, Floats]:
        """n, the chance of more than zero, its logarithm's slope by log n, and the gradient of
        log n by (log mean, dispersion, encounter, slope)."""
        count = self._encounters(mean, values)
        chance = -np.expm1(-count)
        one = np.ones_like(count)
        slope = self._value(self.encounter_slope, values)
        gradient = np.stack([slope * one, 0 * one, one, np.log(np.maximum(mean, TINY))], axis=-1)
        return count, chance, count * np.exp(-count) / chance, gradient

    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        count = self._encounters(mean, values)
        chance = -np.expm1(-count)
        caught = observed > 0
        rest = self.positive.log_likelihood(np.where(caught, observed, 1), mean / chance, values)
        return np.where(caught, np.log(chance) + rest, -count)

    def _scores(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        count, chance, gain, gradient = self._parts(mean, values)
        caught = observed > 0
        ratio = np.where(caught, observed * chance / np.maximum(mean, TINY), 1)
        pull = caught * self.positive.score(ratio, np.ones(1), values)
        scores = np.where(caught, gain * (1 - pull), -count)[..., None] * gradient
        scores[..., 0] += pull
        scores[..., 1] += caught * self.positive.dispersion_score(ratio, np.ones(1), values)
        return scores

    def _information(self, mean: Floats, values: Values) -> Floats:
        count, chance, gain, gradient = self._parts(mean, values)
        one = np.ones(1)
        by_size = np.eye(4)[0] - gain[..., None] * gradient
        information = outer(gradient, count * gain)
        information += outer(by_size, chance * self.positive.weight(one, values))
        information[..., 1, 1] += chance * self.positive.dispersion_weight(one, values)
        for shared in self.positive.further_information(one, values).values():
            information[..., 1, :] += (chance * shared)[..., None] * by_size
            information[..., :, 1] += (chance * shared)[..., None] * by_size
        return information

    def variance(self, mean: Floats, values: Values) -> Floats:
        count, chance, gain, gradient = self._parts(mean, values)
        slope = gradient[..., 0]
        by_size = chance * (1 - gain * slope) ** 2 * self.positive.weight(np.ones(1), values)
        return mean**2 / (count * gain * slope**2 + by_size)

    def score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        return self._scores(observed, mean, values)[..., 0] / np.maximum(mean, TINY)

    def dispersion_score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        return self._scores(observed, mean, values)[..., 1]

    def dispersion_weight(self, mean: Floats, values: Values) -> Floats:
        chance = -np.expm1(-self._encounters(mean, values))
        return chance * self.positive.dispersion_weight(mean, values)

    def further_scores(self, observed: Floats, mean: Floats, values: Values) -> dict[str, Floats]:
        scores = self._scores(observed, mean, values)
        return {str(self.encounter): scores[..., 2], str(self.encounter_slope): scores[..., 3]}

    def further_information(self, mean: Floats, values: Values) -> dict[tuple[str, str], Floats]:
        names = MEAN, *(str(each.given) for each in self.own)
        information = self._information(mean, values)
        information[..., 0, :] *= ((mean > TINY) / np.maximum(mean, TINY))[..., None]
        pairs = (0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3)
        return {(names[i], names[j]): information[..., i, j] for i, j in pairs}

    def distribution(self, mean: Floats, values: Values) -> Any:
        chance = -np.expm1(-self._encounters(mean, values)) * (mean > 0)
        size = mean / np.maximum(chance, TINY)
        moments = [chance * size**k * self.positive.moment(k, values) for k in range(1, 5)]
        return _ZeroOr(chance, self.positive.distribution(size, values), moments)


@dataclass(frozen=True, eq=False)
class _ZeroOr:
    """As a frozen `scipy.stats` distribution: the `positive` one with this `chance`, or else 0."""

    chance: Floats
    positive: Any
    moments: Sequence[Floats]

    def cdf(self, values: Floats) -> Floats:
        return (values >= 0) * (1 - self.chance + self.chance * self.positive.cdf(values))

    def sf(self, values: Floats) -> Floats:
        return np.where(values < 0, 1.0, self.chance * self.positive.sf(values))

    def stats(self, moments: str) -> tuple[Floats, ...]:
        mean, second, third, fourth = self.moments
        variance = second - mean**2
        central = fourth - 4 * third * mean + 6 * second * mean**2 - 3 * mean**4
        found = {"m": mean, "v": variance, "k": central / np.maximum(variance**2, TINY) - 3}
        return tuple(found[letter] for letter in moments)

    def rvs(self, shape: tuple[int, ...], random_state: np.random.Generator) -> Floats:
        caught = random_state.random(shape) < self.chance
        return caught * self.positive.rvs(shape, random_state=random_state)


@dataclass(frozen=True)
class Tweedie(Amount):
    """Amounts with exact zeros, and the variance `phi`·mean^`power`, for a power between 1 and 2.

    An amount is the sum of a Poisson number of gamma weights. A study file calls `phi` the
    `dispersion`.

    >>> Tweedie(2.0, 1.5).log_likelihood(np.array([0.0]), np.array([9.0]), {})
    array([-3.])
    """

    phi: float | str = 1.0
    power: float | str = 1.5
    name = "tweedie"

    @property
    def dispersion(self) -> float | str:
        return self.phi

    @property
    def own(self) -> list[Own]:
        return [Own(self.phi, POSITIVE), Own(self.power, POWERS)]

    def starts(self, observed: Floats) -> dict[str, float]:
        if not observed.any():
            return {}
        power = 1.5 if isinstance(self.power, str) else self.power
        mean = observed.mean()
        spread = np.clip(observed.var() / mean**2, 0.01, 10)
        return {str(self.phi): float(spread * mean ** (2 - power)), str(self.power): power}

    def _power(self, values: Values) -> float:
        if not 1 < (power := self._value(self.power, values)) < 2:
            raise SolverError(f"the tweedie power must be between 1 and 2; found {power:g}")
        return power

    def distribution(self, mean: Floats, values: Values) -> "_CompoundPoisson":
        phi, power = self._dispersion(values), self._power(values)
        scale = phi * (power - 1) * np.maximum(mean, TINY) ** (power - 1)
        return _CompoundPoisson(mean ** (2 - power) / (phi * (2 - power)), _shape(power), scale)

    def variance(self, mean: Floats, values: Values) -> Floats:
        return self._dispersion(values) * mean ** self._power(values)

    def _series(self, observed: Floats, values: Values) -> "_Series":
        observed = np.asarray(observed, float)
        found = _series_of(observed.tobytes(), self._dispersion(values), self._power(values))
        return _Series(*found.reshape(3, *observed.shape))

    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        law = self.distribution(mean, values)
        return self._series(observed, values).log_sum - law.count - observed / law.scale

    def _scores(self, observed: Floats, mean: Floats, values: Values) -> tuple[Floats, Floats]:
        law = self.distribution(mean, values)
        log_size = np.log(np.where(observed > 0, observed, 1) / law.scale)
        arguments = law.count, observed / law.scale, log_size, self._power(values)
        return _tweedie_scores(self._series(observed, values), *arguments)

    def dispersion_score(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        return self._scores(observed, mean, values)[0] / self._dispersion(values)

    def further_scores(self, observed: Floats, mean: Floats, values: Values) -> dict[str, Floats]:
        by_phi, by_power = self._scores(observed, mean, values)
        return {str(self.power): by_power + by_phi * np.log(np.maximum(mean, TINY))}

    def _information(self, mean: Floats, values: Values) -> Floats:
        """The mean squares and product of `_tweedie_scores`, along a first axis."""
        from scipy.interpolate import CubicSpline

        count = self.distribution(mean, values).count
        place = np.log(count.clip(*_COUNTS)) / _LATTICE
        first, last = int(place.min(initial=0)) - 2, int(place.max(initial=0)) + 2
        table = _tweedie_information(self._power(values), first, last)
        return CubicSpline(np.arange(first, last + 1), table, axis=1)(place) * -np.expm1(-count)

    def dispersion_weight(self, mean: Floats, values: Values) -> Floats:
        return self._information(mean, values)[0] / self._dispersion(values) ** 2

    def further_information(self, mean: Floats, values: Values) -> dict[tuple[str, str], Floats]:
        if not isinstance(self.power, str):
            return {}
        of_phi, shared, of_power = self._information(mean, values)
        log_mean = np.log(np.maximum(mean, TINY))
        return {
            (str(self.phi), self.power): (shared + of_phi * log_mean) / self._dispersion(values),
            (self.power, self.power): of_power + log_mean * (2 * shared + of_phi * log_mean),
        }


def _shape(power: float) -> float:
    return (2 - power) / (power - 1)


@dataclass(frozen=True, eq=False)
class _CompoundPoisson:
    """As a frozen `scipy.stats` distribution: a Poisson `count` of gamma weights, summed."""

    count: Floats
    shape: float
    scale: Floats

    def _mixed(self, chance: np.ufunc, values: Floats) -> Floats:
        """The mean of a gamma `chance` over the counts above zero, where `values` are positive."""
        count, size = np.broadcast_arrays(self.count, values / self.scale)
        total = np.zeros(count.shape)
        count, size = count[wanted := (size > 0) & (count > 0)], size[wanted]
        # A smooth sum needs only a term or two in each of its standard deviations.
        stride = np.floor(np.sqrt(count / (1 + self.shape)) / 1.5 * (count > 40)).clip(1)
        number = np.floor(count - 8 * np.sqrt(count)).clip(1)
        sums = np.zeros(len(count))
        rows = np.arange(len(count))
        while len(rows):
            j, mean = number[rows], count[rows]
            share = stride[rows] * np.exp(j * np.log(mean) - mean - special.gammaln(j + 1))
            sums[rows] += share * chance(j * self.shape, size[rows])
            number[rows] += stride[rows]
            rows = rows[(j < mean) | (share > 1e-13)]
        total[wanted] = sums
        return total

    def cdf(self, values: Floats) -> Floats:
        rest = self._mixed(special.gammainc, values)
        return ((values >= 0) * np.exp(-self.count) + rest).clip(0, 1)

    def sf(self, values: Floats) -> Floats:
        rest = np.where(values < 0, 1.0, (values == 0) * -np.expm1(-self.count))
        return (rest + self._mixed(special.gammaincc, values)).clip(0, 1)

    def stats(self, moments: str) -> tuple[Floats, ...]:
        first, second, fourth = (self.count * special.poch(self.shape, k) for k in (1, 2, 4))
        kurtosis = fourth / np.maximum(second**2, TINY)
        found = {"m": first * self.scale, "v": second * self.scale**2, "k": kurtosis}
        return tuple(found[letter] for letter in moments)

    def rvs(self, shape: tuple[int, ...], random_state: np.random.Generator) -> Floats:
        return random_state.gamma(self.shape * random_state.poisson(self.count, shape), self.scale)


class _Series(NamedTuple):
    """Of Dunn and Smyth's sum over the number j of weights in an amount: its logarithm, and the
    means under it of j and of j·ψ(j·shape)."""

    log_sum: Floats
    count: Floats
    digamma: Floats


# These terms span twenty standard deviations of j, with at least three to every two of them.
_TERMS = 96


def _series(exponent: Floats, shape: float) -> Floats:
    """The `_Series` of the terms exp(j·`exponent`) / (j!·Γ(j·`shape`)), along a first axis.

    Amounts whose largest terms are near each other share their j, and so their gamma functions.
    """
    log_mode = ((exponent - shape * np.log(shape)) / (1 + shape)).clip(max=60)
    # The root of j·(1 + shape) has a standard deviation of a half, wherever its mode is.
    roots, group = np.unique(np.floor(np.sqrt(np.exp(log_mode) * (1 + shape))), return_inverse=True)
    first = np.floor((roots - 4.5).clip(0) ** 2 / (1 + shape)).clip(1)
    stride = np.floor(roots / (1 + shape) / 1.5 * (first > 1)).clip(1)
    needed = ((roots + 5.5) ** 2 / (1 + shape) + 2 - first) / stride
    j = first[:, None] + stride[:, None] * np.arange(min(needed.max(initial=0) + 1, _TERMS))
    constants = np.log(stride[:, None]) - special.gammaln(j + 1) - special.gammaln(j * shape)
    each = j[group]
    terms = each * exponent[:, None] + constants[group]
    largest = terms.max(axis=1)
    terms = np.exp((terms - largest[:, None]).clip(-100))
    total = terms.sum(axis=1)
    means = (
        np.einsum("ij,ij->i", terms, k) for k in (each, (j * special.digamma(j * shape))[group])
    )
    return np.array([largest + np.log(total), *(mean / total for mean in means)])


@lru_cache(maxsize=4)
def _series_of(amounts: bytes, phi: float, power: float) -> Floats:
    """The part of the density that no mean enters, so that a search over means sums it once."""
    observed = np.frombuffer(amounts)
    logs = np.log(observed[caught := observed > 0])
    exponent = _shape(power) * (logs - np.log(phi * (power - 1))) - np.log(phi * (2 - power))
    found = np.zeros((3, len(observed)))
    found[:, caught] = _series(exponent, _shape(power))
    found[0, caught] -= logs
    return found


def _tweedie_scores(
    series: _Series, count: Floats, size: Floats, log_size: Floats, power: float
) -> tuple[Floats, Floats]:
    """The scores by log phi, and by the power at a mean of 1, of amounts of `size` scales."""
    by_count = series.count - count
    by_scale = size - _shape(power) * series.count
    by_shape = series.count * log_size - series.digamma
    by_power = by_count / (2 - power) + by_scale / (power - 1) - by_shape / (power - 1) ** 2
    return by_scale - by_count, by_power


# The information depends on a mean only through its expected count of weights. It is interpolated
# over this step in that count's logarithm, and has reached its limits outside these counts.
_LATTICE = 0.5
_COUNTS = (1e-20, 1e5)


@lru_cache(maxsize=16)
def _tweedie_information(power: float, first: int, last: int) -> Floats:
    """The mean squares and product of the scores, over the chance of more than zero.

    The trapezoid rule has even steps in the root of a large amount, where each gamma law is as
    wide, and reaches doubly exponentially towards zero, where the density may be infinite.
    """
    shape = _shape(power)
    count = np.exp(_LATTICE * np.arange(first, last + 1))[:, None]
    low = np.sqrt(shape) * (np.sqrt(count) - 4).clip(0) - 5
    low = np.where(low > 1, low, -np.log(15 / shape + 3))
    high = np.sqrt(shape) * (np.sqrt(count) + 3) + 5
    nodes = 60 + int(20 * np.sqrt(shape))
    step = (high - low) / nodes
    even = low + step * np.arange(nodes + 1)
    bent = (even - np.exp(-even)).clip(-1e4)
    log_root = np.where(bent < -30, bent, np.log(np.logaddexp(0, bent.clip(-30))))
    widths = 2 * step * (1 + np.exp(-even)) * np.exp(special.log_expit(bent) - log_root)
    exponent = np.log(count) + 2 * shape * log_root
    series = _Series(*_series(exponent.ravel(), shape).reshape(3, *even.shape))
    size = np.exp(2 * log_root)
    shares = np.column_stack([np.exp(-count), widths * np.exp(series.log_sum - count - size)])
    at_zero = _tweedie_scores(_Series(*np.zeros((3, 1))), count, 0 * count, 0 * count, power)
    above = _tweedie_scores(series, count, size, 2 * log_root, power)
    a, b = (np.column_stack(pair) for pair in zip(at_zero, above, strict=True))
    return (shares * np.array([a * a, a * b, b * b])).sum(axis=-1) / -np.expm1(-count[:, 0])
