"""A choice of plots and years, in the terms of the one search."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....solvers.grid import Flags, Indices
from ....solvers.runtime.errors import InputError, listed
from ...information.correlated import CorrelatedInformation
from ...routes.repeats import repeated
from ...search.constraints import Constraints
from .information import Prospect
from .schedules import Schedules


@dataclass(frozen=True, eq=False)
class PlotOptions:
    """The search picks `size` options, each of which is a `plot` in some `years`.

    An option is a single year if it can be. A limit on whole plots ties each plot's years together,
    and a plot then has an option for each of its possible patterns, of which one at most is picked.
    """

    plot: Indices
    years: Flags
    size: int | None
    information: CorrelatedInformation
    constraints: Constraints

    @classmethod
    def of(
        cls, schedules: Schedules, prospect: Prospect, on_plots: Constraints, budget: float | None
    ) -> Self:
        """The options within a `budget`, and within the study's constraints `on_plots`."""
        settings = schedules.study.settings
        plots, planned = schedules.shape
        tied = _limits_on_whole_plots(schedules, on_plots)
        if tied and settings.per_year:
            raise InputError(f"`per_year` does not go with {listed(tied)}; give a `budget` instead")
        if (budget, settings.sites, settings.per_year, settings.max_tour) == (None,) * 4:
            raise InputError("expected a `budget`, `per_year` or `sites`, or else a `max_tour`")
        patterns = schedules.patterns(budget) if tied else np.eye(planned, dtype=bool)
        # How much years differ is learnt from the years between, which add little to the slope.
        every_year = schedules.study.has_unknown_years
        if tied and every_year and not settings.patterns:
            patterns = patterns[patterns.sum(axis=1) == patterns.sum(axis=1).max()]
        plot, pattern = np.divmod(np.arange(plots * len(patterns)), len(patterns))
        years = patterns[pattern]
        is_fullest = pattern == patterns.sum(axis=1).argmax() if tied else True
        excluded = np.isin(plot, on_plots.excluded)
        constraints = replace(
            on_plots,
            fixed=np.flatnonzero(np.isin(plot, on_plots.fixed) & is_fullest),
            excluded=np.flatnonzero(excluded),
            costs=schedules.costs[plot] * years.sum(axis=1) + schedules.openings[plot],
            budget=budget,
            travel=on_plots.travel and repeated(on_plots.travel, plot),
        )
        size = settings.sites
        if tied:
            constraints = _one_pattern_each(constraints, plot)
        else:
            strata = np.array(schedules.study.years)[pattern]
            constraints = replace(constraints, strata=strata, at_most=settings.per_year)
            usable = len(plot[~excluded & _reachable(constraints)]) // planned
            most = min(settings.per_year or plots, usable)
            if (budget, settings.max_tour) == (None, None):
                size = most * planned
            elif every_year and budget is not None and not settings.max_tour:
                spare = budget - schedules.costs[plot[np.isin(plot, on_plots.fixed)]].sum()
                affordable = np.sort(schedules.costs[np.unique(plot[~excluded])]).cumsum()
                even = min(int((affordable * planned <= spare).sum()), most)
                constraints = replace(constraints, at_least=-(-3 * even // 4) or None)
        rows = prospect.groups.reshape(plots, planned, -1)
        groups = [rows[each, some].ravel() for each, some in zip(plot, years, strict=True)]
        return cls(plot, years, size, prospect.information(groups), constraints)

    def cells(self, picked: Indices) -> Indices:
        """The positions, by plot and then by year, that some `picked` options hold."""
        option, year = np.nonzero(self.years[picked])
        return np.sort(self.plot[picked][option] * self.years.shape[1] + year)


def _reachable(constraints: Constraints) -> Flags | bool:
    return True if constraints.travel is None else constraints.travel.reachable


def _limits_on_whole_plots(schedules: Schedules, on_plots: Constraints) -> list[str]:
    settings = schedules.study.settings
    # A tour pays for the work at a plot once, however many of its years are picked.
    counts_work = on_plots.travel is not None and on_plots.travel.work.any()
    limits = {
        "`sites`": settings.sites,
        "`patterns`": settings.patterns,
        "`min_distance`": settings.min_distance,
        "`strata`": settings.strata,
        "`plot_cost`": schedules.openings.any(),
        "`max_tour` or `pareto` over transects or with a `visit_cost`": (
            counts_work and (settings.max_tour or settings.pareto)
        ),
    }
    return [key for key, given in limits.items() if given]


def _one_pattern_each(constraints: Constraints, plot: Indices) -> Constraints:
    """The constraints on options, by which two options of one plot exclude each other."""
    locations = np.asarray(constraints.locations)[plot] if constraints.min_distance else None
    if constraints.strata is None:
        return replace(constraints, locations=locations, strata=plot, at_most=1)
    strata = np.array(constraints.strata)[plot]
    if locations is not None:
        return replace(constraints, locations=locations, strata=strata)
    # The user has taken the strata, so the plots stand a unit apart on a line instead.
    line = np.column_stack([plot, np.zeros(len(plot))])
    return replace(constraints, locations=line, min_distance=1.0, strata=strata)
