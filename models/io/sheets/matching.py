"""Which site an id and a place mean together: a candidate, a moved one, or a new one."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from ....solvers.grid import Flags, Floats, Indices
from ....solvers.runtime.errors import InputError, did_you_mean, listed, warn
from ...cells import is_missing, narrow
from ...space.candidates import shape_in_id
from ...space.landscape import Landscape
from ...space.sites import Shapes, Sites, join_sites
from ..crs import crs_text, is_lonlat, length_unit, transform_shapes
from ..tables.table import Table
from ..vectors.geometry import lengths
from ..vectors.sites import Rows, make_sites, system_of

_UNVERIFIED = (
    "serial ids come without coordinates, and mean other places if `exclude` or the map has "
    "changed since they were written. Add their x and y to the table"
)
_RENUMBERED = (
    "the candidates have other ids than when this was written, as after a change of `exclude`, "
    "so the coordinates were used"
)
_RECUT = "coordinates are not the middle of the transect, which `exclude` may have cut otherwise"


class Place(NamedTuple):
    """A row's shape on the map, how far rounding may have moved it, and where it was read."""

    shape: BaseGeometry
    slack: float
    reading: int
    row: int


class Match(NamedTuple):
    """A site: the candidate that it is or was (or -1), and its place if that is its own."""

    name: str
    candidate: int
    place: Place | None
    sampler: str


@dataclass(eq=False)
class Matcher:
    """Looks rows up among the candidates, and gathers `remarks` for warnings.

    With `strict`, one candidate's id beside another's coordinates is a mistake. Once the table
    is known to be `renumbered`, its former ids are only names, and its coordinates decide.
    """

    table: Table
    candidates: Sites
    cell: float
    strict: bool
    renumbered: bool = False

    def __post_init__(self) -> None:
        self.positions = {name: i for i, name in enumerate(self.candidates.ids)}
        self.former = {old: self.positions[new] for old, new in self.candidates.renamed.items()}
        self.remarks: dict[str, dict[str, int]] = defaultdict(dict)

    @cached_property
    def tree(self) -> shapely.STRtree:
        return shapely.STRtree(np.asarray(shapely.points(self.candidates.xy)))

    @cached_property
    def respelt(self) -> dict[str, list[int]]:
        positions = defaultdict(list)
        for name, position in (self.positions | self.former).items():
            positions[loosely(name)].append(position)
        return positions

    def stop(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.table.where(row)}: {problem}")

    def is_at(self, place: Place, candidate: int) -> bool:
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

    def candidate_at(self, place: Place, sampler: str) -> int:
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

    def named(self, name: str, places: list[Place], row: int) -> int:
        """The candidate with this id, or the one whose id a spreadsheet would turn into it."""
        if name in self.positions:
            return self.positions[name]
        if name in self.former:
            return self.former[name]
        alike = self.respelt.get(loosely(name), []) if name else []
        if places:
            alike = [i for i in alike if any(self.is_at(place, i) for place in places)]
        if len(alike) != 1:
            return -1
        remark = "ids differ from the candidates' in case, spaces or leading zeros"
        self.remarks[remark].setdefault(f"{name} was taken as {self.candidates.ids[alike[0]]}", row)
        return alike[0]

    def knows(self, name: str) -> bool:
        return loosely(name) in self.respelt

    def are_strangers(self, names: list[str], places: list[list[Place]]) -> bool:
        """Whether the ids that candidates have too mostly lie nearer to other candidates."""
        rows = {name: own[0].shape for name, own in zip(names, places, strict=True) if own}
        shared = {name: shape for name, shape in rows.items() if self.knows(name)}
        if not shared:
            return False
        shapes = [*shared.values()]
        named = self.candidates.shapes[[self.respelt[loosely(name)][0] for name in shared]]
        nearest = self.candidates.shapes[self.tree.nearest(shapes)]
        gaps = shapely.distance(shapes, named), shapely.distance(shapes, nearest)
        return bool(np.mean(gaps[0] > 3 * gaps[1] + self.cell) > 0.5)

    def check_numbering(self, rows: list[tuple[str, list[Place], str]]) -> None:
        """See whether former ids were given under other exclusions than the study's.

        Exclusions shift the numbers but keep their order, which a slip of the pen does not.
        `rows` holds the id, the places and the sampler of the rows that have coordinates.
        """
        pairs = set()
        for name, places, sampler in rows:
            if (named := self.former.get(name, -1)) >= 0:
                there = named if self.is_at(places[0], named) else -1
                pairs.add((named, there if there >= 0 else self.candidate_at(places[0], sampler)))
        pairs = sorted(pair for pair in pairs if pair[1] >= 0)
        in_order = all(a[0] < b[0] and a[1] < b[1] for a, b in pairwise(pairs))
        self.renumbered = in_order and any(named != there for named, there in pairs)

    def one_place(self, places: list[Place], candidate: int) -> Place | None:
        """The place of a row that may give it twice; None if it is the candidate's own."""
        changed = [p for p in places if candidate < 0 or not self.is_at(p, candidate)]
        if len(changed) == 2:
            gap = changed[0].shape.distance(changed[1].shape)
            if not gap <= max(self.cell / 2, changed[0].slack + changed[1].slack):
                problem = f"x and y lie {gap:,.6g} from lon and lat; empty the pair that is wrong"
                raise self.stop(changed[0].row, problem)
        return changed[0] if changed else None

    def match(self, name: str, places: list[Place], sampler: str, row: int) -> Match:
        candidates = self.candidates
        if sampler and sampler not in self.samplers:
            sampler = next((s for s in self.samplers if loosely(s) == loosely(sampler)), sampler)
        candidate = self.named(name, places, row)
        place = self.one_place(places, candidate)
        serial = candidate >= 0 and loosely(name) == loosely(candidates.former_ids[candidate])
        if serial:
            if not places and self.renumbered:
                problem = "other rows show that the candidates were numbered otherwise then"
                raise self.stop(row, f"expected the coordinates of {name}, since {problem}")
            if remark := self._doubt_of_serial(places, place, candidate):
                self.remarks[remark].setdefault(name, row)
            if place is not None and self.renumbered:
                candidate = -1
                name = f"{name} (as written)"
        if place is None and candidate < 0:
            if not name:
                raise self.stop(row, "found no id and no coordinates; expected one or the other")
            hint = did_you_mean(name, self.positions)
            hint = hint if hint.endswith("?") else "."
            raise self.stop(row, f"no site has the id {name!r}{hint} A new site needs coordinates")
        if candidate >= 0 and not (serial and place):
            name = candidates.ids[candidate]
        if place is not None:
            other = self.candidate_at(place, sampler)
            if candidate >= 0 and other >= 0 and self.strict:
                problem = f"site {name} has the coordinates of {candidates.ids[other]}"
                raise self.stop(row, f"{problem}; correct the id or the coordinates")
            if other >= 0:
                name = name if name and candidate < 0 and not serial else candidates.ids[other]
                candidate = other
                place = None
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
        return Match(name, candidate, place, sampler or self._sampler(candidate, name, row))

    def _doubt_of_serial(self, places: list[Place], changed: Place | None, candidate: int) -> str:
        if not places:
            return _UNVERIFIED
        if changed is not None:
            return _RENUMBERED if self.renumbered else ""
        middle = shapely.Point(self.candidates.xy[candidate])
        points = [place for place in places if place.shape.geom_type == "Point"]
        return _RECUT if any(middle.distance(p.shape) > p.slack for p in points) else ""

    def _require_whole(self, place: Place, are_traps: Flags, name: str) -> None:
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


def loosely(name: str) -> str:
    """An id without what a spreadsheet or a typist may change: case, spaces, leading zeros."""
    return re.sub(r"^0+(?=\d)|\s+|(?<=\d)\.0$", "", narrow(name).casefold())


_DEGREE = 111_320  # metres, at most
_GPS = 50  # metres between two poor fixes, as under trees
_RESIZED = 0.03  # the share of its length by which fixes may move a transect's end
_PROBED = 200  # sites that show how far apart they lie
Identity = tuple[str, str, bytes | int]  # a name, a sampler, and a place or a candidate


def _rounding(shapes: Shapes) -> Floats:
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
    anywhere: bool = False,
) -> tuple[Sites, Indices]:
    """The distinct sites of the `wanted` rows, and the site of each of those rows.

    `readings` holds the rows' shapes once for each set of coordinate columns. With `strict`, one
    candidate's id beside another's coordinates is a mistake, and coordinates may be GPS fixes;
    without it the coordinates decide. Sites that may lie `anywhere` need not be in the study area,
    and may be numbered with no thought of the candidates.
    """
    if not (readings or table.has("id")):
        expected = "expected a column of ids, or x and y, or lon and lat"
        raise InputError(f"{table.name}: found the columns {listed(table.headers, 20)}; {expected}")
    candidates = Sites([], []) if candidates is None else candidates
    readings = [replace(rows, crs=system_of(rows, landscape)) for rows in readings]
    matcher = Matcher(table, candidates, _cell(candidates, landscape), strict)
    names = table.text("id") if table.has("id") else [""] * len(table)
    names = ["" if is_missing(n) and n not in matcher.positions else str(n) for n in names]
    samplers = table.text("sampler") if table.has("sampler") else [""] * len(table)
    samplers = ["" if is_missing(sampler) else str(sampler) for sampler in samplers]
    if candidates.renamed:
        readings += _stated_by_ids(names, readings, matcher)
    spots, places = _places(readings, landscape, matcher.cell, len(table))
    if strict and (any(names) or not anywhere):
        spots, places = _steadied(names, spots, places, candidates, landscape)

    if anywhere and matcher.are_strangers(names, [places[spot] for spot in spots]):
        names = [f"{name} (as written)" if matcher.knows(name) else name for name in names]

    written = defaultdict(dict)  # coordinates need be written only once for each id
    for name, spot in zip(names, spots, strict=True):
        if name and places[spot]:
            written[name][spot] = None
    if candidates.renamed:
        distinct_rows = dict.fromkeys(zip(names, spots, samplers, strict=True))
        matcher.check_numbering([(n, places[at], s) for n, at, s in distinct_rows if places[at]])
    matches: dict[tuple[str, int, str], Match] = {}
    sites: dict[Identity, tuple[int, Match]] = {}
    index = []
    for row in np.flatnonzero(wanted).tolist():
        key = (names[row], spots[row], samplers[row])
        name, spot, sampler = key
        if key not in matches:
            options = [spot] if places[spot] else list(written.get(name, [spot]))
            meanings = [matcher.match(name, places[option], sampler, row) for option in options]
            if len(set(map(_identity, meanings))) > 1:
                problem = f"site {name} has several places in other rows; expected its coordinates"
                raise matcher.stop(row, problem)
            matches[key] = meanings[0]
        index.append(sites.setdefault(_identity(matches[key]), (len(sites), matches[key]))[0])
    distinct = [match for _, match in sites.values()]
    result = _assemble(distinct, readings, matcher, landscape, width, anywhere)
    result = _with_widths(table.take(wanted), result, index, landscape.crs if landscape else None)
    for remark, cases in matcher.remarks.items():
        warn(f"{table.where(min(cases.values()))}: {remark}: {listed(cases, 5)}.")
    return result, np.array(index, np.intp)


def _stated_by_ids(names: list[str], readings: list[Rows], matcher: Matcher) -> list[Rows]:
    """The places in generated ids that have no coordinates, and are not among the candidates."""
    placed = {
        name
        for rows in readings
        for name, west in zip(names, shapely.bounds(rows.shapes)[:, 0], strict=True)
        if np.isfinite(west)
    }
    unknown = {name for name in {*names} - placed if loosely(name) not in matcher.respelt}
    stated = {name: shape for name in unknown if (shape := shape_in_id(name))}
    remark = "ids are not among the candidates, and were taken at the places that they state"
    for row, name in enumerate(names):
        if name in stated:
            matcher.remarks[remark].setdefault(name, row)
    shapes = np.array([stated.get(name) for name in names], object)
    return [Rows(matcher.table, shapes, None)] if stated else []


def _with_widths(table: Table, sites: Sites, site: list[int], crs: str | None) -> Sites:
    """The sites with the width that their rows give to each strip."""
    if not (table.has("width") and sites.is_transect.any()):
        return sites
    written = lengths(table, "width", crs)
    given = sites.is_transect[site] & ~np.isnan(written)
    widths = sites.widths.copy()
    other = given & ~np.isclose(written, widths[site])
    widths[np.array(site)[other]] = written[other]
    same = ~given | (np.isclose(written, widths[site]) & (written > 0))
    table.require(same, "width", "one positive width for each transect; give a change as effort")
    if other.any():
        names = listed(dict.fromkeys(np.array(sites.ids)[site][other].tolist()), 5)
        place = table.where(int(other.argmax()))
        warn(f"{place}: the width of {names} differs from the planned one, and was used.")
    return replace(sites, widths=widths)


def _spacing(xy: Floats) -> float:
    """The usual distance from a site to the next; infinite if there is no other."""
    points = np.asarray(shapely.points(np.unique(xy[np.isfinite(xy).all(axis=1)], axis=0)))
    some = points[:: len(points) // _PROBED + 1]
    gaps = shapely.STRtree(points).query_nearest(some, exclusive=True, return_distance=True)[1]
    return float(np.median(gaps)) if len(gaps) else math.inf


def fix_error(xy: Floats, landscape: Landscape | None) -> float:
    """How far apart two GPS fixes of one site may lie, among sites at `xy`."""
    spacing = _spacing(xy)
    reach = spacing / 10 if spacing < math.inf else 0.0
    if landscape is not None:
        crs = landscape.crs
        gps = _GPS / length_unit(crs)[1] if crs and crs_text(crs) else 0.0
        reach = max(reach, gps, min(landscape.grid.dx, landscape.grid.dy) / 4)
    return min(reach, spacing / 2)


def _steadied(
    names: list[str],
    spots: list[int],
    places: dict[int, list[Place]],
    candidates: Sites,
    landscape: Landscape | None,
) -> tuple[list[int], dict[int, list[Place]]]:
    """The rows with one place for the scattered fixes of an id: the fix in their middle.

    A fix that is too near a candidate for the map to tell them apart then counts as at it.
    """
    fixes: dict[str, list[int]] = defaultdict(list)
    for name, spot in dict.fromkeys(zip(names, spots, strict=True)):
        if name and places[spot]:
            fixes[name].append(spot)
    placed = {spot: (own[0].shape, own[-1].shape) for spot, own in places.items() if own}
    if not placed:
        return spots, places
    boxes = np.zeros((len(spots), 4, 2))  # two corners, for each pair of coordinate columns
    boxes[[*placed]] = shapely.bounds([*placed.values()]).reshape(-1, 4, 2)
    firsts = boxes[[own[0] for own in fixes.values()], :2].mean(axis=1)
    reach = fix_error(firsts if len(firsts) > 1 else candidates.xy, landscape)
    chosen = {}
    for name, own in fixes.items():
        left, corners = np.array(own), boxes[own]
        while len(left) > 1 and np.isfinite(corners).all():
            middle = abs(corners - np.median(corners, axis=0)).sum(axis=(1, 2)).argmin()
            gaps = np.linalg.norm(corners - corners[middle], axis=2).max(axis=1)
            near = (gaps < _allowed(places[int(left[middle])][0], reach)) | (gaps == 0)
            chosen |= {(name, spot): int(left[middle]) for spot in left[near].tolist()}
            left, corners = left[~near], corners[~near]
    spots = [chosen.get(pair, pair[1]) for pair in zip(names, spots, strict=True)]
    if len(candidates) and landscape is not None:
        small = min(_cell(candidates, landscape) / 10, _spacing(candidates.xy) / 4, reach)
        places = {
            spot: [each._replace(slack=max(each.slack, _allowed(each, small))) for each in own]
            for spot, own in places.items()
        }
    return spots, places


def _allowed(place: Place, reach: float) -> float:
    """A transect or a plot must also keep its size."""
    return min(reach, place.shape.length * _RESIZED or reach)


def _identity(match: Match) -> Identity:
    return match.name, match.sampler, match.place.shape.wkb if match.place else match.candidate


def _cell(candidates: Sites, landscape: Landscape | None) -> float:
    """A length that is small for this study."""
    if landscape is not None:
        return min(landscape.grid.dx, landscape.grid.dy)
    return math.hypot(*np.ptp(candidates.xy, axis=0)) / 1000 if len(candidates) else 0.0


def _places(
    readings: list[Rows], landscape: Landscape | None, cell: float, count: int
) -> tuple[list[int], dict[int, list[Place]]]:
    """For each row the first row with the same coordinates, and the places of those first rows."""
    first: dict[tuple[bytes | None, ...], int] = {}
    keys = zip([None] * count, *(shapely.to_wkb(rows.shapes) for rows in readings), strict=True)
    spots = [first.setdefault(key, row) for row, key in enumerate(keys)]
    places: dict[int, list[Place]] = {row: [] for row in first.values()}
    crs = landscape.crs if landscape else None
    degree = _DEGREE / (length_unit(crs)[1] if crs and crs_text(crs) else 1)
    for reading, rows in enumerate(readings):
        typed = rows.shapes[list(places)]
        shapes = transform_shapes(typed, rows.crs, crs)
        rounding = 0.75 * _rounding(typed) * (degree if is_lonlat(rows.crs) else 1)
        slack = rounding.clip(cell / 1000, cell / 2)
        for row, shape, allowed in zip(places, shapes, slack, strict=True):
            if shape is not None and not shape.is_empty:
                places[row].append(Place(shape, float(allowed), reading, row))
    return spots, places


def _assemble(
    matches: list[Match],
    readings: list[Rows],
    matcher: Matcher,
    landscape: Landscape | None,
    width: float | None,
    anywhere: bool,
) -> Sites:
    """The sites in this order. One that was moved keeps the attributes of its candidate."""
    candidates = matcher.candidates
    ids = _distinct_ids(matches, matcher)
    if width is None and len(widths := set(candidates.widths[candidates.is_transect])) == 1:
        width = widths.pop()
    source = np.array([match.candidate for match in matches], np.intp)
    known = np.flatnonzero(source >= 0)
    shapes = np.empty(len(ids), object)
    widths = np.full(len(ids), width or np.nan, float)
    shapes[known] = candidates.shapes[source[known]]
    widths[known] = candidates.widths[source[known]]
    columns = {name: np.asarray(c)[source[known]] for name, c in candidates.attributes.items()}
    parts = [Sites([ids[i] for i in known], shapes[known], widths[known], "", columns)]
    for reading, rows in enumerate(readings):
        own = {
            i: m.place.row for i, m in enumerate(matches) if m.place and m.place.reading == reading
        }
        if own:
            which = list(own)
            default = np.where(widths[which] > 0, widths[which], width or np.nan)
            new = rows.take(np.array(list(own.values())))
            made = make_sites(new, [ids[i] for i in own], landscape, default, anywhere=anywhere)
            shapes[which] = made.shapes
            widths[which] = made.widths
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


def _distinct_ids(matches: list[Match], matcher: Matcher) -> list[str]:
    first: dict[str, Match] = {}
    ids: dict[str, None] = {}
    for match in matches:
        earlier = first.setdefault(match.name, match)
        name = match.name
        if earlier.sampler != match.sampler:
            name = f"{name} ({match.sampler})"
        elif earlier is not match and match.candidate < 0 and match.place:
            remark = "one id has several places, which were taken as different sites"
            matcher.remarks[remark].setdefault(name, match.place.row)
        stem = name
        number = 1
        while name in ids:
            number += 1
            name = f"{stem} ({number})"
        ids[name] = None
    return list(ids)
