"""How well forecasts met observations that they had not seen, as plain data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...models.fitting.baselines import Scored
from ...models.fitting.result import Fit
from ...models.io.sheets.observations import Observations
from ...models.io.writing import write_table
from ...solvers.grid import Floats, Indices
from ..report.drawing import Axis, Drawing, Series
from ..report.folder import Layout, Writer
from ..report.frames import frame_of
from ..report.page import Grade, Report, TextTable, Verdict
from ..report.style import GREY, counted, joined, number, percent
from .base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


MODEL = "model"
# The groups of a calibration curve, and the fewest observations in one.
_BINS = 10
_FEWEST_IN_BIN = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Skill:
    """The scores of one forecast.

    Attributes
    ----------
    log_score
        The mean log probability that it gave to what was seen. Higher is better.
    gain, gain_error
        The model's log score less this one, and its standard error over the sites.
    rmse, brier, auc
        The root mean squared error. For presence and absence, also its square, and the chance that
        a presence was given a higher chance than an absence; otherwise these are None.
    expected
        The total that it forecast.
    coverage_50, coverage_95
        The share of the observations within its central intervals.
    calibration
        For groups of rising forecasts, the mean forecast and the mean observation: (groups, 2).
    """

    log_score: float
    gain: float
    gain_error: float
    rmse: float
    brier: float | None
    auc: float | None
    expected: float
    coverage_50: float
    coverage_95: float
    calibration: Floats

    @classmethod
    def of(cls, own: Scored, model: Scored, seen: Floats, site: Indices, is_binary: bool) -> Self:
        """Score a forecast against what was `seen` at each `site`, and against the `model`'s."""
        gains = model.log_density - own.log_density
        totals = np.bincount(site, gains - gains.mean())[np.unique(site)]
        spread = totals @ totals * len(totals) / (len(totals) - 1) if len(totals) > 1 else np.nan
        squares = float(((own.mean - seen) ** 2).mean())
        count = int(np.clip(len(seen) // _FEWEST_IN_BIN, 1, _BINS))
        edges = np.quantile(own.mean, np.arange(1, count) / count)
        group = np.unique(np.searchsorted(edges, own.mean), return_inverse=True)[1]
        sums = np.column_stack([np.bincount(group, own.mean), np.bincount(group, seen)])
        return cls(
            log_score=float(own.log_density.mean()),
            gain=float(gains.mean()),
            gain_error=float(np.sqrt(spread) / len(seen)),
            rmse=squares**0.5,
            brier=squares if is_binary else None,
            auc=_auc(own.mean, seen > 0) if is_binary else None,
            expected=float(own.mean.sum()),
            coverage_50=_coverage(own, 0.5),
            coverage_95=_coverage(own, 0.95),
            calibration=sums / np.bincount(group)[:, None],
        )


def _coverage(forecast: Scored, level: float) -> float:
    """A count whose chance straddles an end of the interval counts in part (Czado et al. 2009)."""
    low = (1 - level) / 2
    width = forecast.at_most - forecast.below
    within = forecast.at_most.clip(low, 1 - low) - forecast.below.clip(low, 1 - low)
    at_a_point = (forecast.below >= low) & (forecast.below <= 1 - low)
    return float(np.divide(within, width, out=1.0 * at_a_point, where=width > 0).mean())


def _auc(chances: Floats, present: np.ndarray) -> float:
    absent = np.sort(chances[~present])
    if not (absent.size and present.any()):
        return np.nan
    beaten = sum(np.searchsorted(absent, chances[present], side) for side in ("left", "right"))
    return float(np.mean(beaten) / (2 * len(absent)))


def _quoted(names: Sequence[str]) -> str:
    return joined([f"“{name}”" for name in names])


# A gain of this many standard errors is more than chance.
_CLEAR = 2.0
# Below this coverage, 95 % intervals mislead.
_POOR_COVERAGE = 0.9


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ValidationResult(Result):
    """How well the model forecast observations that it was not fitted to.

    Parameters
    ----------
    scores
        The `Skill` of the "model", and of each simple rival by name.
    held_out, forecasts
        The observations that were scored, and each forecast's mean for them.
    method
        What was held out, in words.
    fits
        The model's fit for each part that was held out.
    terms
        Those of the rival regression.
    statements, parts
        Further sentences for the summary, and further parts.
    title, warnings
        The study's title, and reasons for doubt.
    seconds, version, seed, inputs
        How long the run took, and what is needed to repeat it.
    """

    _layout = Layout("validation")
    _subject = "forecasts of held-out data"

    scores: Mapping[str, Skill]
    held_out: Observations
    forecasts: Mapping[str, Floats]
    method: str
    fits: Sequence[Fit]
    terms: Sequence[str] = ()

    def sentences(self) -> list[str]:
        """What was held out, which forecast won, and whether the model's intervals held."""
        opening = f"{self.method}: {counted(len(self.held_out), 'observation')} were scored."
        return [" ".join([opening, *self._findings()])]

    def verdict(self) -> Verdict:
        """Whether the model forecasts better than its simple rivals, with intervals that hold."""
        won, lost, tied = self._contest()
        if lost:
            which = "every simple rival" if not (won or tied) else _quoted(lost)
            advice = (
                "Do not plan or forecast with it as it is. Fit it, see where the residuals show a "
                "pattern, add that covariate or a random effect, and validate again."
            )
            return Verdict(Grade.POOR, f"The model forecasts worse than {which}.", advice)
        if self.scores[MODEL].coverage_95 < _POOR_COVERAGE:
            advice = "Allow for more variation, by another `family` or by random effects."
            return Verdict(Grade.FAIR, "The model's intervals are too narrow.", advice)
        if tied:
            finding = f"The model forecasts no better than {_quoted(tied)}, as far as can be told."
            return Verdict(Grade.FAIR, finding, "More data would tell them apart.")
        return Verdict(Grade.GOOD, "The model beats every simple rival, and its intervals hold.")

    def _contest(self) -> tuple[list[str], list[str], list[str]]:
        """The rivals that the model beats, those that it loses to, and the rest."""
        rivals = {name: skill for name, skill in self.scores.items() if name != MODEL}
        won = [name for name, each in rivals.items() if each.gain > _CLEAR * each.gain_error]
        lost = [name for name, each in rivals.items() if each.gain < -_CLEAR * each.gain_error]
        return won, lost, [name for name in rivals if name not in (*won, *lost)]

    def _findings(self) -> Iterator[str]:
        won, lost, tied = self._contest()
        for names, verb in (lost, "loses to"), (won, "beats"), (tied, "cannot be told from"):
            if names:
                yield f"By the log score, the model {verb} {_quoted(names)}."
        model = self.scores[MODEL]
        yield (
            f"It forecast a total of {number(model.expected)}, and "
            f"{number(self.held_out.values.sum())} was seen."
        )
        doubt = ", so they are too narrow" if model.coverage_95 < _POOR_COVERAGE else ""
        yield f"Its 95\xa0% intervals held {percent(model.coverage_95)} of the values{doubt}."

    def summary_tables(self) -> list[TextTable]:
        """The scores of every forecast."""
        is_binary = self.scores[MODEL].brier is not None
        error = "Brier score" if is_binary else "RMSE"
        rows = [
            [
                name,
                number(each.log_score, 4),
                "–" if name == MODEL else number(each.gain),
                "–" if name == MODEL else number(each.gain_error, 2),
                number(each.brier if is_binary else each.rmse),
                percent(each.coverage_95),
            ]
            for name, each in self.scores.items()
        ]
        return [(["forecast", "log score", "model's gain", "its error", error, "covered"], rows)]

    def json_fields(self) -> dict[str, Any]:
        """The fields of validation.json."""
        return {
            "method": self.method,
            "observations": len(self.held_out),
            "observed_total": self.held_out.values.sum(),
            "scores": {name: asdict(skill) for name, skill in self.scores.items()},
            "regression_terms": list(self.terms),
            "estimates": [fit.estimates for fit in self.fits],
        }

    def data_files(self) -> dict[str, Writer]:
        """For held_out.csv, a function that writes it to a given path."""
        visits = self.held_out.visits
        columns = {
            "id": [visits.sites.ids[site] for site in visits.site],
            "start": visits.start,
            "end": visits.end,
            "value": self.held_out.values,
            **self.forecasts,
        }
        return {"held_out.csv": partial(write_table, columns=columns)}

    def add_sections(self, report: Report) -> None:
        """Add the scores and the calibration to a `report`."""
        report.heading("Scores").text(
            "The log score is the mean log probability that a forecast gave to what was seen, so "
            "nearer zero is better. A gain of more than twice its error is more than chance. "
            "“Covered” is the share within the forecast's 95\xa0% intervals."
        )
        terms = joined(self.terms) if self.terms else "nothing but a constant"
        report.table(*self.summary_tables()[0], f"The regression is on {terms}.")
        caption = "Groups of similar forecasts. A well calibrated forecast follows the grey line."
        report.heading("Calibration").drawing(self._calibration(), caption)

    def _calibration(self) -> Drawing:
        curves = {name: skill.calibration for name, skill in self.scores.items()}
        points = np.concatenate(list(curves.values()))
        margin = 0.05 * (np.ptp(points) or 1.0)
        low = float(points.min() - margin)
        high = float(points.max() + margin)
        marks = [Series([(low, low), (high, high)], colour=GREY, width=1)]
        marks += [Series.nth(k, curves[name], name, size=8) for k, name in enumerate(curves)]
        axes = Axis(low, high, "mean forecast"), Axis(low, high, "mean observation")
        return Drawing("Calibration", *axes, marks, (480, 420))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the mean observation against the mean forecast, for groups of similar forecasts.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        """
        from ..report.figures import draw

        return draw(self._calibration(), ax, "inside")

    def to_frame(self) -> "DataFrame":
        """The scores.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        names = [name for name in Skill.__annotations__ if name != "calibration"]
        columns = {name: [getattr(each, name) for each in self.scores.values()] for name in names}
        return frame_of({"forecast": self.scores, **columns}, ["forecast"])

    def __repr__(self) -> str:
        return f"<ValidationResult: log score {self.scores[MODEL].log_score:.4g}>"
