import numpy as np
import pytest
import shapely
from fieldplan.solvers import InputError, outline_mesh, rectangle_mesh
from scipy.linalg import eigh


def test_a_mesh_keeps_holes_islands_and_narrow_inlets():
    land = shapely.box(0, 0, 10, 10) - shapely.box(2, 2, 4, 5) - shapely.box(6, 3.3, 6.2, 11)
    land |= shapely.box(12, 0, 14, 1)
    assert outline_mesh(land, 0.7).mass().sum() == pytest.approx(land.area, rel=1e-12)


def test_a_margin_widens_the_mesh():
    assert rectangle_mesh((0, 0, 4, 3), 0.7, margin=1).mass(lumped=True).trace() == pytest.approx(
        30
    )
    disc = outline_mesh(shapely.Point(5e5, 6e6).buffer(1), 0.1, margin=1)
    assert disc.mass().sum() == pytest.approx(4 * np.pi, rel=0.01)


@pytest.mark.parametrize("make", [rectangle_mesh, lambda b, h: outline_mesh(shapely.box(*b), h)])
def test_the_slowest_mode_of_a_rectangle_converges_at_second_order(make):
    meshes = [make((0, 0, 2, 1), spacing) for spacing in (0.2, 0.1)]
    rates = [eigh(m.stiffness().toarray(), m.mass().toarray())[0][1] for m in meshes]
    coarse, fine = np.array(rates) - np.pi**2 / 4
    assert 0 < fine < coarse / 3.3 < 0.01


@pytest.mark.parametrize("order", [1, 2])
def test_interpolation_is_exact_for_polynomials_of_the_elements_order(order):
    mesh = outline_mesh(shapely.box(0, 0, 3, 2), 0.4)
    points = np.random.default_rng(0).uniform([0, 0], [3, 2], (50, 2))
    nodes = mesh.basis(order).doflocs.T
    found = mesh.interpolation(points, order) @ (1 + nodes @ [2, -1]) ** order
    assert found == pytest.approx((1 + points @ [2, -1]) ** order)


def test_impossible_meshes_and_far_points_are_refused():
    with pytest.raises(InputError, match=r"\(9, 9\) is outside"):
        rectangle_mesh((0, 0, 1, 1), 0.5).interpolation([[1.01, 1], [9, 9]])
    with pytest.raises(InputError, match="positive spacing"):
        rectangle_mesh((0, 0, 1, 1), 0)
    with pytest.raises(InputError, match="larger spacing"):
        outline_mesh(shapely.box(0, 0, 1e6, 1e6), 1)
