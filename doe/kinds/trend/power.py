"""The power of a trend's programmes, as that of the fit's own interval."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from threadpoolctl import threadpool_limits

from ....models.fitting.panels import Detectability, critical_value, power_of, rotation
from ....models.fitting.result import LEVEL
from ....models.model import Visits
from ....models.observation.families import Values
from ....models.observation.links import normal_nodes
from ....models.parameters import Parameter
from ....models.trend.dynamics import (
    DEVIATIONS,
    course,
    require_years,
    trend_error,
    trend_gradient,
    trend_of,
)
from ....models.trend.inference import Laplace, Outlook
from ....models.trend.result import YearContrasts, Z
from ....models.trend.units import Units
from ....solvers.grid import Flags, Floats, Indices
from ....solvers.latent.posterior import posterior_of
from ....solvers.rank import covariance_from
from ....solvers.runtime.errors import InputError, warn
from ....solvers.runtime.parallel import run_each
from ...report.style import joined, number
from ...results.power import Confirmation
from ...studyfile.schema import PowerTable, Programme
from ..common.monitoring import Monitoring, repeats_to_compare, require_times
from ..common.prior import centred
from ..common.programme import require_panels
from ..study import Run, require_stated
from .schedules import on_fine_mesh
from .study import TREND_NAMES, BaseTrendStudy

# Occupancy is averaged over so many plots.
_TYPICAL_PLOTS = 200


def plots_in_turn(study: BaseTrendStudy) -> Indices:
    """The candidates in the order in which programmes take them: any fixed ones, then at random."""
    sites, settings = study.candidates, study.settings
    with study.document.at("design"):
        fixed, excluded = sites.index(settings.fixed), sites.index(settings.excluded)
    others = np.setdiff1d(np.arange(len(sites)), [*fixed, *excluded])
    return np.r_[fixed, np.random.default_rng(settings.seed).permutation(others)].astype(np.intp)


def schedule_of(study: BaseTrendStudy, programme: Programme) -> Flags:
    """Whether the `programme` surveys each candidate (row) in each planned year."""
    order = plots_in_turn(study)
    require_panels(programme, len(study.years), len(order))
    schedule = np.zeros((len(study.candidates), len(study.years)), bool)
    schedule[order[: programme.sites]] = rotation(
        programme.sites, len(study.years), programme.every
    )
    return schedule


def as_programme(study: BaseTrendStudy) -> BaseTrendStudy:
    """The study with the visits of any `programme`: on the first of its days, or on those again."""
    if study.settings.programme is None:
        return study
    count = study.settings.programme.visits
    days = sorted(np.resize(study.days, count).tolist())
    cost = study.settings.cost
    cost = ("cost" if "cost" in study.candidates.attributes else 1) if cost is None else cost
    changes = {"cost": f"({cost}) * {count} / {len(study.days)}", "pareto": False, "budget": None}
    return replace(
        study,
        days=days,
        visits=study.model.visits(study.candidates, study.years, days),
        settings=study.settings.model_copy(update=changes),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class TrendMonitoring(Monitoring):
    """Each programme is of the very plots that its plan would have."""

    replicates = 100  # each is a whole fit
    most_times = 40

    study: BaseTrendStudy  # pyright: ignore[reportIncompatibleVariableOverride]
    _truths: dict[float, Values] = field(default_factory=dict, init=False)

    @cached_property
    def _order(self) -> Indices:
        return plots_in_turn(self.study)

    @cached_property
    def prices(self) -> Floats:
        """The study's `cost` is that of all the `days` of a year."""
        return Monitoring.prices.func(self) / [1, len(self.study.days)]

    def prices_of(self, sites: int) -> Floats:
        return self.prices[self._order[:sites]]

    def over(self, count: int) -> Self:
        years = super().over(count).times.round().astype(int)
        return replace(self, times=years, study=replace(self.study, years=years.tolist()))

    def visit_counts(self, asked: list[int] | None) -> list[int]:
        study = self.study
        is_unknown = bool(study.model.formulas[1].names & set(study.estimate))
        return repeats_to_compare(asked, len(study.days), is_unknown)

    def _visits(self, programme: Programme) -> Visits:
        study = self.study
        days = sorted(np.resize(study.days, programme.visits).tolist())
        plots = study.candidates.take(self._order[: programme.sites])
        due = rotation(programme.sites, len(study.years), programme.every)
        return study.model.visits(plots, study.years, days).take(due.repeat(len(days)))

    def _fall(self, decline: float) -> float:
        """The change in η from the first year to the last. Occupancy falls, and not its odds."""
        study = self.study
        if self.quantity != "occupancy":
            return float(np.log1p(-decline))
        plots = study.candidates.take(self._order[:_TYPICAL_PLOTS])
        states = [
            Units(study.model, study.model.visits(plots, year, study.days[:1])).at(study.values)
            for year in (study.years[0], study.years[-1])
        ]
        nodes, shares = normal_nodes(15)

        def occupancy(year: int, shift: float) -> float:
            spread = np.sqrt(states[year].prior.variances())
            return float(shares @ expit(states[0].mean + shift + nodes * spread).mean(axis=1))

        wanted = (1 - decline) * occupancy(0, 0)
        return float(np.asarray(brentq(lambda shift: occupancy(1, shift) - wanted, -60, 60)))

    def truth(self, decline: float) -> Values:
        """The study's values, with its level in the first year and the `decline` from then on.

        Where `phi` is estimated it makes the rate steady; else the decline builds up as it says.
        """
        if decline not in self._truths:
            study = self.study
            values = study.values
            ends = np.array([study.years[0], study.years[-1]]) - study.model.start
            names = ["alpha", *TREND_NAMES & values.keys()]
            free = ["phi"] if "phi" in study.estimate else []
            rho = values["rho"]

            def at(level: float, slope: float) -> dict[str, float]:
                there = values | dict(zip(names, (level, slope), strict=True))
                return there | dict.fromkeys(free, -trend_of(there) * rho / (1 - rho))

            base, *units = (course(at(*each), ends).mean for each in ((0, 0), (1, 0), (0, 1)))
            wanted = course(values, ends).mean[0] + np.array([0, self._fall(decline)])
            solved = np.linalg.solve((np.array(units) - base).T, wanted - base)
            self._truths[decline] = at(*solved.tolist())
        return self._truths[decline]

    def _test(self, programme: Programme, values: Values) -> tuple[float, Floats, float]:
        """The trend's error, its critical values at 5 %, and what `alpha` multiplies those by."""
        study = self.study
        # The fields' covariance tells these apart from the mean, so they cost the trend nothing.
        names = tuple(k for k in study.estimate if k not in ("rho", "range", "kappa", *DEVIATIONS))
        critical = np.array([Z])
        with threadpool_limits(1):
            outlook = Outlook(study.model, values, names, self._visits(programme))
            work = outlook.work
            posterior = posterior_of(outlook.state.prior, work.weights)
            information = work.mean_information(posterior)
            if not np.isfinite(error := trend_error(values, names, covariance_from(information))):
                return np.inf, critical, np.inf
            if "sigma_year" in study.estimate:
                sd = values["sigma_year"]
                if not len(years := YearContrasts.of(outlook.units, posterior, work, names, sd)):
                    return np.inf, critical, np.inf
                critical = years.reaches(trend_gradient(values, names), error, sd) / error
        squares = critical**2
        freedom = 2 * squares.mean() ** 2 / squares.var() if squares.var() else np.inf
        freedom = max(freedom, len(self.times) - 3, 1)
        factor = critical_value(self.alpha, freedom) / critical_value(1 - LEVEL, freedom)
        return error, critical, factor

    def detectability(self, programme: Programme, decline: float) -> Detectability:
        values = self.truth(decline)
        error, critical, factor = self._test(programme, values)
        return Detectability(
            float(power_of(trend_of(values) / error, factor * critical).mean()), error
        )

    def ceiling(self, decline: float) -> float:
        study = self.study
        if not (sd := study.values["sigma_year"]):
            return 1.0
        values = self.truth(decline)
        years = np.array(study.years) - study.model.start
        names = [name for name in ("phi", "alpha", *TREND_NAMES) if name in study.estimate]
        centre = course(values, years).mean
        terms = np.array([course({**values, k: values[k] + 1}, years).mean - centre for k in names])
        terms = terms[terms.any(axis=1)]
        error = sd * np.linalg.pinv(terms.T / abs(terms).max(axis=1))[-1] / abs(terms[-1]).max()
        freedom = len(years) - len(terms) if "sigma_year" in study.estimate else np.inf
        size = values[names[-1]] / float(np.linalg.norm(error))
        return float(power_of(size, critical_value(self.alpha, freedom), freedom))

    def confirm(
        self, programme: Programme, decline: float, count: int | None, seed: int, run: Run
    ) -> Confirmation:
        count = count or self.replicates
        truth = self.truth(decline)
        free = centred(self.study.parameters, truth)
        inference = Laplace(
            self.study.model, {**truth, **{k: free[k] for k in self.study.estimate}}
        )
        factor = self._test(programme, truth)[2]
        simulate = partial(_rejected, inference, truth, self._visits(programme), factor, seed)
        where = {"workers": run.workers, "scheduler": run.scheduler, "processes": count > 20}
        rejected = list(run_each(simulate, range(count), label="replicates", **where))
        return Confirmation(count, *np.mean(rejected, axis=0).tolist())

    @property
    def effects(self) -> dict[str, float]:
        return {name: self.study.values[name] for name in DEVIATIONS if name in self.study.values}

    @property
    def quantity(self) -> str:
        return "occupancy" if self.study.model.family.name == "bernoulli" else "abundance"

    def assumptions(self) -> list[str]:
        sizes = joined([f"{name} = {number(sd, 2)}" for name, sd in self.effects.items()])
        earlier = " The `earlier` years are not counted." * bool(self.study.settings.earlier)
        return [
            f"The standard deviations are {sizes}. The test is the interval that `fit` gives the "
            f"trend, and the plots are drawn at random.{earlier}"
        ]


def _rejected(
    inference: Laplace, truth: Values, visits: Visits, factor: float, seed: int, number: int
) -> tuple[bool, bool]:
    """Whether one simulated programme rejects a trend of 0, and the true one.

    The second is a false alarm, and saves as many fits again. A fit that fails rejects neither.
    """
    observed = inference.simulate(truth, visits, np.random.default_rng([seed, number]))
    try:
        fit = inference.fit(visits, observed, thorough=False)
    except (InputError, np.linalg.LinAlgError):
        return False, False
    value, error = fit.trend
    reach = factor * fit.critical_value * error if fit.converged else np.inf
    return abs(value) > reach, abs(value - trend_of(truth)) > reach


def trend_monitoring(study: BaseTrendStudy, table: PowerTable) -> TrendMonitoring:
    """`Kind.monitoring` for a trend."""
    require_times(study, "years", len(study.years))
    require_stated(study)
    if table.site_by_time is not None:
        with study.document.at("power.site_by_time"):
            raise InputError("`site_by_time` does not apply to a trend, which has `sigma_E` for it")
    slope = {k: Parameter(study.values[k]) for k in TREND_NAMES & study.values.keys()}
    study = replace(study, parameters={**study.parameters, **slope})
    with study.document.at("observation.years"):
        require_years(len(study.years), study.estimate)
    if study.has_unknown_years and not study.settings.prior:
        warn(
            "nothing says how much whole years differ, so the power is for years that turn out not "
            "to, and is too high if they do. Give a guess such as sigma_year = { value = 0.1 }."
        )
    study = on_fine_mesh(study) if study.settings.refine else study
    return TrendMonitoring(study=study, times=np.array(study.years), alpha=table.alpha)
