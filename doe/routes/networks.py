"""The cost of going from place to place: in straight lines, or as a table says."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...models.space.sites import Sites
from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InfeasibleError, InputError, listed
from .circuit import Circuit


class Network(Protocol):
    """Costs between numbered places."""

    @property
    def symmetric(self) -> bool: ...

    @property
    def metric(self) -> bool:
        """Whether it is known that an extra stop never shortens a tour."""
        ...

    @property
    def effort(self) -> float:
        """Roughly the microseconds that the costs from a new source take, for work budgets."""
        ...

    def between(self, sources: Indices, targets: Indices) -> Floats:
        """The cost from each source (rows) to each target; quickest with few sources."""
        ...

    def regions(self) -> Indices:
        """A label for each place, equal where there is a way there and back; -1 on a barrier."""
        ...

    def way(self, source: int, target: int) -> Floats:
        """The points passed between two places, their own left out."""
        ...


@dataclass(frozen=True, eq=False)
class StraightLines:
    """Distances, computed when asked for."""

    xy: Floats
    symmetric = True
    metric = True
    effort = 0.0

    def between(self, sources: Indices, targets: Indices) -> Floats:
        x, y = self.xy.T
        dx, dy = x[sources, None] - x[targets], y[sources, None] - y[targets]
        return np.sqrt(dx * dx + dy * dy)

    def regions(self) -> Indices:
        return np.zeros(len(self.xy), np.intp)

    def way(self, source: int, target: int) -> Floats:
        return np.empty((0, 2))


@dataclass(frozen=True, eq=False)
class CostTable:
    """Costs as given. Where one is infinite, the cheapest way past other places stands in."""

    costs: Floats
    effort = 0.0

    def __post_init__(self) -> None:
        costs = self.costs.copy()
        np.fill_diagonal(costs, 0)
        if not (costs >= 0).all():
            row, column = np.argwhere(~(costs >= 0))[0]
            raise InputError(
                f"travel costs must be 0 or more, or inf where there is no direct way; found "
                f"{costs[row, column]:g} in row {row + 1}, column {column + 1}"
            )
        if (missing := np.isinf(costs)).any():
            from scipy.sparse import csgraph

            graph = csgraph.csgraph_from_dense(costs, null_value=np.inf)  # pyright: ignore
            costs[missing] = csgraph.shortest_path(graph)[missing]
        object.__setattr__(self, "costs", costs)

    @cached_property
    def symmetric(self) -> bool:
        return np.array_equal(self.costs, self.costs.T)

    @cached_property
    def metric(self) -> bool:
        costs = self.costs
        detours = (costs[:, [k]] + costs[k] for k in range(len(costs)))
        return len(costs) <= 500 and all((costs <= way * (1 + 1e-12)).all() for way in detours)

    def between(self, sources: Indices, targets: Indices) -> Floats:
        return self.costs[sources[:, None], targets]

    def regions(self) -> Indices:
        joined = np.isfinite(self.costs)
        return (joined & joined.T).argmax(axis=1)

    def way(self, source: int, target: int) -> Floats:
        return np.empty((0, 2))


# A tour holds the costs between all its stops, so memory grows as their square.
MOST_STOPS = 5000


class Stops:
    """The part of `Travel` that prices stops and legs, without planning any tour."""

    # Site i has the visits 2i and 2i + 1 (see `kernels`), and the base camp follows the last site.
    # Visit v begins at the place door[v] of the network, and work[i] is the cost of the stop.
    network: Network
    door: Indices
    work: Floats
    has_camp: bool
    reachable: Flags
    sites: Sites | None

    def _cut_off(self, indices: Iterable[int | np.integer]) -> str:
        home = "the base camp" if self.has_camp else "the other sites"
        return f"there is no way between {home} and site {self.names(indices)}"

    def __len__(self) -> int:
        return len(self.reachable)

    def names(self, indices: Iterable[int | np.integer]) -> str:
        """Return the ids of the sites at `indices`, or else the indices, for a message."""
        return listed(i if self.sites is None else self.sites.ids[int(i)] for i in indices)

    def stops(self, indices: ArrayLike) -> Indices:
        """Return the base camp, then each of the sites at `indices` once."""
        given = np.asarray(indices)
        if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
            raise InputError(f"expected a list of site indices; found {listed(given.ravel(), 4)}")
        sites = np.unique(given).astype(np.intp)
        if (outside := sites[(sites < 0) | (sites >= len(self))]).size:
            raise InputError(f"site indices run from 0 to {len(self) - 1}; found {listed(outside)}")
        if not self.reachable[sites].all():
            raise InfeasibleError(self._cut_off(sites[~self.reachable[sites]]))
        if len(sites) > MOST_STOPS:
            raise InputError(f"a tour can have at most {MOST_STOPS} stops; found {len(sites)}")
        return np.concatenate([[len(self)], sites]) if self.has_camp else sites

    def circuit(self, stops: Indices) -> Circuit:
        """Return the problem of joining these `stops`."""
        places = self.door[2 * stops]
        far = self.door[2 * stops + 1]
        door = np.arange(2 * len(stops)) >> 1
        if (lines := np.flatnonzero(places != far)).size:
            door[2 * lines + 1] = len(stops) + np.arange(len(lines))
            places = np.concatenate([places, far[lines]])
        return Circuit(self.network.between(places, places), door, self.network.symmetric)

    def round_trips(self, sites: Indices) -> Floats:
        """Return the length of a tour of each of the `sites` alone; with no camp, only its work."""
        if not self.has_camp:
            return self.work[sites]
        camp = self.door[-1:]
        between = self.network.between
        first = self.door[2 * sites]
        last = self.door[2 * sites + 1]
        back = between(camp, last)[0] if self.network.symmetric else between(last, camp)[:, 0]
        return between(camp, first)[0] + self.work[sites] + back
