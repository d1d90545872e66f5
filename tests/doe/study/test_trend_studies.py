"""Studies of the kind "gompertz", through every verb."""

import json
from itertools import product

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from fieldplan.cli import main
from fieldplan.doe import TrendStudy, load_study
from fieldplan.doe.kinds.trend.schedules import usual_patterns
from fieldplan.models import Gaussian, Gompertz, MaternMesh, Parameter, traps
from fieldplan.models.trend.units import Units
from fieldplan.solvers import InputError
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")

STUDY = """\
format = 1
[landscape]
extent = [0, 0, 6, 6]
cell_size = 1
[model]
kind = "gompertz"
start = 2020
spacing = 2
margin = 0
[parameters]
alpha = { value = 1 }
trend = { value = -0.1 }
rho = 0.3
range = 4
sigma_E = 0.2
sigma_O1 = 0.02
sigma_plot = 0.5
phi = 0
sigma_year = 0
[observation]
family = "poisson"
years = [2020, 2021, 2022, 2023]
[candidates]
spacing = 1
[design]
per_year = 6
decline = 0.2
"""
STEADY = {"phi": 0, "sigma_year": 0}
# The edits that leave the start and the years' effects to be estimated, from six years.
UNSTATED = ("phi = 0\nsigma_year = 0\n", ""), ("2022, 2023]", "2022, 2023, 2024, 2025]")


@pytest.fixture
def study(tmp_path):
    def load(*changes):
        text = STUDY
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return load_study(tmp_path / "study.toml")

    return load


def run(*words):
    outcome = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr


def test_the_loop_on_the_command_line(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study(('"poisson"', '"bernoulli"\ndetection = 0.7\ndays = [120, 150]'))
    run("design", "study.toml", "--out", "plan")
    run("simulate", "study.toml", "--design", "plan/result.json", "--out", "seen.csv")
    run("fit", "study.toml", "seen.csv", "--out", "fit")
    run("evaluate", "study.toml", "plan/field_sheet.csv", "--out", "again")
    run("check", "study.toml", "--design", "plan/result.json", "--replicates", 2, "--out", "check")
    plan, fit, again, check = (
        json.loads((tmp_path / name).read_text())
        for name in ("plan/result.json", "fit/fit.json", "again/result.json", "check/check.json")
    )
    assert set(plan["trend"]["this plan"]["plots_by_year"].values()) == {6}
    assert "2021-04-30" in (tmp_path / "plan/field_sheet.csv").read_text()
    assert again["standard_errors"] == pytest.approx(plan["standard_errors"])
    assert fit["observations"] == 48 and fit["trend"]["estimate"] == fit["estimates"]["trend"]
    with rasterio.open(tmp_path / "fit/trend.tif") as file:
        assert file.count == 2 and (file.read(2) > 0).all()
    assert check["truth"]["trend"] == pytest.approx(np.log(0.8))
    assert set(check["rivals"]) == {"permanent", "rotating", "fresh"}


def test_promise_and_power_hold_in_simulation(study, luck):
    own = study(("decline = 0.2", 'decline = 0.2\nrefine = false\n[check]\nrivals = ["fresh"]'))
    plan = own.design()
    checked = own.check(plan, replicates=120, workers=1, cache=False)
    for name, found in ("this plan", checked.design), ("fresh", checked.rivals["fresh"]):
        promised, power = found.promise.standard_errors["trend"], found.power["trend"]
        assert not found.failed and found.coverage["trend"] > luck.least_coverage(120)
        assert found.spread["trend"] == pytest.approx(promised, rel=luck.spread(120))
        assert power.promised == pytest.approx(plan.extra["trend"][name]["power"])
        assert power.found == pytest.approx(power.promised, abs=luck.share(power.promised, 120))


def test_schemes_share_a_budget_and_none_beats_the_plan(study):
    plan = study(("per_year = 6", "budget = 60\nplot_cost = 1")).design()
    table = plan.extra["trend"]
    for name, visits in ("permanent", 4), ("rotating", 2), ("fresh", 1):
        assert {len(years) for years in table[name]["years"].values()} == {visits}
        assert table[name]["cost"] == 60 == table[name]["plots"] * (visits + 1)
    assert table["this plan"]["cost"] == len(plan.visits) + len(plan.sites) <= 60
    assert max(rival.efficiency for rival in plan.rivals) < 1


@pytest.mark.parametrize("settings", [{"budget": 4}, {"budget": 7, "plot_cost": 1.5}])
def test_search_finds_the_best_schedule_by_enumeration(settings):
    model = Gompertz(MaternMesh.grid((0, 0, 6, 6), 2), Gaussian(0.2))
    known = {"rho": 0.5, "range": 4, "sigma_E": 0.3, "sigma_plot": 0.3, "sigma_O1": 0.05}
    parameters = known | STEADY | {"alpha": Parameter(0), "r": Parameter(0)}
    sites = traps([[0, 0], [1, 2], [5, 3]])
    own = TrendStudy.of(model, parameters, sites, [0, 1, 3], decline=0.3, refine=False, **settings)
    covariance = Units(model, own.visits).at(own.values).prior.among_units + 0.04 * np.eye(9)
    jacobian, least = model.predict(own.values, own.visits, ["alpha", "r"]).jacobian, np.inf
    for flags in map(np.array, product([False, True], repeat=9)):
        table = flags.reshape(3, 3)
        cost = flags.sum() + settings.get("plot_cost", 0) * table.any(axis=1).sum()
        if cost <= settings["budget"] and table.any(axis=0).sum() > 1:
            solved = np.linalg.solve(covariance[flags][:, flags], jacobian[flags])
            least = min(least, np.linalg.inv(jacobian[flags].T @ solved)[1, 1] / 0.25)
    plan = own.design()
    facts, size = plan.extra["trend"]["this plan"], -np.log(0.7) / least**0.5
    assert plan.criterion_value == pytest.approx(least) == facts["standard_error"] ** 2
    assert facts["power"] == pytest.approx(stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, size**2))


def test_limits_on_plots_are_kept(study):
    limits = 'sites = 4\nbudget = 10\nfixed = "C8"\nexcluded = "C1"\nmin_distance = 2.5\n'
    limits += "patterns = [[2020, 2023], [2020, 2021, 2023]]"
    years = (plan := study(("per_year = 6", limits)).design()).extra["trend"]["this plan"]["years"]
    ids = study().candidates.renamed
    assert len(years) == 4 and ids["C1"] not in years and years[ids["C8"]] == [2020, 2021, 2023]
    assert set(map(tuple, years.values())) <= {(2020, 2023), (2020, 2021, 2023)}
    xy = plan.sites.xy
    assert np.hypot(*(xy[:, None] - xy).T)[np.triu_indices(4, 1)].min() >= 2.5


def loop_length(xy):
    return np.hypot(*(xy - np.roll(xy, 1, axis=0)).T).sum()


def test_the_plan_has_a_tour_from_the_base_camp(study, tmp_path):
    plan = study(("per_year = 6", "per_year = 3\nbase_camp = [0, 0]")).design()
    assert plan.tour_length == pytest.approx(loop_length(np.vstack([[0, 0], plan.sites.xy])))
    assert all(rival.tours for rival in plan.rivals)
    plan.write(tmp_path / "plan")
    assert (tmp_path / "plan/sites.csv").exists()


@pytest.mark.parametrize("limits", [{"budget": 5}, {"per_year": 2}, {"budget": 7, "plot_cost": 1}])
def test_a_tour_limit_gives_the_best_schedule_by_enumeration(limits):
    model = Gompertz(MaternMesh.grid((0, 0, 6, 6), 2), Gaussian(0.2))
    known = {"rho": 0.5, "range": 4, "sigma_E": 0.3, "sigma_plot": 0.3, "sigma_O1": 0.3}
    parameters = known | STEADY | {"alpha": Parameter(0), "r": Parameter(0)}
    sites = traps([[0, 1], [1, 2], [6, 6]])
    free = TrendStudy.of(
        model, parameters, sites, [0, 1, 3], base_camp=[0, 0], refine=False, **limits
    )
    assert sites.ids[2] in free.design().sites.ids
    plan = free.with_settings(max_tour=6).design()
    covariance = Units(model, free.visits).at(free.values).prior.among_units + 0.04 * np.eye(9)
    jacobian = model.predict(free.values, free.visits, ["alpha", "r"]).jacobian
    least = np.inf
    for near in product([False, True], repeat=6):
        flags = np.array([*near, False, False, False])
        table = flags.reshape(3, 3)
        cost = flags.sum() + limits.get("plot_cost", 0) * table.any(axis=1).sum()
        if cost <= limits.get("budget", np.inf) and table.any(axis=0).sum() > 1:
            solved = np.linalg.solve(covariance[flags][:, flags], jacobian[flags])
            least = min(least, np.linalg.inv(jacobian[flags].T @ solved)[1, 1] / 0.25)
    assert plan.criterion_value == pytest.approx(least) and plan.tour_length <= 6


def test_crews_share_the_plots_within_their_limits(study):
    limits = "per_year = 3\nbase_camp = [3, 3]\nmax_tour = 7\ncrews = 2"
    plan = study(("per_year = 6", limits)).design()
    assert len(plan.tours) == 2 and max(walk.length for walk in plan.tours) <= 7
    assert max(plan.extra["trend"]["this plan"]["plots_by_year"].values()) <= 3


def test_a_front_trades_the_tour_against_the_trend(study):
    plan = study(("per_year = 6", "per_year = 2\npareto = true\nbase_camp = [0, 0]")).design()
    lengths = [point.tour_length for point in plan.pareto]
    shares = [point.efficiency for point in plan.pareto]
    assert len(lengths) > 2 and lengths == sorted(lengths) and shares == sorted(shares)
    assert lengths[0] < plan.tour_length and shares[-1] >= 1 - 1e-9


def test_strata_hold_whole_plots(study, tmp_path):
    rows = [f"P{k},{k % 6 + 0.5},{k // 6 + 0.5},{'ab'[k < 3]}" for k in range(18)]
    (tmp_path / "plots.csv").write_text("\n".join(["id,x,y,owner", *rows]))
    plan = study(
        ("[candidates]\nspacing = 1", '[candidates]\nfile = "plots.csv"'),
        ("per_year = 6", 'budget = 12\nstrata = "owner"\nat_least = { b = 3 }'),
    ).design()
    assert {"P0", "P1", "P2"} <= set(plan.sites.ids) and len(plan.visits) <= 12


def test_designs_to_compare_keep_their_own_years(study, tmp_path):
    (tmp_path / "old.csv").write_text("id,x,y,year\nA,1,1,2020\nA,1,1,2023\nB,4,5,2021\n")
    own = study(("per_year = 6", 'per_year = 2\ncompare = { old = "old.csv" }'))
    plan = own.design()
    assert plan.extra["trend"]["old"]["years"] == {"A": [2020, 2023], "B": [2021]}
    assert not {"A", "B"} & set(plan.sites.ids)
    alone = own.with_settings(compare=None).evaluate(tmp_path / "old.csv")
    assert plan.rivals[-1].efficiency == pytest.approx(plan.criterion_value / alone.criterion_value)


def test_an_argument_that_design_does_not_take_is_named(study):
    with pytest.raises(TypeError, match="sites"):
        study().design(sites=10)


def test_patterns_for_many_years_are_few_and_include_the_plain_ones():
    patterns = usual_patterns(12).tolist()
    assert len(patterns) < 60 and [True] * 12 in patterns and all(map(any, patterns))
    assert [True, *[False] * 10, True] in patterns


def test_draws_are_averaged_and_an_outline_is_meshed(study):
    own = study(
        ("sigma_E = 0.2", "sigma_E = { value = 0.2, min = 0.1, max = 0.6 }"),
        ("value = 1 }", "value = 1, min = 0, max = 2 }"),
        ("value = -0.1 }", "value = -0.1, min = -0.2, max = 0 }"),
        ("margin = 0", 'margin = 1\nmesh = "outline"'),
        *UNSTATED,
    ).with_settings(draws=3)
    assert not own.model.mesh.regular and own.information().draws == 3
    assert own.design().draws == 3


def test_a_second_period_builds_on_the_first(study, tmp_path):
    first = study()
    first.simulate(first.design()).write(tmp_path / "first.csv")
    fit = first.fit(tmp_path / "first.csv")
    fit.write(tmp_path / "fit")
    later = ("[2020, 2021, 2022, 2023]", "[2024, 2025]")
    keys = 'budget = 12\nplot_cost = 5\nearlier = "first.csv"\nprior = "fit/fit.json"'
    second = study(later, ("per_year = 6", keys), ("decline = 0.2", '[fit]\nearlier = "first.csv"'))
    assert second.values["trend"] == fit.estimates["trend"]
    plan = second.design()
    assert set(plan.sites.ids) <= set(fit.observations.visits.sites.ids)  # they cost less
    assert plan.standard_errors["trend"] < 0.7 * fit.standard_errors["trend"]
    both = second.fit(second.simulate(plan))
    assert len(both.fitted) == 36
    assert both.standard_errors["trend"] == pytest.approx(plan.standard_errors["trend"], rel=0.2)
    checked = second.check(plan, replicates=2, workers=1)
    assert checked.design.promise.standard_errors["trend"] < fit.standard_errors["trend"]
    with pytest.raises(InputError, match="both surveyed already and planned"):
        study(("per_year = 6", keys)).design()


def test_own_plots_are_scored_in_their_own_years(study, tmp_path):
    own = study()
    (tmp_path / "own.csv").write_text("id,x,y,year\nA,1,1,2020\nA,1,1,2023\nB,4,5,2021\n")
    plan = own.evaluate(tmp_path / "own.csv")
    assert plan.extra["trend"]["your design"]["years"] == {"A": [2020, 2023], "B": [2021]}
    assert plan.extra["trend"]["optimal"]["cost"] == 3
    assert len(own.evaluate(traps([[1, 1], [4, 5]])).visits) == 8
    (tmp_path / "own.csv").write_text("x,y,year\n1,1,2019\n")
    with pytest.raises(InputError, match="found the year 2019"):
        own.evaluate(tmp_path / "own.csv")


def test_a_long_table_is_fitted_with_a_covariate_of_its_own(study, tmp_path, luck):
    generator, rows = np.random.default_rng(0), ["id,x,y,year,shade,species"]
    for plot in range(300):
        x, y, shade = generator.uniform(0, 6, 3)
        names = ["oak", "holly"] if generator.logistic() < shade - 3 else ["oak"]
        rows += [f"{plot},{x:.2f},{y:.2f},{2020 + plot % 4},{shade:.2f},{name}" for name in names]
    (tmp_path / "long.csv").write_text("\n".join(rows))
    fit = study(
        ('"poisson"', '"bernoulli"\nspecies = "holly"'),
        ("margin = 0", 'margin = 0\ncovariates = "b * shade"'),
        ("sigma_plot = 0.5", "b = { value = 0 }"),
        ("[candidates]\nspacing = 1\n", ""),
    ).fit(tmp_path / "long.csv")
    assert len(fit.fitted) == 300
    assert fit.estimates["b"] == pytest.approx(1, abs=luck.mean(fit.standard_errors["b"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("per_year = 6", 'criterion = "D"'), "design.criterion: `criterion` does not apply"),
        (("per_year = 6", "replicates = 2"), "`replicates` does not apply"),
        (("per_year = 6", "per_yaer = 6"), "did you mean 'per_year'"),
        (("per_year = 6", ""), "expected a `budget`, `per_year` or `sites`"),
        (("per_year = 6", "per_year = 6\nplot_cost = 1"), "does not go with `plot_cost`"),
        (("per_year = 6", "budget = 9\npatterns = [[1999]]"), "found 1999"),
        (("decline = 0.2", "decline = 20"), "design.decline: found 20"),
        (("decline = 0.2", "[forecast]"), "forecast: this table does not go"),
        (("rho = 0.3", ""), "parameters: expected one parameter 'rho'"),
        (("sigma_plot", "sigma_plots"), "did you mean 'sigma_plot'"),
        (("{ value = -0.1 }", "-0.1"), "expected `r` or `trend` to be estimated"),
        (("start = 2020", "start = 2021"), "expected distinct years from 2021 on"),
        (("[2020, 2021, 2022, 2023]", "[]"), "a design needs `years`"),
        (("[2020, 2021, 2022, 2023]", "[2020]"), "cannot estimate a trend"),
        (("[2020, 2021, 2022, 2023]", "[2022]"), "trend"),
        (('"poisson"', '"gaussian"'), "precision depends on sd"),
        (('"poisson"', '"poisson"\nseason = "double-sigmoid"'), "need `days`"),
        (("margin = 0", 'covariates = "slope"'), "unknown name 'slope'"),
    ],
)
def test_mistakes_are_named(study, change, message):
    with pytest.raises(InputError, match=message):
        study(change).design()


def test_identify_is_refused(study):
    with pytest.raises(InputError, match="use `fit`"):
        study().identify("surveys.csv")


def test_the_default_mesh_stops_at_an_excluded_wall(study, tmp_path):
    ring = [[2.1, -1], [3.9, -1], [3.9, 7], [2.1, 7], [2.1, -1]]
    (tmp_path / "wall.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    wall = "cell_size = 1", 'cell_size = 1\nexclude = "wall.geojson"'

    def correlation(*changes):
        model = study(wall, ("margin = 0", "margin = 2"), *changes).model
        visits = model.visits(traps([[1.5, 3], [4.5, 3]]), [2020])
        values = {"alpha": 6, "trend": 0, "rho": 0, "range": 12, "sigma_E": 0.3}
        return np.corrcoef(np.transpose([model.simulate(values, visits, k) for k in range(200)]))

    assert abs(correlation()[0, 1]) < 3 / 200**0.5
    assert correlation(("spacing = 2", 'spacing = 2\nmesh = "grid"'))[0, 1] > 0.5


def test_a_plan_and_a_fit_say_what_they_take_as_zero_and_what_a_prior_adds(study):
    loaded = study()
    plan = loaded.design()
    fit = loaded.fit(loaded.simulate(plan))
    assert all("sigma_O0" in " ".join(result.statements) for result in (plan, fit))
    assert "`earlier`" in " ".join(loaded.after(fit).design().statements)


@pytest.mark.parametrize(("spacing", "is_coarse"), [(3, True), (0.4, False)])
def test_a_design_checks_its_mesh(study, spacing, is_coarse):
    changes = ("spacing = 2", f"spacing = {spacing}"), ("alpha = { value = 1 }", "alpha = 4")
    own = study(*changes, ("sigma_E = 0.2", "sigma_E = { value = 0.5 }"))
    plan = own.with_settings(refine=False).design()
    assert any("coarse" in text for text in plan.warnings) == is_coarse


def test_a_promise_does_not_depend_on_the_studys_mesh(study):
    plots = traps(np.random.default_rng(0).uniform(0, 6, (6, 2)))
    changes = ("range = 4", "range = 2"), ("alpha = { value = 1 }", "alpha = { value = 4 }")

    def promised(spacing, refine):
        own = study(("spacing = 2", f"spacing = {spacing}"), *changes)
        return own.with_settings(refine=refine).evaluate(plots).standard_errors["trend"]

    exact = promised(0.2, False)
    assert promised(3, True) == pytest.approx(exact, rel=0.1)
    assert promised(3, False) != pytest.approx(exact, rel=0.2)


def test_a_decline_that_began_before_the_survey_is_found_whole(study, tmp_path):
    cells = product(range(6), range(6), range(6))
    rows = [f"{x + 0.5},{y + 0.5},{2020 + t},{round(400 * 0.9**t)}" for x, y, t in cells]
    (tmp_path / "seen.csv").write_text("\n".join(["x,y,year,value", *rows]))
    own = study(
        *UNSTATED, ("rho = 0.3", "rho = 0.7"), ("[design]", "[fit]\nrefine = false\n[design]")
    )
    assert own.fit(tmp_path / "seen.csv").estimates["trend"] == pytest.approx(
        np.log(0.9), abs=0.003
    )


def test_the_interval_is_students_where_years_differ_and_are_surveyed_alike():
    model = Gompertz(MaternMesh.grid((0, 0, 6, 6), 3), Gaussian(0.05))
    known = {"rho": 0, "phi": 0, "range": 4, "sigma_E": 0.001}
    parameters = known | {"alpha": Parameter(0), "trend": Parameter(0)}
    own = TrendStudy.of(model, parameters, traps([[1, 1], [2, 5], [5, 3]]), range(5))
    means = np.array([0.3, -0.4, 0.1, -0.6, -0.5])
    fit = own.inference.fit(own.visits, np.tile(means, 3), thorough=False)
    line = stats.linregress(range(5), means)
    assert fit.trend == pytest.approx((line.slope, line.stderr), rel=1e-3)
    assert fit.intervals["trend"] == pytest.approx(
        stats.t.interval(0.95, 3, line.slope, line.stderr), rel=1e-3
    )
    assert fit.degrees_of_freedom == pytest.approx(3, rel=1e-2)


def test_the_promised_power_is_that_of_students_test():
    model = Gompertz(MaternMesh.grid((0, 0, 6, 6), 3), Gaussian(0.01))
    known = {"rho": 0, "phi": 0, "range": 4, "sigma_E": 0.001, "sigma_year": Parameter(0.2)}
    parameters = known | {"alpha": Parameter(0), "trend": Parameter(0)}
    own = TrendStudy.of(model, parameters, traps([[1, 1]]), range(5), per_year=1, decline=0.2)
    size = -np.log(0.8) / (0.2 / 10**0.5)
    power = stats.ncf.sf(stats.f.isf(0.05, 1, 3), 1, 3, size**2)
    assert own.design().extra["trend"]["this plan"]["power"] == pytest.approx(power, abs=0.02)


@pytest.mark.parametrize("limit", ["budget = 48", "budget = 48\nplot_cost = 1"])
def test_a_plan_keeps_the_years_that_show_how_much_years_differ(study, limit):
    plan = study(*UNSTATED, ("per_year = 6", limit)).design()
    facts = plan.extra["trend"]["this plan"]
    assert min(facts["plots_by_year"].values()) >= 6 and 0 < facts["power"] < 1


def test_too_few_years_are_refused_with_advice_that_is_accepted(study):
    years = "[2020, 2021, 2022, 2023]", "[2020, 2021, 2022]"
    stated = study(years, ("sigma_year = 0\n", ""))
    sheet = stated.simulate(stated.design())
    assert stated.fit(sheet).converged
    unstated = study(years, UNSTATED[0])
    for verb in (unstated.design, lambda: unstated.fit(sheet)):
        with pytest.raises(InputError, match=r"3 years are too few.*phi = 0"):
            verb()
