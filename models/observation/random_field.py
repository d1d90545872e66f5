"""A Gaussian random field that neighbouring observations share.

Observations under a random field. The model's mean stays their mean; only the spread grows.

With Z the field and v its variance, a Gaussian mean μ becomes μ + Z, a count's μ·exp(Z − v/2),
and a probability Φ(Φ⁻¹(μ)·√(1 + v) + Z).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import shapely
from scipy import special

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InputError, did_you_mean
from ..model import Visits
from ..populations.covariances import fractional_covariance, matern_covariance
from ..space.sites import Sites
from .families import Binomial, Family, Gaussian, NegativeBinomial, Poisson, Values

# Each covariance, with its usual and its largest alpha.
_COVARIANCES = {
    "matern": (matern_covariance, 2.0, 20),
    "fractional": (fractional_covariance, 1.5, 2),
}
# The points that stand for a transect or a plot: so many to the range, and at most so many.
_PER_RANGE = 6
_MOST_POINTS = 64
# A time this near the start of a period, as a share of its length, is in that period.
_ROUND_OFF = 1e-9
# Central differences with this relative step leave an error of 1e-8 in the field's covariance.
_STEP = 1e-4


@dataclass(frozen=True, kw_only=True)
class RandomField:
    """Patchiness that the model leaves out, with a covariance that dispersal gives to noise.

    An observation feels the field's mean over its site and its window of time.

    Parameters
    ----------
    sd
        The standard deviation at a point and an instant.
    range
        The distance at which the correlation has fallen to 0.1.
    covariance, alpha
        "matern", from the damped fractional Laplacian, has the smoothness α − 1 (α = 2 unless
        told). "fractional" falls as a power of distance (α = 1.5 unless told).
    memory
        The time in which the correlation falls by the factor e. Without it the field is frozen,
        and with 0 it is new at each time.
    lasting
        The standard deviation of a second field of the same range, which never changes.
    period, origin
        The field stays the same for so long, as for a year; the periods count from the `origin`.

    >>> RandomField(sd=0.5, range=200).correlation([0, 200]).round(6)
    array([1. , 0.1])
    """

    sd: float
    range: float
    covariance: str = "matern"
    alpha: float | None = None
    memory: float | None = None
    lasting: float | None = None
    period: float | None = None
    origin: float = 0.0

    def __post_init__(self) -> None:
        if self.covariance not in _COVARIANCES:
            hint = did_you_mean(self.covariance, _COVARIANCES)
            raise InputError(f"unknown covariance {self.covariance!r}{hint}")
        given = {"sd": self.sd, "range": self.range, "period": self.period}
        for name, value in (given | {"memory": self.memory or None}).items():
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"expected a positive {name}; found {value}")
        least, most = self.alpha_limits
        if self.alpha is not None and not least <= self.alpha <= most:
            raise InputError(
                f"expected an alpha from {least} to {most}; found {self.alpha:g}. As alpha falls "
                "to 1, the variance at a point grows without limit"
            )

    @property
    def alpha_limits(self) -> tuple[float, float]:
        """The least and the greatest alpha that this covariance can have."""
        return 1.1, _COVARIANCES[self.covariance][2]

    def correlation(self, distance: Any) -> Floats:
        """Between two points at one instant."""
        spline = _tabulated(self.covariance, self.alpha or _COVARIANCES[self.covariance][1])
        ratio = np.asarray(distance, float) / self.range
        logs = np.log(ratio.clip(1e-300)).clip(*spline.x[[0, -1]])
        return np.where(ratio > 0, spline(logs), 1.0)

    def unresolved(self, sites: Sites) -> list[str]:
        """The sites that are too large beside the range for the field's mean to be accurate."""
        wide: list[int] = np.flatnonzero(~sites.is_trap).tolist()
        return [sites.ids[k] for k in wide if _points(sites, k, self.range)[1] > self.range / 2]

    def felt_by(self, *visits: Visits) -> "Felt":
        """The field as these visits feel it, their rows numbered one after another."""
        points = []
        site = []
        for part in visits:
            used, inverse = np.unique(part.site, return_inverse=True)
            site.append(len(points) + inverse)
            points += [_points(part.sites, k, self.range)[0] for k in used]
        start, end = (np.concatenate([getattr(v, n) for v in visits]) for n in ("start", "end"))
        if self.memory is None:
            start = end = np.zeros(len(start))
        elif self.period is not None:
            passed = ((start + end) / 2 - self.origin) / self.period
            start = end = np.floor(passed + _ROUND_OFF) * self.period
        spans, span = np.unique(np.column_stack([start, end]), axis=0, return_inverse=True)
        first = np.cumsum([0, *map(len, points)])
        return Felt(self, np.concatenate(points), first, np.concatenate(site), spans, span.ravel())


@dataclass(frozen=True, eq=False)
class Felt:
    """Observation i feels the field at the points of `site[i]`, during ``spans[span[i]]``."""

    field: RandomField
    points: Floats
    first: Indices
    site: Indices
    spans: Floats
    span: Indices

    def between(self, rows: Indices, columns: Indices) -> Floats:
        """The covariance of these observations' shares of the field."""
        block = _once(self.in_space, self.site[rows], self.site[columns])
        return block * _once(self.in_time, self.span[rows], self.span[columns])

    def of(self, field: RandomField) -> "Felt":
        """Another `field`, felt at the same points and times."""
        return replace(self, field=field)

    def slope(self, key: str, rows: Indices) -> Floats:
        """The derivative of the covariance among these `rows` by the field's setting `key`."""
        if key in ("range", "alpha"):
            below, above, step = _either_side(self.field, key)
            return (self.of(above).between(rows, rows) - self.of(below).between(rows, rows)) / step
        site, span = self.site[rows], self.span[rows]
        return _once(self.in_space, site, site) * self.time_slope(key)[np.ix_(span, span)]

    def time_slope(self, key: str) -> Floats:
        """That of the covariance among all the spans, at one point."""
        field = self.field
        spans = np.arange(len(self.spans))
        if key == "sd":
            return 2 * field.sd * _persistence(self.spans[:, None], self.spans, field.memory)
        if key == "memory":
            below, above, step = _either_side(field, key)
            ends = [self.of(each).in_time(spans, spans) for each in (below, above)]
            return (ends[1] - ends[0]) / step
        return np.full((len(spans),) * 2, 2 * (field.lasting or 0.0) * (key == "lasting"))

    def variances(self) -> Floats:
        """That of each observation's share."""
        space = np.ones(len(self.first) - 1)
        for site in np.flatnonzero(np.diff(self.first) > 1)[:, None]:
            space[site] = self.in_space(site, site)[0]
        time = _persistence(self.spans, self.spans, self.field.memory)
        time = self.field.sd**2 * time + (self.field.lasting or 0.0) ** 2
        return space[self.site] * time[self.span]

    def in_time(self, one: Indices, other: Indices) -> Floats:
        """The covariance between these spans, at one point."""
        kept = _persistence(self.spans[one, None], self.spans[other], self.field.memory)
        return self.field.sd**2 * kept + (self.field.lasting or 0.0) ** 2

    def in_space(self, one: Indices, other: Indices) -> Floats:
        """The correlation between these sites, at one time."""
        (here, starts, sizes) = self._of(one)
        (there, others, counts) = self._of(other)
        if len(one) > 1 and len(here) * len(there) > 2e6:
            return np.vstack([self.in_space(half, other) for half in np.array_split(one, 2)])
        gaps = here[:, None] - there
        block = self.field.correlation(np.hypot(gaps[..., 0], gaps[..., 1]))
        if block.shape != (len(one), len(other)):
            block = np.add.reduceat(np.add.reduceat(block, starts), others, axis=1)
        return block / np.outer(sizes, counts)

    def _of(self, sites: Indices) -> tuple[Floats, Indices, Indices]:
        """These sites' points, where each site's begin among them, and how many it has."""
        sizes = self.first[sites + 1] - self.first[sites]
        starts = np.cumsum(sizes) - sizes
        which = np.arange(sizes.sum()) + (self.first[sites] - starts).repeat(sizes)
        return self.points[which], starts, sizes


def _either_side(field: RandomField, key: str) -> tuple[RandomField, RandomField, float]:
    """The `field` with a little less and a little more of one setting, and the step between."""
    ends = vars(field)[key] * np.array([1 - _STEP, 1 + _STEP])
    low, high = (ends.clip(*field.alpha_limits) if key == "alpha" else ends).tolist()
    return replace(field, **{key: low}), replace(field, **{key: high}), high - low


def _once(table: Callable[[Indices, Indices], Floats], rows: Indices, columns: Indices) -> Floats:
    """``table(rows, columns)``, computed once for each distinct pair."""
    (one, down), (other, across) = (np.unique(k, return_inverse=True) for k in (rows, columns))
    return table(one, other)[down[:, None], across]


def _persistence(one: Floats, other: Floats, memory: float | None) -> Floats:
    """The mean of exp(−|s − t|/memory) over s and t in two spans, each (..., 2).

    Each span is cut into its parts before, in and after the overlap. Every term is then positive,
    so that short windows and instants lose nothing to cancellation.
    """
    from scipy.special import exprel

    one, other = np.broadcast_arrays(one, other)
    if memory is None:
        return np.ones(one.shape[:-1])
    if memory == 0:
        return (one == other).all(axis=-1) * 1.0
    low, high = np.maximum(one[..., 0], other[..., 0]), np.minimum(one[..., 1], other[..., 1])

    def parts(span: Floats) -> list[tuple[Floats, Floats, Floats]]:
        start, end = span[..., 0], span[..., 1]
        cuts = [start, low.clip(start, end), np.maximum(low, high).clip(start, end), end]
        length = np.where(end > start, end - start, 1)
        return [
            (cuts[k], cuts[k + 1], np.where(end > start, (cuts[k + 1] - cuts[k]) / length, k == 1))
            for k in range(3)
        ]

    total = np.zeros(low.shape)
    for a, b, share in parts(one):
        for c, d, weight in parts(other):
            gap = np.maximum(a - d, c - b) / memory
            x = (b - a) / memory
            y = (d - c) / memory
            apart = np.exp(-gap.clip(0)) * exprel(-x) * exprel(-y)
            itself = np.where(x < 1e-5, 1 - x / 3, 2 * (1 - exprel(-x)) / x.clip(1e-5))
            total += share * weight * np.where(gap < 0, itself, apart)
    return total


def _points(sites: Sites, site: int, reach: float) -> tuple[Floats, float]:
    """Points spread evenly over a site, and the step between them."""
    shape = sites.shapes[site]
    step = reach / _PER_RANGE
    if sites.is_trap[site]:
        return sites.xy[site, None], 0.0
    if sites.is_transect[site]:
        if sites.widths[site] <= 2 * max(step, shape.length / _MOST_POINTS):
            count = int(min(np.ceil(shape.length / step), _MOST_POINTS))
            along = (np.arange(count) + 0.5) / count
            points = shapely.line_interpolate_point(shape, along, normalized=True)
            return shapely.get_coordinates(points), shape.length / count
        shape = shape.buffer(sites.widths[site] / 2, cap_style="flat")
    step = max(step, np.sqrt(shape.area / _MOST_POINTS))
    low, high = np.reshape(shape.bounds, (2, 2))
    counts = np.ceil((high - low) / step).clip(1, 500)
    axes = [
        a + (np.arange(n) + 0.5) * (b - a) / n for a, b, n in zip(low, high, counts, strict=True)
    ]
    lattice = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    inside = lattice[shapely.contains_xy(shape, lattice)]
    return (inside if len(inside) else sites.xy[site, None]), step


@lru_cache(maxsize=16)
def _tabulated(name: str, alpha: float) -> Any:
    """The correlation as a spline in log(distance/range), good to about 1e-9."""
    from scipy.interpolate import CubicSpline

    covariance = _COVARIANCES[name][0]
    logs = np.arange(-25, 12, 0.02)
    values = covariance(np.exp(logs), 1.0, alpha) / covariance(np.zeros(1), 1.0, alpha)
    reach = CubicSpline(logs, values).solve(0.1, extrapolate=False)[0]
    return CubicSpline(logs - reach, values)


# The largest sd of a field on a logarithm or a probit. Beyond it the covariance is ruled by events
# too rare for a survey to meet, and says nothing useful about the estimates.
LARGEST_SD = 2.0


@dataclass(frozen=True, eq=False)
class Mixture:
    """Observations with `means` (draws, observations), under a field with these `variances`."""

    families: list[tuple[Family, Indices]]
    means: Floats
    variances: Floats

    def __post_init__(self) -> None:
        for family, _ in self.families:
            if not isinstance(family, Gaussian | Poisson | NegativeBinomial | Binomial):
                raise InputError(
                    f"a known random field cannot act on {family.name} observations; it needs a "
                    "plain `family` with no `zero_inflation`"
                )
        if self._are(Gaussian).any() and not self._are(Gaussian).all():
            raise InputError(
                "a random field has the unit of Gaussian observations, and no unit for counts or "
                "presences, so one field cannot act on both"
            )

    def _are(self, kind: type) -> Flags:
        flags = np.zeros(len(self.variances), bool)
        for family, rows in self.families:
            flags[rows] = isinstance(family, kind)
        return flags

    @cached_property
    def _probits(self) -> Floats:
        return special.ndtri(self.means.clip(1e-300, 1 - 1e-16))

    @cached_property
    def _series(self) -> Floats:
        """Terms aₖ such that a covariance c of the field gives one of Σ aₖ aₖ' cᵏ (Mehler)."""
        binary = self._are(Binomial)
        most = self.variances.max()
        count = 12 + int(14 / np.log1p(1 / most))
        terms = np.empty((count, *self.means.shape))
        t = self._probits
        before = np.zeros(t.shape)
        hermite = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
        for k in range(1, count + 1):
            probit = (-1) ** (k - 1) * hermite / np.sqrt(k) / (1 + self.variances) ** (k / 2)
            terms[k - 1] = np.where(
                binary, probit, self.means * np.exp(-special.gammaln(k + 1) / 2)
            )
            before, hermite = hermite, (t * hermite - np.sqrt(k - 1) * before) / np.sqrt(k)
        return terms

    def shared(self, field: Floats, rows: Indices, columns: Indices) -> Floats:
        """The covariance of the observations' conditional means, from that of the `field`."""
        kinds = [type(family) for family, _ in self.families]
        if issubclass(kinds[0], Gaussian):
            return field[None]
        if not any(issubclass(kind, Binomial) for kind in kinds):
            return self.means[:, rows, None] * self.means[:, None, columns] * np.expm1(field)
        total = np.zeros((len(self.means), *field.shape))
        for term in self._series[::-1]:
            total += term[:, rows, None] * term[:, None, columns]
            total *= field
        return total

    def weights(self, independent: Floats, values: list[Values]) -> Floats:
        """One over the variance that is left given the field, from the weights without a field."""
        extra = np.zeros(self.means.shape)
        for family, rows in self.families:
            if isinstance(family, NegativeBinomial):
                sizes = np.array([[each.get(str(family.size), family.size)] for each in values])
                extra[:, rows] = self.means[:, rows] ** 2 * np.expm1(self.variances[rows]) / sizes
            elif isinstance(family, Binomial):
                powers = self.variances[rows] ** np.arange(1, len(self._series) + 1)[:, None, None]
                extra[:, rows] = -(self._series[..., rows] ** 2 * powers).sum(0) / family.trials
        return independent / (1 + independent * extra)

    def simulate(self, field: Floats, values: Values, generator: np.random.Generator) -> Floats:
        """Observations at the first draw's means, for each row of `field` values."""
        observed = np.zeros(field.shape)
        for family, rows in self.families:
            mean = self.means[0, rows]
            z = field[..., rows]
            variance = self.variances[rows]
            if isinstance(family, Gaussian):
                mean = mean + z
            elif isinstance(family, Binomial):
                mean = special.ndtr(self._probits[0, rows] * np.sqrt(1 + variance) + z)
            else:
                mean = mean * np.exp(z - variance / 2)
            observed[..., rows] = family.simulate(mean, values, generator)
        return observed
