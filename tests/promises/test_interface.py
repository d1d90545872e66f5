"""Programs written against a release keep working.

interface.json records the commands, and each public name and member that the manual shows. An
entry may gain optional arguments and nothing else. After adding to the API, run this file to record
the additions.
"""

import dataclasses
import functools
import importlib
import inspect
import json
import re
from pathlib import Path

import click
import pytest
from fieldplan.cli import main

SNAPSHOT = Path(__file__).with_name("interface.json")
PACKAGES = ("solvers", "models", "doe", "cases")
PROPERTIES = (property, functools.cached_property)


def public():
    for package in PACKAGES:
        module = importlib.import_module(f"fieldplan.{package}")
        yield from ((f"{package}.{name}", getattr(module, name)) for name in module.__all__)


def signature(function):
    """Its arguments as in a definition, without annotations."""
    words = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind is argument.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        stars = {argument.VAR_POSITIONAL: "*", argument.VAR_KEYWORD: "**"}.get(argument.kind, "")
        plain = isinstance(argument.default, str | int | float | tuple | None)
        default = f"={argument.default!r}" if plain else "=..."
        words.append(stars + argument.name + default * (argument.default is not argument.empty))
    return [word for word in words if word != "self"]


@functools.cache
def shown():
    """The words in the code of the user's pages, and the members that earlier ones showed."""
    root = SNAPSHOT.parents[2]
    pages = [root / "README.md", *(root / "docs").rglob("*.md"), *(root / "docs").glob("*.ipynb")]
    code = [
        text if page.suffix == ".ipynb" else " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", text))
        for page in pages
        if (text := page.read_text("utf-8"))
    ]
    pinned = json.loads(SNAPSHOT.read_text()) if SNAPSHOT.exists() else {}
    return {*re.findall(r"\w+", " ".join(code)), *(name.split(".")[-1] for name in pinned)}


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("fieldplan")]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"} & shown()):
        if isinstance(inspect.getattr_static(kind, name), PROPERTIES):
            yield name, []
        elif inspect.isroutine(getattr(kind, name)):
            yield name, signature(getattr(kind, name))


def interface():
    found = {}
    for name, thing in public():
        made = inspect.isfunction(thing) or dataclasses.is_dataclass(thing)
        made = made or hasattr(thing, "_fields") or "__init__" in getattr(thing, "__dict__", ())
        protocol = getattr(thing, "_is_protocol", False)
        found[name] = signature(thing) if made and not protocol else []
        if inspect.isclass(thing):
            found |= {f"{name}.{member}": words for member, words in members(thing)}
    for name, command in main.commands.items():
        words = [p.name for p in command.params if isinstance(p, click.Argument)]
        options = [p for p in command.params if isinstance(p, click.Option)]
        words += ["*", *(p.opts[0] + "=..." * (not p.required) for p in options)]
        found[f"fieldplan {name}"] = words
    return found


def still_works(old, new):
    """Whether every call of the `old` signature means the same to the `new` one."""

    def in_order(words):
        return words[: next((n for n, word in enumerate(words) if word[0] == "*"), len(words))]

    optional = all("=" in word or word[0] == "*" for word in new if word not in old)
    return in_order(new)[: len(in_order(old))] == in_order(old) and {*old} <= {*new} and optional


@pytest.mark.parametrize(
    ("new", "works"),
    [
        ("a b=1 c=2 * d=3 e=4", True),
        ("a c=2 b=1 * d=3", False),
        ("a b=2 * d=3", False),
        ("a * b=1 d=3", False),
        ("a b=1 * d=3 e", False),
    ],
)
def test_what_counts_as_a_break(new, works):
    assert still_works(["a", "b=1", "*", "d=3"], new.split()) == works


def test_nothing_that_was_released_has_changed():
    now = interface()
    for name, old in json.loads(SNAPSHOT.read_text()).items():
        assert name in now and still_works(old, now[name]), name


def test_every_addition_is_recorded():
    assert interface() == json.loads(SNAPSHOT.read_text()), f"run python {Path(__file__).name}"


def test_every_public_name_is_documented_and_listed():
    page = (SNAPSHOT.parents[2] / "docs" / "api.md").read_text("utf-8")
    for name, thing in public():
        text = thing.__doc__ or ""
        assert text and not text.startswith(f"{getattr(thing, '__name__', '')}("), name
        assert f"`{name.split('.')[1]}`" in page, name


if __name__ == "__main__":
    if SNAPSHOT.exists():
        test_nothing_that_was_released_has_changed()
    lines = [f"{json.dumps(name)}: {json.dumps(words)}" for name, words in interface().items()]
    SNAPSHOT.write_text("{\n" + ",\n".join(lines) + "\n}\n")
