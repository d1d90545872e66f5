"""Whether sites lie in the study area, and what is likely to be wrong if they do not."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ....solvers.grid import Flags, Floats, Grid
from ....solvers.runtime.errors import Cause, InputError, listed, located, warn
from ...cells import USUAL, key
from ...limits import require_count
from ...space.landscape import Landscape
from ...space.sites import Shapes, Sites
from ..crs import (
    LONLAT,
    crs_name,
    describe,
    fitting_crs,
    is_lonlat,
    stated_crs,
    transform_shapes,
    transform_xy,
)
from ..files import PathLike
from ..frames import Input, held
from ..tables.table import Table, read_table
from .geometry import COLUMNS, FOOT, lengths, read_shapes, simplest
from .layers import Features, is_vector, read_features

_SAMPLES = 4_000_000  # points along all transects, that say how much of each is inside
_MOSTLY_INSIDE = 0.95  # a smaller share of a site within the study is remarked on
_CORNER = 0.02  # the share of a map's side in which points look shrunk
_FAR = 3  # diagonals of the map, beyond which a base camp is doubted


def in_study(xy: Floats, landscape: Landscape) -> Flags:
    """Whether each point lies in a cell of the study area, or on the edge of one."""
    grid = landscape.grid
    on_map = grid.contains(*xy.T)
    x, y = np.where(on_map[:, None], xy, 0).T
    slack = 1e-9 * max(grid.dx, grid.dy)
    cells = [grid.cell_of(x + i, y + j) for i in (-slack, slack) for j in (-slack, slack)]
    return on_map & np.any([landscape.inside[cell] for cell in cells], axis=0)


# A bare map has so many cells along its sites, and so many more on each side.
_FRAME_CELLS = 200
_FRAME_MARGIN = 10


def share_in_study(shapes: Shapes, landscape: Landscape) -> Floats:
    """Roughly the share of each point, line or polygon that lies in the study area."""
    grid = landscape.grid
    dimensions = shapely.get_dimensions(shapes)
    shares = np.zeros(len(shapes))
    shares[dimensions == 0] = in_study(shapely.get_coordinates(shapes[dimensions == 0]), landscape)
    lines = np.flatnonzero(dimensions == 1)
    if lines.size:
        lengths = shapely.length(shapes[lines])
        counts = np.ceil(2 * lengths / min(grid.dx, grid.dy))
        counts = counts.clip(1, max(8, _SAMPLES // lines.size)).astype(int)
        line = np.repeat(np.arange(lines.size), counts)
        steps = np.arange(counts.sum()) - (counts.cumsum() - counts)[line] + 0.5
        xy = _along(shapes[lines], line, steps / counts[line])
        shares[lines] = np.bincount(line, in_study(xy, landscape)) / counts
    for site in np.flatnonzero(dimensions == 2):
        west, south, east, north = shapes[site].bounds
        count = int(np.clip(2 * max((east - west) / grid.dx, (north - south) / grid.dy), 4, 200))
        steps = (np.arange(count) + 0.5) / count
        mesh = np.meshgrid(west + steps * (east - west), south + steps * (north - south))
        xy = np.stack(mesh, axis=-1).reshape(-1, 2)
        xy = xy[shapely.contains_xy(shapes[site], *xy.T)]
        xy = np.vstack([xy, shapely.get_coordinates(shapely.point_on_surface(shapes[site]))])
        shares[site] = in_study(xy, landscape).mean()
    return shares


def _along(lines: Shapes, line: np.ndarray, fractions: Floats) -> Floats:
    """The points at these fractions of these lines, without making a geometry for each."""
    parts, owner = shapely.get_parts(lines, return_index=True)
    xy, part = shapely.get_coordinates(parts, return_index=True)
    legs = np.hypot(*np.diff(xy, axis=0).T) * (np.diff(part) == 0)
    distance = np.append(0, legs.cumsum())
    lengths = np.bincount(owner[part[1:]], legs, len(lines))
    wanted = (lengths.cumsum() - lengths)[line] + fractions * lengths[line]
    return np.column_stack([np.interp(wanted, distance, column) for column in xy.T])


def map_system(features: Features, landscape: Landscape) -> str | None:
    """The system to read a vector file in, for this landscape; None for the map's own."""
    if landscape.crs is None and features.crs is not None:
        meets = shapely.box(*features.bounds).intersects(shapely.box(*landscape.grid.bounds))
        if is_lonlat(features.crs) and not (features.presumed and meets):
            raise InputError(
                f"{features.name}: found longitude and latitude, but the map states no coordinate "
                "system to bring them to; give the map's crs, or crs = 'none' for this file"
            )
        return None
    return features.crs


def _other_readings(
    raw: Floats, crs: str | None, landscape: Landscape
) -> Iterator[tuple[str, Floats]]:
    """Each common mistake, and where the points would lie had it been made."""

    def moved(xy: Floats, source: str | None = crs) -> Floats:
        return transform_xy(xy, source, landscape.crs)

    if is_lonlat(crs):
        yield "longitude and latitude look swapped", moved(raw[:, ::-1])
        yield "the longitudes look to have the wrong sign (west is negative)", moved(raw * (-1, 1))
        yield "the latitudes look to have the wrong sign (south is negative)", moved(raw * (1, -1))
        return
    yield "x and y look swapped", moved(raw[:, ::-1])
    yield "they look like kilometres, on a map in metres", moved(raw * 1000)
    yield "they look like metres, on a map in kilometres", moved(raw / 1000)
    if landscape.crs is not None:
        advice = f"name the columns lon and lat, or give crs = '{LONLAT}'"
        yield f"they look like longitude and latitude: {advice}", moved(raw, LONLAT)
        yield f"they look like latitude and longitude: {advice}", moved(raw[:, ::-1], LONLAT)
        yield "they look like feet, on a map in metres", moved(raw * FOOT)
        yield "they look like metres, on a map in feet", moved(raw / FOOT)


def diagnose(raw: Floats, crs: str | None, landscape: Landscape, share: float = 0.8) -> str:
    """The mistake that would put most of these points, given in `crs`, on the map; or ""."""
    counts = {
        cause: landscape.grid.contains(*xy.T).sum()
        for cause, xy in _other_readings(raw, crs, landscape)
        # Any points shrunk a thousandfold land in the corner of a map that begins at the origin.
        if not _is_huddled(xy, landscape)
    }
    best = max(counts, key=counts.__getitem__, default="")
    return best if best and counts[best] >= share * len(raw) else ""


def _holds_origin(landscape: Landscape) -> bool:
    return bool(landscape.grid.contains(0, 0))


def _is_huddled(xy: Floats, landscape: Landscape) -> bool:
    """Whether the points all lie in the first fiftieth of a map that begins at the origin."""
    grid = landscape.grid
    reach = _CORNER * min(grid.east - grid.west, grid.north - grid.south)
    return _holds_origin(landscape) and bool(np.abs(xy).max() < reach)


def check_placement(
    shapes: Shapes,
    raw: Floats,
    crs: str | None,
    landscape: Landscape,
    label: Callable[[int], str],
    ids: Sequence[str],
    *,
    drop: bool = False,
) -> Flags:
    """Flags for the sites to keep. Stop at sites outside the study, or with `drop` warn of them.

    `shapes` are in the map's coordinates; `raw` is a point of each as the user gave it, in `crs`.
    `label` names the row of a site.
    """
    grid = landscape.grid
    finite = np.asarray(np.isfinite(shapely.bounds(shapes)).all(axis=1))
    shares = np.zeros(len(shapes))
    on_map = finite.copy()
    shares[finite] = share_in_study(shapes[finite], landscape)
    keep = shares > 0
    doubtful = finite & ~keep
    on_map[doubtful] = shapely.intersects(shapes[doubtful], shapely.box(*grid.bounds))

    def named(flags: Flags) -> str:
        first = int(np.argmax(flags))
        which = listed((ids[i] for i in np.flatnonzero(flags).tolist()), 5)
        if flags.sum() == 1:
            x, y = raw[first]
            return f"{label(first)}: site {which}, at ({x:.10g}, {y:.10g}), lies"
        return f"{label(first)}: {flags.sum():,} of {len(flags):,} sites ({which}) lie"

    if not on_map.all():
        system = f" in {crs_name(landscape.crs)}" if landscape.crs else ""
        problem = f"{named(~on_map)} outside the map ({describe(grid.bounds)}{system})"
        cause = diagnose(raw, crs, landscape, 1) or diagnose(raw[~on_map], crs, landscape)
        if cause or not drop or not on_map.any():
            span = describe([*raw[~on_map].min(axis=0), *raw[~on_map].max(axis=0)])
            advice = "" if crs else ". If that is in another system, give its crs"
            cause = cause or f"found {span}{advice}"
            raise InputError(f"{problem}; {cause}")
        warn(f"{problem}; left out.")
    if (on_map & ~keep).any():
        problem = f"{named(on_map & ~keep)} on cells with no data or beyond the boundary"
        if (
            landscape.closed is not None
            and share_in_study(shapes[~keep], landscape.as_drawn()).any()
        ):
            problem += ", or on cells that a thin barrier closes, where a smaller cell_size helps"
        swapped = transform_xy(raw[:, ::-1], crs, landscape.crs)
        if (~keep).sum() > max(2, len(raw) / 5) and in_study(swapped, landscape).all():
            raise InputError(f"{problem}; the two coordinates look swapped")
        if not drop or not keep.any():
            raise InputError(f"{problem}; expected a place within the study area")
        warn(f"{problem}; left out.")
    if (partly := keep & (shares < _MOSTLY_INSIDE)).any():
        warn(f"{named(partly)} partly outside the study area, where nothing is counted.")
    _check_spread(shapes[keep], landscape, label(0))
    return keep


def _check_spread(shapes: Shapes, landscape: Landscape, place: str) -> None:
    """Kilometres or fractions fall within a map that begins at the origin, all in one corner."""
    xy = shapely.get_coordinates(shapes)
    grid = landscape.grid
    reach = max(np.abs(grid.bounds))
    top = np.abs(xy).max()
    tiny = top <= reach / 1000 or (reach >= 20 and top <= min(1, max(grid.dx, grid.dy)))
    if len(shapes) > 2 and top > 0 and tiny and _holds_origin(landscape):
        raise InputError(
            f"{place}: every site lies within {top:.4g} of the origin, on a map of "
            f"{describe(grid.bounds)}; they look like kilometres on a map in metres, or like "
            "fractions of the map (for which give relative = true)"
        )


def place_point(
    xy: Sequence[float],
    landscape: Landscape,
    *,
    crs: str | int | None = None,
    what: str = "the base camp",
) -> tuple[float, float]:
    """One point in the map's coordinates. It may lie off the map, unless that looks a mistake."""
    raw = np.asarray(xy, float)
    if raw.shape != (2,) or not np.isfinite(raw).all():
        raise InputError(f"{what}: found {raw.tolist()}; expected two numbers, x and y")
    source = stated_crs(crs)
    grid = landscape.grid
    if is_lonlat(source) and landscape.crs is None:
        raise InputError(f"{what} is in longitude and latitude, but the map states no crs")

    def remoteness(point: Floats) -> float:
        """The distance to the map, in diagonals of the map."""
        gap = np.maximum(0, np.maximum(grid.bounds[:2] - point, point - grid.bounds[2:]))
        distance = np.hypot(*gap) / np.hypot(grid.east - grid.west, grid.north - grid.south)
        return float(np.nan_to_num(distance, nan=np.inf))

    point = transform_xy(raw, source, landscape.crs)
    if remoteness(point) > _FAR:
        problem = (
            f"{what}, at ({raw[0]:.10g}, {raw[1]:.10g}), lies far outside the map "
            f"({describe(grid.bounds)})"
        )
        for cause, other in _other_readings(raw[None], source, landscape):
            near = remoteness(other[0]) < min(10, remoteness(point) / 30)
            if near and not _is_huddled(other, landscape) and raw.any():
                raise InputError(f"{problem}; {cause.replace('they look', 'its coordinates look')}")
        if not np.isfinite(point).all():
            raise InputError(f"{problem}; it has no place in the map's coordinate system")
        warn(f"{problem}; every tour includes the way there and back.")
    return float(point[0]), float(point[1])


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a file of sites: a shape for each (None if it has none), given in `crs`."""

    table: Table
    shapes: Shapes
    crs: str | None

    def take(self, rows: np.ndarray) -> "Rows":
        return replace(self, table=self.table.take(rows), shapes=self.shapes[rows])


def read_sites(
    path: "Input | Table",
    landscape: Landscape | None = None,
    *,
    width: float | None = None,
    crs: str | int | None = None,
    layer: str | None = None,
    id_field: str | None = None,
    relative: bool = False,
    outside: Literal["stop", "drop"] = "stop",
    encoding: str | None = None,
) -> Sites:
    """Read traps, transects or plots from a table or a vector file.

    Parameters
    ----------
    path
        A table with ``x, y``, ``lon, lat``, ``x0, y0, x1, y1`` or ``wkt``, or a vector file; or
        a frame or shapes in memory.
        ``id``, ``width`` and ``sampler`` are optional; other columns, such as ``effort``, become
        attributes. Each point of a MultiPoint A is a trap: A-1, A-2, ...
    landscape
        The map to bring the sites to, and to check them against.
    width
        The full width of transects that have none of their own, in the map's units.
    crs
        The system of the file's coordinates, if it is not the one stated or the map's.
    layer
        The layer of a vector file, or the sheet of a workbook.
    id_field
        The column of ids, if it has an unusual name.
    relative
        Whether coordinates are fractions of the map, from 0 to 1.
    outside
        Whether to "stop" at sites outside the study area, or to "drop" them with a warning.
        Coordinates that look swapped or in another unit always stop.
    encoding
        The code page of a file that is not in Unicode; by default a guess.

    Returns
    -------
    Sites
        In the order of the file, and in the map's coordinates.

    Raises
    ------
    InputError
        If a row has no place or no id of its own, or the coordinates do not fit the map.
    """
    if outside not in ("stop", "drop"):
        raise InputError(f"found outside = {outside!r}; expected 'stop' or 'drop'")
    rows = single_points(_rows_in(path, landscape, crs, layer, encoding), id_field)
    if relative:
        rows = _stretched(rows, landscape)
    ids = read_ids(rows.table, id_field)
    first: dict[str, int] = {}
    for row, name in enumerate(ids):
        if first.setdefault(name, row) != row:
            earlier = f"{rows.table.row_word} {rows.table.rows[first[name]]}"
            raise rows.table.error(row, id_field or "id", f"a new id, but {earlier} has this one")
    sites = make_sites(rows, ids, landscape, width, id_field, drop=outside == "drop")
    if "effort" in rows.table.headers and (empty := rows.table.missing("effort")).any():
        place = rows.table.where(int(empty.argmax()))
        warn(f"{place}: an empty effort was taken as 1.", Cause.IGNORED_INPUT)
    if landscape is not None and (hidden := sites.attributes.keys() & landscape.layers.keys()):
        warn(
            f"{rows.table.name}: formulas read {listed(sorted(hidden))} from the map's layer of "
            "that name, and ignore the column. Rename the column to use it.",
            Cause.IGNORED_INPUT,
        )
    return sites


def _rows_in(
    path: "Input | Table",
    landscape: Landscape | None,
    crs: str | int | None,
    layer: str | None,
    encoding: str | None,
) -> Rows:
    if is_vector(path):
        rows = feature_rows(held(path), landscape, crs, layer, encoding)
    else:
        table = require_rows(read_table(path, sheet=layer, encoding=encoding), "candidates")
        rows = Rows(table, *read_shapes(table, landscape, stated_crs(crs)))
    return rows


def frame_around(
    path: "Input | Table", crs: str | int | None, layer: str | None, encoding: str | None
) -> Landscape | None:
    """A map with nothing on it that holds these sites; None if they have no coordinate system.

    Longitude and latitude are brought to a system in metres that suits them.
    """
    rows = _rows_in(path, None, crs, layer, encoding)
    bounds = shapely.total_bounds(rows.shapes)
    if rows.crs is None or not np.isfinite(bounds).all():
        return None
    system = fitting_crs(tuple(bounds), rows.crs) if is_lonlat(rows.crs) else rows.crs
    west, south, east, north = shapely.total_bounds(transform_shapes(rows.shapes, rows.crs, system))
    cell = max(east - west, north - south, 1) / _FRAME_CELLS
    high, wide = (int(side / cell) + 1 + 2 * _FRAME_MARGIN for side in (north - south, east - west))
    margin = _FRAME_MARGIN * cell
    return Landscape(Grid(high, wide, cell, cell, west - margin, south - margin), crs=system)


def single_points(rows: Rows, id_field: str | None = None) -> Rows:
    """The rows with one for each point of a MultiPoint, whose id gets the point's number."""
    several = shapely.get_type_id(rows.shapes) == shapely.GeometryType.MULTIPOINT
    if not several.any():
        return rows
    counts = np.where(several, shapely.get_num_geometries(rows.shapes), 1).clip(1)
    owner = np.arange(len(counts)).repeat(counts)
    part = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
    split = rows.take(owner)
    shapes = np.where(several[owner], shapely.get_geometry(split.shapes, part), split.shapes)
    table = split.table
    if header := table.find(id_field or "id"):
        cells = zip(table.text(header), part, several[owner], strict=True)
        ids = [f"{name}-{number + 1}" if many and name else name for name, number, many in cells]
        table = table.with_column(header, ids)
    return Rows(table, shapes, rows.crs)


def feature_rows(
    path: PathLike,
    landscape: Landscape | None,
    crs: str | int | None,
    layer: str | None,
    encoding: str | None,
) -> Rows:
    """The features of a vector file."""
    features = read_features(path, layer=layer, crs=crs, encoding=encoding)
    system = features.crs if landscape is None else map_system(features, landscape)
    shapes = _uncut(features.shapes) if is_lonlat(system) else features.shapes
    rows = Rows(features.table, simplest(shapes), system)
    if Path(path).suffix.lower() == ".gpx" and rows.table.has("name"):
        rows = _from_waypoints(rows)
    require_rows(rows.table, "candidates")
    return rows


def _uncut(shapes: Shapes) -> Shapes:
    """Join the halves into which GeoJSON cuts a shape at the antimeridian."""
    shapes = shapes.copy()
    west, _, east, _ = shapely.bounds(shapes).T
    for row in np.flatnonzero((west == -180) & (east == 180)):
        whole = shapely.transform(shapes[row], lambda xy: xy + (xy < 0) * [360.0, 0])
        shapes[row] = shapely.union_all(shapely.get_parts(whole)) if whole.area else whole
    return shapes


def _from_waypoints(rows: Rows) -> Rows:
    """The sites in a plan's own GPX file, which marks the camp and both ends of each transect."""
    names = rows.table.text("name")
    shapes = rows.shapes.copy()
    keep = np.array([key(name) != "basecamp" for name in names])
    if keep.any() and not keep.all():
        warn(f"{rows.table.where(int(keep.argmin()))}: the base camp is not a site; left out.")
    keep |= not keep.any()
    points = shapely.get_type_id(shapes) == shapely.GeometryType.POINT
    for row in np.flatnonzero(points[:-1] & points[1:]).tolist():
        site = names[row].removesuffix(" start")
        if names[row : row + 2] == [f"{site} start", f"{site} end"]:
            names[row] = site
            shapes[row] = shapely.LineString(shapes[row : row + 2])
            keep[row + 1] = False
    table = rows.table.with_column(str(rows.table.find("name")), names)
    return Rows(table, shapes, rows.crs).take(keep)


def require_rows(table: Table, what: str) -> Table:
    """`table`, once it is known to have some rows and no more than the limit on `what`."""
    if not len(table):
        raise InputError(f"{table.name}: found a header but no rows; expected {what}")
    with located(table.name):
        require_count(len(table), what)
    return table


def read_ids(table: Table, field: str | None) -> list[str]:
    """The id of each row; rows are numbered from 1 in a file with no ids."""
    if field is None and not (table.has("id") and any(table.text("id"))):
        first = table.columns[0] if table.row_word == "row" else []
        numbers = [str(number) for number in range(1, len(table) + 1)]
        if (
            first
            and key(table.headers[0]) not in USUAL
            and len(set(first)) == len(first) > 1
            and list(first) != numbers
            and not any("." in cell for cell in first)
        ):
            warn(
                f"{table.name} has no column id, so its sites were numbered from 1. "
                f"If {table.headers[0]!r} holds their ids, rename it."
            )
        return numbers
    ids = [str(name) for name in table.text(field or "id")]
    table.require([bool(name) for name in ids], field or "id", "an id")
    return ids


def _stretched(rows: Rows, landscape: Landscape | None) -> Rows:
    if landscape is None:
        raise InputError(f"{rows.table.name}: relative coordinates need a map to be relative to")
    corner, far = np.reshape(landscape.grid.bounds, (2, 2))
    shapes = shapely.transform(rows.shapes, lambda xy: corner + xy * (far - corner))
    return replace(rows, shapes=shapes, crs=None)


def system_of(rows: Rows, landscape: Landscape | None) -> str | None:
    """The system of the rows' coordinates, once it is known that they can reach the map's."""
    target = landscape.crs if landscape else None
    if is_lonlat(rows.crs) and target is None:
        raise InputError(
            f"{rows.table.name}: found longitude and latitude, but no map with a coordinate system "
            "to bring them to; give the map's crs, or give x and y in the map's units"
        )
    xy = shapely.get_coordinates(rows.shapes)
    if rows.crs is None and landscape is not None and target is not None and len(xy):
        # A GIS heads its longitudes X, and a map in degrees has been projected behind their back.
        def on_map(points: Floats) -> float:
            return landscape.grid.contains(*points.T).mean()

        if on_map(xy) == 0 and on_map(transform_xy(xy, LONLAT, target)) > 0.5:
            warn(f"{rows.table.name}: x and y were read as longitude and latitude, which fit.")
            return LONLAT
    return rows.crs


def make_sites(
    rows: Rows,
    ids: list[str],
    landscape: Landscape | None,
    width: ArrayLike | None,
    id_field: str | None = None,
    *,
    drop: bool = False,
    anywhere: bool = False,
) -> Sites:
    """Sites from rows that each have a shape: on the map, checked, and with their attributes.

    Those that may lie `anywhere` are refused only if none is on the map, as in another system.
    """
    table = rows.table
    absent = ~np.isfinite(shapely.bounds(rows.shapes)).all(axis=1)
    if absent.any():
        row = int(np.argmax(absent))
        raise InputError(f"{table.where(row)}: site {ids[row]} has no coordinates")
    crs = system_of(rows, landscape)
    target = landscape.crs if landscape else None
    shapes = transform_shapes(rows.shapes, crs, target)
    widths = _widths(table, shapes, width, landscape)
    keep = np.ones(len(table), bool)
    if landscape is not None and not (
        anywhere and shapely.intersects(shapes, shapely.box(*landscape.grid.bounds)).any()
    ):
        raw = shapely.get_coordinates(shapely.centroid(rows.shapes))
        keep = check_placement(shapes, raw, crs, landscape, table.where, ids, drop=drop)
    samplers = np.array(table.text("sampler") if table.has("sampler") else [""] * len(table))
    attributes = {name: column[keep] for name, column in _attributes(table, id_field).items()}
    kept = [name for name, wanted in zip(ids, keep, strict=True) if wanted]
    with located(table.name):
        return Sites(kept, shapes[keep], widths[keep], samplers[keep], attributes)


def _widths(
    table: Table, shapes: Shapes, width: ArrayLike | None, landscape: Landscape | None
) -> Floats:
    lines = shapely.get_dimensions(shapes) == 1
    widths = np.full(len(table), np.nan if width is None else width, float)
    if lines.any() and table.has("width"):
        own = lengths(table, "width", landscape.crs if landscape else None)
        table.require(~lines | ~(own <= 0), "width", "a positive width")
        widths = np.where(np.isnan(own), widths, own)
    if (wrong := lines & ~((widths > 0) & np.isfinite(widths))).any():
        row = int(np.argmax(wrong))
        given = "no width" if np.isnan(widths[row]) else f"the width {widths[row]:g}"
        raise InputError(
            f"{table.where(row)}: found a transect with {given}; expected a positive `width`, "
            "as an option or a column"
        )
    return np.where(lines, widths, 0.0)


def _attributes(table: Table, id_field: str | None) -> dict[str, np.ndarray]:
    roles = (id_field or "id", "width", "sampler", *(COLUMNS if table.row_word == "row" else ()))
    used = {header for name in roles for header in table.candidates(name)}
    distinct = table.with_distinct_headers()
    attributes = {}
    for name, header, cells in zip(distinct.headers, table.headers, table.columns, strict=True):
        if header not in used:
            try:
                attributes[name] = distinct.column(name)
            except InputError as error:  # a column that nobody may need does not stop the study
                warn(f"{error}. The column was kept as text.")
                attributes[name] = np.array(list(map(str, cells)), object)
    if "attribute_effort" in attributes and "effort" not in attributes:
        attributes["effort"] = attributes.pop("attribute_effort")  # as our own tables call it
    return attributes
