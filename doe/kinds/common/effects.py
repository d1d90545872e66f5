"""The tables `[random_effects]` and `[random_field]`: a study whose observations share them."""

from dataclasses import asdict, replace
from typing import Annotated, Any, Literal

from pydantic import PositiveFloat

from ....models.fitting.correlated import Correlated
from ....models.fitting.mixed import Mixed
from ....models.io.tables.dates import Calendar
from ....models.observation.families import Unstated
from ....models.observation.random_effects import FieldSettings, RandomEffects
from ....models.observation.random_field import RandomField
from ....solvers.runtime.errors import Cause, InputError, listed, warn
from ...studyfile.document import Document
from ...studyfile.schema import Formula, TomlTable, expecting, is_number
from ..study import BaseStudy

Positive = Annotated[
    Any,
    expecting(
        "a number greater than 0, or the name of a parameter",
        lambda value: isinstance(value, str) or (is_number(value) and value > 0),
    ),
]
Lasting = Annotated[
    Any,
    expecting(
        "true, false, a number greater than 0, or the name of a parameter",
        lambda value: isinstance(value, str | bool) or (is_number(value) and value > 0),
    ),
]
# The parameter that stands for each setting of a field that the study leaves to the data.
_UNSTATED = {
    "sd": "field_sd",
    "range": "field_range",
    "memory": "field_memory",
    "lasting": "lasting_sd",
}
_YEAR = 365.25


class FieldTable(TomlTable):
    sd: Positive | None = None
    range: Positive | None = None
    covariance: str = "matern"
    alpha: Positive | None = None
    changes: Literal["never", "yearly", "autoregressive"] | None = None
    memory: Positive | None = None
    lasting: Lasting = False
    period: PositiveFloat | None = None


class EffectsTable(TomlTable):
    site: Formula | None = None
    time: Formula | None = None
    quadrature: bool = True


def _field_of(table: FieldTable, calendar: Calendar | None) -> FieldSettings:
    """The `table`'s field, with a parameter's name for each setting that it needs and lacks."""
    changes = table.changes or ("never" if table.memory is None else "autoregressive")
    if table.memory is not None and changes != "autoregressive":
        raise InputError(f'a field with a `memory` is "autoregressive"; found {changes!r}')
    if changes == "never" and (table.lasting or table.period):
        key = "lasting" if table.lasting else "period"
        raise InputError(f'`{key}` is for a field that changes; add `changes = "yearly"`')
    period, origin = table.period, 0.0
    if period is None and table.changes not in (None, "never"):
        period = _YEAR / calendar.days if calendar else 1.0
        # A day early, so that no leap year moves a first of January into the year before.
        origin = calendar.time(f"{calendar.date(0).year - 1:04}-12-31") if calendar else 0.0
    memories = {"never": None, "yearly": 0.0, "autoregressive": table.memory or _UNSTATED["memory"]}
    return FieldSettings(
        sd=table.sd or _UNSTATED["sd"],
        range=table.range or _UNSTATED["range"],
        covariance=table.covariance,
        alpha=table.alpha,
        memory=memories[changes],
        lasting=_UNSTATED["lasting"] if table.lasting is True else table.lasting or None,
        period=period,
        origin=origin,
    )


def with_effects(document: Document, study: BaseStudy) -> BaseStudy:
    """The study with the effects and the field of its tables in every verb."""
    field = None
    if "random_field" in document.data:
        table = document.table(FieldTable, "random_field")
        with document.at("random_field"):
            field = _field_of(table, study.calendar)
            alone = RandomEffects(field=field)
            names = {given for given in alone.settings.values() if isinstance(given, str)}
            unstated = {n: Unstated(1.0, 0) for n in _UNSTATED.values() if n in names}
            added = {n: given for n, given in unstated.items() if n not in study.parameters}
            study = replace(study, parameters={**study.parameters, **added})
            Mixed(study.model, study.parameters, alone).require_suitable(study.visits)
        guessed = alone.field_at(alone.numbers(study.values))
        if field.range not in added:
            _warn_if_unresolved(guessed, study)
        known = Correlated(study.model, study.parameters, guessed)
        if not names and "random_effects" not in document.data and known.suits(study.visits):
            return _with_known_field(study, known)
    own = document.table(EffectsTable, "random_effects")
    effects = RandomEffects(site=own.site, time=own.time, field=field)
    inference = Mixed(study.model, study.parameters, effects, own.quadrature)
    with document.at("random_effects"):
        inference.require_suitable(study.visits)
    if document.value("fit.profile") is True:
        text = f"with {effects.words} the intervals are Wald's, so `profile` in [fit] is not used."
        warn(text, Cause.IGNORED_INPUT)
    numbers = listed(
        f"{key} to be estimated"
        if isinstance(study.parameters.get(str(effects.settings[key])), Unstated)
        else f"{key} = {value:g}"
        for key, value in effects.numbers(study.values).items()
        if value or key != "memory"
    )
    statement = (
        f"The observations are taken to share {effects.words} ({numbers}). The standard errors "
        "allow for that."
    )
    facts = {"random_effects": {"site": own.site, "time": own.time}}
    facts |= {"random_field": asdict(field)} if field else {}
    return replace(
        study, inference=inference, statements=[*study.statements, statement], extra=facts
    )


def _warn_if_unresolved(field: RandomField, study: BaseStudy) -> None:
    if large := field.unresolved(study.candidates):
        warn(
            f"the random field's range is so short beside site {listed(large, 3)} that its effect "
            "there is overstated."
        )


def _with_known_field(study: BaseStudy, inference: Correlated) -> BaseStudy:
    field = inference.field
    lasts = "does not change"
    if field.memory is not None:
        lasts = f"has a memory of {field.memory:g}" if field.memory else "is new in each period"
    statement = (
        f"Neighbouring observations are taken to share a random field with sd {field.sd:g} and "
        f"range {field.range:g}, which {lasts}. The standard errors allow for it."
    )
    facts = {"random_field": asdict(field)}
    return replace(
        study, inference=inference, statements=[*study.statements, statement], extra=facts
    )
