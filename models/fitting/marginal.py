"""The likelihood with the random effects integrated out, and the search for its summit.

The linear model that stands for observations with random effects, before any are made.

On the link scale they are taken as normal, with the covariance of the effects plus their own
noise. That is exact for Gaussian observations, and an approximation for the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Flags, Floats
from ...solvers.latent.grouped import Grouped, GroupedPosterior
from ...solvers.latent.laplace import determinant_slopes
from ...solvers.optimiser import Local, Minimum, minimise
from ...solvers.rank import Spectrum, covariance_from
from ...solvers.runtime.errors import SolverError
from ...solvers.runtime.work import limited_work
from ..model import Prediction
from ..observation.families import Gaussian, NegativeBinomial
from ..observation.links import Linked, Summit, integral_of, normal_nodes, own_names, summit_of
from ..observation.random_effects import SPREADS, Sharing
from ..observation.sensitivities import without_round_off
from .surface import Surface

# The relative step of a dispersion, for the change that it makes in the scores and the weights.
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Height:
    """The marginal likelihood at one set of values.

    Parameters
    ----------
    log_likelihood, gradient, information
        The last stands in for the Hessian: it is the average of observed and expected information.
    linked, summit
        The observations' families at these values, and the mode of the effects.
    slopes
        The derivatives of the offsets, of shape (observations, parameters).
    changes
        The derivative of the effects' covariance by each parameter that it depends on.
    """

    log_likelihood: float
    gradient: Floats
    information: Floats
    linked: Linked
    summit: Summit
    slopes: Floats
    changes: Mapping[str, Grouped]


def covariance_slopes(
    linked: Linked, changes: Mapping[str, Grouped], columns: Floats
) -> dict[str, Floats]:
    """dV times `columns`, for each parameter of the effects and each Gaussian sd."""
    slopes = {name: change.times(columns) for name, change in changes.items()}
    for family, rows in linked.families if linked.is_linear else ():
        if isinstance(name := family.dispersion, str):
            own = slopes.setdefault(name, np.zeros(columns.shape))
            own[rows] += 2 * linked.values[name] * columns[rows]
    return slopes


def spread_information(
    posterior: GroupedPosterior, slopes: Mapping[str, Floats], names: Sequence[str]
) -> Floats:
    """½·(dV·a)ᵀV⁻¹(dV·a), averaged over the columns a that gave the `slopes`."""
    information = np.zeros((len(names), len(names)))
    present = [(k, slopes[name]) for k, name in enumerate(names) if name in slopes]
    for k, one in present:
        weighed = posterior.precision_times(one) / (2 * one.shape[1])
        for j, other in present:
            information[k, j] = np.vdot(weighed, other)
    return (information + information.T) / 2


@dataclass(eq=False)
class Marginal:
    """The likelihood of `observed` values under the effects of a `sharing`, by these `names`.

    One kind of effect alone is integrated by `quadrature` if that is allowed, and the rest by
    Laplace's approximation, which for Gaussian observations is exact. Each search for the mode
    starts from the last, so an instance serves one thread.
    """

    sharing: Sharing
    observed: Floats
    names: Sequence[str]
    quadrature: bool = True
    _last: Summit | None = None

    def uses_quadrature(self, linked: Linked) -> bool:
        """Whether the effects are integrated by quadrature."""
        return self.quadrature and not self.sharing.members.size and not linked.is_linear

    def at(self, linked: Linked, plain: Prediction) -> Height:
        """The likelihood at the values of `linked`, where the model gives these linked means."""
        sharing = self.sharing
        names = self.names
        prior, changes = sharing.covariance(linked.values, names)
        offsets = linked.offsets(plain.mean, sharing.field_variances(prior))
        slopes = plain.jacobian * offsets.by_plain[:, None]
        for name, change in changes.items():
            slopes[:, names.index(name)] += offsets.by_variance * sharing.field_variances(change)
        self._last = summit = summit_of(linked, self.observed, prior, offsets.value, self._last)
        dispersions = own_names(linked.families, linked.values) & set(names)
        if self.uses_quadrature(linked):
            parts = self._by_quadrature(linked, summit, offsets.value, changes, dispersions)
        else:
            parts = self._by_laplace(linked, summit, changes, dispersions)
        log_likelihood, by_offset, direct = parts
        gradient = by_offset @ slopes + [direct.get(name, 0.0) for name in names]

        posterior = summit.posterior
        moved = covariance_slopes(linked, changes, summit.terms.score[:, None])
        information = slopes.T @ posterior.precision_times(slopes)
        information += spread_information(posterior, moved, names)
        for name in dispersions - moved.keys():
            own = linked.own_scores(self.observed, summit.latent, name)
            information[names.index(name), names.index(name)] += own @ own
        return Height(log_likelihood, gradient, information, linked, summit, slopes, changes)

    def _by_laplace(
        self, linked: Linked, summit: Summit, changes: Mapping[str, Grouped], dispersions: set[str]
    ) -> tuple[float, Floats, dict[str, float]]:
        """The log-likelihood, its slopes by the offsets, and those by parameters directly."""
        latent, terms, posterior, log_likelihood = summit
        drift, pushed, halves = determinant_slopes(posterior, terms)
        direct = dict.fromkeys([*changes, *dispersions], 0.0)
        for name, change in changes.items():
            moved = change.times(terms.score[:, None])[:, 0]
            direct[name] += float((terms.score / 2 - drift) @ moved)
            direct[name] -= posterior.determinant_slope(change) / 2
        for name in dispersions:
            value = linked.values[name]
            ends = value * (1 - _STEP), value * (1 + _STEP) if value else _STEP**2
            below, above = (
                replace(linked, values={**linked.values, name: end}).terms(self.observed, latent)
                for end in ends
            )
            change = pushed @ (above.score - below.score) + halves @ (above.weight - below.weight)
            direct[name] += linked.own_scores(self.observed, latent, name).sum()
            direct[name] -= float(change) / (ends[1] - ends[0])
        return log_likelihood, terms.score - drift, direct

    def _by_quadrature(
        self,
        linked: Linked,
        summit: Summit,
        offsets: Floats,
        changes: Mapping[str, Grouped],
        dispersions: set[str],
    ) -> tuple[float, Floats, dict[str, float]]:
        """The same, where each slope is the posterior mean of the slope given the effects."""
        prior = summit.posterior.prior
        group = prior.members.group
        integral = integral_of(linked, self.observed, offsets, summit)
        shares = integral.shares[:, group]
        pulls = shares * integral.scores
        direct = dict.fromkeys([*changes, *dispersions], 0.0)
        for name, change in changes.items():
            by_spread = np.vdot(pulls, integral.standard[:, group])
            direct[name] += float(by_spread * change.variance / (2 * np.sqrt(prior.variance)))
        for name in dispersions:
            own = linked.own_scores(self.observed, integral.latent, name)
            direct[name] += float(np.vdot(shares, own))
        return float(integral.logs.sum()), pulls.sum(axis=0), direct


# The search is over variances, so that it can reach zero and leave it; over 1/size, for the same
# reason; and over the logarithms of scales. These are the powers, with 0 for the logarithm.
VARIANCE = 2
LOGARITHM = 0
_RECIPROCAL = -1
# A standard deviation under this share of its best guess is zero.
_LEAST_SPREAD = 1e-6
# A range or a memory so far from the survey's own extent acts as none, or as one without end.
_SCALE_LIMITS = (1e-4, 1e2)
# The shares of the survey's extent that are tried as a first range or memory, beside the guess.
_FIRST_SCALES = (0.03, 0.1, 0.3)
# Quadrature leaves about this much error in a log-likelihood.
_NOISE = 1e-4
# Scoring steps, and then rounds of Newton's steps on a Hessian that is renewed for each.
_STEPS = 20
_ROUNDS = 8
# The step of the Hessian's differences, in standard errors.
_PROBE = 2e-3


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Each parameter raised to its own power, where the power 0 is the logarithm."""

    powers: Floats

    def of(self, parameters: Floats) -> Floats:
        """The coordinates of some `parameters`. They rise with them."""
        with np.errstate(all="ignore"):
            powered = np.sign(self.powers) * parameters**self.powers
            return np.where(self.powers == LOGARITHM, np.log(parameters), powered)

    def parameters(self, point: Floats) -> Floats:
        """The parameters at a `point`."""
        with np.errstate(all="ignore"):
            rooted = (np.sign(self.powers) * point) ** (1 / self.powers)
            return np.where(self.powers == LOGARITHM, np.exp(point), rooted)

    def slopes(self, parameters: Floats) -> Floats:
        """The derivative of each of the `parameters` by its coordinate."""
        return parameters ** (1 - self.powers) / abs(self.powers).clip(1)


@dataclass(frozen=True, eq=False)
class Position:
    """The likelihood at a `point`, with the model's linked means and the optimiser's view."""

    point: Floats
    parameters: Floats
    plain: Prediction
    height: Height
    local: Local


@dataclass(frozen=True, eq=False)
class MarginalSearch:
    """The `marginal` likelihood over the parameters, bounds and solver of a plain `surface`."""

    surface: Surface
    marginal: Marginal

    @cached_property
    def keys(self) -> dict[int, str]:
        """For each parameter of the effects, by its position, the key that names it."""
        names = self.surface.names
        settings = self.marginal.sharing.effects.settings
        return {names.index(str(name)): key for key, name in settings.items() if name in names}

    @cached_property
    def coordinates(self) -> Coordinates:
        names = self.surface.names
        powers = np.ones(len(names))
        for family, _ in self.surface.families:
            if family.dispersion in names and isinstance(family, Gaussian | NegativeBinomial):
                power = VARIANCE if isinstance(family, Gaussian) else _RECIPROCAL
                powers[names.index(str(family.dispersion))] = power
        for k, key in self.keys.items():
            powers[k] = VARIANCE if key in SPREADS else LOGARITHM
        return Coordinates(powers)

    @cached_property
    def _extents(self) -> Mapping[str, float]:
        visits = self.surface.likelihood.visits
        space = float(np.hypot(*np.ptp(visits.sites.xy[visits.site], axis=0)))
        return {"range": space, "memory": float(visits.end.max() - visits.start.min())}

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each parameter."""
        lower = self.surface.lower.copy()
        upper = self.surface.upper.copy()
        guess = self.surface.guess
        for k in np.flatnonzero(self.coordinates.powers == VARIANCE):
            lower[k] = max(lower[k], _LEAST_SPREAD * (guess[k] or min(upper[k], 1.0)))
        for k, key in self.keys.items():
            if key == "alpha" and (felt := self.marginal.sharing.felt):
                own = np.array(felt.field.alpha_limits)
            elif key in self._extents:
                own = np.array(_SCALE_LIMITS) * (self._extents[key] or guess[k])
            else:
                continue
            lower[k], upper[k] = own.clip(lower[k], upper[k])
        return lower, upper

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The `limits`, as coordinates."""
        return self.coordinates.of(self.limits[0]), self.coordinates.of(self.limits[1])

    def at(self, point: Floats, near: Position | None = None) -> Position:
        """The likelihood at a `point`; with `near`, of the model as it is linearised there."""
        surface = self.surface
        likelihood = surface.likelihood
        parameters = self.coordinates.parameters(point).clip(*self.limits)
        values = surface.values(parameters)
        linked = Linked(surface.families, values, self.marginal.sharing.felt is not None)
        # The optimiser steps back from what is not finite.
        with np.errstate(all="ignore"), limited_work(surface.most_work):
            if near is None:
                solved = likelihood.model.predict(values, likelihood.visits, surface.names)
                plain = linked.linearised(without_round_off(solved, likelihood.parameters, values))
            else:
                mean, jacobian = near.plain
                plain = Prediction(mean + jacobian @ (parameters - near.parameters), jacobian)
            height = self.marginal.at(linked, plain)
        slopes = self.coordinates.slopes(parameters) * ~self._idle(point)
        curvature = height.information * np.outer(slopes, slopes)
        local = Local(-height.log_likelihood, -height.gradient * slopes, curvature)
        return Position(point, parameters, plain, height, local)

    def _idle(self, point: Floats) -> Flags:
        """The shape of a field has no effect while its sd is zero."""
        floor = self.box[0]
        is_flat = any(
            key == "sd" and point[k] <= floor[k] and self.surface.lower[k] <= 0
            for k, key in self.keys.items()
        )
        return is_flat & (self.coordinates.powers == LOGARITHM)

    def start(self, parameters: Floats) -> Position:
        """The position of these `parameters`, with a better range and memory if one is at hand."""
        best = first = self.at(self.coordinates.of(parameters.clip(*self.limits)))
        for k, key in self.keys.items():
            for share in _FIRST_SCALES if self._extents.get(key) else ():
                point = best.point.copy()
                point[k] = np.log(share * self._extents[key])
                other = self.at(point.clip(*self.box), first)
                best = other if other.local.value < best.local.value else best
        return best

    def summit(self, here: Position, tolerance: float) -> tuple[Position, Floats, Minimum]:
        """The summit nearest to `here`, the Hessian there, and how the search ended."""
        seen = {here.point.tobytes(): here}

        def objective(hessian: Floats | None, point: Floats) -> Local:
            position = seen.get(point.tobytes()) or self.at(point)
            best = min(seen.values(), key=lambda each: each.local.value)
            seen.clear()
            seen.update({each.point.tobytes(): each for each in (best, position)})
            return position.local if hessian is None else position.local._replace(curvature=hessian)

        hessian = None
        noise = max(self.surface.noise, _NOISE)
        turn = 0
        while True:
            end = minimise(
                partial(objective, hessian),
                here.point,
                *self.box,
                tolerance=tolerance,
                noise=noise,
                max_evaluations=_STEPS,
            )
            here = seen.get(end.point.tobytes()) or self.at(end.point)
            hessian = self.hessian(here)
            turn += 1
            if end.converged or turn == _ROUNDS:
                return here, hessian, end

    def hessian(self, here: Position) -> Floats:
        """The observed information, with the model linearised so that it need not be solved again.

        The differences run along the axes of the average information, which keeps their digits
        where estimates are closely correlated. That stands in for it at a bound, or off a summit.
        """
        rough = np.asarray(here.local.curvature)
        lower, upper = self.box
        reach = _PROBE * np.sqrt((Spectrum.of(rough).root ** 2).sum(axis=1))
        free = (here.point - reach > lower) & (here.point + reach < upper)
        inner = rough * np.outer(free, free)
        root = Spectrum.of(inner).root
        axes = root[:, root.any(axis=0)]
        try:
            moved = [self.at(here.point + _PROBE * axis, here).local.gradient for axis in axes.T]
        except SolverError:
            return rough
        bends = (np.reshape(moved, axes.T.shape) - here.local.gradient) @ axes / _PROBE
        bends = (bends + bends.T) / 2
        if not (np.isfinite(bends).all() and (np.linalg.eigvalsh(bends) > 0).all()):
            return rough
        back = inner @ axes
        # A spread at its bound tells nothing of the others; a parameter of the mean still does.
        of_mean = self.coordinates.powers == 1
        kept = np.outer(of_mean, of_mean) | np.eye(len(free), dtype=bool)
        hessian = back @ bends @ back.T + (rough - inner) * kept
        # Dropping those terms must not make estimable what is not.
        lost = np.isnan(covariance_from(rough).diagonal())
        hessian = np.where(np.outer(lost, lost), rough, hessian) if not free.all() else hessian
        is_sound = Spectrum.of(hessian).values.min(initial=0) > -(_PROBE**4)
        return hessian if is_sound else rough


# Nodes for the average over a site's effect, and over the sum of the other effects.
_SITE_NODES = 11
_OTHER_NODES = 5
# Simulated surveys for the information about spreads. They give a standard error to about 1 %.
_SURVEYS = 256


class Working(NamedTuple):
    """Each row's `offsets`, `slopes` and `weights`, and the variance to take for each site.

    A row's `gains` is the change in the model's mean for a unit on the link scale.
    """

    offsets: Floats
    slopes: Floats
    gains: Floats
    weights: Floats
    site_variances: Floats


def working_model(sharing: Sharing, linked: Linked, prediction: Prediction) -> Working:
    """The linear model at the values of `linked`, where the model makes this `prediction`.

    A weight is averaged over the effects, which is right for contrasts within a site. A site's
    level is known less well than that average suggests, since a poor site loses more than a rich
    one gains; its variance is raised until its level has the average information.
    """
    numbers = sharing.effects.numbers(linked.values)
    site = sharing.numbers["site"]
    felt = sharing.felt_at(numbers)
    field = np.zeros(len(site)) if felt is None else numbers["sd"] ** 2 * felt.variances()
    plain = linked.linearised(prediction)
    offsets = linked.offsets(plain.mean, field)
    slopes = plain.jacobian * offsets.by_plain[:, None]
    gains = linked.gains(plain.mean) / offsets.by_plain
    spread = numbers.get("site", 0.0)
    variances = np.full(site.max() + 1, spread**2)
    if linked.is_linear:
        return Working(offsets.value, slopes, gains, linked.weights(offsets.value), variances)
    others = np.sqrt(field + numbers.get("time", 0.0) ** 2)
    nodes, shares = normal_nodes(_OTHER_NODES if others.any() else 1)
    weights = np.zeros(len(site))
    told = np.zeros(len(variances))
    for node, share in zip(*normal_nodes(_SITE_NODES if spread else 1), strict=True):
        given = shares @ linked.weights(offsets.value + spread * node + others * nodes)
        totals = np.bincount(site, given)
        weights += share * given
        told += share * totals / (1 + variances * totals)
    if spread:
        variances = np.maximum(variances, 1 / told - 1 / np.bincount(site, weights))
    return Working(offsets.value, slopes, gains, weights, variances)


def expected_information(
    sharing: Sharing, linked: Linked, prediction: Prediction, names: Sequence[str]
) -> Floats:
    """What the rows of a `sharing` would tell about the parameters so named, spreads included."""
    working = working_model(sharing, linked, prediction)
    prior, changes = sharing.covariance(linked.values, names)
    if sharing.major == "site":
        prior = replace(prior, variance=working.site_variances)
    elif sharing.minor == "site":
        places = np.arange(len(working.site_variances))
        prior.among[places, places] = working.site_variances
    posterior = GroupedPosterior(prior, working.weights)
    information = working.slopes.T @ posterior.precision_times(working.slopes)
    generator = np.random.default_rng(0)
    noise = generator.standard_normal((len(working.weights), _SURVEYS))
    noise *= np.sqrt(working.weights)[:, None]
    duals = posterior.precision_times(prior.draw(generator, _SURVEYS))
    duals += noise - working.weights[:, None] * posterior.times(noise)
    moved = covariance_slopes(linked, changes, duals)
    information += spread_information(posterior, moved, names)
    means = linked.means(working.offsets)
    for family, rows in linked.families:
        if family.dispersion in names and family.dispersion not in moved:
            k = names.index(str(family.dispersion))
            information[k, k] += family.dispersion_weight(means[rows], linked.values).sum()
        for (one, other), own in family.further_information(means[rows], linked.values).items():
            if one == other and one in names:
                information[names.index(one), names.index(one)] += own.sum()
    return information
