"""Tours and crews, against every order, direction and sharing of a few sites."""

import itertools

import numpy as np
import pytest
from fieldplan.doe import Travel, tour
from fieldplan.doe.routes import crews, proof
from fieldplan.models import join_sites, transects, traps
from fieldplan.solvers.runtime.errors import FieldplanWarning, InfeasibleError, InputError
from scipy.spatial.distance import cdist


def mixed(rng, points, lines):
    """Traps and bent transects, with the two ends and the length of each."""
    xy = rng.random((points + lines, 2))
    paths = xy[points:, None] + np.cumsum(rng.normal(0, 0.15, (lines, 3, 2)), axis=1)
    parts = [traps(xy[:points], [f"P{k}" for k in range(points)])] if points else []
    parts += [transects(paths.tolist(), 0.01, [f"L{k}" for k in range(lines)])] if lines else []
    ends = np.concatenate([np.stack([xy[:points]] * 2, axis=1), paths[:, ::2]])
    lengths = np.append(np.zeros(points), np.linalg.norm(np.diff(paths, axis=1), axis=2).sum(1))
    return join_sites(*parts), ends, lengths


def shortest(ends):
    """The least travel between these stops, over every order and direction."""
    orders = np.array([(0, *rest) for rest in itertools.permutations(range(1, len(ends)))])
    ways = np.array(list(itertools.product([0, 1], repeat=len(ends))))[:, None]
    gaps = ends[orders, 1 - ways] - np.roll(ends[orders, ways], -1, axis=2)
    return np.linalg.norm(gaps, axis=3).sum(axis=2).min()


def drawn_length(route):
    return np.linalg.norm(np.diff(route.path, axis=0), axis=1).sum()


@pytest.mark.parametrize("camp", [None, (0.1, -0.2)])
@pytest.mark.parametrize(("points", "lines"), [(1, 0), (0, 1), (2, 0), (6, 0), (0, 6), (3, 3)])
def test_a_tour_is_the_shortest_of_all(points, lines, camp):
    sites, ends, lengths = mixed(np.random.default_rng(points), points, lines)
    route = tour(sites, base_camp=camp)
    stops = ends if camp is None else np.concatenate([[[camp, camp]], ends])
    assert route.length == pytest.approx(shortest(stops) + lengths.sum())
    assert route.proven_shortest
    assert sorted(route.order) == list(range(len(sites)))
    assert drawn_length(route) == pytest.approx(route.length)
    assert route.path[0] == pytest.approx(route.path[-1] if camp is None else camp)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["points", "transects", "one way"])
def test_local_search_and_the_integer_programme_agree_with_the_table(kind, seed):
    rng = np.random.default_rng(seed)
    travel = Travel(mixed(rng, *((13, 0) if kind == "points" else (4, 9)))[0])
    if kind == "one way":
        travel = Travel.from_costs(rng.random((13, 13)))
    circuit = travel.circuit(np.arange(13))
    least = circuit.legs(circuit.tabulated()).sum()
    assert circuit.legs(circuit.shortened(500)).sum() == pytest.approx(least)
    route, proven = proof.prove(circuit.cost, circuit.door, circuit.symmetric, 2 * np.arange(13))
    assert proven
    assert sorted(route >> 1) == list(range(13))
    assert circuit.legs(route).sum() == pytest.approx(least)


def test_large_tours_of_known_length():
    lattice = np.argwhere(np.ones((12, 12)))
    route = tour(np.random.default_rng(0).permutation(lattice))
    assert (route.length, route.proven_shortest) == (pytest.approx(144), False)
    assert tour(np.zeros((20, 2))).length == 0
    ladder = transects([[(x, 0), (x, 50)] for x in range(20)], 0.1)
    assert tour(ladder).length == pytest.approx(20 * 50 + 2 * 19)


@pytest.mark.parametrize(("name", "best"), [("eil51", 426), ("berlin52", 7542), ("a280", 2579)])
def test_tsplib_optima(tsplib, name, best):
    costs, _ = tsplib(f"tsplib/{name}.tsp")
    route = tour(costs=costs)
    assert sorted(route.order) == list(range(len(costs)))
    assert costs[route.order, np.roll(route.order, -1)].sum() == route.length
    assert best <= route.length <= best * (1.01 if name == "a280" else 1)
    assert route.proven_shortest == (name != "a280")


def test_costs_need_not_be_symmetric():
    rng = np.random.default_rng(0)
    costs, camp, work = rng.random((6, 6)), rng.random((2, 6)), rng.random(6)

    def length(order):
        return camp[0, order[0]] + costs[order[:-1], order[1:]].sum() + camp[1, order[-1]]

    route = Travel.from_costs(costs, base_camp=camp, visit_cost=work).tour()
    least = min(length(np.array(order)) for order in itertools.permutations(range(6)))
    assert length(route.order) == pytest.approx(least)
    assert route.length == pytest.approx(least + work.sum())
    assert route.path is None


def test_a_missing_link_goes_by_other_sites_and_a_dead_end_is_left_out():
    x = np.inf
    with pytest.warns(FieldplanWarning, match="no way between the other sites and site 3"):
        travel = Travel.from_costs([[0, 1, x, 1], [1, 0, 2, x], [x, 2, 0, x], [x, x, x, 0]])
    assert travel.tour([0, 2]).length == 6
    with pytest.raises(InfeasibleError, match="site 3"):
        travel.tour([0, 3])


@pytest.mark.parametrize("seed", range(6))
def test_crews_share_the_sites_at_the_least_total_length(seed):
    rng = np.random.default_rng(seed)
    sites, ends, lengths = mixed(rng, 3, 2)
    travel, limits = Travel(sites, base_camp=(0.5, 0.5), visit_cost=0.1), rng.uniform(1, 2.6, 3)
    alone = {
        own: shortest(np.concatenate([np.full((1, 2, 2), 0.5), ends[list(own)]]))
        + (lengths[list(own)] + 0.1).sum()
        for size in range(6)
        for own in itertools.combinations(range(5), size)
    }
    sharings = np.array(
        [
            [alone[tuple(np.flatnonzero(np.equal(owner, crew)))] for crew in range(3)]
            for owner in itertools.product(range(3), repeat=5)
        ]
    )
    totals = sharings[(sharings <= limits).all(axis=1)].sum(axis=1)
    if not totals.size:
        with pytest.raises(InfeasibleError, match="there is no way to visit the 5 sites"):
            travel.crews(range(5), limits)
        return
    routes = travel.crews(range(5), limits)
    assert sum(route.length for route in routes) == pytest.approx(totals.min())
    assert all(route.length <= limit for route, limit in zip(routes, limits, strict=True))
    assert sorted(np.concatenate([route.order for route in routes])) == list(range(5))


@pytest.mark.parametrize(("points", "lines"), [(12, 0), (6, 6)])
def test_the_routing_search_matches_the_exact_sharing_under_tight_limits(
    points, lines, monkeypatch
):
    travel = Travel(mixed(np.random.default_rng(1), points, lines)[0], base_camp=(0.5, 0.5))
    exact = [route.length for route in travel.crews(range(12), [0.5 * travel.tour().length] * 3)]
    monkeypatch.setattr(crews, "SHARED_EXACTLY", 0)
    routes = travel.crews(range(12), [1.01 * max(exact)] * 3)
    assert sorted(np.concatenate([route.order for route in routes])) == list(range(12))
    assert max(map(drawn_length, routes)) <= 1.01 * max(exact)
    assert sum(route.length for route in routes) <= 1.01 * sum(exact)


def test_a_refusal_claims_only_what_is_known(monkeypatch):
    monkeypatch.setattr(crews, "SOLUTIONS", 20)
    turn = np.linspace(0, 2 * np.pi, 14, endpoint=False)
    travel = Travel(np.c_[np.cos(turn), np.sin(turn)], base_camp=(0, 0))
    with pytest.raises(InfeasibleError, match=r"there is no way .* alone takes 2"):
        travel.crews(range(14), [1.9, 1.9])
    with pytest.raises(InfeasibleError, match=r"there is no way .* need at least"):
        travel.crews(range(14), [3, 3])
    with pytest.raises(InfeasibleError, match=r"found no way .* one may still exist"):
        travel.crews(range(14), [4.6, 4.6])
    assert [len(day.order) for day in travel.crews(range(14), [4.7, 4.7])] == [7, 7]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tour(), "coordinates or a matrix"),
        (lambda: tour([1, 2, 3]), r"shape \(sites, 2\)"),
        (lambda: tour([[0, 0], [np.nan, 1]]), "missing or infinite at index 1"),
        (lambda: tour([[0, 0]], base_camp=[1, 2, 3]), "one point"),
        (lambda: tour(costs=np.ones((2, 3))), "square matrix"),
        (lambda: tour(costs=[[0, -1], [1, 0]]), "row 1, column 2"),
        (lambda: tour(costs=[[0, 1], [np.nan, 0]]), "row 2, column 1"),
        (lambda: tour(costs=np.ones((3, 3)), base_camp=(0, 0)), "holds the costs to the sites"),
        (lambda: Travel([[0, 0]], visit_cost=-1), "visit_cost must be"),
        (lambda: Travel([[0, 0]]).tour([1]), "run from 0 to 0"),
        (lambda: Travel([[0, 0]]).crews([0], [1, 1]), "need a base camp"),
        (lambda: Travel([[0, 0]]).crews([0], [0]), "positive limit"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_quick_lengths_are_close_to_the_shortest():
    xy = np.random.default_rng(0).random((40, 2))
    travel, designs = Travel.from_costs(cdist(xy, xy)), [range(k) for k in (1, 3, 10, 25, 40)]
    exact = [travel.tour(design).length for design in designs]
    quick = travel.tour_lengths(designs)
    assert quick[:3] == pytest.approx(exact[:3])
    assert quick[3:] == pytest.approx(exact[3:], rel=0.02)


@pytest.mark.parametrize("one_way", [False, True])
@pytest.mark.parametrize("stops", [2, 3, 5, 8, 11])
def test_tours_are_as_short_as_those_of_python_tsp(stops, one_way):
    exact = pytest.importorskip("python_tsp.exact")
    costs = np.random.default_rng(stops).random((stops, stops)) * (1 - np.eye(stops))
    costs = costs if one_way else costs + costs.T
    ours = Travel.from_costs(costs).tour(range(stops))
    assert ours.proven_shortest
    assert ours.length == pytest.approx(exact.solve_tsp_dynamic_programming(costs)[1])
