"""The Gompertz recursion: its means, its covariances and the scales of its parameters.

What the Gompertz recursion implies for the mean and the covariance among years.

log Zᵗ = Ω₀ + tΩ₁ + ρ·log Zᵗ⁻¹ + Eᵗ is linear in its three fields, which share one range. So log Z
has the covariance K ⊗ R, with K only years × years, and Ω₀ and Ω₁ need no unknowns of their own.

These functions accept complex values, which is how they are differentiated.

The scales on which the parameters are searched.

A standard deviation is searched as a variance, so that it can reach zero exactly. α, r and the
spreads of Ω₀ and Ω₁ are divided by 1 − ρ unless they have bounds of their own: the data fix these
ratios, which would otherwise lie along a curved ridge. For the same reason α, r and φ together
can give way to the mean of log Z in three years.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special
from scipy.spatial.distance import cdist

from ...solvers.grid import Floats, Indices
from ...solvers.latent.prior import RANGE_TIMES_KAPPA, MaternMesh, Spread
from ...solvers.latent.search import LOGARITHM, VARIANCE, Coordinates
from ...solvers.runtime.errors import InputError, listed
from ..limits import require_memory
from ..observation.families import Values

DEVIATIONS = ("sigma_E", "sigma_O0", "sigma_O1", "sigma_plot", "sigma_year")
NAMES = ("alpha", "r", "trend", "phi", "rho", "kappa", "range", *DEVIATIONS)
# K must keep its full rank. A variance of 1e-6 in log abundance is nothing.
LEAST_SIGMA_E = 1e-3
MOST_RHO = 0.99

Scalar = TypeVar("Scalar", float, complex)

_NEEDED = (("alpha",), ("r", "trend"), ("rho",), ("kappa", "range"), ("sigma_E",))


class Course(NamedTuple):
    """The `mean` of log Z in each year, its `spread`, and each year's loading on Ω₁."""

    mean: Floats
    spread: Spread
    ramp: Floats


def check_values(values: Mapping[str, float]) -> None:
    """Refuse values that do not describe a Gompertz model."""
    for names in _NEEDED:
        if len(given := [name for name in names if name in values]) != 1:
            wanted = " or ".join(map(repr, names))
            instead = "both" if given else listed(values, 20) or "none"
            raise InputError(f"expected one parameter {wanted}; found {instead}")
    limits = {"rho": (abs(values["rho"]) <= MOST_RHO, f"between -{MOST_RHO} and {MOST_RHO}")}
    limits |= {name: (values.get(name, 1) > 0, "above 0") for name in ("kappa", "range")}
    limits |= {name: (values.get(name, 0) >= 0, "of 0 or more") for name in DEVIATIONS}
    for name, (good, expected) in limits.items():
        if not good:
            raise InputError(f"found {name} = {values[name]:g}; expected a value {expected}")


def require_years(count: int, estimate: Collection[str]) -> None:
    """Refuse a `count` of years that cannot tell the trend from the start and from chance years."""
    further = [name for name in ("phi", "sigma_year") if name in estimate]
    needed = len({"alpha", "r", "trend"}.intersection(estimate)) + len(further)
    if further and count < needed:
        meanings = {
            "phi": "phi = 0 if the population was steady until the start",
            "sigma_year": "sigma_year as the sd of good and bad years on the log scale, 0 for none",
        }
        raise InputError(
            f"{count} years are too few to estimate {' and '.join(further)} beside the trend; that "
            f"takes {needed}. Survey more years, or state {needed - count} of these as a number in "
            f"[parameters]: {'; '.join(meanings[name] for name in further)}"
        )


def trend_of(values: Mapping[str, Scalar]) -> Scalar:
    """The yearly change in log Z once the start is forgotten: r/(1 − ρ), not r itself."""
    return values["trend"] if "trend" in values else values["r"] / (1 - values["rho"])


def trend_gradient(values: Mapping[str, float], names: Sequence[str]) -> Floats:
    """The derivative of the trend by each of the parameters `names`."""
    lasting = 1 / (1 - values["rho"])
    slopes = {"trend": 1, "r": lasting, "rho": values.get("r", 0) * lasting**2}
    return np.array([slopes.get(name, 0) for name in names], float)


def trend_error(values: Mapping[str, float], names: Sequence[str], covariance: Floats) -> float:
    """The trend's standard error, from the `covariance` of the estimates of `names`."""
    gradient = trend_gradient(values, names)
    used = np.flatnonzero(gradient)
    return float(np.sqrt(gradient[used] @ covariance[np.ix_(used, used)] @ gradient[used]))


def kappa_of(values: Mapping[str, Scalar]) -> Scalar:
    """κ, whether the values give it or the range."""
    return values["kappa"] if "kappa" in values else RANGE_TIMES_KAPPA / values["range"]


def course(values: Mapping[str, complex], years: Indices) -> Course:
    """The model in these `years`, counted from its start (Seye's equation 4)."""
    rho = values["rho"]
    t = np.arange(years.max() + 1)
    powers = np.cumprod(np.where(t, rho, 1))
    lags = years[:, None] - t
    memory = np.where(lags >= 0, powers[lags.clip(0)], 0)
    ramp = memory @ t
    mean = values["alpha"] / (1 - rho) + values.get("phi", 0) * powers[years]
    yearly, level, slope, plot, year = (values.get(name, 0) ** 2 for name in DEVIATIONS)
    if np.real(yearly) < 0.99 * LEAST_SIGMA_E**2:
        yearly = LEAST_SIGMA_E**2
    among: np.ndarray = (
        yearly * memory @ memory.T + level / (1 - rho) ** 2 + slope * np.outer(ramp, ramp)
    )
    spread = Spread._make((among, kappa_of(values), plot, year))  # complex while differentiated
    return Course(mean + trend_of(values) * (1 - rho) * ramp, spread, ramp)


_STEP = 1e-30  # an imaginary step has no cancellation, so the derivative is exact
# In spacings and in diameters of the mesh. Below the first its nodes are independent, and beyond
# the second a field is flat, so the likelihood no longer changes.
SHORTEST_RANGE = 0.5
LONGEST_RANGE = 10
_LEAST_SD = 1e-3  # of its starting value, since an error of 0 has no finite weight
_RATIOS = ("alpha", "r", "sigma_O0", "sigma_O1")

Limits = Mapping[str, tuple[float, float]]


def own_limits(values: Values, mesh: MaternMesh, sd: str | float | None) -> Limits:
    """What the model and its mesh can represent; `sd` names the Gaussian error, if one does."""
    shortest = SHORTEST_RANGE * mesh.spacing
    longest = LONGEST_RANGE * mesh.diameter
    limits = dict.fromkeys(DEVIATIONS, (0.0, np.inf)) | {
        "sigma_E": (LEAST_SIGMA_E, np.inf),
        "rho": (-MOST_RHO, MOST_RHO),
        "range": (shortest, longest),
        "kappa": (RANGE_TIMES_KAPPA / longest, RANGE_TIMES_KAPPA / shortest),
    }
    if isinstance(sd, str) and sd in values:
        limits[sd] = (_LEAST_SD * values[sd], np.inf)
    return limits


def limits_of(bounds: Limits, values: Values, mesh: MaternMesh, sd: str | float | None) -> Limits:
    """The `bounds`, narrowed to the model's `own_limits`."""
    own = own_limits(values, mesh, sd)
    limits = {}
    for name, (low, high) in bounds.items():
        least, most = own.get(name, (low, high))
        limits[name] = max(low, least), min(high, most)
        if not limits[name][0] < limits[name][1]:
            raise InputError(
                f"{name} is held between {low:g} and {high:g}; on this mesh it must be free to "
                f"move between {least:g} and {most:g}"
            )
    return limits


@dataclass(frozen=True, eq=False)
class TrendCoordinates:
    """A point for the parameters `names`; the others keep their `values`."""

    values: Values
    names: tuple[str, ...]
    squares: frozenset[str] = frozenset()
    logarithms: frozenset[str] = frozenset()
    ratios: frozenset[str] = frozenset()
    anchors: tuple[int, ...] = ()

    @classmethod
    def plain(cls, values: Values, names: Sequence[str]) -> Self:
        """The parameters as they are."""
        return cls(values, tuple(names))

    @classmethod
    def for_search(cls, values: Values, limits: Limits, sd: str | float | None = None) -> Self:
        """Those for the parameters that have `limits`; `sd` names the Gaussian one."""
        names = frozenset(limits)
        free = [k for k, (low, high) in limits.items() if low in (0, -np.inf) and high == np.inf]
        squares = names & {*DEVIATIONS}
        logarithms = names & {"kappa", "range", sd}
        return cls(values, tuple(limits), squares, logarithms, frozenset(free) & {*_RATIOS})

    def anchored(self, limits: Limits, years: Indices) -> Self:
        """With the means of three `years` for α, r and φ, if these are all free."""
        free = all(limits.get(name) == (-np.inf, np.inf) for name in self._path)
        if not free or years[0] or len(years) < 3:
            return self
        # With an odd year in the middle, the three determine the path for any ρ.
        return replace(self, anchors=(0, int(years[-1] - 1) // 2 | 1, int(years[-1])))

    @cached_property
    def powers(self) -> Floats:
        """That of each coordinate, as `Coordinates` has them."""
        powers = dict.fromkeys(self.squares, VARIANCE) | dict.fromkeys(self.logarithms, LOGARITHM)
        return np.array([powers.get(name, 1) for name in self.names], float)

    @property
    def _path(self) -> tuple[str, str, str]:
        return "alpha", "trend" if "trend" in self.values else "r", "phi"

    def _basis(self, values: Mapping[str, complex]) -> NDArray:
        """The means in the anchor years, for a unit of each of α, r and φ."""
        units = ({**values, **{k: k == name for k in self._path}} for name in self._path)
        return np.array([course(each, np.array(self.anchors)).mean for each in units]).T

    def point(self, values: Values) -> Floats:
        """The coordinates of these values."""
        lasting = 1 - values.get("rho", self.values["rho"])
        scaled = [values[name] / (lasting if name in self.ratios else 1) for name in self.names]
        point = Coordinates(self.powers).of(np.array(scaled, float))
        if self.anchors:
            places = [self.names.index(name) for name in self._path]
            point[places] = self._basis(values) @ [values[name] for name in self._path]
        return point

    def natural(self, point: NDArray) -> dict[str, Any]:
        """Every parameter's value at a point, which may be complex."""
        rooted = Coordinates(self.powers).parameters(point).tolist()
        values: dict[str, Any] = {**self.values, **dict(zip(self.names, rooted, strict=True))}
        for name in self.ratios:
            values[name] *= 1 - values["rho"]
        if self.anchors:
            means = [point[self.names.index(name)] for name in self._path]
            values |= zip(
                self._path, np.linalg.solve(self._basis(values), means).tolist(), strict=True
            )
        return values

    def _nudged(self, point: Floats) -> list[dict[str, Any]]:
        return [self.natural(point + step) for step in 1j * _STEP * np.eye(len(point))]

    def stretch(self, point: Floats) -> Floats:
        """The derivative of each parameter by its logarithm, where that is its coordinate."""
        return np.exp(np.where([name in self.logarithms for name in self.names], point, 0))

    def jacobian(self, point: Floats) -> Floats:
        """The derivative of each parameter (row) by each coordinate. Void at a variance of 0."""
        nudged = self._nudged(point)
        return np.array([[np.imag(there[name]) for there in nudged] for name in self.names]) / _STEP

    def course_slopes(self, point: Floats, years: Indices) -> tuple[Floats, list[Spread]]:
        """The derivatives of the yearly means, of shape (years, coordinates), and of the spread."""
        courses = [course(there, years) for there in self._nudged(point)]
        means = np.array([np.imag(c.mean) for c in courses]).reshape(-1, len(years)).T / _STEP
        return means, [Spread._make(np.imag(part) / _STEP for part in c.spread) for c in courses]


# The logarithm of the Matérn correlation at the range.
_AT_RANGE = math.log(RANGE_TIMES_KAPPA * special.k1(RANGE_TIMES_KAPPA))


@dataclass(frozen=True, kw_only=True)
class RhodesJonzen:
    """Populations that each track a carrying capacity K, under correlated weather.

    log Zᵗ = log Zᵗ⁻¹ − σ²/2 + ρ(log Kᵗ⁻¹ − log Zᵗ⁻¹) + Eᵗ, log Kᵗ = log Kᵗ⁻¹ + r, and
    log Z⁰ = log K⁰ + E⁰.

    Parameters
    ----------
    alpha, sigma_0
        The mean of log K⁰, and its standard deviation among sites.
    r, sigma_r
        The same for the trend.
    rho
        The pull towards K. It is 1 less the `rho` of `Gompertz`: near 0 the memory is long.
    sigma, gamma
        The standard deviation of E, whose correlation at a distance d is γᵈ.

    >>> model = RhodesJonzen(r=0.02, rho=0.25, sigma=0.2, gamma=0.5)
    >>> model.to_gompertz()["rho"], model.to_gompertz()["r"]
    (0.75, 0.005)
    """

    rho: float
    sigma: float
    gamma: float = 0.0
    alpha: float = 0.0
    sigma_0: float = 0.0
    r: float = 0.0
    sigma_r: float = 0.0

    def __post_init__(self) -> None:
        spreads = self.sigma, self.sigma_0, self.sigma_r
        if not (0 < self.rho < 2 and 0 <= self.gamma < 1 and min(spreads) >= 0):
            raise InputError(f"expected 0 < rho < 2, 0 <= gamma < 1 and no sigma below 0: {self}")

    def _weather(self, xy: ArrayLike) -> Floats:
        xy = np.asarray(xy, float).reshape(-1, 2)
        require_memory(32 * len(xy) ** 2, f"the correlations among {len(xy):,} sites")
        return self.sigma**2 * np.power(self.gamma, cdist(xy, xy))

    def simulate(
        self, xy: ArrayLike, years: int, seed: int | np.random.Generator = 0, effects: ArrayLike = 0
    ) -> Floats:
        """log Z at these sites, of shape (years, sites). `effects` is βX, added to log K⁰.

        Parameters
        ----------
        xy
            Points, of shape (points, 2).
        years
            How many to simulate.
        seed
            A seed, or a generator to draw from.
        effects
            What each site's covariates add.
        """
        generator = np.random.default_rng(seed)
        (sizes, axes) = np.linalg.eigh(self._weather(xy))
        logs = generator.standard_normal((years, len(sizes))) * np.sqrt(sizes.clip(0)) @ axes.T
        capacity = generator.normal(self.alpha, self.sigma_0, len(sizes)) + np.asarray(effects)
        trends = generator.normal(self.r, self.sigma_r, len(sizes))
        logs[0] += capacity
        for t in range(1, years):
            logs[t] += logs[t - 1] - self.sigma**2 / 2 + self.rho * (capacity - logs[t - 1])
            capacity += trends
        return logs

    def trend_error(self, xy: ArrayLike, years: ArrayLike, sd: float) -> float:
        """The standard error of r from log Z seen at every site in these `years`, with error `sd`.

        It is that of generalised least squares, with α estimated and the rest known.

        Parameters
        ----------
        xy
            Points, of shape (points, 2).
        years
            Counted from 0.
        sd
            The standard deviation of an observation.
        """
        years = np.unique(np.asarray(years, np.intp))
        if len(years) < 2 or years[0] < 0:
            raise InputError(f"expected two or more years from 0 on; found {years.tolist()}")
        t = np.arange(years[-1] + 1)
        lags = years[:, None] - t
        memory = np.where(lags >= 0, (1 - self.rho) ** lags.clip(0), 0)
        slopes = np.column_stack([np.ones(len(years)), self.rho * memory @ (t - 1).clip(0)])
        own = (slopes * [self.sigma_0**2, self.sigma_r**2]) @ slopes.T + sd**2 * np.eye(len(years))
        # All else is independent between sites, so the weather's eigenvectors separate them.
        sizes, axes = np.linalg.eigh(self._weather(xy))
        each = slopes.T @ np.linalg.solve(sizes[:, None, None] * (memory @ memory.T) + own, slopes)
        return float(np.linalg.inv(np.tensordot(axes.sum(axis=0) ** 2, each, 1))[1, 1] ** 0.5)

    def to_gompertz(self) -> dict[str, float]:
        """The values of a `Gompertz` model with the same mean path and memory (Seye's appendix).

        Its Matérn correlation meets γᵈ at the range. There Ω₀ and Ω₁ are smooth in space and
        independent of each other, while here they are neither, so only their spreads carry over.

        Returns
        -------
        dict
            A value for each parameter of `Gompertz`.
        """
        if not self.gamma:
            raise InputError("with gamma = 0 the range is 0, which no Matérn field has")
        return {
            "alpha": self.rho * (self.alpha - self.r) - self.sigma**2 / 2,
            "r": self.rho * self.r,
            "phi": self.r + self.sigma**2 / (2 * self.rho),
            "rho": 1 - self.rho,
            "kappa": RANGE_TIMES_KAPPA * math.log(self.gamma) / _AT_RANGE,
            "sigma_E": self.sigma,
            "sigma_O0": self.rho * self.sigma_0,
            "sigma_O1": self.rho * self.sigma_r,
        }

    @classmethod
    def from_gompertz(cls, values: Values) -> Self:
        """The inverse of `to_gompertz`. This model has no free `phi`, so that is dropped.

        Parameters
        ----------
        values
            Those of a `Gompertz` model.
        """
        check_values(values)
        pull = 1 - values["rho"]
        sigma = values["sigma_E"]
        trend = trend_of(values)
        return cls(
            rho=pull,
            sigma=sigma,
            gamma=math.exp(_AT_RANGE * kappa_of(values) / RANGE_TIMES_KAPPA),
            alpha=(values["alpha"] + sigma**2 / 2) / pull + trend,
            sigma_0=values.get("sigma_O0", 0) / pull,
            r=trend,
            sigma_r=values.get("sigma_O1", 0) / pull,
        )
