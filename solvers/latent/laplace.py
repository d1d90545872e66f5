"""The Laplace approximation to a marginal likelihood, and its exact gradient.

The latent values are η = mean + C·a. Carrying a beside η gives the prior's term ½aᵀ(η − mean)
without C⁻¹, which does not exist when a variance is zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar, overload

import numpy as np

from ..grid import Floats
from ..runtime.errors import SolverError
from .grouped import Grouped, GroupedPosterior
from .posterior import Posterior, SparsePosterior, posterior_of
from .prior import Prior

# The largest step in η at the mode. Differences of the gradient need nearly all these digits.
TOLERANCE = 1e-9
MOST_STEPS = 200
_ROUNDING = 1e-6  # below this, a full Newton step that does not halve is rounding error
_SLACK = 1e-11  # the share of the joint density that rounding may take from a good step
_LEAST_SHARE = 1e-10  # of a Newton step
_SLOW = 0.4  # steps that shrink by less than this cost more in solves than a new factor does


Covariance = Prior | Grouped
Factor = Posterior | GroupedPosterior
SomeFactor = TypeVar("SomeFactor", bound=Factor, covariant=True)


class LikelihoodTerms(NamedTuple):
    """A log-likelihood ℓ, and for each unit's η the `score` ℓ′, `weight` −ℓ″ and `skew` −ℓ‴."""

    total: float
    score: Floats
    weight: Floats
    skew: Floats


Likelihood = Callable[[Floats], LikelihoodTerms]


class Slopes(NamedTuple):
    """The gradient of the negative log marginal likelihood.

    `mean` and `spread` are by the prior's, the latter in the form that a change in it has, with
    which it has a `dot` product. A parameter s of the likelihood itself has the slope
    −∂ℓ/∂s + `score`·∂score/∂s + `weight`·∂weight/∂s.
    """

    mean: Floats
    spread: Any
    score: Floats
    weight: Floats


@dataclass(frozen=True, eq=False)
class Mode(Generic[SomeFactor]):
    """The likeliest `latent` values, and the log marginal likelihood around them."""

    latent: Floats
    terms: LikelihoodTerms
    posterior: SomeFactor
    log_likelihood: float

    @cached_property
    def slopes(self) -> Slopes:
        """The exact gradient, with the effect that the mode's movement has on the determinant."""
        posterior: Any = self.posterior
        score = self.terms.score
        drift, pushed, halves = determinant_slopes(posterior, self.terms)
        spread = posterior.prior.gradient((drift - score / 2)[:, None], score[:, None])
        spread = spread.plus(posterior.determinant_gradient(), 0.5)
        return Slopes(drift - score, spread, pushed, halves)

    def can_guide(self, terms: LikelihoodTerms) -> bool:
        """Whether to use its factor for a similar problem, which has these `terms` here.

        Normal observations' weights never change, so their own factor finds the mode in a step.
        """
        is_curved = abs(terms.skew).max() > _ROUNDING * abs(terms.weight).max()
        return isinstance(self.posterior, SparsePosterior) and bool(is_curved)


def posterior_for(prior: Covariance, weights: Floats) -> Factor:
    """That of exact effects, or of those with a field on a mesh."""
    if isinstance(prior, Grouped):
        return GroupedPosterior(prior, weights)
    return posterior_of(prior, weights)


def determinant_slopes(posterior: Factor, terms: LikelihoodTerms) -> tuple[Floats, Floats, Floats]:
    """The slopes of half the log determinant by the prior's mean, the scores and the weights."""
    halves = posterior.variances / 2
    pushed = posterior.times(halves * terms.skew)
    return halves * terms.skew - terms.weight * pushed, pushed, halves


class _Guess(NamedTuple):
    """Latent values η = mean + C·`dual`, with the likelihood and the log joint density there."""

    latent: Floats
    dual: Floats
    terms: LikelihoodTerms
    height: float


@overload
def find_mode(
    prior: Prior, mean: Floats, likelihood: Likelihood, near: Mode | None = None, unit: float = 1.0
) -> Mode[Posterior]: ...
@overload
def find_mode(
    prior: Grouped,
    mean: Floats,
    likelihood: Likelihood,
    near: Mode | None = None,
    unit: float = 1.0,
) -> Mode[GroupedPosterior]: ...
def find_mode(
    prior: Covariance,
    mean: Floats,
    likelihood: Likelihood,
    near: Mode | None = None,
    unit: float = 1.0,
) -> Mode:
    """Maximise the joint density by Newton's method.

    A factor is far dearer than a solve, so one is reused for as long as the steps shrink quickly.

    Parameters
    ----------
    prior, mean
        The covariance and the mean of the latent values.
    likelihood
        The `LikelihoodTerms` at any latent values.
    near
        The mode of a similar problem. It saves work, and does not change the result.
    unit
        That of the latent values.

    Raises
    ------
    SolverError
        If the observations are impossible, or there is no mode.
    """
    factor = partial(posterior_for, prior)

    def guess(latent: Floats, dual: Floats) -> _Guess:
        terms = likelihood(latent)
        return _Guess(latent, dual, terms, float(terms.total - dual @ (latent - mean) / 2))

    here = guess(mean, np.zeros(len(mean)))
    posterior = None
    if near is not None and np.isfinite((terms := likelihood(near.latent)).total):
        guide = near.posterior if near.can_guide(terms) else _curved(factor, terms.weight)
        step, turn = _newton_step(prior, guide, guide.weights * (near.latent - mean) + terms.score)
        there = guess(mean + step, turn)
        if there.height > here.height or not np.isfinite(here.height):
            here = there
            posterior = guide
        del guide
    if not np.isfinite(here.height):
        raise SolverError("the observations are impossible at these values")
    last = np.inf
    for _ in range(MOST_STEPS):
        fresh = posterior is None
        posterior = posterior or _curved(factor, here.terms.weight)
        step, turn = _newton_step(prior, posterior, here.terms.score - here.dual)
        size = float(abs(step).max()) / unit
        enough = here.height - _SLACK * (1 + abs(here.height))
        share = 1.0
        there = guess(here.latent + step, here.dual + turn)
        while not there.height >= enough and share > _LEAST_SHARE:
            share /= 2
            there = guess(here.latent + share * step, here.dual + share * turn)
        if there.height >= enough:
            here = there
        elif fresh:
            raise SolverError("no step towards the mode of the latent fields gains anything")
        if size < TOLERANCE or (fresh and last / 2 < size < _ROUNDING):
            weights = here.terms.weight
            if posterior.prior is not prior or not np.array_equal(posterior.weights, weights):
                del posterior  # two large factors need not be held at once
                posterior = factor(weights)
            height = float(here.height - posterior.log_determinant / 2)
            return Mode(here.latent, here.terms, posterior, height)
        if not fresh and (share < 1 or size > _SLOW * last):
            posterior = None
        last = size
    raise SolverError(f"the mode of the latent fields was not found in {MOST_STEPS} steps")


def _newton_step(prior: Covariance, posterior: Factor, pull: Floats) -> tuple[Floats, Floats]:
    """The changes in η and in its dual. They agree with the `prior`, whatever the factor's."""
    step = posterior.times(pull)
    turn = pull - posterior.weights * step
    return (step if posterior.prior is prior else prior.times(turn[:, None])[:, 0]), turn


def _curved(factor: Callable[[Floats], Factor], weights: Floats) -> Factor:
    """With imperfect detection a weight can be negative, and far from the mode too much so."""
    try:
        return factor(weights)
    except SolverError:
        return factor(weights.clip(0))
