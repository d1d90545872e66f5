"""The examples in the manual and in the docstrings run, and the manual's links lead somewhere."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from fieldplan.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = [
    p for top in ("solvers", "models", "doe", "cases") for p in sorted((ROOT / top).rglob("*.py"))
]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def named(path):
    return path.relative_to(ROOT).as_posix()


def examples(page):
    """Python blocks, blocks that begin `# file: NAME`, and `console` blocks of commands."""
    blocks = BLOCK.findall(page.read_text("utf-8"))
    return [b for b in blocks if b[0] in ("python", "console") or b[1].startswith("# file: ")]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=named)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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
