"""How many there are: a fit's totals, their changes and its derived quantities, as shown."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...models.fitting.totals import WHOLE, Quantity, Totals
from ...models.io.tables.dates import Calendar
from ...models.io.writing import write_table
from ...solvers.runtime.errors import InputError
from ..report.drawing import Axis, Drawing, Mark, Outlines, Series
from ..report.folder import Writer
from ..report.frames import frame_of
from ..report.page import Report, TextTable
from ..report.style import COLOURS, number
from .base import Part

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_YEAR = 365.25
# Totals that span less of a year than this have their trend in the study's own unit of time.
_NEARLY = 0.9
# Without a calendar, whole numbers in this range are taken for years.
_YEARS = range(1800, 2300)
_MOST_PRINTED = 20
_MOST_DATES = 5
# A chart's axis ends at this many times the largest estimate, however long an interval is.
_TALLEST = 4
_INTERVAL = "95\xa0% interval"


class Measure(StrEnum):
    """What a sum over the area is."""

    TOTAL = "total"
    INDEX = "index"
    OCCUPIED = "area occupied"
    DETECTED = "index of the area occupied"

    @property
    def words(self) -> str:
        """Its name in a sentence."""
        named = {Measure.TOTAL: "total abundance", Measure.INDEX: "index of abundance"}
        return named.get(self, self.value)


def moment(time: float, calendar: Calendar | None, unit: str = "") -> tuple[str, str]:
    """A time as it stands in a sentence, and the word that comes before it.

    >>> moment(2024.0, None), moment(61.0, None, "days"), moment(2.5, None)
    (('in', '2024'), ('on', 'day 61'), ('at', 'time 2.5'))
    """
    unit = unit.removesuffix("s")
    if calendar is not None:
        return "on", calendar.text(time)
    if time in _YEARS and unit in ("", "year"):
        return "in", f"{time:.12g}"
    word = {"day": "on", "week": "in", "month": "in", "year": "in"}.get(unit)
    return (word, f"{unit} {time:.12g}") if word else ("at", f"time {time:.12g}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Abundance(Part):
    """The totals of a fit, at each observed or forecast time and for each region.

    Parameters
    ----------
    totals
        Their values and their joint uncertainty.
    measure
        Whether they are totals, an index or the area occupied.
    observed
        Those of the times that have observations.
    basis
        Sentences on what was summed, and over what.
    calendar, time_unit
        The dates of times, if they have any, and else their unit.
    states
        The totals of each state, where the population has several.
    design_based
        By time, the estimate that rests on a probability sample alone.
    """

    totals: Totals
    measure: Measure
    observed: Sequence[float]
    basis: Sequence[str] = ()
    calendar: Calendar | None = None
    time_unit: str = ""
    states: Mapping[str, Totals] = field(default_factory=dict)
    design_based: Mapping[float, Quantity] = field(default_factory=dict)

    def total(self, time: float | str | date | None = None, region: str = WHOLE) -> Quantity:
        """The total, with its `estimate`, `standard_error` and `interval`.

        Parameters
        ----------
        time
            An observed or forecast time; by default the last that was observed.
        region
            One of those that `by` makes; by default the whole area.
        """
        when = self.observed[-1] if time is None else self._time(time)
        return self.totals.total(when, region)

    def change(
        self, start: float | str | date, end: float | str | date, region: str = WHOLE
    ) -> Quantity:
        """The change in the total as a share of the earlier one, so -0.2 is a fall of 20 %.

        Parameters
        ----------
        start, end
            Two observed or forecast times.
        region
            One of those that `by` makes; by default the whole area.
        """
        return self.totals.change(self._time(start), self._time(end), region)

    def trend(self, region: str = WHOLE) -> Quantity | None:
        """The mean change a year over the observed times; None if the model allows no change.

        Within one season, and for times that are not dates or years, it is by the unit of time.

        Parameters
        ----------
        region
            One of those that `by` makes; by default the whole area.
        """
        if len(self.observed) < 2:
            return None
        trend = self.totals.trend(self.observed, self._period[1], region)
        is_steady = abs(trend.estimate) < 1e-9 and not trend.standard_error > 1e-9
        return None if is_steady or math.isnan(trend.estimate) else trend

    @property
    def _period(self) -> tuple[str, float]:
        """The name and the length of the time that the trend is stated for."""
        if (calendar := self.calendar) is None:
            usual = "year" if all(each in _YEARS for each in self.observed) else "unit of time"
            return self.time_unit.removesuffix("s") or usual, 1
        if (self.observed[-1] - self.observed[0]) * calendar.days < _NEARLY * _YEAR:
            return calendar.unit, 1
        return "year", _YEAR / calendar.days

    def _time(self, given: float | str | date) -> float:
        if not isinstance(given, str | date):
            return float(given)
        if self.calendar is None:
            raise InputError(f"found {str(given)!r}; expected a number, as the study has no dates")
        return self.calendar.time(given)

    def _when(self, time: float) -> str:
        return self.calendar.text(time) if self.calendar else f"{time:.12g}"

    def _at(self, time: float) -> str:
        return " ".join(moment(time, self.calendar, self.time_unit))

    def sentences(self) -> list[str]:
        """The last total, how it has changed, and what it is a sum of."""
        first, last = self.observed[0], self.observed[-1]
        total = self.total()
        said = [f"The {self.measure.words} {self._at(last)} is {_stated(total)}."]
        if math.isnan(total.standard_error):
            said = [f"These data cannot estimate the {self.measure.words} {self._at(last)}."]
        elif (trend := self.trend()) is not None and not math.isnan(trend.standard_error):
            since = moment(first, self.calendar, self.time_unit)[1]
            change = _in_percent(self.change(first, last))
            said.append(f"The change since {since} is {change}.")
            said.append(
                f"The mean trend of these figures is {_in_percent(trend)} a {self._period[0]}."
            )
        return [" ".join(said), *([" ".join(self.basis)] if self.basis else [])]

    def columns(self) -> dict[str, list[object]]:
        """The columns of abundance.csv."""
        rows = []
        for state, totals in {"": self.totals, **self.states}.items():
            for region in totals.regions:
                for time in totals.times:
                    row: dict[str, object] = {"time": time}
                    row |= {"date": self._when(time)} if self.calendar else {}
                    row |= {"region": region, **({"state": state} if self.states else {})}
                    row |= _cells("", totals.total(time, region))
                    row |= {"measure": self.measure.value, "observed": time in self.observed}
                    row |= _cells("change_", totals.change(totals.times[0], time, region))
                    if self.design_based:
                        is_whole = region == WHOLE and not state
                        own = self.design_based.get(time) if is_whole else None
                        row |= _cells("design_based_", own or _UNKNOWN)
                    rows.append(row)
        return {name: [row[name] for row in rows] for name in rows[0]}

    def to_frame(self) -> "DataFrame":
        """The totals by time and region, as in abundance.csv.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        return frame_of(self.columns())

    def data_files(self) -> dict[str, Writer]:
        """The file abundance.csv."""
        return {"abundance.csv": partial(write_table, columns=self.columns())}

    def json_fields(self) -> dict[str, object]:
        """The field `abundance`, and those that begin with that word."""
        whole = self._entries(WHOLE)
        for entry, time in zip(whole, self.totals.times, strict=True):
            if time in self.design_based:
                entry["design_based"] = as_fields(self.design_based[time])
        regions = {
            region: {"abundance": self._entries(region), **self._changes(region)}
            for region in self.totals.regions[1:]
        }
        return {
            "abundance": whole,
            "abundance_measure": self.measure.value,
            **{f"abundance_{key}": each for key, each in self._changes(WHOLE).items()},
            "abundance_by_region": regions,
        }

    def _entries(self, region: str) -> list[dict[str, object]]:
        return [
            {
                "time": time,
                **({"date": self._when(time)} if self.calendar else {}),
                **as_fields(self.totals.total(time, region)),
            }
            for time in self.totals.times
        ]

    def _changes(self, region: str) -> dict[str, object]:
        if (trend := self.trend(region)) is None:
            return {"change": None, "trend": None}
        first, last = self.observed[0], self.observed[-1]
        return {
            "change": {"from": first, "to": last, **as_fields(self.change(first, last, region))},
            "trend": {"per": self._period[0], **as_fields(trend)},
        }

    def _by_time(self, times: Sequence[float]) -> TextTable:
        header = ["time", self.measure.value, "standard error", _INTERVAL]
        rows = []
        for time in times:
            label = self._when(time) + ("" if time in self.observed else " (forecast)")
            rows.append([label, *as_texts(self.totals.total(time))])
            if self.design_based:
                own = self.design_based.get(time)
                rows[-1].append("–" if own is None else _stated(own, ""))
        return header + ["by the sample alone"] * bool(self.design_based), rows

    def _by_part(self) -> list[TextTable]:
        """The last totals of the regions, and of the states."""
        last = self.observed[-1]
        header = [f"{self.measure.value} {self._at(last)}", "standard error", _INTERVAL]
        tables = []
        if regions := self.totals.regions[1:]:
            rows = [[region, *as_texts(self.total(last, region))] for region in regions]
            trends = [self.trend(region) for region in regions]
            for row, trend in zip(rows, trends, strict=True) if any(trends) else ():
                row.append("–" if trend is None else _in_percent(trend, ""))
            tables.append(
                (["region", *header, *[f"trend a {self._period[0]}"] * any(trends)], rows)
            )
        if self.states:
            rows = [[name, *as_texts(each.total(last))] for name, each in self.states.items()]
            tables.append((["state", *header], rows))
        return tables

    def summary_tables(self) -> list[TextTable]:
        """The latest totals, and the last of each region unless there are very many."""
        parts = [each for each in self._by_part() if len(each[1]) <= _MOST_PRINTED]
        return [self._by_time(self.totals.times[-_MOST_PRINTED:]), *parts]

    def add_sections(self, report: Report) -> None:
        """Add the chart and the tables to a `report`."""
        times = self.totals.times
        report.heading("How much is occupied?" if self.totals.ceilings is not None else "How many?")
        if len(times) > 1:
            caption = f"The {self.measure.words}, with {_INTERVAL}s. A ring is a forecast."
            report.drawing(self._drawing(WHOLE), caption)
        report.table(*self._by_time(times), "The whole area. abundance.csv has every figure.")
        for table in self._by_part():
            report.table(*table)

    def plot(self, ax: "Axes | None" = None, *, region: str = WHOLE) -> "Axes":
        """Draw the totals against time, with their 95 % intervals.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        region
            One of those that `by` makes; by default the whole area.
        """
        from ..report.figures import draw

        return draw(self._drawing(region), ax, legend=None)

    def _drawing(self, region: str) -> Drawing:
        times = np.array(self.totals.times)
        totals = [self.totals.total(time, region) for time in self.totals.times]
        values = np.array([each.estimate for each in totals])
        ends = np.array([each.interval for each in totals])
        ends = np.where(np.isnan(ends), values[:, None], ends)
        ends = ends.clip(*_TALLEST * abs(values).max() * _BOTH_WAYS)
        points = np.column_stack([times, values])
        seen = np.isin(times, self.observed)
        bars = [
            np.column_stack([[time, time], pair]) for time, pair in zip(times, ends, strict=True)
        ]
        marks: list[Mark] = [
            Outlines(bars, "", COLOURS[0], 1.5),
            Series(points, colour=COLOURS[0], width=1),
            Series(points[seen], colour=COLOURS[0], size=7),
            Series(points[~seen], colour=COLOURS[0], size=7, hollow=True),
        ]
        margin = 0.04 * (np.ptp(times) or 1)
        ticks = None
        if self.calendar or all(time in _YEARS for time in self.totals.times):
            stride = math.ceil(len(times) / (_MOST_DATES if self.calendar else 2 * _MOST_DATES))
            ticks = {time: self._when(time) for time in self.totals.times[::stride]}
        across = Axis(times[0] - margin, times[-1] + margin, "time", ticks=ticks)
        low, high = min(0, 1.05 * ends.min()), max(0, 1.05 * ends.max())
        up = Axis(low, high if high > low else 1, self.measure.words)
        return Drawing(f"The {self.measure.words} against time", across, up, marks)


_BOTH_WAYS = np.array([-1, 1])
_UNKNOWN = Quantity(math.nan, math.nan, (math.nan, math.nan))


def as_fields(quantity: Quantity) -> dict[str, object]:
    """A `quantity` as a JSON file holds it."""
    return {**quantity._asdict(), "interval": list(quantity.interval)}


def as_texts(quantity: Quantity) -> list[str]:
    """The estimate, the standard error and the interval, as cells of a table."""
    value, error, ends = quantity
    if math.isnan(error):
        return [number(value, 4), "not estimable", "–"]
    return [number(value, 4), number(error), " to ".join(number(end, 4) for end in ends)]


def _cells(stem: str, quantity: Quantity) -> dict[str, float]:
    names = ("estimate", "standard_error", "low", "high")
    figures = (*quantity[:2], *quantity.interval)
    return {stem + name: figure for name, figure in zip(names, figures, strict=True)}


def _stated(quantity: Quantity, label: str = f"{_INTERVAL} ") -> str:
    low, high = map(number, quantity.interval)
    return f"{number(quantity.estimate)} ({label}{low} to {high})"


def _in_percent(change: Quantity, label: str = "") -> str:
    value, low, high = (
        f"{'+' * (each > 0)}{number(100 * each, 2)}\xa0%"
        for each in (change.estimate, *change.interval)
    )
    return f"{value} ({label}{low} to {high})"
