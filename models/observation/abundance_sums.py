"""Compiled sums over the unknown number of individuals in an N-mixture."""

import math

import numpy as np

from ...solvers.grid import Floats
from ...solvers.runtime.compilation import compiled

# A sum starts this many standard deviations below its mode, and ends at terms of this share of it.
_REACH = 9.0
_NEGLIGIBLE = 1e-16
# Terms are rescaled when they pass this, to stay finite.
_LARGE = 1e200
# Sites with several individuals tell most, so N is drawn with a mean this much higher and weighed.
_EXTRA = 1.5


@compiled()
def _posterior(unseen: float, seen: Floats) -> tuple[float, float]:
    """The logarithm of the sum over N of unseen^N/N! · Π N!/(N − y)!, and the mean N in it.

    Those never seen are Poisson with the mean `unseen`, and N is that many or more above any count.
    """
    count = seen.max() + max(0.0, math.floor(unseen - _REACH * math.sqrt(unseen)))
    shift = (count * math.log(unseen) if count else 0.0) - math.lgamma(count + 1)
    for each in seen:
        if each:
            shift += math.lgamma(count + 1) - math.lgamma(count - each + 1)
    term = 1.0
    total = 0.0
    moment = 0.0
    while term > _NEGLIGIBLE * total:
        total += term
        moment += term * count
        count += 1
        term *= unseen / count
        for each in seen:
            if each:
                term *= count / (count - each)
        if term > _LARGE:
            shift += math.log(term)
            total /= term
            moment /= term
            term = 1.0
    return shift + math.log(total), moment / total


@compiled()
def posteriors(state: Floats, chances: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """For each row, the part of its log probability that sums over N, and E[N | seen]."""
    sums = np.empty(len(state))
    means = np.empty(len(state))
    for row in range(len(state)):
        unseen = max(state[row] * (1 - chances[row]).prod(), 1e-300)
        sums[row], means[row] = _posterior(unseen, seen[row])
    return sums - state, means


@compiled()
def _poisson_quantile(uniform: float, mean: float) -> float:
    count = max(0.0, math.floor(mean - _REACH * math.sqrt(mean)))
    term = math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
    while uniform > term and (term > _NEGLIGIBLE or count < mean):
        uniform -= term
        count += 1
        term *= mean / count
    return count


@compiled()
def _binomial_quantile(uniform: float, trials: float, chance: float) -> float:
    if not (trials and chance):
        return 0.0
    mean = trials * chance
    count = max(0.0, math.floor(mean - _REACH * math.sqrt(mean * (1 - chance)) - 1))
    term = (trials - count) * math.log1p(-chance)
    if count:
        term += count * math.log(chance) + math.lgamma(trials + 1)
        term -= math.lgamma(count + 1) + math.lgamma(trials - count + 1)
    term = math.exp(term)
    while uniform > term and count < trials:
        uniform -= term
        term *= (trials - count) / (count + 1) * chance / (1 - chance)
        count += 1
    return count


@compiled()
def nonlinear_parts(state: Floats, chances: Floats, uniforms: Floats, points: int) -> Floats:
    """For each row, the mean square of E[N | counts] less its best linear approximation.

    Each row takes the next `points` of the `uniforms`, which it turns into N and its counts.
    """
    parts = np.zeros(len(state))
    seen = np.empty(chances.shape[1])
    for row in range(len(state)):
        mean = state[row]
        unseen = max(mean * (1 - chances[row]).prod(), 1e-300)
        odds = (chances[row] / (1 - chances[row])).sum()
        for point in range(points):
            uniform = uniforms[(row * points + point) % len(uniforms)]
            present = _poisson_quantile(uniform[0], mean + _EXTRA)
            weight = math.exp(_EXTRA - present * math.log1p(_EXTRA / mean)) / points
            linear = mean
            for visit, chance in enumerate(chances[row]):
                seen[visit] = _binomial_quantile(uniform[1 + visit], present, chance)
                linear += (seen[visit] - mean * chance) / (1 - chance) / (1 + odds)
            parts[row] += weight * (_posterior(unseen, seen)[1] - linear) ** 2
    return parts
