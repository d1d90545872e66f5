"""A cluster of the test's own, on loopback, that loses its scheduler or its only worker."""

import signal
import subprocess
import sys

import joblib
import numpy as np
import pytest
from fieldplan.solvers import InputError
from fieldplan.solvers.runtime import parallel as cluster
from fieldplan.solvers.runtime.parallel import run_each, run_resumable

pytest.importorskip("distributed")

SERVE = """
import asyncio, sys
from distributed import Scheduler, Worker

async def serve(folder, address=None):
    options = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", dashboard=False)
    if address:
        node = await Worker(address, nthreads=1, local_directory=folder, **options)
    else:
        node = await Scheduler(port=0, **options)
    print(node.address, flush=True)
    await node.finished()

asyncio.run(serve(*sys.argv[1:]))
"""


@pytest.fixture
def nodes(tmp_path, monkeypatch):
    """The scheduler's address, and the processes of the scheduler and of one worker."""
    monkeypatch.setenv("FIELDPLAN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cluster, "PATIENCE", 3)
    processes = {}
    addresses = []
    try:
        for name in "scheduler", "worker":
            command = [sys.executable, "-c", SERVE, str(tmp_path), *addresses]
            processes[name] = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
            )
            addresses.append(processes[name].stdout.readline().strip())
        yield addresses[0], processes
    finally:
        for process in processes.values():
            process.kill()
            process.communicate()


@pytest.mark.parametrize(
    ("victim", "blow", "message"),
    [
        ("worker", "SIGKILL", "has no workers"),
        ("scheduler", "SIGKILL", "stopped answering|dropped the jobs"),
        ("scheduler", "SIGSTOP", "stopped answering"),
    ],
)
def test_a_lost_cluster_is_named_and_finished_jobs_are_kept(nodes, victim, blow, message):
    def first_two(item):
        import time

        time.sleep(0 if item < 2 else 600)
        return {"square": item**2}

    address, processes = nodes
    keys = list("abcd")
    results = run_resumable(first_two, range(4), keys, scheduler=address)
    assert [next(results)["square"] for _ in range(2)] == [0, 1]
    processes[victim].send_signal(getattr(signal, blow))
    with pytest.raises(InputError, match=f"({message}).*holds 2 of 4 jobs"):
        next(results)
    resumed = run_resumable(lambda item: {"square": np.array(-item)}, range(4), keys, workers=1)
    assert [result["square"] for result in resumed] == [0, 1, -2, -3]


def test_a_job_s_own_error_is_not_blamed_on_the_cluster(nodes):
    with pytest.raises(ZeroDivisionError):
        list(run_each(lambda item: 1 / item, [1, 0], scheduler=nodes[0]))


def test_work_runs_inside_a_programs_own_choice_of_joblib_backend():
    with joblib.parallel_config(backend="multiprocessing"):
        assert list(run_each(abs, [-1, 2, -3], workers=2)) == [1, 2, 3]
