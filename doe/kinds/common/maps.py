"""Maps of the fitted population."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ....models.fitting.prediction import Forecast, forecast
from ....models.fitting.result import Fit
from ....models.model import Population, Probes, Visits, population_of
from ....models.observation.families import Family, Values
from ....models.observation.samplers import Observation
from ....models.observation.survey import SurveyModel
from ....models.populations.coefficients import class_definitions, class_tables, map_values
from ....models.populations.finite_volumes import state_names
from ....models.space.landscape import Landscape
from ....solvers.formulas.expression import Node, evaluate, substitute, with_derivatives
from ....solvers.formulas.parser import parse
from ....solvers.grid import Floats
from ....solvers.runtime.errors import InputError, SolverError, listed, warn
from ...report.maps import FittedMap
from ...studyfile.schema import ForecastTable, model_time
from ..study import BaseStudy, settings_of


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
    model = study.model
    if not (isinstance(model, SurveyModel) and times):
        return []
    population = model.population if fit.removals is None else model.trapped(fit.removals)
    states = frozenset(state_names(population))
    means = _means(model)
    places = {"x", "y", "t", *population.landscape.layers}
    is_read = any(mean.names & states for mean, _ in means.values())
    try:
        densities = state_maps(study, population, fit, times) if is_read else []
        cells = np.array([each.values for each in densities])
        is_fitted = bool(model.population.parameter_names & fit.estimates.keys())
        is_constant = not is_read or not (
            is_fitted or np.nanmax(cells) > np.nanmin(cells) * (1 + 1e-9)
        )
        maps = [] if is_constant else densities
        for name, (mean, family) in means.items():
            can_be_mapped = mean.names <= places | states | fit.values.keys()
            is_regression = mean.names & places and mean.names & fit.estimates.keys()
            if can_be_mapped and (is_constant or is_regression):
                stem = ("forecast_" if is_constant else "expected_") + (name and f"{name}_")
                what = _meaning(family) + (name and f" for {name}")
                forecasts = forecast(_Mean(population, mean), fit, times)
                own = _maps(study, forecasts, times, stem, what)
                maps = [*maps, *(replace(each, label="mean") for each in own)]
    except SolverError as error:
        warn(f"there is no forecast: {error}")
        return []
    return maps


def why_unmapped(study: BaseStudy) -> list[str]:
    """A sentence on what a study's means need that its map does not have, if anything."""
    if not isinstance(model := study.model, SurveyModel):
        return []
    population = model.population
    mapped = {"x", "y", "t", *population.landscape.layers, *state_names(population)}
    named = frozenset().union(*(mean.names for mean, _ in _means(model).values()))
    if not (columns := sorted(named - mapped - study.parameters.keys())):
        return []
    return [
        f"There is no map, since the mean depends on {listed(columns)}, which the landscape has no "
        "layer of; `predict` gives the mean for a table of sites."
    ]


def _means(model: SurveyModel) -> dict[str, tuple[Node, Family]]:
    """Each sampler's `mean`, with the class coefficients written out, and its family."""
    given = model.observation
    samplers = {"": given} if isinstance(given, Observation) else given
    population = model.population
    classes = class_definitions(class_tables(population), population.landscape)
    return {k: (substitute(parse(v.mean), classes), v.family) for k, v in samplers.items()}


def state_maps(
    study: BaseStudy, population: Population, fit: Fit, times: Sequence[float]
) -> list[FittedMap]:
    """Each state of a `population` at each of the `times`; a `SolverError` if it has none."""
    states = state_names(population)
    maps = []
    for state in states:
        stem, what = ("", "Density") if states == ("u",) else (f"{state}_", f"Density of {state}")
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


def _meaning(family: Family) -> str:
    """What an observation's `mean` is, before detection and effort."""
    if family.limits == (0, 1):
        return "Chance of presence"
    return "Expected value" if family.limits[0] < 0 else "Expected number"


@dataclass(frozen=True, eq=False)
class _Mean:
    """An observation's mean `formula` in each cell, as a population that is read cell by cell."""

    population: Population
    formula: Node

    @property
    def landscape(self) -> Landscape:
        return self.population.landscape

    @property
    def start_time(self) -> float:
        return self.population.start_time

    @property
    def parameter_names(self) -> frozenset[str]:
        variables = {"x", "y", "t", *self.landscape.layers, *state_names(self.population)}
        return self.population.parameter_names | (self.formula.names - variables)

    def read(self, values: Values, probes: Probes, estimate: Sequence[str] = ()) -> Floats:
        grid = self.landscape.grid
        cells = probes.weights.indices[probes.node]
        known: dict[str, ArrayLike] = {**values, "t": probes.end}
        for name in self.formula.names & {"x", "y", *self.landscape.layers}:
            known[name] = column = np.empty(len(cells))
            for time in np.unique(probes.end):
                field = np.broadcast_to(map_values(self.landscape, time, [name])[name], grid.shape)
                column[probes.end == time] = field.ravel()[cells[probes.end == time]]
        states = state_names(self.population)
        slopes = {}
        for k, state in enumerate(states):
            if state in self.formula.names:
                pick = sparse.eye_array(grid.size, grid.size * len(states), k=k * grid.size)
                own = probes._replace(weights=sparse.csr_array(probes.weights @ pick))
                readings = self.population.read(values, own, estimate)
                known[state], slopes[state] = readings[:, 0], readings[:, 1:]
        parts = evaluate(with_derivatives(self.formula, [*estimate, *slopes]), known)
        columns = np.column_stack([np.broadcast_to(part, len(cells)) for part in parts])
        direct, by_state = np.split(columns, [1 + len(estimate)], axis=1)
        for factor, slope in zip(by_state.T, slopes.values(), strict=True):
            direct[:, 1:] += factor[:, None] * slope
        return direct
