"""Block Cholesky factors, Matérn precisions and posteriors, against dense algebra."""

import numpy as np
import pytest
import shapely
from fieldplan.models import MaternMesh
from fieldplan.solvers import InputError, SolverError
from fieldplan.solvers.latent.cholesky import factorise
from fieldplan.solvers.latent.posterior import FewPosterior, SparsePosterior
from fieldplan.solvers.latent.prior import PlotYears, Prior, Spread
from scipy.special import k1

ISLANDS = shapely.MultiPolygon([shapely.box(0, 0, 6, 5), shapely.box(9, 0, 14, 4)])
MESHES = {"grid": MaternMesh.grid((0, 0, 11, 8), 1), "islands": MaternMesh.outline(ISLANDS, 0.8)}


def correlation(mesh, kappa):
    return np.linalg.inv(mesh.matrix(mesh.precision(kappa)).toarray())


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.parametrize("way", ["order", "block_order"])
def test_factor_solves_inverts_and_draws(name, block, way):
    order, generator = getattr(MESHES[name], way), np.random.default_rng(0)
    assert len(order.fronts) > 3
    count, at = order.nodes, (order.rows, slice(None), order.columns)
    dense = np.zeros((count, block, count, block))
    dense[at] = generator.normal(size=(len(order.rows), block, block))
    flat = dense.reshape(count * block, -1)
    flat += flat.T + 40 * np.eye(len(flat))
    factor, inverse = factorise(order, dense[at]), np.linalg.inv(flat)
    identity = np.eye(len(flat)).reshape(count, block, -1)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(flat)[1], abs=1e-9)
    assert np.allclose(factor.solve(identity).reshape(flat.shape), inverse, atol=1e-14)
    assert np.allclose(factor.selected_inverse(), inverse.reshape(dense.shape)[at], atol=1e-14)
    root = factor.correlate(identity).reshape(flat.shape)
    assert np.allclose(root @ root.T, inverse, atol=1e-14)
    with pytest.raises(SolverError, match="positive definite"):
        factorise(order, -dense[at])


@pytest.mark.parametrize("kind", ["grid", "outline"])
def test_field_converges_to_the_matern_covariance(kind):
    area = (0, 0, 2, 1) if kind == "grid" else shapely.box(0, 0, 2, 1)
    lags, errors = np.array([0.5, 1, 2]), []
    for spacing in (0.5, 0.25):
        mesh = getattr(MaternMesh, kind)(area, spacing, margin=4)
        # From a node, since a point between nodes has less variance.
        x, y = mesh.points[np.hypot(*mesh.points.T).argmin()]
        reading = mesh.interpolation([[x + lag, y] for lag in (0, *lags)]).toarray()
        found = reading @ mesh.factor(1.5).solve(reading[0][:, None, None]).ravel()
        errors.append(abs(found - [1, *(1.5 * lags * k1(1.5 * lags))]).max())
    assert errors[1] < min(errors[0] / 1.5, 0.07)


def test_diagonal_cuts_save_work_on_a_grid():
    mesh = MaternMesh.grid((0, 0, 30, 30), 1)
    assert mesh.block_order.work < 0.7 * mesh.order.work


def test_grid_is_read_bilinearly():
    mesh, xy = MESHES["grid"], np.array([[0, 0], [11, 8], [3.3, 4.9]])
    surface = lambda x, y: 1 + 2 * x - y + 0.5 * x * y  # noqa: E731
    assert mesh.interpolation(xy) @ surface(*mesh.points.T) == pytest.approx(surface(*xy.T))
    with pytest.raises(InputError, match=r"\(12, 1\) is outside the mesh"):
        mesh.interpolation([[12, 1]])


def test_clearance_is_the_distance_to_the_edge():
    xy = np.array([[1.0, 2.5], [3, 4.5]])
    assert MESHES["grid"].clearance(xy) == pytest.approx([1, 3])
    assert MESHES["islands"].clearance(xy) == pytest.approx([1, 0.5])


@pytest.mark.parametrize("kind", [SparsePosterior, FewPosterior])
@pytest.mark.parametrize("effects", [(0, 0), (0.3, 0), (0.3, 0.2)])
def test_posterior_matches_dense_algebra(kind, effects):
    generator, mesh = np.random.default_rng(1), MESHES["grid"]
    xy, plot = generator.uniform(0, 8, (15, 2)), generator.integers(15, size=60)
    year, weights = generator.integers(3, size=60), generator.uniform(-0.05, 2, 60)
    weights[:2] = 0, -0.05
    reading = mesh.interpolation(xy).toarray()[plot]

    def covariance(s):
        fields = reading @ correlation(mesh, s.kappa) @ reading.T * s.years[year][:, year]
        return fields + s.plot * (plot[:, None] == plot) + s.year * (year[:, None] == year)

    def determinant(s):
        return np.linalg.slogdet(np.eye(60) + weights[:, None] * covariance(s))[1]

    spread = Spread(0.5 * np.eye(3) + 0.3, 0.7, *effects)
    prior, whole = Prior(PlotYears(mesh, xy, plot, year, 3), spread), covariance(spread)
    posterior, precision = (
        kind(prior, weights),
        np.linalg.solve(np.eye(60) + weights[:, None] * whole, np.diag(weights)),
    )
    expected = whole - whole @ precision @ whole
    assert prior.variances() == pytest.approx(np.diag(whole))
    assert np.allclose(posterior.times(np.eye(60)), expected, atol=1e-11)
    assert np.allclose(prior.times(np.eye(60)), whole)
    assert posterior.variances == pytest.approx(np.diag(expected))
    assert posterior.log_determinant == pytest.approx(determinant(spread), abs=1e-9)
    step = Spread(np.array([[1, 2, 0], [2, -1, 1], [0, 1, 3.0]]), 0.6, -1.3, 0.9)
    ahead, behind = spread.plus(step, 1e-5), spread.plus(step, -1e-5)
    slope = (determinant(ahead) - determinant(behind)) / 2e-5
    assert posterior.determinant_gradient().dot(step) == pytest.approx(slope, rel=1e-6)
    change = (covariance(ahead) - covariance(behind)) / 2e-5
    assert np.allclose(prior.changes([step], np.eye(60))[:, 0], change, atol=1e-7)
    with pytest.raises(SolverError):
        kind(prior, np.full(60, -5.0))
    if kind is SparsePosterior:
        spatial, loading = correlation(mesh, 0.7), np.array([0.1, 0.2, 0.3])
        across = spatial @ reading.T * loading[year]
        other = (0.4 * spatial - across @ precision @ across.T)[mesh.order.rows, mesh.order.columns]
        assert np.allclose(posterior.companion(loading, 0.4), other, atol=1e-11)
