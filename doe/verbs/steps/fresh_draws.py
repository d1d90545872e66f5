"""Whether a design that suits the study's few draws also suits the prior that they stand for."""

from dataclasses import replace

import numpy as np

from ....models.limits import require_count
from ....models.parameters import latin_hypercube
from ....solvers.grid import Indices
from ....solvers.runtime.doubts import Cause
from ....solvers.runtime.errors import InputError, warn
from ...outputs.fresh_draws import FreshDraws
from ...outputs.style import percent
from ..study_data import StudyData
from .choice import Choice
from .criterion import criterion_of
from .information import information_of
from .robust import RobustChoice

# A design is worth seeking again with more draws if it is thought to lose more than this.
_ENOUGH = 0.97
# The advice aims at this efficiency, so that it need not be given twice.
_AIM = 0.99
_MOST_FACTOR = 10
# Added to the seed, so that the fresh draws are not those of the next seed that a user would try.
_OTHER_SEED = 7919
# So many draws stand for a prior, when a table of draws is held against it.
_REFERENCE_DRAWS = 200


def fresh_draws_of(study: StudyData) -> list[dict[str, float]]:
    """Further draws like the study's own; none if those do not come from `[parameters]`."""
    settings = study.settings
    if not settings.fresh_draws:
        return []
    is_table = isinstance(settings.draws, str)
    is_own = study.draws and settings.draws and study.known is None
    if not is_own or (is_table and not _from_priors(study)):
        if "fresh_draws" in settings.model_fields_set:
            text = "`fresh_draws` has no effect without `draws` from the priors in [parameters]"
            warn(text, Cause.IGNORED_INPUT)
        return []
    with study.document.at("design.fresh_draws"):
        require_count(settings.fresh_draws, "draws")
        return latin_hypercube(study.parameters, settings.fresh_draws, settings.seed + _OTHER_SEED)


def _from_priors(study: StudyData) -> bool:
    """Whether each parameter of a table of draws follows its prior, by Kolmogorov's distance."""
    try:
        usual = latin_hypercube(study.parameters, _REFERENCE_DRAWS, 0)
    except InputError:
        return False
    for name in study.parameters:
        own = np.array([draw[name] for draw in study.draws])
        prior = np.sort([draw[name] for draw in usual])
        if prior[0] == prior[-1]:
            if np.ptp(own):
                return False
            continue
        shares = np.searchsorted(prior, np.sort(own)) / len(prior)
        if np.abs(shares - (np.arange(len(own)) + 0.5) / len(own)).max() > len(own) ** -0.5:
            return False
    return True


def fresh_score(choice: Choice, design: Indices) -> FreshDraws | None:
    """The `design` beside the best for other draws, where the study can make any."""
    study = choice.study
    draws = fresh_draws_of(study)
    if not draws:
        return None
    plain = choice.plain if isinstance(choice, RobustChoice) else choice
    other = replace(study, draws=draws)
    try:
        information = information_of(other, choice.run).draws
        criterion = criterion_of(other, choice.run)
        fresh = replace(plain, study=other, information=information, criterion=criterion)
        quick = {"prove": False, "starts": 1}
        unproven = replace(other, settings=other.settings.model_copy(update=quick))
        # The times of the visits are chosen already, so the search is among sites alone.
        fresh, best = Choice.search(replace(fresh, study=unproven), design)
        if isinstance(choice, RobustChoice):
            fresh = RobustChoice.of(fresh, best.indices)
            best = fresh.best(design)
    except InputError as error:
        warn(f"the design could not be scored on fresh draws: {error}", Cause.FEW_DRAWS)
        return None
    efficiency = min(1.0, float(np.exp(fresh.score(design) - fresh.score(best.indices))))
    score = FreshDraws(draws=len(draws), efficiency=efficiency, own_draws=len(study.draws))
    if (expected := score.expected_efficiency) < _ENOUGH:
        factor = min(np.log(expected or 1e-9) / np.log(_AIM), _MOST_FACTOR)
        advised = 10 * int(np.ceil(factor * len(study.draws) / 10))
        warn(
            f"{len(study.draws)} draws are too few: over the whole prior this design is only about "
            f"{percent(expected)} efficient. Try draws = {advised}.",
            Cause.FEW_DRAWS,
        )
    return score
