"""The same model on smaller or larger cells."""

from collections.abc import Callable
from dataclasses import is_dataclass, replace
from typing import Any, cast

import numpy as np

from ...solvers.expression import ZERO, number, substitute
from ...solvers.grid import Grid
from ..dispersal.population import Dispersal
from ..finite_volumes import FiniteVolumes
from ..interface import Model, Population, Values
from ..landscape import Landscape, LayerSeries
from ..survey import SurveyModel


def moving_population(model: Model, values: Values) -> Population | None:
    """The model's population, if it lives on a grid and moves between the cells.

    Parameters
    ----------
    model, values
        Any model, and the values of its parameters.

    Returns
    -------
    Population or None
    """
    if not (isinstance(model, SurveyModel) and is_dataclass(model.population)):
        return None
    population: Population = model.population
    if population.landscape.grid.size == 1:
        return None
    if isinstance(population, FiniteVolumes):
        every = [equation.terms for equation in population.equations().states.values()]
        movements = [node for terms in every for node in (*terms.diffusion, *terms.drift)]
    elif isinstance(population, Dispersal):
        movements = [population.terms.rate, *population.terms.drift]
    else:
        # A population of another kind can be put on other cells if its map is one of its fields.
        return population if "landscape" in vars(population) else None
    zeros = {name: number(0) for name, value in values.items() if value == 0}
    still = all(substitute(movement, zeros) is ZERO for movement in movements)
    return None if still else population


def gridded_population(model: Model, values: Values) -> Population | None:
    """The model's population, if its cells matter: it moves, or its formulas vary within a cell."""
    if (population := moving_population(model, values)) is not None:
        return population
    if not (isinstance(model, SurveyModel) and is_dataclass(still := model.population)):
        return None
    if not isinstance(still, FiniteVolumes) or still.landscape.grid.size == 1:
        return None
    equations = still.equations()
    nodes = [*equations.formulas, *(each.terms.initial for each in equations.states.values())]
    return still if any(node.names & {"x", "y"} for node in nodes) else None


def cell_size_of(model: Model) -> float:
    """The longer side of the cells of a model that has a population, among those that are cut."""
    grid = cast(SurveyModel, model).population.landscape.grid
    return max(grid.dx if grid.columns > 1 else 0, grid.dy if grid.rows > 1 else 0)


def on_landscape(model: Any, landscape: Landscape) -> Model:
    """A `model` that has a population, with that population on this `landscape`."""
    return replace(model, population=replace(model.population, landscape=landscape))


def halved(landscape: Landscape) -> Landscape:
    """The same map on cells of half the size. A map of one row or one column stays so."""
    grid = landscape.grid
    down, across = _factors(grid)
    finer = replace(
        grid,
        rows=grid.rows * down,
        columns=grid.columns * across,
        dx=grid.dx / across,
        dy=grid.dy / down,
    )
    return _resampled(landscape, finer, lambda maps: maps.repeat(down, -2).repeat(across, -1))


def doubled(landscape: Landscape) -> Landscape:
    """A like map on cells of twice the size, each with the values of one of the cells it covers.

    That is a cell inside the study wherever there is one, so every site stays on the map. An odd
    number of rows or columns gains one, to the south or east.
    """
    grid = landscape.grid
    down, across = _factors(grid)
    rows = -(-grid.rows // down)
    columns = -(-grid.columns // across)
    larger = Grid(
        rows,
        columns,
        grid.dx * across,
        grid.dy * down,
        grid.west,
        grid.north - rows * down * grid.dy,
    )
    margins = (0, rows * down - grid.rows), (0, columns * across - grid.columns)
    cells = np.pad(np.arange(grid.size).reshape(grid.shape), margins, "edge")
    blocks = cells.reshape(rows, down, columns, across).swapaxes(1, 2).reshape(rows, columns, -1)
    first_inside = landscape.inside.ravel()[blocks].argmax(axis=-1, keepdims=True)
    row, column = np.divmod(np.take_along_axis(blocks, first_inside, -1)[..., 0], grid.columns)
    return _resampled(landscape, larger, lambda maps: maps[..., row, column])


def _factors(grid: Grid) -> tuple[int, int]:
    return min(grid.rows, 2), min(grid.columns, 2)


def _resampled(
    landscape: Landscape, grid: Grid, resample: Callable[[np.ndarray], np.ndarray]
) -> Landscape:
    layers = {
        name: replace(old, maps=resample(old.maps))
        if isinstance(old, LayerSeries)
        else resample(old)
        for name, old in landscape.layers.items()
    }
    return replace(landscape, grid=grid, layers=layers, boundary=resample(landscape.inside))
