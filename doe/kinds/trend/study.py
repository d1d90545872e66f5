"""The tables of a study of the kind "gompertz". docs/trend.md explains them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ....models.io.sheets.observations import Observations, pooled
from ....models.model import Visits
from ....models.observation.families import Values
from ....models.parameters import Nuisance, Parameters, best_guess
from ....models.space.sites import Sites
from ....solvers.runtime.errors import InputError, listed
from ...studyfile.document import Document
from ...studyfile.schema import LISTED, Formula, Label, Settings, TomlTable, up_to
from ..base import Kind
from ..study import BaseStudy

if TYPE_CHECKING:
    from ....models.trend.gompertz import Gompertz


Year = Annotated[int, up_to(9999, least=0)]
Years = Annotated[list[Year], Field(min_length=1)]
Day = Annotated[int, Field(ge=1, le=366)]

# The keys of every design that one for a trend takes too.
_SHARED = {
    *("sites", "draws", "seed", "prior", "earlier", "starts", "compare", "pareto"),
    *("fixed", "excluded", "min_distance", "strata", "at_least", "at_most", "cost", "budget"),
    *("base_camp", "max_tour", "crews", "refine", "plot_cost", "programme"),
}


class GompertzTable(TomlTable):
    kind: str
    start: Year
    spacing: PositiveFloat
    mesh: Literal["grid", "outline"] = "grid"
    margin: NonNegativeFloat | None = None
    covariates: Formula = 0


class PlotsTable(TomlTable):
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
    per_year: Annotated[int, up_to(100_000)] | None = None
    patterns: Annotated[list[Years], Field(min_length=1)] | None = None
    rotation: Annotated[int, up_to(1000, least=2)] = 2
    decline: Annotated[float, Field(gt=0, lt=1)] | None = None


# The keys of every design that one for a trend would otherwise ignore.
UNUSED_KEYS = Settings.model_fields.keys() - _SHARED


# The slope is a parameter under either of these names.
TREND_NAMES = frozenset({"r", "trend"})
# These are estimated unless the study states them: taken as 0, they bias the trend or its error.
_ESTIMATED_UNLESS_STATED = ("phi", "sigma_year")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BaseTrendStudy(BaseStudy):
    """Plots may be surveyed in these `years`, on these `days`. `reading` is how tables are read."""

    model: "Gompertz"  # type: ignore
    settings: TrendSettings = field(default_factory=TrendSettings)  # type: ignore
    years: Sequence[int] = ()
    days: Sequence[int] = (1,)
    reading: Mapping[str, Any] = field(default_factory=dict)

    @property
    def has_unknown_years(self) -> bool:
        """Whether good and bad years are to be estimated, with no guess at their size."""
        return "sigma_year" in self.estimate and self.values["sigma_year"] == 0


def planned_trend(
    kind: Kind,
    document: Document,
    model: "Gompertz",
    parameters: Parameters,
    candidates: Sites,
    years: Sequence[int],
    days: Sequence[int],
) -> BaseTrendStudy:
    """The study of visits to `candidates` in these `years`, with the default settings."""
    from ....models.trend.inference import Laplace

    unstated = [name for name in _ESTIMATED_UNLESS_STATED if name not in parameters]
    parameters = {**parameters, **dict.fromkeys(unstated, Nuisance(0.0))}
    years = sorted(map(int, years))
    days = days or (1,)
    with document.at("observation.years"):
        if len(set(years)) < len(years) or min(years, default=model.start) < model.start:
            raise InputError(
                f"found {listed(years)}; expected distinct years from {model.start} on"
            )
        visits = model.visits(candidates, years, days)
    if len(candidates):
        with document.at("parameters"):
            model.check(best_guess(parameters), candidates.attributes)
    return BaseTrendStudy(
        model=model,
        parameters=parameters,
        visits=visits,
        landscape=model.landscape,
        calendar=model.calendar,
        inference=Laplace(model, parameters),
        document=document,
        kind=kind,
        years=years,
        days=days,
    )


def with_earlier(visits: Visits, earlier: Sequence[Observations]) -> Observations:
    """The `earlier` observations and then these `visits`, whose values are NaN."""
    planned = Observations(visits, np.full(len(visits), np.nan), ())
    return pooled([*earlier, planned]) if earlier else planned


def declining(values: Values, decline: float) -> dict[str, float]:
    """The values with the trend of a yearly `decline`."""
    slope = math.log1p(-decline)
    if "trend" in values:
        return {**values, "trend": slope}
    return {**values, "r": slope * (1 - values["rho"])}
