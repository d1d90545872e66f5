"""The report as a reader meets it, in the Chromium that is on the PATH."""

import csv
import io
import re
from dataclasses import replace

import numpy as np
import pytest
import shapely
from fieldplan.doe import Alternative, Walk
from fieldplan.doe.report.style import CLASS_COLOURS
from fieldplan.models.model import Visits
from fieldplan.models.space.landscape import Landscape
from fieldplan.models.space.sites import Sites, traps
from fieldplan.solvers.grid import Grid
from matplotlib import colors, image
from pyproj import Transformer

LAPTOP = {"width": 1280, "height": 800}
PHONE = {"width": 390, "height": 844}
at_both_widths = pytest.mark.parametrize("size", [LAPTOP, PHONE], ids=["laptop", "phone"])


@pytest.fixture
def show(browser, tmp_path):
    """Open a plan's report. The test fails if the page logs an error or asks for another file."""
    context, faults = browser.new_context(offline=True), []
    address = (tmp_path / "report.html").as_uri()

    def open_report(plan, size=LAPTOP):
        plan.write(tmp_path)
        page = context.new_page()
        page.set_viewport_size(size)
        page.set_default_timeout(10_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda r: r.url.startswith(("data:", address)) or faults.append(r.url))
        page.goto(address)
        return page

    yield open_report
    context.close()
    assert faults == []


def on_the_map(page):
    return page.locator('#front [id^="design-"]:visible text').all_text_contents()


def test_choosing_a_point_shows_its_design(show, plan):
    page = show(plan)
    shortest, middle, own = (list(point.sites.ids) for point in plan.pareto)
    headings = page.locator("h2").all_text_contents()
    opening = page.locator("#verdict + #summary p").first.inner_text()
    assert opening.startswith("Survey 4 sites")
    assert headings[:3] == ["Where to go", "If a site cannot be reached", "Taking a shorter tour"]
    assert on_the_map(page) == own

    page.get_by_role("radio", name="efficiency 92").click()
    assert on_the_map(page) == middle
    assert "92\xa0%, tour 5.03\xa0km. Sites: C1, C3, C11, C9." in page.inner_text("#chosen")
    box = page.get_by_role("radio", name="Random").bounding_box()
    page.mouse.click(box["x"] - 4, box["y"] - 4)
    assert on_the_map(page) == list(plan.rivals[0].sites.ids)

    page.reload()
    page.locator("nav a").last.focus()
    page.keyboard.press("Tab")
    assert page.locator(".choice:focus").text_content().startswith("This plan")
    for key, expected in [("Home", shortest), ("ArrowLeft", shortest), ("ArrowRight", middle)]:
        page.keyboard.press(key)
        assert on_the_map(page) == expected
    assert page.get_by_role("radio", checked=True).count() == 1


def test_the_map_puts_things_where_they_are(show, plan):
    page = show(plan)
    page.locator("figure > svg").first.scroll_into_view_if_needed()
    box, grid = page.locator("figure image").first.bounding_box(), plan.landscape.grid
    assert box["width"] / box["height"] == pytest.approx(3, rel=0.01)
    pixels = image.imread(io.BytesIO(page.screenshot()))

    def colour(x, y):
        column = box["x"] + box["width"] * (x - grid.west) / 3000
        row = box["y"] + box["height"] * (grid.north - y) / 1000
        return colors.to_hex(pixels[int(row), int(column), :3])

    assert {colour(x, y) for x, y in plan.sites.xy} == {"#1a1a1a"}
    assert colour(grid.east - 60, grid.north - 60) == CLASS_COLOURS[1]
    assert colour(grid.east - 60, grid.south + 60) == CLASS_COLOURS[0]
    assert colour(grid.west + 500, grid.south + 250) == "#ffffff"


@pytest.mark.parametrize("width", [360, 1100])
def test_the_map_zooms_pans_switches_layers_and_names_a_site(show, plan, width):
    land = plan.landscape
    height = np.arange(land.grid.size).reshape(land.grid.shape) / 7
    page = show(replace(plan, landscape=replace(land, layers={**land.layers, "height": height})))
    page.set_viewport_size({"width": width, "height": 700})
    page.locator("#map > svg").scroll_into_view_if_needed()

    def view():
        return np.array(page.get_attribute("#map .view", "viewBox").split(), float)

    def point_at(x, y):
        box = page.locator("#map image:visible").bounding_box()
        across = box["x"] + box["width"] * (x - land.grid.west) / 3000
        page.mouse.move(across, box["y"] + box["height"] * (land.grid.north - y) / 1000)

    for name, place in zip(plan.sites.ids, plan.sites.xy, strict=True):
        point_at(*place)
        assert page.inner_text(".pointed").startswith(f"{name} (stop")
    whole = view()
    page.get_by_role("button", name="Zoom in").click()
    zoomed = view()
    np.testing.assert_allclose(zoomed[2:], whole[2:] / 2)
    point_at(land.grid.west + 1500, land.grid.south + 500)
    page.mouse.down()
    point_at(land.grid.west + 1800, land.grid.south + 500)
    page.mouse.up()
    assert view()[0] < zoomed[0]
    page.get_by_role("button", name="Show the whole map").click()
    np.testing.assert_allclose(view(), whole)

    before = page.locator("#map image:visible").get_attribute("href")
    page.get_by_label("Layer").select_option(label="height")
    assert page.locator("#map image:visible").get_attribute("href") != before
    assert "height" in page.locator("#map div[data-layer]:visible").inner_text()


def test_users_text_stays_text(show, awkward_plan, awkward):
    page = show(awkward_plan)
    page.get_by_role("radio").first.click()
    assert page.title() == page.inner_text("h1") == page.inner_text("#warnings li") == awkward[1]
    assert awkward_plan.candidates.ids[1] in page.inner_text("#chosen")
    assert set(awkward) <= set(page.locator("td").all_text_contents())
    assert (page.locator("#bold").count(), page.locator("script").count()) == (0, 3)


def test_it_prints_and_fits_a_phone(show, mixed_plan):
    page = show(mixed_plan)
    overflow = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
    page.set_viewport_size({"width": 360, "height": 640})
    assert page.evaluate(overflow) == 0
    page.set_viewport_size({"width": 672, "height": 1000})  # A4 inside its margins.
    page.emulate_media(media="print")
    assert page.evaluate(overflow) == 0
    assert page.locator(".on-screen:visible").count() == 0
    assert max(figure.bounding_box()["height"] for figure in page.locator("figure").all()) < 900
    assert 3 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 6


def test_a_large_study_gives_a_small_page(show, plan, tmp_path):
    rng = np.random.default_rng(0)
    candidates = traps(rng.uniform(0, 1000, (50_000, 2)))

    def design(length):
        sites = candidates.take(rng.choice(50_000, 50, replace=False))
        tours = [Walk(order=sites.ids, length=length)]
        return Alternative(sites=sites, efficiency=length / 9000, tours=tours)

    own = design(9000)
    large = replace(
        plan,
        landscape=Landscape(Grid(1000, 1000), {"noise": rng.random((1000, 1000))}),
        candidates=candidates,
        information=rng.random(50_000),
        sites=own.sites,
        replicates=1,
        tours=own.tours,
        visits=Visits(own.sites, range(50), 0, 1),
        base_camp=(0, 0),
        length_unit="m",
        pareto=[design(length) for length in range(3000, 9000, 50)],
        cloud=rng.uniform((5000, 0), (20_000, 0.5), (10_000, 2)),
        rivals=(),
        replacements={},
    )
    page = show(large)
    assert (tmp_path / "report.html").stat().st_size < 1e6
    assert page.locator("*").count() < 3000
    assert 40 < page.get_by_role("radio").count() <= 42
    assert "of the front's 120 are listed" in page.inner_text("main")
    assert "a tour of 8.1\xa0km keeps 90\xa0%" in page.inner_text("#summary")
    assert page.get_by_role("radio", name="tour 8.1\xa0km").count() == 1


def is_on_screen(locator, size):
    box = locator.bounding_box()
    right, bottom = box["x"] + box["width"], box["y"] + box["height"]
    return min(box["x"], box["y"]) >= 0 and right <= size["width"] and bottom <= size["height"]


def point_to(page, grid, x, y):
    page.locator("#map > svg").scroll_into_view_if_needed()
    box = page.locator("#map image:visible").bounding_box()
    west, south, east, north = grid.bounds
    across = box["x"] + box["width"] * (x - west) / (east - west)
    page.mouse.move(across, box["y"] + box["height"] * (north - y) / (north - south))


@at_both_widths
def test_the_first_screen_has_the_verdict_the_plan_and_the_map(show, plan, size):
    plan = replace(plan, labels={"D": "movement"}, units={"D": "m² a day"})
    page = show(plan, size)
    assert all(is_on_screen(page.locator(s), size) for s in ("#verdict", "#summary", "#map > svg"))
    words = " ".join(page.inner_text("#first > div").split())
    assert words.startswith("Go ahead.") and "movement (D) to ±5.9 m² a day (20 %)" in words
    assert words.replace("±", "+/-") in " ".join(str(plan).split())
    assert not re.search("criterion|proven|link scale", words)
    page.get_by_role("link", name="What precision to expect").click()
    assert is_on_screen(page.get_by_role("heading", name="What precision to expect"), size)


@at_both_widths
def test_a_poor_plan_looks_different_and_says_what_to_do(show, plan, size):
    look = "verdict => getComputedStyle(verdict).backgroundColor"
    good = show(plan, size).locator("#verdict").evaluate(look)
    page = show(replace(plan, covariance=100 * plan.covariance, warnings=["Raise `sites`."]), size)
    assert page.locator("#verdict").evaluate(look) != good
    assert re.match(r"Do not go ahead yet.*as many sites", page.inner_text("#verdict"), re.S)
    assert "`" not in page.inner_text("main") and page.inner_text("#warnings code") == "sites"


@at_both_widths
def test_a_shorter_tour_can_be_taken_to_the_field(show, plan, size):
    shorter = replace(plan.pareto[1], covariance=4 * plan.covariance)
    front = [plan.pareto[0], shorter, plan.pareto[2]]
    page = show(replace(plan, pareto=front, tour_command="fieldplan --tour {tour}"), size)
    page.get_by_role("radio", name="Tour\xa02").click()
    assert "r to ±0.078 (26\xa0%)" in page.inner_text("#taken")
    assert page.inner_text("#taken code") == "fieldplan --tour 2"
    degrees = Transformer.from_crs(2154, 4326).transform(*shorter.sites.xy[1])
    cells = page.locator("#taken tr").nth(2).locator("td").all_text_contents()
    assert cells[:4] == ["C3", "2", *(f"{each:.5f}" for each in degrees)]
    saved = {}
    for kind in "csv", "gpx":
        with page.expect_download() as download:
            page.get_by_role("link", name=f"tour-2.{kind}").click()
        saved[kind] = download.value.path().read_text("utf-8")
    rows = list(csv.DictReader(io.StringIO(saved["csv"])))
    assert [[float(row["x"]), float(row["y"])] for row in rows] == shorter.sites.xy.tolist()
    assert re.findall("<wpt.*?<name>(.*?)<", saved["gpx"])[:4] == list(shorter.sites.ids)


@at_both_widths
def test_a_transect_is_named_along_its_whole_length(show, plan, size):
    grid = plan.landscape.grid
    ends = np.array([[(200, 500), (2800, 500)], [(2500, 620), (2900, 620)]])
    ids = ["Northern ridge transect 1", "Northern ridge transect 2"]
    sites = Sites(
        ids, shapely.linestrings(ends + np.array([grid.west, grid.south])), widths=[20, 20]
    )
    bare = {"tours": (), "pareto": (), "rivals": (), "information": None, "replacements": {}}
    visits = Visits(sites, [0, 1], 0, 0)
    page = show(
        replace(plan, sites=sites, candidates=sites, replicates=1, visits=visits, **bare), size
    )
    point_to(page, grid, grid.west + 2700, grid.south + 500)
    assert page.inner_text(".pointed").startswith(ids[0])
    assert len(set(page.locator("#map .unzoomed text").all_text_contents())) == 2


@at_both_widths
def test_the_map_finds_a_site_and_gives_coordinates(show, plan, size):
    page = show(plan, size)
    x, y = plan.candidates.xy[5]
    point_to(page, plan.landscape.grid, x, y)
    shown = [float(each) for each in re.findall(r"[\d.]+", page.inner_text(".place"))]
    assert shown[:2] == pytest.approx(Transformer.from_crs(2154, 4326).transform(x, y), abs=2e-4)
    assert shown[2:] == pytest.approx([x, y], abs=12)
    whole = page.get_attribute("#map .view", "viewBox")
    page.get_by_label("Find a site").fill("c12")
    assert page.inner_text(".pointed").startswith("C12 (stop 3")
    assert page.get_attribute("#map .view", "viewBox") != whole
    assert is_on_screen(page.locator("#map .names circle"), size)
    page.get_by_label("Find a site").fill("elsewhere")
    assert page.inner_text(".pointed") == "No site has that name."


@at_both_widths
def test_the_wheel_scrolls_the_page_and_back_keeps_the_controls_true(show, plan, size):
    page = show(plan, size)
    page.get_by_role("button", name="Zoom in").click()
    zoomed = page.get_attribute("#map .view", "viewBox")
    page.locator("#map > svg").hover()
    before = page.evaluate("scrollY")
    page.mouse.wheel(0, 200)
    page.wait_for_function(f"scrollY > {before}")
    assert page.get_attribute("#map .view", "viewBox") == zoomed
    page.get_by_label("candidates").uncheck()
    page.goto("about:blank")
    page.go_back()
    is_drawn = page.get_attribute('[data-part="candidates"]', "display") != "none"
    assert page.get_by_label("candidates").is_checked() == is_drawn


@at_both_widths
def test_labels_can_be_read_and_coordinates_seen(show, plan, size):
    page = show(plan, size)
    heights = page.locator("svg text:visible").evaluate_all(
        """all => all.map(text => {
            const { a, b } = text.getScreenCTM();
            return parseFloat(getComputedStyle(text).fontSize) * Math.hypot(a, b);
        })"""
    )
    assert min(heights) >= 10
    boxes = [th.bounding_box() for th in page.get_by_role("columnheader", name="longitude").all()]
    assert max(box["x"] + box["width"] for box in boxes) <= size["width"]
    table = page.locator(".table", has_text="Standard errors.")
    table.evaluate("table => { table.firstChild.style.width = '200vw'; table.scrollLeft = 150; }")
    if size == PHONE:
        assert table.locator("td").first.bounding_box()["x"] >= 0
    ticks = page.locator(".ramp .ticks").first.inner_text()
    assert ticks.split()[::2] == ["0", "25", "50", "75", "100"]
