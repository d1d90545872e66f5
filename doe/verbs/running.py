"""What every verb does first and last."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from ...models.parameters import Parameter
from ..kinds.study import BaseStudy, SomeStudy
from ..results.base import Result

SomeResult = TypeVar("SomeResult", bound=Result)


def opened(study: SomeStudy, verb: str) -> SomeStudy:
    """The study for one run of a `verb` that its kind allows, with its own list of inputs."""
    study.kind.require(study, verb)
    return study.kind.ready(replace(study, document=study.document.copy()), verb)


class Stopwatch:
    """The seconds that each stage of a verb took."""

    def __init__(self) -> None:
        self.began = self.last = time.perf_counter()
        self.laps: dict[str, float] = {}

    def lap(self, stage: str) -> None:
        """End a `stage`."""
        now = time.perf_counter()
        self.laps[stage] = now - self.last
        self.last = now


def labelled(result: SomeResult, study: BaseStudy) -> SomeResult:
    """The `result` with the labels and units of the study's parameters."""
    described = {k: p for k, p in study.parameters.items() if isinstance(p, Parameter)}
    return replace(
        result,
        labels={name: each.label for name, each in described.items() if each.label},
        units={name: each.unit for name, each in described.items() if each.unit},
    )


def recorded(
    result: SomeResult, study: BaseStudy, caveats: Sequence[str], clock: Stopwatch
) -> SomeResult:
    """The `result` with the study's title and files, every warning, and the time that it took."""
    return replace(
        labelled(result, study),
        title=study.document.label("title"),
        warnings=list(dict.fromkeys([*study.warnings, *caveats])),
        inputs=dict(study.document.inputs),
        seconds={**clock.laps, "total": time.perf_counter() - clock.began},
    )
