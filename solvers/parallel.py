"""The one outer level of parallelism."""

import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import joblib
from threadpoolctl import threadpool_limits
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_inside = contextvars.ContextVar("inside_a_worker", default=False)


def _alone(function: Callable[[Item], Result], item: Item) -> Result:
    token = _inside.set(True)
    try:
        return function(item)
    finally:
        _inside.reset(token)


def run_each(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    workers: int | None = None,
    processes: bool = False,
    label: str | None = None,
) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, in order, computed in parallel through joblib.

    Threads suit kernels that release the GIL; ask for `processes` where Python does the work. A
    call made inside a worker runs serially. `workers` defaults to every core. `label` names the
    progress bar, which shows on a terminal only, and only once the work has taken a second.
    """
    count = min(workers or joblib.cpu_count(), len(items))
    silent = True if label is None or _inside.get() else None
    bar: dict[str, Any] = dict(total=len(items), desc=label, disable=silent, delay=1, leave=False)
    if count <= 1 or _inside.get():
        yield from tqdm((_alone(function, item) for item in items), **bar)
        return
    prefer = "processes" if processes else "threads"
    pool = joblib.Parallel(count, prefer=prefer, return_as="generator", max_nbytes=None)
    with threadpool_limits(1):
        results: Any = pool(joblib.delayed(_alone)(function, item) for item in items)
        yield from tqdm(results, **bar)
