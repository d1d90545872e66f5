"""A Matérn field on a mesh, whose cost grows about as the observations do.

It is the sparse field of the trend model: a lasting field has one value at a node, and one that
changes has a value for each period.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from ...solvers.grid import Floats
from ...solvers.latent.prior import MaternMesh, PlotYears, Prior, Spread
from ...solvers.runtime.errors import InputError
from ..limits import require_memory
from ..model import Visits
from .families import Values
from .random_effects import RandomEffects, Sharing

# κ times the distance at which a Matérn correlation of smoothness 1 has fallen to 0.1.
_RANGE_TIMES_KAPPA = 3.2143
# Up to so many values of the field, their exact covariance is as quick as a mesh.
_FEW_VALUES = 500
# A factor's work grows as the cube of the periods. Beyond the first number the exact covariance is
# quicker, for as many values as it can take in minutes; beyond the second a mesh takes hours.
_MANY_PERIODS = 24
_MOST_PERIODS = 100
_MANY_VALUES = 2500
# The spacings wanted in a range, and the fewest across a survey.
_PER_RANGE = 6
_ACROSS = 15
# The edge of a mesh reflects, so it is kept this many ranges, and spacings, from any site.
_MARGIN = 0.75
_LEAST_MARGIN = 1.5
_NEARLY = 1.25
# A mesh of n nodes for t periods takes the work n^1.5·t³. This much is allowed, or for each row.
_WORK = 4e6
_WORK_A_ROW = 1000
_NODES = (250, 6000)
# The fields of the periods must differ a little, as a share of their variance, to have a factor.
_JITTER = 1e-7
_STEP = 1e-3


class Resolution(NamedTuple):
    """The `spacing` of a mesh, and its `margin` around the sites."""

    spacing: float
    margin: float

    def serves(self, wanted: "Resolution") -> bool:
        """Whether this mesh is nearly as fine and as wide as the one `wanted`."""
        return self.spacing < _NEARLY * wanted.spacing and self.margin > wanted.margin / _NEARLY**2


def _hull(visits: Visits) -> BaseGeometry:
    return shapely.MultiPoint(visits.sites.xy[np.unique(visits.site)]).convex_hull


def needs_mesh(sharing: Sharing) -> bool:
    """Whether the field of a `sharing` has too many values for its exact covariance."""
    field = sharing.effects.field
    if field is None or sharing.felt is None:
        return False
    values = sharing.members.size - sharing.levels.get(sharing.minor, 0)
    periods = len(sharing.felt.spans)
    is_spread_out = np.ptp(sharing.felt.points, axis=0).any()
    if values <= (_MANY_VALUES if periods > _MANY_PERIODS else _FEW_VALUES) or not is_spread_out:
        return False
    if field.covariance != "matern" or field.alpha not in (None, 2):
        if values <= _MANY_VALUES:
            return False
        raise InputError(
            f"the field has {values:,} values, and beyond {_MANY_VALUES:,} only the usual Matérn "
            "field can be fitted; leave out `covariance` and `alpha`"
        )
    if periods > _MOST_PERIODS:
        raise InputError(
            f"the field would differ on each of {periods:,} dates; expected at most "
            f"{_MOST_PERIODS}. Give the length of time over which it stays the same, as `period`"
        )
    return True


def resolution_for(
    sharing: Sharing, visits: Visits, reach: float, nodes: float = np.inf
) -> Resolution:
    """The mesh for a field whose range is `reach`, with at most so many `nodes`."""
    hull = _hull(visits)
    extent = float(np.hypot(*np.ptp(np.reshape(hull.bounds, (2, 2)), axis=0)))
    periods = len(sharing.felt.spans) if sharing.felt else 1
    affordable = (max(_WORK, _WORK_A_ROW * len(visits)) / periods**3) ** (2 / 3)
    nodes = np.clip(min(nodes, affordable, 4 * len(visits)), *_NODES)
    spacing = min(reach / _PER_RANGE, extent / _ACROSS)
    margin = _MARGIN * min(reach, extent)
    for _ in range(3):
        margin = max(margin, _LEAST_MARGIN * spacing)
        spacing = max(spacing, (hull.buffer(margin).area / nodes / 0.75**0.5) ** 0.5)
    return Resolution(float(spacing), float(margin))


class MeshSharing(Sharing):
    """The same, with the field on a mesh around the first of the `parts`.

    A transect or a plot reads the field at its middle, and a site beyond the mesh at its edge.
    """

    def __init__(
        self, effects: RandomEffects, values: Values, *parts: Visits, resolution: Resolution
    ) -> None:
        super().__init__(effects, values, *parts)
        assert self.felt is not None
        self.resolution = resolution
        self._felt = self.felt
        self.mesh = MaternMesh.outline(_hull(parts[0]), *resolution)
        site = self.numbers["site"]
        xy = np.zeros((site.max() + 1, 2))
        xy[site] = np.concatenate([part.sites.xy[part.site] for part in parts])
        edge = shapely.convex_hull(shapely.multipoints(self.mesh.points))
        beyond = ~shapely.intersects_xy(edge, xy)
        ways = shapely.shortest_line(edge, shapely.points(xy[beyond]))
        xy[beyond] = shapely.get_coordinates(ways)[::2]
        date = self.numbers["time"] * ("time" in self.levels)
        periods = len(self.felt.spans)
        size = periods**2 * (1500 * len(self.mesh) + 24 * len(xy)) + 32 * len(site) * date.max()
        require_memory(size, effects.words)
        self.layout = PlotYears(self.mesh, xy, site, self.felt.span, periods, date)
        fitted = np.unique(site[: len(parts[0])])
        self._reading = self.layout.plot_products[fitted].mean(axis=0)
        self._variances: dict[float, float] = {}
        self._floor = _JITTER * self._among_periods(effects.numbers(values)).max()

    def _among_periods(self, numbers: Mapping[str, float]) -> Floats:
        periods = np.arange(len(self._felt.spans))
        return self._felt.of(self.effects.field_at(numbers)).in_time(periods, periods)

    def _variance(self, kappa: float) -> float:
        """That of the mesh's unit field, on average over the sites. A coarse mesh loses much."""
        if kappa not in self._variances:
            pairs = self.mesh.factor(kappa).selected_inverse().ravel()
            self._variances[kappa] = float(self._reading @ pairs)
        return self._variances[kappa]

    def _growth(self, kappa: float) -> float:
        """The derivative of that variance's logarithm by κ."""
        below, above = (self._variance(kappa * (1 + way * _STEP)) for way in (-1, 1))
        return float(np.log(above / below)) / (2 * _STEP * kappa)

    def _spread(self, numbers: Mapping[str, float]) -> Spread:
        among = self._among_periods(numbers)
        among += max(self._floor, _JITTER * among.max()) * np.eye(len(among))
        own = (numbers.get(key, 0.0) ** 2 for key in ("site", "time"))
        kappa = _RANGE_TIMES_KAPPA / numbers["range"]
        return Spread(among / self._variance(kappa), kappa, *own)

    def covariance(  # type: ignore[override]
        self, values: Values, estimate: Collection[str] = ()
    ) -> tuple[Prior, dict[str, Spread]]:
        numbers = self.effects.numbers(values)
        prior = Prior(self.layout, self._spread(numbers))
        changes = {}
        for name, keys in self.effects.keys_of(estimate).items():
            slope = prior.spread.plus(prior.spread, -1)
            for key in keys:
                slope = slope.plus(self._slope(prior.spread, numbers, key))
            changes[name] = slope
        return prior, changes

    def _slope(self, spread: Spread, numbers: Mapping[str, float], key: str) -> Spread:
        among = self._felt.of(self.effects.field_at(numbers)).time_slope(key)
        kappa = -_RANGE_TIMES_KAPPA / numbers["range"] ** 2 * (key == "range")
        among = among / self._variance(spread.kappa)
        if kappa:
            among -= spread.years * self._growth(spread.kappa) * kappa
        return Spread(among, kappa, *(2 * numbers[key] * (key == k) for k in ("site", "time")))

    def field_variances(  # type: ignore[override]
        self, prior: Prior, change: Spread | None = None
    ) -> Floats:
        spread = prior.spread
        among = (change or spread).years
        if change and change.kappa:
            among = among + spread.years * self._growth(spread.kappa) * change.kappa
        return self._variance(spread.kappa) * among.diagonal()[self.layout.year]

    @cached_property
    def range_limits(self) -> Floats:
        """Below these ranges the nodes are independent, and above them the field is flat."""
        return np.array([self.resolution.spacing / 2, 10 * self.mesh.diameter])
