"""The time that a robust design takes, and backtests on real surveys.

The times are of `Study.design` for 30 sites in a Poisson regression with five parameters and three
visits, with a pilot at 200 sites, kernels compiled. With `--data=FOLDER` the backtests of
docs/robust.md follow; the folder holds dove, crossbill, wolf, swiss-tits and flies. Name some to
run only them.
"""

import csv
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from fieldplan.doe import BacktestResult, load_study
from fieldplan.models import write_table
from measure import QUICK, show

REGRESSION = """\
format = 1
[model]
kind = "regression"
terms = {terms}
[parameters]
intercept = {{ value = 0 }}
[observation]
{observation}
times = {times}
[candidates]
file = "sites.csv"
[design]
sites = 30
pareto = false
"""
FLIES = """\
format = 1
[landscape]
extent = [-81.25, -81.25, 81.25, 81.25]
cell_size = 2.5
[model]
diffusion = "D"
release = { x = 0, y = 0, amount = 5644 }
[parameters]
D = { value = 100, min = 5, max = 2000, prior = "log-uniform" }
catch = { value = 1, min = 0.01, max = 100, prior = "log-uniform" }
[observation]
family = "negative-binomial"
size = 1
mean = "catch * u"
times = [0.5, 1.5]
[candidates]
file = "traps.csv"
"""
COUNTS = 'family = "negative-binomial"'
DETECTIONS = 'family = "bernoulli"'
SIZES = [15, 30, 60]
RANDOM = 51

# Each site's place and covariates, the rows of (id, year, value), the observation, and the split.
Survey = tuple[dict[str, list[str]], list[tuple], str, int]


def regression(
    folder: Path,
    ids: list[str],
    xy: np.ndarray,
    covariates: np.ndarray,
    observation: str,
    times: list[int],
    *,
    squares: bool = False,
) -> Path:
    """Write a study of a trend and two standardised `covariates`, and return its path."""
    first, second = ((covariates - covariates.mean(axis=0)) / covariates.std(axis=0)).T
    columns = {"id": ids, "x": xy[:, 0], "y": xy[:, 1], "first": first, "second": second}
    write_table(folder / "sites.csv", columns)
    terms = [f"(t - {times[0]}) / 5", "first", "second", *["first^2", "second^2"] * squares]
    text = REGRESSION.format(terms=json.dumps(terms), observation=observation, times=times)
    (folder / "study.toml").write_text(text, "utf-8")
    return folder / "study.toml"


def speed(folder: Path, count: int, target: str) -> None:
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 100, (count, 2))
    covariates = rng.normal(size=(count, 2))
    ids = [f"S{n}" for n in range(count)]
    observation = 'family = "poisson"'
    path = regression(folder, ids, xy, covariates, observation, [1, 2, 3])
    path.write_text(path.read_text().replace('"second"', '"second", "first * second"'))
    counts = rng.poisson(np.exp(0.3 * np.cos(2 * covariates[:200, 0])), (3, 200)).ravel()
    pilot = {"id": ids[:200] * 3, "time": np.repeat([1, 2, 3], 200), "value": counts}
    write_table(folder / "pilot.csv", pilot)
    for name, robust in ("plain", False), ("robust", True):
        settings = {"pilot": ["pilot.csv"], "robust": robust, "draws": 0, "prove": False}
        study = load_study(path).with_settings(**settings)
        began = time.process_time()
        study.design(workers=1)
        if target:
            seconds = time.process_time() - began
            show(f"{name} design, {count:,} candidates", seconds, "CPU s", target * robust)


def rows_of(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def dove(data: Path) -> Survey:
    rows = rows_of(data / "counts.csv")
    sites = {row["route"]: [row["lon"], row["lat"]] * 2 for row in rows}
    return sites, [(row["route"], row["year"], row["count"]) for row in rows], COUNTS, 1999


def crossbill(data: Path) -> Survey:
    rows = {str(n): row for n, row in enumerate(rows_of(data / "detections.csv"))}
    keys = ("coordx", "coordy", "elev", "forest")
    seen = [
        (site, f"20{key[3:5]}", value)
        for site, row in rows.items()
        for key, value in row.items()
        if key.startswith("det") and value
    ]
    return {site: [row[key] for key in keys] for site, row in rows.items()}, seen, DETECTIONS, 2006


def wolf(data: Path) -> Survey:
    keys = ("x", "y", "p_alti", "p_forest")
    sites = {row["cell"]: [row[key] for key in keys] for row in rows_of(data / "cells.csv")}
    months = ("dec", "jan", "feb", "mar")
    seen = [
        (row["cell"], row["year"], int(any(row[month] != "0" for month in months)))
        for row in rows_of(data / "surveys.csv")
    ]
    return sites, seen, DETECTIONS, 2010


def tits(data: Path) -> Iterator[Survey]:
    keys = ("x", "y", "elevation", "forest")
    sites = {row["id"]: [row[key] for key in keys] for row in rows_of(data / "squares.csv")}
    rows = rows_of(data / "counts.csv")
    for species in sorted({row["species"] for row in rows}):
        seen = [(r["id"], r["time"], r["value"]) for r in rows if r["species"] == species]
        yield sites, seen, COUNTS, 2006


def regressions(
    folder: Path, sites: dict[str, list[str]], seen: list[tuple], observation: str, split: int
) -> Iterator[BacktestResult]:
    ids, years, values = zip(*seen, strict=True)
    write_table(folder / "seen.csv", {"id": ids, "time": years, "value": values})
    table = np.array(list(sites.values()), float)
    later = sorted({int(year) for year in years if int(year) > split})
    for squares in False, True:
        parts = list(sites), table[:, :2], table[:, 2:], observation, later
        study = load_study(regression(folder, *parts, squares=squares))
        yield study.backtest(
            folder / "seen.csv", sites=SIZES, split=split, random=RANDOM, workers=1
        )


def flies(folder: Path, data: Path) -> Iterator[BacktestResult]:
    (folder / "traps.csv").write_bytes((data / "traps.csv").read_bytes())
    (folder / "study.toml").write_text(FLIES, "utf-8")
    study = load_study(folder / "study.toml")
    yield study.backtest(data / "counts.csv", sites=SIZES, random=RANDOM, workers=1)


def report(name: str, backtests: list[BacktestResult]) -> None:
    for design in backtests[0].ratios:
        ratios = [ratio for each in backtests for ratio in each.ratios[design].values()]
        if design != "random":
            show(f"{name}, {design}: geometric mean", geometric_mean(ratios), "of random")
            show(f"{name}, {design}: worst", max(ratios), "of random")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    surveys = {"dove": dove, "crossbill": crossbill, "wolf": wolf}
    every = [*surveys, "swiss-tits", "flies"]
    named = [name for name in every if name in sys.argv]
    root = next((Path(word[7:]) for word in sys.argv if word.startswith("--data=")), None)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if not named:
            speed(folder, 200, "")  # compiles the kernels
            speed(folder, 500, "seconds")
            speed(folder, 5000 if QUICK else 50_000, "60")
        for name in (named or every) if root else ():
            data = root / name
            if name == "flies":
                report(name, list(flies(folder, data)))
                continue
            read = tits(data) if name == "swiss-tits" else [surveys[name](data)]
            report(name, [each for survey in read for each in regressions(folder, *survey)])
