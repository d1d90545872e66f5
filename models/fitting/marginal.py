"""The likelihood with the random effects integrated out, and the search for its summit.

The linear model that stands for observations with random effects, before any are made.

On the link scale they are taken as normal, with the covariance of the effects plus their own
noise. That is exact for Gaussian observations, and an approximation for the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Flags, Floats
from ...solvers.latent.grouped import Grouped, GroupedPosterior
from ...solvers.latent.laplace import determinant_slopes
from ...solvers.latent.posterior import Posterior
from ...solvers.latent.prior import Change, Prior
from ...solvers.optimiser import Local, Minimum, minimise
from ...solvers.rank import Spectrum, covariance_from
from ...solvers.runtime.errors import SolverError
from ...solvers.runtime.work import limited_work
from ..model import Prediction, Visits
from ..observation.families import Gaussian, NegativeBinomial
from ..observation.field_mesh import MeshSharing
from ..observation.hidden_states import Observed
from ..observation.links import Linked, normal_nodes
from ..observation.random_effects import SPREADS, Sharing
from ..observation.repeat_visits import factored
from ..observation.sensitivities import without_round_off
from ..populations.terms import penalties
from .integral import Summit, integral_of, posterior_for, summit_of
from .surface import Surface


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
    linked: Observed
    summit: Summit
    slopes: Floats
    changes: Mapping[str, Grouped | Change]


def covariance_slopes(
    linked: Linked, changes: Mapping[str, Grouped | Change], columns: Floats
) -> dict[str, Floats]:
    """dV times `columns`, for each parameter of the effects and each Gaussian sd."""
    slopes = {name: change.times(columns) for name, change in changes.items()}
    for family, rows in linked.families if linked.is_linear else ():
        if isinstance(name := family.dispersion, str):
            own = slopes.setdefault(name, np.zeros(columns.shape))
            own[rows] += 2 * linked.values[name] * columns[rows]
    return slopes


def spread_information(
    posterior: GroupedPosterior | Posterior, slopes: Mapping[str, Floats], names: Sequence[str]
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

    def at(self, linked: Observed, plain: Prediction) -> Height:
        """The likelihood at the values of `linked`, where the model gives these linked means."""
        sharing = self.sharing
        names = self.names
        prior, changes = sharing.covariance(linked.values, names)
        offsets = linked.offsets(plain.mean, sharing.field_variances(prior))
        slopes = plain.jacobian * offsets.by_plain[:, None]
        for name, change in changes.items():
            slopes[:, names.index(name)] += offsets.by_variance * sharing.field_variances(change)
        self._last = summit = summit_of(linked, self.observed, prior, offsets.value, self._last)
        own = {name: linked.own_scores(self.observed, summit.latent, name) for name in linked.own}
        if self.uses_quadrature(linked):
            parts = self._by_quadrature(linked, summit, offsets.value, changes)
        else:
            parts = self._by_laplace(linked, summit, changes, own)
        log_likelihood, by_offset, direct = parts
        gradient = by_offset @ slopes + [direct.get(name, 0.0) for name in names]

        posterior = summit.posterior
        moved = covariance_slopes(linked, changes, summit.terms.score[:, None])
        # What a parameter of the law shares with η counts with the slopes, and the rest by itself.
        passing = linked.own_slopes(summit.latent)
        apart = np.zeros(slopes.shape)
        for name in own.keys() - moved.keys():
            k = names.index(name)
            apart[:, k] = own[name] - passing[:, k] * summit.terms.score
        information = (slopes + passing).T @ posterior.precision_times(slopes + passing)
        information += spread_information(posterior, moved, names) + apart.T @ apart
        return Height(log_likelihood, gradient, information, linked, summit, slopes, changes)

    def _by_laplace(
        self,
        linked: Observed,
        summit: Summit,
        changes: Mapping[str, Grouped | Change],
        own: Mapping[str, Floats],
    ) -> tuple[float, Floats, dict[str, float]]:
        """The log-likelihood, its slopes by the offsets, and those by parameters directly."""
        latent, terms, posterior, log_likelihood = summit
        drift, pushed, halves = determinant_slopes(posterior, terms)
        direct = dict.fromkeys([*changes, *own], 0.0)
        for name, change in changes.items():
            moved = change.times(terms.score[:, None])[:, 0]
            direct[name] += float((terms.score / 2 - drift) @ moved)
            direct[name] -= posterior.determinant_slope(change) / 2
        for name, scores in own.items():
            *sides, step = linked.either_side(name)
            below, above = (side.terms(self.observed, latent) for side in sides)
            change = pushed @ (above.score - below.score) + halves @ (above.weight - below.weight)
            direct[name] += scores.sum() - float(change) / step
        return log_likelihood, terms.score - drift, direct

    def _by_quadrature(
        self,
        linked: Observed,
        summit: Summit,
        offsets: Floats,
        changes: Mapping[str, Grouped | Change],
    ) -> tuple[float, Floats, dict[str, float]]:
        """The same, where each slope is the posterior mean of the slope given the effects."""
        prior = summit.posterior.prior
        group = prior.members.group
        integral = integral_of(linked, self.observed, offsets, summit)
        shares = integral.shares[:, group]
        pulls = shares * integral.scores
        direct = dict.fromkeys([*changes, *linked.own], 0.0)
        for name, change in changes.items():
            by_spread = np.vdot(pulls, integral.standard[:, group])
            direct[name] += float(by_spread * change.variance / (2 * np.sqrt(prior.variance)))
        for name in linked.own:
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
_ROUGH = 0.1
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


def extents(visits: Visits) -> dict[str, float]:
    """How far a survey reaches, in space for a field's range and in time for its memory."""
    space = float(np.hypot(*np.ptp(visits.sites.xy[visits.site], axis=0)))
    return {"range": space, "memory": float(visits.end.max() - visits.start.min())}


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
        return extents(self.surface.likelihood.visits)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each parameter."""
        lower = self.surface.lower.copy()
        upper = self.surface.upper.copy()
        guess = self.surface.guess
        for k in np.flatnonzero(self.coordinates.powers == VARIANCE):
            lower[k] = max(lower[k], _LEAST_SPREAD * (guess[k] or min(upper[k], 1.0)))
        for k, key in self.keys.items():
            if key == "range" and isinstance(self.marginal.sharing, MeshSharing):
                own = self.marginal.sharing.range_limits
            elif key == "alpha" and (felt := self.marginal.sharing.felt):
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
        visits, families = likelihood.visits, surface.families
        # The optimiser steps back from what is not finite.
        with np.errstate(all="ignore"), limited_work(surface.most_work):
            if near is None or near.height.linked.seasons:
                solved = likelihood.model.predict(values, self._factored, surface.names)
                factors = without_round_off(solved, likelihood.parameters, values)
                probit = self.marginal.sharing.felt is not None
                linked, plain = Observed.of(
                    factors, visits, families, values, surface.names, probit
                )
            else:
                linked = replace(near.height.linked, values=values)
                mean, jacobian = near.plain
                plain = Prediction(mean + jacobian @ (parameters - near.parameters), jacobian)
            height = self.marginal.at(linked, plain)
        weights = penalties(likelihood.parameters)
        slopes = self.coordinates.slopes(parameters) * ~self._idle(point)
        local = Local(
            weights @ parameters**2 / 2 - height.log_likelihood,
            (weights * parameters - height.gradient) * slopes,
            (height.information + np.diag(weights)) * np.outer(slopes, slopes),
        )
        return Position(point, parameters, plain, height, local)

    @cached_property
    def _factored(self) -> Visits:
        return factored(self.surface.likelihood.visits, self.surface.families)

    def _idle(self, point: Floats) -> Flags:
        """The shape of a field has no effect while its sd is zero."""
        floor = self.box[0]
        there = {"sd", "lasting"} & self.marginal.sharing.effects.settings.keys()
        there -= {
            key
            for k, key in self.keys.items()
            if point[k] <= floor[k] and self.surface.lower[k] <= 0
        }
        idle = np.zeros(len(point), bool)
        for k, key in self.keys.items():
            idle[k] = "sd" not in there if key == "memory" else not there and key not in SPREADS
        return idle

    def _of_law(self, here: Position) -> Flags:
        """Which parameters are of the effects or of the observations' law, and not of the mean."""
        own = here.height.linked.own
        return np.array([k in self.keys or n in own for k, n in enumerate(self.surface.names)])

    def of(self, parameters: Floats) -> Position:
        """The position of these `parameters`, or the nearest within the limits."""
        return self.at(self.coordinates.of(parameters.clip(*self.limits)))

    def start(self, parameters: Floats) -> Position:
        """The position of these `parameters`, with a better range and memory if one is at hand."""
        best = first = self.of(parameters)
        for k, key in self.keys.items():
            for share in _FIRST_SCALES if self._extents.get(key) else ():
                point = best.point.copy()
                point[k] = np.log(share * self._extents[key])
                other = self.at(point.clip(*self.box), first)
                best = other if other.local.value < best.local.value else best
        return best

    def rough(self, here: Position) -> Position:
        """A position within about half a standard error of the summit nearest to `here`."""
        return self._steps(here, None, _ROUGH)[0]

    def _steps(
        self, here: Position, hessian: Floats | None, tolerance: float
    ) -> tuple[Position, Minimum]:
        seen = {here.point.tobytes(): here}

        def objective(point: Floats) -> Local:
            position = seen.get(point.tobytes()) or self.at(point)
            best = min(seen.values(), key=lambda each: each.local.value)
            seen.clear()
            seen.update({each.point.tobytes(): each for each in (best, position)})
            return position.local if hessian is None else position.local._replace(curvature=hessian)

        noise = max(self.surface.noise, _NOISE)
        end = minimise(
            objective,
            here.point,
            *self.box,
            tolerance=tolerance,
            noise=noise,
            max_evaluations=_STEPS,
        )
        return seen.get(end.point.tobytes()) or self.at(end.point), end

    def summit(self, here: Position, tolerance: float) -> tuple[Position, Floats, Minimum]:
        """The summit nearest to `here`, the Hessian there, and how the search ended."""
        hessian = None
        turn = 0
        while True:
            here, end = self._steps(here, hessian, tolerance)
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
        probed = axes.shape[1]
        if isinstance(self.marginal.sharing, MeshSharing):
            # With so many effects, the mean's parameters have their information as it stands.
            of_mean = np.flatnonzero(~self._of_law(here))
            told = Spectrum.of(inner[np.ix_(of_mean, of_mean)])
            turns, _, _ = np.linalg.svd((inner @ axes)[of_mean].T @ told.root)
            axes = axes @ turns[:, ::-1]
            probed -= told.kept.sum()
        try:
            steps = _PROBE * axes.T[:probed]
            moved = [self.at(here.point + step, here).local.gradient for step in steps]
        except SolverError:
            return rough
        bends = np.eye(axes.shape[1])
        bends[:probed] = (np.reshape(moved, steps.shape) - here.local.gradient) @ axes / _PROBE
        bends[probed:, :probed] = bends[:probed, probed:].T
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
    field = np.zeros(len(site)) if felt is None else felt.variances()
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
    if isinstance(prior, Prior):
        pass  # a mesh gives every site one variance
    elif sharing.major == "site":
        prior = replace(prior, variance=working.site_variances)
    elif sharing.minor == "site":
        places = np.arange(len(working.site_variances))
        prior.among[places, places] = working.site_variances
    posterior = posterior_for(prior, working.weights)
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
