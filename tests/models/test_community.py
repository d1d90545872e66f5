"""Several states, events and sinks, each against a route that does not use the solver."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from fieldplan.models import (
    Community,
    Dispersal,
    Event,
    Gaussian,
    Grid,
    Landscape,
    Movement,
    Observation,
    Particles,
    Probes,
    ReactionDiffusion,
    Release,
    State,
    SurveyModel,
    Visits,
    cell_weights,
    plots,
    traps,
)
from fieldplan.models.populations.sinks import Sink
from fieldplan.solvers import InputError, SolverError
from fieldplan.solvers.formulas.parser import parse
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from shapely import box

PEN = Landscape(Grid(1, 1, 2.0, 2.0))


def fields(population, values, time, estimate=()):
    """Every state and its derivatives, of shape (1 + parameters, states, rows, columns)."""
    grid = population.landscape.grid
    count = grid.size * len(population.states)
    times = np.full(count, float(time))
    probes = Probes(sparse.eye_array(count, format="csr"), np.arange(count), times, times)
    return population.read(values, probes, estimate).T.reshape(1 + len(estimate), -1, *grid.shape)


def differences(means, values, step=1e-4):
    """Central differences of `means(values)`, with a column for each parameter."""
    columns = []
    for name, value in values.items():
        up, down = (means({**values, name: value * (1 + h)}) for h in (step, -step))
        columns.append((up - down) / (2 * step * value))
    return np.column_stack(columns)


def assert_columns_close(actual, expected, tolerance):
    assert (abs(actual - expected).max(axis=0) < tolerance * abs(expected).max(axis=0)).all()


@pytest.fixture(scope="module")
def patchy():
    cover = np.random.default_rng(1).uniform(0.5, 2, (9, 13))
    cover[3:5, 4:7] = np.nan
    return Landscape(Grid(9, 13, 1.0, 1.5), {"cover": cover})


def predators_and_prey(landscape):
    eaten = "a * prey * hunters / (1 + 0.1 * prey)"
    prey = State(diffusion="D * cover", reaction=f"r * prey * (1 - prey / 9) - {eaten}", initial=4)
    hunters = State(
        diffusion="0.3 + 0.1 * prey",
        drift=(0.2, 0),
        movement="fokker-planck",
        reaction=f"0.3 * {eaten} - 0.2 * hunters",
        releases=[Release("10 * D", 3.3, "n", time=0.7, every=1.1, until=2)],
    )
    cull = Event({"prey": "prey * exp(-a * hunters) * r"}, time=2.5)
    return Community(landscape, {"prey": prey, "hunters": hunters}, events=[cull])


@pytest.mark.parametrize("mean", ["prey", "hunters + cover * prey", "hunters / (prey + hunters)"])
def test_jacobians_of_two_nonlinear_states_with_timed_releases(patchy, mean):
    population = predators_and_prey(patchy)
    observation = Observation(Gaussian(1), mean, times=[1, 4], windows=[(0.5, 3)])
    model = SurveyModel(population, observation)
    exact = SurveyModel(replace(population, tolerance=1e-9), observation)
    visits = model.visits(traps([[2, 2], [8.2, 4], [11, 10], [3, 12]]))
    values = {"D": 0.37, "r": 0.8, "a": 0.4, "n": 30.0}
    expected = differences(lambda values: exact.predict(values, visits).mean, values)
    assert_columns_close(model.predict(values, visits, list(values)).jacobian, expected, 1e-4)


def test_two_stages_follow_their_matrix_exponential_whatever_their_units():
    # The adults are counted in millionths, so each state needs its own scale of error.
    eggs = State(reaction="1e6 * b * adults - (m + 0.1) * eggs", initial="1 + x")
    adults = State(diffusion="D", reaction="1e-6 * m * eggs - 0.3 * adults")
    population = Community(Landscape(Grid(1, 11)), {"eggs": eggs, "adults": adults})
    same = np.eye(11)
    moves = np.eye(11, k=1) + np.eye(11, k=-1)
    moves -= np.diag(moves.sum(axis=0))

    def exact(values):
        births, moults = values["b"] * same, values["m"] * same
        rates = [[-moults - 0.1 * same, births], [moults, values["D"] * moves - 0.3 * same]]
        return expm(6 * np.block(rates)) @ np.r_[1.5 + np.arange(11), np.zeros(11)]

    values = {"b": 0.9, "m": 0.4, "D": 2.0}
    solved = fields(population, values, 6, list(values))[:, :, 0] * [[1], [1e6]]
    expected = np.column_stack([exact(values), differences(exact, values)])
    for state, rows in enumerate(np.split(expected, 2)):
        assert_columns_close(solved[:, state].T, rows, 1e-4)


def test_an_epidemic_front_has_its_known_speed():
    healthy = State(initial=1, reaction="-2 * S * I")
    infected = State(initial="0.1 * (x < 1)", diffusion=0.25, reaction="2 * S * I - I")
    line = Landscape(Grid(1, 1600, 0.05, 1))
    population = Community(line, {"S": healthy, "I": infected})
    fronts = [np.interp(0.6, fields(population, {}, t)[0, 0, 0], line.grid.x) for t in (40, 70)]
    # The speed is 2√(D(βS₀ − γ)) = 1, less Bramson's lag of 3/(2λ)·log t, with λ = 2.
    assert np.diff(fronts).item() == pytest.approx(30 - 0.75 * np.log(70 / 40), rel=3e-3)


def test_a_stiff_exchange_between_states_is_followed():
    def rates(_, y):
        bound = 1e4 * (y[0] ** 2 - y[1])
        return [0.5 * y[0] - bound, bound - y[1]]

    bound = "k * (free^2 - held)"
    free = State(initial=1, reaction=f"0.5 * free - {bound}")
    held = State(reaction=f"{bound} - held")
    solved = fields(Community(PEN, {"free": free, "held": held}), {"k": 1e4}, 3)
    expected = solve_ivp(rates, (0, 3), [1, 0], "Radau", rtol=1e-9, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(solved.ravel(), expected, rtol=2e-4)


def test_a_stiff_cycle_of_stages_is_followed():
    names = "abc"
    states = {
        name: State(initial=float(name == "a"), reaction=f"k * ({before} - {name}) - 0.2 * {name}")
        for name, before in zip(names, "cab", strict=True)
    }
    solved = fields(Community(PEN, states), {"k": 500.0}, 3)
    np.testing.assert_allclose(solved.ravel(), np.exp(-0.6) / 3, rtol=2e-4)


def test_a_hopelessly_stiff_reaction_is_refused_by_cause():
    states = {"a": State(initial=1, reaction="k * (b - a)"), "b": State(reaction="cos(t)")}
    with pytest.raises(SolverError, match=r"too stiff.*fastest rate is 1e\+14"):
        fields(Community(PEN, states), {"k": 1e14}, 3)


def test_events_come_before_releases_and_readings_and_see_the_old_densities():
    young = State(initial=8, releases=[Release(1, 1, "4 * t", time=[1, 2])])
    moult = Event({"young": 0, "old": "0.5 * old + s * young"}, time=1, every=1, until=3)
    population = Community(PEN, {"young": young, "old": State()}, events=[moult])
    history = [fields(population, {"s": 0.25}, t, ["s"]).ravel() for t in (0.5, 1, 2, 9)]
    expected = [[8, 0, 0, 0], [1, 2, 0, 8], [2, 1.25, 0, 5], [0, 1.125, 0, 4.5]]
    np.testing.assert_allclose(history, expected, atol=1e-12)


@pytest.mark.parametrize(("mean", "power"), [("u", 1), ("u^2", 2)])
def test_a_window_is_integrated_across_a_harvest(mean, power):
    harvest = Event({"u": "0.5 * u"}, time=0.7)
    population = Community(PEN, {"u": State(initial=1, reaction="u")}, events=[harvest])
    model = SurveyModel(population, Observation(Gaussian(1), mean, windows=[(0, 2)]))
    grown = np.exp(power * np.array([0, 0.7, 2])) / power
    expected = np.diff(grown) @ [1, 0.5**power]
    assert model.predict({}, model.visits(traps([[1, 1]]))).mean == pytest.approx(expected, 1e-4)


def test_each_sampler_reads_its_own_states():
    states = {"wild": State(initial=3), "marked": State(initial="x")}
    observations = {
        "share": Observation(Gaussian(1), "marked / (marked + wild)", times=[1]),
        "count": Observation(Gaussian(1), "wild", times=[1]),
    }
    model = SurveyModel(Community(Landscape(Grid(4, 4)), states), observations)
    sites = replace(plots([box(0, 0, 2, 1), box(1, 1, 4, 3)]), samplers=["share", "count"])
    np.testing.assert_allclose(model.predict({}, model.visits(sites)).mean, [0.25, 18])
    copied = pickle.loads(pickle.dumps(model))
    assert copied.predict({}, Visits(sites, [1], 0, 0)).mean == pytest.approx(18)


def sink_of(sites, landscape, windows, rate, intake="u"):
    """Traps that are all open in the `windows`, with a `rate` that is the first parameter."""
    node = np.arange(len(sites)).repeat(len(windows))
    start, end = np.tile(np.array(windows, float), (len(sites), 1)).T
    probes = Probes(cell_weights(sites, landscape), node, start, end)
    return Sink("u", parse(intake), probes, np.tile(rate, (len(node), 1)))


def total(landscape, time):
    weights = sparse.csr_array(np.full((1, landscape.grid.size), landscape.grid.cell_area))
    return Probes(weights, np.zeros(1, int), np.full(1, time), np.full(1, time))


def test_a_well_mixed_pen_loses_what_the_closed_form_says():
    pen = ReactionDiffusion(PEN, initial=25, reaction="-m * u")
    windows = [(0, 1), (2, 4)]

    def exact(values):
        loss = values["q"] / 4 + values["m"]
        present = 100 * np.exp([0, -loss - values["m"]])
        return present * values["q"] / 4 / loss * -np.expm1(-loss * np.array([1, 2]))

    values = {"q": 1.2, "m": 0.15}
    sink = sink_of(traps([[1, 1]]), PEN, windows, [1.2, 1, 0])
    caught = pen.read_with_sinks(values, total(PEN, 4.0), [sink], list(values))[1]
    assert_columns_close(caught, np.column_stack([exact(values), differences(exact, values)]), 1e-4)


def test_what_is_caught_and_what_remains_is_what_was_released(patchy):
    releases = [Release(2, 3, 500), Release(9, 9, 200, time=1.5)]
    flies = ReactionDiffusion(patchy, diffusion="D * cover", drift=(0.3, 0), releases=releases)
    sites = traps([[2.2, 3], [2.6, 3.4], [10, 8]])
    sink = sink_of(sites, patchy, [(0, 1), (1, 2), (2.5, 4)], [3.0, 1, 0])
    left, caught = flies.read_with_sinks({"q": 3, "D": 1}, total(patchy, 4.0), [sink], ["q", "D"])
    assert caught[:, 0].sum() > 200
    np.testing.assert_allclose(left[0] + caught.sum(axis=0), [700, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Community(PEN, {"t": State()}), "fixed meaning"),
        (lambda: Community(PEN, {"effort": State()}), "name of the visit's effort"),
        (lambda: Community(PEN, {"a": State(), "b": State(initial="a")}), "cannot depend on a"),
        (lambda: Community(PEN, {"egg": State()}, events=[Event({"eg": 0}, time=1)]), "'egg'"),
        (lambda: Community(PEN, {"a": State()}, events=[Event({"a": 0}, time=-1)]), "before"),
        (lambda: Event({"u": 0}), "needs a `time`"),
        (lambda: Release(0, 0, 1, until=3), "needs `every`"),
        (lambda: Release(0, 0, 1, every=1e-6).occasions(0, 1), "1,000,001 times"),
        (lambda: Particles(Release(0, 0, 1, time=2), sigma=1), "release with `time`"),
    ],
)
def test_impossible_communities_name_the_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_harvest_of_more_than_there_is_names_the_event():
    population = Community(PEN, {"u": State(initial=1)}, events=[Event({"u": "u - 2"}, time=1)])
    with pytest.raises(SolverError, match=r"event at t = 1 must leave u .*found -1"):
        fields(population, {}, 2)


def test_long_distance_dispersal_refuses_a_timed_release():
    landscape = Landscape(Grid(8, 8))
    with pytest.raises(InputError, match="release with `time`"):
        spores = Dispersal(
            landscape, Movement("fractional", rate=1, alpha=1), releases=[Release(4, 4, 1, time=1)]
        )
        spores.read({}, total(landscape, 2.0))
