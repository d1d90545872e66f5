"""Traps that take their catch out of the population."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...solvers.formulas.expression import Node, symbol, where
from ...solvers.grid import Floats, Grid
from ...solvers.runtime.errors import SolverError
from ..model import Probes


class Sink(NamedTuple):
    """Traps of one kind, each of which removes individuals from some cells while it is open.

    During window i, cell j loses ``factors[i, 0] * weights[node[i], j] * intake[j]`` individuals in
    a unit of time. With weights that sum to 1 and an intake of ``u``, a trap therefore catches its
    factor times the mean density over its disc, and takes most from where most are.

    Attributes
    ----------
    state
        The density that they remove from.
    intake
        A formula for each cell, which must vanish with that density. It may use the states, `t`,
        `x`, `y`, layers and parameters.
    windows
        The weights on the cells of the grid, and each window's row of them, start and end.
    factors
        For each window, its factor and then that factor's derivative by each estimated parameter.
    """

    state: str
    intake: Node
    windows: Probes
    factors: Floats


class Catches:
    """One sink within a solve: its terms in the equations, and what it has caught.

    The intake is integrated in every cell as one more state, by the same steps as the density. A
    Runge-Kutta step keeps every linear invariant, so the catch and the loss agree to round-off.
    """

    def __init__(
        self, sink: Sink, number: int, estimate: Sequence[str], values: Mapping[str, float]
    ) -> None:
        windows = sink.windows
        if np.shape(sink.factors) != (len(windows.node), 1 + len(estimate)):
            raise ValueError("a sink needs a factor and its derivatives for each window")
        if not (windows.start < windows.end).all():
            raise SolverError("a trap that removes its catch needs windows, not instants")
        if not (np.isfinite(sink.factors).all() and (sink.factors[:, 0] >= 0).all()):
            raise SolverError("a trap's rate of capture must be a finite number, and not negative")
        self.sink = sink
        self.exposure = f"exposure {number}"
        self.caught = np.zeros(sink.factors.shape)
        # The strength of the sink in each cell is an input. Its derivatives are inputs too, and
        # enter the rate times a difference that is zero but has a slope of one.
        self._columns = {f"sink {number}": 0}
        self.strength = symbol(f"sink {number}")
        self.values: dict[str, float] = {}
        for column, name in enumerate(estimate, 1):
            if sink.factors[:, column].any():
                self._columns[f"sink {number} by {name}"] = column
                self.values[name] = self.values[f"value of {name}"] = values[name]
                difference = symbol(name) - symbol(f"value of {name}")
                self.strength += difference * symbol(f"sink {number} by {name}")

    def add_terms(self, rates: dict[str, Node], intake: Node) -> None:
        """Put the loss and the exposure among the `rates`, given the guarded `intake`."""
        rates[self.exposure] = where(symbol("is inside"), intake, 0)
        rates[self.sink.state] -= self.strength * rates[self.exposure]

    def inputs(self, time: float, grid: Grid) -> dict[str, Floats]:
        """The maps of the sink's strength and its derivatives, at a `time` inside a stretch."""
        weights, node = self.sink.windows[:2]
        is_open = self._open_at(time)
        by_node = np.zeros((len(weights.indptr) - 1, len(self._columns)))
        np.add.at(by_node, node[is_open], self.sink.factors[is_open][:, [*self._columns.values()]])
        maps = (weights.T @ by_node).T.reshape(-1, *grid.shape) / grid.cell_area
        return dict(zip(self._columns, maps, strict=True))

    def collect(self, time: float, exposure: Floats) -> None:
        """Add the catch of the stretch around `time`, given its `exposure` with derivatives."""
        weights, node = self.sink.windows[:2]
        is_open = self._open_at(time)
        factors = self.sink.factors[is_open]
        seen = (weights @ exposure.reshape(len(exposure), -1).T)[node[is_open]]
        self.caught[is_open] += factors[:, :1] * seen
        self.caught[is_open, 1:] += factors[:, 1:] * seen[:, :1]

    def _open_at(self, time: float) -> np.ndarray:
        windows = self.sink.windows
        return (windows.start < time) & (time < windows.end)
