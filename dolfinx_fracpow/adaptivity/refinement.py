"""Local refinement of simplices, with a new partition at each step, and with the tags."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_fracpow.core.linalg.parallel import Array, largest
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem import checks

# The indicators are tilted by this fraction across the domain.
_TILT = 0.2
# No cell below this fraction of the largest coordinate is refined: round-off would distort it.
_LEAST_WIDTH = 1e-9


def check_mesh(domain: Any) -> Mesh:
    """Return a mesh that DOLFINx can refine locally."""
    if not isinstance(domain, Mesh):
        raise ArgumentError(f"mesh is a {type(domain).__name__}; pass a dolfinx.mesh.Mesh.")
    if (cell := domain.topology.cell_type.name) not in ("triangle", "tetrahedron"):
        raise ArgumentError(
            f"The mesh has {cell} cells; pass one of triangles or tetrahedra, which can be refined "
            "locally. On this one, use estimate_error."
        )
    if not domain.ufl_domain().is_piecewise_linear_simplex_domain():
        raise ArgumentError("DOLFINx cannot refine curved cells; pass a mesh of first order.")
    return domain


def checked_tags(domain: Mesh, tags: Any) -> tuple[MeshTags, ...]:
    """Return the tags, if each marks cells or facets of the mesh."""
    tags = [tags] if isinstance(tags, MeshTags) else tags
    if not isinstance(tags, list | tuple) or not all(isinstance(t, MeshTags) for t in tags):
        raise ArgumentError("tags must be a list of dolfinx.mesh.MeshTags.")
    for index, item in enumerate(tags):
        if getattr(item.topology, "_cpp_object", item.topology) is not domain.topology._cpp_object:
            raise ArgumentError(f"Entry {index} of tags is on another mesh; make it on mesh.")
        if item.dim < domain.topology.dim - 1:
            raise ArgumentError(
                f"Entry {index} of tags has dimension {item.dim}, but only tags of cells and "
                "facets follow the refinement; locate the others by their position in build."
            )
    return tuple(tags)


def count_cells(domain: Mesh) -> int:
    """Return the number of cells on all ranks."""
    return int(domain.topology.index_map(domain.topology.dim).size_global)


def count_dofs(a: Any, domain: Mesh) -> int:
    """Return the number of a form's dofs on all ranks, if it is a form on the mesh."""
    V = checks.space_of(a, "The first result of build")
    if V.mesh is not domain:
        raise ArgumentError("build made its form on another mesh; use the one that it is given.")
    return int(V.dofmap.index_map.size_global * V.dofmap.index_map_bs)


def tilt(domain: Mesh) -> Array:
    """Return a factor near 1 for each own cell, which rises along a direction of no symmetry.

    On a symmetric mesh many indicators are equal. This breaks such ties alike on any partition.
    """
    dim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    domain.topology.create_connectivity(dim, dim)
    heights = mesh.compute_midpoints(domain, dim, cells) @ np.array([1.0, np.e / 7, np.pi / 29])
    top, bottom = largest(domain.comm, heights), -largest(domain.comm, -heights)
    return np.asarray(1 + _TILT * (heights - bottom) / (top - bottom or 1.0))


def refined(
    domain: Mesh, times: Array, tags: Sequence[MeshTags]
) -> tuple[Mesh, tuple[MeshTags, ...]]:
    """Return the mesh with the edges of own cell i halved ``times[i]`` times, and its tags."""
    dim = domain.topology.dim
    least_width = _LEAST_WIDTH * largest(domain.comm, np.abs(domain.geometry.x))
    cells = np.flatnonzero(times).astype(np.int32)
    pending = mesh.meshtags(domain, dim, cells, times[cells].astype(np.int32))
    for step in range(int(largest(domain.comm, times.astype(float)))):
        cells = pending.indices[pending.values > step]
        cells = cells[domain.h(dim, cells) > least_width]
        domain, (pending, *tags) = _refined_once(domain, cells, [pending, *tags])
    return domain, tuple(tags)


def _refined_once(
    domain: Mesh, cells: Array, tags: Sequence[MeshTags]
) -> tuple[Mesh, list[MeshTags]]:
    topology, dim = domain.topology, domain.topology.dim
    for needed in (1, dim - 1):
        topology.create_entities(needed)
        topology.create_connectivity(dim, needed)
    edges = mesh.compute_incident_entities(topology, cells, dim, 1)
    option = mesh.RefinementOption.parent_cell_and_facet
    finer, parents, sides = mesh.refine(domain, edges, _partitioner(domain.comm), option)
    return finer, [_inherited(item, domain, finer, parents, sides) for item in tags]


def _partitioner(comm: MPI.Comm) -> Any:
    if comm.size == 1:
        return None
    try:
        return mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    except TypeError:
        # Older versions have no limit on the cells at a facet.
        return mesh.create_cell_partitioner(mesh.GhostMode.shared_facet)


def _entities_of_cells(domain: Mesh, dim: int) -> Array:
    """Return a row for each cell, with its entities of a dimension: its facets, or itself."""
    topology = domain.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    width = 1 if dim == topology.dim else topology.dim + 1
    return np.asarray(topology.connectivity(topology.dim, dim).array).reshape(-1, width)


def _inherited(tags: MeshTags, domain: Mesh, finer: Mesh, parents: Array, sides: Array) -> MeshTags:
    """Return tags on the finer mesh. DOLFINx's own transfer fails once cells change their rank."""
    entities, index_map = _entities_of_cells(domain, tags.dim), domain.topology.index_map(tags.dim)
    # The last entry stands for the facets inside a parent, whose side is −1.
    table = np.zeros(
        index_map.size_local + index_map.num_ghosts + 1,
        [("is_tagged", bool), ("value", tags.values.dtype)],
    )
    table["is_tagged"][tags.indices], table["value"][tags.indices] = True, tags.values
    sources = entities[parents]
    if tags.dim < domain.topology.dim:
        sides = np.reshape(sides, sources.shape)
        sources = np.where(sides < 0, -1, np.take_along_axis(sources, sides, axis=1))
    rows = _fetch(domain.comm, table[sources], np.asarray(finer.topology.original_cell_index))
    is_tagged = rows["is_tagged"]
    indices, first = np.unique(_entities_of_cells(finer, tags.dim)[is_tagged], return_index=True)
    result = mesh.meshtags(finer, tags.dim, indices, rows["value"][is_tagged][first])
    result.name = tags.name
    return result


def _fetch(comm: MPI.Comm, rows: Array, wanted: Array) -> Array:
    """Return the rows with the global indices ``wanted``, where each rank holds some ``rows``."""
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    order = np.argsort(wanted)
    requests = comm.alltoall(np.split(wanted[order], np.searchsorted(wanted[order], starts[1:-1])))
    replies = comm.alltoall([rows[request - starts[comm.rank]] for request in requests])
    return np.asarray(np.concatenate(replies)[np.argsort(order)])
