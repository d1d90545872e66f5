"""The integral of a likelihood over the effects: by Laplace's approximation, or by quadrature."""

from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from ...solvers.grid import Floats
from ...solvers.latent.grouped import Grouped
from ...solvers.latent.laplace import Mode, find_mode
from ...solvers.latent.prior import Prior
from ..observation.links import Linked, normal_nodes

# A site of nothing but zeros has a lopsided posterior, which takes this many nodes.
_NODES = 31
# Round-off limits the mode of Gaussian observations to this share of their size.
_RESOLVED = 1e-6


class Integral(NamedTuple):
    """Each group's log-likelihood, and its effect's posterior at nodes along the first axis.

    `standard` is the effect in standard deviations, and `shares` is each node's probability.
    """

    logs: Floats
    standard: Floats
    shares: Floats
    latent: Floats
    scores: Floats


def summit_of(
    linked: Linked,
    observed: Floats,
    prior: Grouped | Prior,
    offsets: Floats,
    near: Mode | None = None,
) -> Mode:
    """The mode of the effects, from that of a `near` problem if there is one."""
    unit = 1.0
    if linked.is_linear:
        unit = max(linked.weights(offsets).max() ** -0.5, _RESOLVED * abs(observed).max())
    return find_mode(prior, offsets, partial(linked.terms, observed), near, unit)


def integral_of(linked: Linked, observed: Floats, offsets: Floats, summit: Mode) -> Integral:
    """Adaptive Gauss-Hermite quadrature, for a prior that has only groups."""
    prior = cast(Grouped, summit.posterior.prior)
    group = prior.members.group
    adding = prior.members.by_group
    nodes, weights = normal_nodes(_NODES)
    spread = np.sqrt(prior.variance)
    width = (1 + prior.variance * np.bincount(group, summit.terms.weight)) ** -0.5
    standard = spread * np.bincount(group, summit.terms.score) + width * nodes
    latent = offsets + (spread * standard)[:, group]
    scores = linked.scores(observed, latent)
    heights = (adding @ linked.log_likelihoods(observed, latent, scores).T).T
    heights += (nodes**2 - standard**2) / 2 + np.log(weights[:, None] * width)
    logs = np.asarray(special.logsumexp(heights, axis=0))
    return Integral(logs, standard, np.exp(heights - logs), latent, scores)
