"""How smooth a regression's curves are, by restricted likelihood, around any estimator.

A fit's estimates and covariance give the likelihood of the penalised coefficients as a normal. The
best spreads for that normal are cheap to find, and the model is fitted again until they settle.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.rank import covariance_from
from ..parameters import Parameter, Parameters, estimated
from ..populations.terms import Penalised, penalties
from .result import Fit, Smoothness

_MOST_FITS = 15
_SWEEPS = 4
# The spreads have settled when new ones would gain less restricted log-likelihood than this.
_SETTLED = 1e-3
# Spreads are tried at these multiples of the one that the data could just tell from a straight
# line. At the first a smooth is straight, and at the last it is as free as its knots allow.
_MULTIPLES = np.geomspace(0.03, 1e6, 700)


@dataclass(frozen=True)
class _Normal:
    """The data's log-likelihood for the penalised coefficients b: `pull`·b − b·`information`·b / 2.

    `places` are theirs among the estimates, and `members` flags those of each smooth.
    """

    information: Floats
    pull: Floats
    places: Indices
    members: dict[str, Flags]

    @classmethod
    def of(cls, fit: Fit, parameters: Parameters) -> Self | None:
        weights = penalties(parameters)
        places = np.flatnonzero(weights)
        precision = covariance_from(np.nan_to_num(fit.own_covariance[np.ix_(places, places)]))
        if not np.isfinite(precision).all():
            return None
        labels = np.array([p.smooth for p in parameters.values() if isinstance(p, Penalised)])
        point = np.array([fit.estimates[name] for name in estimated(parameters)])[places]
        members = {label: labels == label for label in dict.fromkeys(labels.tolist())}
        return cls(precision - np.diag(weights[places]), precision @ point, places, members)

    def along(self, weights: Floats, own: Flags) -> tuple[Floats, Floats, Floats]:
        """One smooth's spreads, their likelihood and its freedom, at the others' `weights`."""
        others = ~own
        rest = self.information[np.ix_(others, others)] + np.diag(weights[others])
        through = np.linalg.solve(rest, self.information[np.ix_(others, own)]).T
        left = self.information[np.ix_(own, own)] - through @ self.information[np.ix_(others, own)]
        strengths, axes = np.linalg.eigh(left)
        strengths = strengths.clip(1e-12 * weights[own].min())
        pulls = axes.T @ (self.pull[own] - through @ self.pull[others])
        spreads = _MULTIPLES / np.sqrt(strengths.max())
        ratios = np.outer(spreads**2, strengths)
        heights = (np.outer(spreads**2, pulls**2) / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
        return spreads, heights, (ratios / (1 + ratios)).sum(axis=1)

    def best(self, weights: Floats) -> tuple[Floats, float]:
        """The weights of the greatest restricted likelihood, and what they gain on these."""
        weights = weights.copy()
        gain = 0.0
        for own in [*self.members.values()] * _SWEEPS:
            spreads, heights, _ = self.along(weights, own)
            before = np.interp(-np.log(weights[own][0]) / 2, np.log(spreads), heights)
            gain += heights.max() - before
            weights[own] = spreads[heights.argmax()] ** -2
        return weights, gain

    def given(self, weights: Floats) -> tuple[Floats, Floats]:
        """The coefficients under these `weights`, and their covariance."""
        covariance = np.linalg.inv(self.information + np.diag(weights))
        return covariance @ self.pull, covariance

    def doubt(self, weights: Floats) -> Floats:
        """What the coefficients' covariance gains because the `weights` are estimates.

        Each spread is averaged over its likelihood, with a prior that is even in the degrees of
        freedom. Unlike a linearisation, that holds when a smooth comes out straight.
        """
        centre, covariance = self.given(weights)
        gained = np.zeros_like(covariance)
        for own in self.members.values():
            spreads, heights, freedom = (each[::10] for each in self.along(weights, own))
            chances = np.exp(heights - heights.max()) * np.gradient(freedom)
            for spread, chance in zip(spreads, chances / chances.sum(), strict=True):
                moved, spreading = self.given(np.where(own, spread**-2, weights))
                gained += chance * (spreading - covariance + np.outer(*[moved - centre] * 2))
        root = np.linalg.cholesky(covariance)
        gains, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, gained).T))
        return (root @ axes * gains.clip(0)) @ (root @ axes).T


def smoothed(parameters: Parameters, fit_with: Callable[[Parameters, bool], Fit]) -> Fit:
    """The fit at the smoothness that the data show, with errors that allow for its doubt.

    `fit_with` maximises the likelihood less the `penalties` of some parameters, from their values,
    and gives that penalised log-likelihood. It is told whether this fit is the last.
    """
    if not penalties(parameters).any():
        return fit_with(parameters, True)
    for _ in range(_MOST_FITS):
        fit = fit_with(parameters, False)
        if (normal := _Normal.of(fit, parameters)) is None:
            break
        weights, gain = normal.best(penalties(parameters)[normal.places])
        parameters = _moved(parameters, fit, normal, weights)
        if gain < _SETTLED:
            break
    return _finished(fit_with(parameters, True), parameters)


def _moved(parameters: Parameters, fit: Fit, normal: _Normal, weights: Floats) -> Parameters:
    """The `parameters` at the `fit`'s estimates, with the spreads of these `weights`."""
    spreads = {label: float(weights[own][0] ** -0.5) for label, own in normal.members.items()}
    moved = dict(parameters)
    for name, given in parameters.items():
        if isinstance(given, Penalised):
            given = replace(given, spread=spreads[given.smooth])
        if isinstance(given, Parameter):
            value = fit.estimates[name]
            is_inside = given.min < value < given.max and name not in fit.on_bound
            moved[name] = replace(given, value=value) if is_inside else given
    return moved


def _finished(fit: Fit, parameters: Parameters) -> Fit:
    if (normal := _Normal.of(fit, parameters)) is None:
        return replace(fit, converged=False)
    places = normal.places
    weights = penalties(parameters)[places]
    own = np.nan_to_num(fit.own_covariance)
    block = np.ix_(places, places)
    carried = np.linalg.solve(own[block], own[places]).T
    doubt = carried @ normal.doubt(weights) @ carried.T
    kept = 1 - own[block].diagonal() * weights
    smooths = {
        label: Smoothness(float(weights[k][0] ** -0.5), float(1 + kept[k].sum()), int(k.sum()))
        for label, k in normal.members.items()
    }
    # Laplace's integral over the penalised coefficients, so that likelihoods can be compared.
    curvature = np.nan_to_num(covariance_from(own))[block]
    volume = (np.log(weights).sum() - np.linalg.slogdet(curvature)[1]) / 2
    return replace(
        fit,
        covariance=fit.covariance + doubt,
        model_covariance=None if fit.model_covariance is None else fit.model_covariance + doubt,
        log_likelihood=None if fit.log_likelihood is None else fit.log_likelihood + float(volume),
        smooths=smooths,
        method=f"{fit.method}, with smoothness by restricted likelihood",
    )
