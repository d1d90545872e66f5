"""The settings of `identify`. docs/identification.md explains them."""

from typing import Annotated, Literal

from pydantic import NonNegativeFloat, PositiveFloat

from .fields import Formula, Table, up_to


class VariogramTable(Table):
    nugget: NonNegativeFloat
    sill: PositiveFloat
    range: PositiveFloat


class IdentifyTable(Table):
    period: PositiveFloat | None = None
    variogram: VariogramTable | None = None
    modes: Annotated[int, up_to(1000)] | None = None
    start: Literal["both", "moments", "values"] = "both"
    signs: bool = True
    skip: Annotated[int, up_to(10_000, least=0)] | None = None
    nudges: Annotated[int, up_to(1000, least=0)] = 2
    polish: Literal["joint", "none", "maps", "counts"] | None = None  # joint, where it can be
    groups: Annotated[int, up_to(1000, least=4)] = 20
    hold_out: Annotated[int, up_to(10_000, least=0)] = 0
    covariates: list[str] | None = None
    scenario: dict[str, Formula] = {}
