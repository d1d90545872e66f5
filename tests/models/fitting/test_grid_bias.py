"""The data here are exact solutions without noise, so all of a fit's error is the grid's."""

import re
from dataclasses import replace

import numpy as np
import pytest
from fieldplan.models import (
    Correlated,
    Dispersal,
    Gaussian,
    Grid,
    Independent,
    Landscape,
    Movement,
    Observation,
    Parameter,
    Poisson,
    RandomField,
    ReactionDiffusion,
    Release,
    SurveyModel,
    traps,
)
from fieldplan.models.fitting import refinement
from fieldplan.solvers.runtime.errors import Cause, cause_of
from scipy import optimize, stats

SPREAD = {"D": Parameter(1, 0.01, 20)}


def coarse_warning(model, sites, exact, parameters=SPREAD, field=None):
    """The fit to the exact means, and its warning about the grid or an empty text."""
    visits = model.visits(traps(sites))
    observed = exact(*visits.sites.xy[visits.site].T, visits.end)
    if isinstance(model.observation.family, Poisson):
        observed = observed.round()
    if field is None:
        inference = Independent(model, parameters, starts=1, profile=False, workers=1)
    else:
        inference = Correlated(model, parameters, field, starts=1, workers=1)
    result = inference.fit(visits, observed)
    return result, " ".join(text for text in result.warnings if cause_of(text) is Cause.COARSE)


def release(cell, time, speed=0.0, amount=3000, family=None):
    """Individuals set free on the centre of a cell of size 1, and their exact density."""
    grid = Grid(round(21 / cell), round(35 / cell), cell, cell)
    population = ReactionDiffusion(
        Landscape(grid), diffusion="D", drift=(speed, 0), releases=[Release(10.5, 10.5, amount)]
    )
    sites = [(10.5 + round(speed * time) + i, 10.5 + j) for i in range(-4, 5) for j in (0, 1, 3)]

    def exact(x, y, t, rate=1.0):
        squares = (x - 10.5 - speed * t) ** 2 + (y - 10.5) ** 2
        return amount * np.exp(-squares / (4 * rate * t)) / (4 * np.pi * rate * t)

    return SurveyModel(population, Observation(family or Poisson(), times=[time])), sites, exact


def advised(warning):
    return float(re.search(r"cell_size of about ([\d.]+)", warning)[1])


@pytest.mark.parametrize(
    "case", [{"time": 4, "speed": 1.9, "amount": 30_000}, {"time": 0.5}], ids=["drift", "early"]
)
def test_the_bias_is_measured_and_the_advised_cells_remove_it(case):
    result, warning = coarse_warning(*release(1, **case))
    bias = result.estimates["D"] - 1
    assert abs(bias) > result.standard_errors["D"] and "too coarse" in warning
    side, size = re.search(r"D too (\w+) by about ([\d.]+)", warning).groups()
    assert side == ("high" if bias > 0 else "low")
    # An order of 1 in place of 2 would make the true error 1.5 times the stated one. The stated one
    # may be the larger, since halved cells share a release at a cell's centre among four.
    assert 1 / 1.5 < float(size) / abs(bias) < 3
    model, sites, exact = release(advised(warning), **case)
    result, warning = coarse_warning(model, sites, exact)
    # Rounding the counts moves even the estimate from the closed form, so that is the one to meet.
    where = *np.transpose(sites), case["time"]
    counts = exact(*where).round()
    best = optimize.minimize_scalar(
        lambda rate: -stats.poisson.logpmf(counts, exact(*where, rate)).sum(), bounds=(0.5, 2)
    ).x
    assert not warning and abs(result.estimates["D"] - best) < result.standard_errors["D"] / 3


def test_the_same_cells_pass_where_the_data_are_too_few_to_feel_them():
    assert not coarse_warning(*release(1, time=4, speed=0.5, amount=250))[1]


def hedge(cell):
    """A slow strip on a twentieth of the map, which empties slowly into a fast, empty field."""
    grid = Grid(1, round(40 / cell), cell, 1)
    slow = 1.0 * (abs(grid.centres()[0] - 20) < 1)
    population = ReactionDiffusion(
        Landscape(grid, {"slow": slow}),
        diffusion="0.05 * D * slow + 30 * (1 - slow)",
        initial="2000 * slow",
    )
    return SurveyModel(population, Observation(Poisson(), times=[1, 2]))


def test_a_slow_habitat_on_a_small_share_of_the_map_is_caught():
    sites = [(x, 0.5) for x in (14.5, 17.5, 22.5, 25.5)]
    fine = hedge(1 / 16)

    def exact(*_):
        return fine.predict({"D": 1}, fine.visits(traps(sites))).mean

    result, warning = coarse_warning(hedge(1), sites, exact)
    assert result.estimates["D"] > 2 and "D too high" in warning


def test_kernel_jumps_with_drift_are_caught():
    def cloud(cell):
        population = Dispersal(
            Landscape(Grid(1, round(60 / cell), cell, 1)),
            Movement("gaussian", rate="0.3 * D", scale=8),
            drift=("1.25 + 1e-9 * x", 0),  # an even drift is carried without error
            initial="1000 * exp(-(x - 20.5)^2 / 12.5)",
        )
        return SurveyModel(population, Observation(Poisson(), times=[4]))

    def exact(x, y, t):
        waves = np.arange(0.0005, 6, 0.001)
        modes = np.exp(-((2.5 * waves) ** 2) / 2 + 0.3 * t[0] * np.expm1(-((8 * waves) ** 2) / 2))
        return 2.5 * np.sqrt(2 / np.pi) * np.cos(np.outer(x - 25.5, waves)) @ modes

    sites = [(25.5 + offset, 0.5) for offset in (-12, -6, -3, 0, 3, 6, 12)]
    result, warning = coarse_warning(cloud(1), sites, exact)
    assert result.estimates["D"] < 1 - result.standard_errors["D"] and "D too low" in warning


def test_a_fit_with_a_random_field_is_checked_against_its_own_errors():
    survey = release(1, time=4, speed=1.9, amount=30_000, family=Gaussian(1.0))
    result, warning = coarse_warning(*survey, field=RandomField(sd=2, range=3))
    assert result.estimates["D"] > 1 and "D too high" in warning
    assert not coarse_warning(*survey, field=RandomField(sd=3000, range=3))[1]


@pytest.mark.parametrize("diffusion", [0, "still"])
def test_nothing_is_said_where_nothing_moves(regression, diffusion):
    model, _, _ = regression(Gaussian(1e-3), "D * u * p")
    model = replace(model, population=replace(model.population, diffusion=diffusion))
    sites = np.random.default_rng(0).uniform(0, 9, (20, 2))

    def exact(*_):
        return model.predict({"D": 1, "still": 0}, model.visits(traps(sites))).mean

    assert not coarse_warning(model, sites, exact, SPREAD | {"still": 0})[1]


@pytest.mark.parametrize(("amount", "is_coarse"), [(100, False), (300_000, True)])
def test_a_large_map_is_halved_only_if_larger_cells_raise_a_doubt(monkeypatch, amount, is_coarse):
    sizes = []
    on_landscape = refinement.on_landscape

    def recorded(model, landscape):
        sizes.append(landscape.grid.dx)
        return on_landscape(model, landscape)

    monkeypatch.setattr(refinement, "_FEW_CELLS", 0)
    monkeypatch.setattr(refinement, "on_landscape", recorded)
    warning = coarse_warning(*release(0.5, time=4, speed=0.7, amount=amount))[1]
    assert bool(warning) == is_coarse == (0.25 in sizes)


def test_doubled_cells_keep_every_cell_of_the_study_on_the_map():
    cover = np.full((3, 5), np.nan)
    cover[1, 1] = 7
    cover[2, 4] = 8
    larger = refinement.doubled(Landscape(Grid(3, 5, 10, 10), {"cover": cover}))
    assert larger.grid.bounds == (0, -10, 60, 30)
    np.testing.assert_array_equal(larger.layer("cover"), [[7, np.nan, np.nan], [np.nan, np.nan, 8]])
