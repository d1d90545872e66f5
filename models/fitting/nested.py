"""Simpler models inside a fuller one, and the likelihood-ratio test between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...solvers.expression import evaluate, with_derivatives
from ...solvers.formula import parse
from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError
from ...solvers.spectrum import Spectrum
from ..families import Family
from ..interface import Model, Prediction, Values, Visits
from .result import Fit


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
