"""A case loses no file of the folder that it is written to."""

import warnings
from types import SimpleNamespace

import pytest
from fieldplan.cases import catalogue, run_case
from fieldplan.doe import write_case
from fieldplan.solvers import FieldplanWarning


def run(out, data, *, quick):
    (out / "study").mkdir()
    (out / "study" / "study.toml").write_text(f"quick = {quick}")
    (out / "figure.png").write_text(f"drawn {quick}")
    write_case(out, {"answer": int(quick)})


def test_only_what_a_case_left_itself_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setitem(catalogue.CASES, "small", SimpleNamespace(run=run))
    for name in ("figure.png", "figure.kept.png", "case.json"):
        (tmp_path / name).write_text(f"my {name}")
    with pytest.warns(FieldplanWarning, match="so it is kept as"):
        run_case("small", tmp_path)
    with warnings.catch_warnings(action="error"):
        assert run_case("small", tmp_path, quick=True)["answer"]["ours"] == 1
    (tmp_path / "study" / "study.toml").write_text("my study")
    with pytest.warns(FieldplanWarning, match=r"kept as study\.kept\.toml"):
        run_case("small", tmp_path)
    texts = {file.name: file.read_text() for file in tmp_path.rglob("*.*")}
    assert texts.pop("case.json") and texts == {
        "figure.png": "drawn False",
        "figure.kept.png": "my figure.kept.png",
        "figure.kept2.png": "my figure.png",
        "case.kept.json": "my case.json",
        "study.toml": "quick = False",
        "study.kept.toml": "my study",
    }
