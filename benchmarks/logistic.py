"""The study of logistic growth that several benchmarks time."""

from collections.abc import Mapping
from typing import Any

from fieldplan.doe import Study, load_study


def population(name: str, crowd: str, x: float, y: float, width: float) -> dict[str, str]:
    """The density `name`, held back by `crowd`, that starts as a patch of `width` at `x`, `y`."""
    return {
        "diffusion": "D",
        "reaction": f"r * {name} * (1 - ({crowd}) / K)",
        "initial": f"20 * exp(-(hypot(x - {x}, y - {y}) / {width})^2)",
    }


def logistic_study(model: Mapping[str, Any], seen: str, side: float, cell: float) -> Study:
    """Counts of the density `seen` of a `model`, on a square of this `side` and size of `cell`."""
    return load_study(
        {
            "format": 1,
            "landscape": {"extent": [0, 0, side, side], "cell_size": cell},
            "model": model,
            "parameters": {
                "r": {"value": 0.5, "min": 0.3, "max": 0.8},
                "K": {"value": 50, "min": 30, "max": 80},
                "D": {"value": 100, "min": 50, "max": 200},
            },
            "observation": {"family": "poisson", "mean": f"0.5 * {seen}", "times": [3, 6, 9]},
            "candidates": {"spacing": side / 10},
            "design": {"robust": False, "draws": 0, "refine": False},
            "fit": {"refine": False},
        }
    )
