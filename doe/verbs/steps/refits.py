"""Fits to the observations at a design's sites, measured against the fit to all sites."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....models.fitting.inference import Inference
from ....models.fitting.result import Fit
from ....models.readers.observations import Observations
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.doubts import Cause, cause_of
from ....solvers.runtime.errors import NotIdentifiableError, SolverError, located, warn
from ....solvers.spectrum import covariance_from
from ...results.backtest import Refit
from ..settings.fits import FitTable
from ..study_data import StudyData, settings_of
from .inference import inference_of
from .past_survey import rows_of
from .prior import centred
from .refinement import on_cells_of, refined_fit

# The doubts about a fit that bear on its estimates; a backtest does not trust its errors anyway.
_GRAVE = (Cause.NOT_CONVERGED, Cause.NOT_IDENTIFIABLE, Cause.ON_BOUND, Cause.COARSE)


def careful_fit(study: StudyData, seen: Observations, label: str, workers: int | None) -> Fit:
    """The fit from all the study's starts. `label` names it in errors and warnings."""
    options = settings_of(study, FitTable, "fit").model_dump(include={"bounds", "starts"})
    seed = study.settings.seed
    inference = inference_of(study, **options, profile=False, seed=seed, workers=workers)
    with located(label):
        fit = refined_fit(study, inference, seen)
    for doubt in fit.warnings:
        if cause_of(doubt) in _GRAVE:
            warn(f"{label}: {doubt}", cause_of(doubt))
    return fit


@dataclass(frozen=True, eq=False)
class Refitter:
    """Fits parts of what is `seen`, and compares the estimates of `names` with the `census`'s.

    `metric` is the census's information on them by the model, the other parameters being unknown.
    """

    inference: Inference
    seen: Observations
    census: Fit
    names: list[str]
    metric: Floats

    @classmethod
    def of(cls, study: StudyData, seen: Observations, workers: int | None) -> Self:
        """Fit all that is `seen`. Each later fit starts from there, to find the same summit."""
        census = careful_fit(study, seen, "the fit to all sites", workers)
        prediction = study.model.predict(census.values, seen.visits, study.estimate)
        # Dispersions and the like move no mean, and sites are not chosen for their sake.
        of_means = np.array(study.estimate)[prediction.jacobian.any(axis=0)].tolist()
        wanted = study.settings.parameters or of_means
        names = [name for name in study.estimate if name in wanted]
        if not (names := [name for name in names if name not in census.not_identifiable]):
            raise NotIdentifiableError("even all the sites together cannot estimate the parameters")
        rows = [study.estimate.index(name) for name in names]
        metric = covariance_from(census.own_covariance[np.ix_(rows, rows)])
        centre = centred(study.parameters, census.estimates)
        started = replace(on_cells_of(study, census), parameters=centre)
        bounds = settings_of(study, FitTable, "fit").bounds
        inference = inference_of(started, bounds=bounds, profile=False, workers=1)
        return cls(inference, seen, census, names, metric)

    def __call__(self, design: Indices) -> Refit:
        """The fit to the sites at these positions among those that were seen."""
        part = rows_of(self.seen, np.isin(self.seen.visits.site, design))
        try:
            fit = self.inference.fit(part.visits, part, thorough=False)
        except (NotIdentifiableError, SolverError):
            fit = None
        return self.measured(fit, part)

    def measured(self, fit: Fit | None, part: Observations) -> Refit:
        """A `fit` to a `part` of the observations, with its error; None is one that failed."""
        error = widening = np.inf
        if fit is not None and not set(self.names) & set(fit.not_identifiable):
            census = self.census
            gap = np.array([fit.estimates[name] - census.estimates[name] for name in self.names])
            error = float(gap @ self.metric @ gap)
            own, whole = fit.model_standard_errors, census.model_standard_errors
            ratios = [own[name] / whole[name] for name in self.names]
            widening = float(np.exp(np.log(ratios).mean()))
        return Refit(
            sites=list(part.visits.sites.ids),
            estimates={} if fit is None else dict(fit.estimates),
            standard_errors={} if fit is None else fit.standard_errors,
            error=error,
            widening=widening,
            converged=fit is not None and fit.converged,
        )
