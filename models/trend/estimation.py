"""Finding the maximum of a marginal likelihood, and the Hessian there."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from threadpoolctl import threadpool_limits

from ...solvers.grid import Flags, Floats
from ...solvers.optimiser import Minimum
from ...solvers.rank import covariance_from
from ...solvers.runtime.errors import Cause, Caveat, InputError, SolverError
from ..fitting.bounds import ANY, CHANCE, Bounds, Role, bounds_of, domains, factor_of_detection
from ..fitting.result import LEVEL
from ..model import Visits
from ..parameters import Parameters, best_guess, estimated
from . import diagnostics
from .diagnostics import about_mesh
from .dynamics import (
    DEVIATIONS,
    LEAST_SIGMA_E,
    NAMES,
    Limits,
    TrendCoordinates,
    limits_of,
    own_limits,
    require_years,
    trend_error,
)
from .gompertz import Gompertz
from .marginal import TrendPosition, TrendSearch, checked, require_detectable
from .result import TrendFit, TrendSurface, YearContrasts, Z, trend_at_nodes, trend_covariance
from .units import Units

_GAIN = 1e-6  # in log-likelihood, which leaves the estimates within 0.0015 standard errors
_ROUGH_GAIN = 0.3  # and this within one
_FIRST_YEARS = 5  # enough to show rho


def summit(marginal: TrendSearch, start: Floats) -> Minimum:
    """The maximum of the likelihood within its bounds.

    A factor's work grows as the cube of the years, so a large survey's first years are fitted for
    next to nothing. Starting from their estimates saves about half of the dear steps.
    """
    units = marginal.units
    if units.dear and len(units.years) >= 2 * _FIRST_YEARS:
        rows = units.layout.year[units.unit] < _FIRST_YEARS
        early = Units(units.model, units.visits.take(rows))
        with suppress(SolverError):
            first = TrendSearch(early, marginal.observed[rows], marginal.coordinates, marginal.box)
            rough = first.summit(start, _ROUGH_GAIN)
            # Without sigma_E, or on another bound, those years say too little to be trusted.
            held = set(np.array(marginal.coordinates.names)[rough.on_bound])
            if rough.converged and held <= set(DEVIATIONS) - {"sigma_E"}:
                best = marginal.summit(rough.point, _GAIN)
                if best.converged:
                    return best
    return marginal.summit(start, _GAIN)


METHOD = "maximum marginal likelihood (Laplace approximation)"
INTERVALS = "Wald, on the log scale for the range and the atanh scale for rho"
_FEW_YEARS = ", allowing for few years"
_COLLAPSED = 1.001 * LEAST_SIGMA_E  # a standard deviation up to this is zero, but for rounding
_FLAT = Caveat(
    "the likelihood is flat or bent the wrong way at the estimates, so the standard errors come "
    "from its expected curvature and are rough.",
    Cause.FRAGILE,
)


def maximise(
    model: Gompertz,
    parameters: Parameters,
    visits: Visits,
    observed: ArrayLike,
    rows: Sequence[str] = (),
    *,
    bounds: Bounds = None,
    thorough: bool = True,
) -> TrendFit:
    """The fit, from the parameters' values. `rows` names the visits in errors."""
    units = Units(model, visits)
    values = best_guess(parameters)
    sd = model.family.dispersion
    observed = checked(units, observed, rows)
    require_detectable(units, units.at(values), observed, rows)
    if not (limits := limits_of(_bounds(model, parameters, bounds), values, model.mesh, sd)):
        raise InputError("there is no parameter to estimate; give one as a `Parameter`")
    if np.ptp(observed) == 0:
        raise InputError(f"every value is {observed[0]:g}, which says nothing of a trend")
    if len(units.years) < 2 and limits.keys() & {"r", "trend"}:
        raise InputError(
            f"all visits are in {model.start + units.years[0]}; a trend needs more years"
        )
    require_years(len(units.years), limits)
    coordinates = TrendCoordinates.for_search(values, limits, sd)
    ends = [{"rho": 0.0} | {name: pair[k] for name, pair in limits.items()} for k in (0, 1)]
    lower, upper = (coordinates.point(end) for end in ends)
    # numpy and scipy each bring their own pool of threads, which spin against each other here.
    with threadpool_limits(1):
        marginal = TrendSearch(
            units, observed, coordinates.anchored(limits, units.years), (lower, upper)
        )
        best = summit(marginal, marginal.coordinates.point(values))
        held = (best.point <= lower) | (best.point >= upper)
        point = coordinates.point(marginal.coordinates.natural(best.point))
        mode = marginal.at(best.point).mode
        marginal = TrendSearch(units, observed, coordinates, marginal.box)
        here = marginal.evaluate(np.where(held, best.point, point), mode=mode)
        own = own_limits(values, model.mesh, sd)
        return _conclude(marginal, here, best.converged, limits, own, held, thorough)


def _bounds(model: Gompertz, parameters: Parameters, bounds: Bounds) -> Limits:
    """The `bounds` that are asked for, or else those of the formulas' roles."""
    if isinstance(bounds, str):
        return bounds_of(parameters, bounds)
    detection = factor_of_detection(model.detection, parameters)
    if model.family.name == "bernoulli":
        detection = Role(model.detection, CHANCE)
    roles = [Role(model.covariates), detection]
    spans = dict.fromkeys(NAMES, ANY) | domains(roles, parameters, model.landscape)
    free = {name: spans[name] for name in estimated(parameters) if name in spans}
    return bounds_of(parameters, {**free, **(bounds or {})})


def _conclude(
    marginal: TrendSearch,
    here: TrendPosition,
    converged: bool,
    limits: Limits,
    own: Limits,
    held: Flags,
    thorough: bool,
) -> TrendFit:
    units = marginal.units
    model = units.model
    coordinates = marginal.coordinates
    names = np.array(coordinates.names)
    values = here.state.values
    collapsed = held & [k in DEVIATIONS and values[k] <= _COLLAPSED for k in limits]
    # The user cannot widen the model's own limits, so these are not reported as bounds.
    own_end = [np.isclose(values[k], own.get(k, np.nan), atol=0).any() for k in limits]
    limited = collapsed | held & own_end
    remarks = [*diagnostics.about_limits(units, values, names[limited].tolist())]
    remarks += diagnostics.about_memory(values, limits)
    curvature = here.curvature
    free = np.flatnonzero(~collapsed)
    guide = np.diag(abs(here.point).clip(1) ** -2)
    hessian = marginal.hessian(here, ~collapsed, guide, trend_at_nodes)
    slopes = hessian.slopes[:, free]
    inner = covariance_from(curvature[np.ix_(free, free)])
    # Differences cannot show that a direction is exactly flat; the average information can.
    lost = np.isnan(np.diag(inner))
    observed = covariance_from(hessian.matrix[np.ix_(free, free)])
    if not lost.any() and np.isfinite(observed).all():
        inner = observed
    elif not lost.any():
        remarks.append(_FLAT)
    jacobian = coordinates.jacobian(here.point)[np.ix_(free, free)]
    covariance = np.zeros((len(names),) * 2)
    inner = np.nan_to_num(inner)
    covariance[np.ix_(free, free)] = jacobian @ inner @ jacobian.T
    unknown = free[(jacobian[:, lost] != 0).any(axis=1)]
    covariance[unknown] = covariance[:, unknown] = np.nan
    for k in np.flatnonzero(collapsed):
        # The likelihood is even in σ, so at zero its curvature is twice the slope in σ².
        reach = max(2 * here.gradient[k], Z * max(curvature[k, k], 0) ** 0.5 / 1.5)
        scale = 1 - values["rho"] if names[k] in coordinates.ratios else 1
        covariance[k, k] = scale**2 / reach if reach > 0 else np.nan
    estimates = {name: float(values[name]) for name in limits}
    cautious = covariance
    intervals = {}
    if "sigma_year" in limits:
        sd = values["sigma_year"]
        years = _among_years(marginal, here, limits["sigma_year"])
        followed = years.response[free] @ years.response[free].T
        shared = np.zeros_like(covariance)
        shared[np.ix_(free, free)] = jacobian @ followed @ jacobian.T
        inner = inner + (years.sd**2 - sd**2) * followed
        cautious = covariance + (years.cautious_sd**2 - sd**2) * shared
        covariance = covariance + (years.sd**2 - sd**2) * shared
        estimates["sigma_year"] = years.sd
        intervals["sigma_year"] = years.interval
    surface = None
    if thorough:
        remarks += about_mesh(marginal, here, np.flatnonzero(~held), covariance)
        remarks += diagnostics.about_setting(units, values, limits)
        remarks += diagnostics.about_start(
            units, values, trend_error(values, [*limits], covariance)
        )
        remarks += diagnostics.about_data(marginal, here)
        order = model.mesh.order
        pairs = trend_covariance(here)
        pairs += ((slopes @ inner)[order.rows] * slopes[order.columns]).sum(axis=1)
        if np.isin(names[free[lost]], ["r", "trend"]).any():
            pairs[:] = np.nan
        surface = TrendSurface(model.mesh, trend_at_nodes(here), pairs)
    errors = dict(zip(limits, np.sqrt(np.diag(cautious)).tolist(), strict=True))
    for name in limits.keys() - intervals.keys():
        ends = np.clip(interval(name, values[name], errors[name]), *limits[name])
        intervals[name] = float(ends[0]), float(ends[1])
    return TrendFit(
        estimates=estimates,
        covariance=covariance,
        log_likelihood=here.mode.log_likelihood,
        converged=converged,
        observations=len(units.visits),
        known={name: value for name, value in values.items() if name not in limits},
        bounds=dict(limits),
        on_bound=tuple(names[held & ~limited].tolist()),
        given_intervals={name: intervals[name] for name in limits},
        interval_method=INTERVALS + _FEW_YEARS * ("sigma_year" in limits),
        degrees_of_freedom=_freedom(
            *(trend_error(values, [*limits], c) for c in (covariance, cautious))
        ),
        fitted=units.means(here.state, here.mode.latent),
        method=METHOD,
        warnings=remarks,
        surface=surface,
    )


class _AmongYears(NamedTuple):
    """The `sd` among years and its `interval`, the sd for other intervals, and what follows it."""

    sd: float
    interval: tuple[float, float]
    cautious_sd: float
    response: Floats


def _among_years(
    marginal: TrendSearch, here: TrendPosition, limits: tuple[float, float]
) -> _AmongYears:
    likeliest = here.state.values["sigma_year"]
    names = marginal.coordinates.names
    years = YearContrasts.of(marginal.units, *here.scoring(), names, likeliest)
    if not len(years):
        raise InputError(
            "the formulas leave no difference among these years from which to estimate "
            "sigma_year; state it as a number in [parameters], 0 for no good or bad years"
        )
    contrasts = here.mode.terms.score @ years.readings
    variances = years.variance(contrasts, len(years)), years.cautious_variance(contrasts)
    sd, cautious = np.sqrt(variances).clip(likeliest, max(likeliest, limits[1])).tolist()
    low, high = np.clip(years.interval(contrasts), *limits).tolist()
    return _AmongYears(sd, (min(low, sd), max(high, sd)), cautious, years.response)


def _freedom(error: float, cautious: float) -> float:
    """The degrees of freedom that give an `error` the normal interval of a `cautious` one."""
    if not cautious > error * (1 + 1e-6) > 0:
        return np.inf
    return float(special.stdtridf((1 + LEVEL) / 2, Z * cautious / error))


def interval(name: str, value: float, error: float) -> tuple[float, float]:
    """The 95 % interval of a parameter, inside the values that it can take."""
    reach = Z * error * np.array([-1, 1])
    if name == "rho":
        ends = np.tanh(np.arctanh(value) + reach / (1 - value**2))
    elif name in ("kappa", "range"):
        ends = value * np.exp((reach / value).clip(-50, 50))
    elif name in DEVIATIONS and value < reach[1]:
        # The error of σ grows without limit as σ nears 0, but that of σ² does not. This end meets
        # Wald's where the lower end reaches 0.
        collapsed = value <= _COLLAPSED
        ends = 0, value + reach[1] if collapsed else (value**2 + 3 * value * reach[1]) ** 0.5
    else:
        ends = value + reach
    return float(ends[0]), float(ends[1])
