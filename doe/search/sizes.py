"""How precision grows with the number of sites, and how few are enough."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.rank import Spectrum
from ...solvers.runtime.errors import InfeasibleError, InputError, NotIdentifiableError, listed
from ..criteria.criterion import Criterion
from ..criteria.information import Information, finite, standard_errors, whole
from ..criteria.objective import Objective
from ..criteria.scorer import AnyCriterion, Scorer
from .constraints import ROUNDING, Constraints
from .exchange import Exchange
from .optimize import Design, describe, improve, optimize, prepare
from .rules import feasible_rules
from .stage import STAGE_LIMIT, stage

# After so many sizes, a search for the fewest sites stops extrapolating and only bisects.
_MOST_SECANTS = 7
# Among more candidates, a curve for a criterion with no quick updates searches each size once.
_MANY_CANDIDATES = 100


def precision_curve(
    information: Information | None,
    sizes: Iterable[int],
    criterion: AnyCriterion = "D",
    *,
    constraints: Constraints | None = None,
    seed: int = 0,
    time_limit: float = STAGE_LIMIT,
) -> list[Design]:
    """The best design found of each size.

    Parameters
    ----------
    sizes
        The numbers of sites.
    information, criterion, constraints, seed
        As for `optimize`.
    time_limit
        The most seconds to search. Past it, the other sizes get a rough design, with a warning.

    Returns
    -------
    The designs, smallest first, each with its value and standard errors. Sizes that are too small
    to estimate the targets, or that break the constraints, are left out.

    Raises
    ------
    InfeasibleError, NotIdentifiableError
        That of the largest size, if all are left out.
    """
    designs: list[Design] = []
    failure: InputError = InputError("a precision curve needs at least one size; found none")
    is_dear = isinstance(criterion, Objective) and criterion.candidates > _MANY_CANDIDATES
    options = {"constraints": constraints, "seed": seed, "starts": 1 if is_dear else None}
    with stage("The curve against size", time_limit, "its larger designs are rough or missing"):
        for size in sorted({whole(size, "each size") for size in sizes}):
            try:
                design = optimize(information, size, criterion, prove=False, **options)
            except (InfeasibleError, NotIdentifiableError) as error:
                failure = error
                continue
            if designs and not (constraints and constraints.max_tour is not None):
                design = _no_worse(information, design, designs[-1].indices, constraints)
            designs.append(design)
    if not designs:
        raise failure
    return designs


def _no_worse(
    information: Information | None,
    design: Design,
    smaller: Indices,
    constraints: Constraints | None,
) -> Design:
    """`design`, or an extension of a `smaller` one if that is better, so the curve cannot dip."""
    scorer = Scorer(information, design.criterion)
    if (score := scorer.score(design.indices)) >= scorer.score(smaller):
        return design
    problem = prepare(information, len(design.indices), design.criterion, constraints)
    grown = problem.rules.complete(smaller, Exchange(problem.objective, problem.rules).greedy())
    if (
        grown is None
        or scorer.score(grown := improve(problem.objective, problem.rules, grown)) < score
    ):
        return design
    bound = design.efficiency_bound and score - np.log(design.efficiency_bound)
    return replace(describe(scorer, grown, bound, "off"), proof=design.proof)


def fewest_sites(
    information: Information,
    targets: Mapping[str, float],
    criterion: AnyCriterion | None = None,
    *,
    constraints: Constraints | None = None,
    seed: int = 0,
    time_limit: float = STAGE_LIMIT,
) -> Design:
    """The smallest design found that is precise enough.

    Parameters
    ----------
    targets
        The largest standard error that will do, by the parameter's name.
    criterion
        By default each size is searched for those targets alone, by making the largest ratio of a
        variance to its target small; other parameters may then be left inestimable. Give a
        criterion to ask how large the best design for it must be.
    information, constraints, seed
        As for `optimize`.
    time_limit
        The most seconds to search. Past it, sizes are judged by rough designs, with a warning.

    Returns
    -------
    The `Design`.

    Raises
    ------
    InfeasibleError
        If no design within the constraints is found to be precise enough.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 5)
    >>> line = Information.from_jacobians(np.c_[x**0, x], parameters=["a", "b"])
    >>> many = Constraints(replicates=100)
    >>> len(fewest_sites(line, {"b": 0.25}, constraints=many).indices)
    16
    """
    constraints = constraints or Constraints()
    criterion = require_reachable(information, targets, criterion, constraints)

    def lack(design: Design) -> str:
        return missed_errors(design.standard_errors, targets)

    return smallest_design(
        information, criterion, lack, constraints=constraints, seed=seed, time_limit=time_limit
    )


def missed_errors(errors: Mapping[str, float], targets: Mapping[str, float]) -> str:
    """The standard `errors` that are above their `targets`, in words; empty if none is."""
    failing = [name for name in targets if errors[name] > targets[name] * (1 + ROUNDING)]
    each = [f"{name} {errors[name]:.4g} (wanted {targets[name]:g})" for name in failing]
    return listed(each) if each else ""


def require_reachable(
    information: Information,
    targets: Mapping[str, float],
    criterion: AnyCriterion | None,
    constraints: Constraints,
    gradients: Mapping[str, Floats] | None = None,
) -> AnyCriterion:
    """Refuse `targets` that all the sites together miss; return the criterion to seek them by.

    A target that is no parameter has its `gradients` under each draw, and needs a `criterion`.
    """
    gradients = {name: each for name, each in (gradients or {}).items() if name in targets}
    wanted = finite(list(targets.values()), "the target standard errors")
    if not wanted.size or (wanted <= 0).any():
        raise InputError(f"expected positive standard errors, by parameter; found {dict(targets)}")
    rows = np.eye(len(information.parameters))
    rows = rows[[information.position(name) for name in targets if name not in gradients]]
    if criterion is None:
        criterion = Criterion("G", predictions=rows / wanted[:, None])
    Scorer(information, criterion).require_estimable(np.ones(information.candidates, bool))
    rules = feasible_rules(constraints, information.candidates, None, information.ids)
    everything = information.ceiling(rules.upper.astype(float))
    errors = dict(standard_errors(everything, []))
    roots = Spectrum.of(everything.total([])).root
    for name, each in gradients.items():
        errors[name] = float(np.sqrt(((each[:, None] @ roots) ** 2).sum(axis=(1, 2)).mean()))
    if missed := missed_errors(errors, targets):
        raise InfeasibleError(
            f"even all {rules.upper.sum()} sites that are allowed leave these standard errors: "
            f"{missed}. Allow replicates, add candidates or ask for less"
        )
    return criterion


def smallest_design(
    information: Information | None,
    criterion: AnyCriterion,
    lack: Callable[[Design], str],
    *,
    constraints: Constraints | None = None,
    seed: int = 0,
    time_limit: float = STAGE_LIMIT,
    progress: Callable[[Design], float] | None = None,
) -> Design:
    """The smallest best design that is good enough: `lack` says what one misses, or is empty.

    `progress` saves searches. It grows about in step with the size, and is 1 where that is enough.
    """
    scorer = Scorer(information, criterion)
    rules = feasible_rules(constraints or Constraints(), scorer.candidates, None, scorer.ids)
    # Double the size until it is enough or too large for the constraints, then bisect.
    low = max(1, rules.needed) - 1
    high = rules.most + 1
    best = None
    nearest = ""
    obstacle = ""
    seen: list[tuple[int, float]] = []
    with stage("The search for the fewest sites", time_limit, "fewer may do"):
        while high - low > 1:
            size = min(2 * low + 1, (low + high + 1) // 2 if high <= rules.most else rules.most)
            if 2 <= len(seen) <= _MOST_SECANTS:
                (before, was), (last, now) = seen[-2:]
                # Where a design lacks something else than progress, its line is no guide.
                if (now - was) * (last - before) > 0 and (now >= 1) == (last == high):
                    enough = last + (1 - now) * (last - before) / (now - was)
                    size = int(np.clip(np.ceil(enough), low + 1, high - 1))
            try:
                design = optimize(
                    information, size, criterion, constraints=constraints, seed=seed, prove=False
                )
            except NotIdentifiableError:
                low = size
            except InfeasibleError as error:
                high = size
                obstacle = f". Beyond that, {error}"
            else:
                if progress and (share := progress(design)) > 0:
                    seen.append((size, share))
                if missed := lack(design):
                    low = size
                    nearest = f": {size} sites leave {missed}"
                else:
                    high = size
                    best = design
    if best is None:
        raise InfeasibleError(f"found no design that is precise enough{nearest}{obstacle}")
    return best
