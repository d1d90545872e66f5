"""Tables as spreadsheets, R and other countries save them."""

import datetime as dt
import re
import zipfile

import openpyxl
import pytest
from fieldplan.models import Calendar, read_observations, read_sites, read_table, traps
from fieldplan.solvers import FieldplanWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::fieldplan.solvers.FieldplanWarning")

TRAPS = traps([[1, 2], [3, 4]], ["A", "B"])
MAY = Calendar("2024-05-01")


@pytest.fixture
def csv(tmp_path):
    def make(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return tmp_path / "t.csv"

    return make


@pytest.fixture
def xlsx(tmp_path):
    def make(rows, *merged, results=()):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for span in merged:
            book.active.merge_cells(span)
        book.save(tmp_path / "bare.xlsx")
        cached = iter(results)
        with (
            zipfile.ZipFile(tmp_path / "bare.xlsx") as bare,
            zipfile.ZipFile(tmp_path / "t.xlsx", "w") as saved,
        ):
            for part in bare.namelist():
                text = bare.read(part).decode()
                if results:
                    text = re.sub("<v ?/>|<v></v>", lambda _: f"<v>{next(cached)}</v>", text)
                saved.writestr(part, text)
        return tmp_path / "t.xlsx"

    return make


NAMES = {
    "cp1251": ["Озеро Лесное", "Болото", "Северный склон"],
    "koi8_r": ["Озеро Лесное", "Болото", "Северный склон"],
    "cp1250": ["Łódź", "Białowieża", "Třeboň", "Děčín"],
    "cp1253": ["Λίμνη", "Δάσος", "Όλυμπος"],
    "cp932": ["東京の森", "池のほとり", "調査地点"],
    "gb18030": ["北京森林", "样地一", "长白山"],
    "cp949": ["서울숲", "조사지점", "한라산"],
}


@pytest.mark.parametrize("encoding", NAMES)
def test_other_code_pages_are_named(csv, encoding):
    text = "id,x,y\n" + "".join(f"{name},1,2\n" for name in NAMES[encoding])
    with pytest.raises((FieldplanWarning, InputError), match=r"name .* `encoding`"):
        read_table(csv(text, encoding))
    for saved in (encoding, "utf-8", "utf-16"):
        assert list(read_sites(csv(text, saved), encoding=encoding).ids) == NAMES[encoding]


@pytest.mark.parametrize("name", ["Forêt", "Sjö 3°", "São João", "Tøen", "Èze", "Tietê", "Œuf"])
def test_western_names_are_read_as_written(csv, name):
    with pytest.warns(FieldplanWarning, match="was read as Windows-1252"):
        assert read_table(csv(f"id\n{name}", "cp1252")).text("id") == [name]
    for saved in ("cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-32"):
        assert read_table(csv(f"id\n{name}", saved), encoding="cp1252").text("id") == [name]


def test_utf_16_needs_its_mark(csv):
    with pytest.raises(InputError, match="UTF-16 without its mark"):
        read_table(csv("id\nPré\n", "utf-16-be"))


def test_a_wrong_encoding_is_named(csv):
    with pytest.raises(InputError, match="unknown encoding 'russian'"):
        read_table(csv("id\nA\n"), encoding="russian")
    with pytest.raises(InputError, match="bytes that are not text in UTF-8 or ascii"):
        read_table(csv("id\nPré\n", "cp1252"), encoding="ascii")


@pytest.mark.parametrize(
    "text",
    [
        '"id" "x" "y"\n"1" "A" 1 2\n"2" "B" 3 4\n',
        '"id","x","y"\n"1","A",1,2\n"2","B",3,4\n',
        "id,x,y\nA,１,２．０\nB,＋３,٤\n",
        "id,x,y\n,m,m\nA,1,2\nB,3,4\n",
        "id,x,y\n,-,-\nA,1,2\nB,3,4\n",
        "id;x;y\nname;(metres);[m]\nA;1;2\nB;3;4\n",
    ],
)
def test_forms_of_one_list_of_sites(csv, text):
    sites = read_sites(csv(text))
    assert (sites.ids, sites.xy.tolist()) == (TRAPS.ids, TRAPS.xy.tolist())


def test_row_names_without_quotation_marks_are_owned_up_to(csv):
    with pytest.warns(FieldplanWarning, match="taken for R's row name"):
        assert read_table(csv("x\ty\n4\t1\t2\n9\t3\t4\n")).numbers("x").tolist() == [1, 3]


def test_a_row_of_units_is_heeded(csv):
    sites = read_sites(csv("id,x,y\n,km,km\nA,1,2\nB,3,4\n"), crs=2154)
    assert sites.xy.tolist() == [[1000, 2000], [3000, 4000]]
    with pytest.raises(InputError, match="expected times in days"):
        read_observations(csv("id,time,value\n,weeks,\nA,1,2\n"), TRAPS, calendar=MAY)


@pytest.mark.parametrize("last", ["Total,,7", "TOTAL:,3,7", ",,7", "合計,,7", "Mean,,3.5"])
def test_totals_are_left_out(csv, last):
    with pytest.warns(FieldplanWarning, match="row 4: found totals"):
        seen = read_observations(csv(f"id,time,value\nA,1,3\nB,2,4\n{last}\n"), TRAPS)
    assert seen.values.tolist() == [3, 4]


def test_a_site_may_be_called_total(csv):
    assert read_sites(csv("id,x,y\nA,1,2\nB,3,4\nTotal,5,9\n")).ids == ("A", "B", "Total")


def test_day_numbers_are_dates(csv):
    seen = read_observations(csv("id,date,value\nA,45415.5,1\n"), TRAPS, calendar=MAY)
    assert seen.visits.start.tolist() == [2.5]
    with pytest.warns(FieldplanWarning, match="read as a spreadsheet's day numbers"):
        seen = read_observations(csv("id,start,end,value\nA,45415,45417,1\n"), TRAPS, calendar=MAY)
    assert [*seen.visits.start, *seen.visits.end] == [2, 4]
    with pytest.raises(InputError, match="expected 2024-05-02, since time is 1"):
        read_observations(csv("id,time,date,value\nA,1,45415,1\n"), TRAPS, calendar=MAY)
    assert read_table(csv("date\n２０２４年5月3日\n")).times("date", MAY).tolist() == [2]


def test_merged_cells_hold_for_each_row_that_they_span(xlsx):
    rows = [["Spring"], ["id", "time", "effort", "value"], ["A", 1, 3, 5], [None, 2, None, 6]]
    path = xlsx([*rows, ["B", None, None, 7]], "A1:D1", "A3:A4", "B4:B5", "C3:C5")
    visits = read_observations(path, TRAPS).visits
    assert visits.site.tolist() == [0, 0, 1] and visits.start.tolist() == [1, 2, 2]
    assert visits.effort.tolist() == [3, 3, 3]
    with pytest.raises(InputError, match=r"row 4, column 'value'.*merged with another"):
        read_observations(xlsx(rows, "A3:A4", "C3:C4", "D3:D4"), TRAPS)


def test_a_stand_in_for_a_formulas_result_is_no_zero(xlsx):
    rows = [["id", "time", "value"], ["A", 1, "=1+2"], ["B", 1, "=1-1"]]
    with pytest.raises(InputError, match=r"row 2, column 'value': .*never calculated"):
        read_observations(xlsx(rows, results=[0, 0]), TRAPS)
    assert read_observations(xlsx(rows, results=[3, 0]), TRAPS).values.tolist() == [3, 0]
    with pytest.raises(InputError, match=r"column 'id': .*never calculated"):
        read_sites(xlsx([["id", "x", "y"], ['="T"&1', 1, 2]]))


def test_an_id_that_a_spreadsheet_took_for_a_time(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", "x", "y"])
    book.active.append([dt.time(1, 5), 1, 2])
    book.active["A2"].number_format = "h:mm"
    book.save(tmp_path / "t.xlsx")
    assert read_sites(tmp_path / "t.xlsx").ids == ("1:05",)
