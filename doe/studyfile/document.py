"""A study that is given as Python's own values, in the shape of a study file."""

import dataclasses
import datetime as dt
import hashlib
import math
import os
import tomllib
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import shapely
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ...models.io.files import PathLike, local_file, read_text
from ...models.io.frames import Held, held
from ...models.io.rasters.layers import Layer
from ...models.parameters import Parameter
from ...solvers.runtime.errors import InputError, did_you_mean, located
from .schema import SomeTable

# Under these keys an array of two or more dimensions is a map. Elsewhere it is a nested list.
_MAP_KEYS = ("landscape.layers.", "travel.friction")


def as_written(given: Any, key: str, things: dict[str, Held]) -> Any:
    """What a study file would hold at `key`. Frames, arrays and shapes go into `things`."""
    if isinstance(given, Parameter | Layer):
        fields = {each.name: getattr(given, each.name) for each in dataclasses.fields(given)}
        given = {k: v for k, v in fields.items() if not (isinstance(v, float) and math.isinf(v))}
    if isinstance(given, shapely.Point) and key.endswith("base_camp"):
        return [given.x, given.y]
    is_numbers = isinstance(given, np.ndarray) and given.dtype != object
    if isinstance(source := held(given), Held) and (not is_numbers or key.startswith(_MAP_KEYS)):
        name = f"the {type(source.data).__name__} at {key.removesuffix('.file')}"
        things[name] = dataclasses.replace(source, name=name)
        return name
    if isinstance(given, Mapping):
        kept = {str(name): part for name, part in given.items() if part is not None}
        return {k: as_written(v, f"{key}.{k}".lstrip("."), things) for k, v in kept.items()}
    if isinstance(given, np.datetime64):
        return given.astype("datetime64[us]").item()
    if isinstance(given, np.floating):
        return float(str(given))  # single precision as it prints
    if isinstance(given, np.generic):
        return given.item()
    if isinstance(given, os.PathLike):
        return os.fspath(given)
    if isinstance(given, str | bytes | dt.date) or not np.iterable(given):
        return given.item() if isinstance(given, np.ndarray) else given
    return [as_written(part, f"{key}[{place}]", things) for place, part in enumerate(given, 1)]


# Files that GDAL reads along with the one that is named.
_COMPANIONS = {".shp": (".dbf", ".prj"), ".grd": (".gri",), ".asc": (".prj",)}


def file_hashes(path: PathLike, name: str = "") -> dict[str, str]:
    """The SHA-256 of a file and of its companions, keyed by `name` with their suffixes.

    The name is by default the file's own.
    """
    name = name or os.path.basename(path)
    if isinstance(path, Held):
        return {name: path.digest}
    path = Path(path)
    files = {name: path}
    for suffix in _COMPANIONS.get(path.suffix.lower(), ()):
        files[name.removesuffix(path.suffix) + suffix] = path.with_suffix(suffix)
    hashes = {}
    for key, file in files.items():
        if file.is_file():
            with file.open("rb") as stream:
                hashes[key] = hashlib.file_digest(stream, "sha256").hexdigest()
    return hashes


FORMAT = 1


@dataclass(frozen=True)
class Document:
    """The contents of a study file, and the SHA-256 of each file that has been read for it.

    `things` holds the frames, arrays and shapes that stand for files, by name.
    `numbered_whole` holds the keys of the tables of candidates that said `stable_ids = true`.
    """

    path: Path
    data: Mapping[str, Any]
    inputs: dict[str, str] = field(default_factory=dict)
    things: Mapping[str, Held] = field(default_factory=dict)
    numbered_whole: frozenset[str] = frozenset()

    @property
    def encoding(self) -> str | None:
        """The code page of those files that are not in Unicode, if the study names one."""
        return self.label("encoding") or None

    def at(self, key: str) -> AbstractContextManager[None]:
        """A context that puts this file and `key` before the message of any input error."""
        return located(f"{self.path}: {key}" if key else str(self.path))

    def file(self, name: str | os.PathLike[str]) -> Path | Held:
        """The path of a file that the study names, relative to the study file."""
        if thing := self.things.get(str(name)):
            self.inputs.update(file_hashes(thing))
            return thing
        if "://" in (text := str(name)):
            return local_file(text)
        path = self.path.parent / Path(text).expanduser()
        if not path.exists():  # written on Windows, perhaps
            path = self.path.parent / text.replace("\\", "/")
        if not path.exists():
            beside = [other.name for other in path.parent.glob("*")][:1000]
            hint = did_you_mean(path.name, beside)
            raise InputError(f"there is no file {path}{hint if 'did you' in hint else ''}")
        self.inputs.update(file_hashes(path, text))
        return path

    def value(self, key: str, default: Any = None) -> Any:
        """What stands at a dotted `key`, unchecked; the `default` if nothing does."""
        data: Any = self.data
        for part in filter(None, key.split(".")):
            if not isinstance(data, Mapping) or part not in data:
                return default
            data = data[part]
        return data

    def label(self, key: str) -> str:
        """The text at a dotted `key`; empty if there is none."""
        return str(self.value(key, ""))

    def admit(self, data: Mapping[str, object], key: str) -> tuple[Self, dict[str, object]]:
        """The document that holds any frames in `data` too, and `data` as written at `key`."""
        things = dict(self.things)
        written = as_written(data, key, things)
        return replace(self.copy(), things=things), written

    def copy(self) -> Self:
        """The same document, with `inputs` that one run may add to."""
        return replace(self, inputs=dict(self.inputs))

    def table(self, kind: type[SomeTable], key: str = "") -> SomeTable:
        """The table at a dotted `key`, checked against `kind`; an absent table is an empty one."""
        return self.check(kind, self.value(key, {}), key)

    def check(self, kind: type[SomeTable], data: Any, key: str) -> SomeTable:
        """`data`, which stands at `key`, checked against `kind`."""
        try:
            return kind.model_validate(data)
        except ValidationError as errors:
            error = errors.errors()[0]
        parts = [f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"]]
        with self.at((key + "".join(parts)).lstrip(".")):
            raise InputError(_plain(error))


def _plain(error: ErrorDetails) -> str:
    given = error["input"]
    context = error.get("ctx", {})
    if error["type"] == "missing":
        return "this key is missing"
    if error["type"] == "value_error":
        return str(context["error"])
    if error["type"] == "literal_error":
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"found {given!r}{did_you_mean(str(given), choices)}"
    wanted = {"model_type": "a table", "dict_type": "a table", "string_type": "text in quotes"}
    wanted |= {"int_type": "a whole number", "bool_type": "true or false"}
    expected = error["msg"].removeprefix("Input should be ").replace("a valid ", "a ")
    if expected.startswith(("greater", "less")):
        expected = f"a number {expected}"
    return f"found {given!r}; expected {wanted.get(error['type'], expected)}"


def unwritten() -> Document:
    """What stands for the file of a study that is made in Python."""
    return Document(Path("study"), {"format": FORMAT})


def read_document(path: str | os.PathLike[str]) -> Document:
    """Parse a study file, and see that its format is one that this version reads."""
    path = Path(path)
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; write paths with / rather than \\" if "\\" in text else ""
        hint = '; use straight quotes, "like these"' if set("“”‘’") & set(text) else hint
        hint = "; the file has no-break spaces, so retype them" if "\xa0" in text else hint
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    except ValueError:  # Python's own limit on the digits of an integer
        raise InputError(f"{path}: not valid TOML: found a number that is far too long") from None
    _require_format(data, path)
    return _migrated(Document(path, data, file_hashes(path)))


def document_of(tables: Mapping[str, object]) -> Document:
    """The document with these `tables`, which name files from the working folder."""
    document, data = unwritten().admit({"format": FORMAT, **tables}, "")
    _require_format(data, document.path)
    return _migrated(replace(document, data=data))


def _migrated(document: Document) -> Document:
    """The document without `stable_ids`, which says what a study's former ids stand for."""
    numbered_whole = set()

    def without(table: Any, key: str) -> Any:
        if not isinstance(table, Mapping):
            return table
        if not key.endswith("candidates") or not isinstance(table.get("stable_ids"), bool):
            return table
        if table["stable_ids"]:
            numbered_whole.add(key)
        return {name: value for name, value in table.items() if name != "stable_ids"}

    data = {key: without(table, key) for key, table in document.data.items()}
    if isinstance(samplers := data.get("samplers"), Mapping):
        data["samplers"] = {
            name: {key: without(table, f"samplers.{name}.{key}") for key, table in pair.items()}
            if isinstance(pair, Mapping)
            else pair
            for name, pair in samplers.items()
        }
    return replace(document, data=data, numbered_whole=frozenset(numbered_whole))


def _require_format(data: Mapping[str, object], path: Path) -> None:
    version = data.get("format")
    if version is None:
        raise InputError(f"{path}: expected the line `format = {FORMAT}` above the first table")
    if type(version) is not int or version != FORMAT:
        advice = (
            ", so this study needs a newer fieldplan"
            if type(version) is int and version > 1
            else ""
        )
        raise InputError(f"{path}: format: found {version!r}; expected {FORMAT}{advice}")
