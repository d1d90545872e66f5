"""The one smooth optimiser: Levenberg-Marquardt steps inside bounds."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .grid import Flags, Floats
from .runtime.errors import SolverError

# A secant tells of the objective's quadratic only after a step that gained less than this, in
# log-likelihood, and if it agrees with the given curvature to within this factor.
_NEAR = 5.0
_ALIKE = 0.1


class Local(NamedTuple):
    """An objective near a point.

    `curvature` is positive semi-definite: JᵀJ for least squares, the Fisher information for a
    negative log-likelihood. Without one the optimiser builds its own by BFGS updates.
    """

    value: float
    gradient: Floats
    curvature: Floats | None = None


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where `minimise` stopped. `on_bound` flags the coordinates that a bound holds back.

    `promise` is what one more full Newton step would gain.
    """

    point: Floats
    local: Local
    converged: bool
    on_bound: Flags
    evaluations: int
    promise: float = 0.0


def minimise(
    objective: Callable[[Floats], Local],
    start: ArrayLike,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    *,
    tolerance: float = 1e-12,
    noise: float = 0.0,
    max_evaluations: int = 200,
    secants: int = 0,
) -> Minimum:
    """Minimise `objective` by damped Newton steps, whatever the units of the coordinates.

    It has converged when a full Newton step would gain less than `tolerance`, or less than `noise`
    (the error of the objective's own values) and no step gains anything. A trial point where the
    objective is not finite, or raises `SolverError`, is stepped back from. A curvature that is only
    roughly the Hessian is corrected by the gradients along the last so many steps, the `secants`.

    >>> bowl = lambda p: Local(((p - 3) ** 2).sum(), 2 * (p - 3), 2 * np.eye(2))
    >>> minimise(bowl, [0, 0], upper=[9, 1]).point.round(5)
    array([3., 1.])
    """
    point = np.clip(np.asarray(start, float), lower, upper)
    low, high = np.broadcast_to(lower, point.shape), np.broadcast_to(upper, point.shape)
    here = objective(point)
    if not _finite(here):
        raise SolverError(f"the objective is not finite at the starting point {point.tolist()}")
    curvature = here.curvature
    if curvature is None:
        curvature = np.eye(len(point)) * max(1.0, float(np.abs(here.gradient).max()))
    damping = 1e-4
    evaluations = 1
    failures = 0
    longest = np.inf
    taken: deque[tuple[Floats, Floats]] = deque(maxlen=secants)

    def held_at(point: Floats, local: Local) -> Flags:
        return ((point <= low) & (local.gradient > 0)) | ((point >= high) & (local.gradient < 0))

    def propose(point: Floats, local: Local, bend: Floats, damping: float) -> tuple[Floats, float]:
        """The next point, and what the quadratic model expects it to gain."""
        least = low - point
        most = high - point
        step = _bounded_step(bend, local.gradient, held_at(point, local), damping, least, most)
        trial = np.where(step >= most, high, np.where(step <= least, low, point + step))
        return trial, float(-local.gradient @ step - 0.5 * step @ bend @ step)

    while True:
        held = held_at(point, here)
        promise = -0.5 * here.gradient @ _step(curvature, here.gradient, held, 1e-13)
        converged = promise <= tolerance or (failures >= 3 and promise <= noise)
        if converged or evaluations >= max_evaluations or damping > 1e14:
            return Minimum(point, here, bool(converged), held, evaluations, float(promise))
        trial, expected = propose(point, here, curvature, damping)
        length = np.sqrt(curvature.diagonal().clip(0) @ (trial - point) ** 2)
        if not (expected > 0 and length <= longest):  # too like a step that has failed
            damping = max(2 * damping, 1e-12)
            continue
        there = _attempt(objective, trial)
        evaluations = evaluations + 1
        gain = -np.inf if there is None else here.value - there.value
        if there is not None and abs(gain) <= max(noise, 1e-13 * abs(here.value)):
            # The values cannot resolve so small a change, but the exact gradients can.
            gain = -0.5 * float((here.gradient + there.gradient) @ (trial - point))
        elif there is not None and there.curvature is not None and -30 * expected < gain <= 0:
            # A straight step climbs the wall of a curved valley. Rather than shorten it, come down
            # again by a step that is too damped to move along the valley.
            lower_down, regained = propose(trial, there, there.curvature, max(100 * damping, 1e-3))
            if gain + regained > 0.2 * expected:
                below = _attempt(objective, lower_down)
                evaluations = evaluations + 1
                if below is not None and below.value < here.value:
                    trial = lower_down
                    there = below
                    gain = here.value - below.value
        if there is None or not gain > 0:
            longest = length / (2 if gain > -10 * expected else 5)
            failures = failures + 1
            continue
        damping *= max(0.1, 1 - (2 * min(gain / expected, 1) - 1) ** 3)
        if there.curvature is None:
            curvature = _bfgs(curvature, trial - point, there.gradient - here.gradient)
        else:
            curvature = there.curvature
            if gain < _NEAR:
                taken.append((trial - point, there.gradient - here.gradient))
            for step, change in taken:
                if _ALIKE < (step @ change) / max(step @ curvature @ step, 1e-300) < 1 / _ALIKE:
                    curvature = _bfgs(curvature, step, change)
        point = trial
        here = there
        failures = 0
        longest = np.inf


def _finite(local: Local) -> bool:
    return all(part is None or np.isfinite(part).all() for part in local)


def _attempt(objective: Callable[[Floats], Local], point: Floats) -> Local | None:
    try:
        local = objective(point)
    except SolverError:
        return None
    return local if _finite(local) else None


def _step(curvature: Floats, gradient: Floats, held: Flags, damping: float) -> Floats:
    """Marquardt's step in the coordinates that are not held, each scaled to unit curvature."""
    free = ~held & (np.diag(curvature) > 0)
    scale = np.sqrt(np.diag(curvature)[free])
    values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)] / np.outer(scale, scale))
    along = vectors.T @ (gradient[free] / scale) / (values.clip(0) + max(damping, 1e-13))
    step = np.zeros_like(gradient)
    step[free] = -(vectors @ along) / scale
    return step


def _bounded_step(
    curvature: Floats, gradient: Floats, held: Flags, damping: float, least: Floats, most: Floats
) -> Floats:
    """Pin each coordinate that would cross its bound to it, and solve again for the others."""
    pinned = np.zeros_like(gradient)
    while True:
        step = pinned + _step(curvature, gradient + curvature @ pinned, held, damping)
        crossing = ~held & ((step < least) | (step > most))
        if not crossing.any():
            return step
        reach = np.where(crossing, step.clip(least, most) / np.where(crossing, step, 1), np.inf)
        first = np.arange(len(step)) == reach.argmin()
        pinned = np.where(first, step.clip(least, most), pinned)
        held = held | first


def _bfgs(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    pushed = curvature @ step
    along = step @ pushed
    if step @ change < 0.2 * along:
        share = 0.8 * along / (along - step @ change)
        change = share * change + (1 - share) * pushed
    return curvature - np.outer(pushed, pushed) / along + np.outer(change, change) / (step @ change)
