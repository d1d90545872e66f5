"""Where a study of particles departs from the usual course of the verbs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ....models.dispersal.particle_survey import ParticleSurvey, Sightings
from ....models.interface import Values, Visits
from ....models.readers.columns import renamed_table
from ....models.readers.sightings import COLUMNS, read_sightings
from ....models.readers.vectors import is_vector
from ....models.sites import Sites
from ....solvers.grid import Indices
from ....solvers.runtime.doubts import Cause
from ....solvers.runtime.errors import InputError, warn
from ...outputs.fitted import FitResult
from ...outputs.plan import Plan
from ...outputs.simulated import Simulation
from ...studyfile.document import Document
from ...verbs.settings.headers import sheet_options
from ...verbs.settings.source import PathLike
from ...verbs.steps.sheets import filled_sheet
from ...verbs.study_data import Informed, Run, StudyData
from ..usual import SPECIAL_TABLES, Usual
from .information import intensity_maps, sandwich_information
from .looks import planned_looks, require_times_in_ids, separation
from .plans import with_own_errors
from .tables import read_particles

_REFUSED = SPECIAL_TABLES | {
    "rival": "particles have no rival model, and so no criterion DT",
    "design.visits": "each candidate is a window at one time, so the search chooses the times",
    "design.replicates": "a second look at the same time and place sees the same particles",
    "design.earlier": "fit the earlier release, and give its fit.json as `prior`",
    "design.refine": "particles are not solved on a grid",
    **dict.fromkeys(
        ("design.robust", "design.pilot", "design.misfit"),
        "looks share their particles, so they have no separate means that could be wrong",
    ),
    "fit.earlier": "a fit of particles is of one release; put all its rows in one sheet",
}
_NO_AIC = "The log-likelihood treats the looks as independent, so do not rank models by AIC."


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ParticleSimulation(Simulation):
    """A simulated sheet with the `sightings` that it lists."""

    sightings: Sightings


def _survey(study: StudyData) -> ParticleSurvey:
    return cast(ParticleSurvey, study.model)


class ParticleKind(Usual):
    """The model is a `ParticleSurvey`, and the inference a `ParticleInference`."""

    refused = _REFUSED

    def read(self, document: Document) -> StudyData:
        return read_particles(self, document)

    def require(self, study: StudyData, verb: str) -> None:
        with study.document.at(""):
            if verb == "identify":
                raise InputError(f"{_REFUSED['identify']}; for particles use `fit`")
        with study.document.at("design.criterion"):
            if study.settings.criterion == "DT":
                raise InputError(_REFUSED["rival"])

    def visits_to(self, study: StudyData, sites: Sites) -> Visits:
        return planned_looks(_survey(study), sites)

    def design_in(self, study: StudyData, path: PathLike) -> tuple[Sites, Indices]:
        if not is_vector(path):
            require_times_in_ids(path, study.document.encoding)
        return super().design_in(study, path)

    def spacing(self, study: StudyData) -> tuple[float, Sites]:
        return separation(study, _survey(study))

    def information(
        self, study: StudyData, every: Sequence[Values], run: Run, per_visit: bool
    ) -> Informed:
        if run.scheduler:
            text = "the looks are worked out on this machine, so `scheduler` is not used"
            warn(text, Cause.IGNORED_INPUT)
        return sandwich_information(study, _survey(study), every)

    def finish_plan(self, study: StudyData, plan: Plan) -> Plan:
        return with_own_errors(study, _survey(study), plan)

    def simulate(self, study: StudyData, visits: Visits, seed: int) -> ParticleSimulation:
        """A look that records locations has a row of the sheet for each particle."""
        seen = _survey(study).simulate(study.values, visits, seed)
        sheet = filled_sheet(study, visits, np.arange(len(visits), dtype=float))
        rows = []
        for line, visit in enumerate(map(int, sheet["value"])):
            if (points := seen.points[visit]) is not None and len(points):
                rows += [(line, 1.0, x, y) for x, y in points.tolist()]
            else:
                rows.append((line, seen.values[visit], None, None))
        lines, values, *places = zip(*rows, strict=True)
        columns = {name: [column[line] for line in lines] for name, column in sheet.items()}
        columns["value"] = list(values)
        if any(points is not None for points in seen.points):
            columns |= dict(zip(COLUMNS, map(list, places), strict=True))
        return ParticleSimulation(
            visits=visits, values=seen.values, columns=columns, seed=seed, sightings=seen
        )

    def observations(self, study: StudyData, given: PathLike | Simulation) -> Sightings:
        if isinstance(given, ParticleSimulation):
            return given.sightings
        if isinstance(given, Simulation):
            raise InputError("this simulation is not of a study of particles")
        places = study.candidates, study.landscape
        options = sheet_options(study.document)
        table = renamed_table(given, options.columns, encoding=study.document.encoding)
        return read_sightings(
            table, _survey(study), *places, calendar=study.calendar, blank=options.blank
        )

    def finish_fit(self, study: StudyData, result: FitResult) -> FitResult:
        assert result.observations is not None, "the fit is of a field sheet"
        maps = intensity_maps(study, _survey(study), result.fit, result.observations.visits)
        return replace(result, maps=maps, statements=[*result.statements, _NO_AIC])


KIND = ParticleKind()
