import numpy as np
import pytest
from fieldplan.models import (
    Dispersal,
    Grid,
    Landscape,
    Movement,
    ReactionDiffusion,
    simulate_field,
    symbol_covariance,
)
from fieldplan.solvers import InputError, SolverError


def products(a, b, cells):
    """The mean product of the two fields at these lags along x, and its standard error."""
    each = np.array([(a[..., : a.shape[-1] - n] * b[..., n:]).mean(axis=(1, 2)) for n in cells])
    return each.mean(axis=1), each.std(axis=1) / np.sqrt(len(a))


@pytest.mark.parametrize(("size", "step"), [(0.5, None), (1 / 3, None), (0.5, 0.01)])
def test_the_evolving_matern_field_for_any_cell_and_step(size, step):
    cells = round(40 / size)
    landscape = Landscape(Grid(cells, cells, size, size))
    model = ReactionDiffusion(landscape, diffusion=0.5, reaction="-u")
    fields = simulate_field(model, {}, np.arange(3, 30, 1.5), noise=2, step=step)[:, 8:-8, 8:-8]
    distances = np.array([1, 2])
    found, errors = products(fields, fields, (distances / size).round().astype(int))
    expected = 4 * symbol_covariance(lambda r: 0.5 * r**2 + 1, distances, lag=0).continuous
    assert (abs(found - expected) < 4 * errors + 0.15 * size**2 * expected).all()
    assert errors[0] < 0.05 * expected[0]


@pytest.mark.parametrize(
    "movement",
    [
        Movement("fractional", alpha=1),
        Movement("damped-fractional", alpha=1.5, damping=0.5),
        Movement("exponential", rate=10, scale=0.5),
        Movement("power-law", rate=10, scale=0.5, alpha=1.5),
    ],
)
def test_fields_against_their_space_time_covariances(movement):
    model = Dispersal(Landscape(Grid(128, 128, 0.25, 0.25)), movement, reaction="-u / 2")
    times = np.add.outer(np.arange(10, 500, 10), [0, 1]).ravel()
    fields, cells = simulate_field(model, {}, times), np.arange(3, 9)
    both_ways = np.concatenate([fields, fields.swapaxes(1, 2)])
    for lag in 0, 1:
        found, errors = products(both_ways[::2], both_ways[lag::2], cells)
        exact = symbol_covariance(lambda r: movement.symbol(r) + 0.5, cells / 4, lag=lag)
        assert (abs(found - exact.continuous) < 4 * errors + 0.02 * exact.continuous).all()
        assert found.mean() == pytest.approx(exact.continuous.mean(), rel=0.15)
    if exact.nugget:
        still = symbol_covariance(lambda r: movement.symbol(r) + 0.5, 0, lag=0)
        assert fields.var() == pytest.approx(still.nugget * 16 + still.continuous, rel=0.02)


def test_drift_carries_the_pattern_downwind():
    landscape = Landscape(Grid(96, 96, 0.5, 0.5))
    model = ReactionDiffusion(landscape, diffusion=0.5, reaction="-u / 4", drift=(1, 0))
    early, late = simulate_field(model, {}, [8, 10])[:, 10:-10, 20:-10]
    matches = [np.mean(early * np.roll(late, -cells, axis=1)) for cells in range(-8, 13, 4)]
    assert np.argmax(matches) == 3


def test_the_two_solvers_agree_on_a_bistable_field():
    landscape = Landscape(Grid(48, 48, 0.5, 0.5))
    shared = {"reaction": "u * (2 - u) * (u - 1)", "initial": 1, "boundary": "reflecting"}
    models = [
        ReactionDiffusion(landscape, diffusion=0.05, **shared),
        Dispersal(landscape, Movement("fractional", rate=0.05, alpha=2), **shared),
    ]
    cells, waves = (simulate_field(m, {}, np.arange(6, 16), noise=0.2) - 1 for m in models)
    assert abs(cells).mean() == pytest.approx(abs(waves).mean(), rel=0.03)
    assert (abs(cells) < 0.2).mean() < (abs(cells - 0.9) < 0.2).mean() / 2


@pytest.mark.parametrize("movement", ["fick", "fokker-planck"])
def test_varying_diffusion_against_the_lyapunov_equation(movement):
    from scipy.linalg import solve_continuous_lyapunov

    d = 0.1 + np.arange(6.0) ** 2 / 5
    difference = np.diff(np.eye(6), axis=0)
    faces = 2 / (1 / d[1:] + 1 / d[:-1])
    flow = (
        (difference.T * faces) @ difference if movement == "fick" else difference.T @ difference * d
    )
    expected = np.diag(solve_continuous_lyapunov(flow + np.eye(6), np.eye(6)))
    rows = Landscape(Grid(2000, 6), {"d": np.tile(d, (2000, 1))})
    model = ReactionDiffusion(rows, diffusion=("d", 0), reaction="-u", movement=movement)
    found = simulate_field(model, {}, np.arange(4, 44, 2)).var(axis=(0, 1))
    assert found == pytest.approx(expected, rel=0.04)


def test_runs_repeat_and_keep_the_order_of_the_times():
    gap = np.array([[1, np.nan, 1.0]])
    model = ReactionDiffusion(Landscape(Grid(1, 3), {"a": gap}), diffusion=1, initial=3)
    fields = simulate_field(model, {}, [2, 0, 1], seed=4)
    np.testing.assert_array_equal(fields[[1, 2, 0]], simulate_field(model, {}, [0, 1, 2], seed=4))
    np.testing.assert_array_equal(fields[1], 3 * gap)


def test_mistakes():
    model = ReactionDiffusion(Landscape(Grid(3, 3)), diffusion="D", reaction="u^2", initial=1)
    for options, words in [
        ({"times": [-1]}, "times"),
        ({"noise": -1}, "noise"),
        ({"step": 0}, "step"),
    ]:
        with pytest.raises(InputError, match=words):
            simulate_field(model, {"D": 1}, **{"times": [1]} | options)
    with pytest.raises(SolverError, match="negative"):
        simulate_field(model, {"D": -1}, [1])
    with pytest.raises(SolverError, match="blows up"):
        simulate_field(model, {"D": 1}, [5])
