"""The robust criterion against simulation and against its definition, and the pilot's part."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from fieldplan.doe import Criterion, Information, optimize
from fieldplan.doe.criteria.misfit import (
    PERSISTENCE,
    Balance,
    Exposure,
    Misfit,
    MisfitSize,
    Residuals,
    Similarity,
    estimated_size,
    leading_features,
    membership,
    misfit_after,
)
from fieldplan.doe.criteria.objective import after_move
from fieldplan.doe.criteria.robust import BalancedObjective, Census, RobustObjective
from fieldplan.doe.search.samples import imbalance

TIMES = np.array([-1.0, 0, 1]) * np.sqrt(1.5)


class Survey:
    """Poisson counts, log-linear in a covariate and in time, with three visits to each site."""

    def __init__(self, count, level=2.0, seed=0):
        rng = np.random.default_rng(seed)
        self.count = count
        self.xy = rng.uniform(0, 100, (count, 2))
        self.owner = np.arange(count).repeat(3)
        self.members = membership(self.owner, count)
        times = np.tile(TIMES, count)
        self.x = np.column_stack([times**0, rng.normal(size=count)[self.owner], times])
        self.mean = np.exp(self.x @ [level, 0.5, 0.1])
        roots = np.sqrt(self.mean)[:, None]
        self.exposure = Exposure(self.x * roots, np.column_stack([times**0, times]) * roots)
        self.likeness = Similarity.of(self.exposure, self.members, self.xy)

    def information(self, prior=None):
        rows = self.exposure.jacobian.reshape(self.count, 3, 3)
        return Information.from_jacobians(rows, prior=prior)

    def objective(self, misfit, criterion=None, prior=None):
        goal = (criterion or Criterion()).goals(self.information(prior))[0]
        pulls = self.exposure.pulls(self.members)[:, :, None]
        census = Census.of(goal, np.arange(1), pulls, np.ones(self.count, bool))
        return RobustObjective.of(census, misfit, 0, lambda design: len(set(design)) > 1)

    def errors(self, misfit, rng):
        """A draw of the error at each visit."""
        modes = [
            part @ rng.normal(size=part.shape[1]) + own * rng.normal(size=self.count)
            for part, own in zip(misfit.features, misfit.own, strict=True)
        ]
        return modes[0][self.owner] + modes[1][self.owner] * self.x[:, 2]

    def fit(self, rows, counts):
        estimates = np.array([np.log(counts.mean()), 0.5, 0.1])
        x = self.x[rows]
        for _ in range(6):
            mean = np.exp(x @ estimates)
            estimates += np.linalg.solve(x.T @ (x * mean[:, None]), x.T @ (counts - mean))
        return estimates


def test_the_loss_is_the_gap_that_real_fits_to_a_wrong_model_leave():
    survey = Survey(30, level=6)
    misfit = Misfit.of(MisfitSize.typical(0.05), survey.likeness)
    design = np.array([0, 3, 3, 7, 11, 20, 25])
    rows = (3 * design[:, None] + np.arange(3)).ravel()
    metric = survey.information().total(range(30))[0] / 3
    rng = np.random.default_rng(1)
    gaps = []
    for _ in range(2000):
        truth = survey.mean * np.exp(survey.errors(misfit, rng))
        gap = survey.fit(rows, rng.poisson(truth[rows])) - survey.fit(slice(None), truth)
        gaps.append(gap @ metric @ gap)
    objective = survey.objective(misfit)
    noise_alone = survey.objective(misfit.scaled(0)).losses(design)[0]
    slack = 3.5 * np.std(gaps) / np.sqrt(len(gaps))
    assert objective.losses(design)[0] == pytest.approx(np.mean(gaps), abs=slack)
    assert np.mean(gaps) - noise_alone > 4 * slack


@pytest.mark.parametrize("criterion", [Criterion(), Criterion("c", gradient=[0, 2, 1])], ids=str)
def test_the_loss_meets_its_definition_with_a_prior_shared_places_and_counted_effects(criterion):
    survey = Survey(12)
    prior = np.diag([30.0, 0, 50])
    misfit = Misfit.of(MisfitSize.typical(0.7), survey.likeness)
    shared = tuple(np.random.default_rng(2).normal(0, 0.02, (2, 12, 2)))
    misfit = replace(misfit.with_shared(shared), places=np.arange(12) // 2, noise=0.6)
    design = np.array([0, 1, 4, 4, 9])
    own = survey.information().matrices[0]
    pulls = survey.exposure.pulls(survey.members)
    inverse = np.linalg.inv(prior + own[design].sum(axis=0))
    square = inverse @ (prior + 0.6 * own[design].sum(axis=0)) @ inverse
    for mode, covariance in enumerate(misfit.between(np.arange(12), np.arange(12))):
        census = np.linalg.solve(own.sum(axis=0), pulls[:, mode].T)
        chosen = pulls[:, mode].T * np.bincount(design, minlength=12)
        gap = inverse @ (chosen + prior @ census) - census
        twice = inverse @ pulls[design, mode].T
        square += gap @ covariance @ gap.T - twice * misfit.counted[mode, design] @ twice.T
    metric = (prior + own.sum(axis=0)) / 3
    if criterion.name == "c":
        metric = np.outer(criterion.gradient, criterion.gradient)
    objective = survey.objective(misfit, criterion, prior)
    assert objective.losses(design)[0] == pytest.approx(np.trace(metric @ square), rel=1e-6)

    removed, added = np.array(list(itertools.product([-1, 0, 4], range(-1, 12)))).T
    afresh = [
        objective.score(after_move(design, *move)) for move in zip(removed, added, strict=True)
    ]
    assert objective.scores(design[::-1], removed, added) == pytest.approx(afresh)
    thrice = objective.scores(design, np.array([-1]), np.array([5]), copies=3)
    assert thrice == pytest.approx(objective.score(np.append(design, [5, 5, 5])))
    some = np.array([0, 1, 4, 7, 9])
    assert objective.take(some).score(np.array([0, 1, 2, 2, 4])) == pytest.approx(afresh[0])


def test_a_singular_design_scores_far_below_any_other_however_precise_the_counts():
    for level in (0, 20):
        survey = Survey(15, level)
        objective = survey.objective(Misfit.of(MisfitSize.typical(1), survey.likeness))
        pairs = [objective.score(np.array(pair)) for pair in itertools.combinations(range(15), 2)]
        singular = [objective.score(np.array([site, site])) for site in range(15)]
        assert max(*singular, objective.score(np.empty(0, int))) < np.median(pairs) - 10
        assert objective.exact(np.array([3, 3])) == -np.inf


def test_the_search_finds_the_best_of_all_designs_and_leaves_the_extremes():
    survey = Survey(16, level=4)
    objective = survey.objective(Misfit.of(MisfitSize.typical(1), survey.likeness))
    best = max(itertools.combinations(range(16), 4), key=lambda d: objective.score(np.array(d)))
    robust = optimize(survey.information(), 4, objective, prove=False)
    assert robust.indices.tolist() == list(best) and robust.efficiency_bound is None
    covariate = survey.x[::3, 1]
    plain = optimize(survey.information(), 4)
    assert covariate[robust.indices].std() < covariate[plain.indices].std()


def test_many_candidates_have_the_same_covariance_by_rows():
    survey = Survey(1600)
    misfit = Misfit.of(MisfitSize.typical(1), survey.likeness)
    columns = np.arange(3, 1600, 2)
    for rows in np.array([5, 5, 9]), np.array([2, 9]):
        few = misfit.take(np.append(rows, columns))
        expected = few.between(np.arange(len(rows)), len(rows) + np.arange(len(columns)))
        assert misfit.between(rows, columns) == pytest.approx(expected)


def test_a_sweep_of_a_large_design_scores_each_move_as_the_moved_design():
    survey = Survey(300)
    misfit = replace(Misfit.of(MisfitSize.typical(1), survey.likeness), places=np.arange(300) // 2)
    objective = survey.objective(misfit)
    added = np.arange(-1, 300)
    for design in np.r_[0:240:3, 6], np.r_[1:240:3]:
        removed = np.resize([design[2], -1, design[40]], len(added))
        moved = [after_move(design, *move) for move in zip(removed, added, strict=True)]
        expected = [objective.score(each) for each in moved]
        assert objective.scores(design, removed, added) == pytest.approx(expected, abs=1e-9)


def test_features_never_overstate_a_covariance():
    points = np.random.default_rng(0).uniform(0, 3, (400, 2))
    covariance = np.exp(-np.hypot(*(points[:, None] - points).T))
    features = leading_features(covariance.__getitem__, np.ones(400), np.ones(400))
    rest = covariance - features @ features.T
    assert np.linalg.eigvalsh(rest)[0] > -1e-10 and np.trace(rest) < 0.25 * 400


def piloted(survey, size, rng):
    """The true level of the error at each site, and the residuals of a pilot that has it."""
    misfit = Misfit.of(size, survey.likeness)
    lasting = replace(misfit, features=(misfit.features[0], 0 * misfit.features[1]))
    errors = survey.errors(replace(lasting, own=misfit.own * [[1], [0]]), rng)
    noise = np.sqrt(size.noise) * rng.normal(size=len(errors))
    standardised = errors * survey.exposure.modes[:, 0] + noise
    return errors[::3], Residuals.of(survey.exposure, standardised, survey.owner)


def test_a_pilot_gives_the_site_variance_and_the_noise_that_it_was_made_with():
    survey = Survey(600, level=3)
    truth = MisfitSize(0.02, 0.02, 0.5, noise=2.0)
    _, residuals = piloted(survey, truth, np.random.default_rng(3))
    size = estimated_size(residuals, survey.likeness, MisfitSize.typical(1))
    # A variance from k degrees of freedom has a relative error of √(2/k).
    assert size.noise == pytest.approx(2.0, rel=3.5 * np.sqrt(2 / 1200))
    assert size.site == pytest.approx(0.5, rel=3.5 * np.sqrt(2 / 600) * 1.1)
    assert size.covariates + size.space < 0.25


def test_a_pilot_too_small_to_show_any_misfit_leaves_the_assumed_size():
    survey = Survey(40)
    two = Exposure(*(part[:6:3] for part in survey.exposure))
    residuals = Residuals.of(two, np.zeros(2), np.arange(2))
    size = estimated_size(residuals, survey.likeness, MisfitSize.typical(1))
    assert size.sd == pytest.approx(1, abs=0.02)


def test_the_error_after_a_pilot_is_that_of_kriging():
    survey = Survey(25)
    size = MisfitSize(0.3, 0.2, 0.1, noise=0.8)
    _, whole = piloted(survey, size, np.random.default_rng(4))
    seen = np.arange(0, 25, 2)
    residuals = Residuals(*(part[seen] for part in whole[:4]), 0, 0)
    everyone = np.arange(25)
    prior = Misfit.of(size, survey.likeness).between(everyone, everyone)[0]
    noise = np.diag(0.8 / residuals.precisions) + 900 * residuals.responses @ residuals.responses.T
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + noise, prior[seen]).T
    mean = gain @ residuals.levels
    expected = prior + PERSISTENCE**2 * (np.outer(mean, mean) - gain @ prior[seen])
    own, typical = (each.smooth(survey.likeness) for each in (size, MisfitSize.typical(size.sd)))
    expected += (1 - PERSISTENCE**2) * (typical @ typical.T - own @ own.T)
    after = misfit_after(residuals, survey.likeness, size).between(everyone, everyone)[0]
    assert after == pytest.approx(expected, abs=1e-8)


def balanced(survey, variance):
    misfit = Misfit.of(MisfitSize.typical(0.7), survey.likeness)
    return BalancedObjective.of(survey.objective(misfit), Balance.of(variance, survey.likeness))


def test_balance_has_weight_once_most_of_a_factors_variance_is_not_linear():
    likeness = Survey(10).likeness
    normal, weights = np.polynomial.hermite_e.hermegauss(60)
    weights /= weights.sum()
    for sd in 0.7, 1.1, 1.2, 1.8:
        factor = np.exp(sd * normal - sd**2 / 2)
        variance = weights @ (factor - 1) ** 2
        linear = (weights @ (factor * normal)) ** 2
        balance = Balance.of(variance, likeness)
        share = balance.share if balance else 0
        assert share == pytest.approx(max(0, 1 - linear / (variance - linear)))
        assert (share > 0) == (sd > 1.15)


@pytest.mark.parametrize("copies", [1, 3])
def test_the_discrepancy_is_the_squared_gap_between_two_means(copies):
    survey = Survey(12)
    objective = balanced(survey, 20)
    pattern = objective.balance.pattern
    covariance = pattern.features[0] @ pattern.features[0].T + np.diag(pattern.own[0] ** 2)
    design = np.array([7, 0, 3, 3])
    moves = list(itertools.product([-1, 0, 3, 7] if copies == 1 else [-1], range(-1, 12)))
    expected = []
    for move in moves:
        moved = after_move(design, *move, copies)
        gap = np.bincount(moved, minlength=12) / len(moved) - 1 / 12
        expected.append(gap @ covariance @ gap + (pattern.own[0] ** 2).sum() / 12**2)
    assert objective.discrepancies(design, *np.transpose(moves), copies) == pytest.approx(expected)
    kept = np.array([0, 3, 5, 7])
    assert objective.take(kept).score(np.array([3, 0, 1, 1])) == pytest.approx(
        objective.score(design)
    )
    assert np.isfinite([objective.score(np.arange(size)) for size in (0, 12)]).all()


def test_a_wild_misfit_spreads_the_design_more_evenly_than_random_sites():
    survey = Survey(80)
    objective = balanced(survey, 30)
    rng = np.random.default_rng(0)
    random = [imbalance(survey.xy, rng.permutation(survey.xy)[:10]) for _ in range(40)]
    found = optimize(None, 10, objective, prove=False, starts=2).indices
    assert imbalance(survey.xy, survey.xy[found]) < np.quantile(random, 0.25)
