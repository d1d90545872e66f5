"""One generated kernel for the rates of any number of states and of all their sensitivities.

The fields are each state in turn, followed by its derivative by each estimated parameter. A kernel
is five compiled functions of a count of blocks and some addresses:

- `scalars` computes whatever is the same in every cell, from the time and the parameters;
- `maps` computes whatever depends on neither the time nor a state, from the raw inputs;
- `first`, `stage` and `close` do one row of a step: its first stage, any later one, and its end.

No name of the user's reaches the source, and one compilation serves every value and every map.
"""

import math
import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ..formulas.codegen import FLAGS_IN_MAP, Function, load_functions, module_source
from ..formulas.expression import ZERO, Node, apply, derivative, in_order, maximum, symbol
from .transport import SIDES

# Smaller values are set to zero after each step, since subnormal numbers are slow.
_TINY = 1e-250
# What `close` keeps for each field: the largest value and error, the absolute total, and the
# signed total of the errors. One more vector after the last field's holds the spectral radius.
MEASURES = 4
# With more numbers in its fields than this, a step's results leave the caches before they are read.
_CACHED_NUMBERS = 500_000

_lock = threading.RLock()


class Addresses(NamedTuple):
    """Where a kernel's functions are in memory."""

    scalars: int
    maps: int
    first: int
    stage: int
    close: int


@dataclass(frozen=True)
class Kernel:
    """Compiled rates, with the names of the `parameters` and the `inputs` that they read."""

    addresses: Addresses
    states: tuple[str, ...]
    estimate: tuple[str, ...]
    parameters: tuple[str, ...]
    inputs: tuple[str, ...]
    scalar_count: int
    map_count: int

    @property
    def fields(self) -> int:
        """The number of states and sensitivities."""
        return len(self.states) * (1 + len(self.estimate))


def compile_rates(
    rates: dict[str, Node], estimate: tuple[str, ...], parameters: frozenset[str], cells: int = 0
) -> Kernel:
    """The kernel for the `rates` of the states and their sensitivities by the names in `estimate`.

    `parameters` are the names that are the same in every cell. Other names, apart from the time
    and the states in a cell and its neighbours, are inputs with a value in each cell. The number
    of `cells` affects only the speed.
    """
    is_large = cells * len(rates) * (1 + len(estimate)) > _CACHED_NUMBERS
    with _lock:
        return _compile(tuple(rates.items()), estimate, parameters, is_large)


@lru_cache(maxsize=256)
def _compile(
    rates: tuple[tuple[str, Node], ...],
    estimate: tuple[str, ...],
    parameters: frozenset[str],
    is_large: bool,
) -> Kernel:
    writer = _Writer(dict(rates), estimate, parameters)
    # Each function lists what it needs of those written after it.
    functions = [writer.first(), writer.stage(), writer.close(is_large)]
    functions += [writer.maps(), writer.scalars()]
    return Kernel(
        Addresses(*load_functions(module_source(functions), Addresses._fields)),
        tuple(dict(rates)),
        estimate,
        writer.parameters,
        tuple(writer.input_places),
        len(writer.scalar_places),
        writer.map_count,
    )


def _stencil(state: str) -> list[str]:
    return [state, *(f"{state}@{side}" for side in SIDES)]


def _field_rates(rates: dict[str, Node], estimate: tuple[str, ...]) -> list[Node]:
    """Each field's rate, in which ``2:u@east`` is that density's second sensitivity."""
    fields = []
    for rate in rates.values():
        slopes = {name: derivative(rate, name) for state in rates for name in _stencil(state)}
        fields.append(rate)
        for order, parameter in enumerate(estimate, 1):
            carried = (slope * symbol(f"{order}:{name}") for name, slope in slopes.items())
            fields.append(sum(carried, derivative(rate, parameter)))
    return fields


def _radius_bound(rates: dict[str, Node]) -> Node:
    """Gershgorin's bound on the spectral radius of the fields' decay.

    Two states count with the geometric mean of their effects on one another, which is what the
    eigenvalues depend on, whatever units each is in.
    """

    def effect(on: str, names: list[str]) -> Node:
        slopes = [derivative(rates[on], name) for name in names]
        return sum((maximum(slope, -slope) for slope in slopes), ZERO)

    largest = ZERO
    for state, rate in rates.items():
        bound = effect(state, _stencil(state)[1:]) - derivative(rate, state)
        for other in rates:
            if other != state:
                mutual = effect(state, _stencil(other)) * effect(other, _stencil(state))
                bound += apply("sqrt", mutual)
        largest = maximum(largest, bound)
    return largest


class _Writer:
    """Writes a kernel's functions, and gives each scalar, map and input its place."""

    def __init__(
        self, rates: dict[str, Node], estimate: tuple[str, ...], parameters: frozenset[str]
    ) -> None:
        self.parameters = tuple(sorted(parameters))
        self.uniform = parameters | {"t"}
        self.scalar_places: dict[Node, int] = {}
        self.map_places: dict[Node, int] = {}
        self.flag_places: dict[Node, int] = {}
        self.input_places: dict[str, int] = {}
        # For each density and sensitivity of the stencil: its row, its field and its shift.
        self.reads: dict[str, tuple[str, int, int]] = {}
        for number, state in enumerate(rates):
            for order in range(1 + len(estimate)):
                name = f"{order}:{state}" if order else state
                field = number * (1 + len(estimate)) + order
                self.reads[name] = "here", field, 0
                for side, step in SIDES.items():
                    self.reads[f"{name}@{side}"] = (
                        side if step.rows else "here",
                        field,
                        step.columns,
                    )
        self.varying = frozenset({"t", *self.reads})
        *self.rates, self.radius = self._without_division(
            [*_field_rates(rates, estimate), _radius_bound(rates)]
        )
        self._place_maps([*self.rates, self.radius])

    @property
    def map_count(self) -> int:
        """The maps of numbers, and after them the maps of flags."""
        return len(self.map_places) + math.ceil(len(self.flag_places) / FLAGS_IN_MAP)

    def first(self) -> Function:
        """Y₁ = Y₀ + w·F₀, whose rate is known from the step before, while the maps are fetched."""
        function = self._row_function("first", "y0", "f0", "out")
        for field in range(len(self.rates)):
            terms = [function.load(row, field) for row in ("y0", "f0")]
            function.store(function.weighted_sum("weights", terms), "out", field)
        for place in range(self.map_count):
            function.prefetch("maps", place)
        return function

    def stage(self) -> Function:
        """One stage of the recurrence in `schemes`, while a row that comes later is fetched."""
        rows = "north", "here", "south", "before", "y0", "f0", "out", "ahead"
        function = self._row_function("stage", *rows)
        for field, rate in enumerate(self.rates):
            here, before, y0, f0 = (function.load(row, field) for row in ("here", *rows[3:6]))
            terms = [here, before, y0, f0, self._in_row(function, rate)]
            function.store(function.weighted_sum("weights", terms), "out", field)
            function.prefetch("ahead", field)
        return function

    def close(self, is_large: bool) -> Function:
        """Keep the last stage and its rate, and measure them and the step's error."""
        summed = "here", "before", "earlier", "y0", "f0", "extra"
        function = self._row_function("close", "north", "south", *summed, "y1", "f1")
        function.strides["measures"] = 0

        def absolute(value: str) -> str:
            return function.compute("fabs", value)

        def keep(index: int, value: str, *, largest: bool) -> None:
            old = function.load("measures", index)
            new = function.larger(old, value) if largest else function.compute("add", old, value)
            function.store(new, "measures", index)

        zero = function.constant(0)
        write = function.stream if is_large else function.store
        for field, rate in enumerate(self.rates):
            terms = [*(function.load(row, field) for row in summed), self._in_row(function, rate)]
            error = function.weighted_sum("weights", terms)
            for row, value in ("y1", terms[0]), ("f1", terms[-1]):
                pair = absolute(value), function.constant(_TINY)
                write(function.select("lt", pair, zero, value), row, field)
            keep(MEASURES * field, absolute(terms[0]), largest=True)
            keep(MEASURES * field + 1, absolute(error), largest=True)
            keep(MEASURES * field + 2, absolute(terms[0]), largest=False)
            keep(MEASURES * field + 3, error, largest=False)
        keep(MEASURES * len(self.rates), self._in_row(function, self.radius), largest=True)
        return function

    def maps(self) -> Function:
        """Every map of a run of blocks."""
        flags = list(self.flag_places)
        names = frozenset().union(*(node.names for node in [*self.map_places, *flags]))
        names -= self.uniform
        self.input_places = {name: place for place, name in enumerate(sorted(names))}
        strides = {"scalars": 0, "inputs": len(names), "out": self.map_count}
        function = Function("maps", strides)

        def is_given(node: Node) -> bool:
            return not node.args or self._is_scalar(node)

        def given(node: Node) -> str:
            if self._is_scalar(node):
                return self._scalar(function, node)
            return function.load("inputs", self.input_places[node.leaf])

        for node, place in self.map_places.items():
            function.store(function.value(node, is_given, given), "out", place)
        for place, first in enumerate(range(0, len(flags), FLAGS_IN_MAP), len(self.map_places)):
            together = flags[first : first + FLAGS_IN_MAP]
            truths = [function.value(node, is_given, given) for node in together]
            function.store(function.packed(truths), "out", place)
        return function

    def scalars(self) -> Function:
        """Every scalar, from the time followed by the parameters."""
        function = Function("scalars", {"values": 0, "out": 0}, lanes=1)
        names = ["t", *self.parameters]

        def given(node: Node) -> str:
            return function.load("values", names.index(node.leaf))

        for node, place in self.scalar_places.items():
            function.store(function.value(node, lambda node: not node.args, given), "out", place)
        return function

    def _place_maps(self, roots: list[Node]) -> None:
        """Give each map its place. One that only ever chooses between two values is a flag."""
        nodes = list(in_order(roots, self._is_given))
        numbers = set(roots)
        for node in nodes:
            if not self._is_given(node):
                numbers.update(node.args[1:] if node.op == "where" else node.args)
        for node in filter(self._is_map, nodes):
            places = self.map_places if node in numbers else self.flag_places
            places[node] = len(places)

    def _row_function(self, name: str, *rows: str) -> Function:
        strides = {"weights": 0, "scalars": 0, "maps": self.map_count}
        return Function(name, strides | dict.fromkeys(rows, len(self.rates)))

    def _in_row(self, function: Function, root: Node) -> str:
        def given(node: Node) -> str:
            if self._is_scalar(node):
                return self._scalar(function, node)
            if node in self.map_places:
                return function.load("maps", self.map_places[node])
            if node in self.flag_places:
                word, bit = divmod(self.flag_places[node], FLAGS_IN_MAP)
                return function.unpacked(function.load("maps", len(self.map_places) + word), bit)
            return function.load(*self.reads[node.leaf])

        return function.value(root, self._is_given, given)

    def _scalar(self, function: Function, node: Node) -> str:
        place = self.scalar_places.setdefault(node, len(self.scalar_places))
        return function.scalar("scalars", place)

    def _without_division(self, roots: list[Node]) -> list[Node]:
        """The expressions, multiplying by a stored reciprocal wherever there can be one."""
        new: dict[Node, Node] = {}
        for node in in_order(roots, self._is_given):
            if self._is_given(node):
                new[node] = node
            elif node.op == "div" and self._is_stored(node.args[1]):
                new[node] = new[node.args[0]] * (1 / node.args[1])
            else:
                new[node] = apply(node.op, *(new[arg] for arg in node.args))
        return [new[root] for root in roots]

    def _is_scalar(self, node: Node) -> bool:
        return node.names <= self.uniform

    def _is_map(self, node: Node) -> bool:
        fixed = node.names.isdisjoint(self.varying)
        return fixed and not self._is_scalar(node) and not self._is_choice(node)

    def _is_choice(self, node: Node) -> bool:
        """Whether `node` picks one of two scalars, which is quicker to do again than to fetch."""
        return node.op == "where" and all(map(self._is_scalar, node.args[1:]))

    def _is_stored(self, node: Node) -> bool:
        return self._is_scalar(node) or node.names.isdisjoint(self.varying)

    def _is_given(self, node: Node) -> bool:
        return not node.args or self._is_scalar(node) or self._is_map(node)
