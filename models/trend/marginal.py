"""The families' likelihoods as functions of η, with the derivatives that Laplace's method needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from ...solvers.grid import Floats
from ...solvers.latent.laplace import LikelihoodTerms, Mode, find_mode
from ...solvers.latent.marginal import WorkingValues
from ...solvers.latent.posterior import Posterior, posterior_of
from ...solvers.latent.search import Position, Search
from ...solvers.runtime.errors import InputError
from ..observation.families import Gaussian
from .dynamics import TrendCoordinates
from .units import SURE, TrendState, Units

_NODES, _SHARES = np.polynomial.hermite_e.hermegauss(31)


def _chances(latent: Floats, noticed: Floats) -> tuple[Floats, Floats, Floats]:
    """The chances of presence, of absence, and of finding nothing."""
    there = expit(latent)
    absent = expit(-latent)
    return there, absent, absent + there * (1 - noticed)


def working(
    units: Units, state: TrendState, latent: Floats, variances: Floats | None = None
) -> WorkingValues:
    """The Fisher information at `latent`, or its mean over normal values with these `variances`."""
    further = np.zeros((state.mean_slopes.shape[1],) * 2)
    if isinstance(units.model.family, Gaussian):
        return WorkingValues(state.shape**-2, state.mean_slopes, further)
    if not units.occupancy:
        mean = units.means(state, latent + (0 if variances is None else variances / 2))
        return WorkingValues(mean, state.mean_slopes, further)
    grid = latent[:, None]
    shares = np.ones(1)
    if variances is not None:
        grid = grid + np.sqrt(variances.clip(0))[:, None] * _NODES
        shares = _SHARES / _SHARES.sum()
    noticed = state.shape
    there, absent, nothing = _chances(grid.clip(-30, 30), noticed[:, None])
    weights = noticed * ((there * absent**2 / nothing) @ shares)
    ratio = (there * absent / nothing) @ shares / weights
    if units.repeated.any():
        # What the single visits tell of detection, less what "found or not" has told already.
        present = (there @ shares) * units.repeated
        each = state.detection
        by_visit = present[units.unit] / (each * (1 - each))
        by_unit = present / (noticed * (1 - noticed).clip(1e-15))
        further = state.detection_slopes.T @ (by_visit[:, None] * state.detection_slopes)
        further -= state.shape_slopes.T @ (by_unit[:, None] * state.shape_slopes)
    return WorkingValues(weights, state.mean_slopes + ratio[:, None] * state.shape_slopes, further)


class Evidence:
    """The likelihood of the values `observed` at the visits of `units`, in one `state`.

    With repeated presence-absence visits it is that of an occupancy model, in two factors: whether
    any visit found the species, and if so which ones did. The second does not depend on η.
    """

    def __init__(self, units: Units, state: TrendState, observed: Floats) -> None:
        self.units = units
        self.state = state
        self.family = units.model.family
        self.observed = observed
        self._constant = 0.0
        self._constant_slopes = np.zeros(state.mean_slopes.shape[1])
        if units.occupancy:
            self.observed = (units.summing @ observed > 0).astype(float)
            told = units.repeated & (self.observed > 0)
            rows = told[units.unit]
            noticed = state.shape[told]
            given = observed[rows], state.detection[rows], state.values
            self._constant = self.family.log_likelihood(*given).sum() - np.log(noticed).sum()
            self._constant_slopes = self.family.score(*given) @ state.detection_slopes[rows]
            self._constant_slopes -= (1 / noticed) @ state.shape_slopes[told]

    def __call__(self, latent: Floats) -> LikelihoodTerms:
        y = self.observed
        shape = self.state.shape
        if self.units.occupancy:
            there, absent, nothing = _chances(latent.clip(-700, 700), shape)
            mean = there * shape
            hidden = np.where(y, 1, there * (1 - shape) / nothing)
            first = there * absent
            second = hidden * (1 - hidden)
            skew = first * (absent - there) - second * (1 - 2 * hidden)
            slopes = hidden - there, first - second, skew
        elif isinstance(self.family, Gaussian):
            mean = latent
            slopes = ((y - latent) / shape**2, shape**-2, np.zeros(len(y)))
        else:
            mean = self.units.means(self.state, latent)
            slopes = y - mean, mean, mean
        with np.errstate(invalid="ignore", over="ignore"):
            total = self.family.log_likelihood(y, mean, self.state.values).sum()
        return LikelihoodTerms(float(total + self._constant), *slopes)

    def gradient(self, latent: Floats, by_score: Floats, by_weight: Floats) -> Floats:
        """The part of the objective's gradient that passes through `shape` and `detection`."""
        y = self.observed
        shape = self.state.shape
        if self.units.occupancy:
            there, absent, nothing = _chances(latent, shape)
            value = np.where(y, 1 / shape, -there / nothing)
            score = np.where(y, 0, -there * absent / nothing**2)
            weight = -score * (1 - 2 * there * (1 - shape) / nothing)
        elif isinstance(self.family, Gaussian):
            value = self.family.dispersion_score(y, latent, self.state.values)
            score = -2 * (y - latent) / shape**3
            weight = -2 / shape**3
        else:
            return -self._constant_slopes
        by_shape = by_score * score + by_weight * weight - value
        return by_shape @ self.state.shape_slopes - self._constant_slopes


def checked(units: Units, observed: ArrayLike, rows: Sequence[str] = ()) -> Floats:
    """The values of the visits, once they are known to be possible. `rows` names them."""
    observed = np.asarray(observed, float)
    family = units.model.family
    visits = units.visits
    if observed.shape != (len(visits),):
        raise InputError(
            f"expected a value for each of {len(visits)} visits; found {observed.size}"
        )
    if not (good := family.possible(observed)).all():
        row = int(np.argmin(good))
        place = rows[row] if len(rows) else f"visit {row}"
        raise InputError(f"{place}: found {observed[row]:g}; expected {family.expected}")
    return observed


def require_detectable(
    units: Units, state: TrendState, observed: Floats, rows: Sequence[str]
) -> None:
    """Refuse a miss where detection is certain, and a find where it is impossible."""
    if not units.occupancy:
        return
    there = (units.summing @ observed > 0)[units.unit]
    faults = {
        "found 0, but another visit that year found the species and detection is 1; expected a "
        "`detection` below 1": there & (observed == 0) & (state.detection >= 1 - SURE),
        "found the species where detection is 0 at the given values; expected a `detection` "
        "above 0": (observed > 0) & (state.detection <= SURE),
    }
    for fault, flags in faults.items():
        if flags.any():
            row = int(np.argmax(flags))
            raise InputError(f"{rows[row] if len(rows) else f'visit {row}'}: {fault}")


@dataclass(frozen=True, eq=False)
class TrendPosition(Position):
    """With the `state` of the model at these `units`, and the `mode` of its fields."""

    units: Units
    state: TrendState
    mode: Mode[Posterior]

    def scoring(self) -> tuple[Posterior, WorkingValues]:
        """The working observations at the mode. Unlike its own, their weights are positive."""
        work = working(self.units, self.state, self.mode.latent)
        posterior = self.mode.posterior
        if not np.allclose(work.weights, posterior.weights, rtol=1e-4, atol=1e-9):
            posterior = posterior_of(self.state.prior, work.weights)
        return posterior, work

    def _information(self) -> Floats:
        return self.state.average_information(*self.scoring(), self.mode.terms.score)


class TrendSearch(Search[TrendPosition]):
    """The likelihood of what was `observed` at some `units`, within the `limits` of a point."""

    coordinates: TrendCoordinates
    noise = 1e-7  # that of a log-likelihood summed over many units
    probe = 1e-4  # the gradient is good to about its square

    def __init__(
        self,
        units: Units,
        observed: Floats,
        coordinates: TrendCoordinates,
        limits: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.units = units
        self.observed = observed
        self.coordinates = coordinates
        endless = np.full(len(coordinates.names), np.inf)
        self._limits = limits or (-endless, endless)
        # Where the variances are zero, the range and rho have no curvature.
        self.ridge = np.diag([0.1 * (k in ("rho", "kappa", "range")) for k in coordinates.names])

    @property
    def box(self) -> tuple[Floats, Floats]:
        return self._limits

    def evaluate(
        self, point: Floats, near: TrendPosition | None = None, mode: Mode | None = None
    ) -> TrendPosition:
        """The likelihood at a `point`, whose `mode` may be known already."""
        state = self.units.at(self.coordinates.natural(point), self.coordinates, point)
        evidence = Evidence(self.units, state, self.observed)
        before = near or self.last
        mode = mode or find_mode(state.prior, state.mean, evidence, before and before.mode)
        gradient = state.gradient(mode)
        gradient += evidence.gradient(mode.latent, mode.slopes.score, mode.slopes.weight)
        return TrendPosition(point, -mode.log_likelihood, gradient, self.units, state, mode)
