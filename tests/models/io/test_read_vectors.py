"""Vector files as other programs save them."""

import contextlib
import json
import zipfile

import numpy as np
import pytest
import shapely
from fieldplan.models import (
    Grid,
    Landscape,
    Layer,
    grid_traps,
    parallel_transects,
    read_area,
    read_design,
    read_sites,
    write_table,
)
from fieldplan.solvers import FieldplanWarning, InputError
from pyogrio.raw import write
from pyproj import Transformer

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.FieldplanWarning")

MAP = Landscape(Grid(20, 20, 100, 100, 350_000, 6_780_000), crs="EPSG:2154")
PLAIN = Landscape(Grid(20, 20, 100, 100))
POINTS = shapely.points([[350_500, 6_780_500], [351_500, 6_781_000]])
FIELD = shapely.box(350_200, 6_780_200, 351_200, 6_780_700)


def in_degrees(shape):
    move = Transformer.from_crs(2154, 4326, always_xy=True).transform
    return shapely.transform(shape, move, interleaved=False)


def geojson(path, shapes, fields=None, **members):
    features = [
        {"type": "Feature", "properties": own, "geometry": shapely.geometry.mapping(shape)}
        for shape, own in zip(shapes, fields or [{}] * len(shapes), strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **members}))
    return path


def shapefile(path, ids, encoding="UTF-8"):
    options = {"crs": MAP.crs, "geometry_type": "Point", "encoding": encoding}
    write(path, shapely.to_wkb(POINTS), [np.array(ids, object)], ["id"], **options)
    return path


@pytest.mark.parametrize("ids", [["10:01", "10:02"], ["2024/1/2", "2024/1/3"], [7, "007"]])
def test_ids_in_geojson_stay_as_typed(tmp_path, ids):
    fields = [{"id": name, "species": ["a", "b"], "more": {"c": 1}, "cost": 1.234} for name in ids]
    sites = read_sites(geojson(tmp_path / "a.geojson", in_degrees(POINTS), fields), MAP)
    assert sites.ids == tuple(map(str, ids))
    assert sites.attributes["species"][0] == "a, b" and sites.attributes["cost"][0] == 1.234


@pytest.mark.parametrize(
    ("crs", "land"),
    [(None, MAP), ({"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::2154"}}, MAP)],
)
def test_geojson_states_its_system_or_that_it_has_none(tmp_path, crs, land):
    sites = read_sites(geojson(tmp_path / "a.geojson", POINTS, crs=crs), land)
    assert shapely.equals(sites.shapes, POINTS).all()


def test_small_plain_coordinates_with_a_null_system_are_no_degrees(tmp_path):
    path = geojson(tmp_path / "a.geojson", [shapely.Point(50, 60)], crs=None)
    assert read_sites(path, PLAIN).xy.tolist() == [[50, 60]]


@pytest.mark.parametrize(
    "text",
    [
        '{"geometry": {"type": "Point", "coordinates": [500, 600, 1, 2]}}',
        '{"geometry": {"type": "Point", "coordinates": [500, 600]}}\n' * 2,
        '{"geometryType": "esriGeometryPoint", "fields": [], "features": '
        '[{"attributes": {}, "geometry": {"x": 500, "y": 600}}]}',
        '{"type": "Topology", "arcs": [], "objects": '
        '{"a": {"type": "Point", "coordinates": [500, 600]}}}',
    ],
)
def test_other_sorts_of_json(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    assert read_sites(tmp_path / "a.json", PLAIN).xy[0].tolist() == [500, 600]


@pytest.mark.parametrize("text", ["{", '{"features": 3}', '{"type": "Circle"}', '{"a": 1} 2'])
def test_json_that_is_no_map(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=r"a\.json.*cannot be read as"):
        read_sites(tmp_path / "a.json")


def test_each_point_of_a_multipoint_is_a_trap(tmp_path):
    shapes = in_degrees([shapely.MultiPoint(POINTS), FIELD.centroid])
    path = geojson(tmp_path / "a.geojson", shapes, [{"id": "A", "cost": 1}, {"id": "B", "cost": 2}])
    sites = read_sites(path, MAP)
    assert sites.ids == read_design(path, None, MAP)[0].ids == ("A-1", "A-2", "B")
    assert sites.attributes["cost"].tolist() == [1, 1, 2]
    np.testing.assert_allclose(sites.xy[:2], shapely.get_coordinates(POINTS), 0, 1e-3)


@pytest.mark.parametrize("encoding", ["UTF-8", "cp1252"])
def test_a_shapefile_that_lost_its_code_page(tmp_path, encoding):
    path = shapefile(tmp_path / "a.shp", ["Pré", "Forêt"], encoding)
    path.with_suffix(".cpg").unlink()
    said = pytest.warns(FieldplanWarning, match="was read as Windows-1252")
    with said if encoding == "cp1252" else contextlib.nullcontext():
        assert read_sites(path, MAP).ids == ("Pré", "Forêt")


def test_the_code_page_of_a_shapefile_is_stated_or_named(tmp_path):
    ids = ("Озеро", "Болото")
    path = shapefile(tmp_path / "a.shp", ids, "cp1251")
    assert read_sites(path, MAP).ids == ids
    path.with_suffix(".cpg").unlink()
    assert read_sites(path, MAP, encoding="cp1251").ids == ids
    with pytest.warns(FieldplanWarning, match="was read as Windows-1252.*name its `encoding`"):
        read_sites(path, MAP)


@pytest.mark.parametrize("suffix", ["kml", "kmz"])
@pytest.mark.parametrize("name", ["", "<name>Trap</name>"])
@pytest.mark.parametrize("header", ["id", "ID"])
def test_ids_in_the_extended_data_of_kml(tmp_path, header, name, suffix):
    marks = "".join(
        f'<Placemark id="serial{i}">{name}<ExtendedData><Data name="{header}"><value>0{i}</value>'
        f"</Data></ExtendedData><Point><coordinates>{p.x},{p.y}</coordinates></Point></Placemark>"
        for i, p in enumerate(in_degrees(POINTS))
    )
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'
    (tmp_path / "a.kml").write_text(text)
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", text)
    assert read_sites(tmp_path / f"a.{suffix}", MAP).ids == ("00", "01")


@pytest.mark.parametrize("suffix", ["fgb", "tab", "gdb", "gpkg"])
def test_other_formats_also_under_odd_names(tmp_path, suffix):
    (tmp_path / "maps").mkdir()
    fields = [np.array(["B", "A"], object)], ["name"]
    options = {"crs": MAP.crs, "geometry_type": "Point"}
    options["driver"] = "OpenFileGDB" if suffix == "gdb" else None
    write(tmp_path / "maps" / f"a.{suffix}", shapely.to_wkb(POINTS), *fields, **options)
    folder = (tmp_path / "maps").rename(tmp_path / "maps!")
    sites = read_sites(folder / f"a.{suffix}", MAP)
    np.testing.assert_allclose(sites.xy[sites.index("BA")], shapely.get_coordinates(POINTS), 0, 0.5)


def test_a_zipped_folder_and_odd_names(tmp_path):
    shapefile(tmp_path / "traps.shp", ["A", "B"])
    folder = tmp_path / "Help! #1?"
    folder.mkdir()
    with zipfile.ZipFile(folder / "a!.zip", "w") as archive:
        for part in tmp_path.glob("traps.*"):
            archive.write(part, f"survey/gis/{part.name}")
            archive.writestr(f"__MACOSX/survey/gis/._{part.name}", "")
            part.rename(folder / f"go!{part.suffix}")
        archive.writestr("survey/about.json", '{"licence": "CC0"}')
    for name in ("a!.zip", "go!.shp"):
        assert read_sites(folder / name, MAP).ids == ("A", "B")
    (folder / "b.zip").write_text("no archive")
    with pytest.raises(InputError, match="cannot be unzipped"):
        read_sites(folder / "b.zip", MAP)


def test_the_two_waypoints_of_a_transect_are_one_site(tmp_path):
    places = zip(["T start", "T end", "A"], in_degrees([*POINTS, FIELD.centroid]), strict=True)
    marks = "".join(f'<wpt lon="{p.x}" lat="{p.y}"><name>{n}</name></wpt>' for n, p in places)
    (tmp_path / "a.gpx").write_text(f'<gpx version="1.1">{marks}</gpx>')
    sites = read_sites(tmp_path / "a.gpx", MAP, width=5)
    assert sites.ids == ("T", "A")
    assert sites.lengths == pytest.approx([POINTS[0].distance(POINTS[1]), 0])


def test_shapes_cut_at_the_antimeridian_are_whole_again(tmp_path):
    fiji = Landscape(Grid(40, 40, 100, 100, 818_000, 8_138_000), crs="EPSG:32760")
    halves = [shapely.box(x, -16.8, x + 0.002, -16.799) for x in (179.998, -180)]
    legs = [[(179.998, -16.8), (180, -16.8)], [(-180, -16.8), (-179.998, -16.8)]]
    shapes = [shapely.MultiPolygon(halves), shapely.MultiLineString(legs)]
    path = geojson(tmp_path / "a.geojson", shapes, [{"attribute_effort": 2}] * 2)
    sites = read_sites(path, fiji, width=5)
    assert [shape.geom_type for shape in sites.shapes] == ["Polygon", "LineString"]
    assert sites.lengths[1] == pytest.approx(426.4, rel=0.002)  # 0.004° at 16.8° south
    assert sites.effort.tolist() == [2, 2]


def track(path, pieces, between="</trkseg><trkseg>"):
    points = ("".join(f'<trkpt lon="{x}" lat="{y}"/>' for x, y in piece) for piece in pieces)
    path.write_text(f'<gpx version="1.1"><trk><trkseg>{between.join(points)}</trkseg></trk></gpx>')
    return path


@pytest.mark.parametrize("between", ["</trkseg><trkseg>", "</trkseg></trk><trk><trkseg>"])
def test_a_boundary_walked_in_several_stretches(tmp_path, between):
    xy = shapely.get_coordinates(in_degrees(FIELD.segmentize(10)))  # 300 steps
    path = track(tmp_path / "a.gpx", [xy[:70], xy[180:-1], xy[179:71:-1]], between)
    assert read_area(path, MAP).area == pytest.approx(FIELD.area)
    with pytest.warns(FieldplanWarning, match="lines were joined"):
        area = read_area(track(path, [xy[:70], xy[90:]], between), MAP)
    assert area.area == pytest.approx(FIELD.area)
    with pytest.raises(InputError, match="expected polygons or closed lines"):
        read_area(track(path, [xy[:40], xy[150:190]], between), MAP)


def test_an_area_in_degrees_that_does_not_say_so(tmp_path):
    path = geojson(tmp_path / "a.geojson", [in_degrees(FIELD)], crs=None)
    with pytest.warns(FieldplanWarning, match="was read as longitude and latitude"):
        assert read_area(path, MAP).area == pytest.approx(FIELD.area, rel=1e-4)
    speck = geojson(tmp_path / "b.geojson", [shapely.box(2.3, 48.8, 2.31, 48.81)])
    with pytest.warns(FieldplanWarning, match="a speck on this map and looks like degrees"):
        read_area(speck, PLAIN)
    swapped = geojson(tmp_path / "c.geojson", [shapely.transform(FIELD, lambda xy: xy[:, ::-1])])
    with pytest.raises(InputError, match=r"does not meet the map.*look swapped"):
        read_area(Layer(swapped, crs="none"), MAP)
    for make in (grid_traps, lambda *given, **area: parallel_transects(*given, 10, **area)):
        with pytest.warns(FieldplanWarning, match="`exclude_area` excludes no candidate"):
            make(MAP, 200, exclude_area=in_degrees(FIELD))


def test_a_plot_of_thousands_of_corners_reads_back(tmp_path):
    plot = POINTS[0].buffer(200, quad_segs=1000)
    write_table(tmp_path / "a.csv", {"id": ["P"], "wkt": [shapely.to_wkt(plot, -1)]})
    assert read_sites(tmp_path / "a.csv", MAP).shapes[0].equals_exact(plot, 1e-6)
