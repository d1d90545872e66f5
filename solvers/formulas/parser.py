"""Reading a user's formula. It is data: a whitelist builds an expression, and nothing is run."""

import ast
import keyword
import math
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, reduce
from itertools import pairwise

import numpy as np

from ..runtime.errors import InputError, did_you_mean
from .expression import (
    COMPARISONS,
    ELEMENTARY,
    ONE,
    ZERO,
    Node,
    apply,
    derivative,
    evaluate,
    in_order,
    maximum,
    number,
    replace,
    symbol,
    where,
)

MAX_LENGTH = 10_000
MAX_DEPTH = 200
_LONGEST_QUOTE = 80  # a line of a terminal


def _elementary(name: str) -> Callable[[Node], Node]:
    return lambda a: apply(name, a)


# Each function, with its number of arguments; None for two or more.
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Node]]] = {
    **{name: (1, _elementary(name)) for name in (*ELEMENTARY, "logistic") if name != "arctan"},
    "atan": (1, _elementary("arctan")),
    "tan": (1, lambda a: apply("sin", a) / apply("cos", a)),
    "log10": (1, lambda a: apply("log", a) / math.log(10)),
    "abs": (1, lambda a: where(apply("lt", a, 0), -a, a)),
    "hypot": (2, lambda a, b: apply("sqrt", a * a + b * b)),
    "max": (None, lambda *args: reduce(maximum, args)),
    "min": (None, lambda *args: reduce(lambda a, b: where(apply("lt", b, a), b, a), args)),
    "where": (3, where),
}
_ARITHMETIC: dict[type, Callable[[Node, Node], Node]] = {
    ast.Add: Node.__add__,
    ast.Sub: Node.__sub__,
    ast.Mult: Node.__mul__,
    ast.Div: Node.__truediv__,
    ast.Pow: Node.__pow__,
    ast.Mod: lambda a, b: a - b * apply("floor", a / b),
}
_COMPARISONS: dict[type, Callable[[Node, Node], Node]] = {
    ast.Lt: lambda a, b: apply("lt", a, b),
    ast.LtE: lambda a, b: apply("le", a, b),
    ast.Gt: lambda a, b: apply("lt", b, a),
    ast.GtE: lambda a, b: apply("le", b, a),
    ast.Eq: lambda a, b: apply("eq", a, b),
    ast.NotEq: lambda a, b: 1 - apply("eq", a, b),
}
# `lambda` and `yield` are ordinary names to an ecologist, so they are hidden from Python's parser.
_MARK = "ǂ"
_RESERVED = re.compile(r"\b(lambda|yield)\b")
# A column is named as in R: route.length, or `route length`. It is hidden as hexadecimal digits.
_COLUMN = re.compile(r"`([^`]+)`|(?<![\w.])(?!u\.)([^\W\d_]\w*(?:\.+[^\W_]\w*)+\.*)")
_HIDDEN = re.compile(rf"{_MARK}((?:[0-9a-f]{{2}})+)")


def parse(formula: str | float, known: Collection[str] | None = None) -> Node:
    """The expression that `formula` spells; if `known` is given, it may use no other names.

    >>> sorted(parse("r * u * (1 - (u / K)^2)").names)
    ['K', 'r', 'u']
    """
    root, names = _parse(str(formula))
    for name in sorted(names - set(known)) if known is not None else ():
        hint = did_you_mean(name, known or ())
        raise InputError(f"unknown name {name!r} in {_quoted(str(formula))}{hint}")
    return root


def check_name(name: str) -> None:
    """Refuse a name for a layer or parameter that a formula could not use."""
    if name in ("u", "t", "x", "y", "pi"):
        raise InputError(f"the name {name!r} has a fixed meaning in formulas; choose another")
    if not name.isidentifier() or keyword.iskeyword(_RESERVED.sub("_", name)):
        raise InputError(
            f"a formula cannot use the name {name!r}; expected letters, digits and underscores"
        )


def _quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


@lru_cache(maxsize=4096)
def _parse(text: str) -> tuple[Node, frozenset[str]]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    source = _COLUMN.sub(lambda name: f" {_MARK}{(name[1] or name[2]).encode().hex()} ", text)
    if "#" in source:  # Python's parser would drop the rest without a word
        raise InputError(f"'#' is not allowed in the formula {_quoted(text)}")
    source = " ".join(source.replace("^", "**").replace("−", "-").split())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            tree = ast.parse(_RESERVED.sub(rf"\1{_MARK}", source), mode="eval").body
    except (SyntaxError, ValueError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"cannot read the formula {_quoted(text)}: {cause}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"the formula {_quoted(text)} is nested too deeply") from None
    names: set[str] = set()
    try:
        root = _build(tree, names, 0)
    except InputError as error:
        raise InputError(f"{error}, in the formula {_quoted(text)}") from None
    if any(node.op == "number" and not math.isfinite(node.leaf) for node in in_order([root])):
        raise InputError(f"a part of the formula {_quoted(text)} is not a finite number")
    return root, frozenset(names)


def _build(tree: ast.expr, names: set[str], depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise InputError(f"more than {MAX_DEPTH} operations are nested")

    def part(inner: ast.expr) -> Node:
        return _build(inner, names, depth + 1)

    match tree:
        case ast.Constant(value=bool() | int() | float() as value):
            return number(value if abs(value) < 1e308 else math.inf)
        case ast.Name(id="pi"):
            return number(math.pi)
        case ast.Name(id=name):
            names.add(_as_typed(name))
            return symbol(_as_typed(name))
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](part(left), part(right))
        case ast.UnaryOp(ast.USub(), operand):
            return -part(operand)
        case ast.UnaryOp(ast.UAdd(), operand):
            return part(operand)
        case ast.UnaryOp(ast.Not(), operand):
            return where(part(operand), 0, 1)
        case ast.BoolOp(op, operands):
            truths = [where(part(operand), 1, 0) for operand in operands]
            return reduce(Node.__mul__ if isinstance(op, ast.And) else maximum, truths)
        case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
            pairs = zip(ops, pairwise(map(part, [left, *others])), strict=True)
            return reduce(Node.__mul__, (_COMPARISONS[type(op)](*ab) for op, ab in pairs), ONE)
        case ast.Call(ast.Name(id=name), args, []):
            return _function(_as_typed(name), len(args))(*map(part, args))
    raise InputError(_refusal(tree))


def _as_typed(source: str) -> str:
    return _HIDDEN.sub(
        lambda name: bytes.fromhex(name[1]).decode(errors="replace"), source
    ).replace(_MARK, "")


def _function(name: str, given: int) -> Callable[..., Node]:
    if name not in FUNCTIONS:
        raise InputError(f"unknown function {name!r}{did_you_mean(name, FUNCTIONS)}")
    count, function = FUNCTIONS[name]
    if given != (count or max(given, 2)):
        raise InputError(f"{name} takes {count or 'two or more'} argument(s), found {given}")
    return function


def _refusal(tree: ast.expr) -> str:
    hints = {
        ast.IfExp: "write where(condition, a, b)",
        ast.Constant: "use a class's code, or give a factor its `levels` under `covariates`",
        ast.Tuple: "write decimals with a point",
        ast.BitAnd: "write `and`",
        ast.BitOr: "write `or`",
    }
    hint = hints.get(type(getattr(tree, "op", tree)))
    try:
        culprit = _quoted(_as_typed(ast.unparse(tree)))
    except (RecursionError, ValueError):
        culprit = type(tree).__name__
    return f"{culprit} is not allowed ({hint or 'use arithmetic, comparisons and functions'})"


# A switch is looked at this often in a run, and each flip is then bisected down to round-off.
_SCAN_POINTS = 20_001
_BISECTIONS = 50
# A switch is tried in this many settings of the others, at so many random points in each, which
# Newton's method moves onto it.
_SETTINGS = 8
_POINTS = 16
_NEWTON_STEPS = 30
_ON_THE_SWITCH = 1e-12
# The two sides of a kink agree as well as this, well above round-off.
_SAME = {"rtol": 1e-7, "atol": 1e-9}


@lru_cache(maxsize=1024)
def _switches(root: Node) -> list[Node]:
    return [node for node in in_order([root]) if node.op in COMPARISONS or node.op == "floor"]


def jump_times(root: Node, values: Mapping[str, float], start: float, end: float) -> list[float]:
    """The times at which a comparison in `t` and parameters alone, such as ``t > 30``, flips."""
    times: list[float] = []
    for switch in _switches(root):
        if "t" in switch.names and (names := switch.names - {"t"}) <= values.keys():
            own = tuple((name, float(values[name])) for name in sorted(names))
            times += _flips(switch, own, float(start), float(end))
    return times


@lru_cache(maxsize=1024)
def _flips(
    switch: Node, values: tuple[tuple[str, float], ...], start: float, end: float
) -> list[float]:
    times = np.linspace(start, end, _SCAN_POINTS)
    states = evaluate([switch], dict(values, t=times))[0]
    flips = np.flatnonzero(states[1:] != states[:-1])
    early = times[flips]
    late = times[flips + 1]
    for _ in range(_BISECTIONS if len(flips) else 0):
        middle = (early + late) / 2
        same = evaluate([switch], dict(values, t=middle))[0] == states[flips]
        early = np.where(same, middle, early)
        late = np.where(same, late, middle)
    return late.tolist()


@lru_cache(maxsize=1024)
def moving_jump(
    root: Node, estimate: Collection[str], states: Collection[str] = ("u",)
) -> str | None:
    """A state or an estimated parameter that moves the time at which `root` jumps, if any does.

    The true sensitivity then has an impulse that the sensitivity equations lack. A kink, as in
    ``max(u, K)``, does no harm, so each switch is tried on both sides at random points on it.
    """
    generator = np.random.default_rng(0)
    switches = _switches(root)
    for switch in switches:
        movers = sorted(switch.names & {*states})
        if "t" in switch.names:
            movers += sorted(switch.names & {*estimate})
        if not movers or switch.op == "eq":
            continue
        name = movers[0]
        if switch.op == "floor":
            return name
        gap = switch.args[0] - switch.args[1]
        slope = derivative(gap, name)
        for _ in range(_SETTINGS):
            values = {key: generator.uniform(0.5, 1.5, _POINTS) for key in sorted(root.names)}
            for _ in range(_NEWTON_STEPS):
                miss, rise = evaluate([gap, slope], values)
                with np.errstate(all="ignore"):
                    values[name] = values[name] - miss / rise
            fixed = {s: (ZERO, ONE)[generator.integers(2)] for s in switches if name not in s.names}
            sides = [replace(root, {**fixed, switch: side}) for side in (ZERO, ONE)]
            miss, low, high = evaluate([gap, *sides], values)
            differ = ~np.isclose(low, high, equal_nan=True, **_SAME)
            if ((abs(miss) < _ON_THE_SWITCH) & differ).any():
                return name
    return None
