"""Neither a design's ranges nor the size of the cells moves an estimate, and maps follow it."""

from itertools import product

import numpy as np
import pytest
from fieldplan.doe import load_study
from fieldplan.doe.report.survey import Survey
from fieldplan.models import traps, write_table
from fieldplan.models.fitting import refinement as grid_bias
from fieldplan.solvers import InputError
from fieldplan.solvers.runtime.errors import Cause, has_cause

MAP = {"extent": [0, 0, 21, 21], "cell_size": 3}
PLACES = list(product(np.arange(4.5, 17, 3), repeat=2))


def sheet(path, mean, times):
    """Counts without noise."""
    x, y, time = np.array([(*place, time) for place in PLACES for time in times]).T
    write_table(path, {"x": x, "y": y, "time": time, "value": mean(x, y, time).round()})
    return path


@pytest.fixture
def falling(tmp_path):
    seen = sheet(tmp_path / "seen.csv", lambda x, y, t: 900 * np.exp(-0.1 * t) + 0 * x, range(4))
    parameters = {
        "n": {"value": 50, "min": 20, "max": 100},
        "r": {"value": 0.2, "min": 0.1, "max": 0.4},
    }
    model = {"initial": "n", "reaction": "r * u"}
    document = {"landscape": MAP, "model": model, "parameters": parameters}
    return document | {"observation": {"family": "poisson"}}, seen


def test_a_decline_is_found_where_the_ranges_expect_growth(falling):
    document, seen = falling
    study = load_study(document | {"fit": {"nested": {"steady": {"r": "0 * n"}}}})
    result = study.fit(seen, workers=1)
    for fit in result.fit, *study.validate(seen, workers=1).fits:
        assert fit.estimates == pytest.approx({"n": 900, "r": -0.1}, rel=0.01)
    assert not result.fit.on_bound and not result.nested["steady"].fit.on_bound
    walled = load_study(document | {"fit": {"bounds": "ranges"}}).fit(seen, workers=1)
    assert walled.estimates["n"] == 100


def cloud(x, y, t):
    return 4000 * np.exp(-((x - 10.5) ** 2 + (y - 10.5) ** 2) / (8 * t)) / (8 * np.pi * t)


def released(**fit):
    return load_study(
        {
            "landscape": MAP,
            "model": {"diffusion": "D", "release": {"x": 10.5, "y": 10.5, "amount": 4000}},
            "parameters": {"D": {"value": 2, "min": 1, "max": 4}},
            "observation": {"family": "poisson", "times": [1, 2]},
            "fit": {"starts": 1, **fit},
        }
    )


def test_a_fit_and_its_predictions_are_of_cells_that_do_not_matter(tmp_path):
    seen = sheet(tmp_path / "seen.csv", cloud, [1, 2])
    coarse = released(refine=False).fit(seen, workers=1)
    assert coarse.fit.cell_size is None and abs(coarse.estimates["D"] - 2) > 0.3
    study = released()
    result = study.fit(seen, workers=1)
    assert abs(result.estimates["D"] - 2) < 0.5 * result.standard_errors["D"]
    assert result.fit.cell_size < 3 and not has_cause(result.warnings, Cause.COARSE)
    result.write(tmp_path / "fit")
    predicted = study.predict(tmp_path / "fit", seen)
    np.testing.assert_allclose(predicted.mean, result.fit.fitted, rtol=0.01, atol=0.01)
    (density,) = result.maps
    x, y = (10.5 + np.mgrid[-1.45:1.5:0.1, -1.45:1.5:0.1]).reshape(2, -1)
    assert density.values.shape == (7, 7)
    assert density.values[3, 3] == pytest.approx(cloud(x, y, 2).mean(), rel=0.02)


def test_a_simulated_sheet_is_of_those_cells_too():
    study, sites = released(), traps(PLACES)
    result = study.fit(
        study.simulate(Survey(sites=sites, visits=study.model.visits(sites))), workers=1
    )
    assert abs(result.estimates["D"] - 2) < 3 * result.standard_errors["D"]


def test_bias_that_would_take_too_long_to_remove_is_in_the_interval(tmp_path, monkeypatch):
    seen = sheet(tmp_path / "seen.csv", cloud, [1, 2])
    monkeypatch.setattr(grid_bias, "MOST_WORK", 0)
    result = released().fit(seen, workers=1)
    low, high = result.intervals["D"]
    assert abs(result.estimates["D"] - 2) > 0.3 and low < 2 < high
    assert has_cause(result.warnings, Cause.COARSE)


@pytest.mark.parametrize(
    ("model", "mean", "titles"),
    [
        ({"initial": 1}, "exp(a + b * x)", ["Expected number"]),
        ({"initial": 1}, "u * exp(a + b * x)", ["Expected number"]),
        ({"initial": "exp(a)"}, "u * exp(b * x)", ["Density", "Expected number"]),
    ],
)
def test_a_regression_in_the_mean_is_mapped(tmp_path, model, mean, titles):
    seen = sheet(tmp_path / "seen.csv", lambda x, y, t: np.exp(4 + 0.1 * x), [0])
    document = {"landscape": MAP, "model": model, "parameters": {k: {"value": 0} for k in "ab"}}
    study = load_study(document | {"observation": {"family": "poisson", "mean": mean}})
    result = study.fit(seen, workers=1)
    assert [each.title for each in result.maps] == [f"{title} at time 0" for title in titles]
    shown = result.maps[-1]
    np.testing.assert_allclose(shown.values[2], np.exp(4 + 0.1 * study.landscape.grid.x), rtol=0.01)
    expected = result.fit.derived("exp(a + b * 1.5)").standard_error
    assert shown.standard_errors[0, 0] == pytest.approx(expected, rel=1e-4)


def test_a_regression_on_the_sites_own_columns_has_no_map(tmp_path):
    (tmp_path / "seen.csv").write_text("x,y,time,depth,value\n1,1,0,1,3\n5,5,0,2,9\n9,9,0,3,20\n")
    document = {"landscape": MAP, "model": {"initial": 1}}
    document["parameters"] = {name: {"value": 0} for name in "ab"}
    document["observation"] = {"family": "poisson", "mean": "exp(a + b * depth)"}
    document["observation"]["covariates"] = {"depth": {}}
    result = load_study(document).fit(tmp_path / "seen.csv", workers=1)
    assert not result.maps and "no map, since the mean depends on depth" in result.statements[-1]


def test_traps_that_would_empty_a_population_of_long_jumps_are_refused(tmp_path):
    (tmp_path / "seen.csv").write_text("x,y,start,end,value\n5,5,0,2,300\n15,15,0,2,310\n")
    model = {"kind": "long-distance", "movement": "gaussian", "rate": 1, "scale": 5, "initial": "n"}
    document = {"landscape": MAP, "model": model | {"boundary": "reflecting"}}
    document["parameters"] = {"n": {"value": 2}}
    observation = {"family": "poisson", "mean": "50 * u"}
    with pytest.raises(InputError, match="remove about 31%"):
        load_study(document | {"observation": observation}).fit(tmp_path / "seen.csv")
    stated = load_study(document | {"observation": observation | {"removes": False}})
    assert stated.fit(tmp_path / "seen.csv").estimates["n"] == pytest.approx(3.05, rel=1e-3)
