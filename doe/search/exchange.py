"""The exchange's compiled steps, for a local D-optimal design of single observations.

Swapping site i for candidate j multiplies det M by (1 − dᵢ)(1 + dⱼ) + dᵢⱼ², where
dᵢⱼ = fᵢᵀ M⁻¹ fⱼ (Fedorov 1972). Keeping those up to date prices every swap at each step, which is
cheap enough to walk on through local optima, with the latest swaps tabu.

The exchange search: Fedorov's swaps down to a local optimum, and kicks to get out of it.

It knows a criterion only as an `Objective`, and the constraints only as `Rules`. Where a swap has a
closed form, it takes its steps in the compiled loop of `tabu`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.compilation import compiled
from ..criteria.objective import GAIN, NO_SITE, Objective, after_move
from ..criteria.summed import SummedObjective, triangle
from .rules import Pick, Rules
from .stage import out_of_time

# Beyond this condition number, rank-one updates keep too few digits to rank swaps.
_UPDATABLE = 1e7
# With fewer parameters the plain exchange finds the best design as surely.
_FEWEST_PARAMETERS = 4


def single_observations(objective: Objective, rules: Rules) -> Floats | None:
    """The f, shape (p, candidates), whose squares are the information, if this search applies."""
    if not (isinstance(objective, SummedObjective) and rules.is_plain):
        return None
    draws, p, _ = objective.terms[0].transform.shape
    if objective.criterion.name != "D" or draws > 1 or p < _FEWEST_PARAMETERS:
        return None
    rows = objective.rows
    square = triangle(p)[3]
    diagonals = rows[:, square.diagonal()].clip(0)
    columns = np.take_along_axis(rows, square[diagonals.argmax(axis=1)], axis=1)
    vectors = columns / np.sqrt(diagonals.max(axis=1, keepdims=True).clip(1e-300))
    # What is left of a positive semi-definite matrix is zero if its trace is.
    left = np.abs(diagonals - vectors**2).sum(axis=1)
    single = (left * _UPDATABLE <= diagonals.sum(axis=1)).all()
    return np.ascontiguousarray(vectors.T) if single else None


def _matrix(vectors: Floats, objective: Objective, design: Indices) -> Floats:
    return cast(SummedObjective, objective).total(design)[triangle(len(vectors))[3]]


def keeps_digits(vectors: Floats, objective: Objective, design: Indices) -> bool:
    """Whether the updates can be trusted to have ranked the swaps from this design."""
    return bool(np.linalg.cond(_matrix(vectors, objective, design)) < _UPDATABLE)


def walk(
    objective: Objective,
    rules: Rules,
    vectors: Floats,
    start: Indices,
    steps: int,
    rng: np.random.Generator | None,
) -> Indices:
    """The best design met in so many `steps`. Without `rng` this only climbs, and stops on top."""
    design = start.copy()
    best = start
    best_score = objective.score(start)
    # The step from which each candidate may enter again, and each place be given up again.
    enters = np.zeros(vectors.shape[1], np.intp)
    leaves = np.zeros(len(start), np.intp)
    stride = 10 if rng is None else 200
    for now in range(0, steps, stride):
        # Starting afresh from the design keeps the updates' round-off from building up.
        values, axes = np.linalg.eigh(_matrix(vectors, objective, design))
        if values[0] * _UPDATABLE < values[-1]:
            values = values + 1e-5 * values[-1]  # A singular design climbs out on a wider ridge.
        inverse = (axes / values) @ axes.T
        turned = inverse @ vectors
        cross = turned[:, design].T @ vectors
        own = (turned * vectors).sum(axis=0)
        bans = np.zeros((stride, 2), np.intp)
        if rng is not None:
            bans = rng.integers(1, [12, 2 + min(len(start) // 5, 4)], (stride, 2)).astype(np.intp)
        peak = design.copy()
        counts = rules.counts(design)
        scratch = np.empty((3, len(own) + len(values)))
        state = (design, counts, inverse, cross, own, enters, leaves)
        _steps(vectors, rules.lower, rules.upper, *state, now, bans, scratch, peak)
        if (score := objective.score(peak)) > best_score + GAIN:
            best = peak
            best_score = score
        elif rng is None or out_of_time():
            break
    return np.sort(best)


@compiled(error_model="numpy", fastmath=True)
def _steps(
    vectors: Floats,
    lower: Indices,
    upper: Indices,
    design: Indices,
    counts: Indices,
    inverse: Floats,
    cross: Floats,
    own: Floats,
    enters: Indices,
    leaves: Indices,
    now: int,
    bans: Indices,
    scratch: Floats,
    peak: Indices,
) -> None:
    """Make the best swap that is not banned, once per row of `bans`; keep the best in `peak`."""
    p, candidates = vectors.shape
    gained = 0.0
    record = 0.0
    for step in range(bans.shape[0]):
        for j in range(candidates):
            free = (counts[j] < upper[j]) & (enters[j] <= now + step)
            scratch[0, j] = 0.0 if free else -1e30
        ratio = 1e-3
        place = -1
        new = -1
        for i in range(design.shape[0]):
            old = design[i]
            if leaves[i] > now + step or counts[old] <= lower[old]:
                continue
            stays = 1 - own[old]
            hits = 0
            # Counting vectorises where a running maximum does not, and most rows hold no hit.
            for j in range(candidates):
                hits += stays * (1 + own[j]) + cross[i, j] * cross[i, j] + scratch[0, j] > ratio
            if hits:
                for j in range(candidates):
                    value = stays * (1 + own[j]) + cross[i, j] * cross[i, j] + scratch[0, j]
                    if value > ratio and j != old:
                        ratio = value
                        place = i
                        new = j
        if place < 0:
            continue
        old = design[place]
        design[place] = new
        # Sherman and Morrison's formula twice: the new site comes in, then the old one goes.
        for turn in range(2):
            site, sign = (new, 1.0) if turn == 0 else (old, -1.0)
            for j in range(candidates):
                scratch[1, j] = 0.0
            for a in range(p):
                entry = 0.0
                for b in range(p):
                    entry += inverse[a, b] * vectors[b, site]
                scratch[2, a] = entry
                for j in range(candidates):
                    scratch[1, j] += entry * vectors[a, j]
            factor = sign / (1 + sign * scratch[1, site])
            for a in range(p):
                for b in range(p):
                    inverse[a, b] -= factor * scratch[2, a] * scratch[2, b]
            for j in range(candidates):
                own[j] -= factor * scratch[1, j] * scratch[1, j]
                if turn == 0:
                    cross[place, j] = scratch[1, j]
            for i in range(design.shape[0]):
                entry = factor * scratch[1, design[i]]
                for j in range(candidates):
                    cross[i, j] -= entry * scratch[1, j]
        counts[old] -= 1
        counts[new] += 1
        enters[old] = now + step + 1 + bans[step, 0]
        leaves[place] = now + step + 1 + bans[step, 1]
        gained += math.log(ratio)
        if gained > record:
            record = gained
            for i in range(design.shape[0]):
                peak[i] = design[i]


Toll = Callable[[Floats], Floats]

# Work is counted in rough microseconds: that of one call to the objective, of the moves that are
# scored in one call, and after which a start is shaken no more.
_CALL = 200
_BATCH = 1500
SHAKING = 3e5
# Without a set number of rounds, shaking ends after so many without a gain, or so many in all.
_IDLE_ROUNDS = 12
_MOST_ROUNDS = 1000
# A screen passes on this many additions, and first this many swaps; fewer would save no time.
_STEEPEST = 64
_FIRST_SWAPS = 256
# Among fewer candidates, a descent is over before the compiled steps would have loaded.
_WORTH_COMPILING = 1000
# The most swaps that one tabu walk prices, which is about a tenth of a second's work.
_WALK_SWAPS = 1.2e8
# The work of checking one move against the rules.
_CHECK = 0.02


class Exchange:
    """One search among the designs that obey the `rules`, with its random stream and its work."""

    def __init__(
        self, objective: Objective, rules: Rules, rng: np.random.Generator | None = None
    ) -> None:
        self.objective = objective
        self.rules = rules
        self.rng = rng or np.random.default_rng(0)
        self._work = 0.0

    @property
    def work(self) -> float:
        """Roughly the microseconds spent so far."""
        return self._work + self.objective.upkeep

    @cached_property
    def vectors(self) -> Floats | None:
        """What the compiled steps work on, where they apply."""
        return single_observations(self.objective, self.rules)

    def _scores(self, design: Indices, removed: Indices, added: Indices) -> Floats:
        self._work += _CALL + self.objective.move_work * len(added)
        return self.objective.scores(design, removed, added)

    def _slopes(self, design: Indices) -> Floats | None:
        screen = self.objective.screens_well and self.objective.screen(design)
        return screen.slopes if screen else None

    def greedy(self, thrift: float = 1.0) -> Pick:
        """Pick the candidate with the most gain per cost**thrift."""
        price = self.rules.prices**thrift

        def pick(design: Indices, allowed: Flags) -> int:
            options = np.flatnonzero(allowed)
            if len(options) > 2 * _STEEPEST and (slopes := self._slopes(design)) is not None:
                options = options[
                    np.argpartition(-(slopes / price)[options], _STEEPEST)[:_STEEPEST]
                ]
            added = np.append(options, NO_SITE)
            scores = self._scores(design, np.full(len(added), NO_SITE), added)
            return int(options[((scores[:-1] - scores[-1]) / price[options]).argmax()])

        return pick

    def descend(self, design: Indices, most_passes: float = np.inf) -> Indices:
        """Swap, add and drop sites until no move that the rules allow gains, or `most_passes`."""
        if self.objective.candidates > _WORTH_COMPILING and self.vectors is not None:
            design = walk(self.objective, self.rules, self.vectors, design, 100 * len(design), None)
            if keeps_digits(self.vectors, self.objective, design):
                return design
        score = self.objective.score(design)
        passes = 0
        while passes < most_passes and not out_of_time():
            passes += 1
            trial = (
                self._swap(design, score) if self.objective.screens_well else self._sweep(design)
            )
            if self.objective.monotone and len(trial) < self.rules.most:
                trial = self.rules.extended(trial, self.greedy())
            # Judged afresh, so that the updates' round-off can neither mislead nor keep us going.
            if np.array_equal(trial, design) or (better := self.objective.score(trial)) <= score:
                break
            design = trial
            score = better
        return np.sort(design)

    def _swap(self, design: Indices, score: float) -> Indices:
        """Make the best swap in the first batch that holds a gain, the most promising first."""
        screen = self.objective.screen(design)
        assert screen is not None, "an objective that screens well has a screen"
        slopes = screen.slopes
        needed = np.expm1(min(score + GAIN - screen.level, 0.5))
        among = np.flatnonzero(slopes > slopes[design].min() + needed)
        promise = slopes[among] - slopes[design, None]
        old, new = np.nonzero((promise > needed) & self.rules.can_swap(design, among))
        waiting = np.argsort(-promise[old, new])
        batch = _FIRST_SWAPS
        while len(pairs := waiting[:batch]):
            scores = self._scores(design, design[old[pairs]], among[new[pairs]])
            if scores.max() > score + GAIN:
                best = pairs[scores.argmax()]
                return np.where(np.arange(len(design)) == old[best], among[new[best]], design)
            waiting = waiting[batch:]
            batch *= 2
        return design

    def _sweep(self, design: Indices, toll: Toll | None = None) -> Indices:
        """Offer each site's place once to all candidates. A `toll` stands in for the budget."""
        rules = replace(self.rules, budget=np.inf) if toll else self.rules
        resize = toll is not None or not self.objective.monotone
        design = np.sort(design)
        waiting = self.rng.permutation(np.unique(design))
        step = 1 + int(_BATCH / self.objective.move_work / len(rules.upper))
        while len(waiting := waiting[np.isin(waiting, design)]) and not out_of_time():
            sites = waiting[:step]
            waiting = waiting[step:]
            allowed = rules.moves(design, np.searchsorted(design, sites), resize=resize)
            allowed[-1, -1] = True
            old, new = np.nonzero(allowed)
            old = np.append(sites, NO_SITE)[old]
            new = np.where(new < len(rules.upper), new, NO_SITE)
            merits = self._scores(design, old, new)
            self._work += _CALL + _CHECK * allowed.size
            if toll:
                costs = np.append(rules.costs, 0)
                merits = merits - toll(costs[design].sum() + costs[new] - costs[old])
            if merits[best := merits.argmax()] > merits[-1] + GAIN:
                design = after_move(design, old[best], new[best])
                # The others in the batch have lost their turn to this move, so they get another.
                waiting = np.append(waiting, sites[sites != old[best]][: len(sites) // 2])
        return design

    def shake(self, start: Indices, rounds: int | None = None) -> Indices:
        """Iterated local search: so many `rounds`, or as many as repay their work."""
        rules = self.rules
        if self.vectors is not None:
            p, candidates = self.vectors.shape
            steps = int(min(8 * p**2, _WALK_SWAPS / candidates / (len(start) + p)))
            return walk(self.objective, rules, self.vectors, start, steps, self.rng)
        priced = not rounds and rules.budget < np.inf and np.ptp(rules.costs[rules.upper > 0]) > 0
        best = self.descend(start)
        record = self.objective.score(best)
        enough = self.work + SHAKING
        idle = 0
        for turn in range(rounds or _MOST_ROUNDS):
            tired = idle == _IDLE_ROUNDS or (turn >= priced and self.work > enough)
            if (tired and not rounds) or out_of_time():
                break
            trial = self._repriced(best) if priced and turn % 3 == 0 else self._kicked(best)
            idle += 1
            if trial is not None:
                trial = self.descend(trial)
                if (score := self.objective.score(trial)) > record + GAIN:
                    best = trial
                    record = score
                    idle = 0
        return best

    def _kicked(self, design: Indices) -> Indices | None:
        """Drop a few sites, force a candidate in (a steep one, if slopes are known), and refill."""
        rules = self.rules
        rng = self.rng
        counts = rules.counts(design)
        loose = rng.permutation(np.repeat(np.arange(len(counts)), counts - rules.lower))
        options = np.flatnonzero((counts < rules.upper) & rules.can_add(rules.fixed))
        if not (loose.size and options.size):
            return None
        if (slopes := self._slopes(design)) is None:
            staying = loose[rng.integers(1, 4) :]
            guest = rng.choice(options)
        else:
            odds = slopes[options].clip(0) ** 2
            guest = options[(odds / rng.exponential(size=len(options))).argmax()]
            staying = loose[rng.integers(1, 4) :]
        return rules.complete(rules.making_room(staying, guest), self.greedy(rng.uniform(0, 1.2)))

    def _repriced(self, design: Indices) -> Indices | None:
        """Sweep with a toll on spending in place of the budget, and raise it until the design fits.

        With the budget spent, no single move can trade many cheap candidates for fewer dear ones.
        """
        rules = self.rules
        scores = self._scores(design, np.append(design, NO_SITE), np.full(len(design) + 1, NO_SITE))
        # The toll starts at what the last unit of budget is worth, and follows the overspending.
        rate = float(np.clip((scores[-1] - scores[:-1]).sum(), 1e-3, 1))
        stiffness = self.rng.uniform(1, 2 + len(design) / 4)

        def toll(spent: Floats) -> Floats:
            return rate / stiffness * np.exp((stiffness * (spent / rules.budget - 1)).clip(max=30))

        def fine(spent: Floats) -> Floats:
            return rate * (spent / rules.budget - 1).clip(0)

        for _ in range(4):
            design = self._sweep(design, toll)
            over = rules.costs[design].sum() / rules.budget - 1
            rate *= np.exp(np.clip(stiffness * over, -1, 1))
        for growth in range(1, 12):
            if rules.holds(design):
                return design
            rate *= 1.15**growth
            design = self._sweep(design, fine)
        return None


def descend_among(
    objective: Objective,
    rules: Rules,
    design: Indices,
    others: Indices,
    rng: np.random.Generator | None = None,
    most_passes: float = np.inf,
) -> Indices:
    """Descend from a design among only its own sites and some `others`."""
    pool = np.union1d(others, design)
    search = Exchange(objective.take(pool), rules.take(pool, design), rng)
    return pool[search.descend(np.searchsorted(pool, design), most_passes)]
