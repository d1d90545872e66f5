"""Local search over designs together with their routes.

Swaps are priced by their change in tour length (`pricing`). A round ruins part of a design,
rebuilds it greedily at a random price of travel, gives up the least information per unit of length
until the routes fit, and then climbs among the moves that keep them fitting.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Flags, Floats, Indices
from ..search.problem import Problem
from .circuit import QUICKLY_TABULATED
from .pricing import Limits, Pricer, inserted, route_length
from .travel import Travel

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


class Walker:
    """One search. `work` counts rough microseconds, so that budgets do not depend on the clock."""

    def __init__(self, problem: Problem, travel: Travel, crews: int, seed: int) -> None:
        self.problem, self.travel, self.crews = problem, travel, crews
        self.rng = np.random.default_rng(seed)
        self.work = 0.0
        self.score_work = 0.05 + 0.005 * problem.objective.rows.shape[1]
        self.usable = np.flatnonzero((problem.rules.upper > 0) & travel.reachable)
        # Extra work for a budget, where costs from each new site must first be computed.
        self.allowance = min(travel.network.effort * 2 * len(self.usable), 20e6)
        self.open = problem.rules.least < problem.rules.most
        self.notice: Callable[[Itinerary], object] = lambda _: None
        self._exact: dict[bytes, tuple[Indices, float]] = {}
        self._sources: set[int] = set()
        self._focus_ends = 0.0
        self._use(self.usable[:0] if len(self.usable) > POOL else self.usable)

    def _use(self, pool: Indices) -> None:
        self.pool, self.pricer = pool, Pricer(self.travel, pool)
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
        usable, rng = self.usable, self.rng
        if len(usable) <= POOL:
            return
        if not afresh and self.focused and np.isin(plan.design, self.pool).all():
            return
        objective, rules = self.problem.objective, self.problem.rules
        slopes = objective.slopes(objective.total(plan.design))[1][usable]
        stops = np.unique(np.concatenate(plan.routes) >> 1)
        stops = rng.permutation(stops)[:16] if len(stops) else rng.choice(usable, 1)
        gaps = self.travel.network.between(
            self.travel.door[2 * stops], self.travel.door[2 * usable]
        )
        detours = (2 * gaps.min(axis=0) + self.travel.work[usable]) / (plan.length or 1)
        merits = [slopes, slopes - 0.1 * detours, slopes - detours, slopes / (detours + 1e-3)]
        merits += [-detours, rng.random(len(usable))]
        if rules.budget < np.inf:
            merits.append(slopes / (rules.costs[usable] + 1e-9 * rules.budget + 1e-300))
        picks = [self._some_best(merit, POOL // 2 // len(merits)) for merit in merits]
        picks += [self._some_best(-row, POOL // 2 // len(gaps)) for row in gaps]
        example = plan.design if rules.holds(plan.design) else rules.example
        self._use(np.unique(np.concatenate([usable[np.concatenate(picks)], plan.design, example])))
        spent = 1000 + len(usable) * (0.45 + self.score_work / 5)
        self.work += spent
        self._focus_ends = self.work + 4 * spent

    def _some_best(self, merit: Floats, count: int) -> Indices:
        """A sample of the best, from a share of random size, since the very best crowd together."""
        among = min(int(count * (len(merit) / count) ** self.rng.uniform(0, 0.6)), len(merit) - 1)
        return self.rng.choice(np.argpartition(-merit, among)[:among], count, replace=False)

    def routed(self, route: Indices, kicks: int = 0) -> tuple[Indices, float]:
        """A route through the same stops that is no longer, and its length."""
        travel, stops = self.travel, route >> 1
        if travel.network.effort:
            known = len(self._sources)
            self._sources.update(travel.door[np.concatenate([route, route ^ 1])].tolist())
            self.work += travel.network.effort * (len(self._sources) - known)
        if not len(route):
            return route, 0.0
        if len(route) > QUICKLY_TABULATED:
            circuit = travel.circuit(stops)
            order = circuit.shortened(kicks, 2 * np.arange(len(route)) + route % 2)
            self.work += 100 + len(route) * (3 + len(route) / 40) + 40 * kicks
            return 2 * stops[order >> 1] + order % 2, float(
                circuit.legs(order).sum() + travel.work[stops].sum()
            )
        stops[int(travel.has_camp) :].sort()
        if (found := self._exact.get(key := stops.tobytes())) is None:
            circuit = travel.circuit(stops)
            order = circuit.tabulated()
            length = float(circuit.legs(order).sum() + travel.work[stops].sum())
            found = self._exact[key] = 2 * stops[order >> 1] + order % 2, length
            self.work += 60 + 2 ** len(stops) / 5
        return found

    def itinerary(self, design: Indices, routes: list[Indices], kicks: int = 0) -> Itinerary:
        """The design with these routes shortened."""
        shortened, lengths = zip(*(self.routed(route, kicks) for route in routes), strict=True)
        self.work += 60
        design = np.sort(design)
        return Itinerary(design, self.problem.objective.score(design), shortened, np.array(lengths))

    def laid_out(self, design: Indices, limits: Limits) -> Itinerary:
        """Routes for a given design: each site in turn goes to the crew that it suits best."""
        routes = [self.travel.stops(design[:0]) * 2] * self.crews
        lengths, sites = np.zeros(self.crews), np.unique(design)
        if self.crews == 1:
            stops = self.travel.stops(sites)
            order = self.travel.circuit(stops).quick() if len(stops) else stops
            return self.itinerary(design, [2 * stops[order >> 1] + order % 2])
        for site in sites[np.argsort(-self.travel.round_trips(sites), kind="stable")]:
            options = [inserted(self.travel, route, site) for route in routes]
            longer = np.array([route_length(self.travel, route) for route in options])
            crew = self._choose_crew(lengths[:, None], (longer - lengths)[:, None], limits)[0][0]
            routes[crew], lengths[crew] = options[crew], longer[crew]
        return self.itinerary(design, routes)

    def _choose_crew(
        self, lengths: Floats, changes: Floats, limits: Limits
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

    def moves(self, plan: Itinerary, limits: Limits, merit: Merit) -> Moves:
        """The allowed moves of positive ``merit(gain, length, excess)``, best first.

        Merit must not fall as gain rises, so that the tangent's bound on gain can screen moves.
        """
        design, size = self.local(plan.design), len(self.pool)
        # The last row removes nothing and the last column adds nothing.
        removed, added = np.append(design, -1), np.append(np.arange(size), -1)
        counts = np.bincount(design, minlength=size + 1)
        alone = counts[design] == 1
        without = np.repeat(plan.lengths[:, None], len(removed), axis=1)
        changes = np.zeros((self.crews, len(removed), size + 1))
        for crew, route in enumerate(plan.routes):
            adds, drops, swaps = self.pricer.swaps(route)
            rows, stops = np.nonzero((plan.design[:, None] == route >> 1) & alone[:, None])
            without[crew, rows] += drops[stops]
            changes[crew, :, :size] = adds
            changes[crew, rows, :size] = swaps[stops] - drops[stops, None]
        allowed = np.zeros(changes.shape[1:], bool)
        allowed[:-1, :size] = self.rules.can_swap(design)
        if self.open:
            allowed[-1, :size] = self.rules.can_add(design)
            allowed[:-1, size] = self.rules.can_remove(design)
        allowed[1:] &= (removed[1:] != removed[:-1])[:, None]
        # A replicate costs no travel, and a site that is dropped may pass to another crew.
        handed = (removed[:, None] == added) & np.append(alone, False)[:, None]
        changes[:, (counts > 0) & ~handed] = 0
        allowed |= handed & (self.crews > 1)
        crew, length, excess = self._choose_crew(without[..., None], changes, limits)
        rows, columns = np.nonzero(allowed)
        table = [removed[rows], added[columns], crew[allowed], length[allowed], excess[allowed]]

        total = self.objective.total(design)
        level, slopes = self.objective.slopes(total)
        slopes = np.append(slopes, 0)
        bound = level + np.log1p((slopes[table[1]] - slopes[table[0]]).clip(1e-9 - 1)) - plan.score
        best = _best_first(merit(bound + TINY, *table[3:]), int(200 + 2500 / self.score_work))
        table = [column[best] for column in table]
        gain = self.objective.scores(total, table[0], table[1]) - plan.score
        self.work += 400 + self.crews * (100 + 0.07 * allowed.size) + self.score_work * len(best)
        best = _best_first(merit(gain, *table[3:]), len(gain))
        sites = np.append(self.pool, -1)
        return Moves(
            sites[table[0][best]], sites[table[1][best]], *(c[best] for c in (*table[2:], gain))
        )

    def moved(self, plan: Itinerary, removed: int, added: int, crew: int) -> Itinerary:
        """The plan after one move."""
        design, routes = plan.design, list(plan.routes)
        if removed >= 0:
            design = np.delete(design, np.searchsorted(design, removed))
            if removed not in design:
                routes = [route[route >> 1 != removed] for route in routes]
        if added >= 0:
            if added not in design:
                routes[crew] = inserted(self.travel, routes[crew], added)
            design = np.append(design, added)
        self.work += 80
        return self.itinerary(design, routes)

    def _steps(self, plan: Itinerary, moves: Moves) -> Iterator[tuple[int, int, int]]:
        """The best move, and for a large design the next best that concern other sites."""
        used: set[int] = set()
        left = 1 + len(plan.design) // 6
        for removed, added, crew in zip(*(column.tolist() for column in moves[:3]), strict=True):
            if removed not in used and added not in used:
                used |= {removed, added} - {-1}
                yield removed, added, crew
                if not (left := left - 1):
                    return

    def descend(self, plan: Itinerary, limits: Limits) -> Itinerary:
        """Make the plan fit if it can, then raise its score while it fits."""
        while True:
            before = plan
            moves = self.moves(plan, limits, merit := self._merit(plan, limits))
            floor = 0.5 * merit(moves.gain[:1], moves.length[:1], moves.excess[:1]).sum()
            fitted = not limits.excess(plan.lengths)
            for step in self._steps(plan, moves):
                after = self.moved(plan, *step)
                if plan is not before and not self.rules.holds(self.local(after.design)):
                    continue
                outcome = after.score - plan.score, after.length, limits.excess(after.lengths)
                if self._merit(plan, limits)(*map(np.atleast_1d, outcome))[0] > floor * (
                    not fitted
                ):
                    self.notice(plan := after)
                    if not fitted and not outcome[2]:
                        break
            if plan is before:
                return plan

    def _merit(self, plan: Itinerary, limits: Limits) -> Merit:
        over, noise = float(limits.excess(plan.lengths)), 1e-9 * plan.length

        def to_fit(gain: Floats, length: Floats, excess: Floats) -> Floats:
            return (over - excess - noise) / (np.maximum(-gain, 0) + 1e-4 / (1 + gain.clip(0)))

        def to_gain(gain: Floats, length: Floats, excess: Floats) -> Floats:
            longer = (length - plan.length) / (plan.length or 1)
            worth = gain / (longer.clip(0) + 0.2 / (1 + len(plan.design)))
            tidier = (gain > -TINY / 100) * (-longer - 1e-9) * TINY
            return np.where(gain > TINY, worth, tidier) * (excess == 0)

        return to_fit if over else to_gain

    def ruined(self, plan: Itinerary, everything: bool = False) -> tuple[Itinerary, Indices]:
        """The plan without some sites (a run of stops, neighbours, or any), and those sites."""
        rng, design = self.rng, plan.design
        first = np.searchsorted(design, design)
        free = np.flatnonzero(np.arange(len(design)) - first >= self.problem.rules.lower[design])
        if len(free) and not everything:
            count = int(np.exp(rng.uniform(np.log(1.5), np.log(3 + len(free) * 0.6))))
            kind, centre = rng.integers(3), design[rng.choice(free, 1)]
            if kind == 0:
                order = np.concatenate(plan.routes) >> 1
                order = np.roll(order, -int((order == centre).argmax()))
                ranks = (design[free, None] == order).argmax(axis=1)
            elif kind == 1:
                door = self.travel.door
                ranks = self.travel.network.between(door[2 * centre], door[2 * design[free]])[0]
            else:
                ranks = rng.random(len(free))
            free = free[np.argsort(ranks, kind="stable")[:count]]
        kept = np.delete(design, free)
        stay = np.append(kept, len(self.travel))
        routes = [route[(route[:, None] >> 1 == stay).any(axis=1)] for route in plan.routes]
        return self.itinerary(kept, routes), design[free]

    def rebuilt(
        self, plan: Itinerary, limits: Limits, price: float, barred: Indices
    ) -> Itinerary | None:
        """Add sites greedily at a `price` for length, the first at random half the time.

        `barred` sites come last. Returns None if the other constraints cannot then be met.
        """
        rng, rules, objective = self.rng, self.rules, self.objective
        design, routes, lengths = self.local(plan.design), list(plan.routes), plan.lengths.copy()
        changes = np.array([self.pricer.additions(route) for route in routes])
        score, wild, power = plan.score, rng.random() < 0.5, rng.uniform(0.5, 1.5)
        welcome = np.ones(len(self.pool), bool)
        welcome[self.local(barred)] = False
        while (allowed := rules.can_add(design)).any():
            changes[:, design] = 0
            crew, length, excess = self._choose_crew(lengths[:, None], changes, limits)
            fits = allowed & (excess == 0)
            if self.open:
                short = (rules.filled(design) < rules.at_least)[rules.strata]
                allowed = _prefer(allowed, short)
                if not (fits.any() or wild) and rules.holds(design):
                    break
            if wild:
                choices = np.flatnonzero(_prefer(_prefer(allowed, welcome), fits | self.open))
                choices = rng.choice(choices, min(len(choices), rng.integers(1, 4)))
            else:
                least = excess[allowed].min()
                choices = np.flatnonzero(_prefer(allowed & (excess <= least), welcome))
            gains = objective.scores(objective.total(design), -1, choices) - score
            longer = price * (length[choices] - lengths.sum()).clip(0)
            if self.open and rules.budget < np.inf:
                longer += rules.costs[choices] / (rules.budget or 1)
            best = (gains / (longer + 1e-4) ** power if self.open else gains - longer).argmax()
            site, chosen = choices[best], crew[choices[best]]
            if site not in design:
                routes[chosen] = inserted(self.travel, routes[chosen], self.pool[site])
                lengths[chosen] += changes[chosen, site]
                changes[chosen] = self.pricer.additions(routes[chosen])
            design, score, wild = np.append(design, site), score + gains[best], False
            self.work += 250 + 0.02 * len(design) * len(self.pool) + self.score_work * len(choices)
        if not rules.holds(design):
            return None
        self.notice(plan := self.itinerary(self.pool[design], routes, kicks=len(design) // 4))
        return plan

    def round(self, plan: Itinerary, limits: Limits, *, everything: bool = False) -> Itinerary:
        """One round from `plan`. The result obeys the other constraints, but may not fit."""
        self.focus(plan)
        rng = self.rng
        rest, gone = self.ruined(plan, everything)
        scale = min(limits.each.sum(), limits.total, 2 * plan.length or np.inf) or 1.0
        price = np.exp(rng.uniform(np.log(0.05), np.log(5))) / min(scale, 1e300)
        loose = limits.scaled(1 + rng.random() ** 2 * 0.2)
        fresh = self.rebuilt(rest, loose, price, gone[: len(gone) * rng.integers(2)])
        return plan if fresh is None else self.descend(fresh, limits)


def _prefer(flags: Flags, better: Flags) -> Flags:
    both = flags & better
    return both if both.any() else flags


def _best_first(merits: Floats, most: int) -> Indices:
    good = np.flatnonzero(merits > 0)
    if len(good) > most:
        good = good[np.argpartition(-merits[good], most)[:most]]
    return good[np.argsort(-merits[good], kind="stable")]
