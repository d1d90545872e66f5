"""The base of the models that write and read our JSON files, which may be damaged in between."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from ...models.io.files import PathLike
from ...solvers.grid import Floats
from ...solvers.runtime.errors import Cause, Caveat, InputError, listed
from ..report.folder import FORMAT

_EXPECTED = {
    "string_type": "text",
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a number",
    "list_type": "a list",
    "bool_type": "true or false",
    "dict_type": "an object",
    "model_type": "an object",
}
# A file without `warning_causes` has only the wording of format 1 to tell them by.
_FORMAT_1_CAUSES = {
    "overdispersion": Cause.OVERDISPERSION,
    "the fit did not converge": Cause.NOT_CONVERGED,
    "not identifiable": Cause.NOT_IDENTIFIABLE,
    "the fit sits on a bound": Cause.ON_BOUND,
}


def _whole(value: object) -> object:
    """R and JavaScript may write 2 as 2.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _matrix(rows: list[list[float | None]]) -> Floats:
    if len(set(map(len, rows))) > 1:
        raise ValueError("a matrix of numbers")
    return np.array(rows, float)


Whole = Annotated[int, BeforeValidator(_whole)]
# A field that is written for other programs, and that nothing here reads back.
Unread = object
# JSON has no NaN and no infinity, so we write either as null. Other programs may spell them out.
Figure = Annotated[float, Field(allow_inf_nan=True)] | None
Matrix = Annotated[list[list[Figure]], AfterValidator(_matrix)]


class Entry(BaseModel):
    """An object in one of our files. Unknown fields pass, and null stands for the default."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def written(cls, **fields: object) -> dict[str, Any]:
        """The object with these `fields`, each of which the model must declare."""
        undeclared = fields.keys() - cls.model_fields.keys()
        assert not undeclared, f"{cls.__name__} does not declare {undeclared}"
        return fields

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, data: object) -> object:
        return {k: v for k, v in data.items() if v is not None} if isinstance(data, dict) else data


class SavedFile(Entry):
    """The fields that every result's JSON file has."""

    warnings: list[str] = []
    warning_causes: list[str] = []

    @classmethod
    def checked(cls, content: Mapping[str, object]) -> Self:
        """The `content` of a file, or an `InputError` that names its first fault."""
        try:
            return cls.model_validate(content)
        except ValidationError as errors:
            raise InputError(_fault(errors.errors()[0])) from None

    def doubts(self) -> list[Caveat]:
        """The warnings with their causes. One that a newer version added counts as `OTHER`."""
        if len(self.warning_causes) != len(self.warnings):
            return [Caveat(text, _cause_by_wording(text)) for text in self.warnings]
        known = {cause.value: cause for cause in Cause}
        pairs = zip(self.warnings, self.warning_causes, strict=True)
        return [Caveat(text, known.get(cause, Cause.OTHER)) for text, cause in pairs]


def _cause_by_wording(text: str) -> Cause:
    causes = (cause for opening, cause in _FORMAT_1_CAUSES.items() if text.startswith(opening))
    return next(causes, Cause.OTHER)


def _fault(error: Mapping[str, Any]) -> str:
    """One of pydantic's errors as, for example, "site 2: expected a number for `x`; found 'a'"."""
    path = error["loc"]
    last = max(i for i, step in enumerate(path) if isinstance(step, str))
    places: list[str] = []
    for step in path[:last]:
        places.append(step if isinstance(step, str) else f"{places.pop()[:-1]} {step + 1}")
    expected = error["msg"].removeprefix("Value error, ").replace("Input should be", "a number")
    fault = f"expected {_EXPECTED.get(error['type'], expected)} for `{path[last]}`"
    fault += f"; found {error['input']!r:.60}"
    return ": ".join(
        [*places, f"`{path[last]}` is missing" if error["type"] == "missing" else fault]
    )


def file_in(path: PathLike, name: str) -> Path:
    """`path` itself, or the file `name` in it if it is a folder."""
    return Path(path) / name if Path(path).is_dir() else Path(path)


def read_json(path: Path, verb: str, key: str) -> dict[str, Any]:
    """The JSON object that a `verb` wrote, checked only for its format and one telling `key`."""
    try:
        content = json.loads(path.read_bytes())  # As bytes, json detects UTF-8, -16 and -32.
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"is not UTF-8 text; expected the JSON file of a {verb}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"is damaged or is not JSON ({error}); run the {verb} again") from None
    fields = content if isinstance(content, dict) else {}
    stated = fields.get("format", FORMAT)
    if stated != FORMAT:
        newer = isinstance(stated, int) and stated > FORMAT
        advice = "; a newer fieldplan wrote it, so upgrade" if newer else ""
        raise InputError(f"expected format {FORMAT}; found format {stated!r}{advice}")
    if not {"format", key} <= fields.keys():
        held = f"the fields {listed(fields)}" if fields else "no fields"
        raise InputError(f"expected a {verb}'s result, with `format` and `{key}`; found {held}")
    return fields
