"""The integral of a likelihood over the effects: by Laplace's approximation, or by quadrature."""

from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from ...solvers.grid import Floats
from ...solvers.latent.grouped import Grouped, GroupedPosterior
from ...solvers.latent.laplace import LikelihoodTerms, climb
from ...solvers.latent.posterior import Posterior, SparsePosterior, posterior_of
from ...solvers.latent.prior import Prior
from ..observation.links import Linked, normal_nodes

# A site of nothing but zeros has a lopsided posterior, which takes this many nodes.
_NODES = 31
# Round-off limits the mode of Gaussian observations to this share of their size.
_RESOLVED = 1e-6


class Summit(NamedTuple):
    """The likeliest `latent` values, and Laplace's log-likelihood around them."""

    latent: Floats
    terms: LikelihoodTerms
    posterior: GroupedPosterior | Posterior
    log_likelihood: float


class Integral(NamedTuple):
    """Each group's log-likelihood, and its effect's posterior at nodes along the first axis.

    `standard` is the effect in standard deviations, and `shares` is each node's probability.
    """

    logs: Floats
    standard: Floats
    shares: Floats
    latent: Floats
    scores: Floats


def posterior_for(prior: Grouped | Prior, weights: Floats) -> GroupedPosterior | Posterior:
    """That of exact effects, or of those with a field on a mesh."""
    if isinstance(prior, Grouped):
        return GroupedPosterior(prior, weights)
    return posterior_of(prior, weights)


def summit_of(
    linked: Linked,
    observed: Floats,
    prior: Grouped | Prior,
    offsets: Floats,
    near: Summit | None = None,
) -> Summit:
    """The mode of the effects, from that of a `near` problem if there is one."""
    unit = 1.0
    if linked.is_linear:
        unit = max(linked.weights(offsets).max() ** -0.5, _RESOLVED * abs(observed).max())
    start = guide = None
    if near is not None:
        start = near.latent
        # Gaussian weights never change, so their one factor finds the mode in a step.
        saves = isinstance(near.posterior, SparsePosterior) and not linked.is_linear
        guide = near.posterior if saves else None
    factor = partial(posterior_for, prior)
    return Summit(
        *climb(prior, factor, offsets, partial(linked.terms, observed), start, guide, unit)
    )


def integral_of(linked: Linked, observed: Floats, offsets: Floats, summit: Summit) -> Integral:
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
