import numpy as np
import pytest
from fieldplan.models.observation.biomass import Delta, Gamma, Lognormal, Tweedie
from fieldplan.models.observation.families import further_matrices
from scipy import integrate, special, stats

VALUES = {"phi": 0.8, "p": 1.6, "a": -0.5, "b": 0.4}
FAMILIES = [
    Tweedie("phi", "p"),
    Gamma("phi"),
    Lognormal("phi"),
    Delta(Gamma("phi"), "a", "b"),
    Delta(Lognormal("phi"), "a", "b"),
]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)


def sample(family, count, mean=3.2, values=VALUES):
    means = np.full(count, mean)
    return family.simulate(means, values, np.random.default_rng(0)), means


def exact_scores(family, observed, mean, values=VALUES):
    arguments = observed, mean, values
    further = family.further_scores(*arguments).values()
    return np.array([family.score(*arguments), family.dispersion_score(*arguments), *further])


def information(family, mean, values=VALUES):
    names = ["mean", *(each.given for each in family.own)]
    mean = np.array([mean])
    further = further_matrices(family, mean, np.eye(len(names))[:1], values, names)
    whole = np.zeros((len(names), len(names))) if further is None else further[0]
    whole[0, 0] += family.weight(mean, values)[0]
    whole[1, 1] += family.dispersion_weight(mean, values)[0]
    return whole


@each_family
def test_scores_are_the_slopes_of_the_likelihood(family):
    observed, mean = sample(family, 60)

    def moved(name, step):
        values = {k: v + step * (k == name) for k, v in VALUES.items()}
        return family.log_likelihood(observed, mean + step * (name == "mean"), values)

    names = ["mean", *(each.given for each in family.own)]
    slopes = [(moved(name, 1e-6) - moved(name, -1e-6)) / 2e-6 for name in names]
    np.testing.assert_allclose(exact_scores(family, observed, mean), slopes, atol=1e-6)


def assert_information_is_the_variance(family, mean, values):
    scores = exact_scores(family, *sample(family, 100_000, mean, values), values)
    products = scores[:, None] * scores[None]
    errors = products.std(axis=-1) / np.sqrt(scores.shape[1])
    assert (abs(products.mean(axis=-1) - information(family, mean, values)) < 4 * errors).all()


@each_family
def test_information_is_the_simulated_variance_of_the_scores(family):
    assert_information_is_the_variance(family, 3.2, VALUES)


@pytest.mark.parametrize(
    ("mean", "phi", "power"), [(0.3, 20, 1.5), (900, 0.1, 1.2), (6, 2, 1.01), (40, 3, 1.97)]
)
def test_tweedie_information_holds_at_the_extremes(mean, phi, power):
    assert_information_is_the_variance(FAMILIES[0], mean, {"phi": phi, "p": power})


@each_family
def test_the_mean_is_that_of_the_observation(family):
    observed, mean = sample(family, 200_000)
    expected, variance, _ = family.distribution(mean[:1], VALUES).stats("mvk")
    assert expected == pytest.approx(3.2)
    assert observed.mean() == pytest.approx(3.2, abs=4 * np.sqrt(variance[0] / len(mean)))
    assert observed.var() == pytest.approx(variance[0], rel=0.04)
    assert family.possible(observed).all()


@each_family
def test_the_distribution_function_is_the_integral_of_the_density(family):
    mean = np.array([3.2])
    law = family.distribution(mean, VALUES)

    def density(value):
        return np.exp(family.log_likelihood(np.array([value]), mean, VALUES))[0]

    zero = density(0.0) if family.possible(np.zeros(1))[0] else 0
    assert law.cdf(family.just_under(np.zeros(1))) == 0
    for value in np.array([[0.0], [0.4], [9.0]]):
        expected = zero + (integrate.quad(density, 0, value[0])[0] if value else 0)
        assert law.cdf(value) == pytest.approx(expected, abs=1e-7)
        assert law.sf(value) == pytest.approx(1 - expected, abs=1e-7)


@pytest.mark.parametrize("power", [1.01, 1.2, 1.5, 1.8, 1.99])
@pytest.mark.parametrize("phi", [0.02, 1, 4, 9, 30])
def test_tweedie_agrees_with_the_whole_sum_over_counts(power, phi):
    observed = np.geomspace(1e-3, 300, 25)
    mean = 1.1 * observed
    j = np.arange(1, 20_000)[:, None]
    count = stats.poisson(mean ** (2 - power) / (phi * (2 - power)))
    sums = stats.gamma(j * (2 - power) / (power - 1), scale=phi * (power - 1) * mean ** (power - 1))
    family = Tweedie(phi, power)
    expected = special.logsumexp(count.logpmf(j) + sums.logpdf(observed), axis=0)
    np.testing.assert_allclose(family.log_likelihood(observed, mean, {}), expected, atol=1e-7)
    below = count.pmf(0) + (count.pmf(j) * sums.cdf(observed)).sum(axis=0)
    np.testing.assert_allclose(family.distribution(mean, {}).cdf(observed), below, atol=1e-8)


def test_tweedie_agrees_with_mgcv():
    """The figures are those of `ldTweedie(y, mu = 12, p = 1.15, phi = 0.7)`."""
    found = Tweedie(0.7, 1.15).log_likelihood(np.array([0, 0.05, 3, 250]), np.full(4, 12.0), {})
    np.testing.assert_allclose(found, [-13.89271394, -19.139189787, -6.464588297, -434.317082976])
