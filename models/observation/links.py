"""The link scale, on which effects add to a mean, and the observations' law on it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...solvers.grid import Floats, Indices
from ...solvers.latent.laplace import LikelihoodTerms
from ..model import Prediction
from .families import Family, Values

Families = Sequence[tuple[Family, Indices]]


class Link(NamedTuple):
    """A mean is `inverse`(η), where η = `forward`(mean); `slope` is its derivative, given η.

    Beyond the `edges` of η, a mean has too few digits between it and its limit.
    """

    name: str
    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    edges: tuple[float, float]


def _logistic_slope(logit: Floats) -> Floats:
    return special.expit(logit) * special.expit(-logit)


def _normal_density(probit: Floats) -> Floats:
    return np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi)


IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like, (-np.inf, np.inf))
LOG = Link("log", np.log, np.exp, np.exp, (-60.0, 60.0))
LOGIT = Link("logit", special.logit, special.expit, _logistic_slope, (-60.0, 18.0))
PROBIT = Link("probit", special.ndtri, special.ndtr, _normal_density, (-10.0, 5.5))


def link_of(family: Family, probit: bool = False) -> Link:
    """The usual link for the limits of a `family`'s mean, or the `probit` for a probability."""
    low, high = family.limits
    if np.isfinite(high):
        return PROBIT if probit else LOGIT
    return LOG if np.isfinite(low) else IDENTITY


def slopes_of(families: Families, mean: Floats) -> Floats:
    """How much each `mean` changes with its value on the usual link scale."""
    slopes = np.zeros(len(mean))
    for family, rows in families:
        link = link_of(family)
        slopes[rows] = link.slope(link.forward(mean[rows]))
    return slopes


# As in the likelihood of independent observations, a mean stays this far inside its limits.
_FLOOR = 1e-13
# Differences of the score over this step give its slope and its bend to about seven digits.
_STEP = 1e-3


class Offsets(NamedTuple):
    """Each row's value on the link scale before any effect, and two of its derivatives.

    `by_plain` is by the model's own value on that scale, and `by_variance` by the field's variance.
    """

    value: Floats
    by_plain: Floats
    by_variance: Floats


@dataclass(frozen=True, eq=False)
class Linked:
    """The `families` of some observations, at `values` that give their dispersions.

    Each method takes η with the observations along its last axis. A probability has the logit as
    its link, or the `probit`.
    """

    families: Families
    values: Values
    probit: bool = False

    def _each(self) -> Iterator[tuple[Family, Link, Indices]]:
        return ((family, link_of(family, self.probit), rows) for family, rows in self.families)

    @property
    def is_linear(self) -> bool:
        """Whether the effects add to the means themselves."""
        return all(link is IDENTITY for _, link, _ in self._each())

    def linearised(self, prediction: Prediction) -> Prediction:
        """The means and their Jacobian on the link scale. A mean at its limit has no slope."""
        value = np.zeros(len(prediction.mean))
        gain = np.zeros(len(value))
        for family, link, rows in self._each():
            low, high = family.limits
            mean = prediction.mean[rows]
            value[rows] = link.forward(mean.clip(low + _FLOOR, high - _FLOOR))
            gain[rows] = ((mean > low + _FLOOR) & (mean < high - _FLOOR)) / link.slope(value[rows])
        return Prediction(value, prediction.jacobian * gain[:, None])

    def offsets(self, plain: Floats, variances: Floats) -> Offsets:
        """The `plain` values, moved so that a field with these `variances` keeps the means."""
        offsets = Offsets(plain.copy(), np.ones(len(plain)), np.zeros(len(plain)))
        for _, link, rows in self._each():
            if link is LOG:
                offsets.value[rows] -= variances[rows] / 2
                offsets.by_variance[rows] = -1 / 2
            elif link is not IDENTITY:
                offsets.by_plain[rows] = stretch = np.sqrt(1 + variances[rows])
                offsets.value[rows] *= stretch
                offsets.by_variance[rows] = plain[rows] / (2 * stretch)
        return offsets

    def means(self, latent: Floats) -> Floats:
        """The mean of each observation, given its η."""
        means = np.zeros(latent.shape)
        for _, link, rows in self._each():
            means[..., rows] = link.inverse(latent[..., rows].clip(*link.edges))
        return means

    def gains(self, latent: Floats) -> Floats:
        """The derivative of each mean by its η."""
        gains = np.zeros(latent.shape)
        for _, link, rows in self._each():
            gains[..., rows] = link.slope(latent[..., rows])
        return gains

    def weights(self, latent: Floats) -> Floats:
        """The information that each observation is expected to hold about its η."""
        weights = np.zeros(latent.shape)
        for family, link, rows in self._each():
            part = latent[..., rows].clip(*link.edges)
            weights[..., rows] = family.weight(link.inverse(part), self.values)
            weights[..., rows] *= link.slope(part) ** 2
        return weights

    def scores(self, observed: Floats, latent: Floats) -> Floats:
        """The derivative of each observation's log-likelihood by its η."""
        scores = np.zeros(latent.shape)
        for family, link, rows in self._each():
            part = latent[..., rows].clip(*link.edges)
            pulls = family.score(observed[rows], link.inverse(part), self.values)
            scores[..., rows] = pulls * link.slope(part)
        return scores

    def log_likelihoods(self, observed: Floats, latent: Floats, scores: Floats) -> Floats:
        """That of each observation. Beyond the link's edges it runs on along its `scores`."""
        logs = np.zeros(latent.shape)
        for family, link, rows in self._each():
            part = latent[..., rows].clip(*link.edges)
            inside = family.log_likelihood(observed[rows], link.inverse(part), self.values)
            logs[..., rows] = inside + scores[..., rows] * (latent[..., rows] - part)
        return logs

    def own_scores(self, observed: Floats, latent: Floats, name: str) -> Floats:
        """The derivative of each log-likelihood by the parameter of a family that is so named."""
        scores = np.zeros(latent.shape)
        means = self.means(latent)
        for family, rows in self.families:
            arguments = (observed[rows], means[..., rows], self.values)
            if family.dispersion == name:
                scores[..., rows] = family.dispersion_score(*arguments)
            else:
                scores[..., rows] = family.further_scores(*arguments).get(name, 0.0)
        return scores

    def terms(self, observed: Floats, latent: Floats) -> LikelihoodTerms:
        """What the Laplace approximation needs. Differences of the score serve for any family."""
        step = self.weights(latent) ** -0.5 if self.is_linear else _STEP
        below, score, above = self.scores(
            observed, np.array([latent - step, latent, latent + step])
        )
        total = float(self.log_likelihoods(observed, latent, score).sum())
        return LikelihoodTerms(
            total, score, (below - above) / (2 * step), (2 * score - below - above) / step**2
        )

    def simulate(self, latent: Floats, generator: np.random.Generator) -> Floats:
        """One random observation for each η."""
        means = self.means(latent)
        observed = np.zeros(latent.shape)
        for family, rows in self.families:
            observed[..., rows] = family.simulate(means[..., rows], self.values, generator)
        return observed


def own_names(families: Families, values: Values) -> set[str]:
    """The parameters that the `families` themselves have, such as a dispersion."""
    return {str(each.given) for family, _ in families for each in family.own} & values.keys()


def normal_nodes(count: int) -> tuple[Floats, Floats]:
    """Gauss and Hermite's nodes for a standard normal variable, as a column, and their weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes[:, None], weights / weights.sum()
