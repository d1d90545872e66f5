"""Imperfect detection and the covariates of visits, from the study file through every verb."""

import csv

import numpy as np
import pytest
from fieldplan.doe import load_study
from fieldplan.solvers import FieldplanWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")

FLAT = """\
format = 1
[landscape]
extent = [0, 0, 1000, 1000]
cell_size = 100
[model]
initial = "level"
[parameters]
{parameters}
[observation]
{observation}
[candidates]
{candidates}
[design]
sites = {sites}
pareto = false
draws = 0
"""
CHANCES = "level = {{ value = {}, min = 0, max = 1 }}\np = {{ value = 0.3, min = 0, max = 1 }}"
OCCUPANCY = 'family = "occupancy"\ndetection = "p"\ntimes = [0]\nrepeats = 3'
SCALE = "level = { value = 0.01, min = 0, max = 1 }\nscale = { value = 12, min = 1, max = 50 }"
BANDS = 'family = "poisson"\ntimes = [0]\ndistance = { bands = [0, 10, 30], scale = "scale" }'
WEATHER = """\
family = "poisson"
detection = "exp(b * wind) * who"
times = [0, 1]
[observation.covariates]
wind = [0, 2]
who = { planned = "Ann", levels = { Ann = 1, Bob = 0.5 } }"""
WIND = "level = { value = 9, min = 0, max = 99 }\nb = { value = -0.2, min = -2, max = 2 }"


@pytest.fixture
def study(tmp_path):
    def load(parameters, observation, candidates="spacing = 100", sites=40, more=""):
        parts = {"parameters": parameters, "observation": observation, "candidates": candidates}
        (tmp_path / "s.toml").write_text(FLAT.format(**parts, sites=sites) + more)
        return load_study(tmp_path / "s.toml")

    return load


@pytest.fixture
def sheet(tmp_path):
    def write(text):
        (tmp_path / "sheet.csv").write_text(text.replace(" / ", "\n"))
        return tmp_path / "sheet.csv"

    return write


def test_the_best_numbers_of_visits_are_those_of_mackenzie_and_royle(study):
    plans = [study(CHANCES.format(n / 10), OCCUPANCY, sites=2).design() for n in range(1, 10)]
    assert [plan.extra["repeats"]["best"] for plan in plans] == [5, 5, 5, 5, 6, 6, 7, 8, 10]


def test_an_occupancy_design_promises_the_closed_form_variance(study):
    plan = study(CHANCES.format(0.6), OCCUPANCY).design()
    ever = 1 - 0.7**3
    variance = 0.6 / 40 * (0.4 + (1 - ever) / (ever - 3 * 0.3 * 0.7**2))
    assert plan.covariance[0, 0] == pytest.approx(variance)
    assert plan.standard_errors["level"] > np.sqrt(variance)  # 40 sites are too few for it to hold
    assert any("`repeats = 6`" in sentence for sentence in plan.statements)


@pytest.mark.parametrize(
    ("parameters", "observation", "candidates"),
    [
        (CHANCES.format(0.6), OCCUPANCY.replace("= 3", "= 6"), "spacing = 100"),
        (
            "level = { value = 4, min = 0, max = 40 }\np = { value = 0.6, min = 0, max = 1 }",
            OCCUPANCY.replace("occupancy", "n-mixture"),
            "spacing = 100",
        ),
        (
            "level = { value = 4, min = 0, max = 40 }\nz = { value = 0.3, min = 0, max = 0.9 }",
            'family = "poisson"\ntimes = [0, 1]\nzero_inflation = "z"',
            "spacing = 100",
        ),
        (SCALE, BANDS, "spacing = 100\nwidth = 60\nlength = 100"),
        (WIND, WEATHER, "spacing = 100"),
    ],
    ids=["occupancy", "n-mixture", "zeros", "distance", "weather"],
)
def test_the_loop_closes_through_files(study, tmp_path, parameters, observation, candidates):
    loaded = study(parameters, observation, candidates, more="[check]\nrivals = []\n")
    plan = loaded.design()
    plan.write(tmp_path / "plan")
    simulation = loaded.simulate(tmp_path / "plan", seed=3)
    simulation.write(tmp_path / "filled.csv")
    result = loaded.fit(tmp_path / "filled.csv")
    result.write(tmp_path / "fit")
    assert result.estimates == pytest.approx(loaded.fit(simulation).estimates, rel=1e-5)
    replicates = 60
    spread = loaded.check(tmp_path / "plan", replicates=replicates, workers=1).design.spread
    for name, promised in plan.standard_errors.items():
        assert abs(result.estimates[name] - loaded.values[name]) < 4 * promised
        assert spread[name] == pytest.approx(promised, rel=4 / np.sqrt(2 * replicates))


def test_the_blank_sheet_asks_for_the_weather_and_states_the_bands(study, tmp_path):
    observation = WEATHER + '\n[observation.distance]\nbands = [0, 10, 30]\nscale = "12"'
    study(WIND, observation, sites=1).design().write(tmp_path / "plan")
    with open(tmp_path / "plan" / "field_sheet.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["wind"], row["who"], float(row["distance_to"])) for row in rows] == [
        ("", "", 10),
        ("", "", 30),
    ] * 2


def test_each_visits_own_weather_and_observer_are_fitted(study, sheet):
    rows = "x,y,time,Wind,who,value / 50,50,0,0,Ann,20 / 50,50,1,1,Bob,5"
    result = study(WIND, WEATHER).fit(sheet(rows))
    assert result.estimates == pytest.approx({"level": 20, "b": np.log(0.5)}, rel=1e-5)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("x,y,time,who,value / 50,50,0,Ann,20", "uses the covariate 'wind'"),
        ("x,y,time,wind,who,value / 50,50,0,,Ann,2 / 50,50,1,1,Ann,2", "t = 0: expected a number"),
        ("x,y,time,wind,who,value / 50,50,0,calm,Ann,20", "row 2, column 'wind'"),
        ("x,y,time,wind,who,value / 50,50,0,1,,20", "'who' is 'empty'"),
    ],
)
def test_a_missing_covariate_is_never_replaced_by_the_planned_one(study, sheet, rows, message):
    with pytest.raises(InputError, match=message):
        study(WIND, WEATHER).fit(sheet(rows))


def test_exact_distances_are_tallied_into_bands(study, sheet):
    loaded = study(SCALE, BANDS)
    banded = "x,y,time,distance_from,distance_to,value / 50,50,0,0,10,3 / 50,50,0,10,30,2"
    banded += " / 250,50,0,0,10,0 / 250,50,0,10,30,0"
    expected = loaded.fit(sheet(banded)).estimates
    exact = "x,y,time,distance,value / 50,50,0,0,1 / 50,50,0,9,2 / 50,50,0,10,1 / 50,50,0,30,1"
    with pytest.warns(FieldplanWarning, match="1 sighting"):
        result = loaded.fit(sheet(exact + " / 50,50,0,31,1 / 250,50,0,,0"))
    assert result.estimates == pytest.approx(expected)
    with pytest.raises(InputError, match="row 4: the bands of this visit do not add up"):
        loaded.fit(sheet(banded.rpartition(" / ")[0]))


@pytest.mark.parametrize(
    ("observation", "more", "message"),
    [
        (OCCUPANCY.replace("repeats = 3", ""), "", "needs `repeats`"),
        (OCCUPANCY, "replicates = 2", "`replicates` does not apply"),
        (OCCUPANCY, "visits = 2", "`visits` does not apply"),
        (OCCUPANCY + "\nzero_inflation = 0.1", "", "only Poisson and negative-binomial"),
        (OCCUPANCY + "\nwindows = [[0, 1]]", "", "take no `windows`"),
        (OCCUPANCY + "\ncovariates = { wind = [1, 2] }", "", "found 2 planned values"),
        (OCCUPANCY + '\ncovariates = { who = "Ann" }', "", "`levels` for a factor"),
        (OCCUPANCY + "\ncovariates = { p = 1 }", "", "name is taken"),
        (OCCUPANCY.replace('"p"', '"p * wind"'), "", "under `covariates`"),
        ('family = "poisson"\ntimes = [0]\nseason = 1', "", "takes no `season`"),
        (BANDS.replace('"scale"', "1").replace("10, 30", "30, 10"), "", "rising edges"),
    ],
)
def test_mistakes_are_named(study, observation, more, message):
    with pytest.raises(InputError, match=message):
        study(CHANCES.format(0.5), observation, more=more).design()
