"""result.json: the model that writes it, and reads it back for `simulate` and `check`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import shapely
from pydantic import AfterValidator, Field

from ...models.io.files import PathLike
from ...models.model import Visits
from ...models.space.sites import Sites
from ...solvers.grid import Indices
from ...solvers.runtime.errors import InputError, listed, located
from ..report.survey import Alternative, Walk
from .files import Entry, Matrix, SavedFile, Unread, Whole, file_in, read_json


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedDesign:
    """A design read back from result.json.

    Parameters
    ----------
    sites, replicates
        The sites in visiting order, and the number of samplers at each.
    visits
        The planned visits to `sites`; None if the file lists none.
    parameters, standard_errors
        By name, the values at which it was designed and the errors that it promises.
    rivals
        By name; they include the optimum of a design that was scored.
    crs, seed, inputs, warnings
        As in `Plan`. Each warning knows its cause.
    document
        The whole file.
    """

    sites: Sites
    replicates: Indices
    visits: Visits | None
    parameters: Mapping[str, float]
    standard_errors: Mapping[str, float]
    rivals: Mapping[str, Alternative]
    crs: str | None
    seed: int | None
    inputs: Mapping[str, str]
    document: Mapping[str, Any]
    warnings: Sequence[str] = ()


def _shape(geometry: dict[str, object]) -> shapely.Geometry | None:
    shape = shapely.from_geojson(json.dumps(geometry), on_invalid="ignore")
    if geometry and shape is None:
        raise ValueError("a GeoJSON line or polygon")
    return shape


class _Site(Entry):
    id: str
    x: float
    y: float
    replicates: Whole = Field(1, gt=0, lt=2**31)
    width: float = 0.0
    sampler: str = ""
    geometry: Annotated[dict[str, object], AfterValidator(_shape)] | None = None
    attributes: dict[str, object] = {}

    @classmethod
    def listed(cls, design: Alternative) -> list[dict[str, Any]]:
        sites = design.sites
        entries = []
        for i, (name, (x, y)) in enumerate(zip(sites.ids, sites.xy, strict=True)):
            entry = {"id": name, "x": x, "y": y, "replicates": design.replicates[i]}
            if sites.samplers[i]:
                entry["sampler"] = sites.samplers[i]
            if sites.is_transect[i]:
                entry["width"] = sites.widths[i]
            if not sites.is_trap[i]:
                entry["geometry"] = shapely.geometry.mapping(sites.shapes[i])
            if sites.attributes:
                entry["attributes"] = {key: column[i] for key, column in sites.attributes.items()}
            entries.append(cls.written(**entry))
        return entries


class VisitEntry(Entry):
    id: str
    start: float
    end: float
    effort: float = Field(1.0, ge=0)
    covariates: dict[str, object] = {}

    @classmethod
    def listed(cls, visits: Visits) -> list[dict[str, Any]]:
        columns = zip(visits.site, visits.start, visits.end, visits.effort, strict=True)
        entries: list[dict[str, Any]] = [
            cls.written(id=visits.sites.ids[site], start=start, end=end, effort=effort)
            for site, start, end, effort in columns
        ]
        for name, column in visits.covariates.items():
            for entry, value in zip(entries, column.tolist(), strict=True):
                entry.setdefault("covariates", {})[name] = value
        return entries


class _Crew(Entry):
    order: list[str]
    length: float = np.nan
    backwards: list[str] = []


class _Tour(Entry):
    order: Unread = None
    length: Unread = None
    crews: list[_Crew] = []

    @classmethod
    def of(cls, design: Alternative) -> dict[str, Any]:
        crews = [
            _Crew.written(
                order=list(walk.order),
                length=walk.length,
                backwards=[name for name in walk.order if name in walk.backwards],
            )
            for walk in design.tours
        ]
        order = [name for crew in crews for name in crew["order"]] or design.sites.ids
        return cls.written(order=order, length=design.tour_length, crews=crews)


class DesignEntry(Entry):
    sites: list[_Site] = []
    name: str = ""
    efficiency: float | None = None
    covariance: Matrix | None = None
    tour: _Tour | None = None
    standard_errors: Unread = None

    @classmethod
    def of(cls, design: Alternative, errors: Mapping[str, float], **more: object) -> dict[str, Any]:
        """The entry of a `design` that gives these standard `errors`."""
        return cls.written(
            sites=_Site.listed(design),
            standard_errors=errors,
            covariance=design.covariance,
            tour=_Tour.of(design),
            **more,
        )


class PlanFile(DesignEntry, SavedFile):
    """result.json. docs/outputs.md explains each field."""

    visits: list[VisitEntry] = []
    rivals: list[DesignEntry] = []
    optimum: DesignEntry | None = None
    values: dict[str, float] = {}
    standard_errors: dict[str, float | None] = {}  # pyright: ignore[reportIncompatibleVariableOverride]
    crs: str = ""
    seed: Whole | None = None
    inputs: dict[str, str] = {}
    parameters: Unread = None
    known: Unread = None
    criterion: Unread = None
    small_sample: Unread = None
    efficiency_bound: Unread = None
    proven_optimal: Unread = None
    base_camp: Unread = None
    pareto: Unread = None
    replacements: Unread = None
    effort_curve: Unread = None
    units: Unread = None
    calendar: Unread = None


def read_result(path: PathLike) -> SavedDesign:
    """Read the result.json of a design.

    Returns
    -------
    SavedDesign
        The sites, visits, values and rivals that it holds.
    """
    path = file_in(path, "result.json")
    with located(str(path)):
        content = read_json(path, "design", "sites")
        saved = PlanFile.checked(content)
        own = _alternative(saved)
        with located("rivals"):
            rivals = [_alternative(other) for other in (saved.optimum, *saved.rivals) if other]
        with located("visits"):
            visits = _visits(saved.visits, own.sites) if saved.visits else None
    return SavedDesign(
        sites=own.sites,
        replicates=own.replicates,
        visits=visits,
        parameters=saved.values,
        standard_errors={k: np.nan if v is None else v for k, v in saved.standard_errors.items()},
        rivals={rival.name: rival for rival in rivals},
        crs=saved.crs or None,
        seed=saved.seed,
        inputs=saved.inputs,
        document=content,
        warnings=saved.doubts(),
    )


def _alternative(design: DesignEntry) -> Alternative:
    if not (entries := design.sites):
        raise InputError("`sites` is empty")
    names = dict.fromkeys(name for site in entries for name in site.attributes)
    sites = Sites(
        [site.id for site in entries],
        [site.geometry or shapely.Point(site.x, site.y) for site in entries],
        [site.width for site in entries],
        [site.sampler for site in entries],
        {name: _column([site.attributes.get(name) for site in entries]) for name in names},
    )
    covariance = np.asarray([] if design.covariance is None else design.covariance, float)
    return Alternative(
        sites=sites,
        name=design.name,
        efficiency=design.efficiency,
        tours=[Walk(**dict(crew)) for crew in design.tour.crews] if design.tour else [],
        replicates=[site.replicates for site in entries],
        covariance=covariance if covariance.size else None,
    )


def _column(values: Sequence[object]) -> np.ndarray:
    if all(isinstance(value, int | float | None) for value in values):
        return np.array(values, float)
    return np.array([str("" if value is None else value) for value in values], object)


def _visits(entries: Sequence[VisitEntry], sites: Sites) -> Visits:
    ids = [visit.id for visit in entries]
    start, end, effort = np.transpose([(visit.start, visit.end, visit.effort) for visit in entries])
    names = dict.fromkeys(name for visit in entries for name in visit.covariates)
    columns = {name: _column([visit.covariates.get(name) for visit in entries]) for name in names}
    visits = Visits(sites, sites.index(ids), start, end, effort, covariates=columns)
    if idle := set(sites.ids) - set(ids):
        raise InputError(
            f"none is listed for site {listed(sorted(idle))}; to score other sites, "
            "use `fieldplan evaluate`"
        )
    return visits
