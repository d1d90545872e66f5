"""Approximate designs: the share of the effort that each candidate deserves."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import Cause, InputError, warn
from ..criteria.criterion import Criterion, as_criterion, exact_score
from ..criteria.information import Information, finite, whole
from ..criteria.scorer import require_estimable
from ..criteria.summed import SummedObjective
from .relaxation import Limits, Relaxation, relax
from .stage import STAGE_LIMIT, stage

# A smaller share of the largest weight is what an interior-point method leaves of a zero.
_TRACE = 1e-3


@dataclass(frozen=True, eq=False)
class ApproximateDesign:
    """Weights on the candidates, summing to 1, with the equivalence theorem's certificate.

    Attributes
    ----------
    weights, criterion
        Each candidate's share of the effort, and what the shares are best for.
    value
        The criterion's value, as `Design.value`, for a total effort of `sites` (by default 1).
    sensitivity
        What a little more effort at each candidate is worth, against the design's own average. At
        the optimum it is 1 wherever there is weight and at most 1 elsewhere. For local D without
        prior information it is the standardised variance d(x)/p.
    efficiency_bound
        A proven lower bound on the efficiency against the best weights.
    """

    weights: Floats = field(repr=False)
    criterion: Criterion
    value: float
    efficiency_bound: float
    sensitivity: Floats = field(repr=False)

    @property
    def support(self) -> Indices:
        """The candidates that carry weight."""
        return np.flatnonzero(self.weights)

    def round(self, sites: int) -> Indices:
        """Return an exact design of so many `sites`, with replicates, by `efficient_rounding`."""
        return efficient_rounding(
            self.weights * (self.weights > _TRACE * self.weights.max()), sites
        )


def efficient_rounding(weights: ArrayLike, sites: int) -> Indices:
    """Whole numbers of sites in proportion to `weights` (Pukelsheim and Rieder 1992).

    No other rounding has a larger least ratio of a candidate's share to its weight, and that ratio
    bounds the efficiency kept. With fewer sites than weights, the heaviest get one each.

    Returns
    -------
    The candidates' positions, sorted; a replicate is repeated.

    Examples
    --------
    >>> efficient_rounding([0.5, 0, 0.3, 0.2], 5).tolist()
    [0, 0, 2, 2, 3]
    """
    shares = finite(weights, "weights")
    sites = whole(sites, "sites")
    if shares.ndim != 1 or (shares < 0).any() or not shares.any():
        raise InputError("weights must be a list of numbers, none negative and not all zero")
    support = np.argsort(-shares, kind="stable")[: min(np.count_nonzero(shares), sites)]
    shares = shares[support] / shares[support].sum()
    counts = np.ceil((sites - len(support) / 2) * shares).astype(np.intp)
    while counts.sum() < sites:
        counts[(counts / shares).argmin()] += 1
    while counts.sum() > sites:
        counts[((counts - 1) / shares).argmax()] -= 1
    return np.sort(np.repeat(support, counts))


def approximate_design(
    information: Information,
    criterion: Criterion | str = "D",
    *,
    sites: float | None = None,
    tolerance: float = 1e-6,
) -> ApproximateDesign:
    """The best way to share out effort, were sites divisible and replicates unlimited.

    Parameters
    ----------
    information, criterion
        As for `optimize`. The observations must be independent.
    sites
        The total effort. It is needed only to weigh the survey against prior information.
    tolerance
        The solver stops once the efficiency is proven to be within this of 1.

    Returns
    -------
    The `ApproximateDesign`.

    Raises
    ------
    NotIdentifiableError
        If no weights can estimate what the criterion asks for.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 21)
    >>> best = approximate_design(Information.from_jacobians(np.c_[x**0, x, x**2]), "A")
    >>> best.support.tolist(), best.weights[best.support].round(3).tolist()
    ([0, 10, 20], [0.25, 0.5, 0.25])
    """
    if information.alone is not information:
        raise InputError("an approximate design needs independent observations; use optimize")
    if sites is None and information.prior.any():
        raise InputError("with prior information the best weights depend on the effort; give sites")
    size = 1.0 if sites is None else float(finite(sites, "sites"))
    if not (size > 0 and 0 < tolerance < 1):
        raise InputError(f"expected sites > 0 and 0 < tolerance < 1; found {size}, {tolerance}")
    criterion = as_criterion(criterion)
    usable = np.ones(information.candidates, bool)
    with threadpool_limits(1), stage("The search for weights", STAGE_LIMIT, "they are rough"):
        goals = criterion.goals(information)
        require_estimable(information, criterion, goals, usable)
        objective = SummedObjective.of(criterion, goals, usable)
        limits = Limits.simplex(np.full(len(usable), 2 * size), size)
        if criterion.maximin and criterion.local_optima is None:
            local = map(objective.at_draw, range(information.draws))
            optima = [relax(one, limits, tolerance=tolerance / 10).score for one in local]
            criterion = replace(criterion, local_optima=np.array(optima))
            objective = replace(objective, criterion=criterion)
        relaxed = relax(objective, limits, tolerance=tolerance / 10, rounds=40)
        weights, score = _tidy(objective, relaxed, size, tolerance / 2)
    bound = float(np.exp(min(score - relaxed.bound, 0)))
    if bound < 1 - max(100 * tolerance, 1e-3):
        warn(
            f"the weights are only proven to be {100 * bound:.4g} % efficient", Cause.NOT_CONVERGED
        )
    slopes = objective.rows @ relaxed.tangent.gradient
    sensitivity = slopes / (slopes @ weights)
    return ApproximateDesign(
        weights, criterion, criterion.value(score, information), bound, sensitivity
    )


def _tidy(
    objective: SummedObjective, relaxed: Relaxation, size: float, tolerance: float
) -> tuple[Floats, float]:
    """Drop the traces of weight that an interior-point method leaves, unless they matter."""
    weights = relaxed.weights
    score = -np.inf
    for trace in (_TRACE, 1e-4, 1e-6, 0):
        weights = relaxed.weights * (relaxed.weights > trace * relaxed.weights.max())
        weights /= weights.sum()
        support = np.flatnonzero(weights)
        score = exact_score(objective.criterion, objective.goals, support, size * weights[support])
        if score >= relaxed.score - tolerance:
            break
    return weights, score
