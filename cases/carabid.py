"""Pitfall traps for the ground beetle *Poecilus cupreus* (Parisey et al. 2022, section 4.1)."""

import shutil
from pathlib import Path
from typing import cast

import numpy as np

from ..doe import (
    CheckResult,
    Plan,
    Study,
    load_study,
    new_figure,
    plot_ellipses,
    plot_field,
    save_figure,
    write_case,
)
from ..models import Grid, Landscape, read_landscape, write_raster, write_table
from .common import authors_file, rival, show, summary

CROP = 1
SEMI_NATURAL = 2
ROAD = 3
GRASSLAND = 4

STUDY = """\
# Pitfall traps for a ground beetle on 1 km² of farmland. Lengths are in metres, times in days.
format = 1
title = "Pitfall traps for a ground beetle"

[time]
unit = "day"              # add origin = 2027-04-01 to put dates on the field sheet

[landscape]
unit = "m"

[landscape.layers]        # any raster; formulas use these names
habitat = "habitat.tif"
start = "start.tif"

[model]                   # du/dt = movement + reaction, where u is the density of beetles
diffusion = "D"
movement = "fick"         # or "fokker-planck"
reaction = "(r * exp(-beta * t) - mu) * u"
initial = "start"
boundary = "reflecting"   # or "absorbing"

[model.by_class.r]        # the birth rate in each class of the layer
layer = "habitat"
1 = "r_c"                 # crop
2 = "r_s"                 # semi-natural
3 = "0"                   # road
4 = "r_g"                 # grassland

[parameters]              # { value, min, max } is to be estimated; a plain number is known
r_s = { value = 0.155, min = 0.144, max = 0.166 }
r_g = { value = 0.304, min = 0.293, max = 0.315 }
r_c = { value = 0.385, min = 0.374, max = 0.396 }
beta = { value = 0.0195238095, min = 0.01757, max = 0.02148 }
mu = { value = 0.21, min = 0.105, max = 0.42 }
D = { value = 30.0975873, min = 7.52, max = 120.4 }
zeta = 1e-4               # the daily catch for each unit of density

[observation]             # each trap is open for five days a week, for nine weeks
family = "poisson"
mean = "zeta * u"
windows = [[0, 5], [7, 12], [14, 19], [21, 26], [28, 33], [35, 40], [42, 47], [49, 54], [56, 61]]

[candidates]
file = "candidates.csv"   # or spacing = 100 with exclude = "habitat == 3"

[design]
sites = 6
criterion = "D"
robust = false            # the paper trusts its model
refine = false            # and keeps to its grid
draws = 10                # average over the ranges; with 0, design for the values alone
base_camp = [0, 0]
seed = 1
compare = { "three to a field" = "clustered.csv" }

[fit]
refine = false
bounds = "signs"          # estimates may leave the ranges above, but stay positive

[check]
rivals = ["random", "three to a field"]
effects = { "crop over grassland" = "r_c - r_g" }
"""
CLUSTERED = "three to a field"
# The area that a trap clears in a day, in m². The study's own is ζ. The counts fix only its product
# with the density, so the others give the same catches from fewer beetles.
CLEARANCES = {"as_written": 1e-4, "at_1": 1.0, "at_10": 10.0}


def farmland() -> Landscape:
    """Crops, grassland and a wood, crossed by two roads; beetles start in the south-west."""
    grid = Grid(100, 100, 10, 10)
    x, y = grid.centres()
    highway = x - (90 + 0.35 * y + 40 * np.sin(y / 180))
    angle = np.arctan2(y - 330, x - 660)
    habitat = np.where(highway < 0, GRASSLAND, CROP)
    habitat[np.hypot(x - 660, y - 330) < 210 + 35 * np.cos(3 * angle + 1)] = SEMI_NATURAL
    habitat[(abs(highway) < 30) | (abs(y - 640 + 0.12 * x) < 15)] = ROAD
    start = 20_000 * np.exp(-((x / 1100) ** 2) - (y / 600) ** 1.5)
    return Landscape(grid, {"habitat": habitat, "start": start.round()})


def write_study(folder: Path) -> Path:
    """Write a study to start from. It has more traps than the paper's, and asks less of them."""
    _write_maps(folder, farmland())
    source = Path(__file__).with_name("templates") / "carabid.toml"
    return Path(shutil.copyfile(source, folder / "study.toml"))


def _write_maps(folder: Path, landscape: Landscape) -> None:
    for name in landscape.layers:
        write_raster(folder / f"{name}.tif", landscape.layer(name), landscape.grid)
    x, y = (part.ravel() for part in np.mgrid[945:0:-100, 955:0:-100])
    off_road = landscape.layer("habitat")[landscape.grid.cell_of(x, y)] != ROAD
    ids = [f"C{number + 1}" for number in range(off_road.sum())]
    write_table(folder / "candidates.csv", {"id": ids, "x": x[off_road], "y": y[off_road]})


def write_papers_study(folder: Path, data: Path | None = None) -> Path:
    """Write the paper's study, on our own landscape or on the authors' from the folder `data`."""
    if data is None:
        landscape = farmland()
    else:
        files = {"habitat": "landcover1km.grd", "start": "initcond.grd"}
        layers = {name: authors_file(data, file) for name, file in files.items()}
        landscape = read_landscape(layers, extent=(0, 0, 1000, 1000), classes=["habitat"])
    _write_maps(folder, landscape)
    triangle = np.array([[0, 40], [-40, -30], [40, -30]])
    x, y = np.concatenate([triangle + field for field in ([105, 815], [325, 115])]).T
    write_table(folder / "clustered.csv", {"id": [f"K{n + 1}" for n in range(6)], "x": x, "y": y})
    (folder / "study.toml").write_text(STUDY, "utf-8")
    return folder / "study.toml"


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Figures 1 to 3, the supplementary ellipses, and a check of the designs by simulation."""
    study = load_study(write_papers_study(out / "study", data)).with_settings(prove=not quick)
    local = study.with_settings(draws=0).design()
    average = study.design()
    average.write(out / "plan")
    _draw(study, local, average, out)
    figures = summary("local", local) | summary("average", average)
    figures["clustered_efficiency"] = rival(average, CLUSTERED).efficiency
    check = cast(CheckResult, study.check(average, replicates=8 if quick else 200))
    check.write(out / "check")
    for name, clearance in [*CLEARANCES.items()][-1 if quick else 0 :]:
        changes = _with_removal(out / "study" / f"removal_{name}.toml", clearance, local)
        figures |= {f"removal_{name}_{key}": value for key, value in changes.items()}
    write_case(out, figures | _checked(check))


def _with_removal(path: Path, clearance: float, local: Plan) -> dict[str, float]:
    """What becomes of the `local` design if 10 cm traps with this `clearance` keep their catch."""
    fewer = CLEARANCES["as_written"] / clearance
    text = STUDY.replace("zeta = 1e-4", f"zeta = {clearance:g}")
    text = text.replace('initial = "start"', f'initial = "{fewer:g} * start"')
    text = text.replace("\n[candidates]\n", "removes = true\n\n[candidates]\nradius = 0.05\n")
    path.write_text(text, "utf-8")
    study = load_study(path).with_settings(draws=0, pareto=False, compare=None)
    kept = study.evaluate(local.sites)
    assert kept.optimum is not None, "the study has candidates"
    errors = kept.standard_errors
    return {
        "largest_error_ratio": max(errors[name] / local.standard_errors[name] for name in errors),
        "traps_moved": len(set(kept.optimum.sites.ids) - set(local.sites.ids)),
        "efficiency": 1 / (kept.optimum.efficiency or 1),
    }


def _checked(check: CheckResult) -> dict[str, float]:
    """What the simulated surveys gave, for case.json."""
    best = check.design
    rivals = check.rivals
    figures = {"generalised_variance_ratio": check.generalised_variance_ratio(CLUSTERED)}
    designs = {"optimal": best, "random": rivals["random"], "clustered": rivals[CLUSTERED]}
    for name, found in designs.items():
        figures[f"coverage_{name}"] = float(np.mean(list(found.coverage.values())))
        figures[f"failed_fits_{name}"] = found.failed
    for name, error in best.promise.standard_errors.items():
        figures[f"spread_over_promise_{name}"] = best.spread[name] / error
    return figures


def _draw(study: Study, local: Plan, average: Plan, out: Path) -> None:
    landscape = study.landscape
    clustered = rival(average, CLUSTERED)
    assert landscape is not None, "the study has a map"
    figure, axes = new_figure(2, 2, size=(9, 8))
    plot_field(landscape, landscape.layer("start"), axes[0, 0], label="beetles")
    axes[0, 0].set_title("(a) density at the start")
    show(study, clustered, axes[0, 1], "(b) clustered")
    show(study, rival(local, "random"), axes[1, 0], "(c) random")
    show(study, local.design, axes[1, 1], "(d) local D-optimal")
    save_figure(figure, out / "figure1.png")

    covariances = {"on-average optimal": average.covariance, "clustered": clustered.covariance}
    figure, axes = new_figure(2, 2, size=(10, 8))
    show(study, average.design, axes[0, 0], "(a) on-average D-optimal", route=True)
    for ax, pair in zip(
        axes.flat[1:], [("r_c", "r_s"), ("r_c", "r_g"), ("r_s", "r_g")], strict=True
    ):
        plot_ellipses(covariances, average.parameters, ax, pair=pair)
    save_figure(figure, out / "figure2.png")

    figure, axes = new_figure(1, 2, size=(12, 4.5))
    local.plot_front(axes[0]).set_title("(a) local")
    average.plot_front(axes[1]).set_title("(b) on average")
    save_figure(figure, out / "figure3.png")

    figure, axes = new_figure(1, 3, size=(13, 4))
    for ax, name in zip(axes, ("beta", "mu", "D"), strict=True):
        plot_ellipses(covariances, average.parameters, ax, pair=("r_c", name))
    save_figure(figure, out / "supplementary_ellipses.png")
