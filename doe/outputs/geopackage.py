"""A GeoPackage 1.2 of a few small layers.

It is written with sqlite3 because importing pyogrio, which imports pandas, takes longer than
writing every output of a plan. The tests read it back through GDAL.
"""

import sqlite3
import struct
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from ...models.readers.crs import LONLAT, crs_text, parse_crs
from .files import plain
from .style import printable

# The tables that the standard requires; it fixes their columns' names, types and defaults.
_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA application_id = 0x47504B47;
PRAGMA user_version = 10200;
BEGIN;
CREATE TABLE gpkg_spatial_ref_sys (
    srs_name TEXT NOT NULL, srs_id INTEGER NOT NULL PRIMARY KEY, organization TEXT NOT NULL,
    organization_coordsys_id INTEGER NOT NULL, definition TEXT NOT NULL, description TEXT);
CREATE TABLE gpkg_contents (
    table_name TEXT NOT NULL PRIMARY KEY, data_type TEXT NOT NULL, identifier TEXT UNIQUE,
    description TEXT DEFAULT '',
    last_change DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
    min_x DOUBLE, min_y DOUBLE, max_x DOUBLE, max_y DOUBLE,
    srs_id INTEGER REFERENCES gpkg_spatial_ref_sys (srs_id));
CREATE TABLE gpkg_geometry_columns (
    table_name TEXT NOT NULL UNIQUE REFERENCES gpkg_contents (table_name),
    column_name TEXT NOT NULL, geometry_type_name TEXT NOT NULL,
    srs_id INTEGER NOT NULL REFERENCES gpkg_spatial_ref_sys (srs_id),
    z TINYINT NOT NULL, m TINYINT NOT NULL, PRIMARY KEY (table_name, column_name));
"""
_LAST_CHANGE = "1970-01-01T00:00:00.000Z"  # Not today, so that a plan always gives the same bytes.
_NO_SYSTEM = -1
_OWN_SYSTEM = 100000
# The definition that the standard asks for in every file, which spares the import of pyproj.
_WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)


class Features(NamedTuple):
    """Shapely geometries, and columns with a value for each."""

    shapes: np.ndarray
    columns: Mapping[str, Sequence[Any]]


def write_geopackage(path: Path, layers: Mapping[str, Features], crs: str | None) -> None:
    """Write `layers` into a new file."""
    systems = {
        _NO_SYSTEM: ("Undefined Cartesian SRS", "NONE", "undefined"),
        0: ("Undefined geographic SRS", "NONE", "undefined"),
        4326: ("WGS 84", "EPSG", _WGS84),
    }
    system = _NO_SYSTEM if crs is None else 4326
    if crs is not None and crs != LONLAT:
        system, definition = _system(crs)
        systems[system] = definition
    try:
        with closing(sqlite3.connect(path)) as database, database:
            database.executescript(_SCHEMA)
            database.executemany(
                "INSERT INTO gpkg_spatial_ref_sys VALUES (?, ?, ?, ?, ?, NULL)",
                [(name, code, owner, code, text) for code, (name, owner, text) in systems.items()],
            )
            for name, layer in layers.items():
                _add_layer(database, name, layer, system)
    except sqlite3.OperationalError as error:  # Such as a full disk.
        raise OSError(str(error)) from error


def _system(crs: str) -> tuple[int, tuple[str, str, str]]:
    from pyproj.exceptions import CRSError

    parsed = parse_crs(crs)
    try:
        text = parsed.to_wkt("WKT1_GDAL")
    except CRSError:  # A few projections have no form in the older WKT that the standard names.
        text = parsed.to_wkt()
    owner, _, code = (crs_text(crs) or "").partition(":")
    if owner == "EPSG":
        return int(code), (parsed.name, owner, text)
    return _OWN_SYSTEM, (parsed.name, "NONE", text)


def _add_layer(database: sqlite3.Connection, name: str, layer: Features, system: int) -> None:
    kinds = {shape.geom_type.upper() for shape in layer.shapes}
    kind = kinds.pop() if len(kinds) == 1 else "GEOMETRY"
    # The header: magic, version 0, flags for little-endian with no envelope, and the system.
    header = struct.pack("<2sBBi", b"GP", 0, 1, system)
    columns = [[header + body for body in shapely.to_wkb(layer.shapes, output_dimension=2)]]
    fields = ["fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL", f"geom {kind}"]
    for title, column in layer.columns.items():
        values = plain(column)
        types = {type(value) for value in values if value is not None}
        field = "TEXT" if str in types else "REAL" if float in types else "INTEGER"
        fields.append('"{}" {}'.format(printable(title).replace('"', '""'), field))
        columns.append(values)
    database.execute(f"CREATE TABLE {name} ({', '.join(fields)})")
    marks = ", ?" * len(columns)
    database.executemany(f"INSERT INTO {name} VALUES (NULL{marks})", zip(*columns, strict=True))
    database.execute(
        "INSERT INTO gpkg_contents VALUES (?, 'features', ?, '', ?, ?, ?, ?, ?, ?)",
        (name, name, _LAST_CHANGE, *shapely.total_bounds(layer.shapes).tolist(), system),
    )
    database.execute(
        "INSERT INTO gpkg_geometry_columns VALUES (?, 'geom', ?, ?, 0, 0)", (name, kind, system)
    )
