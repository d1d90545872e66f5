"""Whether sites lie in the study area, and what is likely to be wrong if they do not."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import shapely

from ...solvers.grid import Flags, Floats
from ...solvers.runtime.errors import InputError, listed, warn
from ..landscape import Landscape
from ..sites import Shapes
from .crs import LONLAT, crs_name, describe, is_lonlat, stated_crs, transform_xy
from .features import Features
from .geometry import FOOT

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
