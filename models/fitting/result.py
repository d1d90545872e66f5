"""What a fit found, whichever estimator made it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ...solvers.expression import derivative, evaluate
from ...solvers.formula import parse
from ...solvers.grid import Floats
from ...solvers.runtime.doubts import Cause, Doubt
from ...solvers.runtime.errors import InputError, listed
from ..interface import Visits
from ..random_effects import RandomEffects

# The chance that an interval holds the truth.
LEVEL = 0.95
# What observations may share.
OBSERVATION = "observation"
SITE = "site"
DATE = "date"
VISIT = "site and date"


def student(freedom: Floats | float) -> Floats:
    """The quantile of Student's t that ends a central 95 % interval."""
    return special.stdtrit(np.minimum(freedom, 1e12), (1 + LEVEL) / 2)


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: float
    standard_error: float


class Pattern(NamedTuple):
    """One test of the residuals.

    `ratio` is the variance of the residuals' sums over what independence would give, so about 1
    where there is no pattern. `p_value` is its chance, and `is_clear` whether it is warned of.
    """

    ratio: float
    p_value: float
    is_clear: bool


class ExtraVariance(NamedTuple):
    """The `variance` that observations of a `family` have beyond the model's, on the link scale.

    Its `source` is what shares it. For counts it is a squared coefficient of variation. It is
    negative where the model puts down to this source what belongs to another.
    """

    source: str
    family: str
    variance: float
    degrees_of_freedom: float


class FittedEffects(NamedTuple):
    """What the data say of the `effects`, as normal observations on the link scale at `visits`.

    `weights` are their precisions, and `weighted_slopes` those times their Jacobian by the
    estimates. The effects' posterior mean is their covariance with these rows, times the `duals`.
    """

    effects: RandomEffects
    visits: Visits
    weights: Floats
    duals: Floats
    weighted_slopes: Floats


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit:
    """Estimates, their uncertainty, and every reason to doubt them.

    Parameters
    ----------
    estimates, known
        The estimated parameters, and those held at a value.
    covariance
        That of the estimates, in their order; NaN for one that the data cannot estimate. It
        allows for variation that the model leaves out.
    log_likelihood
        At the estimates, constants included; None for a method that has no likelihood.
    converged
        Whether the search reached a maximum.
    observations
        How many there were.
    bounds, on_bound
        The (least, greatest) value that each parameter could take, and the names of those that a
        bound held back.
    given_intervals, interval_method
        95 % intervals that do not come from the standard errors, and how they were found.
    degrees_of_freedom
        Those of an estimated Gaussian sd, and so the most that any interval has.
    fitted, residuals
        The mean of each observation, and its quantile residual.
    overdispersion
        The variance of the observations over the variance that the model gives them.
    patterns
        Tests of the residuals: by "site", by "date", and along each covariate by its name.
    clustered_standard_errors, date_clustered_standard_errors
        Those that hold if the observations of a site, or of a date, err together; NaN where there
        are too few sites or dates to tell.
    model_covariance
        The covariance if the model were true, where that is another.
    covariance_errors
        Matrices that are each one independent standard error of the `covariance`, which give
        every quantity its degrees of freedom.
    extra_variances
        What sites, dates and single observations were found to add to the model's variance.
    effects
        What predictions need of any random effects or field.
    removals
        The visits whose traps took their catch out of the population, if any did.
    cell_size
        The size of the cells, if the fit was made on smaller ones than the study's.
    formulas
        What gave the parameters their meaning, by its key in the study file.
    method
        The estimator, in words.
    warnings
        Every reason to doubt the estimates; each knows its `cause`.

    Examples
    --------
    >>> Fit(estimates={"r": 1.0}, covariance=np.array([[0.04]])).standard_errors
    {'r': 0.2}
    """

    estimates: Mapping[str, float]
    covariance: Floats
    log_likelihood: float | None = None
    converged: bool = True
    observations: int = 0
    known: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    on_bound: Sequence[str] = ()
    given_intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    interval_method: str = "Wald"
    degrees_of_freedom: float = math.inf
    fitted: Floats | None = None
    residuals: Floats | None = None
    overdispersion: float | None = None
    patterns: Mapping[str, Pattern] = field(default_factory=dict)
    clustered_standard_errors: Mapping[str, float] = field(default_factory=dict)
    date_clustered_standard_errors: Mapping[str, float] = field(default_factory=dict)
    model_covariance: Floats | None = None
    covariance_errors: Sequence[Floats] = ()
    extra_variances: Sequence[ExtraVariance] = ()
    formulas: Mapping[str, str] = field(default_factory=dict)
    effects: FittedEffects | None = None
    removals: Visits | None = None
    cell_size: float | None = None
    method: str = "maximum likelihood"
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        if np.shape(self.covariance) != (square := (len(self.estimates),) * 2):
            raise InputError(
                f"expected a covariance of shape {square}; found {np.shape(self.covariance)}"
            )
        object.__setattr__(
            self, "warnings", tuple(dict.fromkeys([*self._doubts(), *self.warnings]))
        )

    def _doubts(self) -> list[Doubt]:
        doubts = []
        if not self.converged:
            text = (
                "the fit did not converge, so do not rely on its estimates; try other starting "
                "values, more starts, or fewer parameters."
            )
            doubts.append(Doubt(text, Cause.NOT_CONVERGED))
        if lost := self.not_identifiable:
            text = (
                f"not identifiable from these data: {listed(lost)}. Other values fit as well, so "
                "there is no standard error; treat one as known, or observe something else."
            )
            doubts.append(Doubt(text, Cause.NOT_IDENTIFIABLE))
        if self.on_bound:
            held = listed(f"{name} = {self.estimates[name]:.4g}" for name in self.on_bound)
            text = (
                f"the fit sits on a bound ({held}), where standard errors and intervals are only "
                "a guide; widen the bound if values beyond it are possible."
            )
            doubts.append(Doubt(text, Cause.ON_BOUND))
        return doubts

    @property
    def values(self) -> dict[str, float]:
        """Every parameter, known or estimated."""
        return {**self.known, **self.estimates}

    @property
    def standard_errors(self) -> dict[str, float]:
        """By name; NaN for a parameter that the data cannot estimate."""
        return self._errors(self.covariance)

    @property
    def own_covariance(self) -> Floats:
        """The covariance that holds if the model is true."""
        return self.covariance if self.model_covariance is None else self.model_covariance

    @property
    def model_standard_errors(self) -> dict[str, float]:
        """Those that hold if the model is true."""
        return self._errors(self.own_covariance)

    def _errors(self, covariance: Floats) -> dict[str, float]:
        variances = np.diag(covariance)
        usable = np.isfinite(variances) & (variances >= 0)
        errors = np.sqrt(np.where(usable, variances, np.nan))
        return dict(zip(self.estimates, errors.tolist(), strict=True))

    def extra_variance(self, source: str, family: str = "") -> float:
        """That of a `source` among the `extra_variances`, for a `family` or else the largest."""
        found = (each for each in self.extra_variances if family in ("", each.family))
        return max((each.variance for each in found if each.source == source), default=0.0)

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95 % interval of each parameter: the given one, or else Wald's within its bounds."""
        multiples = self.critical_values(np.eye(len(self.estimates)))
        return self._wald(self.standard_errors, multiples) | dict(self.given_intervals)

    @property
    def uncorrected_intervals(self) -> dict[str, tuple[float, float]]:
        """Wald's intervals if the model is true."""
        multiples = np.full(len(self.estimates), self.critical_value)
        return self._wald(self.model_standard_errors, multiples)

    def _wald(
        self, errors: Mapping[str, float], multiples: Floats
    ) -> dict[str, tuple[float, float]]:
        wald = {}
        for (name, error), multiple in zip(errors.items(), multiples, strict=True):
            ends = self.estimates[name] + multiple * error * np.array([-1, 1])
            low, high = ends.clip(*self.bounds.get(name, (-np.inf, np.inf))).tolist()
            wald[name] = low, high
        return wald

    @property
    def correlations(self) -> Floats:
        """Between the estimates, in their order."""
        errors = np.array(list(self.standard_errors.values()))
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.covariance / np.outer(errors, errors)

    @property
    def not_identifiable(self) -> tuple[str, ...]:
        """The parameters that the data cannot estimate."""
        return tuple(name for name, error in self.standard_errors.items() if math.isnan(error))

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion; smaller is better."""
        if self.log_likelihood is None:
            return None
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    @property
    def critical_value(self) -> float:
        """The least number of standard errors to either end of a 95 % Wald interval."""
        return float(student(self.degrees_of_freedom))

    def freedom_of(self, gradients: Floats) -> Floats:
        """Satterthwaite's degrees of freedom for each of the variances from `variance_of`."""
        variances = self.variance_of(gradients)
        noise = np.zeros(variances.shape)
        for matrix in self.covariance_errors:
            noise += ((gradients @ matrix) * gradients).sum(axis=-1) ** 2
        freedom = np.divide(
            2 * variances**2, noise, out=np.full(noise.shape, np.inf), where=noise > 0
        )
        return np.fmin(freedom.clip(1), self.degrees_of_freedom)

    def critical_values(self, gradients: Floats) -> Floats:
        """The standard errors to either end of the 95 % interval of each such quantity."""
        return student(self.freedom_of(gradients))

    def variance_of(self, gradients: Floats) -> Floats:
        """The variance of quantities that depend on the estimates, by the delta method.

        Parameters
        ----------
        gradients
            Each quantity's derivatives by the estimates, of shape (..., parameters).

        Returns
        -------
        array
            Of shape (...); NaN for a quantity that depends on a parameter with no standard error.
        """
        lost = np.isnan(list(self.standard_errors.values()))
        matrix = np.where(lost[:, None] | lost, 0.0, self.covariance)
        variances = ((gradients @ matrix) * gradients).sum(axis=-1).clip(0)
        return np.where((gradients[..., lost] != 0).any(axis=-1), np.nan, variances)

    def derived(self, formula: str) -> Estimate:
        """A formula of the parameters, such as ``"r - mu"``, with its standard error.

        Parameters
        ----------
        formula
            It may name known parameters as well as estimated ones.

        Returns
        -------
        Estimate
            The value, and its standard error by the delta method.

        Raises
        ------
        InputError
            If the formula cannot be read, or names something that is no parameter.

        Examples
        --------
        >>> Fit(estimates={"r": 1.0}, covariance=np.array([[0.25]])).derived("2 * r")
        Estimate(value=2.0, standard_error=1.0)
        """
        value, gradient = self.linearised(formula)
        return Estimate(value, float(np.sqrt(self.variance_of(gradient))))

    def linearised(self, formula: str) -> tuple[float, Floats]:
        """The value of a `formula` of the parameters, and its derivatives by the estimates."""
        node = parse(formula, self.values.keys())
        nodes = [node, *(derivative(node, name) for name in self.estimates)]
        value, *slopes = evaluate(nodes, self.values)
        return float(value), np.array(slopes, float)

    def __repr__(self) -> str:
        errors = self.standard_errors
        each = [f"{k} = {v:.4g} +/- {errors[k]:.2g}" for k, v in self.estimates.items()]
        return f"<Fit{'' if self.converged else ', not converged'}: {', '.join(each)}>"
