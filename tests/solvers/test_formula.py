import math

import numpy as np
import pytest
import sympy
from fieldplan.solvers import InputError
from fieldplan.solvers.formulas.expression import derivative, evaluate
from fieldplan.solvers.formulas.parser import MAX_LENGTH, check_name, jump_times, moving_jump, parse
from hypothesis import assume, given, settings
from hypothesis import strategies as st

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def value(text, **names):
    return float(evaluate([parse(text)], names)[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2 + 1", -8),
        ("2^a^2 / 4", 128),
        ("1 < a <= 3", 1),
        ("(a > 1) * 5 + (a != 3)", 5),
        ("a > 1 and not a > 2 or a == 7", 0),
        ("where(a == 3, 10, 1 / (a - 3))", 10),
        ("min(a, 7, 2) + max(a, -1)", 5),
        ("-7 % a", 2),
        ("hypot(a, 4) + abs(-a) + floor(2.9)", 10),
        ("logistic(0) + log10(100) + tan(pi / 4) + atan(0)", 3.5),
        ("a\n  * 2 − 1", 5),
    ],
)
def test_formulas_mean_what_they_say(text, expected):
    assert value(text, a=3) == pytest.approx(expected)


def test_lambda_is_an_ordinary_name():
    check_name("lambda")
    assert value("lambda * 2", **{"lambda": 4}) == 8


@pytest.mark.parametrize(
    ("text", "culprit"),
    [
        ("__import__('os')", "unknown function '__import__'"),
        ("u.real", "'u.real' is not allowed"),
        ("u[0]", r"'u\[0\]' is not allowed"),
        ("'text'", "is not allowed .* give a factor its `levels`"),
        ("[u for u in r]", "is not allowed"),
        ("lambda: 1", "cannot read"),
        ("(r := 2)", "is not allowed"),
        ("exp(x=u)", "is not allowed"),
        ("1j", "is not allowed"),
        ("0,5 * u", "decimals with a point"),
        ("u if r else 0", r"where\(condition"),
        ("r & u", "write `and`"),
        ("r * u # - mu", "'#'"),
        ("epx(u)", "did you mean 'exp'"),
        ("exp(u, r)", "exp takes 1 argument"),
        ("growht * u", "unknown name 'growht'.*did you mean 'growth'"),
        ("0 * typo", "unknown name 'typo'"),
        ("9**9**9**9", "not a finite number"),
        ("1 / 0 + u", "not a finite number"),
        ("", "cannot read"),
        ("u + " * MAX_LENGTH, "the limit is"),
        ("-" * 3000 + "u", "nested"),
    ],
    ids=lambda text: text[:24],
)
def test_anything_else_is_refused_by_name(text, culprit):
    with pytest.raises(InputError, match=culprit):
        parse(text, ["u", "r", "growth"])


formulas = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5", "1"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*"), inner).map(lambda p: f"({p[0]} {p[1]} {p[2]})"),
        st.tuples(inner, inner).map(lambda p: f"({p[0]} / (1 + ({p[1]})**2))"),
        st.tuples(inner, inner).map(lambda p: f"(2 + sin({p[0]}))**tanh({p[1]})"),
        st.tuples(st.sampled_from(["sin", "cos", "tanh", "atan"]), inner).map(
            "{0[0]}({0[1]})".format
        ),
        st.tuples(st.sampled_from(["exp", "log", "sqrt"]), inner).map(
            "{0[0]}(2 + cos({0[1]}))".format
        ),
    ),
    max_leaves=6,
)


@seeded
@given(formulas, st.floats(-2, 2), st.floats(-2, 2))
def test_values_and_derivatives_agree_with_sympy(text, a, b):
    theirs, ours = sympy.sympify(text), parse(text)
    found = evaluate([ours, derivative(ours, "a")], {"a": a, "b": b})
    expected = [float(e.subs({"a": a, "b": b})) for e in (theirs, theirs.diff("a"))]
    assume(all(map(math.isfinite, expected)))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@seeded
@given(st.one_of(st.text(max_size=30), st.text("ab01.e+-*/^%()<>=, []_'exp", max_size=20)))
def test_any_text_is_a_formula_or_a_plain_error(text):
    try:
        root = parse(text, ["a", "b"])
    except InputError as error:
        assert str(error)
    else:
        assert root.names <= {"a", "b"}


@pytest.mark.parametrize("text", ["u**k", "sqrt(u) * k", "hypot(u, u) * k"])
def test_derivatives_are_finite_in_an_empty_cell(text):
    slopes = [derivative(parse(text), name) for name in ("u", "k")]
    assert np.isfinite(evaluate(slopes, {"u": 0.0, "k": 0.5})).all()


def test_seasons_are_found_to_round_off():
    times = jump_times(parse("(t % 1 < a) * u"), {"a": 0.25}, 0.1, 1.9)
    np.testing.assert_allclose(np.unique(np.round(times, 12)), [0.25, 1, 1.25])


@pytest.mark.parametrize(
    ("text", "mover"),
    [
        ("where(u > A, r * u, -u)", "u"),
        ("(habitat == 2) * (u > A) * u", "u"),
        ("(t > A) * r * u", "A"),
        ("(t > late) * r * u", None),
        ("r * min(u, A) + abs(u - A) + max(t - A, 0)", None),
        ("(u > 0) * r * u", None),
    ],
)
def test_jumps_that_move_are_told_from_kinks(text, mover):
    assert moving_jump(parse(text), ("r", "A")) == mover
