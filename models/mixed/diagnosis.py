"""What is left over after a fit with random effects, and what it has learnt of them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...solvers.grid import Floats
from ...solvers.latent.laplace import determinant_slopes
from ...solvers.spectrum import Spectrum
from ..fitting.clustered import sandwich
from ..fitting.covariance import Scores, allowing_for_clusters, allowing_for_extra_variance
from ..fitting.diagnostics import diagnose
from ..fitting.effects import fitted_effects
from ..fitting.grid_bias import GridBias
from ..fitting.patterns import (
    TIME,
    covariate_patterns,
    covariates_of,
    group_pattern,
    pattern_doubts,
)
from ..fitting.result import DATE, SITE, Fit, Pattern
from .predictive import Predictive
from .search import Position, Search

_SOURCES = {"site": SITE, "time": DATE}


def diagnosed(fit: Fit, search: Search, here: Position, seed: int, refused: Collection[str]) -> Fit:
    """The `fit` at the summit `here`, with its residuals, its warnings and its effects."""
    likelihood = search.surface.likelihood
    height = here.height
    sharing = search.marginal.sharing
    linked = height.linked
    _, overdispersion, signs = diagnose(likelihood, linked.means(height.summit.latent), fit.values)
    generator = np.random.default_rng(seed).spawn(1)[0]
    patterns = _patterns(search, here) if fit.converged else {}
    refused = refused if sharing.felt is None else [*refused, "random_field"]
    warnings = [*fit.warnings, *signs, *pattern_doubts(patterns, linked.families, refused)]
    return replace(
        fit,
        residuals=_left_out(here).residuals(likelihood.observed, generator),
        overdispersion=overdispersion,
        patterns=patterns,
        effects=fitted_effects(sharing, likelihood.visits, height.summit, height.slopes),
        warnings=[*warnings, *_grid_doubts(fit, search, here)],
    )


def _scores(search: Search, here: Position) -> tuple[Floats, Floats, Floats]:
    """The marginal scores, the slopes by the mean's parameters, and a root of their covariance.

    Laplace's scores are not quite those of quadrature, so they are made to sum to zero again.
    """
    _, terms, posterior, _ = here.height.summit
    slopes = here.height.slopes * (search.coordinates.powers == 1)
    scores = terms.score - determinant_slopes(posterior, terms)[0]
    weighed = posterior.precision_times(slopes)
    root = Spectrum.of(slopes.T @ weighed).root
    return scores - weighed @ root @ (root.T @ (slopes.T @ scores)), slopes, root


def robust(fit: Fit, search: Search, here: Position) -> Fit:
    """The `fit`, with errors that also hold for the variation that its effects leave out."""
    if not fit.converged:
        return fit
    _, terms, posterior, _ = here.height.summit
    sharing = search.marginal.sharing
    values, slopes, root = _scores(search, here)
    weighed = posterior.precision_times(slopes)
    rows = np.arange(len(values))
    scores = Scores(values, terms.weight.clip(0), posterior.precision_times, weighed, rows)
    settings = sharing.effects.settings
    modelled = [source for key, source in _SOURCES.items() if settings.get(key) in fit.estimates]
    fit = allowing_for_extra_variance(fit, search.surface.likelihood, scores, root, modelled)
    if settings.keys() != {"site"}:
        return fit
    # Sites are then independent, and may differ in more than their level, as in their trends.
    pulls = slopes * values[:, None]
    by_site = sandwich(pulls, slopes, weighed, slopes.T @ weighed, sharing.numbers["site"])
    fit = allowing_for_clusters(fit, by_site, np.count_nonzero(slopes, axis=0) > 0)
    return replace(fit, clustered_standard_errors=by_site.named(fit))


def _left_out(here: Position) -> Predictive:
    """The law of each observation given all the others, so that no effect can absorb its error."""
    latent, terms, posterior, _ = here.height.summit
    variance = posterior.variances / (1 - terms.weight * posterior.variances).clip(
        np.finfo(float).eps
    )
    skewed = determinant_slopes(posterior, terms)[1] - posterior.variances**2 * terms.skew / 2
    return Predictive(
        here.height.linked, latent - variance * terms.score - skewed, variance.clip(0)
    )


def _patterns(search: Search, here: Position) -> dict[str, Pattern]:
    """The tests by site or by date, where no effect stands for it, and along each covariate."""
    likelihood = search.surface.likelihood
    sharing = search.marginal.sharing
    posterior = here.height.summit.posterior
    scores, slopes, _ = _scores(search, here)
    patterns = {}
    for name, key in ((SITE, "site"), (DATE, "time")):
        if key not in sharing.levels and (test := group_pattern(scores, sharing.numbers[key])):
            patterns[name] = test
    # Each effect's own likelihood is independent of the others', so its rows form one cluster.
    by_date = "site" not in sharing.levels and sharing.felt is None
    covariates = {
        name: (values, sharing.numbers["time" if name == TIME or by_date else "site"])
        for name, values in covariates_of(likelihood.model, likelihood.visits).items()
    }
    return patterns | covariate_patterns(scores, slopes, posterior.precision_times, covariates)


def _grid_doubts(fit: Fit, search: Search, here: Position) -> list[str]:
    likelihood = search.surface.likelihood
    height = here.height
    at = search.surface.at(here.parameters)
    on_link = 1 / height.linked.gains(here.plain.mean)[:, None]
    posterior = height.summit.posterior

    def precision(columns: Floats) -> Floats:
        return on_link * posterior.precision_times(on_link * columns)

    bias = GridBias(likelihood.model, fit.values, likelihood.visits, at, precision=precision)
    return [*bias.doubts(fit.standard_errors)]
