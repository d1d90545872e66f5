"""How finely a model must be solved for the data that it is set against."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...solvers.grid import Floats
from ..families import Binomial, Gaussian
from ..interface import Model, Values, Visits

# The solver's error may move an estimate by at most this many standard errors.
ALLOWED = 0.02


def tolerance_of(model: Any) -> float:
    """The relative error of the model's means; 0 for a model that states none."""
    return getattr(getattr(model, "population", model), "tolerance", 0.0)


def with_tolerance(model: Any, tolerance: float) -> Model:
    """The same model solved to another tolerance, if it has one."""
    if tolerance_of(model) in (0, tolerance):
        return model
    if hasattr(model, "population"):
        return replace(model, population=replace(model.population, tolerance=tolerance))
    return replace(model, tolerance=tolerance)


def signal_to_noise(model: Model, visits: Visits, means: Floats, values: Values) -> float:
    """How many standard errors a relative change of 1 in all the `means` would amount to."""
    total = 0.0
    for family, rows in model.families(visits):
        part = means[rows]
        if isinstance(family, Gaussian):
            total += (part**2 * family.weight(part, values)).sum()
        else:
            total += family.trials * len(part) if isinstance(family, Binomial) else part.sum()
    return float(np.sqrt(max(total, 1.0)))


def sharpened(model: Model, signal: float) -> Model:
    """The model, solved more finely if the data are too precise for its own tolerance."""
    needed = max(2.0 ** np.floor(np.log2(ALLOWED / signal)), 1e-10)
    return with_tolerance(model, float(min(tolerance_of(model), needed)))
