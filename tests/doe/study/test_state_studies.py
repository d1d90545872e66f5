"""Several states, releases and events from a study file, against closed forms."""

import numpy as np
import pyproj
import pytest
from fieldplan.doe import load_study
from fieldplan.solvers import InputError

WEST, SOUTH = 500_000, 5_000_000
STAGES = f"""\
format = 1
[time]
unit = "day"
origin = 2027-05-01
[landscape]
extent = [{WEST}, {SOUTH}, {WEST + 120}, {SOUTH + 120}]
cell_size = 10
crs = 32631
[model.states.larvae]
initial = 2
reaction = "-m * larvae"
[model.states.adults]
diffusion = "D"
reaction = "m * larvae"
RELEASE
[parameters]
m = {{ value = 0.2, min = 0.1, max = 0.4 }}
D = {{ value = 60, min = 30, max = 120 }}
[observation]
family = "poisson"
mean = "20 * adults"
times = [2, 6]
[candidates]
spacing = 30
[design]
sites = 4
robust = false
draws = 0
refine = false
pareto = false
"""
POINT = f"x = {WEST + 43}, y = {SOUTH + 71}"
RELEASE = f"release = {{ {POINT}, amount = 900, time = 1, every = 2, until = 3 }}"
LON, LAT = pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform(WEST + 43, SOUTH + 71)


@pytest.fixture
def stages(tmp_path):
    def load(release=RELEASE, more="", *edits):
        text = STAGES.replace("RELEASE", release) + more
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "study.toml").write_text(text)
        return load_study(tmp_path / "study.toml")

    return load


def means(study):
    return study.model.predict(study.values, study.visits).mean


@pytest.mark.parametrize(
    "release",
    [
        f"{{ lon = {LON}, lat = {LAT}, amount = 900, time = [2027-05-02, 2027-05-04] }}",
        f"{{ x = {LON}, y = {LAT}, crs = 4326, amount = 900, time = [1, 3] }}",
        f"[{{ {POINT}, amount = 900, time = 1 }}, {{ {POINT}, amount = '300 * t', time = 3 }}]",
        '{ file = "dated.csv", amount = "0.5 * amount" }',
        '{ file = "plain.csv", amount = 900, time = [1, 3] }',
    ],
)
def test_a_release_means_the_same_however_it_is_given(stages, tmp_path, release):
    rows = "".join(f"{LON},{LAT},1800,2027-05-0{day}\n" for day in (2, 4))
    (tmp_path / "dated.csv").write_text("lon,lat,amount,date\n" + rows)
    (tmp_path / "plain.csv").write_text(f"x,y\n{WEST + 43},{SOUTH + 71}\n")
    np.testing.assert_allclose(means(stages(f"release = {release}")), means(stages()), rtol=1e-6)


def test_each_state_has_its_forecast_after_a_cull(stages):
    cull = '[[model.event]]\ntime = 2027-05-05\nset = { larvae = "0.25 * larvae" }\n'
    study = stages(RELEASE, cull)
    result = study.fit(study.simulate(study.design()))
    maps = {each.name: each.values for each in result.maps}
    m = result.estimates["m"]
    larvae = 0.5 * np.exp(-6 * m)
    np.testing.assert_allclose(maps["forecast_larvae_2027-05-07"], larvae, rtol=1e-4)
    adults = 2 - 1.5 * np.exp(-4 * m) - larvae + 1800 / 120**2
    assert maps["forecast_adults_2027-05-07"].mean() == pytest.approx(adults, rel=1e-4)


def test_a_target_may_be_the_abundance_of_a_state(stages):
    plan = stages(RELEASE, 'criterion = "c"\ntarget = "larvae"\n').design()
    slope = 6 * 2 * 120**2 * np.exp(-6 * 0.2)
    expected = (slope * plan.standard_errors["m"]) ** 2
    assert plan.criterion_value == pytest.approx(expected, rel=1e-3)


def test_a_map_of_several_states_says_which_it_predicts(stages):
    summed = stages(RELEASE, 'criterion = "I"\n').design()
    assert any("larvae + adults" in text for text in summed.warnings)
    plan = stages(RELEASE, 'criterion = "I"\nforecast_of = "larvae"\n').design()
    expected = (6 * 2 * np.exp(-6 * 0.2) * plan.standard_errors["m"]) ** 2
    assert plan.criterion_value == pytest.approx(expected, rel=1e-3)


def test_one_density_may_be_harvested(meadow):
    halved = meadow('[[model.event]]\ntime = 9\nset = { u = "u / 2" }\n')
    expected = means(meadow()) * np.where(halved.visits.end == 9, 0.5, 1)
    np.testing.assert_allclose(means(halved), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("20 * adults", "20 * u"), r"observation.mean: .*larvae"),
        (('"m * larvae"', '"m * larva"'), r"model.states.adults.reaction: .*'larvae'"),
        (("[model.states.larvae]", "[model]\ninitial = 1\n[model.states.larvae]"), "model.initial"),
        (("[model.states.larvae]", "[model.states.m]"), "name of a parameter"),
        (("amount = 900, ", ""), "`amount` is missing"),
        (("time = 1,", "time = -1,"), "before the model's start"),
        ((POINT, f"lon = {LAT}, lat = {LON}"), "the release"),
        ((POINT, "x = 1, lat = 2"), "expected a place"),
        (("[design]", "[[model.event]]\ntime = 1\nset = { adult = 0 }\n[design]"), "'adults'"),
        (("[design]", "[reduction]\n[design]"), "only one density"),
        (("[time]", '[model]\nkind = "parameter-varying"\n[time]'), "`states` needs the kind"),
        (("[time]", '[model]\nmovement = "fractional"\n[time]'), "`states` needs the kind"),
    ],
)
def test_mistakes_name_their_key(stages, edit, message):
    with pytest.raises(InputError, match=message):
        stages(RELEASE, "", edit)
