"""How a study's data are simulated and fitted.

The parameters that say how much observations vary, in a design with random effects.

They are all but independent of the parameters of the mean, so the design is chosen for those, with
the spreads at their values in each draw. The plan then says how well it will tell the spreads.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from pydantic import ConfigDict

from ....models.fitting.bounds import bounds_of
from ....models.fitting.result import Fit
from ....models.fitting.simulation import Independent, Inference
from ....models.observation.links import own_names
from ....models.observation.survey import SurveyModel
from ....models.populations.regression import Regression
from ....solvers.formulas.parser import parse
from ....solvers.rank import Spectrum
from ....solvers.runtime.errors import Cause, InputError, listed, warn
from ...report.style import joined, number
from ...report.survey import Survey
from ...results.base import Part
from ...studyfile.schema import TomlTable
from ..study import BaseStudy, effects_of, require_question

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


class _Written(TomlTable):
    """Any table, as it is written."""

    model_config = ConfigDict(extra="allow")


def inference_of(study: BaseStudy, key: str = "fit", **options: Any) -> Inference:
    """The study's `Inference`, with its parameters and those of the `options` that it takes."""
    require_question(study, candidates=False)
    with study.document.at(f"{key}.bounds"):
        limits = bounds_of(study.parameters, options.get("bounds"), study.model)
    # A special case of the model hides its formulas, so the bounds that they set are settled here.
    has_formulas = study.inference is None or isinstance(study.model, SurveyModel | Regression)
    if has_formulas and "bounds" in options and not isinstance(options["bounds"], str):
        options["bounds"] = limits
    inference: Any = study.inference or Independent(study.model, study.parameters)
    stated = study.document.value(key, {})
    options |= {name: value for name, value in study.kind.fitting.items() if name not in stated}
    taken = {each.name for each in fields(inference)}
    if options.get("profile") and "profile" not in taken and study.document.label(f"{key}.profile"):
        warn("`profile` is not used: this model's intervals are Wald's", Cause.IGNORED_INPUT)
    options["parameters"] = study.parameters
    is_reduced = bool(study.document.label("reduction"))
    options["refused"] = tuple(key for key in _EFFECTS if is_reduced or key in study.kind.refused)
    return replace(inference, **{name: options[name] for name in options.keys() & taken})


def formulas_of(study: BaseStudy) -> dict[str, str]:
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
        for place, each in enumerate(given, 1):
            yield from _leaves(key if len(given) == 1 else f"{key}[{place}]", each)
    else:
        yield key, str(given)


def require_same_formulas(study: BaseStudy, fit: Fit, *, families: bool = False) -> None:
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


def spread_names(study: BaseStudy) -> list[str]:
    """Those to estimate of the effects' settings and the dispersions; none without effects."""
    if (effects := effects_of(study)) is None:
        return []
    dispersions = own_names(study.model.families(study.visits), study.values)
    return [name for name in study.estimate if name in (*effects.settings.values(), *dispersions)]


def with_spreads_held(study: BaseStudy) -> BaseStudy:
    """The study of the other parameters."""
    if not (names := spread_names(study)):
        return study
    kept = np.array([name not in names for name in study.estimate])
    settings = study.settings
    asked = {*(settings.parameters or ()), *settings.standard_errors} & set(names)
    if asked or not kept.any():
        with study.document.at("design"):
            raise InputError(
                "with random effects a design is chosen for the parameters of the mean, so not for "
                f"{listed(sorted(asked) or names)}; its plan gives their standard errors too"
            )
    if (known := study.known) is not None:
        through = known[np.ix_(kept, ~kept)] @ Spectrum.of(known[np.ix_(~kept, ~kept)]).root
        known = known[np.ix_(kept, kept)] - through @ through.T
    parameters = {**study.parameters, **{name: study.values[name] for name in names}}
    return replace(study, parameters=parameters, known=known)


@dataclass(frozen=True)
class Spreads(Part):
    """The standard error that a plan's own visits would give each spread; NaN if none."""

    errors: dict[str, float]

    def sentences(self) -> list[str]:
        told = [f"{name} {number(e)}" for name, e in self.errors.items() if np.isfinite(e)]
        errors = f" This survey alone would give these standard errors: {joined(told)}."
        text = f"The design is chosen for the parameters other than {joined(list(self.errors))}."
        return [text + errors if told else text]

    def json_fields(self) -> dict[str, Any]:
        return {"spread_standard_errors": self.errors}


def spreads_of(whole: BaseStudy, designed: BaseStudy, plan: Survey) -> Spreads | None:
    """What a `plan` tells of the parameters of the `whole` study that it was not `designed` for."""
    names = [name for name in spread_names(whole) if name not in designed.estimate]
    if not names or whole.inference is None:
        return None
    inference: Any = whole.inference
    try:
        covariance = replace(inference, parameters=whole.parameters).covariance(
            whole.values, plan.visits
        )
    except InputError as error:
        warn(f"this survey could not be fitted: {error}")
        return None
    every = dict(zip(whole.estimate, np.sqrt(covariance.diagonal()).tolist(), strict=True))
    if lost := [name for name in names if np.isnan(every[name])]:
        text = f"this survey cannot estimate {listed(lost)}; visit more often, or give a value."
        warn(text, Cause.NOT_IDENTIFIABLE)
    return Spreads({name: every[name] for name in names})
