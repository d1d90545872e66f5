import numpy as np
import pytest
from fieldplan.models import (
    exponential_kernel_covariance,
    fractional_covariance,
    matern_covariance,
    symbol_covariance,
)
from fieldplan.solvers import InputError
from scipy import special

KAPPA = 0.78
H = np.array([0, 1e-6, 1e-3, 0.1, 0.5, 2, 7])


def test_reference_values():
    line, plane = (fractional_covariance([0.5, 2], KAPPA, dimension=d) for d in (1, 2))
    assert line == pytest.approx([0.36093971, 0.16992054], abs=5e-9)
    assert plane == pytest.approx([0.12203783, 0.02599734], abs=5e-9)


def test_equations_17_and_19_as_printed():
    h = np.geomspace(1e-12, 10, 40)
    z = KAPPA**2 * h
    si, ci = special.sici(z)
    line = (1 - z * (ci * np.sin(z) + (np.pi / 2 - si) * np.cos(z))) / (KAPPA**2 * np.pi)
    plane = z * (special.y1(z) - special.struve(1, z) + 2 / np.pi)
    plane = (plane - special.y0(z) + special.struve(0, z)) / 4
    assert fractional_covariance(h, KAPPA, dimension=1) == pytest.approx(line, rel=1e-10)
    assert fractional_covariance(h, KAPPA) == pytest.approx(plane, rel=1e-10)


def test_power_tails_keep_their_digits():
    h = np.array([1e6, 1e9, 1e15])
    assert fractional_covariance(h, KAPPA, 1, 1) * h**2 * np.pi * KAPPA**6 == pytest.approx(2)
    assert fractional_covariance(h, KAPPA, 1, 2) * h**3 * np.pi * KAPPA**6 == pytest.approx(1)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("alpha", [0.4, 1, 1.1, 1.5, 1.99, 2])
def test_the_numerical_route_agrees_with_the_others(alpha, dimension):
    damped = symbol_covariance(lambda r: (r**2 + KAPPA**2) ** (alpha / 2), H, dimension)
    assert damped.continuous == pytest.approx(matern_covariance(H, KAPPA, alpha, dimension), 1e-7)
    free = symbol_covariance(lambda r: r**alpha + KAPPA**2, H, dimension)
    expected = fractional_covariance(H, KAPPA, alpha, dimension)
    assert free.continuous == pytest.approx(expected, rel=1e-7)
    assert damped.nugget == free.nugget == 0


def test_without_loss_the_covariance_is_a_power():
    numerical = symbol_covariance(lambda r: r**0.6, H[1:]).continuous
    assert fractional_covariance(H[1:], 0, 0.6) == pytest.approx(numerical, rel=1e-8)


def test_exponential_kernel():
    exact = exponential_kernel_covariance(H, KAPPA, rate=2, scale=0.7)
    found = symbol_covariance(lambda r: 2 * (1 - 1 / (1 + (0.7 * r) ** 2)) + KAPPA**2, H, 1)
    assert found.nugget == pytest.approx(exact.nugget)
    assert found.continuous == pytest.approx(exact.continuous, rel=1e-7)


def test_the_evolving_field_on_a_line_is_exponential():
    found = symbol_covariance(lambda r: r**2 + KAPPA**2, H, 1, lag=0).continuous
    assert found == pytest.approx(np.exp(-KAPPA * H) / (4 * KAPPA), rel=1e-8)
    later = symbol_covariance(lambda r: r**2 + KAPPA**2, 0, 2, lag=1.5).continuous
    assert later == pytest.approx(special.exp1(1.5 * KAPPA**2) / (8 * np.pi))


def test_matern_at_extreme_distances():
    found = matern_covariance([0, 1e-300, 1e-9, 1e4, 1e300], 1, alpha=60)
    assert found == pytest.approx(np.array([1, 1, 1, 0, 0]) / (4 * np.pi * 59))
    assert matern_covariance([0, 1], 1, alpha=1) == pytest.approx(
        [np.inf, special.k0(1) / 2 / np.pi]
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: matern_covariance(1, -1), "positive kappa"),
        (lambda: matern_covariance(np.nan, 1), "finite distances"),
        (lambda: fractional_covariance(1, 1, 2.5), "at most 2"),
        (lambda: fractional_covariance(1, 0, 1.5), "positive kappa"),
        (lambda: symbol_covariance(lambda r: 1 - r, 1), "must be positive"),
        (lambda: symbol_covariance(lambda r: 1 + r, 1, 4), "dimension"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises(InputError, match=words):
        call()
