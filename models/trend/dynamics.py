"""What the Gompertz recursion implies for the mean and the covariance among years.

log Zᵗ = Ω₀ + tΩ₁ + ρ·log Zᵗ⁻¹ + Eᵗ is linear in its three fields, which share one range. So log Z
has the covariance K ⊗ R, with K only years × years, and Ω₀ and Ω₁ need no unknowns of their own.

These functions accept complex values, which is how they are differentiated.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.latent.matern import RANGE_TIMES_KAPPA
from ...solvers.latent.prior import Spread
from ...solvers.runtime.errors import InputError, listed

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
