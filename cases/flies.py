"""A real release of fruit flies: fit it, validate it, and find how few of its traps would do."""

import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..doe import (
    BacktestResult,
    FitResult,
    Plan,
    Study,
    load_study,
    new_figure,
    save_figure,
    write_case,
)
from ..models import read_table, write_table
from ..solvers import InputError
from .common import scores_of

FILES = ("traps.csv", "counts.csv")
# Each count is of the flies caught since the time before it.
BEGAN = {0.5: 0.0, 1.5: 0.5}
GUESSES = {"D": 15.0, "vx": 0.0, "vy": 0.0, "q": 1.0, "k": 1.0}
OF_INTEREST = ("D", "vx", "vy", "q")
# Standard errors within this multiple of those from all traps count as the same precision.
SAME_PRECISION = 1.1
FEWER_AND_MORE = (0.5, 1, 2)
QUICK_RANDOM = 5
RANDOM = 30

STUDY = """\
# 5,644 fruit flies released in a meadow, among 227 baited traps.
format = 1
title = "A release of fruit flies"

[time]
unit = "hour"

[landscape]
extent = [-71.25, -51.25, 51.25, 71.25]   # the release is at the centre of a cell
cell_size = {cell}
unit = "m"

[model]
diffusion = "D"
drift = ["vx", "vy"]
release = {{ x = 0, y = 0, amount = 5644 }}

[parameters]
D = {{ value = {D:.6g}, min = 1, max = 500, prior = "log-uniform" }}   # m² an hour
vx = {{ value = {vx:.6g}, min = -30, max = 30 }}
vy = {{ value = {vy:.6g}, min = -30, max = 30 }}
q = {{ value = {q:.6g}, min = 0.01, max = 100, prior = "log-uniform" }}   # m² cleared an hour
k = {{ value = {k:.6g}, min = 0.01, max = 1000, prior = "log-uniform" }}

[observation]
family = "negative-binomial"
size = "k"
mean = "q * u"
windows = [[0, 0.5], [0.5, 1.5]]
removes = true

[candidates]
file = "traps.csv"
radius = 2.5

[design]
criterion = "Ds"
parameters = ["D", "vx", "vy", "q"]
robust = false
draws = 0
refine = false
pareto = false

[fit]
bounds = "ranges"
refine = false
"""


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Fit both counts, forecast the second from the first, and backtest designs of few traps."""
    folder = out / "study"
    counts = _write_data(folder, data)
    study = _study(folder / "study.toml", GUESSES, quick)
    fit = study.fit(counts)
    fit.write(out / "fit")
    validation = study.validate(counts, split=min(BEGAN))
    validation.write(out / "validation")

    fitted = _study(folder / "fitted.toml", fit.estimates, quick)
    everything = fitted.evaluate(fitted.candidates).standard_errors
    wanted = {name: SAME_PRECISION * everything[name] for name in OF_INTEREST}
    plan = fitted.with_settings(standard_errors=wanted).design()
    plan.write(out / "plan")
    fewest = len(plan.sites)
    sizes = [round(share * fewest) for share in ((1,) if quick else FEWER_AND_MORE)]
    backtest = fitted.backtest(counts, sites=sizes, random=QUICK_RANDOM if quick else RANDOM)
    backtest.write(out / "backtest")

    figures = {"converged": fit.converged, "traps": len(study.candidates), "fewest_traps": fewest}
    for name, value in fit.estimates.items():
        figures |= {name: value, f"{name}_se": fit.standard_errors[name]}
    figures |= scores_of(validation) | _backtested(backtest, fewest)
    write_case(out, figures, warnings=[*fit.warnings, *backtest.warnings])
    _draw(study, fit, plan, backtest, out)


def _write_data(folder: Path, data: Path | None) -> Path:
    if data is None or not all((data / name).is_file() for name in FILES):
        raise InputError("this case needs --data, a folder with traps.csv and counts.csv")
    table = read_table(data / "counts.csv")
    end = table.numbers("time")
    if not np.isin(end, list(BEGAN)).all():
        raise InputError(f"{data / 'counts.csv'}: expected the times 0.5 and 1.5 alone")
    periods = {"start": [BEGAN[time] for time in end.tolist()], "end": end}
    sheet = folder / "counts.csv"
    write_table(sheet, {"id": table.text("id"), **periods, "value": table.numbers("value")})
    shutil.copyfile(data / "traps.csv", folder / "traps.csv")
    return sheet


def _study(path: Path, values: Mapping[str, float], quick: bool) -> Study:
    text = STUDY.format(cell=2.5 if quick else 2.5 / 3, **values)
    path.write_text(text + "starts = 1\nprofile = false\n" * quick, "utf-8")
    return load_study(path)


def _backtested(backtest: BacktestResult, size: int) -> dict[str, float]:
    designs = next(each.designs for each in backtest.rounds if each.size == size)
    figures = {}
    for name in ("optimal", "regular", "random"):
        figures[f"backtest_{name}_error"] = designs[name].error
        figures[f"backtest_{name}_widening"] = designs[name].widening
    return figures


def _draw(study: Study, fit: FitResult, plan: Plan, backtest: BacktestResult, out: Path) -> None:
    seen = fit.observations
    assert seen is not None, "the result keeps its observations"
    figure, (left, right) = new_figure(1, 2, size=(11, 4.8))
    left.scatter(*study.candidates.xy.T, s=5, c="#999999", label="trap")
    left.scatter(*plan.sites.xy.T, s=45, fc="none", ec="#0072b2", label="enough")
    caught = np.bincount(seen.visits.site, seen.values, len(seen.visits.sites))
    left.scatter(*seen.visits.sites.xy.T, s=12 * np.sqrt(caught), c="#d55e00", label="catch")
    left.set(aspect="equal", xlabel="m", title=f"(a) {len(plan.sites)} traps of {len(caught)}")
    left.legend(loc="upper left", bbox_to_anchor=(1, 1))
    backtest.plot(right).set_title("(b) backtest")
    save_figure(figure, out / "flies.png", dpi=100)
