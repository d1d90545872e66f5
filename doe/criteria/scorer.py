"""Whether any design can estimate what the criterion asks for."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.rank import Spectrum
from ...solvers.runtime.errors import InputError, NotIdentifiableError, listed
from .correlated import CorrelatedObjective, SandwichObjective
from .criterion import Criterion, Goal, as_criterion, exact_score
from .information import Information, positions, standard_errors, well_conditioned
from .objective import Objective
from .shared import CorrelatedInformation, SandwichInformation
from .summed import SummedObjective, typical

# In a direction that is not informed, a smaller share is round-off; so is a smaller pivot.
_PART = 1e-4
_PIVOT = 1e-6
# Columns of the Jacobian with a greater cosine may be powers of a covariate far from zero.
_PARALLEL = 0.99


def require_estimable(
    information: Information, criterion: Criterion, goals: Sequence[Goal], usable: Flags
) -> None:
    """Raise `NotIdentifiableError` if all the `usable` candidates together are not enough."""
    for goal in goals:
        if cause := _cause(information, criterion, goal, typical(goal, usable)):
            scope = "" if usable.all() else " on the candidates that the constraints allow"
            raise NotIdentifiableError(f"no design{scope} can {cause[0]}: {cause[1]}")


def shortfall(
    information: Information, criterion: Criterion, goals: Sequence[Goal], indices: Indices
) -> str | None:
    """What one design cannot do, as the end of a sentence; None if it can do it all."""
    for goal in goals:
        if cause := _cause(information, criterion, goal, goal.information.total(indices)):
            return cause[0]
    return None


def _cause(
    information: Information, criterion: Criterion, goal: Goal, totals: Floats
) -> tuple[str, str] | None:
    """What cannot be done with this information, and why not."""
    failing = np.flatnonzero(~Spectrum.of(totals).estimable(goal.targets).all(axis=1))
    if not failing.size:
        return None
    where = ""
    if len(failing) < len(totals):
        where = f" in draw{'s' * (len(failing) > 1)} {listed(failing)} (counted from 0)"
    if goal.information is not well_conditioned(information)[0]:
        return f"tell the two models apart{where}", "the refitted rival gives the same means"
    if goal.information is not information:
        return f"estimate every term of the model{where}", "the sites vary too little"
    names = np.array(information.parameters)
    spectrum = Spectrum.of(totals[failing[0]])
    targets = goal.targets[failing[0]]
    unseen = spectrum.scale == 0
    if (lost := unseen & targets.any(axis=1)).any():
        them = "them" if lost.sum() > 1 else "it"
        return f"estimate {listed(names[lost])}{where}", (
            f"the observations do not depend on {them}. "
            f"Treat {them} as known, give prior information, or change what is observed"
        )
    null = _sparse(spectrum.vectors[:, ~spectrum.kept].T * ~unseen)
    scaled = spectrum.scale[:, None] * targets
    harm = np.abs(null @ (scaled / np.abs(scaled).max(axis=0).clip(1e-300))).max(axis=1)
    cosines = np.abs(totals[failing[0]] * np.outer(spectrum.scale, spectrum.scale))
    uncentred = []
    groups = []
    changes = []
    for direction in null[harm >= min(harm.max(), _PART)]:
        involved = np.abs(direction) > _PART * np.abs(direction).max()
        steps = (direction * spectrum.scale)[involved]
        group = names[involved]
        uncentred.append(cosines[np.ix_(involved, involved)].min() > _PARALLEL)
        groups.append(f"{group[0]} from {listed(group[1:], 12)}")
        moves = [
            f"{name} by {step:+.4g}" for name, step in zip(group, steps / steps[0], strict=True)
        ]
        changes.append(" and ".join(moves))
    advice = any(uncentred) * (
        ". If they multiply covariates that lie far from zero, such as UTM metres or years, then "
        "rounding is the cause: centre the covariates, as in (x - 500000) / 1000"
    )
    aim = {"c": "estimate the target of c", "I": "predict", "G": "predict"}.get(criterion.name)
    apart = f"tell {', or '.join(groups[:3])}{where}"
    return f"{aim}, for which it must {apart}" if aim else apart, (
        f"changing {changes[0]}, in that proportion, leaves the observations as they are, "
        f"up to rounding. Treat one of them as known, or give prior information{advice}"
    )


def _sparse(basis: Floats) -> Floats:
    """The same span in reduced echelon form, so that each row involves few parameters."""
    rest = basis.copy()
    done = np.zeros(len(basis), bool)
    while not done.all():
        size = np.abs(rest) * ~done[:, None]
        row, column = np.unravel_index(size.argmax(), size.shape)
        if size[row, column] < _PIVOT:
            break
        pivot = rest[row] / rest[row, column]
        rest -= np.outer(rest[:, column], pivot)
        rest[row] = pivot
        done[row] = True
    return rest[done]


AnyCriterion = Criterion | Objective | str


class Scorer:
    """Scores designs by a `Criterion` of the `information`, or by an `Objective`.

    An objective needs no information, which then serves only for names and standard errors.
    """

    def __init__(self, information: Information | None, criterion: AnyCriterion) -> None:
        own = isinstance(criterion, Objective)
        if not (isinstance(information, Information) or (own and information is None)):
            raise InputError(
                f"expected an Information; found {type(information).__name__}. "
                "Make one with Information.from_jacobians"
            )
        self.information = information
        self.criterion = criterion if isinstance(criterion, Objective) else as_criterion(criterion)
        self.ids = information and information.ids
        if isinstance(self.criterion, Criterion):
            self.goals = self.criterion.goals(self._known)
            self.candidates = self._known.candidates
            return
        self.candidates = self.criterion.candidates
        self.ids = self.ids or self.criterion.ids
        if information and information.candidates != self.candidates:
            raise InputError(
                f"the criterion has {self.candidates} candidates, "
                f"but the information has {information.candidates}"
            )

    @property
    def _known(self) -> Information:
        assert self.information is not None, "a Criterion comes with information"
        return self.information

    @property
    def lacks_yardsticks(self) -> bool:
        """Whether this is maximin, and each draw's best score has yet to be found."""
        criterion = self.criterion
        return (
            isinstance(criterion, Criterion)
            and criterion.maximin
            and criterion.local_optima is None
        )

    def score(self, indices: ArrayLike) -> float:
        """A design's log efficiency, up to a constant; -inf if it is of no use."""
        if isinstance(self.criterion, Objective):
            return self.criterion.exact(positions(indices, self.candidates))
        return exact_score(self.criterion, self.goals, indices)

    def value(self, score: float) -> float:
        """The criterion's value as users know it."""
        if isinstance(self.criterion, Objective):
            return self.criterion.value(score)
        return self.criterion.value(score, self._known)

    def shortfall(self, design: Indices) -> str | None:
        """What a design cannot do, as the end of a sentence; None if it can do it all."""
        if isinstance(self.criterion, Objective):
            useless = self.score(design) == -np.inf
            return f"meet the criterion {self.criterion.name}" if useless else None
        return shortfall(self._known, self.criterion, self.goals, design)

    def standard_errors(self, design: Indices) -> dict[str, float]:
        """Those of the parameters, if there is information on any."""
        return standard_errors(self.information, design) if self.information else {}

    def require_estimable(self, usable: Flags) -> None:
        """Raise `NotIdentifiableError` if all the `usable` candidates together are not enough."""
        if isinstance(self.criterion, Criterion):
            require_estimable(self._known, self.criterion, self.goals, usable)

    def objective(self, usable: Flags) -> Objective:
        """The criterion in the form that the search needs, for designs of `usable` candidates."""
        if isinstance(self.criterion, Objective):
            return self.criterion
        self.require_estimable(usable)
        kind = SummedObjective
        if isinstance(self.information, SandwichInformation):
            kind = SandwichObjective
        elif isinstance(self.information, CorrelatedInformation):
            kind = CorrelatedObjective
        return kind.of(self.criterion, self.goals, usable)
