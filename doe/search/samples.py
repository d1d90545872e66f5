"""The designs that people draw without a model: random, stratified, regular and balanced."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...models.space.sites import Sites
from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InfeasibleError, InputError
from ..criteria.information import whole
from ..routes.travel import Travel, coordinates
from .constraints import Constraints, with_travel
from .rules import Rules, feasible_rules

# Beyond this many candidates, and this many for each site, a simple random sample of them comes
# first. That leaves every chance of inclusion as it is, and the balance nearly so.
_FEW = 500
_FOR_EACH_SITE = 25
# Up to this many points, comparing every pair is quicker than loading and building a tree.
_ALL_PAIRS = 600
# Places are shaken by this share of their extent, so that no two distances on a lattice are equal.
_SHAKE = 1e-7
_ROUND_OFF = 1e-9
_BLOCK = 2**20


def pivotal_sample(
    xy: Floats, size: int, rng: np.random.Generator, chances: Floats | None = None
) -> Indices:
    """Draw `size` of the points `xy` by the local pivotal method, with equal `chances` by default.

    Two points that are each other's nearest compete for their summed chance, until one is surely in
    or out (Grafström, Lundström and Schelin 2012). So neighbours are seldom drawn together. The
    points may have further coordinates, and the chances add up to `size`.

    >>> pairs = np.array([[0, 0], [1, 0], [50, 0], [51, 0]])
    >>> (pivotal_sample(pairs, 2, np.random.default_rng(0)) // 2).tolist()
    [0, 1]
    """
    if not size:
        return np.empty(0, np.intp)
    frame = rng.permutation(len(xy))
    if chances is None or not np.ptp(chances):
        frame = frame[: max(_FEW, _FOR_EACH_SITE * size)]
        chances = np.full(len(frame), size / len(frame))
    else:
        chances = chances[frame]
    points = xy[frame] - xy[frame].mean(axis=0)
    points = points / (np.abs(points).max() or 1) + rng.normal(0, _SHAKE, points.shape)
    while len(open_ := np.flatnonzero(np.abs(chances - 0.5) < 0.5 - _ROUND_OFF)) > 1:
        nearest = _nearest_others(points[open_])
        order = np.arange(len(open_))
        mutual = (nearest[nearest] == order) & (order < nearest)
        first = open_[mutual]
        second = open_[nearest[mutual]]
        both = chances[first] + chances[second]
        high = np.minimum(both, 1)
        low = both - high
        wins = rng.random(len(first)) * (high - low) < chances[first] - low
        chances[first] = np.where(wins, high, low)
        chances[second] = np.where(wins, low, high)
    return np.sort(frame[chances > 0.5])


def _nearest_others(points: Floats) -> Indices:
    if len(points) > _ALL_PAIRS:
        from scipy.spatial import KDTree

        return np.asarray(KDTree(points).query(points, k=2)[1])[:, 1]
    squares = squared_distances(points, points)
    np.fill_diagonal(squares, np.inf)
    return squares.argmin(axis=1)


def squared_distances(rows: Floats, columns: Floats) -> Floats:
    """The squared distance from each point of `rows` to each of `columns`."""
    return sum(
        ((rows[:, k, None] - columns[:, k]) ** 2 for k in range(1, rows.shape[1])),
        (rows[:, :1] - columns[:, 0]) ** 2,
    )


def in_proportion(weights: Floats, total: float, least: ArrayLike, most: ArrayLike) -> Floats:
    """Share a `total` out by positive `weights`, but with each share within its limits.

    >>> in_proportion(np.array([1.0, 1.0, 8.0]), 2, 0, 1).round(9).tolist()
    [0.5, 0.5, 1.0]
    """
    low, high = 0.0, float(np.max(np.minimum(most, total) / weights))
    for _ in range(100):
        middle = (low + high) / 2
        is_short = np.clip(middle * weights, least, most).sum() < total
        low, high = (middle, high) if is_short else (low, middle)
    return np.clip(high * weights, least, most)


def allocation(rules: Rules, weights: Floats, size: int) -> Indices | None:
    """How many of `size` sites to draw in each stratum, by its candidates' summed `weights`.

    A stratum gets what the rules ask, and two sites if they go round, since a variance needs two.
    None if some stratum that has any weight could not have even one.
    """
    count = len(rules.labels)
    held = rules.filled(rules.fixed)
    most = np.minimum(np.bincount(rules.strata[weights > 0], minlength=count), rules.at_most - held)
    asked = (rules.at_least - held).clip(0)
    floors = (np.maximum(quota, each) for quota in (asked, 0) for each in (2, 1))
    fitting = (least for floor in floors if (least := np.minimum(floor, most)).sum() <= size)
    if (least := next(fitting, None)) is None or most.sum() < size:
        return None
    totals = np.bincount(rules.strata, weights, count)
    shares = in_proportion(np.where(totals > 0, totals, 1), size, least, most)
    sizes = (shares + _ROUND_OFF).astype(np.intp)
    sizes[np.argsort(sizes - shares, kind="stable")[: size - sizes.sum()]] += 1
    return sizes


def imbalance(candidates: Floats, sites: Floats) -> float:
    """How unevenly some `sites` share the `candidates` that lie nearest to them; 0 is even.

    It is the variance of each site's number of candidates over the mean number (Stevens and Olsen
    2004). A candidate between several sites is shared among them.

    Parameters
    ----------
    candidates, sites
        Arrays of coordinates, each of shape (points, 2).

    Returns
    -------
    float
        About 0.3 for a simple random sample, and half of that or less for a balanced one.

    Examples
    --------
    >>> line = np.array([[x, 0] for x in range(6)])
    >>> imbalance(line, line[[1, 4]]), imbalance(line, line[[0, 5]]), imbalance(line, line[[0, 2]])
    (0.0, 0.0, 0.25)
    """
    served = np.zeros(len(sites))
    step = 1 + _BLOCK // len(sites)
    for start in range(0, len(candidates), step):
        squares = squared_distances(candidates[start : start + step], sites)
        nearest = squares <= squares.min(axis=1, keepdims=True) * (1 + _ROUND_OFF)
        served += (1 / nearest.sum(axis=1)) @ nearest
    return float((served / served.mean()).var())


Candidates = Travel | Sites | ArrayLike


def _rules(candidates: Candidates, sites: int, constraints: Constraints | None) -> Rules:
    travel = candidates if isinstance(candidates, Travel) else Travel(candidates)
    constraints = replace(constraints or Constraints(), max_tour=None, crews=1)
    if isinstance(candidates, Travel):
        constraints = with_travel(constraints, travel)
    ids = None if travel.sites is None else travel.sites.ids
    return feasible_rules(constraints, len(travel), whole(sites, "sites"), ids)


def _xy(candidates: Candidates) -> Floats:
    xy = candidates.xy if isinstance(candidates, Travel) else coordinates(candidates)
    if xy is None:
        raise InputError("this design needs coordinates; give `sites` to Travel.from_costs")
    return xy


def random_designs(
    candidates: Candidates,
    sites: int,
    count: int = 100,
    *,
    constraints: Constraints | None = None,
    seed: int = 0,
) -> Indices:
    """Random designs, which leave out sites that cannot be reached.

    Parameters
    ----------
    candidates
        A `Travel`, `Sites` or coordinates.
    sites, count
        The size of each design, and the number of designs.
    constraints
        Like the other designs for comparison, these meet all but `max_tour`: they are drawn
        without regard to travel, and shown with the length of their tours.
    seed
        The random seed.

    Returns
    -------
    The candidates' positions, shape (count, sites).

    Raises
    ------
    InfeasibleError
        If no design meets the constraints.

    Examples
    --------
    >>> random_designs([[0, 0], [1, 0], [2, 0]], sites=2, count=5).shape
    (5, 2)
    """
    rules = _rules(candidates, sites, constraints)
    rng = np.random.default_rng(seed)
    free = np.flatnonzero((rules.upper > 0) & (rules.lower == 0))
    extra = rules.most - len(rules.fixed)

    def draw() -> Indices:
        if rules.is_plain and extra <= len(free):
            return np.sort(np.append(rules.fixed, rng.choice(free, extra, replace=False)))
        return rules.random_design(rng)

    designs = [draw() for _ in range(whole(count, "count", least=0))]
    return np.array(designs, np.intp).reshape(-1, rules.most)


def stratified_designs(
    candidates: Candidates, sites: int, count: int = 100, *, constraints: Constraints, seed: int = 0
) -> Indices:
    """Random designs that share the sites among the `strata` in proportion to their candidates.

    The arguments, the result and the error are as for `random_designs`.

    >>> halves = Constraints(strata=[0, 0, 1, 1])
    >>> stratified_designs([[x, 0] for x in range(4)], 2, 1, constraints=halves) // 2
    array([[0, 1]])
    """
    rules = _rules(candidates, sites, constraints)
    rng = np.random.default_rng(seed)
    is_free = (rules.upper > 0) & (rules.lower == 0)
    sizes = allocation(rules, is_free.astype(float), rules.most - len(rules.fixed))
    if sizes is None:
        raise InfeasibleError(f"{sites} sites cannot be shared among {len(rules.labels)} strata")
    members = [np.flatnonzero(is_free & (rules.strata == k)) for k in range(len(sizes))]

    def draw() -> Indices:
        each = zip(members, sizes, strict=True)
        drawn = np.concatenate([rng.choice(own, size, replace=False) for own, size in each])
        design = np.sort(np.append(rules.fixed, drawn))
        if rules.holds(design):
            return design
        return _nearest(rules, xy := _xy(candidates), xy[rng.permutation(drawn)])

    designs = [draw() for _ in range(whole(count, "count", least=0))]
    return np.array(designs, np.intp).reshape(-1, rules.most)


def regular_design(
    candidates: Candidates, sites: int, *, constraints: Constraints | None = None, seed: int = 0
) -> Indices:
    """A space-filling design: the candidates nearest the centres of a k-means partition.

    Parameters
    ----------
    candidates, sites, constraints, seed
        As for `random_designs`.

    Raises
    ------
    InfeasibleError
        If no design meets the constraints.

    Examples
    --------
    >>> regular_design([[x, 0] for x in range(9)], sites=3)
    array([1, 4, 7])
    """
    rules = _rules(candidates, sites, constraints)
    xy = _xy(candidates)
    rng = np.random.default_rng(seed)
    fixed = xy[rules.fixed]
    cover = xy[rng.permutation(np.flatnonzero(rules.upper > 0))[: max(2000, 20 * rules.most)]]
    runs = [_k_means(cover, fixed, rules.most, rng) for _ in range(1 + 100 // rules.most)]
    return _nearest(rules, xy, min(runs, key=lambda run: run[0])[1][len(fixed) :])


def clustered_design(
    candidates: Candidates,
    sites: int,
    *,
    cluster_size: int = 3,
    constraints: Constraints | None = None,
    seed: int = 0,
) -> Indices:
    """Groups of neighbouring candidates, at random places.

    Parameters
    ----------
    candidates, sites, constraints, seed
        As for `random_designs`.
    cluster_size
        The number of sites in a group.

    Raises
    ------
    InfeasibleError
        If no design meets the constraints.
    """
    rules = _rules(candidates, sites, constraints)
    xy = _xy(candidates)
    size = whole(cluster_size, "cluster_size")
    extra = rules.most - len(rules.fixed)
    centres = np.random.default_rng(seed).permutation(np.flatnonzero(rules.upper > 0))
    return _nearest(rules, xy, xy[centres[np.arange(extra) // size % len(centres)]])


def ranked_design(
    candidates: Candidates,
    sites: int,
    priority: Floats,
    *,
    constraints: Constraints | None = None,
    seed: int = 0,
) -> Indices:
    """The candidates of the highest `priority`, such as a risk, with ties broken at random.

    The other arguments, the result and the error are as for `regular_design`.
    """
    rules = _rules(candidates, sites, constraints)
    ties = np.random.default_rng(seed).permutation(len(priority))
    rank = np.argsort(np.lexsort((ties, -priority)))

    def pick(design: Indices, allowed: Flags) -> int:
        turn = rank + len(rank) * rules.counts(design)
        return int(np.where(allowed, turn, np.inf).argmin())

    design = rules.complete(rules.fixed, pick)
    if design is None:
        xy = _xy(candidates)
        return _nearest(rules, xy, xy[np.argsort(rank)[: rules.most - len(rules.fixed)]])
    return np.sort(design)


def balanced_designs(
    candidates: Candidates,
    sites: int,
    count: int = 1,
    *,
    constraints: Constraints | None = None,
    seed: int = 0,
) -> Indices:
    """Spatially balanced random designs, by the local pivotal method.

    Every candidate has the same chance, and neighbours are seldom drawn together. A site that the
    constraints forbid gives way to the nearest that they allow, and the chances then differ.

    Parameters
    ----------
    candidates, sites, count, constraints, seed
        As for `random_designs`.

    Returns
    -------
    The candidates' positions, shape (count, sites).

    Raises
    ------
    InfeasibleError
        If no design meets the constraints.

    Examples
    --------
    >>> balanced_designs([[0, 0], [1, 0], [50, 0], [51, 0]], sites=2) // 2
    array([[0, 1]])
    """
    rules = _rules(candidates, sites, constraints)
    xy = _xy(candidates)
    rng = np.random.default_rng(seed)
    free = np.flatnonzero((rules.upper > 0) & (rules.lower == 0))
    extra = rules.most - len(rules.fixed)
    if extra > len(free):  # only replicates can fill the design
        free = np.repeat(np.arange(len(xy)), rules.upper - rules.lower)

    def draw() -> Indices:
        drawn = free[pivotal_sample(xy[free], extra, rng)]
        design = np.sort(np.append(rules.fixed, drawn))
        return design if rules.holds(design) else _nearest(rules, xy, xy[rng.permutation(drawn)])

    designs = [draw() for _ in range(whole(count, "count", least=0))]
    return np.array(designs, np.intp).reshape(-1, rules.most)


def _k_means(
    cover: Floats, fixed: Floats, count: int, rng: np.random.Generator
) -> tuple[float, Floats]:
    """Lloyd's iteration from a k-means++ start, in which the first centres, `fixed`, stay put."""
    centres = list(fixed) or [cover[rng.integers(len(cover))]]
    gaps = squared_distances(cover, np.array(centres)).min(axis=1) + 1e-300
    while len(centres) < count:
        centres.append(cover[rng.choice(len(cover), p=gaps / gaps.sum())])
        gaps = np.minimum(gaps, squared_distances(cover, centres[-1][None])[:, 0] + 1e-300)
    points = np.array(centres)
    owner = None
    for _ in range(50):
        before = owner
        owner = squared_distances(cover, points).argmin(axis=1)
        if before is not None and np.array_equal(before, owner):
            break
        members = np.bincount(owner, minlength=count)
        free = (members > 0) & (np.arange(count) >= len(fixed))
        for axis in range(2):
            points[free, axis] = np.bincount(owner, cover[:, axis], count)[free] / members[free]
    return float(squared_distances(cover, points).min(axis=1).sum()), points


def _nearest(rules: Rules, xy: Floats, targets: Floats) -> Indices:
    """The fixed sites, and for each target the nearest candidate that the rules allow."""

    def closest(target: Floats, design: Indices, allowed: Flags) -> np.intp:
        unused = allowed & (rules.counts(design) == 0)
        options = np.flatnonzero(unused if unused.any() else allowed)
        return options[squared_distances(xy[options], target[None]).argmin()]

    first = len(rules.fixed)
    design = rules.complete(rules.fixed, lambda d, free: closest(targets[len(d) - first], d, free))
    if design is not None:
        return design
    # The rules are tight, so move the sites of a design that obeys them, one at a time.
    design = rules.example.copy()
    waiting = list(range(len(design)))
    for site in rules.fixed:
        waiting.remove(next(k for k in waiting if design[k] == site))
    for target in targets:
        k = waiting.pop(int(squared_distances(xy[design[waiting]], target[None]).argmin()))
        allowed = rules.can_swap(design)[k]
        allowed[design[k]] = True
        design[k] = closest(target, np.delete(design, k), allowed)
    return np.sort(design)
