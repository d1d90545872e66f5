"""Tests of the residuals of a fit that took its observations as independent."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ...solvers.grid import Indices
from ..groupings import date_numbers, site_numbers
from ..links import slopes_of
from ..seasons import repeated_rows
from .likelihood import Evaluation, Likelihood
from .patterns import TIME, covariate_patterns, covariates_of, group_pattern, pattern_doubts
from .result import DATE, SITE, Fit, Pattern


def scrutinised(fit: Fit, likelihood: Likelihood, at: Evaluation, refused: Collection[str]) -> Fit:
    """The `fit` with the tests of its residuals, whose warnings advise no `refused` table."""
    if not fit.estimates or not fit.converged:
        return fit
    visits = likelihood.visits
    groups = {SITE: site_numbers(visits), DATE: date_numbers(visits)}
    patterns = _patterns(fit, likelihood, at, groups)
    doubts = pattern_doubts(patterns, likelihood.model.families(visits), refused)
    return replace(fit, patterns=patterns, warnings=[*fit.warnings, *doubts])


def _patterns(
    fit: Fit, likelihood: Likelihood, at: Evaluation, groups: Mapping[str, Indices]
) -> dict[str, Pattern]:
    visits = likelihood.visits
    roots = np.sqrt(at.weights)
    residuals = np.divide(at.pulls, roots, out=np.zeros(len(roots)), where=roots > 0)
    # Repeat visits are alike by design, but their residuals given the earlier ones are not.
    if len(repeated := repeated_rows(likelihood.model.families(visits))):
        residuals[repeated] = np.asarray(fit.residuals)[repeated]
    patterns = {
        name: pattern
        for name, numbers in groups.items()
        if (pattern := group_pattern(residuals, numbers))
    }
    # What a site or a date shares must not count again for each of its observations.
    clear = {name: groups[name] for name, pattern in patterns.items() if pattern.is_clear}
    apart = np.arange(len(visits))
    covariates = {}
    for name, values in covariates_of(likelihood.model, visits).items():
        order = (DATE, SITE) if name == TIME else (SITE, DATE)
        covariates[name] = values, next((clear[each] for each in order if each in clear), apart)
    gains = slopes_of(likelihood.model.families(visits), at.mean)
    precision = partial(np.multiply, (at.weights * gains**2)[:, None])
    slopes = at.jacobian / gains[:, None]
    return patterns | covariate_patterns(at.pulls * gains, slopes, precision, covariates)
