"""A study of a trend as plain data. Every study imports this file, so it stays light."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ....models.interface import Values, Visits
from ....models.parameters import Nuisance, Parameters, best_guess
from ....models.readers.observations import Observations
from ....models.sites import Sites
from ....solvers.runtime.errors import InputError, listed
from ...verbs.settings.source import PathLike, Source
from ...verbs.study_data import Hooks, StudyData
from .tables import TrendSettings

if TYPE_CHECKING:
    from ....models.trend.gompertz import Gompertz

# The slope is a parameter under either of these names.
TREND_NAMES = frozenset({"r", "trend"})
# These are estimated unless the study states them: taken as 0, they bias the trend or its error.
_ESTIMATED_UNLESS_STATED = ("phi", "sigma_year")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TrendData(StudyData):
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
    kind: Hooks,
    document: Source,
    model: "Gompertz",
    parameters: Parameters,
    candidates: Sites,
    years: Sequence[int],
    days: Sequence[int],
) -> TrendData:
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
    return TrendData(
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


def read_tables(
    study: StudyData, paths: Mapping[str, PathLike]
) -> tuple[list[Observations], dict[str, str]]:
    """The observations in each distinct file, and its hash by its name."""
    from ...verbs.steps.observations import read_sheets

    return read_sheets(study, paths)


def with_earlier(visits: Visits, earlier: Sequence[Observations]) -> Observations:
    """The `earlier` observations and then these `visits`, whose values are NaN."""
    from ....models.readers.observations import pooled

    planned = Observations(visits, np.full(len(visits), np.nan), ())
    return pooled([*earlier, planned]) if earlier else planned


def declining(values: Values, decline: float) -> dict[str, float]:
    """The values with the trend of a yearly `decline`."""
    slope = math.log1p(-decline)
    if "trend" in values:
        return {**values, "trend": slope}
    return {**values, "r": slope * (1 - values["rho"])}
