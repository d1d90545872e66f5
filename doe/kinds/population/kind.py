"""The check that there is a population to survey."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, cast

import numpy as np
from pydantic import Field

from ....models.fitting.likelihood import evaluation
from ....models.io.files import PathLike
from ....models.io.tables.dates import Calendar
from ....models.limits import require_count
from ....models.model import Model, Population, Visits
from ....models.observation.repeat_visits import RepeatFamily
from ....models.observation.samplers import Observation, by_sampler
from ....models.observation.survey import SurveyModel
from ....models.populations.coefficients import class_tables, map_values
from ....models.populations.dispersal import Dispersal
from ....models.populations.events import Release, starting_fields
from ....models.populations.finite_volumes import FiniteVolumes, state_names
from ....models.space.landscape import Landscape
from ....solvers.formulas.expression import ZERO, Node, substitute
from ....solvers.formulas.parser import parse
from ....solvers.rank import covariance_from
from ....solvers.runtime.errors import InputError, SolverError, warn
from ....solvers.runtime.work import limited_work
from ...report.style import counted, joined, percent
from ...results.plan import Plan
from ...studyfile.document import Document
from ...studyfile.samplers import samplers_of, with_family_parameters
from ...studyfile.schema import TomlTable, up_to
from ...studyfile.setting import calendar_of, landscape_of, parameters_of
from ..base import Kind
from ..common.refinement import on_cells_of, refined_for
from ..common.removal import require_removal_stated, warn_of_depletion
from ..study import BaseStudy, Run, Trial

if TYPE_CHECKING:
    from ....models.fitting.result import Fit
    from ...report.survey import Survey
    from ...results.fit import FitResult
    from ...results.simulation import Simulation
    from ...studyfile.schema import CheckTable


# Whatever the units, a density below this is the far tail of a focus that lies off the map.
_NOTHING = 1e-50


def require_presence(study: BaseStudy) -> None:
    """Name the cause if the density starts at zero in every cell, and nothing adds to it.

    Raises
    ------
    InputError
        If every mean is then zero. Where the means have other terms, there is a warning.
    """
    model = study.model
    if not isinstance(model, SurveyModel):
        return
    population = model.population
    if isinstance(population, FiniteVolumes):
        equations = population.equations()
        parts = {name: (each.terms, each.releases) for name, each in equations.states.items()}
        sources = [node for _, changes in equations.events for node in changes.values()]
    elif isinstance(population, Dispersal):
        parts = {"u": (population.terms, population.releases)}
        sources = [getattr(population.terms, "outside", ZERO)]
    else:
        return

    def vanishes(formula: Node) -> bool:
        return substitute(formula, dict.fromkeys(parts, ZERO)) is ZERO

    groups = by_sampler(model.observation, study.candidates)
    means = [observation.expressions()[0] for observation, _ in groups]
    sources += [terms.reaction for terms, _ in parts.values()]
    if all(mean.names.isdisjoint(parts) for mean in means) or not all(map(vanishes, sources)):
        return
    starts = ((terms.initial, releases) for terms, releases in parts.values())
    if not all(_starts_empty(*start, model.population, study) for start in starts):
        return
    west, south, east, north = model.population.landscape.grid.bounds
    key = "release" if any(releases for _, releases in parts.values()) else "initial"
    text = (
        f"the density is zero everywhere, since `{key}` puts nobody on the map and `reaction` adds "
        f"nobody to an empty cell. Places are in the map's own coordinates: x from {west:.10g} to "
        f"{east:.10g}, and y from {south:.10g} to {north:.10g}"
    )
    if not all(map(vanishes, means)):
        warn(text)
        return
    with study.document.at(f"model.{key}" if "u" in parts else "model.states"):
        raise InputError(text)


def _starts_empty(
    initial: Node, releases: Sequence[Release], population: Population, study: BaseStudy
) -> bool:
    if any(release.is_timed for release in releases):
        return False
    landscape = population.landscape
    start = population.start_time
    known = {**study.values, **map_values(landscape, start), "t": start}
    parts = initial, releases, landscape, known
    try:
        if starting_fields(*parts).max() > _NOTHING:
            return False
        # A fit can leave a best guess of no individuals, if a parameter says how many there are.
        return bool(abs(starting_fields(*parts, study.estimate)).max() <= _NOTHING)
    except SolverError:  # the verb's own solve says what is wrong with such a start
        return False


# Making the modes costs about so many full solves. A reduced solve then takes about as long as so
# many updates of a cell. `benchmarks/identification.py` shows both sides of the line.
_SOLVES_FOR_MODES = 60
_UPDATES_FOR_A_DRAW = 1e8


class ReductionTable(TomlTable):
    tolerance: float = Field(0.01, gt=0, lt=1)
    modes: Annotated[int, up_to(1000)] | None = None
    snapshots: Annotated[int, up_to(10_000)] = 25
    always: bool = False


def reduction_of(document: Document, model: Model) -> ReductionTable | None:
    """The study's `[reduction]`, if it has one. Nothing is solved until a design asks."""
    if "reduction" not in document.data:
        return None
    from ....models.identification.reduction import require_reducible

    table = document.table(ReductionTable, "reduction")
    with document.at("reduction"):
        require_reducible(model)
        for name in sorted(document.data.keys() & {"random_effects", "random_field"}):
            raise InputError(f"a study with a [{name}] cannot be reduced; remove one table")
    return table


def reduced(study: BaseStudy, table: ReductionTable, run: Run) -> BaseStudy:
    """The study with its model reduced for its draws, and the error of that in its plans."""
    from ....models.identification.reduction import ReducedModel, reduce_model

    full = cast(SurveyModel, study.model)
    with study.document.at("reduction"):
        if table.always or _would_pay(study, full):
            options = table.model_dump(exclude={"always"})
            parts = full, study.parameters, study.draws, study.visits
            model = reduce_model(*parts, workers=run.workers, **options)
            if not model.modes:
                warn(f"there is no reduced model: {model.reason}")
        else:
            reason = "on this map, and for so few draws, a reduced one would take longer"
            model = ReducedModel(full.population, full.observation, reason=reason)
    facts = {name: getattr(model, name) for name in ("modes", "error", "snapshots", "checked")}
    statements = [*study.statements, str(model)]
    return replace(
        study, model=model, statements=statements, extra={**study.extra, "reduction": facts}
    )


def _would_pay(study: BaseStudy, model: SurveyModel) -> bool:
    """It goes by counted work and not by the clock, so that every run decides alike."""
    with limited_work() as work:
        model.predict(study.values, study.visits, study.estimate)
    updates = work.done * model.population.landscape.grid.size * (1 + len(study.estimate))
    draws = len(study.draws)
    return _SOLVES_FOR_MODES * updates + draws * _UPDATES_FOR_A_DRAW < draws * updates


@dataclass(frozen=True)
class PopulationKind(Kind, ABC):
    """A kind that says only how its `population` is read. It may have a `reduction`."""

    refused: Mapping[str, str] = field(default_factory=dict)
    reduction: ReductionTable | None = None

    @abstractmethod
    def population(
        self, document: Document, landscape: Landscape, calendar: Calendar | None
    ) -> Population:
        """The population that `[model]` describes."""

    def read(self, document: Document) -> BaseStudy:
        calendar = calendar_of(document)
        population = self.population(document, landscape_of(document, calendar), calendar)
        landscape = population.landscape
        coefficients = list(class_tables(population))
        parameters = parameters_of(document, [*landscape.layers, *coefficients])
        parameters = with_family_parameters(document, parameters)
        names = coefficients, state_names(population)
        observation, sites = samplers_of(document, landscape, parameters, calendar, *names)
        model = SurveyModel(population, observation)
        with document.at("observation"):
            groups = by_sampler(observation, sites)
            count = sum(len(each.schedule) * int(flags.sum()) for each, flags in groups)
            require_count(count, "observations")
            visits = model.visits(sites) if len(sites) else Visits(sites, [], [], [])
            for _, capture in model.captures(visits) if model.has_removal else ():
                capture.rates()
        refused = {**self.refused, **_refused_by([each for each, _ in groups])}
        parts = {"model": model, "parameters": parameters, "visits": visits}
        parts |= {"landscape": landscape, "calendar": calendar}
        if "introduction" in document.data:
            from ..introduction.kind import surveillance_of

            return surveillance_of(document, refused, parts)
        if "freedom" in document.data:
            with document.at("freedom"):
                raise InputError("this table needs an [introduction]")
        kind = replace(self, refused=refused, reduction=reduction_of(document, model))
        study = kind.study_of(document, **parts)
        if not document.data.keys() & {"random_effects", "random_field"}:
            return study
        from ..common.effects import with_effects

        return with_effects(document, study)

    def require(self, study: BaseStudy, verb: str) -> None:
        """Refuse a population that is never there, except to `identify`, which starts from maps."""
        if verb != "identify":
            require_presence(study)

    def prepare(self, study: BaseStudy, run: Run) -> BaseStudy:
        study = Kind.prepare(self, study, run)
        return study if self.reduction is None else reduced(study, self.reduction, run)

    def finish_plan(self, study: BaseStudy, plan: "Plan") -> "Plan":
        require_removal_stated(study, plan.visits, study.values)
        warn_of_depletion(study, plan.visits, study.values)
        return with_best_repeats(study, plan)

    def simulate(self, study: BaseStudy, visits: Visits, seed: int) -> "Simulation":
        """A sheet from the cells that its fit will be made on, so that the fit finds the truth."""
        require_removal_stated(study, visits, study.values)
        return Kind.simulate(self, refined_for(study, visits), visits, seed)

    def trial(self, study: BaseStudy, design: "PathLike | Survey", table: "CheckTable") -> Trial:
        trial = Kind.trial(self, study, design, table)
        require_removal_stated(study, trial.visits, {**study.values, **trial.truth})
        return trial

    def revise(self, study: BaseStudy, fit: "Fit", visits: Visits) -> BaseStudy | None:
        refined = on_cells_of(study, fit)
        return None if refined is study else refined

    def finish_fit(self, study: BaseStudy, result: "FitResult") -> "FitResult":
        if result.observations is not None:
            warn_of_depletion(study, result.observations.visits, result.fit.values)
        return result


def _refused_by(samplers: Sequence[Observation]) -> dict[str, str]:
    """The keys of `[design]` that would take apart rows which belong together."""
    refused = {}
    if any(each.distance for each in samplers):
        refused["design.visits"] = "the bands of distance cannot be chosen one by one"
    if any(isinstance(each.family, RepeatFamily) for each in samplers):
        reason = "repeat visits share their site's state; set `repeats` in the observation"
        refused |= dict.fromkeys(["design.visits", "design.replicates"], reason)
    return refused


_MOST_REPEATS = 24


def with_best_repeats(study: BaseStudy, plan: Plan) -> Plan:
    """The plan with what the same number of visits would tell, were they shared out otherwise.

    The measure is the generalised variance of all the parameters but those of detection alone.
    """
    model = study.model
    if not (
        isinstance(model, SurveyModel) and isinstance(planned := model.observation, Observation)
    ):
        return plan
    is_scheduled = any(
        isinstance(each.planned, list | tuple) for each in planned.covariates.values()
    )
    if not isinstance(planned.family, RepeatFamily) or is_scheduled:
        return plan
    levels = [formula for each in planned.covariates.values() for formula in each.levels.values()]
    nuisance = {name for each in (planned.detection, *levels) for name in parse(each).names}
    nuisance -= parse(planned.mean).names | model.population.parameter_names
    wanted = [k for k, name in enumerate(study.estimate) if name not in nuisance]
    if not wanted:
        return plan
    merits = {}
    for repeats in range(1, max(_MOST_REPEATS, planned.repeats) + 1):
        other = replace(model, observation=replace(planned, repeats=repeats))
        told = evaluation(other, study.parameters, other.visits(plan.sites), study.values)
        block = covariance_from(told.information / repeats)[np.ix_(wanted, wanted)]
        is_known = np.isfinite(block).all()
        merits[repeats] = np.exp(-np.linalg.slogdet(block)[1] / len(wanted)) if is_known else 0.0
        if repeats >= planned.repeats and merits[repeats] < merits.get(repeats - 1, 0):
            break
    best = max(merits, key=merits.__getitem__)
    if not merits[best]:
        return plan
    shares = {str(repeats): merit / merits[best] for repeats, merit in merits.items()}
    names = joined([study.estimate[k] for k in wanted])
    sentence = (
        f"For the same total of visits, `repeats = {best}` tells most about {names}"
        + (f", of the numbers up to {best}" if best == max(merits) else "")
        + ", if a visit to another site like these costs no more than a repeat."
    )
    if best != planned.repeats:
        sentence += (
            f" This plan, with {counted(planned.repeats, 'visit')} at each time, is "
            f"{percent(shares[str(planned.repeats)])} as efficient."
        )
    facts = {"repeats": {"planned": planned.repeats, "best": best, "efficiency": shares}}
    return replace(plan, statements=[*plan.statements, sentence], extra={**plan.extra, **facts})
