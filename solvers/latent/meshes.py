"""Triangle meshes of a rectangle or of any outline, and finite-element matrices on them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from shapely.geometry.base import BaseGeometry

from ..grid import Floats, Indices
from ..runtime.errors import InputError

if TYPE_CHECKING:
    from skfem import CellBasis


MOST_NODES = 2_000_000
_FLAT = 1e-8  # an area below this, in squares of the spacing, is rounding
_DETAIL = 0.1  # in spacings: the detail of an outline that is dropped
_INSET = 0.55  # in spacings: inner nodes keep outside the circle on any segment of the edge
_HALVINGS = 6  # of a crowded segment of the edge, which resolves gaps of 1/64 of the spacing


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles that cover an area.

    Parameters
    ----------
    points
        The nodes, of shape (nodes, 2).
    triangles
        The positions of their corners among the nodes, of shape (triangles, 3).

    Examples
    --------
    >>> mesh = rectangle_mesh((0, 0, 4, 3), spacing=1)
    >>> len(mesh), float(mesh.mass().sum().round(9))
    (20, 12.0)
    """

    points: Floats
    triangles: Indices

    def __len__(self) -> int:
        return len(self.points)

    def basis(self, order: int = 1) -> "CellBasis":
        """scikit-fem's basis of linear (1) or quadratic (2) elements.

        Parameters
        ----------
        order
            That of the elements: 1 for linear, 2 for quadratic.
        """
        import skfem

        mesh = skfem.MeshTri(self.points.T.copy(), self.triangles.T.copy())
        element = {1: skfem.ElementTriP1, 2: skfem.ElementTriP2}[order]
        return skfem.Basis(mesh, element())

    def mass(self, *, lumped: bool = False) -> csr_array:
        """∫φᵢφⱼ for linear elements; if `lumped`, the diagonal matrix of its row sums.

        Parameters
        ----------
        lumped
            Whether to move each row to the diagonal.

        Returns
        -------
        csr_array
            Of shape (nodes, nodes).
        """
        from scipy.sparse import diags_array
        from skfem.models.poisson import mass

        matrix = csr_array(mass.assemble(self.basis()))
        return csr_array(diags_array(matrix.sum(axis=1))) if lumped else matrix

    def stiffness(self) -> csr_array:
        """∫∇φᵢ·∇φⱼ for linear elements, with no condition imposed on the edge.

        Returns
        -------
        csr_array
            Of shape (nodes, nodes).
        """
        from skfem.models.poisson import laplace

        return csr_array(laplace.assemble(self.basis()))

    def interpolation(self, xy: ArrayLike, order: int = 1) -> csr_array:
        """The matrix that takes the coefficients of `basis(order)` to values at these points.

        A mesh cuts the corners of its outline, so a point may be off it by up to half the size of
        the nearest triangle; it then reads that triangle's edge.

        Parameters
        ----------
        xy
            Points, of shape (points, 2).
        order
            That of the elements: 1 for linear, 2 for quadratic.

        Returns
        -------
        csr_array
            Of shape (points, coefficients).
        """
        xy = np.asarray(xy, float).reshape(-1, 2)
        basis = self.basis(order)
        corners = basis.mesh.p.T[basis.mesh.t.T]
        held = _holders(corners, xy)
        sides = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        local = np.einsum("nij,nj->in", np.linalg.inv(sides)[held], xy - corners[held, 0])
        shares = np.vstack([1 - local.sum(axis=0), local]).clip(0)
        local = shares[1:] / shares.sum(axis=0)
        count = len(basis.element_dofs)
        element: Any = basis.elem
        weights = np.array([element.lbasis(local, k)[0] for k in range(count)])
        places = np.tile(np.arange(len(xy)), count), basis.element_dofs[:, held].ravel()
        return csr_array((weights.ravel(), places), shape=(len(xy), basis.N))


def _holders(corners: Floats, xy: Floats) -> Indices:
    """The triangle that holds each point, or nearly does."""
    shapes = np.asarray(shapely.polygons(corners))
    tree = shapely.STRtree(shapes)
    points = np.asarray(shapely.points(xy))
    held = np.full(len(xy), -1)
    point, triangle = tree.query(points, "intersects")
    held[point] = triangle
    if len(lost := np.flatnonzero(held < 0)):
        held[lost] = tree.nearest(points[lost])
        nearest = shapes[held[lost]]
        far = ~(shapely.distance(points[lost], nearest) <= shapely.length(nearest) / 6)
        if far.any():
            x, y = xy[lost[far][0]]
            raise InputError(f"the point ({x:.10g}, {y:.10g}) is outside the mesh")
    return held


def _require_size(width: float, height: float, spacing: float, margin: float) -> None:
    if not (0 < spacing < np.inf and 0 <= margin < np.inf and width > 0 and height > 0):
        raise InputError(
            "a mesh needs an area, a positive spacing and a margin of 0 or more; found "
            f"{width:g} by {height:g}, spacing {spacing:g} and margin {margin:g}"
        )
    if (count := (width + 2 * margin) * (height + 2 * margin) / spacing**2) > MOST_NODES:
        raise InputError(
            f"a spacing of {spacing:g} gives a mesh of about {count:.2g} nodes; the limit is "
            f"{MOST_NODES:,}, so use a larger spacing"
        )


def rectangle_mesh(
    bounds: tuple[float, float, float, float], spacing: float, margin: float = 0.0
) -> Mesh:
    """A regular mesh of (west, south, east, north), widened by `margin` on every side.

    Nodes are at most `spacing` apart along each axis, and run row by row from the south-west.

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
    west, south, east, north = bounds
    _require_size(east - west, north - south, spacing, margin)
    x, y = (
        np.linspace(a - margin, b + margin, int(np.ceil((b - a + 2 * margin) / spacing - 1e-9)) + 1)
        for a, b in ((west, east), (south, north))
    )
    node = np.arange(len(x) * len(y)).reshape(len(y), len(x))
    a = node[:-1, :-1]
    b = node[:-1, 1:]
    c = node[1:, 1:]
    d = node[1:, :-1]
    triangles = np.concatenate([np.stack(t, -1).reshape(-1, 3) for t in ((a, b, c), (a, c, d))])
    return Mesh(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2), triangles)


def outline_mesh(outline: BaseGeometry | ArrayLike, spacing: float, margin: float = 0.0) -> Mesh:
    """A mesh of near-equilateral triangles of side `spacing` on an outline widened by `margin`.

    `outline` is a shapely polygon or multipolygon, holes allowed, or a ring of (x, y). Detail
    smaller than a tenth of the spacing is dropped.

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

    Examples
    --------
    >>> corner = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    >>> float(outline_mesh(corner, spacing=0.25).mass().sum().round(9))
    3.0
    """
    from scipy.spatial import Delaunay

    area = outline if isinstance(outline, BaseGeometry) else shapely.Polygon(np.asarray(outline))
    area = shapely.make_valid(area, method="structure", keep_collapsed=False)
    west, south, east, north = area.bounds if area.area > 0 else (0, 0, 0, 0)
    _require_size(east - west, north - south, spacing, margin)
    area = (area.buffer(margin) if margin else area).simplify(_DETAIL * spacing)
    edge = _edge_points(area, spacing)
    inner = _lattice(area, spacing)
    points = np.concatenate([edge, inner])
    triangles = Delaunay(points - points.mean(axis=0)).simplices
    corners = points[triangles]
    keep = shapely.contains_xy(area, *corners.mean(axis=1).T)
    keep &= abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > _FLAT * spacing**2
    # Across a gap far thinner than the spacing, a triangle can still join the two banks.
    shapes = np.asarray(shapely.polygons(corners))
    doubtful = np.flatnonzero(keep & shapely.crosses(area.boundary, shapes))
    pieces, owner = shapely.get_parts(area.intersection(shapes[doubtful]), return_index=True)
    banks = np.bincount(owner, shapely.area(pieces) > _FLAT * spacing**2, len(doubtful))
    keep[doubtful[banks > 1]] = False
    used, renumbered = np.unique(triangles[keep], return_inverse=True)
    return Mesh(points[used], renumbered.reshape(-1, 3).astype(np.intp))


def _lattice(area: BaseGeometry, spacing: float) -> Floats:
    west, south, east, north = area.bounds
    x, y = np.meshgrid(np.arange(west, east, spacing), np.arange(south, north, spacing * 0.75**0.5))
    x[1::2] += spacing / 2
    keep = shapely.contains_xy(area.buffer(-_INSET * spacing), x, y)
    return np.column_stack([x[keep], y[keep]])


def _edge_points(area: BaseGeometry, spacing: float) -> Floats:
    """Points along the outline, so close that a Delaunay triangulation joins them in order.

    A segment is a Delaunay edge if the circle on it holds no other point; others are halved.
    """
    from scipy.spatial import KDTree

    rings = shapely.get_rings(shapely.get_parts(area.segmentize(spacing)))
    lines = [shapely.get_coordinates(ring) for ring in rings]
    first, last = (np.concatenate([line[cut] for line in lines]) for cut in np.s_[:-1, 1:])
    for _ in range(_HALVINGS):
        middle = (first + last) / 2
        radius = np.hypot(*(last - first).T) / 2
        crowded = KDTree(first).query(middle)[0] < radius * (1 - 1e-6)
        if not crowded.any():
            break
        first = np.concatenate([first, middle[crowded]])
        last = np.concatenate([np.where(crowded[:, None], middle, last), last[crowded]])
    return np.unique(first, axis=0)
