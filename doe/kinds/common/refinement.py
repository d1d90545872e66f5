"""Fits, simulations and designs on cells that are small enough not to matter."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ....models.fitting.likelihood import Evaluation, evaluation
from ....models.fitting.refinement import (
    CoarseGrid,
    GridBias,
    cell_size_of,
    doubled,
    gridded_population,
    halved,
    on_landscape,
    with_grid_bias,
)
from ....models.fitting.result import Fit
from ....models.fitting.simulation import Inference
from ....models.io.sheets.observations import Observations
from ....models.limits import require_count
from ....models.model import Model, Visits, population_of
from ....models.observation.sensitivities import cache_key
from ....models.observation.survey import SurveyModel
from ....models.populations.coefficients import field_with_derivatives, map_values
from ....models.populations.dispersal import Dispersal
from ....models.populations.equations import Equations
from ....models.populations.finite_volumes import FiniteVolumes
from ....models.space.landscape import Landscape
from ....solvers.formulas.expression import Node, derivative
from ....solvers.grid import Floats
from ....solvers.rank import Spectrum, covariance_from
from ....solvers.runtime.errors import Cause, InputError, warn
from ....solvers.runtime.storage import Arrays, cached
from ....solvers.runtime.work import limited_work
from ...report.style import percent
from ...studyfile.schema import FitTable
from ..study import BaseStudy, Run, SomeStudy, settings_of
from .removal import require_removal_stated


def refined_fit(study: BaseStudy, inference: Inference, seen: Observations) -> Fit:
    """The fit, repeated on halved cells until they no longer move it. It knows its `cell_size`.

    Where smaller cells would take too long, the bias that is left goes into the errors.
    Traps that would take much at the estimates are refused, unless the study says if they do.
    """
    refines = settings_of(study, FitTable, "fit").refine
    model = study.model
    while True:
        fit = inference.fit(seen.visits, seen)
        require_removal_stated(study, seen.visits, fit.values)
        coarse = next((each for each in fit.warnings if isinstance(each, CoarseGrid)), None)
        if coarse is None or not refines:
            break
        if not coarse.can_be_halved:
            fit = with_grid_bias(fit, coarse)
            break
        model = _on_halved_cells(model)
        inference = with_model(inference, model)
    return fit if model is study.model else replace(fit, cell_size=cell_size_of(model))


def on_cells_of(study: SomeStudy, fit: Fit) -> SomeStudy:
    """The study with its model on the cells that a `fit` was made on; its map stays as it is."""
    model = study.model
    if fit.cell_size is None or gridded_population(model, fit.values) is None:
        return study
    while cell_size_of(model) > fit.cell_size * (1 + 1e-9):
        model = _on_halved_cells(model)
    return study if model is study.model else _with_model(study, model)


def refined_for(study: SomeStudy, visits: Visits) -> SomeStudy:
    """The study on the cells that a fit to these `visits` would need, at the best guess."""
    model = study.model
    values = study.values
    if not (settings_of(study, FitTable, "fit").refine and study.estimate and len(visits)):
        return study
    while gridded_population(model, values) is not None:
        at = evaluation(model, study.parameters, visits, values)
        errors = np.sqrt(covariance_from(at.information).diagonal()).tolist()
        bias = GridBias(model, values, visits, at)
        doubts = bias.doubts(dict(zip(study.estimate, errors, strict=True)))
        if not any(isinstance(each, CoarseGrid) and each.can_be_halved for each in doubts):
            break
        model = _on_halved_cells(model)
    return study if model is study.model else _with_model(study, model)


def with_model(inference: Inference, model: Model) -> Inference:
    """The same estimator for another `model`."""
    return replace(cast(Any, inference), model=model)


def _on_halved_cells(model: Model) -> Model:
    return on_landscape(model, halved(cast(SurveyModel, model).population.landscape))


def _with_model(study: SomeStudy, model: Model) -> SomeStudy:
    inference = study.inference and with_model(study.inference, model)
    return replace(study, model=model, inference=inference)


# Cells do not matter once halving them changes what the candidates tell by less than this share.
# A standard error is then right to about as much, and a 95 % margin holds in 93 to 97 % of surveys.
_SETTLED = 0.05
# The most work of a design's solves on smaller cells, in cells times fields times evaluations of
# the rates: about half a minute. It is counted, not timed, so that every machine decides alike.
_MOST_WORK = 1e10
# Halved cells are four times as many, and need up to four times the steps.
_DEARER = 12
# What a solve counts as at least, and a solve by FFTs, in evaluations. They also cap the memory.
_LEAST_EVALUATIONS = 100
_SPECTRAL_EVALUATIONS = 2000
# Above this many cells, doubled cells are tried first. They cost an eighth of a solve, and their
# error is about four times as large; to be safe, it counts as three.
_FEW_CELLS = 2_000
_WORSE_IF_DOUBLED = 3


def on_fine_cells(study: BaseStudy, run: Run) -> BaseStudy:
    """The study with its model's cells halved until that no longer changes a design's precision.

    The study's own map stays as it is. With `refine = false`, so do the cells.
    """
    population = gridded_population(study.model, study.values)
    if population is None or not (study.estimate and len(study.visits)):
        return study
    if not study.settings.refine:
        warn_if_coarse(study)
        return study
    landscape = population.landscape
    asked = "cells", study.model, study.estimate, study.values, len(study.draws), _MOST_WORK
    key = cache_key(asked, study.visits)
    with study.document.at(""):
        found = (
            cached(key, lambda: _halvings(study, landscape), refresh=not run.cache)
            if key
            else _halvings(study, landscape)
        )
    for _ in range(halvings := int(found["halvings"])):
        landscape = halved(landscape)
    model = on_landscape(study.model, landscape) if halvings else study.model
    size = cell_size_of(model)
    change = float(found["change"])
    if change > _SETTLED:
        amount = f" by about {percent(change)}" if np.isfinite(change) else ""
        warn(
            f"cells of size {size:g} are too coarse, and may put the standard errors out{amount}. "
            "Smaller ones would take long; to use them, set a smaller cell_size in [landscape].",
            Cause.COARSE,
        )
    said = [f"The model was solved on cells of size {size:g}, as the study's own are too coarse."]
    return replace(
        study,
        model=model,
        inference=study.inference and with_model(study.inference, model),
        statements=[*study.statements, *said * bool(halvings)],
        extra={**study.extra, "refined": {"cell_size": size, "largest_change": change}},
    )


def _halvings(study: BaseStudy, landscape: Landscape) -> Arrays:
    """How often to halve the cells, and what one more halving would then change."""
    halvings = 0
    at, work = _solved(study, study.model)
    change = _change_if_doubled(study, landscape) if landscape.grid.size > _FEW_CELLS else np.inf
    while change > _SETTLED and work * _DEARER <= _MOST_WORK:
        landscape = halved(landscape)
        try:
            require_count(landscape.grid.size, "cells")
            finer, work = _solved(study, on_landscape(study.model, landscape))
        except InputError:
            break
        change = _change(at, finer)
        if change <= _SETTLED or work * (1 + len(study.draws)) > _MOST_WORK:
            break
        halvings += 1
        at = finer
        # Coarse grids can agree by chance, so what is left is measured whenever that is affordable.
        if work * _DEARER > _MOST_WORK:
            change /= _WORSE_IF_DOUBLED
    return {"halvings": np.array(halvings), "change": np.array(change)}


def _solved(study: BaseStudy, model: Model) -> tuple[Evaluation, float]:
    """What the candidates tell by this `model`, and the work of solving it."""
    assert isinstance(model, SurveyModel), "it has a population on a grid"
    with limited_work() as work:
        at = evaluation(model, study.parameters, study.visits, study.values)
    population = model.population
    least = _SPECTRAL_EVALUATIONS if isinstance(population, Dispersal) else _LEAST_EVALUATIONS
    return at, population.landscape.grid.size * (1 + len(study.estimate)) * max(work.done, least)


def _change_if_doubled(study: BaseStudy, landscape: Landscape) -> float:
    """An estimate from larger cells. Both solves are of one map, so lost detail is no error."""
    simplified = doubled(landscape)
    try:
        coarse, usual = (
            _solved(study, on_landscape(study.model, each))[0]
            for each in (simplified, halved(simplified))
        )
    except InputError:
        return np.inf
    return _change(coarse, usual) / _WORSE_IF_DOUBLED


def _change(coarse: Evaluation, fine: Evaluation) -> float:
    """The relative change in the observations' scores, with every direction of equal weight."""
    before, after = (each.jacobian * np.sqrt(each.weights)[:, None] for each in (coarse, fine))
    spectrum = Spectrum.of((before.T @ before + after.T @ after) / 2)
    return float(
        np.linalg.norm((after - before) @ spectrum.root) / max(spectrum.kept.sum(), 1) ** 0.5
    )


def warn_if_coarse(study: BaseStudy) -> None:
    """Warn where spread, fronts or drift have typical scales below a cell, at the best guess."""
    if (cause := _unresolved_scale(study)) and study.landscape is not None:
        size = max(study.landscape.grid.dx, study.landscape.grid.dy)
        text = f"cells of size {size:g} are too coarse: {cause}; use a smaller cell_size"
        warn(text, Cause.COARSE)


def _unresolved_scale(study: BaseStudy) -> str | None:
    population = population_of(study.model)
    if not isinstance(population, FiniteVolumes):
        return None
    equations = population.equations()
    for state in equations.states:
        if cause := _unresolved_in(study, equations, state):
            return cause if state == "u" else f"for {state}, {cause}"
    return None


def _unresolved_in(study: BaseStudy, equations: Equations, state: str) -> str | None:
    """The scale that is too small for a `state`, where it is rare among the others' starts."""
    landscape = equations.landscape
    terms = equations.states[state].terms
    start = equations.start_time
    known = {**study.values, **map_values(landscape, start), "t": start}
    for name, other in equations.states.items():
        initial = other.terms.initial
        known[name] = 0.0 if name == state else field_with_derivatives(initial, landscape, known)[0]

    def cells(node: Node) -> Floats:
        return field_with_derivatives(node, landscape, known)[0][landscape.inside]

    growth = cells(derivative(terms.reaction, state))
    duration = study.visits.end.max() - start
    for axis, size in enumerate((landscape.grid.dx, landscape.grid.dy)):
        diffusion = cells(terms.diffusion[axis])
        speed = abs(cells(terms.drift[axis]))
        if landscape.grid.shape[1 - axis] == 1:
            continue
        moving = diffusion > 0
        if np.median(speed * size - 2 * diffusion) > 0 and speed.any():
            return "drift crosses a cell faster than diffusion does, so the grid adds false spread"
        if moving.any() and 0 < 2 * np.median(diffusion[moving]) * duration < size**2:
            return "individuals spread less than one cell during the whole study"
        if moving.any() and np.median((growth * size**2 - 4 * diffusion)[moving]) > 0:
            return "the front of a growing population, √(D/r), is under half a cell wide"
    return None
