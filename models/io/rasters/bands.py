"""The maps in a raster file, opened so that GDAL stays local, with the names of their classes.

Opening a raster so that GDAL reads local files and nothing else.

Only drivers that hold their own data are allowed. GDAL opens a file's mask and overviews, and the
sources of a virtual mosaic (VRT), with any driver at all, so each of those is opened here first.
"""

import datetime as dt
import re
import shutil
import struct
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.transform import Affine
from rasterio.windows import Window

from ....solvers.grid import Floats
from ....solvers.runtime.errors import InputError, did_you_mean, listed, warn
from ...space.landscape import Legend
from ..files import REMOTE, decode, plainly_named, read_text, read_xml, scratch_folder

_DRIVERS = (
    *("GTiff", "HFA", "AIG", "AAIGrid", "GRASSASCIIGrid", "RRASTER", "GPKG", "netCDF", "GRIB"),
    *("PNG", "JPEG", "GIF", "BIGGIF", "BMP", "WEBP", "PNM", "TGA", "JP2OpenJPEG", "MBTiles"),
    *("HDF4", "HDF4Image", "BAG", "HDF5", "HDF5Image", "Zarr", "SAGA", "RST", "PCRaster", "ILWIS"),
    *("GSAG", "GSBG", "GS7BG", "DTED", "SRTMHGT", "USGSDEM", "BT", "GXF", "ZMap", "HF2", "LAN"),
    *("NWT_GRD", "NWT_GRC", "SIGDEM", "LCP", "OpenFileGDB", "XYZ", "GenBin", "ENVI", "EHdr"),
)
_SETTINGS = {
    # GDAL reads these in single precision unless told.
    "AAIGRID_DATATYPE": "Float64",
    "GRASSASCIIGRID_DATATYPE": "Float64",
    # The one address that GDAL's network file systems may open, which is none.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
}
_COMPANIONS = (".ovr", ".OVR", ".msk", ".MSK")
_SOURCES = ("sourcefilename", "sourcedataset")
# Parts of a VRT that open files which are not among its sources.
_INDIRECT = ("geoloctransformer", "rpctransformer", "verticalshiftgrids", "processingsteps")
_PART = re.compile(r'(NETCDF|HDF5|GPKG):(?:"([^"]+)"|([^:"]+)):([\w/. -]+)', re.IGNORECASE)
_DEEPEST = 8  # mosaics within mosaics


def open_dataset(path: Path, name: str, stack: ExitStack, depth: int = 0) -> DatasetReader:
    """The raster at `path`, which the user knows as `name`; open until `stack` closes."""
    if depth == 0:
        stack.enter_context(rasterio.Env(**_SETTINGS))  # type: ignore
    if depth > _DEEPEST:
        raise InputError(f"{name}: refers to itself, or to a chain of files that is too long")
    virtual = _is_virtual(path, name)
    if virtual:
        # GDAL 3.12 reads raw bytes only from a VRT's own folder, which its copy does not lie in.
        own = str(path.parent.resolve())
        stack.enter_context(rasterio.Env(GDAL_VRT_RAWRASTERBAND_ALLOWED_SOURCE=own))
        path = _pinned_mosaic(path, name, stack, depth)
    elif '"' in str(path):
        path = plainly_named(path, stack)
    for companion in (Path(f"{path}{suffix}") for suffix in _COMPANIONS):
        if companion.exists():
            with ExitStack() as trial:
                if open_dataset(companion, str(companion), trial, depth + 1).driver != "GTiff":
                    raise InputError(f"{companion}: expected a GeoTIFF, and local files only")
    dataset = open_part(str(path), name, stack, ("VRT",) if virtual else _DRIVERS)
    # Listing its files would open the overviews.
    if overviews := dataset.tags(ns="OVERVIEWS").get("OVERVIEW_FILE"):
        raise _not_local(name, overviews)
    for file in filter(REMOTE.search, () if virtual else dataset.files):
        raise _not_local(name, file)
    return dataset


def open_part(
    source: str, name: str, stack: ExitStack, drivers: tuple[str, ...] = _DRIVERS
) -> DatasetReader:
    """A file that is known to be local, or one of the parts that GDAL lists in it."""
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            return stack.enter_context(DatasetReader(source, driver=list(drivers)))
    except (RasterioError, UnicodeError) as error:
        raise InputError(
            f"{name}: cannot be read as a raster ({error}); expected a GeoTIFF, an ASCII grid, "
            "R's .grd with its .gri, NetCDF or another form that holds its data in local files only"
        ) from None


def first_bytes(path: Path, name: str) -> bytes:
    """The start of a file, by which its format is known; nothing for a folder."""
    if path.is_dir():
        return b""
    try:
        with path.open("rb") as file:
            return file.read(1024)
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror})") from None


def _is_virtual(path: Path, name: str) -> bool:
    return b"<VRTDataset" in first_bytes(path, name).split(b"\0")[0]


def _not_local(name: str, source: str) -> InputError:
    return InputError(f"{name}: refers to {source}; expected local files only")


def _pinned_mosaic(path: Path, name: str, stack: ExitStack, depth: int) -> Path:
    """A copy of a VRT that names each source by its full path and by the driver that opened it."""
    try:
        root = ElementTree.fromstring(read_xml(path))
    except ElementTree.ParseError as error:
        raise InputError(f"{name}: cannot be read as a virtual raster ({error})") from None
    for parent in list(root.iter()):
        tag = parent.tag = parent.tag.rpartition("}")[2]
        # GDAL takes an attribute wherever it expects an element.
        options = {key.rpartition("}")[2].lower(): value for key, value in parent.attrib.items()}
        texts = [*options.values(), (parent.text or "").strip()]
        if tag.lower() in _INDIRECT or options.keys() & _SOURCES:
            raise _not_local(name, f"other data through its {tag}")
        remark = tag == "MDI" and options.get("key", "").upper() != "OVERVIEW_FILE"
        if not (remark or tag.lower() in _SOURCES):
            for text in filter(REMOTE.match, texts):
                raise _not_local(name, text)
        raw = options.get("subclass") == "VRTRawRasterBand" and tag == "VRTRasterBand"
        for child in parent:
            if child.tag.rpartition("}")[2].lower() in _SOURCES:
                flags = {key.lower(): value for key, value in child.attrib.items()}
                folder = path.parent if flags.get("relativetovrt", str(int(raw))) != "0" else Path()
                source = "".join(child.itertext()).strip()
                child.clear()
                child.set("relativeToVRT", "0")
                child.text = _pinned_source(source, folder, raw, name, stack, depth)
    copy = scratch_folder(stack) / "mosaic.vrt"
    copy.write_bytes(ElementTree.tostring(root, "utf-8"))
    return copy


def _pinned_source(
    source: str, folder: Path, raw: bool, name: str, stack: ExitStack, depth: int
) -> str:
    part = _PART.fullmatch(source)
    file = (part[2] or part[3]) if part else source
    path = (folder / file).absolute()
    if REMOTE.search(file) or not path.exists():
        raise _not_local(name, f"{source}, which is no file here")
    if raw:
        return str(path.resolve())
    if _is_virtual(path, name):
        if depth >= _DEEPEST:
            raise InputError(f"{name}: refers to itself, or to a chain of files that is too long")
        return str(_pinned_mosaic(path, name, stack, depth + 1))
    path = plainly_named(path, stack)
    with ExitStack() as trial:
        driver = open_dataset(path, f"{name}: its source {file}", trial, depth + 1).driver
    if part and part[1].lower() != driver.lower().removesuffix("image"):
        raise _not_local(name, source)
    if part:
        return f'{part[1]}:"{path}":{part[4]}'
    # A TIFF's first bytes leave no other driver a claim to it.
    return str(path) if driver == "GTiff" else f"vrt://{path}?if={driver}"


# GDAL's codes for the use of a column, and for a column of text.
_GENERAL_USE, _NAME_USE, _MIN_USE, _MAX_USE, _VALUE_USE = "0", "2", "3", "4", "5"
_TEXT_TYPE = "2"
_NAME_HEADER = r".*(name|label|class|cover|categ|desc|type).*"
_CHANNELS = ("red|r", "green|g", "blue|b")
_NO_CODES = "|".join([*_CHANNELS, "alpha|a|opacity|.*(count|hist|area|pixels).*"])
_BACKGROUNDS = {0, 255}  # codes that often have no row
_WIDEST = 65_536  # codes in one row's range
_SAMPLE = 1000  # cells along each side, whose codes settle which column holds the codes

_Present = Callable[[], set[int]]


class _Column(NamedTuple):
    header: str
    is_text: bool
    use: str
    cells: Sequence[str]

    def numbers(self) -> list[float]:
        return [float(cell or "nan") for cell in self.cells]


def legend_of(dataset: DatasetReader, band: int) -> Legend:
    """What a band says of its classes; nothing if its tables cannot be read."""
    legend = Legend()
    present = partial(_codes_in, dataset, band)
    with ExitStack() as stack:
        try:
            # rasterio shows no attribute table, but GDAL writes any into a virtual copy.
            copy = scratch_folder(stack) / "legend.vrt"
            rasterio.shutil.copy(dataset, copy, driver="VRT")
            root = ElementTree.fromstring(decode(copy.read_bytes(), dataset.name))
            legend = _legend_in(root.findall("VRTRasterBand")[band - 1], present, dataset.name)
            if not legend.names and (beside := Path(f"{dataset.name}.vat.dbf")).is_file():
                legend = _merged(legend, _attributes(_dbase_columns(beside), present, dataset.name))
        except Exception as error:  # a damaged side file fails in many ways
            warn(f"{dataset.name}: its table of classes cannot be read ({error}); give `names`.")
    return legend


def _codes_in(dataset: DatasetReader, band: int) -> set[int]:
    shape = tuple(min(side, _SAMPLE) for side in dataset.shape)
    return set(np.unique(dataset.read(band, out_shape=shape, masked=True).compressed()).tolist())


def _merged(legend: Legend, other: Legend) -> Legend:
    names = {code: name.strip() for code, name in {**legend.names, **other.names}.items()}
    return Legend(
        {k: name for k, name in names.items() if name}, {**other.colours, **legend.colours}
    )


def _dbase_columns(path: Path) -> list[_Column]:
    """The table that ArcGIS keeps beside a raster: fixed-width text, below a list of its fields."""
    data = path.read_bytes()
    count, start, width = struct.unpack_from("<IHH", data, 4)
    rows = [data[at : at + width] for at in range(start, len(data), width)][:count]
    rows = [row for row in rows if not row.startswith(b"*")]  # the mark of deletion
    columns = []
    offset = 1
    for name, kind, size in struct.iter_unpack("<11sc4xB15x", data[32 : start // 32 * 32]):
        cells = b"\n".join(row[offset : offset + size].strip(b" \0") for row in rows)
        header = name.split(b"\0")[0].decode("ascii", "replace")
        columns.append(
            _Column(header, kind == b"C", _GENERAL_USE, decode(cells, str(path)).split("\n"))
        )
        offset += size
    return columns


def _legend_in(band: ElementTree.Element, present: _Present, name: str) -> Legend:
    names = dict(enumerate(each.text or "" for each in band.findall("CategoryNames/Category")))
    entries = band.findall("ColorTable/Entry")
    channels = [[float(entry.get(f"c{k}", 0)) for k in (1, 2, 3)] for entry in entries]
    colours = dict(enumerate(map(_hexadecimal, channels)))
    own = Legend()
    if (table := band.find("GDALRasterAttributeTable")) is not None:
        rows = [[cell.text or "" for cell in row] for row in table.findall("Row")]
        columns = [
            _Column(
                each.findtext("Name", ""),
                each.findtext("Type") == _TEXT_TYPE,
                each.findtext("Usage", _GENERAL_USE),
                cells,
            )
            for each, cells in zip(
                table.findall("FieldDefn"), zip(*rows, strict=True), strict=False
            )
        ]
        bins = [float(table.get(key, "nan")) for key in ("Row0Min", "BinSize")]
        own = _attributes(columns, present, name, *bins)
    return _merged(Legend(names, colours), own)


def _headed(columns: Sequence[_Column], pattern: str) -> list[_Column]:
    return [each for each in columns if re.fullmatch(pattern, each.header, re.IGNORECASE)]


def _attributes(
    columns: Sequence[_Column],
    present: _Present,
    name: str,
    first: float = np.nan,
    step: float = np.nan,
) -> Legend:
    """The legend in a table, whose rows may be said to run from the code `first` by `step`."""
    texts = [each for each in columns if each.is_text and each.use != _VALUE_USE]
    titles = [each for each in texts if each.use == _NAME_USE] or _headed(texts, _NAME_HEADER)
    titles = titles or [each for each in texts if not _headed([each], "value")]
    shades = [_headed(columns, channel) for channel in _CHANNELS]
    if not titles and [] in shades:
        return Legend()
    readings = _stated_rows(columns, first, step)
    if len(readings) != 1:  # the right one has a row for every code that the raster holds
        codes = present()
        readings = [
            each
            for each in readings or _possible_rows(columns)
            if codes - _BACKGROUNDS <= each.keys()
        ]
        if not readings or any(
            each.get(k) != readings[0].get(k) for each in readings for k in codes
        ):
            if titles:
                warn(
                    f"{name}: its table of classes does not say which code has which name; "
                    "give `names`."
                )
            return Legend()
    rows = readings[0]
    names = {code: titles[0].cells[row] for code, row in rows.items() if titles}
    if [] in shades:
        return Legend(names)
    channels = np.array([each[0].numbers() for each in shades]).T
    channels *= 255 if channels.max() <= 1 else 1
    return Legend(names, {code: _hexadecimal(channels[row]) for code, row in rows.items()})


def _rows_by(codes: Iterable[float]) -> dict[int, int]:
    return {int(code): row for row, code in enumerate(codes) if code % 1 == 0}


def _stated_rows(columns: Sequence[_Column], first: float, step: float) -> list[dict[int, int]]:
    """Each code's row as the table states it: in two ways, if its ranges share their edges."""
    uses = {each.use: each for each in reversed(columns)}
    if _VALUE_USE in uses:
        return [_rows_by(uses[_VALUE_USE].numbers())]
    if _MIN_USE in uses and _MAX_USE in uses:
        low, high = np.array([uses[_MIN_USE].numbers(), uses[_MAX_USE].numbers()])
        if np.isin(low[low < high], high[low < high]).any():
            return [_ranges(low, np.ceil(high) - 1), _ranges(np.floor(low) + 1, high)]
        return [_ranges(low, high)]
    if stated := _headed(columns, "value") or _headed(columns, "grid_?code|pixel.?value"):
        return [_rows_by(stated[0].numbers())]
    if np.isnan(step):
        return []
    return [_rows_by(np.ceil(first + np.arange(len(columns[0].cells)))) if step == 1 else {}]


def _possible_rows(columns: Sequence[_Column]) -> list[dict[int, int]]:
    """Each code's row by every column that could hold codes, or else by the rows' own numbers."""
    count = len(columns[0].cells)
    possible = [
        _rows_by(each.numbers())
        for each in columns
        if each.use == _GENERAL_USE and not _headed([each], _NO_CODES)
        if all(re.fullmatch(r"-?\d+(\.0*)?", cell) for cell in each.cells)
    ]
    return [each for each in possible if len(each) == count] or [_rows_by(range(count))]


def _ranges(low: np.ndarray, high: np.ndarray) -> dict[int, int]:
    spans = [
        (row, a, b) for row, (a, b) in enumerate(zip(low, high, strict=True)) if b - a < _WIDEST
    ]
    return {code: row for row, a, b in spans for code in range(int(np.ceil(a)), int(b // 1) + 1)}


def _hexadecimal(channels: Sequence[float]) -> str:
    return "#" + bytes(round(min(max(each, 0), 255)) for each in channels).hex()


_USUAL_NO_DATA = (-9999, -32768, -99999)
_LARGEST = 9.9e36  # NetCDF's fill and the largest single mean no data, even if that is not declared
_LARGEST_TYPED = 20_000_000  # bytes: a larger ASCII grid is a program's, and is read as it is
_GRID_KEYS = "ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|d[xy]|nodata_value"
_NOTHING = r"(?<!\S)(?:na|#?n/a|null|\*)(?!\S)"

# The values in some rows and columns, with NaN for no data.
Reader = Callable[[range, range], Floats]


class Band(NamedTuple):
    """One map: how to read a window of it, its name, its first date, and its classes."""

    read: Reader
    title: str | None = None
    date: dt.datetime | None = None
    legend: Callable[[], Legend] = Legend


class Bands(NamedTuple):
    """Maps on one grid. `transform` is None if they have no place; `crs` is as they state it.

    `metres` is the length of the transform's unit, if the file states that apart from its system.
    """

    bands: Sequence[Band]
    shape: tuple[int, int]
    transform: Affine | None
    crs: str | None
    metres: float | None = None


def gdal_bands(path: Path, name: str, variable: str | None, stack: ExitStack) -> Bands:
    """The bands of a file that GDAL reads, or of the named part of it."""
    dataset = _part(open_dataset(_readable(path, name, stack), name, stack), name, variable, stack)
    if "complex" in dataset.dtypes[0]:
        raise InputError(f"{name}: found complex numbers; expected real ones")
    warned: set[float] = set()
    bands = [
        Band(
            partial(_window, dataset, number, name, warned),
            title,
            None,
            partial(legend_of, dataset, number),
        )
        for number, title in enumerate(dataset.descriptions, 1)
    ]
    transform = None if dataset.transform.is_identity else dataset.transform
    return Bands(bands, dataset.shape, transform, dataset.crs.to_wkt() if dataset.crs else None)


def as_floats(stored: np.ma.MaskedArray, declared: bool, name: str, warned: set[float]) -> Floats:
    """Stored values with NaN for no data, which is guessed at if the file has not `declared` it."""
    values = np.ma.filled(stored.astype(float), np.nan)
    values[np.abs(values) >= _LARGEST] = np.nan
    for code in () if declared else _USUAL_NO_DATA:
        if (gaps := values == code).any():
            values[gaps] = np.nan
            if code not in warned:
                warned.add(code)
                warn(f"{name} declares no no-data value; {code} was taken to be it.")
    return values


def chosen_variable(names: Collection[str], wanted: str | None, name: str) -> str:
    """The variable that is `wanted`, or the only one."""
    if not names:
        raise InputError(f"{name}: found no variable with two dimensions; expected a map")
    if wanted is None and len(names) != 1:
        raise InputError(f"{name}: found the variables {listed(names)}; name one as `variable`")
    if wanted is not None and wanted not in names:
        raise InputError(f"{name}: no variable {wanted!r}{did_you_mean(wanted, names)}")
    return wanted or next(iter(names))


def _window(
    dataset: DatasetReader, band: int, name: str, warned: set[float], rows: range, columns: range
) -> Floats:
    """Always at full resolution: overviews blend class codes."""
    window = Window(columns.start, rows.start, len(columns), len(rows))  # type: ignore
    try:
        stored = dataset.read(band, masked=True, window=window)
    except RasterioError as error:
        raise InputError(f"{name}: is damaged ({error.__cause__ or error})") from None
    values = as_floats(stored, dataset.nodata is not None, name, warned)
    scale = dataset.scales[band - 1]
    offset = dataset.offsets[band - 1]
    return values if (scale, offset) == (1, 0) else values * scale + offset


def _readable(path: Path, name: str, stack: ExitStack) -> Path:
    """`path`, or a checked copy of an ASCII grid: GDAL takes words and missing cells for 0."""
    if path.suffix.lower() not in (".asc", ".txt") or path.stat().st_size > _LARGEST_TYPED:
        return path.absolute()
    text = read_text(path).replace("−", "-").replace(";", " ").lower()
    if not (head := re.match(rf"(?:\s*(?:{_GRID_KEYS})[ \t]+\S+)+", text)):
        return path.absolute()
    header = dict(zip(head[0].split()[::2], head[0].split()[1::2], strict=True))
    body = re.sub(_NOTHING, "nan", text[head.end() :])
    if odd := re.search(
        r"(?<!\S)(?![-+]?(?:nan|inf|(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)(?!\S))\S+", body
    ):
        line = head[0].count("\n") + body.count("\n", 0, odd.start()) + 1
        raise InputError(f"{name}, line {line}: found {odd[0][:30]!r}; expected a number")
    sides = [header.get(key, "") for key in ("ncols", "nrows")]
    if all(map(str.isdecimal, sides)) and (count := len(body.split())) != int(sides[0]) * int(
        sides[1]
    ):
        raise InputError(
            f"{name}: found {count:,} cells; expected {' by '.join(sides)}, as it says"
        )
    if not re.search(r"\d", header.get("nodata_value", "0")):
        header["nodata_value"] = "-9999"
    header |= {"nodata_value": "-9999"} if "nan" in body and "nodata_value" not in header else {}
    lines = [f"{key} {value}" for key, value in header.items()]
    copy = scratch_folder(stack) / path.name
    copy.write_text(
        "\n".join([*lines, re.sub("[-+]?nan", header.get("nodata_value", ""), body.strip()), ""]),
        "utf-8",
    )
    for beside in (
        path.with_suffix(".prj"),
        path.with_suffix(".PRJ"),
        Path(f"{path}.aux.xml"),
        Path(f"{path}.vat.dbf"),
    ):
        if beside.exists():
            shutil.copyfile(beside, copy.with_name(beside.name))
    return copy


def _part(dataset: DatasetReader, name: str, wanted: str | None, stack: ExitStack) -> DatasetReader:
    sources = (value for tag, value in dataset.tags(ns="SUBDATASETS").items() if "NAME" in tag)
    parts = {source.rsplit(":", 1)[-1].lstrip("/"): source for source in sources}
    if dataset.count and (
        wanted is None or (not parts and wanted == dataset.tags().get("IDENTIFIER"))
    ):
        return dataset
    if not parts:
        problem = f"no variable {wanted!r} in this file, which has bands and no variables"
        raise InputError(f"{name}: {problem if dataset.count else 'found no map in this file'}")
    return open_part(parts[chosen_variable(parts, wanted, name)], name, stack)
