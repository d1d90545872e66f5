"""Where and when to survey: all that a map, a field sheet or a GPS needs, with its units."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...models.io.crs import crs_text, length_unit
from ...models.io.tables.dates import Calendar
from ...models.model import Visits
from ...models.space.landscape import Landscape
from ...models.space.sites import Sites
from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError, listed
from .protocol import Protocol
from .style import number, with_unit

if TYPE_CHECKING:
    from ..routes.travel import Tour


@dataclass(frozen=True, eq=False, kw_only=True)
class Walk:
    """One crew's round trip.

    Parameters
    ----------
    order
        The ids of its sites, in visiting order.
    length
        Its length, or its cost where travel is priced otherwise.
    path
        The line to draw, of shape (points, 2); by default straight from stop to stop.
    backwards
        The ids of the transects that are worked from their last point to their first.
    """

    order: Sequence[str]
    length: float
    path: Floats | None = None
    backwards: Collection[str] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampled:
    """Some `sites` in visiting order, and the number of samplers, or `replicates`, at each."""

    sites: Sites
    replicates: Any = 1  # Given as one count or several; held as an array with one for each site.

    def __post_init__(self) -> None:
        object.__setattr__(self, "replicates", np.full(len(self.sites), self.replicates, int))


@dataclass(frozen=True, eq=False, kw_only=True)
class Alternative(Sampled):
    """A design to set beside the plan: a rival, or a point of the Pareto front.

    Parameters
    ----------
    sites, replicates
        Its sites in visiting order, and the number of samplers at each or at all.
    name
        What reports call it.
    efficiency
        Relative to the plan's design; None if it was not scored.
    tours
        One `Walk` for each crew.
    covariance
        That of the estimates; None if it is singular or was not computed.
    origin
        Its positions among the search's options, and any tours that came with them: all that is
        needed to make a whole plan of it.
    """

    name: str = ""
    efficiency: float | None = None
    tours: Sequence[Walk] = ()
    covariance: Floats | None = None
    origin: tuple[Indices, Sequence["Tour"]] | None = None

    @property
    def tour_length(self) -> float | None:
        """The length of all crews' tours together; None if there is no tour."""
        return float(sum(walk.length for walk in self.tours)) if self.tours else None


@dataclass(frozen=True, kw_only=True)
class Spare:
    """The candidate `site` in place of a chosen one, and the `efficiency` that is then left."""

    site: str
    efficiency: float
    tour_length: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class EffortCurve:
    """How precise the best design of each size is.

    Parameters
    ----------
    sites
        The sizes.
    standard_errors
        Those of the best design of each size, of shape (sizes, parameters).
    wanted
        The standard errors that the study aims for, by parameter.
    fewest
        The least number of sites that reaches them; None if none does.
    """

    sites: Sequence[int]
    standard_errors: Floats
    wanted: Mapping[str, float] = field(default_factory=dict)
    fewest: int | None = None


# The name of a design that the user brought.
OWN = "your design"


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """The map, the candidates on it, and the names of the units."""

    landscape: Landscape | None = None
    candidates: Sites | None = None
    length_unit: str = ""
    time_unit: str = ""

    @property
    def crs(self) -> str | None:
        """The coordinate system of the sites, if it is known."""
        return None if self.landscape is None else self.landscape.crs


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey(Sampled, Setting):
    """The sites, their visits and the way between them. `Plan` describes each field."""

    visits: Visits
    calendar: Calendar | None = None
    own_sites: bool = False
    sheet_columns: Sequence[str] = ()
    protocol: Protocol = field(default_factory=Protocol)
    tours: Sequence[Walk] = ()
    base_camp: Sequence[float] | None = None
    travel_unit: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        visited = {self.visits.sites.ids[int(site)] for site in self.visits.site}
        if odd := visited.symmetric_difference(self.sites.ids):
            raise InputError(f"the visits and the chosen sites differ in {listed(sorted(odd))}")
        walked = [name for walk in self.tours for name in walk.order]
        if self.tours and walked != list(self.sites.ids):
            raise InputError(
                f"expected the sites in the order of the tours, {listed(walked)}; "
                f"found {listed(self.sites.ids)}"
            )

    @cached_property
    def design(self) -> Alternative:
        """The sites with their tours, in the form of a plan's rivals."""
        return Alternative(
            sites=self.sites, name="this plan", tours=self.tours, replicates=self.replicates
        )

    @property
    def tour_length(self) -> float | None:
        """The length of all crews' tours together; None if there is no tour."""
        return self.design.tour_length


_METRES = {"m", "metre", "metres", "meter", "meters"}
_SHORT = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}


def earth_crs(survey: Setting) -> str | None:
    """The plan's coordinate system, if it is known and tied to the Earth."""
    return crs_text(survey.crs) if survey.crs else None


def map_unit(survey: Setting) -> str:
    """The unit of the coordinates; empty if it is not known."""
    crs = earth_crs(survey)
    unit = length_unit(crs)[0] if crs else survey.length_unit
    return _SHORT.get(unit, unit)


def time_unit(survey: Survey) -> str:
    """The unit of the model's time; empty if it is not known."""
    return survey.calendar.unit if survey.calendar else survey.time_unit


def scale_for(length: float, unit: str) -> tuple[float, str]:
    """The factor and the unit in which lengths of about this size are best shown."""
    return (1e-3, "km") if unit.lower() in _METRES and length >= 1000 else (1.0, unit)


def travel_scale(survey: Survey) -> tuple[float, str]:
    """The factor and the unit in which all of a plan's tours are shown."""
    return scale_for(survey.tour_length or 0.0, survey.travel_unit or map_unit(survey))


def travelled(survey: Survey, length: float | None) -> str:
    """A tour's length with its unit."""
    if length is None:
        return "–"
    factor, unit = travel_scale(survey)
    return with_unit(factor * length, "cost units" if unit == "cost" else unit or "map units")


def area_text(survey: Setting, area: float) -> str:
    """An area in the square of the map's unit, or in km² if it is large."""
    factor, unit = scale_for(area**0.5, map_unit(survey))
    return f"{number(area * factor**2)}\xa0{unit}²" if unit else f"{number(area)} square map units"
