import csv
import json

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from fieldplan.cli import main
from fieldplan.doe import covariance, load_study, read_fit
from fieldplan.models import Visits, fit, join_sites, traps
from fieldplan.solvers import InputError

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")
QUICK = "pareto = false\n[fit]\nbounds = 'signs'\nprofile = false\nstarts = 1\n"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        outcome = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert outcome.exit_code == code, outcome.stderr
        return " ".join(outcome.output.split())

    return run


@pytest.fixture
def season(meadow_file, command):
    """A design in plan/, and its simulated data in sheet.csv."""
    meadow_file(QUICK)
    command("design study.toml --out plan")
    command("simulate study.toml --design plan/result.json --seed 3 --out sheet.csv")


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def save(rows, path="sheet.csv", **style):
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], **style)
        writer.writeheader()
        writer.writerows(rows)


def read(path):
    with open(path) as file:
        return json.load(file)


def test_a_fit_writes_its_files(season, meadow_file, command):
    nested = (
        "[fit.nested]\n'one habitat' = { r_wood = 'r_open' }\nstill = { r_open = 0, r_wood = 0 }\n"
    )
    meadow_file(QUICK + nested + "[forecast]\ntimes = [9, 12.5]\n")
    assert "the data reject" in command("fit study.toml sheet.csv --out fit")
    found = read("fit/fit.json")
    assert found["format"] == 1 and found["converged"] and found["observations"] == 12
    for name, truth in {"r_open": 0.3, "r_wood": 0.1, "D": 60}.items():
        assert abs(found["estimates"][name] - truth) < 4 * found["standard_errors"][name]
    assert found["nested"]["still"]["p_value"] < 1e-3
    assert found["nested"]["one habitat"]["degrees_of_freedom"] == 1
    last = rows_of("fit/residuals.csv")[-1]
    with rasterio.open("fit/forecast_9.tif") as raster:
        density, error = next(raster.sample([(float(last["x"]), float(last["y"]))]))
    assert 0.5 * density == pytest.approx(float(last["fitted"]), rel=1e-3) and 0 < error < density
    assert set(found["files"]) >= {"forecast_12.5.tif", "report.html"}
    saved = read_fit("fit")
    assert saved.standard_errors == pytest.approx(found["standard_errors"])
    assert saved.bounds["D"] == (0, np.inf)


def test_the_field_sheet_is_taken_as_the_season_went(season):
    rows, study = rows_of("plan/field_sheet.csv"), load_study("study.toml")
    for row, simulated in zip(rows, rows_of("sheet.csv"), strict=True):
        row["value"] = simulated["value"]
    rows[0]["value"], rows[1]["effort"] = "", "2,5"
    rows.append(rows[2] | {"value": "7"})
    rows.append(rows[3] | {"id": "spare", "x": "33", "y": "44", "value": "9"})
    save(rows, delimiter=";")
    result = study.fit("sheet.csv")
    sites, made = join_sites(study.candidates, traps([[33, 44]], ["spare"])), rows[1:]
    times = [float(row["time"]) for row in made]
    effort = [2.5] + [1] * (len(made) - 1)
    visits = Visits(sites, sites.index(row["id"] for row in made), times, times, effort)
    values = [float(row["value"]) for row in made]
    expected = fit(study.model, study.parameters, visits, values, bounds="signs", profile=False)
    assert result.estimates == pytest.approx(expected.estimates, rel=1e-4)
    assert "1 visit with no value" in str(result).replace("\n", " ")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"value": "-3"}, "found the value -3"),
        ({"value": "many"}, "many"),
        ({"id": "S99", "x": "", "y": ""}, "S99"),
    ],
)
def test_an_impossible_entry_names_its_row(season, command, change, message):
    rows = rows_of("sheet.csv")
    rows[4] |= change
    save(rows)
    text = command("fit study.toml sheet.csv --out fit", 2)
    assert "row 6" in text and message in text


def test_doubts_reach_the_file_the_terminal_and_the_report(season, meadow_file, command, tmp_path):
    unseen = ("[parameters]", "[parameters]\nidle = { value = 1, min = 0, max = 2 }")
    meadow_file("[fit]\nbounds = { D = [1, 5] }\n", unseen)
    texts = [command("fit study.toml sheet.csv --out fit")]
    texts += [(tmp_path / "fit" / name).read_text("utf-8") for name in ("fit.json", "report.html")]
    assert all("sits on a bound" in text and "not identifiable" in text for text in texts)
    found = read("fit/fit.json")
    assert "D" in found["on_bound"] and found["not_identifiable"] == ["idle"]
    assert found["standard_errors"]["idle"] is None


def test_nothing_of_the_users_is_overwritten(season, command, tmp_path):
    command("simulate study.toml --design plan --seed 4 --out sheet.csv")
    rows = rows_of("sheet.csv")
    save([rows[0] | {"value": "77"}, *rows[1:]])
    for name in ("sheet.csv", "plan/field_sheet.csv"):
        assert "would be lost" in command(f"simulate study.toml --design plan --out {name}", 2)
    report = (tmp_path / "plan" / "report.html").read_bytes()
    for _ in range(2):
        assert "report.fit.html" in command("fit study.toml sheet.csv --out plan")
    assert (tmp_path / "plan" / "report.html").read_bytes() == report
    assert len(list((tmp_path / "plan").glob("report*"))) == 2


def test_a_fit_is_the_prior_of_the_next_design(season, meadow_file, command, luck):
    command("fit study.toml sheet.csv --out fit")
    command("design study.toml --prior fit/fit.json --out next")
    first, second = read_fit("fit"), read("next/result.json")
    assert second["values"] == pytest.approx(first.estimates)
    study = load_study(meadow_file("prior = 'fit/fit.json'\n" + QUICK))
    chosen = study.candidates.index(second["tour"]["order"])
    assert set(study.design().sites.ids) == set(second["tour"]["order"])
    alone = covariance(type(study)(**vars(study) | {"known": None}).information(), chosen)
    together = np.linalg.inv(np.linalg.inv(alone) + np.linalg.inv(first.covariance))
    np.testing.assert_allclose(second["covariance"], together, rtol=1e-6)

    draws = load_study(meadow_file("prior = 'fit/fit.json'\ndraws = 400\n" + QUICK)).draws
    spread = np.std([draw["r_open"] for draw in draws])
    assert spread == pytest.approx(first.standard_errors["r_open"], rel=luck.spread(400))
    with pytest.raises(InputError, match="would both count sheet"):
        load_study(meadow_file("prior = 'fit/fit.json'\nearlier = 'sheet.csv'\n"))


def test_seasons_are_pooled(season, meadow_file, command):
    command("simulate study.toml --design plan --seed 4 --out second.csv")
    save(rows_of("sheet.csv") + rows_of("second.csv"), "both.csv")
    expected = load_study("study.toml").fit("both.csv")
    pooled = load_study(meadow_file(QUICK + "earlier = 'sheet.csv'\n")).fit("second.csv")
    assert pooled.log_likelihood == pytest.approx(expected.log_likelihood)
    assert len(pooled.observations.visits.sites) == 4


def test_a_check_sets_the_outcome_beside_the_promise(season, meadow_file, command):
    meadow_file(QUICK + "[check]\nrivals = ['random']\neffects = { wood = 'r_open - r_wood' }\n")
    text = command("check study.toml --design plan/result.json --replicates 12 --out check")
    found, plan = read("check/check.json"), read("plan/result.json")
    assert "fitted 12 times" in text and len(found["estimates"]) == found["replicates"] == 12
    theory = dict(zip(plan["parameters"], np.sqrt(np.diag(plan["covariance"])), strict=True))
    assert found["promised_standard_errors"] == pytest.approx(theory, rel=1e-3)
    rival = next(each for each in plan["rivals"] if each["name"] == "random")
    promised = found["rivals"]["random"]["promised_standard_errors"]
    assert promised == pytest.approx(rival["standard_errors"], rel=1e-3)
    assert found["power"]["wood"]["size"] == pytest.approx(0.2)


def test_an_own_site_with_a_candidates_id_keeps_its_own_place(meadow, tmp_path):
    study = meadow(QUICK)
    places = [(15, 15), (33, 44), (71, 22), (52, 61)]
    criteria = []
    for ids in study.candidates.ids[:4], "abcd":
        rows = [{"id": name, "x": x, "y": y} for name, (x, y) in zip(ids, places, strict=True)]
        save(rows, tmp_path / "own.csv")
        plan = study.evaluate(tmp_path / "own.csv")
        assert sorted(map(tuple, plan.sites.xy)) == sorted(places)
        criteria.append(plan.criterion_value)
    assert criteria[0] == pytest.approx(criteria[1])


def test_a_design_for_other_parameters_is_warned_of(season, meadow_file, command):
    meadow_file(QUICK, ("D = { value = 60, min = 40, max = 90 }", "D = 60"))
    assert "was designed for" in command("simulate study.toml --design plan --out other.csv")


@pytest.mark.parametrize(
    ("verb", "more", "message"),
    [
        ("fit", "[fit]\nbounds = 'sign'", "fit.bounds: unknown bounds 'sign'; did you mean"),
        ("fit", "[fit]\nbounds = { d = [0, 1] }", "did you mean 'D'"),
        ("fit", "[fit]\nbounds = { D = [3, 1] }", "expected [least, greatest]"),
        ("fit", "[fit.nested]\nm = { r_opn = 0 }", "fit.nested.m: 'r_opn' is not a parameter"),
        ("fit", "[fit.nested.m]", "fit.nested.m: expected a value for one or more"),
        ("fit", "[forecast]\ntimes = [-1]", "forecast.times: found -1"),
        ("check", "[check]\ntruth = { D = -1 }", "check.truth: found D = -1"),
        ("check", "[check]\nrivals = ['randon']", "did you mean 'random'"),
        ("check", "[check]\neffects = { e = 'r_opn' }", "did you mean 'r_open'"),
    ],
)
def test_mistakes_name_their_key(season, meadow_file, command, verb, more, message):
    meadow_file(more)
    data = "sheet.csv" if verb == "fit" else "--design plan"
    assert message in command(f"{verb} study.toml {data} --out out", 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"converged": False}, "did not converge"),
        ({"format": 2}, "upgrade"),
        ({"covariance": [[1]]}, "covariance of shape"),
        ({"covariance": (-np.eye(3)).tolist()}, "expected some of"),
        ({"covariance": np.ones((3, 3)).tolist()}, "not positive definite"),
    ],
)
def test_a_fit_that_cannot_be_a_prior_is_refused(season, command, tmp_path, change, message):
    content = load_study("study.toml").fit("sheet.csv").write("fit") and read("fit/fit.json")
    (tmp_path / "bad.json").write_text(json.dumps(content | change))
    assert message in command("design study.toml --prior bad.json --out next", 2)


def test_transects_of_the_users_own_come_back_whole(meadow_file, command, tmp_path):
    meadow_file(QUICK, ('file = "candidates.csv"', "spacing = 20\nwidth = 0.1"))
    (tmp_path / "own.csv").write_text("id,x0,y0,x1,y1\nA,5,5,70,30\nB,90,10,150,90\n")
    command("evaluate study.toml own.csv --out own")
    command("simulate study.toml --design own --out sheet.csv")
    assert rows_of("own/field_sheet.csv")[0]["wkt"] == rows_of("sheet.csv")[0]["wkt"]
    sites = load_study("study.toml").fit("sheet.csv").observations.visits.sites
    assert sorted(sites.lengths) == pytest.approx([np.hypot(65, 25), 100])
    assert sites.widths.tolist() == [0.1, 0.1]


@pytest.mark.parametrize(("more", "count"), [("", 50), ("rival_replicates = 60", 60)])
def test_a_rival_gets_fewer_replicates_and_their_error(season, meadow_file, more, count):
    study = load_study(meadow_file(QUICK + f"[check]\nrivals = ['regular']\n{more}\n"))
    found = study.check("plan/result.json", replicates=60, workers=1).document()
    rival = found["rivals"]["regular"]
    assert (found["replicates"], rival["replicates"]) == (60, count)
    generator = np.random.default_rng(0)
    own, other = (
        [np.linalg.slogdet(np.cov(generator.normal(size=(3, n))))[1] for _ in range(4000)]
        for n in (60 - found["failed"], count - rival["failed"])
    )
    assert rival["log_ratio_error"] == pytest.approx(np.subtract(own, other).std(), rel=0.04)
    plain = found["log_generalised_variance"] - rival["log_generalised_variance"]
    fair = plain - np.mean(own) + np.mean(other)
    assert np.log(rival["generalised_variance_ratio"]) == pytest.approx(fair, abs=0.02)
    assert 0.02 < rival["coverage_error"]["D"] < 0.07
