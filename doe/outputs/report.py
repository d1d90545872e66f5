"""A plan's report.html, and its view in a notebook."""

from collections.abc import Mapping

import numpy as np
from markupsafe import Markup

from ...models.readers.crs import crs_name
from ...solvers.runtime.errors import listed
from ..results.plan import PlanData
from . import charts, comparison, words
from .drawing import Series
from .explorer import front_explorer
from .map_drawings import MOST_MARKS, information_map, site_map
from .markup import data_address, tag
from .page import Report, captioned
from .style import counted, number, percent, printable, taken_as_known
from .svg import Canvas, legend
from .units import earth_crs, map_unit, travelled
from .zoom import zoomable_map

MOST_PAIRS = 15  # All those of six parameters.
PANEL_SIZE = (230, 190)  # In pixels, so that four ellipse charts fit across a printed page.
MOST_FRONT_ROWS = 12
MOST_SITES_LISTED = 10  # Longer lists of a design's sites are in result.json.
_AT_HALF = {
    "detection": "has half the chance of a catch",
    "detection-time": "takes twice as long to find an arrival",
    "detection-area": "lets twice the area be infested first",
    "boundary": "leaves twice the variance in the map of the extent",
}
_FILES = {
    "sites.csv": "the sites in visiting order",
    "field_sheet.csv": "to fill in: a row for each observation; leave a missed one empty, not 0",
    "field_sheet.html": "the same sheet to print, with a page for each round",
    "replacements.csv": "where to go if a site cannot be reached",
    "sites.gpx": "waypoints and route for a handheld GPS",
    "sites.gpkg": "sites and route for a GIS, in the map's coordinates",
    "sites.geojson": "the sites as GeoJSON",
    "route.geojson": "the route as GeoJSON",
    "result.json": "the figures of this report, for other programs",
}


def add_sections(report: Report, plan: PlanData) -> None:
    """Add each section for which the plan has something."""
    for section in (_sites, _information, _precision, _travel, _effort, _replacements):
        section(report, plan)


def _sites(report: Report, plan: PlanData) -> None:
    report.heading("Where to go")
    crs = earth_crs(plan)
    caption = "The sites and the route." if plan.tours else "The sites."
    if plan.candidates is not None and plan.optimum is None:
        shown = len(plan.candidates) <= MOST_MARKS
        caption += f" The study has {counted(len(plan.candidates), 'candidate')}"
        caption += "." if shown else ", too many to draw."
    if plan.base_camp is not None:
        caption += " The base camp is at x = {:.8g}, y = {:.8g}.".format(*plan.base_camp)
    report.add(zoomable_map(plan, caption))
    system = "Coordinates are the map's own; its coordinate system is not known."
    if crs:
        system = f"The map is in {crs_name(crs)}; latitude and longitude are in WGS 84."
    report.table(*words.site_table(plan), f"The sites in visiting order. {system}")
    if plan.optimum is not None:
        drawing = site_map(plan, plan.compared[1], 440)
        report.heading("The best design found").drawing(drawing, "Its sites and route.")


def _information(report: Report, plan: PlanData) -> None:
    if (drawing := information_map(plan)) is None:
        return
    report.heading("Where the information lies")
    caption = (
        "What each candidate would add, as a share of what the most informative one would. The "
        "chosen sites need not be the darkest: a good design mixes sites that tell unlike things."
    )
    report.drawing(drawing, caption)


def _precision(report: Report, plan: PlanData) -> None:
    designs = plan.compared
    if all(design.covariance is None for design in designs):
        return
    report.heading("What precision to expect")
    where = "averaged over the likely values" if plan.averaged else "at the values below"
    small = " This survey is too small for them, so the promised ones are from simulations."
    report.text(
        f"These are large-sample standard errors, {where}."
        + small * (bool(plan.small_sample_errors) and len(designs) > 1)
        + " They hold if the model is "
        "right and every planned observation is made; “fieldplan check” tests them by simulation. "
        "A 95\xa0% interval is about two standard errors either side of the estimate."
    )
    report.table(*words.precision_table(plan), "Standard errors. Smaller is better.")
    if np.isfinite(comparison.error_ratios(plan)[1:]).any() and (
        chart := charts.errors_chart(plan)
    ):
        report.drawing(chart, "Further left is more precise.")
    if panels := _ellipse_panels(plan):
        count = len(plan.parameters)
        some = count * (count - 1) // 2 > MOST_PAIRS
        which = f"the {MOST_PAIRS} most correlated pairs" if some else "each pair"
        caption = (
            f"95\xa0% confidence ellipses for {which} of parameters. Smaller is better; a thin, "
            "slanted ellipse means that the two are hard to tell apart. A very large one runs off "
            "its chart."
        )
        report.add(captioned(panels, caption))


def _ellipse_panels(plan: PlanData) -> Markup:
    designs = [(design.name, design.covariance) for design in plan.compared]
    pairs = comparison.pairs((covariance for _, covariance in designs), MOST_PAIRS)
    drawings = list(
        filter(None, (charts.ellipse_chart(designs, plan.parameters, p) for p in pairs))
    )
    if not drawings:
        return Markup()
    size = PANEL_SIZE if len(drawings) > 1 else drawings[0].size
    panels = [Canvas(drawing._replace(size=size)).svg() for drawing in drawings]
    # In the one legend, a design is "not estimable" only if it has an ellipse in no panel.
    samples = [
        max(marks, key=lambda mark: len(mark.xy) if isinstance(mark, Series) else 0)
        for marks in zip(*(drawing.marks for drawing in drawings), strict=True)
    ]
    return legend(drawings[0]._replace(marks=samples)) + tag("div", *panels, class_="panels many")


def _travel(report: Report, plan: PlanData) -> None:
    explorer = front_explorer(plan)
    if not explorer and len(plan.compared) == 1:
        return
    report.heading("What a shorter tour costs" if plan.pareto else "Other designs")
    report.text(
        f"Efficiency is by the {plan.criterion} criterion, with {plan.design.name} at 100\xa0%. "
        + _meaning_of_efficiency(plan)
        + " The Pareto front holds the most efficient design found for each length of tour."
        * bool(plan.pareto)
    )
    front = comparison.front(plan)
    shown = comparison.thinned_front(plan, MOST_FRONT_ROWS)
    report.add(explorer)
    designs = [*plan.compared, *shown]
    rows = [
        [
            design.name if i < len(plan.compared) else "Pareto\xa0front",
            percent(design.efficiency),
            travelled(plan, design.tour_length),
            listed(design.sites.ids, MOST_SITES_LISTED),
        ]
        for i, design in enumerate(designs)
    ]
    caption = "The designs compared."
    if len(shown) < len(front):
        caption += (
            f" {len(shown)} of the front's {len(front)} are listed; result.json has them all."
        )
    columns = 4 if len(plan.sites) <= MOST_SITES_LISTED else 3
    header = ["design", "efficiency", "tour", "sites"]
    report.table(header[:columns], [row[:columns] for row in rows], caption)


def _meaning_of_efficiency(plan: PlanData) -> str:
    if plan.criterion.startswith("robust"):
        return "A design at 50\xa0% has twice the expected squared error under the misfit."
    if plan.criterion in _AT_HALF:
        return f"A design at 50\xa0% {_AT_HALF[plan.criterion]}."
    return (
        "If the model is true, a design at 50\xa0% needs about twice the sampling to tell as much. "
        "If it is not, the order can change."
    )


def _effort(report: Report, plan: PlanData) -> None:
    curve = plan.effort_curve
    if curve and np.isfinite(curve.standard_errors).any() and (chart := charts.effort_chart(plan)):
        caption = "Standard errors of the best design found for each size."
        caption += " A thin level line is the error that is wanted." if curve.wanted else ""
        report.heading("What more sites would bring").drawing(chart, caption)


def _replacements(report: Report, plan: PlanData) -> None:
    options = {name: plan.replacements.get(name, ())[:3] for name in plan.sites.ids}
    most = max(map(len, options.values()))
    if not most:
        return
    rows = [
        [name, *(f"{o.site} ({percent(o.efficiency)})" for o in ranked)]
        + ["–"] * (most - len(ranked))
        for name, ranked in options.items()
    ]
    report.heading("If a site cannot be reached")
    report.table(
        ["site", *["first choice", "second choice", "third choice"][:most]],
        rows,
        "The candidate to use instead, and the efficiency that is left if only that site changes.",
    )


def list_files(report: Report, names: Mapping[str, str]) -> None:
    """Say what each file is for. `names` maps its usual name to the one that it was given."""
    uses = [f"{names[name]}: {use}" for name, use in _FILES.items() if name in names]
    report.heading("Files").items(uses)


def facts_of(plan: PlanData) -> list[str]:
    """The criterion, the known values and what was done to the maps."""
    prior = f"over {counted(plan.draws, 'draw')} from the prior" if plan.draws else "at the values"
    facts = [
        f"Criterion: {plan.criterion}, {prior}; its value is {number(plan.criterion_value, 6)}."
    ]
    facts += taken_as_known(plan.known)
    if plan.landscape is not None:
        grid = plan.landscape.grid
        size = f"{grid.dx:.6g} by {grid.dy:.6g} {map_unit(plan) or 'map units'}"
        facts.append(f"The map has {grid.columns:,} by {grid.rows:,} cells of {size}.")
        facts += plan.landscape.notes
    return facts


def notebook_map(plan: PlanData) -> Markup:
    """The map as an image, which needs no script and no style sheet."""
    drawing = Canvas(site_map(plan, plan.design, 380)).svg()
    address = data_address("svg+xml", printable(drawing).encode())
    return Markup('<img src="{}" alt="Map" style="background: #fff">').format(address)
