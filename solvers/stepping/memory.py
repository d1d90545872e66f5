"""How fields lie in memory while they are stepped, and their addresses inside numba code.

How fields lie in memory while they are stepped.

A row of cells is cut into blocks of `LANES` cells, each one vector of the processor and one cache
line. Arrays are indexed ``[row, block, field, lane]``, so that a kernel finds all that it needs of
a cell side by side, and reads each row as a single stream however many fields there are.

Raw addresses inside numba code.

The step loop calls each model's kernel through its address, so that the loop is compiled once for
all models. It keeps its own state in one record, and handles no array: numba compiles such code
several times more quickly.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from ..grid import Floats, Indices
from ..runtime.compilation import compiled

LANES = 8
LINE = 8 * LANES  # the bytes of one field in one block


def block_count(columns: int) -> int:
    """The blocks that hold a row of so many `columns`."""
    return -(-columns // LANES)


def blocked_zeros(rows: int, columns: int, fields: int) -> Floats:
    """Zero fields, aligned to a cache line, with a spare block for the reads beyond each end."""
    shape = rows, block_count(columns), fields, LANES
    margin = fields * LANES
    memory = np.zeros(math.prod(shape) + 2 * margin + LANES)
    start = margin + (-address_of(memory) % LINE) // 8
    return memory[start : start + math.prod(shape)].reshape(shape)


def address_of(array: np.ndarray) -> int:
    """Where an array's first number is in memory."""
    return array.__array_interface__["data"][0]


def put_field(blocked: Floats, field: int, cells: ArrayLike, columns: int) -> None:
    """Set one `field` to `cells`, which broadcast to the grid."""
    rows, blocks = blocked.shape[:2]
    padded = np.zeros((rows, blocks * LANES))
    padded[:, :columns] = cells
    blocked[:, :, field] = padded.reshape(rows, blocks, LANES)


def get_field(blocked: Floats, field: int, columns: int) -> Floats:
    """A copy of one `field`, of shape (rows, columns)."""
    return blocked[:, :, field].copy().reshape(len(blocked), -1)[:, :columns]


def places_of(blocked: Floats, cells: Indices, field: Indices, columns: int) -> Indices:
    """Where a `field` is kept in the flattened array, for `cells` counted row by row."""
    _, blocks, fields, _ = blocked.shape
    row, column = np.divmod(cells.astype(np.intp), columns)
    block, lane = np.divmod(column, LANES)
    return ((row * blocks + block) * fields + field) * LANES + lane


# Everything that the compiled code knows of a solve.
RUN = np.dtype(
    [
        # The kernel's functions, and its sizes.
        *((name, np.int64) for name in ("scalars", "maps", "first", "stage", "close")),
        *((name, np.int64) for name in ("rows", "blocks", "fields", "orders")),
        *((name, np.int64) for name in ("scalar_count", "map_count")),
        # Addresses of arrays: the state and its rate, and the space for their successors.
        *((name, np.int64) for name in ("y0", "f0", "y1", "f1")),
        *((name, np.int64) for name in ("values", "inputs", "map_values", "spans", "schemes")),
        *((name, np.int64) for name in ("ring", "tables", "measures", "floors", "was_empty")),
        # The stages that `ring` and `tables` have room for, and the scheme that is asked for.
        *((name, np.int64) for name in ("room", "wanted_scheme")),
        # The share of a field's largest value that counts as none, and each field's such value.
        ("faint", np.float64),
        ("limits", np.int64),
        ("leeway", np.int64),  # the cells by which the spans are ahead of all that is not faint
        ("whole_rows", np.int64),  # whether to do without strips
        # The present stretch: its start, and the times between which formulas are evaluated.
        *((name, np.float64) for name in ("began", "earliest", "latest", "first_step")),
        # The step controller.
        *((name, np.float64) for name in ("time", "span", "tolerance", "longest")),
        *((name, np.float64) for name in ("step", "last_step", "radius")),
        *((name, np.int64) for name in ("steps", "evaluations", "stiff", "wait", "patience")),
        # The readings: the addresses of their totals, of their weights, and of the open windows.
        *((name, np.int64) for name in ("totals", "starts", "places", "shares", "nodes")),
        *((name, np.int64) for name in ("windows", "window_count")),
    ]
)


def _cast_to(kind: types.Type) -> Callable[..., Any]:
    def cast(_context: object, _address: object) -> tuple[object, Callable[..., ir.Value]]:
        def build(context: Any, builder: ir.IRBuilder, _signature: object, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(kind))

        return kind(types.int64), build

    return intrinsic(cast)  # pyright: ignore[reportReturnType]


def _call(_context: object, _address: object, arguments: Any) -> tuple[object, Callable[..., None]]:
    def build(_context: object, builder: ir.IRBuilder, _signature: object, args: Any) -> None:
        values = [builder.extract_value(args[1], i) for i in range(len(arguments))]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return types.void(types.int64, types.UniTuple(types.int64, len(arguments))), build


def _prefetch(_context: object, _address: object) -> tuple[object, Callable[..., None]]:
    def build(_context: object, builder: ir.IRBuilder, _signature: object, args: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
        for_reading_data = [number(0), number(2), number(1)]
        builder.call(function, [builder.inttoptr(args[0], pointer), *for_reading_data])

    return types.void(types.int64), build


# Without wrappers or reference counts, functions compile quickly. Python can call only an entry.
inner = compiled(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, error_model="numpy")
entry = compiled(no_cfunc_wrapper=True, _nrt=False, error_model="numpy")
floats_at = _cast_to(types.CPointer(types.float64))
integers_at = _cast_to(types.CPointer(types.int64))
run_at = _cast_to(from_dtype(RUN))
call: Callable[[int, tuple[int, ...]], None] = intrinsic(_call)  # pyright: ignore[reportAssignmentType]
prefetch: Callable[[int], None] = intrinsic(_prefetch)  # pyright: ignore[reportAssignmentType]
