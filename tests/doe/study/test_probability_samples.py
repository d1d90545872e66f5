"""Probability samples: their chances, their spares, and the estimates that need no model."""

import numpy as np
import pandas as pd
import pytest
from fieldplan.doe import Constraints, load_study, stratified_designs
from fieldplan.doe.kinds.choice.constraints import constraints_of, travel_of
from fieldplan.doe.kinds.choice.sample import with_sample
from fieldplan.doe.search.samples import in_proportion, pivotal_sample
from fieldplan.doe.verbs.running import opened
from fieldplan.models.fitting.design_based import Sample
from fieldplan.solvers import InputError

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")

STUDY = """
format = 1
[model]
kind = "regression"
terms = ["wet", "t"]
[parameters]
intercept = { value = 1.5 }
b_wet = { value = 1.0 }
[observation]
family = "poisson"
times = [0, 1]
[candidates]
file = "squares.csv"
[abundance]
area = 3
[fit]
starts = 1
profile = false
[design]
sites = 24
probability_share = 1
robust = false
draws = 0
pareto = false
prove = false
"""
GRID = np.array([[x, y] for x in range(12) for y in range(10)], float)
SQUARES = pd.DataFrame({"id": [f"S{k}" for k in range(120)], "x": GRID[:, 0], "y": GRID[:, 1]})
SQUARES["wet"] = np.sin(GRID[:, 0] / 2) + GRID[:, 1] / 10
SQUARES["bank"] = np.where(GRID[:, 1] < 2, "south", "north")
# The model is wrong: the counts peak at a middling wetness.
MEANS = np.exp(2.5 + SQUARES.wet - SQUARES.wet**2).to_numpy()
COUNTS = np.random.default_rng(0).poisson([MEANS, 0.7 * MEANS])


@pytest.fixture
def marsh(tmp_path):
    def load(more="", **settings):
        SQUARES.to_csv(tmp_path / "squares.csv", index=False)
        (tmp_path / "study.toml").write_text(STUDY + more)
        return load_study(tmp_path / "study.toml").with_settings(**settings)

    return load


def drawn(study, seed=0):
    study = opened(study.with_settings(seed=seed), "design")
    return with_sample(study, constraints_of(study, travel_of(study)))[1]


def sheet_of(lots):
    rows = [
        (lot.id, time, COUNTS[time, int(lot.id[1:])], lot.chance, lot.stratum, lot.size)
        for time in (0, 1)
        for lot in lots
    ]
    header = ["id", "time", "value", "inclusion_probability", "stratum", "sample_size"]
    return pd.DataFrame(rows, columns=header)


def design_based(study, sheet):
    return study.fit(sheet).document()["design_based"]


def test_unequal_chances_hold_over_many_draws():
    rng = np.random.default_rng(0)
    chances = in_proportion(np.geomspace(1, 60, 20), 6, 0, 1)
    points = rng.random((20, 4))
    samples = np.array([pivotal_sample(points, 6, rng, chances) for _ in range(2000)])
    shares = np.bincount(samples.ravel(), minlength=20) / 2000
    assert chances.max() == 1
    assert (abs(shares - chances) <= 4 * np.sqrt(chances * (1 - chances) / 2000)).all()


def test_a_study_draws_each_site_as_often_as_it_says(marsh):
    study = marsh(inclusion="informative", strata="bank", at_least={"south": 6}, excluded=["S7"])
    samples = [drawn(study, seed) for seed in range(150)]
    lots = pd.DataFrame([lot for sample in samples for lot in sample.sites])
    assert (lots.groupby("stratum").size() == [18 * 150, 6 * 150]).all()
    chances, counts = lots.groupby("id").chance.first(), lots.groupby("id").size()
    assert len(chances) == 119 and chances.sum() == pytest.approx(24)
    assert chances.min() > 0.25 * 24 / 119 and chances.max() > 4 * chances.min()
    scores = (counts - 150 * chances) / np.sqrt(150 * chances * (1 - chances) + 1e-9)
    assert abs(scores).max() < 4 and 0.75 < scores.std() < 1.25
    # The first spare of a stratum follows the same chances.
    north = chances[lots.groupby("id").stratum.first() == "north"]
    first = [next(s.chance for s in sample.spares if s.stratum == "north") for sample in samples]
    assert np.mean(first) == pytest.approx((north**2).sum() / north.sum(), rel=0.12)


def test_a_formula_gives_the_chances_and_none_may_be_near_zero(marsh):
    for lot in drawn(marsh(inclusion="1 + x")).sites:
        assert lot.chance == pytest.approx(24 * (1 + lot.x) / (1 + GRID[:, 0]).sum())
    with pytest.raises(InputError, match="add a constant"):
        drawn(marsh(inclusion="x"))


def test_a_pilot_raises_the_chance_of_a_site_that_held_many(marsh, tmp_path):
    values = np.where(SQUARES.id == "S50", 400, COUNTS[0])
    years = [pd.DataFrame({"id": SQUARES.id, "time": time, "value": values}) for time in (-2, -1)]
    pd.concat(years).to_csv(tmp_path / "pilot.csv", index=False)
    sample = drawn(marsh('pilot = ["pilot.csv"]\n', inclusion="informative"))
    assert {lot.id: lot.chance for lot in sample.sites}["S50"] == 1


def test_a_stratified_rival_is_in_proportion():
    strata = Constraints(strata=[0] * 30 + [1] * 90)
    designs = stratified_designs(GRID, 12, 20, constraints=strata)
    assert ((designs < 30).sum(axis=1) == 3).all() and len(np.unique(designs)) > 80


def test_the_plan_hands_its_sample_on_to_the_fit(marsh, tmp_path):
    study = marsh(inclusion="informative", strata="bank", probability_share=0.75, fixed=["S3"])
    plan = study.design(workers=1)
    plan.write(tmp_path / "plan")
    assert "stratified" in [rival.name for rival in plan.rivals]
    sheet = pd.read_csv(tmp_path / "plan" / "field_sheet.csv")
    sites = sheet.groupby("id").first()
    assert sites.inclusion_probability["S3"] == 1 and sites.inclusion_probability.count() == 19
    assert set(sites.stratum.dropna()) == {"north", "south"}
    spares = pd.read_csv(tmp_path / "plan" / "spares.csv")
    assert not set(spares.id) & set(sites.dropna(subset="stratum").index)
    replaced = pd.read_csv(tmp_path / "plan" / "replacements.csv").replaces
    assert not (sites.inclusion_probability[replaced] < 1).any()

    sheet["value"] = COUNTS[sheet.time.astype(int), sheet.id.str[1:].astype(int)]
    fit = study.fit(sheet)
    assert not [text for text in fit.warnings if "ignored" in text]
    for entry, counts in zip(fit.document()["abundance"], COUNTS, strict=True):
        own = entry["design_based"]
        assert abs(own["estimate"] - 3 * counts.sum()) < 3 * own["standard_error"]
    for design in plan, tmp_path / "plan" / "result.json":
        assert "design_based" in study.fit(study.simulate(design)).document()["abundance"][0]


def test_a_census_gives_the_exact_total_mean_and_change(marsh):
    study = marsh(sites=120)
    _, last = design_based(study, sheet_of(drawn(study).sites))
    assert last["total"]["estimate"] == pytest.approx(3 * COUNTS[1].sum())
    assert last["total"]["standard_error"] == pytest.approx(0, abs=1e-6)
    assert last["mean"]["estimate"] == pytest.approx(COUNTS[1].mean())
    assert last["change"]["estimate"] == pytest.approx(COUNTS[1].sum() / COUNTS[0].sum() - 1)


def test_a_stratum_with_missed_sites_keeps_its_weight():
    sample = Sample(
        np.arange(6), np.repeat([0.1, 0.5], 3), np.repeat([0, 1], 3), np.full(6, 3), GRID[:6]
    )
    seen = np.array([True, False, False, True, True, True])
    assert sample.weights(seen) == pytest.approx([30, 0, 0, 2, 2, 2])


def test_missed_sites_and_spares_are_said(marsh):
    study = marsh(strata="bank")
    sample = drawn(study)
    north = [lot for lot in sample.sites if lot.stratum == "north"]
    spare = next(lot for lot in sample.spares if lot.stratum == "north")
    fit = study.fit(sheet_of([*(set(sample.sites) - set(north[:3])), spare]))
    assert "22 of 24" in " ".join(fit.document()["statements"])
    fit = study.fit(sheet_of(north))
    assert "design_based" not in fit.document()["abundance"][0]
    assert "one of each stratum" in " ".join(fit.document()["statements"])


def test_a_wrong_chance_is_named(marsh):
    sheet = sheet_of(drawn(study := marsh()).sites)
    with pytest.raises(InputError, match="at most 1"):
        study.fit(sheet.assign(inclusion_probability=20))


def test_the_fit_is_weighed_by_the_chances(marsh):
    sheet = sheet_of(drawn(study := marsh(inclusion="1 + x")).sites)
    fit = study.fit(sheet).fit
    terms = np.column_stack([np.ones(48), SQUARES.set_index("id").wet[sheet.id], sheet.time])
    residuals = sheet.value - np.exp(terms @ list(fit.estimates.values()))
    assert terms.T @ (residuals / sheet.inclusion_probability) == pytest.approx(0, abs=2)
    assert abs(terms.T @ residuals).max() > 2


def test_chosen_sites_do_not_bias_the_totals_of_a_wrong_model(marsh):
    study = marsh(inclusion="informative")
    errors, covered = [], []
    for seed in range(25):
        sheet = sheet_of(drawn(study, seed).sites)
        richest = [k for k in np.argsort(-COUNTS[0]) if f"S{k}" not in set(sheet.id)][:20]
        chosen = pd.DataFrame({"id": SQUARES.id[richest], "time": 0, "value": COUNTS[0, richest]})
        total = design_based(study, pd.concat([sheet, chosen]))[0]["total"]
        errors.append(total["estimate"] / (3 * COUNTS[0].sum()) - 1)
        covered.append(total["interval"][0] < 3 * COUNTS[0].sum() < total["interval"][1])
    assert abs(np.mean(errors)) < 3 * np.std(errors) / 5 < 0.08 and np.mean(covered) > 0.8


def test_intervals_cover_when_real_counts_are_resampled(shared):
    folder = shared / "data" / "swiss-tits"
    counts = pd.read_csv(folder / "counts.csv").query("time == 2010").dropna()
    squares = pd.read_csv(folder / "squares.csv", index_col="id")
    rng = np.random.default_rng(0)
    covered = []
    for _, own in counts.groupby("species"):
        xy = squares.loc[own.id, ["x", "y"]].to_numpy(float)
        values = own.value.to_numpy(float)
        guess = np.column_stack([np.exp(-squares.elevation[own.id] / 1500), np.ones(len(own))])
        chances = in_proportion(guess[:, 0], 40, 0, 1)
        for _ in range(120):
            sites = pivotal_sample(xy, 40, rng, chances)
            sample = Sample(sites, chances[sites], 0 * sites, np.full(40, 40), xy[sites])
            total = sample.total(values[sites], guess, guess[sites])
            low, high = sample.interval(total, positive=True).interval
            covered.append(low < values.sum() < high)
    assert 0.92 < np.mean(covered) < 0.98


def test_a_sample_of_zeros_does_not_prove_that_there_are_none():
    sample = Sample(np.arange(8), np.full(8, 0.1), np.zeros(8, int), np.full(8, 8), GRID[:8])
    total = sample.total(np.zeros(8), np.ones((80, 1)), np.ones((8, 1)))
    assert sample.interval(total, positive=True).interval == (0, np.inf)


def test_a_plan_promises_the_errors_of_the_weighted_fit(marsh):
    plan = marsh(inclusion="1 + x", sites=60).design(workers=1)
    sheet = plan.field_sheet()
    terms = np.column_stack([np.ones(120), SQUARES.set_index("id").wet[sheet.id], sheet.time])
    means = np.exp(terms @ [1.5, 1, 0])
    bread, meat = (
        terms.T * (means / sheet.inclusion_probability**k).to_numpy() @ terms for k in (1, 2)
    )
    assert plan.covariance == pytest.approx(np.linalg.solve(bread, np.linalg.solve(bread, meat).T))


def test_the_days_of_one_round_make_one_sample(marsh):
    sheet = sheet_of(drawn(study := marsh()).sites).astype({"time": float})
    usual = design_based(study, sheet)
    sheet["time"] += np.arange(48) % 4 / 1000
    for own, other in zip(design_based(study, sheet), usual, strict=True):
        assert own["total"]["estimate"] == pytest.approx(other["total"]["estimate"], rel=0.005)
