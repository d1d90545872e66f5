"""Which site an id and a place mean together: a candidate, a moved one, or a new one."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from ...solvers.grid import Flags
from ...solvers.runtime.errors import InputError, did_you_mean, listed
from ..sites import Sites
from .cells import narrow
from .table import Table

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
