"""The collared dove's invasion of the south-eastern United States, by the method of 2023."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ..doe import (
    ValidationResult,
    load_study,
    new_figure,
    plot_field,
    plot_map,
    save_figure,
    write_case,
)
from ..models import Grid, read_table, write_raster, write_table
from ..solvers import InputError
from .common import scores_of

CRS = "EPSG:5070"  # Albers equal-area for the United States, in metres

MODEL = """\
[model]                   # eq. 46 of Chhaytle et al. (2023); rates are in km and years
kind = "parameter-varying"
diffusion = "1e6 * (D_poor * (1 - H) + D_good * H)"
drift = ["1e3 * wx * (1 - H)", "1e3 * wy * (1 - H)"]
reaction = "(r_poor * (1 - H) + r_good * H) * u - (c_poor * (1 - H) + c_good * H) * u^2"
{more}
[parameters]              # wide bounds keep the descent among rates that a bird could have
D_poor = {{ value = 500, min = 0, max = 10000 }}
D_good = {{ value = 500, min = 0, max = 10000 }}
wx = {{ value = 0, min = -100, max = 100 }}
wy = {{ value = 0, min = -100, max = 100 }}
r_poor = {{ value = 0.1, min = -2, max = 2 }}
r_good = {{ value = 0.1, min = -2, max = 2 }}
c_poor = {{ value = 0.01, min = 0, max = 1 }}
c_good = {{ value = 0.01, min = 0, max = 1 }}

[observation]             # u is the expected count on a route
family = {family}
times = [{year}]

[candidates]
file = "routes.csv"
"""
IDENTIFY = """\
format = 1
title = "The collared dove"

[landscape.layers]
area = "area.tif"

{model}
[identify]
polish = "none"           # the paper's own method; on these counts a joint fit does not settle
hold_out = 3
groups = {groups}
"""
SCHEDULING = """
[model.scheduling]        # the counts come with no habitat, so the GLM has place and time only
covariates = ["x", "y", "t"]
cap = 5
"""
DESIGN = """\
format = 1
title = "Next year's routes for the collared dove"

[landscape.layers]
H = "../identified/scheduling.tif"
last = "../identified/last_survey.tif"

{model}
[design]
sites = 30
robust = false
draws = 0
refine = false
prior = "../identified/fit.json"
pareto = false
"""
FORECAST = """\
# Logistic growth and spread, run forwards from around the route of the first dove.
format = 1
title = "A forecast of the collared dove"

[landscape.layers]
area = "area.tif"

[model]
start_time = {first}
diffusion = "1e6 * D"     # D is in km² a year
reaction = "r * u * (1 - u / K)"
initial = "start * exp(-hypot(x - {x:.0f}, y - {y:.0f}) / (1e3 * reach))"

[parameters]
D = {{ value = 2000, min = 10, max = 50000, prior = "log-uniform" }}
r = {{ value = 0.5, min = 0, max = 3 }}
K = {{ value = 10, min = 0.5, max = 500, prior = "log-uniform" }}
start = {{ value = 0.5, min = 0.001, max = 50, prior = "log-uniform" }}
reach = {{ value = 200, min = 20, max = 3000, prior = "log-uniform" }}
k = {{ value = 1, min = 0.01, max = 1000, prior = "log-uniform" }}
route_sd = {{ value = 1, min = 0, max = 5 }}

[observation]
family = "negative-binomial"
size = "k"
times = [{last}]

[random_effects]
site = "route_sd"

[candidates]
file = "routes.csv"

[fit]
bounds = "ranges"
refine = false
starts = 1
profile = false

[validate]
split = {split}
"""
HELD_OUT_YEARS = 3


def _write_data(folder: Path, data: Path | None, cell: float) -> int:
    """Write the counts, the routes and the area within 80 km of them; return the last year."""
    from pyproj import Transformer

    if data is None or not (data / "counts.csv").is_file():
        raise InputError(
            "the case dove needs --data with a folder that holds counts.csv: the North American "
            "Breeding Bird Survey's collared doves, in the columns route, lon, lat, year and count"
        )
    table = read_table(data / "counts.csv")
    project = Transformer.from_crs("EPSG:4326", CRS, always_xy=True).transform
    x, y = project(table.numbers("lon"), table.numbers("lat"))
    routes = np.array(table.text("route"))
    years = table.numbers("year")
    ids, first = np.unique(routes, return_index=True)
    write_table(folder / "routes.csv", {"id": ids, "x": x[first], "y": y[first]})
    write_table(
        folder / "counts.csv", {"id": routes, "time": years, "value": table.numbers("count")}
    )
    area = shapely.MultiPoint(np.column_stack([x, y])[first]).buffer(150e3).buffer(-70e3)
    west, south, east, north = area.bounds
    grid = Grid(
        int((north - south) / cell) + 1, int((east - west) / cell) + 1, cell, cell, west, south
    )
    inside = shapely.contains_xy(area, *grid.centres())
    write_raster(folder / "area.tif", np.where(inside, 1, np.nan), grid, crs=CRS)
    return int(years.max())


def _validate(folder: Path, last: int) -> ValidationResult:
    """Score a model that is fitted to the counts themselves, on the years that are held out."""
    counts = read_table(folder / "counts.csv")
    routes = read_table(folder / "routes.csv")
    years = counts.numbers("time")
    earliest = np.where(counts.numbers("value") > 0, years, np.inf).argmin()
    route = list(routes.text("id")).index(counts.text("id")[earliest])
    place = {axis: routes.numbers(axis)[route] for axis in "xy"}
    text = FORECAST.format(first=years.min(), last=last, split=last - HELD_OUT_YEARS, **place)
    (folder / "forecast.toml").write_text(text, "utf-8")
    return load_study(folder / "forecast.toml").validate(folder / "counts.csv")


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Identify the PDE as the paper does, score it against the GLM, and design the next survey."""
    folder = out / "study"
    last = _write_data(folder, data, 70e3 if quick else 25e3)
    model = MODEL.format(more=SCHEDULING, family='"poisson"', year=last + 1)
    (path := folder / "identify.toml").write_text(
        IDENTIFY.format(model=model, groups=12 if quick else 30), "utf-8"
    )
    result = load_study(path).identify(folder / "counts.csv")
    result.write(out / "identified")
    inside = result.scores["in_sample"]
    outside = result.scores["held_out"]
    figures: dict[str, Any] = {
        "fit_pde": inside["reduced"],
        "fit_glm": inside["glm"],
        "fit_kriged": inside["kriged"],
        "fit_pde_full": inside["full"],
        "fit_pde_held_out": outside["full"],
        "fit_glm_held_out": outside["glm"],
        "fit_no_change_held_out": outside["kriged"],
    }

    validation = _validate(folder, last)
    validation.write(out / "validation")
    figures |= scores_of(validation)

    # Poisson counts would promise far too much, so the design takes the scatter that was found.
    assert result.observations is not None, "the result keeps its observations"
    counts = result.observations.values
    means = result.fitted.clip(0)
    figures["size"] = size = float((means**2).sum() / ((counts - means) ** 2 - means).sum())
    start = f'initial = "last"\nstart_time = {last}\n'
    family = f'"negative-binomial"\nsize = {size:.3g}' if size > 0 else '"poisson"'
    model = MODEL.format(more=start, family=family, year=last + 1)
    (path := folder / "design.toml").write_text(DESIGN.format(model=model), "utf-8")
    study = load_study(path).with_settings(prove=not quick)
    plan = study.design()
    plan.write(out / "plan")
    figures["routes"] = len(plan.sites)
    figures["efficiency_bound"] = plan.efficiency_bound
    figures["median_random_efficiency"] = next(
        r.efficiency for r in plan.rivals if r.name == "random"
    )

    outcome = result.outcome
    land = outcome.population.landscape
    maps = outcome.maps
    figure, axes = new_figure(2, 2, size=(10, 7))
    for ax, k in zip(axes[0], (len(maps.times) // 2, -1), strict=True):
        plot_field(land, maps.values[k], ax, label="doves on a route")
        ax.set_title(f"kriged counts, {maps.times[k]:.0f}")
    plot_field(land, land.layer("H", last), axes[1, 0], limits=(0, 1)).set_title(f"H, {last}")
    chosen: dict[str, Any] = {"candidates": study.candidates, "sites": plan.sites}
    plot_map(study.landscape, axes[1, 1], layer="last", labels=False, legend=False, **chosen)
    axes[1, 1].set_title(f"30 routes for {last + 1}")
    save_figure(figure, out / "dove.png")
    write_case(out, figures, estimates=result.estimates, standard_errors=result.standard_errors)
