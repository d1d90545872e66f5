"""Pacific cod in Queen Charlotte Sound: the biomass in each year, and the next survey's tows."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from ..doe import FitResult, Plan, load_study, new_figure, save_figure, write_case
from ..models import read_table, write_table
from ..solvers import InputError
from .common import rival

FILES = ("tows.csv", "grid.csv", "reference.csv")
# The strata of the rival design are bands of depth that end at these metres.
DEPTHS = (125, 200, 330)
TOWS = 120

STUDY = """\
# The density of Pacific cod in trawl tows, in kg/km². Each cell of the grid is 4 km².
format = 1
title = "Pacific cod in Queen Charlotte Sound, {title}"

[model]
kind = "regression"
terms = {terms}

[observation]
family = "tweedie"
times = [2019]            # the survey to plan

[candidates]
file = "grid.csv"

[abundance]
area = 4
"""
DESIGN = f"""
[design]
sites = {TOWS}
pilot = "tows.csv"
criterion = "c"
target = "abundance"
strata = "depth_band"     # for the stratified rival
draws = 0                 # the pilot is large, so its estimates will do
starts = 1
prove = false
pareto = false
"""
FIELDS = """
[random_field]            # one for each year, and one that lasts
changes = "yearly"
lasting = true
"""
# Each study, by the column of reference.csv that holds the same model's totals.
STUDIES = {
    "glmmtmb": STUDY.format(title="by depth", terms='["factor(t)", "log(depth)", "log(depth)^2"]')
    + DESIGN,
    "sdmtmb": STUDY.format(title="with fields", terms='["factor(t)"]') + FIELDS,
}
NAMES = {"glmmtmb": "depth", "sdmtmb": "fields"}


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Fit 2003 to 2017 with and without fields, and choose the tows of 2019."""
    if data is None or not all((data / name).is_file() for name in FILES):
        raise InputError(f"this case needs --data, a folder with {', '.join(FILES)}")
    folder = _write_studies(out / "study", data)
    reference = read_table(data / "reference.csv")
    years = reference.numbers("time")
    figures: dict[str, Any] = {}
    fits = {}
    for other in list(NAMES)[: 1 if quick else 2]:
        name = NAMES[other]
        fits[other] = fit = load_study(folder / f"{name}.toml").fit(folder / "tows.csv")
        fit.write(out / name)
        totals, errors, _, _ = _totals(fit)
        theirs = reference.numbers(other)
        for year, *pair in zip(years, totals, theirs, strict=True):
            figures[f"{name}_total_{year:.0f}"] = tuple(pair)
        figures[f"{name}_largest_difference"] = abs(totals / theirs - 1).max()
        figures[f"{name}_mean_cv"] = (errors / totals).mean()
    study = load_study(folder / "depth.toml")
    plan = study.with_settings(robust=not quick).design()
    plan.write(out / "plan")
    figures["tows"] = len(plan.sites)
    for name in ("stratified", "random"):
        figures[f"{name}_efficiency"] = rival(plan, name).efficiency
    warnings = [text for result in (*fits.values(), plan) for text in result.warnings]
    write_case(out, figures, warnings=warnings)
    _draw(fits, {other: reference.numbers(other) for other in fits}, years, plan, out)


def _write_studies(folder: Path, data: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(data / "tows.csv", folder / "tows.csv")
    grid = read_table(data / "grid.csv")
    cells = {name: grid.numbers(name) for name in ("x", "y", "depth")}
    bands = np.array([*(f"to {depth} m" for depth in DEPTHS), "deeper"])
    cells["depth_band"] = bands[np.searchsorted(DEPTHS, cells["depth"])]
    write_table(folder / "grid.csv", cells)
    for other, text in STUDIES.items():
        (folder / f"{NAMES[other]}.toml").write_text(text, "utf-8")
    return folder


def _totals(fit: FitResult) -> np.ndarray:
    """The yearly totals, their standard errors, and the two ends of their intervals."""
    rows = fit.document()["abundance"]
    return np.transpose([[r["estimate"], r["standard_error"], *r["interval"]] for r in rows])


def _draw(
    fits: dict[str, FitResult], theirs: dict[str, np.ndarray], years: Any, plan: Plan, out: Path
) -> None:
    figure, (left, right) = new_figure(1, 2, size=(12, 4.4))
    for shift, (other, fit) in zip((-0.15, 0.15), fits.items(), strict=False):
        totals, _, low, high = _totals(fit) / 1000
        reach = [totals - low, high - totals]
        left.errorbar(years + shift, totals, reach, fmt="o", label=f"with {NAMES[other]}")
        label = "glmmTMB and sdmTMB" if shift < 0 else None
        left.plot(years + shift, theirs[other] / 1000, "k_", ms=12, zorder=3, label=label)
    left.set(title="(a) index of biomass, with 95 % intervals", ylabel="tonnes", ylim=(0, None))
    left.legend()
    cells = plan.candidates
    assert cells is not None, "the study has a grid"
    depth = right.scatter(*cells.xy.T, c=cells.attributes["depth"], s=7, marker="s", cmap="Blues")
    figure.colorbar(depth, label="depth (m)")
    right.scatter(
        *rival(plan, "stratified").sites.xy.T, s=12, c="k", marker="+", label="stratified"
    )
    right.scatter(*plan.sites.xy.T, s=14, c="#d55e00", label="this plan")
    right.set(title=f"(b) {TOWS} tows for 2019", aspect="equal", xlabel="km", ylabel="km")
    right.legend(loc="lower left")
    save_figure(figure, out / "cod.png", dpi=100)
