"""Long and wide tables of plots."""

from dataclasses import replace

import pytest
from fieldplan.models import Calendar, read_plots, traps
from fieldplan.solvers import FieldplanWarning, InputError

LONG = """\
CAMPAGNE;IDP;DATEECO;XL;YL;LB_NOM;ABOND
2006;1;2005-10-03;10;20;Buxus sempervirens;3
2006;1;2005-10-03;10;20;Ilex aquifolium;2
2006;2;2006-05-01;30;20;Buxus sempervirens;1
2007;3;2007-02-01;50;25;;
2007;1;2007-06-01;10;20;ilex  aquifolium;5
"""
COLUMNS = dict(year="CAMPAGNE", id="IDP", date="DATEECO", x="XL", y="YL", species="LB_NOM")
HOLLY = {"species": "Ilex aquifolium", "columns": COLUMNS | {"value": "ABOND"}}
WIDE = """\
coordx,coordy,elev,det991,det992,det001,det002,date991,date992,date001,date002
10,20,450,0,1,,0,30,54,,60
30,20,900,1,1,0,NA,31,55,32,NA
"""
PATTERNS = {"wide": {"value": "det{yy}{visit}", "day": "date{yy}{visit}"}}
CALENDAR = Calendar("1999-01-01")


@pytest.fixture
def read(tmp_path):
    def rows(text, calendar=None, **options):
        (tmp_path / "plots.csv").write_text(text, "utf-8")
        seen = read_plots(tmp_path / "plots.csv", calendar=calendar, **options)
        x = seen.visits.sites.xy[seen.visits.site, 0].tolist()
        times = [calendar.text(t) if calendar else t for t in seen.visits.start.tolist()]
        return sorted(zip(x, times, seen.values.tolist(), strict=True))

    return rows


def test_absences_are_implied_in_a_long_table(read):
    assert read(LONG, **HOLLY) == [(10, 2006, 1), (10, 2007, 1), (30, 2006, 0), (50, 2007, 0)]
    assert [row[2] for row in read(LONG, presence=False, **HOLLY)] == [2, 5, 0, 0]
    assert [
        row[2] for row in read(LONG.replace("m;2", "m;0").replace(";5\n", ";+\n"), **HOLLY)
    ] == [0, 1, 0, 0]


@pytest.mark.parametrize(
    "name",
    [
        "Ilex aquifolium L., 1753",
        "ILEX AQUIFOLIUM L.",
        "<i>Ilex aquifolium</i> L.",
        "Ilex aquifolium subsp. aquifolium",
    ],
)
def test_a_name_with_its_author_is_a_presence(read, name):
    assert read(LONG.replace("Ilex aquifolium", name), **HOLLY) == read(LONG, **HOLLY)


def test_two_dates_in_a_year_are_two_visits(read):
    long = "id,x,y,year,date,species\nA,1,2,2020,2020-03-05,a\nA,1,2,2020,2020-04-05,b\n"
    assert read(long, species="a") == [(1, 2020, 0), (1, 2020, 1)]


def test_the_campaign_gives_the_year_and_the_date_the_day(read):
    assert read(LONG, CALENDAR, **HOLLY)[0] == (10, "2006-10-03", 1)


def test_a_wide_table_leaves_out_missed_visits(read):
    assert read(WIDE, CALENDAR, **PATTERNS) == [
        (10, "1999-01-30", 0),
        (10, "1999-02-23", 1),
        (10, "2000-02-29", 0),
        (30, "1999-01-31", 1),
        (30, "1999-02-24", 1),
        (30, "2000-02-01", 0),
    ]
    assert read("x,y,n2020,n2021\n1,2,7,\n", wide={"value": "n{year}"}) == [(1, 2020, 7)]


def test_a_row_for_each_visit(read):
    assert read("x,y,year,count\n1,2,2020,3\n1,2,2021,\n") == [(1, 2020, 3)]
    assert read("x,y,date,count\n1,2,2020-12-31,3\n") == [(1, 2020, 3)]
    sheet = "id,x,y,time,value,effort,notes\nA,1,2,2020,1,1,\n"
    assert read(sheet, **HOLLY) == read(sheet, **PATTERNS) == [(1, 2020, 1)]


@pytest.mark.parametrize(
    "table", ["Year,Month,Day,count\n1,2,2020,3,5,1", "year,DOY,count\n1,2,2020,65,1"]
)
def test_the_day_may_come_with_a_month(read, table):
    assert read(f"x,y,{table}\n", CALENDAR) == [(1, "2020-03-05", 1)]


def test_visits_in_two_months_are_two_visits(read):
    long = "x,y,year,month,day,species\n1,2,2020,3,5,a\n1,2,2020,4,5,b\n"
    assert read(long, CALENDAR, species="a") == [(1, "2020-03-05", 1), (1, "2020-04-05", 0)]


def test_each_column_is_used_or_named(tmp_path):
    plots = replace(traps([[1, 2], [3, 4]]), attributes={"effort": [2.0, 3.0], "shade": [0.0, 1]})
    path = tmp_path / "plots.csv"
    path.write_text("id,year,count,effort,shade,wind\n1,2020,4,NA,0.5,3\n2,2020,1,5,1,0\n")
    with pytest.warns(FieldplanWarning) as caught:
        visits = read_plots(path, plots, covariates=["shade"]).visits
    assert visits.effort.tolist() == [2, 5]
    assert list(visits.sites.attributes["shade"]) == [0.5, 1]
    said = " ".join(str(each.message) for each in caught)
    assert "an empty effort" in said and "ignored 'wind'" in said and "'shade' differs" in said


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, HOLLY | {"species": "Ilex aquifolia"}, "did you mean 'Ilex aquifolium'"),
        (LONG, {"columns": HOLLY["columns"]}, "say which `species`"),
        (LONG.replace("LB_NOM", "NOM_LATIN"), HOLLY, "expected a column 'LB_NOM'"),
        (LONG.replace("2005-10-03;10;20;Ilex", ";10;20;Ilex"), HOLLY, "row 3, column 'date'"),
        (LONG.replace("ABOND", "N"), HOLLY, "expected a column 'ABOND'"),
        ("x,y,year,plant\n1,2,2020,b\n", {"species": "a"}, "expected a column 'species'"),
        (LONG.replace("Ilex aquifolium", "Ilex aquifolum"), HOLLY, "spell them alike"),
        ("x,y,year,species\n1,2,2020,a\n", {"species": "a"}, "shows no absence"),
        (LONG + LONG.splitlines()[2], HOLLY | {"presence": False}, "one row for each visit"),
        (LONG.replace("2007;3", "20o7;3"), HOLLY, "row 5, column 'year': found '20o7'"),
        (LONG, HOLLY | {"columns": {"specie": "LB_NOM"}}, "did you mean 'species'"),
        (WIDE.replace("900,1", "900,x"), PATTERNS, "row 3, column 'det991': found 'x'"),
        (WIDE.replace(",30,54", ",,54"), PATTERNS, "row 2, column 'date991': found nothing"),
        (WIDE.replace("date002", "day002"), PATTERNS, "found det002, but no column like"),
        (WIDE, {"wide": {"value": "seen{yy}{visit}"}}, "expected headers like"),
        (WIDE, {"wide": {"value": "det{visit}"}}, "expected one {year} or {yy}"),
        ("x,y,year,value\n1,2,2020,1\n", {"calendar": CALENDAR}, "expected a 'day'"),
        ("x,y,year,value,h\n1,2,1,1,5\n1,2,2,0,6\n", {"covariates": ["h"]}, "row 3, column 'h'"),
    ],
)
def test_mistakes_are_named(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
