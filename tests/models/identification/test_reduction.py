from dataclasses import replace

import numpy as np
import pytest
from fieldplan.models import (
    ByClass,
    Grid,
    Landscape,
    LayerSeries,
    Observation,
    Parameter,
    Poisson,
    ReactionDiffusion,
    SurveyModel,
    best_guess,
    grid_traps,
    latin_hypercube,
    reduce_model,
)
from fieldplan.solvers import InputError

PARAMETERS = {"D": Parameter(2, 1, 4), "r": Parameter(0.3, 0.2, 0.4), "b": Parameter(0.5, 0.3, 0.7)}
DRAWS, NAMES = latin_hypercube(PARAMETERS, 40), list(PARAMETERS)
FORMS = {
    "classes": {
        "diffusion": "D * k",
        "by_class": {"k": ByClass("cover", {0: 1, 1: "b"})},
        "reaction": "(r * exp(-b * t) - 0.1 * (t > 2)) * u + 0.01",
        "boundary": "absorbing",
    },
    "allee": {
        "diffusion": "D * (1 + cover)",
        "movement": "fokker-planck",
        "reaction": "(r * exp(b * rain) * u - 0.03 * (u^2 + 1)) * u / 6",
        "initial": "1 + b * x / 4",
    },
}


def survey(**form):
    x, y = (grid := Grid(16, 18)).centres()
    rain = LayerSeries([0, 3], [np.sin(x / 5), np.cos(y / 5)])
    land = Landscape(grid, {"cover": 1.0 * (x > y), "rain": rain}, x + y > 4)
    population = ReactionDiffusion(land, **{"initial": "2 + sin(x / 3) * cos(y / 4)", **form})
    model = SurveyModel(population, Observation(Poisson(), times=[4], windows=[(0, 1), (1.5, 5)]))
    return model, model.visits(grid_traps(land, 3))


@pytest.mark.parametrize("form", FORMS)
def test_the_reduced_model_holds_its_tolerance_at_every_draw(form):
    model, visits = survey(**FORMS[form])
    reduced = reduce_model(model, PARAMETERS, DRAWS, visits, tolerance=0.02, workers=1)
    assert reduced.modes and 0 < reduced.error <= 0.02
    for values in DRAWS[::3]:
        ours, exact = (np.column_stack(m.predict(values, visits, NAMES)) for m in (reduced, model))
        assert 0 < (abs(ours - exact).max(axis=0) / abs(exact).max(axis=0)).max() < 0.02
    later = replace(visits, end=visits.end + 1)
    for request in (best_guess(PARAMETERS), visits), (DRAWS[0], later):
        assert (reduced.predict(*request).mean == model.predict(*request).mean).all()


def test_too_few_modes_or_draws_fall_back_to_the_full_model():
    model, visits = survey(**FORMS["classes"])
    poor = reduce_model(model, PARAMETERS, DRAWS, visits, modes=3, snapshots=2, workers=1)
    assert poor.modes == 0 and poor.error > 0.01 and "full model was used" in str(poor)
    assert (poor.predict(DRAWS[0], visits).mean == model.predict(DRAWS[0], visits).mean).all()
    assert "too few draws" in str(reduce_model(model, PARAMETERS, DRAWS[:5], visits))


@pytest.mark.parametrize(
    "form", [{"reaction": "min(u, 2)"}, {"reaction": "u / (1 + u)"}, {"diffusion": "D * u"}]
)
def test_growth_that_is_no_polynomial_is_refused(form):
    model, visits = survey(**form)
    with pytest.raises(InputError, match="to be reduced"):
        reduce_model(model, PARAMETERS, DRAWS, visits)
