from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from fieldplan.models import (
    Bernoulli,
    Binomial,
    Gaussian,
    Grid,
    Independent,
    Landscape,
    Likelihood,
    NegativeBinomial,
    Observation,
    Parameter,
    Poisson,
    ReactionDiffusion,
    SurveyModel,
    fit,
    forecast,
    join_sites,
    likelihood_ratio_test,
    plots,
    simulate,
    transects,
    traps,
)
from fieldplan.models.fitting.prediction import normal_draws
from fieldplan.models.fitting.result import Tied
from fieldplan.solvers import FieldplanWarning, InputError
from fieldplan.solvers.runtime.errors import Cause
from scipy import optimize, stats

LINE = "a + b * p + c * q"
TRUTH = {"a": 0.6, "b": 0.8, "c": -0.4, "s": 1.5}
FREE = {name: Parameter(0.1) for name in "abc"}
pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.FieldplanWarning")


def numbers(mapping):
    return np.array(list(mapping.values()))


@pytest.mark.parametrize(
    ("family", "mean", "theirs"),
    [
        (Poisson(), f"exp({LINE})", sm.families.Poisson()),
        (Bernoulli(), f"logistic({LINE})", sm.families.Binomial()),
        (Bernoulli(), f"1 - exp(-exp({LINE}))", sm.families.Binomial(sm.families.links.CLogLog())),
        (Binomial(7), f"logistic({LINE})", sm.families.Binomial()),
        (NegativeBinomial(2.0), f"exp({LINE})", sm.families.NegativeBinomial(alpha=0.5)),
        (Gaussian("s"), LINE, sm.families.Gaussian()),
    ],
)
def test_a_plain_glm_agrees_with_statsmodels(regression, family, mean, theirs):
    model, visits, matrix = regression(family, mean)
    observed = simulate(model, TRUTH, visits, 1)
    parameters = FREE | ({"s": Parameter(1.0)} if family.dispersion == "s" else {})
    ours = fit(model, parameters, visits, observed, profile=False)
    table = np.column_stack([observed, 7 - observed]) if family == Binomial(7) else observed
    expected = sm.GLM(table, matrix, theirs).fit(tol=1e-13)
    assert ours.converged and not ours.warnings
    np.testing.assert_allclose(numbers(ours.estimates)[:3], expected.params, atol=1e-6)
    np.testing.assert_allclose(numbers(ours.model_standard_errors)[:3], expected.bse, rtol=1e-6)
    assert ours.log_likelihood == pytest.approx(expected.llf, abs=1e-7)


def test_a_glm_in_the_starting_density_with_effort_agrees_too(regression):
    model, visits, matrix = regression(Poisson(), "u")
    model = replace(model, population=replace(model.population, initial=f"exp({LINE})"))
    effort = np.linspace(0.5, 3, len(visits))
    visits = replace(visits, start=2.0, end=2.0, effort=effort)
    observed = simulate(model, TRUTH, visits, 2)
    ours = fit(model, FREE, visits, observed)
    expected = sm.GLM(observed, matrix, sm.families.Poisson(), exposure=effort).fit(tol=1e-13)
    np.testing.assert_allclose(numbers(ours.estimates), expected.params, atol=1e-6)
    np.testing.assert_allclose(ours.own_covariance, expected.cov_params(), atol=1e-8)
    assert ours.aic == pytest.approx(expected.aic)


def test_the_size_of_a_negative_binomial_is_estimated(regression):
    model, visits, matrix = regression(NegativeBinomial("s"), f"exp(1 + {LINE})", 14)
    observed = simulate(model, TRUTH, visits, 3)
    ours = fit(model, FREE | {"s": Parameter(10.0)}, visits, observed)
    expected = sm.NegativeBinomial(observed, matrix).fit(disp=0, gtol=1e-10, maxiter=500)
    assert 1 / ours.estimates["s"] == pytest.approx(expected.params[-1], rel=1e-5)
    assert ours.log_likelihood == pytest.approx(expected.llf, abs=1e-7)


def test_counts_that_are_not_overdispersed_send_the_size_to_its_bound(regression):
    model, visits, _ = regression(NegativeBinomial("s"), "a")
    observed = 4.0 + np.arange(len(visits)) % 3
    with pytest.warns(FieldplanWarning, match=r"on a bound \(s = 1e\+06"):
        ours = fit(model, {"a": Parameter(1.0), "s": Parameter(1.0)}, visits, observed)
    assert ours.converged and ours.estimates["a"] == pytest.approx(5)


def test_profile_intervals_are_where_the_likelihood_has_fallen(regression):
    model, visits, matrix = regression(Poisson(), f"exp({LINE})", 3)
    observed = simulate(model, TRUTH, visits, 4)
    ours = fit(model, FREE, visits, observed)
    for k, name in enumerate("abc"):

        def excess(value, k=k):
            rest, offset = np.delete(matrix, k, 1), value * matrix[:, k]
            held = sm.GLM(observed, rest, sm.families.Poisson(), offset=offset).fit()
            return 2 * (ours.log_likelihood - held.llf) - stats.chi2.ppf(0.95, 1)

        centre, error = ours.estimates[name], ours.standard_errors[name]
        ends = [optimize.brentq(excess, centre, centre + side * 5 * error) for side in (-1, 1)]
        np.testing.assert_allclose(ours.intervals[name], ends, atol=3e-3 * error)


@pytest.mark.parametrize("profile", [False, True])
def test_intervals_with_an_unknown_sd_are_students(regression, profile):
    model, visits, matrix = regression(Gaussian("s"), LINE, 3)
    observed = simulate(model, TRUTH, visits, 5)
    ours = fit(model, FREE | {"s": Parameter(1.0)}, visits, observed, profile=profile)
    expected = sm.OLS(observed, matrix).fit().conf_int()
    np.testing.assert_allclose(numbers(ours.intervals)[:3], expected, atol=5e-3)


def test_a_likelihood_ratio_test_of_tied_parameters(regression):
    model, visits, matrix = regression(Poisson(), f"exp({LINE})")
    observed = simulate(model, TRUTH, visits, 6)
    whole = fit(model, FREE, visits, observed, profile=False)
    tied = fit(Tied(model, {"c": "-0.7 * b"}), FREE | {"c": 0.0}, visits, observed, profile=False)
    simpler = sm.GLM(observed, matrix @ [[1, 0], [0, 1], [0, -0.7]], sm.families.Poisson()).fit()
    test = likelihood_ratio_test(tied, whole)
    assert test.statistic == pytest.approx(2 * (whole.log_likelihood - simpler.llf), abs=1e-6)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1))
    with pytest.raises(InputError, match="must come first"):
        likelihood_ratio_test(whole, tied)
    with pytest.raises(InputError, match="not a special case"):
        likelihood_ratio_test(replace(tied, log_likelihood=0.0), whole)


def test_several_starts_find_the_higher_summit(regression):
    model, visits, _ = regression(Gaussian(0.5), "sin(w * x)")
    observed = simulate(model, {"w": 2.6}, visits, 7)
    estimator = Independent(model, {"w": Parameter(0.7, 0.1, 3)}, profile=False)
    assert abs(replace(estimator, starts=1).fit(visits, observed).estimates["w"] - 2.6) > 1
    found = replace(estimator, starts=8).fit(visits, observed)
    assert found.estimates["w"] == pytest.approx(2.6, abs=0.05)


def doubts(model, parameters, visits, observed, **options):
    return " ".join(Independent(model, parameters, **options).fit(visits, observed).warnings)


def test_each_warning_knows_its_cause(regression):
    model, visits, _ = regression(Poisson(), "exp(a + c + b * p)", 12)
    clumped = regression(NegativeBinomial(1.0), f"exp({LINE})", 12)[0]
    narrow = FREE | {"b": Parameter(0.1, 0, 0.2)}
    result = Independent(model, narrow, "ranges").fit(visits, simulate(clumped, TRUTH, visits))
    causes = {doubt.cause for doubt in replace(result, converged=False).warnings}
    assert causes >= {
        Cause.NOT_CONVERGED,
        Cause.NOT_IDENTIFIABLE,
        Cause.ON_BOUND,
        Cause.OVERDISPERSION,
    }


def test_a_second_summit_as_high_is_reported(regression):
    model, visits, _ = regression(Gaussian(0.5), "w ** 2")
    observed = simulate(model, {"w": 2}, visits)
    assert "other values fit about as well" in doubts(
        model, {"w": Parameter(1, -3, 3)}, visits, observed
    )


def test_a_fit_on_a_bound_says_so(regression):
    model, visits, _ = regression(Poisson(), f"exp({LINE})")
    observed = simulate(model, TRUTH, visits)
    narrow = FREE | {"b": Parameter(0.1, 0, 0.7)}
    assert "on a bound (b = 0.7)" in doubts(model, narrow, visits, observed, bounds="ranges")
    for bounds in (None, "signs", "none", {"b": (0, 5)}):
        assert not doubts(model, narrow, visits, observed, bounds=bounds)


def test_parameters_that_cannot_be_told_apart_get_no_standard_error(regression):
    model, visits, _ = regression(Poisson(), "exp(a + c + b * p)")
    found = Independent(model, FREE).fit(visits, simulate(model, TRUTH, visits))
    assert found.not_identifiable == ("a", "c") and "not identifiable" in found.warnings[0]
    assert np.isfinite(found.intervals["b"]).all() and np.isnan(found.derived("2 * a")[1])


def test_data_that_set_no_limit_are_reported(regression):
    model, visits, matrix = regression(Bernoulli(), f"logistic({LINE})")
    assert "perfectly" in doubts(model, FREE, visits, 1.0 * (matrix[:, 1] > 0))
    model, visits, _ = regression(Poisson(), "exp(a)")
    assert "perfectly" in doubts(model, {"a": Parameter(0.0)}, visits, np.zeros(len(visits)))


def test_overdispersion_and_a_mistyped_count_are_reported(regression):
    model, visits, _ = regression(Poisson(), f"exp({LINE})", 12)
    clumped = regression(NegativeBinomial(1.0), f"exp({LINE})", 12)[0]
    assert "overdispersion" in doubts(model, FREE, visits, simulate(clumped, TRUTH, visits))
    observed = simulate(model, TRUTH, visits)
    observed[10] += 40
    assert "observation 11: the value" in doubts(model, FREE, visits, observed)


@pytest.mark.parametrize("family", [Poisson(), Bernoulli(), NegativeBinomial(2.0), Gaussian(2.0)])
def test_quantile_residuals_are_normal_under_the_model(regression, family):
    model, visits, _ = regression(family, f"logistic({LINE})", 40)
    found = fit(model, FREE, visits, simulate(model, TRUTH, visits, 8), profile=False, starts=1)
    assert stats.kstest(found.residuals, "norm").pvalue > 0.001


@pytest.mark.parametrize(
    ("family", "value", "expected"),
    [
        (Poisson(), -1, "0 or more"),
        (Poisson(), 2.5, "whole number"),
        (Bernoulli(), 2, "0 or 1"),
        (Binomial(3), 4, "number of trials"),
        (Gaussian(), np.nan, "a number"),
    ],
)
def test_an_impossible_value_is_named(regression, family, value, expected):
    model, visits, _ = regression(family, "logistic(a)", 2)
    with pytest.raises(InputError, match=f"row c: found the value {value}; .*{expected}"):
        fit(model, FREE, visits, [0, 1, value, 0], rows=[f"row {name}" for name in "abcd"])


def spreading():
    population = ReactionDiffusion(
        Landscape(Grid(12, 12)),
        diffusion="D",
        reaction="r * u * (1 - u / 50)",
        initial="40 * exp(-(x + y) / 4)",
    )
    observations = {
        "trap": Observation(NegativeBinomial("k"), windows=[(0, 2), (3, 5)]),
        "line": Observation(Gaussian("s"), times=[2, 5]),
        "plot": Observation(Bernoulli(), "1 - exp(-u / 30)", times=[1, 4]),
    }
    sites = join_sites(
        replace(traps([[n, 12 - n / 2] for n in range(1, 12)]), samplers="trap"),
        replace(transects([[(1, 1), (9, 7)], [(1, 9), (5, 2)]], 0.5, "AB"), samplers="line"),
        replace(plots([[(2, 2), (4, 2), (3, 5)]], "P"), samplers="plot"),
    )
    model = SurveyModel(replace(population, tolerance=1e-8), observations)
    return model, model.visits(sites), {"D": 0.8, "r": 0.7, "k": 4.0, "s": 2.0}


def test_the_gradient_over_mixed_samplers_matches_finite_differences():
    model, visits, truth = spreading()
    parameters = {name: Parameter(value) for name, value in truth.items()}
    likelihood = Likelihood(model, parameters, visits, simulate(model, truth, visits))
    for name, slope in zip(truth, likelihood.at(truth).scores.sum(axis=0), strict=True):
        up, down = (likelihood.at(truth | {name: truth[name] + h})[0] for h in (1e-4, -1e-4))
        assert slope == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-5)


def test_very_precise_data_are_fitted_by_a_finer_solution():
    growth = ReactionDiffusion(Landscape(Grid(2, 2)), reaction="r * u", initial=10, tolerance=1e-2)
    model = SurveyModel(growth, Observation(Gaussian(1e-4), times=[3, 6]))
    observed = 10 * np.exp(0.7 * np.array([3, 6]))
    found = fit(model, {"r": Parameter(0.5, 0, 1)}, model.visits(traps([[1, 1]])), observed)
    assert abs(found.estimates["r"] - 0.7) < 0.05 * found.standard_errors["r"]


def test_a_forecast_has_the_closed_form_standard_error():
    growth = ReactionDiffusion(Landscape(Grid(2, 3)), reaction="r * u", initial="x + 9")
    model = SurveyModel(growth, Observation(Poisson(), times=[1, 2]))
    found = fit(model, {"r": Parameter(0.5, 0, 2)}, model.visits(traps([[1, 1]])), [20, 40])
    density, error = forecast(growth, found, [1, 4])
    np.testing.assert_allclose(density[1], 16 * (growth.landscape.grid.centres()[0] + 9), 1e-4)
    np.testing.assert_allclose(error[1], 4 * density[1] / np.sqrt(20 + 4 * 40), 1e-4)


@pytest.mark.parametrize("upper", [[np.inf, np.inf], [1.2, 2000.0]])
def test_draws_from_a_cut_normal_match_rejection(upper):
    centre, covariance = np.array([1.0, 1000.0]), np.array([[1.0, 990.0], [990.0, 1e6]])
    lower = np.array([-np.inf, 500.0])
    found = normal_draws(centre, covariance, lower, np.array(upper), 1000)
    every = np.random.default_rng(0).multivariate_normal(centre, covariance, 50_000)
    kept = every[((every > lower) & (every < upper)).all(axis=1)]
    for direction in ([1, 0], [0, 1], [1000, -1]):
        assert stats.ks_2samp(found @ direction, kept @ direction).pvalue > 0.001
