"""The criteria of an information matrix as objectives, with their quick updates.

The criteria of an information matrix, as objectives.

A design's *score* is its log efficiency, up to a constant. For every criterion exp(score) is
concave, increasing and homogeneous in the information, so it lies below its tangent planes, and
those pass through the origin. That gives both the screen on swaps and the efficiency bound.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.rank import NOISE, Spectrum
from ...solvers.runtime.compilation import compiled
from .criterion import Criterion, Goal, Summary, exact_score, pool
from .objective import NO_SITE, Objective, Screen


@compiled(error_model="numpy", fastmath={"reassoc", "contract"})
def factorise(
    total: Floats,
    rows: Floats,
    moves: Indices,
    signs: Floats,
    first: int,
    p: int,
    last: int,
    floors: Floats,
    work: Floats,
    log_dets: Floats,
    inverses: Floats,
) -> None:
    """Factorise ``total + Σ signs[k] * rows[moves[m, k]]`` as L Lᵀ, for each move m and draw.

    From column `first` on, `total` and `rows` hold lower triangles of order `p`, with the draw as
    the fastest axis so that the loops over draws vectorise. A negative entry of `moves` is skipped.
    For the trailing block of L of order `last`, this writes log det(L Lᵀ) to `log_dets` and, unless
    `inverses` is empty, L⁻¹ to its lower triangles. Round-off cannot take a pivot below `floors`.
    """
    draws = floors.shape[0]
    width = work.shape[0]
    # Unsigned positions spare the check for negative indices, which would stop vectorisation.
    count = np.uint64(draws)
    for m in range(moves.shape[0]):
        for e in range(np.uint64(width)):
            work[e] = total[np.uint64(first) + e]
        for k in range(moves.shape[1]):
            site = moves[m, k]
            sign = signs[k]
            if site >= 0:
                for e in range(np.uint64(width)):
                    work[e] += sign * rows[site, np.uint64(first) + e]
        # In place, the diagonal holding reciprocals.
        for i in range(p):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                other = j * (j + 1) // 2
                at = np.uint64((row + j) * draws)
                pivot = np.uint64((other + j) * draws)
                if draws == 1:
                    rest = work[at]
                    for k in range(np.uint64(j)):
                        rest -= work[np.uint64(row) + k] * work[np.uint64(other) + k]
                    work[at] = rest
                else:
                    for k in range(j):
                        a, b = np.uint64((row + k) * draws), np.uint64((other + k) * draws)
                        for d in range(count):
                            work[at + d] -= work[a + d] * work[b + d]
                if j < i:
                    for d in range(count):
                        work[at + d] *= work[pivot + d]
                else:
                    for d in range(count):
                        square = work[at + d]
                        work[at + d] = 1 / math.sqrt(square if square > floors[d] else floors[d])
        skip = p - last
        for d in range(draws):
            product = 1.0
            logarithm = 0.0
            for i in range(skip, p):
                product *= work[(i * (i + 3) // 2) * draws + d]
                if product > 1e100 or product < 1e-100:
                    product, logarithm = 1.0, logarithm + math.log(product)
            log_dets[m, d] = -2 * (logarithm + math.log(product))
            if inverses.shape[0] == 0:
                continue
            for i in range(last):
                row = (skip + i) * (skip + i + 1) // 2 + skip
                reciprocal = work[(row + i) * draws + d]
                inverses[m, d, i, i] = reciprocal
                for j in range(i):
                    rest = 0.0
                    for k in range(j, i):
                        rest -= work[(row + k) * draws + d] * inverses[m, d, k, j]
                    inverses[m, d, i, j] = rest * reciprocal


_STAY = np.full((1, 1), NO_SITE, np.intp)


@cache
def triangle(p: int) -> tuple[Indices, Indices, Floats, Indices]:
    """Rows, columns and multiplicities of a packed lower triangle, and the way back to a square."""
    row, column = np.tril_indices(p)
    square = np.empty((p, p), np.intp)
    square[row, column] = square[column, row] = np.arange(len(row))
    return row, column, 2.0 - (row == column), square


def typical(goal: Goal, usable: Flags) -> Floats:
    """The information of the prior and of one average candidate, shape (draws, p, p)."""
    share = usable / max(usable.sum(), 1)
    alone = goal.information.alone
    return alone.prior + np.einsum("c,dcij->dij", share, alone.matrices)


class Expansion(NamedTuple):
    """A term near one design, draw by draw.

    With B = frame · A · frameᵀ for a candidate's information A, the loss falls at the rate
    Σ weights · diag(B). `losses` are smoothed where the criterion has corners. `floors` are such
    that the true loss of any information M is at least floors − log ⟨gradient, M⟩.
    """

    losses: Floats
    floors: Floats
    frame: Floats
    weights: Floats
    power: float
    ratios: Floats
    directions: Floats | None = None


@dataclass(frozen=True, eq=False)
class Term:
    """A goal in coordinates where the typical information is I and the targets come last."""

    summary: Summary
    share: float
    columns: slice
    transform: Floats
    targets: Floats
    offsets: Floats
    ridge: Floats
    base: Floats

    @classmethod
    def of(cls, goal: Goal, usable: Flags, first: int) -> "Term":
        spectrum = Spectrum.of(typical(goal, usable))
        draws, p, _ = goal.targets.shape
        targets = spectrum.root.swapaxes(1, 2) @ goal.targets
        if goal.summary == "trace" and targets.shape[2] > p:
            targets = np.linalg.qr(targets.swapaxes(1, 2)).R.swapaxes(1, 2)
        rotation, targets = np.linalg.qr(targets, mode="complete")
        rotation = rotation[:, :, ::-1]
        targets = targets[:, : targets.shape[2]][:, ::-1]
        transform = spectrum.root @ rotation
        if goal.summary == "determinant":
            offsets = 2 * np.log(np.abs(np.einsum("dii->di", targets[:, ::-1]))).mean(axis=1)
        else:
            size = np.abs(targets).max(axis=(1, 2))
            targets = targets / size[:, None, None]
            offsets = 2 * np.log(size)
        # The ridge ranks singular designs, and covers the round-off that whitening magnifies. It
        # only adds information, so bounds on the best score stay true. Directions that no
        # candidate informs, and so no target needs, are treated as known.
        ridge = NOISE + 2e-16 / np.where(spectrum.kept, spectrum.values, 1).min(axis=1)
        padding = rotation.swapaxes(1, 2) @ (rotation * ~spectrum.kept[:, :, None])
        base = transform.swapaxes(1, 2) @ goal.information.prior @ transform + padding
        row, column, _, _ = triangle(p)
        base = (base + ridge[:, None, None] * np.eye(p))[:, row, column].T.ravel()
        columns = slice(first, first + len(row) * draws)
        return cls(goal.summary, goal.share, columns, transform, targets, offsets, ridge, base)

    def whiten(self, matrices: Floats, out: Floats) -> None:
        """Write each candidate's packed information into its row of `out`, a block at a time."""
        draws, candidates, p, _ = matrices.shape
        row, column, _, _ = triangle(p)
        left = self.transform.swapaxes(1, 2)
        block = max(1, 2**18 // (draws * p * p))
        # One large product beats many tiny ones while the Kronecker product is small.
        both = None
        if p <= 10:
            both = np.einsum("dak,dbk->dabk", self.transform[..., row], self.transform[..., column])
            both = both.reshape(draws, p * p, -1)
        for start in range(0, candidates, block):
            part = matrices[:, start : start + block]
            if both is None:
                packed = (left[:, None] @ part @ self.transform[:, None])[..., row, column]
            else:
                packed = part.reshape(draws, -1, p * p) @ both
            flat = packed.transpose(1, 2, 0).reshape(part.shape[1], -1)
            out[start : start + block, self.columns] = flat

    def _factorise(
        self, total: Floats, rows: Floats, moves: Indices, signs: Floats, last: int, invert: bool
    ) -> tuple[Floats, Floats]:
        draws, p, _ = self.transform.shape
        log_dets = np.empty((len(moves), draws))
        inverses = np.zeros((len(moves) * invert, draws, last, last))
        first = self.columns.start
        work = np.empty(len(self.base))
        factorise(total, rows, moves, signs, first, p, last, self.ridge, work, log_dets, inverses)
        return log_dets, inverses

    def losses(
        self, total: Floats, rows: Floats, moves: Indices, signs: Floats, sharpness: float = np.inf
    ) -> Floats:
        """The loss after each move, shape (moves, draws)."""
        last = self.targets.shape[1]
        invert = self.summary != "determinant" and last > 1
        log_dets, inverses = self._factorise(total, rows, moves, signs, last, invert)
        if self.summary == "determinant":
            return self.offsets - log_dets / last
        if last == 1:
            inverses = np.exp(-log_dets / 2)[..., None, None]
        roots = inverses @ self.targets
        if self.summary == "trace":
            return self.offsets + np.log(np.einsum("mdij,mdij->md", roots, roots))
        if self.summary == "eigenvalue":
            variances = np.linalg.eigvalsh(roots @ roots.swapaxes(2, 3))
        else:
            variances = np.einsum("mdij,mdij->mdj", roots, roots)
        if sharpness == np.inf:
            return self.offsets + np.log(variances.max(axis=2))
        return self.offsets + pool(np.log(variances.clip(1e-300)), sharpness)

    def expand(self, total: Floats, rows: Floats, sharpness: float) -> Expansion:
        """The term near `total`, a maximum being replaced by a mean of power `sharpness`."""
        draws, p, _ = self.transform.shape
        last = self.targets.shape[1]
        frame = self._factorise(total, rows, _STAY, np.zeros(1), p, True)[1][0]
        weights = np.zeros((draws, p))
        ratios = np.zeros((draws, p))
        if self.summary == "determinant":
            weights[:, -last:] = 1 / last
            losses = self.offsets + 2 * np.log(np.einsum("dii->di", frame)[:, -last:]).mean(axis=1)
            return Expansion(losses, losses, frame, weights, 0.0, ratios)
        roots = frame[:, -last:, -last:] @ self.targets
        power = 1.0 if self.summary == "trace" else sharpness
        if self.summary == "largest":
            variances = (roots**2).sum(axis=1).clip(1e-300)
            shares = soft_shares(np.log(variances), power)
            units = roots / np.sqrt(variances)[:, None]
            values, vectors = np.linalg.eigh((units * shares[:, None]) @ units.swapaxes(1, 2))
            weights[:, -last:] = values.clip(0)
            ratios = shares
            directions = vectors.swapaxes(1, 2) @ units
        else:
            variances, vectors = np.linalg.eigh(roots @ roots.swapaxes(1, 2))
            variances = variances.clip(1e-300)
            directions = None
            weights[:, -last:] = shares = soft_shares(np.log(variances), power)
            ratios[:, -last:] = variances / variances[:, -1:]
        frame[:, -last:] = vectors.swapaxes(1, 2) @ frame[:, -last:]
        if self.summary == "trace":
            losses = floors = self.offsets + np.log(variances.sum(axis=1))
        else:
            # The largest variance is at least any mixture of them; this one has our gradient.
            losses = self.offsets + pool(np.log(variances), power)
            floors = self.offsets - np.log((shares / variances).sum(axis=1))
        return Expansion(losses, floors, frame, weights, power, ratios, directions)

    def gradient(self, near: Expansion) -> Floats:
        """How fast each draw's loss falls with each packed entry, shape (entries, draws)."""
        row, column, twice, _ = triangle(near.frame.shape[1])
        matrix = near.frame.swapaxes(1, 2) @ (near.frame * near.weights[:, :, None])
        return (matrix[:, row, column] * twice).T

    def curvature(self, near: Expansion, rows: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """The Hessian of Σ shares · losses in the weights of `rows`, and each draw's slopes."""
        draws, p, _ = near.frame.shape
        row, column, twice, square = triangle(p)
        packed = rows[:, self.columns].reshape(len(rows), -1, draws).transpose(2, 0, 1)
        if p <= 10:
            both = near.frame[:, row][:, :, row] * near.frame[:, column][:, :, column]
            both += near.frame[:, row][:, :, column] * near.frame[:, column][:, :, row]
            turned = packed @ (both * (twice / 2)).swapaxes(1, 2)
        else:
            frame = near.frame[:, None]
            turned = (frame @ packed[..., square] @ frame.swapaxes(2, 3))[..., row, column]
        slopes = np.einsum("dmk,dk->md", turned[..., row == column], near.weights)
        factors = np.sqrt(_coefficients(near) * twice * shares[:, None])
        features = (turned * factors[:, None]).transpose(1, 0, 2).reshape(len(rows), -1)
        hessian = features @ features.T
        if near.directions is not None:
            units = np.zeros((draws, p, near.directions.shape[2]))
            units[:, -near.directions.shape[1] :] = near.directions
            outer = units[:, row] * units[:, column] * twice[:, None]
            outer -= outer @ near.ratios[:, :, None]
            spread = (outer * near.ratios[:, None]) @ outer.swapaxes(1, 2)
            pushed = turned @ (spread * ((near.power - 1) * shares)[:, None, None])
            hessian += np.tensordot(pushed, turned, ([0, 2], [0, 2])) - (slopes * shares) @ slopes.T
        elif near.power:
            hessian -= near.power * (slopes * shares) @ slopes.T
        return hessian, slopes


def _coefficients(near: Expansion) -> Floats:
    """The Hessian's weight on each entry of B: divided differences of λ^(q+1), for Kiefer's Φq."""
    row, column, _, _ = triangle(near.frame.shape[1])
    a, b = near.weights[:, row], near.weights[:, column]
    if near.directions is not None or near.power == 1:
        return a + b
    if near.power == 0:
        return np.maximum(a, b)
    x, y = near.ratios[:, row], near.ratios[:, column]
    close = np.abs(x - y) * near.power <= 1e-6 * np.maximum(x, y)
    return np.where(close, (near.power + 1) * (a + b) / 2, (a * x - b * y) / (x - y + close))


def soft_shares(losses: Floats, power: float) -> Floats:
    """The derivative of `pool` with respect to each loss."""
    shares = np.exp(power * (losses - losses.max(axis=-1, keepdims=True)))
    return shares / shares.sum(axis=-1, keepdims=True)


# The power of the mean that rounds a criterion's corners for a screen; it is then nearly a maximum.
SCREEN_SHARPNESS = 1e3


class Tangent(NamedTuple):
    """No information `total` scores more than ``level + log(gradient @ total)``."""

    level: float
    gradient: Floats
    smooth_score: float
    expansions: list[Expansion]
    shares: Floats
    power: float


@dataclass(frozen=True, eq=False)
class MatrixObjective(Objective):
    """A criterion of a design's information, which is packed into a vector like `base`.

    `origins` are the candidates' positions in the goals' information, and `rows` their own packed
    information, where a design's is a sum of these.
    """

    criterion: Criterion
    goals: list[Goal]
    terms: list[Term]
    base: Floats
    rows: Floats
    origins: Indices
    usable: Flags

    monotone = True

    def __post_init__(self) -> None:
        clusters = self.terms[0].transform.shape[1]
        vars(self).update(candidates=len(self.origins), clusters=clusters, move_work=self._work())

    def _work(self) -> float:
        return 0.05 + 0.005 * len(self.base)

    @classmethod
    def of(cls, criterion: Criterion, goals: list[Goal], usable: Flags) -> Self:
        """The objective for goals that the `usable` candidates can estimate."""
        terms: list[Term] = []
        for goal in goals:
            terms.append(Term.of(goal, usable, terms[-1].columns.stop if terms else 0))
        base = np.concatenate([term.base for term in terms])
        rows = np.empty((0, len(base)))
        return cls(criterion, goals, terms, base, rows, np.arange(len(usable)), usable)

    def at_draw(self, draw: int) -> Self:
        """The local objective of one draw."""
        goals = [
            goal._replace(information=goal.information.at_draw(draw), targets=goal.targets[[draw]])
            for goal in self.goals
        ]
        local = replace(self.criterion, maximin=False, local_optima=None)
        return self.of(local, goals, self.usable)

    def exact(self, design: Indices) -> float:
        """The score by the slow route, from the information as given; -inf if singular."""
        origins = self.origins[np.asarray(design, np.intp)].ravel()
        return exact_score(self.criterion, self.goals, origins)

    @abstractmethod
    def screen(self, design: Indices) -> Screen:
        """The tangent plane at a design."""

    def score_at(self, total: Floats, sharpness: float = np.inf) -> float:
        """The score of some packed information; finite even if that is singular, but very low."""
        return float(self._after(total, self.rows, _STAY, np.zeros(1), sharpness)[0])

    def _after(
        self, total: Floats, rows: Floats, moves: Indices, signs: Floats, sharpness: float = np.inf
    ) -> Floats:
        scores = np.empty(len(moves))
        block = 1 + 2**20 // self.terms[0].targets.size
        power = min(self.criterion.pooling, sharpness)
        for start in range(0, len(moves), block):
            part = moves[start : start + block]
            losses = self._optima
            for term in self.terms:
                losses = losses + term.share * term.losses(total, rows, part, signs, sharpness)
            scores[start : start + block] = -pool(losses, power)
        return scores

    @cached_property
    def _optima(self) -> Floats:
        optima = self.criterion.local_optima
        return np.zeros(1) if optima is None else optima

    def tangent(self, total: Floats, sharpness: float) -> Tangent:
        """The tangent plane at `total`, with corners rounded by a mean of power `sharpness`."""
        expansions = [term.expand(total, self.rows, sharpness) for term in self.terms]
        losses = floors = self._optima
        for term, near in zip(self.terms, expansions, strict=True):
            losses = losses + term.share * near.losses
            floors = floors + term.share * near.floors
        power = min(self.criterion.pooling, sharpness)
        shares = soft_shares(losses, power)
        # A geometric mean, a harmonic mean (by Cauchy-Schwarz) and a minimum of the draws'
        # efficiencies each lie below a multiple of the mixture with these shares.
        top = floors.max()
        if self.criterion.pooling == 0:
            level = -floors.mean()
        elif self.criterion.pooling == 1:
            level = -top - 2 * np.log(np.sqrt(shares * np.exp(floors - top) / len(shares)).sum())
        else:
            level = -top - np.log(shares @ np.exp(floors - top))
        pairs = zip(self.terms, expansions, strict=True)
        gradient = np.concatenate([(t.gradient(n) * (t.share * shares)).ravel() for t, n in pairs])
        smooth = -float(pool(losses, power))
        return Tangent(float(level), gradient, smooth, expansions, shares, power)


@dataclass(frozen=True, eq=False)
class SummedObjective(MatrixObjective):
    """For independent observations: a design's `total` is `base` plus its sites' `rows`."""

    screens_well = True

    @classmethod
    def of(cls, criterion: Criterion, goals: list[Goal], usable: Flags) -> Self:
        bare = super().of(criterion, goals, usable)
        rows = np.empty((len(usable), len(bare.base)))
        for goal, term in zip(goals, bare.terms, strict=True):
            term.whiten(goal.information.matrices, rows)
        return replace(bare, rows=rows)

    @property
    def has_corners(self) -> bool:
        """Whether the score takes a maximum, and so must be smoothed for Newton's method."""
        summaries = {term.summary for term in self.terms}
        return self.criterion.maximin or bool(summaries & {"eigenvalue", "largest"})

    def take(self, candidates: Indices) -> Self:
        return replace(self, rows=self.rows[candidates], origins=self.origins[candidates])

    def pooled(self, groups: Indices) -> Self:
        """One candidate for each row of `groups`, which surveys all the candidates in that row."""
        origins = self.origins[groups].reshape(len(groups), -1)
        return replace(self, rows=self.rows[groups].sum(axis=1), origins=origins)

    def total(self, design: ArrayLike) -> Floats:
        """A design's packed information."""
        return self.base + self.rows.take(np.asarray(design, np.intp), axis=0).sum(axis=0)

    def score(self, design: Indices) -> float:
        return self.score_at(self.total(design))

    def scores(self, design: Indices, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        moves = np.empty((len(added), 2), np.intp)
        moves[:, 0] = removed
        moves[:, 1] = added
        return self._after(self.total(design), self.rows, moves, np.array([-1.0, copies]))

    def scores_of(self, designs: ArrayLike, total: Floats | None = None) -> Floats:
        """The score of each row of `designs`, padded with -1, added to `total` or to `base`."""
        moves = np.ascontiguousarray(designs, np.intp)
        start = self.base if total is None else total
        return self._after(start, self.rows, moves, np.ones(moves.shape[1]))

    def screen(self, design: Indices) -> Screen:
        tangent = self.tangent(self.total(design), SCREEN_SHARPNESS)
        return Screen(tangent.level, self.rows @ tangent.gradient)

    def curvature(self, tangent: Tangent) -> Floats:
        """Minus the Hessian of the smooth score in the candidates' weights."""
        parts = [
            term.curvature(near, self.rows, term.share * tangent.shares)
            for term, near in zip(self.terms, tangent.expansions, strict=True)
        ]
        hessian = parts[0][0] if len(parts) == 1 else parts[0][0] + parts[1][0]
        if tangent.power and len(tangent.shares) > 1:
            slopes = sum(t.share * part[1] for t, part in zip(self.terms, parts, strict=True))
            spread = slopes - (slopes @ tangent.shares)[:, None]
            hessian += tangent.power * (spread * tangent.shares) @ spread.T
        return hessian
