"""The Pareto front of efficiency against tour length, by Pareto local search."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InfeasibleError, InputError
from ..criteria.criterion import Criterion
from ..criteria.information import Information, whole
from ..criteria.scorer import AnyCriterion, Scorer
from ..routes.insertions import REORDERING, RouteLimits
from ..routes.travel import Tour, Travel
from .constraints import Constraints, tour_limit_of, with_travel
from .optimize import Design, optimize, prepare
from .stage import STAGE_LIMIT, out_of_time, stage
from .tour_moves import TINY, Itinerary, RoutedSearch, descend, moved, priced_moves, renewed

# Tours on the front with more stops than this are not put to the proof.
PROVEN_STOPS = 30
# Lengths that differ by a smaller share differ by round-off.
_SAME = 1e-12


@dataclass(frozen=True, eq=False)
class FrontPoint:
    """A design that no other design found beats on both efficiency and tour length.

    Attributes
    ----------
    indices, value
        As in a `Design`.
    efficiency
        That against the best design on the front.
    tour_length, tours
        The total length, and a tour for each crew.
    """

    indices: Indices
    value: float
    efficiency: float
    tour_length: float
    tours: tuple[Tour, ...] = field(repr=False)


class _Archive:
    """The plans within `limits` that no other dominates, by rising length and score."""

    def __init__(self, limits: RouteLimits) -> None:
        self.limits = limits
        self.plans: list[Itinerary] = []
        self.lengths = np.empty(0)
        self.scores = np.array([-1e300])

    def to_beat(self, length: Floats | float) -> Floats:
        """The best score at each length or less."""
        return self.scores[np.searchsorted(self.lengths, length * (1 + _SAME), side="right")]

    def offer(self, plan: Itinerary) -> None:
        length = plan.length
        if plan.score <= self.to_beat(length) - TINY or self.limits.excess(plan.lengths):
            return
        if plan.score <= self.to_beat(length * (1 - 2 * _SAME)) + TINY:
            return
        first = int(np.searchsorted(self.lengths, length * (1 - _SAME)))
        last = max(first, int(np.searchsorted(self.scores[1:], plan.score + TINY, side="right")))
        self.plans[first:last] = [plan]
        self.lengths = np.concatenate([self.lengths[:first], [length], self.lengths[last:]])
        self.scores = np.concatenate(
            [self.scores[: first + 1], [plan.score], self.scores[last + 1 :]]
        )

    def slope(self, length: float) -> float:
        """Roughly the score that a unit of length buys near this length."""
        low, high = np.interp([0.85 * length, 1.15 * length], self.lengths, self.scores[1:])
        return float(np.clip((high - low) / 0.3, 0.1, 30) / (length or 1))

    def best_within(self, length: float) -> Itinerary:
        return self.plans[max(int(np.searchsorted(self.lengths, length, side="right")) - 1, 0)]


def pareto_front(
    information: Information | None,
    travel: Travel,
    sites: int | None,
    *,
    criterion: AnyCriterion | None = None,
    constraints: Constraints | None = None,
    best: Design | None = None,
    points: int = 100,
    effort: float = 1.0,
    seed: int = 0,
    time_limit: float = STAGE_LIMIT,
) -> tuple[FrontPoint, ...]:
    """What a shorter walk costs: the best design found for each tour length, shortest first.

    Parameters
    ----------
    information, sites, criterion, constraints
        As for `optimize`. Every point meets all the constraints, `max_tour` included.
    travel
        The travel among the same candidates. With several crews, their total length is traded.
    best
        The result of `optimize` for this problem, if it is at hand. Its criterion is then the
        one used; otherwise the default is D.
    points
        The most points to return; those that add least to the front are left out.
    effort
        A multiple of the default amount of search.
    seed
        The search's random seed.
    time_limit
        The most seconds to search. Past it, the front so far is returned with a warning.

    Examples
    --------
    >>> info = Information([[[1.0]], [[2.0]], [[1.5]], [[4.0]]])
    >>> travel = Travel([[1, 0], [2, 0], [3, 0], [4, 0]], base_camp=(0, 0))
    >>> [(p.tour_length, round(p.efficiency, 2)) for p in pareto_front(info, travel, 1)]
    [(2.0, 0.25), (4.0, 0.5), (8.0, 1.0)]
    """
    scorer = Scorer(information, criterion or (best.criterion if best else "D"))
    if not isinstance(travel, Travel):
        raise InputError(f"travel must be a Travel; found {type(travel).__name__}")
    if len(travel) != scorer.candidates:
        raise InputError(
            f"travel has {len(travel)} sites, but there are {scorer.candidates} candidates"
        )
    whole(points, "points", least=2)
    if not 0 < effort < np.inf:
        raise InputError(f"effort must be a positive number; found {effort}")
    constraints = constraints or Constraints()
    if constraints.max_tour is not None and constraints.travel is not travel:
        raise InputError("the front and max_tour must use the same Travel; found two")
    constraints = with_travel(constraints, travel)
    if best is None:
        best = optimize(
            information, sites, criterion or "D", constraints=constraints, seed=seed, prove=False
        )
    else:
        _require_same_criterion(scorer, best)
    problem = prepare(information, sites, best.criterion, constraints)
    tour_limit = tour_limit_of(constraints)
    limits = RouteLimits(tour_limit.limits if tour_limit else np.array([np.inf]))
    walker = RoutedSearch(problem, travel, len(limits.each), seed)
    archive = _Archive(limits)
    if not problem.rules.holds(best.indices):
        raise InputError("`best` does not meet these constraints, or has another number of sites")
    tours = (constraints.max_tour is not None and best.tours) or (travel.tour(best.indices),)
    top = walker.itinerary(best.indices, [travel.visits(tour) for tour in tours])
    archive.offer(top)
    if not archive.plans:
        raise InfeasibleError(f"`best` needs a tour of {top.length:.6g}, which is over max_tour")
    size = min(max(len(top.design), 10), 50)
    exact = problem.objective.exact
    final = _Archive(limits)
    tours_of = {}
    with stage("The search for the front", time_limit, "it may have gaps"):
        _explore(walker, archive, effort * (20e3 * size**1.7 + walker.allowance))
        for plan in _thinned(archive.plans, points):
            if (score := exact(plan.design)) > -np.inf:
                true = tours if plan is top else tuple(_true_tour(walker, r) for r in plan.routes)
                plan = Itinerary(plan.design, score, (), np.array([tour.length for tour in true]))
                tours_of[plan] = true
                final.offer(plan)
    return tuple(
        FrontPoint(
            plan.design,
            problem.scorer.value(plan.score),
            float(np.exp(plan.score - final.scores[-1])),
            plan.length,
            tours_of[plan],
        )
        for plan in final.plans
    )


def _require_same_criterion(asked: Scorer, best: Design) -> None:
    """Refuse a `best` design whose value is not the one that the criterion gives it."""
    criterion = asked.criterion
    if criterion.name != best.criterion.name:
        raise InputError(
            f"criterion is {criterion.name}, but `best` was found by {best.criterion.name}"
        )
    if asked.lacks_yardsticks and isinstance(criterion, Criterion):
        optima = getattr(best.criterion, "local_optima", None)
        asked = Scorer(asked.information, replace(criterion, local_optima=optima))
    value = asked.value(asked.score(best.indices))
    if criterion is not best.criterion and not math.isclose(value, best.value, rel_tol=1e-6):
        raise InputError(f"`best` was found by criterion {criterion.name} with other options")


def _explore(walker: RoutedSearch, archive: _Archive, budget: float) -> None:
    """Mix large moves, from points all along the front, with every swap of each new point."""
    walker.notice = archive.offer
    rng = walker.rng
    top = archive.plans[-1]
    for price in (0.3, 1, 3, 10, 1000):
        renewed(walker, top, archive.limits, price / (top.length or 1), everything=True)
    expanded: set[Itinerary] = set()
    tried: set[tuple[int, ...]] = set()
    swapping = 0.0
    idle = 0
    # Single swaps fill in the front of a small design, but move a large one too little.
    swap_share = min(0.5, 40 / len(top.design) ** 2 + 0.05)
    while walker.work < budget and idle < 20 * len(walker.usable) and not out_of_time():
        waiting = [plan for plan in archive.plans if plan not in expanded]
        if waiting and swapping < swap_share * walker.work:
            before = walker.work
            plan = waiting[rng.integers(len(waiting))]
            expanded.add(plan)
            _offer_swaps(walker, archive, plan, tried)
            swapping = swapping + walker.work - before
            idle = 0
            continue
        low, high = archive.lengths[[0, -1]]
        # Half the targets are spread by efficiency, since the short end is often of little use.
        gains = np.exp(archive.scores[1:] - archive.scores[-1])
        target = np.interp(rng.uniform(0, 1.05), gains, archive.lengths)
        if rng.random() < 0.6:
            target = low + (high - low) * max(rng.uniform(-0.05, 1), 0) ** (
                1 if walker.shortlists else 2
            )
        for again in range(12):
            if again and not walker.focused:
                break
            _round(walker, archive, target)
        idle += 1


def _round(walker: RoutedSearch, archive: _Archive, target: float) -> None:
    """A large move from a point near the `target` length, then a descent.

    A price on length finds the front's bulges. Only a limit on length reaches into its hollows.
    """
    rng = walker.rng
    each = archive.limits.each
    price = archive.slope(target) * rng.lognormal(0, 0.7)
    limited = rng.random() < 0.6
    everything = rng.random() < (0.15 if walker.shortlists else 0.35)
    plan = archive.best_within(target * rng.choice([1, 1, 1.3]))
    limits = RouteLimits(each, target if limited else np.inf)
    price *= rng.random() if limited else 1
    fresh = renewed(walker, plan, limits, price, everything=everything)
    if fresh is not None and everything and not walker.shortlists:
        # A new design may lie in another part of the map, so follow it however poor it looks.
        descend(walker, fresh, RouteLimits(each, target), -np.inf)
    elif fresh is not None:
        total = fresh.length * (1 - rng.random() ** 3 / len(plan.design))
        total = max(total, target) if limited else total
        descend(walker, fresh, RouteLimits(each, total), float(archive.to_beat(total)))


def _offer_swaps(
    walker: RoutedSearch, archive: _Archive, plan: Itinerary, tried: set[tuple[int, ...]]
) -> None:
    """Route each neighbour of `plan` that might join the front."""

    def lead(gain: Floats, length: Floats, excess: Floats) -> Floats:
        ahead = plan.score + gain - archive.to_beat(length * (1 - REORDERING)) - TINY
        return np.where(excess <= REORDERING * length, np.minimum(ahead, 1e9), 0)

    walker.focus(plan)
    moves = priced_moves(walker, plan, archive.limits, lead)
    waiting = np.ones(len(moves.gain), bool)
    for _ in range(40):
        if not waiting.any():
            break
        waiting[k := int(waiting.argmax())] = False
        design = [*plan.design.tolist(), -1, int(moves.added[k])]
        design.remove(moves.removed[k])
        if (key := tuple(sorted(design))) not in tried:
            tried.add(key)
            archive.offer(moved(walker, plan, *(int(column[k]) for column in moves[:3])))
            waiting &= lead(moves.gain, moves.length, moves.excess) > 0
            walker.work += 60


def _thinned(plans: list[Itinerary], most: int) -> list[Itinerary]:
    """Drop, one at a time, the inner point that alone dominates the least area."""
    kept = np.arange(len(plans))
    lengths = np.array([plan.length for plan in plans])
    efficiencies = np.exp([plan.score - plans[-1].score for plan in plans])
    while len(kept) > most:
        areas = np.diff(lengths[kept])[1:] * np.diff(efficiencies[kept])[:-1]
        kept = np.delete(kept, 1 + areas.argmin())
    return [plans[k] for k in kept]


def _true_tour(walker: RoutedSearch, route: Indices) -> Tour:
    if out_of_time():
        return walker.travel.following(route, proven=False)
    if len(route) <= PROVEN_STOPS:
        return walker.travel.best_tour(route)
    return walker.travel.following(walker.routed(route, 15 * len(route))[0], proven=False)
