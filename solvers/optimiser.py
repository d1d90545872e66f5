"""The one smooth optimiser: Levenberg-Marquardt steps inside bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .errors import SolverError
from .grid import Flags, Floats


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
) -> Minimum:
    """Minimise `objective` by damped Newton steps, whatever the units of the coordinates.

    It has converged when a full Newton step would gain less than `tolerance`, or less than `noise`
    (the error of the objective's own values) and no step gains anything. A trial point where the
    objective is not finite, or raises `SolverError`, is stepped back from.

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
    damping, growth, evaluations, rejected = 1e-4, 2.0, 1, False
    while True:
        held = ((point <= low) & (here.gradient > 0)) | ((point >= high) & (here.gradient < 0))
        promise = -0.5 * here.gradient @ _step(curvature, here.gradient, held, 1e-13)
        converged = promise <= tolerance or (rejected and damping > 1 and promise <= noise)
        if converged or evaluations >= max_evaluations or damping > 1e14:
            return Minimum(point, here, bool(converged), held, evaluations, float(promise))
        step = _bounded_step(curvature, here.gradient, held, damping, low - point, high - point)
        trial = np.where(
            step >= high - point, high, np.where(step <= low - point, low, point + step)
        )
        expected = -here.gradient @ step - 0.5 * step @ curvature @ step
        there = _attempt(objective, trial) if expected > 0 else None
        evaluations += expected > 0
        gain = -np.inf if there is None else here.value - there.value
        if there is not None and abs(gain) <= max(noise, 1e-13 * abs(here.value)):
            # The values cannot resolve so small a change, but the exact gradients can.
            gain = -0.5 * (here.gradient + there.gradient) @ step
        rejected = not gain > 0
        if there is None or rejected:
            damping, growth = max(damping, 1e-4) * growth, growth * 2
            continue
        damping, growth = damping * max(0.1, 1 - (2 * gain / expected - 1) ** 3), 2.0
        if there.curvature is None:
            curvature = _bfgs(curvature, step, there.gradient - here.gradient)
        else:
            curvature = there.curvature
        point, here = trial, there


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
        pinned, held = np.where(first, step.clip(least, most), pinned), held | first


def _bfgs(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    pushed = curvature @ step
    along = step @ pushed
    if step @ change < 0.2 * along:
        share = 0.8 * along / (along - step @ change)
        change = share * change + (1 - share) * pushed
    return curvature - np.outer(pushed, pushed) / along + np.outer(change, change) / (step @ change)
