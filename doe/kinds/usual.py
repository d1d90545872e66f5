"""The usual answer to each of the verbs' `Hooks`: a model with a mean for each visit.

Loading a study imports this file, so each answer imports its own heavy steps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from ...models.interface import Values, Visits
from ...models.sites import Sites
from ...solvers.grid import Indices
from ...solvers.runtime.errors import InputError
from ..studyfile.document import Document
from ..verbs.settings.design import Settings
from ..verbs.settings.source import PathLike
from ..verbs.steps.draws import draws_of, has_independent_means, with_default_draws
from ..verbs.study_data import Informed, Run, SomeStudy, StudyData, Trial

if TYPE_CHECKING:
    from ...models.fitting.result import Fit
    from ...models.identification.surveys import Scheduling
    from ...models.readers.observations import Observations
    from ..outputs.fitted import FitResult
    from ..outputs.plan import Plan
    from ..outputs.simulated import Simulation
    from ..results.plan import Survey
    from ..verbs.settings.fits import CheckTable

# The default draws where each design's covariance must be worked out afresh under every one.
_DEAR_DRAWS = 5
# The tables that only some kinds take. A kind that does takes them out of its own `refused`.
SPECIAL_TABLES = MappingProxyType(
    {
        "random_effects": "only a model of a density takes these effects",
        "random_field": "only a reaction-diffusion model takes this field",
        "reduction": "only a reaction-diffusion model can be reduced",
        "introduction": "only a model of a density can follow an arrival",
        "freedom": "it needs an [introduction] to a model of a density",
        "identify": "`identify` works on maps of a density",
    }
)


class Usual:
    """The base of every kind, and the kind of a study that is made in Python."""

    refused: Mapping[str, str] = SPECIAL_TABLES
    scheduling: "Scheduling | None" = None

    def study_of(self, document: Document, **parts: Any) -> StudyData:
        """The study of this kind with these `parts`, and the file's `[design]` and draws."""
        settings = document.table(Settings, "design")
        draws = draws_of(document, settings, parts["parameters"])
        return StudyData(kind=self, document=document, settings=settings, draws=draws, **parts)

    def require(self, study: StudyData, verb: str) -> None:
        """Every verb is allowed."""

    def visits_to(self, study: StudyData, sites: Sites) -> Visits:
        if (planned := getattr(study.model, "visits", None)) is not None:
            return planned(sites)
        if not set(sites.ids) <= set(study.candidates.ids):
            raise InputError("this model has no planned visits for sites other than its candidates")
        visits = study.visits
        site, row = np.nonzero(study.candidates.index(sites.ids)[:, None] == visits.site)
        return replace(visits.take(row), sites=sites, site=site)

    def design_in(self, study: StudyData, path: PathLike) -> tuple[Sites, Indices]:
        from ...models.readers.designs import read_design

        return read_design(
            path, study.candidates or None, study.landscape, encoding=study.document.encoding
        )

    def spacing(self, study: StudyData) -> tuple[float, Sites | None]:
        least = study.settings.min_distance
        return least, study.candidates if least else None

    def after(self, study: SomeStudy, fits: Sequence["PathLike | Fit | FitResult"]) -> SomeStudy:
        from ..verbs.steps.prior import with_earlier_fits

        return with_earlier_fits(study, fits)

    def prepare(self, study: StudyData, run: Run) -> StudyData:
        from ..verbs.steps.prior import with_pilot
        from ..verbs.steps.resolution import on_fine_cells
        from ..verbs.steps.spreads import with_spreads_held

        study, fitted = with_pilot(study, run)
        if has_independent_means(study):
            study = with_default_draws(study, run, study.model, fitted=fitted)
        else:
            study = with_default_draws(study, run, None, _DEAR_DRAWS)
        return on_fine_cells(with_spreads_held(study), run)

    def information(
        self, study: StudyData, every: Sequence[Values], run: Run, per_visit: bool
    ) -> Informed:
        from ..verbs.steps.information import summed_information

        if (field := getattr(study.inference, "field", None)) is None:
            if not hasattr(study.inference, "effects"):
                return summed_information(study, every, run, per_visit)
            from ..verbs.steps.effects import mixed_information

            return mixed_information(study, every, run, per_visit)
        from ..verbs.steps.correlated import correlated_information

        return correlated_information(study, field, every, run, per_visit)

    def finish_plan(self, study: StudyData, plan: "Plan") -> "Plan":
        return plan

    def simulate(self, study: StudyData, visits: Visits, seed: int) -> "Simulation":
        from ..verbs.steps.sheets import simulated_sheet

        return simulated_sheet(study, visits, seed)

    def trial(self, study: StudyData, design: "PathLike | Survey", table: "CheckTable") -> Trial:
        from ..verbs.steps.trials import usual_trial

        return usual_trial(study, design, table)

    def observations(self, study: StudyData, given: "PathLike | Simulation") -> "Observations":
        from ..verbs.steps.observations import usual_observations

        return usual_observations(study, given)

    def revise(self, study: StudyData, fit: "Fit", visits: Visits) -> StudyData | None:
        return None

    def finish_fit(self, study: StudyData, result: "FitResult") -> "FitResult":
        return result
