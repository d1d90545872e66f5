"""Dates in words, declared encodings, and text that would break a parser."""

import datetime as dt
import io
import zipfile

import openpyxl
import pytest
from fieldplan.doe import load_study
from fieldplan.models import Calendar, read_sites, read_table
from fieldplan.models.io.files import read_xml
from fieldplan.models.io.tables.dates import month_number, parse_date
from fieldplan.solvers import InputError

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.FieldplanWarning")


@pytest.mark.parametrize(
    ("text", "date"),
    [
        *((text, "2024-05-03") for text in ("3 May 2024", "03MAY2024", "3rd of May, 2024")),
        *((text, "2024-05-03") for text in ("03-May-24", "May 3, 24", "2024-May-03", "3 mai 24")),
        ("2024 May 3", "2024-05-03"),
        ("Fri May  3 14:30:00 2024", "2024-05-03 14:30"),
        ("Friday, May 3rd 2024 at 2 pm", "2024-05-03 14:00"),
        ("3 May 2024 24:00", "2024-05-04"),
        ("1er août 2024", "2024-08-01"),
        ("3 Sept. 2024", "2024-09-03"),
        ("29-Feb-00", "2000-02-29"),
        ("12-Dec-98", "1998-12-12"),
    ],
)
def test_dates_in_words(text, date):
    assert parse_date(text) == dict.fromkeys(["day", "month"], dt.datetime.fromisoformat(date))


@pytest.mark.parametrize(
    "text", ["May", "May 2024", "3 May", "May-24", "31 June 2024", "Mar 3 B 24"]
)
def test_no_part_of_a_date_is_made_up(text):
    assert not parse_date(text)


def test_centuries_months_and_ambiguity():
    assert parse_date("3 May 55", near=1950)["day"].year == 1955
    assert list(map(month_number, ["Févr.", "SEPT", "12", "13", "ju"])) == [2, 9, 12, 0, 0]
    assert {date.month for date in parse_date("Fri 03/05/2024").values()} == {3, 5}


@pytest.mark.parametrize("saved", ["cp1251", "utf-8", "utf-16"])
def test_xml_is_read_as_it_declares_unless_it_is_unicode(tmp_path, saved):
    text = '<?xml version="1.0" encoding="windows-1251"?><name>Озеро</name>'
    (path := tmp_path / "a.gpx").write_text(text, saved)
    assert read_xml(path) == "<name>Озеро</name>"


@pytest.mark.parametrize("saved", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_empty_file_is_called_empty(tmp_path, saved):
    (path := tmp_path / "a.csv").write_bytes("".encode(saved))
    with pytest.raises(InputError, match="the file is empty"):
        read_table(path)


def test_no_break_spaces(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,x\nwet\xa0heath,1\u202f200\n", "utf-8")
    assert read_table(path).text("id") == ["wet heath"]
    assert read_table(path).numbers("x").tolist() == [1200]
    (path := tmp_path / "study.toml").write_text("format =\xa01\n", "utf-8")
    with pytest.raises(InputError, match="no-break spaces"):
        load_study(path)


def test_deep_wkt_is_refused_and_long_wkt_is_not(tmp_path):
    parts = ", ".join(f"(({x} 0, {x + 1} 0, {x} 1, {x} 0))" for x in range(0, 200, 2))
    (path := tmp_path / "sites.csv").write_text(f'id,wkt\nA,"MULTIPOLYGON ({parts})"\n')
    assert read_sites(path).shapes[0].area == 50
    path.write_text(f'id,wkt\nA,"{"GEOMETRYCOLLECTION (" * 60_000}POINT (1 2){")" * 60_000}"\n')
    with pytest.raises(InputError, match="fewer nested brackets"):
        read_sites(path)


def test_a_coordinate_beyond_any_float_is_refused(tmp_path):
    (path := tmp_path / "a.geojson").write_text(
        f'{{"type": "Point", "coordinates": [1, {10**400}]}}'
    )
    with pytest.raises(InputError, match="cannot be read as a GeoJSON shape"):
        read_sites(path)


def test_a_number_of_thousands_of_digits_is_refused(tmp_path):
    (path := tmp_path / "study.toml").write_text(f"format = 1\n[design]\nseed = {'7' * 9000}\n")
    with pytest.raises(InputError, match="far too long"):
        load_study(path)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("origin", [dt.datetime(1899, 12, 30), dt.datetime(1904, 1, 1)])
def test_day_numbers_count_from_their_workbooks_own_origin(tmp_path, origin, strict):
    book = openpyxl.Workbook()
    book.epoch = origin
    day = (dt.datetime(2024, 5, 8) - origin).days
    for row in ["x", "date"], [day, day]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as new:
        for part in old.namelist():
            text = old.read(part).decode()
            for name in ("spreadsheetml", "officeDocument") * strict:
                usual = f"schemas.openxmlformats.org/{name}/2006"
                text = text.replace(usual, f"purl.oclc.org/ooxml/{name}")
            new.writestr(part, text)
    table = read_table(path)
    assert table.times("date", Calendar("2024-05-01")).tolist() == [7]
    assert table.numbers("x").tolist() == [day]
