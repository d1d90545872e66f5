"""How precise a plan's estimates will be, and whether that is worth a survey."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..report.comparison import MOST_PAIRS, Comparison
from ..report.page import Grade, Report, TextTable, Verdict, captioned
from ..report.style import joined, number, percent, times
from ..report.survey import Alternative
from .base import Part

_Z95 = 1.959964
# A margin within this share of a value is good. One beyond the value cannot tell it from zero.
_GOOD_MARGIN = 0.5
_MOST_LEADING = 4  # The first screen has room for so many parameters.


def _share(value: float, error: float) -> float:
    """The 95 % margin as a share of the value; 0 for a value that sets no scale."""
    return _Z95 * error / abs(value) if value else 0.0


def margin_of(value: float, error: float, unit: str = "") -> str:
    """The 95 % margin of a standard `error`, also as a share of the `value`."""
    margin = f"±{number(_Z95 * error, 2)} {unit}".strip()
    if not value:
        return margin
    share = _share(value, error)
    return f"{margin} ({percent(share) if share < 1 else 'more than its value'})"


def precision_verdict(subject: str, value: float, error: float) -> Verdict:
    """Whether a standard `error` is small enough for the `subject` to be worth a survey."""
    if math.isnan(error):
        advice = "Observe at other times or places, or take some parameter as known."
        return Verdict(Grade.POOR, f"This design cannot estimate {subject}.", advice)
    if math.isinf(error):
        finding = f"This survey is too small to promise any precision for {subject}."
        return Verdict(Grade.POOR, finding, "Add sites, visits or effort.")
    share = _share(value, error)
    if share <= _GOOD_MARGIN:
        within = percent(share) if value else number(_Z95 * error, 2)
        advice = "Halving that would take about four times as many sites."
        return Verdict(Grade.GOOD, f"The survey should give {subject} to within {within}.", advice)
    more = times(max(1.1, (share / _GOOD_MARGIN) ** 2))
    advice = f"A margin of {percent(_GOOD_MARGIN)} would take {more} as many sites."
    if share <= 1:
        return Verdict(Grade.FAIR, f"The survey will give {subject} only roughly.", advice)
    return Verdict(Grade.POOR, f"The survey is too small to tell {subject} from zero.", advice)


@dataclass(frozen=True, eq=False, kw_only=True)
class Precision(Part):
    """The promised `errors` of the first design of a `comparison`.

    Parameters
    ----------
    simulated
        The parameters whose errors are from simulations, since the survey is small.
    averaged
        Whether the errors are means over the likely values.
    interest
        The parameters that the study asks about.
    names, units
        What people call each parameter, and the units of those that have one.
    """

    comparison: Comparison
    errors: Mapping[str, float]
    simulated: Sequence[str]
    averaged: bool
    interest: Sequence[str]
    names: Mapping[str, str]
    units: Mapping[str, str]

    @property
    def _values(self) -> Mapping[str, float]:
        return self.comparison.parameters

    def _named(self, parameters: Sequence[str]) -> str:
        return joined([self.names[name] for name in parameters], 2 * _MOST_LEADING)

    def verdict(self) -> Verdict | None:
        """That of the least precise parameter of interest."""
        errors = self.errors
        if not errors:
            return None
        if not self.interest and all(map(math.isfinite, errors.values())):
            finding = "The model can be fitted, but the study names nothing to judge it by."
            advice = 'For the total, give `criterion = "c"` and `target = "abundance"` in [design].'
            return Verdict(Grade.FAIR, finding, advice)
        for is_lost in math.isnan, math.isinf:
            if lost := [name for name in self.interest or errors if is_lost(errors[name])]:
                return precision_verdict(self._named(lost), 0, errors[lost[0]])
        shares = {name: _share(self._values[name], errors[name]) for name in self.interest}
        worst = max(shares, key=lambda name: shares[name])
        every = len(shares) > 1 and shares[worst] <= _GOOD_MARGIN
        if every and not all(self._values[name] for name in shares):
            return Verdict(Grade.GOOD, "The survey can estimate every parameter.")
        subject = "every parameter" if len(shares) == len(errors) else self._named(self.interest)
        verdict = precision_verdict(
            subject if every else self.names[worst], self._values[worst], errors[worst]
        )
        if verdict.grade == Grade.POOR and np.median(list(shares.values())) <= _GOOD_MARGIN:
            finding = f"The survey gives most parameters well, but not {self.names[worst]}."
            return Verdict(Grade.FAIR, finding, verdict.advice)
        return verdict

    def _margins(self, errors: Mapping[str, float], parameters: Sequence[str], most: int) -> str:
        each = [
            f"{self.names[k]} to {margin_of(self._values[k], errors[k], self.units.get(k, ''))}"
            for k in parameters
            if math.isfinite(errors[k])
        ]
        return joined(each, most) if each else ""

    def headlines(self) -> list[str]:
        """The margins of the parameters of interest."""
        margins = self._margins(self.errors, self.interest, _MOST_LEADING)
        return [f"Expect {margins}, 19 times in 20 if the model is right."] if margins else []

    def promise_of(self, design: Alternative) -> str:
        """The margins of another design, widened for a small survey as the plan's own are."""
        own, theirs = map(self.comparison.errors_of, (self.comparison.designs[0], design))
        errors = {k: e * (self.errors[k] / own[k] if own[k] > 0 else 1) for k, e in theirs.items()}
        margins = self._margins(errors, self.interest, _MOST_LEADING)
        lost = [name for name in self.interest if not math.isfinite(errors[name])]
        sentences = [f"Expect about {margins}."] if margins else []
        if lost and design.covariance is not None:
            sentences.append(f"It promises nothing for {self._named(lost)}.")
        return " ".join(sentences)

    def sentences(self) -> list[str]:
        """Every margin, and what cannot be estimated."""
        return [text] if (text := " ".join(self._findings())) else []

    def _findings(self) -> Iterator[str]:
        values = self._values
        errors = self.errors
        if values and self.comparison.designs[0].covariance is None:
            yield "No standard errors can be given for this design."
            return
        known = [name for name in self.interest if math.isfinite(errors[name])]
        if margins := self._margins(errors, known, 2 * _MOST_LEADING):
            given = "and its values are right,"
            given = "is right, then over the likely values" if self.averaged else given
            yield f"If the model {given} expect to estimate {margins}, with 95\xa0% confidence."
        if simulated := [name for name in known if name in self.simulated]:
            yield f"The survey is small, so the margin of {joined(simulated)} is from simulations."
        if weak := [name for name in known if _share(values[name], errors[name]) > 1]:
            yield f"That is too rough to tell {joined(weak)} from zero."
        if vague := [name for name, error in errors.items() if math.isinf(error)]:
            yield f"This survey is too small to promise any precision for {joined(vague)}."
        if lost := [name for name, error in errors.items() if math.isnan(error)]:
            yield f"This design cannot estimate {joined(lost)} at these values."

    def summary_tables(self) -> list[TextTable]:
        """Each parameter's value and standard error, under the plan and the other designs."""
        designs = self.comparison.designs
        if all(design.covariance is None for design in designs):
            return []
        columns = {design.name: self.comparison.errors_of(design) for design in designs}
        if len(designs) == 1:
            columns = {"standard error": self.errors}
        elif self.simulated:
            columns = {"promised": self.errors, **columns}
        rows = [
            [
                self.names[name] + (f", {self.units[name]}" if name in self.units else ""),
                number(value, 4),
                *(_error_text(errors[name]) for errors in columns.values()),
            ]
            for name, value in self._values.items()
        ]
        return [(["parameter", "value", *columns], rows)]

    def add_sections(self, report: Report) -> None:
        """Add the table and the charts of standard errors."""
        comparison = self.comparison
        if not (tables := self.summary_tables()):
            return
        where = "averaged over the likely values" if self.averaged else "at the values below"
        small = " This survey is too small for them, so the promised ones are from simulations."
        report.heading("What precision to expect").text(
            f"These are large-sample standard errors, {where}."
            + small * (bool(self.simulated) and len(comparison.designs) > 1)
            + " They hold if the model is right and every planned observation is made; "
            "`fieldplan check` tests them by simulation. A 95\xa0% interval is about two standard "
            "errors either side of the estimate."
        )
        report.table(*tables[0], "Standard errors. Smaller is better.")
        if np.isfinite(comparison.error_ratios()[1:]).any() and (
            chart := comparison.errors_chart()
        ):
            report.drawing(chart, "Further left is more precise.")
        if panels := comparison.ellipse_panels():
            some = math.comb(len(self._values), 2) > MOST_PAIRS
            which = f"the {MOST_PAIRS} most correlated pairs" if some else "each pair"
            caption = (
                f"95\xa0% confidence ellipses for {which} of parameters. Smaller is better; a "
                "thin, slanted ellipse means that the two are hard to tell apart. A very large one "
                "runs off its chart."
            )
            report.add(captioned(panels, caption))


def _error_text(error: float) -> str:
    if math.isinf(error):
        return "no promise"
    return "not estimable" if math.isnan(error) else number(error)
