"""The keys that say how a study's tables of observations are read."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from ....solvers.runtime.errors import InputError
from .fields import LISTED, Table
from .source import Source


class SheetOptions(Table):
    """An observation, for the keys about its tables alone."""

    model_config = ConfigDict(extra="ignore")

    columns: dict[str, str] = {}
    species: Annotated[list[str], LISTED] | None = None
    blank: Literal["zero", "missed"] | None = None


class _Sampler(SheetOptions):
    observation: SheetOptions = Field(default_factory=SheetOptions)


class _Sheets(_Sampler):
    samplers: dict[str, _Sampler] = {}


def sheet_options(document: Source) -> SheetOptions:
    """How to read the field sheet, which all samplers share."""
    top = document.table(_Sheets)
    tables = [top.observation, *(sampler.observation for sampler in top.samplers.values())]
    pairs = {pair for table in tables for pair in table.columns.items()}
    species = {tuple(table.species) for table in tables if table.species}
    blanks = [table.blank for table in tables if table.blank]
    with document.at("samplers"):
        if len(dict(pairs)) < len(pairs) or len(species) > 1 or len(set(blanks)) > 1:
            raise InputError(
                "the samplers share one sheet, so their `columns`, `species` and `blank` must agree"
            )
    given = {"species": [*next(iter(species), ())] or None, "blank": next(iter(blanks), None)}
    return SheetOptions.model_validate({"columns": dict(sorted(pairs)), **given})
