"""Exact steps of a linear system on a grid whose densities stay positive (Jensen 1953).

With a rate Λ above every cell's rate of loss, P = I + A/Λ has no negative entry, and exp(At) is
the mean of Pᵏ over a Poisson number k of mean Λt. No terms cancel, so the far tail of a solution
keeps its relative accuracy. The work stays within a box that grows as the solution spreads.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..grid import Floats, Indices
from ..runtime.compilation import compiled
from ..runtime.errors import SolverError

# The series ends so many standard deviations, and so many more terms, past its largest term.
_DEVIATIONS = 6
_SPARE_TERMS = 8
# Smaller weights would only make subnormal numbers, which are slow.
_NO_WEIGHT = 1e-30
# A step is cut so that its solution grows by no more than e to this power.
_MOST_GROWTH = 30.0
# More terms than this would take hours; the cause is then a slip in the units.
_MOST_TERMS = 1e7


class Source(NamedTuple):
    """Some `amounts` at `places`, which number the cells of each state in turn."""

    places: Indices
    amounts: Floats


NO_SOURCE = Source(np.zeros(0, np.intp), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Stencil:
    """A matrix P, and the `rate` Λ for which A = Λ(P − I). No solution grows faster than `growth`.

    `centre[a, b]` weighs state b in the same cell's state a. `sides[a]` weighs state a in the cells
    to the west, east, north and south. The last two axes are the grid's.
    """

    centre: Floats
    sides: Floats
    rate: float
    growth: float

    @classmethod
    def of_rates(cls, centre: Floats, sides: Floats, least_rate: float) -> Self:
        """The stencil of the matrix A that has these entries, with Λ at least `least_rate`."""
        states = np.arange(len(centre))
        rate = max(least_rate, -float(centre[states, states].min()))
        growth = max(0.0, float((centre.sum(axis=1) + sides.sum(axis=1)).max()))
        scaled = centre / rate
        scaled[states, states] += 1
        return cls(scaled, sides / rate, rate, growth)


@lru_cache(maxsize=4096)
def _weights(mean: float, growth: float) -> tuple[Floats, Floats]:
    """The Poisson chances of k jumps and of more than k, for as many k as matter."""
    peak = mean + growth
    if peak > _MOST_TERMS:
        raise SolverError("individuals cross too many cells to follow; use larger cells")
    jumps = np.arange(int(peak + _DEVIATIONS * math.sqrt(peak)) + _SPARE_TERMS)
    chances = np.exp(special.xlogy(jumps, mean) - mean - special.gammaln(jumps + 1))
    chances[(chances < _NO_WEIGHT) & (jumps < mean)] = 0
    return chances, special.pdtrc(jumps, mean)


class Front:
    """A solution that starts at zero. Values under `floor` do not spread beyond its box."""

    def __init__(self, shape: tuple[int, int, int], floor: float) -> None:
        states, rows, columns = self.shape = shape
        self.floor = floor
        self._arrays = np.zeros((3, states, rows + 2, columns + 2))
        self._box = np.array([rows, 0, columns, 0])

    @property
    def values(self) -> Floats:
        """Each state in each cell. It may be changed in place, within the `box`."""
        return self._arrays[0, :, 1:-1, 1:-1]

    @property
    def box(self) -> tuple[slice, slice]:
        """The rows and the columns outside which it is zero."""
        top, bottom, left, right = self._box.tolist()
        return slice(top, bottom), slice(left, right)

    def add(self, source: Source) -> None:
        """Add a `source` at once."""
        np.add.at(self.values, tuple(self._reach(source)), source.amounts)

    def multiply(self, stencil: Stencil) -> None:
        """Multiply by the stencil's matrix P."""
        self._sum_powers(stencil, np.array([0.0, 1.0]), np.zeros(2), NO_SOURCE)

    def advance(self, stencil: Stencil, duration: float, source: Source = NO_SOURCE) -> None:
        """Solve v' = Av + `source` for this `duration`."""
        steps = 1 + int(stencil.growth * duration / _MOST_GROWTH)
        step = duration / steps
        exactly, more = _weights(stencil.rate * step, stencil.growth * step)
        for _ in range(steps):
            self._sum_powers(stencil, exactly, more / stencil.rate, source)

    def _reach(self, source: Source) -> Indices:
        """The state, row and column of each of a source's places, once the box holds them."""
        places = np.array(np.unravel_index(source.places, self.shape))
        if places.size:
            self._box[::2] = np.minimum(self._box[::2], places[1:].min(axis=1))
            self._box[1::2] = np.maximum(self._box[1::2], places[1:].max(axis=1) + 1)
        return places

    def _sum_powers(self, stencil: Stencil, own: Floats, fed: Floats, source: Source) -> None:
        places = self._reach(source)
        if self._box[0] < self._box[1]:
            fields = self._arrays, self._box, self.floor
            _horner(stencil.centre, stencil.sides, own, fed, places, source.amounts, *fields)


@compiled()
def _widen(field: Floats, box: Indices, floor: float) -> None:
    top, bottom, left, right = box
    if top > 0 and field[:, top + 1, left + 1 : right + 1].max() > floor:
        box[0] -= 1
    if bottom < field.shape[1] - 2 and field[:, bottom, left + 1 : right + 1].max() > floor:
        box[1] += 1
    if left > 0 and field[:, top + 1 : bottom + 1, left + 1].max() > floor:
        box[2] -= 1
    if right < field.shape[2] - 2 and field[:, top + 1 : bottom + 1, right].max() > floor:
        box[3] += 1


@compiled(fastmath={"contract"})
def _horner(
    centre: Floats,
    sides: Floats,
    own: Floats,
    fed: Floats,
    places: Indices,
    amounts: Floats,
    arrays: Floats,
    box: Indices,
    floor: float,
) -> None:
    """Replace v, the first of the `arrays`, by the sum of Pᵏ (own[k] v + fed[k] source)."""
    start = arrays[0]
    old = arrays[1]
    new = arrays[2]
    old[:, box[0] + 1 : box[1] + 1, box[2] + 1 : box[3] + 1] = 0
    for power in range(len(own) - 1, -1, -1):
        _widen(old, box, floor)
        top, bottom, left, right = box
        weight = own[power]
        for state in range(len(start)):
            for row in range(top, bottom):
                target = new[state, row + 1, left + 1 :]
                first = start[state, row + 1, left + 1 :]
                level = old[state, row + 1, left:]
                above = old[state, row, left + 1 :]
                below = old[state, row + 2, left + 1 :]
                here = centre[state, state, row, left:]
                west = sides[state, 0, row, left:]
                east = sides[state, 1, row, left:]
                north = sides[state, 2, row, left:]
                south = sides[state, 3, row, left:]
                for j in range(right - left):
                    along = west[j] * level[j] + here[j] * level[j + 1] + east[j] * level[j + 2]
                    target[j] = (
                        along + north[j] * above[j] + south[j] * below[j] + weight * first[j]
                    )
                for other in range(len(start)):
                    if other != state:
                        here = centre[state, other, row, left:]
                        level = old[other, row + 1, left + 1 :]
                        for j in range(right - left):
                            target[j] += here[j] * level[j]
        for k in range(len(amounts)):
            new[places[0, k], places[1, k] + 1, places[2, k] + 1] += fed[power] * amounts[k]
        old, new = new, old
    for state in range(len(start)):
        for row in range(box[0] + 1, box[1] + 1):
            for column in range(box[2] + 1, box[3] + 1):
                start[state, row, column] = old[state, row, column]
