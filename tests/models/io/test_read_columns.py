"""Every column of a field sheet is used or named, and no row is matched to the wrong place."""

from dataclasses import replace

import numpy as np
import pytest
from fieldplan.models import (
    Calendar,
    Grid,
    Landscape,
    Observation,
    Poisson,
    ReactionDiffusion,
    SurveyModel,
    read_design,
    read_observations,
    read_sites,
    transects,
    traps,
)
from fieldplan.models.io.sheets.observations import pooled
from fieldplan.solvers import FieldplanWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.FieldplanWarning")

MAP = Landscape(Grid(4, 4, 10, 10), {"height": np.ones((4, 4))})
BARE = traps([[5, 5], [15, 5]], ["A", "B"])
TRAPS = replace(BARE, attributes={"cover": np.array([0.1, 0.2])})
BUSY = replace(BARE, attributes={"effort": np.array([3.0, np.nan])})
YEARS = Calendar("2020-01-01", "year")


@pytest.fixture
def csv(tmp_path):
    def make(text):
        (tmp_path / "t.csv").write_text(text.replace(" / ", "\n") + "\n", encoding="utf-8")
        return tmp_path / "t.csv"

    return make


def means(visits_of, mean="u", **options):
    observation = Observation(Poisson(), mean, times=[1], **options)
    model = SurveyModel(ReactionDiffusion(MAP, initial=2), observation)
    return model.predict({}, model.visits(visits_of)).mean.round(9).tolist()


def test_a_covariate_corrected_on_the_sheet_is_used(csv):
    path = csv("id,time,value,Cover / A,1,1,0.1 / B,1,1, / B,2,1,0.7")
    with pytest.warns(FieldplanWarning, match="'Cover' differs from the candidates' at B;"):
        seen = read_observations(path, TRAPS)
    assert seen.visits.sites.attributes["cover"].tolist() == [0.1, 0.7]
    first = read_observations(csv("id,time,value / A,0,1 / B,0,1"), TRAPS)
    both = pooled([first, seen])
    assert both.visits.sites.attributes["cover"][both.visits.site].tolist() == [
        0.1,
        0.2,
        0.1,
        0.7,
        0.7,
    ]
    np.testing.assert_array_equal(both.columns["Cover"], [np.nan, np.nan, 0.1, np.nan, 0.7])


def test_text_is_corrected_too_and_an_unclear_number_stays_text(csv):
    sites = replace(BARE, attributes={"habitat": np.array(["wood", "crop"], object)})
    path = csv("id;time;value;habitat;mass / A;1;1;marsh;1.234")
    with pytest.warns(FieldplanWarning, match="'habitat' differs from the candidates' at A"):
        seen = read_observations(path, sites, keep=["mass"])
    assert seen.visits.sites.attributes["habitat"].tolist() == ["marsh"]
    assert seen.columns["mass"].tolist() == ["1.234"]


def test_a_day_that_the_dates_confirm_is_the_models_time(csv):
    path = csv("id,year,day,date,value / A,2024,130,2024-09-08,1")
    seen = read_observations(path, BARE, calendar=Calendar("2024-05-01"))
    assert seen.visits.start.tolist() == [130]


def test_a_covariate_that_varies_by_visit_is_named_and_kept(csv):
    path = csv("id,time,value,cover / A,1,1,0.5 / A,2,,0.9 / A,3,1,0.6")
    with pytest.warns(FieldplanWarning, match="'cover' differs between the rows of A"):
        assert read_observations(path, TRAPS).visits.sites.attributes["cover"].tolist() == [0.1]
    assert read_observations(path, TRAPS, keep=["cover"]).columns["cover"].tolist() == [0.5, 0.6]


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("trials", "5 5", "ignored 'trials'"),
        ("year", "2023 2024", "ignored 'year'"),
        ("height", "1 2", "'height' was ignored; formulas read the map's layer"),
    ],
)
def test_a_column_that_is_not_used_is_named(csv, header, cells, message):
    path = csv("id,time,value,{} / A,1,1,{} / B,1,1,{}".format(header, *cells.split()))
    with pytest.warns(FieldplanWarning, match=message):
        read_observations(path, TRAPS, MAP)


def test_columns_that_cannot_matter_pass(csv):
    text = ",id,time,value,species,notes,year,spare / 1,A,1,1,fox,wet,2024, / 2,B,1,1,fox,,2024,"
    assert len(read_observations(csv(text), TRAPS, calendar=Calendar("2024-05-01"))) == 2


def test_other_readers_name_what_they_ignore(csv):
    with pytest.warns(FieldplanWarning, match="ignored 'nights'"):
        read_design(csv("id,nights / A,2"), TRAPS)
    with pytest.warns(FieldplanWarning, match="row 3: empty replicates were taken as 1"):
        read_design(csv("id,replicates / A,2 / B,NA"), TRAPS)
    with pytest.warns(FieldplanWarning, match="row 2: an empty effort was taken as 1"):
        assert read_sites(csv("id,x,y,effort / A,5,5,NA / B,5,9,2")).effort.tolist() == [1, 2]
    with pytest.warns(FieldplanWarning, match="formulas read height from the map's layer"):
        read_sites(csv("id,x,y,height / A,5,5,9"), MAP)
    with pytest.warns(FieldplanWarning, match="row 2: the width of T differs"):
        strip = transects([[(0, 5), (40, 5)]], 2, ["T"])
        read_observations(csv("id,width,time,value / T,4,1,1"), strip)


def test_the_candidates_effort_is_planned_once(csv):
    assert means(BUSY) == means(BUSY, effort="effort") == means(BUSY, "u * effort") == [6, 2]
    assert means(BUSY, effort=2) == [12, 4]
    with pytest.warns(FieldplanWarning, match="differs from the candidates' at B"):
        assert means(read_design(csv("id,effort / A, / B,4"), BUSY)[0]) == [6, 8]
    with pytest.raises(InputError, match="site A: expected a positive effort"):
        means(replace(BARE, attributes={"effort": np.array([0.0, 1])}))


def test_the_sheets_effort_replaces_the_candidates(csv):
    def effort(text, candidates=BUSY):
        return read_observations(csv(text), candidates).visits.effort.tolist()

    assert effort("id,time,value / A,1,1 / B,1,1") == [3, 1]
    assert effort("id,time,value,effort / A,1,1,2 / B,1,1,5") == [2, 5]
    with pytest.warns(FieldplanWarning, match="an empty effort was taken as the candidates' own"):
        assert effort("id,time,value,effort / A,1,1,NA / B,1,1,5") == [3, 5]
    with pytest.warns(FieldplanWarning, match="row 3: an empty effort was taken as 1"):
        assert effort("id,time,value,effort / A,1,1,1 / B,1,1,", BARE) == [1, 1]
    with pytest.warns(FieldplanWarning, match="the effort is 1 in every row"):
        assert effort("id,time,value,effort / A,1,1,1") == [1]


@pytest.mark.parametrize("name", ["route.length", "`route.length`", "`Länge (km)`"])
def test_any_column_can_be_named_in_a_formula(csv, name):
    sites = read_sites(csv("id,x,y,route.length,Länge (km) / A,5,5,3,3"))
    assert means(sites, f"0.5*u*{name}^2") == [9]


@pytest.mark.parametrize(
    ("headers", "cells"),
    [
        ("year,day", "2024,124"),
        ("Year,DOY", "2024,124"),
        ("Year,Month,Day", "2024,5,3"),
        ("Année,Mois,Jour", "2024,mai,3"),
        ("year,month,day,date", "2024,May,3,03/05/2024"),
        ("year,day,date", "2024,124,2024-05-03"),
        ("year,month,day,time", "2024,5,3,00:00"),
    ],
)
def test_a_year_and_a_day_make_a_date(csv, headers, cells):
    path = csv(f"id,value,{headers} / A,1,{cells} / B,")
    seen = read_observations(path, BARE, calendar=YEARS)
    assert seen.visits.start.tolist() == [YEARS.time("2024-05-03")]


@pytest.mark.parametrize(
    ("day", "reading", "time"), [(3, "days since 2024-05-01", 3), (124, "the day of the year", 2)]
)
def test_a_day_that_could_be_either_is_owned_up_to(csv, day, reading, time):
    path = csv(f"id,year,day,value / A,2024,{day},1")
    with pytest.warns(FieldplanWarning, match=f"'day' was read as {reading}"):
        seen = read_observations(path, BARE, calendar=Calendar("2024-05-01"))
    assert seen.visits.start.tolist() == [time]


@pytest.mark.parametrize(
    ("text", "calendar", "message"),
    [
        ("year,day / A,1,2023,5 / A,1,2024,5", None, "day of the year; expected an origin"),
        ("day / A,1,5", YEARS, "time is counted in years"),
        ("year,day / A,1,2023,366", YEARS, "expected a day of that year"),
        ("year,month,day / A,1,2023,2,29", YEARS, "expected a day of that month"),
        ("year,month,day / A,1,2023,13,1", YEARS, "expected a month"),
        ("year,month,day / A,1,23,1,1", YEARS, "expected a year, as 2024"),
        ("year,day,date / A,1,2024,5,2024-05-03", YEARS, "expected the day that year, day give"),
    ],
)
def test_parts_that_make_no_date(csv, text, calendar, message):
    with pytest.raises(InputError, match=message):
        read_observations(csv(f"id,value,{text}"), BARE, calendar=calendar)
