"""The tables and the map files, read back by other libraries and by our own readers."""

import csv
import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from fieldplan.doe import Walk
from fieldplan.models.io.sheets.designs import read_design
from fieldplan.models.io.sheets.observations import read_observations
from fieldplan.models.io.tables.dates import Calendar
from fieldplan.models.io.vectors.sites import read_sites
from fieldplan.solvers.runtime.errors import FieldplanWarning

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.runtime.errors.FieldplanWarning")
GPX = "{http://www.topografix.com/GPX/1/1}"


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def fill_in(path):
    filled = [row | {"value": i} for i, row in enumerate(rows(path))]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, filled[0])
        writer.writeheader()
        writer.writerows(filled)


def gpx_points(element, kind, crs="EPSG:2154"):
    """Names, and places on the map by a transformer that takes latitude first, as EPSG does."""
    points = element.findall(GPX + kind)
    degrees = [[float(point.get(name)) for point in points] for name in ("lat", "lon")]
    xy = np.column_stack(pyproj.Transformer.from_crs(4326, crs).transform(*degrees))
    return [point.findtext(GPX + "name") for point in points], xy


def in_crs(plan, crs):
    return replace(plan, landscape=replace(plan.landscape, crs=crs))


def test_sites_are_in_visiting_order(plan, tmp_path):
    plan.write(tmp_path)
    table = rows(tmp_path / "sites.csv")
    assert list(table[0]) == ["id", "x", "y", "order", "replicates", "lon", "lat"]
    assert [row["id"] for row in table] == ["C1", "C4", "C12", "C9"]
    assert [[float(row["x"]), float(row["y"])] for row in table] == plan.sites.xy.tolist()
    assert (float(table[0]["lat"]), float(table[0]["lon"])) == pytest.approx(
        (48.86, 2.34), abs=0.01
    )
    (swap,) = rows(tmp_path / "replacements.csv")
    assert [swap[name] for name in ("replaces", "id", "x")] == ["C1", "C2", "652400.25"]


def test_the_field_sheet_goes_round_by_round(plan, tmp_path):
    plan.write(tmp_path)
    sheet = rows(tmp_path / "field_sheet.csv")
    assert list(sheet[0]) == [
        "id",
        "x",
        "y",
        "lat",
        "lon",
        "start",
        "end",
        "value",
        "effort",
        "notes",
    ]
    assert [(row["id"], row["start"], row["end"], row["value"]) for row in sheet] == [
        (name, *window, "") for window in (("0", "5"), ("7", "12")) for name in plan.sites.ids
    ]


def test_readings_have_a_time_and_a_date(bare_plan, tmp_path):
    replace(bare_plan, calendar=Calendar("2027-05-01", "week")).write(tmp_path)
    (row,) = rows(tmp_path / "field_sheet.csv")
    assert (row["time"], row["date"], "start" in row) == ("1", "2027-05-08", False)


@pytest.mark.parametrize("calendar", [None, Calendar("2027-05-01"), Calendar("2027-01-01", "year")])
@pytest.mark.parametrize("which", ["plan", "mixed_plan", "awkward_plan"])
def test_a_filled_in_sheet_gives_back_the_planned_visits(request, which, calendar, tmp_path):
    plan = replace(request.getfixturevalue(which), calendar=calendar)
    plan.write(tmp_path)
    fill_in(tmp_path / "field_sheet.csv")
    seen = read_observations(
        tmp_path / "field_sheet.csv", plan.candidates, plan.landscape, calendar=calendar
    )

    def listing(visits):
        sites = [(visits.sites.ids[i], visits.sites.shapes[i].wkb) for i in visits.site]
        return sorted(zip(sites, visits.start, visits.end, visits.effort, strict=True))

    assert listing(seen.visits) == listing(plan.visits)
    assert seen.values.tolist() == list(range(len(plan.visits)))


@pytest.mark.parametrize("name", ["sites.csv", "sites.gpkg", "sites.geojson"])
@pytest.mark.parametrize("which", ["mixed_plan", "awkward_plan"])
def test_the_sites_can_be_read_as_candidates(request, which, name, tmp_path):
    plan = request.getfixturevalue(which)
    plan.write(tmp_path)
    layer = "sites" if name.endswith("gpkg") else None
    sites = read_sites(tmp_path / name, plan.landscape, layer=layer)
    assert sites.ids == plan.sites.ids
    assert shapely.hausdorff_distance(sites.shapes, plan.sites.shapes).max() < 1e-3
    assert sites.widths.tolist() == plan.sites.widths.tolist()


def test_the_sites_can_be_scored_as_a_design(mixed_plan, tmp_path):
    mixed_plan.write(tmp_path)
    sites, counts = read_design(tmp_path / "sites.csv", mixed_plan.candidates, mixed_plan.landscape)
    assert (sites.ids, list(counts)) == (mixed_plan.sites.ids, [2, 1, 1, 1])


def test_crews_directions_and_the_users_columns(mixed_plan, tmp_path):
    mixed_plan.write(tmp_path)
    table = rows(tmp_path / "sites.csv")
    assert [row["crew"] for row in table] == ["1", "1", "3", "3"]
    assert [float(table[2][name]) for name in ("x0", "y0")] == mixed_plan.sites.ends[2, 1].tolist()
    assert [row["attribute_Order"] for row in table] == ["a", "b", "", "d"]
    assert [row["cost"] for row in table] == ["1", "2.5", "", "4"]
    assert [row["replicate"] for row in rows(tmp_path / "field_sheet.csv")[:2]] == ["1", "2"]


def test_no_cell_runs_in_a_spreadsheet(awkward_plan, tmp_path):
    awkward_plan.write(tmp_path)
    for name in ("sites.csv", "field_sheet.csv", "replacements.csv"):
        cells = [cell for row in rows(tmp_path / name) for cell in row.values()]
        assert "'=1+2" in cells
        assert not any(cell.startswith("=") for cell in cells)


def test_gpx_points_land_on_the_sites(awkward_plan, tmp_path):
    plan = awkward_plan
    plan.write(tmp_path)
    root = ElementTree.parse(tmp_path / "sites.gpx").getroot()
    names, xy = gpx_points(root, "wpt")
    assert names == [*plan.sites.ids, "Base camp"]
    np.testing.assert_allclose(xy, [*plan.sites.xy, plan.base_camp], atol=1e-3, rtol=0)
    names, xy = gpx_points(root.find(GPX + "rte"), "rtept")
    assert names == ["Base camp", *plan.sites.ids, "Base camp"]
    assert shapely.LineString(xy).length == pytest.approx(plan.tour_length, abs=0.01)
    assert root.find(GPX + "trk") is None


def test_gpx_follows_each_transect_in_its_direction(mixed_plan, tmp_path):
    mixed_plan.write(tmp_path)
    root = ElementTree.parse(tmp_path / "sites.gpx").getroot()
    names, xy = gpx_points(root, "wpt")
    assert names == ["007", "T1 start", "T1 end", "T2 start", "T2 end", "P", "Base camp"]
    np.testing.assert_allclose(xy[3:5], mixed_plan.sites.ends[2, ::-1], atol=1e-3, rtol=0)
    routes = root.findall(GPX + "rte")
    assert [route.findtext(GPX + "name") for route in routes] == ["Crew 1", "Crew 3"]
    assert gpx_points(routes[1], "rtept")[0][1:-1] == ["T2 start", "T2 bend 1", "T2 end", "P"]


def test_a_way_round_obstacles_is_a_track(plan, tmp_path):
    path = np.array([plan.base_camp, (651500, 6862050), *plan.sites.xy, plan.base_camp])
    replace(plan, tours=[Walk(order=plan.sites.ids, length=1, path=path)]).write(tmp_path)
    segment = ElementTree.parse(tmp_path / "sites.gpx").find(f"{GPX}trk/{GPX}trkseg")
    np.testing.assert_allclose(gpx_points(segment, "trkpt")[1], path, atol=1e-3, rtol=0)


def test_a_system_whose_first_axis_is_north(plan, tmp_path):
    in_crs(plan, "EPSG:3006").write(tmp_path)
    _, xy = gpx_points(ElementTree.parse(tmp_path / "sites.gpx"), "wpt", "EPSG:3006")
    np.testing.assert_allclose(xy[:4, ::-1], plan.sites.xy, atol=1e-3, rtol=0)


def test_a_control_character_cannot_break_the_gpx(make_plan, tmp_path):
    make_plan(["a\x0bb"]).write(tmp_path)
    assert gpx_points(ElementTree.parse(tmp_path / "sites.gpx"), "wpt")[0][0] == "a\ufffdb"


def test_geojson_is_in_degrees_with_outlines_anticlockwise(mixed_plan, tmp_path):
    mixed_plan.write(tmp_path)
    collection = json.loads((tmp_path / "sites.geojson").read_text())
    assert "crs" not in collection
    trap, *_, plot = (shapely.geometry.shape(f["geometry"]) for f in collection["features"])
    lat, lon = pyproj.Transformer.from_crs(2154, 4326).transform(*mixed_plan.sites.xy[0])
    assert (trap.x, trap.y) == pytest.approx((lon, lat), abs=1e-9)
    assert plot.exterior.is_ccw


@pytest.mark.parametrize("crs", [None, 'LOCAL_CS["plot",UNIT["metre",1]]'])
def test_without_a_place_on_earth_there_is_no_gpx(plan, crs, tmp_path):
    in_crs(plan, crs).write(tmp_path)
    assert not (tmp_path / "sites.gpx").exists()
    collection = json.loads((tmp_path / "sites.geojson").read_text())
    assert collection["crs"] is None
    assert collection["features"][0]["geometry"]["coordinates"] == plan.sites.xy[0].tolist()
    assert "lon" not in rows(tmp_path / "sites.csv")[0]


@pytest.mark.parametrize(
    ("crs", "message", "has_gpx"),
    [
        ("+proj=ortho +lat_0=48 +lon_0=2 +datum=WGS84", "no longitude and latitude", False),
        ("+proj=utm +zone=31 +ellps=intl", "shift from the datum .* is not known", True),
    ],
)
def test_doubtful_degrees_give_a_warning(plan, crs, message, has_gpx, tmp_path):
    with pytest.warns(FieldplanWarning, match=message):
        in_crs(plan, crs).write(tmp_path)
    assert (tmp_path / "sites.gpx").exists() == has_gpx
    assert len(json.loads((tmp_path / "result.json").read_text())["warnings"]) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "crs", ["EPSG:2154", "ESRI:102003", "+proj=laea +lat_0=4 +lon_0=2 +datum=WGS84", None]
)
def test_gdal_reads_the_geopackage(mixed_plan, crs, tmp_path):
    plan = in_crs(mixed_plan, crs)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fieldplan.doe.results.base.warn", lambda message: None)
        plan.write(tmp_path)
    path = tmp_path / "sites.gpkg"
    assert pyogrio.list_layers(path).tolist() == [
        ["sites", "Unknown"],
        ["route", "LineString"],
        ["base_camp", "Point"],
    ]
    about, _, shapes, columns = pyogrio.raw.read(path, layer="sites")
    assert shapely.equals_exact(shapely.from_wkb(shapes), plan.sites.shapes, 0).all()
    fields = dict(zip(about["fields"], columns, strict=True))
    assert fields["id"].tolist() == ["007", "T1", "T2", "P"]
    np.testing.assert_array_equal(fields["cost"], [1, 2.5, np.nan, 4])
    if crs is None:
        assert about["crs"] is None or pyproj.CRS(about["crs"]).is_engineering
    else:
        assert pyproj.CRS(about["crs"]).equals(crs, ignore_axis_order=True)
    assert pyogrio.raw.read(path, layer="route")[3][0].tolist() == [1, 3]
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA foreign_key_check").fetchall() == []
