"""The one coordinate system and the one grid that a study's files are brought to."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from ....solvers.grid import Grid
from ....solvers.runtime.errors import InputError, listed, located, warn
from ...limits import require_count
from ..crs import (
    LONLAT,
    Bounds,
    could_be_degrees,
    crs_name,
    describe,
    fitting_crs,
    is_lonlat,
    is_world_map,
    length_unit,
    same_crs,
    scale_error,
    transform_bounds,
)
from .areas import Polygons, projected
from .raster import Raster
from .resampling import SNAP, bounds_within, cell_sides

Source = Raster | Polygons

_FAIR_SCALE = 0.01  # an error of scale under which a world map is kept as it is
_POOR_SCALE = 0.03  # and one that is warned of
_COARSEST_DEGREES = 0.1  # cells smaller than this are hardly ever in a unit of length
_NATIVE_FAVOUR = 0.8  # a raster that needs no warping sets the grid, unless another is much finer
_ROUND_STEPS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)
_OVERHANG = 0.01  # the share of a boundary that may lie beyond the layers unremarked


def overlap(one: Bounds, other: Bounds) -> Bounds | None:
    """The box that two boxes share, or None."""
    west, south = max(one[0], other[0]), max(one[1], other[1])
    east, north = min(one[2], other[2]), min(one[3], other[3])
    return (west, south, east, north) if west < east and south < north else None


def with_systems(sources: list[Source], target: str | None, notes: list[str]) -> list[Source]:
    """Give each file that states no system that of the others, or else the target's."""
    plain = [source for source in sources if source.crs is None]
    if not plain:
        return sources
    degrees = all(_may_be_degrees(source) for source in plain)

    def is_plain_geojson(source: Source) -> bool:
        if not (isinstance(source, Polygons) and source.presumed):
            return False
        unplaced = any(isinstance(other, Raster) and not other.placed for other in plain)
        return (unplaced or not degrees) and any(overlap(source.bounds, p.bounds) for p in plain)

    sources = [replace(s, crs=None) if is_plain_geojson(s) else s for s in sources]
    stated = [source for source in sources if source.crs is not None]
    if not stated and degrees and all(_has_small_cells(s) for s in plain):
        warn(
            f"{plain[0].name} states no coordinate system, and spans {describe(plain[0].bounds)}, "
            f"which looks like degrees. If it is, give that layer crs = '{LONLAT}'."
        )
    if not stated and target is None:
        return sources
    settled = []
    for source in sources:
        if source.crs is None:
            source = _said_to_be(source, _borrowed(source, stated, target))
            note = f"{Path(source.name).name} states no coordinate system, and was taken to be in "
            notes.append(f"{note}{crs_name(str(source.crs))}.")
            if is_lonlat(source.crs) and all(
                isinstance(s, Polygons) and s.presumed for s in stated
            ):
                warn(f"{notes[-1]} If it is in plain lengths, give the GeoJSON crs = 'none'.")
        settled.append(source)
    return settled


def _said_to_be(source: Source, crs: str | None) -> Source:
    return source.in_system(crs) if isinstance(source, Raster) else replace(source, crs=crs)


def _may_be_degrees(source: Source) -> bool:
    """A map with its corner at the origin is in plain lengths, however small its numbers."""
    return could_be_degrees(source.bounds) and max(map(abs, source.bounds[:2])) > SNAP


def _has_small_cells(source: Source) -> bool:
    return isinstance(source, Raster) and abs(source.transform.determinant) < _COARSEST_DEGREES**2


def _borrowed(source: Source, stated: list[Source], target: str | None) -> str | None:
    """The first system in which `source` meets a file that states its own."""
    if not stated:
        return target
    for crs in dict.fromkeys(filter(None, [target, *(other.crs for other in stated)])):
        if is_lonlat(crs) and not _may_be_degrees(source):
            continue
        own = _said_to_be(source, crs).bounds
        if any(overlap(own, transform_bounds(o.bounds, o.crs, crs)) for o in stated):
            return crs
    other = stated[0]
    raise InputError(
        f"{source.name} states no coordinate system and spans {describe(source.bounds)}, while "
        f"{other.name} spans {describe(other.bounds)} in {crs_name(str(other.crs))}; "
        "give the crs of the first"
    )


def working_crs(
    sources: Sequence[Source], focus: tuple[Bounds, str | None], told: str | None, notes: list[str]
) -> str | None:
    """The system to work in. `focus` is the smallest extent round the study, and its system."""
    if focus[1] is None:
        return told

    def error(crs: str) -> float:
        return scale_error(transform_bounds(*focus, crs), crs)

    systems = list(dict.fromkeys(filter(None, [*(source.crs for source in sources), focus[1]])))
    usable = (
        crs
        for crs in systems
        if not is_lonlat(crs) and not (is_world_map(crs) and error(crs) > _FAIR_SCALE)
    )
    crs = told or next(usable, None)
    if crs is None:
        crs = fitting_crs(focus[0], focus[1])
        fault = "in longitude and latitude" if is_lonlat(systems[0]) else "not true to scale"
        notes.append(f"The map is {fault}, so it was projected to {crs_name(crs)}, in metres.")
        return crs
    unit, metres = length_unit(crs)
    if metres != 1:
        notes.append(f"The unit of {crs_name(crs)}, and so of every length, is the {unit}.")
        if told is None:
            warn(f"{notes[-1]} To work in metres, give a crs such as {_advice(focus)}.")
    if error(crs) > _POOR_SCALE:
        notes.append(f"Here {crs_name(crs)} distorts distances by {error(crs):.0%}.")
        warn(f"{notes[-1]} A crs such as {_advice(focus)} is truer to scale.")
    return crs


def _advice(focus: tuple[Bounds, str | None]) -> str:
    west, south, east, north = transform_bounds(*focus, LONLAT)
    lon = (west + east) / 2
    lat = min(max((south + north) / 2, -80), 84)
    return fitting_crs((lon, lat, lon, lat), LONLAT)


def ground_area(bounds: Bounds, crs: str | None) -> float:
    """A rough size, to compare extents that are in different systems."""
    west, south, east, north = bounds
    metres = 1.0 if crs is None else 1e5 if is_lonlat(crs) else length_unit(crs)[1]
    return (east - west) * (north - south) * metres**2


def common_bounds(limits: dict[str, Bounds], rasters: Sequence[Raster], crs: str | None) -> Bounds:
    """The box that lies within every one of `limits` and every raster."""
    window = None
    met = []
    ordered = sorted(rasters, key=lambda raster: ground_area(raster.bounds, raster.crs))
    for name, item in [*limits.items(), *((raster.name, raster) for raster in ordered)]:
        with located(name):
            bounds = bounds_within(item, window, crs) if isinstance(item, Raster) else item
        shared = bounds if window is None or bounds is None else overlap(window, bounds)
        if shared is None:
            own = item.bounds if isinstance(item, Raster) else item
            system = f" in {crs_name(item.crs)}" if isinstance(item, Raster) and item.crs else ""
            raise InputError(
                f"{name} spans {describe(own)}{system}, and does not meet "
                f"{listed(dict.fromkeys(met))} ({describe(window or own)}); "
                "if a file is wrongly placed, give that layer its own crs or extent"
            )
        window = shared
        met.append(name)
    assert window is not None, "the caller makes sure that something bounds the map"
    return window


def common_grid(
    bounds: Bounds,
    rasters: Sequence[Raster],
    crs: str | None,
    cell_size: float | None,
    most: int | None,
) -> Grid:
    """Cells over `bounds`, in step with the finest raster if that gives at `most` so many."""
    west, south, east, north = bounds
    centre = np.array([west + east, south + north]) / 2
    sides = [cell_sides(raster, crs, centre) for raster in rasters]
    native = [not raster.is_rotated and same_crs(raster.crs, crs) for raster in rasters]
    sizes = [
        math.sqrt(x * y) * (_NATIVE_FAVOUR if own else 1)
        for (x, y), own in zip(sides, native, strict=True)
    ]
    order = sorted(range(len(rasters)), key=lambda i: float(f"{sizes[i]:.6g}"))
    anchor = next((rasters[i].grid for i in order if native[i]), None)
    if cell_size is not None:
        dx = dy = float(cell_size)
    elif most and (coarse := _coarse_side(bounds, most, sides, order, native)):
        dx = dy = coarse
    elif not rasters:
        raise InputError("with no raster to take it from, the map needs a cell_size")
    elif anchor is not None and native[order[0]]:
        dx, dy = anchor.dx, anchor.dy
    else:
        dx = dy = float(f"{sizes[order[0]]:.2g}")
    advice = "give a larger cell_size, or a boundary or an extent"
    require_count((east - west) / dx * (north - south) / dy, "cells", advice)
    if anchor is None:
        left = west
        top = north
        if rasters:  # a projected map has no natural corner, so take a round one
            left = top = 0.0
    else:
        left = anchor.west
        top = anchor.north
    first = math.floor((west - left) / dx + SNAP)
    last = math.ceil((east - left) / dx - SNAP)
    high = math.floor((top - north) / dy + SNAP)
    low = math.ceil((top - south) / dy - SNAP)
    grid = Grid(low - high, last - first, dx, dy, left + first * dx, top - low * dy)
    require_count(grid.size, "cells", advice)
    if cell_size is not None and cell_size > min(east - west, north - south) * (1 + SNAP):
        raise InputError(
            f"found cell_size = {cell_size:g}; expected less than the sides of the map, "
            f"{east - west:.6g} by {north - south:.6g}"
        )
    same = anchor is not None and np.allclose(grid.bounds, anchor.bounds, rtol=0, atol=SNAP * dx)
    return anchor if anchor is not None and same and grid.shape == anchor.shape else grid


def _coarse_side(
    bounds: Bounds,
    most: int,
    sides: Sequence[Sequence[float]],
    order: list[int],
    native: list[bool],
) -> float | None:
    """A round side that gives at `most` so many cells; None if the finest raster's own will do."""
    west, south, east, north = bounds
    least = math.sqrt((east - west) * (north - south) / most)
    least = min(least, east - west, north - south)
    if order:
        dx, dy = sides[order[0]]
        if dx * dy >= least**2:
            return None
        if native[order[0]] and math.isclose(dx, dy) and dx == float(f"{dx:.3g}"):
            return dx * math.ceil(least / dx)
    power = 10 ** math.floor(math.log10(least))
    return power * next(step for step in _ROUND_STEPS if power * step >= least)


def frame(
    groups: list[list[Source]],
    loose: Sequence[Source],
    box: Bounds | None,
    told: str | None,
    cell_size: float | None,
    most_cells: int | None,
    notes: list[str],
) -> tuple[Grid, str | None, Bounds | None]:
    """The grid and its system, and `box` in that system. The last two groups are the areas.

    The `loose` sources do not cut the map short.
    """
    layers = [source for group in groups[:-2] for source in group]
    outline = groups[-2]
    rasters = [source for source in layers if isinstance(source, Raster)]
    limiting = [raster for raster in rasters if raster.fill is None and raster not in loose]
    if not (outline or box or limiting):
        limiting = sorted(rasters, key=lambda raster: raster in loose)[:1]
        outline = [] if rasters else layers
    ranked = [*rasters, *layers, *outline]
    box_crs = told or next((source.crs for source in ranked), None)
    extents = [(source.bounds, source.crs) for source in limiting]
    extents += [(box, box_crs)] if box else []
    if outline:
        extents.append((_hull(outline, outline[0].crs), outline[0].crs))
    if not extents:
        raise InputError("a map needs a layer, a boundary or an extent; found none")
    crs = working_crs(ranked, min(extents, key=lambda pair: ground_area(*pair)), told, notes)
    limits = {}
    if box:
        box = limits["the extent"] = transform_bounds(box, box_crs, crs)
    if outline:
        limits[listed(source.name for source in outline)] = _hull(outline, crs)
    grid = common_grid(common_bounds(limits, limiting, crs), rasters, crs, cell_size, most_cells)
    if groups[-2]:
        area = shapely.union_all([s for p in groups[-2] for s in projected(p, crs).shapes])  # type: ignore
        beyond = 1 - area.intersection(shapely.box(*grid.bounds)).area / area.area
        if beyond > _OVERHANG and not box:
            notes.append(f"{beyond:.0%} of the area within the boundary lies beyond the layers.")
            warn(notes[-1])
    return grid, crs, box


def _hull(sources: Sequence[Source], crs: str | None) -> Bounds:
    shapes = np.concatenate([projected(s, crs).shapes for s in sources if isinstance(s, Polygons)])
    west, south, east, north = shapely.total_bounds(shapes).tolist()
    return west, south, east, north
