"""The choice of traps that catch an arrival, beside the agencies' own designs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from ....models.arrivals.hazards import Invasion
from ....models.arrivals.outcome import Judge, Outcome, SampledMean, rows_at
from ....models.io.files import PathLike
from ....models.space.footprints import cell_weights
from ....models.space.sites import Sites
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import Cause, InfeasibleError, InputError, warn
from ...criteria.detection import DetectionObjective
from ...report.survey import Alternative
from ...results.detection import Detection, Founders
from ...results.plan import Plan
from ...search.exchange import Exchange
from ...search.optimize import Design, optimize
from ...search.rules import feasible_rules
from ...search.samples import ranked_design
from ...search.sizes import smallest_design
from ..choice.base import Choice
from ..choice.constraints import constraints_of, travel_of
from ..choice.sample import with_sample
from ..common.designs import with_designs
from ..study import BaseStudy, Run
from .invasion import LOSSES, objective_of, on_cells_of, scenarios_of, setup_of

HIGHEST_RISK = "highest risk"
# The curve against cost goes to this many times the plan's own cost, and to this many traps.
_CURVE_REACH = 2
_SHORTEST_CURVE = 10
# So many points of that curve, and of the front, are worked out for individuals.
_JUDGED_SIZES = 8
_FRONT_POINTS = 16


T = TypeVar("T")

# The least cost is sought until it is known to this share.
_COST_PRECISION = 0.005
_SAMPLED = "The search was on sampled arrivals, so it proves nothing of the others."
_DAMPED = "So few founders have no sum over traps to search on, so there is no bound."
_INDIVIDUALS = (
    "The bound is that of the expected density, which is caught more often than individuals."
)
# A figure within this share of the search's own is the same.
_AS_SEARCHED = 1e-3
# The search is damped if individuals are caught less often by this share, by up to so many traps.
_WORTH_DAMPING = 0.05
_MOST_TRIED = 200
# Other sizes and shorter tours are tried on so many scenarios.
_QUICK_SCENARIOS = 4000


@dataclass(frozen=True, eq=False, kw_only=True)
class DetectionChoice(Choice):
    """A choice by the chance of a catch, or by the loss until one.

    Parameters
    ----------
    objective
        What the search works on: the catches of the expected density, which add up over traps.
    sampled
        The number of arrivals in the objective's sample; 0 if it holds every scenario.
    judge
        What gives every reported figure, and sizes the design: the catches of individuals.
    """

    # The front asks about a few moves at a time, which costs this objective the most per move.
    front_effort = 0.2

    objective: DetectionObjective
    sampled: int
    judge: Judge
    _chances: dict[bytes, SampledMean] = field(default_factory=dict)
    _outcomes: dict[bytes, Outcome] = field(default_factory=dict)

    @property
    def invasion(self) -> Invasion:
        return self.judge.misses.invasion

    @property
    def aim(self) -> DetectionObjective:
        return self.objective

    def search(self, like: Indices | None = None) -> tuple[Self, Design]:
        settings = self.study.settings
        if settings.chance is None or settings.sites is not None or like is not None:
            if like is None and not (settings.sites or settings.budget or settings.max_tour):
                with self.study.document.at("design"):
                    raise InputError("expected `sites`, or else a `chance`, `budget` or `max_tour`")
            return self, self.qualified(self.best(like))
        enough = self.fewest()
        if self.constraints.costs is None:
            best = self.best(enough.indices)
        else:
            # The rivals keep their number of traps, whatever they cost.
            tight = replace(self.constraints, budget=self.cost(enough.indices))
            best = optimize(None, None, self.aim, constraints=tight, seed=settings.seed)
        if self.value(best.indices) < self.value(enough.indices):
            best = replace(enough, efficiency_bound=None, proven_optimal=False)
        return self, self.qualified(best)

    def qualified(self, best: Design) -> Design:
        if self.sampled or self.objective.is_damped:
            proof = _SAMPLED if self.sampled else _DAMPED
            settings = self.study.settings
            if settings.prove and "prove" in settings.model_fields_set:
                warn(f"`prove` is not used. {proof}", Cause.IGNORED_INPUT)
            return replace(best, efficiency_bound=None, proven_optimal=False, proof=proof)
        share = np.exp(self._score_of(self.value(best.indices)) - self.aim.exact(best.indices))
        if share > 1 - _AS_SEARCHED or best.efficiency_bound is None:
            return best
        bound = float(best.efficiency_bound * share)
        return replace(best, efficiency_bound=bound, proven_optimal=False, proof=_INDIVIDUALS)

    def damped(self) -> Self:
        """The choice whose search gains from further traps as individuals do, if they are few.

        The expected density is caught for sure long before they are. A search on it would leave the
        places of highest risk too soon, and in the end could not tell two designs apart.
        """
        aim = self.objective
        if aim.name != "detection" or self.judge.misses.method == "density":
            return self
        settings = self.study.settings
        everything = np.arange(aim.candidates)
        design = everything[:0]
        while len(design) < min(settings.sites or np.inf, _MOST_TRIED, aim.candidates / 2):
            gains = aim.gains(design)
            gains[design] = -1
            design = np.append(design, gains.argmax())
            if not settings.sites and aim.value(aim.score(design)) > (settings.chance or 0.5):
                break
        if (chance := self.value(design)) > (1 - _WORTH_DAMPING) * aim.value(aim.score(design)):
            return self
        return replace(self, objective=aim.damped(design, chance / (self.value(everything) or 1)))

    def cost(self, indices: Indices) -> float:
        """What a design costs or, if the study has no costs, its number of traps."""
        costs = self.constraints.costs
        return len(indices) if costs is None else float(np.asarray(costs)[indices].sum())

    @cached_property
    def quick(self) -> DetectionObjective:
        """The objective on few enough scenarios to search it many times over."""
        return self.objective.thinned(_QUICK_SCENARIOS)

    def fewest(self) -> Design:
        """The design of the fewest traps, or the least cost, that has the `chance` asked for."""
        settings = self.study.settings
        wanted = settings.chance or 0.0

        def lack(design: Design) -> str:
            hopeless = design.value < wanted / 2 and not self.objective.is_damped
            chance = design.value if hopeless else self.value(design.indices)
            return "" if chance >= wanted else f"a chance of {chance:.3g}"

        options = {"constraints": self.constraints, "seed": settings.seed}
        with self.study.document.at("design.chance"):
            self._require_reachable(wanted)
            if self.constraints.costs is None:
                return smallest_design(None, self.quick, lack, **options)
            if settings.budget is None:
                enough = smallest_design(None, self.quick, lack, **options)
            elif missed := lack(enough := self._within(settings.budget)):
                raise InfeasibleError(f"the best design found within the budget has {missed}")
        too_little = 0.0
        while self.cost(enough.indices) - too_little > _COST_PRECISION * too_little:
            budget = (too_little + self.cost(enough.indices)) / 2
            with suppress(InfeasibleError):
                if not lack(design := self._within(budget)):
                    enough = design
                    continue
            too_little = budget
        return enough

    def _within(self, budget: float) -> Design:
        options = {"constraints": replace(self.constraints, budget=budget), "prove": False}
        return optimize(None, None, self.quick, seed=self.study.settings.seed, **options)

    def _require_reachable(self, wanted: float) -> None:
        allowed = np.setdiff1d(np.arange(self.objective.candidates), self.constraints.excluded)
        everything = allowed.repeat(self.study.settings.replicates)
        if (most := self.value(everything)) < wanted:
            raise InfeasibleError(
                f"even all {len(everything)} traps that are allowed have a chance of {most:.3g}. "
                "Allow replicates, add candidates, run the traps for longer or ask for less"
            )

    def _judged(
        self,
        designs: Sequence[Indices],
        judge: Callable[[list[Indices]], list[T]],
        kept: dict[bytes, T],
    ) -> list[T]:
        keys = [np.sort(design).astype(np.intp).tobytes() for design in designs]
        if new := {k: design for k, design in zip(keys, designs, strict=True) if k not in kept}:
            with self.study.document.at(""):
                judged = judge([rows_at(self.study.visits, design) for design in new.values()])
            kept.update(zip(new, judged, strict=True))
        return [kept[key] for key in keys]

    def outcomes(self, designs: Sequence[Indices]) -> list[Outcome]:
        """What each of the `designs` achieves."""
        return self._judged(designs, self.judge.outcomes, self._outcomes)

    def values(self, designs: Sequence[Indices]) -> Floats:
        """The criterion's value for each of the `designs`."""
        if self.aim.name != "detection":
            return np.array([self.estimate(each).value for each in self.outcomes(designs)])
        return np.array([c.value for c in self._judged(designs, self.judge.chances, self._chances)])

    def estimate(self, outcome: Outcome) -> SampledMean:
        """The criterion's value in an `outcome`."""
        losses = {"detection-time": outcome.delay, "detection-area": outcome.area}
        return losses.get(self.aim.name) or outcome.chance

    def value(self, indices: Indices) -> float:
        return float(self.values([indices])[0])

    def _score_of(self, value: float) -> float:
        with np.errstate(divide="ignore"):
            return float(np.log(value) if self.aim.name == "detection" else -np.log(value))

    def score(self, indices: Indices) -> float:
        return self._score_of(self.value(indices))

    def gains(self, own: Indices) -> Floats:
        return self.aim.gains(own)

    def efficiency(self, indices: Indices, own: Indices) -> float:
        """That of the search, which is quick. `finish` puts that of individuals in its place."""
        aim = self.aim
        return float(np.exp(aim.exact(indices) - aim.exact(own)))

    def _risk(self) -> Floats:
        every = scenarios_of(self.study, self.invasion)
        shape = self.invasion.model.population.landscape.grid.shape
        return np.mean([each.on_map(each.weight, shape) for each in every], axis=0)

    def _indices(self, design: Alternative) -> Indices:
        return self.study.candidates.index(design.sites.ids).repeat(design.replicates)

    def rivals(self, own: Indices) -> tuple[list[Alternative], Floats | None]:
        usual, cloud = super().rivals(own)
        rivals = [rival for rival in usual if rival.name != "clustered"]
        weights = cell_weights(self.study.candidates, self.invasion.model.population.landscape)
        risk = weights @ self._risk().ravel() / weights.sum(axis=1)
        options = {"constraints": self.constraints, "seed": self.study.settings.seed}
        with suppress(InfeasibleError):
            ranked = ranked_design(self.travel, len(own), risk, **options)
            rivals.append(self.named(HIGHEST_RISK, ranked, own))
        return rivals, cloud

    def front(self, best: Design, own: Indices) -> list[Alternative]:
        found = super().front(replace(best, criterion=self.quick), own)
        if len(found) > _FRONT_POINTS:
            shares = np.maximum.accumulate([point.efficiency or 0.0 for point in found])
            kept = np.searchsorted(shares, np.linspace(shares[0], shares[-1], _FRONT_POINTS))
            found = [found[place] for place in np.unique(kept.clip(max=len(found) - 1))]
        return found

    def unbeaten(
        self, found: Sequence[Alternative], rivals: Sequence[Alternative], own: Indices
    ) -> list[Alternative]:
        found = self._for_individuals(found, own)
        return super().unbeaten(found, self._for_individuals(rivals, own), own)

    def finish(self, plan: Plan, own: Indices, best: Design | None) -> Plan:
        misses = self.judge.misses
        designs = plan.compared
        outcomes = self.outcomes([self._indices(design) for design in designs])
        judged = self._for_individuals(designs[1:], own)
        cloud = plan.cloud
        for searched, rival in zip(designs[1:], judged, strict=True):
            if rival.name == "random" and cloud is not None and searched.efficiency:
                cloud = cloud * (1, (rival.efficiency or 0) / searched.efficiency)
        optimum = judged.pop(0) if plan.optimum else None
        plan = replace(plan, rivals=judged, optimum=optimum, cloud=cloud)
        wanted = self.study.settings.chance
        detection = Detection(
            plan=plan,
            outcomes=dict(zip((design.name for design in designs), outcomes, strict=True)),
            rounds=self.judge.rounds,
            risk=self._risk(),
            curve=self._curve(own) if best else None,
            cost=self.cost(own),
            has_costs=self.constraints.costs is not None,
            wanted=wanted,
            needed=self._needed(plan, own),
            foci=self.invasion.introduction.foci,
            searched_on=self.sampled,
            judged_on=sum(each.sampled for each in misses.draws),
        )
        amount = self.invasion.introduction.founders(self.study.values)
        return plan.with_parts(detection, Founders.of(misses, amount, outcomes[0].chance.value))

    def _for_individuals(self, designs: Sequence[Alternative], own: Indices) -> list[Alternative]:
        """The `designs` with their efficiencies for individuals."""
        indices = [self._indices(design) for design in designs]
        self.values(indices)  # together, since they share the work on each draw
        return [
            replace(design, efficiency=Choice.efficiency(self, each, own))
            for design, each in zip(designs, indices, strict=True)
        ]

    def _needed(self, plan: Plan, own: Indices) -> float | None:
        """The least cost found for the `chance` that the study asks for; None if it is not met."""
        settings = self.study.settings
        if settings.chance is None or not self.choosable:
            return None
        if settings.sites is None and plan.optimum is None:
            return self.cost(own)
        try:
            return self.cost(self.fewest().indices)
        except InfeasibleError:
            return None

    def _curve(self, own: Indices) -> Floats:
        """Cost and value, as traps are added one by one where each does most for its cost."""
        unlimited = {"budget": None, "max_tour": None, "crews": 1, "at_least": None}
        constraints = replace(self.constraints, **unlimited)
        rules = feasible_rules(constraints, self.aim.candidates, None)
        pick = Exchange(self.aim, rules).greedy()
        design = rules.fixed
        designs = [design]
        while (allowed := rules.can_add(design)).any():
            far_enough = self.cost(design) >= _CURVE_REACH * self.cost(own)
            if far_enough and len(design) >= _SHORTEST_CURVE:
                break
            designs.append(design := np.append(design, pick(design, allowed)))
        # The search's values are bent to pass through those of individuals.
        scores = np.array([self.aim.value(self.aim.score(each)) for each in designs])
        sizes = np.unique(np.rint((len(designs) - 1) * np.linspace(0, 1, _JUDGED_SIZES + 1) ** 1.5))
        sizes = sizes.astype(np.intp)
        judged = self.values([designs[size] for size in sizes])
        order = np.argsort(scores[sizes])
        values = np.interp(scores, scores[sizes][order], judged[order])
        values[sizes] = judged
        return np.c_[[self.cost(each) for each in designs], values]


def detection_choice(
    study: BaseStudy, given: Mapping[str, PathLike | Sites], run: Run
) -> DetectionChoice:
    """The choice among the study's candidates and the sites of the designs that are `given`."""
    choosable = len(study.candidates)
    whole, designs = with_designs(study, given)
    with study.document.at("design"):
        if not len(whole.candidates):
            raise InputError("there are no sites to choose from; add a [candidates] table")
        if study.settings.chance is not None and study.settings.criterion in LOSSES:
            raise InputError('`chance` goes with the criterion "detection"')
    travel = travel_of(whole)
    constraints = constraints_of(whole, travel, choosable or None)
    constraints, sample = with_sample(whole, constraints) if choosable else (constraints, None)
    setup = setup_of(study, run, whole.visits)
    study = on_cells_of(whole, setup.invasion)
    objective, sampled = objective_of(study, setup.invasion)
    objective.ids = study.candidates.ids
    forward = objective.name == "detection-area"
    return DetectionChoice(
        study=study,
        run=run,
        constraints=constraints,
        travel=travel,
        choosable=choosable,
        given=designs,
        sample=sample,
        objective=objective,
        sampled=sampled,
        judge=Judge(setup.misses(study, study.visits, forward=forward), with_areas=forward),
    ).damped()
