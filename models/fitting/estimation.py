"""Maximum likelihood by Fisher scoring, from several starts."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Floats
from ...solvers.optimiser import Minimum
from ...solvers.runtime.doubts import Cause, Doubt
from ...solvers.runtime.errors import (
    InputError,
    NotIdentifiableError,
    SolverError,
    listed,
    located,
    warn,
)
from ...solvers.runtime.parallel import run_each
from ...solvers.spectrum import Spectrum, covariance_from
from ..families import Gaussian
from ..interface import Model, Visits
from ..parameters import Parameter, Parameters, best_guess, latin_hypercube
from .accuracy import tolerance_of
from .bounds import Bounds
from .covariance import robust
from .diagnostics import diagnose
from .grid_bias import GridBias
from .likelihood import Evaluation, Likelihood
from .profile import profile_limits
from .result import Fit
from .scrutiny import scrutinised
from .search import Search, can_be_guided, guide_at
from .surface import CLOSE, Surface
from .surrogate import Surrogate

STARTS = 4


def fit(
    model: Model,
    parameters: Parameters,
    visits: Visits,
    observed: ArrayLike,
    *,
    rows: Sequence[str] = (),
    bounds: Bounds = None,
    starts: int = STARTS,
    profile: bool = True,
    seed: int = 0,
    workers: int | None = None,
) -> Fit:
    """Estimate each `Parameter` from independent observations, by maximum likelihood.

    Parameters
    ----------
    visits, observed, rows
        The visits that were made, the value of each, and its name in messages.
    bounds
        By default an estimate may go as far as the model is defined. "ranges" keeps each between
        its `min` and `max`, "signs" on its side of zero, and "none" leaves it free. A mapping gives
        (least, greatest) for some.
    starts, seed
        The search starts from the best guess, and from further draws of the priors.
    profile
        Whether the intervals come from the profile likelihood, or from the standard errors.

    >>> from fieldplan.models import *
    >>> growth = ReactionDiffusion(Landscape(Grid(4, 4)), reaction="r * u", initial=10)
    >>> model = SurveyModel(growth, Observation(Poisson(), times=[1, 2]))
    >>> fit(model, {"r": Parameter(0.5, 0, 2)}, model.visits(traps([[2, 2]])), [20, 40])
    <Fit: r = 0.6931 +/- 0.075>
    """
    likelihood = Likelihood(model, parameters, visits, np.asarray(observed, float), rows)
    found = maximise(likelihood, bounds, starts=starts, profile=profile, seed=seed, workers=workers)
    for doubt in found.warnings:
        warn(doubt)
    return found


def maximise(
    likelihood: Likelihood,
    bounds: Bounds,
    *,
    starts: int = 1,
    profile: bool = False,
    thorough: bool = True,
    scrutiny: bool = True,
    refused: Collection[str] = (),
    guide: Surrogate | bool = True,
    seed: int = 0,
    workers: int | None = None,
) -> Fit:
    """`fit`, with its warnings only in the result. Unless `thorough`, it has no diagnostics.

    `scrutiny` is for a likelihood whose rows are real observations, each of a site and a date:
    the covariance then allows for what they share. No warning advises a `refused` table.
    `guide` says whether a surrogate may guide the search, or is one of the same visits and bounds.
    """
    if starts < 1:
        raise InputError(f"expected 1 or more starts; found {starts}")
    shared = guide if isinstance(guide, Surrogate) else None
    surface = (
        shared.surface.of_data(likelihood.observed) if shared else Surface.of(likelihood, bounds)
    )
    start, doubts = _best_start(surface, starts, seed, workers, bool(guide))
    for _ in range(4):
        start = start.clip(surface.lower, surface.upper)
        surface = surface.sharpened(start)
        is_ready = shared is not None and (shared.centre == start).all()
        search = Search(
            surface, shared if is_ready else guide_at(surface, start) if guide else None
        )
        with located("at the best guess"):
            summit, there = search.descend(start, 1e-13 if thorough else CLOSE)
        start = summit.point
        finer = surface.sharpened(start).likelihood.model
        if tolerance_of(finer) < tolerance_of(surface.likelihood.model) / 4:
            continue  # the observations are more precise than was supposed
        found = _fit_at(surface, summit, there, scrutiny)
        if not (profile and found.converged):
            break
        found, higher = _profiled(search, summit, found, workers)
        if higher is None:
            break
        start = higher
    else:
        found = replace(_fit_at(surface, summit, there, False), converged=False)
    if not thorough:
        return found
    residuals, overdispersion, signs = diagnose(
        likelihood, there.mean, found.values, seed, advised=scrutiny
    )
    bias = GridBias(likelihood.model, found.values, likelihood.visits, there)
    warnings = [*found.warnings, *doubts, *signs, *bias.doubts(found.standard_errors)]
    found = replace(found, residuals=residuals, overdispersion=overdispersion, warnings=warnings)
    return scrutinised(found, likelihood, there, refused) if scrutiny else found


def _starting_points(surface: Surface, count: int, seed: int) -> list[Floats]:
    """The best guess, then a Latin hypercube over the priors, or about the guess without one."""
    priors = dict(surface.likelihood.parameters)
    for name, given in priors.items():
        if isinstance(given, Parameter) and not (given.sd or np.isfinite(given.max - given.min)):
            priors[name] = replace(given, prior="normal", sd=abs(given.value) / 2 or 1.0)
    draws = latin_hypercube(priors, count - 1, seed) if count > 1 and surface.names else []
    return [
        np.array([draw[name] for name in surface.names]) for draw in (best_guess(priors), *draws)
    ]


def _scout(surface: Surface, guided: bool, start: Floats) -> Minimum | SolverError:
    try:
        # Each scout has a guide of its own, since a shared one would lead them all one way.
        start = start.clip(surface.lower, surface.upper)
        guide = Surrogate.flat(surface, start) if guided and can_be_guided(surface) else None
        return Search(surface, guide).descend(start, 0.1, most=60)[0]
    except SolverError as error:
        return error


def _best_start(
    surface: Surface, count: int, seed: int, workers: int | None, guided: bool
) -> tuple[Floats, list[str]]:
    """The highest of the summits that rough searches reach, and a warning if it has a rival."""
    points = _starting_points(surface, count, seed)
    if len(points) == 1:
        return points[0], []
    scout = partial(_scout, surface.rough(), guided)
    ends = list(run_each(scout, points, workers=workers, label="starts"))
    summits = sorted((end for end in ends if isinstance(end, Minimum)), key=lambda e: e.local.value)
    if not summits:
        raise SolverError(f"the model cannot be solved at any start; at the best guess: {ends[0]}")
    best = summits[0]
    errors = np.sqrt(covariance_from(np.asarray(best.local.curvature)).diagonal())
    for other in summits[1:]:
        apart = abs(other.point - best.point) > 4 * errors
        if other.converged and apart.any() and other.local.value - best.local.value < 1.92:
            place = listed(f"{surface.names[k]} = {other.point[k]:.4g}" for k in apart.nonzero()[0])
            text = (
                f"quite other values fit about as well ({place}); the standard errors leave "
                "them out."
            )
            return best.point, [Doubt(text, Cause.NOT_IDENTIFIABLE)]
    return best.point, []


def _fit_at(surface: Surface, summit: Minimum, there: Evaluation, scrutiny: bool) -> Fit:
    names = surface.names
    values = surface.values(summit.point)
    unbiased, freedom = _unbiased(surface, there)
    held = (summit.point <= surface.lower) | (summit.point >= surface.upper)
    limits = zip(surface.lower.tolist(), surface.upper.tolist(), strict=True)
    found = Fit(
        estimates={name: values[name] for name in names},
        known={name: value for name, value in values.items() if name not in names},
        covariance=covariance_from(unbiased.information),
        log_likelihood=there.log_likelihood,
        converged=summit.converged or summit.promise < CLOSE,
        observations=len(there.mean),
        bounds=dict(zip(names, limits, strict=True)),
        on_bound=tuple(name for name, flag in zip(names, held, strict=True) if flag),
        degrees_of_freedom=freedom,
        fitted=there.mean,
    )
    return robust(found, surface.likelihood, unbiased) if scrutiny else found


def _unbiased(surface: Surface, there: Evaluation) -> tuple[Evaluation, float]:
    """The likelihood's terms without the bias of an estimated Gaussian sd, and its freedom.

    The maximum-likelihood sd is too small, since the fit bends towards the data. As in least
    squares, its variance is scaled by n/(n − p), where p is the leverage of its observations.
    """
    likelihood = surface.likelihood
    information = there.information.copy()
    shares = np.ones(len(there.mean))
    freedom = np.inf
    groups: dict[str, list[np.ndarray]] = {}
    for family, rows in likelihood.model.families(likelihood.visits):
        if isinstance(family, Gaussian) and family.dispersion in surface.names:
            groups.setdefault(str(family.dispersion), []).append(rows)
    for name, parts in groups.items():
        rows = np.concatenate(parts)
        roots = there.jacobian[rows] * np.sqrt(there.weights[rows])[:, None]
        leverage = ((roots @ Spectrum.of(there.information).root) ** 2).sum()
        if (left := len(rows) - round(float(leverage), 6)) < 0.5:
            raise NotIdentifiableError(
                f"{len(rows)} observations are too few to estimate {name} as well; give it a value"
            )
        information -= roots.T @ roots * (1 - left / len(rows))
        shares[rows] = left / len(rows)
        freedom = min(freedom, left)
    scores = there.scores - there.jacobian * (there.pulls * (1 - shares))[:, None]
    scaled = {"weights": there.weights * shares, "pulls": there.pulls * shares, "scores": scores}
    return there._replace(information=information, **scaled), freedom


def _profiled(
    search: Search, summit: Minimum, found: Fit, workers: int | None
) -> tuple[Fit, Floats | None]:
    """The fit with profile intervals, and any higher point that the profiles met."""
    surface = search.surface
    names = surface.names
    # As in quasi-likelihood, the drop is scaled by the variance that holds over the model's own.
    widening = np.sqrt(found.covariance.diagonal() / found.own_covariance.diagonal())
    reach = found.critical_values(np.eye(len(names))) * widening
    freedom = found.degrees_of_freedom
    if np.isfinite(freedom):  # this drop gives Student's interval in a linear model
        reach = np.sqrt((freedom + len(names) - 1) * np.log1p(reach**2 / freedom))
    roots = {k: float(reach[k]) for k in np.flatnonzero(np.isfinite(reach)).tolist()}
    limits = profile_limits(surface, summit, roots, workers, search.guide)
    higher = [end.higher for ends in limits.values() for end in ends if end.higher is not None]
    intervals = {names[k]: (low.value, high.value) for k, (low, high) in limits.items()}
    cut = [names[k] for k, ends in limits.items() if not all(end.closed for end in ends)]
    warnings = list(found.warnings)
    if cut := [name for name in cut if name not in found.on_bound]:
        text = (
            f"the data do not close the 95 % interval of {listed(cut)}: it runs on to the end of "
            "the values allowed. Bounds narrow the other intervals too."
        )
        warnings.append(Doubt(text, Cause.WEAK_SURVEY))
    found = replace(found, given_intervals=intervals, interval_method="profile likelihood")
    return replace(found, warnings=warnings), next(iter(higher), None)
