"""Latent values that are sums of effects: one of many independent groups, and a few others.

The covariance is C = A·diag(v)·Aᵀ + B·G·Bᵀ, where A and B pick each unit's effects. The groups are
eliminated first, in closed form, so they cost little however many there are. G may be singular.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array

from ..grid import Floats, Indices
from ..runtime.errors import SolverError

# A matrix of more rows than this, with under this share of entries, multiplies faster as sparse.
_FEW = 200
_SPARSE = 0.05


@dataclass(frozen=True, eq=False)
class Membership:
    """Unit i is in `group[i]`, and feels the effects ``others[:, i]`` of the `size` others."""

    group: Indices
    others: Indices
    size: int

    @cached_property
    def by_group(self) -> csr_array:
        """Aᵀ, which sums units into their groups."""
        return csr_array((np.ones(len(self.group)), (self.group, np.arange(len(self.group)))))

    @cached_property
    def by_other(self) -> csr_array:
        """Bᵀ, of shape (others, units)."""
        units = np.tile(np.arange(len(self.group)), len(self.others))
        entries = np.ones(len(units)), (self.others.ravel(), units)
        return csr_array(entries, shape=(self.size, len(self.group)))

    def felt(self, own: Floats, others: Floats) -> Floats:
        """Each unit's sum of its group's `own` effect and its `others`, for each column."""
        return own[self.group] + others[self.others].sum(axis=0)

    def crossed(self, weights: Floats) -> tuple[Floats, Floats]:
        """AᵀWB and BᵀWB."""
        size = self.size
        groups = self.group.max() + 1

        def table(rows: Indices, count: int) -> Floats:
            cells = rows * size + self.others
            shares = np.broadcast_to(weights, cells.shape).ravel()
            return np.bincount(cells.ravel(), shares, count * size).reshape(count, size) * 1.0

        return table(self.group, groups), table(self.others[:, None], size)


@dataclass(frozen=True, eq=False)
class Grouped:
    """C, by the `variance` of each group's effect and the covariance `among` the others.

    A change in C, or a gradient by it, has the same form.
    """

    members: Membership
    variance: Floats | float
    among: Floats

    def times(self, columns: Floats) -> Floats:
        """C times an array of shape (units, columns)."""
        members = self.members
        own = np.reshape(self.variance, (-1, 1)) * (members.by_group @ columns)
        return members.felt(own, self.among @ (members.by_other @ columns))

    def changes(self, directions: list["Grouped"], columns: Floats) -> Floats:
        """dC times `columns` for each direction, of shape (units, directions, columns)."""
        return np.stack([each.times(columns) for each in directions], axis=1)

    def gradient(self, left: Floats, right: Floats) -> "Grouped":
        """That of trace(leftᵀ·C·right), for two arrays of shape (units, columns)."""
        groups, others = self.members.by_group, self.members.by_other
        own = ((groups @ left) * (groups @ right)).sum(axis=1)
        return Grouped(self.members, own, (others @ left) @ (others @ right).T)

    def plus(self, other: "Grouped", factor: float) -> "Grouped":
        variance = self.variance + factor * other.variance
        return Grouped(self.members, variance, self.among + factor * other.among)

    def dot(self, other: "Grouped") -> float:
        return float(np.sum(self.variance * other.variance) + np.vdot(self.among, other.among))

    def draw(self, generator: np.random.Generator, count: int = 1) -> Floats:
        """Random values with this covariance, of shape (units, count)."""
        members = self.members
        own = generator.standard_normal((members.group.max() + 1, count))
        own *= np.sqrt(np.reshape(self.variance, (-1, 1)))
        sizes, axes = np.linalg.eigh(self.among)
        # The symmetric root is the same whichever eigenvectors the library picks.
        noise = axes.T @ generator.standard_normal((members.size, count))
        return members.felt(own, axes * np.sqrt(sizes.clip(0)) @ noise)


class _Inverses(NamedTuple):
    """The posterior covariance of the other effects, U times it, and the diagonal of U·it·Uᵀ."""

    covariance: Floats
    across: Floats
    through: Floats


class GroupedPosterior:
    """M = (C⁻¹ + W)⁻¹ for a `Grouped` prior, with the members of a `Posterior`.

    With U = AᵀWB and h the groups' variances given the others, the others' data have the precision
    S = BᵀWB − Uᵀ·diag(h)·U, and their posterior covariance is G(I + SG)⁻¹.
    """

    def __init__(self, prior: Grouped, weights: Floats) -> None:
        self.prior = prior
        self.weights = weights
        members = prior.members
        self._totals = np.bincount(members.group, weights)
        gains = 1 + prior.variance * self._totals
        if not (np.isfinite(gains).all() and gains.min() > 0):
            raise SolverError("the precision of the effects is not positive definite")
        self._shrinkage = 1 / gains
        self._own = prior.variance / gains
        self._link, told = members.crossed(weights)
        told -= (self._link.T * self._own) @ self._link
        is_sparse = members.size > _FEW and np.count_nonzero(told) < _SPARSE * told.size
        self._told = csr_array(told) if is_sparse else told
        self.log_determinant = float(np.log(gains).sum())
        if members.size:
            matrix = np.eye(members.size) + self._told @ prior.among
            self._factor = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
            pivots = self._factor[0].diagonal()
            swaps = (self._factor[1] != np.arange(members.size)).sum()
            if not np.prod(np.sign(pivots)) * (-1) ** swaps > 0:
                raise SolverError("the precision of the effects is not positive definite")
            self.log_determinant += float(np.log(abs(pivots)).sum())

    def _solve(self, columns: Floats) -> Floats:
        return (
            linalg.lu_solve(self._factor, columns, check_finite=False) if len(columns) else columns
        )

    def times(self, columns: Floats) -> Floats:
        """M times a vector, or an array of shape (units, columns)."""
        members = self.prior.members
        flat = columns.reshape(len(columns), -1)
        own = self._own[:, None] * (members.by_group @ flat)
        others = self.prior.among @ self._solve(members.by_other @ flat - self._link.T @ own)
        own -= self._own[:, None] * (self._link @ others)
        return members.felt(own, others).reshape(columns.shape)

    def precision_times(self, columns: Floats) -> Floats:
        """V⁻¹ = W − WMW times an array of shape (units, columns)."""
        weighted = self.weights[:, None] * columns
        return weighted - self.weights[:, None] * self.times(weighted)

    @cached_property
    def _inverse(self) -> Floats:
        return self._solve(np.eye(self.prior.members.size))

    @cached_property
    def _inverses(self) -> _Inverses:
        covariance = self.prior.among @ self._inverse
        across = self._link @ covariance
        return _Inverses(covariance, across, (self._link * across).sum(axis=1))

    @property
    def variances(self) -> Floats:
        """The diagonal of M."""
        members = self.prior.members
        covariance, across, _ = self._inverses
        variances = self.effect_variances[0][members.group]
        for one in members.others:
            variances -= 2 * self._own[members.group] * across[members.group, one]
            variances += covariance[one, members.others].sum(axis=0)
        return variances

    @property
    def effect_variances(self) -> tuple[Floats, Floats]:
        """The posterior variance of each group's effect, and of each of the others."""
        covariance, _, through = self._inverses
        return self._own + self._own**2 * through, covariance.diagonal()

    @cached_property
    def _traces(self) -> tuple[Floats, Floats]:
        own = self._shrinkage * (self._totals - self._shrinkage * self._inverses.through)
        return own, np.asarray(self._told @ self._inverse.T)

    def determinant_gradient(self) -> Grouped:
        """The gradient of `log_determinant` at fixed weights: trace(V⁻¹·dC)."""
        return Grouped(self.prior.members, *self._traces)

    def explained(self, group: Indices, with_group: Floats, cross: Floats) -> Floats:
        """cᵀV⁻¹c for further values, by their covariance with a `group` and with the others."""
        own, others = self._traces
        between = self._shrinkage[group, None] * self._link[group]
        shared = 2 * with_group[:, None] * (between @ self._inverse.T) if with_group.any() else 0
        return with_group**2 * own[group] + ((cross @ others + shared) * cross).sum(axis=1)
