"""A survey plan as plain data, and the small parts that it is composed of.

Each part stands alone, so code asks for no more than it needs: a field sheet takes a `Survey`.
`PlanData` has the fields of them all, and those of a part that does not apply are None or empty.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...models.interface import Visits
from ...models.landscape import Landscape
from ...models.readers.dates import Calendar
from ...models.sites import Sites
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, listed
from .designs import Alternative, EffortCurve, Replacement, Sampled, Walk
from .record import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey(Sampled):
    """Where and when to observe: all that a field sheet, a simulation or a check needs."""

    visits: Visits
    calendar: Calendar | None = None
    own_sites: bool = False
    sheet_columns: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        visited = {self.visits.sites.ids[int(site)] for site in self.visits.site}
        if odd := visited.symmetric_difference(self.sites.ids):
            raise InputError(f"the visits and the chosen sites differ in {listed(sorted(odd))}")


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
class Score:
    """What was optimised, its value, and over how many draws from the prior."""

    criterion: str
    criterion_value: float
    draws: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Precision:
    """The parameters' values, and the covariance that their estimates would have."""

    parameters: Mapping[str, float]
    known: Mapping[str, float] = field(default_factory=dict)
    covariance: Floats | None = None
    averaged: bool = False
    small_sample_errors: Mapping[str, float] = field(default_factory=dict)

    def errors_of(self, design: Alternative) -> dict[str, float]:
        """The standard errors that a design would give.

        Parameters
        ----------
        design
            The plan's own design, or another with a covariance of the same parameters.

        Returns
        -------
        dict
            By parameter; NaN for one that the design cannot estimate.
        """
        if design.covariance is None:
            return dict.fromkeys(self.parameters, np.nan)
        variances = np.diag(design.covariance)
        variances = np.where(np.isfinite(variances) & (variances >= 0), variances, np.nan)
        return dict(zip(self.parameters, np.sqrt(variances).tolist(), strict=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class Proof:
    """How near to the best design the plan is proven to be."""

    efficiency_bound: float | None = None
    proven_optimal: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Tours:
    """Each crew's round trip, where they start, and what their length is measured in."""

    tours: Sequence[Walk] = ()
    base_camp: Sequence[float] | None = None
    travel_unit: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Rivals:
    """Other designs: named ones, the optimum beside a user's own, the front, and random ones."""

    rivals: Sequence[Alternative] = ()
    optimum: Alternative | None = None
    pareto: Sequence[Alternative] = ()
    cloud: Floats | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """What would come of changing the plan: adding a site, replacing one, or another size."""

    information: Floats | None = None
    replacements: Mapping[str, Sequence[Replacement]] = field(default_factory=dict)
    effort_curve: EffortCurve | None = None


PlanPart = Survey | Setting | Score | Precision | Proof | Tours | Rivals | Options | Record


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PlanData(Survey, Setting, Score, Precision, Proof, Tours, Rivals, Options, Record):
    """All the parts of a plan, checked against each other. `Plan` describes each field."""

    def __post_init__(self) -> None:
        super().__post_init__()
        walked = [name for walk in self.tours for name in walk.order]
        if self.tours and walked != list(self.sites.ids):
            raise InputError(
                f"expected the sites in the order of the tours, {listed(walked)}; "
                f"found {listed(self.sites.ids)}"
            )
        square = (len(self.parameters),) * 2
        if self.covariance is not None and np.shape(self.covariance) != square:
            raise InputError(
                f"expected a covariance of shape {square}; found {np.shape(self.covariance)}"
            )
        count = 0 if self.candidates is None else len(self.candidates)
        if self.information is not None and np.shape(self.information) != (count,):
            raise InputError(
                f"expected information for each of {count} candidates; "
                f"found shape {np.shape(self.information)}"
            )

    @cached_property
    def design(self) -> Alternative:
        """The plan's own design, in the form of its rivals."""
        return Alternative(
            sites=self.sites,
            name="this plan" if self.optimum is None else "your design",
            efficiency=1.0,
            tours=self.tours,
            replicates=self.replicates,
            covariance=self.covariance,
        )

    @property
    def compared(self) -> list[Alternative]:
        """The plan's design, then the optimum if that is another, then the rivals."""
        best = [replace(self.optimum, name=self.optimum.name or "optimal")] if self.optimum else []
        return [self.design, *best, *self.rivals]

    @property
    def standard_errors(self) -> dict[str, float]:
        """The promised standard error of each parameter: 1.96 of them are its 95 % margin.

        It is NaN if the parameter cannot be estimated, and infinite if the survey is too small to
        promise anything.
        """
        return self.errors_of(self.design) | dict(self.small_sample_errors)

    @property
    def tour_length(self) -> float | None:
        """The length of all crews' tours together; None if there is no tour."""
        return self.design.tour_length

    def __repr__(self) -> str:
        return f"<Plan: {self.criterion} criterion, sites {listed(self.sites.ids)}>"
