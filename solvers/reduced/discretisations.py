"""The papers' own discretisations: differences, splitting, finite elements and partial moments.

Partial moments in x, y and t: a PDE's constant coefficients by linear regression.

Integrating the PDE against (X − x)x²·(Y − y)y²·t up to each point (X, Y, T) moves every
derivative off the data (Ouvrard et al. 2019, eq. 28 to 36).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..grid import Flags, Floats, Grid
from ..runtime.errors import SolverError
from ..stepping.transport import SIDES

# The neighbours along x and along y: the one behind, then the one ahead.
_ALONG = (("west", "east"), ("south", "north"))
_PLACE = {side: 1 + index for index, side in enumerate(SIDES)}


def neighbours(field: np.ndarray, side: str, beyond: Any = "edge") -> np.ndarray:
    """Each cell's neighbour on this side; `beyond` the grid, the "edge" cell or a "constant" 0."""
    padded = np.pad(field, 1, beyond)
    row, column = 1 + SIDES[side].rows, 1 + SIDES[side].columns
    return padded[row : row + field.shape[0], column : column + field.shape[1]]


def movement_stencil(grid: Grid, inside: Flags, axis: int, form: str, factor: Floats) -> Floats:
    """The weights, (5, rows, columns), of one kind of movement along x (0) or y (1).

    With c for `factor`, `form` is "plain" c·u″, "fick" (c·u′)′, "expanded" c·u″ + c′·u′,
    "fokker-planck" (c·u)″, "drift" −c·u′ or "conservative drift" −(c·u)′.
    """
    h = (grid.dx, grid.dy)[axis]
    here = np.broadcast_to(factor, grid.shape)
    behind, ahead = (
        np.where(neighbours(inside, side), neighbours(here, side), here) for side in _ALONG[axis]
    )
    slope = (ahead - behind) / 4
    weights = {
        "plain": lambda: (here, -2 * here, here),
        "fick": lambda: ((behind + here) / 2, -here - (behind + ahead) / 2, (ahead + here) / 2),
        "expanded": lambda: (here - slope, -2 * here, here + slope),
        "fokker-planck": lambda: (behind, -2 * here, ahead),
        "drift": lambda: (here * h / 2, 0 * here, -here * h / 2),
        "conservative drift": lambda: (behind * h / 2, 0 * here, -ahead * h / 2),
    }[form]()
    stencil = np.zeros((5, *grid.shape))
    stencil[[_PLACE[_ALONG[axis][0]], 0, _PLACE[_ALONG[axis][1]]]] = weights
    return stencil / h**2


def stencil_matrix(stencil: Floats, inside: Flags, *, absorbing: bool = False) -> sparse.csr_array:
    """The stencil as a matrix on the cells that are `inside`, in row order.

    A missing neighbour counts as 0. If `absorbing` it counts as −u, which puts u = 0 on the face.
    """
    count = int(inside.sum())
    number = np.zeros(inside.shape, np.int32)
    number[inside] = np.arange(1, count + 1)
    columns = (
        np.stack([number[inside], *(neighbours(number, s, "constant")[inside] for s in SIDES)], 1)
        - 1
    )
    weights = stencil[:, inside].T.copy()
    missing = columns < 0
    if absorbing:
        weights[:, 0] -= (weights * missing).sum(axis=1)
    weights[missing] = 0
    parts = weights.ravel(), columns.clip(0).ravel(), 5 * np.arange(count + 1)
    matrix = sparse.csr_array(parts, shape=(count, count))
    matrix.eliminate_zeros()
    return matrix


def split_steps(
    density: Floats,
    movement: sparse.csr_array,
    growth: Callable[[Floats, float], Floats],
    start: float,
    end: float,
    longest: float,
) -> Floats:
    """Advance du/dt = `movement`·u + `growth`(u, t) by equal steps of at most `longest`.

    The splitting and the Euler step are of first order in time.
    """
    count = int(np.ceil((end - start) / longest - 1e-9)) or 1
    step = (end - start) / count
    implicit = sparse.csc_array(sparse.eye_array(len(density)) - step / 2 * movement)
    solve = splu(implicit, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve
    with np.errstate(all="ignore"):
        for number in range(count):
            moved = 2 * solve(density) - density  # (I − A)⁻¹(I + A) = 2(I − A)⁻¹ − I
            density = moved + step * growth(moved, start + number * step)
    if not np.isfinite(density).all():
        raise SolverError(f"the density is not finite by t = {end:g}; try a shorter step")
    return density


_GAMMA = 1 - 0.5**0.5
_DELTA = 1 - 1 / (2 * _GAMMA)


class Elements:
    """One period's equation on a scikit-fem `basis`.

    `diffusion` and `drift` are pairs of values at the quadrature points. The `plain` form
    Dx·u_xx + Dy·u_yy has no weak form where D jumps, so it is divided by Dx first.
    """

    def __init__(
        self,
        basis: Any,
        diffusion: Sequence[Floats],
        drift: Sequence[Floats],
        *,
        plain: bool,
        conservative: bool,
    ) -> None:
        from skfem import BilinearForm

        self.basis = basis
        (dx, dy) = diffusion
        (vx, vy) = drift
        scale = np.ones_like(dx)
        bend = 0.0
        spreading = 0.0
        if plain := plain and bool(dx.any() or dy.any()):
            if not (dx > 0).all():
                raise SolverError("plain diffusion by finite elements needs a positive D")
            scale = 1 / dx
            bend = self._slope(dy / dx, 1) if np.ptp(dy / dx) else 0.0
            if conservative and (vx.any() or vy.any()):
                # div(vu)/Dx = div(vu/Dx) − u·v·∇(1/Dx)
                spreading = vx * self._slope(scale, 0) + vy * self._slope(scale, 1)

        def movement(u: Any, v: Any, _: Any) -> Floats:
            (ux, uy) = u.grad
            (tx, ty) = v.grad
            carried = u * (vx * tx + vy * ty) if conservative else -(vx * ux + vy * uy) * v
            return scale * (carried - dx * ux * tx - dy * uy * ty) + (spreading * u - bend * uy) * v

        self.movement = BilinearForm(movement).assemble(basis)
        self.mass = BilinearForm(lambda u, v, _: scale * u * v).assemble(basis)
        shapes = np.array([function[0] for function in basis.basis])
        points = np.arange(shapes[0].size).reshape(shapes[0].shape)
        places = [a.ravel() for a in np.broadcast_arrays(points, basis.element_dofs[:, :, None])]
        self.values = sparse.csr_array((shapes.ravel(), tuple(places)))
        self.loads = sparse.csr_array(self.values.T * (basis.dx * scale).ravel())

    def _slope(self, field: Floats, axis: int) -> Floats:
        return self.basis.interpolate(self.basis.project(field)).grad[axis]

    def advance(
        self,
        state: Floats,
        growth: Callable[[Floats, float], Floats],
        start: float,
        end: float,
        longest: float,
    ) -> Floats:
        """Step by the second-order, L-stable IMEX pair of Ascher, Ruuth and Spiteri (1997).

        `growth` takes the density at the quadrature points, and the time.
        """
        count = int(np.ceil((end - start) / longest - 1e-9)) or 1
        h = (end - start) / count
        implicit = sparse.csc_array(self.mass - _GAMMA * h * self.movement)
        solve = splu(implicit, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve

        def load(u: Floats, time: float) -> Floats:
            density = (self.values @ u).reshape(self.basis.dx.shape)
            return self.loads @ np.broadcast_to(growth(density, time), density.shape).ravel()

        with np.errstate(all="ignore"):
            for time in start + h * np.arange(count):
                held = self.mass @ state
                first = load(state, time)
                stage = solve(held + _GAMMA * h * first)
                grown = _DELTA * first + (1 - _DELTA) * load(stage, time + _GAMMA * h)
                state = solve(held + h * (grown + (1 - _GAMMA) * (self.movement @ stage)))
        if not np.isfinite(state).all():
            raise SolverError(f"the density is not finite by t = {end:g}; try a shorter step")
        return state


_CORNERS = 40  # limits of integration along each axis; more would repeat what these say


def largest_rectangle(inside: Flags) -> tuple[slice, slice]:
    """The rows and columns of the largest block of true cells.

    >>> largest_rectangle(np.array([[0, 1, 1], [1, 1, 1], [1, 0, 0]], bool))
    (slice(0, 2, None), slice(1, 3, None))
    """
    count = inside.shape[1]
    place = np.arange(count)
    height = np.zeros(count, int)
    left = np.zeros(count, int)
    right = np.full(count, count)
    most = 0
    best = (slice(0), slice(0))
    for row, flags in enumerate(inside):
        opens = np.maximum.accumulate(np.where(flags, 0, place + 1))
        closes = np.minimum.accumulate(np.where(flags, count, place)[::-1])[::-1]
        height = np.where(flags, height + 1, 0)
        left = np.where(flags, np.maximum(left, opens), 0)
        right = np.where(flags, np.minimum(right, closes), count)
        k = int((area := height * (right - left)).argmax())
        if area[k] > most:
            most = area[k]
            best = slice(row + 1 - int(height[k]), row + 1), slice(int(left[k]), int(right[k]))
    return best


def _powers(points: Floats, most: int) -> list[Floats]:
    """Matrices that give ∫₀ˣ sⁿ·f(s) ds at each point, for the spline f through the samples."""
    from scipy.interpolate import CubicSpline

    nodes, weights = np.polynomial.legendre.leggauss(4)
    widths = np.diff(points)[:, None]
    at = points[:-1, None] + widths * (nodes + 1) / 2
    splines = CubicSpline(points, np.eye(len(points)))(at)
    parts = [
        np.einsum("iq,iqj->ij", widths * weights / 2 * at**n, splines) for n in range(most + 1)
    ]
    return [np.vstack([np.zeros(len(points)), part.cumsum(axis=0)]) for part in parts]


def _in_space(points: Floats) -> list[Floats]:
    """Matrices that give ∫₀ˣ (X − x)·x² times f, f′ and f″ from samples of f."""
    if len(points) == 1:
        return [np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1))]
    points = points - points[0]
    end = points[:, None]
    (m0, m1, m2, m3) = _powers(points, 3)
    rows = np.unique(np.linspace(1, len(points) - 1, _CORNERS).round().astype(int))
    kernels = end * m2 - m3, 3 * m2 - 2 * end * m1, np.diag(points**2) + 2 * end * m0 - 6 * m1
    return [kernel[rows] for kernel in kernels]


def moment_regression(
    u: Floats, x: Floats, y: Floats, times: Floats, powers: Sequence[int] = (1, 2)
) -> tuple[Floats, Floats]:
    """The regressors and the response U₁, from samples ``u[time, y, x]`` on increasing axes.

    The regressors stand for u_xx, u_yy, −u_x, −u_y, and each of the `powers` of u.
    """
    along_x = _in_space(x)
    along_y = _in_space(y)
    since = times - times[0]
    plain, weighted = _powers(since, 1)

    def moment(field: Floats, by_x: int, by_y: int, in_time: Floats = weighted) -> Floats:
        return np.tensordot(in_time[1:], along_y[by_y] @ field @ along_x[by_x].T, 1).ravel()

    columns = [moment(u, 2, 0), moment(u, 0, 2), -moment(u, 1, 0), -moment(u, 0, 1)]
    columns += [moment(u**power, 0, 0) for power in powers]
    return np.column_stack(columns), moment(u, 0, 0, np.diag(since) - plain)
