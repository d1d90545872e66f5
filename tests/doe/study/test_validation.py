"""Scores on held-out data, against statsmodels and against sums by hand."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from fieldplan import load_study
from fieldplan.cli import main
from fieldplan.models import write_table
from fieldplan.solvers import InputError
from scipy import special, stats

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")

SITES = 120
YEARS = 8
STUDY = """\
format = 1
[landscape]
extent = [0, 0, 10, 10]
cell_size = 5
[model]
initial = 1
[parameters]
a = {{ value = 0 }}
b = {{ value = 0 }}
{more}
[observation]
family = "{family}"
mean = "{link}(a + b * wood)"
times = [0]
[candidates]
file = "sites.csv"
"""
GENERATOR = np.random.default_rng(5)
XY = GENERATOR.uniform(0, 10, (SITES, 2))
WOOD = GENERATOR.normal(size=SITES)
OWN = GENERATOR.normal(size=SITES)
SITE = np.arange(SITES).repeat(YEARS)
TIME = np.tile(np.arange(YEARS), SITES)
COUNTS = GENERATOR.poisson(np.exp(1 + 0.5 * WOOD + 0.7 * OWN)[SITE])
PRESENT = GENERATOR.random(len(SITE)) < special.expit(WOOD)[SITE]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("sites.csv", {"id": range(SITES), "x": XY[:, 0], "y": XY[:, 1], "wood": WOOD})
    for name, values in ("counts", COUNTS), ("present", PRESENT):
        write_table(f"{name}.csv", {"id": SITE, "time": TIME, "value": values})


def study(family="poisson", link="exp", more=""):
    Path("study.toml").write_text(STUDY.format(family=family, link=link, more=more))
    return load_study("study.toml")


def test_the_scores_of_presences_are_those_of_statsmodels():
    result = study("bernoulli", "logistic").validate("present.csv")
    late = TIME > 5
    seen = PRESENT[late]
    terms = np.c_[np.ones(len(SITE)), WOOD[SITE], TIME]
    for name, count in ("constant", 1), ("model", 2), ("regression", 3):
        glm = sm.GLM(PRESENT[~late], terms[~late, :count], sm.families.Binomial()).fit()
        chances = glm.predict(terms[late, :count])
        skill = result.scores[name]
        assert skill.log_score == pytest.approx(stats.bernoulli.logpmf(seen, chances).mean(), 1e-3)
        assert skill.brier == pytest.approx(((chances - seen) ** 2).mean(), 1e-3)
        pairs = stats.mannwhitneyu(chances[seen].round(9), chances[~seen].round(9)).statistic
        assert skill.auc == pytest.approx(pairs / seen.sum() / (~seen).sum(), abs=2e-3)
    assert result.scores["constant"].gain > 2 * result.scores["constant"].gain_error > 0
    assert abs(result.scores["model"].coverage_50 - 0.5) < 4 * 0.5 / np.sqrt(late.sum())


def test_no_change_beats_a_model_that_lacks_the_sites_own_effects_and_not_one_with_them():
    plain = study().validate("counts.csv", split=4)
    assert plain.scores["no change"].gain < 0 and 0.92 < plain.scores["model"].coverage_95 < 0.98
    assert "loses to" in str(plain) and "too narrow" not in " ".join(str(plain).split())
    last = COUNTS[TIME == 4].repeat(3)
    assert np.corrcoef(plain.forecasts["no change"], last)[0, 1] == pytest.approx(1)
    effects = 's = { value = 0.5, min = 0, max = 3 }\n[random_effects]\nsite = "s"'
    mixed = study(more=effects).validate("counts.csv", split=4)
    assert mixed.scores["no change"].gain > 0
    assert abs(mixed.scores["model"].coverage_95 - 0.95) < 4 * np.sqrt(0.05 * 0.95 / SITES)


def test_no_forecast_sees_what_is_held_out():
    before = study().validate("counts.csv", split=6)
    write_table("other.csv", {"id": SITE, "time": TIME, "value": COUNTS + 9 * (TIME > 6)})
    after = study().validate("other.csv", split=6)
    for name, means in before.forecasts.items():
        np.testing.assert_array_equal(after.forecasts[name], means)


def test_blocks_hold_out_every_site_once_from_the_command_line():
    study(more='[validate]\nsplit = 3\nregression = ["wood", "wood^2"]')
    words = ["validate", "study.toml", "counts.csv", "--blocks", "4", "--out", "out"]
    assert CliRunner().invoke(main, words, catch_exceptions=False).exit_code == 0
    fields = json.loads(Path("out/validation.json").read_text("utf-8"))
    assert fields["observations"] == len(SITE) and len(fields["estimates"]) == 4
    assert fields["regression_terms"] == ["wood", "wood^2"]
    assert list(fields["scores"]) == ["model", "constant", "regression", "nearest site"]
    assert "Calibration" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "more", "message"),
    [
        ({"split": 7}, "", "must leave observations on both sides"),
        ({"split": 3, "blocks": 3}, "", "either `split` or `blocks`"),
        ({}, '[validate]\nregression = ["woods"]', "did you mean 'wood'"),
        ({}, '[validate]\nregression = ["log(wood)"]', "not a finite number"),
    ],
)
def test_mistakes_are_named(options, more, message):
    with pytest.raises(InputError, match=message):
        study(more=more).validate("counts.csv", **options)
