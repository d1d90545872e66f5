"""The simulation study of Chhaytle et al. (2023, section 4.2): a range that shrinks north-east."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..doe import new_figure, plot_field, save_figure, write_case
from ..models import (
    DensityMaps,
    Grid,
    Landscape,
    LayerSeries,
    Parameter,
    ParameterVarying,
    identify,
    simulate_splitting,
)
from .common import SIDE, country, errors

TRUTH = {"D0": 200, "D1": -150, "beta10": 0.01, "beta20": 0.1, "beta21": -0.089}
UNKNOWN = {name: Parameter(0) for name in TRUTH}
YEARS = np.arange(2002.0, 2019)


def model(cells: int) -> ParameterVarying:
    """Equation 41 on the whole square, with an H that worsens year by year from the south-west."""
    grid = Grid(cells, cells, SIDE / cells, SIDE / cells)
    x, y = grid.centres()
    relief = 110 * np.sin(x / 57 + np.cos(y / 90)) * np.cos(y / 49 - x / 210)
    north_east = (x + y) / np.sqrt(2) + relief
    h = [1 / (1 + np.exp((480 + 18 * (year - 2002) - north_east) / 80)) for year in YEARS]
    patches = np.random.default_rng(1).uniform([100, 100, 25, 1], [900, 900, 70, 4], (40, 4))
    start = sum(n * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * s**2)) for a, b, s, n in patches)
    start = (
        (0.5 + start)
        * (0.2 + 0.8 * h[0])
        * np.sqrt(np.sin(np.pi * x / SIDE) * np.sin(np.pi * y / SIDE))
    )
    land = Landscape(grid, {"H": LayerSeries(YEARS, np.array(h)), "start": start})
    options = {"initial": "start", "start_time": 2002, "boundary": "absorbing"}
    return ParameterVarying.of_degrees(land, diffusion=1, growth=(0, 1), **options)


def simulated(data: Path | None, cells: int, step: float = 0.01) -> DensityMaps:
    """Crank-Nicolson splitting on cells of half the size, averaged and cut to the outline."""
    fine = simulate_splitting(model(2 * cells), TRUTH, YEARS, step=step)
    grid = Grid(cells, cells, SIDE / cells, SIDE / cells)
    values = fine.values.reshape(-1, cells, 2, cells, 2).mean(axis=(2, 4))
    return DensityMaps(grid, YEARS, np.where(country(grid, data), values, np.nan))


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Equations 39 to 44, from partial moments and no knowledge of the truth."""
    cells = 80 if quick else 250
    population = model(cells)
    maps = simulated(data, cells, 0.05 if quick else 0.01)
    found = identify(population, UNKNOWN, maps, start="moments")
    figures: dict[str, Any] = {"worst_relative_error": max(errors(found, TRUTH).values())}
    figures |= {f"error_{name}": error for name, error in errors(found, TRUTH).items()}
    for name, paper in {"D": 65.7, "beta1": -0.0248, "beta2": 0.0239}.items():
        figures[f"moments_{name}"] = found.moments[name], paper
    figures |= {"fit": found.fit, "modes": found.reduced.modes, "maps_skipped": found.skipped}
    figures["evaluations"] = found.evaluations, 1000

    land = replace(population.landscape, boundary=maps.inside)
    figure, axes = new_figure(2, 3, size=(11, 6))
    for column, k in enumerate((0, -1)):
        h = land.layer("H", YEARS[k])
        top = float(np.nanmax(maps.values))
        plot_field(land, h, axes[0, column], limits=(0, 1)).set_title(f"H in {YEARS[k]:.0f}")
        plot_field(land, maps.values[k], axes[1, column], limits=(0, top))
        axes[1, column].set_title(f"density in {YEARS[k]:.0f}")
    axes[0, 2].plot(YEARS, maps.trend, "o", label="data")
    axes[0, 2].plot(YEARS, found.reduced.predict(found.values).trend, label="identified model")
    axes[0, 2].set(title="trend", xticks=YEARS[::4])
    axes[0, 2].legend()
    axes[1, 2].barh(list(TRUTH), list(errors(found, TRUTH).values()))
    axes[1, 2].set(xlabel="%", title="error of the estimates")
    save_figure(figure, out / "yellowhammer.png")
    write_case(out, figures, estimates=found.estimates, truth=TRUTH)
