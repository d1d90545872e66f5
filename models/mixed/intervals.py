"""95 % intervals that allow for variances being estimated from few sites or dates.

Maximum likelihood makes a variance too small, since the mean bends towards the effects, and leaves
it uncertain. One step of restricted likelihood undoes the first, and Satterthwaite's degrees of
freedom allow for the second. In a balanced Gaussian survey that gives Student's exact interval.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...solvers.grid import Flags, Floats
from ...solvers.spectrum import Spectrum
from ..fitting.result import LEVEL
from .marginal import covariance_slopes
from .search import VARIANCE, Position, Search

_TAILS = np.array([(1 - LEVEL) / 2, (1 + LEVEL) / 2])
# The degrees of freedom of a variance that has no count of its own, such as a field's, at least.
_FEWEST_LEVELS = 4
# A field's sd and range trade off along a curve, on which linear steps go far astray; so its
# correction at most doubles a variance.
_LEAST_KEPT = 0.5
# Below so many degrees of freedom the data set no limit worth the name.
_LEAST_FREEDOM = 0.5


class Corrected(NamedTuple):
    """The `covariance` of the search's coordinates and its `errors`, as a `Fit` has them.

    `ends` holds the interval of each variance by its place, on the parameter's own scale, and
    `endless` marks the estimates that too few sites or dates leave without any limit.
    """

    covariance: Floats
    errors: list[Floats]
    ends: dict[int, Floats]
    endless: Flags


def corrected(search: Search, here: Position, covariance: Floats) -> Corrected:
    """Correct the `covariance` of the search's coordinates at its summit, `here`."""
    height = here.height
    names = search.surface.names
    powers = search.coordinates.powers
    known = np.nan_to_num(covariance)
    of_mean = powers == 1
    block = known * np.outer(of_mean, of_mean)
    weighed = height.summit.posterior.precision_times(height.slopes)
    chain = search.coordinates.slopes(here.parameters)
    # For each spread: how the estimates' variances rise with it, and restricted likelihood's pull.
    rises = np.zeros((len(names),) * 3)
    pulls = np.zeros(len(names))
    for name, moved in covariance_slopes(height.linked, height.changes, weighed).items():
        if name in names:
            k = names.index(name)
            lost = chain[k] * weighed.T @ moved
            rises[k] = block @ lost @ block
            pulls[k] = np.vdot(block, lost) / 2
    shifts = known @ pulls
    variances = covariance.diagonal()
    has_field = search.marginal.sharing.felt is not None
    # Each of these matrices is one independent standard error of the covariance.
    errors = np.tensordot(known @ Spectrum.of(known).root, rises, (0, 0))
    with np.errstate(all="ignore"):
        kept = (1 - shifts @ np.einsum("kii->ki", rises) / variances).clip(0, 1)
        freedom = 2 * kept * variances**2 / (np.einsum("kii->ki", errors) ** 2).sum(axis=0)
    # Near a variance of zero the curvature is a poor guide, but the levels can still be counted.
    levels = min(search.marginal.sharing.levels.values(), default=_FEWEST_LEVELS)
    spare = _FEWEST_LEVELS if has_field else max(levels - of_mean.sum(), _LEAST_FREEDOM)
    endless = ((freedom < _LEAST_FREEDOM) | (kept == 0)) & (spare < 1)

    root = Spectrum.of(block).root
    lost, axes = np.linalg.eigh(root.T @ np.tensordot(shifts, rises, 1) @ root)
    shares = (1 - lost).clip(_LEAST_KEPT if has_field else spare / levels, 1)
    back = block @ root @ axes
    stretch = (back * shares**-0.75) @ (root @ axes).T
    errors = stretch @ errors @ stretch.T
    covariance = covariance + (back * (1 / shares - 1)) @ back.T
    with np.errstate(all="ignore"):
        noise = (np.einsum("kii->ki", errors) ** 2).sum(axis=0) / covariance.diagonal() ** 2
    errors /= np.sqrt(np.fmax.reduce(noise * spare / 2, initial=1))

    reach = np.outer(np.sqrt(variances), special.ndtri(_TAILS))
    ends = here.point[:, None] + reach
    for k in np.flatnonzero((powers == VARIANCE) & (variances > 0)).tolist():
        levels = search.marginal.sharing.levels.get(search.keys.get(k, ""), _FEWEST_LEVELS)
        ends[k] = _of_variance(here.point[k], variances[k], shifts[k], levels)
    lowest = np.where(powers == VARIANCE, 0, -np.inf)
    highest = np.where(powers < 0, -np.finfo(float).tiny, np.inf)
    natural = [search.coordinates.parameters(end.clip(lowest, highest)) for end in ends.T]
    spreads = {k: np.transpose(natural)[k] for k in np.flatnonzero(~of_mean).tolist()}
    return Corrected(covariance, [each for each in errors if each.any()], spreads, endless)


def _of_variance(estimate: float, variance: float, shift: float, levels: int) -> Floats:
    """The estimate, with the noise that each of its `levels` has, is taken as a scaled χ²."""
    count = max(levels, 2 * estimate**2 / variance)
    total = np.sqrt(variance * count / 2)
    freedom = count * (1 - max(shift, 0) / total)
    if freedom < _LEAST_FREEDOM:
        return np.array([0, np.inf])
    ends = estimate - total + total * count / special.chdtri(freedom, _TAILS)
    return np.array([min(ends[0], estimate), ends[1]])
