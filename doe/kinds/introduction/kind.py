"""The table `[introduction]`: a study of a pest that has yet to be found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, cast

import numpy as np
from pydantic import PositiveFloat

from ....models.arrivals.introduction import Introduction, rate_map
from ....models.io.files import PathLike
from ....models.io.tables.dates import Calendar
from ....models.model import Population, Visits
from ....models.observation.families import Unstated
from ....models.observation.repeat_visits import RepeatFamily
from ....models.observation.samplers import by_sampler
from ....models.observation.survey import SurveyModel
from ....models.populations.finite_volumes import FiniteVolumes, state_names
from ....models.space.sites import Sites
from ....solvers.formulas.expression import ZERO
from ....solvers.runtime.errors import InputError, did_you_mean
from ...studyfile.document import Document
from ...studyfile.schema import Formula, Time, Times, TomlTable, Window, model_time, up_to
from ..base import Kind
from ..study import BaseStudy, Run, SomeStudy

if TYPE_CHECKING:
    from ...results.simulation import Simulation
    from ..choice.base import Choice


_ESTIMATES_NOTHING = "a study with [introduction] seeks a catch, and estimates nothing"
_UNUSED_DESIGN_KEYS = (
    *("prior", "earlier", "fresh_draws", "maximin", "parameters", "relative", "target", "balance"),
    *("forecast_time", "forecast_of", "robust", "pilot", "misfit", "standard_errors"),
    *("plot_cost", "programme"),
)
_UNUSED_TABLES = (
    *("random_effects", "random_field", "reduction", "rival", "fit", "forecast", "identify"),
    *("validate", "backtest"),
)
REFUSED = {
    **{f"design.{key}": _ESTIMATES_NOTHING for key in _UNUSED_DESIGN_KEYS},
    **{f"check.{key}": _ESTIMATES_NOTHING for key in ("effects", "bounds", "profile")},
    "check.rival_replicates": "every design meets the same simulated arrivals",
    **dict.fromkeys(_UNUSED_TABLES, _ESTIMATES_NOTHING),
    "design.effort_curve": "the report always shows the chance against the number of traps",
    **dict.fromkeys(
        ["design.visits", "design.common_times"], "a trap is run at all its planned times"
    ),
}
_VERBS = ("design", "evaluate", "simulate", "check", "preview", "freedom", "delimit")


class IntroductionTable(TomlTable):
    risk: Formula = 1
    amount: Formula = 1
    state: str | None = None
    time: Times = []
    between: Window | None = None
    moments: Annotated[int, up_to(1000)] = 12
    foci: Annotated[int, up_to(1000)] = 1
    mortality: Formula = 0
    infested: PositiveFloat | None = None
    found_by: Time | None = None
    samples: Annotated[int, up_to(100_000)] = 1000


@dataclass(frozen=True)
class Surveillance(Kind):
    """The hooks of a study with an `[introduction]`, whatever the kind of its population."""

    refused: Mapping[str, str] = field(default_factory=dict)

    def require(self, study: BaseStudy, verb: str) -> None:
        if verb not in _VERBS:
            with study.document.at("introduction"):
                raise InputError(
                    f"`{verb}` does not apply: {_ESTIMATES_NOTHING}. After empty traps use "
                    "`freedom`, and after finds `delimit`; to fit the spread, give the model a "
                    "`release` in place of this table"
                )

    def after(self, study: SomeStudy, fits: Sequence[Any]) -> SomeStudy:
        raise InputError(f"an earlier fit does not apply: {_ESTIMATES_NOTHING}; give it `draws`")

    def prepare(self, study: BaseStudy, run: Run) -> BaseStudy:
        """The ranges of the parameters serve only for the draws."""
        from .invasion import with_ranges_drawn

        return replace(with_ranges_drawn(study, run), parameters=study.values)

    def choice(self, study: BaseStudy, given: Mapping[str, PathLike | Sites], run: Run) -> "Choice":
        """The choice of traps by a criterion of detection."""
        from .choice import detection_choice

        return detection_choice(study, given, run)

    def simulate(self, study: BaseStudy, visits: Visits, seed: int) -> "Simulation":
        from .invasion import with_random_arrival

        return Kind.simulate(self, with_random_arrival(study, seed), visits, seed)


def surveillance_of(
    document: Document, refused: Mapping[str, str], parts: Mapping[str, Any]
) -> BaseStudy:
    """The study of these `parts`, whose population's kind has `refused` some keys already."""
    for table in sorted(document.data.keys() & REFUSED.keys()):
        with document.at(table):
            raise InputError(f"this table does not apply: {REFUSED[table]}")
    introduction = _introduction(document, parts["model"].population, parts["calendar"])
    kind = Surveillance({**refused, **REFUSED})
    study = kind.study_of(document, introduction=introduction, **parts)
    _require_surveillance(study)
    return study


def _introduction(
    document: Document, population: Population, calendar: Calendar | None
) -> Introduction:
    """What `[introduction]` says of an arrival into this `population`."""
    table = document.table(IntroductionTable, "introduction")
    states = state_names(population)
    with document.at("introduction.state"):
        if table.state is None and len(states) > 1:
            raise InputError(f'name the state that arrives, as in state = "{states[0]}"')
        state = table.state or next(iter(states))
        if state not in states:
            raise InputError(f"there is no state {state!r}{did_you_mean(state, states)}")
    with document.at("introduction"):
        times = _times(table, population, calendar)
        found_by = None if table.found_by is None else model_time(table.found_by, calendar)
    kept = table.model_dump(include={"risk", "amount", "foci", "mortality", "infested", "samples"})
    return Introduction(times=times, state=state, found_by=found_by, **kept)


def _times(
    table: IntroductionTable, population: Population, calendar: Calendar | None
) -> tuple[float, ...]:
    start = population.start_time
    if table.between is None:
        if "moments" in table.model_fields_set:
            raise InputError("`moments` divides the period `between`, which is missing")
        times = sorted(model_time(each, calendar) for each in table.time) or [start]
        first = times[0]
    elif table.time:
        raise InputError("expected either `time` or `between`")
    else:
        first, last = (model_time(each, calendar) for each in table.between)
        if not first < last:
            raise InputError(f"between: a period must end after it starts; found {table.between}")
        times = (first + (last - first) * (np.arange(table.moments) + 0.5) / table.moments).tolist()
    if first < start:
        raise InputError(f"it arrives at t = {first:g}, before the model's start, {start:g}")
    if times[-1] > start and not isinstance(population, FiniteVolumes):
        raise InputError("with long-distance movement, the arrival must be at the model's start")
    return tuple(times)


def _require_surveillance(study: BaseStudy) -> None:
    """Refuse a study in which the first catch would not mean that the pest has arrived."""
    document = study.document
    model = cast(SurveyModel, study.model)
    introduction = cast(Introduction, study.introduction)
    population: Any = model.population
    with document.at("introduction"):
        introduction.risk_map(population, study.values)
        introduction.founders(study.values)
        if len(study.visits) and study.visits.end.max() < min(introduction.times):
            raise InputError("it arrives after the last visit, so no trap could catch it")
    with document.at("introduction.mortality"):
        rate_map(introduction.mortality, population, study.values)
    own = population
    if isinstance(population, FiniteVolumes):
        own = population.equations().states[introduction.state]
    if own.releases or own.terms.initial is not ZERO:
        with document.at("model"):
            raise InputError(
                f"with [introduction], {introduction.state} starts from its arrival; remove its "
                "`initial` and `release`"
            )
    with document.at("observation"):
        for observation, _ in by_sampler(model.observation, study.candidates):
            if not observation.family.is_count or isinstance(observation.family, RepeatFamily):
                raise InputError(
                    "with [introduction], expected a family of counts or of presence; found "
                    f"{observation.family.name}"
                )
            if isinstance(study.parameters.get(str(observation.family.dispersion)), Unstated):
                raise InputError("with [introduction] nothing is estimated, so give the `size`")
            if observation.removes:
                raise InputError(
                    "`removes` does not go with [introduction], where only the first catch counts"
                )
        if len(study.visits) and model.predict(study.values, study.visits).mean.any():
            raise InputError(
                "the mean is above 0 with no arrival at all, so a catch would not show that the "
                f"pest is there; write a mean that is 0 where {introduction.state} is"
            )
