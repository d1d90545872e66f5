"""How far an estimate may go: as far as its model is defined."""

from dataclasses import replace

import numpy as np
import pytest
from fieldplan.models import (
    Bernoulli,
    ByClass,
    Community,
    Dispersal,
    Gaussian,
    Grid,
    Landscape,
    Movement,
    NegativeBinomial,
    Observation,
    Occupancy,
    Parameter,
    Particles,
    ParticleSurvey,
    Poisson,
    ReactionDiffusion,
    Record,
    Release,
    State,
    SurveyModel,
    ZeroInflated,
)
from fieldplan.models.fitting.bounds import ANY, CHANCE, POSITIVE, bounds_of

MAP = Landscape(Grid(2, 2), {"wood": np.eye(2), "height": 100 + 50 * np.eye(2)})
GUESS = Parameter(0.3, 0.2, 0.4)
COUNTS = Observation(Poisson())


def spans(model, names):
    return tuple(bounds_of(dict.fromkeys(names, GUESS), None, model).values())


@pytest.mark.parametrize(
    ("formulas", "expected"),
    [
        ({"reaction": "a * u * (1 - u / b)"}, (ANY, POSITIVE)),
        ({"reaction": "a - b * u"}, (POSITIVE, ANY)),
        ({"reaction": "-a * u / (b + u)"}, (ANY, POSITIVE)),
        ({"diffusion": "a", "drift": ("b", 0)}, (POSITIVE, ANY)),
        ({"diffusion": "a * exp(b * height)"}, (POSITIVE, ANY)),
        ({"diffusion": "a + b * wood"}, (POSITIVE, ANY)),
        ({"diffusion": "a + b * height"}, (ANY, ANY)),
        ({"diffusion": "a * (1 - wood) + b * wood"}, (POSITIVE, POSITIVE)),
        ({"diffusion": "D", "by_class": {"D": ByClass("wood", {0: "a", 1: "b"})}}, (POSITIVE,) * 2),
        ({"initial": "exp(a + b * x)"}, (ANY, ANY)),
        ({"initial": "a * (1 + b * height)"}, (POSITIVE, (-1 / 150, np.inf))),
        ({"initial": "a * exp(-x^2 / b^2)"}, (POSITIVE, POSITIVE)),
        ({"releases": [Release("a", 1, "b")]}, ((0, 2), POSITIVE)),
    ],
)
def test_a_parameter_of_the_population_is_confined_by_its_role(formulas, expected):
    assert spans(SurveyModel(ReactionDiffusion(MAP, **formulas), COUNTS), "ab") == expected


@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        (Observation(Bernoulli(), "a * exp(-b * t)"), (CHANCE, ANY)),
        (Observation(Bernoulli(), "logistic(a + b * x)"), (ANY, ANY)),
        (Observation(Bernoulli(), "1 - exp(-a * u)", effort="b"), (POSITIVE, POSITIVE)),
        (Observation(Bernoulli(), "1 - (1 - a)^u", detection="b"), (CHANCE, CHANCE)),
        (Observation(Occupancy(), "a", detection="b"), (CHANCE, CHANCE)),
        (Observation(Poisson(), "a * u", detection="b"), (POSITIVE, CHANCE)),
        (Observation(Gaussian("b"), "a * u"), (ANY, POSITIVE)),
        (Observation(ZeroInflated(NegativeBinomial("a"), "b")), (POSITIVE, (0, 0.999))),
    ],
)
def test_a_parameter_of_the_observation_is_confined_by_its_role(observation, expected):
    assert spans(SurveyModel(ReactionDiffusion(MAP, initial=1), observation), "ab") == expected


def test_a_state_that_is_observed_as_a_chance_starts_as_one():
    model = SurveyModel(ReactionDiffusion(MAP, initial="a"), Observation(Bernoulli()))
    assert spans(model, "a") == (CHANCE,)


def test_what_one_state_gives_another_is_not_negative():
    states = {"young": State(reaction="(a - b) * young"), "old": State(reaction="b * young")}
    assert spans(SurveyModel(Community(MAP, states), COUNTS), "ab") == (ANY, POSITIVE)


def test_jumps_and_particles_have_their_own_limits():
    jumps = Dispersal(MAP, Movement("fractional", rate="a", alpha="b"), reaction="c * u")
    assert spans(SurveyModel(jumps, COUNTS), "abc") == (POSITIVE, (0, 2), ANY)
    spores = Particles(Release(0, 0, 100), sigma="a", drift=("b", 0))
    survey = ParticleSurvey(spores, Record("counts", times=[1], size=1, detection="c"))
    assert spans(survey, "abc") == (POSITIVE, ANY, CHANCE)


def test_stated_bounds_rule_and_leave_the_others_free():
    model = SurveyModel(ReactionDiffusion(MAP, diffusion="a", reaction="b * u"), COUNTS)
    parameters = {"a": GUESS, "b": replace(GUESS, prior="log-uniform")}
    assert bounds_of(parameters, {"a": [0.1, 5]}, model) == {"a": (0.1, 5), "b": ANY}
    assert bounds_of(parameters, "ranges", model) == {"a": (0.2, 0.4), "b": (0.2, 0.4)}
