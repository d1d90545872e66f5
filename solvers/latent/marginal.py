"""A latent Gaussian model at one point: the gradient of its marginal likelihood, and information.

It knows nothing of the observations but their `LikelihoodTerms`, so it serves any family.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..grid import Floats
from .laplace import Covariance, Factor, Mode, posterior_for

SomeCovariance = TypeVar("SomeCovariance", bound=Covariance, covariant=True)


class WorkingValues(NamedTuple):
    """The normal observations of η that tell as much as the real ones.

    They have these `weights`, and `slopes` are the derivatives of their means. `further` is the
    information that does not pass through η, such as that in the order of finds and misses.
    """

    weights: Floats
    slopes: Floats
    further: Floats

    def mean_information(self, posterior: Factor) -> Floats:
        """What they tell through their means, given the `posterior` that has their weights."""
        return self.slopes.T @ posterior.precision_times(self.slopes) + self.further


@dataclass(frozen=True, eq=False)
class LatentModel(Generic[SomeCovariance]):
    """Values η with a `mean` and the covariance `prior`, and their derivatives by some coordinates.

    `changes` holds the derivative of the prior by each coordinate that it depends on.
    `noise_slopes` are those of the variance of Gaussian observations, and zero for any others.
    """

    prior: SomeCovariance
    mean: Floats
    mean_slopes: Floats
    changes: Mapping[int, Any]
    noise_slopes: Floats

    def gradient(self, mode: Mode) -> Floats:
        """That of the negative log marginal likelihood, through the mean and the prior."""
        slopes = mode.slopes
        gradient = slopes.mean @ self.mean_slopes
        for k, change in self.changes.items():
            gradient[k] += change.dot(slopes.spread)
        return gradient

    def moved(self, columns: Floats) -> tuple[list[int], Floats]:
        """The coordinates that change V = C + W⁻¹, and dV·`columns`: (units, those, columns)."""
        used = sorted({*self.changes, *np.flatnonzero(self.noise_slopes.any(axis=0)).tolist()})
        moved = self.noise_slopes[:, used, None] * columns[:, None]
        if self.changes:
            places = [used.index(k) for k in self.changes]
            moved[:, places] += self.prior.changes(list(self.changes.values()), columns)
        return used, moved

    def _spread_information(self, posterior: Factor, duals: Floats) -> Floats:
        """½(dV·a)ᵀV⁻¹(dV·a), summed over the columns a of `duals`."""
        information = np.zeros((self.mean_slopes.shape[1],) * 2)
        used, moved = self.moved(duals)
        if used:
            weighed = posterior.precision_times(moved.reshape(len(moved), -1)).reshape(moved.shape)
            information[np.ix_(used, used)] = np.tensordot(moved, weighed, ((0, 2), (0, 2))) / 2
        return information

    def average_information(self, posterior: Factor, work: WorkingValues, score: Floats) -> Floats:
        """That of Gilmour et al. (1995), from the `score` at the mode. It is near the Hessian."""
        information = self._spread_information(posterior, score[:, None])
        information += work.mean_information(posterior)
        return (information + information.T) / 2

    def expected_information(self, work: WorkingValues, surveys: int, batch: int) -> Floats:
        """Fisher's, with the latent values integrated out.

        The part from the means is exact. That from the covariance is the mean of the average
        information over so many simulated `surveys`, always the same ones, a `batch` at a time.
        """
        posterior = posterior_for(self.prior, work.weights)
        generator = np.random.default_rng(0)
        weights = work.weights[:, None]
        information = work.mean_information(posterior)
        for _ in range(surveys // batch):
            duals = posterior.precision_times(self.prior.draw(generator, batch))
            noise = np.sqrt(weights) * generator.standard_normal(duals.shape)
            duals += noise - weights * posterior.times(noise)
            information += self._spread_information(posterior, duals) / surveys
        return (information + information.T) / 2
