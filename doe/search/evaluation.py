"""Judge designs that are already chosen, and find stand-ins for their sites."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Indices
from ...solvers.runtime.errors import (
    Cause,
    InfeasibleError,
    InputError,
    NotIdentifiableError,
    listed,
    warn,
)
from ..criteria.information import Information, positions, whole
from ..criteria.objective import scores_with
from ..criteria.scorer import AnyCriterion, Scorer
from ..routes.insertions import Detours
from .check import violations
from .constraints import Constraints, tour_limit_of
from .optimize import Design, describe, optimize, prepare
from .relaxation import TOLERANCE
from .rules import Rules
from .stage import out_of_time, stage


def criterion_value(
    information: Information | None, indices: ArrayLike, criterion: AnyCriterion = "D"
) -> float:
    """The criterion's value for a design.

    Parameters
    ----------
    information, criterion
        As for `optimize`. For maximin under constraints, pass the `criterion` of its result, which
        holds the yardsticks; otherwise they are the best designs of this size without constraints.
    indices
        The positions of the design's candidates.

    Returns
    -------
    The value, as `Design.value`; -inf, inf or 0 if the design cannot estimate the targets.
    """
    scorer = scorer_for(information, indices, criterion)
    return scorer.value(scorer.score(indices))


def efficiency(
    information: Information | None,
    indices: ArrayLike,
    reference: ArrayLike,
    criterion: AnyCriterion = "D",
) -> float:
    """The efficiency of one design against another.

    Parameters
    ----------
    information, criterion
        As for `criterion_value`.
    indices, reference
        The positions of the candidates of the design, and of the one that it is set against.

    Returns
    -------
    The ratio. At 0.5 the design must be carried out twice to do as well as the reference (prior
    information aside).

    Raises
    ------
    NotIdentifiableError
        If the reference cannot estimate what the criterion asks for.

    Examples
    --------
    >>> line = Information.from_jacobians([[1, -1], [1, 0], [1, 1]])
    >>> round(efficiency(line, [0, 1], [0, 2]), 9)
    0.5
    """
    scorer = scorer_for(information, reference, criterion)
    if cause := scorer.shortfall(positions(reference, scorer.candidates)):
        raise NotIdentifiableError(f"the reference design cannot {cause}")
    return float(np.exp(scorer.score(indices) - scorer.score(reference)))


def scorer_for(
    information: Information | None,
    indices: ArrayLike,
    criterion: AnyCriterion,
    constraints: Constraints | None = None,
) -> Scorer:
    """The scorer of a design; if maximin, against the best allowed designs of the same size."""
    scorer = Scorer(information, criterion)
    if not scorer.lacks_yardsticks:
        return scorer
    design = positions(indices, scorer.candidates)
    return prepare(information, len(design), criterion, constraints or room_for(design)).scorer


def room_for(design: Indices) -> Constraints:
    """No limits but the most replicates that this design has."""
    return Constraints(replicates=np.bincount(design, minlength=1).max().clip(1))


def evaluate(
    information: Information | None,
    indices: ArrayLike,
    criterion: AnyCriterion = "D",
    *,
    constraints: Constraints | None = None,
    seed: int = 0,
    prove: bool = True,
    time_limit: float = 30.0,
) -> Design:
    """Your own design, with a bound on its efficiency against the best of its size.

    Parameters
    ----------
    indices
        The positions of the design's candidates; a replicate is repeated.
    information, criterion, constraints, seed, prove, time_limit
        As for `optimize`.

    Returns
    -------
    The `Design`. One that breaks the constraints, or cannot estimate what the criterion asks for,
    is still described, with a warning.

    Raises
    ------
    InputError
        If the design is empty, or it or the constraints do not fit the candidates.
    """
    scorer = Scorer(information, criterion)
    design = positions(indices, scorer.candidates)
    if not design.size:
        raise InputError("a design needs at least one site; found none")
    constraints = constraints or room_for(design)
    Rules.of(constraints, scorer.candidates, len(design))  # Refuses mismatched constraints.
    if cause := scorer.shortfall(design):
        warn(f"this design cannot {cause}", Cause.NOT_IDENTIFIABLE)
        return describe(scorer, design, np.inf, "singular")
    if broken := violations(constraints, design, ids=scorer.ids):
        warn(f"this design breaks the constraints: {listed(broken, 4)}")
        try:
            scorer = scorer_for(information, design, criterion, constraints)
        except (InfeasibleError, NotIdentifiableError):
            warn(
                "no design of this size meets the constraints, so maximin's yardsticks ignore them"
            )
            scorer = scorer_for(information, design, criterion)
        return describe(scorer, design, None, "outside")
    best = optimize(
        information,
        len(design),
        criterion,
        constraints=constraints,
        seed=seed,
        prove=prove,
        time_limit=time_limit,
    )
    scorer = Scorer(information, best.criterion)
    tour_limit = tour_limit_of(constraints)
    own = describe(scorer, design, None, "beaten", (tour_limit and tour_limit.tours(design)) or ())
    share = float(np.exp(scorer.score(design) - scorer.score(best.indices)))
    bound = best.efficiency_bound and min(1.0, share * best.efficiency_bound)
    if share < 1 - TOLERANCE:
        return replace(own, efficiency_bound=bound)
    proven = best.proven_optimal
    return replace(
        own, efficiency_bound=1.0 if proven else bound, proven_optimal=proven, proof=best.proof
    )


@dataclass(frozen=True)
class Replacement:
    """A candidate to use instead of one that cannot be reached.

    Attributes
    ----------
    index
        Its position among the candidates.
    efficiency
        That of the design so changed, against the plan.
    """

    index: int
    efficiency: float

    @property
    def efficiency_lost(self) -> float:
        """One less the efficiency."""
        return 1 - self.efficiency


def replacements(
    information: Information | None,
    indices: ArrayLike,
    criterion: AnyCriterion = "D",
    *,
    constraints: Constraints | None = None,
    count: int = 3,
    time_limit: float = 60.0,
) -> dict[int, list[Replacement]]:
    """For each site of a design, the best candidates to use if it cannot be reached.

    A replacement takes over all the lost site's replicates and keeps every constraint, except that
    a fixed site can be lost too. For a design that breaks the constraints, only swaps that mend it
    are offered.

    Parameters
    ----------
    indices
        The positions of the design's candidates.
    information, criterion, constraints
        As for `optimize`.
    count
        The most replacements for each site.
    time_limit
        The most seconds to spend on routing. Past it, a candidate is offered only if it fits into
        the tours as they are, with a warning.

    Returns
    -------
    By each site's position, its replacements, best first. The list is empty where none keeps the
    constraints and leaves the targets estimable.

    Raises
    ------
    NotIdentifiableError
        If the design itself cannot estimate what the criterion asks for.
    """
    count = whole(count, "count")
    scorer = scorer_for(information, indices, criterion, constraints)
    design = positions(indices, scorer.candidates)
    if cause := scorer.shortfall(design):
        raise NotIdentifiableError(f"the design itself cannot {cause}")
    constraints = constraints or room_for(design)
    rules = Rules.of(constraints, scorer.candidates, len(design))
    objective = scorer.objective((rules.upper > 0) | (rules.counts(design) > 0))
    planned = objective.exact(design)
    ranked: dict[int, list[Replacement]] = {}
    with stage("The search for replacements", time_limit, "better ones may have been missed"):
        tour_limit = tour_limit_of(constraints)
        detours = tour_limit and Detours(tour_limit, design)
        for site in np.unique(design).tolist():
            rest = design[design != site]
            copies = len(design) - len(rest)
            others = np.arange(scorer.candidates) != site
            without = replace(rules, lower=rules.lower * others, upper=rules.upper * others)
            options = np.flatnonzero(without.can_add(rest))
            if options.size:
                scores = scores_with(objective, rest, options, copies)
                options = options[np.argsort(-scores, kind="stable")]
            allowed = (j for j in options.tolist() if without.holds(np.append(rest, [j] * copies)))
            if detours:
                allowed = detours.fitting(site, options, allowed, hurry=out_of_time)
            ranked[site] = []
            for option in itertools.islice(allowed, count):
                if (score := objective.exact(np.append(rest, [option] * copies))) > -np.inf:
                    ranked[site].append(Replacement(option, float(np.exp(score - planned))))
    return ranked
