"""The geometry nodes of cells and facets."""

import basix
import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry

from dolfinx_fracpow.core.linalg.parallel import Array


def nodes_of(mesh: Mesh, dim: int, entities: Array) -> Array:
    """Return a row of node indices for each entity, vertices first. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    # DOLFINx 0.9 divides by the number of entities, so a rank that has none must not ask.
    nodes = entities_to_geometry(mesh, dim, entities) if len(entities) else np.empty((0, 0))
    width = max(mesh.comm.allgather(nodes.shape[1]))
    return np.asarray(nodes, np.int32).reshape(len(entities), width)


def owned_cells(mesh: Mesh) -> Array:
    """Return the local indices of the cells that this rank owns."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def coordinate_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """Return the scalar element whose basis functions weight a cell's geometry nodes."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element
