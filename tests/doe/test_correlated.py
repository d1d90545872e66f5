"""Correlated observations, against enumeration with dense generalised least squares."""

import itertools
import os

import numpy as np
import pytest
from fieldplan.doe import (
    Constraints,
    CorrelatedInformation,
    Criterion,
    Information,
    Travel,
    approximate_design,
    choose_visits,
    efficiency,
    evaluate,
    fewest_sites,
    optimize,
    pareto_front,
    precision_curve,
    replacements,
    standard_errors,
    violations,
)
from fieldplan.doe.search import optimize as multistart
from fieldplan.doe.search.optimize import prepare
from fieldplan.solvers.runtime.errors import InfeasibleError, InputError, NotIdentifiableError
from scipy.spatial.distance import cdist

NAMES = ["D", "Ds", "A", "c", "E", "I", "G"]
SEEDS = range(int(os.environ.get("FIELDPLAN_TEST_SEEDS", 21)))


def problem(rng, candidates=10, draws=None):
    """Ragged, overlapping groups; and a design's information by plain inversion."""
    draws, count = draws or rng.choice([1, 2]), 2 * candidates
    jacobians = rng.normal(1, 1, (draws, count, 3)) * 10 ** rng.uniform(-2, 2, 3)
    xy = rng.random((count, 2))
    shared = np.exp(-cdist(xy, xy) / rng.uniform(0.2, 1, (draws, 1, 1))) * 10 ** rng.uniform(
        -1, 1.5
    )
    noise = rng.lognormal(0, 0.5, (draws, count))
    groups = [rng.choice(count, rng.integers(1, 4), replace=False) for _ in range(candidates)]
    earlier = rng.choice(count, rng.choice([0, 2]))

    def total(design):
        rows = np.concatenate([earlier, *(groups[site] for site in design)])
        matrix = shared[:, rows[:, None], rows] + noise[:, rows, None] * np.eye(len(rows))
        return jacobians[:, rows].swapaxes(1, 2) @ np.linalg.solve(matrix, jacobians[:, rows])

    given = shared if rng.random() < 0.5 else lambda rows, columns: shared[:, rows][..., columns]
    info = CorrelatedInformation(jacobians, given, variance=noise, groups=groups, earlier=earlier)
    return info, total


def criterion_and_precision(rng, name):
    """A criterion, and its textbook value as a precision in each draw."""
    c, points = rng.normal(size=3), rng.normal(size=(4, 3))
    options, variance = {
        "D": ({}, lambda s: np.linalg.det(s) ** (1 / 3)),
        "Ds": (dict(parameters=["theta2"]), lambda s: s[:, 1, 1]),
        "A": ({}, lambda s: np.trace(s, axis1=1, axis2=2)),
        "c": (dict(gradient=c), lambda s: c @ s @ c),
        "E": ({}, lambda s: np.linalg.eigvalsh(s)[:, -1]),
        "I": (dict(predictions=points), lambda s: ((points @ s) * points).sum(2).mean(1)),
        "G": (dict(predictions=points), lambda s: ((points @ s) * points).sum(2).max(1)),
    }[name]

    def precision(total):
        scale = np.sqrt(np.einsum("dii->di", total))
        if np.linalg.cond(total / scale[:, None] / scale[..., None]).max() > 1e10:
            return 0.0
        each = variance(np.linalg.inv(total))
        return np.exp(-np.log(each).mean()) if name[0] == "D" else 1 / each.mean()

    return Criterion(name, **options), precision


@pytest.mark.parametrize("seed", SEEDS)
def test_the_search_finds_the_enumerated_optimum_and_its_bound_holds(seed):
    rng = np.random.default_rng(seed)
    info, total = problem(rng)
    criterion, precision = criterion_and_precision(rng, NAMES[seed % 7])
    sites, limits = [
        (4, {}),
        (4, dict(replicates=2, fixed=[1], excluded=[2])),
        (None, dict(costs=rng.uniform(1, 4, 10), budget=9, strata=np.arange(10) // 2, at_most=1)),
        (4, dict(locations=np.arange(10.0), min_distance=2, strata=np.arange(10) // 5, at_least=2)),
        (4, dict(travel=Travel(rng.random((10, 2))), max_tour=1.4)),
    ][seed % 5]
    constraints = Constraints(**limits)
    sets = itertools.combinations_with_replacement if seed % 5 == 1 else itertools.combinations
    designs = [d for size in ([sites] if sites else range(1, 6)) for d in sets(range(10), size)]
    allowed = [design for design in designs if not violations(constraints, design)]
    if not allowed:
        with pytest.raises(InfeasibleError):
            optimize(info, sites, criterion, constraints=constraints)
        return
    values = [precision(total(design)) for design in allowed]
    found = optimize(info, sites, criterion, constraints=constraints, seed=seed, starts=3)
    assert precision(total(found.indices)) == pytest.approx(max(values), rel=1e-7)
    assert 0 < found.efficiency_bound <= 1
    if sites and (seed < 8 or seed % 5 < 2):
        other = np.argsort(values)[len(values) // 2]
        judged = evaluate(info, allowed[other], criterion, constraints=constraints, prove=False)
        assert judged.efficiency_bound <= values[other] / max(values) + 1e-9
        assert not judged.proven_optimal


@pytest.mark.parametrize("seed", range(4))
def test_updates_agree_with_plain_inversion_along_a_long_walk(seed):
    rng = np.random.default_rng(seed)
    info, total = problem(rng, 30)
    objective = prepare(info, 8).objective

    def score(design):
        return np.linalg.slogdet(total(design))[1].mean() / 3

    design = rng.choice(30, 8)
    for _ in range(60):
        design[rng.integers(8)] = rng.integers(30)
        place, new = rng.integers(8), rng.integers(30)
        rest = np.delete(design, place)
        trials = [[*rest, new], rest, [*design, new], design]
        old, added = [design[place]] * 2 + [-1] * 2, [new, -1] * 2
        assert objective.scores(design, np.array(old), np.array(added)) == pytest.approx(
            list(map(score, trials))
        )
        thrice = objective.scores(design, np.array([-1]), np.array([new]), 3)
        assert thrice == pytest.approx([score([*design, new, new, new])])
        level, slopes = objective.screen(design)
        assert score(trials[0]) <= level + np.log1p(slopes[new] - slopes[design[place]]) + 1e-8
    assert objective.score(design) == pytest.approx(score(design))


def test_every_tangent_lies_above_every_design_and_touches_its_own():
    rng = np.random.default_rng(0)
    info, total = problem(rng, 7)
    assert info.tangent(info.effort([0, 3, 3])).total([0, 3, 3]) == pytest.approx(total([0, 3, 3]))
    for effort in np.zeros(14), rng.random(14), info.effort([1, 2]):
        tangent = info.tangent(effort)
        for design in itertools.combinations_with_replacement(range(7), 3):
            gap = tangent.total(design) - total(design)
            assert np.linalg.eigvalsh(gap).min() > -1e-9 * np.abs(gap).max() - 1e-9


def test_copies_keep_the_field():
    info, total = problem(np.random.default_rng(1), draws=2)
    assert info.total([0, 4, 4]) == pytest.approx(total([0, 4, 4]))
    assert info.after([0, 4]).after([4]).total([5]) == pytest.approx(total([0, 4, 4, 5]))
    assert info.take([7, 2]).total([1]) == pytest.approx(total([2]))
    assert info.after([3]).at_draw(1).total([2, 6])[0] == pytest.approx(total([2, 3, 6])[1])
    assert info.alone.total([5]) == pytest.approx(total([5]))


def line(count=21, variance=1.0, reach=0.3, **options):
    x = np.linspace(-1, 1, count)
    shared = variance * np.exp(-np.abs(x - x[:, None]) / reach)
    return x, CorrelatedInformation(np.c_[x**0, x], shared, parameters=["a", "b"], **options)


def test_the_mean_of_a_markov_field_has_its_closed_form():
    x, r = np.arange(9.0), np.exp(-0.5)
    info = CorrelatedInformation(np.ones((9, 1)), r ** np.abs(x - x[:, None]), variance=1e-10)
    assert info.total(range(9)).item() == pytest.approx(1 + 8 * (1 - r) / (1 + r))
    assert optimize(info, 3).indices.tolist() == [0, 4, 8]


def test_without_a_field_it_is_the_independent_design_with_its_proof():
    x, info = line(variance=0)
    found, plain = optimize(info, 4), optimize(Information.from_jacobians(np.c_[x**0, x]), 4)
    assert found.indices.tolist() == plain.indices.tolist() == [0, 1, 19, 20]
    assert found.value == pytest.approx(plain.value)
    assert found.proven_optimal


def test_neighbours_are_not_counted_as_independent():
    _, info = line(weights=100)
    found = optimize(info, 4)
    assert np.diff(found.indices).min() > 2
    assert efficiency(info, [0, 1, 19, 20], found.indices) < 0.9
    assert not found.proven_optimal
    assert optimize(info, 4, prove=False).efficiency_bound < found.efficiency_bound < 1


def test_maximin_matches_enumeration():
    info, total = problem(np.random.default_rng(2), 8, draws=3)
    designs = list(itertools.combinations(range(8), 4))
    values = np.array([np.linalg.det(total(design)).clip(0) ** (1 / 3) for design in designs])
    found = optimize(info, 4, Criterion(maximin=True), starts=2)
    assert found.value == pytest.approx((values / values.max(axis=0)).min(axis=1).max())


def test_batches_of_candidates_reach_the_same_design(monkeypatch):
    _, info = line(1201, weights=10)
    whole = optimize(info, 4, prove=False, starts=1)
    monkeypatch.setattr(multistart, "_POOL", 1)
    batched = optimize(info, 4, prove=False, starts=1)
    assert efficiency(info, batched.indices, whole.indices) > 0.9995


def test_a_function_is_never_asked_for_the_whole_matrix():
    x, largest = np.linspace(-1, 1, 6000), []

    def shared(rows, columns):
        largest.append(len(rows) * len(columns))
        return np.exp(-np.abs(x[rows, None] - x[columns]) / 0.3)

    found = optimize(CorrelatedInformation(np.c_[x**0, x], shared), 2, starts=1, prove=False)
    assert found.indices.tolist() == [0, 5999]
    assert max(largest) < 10 * len(x)


@pytest.mark.parametrize(("setup", "lasting"), [(0, 0.0), (0, 4.0), (3, 0.2)])
def test_plots_and_their_years_under_a_budget(setup, lasting):
    x, years = np.array([0, 0.2, 1, 2]), np.arange(3.0)
    plot, year = np.divmod(np.arange(12), 3)
    near = np.exp(-np.abs(x[plot] - x[plot, None]))
    shared = near * (lasting + 0.3 * 0.5 ** np.abs(year - year[:, None]))
    patterns = [p for size in (1, 2, 3) for p in itertools.combinations(range(3), size)]
    groups = [3 * site + np.array(pattern) for site in range(4) for pattern in patterns]
    costs = np.array([setup + len(group) for group in groups])
    info = CorrelatedInformation(
        np.c_[np.ones(12), years[year]], shared, groups=groups, parameters=["level", "trend"]
    )
    budget = 5 + 3 * setup
    limits = Constraints(costs=costs, budget=budget, strata=np.arange(28) // 7, at_most=1)
    found = optimize(info, None, Criterion("Ds", parameters="trend"), constraints=limits)
    every = ([7 * k + p for k, p in enumerate(c) if p < 7] for c in np.ndindex(8, 8, 8, 8))
    full = [design for design in every if budget - 1 <= costs[design].sum() <= budget]
    best = min(standard_errors(info, design)["trend"] for design in full)
    assert found.standard_errors["trend"] == pytest.approx(best)


def test_planners_questions():
    x, info = line(11, weights=4)
    curve = precision_curve(info, range(1, 6))
    assert [len(design.indices) for design in curve] == [2, 3, 4, 5]
    assert (np.diff([design.value for design in curve]) > 0).all()
    wanted = curve[2].standard_errors["a"]
    assert len(fewest_sites(info, {"a": wanted}, "D").indices) == 4
    with pytest.raises(InfeasibleError, match="even all 11 sites"):
        fewest_sites(info, {"a": 0.3})
    stand_in = replacements(info, [0, 5, 10])[0][0]
    shares = [efficiency(info, [j, 5, 10], [0, 5, 10]) for j in range(1, 10)]
    assert (stand_in.index, stand_in.efficiency) == (1, pytest.approx(max(shares)))
    travel = Travel(np.c_[x, 0 * x])
    front = pareto_front(info, travel, 3, effort=0.15)
    designs = list(itertools.combinations(range(11), 3))
    for design, length in zip(designs, travel.tour_lengths(designs), strict=True):
        rival = [point for point in front if point.tour_length <= length + 1e-9][-1]
        assert efficiency(info, design, rival.indices) <= 1 + 1e-9


def test_what_needs_a_sum_over_sites_is_refused():
    x, info = line(6)
    rival = Criterion("DT", discrepancy=x**2, rival_jacobian=x[:, None])
    for call in (
        lambda: approximate_design(info),
        lambda: choose_visits(info, times=2, sites=2, visits=1),
        lambda: optimize(info, 3, rival),
    ):
        with pytest.raises(InputError, match="needs independent observations"):
            call()


def test_what_cannot_be_estimated_is_named():
    with pytest.raises(NotIdentifiableError, match="2 sites are needed"):
        optimize(line()[1], 1)
    with pytest.raises(NotIdentifiableError, match="estimate theta2"):
        optimize(CorrelatedInformation([[1, 0]] * 3, np.ones((3, 3))), 2)


@pytest.mark.parametrize(
    ("shared", "options", "message"),
    [
        (np.eye(2), {}, r"shape \(3, 3\)"),
        (np.triu(np.ones((3, 3))), {}, "not symmetric"),
        (2 - np.eye(3), {}, "not positive semi-definite"),
        (lambda r, c: 2.0 - (r[:, None] == c), {}, "not positive semi-definite"),
        (lambda r, c: np.ones(len(c)), {}, r"found \(3,\)"),
        (lambda r, c: np.full((len(r), len(c)), np.nan), {}, "must be finite"),
        (np.eye(3), dict(groups=[[], []]), "every group is empty"),
        (np.eye(3), dict(groups=[[0, 3]]), "group 0 must hold positions from 0 to 2"),
        (np.eye(3), dict(groups=[0, 1]), "group 0 must be a list"),
        (np.eye(3), dict(earlier=[-1]), "earlier must hold positions"),
        (np.eye(3), dict(variance=0), "must be positive"),
    ],
)
def test_bad_input_is_refused(shared, options, message):
    with pytest.raises(InputError, match=message):
        CorrelatedInformation(np.ones((3, 1)), shared, **options)
