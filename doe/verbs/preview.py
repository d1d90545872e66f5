"""The verb `preview`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...models.fitting.result import Fit
from ...models.model import population_of
from ...models.populations.finite_volumes import state_names
from ...solvers.runtime.errors import InputError, collected_warnings, warn
from ..kinds.common.inference import inference_of
from ..kinds.common.maps import density_maps, state_maps
from ..kinds.common.removal import competes
from ..kinds.introduction.invasion import with_likeliest_arrival
from ..kinds.study import BaseStudy
from ..report.maps import FittedMap
from ..results.preview import PreviewResult
from .running import Stopwatch, opened, recorded
from .species import by_species

_MAPS = 4  # for each state
# More candidates than this are thinned at random, since correlated ones cost as their cube.
_MOST_CORRELATED = 150
_ONE_ARRIVAL = "The population and the counts are those of one arrival, where the risk is highest."
_ALL_SET = (
    "The traps remove their catch. The population is shown with none set, and the counts and "
    "standard errors are those with every candidate set at once."
)


@by_species
def preview_study(study: BaseStudy) -> PreviewResult:
    """What was read and what the model does, as far as each can be worked out."""
    clock = Stopwatch()
    study = opened(study, "preview")
    parts: dict[str, Any] = {}
    statements = []
    if study.introduction is not None:
        study = replace(with_likeliest_arrival(study), parameters=study.values)
        statements.append(_ONE_ARRIVAL)
    with collected_warnings() as doubts:
        with _or_warning("the population cannot be shown"):
            study.kind.require(study, "simulate")
            parts["population"] = _population(study)
        if not len(study.candidates):
            warn("there are no sites to choose from yet; add a [candidates] table")
        elif "population" in parts:
            with _or_warning("the counts cannot be worked out"):
                parts["means"] = study.model.predict(study.values, study.visits).mean
        if "means" in parts and competes(study):
            statements.append(_ALL_SET)
        if "means" in parts and study.introduction is None:
            with _or_warning("there are no standard errors"):
                parts |= _errors(study)
    document = study.document
    result = PreviewResult(
        landscape=study.landscape,
        candidates=study.candidates,
        visits=study.visits,
        length_unit=document.label("landscape.unit"),
        parameters={name: study.values[name] for name in study.estimate},
        statements=statements,
        **parts,
    )
    return recorded(result, study, doubts, clock)


@contextmanager
def _or_warning(loss: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        warn(f"{loss}: {error}")


def _population(study: BaseStudy) -> list[FittedMap]:
    """Each state from the start to the last planned visit, with no trap set."""
    if (population := population_of(study.model)) is None:
        return []
    planned = getattr(study.model, "observation", {})
    samplers = planned.values() if isinstance(planned, dict) else [planned]
    start = population.start_time
    end = max((each.schedule.max(initial=start) for each in samplers), default=start)
    times = np.unique([float(f"{t - start:.3g}") + start for t in np.linspace(start, end, _MAPS)])
    guess = Fit(estimates={}, covariance=np.zeros((0, 0)), known=study.values)
    maps = state_maps(study, population, guess, times.tolist())
    if not population.parameter_names and np.nanstd([each.values for each in maps]) == 0:
        return density_maps(study, guess, times.tolist())  # the model is in the observation's mean
    labels = np.repeat(state_names(population), len(times))
    return [replace(each, label=label) for each, label in zip(maps, labels, strict=False)]


def _errors(study: BaseStudy) -> dict[str, Any]:
    """The standard errors from a survey of every candidate, or of many."""
    inference = inference_of(study)
    visits = study.visits
    count = len(study.candidates)
    if study.inference is not None and count > _MOST_CORRELATED:
        kept = np.random.default_rng(study.settings.seed).permutation(count)[:_MOST_CORRELATED]
        visits = study.kind.visits_to(study, study.candidates.take(np.sort(kept)))
    variances = np.diag(inference.covariance(study.values, visits))
    errors = np.sqrt(np.where(np.isfinite(variances), variances, np.nan))
    named = dict(zip(study.estimate, errors.tolist(), strict=True))
    return {"standard_errors": named, "surveyed": len(visits.sites)}
