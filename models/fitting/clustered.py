"""Standard errors that hold when the observations of a group err together, however they vary.

This is the sandwich estimator with Bell and McCaffrey's corrections for few groups (CR2, with
Satterthwaite's degrees of freedom). It works in coordinates whose information is the identity.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...solvers.grid import Floats, Indices
from ...solvers.spectrum import Spectrum
from .result import Fit

# A group with more than this share of the information in some direction is fitted exactly there,
# so its residuals say nothing of its error.
_WHOLE_LEVERAGE = 1 - 1e-6
# An estimate has no clustered error if such groups account for a tenth of its variance.
_LEAST_SEEN = 0.9
# Groups are taken so many matrix entries at a time, to keep the copies small.
_BLOCK = 2**21


class Sandwich(NamedTuple):
    """A `covariance` of the estimates, and each one's standard error and degrees of freedom.

    An error is NaN where the groups cannot tell it.
    """

    covariance: Floats
    errors: Floats
    freedom: Floats

    def named(self, fit: Fit) -> dict[str, float]:
        """The errors by the names of the `fit`'s estimates."""
        errors = np.where(np.isfinite(fit.covariance.diagonal()), self.errors, np.nan)
        return dict(zip(fit.estimates, errors.tolist(), strict=True))


def sandwich(
    scores: Floats, slopes: Floats, weighed: Floats, information: Floats, groups: Indices
) -> Sandwich:
    """The covariance of the estimates, from the spread of the scores among `groups`.

    Parameters
    ----------
    scores, slopes, weighed
        For each observation: its share of the gradient, the Jacobian of its mean, and that times
        the observations' precision.
    information
        That about the estimates.
    groups
        For each observation, the number of its group, from 0.

    Returns
    -------
    Sandwich
    """
    root = Spectrum.of(information).root
    count = len(groups)
    size = len(root)
    slopes, weighed = slopes @ root, weighed @ root
    # What the means leave of the information, such as a dispersion's, is shared out evenly.
    own_share = (root.T @ information @ root - slopes.T @ weighed) / count
    members = csr_array((np.ones(count), (groups, np.arange(count))))
    scores = np.asarray(members @ (scores @ root))
    meat = np.zeros((size, size))
    trace = np.zeros(size)
    squares = np.zeros(size)
    crossed = np.zeros((size, size, size))
    step = max(1, _BLOCK // size**2)
    for first in range(0, len(scores), step):
        part = members[first : first + step]
        shares = np.stack([part @ (slopes * column[:, None]) for column in weighed.T], axis=1)
        shares += np.diff(part.indptr)[:, None, None] * own_share
        leverages, axes = np.linalg.eigh(shares)
        seen = leverages < _WHOLE_LEVERAGE
        gains = seen / np.sqrt(np.where(seen, 1 - leverages, 1))
        adjustment = (axes * gains[:, None]) @ axes.swapaxes(1, 2)
        adjusted = (adjustment @ scores[first : first + step, :, None])[..., 0]
        meat += adjusted.T @ adjusted
        # Under the model, the groups' terms for an estimate have the covariance diag(d) − PᵀP.
        directions = adjustment @ root.T
        pushed = shares @ directions
        diagonal = (directions * pushed).sum(axis=1)
        lengths = (pushed**2).sum(axis=1)
        trace += (diagonal - lengths).sum(axis=0)
        squares += (diagonal**2 - 2 * diagonal * lengths).sum(axis=0)
        crossed += pushed.transpose(2, 1, 0) @ pushed.transpose(2, 0, 1)
    covariance = root @ meat @ root.T
    told = trace > _LEAST_SEEN * (root**2).sum(axis=1)
    squares += (crossed**2).sum(axis=(1, 2))
    freedom = np.divide(trace**2, squares, out=np.ones(size), where=told & (squares > 0))
    errors = np.where(told, np.sqrt(covariance.diagonal().clip(0)), np.nan)
    return Sandwich(covariance, errors, freedom.clip(1))
