"""What every benchmark needs: a stopwatch, peak memory and one way to print a figure."""

import resource
import sys
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

QUICK = "--quick" in sys.argv


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """The result of `work`, and the shortest wall-clock seconds of `repeats` runs."""
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        runs.append((work(), time.perf_counter() - start))
    return min(runs, key=lambda run: run[1])


def peak_megabytes() -> float:
    """The most memory that this process, or any finished child, has held."""
    whose = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    most = max(resource.getrusage(who).ru_maxrss for who in whose)
    return most / (1e6 if sys.platform == "darwin" else 1e3)


def show(name: str, value: float, unit: str = "", target: str = "") -> None:
    """Print one figure beside its target."""
    print(f"{name:<62}{value:>12.5g} {unit:<10}{target and f'target: {target}'}", flush=True)
