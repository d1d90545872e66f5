"""Plot surveys and their schedules, whose times are years with a day."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError, listed, located
from ..io.frames import Input
from ..io.sheets.layouts import check_options
from ..io.sheets.matching import match_sites
from ..io.sheets.observations import Observations, Reading, observations_in
from ..io.sheets.periods import with_dates
from ..io.sheets.tallies import Blank
from ..io.tables.dates import Calendar
from ..io.tables.table import Table, read_table
from ..io.vectors.geometry import read_each_way
from ..io.vectors.sites import Rows, require_rows
from ..space.landscape import Landscape
from ..space.sites import Sites
from .units import times_of, years_and_days

_ANY_CALENDAR = Calendar("2000-01-01")  # to read dates by, whatever the study's own


def read_plots(
    path: Input,
    candidates: Sites | None = None,
    landscape: Landscape | None = None,
    *,
    calendar: Calendar | None = None,
    species: str | Sequence[str] | None = None,
    presence: bool = True,
    wide: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    covariates: Collection[str] = (),
    crs: str | int | None = None,
    encoding: str | None = None,
    blank: Blank = None,
) -> Observations:
    """Read plot surveys from a table with a row for each visit, each species found, or each plot.

    Parameters
    ----------
    path
        A table with ``id`` or coordinates. Unless it is wide, it has a ``year`` (with a ``day`` of
        the year or a ``date`` if there is a `calendar`), or the times of a field sheet.
    candidates, landscape, calendar, crs, encoding, blank
        As for `read_observations`.
    species
        For a long table, the name to look for in its column ``species``. A visit with no row for
        it is an absence, so a visit that found nothing at all needs a row with no species.
    presence
        Whether a row of a long table means 1, or else the number in its column ``value``.
    wide
        For a wide table, the headers of ``value`` and optionally ``day`` and ``effort``, as
        patterns like ``"det{yy}{visit}"``, with ``{year}`` for a year of four digits.
    columns
        The table's own header for any of id, x, y, lon, lat, year, day, date, species, value
        and effort.
    covariates
        Names that the model reads from a plot, so that a column of that name may not vary in one.

    Returns
    -------
    Observations
        The visits that were made, and their values. A warning names any column that is ignored.
    """
    columns = columns or {}
    check_options(columns, wide)
    table = read_table(path, expect=[*columns.values(), "year", "species"], encoding=encoding)
    reading = Reading(
        calendar=calendar,
        crs=crs,
        columns=columns,
        wide=wide or {},
        species=species,
        blank=blank,
        presence=presence,
        constant=[name for name in covariates if not (landscape and name in landscape.layers)],
        when=_times,
    )
    return observations_in(table, candidates, landscape, reading)


def _times(table: Table, calendar: Calendar | None) -> Floats:
    """The year rules, since a campaign may start in the autumn before; a date gives the day."""
    if not table.has("year"):
        if table.has("date"):
            return times_of(*_dates(table), calendar)
        if not table.has("time"):
            table.text("year")
        return table.times("time", calendar)
    years = table.numbers("year")
    table.require((years == years.round()) & (abs(years) < 1e4), "year", "a whole year")
    if calendar is None:
        return years
    if table.has("month", "day") and not table.has("day_of_year"):
        parts = {h for name in ("year", "month", "day") for h in table.candidates(name)}
        dated = table.without({*table.headers} - parts)
        days = _dates(with_dates(dated, np.ones(len(table), bool), _ANY_CALENDAR))[1]
    elif column := next(filter(table.has, ("day_of_year", "day")), None):
        days = table.numbers(column)
        table.require((days >= 1) & (days <= 366), column, "a day of the year, from 1 to 366")
    elif table.has("date"):
        days = _dates(table)[1]
    else:
        raise InputError(
            f"{table.name}: found the columns {listed(table.headers, 20)}; expected a 'day' of the "
            "year or a 'date', since the study has dates"
        )
    with located(table.name):
        return times_of(years, days, calendar)


def _dates(table: Table) -> tuple[Indices, Floats]:
    return years_and_days(table.times("date", _ANY_CALENDAR), _ANY_CALENDAR)


def read_schedule(
    path: Input,
    candidates: Sites | None,
    landscape: Landscape | None,
    calendar: Calendar | None,
) -> tuple[Sites, Indices, Indices | None]:
    """The plots of a design, the plot of each row, and its year if the table gives years."""
    table = require_rows(read_table(path, expect=["year"]), "observations")
    readings = [Rows(table, *way) for way in read_each_way(table, landscape, None)]
    every = np.ones(len(table), bool)
    sites, site = match_sites(
        table, readings, candidates, landscape, width=None, wanted=every, strict=False
    )
    if table.has("replicates"):
        single = ~(table.numbers("replicates", missing=True) > 1)
        table.require(single, "replicates", "1; give repeated visits as `days` in the study")
    if not any(map(table.has, ("year", "date", "time"))):
        return sites, site, None
    calendar = None if table.has("year") else calendar
    return sites, site, years_and_days(_times(table, calendar), calendar)[0]
