import json

import numpy as np
import pytest
from fieldplan.doe import load_study
from fieldplan.models import Observations
from fieldplan.solvers import FieldplanWarning, InputError

STUDY = """
format = 1
[landscape]
extent = [0, 0, 32, 32]
cell_size = 1
[model]
movement = "fractional"
diffusion = "D"
alpha = "alpha"
reaction = "-mu * u"
release = { x = 16, y = 16, amount = 5e7 }
[parameters]
D = { value = 1, min = 0.5, max = 2 }
alpha = { value = 1.5, min = 1.1, max = 1.9 }
mu = { value = 0.1, min = 0.02, max = 0.3 }
[observation]
family = "poisson"
times = [5, 9]
[candidates]
spacing = 4
[design]
sites = 6
draws = 0
pareto = false
prove = false
"""
KERNEL = ('"fractional"\ndiffusion = "D"', '"power-law"\nrate = 1\nscale = "3 * D"')


@pytest.fixture
def study(tmp_path):
    def load(*changes):
        text = STUDY
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "study.toml").write_text(text)
        return load_study(tmp_path / "study.toml")

    return load


@pytest.mark.parametrize("changes", [[], [KERNEL]])
def test_alpha_is_recovered_from_simulated_counts(study, tmp_path, changes):
    plan = study(*changes).design()
    sheet = study(*changes).simulate(plan, seed=1).write(tmp_path / "counts.csv")
    guesses = [("value = 1.5", "value = 1.2"), ("value = 1,", "value = 1.6,")]
    result = study(*changes, *guesses).fit(sheet)
    for name, truth in plan.parameters.items():
        assert abs(result.estimates[name] - truth) < 3.5 * plan.standard_errors[name]
    assert result.converged and plan.standard_errors["alpha"] < 0.05
    assert result.extra["wrap_around"]["error"] < 0.01


def test_check_finds_the_promised_errors(study, luck):
    spores = study(("[design]", "[check]\nrivals = []\n[design]"))
    plan = spores.design()
    found = spores.check(plan, replicates=120, workers=1).design
    assert found.failed == 0
    assert found.spread == pytest.approx(plan.standard_errors, rel=luck.spread(120))


def test_the_margin_widens_until_wrap_around_is_small(study, tmp_path):
    windy = ("[parameters]", "drift = [4, 0]\n[parameters]"), ("value = 1,", "value = 2,")
    plan = study(*windy).design()
    plan.write(tmp_path / "plan")
    wrap = json.loads((tmp_path / "plan" / "result.json").read_text())["wrap_around"]
    assert wrap["padding"] > 0.25 and wrap["error"] < 0.01
    with pytest.warns(FieldplanWarning) as caught:
        held = study(*windy, ("[parameters]", "padding = 0.1\n[parameters]")).design()
    assert "wrap-around" in str(caught[-1].message) and "wrap-around" in held.warnings[-1]


def test_the_margin_also_holds_the_draws_that_nobody_asked_for(study):
    wind = "[parameters]", 'drift = ["w", 0]\n[parameters]\nw = { value = 0.1, min = 0, max = 8 }'
    spores = study(wind, ("draws = 0", "robust = false"))
    wrap = spores.design().extra["wrap_around"]
    assert wrap["padding"] > spores.model.population.padding and wrap["error"] < 0.01


@pytest.mark.parametrize("field", ["", "[random_field]\nsd = 0.01\nrange = 3\n"])
def test_a_fit_widens_the_margin_for_its_own_times(study, tmp_path, field):
    late = study(("[5, 9]", "[20, 60]"), ("[design]", f"{field}[design]"))
    visits = late.visits.take(late.visits.site % 5 == 0)
    seen = Observations(visits, late.model.predict(late.values, visits).mean.round(), ())
    early = study(("[design]", f"{field}[fit]\nstarts = 1\nprofile = false\n[design]"))
    result = early.fit(seen)
    assert result.extra["wrap_around"]["padding"] > early.model.population.padding
    assert result.estimates == pytest.approx(late.values, rel=0.01)


def test_draws_refinement_and_evaluation(study):
    spores = study(("draws = 0", "draws = 3"))
    plan = spores.design()
    assert plan.extra["refined"]["largest_change"] < 0.1
    own = spores.evaluate(plan.sites)
    assert own.criterion_value == pytest.approx(plan.criterion_value)
    assert own.extra["wrap_around"] == plan.extra["wrap_around"]


def test_alpha_two_plans_as_diffusion_does(study):
    known = ("alpha = { value = 1.5, min = 1.1, max = 1.9 }", "alpha = 2")
    mirrors = ("[parameters]", 'boundary = "reflecting"\n[parameters]')
    plain = study(known, ('"fractional"', '"fick"'), ('alpha = "alpha"', "")).information()
    found = study(known, mirrors).information().matrices
    np.testing.assert_allclose(found, plain.matrices, atol=1e-4 * plain.matrices.max())


def test_identify_is_refused(study, tmp_path):
    with pytest.raises(InputError, match="fit"):
        study().identify(tmp_path / "counts.csv")


def test_a_kernel_narrower_than_a_cell_is_doubted(study):
    with pytest.warns(FieldplanWarning, match="less than two cells"):
        study(KERNEL, ('"3 * D"', '"D / 10"'), ("draws = 0", "refine = false"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"fractional"', '"fractionnal"', "model.movement: .*did you mean 'fractional'"),
        ('"fractional"', '"gaussian"', "needs `rate`, not `diffusion`"),
        ('alpha = "alpha"', "", "needs `alpha`"),
        ('alpha = "alpha"', 'alpha = "alpha"\nscale = 2', "takes no `scale`"),
        ('alpha = "alpha"', 'alpha = "alfa"', "model.alpha: unknown name"),
        ('alpha = "alpha"', "alpha = 3", "study.toml: model: alpha: found 3"),
        ('diffusion = "D"', "diffusion = [1, 2]", "model.diffusion"),
        ("[parameters]", 'boundary = "absorbing"\n[parameters]', "open, reflecting"),
        ("[parameters]", 'boundary = "reflecting"\npadding = 1\n[parameters]', "only an open"),
        ("[parameters]", "[reduction]\n[parameters]", "reduction"),
        ("[parameters]", "padding = 1e6\n[parameters]", "memory"),
    ],
)
def test_mistakes(study, old, new, words):
    with pytest.raises(InputError, match=words):
        study((old, new)).design()
