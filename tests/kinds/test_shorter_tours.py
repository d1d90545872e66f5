"""In every kind of model, no rival beats the front, and any of its tours can be planned."""

import json
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from fieldplan.cli import main

QUICK = "pareto = true\nrefine = false\ndraws = 0\nbase_camp = [0, 0]\n"


def run(command):
    return CliRunner().invoke(main, [*shlex.split(command), "--workers", "1"])


@pytest.mark.parametrize("kind", ["reaction-diffusion", "an introduction", "particles", "trend"])
def test_the_pages_command_plans_that_very_tour(kind, studies, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = re.sub(r"(?m)^(pareto|draws) = .*\n", "", studies[kind]).replace(
        "sites = 30", "sites = 4"
    )
    Path("my study.toml").write_text(text.replace("[design]\n", f"[design]\n{QUICK}"))
    outcome = run("design 'my study.toml' --out plan")
    assert outcome.exit_code == 0, outcome.output
    plan = json.loads(Path("plan/result.json").read_bytes())
    front = plan["pareto"]
    for rival in plan["rivals"]:
        longer = [point for point in front if point["tour_length"] >= rival["tour"]["length"]]
        assert all(point["efficiency"] >= rival["efficiency"] - 1e-9 for point in longer)

    data = re.search(
        r'"application/json">(.*?)</script>', Path("plan/report.html").read_text("utf-8")
    )
    commands = [each["command"] for each in json.loads(data[1]) if each and each["command"]]
    outcome = run(commands[0].removeprefix("fieldplan "))
    assert outcome.exit_code == 0, outcome.output
    taken = json.loads(Path("plan/tour-1/result.json").read_bytes())
    assert sorted(taken["tour"]["order"]) == sorted(front[0]["sites"])
    assert taken["tour"]["length"] == pytest.approx(front[0]["tour_length"])
    assert taken["tour"]["length"] < plan["tour"]["length"] and not taken["proven_optimal"]
    assert Path("plan/tour-1/field_sheet.csv").is_file()

    outcome = run(f"design 'my study.toml' --tour {len(front) + 1} --out none")
    assert outcome.exit_code == 2 and f"expected 1 to {len(front)}" in outcome.output
