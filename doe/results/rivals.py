"""How a plan stands among other designs: rivals, shorter tours and other sizes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...solvers.runtime.errors import listed
from ..report.comparison import Comparison, effort_chart
from ..report.front import FrontExplorer
from ..report.page import Grade, Report, Verdict
from ..report.style import counted, joined, number, percent, times
from ..report.survey import Alternative, EffortCurve, travelled
from .base import Part

_AS_GOOD = 0.95  # A design of this efficiency is as good for any practical purpose.
_WASTEFUL = 0.7  # Below this efficiency, a design of the user's is worth changing.
MOST_FRONT_ROWS = 12
MOST_SITES_LISTED = 10  # Longer lists of a design's sites are in result.json.
_AT_HALF = {
    "detection": "has half the chance of a catch",
    "detection-time": "takes twice as long to find an arrival",
    "detection-area": "lets twice the area be infested first",
    "boundary": "leaves twice the variance in the map of the extent",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Rivals(Part):
    """What a plan's `comparison` shows. `Plan` describes the other fields."""

    comparison: Comparison
    explorer: FrontExplorer
    criterion: str
    optimum: Alternative | None
    efficiency_bound: float | None
    proven_optimal: bool
    effort_curve: EffortCurve | None

    @property
    def _gain(self) -> float | None:
        return self.optimum and self.optimum.efficiency

    def _tour(self, design: Alternative) -> str:
        return travelled(self.comparison.survey, design.tour_length)

    def verdict(self) -> Verdict | None:
        """A doubt, if the user's design is far from the best."""
        if not self._gain or 1 / self._gain >= _WASTEFUL:
            return None
        finding = "Other sites would tell clearly more for the same effort."
        return Verdict(Grade.FAIR, finding, "`fieldplan design` gives the plan for those.")

    def headlines(self) -> list[str]:
        """How the user's design compares, what a shorter tour keeps, and what an aim takes."""
        return [text] if (text := " ".join([*self._against_optimum(), *self._effort()])) else []

    def sentences(self) -> list[str]:
        """What is proven of the design, and how its rivals do."""
        return [" ".join([*self._against_grid(), *self._standing()]), *self.headlines()]

    def _against_optimum(self) -> Iterator[str]:
        gain = self._gain
        if self.optimum is not None and gain is not None and gain > 1 + 1e-9:
            sites = listed(self.optimum.sites.ids, 12)
            share = percent(1 / gain)
            yield f"Your design is {share} as efficient as the best one found ({sites})."
            ratios = self.comparison.error_ratios()[1]
            if np.isfinite(ratios).any():
                low, high = percent(np.nanmin(ratios)), percent(np.nanmax(ratios))
                span = low if low == high else f"{low} to {high}"
                yield f"That design's standard errors would be {span} of yours."
            if self.optimum.tours:
                yield f"Its tour would be {self._tour(self.optimum)}."
        elif gain is not None:
            yield "The search found no design more efficient than yours."

    def _effort(self) -> Iterator[str]:
        if shorter := self.comparison.bargain():
            yield (
                f"With other sites, a tour of {self._tour(shorter)} keeps "
                f"{percent(shorter.efficiency)} of the efficiency "
                f"({self.explorer.name_of(shorter)} in the report)."
            )
        curve = self.effort_curve
        if curve is not None and curve.wanted:
            aims = joined([f"{number(error)} for {name}" for name, error in curve.wanted.items()])
            if curve.fewest is None:
                yield f"No design that was tried reaches a standard error of {aims}."
            else:
                yield f"A standard error of {aims} takes {counted(curve.fewest, 'site')}."

    def _against_grid(self) -> Iterator[str]:
        grid = next((each for each in self.comparison.designs if each.name == "regular"), None)
        if grid is None or grid.efficiency is None or not self.comparison.parameters:
            return
        tour = f", on a tour of {self._tour(grid)}" if grid.tours else ""
        if not grid.efficiency:
            yield "A regular grid of as many sites could not estimate all of this."
        elif grid.efficiency < _AS_GOOD:
            error = times(1 / grid.efficiency)
            yield f"A regular grid of as many sites would have {error} the squared error{tour}."
        else:
            verdict = "better" if grid.efficiency > 1 / _AS_GOOD else "about as well"
            yield f"A regular grid of as many sites would do {verdict}{tour}."

    def _standing(self) -> Iterator[str]:
        own, *others = self.comparison.designs
        best = f"of this size, by the {self.criterion} criterion"
        bound = self.efficiency_bound
        subject = "This" if self.optimum is None else "Your"
        if self.proven_optimal:
            yield f"It is proven that the study allows no better design {best}."
        elif bound is not None and bound > 0:
            least = number(math.floor(1000 * bound + 1e-9) / 10)  # A bound is never rounded up.
            yield f"{subject} design is at least {least}\xa0% as efficient as any other {best}."
        else:
            yield f"There is no proof that no design is better {best}."
        scores = [
            f"{percent(rival.efficiency)} ({rival.name})"
            for rival in others[self.optimum is not None :]
            if rival.efficiency is not None and math.isfinite(rival.efficiency)
        ]
        if scores:
            given = "Under the misfit" if self._is_robust else "If the model is true"
            yield f"{given}, other designs score {joined(scores)} relative to {own.name}."

    @property
    def _is_robust(self) -> bool:
        return self.criterion.startswith("robust")

    def add_sections(self, report: Report) -> None:
        """Add the front with the table of designs, and the errors against the number of sites."""
        self._add_designs(report)
        curve = self.effort_curve
        chart = effort_chart(curve, self.comparison.parameters)
        if curve and chart and np.isfinite(curve.standard_errors).any():
            caption = "Standard errors of the best design found for each size."
            caption += " A thin level line is the error that is wanted." if curve.wanted else ""
            report.heading("What more sites would bring").drawing(chart, caption)

    def _add_designs(self, report: Report) -> None:
        comparison = self.comparison
        figure = self.explorer.figure()
        if not figure and len(comparison.designs) == 1:
            return
        front = comparison.front()
        report.heading("Taking a shorter tour" if front else "Other designs").text(
            f"Efficiency is by the {self.criterion} criterion, with {comparison.designs[0].name} "
            f"at 100\xa0%. {self._meaning_of_efficiency()}"
            + " The numbered tours are the Pareto front: the best design found for each length."
            * bool(front)
        )
        shown = comparison.thinned_front(MOST_FRONT_ROWS)
        rows = [
            [
                self.explorer.name_of(design),
                percent(design.efficiency),
                self._tour(design),
                listed(design.sites.ids, MOST_SITES_LISTED),
            ]
            for design in (*comparison.designs, *shown)
        ]
        caption = "The designs compared."
        if len(shown) < len(front):
            caption += (
                f" {len(shown)} of the front's {len(front)} are listed; result.json has them all."
            )
        columns = 4 if len(comparison.survey.sites) <= MOST_SITES_LISTED else 3
        header = ["design", "efficiency", "tour", "sites"]
        report.add(figure).table(header[:columns], [row[:columns] for row in rows], caption)

    def _meaning_of_efficiency(self) -> str:
        if self._is_robust:
            return "A design at 50\xa0% has twice the expected squared error under the misfit."
        if self.criterion in _AT_HALF:
            return f"A design at 50\xa0% {_AT_HALF[self.criterion]}."
        return (
            "If the model is true, a design at 50\xa0% needs about twice the sampling to tell as "
            "much. If it is not, the order can change."
        )
