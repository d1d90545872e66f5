"""What a plan of particles adds to the search's answer."""

from dataclasses import replace
from typing import cast

import numpy as np

from ....models.dispersal.particle_survey import ParticleSurvey
from ....models.dispersal.pseudo_likelihood import ParticleInference
from ....models.interface import Visits
from ....models.readers.sightings import COLUMNS
from ....solvers.grid import Floats
from ....solvers.runtime.errors import warn
from ....solvers.spectrum import covariance_from
from ...outputs.plan import Plan
from ...results.designs import Alternative
from ...verbs.steps.draws import promised_draws
from ...verbs.study_data import StudyData
from .looks import planned_looks

# The ratio of true standard errors to the search's beyond which its efficiencies mislead.
_FLATTERED = 1.1


def with_own_errors(study: StudyData, survey: ParticleSurvey, plan: Plan) -> Plan:
    """The plan with errors from paths through its own windows, which beat the search's."""
    inference = replace(cast(ParticleInference, study.inference), parameters=study.parameters)
    known = 0 if study.known is None else study.known

    draws = promised_draws(study)

    def averaged(by: ParticleInference, visits: Visits) -> Floats:
        return np.mean([covariance_from(by.information(d, visits) + known) for d in draws], axis=0)

    def covariance(visits: Visits) -> Floats | None:
        matrix = averaged(inference, visits)
        return None if np.isnan(matrix).all() else matrix

    def refined(other: Alternative) -> Alternative:
        return replace(other, covariance=covariance(planned_looks(survey, other.sites)))

    own = covariance(plan.visits)
    statements = list(plan.statements)
    if own is not None and plan.covariance is not None:
        plain = averaged(replace(inference, samples=0), plan.visits)
        rise = np.sqrt(np.nanmax(np.diag(own) / np.diag(plain))) - 1
        amount = f"up to {100 * rise:.0f}" if rise >= 0.01 else "less than 1"
        statements.append(
            "The standard errors allow for particles that are seen more than once, which "
            f"raises them by {amount} %."
        )
        if np.nanmax(np.diag(own) / np.diag(plan.covariance)) > _FLATTERED**2:
            warn(
                "these looks share more particles than the search could see, so the "
                "efficiencies flatter them; offer times or windows that are further apart."
            )
    looks = survey.looks(plan.visits)
    for sampler in np.unique(plan.sites.samplers[plan.sites.is_trap]).tolist():
        statements.append(
            f"Each {f'{sampler} window'.strip()} is a square of side "
            f"{survey.record_of(sampler).size:g}, centred on its site and facing north."
        )
    located = any(look.record.kind == "locations" for look in looks)
    if located:
        statements.append(
            "Where locations are recorded, repeat the field sheet's row for each particle, "
            "with the value 1 and its place; write one row with 0 for an empty window."
        )
    return replace(
        plan,
        covariance=own,
        rivals=[refined(rival) for rival in plan.rivals],
        optimum=plan.optimum and refined(plan.optimum),
        statements=statements,
        sheet_columns=COLUMNS if located else (),
    )
