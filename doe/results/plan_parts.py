"""What only some plans say: fragility, fresh draws and a target."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Floats
from ..report.drawing import MARKER_SIZE, Axis, Drawing, Series
from ..report.page import Report, TextTable, Verdict
from ..report.style import GREY, counted, number, percent, times
from ..report.survey import Alternative
from .base import Part, Topic
from .precision import margin_of, precision_verdict


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """One design, if the model is true and if it is not.

    Parameters
    ----------
    name, sites
        What reports call the design, and its sites' ids; a replicate is repeated.
    efficiency_if_true
        By the plain criterion, against the plan.
    errors
        Its expected squared error at each of the `Fragility.misfits`, as a multiple of the plan's
        under a true model; inf if it cannot estimate what is asked for.
    error
        The same at the misfit that is assumed.
    imbalance
        How unevenly its sites cover the candidates; 0 is perfectly even.
    """

    name: str
    sites: Sequence[str]
    efficiency_if_true: float
    errors: Floats
    error: float
    imbalance: float


# The factor by which a chart reaches beyond the errors that it shows.
_MARGIN = 1.3
# Errors beyond this many times the largest that matters would flatten the rest of a chart.
_WIDEST = 30.0
# A smaller gain than this is not worth a change of design.
_WORTH_HAVING = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class Fragility(Part):
    """What a wrong model would cost.

    Parameters
    ----------
    robust
        Whether the study asks for robust designs.
    misfit, variances
        The standard deviation of the model's error on the link scale, and the variance of each of
        its parts, with the factor on the noise.
    pilot_sites
        How many sites of a pilot those were estimated from; 0 if they are assumed.
    balance
        The weight of balance in a robust design's criterion; 0 unless the misfit is very large.
    misfits
        The standard deviations at which each design's `errors` are given, from 0 up.
    plan, rivals
        The plan's own standing, and those of the designs that it is compared with.
    random
        The median of each figure over many random designs; None if the rules allow none.
    trade_off
        Designs from the best under a true model to the best under the whole misfit.
    """

    robust: bool
    misfit: float
    variances: Mapping[str, float]
    pilot_sites: int
    balance: float = 0.0
    misfits: Floats
    plan: Standing
    rivals: Sequence[Standing]
    random: Standing | None
    trade_off: Sequence[Standing]

    topic = Topic.RISKS

    def sentences(self) -> list[str]:
        """What the plan would lose, how random sites compare, and the price of robustness."""
        return [" ".join(self._verdict())]

    def json_fields(self) -> dict[str, object]:
        """The field `fragility`."""
        return {"fragility": dict(vars(self))}

    def add_sections(self, report: Report) -> None:
        """Add the table of designs and the two charts to a `report`."""
        report.heading("If the model is somewhat wrong")
        report.text(
            "No model is exactly right. The error here is the expected squared distance between a "
            "design's estimates and those that a survey of every candidate would give, noise "
            f"included. It is 1 for {self.plan.name} if the model is true. The misfit is that "
            f"{self._misfit()}. Imbalance says how unevenly the sites cover the candidates; 0 is "
            "perfectly even."
        )
        header = ["design", "efficiency if true", "error if true", "error with misfit", "imbalance"]
        rows = [
            [
                each.name,
                percent(each.efficiency_if_true),
                _error(each.errors[0]),
                _error(each.error),
                number(each.imbalance, 2),
            ]
            for each in self._shown
        ]
        report.table(header, rows, "Smaller errors are better.")
        designs = [each for each in self._shown if math.isfinite(each.error)]
        report.drawing(
            self._trade_chart(designs),
            "What robustness costs. The grey line joins the designs found for ever larger "
            "misfits; lower and further right is better.",
        )
        report.drawing(
            self._growth_chart(designs),
            "How each design's error grows with the misfit. The upright line is the misfit of the "
            "table.",
        )

    @property
    def _shown(self) -> list[Standing]:
        """The plan, its rivals, and whichever end of the trade-off is not among them."""
        typical = [replace(self.random, name="typical of random sites")] if self.random else []
        designs = [self.plan, *typical, *self.rivals]
        known = [sorted(each.sites) for each in designs]
        ends = [*self.trade_off[:1], *self.trade_off[1:][-1:]]
        return designs + [end for end in ends if sorted(end.sites) not in known]

    def _misfit(self) -> str:
        size = f"with a standard deviation of {number(self.misfit, 2)} on the link scale"
        if self.pilot_sites:
            return f"seen at the pilot's {counted(self.pilot_sites, 'site')}, {size}"
        return f"assumed, {size}"

    def _verdict(self) -> Iterator[str]:
        plan = self.plan
        if self.balance:
            yield (
                "The pilot's counts are so far from the model that the errors which follow are "
                f"rough, and a robust design gives {percent(self.balance)} of the weight to being "
                "a balanced sample."
            )
        yield (
            f"If the model is somewhat wrong (by the misfit {self._misfit()}), expect the squared "
            f"error of {plan.name} to be {_error(plan.error)} times that under a true model."
        )
        if self.random is not None and math.isfinite(self.random.error):
            ratio = self.random.error / plan.error
            yield f"Random sites would then have an error {times(ratio)} that of {plan.name}."
        if not self.trade_off:
            return
        plain = self.trade_off[0]
        robust = self.trade_off[-1]
        if sorted(robust.sites) == sorted(plan.sites) and self.robust:
            yield (
                f"The classical optimum would have an error {times(plain.error / plan.error)} that "
                f"of {plan.name}. If the model is true after all, {plan.name} is "
                f"{percent(1 / plain.efficiency_if_true)} as efficient as that one."
            )
        elif robust.error < _WORTH_HAVING * plan.error:
            yield (
                f"A robust design would have an error {times(robust.error / plan.error)} that of "
                f"{plan.name}, and {percent(robust.efficiency_if_true)} of its efficiency if the "
                "model is true."
            )
        else:
            yield "No design was found that would do much better then."

    def _error_axis(self, errors: Sequence[float], title: str) -> Axis:
        top = min(max(errors), _WIDEST * max(self.plan.error, min(errors)))
        return Axis(min(errors) / _MARGIN, top * _MARGIN, title, log=True)

    def _trade_chart(self, designs: Sequence[Standing]) -> Drawing:
        path = [each for each in self.trade_off if math.isfinite(each.error)]
        everything = [*designs, *path]
        most = 108 * max(each.efficiency_if_true for each in everything)
        across = Axis(0, most, "efficiency if the model is true (%)")
        up = self._error_axis([each.error for each in everything], "error with the misfit")

        def spot(each: Standing) -> tuple[float, float]:
            return 100 * each.efficiency_if_true, min(each.error, up.high)

        marks = [Series([spot(each) for each in path], colour=GREY, width=1.5, size=6)]
        marks += [
            Series.nth(place, [spot(each)], each.name, width=0, size=MARKER_SIZE)
            for place, each in enumerate(designs)
        ]
        return Drawing("The cost of robustness", across, up, marks)

    def _growth_chart(self, designs: Sequence[Standing]) -> Drawing:
        across = Axis(0, self.misfits[-1], "misfit (standard deviation)")
        up = self._error_axis([error for each in designs for error in each.errors], "error")
        marks = [Series([(self.misfit, up.low), (self.misfit, up.high)], colour=GREY, width=1)]
        marks += [
            Series.nth(place, np.column_stack([self.misfits, each.errors]), each.name)
            for place, each in enumerate(designs)
        ]
        return Drawing("Error against misfit", across, up, marks)


def _error(error: float) -> str:
    return number(error, 2) if math.isfinite(error) else "not estimable"


@dataclass(frozen=True, kw_only=True)
class FreshDraws(Part):
    """A design's efficiency on further draws from the prior.

    Parameters
    ----------
    draws, own_draws
        The number of those, and of the draws that the design was chosen for.
    efficiency
        Against the best design found for the further draws.
    """

    draws: int
    own_draws: int
    efficiency: float

    @property
    def expected_efficiency(self) -> float:
        """An estimate of the efficiency over the whole prior.

        Each design is fitted to the chance features of its own n draws, by an amount that goes as
        1/n. The gap between the two holds both amounts, and only the first is a real loss.
        """
        return self.efficiency ** (self.draws / (self.draws + self.own_draws))

    def sentences(self) -> list[str]:
        """The efficiency, in words."""
        return [
            f"On {counted(self.draws, 'fresh draw')} from the prior, this design is "
            f"{percent(self.efficiency)} as efficient as the best one found for those. That "
            f"suggests {percent(self.expected_efficiency)} over the whole prior."
        ]

    def json_fields(self) -> dict[str, object]:
        """The field `fresh_draws`."""
        return {"fresh_draws": {**asdict(self), "expected_efficiency": self.expected_efficiency}}


class Promised(NamedTuple):
    """A quantity's `name` in the study, its `value` at the best guess, and its promised error.

    The `standard_error` is NaN if the design cannot estimate it, and infinite if the survey is too
    small to promise anything. `words` and `time` say what it is in a sentence.
    """

    name: str
    value: float
    standard_error: float
    words: str
    time: str = ""

    @property
    def sentence(self) -> str:
        """Its value with its margin."""
        subject = f"The target{self.time and ' '}{self.time}, {self.words},"
        opening = f"{subject} is {number(self.value, 4)} at the best guess"
        if math.isnan(self.standard_error):
            return f"{opening}. This design cannot estimate it."
        if math.isinf(self.standard_error):
            return f"{opening}. This survey is too small to promise its precision."
        margin = margin_of(self.value, self.standard_error)
        return f"{opening}; expect to estimate it to {margin}, with 95\xa0% confidence."


@dataclass(frozen=True, eq=False)
class TargetPrecision(Part):
    """What a plan promises of its target, and of all else but parameters that it is sized for."""

    topic = Topic.YIELD

    targets: Sequence[Promised]
    # The first one's derivatives by the parameters, and their covariance under the plan.
    gradient: Floats
    covariance: Floats | None

    def promise_of(self, design: Alternative) -> str:
        """The margin of the first target, in proportion to what the parameters then give it."""
        if self.covariance is None or design.covariance is None:
            return ""
        first = self.targets[0]
        used = self.gradient != 0
        own, theirs = (
            self.gradient[used] @ each[np.ix_(used, used)] @ self.gradient[used]
            for each in (self.covariance, design.covariance)
        )
        error = first.standard_error * math.sqrt(theirs / own) if own > 0 else math.nan
        if not math.isfinite(error):
            return f"It promises nothing for {first.words}."
        return f"Expect {first.words} to about {margin_of(first.value, error)}."

    def verdict(self) -> Verdict:
        """Whether the first is precise enough to be worth a survey."""
        first = self.targets[0]
        return precision_verdict(first.words, first.value, first.standard_error)

    def sentences(self) -> list[str]:
        """Each with its margin."""
        return [each.sentence for each in self.targets]

    def summary_tables(self) -> list[TextTable]:
        """Their values and standard errors."""
        rows = [
            [name, number(value, 4), number(error) if math.isfinite(error) else "–"]
            for name, value, error, *_ in self.targets
        ]
        return [(["target", "value", "standard error"], rows)]

    def json_fields(self) -> dict[str, object]:
        """The field `targets`, and `target` for the first."""
        entries = [
            {"name": name, "value": value, "standard_error": error}
            for name, value, error, *_ in self.targets
        ]
        return {"target": entries[0], "targets": entries}

    def add_sections(self, report: Report) -> None:
        """Add the table of the targets to the `report`."""
        report.heading("The target").table(*self.summary_tables()[0], "What the design is for.")
