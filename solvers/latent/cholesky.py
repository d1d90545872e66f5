"""An elimination order for a mesh, by cutting it in two again and again (nested dissection).

Sparse Cholesky factors with a dense block for each pair of nodes, and selected inversion.

Fronts are dense (the multifrontal method), so nearly all the work is matrix products. A front is
held as three arrays, which BLAS overwrites in place: `head` among its own nodes, `side` from them
to its border, and `tail` among the border. Of a symmetric one only the upper triangle counts, which
is the lower triangle of the transpose that BLAS is given.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array

from ..grid import Floats, Indices
from ..runtime.compilation import compiled
from ..runtime.errors import SolverError


class Cuts(NamedTuple):
    """The cuts to try: across each of the `directions`, at each of the `quantiles` along it.

    A part of no more than `leaf` nodes is left whole.
    """

    directions: tuple[tuple[int, int], ...]
    quantiles: tuple[float, ...]
    leaf: int


# With one number at a node, the time goes on Python's loop over the fronts, so few are best. A
# seed's random fields follow this order, so a change here changes every simulation.
FEW_FRONTS = Cuts(((1, 0), (0, 1)), (0.5, 0.55, 0.6, 0.7), 24)
# With a block at a node, it goes on arithmetic. On a grid, a diagonal band has √2 times fewer nodes
# than an upright one of its length, which saves two fifths of the operations.
LEAST_WORK = Cuts(((1, 0), (0, 1), (1, 1), (1, -1)), (0.3, 0.5, 0.55, 0.6, 0.7), 14)


class Entries(NamedTuple):
    """The `pairs` that stand at these `rows` and `columns` of a front, and their `mirrors`."""

    pairs: Indices
    mirrors: Indices
    rows: Indices
    columns: Indices


class Separator(NamedTuple):
    """Nodes that are eliminated together, and the later ones (`border`) that this touches.

    The border is in the order of elimination. Each child comes with the places of its border, which
    count through `own` and then `border`. The `inner` entries join two of the front's own nodes,
    and the `outer` ones join one of them to the border.
    """

    own: Indices
    border: Indices
    children: list[tuple[int, Indices]]
    inner: Entries
    outer: Entries


@dataclass(frozen=True, eq=False)
class Dissection:
    """The fronts of a symmetric pattern, children first. Pair k joins `rows[k]` to `columns[k]`."""

    nodes: int
    rows: Indices
    columns: Indices
    fronts: list[Separator]

    def pair(self, rows: Indices, columns: Indices) -> Indices:
        """The number of each of these pairs, which must be in the pattern."""
        keys = self.rows * self.nodes + self.columns
        wanted = rows * self.nodes + columns
        numbers = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        if (keys[numbers] != wanted).any():
            raise ValueError("a pair of nodes is not in the pattern")
        return numbers

    @cached_property
    def work(self) -> int:
        """About the operations of a factor whose blocks are single numbers."""
        return sum(len(f.own) * (len(f.own) + len(f.border)) ** 2 for f in self.fronts)

    @property
    def size(self) -> int:
        """The number of blocks in a factor."""
        return sum(len(f.own) * (len(f.own) + len(f.border)) for f in self.fronts)


def dissect(points: Floats, pattern: csr_array, cuts: Cuts = FEW_FRONTS) -> Dissection:
    """Order the nodes at `points`, which are joined where the symmetric `pattern` is positive."""
    pattern = csr_array(pattern.sorted_indices())
    count = len(points)
    columns = pattern.indices.astype(np.intp)
    rows = np.arange(count).repeat(np.diff(pattern.indptr))
    numbered = csr_array((np.arange(len(rows)), columns, pattern.indptr), shape=(count, count))
    mirrors = np.lexsort((rows, columns))
    tree: list[tuple[Indices, list[int]]] = []

    def grow(nodes: Indices) -> int:
        if len(nodes) <= cuts.leaf:
            tree.append((nodes, []))
        else:
            band, *sides = _cut(points[nodes], pattern[nodes][:, nodes], cuts)
            tree.append((nodes[band], [grow(nodes[side]) for side in sides]))
        return len(tree) - 1

    def entries(pairs: Indices, among: Indices, first: int) -> Entries:
        pairs = pairs[np.isin(columns[pairs], among)]
        return Entries(pairs, mirrors[pairs], place[rows[pairs]], place[columns[pairs]] - first)

    grow(np.arange(count))
    sequence = np.concatenate([own for own, _ in tree])
    turn = np.argsort(sequence)
    place = np.zeros(count, np.intp)
    fronts: list[Separator] = []
    for own, children in tree:
        pairs = numbered[own].data.astype(np.intp)
        touched = np.concatenate([columns[pairs], *(fronts[child].border for child in children)])
        turns = np.unique(turn[touched])
        border = sequence[turns[turns > turn[own[-1]]]]
        place[np.concatenate([own, border])] = np.arange(len(own) + len(border))
        below = [(child, place[fronts[child].border]) for child in children]
        inner = entries(pairs, own, 0)
        fronts.append(Separator(own, border, below, inner, entries(pairs, border, len(own))))
    return Dissection(count, rows, columns, fronts)


def _cut(points: Floats, joined: csr_array, cuts: Cuts) -> list[Indices]:
    """A short straight band of nodes and the two sides that it separates, or else all the nodes."""
    best = [np.arange(len(points))]
    least = np.inf
    along = np.array(cuts.directions) @ points.T
    levels = np.quantile(along, cuts.quantiles, axis=1, method="lower").T
    # Nodes on one diagonal differ by rounding, and must stay together.
    levels += 1e-6 * np.ptp(points, axis=0).max() * np.all(cuts.directions, axis=1)[:, None]
    for direction, quantile in product(*map(range, levels.shape)):
        far = along[direction] > levels[direction, quantile]
        band = ~far & (joined @ far > 0)
        if not band.any():  # two islands: any node will do
            band[0] = True
        sides = ~far & ~band, far & ~band
        separated = int(sides[0].sum()) * int(sides[1].sum())
        if separated and band.sum() / separated < least:
            least = band.sum() / separated
            best = [np.flatnonzero(part) for part in (band, *sides)]
    return best


_symm, _syrk, _trmm, _gemm = linalg.get_blas_funcs(("symm", "syrk", "trmm", "gemm"))
_potrf, _trtri = linalg.get_lapack_funcs(("potrf", "trtri"))


@compiled()
def _transfer(
    head: Floats, side: Floats, tail: Floats, child: Floats, places: Indices, block: int, add: bool
) -> None:
    """`add` a child's tail to these `places` of a front, or else fill it from them."""
    cut = len(head)
    for i in range(len(child)):
        row = places[i // block] * block + i % block
        beyond = side[row] if row < cut else tail[row - cut]
        j = i // block
        while j < len(places):
            column = places[j] * block
            first = j
            j += 1
            # Neighbours in the child are mostly neighbours in the front, and go as one run.
            while j < len(places) and places[j] == places[j - 1] + 1 and places[j] * block != cut:
                j += 1
            theirs = child[i, first * block : j * block]
            ours = head[row, column:] if column < cut else beyond[column - cut :]
            if add:
                for k in range(len(theirs)):
                    ours[k] += theirs[k]
            else:
                for k in range(len(theirs)):
                    theirs[k] = ours[k]


def _blocks_at(entries: Entries) -> tuple[Indices, slice, Indices]:
    return entries.rows, slice(None), entries.columns


def _by_node(part: Floats, block: int) -> Floats:
    return part.reshape(len(part) // block, block, part.shape[1] // block, block)


class Step(NamedTuple):
    """The elimination of one `front`: the `inverse` L₁₁⁻¹, and the `coupling` L₁₁⁻¹H₁₂."""

    front: Separator
    inverse: Floats
    coupling: Floats


@dataclass(frozen=True, eq=False)
class Cholesky:
    """H = LLᵀ, as the `steps` that eliminate the fronts of an `order`."""

    order: Dissection
    block: int
    steps: list[Step]
    log_determinant: float

    def solve(self, right: Floats) -> Floats:
        """H⁻¹ times an array of shape (nodes, block, columns)."""
        x = np.array(right, float)
        shape = (-1, *x.shape[1:])
        for front, inverse, coupling in self.steps:
            own = inverse @ x[front.own].reshape(len(inverse), -1)
            x[front.own] = own.reshape(shape)
            x[front.border] -= (coupling.T @ own).reshape(shape)
        return self._backward(x)

    def correlate(self, noise: Floats) -> Floats:
        """L⁻ᵀ times an array like that of `solve`: white noise gets the covariance H⁻¹."""
        return self._backward(np.array(noise, float))

    def _backward(self, x: Floats) -> Floats:
        columns = x[0].size // self.block
        for front, inverse, coupling in reversed(self.steps):
            own = x[front.own].reshape(-1, columns)
            own -= coupling @ x[front.border].reshape(-1, columns)
            x[front.own] = (inverse.T @ own).reshape(-1, *x.shape[1:])
        return x

    def selected_inverse(self) -> Floats:
        """The blocks of H⁻¹ at the pairs of the pattern, by Takahashi's recursion."""
        block = self.block
        selected = np.empty((len(self.order.rows), block, block))
        tails: list[Floats] = [np.empty((0, 0))]  # a stack, since the last child is the next front
        for front, inverse, coupling in reversed(self.steps):
            tail = tails.pop()
            head = inverse.T @ inverse
            side = coupling
            if len(tail):
                reach = _trmm(1.0, inverse, coupling.T, side=1, lower=1)
                side = _symm(-1.0, tail.T, reach, lower=1).T
                _gemm(-1.0, reach, side.T, 1.0, head.T, trans_a=1, overwrite_c=1)
            for entries, part in (front.inner, head), (front.outer, side):
                blocks = _by_node(part, block)[_blocks_at(entries)]
                selected[entries.pairs] = blocks
                selected[entries.mirrors] = blocks.swapaxes(1, 2)
            for _, places in front.children:
                tails.append(np.empty((len(places) * block,) * 2))
                _transfer(head, side, tail, tails[-1], places, block, False)
        return selected


def factorise(order: Dissection, blocks: Floats) -> Cholesky:
    """Factorise the symmetric matrix with these `blocks`, of shape (pairs, block, block).

    Raises `SolverError` if it is not positive definite.
    """
    block = blocks.shape[1]
    tails = {}
    steps = []
    log_determinant = 0.0
    for number, front in enumerate(order.fronts):
        head = np.zeros((len(front.own) * block,) * 2)
        tail = np.zeros((len(front.border) * block,) * 2)
        side = np.zeros((len(head), len(tail)))
        for entries, part in (front.inner, head), (front.outer, side):
            _by_node(part, block)[_blocks_at(entries)] = blocks[entries.pairs]
        for child, places in front.children:
            _transfer(head, side, tail, tails.pop(child), places, block, True)
        lower, failed = _potrf(head.T, lower=1, overwrite_a=1)
        if failed or not np.isfinite(diagonal := np.diag(lower)).all():
            raise SolverError("the precision of the latent fields is not positive definite")
        log_determinant += 2 * np.log(diagonal).sum()
        inverse = _trtri(lower, lower=1, overwrite_c=1)[0]
        if len(tail):
            _trmm(1.0, inverse, side.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            _syrk(-1.0, side.T, 1.0, tail.T, lower=1, overwrite_c=1)
        tails[number] = tail
        steps.append(Step(front, inverse, side))
    return Cholesky(order, block, steps, float(log_determinant))
