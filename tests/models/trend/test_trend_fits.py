"""What a fit recovers, doubts and refuses; seasonal curves; the model of Rhodes and Jonzén."""

from dataclasses import asdict

import numpy as np
import pytest
from fieldplan.models import (
    Calendar,
    Gaussian,
    Gompertz,
    Laplace,
    MaternMesh,
    NegativeBinomial,
    Parameter,
    Poisson,
    RhodesJonzen,
    Visits,
    phenology,
    traps,
)
from fieldplan.models.trend.dynamics import course
from fieldplan.models.trend.marginal import TrendSearch
from fieldplan.models.trend.units import Units
from fieldplan.solvers import InputError
from fieldplan.solvers.formulas.expression import evaluate
from fieldplan.solvers.formulas.parser import parse
from fieldplan.solvers.runtime.errors import Cause, has_cause
from scipy.special import expit

MESH = MaternMesh.grid((0, 0, 5, 5), 1)
KNOWN = {"alpha": 0.5, "trend": -0.1, "rho": 0.3, "range": 3, "sigma_E": 0.3}
MEANS = {"alpha": Parameter(0), "trend": Parameter(0)}


def plots(count):
    return traps(np.random.default_rng(5).uniform(0, 5, (count, 2)))


def said(fit, words):
    return any(words in text for text in fit.warnings)


def test_season_and_detection_are_recovered():
    detection = f"p * ({phenology('logistic-product')})"
    model = Gompertz(MESH, start=2001, calendar=Calendar("2001-01-01"), detection=detection)
    visits = model.visits(plots(200), range(2001, 2005), days=(80, 110, 150, 190, 220))
    season = {"p": 0.7, "rise": 0.08, "spring": 100, "autumn": 200}
    guess = {"p": Parameter(0.5, 0, 1), "rise": Parameter(0.05)}
    guess |= {"spring": Parameter(80), "autumn": Parameter(230)}
    truth = KNOWN | season
    fit = Laplace(model, KNOWN | MEANS | guess).fit(visits, model.simulate(truth, visits))
    assert fit.converged and fit.standard_errors["spring"] < 3
    for name, value in fit.estimates.items():
        assert abs(value - truth[name]) < 3.5 * fit.standard_errors[name]


def test_seasonal_curves_are_the_reports():
    day, values = (
        np.arange(60.0, 300),
        dict(rise=0.1, fall=0.06, spring=100, autumn=250, winter=0.2),
    )

    def curve(name):
        return evaluate([parse(phenology(name))], values | {"day": day})[0]

    # Equations 17 (w1 = 0.5, w2 = -0.3) and 18, which dip below the winter level where we stop.
    seventeen = 0.2 + 0.4 * (np.tanh(0.1 * (day - 100)) - np.tanh(0.06 * (day - 250)))
    eighteen = 0.2 + 0.8 * (1 / (1 + np.exp(10 - 0.1 * day)) - 1 / (1 + np.exp(15 - 0.06 * day)))
    assert curve("double-sigmoid") == pytest.approx(seventeen.clip(0.2))
    assert curve("double-logistic") == pytest.approx(eighteen.clip(0.2))
    assert curve("logistic-product") == pytest.approx(expit(0.1 * day - 10) * expit(25 - 0.1 * day))
    with pytest.raises(InputError, match="did you mean 'double-sigmoid'"):
        phenology("double sigmoid")


def test_collapse_and_a_near_edge_are_named():
    model = Gompertz(MESH, Gaussian(0.3))
    visits = model.visits(plots(30), range(5))
    # Values that lie exactly on the mean leave no variance to explain.
    observed = model.predict(KNOWN, visits).mean
    fit = Laplace(model, KNOWN | MEANS | {"sigma_O1": Parameter(0.1)}).fit(visits, observed)
    assert fit.converged and fit.estimates["sigma_O1"] == 0 and not fit.on_bound
    low, high = fit.intervals["sigma_O1"]
    assert low == 0 < high < 0.2 and fit.trend.value == pytest.approx(-0.1, abs=1e-4)
    assert said(fit, "sigma_O1 has collapsed") and said(fit, "the mesh's edge")


def test_a_fine_mesh_with_a_margin_gives_no_warning():
    model = Gompertz(MaternMesh.grid((0, 0, 5, 5), 1, margin=6), Poisson())
    visits, values = model.visits(plots(20), range(4)), KNOWN | {"range": 11.5}
    assert not Laplace(model, values | MEANS).fit(visits, model.simulate(values, visits)).warnings


@pytest.mark.parametrize(
    ("name", "guess"), [("range", Parameter(3, 0.01, 500)), ("kappa", Parameter(1))]
)
def test_the_meshs_own_limit_on_the_range_is_not_called_a_bound(name, guess):
    model = Gompertz(MESH, Gaussian(0.1))
    visits = model.visits(traps(MESH.points), range(4))
    # Neighbouring nodes are opposite, which no range can fit.
    board = (-1.0) ** MESH.points.sum(axis=1)
    observed = np.outer(board, [0.3, -0.2, 0.4, -0.3]).ravel()
    parameters = MEANS | {"rho": 0, "sigma_E": Parameter(0.3), name: guess}
    fit = Laplace(model, parameters, refine=False).fit(visits, observed)
    assert fit.range.value == pytest.approx(0.5)
    assert not fit.on_bound and not said(fit, "widen the bound")
    assert said(fit, "Use a smaller `spacing`") and has_cause(fit.warnings, Cause.COARSE)


def test_a_start_at_equilibrium_is_named_where_it_bends_the_trend():
    model = Gompertz(MESH, Gaussian(0.05))
    visits = model.visits(plots(30), range(5))
    slow = KNOWN | {"rho": 0.7, "sigma_E": 0.01}
    line = -0.1 * visits.start + np.random.default_rng(0).normal(0, 0.05, len(visits))
    bent = Laplace(model, slow | MEANS).fit(visits, line)
    assert bent.trend.value < -0.15 and said(bent, "estimate phi")
    free = Laplace(model, slow | MEANS | {"phi": Parameter(0)}).fit(visits, line)
    assert abs(free.trend.value + 0.1) < 3 * free.trend.standard_error
    assert not said(free, "phi")
    assert not said(Laplace(model, slow | MEANS | {"rho": 0}).fit(visits, line), "phi")


def test_variation_that_the_model_lacks_is_named():
    model = Gompertz(MESH, Poisson())
    visits, truth = model.visits(plots(40), range(8)), KNOWN | {"alpha": 2}
    laplace = Laplace(model, truth | MEANS)
    yearly = model.simulate(truth | {"sigma_year": 1}, visits)
    assert said(laplace.fit(visits, yearly), "estimate sigma_year")
    richer = Laplace(model, truth | MEANS | {"sigma_year": Parameter(0.1)})
    assert not said(richer.fit(visits, yearly), "estimate sigma_year")
    patchy = model.simulate(truth | {"sigma_plot": 0.7}, visits)
    assert said(laplace.fit(visits, patchy), "overdispersion")


def test_confounded_parameters_have_no_error_but_the_trend_keeps_its_own():
    model = Gompertz(MESH, Poisson(), detection="p")
    visits = model.visits(plots(20), range(4))
    observed = model.simulate(KNOWN | {"p": 1}, visits)
    fit = Laplace(model, KNOWN | MEANS | {"p": Parameter(1)}).fit(visits, observed)
    plain = Laplace(model, KNOWN | MEANS | {"p": 1}).fit(visits, observed)
    assert fit.not_identifiable == ("alpha", "p")
    assert fit.trend == pytest.approx(plain.trend, rel=0.02)


def test_the_two_ways_to_name_trend_and_range_agree():
    model = Gompertz(MESH, Poisson())
    visits, rest = model.visits(plots(40), range(6)), {"alpha": Parameter(1), "rho": Parameter(0)}
    observed = model.simulate(KNOWN | {"alpha": 2}, visits)
    first, second = (
        Laplace(model, rest | {"sigma_E": 0.3, a: Parameter(0), b: Parameter(2)}).fit(
            visits, observed
        )
        for a, b in (("r", "kappa"), ("trend", "range"))
    )
    assert (*first.trend, *first.range) == pytest.approx((*second.trend, *second.range), rel=5e-3)


def test_a_start_from_the_first_years_saves_steps_and_changes_no_estimate(monkeypatch):
    model = Gompertz(MESH, Poisson())
    visits = model.visits(plots(40), range(10))
    observed = model.simulate(KNOWN | {"alpha": 2}, visits)
    guess = MEANS | {"rho": Parameter(0), "range": Parameter(9), "sigma_E": Parameter(0.1)}
    years = []
    evaluate = TrendSearch.evaluate
    counted = lambda s, *a, **k: years.append(len(s.units.years)) or evaluate(s, *a, **k)  # noqa: E731
    monkeypatch.setattr(TrendSearch, "evaluate", counted)
    plain = Laplace(model, guess).fit(visits, observed, thorough=False)
    whole = len(years)
    monkeypatch.setattr(Units, "dear", True)
    quick = Laplace(model, guess).fit(visits, observed, thorough=False)
    assert 5 in years and years[whole:].count(10) < whole
    assert quick.standard_errors == pytest.approx(plain.standard_errors, rel=1e-3)
    for name, error in plain.standard_errors.items():
        assert quick.estimates[name] == pytest.approx(plain.estimates[name], abs=0.005 * error)


def test_a_bound_of_the_users_holds():
    model = Gompertz(MESH, Poisson())
    visits = model.visits(plots(30), range(6))
    parameters = KNOWN | MEANS | {"trend": Parameter(0.3, 0.2, 1)}
    observed = model.simulate(KNOWN, visits)
    fit = Laplace(model, parameters, "ranges").fit(visits, observed)
    assert fit.on_bound == ("trend",) and fit.estimates["trend"] == 0.2
    free = Laplace(model, parameters).fit(visits, observed)
    assert not free.on_bound and free.intervals["trend"][1] < 0.2


def test_predictions_have_exact_derivatives():
    model = Gompertz(MESH, covariates="b * x", detection="p")
    values = KNOWN | {"b": 0.2, "p": 0.6, "phi": 1, "sigma_O0": 0}
    visits = model.visits(plots(3), range(3), days=(1, 1))
    visits = Visits(visits.sites, visits.site, visits.start, visits.end, 2)
    mean, jacobian = model.predict(values, visits, list(values))
    assert mean[0] == pytest.approx(0.84 * expit(0.5 / 0.7 + 1 + 0.2 * visits.sites.xy[0, 0]))
    for name, column in zip(values, jacobian.T, strict=True):
        nudged = model.predict(values | {name: values[name] + 1e-7}, visits).mean
        assert column == pytest.approx((nudged - mean) / 1e-7, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "years", "observed", "message"),
    [
        ({}, [0, 1], [0, 0, 0, 0], "every value is 0"),
        ({}, [0, 1], [0, 2, 0, 0], "visit 1: found 2; expected 0 or 1"),
        ({}, [0, 1], [0, 1], "a value for each of 4 visits"),
        ({}, [0, 0], [0, 1, 0, 0], "a `detection` below 1"),
        ({}, [3], [0, 1], "a trend needs more years"),
        ({}, [-1, 0], [0, 1, 0, 0], "found a visit in the year -1"),
        ({"r": 0}, [0, 1], [0, 1, 0, 0], "'r' or 'trend'; found both"),
        ({"rho": 1}, [0, 1], [0, 1, 0, 0], "found rho = 1"),
        ({"sigma_e": 1}, [0, 1], [0, 1, 0, 0], "did you mean 'sigma_E'"),
    ],
)
def test_refusals(changes, years, observed, message):
    model = Gompertz(MESH)
    with pytest.raises(InputError, match=message):
        Laplace(model, KNOWN | MEANS | changes).fit(model.visits(plots(2), years), observed)


def test_models_that_are_refused():
    with pytest.raises(InputError, match="expected bernoulli, poisson, gaussian"):
        Gompertz(MESH, NegativeBinomial())
    with pytest.raises(InputError, match="needs a calendar"):
        Gompertz(MESH, detection="day / 400")
    with pytest.raises(InputError, match="cannot use rho"):
        Gompertz(MESH, covariates="rho * x")
    with pytest.raises(InputError, match=r"`detection` is 1\.5 at site 1"):
        (model := Gompertz(MESH, detection=1.5)).simulate(KNOWN, model.visits(plots(2), [0]))


RHODES = RhodesJonzen(alpha=2, sigma_0=0.5, r=0.04, sigma_r=0.05, rho=0.3, sigma=0.4, gamma=0.6)


def test_rhodes_and_jonzen_map_to_thorson():
    values, generator = RHODES.to_gompertz(), np.random.default_rng(0)
    assert asdict(RhodesJonzen.from_gompertz(values)) == pytest.approx(asdict(RHODES))
    still = RhodesJonzen(**asdict(RHODES) | {"sigma_r": 0})
    far = np.arange(200)[:, None] * [100, 0]
    paths = np.hstack([still.simulate(far, 6, generator) for _ in range(100)])
    expected = course(still.to_gompertz(), np.arange(6))
    # Four standard errors of a mean, and of a covariance, of the largest variance.
    largest, count = expected.spread.years.max(), paths.shape[1]
    assert paths.mean(axis=1) == pytest.approx(expected.mean, abs=4 * (largest / count) ** 0.5)
    assert np.cov(paths) == pytest.approx(
        expected.spread.years, abs=4 * largest * (2 / count) ** 0.5
    )
    assert 0.6 ** (8**0.5 / values["kappa"]) == pytest.approx(0.1397, abs=1e-4)


def test_trend_error_is_the_spread_of_least_squares_on_simulations():
    xy, years, generator = [[0, 0], [1, 0], [0, 3]], [0, 2, 3, 7], np.random.default_rng(0)
    seen = np.array([RHODES.simulate(xy, 8, generator)[years].ravel() for _ in range(4000)])
    seen += generator.normal(0, 0.2, seen.shape)
    ramp = RhodesJonzen(r=1, rho=0.3, sigma=0).simulate(xy, 8)[years].ravel()
    design = np.column_stack([np.ones(12), ramp])
    variance = np.linalg.inv(design.T @ np.linalg.solve(np.cov(seen.T), design))[1, 1]
    assert RHODES.trend_error(xy, years, 0.2) == pytest.approx(variance**0.5, rel=3 / 8000**0.5)


def test_a_memory_at_its_limit_is_probed_inwards():
    model = Gompertz(MESH, Poisson())
    visits = model.visits(plots(30), range(8))
    observed = model.simulate(KNOWN | {"alpha": 1}, visits)
    parameters = KNOWN | MEANS | {"rho": Parameter(0.985), "sigma_E": Parameter(0.1)}
    for ends in (0.98, 0.99), (-0.99, -0.98):
        fit = Laplace(model, parameters, {"rho": ends}).fit(visits, observed, thorough=False)
        assert fit.estimates["rho"] in ends and np.isfinite(fit.standard_errors["trend"])
