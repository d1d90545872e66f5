"""The public `Plan`: a plan's data, with the means to write it and to show it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

from ...models.readers.writing import write_table
from ...solvers.runtime.errors import InputError
from ..results.plan import PlanData, PlanPart
from . import charts, geography, tables, words
from .drawing import Drawing
from .files import write_text
from .folder import FIELD_SHEET, Layout, Writer
from .frames import frame_of, shapes_frame
from .geopackage import write_geopackage
from .map_drawings import information_map
from .markup import tag
from .page import Report
from .parts import Part, Result, Topic, with_fields
from .plan_json import plan_fields
from .report import add_sections, facts_of, list_files, notebook_map
from .sheet import field_sheet, printable_sheet
from .terminal import Table, notebook_html
from .units import earth_crs

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Plan(PlanData, Result):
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

    Raises
    ------
    InputError
        If the sites, tours, visits, covariance and information do not fit each other.
    """

    _layout = Layout("result", True, optional=("replacements.csv", "route.geojson", "sites.gpx"))

    extra: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, *parts: PlanPart | Part | None) -> Self:
        """Compose a plan.

        Parameters
        ----------
        *parts
            A `Survey`, a `Score` and a `Precision`, and any other parts that apply. None stands
            for one that does not.

        Returns
        -------
        Plan
            With the fields of each of the usual parts, and the further ones under `parts`.

        Raises
        ------
        InputError
            If the parts do not fit each other.
        """
        usual = [part for part in parts if isinstance(part, PlanPart)]
        values = {each.name: getattr(part, each.name) for part in usual for each in fields(part)}
        return cls(**values).with_parts(*(p for p in parts if not isinstance(p, PlanPart)))

    def sentences(self) -> list[str]:
        """What to do, what precision to expect, and how good the design is: a paragraph each."""
        return words.summary(self)

    def summary_tables(self) -> list[Table]:
        """The table of standard errors, if there are any."""
        return [] if self.covariance is None else [words.precision_table(self, rivals=False)]

    def json_fields(self) -> dict[str, Any]:
        """The fields of result.json that only a plan has."""
        return plan_fields(self)

    def document(self) -> dict[str, Any]:
        """The content of result.json; `InputError` if `extra` would replace one of its fields."""
        return with_fields(super().document(), self.extra, "extra")

    def site_columns(self) -> tables.ById:
        """The columns that further parts add to sites.csv, each by the site's id."""
        return {name: by_id for part in self.parts for name, by_id in part.site_columns().items()}

    def data_files(self) -> dict[str, Writer]:
        """For each table and map file, a function that writes it to a given path."""
        sheets = {
            "sites.csv": tables.site_columns(self, self.site_columns()),
            FIELD_SHEET: self._sheet(),
            "replacements.csv": tables.replacement_columns(self),
        }
        layers = geography.layers(self, self.site_columns())
        texts = geography.text_files(self, layers)
        return {
            **{name: partial(write_table, columns=sheets[name]) for name in sheets if sheets[name]},
            **{name: partial(write_text, text=text) for name, text in texts.items()},
            "field_sheet.html": printable_sheet(self._heading(), sheets[FIELD_SHEET]).write,
            "sites.gpkg": partial(write_geopackage, layers=layers, crs=earth_crs(self)),
        }

    def add_sections(self, report: Report) -> None:
        """Add the plan's maps, charts and tables to a `report`."""
        add_sections(report, self)

    def to_frame(self) -> "GeoDataFrame":
        """The sites in visiting order, with the columns of sites.csv.

        Returns
        -------
        geopandas.GeoDataFrame
            In the map's coordinate system.

        Raises
        ------
        ImportError
            If GeoPandas is not installed.
        """
        columns = tables.site_columns(self, self.site_columns())
        columns.pop("wkt", None)
        return shapes_frame(columns, self.sites.shapes, earth_crs(self))

    def field_sheet(self) -> "DataFrame":
        """The blank field sheet, whose column `value` is to be filled in for `Study.fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each observation to make.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        return frame_of(self._sheet()).astype({"notes": object})

    def _sheet(self) -> tables.Columns:
        return field_sheet(self, self.landscape, crew_of=tables.crews(self))

    def _opening(self) -> list[str]:
        answers = words.answers(self)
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
        return geography.doubts(self)

    def _facts(self) -> list[str]:
        return facts_of(self)

    def _list_files(self, report: Report, names: Mapping[str, str]) -> None:
        list_files(report, names)

    def _repr_html_(self) -> str:
        shown = [] if self.covariance is None else [words.precision_table(self)]
        shown += [table for part in self.parts for table in part.summary_tables()]
        image = notebook_map(self)
        return notebook_html(self._heading(), self._summary(), shown, self.warnings, image)

    def plot_map(self, ax: "Axes | None" = None, *, layer: str | None = None) -> "Axes":
        """Draw the sites and the route over the landscape.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        layer
            The layer to show; by default the first with classes, or else the first that varies.

        Returns
        -------
        Axes
            Those that were drawn on.

        Raises
        ------
        InputError
            If the landscape has no such layer.
        """
        from .maps import plot_map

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

        Returns
        -------
        Axes
            Those that were drawn on.

        Raises
        ------
        InputError
            If the plan holds no information for each candidate.
        """
        return _plot(information_map(self), ax, "information for each candidate")

    def plot_standard_errors(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each rival's standard errors as multiples of the plan's.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        Axes
            Those that were drawn on.

        Raises
        ------
        InputError
            If the plan holds no standard errors.
        """
        return _plot(charts.errors_chart(self), ax, "standard errors")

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

        Returns
        -------
        Axes
            Those that were drawn on.

        Raises
        ------
        InputError
            If a name is unknown, or no design can estimate both parameters.
        """
        from .plots import plot_ellipses

        covariances = {design.name: design.covariance for design in self.compared}
        return plot_ellipses(covariances, self.parameters, ax, pair=pair, level=level)

    def plot_front(self, ax: "Axes | None" = None) -> "Axes":
        """Draw efficiency against tour length: the Pareto front, the rivals and random designs.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        Axes
            Those that were drawn on.

        Raises
        ------
        InputError
            If the plan holds no tours.
        """
        toured = self.pareto or self.tours or self.cloud is not None
        chart = charts.plan_front_chart(self, self.pareto) if toured else None
        return _plot(chart, ax, "tours to compare", "inside")

    def plot_effort(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the standard errors against the number of sites.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        Axes
            Those that were drawn on.

        Raises
        ------
        InputError
            If the plan holds no `effort_curve`.
        """
        return _plot(charts.effort_chart(self), ax, "curve of precision against effort")


def _plot(
    drawing: Drawing | None,
    ax: "Axes | None",
    needs: str,
    legend: Literal["inside", "beside"] = "beside",
) -> "Axes":
    from .axes import draw

    if drawing is None:
        raise InputError(f"this plan holds no {needs}")
    return draw(drawing, ax, legend)
