"""The linear model that stands for observations with random effects, before any are made.

On the link scale they are taken as normal, with the covariance of the effects plus their own
noise. That is exact for Gaussian observations, and an approximation for the others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Floats
from ...solvers.latent.marginal import WorkingValues
from ...solvers.latent.prior import Prior
from ..model import Prediction
from ..observation.hidden_states import Observed
from ..observation.links import link_of, normal_nodes
from ..observation.random_effects import Sharing
from .marginal import latent_model

# Nodes for the average over a site's effect, and over the sum of the other effects.
_SITE_NODES = 11
_OTHER_NODES = 5
# The points that average over an N-mixture's outcomes, at each node.
_POINTS = 64
_NO_WEIGHT = 1e-100
# Simulated surveys for the information about spreads. They give a standard error to about 1 %.
_SURVEYS = 256
_BATCH = 64


class Working(NamedTuple):
    """Each row's `offsets`, `slopes` and `weights`, and the variance to take for each site.

    A row's `gains` is the change in the model's mean for a unit on the link scale. Where a state
    is hidden, `further` holds rows of unit weight for what no effect blurs; else it has none.
    """

    offsets: Floats
    slopes: Floats
    gains: Floats
    weights: Floats
    site_variances: Floats
    further: Floats


def working_model(sharing: Sharing, linked: Observed, plain: Prediction) -> Working:
    """The linear model at the values of `linked`, where the model has these `plain` values of η.

    A weight is averaged over the effects, which is right for contrasts within a site. A site's
    level is known less well than that average suggests, since a poor site loses more than a rich
    one gains; its variance is raised until its level has the average information.
    """
    numbers = sharing.effects.numbers(linked.values)
    site = sharing.numbers["site"]
    felt = sharing.felt_at(numbers)
    field = np.zeros(len(site)) if felt is None else felt.variances()
    offsets = linked.offsets(plain.mean, field)
    slopes = plain.jacobian * offsets.by_plain[:, None]
    gains = linked.gains(plain.mean) / offsets.by_plain
    spread = numbers.get("site", 0.0)
    variances = np.full(site.max() + 1, spread**2)
    none = slopes[:0]
    if linked.is_linear:
        return Working(offsets.value, slopes, gains, linked.weights(offsets.value), variances, none)
    others = np.sqrt(field + numbers.get("time", 0.0) ** 2)
    nodes, shares = normal_nodes(_OTHER_NODES if others.any() else 1)
    weights = np.zeros(len(site))
    told = np.zeros(len(variances))
    for node, share in zip(*normal_nodes(_SITE_NODES if spread else 1), strict=True):
        given = shares @ linked.weights(offsets.value + spread * node + others * nodes)
        totals = np.bincount(site, given)
        weights += share * given
        told += share * totals / (1 + variances * totals)
    if spread:
        variances = np.maximum(variances, 1 / told - 1 / np.bincount(site, weights))
    working = Working(offsets.value, slopes, gains, weights, variances, none)
    return _of_seasons(working, linked, np.hypot(others, spread)) if linked.seasons else working


def _of_seasons(working: Working, linked: Observed, spreads: Floats) -> Working:
    """A season as one reading of its state, whose error has the `spreads` of the effects too."""
    slopes, weights = working.slopes.copy(), working.weights.copy()
    further = np.zeros(slopes.shape)
    for each in linked.seasons:
        first, made = each.rows[:, 0], each.rows >= 0
        link = link_of(each.family, linked.probit)
        whole, shared, told = np.zeros((3, 1))
        for node, share in zip(*normal_nodes(_OTHER_NODES), strict=True):
            latent = (working.offsets[first] + spreads[first] * node).clip(*link.edges)
            state, gain = link.inverse(latent), link.slope(latent)
            there = each._replace(state=state, state_slopes=gain[:, None] * slopes[first])
            scale = gain * each.family.weight(state, {})
            own, crossed = there.exposure(_POINTS)
            told = told + share * own * scale**2
            shared = shared + share * crossed * scale[:, None]
            whole = whole + share * there.information(points=_POINTS)
        weights[each.rows[made]] = _NO_WEIGHT
        weights[first] = told.clip(_NO_WEIGHT)
        slopes[first] = shared / weights[first, None]
        sizes, axes = np.linalg.eigh(whole - slopes[first, :, None] * shared[:, None])
        # What is left has no greater rank than the season has visits.
        rest = (axes * np.sqrt(sizes.clip(0))[:, None]).swapaxes(1, 2)[:, ::-1][:, : made.shape[1]]
        room = made[:, : rest.shape[1]]
        further[each.rows[:, : rest.shape[1]][room]] = rest[room]
    return working._replace(slopes=slopes, weights=weights, further=further)


def expected_information(sharing: Sharing, linked: Observed, plain: Prediction) -> Floats:
    """What the rows of a `sharing` would tell about the parameters, spreads included."""
    names = linked.names
    working = working_model(sharing, linked, plain)
    latent = latent_model(sharing, linked, plain)
    if isinstance(latent.prior, Prior):
        pass  # a mesh gives every site one variance
    elif sharing.major == "site":
        latent = replace(latent, prior=replace(latent.prior, variance=working.site_variances))
    elif sharing.minor == "site":
        places = np.arange(len(working.site_variances))
        latent.prior.among[places, places] = working.site_variances
    work = WorkingValues(working.weights, working.slopes, working.further.T @ working.further)
    information = latent.expected_information(work, _SURVEYS, _BATCH)
    moved = [names[k] for k in latent.moved(working.weights[:, None])[0]]
    means = linked.means(working.offsets)
    for family, rows in linked.families:
        if family.dispersion in names and family.dispersion not in moved:
            k = names.index(str(family.dispersion))
            information[k, k] += family.dispersion_weight(means[rows], linked.values).sum()
        for (one, other), own in family.further_information(means[rows], linked.values).items():
            if one == other and one in names:
                information[names.index(one), names.index(one)] += own.sum()
    return information
