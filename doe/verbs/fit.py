"""The verb `fit`."""

import time
from dataclasses import replace

from ...models.fitting.result import Fit
from ...solvers.runtime.errors import collected_warnings
from ..outputs.fitted import FitResult
from .settings.fits import FitTable
from .steps.forecasts import density_maps, forecast_times, why_unmapped
from .steps.inference import formulas_of, inference_of
from .steps.nested import restricted, tested
from .steps.observations import Data, observations_of
from .steps.opening import opened
from .steps.refinement import on_cells_of, refined_fit, with_model
from .steps.traps_set import removals_of
from .study_data import StudyData, settings_of

_NOT_POOLED = (
    "The earlier fit in `prior` is not part of these estimates; to pool the seasons, list its "
    "field sheet under `earlier` in [fit]."
)


def fit_study(study: StudyData, observations: Data, workers: int | None = None) -> FitResult:
    """The study's model fitted to a field sheet, with its tests and forecasts."""
    began = time.perf_counter()
    study = opened(study, "fit")
    table = settings_of(study, FitTable, "fit")
    seed = study.settings.seed
    options = table.model_dump(include={"bounds", "starts", "profile", "refine"})
    with collected_warnings() as doubts:
        inference = inference_of(study, **options, seed=seed, workers=workers)
        simpler = {name: restricted(study, inference, name, table) for name in table.nested}
        seen, hashes = observations_of(study, observations, table.earlier)
        times = forecast_times(study, seen.visits)
        fit = refined_fit(study, inference, seen)
        if revised := study.kind.revise(study, replace(fit, cell_size=None), seen.visits):
            return fit_study(revised, observations, workers)
        if fit.cell_size is not None:
            study = on_cells_of(study, fit)
            inference = with_model(inference, study.model)
            simpler = {name: restricted(study, inference, name, table) for name in simpler}
        fit = replace(fit, removals=removals_of(study, seen.visits), formulas=formulas_of(study))
        nested = {
            name: tested(name, table.nested[name], other.fit(seen.visits, seen), fit)
            for name, other in simpler.items()
        }
        maps = density_maps(study, fit, times)
        unmapped = why_unmapped(study) if times and not maps else []
        result = FitResult(
            fit=fit,
            observations=seen,
            landscape=study.landscape,
            maps=maps,
            nested=nested,
            statements=[*_statements(study, fit, table), *unmapped],
            title=study.document.label("title"),
            seed=seed,
            inputs={name: sha for name, sha in study.document.inputs.items() if name not in hashes},
            data=hashes,
        )
        result = study.kind.finish_fit(study, result)
    seconds = {"total": time.perf_counter() - began}
    return replace(result, warnings=[*study.warnings, *doubts], seconds=seconds)


def _statements(study: StudyData, fit: Fit, table: FitTable) -> list[str]:
    statements = [_NOT_POOLED] if study.known is not None and not table.earlier else []
    if fit.cell_size is not None:
        statements.append(
            f"The model is solved on cells of size {fit.cell_size:g}, since the map's own would "
            "bias the estimates."
        )
    return statements
