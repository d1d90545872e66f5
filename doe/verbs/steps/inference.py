"""How a study's data are simulated and fitted."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

from pydantic import ConfigDict

from ....models.fitting.bounds import bounds_of
from ....models.fitting.inference import Independent, Inference
from ....models.fitting.result import Fit
from ....models.survey import SurveyModel
from ....solvers.formula import parse
from ....solvers.runtime.doubts import Cause
from ....solvers.runtime.errors import InputError, warn
from ..settings.fields import Table
from ..study_data import StudyData
from .opening import require_question

_EFFECTS = ("random_effects", "random_field")
# The keys of an observation that say what the parameters mean. The others plan the survey.
_OBSERVED = ("mean", "detection", "season", "distance", "covariates", "record", "state")
_FAMILY = ("family", "size", "sd", "trials", "zero_inflation")
# Keys that change how a model is solved, or where it is read from, and not what it means.
_IMMATERIAL = ("tolerance", "file", "crs", "planned", "bands")
# What these keys mean when they are left out.
_DEFAULTS = {
    "kind": "reaction-diffusion",
    "movement": "fick",
    "boundary": "reflecting",
    "conservative": "True",
    "key": "half-normal",
    "mean": "u",
    "detection": "1",
    **dict.fromkeys(("diffusion", "reaction", "initial", "drift", "start_time"), "0"),
}


class _Written(Table):
    """Any table, as it is written."""

    model_config = ConfigDict(extra="allow")


def inference_of(study: StudyData, key: str = "fit", **options: Any) -> Inference:
    """The study's `Inference`, with its parameters and those of the `options` that it takes."""
    require_question(study, candidates=False)
    with study.document.at(f"{key}.bounds"):
        limits = bounds_of(study.parameters, options.get("bounds"), study.model)
    # A special case of the model hides its formulas, so the bounds that they set are settled here.
    has_formulas = study.inference is None or isinstance(study.model, SurveyModel)
    if has_formulas and "bounds" in options and not isinstance(options["bounds"], str):
        options["bounds"] = limits
    inference: Any = study.inference or Independent(study.model, study.parameters)
    taken = {each.name for each in fields(inference)}
    if options.get("profile") and "profile" not in taken and study.document.label(f"{key}.profile"):
        warn("`profile` is not used: this model's intervals are Wald's", Cause.IGNORED_INPUT)
    options["parameters"] = study.parameters
    is_reduced = bool(study.document.label("reduction"))
    options["refused"] = tuple(key for key in _EFFECTS if is_reduced or key in study.kind.refused)
    return replace(inference, **{name: options[name] for name in options.keys() & taken})


def formulas_of(study: StudyData) -> dict[str, str]:
    """What gives the study's parameters their meaning, by dotted key; empty without a file."""

    def table(key: str) -> dict[str, Any]:
        return dict(study.document.table(_Written, key))

    found = dict(_leaves("model", table("model"))) | dict(_leaves("time", table("time")))
    for key in ("observation", *(f"samplers.{name}.observation" for name in table("samplers"))):
        own = {name: given for name, given in table(key).items() if name in _OBSERVED + _FAMILY}
        planned = own.get("covariates", {})
        own["covariates"] = {k: given for k, given in planned.items() if isinstance(given, Mapping)}
        found |= _leaves(key, own)
    return found


def _leaves(key: str, given: object) -> Iterator[tuple[str, str]]:
    if isinstance(given, Mapping):
        for name, each in given.items():
            yield from () if name in _IMMATERIAL else _leaves(f"{key}.{name}", each)
    elif isinstance(given, list):
        for number, each in enumerate(given, 1):
            yield from _leaves(key if len(given) == 1 else f"{key}[{number}]", each)
    else:
        yield key, str(given)


def require_same_formulas(study: StudyData, fit: Fit, *, families: bool = False) -> None:
    """Refuse a `fit` that was made with other formulas, or, if asked, with other `families`.

    A sampler that only one of the two has changes no parameter's meaning.
    """
    now = formulas_of(study)
    shared = {_table_of(key) for key in now} & {_table_of(key) for key in fit.formulas}
    for key in {**fit.formulas, **now} if now and fit.formulas else ():
        name = key.rpartition(".")[2].partition("[")[0]
        if "observation" in key.split(".") and (
            _table_of(key) not in shared or (name in _FAMILY and not families)
        ):
            continue
        old, new = (each.get(key, _DEFAULTS.get(name)) for each in (fit.formulas, now))
        if not _same(old, new):
            then, since = (f"= {text!r}" if text else "left out" for text in (old, new))
            raise InputError(
                f"the fit was made with `{key}` {then}, and the study has it {since}, so the "
                "estimates are of another model; fit this study first"
            )


def _table_of(key: str) -> str:
    """The sampler that a key of an observation belongs to."""
    return key.partition("observation.")[0]


def _same(one: str | None, other: str | None) -> bool:
    """Whether two texts are equal, or are one formula with other spaces or brackets."""
    if one == other or one is None or other is None:
        return one == other
    try:
        return parse(one) == parse(other)
    except InputError:
        return False
