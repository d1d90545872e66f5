"""From rows to observations: what an empty cell means, and how sightings add up to a visit."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ....solvers.grid import Flags, Floats, Indices
from ....solvers.runtime.errors import Cause, InputError, warn
from ...cells import FLAGS, parse_number
from ...model import Visits
from ...observation.samplers import FAR, NEAR
from ..tables.table import Table
from .columns import PLACE_COLUMNS, read_values, require_whole_lines, with_columns
from .layouts import numbered
from .matching import loosely
from .periods import TIME_COLUMNS

Blank = Literal["zero", "missed"] | None

EXACT = "distance"
STATUS = "occurrenceStatus"
WALKS = ("replicate", "visit")
WHEN = (*TIME_COLUMNS, "year", "month", "day", "day_of_year")
# A table with one of these has a row for each sighting, or for each part of a count.
PARTS = ("occurrenceID", "object", "sex", "lifeStage", "stage", "age_class")
_ROUNDING = 1e-6  # band edges are typed to a few digits
_MANY = 10  # rows that show how a table is kept


class Tally(NamedTuple):
    """Observations, each with the row that stands for it and its own covariates."""

    rows: Indices
    values: Floats
    covariates: dict[str, np.ndarray]


def groups_of(table: Table, names: Sequence[str]) -> Indices:
    """A number for each row, the same where the columns with these `names` agree."""
    headers = {header for name in names for header in table.candidates(name)}
    return numbered(zip([0] * len(table), *map(table.text, headers), strict=True))


def _visits_of(table: Table) -> Indices:
    place = ["id", "sampler"] if table.has("id") and all(table.text("id")) else PLACE_COLUMNS
    return groups_of(table, [*place, *WHEN, *WALKS])


def values_of(table: Table, ours: Flags, presence: bool, blank: Blank, by_distance: bool) -> Floats:
    """What each row saw of the species whose rows are `ours`; NaN if its visit was missed."""
    if not table.has("value"):
        values = np.ones(len(table))
        if by_distance:  # Distance lists a transect without sightings with none of these
            signs = filter(table.has, (EXACT, NEAR, "object"))
            values = 1.0 - np.all([table.missing(name) for name in signs], axis=0)
    elif presence and not ours.all():  # a cover class such as "+" is a presence
        values = np.array([_is_present(cell) for cell in table.text("value")], float)
        # So is an empty cell, but only in a table that shows absence by leaving the row out.
        visit = _visits_of(table)
        if (values[ours] == 0).any() or np.isin(visit, visit[ours]).all():
            values[table.missing("value")] = np.nan
    else:
        values = np.full(len(table), np.nan)
        values[ours] = read_values(table.take(ours))
    if table.has("value"):
        require_whole_lines(table.take(ours), blank == "missed")
    if table.has(STATUS):
        status = table.numbers(STATUS, missing=True, flags=True)
        if table.has("value"):
            clash = ours & (((status == 0) & (values > 0)) | ((status == 1) & (values == 0)))
            table.require(~clash | table.missing("value"), "value", f"what {STATUS} says")
            counted = ~(ours & (status == 1) & np.isnan(values))
            if not presence and blank != "missed":
                table.require(counted, "value", "a count, since the species was present")
        values = np.where((status == 0) | (presence & (status == 1)), status, values)
    if by_distance and table.has("value", EXACT):
        unread = ours & np.isnan(values)
        table.require(~unread | table.missing(EXACT), "value", "1, beside a sighting's distance")
    if blank == "zero" and table.has("value"):
        values[[not cell for cell in table.text("value")] & np.isnan(values)] = 0
    if not ours.all():
        visit = _visits_of(table)
        missed = np.isin(visit, visit[ours & np.isnan(values)])
        if table.has("value") and (values[ours] == 0).any():
            missed |= table.missing("value") & ~table.missing("species")
        if dates := [table.missing(h) for name in WHEN for h in table.candidates(name)]:
            missed |= np.all(dates, axis=0) & table.missing("species")  # a note below the table
        values = np.where(ours, values, np.where(missed, np.nan, 0))
    return values


def _is_present(cell: str) -> bool:
    number = parse_number(cell)
    return bool(number.value if number else FLAGS.get(cell.lower(), 1))


def require_zeros(table: Table, values: Floats) -> None:
    """Refuse to take empty cells for missed visits where the zeros that are due are not there."""
    written = values[~np.isnan(values)]
    occasion = groups_of(table, WHEN)
    # A round that has no value at all is still to come.
    empty = np.isnan(values) & np.isin(occasion, occasion[~np.isnan(values)])
    if table.has("effort"):
        empty &= table.numbers("effort", missing=True) != 0
    zeros, ones, twos = ((written == count).sum() for count in range(3))
    # Chao's lower bound on the zeros, which holds however the Poisson means differ.
    due = ones * (ones - 1) / (2 * twos + 2) if twos else 0
    is_low = ones > 1 or _MANY * (ones + twos) > len(written)
    is_sparse = _MANY * empty.sum() > len(values) and written.min(initial=_MANY) <= _MANY / 2
    are_none = not zeros and empty.sum() > 1 and (is_low or is_sparse)
    are_few = due > max(4 * zeros, _MANY) and empty.sum() > max(zeros, due / 2)
    if (are_none or are_few) and ((written >= 0) & (written % 1 == 0)).all():
        raise InputError(
            f"{table.where(int(empty.argmax()))}: found {empty.sum()} rows with no value and "
            f"{zeros} with 0, so an empty cell may mean that nothing was seen. Write 0 there, or "
            'say what it means in [observation]: blank = "zero" or blank = "missed" (NA is missed)'
        )


def is_unmarked_list(table: Table, values: Floats, repeats: int) -> bool:
    """Whether rows with counts are groups that were seen: no zero, and any number to a visit."""
    if len(table) < _MANY or values.min() != 1:
        return False
    sizes = np.bincount(_visits_of(table))
    return bool(sizes.max() > max(repeats, sizes.min()))


def with_empty_visits(
    table: Table, values: Floats, ids: Sequence[str], rounds: int, blank: Blank
) -> Table:
    """A list of sightings, with a row for each visit to the sites `ids` that it leaves out.

    The study plans so many `rounds`. A list that shows its empty visits is left as it is.
    """
    totals = np.bincount(_visits_of(table), values)
    if blank == "missed" or not totals.min() > 0 or (totals <= 2).sum() < min(2, len(totals)):
        return table
    occasion = groups_of(table, [*WHEN, *WALKS])
    firsts = np.unique(occasion, return_index=True)[1]
    is_known = table.has("id") and len(ids) > 0 and len(firsts) <= rounds
    listed = set(zip(map(loosely, table.text("id")), occasion, strict=True)) if is_known else set()
    absent = [
        (name, row)
        for row in firsts
        for name in ids
        if (loosely(name), occasion[row]) not in listed
    ]
    if is_known and not absent:
        return table
    if not (is_known and blank == "zero"):
        whole = 'blank = "zero" if every candidate was visited each time, or ' * is_known
        raise InputError(
            f"{table.name}: every visit has a sighting, so the table shows no absence. Add a row "
            "for each visit that found nothing, with the value 0 or with no species or distance; "
            f'or set in [observation] {whole}blank = "missed" if no other visit was made'
        )
    warn(f"{table.name}: {len(absent)} visits to candidates have no row, and were taken as 0.")
    longer = table.take([*range(len(table)), *(row for _, row in absent)])
    kept = {header for name in (*WHEN, *WALKS) for header in table.candidates(name)}
    cells = {h: [*table.text(h), *[""] * len(absent)] for h in table.headers if h not in kept}
    cells[str(table.find("id"))][len(table) :] = [name for name, _ in absent]
    rows = [*table.rows, *(f"none ({name})" for name, _ in absent)]
    return replace(with_columns(longer, cells, ()), rows=rows)


def with_visit_labels(table: Table, visits: Visits, names: Sequence[str]) -> Table:
    """The table with one column for all those that tell a site's visits at one time apart."""
    occasion = visit_numbers(table, visits, ())
    headers = [header for name in names for header in table.candidates(name)]
    for header in headers:  # a cell filled only in a visit's first row would split the visit
        empty = table.missing(header)
        is_whole = ~empty | ~np.isin(occasion, occasion[~empty])
        table.require(is_whole, header, "what the site's other rows have, repeated in every row")
    labels = list(map(str, groups_of(table, names)))
    return table.with_column(WALKS[0], labels) if headers else table


def visit_numbers(table: Table, visits: Visits, walks: Collection[str] = WALKS) -> Indices:
    """A number from 0 for each row, the same for one site, time and numbered walk."""
    keys = np.c_[visits.site, visits.start, visits.end, groups_of(table, [*walks])]
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _stop(table: Table, wrong: Flags, problem: str) -> None:
    if wrong.any():
        raise InputError(f"{table.where(int(wrong.argmax()))}: {problem}")


def by_visit(table: Table, visits: Visits, values: Floats, ours: Flags) -> tuple[Tally, Indices]:
    """The sum of each visit's rows, and the visit of each row."""
    visit = visit_numbers(table, visits)
    sighted = ours & (values != 0)
    order = np.lexsort((~ours, ~sighted, visit))
    first = order[np.unique(visit[order], return_index=True)[1]]
    _stop(
        table,
        ~np.isclose(visits.effort, visits.effort[first][visit]),
        "expected the same effort in every row of one visit",
    )
    covariates = {}
    for name, column in visits.covariates.items():
        covariates[name] = column[first]
        if name in (EXACT, NEAR, FAR):
            continue
        given = (column == column) & (column != "") & (sighted | ~sighted[first][visit])
        covariates[name][visit[given]] = column[given]
        _stop(
            table,
            given & (column != covariates[name][visit]),
            f"{name!r} differs between the rows of one visit, and a covariate describes a whole "
            "visit. Leave it out of the study if it is a sighting's own, or else number the "
            "visits in a column `replicate`",
        )
    return Tally(first, np.bincount(visit, values).astype(float), covariates), visit


def summed(
    table: Table, visits: Visits, values: Floats, ours: Flags, is_list: bool, blank: Blank
) -> Tally:
    """An observation for each visit, from its sightings or its rows for several species."""
    visit = visit_numbers(table, visits)
    own = np.bincount(visit, ours)
    zeros = (ours & (values == 0)).sum()
    if not is_list and own.max() > 1 and zeros:  # repeats that are not numbered
        rows = np.flatnonzero(ours)
        return Tally(rows, values[rows], dict(visits.take(rows).covariates))
    table.require(is_list | ~ours | (own[visit] == 1), "species", "one row for each visit")
    tally, _ = by_visit(table, visits, values, ours)
    # A table that writes out this species' zeros leaves its row out where nobody looked for it.
    named = ~table.missing("species") if table.has("species") else ours
    silent = (own == 0) & (np.bincount(visit, named) > 0)
    if blank == "missed" or (blank is None and zeros > max(silent.sum(), _MANY)):
        tally.values[silent & (zeros > 0)] = np.nan
    return tally


def in_bands(
    table: Table, visits: Visits, values: Floats, ours: Flags, edges: Sequence[float]
) -> Tally:
    """A count for every band of each visit. A distance on an edge is in the band beyond it."""
    nowhere = np.full(len(visits), np.nan)
    near, far, exact = (visits.covariates.get(name, nowhere) for name in (NEAR, FAR, EXACT))
    if not (table.has(EXACT) or table.has(NEAR, FAR)):
        raise InputError(
            f"{table.where(0)}: expected the columns {NEAR} and {FAR}, or a column {EXACT} with a "
            "row for each sighting"
        )
    banded = ours & ~(np.isnan(near) & np.isnan(far))
    _stop(table, banded & ~((near >= 0) & (far > near)), f"expected 0 <= {NEAR} < {FAR}")
    inside = (np.array(edges) > near[:, None] * (1 + _ROUNDING)) & (
        np.array(edges) < far[:, None] * (1 - _ROUNDING)
    )
    _stop(
        table,
        banded & np.isnan(exact) & inside.any(axis=1),
        f"expected a band that lies within one of the study's, {list(edges)}",
    )
    distances = np.where(banded & np.isnan(exact), (near + far) / 2, exact)
    sighted = ours & (values != 0)
    _stop(table, sighted & ~(distances >= 0), f"expected a {EXACT} of 0 or more for this sighting")
    within = sighted & (distances >= edges[0]) & (distances <= edges[-1])
    is_tiny = distances[within].max(initial=0) < edges[-1] / 50
    if sighted.sum() >= _MANY and (is_tiny or within.sum() < sighted.sum() / _MANY):
        raise InputError(
            f"{table.name}: the distances reach {distances[sighted].max():g} and the bands "
            f"{edges[-1]:g}; expected both in the map's unit, or a header like 'distance (km)'"
        )
    if beyond := values[sighted & ~within].sum():
        warn(
            f"{beyond:g} sighting(s) not within {edges[0]:g} to {edges[-1]:g} were left out.",
            Cause.IGNORED_INPUT,
        )
    tally, visit = by_visit(table, visits, values, ours)
    bands = len(edges) - 1
    counts = np.zeros((len(tally.rows), bands))
    band = np.searchsorted(edges[1:-1], distances[within], side="right")
    np.add.at(counts, (visit[within], band), values[within])
    covariates = {
        name: each.repeat(bands) for name, each in tally.covariates.items() if name != EXACT
    }
    covariates |= {NEAR: np.tile(edges[:-1], len(counts)), FAR: np.tile(edges[1:], len(counts))}
    return Tally(tally.rows.repeat(bands), counts.ravel(), covariates)


def has_every_band(table: Table, ours: Flags) -> bool:
    """Whether the rows are counts in bands, as on our field sheet, and not sightings."""
    if not table.has(NEAR, FAR, "value"):
        return False
    own = table.take(ours & ~table.missing(NEAR))
    values = read_values(own)
    if not len(own) or not (values > 0).all():
        return len(own) > 0
    visit, band = _visits_of(own), groups_of(own, [NEAR, FAR])
    counts = np.zeros((visit.max() + 1, band.max() + 1))
    np.add.at(counts, (visit, band), 1)
    return bool((counts == counts[:, :1]).all() and ((values > 1).any() or counts.max() == 1))


def whole_bands(
    table: Table, visits: Visits, values: Floats, ours: Flags, edges: Sequence[float]
) -> Tally:
    """The rows of a species. A visit that lacks a band is refused: that would bias the fit."""
    near, far = visits.covariates[NEAR], visits.covariates[FAR]
    _stop(table, ours & ~((near >= 0) & (far > near)), f"expected 0 <= {NEAR} < {FAR}")
    visit = visit_numbers(table, visits, ())
    passes = np.bincount(visit, np.where(ours, far - near, 0)) / (edges[-1] - edges[0])
    _stop(
        table,
        (abs(passes - passes.round().clip(1)) > _ROUNDING)[visit],
        f"the bands of this visit do not add up to the study's, from {edges[0]:g} to "
        f"{edges[-1]:g}; expected a row for each, with 0 where nothing was seen",
    )
    rows = np.flatnonzero(ours)
    return Tally(rows, values[rows], dict(visits.take(rows).covariates))


def require_one_time(table: Table, visits: Visits, days: Floats, are_empty: Flags) -> None:
    """Refuse sightings that each bear their own hour, since each would be a visit with a count."""
    keys = np.c_[visits.site, np.floor(days), groups_of(table, WALKS)]
    outing = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    moments = visit_numbers(table, visits).max() + 1
    are_visits = (np.bincount(outing)[outing[are_empty]] > 1).any() or (
        visits.start < visits.end
    ).any()
    if moments > max(0.8 * len(visits), 1.2 * (outing.max() + 1)) and not are_visits:
        raise InputError(
            f"{table.name}: the sightings of one site and day each have a time of their own; "
            "expected the date or the starting time of the visit in all its rows"
        )


def walked(table: Table, visits: Visits, repeats: int, is_flat: bool) -> Floats:
    """The effort of the visit of each sighting, where a site is walked several times at once.

    In Distance's flat file the effort is that of all walks together.
    """
    occasion = visit_numbers(table, visits, ())
    first = np.unique(visit_numbers(table, visits), return_index=True)[1]
    walks = np.bincount(occasion[first])[occasion]
    is_stated = is_flat or (visits.effort != visits.sites.effort[visits.site]).any()
    is_dated = len(np.unique(visits.site)) <= occasion.max()
    if repeats > 1 and not (any(map(table.has, WALKS)) or is_stated or is_dated):
        raise InputError(
            f"{table.name}: the study has {repeats} `repeats`, and the sightings do not say which "
            "they are from; number them in a column `replicate`, or give their number as effort"
        )
    if not is_flat:
        return visits.effort
    is_total = visits.effort > 1.5
    _stop(
        table,
        ~is_total & (walks < walks.max()) & ~is_total.any(),
        f"other sites have {walks.max()} walks; expected a row for each walk without sightings, "
        "or the effort of all walks together",
    )
    return np.where(is_total, visits.effort / walks, visits.effort)
