"""Solving a population's equations from one stop to the next, with its events and its sinks."""

import weakref
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise, zip_longest

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.formulas.expression import ZERO, Node, derivative, evaluate, maximum, substitute
from ...solvers.formulas.parser import jump_times, moving_jump
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, SolverError, did_you_mean, located
from ...solvers.stepping.kernel import compile_rates
from ...solvers.stepping.memory import put_field
from ...solvers.stepping.stepper import Recorder, Stepper, blocked_inputs
from ...solvers.stepping.transport import cell_sizes, surroundings
from ..limits import require_memory
from ..model import Probes
from ..observation.families import Values
from ..space.landscape import Landscape
from .coefficients import field_with_derivatives, map_values, require_everywhere, require_values
from .equations import Equations, away_from_zero
from .events import Release, released, starting_fields
from .sinks import Catches, Sink

# Error control cannot see a short season that one long step would stride over, so a run whose rates
# depend on the time takes at least this many steps.
_LEAST_SEASONAL_STEPS = 50
# The arrays of the grid's size that a solve holds: for each field, and for maps and set-up.
_ARRAYS_PER_FIELD = 5
_OTHER_ARRAYS = 30
# A landscape's inputs are kept for its next solve up to this size, and always the first of them.
_KEPT_BYTES = 2**27
# Cells are left out while they hold less than will ever grow to this share of the largest density.
_FAINT = 1e-16
# On fewer cells, finding out how fast that could grow takes longer than it would save.
_FEWEST_TO_SKIP = 4000

_inputs: "weakref.WeakKeyDictionary[Landscape, dict[tuple, Floats]]" = weakref.WeakKeyDictionary()


def solve(
    equations: Equations,
    values: Values,
    probes: Probes,
    estimate: Sequence[str] = (),
    sinks: Sequence[Sink] = (),
) -> list[Floats]:
    """The readings, then each sink's catches, all of shape (rows, 1 + estimated parameters)."""
    catches = [Catches(sink, number, estimate, values) for number, sink in enumerate(sinks)]
    names = equations.parameter_names.union(*(sink.intake.names for sink in sinks))
    require_values(names := names - equations.variables, values)
    used = {name: values[name] for name in names} | cell_sizes(equations.landscape.grid)
    for each in catches:
        used |= each.values
    solved = tuple(name for name in estimate if name in used)
    columns = [0, *(1 + list(estimate).index(name) for name in solved)]
    totals = _Solution(equations, used, probes, solved, catches, columns).run()
    if len(solved) < len(estimate):
        readings = np.zeros((len(totals), 1 + len(estimate)))
        readings[:, columns] = totals
        totals = readings
    return [totals, *(each.caught for each in catches)]


@lru_cache(maxsize=256)
def _growth_bounds(
    states: tuple[str, ...], reactions: tuple[Node, ...], intakes: tuple[Node, ...]
) -> list[Node]:
    """Gershgorin's bound on each state's growth while rare; none if an empty cell can change."""
    empty = dict.fromkeys(states, ZERO)
    if any(substitute(node, empty) is not ZERO for node in (*reactions, *intakes)):
        return []
    bounds = []
    for state, reaction in zip(states, reactions, strict=True):
        slopes = {other: substitute(derivative(reaction, other), empty) for other in states}
        others = (maximum(slope, -slope) for other, slope in slopes.items() if other != state)
        bounds.append(sum(others, slopes[state]))
    return bounds


class _Solution:
    """One solve. The `columns` are those of its fields among the caller's derivatives."""

    def __init__(
        self,
        equations: Equations,
        values: Values,
        probes: Probes,
        estimate: tuple[str, ...],
        catches: Sequence[Catches],
        columns: list[int],
    ) -> None:
        self.equations = equations
        self.landscape = landscape = equations.landscape
        self.values = values
        self.estimate = estimate
        self.catches = catches
        self.columns = columns
        self.states = tuple(equations.states)
        windows = [probes, *(each.sink.windows for each in catches)]
        self._check_request(min(part.start.min(initial=np.inf) for part in windows))
        self.start = start = equations.start_time
        self.end = end = float(max(part.end.max(initial=start) for part in windows))
        self.rates = {state: equation.rate for state, equation in equations.states.items()}
        for each in catches:
            each.add_terms(self.rates, away_from_zero(each.sink.intake, self.states))
        kernel = compile_rates(self.rates, estimate, frozenset(values), landscape.grid.size)
        seasonal = any("t" in rate.names for rate in self.rates.values())
        longest = (end - start) / _LEAST_SEASONAL_STEPS if seasonal else np.inf
        limits = equations.tolerance, longest, self._faint()
        self.stepper = Stepper(kernel, values, landscape.inside, (start, end), *limits)
        self.recorder = Recorder(self.stepper, probes)
        self.diffusion = {
            node: state for state, each in equations.states.items() for node in each.terms.diffusion
        }

    def run(self) -> Floats:
        """Solve to the last reading, and return them all."""
        events, releases = self._timetable()
        stops = {self.start, self.end, *events, *releases, *self._jumps()}
        varies = any(not node.names.isdisjoint({"t", *self.states}) for node in self.diffusion)
        self._set_start()
        for time, until in zip_longest(sorted(stops), sorted(stops)[1:]):
            for changes in events.get(time, ()):
                self._change(changes)
            for state, group in releases.get(time, {}).items():
                self._release(state, group)
            self.recorder.read_instants()
            if until is None:
                break
            middle = (time + until) / 2
            self._check_diffusion(middle)
            try:
                self.stepper.begin(self._inputs_at(middle), until)
                inspect = (lambda time=middle: self._check_diffusion(time)) if varies else None
                self.recorder.advance(until, inspect)
            except SolverError:
                self._check_diffusion(middle)
                raise
            for each in self.catches:
                self._collect(each, middle)
        return self.recorder.totals

    def _faint(self) -> float:
        """The share of the largest density that a cell may be taken not to hold; 0 if none.

        It allows for the fastest growth anywhere, since a trace may seed a far, rich patch.
        """
        if self.landscape.grid.size < _FEWEST_TO_SKIP or self.equations.events:
            return 0.0
        terms = [each.terms for each in self.equations.states.values()]
        intakes = tuple(each.sink.intake for each in self.catches)
        bounds = _growth_bounds(self.states, tuple(each.reaction for each in terms), intakes)
        starts = self._on_map([each.initial for each in terms], self.start)
        if not bounds or any(np.mean(cells != 0) > 0.5 for cells in starts):
            return 0.0
        count = _LEAST_SEASONAL_STEPS if any("t" in node.names for node in bounds) else 1
        times = [*np.linspace(self.start, self.end, count + 1), *self.landscape.changes]
        for node in bounds:
            times += jump_times(node, self.values, self.start, self.end)
        growth = 0.0
        for early, late in pairwise(np.unique(np.clip(times, self.start, self.end)).tolist()):
            rates = self._on_map(bounds, (early + late) / 2)
            growth += (late - early) * np.max([np.max(rate, initial=0) for rate in rates])
        return _FAINT * float(np.exp(-growth)) if np.isfinite(growth) else 0.0

    def _on_map(self, nodes: Sequence[Node], time: float) -> list[Floats]:
        """Formulas that name no state, at a `time`."""
        names = frozenset().union(*(node.names for node in nodes))
        maps = map_values(self.landscape, time, names)
        return evaluate(nodes, {**self.values, "t": time, **maps})

    def _check_request(self, first: float) -> None:
        equations = self.equations
        if first < equations.start_time:
            start = equations.start_time
            raise InputError(
                f"an observation at t = {first:g} is before the model's start, {start:g}"
            )
        for each in self.catches:
            if (state := each.sink.state) not in self.states:
                raise InputError(f"there is no state {state!r}{did_you_mean(state, self.states)}")
        formulas = [*equations.formulas, *(each.sink.intake for each in self.catches)]
        for node in formulas if self.estimate else ():
            if name := moving_jump(node, self.estimate, self.states):
                raise InputError(
                    f"a formula jumps at a threshold that depends on {name!r}, so the model has no "
                    "exact sensitivities; smooth the step, as in logistic((u - threshold) / width)"
                )
        fields = (len(self.states) + len(self.catches)) * (1 + len(self.estimate))
        arrays = _ARRAYS_PER_FIELD * fields + _OTHER_ARRAYS
        require_memory(8 * arrays * self.landscape.grid.size, "solving the model on this grid")

    def _timetable(
        self,
    ) -> tuple[dict[float, list[Mapping[str, Node]]], dict[float, dict[str, list[Release]]]]:
        """The events' changes, and each state's timed releases, by the time of each."""
        events: dict[float, list[Mapping[str, Node]]] = defaultdict(list)
        releases: dict[float, dict[str, list[Release]]] = defaultdict(lambda: defaultdict(list))
        for event, changes in self.equations.events:
            with located("event"):
                for time in self._within_run(event.occasions(self.start, self.end)):
                    events[time].append(changes)
        for state, equation in self.equations.states.items():
            for release in (each for each in equation.releases if each.is_timed):
                with located("release"):
                    for time in self._within_run(release.occasions(self.start, self.end)):
                        releases[time][state].append(release)
        return events, releases

    def _jumps(self) -> list[float]:
        """The times at which a rate jumps."""
        edges = [time for each in self.catches for time in np.union1d(*each.sink.windows[2:])]
        times = [*edges, *self.landscape.changes]
        for rate in self.rates.values():
            times += jump_times(rate, self.values, self.start, self.end)
        return self._within_run(times)

    def _within_run(self, times: Sequence[float]) -> list[float]:
        snapped = map(self.recorder.snapped, times)
        return [time for time in snapped if self.start <= time <= self.end]

    def _known(self, nodes: Sequence[Node], layers_at: float) -> dict[str, ArrayLike]:
        """The present value of every name in the `nodes`."""
        names = frozenset().union(*(node.names for node in nodes))
        densities = {state: self.stepper.get(state) for state in names.intersection(self.states)}
        maps = map_values(self.landscape, layers_at, names)
        return {**self.values, "t": self.stepper.time, **maps, **densities}

    def _set_start(self) -> None:
        for state, (terms, _, releases) in self.equations.states.items():
            known = self._known([terms.initial], self.start)
            at_start = [release for release in releases if not release.is_timed]
            fields = starting_fields(terms.initial, at_start, self.landscape, known, self.estimate)
            for order, field in enumerate(fields):
                if field.any():
                    self.stepper.put(state, order, field)

    def _release(self, state: str, releases: Sequence[Release]) -> None:
        known = {**self.values, "t": self.stepper.time}
        self.stepper.add(state, *released(releases, self.landscape, known, self.estimate))

    def _change(self, changes: Mapping[str, Node]) -> None:
        """Set some densities to formulas of them all, and their sensitivities by the chain rule."""
        stepper = self.stepper
        landscape = self.landscape
        formulas = [away_from_zero(node, self.states) for node in changes.values()]
        known = self._known(formulas, stepper.time)
        before = {name: self._fields(name) for name in self.states if name in known}
        for state, formula in zip(changes, formulas, strict=True):
            fields = field_with_derivatives(formula, landscape, known, self.estimate)
            # A density that the solver's own error has left just under zero may stay so.
            slack = np.zeros(landscape.grid.shape)
            for name, old in before.items():
                slope = field_with_derivatives(derivative(formula, name), landscape, known)[0]
                fields[1:] += slope * old[1:]
                slack += abs(slope) * np.maximum(-old[0], 0)
            good = np.isfinite(fields).all(axis=0) & (fields[0] >= -2 * slack)
            message = f"the event at t = {stepper.time:g} must leave {state} a number, not negative"
            require_everywhere(good, fields[0], landscape, message)
            for order, field in enumerate(fields):
                stepper.put(state, order, field)

    def _fields(self, state: str) -> Floats:
        return np.array([self.stepper.get(state, order) for order in range(len(self.columns))])

    def _collect(self, catches: Catches, time: float) -> None:
        exposure = np.zeros((len(catches.caught.T), *self.landscape.grid.shape))
        exposure[self.columns] = self._fields(catches.exposure)
        catches.collect(time, exposure)
        first = self.stepper.field_of(catches.exposure)
        self.stepper.state[:, :, first : first + len(self.columns)] = 0

    def _check_diffusion(self, layers_at: float) -> None:
        known = self._known(list(self.diffusion), layers_at)
        for state in known.keys() & self.states:
            known[state] = np.maximum(known[state], 0)
        coefficients = evaluate(list(self.diffusion), known)
        for state, coefficient in zip(self.diffusion.values(), coefficients, strict=True):
            if not (good := (coefficient >= 0) & (coefficient < np.inf)).all():
                whose = "" if state == "u" else f" of {state}"
                message = (
                    f"diffusion{whose} must be a number, and not negative (t = {known['t']:g})"
                )
                cells = np.broadcast_to(coefficient, self.landscape.grid.shape)
                require_everywhere(good, cells, self.landscape, message)

    def _inputs_at(self, time: float) -> Floats:
        """The kernel's inputs in the stretch around `time`. All but the sinks serve many solves."""
        landscape = self.landscape
        grid = landscape.grid
        kernel = self.stepper.kernel
        sinks = {name: cells for c in self.catches for name, cells in c.inputs(time, grid).items()}
        kept = _inputs.setdefault(landscape, {})
        key = kernel.inputs, sum(change <= time for change in landscape.changes)
        if (inputs := kept.get(key)) is None:
            maps = map_values(landscape, time, {name.split("@")[0] for name in kernel.inputs})
            cells = maps | surroundings(kernel.inputs, maps, grid, landscape.inside) | sinks
            inputs = blocked_inputs(kernel, cells, grid.shape)
            if not kept or (1 + len(kept)) * inputs.nbytes <= _KEPT_BYTES:
                kept[key] = inputs
        if sinks:
            inputs = inputs.copy()
            for name in sinks.keys() & kernel.inputs:
                put_field(inputs, kernel.inputs.index(name), sinks[name], grid.columns)
        return inputs
