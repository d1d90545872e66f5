"""The trend of a forest plant from inventory plots (Seye 2022, sections 3.2.1 and 4)."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ..doe import new_figure, save_figure, write_case
from ..models import Gompertz, Laplace, MaternMesh, Parameter, RhodesJonzen, Visits, traps

# Table 2: the true value, then the report's estimate and standard error.
TABLE = {
    "alpha": (1.0, 1.24, 0.15812),
    "r": (0.0133, 0.0176, 0.0136),
    "phi": (1.0, 0.7, 0.16),
    "rho": (0.5, 0.42, 0.06015),
    "kappa": (1.0, 1.008635, 0.1005),
    "sigma_E": (0.6, 0.55844, 0.02527),
    "sigma_O0": (0.01, 0.0617, 0.06155),
    "sigma_O1": (0.001, 0.00883, 0.00813),
}
TRUTH = {name: row[0] for name, row in TABLE.items()}
# The fit is not told the truth.
START = dict.fromkeys(TABLE, 0.0) | {"rho": 0.2, "kappa": 0.5, "sigma_E": 0.3}
START |= {"sigma_O0": 0.3, "sigma_O1": 0.03}
PARAMETERS = {name: Parameter(value) for name, value in START.items()}
YEARS = 14
PLOTS = 87_187

SURVEYS = (2, 3, 4, 6, 7, 12, 14)
BUDGET = 168
# Correlations: in space at a quarter of the region's width, and from one year to the next.
SCENARIOS = {
    "low spatial, high temporal": (0.1, 0.9),
    "high spatial, low temporal": (0.9, 0.1),
    "independent, high temporal": (0.0, 0.9),
    "independent, low temporal": (0.0, 0.1),
}
ERRORS = (0.05, 0.5)
VARIATIONS = (0.0, 0.05)

STUDY = """\
# The trend of a plant from presence or absence in plots. Lengths are in kilometres.
format = 1
title = "The trend of a forest plant"

[landscape]
extent = [0, 0, 60, 40]   # or boundary = "forest.geojson"
cell_size = 1             # that of the map of local trend
unit = "km"

[model]
kind = "gompertz"
start = 2027              # the year in which t is 0
spacing = 5               # of the mesh; finer is better and slower
mesh = "grid"             # or "outline"

[parameters]              # { value } is to be estimated; a plain number is known
alpha = { value = 0 }
trend = { value = -0.03 } # the yearly change in the log odds of presence
rho = 0.5                 # the memory from one year to the next
range = 55
sigma_E = { value = 0.15 }     # local change from year to year
sigma_O0 = 0.3                 # lasting differences between regions
sigma_plot = { value = 0.8 }   # and between neighbouring plots
# The paper's form. Without these two lines both are estimated, which real records need.
phi = 0                        # the population is steady until the start
sigma_year = 0                 # no year is good or bad everywhere

[observation]
family = "bernoulli"
years = [2027, 2028, 2029, 2030, 2031, 2032, 2033, 2034]
# species = "Ilex aquifolium"  # to fit a table with a row for each plot and species

[candidates]
spacing = 2.5

[design]
per_year = 40             # or a budget, with cost for a plot-year and plot_cost for a new plot
decline = 0.1             # the yearly decline to give the power for
"""


def write_study(folder: Path) -> Path:
    """Write a study that chooses plots and their years."""
    (folder / "study.toml").write_text(STUDY, "utf-8")
    return folder / "study.toml"


def inventory(columns: int, rows: int, plots: int, seed: int = 0) -> tuple[Laplace, Visits]:
    """The estimator on a grid of unit spacing, and plots at random, each seen in one year."""
    generator = np.random.default_rng([seed, 1])
    corner = (columns - 1, rows - 1)
    sites = traps(generator.uniform(0, corner, (plots, 2)))
    years = np.arange(plots) % YEARS
    model = Gompertz(MaternMesh.grid((0, 0, *corner), spacing=1))
    return Laplace(model, PARAMETERS, refine=False), Visits(sites, np.arange(plots), years, years)


def allocation(spatial: float, temporal: float, error: float, variation: float) -> np.ndarray:
    """The trend's standard error for each number of `SURVEYS`, over random sites in a square."""
    model = RhodesJonzen(rho=1 - temporal, sigma=0.2, gamma=spatial**4, sigma_r=variation)
    layouts = np.random.default_rng(0).uniform(size=(20, BUDGET, 2))
    spreads = []
    for surveys in SURVEYS:
        years = np.linspace(0, YEARS - 1, surveys).round()
        errors = [model.trend_error(xy[: BUDGET // surveys], years, error) for xy in layouts]
        spreads.append(np.mean(np.square(errors)) ** 0.5)
    return np.array(spreads)


def findings(curves: dict[tuple[str, float, float], np.ndarray]) -> dict[str, Any]:
    """Whether each claim of section 3.2.1 holds, from the best number of sites in each setting."""
    best = {key: BUDGET // SURVEYS[curve.argmin()] for key, curve in curves.items()}
    many, few, *apart = (
        np.array([[best[name, e, v] for v in VARIATIONS] for e in ERRORS]) for name in SCENARIOS
    )
    most = BUDGET // SURVEYS[0]
    middle = BUDGET // SURVEYS[len(SURVEYS) // 2]

    def rising(sites: np.ndarray) -> bool:
        return all((np.diff(sites, axis=axis) >= 0).all() for axis in (0, 1))

    return {
        "finding_1_holds": (bool((many > middle).all()) and rising(many), True),
        "finding_2_holds": (bool(few[0, 0] < middle and (few <= many).all()) and rising(few), True),
        "finding_3_holds": (bool((np.array(apart) == most).all()), True),
        "best_sites_low_spatial_high_temporal": int(many[0, 0]),
        "best_sites_high_spatial_low_temporal": int(few[0, 0]),
        "best_sites_independent": int(np.min(apart)),
    }


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Table 2, and the three findings on sites against visits."""
    laplace, visits = inventory(10, 10, 8000) if quick else inventory(20, 20, PLOTS)
    fit = laplace.fit(visits, laplace.model.simulate(TRUTH, visits))
    figures: dict[str, Any] = {}
    for name, (_, value, error) in TABLE.items():
        figures[name] = fit.estimates[name], value
        figures[f"{name}_se"] = fit.standard_errors[name], error
    figures |= {"range": (fit.range.value, 2.80421), "range_se": (fit.range[1], 0.28183)}
    figures |= {"trend": fit.trend.value, "trend_se": fit.trend.standard_error}
    covered = sum(low <= TRUTH[name] <= high for name, (low, high) in fit.intervals.items())
    figures |= {"intervals_with_truth": (covered, len(TABLE)), "converged": fit.converged}
    figures |= {"nodes": (len(laplace.model.mesh), 400), "plots": (len(visits), PLOTS)}
    curves = {
        (name, error, variation): allocation(*SCENARIOS[name], error, variation)
        for name, error, variation in product(SCENARIOS, ERRORS, VARIATIONS)
    }
    sites = [BUDGET // surveys for surveys in SURVEYS]
    table = [
        dict(zip(("scenario", "error", "variation"), key, strict=True))
        | {"sites": sites, "trend_se": curve}
        for key, curve in curves.items()
    ]
    more = {"truth": TRUTH, "intervals": fit.intervals, "warnings": fit.warnings}
    write_case(out, figures | findings(curves), allocation=table, **more)
    figure, axes = new_figure(1, len(SCENARIOS), size=(13, 3.6), sharey=True)
    for (name, error, variation), curve in curves.items():
        ax = axes[list(SCENARIOS).index(name)]
        label = f"error {error:g}, trend varies by {variation:g}"
        ax.loglog(sites, curve / curve.min(), "o-", ms=3, label=label)
        ax.set(title=name, xlabel=f"sites ({BUDGET} visits in all)")
        ax.minorticks_off()
        ax.set_xticks(sites, map(str, sites))
        ax.set_yticks([1, 1.25, 1.5, 2, 2.5], ["1", "1.25", "1.5", "2", "2.5"])
    axes[0].set_ylabel("standard error of the trend, over the least")
    axes[1].legend(fontsize=8)
    save_figure(figure, out / "flora.png", dpi=100)
