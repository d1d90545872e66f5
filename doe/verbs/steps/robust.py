"""The choice of sites that still serve when the model is somewhat wrong."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ....solvers.grid import Indices
from ....solvers.runtime.errors import InputError
from ...criteria.objective import Objective
from ...criteria.robust.risk import Risk
from ...search.optimize import Design
from .choice import Choice
from .promise import Promise
from .risk import risk_of

# The name of the best design for a true model, among a robust plan's rivals.
CLASSICAL = "classical optimum"


def wants_robust(choice: Choice) -> bool:
    """Whether the study says so or, by default, whether the `choice` has a robust form."""
    asked = choice.study.settings.robust
    return choice.exposed and choice.criterion.name != "DT" if asked is None else asked


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustChoice(Choice):
    """A choice by the expected error under misfit.

    Parameters
    ----------
    plain, plain_design
        The same choice for a true model, and its best design once that has been sought.
    """

    plain: Choice
    plain_design: Indices | None = None

    @classmethod
    def of(cls, plain: Choice, plain_design: Indices | None = None) -> Self:
        """Return the robust form of a `plain` choice; the arguments are as in the class."""
        if plain.criterion.name == "DT":
            with plain.study.document.at("design.robust"):
                raise InputError(
                    "`robust` does not go with the criterion DT, which designs for the one way of "
                    "being wrong that [rival] describes"
                )
        usual = {each.name: getattr(plain, each.name) for each in fields(Choice)}
        return cls(**usual, plain=plain, plain_design=plain_design)

    def search(self, like: Indices | None = None) -> tuple[Choice, Design]:
        """The plain search comes first. It chooses any visit times, and names what is amiss.

        Unless the study insists, the plain choice stands in where no robust design can be had:
        the misfit does not fit in memory, or only the classical optimum is precise enough.
        """
        settings = self.study.settings
        unproven = replace(self.study, settings=settings.model_copy(update={"prove": False}))
        plain, design = replace(self.plain, study=unproven).search(like)
        searched = self.of(plain, design.indices)
        searched = replace(searched, study=replace(plain.study, settings=settings))
        is_sized = settings.sites is None and settings.standard_errors and like is None
        try:
            best = searched.best(like)
            # The search's information is only approximate for traps that compete.
            while is_sized and searched._lacks_precision(best.indices):
                best = searched.best(np.append(best.indices, 0))
        except InputError:
            if settings.robust:
                raise
            return self.plain.search(like)
        if is_sized:
            # A robust design may need more sites, and its rival for a true model gets as many.
            plain, design = plain.search(best.indices)
            searched = replace(searched, plain=plain, plain_design=design.indices)
        return searched, plain.qualified(best)

    def settled(self, indices: Indices) -> Self:
        if (plain := self.plain.settled(indices)) is self.plain:
            return self
        study = replace(plain.study, settings=self.study.settings)
        return replace(self.of(plain, self.plain_design), study=study)

    def promise(self, indices: ArrayLike) -> tuple[Promise, Indices]:
        return self.plain.promise(indices)

    def _lacks_precision(self, indices: Indices) -> bool:
        promise, design = self.promise(indices)
        return bool(promise.lack(design))

    @cached_property
    def risk(self) -> Risk:
        """What a wrong model would do. Under maximin each draw has its best design's yardstick."""
        risk = risk_of(self.plain)
        if not self.criterion.maximin or self.plain_design is None:
            return risk
        draws = map(risk.whole.at_draw, range(self.information.draws))
        optima = [each.exact(self.improved(self.plain_design, each)) for each in draws]
        return replace(risk, pooling=np.inf, yardsticks=np.array(optima))

    @property
    def aim(self) -> Objective:
        return self.risk.aim

    def score(self, indices: Indices) -> float:
        return self.aim.exact(indices)
