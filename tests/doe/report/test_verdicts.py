"""The one verdict of each result, and the words and pictures that go with it."""

import io
import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
from fieldplan.doe import new_figure
from fieldplan.doe.report import svg
from fieldplan.doe.report.drawing import Axis, Drawing
from fieldplan.doe.report.figures import panels_of
from fieldplan.doe.report.page import Grade, Verdict
from fieldplan.doe.results.base import Part, Topic
from fieldplan.doe.results.precision import precision_verdict
from fieldplan.doe.results.validation import Skill, ValidationResult
from fieldplan.models.io.sheets.observations import Observations
from fieldplan.solvers.runtime.errors import Cause, Caveat
from matplotlib import image


@pytest.mark.parametrize(
    ("error", "grade"),
    [
        (2.5, "good"),
        (2.6, "fair"),
        (5.1, "fair"),
        (5.2, "poor"),
        (np.inf, "poor"),
        (np.nan, "poor"),
    ],
)
def test_a_margin_is_graded_against_its_value(error, grade):
    verdict = precision_verdict("the total", -10, error)
    assert verdict.grade == grade and verdict.advice


def test_the_advice_counts_sites_by_the_square_of_the_margin():
    assert "9 times as many sites" in precision_verdict("r", 1.96, 1.5).advice


def test_a_plan_is_judged_by_what_the_study_asks_about(plan):
    rough = replace(plan, covariance=np.diag([4e-4, 900, 1e-7]))
    assert rough.overall_verdict().ruling == "Do not go ahead yet"
    assert replace(rough, interest=["r"]).overall_verdict().ruling == "Go ahead"

    @dataclass(frozen=True)
    class Total(Part):
        topic = Topic.YIELD

        def verdict(self):
            return Verdict(Grade.GOOD, "The total is precise.")

        def sentences(self):
            return ["Expect the total to 5 %."]

    text = str(rough.with_parts(Total()))
    assert "Go ahead. The total is precise." in text and "total to 5 %" in text
    assert "zeta" not in text


def test_no_plan_with_a_warning_is_simply_good(plan, tmp_path):
    replace(plan, warnings=["Mind the gap."]).write(tmp_path)
    verdict = json.loads((tmp_path / "result.json").read_bytes())["verdict"]
    assert (verdict["grade"], verdict["advice"]) == ("fair", "Read the warning first.")
    weak = replace(plan, warnings=[Caveat("It teaches little.", Cause.WEAK_SURVEY)])
    assert weak.overall_verdict().grade == "poor"


@pytest.mark.parametrize(
    ("gains", "coverage", "opening"),
    [
        ((3, 4), 0.95, "Good. The model beats every"),
        ((3, 4), 0.7, "Take care. The model's intervals are too narrow. Allow for"),
        ((3, 1), 0.95, "Take care. The model forecasts no better than “b”"),
        ((3, -4), 0.95, "Poor. The model forecasts worse than “b”. Do not plan"),
        ((-3, -4), 0.95, "Poor. The model forecasts worse than every simple rival. Do not plan"),
    ],
)
def test_a_validation_says_who_won_and_what_to_do(plan, gains, coverage, opening):
    same = {"log_score": -1, "gain_error": 1, "rmse": 1, "brier": None, "auc": None, "expected": 8}
    same |= {"coverage_50": 0.5, "coverage_95": coverage, "calibration": np.ones((1, 2))}
    scores = {k: Skill(gain=g, **same) for k, g in zip(("model", *"ab"), (0, *gains), strict=True)}
    seen = Observations(plan.visits, np.ones(8), ())
    result = ValidationResult(scores=scores, held_out=seen, forecasts={}, method="All", fits=())
    assert opening in " ".join(str(result).split())


def test_a_cost_is_counted_in_units(plan):
    assert "6,328 cost units" in " ".join(str(replace(plan, travel_unit="cost")).split())


def test_years_have_no_comma_and_never_touch():
    assert list(svg.ticks(Axis(2014.5, 2020.5), 6).values())[:2] == ["2015", "2016"]
    years = Axis(1999, 2031, ticks={year: str(year) for year in range(2000, 2031)})
    chart = str(svg.Canvas(Drawing("Years", years, Axis(0, 1), [], (358, 200))).svg())
    shown = [year for year in range(2000, 2031) if f">{year}<" in chart]
    assert len(shown) > 5 and np.diff(shown).min() * 280 / 32 > 4 * svg.DIGIT_WIDTH


def test_a_figure_is_cut_into_its_panels_unless_they_share_an_axis():
    figure, axes = new_figure(2, 1, size=(4, 6))
    for ax, colour in zip(axes, ("red", "blue"), strict=True):
        ax.set_facecolor(colour)
    pictures = [image.imread(io.BytesIO(content)) for content, _ in panels_of(figure, 50)]
    assert [each[60, 100, :3].tolist() for each in pictures] == [[1, 0, 0], [0, 0, 1]]
    assert len(panels_of(new_figure(2, 1, sharex=True)[0], 20)) == 1
