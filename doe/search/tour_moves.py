"""Moves among designs together with their routes: single swaps, and large rebuilds.

The state of a search over designs together with their routes.

The search alternates large moves (`rebuild`) with single swaps (`tour_moves`). Both draw on the
walker for a shortlist of candidates, for routing, and to count the work done.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Flags, Floats, Indices
from ..criteria.objective import NO_SITE, after_move, scores_with
from ..routes.circuit import QUICKLY_TABULATED, visits_to
from ..routes.insertions import Pricer, RouteLimits, inserted, route_length
from ..routes.travel import Travel
from .rules import Problem
from .stage import out_of_time

# With more candidates than this, moves are drawn from a shortlist of about this many.
POOL = 480
# A change of score below this is round-off.
TINY = 1e-11


@dataclass(frozen=True, eq=False)
class Itinerary:
    """A design (sorted), its score, and each crew's route and its length."""

    design: Indices
    score: float
    routes: tuple[Indices, ...]
    lengths: Floats

    @property
    def length(self) -> float:
        return float(self.lengths.sum())


class RoutedSearch:
    """One search. `work` counts rough microseconds, so that budgets do not depend on the clock."""

    def __init__(self, problem: Problem, travel: Travel, crews: int, seed: int) -> None:
        self.problem = problem
        self.travel = travel
        self.crews = crews
        self.rng = np.random.default_rng(seed)
        self.work = 0.0
        self.score_work = problem.objective.move_work
        self.usable = np.flatnonzero((problem.rules.upper > 0) & travel.reachable)
        # Extra work for a budget, where costs from each new site must first be computed.
        self.allowance = min(travel.network.effort * 2 * len(self.usable), 20e6)
        self.open = problem.rules.least < problem.rules.most
        self.notice: Callable[[Itinerary], object] = lambda _: None
        self._exact: dict[bytes, tuple[Indices, float]] = {}
        self._sources: set[int] = set()
        self._focus_ends = 0.0
        self.shortlists = len(self.usable) > POOL
        self._use(self.usable[:0] if self.shortlists else self.usable)

    def _use(self, pool: Indices) -> None:
        self.pool = pool
        self.pricer = Pricer(self.travel, pool)
        self.objective = self.problem.objective.take(pool)
        self.rules = self.problem.rules.take(pool, pool[:0])

    @property
    def focused(self) -> bool:
        """Whether the present shortlist has not yet repaid the work of making it."""
        return self.work < self._focus_ends

    def local(self, sites: Indices) -> Indices:
        return np.searchsorted(self.pool, sites)

    def focus(self, plan: Itinerary, *, afresh: bool = False) -> None:
        """Shortlist candidates beside the plan's sites, good ones at several prices, and others."""
        usable = self.usable
        rng = self.rng
        if not self.shortlists:
            return
        if not afresh and self.focused and np.isin(plan.design, self.pool).all():
            return
        objective = self.problem.objective
        rules = self.problem.rules
        if screen := objective.screen(plan.design):
            slopes = screen.slopes[usable]
        else:
            slopes = scores_with(objective, plan.design, usable) - plan.score
        stops = np.unique(np.concatenate(plan.routes) >> 1)
        stops = rng.permutation(stops)[:16] if len(stops) else rng.choice(usable, 1)
        gaps = self.travel.network.between(
            self.travel.door[2 * stops], self.travel.door[2 * usable]
        )
        detours = (2 * gaps.min(axis=0) + self.travel.work[usable]) / (plan.length or 1)
        merits = [slopes, slopes - 0.1 * detours, slopes - detours, slopes / (detours + 1e-3)]
        merits += [-detours, *rng.random((3, len(usable)))]
        if rules.budget < np.inf:
            merits.append(slopes / (rules.costs[usable] + 1e-9 * rules.budget + 1e-300))
        picks = [self._some_best(merit, POOL // 2 // len(merits)) for merit in merits]
        picks += [self._some_best(-row, POOL // 2 // len(gaps)) for row in gaps]
        example = plan.design if rules.holds(plan.design) else rules.example
        self._use(np.unique(np.concatenate([usable[np.concatenate(picks)], plan.design, example])))
        spent = 1000 + len(usable) * (0.45 + self.score_work / (5 if screen else 1))
        self.work += spent
        self._focus_ends = self.work + 3 * spent

    def gaps(self, site: int, others: Indices) -> Floats:
        """The cost from a site to each of the others, whichever their directions."""
        door = self.travel.door
        return self.travel.network.between(door[2 * site : 2 * site + 1], door[2 * others])[0]

    def widen(self, site: int, count: int) -> None:
        """Shortlist enough of the candidates around `site` for a group of `count`."""
        if self.shortlists:
            gaps = self.gaps(site, self.usable)
            near = np.argpartition(gaps, min(2 * count, len(gaps) - 1))[: 2 * count]
            near = np.append(near, self._some_best(-gaps, min(count, POOL // 2)))
            self._use(np.union1d(self.pool, self.usable[near]))
            self.work += 500 + 0.02 * len(gaps)

    def _some_best(self, merit: Floats, count: int) -> Indices:
        """A sample of the best, from a share of random size, since the very best crowd together."""
        among = min(int(count * (len(merit) / count) ** self.rng.uniform(0, 0.6)), len(merit) - 1)
        return self.rng.choice(np.argpartition(-merit, among)[:among], count, replace=False)

    def routed(self, route: Indices, kicks: int = 0) -> tuple[Indices, float]:
        """A route through the same stops that is no longer, and its length."""
        travel = self.travel
        stops = route >> 1
        if travel.network.effort:
            before = len(self._sources)
            self._sources.update(travel.door[np.concatenate([route, route ^ 1])].tolist())
            self.work += travel.network.effort * (len(self._sources) - before)
        if not len(route):
            return route, 0.0
        if len(route) > QUICKLY_TABULATED:
            circuit = travel.circuit(stops)
            order = circuit.shortened(kicks, 2 * np.arange(len(route)) + route % 2)
            self.work += 100 + len(route) * (3 + len(route) / 40) + 40 * kicks
            return visits_to(stops, order), float(
                circuit.legs(order).sum() + travel.work[stops].sum()
            )
        stops[int(travel.has_camp) :].sort()
        if (known := self._exact.get(key := stops.tobytes())) is None:
            circuit = travel.circuit(stops)
            order = circuit.tabulated()
            length = float(circuit.legs(order).sum() + travel.work[stops].sum())
            known = self._exact[key] = visits_to(stops, order), length
            self.work += 60 + 2 ** len(stops) / 5
        return known

    def itinerary(self, design: Indices, routes: list[Indices], kicks: int = 0) -> Itinerary:
        """The design with these routes shortened."""
        shortened, lengths = zip(*(self.routed(route, kicks) for route in routes), strict=True)
        self.work += 60
        design = np.sort(design)
        return Itinerary(design, self.problem.objective.score(design), shortened, np.array(lengths))

    def laid_out(self, design: Indices, limits: RouteLimits) -> Itinerary:
        """Routes for a given design: each site in turn goes to the crew that it suits best."""
        routes = [self.travel.stops(design[:0]) * 2] * self.crews
        lengths = np.zeros(self.crews)
        sites = np.unique(design)
        if self.crews == 1:
            stops = self.travel.stops(sites)
            order = self.travel.circuit(stops).quick() if len(stops) else stops
            return self.itinerary(design, [visits_to(stops, order)])
        for site in sites[np.argsort(-self.travel.round_trips(sites), kind="stable")]:
            options = [inserted(self.travel, route, site) for route in routes]
            longer = np.array([route_length(self.travel, route) for route in options])
            crew = self.choose_crew(lengths[:, None], (longer - lengths)[:, None], limits)[0][0]
            routes[crew] = options[crew]
            lengths[crew] = longer[crew]
        return self.itinerary(design, routes)

    def choose_crew(
        self, lengths: Floats, changes: Floats, limits: RouteLimits
    ) -> tuple[Indices, Floats, Floats]:
        """Which crew should take each change, and the total length and the excess if it does."""
        if self.crews == 1:
            after = lengths + changes
            return np.zeros(after.shape[1:], np.intp), after[0], limits.excess(after)
        each = limits.each.reshape(-1, *[1] * (changes.ndim - 1))
        over = np.maximum(lengths + changes - each, 0) - np.maximum(lengths - each, 0)
        crew = (1e3 * over + changes).argmin(axis=0)
        after = lengths + np.where(np.arange(self.crews).reshape(each.shape) == crew, changes, 0)
        return crew, after.sum(axis=0), limits.excess(after)


# A gain in score that is left to the last descent of a search.
SLIGHT = 3e-4
# The work, in rough microseconds, of the moves scored at each step: with a screen, and without.
_SCREENED_WORK = 2500
_BLIND_WORK = 20_000
# More than any move gains.
_ANY_GAIN = 1e3


class Moves(NamedTuple):
    """Moves that drop the site `removed` and give `added` to `crew`; -1 stands for no site.

    `length` and `excess` are upper bounds, since the routes are shortened after a move.
    """

    removed: Indices
    added: Indices
    crew: Indices
    length: Floats
    excess: Floats
    gain: Floats


Merit = Callable[[Floats, Floats, Floats], Floats]


def priced_moves(walker: RoutedSearch, plan: Itinerary, limits: RouteLimits, merit: Merit) -> Moves:
    """The allowed moves of positive ``merit(gain, length, excess)``, best first.

    Merit must not fall as gain rises, so that a ceiling on gain can screen moves.
    """
    design = walker.local(plan.design)
    size = len(walker.pool)
    # The last row removes nothing and the last column adds nothing.
    removed = np.append(design, -1)
    added = np.append(np.arange(size), -1)
    counts = np.bincount(design, minlength=size + 1)
    alone = counts[design] == 1
    without = np.repeat(plan.lengths[:, None], len(removed), axis=1)
    changes = np.zeros((walker.crews, len(removed), size + 1))
    for crew, route in enumerate(plan.routes):
        adds, drops, swaps = walker.pricer.swaps(route)
        rows, stops = np.nonzero((plan.design[:, None] == route >> 1) & alone[:, None])
        without[crew, rows] += drops[stops]
        changes[crew, :, :size] = adds
        changes[crew, rows, :size] = swaps[stops] - drops[stops, None]
    allowed = walker.rules.moves(design, np.arange(len(design)), resize=True)
    allowed[1:] &= (removed[1:] != removed[:-1])[:, None]
    # A replicate costs no travel, and a site that is dropped may pass to another crew.
    handed = (removed[:, None] == added) & np.append(alone, False)[:, None]
    changes[:, (counts > 0) & ~handed] = 0
    allowed |= handed & (walker.crews > 1)
    crew, length, excess = walker.choose_crew(without[..., None], changes, limits)
    rows, columns = np.nonzero(allowed)
    table = [removed[rows], added[columns], crew[allowed], length[allowed], excess[allowed]]

    if screen := walker.objective.screen(design):
        slopes = np.append(screen.slopes, 0)
        hope = screen.level + np.log1p((slopes[table[1]] - slopes[table[0]]).clip(1e-9 - 1))
        most = int(200 + _SCREENED_WORK / walker.score_work)
        best = _best_first(merit(hope - plan.score + TINY, *table[3:]), most)
    else:
        # Any move might gain, so score all that the routes allow, for as many sites as work allows.
        best = np.flatnonzero(merit(np.full(len(rows), _ANY_GAIN), *table[3:]) > 0)
        turn = np.append(walker.rng.permutation(len(design)), -1)[rows[best]]
        best = best[
            np.argsort(turn, kind="stable")[: int(2 * size + _BLIND_WORK / walker.score_work)]
        ]
    table = [column[best] for column in table]
    gain = walker.objective.scores(design, table[0], table[1]) if len(best) else np.empty(0)
    gain = gain - plan.score
    walker.work += 400 + walker.crews * (100 + 0.07 * allowed.size) + walker.score_work * len(best)
    best = _best_first(merit(gain, *table[3:]), len(gain))
    sites = np.append(walker.pool, -1)
    old, new, *rest = (column[best] for column in table)
    return Moves(sites[old], sites[new], *rest, gain=gain[best])


def moved(walker: RoutedSearch, plan: Itinerary, removed: int, added: int, crew: int) -> Itinerary:
    """The plan after one move."""
    kept = after_move(plan.design, removed, NO_SITE)
    routes = list(plan.routes)
    if removed != NO_SITE and removed not in kept:
        routes = [route[route >> 1 != removed] for route in routes]
    if added != NO_SITE and added not in kept:
        routes[crew] = inserted(walker.travel, routes[crew], added)
    walker.work += 80
    return walker.itinerary(kept if added == NO_SITE else np.append(kept, added), routes)


def _steps(plan: Itinerary, moves: Moves) -> Iterator[tuple[int, int, int]]:
    """The best move, and for a large design the next best that concern other sites."""
    used: set[int] = set()
    left = 1 + len(plan.design) // 6
    for removed, added, crew in zip(*(column.tolist() for column in moves[:3]), strict=True):
        if removed not in used and added not in used:
            used |= {removed, added} - {-1}
            yield removed, added, crew
            if not (left := left - 1):
                return


def descend(
    walker: RoutedSearch, plan: Itinerary, limits: RouteLimits, goal: float | None = None
) -> Itinerary:
    """Make the plan fit if it can, then raise its score while it fits.

    With a `goal`, stop once that score is out of reach or the gains have become slight.
    """
    while True:
        before = plan
        fitted = not limits.excess(plan.lengths)
        if goal is not None and plan.score < goal - (6 if fitted else 3) / len(plan.design):
            return plan
        merit = _merit(plan, limits)
        moves = priced_moves(walker, plan, limits, merit)
        # Later steps were priced before the first was made, so each is judged by its real effect.
        floor = 0.0 if fitted else merit(moves.gain, moves.length, moves.excess)[:1].sum() / 2
        for step in _steps(plan, moves):
            after = moved(walker, plan, *step)
            if plan is not before and not walker.rules.holds(walker.local(after.design)):
                continue
            outcome = after.score - plan.score, after.length, limits.excess(after.lengths)
            if _merit(plan, limits)(*np.array(outcome)) > floor:
                walker.notice(plan := after)
                if not fitted and not outcome[2]:
                    break
        if plan is before or (fitted and out_of_time()):
            return plan
        progress = plan.score - before.score + max(1 - plan.length / (before.length or 1), 0)
        if goal is not None and fitted and progress < max((goal - plan.score) / 4, SLIGHT):
            return plan


def _merit(plan: Itinerary, limits: RouteLimits) -> Merit:
    over = float(limits.excess(plan.lengths))
    noise = 1e-9 * plan.length

    def to_fit(gain: Floats, length: Floats, excess: Floats) -> Floats:
        return (over - excess - noise) / (np.maximum(-gain, 0) + 1e-4 / (1 + gain.clip(0)))

    def to_gain(gain: Floats, length: Floats, excess: Floats) -> Floats:
        longer = (length - plan.length) / (plan.length or 1)
        worth = gain / (longer.clip(0) + 0.2 / (1 + len(plan.design)))
        tidier = (gain > -TINY / 100) * (-longer - 1e-9) * TINY
        return np.where(gain > TINY, worth, tidier) * (excess == 0)

    return to_fit if over else to_gain


def _best_first(merits: Floats, most: int) -> Indices:
    good = np.flatnonzero(merits > 0)
    if len(good) > most:
        good = good[np.argpartition(-merits[good], most)[:most]]
    return good[np.argsort(-merits[good], kind="stable")]


def renewed(
    walker: RoutedSearch,
    plan: Itinerary,
    limits: RouteLimits,
    price: float,
    *,
    everything: bool = False,
) -> Itinerary | None:
    """The plan with some sites replaced, at a `price` in score for each unit of length.

    The result keeps to `limits` if that comes easily, and always to the other constraints; it is
    None where those could not be met.
    """
    walker.focus(plan)
    rng = walker.rng
    design = plan.design
    repeat = np.arange(len(design)) - np.searchsorted(design, design)
    gone = np.flatnonzero(repeat >= walker.problem.rules.lower[design])
    grouped = rng.random() < (0.2 if walker.open else 0.8 if walker.shortlists else 0.4)
    if len(gone) and not everything:
        gone = gone[_doomed(walker, plan, design[gone], grouped)]
    stay = np.append(np.delete(design, gone), len(walker.travel))
    routes = [route[(route[:, None] >> 1 == stay).any(axis=1)] for route in plan.routes]
    rest = walker.itinerary(stay[:-1], routes)
    if grouped and len(gone) > 1:
        groups = rng.integers(1, 4) if walker.rng.random() < 0.5 else 1
        if everything:
            groups = walker.problem.objective.clusters + rng.integers(-1, 5)
            groups = max(groups, 1)
        rest = _regrouped(walker, rest, limits, price, len(gone), min(int(groups), len(gone)))
    fresh = _rebuilt(walker, rest, limits, price, design[gone[: len(gone) * rng.integers(2)]])
    if fresh is not None:
        walker.notice(fresh)
    return fresh


def _doomed(walker: RoutedSearch, plan: Itinerary, sites: Indices, grouped: bool) -> Indices:
    """Positions in `sites`: one or two clusters, or else a run of stops, neighbours, or any."""
    rng = walker.rng
    door = walker.travel.door
    between = walker.travel.network.between
    centre = rng.choice(sites, 1)
    visits = np.concatenate(plan.routes)
    position = (sites[:, None] == visits >> 1).argmax(axis=1)
    if grouped:
        legs = between(door[np.roll(visits, 1) ^ 1], door[visits]).diagonal()
        cuts = min(int(np.exp(rng.uniform(np.log(2), np.log(3 + len(legs) / 3)))), len(legs))
        piece = np.cumsum(legs >= np.sort(legs)[-cuts])[position]
        return np.flatnonzero(
            (piece[:, None] == rng.choice(piece, rng.choice([1, 1, 2]))).any(axis=1)
        )
    match rng.integers(3):
        case 0:
            ranks = (position - position[(sites == centre).argmax()]) % len(visits)
        case 1:
            ranks = between(door[2 * centre], door[2 * sites])[0]
        case _:
            ranks = rng.random(len(sites))
    count = int(np.exp(rng.uniform(np.log(1.5), np.log(3 + len(sites) * 0.6))))
    return np.argsort(ranks, kind="stable")[:count]


def _regrouped(
    walker: RoutedSearch,
    plan: Itinerary,
    limits: RouteLimits,
    price: float,
    count: int,
    groups: int,
) -> Itinerary:
    """Add `count` sites in tight groups, each judged as so many copies of its centre.

    Neighbours share the walk to their place, which no single site would repay.
    """
    sizes = np.diff(np.linspace(0, count, groups + 1).astype(int))
    centres = _centres(walker, plan, limits, price, sizes)
    for (centre, _), size in zip(centres, sizes, strict=False):
        walker.widen(centre, size)
    design = plan.design
    routes = list(plan.routes)
    for (centre, crew), size in zip(centres, sizes, strict=False):
        gaps = walker.gaps(centre, walker.pool)
        for _ in range(size):
            if not (allowed := walker.rules.can_add(walker.local(design))).any():
                break
            site = walker.pool[np.where(allowed, gaps, np.inf).argmin()]
            if site not in design:
                routes[crew] = inserted(walker.travel, routes[crew], site)
            design = np.append(design, site)
    walker.work += 100 * count
    return walker.itinerary(design, routes)


def _centres(
    walker: RoutedSearch, plan: Itinerary, limits: RouteLimits, price: float, sizes: Indices
) -> list[tuple[int, int]]:
    """A centre and a crew for groups of these sizes: each in turn the best, given the others."""
    travel = walker.travel
    objective = walker.objective
    rng = walker.rng
    design = walker.local(plan.design)
    routes = list(plan.routes)
    chosen: dict[int, tuple[int, int]] = {}
    wild = not walker.shortlists and rng.random() < 0.5
    settled = 0
    for turn in range(len(sizes) * (4 if walker.shortlists else 1)):
        old = chosen.pop(group := turn % len(sizes), None)
        centres = np.array([centre for centre, _ in chosen.values()], np.intp)
        present = np.append(design, centres)
        if old and old[0] not in present:
            routes = [route[route >> 1 != walker.pool[old[0]]] for route in routes]
        if not len(choices := np.flatnonzero(walker.rules.can_add(present))):
            break
        lengths = np.array([route_length(travel, route) for route in routes])
        changes = np.array([walker.pricer.additions(route)[choices] for route in routes])
        crews, length, excess = walker.choose_crew(lengths[:, None], changes, limits)
        near = np.flatnonzero(excess == excess.min())
        if wild and not turn:
            near = rng.choice(near, 1)
        grouped = np.append(design, np.repeat(centres, sizes[list(chosen)]))
        scores = scores_with(objective, grouped, choices[near], int(sizes[group]))
        best = near[(scores - price * length[near]).argmax()]
        centre, crew = chosen[group] = int(choices[best]), int(crews[best])
        if centre not in present:
            route = inserted(travel, routes[crew], walker.pool[centre])
            routes[crew] = walker.routed(route)[0]
        walker.work += 400 + walker.score_work * len(near)
        settled = settled + 1 if old == chosen[group] else 1
        if settled == len(sizes):
            break
    return [(int(walker.pool[centre]), crew) for _, (centre, crew) in sorted(chosen.items())]


def _rebuilt(
    walker: RoutedSearch, plan: Itinerary, limits: RouteLimits, price: float, barred: Indices
) -> Itinerary | None:
    """Add sites greedily at a `price` for length, the first at random half the time.

    `barred` sites come last. Returns None if the other constraints cannot then be met.
    """
    rng = walker.rng
    rules = walker.rules
    objective = walker.objective
    design = walker.local(plan.design)
    routes = list(plan.routes)
    lengths = plan.lengths.copy()
    changes = np.array([walker.pricer.additions(route) for route in routes])
    score = plan.score
    wild = rng.random() < 0.5
    power = rng.uniform(0.5, 1.5)
    welcome = np.ones(len(walker.pool), bool)
    welcome[walker.local(barred)] = False
    while (allowed := rules.can_add(design)).any():
        changes[:, design] = 0
        crew, length, excess = walker.choose_crew(lengths[:, None], changes, limits)
        fits = allowed & (excess == 0)
        if walker.open:
            short = (rules.filled(design) < rules.at_least)[rules.strata]
            allowed = _prefer(allowed, short)
            if not (fits.any() or wild) and rules.holds(design):
                break
        if wild:
            choices = np.flatnonzero(_prefer(_prefer(allowed, welcome), fits | walker.open))
            choices = rng.choice(choices, min(len(choices), rng.integers(1, 4)))
        else:
            least = excess[allowed].min()
            choices = np.flatnonzero(_prefer(allowed & (excess <= least), welcome))
        gains = scores_with(objective, design, choices) - score
        longer = price * (length[choices] - lengths.sum()).clip(0)
        if walker.open and rules.budget < np.inf:
            longer += rules.costs[choices] / (rules.budget or 1)
        best = (gains / (longer + 1e-4) ** power if walker.open else gains - longer).argmax()
        if walker.open and gains[best] < 0 and not objective.monotone and rules.holds(design):
            break
        site = choices[best]
        chosen = crew[choices[best]]
        if site not in design:
            routes[chosen] = inserted(walker.travel, routes[chosen], int(walker.pool[site]))
            lengths[chosen] += changes[chosen, site]
            changes[chosen] = walker.pricer.additions(routes[chosen])
        design = np.append(design, site)
        score = score + gains[best]
        wild = False
        walker.work += (
            250 + 0.02 * len(design) * len(walker.pool) + walker.score_work * len(choices)
        )
    if not rules.holds(design):
        return None
    return walker.itinerary(walker.pool[design], routes, kicks=len(design) // 8)


def _prefer(flags: Flags, better: Flags) -> Flags:
    both = flags & better
    return both if both.any() else flags
