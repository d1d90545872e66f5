"""The best design whose tours fit a limit."""

import itertools
import math

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InfeasibleError
from ..routes.circuit import visits_to
from ..routes.crews import ROUND_OFF, SHARED_EXACTLY, describe, least_length, share
from ..routes.insertions import RouteLimits
from ..routes.travel import Tour, TourLimit, Travel
from .rules import Problem
from .stage import out_of_time
from .tour_moves import TINY, Itinerary, RoutedSearch, descend, renewed

# In the walker's units of work, about microseconds.
BUDGET = 10e6
# The most designs to try one by one, to prove that none fits.
ENUMERATED = 3000
# The most sites of a start that is worth routing, and the share that full routing might yet save.
_LAID_OUT = 500
_POLISHABLE = 0.2


def search_within_tour(
    problem: Problem, tour_limit: TourLimit, start: Indices, *, seed: int = 0, effort: float = 1.0
) -> tuple[Indices, tuple[Tour, ...]]:
    """The best design found within the limits on travel, and a tour for each crew.

    `start` is the best design if travel is ignored, and `effort` a share of the usual search.
    """
    travel = tour_limit.travel
    limits = RouteLimits(tour_limit.limits)
    _refuse_evident_conflict(problem, travel, limits.each)
    walker = RoutedSearch(problem, travel, len(limits.each), seed)
    plan = None
    if len(start) <= _LAID_OUT and travel.reachable[start].all():
        plan = walker.laid_out(start, limits)
        if limits.excess(plan.lengths) < _POLISHABLE * plan.length:
            plan = _polished(walker, plan, limits)
        if not limits.excess(plan.lengths):
            return plan.design, tuple(map(travel.best_tour, plan.routes))
    plan = _search(walker, plan, limits, effort * BUDGET + walker.allowance)
    if limits.excess(plan.lengths):
        plan = _try_every_design(walker, plan, limits)
    if problem.objective.exact(plan.design) == -np.inf:
        raise InfeasibleError(
            f"found no design within {describe(limits.each)} that can estimate the parameters "
            f"(the best has {len(plan.design)} sites), though one may exist; raise the limit"
        )
    return plan.design, tuple(map(travel.best_tour, plan.routes))


def _search(
    walker: RoutedSearch, start: Itinerary | None, limits: RouteLimits, budget: float
) -> Itinerary:
    """Chains of rounds, each from a new design, until the best has stood for long enough."""

    def standing(plan: Itinerary, allowance: float = 0.0) -> tuple[float, float]:
        return -float(limits.excess(plan.lengths)), plan.score + allowance

    example = walker.problem.rules.example
    if start is None or (walker.open and start.length > 2 * limits.each.sum()):
        start = walker.laid_out(example[: walker.problem.rules.most], limits)
    walker.focus(start)
    best = plan = record = descend(walker, start, limits, -np.inf)
    rounds = since_record = last_gain = 0
    while walker.work < budget and not out_of_time():
        size = len(best.design)
        if rounds - last_gain > min(40 * size, 5 * len(walker.usable) + 10 * size) + 60:
            break
        rounds = rounds + 1
        since_record = since_record + 1
        if since_record > 10 + 2 * size and len(walker.usable) * size < 50_000:
            plan = record = _round(walker, plan, limits, -np.inf, everything=True)
            since_record = 0
        else:
            goal = -np.inf if limits.excess(record.lengths) else record.score
            trial = _round(walker, plan, limits, goal, everything=walker.rng.random() < 0.05)
            if standing(trial, -TINY) > standing(record):
                record = trial
                since_record = 0
            # Slightly worse designs are accepted, by less as each site matters less.
            if standing(trial, walker.rng.exponential(0.1 / (1 + size))) >= standing(record):
                plan = trial
        if standing(record, -TINY) > standing(best):
            best = record
            last_gain = rounds
    walker.focus(best, afresh=True)
    return descend(walker, _polished(walker, best, limits), limits)


def _round(
    walker: RoutedSearch, plan: Itinerary, limits: RouteLimits, goal: float, everything: bool
) -> Itinerary:
    """A large move that may overstep the limits a little, then a descent."""
    rng = walker.rng
    price = np.exp(rng.uniform(np.log(0.05), np.log(5))) / limits.each.sum()
    overstep = 0.2 if walker.open else min(0.2, 1 / len(plan.design))
    loose = limits.scaled(1 + overstep * rng.random() ** 2)
    fresh = renewed(walker, plan, loose, price, everything=everything)
    return plan if fresh is None else descend(walker, fresh, limits, goal)


def _polished(walker: RoutedSearch, plan: Itinerary, limits: RouteLimits) -> Itinerary:
    """The same design, routed with full effort."""
    travel = walker.travel
    routes = list(plan.routes)
    if len(routes) > 1:
        start = None if limits.excess(plan.lengths) else routes
        routes = share(travel, travel.stops(plan.design), limits.each, start) or routes
    return walker.itinerary(plan.design, [travel.visits(travel.best_tour(r)) for r in routes])


def _refuse_evident_conflict(problem: Problem, travel: Travel, limits: Floats) -> None:
    rules = problem.rules
    slack = 1 + ROUND_OFF

    def refuse(cause: str) -> InfeasibleError:
        return InfeasibleError(f"no design fits {describe(limits)}: {cause}")

    fixed = np.unique(rules.fixed)
    stops = travel.stops(fixed)
    usable = np.flatnonzero((rules.upper > 0) & travel.reachable)
    if travel.network.metric:
        trips = travel.round_trips(usable)
        near = trips <= limits.max() * slack
        if (far := np.isin(usable, fixed) & ~near).any():
            name = travel.names(usable[far][:1])
            trip = trips[far][0]
            raise refuse(f"the trip to the fixed site {name} alone takes {trip:.6g}")
        if not near.any():
            raise refuse(f"the shortest trip to any one candidate takes {trips.min():.6g}")
        usable = usable[near]
        room = np.bincount(rules.strata[usable], rules.upper[usable], len(rules.labels))
        if room.sum() < rules.least:
            raise refuse(
                f"{len(usable)} candidates are within reach, too few for {rules.least} sites"
            )
        for stratum in np.flatnonzero(room < rules.at_least):
            raise refuse(
                f"at_least asks for {rules.at_least[stratum]} sites in stratum "
                f"{rules.labels[stratum]!r}, but only {room[stratum]:g} are within reach"
            )
        if len(limits) == 1:
            shortest = travel.tour(fixed)
            if shortest.proven_shortest and shortest.length > limits[0] * slack:
                names = travel.names(fixed)
                raise refuse(f"the fixed sites {names} alone need a tour of {shortest.length:.6g}")
        elif 0 < len(fixed) <= SHARED_EXACTLY and share(travel, stops, limits) is None:
            raise refuse(f"the fixed sites {travel.names(fixed)} alone cannot be shared out")
    if 0 < len(usable) <= 2000:
        count = math.ceil(rules.least / rules.upper[usable].max())
        least = least_length(travel, travel.stops(usable), count)
        if least > limits.sum() * slack:
            raise refuse(f"any {rules.least} sites need a tour of at least {least:.6g}")


def _try_every_design(walker: RoutedSearch, nearest: Itinerary, limits: RouteLimits) -> Itinerary:
    """Where the search found nothing that fits: settle it if the designs are few, else say so."""
    problem = walker.problem
    travel = walker.travel
    rules = walker.problem.rules
    spare = np.repeat(walker.usable, (rules.upper - rules.lower).clip(0, rules.most)[walker.usable])
    sizes = range(max(rules.least - len(rules.fixed), 0), rules.most - len(rules.fixed) + 1)
    most = ENUMERATED if walker.crews == 1 else ENUMERATED * 3**6 / 3 ** np.clip(rules.most, 6, 20)
    proven = rules.most <= SHARED_EXACTLY and sum(math.comb(len(spare), k) for k in sizes) <= most
    if proven:
        extras = {extra for k in sizes for extra in itertools.combinations(spare.tolist(), k)}
        designs = [np.sort(np.array([*rules.fixed, *extra], np.intp)) for extra in sorted(extras)]
        for design in sorted(filter(rules.holds, designs), key=problem.objective.score)[::-1]:
            stops = travel.stops(design)
            if walker.crews > 1:
                routes = share(travel, stops, limits.each)
            else:
                order = travel.circuit(stops).tabulated()
                routes = [visits_to(stops, order)]
            if routes and not limits.excess((plan := walker.itinerary(design, routes)).lengths):
                return plan
    c = problem.constraints
    others = [n for n in ("at_least", "at_most", "budget") if getattr(c, n) is not None]
    others += [n for n in ("fixed", "excluded") if np.size(getattr(c, n))]
    others += ["min_distance"] * bool(c.min_distance)
    size = "" if walker.open else f" of {rules.least} sites"
    needs = " and ".join(f"{length:.6g}" for length in nearest.lengths)
    raise InfeasibleError(
        f"{'there is' if proven else 'found'} no design{size} within {describe(limits.each)}"
        f"{' together with ' + ', '.join(others) if others else ''} "
        f"({'every one was tried' if proven else 'one may still exist'}); "
        f"the nearest found needs {needs}"
    )
