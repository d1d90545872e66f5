"""The local trend Ω₁/(1 − ρ), and a fit that can map it.

What few years can tell of the variance among years, and so of the trend's error.

Maximum likelihood underestimates that variance, often as zero, and Wald's interval then takes it as
known. So it is estimated from the contrasts among years that the fitted means cannot follow, as in
a meta-regression (Paule and Mandel 1982). For years that are surveyed alike, the interval is the
wider of Student's from the years' means and the one that holds if years do not differ.
"""

from collections.abc import Container
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ...solvers.grid import Floats
from ...solvers.latent.marginal import WorkingValues
from ...solvers.latent.posterior import Posterior, SparsePosterior
from ...solvers.latent.prior import RANGE_TIMES_KAPPA, MaternMesh
from ...solvers.rank import Spectrum
from ...solvers.runtime.errors import InputError
from ..fitting.result import LEVEL, Estimate, Fit, student
from .dynamics import trend_of
from .marginal import TrendPosition
from .units import Units

_CHUNK = 100_000


def trend_formula(names: Container[str]) -> str:
    """The trend in terms of the parameters that a model has."""
    return "trend" if "trend" in names else "r / (1 - rho)"


def _loading(here: TrendPosition) -> tuple[Floats, float]:
    """The local trend's covariance with log Z in each year, and its own variance."""
    values = here.state.values
    variance = (values.get("sigma_O1", 0) / (1 - values["rho"])) ** 2
    return variance * (1 - values["rho"]) * here.state.ramp, variance


def trend_at_nodes(here: TrendPosition) -> Floats:
    """The likeliest local trend at each node."""
    prior = here.state.prior
    pulls = prior.layout.to_nodes(here.mode.terms.score[:, None])[:, :, 0]
    return trend_of(here.state.values) + prior.smooth(pulls @ _loading(here)[0])


def trend_covariance(here: TrendPosition) -> Floats:
    """That of the local trend at each pair of nodes, if the parameters were known."""
    if not isinstance(posterior := here.mode.posterior, SparsePosterior):
        posterior = SparsePosterior(posterior.prior, posterior.weights)
    return posterior.companion(*_loading(here))


@dataclass(frozen=True, eq=False)
class TrendSurface:
    """`values` at the nodes of a `mesh`, and their `covariance` at its pairs."""

    mesh: MaternMesh
    values: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TrendFit(Fit):
    """The `Fit` of a `Gompertz` model, with its trend, its range and a map of the local trend.

    Its other arguments are those of `Fit`.

    Parameters
    ----------
    surface
        The local trend at the nodes of the mesh; only a thorough fit has it.
    """

    surface: TrendSurface | None = None

    @property
    def trend(self) -> Estimate:
        """The long-run yearly change in η, r/(1 − ρ)."""
        return self.derived(trend_formula(self.values))

    @property
    def range(self) -> Estimate:
        """The distance √8/κ, at which the fields' correlation has dropped to 0.14."""
        return self.derived("range" if "range" in self.values else f"{RANGE_TIMES_KAPPA} / kappa")

    def local_trend(self, xy: ArrayLike) -> tuple[Floats, Floats]:
        """The trend at each point, and its standard error, that of the parameters included.

        Parameters
        ----------
        xy
            Points, of shape (points, 2).
        """
        if (surface := self.surface) is None:
            raise InputError("only a thorough fit has a map of the trend")
        xy = np.asarray(xy, float).reshape(-1, 2)
        local = np.empty((2, len(xy)))
        for first in range(0, len(xy), _CHUNK):
            reading = surface.mesh.interpolation(xy[first : first + _CHUNK])
            variances = surface.mesh.products(reading) @ surface.covariance
            local[:, first : first + _CHUNK] = reading @ surface.values, np.sqrt(variances.clip(0))
        return local[0], local[1]


Z = float(special.ndtri((1 + LEVEL) / 2))
_RANK = 1e-7  # an eigenvalue below this share of the most that a year tells is no information
_HALVINGS = 50
_SURVEYS = 4000  # leave an error of under 0.5 % in a power


@dataclass(frozen=True, eq=False)
class YearContrasts:
    """Independent contrasts among the years' means, whose expectation is zero.

    `noise` is the variance of each if years do not differ, and `readings` turns the units' scores
    into them. `response` is how far each coordinate's estimate follows each year's effect.
    """

    noise: Floats
    readings: Floats
    response: Floats

    @classmethod
    def of(
        cls,
        units: Units,
        posterior: Posterior,
        work: WorkingValues,
        names: tuple[str, ...],
        sd: float,
    ) -> Self:
        """Those of a `posterior` in which the years' effects have this `sd`."""
        ones = units.layout.in_year.toarray()
        # The fields' covariance tells ρ far better than the means do, so it costs no contrast.
        slopes = work.slopes * [name != "rho" for name in names]
        weighed = posterior.precision_times(np.column_stack([ones, slopes]))
        by_year, by_slope = np.split(weighed, [ones.shape[1]], axis=1)
        root = Spectrum.of(slopes.T @ by_slope + work.further).root
        response = root @ (root.T @ (slopes.T @ by_year))
        whole = ones.T @ by_year
        sizes, axes = np.linalg.eigh(whole - (by_year.T @ slopes) @ response)
        kept = sizes > _RANK * whole.diagonal().max()
        readings = (ones - slopes @ response) @ (axes[:, kept] / sizes[kept])
        noise = np.maximum(1 / sizes[kept] - sd**2, _RANK / sizes[kept])
        return cls(noise, readings, response)

    def __len__(self) -> int:
        return len(self.noise)

    def variance(self, contrasts: Floats, statistic: float) -> Floats:
        """The variance among years at which χ² of the `contrasts` falls to this `statistic`."""
        squares = contrasts**2
        low = np.zeros(squares.shape[:-1])
        high = squares.sum(axis=-1) / statistic
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_above = (squares / (self.noise + middle[..., None])).sum(axis=-1) > statistic
            low, high = np.where(is_above, middle, low), np.where(is_above, high, middle)
        return low

    def cautious_variance(self, contrasts: Floats) -> Floats:
        """The variance among years with which a normal interval is as wide as Student's."""
        return self.variance(contrasts, len(self) * float(Z / student(len(self))) ** 2)

    def interval(self, contrasts: Floats) -> tuple[float, float]:
        """The 95 % interval of the standard deviation among years (Viechtbauer 2007)."""
        ends = special.chdtri(len(self), [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
        low, high = (float(self.variance(contrasts, end)) ** 0.5 for end in ends)
        # Years that agree better than chance would have them do not prove that none differ: the
        # variance is never known better than to its standard error at zero.
        return low, max(high, float(2 / (self.noise**-2).sum()) ** 0.25)

    def reaches(self, gradient: Floats, error: float, sd: float) -> Floats:
        """The half-widths of a quantity's interval in many surveys whose years have this `sd`.

        `gradient` is that of the quantity by the coordinates, and `error` its true standard error.
        """
        draws = np.random.default_rng(0).standard_normal((_SURVEYS, len(self)))
        cautious = self.cautious_variance(draws * np.sqrt(self.noise + sd**2))
        followed = ((gradient @ self.response) ** 2).sum()
        return Z * np.sqrt((error**2 + followed * (cautious - sd**2)).clip(0))
