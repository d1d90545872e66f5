"""The verb `backtest`."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...models.io.sheets.observations import Observations
from ...solvers.grid import Indices
from ...solvers.runtime.errors import Cause, InputError, collected_warnings, listed, warn
from ...solvers.runtime.parallel import run_each
from ..kinds.choice.base import choice_of
from ..kinds.choice.constraints import constraints_of
from ..kinds.choice.estimation import CriterionChoice
from ..kinds.choice.robust import RobustChoice
from ..kinds.common.observations import Data, observations_of
from ..kinds.common.prior import centred, pilot_of
from ..kinds.common.removal import with_traps_set
from ..kinds.study import BaseStudy, Run, require_question, settings_of
from ..results.backtest import BacktestResult, Round
from ..search.samples import balanced_designs, random_designs, regular_design
from ..studyfile.schema import BacktestTable, FitTable, model_time
from .past_survey import Refitter, careful_fit, narrowed, past_survey
from .running import opened

# Balanced designs differ less than random ones, so one is drawn for so many of those.
_RANDOM_FOR_EACH_BALANCED = 3


def backtest_study(
    study: BaseStudy, observations: Data, run: Run, changes: Mapping[str, object]
) -> BacktestResult:
    """The study's design and its rivals on a past survey; `changes` replace keys of its table."""
    began = time.perf_counter()
    study = opened(study, "backtest")
    _require_testable(study)
    given = settings_of(study, BacktestTable, "backtest").model_dump(exclude_unset=True)
    given |= {key: value for key, value in changes.items() if value is not None}
    table = study.document.check(BacktestTable, given, "backtest")
    with collected_warnings() as doubts:
        seen, hashes = observations_of(study, observations)
        pilot = pilot_of(study)
        with study.document.at("backtest"):
            split = None if table.split is None else model_time(table.split, study.calendar)
            scored, pilot, split = past_survey(study, seen, pilot, split)
        study = narrowed(study, scored.visits)
        sizes = _sizes(study, table)
        refit = Refitter.of(with_traps_set(study, seen.visits), scored, run.workers)
        if pilot is not None and split is not None:
            study = _after_pilot(study, pilot, split, run)
        compared = _compared(study, sizes)
        prepared = study.kind.prepare(study, run)
        rounds = [
            _round(_choice(prepared, size, run), pilot, compared, table.random, refit)
            for size in sizes
        ]
    is_robust = study.settings.robust is not False and "robust" in rounds[0].designs
    alone = study.known is not None or study.settings.earlier
    alone = alone or settings_of(study, FitTable, "fit").earlier
    return BacktestResult(
        plan="robust" if is_robust else "optimal",
        parameters=refit.names,
        census=refit.measured(refit.census, scored),
        observations=len(scored),
        pilot_observations=0 if pilot is None else len(pilot),
        rounds=rounds,
        title=study.document.label("title"),
        statements=[*study.statements, *["The fits leave out earlier surveys."] * bool(alone)],
        warnings=list(dict.fromkeys([*study.warnings, *doubts])),
        seconds={"total": time.perf_counter() - began},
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


def _choice(study: BaseStudy, size: int | None, run: Run) -> CriterionChoice:
    """The plain choice of so many sites. A proof would add time, and nothing to a backtest."""
    changes = {"sites": size, "robust": False, "pilot": [], "prove": False}
    choice = choice_of(replace(study, settings=study.settings.model_copy(update=changes)), {}, run)
    assert isinstance(choice, CriterionChoice), "a kind with robust designs has a criterion"
    return choice


def _chosen(choice: CriterionChoice, pilot: Observations | None) -> Iterator[tuple[str, Indices]]:
    choice, best = choice.search()
    yield "optimal", best.indices
    if not choice.has_robust_form or choice.criterion.name == "DT":
        return
    pilots = {"robust": pilot} | ({} if pilot is None else {"robust, no pilot": None})
    for name, each in pilots.items():
        robust = RobustChoice.of(replace(choice, pilot=each), best.indices)
        yield name, robust.best(best.indices).indices


def _round(
    choice: CriterionChoice,
    pilot: Observations | None,
    compared: Mapping[str, Indices],
    count: int,
    refit: Refitter,
) -> Round:
    """Choose and fit the designs of one size, with `count` random ones."""
    study = choice.study
    travel = choice.travel
    groups = {name: [design] for name, design in _chosen(choice, pilot)}
    size = len(groups["optimal"][0])
    # The rivals owe nothing to the plan's probability sample.
    options = {"constraints": constraints_of(study, travel), "seed": study.settings.seed}
    balanced = count // _RANDOM_FOR_EACH_BALANCED
    groups["regular"] = [regular_design(travel, size, **options)]
    groups["balanced"] = list(balanced_designs(travel, size, balanced, **options))
    groups["random"] = list(random_designs(travel, size, count, **options))
    groups |= {name: [design] for name, design in compared.items() if len(design) == size}
    every = [design for group in groups.values() for design in group]
    label = f"fits to {size} sites"
    fits = iter(list(run_each(refit, every, workers=choice.run.workers, label=label)))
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
