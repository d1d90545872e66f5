import pytest
from fieldplan.doe import load_study
from fieldplan.solvers import FieldplanWarning, InputError

GAUSSIAN = ('"poisson"', '"gaussian"')

MISTAKES = [
    (("format = 1", ""), "expected the line `format = 1`"),
    (("format = 1", "format = 2"), "format: found 2; expected 1, so this study needs a newer"),
    (("sites = 4", "sites = "), r"not valid TOML.*line 33"),
    (('"poisson"', "“poisson”"), "use straight quotes"),
    (("[observation]", "[observations]"), "unknown key 'observations'; did you mean 'observation'"),
    (("diffusion =", "difusion ="), "model: unknown key 'difusion'; did you mean 'diffusion'"),
    (("[model]", '[model]\nkind = "gompretz"'), "model.kind: .*did you mean 'gompertz'"),
    (("[model]", '[model]\nmovement = "fik"'), "model.movement: found 'fik'; did you mean 'fick'"),
    (("[model]", "[model]\ndrift = 3"), "model.drift: found 3; expected a pair of formulas"),
    (('"poisson"', '"poison"'), "observation.family: found 'poison'; did you mean 'poisson'"),
    (('family = "poisson"', ""), "observation.family: this key is missing"),
    (GAUSSIAN, r"precision depends on sd, .* in \[observation\]"),
    (('"poisson"', '"binomial"'), "observation: the family 'binomial' needs `trials`"),
    (('"poisson"', '"tweedie"\npower = 2'), "power: found 2; expected 1.01 to 1.99"),
    (("times =", "sd = 1\ntimes ="), "the family 'poisson' takes no `sd`"),
    (('"poisson"', '"gaussian"\nsd = 0'), "sd: found 0; expected a positive value"),
    (('"poisson"', '"gaussian"\nsd = "sigma"'), "sd: no parameter is called 'sigma'"),
    (("times = [2, 5, 9]", ""), "observation: .*needs `times` or `windows`"),
    (("times = [2, 5, 9]", "windows = [[5, 2]]"), r"must end after it starts; found \[5, 2\]"),
    (
        ("times = [2, 5, 9]", "windows = [0, 5]"),
        r"observation.windows\[1\]: found 0; expected a pair",
    ),
    (("[2, 5, 9]", "[2027-05-01]"), "observation.times: found '2027-05-01'.*no .time. table"),
    (("[2, 5, 9]", "[-1, 2]"), "t = -1 is before the model's start"),
    (('"0.5 * u"', '"0.5 * u * r_opne"'), "observation.mean: .*did you mean 'r_open'"),
    (('"0.5 * u"', '"u - 30"'), r"the best guess \(r_open = 0.3.*poisson mean is negative"),
    (('"0.5 * u"', '"open(u)"'), "observation.mean: unknown function 'open'"),
    (('diffusion = "D"', 'diffusion = "d"'), "model.diffusion: unknown name 'd'.*mean 'D'"),
    (
        ('diffusion = "D"', 'diffusion = "D - 70"'),
        "best guess .*D = 60.*diffusion must be.*found -10",
    ),
    (("(1 - u / 50)", "(1 + u)"), "the best guess .*blows up near t"),
    (('initial = "40 * exp(-(x + y) / 60)"', ""), "model: the population needs a start"),
    (('2 = "r_wood"', ""), "by_class.r: layer 'habitat' has class 2, which has no formula"),
    (('2 = "r_wood"', 'wood = "r_wood"'), "by_class.r.wood: no class is called 'wood'"),
    (('layer = "habitat"', 'layer = "habitats"'), "did you mean 'habitat'"),
    (('"habitat.tif"', '"habitats.tif"'), "layers.habitat: there is no file.*mean 'habitat.tif'"),
    (("value = 60,", "value = 600,"), "parameters.D: expected min <= value <= max"),
    (("value = 60,", 'value = "60",'), "parameters.D.value: found '60'; expected a number"),
    (("value = 60,", "value = nan,"), "parameters.D.value: found nan; expected a finite number"),
    (("[parameters]", '[parameters]\nk = "two"'), "parameters.k: found 'two'; expected a number"),
    (("[parameters]", "[parameters]\nhabitat = 1"), "parameters.habitat: this name is taken"),
    (("[parameters]", "[parameters]\nt = 1"), "parameters.t: .*fixed meaning"),
    (("[parameters]", "[parameters]\nidle = { value = 1 }"), "no design can estimate idle"),
    (("sites = 4", "sites = 2.5"), "design.sites: found 2.5; expected a whole number"),
    (
        ("sites = 4", "sites = 0"),
        "design.sites: found 0; expected a number greater than or equal to 1",
    ),
    (("sites = 4", "sites = 13"), "13"),
    (("sites = 4", ""), "design: expected `sites`"),
    (("sites = 4", "sites = 4\ndraws = -1"), "design.draws: found -1; expected a number of draws"),
    (("sites = 4", "sites = 4\ndraws = 1000000000"), "design.draws: .*expected at most"),
    (("sites = 4", 'sites = 4\ndraws = "candidates.csv"'), "no column for the parameter 'r_open'"),
    (
        ("sites = 4", 'sites = 4\nfixed = ["S21"]'),
        "design.fixed: no site has the id 'S21'; did you",
    ),
    (("sites = 4", "sites = 4\nmin_distance = 500"), "distance"),
    (("sites = 4", "sites = 4\nmax_tour = 50"), "tour"),
    (("sites = 4", "sites = 4\nat_most = 1"), "need `strata`"),
    (("sites = 4", 'sites = 4\nstrata = "banks"'), "design.strata: .*did you mean 'bank'"),
    (("sites = 4", 'sites = 4\ncriterion = "D"\ntarget = "D"'), "design.target: .*c, not D"),
    (("sites = 4", 'sites = 4\ncriterion = "c"'), "the criterion c needs a target"),
    (("sites = 4", 'sites = 4\ncriterion = "DT"'), r"needs a \[rival\] table"),
    (("[0, 0]", "[0]"), r"design.base_camp: found \[0\]; expected \[x, y\]"),
    (('file = "candidates.csv"', ""), "candidates: expected either `file` or `spacing`"),
    (('"candidates.csv"', '"candidates.csv"\nexclude = "x > 0"'), "all 12 candidates are excluded"),
    (('file = "candidates.csv"', "spacing = 1e-9"), "candidates: .*expected at most"),
]


@pytest.mark.parametrize(("edit", "message"), MISTAKES, ids=[edit[1] for edit, _ in MISTAKES])
def test_a_mistake_names_the_file_and_the_cause(meadow, edit, message):
    with pytest.raises(InputError, match=rf"study\.toml: .*{message}"):
        meadow("", edit).design()


def test_a_bad_draw_is_named(meadow, tmp_path):
    (tmp_path / "draws.csv").write_text("R_OPEN;r_wood;D\n0,3;0,1;50\n0,3;0,1;-5\n")
    with pytest.raises(InputError, match=r"draw 2 \(.*D = -5\): diffusion must be"):
        meadow('draws = "draws.csv"').design()


def test_a_combination_that_cannot_be_estimated_is_named(meadow):
    edits = ("[parameters]", "[parameters]\nk = { value = 2 }"), ('"D"', '"D * k"')
    with pytest.raises(InputError, match=r"no design can .*\bk\b.*\bD\b"):
        meadow("", *edits).design()


def test_too_few_sites_are_told_how_many_are_needed(meadow):
    with pytest.raises(InputError, match="3 sites"):
        meadow("", ("[2, 5, 9]", "[5]"), ("sites = 4", "sites = 2")).design()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows_opens(meadow_file, encoding):
    path = meadow_file(
        "", ("format = 1", 'format = 1\ntitle = "Forêt"'), ('"habitat.tif"', "'.\\habitat.tif'")
    )
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_study(path).design().title == "Forêt"


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (('diffusion = "D"', 'diffusion = "D / 100"'), "spread less than one cell"),
        (('diffusion = "D"', 'diffusion = "D"\ndrift = [20, 0]'), "false spread"),
        (('"r * u', '"20 * r * u'), "front"),
    ],
)
def test_a_coarse_grid_is_warned_of(meadow, edit, cause):
    with pytest.warns(FieldplanWarning, match=f"too coarse: .*{cause}.*smaller cell_size"):
        plan = meadow("", edit).design()
    assert any(cause in text for text in plan.warnings)
