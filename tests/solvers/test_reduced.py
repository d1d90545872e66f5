import itertools

import numpy as np
import pytest
from fieldplan.solvers import SolverError
from fieldplan.solvers.reduced.discretisations import largest_rectangle
from fieldplan.solvers.reduced.pod import (
    ReducedSystem,
    decompose,
    interpolant,
    modes_above_noise,
    project_power,
)


def logistic(periods=(1.0,), changes=()):
    """da/dt = c₀·k·a − c₁·a², with one k for each period."""
    linear = np.array([[[[0, k]]] for k in periods], float)
    square = np.array([[[[[0, 0], [0, -1]]]]] * len(periods), float)
    return ReducedSystem((linear, square), changes)


def test_modes_are_orthonormal_in_the_weights_and_match_the_svd():
    generator = np.random.default_rng(0)
    snapshots = (
        generator.normal(size=(200, 7)) * 0.1 ** np.arange(7) @ generator.normal(size=(7, 7))
    )
    weights = generator.uniform(0, 1, 200)
    shapes, singular = decompose(snapshots, weights)
    assert shapes.T * weights @ shapes == pytest.approx(np.eye(shapes.shape[1]), abs=1e-12)
    expected = np.linalg.svd(snapshots * np.sqrt(weights)[:, None], compute_uv=False)
    assert singular[:5] == pytest.approx(expected[:5], rel=1e-5)


def test_the_rule_finds_three_modes_under_noise():
    generator = np.random.default_rng(0)
    signal = generator.normal(size=(3000, 3)) @ generator.normal(size=(3, 20))
    singular = decompose(signal + generator.normal(size=signal.shape)).singular_values
    assert modes_above_noise(singular, 3000) == 3


def test_a_cubic_tensor_is_the_sum_that_it_stands_for():
    tests, trials = np.random.default_rng(0).normal(size=(2, 50, 4))
    factor = np.arange(50.0) % 3
    expected = np.einsum("cl,c,ci,cj,ck->lijk", tests, factor, trials, trials, trials)
    assert project_power(tests, factor, trials, 3) == pytest.approx(expected)


def test_logistic_growth_and_its_sensitivity_match_the_closed_form():
    times = np.array([0, 0.5, 3, 9])
    found = logistic().solve(np.array([[0.1], [0]]), np.array([[0.7, 0.2], [1, 0]]), 0, times)
    r = 0.7 + 1e-20j  # the complex step
    exact = r / (0.2 + (r / 0.1 - 0.2) * np.exp(-r * times))
    assert found[:, :, 0] == pytest.approx(np.column_stack([exact.real, exact.imag * 1e20]), 1e-6)


def test_periods_and_coefficients_that_vary_in_time():
    def seasonal(times):
        return np.stack([1 + np.cos(9 * times), 0 * times], -1)[:, None]

    found = logistic((1, -2), (1.0,)).solve(np.ones((1, 1)), seasonal, 0, np.array([2.5]))
    early, late = (t + np.sin(9 * t) / 9 for t in (1, 2.5))
    assert found.item() == pytest.approx(np.exp(early - 2 * (late - early)), rel=1e-6)


def test_a_stiff_system_is_solved_and_a_blow_up_is_reported():
    stiff = logistic().solve(np.array([[3.0]]), np.array([[1e7, 1e7]]), 0, np.array([5.0]))
    assert stiff.item() == pytest.approx(1)
    with pytest.raises(SolverError):
        logistic().solve(np.array([[1.0]]), np.array([[0, -1.0]]), 0, np.array([2.0]))


def test_the_largest_rectangle_is_that_found_by_enumeration():
    for inside in np.random.default_rng(0).uniform(size=(10, 6, 7)) < 0.75:
        spans = [itertools.combinations(range(n + 1), 2) for n in inside.shape]
        blocks = [inside[a:b, c:d] for (a, b), (c, d) in itertools.product(*spans)]
        found = inside[largest_rectangle(inside)]
        assert found.all() and found.size == max(b.size for b in blocks if b.all())


def test_empirical_interpolation_holds_between_its_samples():
    x = np.linspace(0, 1, 300)
    entries, shapes = interpolant(np.exp(b * x) for b in np.linspace(-2, 2, 9))
    assert np.exp(0.77 * x)[entries] @ shapes == pytest.approx(np.exp(0.77 * x), rel=1e-6)
    with pytest.raises(SolverError, match="3 maps or fewer"):
        interpolant(np.eye(5), most=3)
