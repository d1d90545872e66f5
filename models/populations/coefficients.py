"""What a model's formulas can name: layers, coordinates and coefficients set by land cover."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.formulas.expression import (
    ZERO,
    Node,
    apply,
    evaluate,
    substitute,
    symbol,
    where,
    with_derivatives,
)
from ...solvers.formulas.parser import parse
from ...solvers.grid import Flags, Floats
from ...solvers.runtime.errors import InputError, SolverError, did_you_mean, listed, located
from ..model import Population
from ..space.landscape import Landscape, LayerSeries, Legend

Formula = str | float
_MOST_CLASSES = 256  # a layer with more values is a quantity


@dataclass(frozen=True)
class ByClass:
    """A coefficient that has one formula for each class of a layer.

    Parameters
    ----------
    layer
        The name of the layer that holds the class codes.
    formulas
        The coefficient for each class, by its code or its name.
    default
        The coefficient for the other classes. Without it, every class on the map needs a formula.

    Examples
    --------
    >>> growth = ByClass("habitat", {1: "r_crop", 2: "r_wood", 3: 0})
    """

    layer: str
    formulas: Mapping[int, Formula] | Mapping[str, Formula] | Mapping[int | str, Formula]
    default: Formula | None = None


def class_definitions(by_class: Mapping[str, ByClass], landscape: Landscape) -> dict[str, Node]:
    """Each coefficient as an expression in its layer, once every class is seen to be covered."""
    definitions: dict[str, Node] = {}
    for name, table in by_class.items():
        with located(f"by_class.{name}"):
            if name in landscape.layers:
                raise InputError(f"{name!r} is also the name of a layer")
            if table.layer not in landscape.layers:
                hint = did_you_mean(table.layer, landscape.layers)
                raise InputError(f"there is no layer {table.layer!r}{hint}")
            layer = landscape.layers[table.layer]
            maps = layer.maps if isinstance(layer, LayerSeries) else layer
            formulas = _by_code(table, landscape.legend(table.layer), maps[..., landscape.inside])
            chosen = ZERO
            for code, formula in formulas.items():
                # A sum, not a nest: the derivative by one class's parameter is then one term.
                chosen += where(apply("eq", symbol(table.layer), code), parse(formula), 0)
            definitions[name] = substitute(chosen, definitions)
            for later in sorted(definitions[name].names & by_class.keys()):
                raise InputError(f"it uses {later!r}, which must be defined before it")
    return definitions


def _by_code(table: ByClass, legend: Legend, cells: Floats) -> dict[float, Formula]:
    """The formula for each code that the table names, and for each other one among the `cells`."""
    formulas: dict[float, Formula] = {}
    for label, formula in table.formulas.items():
        for code in legend.codes(label):
            if code in formulas:
                raise InputError(f"class {legend.label(code)} has two formulas")
            formulas[code] = formula
    missing = np.setdiff1d(cells, list(formulas)).tolist()
    if table.default is not None:
        if len(missing) > _MOST_CLASSES:
            raise InputError(f"layer {table.layer!r} has {len(missing):,} values; expected classes")
        return formulas | dict.fromkeys(missing, table.default)
    if missing:
        raise InputError(
            f"layer {table.layer!r} has class {listed(map(legend.label, missing))}, which has no "
            f"formula; found formulas for {listed(table.formulas, 50)}, and no `default`"
        )
    return formulas


def map_values(
    landscape: Landscape, time: float = -np.inf, names: Collection[str] | None = None
) -> dict[str, ArrayLike]:
    """`x`, `y` and the layers at `time` (only those in `names`, if given), ready for formulas.

    Cells outside the study repeat a cell inside it, so that formulas stay defined there.
    """
    grid = landscape.grid
    inside = landscape.inside
    values: dict[str, ArrayLike] = {"x": grid.x[None, :], "y": grid.y[:, None]}
    for name in landscape.layers:
        if names is None or name in names:
            layer = landscape.layer(name, time)
            values[name] = np.where(inside, layer, layer.flat[inside.argmax()])
    return values


def field_with_derivatives(
    formula: Node,
    landscape: Landscape,
    values: Mapping[str, ArrayLike],
    estimate: Sequence[str] = (),
) -> Floats:
    """A formula and its derivatives on every cell, 0 outside: (1 + parameters, rows, columns)."""
    roots = with_derivatives(formula, estimate)
    fields = np.zeros((len(roots), *landscape.grid.shape))
    for field, root, cells in zip(fields, roots, evaluate(roots, values), strict=True):
        if root is not ZERO:
            np.copyto(field, cells, where=landscape.inside)
    return fields


def cells_where(landscape: Landscape, formula: Formula, values: Mapping[str, float]) -> Flags:
    """The cells where a formula in the layers, `x`, `y` and `values` is true."""
    known = {**values, **map_values(landscape)}
    return field_with_derivatives(parse(formula, known), landscape, known)[0] != 0


def require_values(names: Iterable[str], values: Mapping[str, float]) -> None:
    """Refuse to go on where a parameter has no value."""
    for name in sorted(set(names) - values.keys()):
        raise InputError(
            f"no value is given for the parameter {name!r}{did_you_mean(name, values)}"
        )


def require_everywhere(good: Flags, field: Floats, landscape: Landscape, message: str) -> None:
    """Raise `message` with the value and the place of the first cell that is not `good`."""
    bad = landscape.inside & ~good
    if bad.any():
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        place = f"x = {landscape.grid.x[column]:.10g}, y = {landscape.grid.y[row]:.10g}"
        raise SolverError(f"{message}; found {field[row, column]:.4g} at {place}")


def class_tables(population: Population) -> Mapping[str, ByClass]:
    """A population's coefficients by class; a user's own `Population` need have none."""
    return getattr(population, "by_class", {})
