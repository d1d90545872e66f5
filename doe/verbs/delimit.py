"""The verb `delimit`."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...models.arrivals.hazards import Invasion
from ...models.arrivals.refinement import resolved
from ...models.arrivals.source import Posterior, posterior_of
from ...models.interface import Visits
from ...models.readers.observations import Observations
from ...solvers.runtime.doubts import Cause
from ...solvers.runtime.errors import InputError, collected_warnings, warn
from ..outputs.detection.extent import Extent
from ..outputs.plan import Plan
from .design import searched
from .settings.freedom import FreedomTable
from .steps.choice import Choice
from .steps.detection.boundary import BoundaryChoice, Ensemble, boundary_choice
from .steps.detection.invasion import (
    SOURCE_STREAM,
    invasion_of,
    on_cells_of,
    require_one_focus,
    scenarios_of,
    with_ranges_drawn,
)
from .steps.detection.seasons import require_one_season
from .steps.observations import Data, observations_of
from .steps.opening import opened
from .steps.plans import Decision, plan_study
from .study_data import Run, StudyData, settings_of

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


def delimit_study(study: StudyData, observations: Data, run: Run, sites: int | None) -> Plan:
    """The source and extent that the `observations` point to, and a plan for the next traps."""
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
    unused = {"chance": None, "refine": False, "effort_curve": False, "compare": {}}
    settings = settings.model_copy(update={"sites": sites, "draws": len(study.draws), **unused})
    study = replace(study, visits=visits, settings=settings, warnings=[*study.warnings, *doubts])
    ensembles: list[Ensemble] = []

    def decide(choice: Choice) -> Decision:
        assert isinstance(choice, BoundaryChoice)
        ensembles.append(choice.ensemble)
        return searched(choice)

    choose = partial(boundary_choice, invasion, posterior.thinned(_MEMBERS, rng))
    plan = plan_study(study, run, decide, choose=choose)
    grid = invasion.model.population.landscape.grid
    weight, infested, _ = ensembles[0]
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
    study: StudyData, run: Run, invasion: Invasion, seen: Observations, rng: np.random.Generator
) -> tuple[StudyData, Posterior]:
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


def _warn_if_too_sure(study: StudyData, posterior: Posterior) -> None:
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
