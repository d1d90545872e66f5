"""The Laplace likelihood, against equation 4 written out with dense matrices."""

import numpy as np
import pytest
from fieldplan.models import (
    Bernoulli,
    Calendar,
    Gaussian,
    Gompertz,
    Laplace,
    MaternMesh,
    Parameter,
    Poisson,
    phenology,
    traps,
)
from fieldplan.models.trend.dynamics import TrendCoordinates, limits_of
from fieldplan.models.trend.inference import Outlook
from fieldplan.models.trend.marginal import TrendSearch
from fieldplan.models.trend.units import Units
from fieldplan.solvers.latent import posterior as few
from fieldplan.solvers.latent import posterior as sparse
from fieldplan.solvers.latent.cholesky import factorise
from scipy import optimize, stats
from scipy.linalg import block_diag
from scipy.special import expit

MESH = MaternMesh.grid((0, 0, 5, 4), 1)
VALUES = dict(alpha=0.2, r=0.05, phi=0.3, rho=0.4, kappa=0.8, sigma_E=0.6, sigma_O0=0.3)
VALUES |= dict(sigma_O1=0.08, sigma_plot=0.4, sigma_year=0.3)
YEARS = 5


@pytest.fixture(params=["sparse", "few"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(few, "MOST_UNITS", 0 if request.param == "sparse" else 2500)


def survey(model, days=(1,), plots=12, years=(0, 1, 2, 4)):
    generator = np.random.default_rng(0)
    sites = traps(generator.uniform(0, 4, (plots, 2)))
    visits = model.visits(sites, model.start + np.array(years), days)
    return visits.take(generator.random(len(visits)) < 0.8)


def written_out(values, visits):
    """Mean, loadings and covariance of (Ω₀, Ω₁, every E, plot effects, year effects), and of Ω₁."""
    v, n, t = values, len(MESH), visits.start.astype(int)
    mass, stiffness = MESH.mesh.mass(lumped=True).toarray(), MESH.mesh.stiffness().toarray()
    root = np.linalg.inv(v["kappa"] ** 2 * mass + stiffness)
    matern = 4 * np.pi * v["kappa"] ** 2 * root @ mass @ root
    fields = np.eye(n * (2 + YEARS)).reshape(2 + YEARS, n, -1)
    means = [v["alpha"] / (1 - v["rho"]) + v["phi"]]
    loads = [fields[0] / (1 - v["rho"]) + fields[2]]
    for year in range(1, YEARS):
        means.append(v["alpha"] + year * v["r"] + v["rho"] * means[-1])
        loads.append(fields[0] + year * fields[1] + v["rho"] * loads[-1] + fields[2 + year])
    reading = MESH.interpolation(visits.sites.xy).toarray()[visits.site]
    plots, years = np.eye(len(visits.sites)), np.eye(YEARS)
    design = np.einsum("in,inl->il", reading, np.array(loads)[t])
    design = np.hstack([design, plots[visits.site], years[t]])
    spreads = [v["sigma_O0"], v["sigma_O1"], *[v["sigma_E"]] * YEARS]
    own = v["sigma_plot"] ** 2 * plots, v["sigma_year"] ** 2 * years
    return np.array(means)[t], design, block_diag(*[s**2 * matern for s in spreads], *own)


def normal(values, visits):
    mean, design, prior = written_out(values, visits)
    return mean, design @ prior @ design.T + values["sd"] ** 2 * np.eye(len(mean))


def test_gaussian_likelihood_is_exact(either_way):
    model, values = Gompertz(MESH, Gaussian("sd")), VALUES | {"sd": 0.4}
    visits = survey(model, days=(1, 1))
    observed = model.simulate(values, visits)
    exact = stats.multivariate_normal(*normal(values, visits)).logpdf(observed)
    found = Laplace(model, values).log_likelihood(values, visits, observed)
    assert found == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("detection", [1, 0.6])
def test_bernoulli_likelihood_is_that_of_a_dense_laplace(either_way, detection):
    model = Gompertz(MESH, detection=detection)
    visits = survey(model, days=(1,) if detection == 1 else (1, 1, 1))
    y = model.simulate(VALUES, visits)
    _, first, unit = np.unique(
        visits.site * 9 + visits.start, return_index=True, return_inverse=True
    )
    mean, design, prior = written_out(VALUES, visits.take(first))
    precision = np.linalg.inv(prior)
    if_there = np.ones(len(first))
    np.multiply.at(if_there, unit, np.where(y, detection, 1 - detection))
    if_absent = np.bincount(unit, y) == 0
    latent = np.zeros(len(prior))
    for _ in range(30):
        there = expit(mean + design @ latent)
        chance = there * if_there + (1 - there) * if_absent
        score = there * (1 - there) * (if_there - if_absent) / chance
        hessian = precision + design.T @ ((score**2 - score * (1 - 2 * there))[:, None] * design)
        latent += np.linalg.solve(hessian, design.T @ score - precision @ latent)
    dense = np.log(chance).sum() - latent @ precision @ latent / 2
    dense -= np.linalg.slogdet(prior @ hessian)[1] / 2
    assert Laplace(model, VALUES).log_likelihood(VALUES, visits, y) == pytest.approx(
        dense, abs=1e-8
    )


@pytest.mark.parametrize("family", [Bernoulli(), Poisson(), Gaussian("sd")], ids=lambda f: f.name)
def test_gradient_matches_finite_differences(either_way, family):
    seasonal = f"p * ({phenology('logistic-product')})"
    options = {"start": 2001, "calendar": Calendar("2001-01-01"), "detection": seasonal}
    model = Gompertz(MESH, family, covariates="b * x", **options)
    values = VALUES | dict(b=-0.1, p=0.8, rise=0.05, spring=90, autumn=200)
    values |= {"sd": 0.4} if family.dispersion else {}
    visits = survey(model, days=(100, 150, 190))
    limits = limits_of(dict.fromkeys(values, (-np.inf, np.inf)), values, MESH, "sd")
    coordinates = TrendCoordinates.for_search(values, limits, "sd").anchored(
        limits, np.arange(YEARS)
    )
    marginal = TrendSearch(Units(model, visits), model.simulate(values, visits), coordinates)
    point = coordinates.point(values)
    assert coordinates.natural(point) == pytest.approx(values)
    height = lambda at: -marginal.evaluate(at).mode.log_likelihood  # noqa: E731
    slopes = [
        sum(w * (height(point + k * h) - height(point - k * h)) for k, w in ((1, 8), (2, -1)))
        / (12 * h.sum())
        for h in np.diag(2e-3 * point)
    ]
    assert marginal.evaluate(point).gradient == pytest.approx(slopes, abs=2e-6)


@pytest.mark.parametrize("factor", [1.001, 1.3, 5])
def test_the_last_evaluations_factor_saves_work_and_changes_nothing(monkeypatch, factor):
    monkeypatch.setattr(few, "MOST_UNITS", 0)
    model = Gompertz(MESH, Poisson())
    visits = survey(model, plots=30)
    coordinates = TrendCoordinates.plain(VALUES, ["alpha", "kappa", "sigma_E", "sigma_plot"])
    given = Units(model, visits), model.simulate(VALUES, visits), coordinates
    point = coordinates.point(VALUES)
    afresh = TrendSearch(*given).evaluate(factor * point)
    guided = TrendSearch(*given)
    guided.at(point)
    factors = []
    monkeypatch.setattr(sparse, "factorise", lambda *a: factors.append(1) or factorise(*a))
    assert guided.evaluate(factor * point).gradient == pytest.approx(afresh.gradient, abs=1e-7)
    assert factor > 1.01 or len(factors) == 1


def test_simulator_has_the_moments_of_equation_4():
    model, values = Gompertz(MESH, Gaussian("sd")), VALUES | {"sd": 0.4}
    visits, generator = survey(model, plots=3), np.random.default_rng(0)
    state = (units := Units(model, visits)).at(values)
    latent = state.mean + state.prior.draw(generator, 20_000).T
    mean, covariance = normal(values, visits)
    scaled = np.linalg.solve(
        np.linalg.cholesky(covariance - 0.16 * np.eye(len(mean))), (latent - mean).T
    )
    assert abs(scaled.mean(axis=1)).max() < 0.03
    assert abs(np.cov(scaled) - np.eye(len(units))).max() < 0.04


@pytest.fixture(scope="module")
def gaussian_fit():
    model, truth = Gompertz(MESH, Gaussian("sd")), VALUES | {"sd": 0.3, "sigma_O1": 0.3}
    names = ["alpha", "r", "rho", "kappa", "sigma_E", "sigma_O1", "sd"]
    visits = survey(model, plots=40, years=range(YEARS))
    observed = model.simulate(truth, visits)
    laplace = Laplace(model, truth | {name: Parameter(0.5) for name in names}, refine=False)
    return laplace, truth, names, visits, observed, laplace.fit(visits, observed)


def test_fit_and_errors_are_those_of_the_exact_likelihood(gaussian_fit):
    _, truth, names, visits, observed, fit = gaussian_fit

    def height(point):
        mean, covariance = normal(truth | dict(zip(names, point, strict=True)), visits)
        left = observed - mean
        return (np.linalg.slogdet(covariance)[1] + left @ np.linalg.solve(covariance, left)) / 2

    point, steps = np.array(list(fit.estimates.values())), 1e-3 * np.eye(len(names))
    errors = np.array(list(fit.standard_errors.values()))
    assert fit.converged and abs(optimize.approx_fprime(point, height, 1e-7) * errors).max() < 0.01
    hessian = [
        [
            sum(i * j * height(point + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    assert errors == pytest.approx(
        np.diag(np.linalg.inv(np.array(hessian) / 4e-6)) ** 0.5, rel=0.01
    )


def test_local_trend_is_the_conditional_normal(gaussian_fit):
    laplace, truth, _, visits, observed, _ = gaussian_fit
    # With only the means to estimate, universal kriging is exact.
    free = {"alpha": Parameter(0), "r": Parameter(0)}
    fit, n = Laplace(laplace.model, truth | free).fit(visits, observed), len(MESH)
    mean, covariance = normal(fit.values, visits)
    _, design, prior = written_out(fit.values, visits)
    reading = MESH.interpolation(xy := [[0.3, 0.2], [2.5, 3.1], [5, 4]]).toarray()
    across = reading @ prior[n : 2 * n] @ design.T
    gain = np.linalg.solve(covariance, across.T).T
    slopes = np.array([normal(fit.values | {k: fit.values[k] + 1}, visits)[0] - mean for k in free])
    left = [0, 1] - gain @ slopes.T
    variance = reading @ prior[n : 2 * n, n : 2 * n] @ reading.T - gain @ across.T
    variance += left @ np.linalg.solve(slopes @ np.linalg.solve(covariance, slopes.T), left.T)
    trend, error = fit.local_trend(xy)
    assert trend == pytest.approx((fit.values["r"] + gain @ (observed - mean)) / 0.6, abs=1e-6)
    assert error == pytest.approx(np.diag(variance) ** 0.5 / 0.6, rel=1e-4)


def test_promise_is_the_fisher_information(gaussian_fit):
    laplace, truth, names, visits, *_ = gaussian_fit
    inverse, means, spreads = np.linalg.inv(normal(truth, visits)[1]), [], []
    for name in names:
        ahead, behind = (normal(truth | {name: truth[name] + h}, visits) for h in (1e-5, -1e-5))
        means.append((ahead[0] - behind[0]) / 2e-5)
        spreads.append(inverse @ (ahead[1] - behind[1]) / 2e-5)
    fisher = means @ inverse @ np.transpose(means) + np.einsum("aij,bji->ab", spreads, spreads) / 2
    exact, found = np.diag(np.linalg.inv(fisher)), np.diag(laplace.covariance(truth, visits))
    assert found**0.5 == pytest.approx(exact**0.5, rel=0.1)  # the traces come from random probes


def test_planned_visits_are_conditioned_on_earlier_ones(gaussian_fit):
    laplace, truth, _, visits, observed, _ = gaussian_fit
    order, made = np.argsort(visits.start, kind="stable"), int((visits.start < 3).sum())
    visits, observed = visits.take(order), observed[order][:made]
    outlook = Outlook(laplace.model, truth, ["alpha", "r"], visits, observed)
    (mean, whole), (slopes, shared, known) = normal(truth, visits), outlook.conditioned([0, 1])
    every = laplace.model.predict(truth, visits, ["alpha", "r"]).jacobian
    total = known + slopes.T @ np.linalg.solve(shared + 0.09 * np.eye(len(shared)), slopes)
    assert total == pytest.approx(every.T @ np.linalg.solve(whole, every))
    gain = np.linalg.solve(whole[:made, :made], whole[:made, made:]).T
    centre = mean[made:] + gain @ (observed - mean[:made])
    root = np.linalg.cholesky(whole[made:, made:] - gain @ whole[:made, made:])
    generator = np.random.default_rng(0)
    scaled = np.linalg.solve(
        root, np.array([outlook.simulate(generator) - centre for _ in range(200)]).T
    )
    assert abs(scaled.mean(axis=1)).max() < 0.3 and scaled.std() == pytest.approx(1, abs=0.03)


def test_information_of_repeated_visits_is_that_of_an_occupancy_model():
    """MacKenzie and Royle (2005) give the variance of occupancy in closed form."""
    model, there, found = Gompertz(MESH, detection="p"), expit(0.4), 1 - 0.5**3
    values = dict(alpha=Parameter(0.4), r=0, rho=0, kappa=1, sigma_E=0, p=Parameter(0.5))
    visits = model.visits(traps(np.random.default_rng(0).uniform(0, 4, (50, 2))), 0, (1, 1, 1))
    variance = Laplace(model, values).covariance(values | {"alpha": 0.4, "p": 0.5}, visits)[0, 0]
    expected = there / 50 * (1 - there + (1 - found) / (found - 3 * 0.5 * 0.5**2))
    assert variance * (there * (1 - there)) ** 2 == pytest.approx(expected, rel=1e-3)
