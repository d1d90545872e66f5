"""The inner loops of `Kriging`. A group's members come first, and -1 fills it up."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self, cast

import numpy as np
from scipy.sparse import csr_array

from ...models.limits import require_memory
from ...solvers.grid import Floats, Indices
from ...solvers.runtime.compilation import compiled
from .objective import Screen
from .shared import CorrelatedInformation, SandwichInformation, whitened
from .summed import SCREEN_SHARPNESS, MatrixObjective, triangle

_kernel = compiled(error_model="numpy", fastmath={"reassoc", "contract"})


@_kernel
def subtract_outer(matrices: Floats, left: Floats, right: Floats) -> None:
    """``matrices[d] -= outer(left[d], right[d])`` in place, on as many rows as `left` has."""
    for d in range(left.shape[0]):
        for i in range(left.shape[1]):
            factor = left[d, i]
            if factor != 0:
                for j in range(np.uint64(right.shape[1])):
                    matrices[d, i, j] -= factor * right[d, j]


@_kernel
def subtract_within(within: Floats, groups: Indices, left: Floats, right: Floats) -> None:
    """Subtract from each candidate's lower triangle its part of ``outer(left[d], right[d])``."""
    for d in range(within.shape[0]):
        for c in range(groups.shape[0]):
            for a in range(groups.shape[1]):
                if groups[c, a] < 0:
                    break
                for b in range(a + 1):
                    within[d, c, a, b] -= left[d, groups[c, a]] * right[d, groups[c, b]]


@compiled(error_model="numpy", inline="always")
def _whiten(square: Floats, rows: Floats, size: int, width: int, floor: float) -> None:
    """Factorise the lower triangle of `square` as L Lᵀ, and replace `rows` by L⁻¹ rows."""
    for a in range(size):
        for b in range(a + 1):
            rest = square[a, b]
            for k in range(b):
                rest -= square[a, k] * square[b, k]
            square[a, b] = rest * square[b, b] if b < a else 1 / math.sqrt(max(rest, floor))
        for i in range(width):
            rest = rows[a, i]
            for k in range(a):
                rest -= square[a, k] * rows[k, i]
            rows[a, i] = rest * square[a, a]


@_kernel
def changes(
    weights: Floats,
    precision: Floats,
    solved: Floats,
    residuals: Floats,
    within: Floats,
    groups: Indices,
    slots: Indices,
    removed: Indices,
    added: Indices,
    noise: float,
    out: Floats,
) -> None:
    """The change of information in each move, as packed triangles (moves, entries, draws).

    Move m drops the observations in ``slots[removed[m]]`` and then makes those of the candidate
    ``added[m]``, with the variance `noise`; -1 stands for none. Dropping takes zᵀz from the
    information, and gives each observation back uᵀz of its Jacobian and uᵀu of its variance.
    """
    draws, _, p = residuals.shape
    most = groups.shape[1]
    square = np.empty((most, most))
    z = np.empty((most, p + most))
    u = np.empty((most, most))
    r = np.empty((most, p))
    lost = np.empty(out.shape[1])
    for d in range(draws):
        last = -2
        gone = 0
        for m in range(len(removed)):
            if removed[m] != last:
                last = removed[m]
                gone = 0
                while last >= 0 and gone < most and slots[last, gone] >= 0:
                    for b in range(gone + 1):
                        square[gone, b] = precision[d, slots[last, gone], slots[last, b]]
                    for i in range(p):
                        z[gone, i] = solved[d, slots[last, gone], i]
                    for b in range(most):  # The identity, which becomes L⁻¹.
                        z[gone, p + b] = b == gone
                    gone += 1
                _whiten(square, z, gone, p + gone, 1e-300)
                for i in range(p):
                    for j in range(i + 1):
                        total = 0.0
                        for k in range(gone):
                            total += z[k, i] * z[k, j]
                        lost[i * (i + 1) // 2 + j] = total
            new = added[m]
            size = 0
            while new >= 0 and size < most and groups[new, size] >= 0:
                at = groups[new, size]
                for k in range(gone):
                    total = 0.0
                    for b in range(k + 1):
                        total += z[k, p + b] * weights[d, slots[last, b], at]
                    u[size, k] = total
                for i in range(p):
                    total = residuals[d, at, i]
                    for k in range(gone):
                        total += u[size, k] * z[k, i]
                    r[size, i] = total
                for b in range(size + 1):
                    total = within[d, new, size, b]
                    for k in range(gone):
                        total += u[size, k] * u[b, k]
                    square[size, b] = total
                square[size, size] += noise
                size += 1
            _whiten(square, r, size, p, noise)
            entry = 0
            for i in range(p):
                for j in range(i + 1):
                    total = -lost[entry]
                    for k in range(size):
                        total += r[k, i] * r[k, j]
                    out[m, entry, d] = total
                    entry += 1


# Rows of the covariance are kept, up to this many numbers.
_KEPT = 2e7


class Kriging:
    """The state of one search. Each observation of the design has a slot; a free slot holds zeros.

    With S the design's observations, K the shared covariance and J the Jacobians:

    - `precision` is Q = (K_SS + I)⁻¹, `solved` is Q J_S and `total` is J_Sᵀ Q J_S;
    - `weights` is Q K_S·, which predicts each observation from the design;
    - `residuals` and `within` are what that leaves of J, and of K within each candidate.

    The parameters are in the coordinates of `transform`, of shape (draws, p, p).
    """

    def __init__(self, information: CorrelatedInformation, transform: Floats) -> None:
        self.information = information
        groups = information.groups
        self.observations = np.unique(groups[groups >= 0])
        self.groups = np.where(groups >= 0, np.searchsorted(self.observations, groups), -1)
        self.jacobians = information.jacobians[:, self.observations] @ transform
        self.sizes = (groups >= 0).sum(axis=1)
        self.work = 0.0
        self._rows: dict[int, Floats] = {}
        self._afresh(np.zeros(0, np.intp))

    def _covariances(self, rows: list[int]) -> list[Floats]:
        """The rows of K for these observations, each of shape (draws, observations)."""
        if len(self._rows) * self.jacobians[..., 0].size > _KEPT:
            self._rows.clear()
        if new := sorted(set(rows) - self._rows.keys()):
            block = self.information.field.between(self.observations[new], self.observations)
            self._rows.update(zip(new, block.swapaxes(0, 1), strict=True))
            self.work += 100 + 0.02 * block.size
        return [self._rows[row] for row in rows]

    def _afresh(self, design: Indices) -> None:
        rows = self.groups[design][self.groups[design] >= 0]
        (draws, count, p) = self.jacobians.shape
        used = len(rows)
        room = used + used // 4 + 8 * self.groups.shape[1]
        require_memory(40.0 * draws * room * (room + count), "the search among correlated sites")
        across = np.zeros((draws, 0, count))
        if used:
            across = np.stack(self._covariances(rows.tolist()), axis=1)
        identity = np.broadcast_to(np.eye(used), (draws, used, used))
        inverse = whitened(across[:, :, rows], np.ones(used), identity)
        explained = inverse @ across
        seen = inverse @ self.jacobians[:, rows]
        self.weights = np.zeros((draws, room, count))
        self.solved = np.zeros((draws, room, p))
        self.precision = np.zeros((draws, room, room))
        self.weights[:, :used] = inverse.swapaxes(1, 2) @ explained
        self.solved[:, :used] = inverse.swapaxes(1, 2) @ seen
        self.precision[:, :used, :used] = inverse.swapaxes(1, 2) @ inverse
        self.total = seen.swapaxes(1, 2) @ seen
        self.residuals = self.jacobians - explained.swapaxes(1, 2) @ seen
        self.within = self.information.within.copy()
        for row in explained.swapaxes(0, 1):
            subtract_within(self.within, self.groups, *[np.ascontiguousarray(row)] * 2)
        # The observation in each slot in use so far, and the slots of each copy of each site.
        self.holds = rows
        self.free = []
        self.slots: dict[int, list[list[int]]] = {}
        ends = np.cumsum(self.sizes[design]).tolist()
        for site, end in zip(design.tolist(), ends, strict=True):
            self.slots.setdefault(site, []).append(list(range(end - self.sizes[site], end)))
        self.design = design
        self._updates = 0
        self.work += 300 + used * (2e-4 * draws * used * count + 5e-4 * self.within.size)

    def move_to(self, design: Indices) -> None:
        """Take up this sorted design, by updates if it is near the present one."""
        if np.array_equal(design, self.design):
            return
        wanted = Counter(design.tolist())
        present = Counter(self.design.tolist())
        gone = list((present - wanted).elements())
        new = list((wanted - present).elements())
        steps = self.sizes[gone + new].sum()
        used = self.sizes[design].sum()
        # Starting afresh also keeps the updates' round-off from building up.
        stale = self._updates + steps > 100 + 2 * used
        if stale or steps > 8 + used / 3 or used > len(self.precision[0]):
            return self._afresh(design)
        for site in gone:
            for slot in self.slots[site].pop():
                self._drop(slot)
        for site in new:
            rows = self.groups[site, : self.sizes[site]].tolist()
            slots = list(map(self._make, rows, self._covariances(rows)))
            self.slots.setdefault(site, []).append(slots)
        self.design = design
        self._updates = self._updates + steps
        draws, count, _ = self.jacobians.shape
        self.work += steps * (50 + 7e-4 * (draws * used * (count + used) + self.within.size))

    def _make(self, row: int, covariances: Floats) -> int:
        used = len(self.holds)
        left = covariances - (covariances[:, None, self.holds] @ self.weights[:, :used])[:, 0]
        variance = 1 + left[:, row, None].clip(0)
        slot = self.free.pop() if self.free else used
        if slot == used:
            self.holds = np.append(self.holds, row)
        self.holds[slot] = row
        contrast = -self.weights[:, : len(self.holds), row]
        contrast[:, slot] = 1
        self._update(contrast, left, self.residuals[:, row].copy(), 1 / variance)
        return slot

    def _drop(self, slot: int) -> None:
        contrast = self.precision[:, slot, : len(self.holds)].copy()
        left = self.weights[:, slot].copy()
        residual = self.solved[:, slot].copy()
        self._update(contrast, left, residual, -1 / contrast[:, slot, None])
        self.weights[:, slot] = self.solved[:, slot] = 0
        self.precision[:, slot] = self.precision[:, :, slot] = 0
        self.free.append(slot)

    def _update(self, contrast: Floats, left: Floats, residual: Floats, factor: Floats) -> None:
        """Add factor · contrast contrastᵀ to Q. The contrast's K is `left` and its J `residual`."""
        step = -factor * contrast
        share = factor * left
        subtract_outer(self.precision, step, contrast)
        subtract_outer(self.weights, step, left)
        subtract_outer(self.solved, step, residual)
        subtract_outer(self.total, -factor * residual, residual)
        subtract_outer(self.residuals, share, residual)
        subtract_within(self.within, self.groups, share, left)

    def changes(self, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        """The change of information in each move, packed; -1 is no site."""
        draws, _, p = self.jacobians.shape
        first = np.diff(removed, prepend=-2) != 0
        slots = np.full((np.count_nonzero(first), self.groups.shape[1]), -1, np.intp)
        for run, site in enumerate(removed[first].tolist()):
            if site >= 0:
                slots[run, : self.sizes[site]] = self.slots[site][-1]
        out = np.empty((len(added), p * (p + 1) // 2, draws))
        state = self.weights, self.precision, self.solved, self.residuals, self.within
        changes(*state, self.groups, slots, np.cumsum(first) - 1, added, 1 / copies, out)
        return out.reshape(len(added), -1)

    def slopes(self, gradient: Floats) -> Floats:
        """As for a sum over sites, from the sum that is `CorrelatedInformation.tangent` here."""
        _, _, twice, square = triangle(self.total.shape[-1])
        weighted = self.residuals @ (gradient.T / twice)[:, square]
        each = np.einsum("doi,doi->o", weighted, self.residuals)
        return np.append(each, 0)[self.groups].sum(axis=1)


class KrigingState(Protocol):
    """One design's information `total`, kept up as the design changes, and the `work` of that."""

    work: float

    @property
    def total(self) -> Floats: ...

    def move_to(self, design: Indices) -> None:
        """Take up this sorted design."""
        ...

    def changes(self, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        """The packed change of information in each move."""
        ...

    def slopes(self, gradient: Floats) -> Floats:
        """Each candidate's worth, given that of each packed entry, shape (entries, draws)."""
        ...


@dataclass(frozen=True, eq=False)
class CorrelatedObjective(MatrixObjective):
    """It keeps the last design's factorisation, so it serves one thread, and near designs fastest.

    Its screen rules out few moves, since it ignores the variance that the field adds to a new site.
    """

    @property
    def information(self) -> CorrelatedInformation:
        """That of all the candidates, before any `take`."""
        return cast(CorrelatedInformation, self.goals[0].information)

    @cached_property
    def state(self) -> KrigingState:
        return Kriging(self.information.take(self.origins), self.terms[0].transform)

    @property
    def upkeep(self) -> float:
        return self.state.work

    def _work(self) -> float:
        draws, p, _ = self.terms[0].transform.shape
        size = (self.information.groups[:: 1 + len(self.usable) // 97] >= 0).sum(axis=1).mean()
        return super()._work() + draws * (0.04 + 0.001 * size * (p + 2 * size) ** 2)

    def take(self, candidates: Indices) -> Self:
        return replace(self, origins=self.origins[candidates])

    def _packed(self, matrices: Floats) -> Floats:
        row, column, _, _ = triangle(matrices.shape[-1])
        return self.base + matrices[:, row, column].T.ravel()

    def _at(self, design: Indices) -> Floats:
        """Move to a design, and give its information in the form of `base`."""
        self.state.move_to(np.sort(design))
        return self._packed(self.state.total)

    def score(self, design: Indices) -> float:
        """A design's score by a factorisation of its own, free of the updates' round-off."""
        effort = self.information.effort(self.origins[design])
        seen = self.information.whitened(effort) @ self.terms[0].transform
        return self.score_at(self._packed(seen.swapaxes(1, 2) @ seen))

    def scores(self, design: Indices, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        total = self._at(design)
        # Moves that drop the same site share that part of the work.
        order = np.argsort(removed, kind="stable")
        scores = np.empty(len(added))
        block = 1 + 2**18 // len(total)
        for start in range(0, len(added), block):
            part = order[start : start + block]
            rows = self.state.changes(removed[part], added[part], copies)
            scores[part] = self._after(total, rows, np.arange(len(rows))[:, None], np.ones(1))
        return scores

    def screen(self, design: Indices) -> Screen:
        tangent = self.tangent(self._at(design), SCREEN_SHARPNESS)
        gradient = tangent.gradient.reshape(-1, len(self.state.total))
        return Screen(tangent.level, self.state.slopes(gradient))


class SandwichState:
    """A design's H and V in whitened coordinates, in the role that `Kriging` has for a field."""

    def __init__(self, information: SandwichInformation, transform: Floats) -> None:
        self.information = information
        self.transform = transform
        self.work = 0.0
        self._by_path = [csr_array(each.T) for each in information.shared]
        self._crossings: dict[int, Floats] = {}
        draws, candidates, p, _ = information.matrices.shape
        own = information.rest.copy()
        for draw, shared in enumerate(information.shared):
            for a, b in zip(*triangle(p)[:2], strict=True):
                products = shared[a::p].multiply(shared[b::p]).sum(axis=1)
                own[draw, :, a, b] += products
                own[draw, :, b, a] += products * (a != b)
        # A last candidate with nothing in it stands for -1, which is no site.
        self.matrices, self._own = map(self._whitened, (information.matrices, own))
        self._across = np.zeros((draws, candidates + 1, p, p))
        self._design = np.zeros(0, np.intp)
        self._sensitivity = self._variance = self.total = np.zeros((draws, p, p))

    def _whitened(self, matrices: Floats) -> Floats:
        turned = self.transform.swapaxes(1, 2)[:, None] @ matrices @ self.transform[:, None]
        return np.pad(turned, [(0, 0), (0, 1), (0, 0), (0, 0)])

    def _crossing(self, site: int) -> Floats:
        """What `site` and each other candidate add to V together: their covariance, both ways."""
        if site not in self._crossings:
            if len(self._crossings) * self._across.size > 2e7:
                self._crossings.clear()
            p = self.transform.shape[1]
            blocks = []
            for shared, by_path in zip(self.information.shared, self._by_path, strict=True):
                own = shared[site * p : (site + 1) * p]
                blocks.append((own @ by_path).toarray().reshape(p, -1, p).swapaxes(0, 1))
                self.work += 200 + 0.002 * own.nnz * by_path.nnz / len(by_path.indptr)
            one_way = self._whitened(np.array(blocks))
            self._crossings[site] = one_way + one_way.swapaxes(2, 3)
            self._crossings[site][:, site] = 2 * self._own[:, site]  # the same look once more
        return self._crossings[site]

    def move_to(self, design: Indices) -> None:
        if np.array_equal(design, self._design):
            return
        self._design = np.array(design)
        self._across = np.zeros_like(self._across)
        for site in self._design.tolist():
            self._across += self._crossing(site)
        self.work += 0.001 * len(design) * self._across.size
        self._sensitivity = self.matrices[:, design].sum(axis=1)
        self._variance = self._across[:, design].sum(axis=1) / 2
        self.total = _godambe(self._sensitivity, self._variance)

    def changes(self, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        """The change of information in each move, packed; -1 is no site."""
        sensitivity = copies * self.matrices[:, added] - self.matrices[:, removed]
        variance = copies * (self._across[:, added] + copies * self._own[:, added])
        variance += self._own[:, removed] - self._across[:, removed]
        for site in np.unique(removed[removed >= 0]).tolist():
            moves = removed == site
            variance[:, moves] -= copies * self._crossing(site)[:, added[moves]]
        after = _godambe(
            sensitivity + self._sensitivity[:, None], variance + self._variance[:, None]
        )
        row, column, _, _ = triangle(after.shape[-1])
        packed = (after - self.total[:, None])[..., row, column]
        return np.ascontiguousarray(packed.transpose(1, 2, 0)).reshape(len(added), -1)

    def slopes(self, gradient: Floats) -> Floats:
        """As if the candidates shared nothing, which ranks them but is no bound."""
        row, column, _, _ = triangle(self.matrices.shape[-1])
        return np.einsum("dck,kd->c", self.matrices[:, :-1][..., row, column], gradient)


def _godambe(sensitivity: Floats, variance: Floats) -> Floats:
    """In coordinates where a typical candidate's H is I. The ridge covers singular designs."""
    ridge = 1e-12 * (1 + abs(np.einsum("...ii", variance)))[..., None, None]
    return sensitivity @ np.linalg.solve(variance + ridge * np.eye(variance.shape[-1]), sensitivity)


@dataclass(frozen=True, eq=False)
class SandwichObjective(CorrelatedObjective):
    """A criterion on a `SandwichInformation`."""

    @cached_property
    def state(self) -> KrigingState:
        information = cast(SandwichInformation, self.goals[0].information)
        return SandwichState(information.take(self.origins), self.terms[0].transform)

    def _work(self) -> float:
        draws, p, _ = self.terms[0].transform.shape
        return draws * (1 + 0.1 * p * p)

    def score(self, design: Indices) -> float:
        return self.score_at(self._at(design))
