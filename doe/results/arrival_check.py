"""The public `ArrivalCheck`: a design's chance of a catch, beside simulated arrivals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from ...models.arrivals.outcome import SampledMean
from ..report.folder import Layout
from ..report.frames import frame_of
from ..report.page import Grade, Report, TextTable, Verdict
from ..report.style import percent
from .base import Result
from .detection import chance_text

if TYPE_CHECKING:
    from pandas import DataFrame


_TAILS = (0.025, 0.975)
_BEYOND_LUCK = 3.0  # standard errors


class Trapping(NamedTuple):
    """The chance that was `promised`, and how many of the simulated `arrivals` were `caught`."""

    promised: SampledMean
    caught: int
    arrivals: int

    @property
    def share(self) -> float:
        """The share of the arrivals that were caught."""
        return self.caught / self.arrivals

    @property
    def interval(self) -> list[float]:
        """Jeffreys's 95 % interval for that share."""
        missed = self.arrivals - self.caught
        return special.betaincinv(self.caught + 0.5, missed + 0.5, _TAILS).tolist()

    @property
    def surprise(self) -> float:
        """The gap between the share and the promise, in standard errors."""
        chance, error = self.promised
        variance = (chance * (1 - chance) + 1 / self.arrivals) / self.arrivals + error**2
        return float((self.share - chance) / np.sqrt(variance))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ArrivalCheck(Result):
    """How often a design caught simulated arrivals.

    Parameters
    ----------
    design, rivals
        For the design and for each rival by name: `promised`, `caught`, `arrivals` and `share`.
    statements, parts
        Further sentences for the summary, and further parts.
    title, warnings
        The study's title, and reasons for doubt.
    seconds, version, seed, inputs
        How long the run took, and what is needed to repeat it.
    """

    _layout = Layout("check")
    _subject = "a check by simulated arrivals"

    design: Trapping
    rivals: Mapping[str, Trapping]

    def _entries(self) -> dict[str, dict[str, Any]]:
        return {
            name: {
                "promised": each.promised.value,
                "promised_error": each.promised.error,
                "caught": each.share,
                "caught_low": each.interval[0],
                "caught_high": each.interval[1],
            }
            for name, each in {"this design": self.design, **self.rivals}.items()
        }

    def to_frame(self) -> "DataFrame":
        """The designs as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each design, with its promise and the share that it caught.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        entries = self._entries()
        columns = {key: [e[key] for e in entries.values()] for key in entries["this design"]}
        return frame_of({"design": list(entries), **columns})

    def verdict(self) -> Verdict:
        """Whether the design caught as many as it promised."""
        if self.design.surprise < -_BEYOND_LUCK:
            advice = "Go by the share that was caught, and add traps if that is too low."
            return Verdict(Grade.POOR, "The design caught fewer arrivals than it promises.", advice)
        return Verdict(Grade.GOOD, "The design keeps its promise, if the model is right.")

    def sentences(self) -> list[str]:
        """The share that was caught, beside the promise."""
        design = self.design
        return [
            f"The design caught {design.caught:,} of {design.arrivals:,} simulated arrivals "
            f"({percent(design.share)}); it promises {chance_text(design.promised)}. Each arrival "
            "was followed on its own with random catches, as individuals while they were few. That "
            "tests the arithmetic, and takes the model as true."
        ]

    def summary_tables(self) -> list[TextTable]:
        """A row for each design."""
        rows = [
            [name, chance_text(e.promised), percent(e.share), " to ".join(map(percent, e.interval))]
            for name, e in {"this design": self.design, **self.rivals}.items()
        ]
        return [(["design", "promised", "caught", "95\xa0% interval"], rows)]

    def json_fields(self) -> dict[str, Any]:
        """The fields of check.json for simulated arrivals."""
        rivals = self._entries()
        own = rivals.pop("this design")
        return {"replicates": self.design.arrivals, "detection": {**own, "rivals": rivals}}

    def add_sections(self, report: Report) -> None:
        """Add the table of designs to a `report`."""
        report.heading("Promised and caught").table(*self.summary_tables()[0])
