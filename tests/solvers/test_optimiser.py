import numpy as np
import pytest
from fieldplan.solvers import Local, SolverError, minimise
from scipy.optimize import lsq_linear


def valley(point, curvature=True):
    """Rosenbrock's function as least squares."""
    x, y = point
    residuals, jacobian = np.array([10 * (y - x * x), 1 - x]), np.array([[-20 * x, 10], [-1, 0]])
    bend = jacobian.T @ jacobian if curvature else None
    return Local(0.5 * residuals @ residuals, jacobian.T @ residuals, bend)


@pytest.mark.parametrize(("curvature", "most"), [(True, 40), (False, 100)])
def test_a_curved_valley_is_followed_to_its_end(curvature, most):
    found = minimise(lambda point: valley(point, curvature), [-1.2, 1])
    assert found.converged and found.evaluations <= most
    np.testing.assert_allclose(found.point, 1, atol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_bounded_least_squares_agrees_with_scipy_in_any_units(seed):
    generator = np.random.default_rng(seed)
    matrix, target = generator.normal(size=(9, 5)), 4 * generator.normal(size=9)
    units = 10.0 ** generator.integers(-8, 8, 5)
    scaled = matrix / units

    def objective(point):
        residuals = scaled @ point - target
        return Local(0.5 * residuals @ residuals, scaled.T @ residuals, scaled.T @ scaled)

    found = minimise(objective, np.zeros(5), -units, units)
    expected = lsq_linear(matrix, target, (-1, 1), method="bvls")
    np.testing.assert_allclose(found.point / units, expected.x, atol=1e-5)
    assert found.on_bound.tolist() == (expected.active_mask != 0).tolist()


def test_it_steps_back_from_where_the_model_fails():
    def objective(point):
        if point[0] <= 0:
            raise SolverError("no solution")
        return Local(point[0] - np.log(point[0]), 1 - 1 / point, np.diag(point**-2))

    assert minimise(objective, [50.0]).point == pytest.approx([1], abs=1e-5)


def test_running_out_of_evaluations_is_not_convergence():
    assert not minimise(valley, [-1.2, 1], max_evaluations=2).converged
