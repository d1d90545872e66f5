"""What a fit found, whichever estimator made it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ...solvers.formulas.expression import derivative, evaluate, with_derivatives
from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats, Indices
from ...solvers.rank import Spectrum
from ...solvers.runtime.errors import Cause, Caveat, InputError, listed
from ..model import Model, Prediction, Visits
from ..observation.families import Family, Values
from ..observation.random_effects import RandomEffects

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


class Smoothness(NamedTuple):
    """The `spread` of a smooth's `size` penalised coefficients, and its effective `freedom`.

    A straight line has one degree of freedom.
    """

    spread: float
    freedom: float
    size: int


class FittedEffects(NamedTuple):
    """What the data say of the `effects`, as normal observations on the link scale at `visits`.

    `weights` are their precisions, and `weighted_slopes` those times their Jacobian by the
    estimates. The effects' posterior mean is their covariance with these rows, times the `duals`.
    A field on a `mesh` has that spacing and margin. `borne_out` is the share that the data support
    of what the effects' variance adds to the logarithm of a mean.
    """

    effects: RandomEffects
    visits: Visits
    weights: Floats
    duals: Floats
    weighted_slopes: Floats
    mesh: tuple[float, float] | None = None
    borne_out: float = 1.0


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
    bases, smooths
        For a regression, by term: a factor's levels or a smooth's knots, and a smooth's smoothness.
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
    bases: Mapping[str, Sequence[str] | Sequence[float]] = field(default_factory=dict)
    smooths: Mapping[str, Smoothness] = field(default_factory=dict)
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

    def _doubts(self) -> list[Caveat]:
        doubts = []
        if not self.converged:
            text = (
                "the fit did not converge, so do not rely on its estimates; try other starting "
                "values, more starts, or fewer parameters."
            )
            doubts.append(Caveat(text, Cause.NOT_CONVERGED))
        if lost := self.not_identifiable:
            text = (
                f"not identifiable from these data: {listed(lost)}. Other values fit as well, so "
                "there is no standard error; treat one as known, or observe something else."
            )
            doubts.append(Caveat(text, Cause.NOT_IDENTIFIABLE))
        if self.on_bound:
            held = listed(f"{name} = {self.estimates[name]:.4g}" for name in self.on_bound)
            text = (
                f"the fit sits on a bound ({held}), where standard errors and intervals are only "
                "a guide; widen the bound if values beyond it are possible."
            )
            doubts.append(Caveat(text, Cause.ON_BOUND))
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
        # The likelihood is integrated over a smooth's coefficients, which leaves their spread.
        count = len(self.estimates) - sum(each.size - 1 for each in self.smooths.values())
        return 2 * count - 2 * self.log_likelihood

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


class RatioTest(NamedTuple):
    """Twice the gain in log-likelihood, the parameters that it took, and its chance.

    The statistic is divided by the factor by which the fit's variances exceed its model's.
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float


def likelihood_ratio_test(
    simpler: Fit, fuller: Fit, ties: Mapping[str, str] | None = None
) -> RatioTest:
    """Whether the `fuller` model fits the same data better than chance would have it.

    The `simpler` model must be a special case of it. Where that case is at the edge of what is
    possible, such as D = 0, the p-value errs on the large side. `ties` gives the formula of each
    parameter that follows others in the simpler model.

    The test allows for what the fuller fit's covariance does, by Rao and Scott's correction.
    """
    if simpler.log_likelihood is None or fuller.log_likelihood is None:
        raise InputError("a likelihood-ratio test needs two fits by maximum likelihood")
    if simpler.observations != fuller.observations:
        raise InputError(
            "both fits must be of the same data; found "
            f"{simpler.observations} and {fuller.observations} observations"
        )
    if (freedom := len(fuller.estimates) - len(simpler.estimates)) < 1:
        raise InputError(
            "the simpler model must come first, and have fewer parameters to estimate; found "
            f"{len(simpler.estimates)} and {len(fuller.estimates)}"
        )
    if not (simpler.converged and fuller.converged):
        raise InputError("a fit did not converge, so its likelihood cannot be compared")
    if (gain := fuller.log_likelihood - simpler.log_likelihood) < -0.05:
        raise InputError(
            f"the simpler model fits better (by {-gain:.3g} in log-likelihood), so it is not a "
            "special case of the fuller one, or that fit missed its maximum"
        )
    statistic = 2 * max(gain, 0.0)
    lost = [name for name in fuller.estimates if name not in simpler.estimates]
    # With an estimated Gaussian sd, this gives the F test of least squares.
    if np.isfinite(fuller.degrees_of_freedom):
        count = fuller.degrees_of_freedom + len(fuller.estimates) - 1
        statistic = fuller.degrees_of_freedom * float(np.expm1(min(statistic / count, 600)))
    ties = ties or {}
    formulas = [
        f"{name} - ({ties.get(name, 0)})" for name in lost if name not in fuller.not_identifiable
    ]
    gradients = np.reshape(
        [fuller.linearised(each)[1] for each in formulas], (-1, len(fuller.estimates))
    )
    factors, residual = _design_effects(fuller, gradients, freedom)
    statistic /= float(factors.mean())
    effective = factors.sum() ** 2 / (factors**2).sum() * freedom / len(factors)
    if np.isinf(residual):
        chance = special.chdtrc(effective, statistic * effective / freedom)
    else:
        chance = special.fdtrc(effective, residual, statistic / freedom)
    return RatioTest(statistic, freedom, float(chance))


def _design_effects(fit: Fit, gradients: Floats, count: int) -> tuple[Floats, float]:
    """The largest `count` ratios of the variance to the model's, along the tested `gradients`.

    With them come the degrees of freedom of their mean.
    """
    axes = (
        gradients.T @ Spectrum.of(gradients @ np.nan_to_num(fit.own_covariance) @ gradients.T).root
    )
    axes = axes[:, axes.any(axis=0)]
    if fit.model_covariance is None or not axes.size:
        return np.ones(count), fit.degrees_of_freedom
    factors, turned = np.linalg.eigh(axes.T @ np.nan_to_num(fit.covariance) @ axes)
    factors, axes = factors[-count:], axes @ turned[:, -count:]
    freedom = fit.freedom_of(axes.T)
    if np.isinf(freedom).all():
        return factors, np.inf
    return factors, float(factors.sum() / (factors / freedom).sum())


@dataclass(frozen=True, eq=False)
class Tied:
    """A `model` in which some parameters are formulas of the others."""

    model: Model
    ties: Mapping[str, str]

    def families(self, visits: Visits) -> list[tuple[Family, Indices]]:
        return self.model.families(visits)

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        nodes = [with_derivatives(parse(formula), estimate) for formula in self.ties.values()]
        tied = np.array([evaluate(each, values) for each in nodes], float)
        every = {**values, **dict(zip(self.ties, tied[:, 0].tolist(), strict=True))}
        mean, jacobian = self.model.predict(every, visits, [*estimate, *self.ties])
        own, through = np.split(jacobian, [len(estimate)], axis=1)
        return Prediction(mean, own + through @ tied[:, 1:])
