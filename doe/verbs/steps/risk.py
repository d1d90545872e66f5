"""From a choice among sites to what a wrong model would do to each design."""

from dataclasses import replace

import numpy as np

from ....models.limits import require_memory
from ....solvers.grid import Indices
from ...criteria.criterion import Criterion
from ...criteria.robust.census import Census
from ...criteria.robust.exposure import MODES, Exposure, link_slopes, membership, time_modes
from ...criteria.robust.risk import Risk
from ...criteria.robust.shared_effects import correlated_pulls, shared_features
from ...information.correlated import CorrelatedInformation
from ..study_data import Run
from .choice import Choice
from .effects import site_pulls
from .misfit import misfit_of
from .predictions import factors_of, predictions

# Copies of the pulls that are held at once: the census's, and each objective's aims and workspace.
_COPIES = 5


def risk_of(choice: Choice, most_draws: int | None = None) -> Risk:
    """The risk under the study's criterion, over its draws or the first `most_draws` of them."""
    study = choice.study
    run = choice.run._replace(cache=True)  # the information has just solved these draws
    criterion = Criterion() if choice.criterion.name == "DT" else choice.criterion
    draws = np.arange(choice.information.draws)[:most_draws]
    census = _census(choice, criterion, draws, run)
    misfit, size, pilot_sites, balance = misfit_of(study, run, choice.pilot)
    places = np.unique(study.candidates.xy @ [1, 1j], return_inverse=True)[1]
    shared = None
    if isinstance(choice.local, CorrelatedInformation):
        mean = next(predictions(study, run, [study.values], study.visits)).mean
        slopes = link_slopes(study.model, study.visits, mean, study.values)
        shared = shared_features(choice.local, slopes[:, None] * time_modes(study.visits))
    return Risk(
        census,
        replace(misfit, places=places),
        size,
        pilot_sites,
        shared,
        f"robust {criterion.name}",
        replace(criterion, maximin=False, local_optima=None).pooling,
        np.zeros(len(draws)),
        lambda design: choice.score(design) > -np.inf,
        balance and balance._replace(pattern=replace(balance.pattern, places=places)),
    )


def _census(choice: Choice, criterion: Criterion, draws: Indices, run: Run) -> Census:
    study = choice.study
    visits = study.visits
    count = len(study.candidates)
    shape = (count, MODES, len(draws), len(study.estimate))
    require_memory(8 * _COPIES * np.prod(shape, dtype=float), "the misfit of every site and draw")
    pulls = np.empty(shape)
    information = choice.information
    members = membership(visits.site, count)
    every = (list(study.draws) or [study.values])[: len(draws)]
    for draw, prediction in enumerate(factors_of(study, run, every, visits)):
        if hasattr(study.inference, "effects") or isinstance(information, CorrelatedInformation):
            slopes = link_slopes(study.model, visits, prediction.mean, every[draw])
            modes = slopes[:, None] * time_modes(visits)
            if isinstance(information, CorrelatedInformation):
                pulls[:, :, draw] = correlated_pulls(information.at_draw(draw), modes)
            else:
                pulls[:, :, draw] = site_pulls(study, every[draw], prediction, modes)
        else:
            exposure = Exposure.of(study.model, visits, prediction, every[draw])
            pulls[:, :, draw] = exposure.pulls(members)
    goal = criterion.goals(choice.information)[0]
    return Census.of(goal, draws, pulls, np.arange(count) < choice.choosable)
