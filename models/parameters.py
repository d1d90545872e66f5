"""Parameters: known values, and priors for those to estimate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from ..solvers.grid import Floats
from ..solvers.runtime.errors import InputError, did_you_mean

Prior = Literal["uniform", "log-uniform", "normal", "log-normal"]
_PRIORS = ("uniform", "log-uniform", "normal", "log-normal")


@dataclass(frozen=True)
class Parameter:
    """A parameter to estimate: its best guess `value`, and what else it might be.

    The uniform and log-uniform priors span `min` to `max`. The normal has mean `value` and
    standard deviation `sd`; the log-normal has median `value`, and `sd` is that of the logarithm.
    Both are cut at `min` and `max`, if given. Reports call it by its `label`, with its `unit`.

    >>> Parameter(10, 1, 100, "log-uniform").quantile(np.array([0.5])).round(6)
    array([10.])
    """

    value: float
    min: float = -np.inf
    max: float = np.inf
    prior: Prior = "uniform"
    sd: float | None = None
    label: str = ""
    unit: str = ""

    def __post_init__(self) -> None:
        if self.prior not in _PRIORS:
            raise InputError(f"unknown prior {self.prior!r}{did_you_mean(self.prior, _PRIORS)}")
        if not (np.isfinite(self.value) and self.min <= self.value <= self.max):
            raise InputError(
                f"expected min <= value <= max; found min = {self.min}, value = {self.value}, "
                f"max = {self.max}"
            )
        if self.prior.endswith("normal") != (self.sd is not None):
            raise InputError("`sd` and the prior 'normal' or 'log-normal' must be given together")
        if self.sd is not None and not 0 < self.sd < np.inf:
            raise InputError(f"expected a positive sd; found {self.sd}")
        least = {"log-uniform": self.min, "log-normal": self.value}.get(self.prior, 1)
        if least <= 0:
            raise InputError(f"a {self.prior} parameter must be positive; found {least}")

    def quantile(self, shares: Floats) -> Floats:
        """The values below which these shares of the prior lie."""
        logarithmic = self.prior.startswith("log")
        marks = np.array([self.min, self.value, self.max], float)
        if logarithmic:
            with np.errstate(divide="ignore"):
                marks = np.log(marks.clip(0))
        low, centre, high = marks
        if self.sd is not None:
            first, last = special.ndtr((marks[[0, 2]] - centre) / self.sd)
            found = centre + self.sd * special.ndtri(first + shares * (last - first))
        elif np.isfinite(high - low):
            found = low + shares * (high - low)
        else:
            raise InputError(f"draws from a {self.prior} prior need both `min` and `max`")
        return np.exp(found) if logarithmic else found


class Nuisance(Parameter):
    """One that is estimated although the study does not name it. Draws keep it at its value."""


Parameters = Mapping[str, float | Parameter]


def estimated(parameters: Parameters) -> tuple[str, ...]:
    """The names of the parameters to estimate, in order."""
    return tuple(name for name, given in parameters.items() if isinstance(given, Parameter))


def best_guess(parameters: Parameters) -> dict[str, float]:
    """Every parameter's value."""
    return {
        name: float(given.value if isinstance(given, Parameter) else given)
        for name, given in parameters.items()
    }


def latin_hypercube(
    parameters: Parameters, count: int, seed: int = 1, *, centred: bool = False
) -> list[dict[str, float]]:
    """`count` draws that cover each prior evenly; known parameters keep their values.

    `centred` draws lie in the middle of their strata, which makes a mean over few of them steadier.

    >>> draws = latin_hypercube({"r": Parameter(0.5, 0, 1), "K": 7}, 4)
    >>> sorted(int(4 * draw["r"]) for draw in draws), draws[0]["K"]
    ([0, 1, 2, 3], 7.0)
    """
    unknown = {name: given for name, given in parameters.items() if isinstance(given, Parameter)}
    from pydoe import lhs  # it loads scipy.stats, which a study without draws never needs

    shares = lhs(len(unknown), count, seed=np.random.default_rng(seed))
    if centred:
        edges = np.linspace(0, 1, count + 1)
        shares = (edges[:-1] + np.diff(edges) / 2)[(shares * count).astype(int)]
    draws = [best_guess(parameters) for _ in range(count)]
    for column, (name, parameter) in enumerate(unknown.items()):
        try:
            found = parameter.quantile(shares[:, column])
        except InputError as error:
            raise InputError(f"parameter {name}: {error}") from None
        for draw, value in zip(draws, found, strict=True):
            draw[name] = float(value)
    return draws
