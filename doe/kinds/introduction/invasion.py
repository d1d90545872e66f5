"""A study's introduction, and the scenarios on which designs are chosen and judged."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array, hstack

from ....models.arrivals.hazards import Invasion
from ....models.arrivals.introduction import Scenarios, every_scenario, sample_of
from ....models.arrivals.misses import Method, Misses, method_of
from ....models.arrivals.outcome import areas_of, delays_of, rounds_of
from ....models.arrivals.refinement import (
    FORWARD_SOLVES,
    Refinement,
    refined,
    resolved,
    typical_traps,
)
from ....models.fitting.refinement import moving_population, on_landscape
from ....models.io.sheets.observations import Observations, pooled
from ....models.io.tables.dates import UNITS
from ....models.model import Visits
from ....models.observation.families import Values
from ....models.observation.samplers import by_sampler
from ....models.observation.survey import SurveyModel
from ....solvers.grid import Floats
from ....solvers.runtime.errors import Cause, InputError, warn
from ...criteria.detection import DetectionObjective
from ...report.style import counted
from ..common.draws import with_default_draws
from ..study import BaseStudy, Run, SomeStudy

# Each use of the study's seed has its own stream of random numbers.
SEARCH_STREAM = 2
FRESH_STREAM = 3
CHECK_STREAM = 4
SOURCE_STREAM = 5
_ARRIVAL_STREAM = 6
# So many draws give the mean chance over the ranges to within about half a point.
_DRAWS = 16
# The grid is tried on so many traps, where the study does not say how many it has.
_TYPICAL_TRAPS = 16
# A larger correction of the hazards for the cells may itself be out by a point or more.
_ROUGH_CORRECTION = 0.2


def invasion_of(study: BaseStudy, run: Run) -> Invasion:
    """The study's model and introduction, to be solved as the `run` says."""
    if study.introduction is None:
        with study.document.at(""):
            raise InputError("this needs an [introduction] table, which says how a pest may arrive")
    if run.scheduler:
        warn("arrivals are solved on this machine, so `scheduler` is not used", Cause.IGNORED_INPUT)
    return Invasion(cast(SurveyModel, study.model), study.introduction, run.workers)


def scenarios_of(study: BaseStudy, invasion: Invasion) -> list[Scenarios]:
    """Every scenario, under each of the study's draws or else at its best guess."""
    with study.document.at("introduction"):
        draws = study.draws or [study.values]
        return every_scenario(invasion.introduction, invasion.model.population, draws)


def are_few(invasion: Invasion, every: Sequence[Scenarios]) -> bool:
    """Whether to solve them all takes no longer than a sample and a fresh one would."""
    return sum(map(len, every)) <= 2 * invasion.introduction.samples


def with_ranges_drawn(study: BaseStudy, run: Run, count: int = _DRAWS) -> BaseStudy:
    """The study with draws from its ranges, unless it states its own `draws`."""
    from scipy.stats import qmc  # slow to import, and of no use to the other verbs

    drawn = with_default_draws(study, run, with_likeliest_arrival(study).model, count)
    if study.draws or len(drawn.draws) < count:
        return drawn
    # Most misses come where several ranges are at their worst at once. Pairing the values as
    # Sobol's points are paired visits such corners evenly, and cuts the error to a quarter.
    names = [name for name in study.values if len({draw[name] for draw in drawn.draws}) > 1]
    points = qmc.Sobol(len(names), rng=study.settings.seed).random(count)
    values = np.sort([[draw[name] for name in names] for draw in drawn.draws], axis=0)
    rows = np.take_along_axis(values, points.argsort(axis=0).argsort(axis=0), 0).tolist()
    return replace(drawn, draws=[study.values | dict(zip(names, row, strict=True)) for row in rows])


def on_cells_of(study: BaseStudy, invasion: Invasion) -> BaseStudy:
    """The study on the cells of an `invasion`, so that its maps are on them too."""
    landscape = invasion.model.population.landscape
    return replace(study, model=on_landscape(study.model, landscape), landscape=landscape)


class Setup(NamedTuple):
    """How a study's chances are worked out: by what `method`, and on what `grid`."""

    method: Method
    grid: Refinement
    has_adjoint: bool

    @property
    def invasion(self) -> Invasion:
        return self.grid.invasion

    def misses(
        self, study: BaseStudy, visits: Visits, *, forward: bool = False, season: int = 0
    ) -> Misses:
        """What the `visits` miss: in all scenarios, or else in a sample that no search has seen.

        With `forward`, each is to be solved on its own too. Each `season` has its own individuals.
        """
        invasion = self.invasion
        draws = scenarios_of(study, invasion)
        seed = [study.settings.seed, FRESH_STREAM]
        simulated = self.method == "simulation"
        if simulated or not (are_few(invasion, draws) or (self.has_adjoint and not forward)):
            draws = sample_of(draws, invasion.introduction.samples, seed, even=False)
        if simulated:
            draws = [each.one_by_one([*seed, season, k]) for k, each in enumerate(draws)]
        return Misses(invasion, draws, visits, self.method, self.grid.halvings, self.grid.stretch)


def setup_of(study: BaseStudy, run: Run, visits: Visits) -> Setup:
    """The method and the grid for these `visits`.

    The study's own candidates settle the grid, where it has any, so that all verbs agree.
    """
    invasion = invasion_of(study, run)
    draws = study.draws or [study.values]
    values = typical_values(study)
    with study.document.at("introduction"):
        method = method_of(invasion, draws, visits)
    has_adjoint = invasion.is_exact(visits)
    if not (study.settings.refine and moving_population(invasion.model, values)):
        return Setup(method, Refinement(invasion), has_adjoint)
    planned = study.visits if len(study.visits) else visits
    with study.document.at(""):
        solves = len(draws) if has_adjoint else FORWARD_SOLVES
        invasion = resolved(invasion, values, planned, solves)
        traps = typical_traps(invasion, values, planned, study.settings.sites or _TYPICAL_TRAPS)
        grid = refined(invasion, values, traps, method, len(draws))
    if abs(np.log(grid.stretch)) > _ROUGH_CORRECTION:
        warn(
            "the cells are too coarse for the pest's spread, and smaller ones would take too long. "
            "The chances are corrected for that, but roughly; set a smaller cell_size",
            Cause.COARSE,
        )
    return Setup(method, grid, has_adjoint)


def typical_values(study: BaseStudy) -> Values:
    """Each parameter's median over the draws, or else its best guess."""
    draws = study.draws or [study.values]
    return {name: float(np.median([draw[name] for draw in draws])) for name in draws[0]}


def with_random_arrival(study: SomeStudy, seed: int) -> SomeStudy:
    """The study of one arrival that is drawn by its risk, at the best guess of the parameters."""
    invasion = invasion_of(study, Run())
    require_one_focus(study, "a simulation")
    every = scenarios_of(replace(study, draws=()), invasion)
    drawn = every[0].sample(1, np.random.default_rng([seed, _ARRIVAL_STREAM]), even=False)
    return _with_arrival(study, invasion, int(drawn.moment[0]), int(drawn.cell[0]))


def with_likeliest_arrival(study: SomeStudy) -> SomeStudy:
    """The study of an early arrival where the risk is highest, and then nearest the middle."""
    invasion = invasion_of(study, Run())
    risk = invasion.introduction.risk_map(invasion.model.population, study.values)
    places = np.argwhere(risk == risk.max())
    row, column = places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    return _with_arrival(study, invasion, 0, int(row * risk.shape[1] + column))


def _with_arrival(study: SomeStudy, invasion: Invasion, moment: int, cell: int) -> SomeStudy:
    model = invasion.introduction.arrived(invasion.model, study.values, moment, cell)
    return replace(study, model=model)


def require_one_focus(study: BaseStudy, purpose: str) -> None:
    """Refuse several foci, for a `purpose` that follows one."""
    if study.introduction is not None and study.introduction.foci > 1:
        with study.document.at("introduction.foci"):
            raise InputError(f"{purpose} follows one arrival; remove `foci`")


LOSSES = {"detection-time": delays_of, "detection-area": areas_of}
# The search leaves out hazards under this share of the largest. No reported chance does.
_LEAST_HAZARD = 1e-5
# The hazards that the search holds, at 16 bytes each. They are counted on so many candidates.
_MOST_ENTRIES = 1.2e8
_COUNTED = 12


def objective_of(study: BaseStudy, invasion: Invasion) -> tuple[DetectionObjective, int]:
    """The study's criterion, and how many sampled arrivals it is over; 0 if it is over all."""
    name = study.settings.criterion
    if name in LOSSES:
        require_one_focus(study, f"the criterion {name}")
    draws = _searched(study, invasion)
    with study.document.at(""):
        hazards, weights, certain = zip(*(_block(study, invasion, d) for d in draws), strict=True)
    if not any(block.nnz for block in hazards):
        with study.document.at("introduction"):
            raise InputError(
                "no candidate could catch an arrival from any cell at risk; check the units of "
                "`mean` and `diffusion`, and that the candidates lie near the risk"
            )
    objective = DetectionObjective(
        hazards[0] if len(hazards) == 1 else csr_array(hstack(hazards, "csr")),
        np.concatenate(weights),
        np.arange(len(draws)).repeat([len(each) for each in weights]),
        foci=invasion.introduction.foci,
        certain_loss=float(np.mean(certain)) if name in LOSSES else None,
        name=name if name in LOSSES else "detection",
    )
    return objective, sum(each.sampled for each in draws)


def _searched(study: BaseStudy, invasion: Invasion) -> Sequence[Scenarios]:
    """All the scenarios, or as large a sample as can be solved and held."""
    every = scenarios_of(study, invasion)
    seed = [study.settings.seed, SEARCH_STREAM]
    if are_few(invasion, every):
        return every
    if study.settings.criterion == "detection-area" or not invasion.is_exact(study.visits):
        return sample_of(every, invasion.introduction.samples, seed, even=True)
    count = len(study.candidates)
    tried = np.unique(np.linspace(0, count - 1, _COUNTED).astype(np.intp))
    visits = study.visits.take(np.isin(study.visits.site, tried))
    with study.document.at(""):
        entries = _block(study, invasion, every[0], visits)[0].nnz * count / len(tried) * len(every)
    if entries <= _MOST_ENTRIES:
        return every
    return sample_of(every, int(sum(map(len, every)) * _MOST_ENTRIES / entries), seed, even=True)


def _block(
    study: BaseStudy, invasion: Invasion, scenarios: Scenarios, visits: Visits | None = None
) -> tuple[csr_array, Floats, float]:
    """One draw's hazards, their columns' weights, and the loss that no design avoids.

    A loss grows from round to round while the pest is unseen. So each scenario has a column for
    each round, with the hazard so far and the weight of what the next round would add.
    """
    visits = study.visits if visits is None else visits
    count = len(study.candidates)
    if (losses_of := LOSSES.get(study.settings.criterion)) is None:
        hazards = invasion.hazards(scenarios, visits, visits.site, count, _LEAST_HAZARD)
        return hazards, scenarios.weight, 0.0
    rounds = rounds_of(invasion, study.visits)
    stages = len(rounds) - 1
    owner = np.searchsorted(rounds[:-1], visits.end) * count + visits.site
    hazards = invasion.hazards(scenarios, visits, owner, stages * count, _LEAST_HAZARD)
    so_far = accumulate(hazards[stage * count : (stage + 1) * count] for stage in range(stages))
    losses = scenarios.weight * losses_of(invasion, scenarios, rounds)
    weights = np.diff(losses, axis=0).ravel()
    return csr_array(hstack(list(so_far), "csr")), weights, float(losses[0].sum())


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


def _clock_of(study: BaseStudy, first: Visits, length: float | None) -> _Clock:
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
    study: BaseStudy, sheets: Sequence[Observations], length: float | None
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
            f"{visits.where(row)} is on two sheets; give each once, dated in its own season"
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


def require_one_season(study: BaseStudy, seen: Observations, length: float | None) -> None:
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
