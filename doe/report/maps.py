"""The maps of a plan, for the report and for matplotlib alike."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from markupsafe import Markup

from ...models.observation.covariates import habitats_at
from ...models.space.landscape import Landscape
from ...models.space.sites import Sites
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, did_you_mean
from .drawing import Axis, Bounds, Drawing, Labels, Mark, Outlines, Picture, Scale, Series, Tips
from .page import asset
from .sheets import lonlat
from .style import (
    BACKGROUND_RAMP,
    CLASS_COLOURS,
    COLOURS,
    DASHES,
    GREY,
    INFORMATION_RAMP,
    INK,
    PLAIN_GROUND,
    number,
    printable,
    tag,
)
from .survey import Alternative, Survey, Walk, earth_crs, map_unit
from .svg import Canvas, legend

SHADES = 24
TICKS = 5
MOST_KEYS = 24  # A longer legend would be larger than its map.
MOST_CLASSES = 255  # A pixel is a byte, and 0 is clear.
MOST_BINS = 300


def shades(ramp: Sequence[str]) -> list[str]:
    """`SHADES` colours evenly along `ramp`."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in ramp])
    places = np.linspace(0, len(ramp) - 1, SHADES)
    mixed = np.array([np.interp(places, np.arange(len(ramp)), part) for part in stops.T]).T
    return ["#" + bytes(row.round().astype(np.uint8)).hex() for row in mixed]


def shade_of(shares: Floats) -> np.ndarray:
    """The pixel value for each share between 0 and 1; clear for NaN."""
    return np.nan_to_num(1 + np.round(shares.clip(0, 1) * (SHADES - 1))).astype(np.uint8)


def shares_of_best(information: Floats) -> Floats:
    """Each candidate's information as a share of the greatest.

    A score that can be negative, such as a logarithm, is measured from its least value.
    """
    scores = np.where(np.isfinite(information), information, np.nan)
    if np.isnan(scores).all():
        return scores
    scores = scores - min(np.nanmin(scores), 0.0)
    return scores / (np.nanmax(scores) or 1.0)


def layers_to_show(landscape: Landscape) -> list[str]:
    """The layers that vary over the map, those with classes first."""
    names = sorted(landscape.layers, key=lambda name: not _has_classes(landscape, name))
    return [name for name in names if np.ptp(landscape.layer(name)[landscape.mapped]) > 0]


def _has_classes(landscape: Landscape, layer: str) -> bool:
    return layer in landscape.classes or bool(landscape.legend(layer).names)


def ground(
    landscape: Landscape | None, layer: str | None = None, *, bare: bool = False, side: int = 560
) -> list[Picture]:
    """A `layer` in pale colours, or if `bare` the study area alone; nothing without a landscape.

    The default layer is the first with classes, or else the first that varies. The picture is at
    most `side` pixels across.
    """
    if landscape is None:
        return []
    if layer is None and not bare:
        layer = next(iter(layers_to_show(landscape)), None)
    if layer is None:
        inside = _thinned(landscape.inside, side)
        return [Picture(inside.astype(np.uint8), [PLAIN_GROUND], landscape.grid.bounds)]
    if layer not in landscape.layers:
        raise InputError(f"no layer is named {layer!r}{did_you_mean(layer, landscape.layers)}")
    values = landscape.layer(layer)
    known = landscape.inside & np.isfinite(values)
    codes = np.unique(values[known])
    few = len(codes) <= len(CLASS_COLOURS)
    named = _has_classes(landscape, layer) and len(codes) <= MOST_CLASSES
    if not (named or (few and (codes == codes.round()).all())):
        return [shaded(landscape, values, layer, BACKGROUND_RAMP, side)]
    pixels = np.where(_thinned(known, side), np.searchsorted(codes, _thinned(values, side)) + 1, 0)
    legend = landscape.legend(layer)
    colours = [
        legend.colours.get(code, CLASS_COLOURS[i % len(CLASS_COLOURS)])
        for i, code in enumerate(codes.tolist())
    ]
    names = [legend.names.get(code, f"{layer} = {code:g}") for code in codes.tolist()]
    key = list(zip(names, colours, strict=True))
    is_readable = len(set(colours)) == len(colours) <= MOST_KEYS
    return [Picture(pixels.astype(np.uint8), colours, landscape.grid.bounds, key * is_readable)]


def shaded(
    landscape: Landscape,
    values: Floats,
    label: str,
    ramp: Sequence[str],
    side: int,
    ends: tuple[float, float] | None = None,
) -> Picture:
    """A value for each cell, along a `ramp` of colours between the `ends`, or its extremes."""
    values = np.where(landscape.inside & np.isfinite(values), values, np.nan)
    low, high = ends or (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None))
    colours = shades(ramp)
    pixels = shade_of((_thinned(values, side) - low) / ((high - low) or 1))
    scale = Scale(label, colours, [number(tick) for tick in np.linspace(low, high, TICKS)])
    return Picture(pixels, colours, landscape.grid.bounds, scale=scale)


def _thinned(cells: np.ndarray, side: int) -> np.ndarray:
    """The nearest cell stands for a block, since class codes cannot be averaged."""
    picks = [((np.arange(min(n, side)) + 0.5) * n / min(n, side)).astype(int) for n in cells.shape]
    return cells[np.ix_(*picks)]


def binned(xy: Floats, shares: Floats, ramp: Sequence[str]) -> Picture:
    """Too many points to draw one by one, as an image of the greatest share in each pixel."""
    low = xy.min(axis=0)
    spans = np.ptp(xy, axis=0)
    side = max(np.sqrt(3 * spans.prod() / len(xy)), spans.max() / MOST_BINS) or 1.0
    steps = np.full(2, side)
    for axis in range(2):  # Candidates on a lattice get a pixel each, which avoids moiré.
        gaps = np.diff(np.unique(xy[:, axis]))
        if len(gaps) and side / 3 < gaps.min():
            steps[axis] = min(gaps.min(), 2 * side)
    column, row = np.round((xy - low) / steps).astype(int).T
    pixels = np.zeros((row.max() + 1, column.max() + 1), np.uint8)
    np.maximum.at(pixels, (row, column), shade_of(shares))
    west, south = low - steps / 2
    east, north = (west, south) + steps * pixels.shape[::-1]
    return Picture(pixels[::-1], shades(ramp), (west, south, east, north))


def outlines(shape: shapely.Geometry) -> list[Floats]:
    """The vertices of each piece of a line, or each ring of a polygon."""
    lines = shapely.boundary(shape) if shapely.get_dimensions(shape) == 2 else shape
    return [shapely.get_coordinates(part) for part in shapely.get_parts(lines)]


def stops(walk: Walk, sites: Sites) -> list[Floats]:
    """The points that a crew passes at each of its sites, in the direction of travel."""
    passed = []
    for name, i in zip(walk.order, sites.index(walk.order), strict=True):
        points = shapely.get_coordinates(sites.shapes[i]) if sites.is_transect[i] else sites.xy[[i]]
        passed.append(points[::-1] if name in walk.backwards else points)
    return passed


def label_spots(sites: Sites) -> tuple[Floats, Floats]:
    """Where each site's label belongs, and the way from there that leads away from the site.

    A transect is labelled beyond an end, since its middle may lie close to its neighbours.
    """
    westward = (sites.ends[:, 0, 0] > sites.ends[:, 1, 0])[:, None]
    spots = np.where(westward, sites.ends[:, 0], sites.ends[:, 1])
    away = spots - sites.xy
    return spots, away / np.hypot(*away.T).clip(1e-300)[:, None]


def path_of(walk: Walk, sites: Sites, base_camp: Sequence[float] | None) -> Floats:
    """The closed line that a crew follows; empty for a crew with no sites."""
    if walk.path is not None:
        return np.asarray(walk.path, float).reshape(-1, 2)
    if not len(walk.order):
        return np.empty((0, 2))
    camp = [] if base_camp is None else [np.array([base_camp], float)]
    points = np.concatenate([*camp, *stops(walk, sites)])
    return np.concatenate([points, points[:1]])


def extent(
    landscape: Landscape | None, groups: Iterable[Sites | None], points: Iterable[Floats]
) -> Bounds:
    """The box around a landscape, sets of sites and arrays of points, with a margin."""
    corners = [np.reshape(part, (-1, 2)) for part in points]
    corners += [shapely.total_bounds(s.shapes).reshape(2, 2) for s in groups if s and len(s)]
    if landscape is not None:
        corners.append(np.reshape(landscape.grid.bounds, (2, 2)))
    everything = np.concatenate(corners) if corners else np.zeros((1, 2))
    low = everything.min(axis=0)
    high = everything.max(axis=0)
    size = (high - low).max() or 1.0
    margin = np.maximum(0.035 * size, (0.2 * size - (high - low)) / 2)
    west, south = low - margin
    east, north = high + margin
    return west, south, east, north


MOST_LABELS = 60  # More ids than this hide each other.
MOST_MARKS = 2500  # More candidates than this hide the map.
LONGEST_ID = 16
_TRIANGLE = 3  # Among the markers.
_NO_VALUE = "#bbbbbb"

Camp = Sequence[float] | None


def site_marks(
    sites: Sites, name: str, colour: str, size: float, width: float, *, halo: bool = False
) -> list[Mark]:
    """Traps as dots of this `size`, and other sites as lines of this `width`."""
    paths = [line for shape in sites.shapes[~sites.is_trap] for line in outlines(shape)]
    traps = sites.xy[sites.is_trap]
    lines = [Outlines(paths, "" if len(traps) else name, colour, width, halo)] if paths else []
    dots = [Series(traps, name, colour=colour, size=size, halo=halo)] if len(traps) else []
    return [*lines, *dots]


def candidate_marks(candidates: Sites | None) -> list[Mark]:
    """The candidates, unless they are so many that they would hide the map."""
    if candidates is None or len(candidates) > MOST_MARKS:
        return []
    return site_marks(candidates, "candidate", GREY, 3.2, 0.7)


def short_ids(ids: Sequence[str]) -> list[str]:
    """Labels for a map. Long ids are cut, where they can be, to a piece that tells them apart.

    >>> short_ids(["North ridge transect 1", "North ridge transect 2", "T3"])
    ['…idge transect 1', '…idge transect 2', 'T3']
    """
    kept = LONGEST_ID - 1
    half = kept // 2
    for cut in (
        lambda name: f"…{name[-kept:]}",
        lambda name: f"{name[:kept]}…",
        lambda name: f"{name[:half]}…{name[-half:]}",
    ):
        labels = [name if len(name) <= LONGEST_ID else cut(name) for name in ids]
        if len(set(labels)) == len(labels):
            return labels
    return list(ids)


def design_marks(design: Alternative | None, base_camp: Camp, most_labels: int) -> list[Mark]:
    """A design's routes, base camp and sites, and its ids if there are at most `most_labels`."""
    camp = []
    if base_camp is not None:
        camp = [Series(base_camp, "base camp", colour=COLOURS[1], marker=_TRIANGLE, size=15)]
    if design is None:
        return [*camp]
    marks: list[Mark] = [
        Series(
            path_of(walk, design.sites, base_camp),
            "route" if len(design.tours) == 1 else f"crew {crew + 1}",
            colour=COLOURS[crew % len(COLOURS)],
            dashes=DASHES[crew % len(DASHES)],
            width=2,
            halo=True,
            arrows=True,
        )
        for crew, walk in enumerate(design.tours)
        if len(walk.order)
    ]
    size = 9 if len(design.sites) <= MOST_LABELS else 6
    marks += [*camp, *site_marks(design.sites, "site", INK, size, 3, halo=True)]
    if len(design.sites) <= most_labels:
        texts = [
            name + (f" ×{count}" if count > 1 else "")
            for name, count in zip(short_ids(design.sites.ids), design.replicates, strict=True)
        ]
        marks.append(Labels(texts, *label_spots(design.sites)))
    return marks


def bounds_of(
    landscape: Landscape | None,
    candidates: Sites | None,
    designs: Sequence[Alternative],
    base_camp: Camp,
) -> Bounds:
    """A box with room for the landscape, the candidates and each of the `designs`."""
    points = [path_of(walk, d.sites, base_camp) for d in designs for walk in d.tours]
    points += [] if base_camp is None else [np.asarray(base_camp, float)]
    return extent(landscape, [candidates, *(design.sites for design in designs)], points)


def map_of(description: str, bounds: Bounds, marks: Sequence[Mark]) -> Drawing:
    """A map of these `marks`, in a unit that is not known."""
    west, south, east, north = bounds
    return Drawing(description, Axis(west, east, "x"), Axis(south, north, "y"), marks, map_unit="")


def plan_map(
    survey: Survey,
    description: str,
    marks: Sequence[Mark],
    side: int,
    others: Sequence[Alternative] = (),
) -> Drawing:
    """Some `marks` on a plan's map, at most `side` pixels high, with room for `others` too."""
    bounds = bounds_of(
        survey.landscape, survey.candidates, [survey.design, *others], survey.base_camp
    )
    return map_of(description, bounds, marks)._replace(
        size=(1.35 * side, side), map_unit=map_unit(survey), north=bool(earth_crs(survey))
    )


def site_map(survey: Survey, design: Alternative, side: int = 560) -> Drawing:
    """A design's sites and route over the landscape and the candidates."""
    marks = [
        *ground(survey.landscape, side=side),
        *candidate_marks(survey.candidates),
        *design_marks(design, survey.base_camp, MOST_LABELS),
        Tips(design.sites.ids, design.sites.xy),
    ]
    return plan_map(survey, f"Map of the sites and route of {design.name}", marks, side, [design])


def shaded_sites(
    sites: Sites, values: Floats, label: Callable[[float], str]
) -> tuple[list[Mark], Scale]:
    """Sites coloured by their `values`, from 0 or the least up, and a key with each `label`."""
    low = np.fmin.reduce(values, initial=0)
    span = (np.fmax.reduce(values, initial=low) - low) or 1.0
    shares = (values - low) / span
    palette = [_NO_VALUE, *shades(INFORMATION_RAMP)]
    key = Scale("", palette[1:], [label(low + span * each) for each in np.linspace(0, 1, TICKS)])
    if len(sites) > MOST_MARKS:
        return [binned(sites.xy, shares, INFORMATION_RAMP)], key
    levels = shade_of(shares)
    size = float(np.clip(330 / np.sqrt(len(sites)), 5, 13))
    marks = []
    for level in np.unique(levels):
        marks += site_marks(sites.take(levels == level), "", palette[level], size, size / 2.8)
    return marks, key


def information_map(survey: Survey, information: Floats | None) -> Drawing | None:
    """The candidates coloured by their `information`; None if there is none."""
    if (candidates := survey.candidates) is None or information is None:
        return None
    chosen = survey.sites
    marks: list[Mark] = [*ground(survey.landscape, bare=True)]
    marks += site_marks(chosen.take(~chosen.is_trap), "chosen site", COLOURS[1], 0, 9)
    shares = shares_of_best(information)
    shaded, key = shaded_sites(candidates, shares, lambda share: f"{100 * share:.0f}\xa0%")
    marks += shaded
    crowded = len(candidates) > MOST_MARKS
    rings = chosen.xy[chosen.is_trap | crowded]
    size = 20 if len(chosen) <= MOST_LABELS else 10
    name = "chosen site" if chosen.is_trap.all() else ""
    marks.append(Series(rings, name, colour=COLOURS[1], size=size, hollow=True, halo=True))
    return plan_map(survey, "Map of the information at each candidate", marks, 480)._replace(
        key=key
    )


def value_map(
    survey: Survey,
    values: Floats,
    label: str,
    side: int = 480,
    ends: tuple[float, float] | None = None,
) -> Drawing:
    """The plan's sites over a value for each cell, such as a risk, shaded between the `ends`."""
    marks: list[Mark] = []
    if survey.landscape is not None:
        marks.append(shaded(survey.landscape, values, label, INFORMATION_RAMP, side, ends))
    marks += site_marks(survey.sites, "site", INK, 7, 3, halo=True)
    return plan_map(
        survey, f"Map of {label}", [*marks, Tips(survey.sites.ids, survey.sites.xy)], side
    )


SIDE = 470  # In pixels, so that the map and its key fit the first screen of a laptop.
GRATICULE = 9  # Degrees under the pointer are interpolated between so many lines each way.
# Each layer is a picture in the page, so there are limits to their number and their detail.
MOST_LAYERS = 8
GROUND_SIDE = 640


def zoomable_map(survey: Survey, caption: str) -> Markup:
    """The figure with its script. Without scripts, and on paper, it is the plain map."""
    land = survey.landscape
    names = layers_to_show(land)[:MOST_LAYERS] if land else []
    grounds = [ground(land, name, side=GROUND_SIDE) for name in names or [None]]
    candidates = candidate_marks(survey.candidates)
    design = design_marks(survey.design, survey.base_camp, MOST_LABELS)
    description = f"Map of the sites and route of {survey.design.name}"
    drawing = plan_map(survey, description, [], SIDE)
    canvas = Canvas(drawing)
    left, top, right, bottom = canvas.box
    view = tag(
        "svg",
        *(
            tag("g", *map(canvas.mark, marks), data_layer=k, display="none" if k else None)
            for k, marks in enumerate(grounds)
        ),
        tag("g", *map(canvas.mark, candidates), data_part="candidates"),
        *(_design_mark(canvas, mark) for mark in design),
        tag("g", class_="names"),
        class_="view",
        x=float(left),
        y=float(top),
        width=float(right - left),
        height=float(bottom - top),
        viewBox=f"{left:.2f} {top:.2f} {right - left:.2f} {bottom - top:.2f}",
    )
    keys = [
        tag(
            "div",
            legend(drawing._replace(marks=[*marks, *candidates, *design])),
            data_layer=k,
            hidden="" if k else None,
        )
        for k, marks in enumerate(grounds)
    ]
    spots = _spots(canvas, survey.sites, survey, chosen=True)
    if candidates and survey.candidates is not None:
        others = survey.candidates.take(~np.isin(survey.candidates.ids, survey.sites.ids))
        spots += _spots(canvas, others, survey, chosen=False) if len(others) else []
    return tag(
        "figure",
        canvas.svg(view),
        *keys,
        tag("p", class_="pointed on-screen", aria_live="polite"),
        tag("p", class_="place on-screen"),
        _controls(names, bool(candidates), bool(survey.tours)),
        tag("figcaption", caption),
        id="map",
        data_frame=json.dumps(_frame(survey, drawing), separators=(",", ":")),
        data_spots=printable(json.dumps(spots, ensure_ascii=False, separators=(",", ":"))),
    ) + tag("script", asset("map.js"))


def _frame(survey: Survey, drawing: Drawing) -> dict[str, object]:
    """The map's corners, and on Earth its longitudes and latitudes, by row from the top."""
    x, y = drawing.x, drawing.y
    lines = np.linspace(x.low, x.high, GRATICULE), np.linspace(y.high, y.low, GRATICULE)
    degrees = lonlat(survey, np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2))
    if degrees is not None:
        degrees[:, 0] = np.unwrap(degrees[:, 0], period=360)
        degrees = degrees.round(7).reshape(GRATICULE, GRATICULE, 2).tolist()
    return {"bounds": [x.low, y.low, x.high, y.high], "degrees": degrees}


def _design_mark(canvas: Canvas, mark: Mark) -> Markup:
    if isinstance(mark, Labels):
        return tag("g", canvas.mark(mark), class_="unzoomed")
    if isinstance(mark, Series) and mark.marker is not None:
        x, y = canvas.pixels(mark.xy)[0]
        return tag("g", canvas.mark(mark), class_="fixed", data_x=x, data_y=y)
    is_route = isinstance(mark, Series) and mark.arrows
    return tag("g", canvas.mark(mark), data_part="route" if is_route else None)


def _spots(canvas: Canvas, sites: Sites, survey: Survey, *, chosen: bool) -> list[list[object]]:
    """For each site: its place on the canvas, its id, facts, whether it is chosen, its lines."""
    habitats = habitats_at(sites, survey.landscape)
    spots = []
    for row, (x, y) in enumerate(canvas.pixels(sites.xy).round(2).tolist()):
        facts = [f"stop {row + 1}" if chosen else "not chosen"]
        facts += [f"{layer}: {labels[row]}" for layer, labels in habitats.items()]
        shape = [] if sites.is_trap[row] else outlines(sites.shapes[row])
        paths = [
            piece.round(2).tolist()
            for line in shape
            for piece in canvas.visible(canvas.pixels(line))
        ]
        spots.append([x, y, sites.ids[row], ", ".join(facts), int(chosen), paths])
    return spots


def _controls(layers: list[str], has_candidates: bool, has_route: bool) -> Markup:
    zooms = ("+", "Zoom in", 2), ("−", "Zoom out", 0.5), ("Whole map", "Show the whole map", 0)
    controls = [
        tag("button", text, type="button", aria_label=label, data_zoom=factor)
        for text, label, factor in zooms
    ]
    search = '<input type="search" placeholder="{0}" aria-label="{0}" autocomplete="off">'
    controls.append(Markup(search).format("Find a site"))
    if len(layers) > 1:
        options = [tag("option", name, value=k) for k, name in enumerate(layers)]
        controls.append(tag("label", "Layer ", tag("select", *options, autocomplete="off")))
    for part, is_there in ("candidates", has_candidates), ("route", has_route):
        box = Markup('<input type="checkbox" value="{}" autocomplete="off" checked>').format(part)
        controls += [tag("label", box, part)] * is_there
    return tag("div", *controls, class_="controls on-screen", hidden="")


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMap:
    """A map on the landscape's grid.

    Parameters
    ----------
    name
        It is written as NAME.tif.
    title, label
        The names of the map and of the quantity that it shows.
    values, standard_errors
        The first band of the file, and the second if there is one.
    signed
        Whether it is coloured about zero.
    """

    name: str
    title: str
    values: Floats
    standard_errors: Floats | None = None
    label: str = "density"
    signed: bool = False
