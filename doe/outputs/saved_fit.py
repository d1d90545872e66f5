"""fit.json, read back."""

import math
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, PositiveFloat

from ...models.fitting.result import ExtraVariance, Fit, Pattern
from ...solvers.runtime.errors import InputError, located
from .files import PathLike
from .reading import Entry, Figure, Matrix, SavedFile, Whole, file_in, read_json
from .saved_effects import SavedEffects
from .saved_removals import SavedRemovals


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


class _Test(Entry):
    ratio: float = math.nan
    p_value: float = math.nan
    is_clear: bool = False


class _FitFile(SavedFile):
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
    corrected_covariance: Matrix | None = None
    degrees_of_freedom: PositiveFloat = math.inf
    effects: SavedEffects | None = None
    removals: SavedRemovals | None = None
    cell_size: PositiveFloat | None = None
    method: str = "maximum likelihood"
    data: dict[str, str] = {}


def _errors(saved: dict[str, float | None]) -> dict[str, float]:
    return {name: math.nan if error is None else error for name, error in saved.items()}


def read_fit(path: PathLike) -> Fit:
    """Read the fit.json of a fit.

    Parameters
    ----------
    path
        The file, or its folder.

    Returns
    -------
    Fit
        It holds no fitted means or residuals. Each of its warnings knows its cause.

    Raises
    ------
    InputError
        If the file is missing, damaged or of a newer format.
    """
    return read_fit_and_data(path)[0]


def read_fit_and_data(path: PathLike) -> tuple[Fit, dict[str, str]]:
    """The fit, and the hash of each file that it was fitted to."""
    path = file_in(path, "fit.json")
    with located(str(path)):
        saved = _FitFile.checked(read_json(path, "fit", "estimates"))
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
            effects=saved.effects and saved.effects.fitted(order, saved.known),
            removals=saved.removals and saved.removals.visits(),
            degrees_of_freedom=saved.degrees_of_freedom,
            cell_size=saved.cell_size,
            method=saved.method,
            warnings=saved.doubts(),
        )
    return fit, saved.data
