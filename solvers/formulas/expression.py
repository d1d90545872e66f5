"""Symbolic expressions as shared graphs: differentiation, substitution and evaluation.

A computer algebra system would rewrite ``u**a`` as ``a*u**a/u`` on differentiating, which has no
value in an empty cell. The rules here never rearrange, and are finite wherever the formula is.
"""

import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..grid import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation on other nodes. Equal expressions are the same object."""

    op: str
    args: tuple["Node", ...]
    leaf: Any  # a name's text or a number's value, as `op` tells
    names: frozenset[str]

    def __add__(self, other: "Node | float") -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("sub", other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return apply("mul", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("div", other, self)

    def __pow__(self, other: "Node | float") -> "Node":
        return apply("pow", self, other)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    __radd__ = __add__
    __rmul__ = __mul__


_interned: "weakref.WeakValueDictionary[tuple, Node]" = weakref.WeakValueDictionary()


def _node(op: str, args: tuple[Node, ...] = (), leaf: str | float | None = None) -> Node:
    names = frozenset([str(leaf)] if op == "name" else []).union(*(arg.names for arg in args))
    return _interned.setdefault((op, args, leaf), Node(op, args, leaf, names))


def symbol(name: str) -> Node:
    """A named variable."""
    return _node("name", leaf=name)


def number(value: float) -> Node:
    """A constant."""
    return _node("number", leaf=float(value))


ZERO = number(0)
ONE = number(1)


def _test(compare: np.ufunc) -> Callable[[Floats, Floats], Floats]:
    return lambda a, b: compare(a, b) * 1.0


COMPARISONS = {"lt": _test(np.less), "le": _test(np.less_equal), "eq": _test(np.equal)}
ELEMENTARY = ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "arctan", "floor")
# How to compute each operation on arrays. `assembly` has the same list for compiled code.
OPERATIONS: dict[str, Callable[..., Floats]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.float_power,
    "neg": np.negative,
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "where": lambda condition, a, b: np.where(condition != 0, a, b),
    **{name: getattr(np, name) for name in ELEMENTARY},
    **COMPARISONS,
}


def apply(op: str, *operands: Node | float) -> Node:
    """The operation on these operands, with constants folded and zeros and ones dropped."""
    args = tuple(arg if isinstance(arg, Node) else number(arg) for arg in operands)
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(float(OPERATIONS[op](*(np.float64(arg.leaf) for arg in args))))
    a = args[0]
    b = args[-1]
    if op == "where" and (a.op == "number" or args[1] is b):
        return b if a is ZERO else args[1]
    if (op == "mul" and ZERO in args) or (op == "div" and a is ZERO):
        return ZERO
    if (op in ("add", "sub") and b is ZERO) or (op in ("mul", "div", "pow") and b is ONE):
        return a
    if (op == "add" and a is ZERO) or (op == "mul" and a is ONE):
        return b
    if op == "sub" and a is ZERO:
        return -b
    if op == "pow" and b.op == "number" and b.leaf in (0, 2, 3, 4):
        return ONE if b is ZERO else a * a ** (b.leaf - 1)
    return _node(op, args)


def where(condition: Node, then: Node | float, otherwise: Node | float) -> Node:
    """`then` where the condition is not zero, else `otherwise`."""
    return apply("where", condition, then, otherwise)


def maximum(a: Node | float, b: Node | float) -> Node:
    """The larger of the two."""
    return where(apply("lt", a, b), b, a)


def in_order(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """Every node under `roots` once, arguments first, without looking inside those that `stop`."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, opened = stack.pop()
        if opened or stop(node):
            done[node] = None
        elif node not in done:
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(done)


def replace(root: Node, changes: Mapping[Node, Node]) -> Node:
    """`root` with some of its parts exchanged."""
    new = dict(changes)
    for node in in_order([root], changes.__contains__):
        if node not in new:
            new[node] = apply(node.op, *(new[arg] for arg in node.args)) if node.args else node
    return new[root]


def substitute(root: Node, definitions: Mapping[str, Node]) -> Node:
    """`root` with some of its names replaced by expressions."""
    return replace(root, {symbol(name): node for name, node in definitions.items()})


def is_proportional(root: Node, names: frozenset[str]) -> bool:
    """Whether `root` is a sum of the `names`, each times something that is free of them all.

    >>> u = symbol("u")
    >>> [is_proportional(each, frozenset("u")) for each in (u * symbol("r") - u, u + 1, u * u)]
    [True, False, False]
    """
    proportional = {ZERO}
    for node in in_order([root], lambda node: node.names.isdisjoint(names)):
        free = [arg.names.isdisjoint(names) for arg in node.args]
        good = [arg in proportional for arg in node.args]
        match node.op:
            case "name":
                holds = node.leaf in names
            case "add" | "sub" | "neg":
                holds = all(good)
            case "mul":
                holds = any(good) and any(free)
            case "div":
                holds = good[0] and free[1]
            case "where":
                holds = free[0] and all(good[1:])
            case _:
                holds = False
        if holds:
            proportional.add(node)
    return root in proportional


def _unless_zero(a: Node, slope: Node) -> Node:
    return where(apply("eq", a, 0), 0, slope)


# The derivative of z = op(a) by a.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "neg": lambda a, z: number(-1),
    "exp": lambda a, z: z,
    "expm1": lambda a, z: apply("exp", a),
    "log": lambda a, z: 1 / a,
    "log1p": lambda a, z: 1 / (1 + a),
    "sqrt": lambda a, z: _unless_zero(a, 0.5 / z),
    "sin": lambda a, z: apply("cos", a),
    "cos": lambda a, z: -apply("sin", a),
    "tanh": lambda a, z: 1 - z * z,
    "arctan": lambda a, z: 1 / (1 + a * a),
    "logistic": lambda a, z: z * apply("logistic", -a),
}


def _chain(z: Node, slopes: Sequence[Node]) -> Node:
    a = z.args[0]
    b = z.args[-1]
    da = slopes[0]
    db = slopes[-1]
    match z.op:
        case "add" | "sub":
            return apply(z.op, da, db)
        case "mul":
            return da * b + a * db
        case "div":
            return (da - z * db) / b
        case "pow":
            by_base = where(apply("lt", b, 1), _unless_zero(a, a ** (b - 1)), a ** (b - 1))
            return b * by_base * da + _unless_zero(a, z * apply("log", a)) * db
        case "where":
            return where(a, slopes[1], db)
        case op:
            return _SLOPES[op](a, z) * da if op in _SLOPES else ZERO


@lru_cache(maxsize=8192)
def derivative(root: Node, name: str) -> Node:
    """The exact derivative of `root` by `name`.

    >>> float(evaluate([derivative(symbol("u") ** 3, "u")], {"u": 2.0})[0])
    12.0
    """
    slopes: dict[Node, Node] = {}
    for node in in_order([root], lambda node: name not in node.names):
        if name not in node.names or not node.args:
            slopes[node] = ONE if name in node.names else ZERO
        else:
            slopes[node] = _chain(node, [slopes[arg] for arg in node.args])
    return slopes[root]


@lru_cache(maxsize=1024)
def _schedule(roots: tuple[Node, ...]) -> list[tuple[Node, list[Node]]]:
    """Each node in order, with the arguments that nothing needs after it."""
    order = in_order(roots)
    last_use = {arg: node for node in order for arg in node.args}
    spent = last_use.keys() - set(roots)
    return [
        (node, [arg for arg in set(node.args) if arg in spent and last_use[arg] is node])
        for node in order
    ]


def evaluate(roots: Sequence[Node], values: Mapping[str, ArrayLike]) -> list[Floats]:
    """Each expression's value, where names are numbers or arrays that broadcast together."""
    known: dict[Node, Floats] = {}
    with np.errstate(all="ignore"):  # the branch of a `where` that is not taken may be undefined
        for node, spent in _schedule(tuple(roots)):
            if node.args:
                known[node] = OPERATIONS[node.op](*[known[arg] for arg in node.args])
            else:
                known[node] = np.asarray(values[node.leaf] if node.names else node.leaf, float)
            for arg in spent:
                del known[arg]
    return [known[root] for root in roots]


def with_derivatives(root: Node, names: Sequence[str]) -> list[Node]:
    """`root`, then its derivative by each name."""
    return [root, *(derivative(root, name) for name in names)]
