"""The information of observations that share random effects or a random field."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ....models.fitting.mixed import Mixed
from ....models.fitting.working import Working, working_model
from ....models.limits import require_memory
from ....models.model import Prediction, Visits
from ....models.observation.families import Values
from ....models.observation.hidden_states import Observed
from ....models.observation.random_effects import Sharing
from ....models.observation.random_field import Mixture, RandomField
from ....models.observation.sensitivities import observation_weights
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import InputError, warn
from ...criteria.information import Information, stacked
from ...criteria.shared import CorrelatedInformation
from ..study import BaseStudy, Informed, Run
from .draws import predictions
from .information import by_candidate, earlier_visits, factors_of, informed


def mixed_information(
    study: BaseStudy, every: Sequence[Values], run: Run, per_visit: bool
) -> Informed:
    """`Kind.information` for a study whose `Inference` is `Mixed`."""
    inference = cast(Mixed, study.inference)
    effects = inference.effects
    if per_visit:
        with study.document.at("design.visits"):
            raise InputError(
                f"visit times cannot be chosen with {effects.words}; to weigh sites against "
                "visits, offer samplers with different `times` and costs, and a `budget`"
            )
    if study.known is not None:
        warn(
            f"the earlier fit is taken as independent of this survey's {effects.words}; if it was "
            "of the same sites, list its field sheet under `earlier` in [design] instead."
        )
    with study.document.at("design.draws"):
        for values in every:
            inference.require_suitable(study.visits, values)
    parts = [study.visits, *earlier_visits(study)]
    size = 48.0 * len(every) * sum(map(len, parts)) * (2 + len(study.estimate))
    require_memory(size, "the Jacobians of every observation and draw")
    sharing = Sharing(effects, every[0], *parts)
    workings = _workings(study, sharing, parts, every, run)
    # Only the sites' own effects leave the information a sum over sites, and only if none repeats.
    if effects.settings.keys() == {"site"} and len(parts) == 1 and study.settings.replicates == 1:
        each = [_summed(study, sharing, working) for working in workings]
        return informed(lambda draws: stacked(each[draws]), len(every))
    return informed(lambda d: _correlated(study, sharing, workings[d], every[d]), len(every))


def _workings(
    study: BaseStudy, sharing: Sharing, parts: Sequence[Visits], every: Sequence[Values], run: Run
) -> list[Working]:
    """The linear model of all the `parts`' rows at each set of values."""
    firsts = np.cumsum([0, *map(len, parts[:-1])])
    families = [
        (family, first + rows)
        for first, visits in zip(firsts, parts, strict=True)
        for family, rows in study.model.families(visits)
    ]
    own = [study.model.families(visits) for visits in parts]
    with study.document.at(""):
        solved = [list(factors_of(study, run, every, visits)) for visits in parts]
    probit = sharing.felt is not None
    workings = []
    for values, *factors in zip(every, *solved, strict=True):
        seasons, plains = [], []
        for first, means, made, laws in zip(firsts, factors, parts, own, strict=True):
            linked, plain = Observed.of(means, made, laws, values, study.estimate, probit)
            plains.append(plain)
            for each in linked.seasons:
                seasons.append(each._replace(rows=np.where(each.rows < 0, -1, first + each.rows)))
        linked = Observed(families, values, probit, seasons, study.estimate)
        plain = Prediction(*map(np.concatenate, zip(*plains, strict=True)))
        workings.append(working_model(sharing, linked, plain))
    return workings


def _summed(study: BaseStudy, sharing: Sharing, working: Working) -> Information:
    rows, weights = _decorrelated(study, sharing, working, working.slopes)
    if len(working.further):
        further = by_candidate(working.further, study.visits.site, len(study.candidates))
        rows = np.concatenate([rows, further], axis=1)
        weights = np.column_stack([weights, np.ones(further.shape[:2])])
    return Information.from_jacobians(
        rows,
        weights=weights,
        parameters=study.estimate,
        prior=study.known,
        ids=study.candidates.ids,
    )


def site_pulls(study: BaseStudy, values: Values, prediction: Prediction, changes: Floats) -> Floats:
    """Under site effects alone, each site's score for each column of `changes` in the means."""
    inference = cast(Mixed, study.inference)
    sharing = Sharing(inference.effects, values, study.visits)
    families = study.model.families(study.visits)
    linked, plain = Observed.of(prediction, study.visits, families, values, study.estimate, False)
    working = working_model(sharing, linked, plain)
    columns = np.column_stack([changes / working.gains[:, None], working.slopes])
    rows, weights = _decorrelated(study, sharing, working, columns)
    errors, slopes = np.split(rows, [changes.shape[1]], axis=2)
    return (errors * weights[..., None]).swapaxes(1, 2) @ slopes


def _decorrelated(
    study: BaseStudy, sharing: Sharing, working: Working, columns: Floats
) -> tuple[Floats, Floats]:
    """The `columns` as independent rows for each candidate, and the weights of those.

    A site's contrasts among its visits count in full, and its level as far as its effect allows.
    """
    owner = study.visits.site
    count = len(study.candidates)
    slopes = by_candidate(columns, owner, count)
    weights = by_candidate(working.weights, owner, count)
    totals = weights.sum(axis=1, keepdims=True)
    # Measured from the first visit, so that a covariate of the site has no contrast at all.
    offsets = slopes - slopes[:, :1]
    shift = (weights / totals.clip(np.finfo(float).tiny))[:, None] @ offsets
    variances = np.zeros((count, 1))
    variances[owner, 0] = working.site_variances[sharing.numbers["site"]]
    rows = np.concatenate([offsets - shift, slopes[:, :1] + shift], axis=1)
    return rows, np.column_stack([weights, totals / (1 + variances * totals)])


def _correlated(
    study: BaseStudy, sharing: Sharing, workings: Sequence[Working], draws: Sequence[Values]
) -> CorrelatedInformation:
    site = sharing.numbers["site"]
    date = sharing.numbers["time"]
    numbers = [sharing.effects.numbers(values) for values in draws]
    of_sites = np.array([working.site_variances for working in workings])
    of_dates = np.array([each.get("time", 0.0) ** 2 for each in numbers])
    gains = np.array([working.gains for working in workings])
    fields = [sharing.felt_at(each) for each in numbers]

    count = len(site)
    further = np.array([working.further for working in workings])
    copies = np.arange(1 + bool(further.size))[:, None] * count

    def shared(rows: Indices, columns: Indices) -> Floats:
        is_felt = np.outer(rows < count, columns < count)
        rows, columns = rows % count, columns % count
        block = of_sites[:, site[rows], None] * (site[rows, None] == site[columns])
        block += of_dates[:, None, None] * (date[rows, None] == date[columns])
        patterns = {}
        for own, felt in zip(block, fields, strict=True):
            if felt is not None:
                if felt.field not in patterns:
                    patterns = {felt.field: felt.between(rows, columns)}
                own += patterns[felt.field]
        return is_felt * block * gains[:, rows, None] * gains[:, None, columns]

    owner = study.visits.site
    ends = np.cumsum(np.bincount(owner, minlength=len(study.candidates)))
    groups = np.split(np.argsort(owner, kind="stable"), ends[:-1])
    slopes = np.array([working.slopes for working in workings]) * gains[..., None]
    weights = np.array([working.weights for working in workings]) / gains**2
    return CorrelatedInformation(
        np.concatenate([slopes, further], axis=1),
        shared,
        weights=np.concatenate([weights, np.ones(further.shape[:2])], axis=1),
        groups=[(copies + rows).ravel() for rows in groups],
        earlier=(copies + np.arange(len(owner), count)).ravel(),
        parameters=study.estimate,
        prior=study.known,
        ids=study.candidates.ids,
    )


def correlated_information(
    study: BaseStudy, field: RandomField, every: Sequence[Values], run: Run, per_visit: bool
) -> Informed:
    """`Kind.information` for observations that share a random `field`."""
    if per_visit:
        with study.document.at("design.visits"):
            raise InputError("visit times cannot be chosen with a [random_field]")
    if study.known is not None:
        warn(
            "the earlier fit is taken as independent of this survey's random field; if the field "
            "lasts, list its field sheet under `earlier` in [design] instead."
        )
    parts = [study.visits, *earlier_visits(study)]
    count = sum(map(len, parts))
    size = 48.0 * len(every) * count * (2 + len(study.estimate))
    require_memory(size, "the Jacobians of every observation and draw")
    means = []
    jacobians = []
    weights = []
    families = []
    first = 0
    for visits in parts:
        with study.document.at(""):
            predicted = list(predictions(study, run, every, visits))
        pairs = zip(predicted, every, strict=True)
        weights.append([observation_weights(study.model, visits, f.mean, v) for f, v in pairs])
        means.append([each.mean for each in predicted])
        jacobians.append([each.jacobian for each in predicted])
        families += [(family, first + rows) for family, rows in study.model.families(visits)]
        first += len(visits)
    means, jacobians, weights = (np.concatenate(each, 1) for each in (means, jacobians, weights))
    felt = field.felt_by(*parts)
    owner = study.visits.site
    ends = np.cumsum(np.bincount(owner, minlength=len(study.candidates)))

    def over(draws: slice) -> CorrelatedInformation:
        mixture = Mixture(families, means[draws], felt.variances())
        return CorrelatedInformation(
            jacobians[draws],
            lambda rows, columns: mixture.shared(felt.between(rows, columns), rows, columns),
            weights=mixture.weights(weights[draws], list(every[draws])),
            groups=np.split(np.argsort(owner, kind="stable"), ends[:-1]),
            earlier=np.arange(len(owner), count),
            parameters=study.estimate,
            prior=study.known,
            ids=study.candidates.ids,
        )

    with study.document.at("random_field"):
        return informed(over, len(every))
