"""The grey wolf's return to France: fit, forecast, and the next winter's cells."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..doe import Study, load_study, new_figure, plot_field, save_figure, write_case
from ..models import (
    Fit,
    Grid,
    Observations,
    SurveyModel,
    forecast,
    read_table,
    write_raster,
    write_table,
)
from ..solvers import InputError
from .common import scores_of

COVARIATES = ("forest", "agri", "alti", "halt", "road")
FIRST = 1994
LAST_FITTED = 2012
LAST = 2016
CELL = 10_000
RIVALS = {"no change": "last_map", "the visit before": "rolling_map"}

STUDY = """\
# Wolves on 10 km cells. Time is the winter's year; u is a relative density.
format = 1
title = "Wolves in France"

[time]
unit = "year"

[landscape.layers]        # scaled covariates, and where wolves were found in the first winter
forest = "forest.tif"
agri = "agri.tif"
alti = "alti.tif"
halt = "halt.tif"
road = "road.tif"
founders = "founders.tif"

[model]
start_time = 1994
diffusion = "1e6 * D"     # D is in km² a year
# Logistic growth. The habitat sets both rate and capacity; where they are negative it is a sink.
reaction = "(r + r_forest * forest + r_agri * agri + r_alti * alti + r_halt * halt - u) * u"
initial = "start * founders"

[parameters]
D = { value = 50, min = 1, max = 500, prior = "log-uniform" }
r = { value = 0.3, min = -4, max = 2 }
start = { value = 1, min = 0.01, max = 20, prior = "log-uniform" }
r_forest = { value = 0, min = -1, max = 5 }
r_agri = { value = 0, min = -3, max = 3 }
r_alti = { value = 0, min = -3, max = 3 }
r_halt = { value = 0, min = -1, max = 1 }
detect = { value = -2, min = -6, max = 0 }
d_road = { value = 0, min = -1, max = 1 }
d_effort = { value = 0.5, min = 0, max = 2 }
stray = { value = 0.05, min = 1e-4, max = 1, prior = "log-uniform" }   # wanderers, far from packs
s_year = { value = 0.1, min = -1, max = 1 }   # when and where they wander
s_forest = { value = 0, min = -5, max = 5 }
s_agri = { value = 0, min = -5, max = 5 }
s_alti = { value = 0, min = -5, max = 5 }
s_halt = { value = 0, min = -5, max = 5 }
cell_sd = { value = 1, min = 0, max = 5 }

[observation]             # detected or not, from December to March
family = "bernoulli"
mean = '''1 - exp(-exp(detect + d_road * road) * effort ** d_effort * (u + stray * exp(
    s_year * (t - 2012) + s_forest * forest + s_agri * agri + s_alti * alti + s_halt * halt)))'''
times = [2017]

[random_effects]          # some cells have wolves winter after winter
site = "cell_sd"

[candidates]
file = "cells.csv"

[design]
sites = 50
robust = false
draws = 0
refine = false
pareto = false

[fit]
bounds = "ranges"
refine = false
starts = 1
profile = false

[validate]
split = 2012
regression = ["forest", "agri", "alti", "halt", "road", "log(effort)", "t"]

[forecast]
times = [2012, 2016]
"""


def _write_data(folder: Path, data: Path | None) -> None:
    """The maps and cells, and winters.csv with every winter but the first, which sets the start."""
    if data is None or not all((data / name).is_file() for name in ("cells.csv", "surveys.csv")):
        raise InputError("the wolf case needs --data: a folder with cells.csv and surveys.csv")
    cells = read_table(data / "cells.csv")
    surveys = read_table(data / "surveys.csv")
    x = cells.numbers("x")
    y = cells.numbers("y")
    ids = list(cells.text("cell"))
    rows, columns = (round(np.ptp(side) / CELL) + 1 for side in (y, x))
    grid = Grid(rows, columns, CELL, CELL, x.min() - CELL / 2, y.min() - CELL / 2)
    year = surveys.numbers("year")
    visited = np.array(surveys.text("cell"))
    # A 2 in these columns is undocumented; the data's own extract counts it as a detection.
    seen = sum(surveys.numbers(month) for month in ("dec", "jan", "feb", "mar")) > 0
    layers = {name: cells.numbers(f"p_{name}") for name in COVARIATES}
    layers["founders"] = 1.0 * np.isin(ids, visited[seen & (year == FIRST)])
    for name, values in layers.items():
        layer = np.full(grid.shape, np.nan)
        layer[grid.cell_of(x, y)] = values
        if name == "founders":
            layer += ndimage.gaussian_filter(np.nan_to_num(layer), 1) - np.nan_to_num(layer)
        write_raster(folder / f"{name}.tif", layer, grid, crs="EPSG:2154")
    write_table(folder / "cells.csv", {"id": ids, "x": x, "y": y})
    sheet = {"id": visited, "time": year, "effort": surveys.numbers("effort"), "value": seen}
    write_table(
        folder / "winters.csv", {key: column[year > FIRST] for key, column in sheet.items()}
    )


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Fit up to 2012, score the forecast for 2013 to 2016, then design the winter of 2017."""
    folder = out / "study"
    _write_data(folder, data)
    (folder / "study.toml").write_text(STUDY, "utf-8")
    study = load_study(folder / "study.toml").with_settings(prove=not quick)
    validation = study.validate(folder / "winters.csv")
    validation.write(out / "validation")
    (first,) = validation.fits
    late = validation.held_out
    figures = {"converged": first.converged, "detections": late.values.sum()}
    figures |= scores_of(validation, RIVALS)
    for name, value in first.estimates.items():
        figures |= {name: value, f"{name}_se": first.standard_errors[name]}

    whole = study.after(first).fit(folder / "winters.csv")
    whole.write(out / "fit_all_winters")
    usual = np.median(late.visits.effort[late.visits.end == LAST])
    plan = replace(study, visits=replace(study.visits, effort=usual)).after(whole).design()
    plan.write(out / "plan")
    figures["design_efficiency_bound"] = plan.efficiency_bound
    ratios = [error / whole.standard_errors[name] for name, error in plan.standard_errors.items()]
    figures["design_least_error_ratio"] = min(ratios)
    _draw(study, first, late, plan.sites.xy, out)
    write_case(out, figures)


def _draw(study: Study, found: Fit, late: Observations, chosen: np.ndarray, out: Path) -> None:
    assert isinstance(study.model, SurveyModel)
    population = study.model.population
    density, error = forecast(population, found, [LAST])
    figure, axes = new_figure(1, 2, size=(11, 5.4))
    detected = late.visits.sites.xy[late.visits.site[(late.values > 0) & (late.visits.end == LAST)]]
    panels = (
        (density[0], detected, f"(a) forecast from {LAST_FITTED}, and detections in {LAST}"),
        (error[0], chosen, f"(b) its standard error, and the cells for {LAST + 1}"),
    )
    for ax, (field, points, title) in zip(axes, panels, strict=True):
        plot_field(population.landscape, field, ax, label="relative density", colours="YlGn")
        ax.scatter(*points.T, s=7, c="#d55e00", lw=0)
        ax.set_title(title)
    save_figure(figure, out / "forecast.png")
