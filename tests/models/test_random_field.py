import numpy as np
import pytest
from fieldplan.models import (
    Bernoulli,
    Binomial,
    Gaussian,
    NegativeBinomial,
    Poisson,
    RandomField,
    Visits,
    fractional_covariance,
    join_sites,
    plots,
    transects,
    traps,
)
from fieldplan.models.observation.random_field import Mixture
from fieldplan.solvers.runtime.errors import InputError
from scipy import optimize, stats
from scipy.spatial.distance import cdist


def test_correlations_follow_their_formulas():
    h = np.array([0, 1e-4, 0.3, 2, 50, 1e9])
    assert RandomField(sd=1, range=2, alpha=1.5).correlation(h) == pytest.approx(
        10 ** (-h / 2), abs=1e-8
    )

    def exact(distance):
        return fractional_covariance(distance, 1.0, 1.5) / fractional_covariance([0], 1.0, 1.5)

    reach = optimize.brentq(lambda distance: exact([distance])[0] - 0.1, 0.1, 10)
    field = RandomField(sd=1, range=reach, covariance="fractional")
    assert field.correlation(h) == pytest.approx(exact(h), abs=1e-8)


def test_windows_average_the_field_over_time():
    spans = np.array([[0, 4], [1, 2], [3, 7], [4, 4], [2, 2], [9, 9 + 1e-9], [4, 6], [0, 2]])
    visits = Visits(traps([[0, 0]]), np.zeros(8), *spans.T)
    felt, rows = RandomField(sd=2, range=1, memory=1.5).felt_by(visits), np.arange(8)
    times = spans[:, :1] + np.diff(spans) * (np.arange(400) + 0.5) / 400
    sums = [[np.exp(-abs(s[:, None] - t) / 1.5).mean() for t in times] for s in times]
    assert felt.between(rows, rows) == pytest.approx(4 * np.array(sums), rel=1e-4)
    assert felt.variances() == pytest.approx(felt.between(rows, rows).diagonal())
    assert (RandomField(sd=2, range=1).felt_by(visits).between(rows, rows) == 4).all()


def test_transects_and_plots_average_the_field_over_space():
    sites = join_sites(
        traps([[3, 2]], ["trap"]),
        transects([[(0, 0), (30, 0)]], 0.1, ["line"]),
        transects([[(0, 3), (12, 3)]], 8, ["strip"]),
        plots([[(0, 0), (10, 0), (10, 10), (0, 10)]], ["plot"]),
    )
    boxes = np.array([[3, 2, 3, 2], [0, 0, 30, 0], [0, -1, 12, 7], [0, 0, 10, 10]])
    even = stats.qmc.Sobol(2, seed=0).random(512)
    points = [box[:2] + even * (box[2:] - box[:2]) for box in boxes]
    field, rows = RandomField(sd=1, range=10), np.arange(4)
    means = [[field.correlation(cdist(a, b)).mean() for a in points] for b in points]
    felt = field.felt_by(Visits(sites, rows, 0, 0))
    assert felt.between(rows, rows) == pytest.approx(np.array(means), rel=0.03)
    assert felt.variances() == pytest.approx(felt.between(rows, rows).diagonal())
    assert field.unresolved(sites) == []
    assert RandomField(sd=1, range=1.5).unresolved(sites) == ["strip", "plot"]


@pytest.mark.parametrize(
    "families",
    [
        [Gaussian(0.5), Gaussian(2)],
        [Poisson(), NegativeBinomial("k")],
        [Bernoulli(), Binomial(5)],
        [Poisson(), Bernoulli()],
    ],
)
def test_moments_match_simulation(families):
    rng, rows, values = np.random.default_rng(0), np.arange(4), {"k": 3.0}
    field = 0.5 * 0.7 ** np.abs(rows - rows[:, None])
    means = np.array([0.8, 0.3, 0.1, 0.6])
    groups = list(zip(families, [rows[::2], rows[1::2]], strict=True))
    mixture = Mixture(groups, means[None], field.diagonal())
    drawn = mixture.simulate(rng.multivariate_normal(0 * means, field, 400_000), values, rng)
    drawn /= [getattr(family, "trials", 1) for family in families] * 2
    plain = np.array([families[k % 2].weight(means[[k]], values)[0] for k in rows])
    noise = 1 / mixture.weights(plain[None], [values])[0]
    expected = mixture.shared(field, rows, rows)[0] + np.diag(noise)
    scale = np.sqrt(expected.diagonal())
    assert (abs(drawn.mean(axis=0) - means) < 0.007 * scale).all()
    assert (abs(np.cov(drawn.T) - expected) < 0.02 * np.outer(scale, scale)).all()


def test_presences_have_the_bivariate_normal_covariance_under_the_strongest_field():
    means, rows = np.array([0.2, 0.9]), np.arange(2)
    field = np.array([[4, 3.9], [3.9, 4]])
    found = Mixture([(Bernoulli(), rows)], means[None], field.diagonal()).shared(field, rows, rows)
    both = stats.multivariate_normal(cov=[[1, 0.78], [0.78, 1]]).cdf(stats.norm.ppf(means))
    assert found[0, 0, 1] == pytest.approx(both - means.prod(), abs=1e-6)


def test_one_field_cannot_act_on_measurements_and_counts():
    with pytest.raises(InputError, match="cannot act on both"):
        Mixture([(Gaussian(), [0]), (Poisson(), [1])], np.ones((1, 2)), np.ones(2))
