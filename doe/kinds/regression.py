"""The kind `regression`: a mean with `terms`, whose coefficients are made for the user."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, cast

import numpy as np

from ...models.io.files import PathLike
from ...models.io.sheets.columns import renamed_table
from ...models.io.sheets.observations import Observations
from ...models.io.tables.dates import Calendar
from ...models.io.vectors.layers import is_vector
from ...models.io.vectors.sites import frame_around
from ...models.model import Visits
from ...models.observation.covariates import at_sites
from ...models.observation.links import IDENTITY, LOG
from ...models.observation.samplers import Samplers, by_sampler
from ...models.parameters import Nuisance, Parameter, Parameters, best_guess
from ...models.populations.regression import Regression
from ...models.populations.terms import INTERCEPT, SPREAD, Penalised, penalties, terms_of
from ...models.space.landscape import Landscape
from ...models.space.sites import Sites
from ...solvers.formulas.expression import evaluate
from ...solvers.formulas.parser import parse
from ...solvers.runtime.errors import (
    InputError,
    NotIdentifiableError,
    collected_warnings,
    did_you_mean,
    listed,
    warn,
)
from ..studyfile.document import Document
from ..studyfile.samplers import candidates_of, observation_of, samplers_of, with_family_parameters
from ..studyfile.schema import LISTED, CandidatesTable, ObservationTable, TomlTable
from ..studyfile.setting import calendar_of, landscape_of, parameters_of
from .base import SPECIAL_TABLES, Kind
from .common.draws import DEFAULT_DRAWS
from .study import BaseStudy, Run, SomeStudy

if TYPE_CHECKING:
    from ...models.fitting.result import Fit
    from ..results.fit import FitResult
    from ..results.simulation import Simulation

_EFFECTS = ("random_effects", "random_field")
# These verbs take the levels, the knots and the values from their data or their fit.
_GIVEN_DATA = ("fit", "validate", "backtest", "predict")
# What users call `t`, after the header of their own column.
_TIMES = ("time", "year")
_NO_TIMES = "the terms use `t`, so state the `times` of the survey to plan"
_NO_VALUES = (
    "a regression takes its values from data: list a field sheet under `pilot`, or a fit under "
    "`prior`, in [design]. With neither, state a guess on the {link} scale in [parameters], as "
    "intercept = {{ value = 1 }}; other coefficients ({names}) are 0 unless they are stated too"
)


class ModelTable(TomlTable):
    kind: str
    terms: Annotated[list[str], LISTED] = []


class RegressionKind(Kind):
    """The study's parameters are the coefficients, and then whatever else it has."""

    refused = MappingProxyType(
        {key: reason for key, reason in SPECIAL_TABLES.items() if key not in _EFFECTS}
    )
    # The likelihood has one summit, and is close to a quadratic about it.
    fitting = MappingProxyType({"starts": 1, "profile": False})

    def read(self, document: Document) -> BaseStudy:
        calendar = calendar_of(document)
        with document.at("model.terms"):
            terms = terms_of(document.table(ModelTable, "model").terms)
        for term in terms:
            root = parse(term.formula)
            if term.form == "linear" and root.op == "add" and len(root.names) > 1:
                warn(f"the term {term.text!r} has one coefficient; list its parts for one each.")
        is_mapped = _is_mapped(document)
        factors = [term.formula for term in terms if term.form == "factor"]
        landscape = landscape_of(document, calendar, factors) if is_mapped else _frame(document)
        layers = landscape.layers if landscape else {}
        stated = with_family_parameters(document, parameters_of(document, layers))
        observation, sites = _samplers(document, landscape, stated, calendar)
        model = Regression(terms, observation, landscape if is_mapped else None)
        if calendar is None:
            taken = {*layers, *sites.attributes}.union(*(k.covariates for k in model.samplers))
            free = [name for name in _TIMES if name not in taken]
            model = replace(model, terms=tuple(term.timed(free) for term in terms))
        for name in sorted(model.names & {*document.value("parameters", {}), "u"}):
            with document.at("model.terms"):
                raise InputError(f"a term is a formula of covariates, so it cannot name {name!r}")
        model = model if "t" in model.names else model.at_times([0])
        is_planned = len(sites) and model.is_timed
        study = self.study_of(
            document,
            model=model,
            parameters=stated,
            visits=model.visits(sites) if is_planned else Visits(sites, [], [], []),
            landscape=landscape,
            calendar=calendar,
        )
        study = _with_model(study, model, {})
        if not document.data.keys() & _EFFECTS:
            return study
        from .common.effects import with_effects

        return with_effects(document, study)

    def require(self, study: BaseStudy, verb: str) -> None:
        model = _model(study)
        if verb == "backtest" and study.known is not None:
            with study.document.at("design.prior"):
                raise InputError("to backtest a regression, list that fit's sheet under `pilot`")
        if verb in (*_GIVEN_DATA, "preview"):
            return
        if not (model.is_timed or len(study.visits)):
            with study.document.at("observation"):
                raise InputError(_NO_TIMES)
        if not _has_values(study):
            names = listed(model.coefficients[1:], 4) or "none here"
            with study.document.at(""):
                raise InputError(_NO_VALUES.format(link=model.link.name, names=names))

    def visits_to(self, study: BaseStudy, sites: Sites) -> Visits:
        model = _model(study)
        if model.is_timed:
            return model.visits(sites)
        if not len(study.visits):  # a backtest plans the visits that were made
            with study.document.at("observation"):
                raise InputError(_NO_TIMES)
        return model.at_times(np.unique(study.visits.end).tolist()).visits(sites)

    def ready(self, study: SomeStudy, verb: str) -> SomeStudy:
        """The study with the values of its pilot, or else with those that it states."""
        if verb in _GIVEN_DATA or study.known is not None:
            return study
        with collected_warnings() as doubts:
            study = _after_pilot(study) if study.settings.pilot else _as_stated(study)
        return replace(study, warnings=[*study.warnings, *doubts])

    def learnt(self, study: SomeStudy, seen: Observations) -> SomeStudy:
        where = seen.rows.__getitem__ if seen.rows else None
        model = _model(study).learnt(seen.visits, where).with_baselines(seen.visits, seen.values)
        study = _with_model(study, model, {})
        _require_coefficients(study)
        free = [name for name in _unpenalised(study) if name in study.estimate]
        with study.document.at("model.terms"):
            model.require_estimable(seen.visits, free, "these observations")
        return _started(study, seen)

    def as_fitted(self, study: SomeStudy, fit: "Fit") -> SomeStudy:
        model = _model(study).with_bases(fit.bases) if fit.bases else _model(study)
        spreads = {name: each.spread for name, each in fit.smooths.items()}
        return _with_model(study, model, fit.values, spreads)

    def after(self, study: SomeStudy, fits: Sequence["PathLike | Fit | FitResult"]) -> SomeStudy:
        from ...models.fitting.result import Fit
        from ..results.fit import FitResult
        from ..results.fit_file import read_fit

        found = [
            each if isinstance(each, Fit) else each.fit if isinstance(each, FitResult) else None
            for each in fits
        ]
        found = [fit or read_fit(cast(PathLike, s)) for fit, s in zip(found, fits, strict=True)]
        if study.known is not None or not found:
            return Kind.after(self, study, fits)
        if any(fit.bases != found[0].bases for fit in found):
            raise InputError(
                "these fits have other levels or knots, so their coefficients mean other things; "
                "fit their sheets together, with `earlier` in [fit], and give that one fit"
            )
        study = Kind.after(self, replace(self.as_fitted(study, found[0]), draws=()), fits)
        return _with_planned_levels(_with_draws(study, np.asarray(study.known)))

    def prepare(self, study: BaseStudy, run: Run) -> BaseStudy:
        """A design counts on each smooth's penalty, which a prior holds already."""
        study = Kind.prepare(self, _for_planned_visits(study), run)
        weights = penalties(study.parameters)
        if study.known is None and weights.any():
            return replace(study, known=np.diag(weights))
        return study

    def observations(self, study: BaseStudy, given: "PathLike | Simulation") -> Observations:
        """A missing covariate is refused here, while its row is known."""
        seen = Kind.observations(self, study, given)
        model = _model(study)
        for term in model.terms:
            model.entries(term, seen.visits, seen.rows.__getitem__)
            for name in (parse(term.inner).names - model.names) & seen.columns.keys():
                for row in np.flatnonzero(seen.columns[name] != seen.visits.end)[:1].tolist():
                    raise InputError(
                        f"{seen.rows[row]}: {name!r} is not the time of the visit; list it under "
                        "`covariates` in [observation]"
                    )
        return seen

    def finish_fit(self, study: BaseStudy, result: "FitResult") -> "FitResult":
        return replace(result, fit=replace(result.fit, bases=_model(study).bases))


def _model(study: BaseStudy) -> Regression:
    return cast(Regression, study.model)


def _has_values(study: BaseStudy) -> bool:
    is_stated = INTERCEPT in study.document.value("parameters", {})
    return bool(study.settings.pilot or study.known is not None or is_stated)


def _is_mapped(document: Document) -> bool:
    return bool(document.value("landscape", {}).keys() - {"unit"})


def _frame(document: Document) -> Landscape | None:
    """A bare map about the candidates, if their file has a coordinate system."""
    table = document.table(CandidatesTable, "candidates")
    if table.file is None:
        return None
    with document.at("candidates"):
        source = document.file(table.file)
        layer = table.layer
        if table.columns and not is_vector(source):
            source = renamed_table(
                source, table.columns, layer, every=True, encoding=document.encoding
            )
            layer = None
        return frame_around(source, table.crs, layer, document.encoding)


def _samplers(
    document: Document, landscape: Landscape | None, stated: Parameters, calendar: Calendar | None
) -> tuple[Samplers, Sites]:
    if "samplers" not in document.data:
        sites = _candidates(document, landscape, stated)
        names = {*(landscape.layers if landscape else ()), *sites.attributes}
        table = document.table(ObservationTable, "observation")
        found = observation_of(document, table, "observation", stated, calendar, names), sites
    elif landscape is not None:
        found = samplers_of(document, landscape, stated, calendar)
    else:
        with document.at("samplers"):
            raise InputError("several samplers need a [landscape], if only its `extent`")
    for each, _ in by_sampler(*found):
        if each.radius:
            with document.at("samplers"):
                raise InputError("a regression has no population for traps with a `radius` to read")
    return found


def _candidates(document: Document, landscape: Landscape | None, stated: Parameters) -> Sites:
    if "candidates" not in document.data:
        return Sites([], [])
    table = document.table(CandidatesTable, "candidates")
    if _is_mapped(document):
        return candidates_of(document, table, "candidates", landscape, stated)
    for key in sorted(table.model_fields_set & {"spacing", "exclude_area", "relative"}):
        with document.at(f"candidates.{key}"):
            raise InputError("this needs a [landscape]; without one, give the sites as a `file`")
    whole = table.model_copy(update={"exclude": None})
    sites = candidates_of(document, whole, "candidates", landscape, stated)
    if table.exclude is None:
        return sites
    with document.at("candidates.exclude"):
        formula = parse(table.exclude, {"x", "y", *sites.attributes})
        kept = np.full(len(sites), evaluate([formula], at_sites(formula, sites, None))[0]) == 0
        if not kept.any():
            raise InputError(f"all {len(sites)} candidates are excluded")
    return sites.take(kept)


def _unpenalised(study: BaseStudy) -> list[str]:
    names = _model(study).coefficients
    return [name for name in names if not isinstance(study.parameters[name], Penalised)]


def _with_model(
    study: SomeStudy,
    model: Regression,
    values: Mapping[str, float],
    spreads: Mapping[str, float] = MappingProxyType({}),
) -> SomeStudy:
    """The study of this `model`, with each coefficient at its `values`, as stated, or at 0."""
    from .common.prior import centred

    stated = parameters_of(study.document)
    made: dict[str, float | Parameter] = dict.fromkeys(model.coefficients, Nuisance(0.0))
    for term in model.terms:
        bend = Penalised(0.0, smooth=term.label, spread=spreads.get(term.label, SPREAD))
        made |= dict.fromkeys(term.bends, bend)
    made |= {name: stated[name] for name in made.keys() & stated.keys()}
    former = {*_model(study).coefficients, *made}
    others = {name: given for name, given in study.parameters.items() if name not in former}
    parameters = centred(made | others, {k: v for k, v in values.items() if k in made})
    guess = best_guess(parameters)
    draws = [guess | {k: v for k, v in draw.items() if k in stated} for draw in study.draws]
    known = study.known
    if known is not None:  # nothing of it holds for other levels and knots
        count = sum(isinstance(given, Parameter) for given in parameters.values())
        known = np.zeros((count, count))
    return _changed(study, model=model, parameters=parameters, draws=draws, known=known)


def _changed(study: SomeStudy, **changes: object) -> SomeStudy:
    """The study with these `changes`, which its inference follows."""
    study = replace(study, **changes)
    if study.inference is None:
        return study
    return replace(
        study,
        inference=replace(study.inference, model=study.model, parameters=study.parameters),  # pyright: ignore[reportArgumentType]
    )


def _require_coefficients(study: BaseStudy) -> None:
    """Refuse a stated parameter that looks like a coefficient, and is none."""
    model = _model(study)
    used = {k for each in model.samplers for part in each.expressions() for k in part.names}
    for name in study.document.value("parameters", {}).keys() - {*model.coefficients, *used}:
        if name in model.names or name.startswith("b_"):
            with study.document.at(f"parameters.{name}"):
                raise InputError(f"no term has this name{did_you_mean(name, model.coefficients)}")


def _started(study: SomeStudy, seen: Observations) -> SomeStudy:
    """The study with the intercept at the level of the data, where a search does well to start."""
    from .common.prior import centred

    model = _model(study)
    usable = seen.values[np.isfinite(seen.values)]
    if not usable.size or not isinstance(study.parameters[INTERCEPT], Nuisance):
        return study
    if model.link is IDENTITY:
        level = usable.mean()
    elif model.link is not LOG:
        level = 0.0
    else:
        flat = study.values | dict.fromkeys(model.coefficients, 0.0)
        level = np.log((abs(usable).mean() or 1) / model.predict(flat, seen.visits).mean.mean())
    return _changed(study, parameters=centred(study.parameters, {INTERCEPT: float(level)}))


def _as_stated(study: SomeStudy) -> SomeStudy:
    """The study with the levels and knots of its planned visits."""
    if not len(study.visits):
        return study
    model = _model(study)
    with study.document.at("model.terms"):
        if not model.bases:
            model = model.learnt(study.visits)
            study = _with_model(study, model, study.values)
        if not study.settings.earlier:
            free = [name for name in _unpenalised(study) if name in study.estimate]
            model.require_estimable(study.visits, free, "the planned visits")
    _require_coefficients(study)
    flat = [k for k in _unpenalised(study) if isinstance(study.parameters[k], Nuisance)]
    flat = [name for name in flat if not study.values[name]]
    said = [f"With no pilot, the best guess of {listed(flat, 8)} is 0."] if flat else []
    return replace(study, statements=[*study.statements, *said])


def _after_pilot(study: SomeStudy) -> SomeStudy:
    """The study at its pilot's estimates."""
    from ...solvers.rank import covariance_from
    from .common.inference import inference_of
    from .common.prior import centred, pilot_of

    seen = cast(Observations, pilot_of(study))
    study = study.kind.learnt(study, seen)
    with study.document.at("design.pilot"):
        fit = inference_of(study, starts=1, profile=False).fit(seen.visits, seen)
        if not fit.converged or fit.not_identifiable:
            lost = listed(fit.not_identifiable) or "every coefficient"
            raise NotIdentifiableError(
                f"the pilot cannot estimate {lost}; use fewer terms, or more data"
            )
    study = study.kind.as_fitted(study, fit)
    study = _changed(study, parameters=centred(study.parameters, fit.estimates))
    said = "The best guess of every coefficient is the pilot's estimate."
    study = replace(study, statements=[*study.statements, said])
    study = _with_draws(study, covariance_from(fit.covariance))
    # Such as the size of counts that vary no more than Poisson's, which no survey could estimate.
    at_limits = {name: fit.estimates[name] for name in fit.on_bound}
    return _for_planned_visits(_changed(study, parameters={**study.parameters, **at_limits}))


def _for_planned_visits(study: SomeStudy) -> SomeStudy:
    """The study with their levels. What they cannot tell, and no earlier survey does, is held."""
    study = _with_planned_levels(study)
    if study.known is not None or study.settings.earlier or not len(study.visits):
        return study
    free = [name for name in _unpenalised(study) if name in study.estimate]
    if not (held := _model(study).aliased(study.visits, free)):
        return study
    said = f"The planned visits cannot tell {listed(held, 4)}, so the design takes that as known."
    parameters = {**study.parameters, **{name: study.values[name] for name in held}}
    return _changed(study, parameters=parameters, statements=[*study.statements, said])


def _with_draws(study: SomeStudy, information: np.ndarray) -> SomeStudy:
    """The study with joint draws of its coefficients, since one alone may swing the mean wildly."""
    from ...solvers.rank import Spectrum

    count = DEFAULT_DRAWS if study.settings.draws is None else study.settings.draws
    if isinstance(count, str):
        return study
    root = Spectrum.of(information).root
    normal = np.random.default_rng(study.settings.seed).normal(size=((count + 1) // 2, len(root)))
    shifts = np.concatenate([normal, -normal])[:count] @ root.T
    coefficients = _model(study).coefficients
    guess = study.values
    draws = [
        guess
        | {k: guess[k] + s for k, s in zip(study.estimate, row, strict=True) if k in coefficients}
        for row in shifts.tolist()
    ]
    return replace(study, draws=draws)


def _with_planned_levels(study: SomeStudy) -> SomeStudy:
    """The study with the levels that only its planned visits have, such as next year.

    A new time is guessed to be like the last, and any other level like the mean of the known ones.
    """
    if not len(study.visits):
        return study
    model = _model(study)
    terms = []
    guesses: dict[str, np.ndarray] = {}
    said = []
    every = [study.values, *study.draws]
    for term in model.terms:
        with study.document.at("candidates"):
            planned = term.learnt(model.entries(term, study.visits)).basis
        new = [each for each in planned if each not in term.basis] if term.form == "factor" else []
        terms.append(replace(term, basis=(*term.basis, *new)))
        if new:
            effects = np.array([[0, *(each[k] for k in term.coefficients)] for each in every])
            is_time = "t" in parse(term.formula).names
            guess = effects[:, -1] if is_time else effects.mean(axis=1)
            guesses |= dict.fromkeys(terms[-1].coefficients[-len(new) :], guess)
            like = term.basis[-1] if is_time else "the mean of the others"
            said.append(f"In {term.text}, {listed(map(str, new))} is guessed to be like {like}.")
    if not guesses:
        return study
    stated = parameters_of(study.document)
    added = {k: stated.get(k, Nuisance(float(guess[0]))) for k, guess in guesses.items()}
    draws = [
        {**draw, **{k: float(g[row]) for k, g in guesses.items()}}
        | best_guess({k: stated[k] for k in added.keys() & stated.keys()})
        for row, draw in enumerate(study.draws, 1)
    ]
    parameters = {k: given for k, given in study.parameters.items() if k not in added} | added
    known = study.known
    if known is not None:
        kept = [place for place, name in enumerate(study.estimate) if name not in added]
        count = sum(isinstance(given, Parameter) for given in added.values())
        known = np.pad(known[np.ix_(kept, kept)], (0, count))
    return _changed(
        study,
        model=replace(model, terms=tuple(terms)),
        parameters=parameters,
        draws=draws,
        known=known,
        statements=[*study.statements, *said],
    )


KIND = RegressionKind()
