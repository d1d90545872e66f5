"""The collared dove's invasion of the south-eastern United States, by the method of 2023."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ..doe import load_study, new_figure, plot_field, plot_map, save_figure, write_case
from ..models import Grid, read_table, write_raster, write_table
from ..solvers import InputError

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
size = {size}

[observation]             # u is the expected count on a route
family = "negative-binomial"
size = "size"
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
polish = "{polish}"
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
H = "../counts/scheduling.tif"
last = "../counts/last_survey.tif"

{model}
[design]
sites = 30
prior = "../counts/fit.json"
pareto = false
"""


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
    routes, years = np.array(table.text("route")), table.numbers("year")
    ids, first = np.unique(routes, return_index=True)
    write_table(folder / "routes.csv", {"id": ids, "x": x[first], "y": y[first]})
    write_table(
        folder / "counts.csv", {"id": routes, "time": years, "value": table.numbers("count")}
    )
    area = shapely.multipoints(np.column_stack([x, y])[first]).buffer(150e3).buffer(-70e3)
    west, south, east, north = area.bounds
    grid = Grid(
        int((north - south) / cell) + 1, int((east - west) / cell) + 1, cell, cell, west, south
    )
    inside = shapely.contains_xy(area, *grid.centres())
    write_raster(folder / "area.tif", np.where(inside, 1, np.nan), grid, crs=CRS)
    return int(years.max())


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Identify the PDE as the paper does and with a polish, then design next year's survey."""
    folder, results = out / "study", {}
    last = _write_data(folder, data, 60e3 if quick else 20e3)
    figures: dict[str, Any] = {}
    for name, polish, size in (
        ("maps", "none", "1"),
        ("counts", "counts", "{ value = 1, min = 0.01, max = 100 }"),
    ):
        model = MODEL.format(more=SCHEDULING, size=size, year=last + 1)
        text = IDENTIFY.format(model=model, polish=polish, groups=12 if quick else 20)
        (path := folder / f"{name}.toml").write_text(text, "utf-8")
        results[name] = load_study(path).identify(folder / "counts.csv")
        results[name].write(out / name)
    plain, polished = results["maps"].scores, results["counts"].scores
    figures["fit_pde"] = plain["in_sample"]["reduced"]
    for part, suffix in ("in_sample", ""), ("held_out", "_held_out"):
        figures[f"fit_pde_full{suffix}".replace("full_held", "held")] = plain[part]["full"]
        figures[f"fit_pde_polished{suffix}"] = polished[part]["full"]
        figures[f"fit_glm{suffix}"] = plain[part]["glm"]
        figures[f"fit_kriged{suffix}"] = plain[part]["kriged"]

    start = f'initial = "last"\nstart_time = {last}\n'
    model = MODEL.format(more=start, size=results["counts"].estimates["size"], year=last + 1)
    (path := folder / "design.toml").write_text(DESIGN.format(model=model), "utf-8")
    study = load_study(path).with_settings(prove=not quick)
    plan = study.design()
    plan.write(out / "plan")
    figures["routes"] = len(plan.sites)
    figures["efficiency_bound"] = plan.efficiency_bound
    figures["median_random_efficiency"] = next(
        r.efficiency for r in plan.rivals if r.name == "random"
    )

    outcome = results["counts"].outcome
    land, maps = outcome.population.landscape, outcome.maps
    figure, axes = new_figure(2, 2, size=(10, 7))
    for ax, k in zip(axes[0], (len(maps.times) // 2, -1), strict=True):
        plot_field(land, maps.values[k], ax, label="doves on a route")
        ax.set_title(f"kriged counts, {maps.times[k]:.0f}")
    plot_field(land, land.layer("H", last), axes[1, 0], limits=(0, 1)).set_title(f"H, {last}")
    chosen = {"candidates": study.candidates, "sites": plan.sites}
    plot_map(land, axes[1, 1], layer="area", labels=False, legend=False, **chosen)
    axes[1, 1].set_title(f"30 routes for {last + 1}")
    save_figure(figure, out / "dove.png")
    write_case(out, figures, estimates={name: each.estimates for name, each in results.items()})
