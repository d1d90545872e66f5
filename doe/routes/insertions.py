"""The crews' routes, and what a change of sites does to their length.

Which candidates can stand in for one site of a design without breaking the limit on its tours.

Routing every candidate afresh takes minutes, so most are settled at once: by a detour that fits, or
by a lower bound that does not.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...solvers.grid import Flags, Floats, Indices
from .crews import ROUND_OFF, SHARED_EXACTLY, room_for_one_more
from .travel import TourLimit, Travel


@dataclass(frozen=True, eq=False)
class RouteLimits:
    """The longest route for `each` crew, and the most in `total`."""

    each: Floats
    total: float = np.inf

    def excess(self, lengths: Floats) -> Floats:
        """How far routes go over the limits. The crews are on the first axis of `lengths`."""
        slack = 1 + ROUND_OFF / 2
        over = np.maximum(lengths.sum(axis=0) - self.total * slack, 0)
        for length, limit in zip(lengths, self.each, strict=True):
            if limit < np.inf:
                over = over + np.maximum(length - limit * slack, 0)
        return over

    def scaled(self, factor: float) -> "RouteLimits":
        return RouteLimits(self.each * factor, self.total * factor)


class Pricer:
    """Prices visits to the candidates in `pool`. A route is as in `kernels`, the camp first."""

    def __init__(self, travel: Travel, pool: Indices) -> None:
        self.travel = travel
        self.pool = pool
        self.work = travel.work[pool]
        first = travel.door[2 * pool]
        last = travel.door[2 * pool + 1]
        self.ways = 1 if np.array_equal(first, last) else 2
        self.places = np.concatenate([first, last][: self.ways])

    def _costs(self, route: Indices) -> tuple[Floats, Floats, Floats]:
        """Costs from each stop into each candidate, from each candidate into each stop, and
        between stops. The first two have the shape (stops, direction, candidates)."""
        network = self.travel.network
        door = self.travel.door
        enters = door[route]
        leaves = door[route ^ 1]
        out = back = network.between(leaves, self.places)
        if not network.symmetric:
            back = network.between(self.places, enters).T
        elif (enters != leaves).any():
            back = network.between(enters, self.places)
        shape = len(route), self.ways, len(self.pool)
        return out.reshape(shape), back.reshape(shape)[:, ::-1], network.between(leaves, enters)

    def _alone(self) -> Floats:
        """The loop of each candidate by itself: its work, and the way back along a transect."""
        if self.ways == 1:
            return self.work
        ends = self.places.reshape(2, -1).T
        return self.work + np.array([self.travel.network.between(e[:1], e[1:])[0, 0] for e in ends])

    def additions(self, route: Indices) -> Floats:
        """The change in length from the cheapest insertion of each candidate."""
        if not len(route):
            return self._alone()
        out, back, links = self._costs(route)
        here = np.arange(len(route))
        detours = out[here - 1] + back - links[here - 1, here][:, None, None]
        return detours.min(axis=(0, 1)) + self.work

    def swaps(self, route: Indices) -> tuple[Floats, Floats, Floats]:
        """The change in length from adding each candidate, from dropping each stop, and from
        both (stops by candidates), when the other stops keep their order."""
        if not len(route):
            return self._alone(), np.empty(0), np.empty((0, len(self.pool)))
        out, back, links = self._costs(route)
        here = np.arange(len(route))
        before = here - 1
        after = (here + 1) % len(route)
        legs = links[before, here]
        # Edge e leads into stop e, so dropping stop i joins edges i and i + 1 into a bridge.
        detours = (out[before] + back).min(axis=1) - legs[:, None]
        adds = detours.min(axis=0) + self.work
        if len(route) == 1:
            drops = -legs - self.travel.work[route >> 1]
            return adds, drops, drops[:, None] + self._alone()
        bridges = links[before, after]
        drops = bridges - legs - legs[after] - self.travel.work[route >> 1]
        best = (out[before] + back[after]).min(axis=1) - bridges[:, None]
        np.minimum(best[1:-1], np.minimum.accumulate(detours[:-2]), out=best[1:-1])
        np.minimum(best[:-2], np.minimum.accumulate(detours[:1:-1])[::-1], out=best[:-2])
        best[-1] = np.minimum(best[-1], detours[1:-1].min(axis=0, initial=np.inf))
        return adds, drops, best + drops[:, None] + self.work


def inserted(travel: Travel, route: Indices, site: int) -> Indices:
    """The route with a visit to `site` where, and in the direction in which, it costs least."""
    if not len(route):
        return np.array([2 * site], np.intp)
    between = travel.network.between
    door = travel.door
    before = np.arange(len(route)) - 1
    ends = door[2 * site : 2 * site + 2]
    enters = door[route]
    leaves = door[route[before] ^ 1]
    back = between(enters, ends) if travel.network.symmetric else between(ends, enters).T
    detours = between(leaves, ends) + back[:, ::-1] - between(leaves, enters).diagonal()[:, None]
    edge, way = divmod(int(detours.argmin()), 2)
    edge = edge or len(route)
    return np.concatenate([route[:edge], [2 * site + way], route[edge:]])


def route_length(travel: Travel, route: Indices) -> float:
    """The length of a route as it stands."""
    links = travel.network.between(travel.door[route ^ 1], travel.door[route])
    here = np.arange(len(route))
    return float(links[here - 1, here].sum() + travel.work[route >> 1].sum())


# For a larger design, so many candidates for each site are routed afresh, if their detour is over
# the limit by less than a new order of the stops is likely to save.
_REROUTED = 3
REORDERING = 0.06


class Detours:
    """A design's tours, to be changed by one site at a time."""

    def __init__(self, tour_limit: TourLimit, design: Indices) -> None:
        self.tour_limit = tour_limit
        travel = tour_limit.travel
        self.sites = np.unique(design)
        walkable = travel.reachable[self.sites].all()
        tours = tour_limit.tours(design) if walkable and len(self.sites) > SHARED_EXACTLY else None
        self.routes = [travel.visits(tour) for tour in tours or ()]

    def fitting(
        self, lost: int, options: Indices, ranked: Iterable[int], hurry: Callable[[], bool]
    ) -> Iterator[int]:
        """Those of the `ranked`, which are among `options`, that fit in place of the site `lost`.

        Up to 12 sites the answer is exact. Once `hurry` is true, nothing is routed afresh.
        """
        travel = self.tour_limit.travel
        rest = self.sites[self.sites != lost]
        if not travel.reachable[rest].all():
            return
        exact = len(self.sites) <= SHARED_EXACTLY
        if exact and travel.has_camp:
            fits = room_for_one_more(travel, travel.stops(rest), self.tour_limit.limits, options)
            worth_routing = np.isin(options, rest)
            fits &= ~worth_routing
        else:
            fits, worth_routing = self._by_detour(lost, rest, options)
        certain = set(options[fits].tolist())
        hopeful = set(options[worth_routing | (exact and not travel.has_camp)].tolist())
        tries = len(options) if exact else _REROUTED
        for option in ranked:
            if option in certain:
                yield option
            elif option in hopeful and tries and not hurry():
                tries -= 1
                if self.tour_limit.fits(np.append(rest, option)):
                    yield option

    def _by_detour(self, lost: int, rest: Indices, options: Indices) -> tuple[Flags, Flags]:
        """Which options fit as a detour from some crew's tour, and which come close."""
        travel = self.tour_limit.travel
        limits = self.tour_limit.limits * (1 + ROUND_OFF)
        routes = self.routes
        if not routes and (tours := self.tour_limit.tours(rest)):
            routes = [travel.visits(tour) for tour in tours]
        if not (routes and options.size):
            return np.zeros(len(options), bool), np.zeros(len(options), bool)
        routes = [route[route >> 1 != lost] for route in routes]
        spare = limits - [travel.following(route, proven=False).length for route in routes]
        pricer = Pricer(travel, options)
        detours = np.array([pricer.additions(route) for route in routes]) * ~np.isin(options, rest)
        over = (detours - spare[:, None]).min(axis=0)
        return (over <= 0) & (spare >= 0).all(), over <= REORDERING * limits.sum()
