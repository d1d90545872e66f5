"""The public `FreedomResult`: the chance that a pest is absent, after empty traps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...models.model import Visits
from ...models.space.landscape import Landscape
from ...solvers.grid import Floats
from ..report import maps
from ..report.drawing import Drawing
from ..report.folder import Layout, Writer
from ..report.frames import frame_of
from ..report.maps import map_of, site_marks
from ..report.page import Grade, Report, TextTable, Verdict
from ..report.style import INFORMATION_RAMP, INK, counted, number, percent
from .base import Result
from .detection import raster_writer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


_MAP_SIDE = 480
# Freedom is customarily declared at the first chance; below the second it is far off.
_CUSTOMARY = 0.95
_UNSURE = 0.8


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FreedomResult(Result):
    """What seasons of empty traps say. The first three arrays have an entry for each season.

    Parameters
    ----------
    sensitivity
        The chance that the season's traps alone would have caught a new arrival.
    before, after
        The chance that the pest is absent, before and after the season's traps were read.
    hidden
        For each cell of the `landscape`, the chance that the pest arrived there and was missed.
    visits, landscape
        Each season's visits, and the map.
    amount
        The number of individuals in an arrival.
    sampled
        The number of random arrivals that the figures are from; 0 if they are over all.
    statements, parts
        Further sentences for the summary, and further parts.
    title, warnings
        The study's title, and reasons for doubt.
    seconds, version, seed, inputs
        How long the run took, and what is needed to repeat it.
    """

    _layout = Layout("freedom")
    _subject = "is the pest absent?"

    sensitivity: Floats
    before: Floats
    after: Floats
    hidden: Floats
    visits: Sequence[Visits]
    landscape: Landscape
    amount: float
    sampled: int = 0

    @property
    def chance_absent(self) -> float:
        """The chance that the pest is absent, after the last season."""
        return float(self.after[-1])

    def _columns(self) -> dict[str, Any]:
        return {
            "season": np.arange(len(self.visits)) + 1,
            "visits": [len(each) for each in self.visits],
            "sensitivity": self.sensitivity,
            "absent_before": self.before,
            "absent_after": self.after,
        }

    def to_frame(self) -> "DataFrame":
        """The seasons as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each season, with its sensitivity and the chance of absence around it.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        return frame_of(self._columns())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw where the pest could still be.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        """
        from ..report.figures import draw

        return draw(self._map(), ax, "beside")

    def verdict(self) -> Verdict:
        """Whether the chance of absence reaches the customary 95 %."""
        level = f"the customary {percent(_CUSTOMARY)}"
        if self.chance_absent >= _CUSTOMARY:
            return Verdict(Grade.GOOD, f"The chance that the pest is absent reaches {level}.")
        grade = Grade.FAIR if self.chance_absent >= _UNSURE else Grade.POOR
        advice = "Trap for another season, with more traps where the map is darkest."
        return Verdict(grade, f"The chance that the pest is absent is short of {level}.", advice)

    def sentences(self) -> list[str]:
        """The chance of absence, and what it is the absence of."""
        text = (
            f"After {counted(len(self.visits), 'season')} of empty traps, the chance that the pest "
            f"is absent is {percent(self.chance_absent)}; it was {percent(self.before[0])} at the "
            f"start. That is for an arrival of {number(self.amount)}, as the study describes it. A "
            "smaller or later one is more easily missed."
        )
        if self.sampled:
            margin = percent(1 / np.sqrt(self.sampled))
            text += (
                f" Each sensitivity is from {self.sampled:,} random arrivals (±{margin} at most)."
            )
        return [text]

    def summary_tables(self) -> list[TextTable]:
        """A row for each season."""
        season, visits, *chances = self._columns().values()
        rows = [
            [str(n), str(v), *map(percent, c)]
            for n, v, *c in zip(season, visits, *chances, strict=True)
        ]
        return [
            (["season", "visits", "chance of a catch", "absent, before", "absent, after"], rows)
        ]

    def json_fields(self) -> dict[str, Any]:
        """The fields of freedom.json that only this result has."""
        sampled = self.sampled or None
        return {
            "chance_absent": self.chance_absent,
            "seasons": self._columns(),
            "arrivals": sampled,
        }

    def data_files(self) -> dict[str, Writer]:
        """A function that writes hidden.tif to a given path."""
        return {"hidden.tif": raster_writer(self.landscape, self.hidden)}

    def _map(self) -> Drawing:
        last = self.visits[-1]
        traps = last.sites.take(np.unique(last.site))
        ends = 0.0, float(self.hidden.max())
        shaded = maps.shaded(
            self.landscape, self.hidden, "chance", INFORMATION_RAMP, _MAP_SIDE, ends
        )
        marks = [shaded, *site_marks(traps, "empty trap", INK, 7, 3, halo=True)]
        drawing = map_of("Map of where the pest could be", self.landscape.grid.bounds, marks)
        return drawing._replace(size=(1.35 * _MAP_SIDE, _MAP_SIDE))

    def add_sections(self, report: Report) -> None:
        """Add the table of seasons and the map to a `report`."""
        report.heading("Season by season").table(*self.summary_tables()[0])
        report.heading("Where it could still be").drawing(
            self._map(),
            "The chance that the pest arrived in each cell and has been missed (hidden.tif), with "
            "the last season's traps. The next traps will do most where it is darkest.",
        )
