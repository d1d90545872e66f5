"""The layers of a vector file, through the one GDAL driver that its name promises.

GDAL picks a driver by a file's first bytes, whatever its name, and some drivers fetch what a file
refers to as they open it. So those bytes must be ones that only the promised driver takes.
"""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import shapely

from ...solvers.runtime.errors import InputError
from .archives import plainly_named, scratch_folder
from .cells import as_cell
from .crs import stated_crs
from .features import Features, features_of, with_keys
from .headers import key
from .text import read_bytes, read_xml, text_and_codec, tidy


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
