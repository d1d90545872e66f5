import csv
import json
from itertools import combinations

import numpy as np
import pytest
from fieldplan.doe import Constraints, covariance, criterion_value, load_study, optimize
from fieldplan.solvers import FieldplanWarning, InputError, NotIdentifiableError

HEAD = """
format = 1
[landscape]
extent = [-1, -1, 3, 4]
cell_size = 0.25
[model]
kind = "particles"
release = { x = 0, y = 0, amount = 2000 }
sigma = "sigma"
drift = ["B1", 0.5]
lifetime = "lifetime"
[parameters]
B1 = { value = 0.3, min = 0.1, max = 0.5 }
sigma = { value = 0.3, min = 0.2, max = 0.4 }
lifetime = { value = 3, min = 2, max = 5 }
[design]
draws = 0
pareto = false
starts = 2
"""
PLAIN = f"""{HEAD}sites = 3
[observation]
record = "locations"
times = [1, 1.2, 4]
size = 1
[candidates]
spacing = 1
"""
MIXED = f"""{HEAD}budget = 9
[samplers.map]
observation = {{ record = "locations", times = [1, 4], size = 1, cost = 5 }}
candidates = {{ spacing = 1 }}
[samplers.tray]
observation = {{ record = "counts", state = "deposited", windows = [[0, 2], [2, 5]], size = 1, cost = 1 }}
candidates = {{ spacing = 1 }}
[samplers.glance]
observation = {{ record = "presence", times = [1, 4], size = 1, cost = 0.5 }}
candidates = {{ spacing = 1 }}
"""  # noqa: E501


@pytest.fixture
def study(tmp_path):
    def load(text, *changes):
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "study.toml").write_text(text)
        return load_study(tmp_path / "study.toml")

    return load


def test_the_search_matches_enumeration_and_beats_ignoring_resightings(study):
    spores = study(PLAIN)
    whole = spores.information()
    useful = np.sort(np.argsort(-whole.matrices[0, :, 2, 2])[:13])
    information = whole.take(useful)
    best = max(criterion_value(information, list(d)) for d in combinations(range(13), 3))
    design = optimize(information, 3)
    assert design.value == pytest.approx(best) and design.efficiency_bound is None
    naive = optimize(information.alone, 3).indices
    inference, values = spores.inference, spores.values
    ours, theirs = (
        inference.covariance(values, spores.visits.take(useful[d])) for d in (design.indices, naive)
    )
    assert np.linalg.det(ours) < 0.9 * np.linalg.det(theirs)
    assert np.diag(covariance(information, naive)) == pytest.approx(np.diag(theirs), rel=0.03)
    limited = Constraints(costs=1 + np.arange(13) % 3, budget=4)
    affordable = [
        d
        for n in range(1, 5)
        for d in combinations(range(13), n)
        if limited.costs[list(d)].sum() <= 4
    ]
    best = max(criterion_value(information, list(d)) for d in affordable)
    assert optimize(information, constraints=limited).value == pytest.approx(best)


def test_every_verb_on_several_kinds_of_record(study, tmp_path, luck):
    spores = study(MIXED + "[check]\nrivals = []\n")
    plan = spores.design()
    plan.write(tmp_path / "plan")
    assert plan.sites.attributes["cost"].sum() <= 9 and len(set(plan.sites.samplers)) > 1
    assert "particle_x" in (tmp_path / "plan" / "field_sheet.csv").read_text()
    own = spores.evaluate(tmp_path / "plan" / "field_sheet.csv")
    assert own.standard_errors == pytest.approx(plan.standard_errors, rel=0.02)

    simulation = spores.simulate(tmp_path / "plan" / "result.json", seed=3)
    result = spores.fit(simulation.write(tmp_path / "seen.csv"))
    assert result.estimates == pytest.approx(spores.fit(simulation).estimates, rel=1e-6)
    for name, truth in plan.parameters.items():
        assert abs(result.estimates[name] - truth) < 3.5 * plan.standard_errors[name]
    result.write(tmp_path / "fit")
    written = json.loads((tmp_path / "fit" / "fit.json").read_text())
    assert "sandwich" in written["method"] and "seen.csv" in written["data"]
    assert [name.split("_")[0] for name in written["maps"]] == ["flying", "deposited"]

    found = spores.check(plan, replicates=80, workers=1).design
    assert found.failed == 0 and min(found.coverage.values()) > luck.least_coverage(80)
    assert found.spread == pytest.approx(plan.standard_errors, rel=luck.spread(80))
    with pytest.raises(InputError, match="use `fit`"):
        spores.identify(tmp_path / "seen.csv")

    next_year = spores.after(result).with_settings(draws=0).design()
    assert all(next_year.standard_errors[k] < v for k, v in plan.standard_errors.items())


def test_draws_tours_and_overlap(study):
    changes = ("spacing = 1", "spacing = 0.6"), ("0\npareto = false", "2\nmax_tour = 4.5")
    spores = study(PLAIN, *changes, ("[1, 1.2, 4]", "[4]"))
    plan = spores.design()
    each = [spores.inference.covariance(draw, plan.visits) for draw in spores.draws]
    assert plan.averaged and plan.covariance == pytest.approx(np.mean(each, axis=0))
    assert plan.tour_length <= 4.5
    assert min(abs(a - b).max() for a, b in combinations(plan.sites.xy, 2)) >= 1


def test_your_own_windows_and_times(study, tmp_path):
    spores, file = study(PLAIN), tmp_path / "own.csv"
    file.write_text("id,x,y\nA@1.5,0.5,0.5\nB,1.4,2.4\n")
    plan = spores.evaluate(file)
    assert sorted(plan.visits.end) == [1, 1.2, 1.5, 4] and plan.optimum.efficiency > 1
    file.write_text("id,x,y,time\nA,0.5,0.5,1\n")
    with pytest.raises(InputError, match=r"row 2.*as in A@3"):
        spores.evaluate(file)


def test_three_counts_cannot_give_four_parameters(study):
    changes = (
        ('"locations"', '"counts"'),
        ("0.5]", '"B2"]'),
        ("[design]", "B2 = { value = 0.5 }\n[design]"),
    )
    with pytest.raises(NotIdentifiableError, match="4 sites are needed"):
        study(PLAIN, *changes).design()


def test_the_search_says_when_it_was_blind(study):
    changes = ("[1, 1.2, 4]", "[4, 4.00000001]"), ("size = 1", "size = 0.003"), ("2000", "1e9")
    spores = study(PLAIN, *changes, ("sites = 3", "sites = 4"))
    with pytest.warns(FieldplanWarning, match="more particles than the search could see"):
        spores.design()


HEADER = ["id", "time", "value", "particle_x", "particle_y", "effort"]
GOOD = [["C14@1", 1, 1, 0.4, 0.5, 1], ["C14@1", 1, 1, 0.2, 0.3, 1], ["C1@1", 1, 0, "", "", 1]]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (["C14@1", 1, 7, "", "", 1], "a row for each particle"),
        (["C14@1", 1, 1, 0.5, "", 1], "a row for each particle"),
        (["C14@1", 1, "", 0.5, 0.5, 1], "expected 1, beside a particle"),
        (["C14@1", 1, 2, 0.5, 0.5, 1], "the value 1"),
        (["C14@1", 1, 0, "", "", 1], "other rows have particles"),
        (["C14@1", 1, 1, 1.5, 0.5, 1], "outside its window"),
        (["C14@1", 1, 1, 0.5, 0.5, 0.5], "one effort"),
    ],
)
def test_mistakes_in_a_sheet(study, tmp_path, row, words):
    with (tmp_path / "seen.csv").open("w", newline="") as file:
        csv.writer(file).writerows([HEADER, *GOOD, row])
    with pytest.raises(InputError, match=f"row 5.*{words}"):
        study(PLAIN).fit(tmp_path / "seen.csv")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("sites = 3", "sites = 3\nreplicates = 2", "design.replicates.*same particles"),
        ("sites = 3", "sites = 3\nvisits = 2", "design.visits"),
        ("sites = 3", "sites = 3\nrefine = true", "design.refine"),
        ("sites = 3", 'sites = 3\nearlier = "study.toml"', "design.earlier"),
        ("sites = 3", 'sites = 3\ncriterion = "DT"', "DT"),
        ("sites = 3", 'sites = 3\ncriterion = "I"', "no population map"),
        ("[design]", "[random_field]\nsd = 1\nrange = 1\n[design]", "takes this field"),
        ('sigma = "sigma"', 'sigma = "sigm"', "model.sigma: unknown name"),
        ('sigma = "sigma"', 'sigma = "sigma"\nalpha = 2.5', "model: alpha is 2.5"),
        ("size = 1", "", "observation: .*needs a `size`"),
        ("[1, 1.2, 4]", "[0, 1]", "observation: .*not after the release"),
        ("[1, 1.2, 4]", "[1, 1]", "listed twice"),
        ('record = "locations"', 'family = "poisson"', "observation: unknown key 'family'"),
        ("size = 1", "size = 1\ndetection = 3", "at most 1"),
    ],
)
def test_mistakes_in_a_study(study, old, new, words):
    with pytest.raises(InputError, match=words):
        study(PLAIN, (old, new)).design()
