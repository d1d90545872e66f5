"""The constraints other than travel, as the search needs them, and whether they can be met."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ...models.space.sites import Sites
from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InfeasibleError, InputError, did_you_mean, listed
from ..criteria.information import finite, positions, whole
from ..criteria.objective import Objective
from ..criteria.scorer import Scorer
from .check import violations
from .constraints import ROUNDING, Constraints, StratumLimit

# So many flags of nearness are kept, at a byte each.
_REMEMBERED = 5e7

Pick = Callable[[Indices, Flags], int | np.intp]


@dataclass(frozen=True, eq=False)
class Spacing:
    """Which candidates are too close. `places` are points (candidates, 2), or shapely shapes."""

    places: np.ndarray
    distance: float
    _known: dict[int, Flags] = field(default_factory=dict)

    def near(self, site: int) -> Flags:
        """The other candidates that `site` rules out."""
        if (flags := self._known.get(site)) is None:
            if self.places.ndim == 2:
                gaps = self.places - self.places[site]
                flags = np.einsum("ij,ij->i", gaps, gaps) < self.distance**2
            else:
                import shapely

                flags = shapely.distance(self.places[site], self.places) < self.distance
            flags[site] = False
            if len(self._known) * len(flags) > _REMEMBERED:
                self._known.clear()
            self._known[site] = flags
        return flags

    def near_each(self, sites: Indices) -> Flags:
        rows = [self.near(site) for site in sites.tolist()]
        return np.array(rows, bool).reshape(len(sites), len(self.places))


@dataclass(frozen=True, eq=False)
class Rules:
    """A design holds from `least` to `most` sites, and candidate j from lower[j] to upper[j] times.

    Without strata every candidate is in stratum 0; without a budget it is infinite. `example` is
    a design known to obey the rules, once `feasible_rules` has found one.
    """

    least: int
    most: int
    lower: Indices
    upper: Indices
    strata: Indices
    labels: list[Hashable]
    at_least: Indices
    at_most: Indices
    costs: Floats
    budget: float
    spacing: Spacing | None
    example: Indices = field(default_factory=lambda: np.zeros(0, np.intp))

    @classmethod
    def of(cls, constraints: Constraints, candidates: int, sites: int | None) -> "Rules":
        """The rules for so many `sites`, or for any number. They may have no solution."""
        c = constraints
        lower = np.bincount(positions(c.fixed, candidates, "fixed"), minlength=candidates)
        upper = _each(c.replicates, candidates, "replicates").clip(max=2**31).astype(np.intp)
        upper[positions(c.excluded, candidates, "excluded")] = 0
        if c.travel is not None:
            if len(c.travel) != candidates:
                raise InputError(f"travel has {len(c.travel)} sites, for {candidates} candidates")
            upper[~c.travel.reachable] = 0
        most = int(upper.sum()) if sites is None else whole(sites, "sites")
        costs = np.zeros(candidates)
        budget = np.inf
        if c.costs is not None:
            costs = _each(c.costs, candidates, "costs")
        if c.budget is not None:
            budget = c.budget * (1 + ROUNDING)
            upper = np.minimum(
                upper, np.maximum(lower, budget // costs.clip(budget / 2**31 or 1e-300))
            )
            upper = upper.astype(np.intp)
        labels, strata = _strata(c.strata, candidates)
        rules = cls(
            1 if sites is None else most,
            most,
            lower,
            np.minimum(upper, np.maximum(lower, most)),
            strata,
            labels,
            _limits(c.at_least, labels, 0),
            _limits(c.at_most, labels, 2**40),
            costs,
            budget,
            _spacing(c, candidates),
        )
        if sites is None and c.budget is not None:
            order = rules.by_cost
            spent = np.cumsum((rules.upper * costs)[order])
            rules = replace(
                rules, most=max(1, int(rules.upper[order][: (spent <= budget).sum() + 1].sum()))
            )
        return rules

    def take(self, candidates: Indices, example: Indices) -> "Rules":
        """The rules on some sorted candidates, which include those of the design `example`."""
        near = self.spacing and Spacing(self.spacing.places[candidates], self.spacing.distance)
        each = {n: getattr(self, n)[candidates] for n in ("lower", "upper", "strata", "costs")}
        return replace(self, **each, spacing=near, example=np.searchsorted(candidates, example))

    @cached_property
    def fixed(self) -> Indices:
        return np.repeat(np.arange(len(self.lower)), self.lower)

    @property
    def needed(self) -> int:
        """The sites that the fixed ones and the strata's lower limits ask for."""
        return int(np.maximum(self.at_least, self.filled(self.fixed)).sum())

    @cached_property
    def by_cost(self) -> Indices:
        return np.argsort(self.costs, kind="stable")

    @cached_property
    def prices(self) -> Floats:
        """Positive relative costs, to divide gains by; all 1 without a budget."""
        priced = self.budget < np.inf and self.costs.any()
        return self.costs / self.costs.max() + 1e-6 if priced else np.ones(len(self.costs))

    @cached_property
    def stratified(self) -> bool:
        return bool(self.at_least.any() or (self.at_most < self.most).any())

    @property
    def is_plain(self) -> bool:
        """Whether only the size and each candidate's own count are limited."""
        limited = self.stratified or self.spacing or self.budget < np.inf
        return self.least == self.most and not limited

    def counts(self, indices: Indices) -> Indices:
        return np.bincount(indices, minlength=len(self.lower))

    def filled(self, indices: Indices) -> Indices:
        """The number of sites in each stratum."""
        return np.bincount(self.strata[indices], minlength=len(self.labels))

    def holds(self, indices: ArrayLike) -> bool:
        design = np.asarray(indices, np.intp)
        counts = self.counts(design)
        filled = self.filled(design)
        return bool(
            self.least <= len(design) <= self.most
            and ((self.lower <= counts) & (counts <= self.upper)).all()
            and ((self.at_least <= filled) & (filled <= self.at_most)).all()
            and self.costs[design].sum() <= self.budget
            and not (self.spacing and self.spacing.near_each(design)[:, design].any())
        )

    def can_add(self, indices: ArrayLike) -> Flags:
        """The candidates that may join a design, leaving room for the sites it still needs."""
        design = np.asarray(indices, np.intp)
        room = self.upper - self.counts(design)
        allowed = (room > 0) & (len(design) < self.most)
        needed = self.least - len(design)
        if self.spacing:
            allowed &= ~self.spacing.near_each(design).any(axis=0)
        if self.stratified:
            filled = self.filled(design)
            short = (self.at_least - filled).clip(0)
            needed = max(needed, short.sum())
            takes = short > 0 if short.sum() >= self.most - len(design) else filled < self.at_most
            allowed &= takes[self.strata]
        if self.budget < np.inf:
            reserve = 0.0
            if needed > 1:
                cheap = self.by_cost[allowed[self.by_cost]][:needed]
                reserve = np.repeat(self.costs[cheap], room[cheap].clip(max=needed))
                reserve = reserve[: needed - 1].sum()
            allowed &= self.costs[design].sum() + self.costs + reserve <= self.budget
        return allowed

    def can_remove(self, indices: ArrayLike) -> Flags:
        """The sites that a design can do without."""
        design = np.asarray(indices, np.intp)
        spare = (self.filled(design) > self.at_least)[self.strata[design]]
        return spare & (self.counts(design) > self.lower)[design] & (len(design) > self.least)

    def can_swap(
        self,
        indices: ArrayLike,
        among: Indices | None = None,
        places: Indices | slice = slice(None),
    ) -> Flags:
        """Whether each site, or those at `places`, (row) may give way to each of `among`."""
        design = np.asarray(indices, np.intp)
        new = np.arange(len(self.lower)) if among is None else among
        counts = self.counts(design)
        leaving = design[places, None]
        allowed = (counts > self.lower)[leaving] & (counts < self.upper)[new] & (leaving != new)
        if self.stratified:
            filled = self.filled(design)
            old = self.strata[leaving]
            across = (filled > self.at_least)[old] & (filled < self.at_most)[self.strata[new]]
            allowed &= across | (old == self.strata[new])
        if self.budget < np.inf:
            spare = self.budget - self.costs[design].sum()
            allowed &= self.costs[new] <= spare + self.costs[leaving]
        if self.spacing:
            near = self.spacing.near_each(design)[:, new]
            allowed &= near.sum(axis=0) == near[places]
        return allowed

    def moves(self, design: Indices, places: Indices, *, resize: bool) -> Flags:
        """Whether each site at `places` (row) may give way to each candidate (column).

        A last row drops nothing and a last column adds nothing; they are open only to `resize`.
        """
        allowed = np.zeros((len(places) + 1, len(self.upper) + 1), bool)
        allowed[:-1, :-1] = self.can_swap(design, places=places)
        if resize and self.least < self.most:
            allowed[:-1, -1] = self.can_remove(design)[places]
            allowed[-1, :-1] = self.can_add(design)
        return allowed

    def making_room(self, loose: Indices, guest: int) -> Indices:
        """The fixed sites and a `guest`, with as long a tail of `loose` as leaves room for it."""
        if self.spacing:
            loose = loose[~self.spacing.near(guest)[loose]]
        rivals = np.flatnonzero(self.strata[loose] == (stratum := self.strata[guest]))
        if len(rivals) + self.filled(self.fixed)[stratum] >= self.at_most[stratum]:
            loose = np.delete(loose, rivals[:1])
        while loose.size and not self.can_add(np.append(self.fixed, loose))[guest]:
            loose = loose[1:]
        return np.concatenate([self.fixed, loose, [guest]])

    def extended(self, design: Indices, pick: Pick) -> Indices:
        """Add ``pick(design, allowed)`` until nothing fits."""
        while len(design) < self.most and (allowed := self.can_add(design)).any():
            design = np.append(design, pick(design, allowed))
        return design

    def complete(self, design: Indices, pick: Pick) -> Indices | None:
        """The design `extended` and sorted; None if it then breaks the rules."""
        design = self.extended(design, pick)
        return np.sort(design) if self.holds(design) else None

    def rounded(self, weights: Floats) -> Indices | None:
        """The design that follows the relaxation's `weights` as closely as the rules allow."""

        def pick(design: Indices, allowed: Flags) -> np.intp:
            return np.where(allowed, weights - self.counts(design), -np.inf).argmax()

        return self.complete(self.fixed, pick)

    def sampled(self, weights: Floats, rng: np.random.Generator) -> Indices:
        """A random design that favours the candidates with large `weights`."""

        def pick(design: Indices, allowed: Flags) -> np.intp:
            odds = (weights - self.counts(design)).clip(0) + 0.1 * weights.mean() + 1e-300
            return np.where(allowed, rng.exponential(size=len(odds)) / odds, np.inf).argmin()

        design = self.complete(self.fixed, pick)
        return self.random_design(rng) if design is None else design

    def random_design(self, rng: np.random.Generator) -> Indices:
        """A design that obeys the rules; uniformly drawn if only its size is limited."""
        for _ in range(3):
            design = self.complete(self.fixed, lambda _, free: rng.choice(np.flatnonzero(free)))
            if design is not None:
                return design
        design = self.example.copy()
        for site in rng.integers(len(design), size=3 * len(design)):
            if (options := np.flatnonzero(self.can_swap(design)[site])).size:
                design[site] = rng.choice(options)
        return np.sort(design)


def _each(values: ArrayLike, candidates: int, what: str) -> Floats:
    array = finite(values, what)
    if array.shape not in ((), (candidates,)):
        raise InputError(
            f"{what} must be one number, or one for each of the {candidates} candidates; "
            f"found shape {array.shape}"
        )
    return np.full(candidates, array)


def _strata(strata: object, candidates: int) -> tuple[list[Hashable], Indices]:
    if strata is None:
        return [None], np.zeros(candidates, np.intp)
    given = np.asarray(strata, object)
    if given.shape != (candidates,):
        raise InputError(
            f"strata needs a label for each of the {candidates} candidates; found {given.size}"
        )
    codes: dict[Hashable, int] = {}
    for site, label in enumerate(given):
        if label is None or label != label:
            raise InputError(f"candidate {site} has no stratum; found {label}")
        codes.setdefault(label, len(codes))
    return list(codes), np.array([codes[label] for label in given], np.intp)


def _limits(limit: StratumLimit, labels: list[Hashable], default: int) -> Indices:
    if not isinstance(limit, Mapping):
        return np.full(len(labels), default if limit is None else limit, np.intp)
    for label in limit:
        if label not in labels:
            hint = did_you_mean(repr(label), map(repr, labels)).replace('"', "")
            raise InputError(f"no candidate is in the stratum {label!r}{hint}")
    by_label = cast(Mapping[Hashable, int], limit)
    return np.array([by_label.get(label, default) for label in labels], np.intp)


def _spacing(constraints: Constraints, candidates: int) -> Spacing | None:
    if not constraints.min_distance:
        return None
    places = constraints.locations
    if isinstance(places, Sites):
        places = places.xy if places.is_trap.all() else places.shapes
    else:
        places = finite(places, "locations")
        places = places[:, None] if places.ndim == 1 else places
    if places.shape[:1] != (candidates,) or places.ndim > 2:
        raise InputError(f"locations needs the shape ({candidates}, 2); found {places.shape}")
    return Spacing(places, constraints.min_distance * (1 - ROUNDING))


# The most pairs of close candidates that the solver is given, and its limit in rough seconds.
_MOST_PAIRS = 2e6
_SOLVER_WORK = 10

_OFF = {
    "excluded": (),
    "fixed": (),
    "budget": None,
    "at_most": None,
    "at_least": None,
    "min_distance": 0.0,
}


def feasible_rules(
    constraints: Constraints, candidates: int, sites: int | None, ids: Sequence[str] | None = None
) -> Rules:
    """The rules, with an example that obeys them. Raises `InfeasibleError` if there is none."""
    rules = Rules.of(constraints, candidates, sites)
    if cause := _evident_conflict(constraints, rules, ids):
        raise InfeasibleError(f"no design meets the constraints: {cause}")
    example, certain = _find(rules)
    if example is not None:
        return replace(rules, example=example)
    size = "design" if sites is None else f"design of {sites} sites"
    if not certain:
        raise InfeasibleError(
            f"found no {size} that meets {_in_force(constraints)}, though one may exist; "
            "loosen a limit or ask for fewer sites"
        )
    # Drop each limit in turn, and leave it out if the rest still conflict.
    for name, off in _OFF.items():
        if _is_set(constraints, name):
            fewer = replace(constraints, **{name: off})
            rest = Rules.of(fewer, candidates, sites)
            example, certain = (None, True) if _evident_conflict(fewer, rest, ids) else _find(rest)
            if example is None and certain:
                constraints = fewer
    raise InfeasibleError(f"no {size} meets {_in_force(constraints)}")


def with_size(rules: Rules, size: int) -> Rules | None:
    """The same rules for designs of just this size; None if none is found to obey them."""
    held = replace(rules, least=size, most=size)
    example = _find(held)[0]
    return None if example is None else replace(held, example=example)


def _is_set(constraints: Constraints, name: str) -> bool:
    value = getattr(constraints, name)
    return len(value) > 0 if name in ("fixed", "excluded") else value != _OFF[name]


def _in_force(constraints: Constraints) -> str:
    parts = [
        f"the {name} sites" if _OFF[name] == () else f"{name} = {getattr(constraints, name)}"
        for name in reversed(_OFF)
        if _is_set(constraints, name)
    ]
    return " together with ".join(parts)


def _evident_conflict(c: Constraints, rules: Rules, ids: Sequence[str] | None) -> str | None:
    if broken := violations(
        replace(c, at_least=None, max_tour=None, crews=1), rules.fixed, ids=ids
    ):
        return f"among the fixed sites alone, {listed(broken, 3)}"
    free = Rules.of(replace(c, budget=None), len(rules.lower), None).upper
    if free.sum() < rules.least:
        barred = "excluded" if c.travel is None else "excluded or out of reach"
        return (
            f"{rules.least} sites are wanted, but the {np.count_nonzero(free)} candidates that are "
            f"not {barred} allow only {free.sum()}; allow more replicates or ask for fewer sites"
        )
    if len(rules.fixed) > rules.most:
        return f"{len(rules.fixed)} sites are fixed, but the design has only {rules.most}"
    room = np.bincount(rules.strata, free, len(rules.labels)).astype(np.intp)
    for label, least, most, has in zip(
        rules.labels, rules.at_least, rules.at_most, room, strict=True
    ):
        if least > min(most, has):
            limit = f"at_most is {most}" if least > most else f"its candidates allow only {has}"
            return f"at_least is {least} in stratum {label!r}, but {limit}"
    needed = rules.needed
    if needed > rules.most == rules.least and (c.budget is None or rules.most > 1):
        also = " and the fixed sites" * bool(needed > rules.at_least.sum())
        return f"at_least{also} ask for {needed} sites in all, but the design has {rules.most}"
    if (allowed := np.minimum(rules.at_most, room).sum()) < rules.least:
        return f"at_most allows {allowed} sites in all, but {rules.least} are wanted"
    if c.budget is not None:
        spare = (free - rules.lower).clip(max=rules.least)[rules.by_cost]
        more = max(rules.least - len(rules.fixed), 0)
        taken = np.diff(np.cumsum(spare).clip(max=more), prepend=0)
        cost = rules.costs @ rules.lower + rules.costs[rules.by_cost] @ taken
        if cost > rules.budget:
            return f"the cheapest {rules.least} sites cost {cost:g}, but the budget is {c.budget:g}"
    return None


def _find(rules: Rules) -> tuple[Indices | None, bool]:
    """A design or None, and whether None is certain."""
    rng = np.random.default_rng(0)
    orders: list[np.ndarray] = [rules.costs]
    if rules.spacing and rules.spacing.places.ndim == 2:
        # A sweep across the map packs sites more tightly than chance does.
        orders += [np.lexsort(rules.spacing.places.T[::step]).argsort() for step in (1, -1)]
    orders += [rng.random(len(rules.costs)) for _ in range(8)]
    smallest = replace(rules, most=max(rules.least, rules.needed))
    for order in orders:

        def pick(design: Indices, allowed: Flags, order: Floats = order) -> np.intp:
            urgent = allowed & (rules.filled(design) < rules.at_least)[rules.strata]
            return np.where(urgent if urgent.any() else allowed, order, np.inf).argmin()

        if (design := smallest.complete(rules.fixed, pick)) is not None and rules.holds(design):
            return design, True
    # Without a minimum distance, cheapest first is the cheapest design of all.
    return _solve(rules, rules.spacing) if rules.spacing else (None, True)


def _solve(rules: Rules, spacing: Spacing) -> tuple[Indices | None, bool]:
    """Settle a tight packing by constraint programming."""
    usable = np.flatnonzero(rules.upper)
    cells = np.arange(len(usable))
    if spacing.places.ndim == 2:
        # A square whose diagonal is under the minimum distance holds one site at most.
        points = spacing.places[usable]
        side = spacing.distance / np.sqrt(points.shape[1])
        cells = np.unique((points - points.min(axis=0)) // side, axis=0, return_inverse=True)[1]
        if (cells.max() + 1) * rules.upper.max() < max(rules.least, rules.needed):
            return None, True
    if (
        len(usable) * sum(spacing.near(site).sum() for site in usable[:20].tolist())
        > 20 * _MOST_PAIRS
    ):
        return None, False

    from ortools.sat.python import cp_model

    model = cp_model.CpModel()
    used = {site: model.new_bool_var("") for site in usable.tolist()}
    count = {site: model.new_int_var(rules.lower[site], rules.upper[site], "") for site in used}
    for site in used:
        model.add(count[site] <= int(rules.upper[site]) * used[site])
        near = [j for j in np.flatnonzero(spacing.near(site)).tolist() if j > site and j in used]
        model.add_bool_and([~used[j] for j in near]).only_enforce_if(used[site])
    for cell in np.flatnonzero(np.bincount(cells) > 1):
        model.add_at_most_one(used[site] for site in usable[cells == cell].tolist())
    model.add_linear_constraint(sum(count.values()), rules.least, rules.most)
    for stratum, limits in enumerate(zip(rules.at_least, rules.at_most, strict=True)):
        inside = usable[rules.strata[usable] == stratum].tolist()
        model.add_linear_constraint(sum(count[site] for site in inside), *map(int, limits))
    if 0 < rules.budget < np.inf:
        prices = np.floor(rules.costs / rules.budget * 1e12)
        model.add(sum(int(prices[site]) * count[site] for site in used) <= 10**12)
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    solver.parameters.linearization_level = 2
    solver.parameters.max_deterministic_time = _SOLVER_WORK
    status = solver.solve(model)
    if status in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        design = np.repeat(usable, [solver.value(count[site]) for site in used])
        return (design, True) if rules.holds(design) else (None, False)
    return None, status == cp_model.INFEASIBLE


@dataclass(frozen=True, eq=False)
class Problem:
    """The criterion as it is reported and as it is searched, and the constraints likewise."""

    scorer: Scorer
    objective: Objective
    constraints: Constraints
    rules: Rules
