"""The base class of every kind of model.

Loading a study imports this file, so each method imports its own heavy steps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from ...models.io.files import PathLike
from ...models.model import Visits
from ...models.observation.families import Values
from ...models.space.sites import Sites
from ...solvers.grid import Indices
from ...solvers.runtime.errors import InputError
from ..studyfile.document import Document
from ..studyfile.schema import Settings
from .common.draws import draws_of, has_independent_means, with_default_draws
from .study import BaseStudy, Informed, Run, SomeStudy, Trial, effects_of, require_stated

if TYPE_CHECKING:
    from ...models.fitting.result import Fit
    from ...models.identification.surveys import Scheduling
    from ...models.io.sheets.observations import Observations
    from ..report.survey import Survey
    from ..results.abundance import Abundance
    from ..results.fit import FitResult
    from ..results.plan import Plan
    from ..results.simulation import Simulation
    from ..studyfile.schema import CheckTable, PowerTable
    from .choice.base import Choice
    from .common.monitoring import Monitoring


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


class Kind:
    """A kind of model: how its study is read, and where it departs from the usual course of a verb.

    The answers here are those for a model with a mean for each visit, such as one made in Python.
    """

    # Why the kind takes no such table or key, by its dotted name in the study file.
    refused: Mapping[str, str] = SPECIAL_TABLES
    # For `identify`, the rule for a layer that is fitted to the surveys.
    scheduling: "Scheduling | None" = None
    # The kind's own defaults for keys of `[fit]`.
    fitting: Mapping[str, object] = MappingProxyType({})

    def read(self, document: Document) -> BaseStudy:
        """The study that a parsed file describes."""
        raise NotImplementedError("a kind in the table of kinds must say how its study is read")

    def study_of(self, document: Document, **parts: Any) -> BaseStudy:
        """The study of this kind with these `parts`, and the file's `[design]` and draws."""
        settings = document.table(Settings, "design")
        draws = draws_of(document, settings, parts["parameters"])
        return BaseStudy(kind=self, document=document, settings=settings, draws=draws, **parts)

    def require(self, study: BaseStudy, verb: str) -> None:
        """Raise `InputError`, with the reason, if this `verb` cannot serve the study."""

    def ready(self, study: SomeStudy, verb: str) -> SomeStudy:
        """The study as this `verb` begins with it, such as with the values of its pilot."""
        return study

    def learnt(self, study: SomeStudy, seen: "Observations") -> SomeStudy:
        """The study to fit to what is `seen`, where the data say which parameters there are."""
        return study

    def as_fitted(self, study: SomeStudy, fit: "Fit") -> SomeStudy:
        """The study with the parameters that it had `learnt` for this `fit`."""
        return study

    def visits_to(self, study: BaseStudy, sites: Sites) -> Visits:
        """The planned visits to `sites`, which need not be candidates."""
        if (planned := getattr(study.model, "visits", None)) is not None:
            return planned(sites)
        if not set(sites.ids) <= set(study.candidates.ids):
            raise InputError("this model has no planned visits for sites other than its candidates")
        visits = study.visits
        site, row = np.nonzero(study.candidates.index(sites.ids)[:, None] == visits.site)
        return replace(visits.take(row), sites=sites, site=site)

    def design_in(self, study: BaseStudy, path: PathLike) -> tuple[Sites, Indices]:
        """The sites in the user's table of a design, and the number of samplers at each."""
        from ...models.io.sheets.designs import read_design

        return read_design(
            path, study.candidates or None, study.landscape, encoding=study.document.encoding
        )

    def spacing(self, study: BaseStudy) -> tuple[float, Sites | None]:
        """The least distance between two chosen candidates, and the shapes it is measured on."""
        least = study.settings.min_distance
        return least, study.candidates if least else None

    def after(self, study: SomeStudy, fits: Sequence["PathLike | Fit | FitResult"]) -> SomeStudy:
        """The study with these earlier `fits` as its prior."""
        from .common.prior import with_earlier_fits

        return with_earlier_fits(study, fits)

    def prepare(self, study: BaseStudy, run: Run) -> BaseStudy:
        """The study as a design should solve it, for instance by a reduced model."""
        from .common.inference import with_spreads_held
        from .common.prior import with_pilot
        from .common.refinement import on_fine_cells

        study, fitted = with_pilot(study, run)
        if has_independent_means(study):
            study = with_default_draws(study, run, study.model, fitted=fitted)
        else:
            study = with_default_draws(study, run, None, _DEAR_DRAWS)
        return on_fine_cells(with_spreads_held(study), run)

    def information(
        self, study: BaseStudy, every: Sequence[Values], run: Run, per_visit: bool
    ) -> Informed:
        """What each site, or each visit, would tell. `every` is the best guess, then the draws."""
        from .common.information import summed_information

        if (field := getattr(study.inference, "field", None)) is None:
            if effects_of(study) is None:
                return summed_information(study, every, run, per_visit)
            from .common.shared import mixed_information

            return mixed_information(study, every, run, per_visit)
        from .common.shared import correlated_information

        return correlated_information(study, field, every, run, per_visit)

    def choice(self, study: BaseStudy, given: Mapping[str, PathLike | Sites], run: Run) -> "Choice":
        """The choice among the study's options and those of the designs that are `given`."""
        from .choice.sites import choice_of_sites

        return choice_of_sites(study, given, run)

    def finish_plan(self, study: BaseStudy, plan: "Plan") -> "Plan":
        """The `plan` with what the kind has to add."""
        return plan

    def monitoring(self, study: BaseStudy, table: "PowerTable", run: Run) -> "Monitoring":
        """The programmes that `power` compares."""
        from .common.monitoring import panel_monitoring

        return panel_monitoring(study, table, run)

    def simulate(self, study: BaseStudy, visits: Visits, seed: int) -> "Simulation":
        """The field sheet of these `visits`, filled in at random."""
        from .common.observations import simulated_sheet

        require_stated(study)
        return simulated_sheet(study, visits, seed)

    def trial(self, study: BaseStudy, design: "PathLike | Survey", table: "CheckTable") -> Trial:
        """What to simulate in order to check a `design`, as the `[check]` `table` asks."""
        from .common.designs import usual_trial

        require_stated(study)
        return usual_trial(study, design, table)

    def observations(self, study: BaseStudy, given: "PathLike | Simulation") -> "Observations":
        """What a field sheet or a simulation holds, as the study's `Inference` takes it."""
        from .common.observations import usual_observations

        return usual_observations(study, given)

    def revise(self, study: BaseStudy, fit: "Fit", visits: Visits) -> BaseStudy | None:
        """A study to fit instead, if the estimates show that this one is solved too roughly."""
        return None

    def abundance(
        self, study: BaseStudy, fit: "Fit", seen: "Observations", forecasts: Sequence[float]
    ) -> "Abundance | str | None":
        """A fit's totals at the observed and forecast times, or a sentence on why it has none."""
        from .common.abundance import abundance_of

        return abundance_of(study, fit, seen.visits, forecasts)

    def finish_fit(self, study: BaseStudy, result: "FitResult") -> "FitResult":
        """The `result` with what the kind has to add, such as its maps."""
        return result
