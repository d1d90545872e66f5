"""The traps that are chosen for detection, against enumeration and closed forms."""

from itertools import combinations, combinations_with_replacement

import numpy as np
import pytest
from fieldplan.doe import load_study
from fieldplan.models import Grid, write_raster
from scipy.linalg import expm
from scipy.optimize import brentq

EXACT = 1e-5
# The front is scored as the search is, without the hazards under 1e-5 of a trap's largest.
AS_SEARCHED = 1e-4
STILL = """\
format = 1
[landscape.layers]
{layers}
[model]
[introduction]
{introduction}
[observation]
{observation}
times = [1]
[candidates]
spacing = 1
[design]
criterion = "detection"
pareto = false
{design}
"""


def still_study(folder, layers, **parts):
    """A pest that stays in the cell where it arrives, with a candidate in each cell."""
    for name, values in layers.items():
        write_raster(folder / f"{name}.tif", values, Grid(*values.shape))
    lines = "\n".join(f'{name} = "{name}.tif"' for name in layers)
    (folder / "still.toml").write_text(STILL.format(layers=lines, **parts), "utf-8")
    return load_study(folder / "still.toml")


def all_designs(patches, size):
    return combinations(range(len(patches.ids)), size)


def test_a_small_design_is_proven_and_is_the_best_of_all(patches):
    plan = patches.study().design()
    means = patches.means()
    best = max(patches.chance(means, traps) for traps in all_designs(patches, 3))
    assert plan.criterion_value == pytest.approx(best, EXACT)
    assert plan.proven_optimal


def test_without_a_proof_the_bound_still_holds(patches):
    plan = patches.study("prove = false", ("sites = 3", "sites = 5")).design()
    means = patches.means()
    best = max(patches.chance(means, traps) for traps in all_designs(patches, 5))
    assert 0.9 < plan.efficiency_bound <= plan.criterion_value / best + EXACT


def test_replicates_and_fixed_sites_apply(patches):
    plan = patches.study(f'replicates = 3\nfixed = ["{patches.ids[0]}"]').design()
    means = patches.means()
    others = combinations_with_replacement(range(len(patches.ids)), 2)
    best = max(patches.chance(means, (0, *traps)) for traps in others)
    assert plan.criterion_value == pytest.approx(best, EXACT)


def test_a_budget_buys_the_best_chance(patches):
    plan = patches.study("", ("sites = 3", "budget = 5")).design()
    means = patches.means()
    costs = 1 + patches.cells % 3
    designs = (traps for size in range(1, 6) for traps in all_designs(patches, size))
    best = max(patches.chance(means, each) for each in designs if costs[list(each)].sum() <= 5)
    assert plan.criterion_value == pytest.approx(best, EXACT)


def test_a_limit_on_the_tour_and_the_front_agree_with_enumeration(patches):
    edit = "sites = 3\npareto = false", "sites = 2\nbase_camp = [0, 0]\nmax_tour = 130"
    plan = patches.study("", edit).design()
    means = patches.means()
    places = (patches.x + 1j * patches.y)[patches.cells]
    lengths = {
        (a, b): abs(places[a]) + abs(places[a] - places[b]) + abs(places[b])
        for a, b in all_designs(patches, 2)
    }

    def best_within(limit):
        return max(patches.chance(means, each) for each in lengths if lengths[each] <= limit + 1e-9)

    assert plan.criterion_value == pytest.approx(best_within(130), EXACT)
    assert len(plan.pareto) > 1
    for point in plan.pareto:
        chance = point.efficiency * plan.criterion_value
        assert chance == pytest.approx(best_within(point.tour_length), AS_SEARCHED)


def test_the_fewest_traps_for_a_chance(patches):
    (patches.folder / "traps.csv").write_text(
        (patches.folder / "traps.csv").read_text().replace("cost", "note")
    )
    plan = patches.study("", ("sites = 3", "chance = 0.25")).design()
    means = patches.means()
    size = len(plan.sites)
    assert patches.chance(means, patches.chosen(plan)) >= 0.25
    assert max(patches.chance(means, each) for each in all_designs(patches, size - 1)) < 0.25


def test_the_least_cost_for_a_chance(patches):
    plan = patches.study("", ("sites = 3", 'chance = 0.25\ncost = "cost"')).design()
    means = patches.means()
    costs = 1 + patches.cells % 3
    designs = (list(traps) for size in range(1, 13) for traps in all_designs(patches, size))
    least = min(costs[each].sum() for each in designs if patches.chance(means, each) >= 0.25)
    assert costs[patches.chosen(plan)].sum() == least
    assert plan.criterion_value >= 0.25


@pytest.mark.parametrize("criterion", ["detection-time", "detection-area"])
def test_the_least_loss_until_the_first_catch(patches, criterion):
    arrival = "amount = 3e7\nfound_by = 9\ninfested = 4000"
    plan = patches.study("", ('"detection"', f'"{criterion}"'), ("amount = 3e7", arrival)).design()
    losses = np.array([2.0, 5, 9])[:, None]
    if criterion == "detection-area":
        infested = [0.3 * expm(time * patches.matrix()) >= 0.004 for time in (2, 5, 9)]
        losses = np.logical_or.accumulate(infested).sum(axis=1) * patches.SIDE**2
    means = np.array([patches.means(2), patches.means(5)])

    def loss(traps):
        unseen = np.exp(-means[:, list(traps)].sum(axis=1))
        return patches.risk @ (losses[0] + (np.diff(losses, axis=0) * unseen).sum(axis=0))

    assert plan.criterion_value == pytest.approx(min(map(loss, all_designs(patches, 3))), 1e-3)


def test_with_no_movement_effort_is_shared_as_hauser_and_mccarthy_found(tmp_path):
    """A site gets log(risk × efficacy / level) / efficacy, or nothing where that is negative."""
    rng = np.random.default_rng(1)
    risk = rng.lognormal(0, 1.5, (3, 4))
    efficacy = rng.uniform(0.01, 0.06, (3, 4))
    plan = still_study(
        tmp_path,
        {"risk": risk, "efficacy": efficacy},
        introduction='risk = "risk"',
        observation='family = "poisson"\nmean = "efficacy * u"',
        design="sites = 300\nreplicates = 300\nprove = false",
    ).design()

    def effort(level):
        return (np.log(risk * efficacy / level) / efficacy).clip(0)

    expected = effort(brentq(lambda level: effort(level).sum() - 300, 1e-9, 10))
    found = np.zeros(risk.shape)
    found[Grid(3, 4).cell_of(*plan.sites.xy.T)] = plan.replicates
    assert (expected == 0).any()
    assert found == pytest.approx(expected, abs=1)


def test_the_sample_size_for_freedom_is_that_of_epir(tmp_path):
    """1,000 units, of which 5 % are infected, and a test that finds 90 % of those."""
    plan = still_study(
        tmp_path,
        {"herd": np.ones((25, 40))},
        introduction="foci = 50",
        observation='family = "bernoulli"\nmean = "0.9 * u"',
        design="chance = 0.95\nprove = false",
    ).design()
    assert len(plan.sites) == 65
    assert plan.criterion_value == pytest.approx(1 - (1 - 0.9 * 65 / 1000) ** 50)
