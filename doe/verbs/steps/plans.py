"""The course from a study to a plan, which `design` and `evaluate` share."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from ....models.sites import Sites
from ....solvers.grid import Indices
from ....solvers.runtime.doubts import Cause
from ....solvers.runtime.errors import InputError, collected_warnings, warn
from ...outputs.fragility import Fragility
from ...outputs.parts import Part
from ...outputs.plan import Plan
from ...results.designs import Alternative
from ...results.plan import Precision, Proof, Rivals, Score, Setting, Survey, Tours
from ...results.record import Record
from ...search.optimize import Design
from ..settings.source import PathLike
from ..study_data import Run, StudyData
from .choice import Choice, Chooser
from .comparison import Comparison, comparison_of
from .competition import CompetingChoice, in_groups
from .criterion import criterion_of
from .designs import OWN, with_designs
from .fragility import fragility_of
from .fresh_draws import fresh_score
from .information import information_of
from .logistics import base_camp_of, constraints_of, travel_of, travel_unit_of
from .misfit import pilot_of
from .opening import require_question
from .probability import with_sample
from .robust import RobustChoice, wants_robust
from .spreads import spreads_of
from .traps_set import competes
from .visit_times import TimedChoice
from .weak_survey import warn_if_weak

_AVERAGED_CURVE = "The curve of precision against effort averages variances over the draws."

Choose = Callable[[StudyData, Mapping[str, PathLike | Sites], Run], Choice]

# Keys of `[design]` that do nothing without one of some others.
_PARTNERS = {
    "common_times": ["visits"],
    "cost": ["budget", "chance", "per_year"],
}


class Decision(NamedTuple):
    """The `choice` as it was searched, and the design that the plan is of.

    `best` is the best design, if one was found; `optimum` shows it where the plan is of another.
    """

    choice: Choice
    indices: Indices
    design: Alternative
    best: Design | None = None
    proof: Proof | None = None
    optimum: Alternative | None = None


def plan_study(
    study: StudyData,
    run: Run,
    decide: Callable[[Choice], Decision],
    own: PathLike | Sites | None = None,
    choose: Choose | None = None,
) -> Plan:
    """The plan of the design that `decide` settles on, beside its comparisons.

    The sites of the user's `own` design, and of those to compare, join the candidates. `choose`
    stands in for the kind's way to make the choice.
    """
    began = time.perf_counter()
    with collected_warnings() as doubts:
        with study.document.at("design.compare"):
            given: dict[str, PathLike | Sites] = {
                name: study.document.file(file) for name, file in study.settings.compare.items()
            }
        if own is not None:
            given[OWN] = own
        whole = study
        study = study.kind.prepare(study, run)
        choice = (choose or choice_of)(study, given, run)
        solved = time.perf_counter()
        decision = decide(choice)
        searched = time.perf_counter()
        with study.document.at("design"):
            plan = _plan_of(decision)
        plan = study.kind.finish_plan(study, plan)
        plan = plan.with_parts(spreads_of(whole, study, plan))
    seconds = {
        "sensitivities": solved - began,
        "search": searched - solved,
        "total": time.perf_counter() - began,
    }
    return replace(plan, warnings=list(dict.fromkeys([*study.warnings, *doubts])), seconds=seconds)


def choice_of(study: StudyData, given: Mapping[str, PathLike | Sites], run: Run) -> Choice:
    """The kind's own choice or the usual one, once it is seen to use what the study asks for."""
    choose = study.kind.choice if isinstance(study.kind, Chooser) else usual_choice
    choice = choose(study, given, run)
    _warn_of_lone_keys(study)
    unused = [] if choice.exposed else ["robust", "pilot", "misfit"]
    unused += [] if choice.sample else ["probability_share"]
    for key in unused if choice.choosable else ():
        if key in study.settings.model_fields_set and getattr(study.settings, key):
            with study.document.at(f"design.{key}"):
                raise InputError(f"`{key}` does not go with this study's model and criterion")
    return choice


def _warn_of_lone_keys(study: StudyData) -> None:
    settings = study.settings
    for key, partners in _PARTNERS.items():
        is_given = getattr(settings, key) != type(settings).model_fields[key].default
        if is_given and not any(getattr(settings, partner, None) for partner in partners):
            warn(f"`{key}` has no effect without `{partners[0]}`", Cause.IGNORED_INPUT)


def usual_choice(study: StudyData, given: Mapping[str, PathLike | Sites], run: Run) -> Choice:
    """The choice among sites. Cheap checks come first."""
    choosable = len(study.candidates)
    pilot = pilot_of(study)
    study, designs = with_designs(study, given)
    require_question(study)
    timed = study.settings.visits is not None
    if timed and study.settings.criterion == "DT":
        with study.document.at("design.visits"):
            raise InputError("visit times cannot be chosen under the criterion DT")
    travel = travel_of(study)
    constraints = constraints_of(study, travel, choosable or None)
    constraints, sample = with_sample(study, constraints) if choosable else (constraints, None)
    criterion = criterion_of(study, run)
    kind = TimedChoice if timed else Choice
    if competes(study):
        study = in_groups(study, list(designs.values()))
        kind = CompetingChoice
    informed = information_of(_allowing_repeats(study, designs), run, per_visit=timed)
    exposed = bool(choosable) and "design.robust" not in study.kind.refused
    parts = criterion, constraints, travel, choosable, designs
    choice = kind(study, run, *informed, *parts, pilot=pilot, sample=sample, exposed=exposed)
    return RobustChoice.of(choice) if choosable and wants_robust(choice) else choice


def _allowing_repeats(study: StudyData, designs: Mapping[str, Indices]) -> StudyData:
    """Replicates share a site's effect, so the information must know if any design has some."""
    if all(len(set(design.tolist())) == len(design) for design in designs.values()):
        return study
    return replace(study, settings=study.settings.model_copy(update={"replicates": 2}))


def _plan_of(decision: Decision) -> Plan:
    choice, indices, design, best, proof, optimum = decision
    study = choice.study
    statements = list(study.statements)
    extra = dict(study.extra)
    if best is not None and optimum is None:
        extra |= {"proof": best.proof, "maximin": choice.criterion.maximin}
    comparison = comparison_of(choice, indices)
    rivals = Rivals(optimum=optimum)
    options = None
    parts: list[Part | None] = [choice.sample if best is not None and optimum is None else None]
    if comparison.efficiency(indices) > 0:  # nothing can be measured against a singular design
        rivals = replace(comparison.all_rivals(best), optimum=optimum)
        options = comparison.options(best)
        if choice.exposed:
            parts.append(_fragility(decision, rivals, comparison))
        if choice.exposed and best is not None and optimum is None:
            parts.append(fresh_score(choice, indices))
        if options and options.effort_curve and study.draws:
            statements.append(_AVERAGED_CURVE)
    survey = Survey(
        sites=design.sites,
        replicates=design.replicates,
        visits=choice.visits(design),
        calendar=study.calendar,
        own_sites=choice.is_own(indices),
    )
    warn_if_weak(study, design.covariance)
    value = choice.value(indices)
    score = Score(criterion=choice.aim.name, criterion_value=value, draws=len(study.draws))
    plan = Plan.of(survey, score, proof, rivals, options, *described(study, design), *parts)
    plan = replace(plan, statements=statements, extra=extra)
    if plan.parameters and plan.covariance is not None:
        promise, positions = choice.promise(indices)
        plan = promise.stated_in(plan, positions)
    return comparison.finish(plan, best)


def _fragility(decision: Decision, rivals: Rivals, comparison: Comparison) -> Fragility | None:
    choice = decision.choice
    best = decision.best
    index = choice.study.candidates.index
    designs = {
        "this plan" if best is not None and decision.optimum is None else OWN: decision.indices
    }
    for rival in rivals.rivals:
        designs[rival.name] = index(rival.sites.ids).repeat(rival.replicates)
    if "random" not in choice.given:  # the median of each figure stands for them
        designs.pop("random", None)
    if best is None:
        return fragility_of(choice, designs, [], None)
    return fragility_of(choice, designs, comparison.random, best.indices)


def described(study: StudyData, design: Alternative) -> tuple[Precision, Tours, Setting, Record]:
    """The parts of a design's plan that the study itself supplies."""
    document = study.document
    values = study.values
    precision = Precision(
        parameters={name: values[name] for name in study.estimate},
        known={name: value for name, value in values.items() if name not in study.estimate},
        covariance=design.covariance,
    )
    tours = Tours(
        tours=design.tours, base_camp=base_camp_of(study), travel_unit=travel_unit_of(study)
    )
    setting = Setting(
        landscape=study.landscape,
        candidates=study.candidates,
        length_unit=document.label("landscape.unit"),
        time_unit=document.label("time.unit"),
    )
    record = Record(
        title=document.label("title"), seed=study.settings.seed, inputs=dict(document.inputs)
    )
    return precision, tours, setting, record
