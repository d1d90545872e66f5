"""Robust designs, fragility and probability samples, from a study file."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from fieldplan.doe.criteria.misfit import Exposure, membership
from fieldplan.doe.kinds.choice.promise import SmallSurvey
from fieldplan.doe.kinds.choice.robust import fresh_draws_of
from fieldplan.doe.kinds.common.information import factors_of
from fieldplan.doe.kinds.study import Run
from fieldplan.doe.results.plan_parts import Fragility
from fieldplan.models import read_table, simulate, write_table
from fieldplan.models.fitting.likelihood import roughened
from fieldplan.solvers import FieldplanWarning, InputError

ROBUST = "robust = true\n"
QUICK = "pareto = false\n"


@pytest.fixture(autouse=True)
def large_sample_margins(monkeypatch):
    """These tests are of the sites, and the meadow's margins would take hundreds of fits a plan."""
    monkeypatch.setattr(SmallSurvey, "corrections", lambda self, run: 0 * self.gradients[0, :, 0])


def fragility(plan):
    return vars(next(part for part in plan.parts if isinstance(part, Fragility)))


def write_pilot(study, path, factors):
    counts = simulate(study.model, study.values, study.visits, 1)
    ids = np.array(study.candidates.ids)[study.visits.site]
    values = np.round(counts * factors[study.visits.site])
    write_table(path, {"id": ids, "time": study.visits.start, "value": values})


def test_robustness_trades_efficiency_for_a_smaller_error_under_misfit(meadow, tmp_path):
    plain = meadow(QUICK).design(workers=1)
    robust = meadow(ROBUST).design(workers=1)
    assert robust.criterion == "robust D" and robust.pareto
    best_if_true, *_, own = fragility(robust)["trade_off"]
    assert sorted(best_if_true.sites) == sorted(plain.sites.ids)
    assert sorted(own.sites) == sorted(robust.sites.ids)
    assert best_if_true.efficiency_if_true > 1 and best_if_true.error > own.error
    # The plain plan foretells that gain, by a search of its own.
    seen = fragility(plain)
    foretold = seen["trade_off"][-1].error / seen["plan"].error
    assert own.error / best_if_true.error <= foretold + 1e-9 < 1
    assert seen["plan"].errors[0] == pytest.approx(1)
    assert "balanced" in [rival.name for rival in seen["rivals"]]
    assert "If the model is true, other designs" in " ".join(plain.sentences())
    plain.write(tmp_path / "plan")
    assert "The cost of robustness" in (tmp_path / "plan" / "report.html").read_text("utf-8")


def test_the_robust_design_is_the_best_of_all_that_meet_the_constraints(meadow):
    study = meadow(ROBUST + QUICK + 'fixed = ["S4"]\nmin_distance = 50\nprove = false\n')
    study = study.with_settings(sites=3)
    plan = study.design(workers=1)
    xy = study.candidates.xy
    allowed = [
        trio
        for trio in itertools.combinations(range(12), 3)
        if 4 in trio
        and all(np.hypot(*(xy[a] - xy[b])) >= 50 for a, b in itertools.combinations(trio, 2))
    ]
    unconstrained = study.with_settings(fixed=None, min_distance=None, starts=1)
    errors = [
        unconstrained.evaluate(study.candidates.take(list(t))).criterion_value for t in allowed[::4]
    ]
    assert "S4" in plan.sites.ids
    assert plan.criterion_value <= min(errors) * (1 + 1e-9)


@pytest.mark.parametrize(
    "more",
    [
        "max_tour = 330\n",
        "budget = 6\nreplicates = 2\n",
        'strata = "bank"\nat_least = 2\n',
        "draws = 3\nmaximin = true\n",
        'criterion = "Ds"\nparameters = ["D"]\n',
        'criterion = "I"\n',
        "visits = 2\n",
        "effort_curve = true\n",
        "[random_field]\nsd = 0.3\nrange = 40\n",
    ],
)
def test_robustness_goes_with_other_settings(meadow, more):
    plan = meadow(ROBUST + QUICK + more).design(workers=1)
    best_if_true = fragility(plan)["trade_off"][0]
    assert fragility(plan)["plan"].error <= best_if_true.error * (1 + 1e-9)
    if "max_tour" in more:
        assert plan.tour_length <= 330


def test_a_pilot_sets_the_misfit_and_is_no_information(meadow, tmp_path):
    study = meadow(QUICK)
    write_pilot(study, tmp_path / "true.csv", np.ones(12))
    write_pilot(study, tmp_path / "wrong.csv", np.tile([0.3, 3, 1], 4))
    true, wrong = (
        study.with_settings(pilot=[name]).design(workers=1) for name in ("true.csv", "wrong.csv")
    )
    assert fragility(true)["pilot_sites"] == 12
    assert fragility(true)["misfit"] < fragility(wrong)["misfit"]
    # The scatter that it shows may widen the errors, but nothing narrows them.
    for name, error in study.design(workers=1).standard_errors.items():
        assert error * (1 - 1e-9) <= true.standard_errors[name] < wrong.standard_errors[name]


def test_a_share_of_the_sites_is_a_probability_sample(meadow, tmp_path):
    plan = meadow(QUICK + 'probability_share = 0.5\nfixed = ["S0"]\nexcluded = ["S1"]\n').design()
    plan.write(tmp_path / "plan")
    table = read_table(tmp_path / "plan" / "sites.csv")
    chances = dict(zip(table.text("id"), table.text("inclusion_probability"), strict=True))
    assert chances["S0"] == "" and sorted(chances.values()) == ["", "", "0.2", "0.2"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('probability_share = 1\nfixed = ["S0"]\n', "room for 3"),
        ('probability_share = 1\nstrata = "bank"\nat_least = { north = 4 }\n', "falsify"),
        ('pilot = ["missing.csv"]\n', "design.pilot"),
    ],
)
def test_what_cannot_be_done_is_named(meadow, more, message):
    with pytest.raises(InputError, match=message):
        meadow(more).design()


def test_a_design_is_scored_on_fresh_draws(meadow, tmp_path):
    wide = "D = { value = 60, min = 1, max = 2000, prior = 'log-uniform' }"
    study = meadow(QUICK + "draws = 1\n", ("D = { value = 60, min = 40, max = 90 }", wide))
    # One draw at the prior's lower end, where the animals hardly move.
    narrow = replace(study, draws=[study.values | {"D": 1.0}])
    with pytest.warns(FieldplanWarning, match="1 draws are too few"):
        plan = narrow.design(workers=1)
    fresh = replace(study, draws=fresh_draws_of(study), model=roughened(study.model))
    information = fresh.information(workers=1)
    scores = {
        design: np.linalg.slogdet(information.matrices[:, design].sum(axis=1))[1].mean() / 3
        for design in itertools.combinations(range(12), 4)
    }
    own = scores[tuple(sorted(study.candidates.index(plan.sites.ids)))]
    efficiency = plan.document()["fresh_draws"]["efficiency"]
    assert efficiency == pytest.approx(np.exp(own - max(scores.values())))


def test_a_table_of_draws_gets_fresh_ones_only_if_it_follows_the_priors(meadow, tmp_path):
    draws = meadow("draws = 12\n").draws
    columns = {name: [draw[name] for draw in draws] for name in draws[0]}
    write_table(tmp_path / "like.csv", columns)
    write_table(tmp_path / "unlike.csv", columns | {"D": np.linspace(41, 45, 12)})
    assert len(fresh_draws_of(meadow('draws = "like.csv"\n'))) == 10
    assert not fresh_draws_of(meadow('draws = "unlike.csv"\n'))


def test_a_standard_error_wider_than_the_prior_is_named(meadow):
    with pytest.warns(FieldplanWarning, match=r"prior's whole range for D \(") as caught:
        meadow(QUICK, ("min = 40, max = 90", "min = 59, max = 61")).design(workers=1)
    assert not any("r_open" in str(each.message) for each in caught)


def test_repeat_visits_feel_an_error_in_the_state_that_they_share(meadow, tmp_path):
    occupancy = 'family = "occupancy"\nmean = "logistic(a + b * (x - 80) / 50)"\ndetection = "0.4"'
    study = meadow(
        ROBUST + QUICK,
        ('family = "poisson"\nmean = "0.5 * u"', occupancy + "\nrepeats = 3"),
        ("[parameters]", "[parameters]\na = { value = 0.3 }\nb = { value = 0.5 }"),
    )
    study = replace(study, parameters=study.parameters | {"r_open": 0.3, "r_wood": 0.1, "D": 60})
    # An error in the level is a change in `a`, so its pull is that column of the information.
    pulls = pulls_of(study)
    assert pulls == pytest.approx(study.information().matrices[0, :, 0])
    study.simulate(study.evaluate(study.candidates)).write(tmp_path / "pilot.csv")
    assert fragility(study.with_settings(pilot=["pilot.csv"]).design())["pilot_sites"] == 12


def pulls_of(study):
    visits = study.visits
    factors = next(factors_of(study, Run(), [study.values], visits))
    exposure = Exposure.of(study.model, visits, factors, study.values)
    return exposure.pulls(membership(visits.site, len(visits.sites)))[:, 0]


def test_overdispersed_counts_raise_the_default_misfit(meadow):
    edit = '"poisson"', '"negative-binomial"\nsize = 0.25'
    usual = meadow("pareto = false", edit).design().document()["fragility"]
    stated = meadow("pareto = false\nmisfit = 0.7", edit).design().document()["fragility"]
    assert usual["misfit"] == pytest.approx((0.7**2 + 0.5 / 0.25) ** 0.5)
    assert stated["misfit"] == pytest.approx(0.7)


def test_the_default_is_robust_and_shows_the_classical_optimum(meadow):
    plan = meadow(QUICK, defaults=["robust"]).design(workers=1)
    classical = meadow(QUICK).design(workers=1)
    assert plan.criterion == "robust D"
    assert classical.criterion == "D" and classical.proven_optimal
    (rival,) = (each for each in plan.rivals if each.name == "classical optimum")
    assert sorted(rival.sites.ids) == sorted(classical.sites.ids) != sorted(plan.sites.ids)
    assert rival.efficiency < 1
    assert "classical optimum" not in [each.name for each in classical.rivals]


def test_the_default_is_classical_where_the_misfit_does_not_fit_in_memory(meadow, monkeypatch):
    def refuse(size, what):
        raise InputError(f"{what} would need too much memory")

    monkeypatch.setattr("fieldplan.doe.kinds.choice.robust.require_memory", refuse)
    plan = meadow(QUICK, defaults=["robust"]).design(workers=1)
    assert plan.criterion == "D" and plan.proven_optimal
    with pytest.raises(InputError, match="too much memory"):
        meadow(ROBUST + QUICK).design(workers=1)


def test_the_default_is_classical_under_dt(meadow):
    more = 'criterion = "DT"\n[rival.model]\nreaction = "r * u"\n[rival.parameters]\n'
    more += "r_open = { value = 0.2 }\nr_wood = 0.1\nD = 60\n"
    assert meadow(QUICK + more, defaults=["robust"]).design(workers=1).criterion == "DT"
    with pytest.raises(InputError, match="does not go with the criterion DT"):
        meadow(ROBUST + QUICK + more).design(workers=1)


@pytest.mark.parametrize(("size", "is_wild"), [(5, False), (0.1, True)])
def test_only_a_wild_pilot_moves_the_plan_towards_balance(meadow, tmp_path, size, is_wild):
    edit = '"poisson"', f'"negative-binomial"\nsize = {size}'
    study = meadow(QUICK, edit, defaults=["robust"])
    write_pilot(study, tmp_path / "pilot.csv", np.ones(12))
    plan = study.with_settings(pilot=["pilot.csv"]).design(workers=1)
    assert (fragility(plan)["balance"] > 0) == is_wild
    assert ("being a balanced sample" in " ".join(plan.document()["statements"])) == is_wild
