"""One objective for several species, each of which is a term of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...solvers.grid import Floats, Indices
from .criterion import pool
from .objective import Objective


@dataclass(frozen=True, eq=False)
class SpeciesObjective(Objective):
    """Minus the weighted mean of the species' log losses, or minus the largest weighted one.

    Attributes
    ----------
    terms, weights
        Each species' own objective, and how much it counts.
    optima
        Its score under a design of its own, from which its loss is measured.
    pooling
        0 for the mean and inf for the worst. A large number rounds off the corners of the worst.
    """

    terms: Sequence[Objective]
    weights: Floats
    optima: Floats
    pooling: float = 0.0

    def __post_init__(self) -> None:
        terms = self.terms
        vars(self).update(
            candidates=terms[0].candidates,
            name=terms[0].name,
            monotone=all(term.monotone for term in terms),
            move_work=sum(term.move_work for term in terms),
            clusters=max(term.clusters for term in terms),
        )

    def score(self, design: Indices) -> float:
        return float(self._pooled([term.score(design) for term in self.terms]))

    def scores(self, design: Indices, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        return self._pooled([term.scores(design, removed, added, copies) for term in self.terms])

    def exact(self, design: Indices) -> float:
        return float(self._pooled([term.exact(design) for term in self.terms]))

    def take(self, candidates: Indices) -> "SpeciesObjective":
        return replace(self, terms=[term.take(candidates) for term in self.terms])

    @property
    def upkeep(self) -> float:
        return sum(term.upkeep for term in self.terms)

    def _pooled(self, scores: Sequence[float] | Sequence[Floats]) -> Floats:
        losses = self.optima - np.transpose(scores)
        unit = self.weights.max() if self.pooling else self.weights.mean()
        return -pool(losses * self.weights / unit, self.pooling)
