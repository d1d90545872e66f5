"""A dispersal model at given parameter values, split into a diagonal part and the rest."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...solvers.formulas.expression import (
    ZERO,
    Node,
    derivative,
    evaluate,
    number,
    substitute,
    symbol,
    where,
    with_derivatives,
)
from ...solvers.grid import Floats
from ...solvers.runtime.errors import SolverError
from ...solvers.spectral.basis import Carriage, Modes, Waves, jump_rates, product
from ...solvers.spectral.stepper import Forcing, without_round_off
from ...solvers.stepping.transport import SIDES, U, fitted_diffusion
from .coefficients import field_with_derivatives, map_values, require_everywhere
from .movement import DispersalProblem


class SplitEquation:
    """∂u/∂t = Lu + N(u, t). `rates` holds L and its derivatives, and `forcing` gives N.

    L takes whatever is linear and the same at all places and times. A rate of dispersal that
    varies puts its largest value there, which keeps the remainder stable at long steps. If the
    solution may be `carried`, a drift that a `carriage` can add afterwards is left out of both.
    """

    def __init__(
        self,
        model: DispersalProblem,
        values: Mapping[str, float],
        estimate: Sequence[str],
        end: float,
        *,
        carried: bool = False,
    ) -> None:
        self.model = model
        self.values = values
        self.estimate = estimate
        self.basis = model.basis
        terms = model.terms
        self._hops = {}
        self._symbol, self._chain = model.movement.shape(values, estimate)
        self._jumps = self._chain @ self.basis.generator(self._symbol)
        rate = terms.rate if self._is_constant(terms.rate) else number(self._fastest(end))
        if (rate_values := self._constant(rate))[0] < 0:
            raise SolverError(f"the rate of dispersal is negative; found {rate_values[0]:g}")
        self.rates: Modes = product(rate_values[:, None], self._jumps)
        self._leaving = ZERO if rate is terms.rate else (terms.rate - rate) * U
        # A stiff remainder lowers the scheme's order, and its error estimate flatters it.
        self.caution = 1.0 if terms.rate.names <= {"t", *values} else 0.05

        self._growth = where(symbol("is inside"), terms.reaction, terms.outside)
        if model.landscape.inside.all():
            self._growth = terms.reaction
        slope = derivative(self._growth, "u")
        if self._is_constant(slope) and substitute(self._growth, {"u": ZERO}) is ZERO:
            self.rates = self.rates + self._constant(slope)[:, None]
            self._growth = ZERO

        self.carriage = self._carriage() if carried else None
        for side, hop in ({} if self.carriage else self._drift()).items():
            if isinstance(self.basis, Waves) and self._is_constant(hop):
                wave = self.basis.hop(*SIDES[side][2:])
                self.rates = self.rates + self._constant(hop)[:, None] * wave
            else:
                self._hops[side] = hop * U

    def _is_constant(self, node: Node) -> bool:
        return node.names <= self.values.keys()

    def _constant(self, node: Node) -> Floats:
        stack = np.array(evaluate(with_derivatives(node, self.estimate), self.values))
        if not np.isfinite(stack).all():
            raise SolverError("a coefficient is not a finite number; look for a division by zero")
        return stack

    def _fastest(self, end: float) -> float:
        model = self.model
        landscape = self.model.landscape
        largest = 0.0
        times = np.linspace(model.start_time, end, 101 if "t" in model.terms.rate.names else 1)
        for time in [*times, *(time for time in landscape.changes if time < end)]:
            known = {**self.values, **map_values(landscape, time), "t": time}
            rate = field_with_derivatives(model.terms.rate, landscape, known)[0]
            message = f"the rate of dispersal must be a number, and not negative (t = {time:g})"
            require_everywhere((rate >= 0) & (rate < np.inf), rate, landscape, message)
            largest = max(largest, float(rate.max()))
        return largest

    def _carriage(self) -> Carriage | None:
        """That of a constant drift under a kernel, where no place differs from another.

        A fractional movement smooths the shortest waves fastest, so differences serve it well.
        """
        model = self.model
        grid = model.landscape.grid
        drift = model.terms.drift
        uniform = (model.terms.rate + self._growth).names <= {"t", "u", *self.values}
        steady = all(map(self._is_constant, drift))
        kernel = "fractional" not in model.movement.name
        if not (kernel and uniform and steady and isinstance(self.basis, Waves)):
            return None
        speeds = {
            axis: self._constant(drift[1 - axis]) / size
            for axis, size in enumerate((-grid.dy, grid.dx))
            if drift[1 - axis] is not ZERO and grid.shape[axis] > 1
        }
        return Carriage(self.basis, speeds, model.start_time) if speeds else None

    def _drift(self) -> dict[str, Node]:
        """The rate at which drift moves individuals to the next cell on each side.

        These are central differences, kept positive as in the finite volumes. Here the
        dispersal's own rate of jumps to the next cell stands for diffusion.
        """
        grid = self.model.landscape.grid
        terms = self.model.terms
        moving = [terms.drift[axis] is not ZERO and grid.shape[1 - axis] > 1 for axis in (0, 1)]
        if not any(moving):
            return {}
        # A torus as large as this would overstate the rate by the long jumps that wrap round.
        halves = (2 * grid.rows * (grid.rows > 1), 2 * grid.columns * (grid.columns > 1))
        near = jump_rates(grid, self._symbol, halves)
        hops = {}
        for side, (axis, sign, rows, columns) in SIDES.items():
            if moving[axis]:
                value, *slopes = self._chain @ near[:, abs(rows), abs(columns)]
                own = number(value)
                for name, slope in zip(self.estimate, slopes, strict=True):
                    own += (symbol(name) - self.values[name]) * slope
                speed = terms.drift[axis] / (2 * (grid.dx, grid.dy)[axis])
                hops[side] = speed * sign + fitted_diffusion(terms.rate * own, speed)
        return hops

    def forcing(self, time: float, *, signed: bool = False) -> Forcing | None:
        """N with the maps of `time`, or None if there is none. A `signed` field may be negative."""
        parts = [self._growth, self._leaving, *self._hops.values()]
        if all(part is ZERO for part in parts):
            return None
        basis = self.basis
        landscape = self.model.landscape
        maps = {**map_values(landscape, time), "is inside": landscape.inside}
        known = {**self.values, **{name: basis.extend(array) for name, array in maps.items()}}
        roots = {p: [derivative(p, "u"), *with_derivatives(p, self.estimate)] for p in parts}

        def force(now: float, fields: Floats) -> Modes:
            # Growth would raise round-off to a population. The floor is for powers and logarithms.
            fields = fields if signed else without_round_off(fields, 1e-100)

            def flow(part: Node) -> Floats:
                slope, *direct = evaluate(roots[part], {**known, "t": now, "u": fields[0]})
                stack = np.empty_like(fields)
                stack[0] = direct[0]
                for row in range(1, len(fields)):
                    np.multiply(slope, fields[row], out=stack[row])
                    if roots[part][row + 1] is not ZERO:
                        stack[row] += direct[row]
                return stack

            local = flow(self._growth)
            for side, hop in self._hops.items():
                self._move(local, flow(hop), side)
            modes = basis.forward(local)
            if self._leaving is not ZERO:
                modes += product(self._jumps, basis.forward(flow(self._leaving)))
            return modes

        return force

    def _move(self, change: Floats, flow: Floats, side: str) -> None:
        step = SIDES[side].rows + SIDES[side].columns
        axis = 1 if SIDES[side].rows else 2
        if not isinstance(self.basis, Waves):
            flow.swapaxes(0, axis)[-1 if step > 0 else 0] = 0
        change += np.roll(flow, step, axis)
        change -= flow
