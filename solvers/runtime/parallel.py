"""The one outer level of parallelism."""

import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import joblib
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .errors import ClusterLostError
from .storage import Arrays, cached, stored_path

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
    scheduler: str | None = None,
    label: str | None = None,
) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, in order, computed in parallel through joblib.

    Threads suit kernels that release the GIL; ask for `processes` where Python does the work. A
    call made inside a worker runs serially. `workers` defaults to every core; given the address of
    a Dask `scheduler`, its workers run the items instead. `label` names the progress bar, which
    shows on a terminal only, and only once the work has taken a second.
    """
    count = min(workers or joblib.cpu_count(), len(items))
    silent = True if label is None or _inside.get() else None
    bar: dict[str, Any] = dict(total=len(items), desc=label, disable=silent, delay=1, leave=False)
    if scheduler and items and not _inside.get():
        from .cluster import run_on_cluster

        yield from tqdm(run_on_cluster(partial(_alone, function), items, scheduler), **bar)
        return
    if count <= 1 or _inside.get():
        yield from tqdm((_alone(function, item) for item in items), **bar)
        return
    prefer = "processes" if processes else "threads"
    # A backend that the user's program has set is kept, unless it cannot hand results on singly.
    active: Any = get_active_backend(prefer=prefer)[0]
    backend = None if active.supports_return_generator else "loky" if processes else "threading"
    pool = joblib.Parallel(count, backend, prefer=prefer, return_as="generator", max_nbytes=None)
    with threadpool_limits(1):
        results: Any = pool(joblib.delayed(_alone)(function, item) for item in items)
        yield from tqdm(results, **bar)


def run_resumable(
    function: Callable[[Item], Arrays],
    items: Sequence[Item],
    keys: Sequence[str] | None,
    *,
    refresh: bool = False,
    **where: Any,
) -> Iterator[Arrays]:
    """`run_each`, with each result cached on this machine under its key as it arrives.

    Without `keys` nothing is cached; with `refresh` everything is computed again.
    """
    if keys is None:
        yield from run_each(function, items, **where)
        return
    missing = [refresh or not os.path.exists(stored_path(key)) for key in keys]
    jobs = [item for item, wanted in zip(items, missing, strict=True) if wanted]
    fresh = run_each(function, jobs, **where)
    for item, key, wanted in zip(items, keys, missing, strict=True):
        compute = partial(next, fresh) if wanted else partial(function, item)
        try:
            yield cached(key, compute, refresh=wanted)
        except ClusterLostError as error:
            kept = sum(os.path.exists(stored_path(each)) for each in keys)
            raise ClusterLostError(
                f"{error}. The cache holds {kept} of {len(keys)} jobs; run again, with or without "
                "a scheduler, to do the rest"
            ) from None
    next(fresh, None)  # lets the pool close
