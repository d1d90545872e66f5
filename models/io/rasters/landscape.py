"""Whether a GeoPackage or a zipped folder, which can hold both, is read for its raster."""

import math
import numbers
import sqlite3
import zipfile
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import shapely

from ....solvers.grid import Flags, Floats, Grid
from ....solvers.runtime.errors import Cause, InputError, did_you_mean, listed, located, warn
from ...limits import require_memory
from ...space.landscape import Landscape, LayerSeries, Legend
from ..crs import Bounds, crs_name, describe, is_lonlat, same_crs, stated_crs
from ..files import PathLike, local_file
from ..frames import Input, sort_of
from ..tables.dates import Calendar
from ..vectors.layers import SUFFIXES, is_vector
from .alignment import Source, frame, with_systems
from .areas import Areas, Polygons, polygons_in, projected, read_polygons
from .layers import Layer, as_extent, as_layer
from .raster import ZIPPED, Raster, could_be_classes, open_rasters
from .resampling import closed_cells, covered, is_on_grid, long_gaps, resample

_RASTER_TABLES = ("tiles", "2d-gridded-coverage")


def means_raster(file: PathLike, layer: Layer) -> bool:
    """Whether to read a raster from this file: if the options say so, or it has one."""
    try:
        rasters, vectors = _contents(local_file(file))
    except (OSError, sqlite3.Error, zipfile.BadZipFile):
        return False  # the reader of vectors says what is wrong with it
    if not (rasters and vectors):
        return bool(rasters)
    if layer.layer is not None or layer.field is not None:
        return layer.layer in rasters and layer.field is None
    if layer.band is None and layer.variable is None:
        warn(
            f"{file} holds a raster ({listed(rasters)}) and shapes ({listed(vectors)}); the raster "
            "was read. Name one as `layer` to settle this."
        )
    return True


def _contents(path: Path) -> tuple[list[str], list[str]]:
    """The names of the rasters, and of the layers of shapes."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            files = [Path(name) for name in archive.namelist() if "__MACOSX" not in name]
        rasters = [file.stem for file in files if file.suffix.lower() in ZIPPED]
        shapes = set(SUFFIXES) - {".json"}  # beside a raster, that is its metadata
        return rasters, [file.stem for file in files if file.suffix.lower() in shapes]
    if path.suffix.lower() != ".gpkg":
        return [], []
    address = f"{path.absolute().as_uri()}?mode=ro&immutable=1"
    with closing(sqlite3.connect(address, uri=True)) as database:
        tables = database.execute("SELECT table_name, data_type FROM gpkg_contents").fetchall()
    rasters = [name for name, kind in tables if kind in _RASTER_TABLES]
    return rasters, [name for name, kind in tables if kind == "features"]


_SEAM = 1e-3  # of a cell: a gap between an outline's polygons under twice this is a slip of drawing
_MOST_CLOSED = 0.05  # the share of the area that may go to thin barriers unremarked


def read_landscape(
    layers: "Mapping[str, Input | Layer] | None" = None,
    *,
    boundary: "Areas | None" = None,
    exclude: "Areas | None" = None,
    cell_size: float | None = None,
    crs: str | int | None = None,
    extent: Sequence[float] | None = None,
    classes: Collection[str] = (),
    calendar: Calendar | None = None,
    most_cells: int | None = None,
    kinds: Mapping[str, Literal["class", "quantity"]] | None = None,
    auxiliary: Collection[str] = (),
    barriers: bool = True,
) -> Landscape:
    """Read map files and bring them to one grid. `Landscape.notes` says what that took.

    Parameters
    ----------
    layers
        A raster or vector file for each name, or a `Layer` where the file needs options. An
        xarray or numpy array may stand for a raster, and a GeoDataFrame or shapes for vectors.
    boundary, exclude
        Vector files of the study area, and of parts of it where the population cannot be.
    cell_size
        The side of a cell, in the units of the result; by default that of the finest raster.
    crs
        The projected system to work in; by default the first raster's, or a fitting metric one
        if the files are in longitude and latitude or Web Mercator.
    extent
        West, south, east, north, in `crs` or else the first file's system. Rasters that do not
        say where they lie are stretched over it, and the others are cut to it.
    classes
        The layers that hold class codes.
    calendar
        Turns the dates of layers that vary in time into the model's time.
    most_cells
        Without a `cell_size`, choose a round one that gives at most about this many cells.
    kinds
        What to take layers of a few whole numbers for, if they are resampled and state no `kind`.
    auxiliary
        The layers that the model does not use, whose edges and gaps do not bound the map.
    barriers
        Whether to close cells along an exclusion or a gap that is thinner than they are, so that
        nothing crosses it. A population that does not move needs none.

    Returns
    -------
    Landscape
        The layers on one grid, in a projected system or in plain lengths.

    Raises
    ------
    InputError
        If a file cannot be read, or the files do not meet, or the grid would be too large.
    """
    specs = {name: as_layer(given) for name, given in (layers or {}).items()}
    target = stated_crs(crs)
    box = None if extent is None else as_extent(extent)
    _check_options(specs, classes, cell_size, target)
    notes: list[str] = []
    with ExitStack() as stack:
        groups: list[list[Source]] = [
            _open(name, spec, stack, notes) for name, spec in specs.items()
        ]
        groups.append([*polygons_in(boundary)])
        groups.append([*polygons_in(exclude)])
        sources = [source for group in groups for source in group]
        sources = with_systems(_stretched(sources, box, notes), target, notes)
        for doubt in dict.fromkeys(s.doubt for s in sources if isinstance(s, Raster) and s.doubt):
            warn(f"{doubt} Give the layer's crs or extent to settle this.")
        groups = _regrouped(sources, groups)
        loose = [s for name, g in zip(specs, groups, strict=False) if name in auxiliary for s in g]
        grid, target, box = frame(groups, loose, box, target, cell_size, most_cells, notes)
        groups = [
            [projected(s, target) if isinstance(s, Polygons) else s for s in g] for g in groups
        ]
        require_memory(8 * grid.size * (2 * len(sources) + 4), f"a map of {grid.size:,} cells")
        outline, holes = ([s for s in g if isinstance(s, Polygons)] for g in groups[-2:])
        inside, idle = _inside(outline, holes, box, grid, notes)
        maps = {}
        coded = set()
        legends = {}
        walls = [shape for source in holes for shape in source.shapes]
        for (name, spec), group in zip(specs.items(), groups, strict=False):
            with located(f"layer {name!r}"):
                legends[name] = _legend(spec, group[0])
                kind = "class" if name in classes else spec.kind
                kind = kind or ("class" if spec.names else "quantity" if spec.derive else None)
                if changed := [s for s in group if not _is_copied(s, grid, target)]:
                    kind = kind or _kind(spec, group, legends[name], (kinds or {}).get(name))
                    notes.append(_how_resampled(name, kind, changed[0], grid, target))
                legends[name] = Legend() if kind == "quantity" else legends[name]
                maps[name] = _layer(spec, group, grid, target, kind == "class", calendar)
                coded |= {name} if kind == "class" else set()
                if barriers and name not in auxiliary and changed and isinstance(group[0], Raster):
                    walls += long_gaps(group[0], grid, target)
    within = None if inside.all() else inside
    landscape = Landscape(
        grid,
        maps,
        within,
        target,
        frozenset(coded),
        legends=legends,
        auxiliary=frozenset(auxiliary),
    )
    if barriers and (outline or walls):
        landscape = _with_barriers(landscape, outline, walls, notes)
    closed = shapely.multipoints(np.empty((0, 2)) if landscape.closed is None else landscape.closed)
    for source in idle:
        if not shapely.dwithin(source.shapes, closed, max(grid.dx, grid.dy)).any():
            problem = "excludes nothing: it covers the centre of no cell in the study"
            warn(f"{source.name} {problem}.", Cause.IGNORED_INPUT)
    _note_gaps(landscape, notes)
    return replace(landscape, notes=tuple(dict.fromkeys(notes)))


def _check_options(
    specs: dict[str, Layer], classes: Collection[str], cell_size: float | None, target: str | None
) -> None:
    for name in classes:
        if name not in specs:
            raise InputError(f"no layer is named {name!r}{did_you_mean(name, specs)}")
        if specs[name].kind == "quantity":
            raise InputError(f"layer {name!r} is said to be a quantity, but is used as classes")
    if cell_size is not None and not 0 < cell_size < math.inf:
        raise InputError(f"found cell_size = {cell_size}; expected a positive length")
    if target is not None and is_lonlat(target):
        raise InputError(
            f"found the crs {crs_name(target)}, in degrees; expected a projected one to work in. "
            "Leave it out to have one chosen, or give it to the layer that is in degrees"
        )


def _open(name: str, spec: Layer, stack: ExitStack, notes: list[str]) -> list[Source]:
    sources: list[Source] = []
    with located(f"layer {name!r}"):
        for file in spec.files:
            if is_vector(file) and (sort_of(file) or not means_raster(file, spec)):
                sources.append(read_polygons(file, spec))
            else:
                sources += open_rasters(file, spec, stack, notes)
    return sources


def _legend(spec: Layer, source: Source) -> Legend:
    """The file's own names and colours, under the names that the user gives."""
    if spec.kind == "quantity":
        spec.refuse(source.name, "a quantity", "names")
        return Legend()
    own = source.legend() if isinstance(source, Raster) else Legend()
    coded = {int(code): text for text, code in (spec.codes or {}).items() if code == int(code)}
    return replace(own, names={**own.names, **coded, **(spec.names or {})})


def _regrouped(sources: list[Source], groups: list[list[Source]]) -> list[list[Source]]:
    remaining = iter(sources)
    return [[next(remaining) for _ in group] for group in groups]


def _stretched(sources: list[Source], box: Bounds | None, notes: list[str]) -> list[Source]:
    """Lay rasters that have no place over `box`, and with them polygons in the same unit square."""
    adrift = [source for source in sources if isinstance(source, Raster) and not source.placed]
    if box is None:
        for raster in adrift:
            notes.append(
                f"{Path(raster.name).name} does not say where it lies, and was taken to span "
                f"{describe(raster.bounds)}."
            )
        return sources
    square = any(raster.bounds[2] < 1.5 for raster in adrift)
    corner = np.array(box[:2])
    sides = np.subtract(box[2:], box[:2])
    result = []
    for source in sources:
        if isinstance(source, Raster):
            moved = source.over(box) if source in adrift else source
        elif (
            square
            and (source.crs is None or source.presumed)
            and max(map(abs, source.bounds)) < 1.5
        ):
            shapes = shapely.transform(source.shapes, lambda xy: corner + xy * sides)
            moved = replace(source, shapes=shapes, crs=None, presumed=False)
        else:
            moved = source
        if moved is not source:
            notes.append(f"{Path(source.name).name} was stretched to {describe(box)}.")
        result.append(moved)
    return result


def _inside(
    outline: list[Polygons], holes: list[Polygons], box: Bounds | None, grid: Grid, notes: list[str]
) -> tuple[Flags, list[Polygons]]:
    """The cells of the study area, and those of the `holes` that take none."""
    inside = np.ones(grid.shape, bool)
    if box is not None:
        inside &= covered(shapely.box(*box), grid)
    if outline:
        inside &= covered(np.concatenate([source.shapes for source in outline]), grid)
        files = listed(Path(source.name).name for source in outline)
        if not inside.any():
            raise InputError(f"{files}: no cell's centre lies within it; give a smaller cell_size")
        notes.append(f"The map was cut to the cells whose centres lie within {files}.")
    idle = []
    for source in holes:
        removed = inside & covered(source.shapes, grid)
        inside &= ~removed
        if not inside.any():
            raise InputError(f"{source.name}: excludes every cell of the study area")
        notes.append(f"{Path(source.name).name} excludes {removed.sum():,} cells.")
        idle += [] if removed.any() else [source]
    return inside, idle


def _with_barriers(
    landscape: Landscape, outline: list[Polygons], walls: list[shapely.Geometry], notes: list[str]
) -> Landscape:
    """The map less the cells along those `walls`, and gaps in the outline, that are thinner."""
    grid = landscape.grid
    if outline:
        shapes = np.concatenate([source.shapes for source in outline])
        area = shapely.union_all(shapely.buffer(shapes, _SEAM * grid.dx, quad_segs=1))
        walls = [*walls, shapely.box(*grid.bounds).buffer(grid.dx).difference(area)]
    closed = closed_cells(shapely.union_all(walls), landscape.inside, grid)
    if not (share := closed.sum() / landscape.inside.sum()):
        return landscape
    notes.append(
        "Barriers that are thinner than a cell were widened, so that nothing crosses them: "
        f"that closed {closed.sum():,} cells, or {share:.1%} of the area."
    )
    if share > _MOST_CLOSED:
        warn(f"{notes[-1]} A smaller cell_size would lose less.", Cause.COARSE)
    boundary = ~closed if landscape.boundary is None else landscape.boundary & ~closed
    return replace(landscape, boundary=boundary, closed=np.stack(grid.centres(), axis=-1)[closed])


def _is_copied(source: Source, grid: Grid, crs: str | None) -> bool:
    return isinstance(source, Raster) and is_on_grid(source, grid, crs)


def _kind(spec: Layer, group: list[Source], legend: Legend, use: str | None) -> str:
    """The kind of a layer that must be resampled and states none, by its values and its `use`."""
    if isinstance(group[0], Polygons) and (spec.codes or spec.field is None):
        return "class"
    samples = [s.values if isinstance(s, Polygons) else s.sample() for s in group]
    if not could_be_classes(np.concatenate(samples), bool(legend.names)):
        return "quantity"
    if use is None and not legend.names:
        raise InputError(
            f"{group[0].name}: found a few whole numbers, which could be codes or amounts; give "
            'the layer kind = "class" to resample it by majority, or "quantity" for a mean by area'
        )
    return use or "class"


def _how_resampled(name: str, kind: str, source: Source, grid: Grid, crs: str | None) -> str:
    verb = "rasterised" if isinstance(source, Polygons) else "resampled"
    if source.crs is not None and not same_crs(source.crs, crs):
        verb = f"projected from {crs_name(source.crs)} and {verb}"
    rule = "classes, by majority" if kind == "class" else "a quantity, by area"
    return f"Layer {name!r} was {verb} to cells of {grid.dx:g} by {grid.dy:g} as {rule}."


def _layer(
    spec: Layer,
    group: list[Source],
    grid: Grid,
    crs: str | None,
    classes: bool,
    calendar: Calendar | None,
) -> Floats | LayerSeries:
    times = _times(spec, group, calendar)
    maps = [resample(source, grid, crs, classes) for source in group]
    for source, values in zip(group, maps, strict=True):
        known = values[np.isfinite(values)]
        if not known.size:
            raise InputError(f"{source.name}: found no data within {describe(grid.bounds)}")
        if classes and (odd := known[known != known.round()]).size:
            raise InputError(f"{source.name}: found {odd[0]:g}; expected whole class codes")
    if spec.derive:
        maps = [_slope(heights, grid) for heights in maps]
    return maps[0] if times is None else LayerSeries(np.array(times), np.array(maps))


def _slope(heights: Floats, grid: Grid) -> Floats:
    """Rise over run, from both neighbours along each axis or from the one that is known."""
    squares = np.zeros(grid.shape)
    for axis, step in (0, grid.dy), (1, grid.dx):
        ahead = np.diff(heights, axis=axis, append=np.nan) / step
        behind = np.diff(heights, axis=axis, prepend=np.nan) / step
        known = np.isfinite([ahead, behind]).sum(axis=0)
        squares += (np.nansum([ahead, behind], axis=0) / known.clip(1)) ** 2
    return np.where(np.isnan(heights), np.nan, np.sqrt(squares))


def _times(spec: Layer, group: list[Source], calendar: Calendar | None) -> list[float] | None:
    if spec.times is None and len(group) == 1:
        return None
    dates = [source.date for source in group if isinstance(source, Raster) and source.date]
    given = dates if spec.times is None else spec.times
    if len(given) != len(group):
        raise InputError(
            f"{group[0].name}: found {len(group)} maps and {len(given)} "
            "times; expected `times` to give one for each"
        )
    if calendar is None and not all(isinstance(time, numbers.Real) for time in given):
        raise InputError(
            f"{group[0].name}: its times are dates; expected an origin and a unit of time to read "
            "them with, or `times` as numbers"
        )
    return [
        calendar.time(time) if calendar and not isinstance(time, numbers.Real) else float(time)  # type: ignore
        for time in given
    ]


def _note_gaps(landscape: Landscape, notes: list[str]) -> None:
    within = (
        np.ones(landscape.grid.shape, bool) if landscape.boundary is None else landscape.boundary
    )
    if gaps := int((within & ~landscape.inside).sum()):
        notes.append(
            f"Where a layer has no data is outside the study: {gaps:,} of {within.sum():,} cells."
        )
    if gaps := int((landscape.inside & ~landscape.mapped).sum()):
        notes.append(
            f"A layer that the model does not use has no data in {gaps:,} cells. The population "
            "may live there, but no candidate is generated there."
        )
