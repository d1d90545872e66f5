"""The published maps against finely stepped references, and optima found by trying every subset."""

from dataclasses import replace

import numpy as np
import pytest
from fieldplan.doe import load_study
from fieldplan.models import predict_draws, read_table
from fieldplan.solvers import NotIdentifiableError
from fieldplan.solvers.runtime.errors import Cause, cause_of


@pytest.mark.parametrize(
    ("name", "reference"),
    [("carabid", "carabid/reference.csv"), ("horse_culled", "horse/reference_culled.csv")],
)
def test_means_and_jacobians_match_the_reference_in_every_draw(shared, name, reference):
    study = load_study(shared / "studies" / f"{name}.toml")
    table = read_table(shared / "data" / reference)
    columns = np.array([table.numbers(c) for c in ["mean", *(f"d_{p}" for p in study.estimate)]]).T
    draws = [study.values, *study.draws]
    for draw, found in enumerate(predict_draws(study.model, study.parameters, draws, study.visits)):
        expected = columns[table.numbers("draw") == draw]
        errors = abs(np.column_stack(found) - expected).max(axis=0) / abs(expected).max(axis=0)
        assert errors.max() < 1e-4


@pytest.mark.parametrize(
    ("name", "local", "sites", "value"),
    [
        ("carabid", True, "C37 C46 C63 C71 C77 C85", 47.5793),
        ("carabid", False, "C46 C58 C71 C77 C78 C85", 39.3218),
        ("horse_culled", True, "T14 T16 T17 T18 T19 T20 T21 T22", 39.4534),
        ("horse_culled", False, "T13 T14 T16 T17 T20 T22 T25 T26", 36.1476),
    ],
)
def test_the_known_optima_are_found_and_proven(shared, name, local, sites, value):
    study = load_study(shared / "studies" / f"{name}.toml")
    plan = (study.with_settings(draws=0) if local else study).design()
    assert sorted(plan.sites.ids) == sites.split()
    assert plan.criterion_value == pytest.approx(value, abs=2e-4)
    assert plan.proven_optimal
    # Six pitfall traps teach less than the carabid's prior already says.
    expected = [] if name == "horse_culled" else [Cause.WEAK_SURVEY]
    assert list(map(cause_of, plan.warnings)) == expected


def test_from_a_flat_start_only_growth_can_be_estimated(shared):
    study = load_study(shared / "studies" / "horse_flat.toml")
    with pytest.raises(NotIdentifiableError, match="no design can estimate D:"):
        study.design()
    plan = replace(study, parameters={**study.parameters, "D": 2.0}).design()
    assert sorted(plan.sites.ids) == [f"T{n}" for n in (11, 13, 14, 16, 17, 19, 20, 26)]
