"""Seeded random problems, against enumeration with textbook formulas."""

import itertools
import os

import numpy as np
import pytest
from fieldplan.doe import (
    Constraints,
    Criterion,
    Information,
    Travel,
    criterion_value,
    efficiency,
    evaluate,
    optimize,
    replacements,
    violations,
)
from fieldplan.doe.search import optimize as multistart
from fieldplan.doe.search.optimize import prepare
from fieldplan.doe.search.proof import _Tree, completions
from fieldplan.doe.search.relaxation import Limits, certify
from fieldplan.solvers.runtime.errors import InfeasibleError

NAMES = ["D", "Ds", "A", "c", "E", "I", "G", "DT"]
SEEDS = range(int(os.environ.get("FIELDPLAN_TEST_SEEDS", 48)))


def problem(rng, name, candidates=11, maximin=False):
    """Information, a criterion, and the precision of a design in each draw by plain inversion."""
    draws, p = rng.choice([1, 3]), 3
    jacobians = rng.normal(size=(draws, candidates, 2, p)) * 10 ** rng.uniform(-1, 1, p)
    jacobians *= rng.lognormal(0, 0.4, (draws, candidates, 1, 1))
    prior = np.diag(rng.random(p)) * (rng.random() < 0.3)
    c, points = rng.normal(size=(draws, p)), rng.normal(size=(draws, 5, p))
    gap, rival = rng.normal(size=(draws, candidates, 2)), rng.normal(size=(draws, candidates, 2, 2))
    options = {
        "Ds": dict(parameters=["theta3", "theta1"]),
        "c": dict(gradient=c),
        "I": dict(predictions=points),
        "G": dict(predictions=points),
        "DT": dict(discrepancy=gap, rival_jacobian=rival, balance=0.3),
    }.get(name, {})

    def precision(design):
        rows = jacobians[:, list(design)].reshape(draws, -1, p)
        total = prior + rows.swapaxes(1, 2) @ rows
        if (np.linalg.matrix_rank(total) < p).any() or (name == "DT" and len(set(design)) < 2):
            return np.full(draws, 1e-200)
        sigma = np.linalg.inv(total)
        if name == "DT":
            refits = zip(rival[:, list(design)], gap[:, list(design)], strict=True)
            misfit = np.array(
                [np.linalg.lstsq(f.reshape(-1, 2), d.ravel())[1][0] for f, d in refits]
            )
            return misfit**0.7 * np.linalg.det(total) ** 0.1
        predicted = np.einsum("dki,dij,dkj->dk", points, sigma, points)
        return (
            1
            / {
                "D": np.linalg.det(sigma) ** (1 / 3),
                "Ds": np.linalg.det(sigma[:, ::2, ::2]) ** 0.5,
                "A": np.einsum("dii->d", sigma),
                "c": np.einsum("di,dij,dj->d", c, sigma, c),
                "E": np.linalg.eigvalsh(sigma)[:, -1],
                "I": predicted.mean(axis=1),
                "G": predicted.max(axis=1),
            }[name]
        )

    information = Information.from_jacobians(jacobians, prior=prior)
    return information, Criterion(name, maximin=maximin, **options), precision


def merits(table, criterion):
    """Numbers in proportion to the efficiency of each design (row), from its draws' precisions."""
    if criterion.maximin:
        return (table / table.max(axis=0)).min(axis=1)
    if criterion.name in ("D", "Ds", "DT"):
        return np.exp(np.log(table).mean(axis=1))
    return 1 / (1 / table).mean(axis=1)


def random_constraints(rng, candidates):
    """A size (None if open), constraints, and every design that the plain checker accepts."""
    options, sites = {}, int(rng.integers(3, 5))
    if rng.random() < 0.4:
        options.update(fixed=[rng.integers(candidates)])
    if rng.random() < 0.4:
        options.update(excluded=rng.choice(candidates, 2))
    if rng.random() < 0.3:
        options.update(replicates=rng.integers(1, 4, candidates))
    if rng.random() < 0.5:
        options.update(locations=rng.random((candidates, 2)), min_distance=rng.uniform(0.15, 0.5))
    if rng.random() < 0.5:
        least = {"a": rng.integers(3), "b": 1}
        options.update(strata=np.resize(list("abc"), candidates), at_least=least, at_most=2)
    if rng.random() < 0.5:
        options.update(costs=rng.uniform(1, 3, candidates), budget=rng.uniform(4.2, 5))
        if rng.random() < 0.5:
            options.update(budget=options["budget"] + sites - 1.5)
        else:
            sites = None
    constraints = Constraints(**options)
    choose = (
        itertools.combinations_with_replacement
        if "replicates" in options
        else itertools.combinations
    )
    every = (d for n in ([sites] if sites else range(1, 5)) for d in choose(range(candidates), n))
    return sites, constraints, [d for d in every if not violations(constraints, d)]


@pytest.mark.parametrize("seed", SEEDS)
def test_search_bound_and_proof_agree_with_enumeration(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    information, criterion, precision = problem(rng, NAMES[seed % 8], maximin=seed % 3 == 0)
    sites, constraints, designs = random_constraints(rng, 11)
    if not designs:
        with pytest.raises(InfeasibleError):
            optimize(information, sites, criterion, constraints=constraints)
        return
    merit = merits(np.array([precision(design) for design in designs]), criterion)

    def share(result):
        return merit[designs.index(tuple(result.indices))] / merit.max()

    found = optimize(information, sites, criterion, constraints=constraints, prove=False, seed=seed)
    assert share(found) > 0.999
    assert 0 < found.efficiency_bound <= share(found) + 1e-9
    assert not found.proven_optimal
    if criterion.maximin:
        assert found.value == pytest.approx(merit.max())
    for other in rng.choice(np.flatnonzero(merit > 1e-50), 3):
        ratio = efficiency(information, designs[other], found.indices, found.criterion)
        assert ratio == pytest.approx(merit[other] / merit.max() / share(found), rel=1e-6)

    # The tree alone must get from the worst design to the best, with hardly any enumeration.
    worst = np.array(designs[np.where(merit > 1e-50, merit, np.inf).argmin()])
    monkeypatch.setattr("fieldplan.doe.search.optimize.best_design", lambda *_, **__: worst)
    monkeypatch.setattr("fieldplan.doe.search.rules.Rules.rounded", lambda *_: None)
    monkeypatch.setattr(_Tree, "batch", 4)
    options = dict(constraints=constraints, give_up_early=False)
    proven = optimize(information, sites, found.criterion, time_limit=1e9, **options)
    assert proven.proven_optimal and proven.efficiency_bound == 1
    assert share(proven) > 1 - 2e-7
    stopped = optimize(information, sites, found.criterion, time_limit=0, **options)
    assert stopped.efficiency_bound <= share(stopped) + 2e-7
    assert not stopped.proven_optimal or share(stopped) > 1 - 2e-7


@pytest.mark.parametrize("maximin", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_any_weights_and_prices_prove_a_true_bound(name, maximin):
    rng = np.random.default_rng([NAMES.index(name), maximin])
    information, criterion, _ = problem(rng, name, maximin=maximin)
    constraints = Constraints(costs=rng.uniform(1, 3, 11), budget=7)
    ready = prepare(information, 3, criterion, constraints)
    objective, limits = ready.objective, Limits.of(ready.rules)
    designs = [d for d in itertools.combinations(range(11), 3) if ready.rules.holds(d)]
    scores = np.array([objective.exact(design) for design in designs])
    np.testing.assert_allclose(objective.scores_of(designs), scores, atol=1e-6)
    totals = np.array([objective.total(design) for design in designs])
    for sharpness in (1, 7, 1e4):
        weights = rng.dirichlet(np.ones(11)) * 3
        tangent = objective.tangent(objective.base + weights @ objective.rows, sharpness)
        assert (scores <= tangent.level + np.log(totals @ tangent.gradient) + 1e-9).all()
        assert (
            certify(objective, limits, weights, tangent, rng.normal(size=1)).bound >= scores.max()
        )


@pytest.mark.parametrize("maximin", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_derivatives_match_finite_differences(name, maximin):
    rng = np.random.default_rng([NAMES.index(name), maximin])
    information, criterion, _ = problem(rng, name, maximin=maximin)
    objective = prepare(information, 3, criterion).objective
    weights, direction = rng.random(11), rng.normal(size=11)
    behind, here, ahead = (
        objective.tangent(objective.base + (weights + h * direction) @ objective.rows, 7)
        for h in (-1e-5, 0, 1e-5)
    )
    slope = (ahead.smooth_score - behind.smooth_score) / 2e-5
    assert direction @ objective.rows @ here.gradient == pytest.approx(slope, abs=1e-7)
    bend = objective.rows @ (behind.gradient - ahead.gradient) / 2e-5
    np.testing.assert_allclose(objective.curvature(here) @ direction, bend, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_completions_are_exactly_the_sets_within_the_allowance(seed):
    rng = np.random.default_rng(seed)
    worth, room = rng.normal(-0.5, 1, 7), rng.integers(1, 4, 7)
    found = completions(worth, room, range(5), 3.0, 10_000)
    expected = [
        chosen
        for size in range(5)
        for chosen in itertools.combinations_with_replacement(range(7), size)
        if all(chosen.count(j) <= room[j] for j in chosen)
        and worth[list(chosen)].sum() >= worth.clip(0) @ room - 3
    ]
    assert sorted(tuple(sorted(row)) for group in found for row in group) == sorted(expected)


@pytest.mark.parametrize("name", NAMES)
def test_one_more_site_never_hurts(name):
    information, criterion, _ = problem(np.random.default_rng(NAMES.index(name)), name)
    smaller = optimize(information, 3, criterion).indices
    for site in range(11):
        assert efficiency(information, [*smaller, site], smaller, criterion) >= 1
    assert (
        efficiency(information, optimize(information, 4, criterion).indices, smaller, criterion) > 1
    )


@pytest.mark.parametrize("seed", range(4))
def test_d_optimal_designs_do_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    jacobians, units = rng.normal(size=(3, 40, 2, 4)), 10 ** rng.uniform(-60, 60, 4)
    plain, scaled = (optimize(Information.from_jacobians(jacobians * u), 5) for u in (1, units))
    assert scaled.indices.tolist() == plain.indices.tolist()
    assert scaled.value == pytest.approx(plain.value + 2 * np.log(units).sum())
    errors = np.array(list(scaled.standard_errors.values())) * units
    np.testing.assert_allclose(errors, list(plain.standard_errors.values()))


@pytest.mark.parametrize("shape", [(900, 8), (4, 900, 1, 6)])
def test_workers_do_not_change_the_design(shape, monkeypatch):
    monkeypatch.setattr(multistart, "_WORTH_THREADS", 0)
    information = Information.from_jacobians(np.random.default_rng(0).normal(size=shape))
    one, three = (optimize(information, 12, seed=5, prove=False, workers=n) for n in (1, 3))
    assert one.indices.tolist() == three.indices.tolist()
    assert one.efficiency_bound == three.efficiency_bound


@pytest.mark.parametrize("seed", range(3))
def test_a_working_set_gives_the_bound_of_the_whole_relaxation(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    information = Information.from_jacobians(rng.normal(size=(2, 400, 1, 4)))
    strata, costs = np.arange(400) % 40, rng.lognormal(size=400)
    constraints = Constraints(
        strata=strata, at_least={3: 2}, costs=costs, budget=4, fixed=[costs.argmin()]
    )
    ready = prepare(information, 8, "A", constraints)
    partial = multistart.relax_rules(ready.objective, ready.rules)[1]
    monkeypatch.setattr("fieldplan.doe.search.relaxation._FEW", 400)
    whole = multistart.relax_rules(ready.objective, ready.rules)[1]
    assert partial.bound == pytest.approx(whole.score, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_tour_limit_keeps_the_bound_and_the_proof_true(seed):
    rng = np.random.default_rng(seed)
    information, criterion, precision = problem(rng, "D", candidates=9)
    travel = Travel(rng.random((9, 2)), base_camp=(0, 0))
    designs = list(itertools.combinations(range(9), 4))
    lengths = np.array([travel.tour(design).length for design in designs])
    constraints = Constraints(travel=travel, max_tour=np.quantile(lengths, 0.2))
    merit = merits(np.array([precision(d) for d in designs]), criterion)
    merit[lengths > constraints.max_tour] = 0
    quick, proven = (optimize(information, 4, constraints=constraints, prove=p) for p in (0, 1))
    assert quick.efficiency_bound <= merit[designs.index(tuple(quick.indices))] / merit.max()
    assert proven.proven_optimal and tuple(proven.indices) == designs[merit.argmax()]
    assert sorted(proven.tours[0].order) == proven.indices.tolist()


@pytest.mark.parametrize("seed", range(8))
def test_replacements_are_the_best_that_keep_the_constraints(seed):
    rng = np.random.default_rng(seed)
    information, criterion, precision = problem(rng, NAMES[seed])
    constraints = Constraints(
        locations=np.arange(11), min_distance=2, costs=rng.uniform(1, 2, 11), budget=5
    )
    design = optimize(information, 3, criterion, constraints=constraints).indices.tolist()
    ranked = replacements(information, design, criterion, constraints=constraints, count=2)
    assert list(ranked) == design
    for site, found in ranked.items():
        trials = [[j if s == site else s for s in design] for j in range(11) if j != site]
        trials = [trial for trial in trials if not violations(constraints, trial)]
        merit = merits(np.array([precision(d) for d in [design, *trials]]), criterion)
        expected = sorted(1 - merit[1:] / merit[0])[:2]
        np.testing.assert_allclose([one.efficiency_lost for one in found], expected)


def test_evaluate_bounds_a_given_design():
    information, criterion, precision = problem(np.random.default_rng(1), "A")
    designs = list(itertools.combinations(range(11), 3))
    merit = merits(np.array([precision(design) for design in designs]), criterion)
    own = evaluate(information, designs[7], "A")
    assert own.efficiency_bound == pytest.approx(merit[7] / merit.max())
    assert own.value == criterion_value(information, designs[7], "A") == pytest.approx(1 / merit[7])
    assert not own.proven_optimal
    assert evaluate(information, designs[merit.argmax()], "A").proven_optimal
    assert (
        evaluate(information, designs[7], "A", prove=False).efficiency_bound <= own.efficiency_bound
    )
