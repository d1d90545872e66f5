"""Maximum likelihood by Fisher scoring, from several starts, with profile intervals."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Floats
from ...solvers.optimiser import Minimum
from ...solvers.rank import Spectrum, covariance_from
from ...solvers.runtime.errors import (
    Cause,
    Caveat,
    InputError,
    NotIdentifiableError,
    SolverError,
    listed,
    located,
    warn,
)
from ...solvers.runtime.parallel import run_each
from ..model import Model, Visits
from ..observation.families import Gaussian
from ..parameters import Parameter, Parameters, best_guess, latin_hypercube
from ..populations.terms import penalties
from .bounds import Bounds
from .covariance import robust
from .likelihood import Evaluation, Likelihood, tolerance_of
from .refinement import GridBias
from .residuals import diagnose, scrutinised
from .result import Fit
from .search import Search, Sketch, can_be_guided, guide_at
from .smoothing import smoothed
from .surface import CLOSE, Surface, Surrogate

_FARTHEST = 1e3  # Wald half-widths; a profile that has not fallen by then never will
# A guide is used for a limit within this many Wald half-widths, and is trusted if the exact limit
# is within this share of the distance that it foretold.
_TAME = 2.0
_FORESEEN = 0.15


class Limit(NamedTuple):
    """One end of an interval.

    `closed` is false where a bound or the solver ended the search before the likelihood fell.
    `higher` is a point that was met with a higher likelihood than the supposed maximum.
    """

    value: float
    closed: bool
    higher: Floats | None = None


def profile_limits(
    surface: Surface,
    summit: Minimum,
    roots: dict[int, float],
    workers: int | None = None,
    guide: Surrogate | None = None,
) -> dict[int, list[Limit]]:
    """The lower and upper limit of each coordinate in `roots`, where √(2·drop) reaches its root.

    A `guide` about the summit saves most of the solves. But on a weak survey the other parameters
    may have several summits, and a guide that leaps to a low one would cut an interval short. So
    unless it foresees every limit, each ridge is also followed plainly, and the wider end is kept.
    """
    jobs = [(k, side, root) for k, root in roots.items() for side in (-1, 1)]
    run = partial(run_each, items=jobs, workers=workers, label="profiles")
    guided = list(run(partial(_guided_limit, surface, guide, summit)))
    ends = [[] if limit is None else [limit] for limit, _ in guided]
    if not all(is_foreseen for _, is_foreseen in guided):
        for rivals, limit in zip(ends, run(partial(_limit, Search(surface), summit)), strict=True):
            rivals.insert(0, limit)
    found = [_widest(rivals, side) for rivals, (_, side, _) in zip(ends, jobs, strict=True)]
    return {k: found[2 * n : 2 * n + 2] for n, k in enumerate(roots)}


def _ridge(surface: Surface, at: Minimum, k: int) -> tuple[Floats, Floats, float, float]:
    """By the local quadratic: the ridge's nearest point and direction, its slope and curvature."""
    gradient = at.local.gradient
    curvature = np.asarray(at.local.curvature)
    free = ~at.on_bound & (np.arange(len(gradient)) != k)
    direction = (np.arange(len(gradient)) == k).astype(float)
    point = at.point.copy()
    if free.any():
        root = Spectrum.of(curvature[np.ix_(free, free)]).root
        direction[free] = -root @ (root.T @ curvature[free, k])
        point[free] -= root @ (root.T @ gradient[free])
    point = point.clip(surface.lower, surface.upper)
    return point, direction, gradient @ direction, direction @ curvature @ direction


def _widest(rivals: list[Limit], side: int) -> Limit:
    """The limit that met a higher point, or else the one that is furthest out."""
    return max(rivals, key=lambda end: (end.higher is not None, side * end.value))


def _guided_limit(
    surface: Surface, guide: Surrogate | None, summit: Minimum, job: tuple[int, int, float]
) -> tuple[Limit | None, bool]:
    """The exact limit, if the `guide` has it near, and whether it is where the guide foresaw."""
    if guide is None:
        return None, False
    sketched = _limit(Sketch(surface, guide), summit, job).value
    distance = abs(sketched - summit.point[job[0]])
    if not distance <= _TAME * _wald_reach(surface, summit, job):
        return None, False
    limit = _limit(Search(surface, guide), summit, job, distance)
    return limit, bool(abs(limit.value - sketched) <= _FORESEEN * distance)


def _wald_reach(surface: Surface, summit: Minimum, job: tuple[int, int, float]) -> float:
    """The distance to the limit by the quadratic at the summit."""
    k, side, target = job
    _, _, slope, bend = _ridge(surface, summit, k)
    slope = max(side * slope, 0.0)  # not zero where the summit is on the opposite bound
    return target**2 / max(slope + np.sqrt(slope**2 + max(bend, 0) * target**2), 1e-300)


def _limit(
    search: Search, summit: Minimum, job: tuple[int, int, float], first: float | None = None
) -> Limit:
    """Newton's method on the root of the drop, which is nearly linear, kept inside a bracket.

    `first` is the distance to try first, if better is known than Wald's.
    """
    surface = search.surface
    k, side, target = job
    centre = summit.point[k]
    bound = (surface.upper if side > 0 else surface.lower)[k]
    room = abs(bound - centre)
    if room == 0:
        return Limit(float(bound), False)
    anchor, direction, _, _ = _ridge(surface, summit, k)
    reach = _wald_reach(surface, summit, job)
    inner = 0.0
    outer = np.inf
    distance = min(first or reach, room)
    crossed = False
    for _ in range(40):
        place = bound if distance == room else centre + side * distance
        found = _on_ridge(search, k, place, anchor, direction)
        proposal = np.nan
        if found is None:
            outer = distance
        else:
            drop = found.local.value - min(found.promise, 1e-2) - summit.local.value
            if drop < -1e-2 - 2 * surface.noise:
                return Limit(float(place), False, found.point)
            root = np.sqrt(2 * max(drop, 1e-12))
            anchor, direction, slope, _ = _ridge(surface, found, k)
            if side * slope > 0:
                proposal = distance + (target - root) * root / (side * slope)
            if abs(root - target) < 0.02 and abs(proposal - distance) < 0.05 * distance:
                return Limit(float(centre + side * min(proposal, room)), bool(proposal <= room))
            if root > target:
                outer = distance
                crossed = True
            elif distance == room or distance > _FARTHEST * reach:
                return Limit(float(bound), False)
            else:
                inner = distance
        if outer - inner < 1e-4 * inner:
            break
        if not inner < proposal < min(outer, 4 * distance):
            proposal = 4 * distance if outer == np.inf else (inner + outer) / 2
            proposal = proposal if inner else proposal / 2
        distance = min(proposal, room)
    return Limit(float(centre + side * inner), crossed)


def _on_ridge(
    search: Search, k: int, place: float, anchor: Floats, direction: Floats
) -> Minimum | None:
    """The best point whose coordinate k is at `place`; None if the model cannot be solved there."""
    for start in (anchor + (place - anchor[k]) * direction, anchor):
        start = start.clip(search.surface.lower, search.surface.upper)
        start[k] = place
        try:
            return search.descend(start, 2e-3, hold=k, most=60)[0]
        except (SolverError, np.linalg.LinAlgError):
            continue
    return None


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
    settle: bool = True,
) -> Fit:
    """`fit`, with its warnings only in the result. Unless `thorough`, it has no diagnostics.

    `scrutiny` is for a likelihood whose rows are real observations, each of a site and a date:
    the covariance then allows for what they share. No warning advises a `refused` table.
    `guide` says whether a surrogate may guide the search, or is one of the same visits and bounds.
    Unless asked to `settle` it, the smoothness of any smooths stays as it is given.
    """
    if starts < 1:
        raise InputError(f"expected 1 or more starts; found {starts}")
    if settle and penalties(likelihood.parameters).any():

        def fit_with(parameters: Parameters, is_last: bool) -> Fit:
            return maximise(
                replace(likelihood, parameters=parameters),
                bounds,
                profile=profile and is_last,
                thorough=thorough and is_last,
                scrutiny=scrutiny and is_last,
                refused=refused,
                guide=False,
                seed=seed,
                workers=workers,
                settle=False,
            )

        return smoothed(likelihood.parameters, fit_with)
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
            return best.point, [Caveat(text, Cause.NOT_IDENTIFIABLE)]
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
        warnings.append(Caveat(text, Cause.WEAK_SURVEY))
    found = replace(found, given_intervals=intervals, interval_method="profile likelihood")
    return replace(found, warnings=warnings), next(iter(higher), None)
