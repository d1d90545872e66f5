"""The one covariance of a fit, against the analysis of variance and against simulated surveys."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from fieldplan.models import (
    Binomial,
    Gaussian,
    Independent,
    Mixed,
    NegativeBinomial,
    Parameter,
    Poisson,
    RandomEffects,
    RandomField,
    likelihood_ratio_test,
)
from fieldplan.models.fitting.correlated import Correlated
from fieldplan.models.fitting.prediction import outlook_of
from scipy import special, stats

TRUTH = {"a": 2.0, "b": 0.3, "c": 0.4}
FREE = {name: Parameter(value) for name, value in TRUTH.items()}
SD = {"k": Parameter(1.0, 0)}


def fitted(model, visits, observed, parameters=FREE, profile=False):
    inference = Independent(model, parameters, profile=profile, workers=1)
    return inference.fit(visits, observed, thorough=False)


def counts(model, visits, generator, truth=TRUTH, site=0.0, date=0.0, own=0.0, trend=0.0):
    """Poisson counts about the model's means, with lognormal effects of these sds."""
    dates = np.unique(visits.start, return_inverse=True)[1]
    mean = model.predict(truth, visits).mean
    rows = np.arange(len(visits))
    spreads = (site, date, own, trend * visits.start)
    for sd, groups in zip(spreads, (visits.site, dates, rows, visits.site), strict=True):
        mean = mean * np.exp(sd * generator.normal(size=len(rows))[groups] - sd**2 / 2)
    return generator.poisson(mean) * 1.0


def assert_holds(held):
    """Each column's share is 92 to 98 %, but for the error of so few surveys."""
    shares = np.mean(held, axis=0)
    assert shares.min() >= stats.binom.ppf(0.005, len(held), 0.92) / len(held)
    assert shares.mean() <= stats.binom.ppf(0.95, len(held), 0.98) / len(held)


def holding(fit):
    return [
        fit.intervals[name][0] < value < fit.intervals[name][1] for name, value in TRUTH.items()
    ]


@pytest.mark.parametrize(
    "effects",
    [{}, {"site": 0.5}, {"date": 0.3}, {"site": 0.5, "date": 0.3}, {"own": 0.6}, {"trend": 0.6}],
    ids=str,
)
def test_intervals_hold_with_ten_sites(panel, effects):
    model, visits = panel(Poisson(), sites=10, dates=8)
    generator = np.random.default_rng(0)
    fits = [fitted(model, visits, counts(model, visits, generator, **effects)) for _ in range(250)]
    assert_holds([holding(fit) for fit in fits])
    widths = [np.ptp(list(fit.intervals.values()), axis=1) for fit in fits]
    own = [2 * 1.96 * np.array(list(fit.model_standard_errors.values())) for fit in fits]
    widening = np.divide(widths, own).mean(axis=0).max()
    assert widening > 2 if effects else widening < 1.25


def test_strong_site_effects_give_the_analysis_of_variance(panel):
    model, visits = panel(Gaussian("k"), sites=9, dates=5)
    generator = np.random.default_rng(0)
    table = 5 * generator.normal(size=(9, 1)) + generator.normal(size=(9, 5))
    table -= table.mean(axis=0)
    fit = fitted(model, visits, table.ravel(), FREE | SD, profile=True)
    between = sm.OLS(table.mean(axis=1), model.columns(visits)[::5, [0, 2]]).fit()
    within = ((table - table.mean(axis=1, keepdims=True)) ** 2).sum() / (8 * 4)
    assert [fit.standard_errors[name] for name in "ac"] == pytest.approx(between.bse, rel=0.02)
    assert [fit.intervals[name] for name in "ac"] == pytest.approx(between.conf_int(), rel=0.03)
    assert fit.standard_errors["b"] == pytest.approx((within / sum(visits.start**2)) ** 0.5, 0.02)
    assert fit.extra_variance("site") == pytest.approx(between.scale - within / 5, rel=0.02)


def test_the_variances_are_recovered_whatever_the_order_of_the_rows(panel):
    model, visits = panel(Poisson(), sites=400, dates=4)
    generator = np.random.default_rng(0)
    observed = counts(model, visits, generator, site=0.4, own=0.3)
    fit = fitted(model, visits, observed)
    assert fit.extra_variance("site") == pytest.approx(np.expm1(0.16), rel=0.25)
    assert fit.extra_variance("observation") == pytest.approx(np.exp(0.16) * np.expm1(0.09), 0.25)
    order = generator.permutation(len(visits))
    assert fitted(model, visits.take(order), observed[order]).covariance == pytest.approx(
        fit.covariance
    )


def test_a_true_simpler_model_is_seldom_rejected(panel):
    model, visits = panel(Poisson(), sites=12, dates=6)
    generator = np.random.default_rng(0)
    kept = []
    for _ in range(120):
        observed = counts(model, visits, generator, TRUTH | {"b": 0, "c": 0}, site=0.5)
        whole = fitted(model, visits, observed)
        simpler = [fitted(model, visits, observed, FREE | dict.fromkeys(k, 0)) for k in ("c", "bc")]
        kept.append([likelihood_ratio_test(each, whole).p_value > 0.05 for each in simpler])
    assert_holds(kept)


def test_a_linear_model_has_the_f_test(panel):
    model, visits = panel(Gaussian("k"), sites=12, dates=1)
    observed = np.random.default_rng(0).normal(size=12)
    whole, flat = (
        fitted(model, visits, observed, FREE | SD | {"b": 0} | k) for k in ({}, {"c": 0})
    )
    theirs = sm.OLS(observed, model.columns(visits)[:, [0, 2]]).fit()
    assert likelihood_ratio_test(flat, whole).p_value == pytest.approx(theirs.f_pvalue, rel=1e-4)


@pytest.mark.parametrize("kind", ["mixed", "correlated"])
def test_effects_that_a_fit_with_other_effects_leaves_out_are_allowed_for(panel, kind):
    model, visits = panel(Poisson(), sites=12, dates=8)
    inference = Correlated(model, FREE, RandomField(sd=0.3, range=5))
    if kind == "mixed":
        inference = Mixed(model, FREE | SD, RandomEffects(site="k"))
    generator = np.random.default_rng(0)
    surveys = [counts(model, visits, generator, site=0.3, date=0.4) for _ in range(80)]
    fits = [inference.fit(visits, observed, thorough=False) for observed in surveys]
    assert_holds([holding(fit)[1:] for fit in fits])
    assert np.mean([f.standard_errors["b"] / f.model_standard_errors["b"] for f in fits]) > 2


def test_sites_that_do_not_differ_leave_a_mixed_fit_its_limits(panel):
    model, visits = panel(Poisson(), sites=10, dates=8)
    inference = Mixed(model, FREE | SD, RandomEffects(site="k"))
    generator = np.random.default_rng(0)
    for _ in range(40):
        fit = inference.fit(visits, counts(model, visits, generator), thorough=False)
        assert np.ptp(fit.intervals["c"]) < 3 * 2 * 1.96 * fit.model_standard_errors["c"]


@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial(20.0), Binomial(30), Gaussian(0.2)])
def test_a_new_value_falls_in_its_interval(panel, family):
    model, visits = panel(family, sites=150, dates=4)
    generator = np.random.default_rng(0)
    inverse = {"binomial": special.expit, "gaussian": np.asarray}.get(family.name, np.exp)
    level = model.columns(visits) @ [0 if family.name == "binomial" else 3, 0.3, 0.4]

    def survey():
        effects = generator.normal(0, 0.5, 150)[visits.site] + generator.normal(0, 0.4, 600)
        return family.simulate(inverse(level + effects), {}, generator)

    fit = fitted(model, visits, survey())
    outlook = outlook_of(model, fit, visits)
    low, high = outlook.observation_interval().T
    assert 0.92 < np.mean([(low <= (new := survey())) & (new <= high) for _ in range(20)]) < 0.98
    assert outlook.at_estimates.mean == pytest.approx(fit.fitted, rel=1e-4)


def test_a_wald_interval_stops_at_the_bounds(panel):
    model, visits = panel(Poisson(), sites=10, dates=3)
    fit = fitted(model, visits, counts(model, visits, np.random.default_rng(0)))
    wall = fit.estimates["a"] + 0.01
    assert replace(fit, bounds={"a": (0, wall)}).intervals["a"] == (fit.intervals["a"][0], wall)
