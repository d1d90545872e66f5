"""The tables and keys that every kind of study shares. docs/study-file.md explains them."""

import math
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field
from pydantic import PositiveFloat as Positive

from ...models.parameters import Prior
from ...models.readers.text import codec_of
from ..verbs.settings.fields import (
    LISTED,
    Extent,
    Formula,
    Label,
    Table,
    Time,
    Times,
    Window,
    expecting,
    is_formula,
    is_list,
    up_to,
)
from ..verbs.settings.maps import MapFile, MapFiles

Planned = Annotated[
    Any, expecting("a value, or a list of them", lambda v: is_formula(v) or is_list(is_formula)(v))
]
# `wind = 2` is short for `wind = { planned = 2 }`.
_SHORTHAND = BeforeValidator(lambda value: value if isinstance(value, dict) else {"planned": value})


class TimeTable(Table):
    origin: Time | None = None
    unit: str | None = None


class LandscapeTable(Table):
    layers: dict[str, MapFile] = {}
    boundary: MapFile | None = None
    exclude: MapFiles = []
    cell_size: Positive | None = None
    crs: Label | None = None
    extent: Extent | None = None
    unit: str = ""


class ParameterTable(Table):
    value: float
    min: float = -math.inf
    max: float = math.inf
    prior: Prior = "uniform"
    sd: Positive | None = None


class ReleaseTable(Table):
    x: Formula
    y: Formula
    amount: Formula


class CovariateTable(Table):
    planned: Planned | None = None
    levels: dict[str, Formula] = {}


class DistanceTable(Table):
    bands: list[float]
    scale: Formula
    key: Literal["half-normal", "hazard-rate", "exponential"] = "half-normal"
    shape: Formula | None = None


class ObservationTable(Table):
    family: Literal[
        "poisson",
        "gaussian",
        "bernoulli",
        "binomial",
        "negative-binomial",
        "occupancy",
        "n-mixture",
    ]
    mean: Formula = "u"
    times: Times = []
    windows: list[Window] = []
    detection: Formula = 1
    effort: Formula = 1
    sd: Formula | None = None
    size: Formula | None = None
    trials: Annotated[int, up_to(1_000_000_000)] | None = None
    zero_inflation: Formula | None = None
    repeats: Annotated[int, up_to(1000)] = 1
    season: Positive | None = None
    covariates: dict[str, Annotated[CovariateTable, _SHORTHAND]] = {}
    distance: DistanceTable | None = None
    columns: dict[str, str] = {}
    removes: bool | None = None
    species: Annotated[list[str], LISTED] | None = None
    blank: Literal["zero", "missed"] | None = None


class CandidatesTable(Table):
    file: str | None = None
    crs: Label | None = None
    layer: str | None = None
    id_field: str | None = None
    columns: dict[str, str] = {}
    relative: bool = False
    spacing: Positive | None = None
    width: Positive | None = None
    angle: float | None = None
    length: Positive | None = None
    exclude: Formula | None = None
    exclude_area: MapFiles = []


class TrapsTable(CandidatesTable):
    radius: Positive | None = None


class SamplerTable(Table):
    observation: ObservationTable
    candidates: TrapsTable


class TopTable(Table):
    """The top of the file. Each table is checked by the code that reads it."""

    format: int
    title: str = ""
    encoding: Annotated[str, AfterValidator(codec_of)] | None = None
    time: dict = {}
    landscape: dict = {}
    model: dict = {}
    parameters: dict = {}
    observation: dict = {}
    candidates: dict = {}
    samplers: dict = {}
    introduction: dict = {}
    design: dict = {}
    travel: dict = {}
    rival: dict = {}
    random_effects: dict = {}
    random_field: dict = {}
    reduction: dict = {}
    fit: dict = {}
    check: dict = {}
    backtest: dict = {}
    forecast: dict = {}
    identify: dict = {}
    freedom: dict = {}
    validation: dict = Field({}, alias="validate")  # pydantic has a method of that name
