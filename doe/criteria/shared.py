"""What candidates would tell when their observations share a field, or share particles.

Information for a pseudo-likelihood whose terms are correlated: Godambe's H V⁻¹ H.

H is the sum of the candidates' own information, and V the variance of the sum of their scores. It
is not concave in the design, so the exchange of correlated observations gives no bound here.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from ...models.limits import require_memory
from ...solvers.grid import Floats, Indices
from ...solvers.rank import TINY, Spectrum
from ...solvers.runtime.errors import InputError
from .information import SLACK, Information, centring_bases, finite, positions, weights_of

Shared = Callable[[Indices, Indices], ArrayLike]

# The observations in one call for the candidates' own blocks. Most of each answer goes unused.
_BLOCK = 96


@dataclass(frozen=True, eq=False)
class Field:
    """The shared covariance K, in units in which every observation's own noise has variance 1.

    `roots` (draws, observations) are the square roots of the weights. With E = `explained`, of
    shape (draws, any, observations), EᵀE is the part of K that earlier observations account for.
    """

    shared: Shared
    roots: Floats
    explained: Floats

    @classmethod
    def of(cls, shared: ArrayLike | Shared, roots: Floats) -> "Field":
        draws, count = roots.shape
        function = shared if callable(shared) else _from_matrix(shared, draws, count)
        return cls(function, roots, np.zeros((draws, 0, count)))

    def between(self, rows: Indices, columns: Indices) -> Floats:
        """K for these observations, shape (draws, rows, columns)."""
        shape = (len(self.roots), len(rows), len(columns))
        if 0 in shape:
            return np.zeros(shape)
        if np.prod(shape) > 1e7:
            require_memory(32 * np.prod(shape, dtype=float), "the covariance of the observations")
        block = finite(self.shared(rows, columns), "the shared covariance")
        if block.shape not in (shape, shape[1:], (1, *shape[1:])):
            raise InputError(
                f"the shared covariance of {shape[1]} observations with {shape[2]} needs the shape "
                f"{shape[1:]} or {shape}; found {block.shape}"
            )
        block = block * self.roots[:, rows, None] * self.roots[:, None, columns]
        if self.explained.size:
            block -= self.explained[:, :, rows].swapaxes(1, 2) @ self.explained[:, :, columns]
        return block

    def within(self, groups: Indices) -> Floats:
        """K within each row of `groups` (padded by -1), shape (draws, candidates, size, size)."""
        count, size = groups.shape
        shape = (len(self.roots), count, size, size)
        require_memory(24 * np.prod(shape, dtype=float), "the covariance within each candidate")
        blocks = np.zeros(shape)
        step = max(1, _BLOCK // size)
        for start in range(0, count, step):
            part = groups[start : start + step]
            rows = np.unique(part[part >= 0])
            if not rows.size:
                continue
            among = self.between(rows, rows)
            at = np.searchsorted(rows, part)
            if not self.explained.size:
                _require_covariance(among)
            present = (part >= 0)[:, :, None] & (part >= 0)[:, None]
            blocks[:, start : start + step] = among[:, at[:, :, None], at[:, None]] * present
        return blocks

    def at_draw(self, draw: int) -> "Field":
        def shared(rows: Indices, columns: Indices) -> Floats:
            block = np.asarray(self.shared(rows, columns))
            return block if block.ndim == 2 else block[min(draw, len(block) - 1)]

        return Field(shared, self.roots[draw, None], self.explained[draw, None])

    def given(self, rows: Indices, effort: Floats, jacobians: Floats) -> tuple["Field", Floats]:
        """The field once `rows` are observed, and the part of `jacobians` that they predict."""
        across = self.between(rows, np.arange(self.roots.shape[1]))
        both = np.concatenate([across, jacobians[:, rows]], axis=2)
        explained, seen = np.split(whitened(across[:, :, rows], effort, both), [across.shape[2]], 2)
        field = replace(self, explained=np.concatenate([self.explained, explained], axis=1))
        return field, explained.swapaxes(1, 2) @ seen


def whitened(among: Floats, effort: Floats, columns: Floats) -> Floats:
    """L⁻¹ `columns` for each draw, where L Lᵀ = `among` + diag(1 / `effort`)."""
    if not len(effort):
        return columns
    try:
        factors = np.linalg.cholesky(among + np.diag(1 / effort))
    except np.linalg.LinAlgError:
        raise InputError(
            "the covariance of the observations is not positive definite: either the shared part "
            "is no covariance, or the observations' own noise is lost in its round-off"
        ) from None
    pairs = zip(factors, columns, strict=True)
    return np.array([solve_triangular(a, b, lower=True, check_finite=False) for a, b in pairs])


def _from_matrix(values: ArrayLike, draws: int, count: int) -> Shared:
    matrix = finite(values, "the shared covariance")
    if matrix.shape not in ((count, count), (1, count, count), (draws, count, count)):
        raise InputError(
            f"the shared covariance needs the shape {(count, count)} or {(draws, count, count)}, "
            f"or to be a function of (rows, columns); found {matrix.shape}"
        )
    _require_covariance(matrix.reshape(-1, count, count))
    return lambda rows, columns: matrix[..., rows[:, None], columns]


def _require_covariance(stack: Floats) -> None:
    for matrix in stack:
        scale = np.sqrt(np.abs(matrix.diagonal()) + TINY)
        unit = matrix / scale / scale[:, None]
        if np.abs(unit - unit.T).max(initial=0) > SLACK:
            raise InputError("the shared covariance is not symmetric")
        try:
            np.linalg.cholesky(unit + SLACK * len(unit) * np.eye(len(unit)))
        except np.linalg.LinAlgError:
            raise InputError("the shared covariance is not positive semi-definite") from None


# Beyond this many observations a dense factorisation is too slow for a mere check.
_DENSE = 2500


class CorrelatedInformation(Information):
    """Generalised least-squares information, Jᵀ (shared + noise)⁻¹ J, which is no sum over sites.

    It takes the place of an `Information` in `optimize`, `evaluate`, `standard_errors` and their
    kin. Those that need a sum over sites refuse it. The covariance is taken as known.

    Parameters
    ----------
    jacobians
        The derivatives of the mean of every possible observation, shape (observations, p) or
        (draws, observations, p).
    shared
        The covariance of the observations without their own noise. Either a matrix, or a function
        of two integer arrays ``(rows, columns)`` that returns that block of it; either may have a
        first axis of draws.
    weights, variance
        Each observation's own noise, as in `Information.from_jacobians`. An observation that a
        design holds twice is made twice, with the same field and new noise.
    groups
        For each candidate, the positions of its observations. Groups may overlap and differ in
        size. By default each observation is a candidate.
    earlier
        The positions of observations that are already made.
    parameters, prior, ids
        As for `Information`. The `prior` must not depend on the same field.

    Examples
    --------
    Two observations of a mean, with half their variance in common, are worth 4/3 of one:

    >>> pair = CorrelatedInformation([[1], [1]], np.full((2, 2), 0.5), variance=0.5)
    >>> round(pair.total([0, 1]).item(), 6)
    1.333333
    """

    # All in units of the observations' own noise, and given the earlier observations.
    jacobians: Floats
    field: Field
    groups: Indices
    within: Floats
    _alone: Floats

    def __init__(
        self,
        jacobians: ArrayLike,
        shared: ArrayLike | Shared,
        *,
        weights: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        groups: Sequence[Sequence[int]] | ArrayLike | None = None,
        earlier: ArrayLike = (),
        parameters: Sequence[str] | None = None,
        prior: ArrayLike | None = None,
        ids: Sequence[str] | None = None,
    ) -> None:
        array = finite(jacobians, "the Jacobians")
        if array.ndim not in (2, 3) or not array.size:
            raise InputError(
                "Jacobians need the shape (observations, p) or (draws, observations, p); "
                f"found {array.shape}"
            )
        roots = np.atleast_2d(np.sqrt(weights_of(weights, variance, array.shape[:-1])))
        draws, count = roots.shape
        padded = _padded(groups, count)
        self._label((draws, len(padded), array.shape[-1]), parameters, prior, ids)
        vars(self).update(
            jacobians=array * roots[..., None], field=Field.of(shared, roots), groups=padded
        )
        made = np.bincount(positions(earlier, count, "earlier"), minlength=count) * 1.0
        attributes = self._given(made)
        if (basis := centring_bases(self.jacobians, np.ones(draws), self.prior)) is not None:
            prior = basis.swapaxes(1, 2) @ self.prior @ basis
            centred = self._with(jacobians=self.jacobians @ basis, prior=prior)
            vars(self).update(_centred=centred._with(**centred._given(made)), _basis=basis)
        vars(self).update(attributes)

    def _given(self, effort: Floats) -> dict[str, object]:
        """The attributes once each observation has been made with so much `effort`."""
        field = self.field
        jacobians = self.jacobians
        prior = self._total(effort)
        if len(rows := np.flatnonzero(effort)):
            field, predicted = field.given(rows, effort[rows], jacobians)
            jacobians = jacobians - predicted
        within = field.within(self.groups)
        own = self.by_candidate(jacobians)
        alone = own.swapaxes(2, 3) @ np.linalg.solve(within + np.eye(within.shape[-1]), own)
        finite(alone, "the squares of the Jacobians")
        return dict(field=field, jacobians=jacobians, prior=prior, within=within, _alone=alone)

    def by_candidate(self, rows: Floats) -> Floats:
        """A row for each observation, as (draws, candidates, size, p), padded by zeros."""
        return rows[:, self.groups] * (self.groups >= 0)[..., None]

    def effort(self, indices: ArrayLike, each: Floats | None = None) -> Floats:
        """How often a design makes each observation, with `each` as the effort at its sites."""
        rows = self.groups[positions(indices, self.candidates)]
        share = np.broadcast_to(1.0 if each is None else each[:, None], rows.shape)
        return np.bincount(rows[rows >= 0], share[rows >= 0], self.jacobians.shape[1]).astype(float)

    def whitened(self, effort: Floats) -> Floats:
        """The Jacobians of independent observations that would tell as much as this `effort`."""
        rows = np.flatnonzero(effort)
        return whitened(self.field.between(rows, rows), effort[rows], self.jacobians[:, rows])

    def _total(self, effort: Floats) -> Floats:
        seen = self.whitened(effort)
        return self.prior + seen.swapaxes(1, 2) @ seen

    def __getattr__(self, name: str) -> NoReturn:
        if name == "matrices":
            raise InputError(
                "this needs independent observations: the information of correlated ones is not a "
                "sum over sites"
            )
        raise AttributeError(name)

    @property
    def alone(self) -> Information:
        return self.summed(self._alone, self.prior)

    def summed(self, matrices: Floats, prior: Floats) -> Information:
        """Information of these candidates that is a sum of `matrices`."""
        other = object.__new__(Information)
        vars(other).update(matrices=matrices, prior=prior, parameters=self.parameters, ids=self.ids)
        return other

    @property
    def candidates(self) -> int:
        return len(self.groups)

    def total(self, indices: ArrayLike) -> Floats:
        return self._total(self.effort(indices))

    def _of_candidates(self, which: Indices) -> dict[str, object]:
        each = {name: getattr(self, name)[:, which] for name in ("within", "_alone")}
        return {**each, "groups": self.groups[which]}

    def _of_draw(self, draw: int) -> dict[str, object]:
        each = {n: getattr(self, n)[draw, None] for n in ("jacobians", "within", "_alone")}
        return {**each, "field": self.field.at_draw(draw)}

    def _surveyed(self, indices: Indices, effort: Floats) -> dict[str, object]:
        return self._given(self.effort(indices, effort))

    def _ceiling(self, effort: Floats) -> Information:
        each = self.effort(np.arange(self.candidates), effort)
        if np.count_nonzero(each) <= _DENSE:
            return self.summed(self._alone, self._total(each))
        return self.tangent(np.zeros(len(each))).ceiling(effort)

    def tangent(self, effort: Floats) -> Information:
        """A sum over sites that no design's information exceeds, equal to it at this `effort`.

        For any Z, with R = J − K Z, the information is at most Zᵀ K Z + Σ Rᵢ Rᵢᵀ over a design's
        observations, since least squares with a penalty on the field minimises just that over Z.
        """
        rows = np.flatnonzero(effort)
        among = self.field.between(rows, rows)
        solved = np.linalg.solve(among + np.diag(1 / effort[rows]), self.jacobians[:, rows])
        residuals = self.jacobians.copy()
        count = self.jacobians.shape[1]
        step = max(_DENSE, 2**22 // (self.draws * max(len(rows), 1)))
        for start in range(0, count, step):
            columns = np.arange(start, min(start + step, count))
            residuals[:, columns] -= self.field.between(rows, columns).swapaxes(1, 2) @ solved
        penalty = solved.swapaxes(1, 2) @ among @ solved
        own = self.by_candidate(residuals)
        prior = self.prior + (penalty + penalty.swapaxes(1, 2)) / 2
        return self.summed(own.swapaxes(2, 3) @ own, prior)


def _padded(groups: Sequence[Sequence[int]] | ArrayLike | None, count: int) -> Indices:
    """The groups as the rows of one array, filled up with -1."""
    if groups is None:
        return np.arange(count)[:, None]
    if not isinstance(groups, Collection) or not len(groups):
        raise InputError(f"groups must list each candidate's observations; found {groups!r}")
    rows = [positions(group, count, f"group {k}") for k, group in enumerate(groups)]
    sizes = np.array([len(row) for row in rows])
    if not sizes.any():
        raise InputError("every group is empty; expected the positions of some observations")
    padded = np.full((len(rows), sizes.max()), -1, np.intp)
    padded[np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(rows)
    return padded


def _rows(candidates: Indices, p: int) -> Indices:
    return (candidates[:, None] * p + np.arange(p)).ravel()


class SandwichInformation(Information):
    """The `Information` of each candidate `alone`, and what their scores share.

    For each draw, `shared` is a sparse matrix with p rows for each candidate in turn, such that
    the covariance of two candidates' scores is the product of their rows. `rest`, of the shape of
    the matrices, is what each score's variance has beyond the square of its own rows.
    """

    shared: Sequence[csr_array]
    rest: Floats

    def __init__(self, alone: Information, shared: Sequence[csr_array], rest: Floats) -> None:
        vars(self).update(vars(alone), shared=list(shared), rest=rest, _centred=None, _basis=None)

    @property
    def alone(self) -> Information:
        plain = object.__new__(Information)
        vars(plain).update({k: v for k, v in vars(self).items() if k not in ("shared", "rest")})
        return plain

    def sums(self, design: Indices) -> tuple[Floats, Floats]:
        """A design's H and V, each of shape (draws, p, p)."""
        p = len(self.parameters)
        variance = self.rest[:, design].sum(axis=1)
        adding = csr_array(np.tile(np.eye(p), len(design)))
        for draw, shared in enumerate(self.shared):
            scores = (adding @ shared[_rows(design, p)]).toarray()
            variance[draw] += scores @ scores.T
        return self.matrices[:, design].sum(axis=1), variance

    def total(self, indices: ArrayLike) -> Floats:
        sensitivity, variance = self.sums(positions(indices, self.candidates))
        root = sensitivity @ Spectrum.of(variance).root
        return self.prior + root @ root.swapaxes(1, 2)

    def _of_candidates(self, which: Indices) -> dict[str, object]:
        shared = [each[_rows(which, len(self.parameters))] for each in self.shared]
        return super()._of_candidates(which) | {"shared": shared, "rest": self.rest[:, which]}

    def _of_draw(self, draw: int) -> dict[str, object]:
        own = {"shared": [self.shared[draw]], "rest": self.rest[draw, None]}
        return super()._of_draw(draw) | own

    def after(self, indices: ArrayLike) -> Self:
        return self._with(prior=self.total(indices))
