"""An xarray or numpy array as the variables of a NetCDF file.

xarray keeps a file's attributes through arithmetic, but drops the array's `encoding`. That tells
values as they were stored, which the attributes describe, from values that were computed.
"""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.runtime.errors import InputError
from .bands import Bands, chosen_variable
from .drivers import first_bytes
from .layers import Layer
from .memory import Held
from .netcdf import (
    Variable,
    as_dates,
    bounds_name,
    cf_bands,
    is_netcdf,
    map_names,
    mapping_name,
    open_netcdf,
    valid_limits,
    variables_of,
)

if TYPE_CHECKING:
    from xarray import DataArray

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
