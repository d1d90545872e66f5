"""Visits arranged for the latent model, and the checks on what that model is made of.

Between the model's time and a year with its day.

Without a calendar, a time is the number of a year. With one, it stands for a date.
"""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.special import expit

from ...solvers.formulas.expression import (
    ONE,
    Node,
    apply,
    evaluate,
    symbol,
    where,
    with_derivatives,
)
from ...solvers.formulas.parser import parse
from ...solvers.grid import Flags, Floats, Grid, Indices
from ...solvers.latent import posterior
from ...solvers.latent.marginal import LatentModel
from ...solvers.latent.prior import MaternMesh, PlotYears, Prior
from ...solvers.runtime.errors import InputError, SolverError, did_you_mean, listed, located
from ..io.tables.dates import Calendar
from ..limits import require_memory
from ..model import Prediction, Probes, Visits
from ..observation.covariates import surroundings_of
from ..observation.families import Bernoulli, Family, Gaussian, Values
from ..populations.coefficients import Formula
from ..space.footprints import cell_weights
from ..space.landscape import Landscape
from .dynamics import NAMES, TrendCoordinates, check_values, course

FAMILIES = ("bernoulli", "poisson", "gaussian")


@dataclass(frozen=True, eq=False)
class Specification:
    """The fields of a `Gompertz` model, which describes them, and the formulas that they make."""

    mesh: MaternMesh
    family: Family = field(default_factory=Bernoulli)
    _: KW_ONLY
    start: int = 0
    covariates: Formula = 0
    detection: Formula = 1
    landscape: Landscape | None = None
    calendar: Calendar | None = None

    def __post_init__(self) -> None:
        if self.family.name not in FAMILIES:
            raise InputError(f"found the family {self.family.name!r}; expected {listed(FAMILIES)}")
        for key, barred in ("covariates", (*NAMES, "day", "effort")), ("detection", NAMES):
            with located(key):
                if taken := sorted(parse(getattr(self, key)).names.intersection(barred)):
                    raise InputError(f"this formula cannot use {listed(taken)}")
        if "day" in parse(self.detection).names and self.calendar is None:
            raise InputError("detection: `day` needs a calendar, to give each visit a date")

    @cached_property
    def formulas(self) -> tuple[Node, Node]:
        """What a visit adds to η, and its chance of finding a species that is there."""
        offset = parse(self.covariates)
        seen = parse(self.detection)
        effort = symbol("effort")
        if not isinstance(self.family, Bernoulli):
            return offset + apply("log", seen if "effort" in seen.names else seen * effort), ONE
        if "effort" in seen.names:
            return offset, seen
        repeated = -apply("expm1", effort * apply("log1p", -seen))
        return offset, where(apply("eq", effort, 1) + apply("le", 1, seen), seen, repeated)

    def check(self, values: Values, columns: Collection[str] = ()) -> None:
        """Refuse values that do not suit the model.

        Parameters
        ----------
        values
            A number for every parameter.
        columns
            The names of the sites' attributes, which the formulas may use.
        """
        layers = self.landscape.layers if self.landscape else ()
        given = {"x", "y", "t", "day", "effort", *layers, *columns}
        used = set(NAMES)
        for key in ("covariates", "detection"):
            with located(key):
                used |= parse(getattr(self, key), given | values.keys()).names
        if isinstance(sd := self.family.dispersion, str):
            if sd in used or sd not in values:
                raise InputError(f"expected a parameter {sd!r} that is the `sd` and nothing else")
            used.add(sd)
        for name in values:
            if name not in used:
                raise InputError(f"the model has no use for {name!r}{did_you_mean(name, used)}")
            if name in given:
                raise InputError(f"{name!r} is both a parameter, and a column, layer or variable")
        check_values(values)


def years_and_days(times: Floats, calendar: Calendar | None) -> tuple[Indices, Floats]:
    """The year of each time and its day, 1 for 1 January; NaN days without a calendar."""
    if calendar is None:
        if (odd := (times != np.round(times)) | (abs(times) > 1e6)).any():
            raise InputError(
                f"found the time {times[odd][0]:g}; expected a whole year, or else dates"
            )
        return times.astype(np.intp), np.full(len(times), np.nan)
    distinct, which = np.unique(times, return_inverse=True)
    dates = [calendar.date(time).timetuple() for time in distinct.tolist()]
    calendrical = np.array([(date.tm_year, date.tm_yday) for date in dates], np.intp).reshape(-1, 2)
    return calendrical[which, 0], calendrical[which, 1].astype(float)


def times_of(years: ArrayLike, days: ArrayLike, calendar: Calendar | None) -> Floats:
    """The time of each day of each year. Day 366 of a common year is its last."""
    years = np.asarray(years, np.intp)
    if calendar is None:
        return years.astype(float)
    if (odd := (years < 1) | (years > 9998)).any():
        raise InputError(f"found the year {years[odd][0]}; expected one of the calendar, like 2024")
    first, following = ((years - 1970 + k).astype("M8[Y]").astype("M8[D]") for k in (0, 1))
    day = np.timedelta64(1, "D")
    dates = np.minimum(first + (np.asarray(days).astype(np.intp) - 1) * day, following - day)
    return (dates - np.datetime64(calendar.date(0))) / day / calendar.days


MOST_YEARS = 500
DEAR_WORK = 1e10  # operations of a factor that takes about a quarter of a second
SURE = 1e-12  # no chance of detection comes closer than this to 0 or 1
_LARGEST_MEAN = 1e15  # beyond this a float cannot hold every count


@dataclass(frozen=True, eq=False)
class TrendState(LatentModel[Prior]):
    """The model at some `values`, with derivatives by the coordinates in the last axis.

    `shape` is what a unit's distribution depends on besides its η: the chance that some visit finds
    a species that is there, or the Gaussian `sd`. `detection` is by visit.
    """

    values: Values
    ramp: Floats
    shape: Floats
    detection: Floats
    shape_slopes: Floats
    detection_slopes: Floats


class Units:
    """The latent values that `visits` observe.

    Presence-absence visits to one plot in one year share whether the species is there, so they
    are one unit. Any other visit is a unit by itself. `unit` gives each visit's.
    """

    def __init__(self, model: Specification, visits: Visits) -> None:
        if not len(visits):
            raise InputError("there are no visits")
        if (visits.start != visits.end).any():
            raise InputError("a visit to a plot has one time; found a start and an end")
        years, days = years_and_days(visits.start, model.calendar)
        t = years - model.start
        if (odd := (t < 0) | (t > MOST_YEARS)).any():
            raise InputError(
                f"found a visit in the year {years[odd][0]}; expected one from the model's start, "
                f"{model.start}, to {MOST_YEARS} years later"
            )
        self.model = model
        self.visits = visits
        self.occupancy = isinstance(model.family, Bernoulli)
        self.years, year = np.unique(t, return_inverse=True)
        sites, plot = np.unique(visits.site, return_inverse=True)
        count = len(self.years)
        rows = np.arange(len(visits))
        keys = plot * count + year if self.occupancy else rows
        _, self.first, self.unit = np.unique(keys, return_index=True, return_inverse=True)
        self.summing = csr_array((np.ones(len(rows)), (self.unit, rows)))
        self.repeated = np.bincount(self.unit) > 1
        require_memory(
            8 * count**2 * (4 * model.mesh.order.size + 2 * len(sites)),
            f"a mesh of {len(model.mesh):,} nodes over {count} years",
        )
        xy = visits.sites.xy[sites]
        self.layout = PlotYears(model.mesh, xy, plot[self.first], year[self.first], count)
        self._known = self._surroundings() | {"t": t, "day": days}

    def __len__(self) -> int:
        return len(self.first)

    @property
    def dear(self) -> bool:
        """Whether a factor takes long enough to be worth some trouble to save."""
        work = self.model.mesh.order.work * len(self.years) ** 3
        return len(self) > posterior.MOST_UNITS and work > DEAR_WORK

    def _surroundings(self) -> dict[str, ArrayLike]:
        visits = self.visits
        landscape = self.model.landscape
        both = self.model.formulas[0] + self.model.formulas[1]
        if landscape is not None and both.names & landscape.layers.keys():
            weights = cell_weights(visits.sites, landscape)
        else:
            weights = csr_array((0, 0))
            landscape = Landscape(Grid(1, 1))
        probes = Probes(weights, visits.site, visits.start, visits.end)
        rows = np.arange(len(visits))
        xy = visits.sites.xy
        return {**surroundings_of(both, visits, rows, probes, xy, landscape, landscape.classes)}

    def _formula(self, root: Node, values: Values, names: Sequence[str], what: str) -> Floats:
        """The value at each visit, and then its derivatives."""
        parts = evaluate(with_derivatives(root, names), {**self._known, **values})
        table = np.empty((len(self.visits), len(parts)))
        for column, part in enumerate(parts):
            table[:, column] = part
        self._require(np.isfinite(table.sum(axis=1)), table[:, 0], what, "a finite number")
        return table

    def _require(self, good: Flags, numbers: Floats, what: str, expected: str) -> None:
        if not good.all():
            row = int(np.argmin(good))
            site = self.visits.sites.ids[self.visits.site[row]]
            raise SolverError(f"{what} is {numbers[row]:.4g} at site {site}; expected {expected}")

    def at(
        self,
        values: Values,
        coordinates: TrendCoordinates | None = None,
        point: Floats | None = None,
    ) -> TrendState:
        """The model at these `values`, which are those of the `coordinates`' `point` if given."""
        self.model.check(values, self.visits.sites.attributes)
        coordinates = coordinates or TrendCoordinates.plain(values, ())
        point = coordinates.point(values) if point is None else point
        names = coordinates.names
        year = self.layout.year
        now = course(values, self.years)
        yearly, spreads = coordinates.course_slopes(point, self.years)
        what = "`covariates`" if self.occupancy else "`covariates` + log(`detection` × effort)"
        offset = self._formula(self.model.formulas[0], values, names, what)[self.first]
        seen = self._formula(self.model.formulas[1], values, names, "`detection`")
        self._require(abs(seen[:, 0] - 0.5) <= 0.5 + SURE, seen[:, 0], "`detection`", "0 to 1")
        detection = seen[:, 0].clip(SURE, 1 - SURE)
        shape = np.ones(len(self))
        shape_slopes = np.zeros((len(self), len(names)))
        if self.occupancy:
            missed = self.summing @ np.log1p(-detection)
            by_visit = np.exp(missed[self.unit] - np.log1p(-detection))
            shape = -np.expm1(missed)
            shape_slopes = self.summing @ (by_visit[:, None] * seen[:, 1:])
        elif isinstance(self.model.family, Gaussian):
            shape = np.sqrt(self.model.family.variance(shape, values))
            shape_slopes[:] = [name == self.model.family.sd for name in names]
            shape_slopes *= coordinates.stretch(point)
        return TrendState(
            values=values,
            prior=Prior(self.layout, now.spread),
            ramp=now.ramp,
            mean=now.mean[year] + offset[:, 0],
            shape=shape,
            detection=detection,
            changes={k: change for k, change in enumerate(spreads) if change.dot(change)},
            noise_slopes=2 * shape[:, None] * shape_slopes * (not self.occupancy),
            mean_slopes=yearly[year] + offset[:, 1:],
            shape_slopes=shape_slopes,
            detection_slopes=seen[:, 1:],
        )

    def means(self, state: TrendState, latent: Floats) -> Floats:
        """The mean of each visit, given each unit's η."""
        if self.occupancy:
            return expit(latent)[self.unit] * state.detection
        with np.errstate(over="ignore"):
            return latent if isinstance(self.model.family, Gaussian) else np.exp(latent)

    def predict(self, values: Values, estimate: Sequence[str]) -> Prediction:
        state = self.at(values, TrendCoordinates.plain(values, estimate))
        mean = self.means(state, state.mean)
        slopes = state.mean_slopes[self.unit]
        if self.occupancy:
            there = expit(state.mean)[self.unit, None]
            slopes = (1 - there) * slopes + state.detection_slopes / state.detection[:, None]
        gaussian = isinstance(self.model.family, Gaussian)
        return Prediction(mean, slopes if gaussian else mean[:, None] * slopes)

    def observe(self, state: TrendState, latent: Floats, generator: np.random.Generator) -> Floats:
        """A random value for each visit, given each unit's η."""
        family = self.model.family
        values = state.values
        if self.occupancy:
            there = family.simulate(expit(latent), values, generator)
            return there[self.unit] * family.simulate(state.detection, values, generator)
        mean = self.means(state, latent)
        self._require(mean < _LARGEST_MEAN, mean, "the mean", "less")
        return family.simulate(mean, values, generator)
