"""The tables that people keep, brought to one form: a row for each visit or sighting.

These are wide tables, lists of species, Distance's flat file and Darwin Core.
"""

import difflib
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ....solvers.grid import Flags, Indices
from ....solvers.runtime.errors import InputError, NotIdentifiableError, did_you_mean, listed, warn
from ...cells import SYNONYMS, Exact, is_missing, key, parse_number
from ...observation.samplers import FAR, NEAR
from ..tables.dates import parse_date
from ..tables.table import Table
from .columns import ROW_NUMBERS, read_values, renamed, with_columns

ROLES = ("id", "x", "y", "lon", "lat", "year", "day", "date", "species", "value", "effort")
# The headers of Distance and Darwin Core. They count where a table has none of ours.
_PUBLISHED = {
    "id": ("Sample.Label", "locationID"),
    "value": ("individualCount", "organismQuantity"),
    NEAR: ("distbegin",),
    FAR: ("distend",),
}
_WIDE_ROLES = ("value", "day", "effort")
_FIELDS = {"{year}": r"(?P<year>\d{4})", "{yy}": r"(?P<yy>\d\d)", "{visit}": r"(?P<visit>[^\W_]+)"}
_CENTURY_TURNS = 69  # as in POSIX: 68 is 2068, and 69 is 1969
_NUMBERED = re.compile(r"(.*?[^\W\d_])[._ ]?(\d{1,3})")
_RESPONSES = {"y", "value", "det", "visit", *SYNONYMS["value"]}
# What follows a Latin name: a lower rank, or its author.
_AUTHOR = re.compile(
    r"(?:(?:subsp|ssp|var|f)\.? .*|(?:(?:de|von|van|der|du) |d')*(?:\(.*|[A-ZÀ-Þ].*)|auct\..*)"
)
_MARKUP = re.compile(r"[_*]|</?[a-z]+>")  # as for italics
_ALIKE = 0.85  # difflib's likeness of two names that may be one
_SLIP = 0.93  # and of two that differ by a letter
_COINCIDENCE = math.log(1e-6)
_RUN = 8  # distinct rows, which is more than a transect has bands

Headers = dict[tuple[int, str], dict[str, str]]


def with_usual_headers(table: Table) -> Table:
    """The table with our headers for those of Distance and Darwin Core."""
    records = [table.text(name) for name in ("occurrenceID", "eventID") if table.has(name)]
    if "id" in table.headers and table.has("locationID") and table.text("id") in records:
        table = table.without(["id"])  # an archive's key, which is no site
    if table.has("Sample.Label", "Region.Label") and not table.has("id"):
        first: dict[str, str] = {}
        pairs = zip(table.text("Sample.Label"), table.text("Region.Label"), strict=True)
        once = [first.setdefault(label, region) == region for label, region in pairs]
        table.require(once, "Sample.Label", "a label that no other region has, or a column id")
    for role, headers in _PUBLISHED.items():
        filled = [name for name in headers if table.has(name) and not table.missing(name).all()]
        if filled and not table.has(role):
            table = renamed(table, {role: filled[0]})
    if table.has("eventDate") and any(cell.count("/") == 1 for cell in table.text("eventDate")):
        spans = [cell.partition("/") for cell in table.text("eventDate")]
        # ISO 8601 lets the end leave out what it shares with the start, as in 2024-05-01/03.
        ends = [start[: max(len(start) - len(end), 0)] + end for start, _, end in spans]
        gone = [h for name in ("eventDate", "year", "month", "day") for h in table.candidates(name)]
        table = with_columns(table, {"start_date": [s[0] for s in spans], "end_date": ends}, gone)
    return table


def check_options(columns: Mapping[str, str], wide: Mapping[str, str] | None) -> None:
    """Refuse unknown roles, and patterns that could not tell the year."""
    for given, known in (columns, ROLES), (wide or {}, _WIDE_ROLES):
        for role in given.keys() - set(known):
            raise InputError(f"no column plays the part {role!r}{did_you_mean(role, known)}")
    if wide and "value" not in wide:
        raise InputError('a wide table needs the pattern of its values, as in value = "y{year}"')
    for pattern in (wide or {}).values():
        if pattern.count("{year}") + pattern.count("{yy}") != 1 or pattern.count("{visit}") > 1:
            raise InputError(
                f"found the pattern {pattern!r}; expected one {{year}} or {{yy}}, and at most one "
                "{visit}"
            )


def wide_columns(table: Table, wide: Mapping[str, str]) -> Headers:
    """For each year and visit, the header of each role; empty if the table is not wide."""
    check_options({}, wide)
    visits: Headers = {}
    for role, pattern in wide.items():
        parts = re.split(r"(\{year\}|\{yy\}|\{visit\})", pattern)
        form = re.compile("".join(_FIELDS.get(p, re.escape(p)) for p in parts), re.IGNORECASE)
        for header in table.headers:
            if match := form.fullmatch(header):
                given = match.groupdict()
                year = int(given.get("year") or given["yy"])
                year += 0 if "year" in given else 2000 if year < _CENTURY_TURNS else 1900
                roles = visits.setdefault((year, given.get("visit", "").lower()), {})
                if role in roles:
                    raise InputError(f"{table.name}: found the column {header!r} twice")
                roles[role] = header
    if not any("value" in roles for roles in visits.values()):
        return {} if wide else _numbered_columns(table)
    for roles in visits.values():
        for role in wide.keys() - roles.keys():
            raise InputError(
                f"{table.name}: found {listed(roles.values())}, but no column like {wide[role]!r} "
                "to go with it"
            )
    return dict(sorted(visits.items()))


def _numbered_columns(table: Table) -> Headers:
    """The columns y.1, y.2, ... of unmarked, with those of covariates such as wind.1. No year."""
    stems: dict[str, dict[int, str]] = {}
    for match in filter(None, map(_NUMBERED.fullmatch, table.headers)):
        is_end = key(match[1]) in ("x", "y") and table.has(f"x{match[2]}", f"y{match[2]}")
        if not is_end and key(match[1]) not in ("lon", "lat", "column"):
            stems.setdefault(match[1], {})[int(match[2])] = match[0]
    responses = [stem for stem in stems if key(stem) in _RESPONSES and len(stems[stem]) > 1]
    if table.has("value") or not responses:
        return {}
    if len(responses) > 1:
        raise InputError(f"{table.name}: the columns of {listed(responses)} could each be values")
    stems["value"] = stems.pop(responses[0])
    whole = {stem: own for stem, own in stems.items() if own.keys() == stems["value"].keys()}
    return {
        (0, str(number)): {stem: own[visit] for stem, own in whole.items()}
        for number, visit in enumerate(sorted(stems["value"]), 1)
    }


def from_wide(table: Table, headers: Headers) -> Table:
    """A row for each site and visit. Cells are checked first, so that errors name their column."""
    cells: dict[str, list[str]] = {}
    for (year, visit), roles in headers.items():
        made = ~np.isnan(read_values(table, roles["value"]))
        if year and "day" in roles:
            days = table.numbers(roles["day"], missing=True)
            good = ~made | ((days >= 1) & (days <= 366))
            table.require(
                good, roles["day"], "a day of the year from 1 to 366, as there is a value"
            )
        own = {role: table.text(header) for role, header in roles.items()}
        own["replicate"] = [visit or "1"] * len(table)
        own |= {"year": [Exact(year)] * len(table)} if year else {}
        for role, column in own.items():
            cells.setdefault(role, []).extend(column)
    gone = [header for roles in headers.values() for header in roles.values()]
    sites = table.without(gone).take(np.tile(np.arange(len(table)), len(headers)))
    places = [f"{row} ({r['value']})" for r in headers.values() for row in table.rows]
    return replace(with_columns(sites, cells, ()), rows=places)


def holds_dates(table: Table, header: str) -> bool:
    """Whether a column has dates, where unmarked's users may keep a standardised day."""
    return any(parse_date(cell) and not parse_number(cell) for cell in set(table.text(header)))


def of_species(table: Table, species: str | None) -> tuple[Table, Flags]:
    """The table with one column ``species``, and which rows are of this one.

    Without a `species`, the table may name no more than one.
    """
    headers = [h for h in table.headers if key(h) in {"species", *SYNONYMS["species"]}]
    named = [h for h in headers if not table.missing(h).all()]
    named.sort(key=lambda header: key(header) != "species")
    if species is None and named:
        names = {_taxon(name): name for name in sorted(set(table.text(named[0])), reverse=True)}
        if len(found := sorted(name for taxon, name in names.items() if taxon)) > 1:
            raise InputError(
                f"{table.name}: found {listed(found, 10)}; say which `species` to fit, as "
                f'species = "{found[0]}" in [observation]'
            )
        table = with_columns(table, {"species": table.text(named[0])}, headers)
        return table, ~table.missing("species") | table.has("value")
    if species is not None:
        # A subspecies belongs to its species, unless it is itself the one that is wanted.
        plain = _plain if re.search(r" (subsp|ssp|var|f)\.? ", species) else _taxon
        for header in named or table.headers:
            cells = table.columns[table.headers.index(header)]
            taxa = {name: plain(name) for name in set(cells)}
            if (wanted := plain(species)) in taxa.values():
                _check_spelling(table, species, wanted, taxa)
                ours = np.array([taxa[name] == wanted for name in cells])
                return with_columns(table, {"species": cells}, [header, *headers]), ours
        if named or not table.has("value"):
            names = {name for name in table.text([*named, "species"][0]) if not is_missing(name)}
            hint = did_you_mean(species, names)
            raise NotIdentifiableError(f"{table.name}: no row has the species {species!r}{hint}")
    return table.without(headers), np.ones(len(table), bool)


def _plain(name: str) -> str:
    return "" if is_missing(name) else " ".join(_MARKUP.sub(" ", name).casefold().split())


def _taxon(name: str) -> str:
    """A name without its case, its spacing, or what follows a Latin one.

    >>> _taxon("Ilex_aquifolium L., 1753"), _taxon("Great Spotted Woodpecker")
    ('ilex aquifolium', 'great spotted woodpecker')
    """
    words = _MARKUP.sub(" ", name).split()
    if len(words) < 3 or {"x", "×"} & {*words} or not _AUTHOR.fullmatch(" ".join(words[2:])):
        return _plain(name)
    is_latin = words[1].islower() or re.search(r"[.,(]", words[2])
    return _plain(" ".join(words[:2]) if is_latin and words[1][-1] != "." else name)


def _check_spelling(table: Table, species: str, wanted: str, taxa: Mapping[str, str]) -> None:
    """Refuse a name that is all but the wanted one, since it would count as an absence."""
    for name, taxon in sorted(taxa.items()):
        if taxon == wanted or re.findall(r"\d+", taxon) != re.findall(r"\d+", wanted):
            continue
        likeness = difflib.SequenceMatcher(None, wanted, taxon).ratio()
        is_longer = " " in wanted and taxon.startswith(f"{wanted} ")
        if likeness >= _SLIP or (is_longer and not {"x", "×"} & {*taxon.split()}):
            raise InputError(
                f"{table.name}: found {name!r} beside {species!r}; spell them alike if they are "
                "one species, and otherwise give it a name that differs more"
            )
        if likeness >= _ALIKE or wanted in taxon:
            warn(f"{table.name}: {name!r} counts as another species than {species!r}.")


def numbered(keys: Iterable[tuple[object, ...]]) -> Indices:
    """A number from 0 for each distinct key, in order of appearance."""
    numbers: dict[tuple[object, ...], int] = {}
    return np.array([numbers.setdefault(each, len(numbers)) for each in keys], np.intp)


def require_once(table: Table, repeats: int, is_list: bool) -> None:
    """Refuse rows that were pasted twice. The study plans so many `repeats` of a visit.

    Rows of repeat visits or of sightings may agree by chance, but not in a long run.
    """
    named = zip(table.headers, table.columns, strict=True)
    columns = [cells for header, cells in named if not ROW_NUMBERS.fullmatch(key(header))]
    kind = numbered(zip(*columns, strict=True))
    first = np.unique(kind, return_index=True)[1]
    if len(first) == len(table):
        return
    is_copy = first[kind] != np.arange(len(table))
    labels = ("occurrenceID", "object", *(() if is_list else ("replicate",)))
    labelled = [~table.missing(name) for name in labels if table.has(name)]
    pasted = is_copy & np.any(labelled, axis=0) & ~_blank(table)
    seen = [table.text(name) for name in ("value", "distance", "species") if table.has(name)]
    outcome = numbered(zip(*seen, strict=True)) if seen else np.zeros(len(table), np.intp)
    shares = np.bincount(outcome) / len(table)
    # The commonest outcome, as a rule 0, comes in long runs of its own accord.
    chance = np.log(shares[outcome]) * (outcome != shares.argmax())
    copies = np.bincount(kind)
    if np.gcd.reduce(copies) > 1 and len(first) > 2:
        is_planned = copies.max() <= repeats or (copies == repeats).any()
        pasted |= is_copy & (not is_planned or chance[first].sum() < _COINCIDENCE)
    times: Counter[int] = Counter()
    run: set[int] = set()
    luck = 0.0
    for row, each in enumerate(kind.tolist()):
        times[each] += 1
        if not is_copy[row] or first[each] == 0 or kind[first[each] - 1] != kind[row - 1]:
            run, luck = set(), math.log(len(table))
        if times[each] > repeats and each not in run:
            run.add(each)
            luck += chance[row]
            pasted[row] |= len(run) >= _RUN and luck < _COINCIDENCE
    if pasted.any():
        row = int(pasted.argmax())
        original = table.rows[int(first[kind[row]])]
        raise InputError(
            f"{table.where(row)}: found a copy of {table.row_word} {original}, "
            f"and {is_copy.sum()} copies in all, as if rows were pasted twice; delete them, or if "
            "they are further visits, give each its own number in a column `replicate`"
        )


def _blank(table: Table) -> Flags:
    return table.missing("value") if table.has("value") else np.zeros(len(table), bool)
