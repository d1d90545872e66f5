"""A time limit and a progress bar for each stage that can run long.

The searches end by counts of work, so that their results are the same on every run. The clock is a
last resort, and a result that it cut short comes with a warning.
"""

import contextvars
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from tqdm import tqdm

from ...solvers.runtime.errors import Cause, InputError, warn

# Seconds: several times what the largest problem in the benchmarks takes.
STAGE_LIMIT = 300.0
# Seconds before a bar appears, so that quick stages print nothing.
_QUIET = 1.0
_BAR = "{desc}: {elapsed}, of at most {total:.0f} s"


@dataclass
class _Stage:
    deadline: float
    bar: tqdm
    cut_short: bool = False


_current: contextvars.ContextVar[_Stage | None] = contextvars.ContextVar("stage", default=None)


def checked_seconds(seconds: float, what: str = "time_limit") -> float:
    """A time limit, refusing one that is negative or NaN."""
    if not seconds >= 0:
        raise InputError(f"{what} must be 0 or more seconds; found {seconds}")
    return seconds


def _progress_bar(label: str, seconds: float) -> tqdm:
    """A clock that shows on a terminal only, once the work has taken a second."""
    shown = min(seconds, 1e9)
    return tqdm(
        desc=label,
        total=shown,
        bar_format=_BAR,
        disable=None,
        delay=_QUIET,
        leave=False,
        miniters=0,
    )


@contextmanager
def countdown(label: str, seconds: float) -> Iterator[Callable[[], bool]]:
    """For work that may end at its limit without a warning: a test of whether time is left."""
    deadline = time.monotonic() + seconds
    with _progress_bar(label, seconds) as bar:

        def running() -> bool:
            bar.update(0)
            return time.monotonic() < deadline

        yield running


@contextmanager
def stage(label: str, seconds: float, outcome: str) -> Iterator[None]:
    """Within this, `out_of_time` turns true after so many `seconds`.

    If any loop ends for that reason, a warning names the stage by its `label` and gives the
    `outcome`. A stage inside another is part of the outer one, whose limit alone counts.
    """
    if _current.get() is not None:
        yield
        return
    current = _Stage(time.monotonic() + checked_seconds(seconds), _progress_bar(label, seconds))
    token = _current.set(current)
    try:
        yield
    finally:
        _current.reset(token)
        current.bar.close()
        if current.cut_short:
            message = f"{label.lower()} reached its time limit of {seconds:g} s, so {outcome}"
            warn(message, Cause.TIME_LIMIT)


def out_of_time() -> bool:
    """Whether the present stage must wind up. Asking also moves its progress bar."""
    if (current := _current.get()) is None:
        return False
    current.bar.update(0)
    current.cut_short |= time.monotonic() > current.deadline
    return current.cut_short
