"""The verbs `fit`, `simulate` and `check` for a trend."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import shapely

from ....models.fitting.result import Fit
from ....models.io.files import PathLike
from ....models.io.rasters.areas import read_area
from ....models.io.sheets.layouts import check_options
from ....models.io.sheets.observations import Observations
from ....models.io.tables.dates import Calendar
from ....models.model import Visits
from ....models.observation.families import Values
from ....models.parameters import Nuisance, best_guess
from ....models.space.landscape import Landscape
from ....models.space.sites import Sites
from ....models.trend.diagnostics import assumptions
from ....models.trend.dynamics import check_values, kappa_of
from ....models.trend.estimation import interval
from ....models.trend.gompertz import Gompertz, outline_of, phenology, walled_mesh
from ....models.trend.inference import Laplace
from ....models.trend.result import TrendFit, trend_formula
from ....models.trend.sheets import read_plots
from ....solvers.formulas.parser import parse
from ....solvers.grid import Floats
from ....solvers.latent.prior import RANGE_TIMES_KAPPA, MaternMesh
from ....solvers.runtime.errors import InputError
from ...report.maps import FittedMap
from ...report.style import number
from ...report.survey import Survey
from ...results.abundance import Abundance
from ...results.fit import FitResult
from ...results.fit_file import read_fit
from ...results.plan_file import read_result
from ...results.simulation import Simulation
from ...studyfile.document import Document, file_hashes
from ...studyfile.samplers import candidates_of, family_of, with_family_parameters
from ...studyfile.schema import (
    CandidatesTable,
    CheckTable,
    LandscapeTable,
    ObservationTable,
    PowerTable,
)
from ...studyfile.setting import calendar_of, landscape_of, layer_of, parameters_of, sheet_options
from ..base import SPECIAL_TABLES, Kind
from ..choice.base import Choice
from ..common.draws import draws_of
from ..common.monitoring import Monitoring
from ..common.prior import centred
from ..study import BaseStudy, Informed, Run, SomeStudy, Trial
from .choice import trend_choice
from .power import trend_monitoring
from .schedules import earlier_of, outlook_of, prospect_of
from .study import (
    TREND_NAMES,
    UNUSED_KEYS,
    BaseTrendStudy,
    GompertzTable,
    PlotsTable,
    TrendSettings,
    declining,
    planned_trend,
    with_earlier,
)
from .totals import trend_abundance

# The largest log change that is put into words; a float overflows not far beyond it.
_LARGEST_LOG = 50


def with_findings(study: BaseTrendStudy, result: FitResult) -> FitResult:
    """The fit, with the trend and the range, and a map of the local trend."""
    fit = result.fit
    assert isinstance(fit, TrendFit), "the study's inference is Laplace"
    reach = fit.critical_value * fit.trend.standard_error
    ends = {
        "trend": (fit.trend.value - reach, fit.trend.value + reach),
        "range": interval("range", *fit.range),
    }
    derived = {
        name: {"estimate": value, "standard_error": error, "interval": ends[name]}
        for name, (value, error) in {"trend": fit.trend, "range": fit.range}.items()
    }
    for name in derived.keys() & fit.estimates.keys():
        derived[name]["interval"] = fit.intervals[name]
    statements = [*_findings(study, fit, derived), *assumptions(study.values)]
    if fit.surface is not None and fit.surface.mesh is not study.model.mesh:
        statements.append(
            f"The mesh has a spacing of {number(fit.surface.mesh.spacing)}, since the study's own "
            "would bias the estimates."
        )
    with study.document.at("design.earlier"):
        files = {name: study.document.file(name) for name in study.settings.earlier}
    if {file_hashes(path, name)[name] for name, path in files.items()} - {*result.data.values()}:
        statements.append(
            "The tables under `earlier` in [design] are not part of these estimates; to pool "
            "the years, list them under `earlier` in [fit] too."
        )
    statements += result.statements
    return replace(result, maps=_maps(study, fit), statements=statements, extra=derived)


def _findings(study: BaseTrendStudy, fit: TrendFit, derived: Mapping[str, Any]) -> list[str]:
    sentences = []
    what = "the odds of presence" if study.model.family.name == "bernoulli" else "abundance"
    value, error, ends = derived["trend"].values()
    if error > 0:
        change = [
            f"{100 * math.expm1(min(each, _LARGEST_LOG)):+.1f}\xa0%" for each in (value, *ends)
        ]
        sentences.append(
            f"The trend is {number(value)} a year, with a standard error of {number(error)}: a "
            f"yearly change in {what} of {change[0]} (95\xa0% interval {change[1]} to {change[2]})."
        )
    value, error, ends = derived["range"].values()
    if error > 0:
        sentences.append(
            f"The fields are correlated over a range of {number(value)} "
            f"({number(ends[0])} to {number(ends[1])})."
        )
    return sentences


def _maps(study: BaseTrendStudy, fit: TrendFit) -> list[FittedMap]:
    if (landscape := study.landscape) is None:
        return []
    maps = np.full((2, *landscape.grid.shape), np.nan)
    (x, y) = landscape.grid.centres()
    maps[:, landscape.inside] = fit.local_trend(np.stack([x, y], axis=-1)[landscape.inside])
    names: dict[str, Any] = {"name": "trend", "title": "Local trend", "label": "trend a year"}
    return [FittedMap(values=maps[0], standard_errors=maps[1], signed=True, **names)]


@dataclass(frozen=True, eq=False)
class Continuation:
    """A simulator whose fields agree with the earlier observations."""

    study: BaseTrendStudy

    def simulate(self, values: Values, visits: Visits, generator: np.random.Generator) -> Floats:
        study = self.study
        outlook = outlook_of(study.model, study.estimate, earlier_of(study), visits, values)
        return outlook.simulate(generator)


def _visits_in(study: BaseTrendStudy, sites: Sites, years: Mapping[str, list[int]]) -> Visits:
    every = sorted({year for some in years.values() for year in some})
    chosen = np.array([np.isin(every, years[name]) for name in sites.ids])
    return study.model.visits(sites, every, study.days).take(chosen.repeat(len(study.days)))


def trend_trial(study: BaseTrendStudy, design: PathLike | Survey, usual: Trial) -> Trial:
    """The `usual` trial with each rival in its own years, after any earlier ones."""
    earlier = earlier_of(study)
    saved: Any = getattr(design, "extra", {})
    if not isinstance(design, Survey):
        saved = read_result(design).document
    rivals = {}
    for name, every_year in usual.rivals.items():
        try:
            visits = _visits_in(study, every_year.sites, saved["trend"][name]["years"])
        except (KeyError, TypeError, AttributeError, ValueError):
            raise InputError(
                f"{design} does not give the years of {name!r}; design again"
            ) from None
        rivals[name] = with_earlier(visits, earlier).visits
    truth = usual.truth
    effects = usual.effects
    statements = []
    if TREND_NAMES & set(study.estimate):
        effects = {"trend": trend_formula(study.values), **effects}
        decline = study.settings.decline
        if decline is not None and not TREND_NAMES & truth.keys():
            truth = declining({**study.values, **truth}, decline)
            statements.append(
                f"The true trend is a decline of {number(100 * decline)}\xa0% a year."
            )
    if earlier:
        statements.append("Each replicate draws the earlier years afresh, and fits them too.")
    return Trial(with_earlier(usual.visits, earlier).visits, rivals, truth, effects, statements)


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


class TrendKind(Kind):
    """The model is a `Gompertz`, and the study a `BaseTrendStudy`."""

    refused = _REFUSED

    def read(self, document: Document) -> BaseTrendStudy:
        return _read_trend(self, document)

    def require(self, study: BaseStudy, verb: str) -> None:
        if verb == "identify":
            with study.document.at("model.kind"):
                raise InputError(
                    '`identify` reduces a diffusion equation; for "gompertz", use `fit`'
                )

    def visits_to(self, study: BaseStudy, sites: Sites) -> Visits:
        trend = cast(BaseTrendStudy, study)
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

    def choice(self, study: BaseStudy, given: Mapping[str, PathLike | Sites], run: Run) -> Choice:
        return trend_choice(cast(BaseTrendStudy, study), given, run)

    def information(
        self, study: BaseStudy, every: Sequence[Values], run: Run, per_visit: bool
    ) -> Informed:
        """What each plot would tell in each planned year; candidates run by plot, then by year."""
        trend = cast(BaseTrendStudy, study)
        prospect = prospect_of(trend, earlier_of(trend), run)
        information = prospect.information(prospect.groups)
        return Informed(information, information)

    def monitoring(self, study: BaseStudy, table: PowerTable, run: Run) -> Monitoring:
        return trend_monitoring(cast(BaseTrendStudy, study), table)

    def trial(self, study: BaseStudy, design: PathLike | Survey, table: CheckTable) -> Trial:
        return trend_trial(cast(BaseTrendStudy, study), design, super().trial(study, design, table))

    def simulate(self, study: BaseStudy, visits: Visits, seed: int) -> Simulation:
        if study.settings.earlier:
            study = replace(study, inference=Continuation(cast(BaseTrendStudy, study)))
        return super().simulate(study, visits, seed)

    def observations(self, study: BaseStudy, given: PathLike | Simulation) -> Observations:
        if isinstance(given, Simulation):
            return super().observations(study, given)
        trend = cast(BaseTrendStudy, study)
        used = (trend.model.formulas[0] + trend.model.formulas[1]).names
        seen = read_plots(
            given,
            trend.candidates,
            trend.landscape,
            calendar=trend.calendar,
            presence=trend.model.family.name == "bernoulli",
            covariates=used - {"t", "day", "effort", "x", "y"},
            encoding=study.document.encoding,
            **{"species": sheet_options(study.document).species, **trend.reading},
        )
        with study.document.at("parameters"):
            trend.model.check(study.values, seen.visits.sites.attributes)
        return seen

    def abundance(
        self, study: BaseStudy, fit: Fit, seen: Observations, forecasts: Sequence[float]
    ) -> Abundance | str | None:
        return trend_abundance(cast(BaseTrendStudy, study), fit, seen)

    def finish_fit(self, study: BaseStudy, result: FitResult) -> FitResult:
        return with_findings(cast(BaseTrendStudy, study), result)


KIND = TrendKind()


def _read_trend(kind: TrendKind, document: Document) -> BaseTrendStudy:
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
    parameters = with_family_parameters(document, parameters_of(document, landscape.layers))
    if "power" in document.data and not TREND_NAMES & parameters.keys():
        parameters = {**parameters, "trend": Nuisance(0.0)}  # `power` supplies its own
    with document.at("parameters"):
        check_values(values := best_guess(parameters))
    with document.at("observation"):
        check_options(seen.columns, seen.wide)
        family = family_of(document, ObservationTable(family=seen.family, sd=seen.sd), parameters)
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
    reading = seen.model_dump(include={"blank", "wide", "columns", "crs"})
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
