"""What few years can tell of the variance among years, and so of the trend's error.

Maximum likelihood underestimates that variance, often as zero, and Wald's interval then takes it as
known. So it is estimated from the contrasts among years that the fitted means cannot follow, as in
a meta-regression (Paule and Mandel 1982). For years that are surveyed alike, the interval is the
wider of Student's from the years' means and the one that holds if years do not differ.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from ...solvers.grid import Floats
from ...solvers.latent.posterior import Posterior
from ...solvers.spectrum import Spectrum
from ..fitting.result import LEVEL, student
from .evidence import Working
from .units import Units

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
        cls, units: Units, posterior: Posterior, work: Working, names: tuple[str, ...], sd: float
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
