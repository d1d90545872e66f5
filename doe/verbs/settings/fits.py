"""The settings of fits, checks and forecasts. docs/fitting.md explains them."""

from typing import Annotated, Any

from ....models.fitting.estimation import STARTS
from .fields import Files, Formula, Seed, Table, Times, expecting, up_to


def _is_bounds(value: Any) -> bool:
    return isinstance(value, str) or (
        isinstance(value, dict)
        and all(isinstance(pair, list) for pair in value.values())
        and all(type(end) in (int, float) for pair in value.values() for end in pair)
    )


Bounds = Annotated[
    Any, expecting('"ranges", "signs", "none", or a table of [least, greatest]', _is_bounds)
]


class FitTable(Table):
    bounds: Bounds | None = None
    starts: Annotated[int, up_to(1000)] = STARTS
    profile: bool = True
    refine: bool = True
    earlier: Files = []
    nested: dict[str, dict[str, Formula]] = {}


class CheckTable(Table):
    replicates: Annotated[int, up_to(100_000)] = 200
    seed: Seed | None = None
    truth: dict[str, float] = {}
    effects: dict[str, str] = {}
    rivals: list[str] | None = None
    bounds: Bounds | None = None
    profile: bool = False


class ForecastTable(Table):
    times: Times | None = None
