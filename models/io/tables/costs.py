"""Travel costs between sites."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ....solvers.grid import Floats
from ....solvers.runtime.errors import InputError, did_you_mean, listed
from ...cells import parse_number
from ...limits import require_memory
from ..frames import Input
from ..sheets.matching import loosely
from .table import Table, read_table

_IMPASSABLE = ("inf", "+inf", "infinity", "∞")


def read_cost_matrix(
    path: Input,
    ids: Sequence[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    renamed: Mapping[str, str] | None = None,
) -> Floats:
    """The cost of going from each of `ids` (rows) to each (columns).

    The table is square, with ids along its top and down its side, or long, with the columns
    ``from``, ``to`` and ``cost``. A cost that is given one way only holds both ways, "inf" means
    that there is no way, and sites that are not in `ids` are ignored.

    Parameters
    ----------
    path
        The table.
    ids
        The sites, in the order wanted.
    sheet
        The sheet of a workbook that has several tables.
    encoding
        The code page of a file that is not in Unicode; by default Windows-1252.
    renamed
        The id that each former id in the table stands for, as `Sites.renamed` gives them.

    Returns
    -------
    numpy.ndarray
        The costs, of shape (sites, sites).

    Raises
    ------
    InputError
        If a pair has no cost or two different ones, or a cost is negative.
    """
    ids = [str(name) for name in ids]
    require_memory(24 * len(ids) ** 2, f"the costs between {len(ids):,} sites")
    positions = {name: position for position, name in enumerate(ids)}
    words = [name for name in (*ids, *(renamed or ())) if not parse_number(name)]
    table = read_table(path, sheet=sheet, expect=words, encoding=encoding)
    if renamed:
        rows = (table.headers, *table.columns)
        headers, *columns = ([renamed.get(cell, cell) for cell in cells] for cells in rows)
        table = replace(table, headers=headers, columns=columns)
    costs = np.full((len(ids), len(ids)), np.nan)
    read = _read_long if table.has("from", "to") else _read_square
    named = read(table, positions, costs)
    for name in ids:
        if name not in named:
            hint = did_you_mean(name, named - set(ids))
            raise InputError(f"{table.name}: found no costs for site {name!r}{hint}")
    costs = np.where(np.isnan(costs), costs.T, costs)
    np.fill_diagonal(costs, 0)
    if len(gaps := np.argwhere(np.triu(np.isnan(costs)))):
        pairs = listed((f"{ids[i]} and {ids[j]}" for i, j in gaps[:3]), 3)
        more = f" or {len(gaps) - 3:,} more pairs" if len(gaps) > 3 else ""
        raise InputError(
            f"{table.name}: found no cost between {pairs}{more}; "
            "expected one for every pair, or inf where there is no way"
        )
    return costs


def _costs(table: Table, names: Sequence[str]) -> list[Floats]:
    """These columns as costs: NaN where empty, infinite where impassable."""
    cleared = [["" if c.lower() in _IMPASSABLE else c for c in column] for column in table.columns]
    finite = replace(table, columns=cleared)
    columns = []
    for name in names:
        costs = finite.numbers(name, missing=True)
        table.require(~(costs < 0), name, "a cost of zero or more")
        costs[[cell.lower() in _IMPASSABLE for cell in table.text(name)]] = np.inf
        columns.append(costs)
    return columns


def _respelt(names: Sequence[str], positions: dict[str, int]) -> list[str]:
    """`names`, with the id put back where only its case or its leading zeros were lost."""
    absent = positions.keys() - set(names)
    counts = Counter(map(loosely, positions))
    ids = {loosely(name): name for name in absent if counts[loosely(name)] == 1}
    return [
        name if name in positions or not ids else ids.get(loosely(name), name) for name in names
    ]


def _read_long(table: Table, positions: dict[str, int], costs: Floats) -> set[str]:
    others = [h for h in table.headers if h not in (table.find("from"), table.find("to"))]
    column = others[0] if len(others) == 1 else "cost"
    starts, ends = (_respelt(table.text(name), positions) for name in ("from", "to"))
    for row, (start, end, cost) in enumerate(
        zip(starts, ends, *_costs(table, [column]), strict=True)
    ):
        if start in positions and end in positions and not np.isnan(cost):
            earlier = costs[positions[start], positions[end]]
            if not np.isnan(earlier) and earlier != cost:
                raise table.error(row, column, f"{earlier:g}, as above for {start} to {end}")
            costs[positions[start], positions[end]] = cost
    return {*starts, *ends}


def _read_square(table: Table, positions: dict[str, int], costs: Floats) -> set[str]:
    headers = _respelt(table.headers, positions)
    labels = (i for i, name in enumerate(headers) if name.lower() == "id" and name not in positions)
    side = next(labels, 0)
    starts = _respelt(table.columns[side], positions)
    ends = headers[:side] + headers[side + 1 :]
    wanted = [name for name in ends if name in positions]
    if not wanted:
        raise InputError(
            f"{table.name}: found the columns {listed(table.headers)}; expected from, to and cost, "
            f"or the ids of the sites ({listed(positions, 3)})"
        )
    for names, what in ((starts, "rows"), (wanted, "columns")):
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{table.name}: found two {what} for site {repeated!r}; expected one")
    rows = [row for row, name in enumerate(starts) if name in positions]
    targets = [positions[starts[row]] for row in rows]
    table = replace(
        table, headers=ends, columns=[c for i, c in enumerate(table.columns) if i != side]
    )
    for name, column in zip(wanted, _costs(table, wanted), strict=True):
        costs[targets, positions[name]] = column[rows]
    return {*starts, *ends}
