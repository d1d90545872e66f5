"""A cap on the work of one solve, for searches that may wander into very stiff parameters."""

import contextvars
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from .errors import SolverError


@dataclass
class Work:
    """How many times a model's rates were evaluated, and may be."""

    most: float
    done: int = 0


_current: contextvars.ContextVar[Work | None] = contextvars.ContextVar("work", default=None)


@contextmanager
def limited_work(most: float = math.inf) -> Iterator[Work]:
    """Count the evaluations of the solves inside; past `most`, raise `SolverError`."""
    token = _current.set(work := Work(most))
    try:
        yield work
    finally:
        _current.reset(token)


def spend(evaluations: int) -> None:
    """Called by a time stepper for each step."""
    if (work := _current.get()) is not None:
        work.done += evaluations
        if work.done > work.most:
            raise SolverError("the model is far stiffer at these values than at the best guess")
