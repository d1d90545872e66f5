"""The public `PredictResult`: predictions, with the means to score, write and show them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...models.fitting.prediction import Forecasts
from ...models.fitting.result import LEVEL
from ...models.io.tables.dates import Calendar
from ...models.io.writing import write_table
from ...models.model import Visits
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError
from ..report.folder import Layout, Writer
from ..report.page import Report, TextTable
from ..report.style import counted, number
from .base import Result

# The rows that the terminal shows, and those that the report does.
_FEW_ROWS = 10
_MANY_ROWS = 200


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PredictResult(Result):
    """What a fit predicts for some visits. Each array has an entry for each of them.

    Parameters
    ----------
    visits, outlook
        What is predicted, and its distribution.
    observed
        The values that the visits' table held, if any; NaN for a row with none.
    calendar
        The link between the visits' times and dates.
    statements, parts
        Further sentences for the summary, and further parts.
    title, warnings
        The study's title, and reasons for doubt.
    seconds, version, seed, inputs
        How long the run took, and what is needed to repeat it.
    """

    _layout = Layout("prediction")
    _subject = "predictions"

    visits: Visits
    outlook: Forecasts
    observed: Floats | None = None
    calendar: Calendar | None = None

    @cached_property
    def mean(self) -> Floats:
        """The expected observation, at the estimates; for a binomial one, that of each trial."""
        return self.outlook.at_estimates.mean

    @cached_property
    def mean_interval(self) -> Floats:
        """The 95 % interval of each visit's own mean, of shape (visits, 2)."""
        return self.outlook.mean_interval()

    @cached_property
    def observation_interval(self) -> Floats:
        """The 95 % interval of each observation, of shape (visits, 2)."""
        return self.outlook.observation_interval()

    def log_density(self, values: ArrayLike) -> Floats:
        """Score observations by the predictive distribution, at the estimates.

        Returns
        -------
        numpy.ndarray
            The logarithm of each one's probability, or of its density if it is Gaussian.

        Raises
        ------
        InputError
            If the values are too few or too many, or one is impossible in its family.
        """
        law = self.outlook.at_estimates
        observed = self._one_each(values)
        for family, rows in law.linked.families:
            for row in rows[~family.possible(observed[rows])]:
                found = f"{self.visits.where(row)}: found the value {observed[row]:g}"
                raise InputError(f"{found}; expected {family.expected}")
        return law.log_density(observed)

    def chance_below(self, values: ArrayLike, *, inclusive: bool = False) -> Floats:
        """The predictive distribution function, at the estimates.

        Returns
        -------
        numpy.ndarray
            The chance that each observation is less than its number.
        """
        law = self.outlook.at_estimates
        return (law.at_most if inclusive else law.below)(self._one_each(values))

    def _one_each(self, values: ArrayLike) -> Floats:
        array = np.asarray(values, float)
        if array.shape not in ((), (count := len(self.visits),)):
            raise InputError(f"expected a value for each of {count} visits; found {array.shape}")
        return np.full(count, array)

    @cached_property
    def _scored(self) -> Floats | None:
        """The log density of each row's own value, where it has one."""
        if self.observed is None or not (known := np.isfinite(self.observed)).any():
            return None
        return np.where(known, self.log_density(np.where(known, self.observed, 0)), np.nan)

    def columns(self) -> dict[str, Iterable[object]]:
        """The content of predictions.csv.

        Returns
        -------
        dict
            Each column by its header; `pandas.DataFrame` takes it as it is.
        """
        visits = self.visits
        x, y = visits.sites.xy[visits.site].T
        columns = {"id": [visits.sites.ids[site] for site in visits.site], "x": x, "y": y}
        columns |= {"start": visits.start, "end": visits.end}
        if self.calendar is not None:
            columns["date"] = [self.calendar.text(start) for start in visits.start.tolist()]
        columns |= {"effort": visits.effort, **visits.covariates, "mean": self.mean}
        for name, ends in (("mean", self.mean_interval), ("value", self.observation_interval)):
            columns |= {f"{name}_low": ends[:, 0], f"{name}_high": ends[:, 1]}
        if self._scored is not None:
            columns |= {"value": self.observed, "log_density": self._scored}
        return columns

    def _figures(self) -> dict[str, float]:
        """How the predictions did on the rows that have a value."""
        if self.observed is None or self._scored is None:
            return {}
        known = np.isfinite(self.observed)
        low, high = self.observation_interval[known].T
        inside = (low <= self.observed[known]) & (self.observed[known] <= high)
        return {"log_score": float(self._scored[known].mean()), "coverage": float(inside.mean())}

    def sentences(self) -> list[str]:
        """What was predicted, and how well if that is known."""
        sites = counted(len(np.unique(self.visits.site)), "site")
        text = f"Predicted: {counted(len(self.visits), 'observation')} at {sites}."
        if figures := self._figures():
            text += (
                f" The intervals hold {figures['coverage']:.0%} of the table's own values, whose "
                f"mean log density is {figures['log_score']:.4g}."
            )
        return [text + (" predictions.csv has every row." if len(self.visits) > _FEW_ROWS else "")]

    def _first_rows(self, count: int) -> TextTable:
        visits = self.visits
        rows = []
        for_a_value = self.outlook.observation_interval(count)
        for row in range(min(count, len(visits))):
            start = float(visits.start[row])
            time = self.calendar.text(start) if self.calendar else f"{start:.12g}"
            intervals = (self.mean_interval[row], for_a_value[row])
            spans = [" to ".join(map(number, ends)) for ends in intervals]
            rows.append([visits.sites.ids[visits.site[row]], time, number(self.mean[row]), *spans])
        return ["site", "time", "mean", "95\xa0% for the mean", "95\xa0% for a value"], rows

    def summary_tables(self) -> list[TextTable]:
        """The first few predictions."""
        return [self._first_rows(_FEW_ROWS)]

    def json_fields(self) -> dict[str, Any]:
        """The fields of prediction.json that only predictions have."""
        return {"predictions": len(self.visits), "level": LEVEL, **self._figures()}

    def data_files(self) -> dict[str, Writer]:
        """A function that writes predictions.csv to a given path."""
        return {"predictions.csv": partial(write_table, columns=self.columns())}

    def add_sections(self, report: Report) -> None:
        """Add the table of predictions to a `report`."""
        caption = (
            "The first interval holds the visit's own mean, and the second what would be observed. "
            "Both take the model as right, which is the less sure the further it is from its data."
        )
        report.heading("Predictions").table(*self._first_rows(_MANY_ROWS), caption)
