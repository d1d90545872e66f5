"""Studies of amounts, and a family's own parameters where the study leaves them out."""

import numpy as np
import pytest
from fieldplan import load_study
from fieldplan.solvers import InputError

TRUTHS = {
    "tweedie": {"dispersion": 2.0, "power": 1.4},
    "gamma": {"dispersion": 0.5},
    "lognormal": {"sd": 0.7},
    "delta-gamma": {"dispersion": 0.5, "encounter": -1.0, "encounter_slope": 0.5},
    "delta-lognormal": {"sd": 0.7, "encounter": -1.0, "encounter_slope": 0.5},
    "negative-binomial": {"size": 3.0},
    "gaussian": {"sd": 2.5},
}
FEW = {"candidates": {"spacing": 5}}
pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.FieldplanWarning")


def meadow(family, own=(), slope="b", design=(), **tables):
    return load_study(
        {
            "format": 1,
            "landscape": {"extent": [0, 0, 20, 20], "cell_size": 1},
            "model": {"initial": f"exp(a + {slope} * x)"},
            "parameters": {"a": {"value": 0.5}, slope: {"value": 0.15}},
            "observation": {"family": family, "times": [0], **dict(own)},
            "candidates": {"spacing": 1},
            "design": {"sites": 4, "robust": False, "draws": 0, "refine": False, **dict(design)},
            "fit": {"starts": 1, "profile": False, "refine": False},
            **tables,
        }
    )


def simulated(study, seed):
    return study.kind.simulate(study, study.visits, seed).to_frame()


def sheet_of(family, seed=1):
    return simulated(meadow(family, TRUTHS[family]), seed)


@pytest.mark.parametrize("family", TRUTHS)
def test_own_parameters_are_estimated_unless_given(family):
    fit = meadow(family).fit(sheet_of(family), workers=1).fit
    truth = {"a": 0.5, "b": 0.15, **TRUTHS[family]}
    assert fit.converged and list(fit.estimates) == list(truth)
    for name, value in truth.items():
        assert abs(fit.estimates[name] - value) < 3.5 * fit.standard_errors[name], name
    assert abs(fit.residuals.mean()) < 0.15 and abs(fit.residuals.std() - 1) < 0.12
    given = meadow(family, TRUTHS[family]).fit(sheet_of(family), workers=1).fit
    assert list(given.estimates) == ["a", "b"]


@pytest.mark.parametrize("family", ["tweedie", "delta-gamma"])
@pytest.mark.parametrize("factor", [0.01, 100])
def test_the_unit_of_an_amount_changes_only_the_level(family, factor):
    sheet = sheet_of(family)
    usual = meadow(family).fit(sheet, workers=1).fit
    scaled = meadow(family).fit(sheet.assign(value=factor * sheet.value), workers=1).fit
    assert scaled.estimates["b"] == pytest.approx(usual.estimates["b"], rel=1e-3)
    assert scaled.estimates["a"] == pytest.approx(usual.estimates["a"] + np.log(factor), abs=1e-3)


def test_a_name_that_the_model_uses_is_left_to_it():
    fit = meadow("negative-binomial", slope="size").fit(sheet_of("negative-binomial"), workers=1)
    assert list(fit.fit.estimates) == ["a", "size", "observation_size"]


@pytest.mark.parametrize("family", ["tweedie", "negative-binomial", "gaussian"])
def test_nothing_is_promised_from_an_invented_value(family):
    study = meadow(family, **FEW)
    plan = meadow(family, TRUTHS[family], **FEW).design(workers=1, cache=False)
    for verb in study.design, lambda: study.simulate(plan), lambda: study.check(plan):
        with pytest.raises(InputError, match=f"depends on {next(iter(TRUTHS[family]))}.*`pilot`"):
            verb()


@pytest.mark.parametrize("source", ["pilot", "prior"])
def test_a_design_takes_the_spread_from_earlier_data(source, tmp_path):
    sheet = simulated(meadow("tweedie", TRUTHS["tweedie"] | {"repeats": 8}, **FEW), 1)
    sheet.to_csv(path := tmp_path / "sheet.csv", index=False)
    fitted = meadow("tweedie", **FEW).fit(path, workers=1)
    fitted.write(tmp_path / "fit")
    earlier = {"pilot": str(path), "prior": str(tmp_path / "fit")}[source]
    plan = meadow("tweedie", design={source: earlier}, **FEW).design(workers=1, cache=False)
    for name in TRUTHS["tweedie"]:
        assert plan.parameters[name] == pytest.approx(fitted.fit.estimates[name], rel=1e-3)


@pytest.mark.parametrize(
    ("family", "value", "expected"),
    [("tweedie", -2.5, "0 or more"), ("delta-gamma", -9, "0 or more"), ("gamma", 0, "tweedie")],
)
def test_an_impossible_amount_is_named_by_its_row(family, value, expected, tmp_path):
    sheet = sheet_of(family)
    sheet.loc[5, "value"] = value
    sheet.to_csv(tmp_path / "sheet.csv", index=False)
    with pytest.raises(InputError, match=f"sheet.csv.* 7.*{value}.*{expected}"):
        meadow(family).fit(tmp_path / "sheet.csv", workers=1)


@pytest.mark.parametrize("family", list(TRUTHS)[:5])
def test_predictions_hold_new_amounts_as_often_as_they_say(family):
    study = meadow(family)
    truth = meadow(family, TRUTHS[family] | {"times": [0, 1, 2, 3]})
    fresh = simulated(truth, 2)
    prediction = study.predict(study.fit(simulated(truth, 1), workers=1), fresh)
    low, high = prediction.observation_interval.T
    assert 0.92 < ((low <= fresh.value) & (fresh.value <= high)).mean() < 0.995
    assert prediction.chance_below(high) == pytest.approx(0.975, abs=0.01)
    assert np.isfinite(prediction.log_density(fresh.value)).all()


@pytest.mark.parametrize("family", ["tweedie", "lognormal", "delta-gamma"])
def test_validation_sets_amounts_against_rivals_of_their_own_family(family):
    study = meadow(family, validate={"blocks": 2})
    scores = study.validate(sheet_of(family), workers=1).scores
    assert 0.9 < scores["model"].coverage_95 < 0.99
    assert abs(scores["regression"].gain) < 0.05  # it is the true model too
    assert scores["constant"].gain > 0.1


@pytest.mark.parametrize("family", ["tweedie", "lognormal", "delta-gamma"])
def test_amounts_take_random_effects(family):
    own = {"times": [0, 1, 2, 3]}
    shared = {"random_effects": {"site": 0.6}, "candidates": {"spacing": 2}}
    sheet = simulated(meadow(family, TRUTHS[family] | own, **shared), 1)
    parameters = {"a": {"value": 0.5}, "b": {"value": 0.15}, "s": {"value": 0.3, "min": 0}}
    study = meadow(family, own, parameters=parameters, **shared | {"random_effects": {"site": "s"}})
    fit = study.fit(sheet, workers=1).fit
    assert fit.converged
    for name, value in {"b": 0.15, "s": 0.6, **TRUTHS[family]}.items():
        assert abs(fit.estimates[name] - value) < 3.5 * fit.standard_errors[name], name


def test_the_cod_survey_gives_the_tweedie_fit_of_glmmtmb(shared):
    """The figures are glmmTMB's for value ~ z + I(z^2), where z is log(depth) - 5."""
    terms = ["log(depth) - 5", "(log(depth) - 5)^2"]
    tables = {"model": {"kind": "regression", "terms": terms}, "observation": {"family": "tweedie"}}
    study = load_study({"format": 1, "fit": {"starts": 1, "profile": False}, **tables})
    fit = study.fit(shared / "data/cod/tows.csv", workers=1).fit
    assert fit.log_likelihood == pytest.approx(-6558.76701, abs=1e-4)
    assert fit.estimates["dispersion"] == pytest.approx(14.99956, rel=1e-5)
    assert fit.estimates["power"] == pytest.approx(1.625531, rel=1e-5)
