"""How designs would have done on a past survey, as plain data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...models.io.writing import write_table
from ...solvers.grid import Floats
from ..report.drawing import MARKER_SIZE, Axis, Drawing, Series
from ..report.folder import Layout, Writer
from ..report.page import Grade, Report, TextTable, Verdict
from ..report.style import counted, joined, number, percent, times
from .base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, kw_only=True)
class Refit:
    """The fit to the observations at some sites.

    Parameters
    ----------
    sites
        Their ids.
    estimates, standard_errors
        By name; empty if there is no fit.
    error
        The squared distance to the fit to all sites, in the metric of that fit's information; inf
        if these sites cannot estimate the parameters.
    widening
        The geometric mean of its standard errors over those of the fit to all sites.
    converged
        Whether the search reached a maximum.
    """

    sites: Sequence[str]
    estimates: Mapping[str, float]
    standard_errors: Mapping[str, float]
    error: float
    widening: float
    converged: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Round:
    """The designs of one size.

    Parameters
    ----------
    size
        Their number of sites.
    designs
        The fit of each, by name. The median one stands for the random and the balanced designs.
    random_errors
        The error of each random design.
    """

    size: int
    designs: Mapping[str, Refit]
    random_errors: Floats

    @property
    def ratios(self) -> dict[str, float]:
        """Each design's error over that of the median random one; NaN if neither has a fit."""
        with np.errstate(divide="ignore", invalid="ignore"):
            yardstick = np.float64(self.designs["random"].error)
            return {name: float(fit.error / yardstick) for name, fit in self.designs.items()}

    @property
    def beaten(self) -> dict[str, float]:
        """The share of the random designs that err more than each design."""
        errors = self.random_errors
        return {name: float((errors > fit.error).mean()) for name, fit in self.designs.items()}


# The factor by which the chart reaches beyond what it shows.
_MARGIN = 1.25
# The dots of the random designs are spread over this factor either side of their size.
_JITTER = 1.04
_CLEARLY_BETTER = 0.8
_PALE = "#b5b5b5"
_METHOD = (
    "Each design's error is the squared distance between the fit to its sites and the fit to all "
    "sites, in standard errors of the latter."
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BacktestResult(Result):
    """How a study's design and its rivals would have done on a past survey.

    Parameters
    ----------
    plan
        The name of the design that the study asks for: "optimal" or "robust".
    parameters
        Those whose estimates are compared.
    census
        The fit to all sites.
    observations, pilot_observations
        How many were scored, and how many the designs were allowed to see.
    rounds
        The designs of each size, with their fits. `ratios` and `geometric_means` sum them up.
    title, statements, warnings, parts, seconds, version, seed, inputs
        As in `Plan`.
    """

    plan: str
    parameters: Sequence[str]
    census: Refit
    observations: int
    pilot_observations: int
    rounds: Sequence[Round]

    _layout = Layout("backtest")
    _subject = "a backtest"

    @property
    def ratios(self) -> dict[str, dict[int, float]]:
        """For each design and size, its error as a multiple of the median random design's."""
        ratios: dict[str, dict[int, float]] = {}
        for each in self.rounds:
            for name, ratio in each.ratios.items():
                ratios.setdefault(name, {})[each.size] = ratio
        return ratios

    @property
    def geometric_means(self) -> dict[str, float]:
        """Those of each design's `ratios`, over the sizes."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                name: float(np.exp(np.log(list(ratios.values())).mean()))
                for name, ratios in self.ratios.items()
            }

    def sentences(self) -> list[str]:
        """What was done, and how the study's design fared."""
        sizes = joined([str(each.size) for each in self.rounds])
        ratios = self.ratios[self.plan]
        lost = [str(size) for size, ratio in ratios.items() if not ratio < math.inf]
        worse = [str(size) for size, ratio in ratios.items() if 1 < ratio < math.inf]
        verdict = [f"The study asks for the {self.plan} design."]
        if 0 < (mean := self.geometric_means[self.plan]) < math.inf:
            over = " (the geometric mean over the sizes)" * (len(ratios) > 1)
            verdict.append(f"Its error was {times(mean)} that of random sites{over}.")
        if worse:
            verdict.append(f"With {joined(worse)} sites it did worse than most random designs.")
        if lost:
            verdict.append(f"With {joined(lost)} sites it could not estimate the parameters.")
        verdict.append("One survey is one throw of the dice, so do not make much of small gaps.")
        return [
            f"Designs of {sizes} sites were chosen from {len(self.census.sites):,}, and scored on "
            f"{counted(self.observations, 'observation')}. {_METHOD} The table gives it as a "
            "multiple of the median random design's.",
            " ".join(verdict),
        ]

    def verdict(self) -> Verdict:
        """Whether the study's design did better than random sites."""
        return verdict_on(self.geometric_means[self.plan])

    def summary_tables(self) -> list[TextTable]:
        """Each design's error at each size, as a multiple of the median random design's."""
        sizes = [each.size for each in self.rounds]
        means = self.geometric_means
        rows = [
            [name, *(_figure(ratios.get(size)) for size in sizes), _figure(means[name])]
            for name, ratios in self.ratios.items()
        ]
        return [(["design", *(counted(size, "site") for size in sizes), "geometric mean"], rows)]

    def json_fields(self) -> dict[str, object]:
        """The fields of backtest.json."""
        rounds = [
            {
                "size": each.size,
                "designs": {
                    name: {"ratio": each.ratios[name], "beats": each.beaten[name], **asdict(fit)}
                    for name, fit in each.designs.items()
                },
                "random_errors": each.random_errors,
            }
            for each in self.rounds
        ]
        return {
            "title": self.title,
            "plan": self.plan,
            "geometric_means": self.geometric_means,
            "parameters": self.parameters,
            "observations": self.observations,
            "pilot_observations": self.pilot_observations,
            "census": asdict(self.census),
            "rounds": rounds,
        }

    def data_files(self) -> dict[str, Writer]:
        """backtest.csv, with a row for each size and design, and backtest.png."""
        rows = [
            (each.size, name, fit.error, each.ratios[name], each.beaten[name], fit.widening)
            for each in self.rounds
            for name, fit in each.designs.items()
        ]
        header = ["sites", "design", "error", "ratio", "beats", "widening"]
        columns = dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))
        return {"backtest.csv": partial(write_table, columns=columns), "backtest.png": self._save}

    def add_sections(self, report: Report) -> None:
        """Add the chart, and a table for each size, to a `report`."""
        report.heading("Errors on the real data")
        report.drawing(self._chart(), f"{_METHOD} Each grey dot is a random design.")
        report.table(*self.summary_tables()[0], "As multiples of the median random design's.")
        census = self.census.estimates
        header = ["design", "error", "beats", "widening", *self.parameters]
        for each in self.rounds:
            rows = [
                [name, _figure(fit.error), percent(each.beaten[name]), _figure(fit.widening)]
                + [fit.estimates.get(parameter) for parameter in self.parameters]
                for name, fit in each.designs.items()
            ]
            rows.append(["all sites", "0", "–", "1", *(census[name] for name in self.parameters)])
            caption = (
                "The share of random designs that each beats, its standard errors as a multiple of "
                "those from all sites, and its estimates."
            )
            report.heading(f"With {counted(each.size, 'site')}").table(header, rows, caption)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each design's error against its size, over the cloud of random designs.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        """
        from ..report.figures import draw

        return draw(self._chart(), ax, "beside")

    def _save(self, path: Path) -> None:
        from ..report.figures import as_png, whole_figure

        path.write_bytes(as_png(whole_figure(self.plot())))

    def _chart(self) -> Drawing:
        dots = [
            (each.size * _JITTER**shift, error)
            for each in self.rounds
            for shift, error in zip(
                np.linspace(-1, 1, len(each.random_errors)), each.random_errors, strict=True
            )
            if 0 < error < math.inf
        ]
        marks = [Series(dots, colour=_PALE, size=4)]
        for place, name in enumerate(self.ratios):
            points = [(r.size, r.designs[name].error) for r in self.rounds if name in r.designs]
            finite = [point for point in points if 0 < point[1] < math.inf]
            marks.append(Series.nth(place, finite, name, size=MARKER_SIZE))
        errors = np.concatenate([mark.xy[:, 1] for mark in marks]).tolist() or [1.0]
        ticks = {float(each.size): str(each.size) for each in self.rounds}
        across = Axis(min(ticks) / _MARGIN, max(ticks) * _MARGIN, "sites", True, ticks)
        up = Axis(min(errors) / _MARGIN, max(errors) * _MARGIN, "squared error", log=True)
        return Drawing("Each design's error against its size", across, up, marks)


def _figure(value: float | None) -> str:
    return "not estimable" if value == math.inf else number(value, 2)


def verdict_on(ratio: float) -> Verdict:
    """That on a design whose error is this multiple of the median random design's."""
    advice = "Keep `robust = true`, give a `pilot`, or improve the model."
    if not ratio < math.inf:
        return Verdict(Grade.POOR, "The design could not estimate the parameters.", "Add sites.")
    if ratio > 1 / _CLEARLY_BETTER:
        return Verdict(Grade.POOR, "The design did worse than random sites on this survey.", advice)
    if ratio > _CLEARLY_BETTER:
        return Verdict(Grade.FAIR, "The design did about as well as random sites.", advice)
    return Verdict(Grade.GOOD, "The design did better than random sites on this survey.")
