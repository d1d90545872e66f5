import numpy as np
import pytest
import shapely
from fieldplan.models import Landscape, grid_traps, parallel_transects, require_memory
from fieldplan.models.limits import require_count
from fieldplan.models.space.candidates import remaining
from fieldplan.solvers.grid import Grid
from fieldplan.solvers.runtime.errors import InputError

cover = np.ones((30, 50))
cover[10:20, 20:30] = np.nan
MAP = Landscape(Grid(30, 50, 10, 10, 1000, 2000), {"cover": cover})
LAND = shapely.box(*MAP.grid.bounds) - shapely.box(1200, 2100, 1300, 2200)


def test_traps_avoid_the_lake_and_the_exclusions():
    sites = grid_traps(MAP, 100)
    assert len(sites) == 14 and sites.ids[0] == "E1050N2250"
    assert sites.xy[:2].tolist() == [[1050, 2250], [1150, 2250]]
    x, _ = MAP.grid.centres()
    fewer = grid_traps(MAP, 100, exclude=x < 1100, exclude_area=shapely.Point(1450, 2050).buffer(5))
    assert len(fewer) == 10 and fewer.xy[:, 0].min() == 1150


def test_sites_from_a_file_are_excluded_as_generated_ones_are():
    flags = MAP.grid.centres()[0] < 1100
    pond = shapely.Point(1450, 2050).buffer(5)
    kept = remaining(grid_traps(MAP, 100), MAP, flags, pond)
    assert kept.ids == grid_traps(MAP, 100, exclude=flags, exclude_area=pond).ids
    with pytest.raises(InputError, match="all 10 candidates are excluded"):
        remaining(kept, MAP, None, LAND)


def test_traps_at_the_cell_size_stand_at_the_centres():
    centres = np.stack(MAP.grid.centres(), axis=-1)[MAP.inside]
    assert (grid_traps(MAP, 10).xy == centres).all()


@pytest.mark.parametrize("angle", [0, 30, 45, 90, 135, 200, -10])
def test_transects_cover_the_study_area_evenly(angle):
    pond = shapely.Point(1100, 2100).buffer(40)
    sites = parallel_transects(MAP, 2, 1, angle=angle, exclude_area=pond)
    assert shapely.covers((LAND - pond).buffer(1e-6), sites.shapes).all()
    assert 2 * sites.lengths.sum() == pytest.approx((LAND - pond).area, rel=0.005)
    heading = (sites.ends[:, 1] - sites.ends[:, 0]) / sites.lengths[:, None]
    assert np.allclose(heading, [np.sin(np.radians(angle)), np.cos(np.radians(angle))])


def test_the_lake_cuts_a_transect_in_two():
    sites = parallel_transects(MAP, 100, 10, angle=90)
    assert sites.lengths.tolist() == [500, 200, 200, 500] and set(sites.widths) == {10}
    pieces = parallel_transects(MAP, 100, 10, angle=90, length=150)
    assert pieces.lengths.tolist() == [150] * 8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: grid_traps(MAP, 0), "spacing = 0; expected a positive length"),
        (lambda: grid_traps(MAP, 1e-3), "candidates; expected at most 2,000,000; give a larger"),
        (lambda: grid_traps(MAP, 1000), "no trap of a grid"),
        (lambda: grid_traps(MAP, 10, exclude=[True]), "exclude has shape"),
        (lambda: parallel_transects(MAP, 10, 20), "no wider than their spacing"),
        (lambda: parallel_transects(MAP, 10, 1, angle=np.nan), "expected degrees"),
        (lambda: parallel_transects(MAP, 1e-9, 1e-9), "expected at most"),
        (lambda: parallel_transects(MAP, 10, 1, length=1e-9), "expected at most"),
        (lambda: parallel_transects(MAP, 10, 1, length=1000), "no transect fits"),
        (lambda: require_count(1e6, "draws"), "found 1,000,000 draws; expected at most 100,000"),
        (lambda: require_memory(1e18, "the search"), "the search would need 1,000,000,000.0 GB"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_memory_allowed_can_be_set(monkeypatch):
    monkeypatch.setenv("FIELDPLAN_MEMORY_GB", "0.5")
    require_memory(4e8, "this")
    with pytest.raises(InputError, match=r"there are 0\.5 GB"):
        require_memory(6e8, "this")
    monkeypatch.setenv("FIELDPLAN_MEMORY_GB", "lots")
    with pytest.raises(InputError, match="expected a positive number"):
        require_memory(1, "this")
