"""What a study makes of its layers and its barriers follows from what it uses them for."""

from pathlib import Path

import numpy as np
import pytest
import shapely
from fieldplan import load_study
from fieldplan.models import Grid, read_landscape, read_sites, write_raster, write_table
from fieldplan.solvers import InputError
from scipy.ndimage import label

GRID = Grid(20, 20, 10, 10)
X, Y = GRID.centres()
NESTS = np.random.default_rng(0).poisson(0.4, GRID.shape).astype(float)
FRAME = {"extent": GRID.bounds, "cell_size": 10}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster("nests.tif", NESTS, GRID)
    write_raster("slope.tif", np.where((X == 105) & (Y > 30), np.nan, 0.5 + Y / 1000), GRID)
    write_raster("west.tif", Y[:, :10] + 0.5, Grid(20, 10, 10, 10))


def study(landscape, model, **tables):
    return load_study(
        {
            "landscape": landscape,
            "model": model,
            "parameters": {"k": {"value": 1, "min": 0.1, "max": 10}},
            "observation": {"family": "poisson", "times": [5]},
            "candidates": {"spacing": 10},
        }
        | tables
    )


def test_whole_numbers_are_amounts_or_classes_as_the_formulas_say():
    def layer(formula):
        maps = {"layers": {"nests": "nests.tif"}, "cell_size": 50}
        return study(maps, {"initial": formula}).landscape.layer("nests")

    for formula in "k * nests", "where(nests == 0, 0.1, k * sqrt(nests))":
        np.testing.assert_allclose(layer(formula), NESTS.reshape(4, 5, 4, 5).mean(axis=(1, 3)))
    assert set(layer("k + (nests == 1)").ravel()) <= {0, 1}
    with pytest.raises(InputError, match="could be codes or amounts"):
        layer("k * nests + (nests == 2)")


def test_only_the_models_layers_bound_the_population():
    maps = {"layers": {"nests": "nests.tif", "slope": "slope.tif", "west": "west.tif"}}
    model = {"initial": "k * nests", "diffusion": 50}
    alone = study({"layers": {"nests": "nests.tif"}}, model)
    with pytest.warns(UserWarning, match="no formula uses the layer 'west'"):
        beside = study(maps, model, travel={"friction": "1 + slope"})
    assert beside.landscape.grid == GRID and beside.landscape.inside.all()
    assert beside.candidates.xy[:, 0].max() == 95
    same = beside.model.visits(alone.candidates)
    np.testing.assert_allclose(
        *(each.model.predict({"k": 1}, same).mean for each in (alone, beside))
    )
    used = study(maps, {"initial": "k * slope"})
    assert (used.landscape.inside == ~((X == 105) & (Y > 30))).all()


def test_a_plan_goes_round_the_gaps_of_its_friction():
    planned = study(
        {"layers": {"slope": "slope.tif"}},
        {"initial": "k", "diffusion": 50},
        candidates={"spacing": 20},
        travel={"friction": "1 + slope", "visit_cost": "slope"},
        design={"sites": 2, "fixed": ["E90N190", "E130N190"], "pareto": False, "robust": False},
    )
    assert planned.landscape.inside.all()
    plan = planned.design(workers=1)
    assert plan.tour_length > 2 * 2 * 160 * 1.5
    plan.write("plan")
    planned.preview().write("preview")


def test_a_layer_with_no_other_use_outlines_an_area_that_nothing_else_does():
    assert study({"layers": {"land": "slope.tif"}}, {"initial": "k"}).landscape.inside.sum() == 383


@pytest.mark.parametrize("as_gap", [False, True])
@pytest.mark.parametrize(
    "line", [[(98, -9), (102, 209)], [(-9, 3), (209, 190)], [(20, -9), (150, 90), (41, 209)]]
)
def test_nothing_crosses_a_river_that_is_thinner_than_a_cell(line, as_gap):
    river = shapely.LineString(line).buffer(0.4)
    banks = shapely.box(*GRID.bounds).difference(river)
    land = read_landscape(**FRAME, **({"boundary": banks} if as_gap else {"exclude": river}))
    patches, _ = label(land.inside)
    one, other = (
        set(patches[land.inside & shapely.contains_xy(bank, X, Y)]) for bank in banks.geoms
    )
    assert one and other and not one & other
    assert shapely.distance(river, shapely.points(X, Y)[~land.inside]).max() <= 5


def test_nothing_slips_round_a_river_where_it_meets_the_sea():
    land = read_landscape(
        {"a": np.where(Y < 30, np.nan, 0.5)}, **FRAME, exclude=shapely.box(101, 30, 102, 200)
    )
    assert label(land.inside)[1] == 2


@pytest.mark.parametrize("cell_size", [30, 40, 50])
def test_a_river_of_no_data_outlives_larger_cells(cell_size):
    river = abs(X - 0.4 * Y - 62) < 6
    write_raster("river.tif", np.where(river | (X * Y == 25), np.nan, 0.5), GRID)
    land = read_landscape({"a": "river.tif"}, cell_size=cell_size)
    patches, count = label(land.inside)
    assert count == 2 and 0 < patches[0, 0] != patches[0, -1] > 0


def test_a_site_on_a_closed_cell_is_told_why():
    Path("sites.csv").write_text("x,y\n108,50\n50,50\n")
    land = read_landscape(**FRAME, exclude=shapely.box(101, -5, 103, 205))
    with pytest.raises(InputError, match="a thin barrier closes"):
        read_sites("sites.csv", land)


def test_ponds_shores_and_seams_close_nothing():
    waters = [shapely.Point(50, 55).buffer(3), shapely.Point(131, 128).buffer(37)]
    parcels = [shapely.box(0, 0, 100, 200), shapely.box(100.001, 0, 200, 200)]
    land = read_landscape(
        **FRAME, boundary=shapely.MultiPolygon(parcels), exclude=shapely.MultiPolygon(waters)
    )
    assert (land.inside == ~shapely.contains_xy(waters[1], X, Y)).all()


def test_a_river_keeps_a_release_on_its_bank_and_takes_nothing_from_a_still_population():
    maps = FRAME | {"exclude": shapely.box(101, -5, 103, 205)}
    spread = study(maps, {"diffusion": "200 * k", "release": {"x": 60, "y": 100, "amount": 1e5}})
    means = spread.model.predict({"k": 1}, spread.visits).mean
    east = spread.candidates.xy[:, 0] > 103
    assert means[east].max() == 0 and 100 * means[~east].sum() == pytest.approx(1e5)
    with pytest.warns(UserWarning, match="excludes nothing"):
        still = study(maps, {"initial": "k"})
    assert still.landscape.inside.all()
    before = dict(zip(still.candidates.ids, still.candidates.former_ids, strict=True))
    assert spread.candidates.former_ids.tolist() == [before[each] for each in spread.candidates.ids]


def test_a_regression_is_told_of_a_layer_that_it_lacks(tmp_path):
    generator = np.random.default_rng(0)
    wet = generator.normal(size=(12, 12))
    grid = Grid(12, 12)
    write_raster(tmp_path / "wet.tif", wet, grid)
    x, y = (each.ravel() for each in grid.centres())
    counts = generator.poisson(np.exp(2 + 0.5 * wet.ravel()))
    write_table(tmp_path / "seen.csv", {"x": x, "y": y, "value": counts})
    tables = {
        "landscape": {"layers": {"wet": str(tmp_path / "wet.tif")}},
        "model": {"kind": "regression"},
        "observation": {"family": "poisson"},
    }
    fit = load_study(tables).fit(tmp_path / "seen.csv", workers=1)
    assert any("the residuals follow wet" in text for text in fit.warnings)
