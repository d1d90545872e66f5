"""The equations of one or more densities on a landscape, as expressions."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from ...solvers.formulas.expression import Node, in_order, maximum, substitute, symbol, where
from ...solvers.formulas.parser import parse
from ...solvers.runtime.errors import InputError, did_you_mean, located
from ...solvers.stepping.transport import Transport
from ..space.landscape import Landscape
from .coefficients import Formula
from .events import Event, Release

# What an empty cell counts as under a root or a logarithm: nothing beside any real density, while
# its square and its reciprocal are still ordinary numbers.
_NEARLY_EMPTY = 1e-100
# Below this range round-off rules the error estimate, and above it the estimate means nothing.
_TOLERANCES = (1e-12, 0.1)

FormulaOrPair = Formula | tuple[Formula, Formula]


class Terms(NamedTuple):
    """A density's formulas as expressions, with the class coefficients written out."""

    diffusion: tuple[Node, Node]
    drift: tuple[Node, Node]
    reaction: Node
    initial: Node

    @property
    def dynamics(self) -> tuple[Node, ...]:
        """The formulas that make up the rate."""
        return self.reaction, *self.diffusion, *self.drift


class Equation(NamedTuple):
    """One density: its `terms`, its `rate` in a cell given the neighbours, and its `releases`."""

    terms: Terms
    rate: Node
    releases: Sequence[Release]


@dataclass(frozen=True, eq=False)
class Equations:
    """All that the solver needs of a population: each state's equation, and the events.

    Each event comes with the expressions for the densities that it sets.
    """

    landscape: Landscape
    states: Mapping[str, Equation]
    events: Sequence[tuple[Event, Mapping[str, Node]]]
    start_time: float
    tolerance: float

    def __post_init__(self) -> None:
        least, most = _TOLERANCES
        if not least <= self.tolerance <= most:
            raise InputError(f"expected a tolerance from {least} to {most}; found {self.tolerance}")
        for equation in self.states.values():
            for state in sorted(equation.terms.initial.names & self.states.keys()):
                raise InputError(f"initial: the starting density cannot depend on {state}")
            for release in equation.releases:
                with located("release"):
                    release.occasions(self.start_time, self.start_time)
        for event, changes in self.events:
            with located("event"):
                event.occasions(self.start_time, self.start_time)
                for name in sorted(changes.keys() - self.states.keys()):
                    raise InputError(f"there is no state {name!r}{did_you_mean(name, self.states)}")

    @cached_property
    def variables(self) -> frozenset[str]:
        """The names in formulas that are not parameters."""
        return frozenset({"t", "x", "y", *self.states, *self.landscape.layers})

    @cached_property
    def formulas(self) -> list[Node]:
        """Every formula that acts after the start."""
        dynamics = [node for equation in self.states.values() for node in equation.terms.dynamics]
        return dynamics + [node for _, changes in self.events for node in changes.values()]

    @cached_property
    def parameter_names(self) -> frozenset[str]:
        """The parameters that some density depends on."""
        names = {name for node in self.formulas for name in node.names}
        for equation in self.states.values():
            names |= equation.terms.initial.names
            names.update(*(release.parameter_names for release in equation.releases))
        return frozenset(names - self.variables)


def require_choices(movement: str, boundary: str) -> None:
    """Refuse a kind of `movement` or of `boundary` that the solver does not have."""
    choices = [
        ("movement", movement, ("fick", "fokker-planck")),
        ("boundary", boundary, ("reflecting", "absorbing")),
    ]
    for key, given, known in choices:
        if given not in known:
            raise InputError(f"unknown {key} {given!r}{did_you_mean(given, known)}")


def read_terms(
    definitions: Mapping[str, Node],
    diffusion: FormulaOrPair,
    drift: FormulaOrPair,
    reaction: Formula,
    initial: Formula,
) -> Terms:
    """The formulas as expressions, with the `definitions` of class coefficients written out."""

    def read(key: str, formula: Formula) -> Node:
        with located(key):
            return substitute(parse(formula), definitions)

    def pair(key: str, given: FormulaOrPair) -> tuple[Node, Node]:
        x, y = given if isinstance(given, tuple | list) else (given, given)
        return read(key, x), read(key, y)

    return Terms(
        pair("diffusion", diffusion),
        pair("drift", drift),
        read("reaction", reaction),
        read("initial", initial),
    )


@lru_cache(maxsize=1024)
def away_from_zero(node: Node, states: Collection[str]) -> Node:
    """Guard roots, powers and logarithms of `states` against empty cells and round-off below 0."""
    fragile = [part for part in in_order([node]) if part.op in ("pow", "sqrt", "log")]
    guarded = {name for part in fragile for name in part.names if name in states}
    return substitute(node, {name: maximum(symbol(name), 0) + _NEARLY_EMPTY for name in guarded})


@lru_cache(maxsize=256)
def local_rate(
    terms: Terms,
    state: str,
    states: tuple[str, ...],
    layers: tuple[str, ...],
    *,
    movement: str,
    conservative: bool,
    boundary: str,
) -> Node:
    """The change of one of the `states` in a cell, given the cell and its four neighbours."""
    reaction, dx, dy, vx, vy = (away_from_zero(node, states) for node in terms.dynamics)
    transport = Transport(
        (dx, dy),
        (vx, vy),
        ("x", "y", *layers),
        fickian=movement == "fick",
        conservative=conservative,
        absorbing=boundary == "absorbing",
        state=state,
        states=states,
    )
    return transport.rate() + where(symbol("is inside"), reaction, 0)
