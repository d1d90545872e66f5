"""Every cell of the manual's table of kinds against verbs does what the table says."""

import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner
from fieldplan.cli import main
from fieldplan.doe.kinds import KINDS

DOCS = Path(__file__).parents[2] / "docs"
TABLE = (DOCS / "kinds.md").read_text("utf-8").split("## Kinds")[1]
HEADER, _, *ROWS = (line[2:-2].split(" | ") for line in TABLE.splitlines() if line[:1] == "|")

COMMANDS = {
    "design": "--out design",
    "evaluate": "design/sites.csv --out evaluate",
    "simulate": "--design design/result.json --out seen.csv",
    "fit": "seen.csv --out fit",
    "check": "--design design/result.json --replicates 2 --workers 1 --out check",
    "identify": "seen.csv --out identify",
    "preview": "--out preview",
    "predict": "fit/fit.json --out predict",
    "validate": "seen.csv --blocks 2 --out validate",
    "backtest": "seen.csv --sites 2 --random 5 --workers 1 --out backtest",
    "freedom": "empty.csv --out freedom",
    "delimit": "found.csv --out delimit",
    "power": "--decline 0.5 --workers 1 --out power",
}
# The key of each result that shows that there was an answer.
ANSWERS = {
    "check": ("promised_standard_errors", "detection"),
    "preview": ("candidates",),
    "predict": ("predictions",),
    "validate": ("scores",),
    "backtest": ("rounds",),
    "freedom": ("chance_absent",),
    "power": ("options",),
}


def run(verb, study):
    Path("study.toml").write_text(study)
    words = [verb, "study.toml", *COMMANDS[verb].split()]
    return CliRunner().invoke(main, words, catch_exceptions=False)


def assert_answers(verb, outcome):
    assert outcome.exit_code == 0, (verb, outcome.stderr)
    if verb != "simulate":
        (result,) = Path(verb).glob("*.json")
        fields = json.loads(result.read_text("utf-8"))
        keys = ANSWERS.get(verb, ("standard_errors", "detection", "delimiting"))
        found = [fields[key] for key in keys if fields.get(key)]
        assert found, (verb, list(fields))
        assert not isinstance(found[0], dict) or found[0].get("r", True), verb
        assert Path(verb, "report.html").is_file()


@pytest.fixture(autouse=True)
def sheets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, count in {"empty": 0, "found": 3}.items():
        Path(f"{name}.csv").write_text(f"id,time,value\nC1,2,0\nC15,2,{count}\n")


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_a_verb_works_or_says_why_not(row, studies):
    promises = dict(zip(HEADER[1:], row[1:], strict=True))
    assert promises.keys() == COMMANDS.keys() == main.commands.keys() - {"init", "case"}
    if promises["fit"] == "no":
        for verb in ("design", "simulate", "fit"):
            assert not run(verb, studies["reaction-diffusion"]).exit_code
    for verb, promise in promises.items():
        outcome = run(verb, studies[row[0]])
        if promise == "yes":
            assert_answers(verb, outcome)
        else:
            assert outcome.exit_code == 2, verb
            assert any(word in outcome.stderr for word in ("identify", verb, "[introduction]"))


def test_the_manuals_toy_kind_needs_one_file_and_one_line(monkeypatch):
    page = (DOCS / "architecture.md").read_text("utf-8")
    files = dict(re.findall(r"^# file: (gradient\S+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    Path("gradient.py").write_text(files["gradient.py"], "utf-8")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setitem(KINDS, "gradient", "gradient")
    for verb in COMMANDS:
        if verb == "power":  # It plans one time, so there is no trend to find.
            continue
        outcome = run(verb, files["gradient.toml"])
        if verb in ("identify", "freedom", "delimit"):  # These follow a density over a map.
            assert outcome.exit_code == 2, verb
        else:
            assert_answers(verb, outcome)
