"""The settings of a design and of its travel. docs/study-file.md explains them."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeFloat
from pydantic import PositiveFloat as Positive

from ....solvers.runtime.errors import InputError
from .fields import (
    LISTED,
    Files,
    Formula,
    Label,
    Labels,
    Quota,
    Seed,
    Table,
    Time,
    expecting,
    is_count,
    is_list,
    is_number,
    up_to,
)
from .maps import MapFile, MapFiles


class PointTable(Table):
    x: float
    y: float
    crs: Label | None = None


def _as_point(value: Any) -> Any:
    if is_list(is_number, 2)(value):
        return {"x": value[0], "y": value[1]}
    if isinstance(value, dict) and value.keys() == {"lon", "lat"}:
        return {"x": value["lon"], "y": value["lat"], "crs": "EPSG:4326"}
    if not isinstance(value, dict):
        raise InputError(f"found {value!r}; expected [x, y] or {{ lon = ..., lat = ... }}")
    return value


Point = Annotated[PointTable, BeforeValidator(_as_point)]
Draws = Annotated[
    Any,
    expecting("a number of draws or a file", lambda v: isinstance(v, str) or is_count(v)),
]


class Settings(Table):
    """The `[design]` table."""

    sites: Annotated[int, up_to(100_000)] | None = None
    draws: Draws | None = None
    fresh_draws: Annotated[int, up_to(10_000, least=0)] = 10
    seed: Seed = 0
    prior: Files = []
    earlier: Files = []
    # What to be good at.
    criterion: Literal[
        "D", "Ds", "A", "c", "E", "I", "G", "DT", "detection", "detection-time", "detection-area"
    ] = "D"
    chance: Annotated[float, Field(gt=0, lt=1)] | None = None
    maximin: bool = False
    parameters: Annotated[list[str], LISTED] | None = None
    relative: bool = False
    target: str | None = None
    forecast_time: Time | None = None
    forecast_of: str | None = None
    balance: Annotated[float, Field(ge=0, le=1)] | None = None
    # How wrong the model may be.
    robust: bool | None = None  # wherever the study has a robust design
    pilot: Files = []
    misfit: Annotated[float, Field(gt=0, le=10)] = 0.7
    probability_share: Annotated[float, Field(ge=0, le=1)] = 0
    # What the field allows.
    base_camp: Point | None = None
    fixed: Labels = []
    excluded: Labels = []
    replicates: Annotated[int, up_to(10_000)] = 1
    min_distance: NonNegativeFloat = 0
    strata: str | None = None
    at_least: Quota | None = None
    at_most: Quota | None = None
    cost: Formula | None = None
    budget: Positive | None = None
    max_tour: Annotated[list[Positive], LISTED] | None = None
    crews: Annotated[int, up_to(1000)] | None = None
    visits: Annotated[int, up_to(100_000)] | None = None
    common_times: bool = True
    # How hard to search, and what else to answer.
    starts: Annotated[int, up_to(10_000)] | None = None
    prove: bool = True
    time_limit: Positive = 30
    pareto: bool = True
    compare: dict[str, str] = {}
    effort_curve: bool = False
    standard_errors: dict[str, Positive] = {}
    refine: bool = True


class TravelTable(Table):
    costs: str | None = None
    base_camp: Label | None = None
    friction: MapFile | None = None
    barriers: MapFiles = []
    visit_cost: Formula = 0
    unit: str = ""
