"""Field sheets of several years, sorted into seasons and put on the model's own clock."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .....models.interface import Visits
from .....models.observation import by_sampler
from .....models.readers.dates import UNITS
from .....models.readers.observations import Observations, pooled
from .....models.survey import SurveyModel
from .....solvers.grid import Floats
from .....solvers.runtime.doubts import Cause
from .....solvers.runtime.errors import InputError, warn
from ....outputs.style import counted
from ...study_data import StudyData

# Planned visits may pass a whole number of years by this share of one, as a leap year's do.
_SPARE = 0.02
# More seasons than this come of a slip in a date or in `season`.
_MOST_SEASONS = 200


class _Clock(NamedTuple):
    """The model's `start`, how long its `planned` visits last, and a season's `length` if known."""

    start: float
    planned: float
    length: float | None

    def turns(self, visits: Visits) -> Floats:
        """The season of each visit, from 0. Seasons part in the middle of the time between them."""
        if self.length is None:
            return np.zeros(len(visits))
        middle = (visits.start + visits.end) / 2 - self.start
        early = max(0.0, self.length - self.planned) / 2
        return (np.ceil((middle + early) / self.length) - 1).clip(0)


def _clock_of(study: StudyData, first: Visits, length: float | None) -> _Clock:
    model = cast(SurveyModel, study.model)
    start = model.population.start_time
    schedules = [each.schedule for each, _ in by_sampler(model.observation, first.sites)]
    ends = np.concatenate([study.visits.end, *(each[:, 1] for each in schedules)])
    planned = float(ends.max() if len(ends) else first.end.max()) - start
    unit = study.calendar.unit if study.calendar else study.document.label("time.unit")
    if length is None and (days := UNITS.get(unit.lower().removesuffix("s"))):
        year = UNITS["year"] / days
        if not len(ends):
            planned = min(planned, float(np.ptp([first.start, first.end])), year)
        length = year * max(1, np.ceil(planned / year - _SPARE))
    return _Clock(start, planned, length)


def seasons_of(
    study: StudyData, sheets: Sequence[Observations], length: float | None
) -> list[Visits]:
    """Each season's visits, with none for a season that was left out.

    Times that run on from year to year say which season a visit is of. Otherwise each sheet is a
    season, unless it takes up where the one before it ended.
    """
    clock = _clock_of(study, sheets[0].visits, length)
    with study.document.at("freedom"):
        if any(clock.turns(sheet.visits).any() for sheet in sheets):
            return _by_date(clock, sheets)
        seasons = [[sheets[0]]]
        for sheet in sheets[1:]:
            ended = seasons[-1][-1].visits.end.max()
            if sheet.visits.start.min() >= ended and sheet.visits.end.min() > ended:
                seasons[-1].append(sheet)
            else:
                seasons.append([sheet])
        visits = [pooled(season).visits for season in seasons]
        last = clock.start + clock.planned
        for each in visits if clock.length is None else ():
            if each.start.max() > last or each.end.max() > last + clock.planned / 2:
                raise InputError(
                    f"a sheet runs on to t = {each.end.max():g}, after the study's own visits end "
                    f"at {last:g}, so it may be of a later season. State the `unit` in [time], or "
                    "as `season` here the time from the start of one season to that of the next"
                )
    return visits


def _by_date(clock: _Clock, sheets: Sequence[Observations]) -> list[Visits]:
    assert clock.length is not None
    visits = pooled(sheets).visits
    sheet = np.arange(len(sheets)).repeat([len(each.visits) for each in sheets])
    rows = np.c_[visits.site, visits.start, visits.end]
    _, first, same = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    for row in np.flatnonzero(sheet != sheet[first[same.ravel()]])[:1]:
        raise InputError(
            f"{visits.where(row)} is on two sheets; give each once, dated in its own year"
        )
    for row in np.flatnonzero(visits.end - visits.start > (1 + _SPARE) * clock.length)[:1]:
        raise InputError(
            f"{visits.where(row)}: the visit lasts longer than a season, {clock.length:g}; give "
            "each season its own rows"
        )
    turn = clock.turns(visits)
    shift = turn * clock.length
    moved = replace(
        visits,
        start=(visits.start - shift).clip(clock.start),
        end=(visits.end - shift).clip(clock.start),
    )
    counts = (moved.end > clock.start) | (visits.start - shift == clock.start)
    if not counts.any():
        raise InputError(
            f"no visit is within a season, which starts at t = {clock.start:g} and again every "
            f"{clock.length:g}; check the dates, or state a longer `season`"
        )
    if not counts.all():
        warn(
            f"{counted(int((~counts).sum()), 'visit')} between two seasons, when the model holds "
            "no pest, count for nothing",
            Cause.IGNORED_INPUT,
        )
    if np.ptp(turn) >= _MOST_SEASONS:
        raise InputError(f"the sheets span {np.ptp(turn) + 1:g} seasons; check their dates")
    numbers = np.arange(turn[counts].min(), turn[counts].max() + 1)
    return [moved.take(counts & (turn == number)) for number in numbers]


def require_one_season(study: StudyData, seen: Observations, length: float | None) -> None:
    """Refuse counts of a later season, until which the pest may or may not have kept growing."""
    visits = seen.visits
    clock = _clock_of(study, visits, length)
    if clock.length is None or not clock.turns(visits).any():
        return
    order = np.argsort(visits.start)
    watched = np.maximum.accumulate(np.append(clock.start, visits.end[order]))[:-1]
    if (visits.start[order] - watched).max() > clock.length / 4:
        with study.document.at(""):
            raise InputError(
                f"{visits.where(int(visits.end.argmax()))} is of a later season than the model's "
                "arrival. If the pest came in that season, start [time] there and give its counts "
                "alone. If the model holds through all the time between, state "
                f"`season = {2 * (visits.end.max() - clock.start):.0f}` in [freedom]"
            )
