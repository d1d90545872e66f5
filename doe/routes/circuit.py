"""The shortest closed route through a few stops whose costs fit in a matrix."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...solvers.grid import Floats, Indices

# The most stops, a base camp included, for each exact method.
TABULATED = 14
QUICKLY_TABULATED = 11
# The most nodes for the integer programme; a transect, or a stop with asymmetric costs, is two.
PROVABLE = 130
# The local search joins a stop only to so many of its nearest, and makes so many kicks at most.
NEIGHBOURS = 10
_MOST_KICKS = 30_000


@cache
def _kicks(count: int) -> Floats:
    return np.random.default_rng(0).random((count, 3))


@dataclass(frozen=True, eq=False)
class Circuit:
    """Stops to join, in the terms of `kernels`: `cost` between places, a `door` for each visit."""

    cost: Floats
    door: Indices
    symmetric: bool

    def __len__(self) -> int:
        return len(self.door) // 2

    @property
    def has_directions(self) -> bool:
        return len(self.cost) > len(self)

    def legs(self, route: Indices) -> Floats:
        """The cost from each visit to the next."""
        return self.cost[self.door[route ^ 1], self.door[np.roll(route, -1)]]

    def gaps(self) -> Floats:
        """The least cost between each two stops, over their ends."""
        if not self.has_directions:
            return self.cost.copy()
        rows = np.minimum(self.cost[self.door[::2]], self.cost[self.door[1::2]])
        return np.minimum(rows[:, self.door[::2]], rows[:, self.door[1::2]])

    def tabulated(self) -> Indices:
        """The shortest route, by dynamic programming over the subsets of the stops."""
        from .kernels import held_karp

        route = np.zeros(len(self), np.intp)
        held_karp(self.cost, self.door, route)
        return route

    def shortened(self, kicks: int, start: Indices | None = None) -> Indices:
        """A short route that begins with stop 0, by local search from `start`."""
        from .kernels import shorten

        gaps = self.gaps()
        gaps = gaps if self.symmetric else np.minimum(gaps, gaps.T)
        np.fill_diagonal(gaps, np.inf)
        near = np.argsort(gaps, axis=1, kind="stable")[:, : min(NEIGHBOURS, len(self) - 1)].copy()
        route = _nearest_first(gaps) if start is None else start.copy()
        length = shorten(self.cost, self.door, near, route, self.symmetric, _kicks(kicks))
        if kicks and not self.symmetric:
            # With one-way costs no move turns a long run round, so try the other way as well.
            back = route[::-1].copy()
            if shorten(self.cost, self.door, near, back, False, _kicks(kicks)) < length:
                route = back
        return self.from_first_stop(route)

    def from_first_stop(self, route: Indices) -> Indices:
        """The same closed route, turned to begin at stop 0."""
        first = int(np.argmin(route))
        return np.concatenate([route[first:], route[:first]])

    def quick(self) -> Indices:
        """The shortest route for a few stops, and a nearly shortest one for more."""
        if len(self) <= QUICKLY_TABULATED:
            return self.tabulated()
        return self.shortened(2 * len(self))

    def solve(self, start: Indices | None = None) -> tuple[Indices, bool]:
        """The best route that can be found, no longer than `start`, and whether it is proven."""
        if len(self) <= TABULATED:
            return self.tabulated(), True
        route = self.shortened(min(len(self) ** 2, _MOST_KICKS), start)
        if len(self) * (1 if self.symmetric else 2) + len(self.cost) - len(self) > PROVABLE:
            return route, False
        from .proof import prove

        return prove(self.cost, self.door, self.symmetric, route)


def visits_to(stops: Indices, route: Indices) -> Indices:
    """A route of the circuit of these `stops`, in the stops' own numbers."""
    return 2 * stops[route >> 1] + route % 2


def _nearest_first(gaps: Floats) -> Indices:
    """From stop 0, always on to the nearest stop not yet made."""
    route = np.zeros(len(gaps), np.intp)
    barred = np.zeros(len(gaps))
    for step in range(1, len(gaps)):
        barred[route[step - 1]] = np.inf
        route[step] = (gaps[route[step - 1]] + barred).argmin()
    return 2 * route
