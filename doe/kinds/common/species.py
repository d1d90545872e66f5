"""Doing one thing for each of several species, and leaving out those that are too rare."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ....solvers.runtime.errors import (
    Cause,
    FieldplanWarning,
    InputError,
    NotIdentifiableError,
    cause_of,
    listed,
    located,
    warn,
)
from ..study import BaseStudy

if TYPE_CHECKING:
    from ....models.io.sheets.observations import Observations

Given = TypeVar("Given")
Answer = TypeVar("Answer")


def for_each(
    species: Mapping[str, Given], work: Callable[[str, Given], Answer]
) -> tuple[dict[str, Answer], dict[str, str]]:
    """The answer for each species that can be estimated, and why each other one is left out.

    A warning names its species, unless it holds for all.
    """
    answers = {}
    failures = {}
    doubts = defaultdict(list)
    for name, given in species.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FieldplanWarning)
            try:
                with located(name):
                    answers[name] = work(name, given)
            except NotIdentifiableError as error:
                failures[name] = str(error).removeprefix(f"{name}: ")
                continue
        for entry in caught:
            if isinstance(entry.message, FieldplanWarning):
                doubts[entry.message.args[0]].append(name)
            else:
                warnings.warn_explicit(entry.message, entry.category, entry.filename, entry.lineno)
    if not answers:
        reasons = [f"{name}: {why}" for name, why in failures.items()]
        raise NotIdentifiableError(f"no species can be fitted. {listed(reasons, 2)}")
    for doubt, names in doubts.items():
        who = "" if set(names) == set(answers) else f"{listed(dict.fromkeys(names))}: "
        warn(f"{who}{doubt}", cause_of(doubt))
    for name, why in failures.items():
        warn(f"{name} is left out: {why}", Cause.NOT_IDENTIFIABLE)
    return answers, failures


def require_enough(study: BaseStudy, seen: "Observations") -> None:
    """Refuse a species that was found too seldom to place each parameter.

    A regression can send the mean to zero at all but as many sites as it has coefficients.
    """
    found = seen.visits.site[seen.values != 0]
    sites = len(np.unique(found))
    surveyed = len(np.unique(seen.visits.site))
    needed = len(study.estimate)
    if len(found) < min(needed, len(seen)) or sites < min(needed, surveyed / 4):
        raise NotIdentifiableError(
            f"it was found at {sites} of {surveyed} sites, which is too rare to fit {needed} "
            "parameters"
        )


def require_enough_in_pilot(study: BaseStudy) -> None:
    """Refuse a species that is too rare in the study's pilot, unless a prior has its values."""
    from .prior import pilot_of

    if study.known is None and (pilot := pilot_of(study)) is not None:
        require_enough(study, pilot)


def unweighted(study: BaseStudy) -> BaseStudy:
    """The study of one species, once it is seen to weigh none."""
    if study.settings.species_weights:
        with study.document.at("design.species_weights"):
            raise InputError("`species_weights` does not apply without several `species`")
    return study
