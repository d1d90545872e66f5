"""The `Plan`: where and when to survey, what that will tell, and how it says so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from markupsafe import Markup

from ...models.io.crs import crs_name
from ...models.io.writing import write_table
from ...solvers.grid import Floats
from ...solvers.runtime.errors import Cause, InputError, has_cause, listed
from ..report import comparison, exports, sheets
from ..report.comparison import Comparison
from ..report.drawing import Drawing
from ..report.exports import write_geopackage
from ..report.folder import FIELD_SHEET, Layout, Writer, write_text
from ..report.frames import frame_of, shapes_frame
from ..report.front import FrontExplorer, coordinates_first
from ..report.maps import MOST_MARKS, information_map, site_map, zoomable_map
from ..report.page import Grade, Report, TextTable, Verdict, notebook_html, prose
from ..report.printed_sheet import printable_sheet
from ..report.sheets import field_sheet, when_to_go, where_to_go
from ..report.style import (
    counted,
    data_address,
    number,
    printable,
    tag,
    taken_as_known,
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
)
from ..report.svg import Canvas
from .base import Part, Result, Topic, with_fields
from .plan_file import DesignEntry, PlanFile, VisitEntry
from .precision import Precision
from .rivals import Rivals

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes
    from pandas import DataFrame

_TEACHES_LITTLE = Verdict(
    Grade.POOR,
    "For some parameters, this survey would tell less than your ranges say already.",
    "Add sites or visits, or take those as known.",
)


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
    interest, labels, units
        The parameters that the study asks about, by default all; and what people call each.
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
    species
        If there are several, their names. Each has its own rows in the field sheet.
    protocol
        What the crew is to release, test and write down.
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

    _layout = Layout(
        "result", True, optional=("replacements.csv", "route.geojson", "sites.gpx", "spares.csv")
    )
    _rulings = ("Go ahead", "Go ahead with care", "Do not go ahead yet")

    criterion: str
    criterion_value: float
    draws: int = 0
    parameters: Mapping[str, float]
    known: Mapping[str, float] = field(default_factory=dict)
    interest: Sequence[str] | None = None
    species: Sequence[str] = ()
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

    @cached_property
    def _precision(self) -> Precision:
        return Precision(
            comparison=self._comparison,
            errors=self.standard_errors,
            simulated=list(self.small_sample_errors),
            averaged=self.averaged,
            interest=[k for k in self.parameters if self.interest is None or k in self.interest],
            names={name: self.label_of(name) for name in self.parameters},
            units=self.units,
        )

    @cached_property
    def _rivals(self) -> Rivals:
        call = "design(tour={tour})" if self.optimum is None else 'evaluate("tour-{tour}.csv")'
        command = self.tour_command or f'study.{call}.write("tour-{{tour}}")'
        return Rivals(
            comparison=self._comparison,
            explorer=FrontExplorer(self._comparison, self.promise_of, command),
            criterion=self.criterion,
            optimum=self.optimum,
            efficiency_bound=self.efficiency_bound,
            proven_optimal=self.proven_optimal,
            effort_curve=self.effort_curve,
        )

    @property
    def _answers(self) -> list[Part]:
        """What tells the precision of the thing that the study asks about."""
        own = [part for part in self.parts if part.topic == Topic.YIELD]
        own.sort(key=lambda part: part.verdict() is None)
        return own if any(part.verdict() for part in own) else [self._precision, *own]

    def _verdicts(self) -> list[Verdict | None]:
        verdicts = [part.verdict() for part in (*self._answers, *self.parts, self._rivals)]
        if self._precision in self._answers and has_cause(self.warnings, Cause.WEAK_SURVEY):
            verdicts.append(_TEACHES_LITTLE)
        return verdicts

    def headlines(self) -> list[str]:
        """What to do, how precise the answer will be, and what else could be done."""
        others = [part for part in self.parts if part.topic != Topic.YIELD]
        parts = (*self._answers, *others, self._rivals)
        return [self._action(), *(text for part in parts for text in part.headlines())]

    def _action(self) -> str:
        return " ".join([*where_to_go(self), *when_to_go(self)])

    def sentences(self) -> list[str]:
        """What to do, what precision to expect, and how good the design is."""
        return [self._action(), *self._precision.sentences(), *self._rivals.sentences()]

    def promise_of(self, design: Alternative) -> str:
        """What another design would tell of the thing that the study asks about."""
        promises = (part.promise_of(design) for part in (*self._answers, self._precision))
        return next(filter(None, promises), "")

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
            "field_sheet.html": printable_sheet(
                self.title or "Survey", self, columns[FIELD_SHEET], self.replacements
            ).write,
            "sites.gpkg": partial(write_geopackage, layers=layers, crs=earth_crs(self)),
        }

    def add_sections(self, report: Report) -> None:
        """Add the plan's maps, charts and tables to a `report`."""
        _add_sites(report, self)
        _add_replacements(report, self)
        self._rivals.add_sections(report)
        self._add_reasons(report)
        _add_information(report, self)
        self._precision.add_sections(report)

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
        further = {k: v for part in self.parts for k, v in part.field_sheet_columns().items()}
        return sheets.with_species(field_sheet(self, further=further), self.species)

    def _opening(self) -> list[str]:
        return self.headlines()

    def _tables(self) -> list[TextTable]:
        return []

    def _add_reasons(self, report: Report) -> None:
        """Add every sentence for which the first screen has no room, by topic."""
        topics: dict[Topic | None, list[str]] = {topic: [] for topic in (*Topic, None)}
        topics[Topic.YIELD] += self._precision.sentences()
        topics[Topic.RIVALS] += self._rivals.sentences()
        for part in self.parts:
            topics[part.topic] += part.sentences()
        if self.draws:
            topics[Topic.RISKS] += ["The plan allows for the likely values, and not for others."]
        elif self.parameters or self.known:
            topics[Topic.RISKS] += ["The plan is for your best guesses alone."]
        said = self.headlines()
        report.heading("The reasons, and the limits")
        for topic, texts in topics.items():
            texts = [text for text in texts if text not in said]
            if topic is None:
                texts += self.statements
            elif texts:
                texts = [tag("strong", f"{topic}. ") + prose(" ".join(texts))]
            for text in texts:
                report.text(text)

    def _heading(self) -> str:
        return self.title or ("Survey plan" if self.optimum is None else "Your survey design")

    def _file_doubts(self) -> list[str]:
        return exports.doubts(self)

    def _facts(self) -> list[str]:
        return _facts_of(self)

    def _list_files(self, report: Report, names: Mapping[str, str]) -> None:
        uses = [f"{names[name]}: {use}" for name, use in _FILES.items() if name in names]
        report.heading("Files").items(uses)

    def _repr_html_(self) -> str:
        shown = [each for part in (self._precision, *self.parts) for each in part.summary_tables()]
        opening = self._ruled(self._opening())
        return notebook_html(self._heading(), opening, shown, self.warnings, _notebook_map(self))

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


_FILES = {
    "sites.csv": "the sites in visiting order",
    "field_sheet.csv": "to fill in: a row for each observation; leave a missed one empty, not 0",
    "field_sheet.html": "the same sheet to print, with a page for each round",
    "replacements.csv": "where to go if a site cannot be reached",
    "spares.csv": "for a probability sample: the sites to use in place of missed ones, in order",
    "sites.gpx": "waypoints and route for a handheld GPS",
    "sites.gpkg": "sites and route for a GIS, in the map's coordinates",
    "sites.geojson": "the sites as GeoJSON",
    "route.geojson": "the route as GeoJSON",
    "result.json": "the figures of this report, for other programs",
}


def _add_sites(report: Report, plan: Plan) -> None:
    report.heading("Where to go")
    crs = earth_crs(plan)
    caption = "The sites and the route." if plan.tours else "The sites."
    if plan.candidates is not None and plan.optimum is None:
        shown = len(plan.candidates) <= MOST_MARKS
        caption += f" The study has {counted(len(plan.candidates), 'candidate')}"
        caption += "." if shown else ", too many to draw."
    if plan.base_camp is not None:
        caption += " The base camp is at x\xa0=\xa0{:.8g}, y\xa0=\xa0{:.8g}.".format(
            *plan.base_camp
        )
    report.lead(zoomable_map(plan, caption))
    system = "Coordinates are the map's own; its coordinate system is not known."
    if crs:
        system = f"The map is in {crs_name(crs)}; latitude and longitude are in WGS 84."
    report.table(*coordinates_first(plan), f"The sites in visiting order. {system}")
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


def _add_replacements(report: Report, plan: Plan) -> None:
    header, rows = sheets.spare_table(plan, plan.replacements)
    if rows:
        caption = "The candidate to use instead, and the efficiency left if only that site changes."
        report.heading("If a site cannot be reached").table(header, rows, caption)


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
