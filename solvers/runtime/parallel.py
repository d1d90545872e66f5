"""The one outer level of parallelism: threads on this machine, or a Dask cluster."""

import asyncio
import concurrent.futures
import contextvars
import os
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import joblib
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .errors import ClusterLostError, InputError
from .storage import Arrays, cached, code_fingerprint, stored_path

if TYPE_CHECKING:
    from distributed import Client, Future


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


PATIENCE = 15  # seconds to wait for the scheduler to answer, and for it to have a worker
_CHECK_EVERY = 1  # seconds


def _same_code(function: Callable[[Item], Result], expected: str) -> Callable[[Item], Result]:
    if code_fingerprint() != expected:
        raise InputError("a Dask worker has another version of fieldplan; install the same one")
    return function


class _Box:
    """Keeps Dask from looking inside an item for tasks and keys."""

    def __init__(self, content: object) -> None:
        self.content = content


def _call(function: Callable[[object], Result], boxed: _Box) -> Result:
    return function(boxed.content)


def run_on_cluster(
    function: Callable[[Item], Result], items: Sequence[Item], address: str
) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, in order. The jobs of a lost worker run again.

    If the scheduler or the last worker is lost, raise `ClusterLostError`.
    """
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "fieldplan[dask]"') from None
    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    try:
        # The function holds the maps, so it is sent once. It is sent as a task, which the scheduler
        # can run again; scattered data would be lost with the worker that held it.
        run = uuid.uuid4().hex
        shared = client.submit(_same_code, function, code_fingerprint(), key=f"model-{run}")
        futures = deque(
            client.submit(_call, shared, _Box(item), key=f"job-{run}-{n}", priority=-n)
            for n, item in enumerate(items)
        )
        while futures:
            yield _result(client, futures.popleft(), address)
    except InputError:
        raise
    except Exception:
        _count_workers(client, address)  # Dask reports a lost scheduler in many ways
        raise
    finally:
        with suppress(OSError):
            client.close(timeout=PATIENCE)


def _result(client: "Client", future: "Future", address: str) -> Any:
    """Wait for a job for as long as it takes, provided that some worker could be running it."""
    from distributed import KilledWorker

    fetch: Any = client.gather(future, asynchronous=True)
    loop: Any = client.loop
    pending = asyncio.run_coroutine_threadsafe(fetch, loop.asyncio_loop)
    last_worker = time.monotonic()
    try:
        while not concurrent.futures.wait([pending], _CHECK_EVERY).done:
            if _count_workers(client, address):
                last_worker = time.monotonic()
            elif time.monotonic() - last_worker > PATIENCE:
                raise ClusterLostError(
                    f"the Dask scheduler at {address} has no workers, after {PATIENCE} s of waiting"
                )
        return pending.result()
    except KilledWorker:
        raise ClusterLostError(
            "one job has ended several Dask workers; they may need more memory"
        ) from None
    except concurrent.futures.CancelledError:
        raise ClusterLostError(f"the Dask scheduler at {address} has dropped the jobs") from None
    finally:
        pending.cancel()


def _count_workers(client: "Client", address: str) -> int:
    with suppress(OSError, RuntimeError, AttributeError):  # a closed client has no `scheduler`
        if client.status == "running":
            workers: Any = client.nthreads(callback_timeout=PATIENCE)
            return len(workers)
    raise ClusterLostError(f"the Dask scheduler at {address} has stopped answering") from None
