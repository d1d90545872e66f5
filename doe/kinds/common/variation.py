"""How much sites, times and sites at times differ: from a pilot, a prior, or the study's tables."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ....models.fitting.correlated import Correlated
from ....models.fitting.panels import Levels, Surveys, Variances, fitted_levels
from ....models.fitting.result import DATE, OBSERVATION, SITE, VISIT, Fit
from ....models.io.sheets.observations import Observations
from ....models.model import Visits
from ....models.observation.families import Family, Values
from ....models.observation.links import IDENTITY, LOG, link_of, normal_nodes
from ....models.observation.random_effects import site_numbers
from ....models.observation.random_field import RandomField
from ....models.observation.repeat_visits import RepeatFamily, factored
from ....models.populations.regression import Regression
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import NotIdentifiableError
from ...studyfile.schema import FitTable
from ..study import BaseStudy, Run, effects_of, settings_of
from .inference import inference_of
from .prior import PEARSON, pilot_of
from .programme import ranks_within, times_of
from .refinement import refined_fit

# No mean or chance counts as nearer than these to its limits.
_FLOOR = 1e-13
_SURE = 1 - 1e-7
# A field's correlations are averaged over so many candidates.
_FIELD_SITES = 100
# Logistic effects of variance v flatten the mean as much as a divisor of √(1 + this × v) does.
_FLATTENING = 0.346


class Variation(NamedTuple):
    """The effects' `variances`, and the parameters' `values` that go with them.

    The model's mean is an average over effects of the variance `averaged`. `sources` says what gave
    the variances, and `times_seen` is the number of times that the data had. `tells_visits` is
    whether what changes from visit to visit can be told from what changes from time to time.
    """

    values: Values
    variances: Variances
    averaged: float
    sources: str
    times_seen: int = 0
    tells_visits: bool = True


def surveys_of(
    study: BaseStudy, values: Values, visits: Visits, survey: Indices, averaged: float
) -> Surveys:
    """The `visits`, grouped by the number of their `survey`, without effects of `averaged` size."""
    families = study.model.families(visits)
    family = families[0][0]
    mean = study.model.predict(values, factored(visits, families)).mean
    link = link_of(family)
    low, high = family.limits
    latent = link.forward(mean[: len(visits)].clip(low + _FLOOR, high * _SURE))
    if link is LOG:
        latent = latent - averaged / 2
    elif link is not IDENTITY:
        latent = latent * np.sqrt(1 + _FLATTENING * averaged)
    place = survey, ranks_within(survey)
    offsets, chances = np.zeros((2, survey.max() + 1, place[1].max() + 1))
    offsets[place] = latent
    is_hidden = isinstance(family, RepeatFamily)
    chances[place] = mean[len(visits) :].clip(_FLOOR, _SURE) if is_hidden else 1
    return Surveys(family, values, offsets, chances)


def variation_of(study: BaseStudy, run: Run) -> Variation:
    """A pilot comes before a prior, and what either shows is added to the study's own tables."""
    if (seen := pilot_of(study)) is not None:
        bounds = settings_of(study, FitTable, "fit").bounds
        learnt = study.kind.learnt(study, seen)
        inference = inference_of(
            learnt, bounds=bounds, starts=1, profile=False, workers=run.workers
        )
        with study.document.at("design.pilot"):
            if not (fit := refined_fit(learnt, inference, seen)).converged:
                raise NotIdentifiableError(
                    "its fit did not converge, so it cannot say how counts vary"
                )
            return _from_pilot(study, fit, seen)
    if not study.earlier_fits:
        return _stated(study, study.values)
    weights = [fit.observations or 1 for fit in study.earlier_fits]
    each = [_from_prior(study, fit) for fit in study.earlier_fits]
    variances = np.average([one.variances for one in each], axis=0, weights=weights)
    largest = each[int(np.argmax(weights))]
    return largest._replace(variances=Variances(*variances.tolist()))


def _stated(study: BaseStudy, values: Values) -> Variation:
    effects = effects_of(study)
    numbers = effects.numbers(values) if effects else {}
    variances = np.array([numbers.get("site", 0), numbers.get("time", 0), 0, 0]) ** 2.0
    field = None
    if effects and effects.field:
        field = effects.field_at(numbers)
    elif isinstance(study.inference, Correlated):
        field = study.inference.field
    shares, averaged = (np.zeros(4), 0.0) if field is None else _of_field(study, field)
    total = Variances(*(variances + shares).tolist())
    return Variation(values, total, averaged, "the study")


def _of_field(study: BaseStudy, field: RandomField) -> tuple[Floats, float]:
    """The independent effects that blur a trend as much as the `field` does, and its variance."""
    sites = np.random.default_rng(0).permutation(len(study.candidates))[:_FIELD_SITES]
    visits = study.visits.take(np.isin(study.visits.site, sites))
    times, time = times_of(study, visits)
    felt = field.felt_by(visits)
    rows = np.unique(visits.site * len(times) + time, return_index=True)[1].reshape(-1, len(times))
    among_sites = felt.between(rows[:, 0], rows[:, 0])
    own = among_sites.diagonal().mean()
    shared = (among_sites.sum() - among_sites.trace()) / max(len(rows) * (len(rows) - 1), 1)
    among_times = felt.between(rows[0], rows[0])
    centred = times - times.mean()
    changing = centred @ among_times @ centred / (centred @ centred) / among_times[0, 0]
    lasting = max(1 - changing, 0)
    by_source = [(own - shared) * lasting, shared * changing, (own - shared) * changing, 0]
    return np.round(by_source, 12).clip(0), float(own)


def _shown(study: BaseStudy, fit: Fit, values: Values, has_repeats: bool) -> Variation:
    """The stated variation at a `fit`'s `values`, with the variance that the fit found beyond."""
    stated = _stated(study, values)
    family = study.model.families(study.visits)[0][0]
    link = link_of(family)
    found = dict.fromkeys((SITE, DATE, VISIT, OBSERVATION, PEARSON), 0.0)
    found |= {each.source: each.variance for each in fit.extra_variances}
    signed = np.array([found[name] for name in (SITE, DATE, VISIT, OBSERVATION)])
    is_dispersed = family.dispersion in fit.estimates
    extra = signed.clip(0) * [1, 1, 1, not is_dispersed]
    if link is LOG:  # these are squared coefficients of variation, of effects that multiply
        site, time, whole, single = np.log1p([*extra[:2], extra[:3].sum(), extra.sum()])
        extra = np.array([site, time, max(whole - site - time, 0), single - whole])
    elif link is not IDENTITY:  # the first-order variance of a chance stays below 4
        extra = extra / (1 - min(extra.sum(), 3) / 4) ** 2
    if is_dispersed:
        values = _with_own_dispersion(study, family, values, signed[3], extra.sum())
    variances = (stated.variances + extra + signed.clip(max=0) * [1, 1, 0, 0]).clip(0)
    if not has_repeats:
        variances[2:] = variances[2:].sum(), 0
    return Variation(
        values,
        Variances(*variances.tolist()),
        stated.averaged + extra.sum(),
        "",
        tells_visits=has_repeats or not is_dispersed,
    )


def _with_own_dispersion(
    study: BaseStudy, family: Family, values: Values, excess: float, shared: float
) -> Values:
    """The `values` with a dispersion that has given up the variance which observations share.

    `excess` is the fit's variance of one observation beyond its family's, and so below 0.
    """
    name = str(family.dispersion)
    link = link_of(family)
    first = study.visits.take(times_of(study, study.visits)[1] == 0)
    typical = study.model.predict(values, first).mean.mean(keepdims=True)
    wanted = family.variance(typical, values) + excess * link.slope(link.forward(typical)) ** 2
    nodes, shares = normal_nodes(9)
    means = typical * np.exp(
        (nodes[:, 0] * shared**0.5 - shared / 2) if link is LOG else 0 * shares
    )

    def gap(logarithm: float) -> float:
        tried = {**values, name: values[name] * np.exp(logarithm)}
        return float(abs(shares @ family.variance(means, tried) - wanted[0]))

    best = minimize_scalar(gap, bounds=(-6, 6), method="bounded")
    return {**values, name: values[name] * float(np.exp(best["x"]))}


def _from_prior(study: BaseStudy, fit: Fit) -> Variation:
    sources = {each.source: each for each in fit.extra_variances}
    shown = _shown(study, fit, study.values, VISIT in sources)._replace(sources="the prior")
    if (levels := _levels_in(study, fit)) is not None:
        among = shown.variances.time + float(levels.variance_among_times())
        variances = shown.variances._replace(time=among)
        return shown._replace(variances=variances, times_seen=len(levels.times))
    return shown


def _levels_in(study: BaseStudy, fit: Fit) -> Levels | None:
    """The levels that a regression's `factor(t)` gave the times of a `fit`, if three or more."""
    names = list(fit.estimates)
    for term in study.model.terms if isinstance(study.model, Regression) else ():
        times = fit.bases.get(term.label, ())
        own = term.coefficients[: len(times) - 1]
        if (term.form, term.formula) == ("factor", "t") and len(times) > 2 and {*own} <= {*names}:
            places = [names.index(name) for name in own]
            covariance = np.pad(fit.covariance[np.ix_(places, places)], (1, 0))
            estimates = np.array([0, *(fit.estimates[name] for name in own)])
            # An error that all levels share costs the line nothing, and makes the matrix regular.
            return Levels(np.array(times, float), estimates, covariance + covariance.max())
    return None


def _from_pilot(study: BaseStudy, fit: Fit, seen: Observations) -> Variation:
    """The times' variance is their levels' scatter about a line, whatever the model makes of it."""
    visits = seen.visits
    times, time = times_of(study, visits)
    site = site_numbers(visits)
    survey = np.unique(site * len(times) + time, return_inverse=True)[1]
    values = {**study.values, **fit.estimates} if study.known is None else study.values
    shown = _shown(study, fit, values, survey.max() + 1 < len(visits))
    shown = shown._replace(sources="the pilot", times_seen=len(times))
    if len(times) < 3:
        return shown
    start = np.full(len(visits), visits.start.min())
    timeless = replace(visits, start=start, end=start + visits.end - visits.start)
    surveys = surveys_of(study, shown.values, timeless, survey, shown.averaged)
    observed = np.zeros(surveys.offsets.shape)
    observed[survey, ranks_within(survey)] = seen.values
    due = np.zeros((site.max() + 1, len(times)), bool)
    due[site, time] = True
    variances = shown.variances
    own = variances.of_survey(round(len(visits) / len(observed)))
    # A large variance among times leaves their levels free, to be judged afterwards.
    loose = variances._replace(time=1.0, site_by_time=own)
    levels = fitted_levels(surveys, observed[None], due, times, loose)
    return shown._replace(
        variances=variances._replace(time=float(levels.variance_among_times()[0]))
    )
