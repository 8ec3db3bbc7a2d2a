"""Meshes and boundary conditions."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.cpp.mesh import cell_num_entities
from numpy.typing import NDArray


def equispaced_element(cell: str, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """Return the Lagrange element with the nodes that mesh files have."""
    # Up to degree 2 all variants are one element, and the default shares its compiled forms.
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element("Lagrange", cell, degree, variant, shape=shape or None)


def from_arrays(
    points: NDArray[Any],
    cells: NDArray[Any],
    cell: str,
    comm: MPI.Comm = MPI.COMM_WORLD,
    degree: int = 1,
) -> mesh.Mesh:
    """Distribute the mesh that rank 0 holds. The nodes of a curved cell are equispaced."""
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    element = ufl.Mesh(equispaced_element(cell, degree, (points.shape[1],)))
    return mesh.create_mesh(comm, cells.astype(np.int64), x=np.ascontiguousarray(points), e=element)


def interval(nodes: NDArray[Any], comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """Return the mesh of an interval that has the given nodes."""
    domain = mesh.create_interval(comm, len(nodes) - 1, [0, len(nodes) - 1])
    domain.geometry.x[:, 0] = nodes[np.rint(domain.geometry.x[:, 0]).astype(int)]
    return domain


def sphere(levels: int, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """Return the unit sphere as an octahedron whose triangles are quartered ``levels`` times."""
    points = np.vstack([np.eye(3), -np.eye(3)])
    cells = np.array([[i, j, k] for i in (0, 3) for j in (1, 4) for k in (2, 5)])
    for _ in range(levels):
        sides = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
        edges, numbers = np.unique(sides, axis=0, return_inverse=True)
        six = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
        cells = six[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, 3)
        middles = points[edges].sum(axis=1)
        points = np.vstack([points, middles / np.linalg.norm(middles, axis=1, keepdims=True)])
    return from_arrays(points, cells, "triangle", comm)


def boundary_facets(domain: mesh.Mesh) -> NDArray[np.int32]:
    """Return the facets on the boundary."""
    domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
    return np.asarray(mesh.exterior_facet_indices(domain.topology))


def zero_on_boundary(
    V: fem.FunctionSpace, where: Callable[[Any], Any] | None = None
) -> fem.DirichletBC:
    """Return the condition u = 0 on the whole boundary, or on the part that ``where`` marks."""
    dim = V.mesh.topology.dim - 1
    facets = boundary_facets(V.mesh)
    if where is not None:
        facets = mesh.locate_entities_boundary(V.mesh, dim, where)
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim, facets))


def one_sided_measure(domain: mesh.Mesh, cells: NDArray[Any], facets: NDArray[Any]) -> ufl.Measure:
    """Return the measure on interior facets that takes values and normals from the given cells."""
    dim = domain.topology.dim
    cells = cells[cells < domain.topology.index_map(dim).size_local]
    count = cell_num_entities(domain.topology.cell_type, dim - 1)
    sides = domain.topology.connectivity(dim, dim - 1).array
    rows, local = np.nonzero(np.isin(sides.reshape(-1, count)[cells], facets))
    pairs = np.column_stack([cells[rows], local]).astype(np.int32).ravel()
    return ufl.Measure("ds", domain, subdomain_id=1, subdomain_data=[(1, pairs)])


def l_shape(n: int) -> mesh.Mesh:
    """Return triangles of width 1/n on (−1, 1)² without the quarter x > 0, y < 0."""
    side = 2 * n + 1
    grid = np.mgrid[-n : n + 1, -n : n + 1].reshape(2, -1).T
    i, j = grid.T
    lower_left = np.flatnonzero((i < n) & (j < n) & ((i < 0) | (j >= 0)))
    cells = lower_left[:, None, None] + np.array([[0, side, side + 1], [0, 1, side + 1]])
    used, numbers = np.unique(cells, return_inverse=True)
    return from_arrays(grid[used] / n, numbers.reshape(-1, 3), "triangle")
