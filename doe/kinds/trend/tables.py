"""The tables of a study of the kind "gompertz". docs/trend.md explains them."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from ...verbs.settings.design import Settings
from ...verbs.settings.fields import LISTED, Formula, Label, Table, up_to

Year = Annotated[int, up_to(9999, least=0)]
Years = Annotated[list[Year], Field(min_length=1)]
Day = Annotated[int, Field(ge=1, le=366)]

# The keys of every design that one for a trend takes too.
_SHARED = {
    *("sites", "draws", "seed", "prior", "earlier", "starts", "compare", "pareto"),
    *("fixed", "excluded", "min_distance", "strata", "at_least", "at_most", "cost", "budget"),
    *("base_camp", "max_tour", "crews", "refine"),
}


class GompertzTable(Table):
    kind: str
    start: Year
    spacing: PositiveFloat
    mesh: Literal["grid", "outline"] = "grid"
    margin: NonNegativeFloat | None = None
    covariates: Formula = 0


class PlotsTable(Table):
    """The `[observation]` table."""

    family: Literal["bernoulli", "poisson", "gaussian"]
    sd: Formula | None = None
    detection: Formula = 1
    season: Literal["double-sigmoid", "double-logistic", "logistic-product"] | None = None
    years: list[Year] = []
    days: list[Day] = []
    species: Annotated[list[str], LISTED] | None = None
    blank: Literal["zero", "missed"] | None = None
    wide: dict[str, str] = {}
    columns: dict[str, str] = {}
    crs: Label | None = None


class TrendSettings(Settings):
    """The `[design]` table, with the keys of a design for a trend."""

    pareto: bool = False  # among plots and years, a front takes far longer than the design
    plot_cost: Formula = 0
    per_year: Annotated[int, up_to(100_000)] | None = None
    patterns: Annotated[list[Years], Field(min_length=1)] | None = None
    rotation: Annotated[int, up_to(1000, least=2)] = 2
    decline: Annotated[float, Field(gt=0, lt=1)] | None = None


# The keys of every design that one for a trend would otherwise ignore.
UNUSED_KEYS = Settings.model_fields.keys() - _SHARED
