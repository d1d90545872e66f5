"""Covariances of the random fields that dispersal makes of white noise (Roques et al. 2022).

An operator with symbol g(|ξ|) turns unit white noise into a field with spectrum 1/g².
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError
from ...solvers.spectral.radial import along_axis, along_ray, at_origin, matern_correlation


class FieldCovariance(NamedTuple):
    """A covariance `continuous`(h) + `nugget`·δ(h).

    The nugget is white noise: it adds `nugget`/A to the variance of an average over an area A.

    Parameters
    ----------
    continuous
        The covariance at each distance, without the nugget.
    nugget
        The strength of the white noise.
    """

    continuous: Floats
    nugget: float


def _checked(distance: ArrayLike, dimension: int, **positive: float) -> Floats:
    if dimension not in (1, 2, 3):
        raise InputError(f"expected a dimension of 1, 2 or 3; found {dimension}")
    for name, value in positive.items():
        if not 0 < value < np.inf:
            raise InputError(f"expected a positive {name}; found {value}")
    h = np.abs(np.asarray(distance, float))
    if not np.isfinite(h).all():
        raise InputError(f"expected finite distances; found {h[~np.isfinite(h)].flat[0]}")
    return h


def matern_covariance(
    distance: ArrayLike, kappa: float, alpha: float = 2.0, dimension: int = 2
) -> Floats:
    """The covariance of the damped fractional Laplacian (κ² − Δ)^(α/2): equation 12.

    Its smoothness is ν = α − d/2. The variance is infinite unless ν > 0.

    Parameters
    ----------
    distance
        The distances to give it at.
    kappa
        κ, the damping.
    alpha
        α, the order of the operator.
    dimension
        That of the space: 1, 2 or 3.

    Examples
    --------
    >>> matern_covariance([0, 1], kappa=1, alpha=1, dimension=1).round(4)
    array([0.5   , 0.1839])
    """
    z = kappa * _checked(distance, dimension, kappa=kappa, alpha=alpha)
    order = alpha - dimension / 2
    size = -2 * order * np.log(kappa) - dimension / 2 * np.log(4 * np.pi) - special.gammaln(alpha)
    if order > 0:
        return np.exp(size + special.gammaln(order)) * matern_correlation(z, order)
    with np.errstate(divide="ignore"):
        return 2 * np.exp(size) * (z / 2) ** order * special.kv(order, z)


def fractional_covariance(
    distance: ArrayLike, kappa: float, alpha: float = 1.0, dimension: int = 2
) -> Floats:
    """The covariance of (−Δ)^(α/2) + κ², which falls as a power of distance, for 0 < α ≤ 2.

    With α = 1 it is equation 17 on a line and equation 19 on a plane. Those forms cancel at large
    distances, so this takes a contour integral. The variance is infinite unless α > d/2. With
    κ = 0, which needs α < d/2, it is the pure power of Table 1.

    Parameters
    ----------
    distance
        The distances to give it at.
    kappa
        κ, the damping.
    alpha
        α, the order of the operator.
    dimension
        That of the space: 1, 2 or 3.

    Examples
    --------
    >>> fractional_covariance([0.5, 2], kappa=0.78).round(8)
    array([0.12203783, 0.02599734])
    """
    h = _checked(distance, dimension, alpha=alpha)
    d = dimension
    if alpha > 2:
        raise InputError(f"expected an alpha of at most 2; found {alpha}")
    if kappa == 0 and alpha < d / 2:
        size = special.gamma(d / 2 - alpha) / (4**alpha * np.pi ** (d / 2) * special.gamma(alpha))
        with np.errstate(divide="ignore"):
            return size * h ** (2 * alpha - d)
    _checked(0, d, kappa=kappa)
    if alpha == 2:
        return matern_covariance(h, kappa, 2, d)
    unit = kappa ** (2 / alpha)
    z = unit * h
    variance = np.inf
    if alpha > d / 2:
        sphere = (np.pi, 2 * np.pi, 2 * np.pi**2)[d - 1]
        variance = special.beta(d / alpha, 2 - d / alpha) / (alpha * sphere)
    covariance = np.full(z.shape, variance)
    near = (z > 0) & (z < 1)
    far = z >= 1
    smallest = max(1e-18 * z[near].min(initial=1), 1e-300)
    covariance[near] = along_ray(lambda r: (1 + r**alpha) ** -2, z[near], d, np.pi / 4, smallest)
    # A constant transforms to nothing away from the origin, and taking it out avoids cancellation.
    covariance[far] = along_ray(
        lambda r: -(p := r**alpha) * (2 + p) / (1 + p) ** 2, z[far], d, np.pi / 4
    )
    return covariance * unit**d / kappa**4


def exponential_kernel_covariance(
    distance: ArrayLike, kappa: float, rate: float, scale: float
) -> FieldCovariance:
    """The covariance on a line for jumps at `rate` by the kernel exp(−|x|/`scale`), with loss κ².

    It is a nugget plus Matérn parts of smoothness 1/2 and 3/2. On a plane there is no closed form;
    use `symbol_covariance`.

    Parameters
    ----------
    distance
        The distances to give it at.
    kappa
        The root of the rate of loss.
    rate
        The jumps in a unit of time.
    scale
        The mean length of a jump.

    Returns
    -------
    FieldCovariance
        The continuous part at each distance, and the nugget.

    Examples
    --------
    >>> exponential_kernel_covariance(0, kappa=1, rate=1, scale=1).nugget
    0.25
    """
    h = _checked(distance, 1, kappa=kappa, rate=rate, scale=scale)
    total = kappa**2 + rate
    decay = kappa / (scale * np.sqrt(total))
    share = rate / (scale**2 * total)
    rough, smooth = (matern_covariance(h, decay, alpha, 1) for alpha in (1, 2))
    return FieldCovariance((2 * share * rough + share**2 * smooth) / total**2, 1 / total**2)


def symbol_covariance(
    symbol: Callable[[Floats], Floats],
    distance: ArrayLike,
    dimension: int = 2,
    *,
    lag: float | None = None,
) -> FieldCovariance:
    """The covariance for any smooth, positive `symbol` g of the wavenumber, by quadrature.

    Without `lag` the field is the steady one, gU = W. With it, the field evolves by
    ∂U/∂t = −gU + W, and this is its stationary covariance across that time lag. A symbol that
    levels off gives a nugget. Errors are about 1e-10 of the covariance at short range.

    Parameters
    ----------
    symbol
        Takes an array of wavenumbers, and gives g at each.
    distance
        The distances to give it at.
    dimension
        That of the space: 1, 2 or 3.
    lag
        The time between the two readings of a field that evolves.

    Returns
    -------
    FieldCovariance
        The continuous part at each distance, and the nugget.

    Raises
    ------
    InputError
        If the symbol is not positive, or an argument is outside the values that it can take.

    Examples
    --------
    >>> symbol_covariance(lambda r: r + 0.78**2, [0.5, 2], 1).continuous.round(8)
    array([0.36093971, 0.16992054])
    """
    h = _checked(distance, dimension)

    def spectrum(r: Floats) -> Floats:
        with np.errstate(over="ignore"):
            g = np.broadcast_to(symbol(r), r.shape)
            if not (g > 0).all():
                at = np.argmin(g > 0)
                wrong = f"{g.flat[at]:g} at the wavenumber {r.flat[at]:g}"
                raise InputError(f"a symbol must be positive; found {wrong}")
            return g**-2.0 if lag is None else np.exp(-abs(lag) * g.clip(max=1e300)) / (2 * g)

    far, farther = spectrum(np.array([1e40, 1e60]))
    nugget = float(farther) if abs(far - farther) <= 1e-9 * farther else 0.0
    covariance = np.zeros(h.shape)
    covariance[h > 0] = along_axis(lambda r: spectrum(r) - nugget, h[h > 0], dimension)
    if (h == 0).any():
        covariance[h == 0] = _variance(spectrum, nugget, dimension)
    return FieldCovariance(covariance, nugget)


def _variance(spectrum: Callable[[Floats], Floats], nugget: float, dimension: int) -> float:
    """Where the spectrum sinks into the round-off of its nugget, its last power law goes on."""

    def excess(r: Floats) -> Floats:
        density = spectrum(r) - nugget
        clear = np.flatnonzero(abs(density) > 1e-9 * nugget)
        if nugget and len(clear) and (last := clear[-1]) > 0:
            ratio = np.clip(density[last] / density[last - 1], 0, 1)
            # The ratio has six good digits, so a tail this near to the critical one is that one.
            critical = (r[0] / r[1]) ** dimension
            ratio = critical if abs(ratio / critical - 1) < 1e-4 else ratio
            density[last:] = density[last] * ratio ** np.arange(len(r) - last)
        return density

    return at_origin(excess, dimension)
