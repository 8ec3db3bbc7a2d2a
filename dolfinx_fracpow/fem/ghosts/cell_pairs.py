"""Copies the two cells of each seam facet into a small serial mesh on the facet's owner."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.fem.geometry import nodes_of

from .exchange import Exchange
from .facets import Facets


def _nodes(mesh: Mesh, cells: Array) -> Array:
    return nodes_of(mesh, mesh.topology.dim, cells.astype(np.int32))


def _cell_dofs(V: fem.FunctionSpace, cells: Array) -> Array:
    """Return the positions of each cell's values in a function's array."""
    dofs, size = V.dofmap.list[cells], V.dofmap.bs
    return np.asarray(np.repeat(dofs, size, axis=1) * size + np.tile(range(size), dofs.shape[1]))


class CellPairs:
    """Each rank sends its cells at seam facets to the owners of those facets. Collective.

    Args:
        facets: Those of the original mesh.
        seam: The seam facets that this rank owns.

    Attributes:
        mesh: The serial mesh of the cells received, or ``None`` on a rank that receives none. Such
            a rank may still send, so it calls the collective methods with ``None`` as the copy.
        original_facets: For each cell received, the facet of ``seam`` for which it was sent.
    """

    def __init__(self, facets: Facets, seam: Array) -> None:
        self._original, index_map = facets.mesh, facets.index_map
        comm, geometry = facets.mesh.comm, facets.mesh.geometry
        of_own_cells = facets.of_cells[: facets.num_owned_cells]
        self._sent_cells, sides = np.nonzero(facets.count(seam)[of_own_cells])
        self._sent_nodes = _nodes(self._original, self._sent_cells)
        sent_facets = of_own_cells[self._sent_cells, sides]
        owners = np.concatenate([np.full(index_map.size_local, comm.rank), index_map.owners])
        self._send = send = Exchange(comm, owners[sent_facets]).send

        self.original_facets = send(index_map.local_to_global(sent_facets))
        self.original_facets -= index_map.local_range[0]
        self._sides = send(sides)
        nodes = geometry.index_map().local_to_global(self._sent_nodes.ravel())
        nodes = send(nodes.reshape(self._sent_nodes.shape))
        points = send(geometry.x[self._sent_nodes])
        self.mesh = self._serial_mesh(nodes, points) if len(seam) else None

    def _serial_mesh(self, nodes: Array, points: Array) -> Mesh:
        """Return the mesh of cells that have the given global nodes, at the given points."""
        # Two cells share nodes only within a pair, so no other facet becomes interior.
        keys = np.column_stack([np.repeat(self.original_facets, nodes.shape[1]), nodes.ravel()])
        _, first, cells = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return create_mesh(
            MPI.COMM_SELF,
            cells=cells.reshape(nodes.shape),
            x=points.reshape(-1, 3)[first, : self._original.geometry.dim],
            e=ufl.Mesh(self._original.ufl_domain().ufl_coordinate_element()),
        )

    @property
    def _cells(self) -> Array:
        """The cell of ``mesh`` for each cell received, since DOLFINx reorders them."""
        assert self.mesh is not None
        return np.argsort(self.mesh.topology.original_cell_index)

    def copied_facets(self, facets: Facets) -> Array:
        """Return the copy of each of ``original_facets``, given the facets of ``mesh``."""
        return np.asarray(facets.of_cells[self._cells, self._sides])

    def copy_geometry(self) -> None:
        """Copy the coordinates again, since the original mesh may have moved. Collective."""
        points = self._send(self._original.geometry.x[self._sent_nodes])
        if self.mesh is not None:
            self.mesh.geometry.x[_nodes(self.mesh, self._cells)] = points

    def copy_values(self, function: fem.Function, copy: fem.Function | None) -> None:
        """Copy a function's values to the function of the same element on ``mesh``. Collective."""
        rows = self._send(function.x.array[_cell_dofs(function.function_space, self._sent_cells)])
        if copy is not None:
            copy.x.array[_cell_dofs(copy.function_space, self._cells)] = rows

    def global_dofs(self, V: fem.FunctionSpace, copy: fem.FunctionSpace | None) -> Array:
        """Return the global index in V of each dof of its copy on ``mesh``. Collective."""
        dofs, size = _cell_dofs(V, self._sent_cells), V.dofmap.index_map_bs
        blocks = V.dofmap.index_map.local_to_global((dofs // size).astype(np.int32).ravel())
        rows = self._send(blocks.reshape(dofs.shape) * size + dofs % size)
        if copy is None:
            return np.empty(0, PETSc.IntType)
        places = _cell_dofs(copy, self._cells)
        indices = np.empty(places.max() + 1, PETSc.IntType)
        indices[places] = rows
        return indices
