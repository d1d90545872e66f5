"""Reasons to doubt a Gompertz fit or design."""

from collections.abc import Collection, Iterator

import numpy as np
from scipy import special

from ...solvers.latent.matern import RANGE_TIMES_KAPPA
from ...solvers.runtime.doubts import Cause, Doubt
from ...solvers.runtime.errors import listed
from ..families import Poisson
from ..interface import Values
from .coordinates import LONGEST_RANGE
from .dynamics import course, kappa_of, trend_of
from .marginal import Evaluation, Marginal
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


def about_start(units: Units, values: Values, error: float) -> Iterator[Doubt]:
    """Whether a `phi` of 0 by default bends the mean by much of the trend's standard `error`."""
    if "phi" in values or len(units.years) < 2:
        return
    trend = trend_of(values)
    slope = np.polyfit(units.years, course(values, units.years).mean, 1)[0]
    if abs(trend - slope) > _FAIR_PART * error > 0:
        yield Doubt(
            f"phi is not given, so it is 0: the population is taken to be steady until "
            f"{units.model.start}, and its trend of {trend:.3g} a year to build up slowly, at "
            f"{slope:.3g} a year over the years surveyed. If it was not steady, estimate phi.",
            Cause.FRAGILE,
        )


def about_setting(units: Units, values: Values, estimate: Collection[str]) -> Iterator[Doubt]:
    """Whether the mesh's edge is far enough away, and the visits suit the nugget."""
    mesh = units.model.mesh
    reach = RANGE_TIMES_KAPPA / kappa_of(values)
    if (near := (mesh.clearance(units.layout.xy) < reach / 2).mean()) > _MANY_PLOTS:
        remedy = f"a margin of {reach:.3g} avoids that"
        if mesh.margin > reach / 2:
            remedy = 'if the species crosses the areas under `exclude`, set mesh = "grid"'
        yield Doubt(
            f"{near:.0%} of the plots are within half the range of the mesh's edge, which inflates "
            f"the fields' variance there; {remedy}."
        )
    if not units.occupancy:
        return
    if "sigma_plot" in estimate and len(units) < _FEW_YEARS * len(units.layout.xy):
        yield Doubt(
            "with under three years of presence or absence for each plot, sigma_plot is poorly "
            "determined and the Laplace approximation underestimates it; consider fixing it.",
            Cause.WEAK_SURVEY,
        )
    if "sigma_E" in estimate and values.get("sigma_plot", 0) > _LARGE_EFFECT:
        yield Doubt(
            "with presence or absence and large plot effects, the Laplace approximation tends to "
            "underestimate sigma_E, and with it a fit's standard error of the trend; `check` "
            "measures by how much.",
            Cause.FRAGILE,
        )


def about_limits(units: Units, values: Values, names: Collection[str]) -> Iterator[Doubt]:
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
        yield Doubt(text, cause)


def about_memory(values: Values, estimate: Collection[str]) -> Iterator[Doubt]:
    """Whether the estimate of ρ leaves the long-run trend out of the data's reach."""
    if "rho" in estimate and values["rho"] > _LONG_MEMORY:
        yield Doubt(
            "rho is near 1, so the population is far from its long-run trend r/(1 - rho), which "
            "the data can then say little about; consider fixing rho, or phi.",
            Cause.FRAGILE,
        )


def about_data(marginal: Marginal, here: Evaluation) -> Iterator[Doubt]:
    """Signs of variation that the model leaves out, which would make the trend too certain."""
    units = marginal.units
    names = marginal.coordinates.names
    score = here.mode.terms.score
    posterior, work = marginal.scoring(here)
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
            yield Doubt(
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
            yield Doubt(
                f"overdispersion: the counts vary {pearson / freedom:.3g} times as much as the "
                "model allows, so standard errors may be too small; try "
                f"{listed([*spare, 'a finer mesh'])}, or Gaussian logarithms.",
                Cause.OVERDISPERSION,
            )
