"""A fit's covariance in its files, maps and predictions; and advice that a study then takes."""

import json
import re
import tomllib
from copy import deepcopy

import numpy as np
import pytest
from fieldplan.doe import load_study, read_fit
from fieldplan.solvers import InputError

STUDY = {
    "landscape": {"extent": [0, 0, 100, 10], "cell_size": 10},
    "model": {"initial": "exp(a + b * (x - 50) / 50)"},
    "parameters": {name: {"value": 1, "min": -5, "max": 5} for name in "ab"},
    "observation": {"family": "poisson"},
    "fit": {"starts": 1, "profile": False},
}


def study_with(**changes):
    tables = deepcopy(STUDY)
    for name, keys in changes.items():
        tables.setdefault(name, {}).update(keys)
    return load_study(tables)


def sheet(path, values):
    """A site for each row of `values`, from west to east, and a time for each column."""
    count = len(values)
    rows = [
        f"s{i},{100 * (i + 0.5) / count},5,{t},{value}"
        for (i, t), value in np.ndenumerate(np.asarray(values, int))
    ]
    path.write_text("\n".join(["id,x,y,time,value", *rows]), "utf-8")
    return path


@pytest.fixture
def counts(tmp_path):
    generator = np.random.default_rng(0)
    levels = generator.gamma(3, 20 / 3, (20, 1))
    return sheet(tmp_path / "counts.csv", generator.poisson(levels, (20, 5)))


def test_files_maps_and_predictions_share_the_covariance(counts, tmp_path):
    study = study_with()
    result = study.fit(counts, workers=1)
    result.write(tmp_path / "fit")
    written = json.loads((tmp_path / "fit" / "fit.json").read_text("utf-8"))
    assert written["standard_errors"]["b"] > 3 * written["model_standard_errors"]["b"]
    chart = result.maps[-1]
    assert chart.standard_errors[0, 9] == pytest.approx(result.derived("exp(a + 0.9 * b)")[1])
    fresh, saved = (study.predict(each, counts) for each in (result, tmp_path / "fit"))
    assert saved.mean_interval == pytest.approx(fresh.mean_interval)
    assert saved.observation_interval == pytest.approx(fresh.observation_interval)
    assert read_fit(tmp_path / "fit").model_standard_errors == result.model_standard_errors


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"model": {"initial": "exp(a + b * x / 50)"}}, "model.initial"),
        ({"model": {"reaction": "-0.1 * u"}}, "model.reaction"),
        ({"observation": {"mean": "2 * u"}}, "observation.mean"),
        ({"observation": {"family": "negative-binomial", "size": 2}}, "observation.family"),
    ],
)
def test_a_fit_is_not_applied_to_other_formulas(counts, tmp_path, changes, key):
    study_with().fit(counts, workers=1).write(tmp_path / "fit")
    with pytest.raises(InputError, match=f"made with `{key}`"):
        study_with(**changes).predict(tmp_path / "fit", counts)


def test_other_spelling_and_other_plans_are_the_same_model(counts):
    fit = study_with().fit(counts, workers=1)
    same = study_with(
        model={"initial": "exp(a+(b*(x-50))/50.0)", "diffusion": 0},
        observation={"mean": "u", "times": [7]},
    )
    assert same.predict(fit, counts).mean == pytest.approx(fit.fitted)


def test_the_advice_can_be_pasted_into_the_study(counts):
    warnings = study_with().fit(counts, workers=1).warnings
    for table, added in ("observation", "size"), ("random_effects", None):
        (text,) = [each for each in warnings if f"[{table}]" in each]
        keys = tomllib.loads("\n".join(re.findall(r'\w+ = "[^"]+"', text)))
        parameter = tomllib.loads("".join(re.findall(r"\w+ = \{.*\}", text)))
        better = study_with(**{table: keys}, parameters=parameter).fit(counts, workers=1)
        assert better.converged and (added or next(iter(parameter))) in better.estimates


def occupancy():
    chances = {name: {"value": 0.5, "min": 0, "max": 1} for name in ("psi", "p")}
    observation = {"family": "occupancy", "detection": "p", "season": 3}
    return load_study(
        STUDY | {"model": {"initial": "psi"}, "parameters": chances, "observation": observation}
    )


def test_occupancy_is_not_advised_to_add_a_field(tmp_path):
    generator = np.random.default_rng(0)
    present = generator.random((200, 1)) < np.repeat([0.9, 0.1], 100)[:, None]
    seen = sheet(tmp_path / "seen.csv", present & (generator.random((200, 3)) < 0.6))
    text = " ".join(occupancy().fit(seen, workers=1).warnings)
    assert "follow x" in text and "random_" not in text


def test_sites_that_stay_occupied_count_once(tmp_path):
    generator = np.random.default_rng(0)
    present = generator.random((60, 1)) < 0.5
    seen = sheet(tmp_path / "seen.csv", present & (generator.random((60, 12)) < 0.7))
    fit = occupancy().fit(seen, workers=1)
    assert fit.standard_errors["psi"] == pytest.approx((0.25 / 60) ** 0.5, rel=0.1)
    assert fit.model_standard_errors["psi"] < 0.6 * fit.standard_errors["psi"]
