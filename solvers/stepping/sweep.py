"""One time step of every field, in a single pass over memory.

A sweep down the rows does every stage of a step: stage j works j rows behind the first, and keeps
only its last few rows, in a ring. A wide grid is swept in strips, so that the ring stays in the
processor's cache, and main memory is crossed once a step instead of once a stage. Each stage spoils
one more column at a strip's sides, so the strips overlap by as many columns as there are stages.
"""

from .kernel import MEASURES
from .memory import LANES, LINE, call, floats_at, inner, integers_at, run_at
from .reach import COLUMNS, HALO, STEPPED
from .schemes import BASE, COUNT, ERROR, STAGES

# A stage's rows in the ring. Most need four; a scheme's base is read until its last stage.
RING_ROWS = 8
# The numbers kept for each stage in `tables`, before its scalars.
WEIGHTS = 8
# What a strip's ring may fill: half the second-level cache of a recent server's core.
_CACHE_BYTES = 2**19
# A strip is at least this many times as wide as its overlap on one side.
_LEAST_WIDTH = 12


@inner
def fill_tables(at: int, address: int, step: float) -> None:
    """Set the weights and scalars of each stage of the scheme at `address`, and of its close."""
    run = run_at(at)
    scheme = floats_at(address)
    count = int(scheme[COUNT])
    base = int(scheme[BASE])
    for stage in range(1, count + 2):
        table = run.tables + 8 * stage * (WEIGHTS + run.scalar_count)
        weights = floats_at(table)
        row = STAGES + 6 * (stage - 1)
        scale = 1.0 if 0 < base < stage else step
        if stage > count:
            for term in range(4):
                weights[term] = scheme[ERROR + term]
            weights[4] = scale * scheme[ERROR + 4]
            weights[5] = scheme[ERROR + 5] if base else 0.0
            weights[6] = 0.0 if base else step * scheme[ERROR + 5]
        elif stage == 1:
            weights[0] = 1.0
            weights[1] = step * scheme[row + 4]
        else:
            for term in range(3):
                weights[term] = scheme[row + term]
            weights[3] = scale * scheme[row + 4]
            weights[4] = step * scheme[row + 3]
        time = run.time + (step * scheme[row - 1] if stage > 1 else 0.0)
        floats_at(run.values)[0] = min(max(time, run.earliest), run.latest)
        call(run.scalars, (1, run.values, table + 8 * WEIGHTS))


@inner
def _row_at(at: int, stage: int, row: int, base: int, left: int, pitch: int) -> int:
    """The address that block 0 of a stage's `row` would have, in a strip that starts at `left`."""
    run = run_at(at)
    size = LINE * run.fields
    if stage == 0 and 0 <= row < run.rows:
        return run.y0 + row * run.blocks * size
    slot = 0  # the ring's first row stays zero
    if stage > 0 and 0 <= row < run.rows:
        slot = RING_ROWS * stage + (row & (RING_ROWS - 1 if -2 < stage - base < 2 else 3))
    return run.ring + (slot * pitch - left) * size


@inner
def sweep(at: int, count: int, base: int) -> None:
    """Take a step of `count` stages from (y0, f0) to (y1, f1), and fill the `measures`.

    With no stages, this computes only the rate.
    """
    run = run_at(at)
    size = LINE * run.fields
    measures = floats_at(run.measures)
    for index in range(LANES * (MEASURES * run.fields + 1)):
        measures[index] = 0.0
    overlap = count // LANES + 1
    held = LINE * (count + 1) * (6 * run.fields + run.map_count)
    strips = max(run.blocks // max(_CACHE_BYTES // held, _LEAST_WIDTH * overlap), 1)
    strips = 1 if run.whole_rows else strips
    # A spare block keeps what is spoilt in one row of the ring from reaching the next.
    pitch = min(run.blocks // strips + 1 + 2 * overlap, run.blocks) + 1
    for strip in range(strips):
        west = run.blocks * strip // strips
        east = run.blocks * (strip + 1) // strips
        left = max(west - overlap, 0)
        for lead in range(run.rows + count):
            for stage in range(max(1, lead - run.rows + 2), min(count, lead) + 2):
                row = lead - stage + 1
                margin = 0 if stage > count else overlap
                span = integers_at(run.spans + 8 * COLUMNS * row)
                start = max(west - margin, span[STEPPED])
                blocks = min(east + margin, span[STEPPED + 1]) - start
                if stage <= count and span[HALO] < span[HALO + 1]:
                    # The ring holds older rows, where the neighbours expect empty cells.
                    cells = floats_at(_row_at(at, stage, row, base, left, pitch))
                    end = min(span[HALO + 1], east + overlap, run.blocks)
                    for block in range(max(span[HALO], left), end):
                        if not start <= block < start + blocks:
                            for index in range(LANES * run.fields):
                                cells[block * LANES * run.fields + index] = 0.0
                if blocks <= 0:
                    continue
                skipped = start * size
                offset = row * run.blocks * size + skipped
                weights = run.tables + 8 * stage * (WEIGHTS + run.scalar_count)
                maps = run.map_values + (row * run.blocks + start) * LINE * run.map_count
                shared = blocks, weights, weights + 8 * WEIGHTS, maps
                y0 = run.y0 + offset
                f0 = run.f0 + offset
                if 0 < base < stage:
                    y0 = _row_at(at, base, row, base, left, pitch) + skipped
                    f0 = _row_at(at, base + 1, row, base, left, pitch) + skipped
                north = _row_at(at, stage - 1, row - 1, base, left, pitch) + skipped
                here = _row_at(at, stage - 1, row, base, left, pitch) + skipped
                south = _row_at(at, stage - 1, row + 1, base, left, pitch) + skipped
                before = _row_at(at, stage - 2, row, base, left, pitch) + skipped
                if stage > count:
                    earlier = _row_at(at, stage - 3, row, base, left, pitch) + skipped
                    extra = _row_at(at, base - 1, row, base, left, pitch) + skipped
                    summed = here, before, earlier, y0, f0, extra if base else here
                    results = run.y1 + offset, run.f1 + offset, run.measures
                    call(run.close, (*shared, north, south, *summed, *results))
                    continue
                out = _row_at(at, stage, row, base, left, pitch) + skipped
                if stage == 1:
                    call(run.first, (*shared, y0, f0, out))
                    continue
                # A row of no weight need not be fetched, and the time goes to fetching ahead.
                before = before if floats_at(weights)[1] else here
                y0 = y0 if floats_at(weights)[2] else here
                f0 = f0 if floats_at(weights)[3] else here
                ahead = here
                if stage < 4:
                    ahead = (run.y0 if stage == 2 else run.f0) + offset + stage * run.blocks * size
                call(run.stage, (*shared, north, here, south, before, y0, f0, out, ahead))
