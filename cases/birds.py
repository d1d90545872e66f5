"""What the simulation studies of Ouvrard et al. (2019) and Chhaytle et al. (2023) share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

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
