"""A generated id follows from its place, and the serial ids of format 1 still mean theirs."""

import pytest
import shapely
from fieldplan.doe import load_study
from fieldplan.models import (
    Grid,
    Landscape,
    Visits,
    grid_traps,
    parallel_transects,
    read_observations,
    traps,
)
from fieldplan.models.observation.random_effects import site_numbers
from fieldplan.models.space.candidates import shape_in_id
from fieldplan.solvers import FieldplanWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.FieldplanWarning")
MAP = Landscape(Grid(rows=4, columns=4, dx=10, dy=10))
CORNER = shapely.box(0, 30, 10, 40)


@pytest.fixture
def csv(tmp_path):
    def write(text):
        (path := tmp_path / "table.csv").write_text(text.replace(" / ", "\n"))
        return path

    return write


def study(extent=(0, 0, 40, 40), **tables):
    observation = {"family": "poisson", "times": [0]}
    if "samplers" in tables:
        groups = tables["samplers"].items()
        tables["samplers"] = {k: {"observation": observation, "candidates": v} for k, v in groups}
    else:
        tables["observation"] = observation
    return load_study(
        {
            "landscape": {"extent": list(extent), "cell_size": 10},
            "model": {"initial": "exp(a + b * x / 40)"},
            "parameters": {name: {"value": 1, "min": -5, "max": 5} for name in "ab"},
            **tables,
        }
    )


def places(sites):
    return dict(zip(sites.ids, sites.shapes, strict=True))


@pytest.mark.parametrize("shape", [{}, {"width": 2, "length": 10}, {"width": 2, "angle": 90}])
@pytest.mark.parametrize("extent", [(0, 0, 40, 40), (0, 0, 40, 50), (-20, -30, 40, 40)])
def test_one_id_is_one_place_whatever_the_map_and_the_exclusions(shape, extent):
    before = places(study(candidates={"spacing": 10, **shape}).candidates)
    table = {"spacing": 10, "exclude": "x < 10 and y > 30", **shape}
    after = places(study(extent, candidates=table).candidates)
    for name, own in before.items():
        assert [other for other, there in after.items() if there == own] == [name] * (name in after)


@pytest.mark.parametrize("scale", [1e-3, 1, 977.7])
def test_an_id_states_its_place(scale):
    grid = Grid(rows=9, columns=9, dx=scale, dy=scale, west=-4.3 * scale, south=-2.1 * scale)
    land, spacing = Landscape(grid), 1.7 * scale
    for sites in grid_traps(land, spacing), parallel_transects(land, spacing, scale, angle=-33):
        for name, shape in places(sites).items():
            assert shape_in_id(name).hausdorff_distance(shape) < spacing / 100


def test_ids_are_short_where_places_are_round():
    assert grid_traps(MAP, 20).ids == ("E10N30", "E30N30", "E10N10", "E30N10")
    assert parallel_transects(MAP, 20, 1, angle=90).ids == ("E20N30L40A90", "E20N10L40A90")


def test_a_site_that_was_excluded_since_is_read_where_it_stood(csv):
    path = csv("id,time,value / E5N35,1,1 / E15N35,1,1")
    with pytest.warns(FieldplanWarning, match="the places that they state: E5N35"):
        seen = read_observations(path, grid_traps(MAP, 10, exclude_area=CORNER), MAP)
    assert seen.visits.sites.xy.tolist() == [[5, 35], [15, 35]]
    with pytest.raises(InputError, match="no site has the id 'E5N35'"):
        read_observations(path, traps([[1, 1]]), MAP)


# What the release of format 1 called these places, with the north-western cell excluded.
FORMER = [
    ({}, "C1", "POINT (15 35)"),
    ({}, "C15", "POINT (35 5)"),
    ({"stable_ids": False}, "C4", "POINT (5 25)"),
    ({"stable_ids": True}, "C4", "POINT (35 35)"),
    ({"width": 2}, "T1", "LINESTRING (5 0, 5 30)"),
    ({"width": 2, "stable_ids": True}, "T1_0-30", "LINESTRING (5 0, 5 30)"),
    ({"width": 2, "stable_ids": True}, "T2", "LINESTRING (15 0, 15 40)"),
    ({"width": 2, "length": 20}, "T1", "LINESTRING (5 5, 5 25)"),
    ({"width": 2, "length": 20}, "T2", "LINESTRING (15 0, 15 20)"),
    ({"width": 2, "length": 20, "stable_ids": True}, "T1", "LINESTRING (5 0, 5 20)"),
    ({"width": 2, "length": 20, "stable_ids": True}, "T3", "LINESTRING (15 0, 15 20)"),
]


@pytest.mark.parametrize(("options", "former", "shape"), FORMER)
def test_a_former_id_means_the_same_place(csv, options, former, shape):
    table = {"spacing": 10, "exclude": "x < 10 and y > 30", **options}
    alone = study(candidates=table).candidates
    pair = study(samplers={"a": table, "b": table}).candidates
    for sites, name in (alone, former), (pair, f"b-{former}"):
        (place,) = sites.index([name])
        assert sites.shapes[place].wkt == shape
        with pytest.warns(FieldplanWarning, match="serial ids come without coordinates"):
            seen = read_observations(csv(f"id,time,value / {name},0,1"), sites, MAP)
        assert seen.visits.sites.ids == (sites.ids[place],)


@pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")
def test_former_ids_in_a_study_and_in_its_costs(csv):
    costs = csv(",C1,C2,C3,C4 / C1,0,1,2,3 / C2,1,0,4,5 / C3,2,4,0,6 / C4,3,5,6,0")
    plan = study(
        candidates={"spacing": 20},
        design={"sites": 2, "fixed": ["C3"], "excluded": ["C1", "C2"], "pareto": False, "draws": 0},
        travel={"costs": str(costs), "base_camp": "C1"},
    )
    plan = plan.design(workers=1)
    assert sorted(plan.sites.xy.tolist()) == [[10, 10], [30, 10]]
    assert plan.tour_length == 2 + 6 + 3


@pytest.mark.parametrize(("area", "first", "second"), [(CORNER, "C2", "C6"), (None, "C1", "C5")])
def test_coordinates_decide_where_former_ids_have_shifted(csv, area, first, second):
    sites = grid_traps(MAP, 10, exclude_area=area)
    path = csv(f"id,x,y,time,value / {first},15,35,1,1 / {second},15,25,1,1 / {second},,,2,1")
    with pytest.warns(FieldplanWarning, match="other ids than when this was written"):
        visits = read_observations(path, sites, MAP).visits
    assert visits.sites.ids == ("E15N35", "E15N25")
    assert visits.sites.xy[visits.site].tolist() == [[15, 35], [15, 25], [15, 25]]


def test_former_ids_that_cannot_be_trusted(csv):
    sites = grid_traps(MAP, 10)
    with pytest.raises(InputError, match="site C1 has the coordinates of E15N35"):
        read_observations(csv("id,x,y,time,value / C1,15,35,1,1 / C2,5,35,1,1"), sites, MAP)
    with pytest.raises(InputError, match="row 3: expected the coordinates of C3"):
        read_observations(csv("id,x,y,time,value / C1,15,35,1,1 / C3,,,1,1"), sites, MAP)
    shortened = parallel_transects(MAP, 10, 2, exclude_area=CORNER)
    with pytest.warns(FieldplanWarning, match="not the middle of the transect"):
        read_observations(csv("id,x,y,time,value / T1,5,20,1,1"), shortened, MAP)


def test_a_site_of_an_old_season_is_the_same_site_in_a_new_one(csv):
    sites = grid_traps(MAP, 10)
    seen = read_observations(csv("id,x,y,time,value / C2,15,35,1,1 / E15N35,,,2,1"), sites, MAP)
    assert seen.visits.sites.ids == ("E15N35",)
    stored = Visits(traps([[15, 35], [5, 35]], ["C2", "C1"]), [0, 1], 0, 0)
    assert site_numbers(stored, seen.visits).tolist() == [0, 1, 0, 0]
