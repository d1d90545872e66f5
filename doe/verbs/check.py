"""The verb `check`."""

import time
from collections.abc import Mapping

import numpy as np

from ...models.fitting.bounds import bounds_of
from ...models.fitting.replication import replicate
from ...solvers.runtime.errors import InputError, collected_warnings, did_you_mean, listed, warn
from ..outputs.checked import CheckResult
from ..outputs.detection.check import ArrivalCheck
from ..results.plan import Survey
from .settings.fits import CheckTable, FitTable
from .settings.source import PathLike
from .steps.detection.trials import check_arrivals
from .steps.inference import inference_of
from .steps.opening import opened
from .study_data import Run, StudyData, settings_of

_PROFILED = "The coverage is that of profile-likelihood intervals."


def check_study(
    study: StudyData,
    design: PathLike | Survey,
    run: Run,
    replicates: int | None = None,
    seed: int | None = None,
) -> CheckResult | ArrivalCheck:
    """Simulate and refit a design and its rivals. `run` says where, and whether from the cache."""
    began = time.perf_counter()
    study = opened(study, "check")
    document = study.document
    table = settings_of(study, CheckTable, "check")
    seed = next(each for each in (seed, table.seed, study.settings.seed) if each is not None)
    if study.introduction is not None:
        return check_arrivals(study, design, run, replicates, seed)
    count = table.replicates if replicates is None else replicates
    bounds = table.bounds or document.table(FitTable, "fit").bounds
    with collected_warnings() as doubts:
        inference = inference_of(study, "check", bounds=bounds, profile=table.profile)
        trial = study.kind.trial(study, design, table)
        with document.at("check.truth"):
            truth = _truth(study, trial.truth, bounds_of(study.parameters, bounds, study.model))
        designs = {"": trial.visits, **trial.rivals}
        outcomes = {}
        for name, each in designs.items():
            with document.at("check"):
                variances = np.diag(inference.covariance(truth, each))
                lost = listed(np.array(study.estimate)[~np.isfinite(variances)])
                if lost and not name:
                    raise InputError(f"the design cannot estimate {lost} at these values")
                if lost:
                    warn(f"the rival {name!r} is not simulated: it cannot estimate {lost}.")
                    continue
                options = {"effects": trial.effects, "seed": seed, **run._asdict()}
                outcomes[name] = replicate(inference, truth, study.estimate, each, count, **options)
    return CheckResult(
        design=outcomes.pop(""),
        rivals=outcomes,
        statements=[*trial.statements, *[_PROFILED] * getattr(inference, "profile", False)],
        title=document.label("title"),
        warnings=[*study.warnings, *doubts],
        seconds={"total": time.perf_counter() - began},
        seed=seed,
        inputs=document.inputs,
    )


def _truth(
    study: StudyData, given: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]
) -> dict[str, float]:
    for name, value in given.items():
        if name not in study.parameters:
            raise InputError(f"unknown parameter {name!r}{did_you_mean(name, study.parameters)}")
        low, high = bounds.get(name, (value, value))
        if not low <= value <= high:
            raise InputError(f"found {name} = {value:g}; fits are kept from {low:g} to {high:g}")
    return study.values | dict(given)
