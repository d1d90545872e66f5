"""What each candidate would tell under each draw, and the precision that follows.

Other coordinates for the parameters, where squaring the Jacobian would lose what it tells.

Powers of a covariate that lies far from zero, such as UTM metres or years, are nearly proportional.
Their Jacobian keeps enough digits to tell them apart, but their information, its square, does not.
"""

import copy
from collections import Counter
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.rank import NOISE, TINY, Spectrum
from ...solvers.runtime.errors import InputError, NotIdentifiableError, did_you_mean, listed

# Singular values of the Jacobian scaled to unit columns. Below the first, a design's information
# comes near the noise; below the second, fewer than four digits outlast the rounding of doubles.
_WEAK = np.sqrt(100 * NOISE)
_LOST = 1e-12
# A column with a smaller part in a direction plays no part in it.
_PART = 1e-2


def centring_bases(jacobians: Floats, roots: Floats, priors: Floats) -> Floats | None:
    """For each draw, B such that jacobian · roots · B is well conditioned; None if no B helps."""
    p = priors.shape[1]
    each = zip(jacobians, roots, priors, strict=True)
    bases = np.array([_basis((rows * root).reshape(-1, p), prior) for rows, root, prior in each])
    return None if (bases == np.eye(p)).all() else bases


def _basis(rows: Floats, prior: Floats) -> Floats:
    """The identity if no direction is weak, or if a weak one could be a solver's error."""
    basis = np.eye(len(prior))
    whole = Spectrum.of(prior + rows.T @ rows)
    known = Spectrum.of(prior)
    seen = np.flatnonzero(whole.scale)
    # A prior is a square already, so what it held in a weak direction is gone.
    if (whole.values > _WEAK**2).sum() == len(seen) or known.kept.sum() < (known.scale > 0).sum():
        return basis
    stacked = np.vstack([rows, known.root.T @ prior])
    triangle = np.linalg.qr(stacked[:, seen] * whole.scale[seen], mode="r")
    _, values, directions = np.linalg.svd(triangle)
    involved = np.linalg.norm(directions[values < _WEAK], axis=0) > _PART
    if values[-1] > _LOST and _are_exact_products(rows[:, seen], involved):
        inverse = solve_triangular(triangle, np.eye(len(seen)))
        basis[np.ix_(seen, seen)] = whole.scale[seen, None] * inverse
    return basis


def _are_exact_products(rows: Floats, columns: Flags) -> bool:
    """Whether these `columns` are, up to rounding, products of powers of others, as x² is of x.

    A solver's error would spoil such a relation, so these columns are good to the last digits.
    """
    rows = np.abs(rows[(np.abs(rows[:, columns]) > TINY).all(axis=1)])
    full = (rows > TINY).all(axis=0)
    logs = np.log(rows[:, full])
    if len(logs) <= logs.shape[1] + 1:
        return False
    _, values, directions = np.linalg.svd(logs - logs[0], full_matrices=False)
    parts = np.linalg.norm(directions[values < _LOST * np.sqrt(len(logs))], axis=0)
    return bool((parts[columns[full]] > _PART).all())


# The share by which a matrix that was stored in single precision, or solved for, may be lopsided.
SLACK = 1e-6
# So many matrices are checked at a time, to keep the copies small.
_BLOCK = 4096

Changed = TypeVar("Changed", bound="Information")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Information:
    """Fisher information, candidate by candidate. A design's information is the sum of its sites'.

    Parameters
    ----------
    matrices
        Shape (draws, candidates, p, p), or (candidates, p, p) for a local design. An array of
        floats is kept as it is, not copied.
    parameters
        The names of the p parameters; "theta1", "theta2", … by default.
    prior
        Information from earlier surveys (an inverse covariance), shape (p, p) or (draws, p, p).
    ids
        A name for each candidate, used in messages. Designs hold positions, counted from 0.

    Examples
    --------
    >>> line = Information.from_jacobians([[1, -1], [1, 0], [1, 1]], parameters=["a", "b"])
    >>> line.total([0, 2])[0].tolist()
    [[2.0, 0.0], [0.0, 2.0]]
    """

    matrices: Floats
    parameters: tuple[str, ...]
    prior: Floats
    ids: tuple[str, ...] | None
    # Where rounding spoils the matrices: the same for the parameters basis⁻¹ θ. See `basis`.
    _centred = None
    _basis = None

    def __init__(
        self,
        matrices: ArrayLike,
        *,
        parameters: Sequence[str] | None = None,
        prior: ArrayLike | None = None,
        ids: Sequence[str] | None = None,
    ) -> None:
        array = finite(matrices, "the information matrices")
        if array.ndim not in (3, 4) or array.shape[-1] != array.shape[-2] or not array.size:
            raise InputError(
                "information matrices need the shape (draws, candidates, p, p) or "
                f"(candidates, p, p); found {array.shape}. For Jacobians use from_jacobians"
            )
        array = array[None] if array.ndim == 3 else array
        for draw, stack in enumerate(array):
            _require_information(stack, f"the information of draw {draw}, candidate")
        self._label(array.shape[:3], parameters, prior, ids)
        vars(self).update(matrices=array)

    @classmethod
    def from_jacobians(
        cls,
        jacobians: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        parameters: Sequence[str] | None = None,
        prior: ArrayLike | None = None,
        ids: Sequence[str] | None = None,
    ) -> "Information":
        """Information from the derivatives of each observation's mean, Σ weight · J Jᵀ.

        Parameters
        ----------
        jacobians
            Shape (candidates, p), (candidates, observations, p) or
            (draws, candidates, observations, p).
        weights, variance
            One or neither, broadcast to the shape of `jacobians` without its last axis. A weight
            is 1/variance; 0 leaves the observation out. The default is unit variance.
        parameters, prior, ids
            As for `Information`.

        Returns
        -------
        The `Information`. It keeps the digits that powers of a covariate far from zero need, which
        matrices that are squared beforehand have lost.
        """
        array = finite(jacobians, "the Jacobians")
        if array.ndim not in (2, 3, 4) or not array.size:
            raise InputError(
                "Jacobians need the shape (candidates, p), (candidates, observations, p) or "
                f"(draws, candidates, observations, p); found {array.shape}"
            )
        roots = np.sqrt(weights_of(weights, variance, array.shape[:-1]))[..., None]
        if array.ndim == 2:
            array = array[:, None]
            roots = roots[:, None]
        if array.ndim == 3:
            array = array[None]
            roots = roots[None]
        information = object.__new__(cls)
        information._label((*array.shape[:2], array.shape[3]), parameters, prior, ids)
        vars(information).update(matrices=_squares(array, roots))
        if (basis := centring_bases(array, roots, information.prior)) is None:
            return information
        centred = information._with(
            matrices=_squares(array @ basis[:, None], roots),
            prior=basis.swapaxes(1, 2) @ information.prior @ basis,
        )
        return information._with(_centred=centred, _basis=basis)

    def _label(
        self,
        shape: tuple[int, ...],
        parameters: Sequence[str] | None,
        prior: ArrayLike | None,
        ids: Sequence[str] | None,
    ) -> None:
        draws, candidates, p = shape
        names = [f"theta{i + 1}" for i in range(p)] if parameters is None else parameters
        known = np.zeros((p, p)) if prior is None else finite(prior, "the prior information")
        if known.shape not in ((p, p), (1, p, p), (draws, p, p)):
            raise InputError(
                f"prior information needs the shape {(p, p)} or {(draws, p, p)}; "
                f"found {known.shape}"
            )
        known = np.broadcast_to(known, (draws, p, p))
        _require_information(known, "the prior information of draw")
        vars(self).update(
            parameters=_names(names, p, "parameter"),
            prior=(known + known.swapaxes(1, 2)) / 2,
            ids=None if ids is None else _names(ids, candidates, "candidate"),
        )

    def _with(self, **changes: object) -> Self:
        """A modified copy whose matrices are sums of ours, and so need no check."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def __repr__(self) -> str:
        counts = f"{self.candidates} candidates, {self.draws} draws"
        return f"{type(self).__name__}({counts}, parameters {listed(self.parameters)})"

    def _changed(self, change: Callable[[Self], Changed]) -> Changed:
        """The outcome of a `change`, which is made in the centred coordinates as well."""
        centred = self._centred and change(self._centred)
        return change(self)._with(_centred=centred, _basis=self._basis)

    @property
    def draws(self) -> int:
        """The number of draws of the parameters; 1 for a local design."""
        return len(self.prior)

    @property
    def candidates(self) -> int:
        """The number of candidates."""
        return self.matrices.shape[1]

    @property
    def alone(self) -> "Information":
        """What each candidate would tell if it were the only one surveyed."""
        return self

    def position(self, parameter: str) -> int:
        """Return where the `parameter` so named stands in the matrices, or raise `InputError`."""
        if parameter not in self.parameters:
            hint = did_you_mean(str(parameter), self.parameters)
            raise InputError(f"no parameter is called {parameter!r}{hint}")
        return self.parameters.index(parameter)

    def total(self, indices: ArrayLike) -> Floats:
        """A design's information.

        Parameters
        ----------
        indices
            The positions of its candidates; a replicate is repeated.

        Returns
        -------
        The matrices, the prior's included, shape (draws, p, p).
        """
        return self.prior + self.matrices[:, positions(indices, self.candidates)].sum(axis=1)

    def take(self, candidates: ArrayLike) -> Self:
        """Keep only some candidates.

        Returns
        -------
        Their information, with the candidates renumbered from 0.
        """
        which = positions(candidates, self.candidates)
        ids = self.ids and tuple(self.ids[i] for i in which)
        return self._changed(lambda each: each._with(ids=ids, **each._of_candidates(which)))

    def at_draw(self, draw: int) -> Self:
        """Keep one draw alone, for a local design.

        Parameters
        ----------
        draw
            Its position, from 0.

        Returns
        -------
        Its information.
        """
        if not 0 <= draw < self.draws:
            raise InputError(f"expected a draw from 0 to {self.draws - 1}; found {draw}")
        local = self._changed(lambda e: e._with(prior=e.prior[draw, None], **e._of_draw(draw)))
        return local if self._basis is None else local._with(_basis=self._basis[draw, None])

    def after(self, indices: ArrayLike) -> Self:
        """Move on to next season.

        Returns
        -------
        The same candidates' information, with what those told added to the prior.
        """
        design = positions(indices, self.candidates)
        return self.with_effort(design, np.ones(len(design)))

    def with_effort(self, indices: Indices, effort: Floats) -> Self:
        """Return the information as from `after`, with any `effort` at each of the `indices`."""
        return self._changed(lambda each: each._with(**each._surveyed(indices, effort)))

    def ceiling(self, effort: Floats) -> "Information":
        """Return information whose `prior` no design exceeds, given the most `effort` at each."""
        return self._changed(lambda each: each._ceiling(effort))

    def _of_candidates(self, which: Indices) -> dict[str, object]:
        return {"matrices": self.matrices[:, which]}

    def _of_draw(self, draw: int) -> dict[str, object]:
        return {"matrices": self.matrices[draw, None]}

    def _surveyed(self, indices: Indices, effort: Floats) -> dict[str, object]:
        each = np.bincount(indices, effort, self.candidates)
        return {"prior": self.prior + np.einsum("c,dcij->dij", each, self.matrices)}

    def _ceiling(self, effort: Floats) -> "Information":
        return self.with_effort(np.arange(self.candidates), effort)


def well_conditioned(information: Information) -> tuple[Information, Floats]:
    """The information to compute with, which is on the parameters B⁻¹ θ, and each draw's B."""
    if information._centred is None or information._basis is None:
        shape = information.prior.shape
        return information, np.broadcast_to(np.eye(shape[1]), shape)
    return information._centred, information._basis


def stacked(draws: Sequence[Information]) -> Information:
    """The information of independent observations over all these `draws`, in their order."""

    def joined(parts: Sequence[Information]) -> Information:
        matrices = np.concatenate([part.matrices for part in parts])
        return parts[0]._with(matrices=matrices, prior=np.concatenate([p.prior for p in parts]))

    if all(draw._centred is None for draw in draws):
        return joined(draws)
    centred, bases = zip(*map(well_conditioned, draws), strict=True)
    return joined(draws)._with(_centred=joined(centred), _basis=np.concatenate(bases))


def pooled(information: Information, groups: Indices, ids: Sequence[str] | None) -> Information:
    """One candidate for each row of `groups`, which surveys all the candidates in that row."""
    return information._changed(
        lambda each: each._with(
            matrices=each.matrices[:, groups].sum(axis=2), ids=ids and tuple(ids)
        )
    )


def _squares(jacobians: Floats, roots: Floats) -> Floats:
    """Σ root² · J Jᵀ over each candidate's observations, a draw at a time to spare memory."""
    draws, candidates, _, p = jacobians.shape
    matrices = np.empty((draws, candidates, p, p))
    with np.errstate(over="ignore", invalid="ignore"):
        for draw in range(draws):
            weighted = jacobians[draw] * roots[draw]
            np.matmul(weighted.swapaxes(1, 2), weighted, out=matrices[draw])
    finite(np.einsum("dcii->dci", matrices), "the squares of the Jacobians")
    return matrices


def finite(values: ArrayLike | None, what: str) -> Floats:
    """`values` as floats, refusing NaN and infinity."""
    try:
        if values is not None and (np.iscomplexobj(values) or np.ma.is_masked(values)):
            raise TypeError("found complex or masked values")
        array = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(
            f"{what} must be finite; found {array[place]}{f' at {place}' * (place != ())}"
        )
    return array


def whole(value: object, what: str, least: int = 1) -> int:
    """`value` as a whole number of at least `least`."""
    numeric = isinstance(value, int | float | np.integer | np.floating)
    if numeric and not isinstance(value, bool) and least <= value < np.inf and value == int(value):
        return int(value)
    raise InputError(f"{what} must be a whole number of at least {least}; found {value!r}")


def positions(indices: ArrayLike | Set[int], candidates: int, what: str = "a design") -> Indices:
    """`indices` as positions among so many candidates."""
    array = np.asarray(sorted(indices) if isinstance(indices, Set) else indices)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(
            f"{what} must be a list of candidates' positions (whole numbers, from 0); "
            f"found {listed(array.ravel().tolist(), 4)}"
        )
    outside = array[(array < 0) | (array >= candidates)] if array.size else array
    if outside.size:
        raise InputError(
            f"{what} must hold positions from 0 to {candidates - 1}; found {listed(outside)}"
        )
    return array.astype(np.intp)


def _names(names: Sequence[str], count: int, what: str) -> tuple[str, ...]:
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(given) != count:
        raise InputError(f"expected {count} {what} names; found {len(given)}: {listed(given)}")
    if len(set(given)) < count:
        repeats = [name for name, times in Counter(given).items() if times > 1]
        raise InputError(f"each {what} needs its own name; found repeats of {listed(repeats)}")
    return given


def weights_of(
    weights: ArrayLike | None, variance: ArrayLike | None, shape: tuple[int, ...]
) -> Floats:
    """1/variance for each observation, from either."""
    if weights is not None and variance is not None:
        raise InputError("give weights or variance, not both: a weight is 1/variance")
    if variance is None:
        array = finite(1.0 if weights is None else weights, "the weights")
        if (array < 0).any():
            raise InputError(f"weights cannot be negative; found {array.min():g}")
    else:
        array = finite(variance, "the variance")
        if (array <= 0).any():
            raise InputError(f"a variance must be positive; found {array.min():g}")
        array = 1 / array
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"expected one weight or variance, or one per observation, shape {shape}; "
            f"found {array.shape}"
        ) from None


def _require_information(stack: Floats, what: str) -> None:
    """Refuse a matrix that is not symmetric and positive semi-definite, up to rounding."""
    size = np.abs(np.einsum("cii->ci", stack))
    # The floor passes over entries that are denormal, or round-off beside the other candidates'.
    roots = np.sqrt(size + 1e-9 * size.mean(axis=0) + TINY)
    for start in range(0, len(stack), _BLOCK):
        scale = roots[start : start + _BLOCK]
        unit = stack[start : start + _BLOCK] / scale[:, :, None] / scale[:, None, :]
        lopsided = np.abs(unit - unit.swapaxes(1, 2)) > SLACK
        if lopsided.any():
            raise InputError(f"{what} {start + np.argwhere(lopsided)[0, 0]} is not symmetric")
        try:
            np.linalg.cholesky(unit + SLACK * np.eye(unit.shape[1]))
        except np.linalg.LinAlgError:
            worst = start + np.linalg.eigvalsh(unit)[:, 0].argmin()
            raise InputError(f"{what} {worst} is not positive semi-definite") from None


def covariance(information: Information, indices: ArrayLike) -> Floats:
    """The large-sample covariance of a design's estimates.

    Parameters
    ----------
    information
        What each candidate would tell.
    indices
        The positions of the design's candidates; a replicate is repeated.

    Returns
    -------
    The matrix, shape (p, p); over several draws, its mean. A parameter that the design cannot
    estimate has an infinite variance and NaN covariances.
    """
    centred, basis = well_conditioned(information)
    spectrum = Spectrum.of(centred.total(indices))
    lost = ~spectrum.estimable(basis.swapaxes(1, 2)).all(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        root = basis @ spectrum.root
        matrix = (root @ root.swapaxes(1, 2)).mean(axis=0)
    matrix[lost] = matrix[:, lost] = np.nan
    matrix[lost, lost] = np.inf
    return matrix


def standard_errors(information: Information, indices: ArrayLike) -> dict[str, float]:
    """The large-sample standard errors of a design's estimates.

    Parameters
    ----------
    information, indices
        As for `covariance`.

    Returns
    -------
    Each parameter's, by name; infinite if the design cannot estimate it. Over several draws this
    is the root of the mean variance; see `Information.at_draw` for one.

    Examples
    --------
    >>> line = Information.from_jacobians([[1, -1], [1, 1]], variance=2, parameters=["a", "b"])
    >>> {name: round(error, 9) for name, error in standard_errors(line, [0, 1]).items()}
    {'a': 1.0, 'b': 1.0}
    """
    errors = np.sqrt(covariance(information, indices).diagonal())
    return dict(zip(information.parameters, errors.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Ellipse:
    """A joint confidence region for two parameters, the others being estimated too.

    Attributes
    ----------
    parameters
        Their names.
    centre, factor
        The region is the set centre + factor · u for all u of length at most 1.
    """

    parameters: tuple[str, str]
    centre: Floats
    factor: Floats

    @property
    def semi_axes(self) -> Floats:
        """The longer half-axis, then the shorter."""
        longer = np.linalg.norm(self.factor, 2)
        return np.array([longer, self.area / np.pi / longer])

    @property
    def angle(self) -> float:
        """Degrees anticlockwise from the first parameter's axis to the longer axis."""
        (a, b), (_, c) = self.factor @ self.factor.T
        return float(np.degrees(np.arctan2(2 * b, a - c) / 2))

    @property
    def area(self) -> float:
        """The region's area."""
        return float(np.pi * self.factor.diagonal().prod())

    def outline(self, points: int = 200) -> Floats:
        """Return a closed line of so many `points` round the region, shape (points, 2)."""
        turn = np.linspace(0, 2 * np.pi, points)
        return self.centre + np.column_stack([np.cos(turn), np.sin(turn)]) @ self.factor.T


def confidence_ellipse(
    information: Information,
    indices: ArrayLike,
    pair: tuple[str, str],
    *,
    centre: ArrayLike = (0.0, 0.0),
    level: float = 0.95,
) -> Ellipse:
    """The region that is likely to hold a design's estimates of two parameters.

    Parameters
    ----------
    information, indices
        As for `covariance`.
    pair
        The two parameters' names.
    centre
        Their true values.
    level
        The probability that the estimates fall inside.

    Returns
    -------
    The `Ellipse`.

    Raises
    ------
    NotIdentifiableError
        If the design cannot estimate one of the two.
    """
    if isinstance(pair, str) or len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"an ellipse needs two different parameters; found {pair!r}")
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95; found {level}")
    if (middle := finite(centre, "centre")).shape != (2,):
        raise InputError(f"centre must be the two parameters' values; found {middle.tolist()}")
    both = [information.position(name) for name in pair]
    block = covariance(information, indices)[np.ix_(both, both)]
    if lost := [name for name, v in zip(pair, block.diagonal(), strict=True) if v == np.inf]:
        raise NotIdentifiableError(f"this design cannot estimate {' or '.join(lost)}")
    # The quantile of χ² with two degrees of freedom has a closed form.
    return Ellipse((pair[0], pair[1]), middle, np.linalg.cholesky(-2 * np.log1p(-level) * block))
