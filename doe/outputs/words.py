"""A plan in plain words and small tables, for the report, the terminal and the notebook."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from ...models.distance import NEAR
from ...solvers.runtime.errors import listed
from ..results.plan import PlanData
from . import comparison
from .parts import Topic
from .style import counted, joined, number, percent
from .tables import crews, directed_ends, habitat_columns, lonlat
from .units import time_unit, travelled

Table = tuple[list[str], list[list[str]]]
Period = tuple[float, float]
_Z95 = 1.959964
_AS_GOOD = 0.95  # A design of this efficiency is as good for any practical purpose.


def summary(plan: PlanData) -> list[str]:
    """What to do, what precision to expect, and how good the design is: a paragraph each."""
    parts = (_where(plan), _when(plan), _precision(plan), _standing(plan), _effort(plan))
    return [text for part in parts if (text := " ".join(part))]


def answers(plan: PlanData) -> dict[Topic, list[str]]:
    """The same by topic, with the comparison and the caveat that only the report has room for."""
    return {
        Topic.ACTION: [*_where(plan), *_when(plan)],
        Topic.YIELD: [*_precision(plan)],
        Topic.RIVALS: [*_against_grid(plan), *_standing(plan), *_effort(plan)],
        Topic.RISKS: [*_caveats(plan)],
    }


def _against_grid(plan: PlanData) -> Iterator[str]:
    grid = next((rival for rival in plan.rivals if rival.name == "regular"), None)
    if grid is None or grid.efficiency is None or not plan.parameters:
        return
    tour = f", on a tour of {travelled(plan, grid.tour_length)}" if grid.tours else ""
    if not grid.efficiency:
        yield "A regular grid of as many sites could not estimate all of this."
    elif grid.efficiency < _AS_GOOD:
        yield (
            f"A regular grid of as many sites would be {percent(grid.efficiency)} as efficient"
            f"{tour}: it would have about {number(1 / grid.efficiency, 2)} times the squared error."
        )
    else:
        verdict = "better" if grid.efficiency > 1 / _AS_GOOD else "about as well"
        yield f"A regular grid of as many sites would do {verdict}{tour}."


def _caveats(plan: PlanData) -> Iterator[str]:
    if plan.draws:
        yield "The plan allows for the likely values of the parameters, and not for others."
    elif plan.parameters or plan.known:
        yield "The plan is for your best guesses alone."
    if plan.warnings:
        yield f"Read the {counted(len(plan.warnings), 'warning')} below."


def _where(plan: PlanData) -> Iterator[str]:
    sites = plan.sites
    kinds = Counter(np.select([sites.is_trap, sites.is_transect], ["site", "transect"], "plot"))
    what = joined([counted(count, kind) for kind, count in kinds.items()])
    opening = "Survey" if plan.optimum is None else "Your design surveys"
    order = ", in this order" if len(plan.tours) == 1 and len(sites) > 1 else ""
    yield f"{opening} {what}{order}: {listed(sites.ids, 12)}."
    repeats = [f"{name} ({n})" for name, n in zip(sites.ids, plan.replicates, strict=True) if n > 1]
    if repeats:
        yield f"Take several independent samples each time at {joined(repeats)}."
    camp = "" if plan.base_camp is None else " from the base camp"
    if len(plan.tours) == 1:
        yield f"The round trip{camp} is {travelled(plan, plan.tour_length)}."
    elif plan.tours:
        busy = [walk.length for walk in plan.tours if len(walk.order)]
        yield (
            f"That makes {counted(len(busy), 'round trip')}{camp}, one for each crew or day: "
            f"{joined([travelled(plan, length) for length in busy])}."
        )


def _schedules(plan: PlanData) -> list[list[Period]]:
    """The distinct periods in which each site is sampled, in order."""
    visits = plan.visits
    by_site: dict[str, set[Period]] = {name: set() for name in plan.sites.ids}
    for site, start, end in zip(visits.site, visits.start, visits.end, strict=True):
        by_site[visits.sites.ids[int(site)]].add((start, end))
    return [sorted(periods) for periods in by_site.values()]


def _differ(schedules: Sequence[list[Period]]) -> bool:
    return any(schedule != schedules[0] for schedule in schedules)


def _times(plan: PlanData, periods: Sequence[Period]) -> str:
    def moment(time: float) -> str:
        return plan.calendar.text(time) if plan.calendar else f"{time:.8g}"

    times = [moment(a) if a == b else f"{moment(a)} to {moment(b)}" for a, b in periods]
    times = times if len(times) <= 10 else [*times[:3], "…", times[-1]]
    scale = "" if plan.calendar else f"{time_unit(plan).removesuffix('s') or 'time'} "
    return scale + ", ".join(times)


def _when(plan: PlanData) -> Iterator[str]:
    visits = plan.visits
    schedules = _schedules(plan)
    total = f"{counted(len(visits), 'observation')} in all"
    rounds = schedules[0]
    if _differ(schedules):
        span = _times(plan, [(visits.start.min(), visits.end.max())])
        yield f"The sites have different times, from {span}; the field sheet lists them, {total}."
        return
    if all(start == end for start, end in rounds):
        how = "once" if len(rounds) == 1 else counted(len(rounds), "time")
    else:
        how = f"over {counted(len(rounds), 'period')}"
    if not (repeats := _repeats(plan)):
        yield f"Sample each {how} ({_times(plan, rounds)}): {total}."
    elif len(rounds) == 1:
        yield f"Make {repeats} to each ({_times(plan, rounds)}): {total}."
    else:
        yield f"Sample each {how} ({_times(plan, rounds)}), with {repeats} each time: {total}."


def _repeats(plan: PlanData) -> str:
    """How many repeat visits a site has at each time, if it has several."""
    visits = plan.visits
    bands = visits.covariates.get(NEAR, np.zeros(len(visits)))
    rows = Counter(zip(visits.site, visits.start, visits.end, np.nan_to_num(bands), strict=True))
    samplers = dict(zip(plan.sites.ids, plan.replicates, strict=True))
    repeats = [count // samplers[visits.sites.ids[int(site)]] for (site, *_), count in rows.items()]
    if max(repeats) <= 1:
        return ""
    return f"{'up to ' if min(repeats) < max(repeats) else ''}{max(repeats)} repeat visits"


def _precision(plan: PlanData) -> Iterator[str]:
    if not plan.parameters:
        return
    if plan.covariance is None:
        yield "No standard errors can be given for this design."
        return
    errors = plan.standard_errors
    values = plan.parameters
    known = {name: error for name, error in errors.items() if math.isfinite(error)}
    if known:
        each = [f"{name} to {margin_of(values[name], error)}" for name, error in known.items()]
        given = (
            "is right, then over the likely values"
            if plan.averaged
            else "and its values are right,"
        )
        yield f"If the model {given} expect to estimate {joined(each, 8)}, with 95\xa0% confidence."
    if simulated := [name for name in known if name in plan.small_sample_errors]:
        yield f"The survey is small, so the margin of {joined(simulated)} is from simulations."
    if weak := [name for name, error in known.items() if 0 < abs(values[name]) < _Z95 * error]:
        yield f"That is too rough to tell {joined(weak)} from zero."
    if vague := [name for name, error in errors.items() if math.isinf(error)]:
        yield (
            f"This survey is too small to promise any precision for {joined(vague)}: add sites, "
            "visits or effort."
        )
    if lost := [name for name, error in errors.items() if math.isnan(error)]:
        yield f"This design cannot estimate {joined(lost)} at these values."


def margin_of(value: float, error: float) -> str:
    """The 95 % margin of a standard `error`, also as a share of the `value`."""
    margin = _Z95 * error
    return f"±{number(margin, 2)}" + (f" ({percent(margin / abs(value))})" if value else "")


def _standing(plan: PlanData) -> Iterator[str]:
    gain = plan.optimum and plan.optimum.efficiency
    if plan.optimum is not None and gain is not None and gain > 1 + 1e-9:
        sites = listed(plan.optimum.sites.ids, 12)
        yield f"Your design is {percent(1 / gain)} as efficient as the best one found ({sites})."
        ratios = comparison.error_ratios(plan)[1]
        if np.isfinite(ratios).any():
            low, high = percent(np.nanmin(ratios)), percent(np.nanmax(ratios))
            span = low if low == high else f"{low} to {high}"
            yield f"That design's standard errors would be {span} of yours."
        if plan.optimum.tours:
            yield f"Its tour would be {travelled(plan, plan.optimum.tour_length)}."
    elif gain is not None and not plan.proven_optimal:
        yield "The search found no design more efficient than yours."
    best = f"of this size, by the {plan.criterion} criterion"
    bound = plan.efficiency_bound
    subject = "This" if plan.optimum is None else "Your"
    if plan.proven_optimal:
        yield f"It is proven that the study allows no better design {best}."
    elif bound is not None and bound > 0:
        least = number(math.floor(1000 * bound + 1e-9) / 10)  # A lower bound is never rounded up.
        yield f"{subject} design is at least {least}\xa0% as efficient as any other {best}."
    elif plan.optimum is None:
        yield f"This is the best design found {best}; there is no proof that none is better."
    rivals = [r for r in plan.rivals if r.efficiency is not None and math.isfinite(r.efficiency)]
    if rivals:
        scores = [f"{percent(rival.efficiency)} ({rival.name})" for rival in rivals]
        given = (
            "Under the misfit" if plan.criterion.startswith("robust") else "If the model is true"
        )
        yield f"{given}, other designs score {joined(scores)} relative to {plan.design.name}."


def _effort(plan: PlanData) -> Iterator[str]:
    if shorter := comparison.bargain(plan):
        yield (
            f"With other sites, a tour of {travelled(plan, shorter.tour_length)} keeps "
            f"{percent(shorter.efficiency)} of the efficiency."
        )
    curve = plan.effort_curve
    if curve is not None and curve.wanted:
        aims = joined([f"{number(error)} for {name}" for name, error in curve.wanted.items()])
        if curve.fewest is None:
            yield f"No design that was tried reaches a standard error of {aims}."
        else:
            yield f"A standard error of {aims} takes {counted(curve.fewest, 'site')}."


def precision_table(plan: PlanData, *, rivals: bool = True) -> Table:
    """Each parameter's value and standard error, under the plan and the other designs."""
    designs = plan.compared if rivals else [plan.design]
    errors = [plan.errors_of(design) for design in designs]
    names = [design.name for design in designs] if len(designs) > 1 else ["standard error"]
    if len(designs) == 1:
        errors = [plan.standard_errors]
    elif plan.small_sample_errors:
        errors.insert(0, plan.standard_errors)
        names.insert(0, "promised")
    rows = [
        [name, number(value, 4), *(_error_text(each[name]) for each in errors)]
        for name, value in plan.parameters.items()
    ]
    return ["parameter", "value", *names], rows


def _error_text(error: float) -> str:
    if math.isinf(error):
        return "no promise"
    return "not estimable" if math.isnan(error) else number(error)


def site_table(plan: PlanData) -> Table:
    """The sites in visiting order, with coordinates fine enough to find them by."""
    sites = plan.sites
    span = np.ptp(sites.xy, axis=0).max() or abs(sites.xy).max() or 1.0
    if plan.landscape is not None:
        span = min(span, 100 * plan.landscape.grid.dx)
    digits = max(0, 3 - math.floor(math.log10(min(span, 1000))))
    columns = {"stop": [str(i + 1) for i in range(len(sites))], "site": list(sites.ids)}
    if crews(plan):
        columns["crew"] = list(map(str, crews(plan)))
    if any(sites.samplers):
        columns["sampler"] = sites.samplers.tolist()
    columns |= habitat_columns(sites, plan.landscape)
    if (plan.replicates > 1).any():
        columns["replicates"] = list(map(str, plan.replicates))
    if _differ(schedules := _schedules(plan)):
        columns["when"] = [_times(plan, periods) for periods in schedules]
    ends = directed_ends(plan)
    places = {"start ": ends[:, 0], "end ": ends[:, 1]} if sites.is_transect.any() else {}
    for prefix, xy in (places or {"": sites.xy}).items():
        degrees = lonlat(plan, xy)
        if degrees is None or not places:
            for name, column in zip("xy", xy.T, strict=True):
                columns[prefix + name] = [f"{value:.{digits}f}" for value in column]
        if degrees is not None:
            for name, column in zip(("latitude", "longitude"), degrees.T[::-1], strict=True):
                columns[prefix + name] = [f"{value:.5f}" for value in column]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]
