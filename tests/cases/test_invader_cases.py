"""The flies, the lanternfly and the templates."""

import pytest
from fieldplan import load_study
from fieldplan.cases import write_example
from fieldplan.solvers import InputError

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")


@pytest.mark.parametrize(("name", "file"), [("flies", "traps.csv"), ("lanternfly", "cells.csv")])
def test_missing_data_are_named(ours, tmp_path, name, file):
    with pytest.raises(InputError, match=file):
        ours(name, data=tmp_path)


def test_a_few_of_the_traps_tell_nearly_as_much_of_the_flies(ours, shared):
    found = ours("flies", data=shared / "data" / "flies", quick=True)
    assert found["converged"] and found["fewest_traps"] < found["traps"] / 5
    assert found["backtest_optimal_widening"] < 1.1 < found["backtest_random_widening"]


def test_the_lanternflys_rivals_are_those_of_its_source(ours, shared):
    found = ours("lanternfly", data=shared / "data" / "lanternfly", quick=True)
    assert found["records"] == 5505
    assert found["regression_log_score"] == pytest.approx(-0.512, abs=5e-4)
    assert found["regression_brier"] == pytest.approx(0.146, abs=5e-4)
    assert found["constant_log_score"] == pytest.approx(-0.761, abs=5e-4)
    assert found["found_by_model"] > found["found_at_random"]


@pytest.mark.parametrize("name", ["recapture", "pathogen"])
def test_a_template_recovers_its_own_values(name, tmp_path, luck):
    study = load_study(write_example(name, tmp_path)).with_settings(draws=0, pareto=False)
    plan = study.design()
    fit = study.fit(study.simulate(plan))
    assert plan.criterion == "robust D" and fit.converged and not plan.warnings
    for key, error in plan.standard_errors.items():
        assert fit.estimates[key] == pytest.approx(study.values[key], abs=luck.mean(error))


def test_the_invaders_template_beats_the_agencies_designs(tmp_path):
    study = load_study(write_example("invader", tmp_path)).with_settings(draws=0, pareto=False)
    plan = study.design()
    assert not plan.warnings and plan.efficiency_bound > 0.95
    assert max(rival.efficiency for rival in plan.rivals) < 0.9
