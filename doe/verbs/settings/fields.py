"""The base of every group of settings, and the forms that a setting's value may take."""

import datetime as dt
import sys
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator

from ....models.readers.dates import Calendar
from ....solvers.runtime.errors import InputError, did_you_mean


class Table(BaseModel):
    """A group of settings. Unknown keys and wrong types are refused."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        keys = [entry.alias or name for name, entry in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in keys and cls.model_config.get("extra") not in ("allow", "ignore"):
                raise InputError(f"unknown key {key!r}{did_you_mean(key, keys)}")
        return data


SomeTable = TypeVar("SomeTable", bound=Table)


def expecting(words: str, test: Callable[[Any], bool]) -> PlainValidator:
    """A check for a key that takes several forms, with one plain message for all of them."""

    def check(value: Any) -> Any:
        if not test(value):
            raise InputError(f"found {value!r}; expected {words}")
        return value

    return PlainValidator(check)


def up_to(most: int, least: int = 1) -> Any:
    """The limits of a key that sets a size. docs/study-file.md states them."""
    return Field(ge=least, le=most)


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def is_formula(value: Any) -> bool:
    return is_number(value) or isinstance(value, str)


def _is_time(value: Any) -> bool:
    return is_formula(value) or isinstance(value, dt.date)


def is_list(test: Callable[[Any], bool], count: int | None = None) -> Callable[[Any], bool]:
    return lambda v: isinstance(v, list) and len(v) == (count or len(v)) and all(map(test, v))


def is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value <= sys.maxsize


LISTED = BeforeValidator(lambda value: value if isinstance(value, list) else [value])

Formula = Annotated[Any, expecting("a formula in quotes, or a number", is_formula)]
FormulaPair = Annotated[Any, expecting("a pair of formulas, [x, y]", is_list(is_formula, 2))]
FormulaOrPair = Annotated[
    Any,
    expecting("a formula, or a pair [x, y]", lambda v: is_formula(v) or is_list(is_formula, 2)(v)),
]
Seed = Annotated[int, Field(ge=0)]
Time = Annotated[Any, expecting("a number or a date", _is_time)]
Times = Annotated[list[Time], LISTED]
Window = Annotated[Any, expecting("a pair of times, [start, end]", is_list(_is_time, 2))]
Extent = Annotated[Any, expecting("[west, south, east, north]", is_list(is_number, 4))]
Label = Annotated[Any, expecting("text or a whole number", lambda v: type(v) in (str, int))]
Labels = Annotated[list[Label], LISTED]
Files = Annotated[list[str], LISTED]
Quota = Annotated[
    Any,
    expecting(
        "a whole number, or a table of them by stratum",
        lambda v: is_count(v) or (isinstance(v, dict) and all(map(is_count, v.values()))),
    ),
]


def model_time(given: float | str | dt.date, calendar: Calendar | None) -> float:
    """A number or a date from the settings, as the model's time."""
    if isinstance(given, int | float):
        return float(given)
    if calendar is None:
        raise InputError(
            f"found {str(given)!r}; expected a number, since no [time] table gives dates an origin"
        )
    return calendar.time(given)
