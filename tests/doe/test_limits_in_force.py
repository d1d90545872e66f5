"""Every constraint, argument and time limit counts in every question that is asked."""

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
    choose_visits,
    efficiency,
    evaluate,
    fewest_sites,
    optimize,
    pareto_front,
    precision_curve,
    random_designs,
    replacements,
    violations,
)
from fieldplan.models import transects
from fieldplan.solvers.runtime.errors import (
    Cause,
    FieldplanWarning,
    InfeasibleError,
    InputError,
    NotIdentifiableError,
    collected_warnings,
    has_cause,
)

SEEDS = range(int(os.environ.get("FIELDPLAN_TEST_SEEDS", 24)))
MAXIMIN = Criterion("D", maximin=True)
PLANE = np.c_[np.ones(30), np.random.default_rng(0).random((30, 2))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_tight_budget_is_refused_only_if_no_design_will_do(seed):
    rng = np.random.default_rng(seed)
    p = rng.integers(2, 5)
    costs = rng.uniform(1, 3, 8)
    # Dear sites tell far more, and most tell of few parameters.
    rows = rng.normal(size=(8, p)) * costs[:, None] ** 4
    rows *= np.eye(p)[np.arange(8) % p] + (rng.random((8, p)) < 0.1)
    others = [{}, dict(locations=rng.random((8, 2)), min_distance=0.2), dict(fixed=[0])][seed % 3]
    limits = Constraints(costs=costs, budget=p * rng.uniform(1.5, 2.2), **others)
    sites = p if seed % 5 == 0 else None
    information = Information.from_jacobians(rows)
    if seed % 4 == 3:
        information = CorrelatedInformation(rows, np.full((8, 8), 0.1))
    every = (
        d for n in ([p] if sites else range(p, 9)) for d in itertools.combinations(range(8), n)
    )
    useful = [
        d for d in every if np.linalg.matrix_rank(rows[list(d)]) == p and not violations(limits, d)
    ]
    if not useful:
        with pytest.raises((InfeasibleError, NotIdentifiableError)):
            optimize(information, sites, constraints=limits, starts=2)
        return
    best = optimize(information, sites, constraints=limits, starts=2)
    shares = [efficiency(information, best.indices, design) for design in useful]
    assert min(shares) >= best.efficiency_bound - 1e-6 > 0
    assert best.proven_optimal or seed % 4 == 3


@pytest.mark.parametrize("crews", [1, 2])
@pytest.mark.parametrize("seed", range(2))
def test_maximin_measures_against_designs_that_can_be_walked(seed, crews):
    rng = np.random.default_rng(seed)
    told = rng.lognormal(0, 1.5, (2, 7))
    information = Information(told[..., None, None])
    travel = Travel(rng.random((7, 2)), base_camp=(0.5, 0.5))
    limits = Constraints(travel=travel, max_tour=[1.3, 0.95][crews - 1], crews=crews)
    designs = [d for d in itertools.combinations(range(7), 2) if not violations(limits, d)]
    table = np.array([told[:, design].sum(axis=1) for design in designs])
    assert (table.max(axis=0) < np.sort(told)[:, -2:].sum(axis=1)).any(), "the limit must bind"
    best = optimize(information, 2, MAXIMIN, constraints=limits)
    assert best.value == pytest.approx((table / table.max(axis=0)).min(axis=1).max())


def test_maximin_keeps_the_constraints_when_it_judges_a_given_design():
    information = Information(np.array([[10, 8, 1000, 9], [1, 10, 1, 5]])[..., None, None])
    limits = Constraints(excluded=[2])
    stand_in = replacements(information, [1], MAXIMIN, constraints=limits)[1][0]
    assert (stand_in.index, stand_in.efficiency) == (3, pytest.approx(0.5 / 0.8))
    with pytest.warns(FieldplanWarning, match="site 2 is excluded"):
        assert evaluate(information, [2], MAXIMIN, constraints=limits).value == pytest.approx(0.1)
    with pytest.warns(FieldplanWarning) as caught:
        evaluate(information, [2], MAXIMIN, constraints=Constraints(fixed=[0, 1]))
    assert "yardsticks ignore them" in str(caught[-1].message)


def test_maximin_keeps_the_constraints_when_it_chooses_visits():
    told = np.random.default_rng(0).lognormal(0, 1.5, (2, 4, 3))
    information = Information(told.reshape(2, 12, 1, 1))
    plan = choose_visits(
        information,
        times=3,
        sites=2,
        visits=1,
        criterion=MAXIMIN,
        constraints=Constraints(fixed=[0]),
    )
    table = (told[:, :1] + told[:, 1:]).reshape(2, -1).T
    assert plan.design.value == pytest.approx((table / table.max(axis=0)).min(axis=1).max())


def travel_of(kind, rng, count):
    xy = rng.random((count, 2))
    if kind == "one-way":
        return Travel.from_costs(rng.random((count, count)), base_camp=rng.random((2, count)))
    if kind == "transects":
        lines = np.stack([xy, xy + rng.normal(0, 0.15, xy.shape)], axis=1)
        return Travel(
            transects(lines, 0.01), base_camp=(0.5, 0.5), visit_cost=rng.random(count) / 9
        )
    return Travel(xy, base_camp=None if kind == "no camp" else (0.5, 0.5))


@pytest.mark.parametrize(
    ("kind", "crews"),
    [("no camp", 1), *itertools.product(["points", "one-way", "transects"], [1, 2, 3])],
)
def test_replacements_are_just_those_that_the_crews_can_walk(kind, crews):
    travel = travel_of(kind, np.random.default_rng(crews), 14)
    information = Information.from_jacobians(PLANE[:14])
    design = list(range(5))
    for longest in 0.5 * 1.05 ** np.arange(60):
        limits = Constraints(travel=travel, max_tour=longest * np.array([1, 0.8, 0.8])[:crews])
        if not violations(limits, design):
            break
    offered = replacements(information, design, constraints=limits, count=14)
    for site in design:
        rest = [other for other in design if other != site]
        walkable = [j for j in range(5, 14) if not violations(limits, [*rest, j])]
        assert sorted(one.index for one in offered[site]) == walkable
    assert 0 < sum(map(len, offered.values())) < 45


def test_replacements_in_a_large_design_fit_its_tour():
    travel = travel_of("points", np.random.default_rng(0), 30)
    limits = Constraints(travel=travel, max_tour=travel.tour(range(15)).length)
    offered = replacements(
        Information.from_jacobians(PLANE), range(15), constraints=limits, count=1
    )
    assert sum(map(len, offered.values())) > 7
    for site, stand_ins in offered.items():
        for one in stand_ins:
            assert not violations(limits, [one.index, *(j for j in range(15) if j != site)])


@pytest.mark.parametrize("stage", ["search", "curve", "fewest", "front", "visits", "replacements"])
def test_each_stage_says_when_it_ran_out_of_time(stage):
    information = Information.from_jacobians(PLANE)
    travel = Travel(PLANE[:, 1:])
    limits = Constraints(travel=travel, max_tour=1.5)
    best = optimize(information, 4)
    tight = Constraints(travel=travel, max_tour=travel.tour(range(4)).length)
    question = {
        "search": lambda: optimize(information, 4, constraints=limits, search_limit=0, prove=False),
        "curve": lambda: precision_curve(information, [3, 4], constraints=limits, time_limit=0)[1],
        "fewest": lambda: fewest_sites(information, {"theta2": 1}, time_limit=0),
        "front": lambda: pareto_front(information, travel, 4, best=best, time_limit=0),
        "visits": lambda: choose_visits(information, times=3, sites=2, visits=2, time_limit=0),
        "replacements": lambda: replacements(
            information, range(4), constraints=tight, time_limit=0
        ),
    }[stage]
    with pytest.warns(FieldplanWarning, match="time limit of 0 s"), collected_warnings() as doubts:
        answer = question()
    assert has_cause(doubts, Cause.TIME_LIMIT)
    if stage in ("search", "curve"):
        assert not violations(limits, answer.indices, sites=4)
    with pytest.raises(InputError, match="search_limit must be 0 or more"):
        optimize(information, 4, search_limit=-1)


def test_arguments_that_would_go_unused_are_named():
    information = Information.from_jacobians(PLANE[:6])
    travel = Travel(PLANE[:6, 1:])
    with pytest.warns(FieldplanWarning, match="no use for balance"):
        Criterion("D", balance=0.2)
    with pytest.warns(FieldplanWarning, match="local_optima serve maximin only"):
        assert Criterion("A", local_optima=np.ones(1)).local_optima is None
    with pytest.raises(InputError, match="each of the 1 draws; found 2"):
        optimize(information, 3, Criterion(maximin=True, local_optima=np.ones(2)))
    with pytest.warns(FieldplanWarning, match="`replicates` is given twice"):
        optimize(information, 3, constraints=Constraints(replicates=2), replicates=3)
    best = optimize(information, 3, Criterion("Ds", parameters=["theta2"]))
    for other in (
        Criterion("Ds", parameters=["theta3"]),
        Criterion("Ds", parameters=["theta2"], maximin=True),
    ):
        with pytest.raises(InputError, match="Ds with other options"):
            pareto_front(information, travel, 3, criterion=other, best=best)


def test_what_the_constraints_travel_cannot_reach_stays_out_under_another():
    costs = np.ones((4, 4))
    costs[3] = costs[:, 3] = np.inf
    with pytest.warns(FieldplanWarning, match="no tour goes there"):
        limits = Constraints(travel=Travel.from_costs(costs))
    assert 3 not in random_designs(Travel(PLANE[:4, 1:]), 2, constraints=limits)
