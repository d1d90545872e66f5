"""Every whole number in the schema has a limit, which the manual states."""

import importlib
import pkgutil
from pathlib import Path
from typing import Annotated, get_args, get_origin

import fieldplan.doe
import pytest
from annotated_types import Le
from fieldplan.doe import load_study
from fieldplan.doe.studyfile.schema import TomlTable
from fieldplan.solvers import InputError
from pydantic.fields import FieldInfo

MANUAL = Path(__file__).parents[3] / "docs" / "study-file.md"
NOT_SIZES = {"format", "seed", "names"}


def tables(base=TomlTable):
    for table in base.__subclasses__():
        yield table
        yield from tables(table)


def limits(annotation, notes=()):
    """The upper limit of each whole number in an annotation; None where it has none."""
    if get_origin(annotation) is Annotated:
        inner, *more = get_args(annotation)
        yield from limits(inner, [*notes, *more])
    elif annotation is int:
        flat = [n for note in notes for n in (note.metadata if type(note) is FieldInfo else [note])]
        yield next((note.le for note in flat if isinstance(note, Le)), None)
    else:
        for part in get_args(annotation):
            yield from limits(part)


@pytest.fixture(scope="module")
def sizes():
    for module in pkgutil.walk_packages(fieldplan.doe.__path__, "fieldplan.doe."):
        importlib.import_module(module.name)
    return {
        (table.__name__, key): most
        for table in tables()
        if table.__module__.startswith("fieldplan.") and table.model_config.get("extra") is None
        for key, field in table.model_fields.items()
        for most in limits(field.annotation, field.metadata)
        if key not in NOT_SIZES
    }


def test_every_whole_number_has_a_limit(sizes):
    assert len(sizes) > 20
    assert not [name for name, most in sizes.items() if most is None]


def test_the_manual_states_each_limit(sizes):
    section = MANUAL.read_text("utf-8").split("## Limits on sizes")[1]
    rows = [row.split("|") for row in section.splitlines() if row.startswith("|")]
    unstated = [
        name
        for name, most in sizes.items()
        if not any(f"`{name[1]}`" in row[2] and row[1].strip() == f"{most:,}" for row in rows)
    ]
    assert not unstated


@pytest.mark.parametrize("value", [10**9 + 1, 10**400])
@pytest.mark.parametrize(
    "key", ["design.sites", "design.replicates", "design.crews", "observation.repeats"]
)
def test_a_size_past_its_limit_is_refused_by_name(key, value):
    study = {
        "landscape": {"extent": [0, 0, 4, 4], "cell_size": 1},
        "model": {"initial": "a"},
        "parameters": {"a": {"value": 1}},
        "observation": {"family": "poisson", "times": [0]},
        "candidates": {"spacing": 1},
        "design": {"sites": 2},
    }
    table, name = key.split(".")
    study[table][name] = value
    with pytest.raises(InputError, match=rf"{key}: found \d+; expected .* less than or equal to"):
        load_study(study)
