"""Aerial transects for feral horses (Parisey et al. 2022, section 4.2)."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from ..doe import (
    Plan,
    Study,
    load_study,
    new_figure,
    plot_ellipses,
    plot_field,
    plot_map,
    save_figure,
    write_case,
)
from ..models import Grid, read_landscape, read_sites, write_raster, write_table
from ..solvers import NotIdentifiableError
from .common import authors_file, rival, show, summary

GRID = Grid(100, 100)

STUDY = """\
# Aerial transects for feral horses, seven years after a cull in the north.
# Lengths are in cells, times in years.
format = 1
title = "Aerial transects for feral horses"

[time]
unit = "year"

[landscape]
unit = "cells"

[landscape.layers]            # any raster; formulas use these names
habitat = { file = "habitat.tif", names = { 0 = "other land", 1 = "horse habitat" } }
fraction = "fraction.tif"     # the starting density, as a share of the carrying capacity

[model]                       # du/dt = movement + reaction, where u is the density of horses
diffusion = "D / K"
movement = "fokker-planck"    # Δ(Du): horses stay longer where the habitat is good
reaction = "(b * (1 - u / K) - mu) * u"
initial = "fraction * K"      # from "0.9 * K" there is no net movement, and D cannot be estimated
boundary = "reflecting"

[model.by_class.K]            # the carrying capacity in each class of the layer
layer = "habitat"
0 = "K_O"
1 = "K_H"

[parameters]                  # { value, min, max } is to be estimated; a plain number is known
b = { value = 0.16, min = 0.16, max = 0.27 }
D = { value = 2, min = 2, max = 30 }
mu = 0.1
K_H = 2.462
K_O = 0.141

[observation]                 # on a transect, u is the number of horses in the strip
family = "gaussian"
sd = 1e-3
mean = "u"
times = [7]

[candidates]
file = "transects.csv"        # or spacing = 3 with angle = 90
width = 1

[design]
sites = 8
criterion = "D"
robust = false                # the paper trusts its model
refine = false                # and keeps to its grid
draws = 10                    # average over the ranges; with 0, design for the values alone
base_camp = [0, 0]
seed = 1

[fit]
refine = false
bounds = "signs"              # estimates may leave the ranges above, but stay positive
"""


def _uplands() -> tuple[np.ndarray, np.ndarray]:
    """Patches of good habitat along a range, and 32 east-west transects (x0, y, x1) over it."""
    generator = np.random.default_rng(2022)
    x, y = GRID.centres()
    patches = gaussian_filter(generator.normal(size=GRID.shape), 2.2)
    spine = np.exp(-(((x - 35 - 0.25 * y) / 30) ** 2) - ((y - 62) / 48) ** 2)
    rows = np.linspace(24, 97, 32).round() + 0.5
    middle = 35 + 0.25 * rows + generator.uniform(-12, 12, 32)
    half = generator.uniform(7, 26, 32)
    lines = np.column_stack([(middle - half).round(), rows, (middle + half).round()])
    return patches / patches.std() + 2.6 * spine > 2.2, lines[::-1]


def _published(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """The authors' map by nearest cell, and their transects as whole cells of one row."""
    fine = read_landscape({"habitat": authors_file(data, "wh_map_f.tif")}, extent=GRID.bounds)
    sites = read_sites(authors_file(data, "wh_transects_f.shp"), fine, width=1, relative=True)
    x = sites.ends[..., 0]
    y = sites.xy[:, 1]
    lines = np.column_stack([np.floor(x.min(axis=1)), np.floor(y) + 0.5, np.ceil(x.max(axis=1))])
    return fine.layer("habitat")[fine.grid.cell_of(*GRID.centres())], lines


def write_study(folder: Path, data: Path | None = None) -> Path:
    """Write the study and its data: our own landscape, or the authors' from the folder `data`."""
    habitat, lines = _uplands() if data is None else _published(data)
    write_raster(folder / "habitat.tif", habitat.astype(float), GRID)
    write_raster(folder / "fraction.tif", np.where(GRID.centres()[1] > 60, 0.2, 0.9), GRID)
    (x0, y, x1) = lines.T
    ids = [f"T{number + 1}" for number in range(len(lines))]
    write_table(folder / "transects.csv", {"id": ids, "x0": x0, "y0": y, "x1": x1, "y1": y})
    (folder / "study.toml").write_text(STUDY, "utf-8")
    return folder / "study.toml"


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Figures 4 and 5 after a cull, and the paper's flat start, from which D has no effect."""
    path = write_study(out / "study", data)
    flat_path = path.with_name("flat.toml")
    flat_path.write_text(STUDY.replace('initial = "fraction * K"', 'initial = "0.9 * K"'), "utf-8")
    study = load_study(path).with_settings(prove=not quick)
    flat = load_study(flat_path)
    local = study.with_settings(draws=0).design()
    average = study.design()
    average.write(out / "plan")
    try:
        flat.design()
        refusal = None
    except NotIdentifiableError as error:
        refusal = str(error).removeprefix(f"{flat_path}: ")
    growth_only = replace(flat, parameters={**flat.parameters, "D": flat.values["D"]}).design()
    _draw(study, local, average, growth_only, out)
    figures = summary("local", local) | summary("average", average)
    figures["flat_start_estimates_D"] = (int(refusal is None), 1)
    figures["flat_start_standard_error_b"] = growth_only.standard_errors["b"]
    figures |= {f"standard_error_{name}": error for name, error in average.standard_errors.items()}
    designs = {"local": local, "average": average, "flat_start_D_known": growth_only}
    chosen = {name: plan.sites.ids for name, plan in designs.items()}
    write_case(out, figures, flat_start=refusal, designs=chosen)


def _draw(study: Study, local: Plan, average: Plan, growth_only: Plan, out: Path) -> None:
    landscape = study.landscape
    values = study.values
    random = rival(average, "random")
    assert landscape is not None, "the study has a map"
    capacity = np.where(landscape.layer("habitat") == 1, values["K_H"], values["K_O"])
    figure, axes = new_figure(2, 2, size=(9, 8))
    plot_field(landscape, capacity * landscape.layer("fraction"), axes[0, 0], label="horses a cell")
    axes[0, 0].set_title("(a) density after the cull")
    plot_map(landscape, axes[0, 1], layer="habitat", candidates=study.candidates, legend=False)
    axes[0, 1].set_title("(b) all transects")
    show(study, rival(local, "random"), axes[1, 0], "(c) random")
    show(study, local.design, axes[1, 1], "(d) local D-optimal")
    save_figure(figure, out / "figure4.png")

    figure, axes = new_figure(2, 2, size=(11, 8.5))
    show(study, random, axes[0, 0], "(a) random")
    show(study, average.design, axes[0, 1], "(b) on-average D-optimal", route=True)
    covariances = {"on-average optimal": average.covariance, "random": random.covariance}
    plot_ellipses(covariances, average.parameters, axes[1, 0]).set_title("(c) 95 % ellipses")
    average.plot_front(axes[1, 1]).set_title("(d) efficiency and tour length")
    save_figure(figure, out / "figure5.png")

    figure, axes = new_figure(1, 2, size=(9, 4))
    plot_field(landscape, 0.9 * capacity, axes[0], label="horses a cell")
    axes[0].set_title("(a) flat start: D cannot be estimated")
    show(study, growth_only.design, axes[1], "(b) best for b, with D known")
    save_figure(figure, out / "flat_start.png")
