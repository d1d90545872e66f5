"""The local pivotal method: its chances of inclusion, and its balance."""

import numpy as np
import pytest
from fieldplan.doe.search.samples import imbalance, pivotal_sample

LATTICE = np.mgrid[:12, :12].reshape(2, -1).T * 10.0 + 5e6


def test_every_point_has_the_same_chance_however_they_crowd():
    rng = np.random.default_rng(0)
    xy = np.vstack([rng.normal(0, 1, (8, 2)), [[0, 0]] * 2, rng.normal(0, 100, (4, 2))])
    samples = np.array([pivotal_sample(xy, 4, rng) for _ in range(1500)])
    chance = 4 / 14
    error = np.sqrt(chance * (1 - chance) / len(samples))
    assert np.bincount(samples.ravel()) / len(samples) == pytest.approx(chance, abs=4 * error)


@pytest.mark.parametrize(("count", "size"), [(1, 1), (5, 5), (5, 0), (7, 3), (3000, 40)])
def test_a_sample_has_the_size_that_is_asked_for(count, size):
    rng = np.random.default_rng(1)
    assert len(set(pivotal_sample(rng.random((count, 2)), size, rng))) == size


def test_samples_are_far_better_balanced_than_random_ones():
    rng = np.random.default_rng(2)
    pivotal = [imbalance(LATTICE, LATTICE[pivotal_sample(LATTICE, 12, rng)]) for _ in range(60)]
    random = [imbalance(LATTICE, rng.permutation(LATTICE)[:12]) for _ in range(60)]
    assert np.mean(pivotal) < 0.5 * np.mean(random)


def test_a_regular_lattice_of_sites_is_perfectly_balanced():
    centres = np.mgrid[1:12:3, 1:12:3].reshape(2, -1).T * 10.0 + 5e6
    assert imbalance(LATTICE, centres) == 0
