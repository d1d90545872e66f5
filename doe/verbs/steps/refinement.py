"""Fits and simulations on cells that are small enough not to matter."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ....models.fitting.grid_bias import CoarseGrid, GridBias, with_grid_bias
from ....models.fitting.inference import Inference
from ....models.fitting.likelihood import evaluation
from ....models.fitting.regridding import cell_size_of, gridded_population, halved, on_landscape
from ....models.fitting.result import Fit
from ....models.interface import Model, Visits
from ....models.readers.observations import Observations
from ....models.survey import SurveyModel
from ....solvers.spectrum import covariance_from
from ..settings.fits import FitTable
from ..study_data import SomeStudy, StudyData, settings_of
from .traps_set import require_removal_stated


def refined_fit(study: StudyData, inference: Inference, seen: Observations) -> Fit:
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
