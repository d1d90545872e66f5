"""Rasters and arrays as other programs make them: NetCDF, overviews, containers and masks."""

import shutil
import zipfile

import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from fieldplan.models import (
    Calendar,
    Grid,
    Landscape,
    Layer,
    LayerSeries,
    read_landscape,
    write_raster,
)
from fieldplan.solvers import FieldplanWarning, InputError
from pyogrio.raw import write
from pyproj import CRS, Transformer
from scipy.ndimage import binary_erosion

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.FieldplanWarning")

GRID = Grid(6, 8, 10, 10, 350_000, 6_780_000)
VALUES = np.arange(48.0).reshape(6, 8) + 0.5
LON = ("lon", 2 + 0.01 * np.arange(12), {"units": "degrees_east"})
LAT = ("lat", 48 + 0.01 * np.arange(10), {"units": "degrees_north"})


@pytest.fixture
def netcdf(tmp_path):
    def make(axes, values, kind="f4", fill=None, bounds=None, mapping=None, **attributes):
        with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
            for name, places, marks in axes:
                file.createDimension(name, len(places))
                axis = file.createVariable(name, np.asarray(places).dtype, (name,))
                axis[:] = places
                axis.setncatts(marks)
            if bounds is not None:
                file.createDimension("two", 2)
                file.createVariable("limits", "f8", (axes[0][0], "two"))[:] = bounds
                file[axes[0][0]].bounds = "limits"
            if mapping:
                file.createVariable("system", "i4").setncatts(mapping)
                attributes["grid_mapping"] = "system"
            variable = file.createVariable("v", kind, [a[0] for a in axes], fill_value=fill)
            variable[:] = values
            variable.setncatts(attributes)
        return {"a": Layer(tmp_path / "a.nc", kind="quantity")}

    return make


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("units", ["degrees_{0}", "degree_{0}", "degree_{1}", "degrees{1}"])
def test_each_cell_of_a_netcdf_file_lies_at_its_coordinates(netcdf, units, step, turned):
    east = ("p", LON[1].astype("f4"), {"units": units.format("east", "E")})
    north = ("q", LAT[1][::step].astype("f4"), {"units": units.format("north", "N")})
    values = east[1] + 3 * (north[1][:, None] - 48)
    land = read_landscape(
        netcdf([east, north], values.T) if turned else netcdf([north, east], values)
    )
    lon, lat = Transformer.from_crs(land.crs, 4326, always_xy=True).transform(*land.grid.centres())
    error = np.abs(land.layers["a"] - lon - 3 * (lat - 48))[binary_erosion(land.inside)]
    assert error.max() < 0.02  # half a cell each way


def test_uneven_axes_keep_each_value_at_its_place(netcdf):
    x = np.array([5.0, 15, 25, 55, 95])  # so the edges are 0, 10, 20, 40, 75 and 115
    layers = netcdf([("y", np.array([5.0, 15]), {}), ("x", x, {})], [x, x])
    row = read_landscape(layers, cell_size=5).layers["a"][0]
    assert row.tolist() == np.repeat(x, [2, 2, 4, 7, 8]).tolist()


def test_projected_axes_in_kilometres(netcdf):
    axes = [("y", GRID.y / 1000, {"units": "km"}), ("x", GRID.x / 1000, {"units": "km"})]
    land = read_landscape(netcdf(axes, VALUES, mapping=CRS(2154).to_cf()))
    assert land.crs == "EPSG:2154" and np.allclose(land.grid.bounds, GRID.bounds, 0, 1e-6)
    assert (land.layers["a"] == VALUES).all()


@pytest.mark.parametrize(
    ("kind", "missing", "packing"),
    [("f4", np.float32(-1), {}), ("f4", 1e20, {}), ("i2", np.int16(-1), {"scale_factor": 0.5})],
)
def test_a_missing_value_beside_a_fill_value(netcdf, kind, missing, packing):
    axes = [("y", np.array([15.0, 5]), {}), ("x", np.array([5.0, 15]), {})]
    stored = [[-99, missing], [4, 6]]
    layers = netcdf(axes, stored, kind, -99, missing_value=missing, **packing)
    expected = np.array([[np.nan, np.nan], [4, 6]]) * packing.get("scale_factor", 1)
    np.testing.assert_array_equal(read_landscape(layers).layers["a"], expected)


@pytest.mark.parametrize(
    ("marks", "times", "bounds"),
    [
        ({"units": "days since 2024-01-01"}, [15.5, 45.5], [[0, 31], [31, 60]]),
        ({"units": "Hours since 2024-1-1T00:00:00Z"}, [0, 744], None),
        ({"units": "d since 2024-01-01 00:00:00 UTC", "calendar": "Gregorian"}, [0, 31], None),
        ({"units": "weeks since 2024-01-01"}, [0, 31 / 7], None),
        ({"units": "months since 2023-01-01"}, [12, 13], None),
        ({"units": "days since 2020-01-01", "calendar": "noleap"}, [1460, 1491], None),
        ({"units": "days since 2023-01-01", "calendar": "360_day"}, [360, 390], None),
        ({"units": "days since 1-1-1", "calendar": "proleptic_gregorian"}, [738885, 738916], None),
    ],
)
def test_time_axes(netcdf, marks, times, bounds):
    values = np.array([1.5, 2.5])[:, None, None, None] * np.ones((1, 10, 12))
    axes = [("time", np.array(times, float), marks), ("depth", np.zeros(1), {}), LAT, LON]
    land = read_landscape(netcdf(axes, values, bounds=bounds), calendar=Calendar("2024-01-01"))
    assert land.layers["a"].times.tolist() == [0, 31]
    assert np.nanmean(land.layer("a", 40)) == pytest.approx(2.5)


def test_a_system_given_by_its_parameters_and_cells_by_their_bounds(netcdf):
    mapping = {key: value for key, value in CRS(32631).to_cf().items() if key != "crs_wkt"}
    axes = [("y", np.array([5_000_004.0]), {}), ("x", GRID.x, {})]
    land = read_landscape(netcdf(axes, VALUES[:1], bounds=[[5e6, 5_000_010]], mapping=mapping))
    assert land.grid == Grid(1, 8, 10, 10, 350_000, 5e6)
    assert CRS(land.crs).to_cf()["longitude_of_central_meridian"] == 3
    with pytest.raises(InputError, match="'y' needs two or more distinct coordinates"):
        read_landscape(netcdf(axes, VALUES[:1]))


def test_a_curved_grid_is_refused(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("j", 2)
        file.createDimension("i", 2)
        for name in ("lon", "lat", "v"):
            file.createVariable(name, "f4", ("j", "i"))[:] = 1
        file["v"].coordinates = "lon lat"
    with pytest.raises(InputError, match="gives each cell its own longitude"):
        read_landscape({"a": tmp_path / "a.nc"})


def test_netcdf_as_gdal_writes_it(tmp_path):
    write_raster(tmp_path / "a.tif", VALUES, GRID, crs="EPSG:2154")
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.nc", driver="netCDF")
    land = read_landscape({"a": tmp_path / "a.nc"})
    assert (land.grid, land.crs) == (GRID, "EPSG:2154") and (land.layers["a"] == VALUES).all()


def test_smoothed_overviews_do_not_turn_classes_into_a_quantity(tmp_path):
    codes = np.random.default_rng(0).choice([10.0, 50, 90], (140, 140)).repeat(15, 0).repeat(15, 1)
    write_raster(tmp_path / "a.tif", codes, Grid(2100, 2100))
    with rasterio.open(tmp_path / "a.tif", "r+") as file:
        file.build_overviews([2], rasterio.enums.Resampling.cubic)
    land = read_landscape({"a": tmp_path / "a.tif"}, cell_size=100, kinds={"a": "class"})
    assert set(land.layers["a"].ravel()) == {10, 50, 90}


def test_a_geopackage_with_a_raster_and_shapes(tmp_path):
    path = tmp_path / "both.gpkg"
    place = {"transform": rasterio.Affine(10, 0, 350_000, 0, -10, 6_780_060), "crs": "EPSG:2154"}
    with rasterio.open(
        path, "w", "GPKG", 8, 6, 1, dtype="float32", RASTER_TABLE="dem", **place
    ) as f:
        f.write(VALUES, 1)
    park = shapely.to_wkb([shapely.box(350_000, 6_780_000, 350_040, 6_780_060)])
    write(path, park, [], [], layer="park", crs="EPSG:2154", geometry_type="Polygon", append=True)
    with pytest.warns(FieldplanWarning, match=r"a raster \(dem\) and shapes \(park\)"):
        assert (read_landscape({"a": path}).layers["a"] == VALUES).all()
    land = read_landscape({"a": Layer(path, layer="dem"), "b": Layer(path, layer="park")})
    assert (land.layers["a"] == VALUES).all() and land.layers["b"][0].tolist() == [1] * 4 + [0] * 4
    assert read_landscape({"a": Layer(path, layer="dem")}, boundary=path).grid.shape == (6, 4)


def test_rasters_in_a_zipped_folder_and_under_odd_names(tmp_path):
    folder = tmp_path / "maps! #2"
    folder.mkdir()
    write_raster(tmp_path / "a.tif", VALUES, GRID)
    shutil.copy(tmp_path / "a.tif", folder / "wow!.tif")
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.tif", "maps/a.tif")
    for path in (folder / "a.zip", folder / "wow!.tif"):
        assert (read_landscape({"a": path}).layers["a"] == VALUES).all()
    with zipfile.ZipFile(folder / "a.zip", "a") as archive:
        archive.write(tmp_path / "a.tif", "maps/b.tif")
    with pytest.raises(InputError, match="found the rasters a, b; name one"):
        read_landscape({"a": folder / "a.zip"})
    assert read_landscape({"a": Layer(folder / "a.zip", layer="b")}).grid == GRID


def test_masked_cells_have_no_data(tmp_path):
    masked = np.ma.masked_less(VALUES.astype(int), 3)
    write_raster(tmp_path / "a.tif", masked, GRID)
    for land in (
        Landscape(GRID, {"a": masked}),
        Landscape(GRID, {"a": LayerSeries([0, 1], [masked, masked])}),
        Landscape(GRID, boundary=masked >= 0),
        read_landscape({"a": tmp_path / "a.tif"}),
    ):
        assert (land.inside == ~masked.mask).all()


def test_an_array_with_coordinates_is_turned_north_up():
    xarray = pytest.importorskip("xarray")
    array = xarray.DataArray(VALUES, {"y": GRID.y, "x": GRID.x})
    for given in (array, array.sortby("y"), array.sortby("y").transpose("x", "y")):
        assert (Landscape(GRID, {"a": given}).layers["a"] == VALUES).all()


def test_an_ascii_grid_has_no_cells_made_up(tmp_path):
    def read(cells, code="nodata_value NA\n"):
        head = f"\nNCOLS 2\nNROWS 2\nxllcorner 0\nyllcorner 0\ncellsize 5\n{code}"
        (tmp_path / "a.asc").write_text(head + cells, "utf-8")
        return read_landscape({"a": tmp_path / "a.asc"}).layer("a")

    for options in (), ("",), ("NODATA_value -1\n",):
        np.testing.assert_array_equal(read("NA 0\n−2,5 4", *options), [[np.nan, 0], [-2.5, 4]])
    with pytest.raises(InputError, match="found 3 cells; expected 2 by 2"):
        read("1 2\n3\n")
    with pytest.raises(InputError, match="line 9: found 'l3'"):
        read("1 2\nl3 4\n")
