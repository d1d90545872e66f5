"""A population that grows by a formula and spreads by long jumps, solved with FFTs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

import numpy as np

from ...solvers.formulas.expression import Node, substitute
from ...solvers.formulas.parser import jump_times, moving_jump, parse
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, did_you_mean, located
from ...solvers.spectral.basis import Basis, Cosines, Waves
from ..limits import require_memory
from ..model import Probes
from ..observation.families import Values
from ..space.landscape import Landscape
from .coefficients import ByClass, Formula, class_definitions, map_values, require_values
from .events import Release, starting_fields
from .movement import DispersalProblem, DispersalTerms, Movement


@dataclass(frozen=True, eq=False)
class Dispersal:
    """The population ∂u/∂t = `movement` − div(`drift`·u) + `reaction` on a landscape.

    Parameters
    ----------
    landscape, movement
        The map, and the dispersal operator.
    reaction, initial, releases, drift, by_class, start_time
        As for `ReactionDiffusion`, except that the drift cannot depend on `u`.
    boundary
        "open": the land goes on beyond the map as it is at the edge, and starts empty.
        "reflecting": the edges are mirrors.
    padding
        For an open boundary, the margin that is solved on each side, as a share of the map's size.
        `wrap_error` tells whether it is enough.
    outside
        The reaction in no-data cells, which jumps cross and land in; needed if there are any.
    tolerance
        The error allowed in time stepping, relative to each field's size.

    Raises
    ------
    InputError
        If a formula uses a name that it may not, or no-data cells have no `outside`.

    Examples
    --------
    >>> from fieldplan.models import Grid, Observation, Poisson, SurveyModel, traps
    >>> flights = Movement("fractional", rate=1, alpha="alpha")
    >>> spores = Dispersal(Landscape(Grid(64, 64)), flights, releases=[Release(32, 32, 1e5)])
    >>> model = SurveyModel(spores, Observation(Poisson(), times=[4]))
    >>> model.predict({"alpha": 1.5}, model.visits(traps([[60, 32]]))).mean.round(2)
    array([0.67])
    """

    landscape: Landscape
    movement: Movement
    _: KW_ONLY
    reaction: Formula = 0
    initial: Formula = 0
    releases: Sequence[Release] = ()
    drift: tuple[Formula, Formula] = (0, 0)
    boundary: Literal["open", "reflecting"] = "open"
    padding: float = 0.25
    outside: Formula | None = None
    by_class: Mapping[str, ByClass] = field(default_factory=dict)
    start_time: float = 0.0
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        if self.boundary not in (known := ("open", "reflecting")):
            hint = did_you_mean(self.boundary, known)
            raise InputError(f"unknown boundary {self.boundary!r}{hint}")
        if not 1e-12 <= self.tolerance <= 0.1:
            raise InputError(f"expected a tolerance from 1e-12 to 0.1; found {self.tolerance}")
        if not 0 < self.padding < np.inf:
            raise InputError(f"expected a positive padding; found {self.padding}")
        if self.outside is None and not self.landscape.inside.all():
            raise InputError(
                "long jumps cross the map's no-data cells and land in them, so say what happens "
                'there: outside = "-2 * u" for death at the rate 2, or 0 for no births or deaths'
            )
        terms = self.terms
        for key, nodes in ("initial", [terms.initial]), ("drift", terms.drift), ("rate", terms[:1]):
            if any("u" in node.names for node in nodes):
                raise InputError(f"with this movement, {key} cannot depend on u")
        for key, node in self.movement.formulas.items():
            for name in sorted(node.names & {*self._variables, *self.by_class}):
                raise InputError(f"{key} can depend on parameters only; found {name!r}")

    @property
    def _variables(self) -> set[str]:
        return {"u", "t", "x", "y", *self.landscape.layers}

    @property
    def terms(self) -> DispersalTerms:
        """The formulas as expressions."""
        definitions = class_definitions(self.by_class, self.landscape)

        def read(key: str, formula: Formula) -> Node:
            with located(key):
                return substitute(parse(formula), definitions)

        outside = read("outside", self.outside or 0)
        for name in sorted(outside.names & self.landscape.layers.keys()):
            raise InputError(f"outside: the layer {name!r} has no data there")
        return DispersalTerms(
            read("rate", self.movement.rate),
            (read("drift", self.drift[0]), read("drift", self.drift[1])),
            read("reaction", self.reaction),
            outside,
            read("initial", self.initial),
        )

    @property
    def basis(self) -> Basis:
        """The transform that makes the movement diagonal."""
        grid = self.landscape.grid
        return Waves(grid, self.padding) if self.boundary == "open" else Cosines(grid)

    @property
    def parameter_names(self) -> frozenset[str]:
        """The parameters that the population depends on."""
        terms = self.terms
        nodes = (*terms.dynamics, terms.initial, *self.movement.formulas.values())
        names = frozenset().union(*(node.names for node in nodes))
        return names.union(*(each.parameter_names for each in self.releases)) - self._variables

    def read(self, values: Values, probes: Probes, estimate: Sequence[str] = ()) -> Floats:
        """Each reading and its derivatives by `estimate`, of shape (readings, 1 + parameters).

        Returns
        -------
        ndarray
            A row for each reading: its value, and then its derivatives.

        Raises
        ------
        InputError
            If a parameter is missing, a reading is before the start, or the model has no solution.
        """
        from ...solvers.spectral.stepper import ExponentialStepper, record
        from .spectral import SplitEquation

        require_values(names := self.parameter_names, values)
        values = {name: values[name] for name in names}
        solved = tuple(name for name in estimate if name in values)
        terms = self.terms
        basis = self.basis
        start = self.start_time
        self._check_request(probes, solved)
        end = float(probes.end.max(initial=start))
        equation = SplitEquation(problem_of(self), values, solved, end, carried=True)
        known = {**values, "t": start, **map_values(self.landscape, start)}
        fields = starting_fields(terms.initial, self.releases, self.landscape, known, solved)
        scales = np.array([abs(values[name]) or 1.0 for name in solved])
        fields = basis.extend(fields, "constant")
        tolerance = self.tolerance * equation.caution
        stepper = ExponentialStepper(basis, equation.rates, fields, scales, start, tolerance)
        jumps = [time for node in terms.dynamics for time in jump_times(node, values, start, end)]
        # Error control cannot see a short season that one long step would stride over.
        seasonal = any("t" in node.names for node in terms.dynamics)
        longest = (end - start) / 50 if seasonal else np.inf
        jumps += self.landscape.changes
        totals = record(stepper, probes, jumps, equation.forcing, longest, equation.carriage)
        readings = np.zeros((len(totals), 1 + len(estimate)))
        readings[:, [0, *(1 + list(estimate).index(name) for name in solved)]] = totals
        return readings

    def wrap_error(self, values: Values, probes: Probes) -> float:
        """How much the readings change, at most and as a share, when the margin is doubled.

        A reading under 1e-4 of the largest is measured against that level.

        Returns
        -------
        float
            The largest relative change; 0 between mirrors.
        """
        if self.boundary != "open":
            return 0.0
        wider = replace(self, padding=2 * self.padding)
        near, far = (model.read(values, probes)[:, 0] for model in (self, wider))
        floor = 1e-4 * abs(far).max(initial=0) + 1e-300
        return float((abs(near - far) / np.maximum(abs(far), floor)).max(initial=0))

    def _check_request(self, probes: Probes, estimate: tuple[str, ...]) -> None:
        if (first := probes.start.min(initial=np.inf)) < self.start_time:
            raise InputError(
                f"an observation at t = {first:g} is before the model's start, {self.start_time:g}"
            )
        for node in self.terms.dynamics if estimate else ():
            if name := moving_jump(node, estimate):
                raise InputError(
                    f"a formula jumps at a threshold that depends on {name!r}, so the model has no "
                    "exact sensitivities; smooth the step, as in logistic((u - threshold) / width)"
                )
        margin = 1 + 2 * self.padding * (self.boundary == "open")
        cells = math.prod(n * margin if n > 1 else 1 for n in self.landscape.grid.shape)
        require_memory(
            8 * (14 * (1 + len(estimate)) + 40) * cells, "solving the model on this grid"
        )


def problem_of(model: Dispersal) -> DispersalProblem:
    """What the solver needs of a `model`."""
    return DispersalProblem(
        model.landscape, model.movement, model.terms, model.basis, model.start_time
    )
