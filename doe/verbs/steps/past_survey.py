"""A past survey in two parts: what a design may know, and what it is scored on."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ....models.interface import Visits
from ....models.readers.observations import Observations
from ....models.sites import Sites
from ....solvers.grid import Flags
from ....solvers.runtime.doubts import Cause
from ....solvers.runtime.errors import InputError, listed, warn
from ..study_data import StudyData
from .observations import pooled

# Where a pilot holds the whole survey, this share of its times stays in the pilot.
_PILOT_SHARE = 1 / 3


class PastSurvey(NamedTuple):
    """The `scored` observations, the `pilot` that holds none of them, and any `split` in time."""

    scored: Observations
    pilot: Observations | None
    split: float | None


def past_survey(
    study: StudyData, seen: Observations, pilot: Observations | None, split: float | None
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


def narrowed(study: StudyData, made: Visits) -> StudyData:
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
