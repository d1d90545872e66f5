"""The verb `backtest`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from ...models.io.sheets.observations import Observations
from ...solvers.grid import Indices
from ...solvers.runtime.errors import (
    Cause,
    InfeasibleError,
    InputError,
    collected_warnings,
    listed,
    warn,
)
from ...solvers.runtime.parallel import run_each
from ..kinds.choice.base import choice_of
from ..kinds.choice.constraints import constraints_of
from ..kinds.choice.estimation import CriterionChoice
from ..kinds.choice.robust import RobustChoice
from ..kinds.choice.species import SpeciesChoice, choices_of
from ..kinds.common.observations import Data, observations_of
from ..kinds.common.prior import centred, pilot_of
from ..kinds.common.removal import with_traps_set
from ..kinds.common.species import for_each, require_enough
from ..kinds.species import SeveralSpecies
from ..kinds.study import BaseStudy, Run, require_question, settings_of
from ..results.backtest import BacktestResult, Round
from ..results.species import JointBacktest, SpeciesResults
from ..search.samples import balanced_designs, random_designs, regular_design, stratified_designs
from ..studyfile.schema import BacktestTable, FitTable, model_time
from .past_survey import PastSurvey, Refitter, at_sites, careful_fit, narrowed, past_survey
from .running import Stopwatch, opened, recorded
from .species import data_of

# Balanced designs differ less than random ones, so one is drawn for so many of those.
_RANDOM_FOR_EACH_BALANCED = 3


class _Past(NamedTuple):
    """A `study` whose candidates are the sites to score, with its `pilot` and its `refit`."""

    study: BaseStudy
    pilot: Observations | None
    refit: Refitter
    hashes: Mapping[str, str]


# The designs of one size: a list of one under each name, or of many where they are drawn by lot.
Groups: TypeAlias = dict[str, list[Indices]]


def backtest_study(
    study: BaseStudy, observations: Data, run: Run, changes: Mapping[str, object]
) -> BacktestResult:
    """The study's design and its rivals on a past survey; `changes` replace keys of its table."""
    clock = Stopwatch()
    study = opened(study, "backtest")
    _require_testable(study)
    given = settings_of(study, BacktestTable, "backtest").model_dump(exclude_unset=True)
    given |= {key: value for key, value in changes.items() if value is not None}
    table = study.document.check(BacktestTable, given, "backtest")
    with collected_warnings() as caveats:
        if isinstance(study.kind, SeveralSpecies):
            joint = _for_several(study, study.kind, observations, table, run)
            result, inputs = cast(BacktestResult, joint), joint.inputs
        else:
            past = _past(study, _parted(study, observations, table), run)
            result = _for_one(past, table, run)
            inputs = result.inputs
    return replace(recorded(result, study, caveats, clock), inputs=inputs)


def _for_one(past: _Past, table: BacktestTable, run: Run) -> BacktestResult:
    sizes = _sizes(past.study, table)
    compared = _compared(past.study, sizes)
    prepared = past.study.kind.prepare(past.study, run)
    designs = []
    for size in sizes:
        choice = _choice(prepared, size, run)
        designs.append(_with_rivals(choice, _chosen(choice, past.pilot), compared, table.random))
    return _scored(past, designs, run)


def _for_several(
    study: BaseStudy, kind: SeveralSpecies, observations: Data, table: BacktestTable, run: Run
) -> SpeciesResults:
    """One design for all the species, among the sites where each was looked for."""

    def parted(name: str, one: BaseStudy) -> tuple[BaseStudy, _Parted]:
        one = opened(one, "backtest")
        found = _parted(one, data_of(observations, name), table)
        for seen in filter(None, [found.survey.scored, found.survey.pilot]):
            require_enough(one, seen)
        return one, found

    parts, left_out = kind.each(study, parted)
    surveyed = [set(found.survey.scored.visits.sites.ids) for _, found in parts.values()]
    common = sorted(set.intersection(*surveyed))
    if not common:
        raise InputError("no site has observations of every species to score")
    if lost := len(set.union(*surveyed)) - len(common):
        warn(
            f"{lost} sites lack observations of some species, and are left out", Cause.IGNORED_INPUT
        )

    def ready(_: str, part: tuple[BaseStudy, _Parted]) -> tuple[_Past, BaseStudy]:
        one, found = part
        survey = found.survey._replace(scored=at_sites(found.survey.scored, common))
        past = _past(one, found._replace(survey=survey), run)
        return past, one.kind.prepare(past.study, run)

    pasts, more = for_each(parts, ready)
    first = next(iter(pasts.values()))[0].study
    sizes = _sizes(first, table)
    compared = _compared(first, sizes)
    pilots = {name: past.pilot for name, (past, _) in pasts.items()}
    designs = []
    for size in sizes:
        sized = {name: _sized(prepared, size) for name, (_, prepared) in pasts.items()}
        choices = choices_of(sized, {}, run)[0]
        chosen = _chosen_for_all(study, kind.weights(study), choices, pilots)
        designs.append(_with_rivals(next(iter(choices.values())), chosen, compared, table.random))

    def scored(_: str, part: tuple[_Past, BaseStudy]) -> BacktestResult:
        with collected_warnings() as caveats:
            result = _scored(part[0], designs, run)
        return replace(result, warnings=caveats)

    results = for_each(pasts, scored)[0]
    inputs = {name: sha for result in results.values() for name, sha in result.inputs.items()}
    joint = SpeciesResults(
        species=results, left_out=left_out | more, seed=study.settings.seed, inputs=inputs
    )
    return joint.with_parts(JointBacktest(results))


class _Parted(NamedTuple):
    """All that was `seen`, the `survey` in its parts, and the `hashes` of its files."""

    seen: Observations
    survey: PastSurvey
    hashes: Mapping[str, str]


def _parted(study: BaseStudy, observations: Data, table: BacktestTable) -> _Parted:
    seen, hashes = observations_of(study, observations)
    pilot = pilot_of(study)
    with study.document.at("backtest"):
        split = None if table.split is None else model_time(table.split, study.calendar)
        return _Parted(seen, past_survey(study, seen, pilot, split), hashes)


def _past(study: BaseStudy, parted: _Parted, run: Run) -> _Past:
    scored, pilot, split = parted.survey
    study = narrowed(study.kind.learnt(study, parted.seen), scored.visits)
    fitted = study.kind.learnt(study, scored)
    refit = Refitter.of(with_traps_set(fitted, parted.seen.visits), scored, run.workers)
    if pilot is not None and split is not None:
        study = _after_pilot(study.kind.learnt(study, pilot), pilot, split, run)
    else:
        study = opened(study, "design")
    return _Past(study, pilot, refit, parted.hashes)


def _scored(past: _Past, designs: Sequence[Groups], run: Run) -> BacktestResult:
    study, pilot, refit, hashes = past
    rounds = [_round(groups, refit, run) for groups in designs]
    is_robust = study.settings.robust is not False and "robust" in rounds[0].designs
    alone = study.known is not None or study.settings.earlier
    alone = alone or settings_of(study, FitTable, "fit").earlier
    return BacktestResult(
        plan="robust" if is_robust else "optimal",
        parameters=refit.names,
        census=refit.measured(refit.census, refit.seen),
        observations=len(refit.seen),
        pilot_observations=0 if pilot is None else len(pilot),
        rounds=rounds,
        statements=[*study.statements, *["The fits leave out earlier surveys."] * bool(alone)],
        seed=study.settings.seed,
        inputs={**study.document.inputs, **hashes},
    )


def _require_testable(study: BaseStudy) -> None:
    settings = study.settings
    if "design.robust" in study.kind.refused:
        with study.document.at("model.kind"):
            raise InputError(
                "`backtest` compares robust designs with others, and this kind of model has none"
            )
    require_question(study, candidates=False)
    with study.document.at("design"):
        if settings.visits is not None:
            raise InputError("a backtest chooses sites alone; remove `visits`")
        if settings.replicates > 1:
            raise InputError("a past survey cannot be repeated at a site; remove `replicates`")


def _sizes(study: BaseStudy, table: BacktestTable) -> Sequence[int | None]:
    """The numbers of sites; None is as many as the study's constraints allow."""
    sizes = sorted(set(table.sites)) or [study.settings.sites]
    count = len(study.candidates)
    if (sizes[-1] or 0) >= count:
        with study.document.at("backtest.sites" if table.sites else "design.sites"):
            raise InputError(f"found {sizes[-1]}; expected fewer than the {count} sites with data")
    return sizes


def _after_pilot(study: BaseStudy, pilot: Observations, split: float, run: Run) -> BaseStudy:
    """The study as it would have been written at the time of the `split`."""
    when = study.calendar.text(split) if study.calendar else f"{split:g}"
    fit = careful_fit(study, pilot, f"the fit up to {when}", run.workers)
    study = study.kind.as_fitted(study, fit)
    statement = (
        f"The designs are for the values fitted to the {len(pilot):,} observations up to {when}"
        f"{', in place of the draws' * bool(study.draws)}. Those are also their pilot, and only "
        "later ones are scored."
    )
    return replace(
        study,
        parameters=centred(study.parameters, fit.estimates),
        draws=(),
        # The study's own pilot may reach beyond the split.
        settings=study.settings.model_copy(update={"draws": 0, "pilot": []}),
        statements=[*study.statements, statement],
    )


def _compared(study: BaseStudy, sizes: Sequence[int | None]) -> dict[str, Indices]:
    """The user's own designs, as far as the survey has their sites."""
    designs = {}
    for name, file in study.settings.compare.items():
        with study.document.at("design.compare"):
            path = study.document.file(file)
        try:
            designs[name] = study.candidates.index(study.kind.design_in(study, path)[0].ids)
        except InputError as error:
            warn(f"the design {name!r} is left out: {error}", Cause.IGNORED_INPUT)
    if odd := [name for name, design in designs.items() if len(design) not in sizes]:
        warn(f"no size of the backtest is that of the design {listed(odd)}", Cause.IGNORED_INPUT)
    return {f"{name} (yours)": design for name, design in designs.items()}


def _sized(study: BaseStudy, size: int | None) -> BaseStudy:
    """The study of a plain design of so many sites. A proof would add nothing to a backtest."""
    changes = {"sites": size, "robust": False, "pilot": [], "prove": False}
    changes |= {"programme": None, "plot_cost": 0}  # these are for `power`
    return replace(study, settings=study.settings.model_copy(update=changes))


def _choice(study: BaseStudy, size: int | None, run: Run) -> CriterionChoice:
    choice = choice_of(_sized(study, size), {}, run)
    assert isinstance(choice, CriterionChoice), "a kind with robust designs has a criterion"
    return choice


def _robust_forms(choice: CriterionChoice, pilot: Observations | None) -> dict[str, bool]:
    """The names of the robust designs to try, and whether each learns from the `pilot`."""
    if not choice.has_robust_form or choice.criterion.name == "DT":
        return {}
    return {"robust": True} | ({} if pilot is None else {"robust, no pilot": False})


def _chosen(choice: CriterionChoice, pilot: Observations | None) -> Groups:
    choice, best = choice.search()
    groups = {"optimal": [best.indices]}
    for name, learns in _robust_forms(choice, pilot).items():
        robust = RobustChoice.of(replace(choice, pilot=pilot if learns else None), best.indices)
        groups[name] = [robust.best(best.indices).indices]
    return groups


def _chosen_for_all(
    study: BaseStudy,
    weights: Mapping[str, float],
    choices: Mapping[str, CriterionChoice],
    pilots: Mapping[str, Observations | None],
) -> Groups:
    best = SpeciesChoice.of(study, choices, weights, {}).chosen()
    groups = {"optimal": [best]}
    first = next(iter(choices))
    for name, learns in _robust_forms(choices[first], pilots[first]).items():
        robust = {
            species: RobustChoice.of(replace(choice, pilot=pilots[species] if learns else None))
            for species, choice in choices.items()
        }
        groups[name] = [SpeciesChoice.of(study, robust, weights, {}).chosen(best)]
    return groups


def _with_rivals(
    choice: CriterionChoice, chosen: Groups, compared: Mapping[str, Indices], count: int
) -> Groups:
    """The `chosen` designs and their rivals, of which `count` are random."""
    study = choice.study
    travel = choice.travel
    groups = dict(chosen)
    size = len(groups["optimal"][0])
    # The rivals owe nothing to the plan's probability sample.
    constraints = constraints_of(study, travel)
    options = {"constraints": constraints, "seed": study.settings.seed}
    balanced = count // _RANDOM_FOR_EACH_BALANCED
    groups["regular"] = [regular_design(travel, size, **options)]
    groups["balanced"] = list(balanced_designs(travel, size, balanced, **options))
    if constraints.strata is not None:
        with suppress(InfeasibleError):
            groups["stratified"] = list(stratified_designs(travel, size, count, **options))
    groups["random"] = list(random_designs(travel, size, count, **options))
    return groups | {name: [design] for name, design in compared.items() if len(design) == size}


def _round(groups: Groups, refit: Refitter, run: Run) -> Round:
    """Fit the designs of one size."""
    size = len(groups["optimal"][0])
    every = [design for group in groups.values() for design in group]
    label = f"fits to {size} sites"
    fits = iter(list(run_each(refit, every, workers=run.workers, label=label)))
    fitted = {name: [next(fits) for _ in group] for name, group in groups.items()}
    medians = {
        name: sorted(group, key=lambda fit: fit.error)[(len(group) - 1) // 2]
        for name, group in fitted.items()
    }
    if stuck := [name for name, fit in medians.items() if fit.estimates and not fit.converged]:
        warn(
            f"with {size} sites the fit did not converge for: {listed(stuck)}", Cause.NOT_CONVERGED
        )
    errors = np.array([fit.error for fit in fitted["random"]])
    if medians["random"].error == np.inf:
        warn(f"most random designs of {size} sites have no fit", Cause.NOT_IDENTIFIABLE)
    return Round(size=size, designs=medians, random_errors=errors)
