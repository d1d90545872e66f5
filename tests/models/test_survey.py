from dataclasses import replace

import numpy as np
import pytest
import shapely
from fieldplan.models import (
    Bernoulli,
    ByClass,
    Gaussian,
    Grid,
    Landscape,
    Observation,
    Parameter,
    Poisson,
    ReactionDiffusion,
    SurveyModel,
    Visits,
    cell_weights,
    join_sites,
    plots,
    predict_draws,
    transects,
    traps,
)
from fieldplan.solvers import InputError, SolverError
from scipy.integrate import quad

GRID = Grid(10, 16, 2.0, 3.0, west=100, south=-10)
X, Y = GRID.centres()
MAP = Landscape(GRID, {"habitat": np.where(X < 116, 1, 2), "slope": X / 100})
GROWTH = ReactionDiffusion(
    MAP, reaction="r * u", initial=2, by_class={"seen": ByClass("habitat", {1: "q", 2: 1})}
)
VALUES = {"r": 0.3, "q": 0.4}


def predict(observation, sites, estimate=("r", "q"), values=VALUES):
    model = SurveyModel(GROWTH, observation)
    return model.predict(values, model.visits(sites), estimate)


def test_a_trap_reads_a_plane_exactly():
    xy = np.random.default_rng(0).uniform([101, -8.5], [131, 18.5], (50, 2))
    readings = cell_weights(traps(xy), MAP) @ (3 * X - 2 * Y + X * Y).ravel()
    np.testing.assert_allclose(readings, 3 * xy[:, 0] - 2 * xy[:, 1] + xy.prod(axis=1))


def test_a_trap_on_the_shore_reads_only_land():
    shore = Landscape(GRID, {"land": np.where(X < 116, 1, np.nan)})
    assert (
        cell_weights(traps([[115.9, 0], [100, -10]]), shore) @ (5.0 * (X < 116)).ravel() == 5
    ).all()
    with pytest.raises(InputError, match="site 1 lies outside the map, or on cells with no data"):
        cell_weights(traps([[125, 0]]), shore)


@pytest.mark.parametrize("degrees", [0, 17, 45, 90, 133])
def test_a_strip_weighs_the_area_that_it_shares_with_each_cell(degrees):
    along = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    centre = np.array([115.3, 4.2])
    weights = cell_weights(
        transects([[centre - 9 * along, centre + 9 * along]], 2.5), MAP
    ).toarray()
    assert weights.sum() == pytest.approx(18 * 2.5)
    points = np.stack(GRID.refined(100).centres(), axis=-1) - centre
    within = (abs(points @ along) < 9) & (abs(points @ [-along[1], along[0]]) < 1.25)
    counted = within.reshape(10, 100, 16, 100).mean(axis=(1, 3)) * 6
    np.testing.assert_allclose(weights.reshape(GRID.shape), counted, atol=0.06)


def test_plots_and_bent_transects_cover_their_area_once():
    ring = shapely.Point(115, 5).buffer(8).difference(shapely.Point(115, 5).buffer(3))
    sites = join_sites(plots([ring], ["ring"]), transects([[(104, 0), (120, 0), (120, 10)]], 2))
    corner = np.pi / 4 - 1
    np.testing.assert_allclose(cell_weights(sites, MAP).sum(axis=1), [ring.area, 52 + corner], 1e-4)


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("q * u", lambda u, t, q: q * u),
        ("q * u / (1 + u)", lambda u, t, q: q * u / (1 + u)),
        ("(1 + q * sin(9 * t)) * u", lambda u, t, q: (1 + q * np.sin(9 * t)) * u),
        ("(t < 2.2) * u + q", lambda u, t, q: (t < 2.2) * u + q),
    ],
)
def test_a_window_integrates_the_mean(formula, function):
    def exact(r, q):
        return quad(lambda t: function(2 * np.exp(r * t), t, q), 1, 6, points=[2.2], limit=200)[0]

    mean, jacobian = predict(Observation(Poisson(), formula, windows=[(1, 6)]), traps([[110, 0]]))
    slopes = [exact(0.3001, 0.4) - exact(0.2999, 0.4), exact(0.3, 0.4001) - exact(0.3, 0.3999)]
    np.testing.assert_allclose(
        [*mean, *jacobian[0]], [exact(0.3, 0.4), *np.divide(slopes, 2e-4)], 2e-5
    )


def test_detection_that_changes_along_a_transect_is_summed_cell_by_cell():
    sites = join_sites(transects([[(110, 0), (120, 0)]], 2, ["line"]), traps([[115.5, 0]]))
    mean, jacobian = predict(Observation(Poisson(), detection="seen", times=[0]), sites)
    np.testing.assert_allclose(mean, [2 * (12 * 0.4 + 8), 2 * 0.4])
    np.testing.assert_allclose(jacobian, [[0, 24], [0, 2]])


def test_effort_multiplies_a_count_and_repeats_a_chance():
    sites = replace(traps([[110, 0]]), attributes={"nights": np.array([3.0])})
    visits = Visits(sites, [0, 0, 0], 0, 0, effort=[1, 0.5, 0])
    effort = np.array([3, 1.5, 0])

    def found(family, mean):
        model = SurveyModel(GROWTH, Observation(family, mean, effort="nights"))
        return np.column_stack(model.predict(VALUES, visits, ["q"])).T

    np.testing.assert_allclose(found(Poisson(), "q * u"), [0.8 * effort, 2 * effort])
    missed = np.exp(-0.8 * effort)
    np.testing.assert_allclose(
        found(Bernoulli(), "1 - exp(-q * u)"), [1 - missed, 2 * effort * missed]
    )
    np.testing.assert_allclose(found(Poisson(), "q * sqrt(effort)")[0], 0.4 * np.sqrt(effort))


def test_several_samplers_share_one_model():
    line = replace(transects([[(110, 0), (120, 0)]], 1, ["line"]), samplers="walk")
    sites = join_sites(line, replace(traps([[110, 0]]), samplers="trap"))
    observations = {
        "trap": Observation(Poisson(), "slope * u", windows=[(0, 1), (1, 2)]),
        "walk": Observation(Gaussian(1), times=[2]),
    }
    growth = np.exp(0.3 * np.arange(3))
    expected = [20 * growth[2], *(1.1 * 2 * np.diff(growth) / 0.3)]
    np.testing.assert_allclose(predict(observations, sites).mean, expected, 1e-5)


@pytest.mark.parametrize(
    ("family", "mean", "message"),
    [
        (Poisson(), "u - 3", r"poisson mean is negative \(-1\) at site 1, t = 0"),
        (Bernoulli(), "u", "probability is 2 at site 1"),
        (Gaussian(), "log(u - 3)", "not a finite number at site 1"),
    ],
)
def test_an_impossible_mean_names_the_draw_and_the_site(family, mean, message):
    model = SurveyModel(GROWTH, Observation(family, mean, times=[0]))
    visits = model.visits(traps([[110, 0]]))
    with pytest.raises(SolverError, match=rf"draw 1 \(r = 0.3\): the.*{message}"):
        list(predict_draws(model, {"r": Parameter(0.3), "q": 0.4}, [VALUES], visits))


def test_draws_are_cached_by_all_that_they_depend_on(tmp_path, monkeypatch):
    monkeypatch.setenv("FIELDPLAN_CACHE", str(tmp_path))
    solves, read = [], ReactionDiffusion.read
    monkeypatch.setattr(ReactionDiffusion, "read", lambda *args: solves.append(1) or read(*args))

    def count(population=GROWTH, mean="u", time=1, xy=(110, 0), draws=(0.3,), q=0.4, **options):
        model = SurveyModel(population, Observation(Poisson(), mean, times=[time]))
        values = [{"r": r, "q": q} for r in draws]
        solves.clear()
        list(
            predict_draws(
                model, {"r": Parameter(0.3)}, values, model.visits(traps([xy])), **options
            )
        )
        return len(solves)

    assert [count(), count(), count(cache=False), count(draws=(0.3, 0.2))] == [1, 0, 1, 1]
    other_map = replace(GROWTH, landscape=replace(MAP, layers={**MAP.layers, "slope": Y}))
    changes = [{"population": other_map}, {"population": replace(GROWTH, initial=3)}]
    changes += [{"mean": "2 * u"}, {"time": 2}, {"xy": (111, 0)}, {"q": 0.5}]
    assert [count(**change) for change in changes] == [1] * 6
