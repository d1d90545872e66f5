"""What an information matrix can estimate, judged whatever the units of the parameters."""

from typing import NamedTuple

import numpy as np

from .grid import Flags, Floats

# Jacobian columns that agree to a solver's error of 1e-6 leave an eigenvalue of about 1e-12 in the
# matrix scaled to a unit diagonal. Anything below ten times that is not information.
NOISE = 1e-11
# Smaller numbers are near enough to underflow that their products lose digits; they count as zero.
TINY = 1e-290


class Spectrum(NamedTuple):
    """The eigen-decomposition of a stack of matrices, each first scaled to a unit diagonal."""

    scale: Floats
    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, matrices: Floats) -> "Spectrum":
        """That of symmetric `matrices`, shape (..., p, p)."""
        diagonal = np.einsum("...ii->...i", matrices)
        scale = np.where(diagonal > TINY, diagonal.clip(TINY) ** -0.5, 0.0)
        values, vectors = np.linalg.eigh(matrices * scale[..., :, None] * scale[..., None, :])
        return cls(scale, values, vectors)

    @property
    def kept(self) -> Flags:
        """Which eigenvalues are information, and not noise."""
        return self.values > NOISE

    @property
    def root(self) -> Floats:
        """T such that T Tᵀ is a generalised inverse; its columns are zero for the null space."""
        inverse = np.where(self.kept, self.values.clip(NOISE) ** -0.5, 0.0)
        return self.scale[..., :, None] * self.vectors * inverse[..., None, :]

    def estimable(self, targets: Floats) -> Flags:
        """Whether each column of `targets` (draws, p, s) lies in the range of the matrix."""
        unseen = ((self.scale == 0)[..., None] & (targets != 0)).any(axis=-2)
        scaled = self.scale[..., None] * targets
        scaled = scaled / np.abs(scaled).max(axis=-2, keepdims=True, initial=1e-300)
        stray = (self.vectors.swapaxes(-1, -2) @ scaled) * ~self.kept[..., None]
        return ~unseen & ((stray**2).sum(axis=-2) <= NOISE)


def covariance_from(information: Floats) -> Floats:
    """The inverse of one information matrix; NaN for each parameter that it cannot estimate.

    >>> covariance_from(np.diag([4.0, 0.0])).diagonal()
    array([0.25,  nan])
    """
    spectrum = Spectrum.of(information)
    lost = ~spectrum.estimable(np.eye(len(information)))
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = spectrum.root @ spectrum.root.T
    matrix[lost] = matrix[:, lost] = np.nan
    return matrix
