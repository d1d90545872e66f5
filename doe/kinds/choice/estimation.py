"""The choice of sites, and of their times, by a criterion of their information."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ....models.io.sheets.observations import Observations
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import InfeasibleError, InputError
from ...criteria.criterion import Criterion, Goal, exact_score
from ...criteria.information import Information, pooled
from ...criteria.objective import Objective
from ...report.survey import OWN, EffortCurve
from ...results.plan import Plan
from ...search.constraints import tour_limit_of
from ...search.exchange import descend_among
from ...search.optimize import Design, prepare
from ...search.sizes import precision_curve
from ...search.tour_search import search_within_tour
from ...search.visits import choose_visits
from .base import Choice
from .promise import Promise, warn_if_weak

_AVERAGED_CURVE = "The curve of precision against effort averages variances over the draws."
# The number of sizes on the curve of precision against effort.
_CURVE_POINTS = 14
# Eigenvalues below this share of the largest are round-off, and scales below the other are zero.
_ROUND_OFF = 1e-10
_TINY = 1e-150
# For a design that is only a yardstick: the rough microseconds for one sweep of swaps, the fewest
# candidates to try whatever that costs, and the share of the usual search within a `max_tour`.
_SWEEP_WORK = 1e5
_FEWEST_TRIED = 100
_TOUR_EFFORT = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class CriterionChoice(Choice):
    """A choice by what the sites would tell of the parameters.

    Parameters
    ----------
    information, local
        What each candidate would tell over the draws, and at the best guess.
    is_per_visit
        Whether those are of each visit, until the search has chosen the times.
    pilot
        Earlier observations that show how the model errs.
    """

    information: Information  # pyright: ignore[reportIncompatibleVariableOverride,reportGeneralTypeIssues]
    local: Information
    criterion: Criterion
    is_per_visit: bool = False
    pilot: Observations | None = None

    @property
    def aim(self) -> Criterion | Objective:
        return self.criterion

    @property
    def is_maximin(self) -> bool:
        return self.criterion.maximin

    @cached_property
    def _goals(self) -> Sequence[Goal]:
        return self.criterion.goals(self.information)

    def score(self, indices: Indices) -> float:
        return exact_score(self.criterion, self._goals, indices)

    def search(self, like: Indices | None = None) -> tuple["CriterionChoice", Design]:
        if self.is_per_visit:
            return self._with_times()
        best = self.best(like)
        return replace(self, criterion=best.criterion), best

    def _with_times(self) -> tuple[Self, Design]:
        """The choice among sites at the best design's times, and that design.

        For the comparisons, a site outside the design keeps the times that the design uses most.
        """
        study = self.study
        settings = self.study.settings
        count = len(study.candidates)
        spans = np.column_stack([study.visits.start, study.visits.end])
        times = len(spans) // count
        if len(spans) % count or (spans.reshape(count, times, 2) != spans[:times]).any():
            raise InputError("`visits` needs the same possible times for every sampler")
        if settings.sites is None or settings.visits is None:
            raise InputError("`visits` needs a number of `sites`")
        schedule = choose_visits(
            self.information,
            times=times,
            sites=settings.sites,
            visits=settings.visits,
            common=settings.common_times,
            criterion=self.criterion,
            constraints=self.constraints,
            seed=settings.seed,
        )
        usual = np.argsort(-np.bincount(schedule.times.ravel(), minlength=times), kind="stable")
        when = np.tile(usual[: settings.visits], (count, 1))
        when[schedule.sites] = schedule.times
        rows = np.arange(count)[:, None] * times + np.sort(when, axis=1)
        narrowed = replace(
            self,
            study=replace(study, visits=study.visits.take(rows.ravel())),
            information=pooled(self.information, rows, study.candidates.ids),
            local=pooled(self.local, rows, study.candidates.ids),
            criterion=schedule.design.criterion,
            is_per_visit=False,
        )
        return narrowed, replace(schedule.design, indices=schedule.sites)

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
        draws = self.study.draws or [self.study.values]
        return Promise(self.study, self.run, self.information, draws, shares=self.shares)

    def promise(self, indices: ArrayLike) -> tuple[Promise, Indices]:
        """The precision that a plan states, and the design's positions in that."""
        return self.sizing.to_state(self.local), np.asarray(indices)

    def covariance(self, indices: ArrayLike) -> Floats:
        """That of the estimates in large samples; NaN for a parameter that is not estimable."""
        promise, design = self.promise(indices)
        return promise.covariance(design)

    def gains(self, own: Indices) -> Floats | None:
        """trace(M⁻¹A) for each candidate: what it would add to the design, averaged over draws."""
        information = self.information
        totals = information.total(own)
        scale = np.sqrt(np.einsum("dii->di", totals)).clip(_TINY)
        outer = scale[:, :, None] * scale[:, None, :]
        inverses = np.linalg.pinv(totals / outer, _ROUND_OFF, hermitian=True) / outer
        further = information.after(own).alone.matrices
        shares = np.einsum("dcij,dij->c", further, inverses)
        return shares.clip(0) / information.draws

    def with_rivals(self, plan: Plan, own: Indices, best: Design | None) -> Plan:
        plan = super().with_rivals(plan, own, best)
        settings = self.study.settings
        if best is None or not (settings.effort_curve or settings.standard_errors):
            return plan
        statements = [*plan.statements, *[_AVERAGED_CURVE] * bool(self.study.draws)]
        return replace(plan, effort_curve=self.effort_curve(own), statements=statements)

    def effort_curve(self, own: Indices) -> EffortCurve:
        """Standard errors against the number of sites, to twice the plan's or as needed."""
        settings = self.study.settings
        size = len(own)
        needed = None
        if settings.standard_errors and settings.sites is None and OWN not in self.given:
            needed = size  # the plan was sized by them
        elif settings.standard_errors:
            with suppress(InfeasibleError):
                needed = len(self.fewest().indices)
        steps = np.geomspace(1, max(2 * size, needed or 0), _CURVE_POINTS).round().astype(int)
        sizes = sorted({*steps.tolist(), size, needed or size})
        options = {"constraints": self.constraints, "seed": settings.seed}
        designs = precision_curve(self.information, sizes, self.aim, **options)
        errors = np.array([list(self.sizing.errors(d.indices).values()) for d in designs])
        return EffortCurve(
            sites=[len(design.indices) for design in designs],
            standard_errors=np.where(np.isfinite(errors), errors, np.nan),
            wanted=settings.standard_errors,
            fewest=needed,
        )

    def finish(self, plan: Plan, own: Indices, best: Design | None) -> Plan:
        warn_if_weak(self.study, plan.covariance)
        if not plan.parameters or plan.covariance is None:
            return plan
        promise, positions = self.promise(own)
        return promise.stated_in(plan, positions)
