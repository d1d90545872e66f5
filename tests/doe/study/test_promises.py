"""What a plan promises holds: over the ranges, after overdispersion, and in small surveys."""

import json

import numpy as np
import pytest
from fieldplan import InputError, load_study
from fieldplan.models import write_table
from fieldplan.models.fitting.result import Fit
from scipy import special, stats

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.FieldplanWarning")
Z = 1.959964


def field(parameters, mean="exp(a)", observation=None, side=10, **design):
    """A population that stays put, with a candidate in each of `side` by `side` unit cells."""
    return load_study(
        {
            "landscape": {"extent": [0, 0, side, side], "cell_size": 1},
            "model": {"initial": 1},
            "parameters": parameters,
            "observation": {"family": "poisson", "mean": mean, "times": [0]} | (observation or {}),
            "candidates": {"spacing": 1},
            "design": {"robust": False, "pareto": False, "prove": False, "starts": 1} | design,
        }
    )


def ranged(value, low, high):
    return {"value": value, "min": low, "max": high}


def sheet(path, study, counts):
    """Counts of shape (sites, times), from places that are no candidates."""
    site, time = np.indices(counts.shape).reshape(2, -1)
    x, y = (study.candidates.xy[site] + 0.1).T
    columns = {"id": [f"p{k}" for k in site], "x": x, "y": y, "time": time, "value": counts.ravel()}
    write_table(path, columns)
    return path


def test_the_promise_is_averaged_over_a_range():
    study = field({"a": ranged(4, 2.5, 5.5)}, sites=10)
    plan = study.design(workers=1)
    mean_variance = (np.exp(-2.5) - np.exp(-5.5)) / 3 / 10
    assert plan.standard_errors["a"] == pytest.approx(mean_variance**0.5, rel=0.01)
    errors = np.sqrt(np.exp(-np.linspace(2.5, 5.5, 300)) / 10)
    assert 0.92 < (2 * special.ndtr(Z * plan.standard_errors["a"] / errors) - 1).mean() < 0.98
    local = study.with_settings(draws=0).design(workers=1)
    assert local.draws == 0
    assert local.standard_errors["a"] == pytest.approx((10 * np.exp(4)) ** -0.5)


@pytest.mark.parametrize(
    ("mean", "parameters"),
    [
        ("exp(a + b * x)", {"a": ranged(5, -30, 30), "b": ranged(-0.5, -30, 30)}),
        ("exp(a + b * x)", {"a": ranged(5, -5, 5), "b": ranged(-0.5, -5, 5)}),
        ("a * exp(-x / b)", {"a": ranged(300, 0, 1e6), "b": ranged(2, 0, 1e6)}),
        ("a * exp(-b * x)", {"a": {"value": 300}, "b": ranged(0.5, 0, 1)}),
    ],
)
def test_mere_limits_give_the_design_of_the_best_guess(mean, parameters):
    study = field(parameters, mean, sites=4)
    plan, local = (each.design(workers=1) for each in (study, study.with_settings(draws=0)))
    assert plan.sites.ids == local.sites.ids and plan.standard_errors == local.standard_errors
    assert "mere limit" in " ".join(plan.statements)


def test_draws_at_which_the_model_has_no_solution_are_left_out():
    parameters = {"a": ranged(0.5, 0.3, 0.7), "b": ranged(0.03, 0.01, 0.06)}
    study = field(parameters, "a + b * x", {"family": "binomial", "trials": 200}, sites=6)
    plan = study.design(workers=1)
    assert 0 < plan.draws < 12 and "left out" in " ".join(plan.statements)


@pytest.mark.parametrize("source", ["prior", "pilot"])
@pytest.mark.parametrize("lasting", [False, True])
def test_the_number_of_sites_allows_for_the_variance_seen(tmp_path, source, lasting):
    """Counts of 8 have a coefficient of variation of 0.5 beyond Poisson's, by visit or by site."""
    generator = np.random.default_rng(0)

    def counts(*shape):
        levels = generator.gamma(4, 2, (*shape, 1 if lasting else 3))
        return generator.poisson(np.broadcast_to(levels, (*shape, 3)))

    design = {"standard_errors": {"a": 0.06}}
    study = field({"a": ranged(1, -9, 9)}, observation={"times": [0, 1, 2]}, side=12, **design)
    seen = counts(20)
    told = 0
    first = sheet(tmp_path / "first.csv", study, seen)
    if source == "prior":
        fit = study.fit(first, workers=1)
        fit.write(tmp_path / "fit")
        told = fit.standard_errors["a"] ** -2
        study = study.after(tmp_path / "fit")
    else:
        study = study.with_settings(pilot=[str(first)])
    plan = study.design(workers=1)
    # The sample's own coefficient of variation, among whatever is independent, says what is needed.
    units = seen.mean(axis=1) if lasting else seen.ravel()
    of_a_site = stats.variation(units, ddof=1) ** 2 * len(seen) / len(units)
    assert len(plan.sites) == pytest.approx(of_a_site * (0.06**-2 - told), rel=0.3)
    assert of_a_site > 2 / (8 * 3)  # twice that of Poisson counts
    assert 0.057 < plan.standard_errors["a"] <= 0.06
    assert plan.parameters["a"] == pytest.approx(np.log(8), abs=0.25)


def test_a_stored_fit_with_only_its_overdispersion_is_allowed_for():
    study = field({"a": {"value": 3}}, sites=10)
    fit = Fit(
        estimates={"a": 3.0}, covariance=np.array([[0.01]]), overdispersion=4, observations=99
    )
    error = study.after(fit).design(workers=1).standard_errors["a"]
    assert error == pytest.approx((100 + 10 * np.exp(3) / 4) ** -0.5, rel=0.01)


def test_a_prior_is_refused_once_the_formulas_have_changed(tmp_path):
    study = field({"a": ranged(2, 1, 3)}, sites=5)
    fit = study.fit(sheet(tmp_path / "first.csv", study, np.arange(5, 11)[:, None]), workers=1)
    with pytest.raises(InputError, match="mean"):
        field({"a": ranged(2, 1, 3)}, "a", sites=5).after(fit)


def test_a_small_survey_has_a_margin_that_holds():
    """The estimate of log(mean) is that of the total count, whose law is known."""
    plan = field({"a": {"value": 0}}, sites=6).design(workers=1)
    totals = np.arange(1, 60)

    def held(error):
        return stats.poisson(6).pmf(totals[abs(np.log(totals / 6)) <= Z * error]).sum()

    assert held(6**-0.5) < 0.94 and 0.92 < held(plan.standard_errors["a"]) < 0.985


def test_a_survey_that_often_finds_nothing_promises_nothing(tmp_path):
    plan = field({"a": {"value": -1}}, sites=4).design(workers=1)
    assert plan.standard_errors["a"] == np.inf
    assert "too small to promise" in " ".join(plan.sentences())
    plan.write(tmp_path)
    written = json.loads((tmp_path / "result.json").read_text("utf-8"))
    assert written["standard_errors"] == {"a": None} and written["small_sample"] == ["a"]


def test_the_fewest_sites_are_enough_for_theory_to_hold():
    plan = field({"a": {"value": 0}}, standard_errors={"a": 0.71}).design(workers=1)
    totals = np.arange(1, 60)
    size = len(plan.sites)
    assert stats.poisson(size).pmf(totals[abs(np.log(totals / size)) <= Z * 0.71]).sum() > 0.92


def test_a_large_survey_is_not_simulated(monkeypatch):
    monkeypatch.delattr("fieldplan.doe.kinds.choice.promise.SmallSurvey._simulated_errors")
    parameters = {"a": ranged(4, 3.5, 4.5), "b": ranged(0, -0.05, 0.1)}
    assert not field(parameters, "exp(a + b * x)", sites=8).design(workers=1).small_sample_errors


def test_a_target_has_its_value_and_precision_everywhere(tmp_path):
    study = load_study(
        {
            "landscape": {"extent": [0, 0, 10, 10], "cell_size": 1},
            "model": {"initial": "exp(a)"},
            "parameters": {"a": {"value": np.log(50)}},
            "observation": {"family": "poisson", "times": [0]},
            "candidates": {"spacing": 2},
            "design": {"sites": 8, "criterion": "c", "target": "abundance", "pareto": False},
        }
    )
    plan = study.design(workers=1)
    expected = {"name": "abundance", "value": 5000, "standard_error": 5000 / (8 * 50) ** 0.5}
    assert plan.document()["target"] == pytest.approx(expected)
    plan.write(tmp_path)
    for text in str(plan), (tmp_path / "report.html").read_text("utf-8"):
        assert "abundance, is 5,000" in " ".join(text.split()) and "490" in text


@pytest.mark.parametrize(
    ("times", "said"),
    [([0], "Make 3 repeat visits to each"), ([0, 1], "2 times (time 0, 1), with 3 repeat visits")],
)
def test_the_instruction_counts_repeat_visits(monkeypatch, times, said):
    monkeypatch.setattr("fieldplan.doe.kinds.choice.promise._SURVEYS", 20)
    seen = {"family": "occupancy", "detection": "p", "repeats": 3, "times": times}
    study = field({"psi": {"value": 0.5}, "p": 0.7}, "psi", seen, sites=4)
    assert said in " ".join(study.design(workers=1).sentences())


def test_the_cells_are_refined_until_the_promise_is_that_of_the_exact_model():
    def release(**design):
        return load_study(
            {
                "landscape": {"extent": [-12, -12, 12, 12], "cell_size": 2},
                "model": {"diffusion": "D", "initial": "5000 * exp(-(x**2 + y**2) / 4)"},
                "parameters": {"D": {"value": 0.5}},
                "observation": {"family": "poisson", "times": [1]},
                "candidates": {"spacing": 2},
                "design": {"sites": 4, "robust": False, "pareto": False} | design,
            }
        ).design(workers=1)

    def exact(plan):
        squares = (plan.sites.xy**2).sum(axis=1)
        width = 1 + 0.5  # 1 + Dt
        mean = 5000 / width * np.exp(-squares / (4 * width))
        return (mean * (squares / (4 * width**2) - 1 / width) ** 2).sum() ** -0.5

    plan, coarse = release(), release(refine=False)
    assert plan.standard_errors["D"] == pytest.approx(exact(plan), rel=0.05)
    assert coarse.standard_errors["D"] != pytest.approx(exact(coarse), rel=0.05)
    assert plan.extra["refined"]["cell_size"] < 2 and plan.landscape.grid.dx == 2
    assert not any("coarse" in text for text in plan.warnings)
