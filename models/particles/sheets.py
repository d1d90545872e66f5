"""A field sheet of particle records, where a window's locations take one row for each particle."""

import numpy as np

from ...solvers.runtime.errors import InputError, located
from ..io.frames import Input
from ..io.sheets.observations import Reading, observations_in
from ..io.sheets.tallies import Blank
from ..io.tables.dates import Calendar
from ..io.tables.table import Table, read_table
from ..space.landscape import Landscape
from ..space.sites import Sites
from .survey import ParticleSurvey, Sightings

COLUMNS = ("particle_x", "particle_y")


def read_sightings(
    path: "Input | Table",
    survey: ParticleSurvey,
    candidates: Sites | None = None,
    landscape: Landscape | None = None,
    *,
    calendar: Calendar | None = None,
    encoding: str | None = None,
    blank: Blank = None,
) -> Sightings:
    """Read a sheet as `read_observations` does, with the columns ``particle_x`` and ``particle_y``.

    Where the `survey` records locations, the rows with one site and time are one visit. Each has a
    particle's place in the map's coordinates and the value 1, or the value 0 if there were none.

    Parameters
    ----------
    path
        The filled-in field sheet.
    survey
        Says what each sampler records, and where its window lies.
    candidates, landscape, calendar, encoding, blank
        As for `read_observations`.

    Returns
    -------
    Sightings
        The visits, each with its count and any places.

    Raises
    ------
    InputError
        As `read_observations` does, and if a particle lies outside its window or the rows of a
        visit disagree.
    """
    table = read_table(path, encoding=encoding)
    reading = Reading(calendar=calendar, keep=COLUMNS, blank=blank, apart=True)
    seen = observations_in(table, candidates, landscape, reading)
    visits = seen.visits
    position = {table.where(row): row for row in range(len(table))}
    rows = np.array([position[row] for row in seen.rows])
    places = _places(table)
    placed = np.isfinite(places).sum(axis=1) > 0
    table.require(np.isin(np.arange(len(table)), rows) | ~placed, "value", "1, beside a particle")
    table = table.take(rows)
    places = places[rows]
    placed = placed[rows]
    mapped = np.zeros(len(visits), bool)
    for site, row in zip(*np.unique(visits.site, return_index=True), strict=True):
        with located(seen.rows[row]):
            record = survey.record_of(str(visits.sites.samplers[site]))
        mapped[visits.site == site] = record.kind == "locations"
    for faulty, problem in [
        (placed & ~mapped, "found a particle's place, but this sampler records no locations"),
        (placed & (seen.values != 1), "expected the value 1 beside a particle's place"),
        (
            mapped & (seen.values != 0) & np.isnan(places).any(axis=1),
            "expected a row for each particle, with particle_x, particle_y and the value 1",
        ),
    ]:
        if faulty.any():
            raise InputError(f"{table.where(int(faulty.argmax()))}: {problem}")
    apart = np.where(mapped, -1, np.arange(len(mapped)))
    keys = np.column_stack([visits.site, visits.start, visits.end, apart])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    leader = first[group.ravel()]
    first = np.sort(first)
    for faulty, problem in [
        (visits.effort != visits.effort[leader], "expected one effort for all rows of a visit"),
        (
            mapped & ~placed & np.isin(leader, leader[placed]),
            "found the value 0, but other rows have particles in this window at this time",
        ),
    ]:
        if faulty.any():
            raise InputError(f"{table.where(int(faulty.argmax()))}: {problem}")
    merged = visits.take(first)
    points = []
    for row, look in zip(first, survey.looks(merged), strict=True):
        own = np.flatnonzero(placed & (leader == row))
        if (stray := own[look.strays(places[own])]).size:
            west, south, east, north = look.outline.bounds
            raise InputError(
                f"{table.where(stray[0])}: the particle at {tuple(places[stray[0]].tolist())} is "
                f"outside its window, which spans x = {west:.10g} to {east:.10g} and "
                f"y = {south:.10g} to {north:.10g} on the map"
            )
        points.append(places[own] if mapped[row] else None)
    values = np.bincount(leader, seen.values)[first].astype(float)
    labels = tuple(seen.rows[row] for row in first)
    columns = {name: column[first] for name, column in seen.columns.items() if name not in COLUMNS}
    return Sightings(merged, values, labels, seen.missed, points, columns=columns)


def _places(table: Table) -> np.ndarray:
    blank = np.full(len(table), np.nan)
    return np.column_stack(
        [table.numbers(name, missing=True) if table.has(name) else blank for name in COLUMNS]
    )
