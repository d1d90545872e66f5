"""Repeat visits to a site whose state is hidden: occupancy, and N-mixture counts.

A site holds N individuals for a season, where N is 0 or 1 for occupancy, and visit j sees each with
chance pⱼ. Had N been seen, the score would be linear in it. So the score needs only E[N | data],
and the information is that with N seen, less a term in Var[N | data] (Louis 1982).
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InputError, SolverError
from ..model import Model, Prediction, Visits
from .families import Bernoulli, Family, Poisson, Values

# The points that average over an N-mixture's outcomes. The part of the information that tells
# abundance from detection is then good to a few per cent, and the rest is exact.
POINTS = 2048
# A sum over more individuals than this is slow, and shows that a search has gone astray.
_MOST_INDIVIDUALS = 1e5
# A time this near the start of a season, as a share of its length, is in that season.
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class RepeatFamily(Family):
    """Observations that share their site's hidden state. Each alone follows `marginal`."""

    season: float | None = None
    marginal: ClassVar[Family]

    def __post_init__(self) -> None:
        if self.season is not None and not self.season > 0:
            raise InputError(f"`season` must be positive; found {self.season}")

    def seasons(self, visits: Visits) -> Indices:
        """The rows that share a state: (states, most visits), in order of time, padded with -1."""
        period = visits.start
        if self.season is not None:
            period = np.floor(visits.start / self.season + _ROUND_OFF)
        state = np.unique(np.c_[visits.site, period], axis=0, return_inverse=True)[1].ravel()
        order = np.lexsort((visits.start, state))
        sizes = np.bincount(state)
        rows = np.full((len(sizes), sizes.max()), -1)
        rows[np.arange(sizes.max()) < sizes[:, None]] = order
        return rows

    def variance(self, mean: Floats, values: Values) -> Floats:
        return self.marginal.variance(mean, values)

    def log_likelihood(self, observed: Floats, mean: Floats, values: Values) -> Floats:
        return self.marginal.log_likelihood(observed, mean, values)

    def distribution(self, mean: Floats, values: Values) -> Any:
        return self.marginal.distribution(mean, values)

    def possible(self, observed: Floats) -> Flags:
        return self.marginal.possible(observed)

    @abstractmethod
    def posterior(self, state: Floats, chances: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """The log probability of each row of `seen`, and E[N | seen], where E[N] is `state`."""

    @abstractmethod
    def doubt(self, state: Floats, chances: Floats, points: int) -> Floats:
        """Var[N | data], averaged over the data; on so many `points` if there is no closed form."""


@dataclass(frozen=True)
class Occupancy(RepeatFamily):
    """Detections (1 or 0) on repeat visits (MacKenzie et al. 2002).

    The observation's `mean` is the chance that the site is occupied, and its `detection` the chance
    of finding the species on a visit to an occupied site.

    Parameters
    ----------
    season
        The length of time over which a site stays as it is; seasons begin at its multiples. By
        default only visits at the same time share a state.
    """

    name = "occupancy"
    limits = (0.0, 1.0)
    expected = "0 or 1"
    marginal = Bernoulli()

    def posterior(self, state: Floats, chances: Floats, seen: Floats) -> tuple[Floats, Floats]:
        history = self.marginal.log_likelihood(seen, chances, {}).sum(axis=1)
        occupied = np.log(state) + history
        total = np.where(seen.any(axis=1), occupied, np.logaddexp(occupied, np.log1p(-state)))
        return total, np.exp(occupied - total)

    def doubt(self, state: Floats, chances: Floats, points: int) -> Floats:
        missed = state * (1 - chances).prod(axis=1)
        return missed * (1 - state) / (1 - state + missed)


@dataclass(frozen=True)
class NMixture(RepeatFamily):
    """Counts of unmarked individuals on repeat visits (Royle 2004).

    The number at a site is Poisson, with the observation's `mean`. Its `detection` is the chance
    that a visit counts any one of them.

    Parameters
    ----------
    season
        The length of time over which a site stays as it is; seasons begin at its multiples. By
        default only visits at the same time share a state.
    """

    name = "n-mixture"
    marginal = Poisson()

    def posterior(self, state: Floats, chances: Floats, seen: Floats) -> tuple[Floats, Floats]:
        from .abundance_sums import posteriors

        _require_countable(state)
        sums, means = posteriors(state, np.ascontiguousarray(chances), np.ascontiguousarray(seen))
        odds = special.xlogy(seen, chances) - special.xlog1py(seen, -chances)
        return sums + (odds - special.gammaln(seen + 1)).sum(axis=1), means

    def doubt(self, state: Floats, chances: Floats, points: int) -> Floats:
        from .abundance_sums import nonlinear_parts

        _require_countable(state)
        cases, case = np.unique(np.c_[state, chances], axis=0, return_inverse=True)
        # Equal cases pool their points.
        points = min(POINTS, points * 2 ** int(math.log2(len(state) / len(cases))))
        uniforms = _uniforms(cases.shape[1])
        parts = nonlinear_parts(cases[:, 0].copy(), cases[:, 1:].copy(), uniforms, points)
        linear = state / (1 + (chances / (1 - chances)).sum(axis=1))
        return (linear - parts[case.ravel()]).clip(0)


def _require_countable(state: Floats) -> None:
    if not state.max() < _MOST_INDIVIDUALS:
        raise SolverError(
            f"an N-mixture needs under {_MOST_INDIVIDUALS:g} individuals at a site; "
            f"found {state.max():.3g}"
        )


@cache
def _uniforms(dimensions: int) -> Floats:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=0).random(POINTS)


# A covariate that asks a model for a visit's two factors: the state's mean (0), or detection (1).
FACTOR = "the factor"
# No chance counts as nearer than these to 0 and to 1. Near 1 the information is a difference of
# large terms, which would lose its digits.
_FLOOR = 1e-13
_CEILING = 1 - 1e-7
# The points that a whole survey's information shares out among its seasons, and the fewest each.
_SHARED_POINTS = 2**15
_FEWEST_POINTS = 8

Families = Sequence[tuple[Family, Indices]]


def repeated_rows(families: Families) -> Indices:
    """The rows of every family of repeat visits, family by family."""
    parts = [rows for family, rows in families if isinstance(family, RepeatFamily)]
    return np.concatenate([np.zeros(0, np.intp), *parts])


def factored(visits: Visits, families: Families) -> Visits:
    """The visits, asking for the state where it is hidden; then those again, for detection."""
    if not len(again := repeated_rows(families)):
        return visits
    both = visits.take(np.r_[np.arange(len(visits)), again])
    factor = np.repeat([0.0, 1.0], [len(visits), len(again)])
    effort = both.effort.copy()
    effort[again] = 1  # effort changes the chance of detection alone
    return replace(both, effort=effort, covariates={**both.covariates, FACTOR: factor})


def multiplied(factors: Prediction, families: Families) -> Prediction:
    """The mean of each visit, from the prediction for its `factored` visits."""
    rows = repeated_rows(families)
    count = len(factors.mean) - len(rows)
    mean = factors.mean[:count].copy()
    jacobian = factors.jacobian[:count].copy()
    jacobian[rows] *= factors.mean[count:, None]
    jacobian[rows] += mean[rows, None] * factors.jacobian[count:]
    mean[rows] *= factors.mean[count:]
    return Prediction(mean, jacobian)


class Seasons(NamedTuple):
    """Groups of visits that share a hidden state.

    `rows` and `chances` are of shape (seasons, most visits), padded with -1 and 0. The slopes are
    those of the state's mean and of the chances by the parameters.
    """

    family: RepeatFamily
    rows: Indices
    state: Floats
    state_slopes: Floats
    chances: Floats
    chance_slopes: Floats

    def _padded(self, observed: Floats) -> Floats:
        return np.where(self.rows >= 0, observed[self.rows], 0.0)

    def _natural_slopes(self) -> tuple[Floats, Floats, Floats]:
        """Var[N], and the slopes of the natural parameters of N and of each detection."""
        spread = self.family.variance(self.state, {})
        return spread, self.state_slopes / spread[:, None], self.odds_slopes

    @property
    def odds_slopes(self) -> Floats:
        """Those of the logit of each chance."""
        return self.chance_slopes / (self.chances * (1 - self.chances)).clip(_FLOOR / 2)[..., None]

    def log_probabilities(self, observed: Floats) -> Floats:
        """That of each season's observations."""
        return self.family.posterior(self.state, self.chances, self._padded(observed))[0]

    def likelihood(self, observed: Floats) -> tuple[Floats, Floats]:
        """Each season's log probability, and its derivatives by the parameters."""
        seen = self._padded(observed)
        logs, present = self.family.posterior(self.state, self.chances, seen)
        _, by_state, by_chance = self._natural_slopes()
        surprises = seen - self.chances * present[:, None]
        scores = by_state * (present - self.state)[:, None]
        return logs, scores + np.einsum("sv,svp->sp", surprises, by_chance)

    def information(self, *, summed: bool = False, points: int = POINTS) -> Floats:
        """Each season's Fisher information. If only the sum matters, each may be rougher."""
        if summed:
            share = max(_SHARED_POINTS // len(self.state), _FEWEST_POINTS)
            points = min(POINTS, 1 << (share.bit_length() - 1))
        spread, by_state, by_chance = self._natural_slopes()
        weights = self.state[:, None] * self.chances * (1 - self.chances)
        hidden = by_state - np.einsum("sv,svp->sp", self.chances, by_chance)
        doubt = self.family.doubt(self.state, self.chances, points)
        vectors = np.concatenate([by_chance, by_state[:, None], hidden[:, None]], axis=1)
        weights = np.column_stack([weights, spread, -doubt])
        return (vectors * weights[..., None]).swapaxes(1, 2) @ vectors

    def exposure(self, points: int = POINTS) -> tuple[Floats, Floats]:
        """For a shift of each state on its link scale: its information, and that shared with θ."""
        spread, by_state, by_chance = self._natural_slopes()
        hidden = by_state - np.einsum("sv,svp->sp", self.chances, by_chance)
        doubt = self.family.doubt(self.state, self.chances, points)
        return spread - doubt, spread[:, None] * by_state - doubt[:, None] * hidden

    def surprises(self, observed: Floats) -> Floats:
        """The score of each season for a shift of its state on the link scale."""
        return (
            self.family.posterior(self.state, self.chances, self._padded(observed))[1] - self.state
        )

    def simulate(self, generator: np.random.Generator) -> Floats:
        """A random value for each of the `rows` that is no padding."""
        present = self.family.marginal.simulate(self.state, {}, generator).astype(int)
        return generator.binomial(present[:, None], self.chances)[self.rows >= 0].astype(float)

    def chances_given_earlier(self, observed: Floats) -> tuple[Floats, Floats]:
        """The chance of less than was seen, and of just that, given the season's earlier visits.

        They are given for each of the `rows` that is no padding.
        """
        seen = self._padded(observed)
        below = np.zeros(seen.shape)
        at = np.zeros(seen.shape)
        before = np.zeros(len(seen))
        for visit, counts in enumerate(seen.T):
            chances = self.chances[:, : visit + 1]
            for value in range(int(counts.max())):
                more = counts > value
                supposed = np.c_[seen[more, :visit], np.full(more.sum(), value)]
                logs = self.family.posterior(self.state[more], chances[more], supposed)[0]
                below[more, visit] += np.exp(logs - before[more])
            after = self.family.posterior(self.state, chances, seen[:, : visit + 1])[0]
            at[:, visit] = np.exp(after - before)
            before = after
        return below[self.rows >= 0], at[self.rows >= 0]


def seasons_of(factors: Prediction, visits: Visits, families: Families) -> list[Seasons]:
    """The seasons of each family of repeat visits, from the prediction for `factored` visits.

    Where the state's mean differs between the visits of a season, their average counts.
    """
    again = np.zeros(len(visits), np.intp)
    again[repeated_rows(families)] = np.arange(len(visits), len(factors.mean))
    seasons = []
    for family, own in families:
        if not isinstance(family, RepeatFamily):
            continue
        places = family.seasons(visits.take(own))
        made = places >= 0
        rows = np.where(made, own[places], -1)
        shares = made / made.sum(axis=1, keepdims=True)
        state = (shares * factors.mean[rows]).sum(axis=1)
        seasons.append(
            Seasons(
                family,
                rows,
                state.clip(_FLOOR, family.limits[1] * _CEILING),
                np.einsum("sv,svp->sp", shares, factors.jacobian[rows]),
                np.where(made, factors.mean[again[rows]].clip(_FLOOR, _CEILING), 0.0),
                made[..., None] * factors.jacobian[again[rows]],
            )
        )
    return seasons


def seasons_at(model: Model, values: Values, visits: Visits) -> list[Seasons]:
    """The seasons of a model's repeat visits at these values, without slopes; as a rule none."""
    if not len(repeated_rows(families := model.families(visits))):
        return []
    return seasons_of(model.predict(values, factored(visits, families)), visits, families)
