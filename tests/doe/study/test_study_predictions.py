"""`predict`, from Python and from the command line."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from fieldplan.cli import main
from fieldplan.doe import load_study
from fieldplan.models.io.tables.table import read_table
from fieldplan.solvers.runtime.errors import InputError

FAST = "\n[fit]\nstarts = 1\nprofile = false\n[forecast]\ntimes = []\n"
SPREAD = ("[parameters]", "[parameters]\ns = { value = 0.5, min = 0, max = 2 }")
PLACES = "id,x,y,time,value\nS0,,,12,\nS0,,,5,7\npond,40,40,5,\n"


def fitted(study):
    data = study.kind.simulate(study, study.visits, 1)
    return study.fit(data, workers=1)


@pytest.mark.parametrize(
    "edits",
    [
        (FAST,),
        (FAST + '[random_effects]\nsite = "s"\ntime = 0.1\n', SPREAD),
        (FAST + "[random_field]\nsd = 0.4\nrange = 80\n",),
    ],
    ids=["plain", "effects", "known field"],
)
def test_a_stored_fit_predicts_as_the_fit_itself(meadow_file, tmp_path, edits):
    path = meadow_file(*edits)
    study = load_study(path)
    fit = fitted(study)
    fit.write(tmp_path / "fit")
    (tmp_path / "places.csv").write_text(PLACES, "utf-8")
    words = [path, tmp_path / "fit", tmp_path / "places.csv", "--out", tmp_path / "out"]
    outcome = CliRunner().invoke(main, ["predict", *map(str, words)], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    table = read_table(tmp_path / "out" / "predictions.csv")
    direct = study.predict(fit, tmp_path / "places.csv")
    assert list(table.text("id")) == ["S0", "S0", "pond"]
    assert table.numbers("mean") == pytest.approx(direct.mean)
    assert table.numbers("mean_high") == pytest.approx(direct.mean_interval[:, 1])
    assert (table.numbers("value_high") > direct.mean).all()
    assert table.numbers("log_density", missing=True)[1] == pytest.approx(direct.log_density(7)[1])
    step = direct.chance_below(7, inclusive=True) - direct.chance_below(7)
    assert step == pytest.approx(np.exp(direct.log_density(7)), abs=1e-4)
    if fit.effects:
        widths = np.diff(np.log(direct.mean_interval))[:, 0]
        assert widths[1] < widths[2]
    assert (tmp_path / "fit" / "effects.csv").exists() == ("s" in fit.estimates)


def test_sites_without_times_get_their_planned_visits(meadow, tmp_path):
    study = meadow(FAST)
    fit = fitted(study)
    everywhere = study.predict(fit)
    assert everywhere.mean == pytest.approx(fit.fitted, rel=1e-3)
    (tmp_path / "sites.csv").write_text("id\nS1\n", "utf-8")
    assert study.predict(fit, tmp_path / "sites.csv").mean == pytest.approx(
        fit.fitted[3:6], rel=1e-3
    )
    with pytest.raises(InputError, match="expected a whole number"):
        everywhere.log_density(0.5)


def test_a_fit_of_another_model_or_a_damaged_one_is_refused(meadow, tmp_path):
    study = meadow(FAST + "[random_effects]\nsite = 0.5\n")
    fitted(study).write(tmp_path / "fit")
    with pytest.raises(InputError, match="no value for s"):
        meadow("", SPREAD).predict(tmp_path / "fit")
    with pytest.raises(InputError, match="has site effects"):
        meadow().predict(tmp_path / "fit")
    path = tmp_path / "fit" / "fit.json"
    content = json.loads(path.read_text("utf-8"))
    content["effects"]["duals"].pop()
    path.write_text(json.dumps(content), "utf-8")
    with pytest.raises(InputError, match="`effects` is damaged"):
        study.predict(path)
    del content["effects"]
    path.write_text(json.dumps(content), "utf-8")
    assert any("counts as new" in text for text in study.predict(path).warnings)
