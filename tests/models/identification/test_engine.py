from dataclasses import replace

import numpy as np
import pytest
from fieldplan.models import (
    DensityMaps,
    Grid,
    Landscape,
    LayerSeries,
    Parameter,
    ParameterVarying,
    ReactionDiffusion,
    fit_logistic_trend,
    galerkin,
    identify,
    partial_moments,
    simulate_volumes,
)
from fieldplan.models.identification.descent import least_squares, nudged
from fieldplan.models.identification.varying import polish_on_maps, started_from, under_scenario
from fieldplan.solvers import InputError, NotIdentifiableError

GRID = Grid(40, 48, 1 / 48, 1 / 40)
TIMES = np.linspace(0, 4, 17)
PEAKS = "0.2 + exp(-30 * ((x - 0.3)^2 + (y - 0.4)^2)) + exp(-50 * ((x - 0.7)^2 + (y - 0.6)^2))"
TRUTH = {
    "D0": 0.01,
    "D1": -0.004,
    "wx0": 0.02,
    "wy0": -0.03,
    "beta10": 0.1,
    "beta11": 0.4,
    "beta20": 0.3,
}
UNKNOWN = {name: Parameter(0) for name in TRUTH}


def landscape():
    x, y = GRID.centres()
    maps = [0.5 + 0.5 * np.sin(4 * x + shift) * np.cos(3 * y) for shift in (0, 0.3)]
    return Landscape(GRID, {"H": LayerSeries([0, 2], maps)})


@pytest.fixture(scope="module")
def case():
    options = {"diffusion": 1, "drift": (0, 0), "growth": (1, 0), "initial": PEAKS}
    population = ParameterVarying.of_degrees(landscape(), tolerance=1e-8, **options)
    return population, simulate_volumes(population, TRUTH, TIMES)


def test_partial_moments_recover_a_drifting_growing_gaussian():
    grid, times = Grid(60, 70, 0.2, 0.25, 100, 50), np.linspace(3, 5, 15)
    (x, y), t = grid.centres(), times[:, None, None]
    spread = (x - 105 - 0.5 * t) ** 2 / (4 * 0.3 * t) + (y - 58 + 0.2 * t) ** 2 / (4 * 0.6 * t)
    values = np.where(np.hypot(x - 107, y - 57) < 6, np.exp(0.1 * t - spread) / t, np.nan)
    found = partial_moments(DensityMaps(grid, times, values), non_negative=())
    expected = {"Dx": 0.3, "Dy": 0.6, "wx": 0.5, "wy": -0.2, "beta1": 0.1, "beta2": 0}
    assert found == pytest.approx(expected, abs=1e-3)


def test_partial_moments_recover_fishers_wave_and_keep_their_signs():
    grid, times = Grid(1, 200, 0.2), np.linspace(0, 5, 21)
    wave = (1 + np.exp((grid.x - 15 - 5 / 6**0.5 * times[:, None, None]) / 6**0.5)) ** -2.0
    found = partial_moments(DensityMaps(grid, times, 4 * wave), ["D", "beta1", "beta2"])
    assert found == pytest.approx({"D": 1, "beta1": 1, "beta2": 0.25}, rel=2e-3)
    falling = DensityMaps(grid, times, np.exp(-times)[:, None, None] + 0 * wave)
    assert partial_moments(falling, ["beta1"]) == {"beta1": 0}
    assert partial_moments(falling, ["beta1"], non_negative=())["beta1"] == pytest.approx(-1, 1e-3)


def test_reduced_sensitivities_match_finite_differences(case):
    allee = "r * exp(-0.1 * t) * u * (1 - u / K) * (u - A) / K + s * H"
    population = replace(case[0], reaction=allee, conservative=True)
    values = {**TRUTH, "r": 0.5, "K": 2.0, "A": 0.1, "s": 0.05}
    names, reduced = sorted(population.parameter_names), galerkin(population, case[1], 12)
    found = reduced.solve(values, names)
    assert not found[0, 1:].any()
    for column, name in enumerate(names, 1):
        step = 1e-3 * values[name]
        up, down = (reduced.solve(values | {name: values[name] + h})[:, 0] for h in (step, -step))
        slope = (up - down) / (2 * step)
        assert found[:, column] == pytest.approx(slope, abs=1e-4 * abs(slope).max())


def test_the_reduced_model_converges_to_the_full_one_as_modes_are_added(case):
    reduced = galerkin(*case, modes=10)
    misses = [100 - reduced.truncated(modes).fit(TRUTH) for modes in (1, 2, 4, 7)]
    assert (np.diff(np.log(misses)) < -1).all() and misses[-1] < 0.1


def test_data_made_by_the_reduced_model_are_recovered_exactly(case):
    maps = galerkin(*case, modes=6).predict(TRUTH)
    found = identify(case[0], UNKNOWN, maps, modes=6, start="moments")
    assert found.converged and found.estimates == pytest.approx(TRUTH, rel=1e-5)


def test_a_masked_noisy_map_is_identified_and_the_polish_is_exact(case):
    population, maps = case
    x, y = GRID.centres()
    noise = np.random.default_rng(0).normal(0, 1e-3, maps.values.shape)
    values = np.where(np.hypot(x - 0.5, y - 0.5) < 0.45, maps.values + noise, np.nan)
    found = identify(population, UNKNOWN, replace(maps, values=values))
    assert found.skipped == 0 and found.estimates == pytest.approx(TRUTH, rel=0.1)
    best = polish_on_maps(population, UNKNOWN, maps, found.values, list(TRUTH))
    assert best.converged and best.point == pytest.approx(list(TRUTH.values()), rel=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        {"movement": "fokker-planck", "drift": ("0.03 * H", 0)},
        {"reaction": "r * u * (1 - u / K) * (u - 0.1) / K"},
        {"reaction": "where(H > 0.5, r, -r / 2) * u - u^2 / K"},
    ],
)
def test_other_formula_models_can_be_identified(form):
    plain = {"diffusion": "D * (1 + H)", "reaction": "r * u * (1 - u / K)", "initial": PEAKS}
    population, truth = (
        ReactionDiffusion(landscape(), **plain | form),
        {"D": 0.005, "r": 0.8, "K": 1.5},
    )
    guesses = {"D": Parameter(0.02), "r": Parameter(0.3), "K": Parameter(3, 0.1)}
    found = identify(population, guesses, simulate_volumes(population, truth, TIMES), nudges=0)
    assert found.estimates == pytest.approx(truth, rel=0.02)


def test_a_nudge_leaves_a_flat_spot():
    def misfit(point):
        return point**3 - 1 - (point - 1) * 3, np.diag(3 * point**2 - 3)

    def descend(start):
        return least_squares(misfit, start, {"a": Parameter(0)}, ["a"], 1.0)

    stuck = descend(np.array([-1.0]))
    assert stuck.point == -1
    assert abs(misfit(nudged(descend, stuck, stuck.point, 2, 0).point)[0]) < 1e-6


def test_a_scenario_changes_the_forecast_as_the_closed_form_says(case):
    growing = started_from(
        replace(case[0], diffusion=0, drift=(0, 0), reaction="H * u"), case[1], -1
    )
    future = under_scenario(growing, {"H": "where(t < 5, 0.5 * H, 0)"}, [5, 7])
    expected = case[1].values[-1] * np.exp(0.5 * growing.landscape.layer("H", 4))
    assert simulate_volumes(future, {}, [7]).values[0] == pytest.approx(expected, rel=1e-6)


def test_the_logistic_rival_recovers_its_own_path():
    path = [1.0]
    for _ in range(9):
        path.append(path[-1] + 0.6 * path[-1] * (1 - path[-1] / 8))
    found = fit_logistic_trend(DensityMaps(Grid(1, 1), np.arange(10), np.reshape(path, (10, 1, 1))))
    assert (found.rate, found.capacity) == pytest.approx((0.6, 8), rel=1e-6)


def test_what_cannot_be_identified_is_refused_by_name(case):
    population, maps = case
    flat = replace(
        population, landscape=Landscape(GRID, {"H": np.ones(GRID.shape)}), diffusion="D0"
    )
    with pytest.raises(NotIdentifiableError, match="beta10, beta11 apart"):
        identify(flat, UNKNOWN, maps, nudges=0, skip=0)
    with pytest.raises(InputError, match="reaction: to be identified"):
        identify(replace(population, reaction="exp(beta10 * H) * u"), UNKNOWN, maps)
    with pytest.raises(InputError, match="do not change"):
        identify(population, UNKNOWN, replace(maps, values=maps.values[[0] * 17]))
    with pytest.raises(InputError, match="at least 3"):
        identify(population, UNKNOWN, DensityMaps(GRID, TIMES[:2], maps.values[:2]))
