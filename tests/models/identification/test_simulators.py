from dataclasses import replace

import numpy as np
import pytest
import shapely
from fieldplan.models import (
    Grid,
    Landscape,
    LayerSeries,
    ParameterVarying,
    simulate_elements,
    simulate_splitting,
    simulate_volumes,
)
from fieldplan.solvers import InputError, outline_mesh, rectangle_mesh

H = "(0.5 + 0.5 * cos(pi * x) * cos(pi * y))"
FORMS = [("fick", True), ("plain", False), ("plain", True)]


def model(cells, movement="fick", conservative=True, **options):
    return ParameterVarying(
        Landscape(Grid(cells, cells, 1 / cells, 1 / cells)),
        diffusion=(f"0.02 + 0.03 * {H}", f"0.04 - 0.02 * {H}"),
        drift=(f"0.2 * {H} * sin(pi * x)", "-0.1 * sin(pi * y)"),
        reaction=f"(1 + {H}) * u - u^2",
        initial="(sin(pi * x) * sin(pi * y))^4",
        movement=movement,
        conservative=conservative,
        tolerance=1e-8,
        **options,
    )


def gap(ours, theirs):
    return np.sqrt(np.nanmean((ours.values - theirs.values) ** 2))


@pytest.mark.parametrize(("movement", "conservative"), FORMS)
def test_elements_and_volumes_agree_to_second_order(movement, conservative):
    gaps = []
    for cells in (16, 32):
        population = model(cells, movement, conservative)
        mesh = rectangle_mesh((0, 0, 1, 1), 1 / cells)
        ours = simulate_elements(population, {}, [0.5], mesh, step=0.5 / cells, order=1)
        gaps.append(gap(ours, simulate_volumes(population, {}, [0.5])))
    assert gaps[1] < gaps[0] / 3.4 < 2e-3


@pytest.mark.parametrize(("movement", "conservative"), FORMS[:2])
def test_splitting_and_volumes_agree_to_second_order_in_space(movement, conservative):
    gaps = []
    for cells in (16, 32):
        population = model(cells, movement, conservative, boundary="absorbing")
        ours = simulate_splitting(population, {}, [0.5], step=0.5 / cells**2)
        gaps.append(gap(ours, simulate_volumes(population, {}, [0.5])))
    assert gaps[1] < gaps[0] / 3.4 < 1e-3


def test_the_orders_in_time_are_one_for_splitting_and_two_for_elements():
    mesh, walled = rectangle_mesh((0, 0, 1, 1), 0.2), model(10, boundary="absorbing")
    steps = (0.04, 0.02, 0.01)
    split = [simulate_splitting(walled, {}, [1], step=step) for step in steps]
    elements = [simulate_elements(model(10), {}, [1], mesh, step=step) for step in steps]
    orders = [np.log2(gap(a, b) / gap(b, c)) for a, b, c in (split, elements)]
    assert orders == pytest.approx([1, 2], abs=0.1)


def test_elements_follow_an_outline_and_a_layer_that_changes():
    grid, outline = (
        Grid(48, 48, 1 / 48, 1 / 48),
        shapely.box(0, 0, 1, 1) - shapely.box(0.5, 0.5, 1, 1),
    )
    series = LayerSeries([0, 0.3], np.ones((2, 48, 48)) * np.array([1, 3])[:, None, None])
    land = Landscape(grid, {"H": series}, shapely.contains_xy(outline, *grid.centres()))
    population = ParameterVarying(land, diffusion="0.03 * H", reaction="-H * u", initial="x^2")
    ours = simulate_elements(population, {}, [0, 1], outline_mesh(outline, 0.06), step=0.02)
    assert gap(ours, simulate_volumes(population, {}, [0, 1])) < 2e-4
    assert ours.trend[1] == pytest.approx(np.exp(-0.3 - 3 * 0.7), rel=2e-3)


def test_plain_diffusion_keeps_the_total_of_u_over_d():
    population = replace(
        model(16, "plain"), diffusion=f"0.02 + 0.1 * {H}", drift=(0, 0), reaction=0
    )
    x, y = population.landscape.grid.centres()
    maps = simulate_volumes(population, {}, [0, 2]).values
    before, after = (maps / (0.07 + 0.05 * np.cos(np.pi * x) * np.cos(np.pi * y))).sum(axis=(1, 2))
    assert after == pytest.approx(before, rel=1e-9)


def test_degrees_name_the_parameters():
    land = Landscape(Grid(1, 2), {"H": [[0, 1]]})
    allee = ParameterVarying.of_degrees(land, diffusion=(1, 0), drift=0, growth=(2, 0, 0))
    growth = {"beta10", "beta11", "beta12", "beta20", "beta30"}
    assert allee.parameter_names == {"Dx0", "Dx1", "Dy0", "w0", *growth}
    with pytest.raises(InputError, match="no layer 'h'"):
        ParameterVarying.of_degrees(land, diffusion=1, scheduling="h")


def test_each_simulator_refuses_the_boundary_that_it_lacks():
    with pytest.raises(InputError, match="absorbing"):
        simulate_splitting(model(4), {}, [1], step=0.1)
    with pytest.raises(InputError, match="reflecting"):
        mesh = rectangle_mesh((0, 0, 1, 1), 0.5)
        simulate_elements(model(4, boundary="absorbing"), {}, [1], mesh, step=0.1)
