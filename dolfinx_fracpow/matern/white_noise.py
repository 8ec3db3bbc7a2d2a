"""Gaussian white noise as a load, the same on any partition."""

from collections.abc import Callable

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from scipy.spatial import KDTree
from scipy.special import ndtri

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.fem.compiler import Compiler
from dolfinx_fracpow.fem.geometry import nodes_of

InnerProduct = Callable[[fem.FunctionSpace], ufl.Form]


def _mix(keys: Array) -> Array:
    """Scramble 64-bit keys, with the constants of Steele, Lea and Flood's SplitMix64."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


class WhiteNoise:
    """Loads with the covariance M = Σ_c P_cᵀ M_c P_c, drawn as Σ_c P_cᵀ √M_c ξ_c.

    Each entry of ξ_c is a hash of the cell's coordinates and of the dof's place in the cell, so it
    does not depend on how the mesh is numbered or partitioned.

    Args:
        V: A scalar Lagrange space.
        inner_product: Gives the form of M on a space.
    """

    def __init__(self, V: fem.FunctionSpace, inner_product: InnerProduct) -> None:
        mesh, tdim = V.mesh, V.mesh.topology.dim
        cells = mesh.topology.index_map(tdim).size_local
        self._dofs = V.dofmap.list[:cells]
        self._vector = la.vector(V.dofmap.index_map)
        self._scales, self._roots = self._square_roots(self._cell_masses(V, cells, inner_product))

        # Adding 0 turns −0 into +0.
        bits = (mesh.geometry.x.astype(np.float64) + 0.0).view(np.uint64)
        node_keys = _mix(_mix(_mix(bits[:, 0]) + bits[:, 1]) + bits[:, 2])
        nodes = nodes_of(mesh, tdim, np.arange(cells, dtype=np.int32))
        cell_keys = node_keys[nodes].sum(axis=1, dtype=np.uint64)
        heights = V.tabulate_dof_coordinates() @ np.array([1.0, np.e / 7, np.pi / 29])
        places = heights[self._dofs].argsort(axis=1).argsort(axis=1).astype(np.uint64)
        self._keys = _mix(_mix(cell_keys)[:, None] + places)

    @staticmethod
    def _cell_masses(V: fem.FunctionSpace, cells: int, inner_product: InnerProduct) -> Array:
        """Return each M_c, as a block of the mass matrix of the broken space."""
        element = V.ufl_element()
        broken = basix.ufl.element(
            "Lagrange",
            V.mesh.basix_cell(),
            element.degree,
            element.lagrange_variant,
            discontinuous=True,
        )
        W = fem.functionspace(V.mesh, broken)
        matrix = fem.assemble_matrix(Compiler()(inner_product(W), "the mass form"))
        # An element may order its dofs in its own way, as those of tensor products do.
        order = KDTree(broken.basix_element.points).query(element.basix_element.points)[1]
        dofs = W.dofmap.list[:cells, order]
        # A row holds just its own cell's columns, in ascending order.
        columns = dofs.argsort(axis=1).argsort(axis=1)
        return np.asarray(matrix.data[matrix.indptr[dofs][:, :, None] + columns[:, None, :]].real)

    @staticmethod
    def _square_roots(masses: Array) -> tuple[Array, Array]:
        """Return s_c and R_c with √M_c = s_c R_c. The symmetric root ignores the dofs' order."""
        traces = np.trace(masses, axis1=1, axis2=2)
        shapes = masses / traces[:, None, None]
        if np.allclose(shapes, shapes[:1], rtol=0, atol=1e-14):
            shapes = shapes[:1]
        values, vectors = np.linalg.eigh(shapes)
        return np.sqrt(traces), (vectors * np.sqrt(values)[:, None, :]) @ vectors.transpose(0, 2, 1)

    def normals(self, key: int) -> Array:
        """Return the standard normal ξ of one sample, a row for each of this rank's cells."""
        bits = _mix(self._keys ^ np.uint64(key))
        return np.asarray(ndtri(((bits >> np.uint64(12)) + 0.5) * 2.0**-52))

    def load(self, normals: Array) -> Array:
        """Return the load, owned entries first, in an array that the next call overwrites."""
        local = self._scales[:, None] * (self._roots @ normals[:, :, None])[:, :, 0]
        array = self._vector.array
        array[:] = np.bincount(self._dofs.ravel(), local.ravel(), len(array))
        self._vector.scatter_reverse(la.InsertMode.add)
        return np.asarray(array)
