"""A likelihood as a surface for the optimiser: a vector of parameters inside bounds."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.optimiser import Local, Minimum, minimise
from ...solvers.runtime.errors import SolverError
from ...solvers.runtime.work import limited_work
from ..families import Family, NegativeBinomial
from ..parameters import best_guess, estimated
from .accuracy import sharpened, signal_to_noise, tolerance_of, with_tolerance
from .bounds import Bounds, bounds_of
from .likelihood import Evaluation, Likelihood
from .regridding import moving_population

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
