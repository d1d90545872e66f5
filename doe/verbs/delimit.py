"""The verb `delimit`."""

from dataclasses import replace

import numpy as np

from ...models.arrivals.hazards import Invasion
from ...models.arrivals.refinement import resolved
from ...models.arrivals.source import SourcePosterior, posterior_of
from ...models.io.sheets.observations import Observations
from ...models.model import Visits
from ...solvers.runtime.errors import Cause, InputError, collected_warnings, warn
from ..kinds.common.observations import Data, observations_of
from ..kinds.introduction.boundary import boundary_choice
from ..kinds.introduction.invasion import (
    SOURCE_STREAM,
    invasion_of,
    on_cells_of,
    require_one_focus,
    require_one_season,
    scenarios_of,
    with_ranges_drawn,
)
from ..kinds.study import BaseStudy, Run, settings_of
from ..results.detection import Extent
from ..results.plan import Plan
from ..studyfile.schema import FreedomTable
from .running import Stopwatch, opened, recorded

# The extent is mapped from so many arrivals, so that each cell's chance is right to about 0.03.
_MEMBERS = 300
# Weights that are worth fewer draws, or fewer sampled arrivals, give maps that are too sure.
_FEWEST_DRAWS = 3
_FEWEST_SAMPLES = 30
# The ranges are drawn again and more often, until the finds leave enough draws or a limit is met.
_FIRST_DRAWS = 64
_ENOUGH_DRAWS = 20
_MOST_DRAWS = 1024
_MOST_SCENARIOS = 2e7


def delimit_study(
    study: BaseStudy, observations: Data, run: Run, sites: int | None, tour: int | None = None
) -> Plan:
    """The source and extent that the `observations` point to, and a plan for the next traps."""
    clock = Stopwatch()
    study = opened(study, "delimit")
    document = study.document
    with collected_warnings() as doubts:
        invasion = invasion_of(study, run)
        require_one_focus(study, "`delimit`")
        settings = study.settings
        sites = sites or settings.sites
        if not len(study.candidates) or (sites, settings.budget, settings.max_tour) == (None,) * 3:
            with document.at("design"):
                raise InputError("the next traps need candidates, and `sites` or a `budget`")
        seen, hashes = observations_of(study, observations)
        document.inputs.update(hashes)
        if not seen.values.any():
            raise InputError("no trap caught anything; use `freedom` for the chance of absence")
        require_one_season(study, seen, settings_of(study, FreedomTable, "freedom").season)
        rng = np.random.default_rng([settings.seed, SOURCE_STREAM])
        with document.at(""):
            for family, rows in study.model.families(seen.visits):
                for row in rows[~family.possible(seen.values[rows])][:1]:
                    found = f"{seen.visits.where(row)}: found the value {seen.values[row]:g}"
                    raise InputError(f"{found}; expected {family.expected}")
            if settings.refine:
                invasion = resolved(invasion, study.values, seen.visits, _MEMBERS)
            study, posterior = _weighed(study, run, invasion, seen, rng)
        _warn_if_too_sure(study, posterior)
    visits = _next_round(study.visits, float(seen.visits.end.max()))
    unused = {"chance": None, "refine": False, "effort_curve": False}
    settings = settings.model_copy(update={"sites": sites, "draws": len(study.draws), **unused})
    study = replace(study, visits=visits, settings=settings, warnings=[*study.warnings, *doubts])
    with collected_warnings() as caveats:
        prepared = study.kind.prepare(study, run)
        choice = boundary_choice(invasion, posterior.thinned(_MEMBERS, rng), prepared, run)
        clock.lap("sensitivities")
        searched, best = choice.search()
        if tour is not None:
            searched, best = searched.on_front(best, tour)
        clock.lap("search")
        with document.at("design"):
            plan = searched.with_rivals(searched.plan_of_best(best), best.indices, best)
    call = f'study.delimit(observations, sites={sites}, tour={{tour}}).write("tour-{{tour}}")'
    plan = recorded(
        replace(plan, criterion="boundary", tour_command=call), prepared, caveats, clock
    )
    grid = invasion.model.population.landscape.grid
    weight, infested, _ = choice.ensemble
    extent = Extent(
        plan=plan,
        finds=seen.visits.sites.take(np.unique(seen.visits.site[seen.values > 0])),
        source=posterior.source_map(grid.shape),
        times=invasion.introduction.times,
        time_chances=posterior.moments(len(invasion.introduction.times)),
        infested=np.average(infested, axis=0, weights=weight).reshape(grid.shape),
        areas=infested.sum(axis=1) * grid.cell_area,
        weights=weight,
        threshold=invasion.introduction.infested,
    )
    return plan.with_parts(extent)


def _weighed(
    study: BaseStudy, run: Run, invasion: Invasion, seen: Observations, rng: np.random.Generator
) -> tuple[BaseStudy, SourcePosterior]:
    """The study with as many draws as the finds need, unless it states them, and the posterior."""
    count = _FIRST_DRAWS
    while True:
        drawn = with_ranges_drawn(study, run, count)
        every = scenarios_of(drawn, invasion)
        posterior = posterior_of(invasion, every, seen.visits, seen.values, rng)
        count *= 4
        can_grow = len(every) > len(study.draws or [study.values]) and invasion.is_exact(
            seen.visits
        )
        is_full = count > _MOST_DRAWS or count * len(every[0]) > _MOST_SCENARIOS
        if is_full or not can_grow or posterior.effective_draws >= _ENOUGH_DRAWS:
            return on_cells_of(drawn, invasion), posterior


def _next_round(planned: Visits, last: float) -> Visits:
    """Each site's first planned visit that starts after the `last` count was made.

    Where none is left, its last planned visit is made once more, straight away.
    """
    waiting = (planned.start >= last) & (planned.end > last)
    count = len(planned.sites)
    first = np.full(count, np.inf)
    np.minimum.at(first, planned.site[waiting], planned.end[waiting])
    final = np.full(count, -np.inf)
    np.maximum.at(final, planned.site, planned.end)
    end = np.where(np.isfinite(first), first, final)[planned.site]
    visits = planned.take(planned.end == end)
    delay = np.where(np.isfinite(first)[visits.site], 0, last - visits.start)
    return replace(visits, start=visits.start + delay, end=visits.end + delay)


def _warn_if_too_sure(study: BaseStudy, posterior: SourcePosterior) -> None:
    if not study.draws:
        warn(
            "the maps take your best guesses as true, and so are too sure; give the rates of "
            "spread and capture the ranges that you believe, and leave out `draws`",
            Cause.FEW_DRAWS,
        )
    elif posterior.effective_draws < _FEWEST_DRAWS:
        warn(
            f"the finds leave only about {posterior.effective_draws:.1f} of the "
            f"{len(study.draws)} draws, so the maps are too sure; narrow the ranges, "
            "or set more `draws`",
            Cause.FEW_DRAWS,
        )
    if (samples := posterior.effective_samples) is not None and samples < _FEWEST_SAMPLES:
        warn(
            f"the finds leave only about {samples:.0f} of the sampled arrivals, so the maps are "
            "rough; raise `samples` in [introduction]"
        )
