"""The kind `reaction-diffusion`: one or more densities that spread, drift and grow."""

from typing import Annotated, Literal

from ....models.io.tables.dates import Calendar
from ....models.model import Population
from ....models.populations.reaction_diffusion import (
    Community,
    ReactionDiffusion,
    State,
    check_state_name,
)
from ....models.space.landscape import Landscape
from ....solvers.runtime.errors import InputError
from ...studyfile.document import Document
from ...studyfile.schema import LISTED, Formula, FormulaOrPair, FormulaPair, TomlTable
from .kind import PopulationKind
from .tables import (
    EventTable,
    PlacedReleaseTable,
    PopulationTable,
    check_formulas,
    events_of,
    known_names,
    population_options,
    releases_of,
    shared_options,
)

_FORMULAS = ("diffusion", "drift", "reaction", "initial")
# In [model], these hold for each state that does not set its own.
_INHERITED = ("movement", "conservative", "boundary")


class StateTable(TomlTable):
    diffusion: FormulaOrPair = 0
    movement: Literal["fick", "fokker-planck"] = "fick"
    conservative: bool = True
    boundary: Literal["reflecting", "absorbing"] = "reflecting"
    reaction: Formula = 0
    initial: Formula = 0
    release: Annotated[list[PlacedReleaseTable], LISTED] = []
    drift: FormulaPair = [0, 0]


class ModelTable(PopulationTable, StateTable):
    states: dict[str, StateTable] | None = None
    event: Annotated[list[EventTable], LISTED] = []


class ReactionDiffusionKind(PopulationKind):
    """The default kind."""

    def population(
        self, document: Document, landscape: Landscape, calendar: Calendar | None
    ) -> Population:
        table = document.table(ModelTable, "model")
        if table.states is not None or table.event:
            return _community(document, table, landscape, calendar)
        options = population_options(document, table, landscape, calendar, ["diffusion"])
        with document.at("model"):
            return ReactionDiffusion(
                landscape,
                diffusion=tuple(given) if isinstance(given := table.diffusion, list) else given,
                movement=table.movement,
                conservative=table.conservative,
                boundary=table.boundary,
                **options,
            )


def _community(
    document: Document, table: ModelTable, landscape: Landscape, calendar: Calendar | None
) -> Community:
    """The states of `[model.states]`, or else the one density `u`, with the events."""
    tables = {"u": table} if table.states is None else table.states
    for key in (*_FORMULAS, "release") if table.states else ():
        if key in table.model_fields_set:
            with document.at(f"model.{key}"):
                raise InputError("with [model.states], each state has its own; move it there")
    with document.at("model"):
        starts = (each.model_fields_set & {"initial", "release"} for each in tables.values())
        if not (any(starts) or "introduction" in document.data):
            raise InputError("some state needs a start: `initial`, or a `release`")
    known = known_names(document, table, landscape, tables)
    states = {}
    for name, own in tables.items():
        key = "model" if table.states is None else f"model.states.{name}"
        with document.at(key):
            check_state_name(name, landscape, table.by_class)
            if name in document.data.get("parameters", {}):
                raise InputError(f"the state {name!r} has the name of a parameter; choose another")
        check_formulas(document, own, key, _FORMULAS, known)
        states[name] = State(
            diffusion=tuple(given) if isinstance(given := own.diffusion, list) else given,
            reaction=own.reaction,
            initial=own.initial,
            releases=releases_of(document, own.release, f"{key}.release", landscape, calendar),
            drift=tuple(own.drift),
            **{k: getattr(own if k in own.model_fields_set else table, k) for k in _INHERITED},
        )
    events = events_of(document, table.event, states, known, calendar)
    options = shared_options(document, table, landscape, calendar, known)
    with document.at("model"):
        return Community(landscape, states, events=events, **options)


KIND = ReactionDiffusionKind()
