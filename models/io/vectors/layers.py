"""Shapes with their fields, from the layer that is meant, by GeoJSON or one GDAL driver.

Shapes with their fields, from GeoJSON or through the one GDAL driver that a name promises.

The layers of a vector file, through the one GDAL driver that its name promises.

GDAL picks a driver by a file's first bytes, whatever its name, and some drivers fetch what a file
refers to as they open it. So those bytes must be ones that only the promised driver takes.
"""

import json
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.geometry import shape

from ....solvers.runtime.errors import InputError, did_you_mean, listed, located, warn
from ...cells import SYNONYMS, as_cell, key, tidy
from ...space.sites import Shapes
from ..crs import LONLAT, Bounds, could_be_degrees, describe, is_lonlat, stated_crs
from ..files import (
    PathLike,
    is_archive,
    local_file,
    plainly_named,
    read_bytes,
    read_text,
    read_xml,
    scratch_folder,
    text_and_codec,
    unpacked,
)
from ..frames import Held, Input, cells_in, crs_in, row_labels, shapes_in, sort_of
from ..tables.table import Table


@dataclass(frozen=True, eq=False)
class Features:
    """Shapes, with a row of `table` for each.

    `presumed` is true where the file states no system, and its format implies longitude and
    latitude: many programs write GeoJSON in whatever coordinates they have.
    """

    shapes: Shapes
    table: Table
    crs: str | None
    presumed: bool = False

    @property
    def name(self) -> str:
        return self.table.name

    @property
    def bounds(self) -> Bounds:
        west, south, east, north = shapely.total_bounds(self.shapes).tolist()
        return west, south, east, north

    @property
    def is_empty(self) -> bool:
        return bool((shapely.is_missing(self.shapes) | shapely.is_empty(self.shapes)).all())


def features_of(
    name: str, shapes: Shapes, columns: Mapping[str, Sequence[str]], crs: str | None
) -> Features:
    """Features from their shapes and the cells of each field. Empty fields are left out."""
    filled = {header: cells for header, cells in columns.items() if any(cells)}
    rows = range(1, len(shapes) + 1)
    table = Table(name, tuple(filled), list(filled.values()), rows, row_word="feature")
    return Features(shapes, table, crs)


def with_keys(columns: dict[str, list[str]], keys: list[int]) -> dict[str, list[str]]:
    """The columns with the features' own numbers as ids, unless some column holds ids."""
    has_ids = any(
        key(header) in SYNONYMS["id"] | {"id"} and any(columns[header]) for header in columns
    )
    counted = keys == list(range(len(keys)))  # by a program, in a file that has no keys
    return columns if has_ids or counted else {**columns, "id": list(map(str, keys))}


def joined(parts: list[Features]) -> Features:
    """Several layers of one file as one."""
    headers = dict.fromkeys(header for part in parts for header in part.table.headers)
    columns: dict[str, list[str]] = {header: [] for header in headers}
    for part in parts:
        own = dict(zip(part.table.headers, part.table.columns, strict=True))
        for header, column in columns.items():
            column.extend(own.get(header, [""] * len(part.table)))
    shapes = np.concatenate([part.shapes for part in parts])
    return features_of(parts[0].name, shapes, columns, parts[0].crs)


Json = dict[str, Any]

_BETWEEN = re.compile(r"[\s\x1e]*")


def parse_objects(text: str, name: str) -> list[Json]:
    """The one object in a text, or those of a text with one on each line."""
    if not text.lstrip("\x1e \t\n").startswith("{"):
        raise InputError(f"{name}: found {text.lstrip()[:20]!r} at the start; expected GeoJSON")
    try:
        return _objects(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: cannot be read as a vector file ({error})") from None


def _objects(text: str) -> list[Json]:
    decoder = json.JSONDecoder(strict=False)
    objects = []
    position = 0
    while (position := _BETWEEN.match(text, position).end()) < len(text):  # type: ignore
        entry, position = decoder.raw_decode(text, position)
        objects.append(entry)
    return objects


def read_geojson(objects: list[Json], name: str, overridden: bool) -> Features:
    """The features of GeoJSON objects. Their system is not read if it is `overridden`."""
    try:
        entries = [entry for top in objects for entry in _entries(top)]
        shapes = np.empty(len(entries), object)
        for row, entry in enumerate(entries):
            with located(f"{name}, feature {row + 1}"):
                shapes[row] = _shape(entry.get("geometry"))
        fields = [entry.get("properties") or {} for entry in entries]
        headers = dict.fromkeys(header for own in fields for header in own)
        columns = {header: [as_cell(own.get(header)) for own in fields] for header in headers}
        keys = [entry.get("id") for entry in entries]
        holders = [*objects, *entries, *(entry.get("geometry") or {} for entry in entries)]
        claims = [holder["crs"] for holder in holders if "crs" in holder]
    except (AttributeError, OverflowError, TypeError):
        raise InputError(f"{name}: cannot be read as a vector file (it is not GeoJSON)") from None
    if all(type(own) is int for own in keys):
        columns = with_keys(columns, keys)  # type: ignore
    elif not any(columns.get("id", ())):
        columns["id"] = [as_cell(own) for own in keys]
    with located(name):
        crs = None if overridden else _system(claims[0]) if claims else LONLAT
    return replace(features_of(name, shapes, columns, crs), presumed=not claims)


def _entries(top: Json) -> list[Json]:
    if "features" in top:
        return top["features"]
    return [top if "geometry" in top else {"geometry": top}]


def _shape(geometry: Json | None) -> shapely.Geometry | None:
    if geometry is None:
        return None
    try:
        if "coordinates" in geometry:
            geometry = {**geometry, "coordinates": _flat(geometry["coordinates"])}
        return shapely.force_2d(shape(geometry))
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"cannot be read as a GeoJSON shape ({error})") from None


def _flat(coordinates: list[Any]) -> list[Any]:
    """Positions without their heights and times."""
    if coordinates and isinstance(coordinates[0], list):
        return [_flat(part) for part in coordinates]
    return coordinates[:2]


def _system(claim: object) -> str | None:
    """The system that a member ``crs`` states; null says that none can be assumed."""
    if claim is None or isinstance(claim, str):
        return stated_crs(claim)
    details = claim.get("properties") if isinstance(claim, dict) else None
    details = details if isinstance(details, dict) else {}
    if code := details.get("name") or details.get("code") or details.get("urn"):
        return stated_crs(str(code))
    raise InputError(
        f"found the coordinate system {json.dumps(claim)[:120]}; expected its name, since only "
        "local files are read. Give the file's crs"
    )


class _Format(NamedTuple):
    """The drivers that may open a sort of file, and how the file begins."""

    drivers: tuple[str, ...]
    start: bytes


FORMATS = {
    ".gpkg": _Format(("GPKG",), rb"SQLite format 3\0"),
    ".shp": _Format(("ESRI Shapefile",), rb"\0\0\x27[\x0a\x0d]"),
    ".fgb": _Format(("FlatGeobuf",), rb"fgb.fgb[\0\1]"),
    ".tab": _Format(("MapInfo File",), rb"(?i)\s*!table[^<{]*\Z"),
    ".gpx": _Format(("GPX",), rb"<\?xml[^<]*<gpx\b"),
    ".kml": _Format(
        ("LIBKML", "KML"), rb"<\?xml[^<]*<(?:\w+:)?(?:kml|Document|Folder|Placemark)\b"
    ),
    ".gdb": _Format(("OpenFileGDB",), b""),
}
_SNIFFED = 1024  # bytes that GDAL looks at to pick a driver
_PADDING = 10_000  # some drivers look this much further
_GPX_VERTICES = ("route_points", "track_points")
_KML_STYLE = {"altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon"}
_PROLOGUE = re.compile(r"(?s)(?:\s+|<!--.*?-->|<\?.*?\?>|<!DOCTYPE[^>]*>)*+(<[^<>]*>)")
_OWN_ID = re.compile(r"""(?i)<(?:\w+:)?(?:Simple)?Data\s+name=["']id["']""")
_SERIAL_ID = re.compile(r"""(<(?:\w+:)?Placemark\b[^>]*?)\sid=(["']).*?\2""")
_DBF_VAGUE_PAGES = (0, 0x57)  # none, and "this computer's own"


def read_layers(
    path: Path, name: str, wanted: str | None, encoding: str | None, stack: ExitStack
) -> dict[str, Features | None]:
    """Each layer of shapes by its title; None for those that are not `wanted`, or are vertices."""
    import pyogrio

    suffix = path.suffix.lower()
    source = plainly_named(path, stack)
    if suffix in (".gpx", ".kml"):
        source = _plain_xml(path, encoding, stack)
    _require_format(source, name)
    layers = {}
    for position, (title, kind) in enumerate(pyogrio.list_layers(source)):
        if kind is None:
            continue
        info = pyogrio.read_info(source, layer=position)
        if info["driver"] not in FORMATS[suffix].drivers:
            raise InputError(f"{name}: found a file for {info['driver']}; expected {suffix}")
        label = title if title not in layers else f"{title} ({position + 1})"
        skipped = title != wanted if wanted else title in _GPX_VERTICES
        primary = info["fid_column"] if suffix == ".gpkg" else None
        layers[label] = None if skipped else _layer(source, position, name, encoding, primary)
    return layers


def read_other_json(text: str, driver: str, name: str, stack: ExitStack) -> dict[str, Features]:
    """The layers of Esri's JSON or of TopoJSON. A prefix to its name settles a file's driver."""
    import pyogrio

    copy = scratch_folder(stack) / "copy.json"
    copy.write_text("{" + " " * _PADDING + text.lstrip()[1:], encoding="utf-8")
    source = f"{driver}:{copy}"
    titles = [str(title) for title, _ in pyogrio.list_layers(source)]
    return {title: _layer(source, i, name, None, None) for i, title in enumerate(titles)}


def _require_format(path: Path, name: str) -> None:
    suffix = path.suffix.lower()
    if suffix == ".gdb":
        fits = any(path.glob("*.gdbtable"))
    else:
        with path.open("rb") as file:
            fits = re.match(FORMATS[suffix].start, file.read(_SNIFFED), re.DOTALL)
    if not fits:
        raise InputError(
            f"{name}: cannot be read as a vector file (its content is not that of a {suffix} "
            "file, and one that refers to others is not followed)"
        )


def _plain_xml(path: Path, encoding: str | None, stack: ExitStack) -> Path:
    """A copy in UTF-8, in which GDAL sees nothing but the root element as it picks a driver."""
    text = read_xml(path, encoding)
    if path.suffix.lower() == ".kml" and (_OWN_ID.search(text) or _has_names(text)):
        text = _SERIAL_ID.sub(r"\1", text)  # a serial number that Google Earth never shows
    if root := _PROLOGUE.match(text):
        text = root[1] + " " * _PADDING + text[root.end() :]
    copy = scratch_folder(stack) / re.sub(r"[^\w .-]", "_", path.name)
    copy.write_text(f'<?xml version="1.0"?>{text}', encoding="utf-8")
    return copy


def _has_names(kml: str) -> bool:
    placemarks = re.split(r"<(?:\w+:)?Placemark\b", kml)[1:]
    return any(
        re.search(r"<(?:\w+:)?name>\s*[^\s]", mark.split("Placemark>")[0]) for mark in placemarks
    )


def _layer(
    source: Path | str, position: int, name: str, encoding: str | None, primary: str | None
) -> Features:
    from pyogrio.raw import read

    meta, keys, wkb, fields = read(
        source,
        layer=position,
        encoding=_shapefile_codec(Path(source), name, encoding),
        force_2d=True,
        return_fids=True,
        datetime_as_string=True,
    )
    columns: dict[str, list[str]] = {}
    for header, field in zip(meta["fields"], fields, strict=True):
        header = tidy(str(header))
        cells = list(map(as_cell, field.tolist()))
        while any(columns.get(header, ())) and columns[header] != cells and any(cells):
            header += "_2"  # a repeated name, with other contents
        if any(cells) and header not in _KML_STYLE:
            columns[header] = cells
    # GDAL keeps a table's primary key apart from its fields, though users know it as the id.
    if primary is not None and key(primary) == "id" and primary not in columns:
        columns = {primary: list(map(str, keys.tolist())), **columns}
    elif primary is not None:
        columns = with_keys(columns, keys.tolist())
    shapes = shapely.from_wkb(wkb, on_invalid="fix")
    return features_of(name, shapes, columns, stated_crs(meta["crs"]))


def _shapefile_codec(path: Path, name: str, encoding: str | None) -> str | None:
    """The codec of a shapefile's text; None leaves GDAL to take the one that the file states."""
    if path.suffix.lower() != ".shp":
        return None
    parts = {p.suffix.lower(): p for p in path.parent.iterdir() if p.stem == path.stem}
    table = read_bytes(parts[".dbf"]) if ".dbf" in parts else b""
    records = table[int.from_bytes(table[8:10], "little") :].replace(b"\0", b" ")
    if records.isascii() or (
        not encoding and (".cpg" in parts or table[29] not in _DBF_VAGUE_PAGES)
    ):
        return None
    return text_and_codec(records, name, encoding)[1]


_JSON = (".geojson", ".json")
_KML = (".kml", ".kmz")
SUFFIXES = (*_JSON, *FORMATS)


def is_vector(source: "Input | Table") -> bool:
    """Whether this is shapes in memory, or the name of a vector file or of a zipped folder."""
    if sort_of(source) or not isinstance(source, str | os.PathLike):
        return sort_of(source) == "shapes"
    return Path(source).suffix.lower() in SUFFIXES or is_archive(Path(source))


def read_features(
    file: PathLike,
    *,
    layer: str | None = None,
    crs: str | int | None = None,
    areas: bool = False,
    encoding: str | None = None,
) -> Features:
    """One layer of a vector file; all vectors come in here. `areas` prefers that of polygons."""
    if isinstance(file, Held):
        features = _held_features(file, layer)
    else:
        features = _file_features(file, layer, crs is not None, areas, encoding)
    if crs is not None:
        return replace(features, crs=stated_crs(crs), presumed=False)
    if is_lonlat(features.crs) and not could_be_degrees(features.bounds):
        if not features.presumed:
            warn(
                f"{file} claims longitude and latitude but spans {describe(features.bounds)}, "
                "so its coordinates were taken to be the map's."
            )
        return replace(features, crs=None, presumed=False)
    return features


def _held_features(source: Held, layer: str | None) -> Features:
    if source.sort != "shapes" or layer is not None:
        raise InputError(f"{source}: expected shapes, such as a GeoDataFrame, and no `layer`")
    shapes = shapes_in(source)
    features = features_of(source.name, shapes, dict(cells_in(source)), stated_crs(crs_in(source)))
    if features.is_empty:
        raise InputError(f"{source}: found no shapes; expected points, lines or polygons")
    return replace(features, table=replace(features.table, rows=row_labels(source, len(shapes))))


def _file_features(
    file: PathLike, layer: str | None, overridden: bool, areas: bool, encoding: str | None
) -> Features:
    path = local_file(file)
    name = str(file)
    if not is_vector(path):
        endings = listed([*SUFFIXES, ".kmz", ".zip"], 20)
        raise InputError(f"{name}: expected a vector file, ending in {endings}")
    suffix = path.suffix.lower()
    layer = None if suffix in _JSON else layer  # GeoJSON has one layer, with no name of its own
    layers: dict[str, Features | None] = {}
    with ExitStack() as stack:
        wanted = (".kml",) if suffix == ".kmz" else SUFFIXES
        parts = unpacked(path, name, wanted, stack) if is_archive(path) else [path]
        # Beside other maps, a .json file is their metadata.
        for part in [part for part in parts if part.suffix.lower() != ".json"] or parts:
            own = _layers(part, name, layer, encoding, overridden, stack)
            layers |= {f"{t} ({len(layers) + 1})" if t in layers else t: own[t] for t in own}
    if layer is not None and layer not in layers:
        raise InputError(f"{name}: no layer {layer!r}{did_you_mean(layer, layers)}")
    filled = {title: f for title, f in layers.items() if f is not None and not f.is_empty}
    return _chosen(filled, name, suffix, areas)


def _layers(
    path: Path,
    name: str,
    wanted: str | None,
    encoding: str | None,
    overridden: bool,
    stack: ExitStack,
) -> dict[str, Features | None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's, as of renumbered features
            warnings.filterwarnings("ignore", module="pyogrio")
            if path.suffix.lower() not in _JSON:
                return read_layers(path, name, wanted, encoding, stack)
            text = read_text(path, encoding)
            objects = parse_objects(text, name)
            if objects[0].get("type") == "Topology":
                return {**read_other_json(text, "TopoJSON", name, stack)}
            if objects[0].keys() & {"geometryType", "spatialReference"}:
                return {**read_other_json(text, "ESRIJSON", name, stack)}
            skipped = wanted not in (None, path.stem)
            return {path.stem: None if skipped else read_geojson(objects, name, overridden)}
    except (OSError, RuntimeError, UnicodeError, shapely.errors.ShapelyError) as error:
        cause = re.sub(r"[^\s']*[/\\]", "", str(error).split("; It might help")[0])
        raise InputError(f"{name}: cannot be read as a vector file ({cause})") from None


def _chosen(layers: dict[str, Features], name: str, suffix: str, areas: bool) -> Features:
    if not layers:
        raise InputError(f"{name}: found no shapes; expected points, lines or polygons")
    if areas:
        polygons = {
            title: features
            for title, features in layers.items()
            if (shapely.get_dimensions(features.shapes) == 2).any()
        }
        layers = polygons or {t: f for t, f in layers.items() if t != "waypoints"} or layers
    if len(layers) == 1:
        return next(iter(layers.values()))
    if suffix in _KML:  # GDAL makes a layer of each folder
        return joined(list(layers.values()))
    usual = "waypoints" if suffix == ".gpx" else "sites"
    if usual in layers and not areas:
        return layers[usual]
    raise InputError(f"{name}: found the layers {listed(layers)}; name one as `layer`")
