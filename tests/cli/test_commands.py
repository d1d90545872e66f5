import json
import subprocess
import sys

import pytest
from click.testing import CliRunner
from fieldplan.cases import write_example
from fieldplan.cli import main


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("beetles")
    assert run("init", folder).exit_code == 0
    study = folder / "study.toml"
    study.write_text(
        study.read_text("utf-8").replace("sites = 16", "sites = 6\nrobust = false"), "utf-8"
    )
    outcome = run("design", folder / "study.toml", "--out", folder / "plan")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    return folder


def result(folder):
    return json.loads((folder / "result.json").read_text("utf-8"))


def test_design_writes_the_promised_result(planned):
    found = result(planned / "plan")
    assert found["format"] == 1 and found["proven_optimal"] and found["efficiency_bound"] == 1
    assert found["tour"]["order"] == [site["id"] for site in found["sites"]]
    assert len(found["sites"]) == 6 and list(found["standard_errors"]) == found["parameters"]
    assert found["seconds"].keys() >= {"sensitivities", "search", "total"}
    assert found["pareto"][-1]["efficiency"] == pytest.approx(1)
    assert {"sites.csv", "field_sheet.csv", "report.html"} <= {
        f.name for f in (planned / "plan").iterdir()
    }


def test_the_result_is_the_same_without_the_cache_and_on_one_core(planned):
    run("design", planned / "study.toml", "--out", planned / "again", "--no-cache", "--workers", 1)
    first, second = result(planned / "plan"), result(planned / "again")
    for each in first, second:  # the page's commands name its own folder
        del each["files"]["report.html"]
    assert first | {"seconds": 0} == second | {"seconds": 0}


def test_evaluating_the_plan_s_own_sites_finds_them_optimal(planned):
    outcome = run(
        "evaluate", planned / "study.toml", planned / "plan" / "sites.csv", "--out", planned / "own"
    )
    assert outcome.exit_code == 0
    found = result(planned / "own")
    assert found["criterion"]["value"] == pytest.approx(
        result(planned / "plan")["criterion"]["value"]
    )
    assert found["proven_optimal"]


def test_init_never_overwrites_an_edited_study(tmp_path):
    run("init", "horse", tmp_path)
    assert run("init", "horse", tmp_path).exit_code == 0
    (tmp_path / "study.toml").write_text("mine")
    outcome = run("init", "horse", tmp_path)
    assert outcome.exit_code == 2 and "would be lost" in outcome.stderr
    assert (tmp_path / "study.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("design {}/absent.toml --out {}/o", "absent.toml"),
        ("design {}/study.toml --out {}/study.toml/o", "is a file; expected a folder"),
        ("design {}/habitat.tif --out {}/o", "habitat.tif"),
        ("evaluate {}/study.toml {}/absent.csv --out {}/o", "absent.csv"),
        ("init hoarse {}/o", "did you mean 'horse'"),
        ("case carabid --out {}/o --data {}", "has no landcover1km.grd"),
        ("case carabid --out {}/o --data {}/absent", "no data folder"),
    ],
)
def test_wrong_input_exits_2_with_one_line(planned, words, message):
    outcome = run(*(word.format(planned) for word in words.split()))
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr and outcome.stderr.count("\n") == 1
    assert not (planned / "o").exists()


def test_a_question_with_no_answer_exits_2(shared, tmp_path):
    outcome = run("design", shared / "studies" / "horse_flat.toml", "--out", tmp_path)
    assert outcome.exit_code == 2 and "no design can estimate D" in outcome.stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fieldplan.cli", "--help"]
    outcome = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "design" in outcome.stdout and "numpy" not in outcome.stderr


def test_the_command_in_its_own_process_writes_a_geopackage(tmp_path):
    study = write_example("carabid", tmp_path / "study")
    words = ["-m", "fieldplan.cli", "design", study, "--out", tmp_path / "plan"]
    subprocess.run([sys.executable, *words], capture_output=True, check=True)
    assert list((tmp_path / "plan").glob("*.gpkg"))
