"""Sites, designs, observations and costs, on one map with a lake."""

import json
import warnings

import numpy as np
import pytest
import shapely
from fieldplan.models import (
    Calendar,
    Landscape,
    Sites,
    read_cost_matrix,
    read_design,
    read_observations,
    read_sites,
    transects,
    write_table,
)
from fieldplan.models.io.vectors.sites import place_point
from fieldplan.solvers.grid import Grid
from fieldplan.solvers.runtime.errors import FieldplanWarning, InputError
from pyogrio.raw import write
from pyproj import Transformer

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.runtime.errors.FieldplanWarning")

cover = np.ones((10, 20))
cover[:2, :2] = np.nan  # a lake in the north-west corner
MAP = Landscape(Grid(10, 20, 100, 100, 350_000, 6_780_000), {"cover": cover}, crs="EPSG:2154")
PLAIN = Landscape(Grid(10, 20, 100, 100), {"cover": cover})
XY = np.array([[350_512.25, 6_780_140.5], [351_830.0, 6_780_720.0], [351_000.0, 6_780_500.0]])
to_degrees = Transformer.from_crs(2154, 4326, always_xy=True).transform
LONLAT = np.column_stack(to_degrees(*XY.T))
IDS = ["007", "Pré", "=C"]
TRAPS = Sites(IDS, shapely.points(XY), attributes={"cost": np.array([1.0, 2, 3])})
MAY = Calendar("2024-05-01")


@pytest.fixture
def csv(tmp_path):
    def make(text=None, **columns):
        if text is None:
            write_table(tmp_path / "t.csv", columns)
        else:
            (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return tmp_path / "t.csv"

    return make


def points(xy, names=("x", "y")):
    return {"id": IDS, **dict(zip(names, np.transpose(xy), strict=True))}


def vector(path, shapes, crs="EPSG:4326", layer=None, **fields):
    if path.suffix == ".gpx" and shapes[0].geom_type == "Point":
        # Before pyogrio 0.13 fields are written by position, and waypoints have four before name.
        leading = ("ele", "time", "magvar", "geoidheight")
        fields = {name: [None] * len(shapes) for name in leading} | fields
    columns = [np.array(column, object) for column in fields.values()]
    options = {"crs": crs, "layer": layer, "geometry_type": shapes[0].geom_type}
    options["driver"] = "LIBKML" if path.suffix == ".kml" else None
    with warnings.catch_warnings(action="ignore"):
        write(path, shapely.to_wkb(shapes), columns, list(fields), **options)
    return path


def test_points_with_attributes(csv):
    extra = {"cost": [1.5, None, 3], "Stratum": ["wet", "dry", "01"], "Sampler": ["a", "b", "a"]}
    sites = read_sites(csv(**points(XY), **extra), MAP)
    assert sites.ids == tuple(IDS) and (sites.xy == XY).all()
    assert list(sites.attributes) == ["cost", "Stratum"] and list(sites.samplers) == ["a", "b", "a"]
    np.testing.assert_array_equal(sites.attributes["cost"], [1.5, np.nan, 3])


def test_tables_in_other_systems(csv):
    utm = np.column_stack(Transformer.from_crs(2154, 32630, always_xy=True).transform(*XY.T))
    for columns, options in [
        (points(LONLAT, ("Longitude", "LAT")), {}),
        (points(LONLAT), {"crs": 4326}),
        (points(utm), {"crs": "EPSG:32630"}),
        (points(XY / 1000, ("x (km)", "y_km")), {}),
        (points(XY) | points(LONLAT, ("lon", "lat")), {}),
    ]:
        np.testing.assert_allclose(read_sites(csv(**columns), MAP, **options).xy, XY, 0, 1e-3)
    for columns, message in [
        (points(LONLAT), "x and y were read as longitude and latitude"),
        (points(utm) | points(LONLAT, ("lon", "lat")), "lon and lat were used"),
    ]:
        with pytest.warns(FieldplanWarning, match=message):
            np.testing.assert_allclose(read_sites(csv(**columns), MAP).xy, XY, 0, 1e-3)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "kml", "gpx"])
def test_vector_points(tmp_path, suffix):
    sites = read_sites(vector(tmp_path / f"s.{suffix}", shapely.points(LONLAT), name=IDS), MAP)
    assert sites.ids == tuple(IDS)
    np.testing.assert_allclose(sites.xy, XY, 0, 0.01)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "kml", "gpx"])
def test_bent_transects(tmp_path, suffix):
    path = vector(tmp_path / f"s.{suffix}", [shapely.LineString(LONLAT)], name=["T"])
    sites = read_sites(path, MAP, width=20)
    assert sites.ids == ("T",) and sites.widths.tolist() == [20]
    np.testing.assert_allclose(shapely.get_coordinates(sites.shapes), XY, 0, 0.01)


def test_the_base_camp_in_a_gpx_file_is_no_site(tmp_path):
    path = vector(tmp_path / "s.gpx", shapely.points(LONLAT), name=["A", "Base camp", "B"])
    with pytest.warns(FieldplanWarning, match="feature 2: the base camp is not a site"):
        assert read_design(path, None, MAP)[0].ids == ("A", "B")


def test_plots_layers_and_the_field_of_ids(tmp_path):
    path = vector(tmp_path / "s.gpkg", shapely.points(XY), MAP.crs, "old", name=IDS)
    vector(path, [shapely.MultiPolygon([shapely.Polygon(XY)])], MAP.crs, "plots", parcelle=["P"])
    with pytest.raises(InputError, match="found the layers old, plots"):
        read_sites(path, MAP)
    sites = read_sites(path, MAP, layer="plots", id_field="parcelle")
    assert sites.ids == ("P",) and sites.shapes[0].equals(shapely.Polygon(XY))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "windows-1252"])
def test_kml_folders_are_one_list(tmp_path, encoding):
    mark = "<Folder><name>{0}</name><Placemark><name>{0}</name><Point><coordinates>{1},{2},0"
    close = "</coordinates></Point></Placemark></Folder>"
    body = "".join(mark.format(name, *at) + close for name, at in zip(IDS, LONLAT, strict=True))
    (tmp_path / "s.kml").write_text(
        f'<?xml version="1.0" encoding="{encoding}"?><kml><Document>{body}</Document></kml>',
        encoding,
    )
    assert read_sites(tmp_path / "s.kml", MAP).ids == tuple(IDS)


def test_primary_keys_are_ids(tmp_path):
    shapes = [{"type": "Point", "coordinates": list(at)} for at in LONLAT]
    features = [
        {"type": "Feature", "id": i, "geometry": g} for i, g in zip((9, 2, 5), shapes, strict=True)
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (tmp_path / "s.geojson").write_text(json.dumps(collection))
    options = {"crs": MAP.crs, "geometry_type": "Point", "layer_options": {"FID": "id"}}
    write(
        tmp_path / "s.gpkg", shapely.to_wkb(TRAPS.shapes), [np.array([9, 2, 5])], ["id"], **options
    )
    for name in ("s.geojson", "s.gpkg"):
        sites = read_sites(tmp_path / name, MAP)
        np.testing.assert_allclose(sites.xy[sites.index("925")], XY, 0, 1e-3)


def test_columns_that_may_have_been_meant_are_pointed_out(csv):
    with pytest.warns(FieldplanWarning, match="If 'Falle' holds their ids"):
        assert read_sites(csv("Falle,x,y\n2,50,50\n1,90,90\n"), PLAIN).ids == ("1", "2")
    with pytest.warns(FieldplanWarning, match="thousands or decimals. The column was kept as text"):
        read_sites(csv("x;y;height\n50;50;1.234\n"), PLAIN)
    with pytest.warns(FieldplanWarning, match="'efort' was ignored; did you mean 'effort'"):
        read_observations(csv("id,time,value,efort\n007,1,1,2\n"), TRAPS)
    with pytest.warns(FieldplanWarning, match="row 3: an empty effort was taken as 1"):
        read_observations(csv("id,time,value,effort\n007,1,1,2\n007,2,1,\n"), TRAPS)
    with pytest.warns(FieldplanWarning, match="row 3: one id has several places"):
        seen = read_observations(csv("id,x,y,time,value\nN,1,2,1,1\nN,300,4,2,1\n"))
    assert seen.visits.sites.ids == ("N", "N (2)")


def test_repeated_field_names(tmp_path):
    path = vector(tmp_path / "s.shp", shapely.points(XY), MAP.crs, zoneA=IDS, zoneB=list("abc"))
    table = path.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace(b"zoneB", b"zoneA"))
    sites = read_sites(path, MAP)
    assert sites.ids == ("1", "2", "3")
    assert [list(column) for column in sites.attributes.values()] == [IDS, list("abc")]


def test_geojson_in_the_coordinates_of_a_plain_map(tmp_path):
    (tmp_path / "s.geojson").write_text(json.dumps({"type": "Point", "coordinates": [50, 60]}))
    assert read_sites(tmp_path / "s.geojson", PLAIN).xy.tolist() == [[50, 60]]


def test_transects_and_shapes_in_a_table(csv):
    text = "id,x0,y0,x1,y1,width\nA,0,50,900,50,10\nB,0,150,900,150,\n"
    sites = read_sites(csv(text), PLAIN, width=30)
    assert sites.widths.tolist() == [10, 30] and sites.lengths.tolist() == [900, 900]
    sites = read_sites(csv('id,WKT\nP,"POLYGON ((0 0, 90 0, 0 90, 0 0))"\nQ,POINT (5 5)\n'), PLAIN)
    assert shapely.area(sites.shapes).tolist() == [4050, 0]
    with pytest.warns(FieldplanWarning, match="row 2: site A.*partly outside the study area"):
        read_sites(csv("id,x0,y0,x1,y1\nA,0,950,900,950\n"), PLAIN, width=10)


@pytest.mark.parametrize("outside", ["stop", "drop"])
@pytest.mark.parametrize(
    ("columns", "land", "message"),
    [
        (points(XY[:, ::-1]), MAP, "3 of 3 sites .* outside the map .*x and y look swapped"),
        (points([XY[0], XY[1, ::-1], XY[2]]), MAP, "row 3: site Pré.*look swapped"),
        (points(LONLAT[:, ::-1], ("lon", "lat")), MAP, "longitude and latitude look swapped"),
        (points(LONLAT * (-1, 1), ("lon", "lat")), MAP, "wrong sign"),
        (points(LONLAT[:, ::-1]), MAP, "look like latitude and longitude"),
        (points(XY / 1000), MAP, "look like kilometres, on a map in metres"),
        (points(XY * 1000), MAP, "look like metres, on a map in kilometres"),
        (points(XY / 0.3048), MAP, "look like feet"),
        (points(XY + 1e5), MAP, "If that is in another system, give its crs"),
        (points([[0.5, 0.1], [1.8, 0.7], [1, 0.5]]), PLAIN, "look like kilometres"),
        (points([[140, 512], [720, 1830], [500, 1000]]), PLAIN, "x and y look swapped"),
        (points(LONLAT, ("lon", "lat")), PLAIN, "no map with a coordinate system"),
    ],
)
def test_misplaced_sites_stop_with_the_likely_cause(csv, columns, land, message, outside):
    with pytest.raises(InputError, match=message):
        read_sites(csv(**columns), land, outside=outside)


@pytest.mark.parametrize(
    ("place", "message"), [("50,950", "on cells with no data"), ("2500,50", "outside the map")]
)
def test_a_stray_site_stops_or_is_dropped(csv, place, message):
    path = csv(f"id,x,y,cost\nA,{place},1\nshore,200,950,2\nedge,2000,0,3\n")
    with pytest.raises(InputError, match=f"row 2: site A, .*{message}"):
        read_sites(path, PLAIN)
    with pytest.warns(FieldplanWarning, match=f"{message}.*left out"):
        sites = read_sites(path, PLAIN, outside="drop")
    assert sites.ids == ("shore", "edge") and sites.attributes["cost"].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,x,y\n", "a header but no rows"),
        ("id,a,b\nA,1,2\n", "found the columns id, a, b; expected x and y"),
        ("id,x,z\nA,1,2\n", "expected a column 'y'"),
        ("id,x0,y0,x1\nA,1,2,3\n", "expected a column 'y1'"),
        ("id,x,y\nA,1,2\nA,3,4\n", "row 3, column 'id': found 'A'; .*row 2 has this one"),
        ("id,x,y\nA,1,2\n,3,4\n", "row 3, column 'id': found nothing; expected an id"),
        ("id,x,y\nA,1,\n", "row 2, column 'y': found nothing"),
        ("id,x,y\nA,NA,NA\n", "row 2: site A has no coordinates"),
        ("id,x0,y0,x1,y1\nA,1,2,3,4\n", "row 2: found a transect with no width"),
        ("id,x0,y0,x1,y1,width\nA,1,2,3,4,0\n", "expected a positive width"),
        ("id,x0,y0,x1,y1,width\nA,1,2,1,2,1\n", "site A: a transect needs two distinct ends"),
        ("id,wkt\nA,CIRCLE\n", "expected a shape such as"),
    ],
)
def test_faults_in_a_list_of_sites(csv, text, message):
    with pytest.raises(InputError, match=message):
        read_sites(csv(text), PLAIN)


def test_the_base_camp_may_lie_off_the_map():
    assert place_point([349_000, 6_779_000], MAP) == (349_000, 6_779_000)
    assert place_point(LONLAT[0], MAP, crs=4326) == pytest.approx(XY[0], abs=1e-3)
    for point, message in [
        (XY[0, ::-1], "base camp.*look swapped"),
        (XY[0] / 1000, "look like kilometres"),
        (LONLAT[0], "look like longitude and latitude"),
        ([1, 2, 3], "expected two numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            place_point(point, MAP)
    with pytest.warns(FieldplanWarning, match="far outside the map"):
        place_point([0, 0], MAP)


def test_a_design_by_ids_or_by_coordinates(csv):
    sites, counts = read_design(csv("Site\nPré\n007\nPré\n"), TRAPS, MAP)
    assert (sites.ids, counts.tolist()) == (("Pré", "007"), [2, 1])
    assert sites.attributes["cost"].tolist() == [2, 1]
    path = csv(x=[XY[1, 0], 350_300], y=[XY[1, 1], 6_780_300], replicates=[1, 3])
    sites, counts = read_design(path, TRAPS, MAP)
    assert (sites.ids, counts.tolist()) == (("Pré", "(350300 6780300)"), [1, 3])
    _, counts = read_design(csv("id,time\n007,1\n007,2\nPré,1\nPré,1\n"), TRAPS, MAP)
    assert counts.tolist() == [1, 2]
    with pytest.raises(InputError, match="row 2: no site has the id 'Pre'; did you mean 'Pré'"):
        read_design(csv("id\nPre\n"), TRAPS, MAP)


def field_sheet(**changes):
    columns = points(XY.round(1)) | points(LONLAT.round(6), ("lon", "lat"))
    columns |= {"start": [0, 0, 2], "end": [5, 5, 7], "effort": [1, 1, 2], "value": [3, 0, 7]}
    columns |= {"start_date": ["2024-05-01"] * 2 + ["2024-05-03"], "notes": ["", "wet, cold", ""]}
    return columns | changes


def test_a_filled_in_field_sheet(csv):
    seen = read_observations(csv(**field_sheet(value=[3, None, 0])), TRAPS, MAP, calendar=MAY)
    visits = seen.visits
    assert (seen.values.tolist(), seen.missed, visits.sites.ids) == ([3, 0], 1, ("007", "=C"))
    assert (visits.sites.xy == XY[[0, 2]]).all() and seen.rows[1].endswith("t.csv, row 4")
    assert np.array([visits.start, visits.end, visits.effort]).tolist() == [[0, 2], [5, 7], [1, 2]]


def test_a_field_sheet_that_has_been_through_a_spreadsheet(csv):
    sheet = field_sheet(id=["7", "pré", "=C"], start_date=["01/05/2024"] * 2 + ["03/05/2024"])
    sheet |= {"x": XY[:, 0].round(), "y": XY[:, 1].round()}
    with pytest.warns(FieldplanWarning, match="7 was taken as 007, pré was taken as Pré"):
        seen = read_observations(csv(**sheet), TRAPS, MAP, calendar=MAY)
    assert seen.visits.sites.ids == tuple(IDS) and (seen.visits.sites.xy == XY).all()


@pytest.mark.parametrize("changed", ["x y", "lon lat", "x y lon lat"])
def test_a_moved_trap_is_where_it_was_moved_to(csv, changed):
    moved = XY + np.array([[0, 0], [30, -40], [0, 0]])
    columns = points(moved) | points(np.column_stack(to_degrees(*moved.T)), ("lon", "lat"))
    path = csv(**field_sheet(**{name: columns[name] for name in changed.split()}))
    with pytest.warns(FieldplanWarning, match="row 3: .*Pré moved by 50"):
        sites = read_observations(path, TRAPS, MAP).visits.sites
    assert sites.ids == ("007", "Pré (moved)", "=C") and sites.attributes["cost"][1] == 2
    np.testing.assert_allclose(sites.xy, moved, 0, 1e-3)


def test_replacements_and_repeated_visits(csv):
    text = "id,x,y,time,value\nNew,350300,6780300,1,\nNew,,,2,4\n007,,,1,5\n007,,,1,6\nNew,,,3,7\n"
    seen = read_observations(csv(text), TRAPS, MAP)
    assert seen.visits.sites.ids == ("New", "007") and seen.visits.site.tolist() == [0, 1, 1, 0]
    assert seen.visits.sites.xy[0].tolist() == [350_300, 6_780_300]
    assert seen.visits.start.tolist() == seen.visits.end.tolist() == [2, 1, 1, 3]
    np.testing.assert_array_equal(seen.visits.sites.attributes["cost"], [np.nan, 1])


def test_observations_need_no_candidates(csv):
    seen = read_observations(csv("x,y,t,count\n1,2,0,5\n3,4,0,6\n1,2,1,TRUE\n"))
    assert seen.visits.sites.xy.tolist() == [[1, 2], [3, 4]]
    assert seen.visits.site.tolist() == [0, 1, 0] and seen.values.tolist() == [5, 6, 1]


def test_times_from_dates(csv):
    for text in (
        "id,time,value\n007,2024-05-03 12:00,1\n",
        "id,date,time,value\n007,3 May 2024,12:00,1\n",
    ):
        assert read_observations(csv(text), TRAPS, calendar=MAY).visits.start.tolist() == [2.5]


def test_samplers(csv):
    mixed = Sites(IDS, shapely.points(XY), samplers=["net", "net", "camera"])
    path = csv("id,sampler,time,value\n007,,1,1\n007,Camera,1,0\n'=C,camera,1,1\n")
    sites = read_observations(path, mixed, MAP).visits.sites
    assert sites.ids == ("007", "007 (camera)", "=C")
    assert sites.samplers.tolist() == ["net", "camera", "camera"]
    with pytest.raises(InputError, match="no sampler for the new site N; expected one of camera"):
        read_observations(csv("id,x,y,time,value\nN,350300,6780300,1,1\n"), mixed, MAP)


def test_a_transect_is_not_mistaken_for_its_midpoint(csv):
    lines = transects([[(0, 50), (900, 50)], [(0, 250), (900, 250)]], 10, ["A", "B"])
    path = csv(
        "id,x,y,x0,y0,x1,y1,time,value\nA,450,50,,,,,1,1\n,450,250,,,,,1,1\nC,,,0,9,90,9,1,1\n"
    )
    sites = read_observations(path, lines, PLAIN).visits.sites
    assert sites.ids == ("A", "B", "C") and sites.lengths.tolist() == [900, 900, 90]
    assert sites.widths.tolist() == [10, 10, 10]
    for name in "AZ":
        with pytest.raises(InputError, match="row 2: found only a point for site"):
            read_observations(csv(f"id,x,y,time,value\n{name},450,150,1,1\n"), lines, PLAIN)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"value": [None] * 3}, "found nothing in the column 'value'"),
        ({"value": [1, "lost", 2]}, "row 3, column 'value': found 'lost'"),
        ({"effort": [1, 1, 0]}, "row 4, column 'effort': found '0'; expected a positive effort"),
        ({"end": [5, None, 7]}, "row 3: found a start but no end"),
        ({"end": [5, 5, 1]}, "row 4: found an end before the start"),
        ({"start": [0, 1, 2]}, "row 3, column 'start_date'.*expected 2024-05-02, since start is 1"),
        ({"id": ["Pré", "007", "=C"]}, "row 2: site Pré has the coordinates of 007"),
        (
            {"x": XY[:, 0] - 90, "lat": LONLAT[:, 1] + 0.001},
            "row 2: x and y lie .* from lon and lat",
        ),
        ({"x": [350_050, *XY[1:, 0]], "y": [6_780_950, *XY[1:, 1]]}, "row 2: .*with no data"),
    ],
)
def test_faults_in_a_field_sheet(csv, changes, message):
    with pytest.raises(InputError, match=message):
        read_observations(csv(**field_sheet(**changes)), TRAPS, MAP, calendar=MAY)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,time,value\nZ,1,1\n", "row 2: no site has the id 'Z'. A new site needs coordinates"),
        ("id,time,value\n,1,1\n", "row 2: found no id and no coordinates"),
        ("time,value\n1,1\n", "expected a column of ids"),
        ("id,value\n007,1\n", "expected time, or start and end"),
        ("id,month,day,value\n007,5,3,1\n", "may be the day of the month"),
        ("id,time,value\n007,,1\n", "row 2: found a value but no time"),
        ("id,date,value\n007,2024-05-03,1\n", "no origin and unit"),
        (
            "id,x,y,time,value\nN,1,2,1,1\nN,300,4,2,1\nN,,,3,1\n",
            "row 4: site N has several places",
        ),
    ],
)
def test_faults_in_observations(csv, text, message):
    with pytest.raises(InputError, match=message):
        read_observations(csv(text), TRAPS)


@pytest.mark.parametrize(
    "text",
    [
        ",1,2,3\n1,0,5,inf\n2,6,0,1.5\n3,inf,1.5,0\n",
        "Minutes\n\nid;3;2;1;9\n9;1;1;1;0\n1;Inf;5;;1\n2;1,5;;6;1\n3;;;;1\n",
        "01,02,ID,03\n0,5,01,inf\n6,0,02,1.5\ninf,1.5,03,0\n",
        "from,to,cost\n1,2,5\n2,1,6\n1,3,inf\n3,2,1.5\n",
        "Origin,Destination,walk\n1,2,5\n2,1,6\n1,3,inf\n3,2,1.5\n1,1,0\n1,9,4\n",
    ],
)
def test_cost_matrices(csv, text):
    expected = [[0, 5, np.inf], [6, 0, 1.5], [np.inf, 1.5, 0]]
    assert read_cost_matrix(csv(text), ["1", "2", "3"]).tolist() == expected


def test_costs_between_some_of_the_sites_in_a_matrix(csv):
    path = csv(",1,2,3\n1,0,2,3\n2,2,0,1\n3,3,1,0\n")
    assert read_cost_matrix(path, ["3", "1"]).tolist() == [[0, 3], [3, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,cost\nA,B,1\n", "no costs for site 'C'"),
        ("from,to,cost\nA,B,1\nA,C,1\n", "no cost between B and C"),
        ("from,to,cost\nA,B,1\nA,B,2\n", "row 3, column 'cost': found '2'; expected 1, as above"),
        ("from,to,cost\nA,B,-1\n", "expected a cost of zero or more"),
        (",A,B,C\nA,0,1,1\nA,1,0,1\n", "two rows for site 'A'"),
        ("p,q\n1,2\n", "expected from, to and cost"),
    ],
)
def test_faults_in_costs(csv, text, message):
    with pytest.raises(InputError, match=message):
        read_cost_matrix(csv(text), ["A", "B", "C"])
