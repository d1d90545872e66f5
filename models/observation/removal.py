"""From the mean of traps that keep their catch to the sinks that they are."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...solvers.formulas.expression import (
    ONE,
    ZERO,
    Node,
    derivative,
    evaluate,
    substitute,
    symbol,
    with_derivatives,
)
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, SolverError, listed
from ..model import Probes, Visits
from ..populations.equations import Equations
from ..populations.finite_volumes import FiniteVolumes
from ..populations.sinks import Sink
from ..space.footprints import hidden_resistance, is_small, trap_weights
from ..space.landscape import LayerSeries
from .covariates import has_column, surroundings_of
from .families import Values


@dataclass(frozen=True, eq=False)
class Capture:
    """Traps of one kind on their `visits`, whose catch in a unit of time is the `formula`."""

    formula: Node
    visits: Visits
    radius: float
    population: FiniteVolumes
    classes: frozenset[str]

    def __post_init__(self) -> None:
        visits = self.visits
        for row in np.flatnonzero(~visits.sites.is_trap[visits.site])[:1]:
            raise InputError(f"{visits.where(row)}: only a trap removes, not a transect or a plot")
        for row in np.flatnonzero(visits.start == visits.end)[:1]:
            raise InputError(
                f"{visits.where(row)}: a trap that removes its catch needs the start and the end "
                "of the time for which it was open"
            )

    @property
    def _equations(self) -> Equations:
        return self.population.equations()

    @property
    def background(self) -> Node:
        """What the traps would record with nobody there, which takes nobody away."""
        return substitute(self.formula, dict.fromkeys(self._equations.states, ZERO))

    def rates(self) -> dict[str, Node]:
        """For each state that is caught, the area that a trap clears of it in a unit of time."""
        states = self._equations.states
        rates = {name: derivative(self.formula, name) for name in states}
        if any(not rate.names.isdisjoint(states) for rate in rates.values()):
            raise InputError("with `removes`, the mean must be a rate times each state, as q * u")
        return {name: rate for name, rate in rates.items() if rate is not ZERO}

    def sinks(self, values: Values, estimate: Sequence[str]) -> list[Sink]:
        """A sink for each state that is caught, with a window for each of the visits."""
        grid = self._equations.landscape.grid
        sinks = []
        for state, rate in self.rates().items():
            steady, changing = self._separated(rate)
            factors = self.at_traps(steady, values, estimate)
            if is_small(self.radius, grid) and min(grid.shape) > 1:
                factors = self._resisted(factors, rate, state, values, estimate)
            sinks.append(Sink(state, changing * symbol(state), self._windows, factors))
        return sinks

    def diffusion(self, state: str) -> tuple[Node, Node]:
        """The coefficients of a `state` along x and y."""
        return self._equations.states[state].terms.diffusion

    def at_traps(self, formula: Node, values: Values, estimate: Sequence[str] = ()) -> Floats:
        """A formula and its derivatives in the middle of each visit, as columns."""
        visits = self.visits
        rows = np.arange(len(visits))
        places = self._windows, visits.sites.xy, self._equations.landscape, self.classes
        known = {**surroundings_of(formula, visits, rows, *places), **values}
        columns = evaluate(with_derivatives(formula, estimate), known)
        return np.column_stack([np.broadcast_to(part, len(visits)) for part in columns]) * 1.0

    @property
    def _windows(self) -> Probes:
        visits = self.visits
        weights = trap_weights(visits.sites, self._equations.landscape, self.radius)
        return Probes(weights, visits.site, visits.start, visits.end)

    def _separated(self, rate: Node) -> tuple[Node, Node]:
        """A `rate` as a number for each visit, times a formula that the solver follows in time."""
        layers = self._equations.landscape.layers
        timed = {"t", *(name for name in layers if isinstance(layers[name], LayerSeries))}
        steady = changing = ONE
        for factor in _factors(rate):
            if factor.names.isdisjoint(timed):
                steady = steady * factor
                continue
            names = factor.names - {"x", "y", *layers}
            if own := [name for name in names if name == "effort" or has_column(self.visits, name)]:
                raise InputError(
                    f"with `removes`, what changes in time must be a factor of its own in the "
                    f"mean; found it mixed with {listed(sorted(own))}"
                )
            changing = changing * factor
        return steady, changing

    def _resisted(
        self, factors: Floats, rate: Node, state: str, values: Values, estimate: Sequence[str]
    ) -> Floats:
        """The `factors` times D / (D + qR), for the hollow R within a cell around a small disc."""
        along_x, along_y = self.diffusion(state)
        states = self._equations.states
        if along_x is ZERO or along_x is not along_y or not along_x.names.isdisjoint(states):
            raise InputError(
                f"the traps' radius, {self.radius:g}, is too small for these coarse cells unless "
                f"{state} diffuses alike in every direction and at every density; use a cell_size "
                f"of {self.radius:g} or less"
            )
        visits = self.visits
        hidden = hidden_resistance(visits.sites, self._equations.landscape.grid, self.radius)
        # Traps at one place and time draw on the same disc.
        spots = np.column_stack([visits.sites.xy[visits.site], visits.start, visits.end])
        spot = np.unique(spots, axis=0, return_inverse=True)[1].ravel()
        draws = np.zeros((spot.max() + 1, factors.shape[1]))
        np.add.at(draws, spot, self.at_traps(rate, values, estimate))
        free = self.at_traps(along_x, values, estimate)
        held = free + hidden.clip(0)[visits.site, None] * draws[spot]
        if not (free[:, 0] >= 0).all():
            raise SolverError("diffusion must be a number, and not negative, at each trap")
        is_idle = held[:, :1] == 0
        total = np.where(is_idle, 1, held[:, :1])
        share = np.where(is_idle, 1, free[:, :1] / total)
        resisted = factors * share
        resisted[:, 1:] += factors[:, :1] * (free[:, 1:] - share * held[:, 1:]) / total
        return resisted


def _factors(node: Node) -> Iterator[Node]:
    if node.op == "mul":
        for part in node.args:
            yield from _factors(part)
    elif node.op == "div":
        yield from _factors(node.args[0])
        yield from (1 / part for part in _factors(node.args[1]))
    else:
        yield node


def besides(others: Visits, visits: Visits | None, end: float) -> Visits:
    """Those of the `others` that open before the `end`, and are not among the `visits`."""

    def keys(rows: Visits) -> Iterator[tuple[object, ...]]:
        sites = rows.sites
        columns = *sites.xy[rows.site].T, sites.samplers[rows.site], rows.start, rows.end
        return zip(*(column.tolist() for column in columns), strict=True)

    counts = Counter(() if visits is None else keys(visits))
    kept = others.start < end
    for row, key in enumerate(keys(others)):
        counts[key] -= 1
        kept[row] &= counts[key] < 0
    return others.take(kept)
