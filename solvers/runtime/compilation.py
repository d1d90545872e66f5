"""numba's decorator, with a cache of machine code that may fail without stopping the work."""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@cache
def _inlined(module: ModuleType) -> str:
    """A hash of what a module's kernels hold: its source, its constants, the kernels they call."""
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    for name, value in sorted(vars(module).items()):
        if isinstance(value, Dispatcher | _Intrinsic) and value.__module__ != module.__name__:
            digest.update(_inlined(sys.modules[value.__module__]).encode())
        elif name.lstrip("_").isupper():
            digest.update(_constant(value))
    return digest.hexdigest()


def _constant(value: object) -> bytes:
    """The content of a value that numba can freeze into a kernel; nothing for any other."""
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, tuple):
        return b"(%b)" % b",".join(map(_constant, value))
    return repr(value).encode() if isinstance(value, int | float | np.number | np.dtype) else b""


class _OptionalCache(FunctionCache):
    """A cache whose damaged entries are compiled again, and whose failed writes are dropped."""

    def _index_key(self, sig: object, codegen: object) -> Any:
        # numba looks only at a kernel's own file, and so would outlive a change to one it inlines.
        return *super()._index_key(sig, codegen), _inlined(sys.modules[self._py_func.__module__])

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # damaged pickles and machine code fail in many ways
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: object, data: object) -> None:
        # Saving reads the index first, so it meets damage as well as a full or read-only disk.
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def _cache_of(function: Callable[..., object]) -> FunctionCache | NullCache:
    try:
        return _OptionalCache(function)
    except (RuntimeError, OSError):  # numba has found no folder that it can write to
        return NullCache()


def compiled(
    **options: Any,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """``numba.njit(cache=True, nogil=True)``, which does without a cache that it cannot use.

    Parameters
    ----------
    **options
        Further options of `numba.njit`, such as `fastmath`.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        settings: dict[str, Any] = {"nogil": True, **options}
        kernel: Any = numba.njit(**settings)(function)
        kernel._cache = _cache_of(function)
        return kernel

    return decorate
