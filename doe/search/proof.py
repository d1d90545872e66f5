"""Proofs that a design is the best: branch and bound on the relaxation, or trying all."""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ...solvers.grid import Flags, Floats, Indices
from ..criteria.objective import GAIN, NO_SITE, Objective, after_move, scores_with
from ..criteria.summed import SummedObjective
from ..routes.travel import TourLimit
from .exchange import Exchange
from .relaxation import TOLERANCE, Limits, Relaxation, relax
from .rules import Rules
from .stage import countdown, out_of_time

# Rough microseconds: the most that trying every design may take, and the cost of each partial one.
_MOST_WORK = 1e7
_DESIGN_WORK = 150


def best_of_all(
    objective: Objective,
    rules: Rules,
    design: Indices,
    tour_limit: TourLimit | None = None,
    running: Callable[[], bool] = lambda: not out_of_time(),
) -> tuple[Indices, bool]:
    """The best design, and True, if they are few enough to try; else the best met, and False."""
    free = np.flatnonzero(rules.upper > rules.lower)
    extra = max(rules.least - len(rules.fixed), 1)
    if math.comb(len(free), min(extra - 1, len(free) // 2)) * _DESIGN_WORK > _MOST_WORK:
        return design, False
    record = objective.exact(design)
    undecided = -np.inf
    work = 0.0
    # Each design is met once, with its free sites in rising order.
    waiting = [(rules.fixed, 0)]
    while waiting and work < _MOST_WORK and running():
        partial, first = waiting.pop()
        options = first + np.flatnonzero(rules.can_add(partial)[first:])
        work += _DESIGN_WORK
        if len(partial) + 1 < rules.most:
            waiting += [(np.append(partial, site), site) for site in options.tolist()]
        if len(partial) + 1 < rules.least:
            continue
        work += objective.move_work * len(options)
        options = np.append(options, NO_SITE) if partial is rules.fixed else options
        scores = scores_with(objective, partial, options) if len(options) else np.empty(0)
        for place in np.argsort(-scores)[: np.count_nonzero(scores > record + GAIN)]:
            trial = after_move(partial, NO_SITE, int(options[place]))
            work += _DESIGN_WORK
            if not rules.holds(trial):
                continue
            score = objective.exact(trial)
            if score == record == -np.inf:  # those that rank below a useless design are useless too
                break
            if score <= record + GAIN:
                continue
            if fits := (tour_limit.fits(trial) if tour_limit else True):
                design = trial
                record = score
            elif fits is None:
                undecided = max(undecided, score)
    return design, not waiting and undecided <= record


def completions(
    worth: Floats, room: Indices, sizes: range, allowance: float, limit: int
) -> list[Indices] | None:
    """For each size, all the sets whose worth is within `allowance` of the most; None if too many.

    Candidate j can be taken up to room[j] times. The most is that of taking every positive worth.
    """
    needed = worth.clip(0) @ room - allowance
    order = np.argsort(-worth, kind="stable")
    copies = room[order].clip(max=sizes.stop)
    if copies.sum() > 100 * limit:
        return None
    units = np.repeat(order, copies)
    running = np.append(0, np.cumsum(worth[units]))
    first_copy = np.append(True, units[1:] != units[:-1])
    groups = []
    for size in range(sizes.start, min(sizes.stop, len(units) + 1)):
        sets = np.zeros((1, 0), np.intp)
        sums = np.zeros(1)
        last = np.full(1, -1)
        for left in range(size, 0, -1):
            # The best finish from each unit on falls with the unit, so the viable ones are a run.
            finish = np.maximum.accumulate((running[left:] - running[:-left])[::-1])[::-1]
            counts = (np.searchsorted(-finish, sums - needed, side="right") - last - 1).clip(0)
            if counts.sum() > limit:
                return None
            parent = np.repeat(np.arange(len(sums)), counts)
            skipped = np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)
            last = last[parent] + 1 + skipped
            # Copies of one candidate are alike, so they are taken in order.
            distinct = first_copy[last] | (skipped == 0)
            parent = parent[distinct]
            last = last[distinct]
            sets = np.column_stack([sets[parent], units[last]])
            sums = sums[parent] + worth[units[last]]
        limit -= len(sets)
        groups.append(sets if size or needed <= 0 else sets[:0])
    return groups


# Units of `Relaxation.work` in a second, roughly. Giving up goes by work, not by the clock, so that
# it is the same on every run.
_SPEED = 1.5e9
# The work of routing one design, of a node's upkeep, of one descent, of checking one design, and of
# a tour that could be neither found nor ruled out.
_TOUR_WORK = 2e5
_NODE_WORK = 1e6
_DESCENT_WORK = 3e6
_CHECK_WORK = 3e5
_UNDECIDED_WORK = 1e8
# A weight, or a row of the limits, that is this near a whole number or its bound is taken to be it.
_NEAR = 1e-6

Ending = Literal["closed", "gave up", "out of time"]


class Proof(NamedTuple):
    """The best design, and a score that none exceeds."""

    design: Indices
    bound: float
    ending: Ending


def prove(
    objective: SummedObjective,
    rules: Rules,
    limits: Limits,
    root: Relaxation,
    design: Indices,
    *,
    time_limit: float,
    give_up_early: bool,
    tour_limit: TourLimit | None = None,
) -> Proof:
    """Search for a design better than `design` until there is shown to be none."""
    cutoff = objective.exact(design) + TOLERANCE
    if root.bound <= cutoff:
        return Proof(design, cutoff, "closed")
    lower, upper = _narrow(rules.lower, rules.upper, root, cutoff)
    kept = np.union1d(np.flatnonzero(upper), design)
    budget = time_limit * _SPEED if give_up_early else np.inf
    # Where a few dozen nodes would use up the time, there is no hope of the thousands needed.
    if len(kept) > 1000 and 300 * root.work > budget:
        return Proof(design, root.bound, "gave up")
    part = objective if len(kept) == len(upper) else objective.take(kept)
    tree = _Tree(part, rules.take(kept, design), limits.take(kept), kept, tour_limit)
    tree.push(replace(root, weights=root.weights[kept]), root.bound, lower[kept], upper[kept])
    with countdown("The proof", time_limit) as running:
        ending = tree.grow(running, budget)
    return Proof(kept[tree.best], min(tree.bound, max(root.bound, tree.cutoff)), ending)


class _Node(NamedTuple):
    """A box of counts. Nodes are ordered by their parent's score, the best first."""

    rank: float
    ticket: int
    bound: float
    lower: Indices
    upper: Indices
    hint: Floats


class _Tree:
    """The open nodes, and the best design so far."""

    def __init__(
        self,
        objective: SummedObjective,
        rules: Rules,
        limits: Limits,
        sites: Indices,
        tour_limit: TourLimit | None,
    ) -> None:
        self.objective = objective
        self.rules = rules
        self.limits = limits
        self.sites = sites
        self.tour_limit = tour_limit
        self.best = rules.example
        self.cutoff = objective.exact(rules.example) + TOLERANCE
        self.nodes: list[_Node] = []
        self.tickets = itertools.count()
        self.work = 0.0
        self.undecided = -np.inf
        self.running: Callable[[], bool] = lambda: True
        cost = len(objective.base) * (1 + len(objective.terms[0].transform[0]) / 8)
        self.cost = cost * (20 if objective.terms[0].summary in ("eigenvalue", "largest") else 2)

    @property
    def batch(self) -> int:
        """So many designs cost about as much to score as a few nodes do to solve."""
        return int(np.clip(3e7 / self.cost, 200, 50_000))

    @property
    def bound(self) -> float:
        return max(self.cutoff, self.undecided, *(node.bound for node in self.nodes))

    def push(self, parent: Relaxation, bound: float, lower: Indices, upper: Indices) -> None:
        # The solver stops once it must branch, so its score is a steadier guide than its bound.
        rank = -min(parent.score if parent.score > -np.inf else bound, bound)
        node = _Node(rank, next(self.tickets), bound, lower, upper, parent.weights)
        heapq.heappush(self.nodes, node)

    def grow(self, running: Callable[[], bool], budget: float) -> Ending:
        self.running = running
        checkpoint = budget / 200
        history: list[tuple[float, float]] = []
        for visited in itertools.count():
            while self.nodes and self.nodes[0].bound <= self.cutoff:
                heapq.heappop(self.nodes)
            if not self.nodes:
                break
            if not running():
                return "out of time"
            if self.work > checkpoint:
                history.append((self.work, -self.nodes[0].rank))
                checkpoint = 1.5 * self.work
                if self._hopeless(history, budget):
                    return "gave up"
            self._visit(*heapq.heappop(self.nodes)[2:], explore=visited % 8 == 7)
        if self.undecided <= self.cutoff:
            return "closed"
        return "gave up" if running() else "out of time"

    def _hopeless(self, history: list[tuple[float, float]], budget: float) -> bool:
        """The bound falls about evenly with the logarithm of the work; extrapolate that."""
        designs = math.comb(len(self.sites) + self.rules.most, min(self.rules.most, 200))
        if len(history) < 5 or (designs < budget / self.cost / 10 and not self.tour_limit):
            return False
        (work, bound) = history[-1]
        (earlier, higher) = history[-5]
        rate = max(higher - bound, 0) / np.log(work / earlier)
        return bool(bound - self.cutoff > rate * np.log(10 * budget / work))

    def _visit(
        self, bound: float, lower: Indices, upper: Indices, hint: Floats, *, explore: bool
    ) -> None:
        rules = self.rules
        if (fitted := self._propagate(lower, upper)) is None:
            return
        upper = fitted
        box = replace(self.limits, lower=lower.astype(float), upper=upper.astype(float))
        relaxed = relax(self.objective, box, tolerance=TOLERANCE / 2, hint=hint, cutoff=self.cutoff)
        self.work += relaxed.work + _NODE_WORK
        if (bound := min(bound, relaxed.bound)) <= self.cutoff:
            return
        if explore and not self.tour_limit and (near := rules.rounded(relaxed.weights)) is not None:
            self._offer(Exchange(self.objective, rules).descend(near))
            self.work += _DESCENT_WORK
        lower, upper = _narrow(lower, upper, relaxed, self.cutoff)
        if self._finish(lower, upper, relaxed):
            return
        # Split on the heaviest undecided candidate: doing without it lowers the bound most.
        above = (relaxed.weights - lower).clip(0)
        site = np.where(upper > lower, np.minimum(above, 1.5 - above % 1), -1).argmax()
        split = int(np.clip(np.ceil(relaxed.weights[site] - _NEAR), lower[site] + 1, upper[site]))
        raised = lower.copy()
        lowered = upper.copy()
        raised[site] = split
        lowered[site] = split - 1
        self.push(relaxed, bound, lower, lowered)
        if self.tour_limit and not lower[site]:
            upper = upper.copy()
            options = np.flatnonzero((upper > 0) & (raised == 0))
            chosen = self.sites[raised > 0]
            upper[options[self.tour_limit.rules_out(chosen, self.sites[options])]] = 0
            self.work += _TOUR_WORK * len(options)
        self.push(relaxed, bound, raised, upper)

    def _propagate(self, lower: Indices, upper: Indices) -> Indices | None:
        """Tighten `upper` by what the sites already chosen forbid; None if nothing is left."""
        rules = self.rules
        chosen = np.repeat(np.arange(len(lower)), lower)
        if replace(rules, least=0, at_least=0 * rules.at_least).holds(chosen):
            upper = np.where(rules.can_add(chosen), upper, lower)
            room = np.bincount(rules.strata, upper, len(rules.labels))
            if upper.sum() >= rules.least and (room >= rules.at_least).all():
                return upper
        return None

    def _finish(self, lower: Indices, upper: Indices, relaxed: Relaxation) -> bool:
        """Try every design left in a node, if they are few."""
        chosen = np.repeat(np.arange(len(lower)), lower)
        free = np.flatnonzero(upper > lower)
        sizes = range(max(self.rules.least - len(chosen), 0), self.rules.most - len(chosen) + 1)
        room = (upper - lower)[free]
        allowance = _allowance(relaxed, self.cutoff)
        groups = completions(relaxed.worth[free], room, sizes, allowance, self.batch)
        if groups is None:
            return False
        total = self.objective.total(chosen)
        better = []
        for group in groups:
            sets = free[group]
            sets = sets[self._plausible(lower, sets)]
            scores = self.objective.scores_of(sets, total)
            self.work += self.cost * len(scores) + 100 * len(group)
            good = scores > self.cutoff
            better += zip(scores[good].tolist(), sets[good], strict=True)
        if self.tour_limit and len(better) > 200:
            return False
        for score, rest in sorted(better, key=lambda pair: -pair[0]):
            if score <= self.cutoff:
                break
            if not self.running():
                self.undecided = max(self.undecided, score)
                break
            self._offer(np.sort(np.concatenate([chosen, rest])))
        return True

    def _plausible(self, lower: Indices, sets: Indices) -> Flags:
        """A quick sieve for the completions that break a rule; `_offer` has the last word."""
        limits = self.limits
        passed = np.ones(len(sets), bool)
        spare = limits.bounds - limits.matrix @ lower
        for row, left, equal in zip(limits.matrix, spare, limits.equal, strict=True):
            excess = row[sets].sum(axis=1) - left
            passed &= (np.abs(excess) if equal else excess) <= _NEAR
        if self.rules.spacing and sets.size:
            members, codes = np.unique(sets, return_inverse=True)
            near = self.rules.spacing.near_each(members)[:, members]
            for a, b in itertools.combinations(codes.reshape(sets.shape).T, 2):
                passed &= ~near[a, b]
        return passed

    def _offer(self, design: Indices) -> None:
        self.work += _CHECK_WORK
        if not self.rules.holds(design) or (score := self.objective.exact(design)) <= self.cutoff:
            return
        fits = self.tour_limit.fits(self.sites[design]) if self.tour_limit else True
        if fits:
            self.best = design
            self.cutoff = score + TOLERANCE
        elif fits is None:
            self.undecided = max(self.undecided, score)
            self.work += _UNDECIDED_WORK


def _allowance(relaxed: Relaxation, cutoff: float) -> float:
    """How far below its most the tangent plane can be at a design that beats `cutoff`."""
    return max(relaxed.reach - float(np.exp(cutoff - relaxed.level)), 0) + 1e-12


def _narrow(
    lower: Indices, upper: Indices, relaxed: Relaxation, cutoff: float
) -> tuple[Indices, Indices]:
    """Reduced-cost fixing: each unit against a candidate's worth uses up some of the allowance."""
    units = _allowance(relaxed, cutoff) / np.abs(relaxed.worth).clip(1e-100)
    units = np.minimum(units, upper - lower).astype(np.intp)
    wanted = relaxed.worth > 0
    return np.where(wanted, upper - units, lower), np.where(wanted, upper, lower + units)
