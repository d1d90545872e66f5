"""Conflicts are named, and the checker sees every breach."""

import itertools

import numpy as np
import pytest
from fieldplan.doe import Constraints, Information, Travel, optimize, violations
from fieldplan.models.space.sites import transects
from fieldplan.solvers.runtime.errors import FieldplanWarning, InfeasibleError, InputError

XY = np.array(list(itertools.product(range(4), repeat=2)), float)
PLANE = Information.from_jacobians(np.c_[np.ones(16), XY], ids=[f"S{i}" for i in range(16)])
HALVES = np.where(XY[:, 0] < 2, "west", "east")
COSTS = 1 + XY[:, 0]


@pytest.mark.parametrize(
    ("sites", "limits", "message"),
    [
        (17, {}, "allow only 16"),
        (4, dict(fixed=[3], excluded=[3]), "S3 is excluded"),
        (4, dict(fixed=[3, 3]), "S3 is used 2 times"),
        (3, dict(fixed=range(4)), "4 sites are fixed"),
        (4, dict(fixed=[0, 1], min_distance=2), "S0 and S1 are 1 apart"),
        (4, dict(at_least=3), "6 sites in all"),
        (5, dict(at_most=2), "at_most allows 4"),
        (4, dict(at_least={"east": 3}, at_most=2), "at_least is 3 in stratum 'east'"),
        (4, dict(fixed=[0, 1, 2], at_least=2), "and the fixed sites ask for 5"),
        (5, dict(budget=5), "cheapest 5 sites cost 6"),
        (None, dict(budget=0.5), "budget is 0.5"),
        (None, dict(budget=3.5, at_least=2), "meets at_least = 2 together with budget = 3.5$"),
        (
            4,
            dict(budget=7, at_least=2, min_distance=1.1),
            "meets at_least = 2 together with budget = 7$",
        ),
        (5, dict(min_distance=2, budget=99), "design of 5 sites meets min_distance = 2$"),
        (4, dict(min_distance=2, at_least={"west": 3}), "min_distance = 2 together with at_least"),
    ],
)
def test_conflicts_are_named(sites, limits, message):
    constraints = Constraints(locations=XY, strata=HALVES, costs=COSTS, **limits)
    with pytest.raises(InfeasibleError, match=message):
        optimize(PLANE, sites, constraints=constraints)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (dict(min_distance=1), "needs locations"),
        (dict(budget=1), "needs costs"),
        (dict(at_most=1), "needs strata"),
        (dict(max_tour=1), "needs travel"),
        (dict(crews=2), "need a max_tour"),
        (dict(replicates=0), "at least 1"),
        (dict(costs=[1, 2], budget=9), "each of the 16"),
        (dict(costs=-1, budget=9), "negative"),
        (dict(fixed=["S1"]), "positions"),
        (dict(strata=HALVES, at_least={"West": 1}), "did you mean 'west'"),
        (dict(strata=[np.nan] * 16, at_most=9), "no stratum"),
        (dict(min_distance=1, locations=XY[:3]), r"shape \(16, 2\)"),
    ],
)
def test_malformed_constraints_are_refused(limits, message):
    with pytest.raises(InputError, match=message):
        optimize(PLANE, 4, constraints=Constraints(**limits))


def test_the_checker_sees_each_breach():
    constraints = Constraints(
        fixed=[15],
        excluded=[0],
        min_distance=1.5,
        locations=XY,
        strata=HALVES,
        at_least=1,
        at_most=2,
        costs=COSTS,
        budget=3.5,
    )
    assert violations(constraints, [0, 0, 5], sites=4) == [
        "the design has 3 sites, not 4",
        "fixed site 15 is missing",
        "site 0 is excluded",
        "site 0 is used 2 times; replicates allows 1",
        "sites 0 and 5 are 1.41421 apart; min_distance is 1.5",
        "stratum 'west' has 3 sites; at_most is 2",
        "stratum 'east' has 0 sites; at_least is 1",
        "the design costs 4; the budget is 3.5",
    ]


def test_limits_that_are_met_exactly_survive_rounding():
    constraints = Constraints(min_distance=0.1, locations=XY * 0.1 + 0.7, costs=0.1, budget=1.6)
    assert len(optimize(PLANE, constraints=constraints).indices) == 16


def test_a_tight_packing_is_found_where_greed_fails():
    xy = np.random.default_rng(0).random((60, 2))
    information = Information.from_jacobians(np.c_[np.ones(60), xy])
    constraints = Constraints(min_distance=0.25, locations=xy)
    from scipy.optimize import LinearConstraint, milp

    pairs = [p for p in itertools.combinations(range(60), 2) if violations(constraints, p)]
    apart = LinearConstraint(np.eye(60)[pairs].sum(axis=1), ub=1)
    most = round(-milp(-np.ones(60), constraints=apart, integrality=1, bounds=(0, 1)).fun)
    design = optimize(information, most, constraints=constraints, prove=False)
    assert violations(constraints, design.indices, sites=most) == []
    with pytest.raises(InfeasibleError, match=f"^no design of {most + 1} sites"):
        optimize(information, most + 1, constraints=constraints)


def test_transects_are_measured_at_their_closest():
    lines = transects([[(0, 0), (10, 0)], [(10.5, 0), (20, 0)], [(0, 2), (10, 2)]], width=0.1)
    information = Information.from_jacobians([[3], [2], [1]])
    design = optimize(information, 2, constraints=Constraints(min_distance=1, locations=lines))
    assert design.indices.tolist() == [0, 2]


def test_unreachable_sites_are_left_out():
    costs = np.ones((4, 4))
    costs[3, :3] = costs[:3, 3] = np.inf
    with pytest.warns(FieldplanWarning):
        constraints = Constraints(travel=Travel.from_costs(costs))
    information = Information.from_jacobians([[1], [2], [3], [4]])
    assert optimize(information, 2, constraints=constraints).indices.tolist() == [1, 2]
    assert violations(constraints, [3]) == ["site 3 cannot be reached"]
