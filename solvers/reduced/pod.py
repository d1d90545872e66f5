"""Proper orthogonal decomposition and Galerkin projection, and the small system that they give."""

import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..grid import Floats, Indices
from ..runtime.errors import SolverError


class Modes(NamedTuple):
    """Orthonormal `shapes` (cells, modes), and the singular value of every mode, kept or not."""

    shapes: Floats
    singular_values: Floats


def decompose(snapshots: Floats, weights: Floats | float = 1.0, smallest: float = 1e-7) -> Modes:
    """The modes of `snapshots` (cells, count) in the inner product Σ weights·f·g.

    Modes with a singular value under `smallest` of the first are dropped: the method of snapshots
    squares these values, so it cannot resolve much less than 1e-7.

    >>> modes = decompose(np.array([[3.0, 6.0], [4.0, 8.0]]))
    >>> abs(modes.shapes).round(6).tolist()
    [[0.6], [0.8]]
    """
    root = np.sqrt(np.reshape(weights, (-1, 1)))
    scaled = snapshots * root
    energies, vectors = np.linalg.eigh(scaled.T @ scaled)
    singular = np.sqrt(energies[::-1].clip(0))
    vectors = vectors[:, ::-1]
    kept = singular > smallest * singular[0]
    shapes = snapshots @ (vectors[:, kept] / singular[kept])
    # The weakest modes are orthogonal to two digits only. A triangular fix keeps them nested.
    scaled = shapes * root
    return Modes(shapes @ np.linalg.inv(np.linalg.cholesky(scaled.T @ scaled)).T, singular)


def modes_above_noise(singular_values: Floats, cells: int) -> int:
    """How many singular values stand out from the rest, by Gavish and Donoho's (2014) threshold.

    It takes the median value for noise. Values that fall steadily, as those of exact data do,
    leave about half the modes.

    >>> modes_above_noise(np.array([9, 4, 1.1, 1, 1, 0.9, 0.9]), cells=1000)
    2
    """
    ratio = min(len(singular_values) / cells, 1.0)
    factor = 0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43
    return max(1, int((singular_values > factor * np.median(singular_values)).sum()))


def project_linear(tests: Floats, operator: csr_array, trials: Floats) -> Floats:
    """The matrix of a linear `operator` between `trials` and `tests`, each (cells, count)."""
    return tests.T @ (operator @ trials)


def project_power(tests: Floats, factor: Floats, trials: Floats, degree: int) -> Floats:
    """The tensor Σ test·factor·trial·…·trial of the term factor·uᵈ, with `degree` trial axes."""
    count = trials.shape[1]
    # The tensor is symmetric in its trial axes, so only sorted indices are summed.
    every = np.sort(np.indices((count,) * degree).reshape(degree, -1), axis=0)
    distinct, place = np.unique(every, axis=1, return_inverse=True)
    total = np.zeros((distinct.shape[1], tests.shape[1]))
    cells = np.flatnonzero(factor)
    step = max(64, 200_000 // len(total))
    for first in range(0, len(cells), step):
        part = cells[first : first + step]
        rows = trials[part].T.copy()
        products = rows[distinct[0]]
        for index in distinct[1:]:
            products *= rows[index]
        total += products @ (tests[part] * factor[part, None])
    return total[place.ravel()].T.reshape(tests.shape[1], *(count,) * degree)


class Interpolant(NamedTuple):
    """Each field of the family is ``field[entries] @ shapes``."""

    entries: Indices
    shapes: Floats


def interpolant(fields: Iterable[Floats], tolerance: float = 1e-9, most: int = 64) -> Interpolant:
    """Span the `fields`, each to `tolerance` of its largest value (Barrault et al. 2004).

    Coefficients that are sums of a few maps, each times any function of the parameters and time,
    are recovered exactly, with one shape for each map.

    >>> found = interpolant(np.array([[1.0, 1, 0], [2, 2, 5], [3, 3, 1]]))
    >>> found.entries.tolist(), found.shapes.tolist()
    ([0, 2], [[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    """
    entries = []
    shapes = np.zeros((0, 0))
    for field in fields:
        if not np.isfinite(field).all():
            raise SolverError("a rate is not a finite number")
        shapes = shapes.reshape(len(entries), len(field))
        rest = field - field[entries] @ shapes
        worst = int(abs(rest).argmax())
        if abs(rest[worst]) > tolerance * abs(field).max():
            if len(entries) == most:
                raise SolverError(f"its rates are not a sum of {most} maps or fewer")
            rest /= rest[worst]
            shapes = np.vstack([shapes - np.outer(shapes[:, worst], rest), rest])
            entries.append(worst)
    return Interpolant(np.array(entries, np.intp), np.asarray(shapes, float))


# For some times, each term's coefficient and its derivatives: (times, 1 + parameters, terms).
Coefficients = Callable[[Floats], Floats]

# A solve may evaluate the rates this often, and a twentieth as often again for each period.
_MOST_EVALUATIONS = 20_000
_ONE_AT_A_TIME = threading.Lock()  # LSODA keeps its state in globals before SciPy 1.17


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """da/dt = Σₖ cₖ·Tₖ(z, …, z), where z = (1, a) and only the numbers cₖ depend on parameters.

    The leading 1 carries the mean field, so a term's constant, linear and quadratic parts (b, Γ
    and Λ in Ouvrard et al. 2019, eq. 16) are one tensor.

    Parameters
    ----------
    tensors
        Those of degree 1, 2, …, each of shape (periods, terms, modes, 1 + modes, …) and symmetric
        in the last axes. Terms are numbered through all the degrees in turn.
    changes
        The times at which one period ends and the next begins.
    """

    tensors: tuple[Floats, ...]
    changes: tuple[float, ...] = ()

    @property
    def modes(self) -> int:
        return self.tensors[0].shape[2]

    def truncated(self, modes: int) -> "ReducedSystem":
        """The system on the first few modes."""
        cut = [
            tensor[:, :, :modes][(..., *[slice(1 + modes)] * degree)].copy()
            for degree, tensor in enumerate(self.tensors, 1)
        ]
        return ReducedSystem(tuple(cut), self.changes)

    def solve(
        self,
        initial: Floats,
        coefficients: Floats | Coefficients,
        start: float,
        times: Floats,
        *,
        jumps: Sequence[float] = (),
        tolerance: float = 1e-9,
    ) -> Floats:
        """The state and its sensitivities at sorted `times`: (times, 1 + parameters, modes).

        `initial` holds them at `start`. The `coefficients` are an array (1 + parameters, terms)
        or, if they vary in time, a function that is smooth between the `jumps`.
        """
        found = np.empty((len(times), *initial.shape))
        found[times <= start] = state = initial
        end = times.max(initial=start)
        edges = sorted({start, end, *(t for t in (*self.changes, *jumps) if start < t < end)})
        budget = _MOST_EVALUATIONS * (1 + len(edges) / 20)
        for early, late in pairwise(edges):
            period = int(np.searchsorted(self.changes, (early + late) / 2))
            rates = _Rates([t[period] for t in self.tensors], coefficients, early, late)
            rates.budget = budget
            wanted = (times > early) & (times <= late)
            path = rates.integrate(state, np.r_[early, times[wanted], late] - early, tolerance)
            found[wanted] = path[1:-1]
            state = path[-1]
            budget = rates.budget
        return found


class _Rates:
    """The system over one stretch of time, on a clock that starts at 0."""

    def __init__(
        self, tensors: list[Floats], coefficients: Floats | Coefficients, early: float, late: float
    ) -> None:
        self.modes = tensors[0].shape[1]
        self.early = early
        self.span = late - early
        self.table = _tabulated(coefficients, early, late)
        self.degrees = np.repeat(1.0 + np.arange(len(tensors)), [len(t) for t in tensors])
        # Each term with z put into all its axes but one; those of degree 1 never change.
        self.matrices = np.empty((len(self.degrees), self.modes, 1 + self.modes))
        self.matrices[: len(tensors[0])] = tensors[0]
        self.higher = [
            (degree, tensor.reshape(-1, 1 + self.modes), np.flatnonzero(self.degrees == degree))
            for degree, tensor in enumerate(tensors[1:], 2)
            if len(tensor)
        ]
        self.z = np.ones(1 + self.modes)
        self.budget = self.ceiling = np.inf

    def _at(self, time: float, state: Floats) -> tuple[Floats, Floats, Floats]:
        """The coefficients, each term's rate, and the Jacobian by the state."""
        z = self.z
        n = self.modes
        z[1:] = state[:n]
        self.budget -= 1
        if not z @ z < self.ceiling or self.budget < 0:
            raise SolverError(f"the reduced model blows up near t = {self.early + time:.6g}")
        for degree, tensor, terms in self.higher:
            part = tensor @ z
            for _ in range(degree - 2):
                part = part.reshape(-1, 1 + n) @ z
            self.matrices[terms] = part.reshape(-1, n, 1 + n)
        weights = self.table(time)
        each = (self.matrices.reshape(-1, 1 + n) @ z).reshape(-1, n)
        slope = (weights[0] * self.degrees) @ self.matrices.reshape(-1, n * (1 + n))
        return weights, each, slope.reshape(n, 1 + n)[:, 1:]

    def rates(self, state: Floats, time: float) -> Floats:
        weights, each, slope = self._at(time, state)
        change = weights @ each
        change[1:] += state.reshape(-1, self.modes)[1:] @ slope.T
        return change.ravel()

    def band(self, state: Floats, time: float) -> Floats:
        """The Jacobian's diagonal blocks, which are all that Newton's iteration needs."""
        n = self.modes
        row, column = np.indices((n, n))
        band = np.zeros((2 * n - 1, n))
        band[row - column + n - 1, column] = self._at(time, state)[2]
        return np.tile(band, len(state) // n)

    def integrate(self, state: Floats, times: Floats, tolerance: float) -> Floats:
        from scipy.integrate import ODEintWarning, odeint

        n = self.modes
        flat = state.ravel()
        weights, each, _ = self._at(self.span / 2, flat)
        sizes = abs(state).max(axis=1)
        pushed = self.span * abs(weights @ each).max(axis=1)
        sizes[0] = sizes[0] or pushed[0] or 1.0
        sizes[1:] = np.maximum(sizes, pushed)[1:]
        self.ceiling = 1e24 * max(sizes[0], pushed[0]) ** 2 + 2
        allowed = np.repeat(0.1 * tolerance * np.where(sizes > 0, sizes, sizes[0]), n)
        # LSODA refuses a first output that is within round-off of the start.
        times = np.where(times < 1e-12 * self.span, 0, times)
        options = {"ml": n - 1, "mu": n - 1, "rtol": tolerance, "atol": allowed, "mxstep": 10**6}
        with _ONE_AT_A_TIME, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", ODEintWarning)
            try:
                path = np.asarray(odeint(self.rates, flat, times, Dfun=self.band, **options))
            except ODEintWarning:
                raise SolverError("the reduced model cannot be integrated") from None
        return path.reshape(len(times), *state.shape)


def _tabulated(
    coefficients: Floats | Coefficients, early: float, late: float
) -> Callable[[float], Floats]:
    """The coefficients as a quick function of the time since `early`: a spline, if they vary."""
    if not callable(coefficients):
        return lambda _: coefficients
    from scipy.interpolate import CubicSpline

    for count in 4 ** np.arange(3, 8):
        shares = np.linspace(0, 1, 2 * count + 1)
        found = coefficients(early + (late - early) * shares.clip(1e-10, 1 - 1e-10))
        if not np.isfinite(found).all():
            break
        spline = CubicSpline(np.arange(count + 1), found[::2])
        error = abs(spline(np.arange(count) + 0.5) - found[1::2]).max(axis=(0, 2))
        if (error <= 1e-7 * abs(found).max(axis=(0, 2))).all():
            pieces = np.moveaxis(spline.c, 0, -1).copy()

            def value(time: float, pieces: Floats = pieces) -> Floats:
                at = time / (late - early) * len(pieces)
                piece = min(int(at), len(pieces) - 1)
                s = min(at - piece, 1.0)
                return pieces[piece] @ (s**3, s**2, s, 1.0)

            return value
    raise SolverError("a rate changes too abruptly in time for the reduced model")
