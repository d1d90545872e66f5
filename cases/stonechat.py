"""The simulation study of Ouvrard et al. (2019, section 5): a bird in decline across France."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..doe import new_figure, plot_field, save_figure, write_case
from ..models import (
    DensityMaps,
    Grid,
    Identification,
    Landscape,
    Parameter,
    ParameterVarying,
    fit_logistic_trend,
    fit_percent,
    galerkin,
    identify,
    simulate_elements,
)
from ..solvers import rectangle_mesh
from .common import SIDE, country, errors

NAMES = ("D0", "D1", "beta10", "beta11", "beta20", "beta21")
HALVES: dict[str, float] = dict(zip(NAMES, (2000, -200, -0.04, 0.006, -0.01, -0.02), strict=True))
QUARTERS: dict[str, float] = dict(
    zip(NAMES, (2000, -250, -0.04, 0.007, -0.015, -0.03), strict=True)
)
TABLE_1 = {
    3: (61.80, 54.83),
    4: (83.31, 80.98),
    5: (94.13, 93.41),
    6: (99.31, 99.24),
    7: (99.44, 99.43),
}
TABLE_4: dict[str, float] = dict(zip(NAMES, (0.28, 0.01, 0.89, 6.54, 11.34, 5.73), strict=True))


def model(data: Path | None, cells: int, *, quarters: bool) -> ParameterVarying:
    """Equation 37, with H in two halves (figure 1) or in four quarters (figure 8)."""
    grid = Grid(cells, cells, SIDE / cells, SIDE / cells)
    east, north = (part > SIDE / 2 for part in grid.centres())
    h = np.where(east, np.where(north, 1, 0.5), np.where(north, 0, 0.25)) if quarters else north
    land = Landscape(grid, {"H": 1.0 * h}, country(grid, data))
    return ParameterVarying.of_degrees(land, diffusion=1, growth=(1, 1), movement="plain")


def simulated(
    population: ParameterVarying, truth: dict[str, Any], seed: int, quick: bool = False
) -> DensityMaps:
    """Ten random Gaussians (eq. 39), spread by quadratic elements beyond the edges of the map."""
    peaks = np.random.default_rng(seed).uniform([100, 100, 3000], [900, 900, 6000], (10, 3))
    initial = " + ".join(f"exp(-((x - {x})^2 + (y - {y})^2) / {2 * s})" for x, y, s in peaks)
    # No edge is longer than the paper's 20, and the jumps of H lie on edges.
    mesh = rectangle_mesh((0, 0, SIDE, SIDE), SIDE / (24 if quick else 72), margin=125)
    started = replace(population, initial=initial)
    return simulate_elements(started, truth, np.arange(21), mesh, step=0.1)


def identified(population: ParameterVarying, maps: DensityMaps, **options: Any) -> Identification:
    """Identify from partial moments alone. The true β₁ and β₂ are negative, so signs are free."""
    unknown = {name: Parameter(0) for name in NAMES if name in population.parameter_names}
    return identify(population, unknown, maps, start="moments", signs=False, **options)


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Tables 1 to 4, and the trends of figures 6 and 7."""
    cells = 100 if quick else 500
    varying = model(data, cells, quarters=False)
    constant = ParameterVarying.of_degrees(varying.landscape, movement="plain")
    seen, other = (simulated(varying, HALVES, seed, quick) for seed in (1, 2))
    found = identified(varying, seen)
    rival = identified(constant, seen)
    # As in the paper, a validation keeps the estimates and takes its modes from the new maps.
    checked = galerkin(varying, other)
    plain = galerkin(constant, other)
    figures: dict[str, Any] = {
        "fit_estimation": (found.fit, 99.44),
        "fit_validation": (checked.fit(found.values), 99.43),
        "fit_constant_estimation": (rival.fit, 93.53),
        "fit_constant_validation": (plain.fit(rival.values), 92.79),
        "modes": (found.reduced.modes, 7),
    }
    for modes, (first, second) in TABLE_1.items():
        few = identified(varying, seen, modes=modes, skip=0)
        figures[f"fit_estimation_{modes}_modes"] = few.fit, first
        figures[f"fit_validation_{modes}_modes"] = checked.truncated(modes).fit(few.values), second
    for step, paper in (1, 0.74), (0.5, 0.032):
        figures[f"worst_error_reduced_data_step_{step}"] = _recovery(varying, found, step), paper

    richer = model(data, cells, quarters=True)
    maps = simulated(richer, QUARTERS, 1, quick)
    best = identified(richer, maps)
    papers = identified(richer, maps, modes=6, skip=0)
    figures |= {f"error_{k}": (e, TABLE_4[k]) for k, e in errors(best, QUARTERS).items()}
    figures["worst_relative_error"] = max(errors(best, QUARTERS).values()), 11.34
    figures["maps_skipped"] = best.skipped, 0
    figures["worst_error_no_skip"] = max(
        errors(identified(richer, maps, skip=0), QUARTERS).values()
    )
    figures["worst_error_no_skip_6_modes"] = max(errors(papers, QUARTERS).values()), 11.34
    figures["fit_quarters"] = best.fit, 99.94
    trends = {
        "varying PDE": found.reduced.predict(found.values).trend,
        "constant PDE": rival.reduced.predict(rival.values).trend,
        "logistic ODE": fit_logistic_trend(seen).trend,
    }
    for name, trend in trends.items():
        figures[f"trend_fit_{name.split()[0]}"] = fit_percent(seen.trend, trend)
    predicted = checked.predict(found.values), plain.predict(rival.values)
    _draw(varying.landscape, seen, other, predicted, trends, out)
    write_case(out, figures, estimates=best.estimates, moments=best.moments)


def _recovery(population: ParameterVarying, found: Identification, step: float) -> float:
    """Table 3: the worst error on maps that the reduced model itself made, one every `step`."""
    maps = found.reduced.truncated(7).predict(HALVES, np.arange(0, 20.1, step))
    return max(errors(identified(population, maps, modes=7, skip=0), HALVES).values())


def _draw(
    land: Landscape,
    seen: DensityMaps,
    other: DensityMaps,
    predicted: tuple[DensityMaps, DensityMaps],
    trends: dict[str, Any],
    out: Path,
) -> None:
    figure, axes = new_figure(2, 3, size=(11, 6))
    for ax, time in zip(axes[0], (0, 5, 20), strict=True):
        plot_field(land, seen.values[time], ax).set_title(f"density at t = {time}")
    for ax, maps, name in zip(axes[1], predicted, ("varying", "constant"), strict=False):
        gap = 100 * (other.values[10] - maps.values[10]) / np.nanmean(other.values[10])
        reach = float(np.nanmax(abs(gap)))
        plot_field(land, gap, ax, label="%", colours="RdBu", limits=(-reach, reach))
        ax.set_title(f"validation error at t = 10, {name}")
    for name, trend in trends.items():
        axes[1, 2].plot(seen.times, 100 * (trend / seen.trend - 1), label=name)
    axes[1, 2].set(xlabel="t", ylabel="%", title="error of the trend")
    axes[1, 2].legend()
    save_figure(figure, out / "stonechat.png")
