"""Stable puffs on the plane: their law, their drift and their integrals over polygons.

Compiled densities of drifting stable puffs, and their integrals over polygons.

A `plume` is (x, y, vx, vy, σ, α, loss rate). At age a its puff is centred at (x, y) + a·v, has the
width σ·(a/2)^(1/α), and has shrunk by exp(−rate·a). `ages` has the rows age and weight, and the
density is the weighted sum of those puffs. A score is the gradient of the log density, by the
logarithm of the amount released and then by the plume's seven numbers.
"""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..grid import Floats
from ..runtime.compilation import compiled
from ..runtime.errors import SolverError

# The table's knots, in the logarithm of the distance from the centre.
FIRST = -12.0
SPACING = 0.01
_KNOTS = 3400
_NEAR = 1200
_STRIDE = 5
_ANGLE = np.pi / 8
_LOWEST = -32.0
_MIXING_NODES = 740


def stable_steps(alpha: float, count: int, generator: np.random.Generator) -> Floats:
    """Random steps, of shape (count, 2): Gaussian ones, stretched by Kanter's one-sided law."""
    steps = np.sqrt(2) * generator.standard_normal((count, 2))
    if alpha == 2:
        return steps
    half = alpha / 2
    angle = np.pi * (1 - generator.random(count))
    ratio = np.sin((1 - half) * angle) / generator.standard_exponential(count)
    stretch = np.sin(half * angle) / np.sin(angle) ** (1 / half) * ratio ** (1 / half - 1)
    return steps * np.sqrt(stretch)[:, None]


@lru_cache(maxsize=64)
def core_width(alpha: float) -> float:
    """The width of the density's peak, from its curvature; 1 for α = 2."""
    return float(np.sqrt(special.gamma(2 / alpha) / special.gamma(4 / alpha)))


@cache
def _weights() -> NDArray:
    z = np.exp(_LOWEST + _STRIDE * SPACING * np.arange(_MIXING_NODES) + 1j * _ANGLE)
    return _STRIDE * SPACING * z**2 * special.hankel1(0, z) / (2 * np.pi)


@lru_cache(maxsize=64)
def stable_table(alpha: float) -> Floats:
    """Cubic pieces of log density, and of its slope by α, of shape (pieces, 2, 4); none for α = 2.

    The Hankel transform is taken along a ray, as in `radial.along_ray`. With knots and nodes on one
    logarithmic lattice it is a discrete correlation, quick enough to repeat while α is fitted.
    """
    from scipy.interpolate import CubicSpline

    if alpha == 2:
        return np.zeros((0, 2, 4))
    knots = FIRST + SPACING * np.arange(_KNOTS)
    lattice = np.arange(_KNOTS + _STRIDE * (_MIXING_NODES - 1))
    log = _LOWEST - knots[-1] + SPACING * lattice + 1j * _ANGLE
    power = np.exp(alpha * log)
    spectrum = np.exp(-power) * (power.real < 200)

    def transform(samples: NDArray) -> Floats:
        table = np.empty(_KNOTS)
        for phase in range(_STRIDE):
            part = samples[phase::_STRIDE]
            table[phase::_STRIDE] = np.real(np.correlate(part, _weights().conj(), "valid"))
        return table[::-1] * np.exp(-2 * knots)

    # Far out, the spectrum less its constant has the same transform and does not cancel.
    density = np.r_[transform(spectrum)[:_NEAR], transform(np.expm1(-power))[_NEAR:]]
    slope = transform(-power * log * spectrum) / density
    pieces = CubicSpline(knots, np.column_stack([np.log(density), slope])).c
    return np.ascontiguousarray(pieces.transpose(1, 2, 0))


MOST_CELLS = 20_000
_MOST_PANELS = 1000
_NODES, _WEIGHTS = special.roots_sh_legendre(8)
_AGE_NODES, _AGE_WEIGHTS = special.roots_sh_legendre(6)
# A panel of quadrature spans at most this many widths of a puff's peak.
_SPAN = 3.0
# The corners of a quadrilateral's two halves, cut across its first side, in terms of its own.
_HALVES = np.eye(4)[[[0, 0], [0, 1], [2, 3], [3, 3], [0, 1], [1, 1], [2, 2], [2, 3]]].mean(axis=1)


def ages_between(plume: Floats, first: float, last: float) -> Floats:
    """A quadrature over age, with panels that resolve each puff's growth, drift and loss."""
    speed = math.hypot(*plume[2:4])
    (sigma, alpha, rate) = plume[4:]
    last = min(last, first + 40 / rate)
    reach = _SPAN * core_width(alpha) * sigma
    edges = [first] if first else [0.0, 1e-5 * min(last, 1 / rate)]
    while (age := edges[-1]) < last:
        crossing = reach * (age / 2) ** (1 / alpha) / speed if speed else math.inf
        edges.append(min(last, age + min(age, crossing, 3 / rate)))
        if len(edges) > _MOST_PANELS:
            raise SolverError(
                "the trail of deposited particles is too narrow beside the drift to integrate; "
                "start the deposition window later than the release"
            )
    widths = np.diff(edges)[:, None]
    nodes = np.array(edges)[:-1, None] + widths * _AGE_NODES
    return np.array([nodes.ravel(), (widths * _AGE_WEIGHTS).ravel()])


def log_density(xy: Floats, plume: Floats, ages: Floats, table: Floats) -> tuple[Floats, Floats]:
    """The log density at each point, and its score, of shape (points, 8)."""
    stretch = np.log(ages[0] / 2) / plume[5]
    inverse = np.exp(-2 * stretch) / plume[4] ** 2
    sizes = np.log(ages[1] * inverse) - plume[6] * ages[0]
    logs = np.empty(len(xy))
    scores = np.zeros((len(xy), 8))
    puffs = np.array([ages[0], stretch, inverse, sizes])
    _sum_puffs(np.ascontiguousarray(xy), plume, puffs, table, logs, scores)
    return logs, scores


@compiled(error_model="numpy")
def _sum_puffs(
    xy: Floats, plume: Floats, puffs: Floats, table: Floats, logs: Floats, scores: Floats
) -> None:
    x0 = plume[0]
    y0 = plume[1]
    vx = plume[2]
    vy = plume[3]
    sigma = plume[4]
    alpha = plume[5]
    ages = puffs[0]
    stretch = puffs[1]
    inverse = puffs[2]
    sizes = puffs[3]
    for i in range(len(xy)):
        top = -np.inf
        score = scores[i]
        for j in range(len(ages) - 1, -1, -1):
            age = ages[j]
            dx, dy = xy[i, 0] - x0 - vx * age, xy[i, 1] - y0 - vy * age
            square = (dx * dx + dy * dy) * inverse[j] + 1e-200
            if len(table):
                at = (math.log(square) / 2 - FIRST) / SPACING
                piece = min(int(max(at, 0.0)), len(table) - 1)
                beyond = max(at - len(table), 0.0) * SPACING  # where the tail is a plain power
                w = max(at - piece, 0.0) * SPACING - beyond
                c = table[piece]
                log = ((c[0, 0] * w + c[0, 1]) * w + c[0, 2]) * w + c[0, 3] - (2 + alpha) * beyond
                by_alpha = ((c[1, 0] * w + c[1, 1]) * w + c[1, 2]) * w + c[1, 3] - beyond
                slope = (3 * c[0, 0] * w + 2 * c[0, 1]) * w + c[0, 2] if at > 0 else 0.0
            else:
                log = -square / 4 - math.log(4 * np.pi)
                slope = -square / 2
                by_alpha = 0.0
            log += sizes[j]
            if log < top - 40:
                continue
            share = 1.0
            if log <= top:
                share = math.exp(log - top)
            else:  # keep the sum in units of its largest term, so that no tail underflows
                shrink = math.exp(top - log)
                top = log
                for k in range(8):
                    score[k] *= shrink
            pull = -share * slope * inverse[j] / square
            widen = -share * (2 + slope)
            score[0] += share
            score[1] += pull * dx
            score[2] += pull * dy
            score[3] += pull * dx * age
            score[4] += pull * dy * age
            score[5] += widen / sigma
            score[6] += share * by_alpha - widen * stretch[j] / alpha
            score[7] -= share * age
        total = score[0]
        logs[i] = top + math.log(total)
        for k in range(8):
            score[k] /= total


@compiled()
def _too_wide(cells: Floats, x: Floats, y: Floats, widths: Floats) -> np.ndarray:
    """The longest side of each cell that is too wide for the puffs at (x, y); else −1."""
    sides = np.empty(len(cells), np.intp)
    for i in range(len(cells)):
        q = cells[i]
        length = 0.0
        radius = 0.0
        longest = 0
        cx = (q[0, 0] + q[1, 0] + q[2, 0] + q[3, 0]) / 4
        cy = (q[0, 1] + q[1, 1] + q[2, 1] + q[3, 1]) / 4
        for k in range(4):
            radius = max(radius, math.hypot(q[k, 0] - cx, q[k, 1] - cy))
            side = math.hypot(q[k, 0] - q[(k + 1) % 4, 0], q[k, 1] - q[(k + 1) % 4, 1])
            if side > length:
                length = side
                longest = k
        sides[i] = -1
        for j in range(len(widths)):
            gap = math.hypot(x[j] - cx, y[j] - cy) - radius
            # The oldest puff makes the outer tail, which may fall as steeply as a Gaussian's.
            steep = j == len(widths) - 1 and gap < 4 * widths[j]
            if length > widths[j] and (steep or length > gap):
                sides[i] = longest
                break
    return sides


def cells_of(quads: Floats, plume: Floats, ages: Floats) -> Floats:
    """The quadrilaterals (n, 4, 2), halved until each is small beside the puffs near it."""
    widths = _SPAN * core_width(plume[5]) * plume[4] * (ages[0] / 2) ** (1 / plume[5])
    x, y = plume[0] + plume[2] * ages[0], plume[1] + plume[3] * ages[0]
    done = []
    most = MOST_CELLS + len(quads)
    while (wide := (side := _too_wide(quads, x, y, widths)) >= 0).any():
        done.append(quads[~wide])
        turned = quads[np.flatnonzero(wide)[:, None], (side[wide, None] + np.arange(4)) % 4]
        quads = (_HALVES @ turned).reshape(-1, 4, 2)
        if len(quads) + sum(map(len, done)) > most:
            raise SolverError("the cloud of particles is too narrow beside a window to integrate")
    return np.concatenate([*done, quads])


@compiled()
def points_in(cells: Floats, which: np.ndarray, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The points at the shares `a` and `b` across the cells `which`, and the map's Jacobian."""
    xy = np.empty((len(which), 2))
    areas = np.empty(len(which))
    along = np.empty(2)
    across = np.empty(2)
    for i in range(len(which)):
        q = cells[which[i]]
        for k in range(2):
            twist = q[0, k] - q[1, k] + q[2, k] - q[3, k]
            along[k] = q[1, k] - q[0, k] + b[i] * twist
            across[k] = q[3, k] - q[0, k] + a[i] * twist
            xy[i, k] = q[0, k] + a[i] * along[k] + b[i] * (q[3, k] - q[0, k])
        areas[i] = abs(along[0] * across[1] - along[1] * across[0])
    return xy, areas


def moments(cells: Floats, plume: Floats, ages: Floats, table: Floats) -> tuple[Floats, Floats]:
    """∫ density·score·scoreᵀ over the cells, and each cell's mass.

    The matrix is the information in the locations. Its first row is the mass and its gradient.
    """
    node = np.arange(64 * len(cells))
    row = node // 8 % 8
    column = node % 8
    xy, areas = points_in(cells, node // 64, _NODES[row], _NODES[column])
    logs, scores = log_density(xy, plume, ages, table)
    shares = np.exp(logs) * areas * _WEIGHTS[row] * _WEIGHTS[column]
    return (scores.T * shares) @ scores, shares.reshape(-1, 64).sum(axis=1)
