"""Each key of the study file has its effect, checked by enumeration or by finite differences."""

import datetime as dt
import json
from dataclasses import replace
from itertools import combinations, permutations, product

import numpy as np
import pytest
import shapely
from fieldplan.models import Gaussian, Observation, Visits, traps, write_raster, write_table
from fieldplan.models.fitting.likelihood import with_tolerance
from fieldplan.solvers import FieldplanWarning, InputError
from pyogrio.raw import write

SUBSETS = [list(subset) for subset in combinations(range(12), 4)]
# Differences magnify the solver's error, which changes whenever its steps do.
FINE = 1e-9


def differences(study, function):
    """The Jacobian of `function(values)` by central differences."""
    values = study.values
    steps = {name: 1e-3 * values[name] for name in study.estimate}
    return np.stack(
        [
            (function(values | {k: values[k] + h}) - function(values | {k: values[k] - h}))
            / (2 * h)
            for k, h in steps.items()
        ],
        axis=-1,
    )


def poisson_rows(study):
    """Rows whose outer products are the information of each visit, (sites, times, parameters)."""

    def mean(values):
        return with_tolerance(study.model, FINE).predict(values, study.visits).mean

    return (differences(study, mean) / np.sqrt(mean(study.values))[:, None]).reshape(12, -1, 3)


def covariances(study, known=0):
    rows = poisson_rows(study)
    return np.linalg.inv(known + np.einsum("stp,stq->spq", rows, rows)[SUBSETS].sum(axis=1))


def density(study, time):
    cells = traps(np.stack(study.landscape.grid.centres(), axis=-1).reshape(-1, 2))
    model = replace(with_tolerance(study.model, FINE), observation=Observation(Gaussian()))
    visits = Visits(cells, np.arange(len(cells)), time, time)
    return differences(study, lambda values: model.predict(values, visits).mean)


def chosen(plan):
    return sorted(int(name[1:]) for name in plan.sites.ids)


def log_det(matrices):
    return np.linalg.slogdet(matrices)[1]


def spread(study, c, time):
    return np.einsum("kp,dpq,kq->dk", density(study, time), c, density(study, time))


SCALES = np.array([0.3, 0.1, 60])
CRITERIA = {
    '"D"': lambda study, c: -log_det(c),
    '"Ds"\nparameters = "D"': lambda study, c: -np.log(c[:, 2, 2]),
    '"A"': lambda study, c: np.einsum("dpp->d", c),
    '"A"\nrelative = true': lambda study, c: np.einsum("dpp->dp", c) @ SCALES**-2,
    '"E"\nrelative = true': lambda study, c: np.linalg.eigvalsh(c / np.outer(SCALES, SCALES))[
        :, -1
    ],
    '"c"\ntarget = "r_open / r_wood"': lambda study, c: c @ [10, -30, 0] @ [10, -30, 0],
    '"c"\ntarget = "abundance"\nforecast_time = 15': lambda study, c: (
        c @ (g := 100 * density(study, 15).sum(axis=0)) @ g
    ),
    '"I"': lambda study, c: spread(study, c, 9).mean(axis=1),
    '"G"\nforecast_time = 12': lambda study, c: spread(study, c, 12).max(axis=1),
}


@pytest.mark.parametrize("keys", CRITERIA)
def test_each_criterion_finds_the_best_subset(meadow, keys):
    study = meadow(f"criterion = {keys}")
    plan, matrices = study.design(), covariances(study)
    values = CRITERIA[keys](study, matrices)
    best = values.argmax() if keys.startswith('"D') else values.argmin()
    assert chosen(plan) == SUBSETS[best]
    assert plan.criterion_value == pytest.approx(values[best], rel=1e-3)
    scale = np.sqrt(np.outer(*[np.diag(matrices[best])] * 2))
    np.testing.assert_allclose(plan.covariance / scale, matrices[best] / scale, atol=2e-3)


def shortest(xy):
    ways = ([(0, 0), *order, (0, 0)] for order in permutations(map(tuple, xy)))
    return min(shapely.LineString(way).length for way in ways)


CONSTRAINTS = {
    'fixed = ["S11"]\nexcluded = "S0"': lambda s, xy: 11 in s and 0 not in s,
    "min_distance = 55": lambda s, xy: min(np.hypot(*(a - b)) for a, b in combinations(xy, 2)) > 55,
    'strata = "bank"\nat_least = { north = 3 }': lambda s, xy: (xy[:, 1] > 60).sum() >= 3,
    'strata = "habitat"\nat_most = { 1 = 1 }': lambda s, xy: (xy[:, 0] < 80).sum() <= 1,
    "budget = 5": lambda s, xy: (1 + (xy[:, 0] < 80)).sum() <= 5,
    'budget = 190\ncost = "x"': lambda s, xy: xy[:, 0].sum() <= 190,
    "max_tour = 250": lambda s, xy: shortest(xy) <= 250,
}


@pytest.mark.parametrize("keys", CONSTRAINTS)
def test_each_constraint_gives_the_best_subset_that_meets_it(meadow, keys):
    study = meadow(keys)
    allowed = [CONSTRAINTS[keys](subset, study.candidates.xy[subset]) for subset in SUBSETS]
    values = -log_det(covariances(study))
    assert not allowed[values.argmax()]
    plan = study.design()
    assert chosen(plan) == SUBSETS[np.where(allowed, values, -np.inf).argmax()]
    assert plan.tour_length == pytest.approx(shortest(plan.sites.xy))


def test_draws_are_averaged_or_the_worst_is_guarded(meadow):
    study = meadow("draws = 3\nseed = 5")
    each = []
    for draw in study.draws:
        moved = {k: replace(p, value=draw[k]) for k, p in study.parameters.items()}
        each.append(-log_det(covariances(replace(study, parameters=moved))))
    each = np.array(each)
    assert study.design().criterion_value == pytest.approx(each.mean(axis=0).max(), abs=1e-3)
    worst = np.exp((each - each.max(axis=1, keepdims=True)) / 3).min(axis=0).max()
    assert study.with_settings(maximin=True).design().criterion_value == pytest.approx(worst, 1e-3)
    assert study.with_settings(seed=6).draws != study.draws


def test_earlier_surveys_count_as_known(meadow, tmp_path):
    write_table(tmp_path / "old.csv", {"id": ["S0"] * 3, "time": [2, 5, 9], "value": [8, 9, ""]})
    study = meadow('earlier = "old.csv"')
    seen = poisson_rows(study)[0, :2]
    best = -log_det(covariances(study, seen.T @ seen)).min()
    assert study.design().criterion_value == pytest.approx(best, abs=1e-3)


def test_common_visit_times_are_chosen_with_the_sites(meadow):
    study = meadow("visits = 2", ("[2, 5, 9]", "[1, 3, 5, 9]"))
    rows = poisson_rows(study)
    each = np.einsum("stp,stq->stpq", rows, rows)[SUBSETS].sum(axis=1)
    best = max(log_det(each[:, list(pair)].sum(axis=1)).max() for pair in combinations(range(4), 2))
    plan = study.design()
    assert plan.criterion_value == pytest.approx(best, abs=1e-3)
    assert -log_det(plan.covariance) == pytest.approx(best, abs=1e-3)
    assert len(plan.visits) == 8 and len(set(plan.visits.start)) == 2


def test_each_site_can_have_its_own_time(meadow):
    study = meadow("visits = 1\ncommon_times = false", ("[2, 5, 9]", "[3, 9, 25]"))
    rows = poisson_rows(study)[SUBSETS]
    picks = (rows[:, range(4), times] for times in product(range(3), repeat=4))
    best = max(log_det(pick.swapaxes(1, 2) @ pick).max() for pick in picks)
    plan = study.design()
    assert plan.criterion_value == pytest.approx(best, abs=1e-3)
    assert len(plan.visits) == 4 and len(set(plan.visits.start)) > 1


def test_the_fewest_sites_for_a_standard_error(meadow):
    study = meadow("replicates = 9\nstandard_errors = { D = 25 }", ("sites = 4", ""))
    plan = study.design()
    size = plan.replicates.sum()
    assert plan.standard_errors["D"] <= 25 and plan.effort_curve.fewest == size
    assert len(plan.visits) == 3 * size
    smaller = study.with_settings(sites=int(size) - 1, standard_errors=None).design()
    assert smaller.standard_errors["D"] > 25


def test_a_budget_alone_sets_the_size(meadow):
    plan = meadow("budget = 9", ("sites = 4", "")).design()
    assert plan.sites.attributes["cost"].sum() == 9


def test_two_crews_share_the_sites(meadow):
    plan = meadow("max_tour = [240, 200]").design()
    lengths = sorted(walk.length for walk in plan.tours)
    assert len(lengths) == 2 and lengths[0] <= 200 and lengths[1] <= 240


def test_travel_by_a_table_of_costs(meadow, tmp_path):
    ids = [*(f"S{n}" for n in range(12)), "hut"]
    costs = np.random.default_rng(0).uniform(1, 9, (13, 13)) * (1 - np.eye(13))
    write_table(tmp_path / "hours.csv", {"id": ids} | dict(zip(ids, costs.T, strict=True)))
    keys = '[travel]\ncosts = "hours.csv"\nbase_camp = "hut"\nvisit_cost = 0.5\nunit = "hours"'
    plan = meadow(keys).design()
    ways = ([12, *order, 12] for order in permutations(chosen(plan)))
    assert plan.tour_length == pytest.approx(2 + min(costs[w[:-1], w[1:]].sum() for w in ways))
    assert "hours" in str(plan)


def test_travel_over_friction_goes_round_a_barrier(meadow, tmp_path):
    study = meadow()
    write_raster(tmp_path / "slow.tif", np.full((12, 16), 2.0), study.landscape.grid)
    wall = shapely.box(72, -10, 78, 98)
    with pytest.warns(UserWarning, match="crs"):
        write(tmp_path / "wall.gpkg", [wall.wkb], [], [], geometry_type="Polygon")
    slow = meadow('[travel]\nfriction = "slow.tif"').design()
    assert slow.tour_length == pytest.approx(2 * study.design().tour_length, rel=0.03)
    walled = meadow('[travel]\nfriction = "slow.tif"\nbarriers = "wall.gpkg"').design()
    assert walled.tour_length > 1.2 * slow.tour_length
    assert not shapely.LineString(walled.tours[0].path).intersects(wall)


def test_dt_looks_where_a_rival_model_cannot_follow(meadow):
    rival = """criterion = "DT"\nbalance = 0
[rival.model]\nreaction = "r * u"
[rival.parameters]
r_open = { value = 0.2 }\nr_wood = { value = 0.1 }\nD = { value = 60, min = 1 }"""
    study = meadow(rival)
    plan = study.design()
    assert chosen(plan) != chosen(meadow().design())
    fixed = study.with_settings(fixed=list(meadow().design().sites.ids)).design()
    assert plan.criterion_value > fixed.criterion_value


def test_an_estimated_dispersion_has_its_textbook_error(meadow):
    edits = (
        ('"poisson"', '"gaussian"\nsd = "s"'),
        ("[parameters]", "[parameters]\ns = { value = 2 }"),
    )
    plan = meadow("", *edits).design()
    assert plan.errors_of(plan.design)["s"] == pytest.approx(2 / np.sqrt(24))


def test_dates_reach_the_field_sheet(meadow, tmp_path):
    edit = ("[2, 5, 9]", '[2027-05-15, "2027-06-05", 9]')
    plan = meadow('[time]\norigin = 2027-05-01\nunit = "week"', edit).design()
    assert plan.criterion_value == meadow().design().criterion_value
    plan.write(tmp_path / "out")
    assert str(dt.date(2027, 7, 3)) in (tmp_path / "out" / "field_sheet.csv").read_text("utf-8-sig")


def test_traps_and_transects_share_a_study(meadow, tmp_path):
    samplers = """strata = "sampler"\nat_least = 1
[samplers.walk]
observation = { family = "binomial", trials = 3, mean = "1 - exp(-u / 9000)", times = [4] }
candidates = { spacing = 40, width = 5, angle = 90 }"""
    edits = [(f"[{key}]", f"[samplers.trap.{key}]") for key in ("observation", "candidates")]
    plan = meadow(samplers, *edits).design()
    assert sorted(plan.sites.samplers) == ["trap"] * 3 + ["walk"] and len(plan.visits) == 10
    plan.write(tmp_path / "out")


def test_candidates_on_a_grid_leave_out_what_is_excluded(meadow):
    edit = ('file = "candidates.csv"', 'spacing = 20\nexclude = "habitat == 2 and y > 60"')
    x, y = meadow("", edit).candidates.xy.T
    assert len(x) == 36 and not ((x > 80) & (y > 60)).any()


def test_cells_that_are_small_enough_are_kept(meadow):
    plan = meadow("refine = true").design()
    halved = meadow("", ("[landscape.layers]", "[landscape]\ncell_size = 5\n[landscape.layers]"))
    expected = halved.evaluate(plan.sites).covariance.diagonal() ** 0.5
    assert plan.covariance.diagonal() ** 0.5 == pytest.approx(expected, rel=0.05)
    assert plan.extra["refined"]["cell_size"] == 10
    assert 0 < plan.extra["refined"]["largest_change"] < 0.05


def test_evaluate_scores_candidates_and_new_places_alike(meadow, tmp_path):
    study = meadow()
    values, own = -log_det(covariances(study)), [0, 1, 2, 6]
    x, y = study.candidates.xy[own].T
    write_table(tmp_path / "ids.csv", {"id": [f"S{n}" for n in own]})
    write_table(tmp_path / "places.csv", {"id": ["a", "b", "c", "S0"], "x": x, "y": y})
    for name in ("ids.csv", "places.csv"):
        plan = study.evaluate(tmp_path / name)
        assert plan.criterion_value == pytest.approx(values[SUBSETS.index(own)], abs=1e-3)
        share = np.exp((values[SUBSETS.index(own)] - values.max()) / 3)
        assert (1 / plan.optimum.efficiency, plan.efficiency_bound) == pytest.approx(
            [share] * 2, 1e-3
        )
        assert not plan.proven_optimal
    compared = meadow('compare = { old = "places.csv" }').design()
    assert compared.rivals[-1].efficiency == pytest.approx(share, 1e-3)
    assert chosen(compared) == SUBSETS[values.argmax()]


def test_evaluate_says_what_a_design_cannot_estimate(meadow, tmp_path):
    study = meadow("", ("[2, 5, 9]", "[5]"))
    with pytest.warns(FieldplanWarning) as caught:
        plan = study.evaluate(traps([[20, 20], [100, 30]]))
    assert "your design cannot estimate" in " ".join(str(w.message) for w in caught)
    plan.write(tmp_path / "out")
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert result["standard_errors"] == dict.fromkeys(study.estimate)


@pytest.mark.parametrize("shape", ["spacing = 20", "spacing = 20\nwidth = 2\nlength = 20"])
def test_ids_keep_their_places_when_others_are_excluded(meadow, shape):
    whole, fewer = (
        meadow("", ('file = "candidates.csv"', f"{shape}\n{exclude}")).candidates
        for exclude in ("", 'exclude = "x < 40"')
    )
    assert len(fewer) < len(whole)
    np.testing.assert_allclose(fewer.xy, whole.xy[whole.index(fewer.ids)])


def test_the_studys_encoding_holds_for_candidates_designs_and_sheets(meadow, tmp_path):
    """In Windows-1252 these bytes spell western words, so no guess could be right."""
    ids = ["čaj", "čas", "čert", "čin"]
    rows = [f"{name},{20 + 35 * k},{100 - 20 * k}" for k, name in enumerate(ids)]
    (tmp_path / "candidates.csv").write_bytes("\n".join(["id,x,y", *rows]).encode("cp1250"))
    sheet = [f"{name},{time},{9 + time}" for name in ids for time in (2, 5)]
    (tmp_path / "seen.csv").write_bytes("\n".join(["id,time,value", *sheet]).encode("cp1250"))
    study = meadow("", ("format = 1", 'format = 1\nencoding = "cp1250"'))
    assert list(study.candidates.ids) == ids
    assert list(study.fit(tmp_path / "seen.csv").observations.visits.sites.ids) == ids
    assert set(study.evaluate(tmp_path / "candidates.csv").sites.ids) == set(ids)
    with pytest.raises(InputError, match="encoding: unknown encoding"):
        meadow("", ("format = 1", 'format = 1\nencoding = "czech"'))
