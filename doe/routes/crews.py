"""Sharing sites among crews, or days, that each have a limit."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InfeasibleError, InputError, listed
from .circuit import Circuit, visits_to
from .networks import Stops

# A tour may exceed its limit by this share, which is round-off.
ROUND_OFF = 1e-9
# Up to this many sites, every way to share them is tried.
SHARED_EXACTLY = 12
# For more: the starts, the steps from each, and the price of a unit of length over a limit.
ATTEMPTS = 4
SOLUTIONS = 300
OVERRUN_PRICE = 5


def checked_limits(travel: Stops, limits: ArrayLike) -> Floats:
    """One positive limit for each crew."""
    try:
        values = np.array(limits, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not (values > 0).all():
        raise InputError(f"expected a positive limit on the tour of each crew; found {limits}")
    if len(values) > 1 and not travel.has_camp:
        raise InputError("several crews or days need a base camp to set out from; found none")
    return values


def describe(limits: Floats) -> str:
    """The limits, for a message."""
    if len(limits) == 1:
        return f"max_tour = {limits[0]:g}"
    each = [f"{limit:g}" for limit in limits]
    shown = f"{each[0]} each" if len(set(each)) == 1 else listed(each)
    return f"{len(limits)} crews with max_tour = {shown}"


def share(
    travel: Stops, stops: Indices, limits: Floats, start: list[Indices] | None = None
) -> list[Indices] | None:
    """A route for each crew, of least total length, or None if none within the limits is found.

    `stops` and each route begin with the camp. `start` is a sharing that is known to fit.
    """
    circuit = travel.circuit(stops)
    work = travel.work[stops]
    if len(stops) - 1 <= SHARED_EXACTLY:
        routes = _exactly(circuit, work, limits * (1 + ROUND_OFF))
    else:
        if start is not None:
            position = {int(stop): i for i, stop in enumerate(stops)}
            start = [np.array([2 * position[v >> 1] + v % 2 for v in r.tolist()]) for r in start]
        routes = _by_routing(circuit, work, limits, start)
    return routes and [visits_to(stops, route) for route in routes]


def refusal(travel: Stops, stops: Indices, limits: Floats) -> InfeasibleError:
    """Why `share` found nothing."""
    sites = stops[1:]
    trips = travel.round_trips(sites)
    far = trips > limits.max() * (1 + ROUND_OFF)
    least = least_length(travel, stops, len(sites))
    proven = len(sites) <= SHARED_EXACTLY
    if far.any():
        proven = proven or travel.network.metric
        cause = f"the trip to site {travel.names(sites[far])} alone takes {trips[far].min():.6g}"
        cause += " or more" * bool(far.sum() > 1)
    elif least > limits.sum() * (1 + ROUND_OFF):
        proven = True
        cause = f"they need at least {least:.6g} in all"
    else:
        cause = "every way to share them was tried" if proven else "one may still exist"
    claim = "there is no way" if proven else "found no way"
    return InfeasibleError(
        f"{claim} to visit the {len(sites)} sites within {describe(limits)}: {cause}; "
        f"raise the limit or add a crew"
    )


def least_length(travel: Stops, stops: Indices, count: int) -> float:
    """A lower bound on the total length of any tours through `count` of these stops' sites.

    Each site has its own work, and is entered from no nearer than the nearest other stop.
    """
    entries = np.zeros(len(stops))
    if 1 < len(stops) <= 2000 and count + travel.has_camp > 1 and not travel.network.effort:
        gaps = travel.circuit(stops).gaps()
        np.fill_diagonal(gaps, np.inf)
        entries = gaps.min(axis=0)
    costs = entries + travel.work[stops]
    first = int(travel.has_camp)
    return float(costs[:first].sum() + np.sort(costs[first:])[:count].sum()) if count else 0.0


@cache
def _splits(count: int) -> tuple[Indices, Indices]:
    """Every pair of disjoint subsets of so many sites, as bits."""
    own = others = np.zeros(1, np.intp)
    for bit in 1 << np.arange(count):
        own = np.r_[own, own | bit, own]
        others = np.r_[others, others, others | bit]
    return own, others


def _members(count: int) -> Indices:
    return (np.arange(1 << count)[:, None] >> np.arange(count)) & 1


def _least_totals(lengths: Floats, limits: Floats) -> list[Floats]:
    """For the first 0, 1, … crews, their least total length over each subset, from its tour's."""
    totals = [np.where(np.arange(len(lengths)) == 0, 0, np.inf)]
    for limit in limits:
        if len(totals) == 1:
            totals.append(np.where(lengths <= limit, lengths, np.inf))
            continue
        own, others = _splits(len(lengths).bit_length() - 1)
        fits = lengths[own] <= limit
        totals.append(np.full(len(lengths), np.inf))
        np.minimum.at(totals[-1], (own | others)[fits], (lengths[own] + totals[-2][others])[fits])
    return totals


def room_for_one_more(travel: Stops, stops: Indices, limits: Floats, options: Indices) -> Flags:
    """Whether the crews can share a few stops (the camp first) and each of the `options`, exactly.

    A tour through an option is a path from the camp to it and a path back. Held and Karp's tables
    hold every such path, and do not depend on the option.
    """
    from .kernels import held_karp, spare_between

    circuit = travel.circuit(stops)
    count = len(stops) - 1
    scratch = np.zeros(count + 1, np.intp)
    work = _members(count) @ travel.work[stops[1:]]
    home = held_karp(circuit.cost, circuit.door, scratch)
    out = held_karp(np.ascontiguousarray(circuit.cost.T), circuit.door, scratch)
    limits = limits * (1 + ROUND_OFF)
    # How long the tour of a subset and the option may be, if other crews can take all the rest.
    room = np.full(1 << count, -np.inf)
    for crew in np.unique(limits, return_index=True)[1]:
        others = _least_totals(home[:, 0] + work, np.delete(limits, crew))[-1]
        room = np.where(np.isfinite(others[::-1]), limits[crew] - work, room)
    joints = np.full((len(circuit.door),) * 2, -np.inf)
    spare_between(out, home, room, joints)
    # Visit v of `out` is made backwards, so it is left by the door that `home` enters by.
    places = travel.door[(2 * stops[:, None] + [0, 1]).ravel()]
    between = travel.network.between
    fits = np.zeros(len(options), bool)
    for way in range(2):
        enters = travel.door[2 * options + way]
        leaves = travel.door[2 * options + 1 - way]
        back = between(places, leaves) if circuit.symmetric else between(leaves, places).T
        for there, spare in zip(between(places, enters), joints, strict=True):
            fits |= (there + back + travel.work[options] <= spare[:, None]).any(axis=0)
    return fits


def _exactly(circuit: Circuit, work: Floats, limits: Floats) -> list[Indices] | None:
    """Held and Karp's table holds the tour of every subset; give the crews a subset each."""
    from .kernels import held_karp

    count = len(circuit) - 1
    subsets = np.arange(1 << count)
    members = _members(count)
    lengths = held_karp(circuit.cost, circuit.door, np.zeros(count + 1, np.intp))[:, 0]
    lengths = lengths + members @ work[1:]
    totals = _least_totals(lengths, limits)
    left = subsets[-1]
    routes = []
    if np.isinf(totals[-1][left]):
        return None
    for limit, before in zip(limits[::-1], totals[-2::-1], strict=True):
        options = subsets[(subsets & left == subsets) & (lengths <= limit)]
        taken = options[(lengths[options] + before[left ^ options]).argmin()]
        left ^= taken
        stops = np.append(0, 1 + np.flatnonzero(members[taken]))
        door = circuit.door.reshape(-1, 2)[stops].ravel()
        route = Circuit(circuit.cost, door, circuit.symmetric).tabulated()
        routes.append(visits_to(stops, route))
    return routes[::-1]


def _by_routing(
    circuit: Circuit, work: Floats, limits: Floats, start: list[Indices] | None
) -> list[Indices] | None:
    """Search from `start`, or else from several cuts of one long tour until a sharing fits."""
    if start is not None:
        return _guided(circuit, work, limits, start) or start
    whole = circuit.quick()[1:]
    for attempt in range(ATTEMPTS):
        turned = np.roll(whole, attempt * len(whole) // (ATTEMPTS * len(limits) - 1))
        spent = np.cumsum(circuit.legs(turned) + work[turned >> 1])
        shares = np.minimum(limits, spent[-1] or 1)
        cuts = np.searchsorted(spent, spent[-1] * np.cumsum(shares)[:-1] / shares.sum())
        pieces = [np.append(0, piece) for piece in np.split(turned, cuts)]
        if routes := _guided(circuit, work, limits, pieces):
            return routes
    return None


def _guided(
    circuit: Circuit, work: Floats, limits: Floats, start: list[Indices]
) -> list[Indices] | None:
    """ortools' guided local search. A transect is two nodes, of which one must be visited.

    Going over a limit is allowed at a price, since tight limits leave few moves otherwise.
    """
    from ortools.constraint_solver import pywrapcp, routing_enums_pb2

    door = circuit.door
    visits = np.array([v for v in range(len(door)) if v % 2 == 0 or door[v] != door[v - 1]])
    node = np.cumsum(np.isin(np.arange(len(door)), visits)) - 1
    links = circuit.cost[np.ix_(door[visits ^ 1], door[visits])] + work[visits >> 1]
    # The solver counts in integers; the true lengths decide what fits.
    scale = 1e8 / min(limits.max(), links.max(axis=1).sum() or 1)
    manager = pywrapcp.RoutingIndexManager(len(visits), len(limits), 0)
    model = pywrapcp.RoutingModel(manager)
    transit = model.RegisterTransitMatrix((links * scale).clip(0, 1e9).astype(int).tolist())
    model.SetArcCostEvaluatorOfAllVehicles(transit)
    model.AddDimension(transit, 0, 10**13, True, "length")
    for crew, limit in enumerate((limits * scale).clip(0, 1e9).astype(int).tolist()):
        length = model.GetDimensionOrDie("length")
        length.SetCumulVarSoftUpperBound(model.End(crew), limit, OVERRUN_PRICE)
    for forwards, backwards in node.reshape(-1, 2).tolist():
        if forwards != backwards:
            model.AddDisjunction([manager.NodeToIndex(forwards), manager.NodeToIndex(backwards)])
    fitting: list[tuple[float, list[Indices]]] = []

    def keep_if_it_fits() -> None:
        routes = []
        for crew in range(len(limits)):
            index = model.Start(crew)
            nodes = []
            while not model.IsEnd(index):
                nodes.append(manager.IndexToNode(index))
                index = model.NextVar(index).Value()
            routes.append(visits[nodes])
        lengths = np.array([circuit.legs(r).sum() + work[r >> 1].sum() for r in routes])
        if (lengths <= limits * (1 + ROUND_OFF)).all():
            fitting.append((lengths.sum(), routes))

    model.AddAtSolutionCallback(keep_if_it_fits)
    options = pywrapcp.DefaultRoutingSearchParameters()
    options.local_search_metaheuristic = (
        routing_enums_pb2.LocalSearchMetaheuristic.GUIDED_LOCAL_SEARCH
    )
    options.solution_limit = SOLUTIONS
    # Counting branches ends the search where no move is left, and does so on any machine alike.
    model.AddSearchMonitor(model.solver().BranchesLimit(50 * SOLUTIONS))
    model.CloseModelWithParameters(options)
    first = [[manager.NodeToIndex(int(k)) for k in node[route[1:]]] for route in start]
    model.SolveFromAssignmentWithParameters(model.ReadAssignmentFromRoutes(first, True), options)
    return min(fitting, key=lambda sharing: sharing[0])[1] if fitting else None
