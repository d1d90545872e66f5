"""The kind "gompertz": its hooks, and the reading of its study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import shapely

from ....models.fitting.result import Fit
from ....models.interface import Values, Visits
from ....models.landscape import Landscape
from ....models.parameters import best_guess
from ....models.readers.areas import read_area
from ....models.readers.dates import Calendar
from ....models.readers.layouts import check_options
from ....models.readers.observations import Observations
from ....models.sites import Sites
from ....models.trend.dynamics import check_values, kappa_of
from ....models.trend.gompertz import Gompertz
from ....models.trend.inference import Laplace
from ....models.trend.meshing import outline_of, walled_mesh
from ....models.trend.phenology import phenology
from ....models.trend.records import read_plots
from ....solvers.formula import parse
from ....solvers.latent.matern import RANGE_TIMES_KAPPA, MaternMesh
from ....solvers.runtime.errors import InputError
from ...outputs.fitted import FitResult
from ...outputs.saved_fit import read_fit
from ...outputs.simulated import Simulation
from ...results.plan import Survey
from ...studyfile.document import Document
from ...studyfile.samplers import candidates_of, family_of
from ...studyfile.schema import CandidatesTable, LandscapeTable, ObservationTable
from ...studyfile.setting import calendar_of, landscape_of, parameters_of
from ...verbs.settings.fits import CheckTable
from ...verbs.settings.maps import layer_of
from ...verbs.settings.source import PathLike
from ...verbs.steps.choice import Choice
from ...verbs.steps.comparison import comparison_of
from ...verbs.steps.draws import draws_of
from ...verbs.steps.prior import centred
from ...verbs.study_data import Informed, Run, SomeStudy, StudyData, Trial
from ..usual import SPECIAL_TABLES, Usual
from .choice import TrendChoice, trend_choice
from .comparison import TrendComparison
from .data import TrendData, planned_trend
from .fits import Continuation, trend_trial, with_findings
from .information import earlier_of, prospect_of
from .tables import UNUSED_KEYS, GompertzTable, PlotsTable, TrendSettings

_REFUSED = {
    **SPECIAL_TABLES,
    **dict.fromkeys(
        ("samplers", "rival", "forecast"), "a trend has one kind of plot and one model"
    ),
    **{
        f"design.{key}": "a design for a trend minimises the trend's variance"
        for key in UNUSED_KEYS
    },
    **dict.fromkeys(
        ("fit.starts", "fit.profile", "check.profile"),
        "the Laplace fit has one start and no profiles",
    ),
}
_VALUES_ALONE = (
    "The earlier fit gives only the values, so these standard errors are those of the new years "
    "alone. To count what the old years tell, list their tables under `earlier` in [design]."
)


class TrendKind(Usual):
    """The model is a `Gompertz`, and the study a `TrendData`."""

    refused = _REFUSED

    def read(self, document: Document) -> TrendData:
        return _read_trend(self, document)

    def require(self, study: StudyData, verb: str) -> None:
        if verb == "identify":
            with study.document.at("model.kind"):
                raise InputError(
                    '`identify` reduces a diffusion equation; for "gompertz", use `fit`'
                )

    def visits_to(self, study: StudyData, sites: Sites) -> Visits:
        trend = cast(TrendData, study)
        return trend.model.visits(sites, trend.years, trend.days)

    def after(self, study: SomeStudy, fits: Sequence[PathLike | Fit | FitResult]) -> SomeStudy:
        """The study with a fit's estimates as its values.

        Old and new surveys share the fields, so what the old ones tell cannot be added as a prior:
        name their tables under `earlier` for that.
        """
        if len(fits) > 1:
            raise InputError("expected one fit; fit the seasons of a trend together")
        if not fits:
            return study
        fit = fits[0] if isinstance(fits[0], Fit | FitResult) else read_fit(fits[0])
        if not fit.converged:
            raise InputError("this fit did not converge, so it cannot be a prior")
        for name in fit.estimates.keys() - study.parameters.keys():
            raise InputError(f"the fit estimates {name!r}, which the study does not have")
        parameters = centred(study.parameters, fit.estimates)
        inference = Laplace(cast(Gompertz, study.model), parameters)
        draws = draws_of(study.document, study.settings, parameters)
        statements = [*study.statements, *[_VALUES_ALONE] * (not study.settings.earlier)]
        changes = {"inference": inference, "draws": draws, "statements": statements}
        return replace(study, parameters=parameters, **changes)

    def choice(self, study: StudyData, given: Mapping[str, PathLike | Sites], run: Run) -> Choice:
        return trend_choice(cast(TrendData, study), given, run)

    def information(
        self, study: StudyData, every: Sequence[Values], run: Run, per_visit: bool
    ) -> Informed:
        """What each plot would tell in each planned year; candidates run by plot, then by year."""
        trend = cast(TrendData, study)
        prospect = prospect_of(trend, earlier_of(trend), run)
        information = prospect.information(prospect.groups)
        return Informed(information, information)

    def trial(self, study: StudyData, design: PathLike | Survey, table: CheckTable) -> Trial:
        return trend_trial(cast(TrendData, study), design, super().trial(study, design, table))

    def simulate(self, study: StudyData, visits: Visits, seed: int) -> Simulation:
        if study.settings.earlier:
            study = replace(study, inference=Continuation(cast(TrendData, study)))
        return super().simulate(study, visits, seed)

    def observations(self, study: StudyData, given: PathLike | Simulation) -> Observations:
        if isinstance(given, Simulation):
            return super().observations(study, given)
        trend = cast(TrendData, study)
        used = (trend.model.formulas[0] + trend.model.formulas[1]).names
        seen = read_plots(
            given,
            trend.candidates,
            trend.landscape,
            calendar=trend.calendar,
            presence=trend.model.family.name == "bernoulli",
            covariates=used - {"t", "day", "effort", "x", "y"},
            encoding=study.document.encoding,
            **trend.reading,
        )
        with study.document.at("parameters"):
            trend.model.check(study.values, seen.visits.sites.attributes)
        return seen

    def finish_fit(self, study: StudyData, result: FitResult) -> FitResult:
        return with_findings(cast(TrendData, study), result)


KIND = TrendKind()
comparison_of.register(TrendChoice, TrendComparison)


def _read_trend(kind: TrendKind, document: Document) -> TrendData:
    settings = document.table(TrendSettings, "design")
    table = document.table(GompertzTable, "model")
    seen = document.table(PlotsTable, "observation")
    with document.at("observation.detection"):
        parse(detection := seen.detection)
    if seen.season is not None:
        detection = f"({detection}) * ({phenology(seen.season)})"
    calendar = calendar_of(document)
    if calendar is None and (seen.days or "day" in parse(detection).names):
        with document.at("model.start"):
            if not 1000 <= table.start <= 9000:
                raise InputError(f"found {table.start}; with days, expected a year such as 2024")
        calendar = Calendar(f"{table.start}-01-01")
    landscape = landscape_of(document, calendar)
    parameters = parameters_of(document, landscape.layers)
    with document.at("parameters"):
        check_values(values := best_guess(parameters))
    with document.at("observation"):
        check_options(seen.columns, seen.wide)
        family = family_of(ObservationTable(family=seen.family, sd=seen.sd), parameters)
        if seen.years and not seen.days and "day" in parse(detection).names:
            raise InputError("detection depends on the day, so planned visits need `days`")
    with document.at("model"):
        margin = RANGE_TIMES_KAPPA / kappa_of(values) if table.margin is None else table.margin
        mesh = _mesh(document, table, landscape, margin)
        options: dict[str, Any] = {"landscape": landscape, "calendar": calendar}
        options |= {"start": table.start, "covariates": table.covariates, "detection": detection}
        model = Gompertz(mesh, family, **options)
    sites = Sites([], [])
    if "candidates" in document.data:
        wanted = document.table(CandidatesTable, "candidates")
        sites = candidates_of(document, wanted, "candidates", landscape, parameters)
    study = planned_trend(kind, document, model, parameters, sites, seen.years, seen.days)
    reading = seen.model_dump(include={"species", "blank", "wide", "columns", "crs"})
    draws = draws_of(document, settings, study.parameters)
    return replace(study, settings=settings, draws=draws, reading=reading)


def _mesh(
    document: Document, table: GompertzTable, landscape: Landscape, margin: float
) -> MaternMesh:
    """The mesh that the `table` asks for. Unless that is a grid, it stops at `exclude`."""
    grid = landscape.grid
    excluded = document.table(LandscapeTable, "landscape").exclude
    if excluded and (table.mesh == "outline" or "mesh" not in table.model_fields_set):
        layers = [layer_of(document, area, "landscape.exclude") for area in excluded]
        walls = shapely.contains_xy(read_area(layers, landscape), *grid.centres())
        walls |= landscape.as_drawn().inside  # the cells that a thin barrier closes
        if (walls := walls & ~landscape.inside).any():
            return walled_mesh(grid, landscape.inside, walls, table.spacing, margin)
    outline = outline_of(grid, landscape.inside)
    if table.mesh == "grid":
        return MaternMesh.grid(outline.bounds, table.spacing, margin)
    return MaternMesh.outline(outline, table.spacing, margin)
