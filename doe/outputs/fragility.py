"""The part of a plan that says what a wrong model would cost, and what guarding against it does."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..results.fragility import FragilityData, Standing
from .drawing import MARKER_SIZE, Axis, Drawing, Series
from .page import Report
from .parts import Part, Topic
from .style import GREY, counted, number, percent

# The factor by which a chart reaches beyond the errors that it shows.
_MARGIN = 1.3
# Errors beyond this many times the largest that matters would flatten the rest of a chart.
_WIDEST = 30.0
# A smaller gain than this is not worth a change of design.
_WORTH_HAVING = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class Fragility(FragilityData, Part):
    """`FragilityData` in words, in result.json and in the report."""

    topic = Topic.RISKS

    def sentences(self) -> list[str]:
        """What the plan would lose, how random sites compare, and the price of robustness."""
        return [" ".join(self._verdict())]

    def json_fields(self) -> dict[str, object]:
        """The field `fragility`."""
        return {"fragility": {name: getattr(self, name) for name in FragilityData.__annotations__}}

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
        designs = [self.plan, *([self.random] if self.random else []), *self.rivals]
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
            verdict = "do better, with" if ratio < 1 else "have"
            yield f"Random sites would then {verdict} {number(ratio, 2)} times its error."
        if not self.trade_off:
            return
        plain = self.trade_off[0]
        robust = self.trade_off[-1]
        if sorted(robust.sites) == sorted(plan.sites) and self.robust:
            yield (
                f"The classical optimum would have {_error(plain.error / plan.error)} "
                f"times its error. If the model is true after all, {plan.name} is "
                f"{percent(1 / plain.efficiency_if_true)} as efficient as that one."
            )
        elif robust.error < _WORTH_HAVING * plan.error:
            yield (
                f"A robust design would have about {_error(robust.error / plan.error)} times its "
                f"error, and {percent(robust.efficiency_if_true)} of its efficiency if the "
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
