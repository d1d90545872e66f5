"""Measuring how much the mesh moves the estimates, by one evaluation on another mesh.

The change in the likelihood's gradient gives a Newton step. The mesh's error falls as the square
of its spacing, which turns that step into the shift to a mesh with no error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.runtime.doubts import Cause, Doubt
from ...solvers.runtime.errors import InputError, listed
from ...solvers.spectrum import covariance_from
from ..fitting.grid_bias import with_bias
from ..interface import Values, Visits
from .coordinates import Coordinates
from .dynamics import trend_error, trend_gradient
from .gompertz import Gompertz
from .marginal import Evaluation, Marginal
from .meshing import respaced
from .surface import TrendFit
from .units import Units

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


class CoarseMesh(Doubt):
    """The warning of a mesh that is too coarse, with what a fine one would change.

    That is the `shifts` of the estimates in standard errors, and the trend's standard error by the
    share `change`; `effect` has both in words.
    """

    shifts: dict[str, float]
    change: float
    effect: str


def mesh_effect(
    marginal: Marginal, here: Evaluation, free: Indices, covariance: Floats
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
    again = Marginal(remeshed, marginal.observed, marginal.coordinates, here)
    there = again.evaluate(here.point)
    to_limit = 1 / (1 - (other.spacing / mesh.spacing) ** 2)
    among = np.ix_(free, free)
    before = covariance_from(marginal.curvature(here)[among])
    after = covariance_from(again.curvature(there)[among])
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
    marginal: Marginal, here: Evaluation, free: Indices, covariance: Floats
) -> Iterator[Doubt]:
    """A doubt if the `mesh_effect` matters, with the spacing that would do."""
    try:
        shifts, change = mesh_effect(marginal, here, free, covariance)
    except InputError as error:
        yield Doubt(f"the mesh could not be checked against another: {error}.")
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
) -> Iterator[Doubt]:
    """As `about_mesh` for visits that are only planned, on one survey simulated at the `values`.

    The survey comes from a finer mesh, since real fields have detail that the model's own lacks.
    """
    coordinates = Coordinates.plain(values, estimate)
    try:
        truer = replace(model, mesh=respaced(model.mesh, model.mesh.spacing / _REFINEMENT))
        marginal = Marginal(Units(model, visits), truer.simulate(values, visits), coordinates)
        here = marginal.evaluate(coordinates.point(values))
    except InputError as error:
        yield Doubt(f"the mesh could not be checked against another: {error}.")
    else:
        yield from about_mesh(marginal, here, np.arange(len(estimate)), covariance)
