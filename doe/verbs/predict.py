"""The verb `predict`."""

import os
import time
from dataclasses import replace
from typing import cast

from ...models.fitting.result import DATE, SITE, Fit
from ...models.interface import Visits
from ...models.mixed.prediction import outlook_of, unseen
from ...models.readers.memory import held
from ...models.readers.observations import Observations
from ...models.readers.periods import TIME_COLUMNS
from ...models.readers.table import read_table
from ...models.sites import Sites
from ...solvers.grid import Floats
from ...solvers.runtime.doubts import Cause, has_cause
from ...solvers.runtime.errors import InputError, collected_warnings, listed, warn
from ..outputs.fitted import FitResult
from ..outputs.predicted import PredictResult
from ..outputs.reading import file_in
from ..outputs.saved_fit import read_fit
from ..outputs.simulated import Simulation
from .settings.source import PathLike, file_hashes
from .steps.inference import require_same_formulas
from .steps.observations import Data, read_sheet
from .steps.opening import opened, require_predictions
from .steps.traps_set import competes, with_traps_set
from .study_data import StudyData

# What each doubt about a fit means for its predictions.
_INHERITED = {
    Cause.NOT_CONVERGED: "the fit did not converge, so do not rely on its predictions.",
    Cause.NOT_IDENTIFIABLE: "the fit left some parameters open, so intervals may be missing.",
    Cause.COARSE: "the fit's grid is too coarse, which biases the predictions too.",
}
_WRONG_SHAPE = (
    "the fit's residuals follow a covariate, which no interval allows for; see the fit's warnings."
)
_UNMEASURED = (
    "the fit is overdispersed and does not say how, so the intervals for a value are too narrow; "
    "fit the study again."
)
_ALL_SET = (
    "The traps remove their catch. All those that are predicted count as set together, along with "
    "those that were fitted."
)


def predict_study(
    study: StudyData, fit: PathLike | Fit | FitResult, where: "Data | Visits | Sites | None" = None
) -> PredictResult:
    """What a `fit` of the study predicts `where` asked; by default at every planned visit."""
    began = time.perf_counter()
    study = opened(study, "predict")
    require_predictions(study, "predict")
    with collected_warnings() as doubts:
        visits, observed = _visits_of(study, where)
        fitted = _fit_of(study, fit, visits)
        while revised := study.kind.revise(study, fitted, visits):
            study = revised
        study = with_traps_set(study, fitted.removals)
        with study.document.at(""):
            outlook = outlook_of(study.model, fitted, visits)
    shared = fitted.effects and fitted.effects.effects.words
    statements = [f"They allow for {shared}, as far as the data tell them."] if shared else []
    if competes(study):
        statements.append(_ALL_SET)
    return PredictResult(
        visits=visits,
        outlook=outlook,
        observed=observed,
        calendar=study.calendar,
        statements=statements,
        title=study.document.label("title"),
        warnings=[*study.warnings, *doubts],
        inputs=study.document.inputs,
        seconds={"total": time.perf_counter() - began},
    )


def _visits_of(
    study: StudyData, where: "Data | Visits | Sites | None"
) -> tuple[Visits, Floats | None]:
    """The visits to predict, and any values that come with them."""
    if isinstance(where := held(where), str | os.PathLike):
        table = read_table(where, encoding=study.document.encoding)
        study.document.inputs.update(file_hashes(where))
        if any(map(table.has, (*TIME_COLUMNS, "value"))):
            where = read_sheet(study, where, future=True)
        else:
            where = study.kind.design_in(study, where)[0]
    if isinstance(where, Observations | Simulation):
        return where.visits, where.values
    if isinstance(where, Sites):
        where = study.kind.visits_to(study, where)
    visits = study.visits if where is None else cast(Visits, where)
    if not len(visits):
        raise InputError("there is nothing to predict; give a table of sites and times")
    return visits, None


def _fit_of(study: StudyData, source: PathLike | Fit | FitResult, visits: Visits) -> Fit:
    """The fit, once it is seen to be of this study, with the study's effects if it has none."""
    if isinstance(source, Fit | FitResult):
        fit = source if isinstance(source, Fit) else source.fit
    else:
        fit = read_fit(source)
        path = file_in(source, "fit.json")
        study.document.inputs.update(file_hashes(path, path.name))
    if missing := [name for name in study.estimate if name not in fit.values]:
        raise InputError(f"the fit has no value for {listed(missing)}; fit this study first")
    if foreign := [name for name in fit.estimates if name not in study.parameters]:
        raise InputError(f"the fit estimates {listed(foreign)}, so it is of another model")
    require_same_formulas(study, fit, families=True)
    known = {name: value for name, value in study.values.items() if name not in fit.estimates}
    if changed := [name for name, value in known.items() if fit.known.get(name, value) != value]:
        warn(f"the fit's values of {listed(changed)} are used, which are not the study's.")
    for cause, text in _INHERITED.items():
        if has_cause(fit.warnings, cause):
            warn(text, cause)
    if any(name not in (SITE, DATE) for name, test in fit.patterns.items() if test.is_clear):
        warn(_WRONG_SHAPE, Cause.RESIDUAL_PATTERN)
    if has_cause(fit.warnings, Cause.OVERDISPERSION) and not fit.extra_variances:
        warn(_UNMEASURED, Cause.OVERDISPERSION)
    if competes(study) and fit.removals is None:
        warn("the fit names no traps that removed their catch, so none counts as taken before.")
    fit = replace(fit, known={**known, **fit.known})
    effects = getattr(study.inference, "effects", None)
    if fit.effects is not None and fit.effects.effects != effects:
        raise InputError(
            f"the fit has {fit.effects.effects.words} with settings that are not the study's; "
            "fit this study first"
        )
    if fit.effects is None and effects is not None:
        warn(
            f"the fit does not say what it learnt of {effects.words}, so every site counts as new."
        )
        return replace(fit, effects=unseen(effects, visits, len(fit.estimates)))
    return fit
