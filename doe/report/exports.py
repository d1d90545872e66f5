"""The plan for a GIS and for a handheld GPS: GeoJSON, a GeoPackage and GPX."""

import itertools
import json
import math
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from markupsafe import Markup
from numpy.typing import ArrayLike
from shapely import affinity

from ...models.io.crs import LONLAT, crs_name, parse_crs
from ...solvers.grid import Floats
from . import maps
from .folder import plain
from .sheets import ById, lonlat, site_columns
from .style import printable, tag
from .survey import Survey, Walk, earth_crs

_VERSION = "1.2"  # An older GIS warns of any later one.
_LAST_CHANGE = "1970-01-01T00:00:00.000Z"  # Not today, so that a plan always gives the same bytes.
_NO_SYSTEM = 'LOCAL_CS["Undefined Cartesian SRS"]'  # GDAL's name for the standard's system -1.
_GDAL_OPTIONS = threading.Lock()  # They hold for the whole process.


class VectorLayer(NamedTuple):
    """Shapely geometries, and columns with a value for each."""

    shapes: np.ndarray
    columns: Mapping[str, Sequence[object]]


def write_geopackage(path: Path, layers: Mapping[str, VectorLayer], crs: str | None) -> None:
    """Write `layers` into a new file."""
    from pyogrio import errors, raw

    # Made elsewhere, since pyogrio reads a "!" or a "#" in a folder's name as an instruction.
    with tempfile.TemporaryDirectory() as folder, _fixed_date():
        scratch = Path(folder, "layers.gpkg")
        for name, layer in layers.items():
            kinds = {shape.geom_type for shape in layer.shapes}
            try:
                raw.write(
                    scratch,
                    shapely.to_wkb(layer.shapes, output_dimension=2),
                    [_field(column) for column in layer.columns.values()],
                    list(map(printable, layer.columns)),
                    layer=name,
                    geometry_type=kinds.pop() if len(kinds) == 1 else "Unknown",
                    crs=parse_crs(crs).to_wkt() if crs else _NO_SYSTEM,
                    dataset_options={"VERSION": _VERSION},
                    layer_options={"SPATIAL_INDEX": "NO"},
                )
            except (errors.DataSourceError, errors.DataLayerError) as error:  # As on a full disk.
                raise OSError(str(error)) from error
        shutil.copyfile(scratch, path)


@contextmanager
def _fixed_date() -> Iterator[None]:
    from pyogrio import get_gdal_config_option, set_gdal_config_options

    with _GDAL_OPTIONS:
        before = get_gdal_config_option("OGR_CURRENT_DATE")
        set_gdal_config_options({"OGR_CURRENT_DATE": _LAST_CHANGE})
        try:
            yield
        finally:
            set_gdal_config_options({"OGR_CURRENT_DATE": before})


def _field(column: Sequence[object]) -> np.ndarray:
    """Text if any entry is text; otherwise numbers, with NaN for those that are missing."""
    values = plain(column)
    if any(isinstance(value, str) for value in values):
        return np.array([None if value is None else str(value) for value in values], object)
    return np.array(values, float if None in values else None)


MOST_ROUTE_POINTS = 250  # Many handsets drop the rest of a longer route.

Point = tuple[str, float, float]  # A name, which may be empty, a longitude and a latitude.


def gpx(survey: Survey, title: str, version: str) -> str:
    """Waypoints, routes for each crew, and a track where the way between stops is not straight."""
    camp = [] if survey.base_camp is None else _points(survey, survey.base_camp, ["Base camp"])
    waypoints = []
    routes = []
    tracks = []
    for crew, walk in enumerate(survey.tours or [Walk(order=survey.sites.ids, length=math.nan)], 1):
        route = []
        for name, xy in zip(walk.order, maps.stops(walk, survey.sites), strict=True):
            bends = [f"{name} bend {i}" for i in range(1, len(xy) - 1)]
            names = [name] if len(xy) == 1 else [f"{name} start", *bends, f"{name} end"]
            points = _points(survey, xy, names)
            waypoints += points if len(points) == 1 else [points[0], points[-1]]
            route += points
        if not (route and survey.tours):
            continue
        label = "Survey route" if len(survey.tours) == 1 else f"Crew {crew}"
        route = [*camp, *route, *(camp or route[:1])]
        routes += _routes(label, route)
        if walk.path is not None and len(walk.path) > len(route):
            way = _elements("trkpt", _points(survey, walk.path, [""] * len(walk.path)))
            tracks.append(tag("trk", tag("name", label), tag("trkseg", way)))
    root = tag(
        "gpx",
        tag("metadata", tag("name", title or "Survey plan")),
        _elements("wpt", waypoints + camp),
        *routes,
        *tracks,
        version="1.1",
        creator=f"fieldplan {version}",
        xmlns="http://www.topografix.com/GPX/1/1",
    )
    return printable(f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n')


def _points(survey: Survey, xy: ArrayLike, names: Sequence[str]) -> list[Point]:
    degrees = np.asarray(lonlat(survey, np.reshape(xy, (-1, 2))))
    return [(name, lon, lat) for name, (lon, lat) in zip(names, degrees, strict=True)]


def _routes(title: str, points: Sequence[Point]) -> Iterator[Markup]:
    """Stages that a handset takes whole, each starting where the last one ends."""
    starts = range(0, len(points) - 1, MOST_ROUTE_POINTS - 1)
    for stage, start in enumerate(starts, 1):
        name = title if len(starts) == 1 else f"{title} {stage}/{len(starts)}"
        stops = points[start : start + MOST_ROUTE_POINTS]
        yield tag("rte", tag("name", name), _elements("rtept", stops))


def _elements(kind: str, points: Iterable[Point]) -> Markup:
    return Markup("\n").join(
        tag(kind, tag("name", name) if name else "", lat=f"{lat:.9f}", lon=f"{lon:.9f}")
        for name, lon, lat in points
    )


def layers(survey: Survey, further: ById) -> dict[str, VectorLayer]:
    """The sites, and the route and base camp if there are any, in the map's coordinates."""
    features = {
        "sites": VectorLayer(survey.sites.shapes, site_columns(survey, further, with_shapes=False))
    }
    busy = {crew: walk for crew, walk in enumerate(survey.tours, 1) if len(walk.order)}
    if busy:
        paths = [maps.path_of(walk, survey.sites, survey.base_camp) for walk in busy.values()]
        columns = {"crew": list(busy), "length": [float(walk.length) for walk in busy.values()]}
        features["route"] = VectorLayer(np.array([shapely.LineString(p) for p in paths]), columns)
    if survey.base_camp is not None:
        camp = np.array([shapely.Point(survey.base_camp)])
        features["base_camp"] = VectorLayer(camp, {"name": ["base camp"]})
    return features


def is_on_earth(survey: Survey) -> bool:
    """Whether everything in the plan has a longitude and a latitude."""
    shapes = np.concatenate([layer.shapes for layer in layers(survey, {}).values()])
    return lonlat(survey, shapely.get_coordinates(shapes)) is not None


def doubts(survey: Survey) -> list[str]:
    """Reasons to doubt the longitudes and latitudes."""
    crs = earth_crs(survey)
    if crs is None:
        return []
    if not is_on_earth(survey):
        return [
            f"Some of the plan has no longitude and latitude in {crs_name(crs)}, so there is no "
            "GPX file. Check the coordinate system and the base camp."
        ]
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        strict = Transformer.from_crs(parse_crs(crs), LONLAT, always_xy=True, allow_ballpark=False)
        strict.transform(*survey.sites.xy[0].tolist(), errcheck=True)
    except ProjError:
        return [
            f"The shift from the datum of {crs_name(crs)} to WGS 84 is not known, so longitudes "
            "and latitudes may be out by up to some hundreds of metres. Check a known point on "
            "your GPS, or give the map's EPSG code."
        ]
    return []


def text_files(
    survey: Survey, features: Mapping[str, VectorLayer], title: str, version: str
) -> dict[str, str]:
    """The text of each GeoJSON file, and of the GPX file if the plan has a place on Earth."""
    names = [name for name in ("sites", "route") if name in features]
    on_earth = is_on_earth(survey)
    texts = {f"{name}.geojson": _geojson(survey, features[name], on_earth) for name in names}
    return texts | ({"sites.gpx": gpx(survey, title, version)} if on_earth else {})


def _geojson(survey: Survey, layer: VectorLayer, on_earth: bool) -> str:
    """A feature collection in WGS 84, or in the map's own coordinates if they have no system."""
    collection: dict[str, object] = {"type": "FeatureCollection"}
    shapes = layer.shapes
    if on_earth:
        degrees = shapely.transform(shapes, lambda xy: np.asarray(lonlat(survey, xy), np.float64))
        shapes = [_cut_at_antimeridian(shape) for shape in degrees]
    else:
        collection["crs"] = None  # GeoJSON's 2008 way to say that no system can be assumed.
        collection["description"] = "Coordinates are the map's own, not longitude and latitude."
    collection["features"] = [
        {
            "type": "Feature",
            "properties": {name: column[i] for name, column in layer.columns.items()},
            "geometry": shapely.geometry.mapping(shape),
        }
        for i, shape in enumerate(shapely.orient_polygons(shapes))
    ]
    return json.dumps(plain(collection), allow_nan=False) + "\n"


def _cut_at_antimeridian(shape: shapely.Geometry) -> shapely.Geometry:
    """The shape in pieces that stay on one side, as RFC 7946 (3.1.9) asks.

    Readers join points straight in longitude, so would draw it the long way round the Earth.
    """
    points = shapely.get_coordinates(shape)
    if not (abs(np.diff(points[:, 0])) > 180).any():
        return shape
    if shapely.get_dimensions(shape) == 1:
        lines = [shapely.get_coordinates(line) for line in shapely.get_parts(shape)]
        pieces = [piece for line in lines for piece in _cut_line(line) if piece.length]
        return pieces[0] if len(pieces) == 1 else shapely.MultiLineString(pieces)
    if np.ptp(points[:, 0] % 360) > 180:  # It holds a pole, so no cut would leave it on one side.
        return shape
    whole = shapely.make_valid(shapely.transform(shape, lambda xy: xy + (xy < 0) * (360, 0)))
    west = whole.intersection(shapely.box(0, -90, 180, 90))
    east = affinity.translate(whole.intersection(shapely.box(180, -90, 360, 90)), -360)
    pieces = [piece for piece in shapely.get_parts([west, east]) if piece.area]
    return pieces[0] if len(pieces) == 1 else shapely.MultiPolygon(pieces)


def _cut_line(points: Floats) -> list[shapely.LineString]:
    """The pieces in the order and the direction of travel."""
    pieces = [[points[0]]]
    for before, after in itertools.pairwise(points):
        if abs(after[0] - before[0]) > 180:
            edge = math.copysign(180, before[0])
            share = (edge - before[0]) / (after[0] + 2 * edge - before[0])
            latitude = before[1] + share * (after[1] - before[1])
            pieces[-1].append((edge, latitude))
            pieces.append([(-edge, latitude)])
        pieces[-1].append(after)
    return [shapely.remove_repeated_points(shapely.LineString(piece)) for piece in pieces]
