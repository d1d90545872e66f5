"""A fit in which each site counts for as many candidates as it stands for.

It estimates what a survey of every candidate would, even where the model is wrong (Binder 1983).
"""

from dataclasses import replace

import numpy as np

from ...solvers.grid import Floats
from ...solvers.rank import Spectrum
from ..observation.random_effects import site_numbers
from ..parameters import Parameter
from .covariance import Sandwich, sandwich
from .design_based import SURE
from .estimation import maximise
from .likelihood import Evaluation, Likelihood
from .result import Fit

# Chances that differ by less than this factor do not repay a weighted fit.
_NEARLY_EQUAL = 1.2


def shares_of(chances: Floats) -> Floats | None:
    """The weight in a fit of sites with these `chances`; None if those drawn by lot are much alike.

    A site that was chosen has NaN, and gets the mean weight: it was chosen for what it tells.
    """
    by_lot = chances[chances < SURE]
    if not by_lot.size or by_lot.max() < _NEARLY_EQUAL * by_lot.min():
        return None
    return np.nan_to_num(1 / chances / np.nanmean(1 / chances), nan=1.0)


def weighted_fit(plain: Fit, likelihood: Likelihood) -> Fit:
    """The `plain` fit, moved to the summit of a `likelihood` that has `shares`.

    Its covariance grows by what the weights add to the sandwich among sites. The log-likelihood
    and the tests of the residuals stay those of the plain fit, since only they have a known law.
    """
    shares = likelihood.shares
    assert shares is not None, "the likelihood is a weighted one"
    parameters = dict(likelihood.parameters)
    for name, value in plain.estimates.items():  # the search starts from the plain estimates
        parameters[name] = Parameter(value, -np.inf, np.inf)
    likelihood = replace(likelihood, parameters=parameters)
    found = maximise(likelihood, dict(plain.bounds), thorough=False, scrutiny=False, guide=False)
    at = likelihood.at(found.values)
    before = _among_sites(likelihood, replace(likelihood, shares=None).at(plain.values))
    after = _among_sites(likelihood, at)

    known = np.nan_to_num(plain.covariance)
    root = Spectrum.of(known).root
    sizes, axes = np.linalg.eigh(root.T @ (after.covariance - before.covariance) @ root)
    back = known @ root @ axes
    added = (back * sizes.clip(0)) @ back.T
    inverse = Spectrum.of(at.information).root
    squared = replace(likelihood, shares=shares**2).at(found.values).information
    if_true = inverse @ (inverse.T @ squared @ inverse) @ inverse.T
    return replace(
        plain,
        estimates=found.estimates,
        covariance=plain.covariance + added,
        model_covariance=np.where(np.isnan(plain.covariance), np.nan, if_true),
        covariance_errors=[*plain.covariance_errors, np.sqrt(2 / np.median(after.freedom)) * added],
        clustered_standard_errors=after.named(plain),
        date_clustered_standard_errors={},
        converged=found.converged,
        on_bound=found.on_bound,
        given_intervals={},
        interval_method=found.interval_method,
        fitted=at.mean,
        method="maximum likelihood, weighted by the inclusion probabilities",
    )


def _among_sites(likelihood: Likelihood, at: Evaluation) -> Sandwich:
    weighed = at.jacobian * at.weights[:, None]
    groups = site_numbers(likelihood.visits)
    return sandwich(at.scores, at.jacobian, weighed, at.information, groups)
