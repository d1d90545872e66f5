"""Totals, their changes and derived quantities: in a fit, and as the aim of a design."""

import csv
import json
import math

import numpy as np
import pytest
from fieldplan import InputError
from fieldplan.doe import load_study
from fieldplan.models import Fit, write_table
from fieldplan.models.fitting.totals import derived_quantity
from scipy import stats

REGRESSION = """\
format = 1
[model]
kind = "regression"
terms = {terms}
[observation]
family = "{family}"
{observation}
[candidates]
file = "grid.csv"
{more}
"""
PLAIN = "robust = false\ndraws = 0\nrefine = false\npareto = false\n"
X, Y = (each.ravel() + 0.5 for each in np.mgrid[:10, :6])
DEPTH = X / 10
BANK = np.where(Y < 2, "south", "north")


@pytest.fixture
def regression(tmp_path):
    write_table(tmp_path / "grid.csv", {"x": X, "y": Y, "depth": DEPTH, "bank": BANK})

    def load(more="", terms=("factor(t)",), family="poisson", observation=""):
        parts = {"terms": list(terms), "family": family, "observation": observation, "more": more}
        (tmp_path / "study.toml").write_text(REGRESSION.format(**parts))
        return load_study(tmp_path / "study.toml")

    return load


@pytest.fixture
def sheet(tmp_path):
    """Writes the values of each year, at the first so many cells."""

    def write(by_year):
        cell = np.concatenate([np.arange(len(each)) for each in by_year.values()])
        columns = {"x": X[cell], "y": Y[cell], "depth": DEPTH[cell]}
        columns["time"] = np.repeat(list(by_year), [*map(len, by_year.values())])
        write_table(tmp_path / "seen.csv", columns | {"value": np.concatenate([*by_year.values()])})
        return tmp_path / "seen.csv"

    return write


# Less varied than Poisson counts, so that the errors are the model's own.
COUNTS = {2020: [7, 8, 9, 8] * 5, 2021: [5, 6, 7, 6] * 5, 2023: [4, 3, 4, 5] * 5}


def test_yearly_totals_changes_and_trend_have_their_closed_forms(regression, sheet, tmp_path):
    study = regression('[abundance]\narea = 2\nby = "bank"', observation="detection = 0.5")
    result = study.fit(sheet(COUNTS), workers=1)
    document = result.document()
    assert [each["time"] for each in document["abundance"]] == [2020, 2021, 2023]
    assert document["abundance_measure"] == "total"
    caught = np.array([sum(each) for each in COUNTS.values()])
    totals = caught / 20 / 0.5 * 120
    for entry, total, count in zip(document["abundance"], totals, caught, strict=True):
        assert entry["estimate"] == pytest.approx(total, rel=1e-4)
        assert entry["standard_error"] == pytest.approx(total / count**0.5, rel=1e-3)
        ends = total * np.exp(np.array([-1.96, 1.96]) / count**0.5)
        assert entry["interval"] == pytest.approx(ends, rel=1e-3)
    change = result.abundance.change(2020, 2023)
    assert change.estimate == pytest.approx(-0.5, rel=1e-4)
    assert change.standard_error == pytest.approx(0.5 * (1 / 160 + 1 / 80) ** 0.5, rel=1e-3)
    slope = np.polyfit(list(COUNTS), np.log(totals), 1)[0]
    assert document["abundance_trend"]["estimate"] == pytest.approx(math.expm1(slope), rel=1e-3)
    assert document["abundance_trend"]["per"] == "year"
    assert result.abundance.total(2020, "south").estimate == pytest.approx(totals[0] / 3, rel=1e-4)
    assert result.sentences()[0].startswith("The total abundance in 2023 is 960 ")
    result.write(tmp_path / "fit")
    with (tmp_path / "fit" / "abundance.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["region"] for row in rows] == ["all"] * 3 + ["north"] * 3 + ["south"] * 3
    assert result.abundance.to_frame()["low"].tolist() == [float(row["low"]) for row in rows]
    assert result.abundance.plot().get_ylabel() == "total abundance"


def test_without_detection_it_is_an_index(regression, sheet):
    result = regression().fit(sheet(COUNTS), workers=1)
    assert result.document()["abundance_measure"] == "index"
    assert "index of abundance" in result.sentences()[0]


def test_presence_gives_the_area_occupied_within_the_whole_area(regression, sheet):
    study = regression("[abundance]\narea = 4", (), "bernoulli", "detection = 1")
    abundance = study.fit(sheet({2020: [1] * 19 + [0]}), workers=1).abundance
    assert abundance.measure == "area occupied"
    assert abundance.total().estimate == pytest.approx(0.95 * 240, rel=1e-4)
    assert abundance.total().interval[1] < 240
    assert abundance.trend() is None


def test_regions_may_be_polygons(regression, sheet, tmp_path):
    def zone(name, west, east):
        ring = [[west, 0], [east, 0], [east, 6], [west, 6], [west, 0]]
        shape = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"zone": name}, "geometry": shape}

    features = [zone("near", 0, 2.5), zone("far", 2.5, 10)]  # the edge runs through some places
    (tmp_path / "z.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    study = regression('[abundance]\nby = { file = "z.geojson", field = "zone" }')
    abundance = study.fit(sheet(COUNTS), workers=1).abundance
    found = [abundance.total(2020, name).estimate for name in ("near", "far")]
    assert found == pytest.approx([8 * 18, 8 * 42], rel=1e-4)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ('[abundance]\nby = "banks"', "abundance.by.*bank"),
        ('[abundance]\narea = "1 - x"', "abundance.area.*expected 0 or more"),
        ('[fit]\nderived = { twice = "2 * intercpt" }', "fit.derived.twice.*intercept"),
        ('[fit]\nderived = { abundance = "intercept" }', "is taken"),
    ],
)
def test_mistakes_name_their_key(regression, sheet, more, words):
    with pytest.raises(InputError, match=words):
        regression(more).fit(sheet(COUNTS), workers=1)


def test_site_effects_give_the_mean_and_not_the_typical_site(regression, sheet):
    generator = np.random.default_rng(0)
    means = 5 * np.exp(generator.normal(0, 1, 30))
    counts = {year: generator.poisson(means) for year in (1, 2, 3)}
    result = regression("[random_effects]\nsite = 1.0", ()).fit(sheet(counts), workers=1)
    typical = 60 * math.exp(result.estimates["intercept"])
    assert result.abundance.total().estimate == pytest.approx(typical * math.exp(0.5), rel=0.15)


@pytest.mark.filterwarnings("ignore:the standard error is wider")
def test_a_density_adds_up_to_its_maps_with_or_without_a_field(meadow):
    more = "pareto = false\n[forecast]\ntimes = [9, 12]\n"
    more += '[abundance]\nby = "habitat"\n[fit]\nrefine = false\n'
    for field in "", "[random_field]\nsd = 0.4\nrange = 60\n":
        study = meadow(more + field)
        result = study.fit(study.simulate(study.design(workers=1)), workers=1)
        abundance = result.abundance
        assert abundance.totals.times == [2, 5, 9, 12]
        for time, each in zip((9, 12), result.maps, strict=True):
            halves = [100 * each.values[:, :8].sum(), 100 * each.values[:, 8:].sum()]
            assert abundance.total(time).estimate == pytest.approx(sum(halves), rel=1e-4)
            found = [abundance.total(time, region).estimate for region in "12"]
            assert found == pytest.approx(halves, rel=1e-4)  # the solver's own error


def test_derived_intervals_keep_within_what_is_possible():
    bounds = {"r": (0, np.inf), "D": (0, np.inf)}
    estimates = {"r": 1.0, "D": 4.0, "b": 3.0}
    fit = Fit(estimates=estimates, covariance=np.diag([0.64, 9, 4]), bounds=bounds)
    z = stats.norm.ppf(0.975) * np.array([-1, 1])
    speed = derived_quantity(fit, "2 * sqrt(r * D)")
    error = math.hypot(2 * 0.8, 0.5 * 3)
    assert speed[:2] == pytest.approx((4, error))
    assert speed.interval == pytest.approx(4 * np.exp(z * error / 4))
    assert derived_quantity(fit, "r - D").interval == pytest.approx(-3 + z * math.hypot(0.8, 3))
    assert derived_quantity(fit, "exp(b)").interval == pytest.approx(np.exp(3 + 2 * z))


def test_a_regression_is_sized_for_its_total(regression):
    more = "[parameters]\nintercept = { value = 0 }\n[design]\n" + PLAIN
    plan = regression(more + "standard_errors = { abundance = 9.5 }", ()).design(workers=1)
    # A mean of 1 at each of 60 places is known from n counts to 60/√n.
    assert len(plan.sites) == 40
    assert plan.criterion == "c"
    target = plan.document()["target"]
    assert (target["value"], target["standard_error"]) == pytest.approx((60, 60 / 40**0.5))


@pytest.mark.filterwarnings("ignore:the standard error is wider")
def test_a_target_needs_no_criterion_and_may_be_derived(meadow):
    derived = '[fit]\nderived = { gap = "r_open - r_wood" }'
    plans = [
        meadow(more).design(workers=1)
        for more in ('criterion = "c"\ntarget = "r_open - r_wood"', f'target = "gap"\n{derived}')
    ]
    assert plans[0].sites.ids == plans[1].sites.ids
    assert len({plan.document()["target"]["standard_error"] for plan in plans}) == 1


def test_under_a_field_the_plan_promises_the_error_of_kriging(regression):
    more = "[parameters]\nintercept = { value = 10 }\n[random_field]\nsd = 2\nrange = 5\n"
    more += f'[design]\nsites = 8\ntarget = "abundance"\n{PLAIN}'
    study = regression(more, (), "gaussian", "sd = 1")
    plan = study.design(workers=1)
    chosen = study.candidates.index(plan.sites.ids)
    field = study.inference.field.felt_by(study.visits).between(np.arange(60), np.arange(60))
    ones = np.ones((8, 1))
    system = np.block([[field[np.ix_(chosen, chosen)] + np.eye(8), ones], [ones.T, 0]])
    right = np.append(field[chosen].sum(axis=1), 60)
    error = (field.sum() - right @ np.linalg.solve(system, right)) ** 0.5
    assert plan.document()["target"]["standard_error"] == pytest.approx(error, rel=1e-3)


TREND = """\
format = 1
[landscape]
extent = [0, 0, 6, 6]
cell_size = 1
[model]
kind = "gompertz"
start = 2020
spacing = 1
[parameters]
alpha = { value = 4 }
trend = { value = -0.1 }
phi = 0
rho = 0.3
range = 3
sigma_E = 0.4
[observation]
family = "poisson"
detection = 1
years = [2020, 2021, 2022, 2023]
[candidates]
spacing = 1
[fit]
refine = false
"""


def test_a_trend_that_counts_every_cell_finds_what_was_counted(tmp_path):
    (tmp_path / "trend.toml").write_text(TREND)
    study = load_study(tmp_path / "trend.toml")
    visits = study.visits
    counts = study.model.simulate(study.values, visits)
    x, y = visits.sites.xy[visits.site].T
    write_table(tmp_path / "seen.csv", {"x": x, "y": y, "year": visits.end, "value": counts})
    entries = study.fit(tmp_path / "seen.csv", workers=1).document()["abundance"]
    assert [each["time"] for each in entries] == [2020, 2021, 2022, 2023]
    for each in entries:
        count = counts[visits.end == each["time"]].sum()
        assert each["estimate"] == pytest.approx(count, abs=0.5 * count**0.5)
        assert each["standard_error"] == pytest.approx(count**0.5, rel=0.1)
        # However little four years tell of how years differ, each of these was counted.
        assert np.ptp(each["interval"]) == pytest.approx(2 * 1.96 * count**0.5, rel=0.1)


def test_unseen_sites_add_their_lognormal_variance_to_a_total(regression, sheet):
    result = regression("[random_effects]\nsite = 1.2", ()).fit(sheet({1: [9000] * 20}), workers=1)
    typical = math.exp(result.estimates["intercept"])
    unseen = 40 * typical**2 * math.exp(1.2**2) * math.expm1(1.2**2)
    assert result.abundance.totals.shared[0, 0] == pytest.approx(unseen, rel=1e-3)


def test_a_fit_on_a_mesh_with_a_smooth_predicts_the_same_once_stored(regression, sheet, tmp_path):
    generator = np.random.default_rng(0)
    means = np.exp(2 + np.sin(X / 2) + np.cos(Y))
    seen = sheet({year: generator.poisson(means) for year in range(1, 10)})
    study = regression("[random_field]\nchanges = 'yearly'", ["smooth(depth, 4)"])
    result = study.fit(seen, workers=1)
    result.write(tmp_path / "fit")
    live, stored = (study.predict(each, seen).mean for each in (result, tmp_path / "fit/fit.json"))
    assert result.fit.effects.mesh and stored == pytest.approx(live, rel=1e-9)
    assert result.abundance.total().estimate == pytest.approx(means.sum(), rel=0.1)
