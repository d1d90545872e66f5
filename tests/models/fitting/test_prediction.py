"""Predictions, against least squares, kriging, plain quadrature and simulation."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from fieldplan.models import (
    FieldSettings,
    Gaussian,
    Independent,
    Mixed,
    NegativeBinomial,
    Parameter,
    Poisson,
    RandomEffects,
)
from fieldplan.models.fitting.prediction import Predictive, outlook_of
from fieldplan.models.observation.links import Linked
from scipy import stats
from scipy.spatial.distance import cdist

TRUTH = {"a": 1.0, "b": 0.3, "c": 0.6}
FREE = {name: Parameter(value) for name, value in TRUTH.items()}


def trusting(fit):
    """The fit with the errors that hold if its model is true."""
    return replace(fit, covariance=fit.own_covariance, covariance_errors=(), extra_variances=())


def test_a_linear_model_has_the_intervals_of_least_squares(panel):
    model, visits = panel(Gaussian("k"), sites=5, dates=3)
    observed = np.random.default_rng(0).normal(size=15)
    inference = Independent(model, FREE | {"k": Parameter(1.0)}, profile=False)
    later = replace(visits, start=visits.start + 3, end=visits.end + 3)
    ours = outlook_of(model, trusting(inference.fit(visits, observed)), later)
    theirs = sm.OLS(observed, model.columns(visits)).fit().get_prediction(model.columns(later))
    assert ours.mean_interval() == pytest.approx(theirs.conf_int(), abs=1e-4)
    assert ours.observation_interval() == pytest.approx(theirs.conf_int(obs=True), abs=1e-4)


def test_gaussian_effects_give_universal_kriging(panel):
    model, every = panel(Gaussian(0.3), sites=120, dates=5)
    field = FieldSettings(sd=0.6, range=40, alpha=1.5, memory=2)
    inference = Mixed(model, FREE, RandomEffects(site=0.5, time=0.2, field=field))
    observed = inference.simulate(TRUTH, every, np.random.default_rng(0))
    seen = (every.site < 15) & (every.start < 1)
    fit = trusting(inference.fit(every.take(seen), observed[seen]))
    ours = outlook_of(model, fit, every).allowing
    xy = every.sites.xy[every.site]
    gaps = abs(every.start - every.start[:, None])
    shared = 0.36 * 10 ** (-cdist(xy, xy) / 40) * np.exp(-gaps / 2)
    shared += 0.25 * (every.site == every.site[:, None]) + 0.04 * (gaps == 0)
    matrix = model.columns(every)
    among = shared[np.ix_(seen, seen)] + 0.09 * np.eye(seen.sum())
    system = np.block([[among, matrix[seen]], [matrix[seen].T, np.zeros((3, 3))]])
    wanted = np.vstack([shared[seen], matrix.T])
    weights = np.linalg.solve(system, wanted)
    assert ours.centre == pytest.approx(observed[seen] @ weights[:-3], abs=1e-3)
    assert ours.variance == pytest.approx(shared.diagonal() - (weights * wanted).sum(0), rel=1e-3)


@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial(2.0)])
def test_the_predictive_law_is_the_mixture(family):
    centre = np.array([-3.0, 0.0, 2.0, 4.0])
    variance = np.array([2.0, 0.0, 1.0, 0.04])
    law = Predictive(Linked([(family, np.arange(4))], {}), centre, variance)
    grid = np.linspace(-8, 8, 4001)[:, None]
    shares = stats.norm.pdf(grid[:, 0]) * 0.004
    given = family.distribution(np.exp(centre + np.sqrt(variance) * grid), {})
    observed = np.array([0.0, 3, 90, 50])
    assert law.mean == pytest.approx(np.exp(centre + variance / 2))
    assert law.log_density(observed) == pytest.approx(
        np.log(shares @ given.pmf(observed)), abs=1e-4
    )
    assert law.below(observed) == pytest.approx(shares @ given.cdf(observed - 1), abs=1e-3)
    high = law.quantile(0.975)
    assert (shares @ given.cdf(high - 1) < 0.975).all() and (shares @ given.cdf(high) > 0.975).all()


def test_a_surveyed_site_is_predicted_by_its_own_counts(panel):
    model, every = panel(Poisson(), sites=300, dates=5)
    parameters = FREE | {"s": Parameter(1.0, 0)}
    generator = np.random.default_rng(0)
    means = model.predict(TRUTH, every).mean * np.exp(generator.normal(size=300))[every.site]
    observed = generator.poisson(means) * 1.0
    seen = (every.site < 200) & (every.start < 1)
    fit = Mixed(model, parameters, RandomEffects(site="s")).fit(every.take(seen), observed[seen])
    last = every.start == 1
    ours = outlook_of(model, fit, every.take(last))

    grid = np.linspace(-7, 7, 701)[:, None]
    given = model.predict(fit.values, every).mean * np.exp(fit.values["s"] * grid)
    logs = (stats.poisson.logpmf(observed, given) * seen).reshape(701, 300, 5).sum(axis=2)
    shares = np.exp(logs) * stats.norm.pdf(grid)
    shares /= shares.sum(axis=0)
    assert ours.at_estimates.mean == pytest.approx((shares * given[:, last]).sum(0), rel=0.04)
    exact = np.log((shares * stats.poisson.pmf(observed[last], given[:, last])).sum(axis=0))
    assert ours.at_estimates.log_density(observed[last]).mean() == pytest.approx(
        exact.mean(), abs=2e-3
    )

    error = 3.3 * np.sqrt(0.95 * 0.05 / 300)
    low, high = ours.mean_interval().T
    assert ((low < means[last]) & (means[last] < high)).mean() == pytest.approx(0.95, abs=error)
    low, high = ours.observation_interval().T
    assert ((low <= observed[last]) & (observed[last] <= high)).mean() > 0.95 - error


@pytest.mark.parametrize("share", [0.4, 1.0, 1.3])
def test_left_out_observations_tell_the_share_of_the_correction(share):
    generator = np.random.default_rng(0)
    centre, variance = generator.normal(1, 0.5, 20_000), generator.uniform(0.2, 1, 20_000)
    observed = generator.poisson(np.exp(generator.normal(centre, np.sqrt(share * variance))))
    law = Predictive(Linked([(Poisson(), np.arange(20_000))], {}), centre, variance)
    assert law.borne_out(observed) == pytest.approx(share, abs=0.08)
    slight = Predictive(law.linked, centre, 1e-6 * variance)
    assert slight.borne_out(observed) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial(0.7)], ids=lambda f: f.name)
@pytest.mark.parametrize("share", [0.025, 0.5, 0.975])
def test_quantiles_of_counts_are_those_of_a_fine_sum(family, share):
    centre, spread = (each.ravel() for each in np.meshgrid([-6, -1, 1, 3, 5], [0.01, 0.3, 0.8]))
    law = Predictive(Linked([(family, np.arange(15))], {}), centre * 1.0, spread**2)
    nodes = np.linspace(-7, 7, 2001)[:, None]
    fine = family.distribution(np.exp(centre + spread * nodes), {})
    below, at = (
        np.average(fine.cdf(law.quantile(share) - k), 0, np.exp(-(nodes[:, 0] ** 2) / 2))
        for k in (1, 0)
    )
    assert (below < share + 1e-4).all() and (at > share - 1e-4).all()
