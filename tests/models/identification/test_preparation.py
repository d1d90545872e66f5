import numpy as np
import pytest
from fieldplan.models import (
    Grid,
    Landscape,
    LayerSeries,
    Variogram,
    fit_habitat,
    fit_variogram,
    krige,
    shannon_index,
)
from fieldplan.solvers import InputError
from scipy.spatial.distance import cdist
from scipy.stats import entropy


def test_kriging_solves_the_textbook_system():
    generator, variogram = np.random.default_rng(0), Variogram(0.2, 1.1, 3.0)
    xy, values = generator.uniform(0, 8, (20, 2)), generator.uniform(5, 9, 20)
    xy[1] = xy[0]
    land = Landscape(Grid(8, 8), boundary=np.tri(8, dtype=bool))
    centres = np.stack(land.grid.centres(), -1)[land.inside]
    system = np.pad(variogram(cdist(xy, xy)) * (1 - np.eye(20)), (0, 1), constant_values=1)
    system[-1, -1] = 0
    sides = np.vstack([variogram(cdist(xy, centres)), np.ones(len(centres))])
    found = krige(land, xy, np.zeros(20), values, variogram).values[0]
    assert found[land.inside] == pytest.approx(values @ np.linalg.solve(system, sides)[:-1])
    assert np.isnan(found[~land.inside]).all()


def test_the_variogram_of_simulated_fields_is_recovered_whatever_their_scale():
    generator = np.random.default_rng(0)
    xy = generator.uniform(0, 100, (300, 2))
    root = np.linalg.cholesky(0.7 * np.exp(-cdist(xy, xy) / 8) + 0.3 * np.eye(300))
    values = (root @ generator.normal(size=(300, 60)) * np.arange(1, 61)).T.ravel()
    found = fit_variogram(np.tile(xy, (60, 1)), np.arange(60).repeat(300), values)
    assert (found.nugget, found.sill, found.range) == pytest.approx((0.3, 0.7, 8), rel=0.15)


def test_kriging_refuses_thin_or_constant_surveys():
    xy = np.random.default_rng(0).uniform(0, 8, (9, 2))
    with pytest.raises(InputError, match=r"1 observation.* at t = 2"):
        fit_variogram(xy, [1] * 8 + [2], np.arange(9))
    with pytest.raises(InputError, match="values that differ"):
        fit_variogram(xy, np.ones(9), np.zeros(9))


def test_the_shannon_index_matches_a_count_on_each_disc():
    grid = Grid(9, 12, 2, 3)
    cover = np.random.default_rng(0).choice([1, 4, 211, np.nan], grid.shape)
    found, (x, y) = shannon_index(Landscape(grid, {"cover": cover}), "cover", 6.5), grid.centres()
    for cell in zip(*np.nonzero(np.isfinite(cover)), strict=True):
        near = cover[(np.hypot(x - x[cell], y - y[cell]) <= 6.5) & np.isfinite(cover)]
        assert found[cell] == pytest.approx(entropy(np.unique(near, return_counts=True)[1]))


def test_the_glm_matches_statsmodels_and_no_single_term_can_be_dropped():
    sm = pytest.importorskip("statsmodels.api")
    generator, grid = np.random.default_rng(0), Grid(30, 30)
    layers = dict(zip("abcd", generator.normal(size=(4, 30, 30)), strict=True))
    land = Landscape(grid, {**layers, "rest": 1 - layers["b"]})
    xy, effort = np.stack(grid.centres(), -1).reshape(-1, 2), generator.uniform(1, 2, 900)
    counts = generator.poisson(
        effort * np.exp(1 - 0.3 * layers["a"] ** 2 + 0.4 * layers["b"]).ravel()
    )
    found = fit_habitat(land, list(land.layers), xy, 0, counts, exposure=effort)
    assert {"a", "a^2", "b"} <= set(found.terms) and len(found.terms) < 7

    def theirs(terms):
        columns = [land.layers[name].ravel() ** power for name, power in terms]
        design = sm.add_constant(np.column_stack(columns))
        return sm.GLM(counts, design, sm.families.Poisson(), exposure=effort).fit()

    kept = list(found.coefficients)
    assert found.aic == pytest.approx(theirs(kept).aic)
    assert effort * found.predict(land, xy, 0) == pytest.approx(theirs(kept).mu, rel=1e-5)
    for term in (term for term in kept if term[1] == 2 or (term[0], 2) not in kept):
        assert theirs([other for other in kept if other != term]).aic > found.aic
    h = found.scheduling(land, [0], cap=3).maps[0]
    assert h.ravel() == pytest.approx(np.minimum(found.predict(land, xy, 0), 3) / 3)


def test_a_window_averages_the_latest_maps():
    rain = np.random.default_rng(0).normal(size=(6, 1, 40))
    land = Landscape(Grid(1, 40), {"rain": LayerSeries(np.arange(6), rain)})
    xy, mean = np.stack(land.grid.centres(), -1)[0], np.exp(2 + rain[2:5, 0].mean(axis=0))
    found = fit_habitat(land, ["rain"], xy, 4.5, mean, window=3)
    assert found.terms == ["rain"] and found.predict(land, xy, 4) == pytest.approx(mean, rel=1e-4)
