import json
import warnings

import numpy as np
import pytest
import rasterio
import shapely
from fieldplan.models import Calendar, Layer, read_area, read_landscape, read_sites, write_raster
from fieldplan.models.io.rasters import resampling
from fieldplan.solvers.grid import Grid
from fieldplan.solvers.runtime.errors import FieldplanWarning, InputError
from pyogrio.raw import write
from pyproj import Geod, Transformer
from rasterio.transform import Affine
from scipy.io import netcdf_file
from scipy.ndimage import binary_erosion

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.runtime.errors.FieldplanWarning")

L93 = "EPSG:2154"
WEST, NORTH = 350_000, 6_790_000
VALUES = np.random.default_rng(0).random((6, 8))


def north_up(size=10, west=WEST, north=NORTH):
    return Affine(size, 0, west, 0, -size, north)


def box(west, south, east, north):
    """In metres from the north-west corner of the usual raster."""
    return shapely.box(WEST + west, NORTH + south, WEST + east, NORTH + north)


@pytest.fixture
def raster(tmp_path):
    def make(values=VALUES, transform=None, crs=L93, name=None, driver="GTiff", **options):
        path = tmp_path / (name or f"r{len(list(tmp_path.iterdir()))}.tif")
        maps = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
        shape = dict(zip(("count", "height", "width"), maps.shape, strict=True))
        options |= {"crs": crs, "transform": transform or north_up(), "dtype": maps.dtype}
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(path, "w", driver=driver, **shape, **options) as file,
        ):
            file.write(maps)
        return path

    return make


@pytest.fixture
def vector(tmp_path):
    def make(shapes, name="v.gpkg", crs=L93, layer=None, **fields):
        columns = [np.array(column) for column in fields.values()]
        columns = [c.astype(object) if c.dtype.kind == "U" else c for c in columns]
        options = {"crs": crs, "layer": layer, "geometry_type": shapes[0].geom_type}
        options["driver"] = "LIBKML" if name.endswith(".kml") else None
        with warnings.catch_warnings(action="ignore"):
            write(tmp_path / name, shapely.to_wkb(shapes), columns, list(fields), **options)
        return tmp_path / name

    return make


def projected(shape, source, target):
    move = Transformer.from_crs(source, target, always_xy=True).transform
    return shapely.transform(shape, move, interleaved=False)


@pytest.mark.parametrize("crs", [L93, None])
def test_layers_on_one_grid_come_through_bit_for_bit(raster, crs):
    transform = Affine(0.3, 0, WEST + 0.1, 0, -0.7, NORTH + 0.1)
    codes = (VALUES * 4).astype("uint8")
    land = read_landscape({"a": raster(VALUES, transform, crs), "b": raster(codes, transform, crs)})
    assert (land.layers["a"] == VALUES).all() and (land.layers["b"] == codes).all()
    assert (land.grid.dx, land.grid.dy, land.grid.west) == (0.3, 0.7, WEST + 0.1)
    assert (land.crs, land.notes, land.boundary) == (crs, (), None)


@pytest.mark.parametrize(
    ("name", "driver"), [("a.asc", "AAIGrid"), ("a.grd", "RRASTER"), ("a.gpkg", "GPKG")]
)
def test_other_formats(raster, name, driver):
    values = VALUES.astype("float32") if driver == "GPKG" else VALUES
    land = read_landscape({"a": raster(values, name=name, driver=driver)})
    np.testing.assert_allclose(land.layers["a"], values, rtol=1e-14)
    assert land.grid == Grid(6, 8, 10, 10, WEST, NORTH - 60) and land.crs == L93


def test_an_ascii_grid_saved_by_an_editor(raster):
    path = raster(name="a.asc", driver="AAIGrid")
    path.write_text(path.read_text(), encoding="utf-16")
    land = read_landscape({"a": path})
    assert land.crs == L93 and np.allclose(land.layers["a"], VALUES, 1e-14, 0)


def test_written_rasters_read_back(tmp_path):
    grid, values = Grid(6, 8, 10, 20, WEST, NORTH), np.where(VALUES < 0.2, np.nan, VALUES)
    write_raster(tmp_path / "a.tif", values, grid, crs=L93)
    land = read_landscape({"a": tmp_path / "a.tif"})
    np.testing.assert_array_equal(land.layers["a"], values)
    assert (land.grid, land.crs) == (grid, L93)
    with pytest.raises(InputError, match=r"shape \(8, 6\); expected \(6, 8\)"):
        write_raster(tmp_path / "a.tif", values.T, grid)


@pytest.mark.parametrize(
    ("stored", "transform"),
    [
        (VALUES[::-1], Affine(10, 0, WEST, 0, 10, NORTH - 60)),
        (VALUES[:, ::-1], Affine(-10, 0, WEST + 80, 0, -10, NORTH)),
        (VALUES.T, Affine(0, 10, WEST, -10, 0, NORTH)),
    ],
    ids=["south up", "mirrored", "turned"],
)
def test_north_ends_up_at_the_top(raster, stored, transform):
    land = read_landscape({"a": raster(stored, transform)})
    np.testing.assert_allclose(land.layers["a"], VALUES, rtol=1e-12)
    assert land.grid == Grid(6, 8, 10, 10, WEST, NORTH - 60)


def test_a_rotated_raster_keeps_its_area_and_its_values_their_places(raster):
    transform = north_up() @ Affine.rotation(30)
    x, _ = transform @ np.meshgrid(np.arange(60) + 0.5, np.arange(40) + 0.5)
    land = read_landscape({"x": raster(x, transform)})
    assert land.inside.sum() == pytest.approx(60 * 40, rel=0.01)
    assert np.nanmax(np.abs(land.layers["x"] - land.grid.x)) < 5


def test_scale_offset_and_no_data(raster):
    path = raster(np.array([[1, 2], [-1, 4]], "int16"), nodata=-1)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [0.5], [10]
    land = read_landscape({"a": path})
    np.testing.assert_array_equal(land.layers["a"], [[10.5, 11], [np.nan, 12]])
    assert land.notes == ("Where a layer has no data is outside the study: 1 of 4 cells.",)
    assert read_landscape({"a": Layer(path, fill=0)}).layers["a"][1, 0] == 0


@pytest.mark.parametrize("tile", [1500, 3])
def test_quantities_are_averaged_by_exact_area(raster, monkeypatch, tile):
    monkeypatch.setattr(resampling, "_TILE", tile)
    values = np.random.default_rng(1).random((9, 12))
    land = read_landscape({"a": raster(values)}, cell_size=15)
    expected = values.repeat(2, 0).repeat(2, 1).reshape(6, 3, 8, 3).mean(axis=(1, 3))
    np.testing.assert_allclose(land.layers["a"], expected, rtol=1e-12)
    assert "a quantity, by area" in land.notes[0] and not land.classes


def test_classes_go_to_the_majority_by_area(raster):
    codes = np.random.default_rng(2).integers(1, 4, (30, 30)).astype("uint8")
    land = read_landscape({"a": raster(codes)}, cell_size=25, classes=["a"])
    blocks = codes.repeat(2, 0).repeat(2, 1).reshape(12, 5, 12, 5)
    areas = np.array([(blocks == code).sum(axis=(1, 3)) for code in (1, 2, 3)])
    chosen = np.take_along_axis(areas, land.layers["a"][None].astype(int) - 1, 0)[0]
    assert (chosen == areas.max(axis=0)).all() and land.classes == {"a"}


def test_ties_favour_no_code(raster):
    codes = np.array([[1, 2, 2, 1]] * 2, "uint8")
    land = read_landscape({"a": Layer(raster(codes), kind="class")}, cell_size=20)
    assert sorted(land.layers["a"][0]) == [1, 2]


def test_whole_numbers_that_could_be_classes_or_amounts_are_not_guessed_at(raster):
    path = raster(np.array([[1, 1], [1, 9]], "uint8"))
    with pytest.raises(InputError, match="could be codes or amounts"):
        read_landscape({"a": path}, cell_size=20)
    for options, value in ({"kind": "quantity"}, 3), ({"names": {1: "wood"}}, 1):
        assert read_landscape({"a": Layer(path, **options)}, cell_size=20).layers["a"] == value


def test_a_cell_needs_data_over_half_its_area(raster):
    values = np.array([[1.5, np.nan, 1.5, np.nan], [2.5, np.nan, np.nan, np.nan]])
    land = read_landscape({"a": raster(values)}, cell_size=20)
    np.testing.assert_array_equal(land.layers["a"], [[2, np.nan]])


def test_the_finest_grid_is_kept_where_layers_overlap(raster):
    coarse = raster(np.array([[1.5, 2.5]]), north_up(40, WEST + 20))
    land = read_landscape({"coarse": coarse, "fine": raster()})
    assert land.grid == Grid(4, 6, 10, 10, WEST + 20, NORTH - 40)
    assert (land.layers["fine"] == VALUES[:4, 2:]).all()
    assert land.layers["coarse"][0].tolist() == [1.5] * 4 + [2.5] * 2


@pytest.mark.parametrize(
    ("lon", "lat", "crs"),
    [(-1.7, 48.1, "EPSG:32630"), (148.2, -36.4, "EPSG:32755"), (250.1, 40, "EPSG:32612")],
)
def test_longitude_and_latitude_are_projected(raster, lon, lat, crs):
    lons, lats = np.meshgrid(lon + 0.001 * np.arange(0.5, 60), lat - 0.001 * np.arange(0.5, 40))
    files = [raster(values, north_up(0.001, lon, lat), "EPSG:4326") for values in (lons, lats)]
    land = read_landscape(dict(zip(("lon", "lat"), files, strict=True)))
    assert land.crs == crs and crs in land.notes[0]
    x, y = Transformer.from_crs(crs, 4326, always_xy=True).transform(*land.grid.centres())
    whole = binary_erosion(land.inside)  # a cell on the rim is the mean of its inner part
    assert np.abs(land.layers["lon"] % 360 - x % 360)[whole].max() < 0.0002
    assert np.abs(land.layers["lat"] - y)[whole].max() < 0.0002
    area = Geod(ellps="WGS84").geometry_area_perimeter(
        shapely.box(lon, lat - 0.04, lon + 0.06, lat)
    )
    assert land.inside.sum() * land.grid.cell_area == pytest.approx(area[0], rel=0.02)


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize("centre", [-3.0, 0.0, 180.0])
def test_a_world_raster_is_cut_to_the_study_even_at_its_seam(raster, vector, west, centre):
    waves = np.sin(np.radians(west + np.arange(0.5, 360))) * np.ones((180, 1))
    world = raster(waves, north_up(1, west, 90), "EPSG:4326")
    crs = f"+proj=laea +lat_0=10 +lon_0={centre} +datum=WGS84"
    outline = vector([shapely.box(-3e5, -2e5, 3e5, 2e5)], crs=crs)
    land = read_landscape({"a": world}, boundary=outline, cell_size=50_000)
    lon, _ = Transformer.from_crs(crs, 4326, always_xy=True).transform(*land.grid.centres())
    assert land.inside.sum() == 12 * 8
    assert np.abs(land.layers["a"] - np.sin(np.radians(lon))).max() < np.radians(0.5)


def test_a_wide_map_gets_an_equal_area_system(vector):
    outline = shapely.box(-5, 42, 9, 51)
    land = read_landscape(boundary=vector([outline], crs="EPSG:4326"), cell_size=5000)
    area, _ = Geod(ellps="WGS84").geometry_area_perimeter(outline.segmentize(0.1))
    assert land.inside.sum() * 5000**2 == pytest.approx(area, rel=0.002)


def test_web_mercator_is_not_measured_on(raster):
    path = raster(np.full((40, 60), 0.5), north_up(100, 1_100_000, 8_400_000), "EPSG:3857")
    land = read_landscape({"a": path})  # at 60 degrees north, where it doubles lengths
    assert land.crs == "EPSG:32632" and "not true to scale" in land.notes[0]
    assert land.inside.sum() * land.grid.cell_area == pytest.approx(4000 * 6000 / 4, rel=0.02)
    with pytest.warns(FieldplanWarning, match="distorts distances by 100%"):
        assert read_landscape({"a": path}, crs=3857).grid.dx == 100


def test_feet_are_kept_and_pointed_out(raster):
    path = raster(VALUES, north_up(100, 1_000_000, 200_000), "EPSG:2263")
    with pytest.warns(FieldplanWarning, match="US survey foot.*EPSG:32618"):
        assert (read_landscape({"a": path}).layers["a"] == VALUES).all()
    assert read_landscape({"a": path}, crs="EPSG:32618").grid.dx == 30


def test_what_a_file_fails_to_declare_is_pointed_out(raster, tmp_path):
    with pytest.warns(FieldplanWarning, match="-9999 was taken to be it"):
        assert read_landscape({"a": raster(np.array([[1.0, -9999]]))}).inside.sum() == 1
    degrees = raster(VALUES, north_up(0.01, 2, 48), None)
    with pytest.warns(FieldplanWarning, match="which looks like degrees"):
        assert read_landscape({"a": degrees}).crs is None
    (tmp_path / "b.geojson").write_text(shapely.to_geojson(shapely.box(2, 47.95, 2.05, 48)))
    with pytest.warns(FieldplanWarning, match="was taken to be in WGS 84"):
        assert read_landscape({"a": degrees}, boundary=tmp_path / "b.geojson").crs == "EPSG:32631"
    with pytest.warns(FieldplanWarning, match="claims longitude and latitude"):
        assert read_landscape({"a": raster(crs="EPSG:4326")}).crs is None


def test_a_file_without_a_system_borrows_one(raster):
    land = read_landscape({"a": raster(crs=None), "b": raster()})
    assert land.crs == L93 and "was taken to be in RGF93" in land.notes[0]
    assert read_landscape({"a": raster(crs=None)}, crs=2154).crs == L93
    assert read_landscape({"a": Layer(raster(crs="EPSG:32631"), crs=L93)}).crs == L93


def test_a_unit_square_is_not_in_the_gulf_of_guinea(raster):
    path = raster(VALUES[:4, :4], north_up(0.25, 0, 1), "EPSG:4326")
    with pytest.warns(FieldplanWarning, match="claims longitude and latitude"):
        land = read_landscape({"a": path})
    assert (land.crs, land.grid) == (None, Grid(4, 4, 0.25, 0.25))
    for land in (
        read_landscape({"a": path}, extent=[0, 0, 1000, 1000]),
        read_landscape({"a": Layer(path, extent=[0, 0, 1000, 1000])}),
    ):
        assert (land.crs, land.grid) == (None, Grid(4, 4, 250, 250))
        assert (land.layers["a"] == VALUES[:4, :4]).all()
    assert read_landscape({"a": Layer(path, crs=4326)}).crs == "EPSG:32631"


def test_an_extent_stretches_a_plain_image_but_cuts_a_map(raster):
    land = read_landscape({"a": raster(VALUES, Affine.identity(), None)}, extent=[0, 0, 80, 60])
    assert (land.layers["a"] == VALUES).all() and land.grid == Grid(6, 8, 10, 10)
    land = read_landscape({"a": raster()}, extent=box(10, -30, 50, 0).bounds)
    assert (land.layers["a"] == VALUES[:3, 1:5]).all()


def test_a_map_needs_no_layers():
    land = read_landscape(extent=[5, 5, 105, 55], cell_size=10)
    assert land.grid == Grid(5, 10, 10, 10, 5, 5) and land.inside.all()


@pytest.mark.parametrize("name", ["b.gpkg", "b.shp", "b.geojson", "b.kml", "b.gpx"])
def test_boundary_and_excluded_areas(raster, vector, name):
    outline = projected(box(11, -49, 69, -11), L93, 4326)
    boundary = vector(
        [shapely.LineString(outline.exterior) if name == "b.gpx" else outline], name, "EPSG:4326"
    )
    land = read_landscape(
        {"a": raster()}, boundary=boundary, exclude=vector([box(20, -30, 40, -20)])
    )
    assert (land.layers["a"] == VALUES[1:5, 1:7]).all()
    assert np.argwhere(~land.inside).tolist() == [[1, 1], [1, 2]]
    assert read_area(boundary, land).area == pytest.approx(58 * 38, rel=1e-3)


def test_geojson_in_plain_coordinates(raster, tmp_path):
    path = tmp_path / "b.geojson"
    path.write_bytes(json.dumps(shapely.box(0, 0, 40, 40).__geo_interface__).encode("utf-16"))
    land = read_landscape({"a": raster(VALUES, north_up(10, 0, 60), None)}, boundary=path)
    assert land.crs is None and (land.layers["a"] == VALUES[2:, :4]).all()


def test_a_boundary_that_crosses_itself_keeps_both_halves(vector):
    bow = shapely.Polygon([(0, 0), (100, 100), (100, 0), (0, 100)])
    land = read_landscape(boundary=vector([bow], crs=None), cell_size=1)
    assert land.inside.mean() == pytest.approx(0.5, abs=0.02)


def test_doubtful_areas_warn(raster, vector):
    with pytest.warns(FieldplanWarning, match="50% of the area within the boundary lies beyond"):
        land = read_landscape({"a": raster()}, boundary=vector([box(0, -60, 160, 0)]))
    far = vector([box(500, 0, 600, 100)], "far.gpkg")
    with pytest.warns(FieldplanWarning, match="excludes nothing"):
        read_landscape({"a": raster()}, exclude=far)
    with pytest.warns(FieldplanWarning, match="does not meet the map"):
        read_area(far, land)


def test_habitat_polygons_are_rasterised(raster, vector):
    shapes = [box(0, -60, 26, 0), box(26, -60, 52.5, 0)]
    path = vector(shapes, cover=["wood", "pré"], height=[10.0, 0.5])
    layers = {
        "a": raster(),
        "cover": Layer(path, field="Cover", codes={"wood": 1, "pré": 2}, fill=9),
        "height": Layer(path, field="height", fill=0),
        "share": Layer(path, kind="quantity"),
        "any": path,
    }
    land = read_landscape(layers)
    assert land.layers["cover"][0].tolist() == [1, 1, 1, 2, 2, 9, 9, 9]
    assert land.layers["any"][0].tolist() == [1] * 5 + [0] * 3
    assert land.layers["share"][0, 4:7] == pytest.approx([1, 0.25, 0])
    assert land.layers["height"][0, 2] == pytest.approx(0.6 * 10 + 0.4 * 0.5, abs=9.5 / 32)
    alone = read_landscape({"height": Layer(path, field="height")}, cell_size=5)
    assert alone.inside.sum(axis=1).tolist() == [11] * 12
    for layer, message in [
        (Layer(path, field="cover"), "feature 1.*`codes` that number pré, wood"),
        (Layer(path, field="cover", codes={"woods": 1}), "'wood' has no code; did you mean"),
        (Layer(path, field="hieght"), "no field 'hieght'; did you mean 'height'"),
        (Layer(path, band=1), "'band' does not apply to a vector file"),
        (Layer(path, layer="roads"), "no layer 'roads'"),
    ]:
        with pytest.raises(InputError, match=message):
            read_landscape({"a": layer}, cell_size=10)


def test_layers_vary_in_time(raster):
    stack = raster(np.array([VALUES, 2 * VALUES]))
    dated = Layer([raster(), raster(2 * VALUES)], times=["2024-05-01", "2024-05-11"])
    layers = {"bands": Layer(stack, times=[0, 10]), "files": dated, "one": Layer(stack, band=2)}
    land = read_landscape(layers, calendar=Calendar("2024-05-01"))
    assert land.changes == [10]
    assert all((land.layer(name, 10) == 2 * VALUES).all() for name in layers)
    assert (land.layer("bands", 9) == VALUES).all()


def test_netcdf(tmp_path):
    path = tmp_path / "climate.nc"
    with netcdf_file(path, "w") as file:
        for name, unit, values in [
            ("time", "hours since 2024-5-1 00:00:0.0", [0, 48]),
            ("lat", "degrees_north", 48 + 0.01 * np.arange(6)),
            ("lon", "degrees_east", 2 + 0.01 * np.arange(8)),
        ]:
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = values, unit
        northward = np.arange(6)[:, None] * np.ones(8) + 0.5
        file.createVariable("heat", "d", ("time", "lat", "lon"))[:] = [northward, northward + 10]
        file.createVariable("rain", "d", ("lat", "lon"))[:] = northward
    heat = {"a": Layer(path, variable="heat")}
    land = read_landscape(heat, calendar=Calendar("2024-04-30"))
    assert land.crs == "EPSG:32631" and land.layers["a"].times.tolist() == [1, 3]
    assert (np.diff(land.layer("a", 3)[1:-1, 3]) < 0).all()
    assert np.nanmax(land.layer("a", 3)) == pytest.approx(15.5)
    for layers, message in [
        (heat, "its times are dates"),
        ({"a": path}, "found the variables (heat, rain|rain, heat)"),
        ({"a": Layer(path, variable="rains")}, "did you mean 'rain'"),
    ]:
        with pytest.raises(InputError, match=message):
            read_landscape(layers)


def test_faults_are_named(raster, vector, tmp_path):
    good, stack = raster(), raster(np.array([VALUES, VALUES]))
    (tmp_path / "text.tif").write_text("not a map")
    (tmp_path / "text.shp").write_text("not a map")
    (tmp_path / "cut.tif").write_bytes(raster(np.ones((99, 99))).read_bytes()[:9000])
    (tmp_path / "mosaic.vrt").write_text(
        '<VRTDataset rasterXSize="8" rasterYSize="6"><VRTRasterBand dataType="Float64" band="1">'
        f"<SimpleSource><SourceFilename>{good.as_uri()}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )
    vector([box(0, -60, 80, 0)], "two.gpkg", layer="park")
    two = vector([box(0, -60, 80, 0)], "two.gpkg", layer="lakes")
    cases = [
        (tmp_path / "text.tif", {}, "layer 'a': .*cannot be read as a raster"),
        (tmp_path / "cut.tif", {}, "is damaged"),
        (tmp_path / "mosaic.vrt", {}, "expected local files only"),
        (good.as_uri(), {}, "found a URL"),
        (stack, {}, "found 2 bands; choose a `band`"),
        (Layer(stack, band=3), {}, "found band = 3; expected 1 to 2"),
        (Layer(stack, band="red"), {}, "no band is named 'red'"),
        (Layer(stack, times=[0, 1, 2]), {}, "found 2 maps and 3 times"),
        (Layer(good, variable="v"), {}, "no variable 'v'"),
        (Layer(good, field="f"), {}, "'field' does not apply to a raster"),
        (Layer(good, crs=4326), {}, "expected degrees"),
        (raster(np.full((2, 2), np.nan)), {}, "found no data within"),
        (raster(VALUES, north_up(20, -80, 60), "EPSG:4326"), {}, "no flat map"),
        (good, {"classes": ["a"]}, "expected whole class codes"),
        (good, {"classes": ["A"]}, "did you mean 'a'"),
        (Layer(good, kind="quantity"), {"classes": ["a"]}, "is used as classes"),
        (good, {"crs": "EPSG:0"}, "expected a code such as"),
        (good, {"crs": 4326}, "expected a projected one"),
        (good, {"cell_size": -1}, "expected a positive length"),
        (good, {"cell_size": 1000}, "expected less than the sides of the map, 80 by 60"),
        (good, {"cell_size": 1e-3}, "found 4,800,000,000 cells; expected at most 25,000,000"),
        (good, {"extent": [0, 10, 0, 10]}, "expected west, south, east, north"),
        (good, {"extent": box(100, 0, 200, 50).bounds}, "does not meet the extent"),
        (good, {"boundary": two}, "found the layers .*; name one"),
        (good, {"boundary": tmp_path / "text.shp"}, "cannot be read as a vector file"),
        (good, {"boundary": good}, "expected a vector file"),
        (good, {"boundary": vector([box(0, 0, 1, 1).centroid], "p.gpkg")}, "found Point"),
        (good, {"boundary": vector([box(1, -2, 2, -1)], "s.gpkg")}, "no cell's centre"),
        (good, {"exclude": Layer(two, layer="park")}, "excludes every cell"),
        (
            raster(VALUES, north_up(10, 0, 600), None),
            {"boundary": Layer(two, layer="park")},
            "give the crs",
        ),
    ]
    for layer, options, message in cases:
        with pytest.raises(InputError, match=message):
            read_landscape({"a": layer}, **options)
    for make, message in [
        (lambda: read_landscape(), "needs a layer, a boundary or an extent"),
        (lambda: read_landscape(extent=[0, 0, 1, 1]), "needs a cell_size"),
        (lambda: Layer([good, good]), "found 2 files and 0 times"),
        (lambda: Layer(good, kind="classes"), "did you mean 'class'"),
        (lambda: Layer(good, codes={"a": 1}), "codes but no field"),
    ]:
        with pytest.raises(InputError, match=message):
            make()


def test_the_published_maps(shared):
    gis, data = shared / "data" / "original-gis", shared / "data"
    files = {"habitat": gis / "landcover1km.grd", "start": gis / "initcond.grd"}
    published = read_landscape(files, extent=[0, 0, 1000, 1000])
    prepared = read_landscape({name: data / "carabid" / f"{name}.tif" for name in files})
    assert (published.grid, published.crs) == (prepared.grid, None)
    assert all((published.layers[name] == prepared.layers[name]).all() for name in files)

    habitat = {"habitat": Layer(gis / "wh_map_f.tif", kind="class")}
    published = read_landscape(habitat, extent=[0, 0, 100, 100], cell_size=1)
    prepared = read_landscape({"habitat": data / "horse" / "habitat.tif"})
    # The authors take the nearest cell, not the majority, so the edges of patches differ.
    assert (published.layers["habitat"] == prepared.layers["habitat"]).mean() > 0.97
    drawn = read_sites(gis / "wh_transects_f.shp", published, width=1, relative=True)
    counted = read_sites(data / "horse" / "transects.csv", prepared, width=1)
    assert np.abs(drawn.xy - counted.xy).max() < 0.5
    with pytest.raises(InputError, match="fractions of the map"):
        read_sites(gis / "wh_transects_f.shp", published, width=1)
