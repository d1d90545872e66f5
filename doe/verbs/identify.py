"""The verb `identify`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...models.fitting.bounds import bounds_of
from ...models.fitting.prediction import forecast
from ...models.fitting.result import Fit
from ...models.identification.engine import NOISE_BIAS
from ...models.identification.galerkin import FEWEST_MAPS, separated
from ...models.identification.joint import JackknifeFit, JointFitError
from ...models.identification.maps import FEWEST_SITES, Variogram
from ...models.identification.rivals import require_covariates
from ...models.identification.surveys import (
    Procedure,
    SurveyFit,
    Surveys,
    carry_out,
    fits_held_out,
    fits_of,
    jackknife,
    means_in_sample,
    surveys_of,
)
from ...models.identification.varying import started_from, under_scenario
from ...models.model import population_of
from ...models.observation.survey import SurveyModel
from ...models.parameters import Parameters
from ...models.populations.reaction_diffusion import ReactionDiffusion
from ...solvers.runtime.errors import (
    Cause,
    InputError,
    SolverError,
    collected_warnings,
    listed,
    warn,
)
from ..kinds.common.observations import Data, observations_of
from ..kinds.common.refinement import warn_if_coarse
from ..kinds.study import BaseStudy, settings_of
from ..report.maps import FittedMap
from ..results.identification import IdentifyResult, result_of
from ..studyfile.schema import ForecastTable, IdentifyTable, model_time
from .running import Stopwatch, opened, recorded

_METHODS = {
    "none": "least squares of a POD-Galerkin model on kriged maps,",
    "maps": "least squares of the full model on kriged maps,",
    "counts": "maximum likelihood of the full model, from a kriged start,",
}
# Below this FIT, in per cent, the misfit is over half of the maps' own spread.
_POOR_FIT = 50


def identify_study(study: BaseStudy, observations: Data) -> IdentifyResult:
    """The study's rates of movement and growth, from these surveys of the whole region."""
    clock = Stopwatch()
    study = opened(study, "identify")
    document = study.document
    table = settings_of(study, IdentifyTable, "identify")
    model, population = _identifiable(study)
    rule = study.kind.scheduling
    land = population.landscape
    with document.at("identify.covariates"):
        if rule is not None and table.covariates is not None:
            raise InputError("the rival is the GLM of [model.scheduling], so leave this key out")
        covariates = table.covariates
        if covariates is None:
            whole = [n for n in land.layers if np.isfinite(land.layer(n)[land.inside]).all()]
            covariates = ["x", "y", "t", *(n for n in whole if n not in land.classes)]
        require_covariates(land, covariates)
    with document.at("forecast.times"):
        given = settings_of(study, ForecastTable, "forecast").times or ()
        future = sorted({model_time(each, study.calendar) for each in given})
    with document.at("identify.scenario"):
        under_scenario(population, table.scenario, future)
        if table.scenario and not future:
            raise InputError("a scenario needs `times` in [forecast]")
    procedure = Procedure(
        **table.model_dump(include={"modes", "start", "signs", "skip", "nudges", "groups"}),
        polish=table.polish or "joint",
        seed=study.settings.seed,
        variogram=table.variogram and Variogram(**table.variogram.model_dump()),
        scheduling=rule,
        future=future,
    )
    with collected_warnings() as doubts:
        seen, hashes = observations_of(study, observations)
        data = seen.visits, seen.values, seen.rows, table.period
        surveys = surveys_of(model, study.parameters, *data)
        _require_surveys(study, surveys, future, next(iter(hashes), "the observations"))
        with document.at("identify"):
            try:
                outcome = carry_out(procedure, model, study.parameters, surveys)
            except JointFitError as error:
                if table.polish:
                    raise
                warn(f"these are the reduced model's estimates, as {error}", Cause.NOT_CONVERGED)
                procedure = replace(procedure, polish="none")
                outcome = carry_out(procedure, model, study.parameters, surveys)
            steps = procedure, model, study.parameters, surveys
            means = means_in_sample(outcome, surveys, covariates)
            scores = {"in_sample": fits_of(surveys, means)}
            if table.hold_out:
                scores["held_out"] = fits_held_out(*steps, covariates, table.hold_out)
            fit = outcome.joint or _refitted(*steps, outcome)
        polish = procedure.polish
        if polish in ("none", "maps"):
            warn(NOISE_BIAS, Cause.FRAGILE)
        if not (outcome.joint or outcome.identification.fit > _POOR_FIT):
            warn(
                "the reduced model follows the kriged maps poorly "
                f"(FIT {outcome.identification.fit:.0f} %): they are noisy, or the model lacks "
                "something, so its rates may not mean what they say"
            )
        if held := [name for name in study.estimate if name not in outcome.estimates]:
            warn(f"`identify` does not estimate {listed(held)}, and takes the `value` as known")
        fit = replace(fit, fitted=means["reduced" if polish == "none" else "full"])
        if polish in ("maps", "counts") or future or table.hold_out:  # a joint fit checks itself
            solved = replace(model, population=started_from(outcome.population, outcome.maps, 0))
            warn_if_coarse(replace(study, model=solved, parameters=fit.values, visits=seen.visits))
        maps = _forecasts(outcome, fit, future, table)
        result = result_of(outcome, surveys, fit, scores, maps, rule, polish)
    return replace(
        recorded(result, study, doubts, clock),
        observations=seen,
        seed=study.settings.seed,
        inputs={name: digest for name, digest in document.inputs.items() if name not in hashes},
        data=hashes,
    )


def _identifiable(study: BaseStudy) -> tuple[SurveyModel, ReactionDiffusion]:
    model = study.model
    population = population_of(study.model)
    if study.document.label("random_effects"):
        with study.document.at("random_effects"):
            raise InputError("`identify` cannot allow for these effects; use `fieldplan fit`")
    if study.inference is not None:
        with study.document.at("random_field"):
            raise InputError("`identify` cannot allow for this field; use `fieldplan fit`")
    with study.document.at("model"):
        if not (isinstance(model, SurveyModel) and isinstance(population, ReactionDiffusion)):
            raise InputError(
                "`identify` needs one density that moves by diffusion and drift, with no `event`; "
                "use `fieldplan fit` for this study"
            )
        if model.has_removal:
            raise InputError("`identify` cannot allow for `removes`; use `fieldplan fit`")
        separated(population)
    return model, population


def _require_surveys(
    study: BaseStudy, surveys: Surveys, future: Sequence[float], name: str
) -> None:
    times, counts = np.unique(surveys.time, return_counts=True)
    if len(times) < FEWEST_MAPS:
        raise InputError(
            f"{name}: found surveys at {len(times)} time(s); expected at least {FEWEST_MAPS}"
        )
    if counts.min() < FEWEST_SITES:
        raise InputError(
            f"{name}: found {counts.min()} observation(s) at t = {times[counts.argmin()]:g}, and "
            f"a map needs at least {FEWEST_SITES}; `period` in [identify] gathers visits into "
            "surveys"
        )
    if future and future[0] < times[-1]:
        with study.document.at("forecast.times"):
            raise InputError(
                f"found {future[0]:g}; expected no time before the last survey, {times[-1]:g}"
            )


def _refitted(
    procedure: Procedure,
    model: SurveyModel,
    parameters: Parameters,
    surveys: Surveys,
    outcome: SurveyFit,
) -> Fit:
    """The outcome's estimates, with standard errors from repeating its steps."""
    covariance, freedom = jackknife(procedure, model, parameters, surveys, outcome)
    stuck = covariance.diagonal() == 0
    bounds = bounds_of(parameters)
    return JackknifeFit(
        estimates=outcome.estimates,
        known={k: value for k, value in outcome.values.items() if k not in outcome.estimates},
        covariance=np.where(stuck[:, None] | stuck, np.nan, covariance),
        converged=outcome.converged,
        observations=len(surveys.time),
        bounds={name: bounds[name] for name in outcome.estimates},
        on_bound=outcome.on_bound,
        degrees_of_freedom=freedom,
        interval_method=f"jackknife over {freedom + 1} groups of sites",
        method=_METHODS[procedure.polish],
    )


def _forecasts(
    outcome: SurveyFit, fit: Fit, times: Sequence[float], table: IdentifyTable
) -> list[FittedMap]:
    """The full model run on from the last kriged map, as things are and under the scenario."""
    fit = replace(fit, covariance=np.nan_to_num(fit.covariance))  # a bound holds a rate still
    runs = {"forecast": started_from(outcome.population, outcome.maps, -1)}
    maps = []
    if table.scenario:
        runs["scenario"] = under_scenario(runs["forecast"], table.scenario, times)
    for name, population in runs.items() if times else ():
        try:
            predicted = forecast(population, fit, times)
        except SolverError as error:
            warn(f"there is no {name}: {error}")
            continue
        for when, density, error in zip(times, *predicted, strict=True):
            title = f"{name.capitalize()} of the density at time {when:.12g}"
            file = f"{name}_{when:.12g}"
            maps.append(FittedMap(name=file, title=title, values=density, standard_errors=error))
    return maps
