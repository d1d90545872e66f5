"""The choice of plots and years, beside the usual schemes. Positions run by plot, then year."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.optimize import root_scalar
from threadpoolctl import threadpool_limits

from ....models.fitting.result import Fit
from ....models.io.files import PathLike
from ....models.io.sheets.observations import Observations
from ....models.model import Visits
from ....models.observation.families import Values
from ....models.space.sites import Sites
from ....models.trend.diagnostics import about_planned_mesh, about_setting, assumptions, finer
from ....models.trend.dynamics import trend_gradient
from ....models.trend.inference import Outlook
from ....models.trend.result import Z, trend_formula
from ....models.trend.sheets import read_schedule
from ....models.trend.units import Units
from ....solvers.grid import Flags, Floats, Indices
from ....solvers.runtime.errors import InputError, listed, warn
from ...report.page import Grade, Verdict
from ...report.style import counted, joined, number, percent
from ...report.survey import OWN, Alternative, Spare
from ...results.base import Part, Topic
from ...results.plan import Plan
from ...routes.networks import MOST_STOPS
from ...routes.travel import Tour, by_site
from ...search.check import violations
from ...search.front import pareto_front
from ...search.optimize import Design, optimize
from ...studyfile.document import file_hashes
from ..choice.base import in_visiting_order
from ..choice.constraints import constraints_of, travel_of
from ..choice.estimation import CriterionChoice
from ..common.draws import promised_draws
from ..study import Run
from .power import as_programme, schedule_of
from .schedules import (
    PlotOptions,
    Prospect,
    Schedules,
    earlier_of,
    on_fine_mesh,
    outlook_of,
    prospect_of,
)
from .study import BaseTrendStudy, declining, with_earlier

# Each start costs much with so many correlated options, and they seldom end far apart.
_STARTS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheduled(Alternative):
    """A design with its `schedule`, which has a row for each candidate."""

    schedule: Flags


@dataclass(frozen=True, eq=False, kw_only=True)
class TrendChoice(CriterionChoice):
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
        if settings.programme and like is None:
            with self.study.document.at("design.programme"):
                drawn = np.flatnonzero(schedule_of(schedules.study, settings.programme))
            proof = "The plots of a programme are drawn at random."
            return self, Design(drawn, self.criterion, self.value(drawn), None, False, proof, {})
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

    def could_replace(self, indices: Indices, own: Indices) -> bool:
        """Schedules are limited by their cost, whatever their number of visits."""
        limit = self.study.settings.budget or self.schedules.cost(self.schedules.of(own))
        return not (self.is_own(indices) or self._broken(indices, limit))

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

    def rivals(self, own: Indices) -> tuple[list[Alternative], None]:
        """The usual schemes of the same cost, each by the median of its tries."""
        schemes = self.schemes.items()
        return [self.named(name, tries[len(tries) // 2], own) for name, tries in schemes], None

    def front(self, best: Design, own: Indices) -> list[Alternative]:
        options = self.options
        assert options and options.constraints.travel, "a front follows a search"
        points = pareto_front(
            options.information,
            options.constraints.travel,
            options.size,
            constraints=options.constraints,
            best=self.searched,
            seed=self.study.settings.seed,
        )
        return [
            self.named(
                "",
                options.cells(point.indices),
                own,
                by_site(self.travel, options.plot, point.tours),
            )
            for point in points
        ]

    def finish(self, plan: Plan, own: Indices, best: Design | None) -> Plan:
        """The `plan` with the trend's error and the power of each design, as words and as data."""
        plan = super().finish(plan, own, best)
        schedules = self.schedules
        study = schedules.study
        mine = _facts(self, schedules.of(own), plan.covariance)
        table = {OWN if OWN in self.given else "this plan": mine}
        for other in (plan.optimum, *plan.rivals):
            if isinstance(other, Scheduled):
                table[other.name] = _facts(self, other.schedule, other.covariance)
        if not math.isfinite(mine["detectable_decline"]):
            warn(
                "this design cannot estimate the trend with its error; add years, or take `phi`, "
                "`sigma_year` or `rho` as known."
            )
        whole = Units(study.model, with_earlier(plan.visits, schedules.earlier).visits)
        remarks = [*about_setting(whole, study.values, study.estimate)]
        is_unchecked = not study.settings.refine or finer(study.model, len(study.years)) is None
        if is_unchecked and plan.covariance is not None and np.isfinite(plan.covariance).all():
            planned = study.values, study.estimate, whole.visits, plan.covariance
            remarks += about_planned_mesh(study.model, *planned)
        for remark in remarks:
            warn(remark)
        promise = TrendPromise(mine, study.settings.decline, sum(map(len, schedules.earlier)))
        return replace(
            plan.with_parts(promise),
            statements=[*plan.statements, *_statements(self, table, bool(self.searched))],
            extra={**plan.extra, "trend": table},
            time_unit="" if study.calendar else "year",
        )

    def gains(self, own: Indices) -> None:
        """A plot adds nothing apart from its years."""

    def replacements(self, own: Indices) -> dict[str, list[Spare]]:
        """Nor has it a stand-in."""
        return {}


def trend_choice(
    study: BaseTrendStudy, given: Mapping[str, PathLike | Sites], run: Run
) -> TrendChoice:
    """The choice among the study's plots and those of the designs that are `given`."""
    study = as_programme(study)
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


def _with_design(study: BaseTrendStudy, given: PathLike | Sites) -> tuple[BaseTrendStudy, Indices]:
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


_POWER = 0.8  # the customary one
_UNKNOWN_YEARS = (
    "These figures allow for estimating sigma_year from few years, but are for years that turn out "
    "not to differ. Good and bad years make the error larger; to plan for them, give a guess such "
    "as sigma_year = { value = 0.1 }."
)


def _trend_error(study: BaseTrendStudy, values: Values, covariance: Floats | None) -> float:
    if covariance is None:
        return math.nan
    estimates = {name: values[name] for name in study.estimate}
    known = {name: value for name, value in values.items() if name not in estimates}
    promise = Fit(estimates=estimates, known=known, covariance=covariance)
    return promise.derived(trend_formula(values)).standard_error


def _critical_values(
    choice: "TrendChoice", indices: Indices, values: Values, error: float
) -> Floats:
    gradient = trend_gradient(values, choice.study.estimate)
    return choice.outlook(indices, values).critical_values(gradient, error)


def _power(size: float, critical: Floats) -> float:
    """That of a two-sided test, for a trend of this `size` in standard errors."""
    return float((special.ndtr(size - critical) + special.ndtr(-size - critical)).mean())


def _facts(choice: "TrendChoice", schedule: Flags, covariance: Floats | None) -> dict[str, Any]:
    """What result.json says of a schedule."""
    study = choice.schedules.study
    error = _trend_error(study, study.values, covariance)
    indices = np.flatnonzero(schedule)
    power = None
    if (decline := study.settings.decline) is not None:
        falling = declining(study.values, decline)
        under_decline = _trend_error(study, falling, choice.covariance(indices, falling))
        critical = _critical_values(choice, indices, falling, under_decline)
        power = _power(-math.log1p(-decline) / under_decline, critical)
    critical = _critical_values(choice, indices, study.values, error)
    size = math.nan
    if np.isfinite(critical).all():
        ends = 0, critical.max() + Z
        size = root_scalar(lambda x: _power(x, critical) - _POWER, bracket=ends).root
    plots: Indices = np.flatnonzero(schedule.any(axis=1))
    years = np.array(study.years)
    return {
        "standard_error": error,
        "power": power,
        "detectable_decline": -math.expm1(-size * error),
        "cost": choice.schedules.cost(schedule),
        "plots": len(plots),
        "plots_by_year": dict(zip(study.years, schedule.sum(axis=0).tolist(), strict=True)),
        "years": {study.candidates.ids[plot]: years[schedule[plot]].tolist() for plot in plots},
    }


# With no decline asked about, one of the first size a year is worth finding. One of the second
# would halve a population in seven years, and needs no survey to be noticed.
_WORTH_FINDING = 0.05
_OBVIOUS = 0.1


@dataclass(frozen=True, eq=False)
class TrendPromise(Part):
    """The `facts` of a plan's schedule, the `decline` asked about, and the `earlier` counts."""

    topic = Topic.YIELD

    facts: Mapping[str, Any]
    decline: float | None
    earlier: int

    def verdict(self) -> Verdict:
        """Whether the survey would find the decline that is asked about, or else a modest one."""
        least = self.facts["detectable_decline"]
        if not math.isfinite(least):
            return Verdict(Grade.POOR, "This design cannot estimate the trend.", "Add years.")
        advice = "More years help most, then more plots."
        if self.decline is None:
            grades = [Grade.GOOD] * (least <= _WORTH_FINDING) + [Grade.FAIR] * (least <= _OBVIOUS)
            finding = f"The least decline that this survey should find is {percent(least)} a year."
            return Verdict([*grades, Grade.POOR][0], finding, advice)
        power = self.facts["power"]
        grade = Grade.GOOD if power >= _POWER else Grade.FAIR if power >= 0.5 else Grade.POOR
        finding = (
            f"The power to find a decline of {number(100 * self.decline)}\xa0% a year is "
            f"{percent(power)}."
        )
        return Verdict(grade, finding, "" if grade == Grade.GOOD else advice)

    def sentences(self) -> list[str]:
        """How many plots each year, and the trend's precision."""
        facts = self.facts
        yearly = joined([f"{count} in {year}" for year, count in facts["plots_by_year"].items()])
        sentences = [f"The plots to survey are {yearly}, at a cost of {number(facts['cost'], 5)}."]
        if self.earlier:
            made = counted(self.earlier, "observation")
            sentences[0] += f" All errors count the {made} made already."
        if math.isfinite(facts["detectable_decline"]):
            sentences.append(
                f"Expect a standard error of {number(facts['standard_error'])} a year for the "
                f"trend, which finds a decline of {percent(facts['detectable_decline'])} a year "
                "four times in five, at the 5\xa0% level."
            )
        return sentences


def _statements(
    choice: "TrendChoice", table: dict[str, dict[str, Any]], compared: bool
) -> list[str]:
    study = choice.schedules.study
    sentences = [_UNKNOWN_YEARS] * study.has_unknown_years
    each = [
        f"{number(facts['standard_error'])} with {facts['plots']} {name} plots"
        + ("" if facts["power"] is None else f" (power {percent(facts['power'])})")
        for name, facts in list(table.items())[1:]
        if name not in choice.given and math.isfinite(facts["standard_error"])
    ]
    if each:
        sentences.append(f"For the same cost, the trend's standard error would be {joined(each)}.")
    if compared and (lost := [k for k in ("permanent", "rotating", "fresh") if k not in table]):
        sentences.append(
            f"There are too few candidates, years or funds to try {joined(lost)} plots."
        )
    sentences.append("The tour passes every plot; a year's own tour skips those that are not due.")
    return [*sentences, *assumptions(study.values)]
