"""A design for a trend beside permanent, rotating and fresh plots, and its power."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special

from ....models.fitting.result import Fit
from ....models.interface import Values
from ....models.trend.doubts import about_setting, assumptions
from ....models.trend.dynamics import trend_gradient
from ....models.trend.resolution import about_planned_mesh, finer
from ....models.trend.surface import trend_formula
from ....models.trend.units import Units
from ....models.trend.year_effects import Z
from ....solvers.grid import Flags, Floats, Indices
from ....solvers.runtime.errors import warn
from ...outputs.plan import Plan
from ...outputs.style import counted, joined, number, percent
from ...results.designs import Alternative
from ...results.plan import Rivals
from ...routes.repeats import by_site
from ...search.front import pareto_front
from ...search.optimize import Design
from ...verbs.steps.choice import in_visiting_order
from ...verbs.steps.comparison import Comparison
from ...verbs.steps.designs import OWN
from .choice import Scheduled, TrendChoice
from .data import TrendData, declining, with_earlier

_POWER = 0.8  # the customary one
_UNKNOWN_YEARS = (
    "These figures allow for estimating sigma_year from few years, but are for years that turn out "
    "not to differ. Good and bad years make the error larger; to plan for them, give a guess such "
    "as sigma_year = { value = 0.1 }."
)


class TrendComparison(Comparison):
    """The rivals are the usual schemes of the same cost, each by the median of its tries."""

    choice: TrendChoice

    def rivals(self) -> Rivals:
        schemes = self.choice.schemes.items()
        return Rivals(rivals=[self.named(name, tries[len(tries) // 2]) for name, tries in schemes])

    def front(self, best: Design) -> list[Alternative]:
        choice = self.choice
        options = choice.options
        assert options and options.constraints.travel, "a front follows a search"
        points = pareto_front(
            options.information,
            options.constraints.travel,
            options.size,
            constraints=options.constraints,
            best=choice.searched,
            seed=choice.study.settings.seed,
        )
        return [
            in_visiting_order(
                choice.study,
                np.unique(options.plot[point.indices]),
                by_site(choice.travel, options.plot, point.tours),
                efficiency=self.efficiency(options.cells(point.indices)),
            )
            for point in points
        ]

    def options(self, best: Design | None) -> None:
        """A plot has no stand-in apart from its years."""

    def finish(self, plan: Plan, best: Design | None) -> Plan:
        """The `plan` with the trend's error and the power of each design, as words and as data."""
        choice = self.choice
        schedules = choice.schedules
        study = schedules.study
        own = _facts(choice, schedules.of(self.indices), plan.covariance)
        table = {OWN if OWN in choice.given else "this plan": own}
        for other in (plan.optimum, *plan.rivals):
            if isinstance(other, Scheduled):
                table[other.name] = _facts(choice, other.schedule, other.covariance)
        if not math.isfinite(own["detectable_decline"]):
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
        return replace(
            plan,
            statements=[*plan.statements, *_statements(choice, table, bool(choice.searched))],
            extra={**plan.extra, "trend": table},
            time_unit="" if study.calendar else "year",
        )


def _trend_error(study: TrendData, values: Values, covariance: Floats | None) -> float:
    if covariance is None:
        return math.nan
    estimates = {name: values[name] for name in study.estimate}
    known = {name: value for name, value in values.items() if name not in estimates}
    promise = Fit(estimates=estimates, known=known, covariance=covariance)
    return promise.derived(trend_formula(values)).standard_error


def _critical_values(choice: TrendChoice, indices: Indices, values: Values, error: float) -> Floats:
    gradient = trend_gradient(values, choice.study.estimate)
    return choice.outlook(indices, values).critical_values(gradient, error)


def _power(size: float, critical: Floats) -> float:
    """That of a two-sided test, for a trend of this `size` in standard errors."""
    return float((special.ndtr(size - critical) + special.ndtr(-size - critical)).mean())


def _facts(choice: TrendChoice, schedule: Flags, covariance: Floats | None) -> dict[str, Any]:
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
        size = optimize.root_scalar(lambda x: _power(x, critical) - _POWER, bracket=ends).root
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


def _statements(choice: TrendChoice, table: dict[str, dict[str, Any]], compared: bool) -> list[str]:
    study = choice.schedules.study
    own = next(iter(table.values()))
    yearly = joined([f"{count} in {year}" for year, count in own["plots_by_year"].items()])
    sentences = [f"The plots to survey are {yearly}, at a cost of {number(own['cost'], 5)}."]
    if earlier := choice.schedules.earlier:
        count = sum(map(len, earlier))
        sentences[0] += f" All errors count the {counted(count, 'observation')} made already."
    if math.isfinite(own["detectable_decline"]):
        sentences.append(
            f"Expect a standard error of {number(own['standard_error'])} a year for the trend, "
            f"which finds a decline of {percent(own['detectable_decline'])} a year four times in "
            "five, at the 5\xa0% level."
        )
        if study.settings.decline is not None:
            sentences[-1] += (
                f" The power to find one of {number(100 * study.settings.decline)}\xa0% a year is "
                f"{percent(own['power'])}."
            )
        sentences += [_UNKNOWN_YEARS] * study.has_unknown_years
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
