"""Special cases of a model, and their tests against the whole."""

from collections.abc import Mapping
from dataclasses import replace

from ...models.fitting.mixed import Mixed
from ...models.fitting.result import Fit, Tied, likelihood_ratio_test
from ...models.fitting.simulation import Independent, Inference
from ...models.parameters import Parameter
from ...solvers.formulas.parser import parse
from ...solvers.runtime.errors import InputError, collected_warnings, did_you_mean, warn
from ..kinds.common.abundance import derived_formulas, derived_of
from ..kinds.common.inference import formulas_of, inference_of
from ..kinds.common.maps import density_maps, forecast_times, why_unmapped
from ..kinds.common.observations import Data, observations_of
from ..kinds.common.refinement import on_cells_of, refined_fit, with_model
from ..kinds.common.removal import removals_of
from ..kinds.study import BaseStudy, settings_of
from ..results.fit import FitResult, Simpler
from ..studyfile.schema import FitTable
from .running import Stopwatch, opened, recorded
from .sample import weighed, with_design_based
from .species import fitted_by_species


def restricted(study: BaseStudy, inference: Inference, name: str, table: FitTable) -> Inference:
    """The estimator of a special case, where some parameters are numbers or follow others."""
    restriction = table.nested[name]
    with study.document.at(f"fit.nested.{name}"):
        if not isinstance(inference, Independent | Mixed):
            raise InputError(
                "this kind of study cannot restrict its model here; fit the simpler study by "
                "itself, and compare the two with `likelihood_ratio_test`"
            )
        if not restriction:
            raise InputError("expected a value for one or more parameters, such as { D = 0 }")
        parameters = dict(study.parameters)
        ties = {}
        for key, given in restriction.items():
            if not isinstance(study.parameters.get(key), Parameter):
                hint = did_you_mean(key, study.estimate)
                raise InputError(f"{key!r} is not a parameter to estimate{hint}")
            if isinstance(given, str):
                parse(given, study.parameters.keys() - restriction.keys())
                ties[key] = given
            parameters[key] = study.values[key] if isinstance(given, str) else float(given)
        for family, _ in study.model.families(study.visits):
            if family.dispersion in ties:
                raise InputError(f"the dispersion {family.dispersion!r} can only be a number here")
        for given in inference.effects.settings.values() if isinstance(inference, Mixed) else ():
            if given in ties:
                raise InputError(f"{given!r}, of the random effects, can only be a number here")
    bounds = inference.bounds
    if bounds is not None and not isinstance(bounds, str):
        bounds = {key: pair for key, pair in bounds.items() if key not in restriction}
    model = Tied(study.model, ties) if ties else study.model
    simpler = replace(inference, model=model, parameters=parameters, bounds=bounds)
    return replace(simpler, profile=False) if isinstance(simpler, Independent) else simpler


def tested(name: str, restriction: Mapping[str, float | str], own: Fit, whole: Fit) -> Simpler:
    """The `own` fit of a special case, with its test against the `whole` model's."""
    try:
        ties = {key: given for key, given in restriction.items() if isinstance(given, str)}
        test = likelihood_ratio_test(own, whole, ties)
    except InputError as error:
        warn(f"there is no test of {name!r}: {error}.")
        test = None
    for key, value in restriction.items():
        low, high = whole.bounds[key]
        if not isinstance(value, str) and not low <= value <= high and key in whole.on_bound:
            warn(
                f"the test of {name!r} is only a guide: a bound keeps the fit from {key} = {value}."
            )
    return Simpler(restriction=restriction, fit=own, test=test)


_NOT_POOLED = (
    "The earlier fit in `prior` is not part of these estimates; to pool the seasons, list its "
    "field sheet under `earlier` in [fit]."
)


@fitted_by_species
def fit_study(study: BaseStudy, observations: Data, workers: int | None = None) -> FitResult:
    """The study's model fitted to a field sheet, with its tests and forecasts."""
    clock = Stopwatch()
    study = opened(study, "fit")
    table = settings_of(study, FitTable, "fit")
    options = table.model_dump(include={"bounds", "starts", "profile", "refine"})
    with collected_warnings() as caveats:
        seen, hashes = observations_of(study, observations, table.earlier)
        study = study.kind.learnt(study, seen)
        inference = inference_of(study, **options, seed=study.settings.seed, workers=workers)
        simpler = special_cases(study, inference, table)  # a mistake in them shows before the fit
        times = forecast_times(study, seen.visits)
        derived_formulas(study)  # for the same reason
        fit = refined_fit(study, inference, seen)
        if revised := study.kind.revise(study, replace(fit, cell_size=None), seen.visits):
            return fit_study(revised, observations, workers)
        if fit.cell_size is not None:
            study = on_cells_of(study, fit)
            simpler = special_cases(study, with_model(inference, study.model), table)
        fit = replace(fit, removals=removals_of(study, seen.visits), formulas=formulas_of(study))
        nested = {
            name: tested(name, table.nested[name], other.fit(seen.visits, seen), fit)
            for name, other in simpler.items()
        }
        fit = weighed(study, inference, seen, fit)
        maps = density_maps(study, fit, times)
        abundance = study.kind.abundance(study, fit, seen, times)
        unsummed = [abundance] if isinstance(abundance, str) else []
        unmapped = why_unmapped(study) if times and not maps else []
        result = FitResult(
            fit=fit,
            observations=seen,
            landscape=study.landscape,
            maps=maps,
            abundance=None if isinstance(abundance, str) else abundance,
            derived_quantities=derived_of(study, fit),
            nested=nested,
            statements=[*_statements(study, fit, table), *unsummed, *unmapped],
            seed=study.settings.seed,
            data=hashes,
        )
        result = study.kind.finish_fit(study, with_design_based(study, result, seen))
    inputs = {name: sha for name, sha in study.document.inputs.items() if name not in hashes}
    return replace(recorded(result, study, caveats, clock), inputs=inputs)


def special_cases(study: BaseStudy, inference: Inference, table: FitTable) -> dict[str, Inference]:
    """An estimator for each of the simpler models under `nested`."""
    return {name: restricted(study, inference, name, table) for name in table.nested}


def _statements(study: BaseStudy, fit: Fit, table: FitTable) -> list[str]:
    statements = [_NOT_POOLED] if study.known is not None and not table.earlier else []
    if fit.cell_size is not None:
        statements.append(
            f"The model is solved on cells of size {fit.cell_size:g}, since the map's own would "
            "bias the estimates."
        )
    return statements
