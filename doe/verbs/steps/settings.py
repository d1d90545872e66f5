"""Changing what a study asks of its design."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ....solvers.runtime.doubts import Cause, Doubt
from ....solvers.runtime.errors import InputError, warn
from ..study_data import SomeStudy
from .draws import draws_of


def with_changed_settings(study: SomeStudy, changes: dict[str, Any]) -> SomeStudy:
    """The study with these `changes` to its design's settings, and the draws that follow."""
    given = study.settings.model_dump(exclude_unset=True) | changes
    document, kept = study.document.admit(given, "design")
    study = replace(study, document=document)
    settings = study.document.check(type(study.settings), kept, "design")
    if "prior" in changes or (study.known is not None and changes.get("draws")):
        raise InputError("set `draws` first, and then the prior with `Study.after`")
    if "draws" in changes or ("seed" in changes and study.known is None):
        draws = draws_of(study.document, settings, study.parameters)
        return replace(study, settings=settings, draws=draws)
    return replace(study, settings=settings)


def with_unknown_named(
    study: SomeStudy, verb: Callable[..., object], keywords: Mapping[str, Any]
) -> tuple[SomeStudy, dict[str, Any]]:
    """The study with a warning for each of the `keywords` that `verb` lacks, and the others."""
    taken = inspect.signature(verb).parameters
    doubts = []
    for name in [name for name in keywords if name not in taken]:
        text = f"`{verb.__name__}` takes no argument `{name}`, so it had no effect"
        if name in type(study.settings).model_fields:
            text += f"; call with_settings({name}=…) first"
        doubts.append(Doubt(text, Cause.IGNORED_INPUT))
        warn(doubts[-1])
    known = {name: value for name, value in keywords.items() if name in taken}
    return replace(study, warnings=(*study.warnings, *doubts)), known
