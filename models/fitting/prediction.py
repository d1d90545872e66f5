"""What a fit says of maps, and of visits that it has not seen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...solvers.grid import Floats, Indices
from ...solvers.latent.grouped import Grouped, GroupedPosterior, Membership
from ...solvers.runtime.errors import InputError, listed
from ..limits import require_memory
from ..model import Model, Population, Prediction, Probes, Visits
from ..observation.families import Bernoulli, Gaussian, NegativeBinomial, Poisson, Values
from ..observation.links import LOG, Linked, integral_of, link_of, normal_nodes, summit_of
from ..observation.random_effects import RandomEffects, Sharing
from ..observation.repeat_visits import RepeatFamily
from ..populations.finite_volumes import state_names
from .likelihood import sharpened, signal_to_noise
from .result import LEVEL, ExtraVariance, Fit, FittedEffects, student
from .surface import LARGEST_SIZE

# Nodes for a mean; they are exact to six digits up to an sd of 3.
_NODES = 31
# A distribution function can rise in a step between two nodes, so its nodes are close and even.
_EVEN = np.linspace(-5, 5, 81)
# Rows are taken so many at a time, to keep the copies for the nodes small.
_BLOCK = 20_000
# No count is sought beyond the whole numbers that a float can hold.
_LARGEST = 2.0**53


@dataclass(frozen=True, eq=False)
class Predictive:
    """Observations of the `linked` families, whose η are normal with a `centre` and `variance`."""

    linked: Linked
    centre: Floats
    variance: Floats

    def take(self, rows: np.ndarray) -> "Predictive":
        """These `rows` alone, given as sorted positions."""
        linked = self.linked
        families = [(family, np.flatnonzero(np.isin(rows, own))) for family, own in linked.families]
        part = Linked([each for each in families if len(each[1])], linked.values, linked.probit)
        return Predictive(part, self.centre[rows], self.variance[rows])

    @property
    def mean(self) -> Floats:
        """That of each observation, or of each trial of a binomial one."""
        nodes, shares = normal_nodes(_NODES if self.variance.any() else 1)
        spread = np.sqrt(self.variance)
        means = (self.linked.means(self.centre + spread * node) for node in nodes)
        return np.asarray(sum(share * each for share, each in zip(shares, means, strict=True)))

    @property
    def _whole_spread(self) -> Floats:
        return np.sqrt(self.variance + 1 / self.linked.weights(self.centre))

    def log_density(self, observed: Floats) -> Floats:
        """The log probability, or density, of each `observed` value."""
        linked = self.linked
        if not self.variance.any():
            return linked.log_likelihoods(
                observed, self.centre, linked.scores(observed, self.centre)
            )
        rows = np.arange(len(observed))
        if len(rows) > _BLOCK:
            halves = np.array_split(rows, 2)
            return np.concatenate([self.take(half).log_density(observed[half]) for half in halves])
        members = Membership(rows, np.zeros((0, len(rows)), np.intp), 0)
        prior = Grouped(members, self.variance, np.zeros((0, 0)))
        with np.errstate(over="ignore", invalid="ignore"):
            summit = summit_of(linked, observed, prior, self.centre)
        return integral_of(linked, observed, self.centre, summit).logs

    def at_most(self, values: Floats) -> Floats:
        """The chance that each observation is no greater than its entry of `values`."""
        linked = self.linked
        if linked.is_linear:
            return special.ndtr((values - self.centre) / self._whole_spread)
        nodes = _EVEN if self.variance.any() else np.zeros(1)
        shares = special.softmax(-(nodes**2) / 2)
        chances = np.zeros(len(values))
        for part in np.array_split(np.arange(len(nodes)), min(len(nodes), 1 + len(values) // 2000)):
            means = linked.means(self.centre + np.sqrt(self.variance) * nodes[part, None])
            for family, rows in linked.families:
                law = family.distribution(means[:, rows], linked.values)
                chances[rows] += shares[part] @ law.cdf(values[rows])
        return chances.clip(0, 1)

    def below(self, values: Floats) -> Floats:
        """The chance that each observation is less than its entry of `values`."""
        return self.at_most(values if self.linked.is_linear else np.ceil(values) - 1)

    def quantile(self, share: float) -> Floats:
        """The least value that each observation stays at or under with this chance."""
        if self.linked.is_linear:
            return self.centre + special.ndtri(share) * self._whole_spread
        low = np.full(len(self.centre), -1.0)
        high = np.full(len(low), np.inf)
        typical = self.linked.means(self.centre + special.ndtri(share) * np.sqrt(self.variance))
        trial = np.floor(typical.clip(0, _LARGEST / 2))
        while len(rows := np.flatnonzero((high - low > 1) & (low < _LARGEST / 4))):
            enough = self.take(rows).at_most(trial[rows]) >= share
            high[rows[enough]] = trial[rows[enough]]
            low[rows[~enough]] = trial[rows[~enough]]
            trial = np.where(np.isinf(high), 2 * low + 1, np.floor((low + high) / 2))
        return high

    def residuals(self, observed: Floats, generator: np.random.Generator) -> Floats:
        """Dunn and Smyth's randomised quantile residuals of the `observed` values."""
        if self.linked.is_linear:
            return (observed - self.centre) / self._whole_spread
        below = self.below(observed)
        share = below + generator.random(len(observed)) * (self.at_most(observed) - below)
        return special.ndtri(share.clip(np.finfo(float).eps, 1 - np.finfo(float).eps))


# A field is kriged at so many further values at a time, since the work grows as their cube.
_CELLS = 400
_TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
# One new value is drawn from a law whose variance has at least these degrees of freedom.
_LEAST_FREEDOM = 3.0
# Steps that move a wider law back to its mean; each leaves at most half of the gap.
_CENTRINGS = 20


class Forecasts(NamedTuple):
    """The law of further observations: `at_estimates`, and `allowing` for the estimates' errors.

    The latter has a NaN variance where a mean depends on a parameter that could not be estimated.
    `of_mean` is that law without the variation that the model leaves out.
    """

    at_estimates: Predictive
    allowing: Predictive
    of_mean: Predictive

    def mean_interval(self) -> Floats:
        """The 95 % interval of each visit's own mean, its effects included: (visits, 2)."""
        law = self.of_mean
        reach = np.outer(special.ndtri(_TAILS), np.sqrt(law.variance))
        return law.linked.means(law.centre + reach).T

    def observation_interval(self) -> Floats:
        """The central interval that holds each observation with a chance of at least 95 %."""
        ends = np.full((len(self.allowing.centre), 2), np.nan)
        if len(rows := np.flatnonzero(np.isfinite(self.allowing.variance))):
            ends[rows] = np.column_stack([self.allowing.take(rows).quantile(t) for t in _TAILS])
        return ends


def outlook_of(model: Model, fit: Fit, visits: Visits) -> Forecasts:
    """Predict the `visits` by the `model` that the `fit` is of.

    Parameters
    ----------
    model, fit
        What gives the means, and its estimates with any fitted effects.
    visits
        The observations to predict.

    Raises
    ------
    SolverError
        If the model has no solution at these visits.
    """
    values = fit.values
    names = list(fit.estimates)
    prediction = model.predict(values, visits, names)
    finer = sharpened(model, signal_to_noise(model, visits, prediction.mean, values))
    prediction = prediction if finer is model else finer.predict(values, visits, names)
    fitted = fit.effects
    has_field = fitted is not None and fitted.effects.field is not None
    linked = Linked(model.families(visits), values, has_field)
    plain = linked.linearised(prediction)
    law = Predictive(linked, plain.mean, np.zeros(len(visits)))
    slopes = plain.jacobian
    if fitted is not None:
        law, slopes = _kriged(fitted, names, visits, linked, plain)
    error = fit.variance_of(slopes)
    normal = special.ndtri(_TAILS[1])
    # As in least squares, an estimated Gaussian sd is too small, and makes the law Student's.
    stretch = fit.critical_value / normal
    variance = law.variance * stretch**2 + error * (fit.critical_values(slopes) / normal) ** 2
    widened = dict(values)
    for family, _ in linked.families if np.isfinite(fit.degrees_of_freedom) else ():
        if isinstance(family, Gaussian) and (name := str(family.sd)) in names:
            widened[name] = (
                values[name] * stretch * (fit.observations / fit.degrees_of_freedom) ** 0.5
            )
    of_mean = Predictive(replace(linked, values=widened), law.centre, variance)
    extra = fit.extra_variances
    return Forecasts(_dispersed(law, extra, False), _dispersed(of_mean, extra, True), of_mean)


def _dispersed(law: Predictive, extra: Sequence[ExtraVariance], cautious: bool) -> Predictive:
    """The `law` with the `extra` variances, and the same means; if `cautious`, with their errors.

    Counts become negative binomial, whose lower tail is longer than a lognormal effect gives.
    """
    linked = law.linked
    families = []
    added = np.zeros(len(law.centre))
    for family, rows in linked.families:
        own = [each for each in extra if each.family == family.name]
        total = sum(each.variance for each in own)
        counts = family.marginal if isinstance(family, RepeatFamily) else family
        if total > 0:
            if cautious:
                noise = sum(each.variance**2 / each.degrees_of_freedom for each in own)
                total *= (student(max(total**2 / noise, _LEAST_FREEDOM)) / student(np.inf)) ** 2
            if isinstance(counts, Poisson | NegativeBinomial):
                usual = counts.variance(np.ones(1), linked.values)[0] - 1
                family = NegativeBinomial(1 / max(usual + total, 1 / LARGEST_SIZE))
            elif link_of(family) is LOG:
                added[rows] = np.log1p(total)
            elif not isinstance(counts, Bernoulli):
                added[rows] = total
        families.append((family, rows))
    wider = Predictive(replace(linked, families=families), law.centre, law.variance + added)
    if linked.is_linear or not added.any():
        return wider
    known = np.isfinite(wider.variance)
    wanted = linked.linearised(Prediction(law.mean, np.zeros((len(added), 0)))).mean
    for _ in range(_CENTRINGS):
        found = linked.linearised(Prediction(wider.mean, np.zeros((len(added), 0)))).mean
        wider = replace(wider, centre=wider.centre + np.where(known, wanted - found, 0))
    return wider


def unseen(effects: RandomEffects, visits: Visits, parameters: int) -> FittedEffects:
    """The `effects` as they are before any data, on the sites of some `visits`."""
    nothing = np.zeros(1)
    return FittedEffects(effects, visits.take([0]), nothing, nothing, np.zeros((1, parameters)))


def _kriged(
    fitted: FittedEffects, names: list[str], visits: Visits, linked: Linked, plain: Prediction
) -> tuple[Predictive, Floats]:
    """The law given the fit's own rows, and the slopes of its centre by the estimates.

    The further rows join the fit's with no weight. Where the effects make up for an error in the
    estimates, as at a surveyed site, the slopes are the smaller for it.
    """
    count = len(visits)
    first = len(fitted.visits)
    shifts, variances, field = np.zeros((3, count))
    absorbed, field_slopes = np.zeros((2, count, len(names)))
    spread = {fitted.effects.settings.get("sd")} & set(names)
    for rows in _blocks(fitted.effects, visits, linked.values):
        sharing = Sharing(fitted.effects, linked.values, fitted.visits, visits.take(rows))
        prior, changes = sharing.covariance(linked.values, [str(name) for name in spread])
        padding = (0, len(rows))
        posterior = GroupedPosterior(prior, np.pad(fitted.weights, padding))
        shifts[rows] = prior.times(np.pad(fitted.duals, padding)[:, None])[first:, 0]
        variances[rows] = posterior.variances[first:].clip(0)
        absorbed[rows] = posterior.times(np.pad(fitted.weighted_slopes, (padding, (0, 0))))[first:]
        field[rows] = sharing.field_variances(prior)[first:]
        for name, change in changes.items():
            field_slopes[rows, names.index(name)] = sharing.field_variances(change)[first:]
    offsets = linked.offsets(plain.mean, field)
    slopes = plain.jacobian * offsets.by_plain[:, None] - absorbed
    slopes += field_slopes * offsets.by_variance[:, None]
    return Predictive(linked, offsets.value + shifts, variances), slopes


def _blocks(effects: RandomEffects, visits: Visits, values: Values) -> Iterator[Indices]:
    """The rows, in parts that each bring few enough values of the field, or dates."""
    others = Sharing(effects, values, visits).members.others
    part = others[-1] // _CELLS if len(others) else np.zeros(len(visits), np.intp)
    return (np.flatnonzero(part == number) for number in np.unique(part))


def effect_columns(fitted: FittedEffects, values: Values) -> dict[str, list[object]]:
    """A table of the effect of each site and date, with its standard deviation given the data."""
    visits = fitted.visits
    sharing = Sharing(fitted.effects, values, visits)
    if not sharing.levels:
        return {}
    prior, _ = sharing.covariance(values)
    of_groups, of_others = GroupedPosterior(prior, fitted.weights).effect_variances
    numbers = fitted.effects.numbers(values)
    table = []
    for key, count in sharing.levels.items():
        level = sharing.numbers[key]
        effects = numbers[key] ** 2 * np.bincount(level, fitted.duals)
        spreads = np.sqrt((of_groups if key == sharing.major else of_others[:count]).clip(0))
        for row, *figures in zip(
            np.unique(level, return_index=True)[1], effects, spreads, strict=True
        ):
            site = visits.sites.ids[visits.site[row]], "", ""
            date = "", visits.start[row], visits.end[row]
            table.append((key, *(site if key == "site" else date), *figures))
    headers = ("kind", "id", "start", "end", "effect", "sd")
    return dict(zip(headers, map(list, zip(*table, strict=True)), strict=True))


class Forecast(NamedTuple):
    """The density and its standard error, each of shape (times, rows, columns); NaN off the map."""

    density: Floats
    standard_error: Floats


def forecast(
    population: Population, fit: Fit, times: Sequence[float], state: str | None = None
) -> Forecast:
    """The density at these `times`, with the uncertainty that it inherits from the estimates.

    The standard errors are by the delta method. They take the model and the maps as right.

    Parameters
    ----------
    population, fit
        The population, and the estimates of its parameters.
    times
        The time of each map.
    state
        The density to map, where the population has several.

    Raises
    ------
    SolverError
        If the population cannot be solved up to the last of the times.
    InputError
        If a time is before the start, the state is not named or not known, or the maps would not
        fit in memory.
    """
    states = state_names(population)
    if state not in states and (state is not None or len(states) > 1):
        raise InputError(f"found the state {state!r}; expected one of {listed(states)}")
    landscape = population.landscape
    size = landscape.grid.size
    cells = np.flatnonzero(landscape.inside)
    names = list(fit.estimates)
    require_memory(8.0 * len(cells) * len(times) * (3 * len(names) + 8), "the forecast maps")
    columns = cells + size * (states.index(state) if state else 0)
    weights = sparse.csr_array(
        (np.ones(len(cells)), columns, np.arange(len(cells) + 1)), (len(cells), size * len(states))
    )
    when = np.repeat(np.asarray(times, float), len(cells))
    probes = Probes(weights, np.tile(np.arange(len(cells)), len(times)), when, when)
    readings = population.read(fit.values, probes, names).reshape(len(times), len(cells), -1)
    density, error = np.full((2, len(times), *landscape.grid.shape), np.nan)
    density[:, landscape.inside] = readings[..., 0]
    error[:, landscape.inside] = np.sqrt(fit.variance_of(readings[..., 1:]))
    return Forecast(density, error)


_SWEEPS = 100


def normal_draws(
    centre: Floats, covariance: Floats, lower: Floats, upper: Floats, count: int, seed: int = 0
) -> Floats:
    """Draws of a joint normal distribution that is cut at bounds, of shape (count, parameters).

    Each is the end of a Gibbs chain, since rejection fails where the bounds hold little of the
    distribution. Steps along the covariance's own axes mix at once where no bound is near, and
    steps along the parameters' axes where one is.
    """
    from scipy.stats import truncnorm

    generator = np.random.default_rng(seed)
    errors = np.sqrt(covariance.diagonal())
    factor = np.linalg.cholesky(covariance / np.outer(errors, errors))
    precision = np.linalg.inv(factor @ factor.T)
    low, high = (lower - centre) / errors, (upper - centre) / errors
    points = np.tile((low.clip(-0.1) + high.clip(None, 0.1)) / 2, (count, 1))
    for direction in [*factor.T, *np.eye(len(centre))] * _SWEEPS:
        spread = (direction @ precision @ direction) ** -0.5
        middle = -(points @ precision @ direction) * spread**2
        moving = direction != 0
        ends = np.stack([low - points, high - points])[..., moving] / direction[moving]
        first, last = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
        span = (np.stack([first, last]) - middle) / spread
        steps = middle + spread * truncnorm.ppf(generator.uniform(size=count), *span)
        points = (points + np.nan_to_num(steps)[:, None] * direction).clip(low, high)
    return (centre + errors * points).clip(lower, upper)
