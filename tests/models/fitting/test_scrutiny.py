"""The tests of a plain fit's residuals, and its clustered errors."""

import numpy as np
import pytest
from fieldplan.models import Bernoulli, Gaussian, Independent, NegativeBinomial, Parameter, Poisson
from fieldplan.models.fitting.covariance import sandwich
from fieldplan.models.fitting.likelihood import evaluation
from fieldplan.solvers.runtime.errors import Cause
from scipy import linalg, stats

TRUTH = {"a": 1.5, "b": 0.3, "c": 0.6}
FREE = {name: Parameter(value) for name, value in TRUTH.items()}


def fitted(model, visits, observed, **options):
    return Independent(model, FREE, starts=1, profile=False).fit(visits, observed, **options)


def patterns(fit):
    return [text for text in fit.warnings if text.cause is Cause.RESIDUAL_PATTERN]


def test_the_sandwich_is_bell_and_mccaffreys(panel):
    model, visits = panel(Gaussian(1.0), sites=7, dates=4)
    visits = visits.take(np.arange(3, 28))
    observed = np.random.default_rng(0).normal(size=25)
    matrix = model.columns(visits)
    solver = np.linalg.pinv(matrix)
    left = np.eye(25) - matrix @ solver
    groups = [np.flatnonzero(visits.site == site) for site in range(7)]
    # Each group's term of each estimate, as a linear function of all the observations.
    terms = np.array(
        [solver[:, g] @ np.linalg.inv(linalg.sqrtm(left[np.ix_(g, g)])) @ left[g] for g in groups]
    )
    grams = np.einsum("gkn,hkn->kgh", terms, terms)
    values = dict(zip("abc", solver @ observed, strict=True))
    at = evaluation(model, FREE, visits, values, observed)
    ours = sandwich(at.scores, at.jacobian, at.jacobian, at.information, visits.site)
    assert ours.covariance == pytest.approx((terms @ observed).T @ (terms @ observed))
    assert ours.freedom == pytest.approx(np.einsum("kgg->k", grams) ** 2 / (grams**2).sum((1, 2)))


def test_too_few_sites_give_no_clustered_error(panel):
    model, visits = panel(Poisson(), sites=2)
    fit = fitted(model, visits, np.arange(12))
    assert np.isnan([fit.clustered_standard_errors[name] for name in "ac"]).all()


@pytest.mark.parametrize(
    ("family", "drawn", "level"),
    [
        (Poisson(), Poisson(), 1.5),
        (Poisson(), Poisson(), -2.5),
        (Poisson(), NegativeBinomial(1.0), 1.5),
        (Bernoulli(), Bernoulli(), -1.0),
        (Gaussian(1.0), Gaussian(1.0), 0.0),
    ],
)
def test_independent_observations_seldom_raise_an_alarm(panel, family, drawn, level):
    model, visits = panel(family)
    mean = model.predict(TRUTH | {"a": level}, visits).mean
    generator = np.random.default_rng(0)
    fits = [fitted(model, visits, drawn.simulate(mean, {}, generator)) for _ in range(100)]
    assert sum(bool(patterns(fit)) for fit in fits) <= stats.binom.ppf(0.999, 100, 0.01)


def test_each_pattern_is_named_with_its_remedy(panel):
    model, visits = panel(Poisson(), sites=80)
    mean = model.predict(TRUTH, visits).mean
    generator = np.random.default_rng(0)

    def fit_with(effect, **options):
        return fitted(model, visits, generator.poisson(mean * np.exp(effect)), **options)

    by_site = generator.normal(0, 0.5, 80)[visits.site]
    (text,) = patterns(fit_with(by_site))
    assert "by site" in text and "[random_effects]" in text
    (text,) = patterns(fit_with(0.3 * (-1) ** np.arange(len(visits))))
    assert "by date" in text and "site" not in text
    wet = visits.sites.attributes["wet"][visits.site]
    assert "follow wet" in patterns(fit_with(0.4 * np.tanh(2 * wet)))[-1]
    assert not fit_with(by_site, thorough=False).patterns
