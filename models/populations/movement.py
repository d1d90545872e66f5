"""Ways of moving that are not diffusion, each given by its symbol (Roques et al. 2022, Table 1)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ...solvers.formulas.expression import Node, evaluate, with_derivatives
from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, SolverError, did_you_mean, located
from ...solvers.spectral.basis import Basis
from ...solvers.spectral.radial import matern_correlation
from ..space.landscape import Landscape
from .coefficients import Formula, require_values

# Each function takes s = |ξ|² and its keys' values, and gives the symbol and its slope by each.


def _fractional(s: Floats, alpha: float) -> list[Floats]:
    power = s ** (alpha / 2)
    return [power, special.xlogy(power, s) / 2]


def _damped(s: Floats, alpha: float, damping: float) -> list[Floats]:
    ratio = s / damping**2
    unit = damping**alpha
    log = np.log1p(ratio)
    excess = np.expm1(alpha / 2 * log)
    by_alpha = unit * (excess * np.log(damping) + (1 + excess) * log / 2)
    return [unit * excess, by_alpha, alpha * unit / damping * np.expm1((alpha / 2 - 1) * log)]


def _matern(s: Floats, scale: float, smoothness: float) -> list[Floats]:
    power = smoothness + 1
    z = scale**2 * s
    log = np.log1p(z)
    stay = np.exp(-power * log)
    return [-np.expm1(-power * log), 2 * power * stay * z / (scale * (1 + z)), stay * log]


def _exponential(s: Floats, scale: float) -> list[Floats]:
    return _matern(s, scale, 0.5)[:2]


def _gaussian(s: Floats, scale: float) -> list[Floats]:
    z = scale**2 * s / 2
    return [-np.expm1(-z), 2 * z * np.exp(-z) / scale]


def _power_law(s: Floats, scale: float, alpha: float) -> list[Floats]:
    """The kernel's transform is a Matérn correlation of order α/2, here as a mixture of Gaussians.

    That form has a plain derivative by the order. It is summed at knots, since a grid has many
    wavenumbers; the spline between them is good to about 1e-10.
    """
    from scipy.interpolate import CubicSpline

    order = alpha / 2
    z = scale**2 * s / 4
    knots = np.log(z[z > 0]).clip(max=7)
    if not knots.size:
        return [np.zeros_like(z)] * 3
    low = max(knots.min(), -200) - 0.1
    at = np.arange(low, knots.max() + 0.1, 0.02)
    step = 0.25 / np.sqrt(1 + order / 4)
    log = np.arange(low - 4, np.log(80 + 3 * order), step)  # of a gamma variable of shape α/2
    share = step * np.exp(order * log - np.exp(log) - special.gammaln(order))
    ratio = np.exp(at[:, None] - log)
    stay = np.exp(-ratio)
    table = [
        1 - matern_correlation(2 * np.exp(at / 2), order),
        2 / scale * (stay * ratio) @ share,
        stay @ (share * (special.digamma(order) - log)) / 2,
    ]
    stack = np.zeros((3, *z.shape))
    stack[:, z > 0] = CubicSpline(at, table, axis=1)(knots.clip(low))
    return [stack[0], stack[1], stack[2]]


class Law(NamedTuple):
    """A symbol, and the largest value of each key that shapes it; all must be positive."""

    symbol: Callable[..., list[Floats]]
    keys: Mapping[str, float]


LAWS = {
    "fractional": Law(_fractional, {"alpha": 2}),
    "damped-fractional": Law(_damped, {"alpha": 2, "damping": np.inf}),
    "exponential": Law(_exponential, {"scale": np.inf}),
    "gaussian": Law(_gaussian, {"scale": np.inf}),
    "matern": Law(_matern, {"scale": np.inf, "smoothness": np.inf}),
    "power-law": Law(_power_law, {"scale": np.inf, "alpha": 100}),
}
SHAPE_KEYS = ("alpha", "damping", "scale", "smoothness")


@dataclass(frozen=True)
class Movement:
    """A dispersal operator on the plane. It moves individuals and neither adds nor removes any.

    Parameters
    ----------
    name
        "fractional" for −(−Δ)^(α/2), "damped-fractional" for κ^α − (κ² − Δ)^(α/2), or jumps
        J∗u − u by a kernel: "exponential", "gaussian", "matern" or "power-law".
    rate
        The operator's coefficient; for a kernel, the jumps per unit of time. Where it varies over
        the map, it is that of the place of departure.
    alpha, damping, scale, smoothness
        Numbers or formulas in the parameters. With z = distance/`scale`, the kernels are in
        proportion to exp(−z), exp(−z²/2), zᵛKᵥ(z) for the `smoothness` ν, and (1 + z²)^(−1 − α/2).

    Raises
    ------
    InputError
        If the name is unknown, or a key is missing or does not go with it.

    Examples
    --------
    >>> Movement("fractional", rate=2, alpha="a").symbol([0, 4], {"a": 1.5})
    array([ 0., 16.])
    """

    name: str
    _: KW_ONLY
    rate: Formula = 1
    alpha: Formula | None = None
    damping: Formula | None = None
    scale: Formula | None = None
    smoothness: Formula | None = None

    def __post_init__(self) -> None:
        if self.name not in LAWS:
            raise InputError(f"unknown movement {self.name!r}{did_you_mean(self.name, LAWS)}")
        for key in SHAPE_KEYS:
            if (given := getattr(self, key) is not None) != (key in LAWS[self.name].keys):
                verb = "takes no" if given else "needs"
                raise InputError(f"the movement {self.name!r} {verb} `{key}`")

    @property
    def formulas(self) -> dict[str, Node]:
        """The keys that shape the symbol, as expressions."""
        nodes = {}
        for key in LAWS[self.name].keys:
            with located(key):
                nodes[key] = parse(getattr(self, key))
        return nodes

    def shape(
        self, values: Mapping[str, float], estimate: Sequence[str] = ()
    ) -> tuple[Callable[[Floats], Floats], Floats]:
        """The symbol at unit rate, and the matrix that turns its slopes into those by `estimate`.

        The symbol takes the squared wavenumber, and stacks its value and its slope by each key.
        """
        law = LAWS[self.name]
        numbers = []
        chain = np.zeros((1 + len(estimate), 1 + len(law.keys)))
        chain[0, 0] = 1
        for column, (key, formula) in enumerate(self.formulas.items(), 1):
            require_values(formula.names, values)
            value, *chain[1:, column] = evaluate(with_derivatives(formula, estimate), values)
            if not (0 < value <= law.keys[key] and np.isfinite(value)):
                most = f", at most {law.keys[key]}" if law.keys[key] < np.inf else ""
                raise SolverError(f"{key}: found {value:g}; expected a positive number{most}")
            numbers.append(float(value))
        kept = len(chain.T) if chain[1:].any() else 1
        return lambda s: np.array(law.symbol(s, *numbers)[:kept]), chain[:, :kept]

    def symbol(
        self, wavenumber: ArrayLike, values: Mapping[str, float] = MappingProxyType({})
    ) -> Floats:
        """The rate at which a wave of this wavenumber fades, as `symbol_covariance` needs it.

        Parameters
        ----------
        wavenumber
            The wavenumber, in radians for a unit of length.
        values
            A number for every parameter.
        """
        rate = parse(self.rate)
        require_values(rate.names, values)
        squares = np.asarray(wavenumber, float) ** 2
        unit = self.shape(values)[0](squares.ravel())[0].reshape(squares.shape)
        return evaluate([rate], values)[0] * unit


class DispersalTerms(NamedTuple):
    """A model's formulas as expressions, with the class coefficients written out."""

    rate: Node
    drift: tuple[Node, Node]
    reaction: Node
    outside: Node
    initial: Node

    @property
    def dynamics(self) -> tuple[Node, ...]:
        """All but the start."""
        return self.rate, *self.drift, self.reaction, self.outside


class DispersalProblem(NamedTuple):
    """The parts of a `Dispersal` that make its equation."""

    landscape: Landscape
    movement: Movement
    terms: DispersalTerms
    basis: Basis
    start_time: float
