"""The tables `[random_effects]` and `[random_field]`: a study whose observations share them."""

from dataclasses import asdict, replace
from typing import Annotated, Any

from ....models.fitting.correlated import Correlated
from ....models.fitting.mixed import Mixed
from ....models.observation.random_effects import FieldSettings, RandomEffects
from ....models.observation.random_field import RandomField
from ....solvers.runtime.errors import Cause, listed, warn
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


class FieldTable(TomlTable):
    sd: Positive
    range: Positive
    covariance: str = "matern"
    alpha: Positive | None = None
    memory: Positive | None = None


class EffectsTable(TomlTable):
    site: Formula | None = None
    time: Formula | None = None
    quadrature: bool = True


def with_effects(document: Document, study: BaseStudy) -> BaseStudy:
    """The study with the effects and the field of its tables in every verb."""
    field = None
    if "random_field" in document.data:
        table = document.table(FieldTable, "random_field")
        field = FieldSettings(**table.model_dump())
        is_known = not any(isinstance(v, str) for v in RandomEffects(field=field).settings.values())
        if is_known and "random_effects" not in document.data:
            return _with_known_field(document, study, table)
        with document.at("random_field"):
            alone = RandomEffects(field=field)
            Mixed(study.model, study.parameters, alone).require_suitable(study.visits)
        _warn_if_unresolved(alone.unit_field(alone.numbers(study.values)), study)
    own = document.table(EffectsTable, "random_effects")
    effects = RandomEffects(site=own.site, time=own.time, field=field)
    inference = Mixed(study.model, study.parameters, effects, own.quadrature)
    with document.at("random_effects"):
        inference.require_suitable(study.visits)
    if document.value("fit.profile") is True:
        text = f"with {effects.words} the intervals are Wald's, so `profile` in [fit] is not used."
        warn(text, Cause.IGNORED_INPUT)
    numbers = listed(f"{key} = {value:g}" for key, value in effects.numbers(study.values).items())
    statement = (
        f"The observations are taken to share {effects.words} ({numbers}). The standard errors "
        "allow for that."
    )
    facts = {"random_effects": {"site": own.site, "time": own.time}}
    facts |= {"random_field": asdict(field)} if field else {}
    return replace(study, inference=inference, statements=[statement], extra=facts)


def _warn_if_unresolved(field: RandomField, study: BaseStudy) -> None:
    if large := field.unresolved(study.candidates):
        warn(
            f"the random field's range is so short beside site {listed(large, 3)} that its effect "
            "there is overstated."
        )


def _with_known_field(document: Document, study: BaseStudy, table: FieldTable) -> BaseStudy:
    with document.at("random_field"):
        field = RandomField(**table.model_dump())
        inference = Correlated(study.model, study.parameters, field)
        inference.require_suitable(study.visits)
    _warn_if_unresolved(field, study)
    lasts = "does not change" if field.memory is None else f"has a memory of {field.memory:g}"
    statement = (
        f"Neighbouring observations are taken to share a random field with sd {field.sd:g} and "
        f"range {field.range:g}, which {lasts}. The standard errors allow for it."
    )
    facts = {"random_field": asdict(field)}
    return replace(study, inference=inference, statements=[statement], extra=facts)
