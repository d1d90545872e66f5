"""A file gives one map by its path or through xarray, and computed arrays mean what they show."""

import netCDF4
import numpy as np
import pytest
from fieldplan.models import Calendar, Layer, read_landscape, read_sites
from fieldplan.solvers import InputError
from pyproj import CRS, Transformer

xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.FieldplanWarning")

X = 500_500 + 1000.0 * np.arange(5)
Y = 5_000_500 + 1000.0 * np.arange(4)  # from the south
STORED = 100 * np.arange(60, dtype="i2").reshape(3, 4, 5)
STORED[:, 0, :2] = 9000, -32767  # beyond the valid range, and never written
RIGHT = np.where(abs(STORED) < 9000, 280 + 0.001 * STORED, np.nan)[:, ::-1]
UTM = {key: value for key, value in CRS(32631).to_cf().items() if key != "crs_wkt"}


@pytest.fixture
def make(tmp_path):
    def written(units="kilometre", metres=1000, origin=500, names="yx", **attributes):
        with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
            for name, places in zip(
                ("time", *names), ([10, 40, 70], Y / metres, X / metres), strict=True
            ):
                file.createDimension(name, len(places))
                file.createVariable(name, "f8", (name,))[:] = places
                file[name].units = units
            file["time"].setncatts({"units": "days since 2024-01-01", "bounds": "months"})
            file.createDimension("ends", 2)
            file.createVariable("months", "f8", ("time", "ends"))[:] = [[0, 31], [31, 60], [60, 91]]
            file.createVariable("utm", "i4").setncatts(UTM | {"false_easting": origin})
            file.createVariable("v", "i2", ("time", *names))[:] = STORED
            file["v"].setncatts(
                {"scale_factor": 0.001, "add_offset": 280, "grid_mapping": "utm"}
                | (attributes or {"valid_max": np.int16(8000)})
            )
        return tmp_path / "a.nc"

    return written


def read(source, **options):
    return read_landscape({"a": Layer(source, **options)}, calendar=Calendar("2024-01-01"))


def require_right(land, maps=RIGHT, times=(0, 31, 60)):
    corner = Transformer.from_crs(land.crs, 32631).transform(land.grid.west, land.grid.south)
    assert (*corner, land.grid.dx) == pytest.approx((500_000, 5_000_000, 1000), abs=0.01)
    assert land.layers["a"].times.tolist() == list(times)
    np.testing.assert_allclose(land.layers["a"].maps, maps, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"origin": 500_000},
        {"units": "100 m", "metres": 100, "origin": 5000},
        {"units": "US_survey_foot", "metres": 1200 / 3937, "origin": 500_000 * 3937 / 1200},
        {"units": "meter", "metres": 1, "origin": 500_000, "names": ("lat", "lon")},
        {"valid_range": np.float32([270, 288])},
    ],
    ids=str,
)
def test_units_origins_and_limits_of_a_file(make, options):
    require_right(read(make(**options)))


def test_kilometres_in_a_system_that_the_user_gives(make):
    path = make()
    require_right(read(path, crs=32631))
    with netCDF4.Dataset(path, "a") as file:
        file["utm"].grid_mapping_name = "no_such_projection"
    with pytest.raises(InputError, match=r"cannot read its projection.*give the layer its `crs`"):
        read(path)
    plain = xr.DataArray(
        RIGHT[0], {"y": Y[::-1] / 1000, "x": ("x", X / 1000, {"units": "km"})}, ["y", "x"]
    )
    assert read_landscape({"a": plain}, crs=32631).grid.bounds == (500e3, 5000e3, 505e3, 5004e3)
    with pytest.raises(InputError, match="found the units 'furlong'"):
        read(make("furlong"))


@pytest.mark.parametrize("part", [lambda data: data, lambda data: data["v"]], ids=["all", "one"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"decode_coords": "all"},
        {"decode_cf": False},
        {"mask_and_scale": False},
        {"decode_times": False},
    ],
    ids=str,
)
def test_however_xarray_opens_it(make, options, part):
    require_right(read(part(xr.load_dataset(make(), **options))))


def test_a_part_keeps_its_place_and_its_times(make):
    data = xr.load_dataset(make())["v"]
    require_right(read(data[1:, ::-1].transpose("x", "time", "y")), RIGHT[1:], (31, 60))
    metres = data.assign_coords(x=data.x * 1000, y=data.y * 1000)
    assert read(metres).grid == read(data).grid


def test_what_rioxarray_drops_or_misreads_comes_from_the_file(make):
    path = make()
    data = xr.load_dataset(path, decode_coords="all")["v"].where(lambda v: abs(v - 284) <= 4)
    data["utm"].attrs["crs_wkt"] = CRS.from_cf(data["utm"].attrs).to_wkt()  # 500 m for 500 km
    for axis in data.coords.values():
        axis.encoding = {}
    data.encoding = {
        "source": f"netcdf:{path}:v",
        "rasterio_dtype": "float64",
        "grid_mapping": "utm",
    }
    require_right(read(data))


def test_limits_do_not_outlive_arithmetic(make):
    data = xr.load_dataset(make(valid_range=np.int16([0, 8000])))["v"][:, 1:]
    with xr.set_options(keep_attrs=True):
        celsius = data - 273.15
    data -= 273.15
    for each in data, celsius:
        np.testing.assert_allclose(read(each).layers["a"].maps, RIGHT[:, :-1] - 273.15, rtol=1e-5)


def test_a_lost_system_is_asked_for(make):
    path = make()
    data = xr.load_dataset(path)["v"][0]
    path.unlink()
    with pytest.raises(InputError, match="variable 'utm', which is missing"):
        read(data)
    assert read(data, crs=32631).grid.dx == 1000


def test_rows_without_coordinates_run_the_same_way(tmp_path):
    xr.Dataset({"v": (("y", "x"), RIGHT[0])}).to_netcdf(tmp_path / "a.nc")
    maps = [
        read(each).layer("a") for each in (tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc"))
    ]
    np.testing.assert_array_equal(*maps)
    typed = xr.DataArray(RIGHT[:1], {"band": [1]}, ("band", "y", "x"))
    np.testing.assert_array_equal(read(typed).layer("a"), RIGHT[0])


def test_neighbours_of_the_fill_value_and_the_last_byte_are_data(tmp_path):
    packed = np.int16([[-32767, -32766], [0, 32767]])
    attributes = {"_FillValue": packed[0, 0], "scale_factor": 1e-5, "add_offset": 286.0}
    variables = {
        "t": (("y", "x"), packed, attributes),
        "b": (("y", "x"), np.uint8([[0, 1], [2, 255]])),
    }
    xr.Dataset(variables, {"y": [1.5, 0.5], "x": [0.5, 1.5]}).to_netcdf(tmp_path / "a.nc")
    assert read(tmp_path / "a.nc", variable="t").inside.tolist() == [[False, True], [True, True]]
    assert read(tmp_path / "a.nc", variable="b").inside.all()


def test_a_frames_row_labels_give_way_to_its_column_of_sites():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"site": list("AB"), "x": [1, 2], "y": [1, 2]}, index=list("wx"))
    assert read_sites(frame).ids == ("A", "B")


def geotiff(cells, **attributes):
    """An array as rioxarray opens it."""
    system = ((), 0, {"crs_wkt": CRS(32631).to_wkt(), "GeoTransform": "5e5 1e3 0 5004000 0 -1e3"})
    array = xr.DataArray(
        cells, {"y": Y[::-1], "x": X, "spatial_ref": system}, ("y", "x"), attrs=attributes
    )
    array.encoding = {"rasterio_dtype": str(cells.dtype), "grid_mapping": "spatial_ref"}
    return array


@pytest.mark.parametrize("fill", [0, 255])
def test_a_mask_of_classes_keeps_every_cell(fill):
    cells = np.uint8(1 + np.arange(20).reshape(4, 5) % 3)
    cover = geotiff(cells, _FillValue=np.uint8(fill), flag_values=[1, 2, 3], flag_meanings="a b c")
    assert read(cover).legend("a").names == {1: "a", 2: "b", 3: "c"}
    for kind in bool, "uint8", float:
        land = read((cover == 2).astype(kind).assign_attrs(cover.attrs))
        assert (land.layer("a") == (cells == 2)).all() and not land.legend("a").names


def test_a_scale_is_applied_once_and_to_stored_values_alone():
    cells = np.int16(300 * np.arange(20).reshape(4, 5))
    index = geotiff(cells, scale_factor=1e-4)
    np.testing.assert_allclose(read(index).layer("a"), 1e-4 * cells)
    for computed in (index - index.mean()) / index.std(), 1e-4 * index, index > 3000:
        land = read(computed.assign_attrs(index.attrs))
        assert land.crs == "EPSG:32631" and (land.layer("a") == computed.to_numpy()).all()
    steps = (index // 1000).assign_attrs(index.attrs)
    with pytest.raises(InputError, match="may or may not still hold"):
        read(steps)
    assert (read(steps.drop_attrs(deep=False)).layer("a") == cells // 1000).all()
