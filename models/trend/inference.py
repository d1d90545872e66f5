"""Simulating and fitting the Gompertz model, and what planned visits would tell."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Floats
from ...solvers.latent.laplace import LikelihoodTerms, find_mode
from ...solvers.latent.posterior import Posterior, posterior_of
from ...solvers.rank import covariance_from
from ...solvers.runtime.errors import Cause, cause_of
from ..fitting.bounds import Bounds
from ..fitting.likelihood import values_and_rows
from ..io.sheets.observations import Observations
from ..limits import require_memory
from ..model import Visits
from ..observation.families import Values
from ..parameters import Parameters, estimated
from .diagnostics import CoarseMesh, finer, with_mesh_bias
from .dynamics import DEVIATIONS, TrendCoordinates
from .estimation import maximise
from .gompertz import Gompertz
from .marginal import Evidence, checked, require_detectable, working
from .result import TrendFit, YearContrasts, Z
from .units import Units

_COLUMNS = 256
# Simulated surveys for the information about spreads. Many units need fewer for the same noise.
_SURVEYS = 128
_BATCH = 16
_MANY_UNITS = 2000


class Outlook:
    """The `visits` as normal observations of η, at these `values`.

    The first visits are made already, with the values `observed` (named in errors by `rows`); they
    may share no year with the rest. Each unit's weight is its Fisher information, averaged over
    what is known of its η.
    """

    def __init__(
        self,
        model: Gompertz,
        values: Values,
        estimate: Sequence[str],
        visits: Visits,
        observed: Floats | None = None,
        rows: Sequence[str] = (),
    ) -> None:
        self.units = units = Units(model, visits)
        # Variances, not standard deviations: the information about one that is 0 is then not 0.
        squares = frozenset(estimate) & {*DEVIATIONS}
        self.coordinates = TrendCoordinates(values, tuple(estimate), squares)
        self.state = state = units.at(values, self.coordinates)
        self.planned = units.first >= (made := 0 if observed is None else len(observed))
        if observed is None or not made:
            self.latent = state.mean
            variances = state.prior.variances()
        else:
            past = Units(model, visits.take(np.arange(made)))
            before = past.at(values)
            observed = checked(past, observed, rows)
            require_detectable(past, before, observed, rows)
            evidence = Evidence(past, before, observed)
            places = units.unit[past.first]

            def likelihood(latent: Floats) -> LikelihoodTerms:
                total, *slopes = evidence(latent[places])
                every = np.zeros((3, len(units)))
                every[:, places] = slopes
                return LikelihoodTerms(total, *every)

            mode = find_mode(state.prior, state.mean, likelihood)
            self.latent = mode.latent
            variances = mode.posterior.variances
        self.work = working(units, state, self.latent, variances)

    @cached_property
    def _so_far(self) -> Posterior:
        return posterior_of(self.state.prior, self.work.weights * ~self.planned)

    def covariance(self) -> Floats:
        """That of the estimates from all the visits; NaN for one that they cannot estimate."""
        surveys = _SURVEYS if len(self.units) < _MANY_UNITS else _SURVEYS // 4
        inverse = covariance_from(self.state.expected_information(self.work, surveys, _BATCH))
        names = self.coordinates.names
        values = self.state.values
        scale = np.ones(len(names))
        for k, name in enumerate(names):
            if name in DEVIATIONS:  # an estimate of σ² = 0 strays by e, and so one of σ by √e
                scale[k] = 1 / max(2 * values[name], inverse[k, k] ** 0.25)
        return inverse * np.outer(scale, scale)

    def critical_values(self, gradient: Floats, error: float) -> Floats:
        """In many surveys, how many times its true `error` a quantity must be to count as found.

        The `gradient` is the quantity's, by the parameters to estimate.
        """
        names = self.coordinates.names
        if "sigma_year" not in names or not np.isfinite(error):
            return np.array([Z])
        posterior = posterior_of(self.state.prior, self.work.weights)
        sd = self.state.values["sigma_year"]
        years = YearContrasts.of(self.units, posterior, self.work, names, sd)
        return years.reaches(gradient, error, sd) / error if len(years) else np.array([np.inf])

    def conditioned(self, columns: Sequence[int]) -> tuple[Floats, Floats, Floats]:
        """The planned units' Jacobian and covariance given the visits made, and what those told.

        `columns` are the positions of the parameters to keep.
        """
        which = np.flatnonzero(self.planned)
        require_memory(32 * len(which) ** 2, f"a choice among {len(which):,} plots and years")
        slopes = self.state.mean_slopes[:, columns]
        if self.planned.all():
            return slopes, self.state.prior.among_units, np.zeros((len(columns),) * 2)
        posterior = self._so_far
        known = slopes.T @ posterior.precision_times(slopes)
        slopes = slopes - posterior.times(posterior.weights[:, None] * slopes)
        shared = np.empty((len(which),) * 2)
        for first in range(0, len(which), _COLUMNS):
            part = which[first : first + _COLUMNS]
            ones = np.zeros((len(self.units), len(part)))
            ones[part, np.arange(len(part))] = 1
            shared[first : first + _COLUMNS] = posterior.times(ones)[which].T
        return slopes[which], (shared + shared.T) / 2, (known + known.T) / 2

    def simulate(self, generator: np.random.Generator) -> Floats:
        """Random values for the planned visits, from fields that agree with those made."""
        posterior = self._so_far
        free = self.state.prior.draw(generator)[:, 0]
        noise = np.sqrt(posterior.weights) * generator.standard_normal(len(free))
        latent = self.latent + free - posterior.times(posterior.weights * free + noise)
        return self.units.observe(self.state, latent, generator)[self.planned[self.units.unit]]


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
        """
        observed, rows = values_and_rows(data)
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
        """
        units = Units(self.model, visits)
        state = units.at(values)
        evidence = Evidence(units, state, checked(units, observed))
        return find_mode(state.prior, state.mean, evidence).log_likelihood
