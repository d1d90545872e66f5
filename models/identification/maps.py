"""Maps of density over time: kriged from surveys, and compared as the papers do."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Flags, Floats, Grid
from ...solvers.optimiser import Local, minimise
from ...solvers.runtime.errors import InputError, listed
from ..limits import require_memory
from ..space.landscape import Landscape


@dataclass(frozen=True, eq=False)
class DensityMaps:
    """The density `values[i]` on `grid` at each of the `times`; NaN where it is not known.

    >>> DensityMaps(Grid(1, 2), [0, 1], [[[4, np.nan]], [[3, np.nan]]]).trend.tolist()
    [1.0, 0.75]
    """

    grid: Grid
    times: Floats
    values: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", increasing_times(self.times))
        object.__setattr__(self, "values", np.asarray(self.values, float))
        if self.values.shape != (expected := (len(self.times), *self.grid.shape)):
            raise InputError(f"found maps of shape {self.values.shape}; expected {expected}")

    @classmethod
    def from_cells(
        cls, grid: Grid, times: ArrayLike, inside: Flags, cells: Floats
    ) -> "DensityMaps":
        """Maps from the values (times, cells) of the cells that are `inside`."""
        values = np.full((len(cells), *grid.shape), np.nan)
        values[:, inside] = cells
        return cls(grid, np.asarray(times), values)

    @property
    def inside(self) -> Flags:
        """True for the cells that are known at every time."""
        return np.asarray(np.isfinite(self.values).all(axis=0))

    @property
    def totals(self) -> Floats:
        """The number of individuals at each time."""
        return self.values[:, self.inside].sum(axis=1) * self.grid.cell_area

    @property
    def trend(self) -> Floats:
        """The total at each time over that at the first; NaN if the first is 0."""
        totals = self.totals
        return totals / (totals[0] or np.nan)


def increasing_times(times: ArrayLike) -> Floats:
    """`times` as an array, once they are seen to be finite and to increase."""
    times = np.atleast_1d(np.asarray(times, float))
    if not (times.ndim == 1 and len(times) and np.isfinite(times).all()) or (
        (np.diff(times) <= 0).any()
    ):
        raise InputError(f"expected times that increase; found [{listed(times.ravel())}]")
    return times


def fit_percent(observed: ArrayLike, predicted: ArrayLike) -> float:
    """The papers' FIT, 100·(1 − ‖u − û‖/‖u − mean u‖): 100 is exact, and 0 no better than a mean.

    Entries that are NaN in `observed` are left out.

    >>> fit_percent([0, 4, np.nan], [1, 3, 7])
    50.0
    """
    observed = np.asarray(observed, float)
    predicted = np.asarray(predicted, float)
    known = np.isfinite(observed)
    observed = observed[known]
    predicted = predicted[known]
    spread = np.linalg.norm(observed - observed.mean()) if known.any() else 0
    return float(100 * (1 - np.linalg.norm(observed - predicted) / (spread or np.nan)))


FEWEST_SITES = 4
_BINS = 15


@dataclass(frozen=True)
class Variogram:
    """γ(h) = `nugget` + `sill`·(1 − exp(−h/`range`)), in units of each survey's own variance.

    >>> float(Variogram(nugget=0.2, sill=1, range=50)(50).round(3))
    0.832
    """

    nugget: float
    sill: float
    range: float

    def __post_init__(self) -> None:
        if not (self.nugget >= 0 and self.sill > 0 and self.range > 0):
            raise InputError(f"expected a positive sill and range, and no negative nugget: {self}")

    def __call__(self, distance: ArrayLike) -> Floats:
        return self.nugget - self.sill * np.expm1(-np.asarray(distance) / self.range)


def _columns(xy: ArrayLike, times: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats, Floats]:
    xy, times, values = (np.asarray(column, float) for column in (xy, times, values))
    if times.ndim != 1 or xy.shape != (len(times), 2) or values.shape != times.shape:
        raise InputError(
            "expected one (x, y), one time and one value for each observation; found shapes "
            f"{xy.shape}, {times.shape} and {values.shape}"
        )
    if not (len(times) and all(np.isfinite(column).all() for column in (xy, times, values))):
        raise InputError("expected finite places, times and values; leave missed visits out")
    moments, counts = np.unique(times, return_counts=True)
    if counts.min() < FEWEST_SITES:
        raise InputError(
            f"found {counts.min()} observation(s) at t = {moments[counts.argmin()]:g}; a map needs "
            f"at least {FEWEST_SITES}"
        )
    require_memory(32.0 * counts.max() ** 2, "kriging so many sites at once")
    return xy, times, values


def sample_variogram(
    xy: ArrayLike, times: ArrayLike, values: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """The mean distance, semivariance and number of pairs in bins up to half the sites' extent.

    Pairs are taken within each survey, whose values are first scaled to unit variance.
    """
    from scipy.spatial.distance import pdist

    xy, times, values = _columns(xy, times, values)
    reach = np.hypot(*np.ptp(xy, axis=0)) / 2
    sums = np.zeros((3, _BINS))
    for time in np.unique(times):
        if (spread := values[times == time].var(ddof=1)) > 0 and reach > 0:
            distances = pdist(xy[times == time])
            halves = pdist(values[times == time, None], "sqeuclidean") / (2 * spread)
            bins = (distances / reach * _BINS).astype(int).clip(max=_BINS)
            sums += [np.bincount(bins, w, _BINS + 1)[:-1] for w in (distances, halves, None)]
    distance, semivariance, pairs = sums[:, sums[2] > 0]
    return distance / pairs, semivariance / pairs, pairs


def fit_variogram(xy: ArrayLike, times: ArrayLike, values: ArrayLike) -> Variogram:
    """One exponential variogram for all surveys, by least squares weighted by pairs/distance²."""
    distance, semivariance, pairs = sample_variogram(xy, times, values)
    if len(distance) < 3:
        raise InputError(
            "a variogram needs values that differ between sites, at three distances or more"
        )
    weights = pairs / np.maximum(distance, distance[-1] / (2 * _BINS)) ** 2
    weights /= weights.sum()

    def objective(point: Floats) -> Local:
        nugget, sill, reach = point
        near = np.exp(-distance / reach)
        slopes = np.array([np.ones_like(near), 1 - near, -sill * near * distance / reach**2])
        gaps = nugget + sill * (1 - near) - semivariance
        return Local(weights @ gaps**2 / 2, slopes @ (weights * gaps), slopes * weights @ slopes.T)

    lower = [0, 1e-3, distance[-1] / 100]
    upper = [np.inf, np.inf, 3 * distance[-1]]
    ends = [minimise(objective, [0.3, 0.7, k * distance[-1]], lower, upper) for k in (0.1, 1)]
    return Variogram(*min(ends, key=lambda end: end.local.value).point.tolist())


def krige(
    landscape: Landscape,
    xy: ArrayLike,
    times: ArrayLike,
    values: ArrayLike,
    variogram: Variogram | None = None,
) -> DensityMaps:
    """A map for each distinct time, by ordinary kriging of the `values` seen at `xy`.

    The nugget is taken for noise, so the maps are smooth and need not pass through the values.
    Negative densities become 0. By default the variogram is fitted.
    """
    from scipy.spatial.distance import cdist

    xy, times, values = _columns(xy, times, values)
    variogram = variogram or fit_variogram(xy, times, values)
    places, place = np.unique(xy, axis=0, return_inverse=True)
    moments = np.unique(times)
    noise = max(variogram.nugget / variogram.sill, 1e-8)
    # Kriging's dual form: one solve for each survey, then one product for all cells and surveys.
    duals = np.zeros((len(places), len(moments)))
    means = np.zeros(len(moments))
    for k, rows in enumerate(times == moment for moment in moments):
        near = np.exp(-cdist(xy[rows], xy[rows]) / variogram.range) + noise * np.eye(rows.sum())
        level, seen = np.linalg.solve(near, np.column_stack([np.ones(len(near)), values[rows]])).T
        means[k] = seen.sum() / level.sum()
        np.add.at(duals[:, k], place.ravel()[rows], seen - means[k] * level)
    centres = np.stack(landscape.grid.centres(), -1)[landscape.inside]
    blocks = np.array_split(centres, 1 + len(centres) * len(places) // 2_000_000)
    cells = np.vstack([np.exp(-cdist(b, places) / variogram.range) @ duals for b in blocks]) + means
    return DensityMaps.from_cells(landscape.grid, moments, landscape.inside, cells.T.clip(0))
