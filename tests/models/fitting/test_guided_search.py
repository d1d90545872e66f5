"""The search that a surrogate guides, against the plain one that solves at every step."""

from dataclasses import replace

import numpy as np
import pytest
from fieldplan.models import (
    Bernoulli,
    Gaussian,
    Grid,
    Independent,
    Landscape,
    NegativeBinomial,
    Observation,
    Parameter,
    Poisson,
    ReactionDiffusion,
    SurveyModel,
    ZeroInflated,
    replicate,
    traps,
)
from fieldplan.models.fitting import search
from fieldplan.models.fitting.likelihood import ALLOWED, Likelihood
from fieldplan.models.fitting.surface import CLOSE, Surface
from fieldplan.solvers import SolverError

POPULATION = ReactionDiffusion(
    Landscape(Grid(12, 12, 20, 20)),
    diffusion="D",
    reaction="r * u * (1 - u / K)",
    initial="20 * exp(-(hypot(x - 60, y - 60) / 50)^2)",
)
RATES = {"r": Parameter(0.5, 0.3, 0.8), "K": Parameter(50, 30, 80), "D": Parameter(100, 50, 200)}
SPREAD_OUT = [(x, y) for x in (50, 110, 170) for y in (50, 110, 170)]
AT_THE_FRONT = [(130, 110), (110, 150), (150, 70), (170, 130)]  # too sparse there to feel K
OBSERVATIONS = {
    "counts": (Poisson(), "u", {}),
    "clumped counts": (NegativeBinomial("k"), "u", {"k": Parameter(5, 1, 20)}),
    "lost counts": (ZeroInflated(Poisson(), "z"), "u", {"z": Parameter(0.2, 0, 0.9)}),
    "measurements": (Gaussian("s"), "u", {"s": Parameter(2, 0.1, 9)}),
    "presence": (Bernoulli(), "1 - exp(-0.05 * u)", {}),
}


def survey(kind="counts", places=SPREAD_OUT, **options):
    family, mean, more = OBSERVATIONS[kind]
    model = SurveyModel(POPULATION, Observation(family, mean, times=[3, 6, 9]))
    inference = Independent(model, RATES | more, "signs", workers=1, **options)
    truth = {name: each.value for name, each in inference.parameters.items()}
    return inference, truth, model.visits(traps(places * (6 if kind == "presence" else 1)))


@pytest.fixture
def solves(monkeypatch):
    """The values of every solve."""
    made = []
    predict = SurveyModel.predict

    def counted(model, values, *arguments):
        made.append(values)
        return predict(model, values, *arguments)

    monkeypatch.setattr(SurveyModel, "predict", counted)
    return made


def both_ways(solves, count, *arguments):
    """The guided replicates, the plain ones, and the solves that each guided one took."""
    inference, truth, visits = survey(*arguments, profile=False)
    checked = truth, tuple(truth), visits, count
    quick = replicate(inference, *checked, cache=False, workers=1)
    cost = len(solves) / count
    slow = replicate(replace(inference, guided=False), *checked, cache=False, workers=1)
    return quick, slow, cost


@pytest.mark.parametrize("kind", OBSERVATIONS)
def test_a_quick_check_gives_the_estimates_and_coverage_of_a_slow_one(solves, kind):
    quick, slow, cost = both_ways(solves, 40 if kind == "counts" else 12, kind)
    assert quick.failures == slow.failures and quick.on_bound == slow.on_bound
    # Each stops within √(2·CLOSE) standard errors of a summit that the solver may move by ALLOWED.
    gaps = abs(quick.estimates - slow.estimates) / slow.standard_errors
    assert np.nanmax(gaps) < 2 * (np.sqrt(2 * CLOSE) + ALLOWED)
    np.testing.assert_array_equal(quick.covered, slow.covered)
    assert cost < 5


def test_a_parameter_that_the_data_do_not_bound_fails_alike_and_soon(solves):
    quick, slow, cost = both_ways(solves, 30, "counts", AT_THE_FRONT)
    assert quick.failures == slow.failures and "not identifiable" in slow.failures
    np.testing.assert_array_equal(quick.covered, slow.covered)
    assert cost < 5


@pytest.mark.parametrize("places", [SPREAD_OUT, AT_THE_FRONT], ids=["strong", "weak"])
def test_each_estimate_is_a_summit_of_the_exact_likelihood(places):
    inference, truth, visits = survey(places=places, profile=False)
    repetition = inference.repetition(truth, visits)
    generator = np.random.default_rng(0)
    for _ in range(20):
        counts = repetition.simulate(generator)
        fit = repetition.fit(counts)
        surface = Surface.of(Likelihood(inference.model, RATES, visits, counts), "signs")
        there, exact = surface.descend(np.array(list(fit.estimates.values())), CLOSE, most=1)
        assert fit.converged and there.promise < ALLOWED**2 / 2
        assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=surface.noise)


def test_a_whole_fit_has_the_same_intervals_for_fewer_solves(solves):
    inference, truth, visits = survey()
    counts = inference.simulate(truth, visits, np.random.default_rng(0))
    quick = inference.fit(visits, counts)
    cost = len(solves)
    slow = replace(inference, guided=False).fit(visits, counts)
    assert cost < len(solves) - cost
    for name, error in slow.standard_errors.items():
        assert quick.estimates[name] == pytest.approx(slow.estimates[name], abs=1e-3 * error)
        assert quick.intervals[name] == pytest.approx(slow.intervals[name], abs=ALLOWED * error)


def test_the_plain_search_takes_over_from_a_guide_that_fails(monkeypatch):
    def broken(*_):
        raise SolverError("no likelihood")

    inference, truth, visits = survey(profile=False, starts=1)
    counts = inference.simulate(truth, visits, np.random.default_rng(0))
    slow = replace(inference, guided=False).fit(visits, counts)
    monkeypatch.setattr(search.Surrogate, "local", broken)
    assert inference.fit(visits, counts).estimates == slow.estimates


def test_an_estimate_that_runs_away_is_not_followed_into_stiff_values(solves, monkeypatch):
    reaction = "(r - m * (x > 120)) * u"
    model = SurveyModel(
        replace(POPULATION, reaction=reaction), Observation(Poisson(), times=[3, 6])
    )
    parameters = {"r": Parameter(0.3), "m": Parameter(0.2), "D": 100}
    inference = Independent(model, parameters, workers=1, profile=False)
    visits = model.visits(traps([(50, 50), (70, 90), (110, 50), (110, 70)]))
    # Fewer near the edge of the hostile land than even instant death there would leave.
    observed = np.round(model.predict({"r": 0.3, "m": 300, "D": 100}, visits).mean)
    observed[4:] = np.floor(0.8 * observed[4:])
    quick = inference.fit(visits, observed, thorough=False)
    monkeypatch.setattr(search, "_FADED", np.inf)
    whole = inference.fit(visits, observed, thorough=False)
    assert not quick.converged and not whole.converged
    assert 1 < quick.estimates["m"] < whole.estimates["m"] / 5
    assert quick.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.05)


def test_only_a_survey_that_plainly_fails_is_given_up():
    for places, made in (SPREAD_OUT, 30), (AT_THE_FRONT[3:] * 2, 20):
        inference, truth, visits = survey(places=places)
        options = {"may_give_up": True, "cache": False, "workers": 1}
        fits = replicate(inference, truth, tuple(truth), visits, 30, **options)
        assert len(fits) == made and (fits.failed >= 8) == (made == 20)
