"""What a fit says of maps, and of visits that it has not seen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.latent.grouped import Grouped, Membership
from ...solvers.runtime.errors import InputError, listed
from ..limits import require_memory
from ..model import Model, Population, Prediction, Probes, Visits
from ..observation.families import Bernoulli, Gaussian, NegativeBinomial, Poisson, Values
from ..observation.links import LOG, Families, Linked, link_of, normal_nodes
from ..observation.repeat_visits import RepeatFamily, factored, multiplied, repeated_rows
from ..populations.finite_volumes import state_names
from .integral import integral_of, summit_of
from .kriging import Kriging
from .likelihood import sharpened, signal_to_noise
from .result import LEVEL, ExtraVariance, Fit, student
from .surface import LARGEST_SIZE

# Nodes for a mean; they are exact to six digits up to an sd of 3.
_NODES = 31
# A distribution function can rise in a step between two nodes, so its nodes are close and even.
# The steps between them come in multiples, so that many rows share the same nodes.
_STEPS_AT_A_TIME = 8
_MOST_STEPS_OF_COUNT = 80
_MOST_STEPS_OF_AMOUNT = 400
# Rows are taken so many at a time, to keep the copies for the nodes small.
_BLOCK = 20_000
# Errors of prediction from the other rows partly cancel, so their sum has this share of its spread.
_SPREAD_OF_SUM = 0.5
# The prior sd about 1 of the share that is borne out. In simulations 0.25 to 9 did about as well.
_SPREAD_OF_SHARE = 0.5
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
    def on_log_scale(self) -> Flags:
        """The rows whose link is the logarithm."""
        flags = np.zeros(len(self.centre), bool)
        for family, rows in self.linked.families:
            flags[rows] = link_of(family) is LOG
        return flags

    def borne_out(self, observed: Floats) -> float:
        """The share of the correction for curvature that the sum of the `observed` values supports.

        On the log scale a normal variance v raises a mean by exp(v/2), mostly through rare, rich
        patches. Where v is large that is too much: the data rule those patches out more firmly than
        Laplace's approximation allows, and in real surveys it is empty places that make v large.
        Where v is small the share does not matter, and stays near 1.
        """
        rows = self.on_log_scale
        halves = self.variance[rows] / 2
        share = 1.0
        for _ in range(_CENTRINGS):
            means = np.exp((self.centre[rows] + share * halves).clip(*LOG.edges))
            excess = means - observed[rows]
            slope = means @ halves
            noise = (_SPREAD_OF_SUM / _SPREAD_OF_SHARE) ** 2 * excess @ excess
            pull = slope * ((share - 1) * slope - excess.sum()) / max(slope**2 + noise, 1e-300)
            share = float(np.clip(1 + pull, 0, 2))
        return share

    def _on_link(self, mean: Floats) -> Floats:
        return self.linked.linearised(Prediction(mean, np.zeros((len(mean), 0)))).mean

    def centred_on(self, mean: Floats) -> "Predictive":
        """The law with the same variances that has this `mean`."""
        law, wanted = self, self._on_link(mean)
        for _ in range(_CENTRINGS):
            gap = np.where(np.isfinite(self.variance), wanted - self._on_link(law.mean), 0)
            law = replace(law, centre=law.centre + gap)
        return law

    def thinned(self, chances: Floats) -> "Predictive":
        """That of visits that see each individual of this hidden state with these `chances`."""
        linked = self.linked
        centre = self._on_link(chances * linked.means(self.centre))
        kept = chances * linked.gains(self.centre) / linked.gains(centre)
        return Predictive(linked, centre, kept**2 * self.variance).centred_on(chances * self.mean)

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

    @property
    def _node_counts(self) -> Indices:
        """How many even steps of η resolve each row's distribution function.

        That rises over about the error of one observation, or over a unit of the link.
        """
        if not self.variance.any():
            return np.zeros(len(self.centre), np.intp)
        has_counts = any(family.is_count for family, _ in self.linked.families)
        most = _MOST_STEPS_OF_COUNT if has_counts else _MOST_STEPS_OF_AMOUNT
        weights = self.linked.weights(self.centre + 2 * np.sqrt(self.variance))
        wanted = np.fmin(10 * np.sqrt(1 + 2 * self.variance * weights.clip(1)), most)
        return _STEPS_AT_A_TIME * np.ceil(wanted / _STEPS_AT_A_TIME).astype(np.intp)

    def at_most(self, values: Floats) -> Floats:
        """The chance that each observation is no greater than its entry of `values`."""
        linked = self.linked
        if linked.is_linear:
            return special.ndtr((values - self.centre) / self._whole_spread)
        counts = self._node_counts
        chances = np.zeros(len(values))
        for count in np.unique(counts).tolist():
            rows = np.flatnonzero(counts == count)
            nodes = np.linspace(-5, 5, count + 1) if count else np.zeros(1)
            chances[rows] = self.take(rows)._summed(values[rows], nodes)
        return chances

    def _summed(self, values: Floats, nodes: Floats) -> Floats:
        linked = self.linked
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
        under = np.array(values, float)
        for family, rows in self.linked.families:
            under[rows] = family.just_under(under[rows])
        return self.at_most(under)

    def quantile(self, share: float) -> Floats:
        """The least value that each observation stays at or under with this chance."""
        if self.linked.is_linear:
            return self.centre + special.ndtri(share) * self._whole_spread
        found = np.zeros(len(self.centre))
        for family, rows in self.linked.families:
            part = self.take(rows := np.sort(rows))
            if part.linked.is_linear:
                found[rows] = part.quantile(share)
            else:
                found[rows] = part._count_at(share) if family.is_count else part._amount_at(share)
        return found

    def _amount_at(self, share: float) -> Floats:
        from scipy.optimize import elementwise

        def gap(log_amount: Floats, rows: Indices) -> Floats:
            chance = self.take(rows).at_most(np.exp(log_amount))
            return special.ndtri(chance.clip(1e-15, 1 - 1e-15)) - special.ndtri(share)

        found = np.zeros(len(self.centre))
        rows = np.flatnonzero(self.at_most(found) < share)
        if len(rows):
            ends = self.centre[rows] - 300, self.centre[rows] + 10 + 4 * self.variance[rows] ** 0.5
            near = self.centre[rows] + 2 * np.sign(share - 0.5) * self._whole_spread[rows].clip(
                0, 1
            )
            is_over = gap(near, rows) > 0
            ends = np.where(is_over, ends[0], near), np.where(is_over, near, ends[1])
            root = elementwise.find_root(gap, ends, args=(rows,), tolerances={"xatol": 1e-5})
            found[rows] = np.where(root.success, np.exp(root.x), 0 if share < 0.5 else np.inf)
        return found

    def _count_at(self, share: float) -> Floats:
        """Steps that double, from where the effects and the noise are likeliest to put it."""
        linked, reach = self.linked, special.ndtri(share)
        latent = self.centre
        for _ in range(2):
            own = 1 / (1 + self.variance * linked.weights(latent))
            latent = self.centre + reach * np.sqrt(self.variance * (1 - own))
        with np.errstate(all="ignore"):
            noise = linked.gains(latent) * np.sqrt(own / linked.weights(latent))
        near = linked.means(latent) + reach * np.nan_to_num(noise, posinf=0)
        trial = np.round(np.nan_to_num(near).clip(0, _LARGEST / 8))
        low = np.full(len(trial), -1.0)
        high = np.full(len(trial), np.inf)
        step = 1 + np.floor(trial / 64)
        while len(rows := np.flatnonzero((high - low > 1) & (low < _LARGEST / 4))):
            enough = self.take(rows).at_most(trial[rows]) >= share
            high[rows[enough]] = trial[rows[enough]]
            low[rows[~enough]] = trial[rows[~enough]]
            middle = np.floor((low + high) / 2)
            trial = np.where(np.isinf(high), low + step, np.maximum(middle, high - step))
            step *= 2
        return high

    def residuals(self, observed: Floats, generator: np.random.Generator) -> Floats:
        """Dunn and Smyth's randomised quantile residuals of the `observed` values."""
        if self.linked.is_linear:
            return (observed - self.centre) / self._whole_spread
        at_most = self.at_most(observed)
        below = at_most.copy()
        for family, rows in self.linked.families:
            rows = np.sort(rows)
            below[rows] = (
                self.take(rows).below(observed[rows])
                if family.is_count
                else at_most[rows] * (observed[rows] != 0)
            )
        share = below + generator.random(len(observed)) * (at_most - below)
        return special.ndtri(share.clip(np.finfo(float).eps, 1 - np.finfo(float).eps))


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

    def observation_interval(self, first: int | None = None) -> Floats:
        """The central 95 % interval of each observation, or of the `first` so many."""
        variance = self.allowing.variance[:first]
        ends = np.full((len(variance), 2), np.nan)
        if len(rows := np.flatnonzero(np.isfinite(variance))):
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
    families = model.families(visits)
    if fit.effects is not None and len(repeated_rows(families)):
        factors = finer.predict(values, factored(visits, families), names)
        law, slopes = _detected(fit, visits, families, factors)
    else:
        law, slopes, _ = _given_data(fit, visits, families, prediction)
    linked = law.linked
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
    return wider.centred_on(law.mean)


# The relative step of a setting of the effects, for the change that it makes in a prediction.
_STEP = 1e-3


def _nudged(fit: Fit) -> Iterator[tuple[int, Values, float]]:
    """The place of each estimate that is a setting of the effects, other values, and their step."""
    settings = fit.effects.effects.settings if fit.effects else {}
    for k, (name, value) in enumerate(fit.estimates.items()):
        if name in settings.values() and value > 0:
            # Downwards, but from the least alpha there is.
            step = value * (_STEP if settings.get("alpha") == name and value < 1.5 else -_STEP)
            yield k, {**fit.values, name: value + step}, step


def _given_data(
    fit: Fit, visits: Visits, families: Families, prediction: Prediction, whole: bool = False
) -> tuple[Predictive, Floats, Kriging | None]:
    """The law of η given the fit's own rows, and the slopes of its centre by the estimates.

    If `whole`, there are further rows of slopes: those of its variance.
    """
    values = fit.values
    linked = Linked(families, values, bool(fit.effects and fit.effects.effects.field))
    plain = linked.linearised(prediction)
    if fit.effects is None:
        return Predictive(linked, plain.mean, np.zeros(len(visits))), plain.jacobian, None
    kriging = Kriging.of(fit.effects, values, visits)
    here = kriging.at(values)
    offsets = linked.offsets(plain.mean, here.field)
    slopes = plain.jacobian * offsets.by_plain[:, None] - here.absorbed
    of_variance = np.zeros(slopes.shape if whole else (0, len(fit.estimates)))
    for k, other, step in _nudged(fit):
        slopes[:, k] += offsets.by_variance * (kriging.field_at(other) - here.field) / step
        if whole:
            there = kriging.at(other)
            slopes[:, k] += (there.shifts - here.shifts) / step
            of_variance[:, k] = (there.variances - here.variances) / step
    law = Predictive(linked, offsets.value + here.shifts, here.variances)
    dropped = law.on_log_scale * (1 - fit.effects.borne_out) / 2
    law = replace(law, centre=law.centre - dropped * law.variance)
    if whole:
        slopes -= dropped[:, None] * of_variance
    return law, np.vstack([slopes, of_variance]), kriging


def _detected(
    fit: Fit, visits: Visits, families: Families, factors: Prediction
) -> tuple[Predictive, Floats]:
    """The law and its slopes where the effects act on a hidden state, of which a share is seen."""
    count = len(visits)
    states = Prediction(factors.mean[:count], factors.jacobian[:count])
    law, slopes, _ = _given_data(fit, visits, families, states)
    linked = law.linked
    typical = linked.means(law.centre), slopes * linked.gains(law.centre)[:, None]
    both = (np.concatenate([a, b[count:]]) for a, b in zip(typical, factors, strict=True))
    seen = linked.linearised(multiplied(Prediction(*both), families))
    chances = np.ones(count)
    chances[repeated_rows(families)] = factors.mean[count:]
    return law.thinned(chances), seen.jacobian


@dataclass(frozen=True, eq=False)
class Expected:
    """The `mean` of each of some visits given a fit's data, and its `slopes` by the estimates.

    `variances` are those that the effects leave, were the estimates exact. `gains` is the sd of
    each mean for a unit sd of its effects.
    """

    mean: Floats
    slopes: Floats
    variances: Floats
    gains: Floats
    kriging: Kriging | None = None

    def shared(self, weights: Floats | sparse.csr_array) -> Floats:
        """The covariance that the effects leave among the sums ``weights @ mean``."""
        rows = sparse.csr_array(weights)
        if self.kriging is None:
            return np.zeros((len(rows.indptr) - 1,) * 2)
        return self.kriging.among(self.gains[:, None] * rows.toarray().T)


def expected_of(fit: Fit, visits: Visits, families: Families, prediction: Prediction) -> Expected:
    """The means of a `prediction` at the estimates, averaged over what the effects may be.

    That is above the mean at the likeliest effects wherever the link of the `families` is convex.
    """
    if fit.effects is None:
        return Expected(
            prediction.mean, prediction.jacobian, np.zeros(len(visits)), np.zeros(len(visits))
        )
    law, slopes, kriging = _given_data(fit, visits, families, prediction, whole=True)
    spread = np.sqrt(law.variance)
    mean, square, gains, bend = np.zeros((4, len(visits)))
    for node, share in zip(*normal_nodes(_NODES), strict=True):
        latent = law.centre + spread * node
        means, slope = law.linked.means(latent), law.linked.gains(latent)
        mean += share * means
        square += share * means**2
        gains += share * slope
        bend += share * slope * node
    by_variance = np.divide(bend, 2 * spread, out=np.zeros(len(mean)), where=spread > 1e-8)
    of_centre, of_variance = np.split(slopes, 2)
    slopes = gains[:, None] * of_centre + by_variance[:, None] * of_variance
    # The slope alone would leave out the long upper tail of a mean whose effects are little known.
    gains *= np.sqrt(special.exprel(law.on_log_scale * fit.effects.borne_out * law.variance))
    return Expected(mean, slopes, (square - mean**2).clip(0), gains, kriging)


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
