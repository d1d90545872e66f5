"""The covariances and random fields of Roques et al. (2022), section 3 and appendix B."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..doe import Constraints, Study, load_study, new_figure, optimize, save_figure, write_case
from ..models import (
    Grid,
    Landscape,
    Parameter,
    ParticleInference,
    Particles,
    ParticleSurvey,
    ReactionDiffusion,
    Record,
    Release,
    Visits,
    fractional_covariance,
    matern_covariance,
    replicate,
    simulate_field,
    traps,
)

WIND = (
    "2 * y * cos(2 * pi * t / 10) / sqrt(0.1 + x^2 + y^2)",
    "2 * x * sin(2 * pi * t / 10) / sqrt(0.1 + x^2 + y^2)",
)


def _square_landscape(size: float) -> Landscape:
    cells = round(10 / size)
    return Landscape(Grid(cells, cells, size, size, -5, -5))


def _show(ax: Any, field: np.ndarray, title: str, centre: float, reach: float) -> Any:
    limits = {"vmin": centre - reach, "vmax": centre + reach}
    ax.set(title=title, xlabel="x", ylabel="y")
    return ax.imshow(field, extent=(-5, 5, -5, 5), cmap="RdBu_r", **limits)


def covariances(out: Path) -> dict[str, Any]:
    """Figure 1: a thin tail and a fat one, with the same practical range."""
    h = np.geomspace(0.01, 10, 1000)
    curves = {
        "damped Laplacian, κ = 1 (eq. 12)": matern_covariance(h, 1, alpha=1),
        "fractional Laplacian, κ = 0.78 (eq. 19)": fractional_covariance(h, 0.78),
    }
    figure, axes = new_figure(1, 2)
    for ax, scale in zip(axes, ("linear", "log"), strict=True):
        for (label, curve), colour in zip(curves.items(), ("C0", "C3"), strict=True):
            ax.plot(h, curve, colour, label=label)
        ax.axhline(0.05, color="black", linestyle="--", linewidth=0.8)
        ax.set(xlabel="distance", ylabel="covariance", yscale=scale)
    axes[0].legend()
    save_figure(figure, out / "figure1.png")
    damped, fractional = (float(np.interp(-0.05, -curve, h)) for curve in curves.values())
    return {"practical_range_damped": damped, "practical_range_fractional": fractional}


def drift(out: Path, size: float) -> dict[str, Any]:
    """Figure 2: the evolving Matérn field, without and with the wind of equation 23."""
    figure, axes = new_figure(1, 2, size=(9.5, 4.2))
    shared: Any = {"diffusion": 0.05, "reaction": "-0.1^2 * u", "boundary": "absorbing"}
    models = [
        ReactionDiffusion(_square_landscape(size), drift=wind, **shared) for wind in ((0, 0), WIND)
    ]
    fields = [simulate_field(model, {}, [6])[0] for model in models]
    reach = 3 * fields[0].std()
    _show(axes[0], fields[0], "(a) no drift", 0, reach)
    figure.colorbar(_show(axes[1], fields[1], "(b) drift", 0, reach), ax=axes, extend="both")
    x, y = np.mgrid[-4.5:5, -4.5:5]
    axes[1].quiver(
        x,
        y,
        *np.array([y * np.cos(1.2 * np.pi), x * np.sin(1.2 * np.pi)]) / np.sqrt(0.1 + x**2 + y**2),
    )
    save_figure(figure, out / "figure2.png")
    return {"field_sd_still": fields[0].std(), "field_sd_drift": fields[1].std()}


def bistable(out: Path, size: float) -> dict[str, Any]:
    """Figure 3: σ = 0.05, which is unit noise in each of the paper's cells, beside σ = 1."""
    figure, axes = new_figure(2, 3, size=(12, 7.2), height_ratios=(3, 2))
    runs = {"slow": (0.01, 0.05), "fast": (0.1, 0.05), "white_noise": (0.1, 1.0)}
    figures = {}
    for (name, (diffusion, noise)), (above, below) in zip(runs.items(), axes.T, strict=True):
        reaction = "u * (2 - u) * (u - 1)"
        model = ReactionDiffusion(
            _square_landscape(size), diffusion=diffusion, reaction=reaction, initial=1
        )
        field = simulate_field(model, {}, [10], noise=noise)[0]
        image = _show(above, field, f"D = {diffusion:g}, σ = {noise:g}", 1, 1.5)
        figure.colorbar(image, ax=above, extend="both")
        below.hist(field.ravel(), 80, density=True)
        below.set(xlabel="U at t = 10", ylabel="density")
        at_states = (abs(abs(field - 1) - 1) < 0.25).mean() / 2
        figures[f"bistable_contrast_{name}"] = at_states / (abs(field - 1) < 0.25).mean()
    save_figure(figure, out / "figure3.png")
    return figures


def two_diffusions(out: Path, size: float) -> dict[str, Any]:
    """Figure 5: Fokker-Planck and Fickian movement, slow in the middle, under the same noise."""
    figure, axes = new_figure(1, 2, size=(9.5, 4.2))
    shared: Any = {
        "diffusion": "1e-3 + 0.1 * (1 - exp(-(x^2 + y^2) / 8))",
        "reaction": "-0.1^2 * u",
    }
    planck, fick = (
        simulate_field(
            ReactionDiffusion(_square_landscape(size), movement=name, **shared),
            {},
            [10],
            step=size**2 / 4,
        )[0]
        for name in ("fokker-planck", "fick")
    )
    _show(axes[0], planck, "(a) Fokker-Planck", 0, 3 * fick.std())
    figure.colorbar(_show(axes[1], fick, "(b) Fick", 0, 3 * fick.std()), ax=axes, extend="both")
    save_figure(figure, out / "figure5.png")
    return {"fick_fokker_planck_correlation": np.corrcoef(planck.ravel(), fick.ravel())[0, 1]}


MODEL = """\
# Spores released at one point, carried by the wind, and settling after a while.
format = 1
title = "Spores on the wind"

[landscape]               # where windows may lie; the particles themselves know no edge
extent = [-1, -1, 3, 4]
cell_size = 0.05          # for the maps of a fit only

[model]
kind = "particles"
release = { x = 0, y = 0, amount = 1e4 }
drift = ["B1", "B2"]
sigma = "sigma"           # the spread along each axis is sigma * sqrt(t)
alpha = 2                 # below 2, flights have long jumps
lifetime = "lifetime"     # the mean time before a spore settles

[parameters]              # { value, min, max } is to be estimated; a plain number is known
B1 = { value = 0.3, min = -1, max = 1 }
B2 = { value = 0.5, min = -1, max = 1 }
sigma = { value = 0.3, min = 0.01, max = 1 }
lifetime = { value = 3, min = 0.01, max = 100 }
"""
UNDER_A_BUDGET = """
[samplers.map.observation]      # the place of every flying spore in a unit square
record = "locations"
times = [0.5, 1, 2, 3, 4, 6]    # each window at each time is one candidate
size = 1
cost = 5
[samplers.map.candidates]
spacing = 0.5                   # or a file of points, transects or polygons

[samplers.count.observation]    # only their number
record = "counts"
times = [0.5, 1, 2, 3, 4, 6]
size = 1
cost = 1
[samplers.count.candidates]
spacing = 0.5

[samplers.glance.observation]   # only whether there is any
record = "presence"
times = [0.5, 1, 2, 3, 4, 6]
size = 1
cost = 0.5
[samplers.glance.candidates]
spacing = 0.5

[samplers.tray.observation]     # the number that settle between two times
record = "counts"
state = "deposited"
windows = [[0, 1], [1, 3], [3, 6]]
size = 1
cost = 1
[samplers.tray.candidates]
spacing = 0.5

[design]
budget = 15
draws = 0
pareto = false
"""
THREE_WINDOWS = """
[observation]
record = "locations"
times = [0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6]
size = 1

[candidates]
spacing = {spacing}

[design]
sites = 3
draws = 0
pareto = false
"""
TRUTH = {"B1": 0.3, "B2": 0.5, "sigma": 0.3, "lifetime": 3.0}
# Fits keep to the paper's bounds, and start at the truth, as those of `check` do.
UNKNOWN = {
    "B1": Parameter(0.3, -1, 1),
    "B2": Parameter(0.5, -1, 1),
    "sigma": Parameter(0.3, 0.01, 1),
    "lifetime": Parameter(3, 0.01, 100),
}
SPORES = Particles(
    Release(0, 0, 1e4), sigma="sigma", drift=("B1", "B2"), lifetime="lifetime", radius=0.05
)
WINDOWS = traps([[0.5, 0.5], [-0.5, -0.5], [1.5, 2.5]], ["A1", "A2", "A3"])
TIMES = (1, 3, 6)
ONCE = Visits(WINDOWS, [0, 1, 2], TIMES, TIMES)
THRICE = Visits(WINDOWS, np.arange(9) // 3, 3 * TIMES, 3 * TIMES)
TABLE_2 = {
    "locations": ([0.30, 0.50, 0.30, 3.04], [0.02, 0.02, 0.02, 0.23]),
    "counts": ([0.36, 0.56, 0.27, 8.34], [0.10, 0.07, 0.03, 2.28]),
}


def write_study(folder: Path) -> Path:
    """Write the study that chooses windows, times and kinds of record under a budget."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "study.toml").write_text(MODEL + UNDER_A_BUDGET, "utf-8")
    return folder / "study.toml"


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Figures 1 to 5, Table 2, and better windows than the paper's. It needs no data."""
    mixed = load_study(write_study(out / "study"))
    file = out / "study" / "three_windows.toml"
    file.write_text(MODEL + THREE_WINDOWS.format(spacing=0.5 if quick else 0.25), "utf-8")
    starts = 1 if quick else None
    if quick:
        useful = abs(mixed.candidates.xy - [0.75, 1]).max(axis=1) < 0.8
        mixed = replace(mixed, visits=mixed.visits_to(mixed.candidates.take(useful)))
    figures = _table_2(50 if quick else 1000)
    three = load_study(file).with_settings(starts=starts)
    figures |= _windows(three, mixed.with_settings(starts=starts), out)
    coarse, fine = (0.4, 0.25) if quick else (0.1, 0.05)
    figures |= covariances(out) | drift(out, coarse) | bistable(out, fine)
    write_case(out, figures | two_diffusions(out, coarse))


def _inference(kind: Any) -> ParticleInference:
    return ParticleInference(ParticleSurvey(SPORES, Record(kind, size=1)), UNKNOWN)


def _table_2(repetitions: int) -> dict[str, Any]:
    figures: dict[str, Any] = {"repetitions": (repetitions, 1000)}
    runs = {"locations": ONCE, "counts": THRICE, "locations_nine": THRICE}
    for name, visits in runs.items():
        inference = _inference(name.removesuffix("_nine"))
        promised = np.sqrt(np.diag(inference.covariance(TRUTH, visits)))
        # The spread of the estimates needs no standard errors from each fit.
        plain = replace(inference, samples=0)
        outcome = replicate(plain, TRUTH, tuple(TRUTH), visits, repetitions, cache=False)
        means, spreads = TABLE_2.get(name, [[None] * 4] * 2)
        for k, (parameter, truth) in enumerate(TRUTH.items()):
            figures[f"{name}_mean_{parameter}"] = truth + outcome.bias[parameter], means[k]
            figures[f"{name}_sd_{parameter}"] = outcome.spread[parameter], spreads[k]
            figures[f"{name}_sandwich_{parameter}"] = promised[k]
            figures[f"{name}_independent_{parameter}"] = outcome.promise.standard_errors[parameter]
        figures[f"{name}_failed"] = outcome.failed
    for name, visits in {"three": ONCE, "nine": THRICE}.items():
        counts = _inference("counts")
        figures[f"{name}_counts_rank"] = np.linalg.matrix_rank(counts.information(TRUTH, visits))
        figures[f"{name}_counts_identifiable"] = np.isfinite(counts.covariance(TRUTH, visits)).all()
    return figures


def _windows(three: Study, mixed: Study, out: Path) -> dict[str, Any]:
    """Three optimised windows, those of a search that ignores resightings, and a mixed design."""
    sandwich = _inference("locations")

    def gain(covariance: Any, inference: ParticleInference = sandwich) -> float:
        papers = inference.covariance(TRUTH, ONCE)
        return float(np.linalg.det(papers @ np.linalg.inv(covariance)) ** (1 / len(TRUTH)))

    best = three.design()
    budgeted = mixed.design()
    best.write(out / "three_windows")
    budgeted.write(out / "plan")
    least, outlines = three.spacing()
    apart = Constraints(min_distance=least, locations=outlines)
    summed = optimize(three.information().alone, 3, constraints=apart, prove=False)
    naive = three.visits.take(summed.indices)
    plain = replace(sandwich, samples=0)
    _draw_particles(out / "figure4.png")
    designs = {"the paper's": ONCE, "three optimised": best.visits, "mixed": budgeted.visits}
    _draw_designs(out / "windows.png", designs)
    kinds = budgeted.sites.samplers.tolist()
    return {
        "optimal_windows_gain": gain(best.covariance),
        "nine_windows_gain": gain(sandwich.covariance(TRUTH, THRICE)),
        "summed_windows_promised_gain": gain(plain.covariance(TRUTH, naive), plain),
        "summed_windows_gain": gain(sandwich.covariance(TRUTH, naive)),
        "budget_gain": gain(budgeted.covariance),
        **{f"budget_{kind}s": kinds.count(kind) for kind in ("map", "count", "glance", "tray")},
    }


def _square(ax: Any, centre: np.ndarray, **style: Any) -> Any:
    corners = centre + np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    ax.set(xlim=(-1.5, 4), ylim=(-1.5, 5), aspect="equal", xlabel="x", ylabel="y")
    return ax.fill(*corners.T, fill=False, **style)[0]


def _draw_particles(path: Path) -> None:
    figure, axes = new_figure(1, 3, size=(12, 4.8))
    paths = SPORES.paths(TRUTH, TIMES)
    for ax, time, xy in zip(axes, TIMES, paths.xy, strict=True):
        down = paths.settled <= time
        ax.plot(*xy[down].T, "+", color="#009E73", markersize=2, mew=0.3, label="deposited")
        ax.plot(*xy[~down].T, "x", color="#D55E00", markersize=2, mew=0.3, label="flying")
        ax.arrow(2.8, -1, TRUTH["B1"], TRUTH["B2"], head_width=0.1, color="black")
        for name, centre in zip(WINDOWS.ids, WINDOWS.xy, strict=True):
            _square(ax, centre, zorder=3)
            ax.annotate(name, centre + 0.55 * np.array([1, -0.9]))
        ax.set_title(f"t = {time}")
    axes[0].legend(markerscale=4, loc="upper left")
    save_figure(figure, path)


def _draw_designs(path: Path, designs: dict[str, Visits]) -> None:
    figure, axes = new_figure(1, 3, size=(12, 4.8))
    colours = {"map": "black", "count": "#0072B2", "glance": "#CC79A7", "tray": "#009E73"}
    turn = np.exp(2j * np.pi * np.linspace(0, 1, 80))
    for ax, (title, visits) in zip(axes, designs.items(), strict=True):
        for time in TIMES:
            ring = complex(TRUTH["B1"], TRUTH["B2"]) * time + 2 * TRUTH["sigma"] * time**0.5 * turn
            ax.fill(ring.real, ring.imag, color="#D55E00", alpha=0.12, linewidth=0)
        labels = {}
        keys = {}
        for site, start, end in zip(visits.site, visits.start, visits.end, strict=True):
            kind = str(visits.sites.samplers[site]) or "map"
            centre = visits.sites.xy[site]
            keys[kind] = _square(ax, centre, color=colours[kind])
            when = f"{end:g}" if start == end else f"{start:g}–{end:g}"
            labels.setdefault(tuple(centre), []).append((when, colours[kind]))
        for centre, texts in labels.items():
            for line, (when, colour) in enumerate(texts):
                offset = {
                    "xytext": (0, 5 * (len(texts) - 1) - 10 * line),
                    "textcoords": "offset points",
                }
                ax.annotate(when, centre, color=colour, ha="center", va="center", **offset)
        ax.legend(keys.values(), keys, loc="upper left")
        ax.set_title(title)
    save_figure(figure, path, dpi=110)
