"""The columns of a table of observations besides place and time: each is used, or named."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ....solvers.grid import Flags, Floats, Indices
from ....solvers.runtime.errors import Cause, InputError, listed, warn
from ...cells import USUAL, Absent, Merged, is_missing, key, parse_number
from ...model import Visits
from ...observation.covariates import habitats_at
from ...space.landscape import Landscape
from ...space.sites import Sites
from ..crs import length_unit
from ..frames import Input
from ..tables.table import Table, read_table
from ..vectors.geometry import COLUMNS, METRES, lengths

Form = Literal["number", "factor", "length"]

PLACE_COLUMNS = ("id", "sampler", "width", *COLUMNS)
ROW_NUMBERS = re.compile(r"fid|objectid|index|(?:column|unnamed)?\d*")  # of a GIS, R or pandas
# Remarks, and the bookkeeping of our own outputs.
_HARMLESS = re.compile(
    r"notes?|comments?|commentaires?|remarks?|remarques?|bemerkung(?:en)?|description|crew|order"
    rf"|replicate|{ROW_NUMBERS.pattern}"
)
# What our own sheets say of a probability sample, for the design-based estimates.
_OF_A_SAMPLE = ("inclusionprobability", "stratum", "samplesize", "spare")
# Columns that say how long, or else how much, was surveyed.
_DURATIONS = re.compile(r"(?:n|no|trap|survey)?(?:nights|days|hours|minutes|duration)")
_AMOUNTS = re.compile(
    r"(?:n|no)?(?:trials|replicates|repeats|visits|traps)|samplesizevalue|effort\w+|\w+effort"
    r"|(?:plot|transect|tow|swept)?(?:area|length|volume)(?:swept|surveyed|k?m2?|ha)?"
)
_NAUTICAL_MILE = 1852  # metres
_LENGTHS = METRES | dict.fromkeys(["nm", "nmi"], _NAUTICAL_MILE) | {"mi": 1609.344}
_MOST_WALKS = 20
_WALKED = 0.05  # the share by which a walk may differ from its line on the map
_ROUNDING = 1e-6  # a spreadsheet saves about seven digits of what it shows


def with_columns(table: Table, new: Mapping[str, Sequence[str]], gone: Collection[str]) -> Table:
    """The table with `new` columns, and without the headers that are `gone`."""
    kept = table.without({*gone, *new})
    return replace(kept, headers=[*kept.headers, *new], columns=[*kept.columns, *new.values()])


def renamed(table: Table, columns: Mapping[str, str], *, every: bool = False) -> Table:
    """The table with the usual header for each of the user's own in `columns`.

    Unless `every` one is needed, a table that has none of them passes, as our own field sheet does.
    """
    given = {role: header for role, header in columns.items() if table.has(header)}
    absent = [columns[role] for role in columns if role not in given and not table.has(role)]
    if absent and (given or every):
        raise InputError(
            f"{table.name}: expected a column {absent[0]!r}; found {listed(table.headers, 20)}"
        )
    if all(role == header for role, header in given.items()):
        return table
    units = {role: table.unit(header) for role, header in given.items()}
    gone = [each for header in given.values() for each in table.candidates(header)]
    cells = {role: table.text(header) for role, header in given.items()}
    return replace(with_columns(table, cells, gone), units={**table.units, **units})


def renamed_table(
    source: Input,
    columns: Mapping[str, str],
    sheet: str | None = None,
    *,
    every: bool = False,
    encoding: str | None = None,
) -> Table:
    """The table in a file or a frame, `renamed`."""
    table = read_table(source, sheet=sheet, expect=columns.values(), encoding=encoding)
    return renamed(table, columns, every=every)


def read_values(table: Table, name: str = "value") -> Floats:
    """What was seen in each row; NaN where nothing is written."""
    own = [not isinstance(cell, Merged) for cell in table.text(name)]
    table.require(own, name, "a value of this row's own, but its cell is merged with another")
    return table.numbers(name, missing=True, flags=True)


def require_whole_lines(table: Table, may_be_short: bool) -> None:
    """Refuse a line that has no value because it was cut short, or did not split into cells."""
    for row, value in enumerate(table.text("value")):
        cells = [] if value else [column[row] for column in table.columns if column[row]]
        numbers = list(filter(parse_number, re.split(r"[;,|\s]+", cells[0]))) if cells else []
        if len(numbers) > 1 and (len(cells) == 1 or re.search(r"[;|\t]", cells[0])):
            raise InputError(
                f"{table.where(row)}: found {cells[0]!r} in one cell; expected the same delimiter "
                "between the cells as in the header"
            )
        if isinstance(value, Absent) and len(cells) > 1 and not may_be_short:
            raise InputError(
                f"{table.where(row)}: the line has too few cells, and ends before its value; "
                'complete it, or set blank = "missed" in [observation] if such visits were missed'
            )


def read_effort(table: Table, planned: ArrayLike = 1.0) -> Floats:
    """The effort of rows that each have a value; the `planned` one where none is written."""
    planned = np.full(len(table), planned, float)
    if not table.has("effort"):
        return planned
    effort = table.numbers("effort", missing=True)
    table.require(~(effort <= 0), "effort", "a positive effort, since there is a value")
    if (empty := np.isnan(effort)).any():
        taken = "1" if (planned[empty] == 1).all() else "the candidates' own"
        warn(
            f"{table.where(int(empty.argmax()))}: an empty effort was taken as {taken}, "
            f"in {empty.sum()} of {len(table)} rows.",
            Cause.IGNORED_INPUT,
        )
    elif (effort == 1).all() and (planned != 1).any():
        warn(
            f"{table.name}: the effort is 1 in every row, and was used in place of the "
            "candidates' effort. Delete the column to use theirs.",
            Cause.IGNORED_INPUT,
        )
    return np.where(empty, planned, effort)


def times_walked(
    table: Table, effort: Floats, sites: Sites, site: Indices, crs: str | None, is_flat: bool
) -> Floats:
    """The effort as a multiple of each transect, where the table gives the length walked.

    It does so if it `is_flat`, as Distance's files are, or names a unit of length, or if the
    effort follows the transects' lengths.
    """
    lines = sites.is_transect[site]
    unit = table.unit("effort")
    if is_flat and not unit:
        table.require(lines | (effort % 1 == 0), "effort", "a number of visits, as this is a point")
    is_planned = (effort == sites.effort[site]).all() and not (unit or is_flat)
    if not lines.any() or is_planned or (unit and unit not in _LENGTHS):
        return effort
    metres = length_unit(crs)[1] if crs else 1.0
    _, rows = np.unique(np.c_[site, effort][lines], axis=0, return_index=True)
    written, drawn = effort[lines][rows], sites.lengths[site[lines][rows]]
    follows = len(rows) > 2 and np.log(written / drawn).std() < np.log(written).std() / 2
    is_length = bool(is_flat or follows or unit)
    scales = [1, *(each / metres for each in (1, 1000, _NAUTICAL_MILE)), *[1e-3, 1.852] * (not crs)]
    usual = np.median(written / drawn)
    walks = range(1, _MOST_WALKS if is_length else 2)
    fitting = [each for n in walks for each in scales if abs(usual * each / n - 1) < _WALKED]
    if unit and crs:
        fitting = [_LENGTHS[unit] / metres]
    if not is_length and (not fitting or np.median(written) == 1):
        return effort
    # A 2 beside a line of 2 km could be either.
    if fitting and (is_length or written.max() > _MOST_WALKS or (written % 1).any()):
        return effort * np.where(lines, fitting[0], 1) / np.where(lines, sites.lengths[site], 1)
    raise InputError(
        f"{table.name}: {table.find('effort')!r} may be the length walked, as {written[0]:g} on a "
        f"transect of {drawn[0]:g}. Head it 'effort (km)', or m or nmi, on a map with a `crs`; or "
        "'effort (times)' if it multiplies the transect's own length"
    )


def further_columns(table: Table, used: Iterable[str]) -> dict[str, np.ndarray]:
    """The columns that none of the names in `used` finds: as numbers, or else as text."""
    taken = {header for name in used for header in table.candidates(name)}
    table = table.with_distinct_headers()
    columns = {}
    for header, cells in zip(table.headers, table.columns, strict=True):
        if header not in taken:
            try:
                columns[header] = table.column(header)
            except InputError:  # a column that nobody may need does not stop the study
                columns[header] = np.array(list(map(str, cells)), object)
    return columns


def warn_unused(table: Table, used: Iterable[str], layers: Collection[str] = ()) -> None:
    """Name the columns that none of the names in `used` finds, unless they cannot matter."""
    read = {header for name in used for header in table.candidates(name)}
    unused = []
    for header, column in zip(table.headers, table.columns, strict=True):
        cells = {cell for cell in column if not is_missing(cell)}
        one_label = len(cells) == 1 and all(column) and not parse_number(column[0])
        if header in read or not cells or one_label or _HARMLESS.fullmatch(key(header)):
            continue
        if key(header) in _OF_A_SAMPLE:
            continue
        near = difflib.get_close_matches(key(header), ("effort", "sampler"), n=1, cutoff=0.8)
        if near and not table.has(near[0]):
            reason = f"did you mean {near[0]!r}?"
        elif header in layers:
            reason = "formulas read the map's layer of that name."
        else:
            unused.append(repr(header))
            continue
        warn(f"{table.name}: the column {header!r} was ignored; {reason}", Cause.IGNORED_INPUT)
    if unused:
        warn(
            f"{table.name}: ignored {listed(unused, len(unused))}. Every row was used, and a "
            "covariate counts only if the candidates have it too, or it is under `covariates`.",
            Cause.IGNORED_INPUT,
        )


def require_effort_used(table: Table, used: Iterable[str], visits: Visits) -> None:
    """Refuse a column that is not `used`, though it shows that the visits were unequal."""
    if np.ptp(visits.effort):
        return
    read = {header for name in used for header in table.candidates(name)}
    for header, column in further_columns(table, read).items():
        name = key(header)
        is_duration = _DURATIONS.fullmatch(name)
        is_slip = difflib.get_close_matches(name, ["effort"], cutoff=0.8)
        if column.dtype == object or not (is_duration or is_slip or _AMOUNTS.fullmatch(name)):
            continue
        known = visits.end - visits.start if is_duration else visits.sites.lengths[visits.site]
        known = shapely.area(visits.sites.shapes)[visits.site] + known if "area" in name else known
        shares = (column / (known if known.all() else 1))[column > 0]
        if shares.size and shares.max() > shares.min() * (1 + 2 * _WALKED) and np.nanstd(column):
            raise InputError(
                f"{table.name}: {header!r} differs between the visits, and the study does not use "
                f'it. Set columns = {{ effort = "{header}" }} in [observation], or list it under '
                "`covariates`, or delete the column if it does not change what was surveyed"
            )


def habitat_headers(
    table: Table, sites: Sites, site: Indices, landscape: Landscape | None
) -> list[str]:
    """The headers that repeat the map's classes, as our own tables do. A change is warned of."""
    if landscape is None or not landscape.layers.keys() & set(table.headers):
        return []
    habitats = {k: v for k, v in habitats_at(sites, landscape).items() if k in table.headers}
    for name, labels in habitats.items():
        cells = zip(table.text(name), site.tolist(), strict=True)
        if odd := {sites.ids[k]: None for cell, k in cells if cell and cell != labels[k]}:
            warn(
                f"{table.name}: the column {name!r} was ignored, and differs from the map at "
                f"{listed(odd, 5)}; formulas read the map's layer of that name.",
                Cause.IGNORED_INPUT,
            )
    return list(habitats)


def attribute_headers(table: Table, sites: Sites) -> dict[str, str]:
    """The header under which the table repeats each attribute of the sites, where it does."""
    headers = {}
    for name in sites.attributes:
        # Our own tables set an attribute apart from their usual columns by a prefix.
        reserved = (key(name) in USUAL and key(name) != "cost") or _HARMLESS.fullmatch(key(name))
        spellings = [f"attribute_{name}"] if reserved else [name]
        matches = [header for spelling in spellings for header in table.candidates(spelling)]
        matches = [h for h in matches if h == name or h not in sites.attributes]
        if matches and key(matches[0]) == key(spellings[0]):
            headers[name] = matches[0]
    return headers


def varying_attributes(sites: Sites, site: Indices, table: Table) -> dict[str, np.ndarray]:
    """Each row's value of the attributes that differ between the rows of some site."""
    columns = {}
    for name, header in attribute_headers(table, sites).items():
        known = np.asarray(sites.attributes[name])
        written, given = _written(table, header, known)
        stated = known.astype(written.dtype)
        stated[site[given]] = written[given]
        if (mixed := site[given & _differ(written, stated[site])]).size:
            columns[name] = np.where(given, written, known[site])
            ids = dict.fromkeys(sites.ids[each] for each in mixed.tolist())
            warn(
                f"{table.name}: {header!r} differs between the rows of {listed(ids, 5)}; each "
                "visit's own value was used. List it under `covariates` if that is meant."
            )
    return columns


def read_covariates(
    table: Table, wanted: Mapping[str, Form], crs: str | None
) -> dict[str, np.ndarray]:
    """Those of the `wanted` columns that the table has, each in its form."""
    columns = {}
    for name in filter(table.has, wanted):
        if wanted[name] == "factor":
            columns[name] = np.array(list(map(str, table.text(name))), object)
        elif wanted[name] == "length":
            columns[name] = lengths(table, name, crs)
        else:
            columns[name] = table.numbers(name, missing=True, flags=True)
    return columns


def _written(table: Table, header: str, like: np.ndarray) -> tuple[np.ndarray, Flags]:
    """A column as text or as numbers, `like` another, and which of its cells are filled."""
    if like.dtype.kind in "OU":
        return np.array(list(map(str, table.text(header))), object), ~table.missing(header)
    return table.numbers(header, missing=True, flags=True), ~table.missing(header)


def corrected(sites: Sites, site: Indices, table: Table, varying: Collection[str] = ()) -> Sites:
    """The sites with the attributes that the table gives them. `site` is that of each row.

    A site keeps its own value where its rows are empty, or disagree. Those named in `varying`
    are the caller's to use, visit by visit.
    """
    attributes = dict(sites.attributes)
    for name, header in attribute_headers(table, sites).items():
        known = np.asarray(attributes[name])
        if name in varying or table.missing(header).all():
            continue
        written, given = _written(table, header, known)
        rows = np.flatnonzero(given)
        stated = known.astype(written.dtype)
        stated[site[rows]] = written[rows]
        mixed = np.zeros(len(sites), bool)
        mixed[site[rows][_differ(written[rows], stated[site[rows]])]] = True
        changed = _differ(stated, known) & ~mixed
        attributes[name] = np.where(changed, stated, known)
        ids = np.array(sites.ids)
        if mixed.any():
            warn(
                f"{table.name}: {header!r} differs between the rows of {listed(ids[mixed], 5)}, "
                "and was not used there; a site's covariate has one value.",
                Cause.IGNORED_INPUT,
            )
        replaced = changed & (known == known) & (known != "")  # a new site had no value to replace
        if replaced.any():
            warn(
                f"{table.name}: {header!r} differs from the candidates' at "
                f"{listed(ids[replaced], 5)}; the values in this table were used."
            )
    return replace(sites, attributes=attributes)


def _differ(one: np.ndarray, other: np.ndarray) -> Flags:
    if one.dtype.kind in "OU":
        return one != other
    return ~np.isclose(one, other, rtol=_ROUNDING, atol=0, equal_nan=True)
