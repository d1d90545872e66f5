"""What the carabid and horse cases of Parisey, Leclerc and Adamczyk-Chauvat (2022) share."""

from pathlib import Path
from typing import Any

from ..doe import Alternative, Plan, Study, plot_map
from ..solvers import InputError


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
