"""A real reserve, and how the cost of a study grows with each of its sizes.

The reserve has 1,000 x 1,000 cells of 10 m, 8 parameters, 20 draws, 50,000 candidates, 9 trapping
windows and 50 traps; it is timed as one `fieldplan design` command. The kernel's rate counts one
update for each cell, field and stage. Memory bandwidth is that of numpy copying 400 MB, read plus
write. Growth is the time of `Study.design` at ten times one size over that at the usual size,
without the proof and the front, whose effort is capped.
Name `whole`, `kernel` or `growth` to run only that part.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from fieldplan.doe import load_study
from fieldplan.models import Grid, predict_draws, write_raster, write_table
from fieldplan.solvers.runtime.work import limited_work
from measure import QUICK, command, show, timed
from scipy.ndimage import gaussian_filter

USUAL = {"cells": 10_000, "parameters": 4, "draws": 10, "candidates": 500, "observations": 9}
RESERVE = {"cells": 10**6, "parameters": 8, "draws": 20, "candidates": 50_000, "observations": 9}


def write_study(folder: Path, sizes: dict[str, int], sites: int) -> Path:
    """The carabid model on a random patchwork, with a birth rate for each further parameter."""
    side = round(sizes["cells"] ** 0.5)
    classes = sizes["parameters"] - 3
    generator = np.random.default_rng(1)
    grid = Grid(side, side, 10, 10)
    patches = gaussian_filter(generator.normal(size=grid.shape), 8)
    habitat = np.digitize(patches, np.quantile(patches, np.linspace(0, 1, classes + 1)[1:-1]))
    write_raster(folder / "habitat.tif", habitat.astype(float), grid)
    x, y = generator.uniform(0, grid.east, (2, sizes["candidates"]))
    write_table(folder / "sites.csv", {"id": [f"S{n}" for n in range(len(x))], "x": x, "y": y})
    edges = np.linspace(0, 63, sizes["observations"] + 1)
    births = np.linspace(0.38, 0.15, classes)
    lines = [
        'format = 1\n[landscape.layers]\nhabitat = "habitat.tif"\n[model]\ndiffusion = "D"',
        'reaction = "(r * exp(-beta * t) - mu) * u"',
        'initial = "10000 * (1.2 + cos(x / 300) * cos(y / 200))"',
        '[model.by_class.r]\nlayer = "habitat"',
        *(f'{k} = "r{k}"' for k in range(classes)),
        "[parameters]\nbeta = { value = 0.0195, min = 0.0176, max = 0.0215 }",
        "mu = { value = 0.21, min = 0.105, max = 0.42 }\nD = { value = 30, min = 7.5, max = 120 }",
        *(
            f"r{k} = {{ value = {r}, min = {r - 0.01}, max = {r + 0.01} }}"
            for k, r in enumerate(births)
        ),
        '[observation]\nfamily = "poisson"\nmean = "1e-4 * u"',
        f"windows = {np.column_stack([edges[:-1], edges[:-1] + edges[1] * 5 / 7]).tolist()}",
        '[candidates]\nfile = "sites.csv"\n[design]\nbase_camp = [0, 0]',
        f"sites = {sites}\ndraws = {sizes['draws']}\nrobust = false\nrefine = false",
    ]
    (folder / "study.toml").write_text("\n".join(lines))
    return folder / "study.toml"


def reserve(folder: Path) -> Path:
    return write_study(
        folder, RESERVE | ({"cells": 40_000, "candidates": 2000} if QUICK else {}), 50
    )


def whole(folder: Path) -> None:
    seconds, megabytes = command("design", reserve(folder), "--out", folder / "plan", "--no-cache")
    show("the reserve: time", seconds, "s", "60")
    show("the reserve: memory", megabytes, "MB", "4000")


def kernel(folder: Path) -> None:
    study = load_study(reserve(folder))

    def solve(workers: int) -> None:
        draws = [study.values] * 2
        list(
            predict_draws(
                study.model, study.parameters, draws, study.visits, cache=False, workers=workers
            )
        )

    study.model.predict(study.values, study.visits.take([0]), study.estimate)
    two = timed(lambda: solve(2))[1]
    with limited_work() as work:
        one = timed(lambda: solve(1))[1]
    rate = work.done * 9 * study.landscape.grid.size / one
    source, target = np.ones((2, 50_000_000))
    bandwidth = 2 * source.nbytes / timed(lambda: np.copyto(target, source), repeats=5)[1]
    show("cell updates on one core, set-up and sampling included", rate / 1e6, "million/s")
    show("memory bandwidth on one core", bandwidth / 1e9, "GB/s")
    show("updates that it would allow at five arrays a stage", bandwidth / 40 / 1e6, "million/s")
    show("speed-up from one core to two", one / two, "times", "1.85")


def growth(folder: Path) -> None:
    def seconds(sizes: dict[str, int]) -> float:
        study = load_study(write_study(folder, sizes, 50)).with_settings(prove=False, pareto=False)
        study.model.predict(study.values, study.visits.take([0]), study.estimate)
        return timed(lambda: study.design(cache=False), repeats=2)[1]

    usual = seconds(USUAL)
    show("the usual study", usual, "s")
    for name, size in USUAL.items():
        factor = 2 if QUICK else 10
        show(
            f"{factor} times the {name}",
            seconds(USUAL | {name: factor * size}) / usual,
            "times",
            "10 or less",
        )


if __name__ == "__main__":
    parts = [part for part in (whole, kernel, growth) if part.__name__ in sys.argv]
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["FIELDPLAN_CACHE"] = scratch
        for part in parts or (whole, kernel, growth):
            part(Path(scratch))
