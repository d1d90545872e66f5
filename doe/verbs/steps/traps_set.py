"""Traps that take their catch: whether they must be said to, and those set besides a survey."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from ....models.dispersal.population import Dispersal
from ....models.finite_volumes import FiniteVolumes
from ....models.interface import Values, Visits
from ....models.observation import Observation
from ....models.reaction_diffusion import ReactionDiffusion
from ....models.readers.observations import Observations, pooled
from ....models.removal import Capture, besides
from ....models.survey import SurveyModel
from ....solvers.expression import ZERO, Node, apply, derivative, substitute
from ....solvers.grid import Floats
from ....solvers.runtime.errors import InputError
from ..study_data import SomeStudy, StudyData

# Ignoring a depletion of this share shifts a density by more than a good survey's error.
_LARGE_SHARE = 0.1
_WELL_MIXED = 1e30


def competes(study: StudyData) -> bool:
    """Whether any of the study's samplers removes its catch."""
    return isinstance(study.model, SurveyModel) and study.model.has_removal


def removals_of(study: StudyData, visits: Visits) -> Visits | None:
    """Those of the `visits` that remove their catch, with any that the study has set already."""
    if not competes(study):
        return None
    model = cast(SurveyModel, study.model)
    parts = [visits.take(model.removes(visits))]
    if model.also_set is not None:
        parts.append(besides(model.also_set, visits, np.inf))
    sheets = [Observations(part, np.zeros(len(part)), ("",) * len(part)) for part in parts]
    removals = pooled(sheets).visits
    return removals if len(removals) else None


def with_traps_set(study: SomeStudy, visits: Visits | None) -> SomeStudy:
    """The study in which these `visits` take their catch too, whichever others are asked about."""
    if visits is None or not competes(study):
        return study
    model = replace(cast(SurveyModel, study.model), also_set=removals_of(study, visits))
    inference = study.inference and replace(study.inference, model=model)  # pyright: ignore[reportArgumentType]
    return replace(study, model=model, inference=inference)


def after_traps(study: SomeStudy, made: Visits | None) -> SomeStudy:
    """The study whose population lost the catch of those visits `made` before the planned ones.

    Visits that overlap the plan are of another season on a clock of its own, and take nothing.
    """
    if made is None:
        return study
    first = study.visits.start.min(initial=np.inf)
    return with_traps_set(study, made.take(made.end <= first))


def require_removal_stated(study: StudyData, visits: Visits, values: Values) -> None:
    """Refuse traps that would take much of the population, unless the study says if they do."""
    if not isinstance(model := study.model, SurveyModel):
        return
    population = model.population
    remedy = "removes = true in the observation and the traps' `radius` in the candidates"
    if isinstance(population, Dispersal):
        # Long jumps fill the hollow around a trap, so only its share of the whole map counts.
        mixed = {"diffusion": _WELL_MIXED, "by_class": population.by_class}
        population = ReactionDiffusion(population.landscape, **mixed)
        model = replace(model, population=population)
        remedy = f'kind = "reaction-diffusion" in [model], {remedy}'
    if not isinstance(population, FiniteVolumes):
        return
    for observation, capture in model.captures(visits, every=True):
        if observation.removes is not None:
            continue
        if (share := _share_taken(observation, capture, population, values)) > _LARGE_SHARE:
            table = "observation" if model.observation is observation else "samplers"
            with study.document.at(table):
                raise InputError(
                    f"if the traps keep their catch, they remove about {share:.0%} of what is near "
                    f"them, so the study must say whether they do. Set {remedy}; or "
                    "removes = false if they take none"
                )


def _share_taken(
    observation: Observation, capture: Capture, population: FiniteVolumes, values: Values
) -> float:
    """The hollow of a sink after a time T is q/(4πD)·log(1 + 4DT/a²), and all traps share a map."""
    landscape = population.equations().landscape
    grid = landscape.grid
    visits = capture.visits
    disc = np.pi * observation.radius**2 if observation.radius else grid.cell_area
    lasts = visits.end - visits.start
    whole = np.bincount(visits.site, lasts)[visits.site]
    depth = 0.0
    for rate, diffusion in capture_rates(capture, population, values):
        reach = np.maximum(4 * np.pi * diffusion * whole / disc, np.finfo(float).eps)
        cleared = rate * lasts
        near = np.bincount(visits.site, cleared / disc * np.log1p(reach) / reach).max()
        depth = max(depth, near, cleared.sum() / (landscape.inside.sum() * grid.cell_area))
    return depth / (1 + depth)


def capture_rates(
    capture: Capture, population: FiniteVolumes, values: Values
) -> Iterator[tuple[Floats, Floats]]:
    """For each state that is caught, each visit's rate of capture, and its D where it is rare."""
    states = population.equations().states
    empty = dict.fromkeys(states, ZERO)

    def at_traps(formula: Node) -> Floats:
        return capture.at_traps(substitute(formula, empty), values)[:, 0]

    for state in states:
        rate = derivative(capture.formula, state)
        if rate is not ZERO and rate.names.isdisjoint(states):
            along_x, along_y = capture.diffusion(state)
            yield at_traps(rate), at_traps(apply("sqrt", along_x * along_y))
