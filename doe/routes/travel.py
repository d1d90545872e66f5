"""Travel among a set of candidate sites, and the tours through some of them."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, cast

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ...models.space.sites import Sites
from ...solvers.grid import Flags, Floats, Grid, Indices
from ...solvers.runtime.errors import InfeasibleError, InputError, listed, warn
from .crews import ROUND_OFF, checked_limits, describe, refusal, share
from .networks import CostTable, Network, Stops, StraightLines


@dataclass(frozen=True, eq=False)
class Tour:
    """A closed route through sites, from the base camp if there is one.

    Attributes
    ----------
    order
        The index of each site, in the order of the visits. The base camp is not listed.
    length
        The whole cost: the legs, the transects from end to end, and any cost of a visit.
    backwards
        For each entry of `order`, whether it is a transect followed from its last point.
    legs
        The cost from each stop to the next, beginning at the base camp if there is one.
    proven_shortest
        Whether no tour of these sites is shorter.
    """

    order: Indices
    length: float
    backwards: Flags = field(repr=False)
    legs: Floats = field(repr=False)
    proven_shortest: bool
    _travel: "Travel" = field(repr=False)

    @cached_property
    def path(self) -> Floats | None:
        """The closed line to draw, of shape (points, 2); None where no coordinates are known."""
        return self._travel._path(self)


class Travel(Stops):
    """What it costs to move among candidate sites: by default, the straight-line distance.

    Parameters
    ----------
    sites
        `Sites`, or coordinates of shape (sites, 2). A transect is followed from end to end.
    base_camp
        The (x, y) where every tour begins and ends. Without one, a tour is a loop of its sites.
    visit_cost
        The cost of the work at each site visited, in the unit of travel: one number or one a site.

    Examples
    --------
    >>> travel = Travel([[3, 0], [3, 4], [9, 9]], base_camp=(0, 0))
    >>> travel.tour([0, 1]).length
    12.0
    """

    def __init__(
        self,
        sites: Sites | ArrayLike,
        *,
        base_camp: ArrayLike | None = None,
        visit_cost: ArrayLike = 0.0,
    ) -> None:
        self.sites = sites if isinstance(sites, Sites) else None
        self.xy: Floats | None = coordinates(sites)
        self.has_camp = base_camp is not None
        count = len(self.xy)
        places = [self.xy if self.sites is None else self.sites.ends[:, 0]]
        if base_camp is not None:
            camp = _numbers(base_camp, "the base camp")
            if camp.shape != (2,) or not np.isfinite(camp).all():
                raise InputError(f"the base camp must be one point (x, y); found {base_camp}")
            places.append(camp[None])
        self._set_stops(count, visit_cost)
        if self.sites is not None:
            lines = np.flatnonzero(self.sites.is_transect)
            self.door[2 * lines + 1] = len(self.work) + np.arange(len(lines))
            self.work[:count] += self.sites.lengths
            places.append(self.sites.ends[lines, 1])
        self._places: Floats | None = np.concatenate(places)
        self.network = StraightLines(self._places)

    def _set_stops(self, count: int, visit_cost: ArrayLike) -> None:
        costs = _numbers(visit_cost, "visit_cost")
        if costs.shape not in [(), (count,)] or not (np.isfinite(costs) & (costs >= 0)).all():
            raise InputError(
                f"visit_cost must be one number, 0 or more, or one for each of the {count} sites; "
                f"found {listed(costs.ravel(), 4)}"
            )
        self.work = np.zeros(count + self.has_camp)
        self.work[:count] = costs
        self.door = np.repeat(np.arange(len(self.work)), 2)
        self.reachable = np.ones(count, bool)

    @classmethod
    def from_costs(
        cls,
        costs: ArrayLike,
        *,
        sites: Sites | ArrayLike | None = None,
        base_camp: ArrayLike | None = None,
        visit_cost: ArrayLike = 0.0,
    ) -> Self:
        """Travel by a matrix: ``costs[i, j]`` from site i to site j, which need not be symmetric.

        Parameters
        ----------
        costs
            An infinite cost means no direct way, and the cheapest way past other sites is taken.
        sites
            For names and drawing only, so give a transect's cost in `visit_cost`.
        base_camp
            The costs between the camp and each site: one row, or two for out and back.
        visit_cost
            As for `Travel`.

        Returns
        -------
        The `Travel`.
        """
        table = _numbers(costs, "travel costs")
        if table.ndim != 2 or table.shape[0] != table.shape[1] or not table.size:
            raise InputError(f"travel costs must be a square matrix; found shape {table.shape}")
        count = len(table)
        if base_camp is not None:
            camp = _numbers(base_camp, "the base camp's costs")
            if camp.shape not in [(count,), (2, count)]:
                raise InputError(
                    f"with a cost matrix, base_camp holds the costs to the sites, of shape "
                    f"({count},) or (2, {count}) for out and back; found shape {camp.shape}"
                )
            table = np.pad(table, (0, 1))
            table[-1, :-1], table[:-1, -1] = np.broadcast_to(camp, (2, count))
        travel = cls.__new__(cls)
        travel.sites = sites if isinstance(sites, Sites) else None
        travel.xy = None if sites is None else coordinates(sites)
        if travel.xy is not None and len(travel.xy) != count:
            raise InputError(f"found travel costs for {count} sites, but {len(travel.xy)} sites")
        travel.has_camp = base_camp is not None
        travel._places = None
        travel._set_stops(count, visit_cost)
        travel._use(cast(Network, CostTable(table)))
        return travel

    @classmethod
    def from_friction(
        cls,
        sites: Sites | ArrayLike,
        friction: ArrayLike,
        grid: Grid,
        *,
        base_camp: ArrayLike | None = None,
        visit_cost: ArrayLike = 0.0,
    ) -> Self:
        """Travel by least-cost paths.

        A transect costs the friction along its line. The grid's directions overstate a cost on
        even ground by at most 1.4 %, plus less than one cell at each end.

        Parameters
        ----------
        friction, grid
            The cost of a unit of distance in each cell of the grid. A NaN, infinite or masked cell
            is a barrier, as is all outside the grid.
        sites, base_camp, visit_cost
            As for `Travel`.

        Returns
        -------
        The `Travel`.
        """
        from .friction import Terrain

        travel = cls(sites, base_camp=base_camp, visit_cost=visit_cost)
        assert travel._places is not None
        terrain = Terrain(travel._places, _numbers(friction, "friction"), grid)
        if isinstance(sites, Sites):
            for site in np.flatnonzero(sites.is_transect):
                line = shapely.get_coordinates(sites.shapes[site])
                travel.work[site] += terrain.along(line) - sites.lengths[site]
        travel._use(terrain)
        return travel

    def _use(self, network: Network) -> None:
        """Adopt a network, and find the sites that it cuts off."""
        self.network = network
        ends = network.regions()[self.door].reshape(-1, 2)
        region = np.where((ends[:, 0] == ends[:, 1]) & np.isfinite(self.work), ends[:, 0], -1)
        if self.has_camp and region[-1] < 0:
            raise InputError("the base camp lies on a barrier or outside the friction map")
        home = (
            region[-1] if self.has_camp else np.bincount(region[region >= 0], minlength=1).argmax()
        )
        self.reachable = region[: len(self)] == home
        if not self.reachable.any():
            raise InfeasibleError(self._cut_off(range(len(self))))
        if not self.reachable.all():
            warn(f"{self._cut_off(np.flatnonzero(~self.reachable))}; no tour goes there")

    def tour(self, indices: ArrayLike | None = None) -> Tour:
        """The shortest tour of some sites.

        Parameters
        ----------
        indices
            Their positions; by default, all. A site listed twice is visited once.

        Returns
        -------
        The `Tour`.

        Raises
        ------
        InfeasibleError
            If a site cannot be reached.
        """
        stops = self.stops(np.arange(len(self)) if indices is None else indices)
        return self.best_tour(2 * stops, ordered=False)

    def crews(self, indices: ArrayLike, limits: ArrayLike) -> tuple[Tour, ...]:
        """Share sites among crews, or days.

        Returns
        -------
        A tour for each crew, empty if it is not needed. The total length is the least possible up
        to 12 sites, and the least found beyond.

        Raises
        ------
        InfeasibleError
            If nothing fits.

        Examples
        --------
        >>> travel = Travel([[-4, 0], [5, 0]], base_camp=(0, 0))
        >>> [day.length for day in travel.crews([0, 1], limits=[10, 9])]
        [10.0, 8.0]
        """
        stops = self.stops(indices)
        limits = checked_limits(self, limits)
        if len(limits) > 1:
            routes = share(self, stops, limits)
            if routes is None:
                raise refusal(self, stops, limits)
            return tuple(map(self.best_tour, routes))
        route = self.tour(indices)
        if route.length > limits[0] * (1 + ROUND_OFF):
            raise InfeasibleError(
                f"the shortest tour {'' if route.proven_shortest else 'found '}of the "
                f"{len(route.order)} sites is {route.length:.6g}, over {describe(limits)}"
            )
        return (route,)

    def best_tour(self, visits: Indices, *, ordered: bool = True) -> Tour:
        """Return the shortest tour of these `visits` (the camp first), from theirs if `ordered`."""
        if not len(visits):
            return self.following(visits, proven=True)
        circuit = self.circuit(visits >> 1)
        route, proven = circuit.solve(2 * np.arange(len(visits)) + visits % 2 if ordered else None)
        return self.following(visits[route >> 1] & ~1 | route & 1, proven=proven)

    def following(self, visits: Indices, *, proven: bool) -> Tour:
        """Return the tour of these `visits` as they stand, which may be `proven` shortest."""
        leaves = self.door[visits ^ 1]
        enters = self.door[np.roll(visits, -1)]
        legs = self.network.between(leaves, enters).diagonal().copy()
        length = float(legs.sum() + self.work[visits >> 1].sum())
        visits = visits[int(self.has_camp) :]
        backwards = self.door[visits] != self.door[visits & ~1]
        return Tour(visits >> 1, length, backwards, legs, proven, self)

    def visits(self, tour: Tour) -> Indices:
        """Return the visits that a `tour` makes, the camp first."""
        visits = 2 * tour.order + tour.backwards
        return np.concatenate([[2 * len(self)], visits]) if self.has_camp else visits

    def length_of(self, tour: Tour) -> float:
        """Return the length of a `tour`, added up again from its order and directions."""
        return self.following(self.visits(tour), proven=False).length

    def tour_lengths(self, designs: Iterable[ArrayLike]) -> Floats:
        """Return the tour length of many `designs`, quickly: exact to ten sites, then close."""
        lengths = []
        for stops in map(self.stops, designs):
            circuit = self.circuit(stops)
            legs = circuit.legs(circuit.quick()).sum() if len(stops) else 0.0
            lengths.append(legs + self.work[stops].sum())
        return np.array(lengths, float)

    def _path(self, tour: Tour) -> Floats | None:
        if self._places is None:
            return None if self.xy is None else self.xy[np.append(tour.order, tour.order[:1])]
        visits = self.visits(tour)
        pieces: list[Floats] = [np.empty((0, 2))]
        for visit, following in zip(visits, np.roll(visits, -1), strict=True):
            enter = self.door[visit]
            leave = self.door[visit ^ 1]
            if self.sites is not None and enter != leave:
                line = shapely.get_coordinates(self.sites.shapes[visit >> 1])
                pieces.append(line[::-1] if visit % 2 else line)
            else:
                pieces.append(self._places[[enter]])
            pieces.append(self.network.way(int(leave), int(self.door[following])))
        return np.concatenate([*pieces, self._places[self.door[visits[:1]]]])


def _numbers(values: ArrayLike, what: str) -> Floats:
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.array(values, float).filled(np.nan)
        return np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers: {error}") from None


def coordinates(sites: Sites | ArrayLike) -> Floats:
    """A point for each site, checked."""
    xy = sites.xy if isinstance(sites, Sites) else _numbers(sites, "coordinates")
    if xy.ndim != 2 or xy.shape[1] != 2 or not len(xy):
        raise InputError(f"expected coordinates of shape (sites, 2); found shape {xy.shape}")
    if (bad := np.flatnonzero(~np.isfinite(xy).all(axis=1))).size:
        raise InputError(f"coordinates are missing or infinite at index {listed(bad)}")
    return xy


def tour(
    xy: Sites | ArrayLike | None = None,
    *,
    base_camp: ArrayLike | None = None,
    costs: ArrayLike | None = None,
) -> Tour:
    """The shortest closed tour of some sites, proven so where their number allows.

    Parameters
    ----------
    xy
        Coordinates of shape (sites, 2), or `Sites`. A transect is followed from end to end, in
        the direction that makes the whole tour shorter.
    base_camp
        The (x, y) where the tour begins and ends; with `costs`, see `Travel.from_costs`.
    costs
        A square matrix of the cost from each site to each other, in place of straight lines.

    Returns
    -------
    The `Tour`.

    Examples
    --------
    >>> route = tour([[0, 0], [1, 1], [1, 0], [0, 1]])
    >>> route.length, route.proven_shortest
    (4.0, True)
    """
    if costs is not None:
        return Travel.from_costs(costs, sites=xy, base_camp=base_camp).tour()
    if xy is None:
        raise InputError("a tour needs coordinates or a matrix of costs; found neither")
    return Travel(xy, base_camp=base_camp).tour()


def repeated(travel: Travel, site: Indices) -> Travel:
    """The same travel, among options that each lie at one `site`."""
    stops = np.append(site, len(travel)) if travel.has_camp else site
    options = copy.copy(travel)
    options.sites = None
    options.xy = None if travel.xy is None else travel.xy[site]
    options.reachable = travel.reachable[site]
    options.work = travel.work[stops]
    options.door = travel.door.reshape(-1, 2)[stops].ravel()
    return options


def by_site(travel: Travel, site: Indices, tours: Sequence[Tour]) -> tuple[Tour, ...]:
    """Tours of `repeated` options as tours of their sites, each of which is visited once."""
    camp = [2 * len(travel)] if travel.has_camp else []
    made: Indices = np.empty(0, np.intp)
    shortened = []
    for tour in tours:
        sites = site[tour.order]
        first = np.sort(np.unique(sites, return_index=True)[1])
        first = first[~np.isin(sites[first], made)]
        made = np.append(made, sites)
        visits = 2 * sites[first] + tour.backwards[first]
        shortened.append(travel.best_tour(np.array([*camp, *visits], np.intp)))
    return tuple(shortened)


# Up to this many stops, tours and their sharing among crews are exact.
_EXACT = 10


@dataclass(frozen=True, eq=False)
class TourLimit:
    """One longest tour for each crew."""

    travel: Travel
    limits: Floats

    def tours(self, design: Indices) -> tuple[Tour, ...] | None:
        """Tours that keep to the limits, or None if none are found."""
        try:
            return self.travel.crews(design, self.limits)
        except InfeasibleError:
            return None

    def fits(self, design: Indices) -> bool | None:
        """Whether the design can be walked; None if no way was found but there may be one."""
        exact = len(set(design.tolist())) <= _EXACT
        if exact and len(self.limits) == 1 and self._too_long([design])[0]:
            return False
        return True if self.tours(design) is not None else False if exact else None

    def rules_out(self, chosen: Indices, options: Indices) -> Flags:
        """The `options` that can join no design which holds the `chosen` sites."""
        # A further stop can shorten a tour unless the costs obey the triangle inequality.
        straight = isinstance(self.travel.network, StraightLines)
        if not straight or len(self.limits) > 1 or len(chosen) >= _EXACT or len(options) > 300:
            return np.zeros(len(options), bool)
        return self._too_long([np.append(chosen, option) for option in options])

    def _too_long(self, designs: list[Indices]) -> Flags:
        return self.travel.tour_lengths(designs) > self.limits[0] * (1 + 2 * ROUND_OFF)
