"""The examples in the manual and in the docstrings run, and the manual's links lead somewhere."""

import doctest
import importlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from pathlib import Path
from xml.etree import ElementTree

import nbformat
import pyproj
import pytest
import rasterio
from click.testing import CliRunner
from fieldplan.cli import main
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = [
    p for top in ("solvers", "models", "doe", "cases") for p in sorted((ROOT / top).rglob("*.py"))
]
TUTORIAL = ROOT / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def named(path):
    return path.relative_to(ROOT).as_posix()


def examples(page):
    """Python blocks, blocks that begin `# file: NAME`, and `console` blocks of commands."""
    blocks = BLOCK.findall(page.read_text("utf-8"))
    return [b for b in blocks if b[0] in ("python", "console") or b[1].startswith("# file: ")]


def follow(page):
    names = {"__name__": "__main__"}
    for language, text in examples(page):
        if text.startswith("# file: "):
            first, rest = text.split("\n", 1)
            Path(first.removeprefix("# file: ").strip()).write_text(rest, "utf-8")
        elif language == "python":
            exec(compile(text, str(page), "exec"), names)
        else:
            for line in re.findall(r"^\$ fieldplan (.*)", text, re.MULTILINE):
                outcome = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
                assert outcome.exit_code == 0, outcome.stderr


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p) and p != TUTORIAL], ids=named)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(page)


def test_the_tutorial_puts_its_waypoints_where_they_belong(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(TUTORIAL)
    rows = [line.split(";") for line in Path("pièges.csv").read_text("cp1252").splitlines()[2:]]
    typed = {name: [float(n.replace(",", ".")) for n in place] for name, *place in rows}
    plan = json.loads(Path("plan/result.json").read_text())
    on_map = {site["id"]: (site["x"], site["y"]) for site in plan["sites"]}
    waypoints = ElementTree.parse("plan/sites.gpx").findall("{*}wpt")
    places = {w.findtext("{*}name"): [float(w.get("lon")), float(w.get("lat"))] for w in waypoints}
    assert len(on_map) == 8 and on_map.keys() <= places.keys()
    project = pyproj.Transformer.from_crs(4326, 2154, always_xy=True).transform
    with rasterio.open("cover.tif") as cover:
        assert cover.width != cover.height
        for name, xy in on_map.items():
            assert places[name] == pytest.approx(typed[name], abs=1e-7)
            assert project(*places[name]) == pytest.approx(xy, abs=0.02)
            assert next(cover.sample([xy]))[0] != cover.nodata
    fit, following = (json.loads(Path(p).read_text()) for p in ("fit/fit.json", "next/result.json"))
    for name, error in fit["standard_errors"].items():
        assert abs(fit["estimates"][name] - plan["values"][name]) < 4 * error
        assert following["standard_errors"][name] < error


def test_the_notebook_runs_and_its_results_show_themselves(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "first-survey.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [each.get("data", {}) for cell in notebook.cells for each in cell.get("outputs", [])]
    assert sum("text/html" in each for each in shown) >= 5
    assert any("image/png" in each for each in shown)


def test_the_page_for_r_users_runs_in_r(tmp_path):
    rscript = shutil.which("Rscript")
    if not rscript or subprocess.run([rscript, "-e", "library(jsonlite)"], check=False).returncode:
        pytest.skip("needs R with jsonlite")
    blocks = BLOCK.findall((ROOT / "docs" / "python.md").read_text("utf-8"))
    (script,) = (text for language, text in blocks if language == "r")
    (tmp_path / "page.R").write_text(script, "utf-8")
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    subprocess.run([rscript, "page.R"], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    assert (tmp_path / "next" / "sites.csv").is_file()


def test_the_front_page_leads_to_every_other():
    for folder, front in (ROOT / "docs", "index.md"), (ROOT / "docs" / "cases", "README.md"):
        text = (folder / front).read_text("utf-8")
        assert {p.name for p in folder.glob("*.md") if f"({p.name}" not in text} == {front}


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((?!http)(.+?)\)", prose)
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("path", [p for p in SOURCES if ">>>" in p.read_text("utf-8")], ids=named)
def test_docstring_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(
        "fieldplan." + named(path).removesuffix(".py").replace("/", ".")
    )
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed
