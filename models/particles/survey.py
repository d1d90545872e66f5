"""What is written down about the particles in a window, and the windows' outlines."""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple, cast

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from ...solvers.formulas.expression import evaluate, with_derivatives
from ...solvers.formulas.parser import parse
from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InputError, SolverError, did_you_mean, located
from ..fitting.bounds import CHANCE, POSITIVE, HasRoles, Role
from ..io.sheets.observations import Observations
from ..model import Prediction, Visits
from ..observation.families import Bernoulli, Family, Poisson, Values
from ..observation.samplers import planned_visits
from ..populations.coefficients import Formula, require_values
from ..space.footprints import footprint
from ..space.sites import Sites
from .flight import Cloud, Particles


@dataclass(frozen=True)
class Record:
    """One way of looking at a window.

    Parameters
    ----------
    kind
        "locations" of the particles, their "counts", or "presence" of any.
    state
        Whether the "flying" particles are seen, or the "deposited" ones.
    times, windows
        The planned instants. Deposits at an instant are all since the release; they may also be
        collected over (start, end) pairs.
    size
        The side of the square window about a site that is a point. Other sites are their outlines.
    detection
        The chance that a particle in the window is recorded: a number, or a formula in the
        parameters. A visit's effort multiplies it.
    """

    kind: Literal["locations", "counts", "presence"]
    state: Literal["flying", "deposited"] = "flying"
    _: KW_ONLY
    times: Sequence[float] = ()
    windows: Sequence[tuple[float, float]] = ()
    size: float | None = None
    detection: Formula = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", tuple(map(float, self.times)))
        object.__setattr__(self, "windows", tuple((float(a), float(b)) for a, b in self.windows))
        choices = {"kind": ("locations", "counts", "presence"), "state": ("flying", "deposited")}
        for key, known in choices.items():
            if (given := getattr(self, key)) not in known:
                raise InputError(f"unknown {key} {given!r}{did_you_mean(given, known)}")
        if self.windows and self.state == "flying":
            raise InputError("flying particles are seen at `times`; `windows` are for deposits")
        for start, end in self.windows:
            if not start < end:
                raise InputError(f"a window must end after it starts; found [{start:g}, {end:g}]")
        if len(np.unique(self.schedule, axis=0)) < len(self.schedule):
            raise InputError("a time is listed twice")
        if self.size is not None and not 0 < self.size < np.inf:
            raise InputError(f"expected a positive size; found {self.size}")
        with located("detection"):
            parse(self.detection)

    @property
    def schedule(self) -> Floats:
        """The start and end of each planned visit, of shape (visits, 2)."""
        return np.array([*((time, time) for time in self.times), *self.windows]).reshape(-1, 2)

    def outline(self, sites: Sites, site: int) -> BaseGeometry:
        """The ground that is looked at.

        Returns
        -------
        shapely.Geometry
            A square round a point, or the strip of a transect.
        """
        if not sites.is_trap[site]:
            return cast(BaseGeometry, footprint(sites, site))
        if self.size is None:
            raise InputError(f"site {sites.ids[site]} is a point, so its window needs a `size`")
        (west, south), (east, north) = sites.xy[site] + [[-self.size / 2], [self.size / 2]]
        return shapely.box(west, south, east, north)


class Look(NamedTuple):
    """A visit: its `outline`, and the ages between which deposits count (or `last`, if flying)."""

    record: Record
    outline: BaseGeometry
    quads: Floats
    first: float
    last: float
    effort: float

    @property
    def deposited(self) -> bool:
        return self.record.state == "deposited"

    def holds(self, xy: Floats) -> Flags:
        """Whether each point is in the window."""
        (west, south) = self.quads.min(axis=(0, 1))
        (east, north) = self.quads.max(axis=(0, 1))
        x, y = xy.T
        inside = (x >= west) & (x < east) & (y >= south) & (y < north)
        if self.outline.area < (1 - 1e-12) * (east - west) * (north - south):
            inside[inside] = shapely.contains_xy(self.outline, x[inside], y[inside])
        return inside

    def strays(self, xy: Floats) -> Indices:
        """The points further outside the window than rounding explains: 1 % of its size."""
        outside = np.flatnonzero(~self.holds(xy))
        gaps = shapely.distance(self.outline, shapely.points(xy[outside]))
        return outside[~(gaps <= 0.01 * np.sqrt(self.outline.area))]

    def sees(self, xy: Floats, settled: Floats) -> Flags:
        """Whether it holds each particle that is at `xy` at its last age, and settles at an age."""
        if self.deposited:
            return (settled > self.first) & (settled <= self.last) & self.holds(xy)
        return (settled > self.last) & self.holds(xy)


@lru_cache(maxsize=4096)
def quadrilaterals(outline: BaseGeometry) -> Floats:
    """Convex pieces that tile a polygon, of shape (pieces, 4, 2); a triangle repeats a corner."""
    corners = shapely.get_coordinates(outline)
    if len(corners) == 5 and outline.convex_hull.area <= (1 + 1e-12) * outline.area:
        return corners[None, :4].copy()
    return shapely.get_coordinates(shapely.constrained_delaunay_triangles(outline)).reshape(
        -1, 4, 2
    )


# At 2 itself one long jump would settle a stable law's index, so it has no derivative there.
_STABLE_INDEX = (0.5, 1.999)

MOST_PARTICLES = 1e9
_AT_ONCE = 4e6  # particles times observation times


@dataclass(frozen=True, eq=False)
class Sightings(Observations):
    """A count, or 0 or 1, for each visit, and the `points` of each visit that records locations.

    Parameters
    ----------
    visits, values, rows, missed, columns
        As for `Observations`.
    points
        For each visit, the places of its particles, of shape (particles, 2), or None.
    """

    points: Sequence[Floats | None] = ()


class Expected(NamedTuple):
    """A look at given parameter values.

    Its intensity is amount × `detection` × the density of `ages`, and `chain` turns that density's
    scores into the parameters'. `count` is its integral, with the `gradient`, and `located` is the
    information in the particles' locations.
    """

    look: Look
    detection: float
    ages: Floats
    chain: Floats
    count: float
    gradient: Floats
    located: Floats

    @property
    def prediction(self) -> tuple[float, Floats]:
        """The mean of the value written down, and its gradient."""
        if self.look.record.kind == "presence":
            return -np.expm1(-self.count), np.exp(-self.count) * self.gradient
        return self.count, self.gradient

    @property
    def score(self) -> Floats:
        """What one more particle adds to the score of a count or a presence, on average."""
        if self.count < 1e-200:
            return np.zeros_like(self.gradient)
        if self.look.record.kind == "presence":
            return self.gradient * np.exp(-self.count) / -np.expm1(-self.count)
        return self.gradient / self.count

    @property
    def information(self) -> Floats:
        if self.look.record.kind == "locations":
            return self.located
        return np.outer(self.score, self.gradient)


@dataclass(frozen=True, eq=False)
class ParticleSurvey(HasRoles):
    """`particles` and their `records`: one `Record`, or one for each named kind of sampler.

    It is a `Model`, whose mean is a window's count, or the probability of presence.

    Parameters
    ----------
    particles
        What is released.
    records
        What is written down at a look.

    Examples
    --------
    >>> from fieldplan.models import Release, traps
    >>> spores = Particles(Release(0, 0, 1e4), sigma="sigma")
    >>> survey = ParticleSurvey(spores, Record("locations", times=[1], size=20))
    >>> survey.information({"sigma": 1}, survey.visits(traps([[0, 0]])), ["sigma"]).round()
    array([[[40000.]]])
    """

    particles: Particles
    records: Record | Mapping[str, Record]

    def roles(self) -> Iterator[Role]:
        particles = self.particles
        release = particles.release
        yield from map(Role, (release.x, release.y, *particles.drift))
        for formula in (release.amount, particles.sigma, particles.lifetime or 1):
            yield Role(formula, POSITIVE)
        yield Role(particles.alpha, _STABLE_INDEX)
        records = self.records
        for record in records.values() if isinstance(records, Mapping) else [records]:
            yield Role(record.detection, CHANCE)

    def record_of(self, sampler: str) -> Record:
        """The record that a kind of sampler makes."""
        if isinstance(self.records, Record):
            return self.records
        if sampler not in self.records:
            raise InputError(f"unknown sampler {sampler!r}{did_you_mean(sampler, self.records)}")
        return self.records[sampler]

    def visits(self, sites: Sites) -> Visits:
        """Every site at each of its record's times.

        Returns
        -------
        Visits
            In the order of the sites.
        """
        names = {str(name): self.record_of(str(name)) for name in np.unique(sites.samplers)}
        return planned_visits(names, sites)  # type: ignore

    def looks(self, visits: Visits) -> list[Look]:
        """Each visit's record, outline and ages.

        Parameters
        ----------
        visits
            Where and when to look.

        Raises
        ------
        InputError
            If a look is before the release, or its window or times do not suit its record.
        """
        if visits not in _looks or _looks[visits][0] is not self:
            _looks[visits] = self, [self._look(visits, row) for row in range(len(visits))]
        return _looks[visits][1]

    def _look(self, visits: Visits, row: int) -> Look:
        site = visits.site[row]
        start = visits.start[row]
        end = visits.end[row]
        record = self.record_of(str(visits.sites.samplers[site]))
        if start < end and record.state == "flying":
            raise InputError(
                f"site {visits.sites.ids[site]}: flying particles are seen at one time; "
                f"found {start:g} to {end:g}"
            )
        last = self.particles.age(end, record.state == "deposited")
        first = max(start - self.particles.start_time, 0.0) if start < end else 0.0
        outline = record.outline(visits.sites, site)
        return Look(record, outline, quadrilaterals(outline), first, last, visits.effort[row])

    def families(self, visits: Visits) -> list[tuple[Family, Indices]]:
        """Each observation family, with the rows of `visits` that follow it.

        Parameters
        ----------
        visits
            Where and when to look.

        Raises
        ------
        InputError
            If a look is before the release, or its window or times do not suit its record.
        """
        binary = np.array([look.record.kind == "presence" for look in self.looks(visits)], bool)
        groups = (Poisson(), np.flatnonzero(~binary)), (Bernoulli(), np.flatnonzero(binary))
        return [(family, rows) for family, rows in groups if len(rows)]

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        """The means at `values`, and their derivatives by the parameters named in `estimate`.

        Parameters
        ----------
        values
            A number for every parameter.
        visits
            Where and when to look.
        estimate
            The parameters to differentiate by.
        """
        return predictions(self.expected(values, visits, estimate)[1], len(estimate))

    def information(self, values: Values, visits: Visits, estimate: Sequence[str]) -> Floats:
        """The Fisher information of each visit by itself, of shape (visits, p, p).

        Parameters
        ----------
        values
            A number for every parameter.
        visits
            Where and when to look.
        estimate
            The parameters to differentiate by.
        """
        matrices = [each.information for each in self.expected(values, visits, estimate)[1]]
        return np.array(matrices).reshape(len(visits), len(estimate), len(estimate))

    def expected(
        self, values: Values, visits: Visits, estimate: Sequence[str] = ()
    ) -> tuple[Cloud, list[Expected]]:
        """The particles and each look at these values.

        Parameters
        ----------
        values
            A number for every parameter.
        visits
            Where and when to look.
        estimate
            The parameters to differentiate by.

        Returns
        -------
        tuple
            The `Cloud`, and an `Expected` for each visit.
        """
        from ...solvers.spectral.stable import cells_of, moments

        cloud = self.particles.cloud(values, estimate)
        shared = {}
        expected = []
        for look in self.looks(visits):
            if (key := (look.record, look.first, look.last, look.effort)) not in shared:
                detection, slopes = _detection(look, values, estimate)
                chain = cloud.chain_of(look.deposited)
                chain[0] += slopes
                shared[key] = detection, cloud.ages(look.first, look.last, look.deposited), chain
            detection, ages, chain = shared[key]
            _require_regular(look, cloud)
            cells = cells_of(look.quads, cloud.plume, ages)
            matrix = cloud.amount * detection * moments(cells, cloud.plume, ages, cloud.table)[0]
            sums = float(matrix[0, 0]), matrix[0] @ chain, chain.T @ matrix @ chain
            expected.append(Expected(look, detection, ages, chain, *sums))
        return cloud, expected

    def simulate(
        self, values: Values, visits: Visits, seed: int | np.random.Generator = 0
    ) -> Sightings:
        """The records of one release. Every look sees the same particles, and removes none.

        Parameters
        ----------
        values
            A number for every parameter.
        visits
            Where and when to look.
        seed
            A seed, or a generator to draw from.
        """
        generator = np.random.default_rng(seed)
        looks = self.looks(visits)
        particles = self.particles
        amount = self.particles.cloud(values).amount
        if amount > MOST_PARTICLES:
            raise InputError(
                f"a simulation follows every particle, and {amount:.3g} are too many; expected at "
                f"most {MOST_PARTICLES:.0e}"
            )
        ages = np.unique([look.last for look in looks])
        chances = [_detection(look, values, ())[0] for look in looks]
        batches = int(np.ceil(amount * len(ages) / _AT_ONCE))
        share = replace(particles.release, amount=amount / batches)
        counts = np.zeros(len(looks))
        seen = [[] for _ in looks]
        for _ in range(batches):
            xy, settled = replace(particles, release=share, start_time=0).paths(
                values, ages, generator
            )
            for row, look in enumerate(looks):
                places = xy[np.searchsorted(ages, look.last)]
                places = places[look.sees(places, settled)]
                places = places[generator.random(len(places)) < chances[row]]
                counts[row] += len(places)
                seen[row] += [places] * (look.record.kind == "locations")
        binary = [look.record.kind == "presence" for look in looks]
        rows = tuple(f"observation {row + 1}" for row in range(len(looks)))
        points = [np.concatenate(parts) if parts else None for parts in seen]
        return Sightings(visits, np.where(binary, counts > 0, counts), rows, points=points)


_looks: "weakref.WeakKeyDictionary[Visits, tuple[ParticleSurvey, list[Look]]]" = (
    weakref.WeakKeyDictionary()
)


def predictions(expected: Sequence[Expected], parameters: int) -> Prediction:
    """The looks' means and Jacobian."""
    pairs = [each.prediction for each in expected]
    jacobian = np.array([pair[1] for pair in pairs]).reshape(len(pairs), parameters)
    return Prediction(np.array([pair[0] for pair in pairs]), jacobian)


def _detection(look: Look, values: Values, estimate: Sequence[str]) -> tuple[float, Floats]:
    """The chance of recording a particle, and the gradient of its logarithm."""
    formula = parse(look.record.detection)
    require_values(formula.names, values)
    chance, *slopes = evaluate(with_derivatives(formula, estimate), values)
    if not (chance > 0 and 0 <= chance * look.effort <= 1):
        raise SolverError(
            f"detection times effort is {chance * look.effort:g}; expected the chance of recording "
            "a particle, above 0 and at most 1"
        )
    return float(chance * look.effort), np.array(slopes) / chance


def _require_regular(look: Look, cloud: Cloud) -> None:
    peaked = look.deposited and look.first == 0 and look.record.kind == "locations"
    if peaked and cloud.chain[1:3].any() and shapely.intersects_xy(look.outline, *cloud.plume[:2]):
        raise SolverError(
            "deposits are infinitely dense at the release, so their locations in a window that "
            "holds it give its position no standard error; treat the position as known, record "
            "counts there, or start the deposition window after the release"
        )
