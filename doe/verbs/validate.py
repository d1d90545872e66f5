"""Which observations to hold out: the later times, or each block of the map in turn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...models.fitting.baselines import Scored, SimpleForecasts
from ...models.fitting.prediction import outlook_of
from ...models.fitting.residuals import TIME, covariates_of
from ...models.fitting.result import Fit
from ...models.io.sheets.observations import Observations
from ...models.model import Visits
from ...models.observation.families import Binomial
from ...models.observation.random_effects import site_numbers
from ...models.populations.regression import Regression
from ...solvers.formulas.expression import evaluate
from ...solvers.formulas.parser import parse
from ...solvers.grid import Flags, Floats, Indices
from ...solvers.runtime.errors import InputError, collected_warnings, located
from ..kinds.common.observations import Data, observations_of
from ..kinds.common.refinement import on_cells_of
from ..kinds.common.removal import with_traps_set
from ..kinds.study import BaseStudy, require_predictions, settings_of
from ..results.validation import MODEL, Skill, ValidationResult
from ..studyfile.schema import FitTable, ValidateTable, model_time
from .past_survey import careful_fit, rows_of
from .running import Stopwatch, opened, recorded
from .species import fitted_by_species

# By default this share of the times is held out, if the sites were visited often enough.
_LATE_SHARE = 0.25
_FEWEST_VISITS = 3
_BLOCKS = 5


class HoldOuts(NamedTuple):
    """The rows that each of the `folds` holds out, whether by time, and that in words."""

    folds: list[Flags]
    by_time: bool
    method: str


def hold_outs(study: BaseStudy, visits: Visits, table: ValidateTable) -> HoldOuts:
    """The folds that the `table` asks for; by default later times, if the sites were revisited."""
    if table.split is not None and table.blocks is not None:
        raise InputError("expected either `split` or `blocks`")
    times = np.unique(visits.end)
    occasions = len(np.unique(visits.site + 1j * visits.end)) / len(np.unique(visits.site))
    if isinstance(study.model, Regression) and study.model.has_levels_of_time:
        occasions = 1  # it says nothing of a later time
    if table.blocks is None and (table.split is not None or occasions >= _FEWEST_VISITS):
        if table.split is None:
            split = float(times[-1 - int(np.ceil(_LATE_SHARE * len(times)))])
        else:
            split = float(model_time(table.split, study.calendar))
        if not times[0] <= split < times[-1]:
            raise InputError(
                f"the split at {split:g} must leave observations on both sides; they run from "
                f"{times[0]:g} to {times[-1]:g}"
            )
        when = study.calendar.text(split) if study.calendar else f"time {split:.12g}"
        method = f"The model was fitted up to {when}, and forecast the later visits"
        return HoldOuts([visits.end > split], True, method)
    count = table.blocks or _BLOCKS
    places, place = np.unique(visits.sites.xy[visits.site], axis=0, return_inverse=True)
    if len(places) < count:
        raise InputError(f"{count} blocks need as many sites; found {len(places)}")
    folds = [np.isin(place.ravel(), block) for block in _cut(places, np.arange(len(places)), count)]
    return HoldOuts(folds, False, f"Each of {count} blocks of the map was forecast from the others")


def _cut(xy: Floats, members: Indices, count: int) -> list[Indices]:
    """Compact blocks with as many places each, by repeated cuts across the longer side."""
    if count == 1:
        return [members]
    along = xy[members, np.ptp(xy[members], axis=0).argmax()]
    half = count // 2
    first, rest = np.split(
        members[np.argsort(along, kind="stable")], [len(members) * half // count]
    )
    return _cut(xy, first, half) + _cut(xy, rest, count - half)


@fitted_by_species
def validate_study(
    study: BaseStudy, observations: Data, changes: Mapping[str, object], workers: int | None = None
) -> ValidationResult:
    """Fit a part of the observations and score the rest. `changes` replace `[validate]`'s folds."""
    clock = Stopwatch()
    study = opened(study, "validate")
    document = study.document
    require_predictions(study, "validate")
    table = settings_of(study, ValidateTable, "validate")
    if asked := document.admit(changes, "validate")[1]:
        given = table.model_dump(include={"regression"}, exclude_none=True)
        table = document.check(ValidateTable, given | asked, "validate")
    with collected_warnings() as doubts:
        earlier = settings_of(study, FitTable, "fit").earlier
        seen, hashes = observations_of(study, observations, earlier)
        study = study.kind.learnt(study, seen)
        # A trap whose counts are held out has still taken its catch.
        study = with_traps_set(study, seen.visits)
        with document.at("validate"):
            parts = hold_outs(study, seen.visits, table)
        with document.at("validate.regression"):
            terms = _terms(study, seen, table.regression)
        fits = [
            _fit_without(study, seen, held, f"the fit without part {number}", workers)
            for number, held in enumerate(parts.folds, 1)
        ]
        with document.at(""):
            forecasts = _forecasts(study, seen, parts, fits, terms)
    scored = np.any(parts.folds, axis=0)
    held_out = rows_of(seen, scored)
    families = study.model.families(held_out.visits)
    trials = np.ones(len(held_out))
    for family, rows in families:
        trials[rows] = getattr(family, "trials", 1)
    forecasts = {name: Scored(*columns[:, scored]) for name, columns in forecasts.items()}
    forecasts = {name: each._replace(mean=each.mean * trials) for name, each in forecasts.items()}
    is_binary = trials.max() == 1 and all(
        family.limits == Binomial.limits for family, _ in families
    )
    skill = partial(Skill.of, seen=held_out.values, site=site_numbers(held_out.visits))
    result = ValidationResult(
        scores={k: skill(v, forecasts[MODEL], is_binary=is_binary) for k, v in forecasts.items()},
        held_out=held_out,
        forecasts={name: each.mean for name, each in forecasts.items()},
        method=parts.method,
        fits=fits,
        terms=list(terms),
        seed=study.settings.seed,
    )
    return replace(recorded(result, study, doubts, clock), inputs={**document.inputs, **hashes})


def _fit_without(
    study: BaseStudy, seen: Observations, held: Flags, label: str, workers: int | None
) -> Fit:
    """The fit to the rows that are not `held` out, which alone give a regression its knots."""
    kept = rows_of(seen, ~held)
    with located(label):
        study = study.kind.learnt(study, kept)
        if isinstance(model := study.model, Regression):
            model.matrix(seen.visits, seen.rows.__getitem__ if seen.rows else None)
    fit = careful_fit(study, kept, label, workers)
    return replace(fit, bases=model.bases) if isinstance(model, Regression) else fit


def _terms(
    study: BaseStudy, seen: Observations, formulas: Sequence[str] | None
) -> dict[str, Floats]:
    """The rival regression's terms: as given, or every covariate, with a term for each class."""
    columns = covariates_of(study.model, seen.visits)
    columns = {"t" if name == TIME else name: column for name, column in columns.items()}
    if formulas is not None:
        columns = {k: v for k, v in seen.columns.items() if v.dtype != object} | columns
        values = evaluate([parse(formula, columns) for formula in formulas], columns)
        for formula in (
            f for f, v in zip(formulas, values, strict=True) if not np.isfinite(v).all()
        ):
            raise InputError(f"{formula!r} is not a finite number at every visit")
        return {f: np.broadcast_to(v, len(seen)) for f, v in zip(formulas, values, strict=True)}
    classes = study.landscape.classes if study.landscape else ()
    has_habitat = bool(columns.keys() - {"t", "effort", "x", "y"})
    terms = {}
    for name, column in columns.items():
        if name in classes:
            terms |= {
                f"{name} == {code:g}": 1.0 * (column == code) for code in np.unique(column)[1:]
            }
        elif name == "effort":
            terms["log(effort)"] = np.log(column)
        elif name not in ("x", "y") or not has_habitat:
            terms[name] = column
    return terms


def _forecasts(
    study: BaseStudy,
    seen: Observations,
    parts: HoldOuts,
    fits: Sequence[Fit],
    terms: Mapping[str, Floats],
) -> dict[str, Floats]:
    """The fields of `Scored` for each forecast, in the columns of the rows that were held out."""
    columns: dict[str, Floats] = {}

    def keep(name: str, rows: Flags | np.ndarray, scored: Scored) -> None:
        columns.setdefault(name, np.full((len(scored), len(seen)), np.nan))[:, rows] = scored

    for held, fit in zip(parts.folds, fits, strict=True):
        model = on_cells_of(study.kind.as_fitted(study, fit), fit).model
        law = outlook_of(model, fit, seen.visits.take(held)).at_estimates
        values = seen.values[held]
        chances = law.below(values), law.at_most(values)
        keep(MODEL, held, Scored(law.mean, law.log_density(values), *chances))
        for family, rows in study.model.families(seen.visits):
            if held[rows].all():
                raise InputError(f"every {family.name} observation is held out, so none is fitted")
            if not held[rows].any():
                continue
            simple = SimpleForecasts(family, seen.visits.take(rows), seen.values[rows], held[rows])
            own = {name: column[rows] for name, column in terms.items()}
            for name, scored in _rivals(simple, own, parts, seen.visits.end[held]).items():
                keep(name, rows[held[rows]], scored)
    return columns


def _rivals(
    simple: SimpleForecasts, terms: Mapping[str, Floats], parts: HoldOuts, times: Floats
) -> dict[str, Scored]:
    rivals = {"constant": simple.regression({}), "regression": simple.regression(terms)}
    if not parts.by_time:
        return rivals | {"nearest site": simple.persistence(simple.nearest())}
    rivals["no change"] = simple.persistence(simple.latest(~simple.held))
    if np.ptp(times):
        rivals["the visit before"] = simple.persistence(simple.latest(np.ones_like(simple.held)))
    return rivals
