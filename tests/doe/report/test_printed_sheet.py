"""The field sheet as a crew meets it: in Chromium, on paper, and when it comes back."""

import re
from dataclasses import replace
from importlib import resources

import numpy as np
import pytest
from fieldplan import load_study
from fieldplan.models.model import Visits
from fieldplan.models.space.sites import traps

pytestmark = pytest.mark.filterwarnings("ignore::fieldplan.FieldplanWarning")
QUICK = {"starts": 1, "profile": False, "refine": False}
A4 = 695  # the pixels between the margins


def starter(name):
    study = load_study(resources.files("fieldplan.cases") / "templates" / f"{name}.toml")
    return study.with_settings(sites=6, draws=0, robust=False, refine=False)


@pytest.fixture(scope="module")
def recapture():
    study = starter("recapture")
    return study, study.design(workers=1)


@pytest.fixture(scope="module")
def pathogen():
    study = starter("pathogen")
    return study, study.design(workers=1)


@pytest.fixture
def sheet(browser, tmp_path):
    context = browser.new_context(offline=True)

    def open_sheet(plan):
        plan.write(tmp_path)
        page = context.new_page()
        page.goto((tmp_path / "field_sheet.html").as_uri())
        return page

    yield open_sheet
    context.close()


def header_of(section):
    return section.locator("th[scope]").all_text_contents()


def rows_of(section):
    return [row.locator("td").all_text_contents() for row in section.locator("tbody tr").all()]


def test_marked_and_wild_rows_say_which_they_are_and_the_releases_come_first(sheet, recapture):
    _, plan = recapture
    releases, first, *_ = sheet(plan).locator(".sheet").all()
    assert [row[:5] for row in rows_of(releases)] == [
        [f"day {day}", "marked", "0.0", "0.0", "5,000"] for day in (0, 7)
    ]
    assert "replicate" not in header_of(first)
    assert [row[-3] for row in rows_of(first)] == ["marked", "wild"] * 6
    assert first.locator("h2").inner_text() == "Visit 1 of 4: day 1 to 3"
    assert {"x (m)", "y (m)"} < {*header_of(first)}
    assert "2 releases of 5,000 marked" in " ".join(str(plan).split())


def test_a_trapping_period_has_blanks_for_setting_and_for_collecting(sheet, recapture):
    lines = sheet(recapture[1]).locator(".sheet").nth(1).locator(".blanks")
    setting, collecting = lines.all_inner_texts()
    assert setting.startswith("Set (day 1)") and collecting.startswith("Collected (day 3)")
    assert lines.locator(".blank").count() == 4


def test_the_sheet_says_how_many_to_test(sheet, pathogen):
    first = sheet(pathogen[1]).locator(".sheet").first
    assert "At “test” sites, test 20, and write how many" in first.inner_text()
    header = header_of(first)
    values = {row[header.index("sampler")]: row[header.index("value")] for row in rows_of(first)}
    assert values == {"count": "", "test": "of 20"}


@pytest.mark.parametrize("name", ["recapture", "pathogen"])
def test_a_sheet_with_only_its_values_filled_in_reads_back(name, request, tmp_path):
    study, plan = request.getfixturevalue(name)
    simulated = study.simulate(plan).to_frame()
    keys = [key for key in ("id", "time", "start", "mark") if key in simulated]
    filled = plan.field_sheet().drop(columns="value").merge(simulated[[*keys, "value"]])
    filled.to_csv(tmp_path / "sheet.csv", index=False)
    quick = replace(
        study, document=replace(study.document, data={**study.document.data, "fit": QUICK})
    )
    ours, theirs = (quick.fit(each, workers=1) for each in (tmp_path / "sheet.csv", simulated))
    assert ours.fit.estimates == pytest.approx(theirs.fit.estimates, rel=1e-3)
    assert not any("ignored" in text for text in ours.warnings)


def test_a_transect_has_its_ends_bearing_and_width(sheet, mixed_plan):
    section = sheet(mixed_plan).locator(".sheet", has_text=re.compile("T1")).first
    header = header_of(section)
    row = dict(zip(header, next(row for row in rows_of(section) if "T1" in row), strict=True))
    is_backwards = any("T1" in walk.backwards for walk in mixed_plan.tours)
    assert row["bearing"] == ("264°" if is_backwards else "84°")  # 1,000 m east and 100 m north
    assert (row["length (m)"], row["width (m)"]) == ("1,005", "20")
    east = float(row["end longitude"]) - float(row["start longitude"])
    assert east == pytest.approx((-1 if is_backwards else 1) * 0.0136, abs=2e-4)


def test_spares_have_coordinates_and_latitude_comes_first(sheet, plan):
    *rounds, spares = sheet(plan).locator(".sheet").all()
    assert header_of(rounds[0])[2:4] == header_of(spares)[2:4] == ["latitude", "longitude"]
    ((site, spare, latitude, longitude, _),) = rows_of(spares)
    assert (site, spare) == ("C1", "C2")
    assert (float(latitude), float(longitude)) == pytest.approx((48.86, 2.35), abs=0.02)
    assert list(plan.field_sheet())[:5] == ["id", "x", "y", "lat", "lon"]


@pytest.mark.parametrize(("media", "width"), [("print", A4), ("screen", 390), ("screen", 1280)])
def test_no_word_is_broken_and_nothing_leaves_the_page(sheet, make_plan, media, width):
    page = sheet(
        make_plan(ids=["Oberwiesenthal Fichtelberg-Nord", "x", "y", "Llanfairpwllgwyngyll"])
    )
    page.emulate_media(media=media)
    page.set_viewport_size({"width": width, "height": 800})
    broken = page.evaluate(
        """() => {
            const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
            const found = [];
            while (texts.nextNode())
                for (const word of texts.currentNode.data.matchAll(/\\S+/g)) {
                    const range = new Range();
                    range.setStart(texts.currentNode, word.index);
                    range.setEnd(texts.currentNode, word.index + word[0].length);
                    if (range.getClientRects().length > 1) found.push(word[0]);
                }
            return found;
        }"""
    )
    assert broken == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_every_printed_page_has_its_study_visit_and_number(sheet, bare_plan):
    sites = traps([[k, 0] for k in range(50)])
    times = np.repeat([3, 9], 50)
    visits = Visits(sites, np.tile(np.arange(50), 2), times, times)
    plan = replace(
        bare_plan, sites=sites, replicates=1, visits=visits, title="Voles", time_unit="week"
    )
    page = sheet(plan)
    page.emulate_media(media="print")
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) >= 4
    for number, head in enumerate(page.locator(".sheet thead").all(), 1):
        assert head.inner_text().split()[:5] == ["Voles", "Visit", str(number), "of", "2:"]
        # A browser repeats a table's head on each page, unless it takes over a quarter of one.
        assert head.evaluate("head => getComputedStyle(head).display") == "table-header-group"
        assert head.bounding_box()["height"] < 250
    rules = page.evaluate(
        "[...document.styleSheets].flatMap(s => [...s.cssRules].map(r => r.cssText))"
    )
    assert any(rule.startswith("@page") and "counter(page)" in rule for rule in rules)
