"""A study's candidates under a misfit of any strength: the objective, and a design's errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....solvers.grid import Floats, Indices
from ..criterion import pool
from ..objective import Objective
from .census import Census
from .misfit import Balance, Misfit, MisfitSize
from .objective import BalancedObjective, RobustObjective


@dataclass(frozen=True, eq=False)
class Risk:
    """All that says how well a design would do if the model were somewhat wrong.

    Attributes
    ----------
    census, misfit, size
        What the candidates tell, how the model errs at them, and by how much.
    pilot_sites
        How many sites of a pilot the misfit was learnt from; 0 if it is assumed.
    shared
        For each mode, features of the random effects that are part of the model; None without any.
    name, pooling, yardsticks, usable
        As for `RobustObjective`.
    balance
        How far a design is to be a balanced sample; None if the first-order theory holds.
    """

    census: Census
    misfit: Misfit
    size: MisfitSize
    pilot_sites: int
    shared: tuple[Floats, ...] | None
    name: str
    pooling: float
    yardsticks: Floats
    usable: Callable[[Indices], bool]
    balance: Balance | None

    def objective(self, strength: float) -> RobustObjective:
        """The objective for a misfit of this `strength`: 0 is a true model, 1 the whole misfit."""
        misfit = self.misfit.scaled(strength)
        if self.shared is not None:
            misfit = misfit.with_shared(self.shared)
        objective = RobustObjective.of(self.census, misfit, self.pooling, self.usable)
        return replace(objective, name=self.name, yardsticks=self.yardsticks)

    @cached_property
    def whole(self) -> RobustObjective:
        """The objective for the whole misfit."""
        return self.objective(1)

    @cached_property
    def aim(self) -> Objective:
        """What a robust design is sought by."""
        if self.balance is None:
            return self.whole
        return BalancedObjective.of(self.whole, self.balance)

    @cached_property
    def _true(self) -> RobustObjective:
        return self.objective(0)

    @cached_property
    def _noisy(self) -> RobustObjective:
        return replace(self._true, misfit=replace(self._true.misfit, noise=self.whole.misfit.noise))

    def errors(self, design: Indices, strengths: Floats) -> Floats:
        """A `design`'s expected squared error at each of these `strengths` of the misfit."""
        true = self._true.losses(design)
        noisy = true if self.whole.misfit.noise == 1 else self._noisy.losses(design)
        bias = (self.whole.losses(design) - noisy).clip(0)
        squares = strengths[:, None] ** 2
        losses = true + squares.clip(max=1) * (noisy - true) + squares * bias
        return np.exp(pool(np.log(losses) + self.yardsticks, self.pooling))
