"""Writing into a folder that already holds something."""

import hashlib
import json
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
from fieldplan.doe import Plan
from fieldplan.doe.report import folder
from fieldplan.solvers.runtime.errors import FieldplanWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.runtime.errors.FieldplanWarning")


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def assert_consistent(path):
    listed = json.loads((path / "result.json").read_text())["files"]
    found = {name: hashlib.sha256(body).hexdigest() for name, body in contents(path).items()}
    assert found.pop("result.json") and listed == found


def test_a_new_run_leaves_nothing_of_the_old(plan, bare_plan, tmp_path):
    written = plan.write(tmp_path / "a" / "b")
    assert {file.name for file in written} == set(contents(tmp_path / "a" / "b"))
    assert {"sites.gpx", "route.geojson", "replacements.csv"} < set(contents(tmp_path / "a" / "b"))
    bare_plan.write(tmp_path / "a" / "b")
    assert_consistent(tmp_path / "a" / "b")
    assert len(contents(tmp_path / "a" / "b")) == 7


def test_the_same_plan_gives_the_same_bytes(mixed_plan, tmp_path):
    mixed_plan.write(tmp_path / "one")
    mixed_plan.write(tmp_path / "two")
    assert contents(tmp_path / "one") == contents(tmp_path / "two")


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace(",,1,", ",0,1,", 1).encode(),
        lambda text: text.replace(",,1,", ",3,1,").replace(",", ";").encode("utf-16"),
        lambda text: text.replace(",1,\n", ",1,inondé\n", 1).encode("cp1252"),
        lambda text: text.replace(",7,12,", ",8,12,").encode(),
        lambda text: b"PK\x03\x04 a workbook under the wrong name",
    ],
    ids=["one zero", "UTF-16 with semicolons", "a note", "another day", "not text"],
)
def test_a_changed_field_sheet_is_never_overwritten(plan, mixed_plan, edit, tmp_path):
    plan.write(tmp_path)
    sheet = tmp_path / "field_sheet.csv"
    theirs = edit(sheet.read_text())
    assert theirs != sheet.read_bytes()
    sheet.write_bytes(theirs)
    for again in (plan, mixed_plan):
        with pytest.warns(FieldplanWarning, match=r"This plan's is field_sheet\.new\.csv"):
            again.write(tmp_path)
        assert sheet.read_bytes() == theirs
    assert "T2" in (tmp_path / "field_sheet.new.csv").read_text()
    assert "field_sheet.new.csv: to fill in" in (tmp_path / "report.html").read_text("utf-8")


def test_nor_is_the_second_sheet(plan, tmp_path):
    for name in ("field_sheet.csv", "field_sheet.new.csv"):
        (tmp_path / name).write_text("id,value\nC1,4\n")
    with pytest.warns(FieldplanWarning, match=r"field_sheet\.new2\.csv"):
        plan.write(tmp_path)
    assert (tmp_path / "field_sheet.new.csv").read_text() == "id,value\nC1,4\n"
    (tmp_path / "field_sheet.csv").unlink()
    plan.write(tmp_path)
    assert sorted(file.name for file in tmp_path.glob("field*.csv")) == [
        "field_sheet.csv",
        "field_sheet.new.csv",
    ]


def test_nor_a_sheet_saved_while_the_report_is_drawn(plan, tmp_path, monkeypatch):
    plan.write(tmp_path)
    draw = Plan.add_sections

    def save_and_draw(*arguments):
        (tmp_path / "field_sheet.csv").write_text("counts")
        return draw(*arguments)

    monkeypatch.setattr(Plan, "add_sections", save_and_draw)
    with pytest.raises(InputError, match="was saved during this run"):
        plan.write(tmp_path)
    assert (tmp_path / "field_sheet.csv").read_text() == "counts"


def test_other_changed_files_are_kept_or_pointed_out(plan, bare_plan, tmp_path):
    plan.write(tmp_path)
    for name in ("sites.csv", "sites.gpx", "diary.txt"):
        (tmp_path / name).write_text("mine")
    with pytest.warns(FieldplanWarning) as caught:
        bare_plan.write(tmp_path)
    assert [str(warning.message).split(", so ")[-1] for warning in caught] == [
        "it is kept as sites.kept.csv.",
        "sites.gpx was in the folder already and is not part of this plan.",
    ]
    mine = {name for name, body in contents(tmp_path).items() if body == b"mine"}
    assert mine == {"sites.kept.csv", "sites.gpx", "diary.txt"}


def test_an_input_stays_where_the_study_looks_for_it(plan, tmp_path):
    (tmp_path / "sites.csv").write_bytes(b"candidates")
    inputs = {"sites.csv": hashlib.sha256(b"candidates").hexdigest()}
    with pytest.warns(FieldplanWarning, match=r"sites\.csv is an input.*sites\.new\.csv"):
        replace(plan, inputs=inputs).write(tmp_path)
    assert (tmp_path / "sites.csv").read_bytes() == b"candidates"


def test_only_our_own_kinds_of_file_are_ever_removed(plan, tmp_path):
    (tmp_path / "diary.txt").write_bytes(b"mine")
    files = {"diary.txt": hashlib.sha256(b"mine").hexdigest()}
    (tmp_path / "result.json").write_text(json.dumps({"format": 1, "sites": [], "files": files}))
    plan.write(tmp_path)
    assert (tmp_path / "diary.txt").exists()


def test_a_failure_leaves_the_folder_as_it_was(plan, bare_plan, tmp_path, monkeypatch):
    plan.write(tmp_path)
    before = contents(tmp_path)

    def fail(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(folder, "write_json", fail)
    with pytest.raises(InputError, match=r"cannot write .*No space left"):
        bare_plan.write(tmp_path)
    assert contents(tmp_path) == before


def test_a_file_in_place_of_the_folder(plan, tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(InputError, match="found a file where a folder is needed"):
        plan.write(tmp_path / "out")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no lock on a folder")
def test_runs_at_once_do_not_mix_their_files(plan, mixed_plan, bare_plan, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda each: each.write(tmp_path), [plan, mixed_plan, bare_plan] * 2))
    assert_consistent(tmp_path)


def test_writing_needs_no_slow_import():
    code = "import sys, fieldplan.doe.results.plan; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"matplotlib", "pandas", "pyogrio"} & set(loaded.stdout.split())


@pytest.fixture
def held(tmp_path, monkeypatch):
    """Refuse moves as Windows does. For each open file's name, how many are still to be refused."""
    refusals = {}
    move = os.replace

    def as_on_windows(source, target):
        for path in map(Path, (source, target)):
            if path.parent == tmp_path and refusals.get(path.name, 0) > 0:
                refusals[path.name] -= 1
                raise PermissionError(13, "The file is being used by another process")
        move(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(folder, "PAUSES", (0, 0, 0))
    return refusals


def test_a_file_that_is_open_stays_and_the_run_is_not_lost(plan, bare_plan, held, tmp_path):
    plan.write(tmp_path)
    before = contents(tmp_path)
    held.update({"sites.csv": math.inf, "sites.gpx": math.inf})
    with pytest.warns(FieldplanWarning) as caught:
        bare_plan.write(tmp_path)
    assert [str(warning.message) for warning in caught] == [
        "sites.csv is open in another program, so it is left as it is. "
        "This plan's is sites.new.csv.",
        "sites.gpx was in the folder already and is not part of this plan.",
    ]
    assert contents(tmp_path)["sites.csv"] == before["sites.csv"]
    assert "\n1,3,4," in (tmp_path / "sites.new.csv").read_text()


def test_an_open_file_that_would_not_change_is_no_obstacle(plan, held, tmp_path):
    plan.write(tmp_path)
    held["sites.gpkg"] = math.inf
    replace(plan, seed=8).write(tmp_path)
    assert_consistent(tmp_path)


def test_a_file_that_is_held_for_a_moment_is_waited_for(plan, bare_plan, held, tmp_path):
    plan.write(tmp_path)
    held["sites.csv"] = 2
    bare_plan.write(tmp_path)
    assert_consistent(tmp_path)


@pytest.mark.parametrize("name", ["result.json", "sites.gpkg"])
def test_a_file_opened_at_the_last_moment_undoes_it_all(
    plan, bare_plan, name, held, tmp_path, monkeypatch
):
    plan.write(tmp_path)
    (tmp_path / "sites.csv").write_text("mine")
    before = contents(tmp_path)
    monkeypatch.setattr(Plan, "add_sections", lambda *_: held.update({name: math.inf}))
    with pytest.raises(InputError, match=f"cannot write .*{name}"):
        bare_plan.write(tmp_path)
    assert contents(tmp_path) == before


def test_any_name_will_do_for_the_folder(plan, tmp_path):
    plan.write(tmp_path / "Go! #1; été.zip")
    assert_consistent(tmp_path / "Go! #1; été.zip")
