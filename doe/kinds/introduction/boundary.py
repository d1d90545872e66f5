"""The choice of the next traps that best narrow the boundary of an infestation.

Over the arrivals that the finds allow, the maps of infested cells vary in a few main ways. Whether
a trap catches anything is regressed on those, which makes the choice an I-optimal design: the one
that leaves the least variance in the map, summed over its cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....models.arrivals.hazards import Invasion, hazards_in
from ....models.arrivals.introduction import infested_cells
from ....models.arrivals.source import SourcePosterior
from ....models.model import Visits
from ....models.observation.families import Values
from ....models.observation.survey import SurveyModel
from ....models.space.sites import Sites
from ....solvers.grid import Flags, Floats
from ....solvers.runtime.errors import InputError
from ...criteria.criterion import Criterion
from ...criteria.information import Information
from ..choice.constraints import constraints_of, travel_of
from ..choice.estimation import CriterionChoice
from ..choice.sample import with_sample
from ..study import BaseStudy, Run

# The ways of varying that are kept, and the share of the largest under which one is round-off.
_MODES = 20
_ROUND_OFF = 1e-10
# No trap's outcome is taken to be surer than this variance, which keeps the information finite.
_LEAST_NOISE = 1e-3


class Ensemble(NamedTuple):
    """For each likely arrival: its `weight`, its `infested` cells, and each trap's `chance`."""

    weight: Floats
    infested: Flags
    chance: Floats


def ensemble_of(invasion: Invasion, posterior: SourcePosterior, visits: Visits) -> Ensemble:
    """Solve each arrival of the `posterior` to the end of the `visits`."""
    end = [float(visits.end.max())]

    def member(model: SurveyModel, values: Values) -> tuple[Flags, Floats]:
        hazards = np.bincount(visits.site, hazards_in(model, values, visits), len(visits.sites))
        infested = infested_cells(invasion.introduction, model.population, values, end)
        return infested[0], -np.expm1(-hazards)

    members = [each for scenarios in posterior.draws for each in invasion.each(scenarios, member)]
    infested, chance = map(np.array, zip(*members, strict=True))
    return Ensemble(np.concatenate([each.weight for each in posterior.draws]), infested, chance)


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundaryChoice(CriterionChoice):
    """A choice by the variance that is left in the map of the `ensemble`'s infested cells."""

    ensemble: Ensemble

    def covariance(self, indices: ArrayLike) -> Floats:
        """The modes are no parameters of the user's, so nothing is said of their errors."""
        return np.zeros((0, 0))


def boundary_choice(
    invasion: Invasion,
    posterior: SourcePosterior,
    study: BaseStudy,
    run: Run,
) -> BoundaryChoice:
    """The choice among the `study`'s visits, given the `posterior` of the `invasion`."""
    choosable = len(study.candidates)
    travel = travel_of(study)
    constraints, sample = with_sample(study, constraints_of(study, travel, choosable))
    with study.document.at(""):
        ensemble = ensemble_of(invasion, posterior, study.visits)
        information, sizes = _regression(ensemble, study.candidates)
    criterion = Criterion("I", predictions=np.diag(sizes))
    return BoundaryChoice(
        study=study,
        run=run,
        constraints=constraints,
        travel=travel,
        choosable=choosable,
        given={},
        sample=sample,
        information=information,
        local=information,
        criterion=criterion,
        ensemble=ensemble,
    )


def _regression(ensemble: Ensemble, candidates: Sites) -> tuple[Information, Floats]:
    """What each candidate tells of the modes of the map, and the size of each mode."""
    weight, infested, chance = ensemble
    root = np.sqrt(weight)[:, None]
    doubtful = infested[:, infested.any(axis=0) & ~infested.all(axis=0)]
    if not doubtful.size:
        raise InputError(
            "the model leaves no doubt about the extent, so no trap could narrow it; give the "
            "parameters ranges, or let the time of arrival be unknown"
        )
    anomalies = root * (doubtful - weight @ doubtful)
    variances, modes = np.linalg.eigh(anomalies @ anomalies.T)
    kept = np.flatnonzero(variances > _ROUND_OFF * variances[-1])[::-1][:_MODES]
    mean = weight @ chance
    slopes = (root * (chance - mean)).T @ modes[:, kept]
    noise = (mean * (1 - mean) - np.square(slopes).sum(axis=1)).clip(_LEAST_NOISE)
    rows = slopes / np.sqrt(noise)[:, None]
    information = Information.from_jacobians(rows, prior=np.eye(len(kept)), ids=candidates.ids)
    return information, np.sqrt(variances[kept])
