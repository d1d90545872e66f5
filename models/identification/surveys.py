"""From raw surveys to estimates: kriging, the habitat GLM, the reduced model and a polish."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
from scipy import sparse

from ...solvers.grid import Floats
from ...solvers.runtime.errors import (
    Cause,
    FieldplanWarning,
    InputError,
    SolverError,
    did_you_mean,
    located,
    warn,
)
from ...solvers.runtime.parallel import run_each
from ..fitting.estimation import maximise
from ..fitting.likelihood import Likelihood
from ..fitting.result import Fit
from ..model import Visits
from ..observation.families import Binomial, Values
from ..observation.samplers import by_sampler
from ..observation.survey import SurveyModel
from ..parameters import Parameter, Parameters, best_guess
from ..populations.coefficients import class_tables
from ..populations.reaction_diffusion import ReactionDiffusion
from ..space.footprints import cell_weights
from ..space.landscape import Landscape
from .engine import Identification, Start, identify_on_modes
from .galerkin import FEWEST_MAPS
from .joint import JointFitError, fit_jointly, random_groups
from .maps import DensityMaps, Variogram, fit_percent, fit_variogram, krige
from .readings import Readings
from .rivals import HabitatModel, fit_habitat
from .varying import polish_on_maps, simulate_volumes, started_from, with_layers

Polish = Literal["joint", "none", "maps", "counts"]


@dataclass(frozen=True)
class Scheduling:
    """The layer `name` is min(û, `cap`)/`cap`, for the density û of a GLM on the `covariates`."""

    name: str
    covariates: Sequence[str]
    cap: float
    window: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Procedure:
    """The choices on the way from surveys to estimates. The first six are those of `identify`.

    `future` holds further times at which the scheduling variable is wanted, and `groups` is the
    number of groups of sites for the jackknife.
    """

    modes: int | None = None
    start: Start = "both"
    signs: bool = True
    skip: int | None = None
    nudges: int = 2
    seed: int = 0
    variogram: Variogram | None = None
    scheduling: Scheduling | None = None
    polish: Polish = "joint"
    groups: int = 20
    future: Sequence[float] = ()

    def __post_init__(self) -> None:
        if self.polish not in (known := get_args(Polish)):
            raise InputError(f"unknown polish {self.polish!r}{did_you_mean(self.polish, known)}")


@dataclass(frozen=True, eq=False)
class Surveys:
    """Observations by survey: each has the `time` of its map, and a mean of `exposure`·density."""

    visits: Visits
    observed: Floats
    exposure: Floats
    time: Floats

    @property
    def xy(self) -> Floats:
        """The place of each observation."""
        return self.visits.sites.xy[self.visits.site]

    def take(self, rows: np.ndarray) -> "Surveys":
        """These observations only."""
        parts = self.observed[rows], self.exposure[rows], self.time[rows]
        return Surveys(self.visits.take(rows), *parts)

    def weights_on(self, landscape: Landscape) -> sparse.csr_array:
        """The matrix (sites, cells) that gives the mean density at each site."""
        weights = cell_weights(self.visits.sites, landscape)
        return sparse.csr_array(sparse.diags_array(1 / weights.sum(axis=1)) @ weights)

    @property
    def readings(self) -> Readings:
        """The same observations, of which those at one place may share their errors."""
        columns = self.visits.site, self.time, self.observed, self.exposure
        return Readings(self.weights_on, *columns, np.ones(len(self.time)), self.xy)

    def expected(self, population: ReactionDiffusion, maps: DensityMaps) -> Floats:
        """Each observation's mean, were the density that of the latest map up to its time."""
        cells = np.nan_to_num(maps.values).reshape(len(maps.times), -1)
        means = self.weights_on(population.landscape) @ cells.T
        index = np.searchsorted(maps.times, self.time, "right") - 1
        return self.exposure * means[self.visits.site, index]


def surveys_of(
    model: SurveyModel,
    parameters: Parameters,
    visits: Visits,
    observed: Floats,
    rows: Sequence[str] = (),
    period: float | None = None,
) -> Surveys:
    """Sort observations into surveys: by their times, or into spans of one `period`.

    The spans begin at 0, and each survey has the mean time of its visits.
    """
    likelihood = Likelihood(model, parameters, visits, observed, rows)
    families = [each.family for each, _ in by_sampler(model.observation, visits.sites)]
    if any(isinstance(family, Binomial) for family in families):
        raise InputError("presence or absence cannot be kriged into densities; use `fieldplan fit`")
    options: dict[str, Any] = {"by_class": class_tables(model.population)}
    options["start_time"] = float(visits.start.min())
    flat = (ReactionDiffusion(model.population.landscape, initial=u, **options) for u in (1, 7))
    one, seven = (
        SurveyModel(still, model.observation).predict(best_guess(parameters), visits).mean
        for still in flat
    )
    if (wrong := ~((one > 0) & np.isclose(seven, 7 * one, rtol=1e-6, atol=0))).any():
        raise InputError(
            f"{likelihood.where(int(wrong.argmax()))}: to be kriged into densities, the mean of "
            "an observation must be a positive multiple of u; use `fieldplan fit` for other means"
        )
    time = (visits.start + visits.end) / 2
    if period is not None:
        span = np.unique(np.floor(time / period + 1e-9), return_inverse=True)[1]
        time = (np.bincount(span, time) / np.bincount(span))[span]
    return Surveys(visits, likelihood.observed, one, time)


@dataclass(frozen=True, eq=False)
class SurveyFit:
    """What each step gave. `population` has the scheduling variable, and `values` are the last.

    `estimates` are those of the polish if there is one, and otherwise those of `identification`.
    `joint` is the polish of that name, with its standard errors.
    """

    variogram: Variogram
    maps: DensityMaps
    habitat: HabitatModel | None
    population: ReactionDiffusion
    identification: Identification
    estimates: dict[str, float]
    converged: bool
    on_bound: Sequence[str]
    joint: Fit | None = None

    @property
    def values(self) -> dict[str, float]:
        """Every parameter."""
        return self.identification.values | self.estimates


def carry_out(
    procedure: Procedure,
    model: SurveyModel,
    parameters: Parameters,
    surveys: Surveys,
    like: SurveyFit | None = None,
) -> SurveyFit:
    """Run every step. Given an outcome `like` this one, keep its choices and start at its ends."""
    population = model.population
    if not isinstance(population, ReactionDiffusion):
        raise InputError("only a population that moves by diffusion and drift can be identified")
    land = population.landscape
    seen = (surveys.xy, surveys.time)
    with located("kriging"):
        densities = surveys.observed / surveys.exposure
        variogram = procedure.variogram or fit_variogram(*seen, densities)
        maps = krige(land, *seen, densities, variogram)
    habitat = None
    if (rule := procedure.scheduling) is not None:
        options = {"exposure": surveys.exposure, "window": rule.window}
        habitat = fit_habitat(land, rule.covariates, *seen, surveys.observed, **options)
        times = np.union1d(maps.times, procedure.future)
        population = with_layers(population, {rule.name: habitat.scheduling(land, times, rule.cap)})
    if like is None:
        choices = [getattr(procedure, name) for name in ("modes", "start", "signs", "skip")]
        choices += [procedure.nudges, procedure.seed]
        final = procedure.polish != "joint"
        rough = identify_on_modes(population, parameters, maps, *choices, final=final)
    elif procedure.polish == "none":
        old = like.identification
        kept = old.reduced.modes, "values", procedure.signs, old.skipped, 0, procedure.seed
        rough = identify_on_modes(
            population, _at(parameters, old.values, old.estimates), maps, *kept
        )
    else:
        rough = like.identification
    steps = variogram, maps, habitat, population, rough
    if procedure.polish == "none":
        return SurveyFit(*steps, rough.estimates, rough.converged, rough.on_bound)
    values = (like or rough).values
    names = list(rough.estimates)
    if procedure.polish == "joint":
        first = procedure.skip or 0
        readings = surveys.readings.since(maps.times[first])
        given = readings, maps.values[first], rough.guesses(parameters)
        fit = fit_jointly(population, parameters, names, *given, procedure.groups, procedure.seed)
        return SurveyFit(*steps, dict(fit.estimates), fit.converged, fit.on_bound, fit)
    try:
        if procedure.polish == "maps":
            best = polish_on_maps(population, parameters, maps, values, names, rough.skipped)
            held = [name for name, flag in zip(names, best.on_bound, strict=True) if flag]
            estimates = dict(zip(names, best.point.tolist(), strict=True))
            return SurveyFit(*steps, estimates, best.converged, held)
        # A count where the first map is exactly 0 would be impossible, whatever the parameters.
        floored = replace(maps, values=np.maximum(maps.values, 1e-9 * np.nanmax(maps.values)))
        full = SurveyModel(started_from(population, floored, rough.skipped), model.observation)
        begin = maps.times[rough.skipped]
        later = surveys.take((surveys.time > begin) & (surveys.visits.start >= begin))
        names += [str(family.dispersion) for family, _ in full.families(later.visits)]
        likelihood = Likelihood(full, _at(parameters, values, names), later.visits, later.observed)
        fit = maximise(likelihood, "ranges", thorough=False)
    except SolverError as error:
        raise SolverError(
            f"the full model cannot be polished from the reduced estimates: {error}. Bounds can "
            "keep a rate positive, as in D_poor * (1 - H) + D_good * H with min = 0 for both"
        ) from None
    return SurveyFit(*steps, dict(fit.estimates), fit.converged, fit.on_bound)


def _at(parameters: Parameters, values: Values, free: Sequence[str] | Values) -> Parameters:
    """The parameters at these values; only those that are `free` are still to be estimated."""
    return {
        name: Parameter(values[name], given.min, given.max)
        if name in free and isinstance(given, Parameter)
        else values[name]
        for name, given in parameters.items()
    }


# With under this share of the refits, those that remain are too select to show the spread.
_FEWEST_REFITS = 0.75


def jackknife(
    procedure: Procedure,
    model: SurveyModel,
    parameters: Parameters,
    surveys: Surveys,
    outcome: SurveyFit,
) -> tuple[Floats, int]:
    """The covariance of the estimates, and its degrees of freedom.

    Every step from the kriging on is repeated without each random group of sites in turn. So the
    unit of data is a site with all its visits, never a pixel, and the error of the first map and
    of a fitted H is included. Bias, such as that of kriging's smoothing, is not.
    """
    group = random_groups(surveys.xy, procedure.groups, procedure.seed)
    groups = int(group.max()) + 1

    def without(number: int) -> list[float] | str:
        try:
            refit = carry_out(procedure, model, parameters, surveys.take(group != number), outcome)
        except InputError as error:
            return str(error)
        return [refit.estimates[name] for name in outcome.estimates]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FieldplanWarning)
        ends = list(run_each(without, range(groups), workers=1, label="standard errors"))
    points = np.array([end for end in ends if not isinstance(end, str)])
    if failures := [end for end in ends if isinstance(end, str)]:
        text = f"{len(failures)} of {groups} refits without a group of sites failed ({failures[0]})"
        if len(points) < _FEWEST_REFITS * groups:
            raise InputError(f"there are no standard errors: {text}")
        warn(f"the standard errors may be too small: {text}")
    gaps = points - points.mean(axis=0)
    gaps[:, np.ptp(points, axis=0) == 0] = 0
    return gaps.T @ gaps * (groups - 1) ** 2 / (groups * (len(points) - 1)), len(points) - 1


def _glm_means(
    outcome: SurveyFit, covariates: Sequence[str], seen: Surveys, wanted: Surveys
) -> Floats:
    land = outcome.population.landscape
    habitat = outcome.habitat
    if habitat is None and (seen.observed < 0).any():
        return np.full(len(wanted.time), np.nan)
    data = seen.xy, seen.time, seen.observed
    habitat = habitat or fit_habitat(land, covariates, *data, exposure=seen.exposure)
    return wanted.exposure * habitat.predict(land, wanted.xy, wanted.time)


def _full_means(outcome: SurveyFit, index: int, wanted: Surveys) -> Floats:
    """The full model's means from map `index` on; NaN if it cannot be solved."""
    started = started_from(outcome.population, outcome.maps, index)
    try:
        maps = simulate_volumes(started, outcome.values, np.unique(wanted.time))
    except SolverError as error:
        warn(f"the full model cannot be solved at the estimates: {error}")
        return np.full(len(wanted.time), np.nan)
    return wanted.expected(outcome.population, maps)


def _reduced_means(outcome: SurveyFit, surveys: Surveys) -> Floats:
    """The reduced model's mean for each observation; NaN if it cannot run from the first map."""
    rough = outcome.identification
    try:
        return surveys.expected(outcome.population, rough.reduced.predict(rough.values))
    except SolverError:
        return np.full(len(surveys.time), np.nan)


def fits_of(surveys: Surveys, means: Mapping[str, Floats]) -> dict[str, float]:
    """The FIT of each of these `means` to the observations themselves."""
    return {name: fit_percent(surveys.observed, mean) for name, mean in means.items()}


def means_in_sample(
    outcome: SurveyFit, surveys: Surveys, covariates: Sequence[str]
) -> dict[str, Floats]:
    """Each observation's mean under each model, and under the kriged maps."""
    fitted = outcome.joint.fitted if outcome.joint else None
    if fitted is None or len(fitted) < len(surveys.time):  # it lacks any surveys that were skipped
        fitted = _full_means(outcome, 0, surveys)
    return {
        "reduced": _reduced_means(outcome, surveys),
        "full": fitted,
        "glm": _glm_means(outcome, covariates, surveys, surveys),
        "kriged": surveys.expected(outcome.population, outcome.maps),
    }


def fits_held_out(
    procedure: Procedure,
    model: SurveyModel,
    parameters: Parameters,
    surveys: Surveys,
    covariates: Sequence[str],
    count: int,
) -> dict[str, float]:
    """The FIT of forecasts of the last `count` surveys, with every step run without them.

    The full model starts from the last kriged map, which is also the forecast of no change.
    """
    times = np.unique(surveys.time)
    if len(times) - count < FEWEST_MAPS:
        raise InputError(
            f"holding out {count} of {len(times)} surveys would leave fewer than {FEWEST_MAPS} to "
            "identify from"
        )
    early, late = (
        surveys.take(side(surveys.time, times[-count])) for side in (np.less, np.greater_equal)
    )
    with located(f"without the last {count} surveys"):
        procedure = replace(procedure, future=times[-count:])
        try:
            outcome = carry_out(procedure, model, parameters, early)
        except JointFitError as error:
            warn(f"the surveys held out are forecast by the reduced model's estimates, as {error}")
            outcome = carry_out(replace(procedure, polish="none"), model, parameters, early)
    if not outcome.converged:
        warn(f"the fit without the last {count} surveys did not converge", Cause.NOT_CONVERGED)
    means = {
        "full": _full_means(outcome, -1, late),
        "glm": _glm_means(outcome, covariates, early, late),
        "kriged": late.expected(outcome.population, outcome.maps),
    }
    return fits_of(late, means)
