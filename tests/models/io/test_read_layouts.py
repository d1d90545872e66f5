"""Each table that people keep gives what a clean field sheet gives, or is refused by its cause."""

import numpy as np
import pandas as pd
import pytest
from fieldplan import load_study
from fieldplan.doe.kinds.common.observations import observations_of
from fieldplan.models import read_observations
from fieldplan.solvers import InputError

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")

WEST, SOUTH = 500_000, 5_000_000
IDS = [f"S{k}" for k in range(20)]
POINTS = pd.DataFrame({"id": IDS, "x": WEST + 200 + 400 * np.arange(20), "y": SOUTH + 500})
LINES = pd.DataFrame({"id": IDS[:3], "x0": POINTS.x[:3], "x1": POINTS.x[:3], "y0": SOUTH + 100})
LINES["y1"] = LINES.y0 + np.array([500, 800, 2000])
COUNTS = np.array([0, 1, 3, 0, 2, 1, 0, 0, 1, 5, 0, 1, 2, 0, 0, 4, 1, 0, 2, 0])
SHEET = pd.DataFrame({"id": IDS, "time": 0, "value": COUNTS})
HISTORIES = np.random.default_rng(0).integers(0, 2, (20, 3))
OCCUPANCY = {"family": "occupancy", "detection": 0.5, "repeats": 3}
BANDS = {"sites": LINES, "distance": {"bands": [0, 10, 30], "scale": 15}}
SIGHTINGS = pd.DataFrame({"id": ["S0", "S0", "S0", "S1", "S2"], "distance": [3, 9, 10, 30, None]})
TALLIES = [2, 1, 0, 1, 0, 0]


def study(sites=POINTS, tables=None, **observation):
    extent = [WEST, SOUTH, WEST + 9000, SOUTH + 3000]
    width = {"width": 60} if sites is LINES else {}
    return load_study(
        {
            "landscape": {"extent": extent, "cell_size": 500, "crs": "EPSG:32631"},
            "model": {"initial": "n"},
            "parameters": {"n": {"value": 0.5, "min": 0, "max": 1}},
            "observation": {"family": "poisson", "times": [0], **observation},
            **({} if sites is None else {"candidates": {"file": sites, **width}}),
            **(tables or {}),
        }
    )


def read(table, **options):
    return observations_of(study(**options), table)[0]


def by_site(seen):
    ids = np.array(seen.visits.sites.ids)[seen.visits.site]
    return [value for name in IDS for value in seen.values[ids == name].tolist()]


def refused(message, table, **options):
    with pytest.raises(InputError, match=message):
        read(table, **options)


def test_the_answers_are_never_a_covariate():
    table = POINTS.assign(time=0, count=COUNTS, males=COUNTS // 2)
    assert not read(table, sites=None).visits.sites.attributes
    assert "count" not in read(table, sites=table).visits.sites.attributes
    assert list(read_observations(table).visits.sites.attributes) == ["males"]


def test_empty_cells_in_place_of_zeros():
    table = SHEET.replace({"value": {0: np.nan}})
    refused('found 9 rows with no value and 0 with 0.*blank = "zero"', table)
    assert by_site(read(table, blank="zero")) == COUNTS.tolist()
    assert read(table, blank="missed").missed == 9
    unfinished = pd.concat([table.dropna(), SHEET.assign(time=1, value=np.nan)])
    assert read(unfinished).missed == 20


def test_a_few_zeros_do_not_excuse_many_empty_cells():
    counts = np.random.default_rng(1).poisson(0.7, 400).astype(float)
    table = pd.DataFrame({"id": IDS * 20, "time": np.arange(20).repeat(20), "value": counts})
    assert read(table.assign(value=np.where(np.arange(400) % 3, counts, np.nan))).missed == 134
    counts[np.flatnonzero(counts == 0)[3:]] = np.nan
    refused("and 3 with 0", table.assign(value=counts))


@pytest.mark.parametrize(
    ("line", "message"),
    [("S2;0;3", "in one cell"), ("S2 0 3,,", "in one cell"), ("S2,3", "too few cells")],
)
def test_a_broken_line_is_no_missed_visit(tmp_path, line, message):
    (path := tmp_path / "t.csv").write_text(f"id,time,value\nS0,0,0\nS1,0,\n{line}\nS3,0,2\n")
    refused(f"row 4: .*{message}", path)


def test_darwin_core():
    table = pd.DataFrame({"id": range(20), "occurrenceID": range(20), "locationID": IDS})
    table["eventDate"] = "2024-05-01/03"
    table["scientificName"] = "Parus major Linnaeus, 1758"
    table["occurrenceStatus"] = np.where(COUNTS, "present", "absent")
    table["individualCount"] = np.where(COUNTS, COUNTS, np.nan)
    dated = {"tables": {"time": {"origin": "2024-05-01", "unit": "day"}}, "species": "Parus major"}
    seen = read(table, **dated)
    assert by_site(seen) == COUNTS.tolist() and set(seen.visits.end - seen.visits.start) == {2}
    for each in table, table.drop(columns="individualCount"):
        assert by_site(read(each, family="bernoulli", **dated)) == (COUNTS > 0).tolist()
    table.loc[1, "individualCount"] = np.nan
    refused("row 1.*a count, since the species was present", table, **dated)


def test_a_wide_table_with_covariates_of_its_visits():
    table = pd.DataFrame(HISTORIES, columns=["y.1", "y.2", "y.3"]).assign(site=IDS)
    table[["date.1", "date.2", "date.3"]] = [-1.5, 0.25, 2]
    seen = read(table, **OCCUPANCY, covariates={"date": 0})
    assert by_site(seen) == HISTORIES.ravel().tolist() and not seen.visits.start.any()
    assert seen.visits.covariates["date"][seen.visits.site == 0].tolist() == [-1.5, 0.25, 2]
    assert set(read(table, times=[0, 7, 14]).visits.start) == {0, 7, 14}
    refused("expected time", table, times=[0, 7])


def test_a_list_of_sightings():
    table = SHEET.loc[SHEET.index.repeat(COUNTS), ["id", "time"]]
    refused("shows no absence", table)
    assert by_site(read(table, blank="zero")) == COUNTS.tolist()
    assert by_site(read(table, blank="missed")) == COUNTS[COUNTS > 0].tolist()
    refused("sightings to add up", table.assign(count=1))
    assert by_site(read(table.assign(count=1), blank="zero")) == COUNTS.tolist()
    refused('value = "Birds seen"', SHEET.rename(columns={"value": "Birds seen"}))


def test_the_sexes_of_one_visit_are_added():
    parts = [SHEET.assign(sex="f", value=COUNTS // 2), SHEET.assign(sex="m", value=-(-COUNTS // 2))]
    assert by_site(read(pd.concat(parts))) == COUNTS.tolist()


def test_sightings_with_their_own_hours_are_no_visits():
    table = pd.DataFrame({"id": "S0", "date": [f"2024-05-01 0{h}:10" for h in range(6)]})
    calendar = {"time": {"origin": "2024-05-01", "unit": "day"}}
    refused("a time of their own", table.assign(species="fox"), tables=calendar, blank="missed")


def test_one_species_among_several():
    tits, finches = SHEET.assign(species="Great tit"), SHEET.assign(species="finch", value=7)
    both = pd.concat([tits, finches])
    refused("found Great tit, finch; say which `species`", both)
    refused("expected one", both, species=["Great tit", "finch"])
    assert by_site(read(both, species=["great tit"])) == COUNTS.tolist()
    assert by_site(read(both[both.value > 0], species="Great tit")) == COUNTS.tolist()
    unseen = pd.concat([tits.assign(value=[None, *COUNTS[1:]]), finches])
    assert by_site(read(unseen, species="Great tit")) == COUNTS[1:].tolist()


def test_an_empty_cell_beside_a_species_is_no_presence():
    tits = SHEET.assign(species="tit", value=np.where(COUNTS, 1, np.nan))
    for table in tits, pd.concat([tits, SHEET.assign(species="finch", value=1)]):
        refused('blank = "zero"', table, family="bernoulli", species="tit")
        seen = read(table, family="bernoulli", species="tit", blank="zero")
        assert by_site(seen) == (COUNTS > 0).tolist()


@pytest.mark.parametrize("rows", [[*range(20)] * 2, np.arange(20).repeat(2), np.r_[:20, 1:19]])
def test_rows_pasted_twice(rows):
    table = SHEET.iloc[rows].reset_index(drop=True)
    refused("pasted twice", table)
    assert len(read(table.assign(replicate=table.groupby("id").cumcount()))) == len(rows)


def test_repeat_visits_may_agree():
    table = pd.DataFrame({"id": IDS * 3, "time": 0, "value": HISTORIES.T.ravel()})
    assert len(read(table, **OCCUPANCY)) == len(read(table.assign(value=0), **OCCUPANCY)) == 60
    refused("pasted twice", pd.concat([table, table]), **OCCUPANCY)


def test_rows_that_come_by_two_routes_count_once(tmp_path):
    SHEET.to_csv(path := tmp_path / "first.csv", index=False)
    loaded = study()

    def count(given):
        return len(observations_of(loaded, given, [str(path)])[0])

    assert count(SHEET[::-1]) == count(read(SHEET)) == 20
    assert count(pd.concat([SHEET, SHEET.assign(time=1)])) == 40
    assert count(SHEET.assign(value=COUNTS[::-1])) == 40  # another season on the same clock
    with pytest.raises(InputError, match="but this one differs"):
        count(SHEET.assign(value=[9, *COUNTS[1:]]))


@pytest.mark.parametrize("header", ["trap nights", "Efort", "replicates", "area"])
def test_unequal_visits_are_used_or_refused(header):
    table = SHEET.assign(**{header: [1, 4] * 10})
    refused(f"{header!r} differs between the visits", table)
    assert read(table, columns={"effort": header}).visits.effort.tolist() == [1, 4] * 10


def test_trials_and_widths_are_used_or_refused():
    refused("the study's 5", SHEET.assign(trials=8), family="binomial", trials=5)
    table = SHEET[:3].assign(width=[60, 20, 60])
    assert read(table, sites=LINES).visits.sites.widths.tolist() == [60, 20, 60]


@pytest.mark.parametrize("sites", [POINTS, None])
def test_gps_fixes_of_one_id_are_one_site(sites):
    table = pd.concat([POINTS.assign(time=t, value=HISTORIES[:, t]) for t in range(3)])
    table[["x", "y"]] += np.random.default_rng(2).normal(0, 8, (60, 2)).round()
    assert read(table, sites=sites).visits.sites.ids == tuple(IDS)
    table.iloc[-1, 2] += 900
    assert len(read(table, sites=sites).visits.sites) == 21


def test_numbered_and_dated_visits_make_one_season():
    table = pd.DataFrame({"id": IDS * 3, "value": HISTORIES.T.ravel()})
    assert not read(table.assign(time=np.repeat([1, 2, 3], 20)), **OCCUPANCY).visits.start.any()
    dated = OCCUPANCY | {"tables": {"time": {"origin": "2024-05-01", "unit": "day"}}}
    dates = np.repeat(["2024-05-01", "2024-05-11", "2024-05-21"], 20)
    assert set(read(table.assign(date=dates), **dated).visits.start) == {10}
    dates[:20] = "2025-05-01"
    refused("Set `season`", table.assign(date=dates), **dated)
    assert len(set(read(table.assign(date=dates), **dated, season=365).visits.start)) == 3


def test_sightings_by_distance_or_by_band():
    assert read(SIGHTINGS, **BANDS).values.tolist() == TALLIES
    binned = SIGHTINGS[["id"]].assign(
        distbegin=[0, 0, 10, 10, None], distend=[10, 10, 30, 30, None]
    )
    assert read(binned, **BANDS).values.tolist() == TALLIES
    valued = binned.assign(value=[1, 1, 1, 1, 0])
    assert read(valued, **BANDS).values.tolist() == TALLIES
    assert read(valued.iloc[[0, 1, 2, 2]], **BANDS).values.tolist() == [2, 2]
    refused("within one of the study's", binned.replace({"distend": {10: 20}}), **BANDS)


def test_distances_of_one_species():
    table = SIGHTINGS.assign(species=["a", "a", "a", "b", None])
    assert read(table, **BANDS, species="a").values.tolist() == [2, 1, 0, 0, 0, 0]


def test_repeat_walks_stay_apart():
    twice = pd.concat(
        [SIGHTINGS.assign(replicate=k, distance=SIGHTINGS.distance / k) for k in (1, 2)]
    )
    assert by_site(read(twice, **BANDS, repeats=2)) == [2, 1, 3, 0, 0, 1, 0, 1, 0, 0, 0, 0]
    refused("number them in a column `replicate`", SIGHTINGS, **BANDS, repeats=2)
    assert set(read(SIGHTINGS.assign(effort=2), **BANDS, repeats=2).visits.effort) == {2}


def test_a_sightings_own_covariate_is_refused():
    table = SIGHTINGS.assign(size=[1, 4, 1, 2, None])
    refused("'size' differs between the rows of one visit", table, **BANDS, covariates={"size": 1})


@pytest.mark.parametrize(("metres", "walks"), [(1, 1), (1000, 1), (1000, 2), (1852, 1)])
def test_a_flat_files_effort_is_the_length_walked(metres, walks):
    lengths = np.array([500, 500, 500, 800, 2000])
    table = SIGHTINGS.assign(Effort=lengths * walks / metres)
    flat = table.rename(columns={"id": "Sample.Label"}).assign(Area=27, **{"Region.Label": "N"})
    for each in flat, table:
        seen = read(each, **BANDS, repeats=walks)
        assert seen.values.tolist() == TALLIES
        np.testing.assert_allclose(seen.visits.effort, walks)


def test_an_effort_of_unknown_unit_must_state_it():
    table = SIGHTINGS.assign(Effort=[0.35, 0.35, 0.35, 0.56, 1.4])
    refused(r"Head it 'effort \(km\)'", table, **BANDS)
    seen = read(table.rename(columns={"Effort": "effort (km)"}), **BANDS)
    np.testing.assert_allclose(seen.visits.effort, 0.7)
    seen = read(table.rename(columns={"Effort": "effort (times)"}), **BANDS)
    assert seen.visits.effort[::2].tolist() == [0.35, 0.56, 1.4]


def test_the_cell_that_is_no_number_is_the_one_blamed():
    sites = POINTS.assign(depth=[*range(7), "12 m", *range(12)])
    loaded = study(sites, mean="u * depth")
    with pytest.raises(InputError, match="site S7: expected a number for 'depth'; found '12 m'"):
        loaded.model.predict(loaded.values, loaded.visits)
