"""What the populations that move between neighbouring cells have in common."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TypeVar

from ...solvers.grid import Floats
from ..model import Population, Probes
from ..observation.families import Values
from .equations import Equations
from .sinks import Sink

# It meets finely solved Jacobians of the papers' studies to 1e-4.
USUAL_TOLERANCE = 5e-5

Owner = TypeVar("Owner")
Result = TypeVar("Result")


def once(method: Callable[[Owner], Result]) -> Callable[[Owner], Result]:
    """Keep a method's result beside its object, not in it: expressions cannot be pickled."""
    results: weakref.WeakKeyDictionary[Owner, Result] = weakref.WeakKeyDictionary()

    @wraps(method)
    def kept(owner: Owner) -> Result:
        if owner not in results:
            results[owner] = method(owner)
        return results[owner]

    return kept


class FiniteVolumes(ABC):
    """A `Population` whose equations are solved cell by cell."""

    @abstractmethod
    def equations(self) -> Equations:
        """What the solver needs."""

    @property
    def parameter_names(self) -> frozenset[str]:
        """The parameters that the population depends on."""
        return self.equations().parameter_names

    def sudden_times(self, end: float) -> list[float]:
        """When an event or a release makes a density jump."""
        equations = self.equations()
        timed = [event for event, _ in equations.events]
        timed += [release for state in equations.states.values() for release in state.releases]
        return [time for each in timed for time in each.occasions(equations.start_time, end)]

    def read(self, values: Values, probes: Probes, estimate: Sequence[str] = ()) -> Floats:
        """Solve the model, and take readings of it.

        Parameters
        ----------
        values
            Every parameter's value.
        probes
            What to read, and when. The weights are on the cells of each state in turn.
        estimate
            The parameters to differentiate by.

        Returns
        -------
        ndarray
            Each reading and its derivatives, of shape (readings, 1 + parameters).

        Raises
        ------
        SolverError
            If the model has no solution at these values.
        InputError
            If a value is missing, a reading is before the start, or a formula jumps so that it
            has no derivatives.
        """
        return self.read_with_sinks(values, probes, (), estimate)[0]

    def read_with_sinks(
        self, values: Values, probes: Probes, sinks: Sequence[Sink], estimate: Sequence[str] = ()
    ) -> list[Floats]:
        """`read`, while traps take their catch out of the population.

        Parameters
        ----------
        values, probes, estimate
            As for `read`.
        sinks
            Each kind of trap that removes its catch.

        Returns
        -------
        list of ndarray
            The readings, and then each sink's catch in each of its windows. Each has a column for
            the values and one for each derivative.

        Raises
        ------
        SolverError, InputError
            As `read` does.
        """
        from .solution import solve  # numba loads only when something is solved

        return solve(self.equations(), values, probes, estimate, sinks)


def state_names(population: Population) -> tuple[str, ...]:
    """The names that formulas give to a population's densities, in the order of its probes."""
    return tuple(population.equations().states) if isinstance(population, FiniteVolumes) else ("u",)
