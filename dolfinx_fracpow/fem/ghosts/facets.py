"""Tells exterior facets from interior ones, by counting their cells over all ranks."""

from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_fracpow.core.linalg.parallel import Array

# UFL's names for the integrals ds and dS, and the number of cells of their facets.
EXTERIOR, INTERIOR = "exterior_facet", "interior_facet"
_CELLS_OF_A_FACET = {EXTERIOR: 1, INTERIOR: 2}


class Facets:
    """The facets that this rank holds, with their number of cells in the whole mesh. Collective.

    A *side* is a facet's place in its cell, which DOLFINx calls the local facet index.

    Attributes:
        mesh: The mesh.
        index_map: That of the facets.
        of_cells: A row of facets for each cell, ghost cells included.
        num_owned_cells: How many of those rows, the first ones, are of this rank's own cells.
        counts: The number of cells of each facet in the whole mesh.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, topology, dim = mesh, mesh.topology, mesh.topology.dim
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        self.index_map = topology.index_map(dim - 1)
        self._to_cells = topology.connectivity(dim - 1, dim)
        self._local_counts = np.diff(self._to_cells.offsets)
        num_sides = mesh.ufl_cell().num_sub_entities(dim - 1)
        self.of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, num_sides)
        self.num_owned_cells = topology.index_map(dim).size_local
        self.counts = self.count(self.of_cells[: self.num_owned_cells].ravel())

    def count(self, facets: Array) -> Array:
        """Return how often all ranks together list each facet. Collective."""
        vector = la.vector(self.index_map)
        vector.array[:] = np.bincount(facets, minlength=len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return np.asarray(vector.array.astype(int))

    def owned(self, kind: str) -> Array:
        """Return the ``EXTERIOR`` or the ``INTERIOR`` facets that this rank owns."""
        return np.flatnonzero(self.counts[: self.index_map.size_local] == _CELLS_OF_A_FACET[kind])

    def is_on_seam(self, facets: Array) -> Array:
        """Return whether each facet has a cell that this rank does not hold."""
        return np.asarray(self._local_counts[facets] < self.counts[facets])

    def dolfinx_is_right(self, kind: str) -> bool:
        """Return whether DOLFINx would integrate over ``owned(kind)`` on this rank."""
        topology, size = self.mesh.topology, self.index_map.size_local
        if kind == EXTERIOR:
            return np.array_equal(exterior_facet_indices(topology), self.owned(kind))
        paired = np.flatnonzero(self._local_counts[:size] == 2)
        # DOLFINx may raise for a facet between ranks that does not have two cells here.
        shared = np.asarray(topology.interprocess_facets())
        return np.array_equal(paired, self.owned(kind)) and bool(
            np.isin(shared[shared < size], paired).all()
        )

    def entities(self, facets: Array, kind: str) -> Array:
        """Return flat (cell, side) pairs, as ``subdomain_data`` takes, for facets off seams."""
        links = self._to_cells.offsets[facets, None] + np.arange(_CELLS_OF_A_FACET[kind])
        cells = self._to_cells.array[links]
        sides = np.argmax(self.of_cells[cells] == facets[:, None, None], axis=2)
        return np.stack([cells, sides], axis=2).astype(np.int32).ravel()

    def dS_domains(self, chosen: dict[int, Array]) -> dict[fem.IntegralType, Any]:
        """Return the interior facets of each id, as ``dolfinx.fem.create_form`` takes them."""
        listed = [(id_, self.entities(facets, INTERIOR)) for id_, facets in chosen.items()]
        return {fem.IntegralType.interior_facet: listed}
