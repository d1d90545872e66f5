"""The covariances and random fields of Roques et al. (2022), section 3 and appendix B."""

from pathlib import Path
from typing import Any

import numpy as np

from ..doe import new_figure, save_figure
from ..models import (
    Grid,
    Landscape,
    ReactionDiffusion,
    fractional_covariance,
    matern_covariance,
    simulate_field,
)

WIND = (
    "2 * y * cos(2 * pi * t / 10) / sqrt(0.1 + x^2 + y^2)",
    "2 * x * sin(2 * pi * t / 10) / sqrt(0.1 + x^2 + y^2)",
)


def _square(size: float) -> Landscape:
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
    models = [ReactionDiffusion(_square(size), drift=wind, **shared) for wind in ((0, 0), WIND)]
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
        model = ReactionDiffusion(_square(size), diffusion=diffusion, reaction=reaction, initial=1)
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
            ReactionDiffusion(_square(size), movement=name, **shared), {}, [10], step=size**2 / 4
        )[0]
        for name in ("fokker-planck", "fick")
    )
    _show(axes[0], planck, "(a) Fokker-Planck", 0, 3 * fick.std())
    figure.colorbar(_show(axes[1], fick, "(b) Fick", 0, 3 * fick.std()), ax=axes, extend="both")
    save_figure(figure, out / "figure5.png")
    return {"fick_fokker_planck_correlation": np.corrcoef(planck.ravel(), fick.ravel())[0, 1]}
