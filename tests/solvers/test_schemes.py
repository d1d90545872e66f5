import numpy as np
import pytest
from fieldplan.solvers.expression import symbol
from fieldplan.solvers.formula import parse
from fieldplan.solvers.kernel import compile_rates
from fieldplan.solvers.schemes import RK4, chebyshev, chebyshev_stages
from fieldplan.solvers.stabilised import stabilised, stabilised_stages
from fieldplan.solvers.stepping import Stepper


def fixed_steps(scheme, count):
    """du/dt = cos(t)·u(1 − u) through the compiled sweep, which has a closed form."""
    kernel = compile_rates(parse("cos(t)") * symbol("u") * parse("1 - u"), (), frozenset())
    stepper = Stepper(kernel, np.full((1, 3, 2), 0.2), np.ones(0), 0.0, 2.0, 1.0)
    stepper.begin({}, 3.0)
    for _ in range(count):
        stepper._sweep(scheme, 2 / count, stepper.previous)
        stepper.current, stepper.previous = stepper.previous, stepper.current
        stepper.time += 2 / count
    return abs(stepper.density - 1 / (1 + 4 * np.exp(-np.sin(2)))).max()


@pytest.mark.parametrize(
    "scheme", [RK4, chebyshev(2), chebyshev(9), *map(stabilised, (5, 6, 13, 33))], ids=range(7)
)
def test_each_scheme_has_the_order_it_declares(scheme):
    order = np.log2(fixed_steps(scheme, 40) / fixed_steps(scheme, 80))
    assert order == pytest.approx(scheme.order, abs=0.1)


@pytest.mark.parametrize(
    "scheme", [RK4, *map(chebyshev, (2, 3, 10, 57, 400)), *map(stabilised, range(5, 34))]
)
def test_each_scheme_is_stable_as_far_as_it_declares(scheme):
    z = -np.linspace(0, scheme.reach, 5000)
    y, base = [np.ones_like(z)], scheme.base
    for a, b, c, d, e, _ in scheme.stages:
        first, second = (y[base], y[base + 1] if e else 0) if 0 < base < len(y) else (1, z)
        y.append((a + d * z) * y[-1] + b * y[-2:][0] + c * first + e * second)
    assert abs(y[-1]).max() <= 1 + 1e-9


@pytest.mark.parametrize("reach", [0, 1, 50, 1e4])
def test_enough_stages_are_chosen(reach):
    assert chebyshev(chebyshev_stages(reach)).reach >= reach
    assert stabilised(stabilised_stages(reach / 40)).reach >= reach / 40
