"""The public `PowerResult`: what monitoring programmes cost, and whether they find a decline."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

from ...models.io.writing import write_table
from ..report.drawing import Axis, Drawing, Series
from ..report.folder import Layout, Writer
from ..report.frames import frame_of
from ..report.page import Grade, Report, TextTable, Verdict
from ..report.style import COLOURS, GREY, INK, counted, number, percent
from .base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


@dataclass(frozen=True, kw_only=True)
class Option:
    """So many `sites` in all, each surveyed `every` so many times with so many `visits`.

    The `standard_error` is that of the change in a unit of time, on the link scale.
    """

    sites: int
    visits: int
    every: int
    cost: float
    power: float
    standard_error: float

    @property
    def key(self) -> str:
        """The line of `[design]` that makes this programme's plan."""
        return (
            f"programme = {{ sites = {self.sites}, visits = {self.visits}, every = {self.every} }}"
        )

    def __str__(self) -> str:
        return programme_text(self.sites, self.visits, self.every)


def programme_text(sites: int, visits: int, every: int) -> str:
    """A programme in words.

    >>> programme_text(40, 2, 5)
    '40 sites in 5 panels that take turns, with 2 visits to each site that is due'
    """
    if every == 1:
        return f"{counted(sites, 'site')}, with {counted(visits, 'visit')} to each at every time"
    return (
        f"{counted(sites, 'site')} in {every} panels that take turns, with "
        f"{counted(visits, 'visit')} to each site that is due"
    )


class Confirmation(NamedTuple):
    """The shares of some simulated `replicates` that found the decline, and of false alarms."""

    replicates: int
    power: float
    false_alarms: float


class Reach(NamedTuple):
    """The smallest decline that an `option` finds, and the times that it needs for the one asked.

    Either is None if it is out of reach.
    """

    option: Option
    detectable_decline: float | None
    years_needed: int | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PowerResult(Result):
    """Monitoring programmes, compared by their cost and their power to find a decline.

    Parameters
    ----------
    decline, quantity, times
        The share that is lost, what loses it, and the planned times from the first to the last.
    wanted, alpha
        The power to reach, and the level of the two-sided test.
    options, best
        The programmes, and the cheapest with that power; None if none has it.
    simulation
        What came of simulating the `best`.
    ceiling
        The power that differences between times leave to any number of sites.
    budget, reach
        The study's budget, and what the best programme within it can find. Without a budget it is
        that of the study's own size, or else the `best`, or else the strongest.
    candidates, prices
        The number of sites to choose from, and the mean cost of setting one up and of a visit.
    effects
        The standard deviations that are allowed for, on the link scale.
    statements, parts
        Further sentences for the summary, and further parts.
    title, warnings, labels, units
        The study's title, reasons for doubt, and the parameters' labels and units.
    seconds, version, seed, inputs
        How long the run took, and what is needed to repeat it.
    """

    _layout = Layout("power")
    _subject = "is it declining?"

    decline: float
    quantity: str
    times: Sequence[float]
    wanted: float
    alpha: float
    options: Sequence[Option]
    best: Option | None
    simulation: Confirmation | None
    ceiling: float
    budget: float | None
    reach: Reach
    candidates: int
    prices: Sequence[float]
    effects: Mapping[str, float]

    def _columns(self) -> dict[str, list[float]]:
        rows = [asdict(each) for each in self.options]
        return {name: [row[name] for row in rows] for name in rows[0]}

    def to_frame(self) -> "DataFrame":
        """The options as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each programme, with its cost and its power.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        return frame_of(self._columns())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the power against the cost.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        """
        from ..report.figures import draw

        return draw(self._chart(), ax, "beside")

    @property
    def _question(self) -> str:
        first, last = self.times[0], self.times[-1]
        return f"a decline of {percent(self.decline)} in {self.quantity} from {first:g} to {last:g}"

    def verdict(self) -> Verdict:
        """The cheapest programme that will do, or why none will."""
        wanted = percent(self.wanted)
        if (best := self.best) is None:
            longer = "Plan more years, or ask for a larger `decline`."
            if self.ceiling < self.wanted:
                finding = (
                    f"No number of sites will do: good and bad years cap the power to find "
                    f"{self._question} at {percent(self.ceiling)}, short of {wanted}."
                )
                return Verdict(Grade.POOR, finding, longer)
            most = percent(max(each.power for each in self.options))
            finding = (
                f"With all {counted(self.candidates, 'candidate')}, the power to find "
                f"{self._question} is {most} at most, short of {wanted}."
            )
            return Verdict(Grade.POOR, finding, f"{longer} More candidates or `visits` may help.")
        finding = (
            f"The cheapest way to find {self._question} is {best}. It has a power of "
            f"{percent(best.power)}, and costs {number(best.cost)}."
        )
        if self.budget is not None and best.cost > self.budget:
            advice = (
                f"That is over the `budget` of {number(self.budget)}: raise it, or plan more years."
            )
            return Verdict(Grade.FAIR, finding, advice)
        return Verdict(Grade.GOOD, finding)

    def sentences(self) -> list[str]:
        """How to make the plan, what the simulation found, and what the means at hand can find."""
        sentences = []
        if self.best:
            sentences.append(
                f"To make its plan, put `{self.best.key}` in [design], and run "
                "`fieldplan design STUDY --out plan`."
            )
        if simulated := self.simulation:
            margin = 1.96 * (self.wanted * (1 - self.wanted) / simulated.replicates) ** 0.5
            sentences.append(
                f"Of {simulated.replicates:,} simulated programmes, {percent(simulated.power)} "
                f"(±{100 * margin:.0f}) found the decline. The test's false alarms were "
                f"{percent(simulated.false_alarms)}, at a two-sided level of "
                f"{number(100 * self.alpha)}\xa0%."
            )
        first, visit = map(number, self.prices)
        costs = f"Setting up a site costs {first} (`plot_cost`), and a visit {visit} (`cost`)."
        reach = [self._reach_text()] * (self.reach.option != self.best or self._is_bought)
        return [*sentences, *reach, costs]

    def _reach_text(self) -> str:
        option, detectable, needed = self.reach
        text = "That programme"
        if option != self.best:
            text = (
                f"The best that the budget buys is {option}"
                if self._is_bought
                else f"Take {option}"
            )
            text += (
                f", at a cost of {number(option.cost)} and a power of {percent(option.power)}. It"
            )
        found = (
            "no decline" if detectable is None else f"a decline of {percent(detectable)} or more"
        )
        years = "would not find this one however long it ran"
        if needed is not None:
            years = (
                f"needs {needed} times at this rate of decline, and {len(self.times)} are planned"
            )
        return f"{text} finds {found} with a power of {percent(self.wanted)}. It {years}."

    @property
    def _is_bought(self) -> bool:
        return self.budget is not None and self.reach.option.cost <= self.budget * (1 + 1e-6)

    def _schedules(self) -> list[list[Option]]:
        """The options of each number of visits and rotation, by size; the best schedule first."""
        groups = [list(own) for _, own in groupby(self.options, lambda o: (o.visits, o.every))]
        return sorted(groups, key=lambda own: self._rank(min(own, key=self._rank)))

    def _rank(self, option: Option) -> tuple[float, float]:
        return -min(option.power, self.wanted), option.cost

    def _table(self, options: Sequence[Option]) -> TextTable:
        rows = [
            [f"{o.sites:,}", str(o.visits), str(o.every), number(o.cost), percent(o.power)]
            for o in options
        ]
        return ["sites", "visits", "every", "cost", "power"], rows

    def summary_tables(self) -> list[TextTable]:
        """For each number of visits and rotation, the fewest sites that will do, or else all."""
        return [self._table([min(own, key=self._rank) for own in self._schedules()])]

    def json_fields(self) -> dict[str, Any]:
        """The fields of power.json that only this result has."""
        option, detectable, needed = self.reach
        return {
            "decline": self.decline,
            "wanted": self.wanted,
            "alpha": self.alpha,
            "times": self.times,
            "options": [asdict(each) for each in self.options],
            "best": self.best and asdict(self.best),
            "simulation": self.simulation and self.simulation._asdict(),
            "ceiling": self.ceiling,
            "budget": self.budget,
            "at_hand": asdict(option),
            "detectable_decline": detectable,
            "years_needed": needed,
            "effects": self.effects,
        }

    def data_files(self) -> dict[str, Writer]:
        """A function that writes options.csv to a given path."""
        return {"options.csv": partial(write_table, columns=self._columns())}

    def _chart(self) -> Drawing:
        shown = self._schedules()[: len(COLOURS) - 2]
        most = 1.05 * max(each.cost for own in shown for each in own) or 1.0
        marks = [
            Series.nth(
                place,
                [(each.cost, 100 * each.power) for each in own],
                f"{counted(own[0].visits, 'visit')}, {counted(own[0].every, 'panel')}",
                size=8,
            )
            for place, own in enumerate(shown)
        ]
        levels = [("wanted", self.wanted, GREY), ("cap from the years", self.ceiling, INK)]
        for name, level, colour in levels[: 1 + (self.ceiling < 0.99)]:
            ends = [(0, 100 * level), (most, 100 * level)]
            marks.insert(
                0, Series(ends, name, colour=colour, width=1, dashes=(4, 3) * (colour == GREY))
            )
        return Drawing("Power against cost", Axis(0, most, "cost"), Axis(0, 100, "power, %"), marks)

    def add_sections(self, report: Report) -> None:
        """Add the chart and the tables of programmes to a `report`."""
        report.heading("Power against cost").drawing(
            self._chart(), "Each line is one of the best schedules, with ever more sites."
        )
        report.heading("The fewest sites for each schedule").table(
            *self.summary_tables()[0],
            "Each site is surveyed once in `every` times, with so many visits. Where no number of "
            "sites will do, the row has all the candidates. options.csv has other sizes too.",
        )
