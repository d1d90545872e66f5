"""The Pareto front to click on: each design's map, sites, precision, files and command."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from markupsafe import Markup

from ...models.io.writing import table_text
from ...models.model import Visits
from ...solvers.runtime.errors import listed
from . import exports, maps
from .comparison import Comparison, spot
from .page import TextTable, asset, installed_version
from .sheets import site_columns, site_table
from .style import COLOURS, percent, printable, tag
from .survey import Alternative, Survey, travelled
from .svg import Canvas, legend

# Each point of the front brings a map, so their number is held to this many sites in all.
MOST_SITES_DRAWN = 2000
FEWEST_DESIGNS = 6
MOST_DESIGNS = 100
MAP_SIDE = 330
MOST_SMALL_LABELS = 20  # As many as can be read on so small a map.


def coordinates_first(survey: Survey) -> TextTable:
    """The table of sites, with what a phone must show on its left."""
    header, rows = site_table(survey)
    first = ("site", "stop", "latitude", "longitude")

    def rank(column: int) -> int:
        word = header[column].partition(" (")[0].rpartition(" ")[2]
        return min(first.index(word), 2) if word in first else 4 - (word in ("x", "y"))

    order = sorted(range(len(header)), key=rank)
    return [header[i] for i in order], [[row[i] for i in order] for row in rows]


def _members(design: Alternative) -> set[tuple[str, int]]:
    return set(zip(design.sites.ids, design.replicates.tolist(), strict=True))


def _button(x: float, y: float, text: str, is_chosen: bool) -> Markup:
    look = {"fill": "none", "stroke": COLOURS[0], "stroke_width": 2}
    return tag(
        "g",
        tag("title", text),
        tag("circle", cx=x, cy=y, r=4, fill="transparent"),
        tag("circle", cx=x, cy=y, r=10, class_="ring", **look),
        class_="choice",
        role="radio",
        tabindex=0 if is_chosen else -1,
        aria_checked=str(is_chosen).lower(),
    )


@dataclass(frozen=True, eq=False)
class FrontExplorer:
    """The designs of a `comparison`, each with its `promise` in words.

    The `command` gives the whole plan of a design on the front, with {tour} for its number.
    """

    comparison: Comparison
    promise: Callable[[Alternative], str]
    command: str

    def _number(self, design: Alternative) -> int | None:
        """A design's place on the front, from 1; a rival has one if it has a point's sites."""
        front = self.comparison.front()
        if design in front:
            return front.index(design) + 1
        same = (n for n, point in enumerate(front, 1) if _members(point) == _members(design))
        return next(same, None)

    def name_of(self, design: Alternative) -> str:
        """What the report calls a design."""
        is_named = design in self.comparison.designs
        return design.name if is_named else f"tour\xa0{self._number(design)}"

    def figure(self) -> Markup:
        """The figure with its script; empty if there is nothing to choose between."""
        comparison = self.comparison
        own = comparison.designs[0]
        most = min(max(MOST_SITES_DRAWN // len(own.sites), FEWEST_DESIGNS), MOST_DESIGNS)
        front = comparison.thinned_front(most)
        named = list(filter(spot, comparison.designs))
        taken = [_members(design) for design in named]
        options = [*named, *(design for design in front if _members(design) not in taken)]
        options.sort(key=lambda design: spot(design) or ())
        if len(options) < (2 if comparison.cloud is None else 1):
            return Markup()
        first = options.index(own) if own in options else len(options) - 1
        texts = [self._description(design) for design in options]
        drawing = comparison.tour_chart(front)
        canvas = Canvas(drawing)
        buttons = [
            _button(x, y, texts[i], i == first)
            for i, (x, y) in enumerate(canvas.pixels(comparison.spots(options)))
        ]
        chart = tag("div", canvas.svg(*buttons, role="radiogroup"), legend(drawing))
        hint = (
            "Choose a point, by hand or with the arrow keys, for its map, its sites and its files."
        )
        details = [None if design is own else self._details(design) for design in options]
        return tag(
            "figure",
            tag("p", hint, class_="on-screen"),
            tag("div", chart, self._maps(options, first), class_="panels two"),
            tag("p", texts[first], id="chosen", aria_live="polite"),
            tag("div", id="taken"),
            tag("script", _as_data(details), type="application/json"),
            id="front",
        ) + tag("script", asset("front.js"))

    def _description(self, design: Alternative) -> str:
        name = self.name_of(design)
        return (
            f"{name[:1].upper()}{name[1:]}: efficiency {percent(design.efficiency)}, "
            f"tour {travelled(self.comparison.survey, design.tour_length)}. "
            f"Sites: {listed(design.sites.ids, 30)}."
        )

    def _details(self, design: Alternative) -> dict[str, object]:
        """What a crew needs to take a design to the field."""
        plan = self.comparison.survey
        survey = Survey(
            sites=design.sites,
            replicates=design.replicates,
            tours=design.tours,
            visits=Visits(design.sites, range(len(design.sites)), 0, 0),
            base_camp=plan.base_camp,
            landscape=plan.landscape,
            length_unit=plan.length_unit,
        )
        number = self._number(design)
        stem = f"tour-{number}" if number else design.name
        files = {f"{stem}.csv": table_text(site_columns(survey, {}))}
        if exports.is_on_earth(survey):
            files[f"{stem}.gpx"] = exports.gpx(survey, stem, installed_version())
        return {
            "promise": self.promise(design),
            "table": coordinates_first(survey),
            "files": files,
            "command": self.command.replace("{tour}", str(number)) if number else "",
        }

    def _maps(self, options: Sequence[Alternative], first: int) -> Markup:
        """One ground, and over it a layer for each design; all but the `first` are hidden."""
        survey = self.comparison.survey
        ground = maps.ground(survey.landscape, side=MAP_SIDE)
        description = "Map of the chosen design"
        canvas = Canvas(maps.plan_map(survey, description, ground, MAP_SIDE, options))
        layers = [
            tag(
                "g",
                *map(canvas.mark, maps.design_marks(design, survey.base_camp, MOST_SMALL_LABELS)),
                id=f"design-{i}",
                display=None if i == first else "none",
            )
            for i, design in enumerate(options)
        ]
        return canvas.svg(*layers)


def _as_data(content: object) -> Markup:
    """JSON that cannot end the element which holds it."""
    text = json.dumps(content, ensure_ascii=False, separators=(",", ":"))
    return Markup(printable(text).replace("<", "\\u003c"))
