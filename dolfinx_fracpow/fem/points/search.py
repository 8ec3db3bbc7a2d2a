"""Finds the cell of each point, and the point's reference coordinates in it.

DOLFINx's bounding-box trees give the candidates. Its own test of them is not used, since that
takes a curved cell for its convex hull, and allows a distance of 10⁻⁶ in any units. Here each
candidate's map is inverted, and distances are compared with the cell's diameter.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from dolfinx_fracpow.core.linalg.parallel import EPS, Array, largest
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.geometry import coordinate_element, nodes_of, owned_cells

# In diameters of a cell: the distance that counts as none.
_TOLERANCE = 1e-9
# In diameters of a cell: how far a point may lie above a curve or surface, and how far a curved
# cell may bulge out of the box of its nodes. A sphere of 32 flat triangles needs 0.18.
_REACH = 0.25
# Times ε and the largest coordinate, the distance that rounding may put a point off its place.
_ROUNDINGS = 16
_NEWTON_STEPS, _CONVERGED = 20, 1e-13
# The points that are tested together, which limits the memory of their candidates.
_BATCH = 4096


@dataclass(frozen=True)
class Located:
    """The points whose cells this rank owns. Every point is on exactly one rank.

    Attributes:
        rows: Their positions among all points, in ascending order.
        cells: The local index of each one's cell.
        reference: Each one's coordinates in the reference cell.
    """

    rows: Array
    cells: Array
    reference: Array


def locate(mesh: Mesh, points: Array) -> Located:
    """Return the points of this rank, or raise on every rank if one is outside the mesh.

    A point goes to the nearest cell. Of several, as on a facet, it goes to the one whose centre
    comes first by x, y and z, which does not depend on the partition.
    """
    rounding = _ROUNDINGS * EPS * largest(mesh.comm, np.abs(mesh.geometry.x))
    tdim = mesh.topology.dim
    # Each row of ``scores`` is the distance, and the centre of the cell.
    scores = np.full((len(points), 4), np.inf)
    cells, reference = np.zeros(len(points), np.int32), np.zeros((len(points), tdim))
    nodes = nodes_of(mesh, tdim, owned_cells(mesh))
    for rows, candidates, diameters in _candidates(mesh, points, rounding):
        corners = mesh.geometry.x[nodes[candidates]]
        tolerance = _TOLERANCE * diameters + rounding
        X, distance = _nearest_in_cells(mesh, corners, points[rows], diameters, tolerance)
        # Rounding must not decide between cells that are equally near.
        distance = np.where(distance > tolerance, distance.astype(np.float32), 0)
        found = np.column_stack([distance, np.sort(corners, axis=1).mean(axis=1)])
        # The best so far of each point competes with its new candidates.
        known = np.unique(rows)
        rows, found = np.concatenate([known, rows]), np.vstack([scores[known], found])
        order = np.lexsort((*found.T[::-1], rows))
        best = order[np.searchsorted(rows[order], known)]
        scores[known] = found[best]
        cells[known] = np.concatenate([cells[known], candidates])[best]
        reference[known] = np.vstack([reference[known], X])[best]
    mine = np.flatnonzero(_wins(mesh.comm, scores, points))
    return Located(mine, cells[mine], reference[mine])


def _wins(comm: MPI.Comm, scores: Array, points: Array) -> Array:
    """Return which of this rank's scores come first among those of all ranks."""
    is_first = np.isfinite(scores[:, 0])
    for column in (*scores.T, np.full(len(scores), float(comm.rank))):
        least = np.where(is_first, column, np.inf)
        comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        is_first &= column == least
    if len(outside := np.flatnonzero(np.isinf(least))):
        row = outside[0]
        raise ArgumentError(
            f"Row {row} of points, {tuple(points[row].tolist())}, is outside the mesh"
            + (f", and so are {len(outside) - 1} more" if len(outside) > 1 else "")
            + "; leave out or move such points. Flat cells cut off a little of a convex boundary."
        )
    return is_first


def _candidates(mesh: Mesh, points: Array, rounding: float) -> Iterator[tuple[Array, Array, Array]]:
    """Yield pairs of a point's row and an owned cell near it, with that cell's diameter."""
    tdim = mesh.topology.dim
    owned = owned_cells(mesh)
    if not (len(owned) and len(points)):
        return
    diameters = mesh.h(tdim, owned)
    is_flat = tdim == mesh.geometry.dim and coordinate_element(mesh).degree == 1
    # A tree has one padding, so cells whose sizes differ by more than twice get separate trees.
    sizes = np.zeros(len(owned)) if is_flat else np.floor(np.log2(diameters))
    for size in np.unique(sizes):
        cells = owned[sizes == size]
        padding = (_TOLERANCE if is_flat else _REACH) * diameters[cells].max() + rounding
        tree = geometry.bb_tree(mesh, tdim, entities=cells, padding=padding)
        for start in range(0, len(points), _BATCH):
            near = geometry.compute_collisions_points(tree, points[start : start + _BATCH])
            if len(near.array):
                counts = np.diff(near.offsets)
                rows = np.repeat(start + np.arange(len(counts)), counts)
                yield rows, near.array, diameters[near.array]


def _nearest_in_cells(
    mesh: Mesh, corners: Array, points: Array, diameters: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Return the reference point of each cell for its point, and their distance; inf if too far.

    ``corners`` holds the geometry nodes of each cell.
    """
    element = coordinate_element(mesh)
    vertices, gdim = basix.geometry(element.cell_type), mesh.geometry.dim
    # With the point as the origin, a mesh far from (0, 0, 0) loses no more digits.
    corners = corners - points[:, None]

    def linearised(X: Array) -> tuple[Array, Array]:
        """Return x(X) less the point, and the Jacobian."""
        values = np.einsum("dpn,pnx->dpx", element.tabulate(1, X)[..., 0], corners)
        return values[0], values[1:].transpose(1, 2, 0)

    # Gauss–Newton for the foot of the point on the cell, which may be extended a little.
    X = np.tile(vertices.mean(axis=0), (len(points), 1))
    is_affine = corners.shape[1] == mesh.topology.dim + 1
    for _ in range(1 if is_affine else _NEWTON_STEPS):
        gap, J = linearised(X)
        inverse = np.linalg.pinv(J)
        X, before = X - np.einsum("pdx,px->pd", inverse, gap), X
        if not is_affine:
            X = np.clip(X, -2 * _REACH, 1 + 2 * _REACH)
        if np.abs(X - before).max() < _CONVERGED:
            break
    height = np.linalg.norm(linearised(X)[0], axis=1)

    # The distance of the foot beyond the plane of each facet is n·(X − V)/|J⁻ᵀn|.
    normals = basix.cell.facet_outward_normals(element.cell_type)
    offsets = (normals @ vertices.T).max(axis=1)
    beyond = ((X @ normals.T - offsets) / np.linalg.norm(normals @ inverse, axis=2)).max(axis=1)
    if mesh.topology.dim == gdim:
        return X, np.where(np.maximum(beyond, height) <= tolerance, 0.0, np.inf)

    # Above a convex kink of a curve or surface, the foot is on no cell, and an edge is nearest.
    X = np.where((beyond > 0)[:, None], _nearest_on_edges(element.cell_type, X, J), X)
    distance = np.linalg.norm(linearised(X)[0], axis=1)
    is_near = (beyond <= height + tolerance) & (distance <= _REACH * diameters)
    return X, np.where(is_near, distance, np.inf)


def _nearest_on_edges(cell: basix.CellType, X: Array, J: Array) -> Array:
    """Return the point Y on the edges of the reference cell that makes |J(Y − X)| least."""
    starts, ends = basix.geometry(cell)[np.array(basix.topology(cell)[1]).T]
    tangents = np.einsum("pxd,ed->pex", J, ends - starts)
    targets = np.einsum("pxd,ped->pex", J, X[:, None] - starts)
    along = np.clip((tangents * targets).sum(axis=2) / (tangents**2).sum(axis=2), 0, 1)
    edge = np.linalg.norm(along[..., None] * tangents - targets, axis=2).argmin(axis=1)
    return np.asarray(starts[edge] + along[np.arange(len(X)), edge, None] * (ends - starts)[edge])
