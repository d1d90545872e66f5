"""Fields on a mesh, what is expected given the data, and effects on a hidden state."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from fieldplan.models import (
    FieldSettings,
    Gaussian,
    Mixed,
    Parameter,
    Poisson,
    Prediction,
    RandomEffects,
    Visits,
    traps,
)
from fieldplan.models.fitting.likelihood import Likelihood
from fieldplan.models.fitting.marginal import Marginal, MarginalSearch
from fieldplan.models.fitting.prediction import expected_of, outlook_of
from fieldplan.models.fitting.surface import Surface
from fieldplan.models.observation import field_mesh
from fieldplan.models.observation.biomass import Delta, Gamma, Tweedie
from fieldplan.models.observation.field_mesh import MeshSharing, Resolution
from fieldplan.models.observation.random_effects import Sharing
from fieldplan.models.observation.repeat_visits import FACTOR, NMixture, Occupancy
from scipy import special, stats
from scipy.spatial.distance import cdist

TRUTH = {"a": 0.5, "b": 0.3, "c": 0.6, "s": 0.5, "w": 0.3, "k": 1.5, "power": 1.4, "e": -0.2}
TRUTH |= {"f": 0.6, "r": 40.0, "m": 1.5, "l": 0.7}
FIELD = FieldSettings(sd="f", range="r", memory="m", lasting="l")
EVERY = RandomEffects(site="s", time="w", field=FIELD)


def free(names):
    return {n: Parameter(TRUTH[n], -np.inf if n in "abce" else 0) for n in names}


def slopes_and_differences(inference, visits, sharing):
    observed = inference.simulate(TRUTH, visits, np.random.default_rng(0))
    surface = Surface.of(Likelihood(inference.model, inference.parameters, visits, observed), None)
    search = MarginalSearch(surface, Marginal(sharing, observed))
    here = search.of(surface.guess)
    steps = 1e-3 * np.eye(len(here.point))
    ends = [[search.at(here.point + way * step).value for way in (-1, 1)] for step in steps]
    return here.gradient, np.diff(ends)[:, 0] / 2e-3


@pytest.mark.parametrize(
    ("family", "own"), [(Tweedie("k", "power"), ["k", "power"]), (Delta(Gamma("k"), "e"), "ke")]
)
def test_the_gradient_on_a_mesh_matches_finite_differences(panel, family, own):
    model, visits = panel(family, sites=90, dates=3)
    inference = Mixed(model, free([*"abcswfrml", *own]), EVERY)
    sharing = MeshSharing(EVERY, TRUTH, visits, resolution=Resolution(25, 30))
    slopes, differences = slopes_and_differences(inference, visits, sharing)
    assert slopes == pytest.approx(differences, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize(("few", "error"), [(500, 2e-3), (0, 0.08)], ids=["exact", "mesh"])
def test_sums_of_gaussian_means_are_those_of_kriging(panel, monkeypatch, few, error):
    monkeypatch.setattr(field_mesh, "_FEW_VALUES", few)
    model, every = panel(Gaussian(0.4), sites=150, dates=3)
    field = FieldSettings(sd=0.5, range=60, memory=0, lasting=0.7)
    inference = Mixed(model, free("abc"), RandomEffects(site=0.3, time=0.2, field=field), starts=1)
    observed = inference.simulate(TRUTH, every, np.random.default_rng(0))
    seen = (every.site < 100) & (every.start < 1)
    fit = inference.fit(every.take(seen), observed[seen], thorough=False)
    assert (fit.effects.mesh is None) == bool(few)
    plain = model.predict(fit.values, every, list("abc"))
    ours = expected_of(fit, every, model.families(every), plain)

    xy = every.sites.xy[every.site]
    scaled = (3.2143 * cdist(xy, xy) / 60).clip(1e-9)
    same = every.start == every.start[:, None]
    prior = scaled * special.k1(scaled) * (0.49 + 0.25 * same)
    prior += 0.09 * (every.site == every.site[:, None]) + 0.04 * same
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + 0.16 * np.eye(seen.sum()), prior[seen]).T
    left = prior - gain @ prior[seen]
    weights = (every.start == np.unique(every.start)[:, None]) * (every.site >= 80) / 70
    expected = plain.mean + gain @ (observed - plain.mean)[seen]
    assert np.std(ours.mean - expected) < error
    assert ours.variances.mean() == pytest.approx(left.diagonal().mean(), rel=2 * error)
    assert ours.slopes == pytest.approx(plain.jacobian - gain @ plain.jacobian[seen], abs=3 * error)
    wanted = np.sqrt((weights @ left @ weights.T).diagonal())
    assert np.sqrt(ours.shared(weights).diagonal()) == pytest.approx(wanted, rel=2 * error)


def test_a_new_site_is_expected_to_be_average_and_not_typical(panel):
    model, every = panel(Poisson(), sites=41, dates=3)
    inference = Mixed(model, free("abcs"), RandomEffects(site="s"), starts=1)
    observed = inference.simulate(TRUTH, every, np.random.default_rng(0))
    fit = inference.fit(every.take(every.site < 40), observed[every.site < 40], thorough=False)
    new = every.take(every.site == 40)
    plain = model.predict(fit.values, new, list("abcs"))
    ours = expected_of(fit, new, model.families(new), plain)
    s = fit.values["s"]
    assert ours.mean == pytest.approx(plain.mean * np.exp(s**2 / 2))
    assert ours.slopes[:, 3] == pytest.approx(s * ours.mean, rel=1e-3)


def test_thousands_of_values_are_fitted_and_the_field_is_found(panel):
    model, visits = panel(Poisson(), sites=3000, dates=1)
    effects = RandomEffects(field=FieldSettings(sd="f", range="r"))
    start = free("ac") | {"b": 0, "f": Parameter(1, 0), "r": Parameter(10, 0)}
    inference = Mixed(model, start, effects, starts=1)
    observed = inference.simulate(TRUTH | {"f": 2.5, "a": 3}, visits, np.random.default_rng(0))
    fit = inference.fit(visits, observed, thorough=False)
    assert fit.converged and not fit.on_bound
    for name, truth in {"f": 2.5, "r": 40, "c": 0.6}.items():
        assert abs(fit.estimates[name] - truth) < 3 * fit.standard_errors[name]


@dataclass(frozen=True)
class Hidden:
    """A state whose link is a, and a chance of detection whose logit is b."""

    family: object

    def predict(self, values, visits, estimate=()):
        chance = special.expit(values["b"])
        state = (special.expit if self.family.limits[1] == 1 else np.exp)(values["a"])
        slopes = {"a": self.family.variance(state, {}), "b": chance * (1 - chance)}
        asked = visits.covariates.get(FACTOR)
        none = np.zeros(len(visits))
        by = (
            {"a": chance + none, "b": state + none}
            if asked is None
            else {"a": 1 - asked, "b": asked}
        )
        mean = state * chance + none if asked is None else np.where(asked, chance, state)
        columns = [by.get(name, none) * slopes.get(name, 0) for name in estimate]
        return Prediction(mean, np.reshape(columns, (-1, len(visits))).T)

    def families(self, visits):
        return [(self.family, np.arange(len(visits)))]


def seasons(sites, years, repeats=3):
    places = traps(np.random.default_rng(1).uniform(0, 100, (sites, 2)))
    times = np.tile(np.arange(years).repeat(repeats), sites)
    return Visits(places, np.arange(sites).repeat(years * repeats), times, times)


@pytest.mark.parametrize("family", [Occupancy(), NMixture()], ids=lambda f: f.name)
def test_the_gradient_under_a_hidden_state_matches_finite_differences(family):
    visits = seasons(15, 2)
    effects = replace(EVERY, field=FieldSettings(sd="f", range="r"))
    inference = Mixed(Hidden(family), free("abswfr"), effects)
    slopes, differences = slopes_and_differences(inference, visits, Sharing(effects, TRUTH, visits))
    assert slopes == pytest.approx(differences, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("family", [Occupancy(), NMixture()], ids=lambda f: f.name)
def test_site_effects_on_a_hidden_state_agree_with_plain_sums(family):
    visits = seasons(80, 4)
    model = Hidden(family)
    inference = Mixed(model, free("abs"), RandomEffects(site="s"), starts=1)
    observed = inference.simulate(TRUTH | {"s": 1.0}, visits, np.random.default_rng(0))
    fit = inference.fit(visits, observed)
    grid = np.linspace(-7, 7, 141)
    numbers = np.arange(2 if family.limits[1] == 1 else 200)

    def height(v):
        latent = v["a"] + v["s"] * grid
        law = (
            stats.bernoulli(special.expit(latent))
            if len(numbers) == 2
            else stats.poisson(np.exp(latent))
        )
        seen = stats.binom.pmf(observed.reshape(80, 4, 3, 1), numbers, special.expit(v["b"]))
        sites = (seen.prod(axis=2) @ law.pmf(numbers[:, None])).prod(axis=1)
        return np.log(sites @ stats.norm.pdf(grid) * 0.1).sum()

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(height(fit.values), abs=5e-3)
    promised = np.sqrt(inference.covariance(fit.values, visits).diagonal())
    for (name, error), promise in zip(fit.model_standard_errors.items(), promised, strict=True):
        ends = [height(fit.values | {name: fit.values[name] + d * error}) for d in (-0.01, 0.01)]
        assert abs(ends[1] - ends[0]) / 0.02 < 0.02
        assert name == "s" or promise == pytest.approx(error, rel=0.25)
    means = outlook_of(model, fit, visits).at_estimates.mean
    assert means.mean() == pytest.approx(observed.mean(), rel=0.05)
