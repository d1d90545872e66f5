"""The parameter values that a design and its promises are averaged over."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ....models.io.tables.table import read_table
from ....models.limits import require_count
from ....models.model import Model, Prediction, Visits
from ....models.observation.families import Values
from ....models.observation.sensitivities import predict_draws
from ....models.observation.survey import SurveyModel
from ....models.parameters import (
    Nuisance,
    Parameter,
    Parameters,
    best_guess,
    estimated,
    latin_hypercube,
)
from ....models.populations.regression import Regression
from ....solvers.grid import Floats
from ....solvers.rank import covariance_from
from ....solvers.runtime.errors import Cause, InputError, did_you_mean, listed, warn
from ...studyfile.document import Document
from ...studyfile.schema import Settings
from ..study import BaseStudy, Run, SomeStudy

DEFAULT_DRAWS = 12
# Columns that only number the draws, as R and pandas write them.
_ROW_LABELS = ("", "id", "draw", "x", "row")
# A uniform range is a mere limit if it reaches this factor from the best guess on both sides, or
# the second on the far side. Nearly all of its draws would then be far larger than the guess.
_WIDE = 4.5
_LOPSIDED = 20
# So is any range whose typical draw changes the logarithm of the means by more than this, to first
# order. One that is symmetric about zero was written with no thought of the guess, so less will do.
_MOST_EFFECT = 3.0
_MOST_SYMMETRIC_EFFECT = 1.5
# A pilot gives the best guess only if no standard error changes that logarithm by more than this.
_SURE_EFFECT = 1.0
# A fit that is this sure of every parameter, and of the means, would move a promise by about 1 %.
_SLIGHT = 0.15
# The shares of a prior at which its spread is measured.
_SHARES = (np.arange(50) + 0.5) / 50


def draws_of(
    document: Document, settings: Settings, parameters: Parameters
) -> list[dict[str, float]]:
    """The draws that `draws` asks for. Where it is not stated, see `with_default_draws`."""
    parameters = {k: p.value if isinstance(p, Nuisance) else p for k, p in parameters.items()}
    with document.at("design.draws"):
        if not settings.draws:
            return []
        if not isinstance(settings.draws, str):
            require_count(settings.draws, "draws")
            return latin_hypercube(parameters, settings.draws, settings.seed)
        return _read_draws(document, settings.draws, parameters)


def with_default_draws(
    study: SomeStudy,
    run: Run,
    model: Model | None,
    count: int = DEFAULT_DRAWS,
    fitted: Floats | None = None,
) -> SomeStudy:
    """The study with draws of what is unknown, unless it states its own `draws`.

    A parameter is drawn from the earlier fits or, without them, from the `fitted` information of a
    pilot; otherwise from its range. A range that is a mere limit keeps its best guess. The `model`
    shows how far each range moves the means, and which draws have no solution.
    """
    if study.settings.draws is not None or study.draws or not study.estimate:
        return study
    model = model if len(study.visits) else None
    slopes = _log_slopes(study, run, model)
    information = fitted if study.known is None else study.known
    from_fit = _fitted_draws(study, information, slopes, count)
    ranges = {k: p for k, p in study.parameters.items() if isinstance(p, Parameter)}
    told = np.zeros(len(ranges)) if information is None else information.diagonal()
    ranges = {k: p for (k, p), amount in zip(ranges.items(), told, strict=True) if not amount}
    limits = [name for name, prior in ranges.items() if is_limit(prior, slopes.get(name))]
    priors = {k: p for k, p in ranges.items() if k not in limits and p.min < p.max}
    draws = []
    if priors or from_fit[0]:
        from_ranges = latin_hypercube(priors, count, study.settings.seed, centred=True)
        draws = [study.values | a | b for a, b in zip(from_ranges, from_fit, strict=True)]
    solved = [draw for draw in draws if model is None or _has_solution(study, model, draw)]
    said = []
    if bounded := [k for k in limits if np.isfinite(ranges[k].max - ranges[k].min) or ranges[k].sd]:
        said.append(
            f"The plan is for the best guess of {listed(bounded, 8)}, as so wide a range is taken "
            "as a mere limit. To allow for a range, narrow it to what you believe."
        )
    if len(solved) < len(draws):
        said.append(
            f"The model has no solution, or nothing to observe, at {len(draws) - len(solved)} of "
            f"{len(draws)} draws of the parameters, so those are left out."
        )
    return replace(study, draws=solved, statements=[*study.statements, *said])


def promised_draws(study: BaseStudy) -> Sequence[Values]:
    """The values that a plan's precision is averaged over.

    A table of draws may hold any cases that the design should suit, likely or not, so the precision
    is then stated at the best guess.
    """
    is_likely = study.draws and not isinstance(study.settings.draws, str)
    return study.draws if is_likely else [study.values]


def has_independent_means(study: BaseStudy) -> bool:
    """Whether the model gives a mean and a family for each visit, given any random effects."""
    return study.inference is None or isinstance(study.model, SurveyModel | Regression)


def are_surer_than_ranges(
    study: BaseStudy, run: Run, names: Collection[str], errors: Mapping[str, float]
) -> bool:
    """Whether a fit's standard `errors` pin down each of `names` better than the study does."""
    slopes = _log_slopes(study, run, study.model if len(study.visits) else None)
    for name in names:
        prior = study.parameters[name]
        error = errors.get(name, np.inf)
        if not (isinstance(prior, Parameter) and error * slopes.get(name, 0) <= _SURE_EFFECT):
            return False
        if not is_limit(prior, slopes.get(name)) and error > _spread_of(prior):
            return False
    return True


def _log_slopes(study: BaseStudy, run: Run, model: Model | None) -> dict[str, float]:
    """The relative change in the means for a unit of each parameter, at the best guess."""
    if model is None:
        return {}
    with study.document.at(""):
        mean, jacobian = next(predictions(study, run, [study.values], study.visits, model))
    if not mean.any():
        return {}
    slopes = np.linalg.norm(jacobian, axis=0) / np.linalg.norm(mean)
    return dict(zip(study.estimate, slopes.tolist(), strict=True))


def is_limit(prior: Parameter, slope: float | None) -> bool:
    """Whether a range says only what is possible, and not what is likely.

    The `slope` is that of the logarithm of the means by the parameter, if it is known.

    >>> is_limit(Parameter(2, -30, 30), 1.0), is_limit(Parameter(50, 0, 1e6), None)
    (True, True)
    >>> is_limit(Parameter(2, 1, 3), 1.0), is_limit(Parameter(0.1, 0, 0.2), 10.0)
    (False, False)
    """
    if prior.sd is None and not np.isfinite(prior.max - prior.min):
        return True
    near, far = sorted([abs(prior.min), abs(prior.max)])
    size = abs(prior.value)
    if prior.prior == "uniform" and prior.min * prior.max >= 0:
        is_wide = far > _WIDE * size > _WIDE**2 * near or far > _LOPSIDED * size > 0
        if is_wide or (prior.min, prior.max) == (0, 1):
            return True
    is_symmetric = prior.sd is None and prior.min == -prior.max
    if slope is None:
        return is_symmetric or (prior.prior.startswith("log") and _spread_of(prior) > 3 * size)
    return slope * _spread_of(prior) > (_MOST_SYMMETRIC_EFFECT if is_symmetric else _MOST_EFFECT)


def _spread_of(prior: Parameter) -> float:
    """The typical distance of a draw from the best guess; for a log prior, to first order."""
    drawn = prior.quantile(_SHARES)
    if prior.prior.startswith("log"):
        return prior.value * float(np.sqrt(np.mean(np.log(drawn / prior.value) ** 2)))
    return float(np.sqrt(np.mean((drawn - prior.value) ** 2)))


def _fitted_draws(
    study: BaseStudy, information: Floats | None, slopes: Mapping[str, float], count: int
) -> list[dict[str, float]]:
    """Draws about the best guess of the parameters on which a fit has enough `information`."""
    from ....models.fitting.bounds import bounds_of
    from ....models.fitting.prediction import normal_draws

    if information is None or not information.any():
        return [{}] * count
    told = np.flatnonzero(information.diagonal())
    covariance = covariance_from(information[np.ix_(told, told)])
    errors = np.sqrt(covariance.diagonal())
    effects = errors * [slopes.get(study.estimate[k], 0) for k in told]
    sizes = np.abs([study.values[study.estimate[k]] for k in told])
    is_settled = slopes and ((effects < _SLIGHT) & (errors < _SLIGHT * sizes)).all()
    kept = effects <= _MOST_EFFECT
    if is_settled or not (names := [study.estimate[k] for k in told[kept]]):
        return [{}] * count
    possible = bounds_of(study.parameters, None, study.model)
    lower, upper = np.transpose([possible[name] for name in names])
    centre = np.array([study.values[name] for name in names])
    block = covariance[np.ix_(kept, kept)]
    drawn = normal_draws(centre, block, lower, upper, (count + 1) // 2, study.settings.seed)
    # Each draw has its mirror image, where that is allowed, so that few of them are not lopsided.
    mirrored = 2 * centre - drawn
    allowed = ((lower < mirrored) & (mirrored < upper)).all(axis=1, keepdims=True)
    rows = np.concatenate([drawn, np.where(allowed, mirrored, drawn)])[:count]
    return [dict(zip(names, row, strict=True)) for row in rows.tolist()]


def _has_solution(study: BaseStudy, model: Model, draw: Values) -> bool:
    from ....models.fitting.likelihood import evaluation

    try:
        return bool(evaluation(model, draw, study.visits, draw).weights.any())
    except InputError:
        return False


def _read_draws(document: Document, file: str, parameters: Parameters) -> list[dict[str, float]]:
    names = estimated(parameters)
    table = read_table(document.file(file), expect=names, encoding=document.encoding)
    require_count(len(table), "draws")
    if not len(table):
        raise InputError(f"{table.name} holds no draws")
    # A column spelt exactly as one parameter is not another's in a different case.
    columns = {}
    for name in parameters:
        header = name if name in table.headers else _in_any_case(name, table.headers, parameters)
        if header is not None:
            columns[name] = (header, table.numbers(header))
        elif name in names:
            hint = did_you_mean(name, table.headers)
            raise InputError(f"{table.name} has no column for the parameter {name!r}{hint}")
    used = {header for header, _ in columns.values()}
    if spare := [h for h in table.headers if h not in used and h.lower() not in _ROW_LABELS]:
        warn(
            f"{table.name}: no parameter is called {listed(spare)}, so that column is not used",
            Cause.IGNORED_INPUT,
        )
    return [
        best_guess(parameters) | {name: float(column[row]) for name, (_, column) in columns.items()}
        for row in range(len(table))
    ]


def _in_any_case(name: str, headers: Collection[str], taken: Collection[str]) -> str | None:
    return next((h for h in headers if h.lower() == name.lower() and h not in taken), None)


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


def predictions(
    study: BaseStudy, run: Run, draws: Sequence[Values], visits: Visits, model: Model | None = None
) -> Iterator[Prediction]:
    """The means and Jacobians of `visits` at each draw, by the study's model or another."""
    first = 0 if draws[0] == study.values else 1
    labels = [f"draw {n}" if n else "the best guess" for n in range(first, first + len(draws))]
    model = model or study.model
    return predict_draws(model, study.parameters, draws, visits, labels=labels, **run._asdict())
