"""Covariates far from zero give the design and the errors of the same model, centred."""

import itertools

import numpy as np
import pytest
from fieldplan.doe import (
    CorrelatedInformation,
    Criterion,
    Information,
    criterion_value,
    efficiency,
    fewest_sites,
    optimize,
    standard_errors,
)
from fieldplan.doe.criteria.information import pooled, stacked
from fieldplan.solvers.runtime.errors import NotIdentifiableError

NAMES = ["a", "bx", "by", "bxx", "byy", "bxy"]
CORNER = np.array([500_000, 5_400_000])
UNIT = np.random.default_rng(0).uniform(-1, 1, (12, 2))
WEIGHTS = np.random.default_rng(1).lognormal(size=(2, 12, 1))
CURVATURES = NAMES[3:]


def surface(xy):
    x, y = xy.T
    return np.c_[x**0, x, y, x * x, y * y, x * y]


def raw_and_centred(reach, **options):
    for xy in (reach * UNIT + CORNER, reach * UNIT):
        rows = np.broadcast_to(surface(xy)[:, None], (2, 12, 1, 6))
        yield Information.from_jacobians(rows, weights=WEIGHTS, parameters=NAMES, **options)


def assert_same_curvature_errors(raw, centred, design):
    one, other = standard_errors(raw, design), standard_errors(centred, design)
    # Each y² is rounded by 1e-16 of 3e13, against a variation of 2.5e5 at the least.
    np.testing.assert_allclose([one[n] for n in CURVATURES], [other[n] for n in CURVATURES], 1e-5)


@pytest.mark.parametrize("reach", [500, 5000, 50_000])
def test_a_surface_in_utm_metres(reach):
    raw, centred = raw_and_centred(reach)
    best = optimize(raw, 7)
    values = {d: criterion_value(centred, d) for d in itertools.combinations(range(12), 7)}
    assert best.proven_optimal and tuple(best.indices) == max(values, key=values.get)
    assert best.value == pytest.approx(max(values.values()), abs=1e-5)
    assert_same_curvature_errors(raw, centred, best.indices)
    # The intercept is the prediction at the map's origin.
    origin = Criterion("c", gradient=surface(-CORNER[None].astype(float))[0])
    variance = criterion_value(centred, best.indices, origin)
    assert best.standard_errors["a"] == pytest.approx(np.sqrt(variance), rel=1e-5)


def test_copies_and_predictions_keep_the_digits():
    raw, centred = raw_and_centred(5000, prior=np.diag([0, 0, 0, 1e13, 0, 0]))
    for change in (
        lambda each: each.at_draw(1),
        lambda each: each.take(range(2, 12)).after([8, 9]),
        lambda each: stacked([each.at_draw(1), each.at_draw(0)]),
        lambda each: pooled(each, np.c_[0:11, 1:12], None),
    ):
        assert_same_curvature_errors(change(raw), change(centred), range(7))
    values = [
        optimize(each, 7, Criterion("I", predictions=surface(5000 * UNIT + shift))).value
        for each, shift in ((raw, CORNER), (centred, 0))
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-5)
    wanted = {"byy": 1.001 * optimize(centred, 8).standard_errors["byy"]}
    sizes = [len(fewest_sites(each, wanted, "D").indices) for each in (raw, centred)]
    assert sizes[0] == sizes[1]


def test_a_cubic_in_calendar_years():
    years = np.arange(2000.0, 2021)
    raw, centred = (Information.from_jacobians(np.vander(t, 4)) for t in (years, years - 2010))
    assert efficiency(centred, optimize(raw, 4).indices, optimize(centred, 4).indices) > 1 - 1e-6


def test_with_a_random_field():
    shared = np.exp(-np.linalg.norm(UNIT[:, None] - UNIT, axis=2))
    raw, centred = (
        CorrelatedInformation(surface(5000 * UNIT + shift), shared, earlier=[0], parameters=NAMES)
        for shift in (CORNER, 0)
    )
    design = optimize(raw, 6, starts=2, prove=False).indices
    assert design.tolist() == optimize(centred, 6, starts=2, prove=False).indices.tolist()
    assert_same_curvature_errors(raw, centred, design)


def test_too_few_sites_are_still_refused():
    with pytest.raises(NotIdentifiableError, match="6 sites are needed"):
        optimize(next(raw_and_centred(5000)), 5)


@pytest.mark.parametrize(
    "information",
    [
        lambda rows: Information(rows[:, :, None] * rows[:, None]),
        lambda rows: Information.from_jacobians(rows.astype(np.float32)),
        lambda rows: Information.from_jacobians(surface(UNIT + CORNER)),
    ],
    ids=["squared beforehand", "single precision", "a tiny area"],
)
def test_where_the_digits_are_gone_rounding_is_named(information):
    with pytest.raises(NotIdentifiableError, match=r"rounding is the cause: centre the covariates"):
        optimize(information(surface(5000 * UNIT + CORNER)), 7)
