"""The chance that a pest is absent, after seasons in which no trap caught it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError
from .misses import Misses


class Freedom(NamedTuple):
    """For each season, the chance that its survey alone would catch a new arrival, and the chance
    that the pest is absent `before` and `after` it. `hidden` is each cell's share of the chance
    that is left of its being present.
    """

    sensitivity: Floats
    before: Floats
    after: Floats
    hidden: Floats


def freedom_after(
    seasons: Sequence[Misses],
    present: float,
    new_arrival: float,
) -> Freedom:
    """Bayes's rule over the `seasons`, from a first chance that the pest is `present`.

    Between two seasons it reaches a free area with the chance `new_arrival`. One that was missed
    starts the next season where it arrived, in the same numbers, so a blind spot stays blind.
    """
    invasion = seasons[0].invasion
    draws = seasons[0].draws
    foci = invasion.introduction.foci
    shape = invasion.model.population.landscape.grid.shape
    count = len(seasons)
    free = (1 - present) * (1 - new_arrival) ** np.arange(count)
    first_arrives = np.append(present, free[:-1] * new_arrival)
    # unseen[a, b]: the chance that a pest which came for season a is missed up to season b.
    unseen = np.zeros((count, count))
    hidden = np.zeros(shape)
    each_draw = zip(*(each.of([np.arange(len(each.visits))]) for each in seasons), strict=True)
    for scenarios, each_season in zip(draws, each_draw, strict=True):
        alone = np.array([chances for (chances,) in each_season])
        for first in range(count):
            missed = scenarios.weight * alone[first:].cumprod(axis=0)
            totals = missed.sum(axis=1)
            unseen[first, first:] += totals**foci / len(draws)
            share = first_arrives[first] * totals[-1] ** (foci - 1) / len(draws)
            hidden += scenarios.on_map(share * missed[-1], shape)
    present_after = first_arrives @ unseen
    if not (present_after + free).all():
        raise InputError("the pest is taken to be there for sure, and could not have been missed")
    after = free / (free + present_after)
    before = np.append(1 - present, after[:-1] * (1 - new_arrival))
    sensitivity = (1 - unseen.diagonal()).clip(0) * [len(each.visits) > 0 for each in seasons]
    return Freedom(sensitivity, before, after, hidden / (free + present_after)[-1])
