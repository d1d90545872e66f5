"""The chance for a few founders, against individuals that are simulated here by other means."""

import numpy as np
import pandas as pd
import pytest
from fieldplan.doe import load_study
from fieldplan.solvers import InputError
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array

RUNS = 20_000
CAPTURE = 40


def few(patches, founders, *edits, mortality=0, more=""):
    arrival = "amount = 3e7", f"amount = {founders}\nmortality = {mortality}"
    return patches.study(more, arrival, ("1.5e-6 * u", f"{CAPTURE} * u"), *edits)


def time_in_traps(patches, traps, founders, *, mortality=0.0, hatching=None):
    """The time that individuals spend in each trap's cell, in each invasion, by Gillespie's method.

    With a rate of `hatching` the founders are eggs, which stay put and are not caught.
    """
    rng = np.random.default_rng(0)
    moves = patches.matrix(growth=0 * patches.host)
    np.fill_diagonal(moves, 0)
    growth = 0.3 * patches.host - 0.1
    births = (growth + mortality).clip(0)
    fates = np.column_stack([moves.T, births, births - growth]).cumsum(axis=1)
    invasion = np.arange(RUNS).repeat(founders)
    cell = rng.choice(len(moves), RUNS, p=patches.risk)[invasion]
    clock = rng.exponential(1 / hatching, len(cell)) if hatching else np.zeros(len(cell))
    spent = np.zeros((RUNS, len(moves)))
    while len(cell):
        wait = rng.exponential(1 / fates[cell, -1])
        np.add.at(spent, (invasion, cell), np.minimum(wait, 5 - clock).clip(0))
        clock += wait
        fate = (fates[cell] < rng.random((len(cell), 1)) * fates[cell, -1:]).sum(axis=1)
        copies = (1 + (fate == len(moves))) * ((fate <= len(moves)) & (clock < 5))
        cell = np.where(fate < len(moves), fate, cell)
        invasion, cell, clock = (each.repeat(copies) for each in (invasion, cell, clock))
    return spent[:, patches.cells[traps]]


def caught(patches, traps, founders, **life):
    means = time_in_traps(patches, traps, founders, **life) * CAPTURE / patches.SIDE**2
    return 1 - np.exp(-means.sum(axis=1)).mean()


def indices(patches, design):
    return [patches.ids.index(name) for name in design.sites.ids]


@pytest.mark.parametrize(("founders", "mortality"), [(1, 0.0), (2, 1.0)])
def test_every_verb_gives_the_chance_for_individuals(patches, luck, founders, mortality):
    study = few(patches, founders, ("sites = 3", "sites = 10"), mortality=mortality)
    plan = study.design(workers=1)
    traps = patches.chosen(plan)
    real = caught(patches, traps, founders, mortality=mortality)
    chance = plan.document()["detection"]["chance"]
    assert chance == pytest.approx(real, abs=luck.share(real, RUNS))
    assert patches.chance(patches.means() * CAPTURE * founders / 45, traps) > real + 0.03
    assert plan.criterion_value == pytest.approx(chance)
    assert not plan.proven_optimal and not [w for w in plan.warnings if "founders" in w]
    absent = study.freedom(plan.field_sheet().assign(value=0), workers=1).chance_absent
    assert absent == pytest.approx(1 / (2 - chance))
    check = study.check(plan, replicates=1000, workers=1).design
    assert check.promised.value == pytest.approx(chance)
    assert check.share == pytest.approx(real, abs=luck.share(real, 1000))


def test_the_chance_for_individuals_sizes_the_design(patches, luck):
    plan = few(patches, 3, ("sites = 3", "chance = 0.45"), mortality=0.5).design(workers=1)
    real = caught(patches, patches.chosen(plan), 3, mortality=0.5)
    assert plan.criterion_value >= 0.45
    assert plan.criterion_value == pytest.approx(real, abs=luck.share(real, RUNS))


def test_a_chance_above_that_of_surviving_is_refused(patches):
    with pytest.raises(InputError, match="even all"):
        few(patches, 1, ("sites = 3", "chance = 0.5"), mortality=5).design(workers=1)


def test_the_front_is_for_individuals_and_no_rival_beats_it(patches, luck):
    plan = few(patches, 2, ("pareto = false", "base_camp = [0, 0]")).design(workers=1)
    for rival in plan.rivals:
        shorter = [p for p in plan.pareto if p.tour_length <= rival.tour_length + 1e-9]
        assert max(point.efficiency for point in shorter) >= rival.efficiency - 1e-9
    for design in plan.pareto[0], plan.rivals[0]:
        real = caught(patches, indices(patches, design), 2)
        chance = design.efficiency * plan.criterion_value
        assert chance == pytest.approx(real, abs=luck.share(real, RUNS))


def test_an_egg_hatches_into_one_adult(patches, luck):
    edits = [
        ("[model]", '[model.states.eggs]\nreaction = "-0.6 * eggs"\n[model.states.u]'),
        ('- 0.1) * u"', '- 0.1) * u + 0.6 * eggs"'),
        ("[introduction]", '[introduction]\nstate = "eggs"'),
        ("sites = 3", "sites = 10"),
    ]
    study = few(patches, 2, *edits)
    plan = study.design(workers=1)
    real = caught(patches, patches.chosen(plan), 2, hatching=0.6)
    assert plan.criterion_value == pytest.approx(real, abs=luck.share(real, RUNS))
    share = study.check(plan, replicates=1000, workers=1).design.share
    assert share == pytest.approx(real, abs=luck.share(real, 1000))


def test_overdispersed_catches_of_individuals_are_simulated(patches, luck):
    edits = ('"poisson"', '"negative-binomial"\nsize = 0.7'), ("[0, 2], [2, 5]", "[0, 5]")
    plan = few(patches, 2, *edits, ("sites = 3", "sites = 10"), mortality=1).design(workers=1)
    means = time_in_traps(patches, patches.chosen(plan), 2, mortality=1) * CAPTURE / patches.SIDE**2
    real = 1 - ((1 + means / 0.7) ** -0.7).prod(axis=1).mean()
    assert plan.document()["founders"]["method"] == "simulation"
    assert plan.criterion_value == pytest.approx(real, abs=luck.share(real, 1000))


def one_cell(reaction, founders, mean, **model):
    return load_study(
        {
            "landscape": {"extent": [0, 0, 1, 1], "cell_size": 1},
            "model": {"reaction": reaction, **model},
            "introduction": {"amount": founders, "mortality": 0.5},
            "observation": {"family": "poisson", "mean": f"{mean} * u", "windows": [[0, 8]]},
        }
    )


def sensitivity(study, places=((0.5, 0.5),), end=8):
    sheet = pd.DataFrame(places, columns=["x", "y"]).assign(start=0, end=end, value=0)
    return study.freedom(sheet, workers=1).sensitivity[0]


@pytest.mark.parametrize(("capacity", "mean"), [(5, 0.1), (5000, 0.001)])
def test_crowded_individuals_follow_the_master_equation(luck, capacity, mean):
    """The larger capacity is reached only after the equations have taken over."""
    count = np.arange(int(1.2 * capacity) + 30)
    growth = 1 - (count - 1) / capacity
    births = (growth + 0.5).clip(0) * count
    deaths = births - growth * count
    losses = births + deaths + mean * count
    backward = diags_array([deaths[1:], -losses, births[:-1]], offsets=[-1, 0, 1]).tocsc()
    start = np.ones(len(count))
    missed = solve_ivp(lambda _, v: backward @ v, (0, 8), start, "BDF", jac=backward).y[1, -1]
    found = sensitivity(one_cell(f"u * (1 - u / {capacity})", 1, mean))
    assert found == pytest.approx(1 - missed, abs=luck.share(missed, 1000))


def test_a_cull_spares_each_individual_by_chance(luck):
    """A model with an adjoint has a formula, and one that is all but linear is simulated."""
    event = [{"time": 2, "set": {"u": "0.3 * u"}}, {"time": 5, "set": {"u": "3 * u"}}]
    exact = sensitivity(one_cell("0.1 * u", 2, 0.1, event=event))
    simulated = sensitivity(one_cell("0.1 * u - 1e-9 * u^2", 2, 0.1, event=event))
    assert simulated == pytest.approx(exact, abs=luck.share(exact, 1000))


def test_one_infected_host_starts_an_outbreak_by_chance(luck):
    """While few of the hosts are infected, the disease is a linear process of births and deaths."""
    states = {
        "healthy": {"reaction": "-0.9 * healthy * sick / (healthy + sick)", "initial": 1e6},
        "sick": {"reaction": "0.9 * healthy * sick / (healthy + sick) - 0.5 * sick"},
    }
    study = load_study(
        {
            "landscape": {"extent": [0, 0, 1, 1], "cell_size": 1},
            "model": {"states": states},
            "introduction": {"state": "sick", "mortality": 0.5},
            "observation": {"family": "poisson", "mean": "0.02 * sick", "windows": [[0, 8]]},
        }
    )
    exact = sensitivity(one_cell("0.4 * u", 1, 0.02))
    assert sensitivity(study) == pytest.approx(exact, abs=luck.share(exact, 1000))


def plain(cell_size, amount, capture, **tables):
    return load_study(
        {
            "landscape": {"extent": [0, 0, 6, 6], "cell_size": cell_size},
            "model": {"diffusion": 0.1, "reaction": "0.1 * u"},
            "introduction": {"amount": amount},
            "observation": {"family": "poisson", "mean": f"{capture} * u", "windows": [[0, 8]]},
        }
        | tables
    )


TRAPS = [(1.5, 1.5), (4.2, 2.1), (3.0, 4.5)]


def expected_catch(diffusion):
    """That of the `TRAPS`, for one founder and a rate of capture of 1, by the method of images."""
    places = np.arange(0.05, 6, 0.1)
    times = (np.arange(400)[:, None] + 0.5) * 0.02

    def along(trap):
        gaps = places - np.array([trap, -trap, 12 - trap])[:, None, None]
        spread = 4 * diffusion * times
        return np.exp(-(gaps**2) / spread).sum(axis=0) / np.sqrt(np.pi * spread)

    return sum(0.02 * (np.exp(0.1 * times) * along(x)).T @ along(y) for x, y in TRAPS)


@pytest.mark.parametrize("cell_size", [0.5, 1.5])
def test_coarse_cells_are_refined_unless_the_study_keeps_them(cell_size):
    exact = 1 - np.exp(-2 * expected_catch(0.1)).mean()
    assert sensitivity(plain(cell_size, 1e5, 2e-5), TRAPS) == pytest.approx(exact, abs=0.004)
    kept = plain(cell_size, 1e5, 2e-5, design={"criterion": "detection", "refine": False})
    assert abs(sensitivity(kept, TRAPS) - exact) > 0.004 * cell_size**2


def test_ranges_are_averaged_over_unless_there_are_no_draws():
    ranges = {"D": {"value": 0.1, "min": 0.05, "max": 0.2, "prior": "log-uniform"}}
    ranges["q"] = {"value": 3e-5, "min": 3e-6, "max": 3e-4, "prior": "log-uniform"}
    tables = {"parameters": ranges, "model": {"diffusion": "D", "reaction": "0.1 * u"}}
    shares = (np.arange(20) + 0.5) / 20
    counts = np.array([expected_catch(0.05 * 4**share) for share in shares[2::5]])
    mean = 1 - np.mean([np.exp(-0.3 * 100**share * counts) for share in shares])
    assert sensitivity(plain(0.25, 1e5, "q", **tables), TRAPS) == pytest.approx(mean, abs=0.01)
    guess = plain(0.25, 1e5, "q", **tables, design={"criterion": "detection", "draws": 0})
    best = 1 - np.exp(-3 * expected_catch(0.1)).mean()
    assert sensitivity(guess, TRAPS) == pytest.approx(best, abs=0.004)
    assert best > mean + 0.05


@pytest.mark.parametrize("radius", [0.1, 0.4])
def test_a_trap_of_any_radius_catches_wandering_individuals(luck, radius):
    """Branching Brownian motion, with no cells at all."""
    rng = np.random.default_rng(0)
    runs, step, capture = 6000, 0.01, 0.5
    invasion = np.arange(runs)
    places = rng.uniform(0, 6, (runs, 2))
    hazard = np.zeros(runs)
    for _ in range(round(8 / step)):
        places = 6 - abs(6 - abs(places + rng.normal(0, np.sqrt(0.2 * step), places.shape)))
        for x, y in TRAPS:
            near = (places[:, 0] - x) ** 2 + (places[:, 1] - y) ** 2 < radius**2
            np.add.at(hazard, invasion[near], capture * step / (np.pi * radius**2))
        born = rng.random(len(places)) < 0.1 * step
        invasion, places = np.append(invasion, invasion[born]), np.vstack([places, places[born]])
    seen = -np.expm1(-hazard)
    study = plain(0.5, 1, capture, candidates={"spacing": 1, "radius": radius})
    assert sensitivity(study, TRAPS) == pytest.approx(seen.mean(), abs=luck.mean(seen.std(), runs))


@pytest.mark.parametrize(
    ("family", "mean"), [("poisson", "0.8 * u"), ("bernoulli", "1 - exp(-0.8 * u)")]
)
def test_a_look_at_an_instant_covers_the_area_that_it_counts(luck, family, mean):
    """One wanderer is anywhere with equal chance, and is counted once on average within a disc."""
    observation = {"family": family, "mean": mean, "times": [8]}
    study = plain(0.5, 1, 0, model={"diffusion": 0.1}, observation=observation)
    sheet = pd.DataFrame(TRAPS, columns=["x", "y"]).assign(time=8, value=0)
    exact = 3 * 0.8 / 36 * -np.expm1(-1)
    found = study.freedom(sheet, workers=1).sensitivity[0]
    assert found == pytest.approx(
        exact, abs=luck.share(exact, 1000) if family != "poisson" else 2e-3
    )


def test_a_few_founders_that_jump_far_are_refused_and_many_are_not():
    model = {"movement": "fractional", "alpha": 1.5, "diffusion": 0.1, "boundary": "reflecting"}
    with pytest.raises(InputError, match="`amount` of 100"):
        sensitivity(plain(1, 5, 0.01, model=model), TRAPS)
    assert 0 < sensitivity(plain(1, 100, 0.01, model=model), TRAPS) < 1
