"""The verb `predict`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from ...models.fitting.kriging import unseen
from ...models.fitting.prediction import outlook_of
from ...models.fitting.result import DATE, SITE, Fit
from ...models.io.files import PathLike
from ...models.io.frames import held
from ...models.io.sheets.observations import Observations
from ...models.io.sheets.periods import TIME_COLUMNS
from ...models.io.tables.table import read_table
from ...models.model import Visits
from ...models.populations.regression import Regression
from ...models.space.sites import Sites
from ...solvers.grid import Floats
from ...solvers.runtime.errors import Cause, InputError, collected_warnings, has_cause, listed, warn
from ..kinds.common.inference import require_same_formulas
from ..kinds.common.observations import Data, read_sheet
from ..kinds.common.removal import competes, with_traps_set
from ..kinds.study import BaseStudy, effects_of, require_predictions
from ..results.files import file_in
from ..results.fit import FitResult
from ..results.fit_file import read_fit
from ..results.prediction import PredictResult
from ..results.simulation import Simulation
from ..studyfile.document import file_hashes
from .running import Stopwatch, opened, recorded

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
    study: BaseStudy, fit: PathLike | Fit | FitResult, where: "Data | Visits | Sites | None" = None
) -> PredictResult:
    """What a `fit` of the study predicts `where` asked; by default at every planned visit."""
    clock = Stopwatch()
    study = opened(study, "predict")
    require_predictions(study, "predict")
    with collected_warnings() as doubts:
        visits, observed, rows = _visits_of(study, where)
        fitted = _read(study, fit)
        require_same_formulas(study, fitted, families=True)
        study = study.kind.as_fitted(study, fitted)
        fitted = _fit_of(study, fitted, visits)
        if isinstance(study.model, Regression) and rows:
            study.model.matrix(visits, rows.__getitem__)  # names the row of an unknown level
        while revised := study.kind.revise(study, fitted, visits):
            study = revised
        study = with_traps_set(study, fitted.removals)
        with study.document.at(""):
            outlook = outlook_of(study.model, fitted, visits)
    shared = fitted.effects and fitted.effects.effects.words
    statements = [f"They allow for {shared}, as far as the data tell them."] if shared else []
    if competes(study):
        statements.append(_ALL_SET)
    result = PredictResult(
        visits=visits,
        outlook=outlook,
        observed=observed,
        calendar=study.calendar,
        statements=statements,
    )
    return recorded(result, study, doubts, clock)


def _visits_of(
    study: BaseStudy, where: "Data | Visits | Sites | None"
) -> tuple[Visits, Floats | None, Sequence[str]]:
    """The visits to predict, and any values and names of rows that come with them."""
    if isinstance(where := held(where), str | os.PathLike):
        table = read_table(where, encoding=study.document.encoding)
        study.document.inputs.update(file_hashes(where))
        if any(map(table.has, (*TIME_COLUMNS, "value"))):
            where = read_sheet(study, where, future=True)
        else:
            where = study.kind.design_in(study, where)[0]
    if isinstance(where, Observations | Simulation):
        return where.visits, where.values, where.rows if isinstance(where, Observations) else ()
    if isinstance(where, Sites):
        where = study.kind.visits_to(study, where)
    visits = study.visits if where is None else cast(Visits, where)
    if not len(visits):
        raise InputError("there is nothing to predict; give a table of sites and times")
    return visits, None, ()


def _read(study: BaseStudy, source: PathLike | Fit | FitResult) -> Fit:
    if isinstance(source, Fit | FitResult):
        return source if isinstance(source, Fit) else source.fit
    fit = read_fit(source)
    path = file_in(source, "fit.json")
    study.document.inputs.update(file_hashes(path, path.name))
    return fit


def _fit_of(study: BaseStudy, fit: Fit, visits: Visits) -> Fit:
    """The fit, once it is seen to be of this study, with the study's effects if it has none."""
    if missing := [name for name in study.estimate if name not in fit.values]:
        raise InputError(f"the fit has no value for {listed(missing)}; fit this study first")
    if foreign := [name for name in fit.estimates if name not in study.parameters]:
        raise InputError(f"the fit estimates {listed(foreign)}, so it is of another model")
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
    effects = effects_of(study)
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
