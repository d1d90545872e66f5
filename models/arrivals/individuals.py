"""Arrivals that are simulated individual by individual, until they are many.

Individuals jump between cells in continuous time. Between stretches of jumping they breed, change
state and die, at the rates that the others in their cell give them. Once they are so many that
chance no longer matters, the equations take over.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.special import exprel

from ...solvers.formulas.expression import ZERO, Node, evaluate, symbol
from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats, Indices
from ...solvers.runtime.compilation import compiled
from ...solvers.runtime.errors import SolverError
from ...solvers.runtime.parallel import run_each
from ...solvers.stepping.transport import SIDES
from ..fitting.refinement import moving_population
from ..model import Population, Probes, Visits
from ..observation.families import Values
from ..observation.survey import SurveyModel, samplers_of
from ..populations.coefficients import ByClass, map_values
from ..populations.equations import Equations, away_from_zero
from ..populations.events import Release
from ..populations.finite_volumes import FiniteVolumes
from ..populations.reaction_diffusion import Community
from ..space.footprints import trap_weights
from ..space.landscape import Landscape
from .adjoint import Adjoint
from .founders import BIRTHS_A_STEP, MOST_STEPS, after_event, catch_shares, life_of
from .hazards import Invasion
from .introduction import Scenarios, rate_map, with_releases

# So many founders are caught as their expected density is, to within about 0.4 points.
MANY_FOUNDERS = 300
# The equations take over at so many individuals, or at so many times the founders. They do so
# sooner among residents, such as hosts, whom the individuals are not followed as using up.
_MANY = 1000
_MANY_AMONG_RESIDENTS = 30
_MULTIPLIED = 3
_FEWEST_STEPS = 20
# Arrivals are simulated together, up to so many of them and so many recorded numbers.
_BATCH = 100
_RECORDED = 1e7
# The individuals that stand in for none, where a rate is divided by their number.
_FEW = 1e-9


def can_be_simulated(population: Population) -> bool:
    """Whether individuals move between neighbouring cells, whatever the densities are."""
    if not isinstance(population, FiniteVolumes):
        return False
    states = population.equations().states
    moves = [node for each in states.values() for node in each.terms.dynamics[1:]]
    return not any(node.names & states.keys() for node in moves)


def is_inert(invasion: Invasion, values: Values) -> bool:
    """Whether those that arrive stay as and where they are, so that their density is exact."""
    population = invasion.model.population
    if not isinstance(population, FiniteVolumes) or moving_population(invasion.model, values):
        return False
    equations = population.equations()
    changes = [each.terms.reaction for each in equations.states.values()]
    changes.append(parse(invasion.introduction.mortality))
    return not equations.events and all(node is ZERO for node in changes)


def simulated_means(invasion: Invasion, scenarios: Scenarios, visits: Visits) -> Iterator[Floats]:
    """The mean of each of the `visits`, given the individuals that a scenario happens to have."""
    model = invasion.model
    values = scenarios.values
    is_many = invasion.introduction.founders(values) >= MANY_FOUNDERS
    if is_many or is_inert(invasion, values) or not can_be_simulated(model.population):
        _, first, which = np.unique(
            [scenarios.moment, scenarios.cell], axis=1, return_index=True, return_inverse=True
        )
        distinct = scenarios.take(first, scenarios.weight[first], 0)
        solved = list(invasion.each(distinct, lambda one, _: one.predict(values, visits).mean))
        yield from (solved[place] for place in which.ravel())
        return
    rules = _Rules(invasion, values, visits)
    shares = catch_shares(invasion, rules.movement, visits)

    def batch(first: int) -> list[Floats]:
        rows = slice(first, first + size)
        rng = np.random.default_rng([*scenarios.seed, first])
        lives = _Batch(rules, scenarios.moment[rows], scenarios.cell[rows], rng).run()
        return [
            shares * replace(model, population=one).predict(values, visits).mean for one in lives
        ]

    size = int(np.clip(_RECORDED / len(rules.edges) / len(rules.watched), 1, _BATCH))
    for means in run_each(batch, range(0, len(scenarios), size), workers=invasion.workers):
        yield from means


class _Rules:
    """What individuals do at some `values`, and where and when some `visits` look at them."""

    def __init__(self, invasion: Invasion, values: Values, visits: Visits) -> None:
        self.introduction = introduction = invasion.introduction
        self.population = population = cast(FiniteVolumes, invasion.model.population)
        self.equations = equations = population.equations()
        self.values = values
        self.states = tuple(equations.states)
        self.grid = equations.landscape.grid
        self.reactions = [each.terms.reaction for each in equations.states.values()]
        self.mortality = rate_map(introduction.mortality, invasion.model.population, values).ravel()
        first = min(introduction.times)
        times = np.union1d(visits.start, visits.end).clip(first)
        times = np.union1d(times, introduction.times)
        self.movement = Adjoint(_movement_of(population), values, times.tolist())
        self.events: dict[float, list[Mapping[str, Node]]] = {}
        for event, changes in equations.events:
            for time in event.occasions(equations.start_time, times[-1]):
                time = next(iter(times[np.isclose(times, time, rtol=1e-12, atol=0)]), time)
                self.events.setdefault(time, []).append(changes)
        stops = np.union1d(times, [*self.movement.cuts, *self.events])
        stops = stops[stops >= first]
        self.has_residents = any(
            each.terms.initial is not ZERO or each.releases for each in equations.states.values()
        )
        self.edges = stops
        self.residents = self._residents()
        self.counted = [k for k in range(len(self.states)) if k not in self.residents]
        self.edges = self._steps(stops)
        self.residents = self._residents()
        cells = np.unique(np.concatenate(list(_cells_read(invasion.model, visits))))
        self.watched = (np.arange(len(self.states))[:, None] * self.grid.size + cells).ravel()
        self.slot = np.full(len(self.states) * self.grid.size, -1)
        self.slot[self.watched] = np.arange(len(self.watched))

    def _residents(self) -> dict[int, Floats]:
        """The states that are there with no arrival, each at every edge (rows) and in each cell."""
        if not self.has_residents:
            return {}
        places = len(self.states) * self.grid.size
        when = self.edges.repeat(places)
        nodes = np.tile(np.arange(places), len(self.edges))
        read = self.population.read(
            self.values, Probes(csr_array(eye_array(places)), nodes, when, when)
        )
        fields = read.reshape(len(self.edges), len(self.states), -1).swapaxes(0, 1)
        return {state: field for state, field in enumerate(fields) if field.any()}

    def _steps(self, stops: Floats) -> Floats:
        """The `stops`, and enough times between them for what a lone individual does."""
        cells = np.flatnonzero(self.equations.landscape.inside)
        alone = np.zeros((len(self.states), len(cells)))
        rate = max(
            abs(self.gains(self.reactions, state, cells, alone, edge, time)).sum(axis=0).max()
            for state in self.counted
            for edge, time in enumerate(stops.tolist())
        )
        length = stops[-1] - stops[0]
        steps = (rate + self.mortality.max()) * length / BIRTHS_A_STEP
        step = length / np.clip(steps, _FEWEST_STEPS, MOST_STEPS)
        inner = [np.linspace(a, b, 1 + int(np.ceil((b - a) / step))) for a, b in pairwise(stops)]
        return np.unique(np.concatenate([stops, *inner]))

    def gains(
        self, nodes: Sequence[Node], state: int, cell: Indices, others: Floats, edge: int, t: float
    ) -> Floats:
        """What an individual of a `state` adds to each of the `nodes`, among so many `others`.

        It does not crowd itself, so individuals scattered at random grow as a density does.
        """
        nodes = [away_from_zero(node, self.states) for node in nodes]
        names = frozenset().union(*(node.names for node in nodes))
        maps = map_values(self.equations.landscape, t, names)
        place = np.divmod(cell, self.grid.columns)
        known: dict[str, Any] = {**self.values, "t": t}
        known |= {
            k: np.broadcast_to(v, self.grid.shape)[place] for k, v in maps.items() if k in names
        }
        densities = (others + _FEW) / self.grid.cell_area
        known |= dict(zip(self.states, densities, strict=True))
        known |= {self.states[k]: field[edge, cell] for k, field in self.residents.items()}
        gains = np.zeros((len(self.states), len(cell)))
        for child in self.counted:
            # What two states bring about together is put down to the later of them.
            absent = [] if child == state else [child, *(k for k in self.counted if k > state)]
            present = known | {self.states[k]: 0.0 for k in absent}
            without = present | {self.states[state]: 0.0}
            gain = evaluate([nodes[child]], present)[0] - evaluate([nodes[child]], without)[0]
            gains[child] = gain / densities[state]
        if not np.isfinite(gains).all():
            raise SolverError("a rate must be a finite number where the pest is rare")
        return gains

    def jumps(self, time: float) -> Floats:
        """For each place, the summed rates of going to each side, and then of leaving the map."""
        cuts = self.movement.cuts
        stencil = self.movement.stencils[int(np.searchsorted(cuts, time)) - 1]
        states = np.arange(len(self.states))
        sums = stencil.sides.cumsum(axis=1)
        leaving = np.maximum(sums[:, -1], 1 - stencil.centre[states, states])
        sums = np.concatenate([sums, leaving[:, None]], axis=1) * stencil.rate
        return np.moveaxis(sums, 1, -1).reshape(-1, len(SIDES) + 1)


def _movement_of(population: Any) -> Equations:
    """The equations of a `population` in which nothing but movement happens."""
    if isinstance(population, Community):
        states = {name: replace(each, reaction=0) for name, each in population.states.items()}
        return replace(replace(population, states=states).equations(), events=())
    return replace(replace(population, reaction=0).equations(), events=())


def _cells_read(model: SurveyModel, visits: Visits) -> Iterator[Indices]:
    for each in samplers_of(model, visits):
        weights = trap_weights(visits.sites, model.population.landscape, each.observation.radius)
        yield weights[np.unique(each.visits.site)].indices


class _Crowd(NamedTuple):
    """For each individual: the `arrival` that it stems from, and its state's cell, or `place`."""

    arrival: Indices
    place: Indices

    def repeated(self, copies: np.ndarray) -> "_Crowd":
        return _Crowd(self.arrival.repeat(copies), self.place.repeat(copies))


class _Batch:
    """The individuals of some arrivals, each at the time numbered `moment` and in a `cell`."""

    def __init__(
        self, rules: _Rules, moment: Indices, cell: Indices, rng: np.random.Generator
    ) -> None:
        self.rules = rules
        self.rng = rng
        introduction = rules.introduction
        self.times = np.array(introduction.times)[moment]
        founders = introduction.founders(rules.values)
        self.founders = (founders + rng.random(len(cell))).astype(np.intp)
        many = _MANY_AMONG_RESIDENTS if rules.has_residents else _MANY
        self.many = max(many, _MULTIPLIED * founders)
        place = cell + rules.grid.size * rules.states.index(introduction.state)
        self.arrivals = _Crowd(np.arange(len(cell)), place)
        self.crowd = self.arrivals.repeated(np.zeros(len(cell), np.intp))
        self.releases: list[dict[str, list[Release]]] = [{} for _ in cell]

    def run(self) -> list["_Lives"]:
        """What became of each arrival."""
        rules = self.rules
        edges = rules.edges.tolist()
        present = np.zeros((len(edges), len(self.times), len(rules.watched)), "f4")
        stays = np.zeros_like(present)
        steps = np.array([side.rows * rules.grid.columns + side.columns for side in SIDES.values()])
        for edge, time in enumerate(edges):
            for changes in rules.events.get(time, ()):
                self._undergo(changes, edge)
            self._join([self.crowd, self.arrivals.repeated(self.founders * (self.times == time))])
            self._hand_over(time)
            slot = rules.slot[self.crowd.place]
            np.add.at(present[edge], (self.crowd.arrival[slot >= 0], slot[slot >= 0]), 1)
            if edge + 1 < len(edges) and len(slot):
                half = (edges[edge + 1] - time) / 2
                self._live(edge, time + half / 2, half)
                jumps = rules.jumps(time + half)
                _walk(*self.crowd, jumps, steps, rules.slot, 2 * half, stays[edge + 1], self.rng)
                self.crowd = self.crowd.repeated((self.crowd.place >= 0).astype(np.intp))
                self._live(edge + 1, time + 1.5 * half, half)
        return [
            _Lives(rules, present[:, arrival], stays[:, arrival], releases)
            for arrival, releases in enumerate(self.releases)
        ]

    def _join(self, parts: Sequence[_Crowd]) -> None:
        self.crowd = _Crowd(*map(np.concatenate, zip(*parts, strict=True)))

    def _by_state(self) -> Iterator[tuple[int, _Crowd, Floats]]:
        """Each state's individuals by their cells, and the others of every state in those cells."""
        rules = self.rules
        state, cell = np.divmod(self.crowd.place, rules.grid.size)
        _, group = np.unique(self.crowd.arrival * rules.grid.size + cell, return_inverse=True)
        count = len(rules.states)
        counts = np.bincount(group * count + state, minlength=len(group) * count).reshape(-1, count)
        for own in rules.counted:
            rows = state == own
            others = counts[group[rows]] - (np.arange(count) == own)
            yield own, _Crowd(self.crowd.arrival[rows], cell[rows]), others.T

    def _live(self, edge: int, time: float, duration: float) -> None:
        rules = self.rules
        parts = []
        for state, own, others in self._by_state():
            gains = rules.gains(rules.reactions, state, own.place, others, edge, time)
            life = life_of(gains, state, rules.mortality[own.place])
            # The exact law of births and deaths at steady rates (Kendall 1948).
            births = life.births[state]
            losses = life.deaths + life.changes.sum(axis=0)
            exponent = ((births - losses) * duration).clip(max=np.log(_MANY))
            lived = duration * exprel(exponent)
            stays = life.changes * lived / (1 + births * lived)
            stays[state] = np.exp(exponent) / (1 + births * lived)
            brood = life.births * lived
            brood[state] = 0
            parts += self._offspring(own, stays, brood, (state, 1 / (1 + births * lived)))
        self._join(parts)

    def _undergo(self, changes: Mapping[str, Node], edge: int) -> None:
        rules = self.rules
        nodes = [changes.get(name, symbol(name)) for name in rules.states]
        parts = []
        for state, own, others in self._by_state():
            left = rules.gains(nodes, state, own.place, others, edge, rules.edges[edge])
            parts += self._offspring(own, *after_event(left.clip(0), state), (state, 1.0))
        self._join(parts)

    def _offspring(
        self, own: _Crowd, stays: Floats, brood: Floats, alone: tuple[int, Floats | float]
    ) -> Iterator[_Crowd]:
        """Those that individuals leave, given their chance to be in each state and their `brood`.

        One that keeps its state is `alone` with some chance, and else one of a geometric number.
        """
        fate = (stays.cumsum(axis=0) < self.rng.random(len(own.place))).sum(axis=0)
        for state in self.rules.counted:
            copies = (fate == state).astype(np.intp)
            if state == alone[0]:
                copies *= self.rng.geometric(alone[1], len(fate))
            if brood[state].any():
                copies += self.rng.poisson(brood[state])
            yield own._replace(place=own.place + state * self.rules.grid.size).repeated(copies)

    def _hand_over(self, time: float) -> None:
        """Turn the arrivals that have become many into releases, which the equations follow."""
        rules = self.rules
        grid = rules.grid
        is_many = np.bincount(self.crowd.arrival, minlength=len(self.times)) > self.many
        for arrival in np.flatnonzero(is_many):
            places = self.crowd.place[self.crowd.arrival == arrival]
            for place, count in zip(*np.unique(places, return_counts=True), strict=True):
                state, row, column = np.unravel_index(place, (len(rules.states), *grid.shape))
                release = Release(float(grid.x[column]), float(grid.y[row]), int(count), time=time)
                self.releases[arrival].setdefault(rules.states[state], []).append(release)
        self.crowd = self.crowd.repeated(1 - is_many[self.crowd.arrival])


@compiled()
def _walk(
    arrival: Indices,
    place: Indices,
    jumps: Floats,
    steps: Indices,
    slot: Indices,
    duration: float,
    stays: Floats,
    rng: np.random.Generator,
) -> None:
    """Move each individual's `place`, to −1 if it leaves, and add up its `stays` in each slot."""
    for one in range(len(place)):
        left = duration
        here = place[one]
        while left > 0 and here >= 0:
            rate = jumps[here, -1]
            wait = rng.standard_exponential() / rate if rate > 0 else left
            if slot[here] >= 0:
                stays[arrival[one], slot[here]] += min(wait, left)
            left -= wait
            if left > 0:
                drawn = rng.random() * rate
                side = 0
                while side < len(steps) and jumps[here, side] <= drawn:
                    side += 1
                here = here + steps[side] if side < len(steps) else -1
        place[one] = here


@dataclass(frozen=True, eq=False)
class _Lives(FiniteVolumes):
    """One arrival as a population: those `present` in each watched place at each edge of a step,
    their `stays` there in the step before it, and the `releases` that they were handed over as.
    """

    rules: _Rules
    present: Floats
    stays: Floats
    releases: Mapping[str, Sequence[Release]]

    @property
    def landscape(self) -> Landscape:
        return self.rules.equations.landscape

    @property
    def start_time(self) -> float:
        return self.rules.equations.start_time

    @property
    def by_class(self) -> Mapping[str, ByClass]:
        return cast(Community, self.rules.population).by_class

    def equations(self) -> Equations:
        return self.rules.equations

    def sudden_times(self, end: float) -> list[float]:
        return self.rules.edges.tolist()

    def read(self, values: Values, probes: Probes, estimate: Sequence[str] = ()) -> Floats:
        rules = self.rules
        edges = rules.edges
        entries = probes.weights.tocoo()
        slot = rules.slot[entries.col]
        cells = entries.data[slot >= 0], (entries.row[slot >= 0], slot[slot >= 0])
        weights = (
            csr_array(cells, (len(probes.weights.indptr) - 1, len(rules.watched)))
            / rules.grid.cell_area
        )
        stays = weights @ self.stays.T
        first, last = (np.searchsorted(edges, each) for each in (probes.start, probes.end))
        so_far = stays.cumsum(axis=1)
        # Within a step, the density is taken to be its mean over the step.
        instant = np.where(
            edges[last] == probes.end,
            (weights @ self.present.T)[probes.node, last],
            stays[probes.node, last] / np.diff(edges, prepend=-np.inf)[last],
        )
        window = so_far[probes.node, last] - so_far[probes.node, first]
        readings = np.where(probes.start < probes.end, window, instant)[:, None]
        if self.releases or rules.has_residents:
            return readings + with_releases(rules.population, self.releases).read(values, probes)
        return readings
