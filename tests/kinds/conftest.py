import pytest

MAP = "format = 1\n[landscape]\nextent = [0, 0, 12, 12]\ncell_size = 0.5\n"
START = 'initial = "2 + 9 * exp(-((x - 5)^2 + (y - 6)^2) / 20)"\n'
DENSITY = f"""{MAP}
[parameters]
r = {{ value = 0.2, min = -1, max = 1 }}
[observation]
family = "poisson"
mean = "50 * u"
times = [0, 1, 2, 3]
[candidates]
spacing = 2
[design]
sites = 30
prove = false
pareto = false
[check]
rivals = []
[identify]
groups = 4
[model]
diffusion = 0.5
reaction = "r * u"
"""
REGRESSION = (
    DENSITY.partition("[identify]")[0]
    .replace("r = { value = 0.2, min = -1, max = 1 }", "intercept = { value = 3 }")
    .replace('mean = "50 * u"\n', "")
    + '[model]\nkind = "regression"\nterms = ["factor(t)", "x / 10"]\n'
)
PARTICLES = f"""{MAP}
[model]
kind = "particles"
release = {{ x = 6, y = 6, amount = 2000 }}
sigma = "r"
[parameters]
r = {{ value = 2, min = 0.5, max = 5 }}
[observation]
record = "counts"
times = [1]
size = 1
[candidates]
spacing = 3
[design]
sites = 3
pareto = false
[check]
rivals = []
"""
TREND = f"""{MAP}
[model]
kind = "gompertz"
start = 2027
spacing = 4
[parameters]
alpha = 1
r = {{ value = -0.05 }}
rho = 0.5
range = 12
sigma_E = 0.1
[observation]
family = "poisson"
years = [2027, 2028, 2029]
[candidates]
spacing = 4
[design]
per_year = 3
[check]
replicates = 2
rivals = []
"""
STUDIES = {
    "reaction-diffusion": DENSITY + START,
    "with several states or events": DENSITY.replace("[model]", "[model.states.u]")
    + START
    + '[model.states.v]\nreaction = "u"\n[[model.event]]\ntime = 1.5\nset = { u = "u + v" }',
    "with traps that remove": DENSITY.replace("50 * u", "2 * u")
    .replace("times = [0, 1, 2, 3]", "windows = [[0, 1], [1, 3]]\nremoves = true")
    .replace("spacing = 2", "spacing = 4\nradius = 1")
    .replace("sites = 30", "sites = 8")
    + START,
    "long-distance dispersal": DENSITY
    + START
    + 'movement = "fractional"\nalpha = 1.5\nboundary = "reflecting"',
    "with a random field": DENSITY + START + "[random_field]\nsd = 0.05\nrange = 3",
    "with random effects": DENSITY + START + "[random_effects]\nsite = 0.05",
    "parameter-varying": DENSITY + START + 'kind = "parameter-varying"',
    "parameter-varying, with no start": DENSITY + 'kind = "parameter-varying"',
    "an introduction": DENSITY.replace("[identify]\ngroups = 4\n", "").replace(
        "sites = 30", "sites = 4\ndraws = 0"
    )
    + '[introduction]\nrisk = "1 + x"\namount = 2',
    "regression": REGRESSION,
    "particles": PARTICLES,
    "trend": TREND,
}


@pytest.fixture(scope="session")
def studies():
    """The text of a small study of each kind in the manual's table."""
    return STUDIES
