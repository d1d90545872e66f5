"""The `Plan`: where and when to survey, what that will tell, and how it says so."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from markupsafe import Markup

from ...models.io.crs import crs_name
from ...models.io.writing import write_table
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, listed
from ..report import comparison, exports, sheets
from ..report.comparison import MOST_PAIRS, Comparison
from ..report.drawing import Drawing
from ..report.exports import write_geopackage
from ..report.folder import FIELD_SHEET, Layout, Writer, write_text
from ..report.frames import frame_of, shapes_frame
from ..report.maps import MOST_MARKS, information_map, site_map, zoomable_map
from ..report.page import Grade, Report, TextTable, Verdict, captioned, notebook_html
from ..report.sheets import field_sheet, printable_sheet, site_table, when_to_go, where_to_go
from ..report.style import (
    counted,
    data_address,
    joined,
    number,
    percent,
    printable,
    tag,
    taken_as_known,
    times,
)
from ..report.survey import (
    OWN,
    Alternative,
    EffortCurve,
    Spare,
    Survey,
    earth_crs,
    map_unit,
    time_unit,
    travelled,
)
from ..report.svg import Canvas
from .base import Result, Topic, with_fields
from .plan_file import DesignEntry, PlanFile, VisitEntry

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Plan(Survey, Result):
    """Where and when to survey, what precision to expect, and how other designs compare.

    Every efficiency in a plan is relative to the plan's own design.

    Parameters
    ----------
    sites, replicates
        The chosen sites in visiting order, and the number of samplers at each.
    visits
        One row for each line of the field sheet, so with a row for each replicate.
    parameters, known
        The values of the parameters to estimate, and of those taken as known.
    criterion, criterion_value, draws
        What was optimised, and over how many draws from the prior (0 for a local design).
    covariance, averaged
        That of the estimates in large samples, with NaN for a parameter that cannot be estimated;
        and whether it is a mean over the draws, and not that at the values.
    small_sample_errors
        The standard errors that stand in for the covariance's, where the survey is too small.
    efficiency_bound, proven_optimal
        A proven lower bound on the efficiency against the best design, if there is one.
    tours, base_camp
        One `Walk` for each crew, and where they start and end.
    pareto, rivals, cloud
        The front of efficiency against tour length; named designs to compare; and the tour
        length and efficiency of many random designs, of shape (designs, 2).
    information
        How much each of the `candidates` would tell, on any scale.
    replacements
        For each site's id, the best candidates to use in its place, best first.
    optimum
        Where the plan scores a design of the user's, the optimal design of the same size.
    own_sites
        Whether any site is not a candidate of the study, so that the field sheet needs its shape.
    statements, extra
        Further sentences for the summary, and further fields for result.json.
    sheet_columns
        Further blank columns for the field sheet.
    calendar, length_unit, time_unit, travel_unit
        How to turn times into dates, and the units' names. A CRS supplies the unit of length.
        Give `travel_unit` where tours are measured in something else, such as hours or "cost".
    tour_command
        What to type for the whole plan of a design on the front, with {tour} for its number.
    title, warnings
        The study's title, and reasons to doubt the plan.
    effort_curve
        The precision of the best design of each size.
    landscape, candidates
        The map, and the sites that could have been chosen.
    parts
        Further parts, each with its own sentences, fields, columns and sections.
    seconds, version, seed, inputs
        How long the run took, and what is needed to repeat it; `inputs` maps files to hashes.
    """

    _layout = Layout("result", True, optional=("replacements.csv", "route.geojson", "sites.gpx"))

    criterion: str
    criterion_value: float
    draws: int = 0
    parameters: Mapping[str, float]
    known: Mapping[str, float] = field(default_factory=dict)
    covariance: Floats | None = None
    averaged: bool = False
    small_sample_errors: Mapping[str, float] = field(default_factory=dict)
    efficiency_bound: float | None = None
    proven_optimal: bool = False
    rivals: Sequence[Alternative] = ()
    optimum: Alternative | None = None
    pareto: Sequence[Alternative] = ()
    cloud: Floats | None = None
    information: Floats | None = None
    replacements: Mapping[str, Sequence[Spare]] = field(default_factory=dict)
    effort_curve: EffortCurve | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)
    tour_command: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        square = (len(self.parameters),) * 2
        if self.covariance is not None and np.shape(self.covariance) != square:
            raise InputError(
                f"expected a covariance of shape {square}; found {np.shape(self.covariance)}"
            )
        count = 0 if self.candidates is None else len(self.candidates)
        if self.information is not None and np.shape(self.information) != (count,):
            raise InputError(
                f"expected information for each of {count} candidates; "
                f"found shape {np.shape(self.information)}"
            )

    @cached_property
    def design(self) -> Alternative:
        """The plan's own design, in the form of its rivals."""
        return Alternative(
            sites=self.sites,
            name="this plan" if self.optimum is None else OWN,
            efficiency=1.0,
            tours=self.tours,
            replicates=self.replicates,
            covariance=self.covariance,
        )

    @property
    def compared(self) -> list[Alternative]:
        """The plan's design, then the optimum if that is another, then the rivals."""
        best = [replace(self.optimum, name=self.optimum.name or "optimal")] if self.optimum else []
        return [self.design, *best, *self.rivals]

    @property
    def standard_errors(self) -> dict[str, float]:
        """The promised standard error of each parameter: 1.96 of them are its 95 % margin.

        It is NaN if the parameter cannot be estimated, and infinite if the survey is too small to
        promise anything.
        """
        return self.errors_of(self.design) | dict(self.small_sample_errors)

    def errors_of(self, design: Alternative) -> dict[str, float]:
        """The standard errors that a `design` would give; NaN for what it cannot estimate."""
        return self._comparison.errors_of(design)

    @cached_property
    def _comparison(self) -> Comparison:
        return Comparison(self, self.compared, self.parameters, self.pareto, self.cloud)

    def __repr__(self) -> str:
        return f"<Plan: {self.criterion} criterion, sites {listed(self.sites.ids)}>"

    def sentences(self) -> list[str]:
        """What to do, what precision to expect, and how good the design is: a paragraph each."""
        return _summary(self)

    def summary_tables(self) -> list[TextTable]:
        """The table of standard errors, if there are any."""
        return [] if self.covariance is None else [_precision_table(self, rivals=False)]

    def json_fields(self) -> dict[str, Any]:
        """The fields of result.json that only a plan has."""
        gain = self.optimum and self.optimum.efficiency
        others = [
            DesignEntry.of(each, self.errors_of(each), name=each.name, efficiency=each.efficiency)
            for each in self.compared[1:]
        ]
        front = [
            {
                "sites": np.array(point.sites.ids, object).repeat(point.replicates),
                "efficiency": point.efficiency,
                "tour_length": point.tour_length,
            }
            for point in self.pareto
        ]
        return PlanFile.of(
            self.design,
            self.standard_errors,
            parameters=list(self.parameters),
            values=self.parameters,
            known=self.known,
            criterion={"name": self.criterion, "value": self.criterion_value, "draws": self.draws},
            small_sample=list(self.small_sample_errors),
            efficiency_bound=self.efficiency_bound,
            proven_optimal=bool(self.proven_optimal),
            base_camp=self.base_camp,
            visits=VisitEntry.listed(self.visits),
            pareto=front,
            optimum=others.pop(0) if self.optimum else None,
            rivals=others,
            efficiency=1 / gain if gain else None,
            replacements=self.replacements,
            effort_curve=_curve_fields(self),
            crs=self.crs,
            units={
                "length": map_unit(self) or None,
                "travel": self.travel_unit or map_unit(self) or None,
                "time": time_unit(self) or None,
            },
            calendar=self.calendar,
        )

    def document(self) -> dict[str, Any]:
        """The content of result.json; `InputError` if `extra` would replace one of its fields."""
        return with_fields(super().document(), self.extra, "extra")

    def site_columns(self) -> sheets.ById:
        """The columns that further parts add to sites.csv, each by the site's id."""
        return {name: by_id for part in self.parts for name, by_id in part.site_columns().items()}

    def data_files(self) -> dict[str, Writer]:
        """For each table and map file, a function that writes it to a given path."""
        columns = {
            "sites.csv": sheets.site_columns(self, self.site_columns()),
            FIELD_SHEET: self._sheet(),
            "replacements.csv": sheets.replacement_columns(self, self.replacements),
        }
        layers = exports.layers(self, self.site_columns())
        texts = exports.text_files(self, layers, self.title, self.version)
        return {
            **{
                name: partial(write_table, columns=columns[name])
                for name in columns
                if columns[name]
            },
            **{name: partial(write_text, text=text) for name, text in texts.items()},
            "field_sheet.html": printable_sheet(self._heading(), columns[FIELD_SHEET]).write,
            "sites.gpkg": partial(write_geopackage, layers=layers, crs=earth_crs(self)),
        }

    def add_sections(self, report: Report) -> None:
        """Add the plan's maps, charts and tables to a `report`."""
        _add_sections(report, self)

    def to_frame(self) -> "GeoDataFrame":
        """The sites in visiting order, with the columns of sites.csv.

        Raises
        ------
        ImportError
            If GeoPandas is not installed.
        """
        columns = sheets.site_columns(self, self.site_columns())
        columns.pop("wkt", None)
        return shapes_frame(columns, self.sites.shapes, earth_crs(self))

    def field_sheet(self) -> "DataFrame":
        """The blank field sheet, whose column `value` is to be filled in for `Study.fit`.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        return frame_of(self._sheet()).astype({"notes": object})

    def _sheet(self) -> sheets.Columns:
        return field_sheet(self)

    def _opening(self) -> list[str]:
        answers = _answers(self)
        rest = []
        for part in self.parts:
            if part.topic == Topic.RISKS:
                answers[part.topic][:0] = part.sentences()
            else:
                (answers[part.topic] if part.topic else rest).extend(part.sentences())
        paragraphs = [
            tag("strong", f"{topic}. ") + " ".join(texts)
            for topic, texts in answers.items()
            if texts
        ]
        return [*paragraphs, *rest, *self.statements]

    def _heading(self) -> str:
        return self.title or ("Survey plan" if self.optimum is None else "Your survey design")

    def _file_doubts(self) -> list[str]:
        return exports.doubts(self)

    def _facts(self) -> list[str]:
        return _facts_of(self)

    def _list_files(self, report: Report, names: Mapping[str, str]) -> None:
        _list_files(report, names)

    def _repr_html_(self) -> str:
        shown = [] if self.covariance is None else [_precision_table(self)]
        shown += [table for part in self.parts for table in part.summary_tables()]
        image = _notebook_map(self)
        return notebook_html(self._heading(), self._summary(), shown, self.warnings, image)

    def plot_map(self, ax: "Axes | None" = None, *, layer: str | None = None) -> "Axes":
        """Draw the sites and the route over the landscape.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        layer
            The layer to show; by default the first with classes, or else the first that varies.
        """
        from ..report.plots import plot_map

        return plot_map(
            self.landscape,
            ax,
            layer=layer,
            candidates=self.candidates,
            sites=self.sites,
            tours=self.tours,
            base_camp=self.base_camp,
        )

    def plot_information(self, ax: "Axes | None" = None) -> "Axes":
        """Draw how much each candidate would tell, with the chosen sites marked.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        """
        return _plot(information_map(self, self.information), ax, "information for each candidate")

    def plot_standard_errors(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each rival's standard errors as multiples of the plan's.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        """
        return _plot(self._comparison.errors_chart(), ax, "standard errors")

    def plot_ellipses(
        self, ax: "Axes | None" = None, *, pair: Sequence[str] | None = None, level: float = 0.95
    ) -> "Axes":
        """Draw the confidence ellipses of two parameters, for the plan and its rivals.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        pair
            The names of the two; by default those that are most correlated.
        level
            The confidence level, between 0 and 1.
        """
        from ..report.plots import plot_ellipses

        covariances = {design.name: design.covariance for design in self.compared}
        return plot_ellipses(covariances, self.parameters, ax, pair=pair, level=level)

    def plot_front(self, ax: "Axes | None" = None) -> "Axes":
        """Draw efficiency against tour length: the Pareto front, the rivals and random designs.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        """
        toured = self.pareto or self.tours or self.cloud is not None
        chart = self._comparison.tour_chart(self.pareto) if toured else None
        return _plot(chart, ax, "tours to compare", "inside")

    def plot_effort(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the standard errors against the number of sites.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        """
        return _plot(
            comparison.effort_chart(self.effort_curve, self.parameters),
            ax,
            "curve of precision against effort",
        )


def _plot(
    drawing: Drawing | None,
    ax: "Axes | None",
    needs: str,
    legend: Literal["inside", "beside"] = "beside",
) -> "Axes":
    from ..report.figures import draw

    if drawing is None:
        raise InputError(f"this plan holds no {needs}")
    return draw(drawing, ax, legend)


def _curve_fields(plan: Plan) -> dict[str, Any] | None:
    curve = plan.effort_curve
    if curve is None:
        return None
    errors = dict(zip(plan.parameters, np.transpose(curve.standard_errors), strict=True))
    return {
        "sites": curve.sites,
        "standard_errors": errors,
        "wanted": curve.wanted,
        "fewest": curve.fewest,
    }


_Z95 = 1.959964
_AS_GOOD = 0.95  # A design of this efficiency is as good for any practical purpose.


def _summary(plan: Plan) -> list[str]:
    """What to do, what precision to expect, and how good the design is: a paragraph each."""
    parts = (where_to_go(plan), when_to_go(plan), _precision(plan), _standing(plan), _effort(plan))
    return [text for part in parts if (text := " ".join(part))]


def _answers(plan: Plan) -> dict[Topic, list[str]]:
    """The same by topic, with the comparison and the caveat that only the report has room for."""
    return {
        Topic.ACTION: [*where_to_go(plan), *when_to_go(plan)],
        Topic.YIELD: [*_precision(plan)],
        Topic.RIVALS: [*_against_grid(plan), *_standing(plan), *_effort(plan)],
        Topic.RISKS: [*_caveats(plan)],
    }


def _against_grid(plan: Plan) -> Iterator[str]:
    grid = next((rival for rival in plan.rivals if rival.name == "regular"), None)
    if grid is None or grid.efficiency is None or not plan.parameters:
        return
    tour = f", on a tour of {travelled(plan, grid.tour_length)}" if grid.tours else ""
    if not grid.efficiency:
        yield "A regular grid of as many sites could not estimate all of this."
    elif grid.efficiency < _AS_GOOD:
        yield (
            f"A regular grid of as many sites would be {percent(grid.efficiency)} as efficient"
            f"{tour}: it would have about {number(1 / grid.efficiency, 2)} times the squared error."
        )
    else:
        verdict = "better" if grid.efficiency > 1 / _AS_GOOD else "about as well"
        yield f"A regular grid of as many sites would do {verdict}{tour}."


def _caveats(plan: Plan) -> Iterator[str]:
    if plan.draws:
        yield "The plan allows for the likely values of the parameters, and not for others."
    elif plan.parameters or plan.known:
        yield "The plan is for your best guesses alone."
    if plan.warnings:
        yield f"Read the {counted(len(plan.warnings), 'warning')} below."


def _precision(plan: Plan) -> Iterator[str]:
    if not plan.parameters:
        return
    if plan.covariance is None:
        yield "No standard errors can be given for this design."
        return
    errors = plan.standard_errors
    values = plan.parameters
    known = {name: error for name, error in errors.items() if math.isfinite(error)}
    if known:
        each = [f"{name} to {margin_of(values[name], error)}" for name, error in known.items()]
        given = (
            "is right, then over the likely values"
            if plan.averaged
            else "and its values are right,"
        )
        yield f"If the model {given} expect to estimate {joined(each, 8)}, with 95\xa0% confidence."
    if simulated := [name for name in known if name in plan.small_sample_errors]:
        yield f"The survey is small, so the margin of {joined(simulated)} is from simulations."
    if weak := [name for name, error in known.items() if 0 < abs(values[name]) < _Z95 * error]:
        yield f"That is too rough to tell {joined(weak)} from zero."
    if vague := [name for name, error in errors.items() if math.isinf(error)]:
        yield (
            f"This survey is too small to promise any precision for {joined(vague)}: add sites, "
            "visits or effort."
        )
    if lost := [name for name, error in errors.items() if math.isnan(error)]:
        yield f"This design cannot estimate {joined(lost)} at these values."


# Margins within the first share of a value are good; beyond the second they cannot tell it from 0.
_GOOD_MARGIN = 0.5
_USELESS_MARGIN = 1.0


def precision_verdict(subject: str, value: float, error: float) -> Verdict:
    """Whether a standard `error` is small enough for the `subject` to be worth a survey."""
    if math.isnan(error):
        advice = "Observe at other times or places, or take some parameter as known."
        return Verdict(Grade.POOR, f"This design cannot estimate {subject}.", advice)
    if math.isinf(error):
        finding = f"This survey is too small to promise any precision for {subject}."
        return Verdict(Grade.POOR, finding, "Add sites, visits or effort.")
    share = _Z95 * error / abs(value) if value else 0.0
    if share <= _GOOD_MARGIN:
        within = percent(share) if value else number(_Z95 * error, 2)
        return Verdict(Grade.GOOD, f"The survey should give {subject} to within {within}.")
    more = times((share / _GOOD_MARGIN) ** 2 + 0.05)
    advice = f"A margin of {percent(_GOOD_MARGIN)} would take {more} as many sites or visits."
    if share <= _USELESS_MARGIN:
        return Verdict(Grade.FAIR, f"The survey will give {subject} only roughly.", advice)
    return Verdict(Grade.POOR, f"The survey is too small to tell {subject} from zero.", advice)


def margin_of(value: float, error: float) -> str:
    """The 95 % margin of a standard `error`, also as a share of the `value`."""
    margin = _Z95 * error
    return f"±{number(margin, 2)}" + (f" ({percent(margin / abs(value))})" if value else "")


def _standing(plan: Plan) -> Iterator[str]:
    gain = plan.optimum and plan.optimum.efficiency
    if plan.optimum is not None and gain is not None and gain > 1 + 1e-9:
        sites = listed(plan.optimum.sites.ids, 12)
        yield f"Your design is {percent(1 / gain)} as efficient as the best one found ({sites})."
        ratios = plan._comparison.error_ratios()[1]
        if np.isfinite(ratios).any():
            low, high = percent(np.nanmin(ratios)), percent(np.nanmax(ratios))
            span = low if low == high else f"{low} to {high}"
            yield f"That design's standard errors would be {span} of yours."
        if plan.optimum.tours:
            yield f"Its tour would be {travelled(plan, plan.optimum.tour_length)}."
    elif gain is not None and not plan.proven_optimal:
        yield "The search found no design more efficient than yours."
    best = f"of this size, by the {plan.criterion} criterion"
    bound = plan.efficiency_bound
    subject = "This" if plan.optimum is None else "Your"
    if plan.proven_optimal:
        yield f"It is proven that the study allows no better design {best}."
    elif bound is not None and bound > 0:
        least = number(math.floor(1000 * bound + 1e-9) / 10)  # A lower bound is never rounded up.
        yield f"{subject} design is at least {least}\xa0% as efficient as any other {best}."
    elif plan.optimum is None:
        yield f"This is the best design found {best}; there is no proof that none is better."
    rivals = [r for r in plan.rivals if r.efficiency is not None and math.isfinite(r.efficiency)]
    if rivals:
        scores = [f"{percent(rival.efficiency)} ({rival.name})" for rival in rivals]
        given = (
            "Under the misfit" if plan.criterion.startswith("robust") else "If the model is true"
        )
        yield f"{given}, other designs score {joined(scores)} relative to {plan.design.name}."


def _effort(plan: Plan) -> Iterator[str]:
    if shorter := plan._comparison.bargain():
        yield (
            f"With other sites, a tour of {travelled(plan, shorter.tour_length)} keeps "
            f"{percent(shorter.efficiency)} of the efficiency."
        )
    curve = plan.effort_curve
    if curve is not None and curve.wanted:
        aims = joined([f"{number(error)} for {name}" for name, error in curve.wanted.items()])
        if curve.fewest is None:
            yield f"No design that was tried reaches a standard error of {aims}."
        else:
            yield f"A standard error of {aims} takes {counted(curve.fewest, 'site')}."


def _precision_table(plan: Plan, *, rivals: bool = True) -> TextTable:
    """Each parameter's value and standard error, under the plan and the other designs."""
    designs = plan.compared if rivals else [plan.design]
    errors = [plan.errors_of(design) for design in designs]
    names = [design.name for design in designs] if len(designs) > 1 else ["standard error"]
    if len(designs) == 1:
        errors = [plan.standard_errors]
    elif plan.small_sample_errors:
        errors.insert(0, plan.standard_errors)
        names.insert(0, "promised")
    rows = [
        [name, number(value, 4), *(_error_text(each[name]) for each in errors)]
        for name, value in plan.parameters.items()
    ]
    return ["parameter", "value", *names], rows


def _error_text(error: float) -> str:
    if math.isinf(error):
        return "no promise"
    return "not estimable" if math.isnan(error) else number(error)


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


def _add_sections(report: Report, plan: Plan) -> None:
    """Add each section for which the plan has something."""
    for section in (
        _add_sites,
        _add_information,
        _add_precision,
        _add_travel,
        _add_effort,
        _add_replacements,
    ):
        section(report, plan)


def _add_sites(report: Report, plan: Plan) -> None:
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
    report.table(*site_table(plan), f"The sites in visiting order. {system}")
    if plan.optimum is not None:
        drawing = site_map(plan, plan.compared[1], 440)
        report.heading("The best design found").drawing(drawing, "Its sites and route.")


def _add_information(report: Report, plan: Plan) -> None:
    if (drawing := information_map(plan, plan.information)) is None:
        return
    report.heading("Where the information lies")
    caption = (
        "What each candidate would add, as a share of what the most informative one would. The "
        "chosen sites need not be the darkest: a good design mixes sites that tell unlike things."
    )
    report.drawing(drawing, caption)


def _add_precision(report: Report, plan: Plan) -> None:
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
    report.table(*_precision_table(plan), "Standard errors. Smaller is better.")
    if np.isfinite(plan._comparison.error_ratios()[1:]).any() and (
        chart := plan._comparison.errors_chart()
    ):
        report.drawing(chart, "Further left is more precise.")
    if panels := plan._comparison.ellipse_panels():
        count = len(plan.parameters)
        some = count * (count - 1) // 2 > MOST_PAIRS
        which = f"the {MOST_PAIRS} most correlated pairs" if some else "each pair"
        caption = (
            f"95\xa0% confidence ellipses for {which} of parameters. Smaller is better; a thin, "
            "slanted ellipse means that the two are hard to tell apart. A very large one runs off "
            "its chart."
        )
        report.add(captioned(panels, caption))


def _add_travel(report: Report, plan: Plan) -> None:
    explorer = plan._comparison.front_explorer()
    if not explorer and len(plan.compared) == 1:
        return
    report.heading("What a shorter tour costs" if plan.pareto else "Other designs")
    report.text(
        f"Efficiency is by the {plan.criterion} criterion, with {plan.design.name} at 100\xa0%. "
        + _meaning_of_efficiency(plan)
        + " The Pareto front holds the most efficient design found for each length of tour."
        * bool(plan.pareto)
    )
    front = plan._comparison.front()
    shown = plan._comparison.thinned_front(MOST_FRONT_ROWS)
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


def _meaning_of_efficiency(plan: Plan) -> str:
    if plan.criterion.startswith("robust"):
        return "A design at 50\xa0% has twice the expected squared error under the misfit."
    if plan.criterion in _AT_HALF:
        return f"A design at 50\xa0% {_AT_HALF[plan.criterion]}."
    return (
        "If the model is true, a design at 50\xa0% needs about twice the sampling to tell as much. "
        "If it is not, the order can change."
    )


def _add_effort(report: Report, plan: Plan) -> None:
    curve = plan.effort_curve
    if (
        curve
        and np.isfinite(curve.standard_errors).any()
        and (chart := comparison.effort_chart(plan.effort_curve, plan.parameters))
    ):
        caption = "Standard errors of the best design found for each size."
        caption += " A thin level line is the error that is wanted." if curve.wanted else ""
        report.heading("What more sites would bring").drawing(chart, caption)


def _add_replacements(report: Report, plan: Plan) -> None:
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


def _list_files(report: Report, names: Mapping[str, str]) -> None:
    """Say what each file is for. `names` maps its usual name to the one that it was given."""
    uses = [f"{names[name]}: {use}" for name, use in _FILES.items() if name in names]
    report.heading("Files").items(uses)


def _facts_of(plan: Plan) -> list[str]:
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


def _notebook_map(plan: Plan) -> Markup:
    """The map as an image, which needs no script and no style sheet."""
    drawing = Canvas(site_map(plan, plan.design, 380)).svg()
    address = data_address("svg+xml", printable(drawing).encode())
    return Markup('<img src="{}" alt="Map" style="background: #fff">').format(address)
