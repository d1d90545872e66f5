"""`backtest`, against regressions that are fitted here by other means."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from fieldplan.cli.commands import main
from fieldplan.doe import load_study
from fieldplan.models import write_table
from fieldplan.solvers import FieldplanWarning, InputError

STUDY = """\
format = 1
[landscape]
extent = [0, 0, 100, 100]
cell_size = 50
[model]
initial = 1
[parameters]
a = { value = 2, min = -20, max = 20 }
b = { value = 0.5, min = -20, max = 20 }
[observation]
family = "poisson"
mean = "exp(a + b * height)"
times = [3, 4]
[candidates]
file = "sites.csv"
[design]
sites = 6
pareto = false
starts = 2
"""
COUNT = 60
RNG = np.random.default_rng(0)
HEIGHT = RNG.normal(size=COUNT)
XY = RNG.uniform(0, 100, (COUNT, 2))
IDS = np.array([f"S{n}" for n in range(COUNT)])
SITE = np.arange(COUNT).repeat(4)
TIME = np.tile([1, 2, 3, 4], COUNT)
# The truth has a hump, which the model lacks.
COUNTS = RNG.poisson(np.exp(3 + 0.5 * HEIGHT - 0.5 * HEIGHT**2)[SITE])


def write_counts(name, rows=slice(None), counts=COUNTS):
    write_table(name, {"id": IDS[SITE][rows], "time": TIME[rows], "value": counts[rows]})


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("sites.csv", {"id": IDS, "x": XY[:, 0], "y": XY[:, 1], "height": HEIGHT})
    write_counts("counts.csv")
    write_counts("early.csv", TIME <= 2)
    (tmp_path / "study.toml").write_text(STUDY, "utf-8")
    return load_study("study.toml")


def regression(sites):
    rows = np.isin(IDS[SITE], sites) & (TIME > 2)
    x = np.column_stack([np.ones(rows.sum()), HEIGHT[SITE][rows]])
    estimates = np.array([3.0, 0])
    for _ in range(30):
        mean = np.exp(x @ estimates)
        information = x.T @ (x * mean[:, None])
        estimates += np.linalg.solve(information, x.T @ (COUNTS[rows] - mean))
    return estimates, information


def test_the_errors_are_those_of_regressions_on_the_later_counts(study, tmp_path):
    words = "backtest study.toml counts.csv --sites 6,12 --split 2 --random 15 --workers 1 --out b"
    outcome = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    saved = json.loads((tmp_path / "b" / "backtest.json").read_text("utf-8"))
    census, information = regression(IDS)
    assert (saved["observations"], saved["pilot_observations"]) == (120, 120)
    assert [each["size"] for each in saved["rounds"]] == [6, 12]
    for each in saved["rounds"]:
        for design in each["designs"].values():
            gap = regression(design["sites"])[0] - census
            # A fit stops within a hundredth of its own standard error.
            slack = 0.02 * design["widening"]
            assert design["error"] ** 0.5 == pytest.approx(
                (gap @ information @ gap) ** 0.5, abs=slack
            )
            assert design["ratio"] == design["error"] / np.median(each["random_errors"])
    assert saved["geometric_means"]["robust"] < 1 < saved["geometric_means"]["optimal"]
    assert (tmp_path / "b" / "backtest.png").read_bytes().startswith(b"\x89PNG")


def chosen(result):
    return {name: result.rounds[0].designs[name].sites for name in ("robust", "optimal")}


def test_the_designs_never_see_what_they_are_scored_on(study):
    write_counts("other.csv", counts=np.where(TIME > 2, COUNTS[::-1], COUNTS))
    options = {"random": 5, "workers": 1}
    honest = chosen(study.backtest("counts.csv", split=2, **options))
    assert chosen(study.backtest("other.csv", split=2, **options)) == honest
    leaky = study.with_settings(pilot=["counts.csv"])
    with pytest.warns(FieldplanWarning, match="split at the time 2"):
        assert chosen(leaky.backtest("counts.csv", **options)) == honest


def test_without_a_split_the_design_is_the_one_that_the_study_gives(study):
    piloted = study.with_settings(pilot=["early.csv"], excluded=["S1"], fixed=["S2"])
    with pytest.warns(FieldplanWarning, match="120 of the observations are in the `pilot`"):
        result = piloted.backtest("counts.csv", random=5, workers=1)
    assert sorted(chosen(result)["robust"]) == sorted(piloted.design(workers=1).sites.ids)


def test_a_population_model_is_backtested_on_the_sites_that_have_data(meadow, tmp_path):
    study = meadow()
    everywhere = study.evaluate(study.candidates.take(np.arange(10)))
    result = study.backtest(study.simulate(everywhere), sites=[5], random=5, workers=1)
    assert result.plan == "optimal" and len(result.census.sites) == 10
    assert "2 of the candidates have no observations" in str(result)
    assert result.rounds[0].designs["optimal"].widening > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": 60}, "fewer than the 60 sites"),
        ({"sites": [0]}, "backtest.sites"),
        ({"split": 4}, "both sides"),
        ({"split": "2020-01-01"}, "origin"),
    ],
)
def test_what_cannot_be_backtested_is_named(study, options, message):
    with pytest.raises(InputError, match=message):
        study.backtest("counts.csv", **options)


def test_a_second_run_replaces_its_own_files(study, tmp_path):
    for sites in (8, 12):
        study.backtest("counts.csv", sites=sites, random=5).write("out")
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names == {"backtest.csv", "backtest.json", "backtest.png", "report.html"}
