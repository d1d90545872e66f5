"""Criteria that are no function of summed information, against enumeration."""

import itertools

import numpy as np
import pytest
from fieldplan.doe import (
    Constraints,
    Information,
    Travel,
    efficiency,
    evaluate,
    optimize,
    pareto_front,
    precision_curve,
    replacements,
    violations,
)
from fieldplan.doe.criteria.objective import Objective, scores_with
from fieldplan.doe.search import optimize as multistart
from fieldplan.doe.search.sizes import smallest_design
from fieldplan.solvers.runtime.errors import InputError

COUNT = 9


class Catch(Objective):
    """The chance of at least one catch of an arrival at a random place: monotone and submodular."""

    name = "catch"
    monotone = True

    def __init__(self, rng, count=COUNT):
        self.candidates = count
        self.rates = rng.exponential(size=(count, 12)) ** 3 / 8

    def score(self, design):
        return np.log(1e-12 - np.expm1(-self.rates[design].sum(axis=0)).mean())

    def bound(self, design, best_sum):
        chance = np.exp(self.score(design))
        gains = np.exp(scores_with(self, design, range(self.candidates))) - chance
        return np.log(chance + best_sum(gains))


class Balance(Objective):
    """How near the sample's mean is to the population's, which a further site can spoil."""

    def __init__(self, rng, count=COUNT):
        self.candidates = count
        self.values = rng.normal(size=(count, 3))
        self.values -= self.values.mean(axis=0)

    def score(self, design):
        mean = self.values[design].mean(axis=0) if len(design) else np.full(3, 9.0)
        return -np.log(mean @ mean + 0.01)


def limits_of(kind, rng):
    xy = rng.random((COUNT, 2))
    travel = Travel(xy, base_camp=(0.5, 0.5))
    costs = rng.uniform(1, 3, COUNT)
    return {
        "size": (4, {}),
        "replicates": (4, dict(replicates=2, fixed=[1], excluded=[2])),
        "budget": (None, dict(costs=costs, budget=np.sort(costs)[:5].sum() - 0.01)),
        "size and budget": (3, dict(costs=costs, budget=5.5)),
        "spacing": (3, dict(locations=xy, min_distance=0.3, strata=np.arange(9) % 2, at_least=1)),
        "tour": (4, dict(travel=travel, max_tour=1.7)),
        "tour alone": (None, dict(travel=travel, max_tour=1.2)),
        "crews": (4, dict(travel=travel, max_tour=1.1, crews=2)),
    }[kind]


def allowed_designs(sites, constraints):
    twice = np.max(constraints.replicates) > 1
    sets = itertools.combinations_with_replacement if twice else itertools.combinations
    every = (d for size in ([sites] if sites else range(1, 8)) for d in sets(range(COUNT), size))
    return [np.array(design) for design in every if not violations(constraints, design)]


KINDS = [
    "size",
    "replicates",
    "budget",
    "size and budget",
    "spacing",
    "tour",
    "tour alone",
    "crews",
]


@pytest.mark.parametrize("toy", [Catch, Balance])
@pytest.mark.parametrize("kind", KINDS)
def test_search_bound_and_proof_agree_with_enumeration(kind, toy, monkeypatch):
    rng = np.random.default_rng(KINDS.index(kind))
    objective = toy(rng)
    sites, limits = limits_of(kind, rng)
    constraints = Constraints(**limits)
    designs = allowed_designs(sites, constraints)
    scores = [objective.score(design) for design in designs]
    best = optimize(None, sites, objective, constraints=constraints, prove=False, starts=3)
    assert np.log(best.value) == pytest.approx(max(scores))
    assert (best.efficiency_bound is None) == (toy is Balance)

    # From the worst design, the bound must hold and the proof alone must reach the best.
    worst = designs[np.argmin(scores)]
    monkeypatch.setattr("fieldplan.doe.search.optimize.search", lambda *_, **__: (worst, ()))
    stopped = optimize(None, sites, objective, constraints=constraints, time_limit=0)
    assert (stopped.efficiency_bound or 0) <= np.exp(min(scores) - max(scores)) + 1e-9
    proven = optimize(None, sites, objective, constraints=constraints)
    assert proven.proven_optimal
    assert np.log(proven.value) == pytest.approx(max(scores))


@pytest.mark.parametrize("toy", [Catch, Balance])
def test_the_front_is_the_enumerated_one(toy):
    rng = np.random.default_rng(0)
    objective = toy(rng)
    travel = Travel(rng.random((COUNT, 2)), base_camp=(0, 0))
    front = pareto_front(None, travel, 3, criterion=objective, effort=0.3)
    designs = allowed_designs(3, Constraints())
    for design, length in zip(designs, travel.tour_lengths(designs), strict=True):
        rival = [point for point in front if point.tour_length <= length + 1e-9][-1]
        assert efficiency(None, design, rival.indices, objective) <= 1 + 1e-9


def test_planners_questions():
    objective = Catch(np.random.default_rng(0))
    chances = [
        max(np.exp(objective.score(design)) for design in allowed_designs(size, Constraints()))
        for size in range(1, 5)
    ]
    assert [one.value for one in precision_curve(None, range(1, 5), objective)] == pytest.approx(
        chances
    )
    wanted = (chances[1] + chances[2]) / 2
    smallest = smallest_design(None, objective, lambda one: "too few" * bool(one.value < wanted))
    assert len(smallest.indices) == 3
    shares = {j: efficiency(None, [j, 1, 2], [0, 1, 2], objective) for j in range(3, COUNT)}
    stand_ins = replacements(None, [0, 1, 2], objective)[0]
    assert [one.index for one in stand_ins] == sorted(shares, key=shares.get, reverse=True)[:3]
    own = evaluate(None, [0, 1, 2], objective)
    assert own.efficiency_bound == pytest.approx(own.value / chances[2])


def test_the_best_of_many_candidates_is_reached_through_batches(monkeypatch):
    objective = Catch(np.random.default_rng(0), 1100)
    monkeypatch.setattr(multistart, "_POOL", 1)
    best = optimize(None, 1, objective, prove=False, starts=1)
    assert best.indices.tolist() == [(-np.expm1(-objective.rates)).mean(axis=1).argmax()]


def test_information_gives_the_standard_errors_and_must_match():
    objective = Catch(np.random.default_rng(0))
    best = optimize(Information(np.ones((COUNT, 1, 1))), 4, objective, starts=1)
    assert best.standard_errors == {"theta1": pytest.approx(0.5)}
    assert "catch = " in str(best)
    with pytest.raises(InputError, match="has 9 candidates, but the information has 3"):
        optimize(Information(np.ones((3, 1, 1))), 2, objective)
