"""What several cases share: the birds' maps, the monitoring studies' figures, and scores."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ..doe import Alternative, Plan, Study, ValidationResult, plot_map
from ..models import Grid, Identification, read_table
from ..solvers import InputError

SIDE = 1000.0  # km


def country(grid: Grid, data: Path | None) -> Any:
    """Flags for the cells in France, centred on the square; without `data`, in a rough hexagon."""
    if data is None:
        angle = np.linspace(0, 2 * np.pi, 360, endpoint=False)
        radius = 410 + 45 * np.cos(6 * angle + 3) + 20 * np.sin(11 * angle)
        ring = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    elif (data / "mainland.csv").is_file():
        table = read_table(data / "mainland.csv")
        ring = np.column_stack([table.numbers("x_l93"), table.numbers("y_l93")]) / 1000
    else:
        raise InputError(
            f"{data} has no mainland.csv; --data expects the outline of France as a ring with the "
            "columns x_l93 and y_l93, in metres. Without --data the case uses an outline of its own"
        )
    ring += SIDE / 2 - (ring.min(axis=0) + ring.max(axis=0)) / 2
    return shapely.contains_xy(shapely.Polygon(ring), *grid.centres())


def errors(found: Identification, truth: Mapping[str, float]) -> dict[str, float]:
    """The relative error of each estimate, in per cent."""
    return {name: 100 * abs(found.estimates[name] / value - 1) for name, value in truth.items()}


def authors_file(data: Path, name: str) -> Path:
    """One of the map files that the authors published."""
    if not (data / name).is_file():
        raise InputError(
            f"{data} has no {name}; --data expects the map files of the authors' program, LANDoE "
            "(github.com/nparisey-pro/LANDoE). Without --data the case makes its own landscape"
        )
    return data / name


def rival(plan: Plan, name: str) -> Alternative:
    """The design of this name among those that the plan is compared with."""
    return next(other for other in plan.rivals if other.name == name)


def show(study: Study, design: Alternative, ax: Any, title: str, *, route: bool = False) -> None:
    """Draw a design on the habitat map."""
    way: dict[str, Any] = {"tours": design.tours, "base_camp": (0, 0)} if route else {}
    plot_map(
        study.landscape, ax, layer="habitat", sites=design.sites, labels=False, legend=route, **way
    )
    ax.set_title(title)


def summary(name: str, plan: Plan) -> dict[str, Any]:
    """A plan's figures for case.json."""
    figures = {
        "log_det": plan.criterion_value,
        "efficiency_bound": plan.efficiency_bound,
        "tour_length": plan.tour_length,
        "median_random_efficiency": rival(plan, "random").efficiency,
    }
    return {f"{name}_{key}": value for key, value in figures.items()}


def scores_of(
    validation: ValidationResult, keys: Mapping[str, str] | None = None
) -> dict[str, float]:
    """Each forecast's scores, under its name or the one that `keys` gives it."""
    figures = {}
    for name, skill in validation.scores.items():
        key = (keys or {}).get(name, name.replace(" ", "_"))
        scores = {"log_score": skill.log_score, "rmse": skill.rmse}
        if skill.brier is not None and skill.auc is not None:
            scores = {"log_score": skill.log_score, "brier": skill.brier, "auc": skill.auc}
        scores["expected_detections" if "brier" in scores else "expected"] = skill.expected
        if name != "model":
            scores |= {"gain": skill.gain, "gain_error": skill.gain_error}
        figures |= {f"{key}_{score}": value for score, value in scores.items()}
    return figures
