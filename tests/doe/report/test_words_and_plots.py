import base64
import io
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from fieldplan.doe import Report, new_figure, plot_ellipses, plot_field, plot_map, save_figure
from fieldplan.doe.report import comparison, style, svg
from fieldplan.doe.report import maps as scene
from fieldplan.doe.report import svg as svg_shapes
from fieldplan.doe.report.drawing import Axis
from fieldplan.models.io.tables.dates import Calendar
from fieldplan.models.model import Visits
from fieldplan.models.space.landscape import Landscape
from fieldplan.solvers.grid import Grid
from fieldplan.solvers.runtime.errors import InputError
from matplotlib import _pylab_helpers, image
from scipy import stats

PLOTS = ["map", "information", "standard_errors", "ellipses", "front", "effort"]


def said(plan, **changes):
    plan = replace(plan, **changes)
    return " ".join(" ".join([str(plan), *plan.sentences()]).split())


def test_the_terminal_says_what_to_do_and_what_to_expect(plan):
    for words in (
        "Survey 4 sites, in this order: C1, C4, C12, C9.",
        "The round trip from the base camp is 6.33 km.",
        "over 2 periods (day 0 to 5, 7 to 12): 8 observations",
        "r to +/-0.039 (13 %), D to +/-5.9 (20 %)",
        "a tour of 5.03 km keeps 92 %",
        "A standard error of 2.8 for D takes 5 sites.",
    ):
        assert words in " ".join(str(plan).split())
    for words in "at least 98.7 % as efficient", "50 % (random) and 0 % (clustered)":
        assert words in said(plan) and words not in " ".join(str(plan).split())
    assert len(str(plan).splitlines()) <= 16
    assert str(plan).isascii()
    assert max(map(len, str(plan).splitlines())) < 80


def test_no_more_is_claimed_than_is_known(plan):
    assert "no proof" in said(plan, efficiency_bound=None)
    assert "at least 99.9 %" in said(plan, efficiency_bound=0.99999)
    assert "at least 5.4 %" in said(plan, efficiency_bound=0.0549)
    assert "It is proven" in said(plan, proven_optimal=True)
    assert "proven" not in said(plan)
    rough = said(plan, covariance=np.diag([1, np.nan, 1e-10]))
    assert "too rough to tell r from zero. This design cannot estimate D" in rough


def test_a_scored_design_is_told_what_it_would_gain(plan):
    best = replace(plan.pareto[1], efficiency=2.0, covariance=plan.covariance / 4)
    text = said(plan, optimum=best)
    assert "Your design is 50 % as efficient as the best one found (C1, C3, C11, C9)." in text
    assert "standard errors would be 50 % of yours. Its tour would be 5.03 km." in text
    assert "no design more efficient" in said(plan, optimum=replace(best, efficiency=1.0))


def test_crews_replicates_dates_and_costs(plan, mixed_plan):
    text = said(mixed_plan)
    assert "1 site, 2 transects and 1 plot" in text
    assert "007 (2)" in text
    assert "2 round trips from the base camp, one for each crew or day: 4.2 km and 6.1 km" in text
    assert "different times, from day 0 to 5" in text
    assert "<td>day 3</td>" in mixed_plan._report({}).html()
    assert "(2027-05-01 to 2027-05-06, " in said(plan, calendar=Calendar("2027-05-01"))
    assert "6,328 minutes" in said(plan, travel_unit="minutes")


def test_a_plan_must_hang_together(plan):
    for changes, message in (
        ({"sites": plan.sites.take([1, 0, 2, 3])}, "order of the tours"),
        ({"visits": Visits(plan.sites, [0, 1, 2], 0, 1)}, "differ in C9"),
        ({"covariance": np.eye(2)}, "covariance of shape"),
        ({"information": np.ones(3)}, "each of 12 candidates"),
    ):
        with pytest.raises(InputError, match=message):
            replace(plan, **changes)


def test_the_notebook_view_keeps_text_as_text(awkward_plan, awkward):
    html = awkward_plan._repr_html_()
    root = ElementTree.fromstring(re.sub(r"(<img[^>]*)>", r"\1/>", html))
    assert root.findtext("h3") == awkward[1]
    drawing = ElementTree.fromstring(base64.b64decode(root.find("img").get("src").split(",")[1]))
    assert awkward[0] in drawing.itertext()


def test_an_ellipse_is_the_chi_squared_contour():
    covariance = np.array([[1e-14, 0, -2.4e-4], [0, 1, 0], [-2.4e-4, 0, 9e6]])
    scale = np.array([1e-7, 3e3])
    outline = comparison.ellipse(covariance, [0, 2], 0.9) / scale
    distances = np.sum(outline @ np.linalg.inv([[1, -0.8], [-0.8, 1]]) * outline, axis=1)
    np.testing.assert_allclose(distances, stats.chi2.ppf(0.9, 2))


def test_plots_show_the_plans_numbers(plan):
    route, camp = plan.plot_map().lines
    np.testing.assert_array_equal(route.get_xydata()[1:-1], plan.sites.xy)
    assert camp.get_xydata().tolist() == [list(plan.base_camp)]
    own, random, singular, _ = plan.plot_ellipses(pair=("D", "r")).lines
    assert own.get_xdata().max() == pytest.approx(30 + 3 * stats.chi2.ppf(0.95, 2) ** 0.5)
    assert np.ptp(random.get_ydata()) == pytest.approx(2 * np.ptp(own.get_ydata()))
    assert singular.get_label() == "clustered (not estimable)"
    assert plan.plot_standard_errors().lines[1].get_xdata() == pytest.approx([2, 2, 2])
    front = plan.plot_front()
    expected = [(point.tour_length / 1000, point.efficiency) for point in plan.pareto]
    np.testing.assert_allclose(front.lines[0].get_xydata(), expected)
    assert front.get_xlabel() == "tour length (km)"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("which", ["mixed_plan", "awkward_plan"])
def test_every_plot_draws_on_the_given_axes_without_pyplot(request, which, tmp_path):
    plan, managed = request.getfixturevalue(which), _pylab_helpers.Gcf.get_num_fig_managers()
    figure, axes = new_figure(3, 2, size=(18, 14))
    for name, ax in zip(PLOTS, axes.flat, strict=True):
        assert getattr(plan, f"plot_{name}")(ax) is ax
    assert image.imread(save_figure(figure, tmp_path / "all.png", dpi=30)).std() > 0
    assert _pylab_helpers.Gcf.get_num_fig_managers() == managed
    assert len(axes[2, 1].get_legend().texts) == 4


@pytest.mark.parametrize("name", PLOTS[1:])
def test_a_plot_of_what_a_plan_lacks_says_so(bare_plan, name):
    with pytest.raises(InputError, match=r"holds no|needs two parameters"):
        getattr(bare_plan, f"plot_{name}")()


def test_mistakes_in_a_call_are_named(plan, tmp_path):
    for call, message in (
        (lambda: plan.plot_map(layer="Cover"), "did you mean 'cover'"),
        (lambda: plan.plot_ellipses(pair=("r", "d")), "did you mean 'D'"),
        (lambda: plan.plot_ellipses(pair=("r", "r")), "two different"),
        (lambda: plan.plot_ellipses(level=95), "between 0 and 1"),
        (lambda: plot_ellipses({"a": np.eye(3)}, {"r": 1, "s": 2}), "for 2 parameters"),
        (lambda: plot_field(plan.landscape, np.ones((30, 20))), r"shape \(20, 30\)"),
        (lambda: save_figure(plot_map(None), tmp_path / "map.pgn"), "unknown picture format"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_a_field_has_north_at_the_top_and_no_colour_outside(plan):
    values = np.arange(600.0).reshape(20, 30)
    ax = plot_field(plan.landscape, values, log=True, label="$")
    (drawn,) = ax.images
    assert (drawn.origin, drawn.get_extent()) == ("upper", [651000, 654000, 6862000, 6863000])
    np.testing.assert_array_equal(drawn.get_array().mask, ~plan.landscape.inside)
    assert ax._repr_png_().startswith(b"\x89PNG")


def test_the_reports_images_decode_to_the_right_colours():
    depth = np.array([[0.5, 2.5, np.nan], [1.5, 0.5, 0.5]])
    (picture,) = scene.ground(Landscape(Grid(2, 3), {"flat": np.ones((2, 3)), "depth": depth}))
    pixels = image.imread(io.BytesIO(base64.b64decode(svg_shapes.png(picture).split(",")[1])))
    colours = ["#" + bytes((255 * pixel).round().astype("u1")).hex() for pixel in pixels[0]]
    assert colours[:2] == [style.BACKGROUND_RAMP[0] + "ff", style.BACKGROUND_RAMP[-1] + "ff"]
    assert colours[2].endswith("00")
    assert (picture.scale.label, picture.scale.ticks) == ("depth", ["0.5", "1", "1.5", "2", "2.5"])


def test_many_candidates_become_pixels_in_the_right_place():
    xy = np.reshape(np.meshgrid(np.arange(100) * 10.0, np.arange(40) * 10.0), (2, -1)).T
    picture = scene.binned(xy, (xy == (990, 390)).all(axis=1) * 1.0, style.INFORMATION_RAMP)
    assert (picture.pixels.shape, picture.bounds) == ((40, 100), (-5, -5, 995, 395))
    assert np.argwhere(picture.pixels > 1).tolist() == [[0, 99]]


def test_ticks_are_distinct_and_in_range():
    rng = np.random.default_rng(0)
    for centre, half in 10.0 ** rng.uniform((-9, -11), (9, 1), (300, 2)):
        labels = svg.ticks(Axis(centre * (1 - half), centre * (1 + half)), 5)
        assert 2 <= len(set(labels.values())) == len(labels) <= 5
        assert all(abs(tick / centre - 1) <= half * 1.001 for tick in labels)


@pytest.mark.filterwarnings("error")
def test_odd_plans_still_give_a_report(plan, bare_plan):
    singular = np.full((3, 3), np.nan)
    best = replace(plan.rivals[0], name="", efficiency=np.inf)
    for odd in (
        bare_plan,
        replace(plan, covariance=singular, optimum=best, pareto=(), cloud=None),
        replace(plan, covariance=np.zeros((3, 3)), information=np.zeros(12), landscape=None),
        replace(plan, tours=(), base_camp=None, information=np.full(12, -np.inf)),
        replace(plan, pareto=plan.pareto[2:], rivals=(), cloud=np.empty((0, 2))),
        replace(
            plan, rivals=[replace(best, efficiency=None, tours=(), covariance=1e60 * np.eye(3))]
        ),
    ):
        html = odd._report({}).html()
        assert not re.search(r"(?<![a-z])(nan|inf|None)(?![a-z])", re.sub(r'"data:[^"]*', "", html))
        assert str(odd) and odd._repr_html_()


def test_the_report_builder(plan, tmp_path):
    report = Report("<i>", summary="<i>", warnings=["<i>", "<i>"]).heading("<i>").text("<i>")
    report.items(["<i>"]).add("<i>").figure(plan.plot_effort(), "<i>")
    report.table(["<i>", "b"], [["<i>", np.float64(12345.6)], [np.int64(2016), np.nan]], "<i>")
    html = report.write(tmp_path / "report.html").read_text("utf-8")
    assert "<i>" not in html
    assert html.count("&lt;i&gt;") == 13
    assert re.findall(r"<td[^>]*>(.*?)</td>", html)[1:] == ["12,346", "2016", "–"]
    assert 'src="data:image/png;base64,' in html
