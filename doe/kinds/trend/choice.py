"""The choice of plots and years. A design's positions run by plot, and then by year."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ....models.interface import Values, Visits
from ....models.readers.observations import Observations
from ....models.sites import Sites
from ....models.trend.outlook import Outlook
from ....models.trend.records import read_schedule
from ....solvers.grid import Flags, Floats, Indices
from ....solvers.runtime.errors import InputError, listed
from ...results.designs import Alternative
from ...routes.repeats import by_site
from ...routes.stops import MOST_STOPS
from ...routes.travel import Tour
from ...search.check import violations
from ...search.optimize import Design, optimize
from ...verbs.settings.source import PathLike, file_hashes
from ...verbs.steps.choice import Choice, in_visiting_order
from ...verbs.steps.designs import OWN
from ...verbs.steps.draws import promised_draws
from ...verbs.steps.logistics import constraints_of, travel_of
from ...verbs.study_data import Run
from .data import TrendData, with_earlier
from .information import Prospect, earlier_of, on_fine_mesh, outlook_of, prospect_of
from .options import PlotOptions
from .schedules import Schedules

# Each start costs much with so many correlated options, and they seldom end far apart.
_STARTS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheduled(Alternative):
    """A design with its `schedule`, which has a row for each candidate."""

    schedule: Flags


@dataclass(frozen=True, eq=False, kw_only=True)
class TrendChoice(Choice):
    """A choice whose constraints and travel are among plots, and its information among plot-years.

    A search leaves its `options` and its pick among them, `searched`, and the usual `schemes` of
    the same cost, each with its tries from best to worst.
    """

    schedules: Schedules
    prospect: Prospect
    options: PlotOptions | None = None
    searched: Design | None = None
    schemes: Mapping[str, Sequence[Indices]] = field(default_factory=dict)

    def search(self, like: Indices | None = None) -> tuple[Self, Design]:
        """The choice as it was searched, and the best design: as asked, or as dear as `like`."""
        schedules = self.schedules
        settings = schedules.study.settings
        budget = settings.budget if like is None else schedules.cost(schedules.of(like))
        with self.study.document.at("design"):
            options = PlotOptions.of(schedules, self.prospect, self.constraints, budget)
            searched = optimize(
                options.information,
                options.size,
                self.criterion,
                constraints=options.constraints,
                seed=settings.seed,
                starts=settings.starts or _STARTS,
                prove=False,
                workers=self.run.workers,
            )
        best = options.cells(searched.indices)
        tours = by_site(self.travel, options.plot, searched.tours)
        allowed = np.setdiff1d(np.flatnonzero(self.travel.reachable), self.constraints.excluded)
        tries = schedules.schemes(allowed, budget or schedules.cost(schedules.of(best)))
        schemes = {
            name: sorted(map(np.flatnonzero, each), key=self.value) for name, each in tries.items()
        }
        for other in [*(each[0] for each in schemes.values()), *([] if like is None else [like])]:
            if self.value(other) < self.value(best) and not self._broken(other, budget):
                best = other
                tours = ()
        choice = replace(self, options=options, searched=searched, schemes=schemes)
        return choice, replace(searched, indices=best, value=self.value(best), tours=tours)

    def score(self, indices: Indices) -> float:
        return -float(np.log(self.value(indices)))

    def _plots(self, indices: ArrayLike) -> Indices:
        return np.unique(np.asarray(indices) // self.schedules.shape[1])

    def is_own(self, indices: Indices) -> bool:
        return super().is_own(self._plots(indices))

    def _broken(self, indices: Indices, budget: float | None) -> list[str]:
        on_plots = violations(self.constraints, self._plots(indices), ids=self.study.candidates.ids)
        return [*on_plots, *self.schedules.violations(self.schedules.of(indices), budget)]

    def violations(self, indices: Indices) -> list[str]:
        return [] if self.is_own(indices) else self._broken(indices, self.study.settings.budget)

    def visits(self, design: Alternative) -> Visits:
        assert isinstance(design, Scheduled), "`alternative` made it"
        return self.schedules.visits(design.schedule, self.study.candidates.index(design.sites.ids))

    def covariance(self, indices: ArrayLike, values: Values | None = None) -> Floats:
        """That of all the estimates, from the earlier visits and the design's, over the draws.

        Those `values` that differ from the best guess stand in every draw.
        """
        study = self.schedules.study
        changed = {k: value for k, value in (values or {}).items() if value != study.values[k]}
        with threadpool_limits(1):
            each = [
                self.outlook(indices, {**d, **changed}).covariance() for d in promised_draws(study)
            ]
        return np.mean(each, axis=0)

    def outlook(self, indices: ArrayLike, values: Values | None = None) -> Outlook:
        """What the earlier visits and the design's would tell, at some `values`."""
        schedules = self.schedules
        study = schedules.study
        visits = schedules.visits(schedules.of(np.asarray(indices)))
        setting = (study.model, study.estimate, schedules.earlier)
        return outlook_of(*setting, visits, values or study.values)

    def alternative(
        self, indices: ArrayLike, tours: Sequence[Tour] = (), **details: Any
    ) -> Scheduled:
        """A design with its covariance, and with the tours that pass all of its plots."""
        plots = self._plots(indices)
        if len(plots) > MOST_STOPS:
            routed = Alternative(sites=self.study.candidates.take(plots), **details)
        else:
            routed = in_visiting_order(self.study, plots, tours or self.tours(plots), **details)
        described: dict[str, Any] = vars(routed) | {"covariance": self.covariance(indices)}
        return Scheduled(**described, schedule=self.schedules.of(np.asarray(indices)))


def trend_choice(study: TrendData, given: Mapping[str, PathLike | Sites], run: Run) -> TrendChoice:
    """The choice among the study's plots and those of the designs that are `given`."""
    choosable = len(study.candidates)
    designs = {}
    for name, source in given.items():
        study, designs[name] = _with_design(study, source)
        if name == OWN and not isinstance(source, Sites):
            study.document.inputs.update(file_hashes(source))
    study = on_fine_mesh(study) if study.settings.refine else study
    earlier = earlier_of(study)
    prospect = prospect_of(study, earlier, run)
    travel = travel_of(study)
    # Costs and the budget are of plots in years, and `PlotOptions` sets them.
    unpriced = study.settings.model_copy(update={"cost": None, "budget": None})
    constraints = constraints_of(replace(study, settings=unpriced), travel, choosable or None)
    information = prospect.information(prospect.groups)
    return TrendChoice(
        study=study,
        run=run,
        information=information,
        local=information,
        criterion=prospect.criterion(study.draws or [study.values]),
        constraints=replace(constraints, locations=study.candidates.xy),
        travel=travel,
        choosable=choosable,
        given=designs,
        schedules=Schedules(study, earlier),
        prospect=prospect,
    )


def _with_design(study: TrendData, given: PathLike | Sites) -> tuple[TrendData, Indices]:
    """The study with the user's plots among its candidates, and the positions of their design."""
    if isinstance(given, Sites):
        own = given
        site = np.arange(len(given))
        years = None
    else:
        own, site, years = read_schedule(given, study.candidates, study.landscape, study.calendar)
    if years is not None and (odd := sorted(set(years.tolist()) - set(study.years))):
        raise InputError(
            f"{given}: found the year {listed(odd)}; expected one of the study's `years`, "
            f"{listed(study.years)}"
        )
    every = study.model.visits(study.candidates, study.model.start)
    before = [Observations(every, np.zeros(len(every)), ())] if len(every) else []
    both = with_earlier(study.model.visits(own, study.model.start), before).visits
    plot = both.site[len(every) :][site]
    schedule = np.zeros((len(both.sites), len(study.years)), bool)
    schedule[plot, slice(None) if years is None else np.searchsorted(study.years, years)] = True
    return replace(study, visits=study.kind.visits_to(study, both.sites)), np.flatnonzero(schedule)
