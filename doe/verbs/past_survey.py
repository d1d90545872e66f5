"""A past survey in two parts, and fits to some of its sites: for `backtest` and `validate`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from ...models.fitting.result import Fit
from ...models.fitting.simulation import Inference
from ...models.io.sheets.observations import Observations, pooled
from ...models.model import Visits
from ...models.space.sites import Sites
from ...solvers.grid import Flags, Floats, Indices
from ...solvers.rank import covariance_from
from ...solvers.runtime.errors import (
    Cause,
    InputError,
    NotIdentifiableError,
    SolverError,
    cause_of,
    listed,
    located,
    warn,
)
from ..kinds.common.inference import inference_of
from ..kinds.common.prior import centred
from ..kinds.common.refinement import on_cells_of, refined_fit
from ..kinds.study import BaseStudy, settings_of
from ..results.backtest import Refit
from ..studyfile.schema import FitTable

# Where a pilot holds the whole survey, this share of its times stays in the pilot.
_PILOT_SHARE = 1 / 3


class PastSurvey(NamedTuple):
    """The `scored` observations, the `pilot` that holds none of them, and any `split` in time."""

    scored: Observations
    pilot: Observations | None
    split: float | None


def past_survey(
    study: BaseStudy, seen: Observations, pilot: Observations | None, split: float | None
) -> PastSurvey:
    """What is `seen`, parted at the time `split` or else by what the study's `pilot` holds."""
    repeated = np.zeros(len(seen), bool) if pilot is None else _held(seen, pilot)
    if split is None and repeated.all():
        times = np.unique(seen.visits.end)
        if len(times) == 1:
            raise InputError(
                "the `pilot` holds all these observations, and a design must not be scored on what "
                "it has seen; remove `pilot` from [design]"
            )
        split = float(times[int(np.ceil(_PILOT_SHARE * len(times))) - 1])
        warn(
            f"the `pilot` holds all these observations, so they were split at the time {split:g}; "
            "choose another with `split` in [backtest]"
        )
    scored = ~repeated
    if split is not None:
        scored = seen.visits.end > split
        if scored.all() or not scored.any():
            raise InputError(
                f"the split at {split:g} must leave observations on both sides; they run from "
                f"{seen.visits.end.min():g} to {seen.visits.end.max():g}"
            )
        early = [rows_of(seen, ~scored)]
        if pilot is not None and (more := ~_held(pilot, seen) & (pilot.visits.end <= split)).any():
            early.append(rows_of(pilot, more))
        pilot = pooled(early) if len(early) > 1 else early[0]
    elif repeated.any():
        warn(
            f"{repeated.sum()} of the observations are in the `pilot` too, and are not scored",
            Cause.IGNORED_INPUT,
        )
    if len(study.candidates):
        ids = _ids(seen.visits)
        known = np.isin(ids, study.candidates.ids)
        if strangers := np.unique(ids[scored & ~known]).tolist():
            warn(
                f"sites that are no candidates are left out: {listed(strangers)}",
                Cause.IGNORED_INPUT,
            )
        scored &= known
    if not scored.any():
        raise InputError("no observation at any of the study's candidates is left to score")
    return PastSurvey(rows_of(seen, scored), pilot, split)


def rows_of(seen: Observations, kept: Flags) -> Observations:
    """The observations that are `kept`, on the sites that they are of."""
    visits = seen.visits.take(kept)
    return replace(
        seen,
        visits=_on(visits, visits.sites.take(np.unique(visits.site))),
        values=seen.values[kept],
        rows=tuple(compress(seen.rows, kept)),
        columns={name: column[kept] for name, column in seen.columns.items()},
    )


def at_sites(seen: Observations, ids: Sequence[str]) -> Observations:
    """The observations at the sites with these `ids`, which are numbered in that order."""
    kept = rows_of(seen, np.isin(_ids(seen.visits), ids))
    sites = kept.visits.sites
    return replace(kept, visits=_on(kept.visits, sites.take(sites.index(ids))))


def narrowed(study: BaseStudy, made: Visits) -> BaseStudy:
    """The study whose candidates are the sites of the visits that were `made`.

    If the study plans visits at all their times, the design is for those, and so does not know
    which were missed.
    """
    settings = study.settings
    sites = made.sites
    renamed = study.candidates.renamed
    fixed = [renamed.get(str(site), site) for site in settings.fixed]
    excluded = [renamed.get(str(site), site) for site in settings.excluded]
    if missing := [site for site in fixed if str(site) not in sites.ids]:
        with study.document.at("design.fixed"):
            raise InputError(f"there are no observations to score at {listed(missing)}")
    with study.document.at("design.excluded"):
        (study.candidates or sites).index(settings.excluded)
    excluded = [site for site in excluded if str(site) in sites.ids]
    planned = study.visits
    wanted = np.isin(_periods(planned), _periods(made)) & np.isin(_ids(planned), sites.ids)
    visits = made
    statement = "The study plans other visits, so the designs are for the visits that were made."
    statements = [*study.statements, statement]
    if set(_keys(made)) <= set(_keys(planned)):
        visits = _on(planned.take(wanted), sites)
        statements = list(study.statements)
    if unseen := len(study.candidates) and len(study.candidates) - len(sites):
        statements.append(f"{unseen} of the candidates have no observations, and were left out.")
    settings = settings.model_copy(update={"fixed": fixed, "excluded": excluded})
    return replace(study, visits=visits, settings=settings, statements=statements)


def _on(visits: Visits, sites: Sites) -> Visits:
    return replace(visits, sites=sites, site=sites.index(_ids(visits).tolist()))


def _ids(visits: Visits) -> np.ndarray:
    return np.array(visits.sites.ids, str)[visits.site]


def _periods(visits: Visits) -> np.ndarray:
    return visits.start + 1j * visits.end


def _keys(visits: Visits) -> list[tuple[str, complex]]:
    return list(zip(_ids(visits).tolist(), _periods(visits).tolist(), strict=True))


def _held(seen: Observations, other: Observations) -> Flags:
    """Whether the `other` observations have each one's site and time."""
    keys = set(_keys(other.visits))
    return np.array([key in keys for key in _keys(seen.visits)])


# The doubts about a fit that bear on its estimates; a backtest does not trust its errors anyway.
_GRAVE = (Cause.NOT_CONVERGED, Cause.NOT_IDENTIFIABLE, Cause.ON_BOUND, Cause.COARSE)


def careful_fit(study: BaseStudy, seen: Observations, label: str, workers: int | None) -> Fit:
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
    def of(cls, study: BaseStudy, seen: Observations, workers: int | None) -> Self:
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
