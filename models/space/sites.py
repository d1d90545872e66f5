"""Places where a survey can look: traps, transects and plots."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InputError, did_you_mean, listed

Shapes = np.ndarray  # of shapely geometries
Points = Sequence[Sequence[float]] | Floats
_SITE_TYPES = [
    shapely.GeometryType[name]
    for name in ("POINT", "LINESTRING", "POLYGON", "MULTILINESTRING", "MULTIPOLYGON")
]


@dataclass(frozen=True, eq=False)
class Sites:
    """A set of sites. A point is a trap, a line with a width a transect, a polygon a plot.

    Parameters
    ----------
    ids
        One distinct text for each site.
    shapes
        Shapely geometries in the landscape's coordinates.
    widths
        The full width of each transect's strip; ignored for traps and plots.
    samplers
        The name of each site's kind of sampler, where a study has several; else "".
    attributes
        Further columns, such as a cost or a stratum: floats, or text in object arrays.
    former_ids
        The serial ids (C1, T1, ...) that generated sites have in older studies, plans and sheets;
        "" for other sites. They are understood wherever an id is read, and never written.

    Raises
    ------
    InputError
        If an id is repeated, a shape is of another type or invalid, or a transect has no width.

    Examples
    --------
    >>> traps([[0, 0], [3, 4]]).take([1]).ids
    ('2',)
    """

    ids: Sequence[str]
    shapes: Any
    widths: Any = 0.0
    samplers: Any = ""
    attributes: Mapping[str, np.ndarray] = field(default_factory=dict)
    former_ids: Any = field(default="", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        ids = tuple(map(str, self.ids))
        shapes = np.empty(len(self.shapes), object)
        shapes[:] = self.shapes
        if len(ids) != len(shapes):
            raise InputError(f"found {len(ids)} ids for {len(shapes)} sites")
        object.__setattr__(self, "ids", ids)
        object.__setattr__(self, "shapes", shapes)
        object.__setattr__(self, "widths", np.full(len(ids), self.widths, float))
        object.__setattr__(self, "samplers", np.broadcast_to(self.samplers, len(ids)).astype(str))
        # `dataclasses.replace` with other sites brings along ids that are not theirs.
        former = self.former_ids if np.size(self.former_ids) == len(ids) else ""
        object.__setattr__(self, "former_ids", np.broadcast_to(former, len(ids)).astype(str))
        if any(map(np.ma.isMaskedArray, self.attributes.values())):
            columns = {name: _unmasked(column) for name, column in self.attributes.items()}
            object.__setattr__(self, "attributes", columns)
        if len(set(ids)) < len(ids):
            repeated = [name for name, count in Counter(ids).items() if count > 1]
            raise InputError(f"each site needs its own id; found repeats of {listed(repeated)}")
        kinds = shapely.get_type_id(shapes)
        self._require(np.isin(kinds, _SITE_TYPES), "expected a point, a line or a polygon")
        self._require(np.isfinite(shapely.bounds(shapes)).all(axis=1), "coordinates are missing")
        self._require(~self.is_transect | (self.widths > 0), "a transect needs a positive width")
        self._require(~self.is_transect | (self.lengths > 0), "a transect needs two distinct ends")
        self._require(shapely.is_valid(shapes), "the outline crosses itself")

    def _require(self, good: Flags | np.bool_, cause: str) -> None:
        if not good.all():
            raise InputError(f"site {listed(np.array(self.ids)[~good])}: {cause}")

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def is_trap(self) -> Flags:
        """True for the sites that are points."""
        return shapely.get_dimensions(self.shapes) == 0

    @cached_property
    def is_transect(self) -> Flags:
        """True for the sites that are lines."""
        return shapely.get_dimensions(self.shapes) == 1

    @cached_property
    def xy(self) -> Floats:
        """A point on each site: the trap, the transect's midpoint, a point inside the plot."""
        points = shapely.point_on_surface(self.shapes)
        lines = self.shapes[self.is_transect]
        points[self.is_transect] = shapely.line_interpolate_point(lines, 0.5, normalized=True)
        return shapely.get_coordinates(points)

    @cached_property
    def ends(self) -> Floats:
        """Where work on each site begins and ends, shape (sites, 2, 2); `xy` twice if no line."""
        ends = np.stack([self.xy, self.xy], axis=1)
        for site in np.flatnonzero(self.is_transect):
            ends[site] = shapely.get_coordinates(self.shapes[site])[[0, -1]]
        return ends

    @cached_property
    def lengths(self) -> Floats:
        """The distance from end to end along each transect, gaps included; 0 for other sites."""
        lengths = np.zeros(len(self))
        for site in np.flatnonzero(self.is_transect):
            legs = np.diff(shapely.get_coordinates(self.shapes[site]), axis=0)
            lengths[site] = np.hypot(*legs.T).sum()
        return lengths

    @cached_property
    def effort(self) -> Floats:
        """The planned effort at each site: its attribute ``effort``, or else 1."""
        column = np.asarray(self.attributes.get("effort", np.ones(len(self))))
        if column.dtype.kind in "OU":
            raise InputError(f"the sites' effort holds text ({listed(set(column), 3)})")
        self._require(~(column <= 0), "expected a positive effort")
        return np.where(np.isnan(column), 1.0, column)

    @cached_property
    def renamed(self) -> dict[str, str]:
        """The id that each former id stands for."""
        taken = {"", *self.ids}
        pairs = zip(self.former_ids.tolist(), self.ids, strict=True)
        return {former: name for former, name in pairs if former not in taken}

    def affixed(self, prefix: str = "", suffix: str = "") -> "Sites":
        """The same sites, with text before and after each id."""
        return replace(
            self,
            ids=[f"{prefix}{name}{suffix}" for name in self.ids],
            former_ids=[name and f"{prefix}{name}{suffix}" for name in self.former_ids.tolist()],
        )

    def index(self, ids: Iterable[str]) -> Indices:
        """Where some sites stand in this set.

        Returns
        -------
        numpy.ndarray
            The position of each, from 0.
        """
        positions = {name: position for position, name in enumerate(self.ids)}
        indices = []
        for written in map(str, ids):
            name = written if written in positions else self.renamed.get(written, written)
            if name not in positions:
                raise InputError(f"no site has the id {name!r}{did_you_mean(name, positions)}")
            indices.append(positions[name])
        return np.array(indices, np.intp)

    def take(self, indices: ArrayLike) -> "Sites":
        """Some of the sites.

        Returns
        -------
        Sites
            Those sites in that order, with their attributes.
        """
        which = np.arange(len(self))[np.asarray(indices) if np.size(indices) else slice(0)]
        columns = {name: np.asarray(column)[which] for name, column in self.attributes.items()}
        ids = [self.ids[i] for i in which.ravel().tolist()]
        parts = (self.shapes[which], self.widths[which], self.samplers[which])
        return Sites(ids, *parts, columns, former_ids=self.former_ids[which])


def _unmasked(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "OU":
        return np.ma.filled(column.astype(object), "")
    return np.ma.filled(column.astype(float), np.nan)


def join_columns(parts: Sequence[tuple[int, Mapping[str, np.ndarray]]]) -> dict[str, np.ndarray]:
    """The columns of several parts, each with its number of rows; blank where a part lacks one."""
    examples = {name: column for _, columns in parts for name, column in columns.items()}
    joined = {}
    for name, example in examples.items():
        blank, kind = ("", object) if np.asarray(example).dtype.kind in "OU" else (np.nan, float)
        pieces = [columns.get(name, np.full(count, blank, kind)) for count, columns in parts]
        joined[name] = np.concatenate(pieces)
    return joined


def join_sites(*groups: Sites) -> Sites:
    """One set of sites from several.

    Parameters
    ----------
    *groups
        The sets, in order.

    Returns
    -------
    Sites
        All the sites. An attribute that a group lacks is NaN or empty text there.
    """
    return Sites(
        [name for group in groups for name in group.ids],
        np.concatenate([group.shapes for group in groups]),
        np.concatenate([group.widths for group in groups]),
        np.concatenate([group.samplers for group in groups]),
        join_columns([(len(group), group.attributes) for group in groups]),
        former_ids=np.concatenate([group.former_ids for group in groups]),
    )


def _numbered(ids: Sequence[str] | None, count: int) -> Sequence[str]:
    return [str(number + 1) for number in range(count)] if ids is None else ids


def traps(xy: ArrayLike, ids: Sequence[str] | None = None) -> Sites:
    """Traps at points.

    Parameters
    ----------
    xy
        The points, of shape (sites, 2).
    ids
        One for each; by default "1", "2", ...
    """
    points = np.ma.filled(np.ma.asarray(xy, float), np.nan)
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"traps need coordinates of shape (sites, 2); found {points.shape}")
    return Sites(_numbered(ids, len(points)), shapely.points(points))


def transects(
    lines: Iterable[Points | shapely.LineString], width: ArrayLike, ids: Sequence[str] | None = None
) -> Sites:
    """Strips with flat ends.

    Parameters
    ----------
    lines
        For each, two or more (x, y) points along its middle.
    width
        The full width of all, or of each.
    ids
        One for each; by default "1", "2", ...
    """
    shapes = [shapely.LineString(line) for line in lines]
    return Sites(_numbered(ids, len(shapes)), shapes, width)


def plots(outlines: Iterable[shapely.Geometry | Points], ids: Sequence[str] | None = None) -> Sites:
    """Plots that are searched whole.

    Parameters
    ----------
    outlines
        For each, a shapely polygon or a list of its (x, y) corners.
    ids
        One for each; by default "1", "2", ...
    """
    shapes = [o if isinstance(o, shapely.Geometry) else shapely.Polygon(o) for o in outlines]
    return Sites(_numbered(ids, len(shapes)), shapes)
