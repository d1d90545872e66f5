"""The README's first example, as it is typed."""

import json

from click.testing import CliRunner
from fieldplan.cli.commands import main


def test_it_ends_with_no_warning_and_finds_the_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in (
        "init carabid beetles",
        "design beetles/study.toml --out plan --workers 1",
        "simulate beetles/study.toml --design plan/result.json --seed 1 --out counts.csv",
        "fit beetles/study.toml counts.csv --out fit --workers 1",
    ):
        outcome = CliRunner().invoke(main, words.split())
        assert outcome.exit_code == 0 and "Warning" not in outcome.output, outcome.output
    plan, fit = (
        json.loads((tmp_path / f).read_bytes()) for f in ("plan/result.json", "fit/fit.json")
    )
    assert plan["verdict"]["grade"] == fit["verdict"]["grade"] == "good"
    for name, truth in plan["values"].items():
        assert abs(fit["estimates"][name] - truth) < 3 * plan["standard_errors"][name]
    page = (tmp_path / "plan" / "report.html").read_text("utf-8")
    assert "births in crops (r_c)" in page and "grassland</li>" in page and "91 candidates" in page
