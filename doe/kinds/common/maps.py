"""Maps of the fitted population."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....models.fitting.prediction import Forecast, expected_of, forecast
from ....models.fitting.result import Fit
from ....models.limits import require_memory
from ....models.model import Population, Visits, population_of
from ....models.observation.families import Family
from ....models.observation.survey import SurveyModel
from ....models.populations.finite_volumes import state_names
from ....solvers.runtime.errors import InputError, SolverError, listed, warn
from ...report.maps import FittedMap
from ...studyfile.schema import ForecastTable, model_time
from ..study import BaseStudy, settings_of
from .abundance import (
    Density,
    cell_centres,
    density_of,
    is_constant_density,
    mean_density,
    sampled_means,
    state_density,
    unmapped_names,
)


def forecast_times(study: BaseStudy, visits: Visits) -> list[float]:
    """The times of `[forecast]`; by default that of the last observation."""
    given = settings_of(study, ForecastTable, "forecast").times
    if given is None:
        return [float(visits.end.max())]
    with study.document.at("forecast.times"):
        times = sorted({model_time(each, study.calendar) for each in given})
        start = population.start_time if (population := population_of(study.model)) else -np.inf
        if times and times[0] < start:
            raise InputError(f"found {times[0]:g}; expected no time before the start, {start:g}")
    return times


def density_maps(study: BaseStudy, fit: Fit, times: Sequence[float]) -> list[FittedMap]:
    """The fitted maps at these `times`, as the fit's traps leave them; none if there are none.

    Where the observation's `mean` holds a regression on the map, that is mapped too. A density that
    the mean does not use, or that is only a constant for it to multiply, is left out.
    """
    try:
        if isinstance(study.model, SurveyModel) and times:
            return _population_maps(study, study.model, fit, times)
        density = density_of(study)
        if not times or density is None or density.landscape is None or unmapped_names(density):
            return []
        return _mean_maps(study, density, fit, times, "forecast_", "")
    except SolverError as error:
        warn(f"there is no forecast: {error}")
        return []


def _population_maps(
    study: BaseStudy, model: SurveyModel, fit: Fit, times: Sequence[float]
) -> list[FittedMap]:
    population = model.population if fit.removals is None else model.trapped(fit.removals)
    states = frozenset(state_names(population))
    means = sampled_means(model)
    places = {"x", "y", "t", *population.landscape.layers}
    is_read = any(mean.names & states for _, mean in means.values())
    is_constant = not is_read or is_constant_density(study, model.population)
    maps = [] if is_constant else state_maps(study, population, fit, times)
    for name, (seen, mean) in means.items():
        density = mean_density(study, model, seen, fit.removals)
        is_regression = mean.names & places and mean.names & fit.estimates.keys()
        if not unmapped_names(density) and (is_constant or is_regression):
            stem = ("forecast_" if is_constant else "expected_") + (name and f"{name}_")
            maps = [*maps, *_mean_maps(study, density, fit, times, stem, name and f" for {name}")]
    return maps


def _mean_maps(
    study: BaseStudy, density: Density, fit: Fit, times: Sequence[float], stem: str, whose: str
) -> list[FittedMap]:
    what = _meaning(density.family) + whose
    maps = _maps(study, _expected(density, fit, times), times, stem, what)
    return [replace(each, label="mean") for each in maps]


def _expected(density: Density, fit: Fit, times: Sequence[float]) -> Forecast:
    """The `density` that the data lead one to expect in each cell, which the totals add up."""
    landscape = density.landscape
    assert landscape is not None, "only a density on a map is mapped"
    places = cell_centres(landscape, density.planned)
    require_memory(8.0 * len(places) * len(times) * (3 * len(fit.estimates) + 8), "the maps")
    when = np.repeat(times, len(places))
    visits = Visits(places, np.tile(np.arange(len(places)), len(times)), when, when)
    mean, slopes = plain = density.model.predict(fit.values, visits, list(fit.estimates))
    variances = np.zeros(len(visits))
    if fit.effects and density.family:
        expected = expected_of(fit, visits, [(density.family, np.arange(len(visits)))], plain)
        mean, slopes, variances = expected.mean, expected.slopes, expected.variances
    maps = np.full((2, len(times), *landscape.grid.shape), np.nan)
    errors = np.sqrt(variances + fit.variance_of(slopes))
    maps[:, :, landscape.inside] = np.reshape([mean, errors], (2, len(times), -1))
    return Forecast(*maps)


def why_unmapped(study: BaseStudy) -> list[str]:
    """A sentence on what a study's means need that its map does not have, if anything."""
    density = density_of(study)
    if density is None or density.landscape is None or not (columns := unmapped_names(density)):
        return []
    return [
        f"There is no map, since the mean depends on {listed(columns)}, which the landscape has no "
        "layer of; `predict` gives the mean for a table of sites."
    ]


def state_maps(
    study: BaseStudy, population: Population, fit: Fit, times: Sequence[float]
) -> list[FittedMap]:
    """Each state of a `population` at each of the `times`; a `SolverError` if it has none."""
    states = state_names(population)
    maps = []
    for state in states:
        stem, what = ("", "Density") if states == ("u",) else (f"{state}_", f"Density of {state}")
        if fit.effects and isinstance(study.model, SurveyModel):
            density = state_density(study, study.model, state, fit.removals)
            forecasts = _expected(density, fit, times)
        else:
            forecasts = forecast(population, fit, times, state)
        maps += _maps(study, forecasts, times, f"forecast_{stem}", what)
    return maps


def _maps(
    study: BaseStudy, forecasts: Forecast, times: Sequence[float], stem: str, what: str
) -> list[FittedMap]:
    """The `forecasts` on the study's own cells. The parts of a cell err together."""
    maps = []
    for when, values, errors in zip(times, *forecasts, strict=True):
        rows, columns = study.landscape.grid.shape if study.landscape else values.shape
        parts = (rows, len(values) // rows, columns, -1)
        values, errors = (each.reshape(parts).mean(axis=(1, 3)) for each in (values, errors))
        text = study.calendar.text(when) if study.calendar else f"{when:.12g}"
        name = stem + text.replace(":", "").replace(" ", "T")
        title = f"{what} {'on' if study.calendar else 'at time'} {text}"
        maps.append(FittedMap(name=name, title=title, values=values, standard_errors=errors))
    return maps


def _meaning(family: Family | None) -> str:
    """What an observation's `mean` is, before detection and effort."""
    if family is None or family.limits[0] < 0:
        return "Expected value"
    return "Chance of presence" if family.limits == (0, 1) else "Expected number"
