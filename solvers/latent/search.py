"""The search for the summit of a marginal likelihood, and its Hessian from exact gradients.

It serves the trend model and every model with random effects or a field.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..grid import Floats
from ..optimiser import Local, Minimum, minimise
from ..rank import Spectrum
from ..runtime.errors import SolverError

# The search is over variances, so that it can reach zero and leave it; over 1/size, for the same
# reason; and over the logarithms of scales. These are the powers, with 0 for the logarithm.
VARIANCE = 2
LOGARITHM = 0
RECIPROCAL = -1
_SCORING_STEPS = 30
_NEWTON_STEPS = 40
_LEAST_CURVATURE = 1e-6  # of the average information's


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Each parameter raised to its own power, where the power 0 is the logarithm."""

    powers: Floats

    def of(self, parameters: Floats) -> Floats:
        """The coordinates of some `parameters`. They rise with them."""
        with np.errstate(all="ignore"):
            powered = np.sign(self.powers) * parameters**self.powers
            return np.where(self.powers == LOGARITHM, np.log(parameters), powered)

    def parameters(self, point: NDArray) -> NDArray:
        """The parameters at a `point`, which may be complex."""
        cases = [self.powers == each for each in (VARIANCE, LOGARITHM, RECIPROCAL)]
        with np.errstate(all="ignore"):
            return np.select(cases, [np.sqrt(point), np.exp(point), abs(1 / point)], point)

    def slopes(self, parameters: Floats) -> Floats:
        """The derivative of each of the `parameters` by its coordinate."""
        return parameters ** (1 - self.powers) / abs(self.powers).clip(1)


def descend(
    scoring: Callable[[Floats], Local],
    hessian: Callable[[Floats], Floats] | None,
    start: Floats,
    box: tuple[Floats, Floats],
    *,
    tolerance: float,
    noise: float,
    ridge: Floats | float = 0.0,
    secants: int = 0,
) -> Minimum:
    """`scoring` by the average information, and then if need be Newton's steps on the `hessian`.

    That is asked for just after `scoring` at the same point. A `ridge` keeps the steps sane in
    coordinates that can lose all their curvature. The rest is as for `minimise`.
    """

    def ridged(point: Floats) -> Local:
        value, gradient, curvature = scoring(point)
        return Local(value, gradient, np.asarray(curvature) + ridge)

    def newton(point: Floats) -> Local:
        assert hessian is not None
        here = ridged(point)
        # Directions that curve the wrong way keep the size of their curvature.
        scale = Spectrum.of(np.asarray(here.curvature)).scale
        told = np.ix_(scale > 0, scale > 0)
        scales = np.outer(scale, scale)[told]
        sizes, axes = np.linalg.eigh(hessian(point)[told] * scales)
        whole = np.zeros((len(point),) * 2) + ridge / 10
        whole[told] += (axes * abs(sizes).clip(_LEAST_CURVATURE)) @ axes.T / scales
        return here._replace(curvature=whole)

    best = minimise(
        ridged,
        start,
        *box,
        tolerance=tolerance,
        noise=noise,
        max_evaluations=_SCORING_STEPS,
        secants=secants,
    )
    # With weak data, the average information is far from the Hessian.
    if best.converged or hessian is None:
        return best
    return minimise(
        newton, best.point, *box, tolerance=tolerance, noise=noise, max_evaluations=_NEWTON_STEPS
    )


def differences(
    gradient: Callable[[Floats], Floats], point: Floats, here: Floats, steps: Floats, upper: Floats
) -> Floats:
    """The change over each row of `steps` in a `gradient`, which is `here` at the `point`.

    A step goes the other way if it would pass `upper`, or a limit that the model itself sets.
    """
    changes = np.empty((len(steps), len(here)))
    for row, step in enumerate(steps):
        way = -1 if (point + step > upper).any() else 1
        try:
            changes[row] = way * (gradient(point + way * step) - here)
        except SolverError:
            changes[row] = way * (here - gradient(point - way * step))
    return changes
