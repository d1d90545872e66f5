"""After finds: where and when the pest arrived, given every trap's count."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError
from ..model import Visits
from .hazards import Invasion
from .introduction import Scenarios, sampled_rows

# Sampled arrivals home in on the finds in so many rounds. Each keeps a share of its samples for the
# whole map, and aims at a likelihood that is flattened until so many samples count.
_ROUNDS = 3
_DEFENSIVE_SHARE = 0.1
_COUNTED = 20
_FLATTENING = 0.7


@dataclass(frozen=True, eq=False)
class SourcePosterior:
    """The scenarios of each of the `draws`, whose weights add up to 1 over them all."""

    draws: Sequence[Scenarios]

    @property
    def effective_draws(self) -> float:
        """How many equally likely draws these are worth."""
        return effective_size(np.array([each.weight.sum() for each in self.draws]))

    @property
    def effective_samples(self) -> float | None:
        """How many independent arrivals a sample is worth; None if none was needed."""
        weights = np.concatenate([each.weight for each in self.draws])
        return effective_size(weights) if self.draws[0].sampled else None

    def source_map(self, shape: tuple[int, int]) -> Floats:
        """The chance that it arrived in each cell of a grid of this `shape`."""
        return np.sum([each.on_map(each.weight, shape) for each in self.draws], axis=0)

    def moments(self, count: int) -> Floats:
        """The chance that it arrived at each of `count` times."""
        return np.sum([np.bincount(each.moment, each.weight, count) for each in self.draws], axis=0)

    def thinned(self, count: int, rng: np.random.Generator) -> "SourcePosterior":
        """An even sample of so many arrivals."""
        weights = np.concatenate([each.weight for each in self.draws])
        picked = _by_draw(self.draws, *sampled_rows(weights, count, rng, even=True), count)
        return SourcePosterior([each for each in picked if len(each)])


def effective_size(weights: Floats) -> float:
    """The number of equal weights that would vary as little as these."""
    return float(weights.sum() ** 2 / (weights @ weights))


def posterior_of(
    invasion: Invasion,
    every: Sequence[Scenarios],
    visits: Visits,
    observed: Floats,
    rng: np.random.Generator,
) -> SourcePosterior:
    """`every` scenario, weighed by the chance of what was `observed` at the `visits`.

    Without an adjoint, and with too many scenarios to solve, it is an importance sample of them.
    """
    samples = invasion.introduction.samples
    prior = np.concatenate([each.weight for each in every])
    if invasion.is_exact(visits) or len(prior) <= _ROUNDS * samples:
        return _weighed(every, _log_likelihoods(invasion, every, visits, observed))
    shape = invasion.model.population.landscape.grid.shape
    cell = np.concatenate([each.cell for each in every])
    prior /= prior.sum()
    proposal = prior
    for turn in range(1, _ROUNDS + 1):
        rows, shares = sampled_rows(proposal, samples, rng, even=True)
        weights = shares * prior[rows] / proposal[rows]
        sampled = _by_draw(every, rows, weights, samples)
        logs = _log_likelihoods(invasion, sampled, visits, observed)
        if turn == _ROUNDS:
            return _weighed(sampled, logs)
        likely = _smoothed(cell[rows], _flattened(weights, logs), shape).ravel()
        risk = np.bincount(cell, prior, len(likely))
        aimed = prior * likely[cell] / risk[cell]
        proposal = _DEFENSIVE_SHARE * prior + (1 - _DEFENSIVE_SHARE) * aimed / aimed.sum()
    raise AssertionError("the last round returns")


def _log_likelihoods(
    invasion: Invasion, draws: Sequence[Scenarios], visits: Visits, observed: Floats
) -> Floats:
    logs = np.concatenate([invasion.log_likelihoods(each, visits, observed) for each in draws])
    if not np.isfinite(logs).any():
        raise InputError(
            "no single arrival could have given these finds. It may have come earlier, elsewhere "
            "or more than once, or it spreads faster than the model says"
        )
    return logs


def _weighed(draws: Sequence[Scenarios], logs: Floats) -> SourcePosterior:
    weights = special.softmax(np.log(np.concatenate([each.weight for each in draws])) + logs)
    return SourcePosterior(_by_draw(draws, np.arange(len(weights)), weights, draws[0].sampled))


def _by_draw(
    draws: Sequence[Scenarios], rows: np.ndarray, weights: Floats, sampled: int
) -> list[Scenarios]:
    """These `rows` of the `draws`' scenarios laid end to end, with new `weights`."""
    first = np.cumsum([0, *map(len, draws)])
    edges = np.searchsorted(rows, first)
    return [
        each.take(rows[low:high] - start, weights[low:high], sampled)
        for each, start, low, high in zip(draws, first, edges, edges[1:], strict=False)
    ]


def _flattened(weights: Floats, logs: Floats) -> Floats:
    """The `weights` times the highest power of the likelihood that leaves enough of them."""
    possible = np.isfinite(logs)
    gaps = np.where(possible, logs - logs.max(), 0)
    weights = weights * possible
    enough = min(_COUNTED, effective_size(weights) / 2)
    while effective_size(flat := weights * np.exp(gaps)) < enough:
        gaps *= _FLATTENING
    return flat


def _smoothed(cells: np.ndarray, weights: Floats, shape: tuple[int, int]) -> Floats:
    """A kernel estimate of where the weighted `cells` lie, with Scott's bandwidth."""
    places = np.array(np.divmod(cells, shape[1]))
    centre = np.average(places, axis=1, weights=weights)
    spread = np.sqrt(np.average((places - centre[:, None]) ** 2, axis=1, weights=weights))
    bandwidth = (spread * effective_size(weights) ** (-1 / 6)).clip(1)
    totals = np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)
    return ndimage.gaussian_filter(totals, bandwidth)
