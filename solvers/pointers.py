"""Raw addresses inside numba code.

The stepper calls each model's kernel through its address, so that the stepper is compiled once for
all models. Raw pointers also spare the inner loops numpy's negative indices, which stop them from
being vectorised.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

# The time, five weights, the pitch, and addresses; `kernel.py` names them.
ROW_SIGNATURE = types.void(*[types.float64] * 6, *[types.int64] * 11)


def _floats_at(_context: Any, _address: Any) -> Any:
    pointer = types.CPointer(types.float64)

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(pointer))

    return pointer(types.int64), build


def _call_row(_context: Any, _address: Any, _arguments: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        values = [builder.extract_value(args[1], i) for i in range(len(ROW_SIGNATURE.args))]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return types.void(types.int64, types.Tuple(ROW_SIGNATURE.args)), build


def _never_overlap(_context: Any) -> Any:
    """C's `restrict` for the calling function's pointers, without which LLVM stays scalar."""

    def build(_context: Any, builder: Any, _signature: Any, _args: Any) -> None:
        for argument in builder.function.args:
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")

    return types.void(), build


never_overlap: Any = intrinsic(_never_overlap)
floats_at: Any = intrinsic(_floats_at)
call_row: Any = intrinsic(_call_row)
