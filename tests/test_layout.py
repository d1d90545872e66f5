"""Each folder imports only from those before it, nothing goes round in a circle, and all ships."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TOPS = ["solvers", "models", "doe", "cases", "cli"]
# Each row imports only from those above it, or from within itself.
LAYERS = [
    ["solvers.runtime"],
    ["solvers.grid", "solvers.optimiser", "solvers.rank"],
    ["solvers.formulas", "solvers.stepping"],
    ["solvers.spectral", "solvers.reduced", "solvers.latent"],
    ["models.cells", "models.limits", "models.space"],
    ["models.model", "models.parameters", "models.populations", "models.observation"],
    ["models.fitting"],
    ["models.io"],
    ["models.arrivals", "models.particles", "models.trend", "models.identification"],
    ["doe.criteria", "doe.routes", "doe.search"],
    *([f"doe.{name}"] for name in ("report", "results", "studyfile", "kinds", "verbs", "study")),
    ["solvers", "models", "doe"],  # the lists of public names
    ["cases"],
    ["cli"],
]
# A study has a kind, whose methods take the study. Only an annotation closes that circle.
ANNOTATION_ONLY = "doe.kinds.study", "doe.kinds.base"
FILES = [
    path for top in TOPS for path in (ROOT / top).rglob("*.py*") if path.suffix in (".py", ".pyi")
]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(path) for path in FILES}


def imports(path):
    """Each module of ours that a file imports, at any depth, or names in a lazy table."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            names = (
                [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
            )
            ours = {"fieldplan", *TOPS} & {name.split(".")[0] for name in names}
            assert not ours, f"{path} must import {ours} relatively"
        elif isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) + 1 - node.level], *filter(None, [node.module])]
            for alias in node.names:
                inner = ".".join([*base, alias.name])
                yield inner if inner in MODULES else ".".join(base)
        elif path.stem == "__init__" and isinstance(node, ast.Constant):
            yield from {".".join(package) + str(node.value)} & MODULES


@cache
def graph():
    edges = {module: set() for module in MODULES}
    for path in FILES:
        edges[module_of(path)].update(imports(path))
    edges[ANNOTATION_ONLY[0]].remove(ANNOTATION_ONLY[1])
    return edges


def within(module, folder):
    return f"{module}.".startswith(f"{folder}.")


def layer_of(module):
    return next(
        place for place, layer in enumerate(LAYERS) if any(within(module, f) for f in layer)
    )


def test_no_import_runs_against_the_layers():
    upward = [(a, b) for a, others in graph().items() for b in others if layer_of(b) > layer_of(a)]
    assert not upward
    assert not [m for m in MODULES if "doe" in LAYERS[layer_of(m)] and "." in m], "name its layer"


def test_no_imports_form_a_circle():
    assert set(graphlib.TopologicalSorter(graph()).static_order()) == MODULES


def test_only_a_lazy_init_imports_by_a_string():
    for path in (path for path in FILES if path.stem != "__init__"):
        text = path.read_text("utf-8")
        assert "import_module" not in text and "__import__" not in text, path


def test_no_kind_imports_another():
    table = graph()["doe.kinds"] - {"doe.kinds.base"}
    folders = [module.removesuffix(".kind") for module in table]
    assert len(folders) >= 5
    for module, others in graph().items():
        for own in (folder for folder in folders if within(module, folder)):
            assert not [b for b in others for f in folders if f != own and within(b, f)], module


@pytest.mark.parametrize("top", ["cases", "cli"])
def test_only_the_public_api_is_used_by(top):
    used = {b for a, others in graph().items() if within(a, top) for b in others}
    assert used and not [b for b in used if "." in b and not within(b, top)]


def test_help_imports_nothing_heavy():
    code = "import sys, fieldplan.cli; print(*{'numpy', 'pydantic'} & sys.modules.keys())"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not run.stdout.strip()


def test_every_package_is_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    packages = {".".join(["fieldplan", *path.parent.relative_to(ROOT).parts]) for path in FILES}
    assert set(listed) == {"fieldplan", *packages}


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["dask"], *extras["frames"]]
    # These two come with the library whose name is declared.
    declared = {re.split(r"[\[>]", line)[0] for line in wanted} | {"pydantic-core", "distributed"}
    imported = set()
    for node in (n for path in FILES for n in ast.walk(ast.parse(path.read_text("utf-8")))):
        if isinstance(node, ast.Import):
            imported |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported.add(node.module.split(".")[0])
    names = {name.lower().replace("_", "-") for name in imported - sys.stdlib_module_names}
    known = {"skfem": "scikit-fem", "bs4": "beautifulsoup4", "dateutil": "python-dateutil"}
    assert {known.get(name, name) for name in names} <= declared
