"""Traps that remove their catch, against closed forms and an independent solver."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from fieldplan.models import (
    Bernoulli,
    Community,
    Gaussian,
    Grid,
    Landscape,
    Observation,
    Poisson,
    ReactionDiffusion,
    Release,
    State,
    SurveyModel,
    cell_weights,
    join_sites,
    plots,
    traps,
)
from fieldplan.models.space.footprints import trap_weights
from fieldplan.solvers import InputError
from scipy.integrate import solve_ivp


def removing(mean, windows, radius):
    return Observation(Poisson(), mean, windows=windows, radius=radius, removes=True)


def polygon_weights(xy, landscape, radius):
    discs = plots(shapely.buffer(shapely.points(xy), radius, quad_segs=256))
    areas = cell_weights(discs, landscape).toarray()
    return areas / areas.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("radius", [0.8, 2.3, 30])
def test_a_disc_weighs_the_cells_of_the_study_by_their_area(radius):
    cover = np.ones((7, 9))
    cover[2, 3] = np.nan
    landscape = Landscape(Grid(7, 9, 1.0, 1.5, 100, 200), {"cover": cover})
    xy = [[100.2, 200.1], [104.3, 206.1], [108.5, 209.9]]
    weights = trap_weights(traps(xy), landscape, radius).toarray()
    np.testing.assert_allclose(weights, polygon_weights(xy, landscape, radius), atol=1e-5)


def test_two_traps_share_a_well_mixed_pen_as_the_closed_form_says():
    pen = ReactionDiffusion(Landscape(Grid(1, 1, 10, 10)), initial=5)
    model = SurveyModel(pen, removing("q * u", [(0, 1), (3, 5)], 1))
    visits = replace(model.visits(traps([[2, 2], [7, 7]])), effort=[1, 1, 3, 3])
    caught = -500 * np.diff(np.exp(-4 * 8 / 100 * np.array([0, 1, 3])))
    expected = np.outer([0.25, 0.75], caught).ravel()
    np.testing.assert_allclose(model.predict({"q": 8}, visits).mean, expected, rtol=1e-4)


def test_competing_traps_follow_an_independent_solver():
    landscape = Landscape(Grid(8, 10))
    xy = [[3.2, 4.1], [4.4, 4.6], [8, 1]]
    weights = polygon_weights(xy, landscape, 1.3)

    def rates(t, y):
        u = y[:80].reshape(8, 10)
        edged = np.pad(u, 1, "edge")
        around = edged[2:, 1:-1] + edged[:-2, 1:-1] + edged[1:-1, 2:] + edged[1:-1, :-2]
        taken = 3 * np.exp(-t / 4) * weights * y[:80]
        change = (0.7 * (around - 4 * u) + 0.3 * u * (1 - u / 20)).ravel() - taken.sum(axis=0)
        return np.concatenate([change, taken.sum(axis=1) + 0.5])

    start = np.r_[np.full(80, 10.0), 0, 0, 0]
    totals = solve_ivp(rates, (0, 5), start, t_eval=[0, 2, 5], rtol=1e-9, atol=1e-9).y[80:]
    beetles = ReactionDiffusion(landscape, diffusion=0.7, reaction="0.3*u*(1 - u/20)", initial=10)
    model = SurveyModel(beetles, removing("3 * u / exp(t / 4) + 0.5", [(0, 2), (2, 5)], 1.3))
    visits = model.visits(traps(xy))
    np.testing.assert_allclose(model.predict({}, visits).mean, np.diff(totals).ravel(), rtol=1e-4)
    late = replace(model, also_set=visits).predict({}, visits.take([1])).mean
    np.testing.assert_allclose(late, np.diff(totals)[0, 1], rtol=1e-4)


@pytest.mark.parametrize("radius", [0.1, 1.4])
def test_the_catch_and_what_remains_add_up_and_have_exact_derivatives(radius):
    states = {
        "wild": State(diffusion="D", initial=3),
        "marked": State(diffusion="2 * D", releases=[Release(4, 4, "n", time=0.5)]),
    }
    population = Community(Landscape(Grid(8, 10)), states)
    samplers = {
        "trap": removing("q * (wild + 2 * marked)", [(0, 1), (1.5, 3)], radius),
        "census": Observation(Gaussian(1), "wild + marked", times=[3]),
    }
    model = SurveyModel(population, samplers)
    everywhere = replace(plots([shapely.box(0, 0, 10, 8)], ["all"]), samplers="census")
    sites = join_sites(replace(traps([[3.3, 4], [4.2, 5]]), samplers="trap"), everywhere)
    visits = model.visits(sites)
    values = {"D": 0.8, "q": 2.0, "n": 100.0}
    mean, jacobian = model.predict(values, visits, list(values))
    assert mean[:-1].sum() > 40
    np.testing.assert_allclose([mean.sum(), *jacobian.sum(axis=0)], [340, 0, 0, 1], atol=1e-9)
    fine = SurveyModel(replace(population, tolerance=1e-9), samplers)
    for column, (name, value) in zip(jacobian.T, values.items(), strict=True):
        up, down = (fine.predict(values | {name: value * k}, visits).mean for k in (1.0001, 0.9999))
        expected = (up - down) / (2e-4 * value)
        np.testing.assert_allclose(column, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("shape", [(4, 4), (8, 8), (6, 12)])
def test_a_disc_smaller_than_a_cell_catches_what_it_does_on_fine_cells(shape):
    def catch(rows, columns):
        landscape = Landscape(Grid(rows, columns, 8 / columns, 8 / rows))
        pen = ReactionDiffusion(landscape, diffusion=1, initial=10)
        model = SurveyModel(pen, removing("4 * u", [(0, 4), (4, 12)], 0.12))
        return model.predict({}, model.visits(traps([[3.3, 4.4]]))).mean[1]

    assert catch(*shape) == pytest.approx(catch(160, 160), rel=0.03)


@pytest.mark.parametrize(
    ("mean", "options", "message"),
    [
        ("u / (1 + u)", {"diffusion": 1}, "a rate times each state"),
        ("(t + effort) * u", {"diffusion": 1}, "mixed with effort"),
        ("u", {}, "too small for these coarse cells"),
    ],
)
def test_what_cannot_be_removed_is_refused(mean, options, message):
    population = ReactionDiffusion(Landscape(Grid(4, 4)), initial=1, **options)
    model = SurveyModel(population, removing(mean, [(0, 1)], 0.1))
    with pytest.raises(InputError, match=message):
        model.predict({}, model.visits(traps([[2, 2]])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"family": Bernoulli()}, "a catch"),
        ({"times": [1]}, "windows"),
        ({"radius": None}, "radius"),
    ],
)
def test_removal_needs_a_catch_a_window_and_a_disc(change, message):
    with pytest.raises(InputError, match=message):
        replace(removing("u", [(0, 1)], 1), **change)
