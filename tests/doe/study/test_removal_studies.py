"""Designs of traps that compete, against every subset solved by itself."""

import json
from itertools import combinations

import numpy as np
import pytest
from fieldplan.doe import load_study
from fieldplan.models import write_table
from fieldplan.solvers import InputError

PEN = """\
format = 1
[landscape]
extent = [0, 0, 12, 12]
cell_size = 1
[model]
diffusion = "D"
release = { x = 5, y = 6.5, amount = "n" }
[parameters]
D = { value = 2, min = 1, max = 4 }
q = { value = 8, min = 4, max = 16 }
n = { value = 5000, min = 2000, max = 9000 }
[observation]
family = "poisson"
mean = "q * u"
windows = [[0, 1], [1, 3], [3, 6]]
removes = true
[candidates]
spacing = 4
radius = 1.5
[fit]
refine = false
[design]
sites = 3
"""


@pytest.fixture
def pen(tmp_path):
    def load(more="", *edits):
        stated = [line.partition(" ")[0] for line in more.splitlines()]
        off = {"robust": "false", "draws": "0", "refine": "false"}
        classical = "".join(f"{key} = {value}\n" for key, value in off.items() if key not in stated)
        text = PEN + classical + more
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "study.toml").write_text(text)
        return load_study(tmp_path / "study.toml")

    return load


def information(study, visits, values=None):
    mean, jacobian = study.model.predict(values or study.values, visits, study.estimate)
    return jacobian.T @ (jacobian / mean[:, None])


def log_det(study, ids):
    sites = study.candidates.take(study.candidates.index(ids))
    return np.linalg.slogdet(information(study, study.model.visits(sites)))[1]


def test_the_best_subset_is_found_and_every_figure_is_exact(pen):
    study = pen()
    plan = study.design()
    best = max(log_det(study, ids) for ids in combinations(study.candidates.ids, 3))
    assert plan.criterion_value == pytest.approx(best, abs=1e-3)
    assert plan.efficiency_bound is None and not plan.proven_optimal
    others = [(each.sites.ids, each.efficiency) for each in [*plan.rivals, *plan.pareto]]
    for lost, offers in plan.replacements.items():
        kept = [site for site in plan.sites.ids if site != lost]
        others += [([*kept, offer.site], offer.efficiency) for offer in offers]
    for ids, efficiency in others:
        assert efficiency == pytest.approx(np.exp((log_det(study, ids) - best) / 3), rel=1e-3)
    assert study.evaluate(plan.sites).criterion_value == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(
    "more", ["robust = true", "visits = 2", "replicates = 3", "draws = 2", "max_tour = 14"]
)
def test_the_promise_is_exact_however_the_design_is_sought(pen, more):
    study = pen(f"{more}\npareto = false\nfresh_draws = 0\n")
    plan = study.design()
    each = [information(study, plan.visits, values) for values in study.draws or [study.values]]
    expected = np.linalg.inv(each).mean(axis=0)
    np.testing.assert_allclose(plan.covariance, expected, rtol=1e-3)
    assert plan.efficiency_bound is None and not plan.proven_optimal


def test_wanted_errors_are_truly_reached(pen):
    plan = pen("pareto = false\n", ("sites = 3", "standard_errors = { n = 110 }")).design()
    assert plan.standard_errors["n"] <= 110 and plan.effort_curve.fewest <= len(plan.sites)


def test_the_fitted_map_holds_those_that_were_not_caught(pen):
    study = pen("pareto = false\n")
    sheet = study.simulate(study.design())
    result = study.fit(sheet)
    for name, error in result.standard_errors.items():
        assert abs(result.estimates[name] - study.values[name]) < 4 * error
    caught = study.model.predict(result.fit.values, sheet.visits).mean.sum()
    assert result.maps[0].values.sum() + caught == pytest.approx(result.estimates["n"], rel=1e-4)


def test_a_large_catch_is_refused_until_the_study_says_whether_it_is_taken(pen, tmp_path):
    def study(mean, removes=""):
        edits = ("removes = true", removes), ("q * u", mean), ("q = {", "# {")
        return pen("pareto = false\n", *edits)

    stated = study("8 * u", "removes = false")
    plan = stated.design()
    sheet = stated.simulate(stated.evaluate(stated.candidates))
    assert stated.fit(sheet).converged and study("0.1 * u").design().sites
    unstated = study("8 * u")
    for verb, given in [
        (unstated.evaluate, plan.sites),
        (unstated.simulate, plan),
        (unstated.check, plan),
        (unstated.fit, sheet),
        (unstated.validate, sheet),
        (unstated.backtest, sheet),
    ]:
        with pytest.raises(InputError, match="must say whether they do"):
            verb(given)
    with pytest.raises(InputError, match="removes = false if they take none"):
        unstated.design()


def test_a_disc_smaller_than_a_cell_is_warned_of(pen):
    plan = pen("pareto = false\n", ("radius = 1.5", "radius = 0.1")).design()
    assert any("coarse for traps of radius 0.1" in text for text in plan.warnings)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("radius = 1.5", ""), "observation: `removes` needs the `radius`"),
        (("radius = 1.5", "radius = 1.5\nwidth = 1"), "candidates.radius: only traps"),
        (("q * u", "q * u^2"), "observation: .*a rate times each state"),
        (("[model]", '[model]\nmovement = "fractional"\nalpha = 1.5'), "`removes` needs"),
        (("[design]", "[reduction]\n[design]"), "`removes` cannot be reduced"),
    ],
)
def test_mistakes_name_their_key(pen, edit, message):
    with pytest.raises(InputError, match=message):
        pen("", edit)


@pytest.fixture
def season(pen):
    """The study, and the simulated catches of all its candidates."""
    study = pen("pareto = false\n")
    return study, study.simulate(study.evaluate(study.candidates))


def held_rows(result, sheet):
    """The rows of the `sheet` that a validation scored, in its order."""

    def keys(visits):
        return list(zip(np.take(visits.sites.ids, visits.site), visits.end, strict=True))

    return [keys(sheet.visits).index(key) for key in keys(result.held_out.visits)]


def test_later_catches_are_forecast_from_what_the_earlier_ones_left(season):
    study, sheet = season
    result = study.validate(sheet, split=3)
    together = study.model.predict(result.fits[0].values, sheet.visits).mean
    np.testing.assert_allclose(result.forecasts["model"], together[held_rows(result, sheet)], 1e-3)
    assert result.scores["model"].expected == pytest.approx(result.held_out.values.sum(), rel=0.2)


def test_traps_that_are_held_out_still_deplete(season):
    study, sheet = season
    result = study.validate(sheet, blocks=3)
    rows = held_rows(result, sheet)
    by_fit = np.array([study.model.predict(fit.values, sheet.visits).mean for fit in result.fits])
    assert np.isclose(result.forecasts["model"], by_fit[:, rows], 1e-3).any(axis=0).all()
    for fit in result.fits:
        for name, error in fit.standard_errors.items():
            assert abs(fit.estimates[name] - study.values[name]) < 4 * error


def test_a_saved_fit_remembers_what_its_traps_took(pen, tmp_path):
    (tmp_path / "traps.csv").write_text("id,x,y,bait,note\nA,4,6,2,old\nB,7,7,1,\nC,9,3,1,new\n")
    edits = ("spacing = 4", 'file = "traps.csv"'), ("q * u", "q * bait * u")
    study = pen("pareto = false\n", *edits)
    every = study.visits.take(np.ones(len(study.visits), bool))
    every.effort[::2] = 0.5
    counts = study.model.predict(study.values, every).mean.round()
    sheet = {"id": np.take(every.sites.ids, every.site), "start": every.start, "end": every.end}
    sheet |= {"effort": every.effort, "value": counts}
    late = every.end > 3
    for name, rows in ("early", ~late), ("late", late):
        write_table(tmp_path / f"{name}.csv", {key: part[rows] for key, part in sheet.items()})
    result = study.fit(tmp_path / "early.csv")
    result.write(tmp_path / "fit")
    together = study.model.predict(result.fit.values, every).mean
    for fit in result, tmp_path / "fit":
        predicted = study.predict(fit, tmp_path / "late.csv")
        np.testing.assert_allclose(predicted.mean, together[late], rtol=1e-3)
    again = study.predict(tmp_path / "fit", tmp_path / "early.csv")
    np.testing.assert_allclose(again.mean, together[~late], rtol=1e-3)

    following = pen("", *edits, ("[0, 1], [1, 3], ", "")).after(tmp_path / "fit")
    means = following.model.predict(result.fit.values, every.take(late)).mean
    np.testing.assert_allclose(means, together[late], rtol=1e-3)
    afresh = study.after(tmp_path / "fit").model.predict(result.fit.values, every).mean
    np.testing.assert_allclose(afresh, together, rtol=1e-3)

    saved = json.loads((tmp_path / "fit" / "fit.json").read_text("utf-8"))
    saved["removals"]["ends"].pop()
    (tmp_path / "fit" / "fit.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="`removals` is damaged"):
        study.predict(tmp_path / "fit")


def test_a_preview_shows_the_population_with_no_trap_set(pen):
    shown = pen().preview()
    assert shown.population[-1].values.sum() == pytest.approx(5000, rel=1e-6)
    assert "every candidate set at once" in str(shown).replace("\n", " ")


def test_a_backtest_leaves_every_trap_of_the_survey_set(season):
    study, sheet = season
    result = study.backtest(sheet, sites=[5], random=5, workers=1)
    for fit in result.rounds[0].designs.values():
        for name, error in fit.standard_errors.items():
            assert abs(fit.estimates[name] - study.values[name]) < 4 * error


def test_traps_that_a_well_mixed_pen_makes_alike_are_judged_by_their_spread_alone():
    tables = {
        "landscape": {"extent": [0, 0, 10, 10], "cell_size": 1},
        "model": {"diffusion": 1e4, "initial": "n"},
        "parameters": {"n": {"value": 5}, "q": {"value": 10}},
        "observation": {
            "family": "poisson",
            "mean": "q * u",
            "windows": [[0, 2], [2, 4], [6, 8]],
            "removes": True,
        },
        "candidates": {"spacing": 5, "radius": 1.2},
        "design": {"sites": 2},
    }
    fragility = load_study(tables).design().document()["fragility"]
    # Any two of the four traps lie along a side or across the pen, which differ little.
    errors = [each.error for each in (fragility["plan"], *fragility["rivals"])]
    assert max(errors) < 1.1 * min(errors)
