"""The likelihood with the random effects integrated out, and the search for its summit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Flags, Floats
from ...solvers.latent.laplace import Mode
from ...solvers.latent.marginal import LatentModel, WorkingValues
from ...solvers.latent.search import LOGARITHM, RECIPROCAL, VARIANCE, Coordinates, Position, Search
from ...solvers.runtime.work import limited_work
from ..model import Prediction, Visits
from ..observation.families import Gaussian, NegativeBinomial
from ..observation.field_mesh import MeshSharing
from ..observation.hidden_states import Observed
from ..observation.links import Linked
from ..observation.random_effects import SPREADS, Sharing
from ..observation.repeat_visits import factored
from ..observation.sensitivities import without_round_off
from ..populations.terms import penalties
from .integral import integral_of, summit_of
from .surface import Surface


class Height(NamedTuple):
    """The marginal likelihood at one set of values, where the effects have this `summit`.

    `own` holds the observations' scores by each parameter of their law, by its place.
    """

    log_likelihood: float
    gradient: Floats
    linked: Observed
    latent: LatentModel
    summit: Mode
    own: Mapping[int, Floats]

    def information(self) -> Floats:
        """The average of the observed and the expected information."""
        latent, terms = self.latent, self.summit.terms
        # What a parameter of the law shares with η counts with the slopes, and the rest by itself.
        passing = self.linked.own_slopes(self.summit.latent)
        apart = np.zeros(passing.shape)
        for k, scores in self.own.items():
            if k not in latent.changes and not latent.noise_slopes[:, k].any():
                apart[:, k] = scores - passing[:, k] * terms.score
        work = WorkingValues(terms.weight, latent.mean_slopes + passing, apart.T @ apart)
        return latent.average_information(self.summit.posterior, work, terms.score)


def latent_model(sharing: Sharing, linked: Observed, plain: Prediction) -> LatentModel:
    """The effects of a `sharing` around a model's `plain` values of η."""
    names = linked.names
    prior, changes = sharing.covariance(linked.values, names)
    offsets = linked.offsets(plain.mean, sharing.field_variances(prior))
    slopes = plain.jacobian * offsets.by_plain[:, None]
    by_place = {names.index(name): change for name, change in changes.items()}
    for k, change in by_place.items():
        slopes[:, k] += offsets.by_variance * sharing.field_variances(prior, change)
    noise = np.zeros(slopes.shape)
    for family, rows in linked.families if linked.is_linear else ():
        if (name := str(family.dispersion)) in names:
            noise[rows, names.index(name)] = 2 * linked.values[name]
    return LatentModel(prior, offsets.value, slopes, by_place, noise)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The likelihood of `observed` values under the effects of a `sharing`.

    One kind of effect alone is integrated by `quadrature` if that is allowed, and the rest by
    Laplace's approximation, which for Gaussian observations is exact.
    """

    sharing: Sharing
    observed: Floats
    quadrature: bool = True

    def uses_quadrature(self, linked: Linked) -> bool:
        """Whether the effects are integrated by quadrature."""
        return self.quadrature and not self.sharing.members.size and not linked.is_linear

    def at(self, linked: Observed, plain: Prediction, near: Mode | None = None) -> Height:
        """The likelihood at the values of `linked`, where the model gives these linked means."""
        latent = latent_model(self.sharing, linked, plain)
        summit = summit_of(linked, self.observed, latent.prior, latent.mean, near)
        own = {
            linked.names.index(name): linked.own_scores(self.observed, summit.latent, name)
            for name in linked.own
        }
        if self.uses_quadrature(linked):
            return Height(*self._by_quadrature(linked, latent, summit), linked, latent, summit, own)
        gradient = -latent.gradient(summit)
        for k, scores in own.items():
            *sides, step = linked.either_side(linked.names[k])
            below, above = (side.terms(self.observed, summit.latent) for side in sides)
            change = summit.slopes.score @ (above.score - below.score)
            change += summit.slopes.weight @ (above.weight - below.weight)
            gradient[k] += scores.sum() - change / step
        return Height(summit.log_likelihood, gradient, linked, latent, summit, own)

    def _by_quadrature(
        self, linked: Observed, latent: LatentModel, summit: Mode
    ) -> tuple[float, Floats]:
        """The log-likelihood and its gradient: the posterior mean of that given the effects."""
        group = latent.prior.members.group
        integral = integral_of(linked, self.observed, latent.mean, summit)
        shares = integral.shares[:, group]
        pulls = shares * integral.scores
        gradient = pulls.sum(axis=0) @ latent.mean_slopes
        for k, change in latent.changes.items():
            by_spread = np.vdot(pulls, integral.standard[:, group])
            gradient[k] += by_spread * change.variance / (2 * np.sqrt(latent.prior.variance))
        for name in linked.own:
            own = linked.own_scores(self.observed, integral.latent, name)
            gradient[linked.names.index(name)] += np.vdot(shares, own)
        return float(integral.logs.sum()), gradient


# A standard deviation under this share of its best guess is zero.
_LEAST_SPREAD = 1e-6
# A range or a memory so far from the survey's own extent acts as none, or as one without end.
_SCALE_LIMITS = (1e-4, 1e2)
# The shares of the survey's extent that are tried as a first range or memory, beside the guess.
_FIRST_SCALES = (0.03, 0.1, 0.3)
# Quadrature leaves about this much error in a log-likelihood.
_NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class MixedPosition(Position):
    """With the `parameters` there, their `slopes` by the coordinates, and the model's linked means.

    `penalties` are the weights that smooths give the parameters' squares.
    """

    parameters: Floats
    slopes: Floats
    penalties: Floats
    plain: Prediction
    height: Height

    def _information(self) -> Floats:
        with np.errstate(all="ignore"):
            information = self.height.information() + np.diag(self.penalties)
        return information * np.outer(self.slopes, self.slopes)


def extents(visits: Visits) -> dict[str, float]:
    """How far a survey reaches, in space for a field's range and in time for its memory."""
    space = float(np.hypot(*np.ptp(visits.sites.xy[visits.site], axis=0)))
    return {"range": space, "memory": float(visits.end.max() - visits.start.min())}


class MarginalSearch(Search[MixedPosition]):
    """The `marginal` likelihood over the parameters, bounds and solver of a plain `surface`."""

    probe = 2e-3
    secants = 4

    def __init__(self, surface: Surface, marginal: Marginal) -> None:
        self.surface = surface
        self.marginal = marginal
        self.noise = max(surface.noise, _NOISE)
        self.coordinates = self._coordinates()

    @cached_property
    def keys(self) -> dict[int, str]:
        """For each parameter of the effects, by its position, the key that names it."""
        names = self.surface.names
        settings = self.marginal.sharing.effects.settings
        return {names.index(str(name)): key for key, name in settings.items() if name in names}

    def _coordinates(self) -> Coordinates:
        names = self.surface.names
        powers = np.ones(len(names))
        for family, _ in self.surface.families:
            if family.dispersion in names and isinstance(family, Gaussian | NegativeBinomial):
                power = VARIANCE if isinstance(family, Gaussian) else RECIPROCAL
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

    @property
    def box(self) -> tuple[Floats, Floats]:
        return self.coordinates.of(self.limits[0]), self.coordinates.of(self.limits[1])

    def evaluate(self, point: Floats, near: MixedPosition | None = None) -> MixedPosition:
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
            before = near or self.last
            height = self.marginal.at(linked, plain, before and before.height.summit)
        weights = penalties(likelihood.parameters)
        slopes = self.coordinates.slopes(parameters) * ~self._idle(point)
        value = float(weights @ parameters**2 / 2 - height.log_likelihood)
        gradient = (weights * parameters - height.gradient) * slopes
        return MixedPosition(point, value, gradient, parameters, slopes, weights, plain, height)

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

    def settled(self, here: MixedPosition) -> Flags:
        """With as many effects as a mesh has, those are the parameters of the mean."""
        of_mean = [k not in self.keys and k not in here.height.own for k in range(len(here.point))]
        return np.array(of_mean, bool) & isinstance(self.marginal.sharing, MeshSharing)

    def of(self, parameters: Floats) -> MixedPosition:
        """The position of these `parameters`, or the nearest within the limits."""
        return self.at(self.coordinates.of(parameters.clip(*self.limits)))

    def start(self, parameters: Floats) -> MixedPosition:
        """The position of these `parameters`, with a better range and memory if one is at hand."""
        best = first = self.of(parameters)
        for k, key in self.keys.items():
            for share in _FIRST_SCALES if self._extents.get(key) else ():
                point = best.point.copy()
                point[k] = np.log(share * self._extents[key])
                other = self.evaluate(point.clip(*self.box), first)
                best = other if other.value < best.value else best
        self.last = best
        return best
