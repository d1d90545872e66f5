"""Simulating and fitting the Gompertz model."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Floats
from ...solvers.latent.laplace import find_mode
from ...solvers.runtime.doubts import Cause, cause_of
from ..fitting.bounds import Bounds
from ..interface import Values, Visits
from ..parameters import Parameters, estimated
from ..readers.observations import Observations
from .estimation import maximise
from .evidence import Evidence
from .gompertz import Gompertz
from .marginal import checked
from .outlook import Outlook
from .resolution import CoarseMesh, finer, with_mesh_bias
from .surface import TrendFit
from .units import Units


@dataclass(frozen=True, eq=False)
class Laplace:
    """The `Inference` of a `Gompertz` model, whose fields it integrates out by Laplace's method.

    Parameters
    ----------
    model
        The model, with its mesh.
    parameters
        The known values, and a `Parameter` for each to estimate, starting from its value.
    bounds
        Where the estimates are kept, as for `fit`.
    refine
        Whether a thorough fit halves the mesh's spacing until that no longer moves the estimates.

    Examples
    --------
    >>> from fieldplan.models import MaternMesh, Parameter, Poisson, traps
    >>> model = Gompertz(MaternMesh.grid((0, 0, 6, 6), spacing=1), Poisson())
    >>> visits = model.visits(traps(np.mgrid[1:6, 1:6].reshape(2, -1).T), years=range(6))
    >>> truth = {"alpha": 2, "trend": -0.2, "rho": 0.3, "range": 2, "sigma_E": 0.2}
    >>> laplace = Laplace(model, truth | {"alpha": Parameter(1), "trend": Parameter(0)})
    >>> round(laplace.fit(visits, model.simulate(truth, visits)).trend.value, 1)
    -0.2
    """

    model: Gompertz
    parameters: Parameters
    bounds: Bounds = None
    refine: bool = True

    def simulate(self, values: Values, visits: Visits, generator: np.random.Generator) -> Floats:
        """A random value for each visit.

        Parameters
        ----------
        values
            A number for every parameter.
        visits
            Where and when to look.
        generator
            The source of random numbers.

        Returns
        -------
        ndarray
            A value for each visit.

        Raises
        ------
        InputError
            If a parameter is missing, or outside the values that it can take.
        """
        return self.model.simulate(values, visits, generator)

    def fit(
        self, visits: Visits, data: ArrayLike | Observations, *, thorough: bool = True
    ) -> TrendFit:
        """The estimates from a value for each visit, or from `Observations`.

        Parameters
        ----------
        visits
            Where and when to look.
        data
            What was seen.
        thorough
            Whether to map the trend, check the mesh and look for variation that the model lacks.

        Returns
        -------
        TrendFit
            The estimates, with their doubts in `warnings`.

        Raises
        ------
        InputError
            If a value is impossible, or the visits cannot show a trend.
        """
        observed = cast(ArrayLike, getattr(data, "values", data))
        rows = getattr(data, "rows", ())
        model = self.model
        while True:
            fit = maximise(
                model,
                self.parameters,
                visits,
                observed,
                rows,
                bounds=self.bounds,
                thorough=thorough,
            )
            coarse = [each for each in fit.warnings if cause_of(each) is Cause.COARSE]
            if not (coarse and self.refine):
                return fit
            if (model := finer(model, len(Units(model, visits).years))) is None:
                measured = [each for each in coarse if isinstance(each, CoarseMesh)]
                return with_mesh_bias(fit, measured[0]) if measured else fit

    def covariance(self, values: Values, visits: Visits) -> Floats:
        """The covariance to expect of the estimates, before any data.

        Parameters
        ----------
        values
            A number for every parameter.
        visits
            Where and when to look.

        Returns
        -------
        ndarray
            In the order of the parameters; NaN for one that cannot be estimated.

        Raises
        ------
        InputError
            If a parameter is missing, or outside the values that it can take.
        """
        return Outlook(self.model, values, estimated(self.parameters), visits).covariance()

    def critical_values(
        self, values: Values, visits: Visits, gradient: Floats, error: float
    ) -> Floats:
        """As `Calibrated.critical_values`: few years tell little of how much years differ."""
        outlook = Outlook(self.model, values, estimated(self.parameters), visits)
        return outlook.critical_values(gradient, error)

    def log_likelihood(self, values: Values, visits: Visits, observed: ArrayLike) -> float:
        """The log marginal likelihood, constants included; exact for Gaussian data.

        Parameters
        ----------
        values
            A number for every parameter.
        visits
            Where and when to look.
        observed
            A value for each visit.

        Returns
        -------
        float
            That of all the visits together.

        Raises
        ------
        InputError
            If the values do not suit the model, or an observation is impossible.
        """
        units = Units(self.model, visits)
        state = units.at(values)
        evidence = Evidence(units, state, checked(units, observed))
        return find_mode(state.prior, state.mean, evidence).log_likelihood
