"""Traps that take their catch: whether they must be said to, and those set besides a survey."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from ....models.io.sheets.observations import Observations, pooled
from ....models.model import Visits
from ....models.observation.families import Values
from ....models.observation.removal import Capture, besides
from ....models.observation.samplers import Observation
from ....models.observation.survey import SurveyModel
from ....models.populations.dispersal import Dispersal
from ....models.populations.finite_volumes import FiniteVolumes
from ....models.populations.reaction_diffusion import ReactionDiffusion
from ....models.space.footprints import hidden_resistance, is_small
from ....solvers.formulas.expression import ZERO, Node, apply, derivative, substitute
from ....solvers.grid import Floats
from ....solvers.runtime.errors import Cause, InputError, warn
from ..study import BaseStudy, SomeStudy

# Ignoring a depletion of this share shifts a density by more than a good survey's error.
_LARGE_SHARE = 0.1
_WELL_MIXED = 1e30


def competes(study: BaseStudy) -> bool:
    """Whether any of the study's samplers removes its catch."""
    return isinstance(study.model, SurveyModel) and study.model.has_removal


def removals_of(study: BaseStudy, visits: Visits) -> Visits | None:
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


def require_removal_stated(study: BaseStudy, visits: Visits, values: Values) -> None:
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


# A catch that the cells could change by less than this share is let pass.
_SLIGHT = 0.01
# The resistance by which the cells may misjudge a disc that is about as large as they are.
_LEAST_DOUBT = 0.1


def warn_of_depletion(study: BaseStudy, visits: Visits, values: Values) -> None:
    """Warn if these `visits` deplete less than a cell."""
    model = study.model
    if not (isinstance(model, SurveyModel) and isinstance(model.population, FiniteVolumes)):
        return
    for _, capture in model.captures(visits):
        _warn_of_small_discs(capture, model.population, values)


def _warn_of_small_discs(capture: Capture, population: FiniteVolumes, values: Values) -> None:
    grid = population.equations().landscape.grid
    size = max(grid.dx, grid.dy)
    radius = capture.radius
    if radius >= size or min(grid.shape) == 1:
        return
    visits = capture.visits
    doubt = np.full(len(visits), _LEAST_DOUBT)
    if is_small(radius, grid):
        doubt = np.maximum(doubt, abs(hidden_resistance(visits.sites, grid, radius))[visits.site])
    # Where nobody moves, the hollow is as deep as the share of the disc that is caught.
    emptying = np.pi * radius**2 / (visits.end - visits.start)
    for rate, diffusion in capture_rates(capture, population, values):
        depth = float((rate * doubt / (diffusion + doubt * emptying)).max())
        if depth > _SLIGHT:
            method = "estimated by a formula" if is_small(radius, grid) else "only roughly solved"
            warn(
                f"cells of size {size:g} are coarse for traps of radius {radius:g}: the depletion "
                f"within a cell, which takes up to {depth / (1 + depth):.0%} off a catch, is "
                f"{method}. To solve it, use a cell_size of {radius:g} or less.",
                Cause.COARSE,
            )
            return
