"""The counts that come back from the field."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from ....solvers.formulas.parser import parse
from ....solvers.grid import Flags, Floats
from ....solvers.runtime.errors import InputError, listed
from ...cells import SYNONYMS, key
from ...model import Visits
from ...observation.covariates import column_of, has_column
from ...observation.families import Binomial
from ...observation.repeat_visits import Occupancy
from ...observation.samplers import FAR, NEAR, Observation, by_sampler
from ...space.landscape import Landscape
from ...space.sites import Sites, join_columns, join_sites
from ..crs import stated_crs
from ..frames import Input
from ..tables.dates import Calendar
from ..tables.table import Table, read_table
from ..vectors.geometry import read_each_way
from ..vectors.sites import Rows, require_rows
from . import tallies
from .columns import (
    PLACE_COLUMNS,
    ROW_NUMBERS,
    Form,
    attribute_headers,
    corrected,
    further_columns,
    habitat_headers,
    read_covariates,
    read_effort,
    renamed,
    require_effort_used,
    times_walked,
    varying_attributes,
    warn_unused,
)
from .layouts import (
    from_wide,
    holds_dates,
    of_species,
    require_once,
    wide_columns,
    with_usual_headers,
)
from .matching import match_sites
from .periods import TIME_COLUMNS, read_periods, repeats_the_year, with_dates
from .tallies import EXACT, PARTS, STATUS, WALKS, WHEN, Blank, Tally

_ROLES = (*PLACE_COLUMNS, *TIME_COLUMNS, "value", "effort")
# What tells of one visit, and so is never an attribute of its site.
_OF_A_VISIT = (*WHEN, *WALKS, *PARTS, "value", "effort", "species", STATUS, *SYNONYMS["value"])
_OF_A_STRATUM = ("Region.Label", "Area")  # in Distance's flat file


@dataclass(frozen=True, eq=False)
class Observations:
    """What was seen.

    Attributes
    ----------
    visits
        The visits that were made, on the sites that were visited.
    values
        The value of each visit.
    rows
        The file and row of each visit, for messages.
    missed
        How many rows had no value, and were left out.
    columns
        The table's further columns by header, with an entry for each visit: floats, or text.
    """

    visits: Visits
    values: Floats
    rows: tuple[str, ...]
    missed: int = 0
    columns: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What a study says of its tables. `read_observations` and `read_plots` explain most.

    `planned` holds the study's observations, if it has such. `when` gives the times of a study
    that counts in years, and the `constant` columns have one value at each site. With
    `apart`, the rows of a visit are left for the caller to add up. Sites that may lie `anywhere`
    need not be in the study area.
    """

    calendar: Calendar | None = None
    crs: str | int | None = None
    width: float | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    wide: Mapping[str, str] = field(default_factory=dict)
    species: str | Sequence[str] | None = None
    blank: Blank = None
    presence: bool = False
    keep: Collection[str] = ()
    covariates: Mapping[str, Form] = field(default_factory=dict)
    constant: Collection[str] = ()
    planned: Observation | Mapping[str, Observation] | None = None
    when: Callable[[Table, Calendar | None], Floats] | None = None
    future: bool = False
    apart: bool = False
    anywhere: bool = False

    @property
    def samplers(self) -> list[Observation]:
        planned = self.planned or {}
        return [planned] if isinstance(planned, Observation) else list(planned.values())

    @property
    def names(self) -> set[str]:
        """What the study's formulas name."""
        formulas = [f for each in self.samplers for f in (each.mean, each.detection, each.effort)]
        return {*self.constant}.union(*(parse(formula).names for formula in formulas))

    @property
    def repeats(self) -> int:
        return max((each.repeats for each in self.samplers), default=1)

    @property
    def schedule(self) -> Floats:
        """The start and end of each planned visit to a site, whatever its bands."""
        spans = [
            each.schedule[:: len(each.distance.bands) - 1 if each.distance else 1]
            for each in self.samplers
        ]
        return np.concatenate([np.empty((0, 2)), *spans])

    @property
    def by_distance(self) -> bool:
        return any(each.distance for each in self.samplers)

    @property
    def is_presence(self) -> bool:
        families = [each.family for each in self.samplers]
        are_flags = [
            isinstance(each, Occupancy) or (isinstance(each, Binomial) and each.trials == 1)
            for each in families
        ]
        return all(are_flags) if families else self.presence


def read_observations(
    path: "Input | Table",
    candidates: Sites | None = None,
    landscape: Landscape | None = None,
    *,
    calendar: Calendar | None = None,
    crs: str | int | None = None,
    width: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    keep: Collection[str] = (),
    covariates: Mapping[str, Form] | None = None,
    future: bool = False,
    species: str | None = None,
    blank: Blank = None,
) -> Observations:
    """Read a table of observations, such as a filled-in field sheet.

    Parameters
    ----------
    path
        A table or frame with ``id`` or coordinates, ``time`` or ``start`` and ``end``, ``value``,
        and optionally ``effort`` and ``sampler``. It may also be a wide table or a list of
        sightings.
        A column that the candidates have too corrects theirs; a warning names any other.
    candidates
        The sites that ids refer to. A new id with coordinates is a new site; a known id with
        other coordinates is a site that was moved, which gives a warning.
    landscape
        The map to bring coordinates to, and to check them against.
    calendar
        Turns dates into the model's time.
    crs
        The system of ``x`` and ``y``, if it is not the map's.
    width
        The width of new transects that have none; by default that of the candidates.
    sheet
        The sheet of a workbook that has several tables.
    encoding
        The code page of a file that is not in Unicode; by default Windows-1252.
    keep
        Further columns that the caller takes from `Observations.columns`, visit by visit. They
        correct no candidate, and give no warning.
    covariates
        Columns for `Visits.covariates`, each with its form: "number", "factor" or "length".
    future
        Whether the rows are visits to predict. All are then kept, with NaN for a missing value.
    species
        The name to look for in the column ``species``, if that holds several.
    blank
        Whether an empty value is a "zero" or a "missed" visit. By default it is missed, and a
        table that lacks the zeros to go with its counts is refused.

    Raises
    ------
    InputError
        If a row's site, time, value or effort cannot be read, or contradicts another column.
    """
    table = read_table(path, sheet=sheet, encoding=encoding)
    reading = Reading(
        calendar=calendar,
        crs=crs,
        width=width,
        keep=keep,
        covariates=covariates or {},
        future=future,
        species=species,
        blank=blank,
    )
    return observations_in(table, candidates, landscape, reading)


def observations_in(
    table: Table, candidates: Sites | None, landscape: Landscape | None, reading: Reading
) -> Observations:
    """The observations in a table of any layout. Every study's tables come through here."""
    table = renamed(require_rows(table, "observations"), reading.columns)
    is_flat = table.has("Sample.Label")
    table = with_usual_headers(table)
    undated = []
    if headers := wide_columns(table, reading.wide):
        table = from_wide(table, headers)
        # unmarked's date.1 or time.1 is a covariate, unless it holds dates.
        by_visit = next(iter(headers.values())).keys() - reading.wide.keys()
        times = {header for name in WHEN for header in table.candidates(name)}
        undated = [header for header in by_visit & times if not holds_dates(table, header)]
    elif reading.wide and not table.has("value"):
        raise InputError(
            f"{table.name}: found the columns {listed(table.headers, 20)}; expected headers like "
            f"{reading.wide['value']!r}, or else a field sheet"
        )
    table, values, ours, is_list = _values(table, candidates, reading, is_flat)
    made = np.ones(len(table), bool) if reading.future else _were_made(table, values)
    seen = table.take(made)
    start, end, dating = _periods(table.without(undated), made, reading)
    sites, site = _sites(table, made, candidates, landscape, reading)
    crs = landscape and landscape.crs
    effort = read_effort(seen, sites.effort[site] if candidates else 1)
    if seen.has("effort") and "effort" not in reading.names:
        effort = times_walked(seen, effort, sites, site, crs, is_flat)
    own = read_covariates(seen, reading.covariates, crs)
    keep = [*reading.keep, *own]
    kept = [header for name in keep for header in seen.candidates(name)]
    own |= varying_attributes(sites, site, seen.without(kept))
    sites = _without_answers(corrected(sites, site, seen, [*keep, *own]), reading)
    visits = Visits(sites, site, start, end, effort, covariates=own)
    # Without a study every column is an attribute, which a Python caller can name.
    attributes = attribute_headers(seen, candidates or sites)
    used = [*_ROLES, *dating, *WALKS, "species", STATUS, *attributes.values(), *keep]
    used += [*PARTS] * is_list + [*_OF_A_STRATUM] * is_flat
    used += habitat_headers(seen, sites, site, landscape)
    used += _check_trials(seen, visits, reading)
    require_effort_used(seen, used, visits)
    warn_unused(seen, used, landscape.layers if landscape else ())
    rows = tuple(map(seen.where, range(len(seen))))
    found = Observations(
        visits, values[made], rows, len(table) - len(seen), columns=further_columns(seen, _ROLES)
    )
    return found if reading.apart else _tallied(seen, found, ours[made], reading, is_list, is_flat)


def _values(
    table: Table, candidates: Sites | None, reading: Reading, is_flat: bool
) -> tuple[Table, Floats, Flags, bool]:
    """The table, each row's value and whether it is of the species, and if rows are sightings."""
    is_valued = table.has("value")
    if reading.future and not is_valued:
        return table, np.full(len(table), np.nan), np.ones(len(table), bool), False
    names = [reading.species] if isinstance(reading.species, str) else reading.species or [None]
    if len(names) > 1:
        raise InputError(
            f"found the species {listed(names)}; expected one, as each is fitted alone"
        )
    table, ours = of_species(table, names[0])
    has_bands = reading.by_distance and tallies.has_every_band(table, ours)
    has_distances = reading.by_distance and (table.has(EXACT) or table.has(NEAR, FAR))
    if not (is_valued or has_distances or table.has(STATUS)):
        _require_sightings(table, reading)
    blank = reading.blank or ("zero" if is_flat else None)
    values = tallies.values_of(table, ours, reading.is_presence, blank, has_distances)
    parts = {*filter(table.has, PARTS)} - {*reading.covariates, *reading.keep}
    parts -= {*candidates.attributes} if candidates else set()
    is_list = not has_bands and (has_distances or not is_valued or bool(parts))
    if reading.future:
        return table, values, ours, is_list
    require_once(table, reading.repeats, is_list)
    if blank != "missed":
        tallies.require_zeros(table.take(ours), values[ours])
        if not (is_list or has_bands or reading.apart) and tallies.is_unmarked_list(
            table, values, reading.repeats
        ):
            if blank is None:
                raise InputError(
                    f"{table.name}: found no 0, and more rows for some visits than for others. If "
                    'the rows are sightings to add up, set blank = "zero" in [observation]; if '
                    "they are repeat visits, number them in a column `replicate`"
                )
            is_list = True
    if is_list and not is_flat:
        ids = candidates.ids if candidates else ()
        longer = tallies.with_empty_visits(table, values, ids, len(reading.schedule), blank)
        more = (0, len(longer) - len(table))
        table, values, ours = longer, np.pad(values, more), np.pad(ours, more)
    return table, values, ours, is_list


def _require_sightings(table: Table, reading: Reading) -> None:
    """Refuse a table without values, unless it is plain that each row is one sighting."""
    if reading.is_presence and table.has("species"):
        return
    known = [*_ROLES, *_OF_A_VISIT, *reading.covariates, *reading.constant]
    counts = [
        header
        for header, column in further_columns(table, known).items()
        if column.dtype != object and not (column % 1 > 0).any()
        if not ROW_NUMBERS.fullmatch(key(header))
    ]
    is_repeated = np.bincount(tallies.groups_of(table, [*PLACE_COLUMNS[:2], *WHEN])).max() > 1
    if counts or reading.apart or not (is_repeated or table.has("species")):
        raise InputError(
            f"{table.name}: expected a column 'value'; found {listed(table.headers, 20)}. Name "
            f'yours in [observation], as columns = {{ value = "{(counts or ["Birds"])[0]}" }}'
        )


def _were_made(table: Table, values: Floats) -> Flags:
    made = ~np.isnan(values)
    if table.has("effort"):
        made &= (table.numbers("effort", missing=True) != 0) | (values != 0)
    if not made.any():
        raise InputError(
            f"{table.name}: found nothing in the column {table.find('value')!r}; "
            "expected what was counted or measured, with 0 where nothing was seen"
        )
    return made


def _periods(table: Table, made: Flags, reading: Reading) -> tuple[Floats, Floats, list[str]]:
    """The start and end of each visit that was `made`, and the columns that told them."""
    calendar = reading.calendar
    if reading.when and (table.has("year") or not table.has("time")):
        times = reading.when(table.take(made), calendar)
        return times, times, [name for name in WHEN if name != "month" or table.has("day")]
    schedule = reading.schedule
    if len(schedule) and not any(map(table.has, WHEN)):
        if not np.ptp(schedule, axis=0).any():
            return np.full(made.sum(), schedule[0, 0]), np.full(made.sum(), schedule[0, 1]), []
        for name in filter(table.has, WALKS):
            numbers = table.take(made).column(name)
            if {*numbers} == {*range(1, len(schedule) + 1)}:
                start, end = schedule[numbers.astype(int) - 1].T
                return start, end, []
    dated = with_dates(table, made, calendar)
    start, end = read_periods(dated, made, calendar)
    used = [header for header in table.headers if header not in dated.headers]
    return start, end, used + ["year"] * repeats_the_year(table.take(made), start, end, calendar)


def _sites(
    table: Table,
    made: Flags,
    candidates: Sites | None,
    landscape: Landscape | None,
    reading: Reading,
) -> tuple[Sites, np.ndarray]:
    """The sites that were visited, and the site of each row that was `made`."""
    gone = {header for name in _OF_A_VISIT for header in table.candidates(name)}
    if candidates is not None and not len(candidates):
        named = (*PLACE_COLUMNS, *reading.constant)
        gone = {*table.headers} - {header for name in named for header in table.candidates(name)}
    places = table.without(gone)
    ways = read_each_way(table, landscape, stated_crs(reading.crs))
    readings = [Rows(places, *way) for way in ways]
    sites, site = match_sites(
        table,
        readings,
        candidates,
        landscape,
        width=reading.width,
        wanted=made,
        strict=True,
        anywhere=reading.anywhere,
    )
    first = np.unique(site, return_index=True)[1]
    for name in {*reading.constant} & {*table.headers}:
        seen = table.take(made)
        column = seen.numbers(name, missing=True, flags=True)
        same = np.isnan(column) | (column == column[first][site])
        seen.require(same, name, "one value for each plot; give what changes as a series of maps")
    return sites, site


def _without_answers(sites: Sites, reading: Reading) -> Sites:
    """The sites without the values that they bring along if the sheet is the candidates' file."""
    answers = {"value", key(STATUS), key(reading.columns.get("value", "value")), *SYNONYMS["value"]}
    attributes = {
        name: column
        for name, column in sites.attributes.items()
        if key(name) not in {*answers, "individualcount"} or name in reading.names
    }
    return replace(sites, attributes=attributes)


def _check_trials(table: Table, visits: Visits, reading: Reading) -> list[str]:
    """Refuse other numbers of trials than a binomial study's. Returns the column, if checked."""
    if reading.planned is None or not table.has("trials"):
        return []
    checked = []
    for each, flags in by_sampler(reading.planned, visits.sites):
        if isinstance(each.family, Binomial):
            other = abs(table.numbers("trials", missing=True) - each.family.trials) > 0
            expected = f"the study's {each.family.trials}; or a row for each trial, as bernoulli"
            table.require(~(other & flags[visits.site]), "trials", expected)
            checked = ["trials"]
    return checked


def _tallied(
    table: Table, seen: Observations, ours: Flags, reading: Reading, is_list: bool, is_flat: bool
) -> Observations:
    """The observations once the rows of each visit are added up, band by band if it has bands."""
    if not (is_list or reading.by_distance or table.has("species")):
        return seen
    visits = seen.visits
    labels = [*WALKS, *(WHEN if reading.when else ())]  # a year may hold several dates
    if is_list or not ours.all():
        table = tallies.with_visit_labels(table, visits, labels)
    if is_list and reading.calendar and reading.when is None:
        origin = reading.calendar.date(0)
        hours = (origin.hour + origin.minute / 60) / 24
        days = visits.start * reading.calendar.days + hours + 1e-6
        tallies.require_one_time(table, visits, days, ours & (seen.values == 0))
    groups = [(None, np.ones(len(visits.sites), bool))]
    parts: list[Tally] = []
    effort = visits.effort.copy()
    for each, flags in by_sampler(reading.planned, visits.sites) if reading.planned else groups:
        rows = np.flatnonzero(flags[visits.site])
        if not rows.size:
            continue
        own, made, values = table.take(rows), visits.take(rows), seen.values[rows]
        if is_list:
            effort[rows] = tallies.walked(own, made, each.repeats if each else 1, is_flat)
        if each and each.distance:
            count = tallies.whole_bands if not is_list and own.has(NEAR, FAR) else tallies.in_bands
            part = count(own, made, values, ours[rows], each.distance.bands)
        elif ours[rows].all() and (not is_list or (reading.by_distance and own.has("value"))):
            part = Tally(np.arange(len(rows)), values, dict(made.covariates))
        else:
            adds_up = is_list or (reading.is_presence and reading.repeats == 1)
            part = tallies.summed(own, made, values, ours[rows], adds_up, reading.blank)
        parts.append(part._replace(rows=rows[part.rows]))
    rows = np.concatenate([part.rows for part in parts])
    values = np.concatenate([part.values for part in parts])
    covariates = join_columns([(len(part.rows), part.covariates) for part in parts])
    whole = taken(replace(seen, visits=replace(visits, effort=effort)), rows)
    whole = replace(
        whole,
        visits=replace(whole.visits, covariates=covariates),
        values=values.clip(max=1) if reading.is_presence else values,
    )
    order = np.argsort(rows, kind="stable")
    made = order[~np.isnan(values[order]) | reading.future]
    return replace(taken(whole, made), missed=seen.missed + len(order) - len(made))


def taken(seen: Observations, rows: np.ndarray) -> Observations:
    """Some of the observations, by position."""
    return replace(
        seen,
        visits=seen.visits.take(rows),
        values=seen.values[rows],
        rows=tuple(seen.rows[row] for row in rows.tolist()) if seen.rows else (),
        columns={name: column[rows] for name, column in seen.columns.items()},
    )


def pooled(sheets: Sequence[Observations], reach: float = 0.0) -> Observations:
    """Several sheets as one. An id that means another site in a later sheet gets a number.

    A trap is the same if it lies within `reach` of where it was.
    """
    sites = sheets[0].visits.sites
    parts = []
    for number, sheet in enumerate(sheets, 1):
        visits = sheet.visits
        own = visits.sites
        known = {name: place for place, name in enumerate(sites.ids)}
        places = np.array([known.get(name, -1) for name in own.ids])
        is_near = own.is_trap & (
            shapely.hausdorff_distance(sites.shapes[places], own.shapes) < reach
        )
        fresh = (places < 0) | ((sites.shapes[places] != own.shapes) & ~is_near)
        fresh |= (sites.widths[places] != own.widths) & own.is_transect
        fresh |= sites.samplers[places] != own.samplers
        for name in own.attributes.keys() & sites.attributes.keys():
            earlier = np.asarray(sites.attributes[name])[places]
            later = np.asarray(own.attributes[name])
            fresh |= (earlier != later) & (later == later)  # this sheet corrects a covariate
        ids = [f"{name} (sheet {number})" if name in known else name for name in own.ids]
        places[fresh] = len(sites) + np.arange(fresh.sum())
        if fresh.any():
            sites = join_sites(sites, replace(own, ids=ids).take(fresh))
        parts.append((places[visits.site], visits.start, visits.end, visits.effort, sheet.values))
    site, start, end, effort, values = map(np.concatenate, zip(*parts, strict=True))
    names = {name for sheet in sheets for name in sheet.visits.covariates}
    covariates = [
        (
            len(each),
            {name: column_of(each, name) for name in sorted(names) if has_column(each, name)},
        )
        for each in (sheet.visits for sheet in sheets)
    ]
    return Observations(
        Visits(sites, site, start, end, effort, covariates=join_columns(covariates)),
        values,
        tuple(row for sheet in sheets for row in sheet.rows),
        sum(sheet.missed for sheet in sheets),
        columns=join_columns([(len(sheet), sheet.columns) for sheet in sheets]),
    )
