import json
import warnings
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner
from fieldplan.cli import main
from fieldplan.doe import load_study
from fieldplan.models import Grid, Layer, read_landscape, write_raster, write_table
from fieldplan.solvers import FieldplanWarning, InputError

STUDY = """\
format = 1
[landscape.layers]
H = "habitat.tif"
[model]
kind = "parameter-varying"
movement = "plain"
diffusion = "D"
reaction = "(r0 + r1 * H) * u"
initial = "2 + 9 * exp(-((x - 8)^2 + (y - 9)^2) / 30)"
[parameters]
D = { value = 1, min = 0.1, max = 5 }
r0 = { value = -0.1, min = -1, max = 1 }
r1 = { value = 0.3, min = -1, max = 1 }
[observation]
family = "poisson"
mean = "200 * u"
times = [0, 1, 2, 3, 4, 5]
[candidates]
spacing = 2
[design]
sites = 6
robust = false
refine = false
prove = false
pareto = false
[identify]
groups = 4
"""
TRUTH = {"D": 1, "r0": -0.1, "r1": 0.3}
pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")


@pytest.fixture
def write(tmp_path):
    """Writes the study with some changes, beside counts simulated at every candidate."""
    grid = Grid(20, 20)
    write_raster(tmp_path / "habitat.tif", 0.5 + 0.5 * np.tanh(grid.centres()[0] / 4 - 2.5), grid)

    def study(*changes, more=""):
        text = STUDY + more
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "study.toml").write_text(text)
        return tmp_path / "study.toml"

    whole = load_study(study())
    mean = whole.model.predict(TRUTH, whole.visits).mean
    effort = np.random.default_rng(0).uniform(0.5, 2, len(mean))
    columns = {"id": np.array(whole.candidates.ids)[whole.visits.site], "time": whole.visits.start}
    counts = np.random.default_rng(1).poisson(effort * mean)
    write_table(tmp_path / "counts.csv", {**columns, "effort": effort, "value": counts})
    return study


def test_the_command_writes_estimates_rivals_and_forecasts(write, tmp_path, luck):
    path = write(more='hold_out = 1\nscenario = { H = "0" }\n[forecast]\ntimes = [7]\n')
    words = ["identify", path, tmp_path / "counts.csv", "--out", tmp_path / "out"]
    done = CliRunner().invoke(main, list(map(str, words)))
    assert done.exit_code == 0 and "held out" in done.output
    found = json.loads((tmp_path / "out" / "fit.json").read_text())
    for name, error in found["standard_errors"].items():
        assert (
            abs(found["estimates"][name] - TRUTH[name]) < luck.mean(error) < 0.25 * abs(TRUTH[name])
        )
    assert all(0 < error < 0.3 for error in found["standard_errors"].values())
    held = found["identification"]["fit_percent"]["held_out"]
    assert held["full"] > max(held["glm"], held["kriged"])
    names = "last_survey", "scenario_7", "forecast_7"
    layers = {name: Layer(tmp_path / "out" / f"{name}.tif", band=1) for name in names}
    last, worse, usual = (layer.sum() for layer in read_landscape(layers).layers.values())
    assert worse == pytest.approx(last * np.exp(2 * found["estimates"]["r0"]), rel=1e-3)
    assert usual > last and "its rivals" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("polish", ["maps", "counts"])
def test_each_polish_moves_the_estimates_and_stays_near_the_truth(write, tmp_path, polish):
    result = load_study(write(more=f'polish = "{polish}"')).identify(tmp_path / "counts.csv")
    assert result.converged and result.estimates == pytest.approx(TRUTH, rel=0.15)
    assert result.estimates != result.outcome.identification.estimates


def test_finer_pixels_do_not_shrink_the_standard_errors(write, tmp_path):
    fine = ("[landscape.layers]", "[landscape]\ncell_size = 0.25\n[landscape.layers]")
    half = (fine[0], fine[1].replace("0.25", "0.5"))
    errors = [
        load_study(write(c)).identify(tmp_path / "counts.csv").standard_errors for c in (half, fine)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.3)


def test_the_other_verbs_work_on_this_kind(write, tmp_path):
    study = load_study(write())
    plan = study.design(workers=1)
    assert study.evaluate(plan.sites, workers=1).criterion_value == pytest.approx(
        plan.criterion_value
    )
    assert study.fit(study.simulate(plan, seed=1), workers=1).estimates == pytest.approx(
        TRUTH, 0.15
    )
    study.check(plan, replicates=3, workers=1).write(tmp_path / "check")
    assert (tmp_path / "check" / "check.json").is_file()


def test_a_fitted_scheduling_variable_allows_only_identify(write, tmp_path):
    rule = '[model.scheduling]\ncovariates = ["habitat", "t"]\ncap = 12\n[parameters]'
    study = load_study(write(('H = "hab', 'habitat = "hab'), ("[parameters]", rule)))
    calls = [study.design, study.information]
    calls += [
        partial(verb, "a") for verb in (study.evaluate, study.simulate, study.fit, study.check)
    ]
    for call in calls:
        with pytest.raises(InputError, match="only `fieldplan identify`"):
            call()
    result = study.identify(tmp_path / "counts.csv")
    h = next(each.values for each in result.maps if each.name == "scheduling")
    assert "habitat" in result.outcome.habitat.terms and 0 < h.min() < h.max() <= 1


def test_land_use_is_read_on_its_own_finer_cells(write, tmp_path):
    grid = Grid(80, 80, 0.25, 0.25)
    stripes = np.where(grid.centres()[0] < 10, 1, np.arange(80) % 4)
    write_raster(tmp_path / "cover.tif", stripes, grid)
    rule = '[model.scheduling]\nland_use = "cover.tif"\nradius = 1\n[parameters]'
    h = load_study(write(('H = "hab', 'habitat = "hab'), ("[parameters]", rule))).landscape.layer(
        "H"
    )
    assert not h[:, :8].any() and h[2:-2, 12:-2] == pytest.approx(np.log(4), abs=0.01)


def test_a_period_gathers_scattered_visits(write, tmp_path):
    rows = [line.split(",") for line in (tmp_path / "counts.csv").read_text().split()]
    for number, row in enumerate(rows[1:]):
        row[1] = str(float(row[1]) + number * 1e-5)
    (tmp_path / "counts.csv").write_text("\n".join(map(",".join, rows)))
    with pytest.raises(InputError, match=r"counts.csv: found 1 observation.*`period`"):
        load_study(write()).identify(tmp_path / "counts.csv")
    result = load_study(write(more="period = 1")).identify(tmp_path / "counts.csv")
    assert result.outcome.maps.times == pytest.approx(np.arange(6), abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"200 * u"', '"200 * u + 1"', "positive multiple of u"),
        ('"poisson"', '"binomial"\ntrials = 100000', "cannot be kriged"),
        ("r0 + r1 * H", "r0 * exp(r1 * H)", "model: reaction: to be identified"),
        ("groups = 4", "group = 4", "did you mean 'groups'"),
        ("groups = 4", "hold_out = 4", "fewer than 3"),
        ("groups = 4", "skip = 4", "expected 0 to 3"),
        ("groups = 4", 'covariates = ["rain"]', "unknown covariate 'rain'"),
        ("groups = 4", 'scenario = { G = "1" }', "no layer 'G'"),
        ("groups = 4", "[forecast]\ntimes = [4]", "before the last survey"),
        ("[parameters]", '[model.scheduling]\nname = "G"\ncap = 1\n[parameters]', "either"),
        ('"plain"', '"fokker-planck"', "model.movement"),
    ],
)
def test_mistakes_are_named(write, tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_study(write((old, new))).identify(tmp_path / "counts.csv")


def test_a_reduced_design_is_the_full_one_and_says_so(write, tmp_path):
    changes = ("min = -1, max = 1", "min = -0.2, max = 0.4"), ("sites = 6", "sites = 6\ndraws = 30")
    full = load_study(write(*changes)).design(workers=1)
    study = load_study(write(*changes, more="[reduction]\nalways = true"))
    plan = study.design(workers=1)
    assert plan.criterion_value == pytest.approx(full.criterion_value, abs=0.01)
    assert plan.criterion_value != full.criterion_value
    plan.write(tmp_path / "plan")
    facts = json.loads((tmp_path / "plan" / "result.json").read_text())["reduction"]
    assert facts["modes"] > 0 and facts["error"] < 0.01
    with warnings.catch_warnings(), pytest.raises(FieldplanWarning, match="too few draws"):
        warnings.simplefilter("error", FieldplanWarning)
        study.with_settings(draws=3).information()
    with pytest.raises(InputError, match="reduction: to be reduced"):
        load_study(write(('* u"\ninitial', '* sqrt(u)"\ninitial'), more="[reduction]"))


def test_a_reduction_that_would_not_pay_stands_aside_and_says_so(write):
    changes = ("min = -1, max = 1", "min = -0.2, max = 0.4"), ("sites = 6", "sites = 6\ndraws = 30")
    full = load_study(write(*changes)).design(workers=1)
    plan = load_study(write(*changes, more="[reduction]")).design(workers=1)
    assert plan.criterion_value == full.criterion_value and plan.extra["reduction"]["modes"] == 0
    assert any("would take longer" in text for text in plan.statements)
