"""Candidate sites laid over a landscape: a grid of traps, or parallel transects.

An id states where its site is, so that no change of the map or of an exclusion can give it to
another place.
"""

import math
import re
from dataclasses import replace

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ...solvers.grid import Flags, Floats, Grid
from ...solvers.runtime.errors import Cause, InputError, warn
from ..limits import require_count, require_memory
from .landscape import Landscape, as_map
from .sites import Sites

_TOUCH = 1e-6  # a share of a cell that is round-off, and no length
_PLACE = re.compile(
    r"(?:.+-)?([EW]#)([NS]#)(?:L(#)(?:A(#))?)?(?:@.+)?".replace("#", r"\d+(?:\.\d+)?")
)


def grid_traps(
    landscape: Landscape,
    spacing: float,
    *,
    exclude: ArrayLike | None = None,
    exclude_area: shapely.Geometry | None = None,
) -> Sites:
    """Traps on a square grid centred on the map, each named for its place.

    The trap at x = 450, y = 1200 is E450N1200. W and S stand for negative coordinates.

    Parameters
    ----------
    landscape
        Traps lie only in its study area.
    spacing
        The distance between neighbours.
    exclude
        Flags of the map's shape, true for the cells where no trap may stand.
    exclude_area
        A shapely polygon where no trap may stand.

    Examples
    --------
    >>> grid_traps(Landscape(Grid(rows=2, columns=4)), spacing=2).ids
    ('E1N1', 'E3N1')
    """
    _require_length(spacing, "spacing")
    grid = landscape.grid
    allowed = _allowed(landscape, exclude)
    nodes = max(1, (grid.east - grid.west) / spacing) * max(1, (grid.north - grid.south) / spacing)
    require_count(nodes * allowed.mean(), "candidates", "give a larger spacing")
    require_memory(64 * nodes, f"a grid of traps {spacing:g} apart")
    x, y = np.meshgrid(
        _spread(grid.west, grid.east, spacing), _spread(grid.south, grid.north, spacing)[::-1]
    )
    points = np.stack([x, y], axis=-1)[landscape.inside[grid.cell_of(x, y)]]
    keep = allowed[grid.cell_of(*points.T)]
    if exclude_area is not None:
        barred = shapely.intersects_xy(exclude_area, *points.T)
        _warn_if_idle(barred)
        keep &= ~barred
    if not keep.any():
        raise InputError(
            f"no trap of a grid with spacing {spacing:g} lies in the study area and outside the "
            "exclusions; give a smaller spacing, or exclude less"
        )
    ids = [_point_id(x, y, spacing) for x, y in points[keep].tolist()]
    return Sites(ids, shapely.points(points[keep]), former_ids=_serial_ids("C", len(ids)))


def parallel_transects(
    landscape: Landscape,
    spacing: float,
    width: float,
    *,
    angle: float = 0.0,
    length: float | None = None,
    exclude: ArrayLike | None = None,
    exclude_area: shapely.Geometry | None = None,
) -> Sites:
    """Parallel lines clipped to the study area, each named for its middle, length and angle.

    E450N1200L300A90 is 300 long and runs east; an angle of 0 is left out.
    A line that leaves the study area and comes back gives several transects. Pieces shorter than
    a cell are left out.

    Parameters
    ----------
    landscape
        Transects lie only in its study area.
    spacing
        The distance between neighbouring lines.
    width
        The full width of each strip.
    angle
        The direction of the lines, in degrees clockwise from the map's north.
    length
        Cut each line into transects of exactly this length, leaving what remains at its two ends.
    exclude, exclude_area
        Cells, and a shapely polygon, that no centre line may cross.

    Examples
    --------
    >>> parallel_transects(Landscape(Grid(rows=4, columns=6)), 2, width=1, angle=90).lengths
    array([6., 6.])
    """
    for name, value in {"spacing": spacing, "width": width, "length": length}.items():
        if value is not None:
            _require_length(value, name)
    if not math.isfinite(angle):
        raise InputError(f"found angle = {angle}; expected degrees clockwise from north")
    if width > spacing:
        raise InputError(
            f"found width = {width:g} and spacing = {spacing:g}; expected strips no wider than "
            "their spacing, since they would count the same animals twice"
        )
    grid = landscape.grid
    allowed = _allowed(landscape, exclude)
    turn = math.radians(angle)
    along = np.array([math.sin(turn), math.cos(turn)])
    along[np.abs(along) < 1e-12] = 0
    across = np.array([along[1], -along[0]])
    corners = shapely.get_coordinates(shapely.box(*grid.bounds)) @ across
    require_count(np.ptp(corners) / spacing, "candidates", "give a larger spacing")
    cell = min(grid.dx, grid.dy)
    slack = _TOUCH * cell
    pieces = []
    ids = []

    def transects_in(spans: Floats) -> Floats:
        sizes = spans[:, 1] - spans[:, 0]
        count = len(spans) if length is None else np.floor(sizes / length).sum()
        require_count(len(ids) + count, "candidates", "give a larger spacing or length")
        return spans[sizes >= cell - slack] if length is None else _cut(spans, length)

    touched = False
    for offset in _spread(corners.min(), corners.max(), spacing):
        origin = offset * across
        free = _spans(origin, along, grid, allowed, exclude_area)
        if exclude_area is not None and not touched:
            touched = (
                np.diff(free).sum() < np.diff(_spans(origin, along, grid, allowed, None)).sum()
            )
        spans = transects_in(free)
        ids += [
            _line_id(origin + (low + high) / 2 * along, high - low, angle, spacing)
            for low, high in spans.tolist()
        ]
        pieces.append(origin + spans[:, :, None] * along)
    if exclude_area is not None:
        _warn_if_idle(touched)
    ends = np.concatenate(pieces).clip(grid.bounds[:2], grid.bounds[2:])
    if not len(ends):
        raise InputError(
            "no transect fits in the study area and outside the exclusions; "
            "give a smaller spacing or length, or exclude less"
        )
    return Sites(ids, shapely.linestrings(ends), width, former_ids=_serial_ids("T", len(ids)))


def shape_in_id(name: str) -> shapely.Geometry | None:
    """The trap or transect that a generated id states; None for any other id."""
    if not (found := _PLACE.fullmatch(name)):
        return None
    middle = np.array(
        [float(part[1:]) * (-1 if part[0] in "WS" else 1) for part in found.group(1, 2)]
    )
    if found[3] is None:
        return shapely.Point(middle)
    turn = math.radians(float(found[4] or 0))
    half = float(found[3]) / 2 * np.array([math.sin(turn), math.cos(turn)])
    return shapely.LineString([middle - half, middle + half])


def numbered_within(sites: Sites, whole: Sites) -> Sites:
    """The `sites`, with the former ids of a numbering that went before any exclusion.

    `whole` holds the same pattern with nothing excluded. What an exclusion left of T3 was named
    by its distances along it, as T3_0-120.
    """
    nearest = np.asarray(shapely.STRtree(whole.shapes).nearest(shapely.points(sites.xy)))
    names = whole.former_ids[nearest].tolist()
    for site in np.flatnonzero(sites.lengths < whole.lengths[nearest] * (1 - 1e-9)).tolist():
        low, high = np.hypot(*(sites.ends[site] - whole.ends[nearest[site], 0]).T)
        names[site] += f"_{low:.6g}-{high:.6g}"
    return replace(sites, former_ids=names)


def pieces_within(pieces: Sites, lines: Sites) -> Sites:
    """The `pieces` that lie wholly on one of the `lines`."""
    slack = _TOUCH * pieces.lengths.min()
    strips = shapely.STRtree(shapely.buffer(lines.shapes, slack))
    return pieces.take(np.unique(strips.query(pieces.shapes, "covered_by")[0]))


def remaining(
    sites: Sites, landscape: Landscape, exclude: Flags | None, area: shapely.Geometry | None
) -> Sites:
    """The sites that neither stand in a cell flagged by `exclude` nor touch the `area`."""
    keep = np.ones(len(sites), bool)
    if exclude is not None:
        keep &= ~exclude[landscape.grid.cell_of(*sites.xy.T)]
    if area is not None:
        barred = shapely.intersects(area, sites.shapes)
        _warn_if_idle(barred)
        keep &= ~barred
    if not keep.any():
        raise InputError(f"all {len(sites)} candidates are excluded")
    return sites if keep.all() else sites.take(keep)


def _warn_if_idle(barred: ArrayLike) -> None:
    if not np.any(barred):
        warn(
            "`exclude_area` excludes no candidate; is it in the map's coordinates, and not in "
            "degrees?",
            Cause.IGNORED_INPUT,
        )


def _serial_ids(letter: str, count: int) -> list[str]:
    return [f"{letter}{number + 1}" for number in range(count)]


def _figure(value: float, scale: float) -> str:
    """`value` in whole units, or with the decimals that resolve a hundredth of `scale`."""
    decimals = max(0, math.ceil(2 - math.log10(scale) - 1e-9))
    # Round-off, which depends on the map's extent, must not decide which way a half goes.
    steps = math.floor(value * 10**decimals + 0.5 + 1e-4)
    return np.format_float_positional(steps / 10**decimals, trim="-")


def _point_id(x: float, y: float, scale: float) -> str:
    return f"E{_figure(x, scale)}N{_figure(y, scale)}".replace("E-", "W").replace("N-", "S")


def _line_id(middle: Floats, length: float, angle: float, spacing: float) -> str:
    scale = min(spacing, length)
    turn = f"A{_figure(angle % 360, 1)}" if angle % 360 else ""
    return f"{_point_id(middle[0], middle[1], scale)}L{_figure(length, scale)}{turn}"


def _require_length(value: float, name: str) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"found {name} = {value}; expected a positive length")


def _allowed(landscape: Landscape, exclude: ArrayLike | None) -> Flags:
    if exclude is None:
        return landscape.inside
    flags = np.nan_to_num(as_map(exclude), nan=1) != 0
    if flags.shape not in ((), landscape.grid.shape):
        raise InputError(f"exclude has shape {flags.shape}; expected {landscape.grid.shape}")
    return landscape.inside & ~flags


def _spread(low: float, high: float, spacing: float) -> Floats:
    """As many points as have half a spacing on either side, centred between `low` and `high`."""
    count = max(1, math.floor((high - low) / spacing + 1e-9))
    return (low + high) / 2 + (np.arange(count, dtype=np.float64) - (count - 1) / 2) * spacing


def _spans(
    origin: Floats, along: Floats, grid: Grid, allowed: Flags, barred: shapely.Geometry | None
) -> Floats:
    """The stretches of a line that cross allowed cells and miss `barred`, as distances along it."""
    edges = (
        grid.west + np.arange(grid.columns + 1) * grid.dx,
        grid.south + np.arange(grid.rows + 1) * grid.dy,
    )
    cuts = np.concatenate([(edges[i] - origin[i]) / along[i] for i in (0, 1) if along[i]])
    if barred is not None:
        line = shapely.LineString(origin + np.outer([cuts.min(), cuts.max()], along))
        cuts = np.append(
            cuts, (shapely.get_coordinates(line.intersection(barred)) - origin) @ along
        )
    cuts = np.sort(cuts)
    # A line through the corner of a cell only touches its neighbours.
    cuts = cuts[np.diff(cuts, prepend=-np.inf) > _TOUCH * min(grid.dx, grid.dy)]
    x, y = (origin + np.outer((cuts[:-1] + cuts[1:]) / 2, along)).T
    good = grid.contains(x, y) & allowed[grid.cell_of(x, y)]
    if barred is not None:
        good &= ~shapely.intersects_xy(barred, x, y)
    return cuts[np.diff(np.r_[False, good, False])].reshape(-1, 2)


def _cut(spans: Floats, length: float) -> Floats:
    whole = [_spread(low, high, length) for low, high in spans if high - low >= length * (1 - 1e-9)]
    return np.concatenate([[], *whole])[:, None] + np.array([-length, length]) / 2
