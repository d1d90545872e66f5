"""Designs under a limit on travel, and Pareto fronts, against enumeration and published scores."""

import csv
import itertools
import os

import numpy as np
import pytest
from fieldplan.doe import (
    Constraints,
    Information,
    Travel,
    clustered_design,
    load_study,
    optimize,
    pareto_front,
    random_designs,
    regular_design,
    violations,
)
from fieldplan.doe.routes.insertions import Pricer, route_length
from fieldplan.doe.search import tour_moves as walker
from fieldplan.models import transects
from fieldplan.solvers.runtime.errors import InfeasibleError, InputError
from scipy.spatial.distance import cdist

FULL = pytest.mark.full_size
SEEDS = range(int(os.environ.get("FIELDPLAN_TEST_SEEDS", 8)))


def problem(seed, count=11):
    """Information, and in turn: traps from a camp, transects, one-way costs, traps with no camp."""
    rng = np.random.default_rng(seed)
    xy, camp = rng.random((count, 2)), (0.4, 0.3)
    lines = transects(np.stack([xy, xy + rng.normal(0, 0.1, xy.shape)], axis=1).tolist(), 0.01)
    travel = [
        Travel(xy, base_camp=camp),
        Travel(lines, base_camp=camp),
        Travel.from_costs(rng.random((count, count)), base_camp=rng.random((2, count))),
        Travel(xy, visit_cost=rng.random(count) / 10),
    ][seed % 4]
    return Information.from_jacobians(rng.normal(size=(2, count, 2, 3))), travel, rng


def precision(information, designs):
    logs = [np.linalg.slogdet(information.total(design))[1].mean() for design in designs]
    return np.exp(np.array(logs) / len(information.parameters))


def undominated(information, travel, front, designs):
    lengths = [point.tour_length for point in front]
    ours = np.append(0, precision(information, [point.indices for point in front]))
    rank = np.searchsorted(lengths, travel.tour_lengths(designs) * (1 + 1e-9), side="right")
    return np.count_nonzero(precision(information, designs) > ours[rank] * (1 + 1e-9))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("stops", [1, 2, 5])
def test_a_swap_is_priced_as_the_cheapest_insertion(seed, stops):
    _, travel, rng = problem(seed)
    route = travel.visits(travel.tour(rng.choice(6, stops, replace=False)))
    pool, before = np.arange(6, 11), route_length(travel, route)

    def cheapest(rest, site):
        places = itertools.product(range(len(rest) + 1), (2 * site, 2 * site + 1))
        return min(route_length(travel, np.insert(rest, *place)) for place in places) - before

    adds, drops, swaps = Pricer(travel, pool).swaps(route)
    assert adds == pytest.approx([cheapest(route, site) for site in pool])
    for k in range(len(route)):
        rest = np.delete(route, k)
        assert drops[k] == pytest.approx(route_length(travel, rest) - before)
        assert swaps[k] == pytest.approx([cheapest(rest, site) for site in pool])


@pytest.mark.parametrize("seed", SEEDS)
def test_the_search_alone_finds_the_best_design_that_fits(seed):
    information, travel, rng = problem(seed, 10)
    sites = [4, None][seed // 4 % 2]
    others = dict(fixed=[0], strata=np.arange(10) % 2, at_most=3) if seed % 3 == 0 else {}
    sizes = [sites] if sites else range(2, 11)
    designs = [d for size in sizes for d in itertools.combinations(range(10), size)]
    designs = [d for d in designs if not violations(Constraints(**others), d)]
    lengths = travel.tour_lengths(designs)
    limit = np.quantile(lengths, rng.uniform(0.02, 0.3))
    limits = Constraints(travel=travel, max_tour=limit, **others)
    found = optimize(information, sites, constraints=limits, prove=False, seed=seed)
    best = precision(information, designs)[lengths <= limit * (1 + 1e-9)].max()
    assert precision(information, [found.indices]) == pytest.approx([best])
    assert travel.length_of(found.tours[0]) <= limit * (1 + 1e-9)


@pytest.mark.parametrize("seed", [seed for seed in SEEDS[: len(SEEDS) // 2] if seed % 4 < 3])
def test_the_search_for_two_crews_finds_the_best_design_that_fits(seed):
    information, travel, _ = problem(seed, 9)
    subsets = [d for size in range(5) for d in itertools.combinations(range(9), size)]
    alone = dict(zip(subsets, travel.tour_lengths(subsets), strict=True))
    limits = np.quantile([alone[d] for d in subsets if len(d) == 2], [0.35, 0.15])
    first, second = ([set(d) for d in subsets if alone[d] <= limit + 1e-12] for limit in limits)
    designs = [sorted(a | b) for a in first for b in second if len(a | b) == len(a) + len(b) == 4]
    constraints = Constraints(travel=travel, max_tour=limits)
    found = optimize(information, 4, constraints=constraints, prove=False)
    assert precision(information, [found.indices]) == pytest.approx(
        [precision(information, designs).max()]
    )


def test_the_checker_sees_a_tour_that_is_too_long_or_misses_a_site():
    travel = Travel([[3, 0], [3, 4], [9, 9]], base_camp=(0, 0))
    limits = Constraints(travel=travel, max_tour=11)
    assert violations(limits, [0, 1, 2], tours=[travel.tour([0, 1])]) == [
        "no tour visits site 2",
        "the tour is 12 long; max_tour is 11",
    ]
    assert not violations(limits, [1])


@pytest.mark.parametrize(
    ("sites", "limits", "message"),
    [
        (1, dict(max_tour=1), "the shortest trip to any one candidate takes 2"),
        (2, dict(max_tour=7, fixed=[3]), "the trip to the fixed site 3 alone takes 8"),
        (4, dict(max_tour=7), "3 candidates are within reach, too few for 4 sites"),
        (2, dict(max_tour=9, fixed=[2, 3]), "the fixed sites 2, 3 alone need a tour of 14"),
        (3, dict(max_tour=8), r"there is no design of 3 sites .* the nearest found needs 10"),
        (2, dict(max_tour=7, strata=list("aaab"), at_least=1), "stratum 'b', but only 0"),
    ],
)
def test_a_limit_that_cannot_be_met_is_named(sites, limits, message):
    travel = Travel([[1, 0], [-2, 0], [3, 0], [-4, 0]], base_camp=(0, 0))
    with pytest.raises(InfeasibleError, match=message):
        optimize(
            Information(np.ones((4, 1, 1))), sites, constraints=Constraints(travel=travel, **limits)
        )


@pytest.mark.parametrize("row", [0, *(pytest.param(row, marks=FULL) for row in range(1, 8))])
def test_oplib_scores(shared, tsplib, row):
    with (shared / "data" / "oplib" / "reference.csv").open() as table:
        name, limit, reference, *_ = list(csv.reader(table))[1 + row]
    costs, scores = tsplib(f"oplib/{name.removesuffix('.oplib')}.oplib")
    limits = Constraints(fixed=[0], travel=Travel.from_costs(costs), max_tour=float(limit))
    found = optimize(Information(scores[:, None, None]), constraints=limits, prove=False)
    order = found.tours[0].order
    assert costs[order, np.roll(order, -1)].sum() <= float(limit)
    assert scores[order].sum() >= 0.99 * float(reference)


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 2])
def test_the_front_is_that_of_all_designs(seed):
    information, travel, _ = problem(seed)
    limits = Constraints(excluded=[3], fixed=[5] * (seed % 2))
    front = pareto_front(information, travel, 4, constraints=limits, seed=seed)
    designs = [d for d in itertools.combinations(range(11), 4) if not violations(limits, d)]
    assert {tuple(point.indices) for point in front} <= set(designs)
    assert undominated(information, travel, front, designs) == 0
    found = np.array([(point.tour_length, point.efficiency) for point in front])
    ours = precision(information, [point.indices for point in front])
    assert found[:, 0] == pytest.approx(travel.tour_lengths(point.indices for point in front))
    assert found[:, 1] == pytest.approx(ours / ours.max())
    assert (np.diff(found, axis=0) > 0).all()


def test_a_front_from_shortlists_keeps_the_constraints_and_beats_chance():
    rng = np.random.default_rng(0)
    xy = rng.random((3 * walker.POOL, 2))
    information = Information.from_jacobians(np.cos(xy @ rng.normal(0, 4, (2, 3))))
    travel = Travel(xy, base_camp=(0, 0))
    limits = Constraints(locations=xy, min_distance=0.05)
    front = pareto_front(information, travel, 5, constraints=limits)
    assert not any(violations(limits, point.indices, sites=5) for point in front)
    designs = random_designs(travel, 5, 1000, constraints=limits)
    assert undominated(information, travel, front, designs) == 0


@pytest.mark.parametrize("name", ["carabid", "horse_culled"])
@FULL
def test_on_the_case_studies_the_front_dominates_ten_thousand_random_designs(shared, name):
    study = load_study(shared / "studies" / f"{name}.toml")
    information, sites = study.information(), study.settings.sites
    travel = Travel(study.candidates, base_camp=(0, 0))
    front = pareto_front(information, travel, sites, seed=study.settings.seed)
    assert undominated(information, travel, front, random_designs(travel, sites, 10_000)) == 0


def test_a_front_refuses_a_travel_of_other_sites():
    information, _, _ = problem(0)
    with pytest.raises(InputError, match="travel has 2 sites, but there are 11"):
        pareto_front(information, Travel([[0, 0], [1, 1]]), 3)


def test_designs_for_comparison_keep_the_constraints_and_their_character():
    xy = np.argwhere(np.ones((9, 9))).astype(float)
    spread = [regular_design(xy, 9), *random_designs(xy, 9, 500)]
    assert np.argmin([(cdist(xy, xy[d]).min(axis=1) ** 2).sum() for d in spread]) == 0
    assert np.ptp(xy[clustered_design(xy, 3)], axis=0).max() <= 2
    assert np.ptp(np.bincount(random_designs(xy, 9, 2700).ravel())) < 120
    limits = Constraints(
        fixed=[40], locations=xy, min_distance=2.5, strata=xy[:, 0] < 3, at_least={True: 3}
    )
    designs = [pick(xy, 8, constraints=limits) for pick in (regular_design, clustered_design)]
    for design in [*designs, *random_designs(xy, 8, 10, constraints=limits)]:
        assert not violations(limits, design, sites=8)
