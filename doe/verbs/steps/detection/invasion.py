"""A study's introduction, and the scenarios on which designs are chosen and judged."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .....models.arrivals.hazards import Invasion
from .....models.arrivals.introduction import Scenarios, every_scenario, sample_of
from .....models.arrivals.misses import Method, Misses, method_of
from .....models.arrivals.refinement import (
    FORWARD_SOLVES,
    Refinement,
    refined,
    resolved,
    typical_traps,
)
from .....models.fitting.regridding import moving_population, on_landscape
from .....models.interface import Values, Visits
from .....models.survey import SurveyModel
from .....solvers.runtime.doubts import Cause
from .....solvers.runtime.errors import InputError, warn
from ...study_data import Run, SomeStudy, StudyData
from ..draws import with_default_draws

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


def invasion_of(study: StudyData, run: Run) -> Invasion:
    """The study's model and introduction, to be solved as the `run` says."""
    if study.introduction is None:
        with study.document.at(""):
            raise InputError("this needs an [introduction] table, which says how a pest may arrive")
    if run.scheduler:
        warn("arrivals are solved on this machine, so `scheduler` is not used", Cause.IGNORED_INPUT)
    return Invasion(cast(SurveyModel, study.model), study.introduction, run.workers)


def scenarios_of(study: StudyData, invasion: Invasion) -> list[Scenarios]:
    """Every scenario, under each of the study's draws or else at its best guess."""
    with study.document.at("introduction"):
        draws = study.draws or [study.values]
        return every_scenario(invasion.introduction, invasion.model.population, draws)


def are_few(invasion: Invasion, every: Sequence[Scenarios]) -> bool:
    """Whether to solve them all takes no longer than a sample and a fresh one would."""
    return sum(map(len, every)) <= 2 * invasion.introduction.samples


def with_ranges_drawn(study: StudyData, run: Run, count: int = _DRAWS) -> StudyData:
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


def on_cells_of(study: StudyData, invasion: Invasion) -> StudyData:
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
        self, study: StudyData, visits: Visits, *, forward: bool = False, season: int = 0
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


def setup_of(study: StudyData, run: Run, visits: Visits) -> Setup:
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


def typical_values(study: StudyData) -> Values:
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


def require_one_focus(study: StudyData, purpose: str) -> None:
    """Refuse several foci, for a `purpose` that follows one."""
    if study.introduction is not None and study.introduction.foci > 1:
        with study.document.at("introduction.foci"):
            raise InputError(f"{purpose} follows one arrival; remove `foci`")
