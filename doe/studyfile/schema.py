"""The base of every group of settings, and the forms that a setting's value may take."""

import datetime as dt
import math
import sys
from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PlainValidator,
    PositiveFloat,
    Strict,
    model_validator,
)
from pydantic import PositiveFloat as Positive

from ...models.fitting.estimation import STARTS
from ...models.io.files import codec_of
from ...models.io.tables.dates import Calendar
from ...models.parameters import Prior
from ...solvers.runtime.errors import InputError, did_you_mean


class TomlTable(BaseModel):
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


SomeTable = TypeVar("SomeTable", bound=TomlTable)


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


class LayerTable(TomlTable):
    file: Files
    band: Label | None = None
    variable: str | None = None
    kind: Literal["class", "quantity"] | None = None
    crs: Label | None = None
    extent: Extent | None = None
    times: Times | None = None
    field: str | None = None
    fill: float | None = None
    codes: dict[str, float] | None = None
    layer: str | None = None
    encoding: str | None = None
    names: dict[Annotated[int, Strict(False)], str] | None = None
    derive: Literal["slope"] | None = None
    nodata: Annotated[list[float], LISTED] | None = None


MapFile = Annotated[LayerTable, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)]
MapFiles = Annotated[list[MapFile], LISTED]


Planned = Annotated[
    Any, expecting("a value, or a list of them", lambda v: is_formula(v) or is_list(is_formula)(v))
]
# `wind = 2` is short for `wind = { planned = 2 }`.
_SHORTHAND = BeforeValidator(lambda value: value if isinstance(value, dict) else {"planned": value})


class TimeTable(TomlTable):
    origin: Time | None = None
    unit: str | None = None


class LandscapeTable(TomlTable):
    layers: dict[str, MapFile] = {}
    boundary: MapFile | None = None
    exclude: MapFiles = []
    cell_size: Positive | None = None
    crs: Label | None = None
    extent: Extent | None = None
    unit: str = ""


class ParameterTable(TomlTable):
    value: float
    min: float = -math.inf
    max: float = math.inf
    prior: Prior = "uniform"
    sd: Positive | None = None
    label: str = ""
    unit: str = ""


class ReleaseTable(TomlTable):
    x: Formula
    y: Formula
    amount: Formula


class CovariateTable(TomlTable):
    planned: Planned | None = None
    levels: dict[str, Formula] = {}


class DistanceTable(TomlTable):
    bands: list[float]
    scale: Formula
    key: Literal["half-normal", "hazard-rate", "exponential"] = "half-normal"
    shape: Formula | None = None


class ObservationTable(TomlTable):
    family: Literal[
        "poisson",
        "gaussian",
        "bernoulli",
        "binomial",
        "negative-binomial",
        "occupancy",
        "n-mixture",
        "tweedie",
        "gamma",
        "lognormal",
        "delta-gamma",
        "delta-lognormal",
    ]
    mean: Formula = "u"
    times: Times = []
    windows: list[Window] = []
    detection: Formula = 1
    effort: Formula = 1
    sd: Formula | None = None
    size: Formula | None = None
    power: Formula | None = None
    dispersion: Formula | None = None
    encounter: Formula | None = None
    encounter_slope: Formula | None = None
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


class CandidatesTable(TomlTable):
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


class SamplerTable(TomlTable):
    observation: ObservationTable
    candidates: TrapsTable


class TopTable(TomlTable):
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
    abundance: dict = {}
    power: dict = {}
    validation: dict = Field({}, alias="validate")  # pydantic has a method of that name


class PointTable(TomlTable):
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


class Programme(TomlTable):
    """So many `sites` in panels, each surveyed `every` so many times with so many `visits`."""

    sites: Annotated[int, up_to(100_000)]
    visits: Annotated[int, up_to(1000)] = 1
    every: Annotated[int, up_to(1000)] = 1


class Settings(TomlTable):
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
    species_weights: dict[str, Positive] = {}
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
    inclusion: Formula = "equal"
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
    plot_cost: Formula = 0
    budget: Positive | None = None
    programme: Programme | None = None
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


class TravelTable(TomlTable):
    costs: str | None = None
    base_camp: Label | None = None
    friction: MapFile | None = None
    barriers: MapFiles = []
    visit_cost: Formula = 0
    unit: str = ""


def _is_bounds(value: Any) -> bool:
    return isinstance(value, str) or (
        isinstance(value, dict)
        and all(isinstance(pair, list) for pair in value.values())
        and all(type(end) in (int, float) for pair in value.values() for end in pair)
    )


Bounds = Annotated[
    Any, expecting('"ranges", "signs", "none", or a table of [least, greatest]', _is_bounds)
]


class FitTable(TomlTable):
    bounds: Bounds | None = None
    starts: Annotated[int, up_to(1000)] = STARTS
    profile: bool = True
    refine: bool = True
    earlier: Files = []
    nested: dict[str, dict[str, Formula]] = {}
    derived: dict[str, Formula] = {}


class CheckTable(TomlTable):
    replicates: Annotated[int, up_to(100_000)] = 200
    seed: Seed | None = None
    truth: dict[str, float] = {}
    effects: dict[str, str] = {}
    rivals: list[str] | None = None
    rival_replicates: Annotated[int, Field(ge=2), up_to(100_000)] | None = None
    bounds: Bounds | None = None
    profile: bool = False


class ForecastTable(TomlTable):
    times: Times | None = None


class AbundanceTable(TomlTable):
    area: Formula = 1
    by: MapFile | None = None


class PowerTable(TomlTable):
    decline: Annotated[float, Field(gt=0, lt=1)] | None = None
    wanted: Annotated[float, Field(gt=0, lt=1)] = 0.8
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05
    site_by_time: NonNegativeFloat | None = None
    visits: Annotated[list[Annotated[int, up_to(1000)]], LISTED] | None = None
    every: Annotated[list[Annotated[int, up_to(1000)]], LISTED] | None = None


class BacktestTable(TomlTable):
    """The `[backtest]` table."""

    sites: Annotated[list[Annotated[int, up_to(100_000)]], LISTED] = []
    split: Time | None = None
    random: Annotated[int, up_to(10_000, least=5)] = 100


class ValidateTable(TomlTable):
    """The `[validate]` table."""

    split: Time | None = None
    blocks: Annotated[int, Field(ge=2, le=100)] | None = None
    regression: Annotated[list[str], LISTED] | None = None


class FreedomTable(TomlTable):
    present: Annotated[float, Field(ge=0, le=1)] = 0.5
    new_arrival: Annotated[float, Field(ge=0, le=1)] = 0
    season: PositiveFloat | None = None


class VariogramTable(TomlTable):
    nugget: NonNegativeFloat
    sill: PositiveFloat
    range: PositiveFloat


class IdentifyTable(TomlTable):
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


class RivalTable(TomlTable):
    model: dict = {}
    observation: dict = {}
    parameters: dict
