"""The compiled parts of exponential Runge-Kutta steps, with their exact derivatives.

Error-controlled exponential time stepping of ∂u/∂t = Lu + N(u, t), with L diagonal.

The scheme is Krogstad's, of fourth order. L is integrated exactly, so the step does not shrink with
the cells, and without N a single step is exact. The sensitivities are the derivatives of the
scheme itself.

Time stepping with additive space-time white noise.

Over a step h, noise of strength σ adds to the mean of a cell of area A a variance σ²h/A. Both
steppers take σ/√A for each cell, and a longest step.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..grid import Flags, Floats, Indices
from ..runtime.compilation import compiled
from ..runtime.errors import SolverError
from ..stepping.stepper import Stepper
from .basis import Basis, Carriage, Modes

_BLOCK = 256
_RECIPROCALS = 1 / np.cumprod(np.r_[1.0, np.arange(1.0, 22)])  # of the factorials


@compiled(fastmath={"contract"})
def phi_functions(rates: Modes, step: float) -> Modes:
    """φ₀ … φ₅ of z = `step`·`rates`, where φ₀ = exp z and φₖ = zφₖ₊₁ + 1/k!."""
    phi = np.empty((6, len(rates)), rates.dtype)
    for mode in range(len(rates)):
        z = step * rates[mode]
        if z.real**2 + z.imag**2 < 1:
            value = z * 0
            for k in range(20, -1, -1):
                value = z * value + _RECIPROCALS[k]
                if k < 6:
                    phi[k, mode] = value
        else:
            # Subnormal numbers are slow, and a mode this far gone is nothing beside the others.
            value = np.exp(z) if z.real > -500 else z * 0
            inverse = 1 / z
            for k in range(6):
                phi[k, mode] = value
                value = (value - _RECIPROCALS[k]) * inverse
    return phi


@compiled(fastmath={"contract"})
def combine(
    phi: Modes, step: float, rates: Modes, weights: Floats, terms: tuple[Modes, ...]
) -> Modes:
    """Σ `weights`[j, k]·φₖ·`terms`[j], for stacks of a field's modes and their sensitivities.

    Rows 1, 2, … of `rates` are the derivatives of row 0, and enter through φₖ′ = φₖ − kφₖ₊₁.
    """
    fields, modes = terms[0].shape
    out = np.zeros_like(terms[0])
    factor = np.empty(_BLOCK, phi.dtype)
    slope = np.empty(_BLOCK, phi.dtype)
    shift = np.empty(_BLOCK, out.dtype)
    for first in range(0, modes, _BLOCK):
        size = min(_BLOCK, modes - first)
        shift[:] = 0
        for j in range(len(weights)):
            if not weights[j].any():
                continue
            term = terms[j]
            factor[:] = 0
            slope[:] = 0
            for k in range(weights.shape[1]):
                weight = weights[j, k]
                if weight != 0:
                    this = phi[k, first:]
                    higher = phi[k + 1, first:]
                    for i in range(size):
                        factor[i] += weight * this[i]
                        slope[i] += weight * step * (this[i] - k * higher[i])
            for field in range(fields):
                target = out[field, first:]
                source = term[field, first:]
                for i in range(size):
                    target[i] += factor[i] * source[i]
            source = term[0, first:]
            for i in range(size):
                shift[i] += slope[i] * source[i]
        for field in range(1, fields):
            target = out[field, first:]
            change = rates[field, first:]
            for i in range(size):
                target[i] += change[i] * shift[i]
    return out


MOST_STEPS = 20_000
_CAUTION = 3  # the estimate is of third order, and overstates the error of the result kept
# A transform leaves round-off in every cell. Below this share of the largest, a density is none.
ROUND_OFF = 1e-14

# N's modes from the time and the fields, each a stack of the density and its sensitivities.
Forcing = Callable[[float, Floats], Modes]

# Rows are the state and N at each stage; columns weigh φ₀ … φ₃. N's rows are scaled by the step.
_SECOND = np.array([[1, 0, 0, 0], [0, 0.5, 0, 0]])
_THIRD = np.array([[1, 0, 0, 0], [0, 0.5, -1, 0], [0, 0, 1, 0]])
_FOURTH = np.array([[1.0, 0, 0, 0], [0, 1, -2, 0], [0, 0, 0, 0], [0, 0, 2, 0]])
_LAST = np.array([[1.0, 0, 0, 0], [0, 1, -3, 4], [0, 0, 2, -4], [0, 0, 2, -4], [0, 0, -1, 4]])
# Against the third-order scheme that ends on N at the new state instead.
_ERROR = np.array([*[[0.0] * 4] * 4, [0, 0, -1, 4], [0, 0, 1, -4]])


class ExponentialStepper:
    """Advances a density and its sensitivities.

    Parameters
    ----------
    basis, rates
        The basis, and L and its derivatives in it, of shape (fields, modes).
    initial
        The starting fields on the basis's cells.
    scales
        The size of each estimated parameter. A sensitivity far below density/scale is not resolved.
    start, tolerance
        The starting time, and the error allowed in a step, relative to each field's size.
    """

    def __init__(
        self,
        basis: Basis,
        rates: Modes,
        initial: Floats,
        scales: Floats,
        start: float,
        tolerance: float,
    ) -> None:
        self.basis = basis
        self.rates = rates
        self.time = start
        self.tolerance = tolerance
        self.modes = basis.forward(initial)
        self.steps = 0
        self._floors = np.r_[0.0, 1e-4 / scales]
        self._forcing: Forcing | None = None
        self._slope = self.modes
        self._step = np.inf
        self._began = start

    def begin(self, forcing: Forcing | None, until: float) -> None:
        """Start a stretch of time in which N is `forcing`, and does not jump."""
        self._forcing = None
        self._step = np.inf
        self._began = self.time
        if forcing is None:
            return
        margin = min(1e-12 * max(abs(self.time), abs(until)), (until - self.time) / 2)
        early = self.time + margin
        late = until - margin
        self._forcing = lambda time, fields: forcing(min(max(time, early), late), fields)
        self._slope = self._force(0.0, self.modes)
        if not np.isfinite(self._slope).all():
            raise SolverError(
                f"the rate of change is not a number at t = {self.time:g}; look for a division by "
                "zero, or the logarithm or root of a negative number"
            )
        # The error estimate cannot see a transient that is over before the second stage.
        pace = _sizes(self.rates[:1] * self.modes[:1] + self._slope[:1]) / _sizes(self.modes[:1])
        self._step = min((until - self.time) / 20, 0.3 / min(pace[0], 1e6 / (until - self.time)))

    def advance(self, stop: float, longest: float = np.inf, integrate: bool = False) -> Modes:
        """Step to the time `stop`. If asked, return the modes' integral over that time."""
        total = np.zeros(1)
        while self.time < stop:
            left = stop - self.time
            wanted = left if self._forcing is None else min(self._step, longest)
            step = left / max(1, math.ceil(left / wanted - 1e-9))
            with np.errstate(all="ignore"):
                phi = phi_functions(self.rates[0], step)
                terms, new, excess = self._try(phi, step)
            factor = min(max(0.9 * (excess + 1e-30) ** -0.25, 0.2), 3)
            self._step = max(step * factor, wanted if factor >= 1 else 0)
            self.steps += 1
            if excess <= 1:
                if integrate:  # ∫ sᵏφₖ(sL) ds = sᵏ⁺¹φₖ₊₁(sL)
                    weights = np.pad(step * _LAST[: len(terms)], [(0, 0), (1, 0)])
                    total = total + self._combine(phi, step, step, weights, terms)
                self.modes = new
                self._slope = terms[-1]
                self.time = stop if step == left else self.time + step
            self._check_progress(excess, stop)
        return total

    def _force(self, ahead: float, modes: Modes) -> Modes:
        assert self._forcing is not None
        return self._forcing(self.time + ahead, self.basis.inverse(modes))

    def _combine(
        self, phi: Modes, span: float, step: float, weights: Floats, terms: list[Modes]
    ) -> Modes:
        scaled = weights * np.r_[1.0, [step] * (len(weights) - 1)][:, None]
        return combine(phi, span, self.rates, scaled, (*terms, *terms[:1] * (6 - len(terms))))

    def _try(self, phi: Modes, step: float) -> tuple[list[Modes], Modes, float]:
        """The state and N at each stage, the new state, and its error over what is allowed."""
        terms = [self.modes]
        if self._forcing is None:
            new = self._combine(phi, step, step, _LAST[:1], terms)
            return terms, new, 0.0 if np.isfinite(_sizes(new)).all() else np.inf
        terms.append(self._slope)
        middle = phi_functions(self.rates[0], step / 2), step / 2
        for weights in _SECOND, _THIRD:
            terms.append(self._force(step / 2, self._combine(*middle, step, weights, terms)))
        terms.append(self._force(step, self._combine(phi, step, step, _FOURTH, terms)))
        new = self._combine(phi, step, step, _LAST, terms)
        terms.append(self._force(step, new))
        sizes = _sizes(new)
        errors = _sizes(self._combine(phi, step, step, _ERROR, terms))
        allowed = _CAUTION * self.tolerance * np.maximum(sizes, sizes[0] * self._floors)
        excess = float((errors / allowed).max())
        return terms, new, excess if np.isfinite(excess + sizes.sum()) else np.inf

    def _check_progress(self, excess: float, stop: float) -> None:
        stuck = excess > 1 and self._forcing is None
        if stuck or self._step < 1e-13 * (self.time - self._began) + 1e-30 * (stop - self._began):
            raise SolverError(
                f"the solution blows up after t = {self.time:.6g}; check the growth term and its "
                "units"
            )
        if self.steps > MOST_STEPS and self._forcing is not None:
            raise SolverError(
                f"the model is too stiff to solve: {MOST_STEPS:,} steps reach only t = "
                f"{self.time:.6g}; check the units, or use larger cells"
            )


def _sizes(modes: Modes) -> Floats:
    parts = modes.view(float)
    return np.sqrt(np.einsum("fm,fm->f", parts, parts)) + 1e-150


def without_round_off(fields: Floats, least: float = 0.0) -> Floats:
    """Set the density to `least`, and its sensitivities to 0, where it is round-off or below."""
    present = fields[0] > ROUND_OFF * abs(fields[0].max())
    fields *= present
    fields[0] += least
    return fields


def record(
    stepper: ExponentialStepper,
    probes: tuple[csr_array, Indices, Floats, Floats],
    jumps: list[float],
    forcing_at: Callable[[float], Forcing | None],
    longest_step: float = np.inf,
    carriage: Carriage | None = None,
) -> Floats:
    """Run `stepper` to the last probe, and return the readings, of shape (probes, fields).

    `probes` are (weights, node, start, end): a row of weights on the grid's cells, read at an
    instant or integrated over a window. The forcing is renewed at each of the `jumps`. A
    `carriage` moves the solution before it is read.
    """
    weights, node, start, end = probes
    totals = np.zeros((len(node), len(stepper.modes)))
    basis = stepper.basis

    def add(rows: Flags, time: float, modes: Modes) -> None:
        modes = carriage.carry(time, modes) if carriage else modes
        fields = without_round_off(basis.crop(basis.inverse(modes)))
        totals[rows] += (weights @ fields.reshape(len(fields), -1).T)[node[rows]]

    last = float(end.max(initial=stepper.time))
    ends = sorted({time for time in jumps if stepper.time < time < last} | {last})
    until = stepper.time
    pieces = carriage.stops(start, end) if carriage else []
    for stop in np.unique(np.concatenate([start, end, ends, pieces])).tolist():
        if stop > until:
            until = next(time for time in ends if time >= stop)
            stepper.begin(forcing_at((stepper.time + until) / 2), until)
        spanning = (start <= stepper.time) & (end >= stop) & (stop > stepper.time)
        middle = (stepper.time + stop) / 2
        integral = stepper.advance(stop, longest_step, bool(spanning.any()))
        if spanning.any():
            add(spanning, middle, integral)
        if (now := (start == stop) & (end == stop)).any():
            add(now, stop, stepper.modes)
    return totals


MOST_NOISY_STEPS = 5_000_000
# The step times the fastest explicit rate. The variance of the fastest wave is then 3-5 % short.
_REACH = 0.4


def _next_step(time: float, stop: float, longest: float, radius: float) -> float:
    """The step that divides the time left evenly."""
    left = stop - time
    if not (count := left * max(1 / longest, radius / _REACH)) < MOST_NOISY_STEPS:
        raise SolverError(
            f"the field blows up, or is too stiff to simulate: at t = {time:.6g} its fastest rate "
            f"is {radius:.3g} per unit of time; check the reaction, the step and the cell size"
        )
    return left / max(1, math.ceil(count - 1e-9))


class NoisyStepper(Stepper):
    """Finite volumes for the one state `u`, with each step's noise added half-way through it."""

    def wander(
        self, stop: float, spread: Floats, longest: float, generator: np.random.Generator
    ) -> None:
        """Step to `stop`, the end of the stretch that `begin` started."""
        while (time := self.time) < stop:
            step = _next_step(time, stop, longest, float(self.run["radius"]))
            self.stride(time + step / 2)
            noise = math.sqrt(step) * spread * generator.standard_normal(spread.shape)
            self.put("u", 0, self.get("u") + noise)
            self.renew_rates()
            self.stride(stop if stop - time < 1.5 * step else time + step)


def wander(
    basis: Basis,
    rates: Modes,
    forcing: Forcing | None,
    field: Floats,
    span: tuple[float, float],
    spread: float,
    longest: float,
    generator: np.random.Generator,
) -> Floats:
    """The `field`, a stack of one, at the end of `span`, under ∂u/∂t = Lu + N + noise.

    Each mode takes the exact Ornstein-Uhlenbeck step of L, and N enters by Heun's method. Without
    N, one step is exact.
    """
    (time, stop) = span
    modes = basis.forward(field)
    margin = 1e-12 * (stop - time)
    while time < stop - margin:
        step = stop - time
        slope = 0.0
        if forcing is not None:
            now = time + margin
            slope = forcing(now, field)
            # Random signs make the largest response a bound, nearly, on N's fastest rate.
            nudge = 1e-6 * (abs(field).max() + spread * math.sqrt(min(step, longest))) + 1e-100
            signs = generator.choice([-nudge, nudge], field.shape)
            response = basis.inverse(forcing(now, field + signs) - slope)
            step = _next_step(time, stop, longest, float(abs(response).max()) / nudge)
        phi = phi_functions(rates, step)
        variance = step * phi_functions(np.ascontiguousarray(np.real(rates)), 2 * step)[1]
        noise = spread * np.sqrt(variance) * basis.forward(generator.standard_normal(field.shape))
        modes = phi[0] * modes + step * phi[1] * slope + noise
        if forcing is not None:
            modes += step * phi[2] * (forcing(time + step - margin, basis.inverse(modes)) - slope)
        time = time + step
        field = basis.inverse(modes)
    return field
