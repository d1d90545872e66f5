"""The covariance that the looks' scores share because they see the same particles.

The paths form a Poisson process, so two sums over the particles have the covariance
amount × E[a(path)·b(path)]. Only paths through the earlier look count, so they are started there,
and the error does not grow as the windows' share of the release shrinks.
"""

from collections.abc import Sequence

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.rank import Spectrum
from ...solvers.spectral.stable import cells_of, log_density, moments, points_in
from .flight import Cloud
from .survey import Expected


def shared_variance(cloud: Cloud, expected: Sequence[Expected], samples: int) -> Floats:
    """Σ Cov(score of k, score of l) over pairs k ≠ l, from `samples` paths through each look."""
    generator = np.random.default_rng(0)
    size = cloud.chain.shape[1]
    # The flying in order of time, then the deposited: no particle can be seen in another order.
    looks = sorted(expected, key=lambda each: (each.look.deposited, each.look.last))
    looks = [each for each in looks if each.count > 1e-200]
    total = np.zeros((size, size))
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
    scores = _scores(cloud, own, start)
    ages = np.unique([other.look.last for other in later])
    paths = cloud.fly(start, own.look.last, ages, rng)
    pairs = []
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
        first = max(own.look.first, other.look.first)
        last = own.look.last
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


def common_scores(
    cloud: Cloud, expected: Sequence[Expected], entries: float
) -> list[tuple[Indices, Floats]]:
    """For each look, the paths of one common sample that it sees, and their scaled scores.

    Two looks' scores have about the covariance Σ a bᵀ over the paths that they share. This serves
    a search among thousands of looks, but misses what passes between windows that few of the paths
    enter. The sample is sized to give about so many `entries` in all.
    """
    size = cloud.chain.shape[1]
    seen = sum(each.count / (cloud.amount * each.detection or 1) for each in expected)
    ages = np.unique([each.look.last for each in expected])
    count = int(np.clip(min(entries / (size * seen + 1e-9), entries / len(ages)), 4000, 200_000))
    paths = cloud.fly(np.tile(cloud.plume[:2], (count, 1)), 0, ages, np.random.default_rng(0))
    order = np.argsort(paths.xy[..., 0], axis=1)
    eastings = np.take_along_axis(paths.xy[..., 0], order, axis=1)
    parts = []
    for each in expected:
        at = np.searchsorted(ages, each.look.last)
        (west, _, east, _) = each.look.outline.bounds
        near = order[at, slice(*np.searchsorted(eastings[at], [west, east]))]
        near = near[each.look.sees(paths.xy[at, near], paths.settled[near])]
        scores = _scores(cloud, each, paths.xy[at, near])
        parts.append((near, _tamed(scores * each.detection * np.sqrt(cloud.amount / count), each)))
    return parts


def _tamed(scores: Floats, each: Expected) -> Floats:
    """Scores whose sample variance is nowhere above the true one, and fades if they are few.

    That keeps every design's variance positive, and one stray path from passing for a correlation.
    """
    if not len(scores):
        return scores
    root = Spectrum.of(each.information).root
    left, sizes, right = np.linalg.svd(scores @ root, full_matrices=False)
    trust = np.sqrt(len(scores) / (len(scores) + 5))
    return trust * (left * sizes.clip(max=1)) @ right @ root.T @ each.information
