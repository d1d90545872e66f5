"""What every benchmark needs: a stopwatch, peak memory and one way to print a figure."""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from fieldplan.solvers import FieldplanWarning

Result = TypeVar("Result")

_PER_MEGABYTE = 1e6 if sys.platform == "darwin" else 1e3
QUICK = "--quick" in sys.argv
ABSENT = 3  # the exit status of a peer that is not installed
# The studies' own doubts would only crowd out the figures.
warnings.filterwarnings("ignore", category=FieldplanWarning)


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """The result of `work`, and the shortest wall-clock seconds of `repeats` runs."""
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        runs.append((work(), time.perf_counter() - start))
    return min(runs, key=lambda run: run[1])


def in_fresh_process(work: Callable[..., Result], *arguments: object) -> Result:
    """The result of `work` in a new process, whose peak memory is then that work's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(work, *arguments).result()


def peak_megabytes() -> float:
    """The most memory that this process, or any finished child, has held."""
    whose = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    most = max(resource.getrusage(who).ru_maxrss for who in whose)
    return most / _PER_MEGABYTE


def command(
    *words: object, environment: Mapping[str, str] | None = None, python: str = sys.executable
) -> tuple[float, float]:
    """The seconds and the peak megabytes of one run of the `fieldplan` command."""
    start = time.perf_counter()
    line = [python, "-m", "fieldplan.cli", *map(str, words)]
    process = subprocess.Popen(line, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"fieldplan {words[0]} failed")
    return time.perf_counter() - start, usage.ru_maxrss / _PER_MEGABYTE


def show(name: str, value: float, unit: str = "", target: str = "") -> None:
    """Print one figure beside its target."""
    print(f"{name:<62}{value:>12.5g} {unit:<10}{target and f'target: {target}'}", flush=True)
