"""The flora and crossbill cases."""

import json

import pytest
from fieldplan.cases import run_case, write_example
from fieldplan.doe import load_study
from fieldplan.solvers import InputError

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")
SIZES = [True, pytest.param(False, marks=pytest.mark.full_size)]


@pytest.mark.parametrize("quick", SIZES)
def test_flora_recovers_the_truth(ours, tmp_path, quick):
    found = ours("flora", quick=quick)
    assert found["converged"] and all(found[f"finding_{k}_holds"] for k in (1, 2, 3))
    for name, value in json.loads((tmp_path / "case.json").read_text())["truth"].items():
        assert abs(found[name] - value) < 3.5 * found[f"{name}_se"]
    assert quick or (found["nodes"], found["plots"]) == (400, 87_187)


def test_the_example_study_loads(tmp_path):
    study = load_study(write_example("flora", tmp_path))
    assert len(study.visits) == 8 * len(study.candidates) > 0


@pytest.mark.parametrize("quick", SIZES)
def test_crossbill_is_fitted_and_planned(ours, tmp_path, shared, quick):
    found = ours("crossbill", data=shared / "data/crossbill", quick=quick)
    assert found["converged"] and found["b_elev"] > 0 > found["b_elev2"]
    assert found["design_trend_se"] <= found["permanent_trend_se"] < found["trend_se"]
    plan = json.loads((tmp_path / "plan/result.json").read_text())["trend"]["this plan"]
    assert list(plan["plots_by_year"]) == ["2013", "2014", "2015", "2016", "2017"]
    assert quick or found["observations"] == 8924


def test_crossbill_needs_its_data(tmp_path):
    with pytest.raises(InputError, match="--data"):
        run_case("crossbill", tmp_path)
