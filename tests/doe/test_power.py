"""`power` against closed forms, and against simulations that share no code with it."""

import csv
import json
from collections import Counter

import numpy as np
import pytest
from click.testing import CliRunner
from fieldplan.cli import main
from fieldplan.doe import load_study
from fieldplan.models import write_table
from fieldplan.solvers import InputError
from scipy import special, stats

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")

YEARS = np.arange(2027, 2033)
QUICK = {"robust": False, "draws": 0, "refine": False, "pareto": False}
QUICK_KEYS = "".join(f"{key} = {json.dumps(value)}\n" for key, value in QUICK.items())


def tables(family="poisson", level=1.0, **changes):
    given = {
        "format": 1,
        "landscape": {"extent": [0, 0, 24, 24], "cell_size": 1},
        "model": {"kind": "regression"},
        "parameters": {"intercept": {"value": level}},
        "observation": {"family": family, "times": YEARS.tolist()},
        "candidates": {"spacing": 1},
        "design": QUICK,
        "power": {"decline": 0.3, "visits": 1, "every": 1},
        "check": {"replicates": 10},
    }
    return given | {key: given.get(key, {}) | table for key, table in changes.items()}


def power(*arguments, **changes):
    return load_study(tables(*arguments, **changes)).power(workers=1)


def rejected(levels):
    """The share of the rows in which Student's test of a straight line finds a slope."""
    return (stats.pearsonr(YEARS[None], levels, axis=1).pvalue < 0.05).mean()


@pytest.mark.parametrize("year", [0, 0.4])
def test_gaussian_panels_follow_the_closed_form(year):
    result = power(
        "gaussian",
        10,
        observation={"sd": 2},
        random_effects={"site": 3, **({"time": year} if year else {})},
        power={"visits": [1, 2], "every": [1, 2, 5], "site_by_time": 1.5},
        design={"plot_cost": 7, "cost": 2},
    )
    assert len({(each.visits, each.every) for each in result.options}) == 6
    for each in (each for each in result.options if each.sites < 100):
        site, time = np.nonzero(
            np.arange(each.sites)[:, None] % each.every == np.arange(6) % each.every
        )
        covariance = 9 * (site[:, None] == site) + year**2 * (time[:, None] == time)
        covariance = covariance + (1.5**2 + 4 / each.visits) * np.eye(len(site))
        terms = np.column_stack([np.ones(len(time)), time])
        error = np.linalg.inv(terms.T @ np.linalg.solve(covariance, terms))[1, 1] ** 0.5
        law = stats.nct(4, 0.6 / error) if year else stats.norm(0.6 / error)
        critical = stats.t(4).ppf(0.975) if year else stats.norm.ppf(0.975)
        assert each.standard_error == pytest.approx(error, rel=1e-6)
        assert each.power == pytest.approx(law.sf(critical) + law.cdf(-critical), abs=1e-3)
        assert each.cost == 7 * each.sites + 2 * each.visits * len(site)
    assert result.best.cost == min(each.cost for each in result.options if each.power >= 0.8)


def test_counts_have_the_power_of_an_independent_simulation():
    effects = {"site": 0.7, "time": 0.05}
    result = power(random_effects=effects, check={"replicates": 1000})
    generator = np.random.default_rng(1)
    for each in result.options:
        latent = 1 + np.log(0.7) * np.arange(6) / 5 + generator.normal(0, 0.05, (4000, 6))
        sites = np.exp(generator.normal(0, 0.7, (4000, each.sites))).sum(axis=1, keepdims=True)
        totals = generator.poisson(sites * np.exp(latent))
        assert each.power == pytest.approx(rejected(np.log(totals)), abs=0.03)
    assert result.simulation.power == pytest.approx(result.best.power, abs=0.04)
    assert result.simulation.false_alarms == pytest.approx(0.05, abs=0.02)
    one_fewer = power(random_effects=effects, design={"sites": result.best.sites - 1})
    assert one_fewer.reach.option.power < 0.8 <= result.best.power


def test_rotating_panels_pay_for_not_knowing_how_much_years_differ():
    given = {"observation": {"sd": 2}, "power": {"every": 2}, "check": {"replicates": 3000}}
    known = power("gaussian", 10, random_effects={"site": 3, "time": 0.5}, **given)
    unknown = power(
        "gaussian",
        10,
        random_effects={"site": 3, "time": "s"},
        parameters={"s": {"value": 0.5}},
        **given,
    )
    assert unknown.best.sites > known.best.sites
    for result in known, unknown:
        assert result.simulation.power == pytest.approx(result.best.power, abs=0.03)
        assert result.simulation.false_alarms == pytest.approx(0.05, abs=0.015)


def test_occupancy_falls_and_not_its_odds():
    best = power(
        "occupancy", 2, observation={"detection": 0.4, "repeats": 2}, power={"visits": 3}
    ).best
    seen = special.expit(2) * 0.7 ** (np.arange(6) / 5) * (1 - 0.6**3)
    found = np.random.default_rng(1).binomial(best.sites, seen, (4000, 6))
    # The score test of Cochran and Armitage.
    share, centred = found.mean(axis=1) / best.sites, YEARS - YEARS.mean()
    scores = found @ centred / np.sqrt(best.sites * share * (1 - share) * (centred @ centred))
    assert best.power == pytest.approx((abs(scores) > 1.96).mean(), abs=0.04)


def test_one_visit_is_not_offered_where_detection_is_unknown():
    unknown = {"parameters": {"p": {"value": 0.4, "min": 0, "max": 1}}}
    result = power(
        "occupancy",
        **unknown,
        observation={"detection": "p", "repeats": 2},
        power={"visits": [1, 2]},
    )
    assert {each.visits for each in result.options} == {2}


def test_good_and_bad_years_cap_the_power():
    result = power(random_effects={"time": 0.2})
    size = -np.log(0.7) / 5 * np.sqrt(17.5) / 0.2
    law, critical = stats.nct(4, size), stats.t(4).ppf(0.975)
    assert result.ceiling == pytest.approx(law.sf(critical) + law.cdf(-critical), abs=1e-3)
    assert result.best is None
    assert "No number of sites will do" in str(result)
    assert result.reach.years_needed > 6


def test_a_budget_finds_the_decline_and_needs_the_years_that_it_says():
    given = {"design": {"budget": 100, "plot_cost": 4}, "random_effects": {"time": 0.05}}
    option, detectable, needed = power(**given).reach
    assert option.sites == 10
    again = load_study(tables(**given)).power(decline=detectable, workers=1)
    assert again.reach.option.power == pytest.approx(0.8, abs=0.005)
    for count in (needed - 1, needed):
        longer = power(
            observation={"times": list(range(count))},
            power={"decline": 1 - 0.7 ** ((count - 1) / 5)},
            design={"sites": 10},
            random_effects={"time": 0.05},
        )
        assert (longer.reach.option.power >= 0.8) == (count == needed)


@pytest.mark.parametrize("terms", [[], ["factor(t)"]])
def test_a_pilot_and_its_fit_size_the_effects(terms, tmp_path):
    generator = np.random.default_rng(2)
    site, year = np.divmod(np.arange(150 * 8), 8)
    years = 0.15 * generator.normal(size=8)
    latent = 1.5 + generator.normal(0, 0.5, 150)[site] + years[year]
    counts = generator.poisson(np.exp(latent + generator.normal(0, 0.3, len(site))))
    sheet = {"x": site // 15 + 0.5, "y": site % 15 + 0.5, "time": 2010 + year, "value": counts}
    write_table(pilot := tmp_path / "pilot.csv", sheet)
    scatter = np.sqrt(np.polyfit(np.arange(8), years, 1, full=True)[1][0] / 6)
    study = load_study(tables(model={"terms": terms}))
    piloted = power(model={"terms": terms}, design={"pilot": str(pilot)})
    for result in piloted, study.after(study.fit(pilot, workers=1)).power(workers=1):
        assert result.effects["site"] == pytest.approx(0.5, abs=0.08)
        assert result.effects["site_by_time"] == pytest.approx(0.3, abs=0.05)
        assert result.effects["time"] == pytest.approx(scatter, abs=0.04)


STUDY = """format = 1
[landscape]
extent = [0, 0, 12, 12]
cell_size = 1
[candidates]
spacing = 1
[check]
replicates = 2
[power]
visits = 2
every = 2
"""
KINDS = {
    "regression": """[model]
kind = "regression"
terms = ["t"]
[parameters]
intercept = { value = 0.4 }
[observation]
family = "poisson"
times = [0, 1, 2, 3]
""",
    "trend": """[model]
kind = "gompertz"
start = 0
spacing = 4
[parameters]
alpha = { value = 0.2 }
trend = { value = 0 }
rho = 0.3
range = 9
sigma_E = 0.05
phi = 0
sigma_year = 0
[observation]
family = "poisson"
years = [0, 1, 2, 3]
""",
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_printed_key_makes_a_plan_whose_sheets_follow_the_panels(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, key=""):
        (tmp_path / "s.toml").write_text(f"{STUDY}{KINDS[kind]}[design]\n{QUICK_KEYS}{key}")
        outcome = CliRunner().invoke(main, command.split(), catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.stderr
        return outcome.stdout

    key = " ".join(run("power s.toml --decline 0.5 --workers 1 --out power").split()).split("`")[1]
    best = json.loads((tmp_path / "power/power.json").read_text())["best"]
    run("design s.toml --workers 1 --out plan", key)
    run("simulate s.toml --design plan/result.json --out seen.csv", key)
    run("fit s.toml seen.csv --workers 1 --out fit", key)
    with open("plan/field_sheet.csv", encoding="utf-8-sig") as file:
        rows = [
            (row["id"], int(float(row.get("time") or row["year"]))) for row in csv.DictReader(file)
        ]
    assert set(Counter(rows).values()) == {2}
    panels = Counter(tuple(sorted({t for each, t in rows if each == site})) for site in dict(rows))
    assert panels == {(0, 2): (best["sites"] + 1) // 2, (1, 3): best["sites"] // 2}
    assert best["cost"] == len(rows)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observation": {"times": [1]}}, "two or more planned times"),
        ({"observation": {"times": [1, 2]}, "random_effects": {"time": 0.1}}, "a bad year"),
        ({"power": {"every": 7}}, "`every` cannot be 7"),
        ({"power": {"decline": None}}, "expected a `decline`"),
    ],
)
def test_a_question_with_no_answer_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        power(**changes)


def test_dask_simulates_the_same_programmes():
    distributed = pytest.importorskip("distributed")
    study = load_study(tables(check={"replicates": 200}))
    options = {"processes": False, "dashboard_address": None, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        remote = study.power(scheduler=cluster.scheduler_address)
    assert remote.simulation == study.power(workers=1).simulation
