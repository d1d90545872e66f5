"""NetCDF variables and xarray arrays, by the CF conventions.

An xarray or numpy array as the variables of a NetCDF file.

xarray keeps a file's attributes through arithmetic, but drops the array's `encoding`. That tells
values as they were stored, which the attributes describe, from values that were computed.
"""

import datetime as dt
import re
from calendar import monthrange
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from rasterio.transform import Affine

from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import InputError
from ...space.landscape import Legend
from ..crs import LONLAT, is_lonlat, stated_crs
from ..frames import Held
from .bands import Band, Bands, as_floats, chosen_variable, first_bytes
from .layers import Layer

if TYPE_CHECKING:
    from netCDF4 import Dataset
    from xarray import DataArray


# The units, standard names and usual names that mark each horizontal axis.
_DEGREES = {
    "X": r"degrees?[_ ]?e(?:ast)?|longitude|long?",
    "Y": r"degrees?[_ ]?n(?:orth)?|latitude|lat",
}
_PLANE = {
    "X": r"projection_x_coordinate|grid_longitude|rlon|xc?|easting",
    "Y": r"projection_y_coordinate|grid_latitude|rlat|yc?|northing",
}
_LENGTHS = {
    r"m|met(?:re|er)s?": 1,
    r"km|kilomet(?:re|er)s?": 1000,
    r"cm|centimet(?:re|er)s?": 0.01,
    r"(?:international[_ ])?f(?:oo|ee)?t": 0.3048,
    r"us[_ ]survey[_ ]f(?:oo|ee)t": 1200 / 3937,
    r"mi|miles?": 1609.344,
}
_NO_LENGTH = r"|1|-|none|unknown|deg.*"
_SYSTEMS = ("crs_wkt", "spatial_ref", "epsg_code", "proj4", "proj4string", "proj4_params", "crs")
_FARTHEST = 7e7  # metres: no system's coordinates go further, even with a zone's number in front
_EVEN = 0.01  # centres within this share of a cell of their even places are evenly spaced
_FINER = 4  # an uneven axis is laid on cells this many times smaller than its smallest
_MOST_SPLITS = 64  # but on no more than this many for each of its own


class Variable(NamedTuple):
    """An array on disk or in memory, as it is stored, with the attributes that hold for it."""

    name: str
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]
    data: Any

    def text(self, attribute: str) -> str:
        return str(self.attributes.get(attribute, "")).strip()

    def numbers(self, *attributes: str) -> Floats:
        """The numbers in these attributes, which some programs write as text."""
        parts = (str(part) for key in attributes for part in np.ravel(self.attributes.get(key, [])))
        pattern = r"-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan"
        return np.array(re.findall(pattern, " ".join(parts).lower()), float)

    def marks(self, pattern: str) -> bool:
        words = (self.text("units"), self.text("standard_name"), self.name)
        return any(re.fullmatch(pattern, word, re.IGNORECASE) for word in words)

    def values(self) -> np.ndarray:
        """Those of an axis. Single precision is read as it prints: 48.01, not 48.009998."""
        stored = np.asarray(self.data[:])
        if stored.dtype.kind not in "iuf":
            return stored
        scale, offset = self.scaling()
        return (stored.astype(str) if stored.dtype == "f4" else stored).astype(
            float
        ) * scale + offset

    def scaling(self) -> tuple[float, float]:
        return (*self.numbers("scale_factor"), 1.0)[0], (*self.numbers("add_offset"), 0.0)[0]


Variables = Mapping[str, Variable]


class _Axis(NamedTuple):
    """Even cells from `edge` on, and the position in the file that each of them shows."""

    edge: float
    step: float
    source: Indices


def is_netcdf(path: Path, start: bytes) -> bool:
    """Whether the file that begins with these bytes is NetCDF, which may be wrapped in HDF5."""
    is_plain_hdf = path.suffix.lower() in (".h5", ".hdf5", ".he5", ".bag")
    wrapped = start.startswith(b"\x89HDF") and not is_plain_hdf
    return wrapped or start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def netcdf_bands(path: Path, name: str, layer: Layer, stack: ExitStack) -> Bands:
    """The maps of the layer's variable, or of the only one."""
    file = open_netcdf(path, name, stack)
    maps = _maps_under(file, "", {})
    variable, others = maps[chosen_variable(maps, layer.variable, name)]
    variable = variable._replace(attributes={**variable.attributes, **valid_limits(variable)})
    return cf_bands(variable, others, vars(file), name, layer, south_first=True)


def open_netcdf(path: Path, name: str, stack: ExitStack) -> "Dataset":
    """A file that gives its values as they are stored."""
    from netCDF4 import Dataset

    try:
        file = stack.enter_context(Dataset(path.absolute()))
    except OSError as error:
        raise InputError(f"{name}: cannot be read as a raster ({error.strerror})") from None
    file.set_auto_maskandscale(False)
    return file


def variables_of(group: "Dataset") -> dict[str, Variable]:
    """The variables of a file, or of one of its groups."""
    return {key: Variable(key, v.dimensions, vars(v), v) for key, v in group.variables.items()}


def _maps_under(
    group: "Dataset", prefix: str, outer: Variables
) -> dict[str, tuple[Variable, Variables]]:
    own = variables_of(group)
    seen: Variables = {**outer, **own}
    maps: dict[str, tuple[Variable, Variables]] = {
        prefix + key: (own[key], seen) for key in map_names(own)
    }
    for title, inner in group.groups.items():
        maps |= _maps_under(inner, f"{prefix}{title}/", seen)
    return maps


def map_names(variables: Variables) -> list[str]:
    """The variables that are maps, and not the bounds or the coordinates of another."""
    roles = ("bounds", "climatology", "coordinates")
    helpers = {word for v in variables.values() for role in roles for word in v.text(role).split()}
    return [
        key
        for key, v in variables.items()
        if len(v.dimensions) > 1
        and np.dtype(v.data.dtype).kind in "biuf"
        and not (key in helpers or key.endswith(("_bnds", "_bounds")))
    ]


def valid_limits(variable: Variable) -> dict[str, float]:
    """`valid_min` and `valid_max` of a NetCDF variable, in the units in which it is stored.

    Without a `_FillValue`, unwritten cells hold the library's own, which bytes do not have.
    """
    from netCDF4 import default_fillvals

    kind = np.dtype(variable.data.dtype)
    both = variable.numbers("valid_range")
    low = (*both[:1], *variable.numbers("valid_min"), -np.inf)[0]
    high = (*both[1:], *variable.numbers("valid_max"), np.inf)[0]
    scale, offset = variable.scaling()
    stated = [v for key, v in variable.attributes.items() if key.startswith("valid_")]
    if kind.kind != "f" and any(np.asarray(v).dtype.kind == "f" for v in stated):
        # Limits in the type of the unpacked values are in their units, as NCEP writes them.
        low, high = np.sort((np.array([low, high]) - offset) / scale) + np.array([-0.5, 0.5])
    elif _is_unsigned(variable):
        low, high = (v + 256**kind.itemsize if -np.inf < v < 0 else v for v in (low, high))
    if "_FillValue" not in variable.attributes and kind.itemsize > 1 and not _is_unsigned(variable):
        fill = float(default_fillvals[kind.str[1:]])
        low = max(low, fill + 1) if kind.kind == "i" else low
        high = high if kind.kind == "i" else min(high, fill / 2 if kind.kind == "f" else fill - 1)
    low, high = (np.float32(v) if kind == "f4" and abs(v) < 1e38 else v for v in (low, high))
    return {"valid_min": float(low), "valid_max": float(high)}


def _is_unsigned(variable: Variable) -> bool:
    return variable.text("_Unsigned").lower() == "true" and variable.data.dtype.kind == "i"


def cf_bands(
    variable: Variable,
    others: Variables,
    general: Mapping[str, Any],
    name: str,
    layer: Layer,
    south_first: bool,
) -> Bands:
    """The maps of a `variable`, whose file has these `others` and `general` attributes.

    `south_first` tells how rows without coordinates run; in GDAL's NetCDF it is from the south.
    """
    shape = variable.data.shape
    axes = [_coordinate(others, dimension) for dimension in variable.dimensions]
    down, across = _horizontal(variable, axes)
    x, y = axes[across], axes[down]
    mapping = _grid_mapping(variable, others)
    metres = None if x is None or layer.extent is not None else _metres(x, name)
    crs = None
    if layer.crs is None:
        crs = _system(variable, mapping, Variable("", (), general, None), metres, name)
    if x is None or y is None:
        _require_no_places(others, name)
        corner = mapping.numbers("GeoTransform") if mapping and not south_first else []
        transform = Affine.from_gdal(*corner) if len(corner) == 6 else None
        rows = np.arange(shape[down])[:: -1 if south_first else 1]
        columns = np.arange(shape[across])
    else:
        could_be_degrees = metres is None and np.abs(y.values()).max() <= 90
        is_east = re.fullmatch(_DEGREES["X"], x.text("units"), re.IGNORECASE)
        if could_be_degrees and x.marks(_DEGREES["X"]) and not is_lonlat(crs):
            crs = LONLAT if crs is None or is_east else crs
        east = _axis(x, others, name, is_lonlat(stated_crs(layer.crs) or crs))
        north = _axis(y, others, name, False)
        transform = Affine(east.step, 0, east.edge, 0, north.step, north.edge)
        rows, columns = north.source, east.source
    rest = [i for i in range(len(shape)) if i not in (down, across)]
    long = [i for i in rest if shape[i] > 1]
    steps = axes[long[0]] if len(long) == 1 else None
    dates = _dates(steps, others) if steps else None
    titles = np.ravel(variable.attributes.get("long_name", [])).tolist()
    indices = list(np.ndindex(*(shape[i] for i in rest)))
    read = partial(_window, variable, name, set(), {down: rows, across: columns}, down > across)
    bands = [
        Band(
            partial(read, dict(zip(rest, index, strict=True))),
            titles[number] if len(titles) == len(indices) else None,
            dates[number] if dates else None,
            partial(_legend, variable),
        )
        for number, index in enumerate(indices)
    ]
    return Bands(bands, (len(rows), len(columns)), transform, crs, metres)


def _legend(variable: Variable) -> Legend:
    names = [word.replace("_", " ") for word in variable.text("flag_meanings").split()]
    codes = variable.numbers("flag_values").astype(int)
    codes = codes % 256**variable.data.dtype.itemsize if _is_unsigned(variable) else codes
    return Legend(dict(zip(codes.tolist(), names, strict=True)) if len(codes) == len(names) else {})


def _coordinate(variables: Variables, dimension: str) -> Variable | None:
    """The variable that gives the places along a dimension."""
    along = [v for v in variables.values() if v.dimensions == (dimension,)]
    patterns = [*_DEGREES.values(), *_PLANE.values()]
    own = [v for v in along if v.name == dimension]
    return next(iter(own or [v for v in along if any(map(v.marks, patterns))]), None)


def _horizontal(variable: Variable, axes: list[Variable | None]) -> tuple[int, int]:
    """Which dimensions run north and east: those that say so, or else the last two."""
    positions = {}
    for side in "YX":
        pattern = f"{_DEGREES[side]}|{_PLANE[side]}"
        for position, (dimension, axis) in enumerate(zip(variable.dimensions, axes, strict=True)):
            stated = axis is not None and (axis.text("axis") == side or axis.marks(pattern))
            if stated or re.fullmatch(pattern, dimension, re.IGNORECASE):
                positions.setdefault(side, position)
    spare = [i for i in range(len(axes)) if i not in positions.values()]
    across = positions["X"] if "X" in positions else spare.pop()
    return positions["Y"] if "Y" in positions else spare.pop(), across


def _require_no_places(variables: Variables, name: str) -> None:
    for other in variables.values():
        if len(other.dimensions) == 2 and other.marks(_DEGREES["X"]):
            raise InputError(
                f"{name}: {other.name!r} gives each cell its own longitude; expected a grid with "
                "one axis for x and one for y, so warp it to a GeoTIFF first"
            )


def _metres(axis: Variable, name: str) -> float | None:
    """The length of an axis' unit, such as "km" or "100 m"; None if it states no length."""
    units = axis.text("units").lower()
    if re.fullmatch(_NO_LENGTH, units):
        return None
    for pattern, metres in _LENGTHS.items():
        if match := re.fullmatch(rf"(\d+\.?\d*(?:e\d+)?)? ?(?:{pattern})", units):
            return _credible(float(match[1] or 1) * metres, axis.values())
    raise InputError(
        f"{name}: found the units {units!r} on the axis {axis.name!r}; expected degrees or a "
        "length such as m or km, or else give the layer its `extent`"
    )


def _credible(metres: float, lengths: Floats) -> float:
    """Lengths that would lie off the Earth in their stated unit are in metres already."""
    return metres if np.abs(lengths).max(initial=0) * metres < _FARTHEST else 1.0


def mapping_name(variable: Variable) -> str:
    """The name of the variable that holds the coordinate system; empty if none is named."""
    return variable.text("grid_mapping").split(":")[0]


def _grid_mapping(variable: Variable, others: Variables) -> Variable | None:
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref", "GeoTransform"}
    unnamed = (v for v in others.values() if v.name == "crs" or marks & v.attributes.keys())
    return others.get(mapping_name(variable)) or next(unnamed, None)


def _system(
    variable: Variable, mapping: Variable | None, file: Variable, metres: float | None, name: str
) -> str | None:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    holders = [each for each in (mapping, variable, file) if each is not None]
    for holder in holders:
        for text in filter(None, map(holder.text, _SYSTEMS)):
            with suppress(InputError):
                return stated_crs(text)
        if holder.text("grid_mapping_name"):
            # CF gives the false origin in the unit of the axes, and pyproj wants it in metres.
            unit = _credible(metres or 1, holder.numbers("false_easting", "false_northing"))
            origin = {
                key: unit * holder.numbers(key).sum() for key in ("false_easting", "false_northing")
            }
            with suppress(CRSError, KeyError):
                return stated_crs(CRS.from_cf({**holder.attributes, **origin}).to_wkt())
    if metres and (mapping is None and mapping_name(variable)):
        raise InputError(
            f"{name}: its coordinate system is in the variable {mapping_name(variable)!r}, which "
            "is missing; give the layer its `crs`"
        )
    if metres and (
        stated := next(filter(None, (h.text("grid_mapping_name") for h in holders)), "")
    ):
        raise InputError(f"{name}: cannot read its projection {stated!r}; give the layer its `crs`")
    return None


def bounds_name(axis: Variable) -> str:
    """The name of the variable that holds the limits of each step; empty if none is named."""
    return axis.text("bounds") or axis.text("climatology")


def _bounds(axis: Variable, others: Variables) -> np.ndarray | None:
    bounds = others.get(bounds_name(axis))
    return bounds.values() if bounds and bounds.data.shape == (axis.data.shape[0], 2) else None


def _axis(axis: Variable, others: Variables, name: str, is_longitude: bool) -> _Axis:
    stored = axis.values()
    if stored.dtype.kind != "f":
        raise InputError(f"{name}: the axis {axis.name!r} holds no numbers; expected x or y")
    centres = np.unwrap(stored, period=360) if is_longitude else stored
    order = np.argsort(centres)
    bounds = _bounds(axis, others)
    count = len(centres)
    gaps = np.diff(centres[order])
    if not (gaps > 0).all() or (count < 2 and bounds is None):
        raise InputError(f"{name}: the axis {axis.name!r} needs two or more distinct coordinates")
    if bounds is None:
        middles = centres[order][:-1] + gaps / 2
        edges = np.r_[middles[0] - gaps[0], middles, middles[-1] + gaps[-1]]
    else:
        bounds = (bounds + (centres - stored)[:, None])[order]
        edges = np.r_[bounds.min(axis=1), bounds.max()]
    span = edges[-1] - edges[0]
    noise = 2 * np.spacing(np.float32(np.abs(edges).max())) if axis.data.dtype == "f4" else 0
    uneven = np.abs(edges - np.linspace(edges[0], edges[-1], count + 1)).max()
    if uneven > max(_EVEN * span / count, noise):
        count = min(round(_FINER * span / np.diff(edges).min()), _MOST_SPLITS * count)
        order = order[
            np.searchsorted(edges, edges[0] + (np.arange(count) + 0.5) * span / count) - 1
        ]
    return _Axis(float(edges[0]), float(span / count), order)


def _dates(axis: Variable, others: Variables) -> list[dt.datetime] | None:
    """When each step begins: at its lower bound, if it has one. None if this is no time axis."""
    bounds = _bounds(axis, others)
    return as_dates(axis.values() if bounds is None else bounds.min(axis=1), axis)


def as_dates(times: np.ndarray, axis: Variable) -> list[dt.datetime] | None:
    """Dates of any calendar, or numbers in the units of `axis`, as dates; else None."""
    from netCDF4 import num2date

    if times.dtype.kind in "MO":
        dates = (times.astype("M8[s]") if times.dtype.kind == "M" else times).tolist()
        return None if isinstance(dates[0], str | None) else list(map(_ordinary, dates))
    unit, since, origin = " ".join(axis.text("units").upper().split()).partition(" SINCE ")
    if not since:
        return None
    unit = unit.lower()
    if unit.startswith("week"):
        unit = "days"
        times = 7 * times
    months = {"month": 1, "year": 12}.get(unit.removesuffix("s"))
    calendar = axis.text("calendar").lower() or "standard"
    try:
        if months is None:
            dates = num2date(times, f"{unit} since {origin}", calendar)
            return list(map(_ordinary, np.ravel(np.array(dates))))
        first = _ordinary(np.array(num2date([0], f"days since {origin}", calendar))[0])
        return [_months_after(first, months * time) for time in times]
    except (ValueError, OverflowError):
        return None


def _ordinary(date: dt.datetime) -> dt.datetime:
    """The same date in our calendar, where a model's 30 February is the month's last day."""
    day = min(date.day, monthrange(date.year, date.month)[1])
    return dt.datetime(date.year, date.month, day, date.hour, date.minute, date.second)


def _months_after(date: dt.datetime, months: float) -> dt.datetime:
    year, month = divmod(12 * date.year + date.month - 1 + int(months // 1), 12)
    days = monthrange(year, month + 1)[1]
    return date.replace(year, month + 1, min(date.day, days)) + dt.timedelta(months % 1 * days)


def _window(
    variable: Variable,
    name: str,
    warned: set[float],
    sources: dict[int, Indices],
    transposed: bool,
    fixed: dict[int, int],
    rows: range,
    columns: range,
) -> Floats:
    """No data is told by the stored numbers, since unpacking can bring neighbours together."""
    wanted = [source[part] for source, part in zip(sources.values(), (rows, columns), strict=True)]
    spans = {i: slice(w.min(), w.max() + 1) for i, w in zip(sources, wanted, strict=True)}
    try:
        stored = np.asarray(variable.data[tuple(v for _, v in sorted((fixed | spans).items()))])
    except (OSError, RuntimeError) as error:
        raise InputError(f"{name}: is damaged ({error})") from None
    codes = variable.numbers("_FillValue", "missing_value")
    with np.errstate(over="ignore"):
        gaps = np.isin(stored, codes.astype(stored.dtype) if stored.dtype.kind == "f" else codes)
    if _is_unsigned(variable):
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        gaps |= np.isin(stored, codes)
    gaps |= stored < np.float64(variable.attributes.get("valid_min", -np.inf))
    gaps |= stored > np.float64(variable.attributes.get("valid_max", np.inf))
    scale, offset = variable.scaling()
    values = as_floats(np.ma.array(stored, mask=gaps), codes.size > 0, name, warned)
    values = (values.T if transposed else values) * scale + offset
    return values[np.ix_(*(part - part.min() for part in wanted))]


_NO_DATA = ("_FillValue", "missing_value", "nodata", "nodatavals")
_PACKING = ("scale_factor", "add_offset", "scales", "offsets", "_Unsigned")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_GDAL_PART = re.compile(r'^netcdf:"?(.+?)"?:[^:]+$', re.IGNORECASE)
_POINTERS = ("grid_mapping", "bounds", "climatology", "coordinates")


def array_bands(source: Held, layer: Layer, stack: ExitStack) -> Bands:
    """The maps in an array, in a DataArray, or in a variable of a Dataset."""
    data, name = source.data, source.name
    is_dataset = hasattr(data, "data_vars")
    if not is_dataset:
        layer.refuse(source, "a single array", "variable")
        if data.ndim < 2 or data.dtype.kind not in "biuf":
            found = f"{data.dtype} of shape {data.shape}"
            raise InputError(f"{name}: found {found}; expected a map of numbers")
    if isinstance(data, np.ndarray):
        cells = data.astype(float).filled(np.nan) if np.ma.is_masked(data) else data  # type: ignore
        plain = Variable("", tuple(map(str, range(data.ndim))), {}, cells)
        return cf_bands(plain, {}, {}, name, layer, south_first=False)
    others = {
        str(key): _variable(data[key]) for key in (data.variables if is_dataset else data.coords)
    }
    array = data
    if is_dataset:
        maps = [key for key in map_names(others) if key not in data.coords]
        array = data[chosen_variable(maps, layer.variable, name)]
    variable = _described(array, name)
    general = data.attrs if is_dataset else {}
    sources = [str(each.encoding.get("source", "")) for each in (array, *array.coords.values())]
    paths = (Path(_GDAL_PART.sub(r"\1", each)) for each in sources)
    file = next((path for path in paths if path.is_file()), None)
    if file is not None and is_netcdf(file, first_bytes(file, name)):
        # A DataArray leaves behind its file's coordinate system and the bounds of its times.
        original = open_netcdf(file, name, stack)
        general = {**vars(original), **general}
        others = others | _left_behind(variable, others, variables_of(original))
    is_stored = "dtype" in array.encoding and "rasterio_dtype" not in array.encoding
    return cf_bands(variable, others, general, name, layer, south_first=is_stored)


def _variable(array: "DataArray") -> Variable:
    pointers = {key: array.encoding[key] for key in _POINTERS if array.encoding.get(key)}
    attributes = {**pointers, **array.attrs}
    return Variable(str(array.name), tuple(map(str, array.dims)), attributes, array.variable)


def _left_behind(
    variable: Variable, own: dict[str, Variable], stored: dict[str, Variable]
) -> dict[str, Variable]:
    """The file's coordinate system, and its bounds for those steps that the array still has."""
    title = mapping_name(variable) or "crs"
    systems = [each for each in own.values() if each.name == title or each.text("crs_wkt")]
    found = {}
    if title in stored and (not systems or _is_misread(systems[0], stored[title])):
        found[title] = stored[title]
    for key in own.keys() & stored.keys() & set(variable.dimensions):
        axis = stored[key]
        if (bounds := stored.get(bounds_name(axis))) is None or bounds.name in own:
            continue
        steps, limits, kept = axis.values().tolist(), bounds.values(), own[key].values().tolist()
        if (dates := as_dates(own[key].values(), own[key])) is not None:
            steps, kept = as_dates(axis.values(), axis) or [], dates
            limits = np.reshape(np.array(as_dates(limits.ravel(), axis) or []), (-1, 2))
        rows = {step: row for row, step in enumerate(steps)}
        if rows.keys() >= set(kept):
            data = limits[[rows[step] for step in kept]]
            found[bounds.name] = bounds._replace(attributes={}, data=data)
            found[key] = own[key]._replace(
                attributes={**own[key].attributes, "bounds": bounds.name}
            )
    return found


def _is_misread(own: Variable, stored: Variable) -> bool:
    """GDAL turns a file's parameters into WKT as if their false origin were always in metres."""
    keys = "false_easting", "false_northing"
    is_same = own.text("grid_mapping_name") == stored.text("grid_mapping_name")
    is_same = is_same and np.array_equal(own.numbers(*keys), stored.numbers(*keys))
    return is_same and not stored.text("crs_wkt") and bool(stored.numbers(*keys).any())


def _described(array: "DataArray", name: str) -> Variable:
    """The values, with those attributes alone that still describe them."""
    given = _variable(array)._replace(data=array.to_numpy())
    encoding = array.encoding
    is_decoded = any(key in encoding for key in (*_NO_DATA, *_PACKING))
    stored_type = encoding.get("rasterio_dtype", encoding.get("dtype"))
    if stored_type is None or not (is_decoded or given.data.dtype == stored_type):
        return _computed(given, array, name)
    attributes = {key: v for key, v in given.attributes.items() if key not in _LIMITS}
    codes = given.numbers(*_NO_DATA).tolist() + [np.nan] * any(k in encoding for k in _NO_DATA)
    attributes["_FillValue"] = codes
    if "rasterio_dtype" not in encoding:  # GDAL has applied the limits that it knows
        attributes |= _limits(given, encoding)
    return _scaled_by_band(given._replace(attributes=attributes), array)


def _limits(given: Variable, encoding: dict[Any, Any]) -> dict[str, float]:
    """The file's valid range in the units of the values, unless those were changed in place."""
    stored = Variable("", (), {**encoding, **given.attributes}, np.empty(0, encoding["dtype"]))
    limits = np.array(list(valid_limits(stored).values()))
    scale, offset = Variable("", (), encoding, None).scaling()
    slack = 0 if stored.data.dtype.kind == "f" else np.array([-0.5, 0.5])
    low, high = np.sort((limits + slack) * scale + offset)
    distinct = np.unique(given.data[np.isfinite(given.data)])
    is_stale = len(distinct) > 10 and ((distinct < low) | (distinct > high)).mean() > 0.5
    return {} if is_stale else {"valid_min": low, "valid_max": high}


def _scaled_by_band(variable: Variable, array: "DataArray") -> Variable:
    """rioxarray lists the scales and offsets of bands that differ in them, and applies none."""
    if "band" not in array.coords or not {"scales", "offsets"} & variable.attributes.keys():
        return variable
    shape = [-1 if dimension == "band" else 1 for dimension in variable.dimensions]
    band = np.reshape(array["band"].to_numpy() - 1, shape)
    common = variable.scaling()
    scale, offset = (
        variable.numbers(key)[band] if key in variable.attributes else common[k]
        for k, key in enumerate(("scales", "offsets"))
    )
    gaps = np.isin(variable.data, variable.numbers("_FillValue"))
    attributes = {k: v for k, v in variable.attributes.items() if k not in (*_PACKING, *_NO_DATA)}
    data = np.where(gaps, np.nan, variable.data * scale + offset)
    return variable._replace(attributes=attributes | {"_FillValue": np.nan}, data=data)


def _computed(given: Variable, array: "DataArray", name: str) -> Variable:
    """Values that were computed or typed mean what they show, but for codes of no data."""
    codes = given.numbers(*_NO_DATA)
    known = given.data[np.isfinite(given.data) & ~np.isin(given.data, codes)]
    is_mask = bool(np.isin(known, (0, 1)).all())
    is_whole = not is_mask and bool((known % 1 == 0).all())
    stale = {*_NO_DATA, *_LIMITS, *_PACKING, *(() if is_whole else ["flag_values"])}
    is_packed = given.scaling() != (1, 0) or "scales" in given.attributes
    if is_whole and is_packed:
        if any("source" in c.encoding or "GeoTransform" in c.attrs for c in array.coords.values()):
            raise InputError(
                f"{name}: was computed from packed values, so its scale_factor may or may not "
                "still hold; open the file with mask_and_scale=True, or call drop_attrs(deep=False)"
            )
        stale -= set(_PACKING) if given.data.dtype.kind != "f" else set()
    attributes = {key: v for key, v in given.attributes.items() if key not in stale}
    attributes["_FillValue"] = [code for code in codes if is_whole or code not in (0, 1)]
    return given._replace(attributes=attributes)
