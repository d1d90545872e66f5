"""The rules as linear inequalities on weights, and the best that a linear score can do in them.

The convex relaxation: weights in place of whole sites, and the bound that they prove.

The bound never relies on convergence. Any weights give a tangent plane above the score, and any
prices give a limit on that plane, so every iterate proves a bound; better iterates, a better one.

Bounds on a score that is no sum over sites: an objective's own, or that for a random field.

With effort wᵢ as a divisor of an observation's own noise, the information Jᵀ (K + diag(1/w))⁻¹ J
is concave in w. So each of its tangents is a sum over sites that lies above it,
and the bound for that sum holds here too, whatever the point of contact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs  # pyright: ignore[reportAttributeAccessIssue]

from ...solvers.grid import Flags, Floats, Indices
from ..criteria.correlated import CorrelatedObjective, SandwichObjective
from ..criteria.objective import Objective
from ..criteria.summed import SummedObjective, Tangent
from .rules import Rules, Spacing
from .stage import out_of_time


class Priced(NamedTuple):
    """The most that a linear function can be, and each candidate's worth net of all prices.

    A design that leaves out a unit of positive worth, or takes one of negative worth, falls short
    of `most` by at least that much.
    """

    most: float
    worth: Floats


@dataclass(frozen=True, eq=False)
class Limits:
    """lower ≤ w ≤ upper, least ≤ Σw ≤ most and matrix · w ≤ bounds (= where `equal`)."""

    lower: Floats
    upper: Floats
    least: float
    most: float
    matrix: Floats
    bounds: Floats
    equal: Flags

    @classmethod
    def simplex(cls, upper: Floats, size: float) -> "Limits":
        none = np.zeros((0, len(upper)))
        return cls(np.zeros(len(upper)), upper, size, size, none, np.zeros(0), np.zeros(0, bool))

    @classmethod
    def of(cls, rules: Rules) -> "Limits":
        """Everything but the minimum distance, which `with_cliques` adds where it matters."""
        rows: list[tuple[Floats, float, bool]] = []
        if rules.budget < np.inf and rules.costs.any():
            unit = rules.costs.max()
            rows.append((rules.costs / unit, rules.budget / unit, False))
        room = np.bincount(rules.strata, rules.upper, len(rules.labels)).clip(max=rules.most)
        tight = rules.at_least.sum() == rules.most
        for stratum in np.flatnonzero((rules.at_least > 0) | (rules.at_most < room)):
            if len(rows) * len(rules.strata) > 2e7:
                break  # Leaving a row out only loosens the bound.
            inside = (rules.strata == stratum).astype(float)
            least = rules.at_least[stratum]
            most = rules.at_most[stratum]
            if least == most or tight:
                rows.append((inside, least, True))
                continue
            rows += [(-inside, -least, False)] * bool(least)
            rows += [(inside, most, False)] * bool(most < room[stratum])
        box = cls.simplex(rules.upper.astype(float), rules.most)
        return replace(box, lower=rules.lower.astype(float), least=rules.least)._with(rows)

    def _with(self, rows: list[tuple[Floats, float, bool]]) -> "Limits":
        if not rows:
            return self
        matrix, bounds, equal = zip(*rows, strict=True)
        return replace(
            self,
            matrix=np.vstack([self.matrix, *matrix]),
            bounds=np.append(self.bounds, bounds),
            equal=np.append(self.equal, equal),
        )

    def take(self, candidates: Indices) -> "Limits":
        lower, upper = self.lower[candidates], self.upper[candidates]
        return replace(self, lower=lower, upper=upper, matrix=self.matrix[:, candidates])

    def with_cliques(self, spacing: Spacing, weights: Floats) -> "Limits":
        """Add "one at most of these neighbours" wherever `weights` break it."""
        share = weights / self.upper.clip(1)
        covered = np.zeros(len(share), bool)
        rows = []
        for site in np.argsort(-share)[: np.count_nonzero(share > 0.05)].tolist():
            if covered[site] or (len(self.bounds) + len(rows)) * len(share) > 1e7:
                continue
            clique = np.zeros(len(share), bool)
            clique[site] = True
            joinable = spacing.near(site) & (self.upper > 0)
            while joinable.any() and (clique.sum() < 60 or share @ joinable > 1e-3):
                member = int(np.where(joinable, share, -1).argmax())
                clique[member] = True
                joinable = joinable & spacing.near(member)
            if share @ clique > 1.02:
                covered |= clique
                rows.append((clique / self.upper.clip(1), 1.0, False))
        return self._with(rows)

    def best_sum(self, values: Floats) -> float:
        """A bound on values · w, from the prices of the linear programme."""
        from scipy.optimize import linprog

        prices = np.zeros(len(self.bounds))
        if len(prices) and (unit := np.abs(values).max()):
            ones = np.ones(len(values))
            rows = np.vstack([self.matrix, -self.matrix[self.equal], ones, -ones])
            most = np.concatenate([self.bounds, -self.bounds[self.equal], [self.most, -self.least]])
            solved = linprog(-values / unit, rows, most, bounds=np.c_[self.lower, self.upper])
            if solved.success:
                duals = -unit * solved.ineqlin.marginals
                prices = duals[: len(prices)]
                prices[self.equal] -= duals[len(prices) : -2]
        return self.price(values, prices).most

    def price(self, slopes: Floats, prices: Floats) -> Priced:
        """Bound slopes · w from above by weak duality, which holds for any `prices` of the rows."""
        prices = np.where(self.equal, prices, prices.clip(0))
        worth = slopes - prices @ self.matrix
        room = self.upper - self.lower
        order = np.argsort(-worth)
        units = np.cumsum(room[order]) + self.lower.sum()
        if units[-1] < self.least or self.lower.sum() > self.most:
            return Priced(-np.inf, worth)
        # The price of a place in the design is the worth of the marginal candidate.
        place = 0.0
        if (wanted := self.lower.sum() + room @ (worth > 0)) > self.most:
            place = worth[order[np.searchsorted(units, self.most, side="right")]]
        elif wanted < self.least:
            place = worth[order[np.searchsorted(units, self.least)]]
        worth = worth - place
        places = place * (self.most if place > 0 else self.least)
        most = prices @ self.bounds + places + worth @ self.lower + worth.clip(0) @ room
        return Priced(float(most), worth)


# A design is optimal when none is more efficient by this share.
TOLERANCE = 1e-7
# Newton's method costs the cube of the number of candidates that it works on at once.
_FEW = 150
_MOST = 2500
# About two seconds' work, after which no more rows are added for the minimum distance.
_CLIQUE_WORK = 3e9


@dataclass(frozen=True, eq=False)
class Relaxation:
    """No design scores above ``level + log(reach)``; `worth` is as in `Priced`.

    `score` is that of `weights`, which may break the limits slightly. `work` counts floating-point
    operations roughly, to stand in for a clock that is the same on every run.
    """

    weights: Floats
    score: float
    level: float
    reach: float
    worth: Floats
    tangent: Tangent
    prices: Floats
    work: float = 0.0

    @property
    def bound(self) -> float:
        return self.level + float(np.log(self.reach)) if self.reach > 0 else -np.inf


def certify(
    objective: SummedObjective, limits: Limits, weights: Floats, tangent: Tangent, prices: Floats
) -> Relaxation:
    """The bound that one tangent plane proves over all the candidates."""
    priced = limits.price(objective.rows @ tangent.gradient, prices)
    reach = priced.most + objective.base @ tangent.gradient
    # Allow for the round-off of sums whose terms can be far larger than their total.
    reach += 1e-15 * (np.abs(prices) @ np.abs(limits.bounds) + np.abs(tangent.gradient).sum())
    score = tangent.smooth_score
    return Relaxation(weights, score, tangent.level, reach, priced.worth, tangent, prices)


def relax(
    objective: SummedObjective,
    limits: Limits,
    *,
    tolerance: float = 1e-6,
    hint: Floats | None = None,
    cutoff: float | None = None,
    rounds: int = 12,
) -> Relaxation:
    """Solve on a working set, then let in the candidates that would raise the score, and repeat.

    `hint` holds weights whose sites start in the working set. Given a `cutoff`, this stops as soon
    as it is clear which side of it the optimum lies.
    """
    usable = limits.upper > 0
    if usable.sum() <= _FEW:
        working = usable
        best = None
    else:
        best = _thin(objective, limits, tolerance)
        if best.bound - best.score <= tolerance and not len(limits.bounds):
            return best
        working = (best.weights > 0) | (limits.lower > 0)
        working |= usable & (hint is not None and hint > 1e-4)
    work = best.work if best else 0.0
    weights = best and best.weights
    for _ in range(rounds):
        chosen = np.flatnonzero(working)
        if best and (len(chosen) > _MOST or out_of_time()):
            break
        part = _newton(objective.take(chosen), limits.take(chosen), tolerance / 2, cutoff)
        weights = np.zeros(len(usable))
        weights[chosen] = part.weights
        whole = certify(objective, limits, weights, part.tangent, part.prices)
        work += part.work + 4 * objective.rows.size
        best = whole if best is None or whole.bound < best.bound else best
        best = replace(best, weights=weights, score=part.score)
        if whole.bound <= max(part.bound + tolerance / 2, -np.inf if cutoff is None else cutoff):
            break
        outside = np.flatnonzero(usable & ~working)
        guests = outside[np.argsort(-whole.worth[outside])[: max(_FEW, len(chosen) // 3)]]
        if len(chosen) > 2 * _FEW:
            idle = (weights < 1e-5 * weights.max()) & (whole.worth < -0.02 / limits.most)
            working = working & ~idle
        working[guests] = True
    assert best is not None
    return replace(best, work=work)


def _thin(objective: SummedObjective, limits: Limits, tolerance: float) -> Relaxation:
    """Multiplicative updates that shed the least promising candidates, to find a working set."""
    size = min(limits.most, limits.upper.sum())
    alive = np.flatnonzero(limits.upper > 0)
    prices = np.zeros(len(limits.bounds))
    part = objective if len(alive) == len(objective.rows) else objective.take(alive)
    weights = _fill(np.ones(len(alive)), limits, alive, size)
    work = 0.0
    while True:
        for _ in range(3 if part.rows.size > 2e6 else 10):
            tangent = part.tangent(part.base + weights @ part.rows, 10.0)
            slopes = (part.rows @ tangent.gradient).clip(1e-300)
            weights = _fill(weights * slopes, limits, alive, size)
            work += 8 * part.rows.size + 1e6
        # An optimum needs no more sites than the information has entries, plus those at a cap.
        enough = max(_FEW, 2 * min(len(objective.base), 150), 2 * size)
        order = np.argsort(-weights, kind="stable")
        holding = np.searchsorted(np.cumsum(weights[order]), 0.6 * size)
        count = int(max(enough, len(alive) // 3, holding))
        everyone = np.zeros(len(objective.rows))
        everyone[alive] = weights
        level = slopes.max() <= (1 + tolerance) * (slopes @ weights) / size
        kept = np.union1d(order[:count], np.flatnonzero(limits.lower[alive]))
        if len(kept) > 0.9 * len(alive) or level:
            tangent = part.tangent(part.base + weights @ part.rows, 10.0)
            certified = certify(objective, limits, everyone, tangent, prices)
            return replace(
                certified, score=part.score_at(part.base + weights @ part.rows), work=work
            )
        alive = alive[kept]
        part = part.take(kept)
        weights = _fill(weights[kept], limits, alive, size)


def _fill(shape: Floats, limits: Limits, alive: Indices, size: float) -> Floats:
    """A multiple of `shape`, clipped to the box, that sums to `size`."""
    lower, upper = limits.lower[alive], limits.upper[alive]
    shape = shape / shape.max() + 1e-30
    weights = shape * (size / shape.sum())
    if ((lower <= weights) & (weights <= upper)).all():
        return weights
    low = -80.0
    high = 100.0
    for _ in range(50):
        weights = (shape * np.exp(middle := (low + high) / 2)).clip(lower, upper)
        low, high = (middle, high) if weights.sum() < size else (low, middle)
    return weights


def _newton(
    objective: SummedObjective, limits: Limits, tolerance: float, cutoff: float | None
) -> Relaxation:
    """A primal-dual interior-point method (Nocedal and Wright, chapter 19) on a few candidates."""
    free = np.flatnonzero(limits.upper > limits.lower)
    weights = limits.lower.copy()
    own = len(limits.bounds)
    part = replace(objective.take(free), base=objective.base + weights @ objective.rows)
    room = (limits.upper - limits.lower)[free]
    spare = limits.most - weights.sum()
    if spare <= 0 or room.sum() + weights.sum() <= limits.least or not free.size:
        weights = weights if spare <= 0 else limits.upper
        tangent = objective.tangent(objective.base + weights @ objective.rows, 1e9)
        return certify(objective, limits, weights, tangent, np.zeros(own))
    matrix = np.vstack([limits.matrix[:, free], np.ones(len(free))])
    bounds = np.append(limits.bounds - limits.matrix @ weights, spare)
    loose = ~np.append(limits.equal, limits.least == limits.most)
    # Rows that the box already ensures, or that nothing free enters, need no price.
    active = matrix.any(axis=1) & ~(loose & (matrix.clip(0) @ room <= bounds))
    matrix = matrix[active]
    bounds = bounds[active]
    loose = loose[active]

    x = room * min(spare / room.sum(), 0.9)
    pairs = 2 * len(x) + loose.sum()
    barrier = 0.3 * spare / limits.most / pairs
    slack = np.where(loose, np.maximum(bounds - matrix @ x, 0.1), 1.0)
    y = loose * barrier / slack
    z_low = barrier / x
    z_high = barrier / (room - x)
    best = None
    work = 0.0
    reached = -np.inf
    prices = np.zeros(own + 1)
    corners = objective.has_corners
    sharpness = 4.0
    settled = 0
    for _ in range(150 if corners else 60):
        total = part.base + x @ part.rows
        tangent = part.tangent(total, sharpness)
        weights = limits.lower.copy()
        prices[active] = y
        weights[free] += x
        here = certify(objective, limits, weights, tangent, prices[:own].copy())
        residual = bounds - matrix @ x - loose * slack
        smooth_gap = here.bound - tangent.level
        if feasible := np.abs(residual).max(initial=0) < 1e-7 * limits.most:
            reached = part.score_at(total) if corners else tangent.smooth_score
        best = here if best is None or here.bound < best.bound else best
        best = replace(best, weights=weights, score=reached)
        work += 1.3e6 * (len(objective.terms) + corners) + 30 * part.rows.size
        work += len(x) ** 2 * (len(total) + len(x) / 2) / 8
        gap = best.bound - reached
        if best.bound == -np.inf or gap <= tolerance:
            break
        if cutoff is not None and (best.bound <= cutoff or gap < 0.15 * (reached - cutoff)):
            break
        if corners and settled and feasible and smooth_gap < 0.5 * (here.bound - reached):
            if sharpness > 1e7:
                break
            sharpness = sharpness * 4
            settled = 0
            tangent = part.tangent(total, sharpness)

        slopes = part.rows @ tangent.gradient
        mean = (x @ z_low + (room - x) @ z_high + slack @ (y * loose)) / pairs
        floor = 0.1 * min(max(smooth_gap, 0), 1) / pairs
        barrier = min(barrier, max(mean, floor) * (0.1 if settled else 1))
        barrier = max(barrier, 0.02 * min(gap, 0.1) / pairs if corners else 1e-16)
        pull = slopes + barrier / x - barrier / (room - x)
        system = part.curvature(tangent)
        system.flat[:: len(x) + 1] *= 1 + 1e-12
        system.flat[:: len(x) + 1] += z_low / x + z_high / (room - x)
        factor, failed = dpotrf(system.T, overwrite_a=True, clean=False)
        if failed:
            break
        solved = dpotrs(factor, np.vstack([matrix, pull - y @ matrix]).T)[0]
        dual = np.where(loose, y, 1.0)
        schur = matrix @ solved[:, :-1]
        schur.flat[:: len(y) + 1] += 1e-13 * schur.diagonal() + loose * slack / dual
        right = matrix @ (x + solved[:, -1]) - bounds + loose * barrier / dual
        dy = np.linalg.solve(schur, right)
        dx = solved[:, -1] - solved[:, :-1] @ dy
        ds = loose * (barrier / dual - slack - slack / dual * dy)
        d_low = barrier / x - z_low - z_low / x * dx
        d_high = barrier / (room - x) - z_high + z_high / (room - x) * dx

        inner = np.concatenate([x, room - x, slack])
        move = np.concatenate([dx, -dx, ds])
        step = _longest(inner, move)
        shift = dx @ part.rows
        # Backtrack on the barrier function plus an exact penalty on the unmet rows.
        penalty = 2 * np.abs(y + dy) @ np.abs(residual)
        for _ in range(25):
            gain = part.score_at(total + step * shift, sharpness) - tangent.smooth_score
            if gain + barrier * np.log1p(step * move / inner).sum() + step * penalty > -1e-14:
                break
            step /= 2
        else:
            break
        outer = np.concatenate([z_low, z_high, y[loose]])
        back = _longest(outer, np.concatenate([d_low, d_high, dy[loose]]))
        x = x + step * dx
        slack = slack + step * ds
        settled = step > 0.4
        y = y + back * dy
        z_low = z_low + back * d_low
        z_high = z_high + back * d_high
        if not (np.isfinite(y).all() and (x > 0).all() and (x < room).all()):
            break
    assert best is not None
    return replace(best, work=work)


def _longest(values: Floats, changes: Floats) -> float:
    """The longest step, at most 1, that keeps every value clear of zero."""
    return 0.995 / max(0.995, float((-changes / values).max()))


def relax_rules(objective: SummedObjective, rules: Rules) -> tuple[Limits, Relaxation]:
    """The relaxation of the whole problem, tightened where its weights crowd together."""
    limits = Limits.of(rules)
    hint = rules.counts(rules.example).astype(float)
    relaxed = relax(objective, limits, tolerance=TOLERANCE / 2, hint=hint, rounds=8)
    spent = relaxed.work
    for _ in range(6):
        if rules.spacing is None or spent > _CLIQUE_WORK:
            break
        tighter = limits.with_cliques(rules.spacing, relaxed.weights)
        if tighter is limits:
            break
        again = relax(
            objective, tighter, tolerance=TOLERANCE / 2, hint=hint + relaxed.weights, rounds=4
        )
        spent += again.work
        if again.bound > relaxed.bound + 1e-6:
            break
        limits = tighter
        relaxed = again
    return limits, relaxed


_ROUNDS = 8
# A gap in score that no report shows.
_CLOSE = 1e-3
# The cube of the observations at a point of contact, times the draws, stays under this.
_WORK = 4e9


def score_bound(
    objective: Objective, rules: Rules, design: Indices, running: Callable[[], bool]
) -> float | None:
    """A score that no design within the rules exceeds, tightened while time is `running`."""
    if isinstance(objective, CorrelatedObjective) and not isinstance(objective, SandwichObjective):
        return _field_bound(objective, rules, design, running)
    return objective.bound(design, lambda values: Limits.of(rules).best_sum(values))


def _field_bound(
    objective: CorrelatedObjective, rules: Rules, design: Indices, running: Callable[[], bool]
) -> float:
    """The bound from the tangent at the best `design`.

    While `running`, move the point of contact towards the best weights of the concave problem.
    """
    information = objective.information
    everyone = np.arange(len(rules.upper))
    score = objective.exact(design)
    most = int((_WORK / information.draws) ** (1 / 3))

    def relaxed(effort: Floats) -> tuple[float, Floats]:
        goals = [objective.goals[0]._replace(information=information.tangent(effort))]
        relaxation = relax_rules(
            SummedObjective.of(objective.criterion, goals, objective.usable), rules
        )[1]
        return relaxation.bound, information.effort(everyone, relaxation.weights.clip(0))

    effort = information.effort(design)
    bound = relaxed(effort)[0]
    # Without some effort all over, the tangent overrates the places that the design leaves out.
    spread = information.effort(everyone, rules.upper.clip(max=1) * 1.0)
    effort = (effort + _thinned(spread * effort.sum() / spread.sum(), most // 2)) / 2
    for turn in range(_ROUNDS):
        if bound <= score + _CLOSE or not running():
            break
        latest, target = relaxed(_thinned(effort, most))
        bound = min(bound, latest)
        effort = effort + (target - effort) / (turn + 4)
    return bound


def _thinned(effort: Floats, most: int) -> Floats:
    """The same effort on `most` observations or fewer, by a systematic sample."""
    if np.count_nonzero(effort) <= most:
        return np.where(effort > 1e-9, effort, 0)
    unit = effort.sum() / most
    return unit * np.diff(np.floor(np.cumsum(effort) / unit + 0.5), prepend=0)
