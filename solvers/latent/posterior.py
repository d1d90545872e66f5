"""The latent values given normal observations of precision W: M = (C⁻¹ + W)⁻¹.

The posterior of the latent values, by a sparse factor over the mesh.

The three parts of C are integrated out in turn. Plot effects go first, plot by plot in closed
form; the fields then need one sparse factor with a years × years block for each pair of nodes;
year effects, which join everything, come last as a correction of low rank.

The posterior of a survey with far fewer units than its mesh has values.

It works on the covariance among the units, so the mesh costs only solves for one year.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..grid import Floats
from ..runtime.errors import SolverError
from .cholesky import factorise
from .prior import Prior, Spread


class Posterior(ABC):
    """The posterior covariance M of the units, given their `prior` and `weights`.

    A weight may be negative as long as M stays positive definite; if not, `SolverError` is raised.
    V⁻¹ = W − WMW is the precision of the observations. `log_determinant` is that of I + WC.
    """

    prior: Prior
    weights: Floats
    log_determinant: float

    @abstractmethod
    def times(self, columns: Floats) -> Floats:
        """M times a vector, or an array of shape (units, columns)."""

    @property
    @abstractmethod
    def variances(self) -> Floats:
        """The diagonal of M."""

    @abstractmethod
    def determinant_gradient(self) -> Spread:
        """The gradient of `log_determinant` at fixed weights: trace(V⁻¹·dC)."""

    def precision_times(self, columns: Floats) -> Floats:
        """V⁻¹ times an array of shape (units, columns)."""
        weighted = self.weights[:, None] * columns
        return weighted - self.weights[:, None] * self.times(weighted)


class SparsePosterior(Posterior):
    """M as an operator, for any number of units."""

    def __init__(self, prior: Prior, weights: Floats) -> None:
        layout = prior.layout
        spread = prior.spread
        root = prior.root
        self.prior = prior
        self.layout = layout
        self.weights = weights
        self._totals = layout.in_plot.T @ weights
        gains = 1 + spread.plot * self._totals
        if not (gains > 0).all():
            raise SolverError("the precision of a plot's own effect is not positive")
        self._shrunk = spread.plot / gains
        years = layout.years
        self._squares = np.einsum("ta,tb->tab", root, root).reshape(years, -1)
        blocks = (layout.unit_products.T @ weights).reshape(-1, years) @ self._squares
        if spread.plot:
            pull = self._histories @ root
            lost = np.einsum("pa,pb->pab", pull * self._shrunk[:, None], pull)
            blocks -= layout.plot_products.T @ lost.reshape(len(pull), -1)
        blocks[:, :: years + 1] += layout.mesh.precision(spread.kappa)[:, None]
        self._factor = factorise(layout.mesh.block_order, blocks.reshape(-1, years, years))
        self.log_determinant = float(np.log(gains).sum()) + self._factor.log_determinant
        self.log_determinant -= years * prior.spatial.log_determinant
        # The year effects add UUᵀ to M.
        self._by_year = np.empty((len(layout), 0))
        if spread.year:
            ones = layout.in_date.toarray() * spread.year**0.5
            left = ones - self._without_years(weights[:, None] * ones)
            try:
                told = ones.T @ (weights[:, None] * left)
                lower = np.linalg.cholesky(np.eye(len(told)) + told)
            except np.linalg.LinAlgError:
                raise SolverError("the precision of the year effects is not positive") from None
            self._by_year = solve_triangular(lower, left.T, lower=True).T
            self.log_determinant += 2 * float(np.log(np.diag(lower)).sum())

    @cached_property
    def _histories(self) -> Floats:
        """The total weight of each plot in each year."""
        layout = self.layout
        cells = layout.plot * layout.years + layout.year
        size = len(layout.xy) * layout.years
        return np.bincount(cells, self.weights, size).astype(float).reshape(-1, layout.years)

    def _plot_effects(self, columns: Floats) -> Floats | float:
        if not self.prior.spread.plot:
            return 0.0
        return (self._shrunk[:, None] * (self.layout.in_plot.T @ columns))[self.layout.plot]

    def _whitened(self, columns: Floats) -> Floats:
        left = columns - self.weights[:, None] * self._plot_effects(columns)
        return self._factor.solve(self.prior.root.T @ self.layout.to_nodes(left))

    def _without_years(self, columns: Floats) -> Floats:
        fields = self.layout.to_units(self.prior.root @ self._whitened(columns))
        return fields + self._plot_effects(columns - self.weights[:, None] * fields)

    def times(self, columns: Floats) -> Floats:
        flat = columns.reshape(len(columns), -1)
        product = self._without_years(flat) + self._by_year @ (self._by_year.T @ flat)
        return product.reshape(columns.shape)

    @cached_property
    def _selected(self) -> Floats:
        return self._factor.selected_inverse()

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """Without year effects: each unit's variance, and that of Σ weight × field in each plot."""
        layout = self.layout
        root = self.prior.root
        selected = self._selected.reshape(-1, root.size)
        variances = layout.unit_products @ (selected @ self._squares.T).ravel()
        if not self.prior.spread.plot and len(layout) == len(np.unique(layout.plot)):
            return variances, layout.in_plot.T @ (self.weights**2 * variances)
        at_plots = (layout.plot_products @ selected).reshape(-1, *root.shape)
        pulled = np.einsum("pab,pb->pa", at_plots, self._histories @ root) @ root.T
        sums = (pulled * self._histories).sum(axis=1)
        c = self._shrunk
        variances += (c + c**2 * sums)[layout.plot]
        return variances - 2 * c[layout.plot] * pulled[layout.plot, layout.year], sums

    @cached_property
    def variances(self) -> Floats:  # type: ignore[override]
        return self._moments[0] + (self._by_year**2).sum(axis=1)

    def determinant_gradient(self) -> Spread:
        layout = self.layout
        prior = self.prior
        mesh = self.layout.mesh
        kappa = prior.spread.kappa
        undo = np.linalg.inv(prior.root)
        left = len(mesh) * np.eye(layout.years)
        left -= np.tensordot(mesh.precision(kappa), self._selected, 1)
        unseen = layout.years * prior.spatial.selected_inverse().ravel()
        by_kappa = mesh.precision_slope(kappa) @ (np.einsum("ktt->k", self._selected) - unseen)
        kept = 1 - self._shrunk * self._totals
        by_plot = kept @ self._totals - kept**2 @ self._moments[1]
        ones = self.weights[:, None] * layout.in_date.toarray()
        by_year = self.weights.sum() - np.vdot(ones, self._without_years(ones))
        gradient = Spread(undo.T @ left @ undo, float(by_kappa), float(by_plot), float(by_year))
        if not prior.spread.year:
            return gradient
        shared = self.weights[:, None] * self._by_year
        return gradient.plus(prior.gradient(shared, shared), -1)

    @property
    def effect_variances(self) -> tuple[Floats, Floats]:
        """The posterior variance of each plot's effect, and of each date's."""
        layout = self.layout
        spread = self.prior.spread
        by_dates = layout.in_plot.T @ (self.weights[:, None] * self._by_year)
        of_plots = self._shrunk + self._shrunk**2 * self._moments[1]
        of_plots += spread.plot**2 * (by_dates**2).sum(axis=1)
        ones = layout.in_date.toarray()
        told = (ones * self.precision_times(ones)).sum(axis=0)
        return of_plots, spread.year - spread.year**2 * told

    def companion(self, covariances: Floats, variance: float) -> Floats:
        """The posterior covariance, at each pair of nodes, of another field of the same range.

        It has this `variance`, and these `covariances` with the field of each year.
        """
        loading = solve_triangular(self.prior.root, covariances, lower=True)
        unseen = (variance - loading @ loading) * self.prior.spatial.selected_inverse().ravel()
        covariance = self._selected @ loading @ loading + unseen
        if self.prior.spread.year:
            order = self.layout.mesh.order
            years = self.layout.years
            ones = self.weights[:, None] * self.layout.in_year.toarray()
            told = ones - self.weights[:, None] * self._without_years(ones)
            precision = np.eye(years) / self.prior.spread.year + self.layout.in_year.T @ told
            moved = loading @ self._whitened(ones)
            solved = np.linalg.solve(precision, moved.T).T
            covariance += (moved[order.rows] * solved[order.columns]).sum(axis=1)
        return covariance


MOST_UNITS = 2500


def posterior_of(prior: Prior, weights: Floats) -> Posterior:
    """The posterior by whichever way takes fewer operations."""
    layout = prior.layout
    few = len(layout) <= MOST_UNITS and len(layout) ** 3 < layout.mesh.order.work * layout.years**3
    return (FewPosterior if few else SparsePosterior)(prior, weights)


class FewPosterior(Posterior):
    """M as a matrix, by Woodbury's identity for the positive weights and then the negative."""

    def __init__(self, prior: Prior, weights: Floats) -> None:
        self.prior = prior
        self.weights = weights
        self.log_determinant = 0.0
        self._matrix = prior.among_units
        for sign in (1, -1):
            if not len(rows := np.flatnonzero(sign * weights > 0)):
                continue
            roots = np.sqrt(sign * weights[rows])
            seen = roots[:, None] * self._matrix[rows]
            try:
                lower = cholesky(np.eye(len(rows)) + sign * seen[:, rows] * roots, lower=True)
            except (np.linalg.LinAlgError, ValueError):
                raise SolverError("the precision of the units is not positive definite") from None
            told = solve_triangular(lower, seen, lower=True, check_finite=False)
            self._matrix = self._matrix - sign * (told.T @ told)
            self.log_determinant += 2 * float(np.log(np.diag(lower)).sum())

    def times(self, columns: Floats) -> Floats:
        return self._matrix @ columns

    @property
    def variances(self) -> Floats:
        return np.diag(self._matrix)

    def determinant_gradient(self) -> Spread:
        prior = self.prior
        layout = self.prior.layout
        weights = self.weights
        precision = np.diag(weights) - weights[:, None] * self._matrix * weights
        plots = np.ix_(layout.plot, layout.plot)
        years = np.ix_(layout.year, layout.year)
        of_plots = layout.in_plot.T
        of_years = layout.in_year.T
        by_years = of_years @ (of_years @ (precision * prior.among_plots[plots])).T
        by_kappa = np.vdot(precision * prior.spread.years[years], prior.among_plots_slope()[plots])
        own = (float(np.trace(of @ (of @ precision).T)) for of in (of_plots, layout.in_date.T))
        return Spread(by_years, float(by_kappa), *own)
