"""The spatial Gompertz model, and how plots observe it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely.geometry.base import BaseGeometry

from ...solvers.grid import Flags, Floats, Grid, Indices
from ...solvers.latent.meshes import outline_mesh, rectangle_mesh
from ...solvers.latent.prior import MaternMesh
from ...solvers.runtime.errors import InputError, did_you_mean
from ..model import Prediction, Visits
from ..observation.families import Family, Values
from ..space.sites import Sites
from .units import Specification, Units, times_of

__all__ = ["Gompertz", "MaternMesh"]


@dataclass(frozen=True, eq=False)
class Gompertz(Specification):
    """Log abundance that follows log Zᵗ = Ω₀ + tΩ₁ + ρ·log Zᵗ⁻¹ + Eᵗ at the nodes of a `mesh`.

    This is Thorson's model with a trend (Seye 2022, equation 4). Its parameters are `alpha`, `r`
    or `trend`, `rho`, `kappa` or `range`, and `sigma_E`; `phi`, `sigma_O0`, `sigma_O1`,
    `sigma_plot` (the nugget) and `sigma_year` are 0 unless given.

    A plot reads η: log Z between the nodes, plus the `covariates`, its own effect and the year's.

    Parameters
    ----------
    mesh
        The nodes that carry the fields.
    family
        `Bernoulli`: the species is in a plot that year with probability logistic(η), and each
        visit then finds it with probability `detection`. `Poisson`: the mean is exp(η) times
        `detection`. `Gaussian`: a logarithm, with the mean η + log(`detection`).
    start
        The year in which t is 0.
    covariates, detection
        Formulas in `x`, `y`, `t`, layers, the sites' attributes and further parameters.
        `detection` may also use `day`, the day of the year.
    landscape, calendar
        The layers, and the dates of times. Without a calendar, a visit's time is its year.

    Raises
    ------
    InputError
        If the family is none of these three, or a formula uses a name that it may not.

    Examples
    --------
    >>> from fieldplan.models import MaternMesh, traps
    >>> model = Gompertz(MaternMesh.grid((0, 0, 9, 9), spacing=1), start=2020)
    >>> visits = model.visits(traps([[2, 3], [7, 5]]), years=[2020, 2021])
    >>> values = {"alpha": 0, "trend": -0.1, "rho": 0, "range": 3, "sigma_E": 0.5}
    >>> model.predict(values, visits).mean.round(3).tolist()
    [0.5, 0.475, 0.5, 0.475]
    """

    def visits(self, sites: Sites, years: ArrayLike, days: Sequence[int] = (1,)) -> Visits:
        """Visit every site in every year.

        Parameters
        ----------
        sites, years
            The plots, and the years in which each is surveyed.
        days
            The days of the year on which it is visited, with 1 for 1 January.

        Returns
        -------
        Visits
            In the order of the sites, then the years, then the days, each with its site's effort.
        """
        years = np.atleast_1d(years)
        times = times_of(years.repeat(len(days)), np.tile(days, len(years)), self.calendar)
        every = np.tile(times, len(sites))
        site = np.arange(len(sites)).repeat(len(times))
        return Visits(sites, site, every, every, sites.effort[site])

    def families(self, visits: Visits) -> list[tuple[Family, Indices]]:
        """The family of the visits, which are independent only given the latent values.

        Returns
        -------
        list
            One pair: the model's family, and the position of every visit.
        """
        return [(self.family, np.arange(len(visits)))]

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        """The mean of each visit where every random effect is zero.

        Parameters
        ----------
        values, visits
            A number for every parameter, and the visits to predict.
        estimate
            The parameters to differentiate by.

        Raises
        ------
        InputError
            If the values do not suit the model, or a visit is before its start.
        """
        return Units(self, visits).predict(values, estimate)

    def simulate(
        self, values: Values, visits: Visits, seed: int | np.random.Generator = 0
    ) -> Floats:
        """Draw the fields and effects, and then the observations.

        Parameters
        ----------
        values, visits
            A number for every parameter, and the visits to simulate.
        seed
            A seed, or a generator to draw from.

        Raises
        ------
        InputError
            If the values do not suit the model, or a plot is outside the mesh.
        """
        units = Units(self, visits)
        generator = np.random.default_rng(seed)
        state = units.at(values)
        return units.observe(state, state.mean + state.prior.draw(generator)[:, 0], generator)


_UP = "rise * (day - spring)"
_DOWN = "fall * (day - autumn)"
# Each has a height of 1, since a height cannot be told from the chance of detection.
CURVES = {
    "double-sigmoid": f"winter + (1 - winter) * max(0, tanh({_UP}) - tanh({_DOWN})) / 2",
    "double-logistic": f"winter + (1 - winter) * max(0, logistic({_UP}) - logistic({_DOWN}))",
    "logistic-product": f"logistic({_UP}) * logistic(-rise * (day - autumn))",
}


def phenology(curve: str) -> str:
    """The formula in `day` of a seasonal factor between 0 and 1, to multiply `detection` by.

    It climbs at the rate `rise` around the day `spring`, and drops at the rate `fall` around
    `autumn`, to `winter`. The curves are "double-sigmoid" (equation 17), "double-logistic"
    (18 and 19, which are one curve) and "logistic-product", which has one rate and no `winter`.

    Examples
    --------
    >>> phenology("logistic-product")
    'logistic(rise * (day - spring)) * logistic(-rise * (day - autumn))'
    """
    if curve not in CURVES:
        raise InputError(f"there is no seasonal curve {curve!r}{did_you_mean(curve, CURVES)}")
    return CURVES[curve]


_SEAL = 0.02  # in cells: widens a wall enough to close it where two of its cells meet at a corner
_SLIT = 0.1  # in spacings: half the width of a wall's continuation through the margin
_OVERSHOOT = 1.2  # takes that continuation clear of the margin's rounded edge


def outline_of(grid: Grid, cells: Flags) -> BaseGeometry:
    """The flagged `cells` of a grid, as one shape."""
    steps = np.diff(cells.astype(np.int8), prepend=0, append=0)
    row, first = np.nonzero(steps > 0)
    last = np.nonzero(steps < 0)[1]
    shape = shapely.union_all(shapely.box(first, -row - 1, last, -row)).simplify(0)
    return shapely.transform(shape, lambda xy: xy * [grid.dx, grid.dy] + [grid.west, grid.north])


def walled_mesh(
    grid: Grid, inside: Flags, walls: Flags, spacing: float, margin: float
) -> MaternMesh:
    """Triangles on the cells `inside` and their `margin`, which leave the `walls` out.

    A wall that reaches the study's edge goes on through the margin, or the fields would go round.
    """
    study = outline_of(grid, inside | walls)
    area = study.buffer(margin)
    sealed = outline_of(grid, walls).buffer(_SEAL * min(grid.dx, grid.dy), join_style="mitre")
    barriers: list[shapely.Geometry] = [sealed]
    contacts = shapely.line_merge(sealed & study.boundary)
    for contact in shapely.get_parts(contacts) if margin else ():
        middle = contact.interpolate(0.5, normalized=True)
        start, end = shapely.get_coordinates(shapely.shortest_line(middle, area.boundary))
        slit = shapely.LineString([start, start + _OVERSHOOT * (end - start)])
        barriers.append(slit.buffer(_SLIT * spacing, cap_style="square") - study)
    mesh = outline_mesh(area - shapely.union_all(barriers), spacing)
    return MaternMesh(mesh, spacing, margin, regular=False)


def respaced(mesh: MaternMesh, spacing: float) -> MaternMesh:
    """A mesh of the same kind and on the same area, with another `spacing`."""
    points = mesh.points
    if mesh.regular:
        nodes = rectangle_mesh((*points[0], *points[-1]), spacing)
    else:
        triangles = shapely.polygons(points[mesh.mesh.triangles])
        nodes = outline_mesh(shapely.coverage_union_all(triangles), spacing)
    return MaternMesh(nodes, spacing, mesh.margin, mesh.regular)
