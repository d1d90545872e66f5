"""The means and Jacobians that information is made of."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ....models.limits import require_memory
from ....models.model import Prediction, Visits
from ....models.observation.families import Values, further_matrices
from ....models.observation.repeat_visits import factored, multiplied, repeated_rows, seasons_of
from ....models.observation.sensitivities import observation_weights
from ....solvers.grid import Floats, Indices
from ....solvers.rank import Spectrum
from ...criteria.information import Information, stacked
from ..study import BaseStudy, Informed, Run, require_question, require_stated
from .draws import predictions
from .observations import in_seasons, read_sheets


def factors_of(
    study: BaseStudy, run: Run, draws: Sequence[Values], visits: Visits
) -> Iterator[Prediction]:
    """The `predictions` for the `factored` visits, with a hidden state and detection apart."""
    return predictions(study, run, draws, factored(visits, study.model.families(visits)))


def earlier_visits(study: BaseStudy) -> list[Visits]:
    """The visits of each survey that was made already, and is not among the prior's fits."""
    with study.document.at("design.earlier"):
        files = {name: study.document.file(name) for name in study.settings.earlier}
        return [in_seasons(study, seen).visits for seen in read_sheets(study, files)[0]]


def by_candidate(rows: Floats, owner: Indices, count: int) -> Floats:
    """Rows sorted under the candidate that owns each, (count, most rows, ...), padded by zeros."""
    order = np.argsort(owner, kind="stable")
    sizes = np.bincount(owner, minlength=count)
    place = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner[order]]
    padded = np.zeros((count, sizes.max(initial=0), *rows.shape[1:]))
    padded[owner[order], place] = rows[order]
    return padded


def _roots(
    study: BaseStudy,
    visits: Visits,
    prediction: Prediction,
    values: Values,
    owner: Indices,
    count: int,
) -> Floats:
    """For each of `count` candidates, rows whose squares add up to its information.

    Rows keep twice the digits that matrices do. The `prediction` is for the `factored` visits.
    """
    families = study.model.families(visits)
    seasons = seasons_of(prediction, visits, families)
    prediction = multiplied(prediction, families) if seasons else prediction
    weights = observation_weights(study.model, visits, prediction.mean, values)
    weights[repeated_rows(families)] = 0
    roots = [by_candidate(prediction.jacobian * np.sqrt(weights)[:, None], owner, count)]
    further = [(each.rows[:, 0], each.information()) for each in seasons]
    for family, rows in families:
        if family.dispersion in study.estimate:
            shares = family.dispersion_weight(prediction.mean[rows], values)
            told = np.bincount(owner[rows], shares, count).clip(0)
            roots.append(np.sqrt(told)[:, None, None] * np.equal(study.estimate, family.dispersion))
        means = prediction.mean[rows], prediction.jacobian[rows]
        if (matrices := further_matrices(family, *means, values, study.estimate)) is not None:
            further.append((rows, matrices))
    joined = np.concatenate(roots, axis=1)
    if not further:
        return joined
    totals = joined.mT @ joined
    for rows, matrices in further:
        np.add.at(totals, owner[rows], matrices)
    return Spectrum.of(totals).root.mT @ totals


def _known(study: BaseStudy, draws: Sequence[Values], run: Run) -> Floats:
    """What earlier fits, and earlier surveys that were not fitted, say under each draw."""
    size = len(study.estimate)
    known = np.zeros((len(draws), size, size)) + (0 if study.known is None else study.known)
    for visits in earlier_visits(study):
        owner = np.zeros(len(visits), np.intp)
        with study.document.at("design.earlier"):
            for draw, prediction in enumerate(factors_of(study, run, draws, visits)):
                roots = _roots(study, visits, prediction, draws[draw], owner, 1)[0]
                known[draw] += roots.T @ roots
    return known


def information_of(study: BaseStudy, run: Run, *, per_visit: bool = False) -> Informed:
    """The information over the study's draws, and at its best guess.

    A candidate is a site with all its visits, or with `per_visit` one visit.
    """
    require_question(study)
    require_stated(study)
    return study.kind.information(study, [study.values, *study.draws], run, per_visit)


def summed_information(
    study: BaseStudy, every: Sequence[Values], run: Run, per_visit: bool
) -> Informed:
    """`Kind.information` for independent observations, whose information adds up."""
    visits = study.visits
    names = study.estimate
    owner = np.arange(len(visits)) if per_visit else visits.site
    count = len(visits) if per_visit else len(study.candidates)
    shape = (len(every), count, len(names), len(names))
    require_memory(16 * np.prod(shape, dtype=float), "the information of every candidate and draw")
    known = _known(study, every, run)
    ids = None if per_visit else study.candidates.ids
    each: list[Information] = []
    with study.document.at(""):
        for draw, prediction in enumerate(factors_of(study, run, every, visits)):
            roots = _roots(study, visits, prediction, every[draw], owner, count)
            each.append(
                Information.from_jacobians(roots, parameters=names, prior=known[draw], ids=ids)
            )
    return informed(lambda part: stacked(each[part]), len(every))


def informed(over: Callable[[slice], Information], count: int) -> Informed:
    """Both views of `count` sets of values, best guess first, given what is told `over` some."""
    local = over(slice(1))
    return Informed(over(slice(1, None)) if count > 1 else local, local)
