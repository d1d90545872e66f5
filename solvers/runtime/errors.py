"""Warnings as values, so that code can act on a warning's cause and never on its wording."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import Self


class Cause(StrEnum):
    """Why a result is doubted. Result files store these words, so none may be changed."""

    OTHER = "other"
    COARSE = "coarse"
    IGNORED_INPUT = "ignored-input"
    NOT_IDENTIFIABLE = "not-identifiable"
    NOT_CONVERGED = "not-converged"
    ON_BOUND = "on-bound"
    OVERDISPERSION = "overdispersion"
    RESIDUAL_PATTERN = "residual-pattern"
    FRAGILE = "fragile"
    FEW_DRAWS = "few-draws"
    WEAK_SURVEY = "weak-survey"
    TIME_LIMIT = "time-limit"
    DEPLETION = "depletion"
    FEW_FOUNDERS = "few-founders"


class Caveat(str):
    """The text of a warning, which also knows its cause.

    Parameters
    ----------
    text
        What the user reads.
    cause
        What code may branch on.

    Examples
    --------
    >>> Caveat("cells of size 50 are too coarse", Cause.COARSE).cause.value
    'coarse'
    """

    cause: Cause

    def __new__(cls, text: str, cause: Cause = Cause.OTHER) -> Self:
        doubt = super().__new__(cls, text)
        doubt.cause = cause
        return doubt


def cause_of(warning: str) -> Cause:
    """The cause of a `warning`; plain text has none in particular."""
    return warning.cause if isinstance(warning, Caveat) else Cause.OTHER


def has_cause(warnings: Iterable[str], cause: Cause) -> bool:
    """Whether any of the `warnings` has this `cause`."""
    return any(cause_of(warning) is cause for warning in warnings)


class InputError(ValueError):
    """The input is wrong, or the question has no answer. The command line exits with 2."""


class SolverError(InputError):
    """The model cannot be solved at these parameter values."""


class NotIdentifiableError(InputError):
    """The observations cannot estimate a parameter, or a combination of parameters."""


class InfeasibleError(InputError):
    """No design meets the constraints."""


class ClusterLostError(InputError):
    """The cluster that was named cannot finish the work."""


class FieldplanWarning(UserWarning):
    """The result stands, but there is a reason to doubt it."""


def warn(message: str, cause: Cause | None = None) -> None:
    """Give a `FieldplanWarning` with this `message` and `cause`; results repeat it."""
    warnings.warn(FieldplanWarning(Caveat(message, cause or cause_of(message))), stacklevel=3)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or the choices.

    >>> did_you_mean("difusion", ["diffusion", "reaction"])
    "; did you mean 'diffusion'?"
    """
    choices = sorted(known)
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1)
    if nearest:
        return f"; did you mean {by_lower[nearest[0]]!r}?"
    return f"; expected one of {listed(choices, 20)}" if choices else ""


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message.

    >>> listed("abcde", 3)
    'a, b, c and 2 more'
    """
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` (a file, a key, a draw) before the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather each `FieldplanWarning` given inside, once, as a `Caveat`; they are given again."""
    doubts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FieldplanWarning)
        yield doubts
    for entry in caught:
        if isinstance(entry.message, FieldplanWarning):
            text = str(entry.message)
            if text in doubts:
                continue
            doubts.append(Caveat(text, cause_of(entry.message.args[0])))
        warnings.warn_explicit(entry.message, entry.category, entry.filename, entry.lineno)
