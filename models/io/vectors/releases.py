"""Points of release, with their numbers and times, from a table or a vector file."""

from typing import NamedTuple

import numpy as np

from ....solvers.grid import Floats
from ....solvers.runtime.errors import Cause, InputError, listed, warn
from ...space.landscape import Landscape
from ..crs import stated_crs
from ..files import PathLike
from ..sheets.columns import PLACE_COLUMNS, further_columns
from ..sheets.periods import TIME_COLUMNS, read_periods, with_dates
from ..tables.dates import Calendar
from ..tables.table import read_table
from .geometry import read_shapes
from .layers import is_vector
from .sites import Rows, feature_rows, make_sites, require_rows, single_points


class ReleaseRows(NamedTuple):
    """The place of each release, and its number and its time if the file gives them."""

    xy: Floats
    amounts: Floats | None
    times: Floats | None


def read_releases(
    path: PathLike,
    landscape: Landscape,
    calendar: Calendar | None = None,
    *,
    crs: str | int | None = None,
    encoding: str | None = None,
) -> ReleaseRows:
    """Read a release from each row.

    Parameters
    ----------
    path
        A table with ``x, y`` or ``lon, lat``, or a vector file of points. The columns ``amount``
        and ``time`` or ``date`` are optional.
    landscape, calendar
        The map to bring the points to, and what turns dates into the model's time.
    crs
        The system of the file's coordinates, if it is not the one stated or the map's.
    encoding
        The code page of a file that is not in Unicode.

    Raises
    ------
    InputError
        If a row is not a point on the map, or its amount or its time cannot be read.
    """
    if is_vector(path):
        rows = feature_rows(path, landscape, crs, None, encoding)
    else:
        table = require_rows(read_table(path, encoding=encoding), "releases")
        rows = Rows(table, *read_shapes(table, landscape, stated_crs(crs)))
    rows = single_points(rows)
    every = np.ones(len(rows.table), bool)
    points = make_sites(rows, [str(row + 1) for row in range(len(every))], landscape, 1.0)
    table = with_dates(rows.table, every, calendar)
    if not points.is_trap.all():
        raise InputError(f"{table.where(int(points.is_trap.argmin()))}: expected a point")
    amounts = times = None
    if table.has("amount"):
        amounts = table.numbers("amount")
        table.require(amounts >= 0, "amount", "a number of individuals, 0 or more")
    if any(map(table.has, TIME_COLUMNS)):
        times, ends = read_periods(table, every, calendar)
        if (lasting := times < ends).any():
            raise InputError(f"{table.where(int(lasting.argmax()))}: expected one time, not two")
    if unused := further_columns(table, [*PLACE_COLUMNS, *TIME_COLUMNS, "amount"]):
        warn(f"{table.name}: ignored the columns {listed(unused)}.", Cause.IGNORED_INPUT)
    return ReleaseRows(points.xy, amounts, times)
