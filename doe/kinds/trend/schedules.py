"""Schedules, what they cost, and the schemes that monitoring programmes use.

A schedule is an array of flags, true where a plot (row) is surveyed in a planned year (column).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
from threadpoolctl import threadpool_limits

from ....models.io.sheets.observations import Observations
from ....models.model import Visits
from ....models.observation.families import Values
from ....models.trend.diagnostics import finer
from ....models.trend.dynamics import DEVIATIONS, kappa_of, require_years
from ....models.trend.gompertz import Gompertz
from ....models.trend.inference import Outlook
from ....models.trend.units import years_and_days
from ....solvers.grid import Flags, Floats, Indices
from ....solvers.latent.prior import RANGE_TIMES_KAPPA
from ....solvers.runtime.errors import InputError, NotIdentifiableError, listed
from ....solvers.runtime.parallel import run_each
from ...criteria.criterion import Criterion
from ...criteria.shared import CorrelatedInformation
from ...routes.travel import repeated
from ...search.constraints import ROUNDING, Constraints
from ..choice.constraints import site_values
from ..common.observations import read_sheets
from ..study import Run
from .study import TREND_NAMES, BaseTrendStudy, with_earlier

# Up to this many years a plot may have any set of them, which makes 31 options for each plot.
_EVERY_SUBSET = 5
# The random choices of plots for each scheme; an odd number, so that one is the median.
_TRIES = 9
# A scheme that has used every candidate must have spent this share of the budget to be compared.
_NEARLY_ALL = 0.95


def usual_patterns(count: int) -> Flags:
    """Sets of years to revisit a plot in: all, or for many years the regular ones and the ends."""
    t = np.arange(count)
    if count <= _EVERY_SUBSET:
        sets = [chosen for size in range(count) for chosen in combinations(t, size + 1)]
        return np.array([np.isin(t, chosen) for chosen in sets])
    steps = {*range(1, _EVERY_SUBSET + 1), count}
    regular = [t % step == first for step in steps for first in range(step)]
    ends = [
        (t < a) | (t >= count - b) for a in range(1, count) for b in range(max(1, a - 1), a + 2)
    ]
    return np.unique([*regular, *ends], axis=0)


class Schedules:
    """A study's candidates in each planned year, after the `earlier` observations.

    `costs` are those of surveying each plot for a year, and `openings` of setting it up.
    """

    def __init__(self, study: BaseTrendStudy, earlier: Sequence[Observations]) -> None:
        self.study = study
        self.earlier = earlier
        settings = study.settings
        sites = study.candidates
        self.shape = (len(sites), len(study.years))
        whole = with_earlier(study.visits, earlier).visits
        made = len(whole) - len(study.visits)
        plots = whole.site[made :: len(study.years) * len(study.days)]
        self.established = np.isin(plots, whole.site[:made])
        with study.document.at("design.cost"):
            usual = "cost" if "cost" in sites.attributes else 1
            cost = usual if settings.cost is None else settings.cost
            self.costs = site_values(study, sites, cost)
        with study.document.at("design.plot_cost"):
            self.openings = site_values(study, sites, settings.plot_cost) * ~self.established

    def of(self, indices: Indices) -> Flags:
        """The schedule of these positions, which run by plot and then by year."""
        return np.isin(np.arange(np.prod(self.shape)), indices).reshape(self.shape)

    def cost(self, schedule: Flags) -> float:
        """What a schedule costs over all its years."""
        return float(self.costs @ schedule.sum(axis=1) + self.openings @ schedule.any(axis=1))

    def visits(self, schedule: Flags, order: Indices | None = None) -> Visits:
        """The schedule's visits, on its own plots, which may be put in another `order`."""
        plots = np.flatnonzero(schedule.any(axis=1)) if order is None else order
        study = self.study
        every = study.model.visits(study.candidates.take(plots), study.years, study.days)
        return every.take(schedule[plots].repeat(len(study.days)))

    def patterns(self, budget: float | None) -> Flags:
        """The sets of years that a plot may have."""
        years = self.study.years
        given = self.study.settings.patterns
        if given is None:  # with nothing to save, no year is worth missing
            return np.ones((1, len(years)), bool) if budget is None else usual_patterns(len(years))
        if odd := sorted({year for pattern in given for year in pattern} - set(years)):
            raise InputError(f"patterns: found {listed(odd)}; expected years among {listed(years)}")
        return np.unique([np.isin(years, pattern) for pattern in given], axis=0)

    def violations(self, schedule: Flags, budget: float | None) -> Iterator[str]:
        """A sentence for each limit on years and costs that a schedule breaks."""
        settings = self.study.settings
        used = schedule.any(axis=1)
        patterns = self.patterns(budget)
        fixed = self.study.candidates.index(settings.fixed)
        if (schedule[fixed].sum(axis=1) < patterns.sum(axis=1).max()).any():
            yield "a fixed plot misses a year"
        if budget is not None and self.cost(schedule) > budget * (1 + ROUNDING):
            yield f"the design costs {self.cost(schedule):g}; the budget is {budget:g}"
        if (most := schedule.sum(axis=0).max()) > (settings.per_year or most):
            yield f"a year has {most} plots; per_year is {settings.per_year}"
        if used.sum() != (settings.sites or used.sum()):
            yield f"the design has {used.sum()} plots, not {settings.sites}"
        if settings.patterns and not (schedule[used, None] == patterns).all(2).any(1).all():
            yield "a plot's years are none of the patterns"

    def schemes(self, allowed: Indices, budget: float) -> dict[str, list[Flags]]:
        """Random permanent, rotating and fresh schedules of `allowed` plots within the `budget`.

        Each surveys equally many plots every year: in one panel, in several by turns, or in a new
        one. A scheme is left out if the candidates run out before the budget does.
        """
        settings = self.study.settings
        years = self.shape[1]
        panels = {"permanent": 1}
        if settings.rotation < years:
            panels["rotating"] = settings.rotation
        panels["fresh"] = years
        schemes = {}
        for name, count in panels.items():
            generator = np.random.default_rng(settings.seed)
            # Plots that are there already come first, but last where fresh ones are wanted.
            comes_later = self.established == (name == "fresh")
            for _ in range(_TRIES):
                order = generator.permutation(allowed)
                order = order[np.argsort(comes_later[order], kind="stable")]
                if (schedule := self._in_panels(order, count, budget)) is not None:
                    schemes.setdefault(name, []).append(schedule)
        return schemes

    def _in_panels(self, order: Indices, panels: int, budget: float) -> Flags | None:
        """As many of the plots as the budget allows, dealt into panels that take turns."""
        rounds = np.arange(len(order))[:, None] % panels == np.arange(self.shape[1]) % panels
        spent = np.cumsum(self.costs[order] * rounds.sum(axis=1) + self.openings[order])
        most = (self.study.settings.per_year or len(order)) * panels
        size = min(int((spent <= budget * (1 + ROUNDING)).sum()), most)
        ran_out = size == len(order) < most and spent[-1] <= _NEARLY_ALL * budget
        if size < panels or ran_out:
            return None
        schedule = np.zeros(self.shape, bool)
        schedule[order[:size]] = rounds[:size]
        return schedule


# A mesh is fine enough for a promise if halving it changes the trend's error by less than this.
_SLIGHT_CHANGE = 0.05
_TRIAL_PLOTS = 40


class Prospect(NamedTuple):
    """The planned observations under each draw, given the earlier ones, with ρ taken as known.

    `groups` lists the observations of each plot in each year, by plot and then by year.
    """

    jacobians: Floats
    shared: Floats
    prior: Floats
    weights: Floats
    parameters: list[str]
    groups: Indices

    def information(self, groups: Indices | Sequence[Indices]) -> CorrelatedInformation:
        """The information with a candidate for each of these `groups` of observations."""
        fields: dict[str, Any] = {**self._asdict(), "groups": groups}
        return CorrelatedInformation(**fields)

    def criterion(self, draws: Sequence[Values]) -> Criterion:
        """The variance of the trend, which is `trend` or else r / (1 − ρ)."""
        names = np.array(self.parameters)
        slopes = [(names == "trend") + (names == "r") / (1 - draw["rho"]) for draw in draws]
        return Criterion("c", gradient=np.array(slopes))


def earlier_of(study: BaseTrendStudy) -> list[Observations]:
    """The observations under `earlier` in `[design]`."""
    with study.document.at("design.earlier"):
        files = {name: study.document.file(name) for name in study.settings.earlier}
        parts, _ = read_sheets(study, files)
        for part in parts:
            years, _ = years_and_days(part.visits.start, study.calendar)
            if both := sorted(set(years.tolist()) & set(study.years)):
                raise InputError(f"the year {listed(both)} is both surveyed already and planned")
    return parts


def outlook_of(
    model: Gompertz,
    estimate: Sequence[str],
    earlier: Sequence[Observations],
    visits: Visits,
    values: Values,
) -> Outlook:
    """What these `visits` would add to the `earlier` ones."""
    whole = with_earlier(visits, earlier)
    made = whole.values[: len(whole) - len(visits)]
    return Outlook(model, values, estimate, whole.visits, made, whole.rows)


def _under_draw(
    model: Gompertz,
    estimate: Sequence[str],
    earlier: Sequence[Observations],
    visits: Visits,
    days: int,
    values: Values,
    names: list[str] | None = None,
) -> Prospect:
    """The prospect of one draw: for these `names`, or else for all that move the mean."""
    # As in the fit, numpy's and scipy's pools of threads would spin against each other.
    with threadpool_limits(1):
        outlook = outlook_of(model, estimate, earlier, visits, values)
        names = names or [
            name
            for name, slopes in zip(estimate, outlook.state.mean_slopes.T, strict=True)
            if name not in ("rho", *DEVIATIONS) and slopes.any()
        ]
        jacobians, shared, prior = outlook.conditioned([estimate.index(name) for name in names])
    unit = (np.cumsum(outlook.planned) - 1)[outlook.units.unit[-len(visits) :]]
    groups = unit.reshape(-1, days)[:, : 1 if outlook.units.occupancy else None]
    weights = outlook.work.weights[outlook.planned]
    return Prospect(jacobians, shared, prior, weights, names, groups)


def on_fine_mesh(study: BaseTrendStudy) -> BaseTrendStudy:
    """The study on a mesh that does not move the trend's error from plots spread over the map."""
    if len(study.years) < 2 or not len(study.candidates):
        return study
    plots = np.random.default_rng(0).permutation(len(study.candidates))[:_TRIAL_PLOTS]
    visits = study.model.visits(study.candidates.take(plots), study.years, study.days)
    names = ["alpha", *TREND_NAMES & study.values.keys()]

    def error_on(model: Gompertz) -> float:
        with threadpool_limits(1):
            return float(Outlook(model, study.values, names, visits).covariance()[1, 1] ** 0.5)

    # Meshes that are too coarse to hold the field at all can agree by chance.
    widest = RANGE_TIMES_KAPPA / kappa_of(study.values) / 2
    model = study.model
    error = None
    while (halved := finer(model, len(study.years))) is not None:
        before, error = error or error_on(model), error_on(halved)
        if model.mesh.spacing <= widest and not abs(error / before - 1) > _SLIGHT_CHANGE:
            break
        model = halved
    return replace(study, model=model)


def prospect_of(study: BaseTrendStudy, earlier: Sequence[Observations], run: Run) -> Prospect:
    """The study's prospect. Its draws are taken one by one, or else on the `run`'s cluster."""
    with study.document.at(""):
        if not study.years or not len(study.candidates):
            raise InputError("a design needs `years` in [observation], and [candidates]")
        if not TREND_NAMES & set(study.estimate):
            raise InputError("expected `r` or `trend` to be estimated, as in { value = 0 }")
        made = [years_and_days(part.visits.start, study.calendar)[0] for part in earlier]
        if (count := len(np.unique(np.concatenate([study.years, *made])))) > 1:
            require_years(count, study.estimate)
        draws = study.draws or [study.values]
        setting = (study.model, study.estimate, earlier, study.visits, len(study.days))
        each = partial(run_each, workers=1, scheduler=run.scheduler, label="draws")
        (first,) = each(partial(_under_draw, *setting), draws[:1])
        if not TREND_NAMES & set(first.parameters):
            raise NotIdentifiableError("visits in the first year alone cannot estimate a trend")
        every = [first, *each(partial(_under_draw, *setting, names=first.parameters), draws[1:])]
    arrays = ("jacobians", "shared", "prior", "weights")
    stacks = {name: np.array([getattr(one, name) for one in every]) for name in arrays}
    return first._replace(**stacks)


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
