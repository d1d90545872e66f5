"""The Pacific cod's totals against those of glmmTMB and sdmTMB, and its next survey."""

import numpy as np
import pytest
from fieldplan.doe import load_study
from fieldplan.models import read_table
from fieldplan.solvers import InputError


def test_the_case_says_which_data_it_needs(ours):
    with pytest.raises(InputError, match=r"tows\.csv, grid\.csv"):
        ours("cod")


def test_ten_lines_give_the_totals_of_glmmtmb(shared, tmp_path):
    data = shared / "data" / "cod"
    (tmp_path / "study.toml").write_text(
        'format = 1\n[model]\nkind = "regression"\n'
        'terms = ["factor(t)", "log(depth)", "log(depth)^2"]\n[observation]\nfamily = "tweedie"\n'
        f"[candidates]\nfile = '{data / 'grid.csv'}'\n[abundance]\narea = 4\n"
    )
    fit = load_study(tmp_path / "study.toml").fit(data / "tows.csv")
    totals = [each["estimate"] for each in fit.document()["abundance"]]
    assert totals == pytest.approx(read_table(data / "reference.csv").numbers("glmmtmb"), rel=1e-3)
    assert np.round(fit.fit.log_likelihood, 2) == -6513.38


@pytest.mark.full_size
def test_depth_agrees_with_glmmtmb_and_the_plan_beats_strata(ours, shared, tmp_path):
    figures = ours("cod", data=shared / "data" / "cod")
    assert figures["depth_largest_difference"] < 0.01
    assert figures["tows"] == 120 and figures["stratified_efficiency"] < 1
    assert (tmp_path / "cod.png").is_file()


@pytest.mark.full_size
@pytest.mark.xfail(
    reason="2009 is 14 % above sdmTMB's total, and errors that cover in simulations average 0.22",
    raises=AssertionError,
    strict=True,
)
def test_fields_agree_with_sdmtmb(ours, shared):
    figures = ours("cod", data=shared / "data" / "cod")
    assert figures["fields_largest_difference"] < 0.12
    assert figures["fields_mean_cv"] == pytest.approx(0.16, abs=0.03)
