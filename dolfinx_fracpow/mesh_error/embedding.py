"""The inclusion of a Lagrange space V in the space W of higher degree on the same mesh."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.errors import ArgumentError


def _is_lagrange(element: Any) -> bool:
    if element.is_mixed or element.discontinuous or element.is_symmetric:
        return False
    scalar = element.basix_element
    return bool(scalar.family == basix.ElementFamily.P and scalar.interpolation_is_identity)


def summed(V: fem.FunctionSpace, dofs: Array, values: Array) -> Array:
    """Return, for each node of V, the sum over all ranks of the rows of ``values`` at that node.

    ``dofs`` gives the node of each row. The result has current ghosts.
    """
    width = values.shape[-1]
    vector = la.vector(V.dofmap.index_map, width, values.dtype)
    sums = vector.array.reshape(-1, width)
    sums[:] = 0
    for column in range(width):
        np.add.at(sums[:, column], dofs.ravel(), values[..., column].ravel())
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return np.array(sums)


class Embedding:
    """The space W of twice V's degree, and the inclusion of V in it.

    One degree more would miss up to half of the error at a corner or in a layer. Twice the degree
    misses much the same small share for every degree.

    Attributes:
        V: The user's space.
        W: The richer space.
        extra_degree: The degree of W less that of V.
        width: The components at each node.
        local: The matrix φ_j(x_i) on one cell, for V's basis functions and W's nodes.
        cells: The number of cells that this rank owns.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        element, mesh = V.ufl_element(), V.mesh
        if not _is_lagrange(element):
            raise ArgumentError(
                f"The error cannot be estimated for the element {element}; use a scalar or vector "
                "space of continuous Lagrange elements."
            )
        # The matrices grow like the fourth power of the degree in 2D, and the sixth in 3D.
        self.extra_degree = min(element.degree, 2 if mesh.topology.dim == 3 else 3)
        richer = basix.ufl.element(
            "Lagrange",
            mesh.basix_cell(),
            element.degree + self.extra_degree,
            shape=element.reference_value_shape or None,
        )
        if mesh.topology.cell_type.name in ("prism", "pyramid"):
            # Before 0.11, DOLFINx crashes on faces of two shapes unless they exist already.
            for dim in (1, 2):
                mesh.topology.create_entities(dim)
        try:
            self.V, self.W = V, fem.functionspace(mesh, richer)
        except RuntimeError as error:
            raise ArgumentError(
                f"To estimate the error, DOLFINx must make a space of degree {richer.degree} on "
                f"{mesh.topology.cell_type.name} cells, and cannot; use a lower degree or other "
                "cells."
            ) from error
        self.cells = mesh.topology.index_map(mesh.topology.dim).size_local
        self.width = V.dofmap.index_map_bs
        local = element.basix_element.tabulate(0, richer.basix_element.points)[0, :, :, 0]
        self.local = np.where(np.abs(local) > 1e-12, local, 0.0)

        # The rows of the inclusion. Any cell at a node gives its row, as V is continuous.
        nodes, dofs = self.W.dofmap.index_map, self.W.dofmap.list
        places = np.empty(nodes.size_local + nodes.num_ghosts, np.int64)
        places[dofs.ravel()] = np.arange(dofs.size)
        cell, node = np.divmod(places, dofs.shape[1])
        starts = np.arange(len(places) + 1) * local.shape[1]
        columns = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
        self._matrix = csr_matrix(
            (self.local[node].ravel(), V.dofmap.list[cell].ravel(), starts), (len(places), columns)
        )
        self._matrix.eliminate_zeros()
        self._transpose = self._matrix[: nodes.size_local].T
        self._load = la.vector(V.dofmap.index_map, self.width, PETSc.ScalarType)

    def include(self, u: fem.Function, target: fem.Function | None = None) -> fem.Function:
        """Return a function of V, whose ghosts are current, as one of W."""
        target = fem.Function(self.W, dtype=PETSc.ScalarType) if target is None else target
        target.x.array[:] = (self._matrix @ u.x.array.reshape(-1, self.width)).ravel()
        return target

    def restrict(self, load: Array) -> Array:
        """Apply the inclusion's transpose to an assembled load. The next call overwrites it."""
        owned = load.reshape(-1, self.width)[: self._transpose.shape[1]]
        self._load.array[:] = (self._transpose @ owned).ravel()
        self._load.scatter_reverse(la.InsertMode.add)
        return np.asarray(self._load.array)
