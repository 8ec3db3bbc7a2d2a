"""Gaussian white noise as a load, the same on any partition."""

import basix.ufl
import numpy as np
from dolfinx import fem, la
from scipy.spatial import KDTree
from scipy.special import ndtri

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.fem.compiler import Compiler
from dolfinx_fracpow.fem.geometry import coordinate_element, nodes_of, owned_cells

from .forms import MaternForms

# A direction along which no two dofs of a usual cell are level. The seeds' samples depend on it.
_SKEW_DIRECTION = np.array([1.0, np.e / 7, np.pi / 29])


def _mix(keys: Array) -> Array:
    """Scramble 64-bit keys, with the constants of Steele, Lea and Flood's SplitMix64."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


class WhiteNoise:
    """Loads with the covariance M = Σ_c P_cᵀ M_c P_c, drawn as Σ_c P_cᵀ √M_c ξ_c.

    M_c is the mass matrix of the cell c, and P_c picks its dofs. Each entry of the standard normal
    ξ_c is a hash of the sample's key, the cell's coordinates and the dof's place in the cell. So it
    does not depend on how the mesh is numbered or partitioned.
    """

    def __init__(self, forms: MaternForms) -> None:
        V, cells = forms.V, owned_cells(forms.V.mesh)
        self._dofs = V.dofmap.list[: len(cells)]
        self._vector = la.vector(V.dofmap.index_map)
        self._keys = _dof_keys(V, cells)
        # √M_c is a number for each cell, times a matrix for each cell or one for all.
        if (weights := forms.cell_weights) is not None:
            self._scales = np.sqrt(weights(cells).real)
            self._roots = _square_root(_reference_mass(V))
        else:
            self._scales = np.ones((len(cells), 1))
            self._roots = _square_root(_cell_masses(forms, len(cells)))

    def normals(self, key: int) -> Array:
        """Return the standard normal ξ of one sample, a row for each of this rank's cells."""
        bits = _mix(self._keys ^ np.uint64(key))
        return np.asarray(ndtri(((bits >> np.uint64(12)) + 0.5) * 2.0**-52))

    def load(self, normals: Array) -> Array:
        """Return the load, owned entries first, in an array that the next call overwrites."""
        if self._roots.ndim == 2:
            local = normals @ self._roots
        else:
            local = np.einsum("cij,cj->ci", self._roots, normals)
        array = self._vector.array
        array[:] = np.bincount(self._dofs.ravel(), (self._scales * local).ravel(), len(array))
        self._vector.scatter_reverse(la.InsertMode.add)
        return np.asarray(array)


def _dof_keys(V: fem.FunctionSpace, cells: Array) -> Array:
    """Return a hash for each dof of each cell: of the cell's nodes, and the dof's rank in it."""
    mesh = V.mesh
    nodes = nodes_of(mesh, mesh.topology.dim, cells)
    # Adding 0 turns −0 into +0.
    bits = (mesh.geometry.x.astype(np.float64) + 0.0).view(np.uint64)
    node_keys = _mix(_mix(_mix(bits[:, 0]) + bits[:, 1]) + bits[:, 2])
    cell_keys = node_keys[nodes].sum(axis=1, dtype=np.uint64)
    to_dofs = coordinate_element(mesh).tabulate(0, V.ufl_element().basix_element.points)[0, :, :, 0]
    heights = (mesh.geometry.x @ _SKEW_DIRECTION)[nodes] @ to_dofs.T
    places = heights.argsort(axis=1).argsort(axis=1).astype(np.uint64)
    return _mix(_mix(cell_keys)[:, None] + places)


def _reference_mass(V: fem.FunctionSpace) -> Array:
    """Return the mass matrix of the reference cell."""
    element = V.ufl_element().basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values = element.tabulate(0, points)[0, :, :, 0]
    return np.asarray(values.T * weights @ values)


def _cell_masses(forms: MaternForms, cells: int) -> Array:
    """Return each M_c, as a block of the mass matrix of the discontinuous space."""
    mesh, element = forms.V.mesh, forms.V.ufl_element()
    broken = basix.ufl.element(
        "Lagrange", mesh.basix_cell(), element.degree, element.lagrange_variant, discontinuous=True
    )
    W = fem.functionspace(mesh, broken)
    matrix = fem.assemble_matrix(Compiler()(forms.inner_product(W), "the mass form"))
    # An element may order its dofs in its own way, as those of tensor products do.
    order = KDTree(broken.basix_element.points).query(element.basix_element.points)[1]
    dofs = W.dofmap.list[:cells, order]
    # A row holds just its own cell's columns, in ascending order.
    columns = dofs.argsort(axis=1).argsort(axis=1)
    return np.asarray(matrix.data[matrix.indptr[dofs][:, :, None] + columns[:, None, :]].real)


def _square_root(masses: Array) -> Array:
    """Return the symmetric root of a matrix, or of each. It does not depend on the dofs' order."""
    if masses.ndim == 3 and len(masses) > 1:
        traces = np.trace(masses, axis1=1, axis2=2)[:, None, None]
        if np.allclose(masses / traces, masses[0] / traces[0], rtol=0, atol=1e-14):
            return np.asarray(np.sqrt(traces / traces[0]) * _square_root(masses[0]))
    values, vectors = np.linalg.eigh(masses)
    return np.asarray((vectors * np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2))
