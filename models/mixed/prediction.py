"""What a fit says of visits that it has not seen, with any effects and field that it has learnt."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...solvers.grid import Floats, Indices
from ...solvers.latent.grouped import GroupedPosterior
from ..families import Bernoulli, Gaussian, NegativeBinomial, Poisson
from ..fitting.accuracy import sharpened, signal_to_noise
from ..fitting.result import LEVEL, ExtraVariance, Fit, FittedEffects, student
from ..fitting.surface import LARGEST_SIZE
from ..interface import Model, Prediction, Values, Visits
from ..linked import Linked
from ..links import LOG, link_of
from ..random_effects import RandomEffects, Sharing
from ..repeat_visits import RepeatFamily
from .predictive import Predictive

# A field is kriged at so many further values at a time, since the work grows as their cube.
_CELLS = 400
_TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
# One new value is drawn from a law whose variance has at least these degrees of freedom.
_LEAST_FREEDOM = 3.0
# Steps that move a wider law back to its mean; each leaves at most half of the gap.
_CENTRINGS = 20


class Outlook(NamedTuple):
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


def outlook_of(model: Model, fit: Fit, visits: Visits) -> Outlook:
    """Predict the `visits` by the `model` that the `fit` is of.

    Parameters
    ----------
    model, fit
        What gives the means, and its estimates with any fitted effects.
    visits
        The observations to predict.

    Returns
    -------
    Outlook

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
    return Outlook(_dispersed(law, extra, False), _dispersed(of_mean, extra, True), of_mean)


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
