"""The latent values given normal observations of precision W: M = (C⁻¹ + W)⁻¹."""

from abc import ABC, abstractmethod

from ..grid import Floats
from .prior import Prior, Spread


class Posterior(ABC):
    """The posterior covariance M of the units, given their `prior` and `weights`.

    A weight may be negative as long as M stays positive definite; if not, `SolverError` is raised.
    V⁻¹ = W − WMW is the precision of the observations. `log_determinant` is that of I + WC.
    """

    prior: Prior
    weights: Floats
    log_determinant: float

    @abstractmethod
    def times(self, columns: Floats) -> Floats:
        """M times a vector, or an array of shape (units, columns)."""

    @property
    @abstractmethod
    def variances(self) -> Floats:
        """The diagonal of M."""

    @abstractmethod
    def determinant_gradient(self) -> Spread:
        """The gradient of `log_determinant` at fixed weights: trace(V⁻¹·dC)."""

    def precision_times(self, columns: Floats) -> Floats:
        """V⁻¹ times an array of shape (units, columns)."""
        weighted = self.weights[:, None] * columns
        return weighted - self.weights[:, None] * self.times(weighted)
