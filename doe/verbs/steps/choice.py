"""A study as a choice among candidates, and a chosen design in the terms of the outputs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ....models.interface import Visits
from ....models.readers.observations import Observations
from ....models.sites import Sites
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import InfeasibleError, InputError
from ...criteria.criterion import Criterion, Goal, exact_score
from ...criteria.objective import Objective
from ...information.matrices import Information
from ...outputs.probability import ProbabilitySample
from ...results.designs import Alternative, Walk
from ...routes.travel import Tour, Travel
from ...search.check import violations
from ...search.constraints import Constraints, tour_limit_of
from ...search.evaluation import criterion_value
from ...search.exchange import descend_among
from ...search.optimize import Design, optimize
from ...search.preparation import prepare
from ...search.tour_search import search_within_tour
from ..settings.source import PathLike
from ..study_data import Run, StudyData
from .promise import Promise

# For a design that is only a yardstick: the rough microseconds for one sweep of swaps, the fewest
# candidates to try whatever that costs, and the share of the usual search within a `max_tour`.
_SWEEP_WORK = 1e5
_FEWEST_TRIED = 100
_TOUR_EFFORT = 0.02


@dataclass(frozen=True, eq=False)
class Choice:
    """All that a search needs, and the one seam between the search and the plan.

    A design is an array of positions among the options, which as a rule are the candidates. A kind
    with options or a criterion of its own subclasses this, and offers it as a `Chooser`.

    Parameters
    ----------
    information, local
        What each option would tell over the draws, and at the best guess.
    choosable
        The number of the study's own options. Those after them are sites of the `given` designs.
    given
        The user's own design and those to compare, by name.
    pilot
        Earlier observations that show how the model errs.
    sample
        The sites that were drawn by lot, which the `constraints` hold fixed.
    exposed
        Whether the options are sites whose means could be wrong, so that misfit can be judged.
    """

    study: StudyData
    run: Run
    information: Information
    local: Information
    criterion: Criterion
    constraints: Constraints
    travel: Travel
    choosable: int
    given: Mapping[str, Indices]
    pilot: Observations | None = field(default=None, kw_only=True)
    sample: ProbabilitySample | None = field(default=None, kw_only=True)
    exposed: bool = field(default=False, kw_only=True)

    @property
    def aim(self) -> Criterion | Objective:
        """What designs are searched and compared by."""
        return self.criterion

    def search(self, like: Indices | None = None) -> tuple["Choice", Design]:
        """The choice as it was searched, and the best design: as asked, or as big as `like`."""
        best = self.best(like)
        return replace(self, criterion=best.criterion), best

    def qualified(self, best: Design) -> Design:
        """A search's `best` design, without the claims that this choice cannot stand behind."""
        return best

    def settled(self, indices: Indices) -> Self:
        """The choice whose `information` is exact for this design, if it was not for all."""
        return self

    def best(self, like: Indices | None = None) -> Design:
        """The best design by the `aim`: as the study asks, or as big as `like`."""
        settings = self.study.settings
        sites = settings.sites if like is None else len(like)
        if sites is None and settings.standard_errors:
            sites = len(self.fewest().indices)
        with self.study.document.at("design"):
            if sites is None and (settings.budget, settings.max_tour) == (None, None):
                raise InputError(
                    "expected `sites`, or else a `budget`, `max_tour` or `standard_errors`"
                )
            return optimize(
                self.information,
                sites,
                self.aim,
                constraints=self.constraints,
                seed=settings.seed,
                starts=settings.starts,
                prove=settings.prove,
                time_limit=settings.time_limit,
                workers=self.run.workers,
            )

    def improved(
        self, design: Indices, aim: Criterion | Objective, most_passes: float = np.inf
    ) -> Indices:
        """A design at least as good by another `aim`, from a brief search under the constraints."""
        problem = prepare(self.information, len(design), aim, self.constraints)
        objective = problem.objective
        rng = np.random.default_rng(self.study.settings.seed)
        count = max(_FEWEST_TRIED, int(_SWEEP_WORK / objective.move_work / len(design)))
        tried = rng.permutation(np.flatnonzero(problem.rules.upper))[:count]
        better = [descend_among(objective, problem.rules, design, tried, rng, most_passes)]
        if limit := tour_limit_of(self.constraints):
            with suppress(InfeasibleError):
                start = better.pop()
                better.append(search_within_tour(problem, limit, start, effort=_TOUR_EFFORT)[0])
        return max([design, *better], key=objective.exact)

    def fewest(self) -> Design:
        """The smallest design that gives the standard errors that the study asks for."""
        with self.study.document.at("design.standard_errors"):
            return self.sizing.fewest(self.aim, self.constraints)

    @cached_property
    def sizing(self) -> Promise:
        """The precision by which the number of sites is chosen."""
        return Promise(
            self.study, self.run, self.information, self.study.draws or [self.study.values]
        )

    def promise(self, indices: ArrayLike) -> tuple[Promise, Indices]:
        """The precision that a plan states, and the design's positions in that."""
        return self.sizing.to_state(self.local), np.asarray(indices)

    def value(self, indices: Indices) -> float:
        """The criterion's value for a design, as the user reads it."""
        return criterion_value(self.information, indices, self.aim)

    @cached_property
    def _goals(self) -> Sequence[Goal]:
        return self.criterion.goals(self.information)

    def score(self, indices: Indices) -> float:
        """A design's log efficiency, but for a constant; -inf if it cannot do what is asked."""
        return exact_score(self.criterion, self._goals, indices)

    def is_own(self, indices: Indices) -> bool:
        """Whether a design has a site that is none of the study's own options."""
        return bool(indices.max() >= self.choosable)

    def violations(self, indices: Indices) -> list[str]:
        """A sentence for each way in which a design breaks the study's constraints."""
        if self.is_own(indices):
            return []
        return violations(self.constraints, indices, ids=self.information.ids)

    def visits(self, design: Alternative) -> Visits:
        """A row for each line of the design's field sheet, so with a row for each replicate."""
        visits = self.study.visits
        places = self.study.candidates.index(design.sites.ids)
        rows = [
            np.flatnonzero(visits.site == place).repeat(count)
            for place, count in zip(places, design.replicates, strict=True)
        ]
        planned = visits.take(np.concatenate(rows))
        site = np.arange(len(rows)).repeat([len(part) for part in rows])
        return replace(planned, sites=design.sites, site=site)

    def covariance(self, indices: ArrayLike) -> Floats:
        """That of the estimates in large samples; NaN for a parameter that is not estimable."""
        promise, design = self.promise(indices)
        return promise.covariance(design)

    def tours(self, indices: ArrayLike) -> Sequence[Tour]:
        """The design's tours: one for each crew if they can share it, or else a single one."""
        limits = self.constraints.max_tour
        crews = self.constraints.crews
        if limits is not None and crews > 1:
            try:
                return self.travel.crews(indices, np.broadcast_to(limits, crews).tolist())
            except InfeasibleError:
                pass
        return (self.travel.tour(indices),)

    def alternative(
        self, indices: ArrayLike, tours: Sequence[Tour] = (), **details: Any
    ) -> Alternative:
        """A design with its tours and covariance."""
        matrix = self.covariance(indices)
        routed = in_visiting_order(self.study, indices, tours or self.tours(indices), **details)
        return replace(routed, covariance=None if np.isnan(matrix).all() else matrix)


@runtime_checkable
class Chooser(Protocol):
    """The one optional hook of a kind: a `Choice` of its own."""

    def choice(self, study: StudyData, given: Mapping[str, PathLike | Sites], run: Run) -> Choice:
        """The choice among the study's options and those of the designs that are `given`."""
        ...


def in_visiting_order(
    study: StudyData, indices: ArrayLike, tours: Sequence[Tour], **details: Any
) -> Alternative:
    """The candidates at `indices` (a replicate repeats) along their `tours`."""
    ids = study.candidates.ids
    order = np.concatenate([tour.order for tour in tours]).astype(np.intp)
    walks = [
        Walk(
            order=[ids[int(site)] for site in tour.order],
            length=tour.length,
            path=tour.path,
            backwards=[
                ids[int(site)] for site in np.asarray(tour.order)[np.flatnonzero(tour.backwards)]
            ],
        )
        for tour in tours
        if len(tour.order)
    ]
    replicates = np.bincount(np.asarray(indices))[order]
    sites = study.candidates.take(order)
    return Alternative(sites=sites, tours=walks, replicates=replicates, **details)
