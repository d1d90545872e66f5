"""Causes that are named in every verb: cells that are too coarse, and no population at all."""

import re
import warnings

import pytest
from fieldplan.doe import load_study
from fieldplan.doe.kinds.common import refinement as resolution
from fieldplan.solvers import FieldplanWarning, InputError
from fieldplan.solvers.runtime.errors import Cause, cause_of

STUDY = """\
format = 1
[landscape]
extent = [0, 0, 35, {height}]
cell_size = {cell}
[model]
{model}
[parameters]
D = {{ value = 1, min = 0.05, max = 10 }}
[observation]
family = "poisson"
times = [{time}]
[candidates]
file = "sites.csv"
[design]
sites = 6
robust = false
prove = false
pareto = false
{more}
"""
RELEASE = 'diffusion = "D"\nrelease = { x = 10.5, y = 6.5, amount = 30000 }\n'
SLOW = "(abs(x - 14) < 1)"
# No rule of thumb on typical cells sees any of these.
CASES = {
    "drift under a Péclet number of 2": (RELEASE + "drift = [1.9, 0]", 4),
    "a release read early": (RELEASE, 0.6),
    "a slow strip": (f'diffusion = "0.05 * D + 3 * (1 - {SLOW})"\ninitial = "900 * {SLOW}"', 2),
    "kernel jumps in uneven drift": (
        '''movement = "gaussian"
        rate = "0.3 * D"
        scale = 8
        drift = ["1.25 + y / 100", 0]
        initial = "3000 * exp(-(x - 10.5)^2 / 12.5)"''',
        4,
    ),
}


@pytest.fixture
def written(tmp_path):
    rows = [f"S{x}-{y},{x + 0.5},{y + 0.5}\n" for x in range(8, 24) for y in (6, 8)]
    (tmp_path / "sites.csv").write_text("id,x,y\n" + "".join(rows))

    def write(model, time, cell=1, more=""):
        text = STUDY.format(model=model, time=time, cell=cell, height=13, more=more)
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return load_study(tmp_path / "study.toml")

    return write


def designed(study):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FieldplanWarning)
        plan = study.design(workers=1)
    return plan, [text for text in plan.warnings if cause_of(text) is Cause.COARSE]


@pytest.mark.parametrize("case", CASES)
def test_a_design_promises_what_it_would_on_much_smaller_cells(written, case):
    plan, coarse = designed(written(*CASES[case]))
    size = plan.extra["refined"]["cell_size"]
    assert size < 1 and not coarse
    fixed = f"refine = false\nfixed = {list(plan.sites.ids)}"
    finer = designed(written(*CASES[case], cell=size / 2, more=fixed))[0]
    assert plan.standard_errors == pytest.approx(finer.standard_errors, rel=0.06)


def test_a_design_warns_if_smaller_cells_would_take_too_long(written, monkeypatch):
    monkeypatch.setattr(resolution, "_MOST_WORK", 2e6)
    (text,) = designed(written(*CASES["a release read early"]))[1]
    assert re.search(r"too coarse, .* by about [\d.]+\s%", text)


def test_the_grid_is_measured_once_for_a_design(written, monkeypatch):
    study = written(*CASES["a release read early"])
    first = designed(study)[0]
    monkeypatch.setattr(resolution, "_halvings", None)
    assert designed(study)[0].standard_errors == first.standard_errors


NOWHERE = '"40 * exp(-(x + y) / 60)"', '"exp(-hypot(x - 5000, y)^2)"'


@pytest.mark.parametrize("verb", ["design", "evaluate", "information", "simulate", "fit", "check"])
def test_a_population_that_is_nowhere_is_named_by_every_verb(meadow, tmp_path, verb):
    usual = meadow()
    plan = usual.design(workers=1)
    given = {"design": (), "information": (), "evaluate": [plan.sites]}
    given["fit"] = [usual.simulate(plan)]
    with pytest.raises(InputError, match=r"model\.initial: the density is zero everywhere.* 160"):
        getattr(meadow("", NOWHERE), verb)(*given.get(verb, [plan]))


def test_a_release_of_nobody_is_named(written):
    jumps = 'movement = "gaussian"\nrate = "D"\nscale = 8\nrelease = { x = 9, y = 6, amount = 0 }'
    with pytest.raises(InputError, match=r"model\.release: the density is zero everywhere"):
        written(jumps, 4).design()


def test_an_empty_start_is_allowed_where_something_fills_it(meadow):
    assert len(meadow("", NOWHERE, ('"r * u', '"1 + r * u')).design().sites) == 4


def test_an_empty_map_is_only_doubted_where_the_mean_has_other_terms(meadow):
    study = meadow("", NOWHERE, ('"0.5 * u"', '"0.5 * u + D + r_open * x + r_wood * y"'))
    with pytest.warns(FieldplanWarning, match="zero everywhere"):
        study.design()
