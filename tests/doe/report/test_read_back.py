"""Every file that a plan writes is read back by our own readers, however awkward its shapes."""

import itertools
import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pyproj
import pytest
import shapely
from fieldplan.doe import Plan, Walk, read_result
from fieldplan.models.io.sheets.designs import read_design
from fieldplan.models.io.vectors.layers import read_features
from fieldplan.models.io.vectors.sites import read_sites
from fieldplan.models.model import Visits
from fieldplan.models.space.landscape import Landscape
from fieldplan.models.space.sites import Sites, traps
from fieldplan.solvers.grid import Grid

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.runtime.errors.FieldplanWarning")
GPX = "{http://www.topografix.com/GPX/1/1}"
FIJI = "EPSG:32760"
# Each system with the middle of the study. That in Fiji lies on the antimeridian.
PLACES = {
    "EPSG:2154": (651_000.3, 6_862_000.7),
    "EPSG:2263": (1_000_000.3, 200_000.7),  # in feet
    FIJI: pyproj.Transformer.from_crs(4326, FIJI, always_xy=True).transform(180, -16.8),
    None: (10.3, 20.7),  # these could pass for degrees
}


def plan_of(sites, crs):
    x, y = PLACES[crs]
    sites = replace(sites, shapes=shapely.transform(sites.shapes, lambda xy: np.add(xy, (x, y))))
    return Plan(
        sites=sites,
        candidates=sites,
        visits=Visits(sites, range(len(sites)), 0, 1),
        landscape=Landscape(Grid(20, 20, 100, 100, x - 1000, y - 1000), crs=crs),
        tours=[Walk(order=sites.ids, length=5000)],
        parameters={"r": 1.0},
        criterion="D",
        criterion_value=1.0,
    )


@pytest.fixture(scope="module", params=PLACES)
def written(request, tmp_path_factory):
    """A trap, a bent transect, and a plot with 4,000 vertices and a hole; and their folder."""
    plot = shapely.Point(0, 0).buffer(300, quad_segs=1000) - shapely.box(50, 50, 90, 90)
    line = shapely.LineString([(-400, 500), (100, 600), (400, 500)])
    sites = Sites(["007", "T", "P"], [shapely.Point(-700, -700), line, plot], [0, 10, 0])
    plan = plan_of(sites, request.param)
    folder = tmp_path_factory.mktemp("plan")
    plan.write(folder)
    return plan, folder


def assert_same_sites(sites, plan):
    assert sites.ids == plan.sites.ids
    assert sites.widths.tolist() == plan.sites.widths.tolist()
    assert shapely.get_type_id(sites.shapes).tolist() == [0, 1, 3]
    # A cut is straight in degrees, which over 500 m is a few millimetres from straight on the map.
    assert shapely.hausdorff_distance(sites.shapes, plan.sites.shapes).max() < 0.01


@pytest.mark.parametrize("name", ["sites.csv", "sites.gpkg", "sites.geojson"])
def test_as_candidates(written, name):
    plan, folder = written
    layer = "sites" if name.endswith("gpkg") else None
    assert_same_sites(read_sites(folder / name, plan.landscape, layer=layer), plan)


@pytest.mark.parametrize("name", ["sites.csv", "sites.gpkg", "sites.geojson", "field_sheet.csv"])
def test_as_a_design_of_the_same_candidates(written, name):
    plan, folder = written
    layer = "sites" if name.endswith("gpkg") else None
    sites, counts = read_design(folder / name, plan.candidates, plan.landscape, layer=layer)
    assert_same_sites(sites, plan)
    assert counts.tolist() == [1, 1, 1]


def test_the_result_the_route_and_the_waypoints(written):
    plan, folder = written
    assert_same_sites(read_result(folder).sites, plan)
    (route,) = read_features(folder / "route.geojson").shapes
    assert shapely.get_dimensions(route) == 1
    if plan.crs:
        sites = read_sites(folder / "sites.gpx", plan.landscape, width=10, layer="waypoints")
        assert sites.ids == plan.sites.ids
        np.testing.assert_allclose(sites.ends, plan.sites.ends, atol=1e-3, rtol=0)


@pytest.mark.parametrize("written", [FIJI], indirect=True)
def test_geojson_never_goes_the_long_way_round_the_earth(written):
    plan, folder = written
    features = [
        feature
        for name in ("sites.geojson", "route.geojson")
        for feature in json.loads((folder / name).read_text())["features"]
    ]
    _, line, plot, route = (shapely.geometry.shape(each["geometry"]) for each in features)
    for shape in (line, plot, route):
        west, _, east, _ = shapely.bounds(shape.geoms).T
        assert (west.min(), east.max()) == (-180, 180)
        assert (east - west).max() < 0.01
    area = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(plot)[0]
    scale = pyproj.Proj(FIJI).get_factors(180, -16.8).areal_scale
    assert area * scale == pytest.approx(plan.sites.shapes[2].area, rel=1e-5)


@pytest.mark.parametrize(("count", "stages"), [(249, 1), (250, 2), (600, 3)])
def test_a_long_route_comes_in_stages_that_a_handset_takes(count, stages, tmp_path):
    plan = plan_of(traps(np.random.default_rng(0).uniform(-900, 900, (count, 2))), "EPSG:2154")
    plan.write(tmp_path)
    routes = [
        [point.findtext(GPX + "name") for point in route.findall(GPX + "rtept")]
        for route in ElementTree.parse(tmp_path / "sites.gpx").findall(GPX + "rte")
    ]
    assert len(routes) == stages
    assert max(map(len, routes)) <= 250
    assert all(one[-1] == other[0] for one, other in itertools.pairwise(routes))
    assert [name for route in routes for name in route[:-1]] == list(plan.sites.ids)
