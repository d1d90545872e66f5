"""Leaving out the cells that a population has not reached changes no reading."""

import numpy as np
import pytest
from fieldplan.models import (
    Grid,
    Landscape,
    Observation,
    Poisson,
    ReactionDiffusion,
    Release,
    SurveyModel,
    traps,
)
from fieldplan.models.populations import solution
from fieldplan.solvers.stepping import reach

GRID = Grid(150, 420)
ROW, COLUMN = np.indices(GRID.shape)
PATCH = np.hypot(ROW - 75, COLUMN - 100) < 8
LAND = Landscape(GRID, {"patch": PATCH * 1.0, "wood": 1.0 * (np.sin(ROW / 5 + COLUMN / 9) > 0)})
VALUES = {"D": 1.5, "r": 0.2, "n": 1000.0}
FIRST = Release(x=40.3, y=80.2, amount="n")
MODELS = {
    "growth": {"reaction": "r * u * (1 - u / 20)"},
    "stiff": {"diffusion": "D * (1 + 8 * wood)", "reaction": "-r * u"},
    "drift": {"drift": (4, 1), "reaction": "r * sin(t) * u"},
    "a later release": {"releases": [FIRST, Release(x=400, y=3, amount="n * r", time=7)]},
    "a corner": {"releases": [], "initial": "n * (x < 4) * (y < 9)", "reaction": "r * u"},
}


def both_ways(monkeypatch, population, values, xy, **observed):
    """The means and their Jacobian with cells left out and not, and the share that was stepped."""
    model = SurveyModel(population, Observation(Poisson(), "u", **observed or {"times": [3, 12]}))
    visits = model.visits(traps(xy))
    spans = []
    made = lambda *given: spans.append(reach.spans_of(*given)) or spans[-1]  # noqa: E731
    monkeypatch.setattr("fieldplan.solvers.stepping.stepper.spans_of", made)
    confined = np.column_stack(model.predict(values, visits, list(values)))
    monkeypatch.setattr(solution, "_FEWEST_TO_SKIP", np.inf)
    whole = np.column_stack(model.predict(values, visits, list(values)))
    stepped, every = (np.diff(each[:, :2]).sum() for each in (spans[0], spans[-1]))
    return confined, whole, stepped / every


@pytest.mark.parametrize("name", MODELS)
def test_readings_and_sensitivities_are_those_of_the_whole_map(monkeypatch, name):
    given = {"diffusion": "D", "reaction": "-r * u", "releases": [FIRST]} | MODELS[name]
    population = ReactionDiffusion(LAND, **given, tolerance=1e-8)
    xy = np.mgrid[1:420:7, 1:150:7].reshape(2, -1).T
    confined, whole, share = both_ways(monkeypatch, population, VALUES, xy)
    assert share < 0.7
    assert (abs(confined - whole) <= 1e-7 * abs(whole).max(axis=0)).all()
    tails = whole[:, 0] > 1e-12 * whole[:, 0].max()
    assert confined[tails, 0] == pytest.approx(whole[tails, 0], rel=1e-3)


def test_a_trace_that_seeds_a_far_patch_is_kept(monkeypatch):
    reaction = "(8 * patch - r) * u * (1 - u / 1e5)"
    population = ReactionDiffusion(LAND, diffusion="D", reaction=reaction, releases=[FIRST])
    xy = [[100, 75], [90, 75]]
    confined, whole, _ = both_ways(monkeypatch, population, VALUES, xy, times=[3, 18])
    assert 0 < whole[0, 0] < 1e-30 and whole[1, 0] > 1e4
    assert confined[1] == pytest.approx(whole[1], rel=1e-3, abs=1e-3)


def test_arrivals_from_outside_fill_every_cell(monkeypatch):
    reaction = "r * max(t - 5, 0) - 0.1 * u"
    population = ReactionDiffusion(LAND, diffusion="D", reaction=reaction, releases=[FIRST])
    confined, whole, share = both_ways(monkeypatch, population, VALUES, [[400, 10]])
    assert share == 1 and (confined == whole).all() and whole[1, 0] > 1


def test_traps_that_remove_their_catch_take_as_many(monkeypatch):
    population = ReactionDiffusion(LAND, diffusion="D", reaction="-r * u", releases=[FIRST])
    xy = [[42, 80], [50, 85], [300, 80]]
    confined, whole, share = both_ways(
        monkeypatch, population, VALUES, xy, windows=[[0, 4], [4, 9]], removes=True, radius=0.3
    )
    assert share < 0.5 and confined == pytest.approx(whole, rel=1e-4, abs=1e-12)
