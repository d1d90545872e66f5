"""The covariance that the looks' scores share because they see the same particles.

The paths form a Poisson process, so two sums over the particles have the covariance
amount × E[a(path)·b(path)]. Only paths through the earlier look count, so they are started there,
and the error does not grow as the windows' share of the release shrinks.
"""

from collections.abc import Sequence

import numpy as np

from ...solvers.grid import Floats
from ...solvers.spectral.plume import cells_of, log_density, moments, points_in
from .particle_survey import Expected
from .particles import Cloud


def shared_variance(cloud: Cloud, expected: Sequence[Expected], samples: int) -> Floats:
    """Σ Cov(score of k, score of l) over pairs k ≠ l, from `samples` paths through each look."""
    generator, size = np.random.default_rng(0), cloud.chain.shape[1]
    # The flying in order of time, then the deposited: no particle can be seen in another order.
    looks = sorted(expected, key=lambda each: (each.look.deposited, each.look.last))
    looks, total = [each for each in looks if each.count > 1e-200], np.zeros((size, size))
    for index, own in enumerate(looks[:-1]):
        pairs = _with_deposits if own.look.deposited else _with_flights
        for other, xy, weights, scores in pairs(cloud, own, looks[index + 1 :], samples, generator):
            weights = weights * cloud.amount * own.detection * other.detection
            if own.look.record.kind == other.look.record.kind == "presence":
                # Two presences have the covariance exp(−μ₁ − μ₂)·(exp(m) − 1), if m are in both.
                both = np.clip(weights.sum(), 1e-300, min(own.count, other.count, 300))
                weights = weights * np.expm1(both) / both
            total += (scores.T * weights) @ _scores(cloud, other, xy)
    return total + total.T


Pairs = list[tuple[Expected, Floats, Floats, Floats]]


def _with_flights(
    cloud: Cloud, own: Expected, later: Sequence[Expected], samples: int, rng: np.random.Generator
) -> Pairs:
    """For each later look: where it sees particles of `own`, their weights and `own`'s scores."""
    later = [other for other in later if other.look.last >= own.look.last]
    start, weights = _scatter(cloud, own, own.ages, samples, rng)
    scores, ages = _scores(cloud, own, start), np.unique([other.look.last for other in later])
    paths, pairs = cloud.fly(start, own.look.last, ages, rng), []
    for other in later:
        xy = paths.xy[np.searchsorted(ages, other.look.last)]
        if (seen := other.look.sees(xy, paths.settled)).any():
            pairs.append((other, xy[seen], weights[seen], scores[seen]))
    return pairs


def _with_deposits(
    cloud: Cloud, own: Expected, later: Sequence[Expected], samples: int, rng: np.random.Generator
) -> Pairs:
    """The same for deposits, which are shared only where both the ground and the period are."""
    pairs = []
    for other in later:
        first, last = max(own.look.first, other.look.first), own.look.last
        if first < last and own.look.outline.intersection(other.look.outline).area > 0:
            xy, weights = _scatter(cloud, own, cloud.ages(first, last, True), samples, rng)
            seen = other.look.holds(xy)
            pairs.append((other, xy[seen], weights[seen], _scores(cloud, own, xy[seen])))
    return pairs


def _scatter(
    cloud: Cloud, own: Expected, ages: Floats, samples: int, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Random points in a window, with weights that integrate against the density of `ages`."""
    cells = cells_of(own.look.quads, cloud.plume, ages)
    # The root of the mass favours the tails, where scores are large.
    shares = np.sqrt(moments(cells, cloud.plume, ages, cloud.table)[1] + 1e-300)
    counts = np.ceil(samples * shares / shares.sum()).astype(np.intp)
    which = np.arange(len(cells)).repeat(counts)
    # Roberts's sequence with a random shift fills each cell more evenly than chance does.
    steps = np.outer([0.7548776662466927, 0.5698402909980532], np.arange(len(which)))
    xy, areas = points_in(cells, which, *((steps + generator.random((2, 1))) % 1))
    return xy, np.exp(log_density(xy, cloud.plume, ages, cloud.table)[0]) * areas / counts[which]


def _scores(cloud: Cloud, each: Expected, xy: Floats) -> Floats:
    """What a particle at each point adds to the look's score."""
    if each.look.record.kind != "locations":
        return np.tile(each.score, (len(xy), 1))
    return log_density(xy, cloud.plume, each.ages, cloud.table)[1] @ each.chain
