"""When, as well as where: choose sites together with the times of their visits."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from threadpoolctl import threadpool_limits

from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError, NotIdentifiableError, listed
from ..criteria.criterion import Criterion, as_criterion
from ..criteria.information import Information, whole
from ..criteria.objective import GAIN
from ..criteria.scorer import Scorer
from ..criteria.summed import SCREEN_SHARPNESS, SummedObjective, Tangent
from ..routes.travel import Tour
from .check import violations
from .constraints import Constraints, tour_limit_of
from .exchange import Exchange
from .optimize import Design, describe
from .relaxation import TOLERANCE, Limits, relax_rules
from .rules import Problem, Rules, feasible_rules
from .stage import STAGE_LIMIT, out_of_time, stage
from .tour_search import search_within_tour

_STARTS = 12
# So many of the steepest sites get times of their own to fill the gap that each chosen one leaves.
_STAND_INS = 12


@dataclass(frozen=True, eq=False)
class Schedule:
    """Where and when to survey.

    Attributes
    ----------
    sites, times
        The chosen sites, and a row of visit times for each, all as positions from 0.
    design
        The same visits as candidates of the `Information`: their value, standard errors,
        efficiency bound and tours.
    """

    sites: Indices
    times: Indices
    design: Design


def choose_visits(
    information: Information,
    *,
    times: int,
    sites: int,
    visits: int,
    common: bool = True,
    criterion: Criterion | str = "D",
    constraints: Constraints | None = None,
    seed: int = 0,
    starts: int = _STARTS,
    time_limit: float = STAGE_LIMIT,
) -> Schedule:
    """Choose `sites` sites and, for each, `visits` of the possible times.

    Parameters
    ----------
    information
        One candidate for each site and time: number ``site * times + time``.
    times
        The number of possible times.
    sites, visits
        The number of sites, and of visits to each.
    common
        Whether all sites are visited at the same times, or each at its own.
    constraints
        Limits on the sites, which are numbered without regard to time. A site's cost is paid
        once, and `max_tour` limits a round of all the sites. There are no replicates.
    criterion, seed, starts
        As for `optimize`. Each start improves the sites and the times in turn.
    time_limit
        The most seconds to search. Past it, the best schedule so far is returned with a warning.

    Returns
    -------
    The `Schedule`.

    Raises
    ------
    NotIdentifiableError
        If the best schedule found cannot estimate what the criterion asks for.
    InfeasibleError
        If no set of sites meets the constraints.

    Examples
    --------
    >>> t = np.tile(np.arange(5.0), 2)
    >>> trend = Information.from_jacobians(np.c_[t**0, t], variance=np.repeat([4, 1], 5))
    >>> plan = choose_visits(trend, times=5, sites=1, visits=2)
    >>> plan.sites.tolist(), plan.times.tolist()
    ([1], [[0, 4]])
    """
    times = whole(times, "times")
    visits = whole(visits, "visits")
    constraints = constraints or Constraints()
    if information.alone is not information:
        raise InputError(
            "choose_visits needs independent observations; for correlated ones, make each site's "
            "possible sets of visits its `groups`, and allow one a site with strata and at_most"
        )
    places, extra = divmod(information.candidates, times)
    if extra:
        raise InputError(
            f"expected a candidate for each site at each of {times} times; "
            f"found {information.candidates}, which is no multiple of that"
        )
    if visits > times:
        raise InputError(f"{visits} visits need as many possible times; found {times}")
    if np.max(np.asarray(constraints.replicates)) > 1:
        raise InputError("visit times cannot be chosen together with replicates; expected 1")
    seed = whole(seed, "seed", 0)
    starts = whole(starts, "starts")
    criterion = as_criterion(criterion)
    scorer = Scorer(information, criterion)
    outcome = "a better schedule may have been missed"
    with threadpool_limits(1), stage("The search for visits", time_limit, outcome):
        rules = feasible_rules(constraints, places, whole(sites, "sites"))
        # Any so many visits, at most `visits` at a site: a relaxation, which gives the bound.
        loose = Constraints(
            excluded=np.flatnonzero(np.repeat(rules.upper == 0, times)),
            strata=np.repeat(np.arange(places), times),
            at_most=visits,
        )
        pair_rules = feasible_rules(loose, information.candidates, rules.most * visits)
        objective = cast(SummedObjective, scorer.objective(pair_rules.upper > 0))
        planner = _Planner(scorer, objective, constraints, rules, times, visits, common)
        if scorer.lacks_yardsticks:
            criterion = replace(criterion, local_optima=planner.yardsticks(information.draws))
            scorer = Scorer(information, criterion)
            planner = replace(planner, objective=replace(objective, criterion=criterion))
        chosen, when, tours = planner.best(seed, starts)
        indices = planner.pairs(chosen, when)
        bound = planner.bound(relax_rules(planner.objective, pair_rules)[1].tangent, indices)
    if broken := violations(constraints, chosen, sites=sites, tours=tours):
        raise RuntimeError(f"a bug in fieldplan: its sites break a constraint: {listed(broken)}")
    ending = "closed" if bound <= scorer.score(indices) + TOLERANCE else "off"
    return Schedule(chosen, when, describe(scorer, indices, bound, ending, tours))


@dataclass(frozen=True, eq=False)
class _Planner:
    """`objective` is over the (site, time) pairs, and `rules` are over the sites."""

    scorer: Scorer
    objective: SummedObjective
    constraints: Constraints
    rules: Rules
    times: int
    visits: int
    common: bool

    def pairs(self, sites: Indices, when: Indices) -> Indices:
        """The candidates of the information that these visits are."""
        return (sites[:, None] * self.times + when).ravel()

    def score(self, sites: Indices, when: Indices) -> float:
        return self.objective.score(self.pairs(sites, when))

    def best(self, seed: int, starts: int) -> tuple[Indices, Indices, tuple[Tour, ...]]:
        """The best sites found, their times and their tours."""
        streams = (np.random.default_rng([seed, start]) for start in range(starts))
        plans = [
            self.run(rng) for start, rng in enumerate(streams) if not (start and out_of_time())
        ]
        sites, when = max(plans, key=lambda plan: round(self.score(*plan) / GAIN))
        tours = ()
        if tour_limit := tour_limit_of(self.constraints):
            table = self.offers(sites, when)
            problem = Problem(self.scorer, self.by_site(table), self.constraints, self.rules)
            sites, tours = search_within_tour(problem, tour_limit, sites, seed=seed)
            when = self.best_times(sites, table[sites], np.random.default_rng(seed))
        if self.objective.exact(indices := self.pairs(sites, when)) == -np.inf:
            raise NotIdentifiableError(
                f"the best schedule found, of {len(sites)} sites with {self.visits} visits each, "
                f"cannot {self.scorer.shortfall(indices)}; allow more sites or visits"
            )
        return sites, when, tours

    def yardsticks(self, draws: int) -> Floats:
        """For maximin, the score of the best allowed schedule found for each draw alone."""
        planners = (replace(self, objective=self.objective.at_draw(draw)) for draw in range(draws))
        return np.array(
            [one.objective.exact(one.pairs(*one.best(0, _STARTS)[:2])) for one in planners]
        )

    def run(self, rng: np.random.Generator) -> tuple[Indices, Indices]:
        sites = self.rules.random_design(rng)
        when = np.tile(np.sort(rng.permutation(self.times)[: self.visits]), (len(sites), 1))
        if rng.random() < 0.5:
            when = self.best_times(sites, when, rng)
        score = -np.inf
        while True:
            table = self.offers(sites, when)
            sites = Exchange(self.by_site(table), self.rules, rng).shake(sites, 2)
            when = self.best_times(sites, table[sites], rng)
            if not self.common:
                table = self._gap_offers(sites, when)
                sites = Exchange(self.by_site(table), self.rules, rng).descend(sites)
                when = table[sites]
            if (better := self.score(sites, when)) <= score + GAIN or out_of_time():
                return sites, when
            score = better

    def by_site(self, table: Indices) -> SummedObjective:
        """The objective over sites, each visited at the times in its row of `table`."""
        return self.objective.pooled(np.arange(len(table))[:, None] * self.times + table)

    def offers(self, sites: Indices, when: Indices) -> Indices:
        """Times for every site: the chosen keep theirs, and the rest offer their steepest."""
        if self.common:
            return np.tile(when[0], (len(self.rules.upper), 1))
        slopes = self.objective.screen(self.pairs(sites, when)).slopes.reshape(-1, self.times)
        table = np.sort(np.argsort(-slopes, axis=1)[:, : self.visits], axis=1)
        table[sites] = when
        return table

    def best_times(self, sites: Indices, when: Indices, rng: np.random.Generator) -> Indices:
        """Improve the times, with the sites held."""
        pairs = sites[:, None] * self.times + np.arange(self.times)
        if self.common:
            rules = feasible_rules(Constraints(), self.times, self.visits)
            best = Exchange(self.objective.pooled(pairs.T), rules, rng).shake(when[0], 2)
            return np.tile(best, (len(sites), 1))
        each = Constraints(strata=(pairs // self.times).ravel(), at_most=self.visits)
        rules = Rules.of(each, pairs.size, when.size)
        start = (np.arange(len(sites))[:, None] * self.times + when).ravel()
        best = Exchange(self.objective.take(pairs.ravel()), rules, rng).shake(start, 2)
        return best.reshape(when.shape) % self.times

    def _gap_offers(self, sites: Indices, when: Indices) -> Indices:
        """As `offers`, but with times chosen greedily to fill the gap that a chosen site leaves."""
        table = self.offers(sites, when)
        records = np.full(len(table), -np.inf)
        allowed = self.rules.can_swap(sites)
        pairs = sites[:, None] * self.times + when
        for place in np.flatnonzero(allowed.any(axis=1)):
            others = np.delete(pairs, place, axis=0).ravel()
            total = self.objective.total(others)
            slopes = self.objective.screen(others).slopes.reshape(-1, self.times).sum(axis=1)
            options = np.flatnonzero(allowed[place])
            options = options[np.argsort(-slopes[options])[:_STAND_INS]]
            menu = options[:, None] * self.times + np.arange(self.times)
            taken = menu[:, :0]
            scores = np.zeros(menu.shape)
            for _ in range(self.visits):
                sets = np.dstack([np.repeat(taken[:, None], self.times, axis=1), menu])
                scores = self.objective.scores_of(sets.reshape(menu.size, -1), total)
                repeats = (sets[..., :-1] == menu[..., None]).any(axis=2)
                scores = np.where(repeats, -np.inf, scores.reshape(menu.shape))
                taken = np.column_stack([taken, menu[:, 0] + scores.argmax(axis=1)])
            better = scores.max(axis=1) > records[options]
            records[options[better]] = scores.max(axis=1)[better]
            table[options[better]] = np.sort(taken[better] % self.times, axis=1)
        return table

    def bound(self, relaxed: Tangent, indices: Indices) -> float:
        """The lower of two tangent planes' ceilings: the best sites, each at its best times."""
        limits = Limits.of(self.rules)
        bounds = []
        for tangent in (
            relaxed,
            self.objective.tangent(self.objective.total(indices), SCREEN_SHARPNESS),
        ):
            slopes = (self.objective.rows @ tangent.gradient).reshape(-1, self.times)
            each = np.sort(slopes, axis=1)[:, -self.visits :].sum(axis=1)
            reach = limits.price(each, np.zeros(len(limits.bounds))).most
            bounds.append(tangent.level + np.log(reach + self.objective.base @ tangent.gradient))
        return float(min(bounds))
