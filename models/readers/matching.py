"""Which site each row of a field sheet or a design means: a candidate, or a new one."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely

from ...solvers.errors import InputError, did_you_mean, listed, warn
from ...solvers.grid import Flags, Floats, Indices
from ..landscape import Landscape
from ..sites import Sites, join_sites
from .cells import is_missing
from .crs import is_lonlat, transform_shapes
from .sites import Rows, make_sites, system_of
from .table import Table

_DEGREE = 111_320  # metres, at most


class _Place(NamedTuple):
    """A row's shape on the map, how far rounding may have moved it, and where it was read."""

    shape: Any
    slack: float
    reading: int
    row: int


class _Match(NamedTuple):
    """A site: the candidate that it is or was (or -1), and its place if that is its own."""

    name: str
    candidate: int
    place: _Place | None
    sampler: str


@dataclass(eq=False)
class _Matcher:
    table: Table
    candidates: Sites
    cell: float
    strict: bool

    def __post_init__(self) -> None:
        self.positions = {name: i for i, name in enumerate(self.candidates.ids)}
        self.remarks: dict[str, dict[str, int]] = defaultdict(dict)

    @cached_property
    def tree(self) -> Any:
        return shapely.STRtree(shapely.points(self.candidates.xy))

    @cached_property
    def respelt(self) -> dict[str, list[int]]:
        positions = defaultdict(list)
        for name, position in self.positions.items():
            positions[_loosely(name)].append(position)
        return positions

    def stop(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.table.where(row)}: {problem}")

    def is_at(self, place: _Place, candidate: int) -> bool:
        """Whether this is the candidate's shape, or a point on its transect or in its plot."""
        own = self.candidates.shapes[candidate]
        if not np.isfinite(place.shape.bounds).all():
            return False
        if place.shape.geom_type == "Point":
            return own.distance(place.shape) <= place.slack + self.candidates.widths[candidate] / 2
        if own.geom_type != "Point" and shapely.get_num_coordinates(place.shape) == 2:
            ends = shapely.LineString(self.candidates.ends[candidate])  # all that a table can hold
            if ends.hausdorff_distance(place.shape) <= place.slack:
                return True
        return own.hausdorff_distance(place.shape) <= place.slack

    def found_at(self, place: _Place, sampler: str) -> int:
        """The candidate whose own coordinates these are, or -1."""
        if not len(self.candidates) or not np.isfinite(place.shape.bounds).all():
            return -1
        point = place.shape.geom_type == "Point"
        near = self.tree.query(place.shape, "dwithin", place.slack if point else place.shape.length)
        near = [int(i) for i in sorted(near) if self.is_at(place, i)]
        near = [i for i in near if self.candidates.samplers[i] == sampler] or near
        if len({self.candidates.samplers[i] for i in near}) > 1:
            names = listed(self.candidates.ids[i] for i in near)
            raise self.stop(place.row, f"{names} share this place; expected an id or a sampler")
        return min(near, key=lambda i: self.candidates.shapes[i].distance(place.shape), default=-1)

    def named(self, name: str, places: list[_Place], row: int) -> int:
        """The candidate with this id, or the one whose id a spreadsheet would turn into it."""
        if name in self.positions:
            return self.positions[name]
        alike = self.respelt.get(_loosely(name), []) if name else []
        if places:
            alike = [i for i in alike if any(self.is_at(place, i) for place in places)]
        if len(alike) != 1:
            return -1
        remark = "ids differ from the candidates' in case, spaces or leading zeros"
        self.remarks[remark].setdefault(f"{name} was taken as {self.candidates.ids[alike[0]]}", row)
        return alike[0]

    def one_place(self, places: list[_Place], candidate: int) -> _Place | None:
        """The place of a row that may give it twice; None if it is the candidate's own."""
        changed = [p for p in places if candidate < 0 or not self.is_at(p, candidate)]
        if len(changed) == 2:
            gap = changed[0].shape.distance(changed[1].shape)
            if not gap <= max(self.cell / 2, changed[0].slack + changed[1].slack):
                problem = f"x and y lie {gap:,.6g} from lon and lat; empty the pair that is wrong"
                raise self.stop(changed[0].row, problem)
        return changed[0] if changed else None

    def match(self, name: str, places: list[_Place], sampler: str, row: int) -> _Match:
        candidates = self.candidates
        candidate = self.named(name, places, row)
        place = self.one_place(places, candidate)
        if place is None and candidate < 0:
            if not name:
                raise self.stop(row, "found no id and no coordinates; expected one or the other")
            hint = did_you_mean(name, self.positions)
            hint = hint if hint.endswith("?") else "."
            raise self.stop(row, f"no site has the id {name!r}{hint} A new site needs coordinates")
        if candidate >= 0:
            name = candidates.ids[candidate]
        if place is not None:
            other = self.found_at(place, sampler)
            if candidate >= 0 and other >= 0 and self.strict:
                problem = f"site {name} has the coordinates of {candidates.ids[other]}"
                raise self.stop(row, f"{problem}; correct the id or the coordinates")
            if other >= 0:
                name = name if name and candidate < 0 else candidates.ids[other]
                candidate, place = other, None
            elif candidate >= 0:
                self._require_whole(place, candidates.is_trap[[candidate]], name)
                gap = candidates.shapes[candidate].distance(place.shape)
                remark = "sites are not where their ids were planned, and were taken as written"
                self.remarks[remark].setdefault(f"{name} moved by {gap:,.4g}", row)
                name = f"{name} (moved)"
            else:
                alike = candidates.samplers == sampler
                self._require_whole(place, candidates.is_trap[alike | ~alike.any()], name)
                name = name or "({:.10g} {:.10g})".format(*place.shape.centroid.coords[0])
        return _Match(name, candidate, place, sampler or self._sampler(candidate, name, row))

    def _require_whole(self, place: _Place, are_traps: Flags, name: str) -> None:
        if place.shape.geom_type == "Point" and are_traps.size and not are_traps.any():
            raise self.stop(
                place.row,
                f"found only a point for site {name}, which is not on a planned transect or plot; "
                "expected its ends as x0, y0, x1, y1, or its shape as wkt",
            )

    def _sampler(self, candidate: int, name: str, row: int) -> str:
        if candidate >= 0:
            return str(self.candidates.samplers[candidate])
        if len(self.samplers) > 1:
            expected = f"expected one of {listed(self.samplers)}"
            raise self.stop(row, f"found no sampler for the new site {name}; {expected}")
        return "".join(self.samplers)

    @cached_property
    def samplers(self) -> list[str]:
        return np.unique(self.candidates.samplers).tolist()


def _loosely(name: str) -> str:
    return re.sub(r"^0+(?=\d)|\s+|(?<=\d)\.0$", "", name.casefold())


def _rounding(shapes: Any) -> Floats:
    """The last decimal place of each shape's coordinates, as they were typed."""
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    steps = np.ones(len(shapes))
    for digits in range(10):
        finer = np.bincount(owner, (xy != xy.round(digits)).any(axis=1), len(shapes)) > 0
        steps[finer] = 0.1 ** (digits + 1)
    return steps


def match_sites(
    table: Table,
    readings: list[Rows],
    candidates: Sites | None,
    landscape: Landscape | None,
    *,
    width: float | None,
    wanted: Flags,
    strict: bool,
) -> tuple[Sites, Indices]:
    """The distinct sites of the `wanted` rows, and the site of each of those rows.

    `readings` holds the rows' shapes once for each set of coordinate columns. With `strict`, one
    candidate's id beside another's coordinates is a mistake; without it the coordinates decide.
    """
    if not (readings or table.has("id")):
        expected = "expected a column of ids, or x and y, or lon and lat"
        raise InputError(f"{table.name}: found the columns {listed(table.headers, 20)}; {expected}")
    candidates = Sites([], []) if candidates is None else candidates
    readings = [replace(rows, crs=system_of(rows, landscape)) for rows in readings]
    matcher = _Matcher(table, candidates, _cell(candidates, landscape), strict)
    names = table.text("id") if table.has("id") else [""] * len(table)
    names = ["" if is_missing(n) and n not in matcher.positions else str(n) for n in names]
    samplers = table.text("sampler") if table.has("sampler") else [""] * len(table)
    samplers = ["" if is_missing(sampler) else str(sampler) for sampler in samplers]
    spots, places = _places(readings, landscape, matcher.cell, len(table))

    written = defaultdict(dict)  # coordinates need be written only once for each id
    for name, spot in zip(names, spots, strict=True):
        if name and places[spot]:
            written[name][spot] = None
    matches: dict[tuple[str, int, str], _Match] = {}
    sites: dict[tuple[Any, ...], tuple[int, _Match]] = {}
    index = []
    for row in np.flatnonzero(wanted).tolist():
        name, spot, sampler = key = names[row], spots[row], samplers[row]
        if key not in matches:
            options = [spot] if places[spot] else list(written.get(name, [spot]))
            found = [matcher.match(name, places[option], sampler, row) for option in options]
            if len(set(map(_identity, found))) > 1:
                problem = f"site {name} has several places in other rows; expected its coordinates"
                raise matcher.stop(row, problem)
            matches[key] = found[0]
        index.append(sites.setdefault(_identity(matches[key]), (len(sites), matches[key]))[0])
    distinct = [match for _, match in sites.values()]
    result = _assemble(distinct, readings, matcher, landscape, width)
    for remark, cases in matcher.remarks.items():
        warn(f"{table.where(min(cases.values()))}: {remark}: {listed(cases, 5)}.")
    return result, np.array(index, np.intp)


def _identity(match: _Match) -> tuple[Any, ...]:
    return match.name, match.sampler, match.place.shape.wkb if match.place else match.candidate


def _cell(candidates: Sites, landscape: Landscape | None) -> float:
    """A length that is small for this study."""
    if landscape is not None:
        return min(landscape.grid.dx, landscape.grid.dy)
    return math.hypot(*np.ptp(candidates.xy, axis=0)) / 1000 if len(candidates) else 0.0


def _places(
    readings: list[Rows], landscape: Landscape | None, cell: float, count: int
) -> tuple[list[int], dict[int, list[_Place]]]:
    """For each row the first row with the same coordinates, and the places of those first rows."""
    first: dict[tuple[Any, ...], int] = {}
    keys = zip([None] * count, *(shapely.to_wkb(rows.shapes) for rows in readings), strict=True)
    spots = [first.setdefault(key, row) for row, key in enumerate(keys)]
    places: dict[int, list[_Place]] = {row: [] for row in first.values()}
    for reading, rows in enumerate(readings):
        typed = rows.shapes[list(places)]
        shapes = transform_shapes(typed, rows.crs, landscape.crs if landscape else None)
        rounding = 0.75 * _rounding(typed) * (_DEGREE if is_lonlat(rows.crs) else 1)
        slack = rounding.clip(cell / 1000, cell / 2)
        for row, shape, allowed in zip(places, shapes, slack, strict=True):
            if shape is not None and not shape.is_empty:
                places[row].append(_Place(shape, float(allowed), reading, row))
    return spots, places


def _assemble(
    matches: list[_Match],
    readings: list[Rows],
    matcher: _Matcher,
    landscape: Landscape | None,
    width: float | None,
) -> Sites:
    """The sites in this order. One that was moved keeps the attributes of its candidate."""
    candidates, ids = matcher.candidates, _distinct_ids(matches, matcher)
    if width is None and len(widths := set(candidates.widths[candidates.is_transect])) == 1:
        width = widths.pop()
    source = np.array([match.candidate for match in matches], np.intp)
    known = np.flatnonzero(source >= 0)
    shapes, widths = np.empty(len(ids), object), np.full(len(ids), width or np.nan, float)
    shapes[known], widths[known] = (
        candidates.shapes[source[known]],
        candidates.widths[source[known]],
    )
    columns = {name: np.asarray(c)[source[known]] for name, c in candidates.attributes.items()}
    parts = [Sites([ids[i] for i in known], shapes[known], widths[known], "", columns)]
    for reading, rows in enumerate(readings):
        own = {
            i: m.place.row for i, m in enumerate(matches) if m.place and m.place.reading == reading
        }
        if own:
            which = list(own)
            default = np.where(widths[which] > 0, widths[which], width or np.nan)
            made = make_sites(
                rows.take(list(own.values())), [ids[i] for i in own], landscape, default
            )
            shapes[which], widths[which] = made.shapes, made.widths
            parts.append(_like(made, candidates).take(source[which] < 0))
    joined = join_sites(*parts)
    attributes = joined.take(joined.index(ids)).attributes
    return Sites(ids, shapes, widths, [match.sampler for match in matches], attributes)


def _like(sites: Sites, candidates: Sites) -> Sites:
    """New sites with only the attributes that candidates have, where there are candidates."""
    if not len(candidates):
        return sites
    attributes = {
        name: column
        for name, column in sites.attributes.items()
        if name in candidates.attributes
        and (column.dtype == object) == (np.asarray(candidates.attributes[name]).dtype.kind in "OU")
    }
    return replace(sites, attributes=attributes)


def _distinct_ids(matches: list[_Match], matcher: _Matcher) -> list[str]:
    first: dict[str, _Match] = {}
    ids: dict[str, None] = {}
    for match in matches:
        earlier, name = first.setdefault(match.name, match), match.name
        if earlier.sampler != match.sampler:
            name = f"{name} ({match.sampler})"
        elif earlier is not match and match.candidate < 0 and match.place:
            remark = "one id has several places, which were taken as different sites"
            matcher.remarks[remark].setdefault(name, match.place.row)
        stem, number = name, 1
        while name in ids:
            number += 1
            name = f"{stem} ({number})"
        ids[name] = None
    return list(ids)
