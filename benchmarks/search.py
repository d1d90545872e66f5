"""The search against its peers' figures, and at 100,000 candidates.

The peers' problems are full quadratic models on a grid over [-1, 1]^k, no point twice, valued as
det(XᵀX/n)^(1/p), which is recomputed here from the chosen rows. The peers' seconds are CPU time on
one core of the development machine, so ours are too: one worker, other settings at their defaults,
building the `Information` included. Kernels are compiled first.

Peers that are installed are also timed in this run; the row of any other is skipped. pyoptex pins
its dependencies, so give it an environment of its own and name that one's Python in PEER_PYTHON.

The large problem is a Poisson regression on five smooth fields over a square, with 20 draws of its
six coefficients. Each size runs in a fresh process, whose peak memory includes the Jacobians.

The correlated problem chooses plots, and any pattern of five years for each, for a trend.
"""

import itertools
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from fieldplan.doe import (
    Constraints,
    CorrelatedInformation,
    Criterion,
    Information,
    approximate_design,
    optimize,
)
from measure import ABSENT, QUICK, in_fresh_process, peak_megabytes, show, timed

# Factors, levels, runs; the peers' best value, a twentieth of AlgDesign's 50 starts; the
# approximate optimum, a tenth of od_REX's time.
PEERS = [
    (3, 3, 14, 0.46304, None, 0.47448, None),
    (5, 7, 30, 0.48637, 2.5, 0.50686, 0.79),
    (6, 5, 40, 0.49677, 3.9, 0.52599, 2.2),
]
PEER_STARTS = 5 if QUICK else 50


def quadratic(factors: int, levels: int) -> np.ndarray:
    x = np.array([(1, *r) for r in itertools.product(np.linspace(-1, 1, levels), repeat=factors)])
    first, second = np.triu_indices(factors + 1)
    return x[:, first] * x[:, second]


def peers() -> None:
    optimize(Information.from_jacobians(quadratic(3, 3)), 14, prove=False)
    for factors, levels, runs, best, seconds, optimum, brief in PEERS[: 1 if QUICK else None]:
        rows = quadratic(factors, levels)
        name = f"quadratic {factors}, {levels}, {runs}"
        start = time.process_time()
        chosen = rows[optimize(Information.from_jacobians(rows), runs, workers=1).indices]
        middle = time.process_time()
        weights = approximate_design(Information.from_jacobians(rows)).weights
        end = time.process_time()
        power = 1 / rows.shape[1]
        exact = np.linalg.det(chosen.T @ chosen / runs) ** power
        show(f"{name}: exact value", exact, target=f">= {best}")
        show(f"{name}: exact search", middle - start, "s CPU", f"<= {seconds}" if seconds else "")
        shared = np.linalg.det(rows.T @ (rows * weights[:, None])) ** power
        show(f"{name}: approximate value", shared, target=f"{optimum}")
        show(f"{name}: approximate search", end - middle, "s CPU", f"<= {brief}" if brief else "")


def beside_peers() -> None:
    """Each peer prints its value and its CPU seconds, or exits with ABSENT."""
    factors, levels, runs = PEERS[0 if QUICK else 1][:3]
    rows = quadratic(factors, levels)
    folder = Path(__file__).with_name("peers")
    python = os.environ.get("PEER_PYTHON", sys.executable)
    # A coordinate exchange may use a point twice, so beside pyoptex ours may too.
    for name, program, script, replicates in [
        ("pyoptex", python, "with_pyoptex.py", runs),
        ("AlgDesign", "Rscript", "with_algdesign.R", 1),
    ]:
        label = f"quadratic {factors}, {levels}, {runs} beside {name}"
        line = [program, folder / script, *map(str, (factors, levels, runs, PEER_STARTS))]
        peer = shutil.which(program) and subprocess.run(line, capture_output=True, text=True)
        if not peer or peer.returncode == ABSENT:
            print(f"{label}: skipped, as it is not installed")
            continue
        if peer.returncode:
            raise RuntimeError(f"{name} failed: {peer.stderr}")
        value, seconds = map(float, peer.stdout.split()[-2:])
        start = time.process_time()
        best = optimize(Information.from_jacobians(rows), runs, replicates=replicates, workers=1)
        ours = time.process_time() - start
        show(f"{label}: value", np.exp(best.value / rows.shape[1]) / runs, target=f">= {value:.5g}")
        show(f"{label}: search", ours, "s CPU", f"<= {seconds:.3g}, for {PEER_STARTS} starts")


def large(candidates: int) -> tuple[float, float, float]:
    rng = np.random.default_rng(1)
    waves = rng.normal(0, 8, (2, 5 * 6))
    xy = rng.random((candidates, 2))
    fields = np.cos(xy @ waves + rng.uniform(0, 7, 5 * 6)).reshape(-1, 5, 6).mean(axis=2)
    terms = np.column_stack([np.ones(candidates), fields])
    means = np.exp(rng.normal(0, 1, (20, 6)) @ terms.T)[..., None]
    jacobians = means[..., None] * terms[:, None]
    design, seconds = timed(
        lambda: optimize(Information.from_jacobians(jacobians, variance=means), 50)
    )
    return seconds, peak_megabytes(), design.efficiency_bound


def correlated(plots: int) -> None:
    rng = np.random.default_rng(0)
    (plot, year) = np.divmod(np.arange(5 * plots), 5)
    xy = rng.random((plots, 2))
    near = np.exp(-10 * np.linalg.norm(xy[plot, None] - xy[plot], axis=2))
    patterns = [p for size in range(1, 6) for p in itertools.combinations(range(5), size)]
    groups = [5 * site + np.array(years) for site in range(plots) for years in patterns]
    information = CorrelatedInformation(
        np.column_stack([np.ones(len(year)), year]),
        near * (2 + 0.3 * 0.5 ** abs(year - year[:, None])),
        weights=rng.uniform(0.02, 0.25, plots)[plot],
        groups=groups,
    )
    costs = [2 + len(group) for group in groups]
    owner = np.arange(plots).repeat(len(patterns))
    limits = Constraints(costs=costs, budget=1.5 * plots, strata=owner, at_most=1)
    trend = Criterion("c", gradient=[0, 1])
    design, seconds = timed(lambda: optimize(information, None, trend, constraints=limits))
    name = f"correlated, {len(design.indices)} of {plots} plots and their years"
    show(f"{name}: time", seconds, "s")
    show(f"{name}: efficiency bound", design.efficiency_bound)


if __name__ == "__main__":
    for candidates in [2000] if QUICK else [25_000, 50_000, 100_000]:
        seconds, megabytes, bound = in_fresh_process(large, candidates)
        name = f"{candidates:,} candidates, 20 draws, 50 sites"
        full = candidates == 100_000
        show(f"{name}: time", seconds, "s", "<= 20, about linear" * full)
        show(f"{name}: peak memory", megabytes, "MB", "<= 2000, about linear" * full)
        show(f"{name}: efficiency bound", bound)
    peers()
    beside_peers()
    correlated(20 if QUICK else 267)
