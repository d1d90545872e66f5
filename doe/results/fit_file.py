"""fit.json: the model that writes it and reads it back."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from typing import Annotated, Any

import numpy as np
import shapely
from pydantic import AfterValidator, Field, PositiveFloat

from ...models.fitting.result import ExtraVariance, Fit, FittedEffects, Pattern, Smoothness
from ...models.io.files import PathLike
from ...models.io.vectors.geometry import is_shallow
from ...models.model import Visits
from ...models.observation.random_effects import FieldSettings, RandomEffects
from ...models.space.sites import Sites, traps
from ...solvers.runtime.errors import InputError, located
from .files import Entry, Figure, Matrix, SavedFile, Unread, Whole, file_in, read_json


class _SavedField(Entry):
    sd: float | str
    range: float | str
    covariance: str = "matern"
    alpha: float | str | None = None
    memory: float | str | None = None
    lasting: float | str | None = None
    period: float | None = None
    origin: float = 0.0


class SavedEffects(Entry):
    """The field `effects`: what predictions need of random effects and a field."""

    site: float | str | None = None
    time: float | str | None = None
    field: _SavedField | None = None
    ids: list[str]
    shapes: list[str]
    widths: list[float]
    places: list[Whole]
    starts: list[float]
    ends: list[float]
    weights: list[float]
    duals: list[float]
    weighted_slopes: list[list[float]]
    mesh: Annotated[list[PositiveFloat], Field(min_length=2, max_length=2)] | None = None
    borne_out: float = Field(1.0, ge=0, le=2)

    def fitted(self, estimated: Sequence[str], known: Collection[str]) -> FittedEffects:
        """The effects of a fit of these parameters; an `InputError` if the parts do not agree."""
        field = self.field and FieldSettings(**self.field.model_dump())
        effects = RandomEffects(site=self.site, time=self.time, field=field)
        columns = (self.starts, self.ends, self.weights, self.duals, *self.weighted_slopes)
        texts = [text if is_shallow(text) else "" for text in self.shapes]
        shapes = shapely.from_wkt(texts, on_invalid="ignore")
        named = {given for given in effects.settings.values() if isinstance(given, str)}
        if not (
            self.places
            and set(map(len, columns)) == {len(self.places)}
            and len(self.weighted_slopes) == len(estimated)
            and len(self.ids) == len(self.widths) == np.count_nonzero(shapes)
            and set(self.places) <= set(range(len(self.ids)))
            and named <= {*estimated, *known}
        ):
            raise InputError("`effects` is damaged; run the fit again")
        visits = Visits(Sites(self.ids, shapes, self.widths), self.places, self.starts, self.ends)
        slopes = np.reshape(self.weighted_slopes, (len(estimated), len(visits))).T
        mesh = (self.mesh[0], self.mesh[1]) if self.mesh else None
        weights, duals = np.array(self.weights), np.array(self.duals)
        return FittedEffects(effects, visits, weights, duals, slopes, mesh, self.borne_out)

    @classmethod
    def of(cls, fitted: FittedEffects) -> dict[str, object]:
        """The field as it is written."""
        visits = fitted.visits
        used, place = np.unique(visits.site, return_inverse=True)
        sites = visits.sites.take(used)
        return cls.written(
            **asdict(fitted.effects),
            ids=sites.ids,
            shapes=shapely.to_wkt(sites.shapes, rounding_precision=-1),
            widths=np.nan_to_num(sites.widths),
            places=place,
            starts=visits.start,
            ends=visits.end,
            weights=fitted.weights,
            duals=fitted.duals,
            weighted_slopes=fitted.weighted_slopes.T,
            mesh=fitted.mesh and list(fitted.mesh),
            borne_out=fitted.borne_out,
        )


Column = list[Figure] | list[str]


def _as_lists(columns: Mapping[str, np.ndarray]) -> dict[str, list]:
    return {
        name: column.astype(float if column.dtype.kind in "biuf" else str).tolist()
        for name, column in columns.items()
    }


def _as_arrays(columns: Mapping[str, Column]) -> dict[str, np.ndarray]:
    return {
        name: np.array(column, object if isinstance(column[0], str) else float)
        for name, column in columns.items()
    }


class SavedRemovals(Entry):
    """The field `removals`: the visits whose catch the population has lost."""

    ids: list[str]
    x: list[float]
    y: list[float]
    samplers: list[str]
    attributes: dict[str, Column] = {}
    places: list[Whole]
    starts: list[float]
    ends: list[float]
    efforts: list[float]
    covariates: dict[str, Column] = {}

    def visits(self) -> Visits:
        """The visits; an `InputError` if the parts do not agree."""
        of_sites = (self.x, self.y, self.samplers, *self.attributes.values())
        of_visits = (self.starts, self.ends, self.efforts, *self.covariates.values())
        if not (
            self.places
            and set(map(len, of_sites)) == {len(self.ids)}
            and set(map(len, of_visits)) == {len(self.places)}
            and set(self.places) <= set(range(len(self.ids)))
        ):
            raise InputError("`removals` is damaged; run the fit again")
        shapes = traps(np.column_stack([self.x, self.y])).shapes
        attributes = _as_arrays(self.attributes)
        sites = Sites(self.ids, shapes, samplers=self.samplers, attributes=attributes)
        covariates = _as_arrays(self.covariates)
        return Visits(
            sites, self.places, self.starts, self.ends, self.efforts, covariates=covariates
        )

    @classmethod
    def of(cls, visits: Visits) -> dict[str, object]:
        """The field as it is written."""
        used, place = np.unique(visits.site, return_inverse=True)
        sites = visits.sites.take(used)
        return cls.written(
            ids=sites.ids,
            x=sites.xy[:, 0],
            y=sites.xy[:, 1],
            samplers=sites.samplers.tolist(),
            attributes=_as_lists(sites.attributes),
            places=place,
            starts=visits.start,
            ends=visits.end,
            efforts=visits.effort,
            covariates=_as_lists(visits.covariates),
        )


def _span(ends: list[float | None]) -> tuple[float, float]:
    """An open end is null."""
    if len(ends) != 2:
        raise ValueError("two numbers")
    low, high = ends
    return -math.inf if low is None else low, math.inf if high is None else high


Span = Annotated[list[Figure], AfterValidator(_span)]


class _ExtraVariance(Entry):
    source: str
    family: str
    variance: float
    degrees_of_freedom: PositiveFloat = math.inf


class _Smooth(Entry):
    spread: PositiveFloat
    freedom: float
    size: Whole


class _Test(Entry):
    ratio: float = math.nan
    p_value: float = math.nan
    is_clear: bool = False


class FitFile(SavedFile):
    """fit.json. docs/outputs.md explains each field."""

    estimates: dict[str, float]
    covariance: Matrix
    converged: bool
    parameters: list[str] | None = None
    log_likelihood: float | None = None
    observations: Whole = 0
    known: dict[str, float] = {}
    bounds: dict[str, Span] = {}
    on_bound: list[str] = []
    intervals: dict[str, Span] = {}
    interval_method: str = "Wald"
    clustered_standard_errors: dict[str, Figure] = {}
    date_clustered_standard_errors: dict[str, Figure] = {}
    model_covariance: Matrix | None = None
    covariance_errors: list[Matrix] = []
    extra_variances: list[_ExtraVariance] = []
    overdispersion: float | None = None
    residual_tests: dict[str, _Test] = {}
    formulas: dict[str, str] = {}
    bases: dict[str, list[float] | list[str]] = {}
    smooths: dict[str, _Smooth] = {}
    corrected_covariance: Matrix | None = None
    degrees_of_freedom: PositiveFloat = math.inf
    effects: SavedEffects | None = None
    removals: SavedRemovals | None = None
    cell_size: PositiveFloat | None = None
    method: str = "maximum likelihood"
    data: dict[str, str] = {}
    standard_errors: Unread = None
    model_standard_errors: Unread = None
    not_identifiable: Unread = None
    correlations: Unread = None
    aic: Unread = None
    uncorrected_intervals: Unread = None
    nested: Unread = None
    missed: Unread = None
    maps: Unread = None
    abundance: Unread = None
    abundance_measure: Unread = None
    abundance_change: Unread = None
    abundance_trend: Unread = None
    abundance_by_region: Unread = None
    derived: Unread = None

    @classmethod
    def of(cls, fit: Fit, **more: object) -> dict[str, Any]:
        """The fields of a `fit`, and `more` that only a study's result has."""
        if fit.effects:
            more["effects"] = SavedEffects.of(fit.effects)
        if fit.bases:
            more["bases"] = {term: list(basis) for term, basis in fit.bases.items()}
            more["smooths"] = {term: each._asdict() for term, each in fit.smooths.items()}
        if fit.removals:
            more["removals"] = SavedRemovals.of(fit.removals)
        return cls.written(
            parameters=list(fit.estimates),
            estimates=fit.estimates,
            standard_errors=fit.standard_errors,
            model_standard_errors=fit.model_standard_errors,
            log_likelihood=fit.log_likelihood,
            converged=bool(fit.converged),
            on_bound=fit.on_bound,
            not_identifiable=fit.not_identifiable,
            intervals=fit.intervals,
            interval_method=fit.interval_method,
            degrees_of_freedom=fit.degrees_of_freedom,
            covariance=fit.covariance,
            correlations=fit.correlations,
            aic=fit.aic,
            overdispersion=fit.overdispersion,
            clustered_standard_errors=fit.clustered_standard_errors,
            date_clustered_standard_errors=fit.date_clustered_standard_errors,
            uncorrected_intervals=fit.uncorrected_intervals,
            corrected_covariance=None if fit.model_covariance is None else fit.covariance,
            model_covariance=fit.own_covariance,
            covariance_errors=list(fit.covariance_errors),
            extra_variances=[each._asdict() for each in fit.extra_variances],
            residual_tests={name: test._asdict() for name, test in fit.patterns.items()},
            known=fit.known,
            formulas=fit.formulas,
            bounds=fit.bounds,
            cell_size=fit.cell_size,
            method=fit.method,
            observations=fit.observations,
            **more,
        )


def _errors(saved: dict[str, float | None]) -> dict[str, float]:
    return {name: math.nan if error is None else error for name, error in saved.items()}


def read_fit(path: PathLike) -> Fit:
    """Read the fit.json of a fit.

    Returns
    -------
    Fit
        It holds no fitted means or residuals. Each of its warnings knows its cause.
    """
    return read_fit_and_data(path)[0]


def read_fit_and_data(path: PathLike) -> tuple[Fit, dict[str, str]]:
    """The fit, and the hash of each file that it was fitted to."""
    path = file_in(path, "fit.json")
    with located(str(path)):
        saved = FitFile.checked(read_json(path, "fit", "estimates"))
        order = list(saved.estimates) if saved.parameters is None else saved.parameters
        if sorted(order) != sorted(saved.estimates):
            raise InputError("`parameters` and `estimates` name different parameters")
        covariance, own = saved.covariance, saved.model_covariance
        # A file with no `model_covariance` has the model's own matrix as its `covariance`.
        if own is None and saved.corrected_covariance is not None:
            covariance, own = saved.corrected_covariance, covariance
        square = (len(order),) * 2
        for key, matrices in {
            "corrected_covariance": [saved.corrected_covariance],
            "model_covariance": [saved.model_covariance],
            "covariance_errors": saved.covariance_errors,
            "covariance": [saved.covariance],
        }.items():
            for found in {np.shape(each) for each in matrices if each is not None} - {square}:
                raise InputError(f"`{key}`: expected a covariance of shape {square}; found {found}")
        fit = Fit(
            estimates={name: saved.estimates[name] for name in order},
            covariance=np.asarray(covariance, float),
            log_likelihood=saved.log_likelihood,
            converged=saved.converged,
            observations=saved.observations,
            known=saved.known,
            bounds=saved.bounds,  # pyright: ignore[reportArgumentType]
            on_bound=[name for name in order if name in saved.on_bound],
            given_intervals=saved.intervals,  # pyright: ignore[reportArgumentType]
            interval_method=saved.interval_method,
            clustered_standard_errors=_errors(saved.clustered_standard_errors),
            date_clustered_standard_errors=_errors(saved.date_clustered_standard_errors),
            model_covariance=None if own is None else np.asarray(own, float),
            covariance_errors=[
                np.nan_to_num(np.asarray(m, float)) for m in saved.covariance_errors
            ],
            extra_variances=[ExtraVariance(**dict(each)) for each in saved.extra_variances],
            overdispersion=saved.overdispersion,
            patterns={name: Pattern(**dict(test)) for name, test in saved.residual_tests.items()},
            formulas=saved.formulas,
            bases=saved.bases,
            smooths={term: Smoothness(**dict(each)) for term, each in saved.smooths.items()},
            effects=saved.effects and saved.effects.fitted(order, saved.known),
            removals=saved.removals and saved.removals.visits(),
            degrees_of_freedom=saved.degrees_of_freedom,
            cell_size=saved.cell_size,
            method=saved.method,
            warnings=saved.doubts(),
        )
    return fit, saved.data
