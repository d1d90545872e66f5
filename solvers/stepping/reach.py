"""The cells that a population has reached, to which a step can be confined.

Each row has a span of blocks that are stepped, and all beyond it is exactly zero. Before a step the
spans widen to hold every value that is not faint, with room for it to move a cell in each stage.
They never narrow. A row's halo is the blocks that it or its neighbours read.
"""

import numpy as np

from ..grid import Flags, Indices
from .memory import LANES, LINE, entry, floats_at, inner, integers_at, run_at

# The columns of `spans`, in pairs of a first block and the block after the last.
STEPPED, HALO, INSIDE = 0, 2, 4
COLUMNS = 6


def spans_of(inside: Flags, confined: bool) -> Indices:
    """The spans of a run whose cells are `inside`; if it is `confined`, none is stepped yet."""
    first = inside.argmax(axis=1) // LANES
    last = (inside.shape[1] - 1 - inside[:, ::-1].argmax(axis=1)) // LANES
    spans = np.zeros((len(inside), COLUMNS), np.int64)
    spans[:, INSIDE:] = np.column_stack([first, np.where(inside.any(axis=1), last + 1, first)])
    spans[:, :HALO] = 0 if confined else spans[:, INSIDE:]
    return spans


def include(spans: Indices, rows: Indices, columns: Indices) -> None:
    """Widen the `spans` to hold the cells in these `rows` and `columns`."""
    first, last = spans[:, STEPPED], spans[:, STEPPED + 1]
    first[rows[first[rows] == last[rows]]] = np.iinfo(np.int64).max
    np.minimum.at(first, rows, columns // LANES)
    np.maximum.at(last, rows, columns // LANES + 1)


@inner
def _is_faint(at: int, row: int, block: int) -> bool:
    run = run_at(at)
    cells = floats_at(run.y0 + (row * run.blocks + block) * LINE * run.fields)
    for index in range(LANES * run.fields):
        if abs(cells[index]) > floats_at(run.limits)[index // LANES]:
            return False
    return True


@inner
def _spread(at: int, row: int, rows: int, column: int, first: int, last: int) -> None:
    """Widen one `column` of the spans to hold some blocks, within so many `rows` of a `row`."""
    run = run_at(at)
    for other in range(max(row - rows, 0), min(row + rows + 1, run.rows)):
        span = integers_at(run.spans + 8 * COLUMNS * other)
        start, end = first, last
        if column == STEPPED:
            start, end = max(first, span[INSIDE]), min(last, span[INSIDE + 1])
        if start < end:
            is_empty = span[column] == span[column + 1]
            span[column] = start if is_empty else min(span[column], start)
            span[column + 1] = max(span[column + 1], end)


@entry
def widen(at: int, cells: int) -> None:
    """Make room for all that is not faint to move by so many `cells`."""
    run = run_at(at)
    blocks = (cells + LANES - 1) // LANES
    for row in range(run.rows):
        span = integers_at(run.spans + 8 * COLUMNS * row)
        first, last = span[STEPPED], span[STEPPED + 1]
        while first < last and _is_faint(at, row, first):
            first += 1
        while first < last and _is_faint(at, row, last - 1):
            last -= 1
        if first < last:
            _spread(at, row, cells, STEPPED, first - blocks, last + blocks)
    for row in range(run.rows):
        span = integers_at(run.spans + 8 * COLUMNS * row)
        if span[STEPPED] < span[STEPPED + 1]:
            _spread(at, row, 1, HALO, span[STEPPED] - 1, span[STEPPED + 1] + 1)
