"""The public `PreviewResult`: what was read, and what the model does with it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from markupsafe import Markup

from ...models.io.crs import crs_name
from ...models.model import Visits
from ...models.space.landscape import Landscape, LayerSeries
from ...solvers.grid import Floats
from ..report import maps
from ..report.drawing import Drawing, Mark
from ..report.folder import Layout
from ..report.maps import FittedMap
from ..report.page import Grade, Report, TextTable, Verdict, captioned
from ..report.style import INFORMATION_RAMP, counted, joined, number, percent, tag
from ..report.survey import Setting, earth_crs, map_unit
from ..report.svg import Canvas, legend
from .base import Result

_SIDE = 400  # pixels
_MOST_ROUNDS = 12
_MOST_CLASSES = 30


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PreviewResult(Setting, Result):
    """A study before any design. A part that could not be worked out is absent, with a warning.

    Parameters
    ----------
    landscape, candidates, length_unit, time_unit
        The map and the sites as they were read, and the names of the units.
    population
        Maps of the density at the best guess.
    visits, means
        The planned visits to every candidate, and the expected value of each.
    parameters, standard_errors
        The best guesses, and their errors if `surveyed` sites were visited; NaN for a parameter
        that cannot be estimated.
    surveyed
        How many candidates those errors are for.
    missing
        The tables that the study lacks, where only its map is shown.
    statements, parts
        Further sentences for the summary, and further parts.
    title, warnings
        The study's title, and what stands in the way of a design.
    seconds, version, seed, inputs
        How long the run took, and what is needed to repeat it.
    """

    _layout = Layout("preview")
    _subject = "a preview"

    population: Sequence[FittedMap] = ()
    visits: Visits | None = None
    means: Floats | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    standard_errors: Mapping[str, float] = field(default_factory=dict)
    surveyed: int = 0
    missing: Sequence[str] = ()

    @property
    def not_estimable(self) -> list[str]:
        """The parameters that no design among these candidates can estimate."""
        return [name for name, error in self.standard_errors.items() if math.isnan(error)]

    def verdict(self) -> Verdict | None:
        """Whether the study is ready for a design."""
        if lost := self.not_estimable:
            advice = "Treat one of them as known, or observe at other times or places."
            return Verdict(Grade.POOR, f"No design can estimate {joined(lost)}.", advice)
        if not self.standard_errors:
            return None
        advice = "If the maps and counts below look right, run `fieldplan design`."
        return Verdict(Grade.GOOD, "Every parameter can be estimated.", advice)

    def sentences(self) -> list[str]:
        """The size of the map, the counts to expect, and what can be estimated."""
        return [" ".join(self._findings())]

    def _findings(self) -> Iterator[str]:
        if (land := self.landscape) is not None:
            system = f", in {crs_name(crs)}" if (crs := earth_crs(self)) else ""
            yield (
                f"The study area has {counted(int(land.inside.sum()), 'cell')} of "
                f"{number(land.grid.dx)} by {number(land.grid.dy)} "
                f"{map_unit(self) or 'map units'}{system}."
            )
        if self.candidates:
            yield f"There are {counted(len(self.candidates), 'candidate')}."
        if self.means is not None:
            low, middle, high = map(number, np.quantile(self.means, [0, 0.5, 1]))
            yield f"A visit should yield from {low} to {high}, and typically {middle}."
        if lost := self.not_estimable:
            yield f"Other values of {joined(lost)} would give the same counts."

    def summary_tables(self) -> list[TextTable]:
        """The standard errors from a survey of all the candidates, if there are any."""
        rows = [
            [
                self.label_of(name, unit=True),
                number(self.parameters[name], 4),
                "not estimable" if e != e else number(e),
            ]
            for name, e in self.standard_errors.items()
        ]
        header = ["parameter", "value", f"error with {counted(self.surveyed, 'site')}"]
        return [(header, rows)] if rows else []

    def json_fields(self) -> dict[str, Any]:
        """The fields of preview.json."""
        land = self.landscape
        return {
            "crs": self.crs,
            "cell_size": land and [land.grid.dx, land.grid.dy],
            "bounds": land and land.grid.bounds,
            "layers": land and {name: _contents(land, name) for name in land.layers},
            "candidates": len(self.candidates or ()),
            "values": self.parameters,
            "standard_errors": self.standard_errors,
            "not_estimable": self.not_estimable,
        }

    def add_sections(self, report: Report) -> None:
        """Add the layers, candidates, population, counts and errors to a `report`."""
        if (land := self.landscape) is not None:
            self._add_layers(report, land)
            maps = [self._density(land, each) for each in self.population]
            if maps:
                report.heading("The population, at your best guesses").add(_panels(maps))
        if self.visits is not None and self.means is not None:
            self._add_counts(report, self.visits, self.means)
        for table in self.summary_tables():
            caption = "A design with a quarter as many sites has errors up to twice these."
            report.heading("What can be estimated").table(*table, caption)

    def _add_layers(self, report: Report, land: Landscape) -> None:
        report.heading("The map, as it was read")
        panels = []
        for name, layer in land.layers.items():
            changes = f", the first of {len(layer.times)}" if isinstance(layer, LayerSeries) else ""
            panels.append(self._panel(maps.ground(land, name, side=_SIDE), name + changes))
        marks: list[Mark] = [*maps.ground(land, bare=bool(self.candidates), side=_SIDE)]
        marks += maps.candidate_marks(self.candidates)
        if self.candidates or not panels:
            count = counted(len(self.candidates or ()), "candidate")
            panels.append(self._panel(marks, f"The study area, with {count}"))
        report.add(_panels(panels))
        for name in land.layers:
            if shares := _contents(land, name).get("classes"):
                rows = [[label, percent(share)] for label, share in shares.items()]
                report.table([f"class of {name}", "share of the area"], rows)
        if land.notes:
            report.items(land.notes)

    def _density(self, land: Landscape, shown: FittedMap) -> Markup:
        """Maps of one quantity share their scale, so that growth shows."""
        alike = [each.values for each in self.population if each.label == shown.label]
        top = float(np.nanmax(alike))
        picture = maps.shaded(land, shown.values, shown.label, INFORMATION_RAMP, _SIDE, (0, top))
        total = float(np.nansum(shown.values)) * land.grid.cell_area
        amount = "" if shown.label == "mean" else f": {number(total)} in all"
        return self._panel([picture], f"{shown.title}{amount}")

    def _add_counts(self, report: Report, visits: Visits, means: Floats) -> None:
        report.heading("What the samplers would see")
        typical = np.bincount(visits.site, means) / np.bincount(visits.site).clip(1)
        marks: list[Mark] = [*maps.ground(self.landscape, bare=True, side=_SIDE)]
        shaded, key = maps.shaded_sites(visits.sites, typical, number)
        drawing = self._map([*marks, *shaded], "Map of the expected values")._replace(key=key)
        report.drawing(drawing, "The expected value of a visit, averaged over each site's visits.")
        times = np.unique(visits.end)
        shown = times[np.unique(np.linspace(0, len(times) - 1, _MOST_ROUNDS).round().astype(int))]
        rows = [
            [f"{time:.8g}", *np.quantile(means[visits.end == time], [0, 0.5, 1]).tolist()]
            for time in shown
        ]
        report.table(["time", "least", "median", "greatest"], rows, "Over the candidates.")

    def _map(self, marks: Sequence[Mark], description: str) -> Drawing:
        bounds = maps.bounds_of(self.landscape, self.candidates, [], None)
        drawing = maps.map_of(description, bounds, marks)
        return drawing._replace(size=(1.1 * _SIDE, _SIDE), map_unit=map_unit(self))

    def _panel(self, marks: Sequence[Mark], caption: str) -> Markup:
        drawing = self._map(marks, caption)
        return captioned(Canvas(drawing).svg() + legend(drawing), caption)

    def __repr__(self) -> str:
        return f"<PreviewResult: {counted(len(self.candidates or ()), 'candidate')}>"


def _panels(panels: Sequence[Markup]) -> Markup:
    return tag("div", *panels, class_="panels two tops")


def _contents(land: Landscape, name: str) -> dict[str, Any]:
    """A layer's range, and for classes the share of each."""
    cells = land.layer(name)[land.inside & np.isfinite(land.layer(name))]
    facts: dict[str, Any] = {"least": cells.min(), "greatest": cells.max()}
    codes, counts = np.unique(cells, return_counts=True)
    names = land.legend(name).names
    if (name in land.classes or names) and len(codes) <= _MOST_CLASSES:
        labels = [f"{code:g} {names.get(code, '')}".strip() for code in codes.tolist()]
        facts["classes"] = dict(zip(labels, (counts / len(cells)).tolist(), strict=True))
    return facts
