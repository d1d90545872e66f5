"""Matérn fields as sparse precision matrices, and the prior that they give plots and years.

The covariance of a latent value at each of many plots and years, as an operator.

It is C = A(K ⊗ R)Aᵀ + a plot's own effect + a year's own effect. K is any covariance among the
years, R that of a Matérn field at the nodes, and A interpolates. A large C is never formed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array
from shapely.geometry.base import BaseGeometry

from ..grid import Floats, Indices
from ..runtime.errors import InputError, SolverError
from .cholesky import LEAST_WORK, Cholesky, Dissection, dissect, factorise
from .meshes import Mesh, outline_mesh, rectangle_mesh

RANGE_TIMES_KAPPA = 8**0.5


@dataclass(frozen=True, eq=False)
class MaternMesh:
    """The nodes that carry Matérn fields. Make one with `grid` or `outline`.

    The mesh's edge reflects, which doubles a field's variance there; a `margin` keeps that away
    from the plots.

    Parameters
    ----------
    mesh
        The nodes and triangles.
    spacing, margin
        Those that it was made with.
    regular
        Whether it is a grid, and so is read bilinearly.

    Examples
    --------
    >>> len(MaternMesh.grid((0, 0, 15, 15), spacing=1, margin=2))
    400
    """

    mesh: Mesh
    spacing: float
    margin: float
    regular: bool

    @classmethod
    def grid(
        cls, bounds: tuple[float, float, float, float], spacing: float, margin: float = 0.0
    ) -> Self:
        """A regular grid over (west, south, east, north), read bilinearly.

        Parameters
        ----------
        bounds
            West, south, east and north.
        spacing
            The largest distance between neighbouring nodes.
        margin
            How far the mesh extends beyond that, on every side.

        Raises
        ------
        InputError
            If there is no area, the spacing is not positive, or the nodes would be too many.
        """
        return cls(rectangle_mesh(bounds, spacing, margin), spacing, margin, True)

    @classmethod
    def outline(
        cls, outline: BaseGeometry | ArrayLike, spacing: float, margin: float = 0.0
    ) -> Self:
        """Triangles on a polygon or a ring of (x, y), read linearly.

        Parameters
        ----------
        outline
            A shapely polygon or multipolygon, or a ring of (x, y).
        spacing
            The largest distance between neighbouring nodes.
        margin
            How far the mesh extends beyond that, on every side.

        Raises
        ------
        InputError
            If there is no area, the spacing is not positive, or the nodes would be too many.
        """
        return cls(outline_mesh(outline, spacing, margin), spacing, margin, False)

    def __len__(self) -> int:
        return len(self.mesh)

    @property
    def points(self) -> Floats:
        """The nodes, of shape (nodes, 2)."""
        return self.mesh.points

    @property
    def diameter(self) -> float:
        """The diagonal of the box that holds the nodes."""
        return float(np.hypot(*np.ptp(self.points, axis=0)))

    def interpolation(self, xy: ArrayLike) -> csr_array:
        """The matrix that takes values at the nodes to values at these points.

        Parameters
        ----------
        xy
            Points, of shape (points, 2).

        Returns
        -------
        csr_array
            Of shape (points, nodes).
        """
        xy = np.asarray(xy, float).reshape(-1, 2)
        if not self.regular:
            return self.mesh.interpolation(xy)
        axes = [np.unique(along) for along in self.points.T]
        steps = (xy - self.points[0]) / [axis[1] - axis[0] for axis in axes]
        last = np.array([len(axis) - 1 for axis in axes])
        if (off := ~((steps >= -1e-6) & (steps <= last + 1e-6)).all(axis=1)).any():
            x, y = xy[off][0]
            raise InputError(f"the point ({x:.10g}, {y:.10g}) is outside the mesh")
        cell = np.floor(steps).clip(0, last - 1).astype(np.intp)
        (u, v) = (steps - cell).clip(0, 1).T
        width = len(axes[0])
        weights = np.column_stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v])
        nodes = (cell @ [1, width])[:, None] + [0, 1, width, width + 1]
        starts = 4 * np.arange(len(xy) + 1)
        return csr_array((weights.ravel(), nodes.ravel(), starts), shape=(len(xy), len(self)))

    def clearance(self, xy: Floats) -> Floats:
        """The distance from each point to the edge of the mesh.

        Parameters
        ----------
        xy
            Points, of shape (points, 2).
        """
        if self.regular:
            return np.minimum(xy - self.points[0], self.points[-1] - xy).min(axis=1)
        sides = np.sort(self.mesh.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
        sides, uses = np.unique(sides, axis=0, return_counts=True)
        edge = shapely.MultiLineString(self.points[sides[uses == 1]].tolist())
        return np.asarray(shapely.distance(edge, shapely.points(xy)))

    @cached_property
    def _assembled(self) -> tuple[Dissection, Floats]:
        mass = self.mesh.mass(lumped=True)
        stiffness = self.mesh.stiffness()
        # The long side of a right-angled triangle has no stiffness, but for rounding.
        stiffness.data[abs(stiffness.data) < 1e-9] = 0
        stiffness.eliminate_zeros()
        twice = stiffness @ diags_array(1 / mass.diagonal()) @ stiffness
        order = dissect(self.points, abs(stiffness) @ abs(stiffness) + self.mesh.mass())
        terms = [csr_array(term)[order.rows, order.columns] for term in (mass, stiffness, twice)]
        return order, np.array(terms) / (4 * np.pi)

    @property
    def order(self) -> Dissection:
        """The pairs of nodes that a precision joins, and the order of their elimination."""
        return self._assembled[0]

    @cached_property
    def block_order(self) -> Dissection:
        """The same pairs as `order`, in the order that suits a factor of several fields at once."""
        return dissect(self.points, self.matrix(np.ones(len(self.order.rows))), LEAST_WORK)

    def precision(self, kappa: float) -> Floats:
        """At each pair, (κ²C + G)C⁻¹(κ²C + G)/4πκ², which gives a variance of 1.

        Parameters
        ----------
        kappa
            κ, which is √8 over the range.

        Returns
        -------
        ndarray
            A value for each pair of `order`.
        """
        return np.array([kappa**2, 2, kappa**-2]) @ self._assembled[1]

    def precision_slope(self, kappa: float) -> Floats:
        """The derivative of `precision` by κ.

        Parameters
        ----------
        kappa
            κ, which is √8 over the range.

        Returns
        -------
        ndarray
            A value for each pair of `order`.
        """
        return np.array([2 * kappa, 0, -2 * kappa**-3]) @ self._assembled[1]

    def matrix(self, entries: Floats) -> csr_array:
        """The sparse matrix with a value at each pair.

        Parameters
        ----------
        entries
            A value for each pair of `order`.

        Returns
        -------
        csr_array
            Of shape (nodes, nodes).
        """
        return csr_array((entries, (self.order.rows, self.order.columns)), shape=(len(self),) * 2)

    def factor(self, kappa: float) -> Cholesky:
        """The Cholesky factor of `precision`.

        Parameters
        ----------
        kappa
            κ, which is √8 over the range.

        Returns
        -------
        Cholesky
            It solves, draws fields and gives the log determinant.

        Raises
        ------
        SolverError
            If rounding leaves the precision singular.
        """
        return factorise(self.order, self.precision(kappa)[:, None, None])

    def products(self, reading: csr_array) -> csr_array:
        """For each row a of an `interpolation`, aaᵀ at the pairs; of shape (points, pairs).

        Parameters
        ----------
        reading
            A matrix from `interpolation`.

        Returns
        -------
        csr_array
            Times a covariance at the pairs, it gives each point's variance.
        """
        sizes = np.diff(reading.indptr)
        point = np.arange(len(sizes)).repeat(sizes**2)
        starts = np.concatenate([[0], np.cumsum(sizes**2)])
        within = np.divmod(np.arange(len(point)) - starts[point], sizes[point])
        first, second = (reading.indptr[point] + part for part in within)
        nodes = reading.indices.astype(np.intp)
        pairs = self.order.pair(nodes[first], nodes[second])
        entries = reading.data[first] * reading.data[second]
        return csr_array((entries, pairs, starts), shape=(len(sizes), len(self.order.rows)))


def _indicator(which: Indices, count: int) -> csr_array:
    rows = np.arange(len(which))
    return csr_array((np.ones(len(which)), (rows, which)), shape=(len(which), count))


@dataclass(frozen=True, eq=False)
class PlotYears:
    """Where latent values are read: unit i is the plot at ``xy[plot[i]]`` in ``year[i]``.

    Years count from 0 to `years` − 1. Units share the effect of their year, or of their `date`.
    """

    mesh: MaternMesh
    xy: Floats
    plot: Indices
    year: Indices
    years: int
    date: Indices | None = None

    def __len__(self) -> int:
        return len(self.plot)

    @cached_property
    def interpolation(self) -> csr_array:
        """From the nodes to the plots."""
        return self.mesh.interpolation(self.xy)

    def _by_year(self, of_plots: csr_array) -> csr_array:
        rows = of_plots[self.plot]
        year = self.year.repeat(np.diff(rows.indptr))
        columns = rows.indices.astype(np.intp) * self.years + year
        shape = len(self), rows.shape[1] * self.years  # type: ignore
        return csr_array((rows.data, columns, rows.indptr), shape=shape)

    @cached_property
    def reading(self) -> csr_array:
        """A, of shape (units, nodes × years)."""
        return self._by_year(self.interpolation)

    @cached_property
    def plot_products(self) -> csr_array:
        """The products of each plot's weights, of shape (plots, pairs)."""
        return self.mesh.products(self.interpolation)

    @cached_property
    def unit_products(self) -> csr_array:
        """The products of each unit's weights, of shape (units, pairs × years)."""
        return self._by_year(self.plot_products)

    @cached_property
    def in_plot(self) -> csr_array:
        return _indicator(self.plot, len(self.xy))

    @cached_property
    def in_year(self) -> csr_array:
        return _indicator(self.year, self.years)

    @cached_property
    def in_date(self) -> csr_array:
        return self.in_year if self.date is None else _indicator(self.date, self.date.max() + 1)

    def to_nodes(self, columns: Floats) -> Floats:
        """Aᵀ times (units, columns), as (nodes, years, columns)."""
        return (self.reading.T @ columns).reshape(len(self.mesh), self.years, -1)

    def to_units(self, fields: Floats) -> Floats:
        """A times (nodes, years, columns)."""
        return self.reading @ fields.reshape(-1, fields.shape[2])


class Spread(NamedTuple):
    """What C depends on: K, κ and two variances. A change in them or a gradient has this form."""

    years: Floats
    kappa: float
    plot: float
    year: float

    def dot(self, other: "Spread") -> float:
        return float(sum(np.sum(a * b) for a, b in zip(self, other, strict=True)))

    def plus(self, other: "Spread", factor: float = 1.0) -> "Spread":
        return Spread._make(a + factor * b for a, b in zip(self, other, strict=True))


@dataclass(frozen=True, eq=False)
class Prior:
    """The covariance C of the units of a `layout`."""

    layout: PlotYears
    spread: Spread

    @cached_property
    def root(self) -> Floats:
        """F with FFᵀ = K. The fields are F times independent ones, so K is never inverted."""
        try:
            return np.linalg.cholesky(self.spread.years).astype(float)
        except np.linalg.LinAlgError:
            raise SolverError("the covariance among years is not positive definite") from None

    @cached_property
    def spatial(self) -> Cholesky:
        """The factor of R⁻¹."""
        return self.layout.mesh.factor(self.spread.kappa)

    @cached_property
    def _slope(self) -> csr_array:
        return self.layout.mesh.matrix(self.layout.mesh.precision_slope(self.spread.kappa))

    def smooth(self, fields: Floats) -> Floats:
        """R times an array whose first axis is the nodes."""
        return self.spatial.solve(fields.reshape(len(fields), 1, -1)).reshape(fields.shape)

    def _bent(self, fields: Floats) -> Floats:
        return (self._slope @ fields.reshape(len(fields), -1)).reshape(fields.shape)

    @cached_property
    def _reach(self) -> Floats:
        return self.smooth(self.layout.interpolation.T.toarray())

    @cached_property
    def among_plots(self) -> Floats:
        """The covariance of the unit Matérn field among the plots."""
        return self.layout.interpolation @ self._reach

    def among_plots_slope(self) -> Floats:
        """Its derivative by κ."""
        return -self._reach.T @ self._bent(self._reach)

    @cached_property
    def among_units(self) -> Floats:
        """C itself."""
        plot = self.layout.plot
        year = self.layout.year
        date = self.layout.in_date.indices
        spread = self.spread
        whole = self.among_plots[np.ix_(plot, plot)] * spread.years[np.ix_(year, year)]
        whole += spread.plot * (plot[:, None] == plot)
        whole += spread.year * (date[:, None] == date)
        return whole

    def times(self, columns: Floats) -> Floats:
        """C times an array of shape (units, columns)."""
        layout = self.layout
        spread = self.spread
        fields = layout.to_units(spread.years @ self.smooth(layout.to_nodes(columns)))
        plots, years = (of @ (of.T @ columns) for of in (layout.in_plot, layout.in_date))
        return fields + spread.plot * plots + spread.year * years

    def variances(self) -> Floats:
        """The diagonal of C."""
        layout = self.layout
        spread = self.spread
        spatial = layout.plot_products @ self.spatial.selected_inverse().ravel()
        return spatial[layout.plot] * np.diag(spread.years)[layout.year] + spread.plot + spread.year

    def draw(self, generator: np.random.Generator, count: int = 1) -> Floats:
        """Random values with this covariance, of shape (units, count)."""
        layout = self.layout
        spread = self.spread
        noise = generator.standard_normal((len(layout.mesh), 1, layout.years * count))
        fields = self.spatial.correlate(noise).reshape(-1, layout.years, count)
        plots = generator.standard_normal((len(layout.xy), count)) * spread.plot**0.5
        date = layout.in_date
        years = generator.standard_normal((date.shape[1], count)) * spread.year**0.5  # type: ignore
        return layout.to_units(self.root @ fields) + plots[layout.plot] + date @ years

    def changes(self, directions: list[Spread], columns: Floats) -> Floats:
        """dC times `columns` for each direction, of shape (units, directions, columns)."""
        layout = self.layout
        fields = self.smooth(layout.to_nodes(columns))
        by_kappa = -layout.to_units(self.spread.years @ self.smooth(self._bent(fields)))
        plots, years = (of @ (of.T @ columns) for of in (layout.in_plot, layout.in_date))
        changes = np.empty((len(layout), len(directions), columns.shape[1]))
        for number, d in enumerate(directions):
            by_years = layout.to_units(d.years @ fields) if d.years.any() else 0
            changes[:, number] = by_years + d.kappa * by_kappa + d.plot * plots + d.year * years
        return changes

    def gradient(self, left: Floats, right: Floats) -> Spread:
        """That of trace(leftᵀ·C·right), for two arrays of shape (units, columns)."""
        layout = self.layout
        first = layout.to_nodes(left)
        second = self.smooth(layout.to_nodes(right))
        years = np.tensordot(first, second, ((0, 2), (0, 2)))
        kappa = -np.vdot(self.smooth(first), self._bent(self.spread.years @ second))
        plot, year = (np.vdot(of.T @ left, of.T @ right) for of in (layout.in_plot, layout.in_date))
        return Spread(years, float(kappa), float(plot), float(year))
