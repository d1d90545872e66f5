"""The kind `regression`, against other libraries and against simulated truths."""

import json
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from fieldplan.doe import load_study
from fieldplan.solvers import FieldplanWarning, InputError

QUICK = "sites = 12\nrobust = false\nrefine = false\nprove = false\npareto = false\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FieldplanWarning)
        yield tmp_path


def places(count, generator):
    return pd.DataFrame(
        {
            "x": generator.uniform(0, 100, count).round(3),
            "y": generator.uniform(0, 100, count).round(3),
            "depth": generator.uniform(1, 9, count).round(3),
            "bed": generator.choice(["mud", "rock", "sand"], count),
        }
    )


def survey(count=240, seed=1, curve=lambda depth: 0.5 * np.log(depth)):
    """Counts at new places each year, written with a grid that none of them lies on."""
    generator = np.random.default_rng(seed)
    rows = places(count, generator).assign(time=np.resize([2021, 2022, 2023], count))
    rows["effort"] = generator.choice([1.0, 2.0], count)
    rows["linear"] = 1 + curve(rows.depth) + 0.4 * (rows.bed == "rock") - 0.2 * (rows.time - 2021)
    rows["value"] = generator.poisson(rows.effort * np.exp(rows.linear))
    rows.drop(columns="linear").to_csv("seen.csv", index=False)
    places(60, np.random.default_rng(0)).to_csv("grid.csv", index=False)
    return rows


def study(terms, family="poisson", observation="", more=""):
    with open("study.toml", "w") as file:
        file.write(
            f'format = 1\n[model]\nkind = "regression"\nterms = {json.dumps(terms)}\n'
            f'[observation]\nfamily = "{family}"\n{observation}\n'
            f'[candidates]\nfile = "grid.csv"\n{more}'
        )
    return load_study("study.toml")


TERMS = ["factor(t)", "factor(bed)", "log(depth)"]
NAMES = ["intercept", "b_t_2022", "b_t_2023", "b_bed_rock", "b_bed_sand", "b_log_depth"]
FORMULA = "value ~ C(time) + C(bed) + np.log(depth)"


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "gaussian"])
def test_the_estimates_and_errors_are_those_of_a_glm(family):
    rows = survey()
    if family == "poisson":
        other = smf.glm(FORMULA, rows, family=sm.families.Poisson(), exposure=rows.effort).fit()
    else:
        rows = rows.drop(columns=["effort", "linear"])
        rows["value"] = (rows.value > 6) * 1 if family == "bernoulli" else rows.value + 1000.5
        rows.to_csv("seen.csv", index=False)
        law = sm.families.Binomial() if family == "bernoulli" else sm.families.Gaussian()
        other = smf.glm(FORMULA, rows, family=law).fit()
    fit = study(TERMS, family).fit("seen.csv").fit
    assert list(fit.estimates)[:6] == NAMES
    assert [fit.estimates[name] for name in NAMES] == pytest.approx(other.params.values, abs=1e-5)
    errors = [fit.model_standard_errors[name] for name in NAMES]
    assert errors == pytest.approx(other.bse.values, rel=1e-4)


def test_a_plan_is_not_judged_by_how_far_its_intercept_or_dispersion_is_from_zero():
    survey()
    guesses = "intercept = { value = 0.01 }\nb_depth = { value = 0.8 }\n"
    guesses += "k = { value = 20, min = 15, max = 25 }\n"
    more = f"[parameters]\n{guesses}[design]\n{QUICK}"
    plan = study(["depth"], "negative-binomial", 'size = "k"', more).design()
    assert plan.standard_errors["intercept"] > 0.01 and plan.standard_errors["k"] > 10
    assert plan.overall_verdict().ruling == "Go ahead"
    asked = study(
        ["depth"], "negative-binomial", 'size = "k"', more + 'parameters = ["k"]\ncriterion = "Ds"'
    )
    assert asked.design().overall_verdict().ruling == "Do not go ahead yet"


def test_two_tables_give_yearly_totals():
    rows = survey()
    other = smf.glm(FORMULA, rows, family=sm.families.Poisson(), exposure=rows.effort).fit()
    totals = study(TERMS, more="[abundance]\narea = 4").fit("seen.csv").document()["abundance"]
    grid = pd.read_csv("grid.csv")
    expected = [4 * other.predict(grid.assign(time=year)).sum() for year in (2021, 2022, 2023)]
    assert [each["estimate"] for each in totals] == pytest.approx(expected, rel=1e-5)


MGCV = """
seen <- read.csv("seen.csv"); grid <- read.csv("grid.csv"); grid$effort <- 1
fit <- mgcv::gam(value ~ s(depth, bs = "cr") + offset(log(effort)), poisson, seen, method = "REML")
at <- predict(fit, grid, se.fit = TRUE)
write.csv(data.frame(linear = at$fit, error = at$se.fit, edf = sum(fit$edf) - 1), "mgcv.csv")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_a_smooth_is_that_of_mgcv():
    survey(curve=np.sin)
    if subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode:
        pytest.skip("needs mgcv")
    subprocess.run(["Rscript", "-e", MGCV], check=True)
    other = pd.read_csv("mgcv.csv")
    own = study(["smooth(depth)"])
    fit = own.fit("seen.csv").fit
    model = own.model.with_bases(fit.bases)
    matrix = model.matrix(own.visits)
    assert fit.smooths["smooth(depth)"].freedom == pytest.approx(other.edf[0], abs=0.05)
    assert matrix @ list(fit.estimates.values()) == pytest.approx(other.linear.values, abs=0.003)
    # Ours also allow for the smoothness being an estimate.
    ratios = np.sqrt(((matrix @ fit.own_covariance) * matrix).sum(axis=1)) / other.error
    assert ratios.min() > 0.995 and 1.003 < ratios.mean() < 1.1


def test_a_smooth_of_a_straight_line_is_nearly_straight_and_no_surer_than_one():
    survey(curve=lambda depth: 0.1 * depth)
    terms = ["factor(t)", "factor(bed)"]
    bent = study([*terms, "smooth(depth)"]).fit("seen.csv").fit
    straight = study([*terms, "depth"]).fit("seen.csv").fit
    assert bent.smooths["smooth(depth)"].freedom < 2.5
    assert bent.model_standard_errors["b_depth"] > straight.model_standard_errors["b_depth"]
    assert straight.log_likelihood - 0.01 < bent.log_likelihood < straight.log_likelihood + 2
    assert bent.aic == pytest.approx(2 * 7 - 2 * bent.log_likelihood)


def test_a_stored_fit_predicts_with_its_own_knots_and_levels():
    rows = survey(curve=np.sin)
    terms = ["factor(t)", "factor(bed)", "smooth(depth)"]
    fitted = study(terms).fit("seen.csv")
    fitted.write("fit")
    some = np.flatnonzero((rows.bed == "sand") & (rows.time == 2023) & (rows.depth > 4))
    rows.iloc[some].drop(columns=["linear", "value"]).to_csv("new.csv", index=False)
    predicted = study(terms).predict("fit", "new.csv")
    assert predicted.outlook.at_estimates.mean == pytest.approx(fitted.fit.fitted[some], rel=1e-9)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("bed", "kelp", r"new\.csv, row 4: the fit never saw the level 'kelp' of factor\(bed\)"),
        ("time", 2030, r"new\.csv, row 4: the fit never saw the level '2030' of factor\(t\)"),
        ("bed", None, r"new\.csv, row 4: the covariate 'bed' is missing"),
        ("depth", None, r"new\.csv, row 4: the covariate 'depth' is missing"),
        ("depth", 0, r"new\.csv, row 4: log\(depth\) has no value at depth = 0"),
    ],
)
def test_a_bad_row_is_named(column, cell, message):
    rows = survey().drop(columns="linear")
    own = study(TERMS)
    fit = own.fit("seen.csv")
    rows.loc[2, column] = cell
    rows.to_csv("new.csv", index=False)
    with pytest.raises(InputError, match=message):
        own.predict(fit, "new.csv")
    if "never" not in message:
        with pytest.raises(InputError, match=message):
            own.fit("new.csv")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["factor(t)", "t"], "the term 't' cannot be estimated"),
        (["smooth(depth)", "2 * depth"], r"the term '2 \* depth' cannot be estimated"),
        (["depth > 0"], "the term 'depth > 0' cannot .* the same in every one"),
        (["dept"], "no column or layer 'dept'.*'depth'"),
        (["bed"], r"row 2.*factor\(bed\)"),
        (["factor(bed) * depth"], "may wrap whole"),
        (["smooth(x, y)"], r"\[random_field\]"),
        (["__import__('os').getcwd()"], "not allowed|unknown function"),
    ],
)
def test_a_term_that_cannot_serve_is_named(terms, message):
    survey()
    with pytest.raises(InputError, match=message):
        study(terms).fit("seen.csv")


def test_a_design_says_what_it_needs_and_then_takes_it():
    survey()
    design = f"[design]\n{QUICK}"
    with pytest.raises(InputError, match="state the `times`"):
        study(TERMS, more=design).design()
    with pytest.raises(InputError, match=r"`pilot`.*`prior`.*intercept = \{ value = 1 \}"):
        study(TERMS, observation="times = [1, 2]", more=design).design()
    stated = "[parameters]\nintercept = { value = 1 }\nb_depth = { value = 0.3 }"
    plan = study(["depth"], more=design + stated).design()
    depth = plan.sites.attributes["depth"]
    matrix = np.column_stack([np.ones(12), depth])
    covariance = np.linalg.inv(matrix.T * np.exp(1 + 0.3 * depth) @ matrix)
    assert list(plan.standard_errors.values()) == pytest.approx(np.sqrt(covariance.diagonal()))


@pytest.mark.parametrize("source", ['pilot = "seen.csv"', 'prior = "fit"'])
def test_next_year_is_designed_and_simulated_like_the_last(source):
    survey(curve=np.sin)
    terms = ["factor(t)", "factor(bed)", "smooth(depth)"]
    fitted = study(terms).fit("seen.csv")
    fitted.write("fit")
    own = study(terms, observation="times = [2024]", more=f"[design]\n{QUICK}{source}")
    plan = own.design()
    assert np.isfinite(list(plan.standard_errors.values())).all()
    last = study(terms, observation="times = [2023]").predict(fitted, plan.sites)
    drawn = [own.simulate(plan, seed=seed).values.sum() for seed in range(8)]
    expected = last.outlook.at_estimates.mean.sum()
    assert np.mean(drawn) == pytest.approx(expected, abs=4 * np.sqrt(expected / 8))


def test_occupancy_has_the_likelihood_of_its_formula_written_out():
    generator = np.random.default_rng(3)
    sites = places(80, generator).assign(id=range(80))
    sites.to_csv("grid.csv", index=False)
    there = generator.uniform(size=80) < 1 / (1 + np.exp(2 - 0.5 * sites.depth))
    seen = (generator.uniform(size=(80, 3)) < 0.6) & there.values[:, None]
    rows = {"id": sites.id.repeat(3), "replicate": [1, 2, 3] * 80, "value": seen.ravel() * 1}
    pd.DataFrame(rows).to_csv("seen.csv", index=False)
    more = "[parameters]\np = { value = 0.5, min = 0, max = 1 }"
    fit = study(["depth"], "occupancy", 'repeats = 3\ndetection = "p"', more).fit("seen.csv").fit
    a, b, p = fit.estimates.values()
    psi = 1 / (1 + np.exp(-a - b * sites.depth))
    found = seen.sum(axis=1)
    chances = psi * p**found * (1 - p) ** (3 - found) + (1 - psi) * (found == 0)
    assert fit.converged and fit.log_likelihood == pytest.approx(np.log(chances).sum())


def test_observations_keep_their_own_numbers_places_and_headers():
    rows = survey().drop(columns="linear")
    expected = study(TERMS).fit("seen.csv").fit.estimates.values()
    # The grid's rows are numbered from 1 too, and the map holds only some of the tows.
    rows.assign(id=range(1, 241)).rename(columns={"time": "year"}).to_csv("seen.csv", index=False)
    grid = pd.read_csv("grid.csv")
    grid[grid.x < 70].to_csv("grid.csv", index=False)
    more = "[landscape]\nextent = [0, 0, 70, 100]\ncell_size = 5"
    fitted = study(["factor(year)", *TERMS[1:]], more=more).fit("seen.csv")
    assert list(fitted.estimates.values()) == pytest.approx(list(expected))
    assert "b_year_2022" in fitted.estimates and not fitted.warnings


def test_a_term_reads_the_map_where_the_sheet_has_no_value():
    rows = survey().drop(columns=["linear", "bed"])
    rows["depth"] = rows.depth.where(rows.x > 90, 1 + rows.x / 10)
    rows.to_csv("seen.csv", index=False)
    expected = study(["depth"]).fit("seen.csv").fit.estimates
    rows.assign(depth=rows.depth.where((rows.x > 90) | (rows.x < 5))).to_csv(
        "seen.csv", index=False
    )
    cells = " ".join(str(1.5 + column) for column in range(10))
    header = "ncols 10\nnrows 10\nxllcorner 0\nyllcorner 0\ncellsize 10\n"
    Path("depth.asc").write_text(header + f"{cells}\n" * 10)
    pd.read_csv("grid.csv")[["x", "y"]].to_csv("grid.csv", index=False)
    own = study(["depth"], more='[landscape.layers]\ndepth = "depth.asc"')
    assert own.fit("seen.csv").fit.estimates == pytest.approx(expected)


def test_a_level_that_is_always_empty_has_no_standard_error_and_spoils_no_other():
    rows = survey().drop(columns="linear")
    rows.loc[rows.bed == "sand", "value"] = 0
    rows.to_csv("seen.csv", index=False)
    fitted = study(TERMS).fit("seen.csv")
    rest = rows[rows.bed != "sand"]
    other = smf.glm(FORMULA, rest, family=sm.families.Poisson(), exposure=rest.effort).fit()
    assert fitted.estimates["b_log_depth"] == pytest.approx(other.params.iloc[-1], abs=1e-5)
    assert any("b_bed_sand" in text or "'sand'" in text for text in fitted.warnings)


def test_longitudes_and_latitudes_need_no_map():
    survey()
    expected = study(TERMS).fit("seen.csv").document()["abundance"]
    for name in ("seen.csv", "grid.csv"):
        rows = pd.read_csv(name)
        rows.assign(lon=rows.pop("x") / 100 + 3, lat=rows.pop("y") / 100 + 54).drop(
            columns=["x", "y"], errors="ignore"
        ).to_csv(name, index=False)
    own = study(TERMS)
    assert own.landscape.crs == "EPSG:32631"
    totals = own.fit("seen.csv").document()["abundance"]
    assert [k["estimate"] for k in totals] == pytest.approx([k["estimate"] for k in expected])


def test_samplers_share_the_terms_and_keep_their_own_detection():
    rows = survey().drop(columns=["linear", "effort"])
    rows["sampler"] = np.resize(["net", "trap"], len(rows))
    rows.to_csv("seen.csv", index=False)
    tables = (
        f'[samplers.{name}]\nobservation = {{ family = "poisson", detection = {share} }}\n'
        "candidates = { spacing = 50 }\n"
        for name, share in {"net": 1, "trap": 0.25}.items()
    )
    Path("two.toml").write_text(
        'format = 1\n[model]\nkind = "regression"\nterms = ["x"]\n'
        f"[landscape]\nextent = [0, 0, 100, 100]\ncell_size = 10\n{''.join(tables)}"
    )
    rows.drop(columns=["time", "bed", "depth"]).to_csv("seen.csv", index=False)
    shares = np.where(rows["sampler"] == "net", 1, 0.25)
    other = smf.glm("value ~ x", rows, family=sm.families.Poisson(), exposure=shares).fit()
    estimates = load_study("two.toml").fit("seen.csv").estimates
    assert list(estimates.values()) == pytest.approx(other.params.values, abs=1e-6)


def test_an_empty_first_year_leaves_the_later_totals_their_errors():
    rows = survey().drop(columns="linear")
    rows[rows.time > 2021].to_csv("later.csv", index=False)
    rows.assign(value=rows.value * (rows.time > 2021)).to_csv("seen.csv", index=False)
    whole, later = (study(TERMS).fit(name).document() for name in ("seen.csv", "later.csv"))
    assert whole["abundance"][0]["estimate"] < 1e-3
    for ours, theirs in zip(whole["abundance"][1:], later["abundance"], strict=True):
        assert ours["estimate"] == pytest.approx(theirs["estimate"], rel=1e-5)
        assert ours["standard_error"] == pytest.approx(theirs["standard_error"], rel=0.15)
