"""Reasons to doubt a Gompertz fit or design, and how far its mesh moves it.

Measuring how much the mesh moves the estimates, by one evaluation on another mesh.

The change in the likelihood's gradient gives a Newton step. The mesh's error falls as the square
of its spacing, which turns that step into the shift to a mesh with no error.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ...solvers.grid import Floats, Indices
from ...solvers.latent.prior import RANGE_TIMES_KAPPA
from ...solvers.rank import covariance_from
from ...solvers.runtime.errors import Cause, Caveat, InputError, listed
from ..fitting.refinement import with_bias
from ..model import Visits
from ..observation.families import Poisson, Values
from .dynamics import (
    LONGEST_RANGE,
    TrendCoordinates,
    course,
    kappa_of,
    trend_error,
    trend_gradient,
    trend_of,
)
from .gompertz import Gompertz, respaced
from .marginal import TrendPosition, TrendSearch
from .result import TrendFit
from .units import Units

_CHANCE = 0.01  # of a false alarm about whole years
_MANY_PLOTS = 0.1  # the share near an edge that is worth a warning
_FEW_YEARS = 3  # of presence or absence, below which a plot's own effect is barely seen
_LARGE_EFFECT = 1.0  # a sigma_plot beyond which simulations show the approximation's bias
_LONG_MEMORY = 0.9  # a rho at which the start takes over twenty years to fade
_FAIR_PART = 0.5  # of the trend's standard error
_RANK = 1e-6  # an eigenvalue below this, of a matrix with a unit diagonal, is no information
# Pearson's statistic needs counts that are not nearly all zero, and must pass its expectation both
# by a share that matters and by several of its standard deviations.
_LEAST_MEAN = 0.2
_LEAST_FREEDOM = 10
_EXCESS = 1.2
_DEVIATIONS = 4

_MEANINGS = {
    "sigma_E": "no local change from year to year, which leaves rho poorly determined",
    "sigma_O0": "no lasting differences between regions",
    "sigma_O1": "no differences in trend, so the map of local trend is flat and too certain",
    "sigma_plot": "no lasting differences between neighbouring plots",
}


def assumptions(values: Values) -> list[str]:
    """A sentence on the parameters that are 0 because the `values` leave them out, if any."""
    absent = [f"{name} ({text})" for name, text in _MEANINGS.items() if name not in values]
    return [f"These are not given, and so are 0: {'; '.join(absent)}."] if absent else []


def about_start(units: Units, values: Values, error: float) -> Iterator[Caveat]:
    """Whether a `phi` of 0 by default bends the mean by much of the trend's standard `error`."""
    if "phi" in values or len(units.years) < 2:
        return
    trend = trend_of(values)
    slope = np.polyfit(units.years, course(values, units.years).mean, 1)[0]
    if abs(trend - slope) > _FAIR_PART * error > 0:
        yield Caveat(
            f"phi is not given, so it is 0: the population is taken to be steady until "
            f"{units.model.start}, and its trend of {trend:.3g} a year to build up slowly, at "
            f"{slope:.3g} a year over the years surveyed. If it was not steady, estimate phi.",
            Cause.FRAGILE,
        )


def about_setting(units: Units, values: Values, estimate: Collection[str]) -> Iterator[Caveat]:
    """Whether the mesh's edge is far enough away, and the visits suit the nugget."""
    mesh = units.model.mesh
    reach = RANGE_TIMES_KAPPA / kappa_of(values)
    if (near := (mesh.clearance(units.layout.xy) < reach / 2).mean()) > _MANY_PLOTS:
        remedy = f"a margin of {reach:.3g} avoids that"
        if mesh.margin > reach / 2:
            remedy = 'if the species crosses the areas under `exclude`, set mesh = "grid"'
        yield Caveat(
            f"{near:.0%} of the plots are within half the range of the mesh's edge, which inflates "
            f"the fields' variance there; {remedy}."
        )
    if not units.occupancy:
        return
    if "sigma_plot" in estimate and len(units) < _FEW_YEARS * len(units.layout.xy):
        yield Caveat(
            "with under three years of presence or absence for each plot, sigma_plot is poorly "
            "determined and the Laplace approximation underestimates it; consider fixing it.",
            Cause.WEAK_SURVEY,
        )
    if "sigma_E" in estimate and values.get("sigma_plot", 0) > _LARGE_EFFECT:
        yield Caveat(
            "with presence or absence and large plot effects, the Laplace approximation tends to "
            "underestimate sigma_E, and with it a fit's standard error of the trend; `check` "
            "measures by how much.",
            Cause.FRAGILE,
        )


def about_limits(units: Units, values: Values, names: Collection[str]) -> Iterator[Caveat]:
    """What it means that the estimates `names` have reached the model's own limits."""
    for name in names:
        if name == "sigma_year":  # the intervals allow for what few years cannot show
            continue
        cause = Cause.ON_BOUND
        reach = RANGE_TIMES_KAPPA / kappa_of(values)
        if name in _MEANINGS:
            text = (
                f"{name} has collapsed to zero: the data show {_MEANINGS[name]}. The other "
                "standard errors take it as zero; fix it at a likely value to see what that hides."
            )
        elif name in ("range", "kappa") and reach < units.model.mesh.spacing:
            cause = Cause.COARSE
            text = (
                f"the mesh is too coarse for the range, which has dropped to {reach:.4g}: half the "
                "`spacing`, and the least that this mesh can show. Use a smaller `spacing`; or, if "
                "neighbouring plots are unrelated, fix the range and estimate sigma_plot."
            )
        elif name in ("range", "kappa"):
            text = (
                f"the range has grown to {reach:.4g}, {LONGEST_RANGE} times the width of the mesh, "
                "so the fields are the same everywhere; fix the range and estimate sigma_year."
            )
        else:
            text = (
                f"{name} has reached {values[name]:.4g}, the limit of what the model can take, "
                "where standard errors are only a guide; fix it at a likely value."
            )
        yield Caveat(text, cause)


def about_memory(values: Values, estimate: Collection[str]) -> Iterator[Caveat]:
    """Whether the estimate of ρ leaves the long-run trend out of the data's reach."""
    if "rho" in estimate and values["rho"] > _LONG_MEMORY:
        yield Caveat(
            "rho is near 1, so the population is far from its long-run trend r/(1 - rho), which "
            "the data can then say little about; consider fixing rho, or phi.",
            Cause.FRAGILE,
        )


def about_data(marginal: TrendSearch, here: TrendPosition) -> Iterator[Caveat]:
    """Signs of variation that the model leaves out, which would make the trend too certain."""
    units = marginal.units
    names = marginal.coordinates.names
    score = here.mode.terms.score
    posterior, work = here.scoring()
    if "sigma_year" not in names:
        # A score test of a free effect for each year, beyond what the fitted means can follow.
        ones = units.layout.in_year.toarray()
        columns = np.column_stack([ones, work.slopes[:, work.slopes.any(axis=0)]])
        whole = columns.T @ posterior.precision_times(columns)
        count = ones.shape[1]
        scale = np.diag(whole).clip(1e-300) ** -0.5
        whole *= np.outer(scale, scale)
        follow = whole[:count, count:] @ np.linalg.pinv(
            whole[count:, count:], 1e-10, hermitian=True
        )
        pull = scale * (columns.T @ score)
        sizes, axes = np.linalg.eigh(whole[:count, :count] - follow @ whole[count:, :count])
        along = (axes.T @ (pull[:count] - follow @ pull[count:]))[sizes > _RANK]
        statistic = (along**2 / sizes[sizes > _RANK]).sum()
        if len(along) and special.chdtrc(len(along), statistic) < _CHANCE:
            yield Caveat(
                f"whole years are better or worse than the model allows (chi-squared "
                f"{statistic:.1f} on {len(along)} d.f.), so the trend's standard error is too "
                "small; estimate sigma_year.",
                Cause.RESIDUAL_PATTERN,
            )
    if isinstance(units.model.family, Poisson):
        usable = work.weights > _LEAST_MEAN
        freedom = (1 - work.weights * here.mode.posterior.variances)[usable].sum()
        pearson = (score[usable] ** 2 / work.weights[usable]).sum()
        allowed = _EXCESS * freedom + _DEVIATIONS * abs(2 * freedom) ** 0.5
        if freedom > _LEAST_FREEDOM and pearson > allowed:
            spare = [] if "sigma_plot" in names else ["sigma_plot"]
            yield Caveat(
                f"overdispersion: the counts vary {pearson / freedom:.3g} times as much as the "
                "model allows, so standard errors may be too small; try "
                f"{listed([*spare, 'a finer mesh'])}, or Gaussian logarithms.",
                Cause.OVERDISPERSION,
            )


# A shift of this many standard errors takes a 95 % interval's coverage to 92 %, and so does an
# error that is understated by this share.
LARGEST_SHIFT = 0.5
LARGEST_CHANGE = 0.1
_REFINEMENT = 2**0.5  # twice the nodes, and about three times the work of an evaluation
_LINEAR = 2  # beyond this many standard errors, one Newton step overstates a shift
_MOST_EXCESS = 25  # so the advice goes no further than this many times the allowed error
# The most nodes times years to which a mesh is refined unasked: a fit of about half a minute.
MOST_UNKNOWNS = 25_000
_SAFETY = 0.7  # of the spacing that would just do


class CoarseMesh(Caveat):
    """The warning of a mesh that is too coarse, with what a fine one would change.

    That is the `shifts` of the estimates in standard errors, and the trend's standard error by the
    share `change`; `effect` has both in words.
    """

    shifts: dict[str, float]
    change: float
    effect: str


def mesh_effect(
    marginal: TrendSearch, here: TrendPosition, free: Indices, covariance: Floats
) -> tuple[dict[str, float], float]:
    """What a mesh with no error would change, for estimates with this `covariance`.

    That is the shift of each of the `free` ones and of the trend, in standard errors, and the
    relative change in the trend's standard error. What cannot be estimated is NaN.
    """
    units = marginal.units
    mesh = units.model.mesh
    # A coarser mesh keeps a large fit's time and memory. It tells the size of the shifts, if not
    # each one.
    other = respaced(mesh, mesh.spacing * _REFINEMENT ** (1 if units.dear else -1))
    remeshed = Units(replace(units.model, mesh=other), units.visits)
    again = TrendSearch(remeshed, marginal.observed, marginal.coordinates)
    there = again.evaluate(here.point, here)
    to_limit = 1 / (1 - (other.spacing / mesh.spacing) ** 2)
    among = np.ix_(free, free)
    before = covariance_from(here.curvature[among])
    after = covariance_from(there.curvature[among])
    jacobian = marginal.coordinates.jacobian(here.point)[among]
    steps = -to_limit * jacobian @ np.nan_to_num(after) @ (there.gradient - here.gradient)[free]
    values = here.state.values
    names = [marginal.coordinates.names[k] for k in free]
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = dict(zip(names, steps / np.sqrt(np.diag(covariance)[free]), strict=True))
        error = trend_error(values, names, covariance[among])
        shifts["trend"] = trend_gradient(values, names) @ steps / error
        old, new = (
            trend_error(values, names, jacobian @ np.nan_to_num(each) @ jacobian.T)
            for each in (before, after)
        )
        return shifts, float(np.divide(new, old) ** to_limit - 1)


def about_mesh(
    marginal: TrendSearch, here: TrendPosition, free: Indices, covariance: Floats
) -> Iterator[Caveat]:
    """A doubt if the `mesh_effect` matters, with the spacing that would do."""
    try:
        shifts, change = mesh_effect(marginal, here, free, covariance)
    except InputError as error:
        yield Caveat(f"the mesh could not be checked against another: {error}.")
        return
    large = {name: abs(shift) for name, shift in shifts.items() if abs(shift) > LARGEST_SHIFT}
    excess = [shift / LARGEST_SHIFT for shift in large.values()]
    effects = []
    if large:
        each = [
            f"{name} by " + (f"{shift:.1f}" if shift < _LINEAR else f"over {_LINEAR}")
            for name, shift in large.items()
        ]
        effects.append(f"move {listed(each)} standard errors")
    if abs(change) > LARGEST_CHANGE:
        excess.append(abs(change) / LARGEST_CHANGE)
        effects.append(f"change the trend's standard error by {change:+.0%}")
    if effects:
        spacing = marginal.units.model.mesh.spacing
        enough = _SAFETY * spacing / min(max(excess), _MOST_EXCESS) ** 0.5
        sound = abs(shifts["trend"]) <= LARGEST_SHIFT and abs(change) <= LARGEST_CHANGE
        effect = (
            f"the mesh is coarse: a fine one would {', and '.join(effects)}."
            f"{' The trend itself is little affected.' * bool(sound)}"
        )
        advice = f"A `spacing` of about {enough:.2g} would do, instead of {spacing:g}."
        doubt = CoarseMesh(f"{effect} {advice}", Cause.COARSE)
        doubt.shifts = {name: float(np.nan_to_num(shift)) for name, shift in shifts.items()}
        doubt.change = float(np.nan_to_num(change))
        doubt.effect = effect
        yield doubt


def finer(model: Gompertz, years: int) -> Gompertz | None:
    """The model on a mesh of half the spacing, unless that is too large for so many `years`."""
    mesh = model.mesh
    if 4 * len(mesh.points) * years > MOST_UNKNOWNS:
        return None
    return replace(model, mesh=respaced(mesh, mesh.spacing / 2))


def with_mesh_bias(fit: TrendFit, coarse: CoarseMesh) -> TrendFit:
    """The `fit` with the mesh's bias in its covariance, and intervals that reach past that bias."""
    errors = np.nan_to_num(list(fit.standard_errors.values()))
    bias = -errors * [coarse.shifts.get(name, 0.0) for name in fit.estimates]
    gradient = trend_gradient(fit.values, list(fit.estimates))
    along = np.nan_to_num(fit.covariance) @ gradient
    # Only the trend's own direction is stretched, by the change that was measured in its error.
    growth = ((1 + max(coarse.change, 0)) ** 2 - 1) / (gradient @ along or 1)
    stretched = replace(fit, covariance=fit.covariance + growth * np.outer(along, along))
    text = (
        f"{coarse.effect} A finer mesh would take long, so the standard errors and intervals are "
        "widened to hold that; to remove it, set a smaller `spacing` in [model]."
    )
    return with_bias(stretched, coarse, bias, text)


def about_planned_mesh(
    model: Gompertz, values: Values, estimate: Sequence[str], visits: Visits, covariance: Floats
) -> Iterator[Caveat]:
    """As `about_mesh` for visits that are only planned, on one survey simulated at the `values`.

    The survey comes from a finer mesh, since real fields have detail that the model's own lacks.
    """
    coordinates = TrendCoordinates.plain(values, estimate)
    try:
        truer = replace(model, mesh=respaced(model.mesh, model.mesh.spacing / _REFINEMENT))
        marginal = TrendSearch(Units(model, visits), truer.simulate(values, visits), coordinates)
        here = marginal.evaluate(coordinates.point(values))
    except InputError as error:
        yield Caveat(f"the mesh could not be checked against another: {error}.")
    else:
        yield from about_mesh(marginal, here, np.arange(len(estimate)), covariance)
