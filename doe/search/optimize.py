"""Run the exchange from several starts, among as many candidates at a time as it can hold."""

import contextvars
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ...solvers.grid import Flags, Indices
from ...solvers.runtime.errors import Cause, InputError, NotIdentifiableError, listed, warn
from ...solvers.runtime.parallel import run_each
from ..criteria.criterion import Criterion, as_criterion
from ..criteria.information import Information, whole
from ..criteria.objective import GAIN, Objective
from ..criteria.scorer import AnyCriterion, Scorer
from ..criteria.summed import MatrixObjective, SummedObjective
from ..routes.travel import Tour
from .check import violations
from .constraints import Constraints, tour_limit_of
from .exchange import SHAKING, Exchange, descend_among
from .proof import best_of_all
from .proof import prove as branch_and_bound
from .relaxation import TOLERANCE, Relaxation, relax_rules, score_bound
from .rules import Problem, Rules, feasible_rules, with_size
from .stage import STAGE_LIMIT, checked_seconds, countdown, out_of_time, stage
from .tour_search import search_within_tour

_STARTS = 8
# Once so many starts have ended at the best design, others would seldom find a better one.
_AGREEING = 3
# With fewer numbers than this to search, Python does most of the work and threads gain nothing.
_WORTH_THREADS = 5e4
# With more numbers than this, a pass over all the candidates is too dear to make for each swap.
_WORTH_POOLING = 2e6
# A search holds at once no more candidates than cost this much work to try against one site.
_POOL = 8000
# Candidates whose worth is within this of the margin, over the design's size, count as tied.
_TIE = 1e-3


def best_design(
    objective: Objective,
    rules: Rules,
    relaxation: Relaxation | None = None,
    *,
    seed: int = 0,
    starts: int | None = None,
    workers: int | None = 1,
) -> Indices:
    """The best design found, whatever the number of `workers`."""
    if objective.monotone and rules.upper.sum() <= rules.most:
        everything = np.repeat(np.arange(len(rules.upper)), rules.upper)
        if rules.holds(everything):
            return everything
    if isinstance(objective, SummedObjective):
        relaxation = relaxation or relax_rules(objective, rules)[1]
        return _near_relaxation(objective, rules, relaxation, seed, starts, workers)
    return _in_batches(objective, rules, np.random.default_rng(seed), starts)


def _best_of(objective: Objective, designs: list[Indices]) -> Indices:
    """The first design that no later one beats by more than round-off."""
    scores = np.array([objective.score(design) for design in designs])
    return designs[int((scores >= scores.max() - GAIN).argmax())]


def _in_batches(
    objective: Objective, rules: Rules, rng: np.random.Generator, starts: int | None
) -> Indices:
    """Start in one random batch of the candidates, and take the best design through the rest."""
    first, *rest = _batches(objective, rules, rng)
    pool = np.union1d(first, rules.example)
    local = rules.take(pool, rules.example)
    search = Exchange(objective.take(pool), local, rng)
    greedy = local.complete(local.fixed, search.greedy())
    designs = [search.shake(local.random_design(rng) if greedy is None else greedy)]
    for start in range(1, starts or _STARTS):
        best = _best_of(search.objective, designs)
        is_agreed = sum(np.array_equal(best, each) for each in designs) >= _AGREEING
        is_enough = is_agreed or (start > 1 and search.work > 12 * SHAKING)
        if (starts is None and is_enough) or out_of_time():
            break
        designs.append(search.shake(local.random_design(rng)))
    best = pool[_best_of(search.objective, designs)]
    return improve(objective, rules, best, rng) if rest else best


def _batches(objective: Objective, rules: Rules, rng: np.random.Generator) -> list[Indices]:
    usable = rng.permutation(np.flatnonzero(rules.upper))
    size = max(_POOL / objective.move_work, 500, 2 * rules.least)
    return np.array_split(usable, int(np.ceil(len(usable) / size)))


def _near_relaxation(
    objective: SummedObjective,
    rules: Rules,
    relaxation: Relaxation,
    seed: int,
    starts: int | None,
    workers: int | None,
) -> Indices:
    """Start among the candidates that the relaxation favours, each with its own stream."""
    first = rules.rounded(relaxation.weights)
    first = improve(objective, rules, rules.example if first is None else first)
    if relaxation.bound <= objective.score(first) + TOLERANCE:
        return first
    whole = Exchange(objective, rules)
    lean = whole.vectors is not None
    pool = _pool(objective, rules, relaxation, first, lean=lean)
    part = objective.take(pool)
    local = rules.take(pool, first)
    weights = relaxation.weights[pool]
    size = len(first)

    def run(start: int) -> Indices:
        if out_of_time():
            return first
        rng = np.random.default_rng([seed, start])
        design = local.example
        if start:
            design = local.sampled(weights, rng) if start % 2 else local.random_design(rng)
        design = pool[Exchange(part, local, rng).shake(design, 5 if rules.is_plain else 12)]
        return whole.descend(design) if lean else design

    # A thread does not inherit the context, which holds the time limit.
    context = contextvars.copy_context()
    designs = run_each(
        lambda start: context.copy().run(run, start),
        range(starts or (_STARTS if size <= 100 else 2 if size <= 400 else 1)),
        workers=workers if part.rows.size > _WORTH_THREADS else 1,
    )
    return improve(objective, rules, _best_of(objective, [first, *designs]))


def improve(
    objective: Objective, rules: Rules, design: Indices, rng: np.random.Generator | None = None
) -> Indices:
    """Descend among all the candidates, with few passes over them when they are many."""
    if not isinstance(objective, SummedObjective):
        rng = rng or np.random.default_rng(0)
        for batch in _batches(objective, rules, rng) + _batches(objective, rules, rng):
            if not out_of_time():
                design = descend_among(objective, rules, design, batch, rng)
        return design
    whole = Exchange(objective, rules)
    while objective.rows.size > _WORTH_POOLING and whole.vectors is None:
        steepest = np.argsort(-objective.screen(design).slopes)[:20_000]
        movable = rules.can_swap(design, steepest).any(axis=0) | rules.can_add(design)[steepest]
        better = descend_among(objective, rules, design, steepest[movable][:1000])
        if objective.score(better) <= objective.score(design) + GAIN:
            break
        design = better
    return whole.descend(design)


def _pool(
    objective: SummedObjective, rules: Rules, relaxation: Relaxation, first: Indices, *, lean: bool
) -> Indices:
    """The candidates worth the search's time. The best design is then tried against the rest."""
    usable = np.flatnonzero(rules.upper)
    worth = relaxation.worth[usable]
    size = len(first)
    tied = np.count_nonzero(worth > -_TIE / size)
    count = max(250 if lean else max(600, 3e5 // len(objective.base)), 5 * size, min(tied, 3000))
    ranked = usable[np.argsort(-worth, kind="stable")]
    pool = np.union1d(ranked[: int(count)], first)
    if not rules.is_plain and len(usable) > count:
        # Constraints push sites off the peaks, so add a thinning sample of all the rest.
        spread = np.geomspace(count, len(usable) - 1, int(count)).astype(np.intp)
        pool = np.union1d(pool, ranked[spread])
    return pool


# Up to this many draws, each one's yardstick gets a full search under a limit on the tour.
_FULL_SEARCHES = 4


def prepare(
    information: Information | None,
    sites: int | None,
    criterion: AnyCriterion = "D",
    constraints: Constraints | None = None,
) -> Problem:
    """Check that the constraints can be met and the targets estimated, and set up the search.

    A maximin criterion gets its yardsticks here: the best score in each draw alone, under the same
    constraints. They depend on no seed, so that designs from different seeds are judged alike.
    """
    scorer = Scorer(information, criterion)
    constraints = constraints or Constraints()
    rules = feasible_rules(constraints, scorer.candidates, sites, scorer.ids)
    objective = scorer.objective(rules.upper > 0)
    problem = Problem(scorer, objective, constraints, rules)
    if not (scorer.lacks_yardsticks and isinstance(objective, MatrixObjective)):
        return problem
    draws = len(objective.goals[0].targets)
    designs = []
    optima = np.empty(draws)
    with stage("The search in each draw", STAGE_LIMIT, "the worst efficiency may be overstated"):
        for draw in range(draws):
            local = replace(problem, objective=objective.at_draw(draw))
            designs.append(search(local, effort=min(1, _FULL_SEARCHES / draws))[0])
            optima[draw] = local.objective.exact(designs[-1])
    for draw in range(draws if constraints.max_tour is not None else 0):
        # These searches were brief, so another draw's design may be the better one.
        optima[draw] = max(map(objective.at_draw(draw).exact, designs))
    criterion = replace(objective.criterion, local_optima=optima)
    objective = replace(objective, criterion=criterion)
    return Problem(Scorer(information, criterion), objective, constraints, rules)


def search(
    problem: Problem,
    root: Relaxation | None = None,
    *,
    seed: int = 0,
    starts: int | None = None,
    workers: int | None = 1,
    effort: float = 1.0,
) -> tuple[Indices, tuple[Tour, ...]]:
    """The best design found and, under a `max_tour`, its tours, with that share of the `effort`."""
    objective = problem.objective
    design = best_design(objective, problem.rules, root, seed=seed, starts=starts, workers=workers)
    if objective.exact(design) == -np.inf:
        design = _of_some_use(problem, design, seed)
    tours = ()
    if tour_limit := tour_limit_of(problem.constraints):
        design, tours = search_within_tour(problem, tour_limit, design, seed=seed, effort=effort)
    return np.sort(design), tours


def _of_some_use(problem: Problem, useless: Indices, seed: int) -> Indices:
    """A design that can meet the criterion, where the search ended at one that cannot.

    A few dear sites can use up a budget that would buy enough cheap ones, and no single swap then
    helps. With the size held, the budget keeps room for all the sites.
    """
    objective = problem.objective
    rules = problem.rules
    smallest = max(rules.least, rules.needed)
    sizes = range(
        smallest, min(rules.most, max(smallest, len(useless)) + 3 * objective.clusters) + 1
    )
    for size in sizes if rules.least < rules.most else ():
        if out_of_time() or (held := with_size(rules, size)) is None:
            break
        design = best_design(objective, held, seed=seed, starts=2)
        if objective.exact(design) > -np.inf:
            return improve(objective, rules, design)
    design = best_of_all(objective, rules, useless)[0]
    if objective.exact(design) == -np.inf:
        raise too_few(problem.scorer, objective, rules, useless)
    return design


def too_few(
    scorer: Scorer, objective: Objective, rules: Rules, design: Indices
) -> NotIdentifiableError:
    """The error for a best `design` that cannot estimate the targets, though more sites could."""
    cause = scorer.shortfall(design)
    needed = _sites_needed(objective, rules.upper > 0)
    size = f"{len(design)} site{'s' * (len(design) != 1)}"
    if needed is not None and needed > rules.most:
        return NotIdentifiableError(
            f"{needed} sites are needed, and the design has room for {size}, which cannot {cause}"
        )
    enough = f"; {needed} freely chosen sites would do" if needed else ""
    return NotIdentifiableError(
        f"the best design found within the constraints, of {size}, cannot {cause}{enough}"
    )


def _sites_needed(objective: Objective, usable: Flags) -> int | None:
    """The size of the smallest design found that estimates the targets in every draw."""
    if not isinstance(objective, MatrixObjective):
        return None
    plain = replace(objective, criterion=_on_average(objective.criterion))
    design = np.zeros(0, np.intp)
    while not design.size or plain.exact(design) == -np.inf:
        # The steepest candidate is the one that tells most about what is still unknown.
        slopes = np.where(usable, plain.screen(design).slopes, -np.inf)
        slopes[design] = -np.inf
        if slopes.max() == -np.inf or len(design) > len(plain.base):
            return None
        design = np.append(design, slopes.argmax())
    free = Constraints(excluded=np.flatnonzero(~usable))
    for needed in range(len(design), 1, -1):
        fewer = best_design(plain, feasible_rules(free, len(usable), needed - 1), starts=3)
        if plain.exact(fewer) == -np.inf:
            return needed
    return 1


def _on_average(criterion: Criterion) -> Criterion:
    return replace(criterion, maximin=False, local_optima=None)


def check_identifiable(
    information: Information, criterion: Criterion | str = "D", *, sites: int | None = None
) -> None:
    """Check that some design can estimate what a criterion asks for.

    Parameters
    ----------
    information, criterion
        As for `optimize`.
    sites
        The size of the design; by default, any.

    Raises
    ------
    NotIdentifiableError
        If none can. The message names the parameter or combination that no design can estimate,
        and the draws in which that is so; or it says how many sites are needed.
    """
    scorer = Scorer(information, _on_average(as_criterion(criterion)))
    usable = np.ones(scorer.candidates, bool)
    scorer.require_estimable(usable)
    if sites is not None and whole(sites, "sites") < scorer.candidates:
        objective = scorer.objective(usable)
        if sites < (_sites_needed(objective, usable) or 0):
            rules = feasible_rules(Constraints(), scorer.candidates, sites)
            raise too_few(scorer, objective, rules, best_design(objective, rules, starts=1))


_ENDINGS = {
    "closed": "No design that meets the constraints is better.",
    "gave up": "The proof stopped early, as it was unlikely to finish within its time limit.",
    "out of time": "The proof reached its time limit.",
    "off": "No proof was sought; the bound is that of the relaxation.",
    "correlated": "With correlated observations no proof is sought, and the bound can be loose.",
    "pseudo": "The information of a pseudo-likelihood is not concave, so there is no bound.",
    "bounded": "The bound is the criterion's own; a proof would have to try every design.",
    "unbounded": "This criterion has no bound; a proof would have to try every design.",
    "beaten": "A better design exists.",
    "singular": "This design cannot estimate what the criterion asks for.",
    "outside": "This design breaks the constraints, so there is no bound.",
}


@dataclass(frozen=True, eq=False)
class Design:
    """A set of sites, and what is known of its quality.

    Attributes
    ----------
    indices
        The candidates' positions, sorted; a replicate is repeated.
    criterion, value
        The criterion and its value in the parameters' own units: a log determinant for D, Ds and
        DT, a variance for A, c, E, I and G, and the worst efficiency for maximin.
    efficiency_bound
        A proven lower bound on the efficiency against the best design that meets the constraints,
        or None where there is no bound.
    proven_optimal, proof
        Whether no design is better, and a sentence on how the proof ended.
    standard_errors
        By name, as from `standard_errors`.
    tours
        Under a `max_tour`, one tour for each crew.
    """

    indices: Indices
    criterion: Criterion | Objective
    value: float
    efficiency_bound: float | None
    proven_optimal: bool
    proof: str
    standard_errors: dict[str, float]
    tours: tuple[Tour, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        quality = "no bound on its efficiency"
        if self.proven_optimal:
            quality = "proven optimal"
        elif self.efficiency_bound is not None:
            quality = f"at least {np.floor(1000 * self.efficiency_bound) / 10:g} % efficient"
        maximin = isinstance(self.criterion, Criterion) and self.criterion.maximin
        name = f"{'maximin ' * maximin}{self.criterion.name}"
        sites = f"{len(self.indices)} sites ({listed(self.indices, 12)})"
        return f"{sites}: {name} = {self.value:.6g}, {quality}"


def optimize(
    information: Information | None,
    sites: int | None = None,
    criterion: AnyCriterion = "D",
    *,
    constraints: Constraints | None = None,
    replicates: ArrayLike | None = None,
    seed: int = 0,
    starts: int | None = None,
    prove: bool = True,
    time_limit: float = 30.0,
    give_up_early: bool = True,
    workers: int | None = None,
    search_limit: float = STAGE_LIMIT,
) -> Design:
    """The best design that can be found, with a bound on how much better any other could be.

    Parameters
    ----------
    information
        What each candidate would tell: an `Information` or a `CorrelatedInformation`. With an
        `Objective` it gives only the standard errors, and may be None.
    sites
        The size of the design, counting fixed sites and replicates. Leave it out to take as many
        as a `budget` or `max_tour` allows.
    criterion
        "D", "A", "E", a `Criterion` or an `Objective`.
    constraints, replicates
        What the field allows. `replicates` stands in for that field of `constraints`.
    seed, starts
        The exchange's random seed and number of starts (8, fewer beyond 100 sites).
    prove, time_limit, give_up_early
        Whether to follow the exchange by branch and bound, for how many seconds at most, and
        whether to stop once it is clearly not going to finish in that time.
    workers
        The number of threads; all cores by default. It does not change the result.
    search_limit
        The most seconds for the search that comes before the proof. It normally ends long before;
        if not, the best design so far is returned with a warning.

    Returns
    -------
    The `Design`.

    Raises
    ------
    NotIdentifiableError
        If no design, or none of this size, can estimate what the criterion asks for.
    InfeasibleError
        If no design meets the constraints.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 21)
    >>> parabola = Information.from_jacobians(np.column_stack([x**0, x, x**2]))
    >>> print(optimize(parabola, sites=3))
    3 sites (0, 10, 20): D = 1.38629, proven optimal
    """
    constraints = constraints or Constraints()
    if replicates is not None:
        if np.any(np.not_equal(constraints.replicates, 1)):
            warn(
                "`replicates` is given twice; that of `constraints` is unused", Cause.IGNORED_INPUT
            )
        constraints = replace(constraints, replicates=replicates)
    caps = (sites, constraints.budget, constraints.max_tour, constraints.at_most)
    if all(cap is None for cap in caps):
        raise InputError("give the number of sites, or a budget or max_tour that limits it")
    seed = whole(seed, "seed", 0)
    starts = None if starts is None else whole(starts, "starts")
    workers = None if workers is None else whole(workers, "workers")
    checked_seconds(time_limit)
    checked_seconds(search_limit, "search_limit")
    # One BLAS thread makes round-off, and with it ties, the same for any number of workers.
    with threadpool_limits(1):
        with stage("The search", search_limit, "a better design may have been missed"):
            problem = prepare(information, sites, criterion, constraints)
            objective = problem.objective
            rules = problem.rules
            relaxed = (
                relax_rules(objective, rules) if isinstance(objective, SummedObjective) else None
            )
            root = relaxed and relaxed[1]
            indices, tours = search(problem, root, seed=seed, starts=starts, workers=workers)
        tour_limit = tour_limit_of(constraints)
        if not (relaxed and isinstance(objective, SummedObjective)):
            with countdown("The proof", time_limit if prove else 0) as running:
                best, bound, ending = _without_relaxation(problem, indices, running)
        elif prove:
            best, bound, ending = branch_and_bound(
                objective,
                rules,
                *relaxed,
                indices,
                time_limit=time_limit,
                give_up_early=give_up_early,
                tour_limit=tour_limit,
            )
        else:
            best, bound, ending = indices, relaxed[1].bound, "off"
        if tour_limit and not np.array_equal(best, indices):
            tours = tour_limit.tours(best) or ()
        design = describe(problem.scorer, best, bound, ending, tours)
    if broken := violations(constraints, best, sites=sites, ids=problem.scorer.ids, tours=tours):
        raise RuntimeError(f"a bug in fieldplan: its design breaks a constraint: {listed(broken)}")
    return design


def _without_relaxation(
    problem: Problem, design: Indices, running: Callable[[], bool]
) -> tuple[Indices, float | None, str]:
    """The best design, its bound and the ending, for a score that is no sum over sites."""
    objective = problem.objective
    bound = score_bound(objective, problem.rules, design, running)
    if bound is not None and bound <= objective.exact(design) + TOLERANCE:
        return design, bound, "closed"
    if isinstance(objective, MatrixObjective):
        return design, bound, "pseudo" if bound is None else "correlated"
    if running():
        tour_limit = tour_limit_of(problem.constraints)
        design, proven = best_of_all(objective, problem.rules, design, tour_limit, running)
        if proven:
            return design, bound, "closed"
    return design, bound, "unbounded" if bound is None else "bounded"


def describe(
    scorer: Scorer, indices: Indices, bound: float | None, ending: str, tours: tuple[Tour, ...] = ()
) -> Design:
    """The result for a design, given a score that no rival exceeds."""
    score = scorer.score(indices)
    efficiency = None if bound is None else float(np.exp(min(score - bound, 0)))
    closed = ending == "closed"
    return Design(
        np.sort(indices),
        scorer.criterion,
        scorer.value(score),
        1.0 if closed else efficiency,
        closed,
        _ENDINGS[ending],
        scorer.standard_errors(indices),
        tours,
    )
