"""The test for a trend in sites that are surveyed again, in panels, and its power.

On the link scale each survey of a site has an effect of the site, of the time and of both. The
sites give each time's level with a covariance (Urquhart and Kincaid 1999, with the working weights
of the family). The trend is the slope of those levels. Where times differ by chance, their scatter
about the line gives its error, on two degrees of freedom fewer than there are times (Knapp and
Hartung 2003).
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InputError
from ..observation.families import Family, Values
from ..observation.links import IDENTITY, LOG, LOGIT, Link, link_of, normal_nodes
from ..observation.repeat_visits import NMixture, RepeatFamily

# Keeps a time that tells nothing from making the information singular.
_RIDGE = 1e-12
# The steps of a fit, and how far each may move an effect on a link that is curved.
_STEPS = 8
_LONGEST_STEP = 1.5
_HALVINGS = 16
# Sets of levels on which two tests are compared, which gives their ratio to about 1 %.
_DRAWS = 2000
# No effect takes an N-mixture beyond so many individuals, whose sums grow with the number.
_MOST_INDIVIDUALS = 5e4
# The means at which an N-mixture's information is worked out in full, and the points for each.
_ABUNDANCES = np.geomspace(0.01, 100, 13)
_POINTS = 512


class Variances(NamedTuple):
    """Those of the effects on the link scale: of a site, a time, a site at a time, and a visit."""

    site: float = 0.0
    time: float = 0.0
    site_by_time: float = 0.0
    visit: float = 0.0

    def of_survey(self, visits: int) -> float:
        """What one site at one time has to itself, when it gets so many `visits`."""
        return self.site_by_time + self.visit / visits


@dataclass(frozen=True, eq=False)
class Surveys:
    """Surveys of a site at a time, each a row of observations that share one effect.

    `offsets` are on the link scale, and are those of the hidden state if there is one. `chances`
    are those of detection, or else 1; an observation that is not made has 0. Effects have the
    surveys along their last axis.
    """

    family: Family
    values: Values
    offsets: Floats
    chances: Floats

    @property
    def link(self) -> Link:
        return link_of(self.family)

    def take(self, rows: Indices) -> Self:
        """These surveys, by position; the `rows` may differ from one data set to the next."""
        return replace(self, offsets=self.offsets[rows], chances=self.chances[rows])

    def _latent(self, effects: Floats) -> Floats:
        columns = 1 if isinstance(self.family, RepeatFamily) else None
        low, high = self.link.edges
        high = np.log(_MOST_INDIVIDUALS) if isinstance(self.family, NMixture) else high
        return (self.offsets[..., :columns] + effects[..., None]).clip(low, high)

    def means(self, effects: Floats) -> Floats:
        """The mean of each survey's observations, or of its hidden state."""
        return self.link.inverse(self._latent(effects)).mean(axis=-1)

    def _flat(self, state: Floats) -> tuple[Floats, Floats]:
        chances = np.broadcast_to(self.chances, (*state.shape[:-1], self.chances.shape[-1]))
        return state.ravel(), chances.reshape(state.size, -1)

    def _linear_share(self, chances: Floats) -> Floats:
        """The share of the information in an N-mixture's number that its total count has."""
        return 1 - 1 / (1 + (chances / (1 - chances)).sum(axis=-1))

    @cached_property
    def _gains(self) -> Floats:
        """How much more a typical N-mixture survey tells than its total, at each abundance."""
        assert isinstance(self.family, NMixture)
        typical = self.chances.reshape(-1, self.chances.shape[-1]).mean(axis=0)
        chances = np.tile(typical, (len(_ABUNDANCES), 1))
        told = 1 - self.family.doubt(_ABUNDANCES, chances, _POINTS) / _ABUNDANCES
        return told / self._linear_share(chances)

    def weights(self, effects: Floats) -> Floats:
        """The information that each survey is expected to hold about its effect."""
        latent = self._latent(effects)
        mean = self.link.inverse(latent)
        family = self.family
        if isinstance(family, NMixture):
            gains = np.interp(latent[..., 0], np.log(_ABUNDANCES), self._gains)
            return mean[..., 0] * (gains * self._linear_share(self.chances)).clip(max=1)
        if isinstance(family, RepeatFamily):
            doubt = family.doubt(*self._flat(mean), _POINTS).reshape(mean.shape)
            return (family.variance(mean, self.values) - doubt)[..., 0].clip(0)
        each = family.weight(mean, self.values) * self.link.slope(latent) ** 2
        return (each * self.chances).sum(axis=-1)

    def scores(self, observed: Floats, effects: Floats) -> Floats:
        """The derivative of each survey's log-likelihood by its effect."""
        latent = self._latent(effects)
        mean = self.link.inverse(latent)
        if isinstance(self.family, RepeatFamily):
            seen = observed.reshape(mean.size, -1)
            present = self.family.posterior(*self._flat(mean), seen)[1]
            return (present.reshape(mean.shape) - mean)[..., 0]
        each = self.family.score(observed, mean, self.values) * self.link.slope(latent)
        return np.where(self.chances > 0, each, 0).sum(axis=-1)

    def simulate(self, effects: Floats, generator: np.random.Generator) -> Floats:
        """Random observations, given the `effects`."""
        mean = self.link.inverse(self._latent(effects))
        if isinstance(self.family, RepeatFamily):
            present = self.family.marginal.simulate(mean, {}, generator).astype(int)
            return generator.binomial(present, self.chances).astype(float)
        return self.family.simulate(mean, self.values, generator)


def rotation(sites: int, times: int, every: int) -> Flags:
    """Whether each site (row) is surveyed at each time, when they are dealt into panels in turn.

    >>> rotation(3, 4, every=2).astype(int).tolist()
    [[1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]]
    """
    return np.arange(sites)[:, None] % every == np.arange(times) % every


def average(surveys: Surveys, variance: float, shift: float = 0.0) -> float:
    """The mean over the `surveys`, and over effects of this `variance` about a `shift`."""
    nodes, shares = normal_nodes(15)
    return float(shares @ surveys.means(shift + nodes * variance**0.5).mean(axis=1))


def falling_path(surveys: Surveys, variance: float, times: Floats, decline: float) -> Floats:
    """The effect of each time with which the mean falls by `decline` from the first to the last.

    The mean is over the `surveys` and over effects of this `variance`. It loses the same share in
    each unit of time, or the same amount if it is a measurement.
    """
    elapsed = (times - times[0]) / (times[-1] - times[0])
    if surveys.link is LOG:
        return elapsed * np.log1p(-decline)

    def mean(shift: float, less: float = 0.0) -> float:
        return average(surveys, variance, shift) - less

    if not (first := mean(0)) > 0:
        raise InputError(f"the mean is {first:.3g}, so it has no share to lose; expected above 0")
    if surveys.link is IDENTITY:
        return -elapsed * decline * first
    wanted = (first * (1 - decline) ** elapsed).clip(2 * mean(-80))
    return np.array([brentq(mean, -80, 1, (each,)) for each in wanted.tolist()])


def _levels_information(weights: Floats, site: float) -> tuple[Floats, Floats]:
    """That about the times' levels, from `weights` by site and time; and each site's shrinkage."""
    shrinkage = site / (1 + site * weights.sum(axis=-1, keepdims=True))
    own = weights.sum(axis=-2)[..., None] * np.eye(weights.shape[-1])
    return own - weights.mT @ (shrinkage * weights), shrinkage


def _inverse(information: Floats) -> Floats:
    size = information.max(axis=(-2, -1), keepdims=True).clip(1e-100)
    return np.linalg.inv(information + _RIDGE * size * np.eye(information.shape[-1]))


class Line(NamedTuple):
    """A line through levels: its `slope` and that one's `variance`, and what it leaves.

    `misfit` is the residuals' χ², and `smoothed` is the line plus the times' likeliest effects.
    """

    slope: Floats
    variance: Floats
    misfit: Floats
    smoothed: Floats


@dataclass(frozen=True, eq=False)
class Levels:
    """The `estimates` of the level at some `times`, with their `covariance`, for many data sets."""

    times: Floats
    estimates: Floats
    covariance: Floats

    @cached_property
    def _independent(self) -> tuple[Floats, ...]:
        """The covariance's eigenvalues and axes, and on those axes 1, the time and the levels."""
        noise, axes = np.linalg.eigh(self.covariance)
        columns = np.ones(len(self.times)), self.times - self.times.mean(), self.estimates
        return noise.clip(0), axes, *((each[..., None, :] @ axes)[..., 0, :] for each in columns)

    def line(self, among: Floats | float, sloped: bool = True) -> Line:
        """That of generalised least squares, where the times' effects have this variance."""
        noise, axes, ones, times, estimates = self._independent
        among = np.asarray(among)[..., None]
        weights = 1 / (noise + among).clip(_RIDGE**2)

        def along(one: Floats, other: Floats) -> Floats:
            return np.vecdot(weights * one, other)[..., None]

        total = along(ones, ones)
        times = times - ones * along(ones, times) / total
        variance = 1 / along(times, times)
        slope = sloped * variance * along(times, estimates)
        residuals = estimates - ones * along(ones, estimates) / total - slope * times
        smoothed = estimates - (1 - among * weights) * residuals
        misfit = along(residuals, residuals)
        return Line(
            slope[..., 0], variance[..., 0], misfit[..., 0], (axes @ smoothed[..., None])[..., 0]
        )

    def variance_among_times(self, sloped: bool = True) -> Floats:
        """That at which the scatter about the line is as expected (Paule and Mandel 1982)."""
        freedom = len(self.times) - 1 - sloped
        high = self.estimates.var(axis=-1) * len(self.times) / freedom
        low = np.zeros_like(high)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_above = self.line(middle, sloped).misfit > freedom
            low, high = np.where(is_above, middle, low), np.where(is_above, high, middle)
        return low

    def finds_trend(self, alpha: float, among: float | None, times_differ: bool = True) -> Flags:
        """Whether a two-sided test at the level `alpha` rejects a slope of 0.

        The variance `among` times weighs the levels. If it is None, it is estimated as if there
        were no slope; otherwise rotating panels would give up to twice as many false alarms.
        """
        line = self.line(self.variance_among_times(sloped=False) if among is None else among)
        freedom = len(self.times) - 2 if times_differ else np.inf
        variance = line.variance * (line.misfit / freedom if times_differ else 1)
        return line.slope**2 > critical_value(alpha, freedom) ** 2 * variance


def critical_value(alpha: float, freedom: float) -> float:
    """That of Student's two-sided test; the degrees of `freedom` may be infinite."""
    return float(special.stdtrit(freedom, 1 - alpha / 2))


def power_of(size: Floats | float, critical: Floats | float, freedom: float = np.inf) -> Floats:
    """That of a two-sided test of a quantity whose true `size` is so many standard errors.

    >>> round(float(power_of(2.8, critical_value(0.05, 8), 8)), 2)
    0.69
    """
    shares = (np.arange(400) + 0.5) / 400
    ratios = np.sqrt(special.chdtri(freedom, shares) / freedom) if freedom < np.inf else np.ones(1)
    size, reach = np.asarray(size)[..., None], np.asarray(critical)[..., None] * ratios
    return (special.ndtr(size - reach) + special.ndtr(-size - reach)).mean(axis=-1)


def fitted_levels(
    surveys: Surveys, observed: Floats, due: Flags, times: Floats, variances: Variances
) -> Levels:
    """The times' levels in each data set, by penalised quasi-likelihood.

    `observed` has the shape (data sets, surveys, observations), and the surveys are those that are
    `due`, by site and then by time. The `variances` only weigh the surveys.

    Chances are linearised about a steady level, as in a score test, since Wald's fails
    near 0 and 1.
    """
    effects = np.zeros(observed.shape[:2])
    weights, pulls = np.zeros((2, len(observed), *due.shape))
    own = variances.site_by_time
    is_linear = surveys.link is IDENTITY
    steps = 1 if is_linear else _STEPS
    while True:
        told = surveys.weights(effects)
        weights[:, due] = told / (1 + own * told)
        pulls[:, due] = (told * effects + surveys.scores(observed, effects)) / (1 + own * told)
        information, shrinkage = _levels_information(weights, variances.site)
        covariance = _inverse(information)
        totals = (pulls - weights * shrinkage * pulls.sum(axis=-1, keepdims=True)).sum(axis=1)
        levels = Levels(times, (covariance @ totals[..., None])[..., 0], covariance)
        if not (steps := steps - 1):
            return levels
        shared = levels.line(variances.time, sloped=surveys.link is not LOGIT).smoothed[:, None]
        shared = shared + shrinkage * (pulls - weights * shared).sum(axis=-1, keepdims=True)
        likeliest = (shared + own * (pulls - weights * shared))[:, due]
        effects += (likeliest - effects).clip(-_LONGEST_STEP, _LONGEST_STEP)


class Detectability(NamedTuple):
    """The `power` of the test, and the `standard_error` of the slope on the link scale."""

    power: float
    standard_error: float


@dataclass(frozen=True, eq=False)
class Panels:
    """Sites that are drawn from some `surveys` and dealt into panels, while the level has a `path`.

    Each panel is surveyed `every` so many of the `times`. The `variances` have the visits' share in
    `site_by_time`. The test allows for differences between times if `times_differ`, and must
    find their size in the data if that `is_estimated`.
    """

    surveys: Surveys
    variances: Variances
    times: Floats
    path: Floats
    every: int
    times_differ: bool
    is_estimated: bool

    @cached_property
    def _linearised(self) -> tuple[Floats, Floats]:
        """The effects about which `fitted_levels` works, and the levels that it expects there."""
        if self.surveys.link is not LOGIT:
            return self.path, self.path
        mean = partial(average, self.surveys, sum(self.variances))
        means = np.array([mean(shift) for shift in self.path.tolist()])
        steady = float(np.interp(-means.mean(), -means, self.path))
        gain = (mean(steady + 1e-3) - mean(steady - 1e-3)) / 2e-3
        return np.full(len(means), steady), (means - means.mean()) / gain

    @cached_property
    def _site_information(self) -> tuple[Floats, float]:
        """A site's expected information in each panel, and the squared CV of what sites tell."""
        site, time, own, _ = self.variances
        nodes, shares = normal_nodes(9)
        others, other_shares = normal_nodes(5)
        effects = (nodes * site**0.5 + self._linearised[0])[..., None, None] + others * (
            own + time
        ) ** 0.5
        told = self.surveys.weights(effects)
        weights = (other_shares @ (told / (1 + own * told))).mT
        shares = shares[:, None] / weights.shape[1]
        panels = []
        for due in rotation(self.every, len(self.times), self.every):
            felt = weights * due
            shrinkage = site / (1 + site * felt.sum(axis=-1))
            lost = np.einsum("ns,nst,nsu->tu", shares * shrinkage, felt, felt, optimize=True)
            panels.append(np.diag((shares[..., None] * felt).sum(axis=(0, 1))) - lost)
        each = weights.mean(axis=-1)
        if self.every >= len(self.times):
            each = each / (1 + site * each)
        mean = max((shares * each).sum(), 1e-100)
        return np.array(panels), float((shares * (each / mean - 1) ** 2).sum())

    def detectability(self, sites: float, alpha: float) -> Detectability:
        """With so many `sites`, which may be infinite, and on average over which are drawn."""
        count = len(self.times)
        nodes, shares = normal_nodes(7)
        covariance = np.zeros((len(nodes), count, count))
        if sites < np.inf:
            panels, unevenness = self._site_information
            sizes = np.bincount(np.arange(int(sites)) % self.every, minlength=self.every)
            spread = np.log1p(unevenness / sites)
            luck = np.exp(nodes * spread**0.5 - spread / 2)[..., None]
            covariance = _inverse(np.tensordot(sizes, panels, 1)) / luck
        line = Levels(self.times, self._linearised[1], covariance).line(self.variances.time)
        freedom = count - 2 if self.times_differ else np.inf
        # A path that is curved on the link scale adds to the scatter about the line.
        critical = critical_value(alpha, freedom) * np.sqrt(1 + line.misfit / freedom)
        power = power_of(line.slope / np.sqrt(line.variance), critical, freedom)
        power = float(shares @ power)
        if self.is_estimated and self.every > 1 and sites < np.inf:
            power *= self._kept_share(covariance[len(nodes) // 2], alpha)
        return Detectability(min(power, 1.0), float(shares @ line.variance) ** 0.5)

    def _kept_share(self, covariance: Floats, alpha: float) -> float:
        """The share of the power that is left when the weights of the levels must be estimated.

        Panels that take turns hide how much the times differ. A permanent one weighs all alike.
        """
        among = self.variances.time
        root = np.linalg.cholesky(covariance + among * np.eye(len(covariance)))
        draws = np.random.default_rng(0).standard_normal((_DRAWS, len(root)))
        levels = Levels(self.times, self._linearised[1] + draws @ root.T, covariance)
        return levels.finds_trend(alpha, None).sum() / max(
            levels.finds_trend(alpha, among).sum(), 1
        )

    def found(self, sites: int, alpha: float, count: int, generator: np.random.Generator) -> Flags:
        """Whether the test finds a trend, in each of `count` simulated programmes."""
        due = rotation(sites, len(self.times), self.every)
        site, time = np.nonzero(due)
        choices = np.tile(np.arange(len(self.surveys.offsets)), (count, 1))
        surveys = self.surveys.take(generator.permuted(choices, axis=1)[:, site])
        of_site, of_time, own = np.sqrt(self.variances[:3])
        effects = self.path[time] + generator.normal(0, own, (count, len(site)))
        effects += generator.normal(0, of_site, (count, sites))[:, site]
        effects += generator.normal(0, of_time, (count, len(self.times)))[:, time]
        observed = surveys.simulate(effects, generator)
        levels = fitted_levels(surveys, observed, due, self.times, self.variances)
        among = None if self.is_estimated else self.variances.time
        return levels.finds_trend(alpha, among, self.times_differ)
