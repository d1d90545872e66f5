"""What a crew has to do and to write down, besides where and when."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


class PlannedRelease(NamedTuple):
    """An `amount` of individuals of a `state`, set free at a place at each of some `times`."""

    state: str
    x: float
    y: float
    amount: float
    times: Sequence[float]


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """The parts of a study that its field sheet has to spell out.

    Parameters
    ----------
    records
        What to write down as the value, by sampler.
    trials
        The number to test at a visit, for the samplers that test several.
    labels
        The covariates that say what a row counts, so that they are filled in beforehand.
    releases
        Those that the study counts on.
    """

    records: Mapping[str, str] = field(default_factory=dict)
    trials: Mapping[str, int] = field(default_factory=dict)
    labels: Collection[str] = ()
    releases: Sequence[PlannedRelease] = ()
