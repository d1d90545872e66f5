"""Error-controlled time stepping of states and their sensitivities, read as it goes."""

from collections.abc import Callable, Mapping
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ..grid import Flags, Floats, Indices
from ..runtime.errors import SolverError
from ..runtime.work import spend
from . import control
from .control import gather
from .kernel import MEASURES, Kernel
from .memory import (
    LANES,
    RUN,
    address_of,
    blocked_zeros,
    get_field,
    places_of,
    put_field,
)
from .reach import include, spans_of, widen
from .schemes import MOST_STAGES, RK4, Scheme, chebyshev, stabilised
from .sweep import RING_ROWS, WEIGHTS

# A sensitivity under this share of density/parameter is negligible, and perhaps round-off, so it is
# resolved no further.
_NEGLIGIBLE = 1e-4
# The compiled loop hands back, for an interrupt or a cap on work, after so many evaluations of the
# rates or so many updates of a cell's field, which take about a tenth of a second.
_PAUSE_EVALUATIONS = 200
_PAUSE_UPDATES = 200_000_000
# A stretch starts with a step of at most these shares of the run and of the fastest time scale.
_FIRST_OF_SPAN = 0.01
_FIRST_OF_FASTEST = 0.1
# Formulas are evaluated this far inside a stretch, as a share of the time, to miss its jumps.
_INSET = 1e-12
# The steps for which stability must be the limit before Chebyshev steps are tried.
_PATIENCE = 4

# The schemes that some solve has asked for, and their addresses by `control`'s numbers.
_packed: dict[int, Floats] = {}
_addresses = np.zeros(control.CHEBYSHEV + MOST_STAGES + 1, np.int64)


def _scheme(number: int) -> Scheme:
    if number > control.CHEBYSHEV:
        return chebyshev(number - control.CHEBYSHEV)
    if number > len(RK4.stages):
        return stabilised(number)
    return RK4 if number else RK4._replace(stages=np.zeros((0, 6)))


def blocked_inputs(
    kernel: Kernel, cells: Mapping[str, ArrayLike], shape: tuple[int, int]
) -> Floats:
    """The `kernel`'s inputs on a grid of this `shape`, laid out for `Stepper.begin`."""
    inputs = blocked_zeros(*shape, len(kernel.inputs))
    for place, name in enumerate(kernel.inputs):
        put_field(inputs, place, cells[name], shape[1])
    return inputs


class Stepper:
    """Advances states and their sensitivities, each to `tolerance` of its own largest value.

    All fields start at zero. Set them with `put`, and call `begin` before `advance`.

    Parameters
    ----------
    kernel
        The compiled rates.
    values
        The kernel's parameters.
    inside
        Flags for the cells that can be occupied. The rates must be zero in the others.
    times
        The start and the end of the run.
    tolerance
        The relative error allowed.
    longest
        The longest step.
    faint
        If it is above zero, cells are not stepped until they near this share of a field's largest
        value. The rates must then be zero where every state is.
    """

    def __init__(
        self,
        kernel: Kernel,
        values: Mapping[str, float],
        inside: Flags,
        times: tuple[float, float],
        tolerance: float,
        longest: float = np.inf,
        faint: float = 0.0,
    ) -> None:
        rows, self.columns = inside.shape
        self.kernel = kernel
        self._record = np.zeros(1, RUN)
        self.run = self._record[0]
        self.address = address_of(self._record)
        self._arrays: dict[str, np.ndarray] = {}
        for name in ("y0", "f0", "y1", "f1"):
            self.attach(name, blocked_zeros(rows, self.columns, kernel.fields))
        self._states = {self.run[name]: self._arrays[name] for name in ("y0", "y1")}
        scales = [abs(values[name]) or 1.0 for name in kernel.estimate]
        self.attach("floors", np.array([0.0, *(_NEGLIGIBLE / scale for scale in scales)]))
        self.attach("values", np.array([0, *(values[name] for name in kernel.parameters)], float))
        self.attach("map_values", blocked_zeros(rows, self.columns, kernel.map_count))
        self.attach("measures", blocked_zeros(1, LANES, MEASURES * kernel.fields + 1))
        self.attach("spans", spans_of(inside, faint > 0))
        self.attach("limits", np.zeros(kernel.fields))
        self.attach("schemes", _addresses)
        settings = {
            **kernel.addresses._asdict(),
            "rows": rows,
            "blocks": self.state.shape[1],
            "fields": kernel.fields,
            "orders": 1 + len(kernel.estimate),
            "scalar_count": kernel.scalar_count,
            "map_count": kernel.map_count,
            "time": times[0],
            "span": times[1] - times[0],
            "tolerance": tolerance,
            "longest": longest,
            "faint": faint,
            "radius": 1.0,
            "patience": _PATIENCE,
        }
        for name, setting in settings.items():
            self.run[name] = setting
        self._make_room(len(RK4.stages))
        self._pause = min(_PAUSE_EVALUATIONS, 1 + _PAUSE_UPDATES // self.state.size)

    @property
    def time(self) -> float:
        """The time that has been reached."""
        return float(self.run["time"])

    @property
    def state(self) -> Floats:
        """The present fields, as `blocks` lays them out."""
        return self._states[self.run["y0"]]

    def attach(self, name: str, array: np.ndarray) -> None:
        """Give compiled code the address of a contiguous `array`, and keep the array alive."""
        self._arrays[name] = array
        self.run[name] = address_of(array)

    def get(self, state: str, order: int = 0) -> Floats:
        """A `state` on the grid, or its derivative by estimated parameter number `order`."""
        return get_field(self.state, self.field_of(state) + order, self.columns)

    def put(self, state: str, order: int, cells: ArrayLike) -> None:
        """Replace what `get` returns. The `cells` outside the study must be zero."""
        put_field(self.state, self.field_of(state) + order, cells, self.columns)
        if self.run["faint"]:
            shape = len(self.state), self.columns
            include(self._arrays["spans"], *np.nonzero(np.broadcast_to(cells, shape)))

    def add(self, state: str, cells: Indices, gains: Floats) -> None:
        """Add to some `cells`, counted row by row, a row of `gains`: a density and derivatives."""
        fields = self.field_of(state) + np.arange(gains.shape[1])
        places = places_of(self.state, cells[:, None], fields, self.columns)
        np.add.at(self.state.reshape(-1), places, gains)
        include(self._arrays["spans"], *np.divmod(cells, self.columns))

    def field_of(self, state: str) -> int:
        """The number of the field that holds a `state`, which its sensitivities follow."""
        return self.kernel.states.index(state) * (1 + len(self.kernel.estimate))

    def begin(self, inputs: Floats, until: float) -> None:
        """Start a stretch of time in which these `blocked_inputs` hold and no formula jumps."""
        run = self.run
        time = self.time
        inset = min(_INSET * max(abs(time), abs(until)), (until - time) / 2)
        self.attach("inputs", inputs)
        run["began"] = time
        run["earliest"] = time + inset
        run["latest"] = until - inset
        run["stiff"] = 0
        self.renew_rates()
        largest = self._arrays["measures"][0, 0, : -1 : MEASURES * run["orders"], 0]
        self.attach("was_empty", (largest == 0).astype(np.int64))
        run["first_step"] = min(_FIRST_OF_SPAN * run["span"], _FIRST_OF_FASTEST / run["radius"])
        run["step"] = run["first_step"]

    def renew_rates(self) -> None:
        """Compute the rates again, after `put` has changed a field in the middle of a stretch."""
        if self._step_to(self.time) == control.NOT_FINITE:
            raise SolverError(
                f"the rate of change is not a number at t = {self.time:g}; look for a division by "
                "zero, or the logarithm or root of a negative number"
            )

    def stride(self, stop: float) -> None:
        """`advance` in one step, if the `tolerance` allows; the caller keeps count of the steps."""
        self.run["step"] = np.inf
        self.run["steps"] = self.run["wait"] = 0
        self.advance(stop)

    def advance(self, stop: float) -> None:
        """Step to the later time `stop`, or raise `SolverError` with the reason why not."""
        while (outcome := self._step_to(stop)) != control.ARRIVED:
            if outcome == control.NOT_FINITE:
                # A stale NaN would leak through zero weights, and a strip's side may have made it.
                self._arrays["ring"][:] = 0
                self.run["whole_rows"] = 1
            elif outcome == control.BLOWN_UP:
                sizes = {state: abs(self.get(state)).max() for state in self.kernel.states}
                state = max(sizes, key=lambda state: sizes[state])
                name = "the density" if state == "u" else state
                raise SolverError(
                    f"the solution blows up near t = {self.time:.6g}, where {name} has reached "
                    f"{sizes[state]:.3g}; check the growth term and its units"
                )
            elif outcome == control.TOO_STIFF:
                raise SolverError(
                    f"the model is too stiff to solve: at t = {self.time:.6g} its fastest rate is "
                    f"{self.run['radius']:.3g} per unit of time; check the units, or use "
                    "larger cells"
                )

    def _step_to(self, stop: float) -> int:
        run = self.run
        while True:
            done = int(run["evaluations"])
            outcome = control.advance(self.address, float(stop), done + self._pause)
            spend(int(run["evaluations"]) - done)
            if outcome == control.NEEDS_CELLS:
                widen(self.address, int(run["leeway"]))
                continue
            if outcome != control.NEEDS_SCHEME:
                return outcome
            number = int(run["wanted_scheme"])
            if number not in _packed:
                _packed.setdefault(number, _scheme(number).packed())
            _addresses[number] = address_of(_packed[number])
            stages = number - control.CHEBYSHEV if number > control.CHEBYSHEV else number
            if stages > run["room"]:
                self._make_room(2 * stages)

    def _make_room(self, stages: int) -> None:
        kernel = self.kernel
        self.run["room"] = stages
        rows = RING_ROWS * (stages + 1)
        self.attach("ring", blocked_zeros(rows, self.columns + LANES, kernel.fields))
        self.attach("tables", np.zeros((stages + 2, WEIGHTS + kernel.scalar_count)))


# Two times are one if they differ by no more than this share of the largest.
_ROUND_OFF = 1e-13


class Recorder:
    """Drives a `stepper`, and takes linear readings of its fields on the way.

    Parameters
    ----------
    stepper
        What is read.
    probes
        (weights, node, start, end): a row of weights on the cells of each state in turn, read at
        an instant or integrated over a window.

    Attributes
    ----------
    totals
        The readings so far and their derivatives, of shape (probes, 1 + parameters).
    """

    def __init__(self, stepper: Stepper, probes: tuple[csr_array, Indices, Floats, Floats]) -> None:
        weights, node, start, end = probes
        self.stepper = stepper
        orders = 1 + len(stepper.kernel.estimate)
        cells = len(stepper.state) * stepper.columns
        weighted = cast(tuple[int, int], weights.shape)[1]
        if weighted > cells * len(stepper.kernel.states):
            raise ValueError(f"found weights for {weighted} cells; the grid has {cells}")
        state, cell = np.divmod(weights.indices, cells)
        places = places_of(stepper.state, cell, state.astype(np.intp) * orders, stepper.columns)
        starts = weights.indptr.astype(np.int64)
        self.totals = np.zeros((len(node), orders))
        stepper.attach("totals", self.totals)
        stepper.attach("starts", starts)
        stepper.attach("places", places)
        stepper.attach("shares", np.ascontiguousarray(weights.data, float))
        stepper.attach("nodes", np.arange(len(starts) - 1)[node])
        self._stops = np.unique(np.concatenate([[stepper.time], start, end]))
        instants = np.flatnonzero(start == end)
        self._instants = instants[np.argsort(start[instants], kind="stable")]
        self._moments = start[self._instants]
        # Windows are read at every step, so they go in the order in which their cells are stored.
        windows = np.flatnonzero(start < end)
        first_places = np.append(places, 0)[starts[node[windows]]]
        self._windows = windows[np.argsort(first_places, kind="stable")]
        self._opens = start[self._windows]
        self._closes = end[self._windows]

    def snapped(self, time: float) -> float:
        """The time of a reading that `time` misses only by round-off, or else `time`."""
        stops = self._stops
        nearest = float(stops[abs(stops - time).argmin()])
        return nearest if abs(nearest - time) <= _ROUND_OFF * abs(stops).max() else time

    def read_instants(self) -> None:
        """Take the readings of the present instant."""
        time = self.stepper.time
        first = self._moments.searchsorted(time)
        now = self._instants[first : self._moments.searchsorted(time, "right")]
        if len(now):
            gather(self.stepper.address, address_of(now), len(now), 1.0, 0.0)

    def advance(self, until: float, inspect: Callable[[], None] | None = None) -> None:
        """Step to `until`, with every reading but those of that instant; `inspect` at each stop."""
        stepper = self.stepper
        between = self._stops[(self._stops > stepper.time) & (self._stops < until)]
        for stop in [*between.tolist(), until]:
            if len(self._windows):
                active = self._windows[(self._opens <= stepper.time) & (self._closes >= stop)]
                stepper.attach("windows", active)
                stepper.run["window_count"] = len(active)
            stepper.advance(stop)
            if stop < until:
                self.read_instants()
            if inspect:
                inspect()
