"""What a formula sees at a visit: the site's place, layers and attributes, and the weather."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from ...solvers.formulas.expression import ZERO, Node, apply, symbol, where
from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats, Grid, Indices
from ...solvers.runtime.errors import InputError, did_you_mean, located
from ..cells import FLAGS, parse_number
from ..model import Probes, Visits
from ..populations.coefficients import Formula
from ..space.footprints import cell_weights
from ..space.landscape import Landscape, LayerSeries
from ..space.sites import Sites

Entry = float | str


@dataclass(frozen=True)
class Covariate:
    """Something that is recorded at each visit, and that the observation's formulas may name.

    Parameters
    ----------
    planned
        The value to plan with: one for all visits, or one for each of a site's visits in turn.
        None takes it from the site's attribute of the same name.
    levels
        For a factor, the formula that its name stands for at each of its levels.

    Examples
    --------
    >>> Covariate("Ann", {"Ann": 0, "Bob": "b_bob"}).levels["Bob"]
    'b_bob'
    """

    planned: Entry | Sequence[Entry] | None = None
    levels: Mapping[str, Formula] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for level, formula in self.levels.items():
            with located(f"level {level!r}"):
                parse(formula)
        for entry in [] if self.planned is None else np.ravel(np.array(self.planned, object)):
            if self.levels and level_of(entry) not in self.levels:
                hint = did_you_mean(level_of(entry), self.levels)
                raise InputError(f"the planned value {entry!r} is not among the levels{hint}")
            if not self.levels and isinstance(entry, str):
                raise InputError(f"found {entry!r}; expected a number, or `levels` for a factor")

    def for_visits(self, count: int) -> np.ndarray:
        """The planned value at each of a site's visits."""
        entries = np.ravel(np.array(self.planned, object))
        if len(entries) not in (1, count):
            raise InputError(
                f"found {len(entries)} planned values; expected 1, or {count} for the visits"
            )
        entries = np.resize(entries, count)
        return np.array([*map(level_of, entries)], object) if self.levels else entries.astype(float)


def level_of(entry: Entry) -> str:
    """A factor's value as text, where 2.0 is "2" and a missing number is empty."""
    if isinstance(entry, str):
        return entry.strip()
    return "" if np.isnan(entry) else f"{entry:.15g}"


def factor_definitions(covariates: Mapping[str, Covariate]) -> dict[str, Node]:
    """Each factor as an expression in the position of its level."""
    definitions = {}
    for name, covariate in covariates.items():
        if covariate.levels:
            chosen = ZERO
            for code, formula in enumerate(covariate.levels.values()):
                chosen = where(apply("eq", symbol(name), code), parse(formula), chosen)
            definitions[name] = chosen
    return definitions


def has_column(visits: Visits, name: str) -> bool:
    """Whether the visits or their sites have this covariate."""
    return name in visits.covariates or name in visits.sites.attributes


def require_covariates(names: Iterable[str], visits: Visits) -> None:
    """Refuse visits that have no value of one of these covariates."""
    for name in sorted(name for name in names if not has_column(visits, name)):
        raise InputError(
            f"the observation uses the covariate {name!r}; expected a column of that name in the "
            "table of visits, or a `planned` value to design with"
        )


def column_of(visits: Visits, name: str) -> np.ndarray:
    """Each visit's own value of a covariate, or else that of its site."""
    if name in visits.covariates:
        return visits.covariates[name]
    require_covariates([name], visits)
    return np.asarray(visits.sites.attributes[name])[visits.site]


def level_codes(visits: Visits, name: str, levels: Sequence[str]) -> Floats:
    """The position among the `levels` of each visit's value of a factor."""
    codes = {level: float(code) for code, level in enumerate(levels)}
    entries = column_of(visits, name).tolist()
    known = {entry: codes.get(level_of(entry)) for entry in set(entries)}
    for row, entry in enumerate(entries):
        if known[entry] is None:
            level = level_of(entry)
            raise InputError(
                f"{visits.where(row)}: {name!r} is {level or 'empty'!r}, which is none of its "
                f"levels{did_you_mean(level, levels)}"
            )
    return np.array([known[entry] for entry in entries])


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
        read = {cell: number_in(str(cell)) for cell in set(column.tolist())}
        numbers = np.array([read[cell] for cell in column.tolist()], float)
    if (bad := ~np.isfinite(numbers)).any():
        row = int(bad.argmax())
        site = f"site {visits.sites.ids[visits.site[row]]}"
        place = visits.where(row) if name in visits.covariates else site
        cell = column[bad].tolist()[0]
        raise InputError(f"{place}: expected a number for {name!r}; found {cell!r}")
    return numbers.astype(float)


def number_in(cell: str) -> float:
    """The number or the flag in a cell of text; NaN if it plainly holds neither."""
    number = parse_number(cell)
    return number.value if number and not number.doubt else FLAGS.get(cell.lower(), np.nan)


def habitats_at(sites: Sites, landscape: Landscape | None) -> dict[str, list[str]]:
    """For each layer of classes, the name or else the code of each site's commonest class."""
    if landscape is None:
        return {}
    habitats = {}
    for name in landscape.layers:
        legend = landscape.legend(name)
        if name in landscape.classes or legend.names:
            codes = at_sites(symbol(name), sites, landscape, frozenset([name]))[name]
            habitats[name] = ["" if math.isnan(k) else legend.label(k) for k in codes.tolist()]
    return habitats
