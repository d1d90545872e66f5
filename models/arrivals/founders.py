"""The chance of a catch when the founders are individuals, who may die out or stay together.

Each individual moves between cells at the model's rates, breeds at the rate b, dies, and is caught
at the rate c. The chance v that it or a descendant is ever caught follows the backward equation

    −v' = Aᵀv − bv² + c(1 − v),

which without its two losses is the adjoint that gives the expected count. With several states, bv²
is an individual's own v times the sum of b·v over the states that it gives birth to.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Floats, Indices, totals
from ...solvers.runtime.errors import SolverError
from ...solvers.stepping.uniformisation import Front, Source, Stencil
from ..model import Visits
from ..observation.families import Values
from ..observation.survey import samplers_of
from ..populations.finite_volumes import state_names
from ..space.footprints import cell_weights, hidden_resistance, is_small
from .adjoint import Adjoint, LinearTerms, TrapReadings
from .hazards import Invasion, adjoint_of
from .introduction import rate_map

# Breeding is split off from movement, in steps with no more than so many births to an individual.
BIRTHS_A_STEP = 0.1
MOST_STEPS = 2000
# A trap that catches this many times faster than individuals leave its cell takes them all.
_FASTEST_CATCH = 50.0
# Rates that differ by this share differ by round-off.
_SLACK = 1e-9
# Cells overstate the hollow around a trap that is as large as they are, but by no more than this.
_LEAST_DIVISOR = 0.5


class Life(NamedTuple):
    """The rates at which one individual gives birth to each state, changes into it, and dies."""

    births: Floats
    changes: Floats
    deaths: Floats


def life_of(gains: Floats, state: int, mortality: Floats) -> Life:
    """What an individual of a `state` does, if it brings each state (first axis) these net `gains`.

    What another state gains is a change of state, as when an egg hatches, if the individual's own
    state loses as much. Otherwise it is a birth.
    """
    others = gains.clip(0)
    others[state] = 0
    order = others.argsort(axis=0)
    fits = np.take_along_axis(others, order, 0).cumsum(axis=0) <= -(1 + _SLACK) * gains[state]
    changes = others * np.take_along_axis(fits, order.argsort(axis=0), 0)
    births = others - changes
    growth = gains[state] + changes.sum(axis=0)
    births[state] = (growth + mortality).clip(0)
    return Life(births, changes, births[state] - growth)


def catch_shares(invasion: Invasion, adjoint: Adjoint, visits: Visits) -> Floats:
    """The share of each visit's catch that is left, once the cells' blindness is allowed for.

    An individual that a trap would catch twice counts once. Around a trap that is smaller than a
    cell, it returns more often than the cells can show (Peaceman 1983).
    """
    model = invasion.model
    landscape = model.population.landscape
    grid = landscape.grid
    shares = np.ones(len(visits))
    samplers = [
        (each.rows, radius)
        for each in samplers_of(model, visits)
        if (radius := each.observation.radius) and is_small(radius, grid)
    ]
    if not samplers or min(grid.shape) == 1:
        return shares
    readings = TrapReadings(model, adjoint.values, visits)
    diffusion = cell_weights(visits.sites, landscape) @ adjoint.diffusion().reshape(-1, grid.size).T
    for rows, radius in samplers:
        resistance = hidden_resistance(visits.sites, grid, radius)
        for row in rows[readings.is_sum[rows] & visits.sites.is_trap[visits.site[rows]]]:
            site = visits.site[row]
            terms = readings.terms(np.array([row]))
            reach = diffusion[site, terms.places // grid.size].max(initial=0)
            reach *= visits.end[row] - visits.start[row]
            if reach > 0:
                shares[row] = 1 / max(_LEAST_DIVISOR, 1 + terms.size * resistance[site] / reach)
    return shares


class Branching:
    """The backward equation of a linear `invasion`, at some `values`, for any of some `visits`."""

    def __init__(self, invasion: Invasion, values: Values, visits: Visits) -> None:
        introduction = invasion.introduction
        population = invasion.model.population
        self.times = introduction.times
        self.founders = introduction.founders(values)
        self.state = state_names(population).index(introduction.state)
        self.adjoint = adjoint = adjoint_of(invasion, values, visits)
        self.readings = TrapReadings(invasion.model, values, visits)
        self.shares = catch_shares(invasion, adjoint, visits) / population.landscape.grid.cell_area
        mortality = rate_map(introduction.mortality, population, values)
        self.births = [
            np.array([life_of(gains, state, mortality).births for state, gains in enumerate(own)])
            for own in (adjoint.reactions(*span) for span in pairwise(adjoint.cuts))
        ]

    def missed(self, rows: Indices) -> Floats:
        """The chance that these visits catch none, for an arrival at each time and in each cell."""
        shape = self.adjoint.shape
        if not len(rows):
            return np.ones((len(self.times), *shape[1:]))
        terms = self.readings.terms(rows, self.shares)
        if not (np.isfinite(terms.amounts) & (terms.amounts >= 0)).all():
            raise SolverError("the mean must be a finite number, and not negative")
        caught = self._caught(terms, self.times)
        whole, part = divmod(self.founders, 1)
        # The logarithm keeps the digits of a tiny chance, of which very many founders make much.
        return np.exp(whole * np.log1p(-caught.clip(max=1 - 1e-16))) * (1 - part * caught)

    def _caught(self, terms: LinearTerms, arrivals: Sequence[float]) -> Floats:
        """v in each cell, at the time of each of the `arrivals`."""
        adjoint = self.adjoint
        front = Front(adjoint.shape, 0.0)
        chance = front.values
        front.add(Source(np.array([0, chance.size - 1]), np.zeros(2)))  # opens its box to the map
        caught = np.zeros((len(arrivals), *chance.shape[1:]))
        for time, before in adjoint.stops(terms, arrivals):
            if len((now := terms.at(time)).places):
                chance -= (1 - chance) * np.expm1(-totals(*now, chance.size)).reshape(chance.shape)
            caught[np.equal(arrivals, time)] = chance[self.state].clip(0, 1)
            for event in adjoint.events.get(time, ()):
                chance[:] = _before_event(event.centre, chance)
            if before is not None:
                catches = totals(*terms.during(before, time), chance.size).reshape(chance.shape)
                self._advance(front, bisect_right(adjoint.cuts, before) - 1, time - before, catches)
        return caught

    def _advance(self, front: Front, span: int, duration: float, catches: Floats) -> None:
        free = self.adjoint.stencils[span]
        births = self.births[span]
        states = np.arange(len(births))
        catches = catches.clip(max=_FASTEST_CATCH * (free.rate + 1 / duration))
        centre = free.centre * free.rate
        centre[states, states] -= free.rate + catches
        stencil = Stencil.of_rates(centre, free.sides * free.rate, self.adjoint.least_rate)
        source = Source(np.flatnonzero(catches), catches[catches > 0])
        steps = min(MOST_STEPS, 1 + int(births.sum(axis=1).max() * duration / BIRTHS_A_STEP))
        half = births * (duration / steps / 2)
        chance = front.values
        for _ in range(steps):
            chance /= 1 + (half * chance).sum(axis=1)
            front.advance(stencil, duration / steps, source)
            chance /= 1 + (half * chance).sum(axis=1)


def after_event(left: Floats, state: int) -> tuple[Floats, Floats]:
    """An individual's chance to be in each state after an event, and its mean brood of each.

    `left` is the mean number of each state that one of this `state` leaves. A cull spares each with
    some chance, and a brood is a Poisson number.
    """
    stays = np.zeros_like(left)
    stays[state] = left[state] * (left[state] <= 1 + _SLACK)
    stays = np.where(left.sum(axis=0) <= 1 + _SLACK, left, stays)
    return stays, left - stays


def _before_event(left: Floats, chance: Floats) -> Floats:
    before = np.empty_like(chance)
    for state, own in enumerate(left):
        stays, brood = ((part * chance).sum(axis=0) for part in after_event(own, state))
        before[state] = stays - (1 - stays) * np.expm1(-brood)
    return before
