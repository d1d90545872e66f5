"""Explicit Runge-Kutta schemes, as tables for one three-term recurrence.

From Y₀ = y and F₀ = F(y), stage j makes

    Yⱼ = a·Yⱼ₋₁ + b·Yⱼ₋₂ + c·Y₀ + h·d·F(Yⱼ₋₁) + h·e·F₀.

A table has one row (a, b, c, d, e, time of Yⱼ) for each stage. The error estimate weighs
(Yₛ, Yₛ₋₁, Yₛ₋₂, Y₀, h·F₀, h·F(Yₛ)). In a scheme with a `base` m, the later stages and the estimate
read Yₘ in place of Y₀, Yₘ₊₁ in place of h·F₀, and Yₘ₋₁ in place of h·F(Yₛ).

Fourth-order schemes whose stability grows with the square of their stages.

They follow the plan of ROCK4 (Abdulle 2002): a three-term recurrence damps the fast modes, and four
ordinary stages then restore the order. Those four multiply a mode by a quartic in z = hλ, so the
recurrence must fall off as z⁻⁴. Jacobi polynomials with α = 8 and β = −½ do, and need no table of
coefficients. With α = 10 they reach a fifth less far, but about halve every fast mode in each step.

The last rate is taken up to 6 % of a step beyond the step's end. The sweep holds that time back at
the end of a stretch, so where rates depend on time that one step is of lower order.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..grid import Floats

MOST_STAGES = 400  # round-off inside a Chebyshev step grows with the square of its stages
# The largest stable product of step and spectral radius: of RK4, a little under its 2.785, and of a
# Chebyshev scheme for each squared stage.
RK4_REACH = 2.7
CHEBYSHEV_REACH = 0.65
# Where compiled code finds the parts of a packed scheme.
COUNT, BASE, ESTIMATE_ORDER, CAUTION, ERROR = range(5)
STAGES = ERROR + 6


class Scheme(NamedTuple):
    """A scheme, stable while step × spectral radius stays under `reach`.

    `caution` is roughly how far the error estimate overstates the error of the result kept.
    """

    stages: Floats
    error: Floats
    order: int
    estimate_order: int
    reach: float
    caution: float = 1.0
    base: int = 0

    def packed(self) -> Floats:
        """The scheme as one array, for compiled code."""
        head = [len(self.stages), self.base, self.estimate_order, self.caution]
        return np.concatenate([head, self.error, self.stages.ravel()])


# The classical fourth-order scheme, against the third-order one that ends on F(Y₄) instead.
RK4 = Scheme(
    np.array(
        [
            [0, 0, 1, 0, 1 / 2, 1 / 2],
            [0, 0, 1, 1 / 2, 0, 1 / 2],
            [0, 0, 1, 1, 0, 1],
            [1 / 3, 2 / 3, 0, 1 / 6, 1 / 6, 1],
        ]
    ),
    np.array([1, -1 / 3, -2 / 3, 0, -1 / 6, -1 / 6]),
    order=4,
    estimate_order=3,
    reach=RK4_REACH,
    caution=5.0,
)


@cache
def chebyshev(stages: int) -> Scheme:
    """Second-order Runge-Kutta-Chebyshev (Sommeijer, Shampine and Verwer 1998), for stiff steps."""
    w0 = 1 + 2 / 13 / stages**2
    value, slope, bend = np.zeros((3, stages + 1))  # Chebyshev polynomials at w0, and derivatives
    value[:2] = (1, w0)
    slope[1] = 1
    for j in range(2, stages + 1):
        value[j] = 2 * w0 * value[j - 1] - value[j - 2]
        slope[j] = 2 * value[j - 1] + 2 * w0 * slope[j - 1] - slope[j - 2]
        bend[j] = 4 * slope[j - 1] + 2 * w0 * bend[j - 1] - bend[j - 2]
    w1 = slope[-1] / bend[-1]
    b = np.concatenate([[bend[2] / slope[2] ** 2] * 2, bend[2:] / slope[2:] ** 2])
    table = [[0, 0, 1, 0, b[1] * w1, b[1] * w1]]
    for j in range(2, stages + 1):
        mu = 2 * w0 * b[j] / b[j - 1]
        nu = -b[j] / b[j - 2]
        pull = 2 * w1 * b[j] / b[j - 1]
        first = -(1 - b[j - 1] * value[j - 1]) * pull
        table.append([mu, nu, 1 - mu - nu, pull, first, w1 * bend[j] / slope[j]])
    error = np.array([-0.8, 0, 0, 0.8, 0.4, 0.4])
    return Scheme(np.array(table), error, 2, 2, CHEBYSHEV_REACH * (stages**2 - 1))


_ALPHA = 10.0
_BETA = -0.5
# The exact solution's coefficient of each rooted tree up to order 4, in the order of `_rate`.
_EXACT = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
_LOWER = np.tril_indices(4)
# A lower bound on the schemes' measured reach, which a test holds each of them to.
REACH_GROWTH = 0.265
REACH_LOSS = 1.3


def stabilised_reach(stages: int) -> float:
    """The largest stable product of step and spectral radius."""
    return REACH_GROWTH * stages**2 - REACH_LOSS


# The four last stages magnify round-off by z⁴, which stays harmless up to here.
LONGEST_REACH = stabilised_reach(32)


@cache
def stabilised(stages: int) -> Scheme:
    """The scheme of so many stages, five or more."""
    table, before, base = _recurrence(stages - 4, stabilised_reach(stages))
    weights = _finishing_weights(base)
    series = _finish(base, weights)
    # The sweep keeps stages and not their rates, so write the rates in terms of the stages.
    of_stages = np.linalg.inv(weights)
    for k in range(4):
        w = (weights[k, :k] @ of_stages[:k, :k])[::-1]
        a, b, e = np.pad(w, (0, 3 - k))
        table.append([a, b, 1 - w.sum(), weights[k, k], e, series[k, 0]])
    # The one sum of stages that vanishes to third order, scaled like that of the classical scheme.
    # The last rate could serve as well as `before`, but would magnify the fast modes by z.
    gaps = np.vstack([series, before]) - base
    w = np.linalg.svd(gaps[:, :4].T)[2][-1]
    w /= 72 * (w @ gaps[:, -1])
    error = np.array([w[3], w[2], w[1], -w.sum(), w[0], w[4]])
    return Scheme(np.array(table), error, 4, 3, stabilised_reach(stages), 15.0, stages - 4)


def _rate(y: Floats) -> Floats:
    """The Butcher series of h·F(Y), from that of Y."""
    t, tt, fork, tall = np.moveaxis(y[..., :4], -1, 0)
    return np.stack([np.ones_like(t), t, t**2, tt, t**3, t * tt, fork, tall], axis=-1)


def _recurrence(count: int, reach: float) -> tuple[list[list[float]], Floats, Floats]:
    """The stages P(1 + 2z/reach)/P(1) for the Jacobi polynomials, and the last two's series."""
    table = []
    before = np.zeros(8)
    here = np.zeros(8)
    for n in range(1, count + 1):
        both = n + _ALPHA + _BETA
        pull = (both + n - 1) * (both + n) / (both * (n + _ALPHA) * reach)
        back = -(n - 1) * (n + _BETA - 1) * (both + n) / (both * (n + _ALPHA) * (both + n - 2))
        before, here = here, (1 - back) * here + back * before + pull * _rate(here)
        table.append([1 - back, back, 0, pull, 0, here[0]] if n > 1 else [0, 0, 1, 0, pull, pull])
    return table, before, here


def _finish(base: Floats, weights: Floats) -> Floats:
    """The series of the four stages base + `weights` @ rates."""
    series = [base]
    rates = []
    for k in range(4):
        rates.append(_rate(series[-1]))
        series.append(base + sum(weights[..., k, j, None] * rates[j] for j in range(k + 1)))
    return np.stack(series[1:], axis=-2)


def _finishing_weights(base: Floats) -> Floats:
    """Solve the eight order conditions by Newton's method, from the classical scheme."""
    weights = np.diag([1 / 2, 1 / 2, 1, 0])
    weights[3] = 1 / 6, 1 / 3, 1 / 3, 1 / 6
    weights *= 1 - base[0]
    nudges = np.zeros((10, 4, 4), complex)
    nudges[np.arange(10), *_LOWER] = 1e-30j  # derivatives by the complex step
    for _ in range(12):
        misses = _finish(base, weights + nudges)[:, -1] - _EXACT
        weights[_LOWER] -= np.linalg.lstsq(misses.imag.T * 1e30, misses[0].real)[0]
    return weights
