"""Movement between neighbouring cells: five-point finite volumes, written as an expression.

A name such as ``u@east`` is that quantity in the neighbouring cell. ``is open@east`` is 1 where the
face lets animals through, and ``is edge@east`` is 1 on the grid's outer edge.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..formulas.expression import ZERO, Node, apply, maximum, substitute, symbol, where
from ..grid import Flags, Grid

U = symbol("u")
_ROUNDING = 4  # `fitted_diffusion` takes the norm of order 2 to this power


class Side(NamedTuple):
    """A face of a cell: its axis, the sign of its outward normal, and the step to its neighbour."""

    axis: int
    sign: int
    rows: int
    columns: int


SIDES = {
    "west": Side(0, -1, 0, -1),
    "east": Side(0, 1, 0, 1),
    "north": Side(1, 1, -1, 0),
    "south": Side(1, -1, 1, 0),
}


@dataclass(frozen=True)
class Transport:
    """Diffusion and drift along x and y, as expressions in `t`, the `states` and the `maps`.

    It moves the one density that is called `state`.
    """

    diffusion: tuple[Node, Node]
    drift: tuple[Node, Node]
    maps: Collection[str]
    fickian: bool = True
    conservative: bool = True
    absorbing: bool = False
    state: str = "u"
    states: Collection[str] = ("u",)

    def rate(self) -> Node:
        """The change of the `state` in a cell that movement causes."""
        own = ZERO
        inflow = ZERO
        for side in SIDES:
            here, there = self._face(side)
            is_open = symbol(f"is open@{side}")
            own += where(is_open, here, 0)
            inflow += where(is_open, there, 0) * symbol(f"{self.state}@{side}")
            if self.absorbing:
                own += where(symbol(f"is edge@{side}"), self._edge(side), 0)
        return own * symbol(self.state) + inflow

    def _across(self, node: Node, side: str) -> Node:
        names = (*self.states, *self.maps)
        return substitute(node, {name: symbol(f"{name}@{side}") for name in names})

    def _face(self, side: str) -> tuple[Node, Node]:
        """The weights of this cell's density and its neighbour's in the flow through a face."""
        axis, sign = SIDES[side][:2]
        h = symbol("cell size " + "xy"[axis])
        near = self.diffusion[axis]
        far = self._across(self.diffusion[axis], side)
        # Both half cells conduct at the face's density. At their own densities, an empty cell
        # with D(0) = 0 would never be entered.
        middle = {}
        for state in self.states:
            beside = f"{state}@{side}"
            middle[state] = middle[beside] = (symbol(state) + symbol(beside)) / 2
        face = _harmonic(substitute(near, middle), substitute(far, middle))
        if self.fickian:
            near = far = face
        speed = sign * self.drift[axis]
        if self.conservative:
            across = self._across(speed, side)
            speed = speed if across is speed else (speed + across) / 2
        extra = fitted_diffusion(face, speed * h / 2)
        carried = speed / (2 * h)
        here = -(near + extra) / (h * h) + (-carried if self.conservative else carried)
        return here, (far + extra) / (h * h) - carried

    def _edge(self, side: str) -> Node:
        """The weight of the flow to an absorbing edge, where u = 0, half a cell away."""
        axis, sign = SIDES[side][:2]
        h = symbol("cell size " + "xy"[axis])
        diffusion = self.diffusion[axis]
        speed = sign * self.drift[axis]
        if self.fickian:
            diffusion = substitute(diffusion, {self.state: symbol(self.state) / 2})
        diffusion += fitted_diffusion(diffusion, speed * h / 4)
        # −v·∇u is the conservative form plus u·div v, which is speed/h for this face.
        carried = speed / (2 * h)
        return -2 * diffusion / (h * h) + (-carried if self.conservative else carried)


def _harmonic(a: Node, b: Node) -> Node:
    return a if a is b else where(apply("eq", a, b), (a + b) / 2, 2 * a * b / (a + b))


def fitted_diffusion(diffusion: Node, half_flow: Node) -> Node:
    """What central differences need added to `diffusion` for densities to stay positive.

    They add no false spread, and need nothing while `half_flow`, which is speed × cell size / 2,
    is under the diffusion. Beyond that the sum must be at least `half_flow`. The 16-norm of the two
    is their maximum with the corner rounded, so that a fit has derivatives to follow: it adds
    0.06 % at a cell Péclet number of 1.5, and 4 % at 2.
    """
    if half_flow is ZERO:
        return ZERO
    flow = maximum(half_flow, -half_flow)
    drift_leads = apply("lt", diffusion, flow)
    larger = where(drift_leads, flow, diffusion)
    power = where(drift_leads, diffusion, flow) / larger
    for _ in range(_ROUNDING):
        power *= power
    norm = 1 + power
    for _ in range(_ROUNDING):
        norm = apply("sqrt", norm)
    return where(apply("eq", larger, 0), 0, larger * norm - diffusion)


def surroundings(
    names: Collection[str], maps: Mapping[str, ArrayLike], grid: Grid, inside: Flags
) -> dict[str, ArrayLike]:
    """The values of those of `names` that describe a cell's faces, or `maps` beside it."""
    values: dict[str, ArrayLike] = {**cell_sizes(grid), "is inside": inside}
    for name in names:
        what, _, side = name.partition("@")
        if side and what == "is open":
            values[name] = inside & _neighbour(inside, side, "constant")
        elif side and what == "is edge":
            values[name] = inside & ~_neighbour(np.ones_like(inside), side, "constant")
        elif side and what in maps:
            values[name] = _neighbour(np.broadcast_to(maps[what], grid.shape), side, "edge")
    return values


def cell_sizes(grid: Grid) -> dict[str, float]:
    """The sizes of a cell, under the names that they have in a rate."""
    return {"cell size x": grid.dx, "cell size y": grid.dy}


def _neighbour(array: np.ndarray, side: str, mode: Literal["constant", "edge"]) -> np.ndarray:
    row = 1 + SIDES[side].rows
    column = 1 + SIDES[side].columns
    return np.pad(array, 1, mode)[row : row + array.shape[0], column : column + array.shape[1]]
