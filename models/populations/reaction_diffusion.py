"""Populations that grow and spread by formulas: one density, or several that interact."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

from ...solvers.formulas.expression import Node, substitute
from ...solvers.formulas.parser import check_name, parse
from ...solvers.runtime.errors import InputError, located
from ..space.landscape import Landscape
from .coefficients import ByClass, Formula, class_definitions
from .equations import (
    Equation,
    Equations,
    FormulaOrPair,
    Terms,
    local_rate,
    read_terms,
    require_choices,
)
from .events import Event, Release
from .finite_volumes import USUAL_TOLERANCE, FiniteVolumes, once


@dataclass(frozen=True, eq=False)
class ReactionDiffusion(FiniteVolumes):
    """The population ∂u/∂t = movement + `reaction` on a landscape.

    Formulas may use `u`, `t`, `x`, `y`, the landscape's layers and the names in `by_class`. Any
    other name is a parameter.

    Parameters
    ----------
    landscape
        The map. Nothing moves into its no-data cells.
    diffusion
        The coefficient D, or a pair for the x and y directions.
    reaction
        Births less deaths, per unit of area and time.
    initial, releases
        The density at `start_time`, and point releases on top of it, then or later.
    movement
        "fick" for div(D∇u), "fokker-planck" for Δ(Du).
    drift
        The velocity v along x and y: −div(vu) if `conservative`, else −v·∇u.
    boundary
        What the grid's outer edge does: "reflecting" or "absorbing".
    by_class
        Coefficients that depend on a class layer.
    start_time
        The time at which `initial` holds.
    tolerance
        The error allowed in time stepping, relative to each field's largest value.
    """

    landscape: Landscape
    _: KW_ONLY
    diffusion: Formula | tuple[Formula, Formula] = 0
    reaction: Formula = 0
    initial: Formula = 0
    releases: Sequence[Release] = ()
    movement: Literal["fick", "fokker-planck"] = "fick"
    drift: tuple[Formula, Formula] = (0, 0)
    conservative: bool = True
    boundary: Literal["reflecting", "absorbing"] = "reflecting"
    by_class: Mapping[str, ByClass] = field(default_factory=dict)
    start_time: float = 0.0
    tolerance: float = USUAL_TOLERANCE

    def __post_init__(self) -> None:
        require_choices(self.movement, self.boundary)
        self.equations()

    @property
    @once
    def terms(self) -> Terms:
        """The formulas as expressions."""
        definitions = class_definitions(self.by_class, self.landscape)
        return read_terms(definitions, self.diffusion, self.drift, self.reaction, self.initial)

    def rate(self) -> Node:
        """The change of the density in a cell.

        Returns
        -------
        Node
            du/dt, as an expression in the cell and its four neighbours.
        """
        return local_rate(
            self.terms,
            "u",
            ("u",),
            tuple(self.landscape.layers),
            movement=self.movement,
            conservative=self.conservative,
            boundary=self.boundary,
        )

    @once
    def equations(self) -> Equations:
        """What the solver needs.

        Returns
        -------
        Equations
            The one equation, for `u`.
        """
        states = {"u": Equation(self.terms, self.rate(), self.releases)}
        return Equations(self.landscape, states, (), self.start_time, self.tolerance)


@dataclass(frozen=True, kw_only=True)
class State:
    """One density of a `Community`: a species, a stage, or those that are marked or infected.

    Parameters
    ----------
    diffusion
        The coefficient D, or a pair for the x and y directions.
    reaction
        Gains less losses, per unit of area and time.
    initial, releases
        The density at the start, and point releases on top of it, then or later.
    movement
        "fick" for div(D∇u), "fokker-planck" for Δ(Du).
    drift
        The velocity v along x and y: −div(vu) if `conservative`, else −v·∇u.
    conservative
        Whether drift keeps the number of individuals.
    boundary
        What the grid's outer edge does: "reflecting" or "absorbing".
    """

    diffusion: FormulaOrPair = 0
    reaction: Formula = 0
    initial: Formula = 0
    releases: Sequence[Release] = ()
    movement: Literal["fick", "fokker-planck"] = "fick"
    drift: tuple[Formula, Formula] = (0, 0)
    conservative: bool = True
    boundary: Literal["reflecting", "absorbing"] = "reflecting"

    def __post_init__(self) -> None:
        require_choices(self.movement, self.boundary)


@dataclass(frozen=True, eq=False)
class Community(FiniteVolumes):
    """Any number of densities on one landscape, each with its own movement and reaction.

    Formulas may use every state's name, `t`, `x`, `y`, the landscape's layers and the names in
    `by_class`. Any other name is a parameter. At one instant the events come first, in their
    order, then the releases, and then the readings.

    Parameters
    ----------
    landscape
        The map. Nothing moves into its no-data cells.
    states
        Each density, under the name that it has in formulas.
    events
        Sudden changes of the densities.
    by_class
        Coefficients that depend on a class layer.
    start_time
        The time at which each state's `initial` holds.
    tolerance
        The error allowed in time stepping, relative to each state's own largest value.

    Examples
    --------
    >>> from fieldplan.models import Grid, Observation, Poisson, SurveyModel, traps
    >>> larvae = State(initial=100, reaction="-m * larvae")
    >>> adults = State(diffusion=1, reaction="m * larvae")
    >>> moths = Community(Landscape(Grid(4, 4)), {"larvae": larvae, "adults": adults})
    >>> model = SurveyModel(moths, Observation(Poisson(), "adults", times=[1]))
    >>> model.predict({"m": 0.7}, model.visits(traps([[2, 2]]))).mean.round(1)
    array([50.3])
    """

    landscape: Landscape
    states: Mapping[str, State]
    _: KW_ONLY
    events: Sequence[Event] = ()
    by_class: Mapping[str, ByClass] = field(default_factory=dict)
    start_time: float = 0.0
    tolerance: float = USUAL_TOLERANCE

    def __post_init__(self) -> None:
        if not self.states:
            raise InputError("expected at least one state")
        for name in self.states:
            check_state_name(name, self.landscape, self.by_class)
        self.equations()

    @once
    def equations(self) -> Equations:
        """What the solver needs."""
        definitions = class_definitions(self.by_class, self.landscape)
        equations = {}
        for name, state in self.states.items():
            formulas = state.diffusion, state.drift, state.reaction, state.initial
            with located(f"states.{name}"):
                terms = read_terms(definitions, *formulas)
            rate = local_rate(
                terms,
                name,
                tuple(self.states),
                tuple(self.landscape.layers),
                movement=state.movement,
                conservative=state.conservative,
                boundary=state.boundary,
            )
            equations[name] = Equation(terms, rate, state.releases)
        events = []
        for event in self.events:
            with located("event"):
                changes = {name: parse(formula) for name, formula in event.changes.items()}
            events.append((event, {k: substitute(new, definitions) for k, new in changes.items()}))
        return Equations(self.landscape, equations, events, self.start_time, self.tolerance)


def check_state_name(name: str, landscape: Landscape, by_class: Mapping[str, object]) -> None:
    """Refuse a name for a state that formulas could not use, or that they know already."""
    if name != "u":
        check_name(name)
    taken = {
        "the visit's effort": ["effort"],
        "a layer": landscape.layers,
        "a coefficient in by_class": by_class,
    }
    for what, names in taken.items():
        if name in names:
            raise InputError(f"the state {name!r} has the name of {what}; choose another")
