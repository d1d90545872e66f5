"""What a formula sees at a site: its place, its layers and its attributes."""

import numpy as np
from scipy.sparse import csr_array

from ..solvers.expression import Node
from ..solvers.grid import Floats, Grid, Indices
from ..solvers.runtime.errors import InputError
from .covariates import column_of, has_column
from .interface import Probes, Visits
from .landscape import Landscape, LayerSeries
from .readers.cells import FLAGS, parse_number
from .sampling import cell_weights
from .sites import Sites


def surroundings_of(
    formula: Node,
    visits: Visits,
    visit: Indices,
    probes: Probes,
    xy: Floats,
    landscape: Landscape,
    classes: frozenset[str],
) -> dict[str, Floats]:
    """The time, place, effort, layers and attributes that `formula` names, for each probe."""
    known = {"t": (probes.start + probes.end) / 2, "effort": visits.effort[visit]}
    for name in formula.names - known.keys():
        if name in ("x", "y"):
            known[name] = xy[probes.node, "xy".index(name)]
        elif name in landscape.layers:
            layer = landscape.layers[name]
            series = (
                layer if isinstance(layer, LayerSeries) else LayerSeries(np.zeros(1), layer[None])
            )
            which = (np.searchsorted(series.times, known["t"], side="right") - 1).clip(0)
            read = _majority if name in classes else _average
            maps = np.array([read(probes.weights, cells.ravel()) for cells in series.maps])
            known[name] = maps[which, probes.node]
        elif has_column(visits, name):
            known[name] = _attribute(visits, name)[visit]
    return known


def at_sites(
    formula: Node, sites: Sites, landscape: Landscape | None, classes: frozenset[str] = frozenset()
) -> dict[str, Floats]:
    """The place, attributes and first layers that `formula` names, for each site."""
    rows = np.arange(len(sites))
    if landscape is not None and formula.names & landscape.layers.keys():
        weights = cell_weights(sites, landscape)
    else:
        weights = csr_array((0, 0))
        landscape = Landscape(Grid(1, 1))
    early = np.full(len(sites), -np.inf)
    probes = Probes(weights, rows, early, early)
    visits = Visits(sites, rows, 0, 0, sites.effort if "effort" in formula.names else 1)
    classes = classes | landscape.classes
    return surroundings_of(formula, visits, rows, probes, sites.xy, landscape, classes)


def _average(weights: csr_array, cells: Floats) -> Floats:
    """The mean over those of each site's cells that have data; NaN if none has."""
    # Measured from each site's least value, so that a uniform patch reads back exactly.
    first = weights.indptr[:-1]
    values = cells[weights.indices]
    least = np.fmin.reduceat(values, first)
    shares = np.where(np.isnan(values), 0, weights.data)
    offsets = np.nan_to_num(values - least.repeat(np.diff(weights.indptr)))
    totals = np.add.reduceat(shares * offsets, first)
    return least + totals / np.maximum(np.add.reduceat(shares, first), np.finfo(float).tiny)


def _majority(weights: csr_array, cells: Floats) -> Floats:
    values = cells[weights.indices]
    codes = np.unique(values)
    votes = [
        np.add.reduceat(weights.data * (values == code), weights.indptr[:-1]) for code in codes
    ]
    return np.where(np.max(votes, axis=0) > 0, codes[np.argmax(votes, axis=0)], np.nan)


def _attribute(visits: Visits, name: str) -> Floats:
    column = column_of(visits, name)
    numbers = column
    if column.dtype.kind in "OU":
        # One word makes a whole column text, so each cell is read for itself.
        read = {cell: _number(str(cell)) for cell in set(column.tolist())}
        numbers = np.array([read[cell] for cell in column.tolist()], float)
    if (bad := ~np.isfinite(numbers)).any():
        row = int(bad.argmax())
        site = f"site {visits.sites.ids[visits.site[row]]}"
        place = visits.where(row) if name in visits.covariates else site
        cell = column[bad].tolist()[0]
        raise InputError(f"{place}: expected a number for {name!r}; found {cell!r}")
    return numbers.astype(float)


def _number(cell: str) -> float:
    number = parse_number(cell)
    return number.value if number and not number.doubt else FLAGS.get(cell.lower(), np.nan)
