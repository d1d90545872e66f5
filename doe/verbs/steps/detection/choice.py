"""The choice of traps that catch an arrival."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .....models.arrivals.hazards import Invasion
from .....models.arrivals.outcome import Estimate, Judge, Outcome, rows_at
from .....solvers.grid import Floats, Indices
from .....solvers.runtime.errors import InfeasibleError, InputError
from ....criteria.detection import DetectionObjective
from ....search.optimize import Design, optimize
from ....search.sizes import smallest_design
from ..choice import Choice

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

    objective: DetectionObjective
    sampled: int
    judge: Judge
    _chances: dict[bytes, Estimate] = field(default_factory=dict)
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
            best = optimize(self.information, None, self.aim, constraints=tight, seed=settings.seed)
        if self.value(best.indices) < self.value(enough.indices):
            best = replace(enough, efficiency_bound=None, proven_optimal=False)
        return self, self.qualified(best)

    def qualified(self, best: Design) -> Design:
        if self.sampled or self.objective.is_damped:
            proof = _SAMPLED if self.sampled else _DAMPED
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
                return smallest_design(self.information, self.quick, lack, **options)
            if settings.budget is None:
                enough = smallest_design(self.information, self.quick, lack, **options)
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
        return optimize(
            self.information, None, self.quick, seed=self.study.settings.seed, **options
        )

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

    def estimate(self, outcome: Outcome) -> Estimate:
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

    def covariance(self, indices: ArrayLike) -> Floats:
        return np.zeros((0, 0))
