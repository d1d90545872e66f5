"""The means and Jacobians that information is made of."""

from collections.abc import Iterator, Sequence

import numpy as np

from ....models.interface import Model, Prediction, Values, Visits
from ....models.seasons import factored
from ....models.sensitivities import predict_draws
from ....solvers.grid import Floats, Indices
from ..study_data import Run, StudyData
from .observations import in_seasons, read_sheets


def predictions(
    study: StudyData, run: Run, draws: Sequence[Values], visits: Visits, model: Model | None = None
) -> Iterator[Prediction]:
    """The means and Jacobians of `visits` at each draw, by the study's model or another."""
    first = 0 if draws[0] == study.values else 1
    labels = [f"draw {n}" if n else "the best guess" for n in range(first, first + len(draws))]
    model = model or study.model
    return predict_draws(model, study.parameters, draws, visits, labels=labels, **run._asdict())


def factors_of(
    study: StudyData, run: Run, draws: Sequence[Values], visits: Visits
) -> Iterator[Prediction]:
    """The `predictions` for the `factored` visits, with a hidden state and detection apart."""
    return predictions(study, run, draws, factored(visits, study.model.families(visits)))


def earlier_visits(study: StudyData) -> list[Visits]:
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
