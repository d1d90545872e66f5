"""The base of the kinds whose model is a density on a map, read by traps, transects or plots."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from ....models.finite_volumes import state_names
from ....models.interface import Population, Visits
from ....models.landscape import Landscape
from ....models.limits import require_count
from ....models.observation import Observation, by_sampler
from ....models.readers.dates import Calendar
from ....models.repeat_visits import RepeatFamily
from ....models.survey import SurveyModel
from ....solvers.runtime.errors import InputError
from ...studyfile.document import Document
from ...studyfile.samplers import samplers_of
from ...studyfile.setting import calendar_of, landscape_of, parameters_of
from ...verbs.settings.source import PathLike
from ...verbs.steps.refinement import on_cells_of, refined_for
from ...verbs.steps.traps_set import require_removal_stated
from ...verbs.study_data import Run, StudyData, Trial
from ..usual import Usual
from .depletion import warn_of_depletion
from .presence import require_presence
from .reduction import ReductionTable, reduced, reduction_of

if TYPE_CHECKING:
    from ....models.fitting.result import Fit
    from ...outputs.fitted import FitResult
    from ...outputs.plan import Plan
    from ...outputs.simulated import Simulation
    from ...results.plan import Survey
    from ...verbs.settings.fits import CheckTable


@dataclass(frozen=True)
class PopulationKind(Usual, ABC):
    """A kind that says only how its `population` is read. It may have a `reduction`."""

    refused: Mapping[str, str] = field(default_factory=dict)
    reduction: ReductionTable | None = None

    @abstractmethod
    def population(
        self, document: Document, landscape: Landscape, calendar: Calendar | None
    ) -> Population:
        """The population that `[model]` describes."""

    def read(self, document: Document) -> StudyData:
        calendar = calendar_of(document)
        population = self.population(document, landscape_of(document, calendar), calendar)
        landscape = population.landscape
        coefficients = list(getattr(population, "by_class", ()))
        parameters = parameters_of(document, [*landscape.layers, *coefficients])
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
            from .introduction import surveillance_of

            return surveillance_of(document, refused, parts)
        if "freedom" in document.data:
            with document.at("freedom"):
                raise InputError("this table needs an [introduction]")
        kind = replace(self, refused=refused, reduction=reduction_of(document, model))
        study = kind.study_of(document, **parts)
        if not document.data.keys() & {"random_effects", "random_field"}:
            return study
        from .random_field import with_effects

        return with_effects(document, study)

    def require(self, study: StudyData, verb: str) -> None:
        """Refuse a population that is never there, except to `identify`, which starts from maps."""
        if verb != "identify":
            require_presence(study)

    def prepare(self, study: StudyData, run: Run) -> StudyData:
        study = Usual.prepare(self, study, run)
        return study if self.reduction is None else reduced(study, self.reduction, run)

    def finish_plan(self, study: StudyData, plan: "Plan") -> "Plan":
        from ...verbs.steps.repeats import with_best_repeats

        require_removal_stated(study, plan.visits, study.values)
        warn_of_depletion(study, plan.visits, study.values)
        return with_best_repeats(study, plan)

    def simulate(self, study: StudyData, visits: Visits, seed: int) -> "Simulation":
        """A sheet from the cells that its fit will be made on, so that the fit finds the truth."""
        require_removal_stated(study, visits, study.values)
        return Usual.simulate(self, refined_for(study, visits), visits, seed)

    def trial(self, study: StudyData, design: "PathLike | Survey", table: "CheckTable") -> Trial:
        trial = Usual.trial(self, study, design, table)
        require_removal_stated(study, trial.visits, {**study.values, **trial.truth})
        return trial

    def revise(self, study: StudyData, fit: "Fit", visits: Visits) -> StudyData | None:
        refined = on_cells_of(study, fit)
        return None if refined is study else refined

    def finish_fit(self, study: StudyData, result: "FitResult") -> "FitResult":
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
