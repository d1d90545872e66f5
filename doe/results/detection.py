"""What a plan says of an arrival: how well it would catch one, or where one has spread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ...models.arrivals.introduction import HELD_SHARE
from ...models.arrivals.misses import Method, Misses
from ...models.arrivals.outcome import Outcome, SampledMean
from ...models.fitting.refinement import cell_size_of
from ...models.io.writing import write_raster
from ...models.space.landscape import Landscape
from ...models.space.sites import Sites
from ...solvers.grid import Floats
from ..report.drawing import Axis, Drawing, Series
from ..report.folder import Writer
from ..report.maps import site_marks, value_map
from ..report.page import Grade, Report, TextTable, Verdict
from ..report.style import COLOURS, counted, joined, linear_ticks, number, percent, with_unit
from ..report.survey import Alternative, area_text, time_unit
from .base import Part, Topic
from .plan import Plan

_Z95 = 1.96
# Unless the study asks for a chance, the first is a good one and below the second it is poor.
_GOOD_CHANCE = 0.8
_POOR_CHANCE = 0.5
_TITLES = {"detection-time": "mean delay", "detection-area": "mean area at detection"}


def raster_writer(landscape: Landscape, cells: Floats) -> Writer:
    """A function that writes a value for each of the `landscape`'s `cells` to a given path."""
    values = np.where(landscape.inside, cells, np.nan)
    return partial(write_raster, values=values, grid=landscape.grid, crs=landscape.crs)


def chance_axis(title: str) -> Axis:
    """An axis from no chance to certainty."""
    return Axis(-0.02, 1.02, title, ticks={tick: percent(tick) for tick in linear_ticks(0, 1)})


def chance_text(chance: SampledMean) -> str:
    """A `chance` in per cent, with its 95 % margin if it was sampled."""
    margin = f" (±{number(100 * _Z95 * chance.error, 2)})" if chance.error else ""
    return percent(chance.value) + margin


@dataclass(frozen=True, eq=False, kw_only=True)
class Detection(Part):
    """How a `plan` and its rivals would do.

    Parameters
    ----------
    outcomes
        By the design's name, with the plan's own first.
    rounds
        The times at which traps are read, and last that at which a missed pest comes to light.
    risk
        The chance of an arrival in each cell.
    curve
        Cost and the criterion's value, as traps are added one by one.
    cost, has_costs
        The plan's cost, and whether that is more than its number of traps.
    wanted, needed
        The chance that the study asks for, and the least cost found for it.
    foci
        The number of independent arrivals.
    searched_on, judged_on
        The sizes of the samples of arrivals for the search and for the figures; 0 for all.
    """

    topic = Topic.YIELD

    plan: Plan
    outcomes: Mapping[str, Outcome]
    rounds: Floats
    risk: Floats
    curve: Floats | None
    cost: float
    has_costs: bool
    wanted: float | None
    needed: float | None
    foci: int
    searched_on: int
    judged_on: int

    @property
    def _own(self) -> Outcome:
        return next(iter(self.outcomes.values()))

    @property
    def _missed(self) -> Floats:
        """The chance that an arrival in each cell is missed; NaN where none was tried."""
        own = self._own
        return np.divide(own.missed, own.risk, np.full(own.risk.shape, np.nan), where=own.risk > 0)

    def _delay(self, outcome: Outcome) -> str:
        delay = outcome.delay
        return with_unit(delay.value, time_unit(self.plan) or "time unit") if delay else "–"

    def verdict(self) -> Verdict:
        """Whether the chance of a catch is what the study asks for, or else a fair one."""
        chance = self._own.chance
        aim = self.wanted or _GOOD_CHANCE
        finding = f"These traps would catch {percent(chance.value)} of arrivals"
        if chance.value + _Z95 * chance.error >= aim:
            return Verdict(Grade.GOOD, f"{finding}.")
        grade = Grade.POOR if self.wanted or chance.value < _POOR_CHANCE else Grade.FAIR
        if self.wanted:
            return Verdict(grade, f"{finding}, which is less than you ask.", self._need())
        advice = "Add traps or run them for longer."
        if self.plan.criterion == "detection":
            advice += f" `chance = {aim}` in [design] finds how many would catch {percent(aim)}."
        return Verdict(grade, f"{finding}, and miss the rest.", advice)

    def _need(self) -> str:
        if self.needed is None:
            return f"No design that was tried has a chance of {percent(self.wanted)}."
        need = f"takes {counted(int(self.needed), 'trap')}"
        need = f"costs {number(self.needed, 4)}" if self.has_costs else need
        return f"A chance of {percent(self.wanted)} {need}."

    def headlines(self) -> list[str]:
        """The chance of a catch, and how soon it comes."""
        own = self._own
        subject = "the pest arrives" if self.foci == 1 else f"it arrives in {self.foci} places"
        text = f"If {subject}, the chance of at least one catch is {chance_text(own.chance)}."
        if own.delay:
            last = self.rounds[-1]
            when = f"{time_unit(self.plan).removesuffix('s') or 'time'} {last:.6g}"
            when = self.plan.calendar.text(last) if self.plan.calendar else when
            area = f", with {area_text(self.plan, own.area.value)} infested" if own.area else ""
            text += (
                f" It is found {self._delay(own)} after it arrives, on average{area}; one that the "
                f"traps miss counts as found at {when}."
            )
        return [text]

    def promise_of(self, design: Alternative) -> str:
        """A design's chance of a catch, or whichever loss the study is to lessen."""
        own = self._own
        if not (share := design.efficiency):
            return ""
        if self.plan.criterion == "detection-time" and own.delay:
            delay = with_unit(own.delay.value / share, time_unit(self.plan) or "time unit")
            return f"An arrival is found after {delay}, on average."
        if self.plan.criterion == "detection-area" and own.area:
            area = area_text(self.plan, own.area.value / share)
            return f"An arrival is found with {area} infested, on average."
        return f"The chance of at least one catch is {percent(share * own.chance.value)}."

    def sentences(self) -> list[str]:
        """The same, then the chances of other designs and what a wanted chance takes."""
        others = [f"{percent(o.chance.value)} ({name})" for name, o in self.outcomes.items()][1:]
        more = [f"As many traps placed otherwise have {joined(others)}."] if others else []
        if self.wanted:
            more.append(self._need())
        if self.judged_on:
            more.append(f"These figures are from {self.judged_on:,} fresh random arrivals.")
        return [*self.headlines(), *more]

    def summary_tables(self) -> list[TextTable]:
        """Each design's chance of a catch, and its delay and area where they are known."""
        own = self._own
        rows = [
            [name, chance_text(each.chance)]
            + [self._delay(each)] * bool(own.delay)
            + ([area_text(self.plan, each.area.value)] if each.area else [])
            for name, each in self.outcomes.items()
        ]
        return [(["design", "chance of a catch", *_TITLES.values()][: len(rows[0])], rows)]

    def json_fields(self) -> dict[str, Any]:
        """The field `detection`."""

        def figures(outcome: Outcome) -> dict[str, Any]:
            entry: dict[str, Any] = {"chance_by_round": outcome.by_round}
            for name in ("chance", "delay", "area"):
                entry[name], entry[f"{name}_error"] = getattr(outcome, name) or (None, None)
            return entry

        rivals = {name: figures(each) for name, each in list(self.outcomes.items())[1:]}
        fields = {
            **figures(self._own),
            "rounds": self.rounds[:-1],
            "found_by": self.rounds[-1],
            "cost": self.cost,
            "wanted": self.wanted,
            "needed": self.needed,
            "against_cost": self.curve,
            "arrivals_searched": self.searched_on or None,
            "arrivals_scored": self.judged_on or None,
        }
        return {"detection": {**fields, "rivals": rivals}}

    def data_files(self) -> dict[str, Writer]:
        """The maps risk.tif and missed.tif."""
        if (landscape := self.plan.landscape) is None:
            return {}
        maps = {"risk.tif": self.risk, "missed.tif": self._missed}
        return {name: raster_writer(landscape, cells) for name, cells in maps.items()}

    def add_sections(self, report: Report) -> None:
        """Add the maps of risk and of blind spots, and detection against time and cost."""
        plan = self.plan
        at_risk = self.risk[self.risk > 0]
        report.heading("Where it may arrive, and where it would be missed")
        report.drawing(
            value_map(
                plan, self.risk / at_risk.mean(), "risk", ends=(0, at_risk.max() / at_risk.mean())
            ),
            "The risk of arrival, as a multiple of its mean. risk.tif holds each cell's chance.",
        )
        blank = "Cells with no risk" + (", or no sampled arrival," if self.judged_on else "")
        report.drawing(
            value_map(plan, self._missed, "chance of a miss", ends=(0, 1)),
            f"The chance that an arrival in each cell is never caught (missed.tif). {blank} are "
            "blank.",
        )
        report.heading("How soon it would be caught").table(*self.summary_tables()[0])
        report.drawing(self._against_time(), "The chance of a catch by the end of each round.")
        if self.curve is not None:
            report.heading("What more traps would bring").drawing(
                self._against_cost(self.curve),
                "Traps are added one by one, each where it does most, with no limit on the tour. "
                "A design that is made for one size does as well or a little better.",
            )

    def _against_time(self) -> Drawing:
        times = self.rounds[:-1]
        start = min(float(self.plan.visits.start.min()), 2 * times[0] - self.rounds[1])
        unit = time_unit(self.plan)
        margin = 0.02 * ((times[-1] - start) or 1)
        x = Axis(start - margin, times[-1] + margin, f"time ({unit})" if unit else "time")
        marks = [
            Series.nth(place, np.c_[times, outcome.by_round], name, size=7)
            for place, (name, outcome) in enumerate(self.outcomes.items())
        ]
        return Drawing("Detection against time", x, chance_axis("chance of a catch"), marks)

    def _against_cost(self, curve: Floats) -> Drawing:
        x = Axis(0, 1.02 * (curve[-1, 0] or 1), "cost" if self.has_costs else "number of traps")
        y = chance_axis("chance of a catch")
        if title := _TITLES.get(self.plan.criterion):
            y = Axis(0, 1.05 * (curve[:, 1].max() or 1), title)
        own = (self.cost, self.plan.criterion_value)
        marks = [
            Series(curve, "added one by one", colour=COLOURS[5], width=2),
            Series.nth(0, [own], self.plan.design.name, width=0, size=11),
        ]
        if self.wanted:
            ends = [(x.low, self.wanted), (x.high, self.wanted)]
            marks.append(Series(ends, "the chance asked for", colour=COLOURS[1], width=1))
        return Drawing("Detection against cost", x, y, marks)


@dataclass(frozen=True)
class Founders(Part):
    """How the `chance` for so many founders, the `amount`, was worked out.

    That is by a `method`, on cells of a `cell_size` whose bias the `stretch` corrects.
    """

    topic = Topic.RISKS

    amount: float
    chance: float
    method: Method
    cell_size: float
    stretch: float

    @classmethod
    def of(cls, misses: Misses, amount: float, chance: float) -> Self:
        """That of a `chance` that comes from these `misses`."""
        size = cell_size_of(misses.invasion.model) / 2**misses.halvings
        return cls(amount, chance, misses.method, size, misses.stretch)

    def sentences(self) -> list[str]:
        """What arrives, and on what cells it was followed."""
        text = f"The chance is for an arrival of {number(self.amount)}"
        if self.method != "density":
            text += ", followed as individuals who may die out or stay together"
        if self.stretch != 1:
            text += f". It was worked out on cells of size {self.cell_size:g}, and corrected for "
            text += "the measured effect of smaller ones"
        return [f"{text}."]

    def json_fields(self) -> dict[str, Any]:
        """The field `founders`."""
        fields = {"amount": self.amount, "chance_for_individuals": self.chance}
        return {"founders": {**fields, "method": self.method, "cell_size": self.cell_size}}


_LEVEL = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class Extent(Part):
    """What the `finds` say, beside the `plan` of the next traps.

    Parameters
    ----------
    source
        The chance that the arrival was in each cell.
    times, time_chances
        The times at which it may have been, and the chance of each.
    infested
        The chance that each cell is infested at the end of the plan's visits.
    areas, weights
        The infested area then, for each likely arrival, and the chance of that arrival.
    threshold
        The density that counts as infested; None for the cells that hold nearly all.
    """

    topic = Topic.YIELD

    plan: Plan
    finds: Sites
    source: Floats
    times: Sequence[float]
    time_chances: Floats
    infested: Floats
    areas: Floats
    weights: Floats
    threshold: float | None

    @property
    def _landscape(self) -> Landscape:
        assert self.plan.landscape is not None, "an introduction is on a map"
        return self.plan.landscape

    def _figures(self) -> dict[str, Any]:
        grid = self._landscape.grid
        row, column = np.unravel_index(self.source.argmax(), grid.shape)
        held = np.cumsum(-np.sort(-self.source, axis=None))
        tails = [(1 - _LEVEL) / 2, 0.5, (1 + _LEVEL) / 2]
        low, area, high = np.quantile(
            self.areas, tails, weights=self.weights, method="inverted_cdf"
        )
        return {
            "finds": list(self.finds.ids),
            "source": [grid.x[column], grid.y[row]],
            "source_area": (1 + np.searchsorted(held, _LEVEL)) * grid.cell_area,
            "arrival_times": self.times,
            "arrival_chances": self.time_chances,
            "time": float(self.plan.visits.end.max()),
            "area": area,
            "area_interval": [low, high],
        }

    def verdict(self) -> Verdict:
        """Whether the finds tell the infested area to within a factor of two each way."""
        low, high = self._figures()["area_interval"]
        if high <= 4 * low:
            return Verdict(Grade.GOOD, "The finds give a fair idea of how far the pest has spread.")
        advice = "Set these traps, then run `fieldplan delimit` again with all the rounds."
        return Verdict(Grade.FAIR, "How far the pest has spread is still very unsure.", advice)

    def sentences(self) -> list[str]:
        """The likely source and extent."""
        figures = self._figures()
        x, y = figures["source"]
        low, high = (area_text(self.plan, each) for each in figures["area_interval"])
        return [
            f"The finds at {counted(len(self.finds), 'site')} point to an arrival near "
            f"x = {x:.8g}, y = {y:.8g}; with a chance of {percent(_LEVEL)} it was within a region "
            f"of {area_text(self.plan, figures['source_area'])}. By the end of the next round "
            f"about {area_text(self.plan, figures['area'])} will be infested ({low} to {high}). "
            "The next traps stand where a catch, or none, says most about that boundary."
        ]

    def json_fields(self) -> dict[str, Any]:
        """The field `delimiting`."""
        return {"delimiting": self._figures()}

    def data_files(self) -> dict[str, Writer]:
        """The maps source.tif and extent.tif."""
        maps = {"source.tif": self.source, "extent.tif": self.infested}
        return {name: raster_writer(self._landscape, cells) for name, cells in maps.items()}

    def add_sections(self, report: Report) -> None:
        """Add the maps of the source and of the extent."""
        finds = site_marks(self.finds, "find", COLOURS[1], 11, 4, halo=True)
        meaning = f"among the fewest that hold {percent(HELD_SHARE)} of the population"
        if self.threshold is not None:
            meaning = f"at a density of {number(self.threshold)} or more"
        report.heading("Where it came from, and how far it has spread")
        source = value_map(
            self.plan, self.source, "chance of the source", ends=(0, self.source.max())
        )
        report.drawing(
            source._replace(marks=[*source.marks, *finds]),
            "The chance that the pest arrived in each cell (source.tif).",
        )
        extent = value_map(self.plan, self.infested, "chance of being infested", ends=(0, 1))
        report.drawing(
            extent._replace(marks=[*extent.marks, *finds]),
            f"The chance that each cell is {meaning} at the end of the next round (extent.tif).",
        )
