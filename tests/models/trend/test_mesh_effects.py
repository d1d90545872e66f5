"""What the mesh does to a trend: its measured error, and walls."""

import re

import numpy as np
import pytest
from fieldplan.models import Gaussian, Gompertz, Grid, Laplace, MaternMesh, Parameter, traps
from fieldplan.models.trend import diagnostics as resolution
from fieldplan.models.trend import units
from fieldplan.models.trend.dynamics import TrendCoordinates
from fieldplan.models.trend.gompertz import respaced, walled_mesh
from fieldplan.models.trend.marginal import TrendSearch
from fieldplan.models.trend.units import Units
from fieldplan.solvers.latent import posterior as few
from fieldplan.solvers.runtime.errors import Cause, cause_of

TRUTH = {"alpha": 1, "trend": -0.05, "rho": 0.3, "range": 4, "sigma_E": 0.4, "sigma_O0": 0.5}
FREE = {name: Parameter(value) for name, value in TRUTH.items()} | {"rho": 0.3}


def model_on(spacing):
    return Gompertz(MaternMesh.grid((0, 0, 10, 10), spacing, margin=2), Gaussian(0.3))


def coarse(warnings):
    return [text for text in warnings if cause_of(text) is Cause.COARSE]


@pytest.fixture(scope="module")
def survey():
    model = model_on(0.25)
    visits = model.visits(traps(np.random.default_rng(1).uniform(0, 10, (60, 2))), range(4))
    observed = model.simulate(TRUTH, visits)
    return visits, observed, Laplace(model, FREE).fit(visits, observed, thorough=False)


def misses(fit, exact):
    errors = fit.standard_errors
    return {k: (exact.estimates[k] - value) / errors[k] for k, value in fit.estimates.items()}


@pytest.mark.parametrize("against", ["finer", "coarser"])
def test_measured_shifts_are_near_those_of_a_refit_on_a_fine_mesh(survey, against, monkeypatch):
    visits, observed, exact = survey
    model = model_on(0.8)
    fit = Laplace(model, FREE).fit(visits, observed, thorough=False)
    if against == "coarser":
        monkeypatch.setattr(units, "DEAR_WORK", 0)
        monkeypatch.setattr(few, "MOST_UNITS", 0)
    coordinates = TrendCoordinates.plain(fit.values, list(fit.estimates))
    marginal = TrendSearch(Units(model, visits), observed, coordinates)
    here = marginal.evaluate(coordinates.point(fit.values))
    shifts, _ = resolution.mesh_effect(marginal, here, np.arange(5), fit.covariance)
    real = misses(fit, exact)
    measured, largest = (max(map(abs, each.values())) for each in (shifts, real))
    assert largest > resolution.LARGEST_SHIFT and measured == pytest.approx(largest, abs=0.3)
    assert against == "coarser" or shifts == pytest.approx(real, abs=0.3)


def test_a_coarse_mesh_is_named_with_a_spacing_that_does(survey):
    visits, observed, exact = survey
    (text,) = coarse(Laplace(model_on(2), FREE, refine=False).fit(visits, observed).warnings)
    spacing = float(re.findall(r"about ([\d.]+) would do", text)[0])
    mended = Laplace(model_on(spacing), FREE, refine=False).fit(visits, observed)
    assert spacing > 0.3 and not coarse(mended.warnings)
    assert max(map(abs, misses(mended, exact).values())) < resolution.LARGEST_SHIFT


def test_a_fit_refines_a_coarse_mesh_or_holds_its_bias_in_the_intervals(survey, monkeypatch):
    visits, observed, exact = survey
    refined = Laplace(model_on(2), FREE).fit(visits, observed)
    assert refined.surface.mesh.spacing < 2 and not coarse(refined.warnings)
    assert max(map(abs, misses(refined, exact).values())) < resolution.LARGEST_SHIFT
    monkeypatch.setattr(resolution, "MOST_UNKNOWNS", 0)
    widened = Laplace(model_on(2), FREE).fit(visits, observed)
    assert "widened" in coarse(widened.warnings)[0]
    for name, (low, high) in widened.intervals.items():
        assert low < exact.estimates[name] < high


@pytest.mark.parametrize(("spacing", "warned"), [(3, True), (0.35, False)])
def test_planned_visits_are_checked_too(survey, spacing, warned):
    model, visits = model_on(spacing), survey[0]
    promise = Laplace(model, FREE).covariance(TRUTH, visits)
    names = list(survey[2].estimates)
    doubts = list(resolution.about_planned_mesh(model, TRUTH, names, visits, promise))
    assert bool(coarse(doubts)) == bool(doubts) == warned


def correlation(mesh, a, b):
    reading = mesh.interpolation([a, b]).toarray()
    covariance = reading @ mesh.factor(8**0.5 / 30).solve(reading.T[:, None])[:, 0]
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


@pytest.mark.parametrize("spacing", [3, 12])
@pytest.mark.parametrize("wall", ["upright", "diagonal"])
def test_no_field_crosses_a_wall_or_goes_round_it_through_the_margin(wall, spacing):
    grid = Grid(60, 60)
    x, y = grid.centres()
    walls = abs(x - (30.5 if wall == "upright" else y)) < 0.1
    mesh = walled_mesh(grid, ~walls, walls, spacing, margin=15)
    for each in mesh, respaced(mesh, spacing / 2**0.5):
        assert correlation(each, [27, 30], [34, 30]) == 0
        assert correlation(each, [27, 30], [20, 30]) > 0.6
        assert each.mesh.mass().sum() > 0.9 * 90**2 - 15**2


def test_a_field_goes_round_a_lake():
    grid = Grid(60, 60)
    x, y = grid.centres()
    lake = (abs(x - 30) < 2) & (abs(y - 30) < 12)
    mesh = walled_mesh(grid, ~lake, lake, 3, margin=15)
    open_land = MaternMesh.grid(grid.bounds, 3, margin=15)
    ends = [27, 30], [33, 30]
    assert 0.05 < correlation(mesh, *ends) < correlation(open_land, *ends) / 2
