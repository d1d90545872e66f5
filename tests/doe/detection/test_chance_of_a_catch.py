"""The chance of a catch, against dense matrix exponentials."""

import numpy as np
import pytest
import rasterio
from fieldplan.solvers import InputError
from scipy.integrate import solve_ivp
from scipy.linalg import expm

EXACT = 1e-5
LOGISTIC = ('(0.3 * host - 0.1) * u"', '(0.3 * host - 0.1 - 4e-6 * u) * u"')


@pytest.mark.parametrize("movement", ["fick", "fokker-planck"])
def test_the_chance_is_that_of_the_matrix_exponential(patches, movement):
    plan = patches.study("", ('"fick"', f'"{movement}"')).design()
    means = patches.means(movement=movement)
    assert plan.criterion_value == pytest.approx(patches.chance(means, patches.chosen(plan)), EXACT)
    early = patches.chance(patches.means(2, movement), patches.chosen(plan))
    assert plan.document()["detection"]["chance_by_round"][0] == pytest.approx(early, EXACT)


def test_the_maps_show_the_risk_and_where_an_arrival_is_missed(patches, tmp_path):
    plan = patches.study().design()
    plan.write(tmp_path / "plan")
    missed = np.exp(-patches.means()[patches.chosen(plan)].sum(axis=0))
    for name, expected in {"risk": patches.risk, "missed": missed}.items():
        with rasterio.open(tmp_path / "plan" / f"{name}.tif") as raster:
            found = raster.read(1, masked=True).ravel()
        assert found.compressed() == pytest.approx(expected[patches.inside], EXACT)
    assert {"regular", "highest risk"} <= {rival.name for rival in plan.rivals}


def test_an_unknown_time_of_arrival_is_averaged_over(patches):
    plan = patches.study(
        "", ("amount = 3e7", "amount = 3e7\nbetween = [0, 3]\nmoments = 3")
    ).design()
    chances = [patches.chance(patches.means(5 - t), patches.chosen(plan)) for t in (0.5, 1.5, 2.5)]
    assert plan.criterion_value == pytest.approx(np.mean(chances), EXACT)


def test_the_draws_are_averaged_over(patches):
    (patches.folder / "draws.csv").write_text("q\n0.3\n6\n")
    more = 'draws = "draws.csv"\n[parameters]\nq = { value = 1.5, min = 0.1, max = 9 }'
    plan = patches.study(more, ("1.5e-6 * u", "q * 1e-6 * u")).design()
    chances = [patches.chance(patches.means() * q / 1.5, patches.chosen(plan)) for q in (0.3, 6)]
    assert plan.criterion_value == pytest.approx(np.mean(chances), EXACT)


def test_a_cull_and_a_change_of_season_act_at_their_times(patches):
    cull = '[[model.event]]\ntime = 3\nset = { u = "u * (1 - 0.8 * host)" }'
    plan = patches.study(cull, ("- 0.1) * u", "- 0.1 - 0.5 * (t > 3)) * u")).design()
    summer = patches.matrix()
    autumn = summer - 0.5 * np.diag(patches.inside)
    spared = (1 - 0.8 * patches.host)[:, None] * expm(3 * summer)
    means = patches.caught(patches.exposure(summer, 3) + patches.exposure(autumn, 2) @ spared)
    assert plan.criterion_value == pytest.approx(patches.chance(means, patches.chosen(plan)), EXACT)


def test_eggs_arrive_and_the_adults_are_caught(patches):
    edits = [
        ("[model]", '[model.states.eggs]\nreaction = "-0.4 * eggs"\n[model.states.u]'),
        ('- 0.1) * u"', '- 0.1) * u + 0.4 * eggs"'),
        ("amount = 3e7", 'amount = 3e7\nstate = "eggs"'),
    ]
    plan = patches.study("", *edits).design()
    adults = patches.matrix()
    hatching = 0.4 * np.eye(len(adults))
    both = np.block([[adults, hatching], [0 * hatching, -hatching]])
    means = patches.caught(patches.exposure(both, 5)[:, len(adults) :])
    assert plan.criterion_value == pytest.approx(patches.chance(means, patches.chosen(plan)), EXACT)


def test_overdispersed_counts_are_more_often_empty(patches):
    plan = patches.study("", ('"poisson"', '"negative-binomial"\nsize = 0.5')).design()
    first = patches.means(2)[patches.chosen(plan)]
    second = patches.means(5)[patches.chosen(plan)] - first
    empty = ((1 + first / 0.5) * (1 + second / 0.5)).prod(axis=0) ** -0.5
    assert plan.criterion_value == pytest.approx(patches.risk @ (1 - empty), EXACT)


def test_a_probability_that_is_not_proportional_to_the_density(patches):
    edits = [
        ('"poisson"', '"bernoulli"'),
        ('"1.5e-6 * u"', '"u / (u + 2e4)"'),
        ("windows = [[0, 2], [2, 5]]", "times = [4]"),
    ]
    plan = patches.study("", *edits).design()
    density = 0.3 * expm(4 * patches.matrix())[patches.cells[patches.chosen(plan)]]
    empty = (0.02 / (density + 0.02)).prod(axis=0)
    assert plan.criterion_value == pytest.approx(patches.risk @ (1 - empty), EXACT)


def logistic_means(patches):
    matrix = patches.matrix()
    size = len(matrix)

    def slope(_, state):
        return np.r_[matrix @ state[:size] - 4 * state[:size] ** 2, state[:size]]

    starts = np.eye(2 * size)[:size] * patches.AMOUNT / patches.SIDE**2
    ends = [solve_ivp(slope, (0, 5), each, rtol=1e-8, atol=1e-11).y[size:, -1] for each in starts]
    return patches.CAPTURE * np.transpose(ends)[patches.cells]


def test_a_nonlinear_model_with_few_cells_is_solved_for_every_arrival(patches):
    plan = patches.study("", LOGISTIC).design()
    expected = patches.chance(logistic_means(patches), patches.chosen(plan))
    assert plan.criterion_value == pytest.approx(expected, 1e-3)
    assert plan.document()["detection"]["chance_error"] == 0


def test_sampled_arrivals_report_their_error_and_claim_no_proof(patches, luck):
    plan = patches.study("", LOGISTIC, ("amount = 3e7", "amount = 3e7\nsamples = 25")).design()
    caught = -np.expm1(-logistic_means(patches)[patches.chosen(plan)].sum(axis=0))
    chance = patches.risk @ caught
    deviation = np.sqrt(patches.risk @ (caught - chance) ** 2)
    found = plan.document()["detection"]
    assert found["chance"] == pytest.approx(chance, abs=luck.mean(deviation, 25))
    assert found["chance_error"] == pytest.approx(deviation / 5, rel=luck.spread(25))
    assert plan.efficiency_bound is None and not plan.proven_optimal


def test_check_catches_simulated_arrivals_as_often_as_promised(patches, luck):
    study = patches.study()
    plan = study.design()
    check = study.check(plan, replicates=4000, workers=1)
    chance = patches.chance(patches.means(), patches.chosen(plan))
    assert check.design.caught / 4000 == pytest.approx(chance, abs=luck.share(chance, 4000))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (("1 + x / 20 + 4 * host", "0 * x"), "0 in every cell"),
        (("1 + x / 20 + 4 * host", "x - 50"), "0 or more"),
        (("amount = 3e7", "amount = -1"), "positive number"),
        (("amount = 3e7", "amount = 3e7\ntime = 9"), "after the last visit"),
        (("amount = 3e7", "amount = 3e7\nmoments = 4"), "between"),
        (("amount = 3e7", 'amount = 3e7\nstate = "v"'), "no state"),
        (("[model]", "[model]\ninitial = 1"), "initial"),
        (("1.5e-6 * u", "1.5e-6 * u + 0.1"), "above 0 with no arrival"),
        (('"poisson"', '"gaussian"\nsd = 1'), "counts or of presence"),
        (("sites = 3", "sites = 3\nrobust = true"), "robust"),
        (('"detection"', '"A"'), "criterion"),
        (("sites = 3", "chance = 0.999"), "even all"),
        (("sites = 3\n", ""), "sites"),
    ],
)
def test_a_question_that_has_no_answer_is_refused_by_its_cause(patches, edit, cause):
    with pytest.raises(InputError, match=cause):
        patches.study("", edit).design()


def test_there_is_nothing_to_fit(patches):
    with pytest.raises(InputError, match="freedom"):
        patches.study().fit(patches.sheet("empty.csv", {0: 0}))
