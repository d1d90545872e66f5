"""What each plot would tell of the trend in each planned year."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ....models.interface import Values, Visits
from ....models.readers.observations import Observations
from ....models.trend.dynamics import DEVIATIONS, require_years
from ....models.trend.gompertz import Gompertz
from ....models.trend.outlook import Outlook
from ....models.trend.resolution import finer
from ....models.trend.seasons import years_and_days
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import InputError, NotIdentifiableError, listed
from ....solvers.runtime.parallel import run_each
from ...criteria.criterion import Criterion
from ...information.correlated import CorrelatedInformation
from ...verbs.study_data import Run
from .data import TREND_NAMES, TrendData, read_tables, with_earlier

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


def earlier_of(study: TrendData) -> list[Observations]:
    """The observations under `earlier` in `[design]`."""
    with study.document.at("design.earlier"):
        files = {name: study.document.file(name) for name in study.settings.earlier}
        parts, _ = read_tables(study, files)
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


def on_fine_mesh(study: TrendData) -> TrendData:
    """The study on a mesh that does not move the trend's error from plots spread over the map."""
    if len(study.years) < 2 or not len(study.candidates):
        return study
    plots = np.random.default_rng(0).permutation(len(study.candidates))[:_TRIAL_PLOTS]
    visits = study.model.visits(study.candidates.take(plots), study.years, study.days)
    names = ["alpha", *TREND_NAMES & study.values.keys()]

    def error_on(model: Gompertz) -> float:
        with threadpool_limits(1):
            return float(Outlook(model, study.values, names, visits).covariance()[1, 1] ** 0.5)

    model = study.model
    error = None
    while (halved := finer(model, len(study.years))) is not None:
        before, error = error or error_on(model), error_on(halved)
        if not abs(error / before - 1) > _SLIGHT_CHANGE:
            break
        model = halved
    return replace(study, model=model)


def prospect_of(study: TrendData, earlier: Sequence[Observations], run: Run) -> Prospect:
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
