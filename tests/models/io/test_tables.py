import datetime as dt
import math

import numpy as np
import openpyxl
import pytest
from fieldplan.models import Calendar, read_table, write_table
from fieldplan.models.cells import escape_text, tidy, unescape_text
from fieldplan.models.io.files import read_text
from fieldplan.solvers.runtime.errors import FieldplanWarning, InputError
from hypothesis import given, settings
from hypothesis import strategies as st

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

CLEAN = "id,x,y\n007,1.5,20\nPré,-3,1200.25\n"
FRENCH = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def table(tmp_path):
    def read(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "french excel": FRENCH.replace("\n", "\r\n").encode("cp1252"),
    "semicolons and points": CLEAN.replace(",", ";"),
    "declared delimiter": "sep=;\n" + FRENCH,
    "excel unicode text": FRENCH.replace(";", "\t").encode("utf-16"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "quoted decimal commas": 'id,x,y\n007,"1,5",20\nPré,-3,"1200,25"\n',
    "grouped": "id;x;y\n007;1,5;20\nPré;−3;1\u202f200,25\n",
    "grouped by points": "id;x;y\n007;1,5;20\nPré;-3;1.200,25\n",
    "capitals": CLEAN.replace("id,x,y", "ID, X ,Y"),
    "synonyms": CLEAN.replace("id,x,y", "Site name,Easting (m),NORTHING"),
    "title": "Traps, spring 2024\n\n" + CLEAN,
    "padded title": "Pièges;;\nAnnée;2024;\n;;\n" + FRENCH,
    "title block": "Site:,North,Date:,2024,Name:,Jo\n" + CLEAN,
    "comments": "# made by R\n" + CLEAN + "# the end\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": ",id,x,y,,\n,007,1.5,20,,\n,Pré,-3,1200.25,,\n",
    "r row names": '"","id","x","y"\n"1","007",1.5,20\n"2","Pré",-3,1200.25\n',
    "protected zeros": CLEAN.replace("007", '="007"'),
    "joined files": "id,x,y\n007,1.5,20\n\ufeffid,x,y\nPré,-3,1200.25",
    "notes on two lines": 'id,x,y,note\n007,1.5,20,"wet;\nvery"\nPré,-3,1200.25\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(table, form):
    read = table(FORMS[form])
    assert read.text("id") == ["007", "Pré"]
    assert read.numbers("x").tolist() == [1.5, -3]
    assert read.numbers("y").tolist() == [20, 1200.25]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,b\n1.234,1\n", 1.234),
        ("a;b\n1,234;1\n", 1.234),
        ("a\tb\n1.234\t1\n", 1.234),
        ("a\tb\n1,234\t0,5\n", 1.234),
        ("a;b\n1.234;0.5\n", 1.234),
        ('a,b\n"1,234",0.5\n', 1234),
        ("a;b\n1.234;1\n1.234.567;1\n", 1234),
        ("a\n1,5\n2,5\n", 1.5),
        ("a,\n1.5,\n2.5,\n", 1.5),
        ("Draws, second try\na,b\n3,4\n", 3),
    ],
)
def test_the_rest_of_the_table_settles_a_mark(table, content, expected):
    assert table(content).numbers("a")[0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y\n1.234;2\n", r"row 2, column 'x': found '1.234'; expected 1234 or 1.2340, since"),
        ("x;y\n1.234;2,5\n", "may mark thousands or decimals"),
        ('x,y\n"1,234",2\n', "may mark thousands or decimals"),
        ("Title\n\nx,y\n1,2\n\nabc,3\n", r"t.csv, row 6, column 'x': found 'abc'; expected a num"),
        ("x,y\n,2\n", "found nothing; expected a number"),
        ("x,y\ninf,2\n", "found 'inf'"),
        ("x,y\n1e999,2\n", "found '1e999'"),
        ("x,y\n1_0,2\n", "found '1_0'"),
        ("x,y\n1,5,2,5\n", "row 2: found 4 cells; expected 2.*decimal comma"),
        ('id,x,y\n"A,1,2\nB,3,4\n', "line 2: found a quotation mark"),
        ('id,x,y\n"A,1,2\nB,3,4\nC",5,6\n', "line 2: found a quotation mark"),
        ("a,b\n1,2\n", "expected a column 'x'; found a, b"),
        ("x,x,y\n1,2,3\n", "the columns 'x' and 'x' could each be 'x'"),
        ("easting,x_coord\n1,2\n", "'easting' and 'x_coord' could each be"),
        ("1,2\n3,4\n", "row 1: .*expected a header"),
        ("\n\n", "the file is empty"),
        (b"x,y\n\x81,2\n", "found bytes that are not text"),
        (b"x,y\n1,\x00\x012\n1,2\n", "binary"),
        (b"\xd0\xcf\x11\xe0....", "save it as .xlsx or CSV"),
        (b"PK\x03\x04....", "cannot be read as an .xlsx"),
    ],
)
def test_faults_are_named(table, content, message):
    with pytest.raises(InputError, match=message):
        table(content).numbers("x")


def test_files_are_local_and_present(tmp_path):
    (tmp_path / "sites.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r"no such file; did you mean 'sites\.csv'"):
        read_table(tmp_path / "site.csv")
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path)
    url = (tmp_path / "sites.csv").as_uri()
    for path in (url, tmp_path / url, f"/vsigzip/{tmp_path}/sites.csv"):
        with pytest.raises(InputError, match="expected a local file"):
            read_table(path)


def test_text_loses_its_mark_and_its_carriage_returns(tmp_path):
    (tmp_path / "study.toml").write_bytes("a = 'é'\r\nb = 1\r\n".encode("utf-8-sig"))
    assert read_text(tmp_path / "study.toml") == "a = 'é'\nb = 1\n"


def test_another_code_page_is_pointed_out(table):
    with pytest.warns(FieldplanWarning, match="as Windows-1252, which gives 'îçåðî'"):
        table("id,x\nозеро,1\n".encode("cp1251"))


def test_missing_is_not_zero_and_a_dash_is_neither(table):
    read = table("id,value\nA,NA\nB,\nC,#N/A\nD,0\nNA,yes\n")
    values = read.numbers("value", missing=True, flags=True)
    np.testing.assert_array_equal(values, [np.nan, np.nan, np.nan, 0, 1])
    assert read.text("id")[-1] == "NA"
    with pytest.raises(InputError, match="found '-'; expected a number or an empty cell"):
        table("id,value\nA,-\n").numbers("value", missing=True)


def test_an_exact_header_wins(table):
    read = table("d,D,x,easting\n1,2,3,4\n")
    assert [read.numbers(name)[0] for name in ("d", "D", "x")] == [1, 2, 3]


def test_columns_type_themselves(table):
    read = table("cost,code,kind\n1.5,01,wet\nNA,02,3\n")
    np.testing.assert_array_equal(read.column("cost"), [1.5, np.nan])
    assert read.column("code").tolist() == ["01", "02"]
    assert read.column("kind").tolist() == ["wet", "3"]


def test_degrees_minutes_and_seconds(table):
    read = table("lon;lat\n1°30'W;48°30'36\"N\n-1.500;S 2,5\n")
    assert read.degrees("lon", "EW").tolist() == [-1.5, -1.5]
    assert read.degrees("lat", "NS") == pytest.approx([48.51, -2.5])
    with pytest.raises(InputError, match="expected degrees"):
        read.degrees("lat", "EW")


def test_workbook(tmp_path):
    rows = [["Traps"], [], ["ID", "X", "date"], ["007", 1.234, dt.date(2024, 5, 3)]]
    rows += [[8, "2,5", dt.datetime(2024, 5, 4, 12)]]
    path = workbook(tmp_path / "t.xlsx", notes=[["Read me"]], traps=rows)
    read = read_table(path)
    assert read.text("id") == ["007", "8"]
    assert read.numbers("x").tolist() == [1.234, 2.5]
    assert read.times("date", Calendar("2024-05-01")).tolist() == [2, 3.5]
    assert read.where(1).endswith("t.xlsx, sheet 'traps', row 5")


def test_workbook_with_two_tables_needs_a_choice(tmp_path):
    path = workbook(tmp_path / "t.xlsx", old=[["x", "y"], [1, 2]], new=[["x", "y"], [3, 4]])
    with pytest.raises(InputError, match="found tables in the sheets 'old', 'new'"):
        read_table(path)
    with pytest.raises(InputError, match="did you mean 'new'"):
        read_table(path, sheet="New")
    assert read_table(path, sheet="new").numbers("x").tolist() == [3]


def test_a_formula_never_calculated_is_not_an_empty_cell(tmp_path):
    path = workbook(tmp_path / "t.xlsx", counts=[["id", "value"], ["A", "=1+2"]])
    with pytest.raises(InputError, match=r"found '=1\+2'"):
        read_table(path).numbers("value", missing=True)


@pytest.mark.parametrize(
    "dates",
    [
        "2024-05-03;2024-05-31 12:00",
        "2024/5/3;2024-05-31T12:00:00Z",
        "03/05/2024;31/05/2024 12:00",
        "5/3/24;5/31/24 12:00 PM",
        "03.05.2024;31.05.2024 12:00",
        "3 May 2024;Fri, May 31st, 2024 12:00",
        "03-May-24;31 mai 2024 12:00",
    ],
)
def test_dates(table, dates):
    read = table("id;time\n" + "".join(f"A;{date}\n" for date in dates.split(";")))
    assert read.times("time", Calendar("2024-05-01")).tolist() == [2, 30.5]


def test_one_column_settles_the_order_of_another(table):
    read = table("start,end\n03/05/2024,13/05/2024\n")
    assert read.times("start", Calendar("2024-05-01")).tolist() == [2]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ("03/05/2024", "row 2.*the day or the month may come first"),
        ("13/05/2024\n05/13/2024", "row 3.*expected the day first"),
        ("2024-05-01\n2024-02-30", "row 3.*expected a date"),
        ("2024-05-01\n7", "row 3.*expected a date"),
    ],
)
def test_doubtful_dates_stop(table, dates, message):
    with pytest.raises(InputError, match=message):
        table(f"time\n{dates}\n").times("time", Calendar("2024-05-01"))


def test_numbers_that_are_not_times(table):
    may = Calendar("2024-05-01")
    assert table("time\n20240503\n").times("time", may).tolist() == [2]
    assert table("time (days)\n3\n").times("time", may).tolist() == [3]
    with pytest.raises(InputError, match="not a spreadsheet's day number"):
        table("time\n45415\n").times("time", may)
    with pytest.raises(InputError, match="expected times in days"):
        table("time (weeks)\n3\n").times("time", may)


def test_dates_need_a_calendar(table):
    with pytest.raises(InputError, match="no origin and unit"):
        table("time\n2024-05-01\n").times("time")


def test_calendar_goes_both_ways():
    calendar = Calendar(dt.date(2020, 1, 1), "Years")
    assert calendar == Calendar("2020-01-01", "year")
    assert calendar.time("2024-01-01") == 4
    assert calendar.text(4) == "2024-01-01"
    assert Calendar("2024-05-01", "hour").text(34) == "2024-05-02 10:00"
    with pytest.raises(InputError, match="did you mean 'week'"):
        Calendar("2024-05-01", "weak")
    with pytest.raises(InputError, match="day first or month first"):
        Calendar("01/05/2024")
    with pytest.raises(InputError, match="not in the calendar"):
        calendar.date(1e9)


def test_formulas_are_written_as_text(tmp_path):
    ids = ["=1+1", "+A", "-B", "@C", "'=D", "a;=1", '="7"']
    write_table(tmp_path / "t.csv", {"id": ids, "x": [-1.5, None, np.nan, 2, True, 0.1, 1e22]})
    lines = (tmp_path / "t.csv").read_text().splitlines()
    assert lines[1:7] == ["'=1+1,-1.5", "'+A,", "'-B,", "'@C,2", "''=D,1", '"a;=1","0.1"']
    assert read_table(tmp_path / "t.csv").text("id") == ids
    with pytest.raises(InputError, match="columns of one length"):
        write_table(tmp_path / "t.csv", {"id": ["A"], "x": []})
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


@seeded
@given(st.text("'=+-@ \t\ra"))
def test_escaping_is_undone(text):
    assert unescape_text(escape_text(text)) == text
    assert not escape_text(text).lstrip().startswith(tuple("=+-@"))


names = st.text("aZ07é=+-@'\",;|#. \tß中", min_size=1, max_size=8).map(tidy).filter(bool)
finite = st.floats(allow_nan=False, allow_infinity=False)


@seeded
@given(st.lists(st.tuples(names, finite, st.none() | finite), min_size=1, max_size=6))
def test_what_is_written_is_read_back(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    ids, x, values = map(list, zip(*rows, strict=True))
    write_table(path, {"id": ids, "x": x, "value": values})
    read = read_table(path)
    assert read.text("id") == ids
    assert read.numbers("x").tolist() == x
    np.testing.assert_array_equal(read.numbers("value", missing=True), np.array(values, float))


@seeded
@given(
    rows=st.lists(
        st.tuples(st.text("AÉé07 ", min_size=1).map(str.strip), st.integers(-(10**9), 10**9)),
        min_size=1,
        max_size=6,
    ),
    digits=st.integers(0, 5),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Traps", "Traps, 2024; north", "1"]),
    header=st.sampled_from(["id x", "ID X", "Site Easting"]),
)
def test_any_dialect_is_read_rightly_or_called_ambiguous(
    tmp_path_factory, rows, digits, marks, encoding, end, title, header
):
    delimiter, decimal = marks
    numbers = [f"{number / 10**digits:.{digits}f}" for _, number in rows]
    lines = [title, header.replace(" ", delimiter)]
    for (name, _), number in zip(rows, numbers, strict=True):
        lines.append(name + delimiter + number.replace(".", decimal))
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(end.join(lines).encode(encoding))
    read = read_table(path)
    assert read.text("id") == [name for name, _ in rows]
    try:
        assert read.numbers("x").tolist() == list(map(float, numbers))
    except InputError as error:
        assert digits == 3 and marks in (";.", "\t,") and "thousands or decimals" in str(error)


@pytest.mark.filterwarnings("ignore::fieldplan.solvers.FieldplanWarning")
@seeded
@given(st.binary(max_size=60) | st.text('xy,;\t\n\r" 1.-/e', max_size=60).map(str.encode))
def test_any_bytes_give_a_table_or_a_message(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes(data)
    try:
        read = read_table(path)
        assert all(len(column) == len(read) for column in read.columns)
        for header in read.headers:
            times = read.times(header, Calendar("2024-01-01"))
            assert all(map(math.isfinite, times))
    except InputError as error:
        assert str(error).startswith(str(path))
