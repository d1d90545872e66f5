"""The likelihood with the random effects integrated out, and the search for its summit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ...solvers.grid import Flags, Floats
from ...solvers.latent.grouped import Grouped
from ...solvers.latent.laplace import Mode, spread_information
from ...solvers.latent.prior import Change
from ...solvers.latent.search import (
    LOGARITHM,
    RECIPROCAL,
    VARIANCE,
    Coordinates,
    descend,
    differences,
)
from ...solvers.optimiser import Local, Minimum
from ...solvers.rank import Spectrum, covariance_from
from ...solvers.runtime.errors import SolverError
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
    summit: Mode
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


def stacked(slopes: Mapping[str, Floats], names: Sequence[str], like: Floats) -> Floats:
    """The `covariance_slopes` of some columns, with the `names` along a second axis."""
    columns = [slopes.get(name, np.zeros(like.shape)) for name in names]
    return np.moveaxis(np.reshape(columns, (len(columns), *like.shape)), 0, 1)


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
    _last: Mode | None = None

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
        score = summit.terms.score[:, None]
        moved = covariance_slopes(linked, changes, score)
        # What a parameter of the law shares with η counts with the slopes, and the rest by itself.
        passing = linked.own_slopes(summit.latent)
        apart = np.zeros(slopes.shape)
        for name in own.keys() - moved.keys():
            k = names.index(name)
            apart[:, k] = own[name] - passing[:, k] * summit.terms.score
        information = (slopes + passing).T @ posterior.precision_times(slopes + passing)
        information += spread_information(posterior, stacked(moved, names, score)) + apart.T @ apart
        return Height(log_likelihood, gradient, information, linked, summit, slopes, changes)

    def _by_laplace(
        self,
        linked: Observed,
        summit: Mode,
        changes: Mapping[str, Grouped | Change],
        own: Mapping[str, Floats],
    ) -> tuple[float, Floats, dict[str, float]]:
        """The log-likelihood, its slopes by the offsets, and those by parameters directly."""
        slopes = summit.slopes
        direct = {name: -change.dot(slopes.spread) for name, change in changes.items()}
        for name, scores in own.items():
            *sides, step = linked.either_side(name)
            below, above = (side.terms(self.observed, summit.latent) for side in sides)
            change = slopes.score @ (above.score - below.score)
            change += slopes.weight @ (above.weight - below.weight)
            direct[name] = direct.get(name, 0.0) + scores.sum() - float(change) / step
        return summit.log_likelihood, -slopes.mean, direct

    def _by_quadrature(
        self,
        linked: Observed,
        summit: Mode,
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
            direct[name] += float(
                by_spread * cast(Grouped, change).variance / (2 * np.sqrt(prior.variance))
            )
        for name in linked.own:
            own = linked.own_scores(self.observed, integral.latent, name)
            direct[name] += float(np.vdot(shares, own))
        return float(integral.logs.sum()), pulls.sum(axis=0), direct


# A standard deviation under this share of its best guess is zero.
_LEAST_SPREAD = 1e-6
# A range or a memory so far from the survey's own extent acts as none, or as one without end.
_SCALE_LIMITS = (1e-4, 1e2)
# The shares of the survey's extent that are tried as a first range or memory, beside the guess.
_FIRST_SCALES = (0.03, 0.1, 0.3)
# Quadrature leaves about this much error in a log-likelihood.
_NOISE = 1e-4
# The gain that a rough search may leave, and the steps whose gradients correct the information.
_ROUGH = 0.5
_SECANTS = 4
# The step of the Hessian's differences, in standard errors.
_PROBE = 2e-3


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
            float(weights @ parameters**2 / 2 - height.log_likelihood),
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

    def summit(self, here: Position, tolerance: float = _ROUGH) -> tuple[Position, Minimum]:
        """The summit nearest to `here`, and how the search ended; by default only roughly."""
        seen = {here.point.tobytes(): here}

        def at(point: Floats) -> Position:
            position = seen.get(point.tobytes()) or self.at(point)
            best = min(seen.values(), key=lambda each: each.local.value)
            seen.clear()
            seen.update({each.point.tobytes(): each for each in (best, position)})
            return position

        end = descend(
            lambda point: at(point).local,
            (lambda point: self.hessian(at(point))) if tolerance < _ROUGH else None,
            here.point,
            self.box,
            tolerance=tolerance,
            noise=max(self.surface.noise, _NOISE),
            secants=_SECANTS,
        )
        return at(end.point), end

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
            moved = differences(
                lambda point: self.at(point, here).local.gradient,
                here.point,
                here.local.gradient,
                _PROBE * axes.T[:probed],
                upper,
            )
        except SolverError:
            return rough
        bends = np.eye(axes.shape[1])
        bends[:probed] = moved @ axes / _PROBE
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
