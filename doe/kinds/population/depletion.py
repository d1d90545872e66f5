"""Warnings about traps that would empty the ground around them."""

import numpy as np

from ....models.discs import hidden_resistance, is_small
from ....models.finite_volumes import FiniteVolumes
from ....models.interface import Values, Visits
from ....models.removal import Capture
from ....models.survey import SurveyModel
from ....solvers.runtime.doubts import Cause
from ....solvers.runtime.errors import warn
from ...verbs.steps.traps_set import capture_rates
from ...verbs.study_data import StudyData

# A catch that the cells could change by less than this share is let pass.
_SLIGHT = 0.01
# The resistance by which the cells may misjudge a disc that is about as large as they are.
_LEAST_DOUBT = 0.1


def warn_of_depletion(study: StudyData, visits: Visits, values: Values) -> None:
    """Warn if these `visits` deplete less than a cell."""
    model = study.model
    if not (isinstance(model, SurveyModel) and isinstance(model.population, FiniteVolumes)):
        return
    for _, capture in model.captures(visits):
        _warn_of_small_discs(capture, model.population, values)


def _warn_of_small_discs(capture: Capture, population: FiniteVolumes, values: Values) -> None:
    grid = population.equations().landscape.grid
    size = max(grid.dx, grid.dy)
    radius = capture.radius
    if radius >= size or min(grid.shape) == 1:
        return
    visits = capture.visits
    doubt = np.full(len(visits), _LEAST_DOUBT)
    if is_small(radius, grid):
        doubt = np.maximum(doubt, abs(hidden_resistance(visits.sites, grid, radius))[visits.site])
    # Where nobody moves, the hollow is as deep as the share of the disc that is caught.
    emptying = np.pi * radius**2 / (visits.end - visits.start)
    for rate, diffusion in capture_rates(capture, population, values):
        depth = float((rate * doubt / (diffusion + doubt * emptying)).max())
        if depth > _SLIGHT:
            method = "estimated by a formula" if is_small(radius, grid) else "only roughly solved"
            warn(
                f"cells of size {size:g} are coarse for traps of radius {radius:g}: the depletion "
                f"within a cell, which takes up to {depth / (1 + depth):.0%} off a catch, is "
                f"{method}. To solve it, use a cell_size of {radius:g} or less.",
                Cause.COARSE,
            )
            return
