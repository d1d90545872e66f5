from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
import shapely
from fieldplan.models import (
    Dispersal,
    Grid,
    Landscape,
    Movement,
    Parameter,
    ParticleInference,
    Particles,
    ParticleSurvey,
    Probes,
    Record,
    Release,
    Sites,
    Visits,
    exact_log_likelihood,
    plots,
    traps,
)
from fieldplan.solvers import InputError
from fieldplan.solvers.spectral.stable import log_density
from scipy import integrate, sparse, special, stats

TRUTH = {"B1": 0.3, "B2": 0.5, "sigma": 0.3, "lifetime": 3.0}
PARAMETERS = {name: Parameter(value, 0.01, 10) for name, value in TRUTH.items()}
PAPER = Particles(Release(0, 0, 1e4), sigma="sigma", drift=("B1", "B2"), lifetime="lifetime")
WINDOWS = traps([[0.5, 0.5], [-0.5, -0.5], [1.5, 2.5]])


def errors(kind, once):
    survey = ParticleSurvey(PAPER, Record(kind, times=[1, 3, 6], size=1))
    visits = survey.visits(WINDOWS).take([0, 4, 8] if once else np.arange(9))
    return (
        np.diag(ParticleInference(survey, PARAMETERS, samples=0).covariance(TRUTH, visits)) ** 0.5
    )


def test_reference_standard_errors():
    assert errors("locations", True) == pytest.approx([0.0051, 0.0049, 0.0036, 0.0896], abs=6e-5)
    assert errors("locations", False) == pytest.approx([0.0045, 0.0036, 0.0026, 0.0678], abs=6e-5)
    assert errors("counts", False) == pytest.approx([0.0213, 0.0124, 0.0052, 0.0818], abs=6e-5)
    assert np.isnan(errors("counts", True)).all()


def test_stable_densities():
    r = np.r_[0, np.geomspace(1e-7, 1e12, 60)]
    xy = np.c_[r, 0 * r]

    def density(alpha, at):
        return Particles(Release(0, 0, 1), sigma=1, alpha=alpha).intensity({}, at, 2)

    assert density(1, xy) == pytest.approx((1 + r**2) ** -1.5 / (2 * np.pi), rel=1e-8, abs=0)
    for alpha in 0.5, 1.5, 1.99:
        peak = special.gamma(2 / alpha) / (2 * np.pi * alpha)
        tail = (2**alpha * special.gamma(1 + alpha / 2) ** 2 * np.sin(np.pi * alpha / 2)) / np.pi**2
        found = density(alpha, xy[[0, -1]]) * [1, 1e12 ** (2 + alpha)]
        assert found == pytest.approx([peak, tail], rel=1e-4)
    for distance in 0.3, 3, 7:
        exact = integrate.quad(
            lambda k, d=distance: k * special.j0(k * d) * np.exp(-(k**1.9)), 0, 12
        )
        assert density(1.9, [distance, 0]) == pytest.approx(exact[0] / (2 * np.pi), rel=1e-6)


@pytest.mark.parametrize("sigma", [0.001, 0.1, 3])
def test_window_masses_for_any_width_of_cloud(sigma):
    survey = ParticleSurvey(PAPER, Record("counts", times=[1]))
    ell = shapely.box(-1, -1, 2, 2) - shapely.box(0.3 + sigma / 9, 0.5, 3, 3)
    found = survey.predict(TRUTH | {"sigma": sigma}, survey.visits(plots([ell]))).mean[0]
    x, y = stats.norm(0.3, sigma), stats.norm(0.5, sigma)
    whole = (x.cdf(2) - x.cdf(-1)) * (y.cdf(2) - y.cdf(-1))
    cut = (x.cdf(2) - x.cdf(0.3 + sigma / 9)) * (y.cdf(2) - 0.5)
    assert found == pytest.approx(1e4 * np.exp(-1 / 3) * (whole - cut), rel=1e-8)


def test_a_window_far_in_the_tail():
    survey = ParticleSurvey(
        Particles(Release(0, 0, 1), sigma=1), Record("counts", times=[1], size=8)
    )
    found = survey.predict({}, survey.visits(traps([[10.5, 0]]))).mean[0]
    assert found == pytest.approx(stats.norm.sf(6.5) * (1 - 2 * stats.norm.sf(4)), rel=1e-6, abs=0)


def test_deposits_in_the_long_run_are_a_bessel_function():
    xy = np.array([[0.01, 0], [0.4, 0.7], [-0.5, 0], [3, 6]])
    decay = np.sqrt(0.34 / 0.09**2 + 2 / (3 * 0.09))
    exact = (
        np.exp(xy @ [0.3, 0.5] / 0.09) * special.k0(decay * np.hypot(*xy.T)) / (3 * np.pi * 0.09)
    )
    assert PAPER.intensity(TRUTH, xy, 1e3, deposited=True) == pytest.approx(1e4 * exact, rel=1e-5)


@pytest.mark.parametrize("alpha", [2, 1.5])
def test_histograms_against_the_pde(alpha):
    particles = Particles(Release(0, 0, 3e5), sigma=1, alpha=alpha, drift=(0.4, -0.2), lifetime=4)
    (xy,), settled = particles.paths({}, [3], seed=1)
    grid = Grid(200, 200, 0.08, 0.08, -8.04, -8.04)
    population = Dispersal(
        Landscape(grid),
        Movement("fractional", rate=0.5, alpha=alpha),
        reaction="-u / 4",
        drift=(0.4, -0.2),
        releases=[particles.release],
    )
    cells = np.arange(grid.size)
    for start, state, factor in (3, "flying", 1), (0, "deposited", 1 / 4):
        probes = Probes(
            sparse.eye_array(grid.size, format="csr"), cells, 0.0 * cells + start, 0.0 * cells + 3
        )
        field = population.read({}, probes).reshape(8, 25, 8, 25) * factor * grid.cell_area
        expected = field.sum(axis=(1, 3))[::-1].T.ravel()
        edges = -8.04 + 2 * np.arange(9)
        found = np.histogram2d(*xy[(settled > 3) == (state == "flying")].T, [edges, edges])[
            0
        ].ravel()
        # The grid's own error, of about 1 %, is allowed for.
        assert (abs(found - expected) < 4 * np.sqrt(expected) + 0.015 * expected + 2).all()
        survey = ParticleSurvey(particles, Record("counts", state, times=[3], size=2))
        centres = np.mgrid[0:8, 0:8].reshape(2, -1).T * 2 - 7.04
        exact = survey.predict({}, survey.visits(traps(centres))).mean
        chi_square = ((found - exact) ** 2 / exact)[exact > 5]
        assert stats.chi2.sf(chi_square.sum(), len(chi_square)) > 0.001


MIXED = {
    "map": Record("locations", times=[1, 1.5], size=1, detection="p"),
    "count": Record("counts", times=[1.2], size=1.5),
    "tray": Record("locations", "deposited", times=[3], windows=[(1, 4)], size=1),
    "any": Record("presence", times=[1, 1.1], size=0.12),
    "slide": Record("presence", "deposited", times=[2], size=0.15),
}
MIXED_SITES = Sites(
    list(MIXED),
    shapely.points([[0.5, 0.5], [0.4, 0.4], [0.7, 0.7], [0.3, 0.5], [0.3, 0.4]]),
    samplers=list(MIXED),
)


@pytest.mark.parametrize("alpha", [2, "alpha"])
def test_scores_and_information_against_differences(alpha):
    particles = replace(PAPER, alpha=alpha, release=Release("x0", "-x0", "n"))
    survey = ParticleSurvey(particles, MIXED)
    values = TRUTH | {"x0": 0.05, "n": 200.0, "p": 0.6} | ({"alpha": 1.4} if alpha != 2 else {})
    visits = survey.visits(MIXED_SITES)
    inference = ParticleInference(survey, {name: Parameter(v) for name, v in values.items()})
    likelihood = inference.likelihood(visits, survey.simulate(values, visits))
    found = likelihood.at(values)
    for column, (name, value) in enumerate(values.items()):
        up, down = (likelihood.at(values | {name: value * f}) for f in (1.0001, 0.9999))
        slope = (up.log_likelihood - down.log_likelihood) / (2e-4 * value)
        assert found.scores[:, column].sum() == pytest.approx(slope, rel=1e-4, abs=1e-4)
        assert found.jacobian[:, column] == pytest.approx(
            (up.mean - down.mean) / (2e-4 * value), 1e-4, 1e-8
        )
    assert found.information == pytest.approx(
        survey.information(values, visits, list(values)).sum(0)
    )


@pytest.mark.parametrize(("names", "alpha"), [(list(MIXED), 2), (["any", "slide"], 1.5)])
def test_the_sandwich_is_the_variance_of_simulated_scores(names, alpha):
    survey = ParticleSurvey(replace(PAPER, alpha=alpha, release=Release(0, 0, "n")), MIXED)
    visits = survey.visits(MIXED_SITES.take(MIXED_SITES.index(names)))
    if alpha != 2:
        visits = visits.take([0, 0, 1, 2, 2])
    values, generator = TRUTH | {"p": 0.6, "n": 60.0}, np.random.default_rng(0)
    unknown = {
        name: Parameter(values[name]) for name in (["n", "B1", "sigma"] if alpha == 2 else "n")
    }
    inference = ParticleInference(survey, unknown | values | unknown)
    cloud, expected = survey.expected(values, visits, list(unknown))
    scores = []
    for _ in range(1500):
        data, total = survey.simulate(values, visits, generator), 0
        for each, value, points in zip(expected, data.values, data.points, strict=True):
            mean, slope = each.prediction
            if points is not None:
                own = log_density(points, cloud.plume, each.ages, cloud.table)[1]
                total += own.sum(axis=0) @ each.chain - slope
            else:
                total += (
                    (value - mean)
                    * slope
                    / (mean * (1 - mean * (each.look.record.kind == "presence")))
                )
        scores.append(total)
    inverse = replace(inference, samples=0).covariance(values, visits)
    spread = (np.array(scores) @ inverse).std(axis=0)
    promised = np.diag(inference.covariance(values, visits)) ** 0.5
    assert spread == pytest.approx(promised, rel=0.06)
    assert (promised > 1.2 * np.diag(inverse) ** 0.5).any()


def test_looking_twice_at_once_adds_nothing():
    survey = ParticleSurvey(
        replace(PAPER, release=Release(0, 0, 1e12)), Record("locations", size=1e-2)
    )
    inference = ParticleInference(survey, TRUTH | {"sigma": Parameter(0.3)})
    once, twice = (Visits(WINDOWS, [0] * n, 1, 1) for n in (1, 2))
    assert inference.covariance(TRUTH, twice) == pytest.approx(
        inference.covariance(TRUTH, once), 1e-3, 0
    )


def test_two_whole_censuses_have_a_known_sandwich():
    survey = ParticleSurvey(
        Particles(Release(0, 0, 100), sigma=1, drift=("v", 0)),
        Record("locations", times=[1, 4], size=40),
    )
    found = ParticleInference(survey, {"v": Parameter(0)}).covariance(
        {"v": 0}, survey.visits(traps([[0, 0]]))
    )
    assert found[0, 0] == pytest.approx((1 + 4 + 2) / (100 * 5**2), rel=0.01)


def test_alpha_is_recovered_from_particles():
    survey = ParticleSurvey(replace(PAPER, alpha="alpha"), Record("counts", times=[1, 3], size=1))
    visits = survey.visits(traps(np.mgrid[-1:3, -1:3].reshape(2, -1).T))
    inference = ParticleInference(survey, PARAMETERS | {"alpha": Parameter(1.9, 1, 1.99)}, starts=1)
    found = inference.fit(visits, survey.simulate(TRUTH | {"alpha": 1.5}, visits))
    assert found.converged and found.standard_errors["alpha"] < 0.03
    for name, truth in (TRUTH | {"alpha": 1.5}).items():
        assert abs(found.estimates[name] - truth) < 3.5 * found.standard_errors[name]


@pytest.mark.parametrize("window", [None, shapely.box(0, 0, 1, 2)])
def test_exact_likelihood_against_enumeration(window):
    few = replace(PAPER, release=Release(0, 0, 5))
    first = np.array([[0.1, 0.4], [0.5, 0.5], [0.2, 0.9], [0.6, 0.1]])
    second, alive = np.array([[0.5, 1.1], [0.9, 0.8]]), np.exp(-1 / 3)
    laws = [stats.norm(np.add(start, (0.3, 0.5)), 0.3) for start in first]
    seen = [alive * ((law.cdf([1, 2]) - law.cdf(0)).prod() if window else 1) for law in laws]
    total = 0
    for pair in permutations(range(4), 2):
        unseen = np.prod([1 - seen[i] for i in range(4) if i not in pair])
        total += unseen * np.prod(
            [alive * laws[i].pdf(xy).prod() for i, xy in zip(pair, second, strict=True)]
        )
    start = (
        np.log(5 * alive * stats.norm((0.3, 0.5), 0.3).pdf(first).prod(axis=1)).sum() - 5 * alive
    )
    found = exact_log_likelihood(few, TRUTH, [1, 2], [first, second], last_window=window)
    assert found == pytest.approx(start + np.log(total))
    assert exact_log_likelihood(few, TRUTH, [1, 2], [second, first]) == -np.inf


def test_the_exact_likelihood_checks_the_pseudo_likelihood():
    few, times = replace(PAPER, release=Release(0, 0, 5)), [1, 1.5, 2]
    survey = ParticleSurvey(few, Record("locations", times=times, size=12))
    visits = survey.visits(traps([[0, 0]]))
    inference = ParticleInference(survey, TRUTH | {"sigma": Parameter(0.3)})
    scores = []
    for seed in range(300):
        data = survey.simulate(TRUTH, visits, seed)
        up, down = (
            exact_log_likelihood(few, TRUTH | {"sigma": s}, times, data.points)
            for s in (0.3001, 0.2999)
        )
        scores.append((up - down) / 2e-4)
    assert abs(np.mean(scores)) < 3.5 * stats.sem(scores)
    assert 1 / np.var(scores) < inference.covariance(TRUTH, visits)[0, 0]
    once = survey.simulate(TRUTH, visits.take([0]), 1)
    pseudo = inference.likelihood(once.visits, once).at(TRUTH).log_likelihood
    assert exact_log_likelihood(few, TRUTH, [1], once.points) == pytest.approx(pseudo)


@pytest.mark.parametrize(
    ("changes", "record", "words"),
    [
        ({"sigma": -1}, {}, "sigma is -1"),
        ({"alpha": 2.5}, {}, "0.5 to 2"),
        ({"alpha": "2 + B1 - 0.3"}, {}, "cannot be estimated at 2"),
        ({"lifetime": 0}, {}, "lifetime"),
        ({"drift": ("t", 0)}, {}, "parameters only"),
        ({"start_time": 1}, {}, "not after the release"),
        ({"lifetime": None}, {"state": "deposited"}, "never deposited"),
        ({"release": Release("B1", 0.5, 9)}, {"state": "deposited"}, "infinitely dense"),
        ({"alpha": 0.5}, {"state": "deposited"}, "too narrow"),
        ({}, {"size": None}, "needs a `size`"),
        ({}, {"detection": 2}, "at most 1"),
        ({}, {"windows": [(1, 2)]}, "for deposits"),
        ({}, {"kind": "count"}, "did you mean 'counts'"),
    ],
)
def test_mistakes(changes, record, words):
    with pytest.raises(InputError, match=words):
        record = Record(**{"kind": "locations", "times": [1], "size": 1} | record)
        survey = ParticleSurvey(replace(PAPER, **changes), record)
        survey.information(TRUTH, survey.visits(WINDOWS), ["B1"])
