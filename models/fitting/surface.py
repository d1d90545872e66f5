"""A likelihood as a surface for the optimiser, and a quadratic surrogate for a costly one.

A stand-in for a model that is costly to solve: a quadratic about one exact solution.

The quadratic is of the scaled means in warped parameters (see `scales`). Its value and slopes are
exact at its centre, so where its likelihood has a summit at the centre, so has the model's.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.optimiser import Local, Minimum, minimise
from ...solvers.rank import TINY, Spectrum
from ...solvers.runtime.errors import SolverError
from ...solvers.runtime.work import limited_work
from ..model import Prediction
from ..observation.families import Family, NegativeBinomial
from ..observation.links import LOGIT, Families
from ..parameters import best_guess, estimated
from .bounds import Bounds, bounds_of
from .likelihood import (
    Evaluation,
    Likelihood,
    evaluation_of,
    sharpened,
    signal_to_noise,
    tolerance_of,
    with_tolerance,
)
from .refinement import moving_population

# A negative binomial of this size is a Poisson distribution for any practical purpose.
LARGEST_SIZE = 1e6
# A search has converged when it is within about a hundredth of a standard error of the summit.
CLOSE = 5e-5
# A rough search has this share of the work for a solve, so that it ends where a fine one can start.
_ROUGH_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Surface:
    """The negative log-likelihood.

    `signal` turns the solver's error into standard errors. A point that takes the solver more than
    `most_work` counts as one where the model has no solution. `usual_work` is that of one solve.
    """

    likelihood: Likelihood
    lower: Floats
    upper: Floats
    signal: float = 1.0
    most_work: float = np.inf
    usual_work: int = 0

    @classmethod
    def of(cls, likelihood: Likelihood, bounds: Bounds) -> "Surface":
        limits = bounds_of(likelihood.parameters, bounds, likelihood.model)
        guess = best_guess(likelihood.parameters)
        for family, _ in likelihood.model.families(likelihood.visits):
            for given, (least, most) in family.own:
                if isinstance(given, str) and given in limits:
                    limits[given] = max(limits[given][0], least), min(limits[given][1], most)
            if (name := str(family.dispersion)) in limits:
                low, high = limits[name]
                if isinstance(family, NegativeBinomial) and high == np.inf:
                    high = max(LARGEST_SIZE, low)
                limits[name] = max(low, 1e-9 * guess[name]), high
        lower, upper = np.reshape(list(limits.values()), (-1, 2)).T
        surface = cls(likelihood, lower, upper)
        return surface.sharpened(np.array([guess[name] for name in limits]))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters to estimate, in the order of a point's coordinates."""
        return estimated(self.likelihood.parameters)

    @cached_property
    def families(self) -> list[tuple[Family, Indices]]:
        """Each observation family, with the rows that follow it."""
        return self.likelihood.model.families(self.likelihood.visits)

    @cached_property
    def guess(self) -> Floats:
        """The point of the best guess."""
        return np.array([self._guesses[name] for name in self.names])

    @cached_property
    def _guesses(self) -> dict[str, float]:
        return best_guess(self.likelihood.parameters)

    @property
    def noise(self) -> float:
        """A bound on the error of the log-likelihood that comes from the solver."""
        return self.signal * tolerance_of(self.likelihood.model)

    @property
    def is_costly(self) -> bool:
        """Whether the model steps through time, rather than being a formula."""
        model = self.likelihood.model
        return self.usual_work > 0 or moving_population(model, self._guesses) is not None

    def limits(self, start: Floats, hold: int | None) -> tuple[Floats, Floats]:
        """The bounds of a search from `start` that keeps the coordinate `hold` where it is."""
        held = np.arange(len(start)) == hold
        return np.where(held, start, self.lower), np.where(held, start, self.upper)

    def values(self, point: Floats) -> dict[str, float]:
        """Every parameter's value at `point`."""
        return self._guesses | dict(zip(self.names, point.tolist(), strict=True))

    def sharpened(self, point: Floats) -> "Surface":
        """Solved finely enough for the precision that the data have at `point`."""
        given = self.likelihood
        signal = signal_to_noise(given.model, given.visits, given.observed, self.values(point))
        model = sharpened(given.model, signal)
        if model is given.model and self.most_work < np.inf:
            return replace(self, signal=signal)
        with limited_work() as work, suppress(SolverError):
            model.predict(self.values(point), given.visits)
        likelihood = replace(given, model=model)
        most = 50 * work.done + 10_000
        limits = {"most_work": most, "usual_work": work.done}
        return replace(self, likelihood=likelihood, signal=signal, **limits)

    def of_data(self, observed: Floats) -> "Surface":
        """The surface of other observations from the same visits, without a solve."""
        return replace(self, likelihood=replace(self.likelihood, observed=observed))

    def rough(self) -> "Surface":
        """Solved only finely enough to tell one summit from another."""
        model = self.likelihood.model
        loose = max(tolerance_of(model), min(3e-3, 0.3 / self.signal))
        likelihood = replace(self.likelihood, model=with_tolerance(model, loose))
        return replace(self, likelihood=likelihood, most_work=self.most_work * _ROUGH_SHARE)

    def at(self, point: Floats) -> Evaluation:
        # The optimiser steps back from what is not finite.
        with np.errstate(all="ignore"), limited_work(self.most_work):
            return self.likelihood.at(self.values(point))

    def descend(
        self, start: Floats, tolerance: float, *, hold: int | None = None, most: int = 200
    ) -> tuple[Minimum, Evaluation]:
        """The summit nearest to `start`, with the coordinate `hold` kept where it is."""
        seen: dict[bytes, Evaluation] = {}

        def objective(point: Floats) -> Local:
            # A rate that the data do not bound may have led a rougher search past the limit.
            is_start = hold is None and not seen
            surface = replace(self, most_work=self.most_work / _ROUGH_SHARE) if is_start else self
            found = seen[point.tobytes()] = surface.at(point)
            if len(seen) > 8:  # keep the latest and the best
                del seen[min(list(seen)[:-4], key=lambda key: seen[key].log_likelihood)]
            return Local(-found.log_likelihood, -found.scores.sum(axis=0), found.information)

        found = minimise(
            objective,
            start,
            *self.limits(start, hold),
            tolerance=tolerance,
            noise=self.noise,
            max_evaluations=most,
        )
        return found, seen.get(found.point.tobytes()) or self.at(found.point)


# A rate of bending below this is none. It keeps the formulas below free of 0 / 0.
_STRAIGHT = 1e-200
# exp overflows not far beyond this.
_LARGEST_EXPONENT = 200.0


@dataclass(frozen=True, eq=False)
class MeanScale:
    """The scale of each mean: the logarithm of a count's, and the logit of a probability.

    A measurement may have either sign. Its scale is asinh(mean / `noise`), which is the logarithm
    wherever the mean stands clear of the noise.
    """

    is_probability: Flags
    is_measurement: Flags
    noise: Floats

    @classmethod
    def of(cls, families: Families, weights: Floats) -> Self:
        """The scale of observations with these `families` and this information in each."""
        is_probability = np.zeros(len(weights), bool)
        is_measurement = np.zeros(len(weights), bool)
        for family, rows in families:
            is_probability[rows] = family.limits == (0, 1)
            is_measurement[rows] = family.limits[0] < 0
        return cls(is_probability, is_measurement, np.where(weights > 0, weights, 1) ** -0.5)

    def of_means(self, mean: Floats) -> Floats:
        """The `mean` of each observation on its scale."""
        scaled = np.log(np.where(self.is_measurement, 1, mean))
        scaled[self.is_probability] = LOGIT.forward(mean[self.is_probability])
        return np.where(self.is_measurement, np.arcsinh(mean / self.noise), scaled)

    def means(self, scaled: Floats) -> tuple[Floats, Floats]:
        """The means that have these `scaled` values, and their derivatives by them."""
        mean = slope = np.exp(np.minimum(scaled, _LARGEST_EXPONENT))
        if self.is_probability.any():
            mean = np.where(self.is_probability, LOGIT.inverse(scaled), mean)
            slope = np.where(self.is_probability, LOGIT.slope(scaled), slope)
        if self.is_measurement.any():
            mean = np.where(self.is_measurement, self.noise * np.sinh(scaled), mean)
            slope = np.where(self.is_measurement, self.noise * np.cosh(scaled), slope)
        return mean, slope


class Warp:
    """Box and Cox's power of each parameter, shifted to be 0 at the `centre` with a slope of 1.

    Parameters
    ----------
    centre
        The parameters' values.
    distance
        How far below the centre each power is measured from; infinite where there is none.
    power
        1 leaves a parameter as it is, 0 takes its logarithm, and −1 its reciprocal.
    """

    def __init__(self, centre: Floats, distance: Floats, power: Floats) -> None:
        self._centre = centre
        self._nearness = np.maximum(1 / distance, _STRAIGHT**0.5)
        self._power = np.where(abs(power) > _STRAIGHT**0.25, power, _STRAIGHT**0.25)
        self._rate = self._power * self._nearness

    def coordinates(self, point: Floats) -> Floats:
        """The coordinates of a `point` of parameter values."""
        return np.expm1(self._power * self._log_ratio(point)) / self._rate

    def point(self, coordinates: Floats) -> Floats:
        """The parameter values that have these `coordinates`."""
        log_ratio = np.log1p(self._rate * coordinates) / self._power
        return self._centre + np.expm1(log_ratio) / self._nearness

    def slopes(self, point: Floats) -> Floats:
        """Each coordinate's derivative by its parameter at a `point`."""
        return np.exp((self._power - 1) * self._log_ratio(point))

    def bends(self, point: Floats) -> Floats:
        """Each coordinate's second derivative over its first at a `point`."""
        return (self._power - 1) * self._nearness * np.exp(-self._log_ratio(point))

    def _log_ratio(self, point: Floats) -> Floats:
        return np.log1p(self._nearness * (point - self._centre))


# Second derivatives are differences of Jacobians over this share of a standard error. The solver's
# error of about 1e-5 then spoils them as little as the next derivative does.
_DIFFERENCE = 0.05
# For those differences no standard error counts as more than this share of its parameter's size.
_WIDEST_ERROR = 0.5
# A mean under this share of the largest has slopes that are mostly the solver's error.
_FAINT = 1e-7
# Powers are measured from this share of the best guess below 0, so that 0 itself can be reached.
_OFFSET = 0.05
# A cubic term that moves the means by fewer standard errors may be the solver's error.
_CLEAR_CUBIC = 0.1


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The quadratic about `centre`, where the model's `exact` evaluation is known.

    `bends` holds the second derivatives of each scaled mean by the parameters.
    """

    surface: Surface
    scale: MeanScale
    centre: Floats
    exact: Evaluation
    bends: Floats

    @classmethod
    def flat(cls, surface: Surface, centre: Floats) -> Self:
        """The surrogate with no bends, for one solve. Raises `SolverError` if that fails."""
        exact = surface.at(centre)
        scale = MeanScale.of(surface.families, exact.weights)
        return cls(surface, scale, centre, exact, np.zeros((*exact.jacobian.shape, len(centre))))

    def measured(self) -> Self:
        """The surrogate with its true bends, for one more solve for each parameter.

        Raises `SolverError` if the model cannot be solved beside the centre.
        """
        surface = self.surface
        moving = np.flatnonzero(self.exact.jacobian.any(axis=0))
        steps = np.zeros((len(moving), len(self.centre)))
        changes = np.zeros((len(moving), *self.exact.jacobian.shape))
        is_clear = self._is_clear
        # Steps along the axes of the information keep a narrow valley's own slight bend accurate.
        metric = self.exact.information + np.diag((_WIDEST_ERROR * self.sizes) ** -2.0)
        axes = Spectrum.of(metric[np.ix_(moving, moving)]).root.T
        for row, axis in enumerate(axes):
            step = np.zeros(len(self.centre))
            step[moving] = _DIFFERENCE * axis
            beside = (self.centre + step).clip(surface.lower, surface.upper)
            if (beside != self.centre + step).any():
                beside = (self.centre - step).clip(surface.lower, surface.upper)
            other = replace(self, centre=beside, exact=surface.at(beside))
            steps[row] = beside - self.centre
            changes[row] = other._slopes - self._slopes
            is_clear = is_clear & other._is_clear
        bends = changes.transpose(1, 2, 0) @ (np.linalg.pinv(steps / self.sizes).T / self.sizes)
        bends[~is_clear] = 0
        return replace(self, bends=(bends + bends.swapaxes(1, 2)) / 2)

    def on(self, surface: Surface) -> Self:
        """The same quadratic for another `surface` of the same visits, without a solve."""
        prediction = Prediction(self.exact.mean, self.exact.jacobian)
        exact = _scored(surface, prediction, self.centre, self.exact.own)
        return replace(self, surface=surface, exact=exact)

    def moved(self, point: Floats, exact: Evaluation) -> tuple[Self, Floats]:
        """The surrogate about another exact solution, and each parameter's share in the surprise.

        The bends change so as to account for the new slopes and means, by a symmetric secant
        update. It falls on the parameters whose slopes were missed, and leaves alone those that
        were foreseen, on which a narrow valley depends.
        """
        there = replace(self, centre=point, exact=exact)
        step = self.warp.coordinates(point)
        stretch = self.warp.slopes(point)
        slopes = there._slopes / stretch
        missed = slopes - self._slopes - self._warped_bends @ step
        weights = np.maximum(self._weights, there._weights)
        misses = weights @ missed**2
        along = misses * step / (misses @ step**2 + TINY)
        across = missed - np.outer(missed @ step, along) / 2
        # The trapezoid rule's error gives the third derivative along the step, and so the bend at
        # its end rather than at its middle.
        cubic = 6 * ((slopes + self._slopes) @ step / 2 - (there._scaled - self._scaled))
        if weights @ cubic**2 > _CLEAR_CUBIC**2:
            across += np.outer(cubic, along) / 2
        change = across[:, :, None] * along
        bends = (self._warped_bends + change + change.swapaxes(1, 2)) * np.outer(stretch, stretch)
        diagonal = np.arange(len(point))
        bends[:, diagonal, diagonal] += there._slopes * self.warp.bends(point)
        bends[~(self._is_clear & there._is_clear)] = 0
        return replace(there, bends=bends), np.sqrt(misses) * abs(step)

    def local(self, coordinates: Floats) -> Local:
        """The negative log-likelihood at these `coordinates`, for the optimiser.

        Its curvature counts the bending of the means, without which weak surveys converge slowly.
        """
        point = self.warp.point(coordinates)
        stretch = self.warp.slopes(point)
        prediction, slope = self._prediction(coordinates, stretch)
        there = _scored(self.surface, prediction, point, self.exact.own * stretch**2)
        size = len(coordinates)
        bending = (there.pulls * slope) @ self._warped_bends.reshape(-1, size * size)
        curvature = there.information / (stretch[:, None] * stretch) - bending.reshape(size, size)
        gradient = -there.scores.sum(axis=0) / stretch
        return Local(-there.log_likelihood, gradient, _made_positive(curvature))

    def at(self, point: Floats) -> Evaluation:
        """What the quadratic gives for the model's evaluation at a `point`."""
        prediction = self._prediction(self.warp.coordinates(point), self.warp.slopes(point))[0]
        return _scored(self.surface, prediction, point)

    @cached_property
    def sizes(self) -> Floats:
        """The size of each parameter, here or at the best guess; failing that, of its range."""
        sizes = np.maximum(abs(self.centre), abs(self.surface.guess))
        return np.where(sizes > 0, sizes, np.minimum(self.surface.upper - self.surface.lower, 1))

    @cached_property
    def warp(self) -> Warp:
        """For each positive parameter, the power from −1 to 1 that best takes up its own bending.

        Higher powers would fit as well at the centre, but they curve valleys that were straight.
        """
        surface = self.surface
        is_dispersion = self.exact.own > 0
        distance = self.centre + _OFFSET * abs(surface.guess) * ~is_dispersion
        is_positive = (surface.lower >= 0) & (distance > 0)
        weighted = self._weights[:, None] * self._slopes
        information = (weighted * self._slopes).sum(axis=0)
        bend = (weighted * self.bends.diagonal(0, 1, 2)).sum(axis=0) / (information + TINY)
        power = np.where(is_dispersion, 0, (1 + bend * distance).clip(-1, 1))
        for family, _ in surface.families:
            if isinstance(family, NegativeBinomial) and family.size in surface.names:
                power[surface.names.index(str(family.size))] = -1  # the variance is linear in that
        distance = np.where(is_positive, distance, np.inf)
        return Warp(self.centre, distance, np.where(is_positive, power, 1))

    @cached_property
    def _scaled(self) -> Floats:
        return self.scale.of_means(self.exact.mean)

    @cached_property
    def _mean_slopes(self) -> Floats:
        return self.scale.means(self._scaled)[1]

    @cached_property
    def _is_clear(self) -> Flags:
        mean = abs(self.exact.mean)
        return (mean > _FAINT * mean.max()) & (self.exact.weights > 0) | self.scale.is_measurement

    @cached_property
    def _slopes(self) -> Floats:
        return self.exact.jacobian * ((self.exact.weights > 0) / self._mean_slopes)[:, None]

    @cached_property
    def _weights(self) -> Floats:
        return self.exact.weights * self._mean_slopes**2

    @cached_property
    def _warped_bends(self) -> Floats:
        bends = self.bends.copy()
        diagonal = np.arange(len(self.centre))
        bends[:, diagonal, diagonal] -= self._slopes * self.warp.bends(self.centre)
        # A parameter that does nothing here stays where it is, as it would in an exact search.
        is_idle = ~self.exact.jacobian.any(axis=0)
        bends[:, is_idle] = bends[:, :, is_idle] = 0
        return bends

    def _prediction(self, coordinates: Floats, stretch: Floats) -> tuple[Prediction, Floats]:
        """The means with their Jacobian, and their slopes by their own scale."""
        turned = self._warped_bends @ coordinates
        mean, slope = self.scale.means(self._scaled + (self._slopes + turned / 2) @ coordinates)
        return Prediction(mean, (self._slopes + turned) * (slope[:, None] * stretch)), slope


def _scored(
    surface: Surface, prediction: Prediction, point: Floats, own: Floats | None = None
) -> Evaluation:
    observed = surface.likelihood.observed
    values = surface.values(point)
    return evaluation_of(prediction, surface.families, surface.names, values, observed, own)


def _made_positive(curvature: Floats) -> Floats:
    """The matrix with the sign of each negative eigenvalue turned, whatever its units."""
    if not np.isfinite(curvature).all():
        return curvature
    scale = np.sqrt(abs(curvature.diagonal()) + TINY)
    scales = scale[:, None] * scale
    values, vectors = np.linalg.eigh(curvature / scales)
    return curvature if values[0] >= 0 else (vectors * abs(values)) @ vectors.T * scales
