"""The PDE's rivals: a Poisson GLM on the habitat, and a logistic model of the total alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Floats
from ...solvers.optimiser import Local, Minimum, minimise
from ...solvers.runtime.errors import InputError, did_you_mean, warn
from ..observation.families import Poisson
from ..space.landscape import Landscape, LayerSeries
from .descent import least_squares
from .maps import DensityMaps, increasing_times
from .varying import nearest_inside


@dataclass(frozen=True, eq=False)
class HabitatModel:
    """log density = `intercept` + Σ coefficient·zᵖ, where z is a standardised covariate.

    `coefficients` are keyed by (covariate, p), and `scales` hold each covariate's (mean, sd).
    A layer that varies in time is averaged over the `window` of time before each moment.
    """

    intercept: float
    coefficients: Mapping[tuple[str, int], float]
    scales: Mapping[str, tuple[float, float]]
    aic: float
    window: float = 0.0

    @property
    def terms(self) -> list[str]:
        """The terms that were kept, such as ``rain`` and ``rain^2``."""
        return [name if power == 1 else f"{name}^2" for name, power in self.coefficients]

    def predict(self, landscape: Landscape, xy: ArrayLike, times: ArrayLike) -> Floats:
        """The density at each place and time."""
        xy = np.asarray(xy, float)
        found = _covariates(landscape, list(self.scales), xy, np.full(len(xy), times), self.window)
        total = np.full(len(xy), self.intercept)
        for (name, power), coefficient in self.coefficients.items():
            mean, sd = self.scales[name]
            total += coefficient * ((found[name] - mean) / sd) ** power
        return np.exp(total.clip(max=300))

    def maps(self, landscape: Landscape, times: ArrayLike) -> DensityMaps:
        """The density on every cell at these times."""
        times = increasing_times(times)
        centres = np.stack(landscape.grid.centres(), -1)[landscape.inside]
        cells = np.array([self.predict(landscape, centres, time) for time in times])
        return DensityMaps.from_cells(landscape.grid, times, landscape.inside, cells)

    def scheduling(self, landscape: Landscape, times: ArrayLike, cap: float) -> LayerSeries:
        """H = min(density, `cap`)/`cap` at these times: 1 where the species does well."""
        if not 0 < cap < np.inf:
            raise InputError(f"expected a positive cap; found {cap}")
        maps = self.maps(landscape, times)
        return LayerSeries(maps.times, np.minimum(maps.values, cap) / cap)


def require_covariates(landscape: Landscape, names: Sequence[str]) -> None:
    """Refuse a covariate that is not `x`, `y`, `t` or a layer of quantities."""
    known = ["x", "y", "t", *landscape.layers]
    for name in names:
        if name not in known:
            raise InputError(f"unknown covariate {name!r}{did_you_mean(name, known)}")
        if name in landscape.classes:
            raise InputError(f"{name!r} holds class codes; give the share of each class as a layer")


def _covariates(
    landscape: Landscape, names: Sequence[str], xy: Floats, times: Floats, window: float
) -> dict[str, Floats]:
    found: dict[str, Any] = {"x": xy[:, 0], "y": xy[:, 1], "t": times}
    if layers := [name for name in names if name not in found]:
        row, column = nearest_inside(landscape, *xy.T)
        for name in layers:
            if not isinstance(layer := landscape.layers[name], LayerSeries):
                found[name] = layer[row, column]
                continue
            edges = np.r_[-np.inf, layer.times[1:], np.inf]
            # The window ends with the map that holds at the moment, as a mean of years does.
            held = layer.times[np.searchsorted(edges, times, "right") - 1, None]
            shares = (layer.times <= held) & ((layer.times > held - window) | (layer.times == held))
            found[name] = (shares * layer.maps[:, row, column].T).sum(axis=1) / shares.sum(axis=1)
    return found


def fit_habitat(
    landscape: Landscape,
    covariates: Sequence[str],
    xy: ArrayLike,
    times: ArrayLike,
    counts: ArrayLike,
    *,
    exposure: ArrayLike = 1.0,
    window: float = 0.0,
) -> HabitatModel:
    """Fit linear and quadratic terms in the `covariates`, then drop terms while the AIC falls.

    Covariates are layers, or `x`, `y` and `t`. A count's mean is its `exposure` times the density.
    A linear term stays as long as its square does.
    """
    require_covariates(landscape, covariates)
    counts = np.asarray(counts, float)
    family = Poisson()
    if not ((counts >= 0).all() and counts.any()):
        raise InputError("a Poisson GLM needs counts that are not negative, and not all 0")
    at = np.asarray(xy, float), np.full(len(counts), times, float)
    found = _covariates(landscape, covariates, *at, window)
    scales = {n: (found[n].mean(), found[n].std()) for n in covariates if np.ptp(found[n]) > 0}
    columns = {("", 0): np.ones(len(counts))}
    columns |= {(n, p): ((found[n] - m) / s) ** p for p in (1, 2) for n, (m, s) in scales.items()}
    terms = _independent(columns)
    offset = np.log(np.full(len(counts), exposure))

    def fitted(terms: list[tuple[str, int]], start: Floats) -> Minimum:
        design = np.column_stack([columns[term] for term in terms])

        def objective(point: Floats) -> Local:
            mean = np.exp((offset + design @ point).clip(-300, 300))
            value = -family.log_likelihood(counts, mean, {}).sum()
            return Local(value, design.T @ (mean - counts), design.T * mean @ design)

        return minimise(objective, start, tolerance=1e-9, noise=1e-6)

    level = np.log(counts.sum() / np.exp(offset).sum())
    best = fitted(terms, np.r_[level, np.zeros(len(terms) - 1)])
    while True:
        # Wald's statistic foretells the loss from dropping a term, so few refits are needed.
        wald = best.point**2 / np.diag(np.linalg.pinv(np.asarray(best.local.curvature)))
        for k in np.argsort(wald):
            name, power = terms[k]
            if wald[k] < 6 and (power == 2 or (power == 1 and (name, 2) not in terms)):
                fewer = fitted(terms[:k] + terms[k + 1 :], np.delete(best.point, k))
                if fewer.local.value < best.local.value + 1:
                    best = fewer
                    terms = terms[:k] + terms[k + 1 :]
                    break
        else:
            break
    if not best.converged:
        warn("the Poisson GLM did not converge; a covariate may separate the zeros from the rest")
    coefficients = dict(zip(terms[1:], best.point[1:].tolist(), strict=True))
    kept = {n: (float(m), float(s)) for n, (m, s) in scales.items() if {(n, 1), (n, 2)} & {*terms}}
    aic = 2 * (best.local.value + len(terms))
    return HabitatModel(float(best.point[0]), coefficients, kept, float(aic), window)


def _independent(columns: Mapping[tuple[str, int], Floats]) -> list[tuple[str, int]]:
    """The terms that earlier ones do not already span, as shares that sum to 1 would."""
    kept = []
    basis = np.zeros((len(columns["", 0]), 0))
    for term, column in columns.items():
        rest = column - basis @ (basis.T @ column)
        if (size := np.linalg.norm(rest)) > 1e-6 * np.linalg.norm(column):
            kept = [*kept, term]
            basis = np.column_stack([basis, rest / size])
    return kept


class LogisticTrend(NamedTuple):
    """The growth `rate` R, the `capacity` K as a multiple of the first total, and their `trend`."""

    rate: float
    capacity: float
    trend: Floats


def fit_logistic_trend(maps: DensityMaps) -> LogisticTrend:
    """Fit n(t + Δt) = n + Δt·R·n·(1 − n/K) to the maps' trend (Ouvrard et al. 2019, eq. 48).

    The whole path from n = 1 is fitted by least squares, as the PDE's is.
    """
    seen = maps.trend
    steps = np.diff(maps.times)
    if len(seen) < 3 or not np.isfinite(seen).all():
        raise InputError("a logistic trend needs three maps or more, and a first that is not empty")

    def misfit(point: Floats) -> tuple[Floats, Floats]:
        rate, crowding = point
        path = np.ones(len(seen))
        slopes = np.zeros((len(seen), 2))
        for k, step in enumerate(steps):
            n = path[k]
            path[k + 1] = n + step * n * (rate - crowding * n)
            slopes[k + 1] = (1 + step * (rate - 2 * crowding * n)) * slopes[k]
            slopes[k + 1] += step * n, -step * n * n
        return path - seen, slopes

    steady = ((max(seen[-1], 1e-9)) ** (1 / len(steps)) - 1) / steps.mean()
    size = float(np.linalg.norm(seen))
    free = {"R": 0.0, "R/K": 0.0}
    starts = [steady, 0], [abs(steady), abs(steady) / (2 * seen.max())]
    ends = [least_squares(misfit, start, free, list(free), size) for start in starts]
    point = min(ends, key=lambda end: end.local.value).point
    capacity = point[0] / point[1] if point[1] else np.inf
    return LogisticTrend(float(point[0]), float(capacity), seen + misfit(point)[0])
