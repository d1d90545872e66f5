import numpy as np
import pytest
from fieldplan.solvers.formulas.parser import parse
from fieldplan.solvers.stepping.kernel import compile_rates
from fieldplan.solvers.stepping.memory import address_of
from fieldplan.solvers.stepping.schemes import RK4, chebyshev, stabilised
from fieldplan.solvers.stepping.stepper import Stepper, blocked_inputs


def fixed_steps(scheme, count):
    """du/dt = cos(t)·u(1 − u) through the compiled sweep, which has a closed form."""
    kernel = compile_rates({"u": parse("cos(t) * u * (1 - u)")}, (), frozenset())
    stepper = Stepper(kernel, {}, np.ones((3, 2), bool), (0.0, 2.0), np.inf)
    stepper.put("u", 0, 0.2)
    stepper.begin(blocked_inputs(kernel, {}, (3, 2)), 3.0)
    packed = scheme.packed()
    stepper.attach("schemes", np.full(5, address_of(packed)))  # in the place of RK4
    stepper._make_room(len(scheme.stages))
    for stop in np.linspace(0, 2, count + 1)[1:]:
        stepper.stride(stop)
    return abs(stepper.get("u") - 1 / (1 + 4 * np.exp(-np.sin(2)))).max()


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


@pytest.mark.parametrize("reach", [1, 50, 250, 1e4])
def test_enough_stages_are_chosen(reach):
    kernel = compile_rates({"u": parse("-u")}, (), frozenset())
    stepper = Stepper(kernel, {}, np.ones((1, 1), bool), (0.0, reach), np.inf)
    stepper.put("u", 0, 1.0)
    stepper.begin(blocked_inputs(kernel, {}, (1, 1)), reach)
    stepper.run["stiff"] = reach > 250
    stepper.stride(reach)
    assert stepper.run["steps"] == 1
    assert abs(stepper.get("u").item()) < 1
