"""GeoJSON, read without GDAL, which takes ids for dates and fetches linked coordinate systems."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from ...solvers.runtime.errors import InputError, located
from .cells import as_cell
from .crs import LONLAT, stated_crs
from .features import Features, features_of, with_keys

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
