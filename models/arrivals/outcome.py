"""What a survey achieves against an arrival: its chance, how soon, and where it is blind."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError
from ..model import Visits
from ..observation.families import Values
from ..observation.survey import SurveyModel
from .hazards import Invasion
from .introduction import Scenarios, infested_cells
from .misses import Misses


class SampledMean(NamedTuple):
    """A `value`, and the standard `error` that comes of sampling arrivals; 0 if it is exact."""

    value: float
    error: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one design achieves.

    Parameters
    ----------
    chance
        That of at least one catch.
    by_round
        The same by the end of each round.
    delay, area
        The mean time from arrival to the first catch, and the mean area infested by then. Either is
        None if it was not worked out.
    missed
        For each cell, the chance that a focus arrives there and is never caught.
    risk
        For each cell, the chance that it arrives there, among the same scenarios.
    """

    chance: SampledMean
    by_round: Floats
    delay: SampledMean | None
    area: SampledMean | None
    missed: Floats
    risk: Floats


def rounds_of(invasion: Invasion, visits: Visits) -> Floats:
    """The times at which catches come to light, and last the time at which a missed pest does."""
    ends = np.unique(visits.end)
    found_by = invasion.introduction.found_by
    if found_by is None:
        before = ends[-2] if len(ends) > 1 else min(invasion.introduction.times)
        return np.append(ends, 2 * ends[-1] - before)
    if found_by < ends[-1]:
        raise InputError(f"found_by: found {found_by:g}, before the last visit at {ends[-1]:g}")
    return np.append(ends, found_by)


def delays_of(invasion: Invasion, scenarios: Scenarios, rounds: Floats) -> Floats:
    """The time since arrival at each of the `rounds` (rows), in each of the `scenarios`."""
    return (rounds[:, None] - np.array(invasion.introduction.times)[scenarios.moment]).clip(0)


def areas_of(invasion: Invasion, scenarios: Scenarios, rounds: Floats) -> Floats:
    """The area that has been infested by each of the `rounds` (rows), in each scenario."""

    def areas(model: SurveyModel, values: Values) -> Floats:
        population = model.population
        flags = infested_cells(invasion.introduction, population, values, rounds.tolist())
        return np.logical_or.accumulate(flags).sum(axis=1) * population.landscape.grid.cell_area

    return np.transpose(list(invasion.each(scenarios, areas)))


def rows_at(visits: Visits, sites: Indices) -> Indices:
    """The rows of the `visits` to some `sites`, once for each time that a site is listed."""
    return np.arange(len(visits)).repeat(
        np.bincount(sites, minlength=len(visits.sites))[visits.site]
    )


class Judge:
    """What designs achieve against the `misses`. A design lists rows of their visits."""

    def __init__(self, misses: Misses, *, with_areas: bool = False) -> None:
        self.misses = misses
        self.with_areas = with_areas
        self.rounds = rounds_of(misses.invasion, misses.visits)

    @cached_property
    def _areas(self) -> list[Floats]:
        return [areas_of(self.misses.invasion, each, self.rounds) for each in self.misses.draws]

    def chances(self, designs: Sequence[Indices]) -> list[SampledMean]:
        """Each design's chance of at least one catch."""
        tallies = [_Tally(self.misses.invasion, len(self.misses.draws)) for _ in designs]
        for scenarios, missed in zip(self.misses.draws, self.misses.of(designs), strict=True):
            for tally, unseen in zip(tallies, missed, strict=True):
                tally.add(scenarios, unseen[None], [])
        return [tally.outcome().chance for tally in tallies]

    def outcomes(self, designs: Sequence[Indices]) -> list[Outcome]:
        """Each design's outcome, round by round."""
        misses = self.misses
        ends = self.rounds[:-1]
        groups = [rows[misses.visits.end[rows] <= end] for rows in designs for end in ends]
        tallies = [_Tally(misses.invasion, len(misses.draws)) for _ in designs]
        for draw, missed in enumerate(misses.of(groups)):
            scenarios = misses.draws[draw]
            losses = [delays_of(misses.invasion, scenarios, self.rounds)]
            losses += [self._areas[draw]] if self.with_areas else []
            for tally in tallies:
                tally.add(scenarios, np.array(list(islice(missed, len(ends)))), losses)
        return [tally.outcome() for tally in tallies]


class _Tally:
    """The sums over so many `draws` that make an outcome."""

    def __init__(self, invasion: Invasion, draws: int) -> None:
        self.foci = invasion.introduction.foci
        self.shape = invasion.model.population.landscape.grid.shape
        self.draws = draws
        self.by_round: list[Floats] = []
        self.estimates: list[list[SampledMean]] = []
        self.missed = np.zeros(self.shape)
        self.risk = np.zeros(self.shape)

    def add(self, scenarios: Scenarios, unseen: Floats, losses: Sequence[Floats]) -> None:
        """Add a draw, given each scenario's chance of being `unseen` after each round."""
        weight = scenarios.weight
        self.by_round.append(1 - (unseen @ weight) ** self.foci)
        miss = _mean(scenarios, unseen[-1])
        slope = self.foci * miss.value ** (self.foci - 1)
        estimates = [SampledMean(self.by_round[-1][-1], slope * miss.error)]
        for loss in losses if self.foci == 1 else ():
            estimates.append(_mean(scenarios, loss[0] + (np.diff(loss, axis=0) * unseen).sum(0)))
        self.estimates.append(estimates)
        self.missed += scenarios.on_map(weight * unseen[-1], self.shape) / self.draws
        self.risk += scenarios.on_map(weight, self.shape) / self.draws

    def outcome(self) -> Outcome:
        """The mean over the draws."""
        values, errors = np.transpose(self.estimates)
        pooled = zip(values.mean(axis=1), np.linalg.norm(errors, axis=1) / self.draws, strict=True)
        chance, *losses = (SampledMean(max(0.0, float(v)), float(e)) for v, e in pooled)
        delay, area = [*losses, None, None][:2]
        by_round = np.mean(self.by_round, axis=0).clip(0)
        return Outcome(chance, by_round, delay, area, self.missed, self.risk)


def _mean(scenarios: Scenarios, values: Floats) -> SampledMean:
    mean = float(scenarios.weight @ values)
    if not scenarios.sampled:
        return SampledMean(mean, 0.0)
    variance = scenarios.weight @ (values - mean) ** 2
    return SampledMean(mean, float(np.sqrt(variance / (scenarios.sampled - 1))))
