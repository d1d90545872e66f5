"""A design's promise beside what simulated surveys gave, as plain data."""

import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ...models.fitting.simulation import Replicates
from ...solvers.runtime.errors import Cause, Caveat, InputError, did_you_mean
from ..report.folder import Layout
from ..report.frames import frame_of
from ..report.page import Grade, Report, TextTable, Verdict
from ..report.style import counted, joined, number, percent
from .base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


CHECKED = "this design"
MOST_REASONS = 3  # Of the reasons for which fits failed, a warning names so many.
LARGEST_EXPONENT = math.log(sys.float_info.max)


def _failures(name: str, fits: Replicates) -> Caveat:
    reasons = [f"{count} {why}" for why, count in fits.failures.items()][:MOST_REASONS]
    return Caveat(
        f"{name}: {fits.failed} of {len(fits)} fits failed ({'; '.join(reasons)}). They count as "
        "misses in coverage and power, but not in bias and spread.",
        Cause.NOT_CONVERGED,
    )


FEWEST_FITS = 10  # Fewer estimates than this say little of their spread.
# A departure is named if it is large enough to matter, and so many of its own sampling errors.
SPREAD_THAT_MATTERS = 0.15
SPREAD_ERRORS = 2.5
BIAS_THAT_MATTERS = 0.25
BIAS_ERRORS = 3
_POOR_COVERAGE = 0.925


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CheckResult(Result):
    """What a design promised, beside what simulated surveys gave.

    Parameters
    ----------
    design, rivals
        The `Replicates` of the design, and of its rivals by name.
    statements, parts
        Further sentences for the summary, and further parts with their own fields and sections.
    title, warnings
        The study's title, and reasons for doubt beyond the fits that failed.
    seconds, version, seed, inputs
        How long the run took, and what is needed to repeat it; `inputs` maps files to hashes.
    """

    design: Replicates
    rivals: Mapping[str, Replicates] = field(default_factory=dict)

    _layout = Layout("check")
    _subject = "a check by simulation"

    def __post_init__(self) -> None:
        failures = [_failures(name, fits) for name, fits in self._designs.items() if fits.failed]
        object.__setattr__(self, "warnings", tuple(dict.fromkeys([*failures, *self.warnings])))

    @property
    def _designs(self) -> dict[str, Replicates]:
        return {CHECKED: self.design, **self.rivals}

    def generalised_variance_ratio(self, rival: str) -> float:
        """The determinant of the covariance of the design's estimates, over that of a rival's.

        Parameters
        ----------
        rival
            The name of one of the `rivals`.

        Returns
        -------
        float
            Below 1 if the design is the more precise.

        Raises
        ------
        KeyError
            If no rival has that name.
        """
        own, other = (
            fits.log_generalised_variance - fits.log_generalised_variance_bias
            for fits in (self.design, self.rivals[rival])
        )
        gap = own - other
        return math.inf if gap > LARGEST_EXPONENT else math.exp(gap)

    def _log_ratio_error(self, rival: str) -> float:
        both = self.design, self.rivals[rival]
        return math.hypot(*(fits.log_generalised_variance_error for fits in both))

    def verdict(self) -> Verdict:
        """Whether the design's intervals hold, and its errors are as promised."""
        fits = self.design
        if len(fits) < FEWEST_FITS:
            finding = "So few simulated surveys say little."
            return Verdict(Grade.FAIR, finding, "Ask for some hundreds, with `--replicates`.")
        advice = "Add sites, visits or effort, or take a weak parameter as known; then check again."
        least = _POOR_COVERAGE - SPREAD_ERRORS * math.sqrt(0.95 * 0.05 / len(fits))
        if missed := [name for name, share in fits.coverage.items() if not share >= least]:
            finding = f"The intervals of {joined(missed)} miss the truth too often."
            return Verdict(Grade.POOR, finding, advice)
        if len(fits) - fits.failed < FEWEST_FITS:
            return Verdict(Grade.FAIR, "Too few fits worked to judge the design.", advice)
        if doubted := list(dict.fromkeys([*_off_promise(fits), *_biased(fits)])):
            finding = f"The estimates of {joined(doubted)} did not fall as promised."
            return Verdict(Grade.FAIR, finding, advice)
        return Verdict(Grade.GOOD, "The design keeps its promise, if the model is right.")

    def sentences(self) -> list[str]:
        """Whether the promise was kept, and how the rivals did."""
        summary = [" ".join(_findings(self.design))]
        power = 0.5 / len(self.design.promise.estimates)
        sizes = []
        for name in self.rivals:
            if (ratio := self.generalised_variance_ratio(name)) > 0:
                margin = 2 * ratio**-power * power * self._log_ratio_error(name)
                sizes.append(f"{number(ratio**-power)} ±{number(margin, 1)} ({name})")
        if sizes:
            summary.append(
                f"Rivals' errors, all parameters together, are {joined(sizes)} times as large."
            )
        return summary

    def summary_tables(self) -> list[TextTable]:
        """The design's promise and outcome, and its power if that was asked for."""
        return [self._table(self.design), *([self._power()] if self.design.power else [])]

    def json_fields(self) -> dict[str, Any]:
        """The fields of check.json that only a check has."""
        ratio = self.generalised_variance_ratio
        return {
            "parameters": list(self.design.promise.estimates),
            "truth": self.design.promise.values,
            **_fields(self.design),
            "rivals": {
                name: _fields(fits)
                | {"generalised_variance_ratio": ratio(name)}
                | {"log_ratio_error": self._log_ratio_error(name)}
                for name, fits in self.rivals.items()
            },
        }

    def add_sections(self, report: Report) -> None:
        """Add each design's promise and outcome, and any power, to a `report`."""
        caption = (
            "Grey: where the Fisher information puts 95\xa0% of the estimates. Colour: where "
            "95\xa0% of them fell, with their median. The vertical line is the truth."
        )
        report.heading("Promise and outcome").figure(self.plot(), caption)
        for name, fits in self._designs.items():
            ends = f"{fits.failed} failed, {fits.on_bound} on a bound"
            points = number(100 * max(fits.coverage_error.values()), 2)
            luck = f"A coverage has a standard error of up to {points} points."
            report.table(*self._table(fits), f"{name}: {counted(len(fits), 'fit')}, {ends}. {luck}")
        if self.design.power:
            caption = "The chance of telling each effect from zero, at the 5\xa0% level."
            report.heading("Power").table(*self._power(), caption)

    def plot(self) -> "Figure":
        """Draw where each design's estimates fell, over the range that was promised."""
        from ..report.plots import spread_figure

        return spread_figure(self._designs)

    def plot_spread(self, ax: "Axes | None" = None, *, parameter: str | None = None) -> "Axes":
        """Draw one panel of `plot`.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        parameter
            Its name; by default the first.
        """
        from ..report.plots import plot_spread

        names = list(self.design.promise.estimates)
        if parameter is not None and parameter not in names:
            raise InputError(f"unknown parameter {parameter!r}{did_you_mean(parameter, names)}")
        return plot_spread(self._designs, parameter or names[0], ax)

    def to_frame(self) -> "DataFrame":
        """The promised standard error beside the spread, bias and coverage that were found.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        header = "design", "parameter", "truth", "promised", "spread", "bias", "coverage", "failed"
        rows = []
        for design, fits in self._designs.items():
            promise = fits.promise
            parts = (
                promise.estimates,
                promise.standard_errors,
                fits.spread,
                fits.bias,
                fits.coverage,
            )
            rows += [(design, k, *(part[k] for part in parts), fits.failed) for k in parts[0]]
        return frame_of(dict(zip(header, zip(*rows, strict=True), strict=True)), header[:2])

    def _power(self) -> TextTable:
        rows = [
            [effect, name, number(power.size), percent(power.promised), percent(power.found)]
            for name, fits in self._designs.items()
            for effect, power in fits.power.items()
        ]
        return ["effect", "design", "size", "promised", "found"], sorted(rows, key=lambda r: r[0])

    def _table(self, fits: Replicates) -> TextTable:
        columns = fits.promise.standard_errors, fits.spread, fits.bias
        rows = [
            [
                self.label_of(name, unit=True),
                number(value, 4),
                *(number(c[name]) for c in columns),
                percent(fits.coverage[name]),
            ]
            for name, value in fits.promise.estimates.items()
        ]
        return ["parameter", "truth", "promised error", "spread", "bias", "coverage"], rows

    def __repr__(self) -> str:
        return f"<CheckResult: {self.design!r}, {counted(len(self.rivals), 'rival')}>"


def _fields(fits: Replicates) -> dict[str, Any]:
    return {
        "replicates": len(fits),
        "failed": fits.failed,
        "failures": fits.failures,
        "on_bound": fits.on_bound,
        "promised_standard_errors": fits.promise.standard_errors,
        "spread": fits.spread,
        "bias": fits.bias,
        "coverage": fits.coverage,
        "coverage_error": fits.coverage_error,
        "power": fits.power,
        "log_generalised_variance": fits.log_generalised_variance,
        "estimates": fits.estimates,
    }


def _findings(fits: Replicates) -> Iterator[str]:
    """Departures from the promise that are too large for the luck of so many replicates."""
    count = len(fits)
    promised = fits.promise.standard_errors
    worked = count - fits.failed
    spread = fits.spread
    coverage = sum(fits.coverage.values()) / len(promised)
    yield (
        f"The survey was simulated and fitted {count:,} times. The 95\xa0% intervals held the "
        f"truth {percent(coverage)} of the time."
    )
    if fits.on_bound:
        yield f"{counted(fits.on_bound, 'fit')} ended on a bound, which narrows the spread."
    if count < FEWEST_FITS:
        yield (
            f"{count} replicates are too few to judge the spread of the estimates; ask for at "
            f"least {FEWEST_FITS}, and for some hundreds to judge the coverage."
        )
        return
    if worked < FEWEST_FITS:
        yield "Too few fits worked to judge the spread of the estimates."
        return
    if off := [f"{k} ({percent(spread[k] / promised[k])} of it)" for k in _off_promise(fits)]:
        yield f"The spread differs from the promised standard error for {joined(off)}."
    else:
        yield f"Every spread is within {percent(_slack(fits))} of the promised standard error."
    if biased := _biased(fits):
        yield f"The estimates of {joined(biased)} are biased."


def _slack(fits: Replicates) -> float:
    return max(SPREAD_THAT_MATTERS, SPREAD_ERRORS / math.sqrt(2 * (len(fits) - fits.failed)))


def _off_promise(fits: Replicates) -> list[str]:
    promised = fits.promise.standard_errors
    return [k for k in promised if not abs(fits.spread[k] / promised[k] - 1) <= _slack(fits)]


def _biased(fits: Replicates) -> list[str]:
    least = max(BIAS_THAT_MATTERS, BIAS_ERRORS / math.sqrt(len(fits) - fits.failed))
    return [name for name, bias in fits.bias.items() if abs(bias) > least * fits.spread[name]]
