"""The part of a plan that says how well it will estimate the target of the criterion c."""

import math
from dataclasses import asdict, dataclass

from .page import Report
from .parts import Part, Topic
from .style import number
from .terminal import Table
from .words import margin_of


@dataclass(frozen=True, kw_only=True)
class TargetPrecision(Part):
    """The target's formula as its `name`, its `value` at the best guess, and its promised error.

    The `standard_error` is NaN if the design cannot estimate the target, and infinite if the survey
    is too small to promise anything.
    """

    topic = Topic.YIELD

    name: str
    value: float
    standard_error: float

    def sentences(self) -> list[str]:
        """The target with its margin."""
        opening = f"The target, {self.name}, is {number(self.value, 4)} at the best guess"
        if math.isnan(self.standard_error):
            return [f"{opening}. This design cannot estimate it."]
        if math.isinf(self.standard_error):
            return [f"{opening}. This survey is too small to promise its precision."]
        margin = margin_of(self.value, self.standard_error)
        return [f"{opening}; expect to estimate it to {margin}, with 95\xa0% confidence."]

    def summary_tables(self) -> list[Table]:
        """Its value and standard error."""
        error = number(self.standard_error) if math.isfinite(self.standard_error) else "–"
        return [
            (["target", "value", "standard error"], [[self.name, number(self.value, 4), error]])
        ]

    def json_fields(self) -> dict[str, object]:
        """The field `target`."""
        return {"target": asdict(self)}

    def add_sections(self, report: Report) -> None:
        """Add the table of the target to the `report`."""
        report.heading("The target").table(*self.summary_tables()[0], "What the design is for.")
