"""Traces of functions from a mesh, for a right-hand side on a submesh of its facets or edges.

DOLFINx cannot integrate a function over a mesh of lower dimension than its own. So each such
function in f is replaced by a copy on the submesh, whose values are refreshed before each assembly.
"""

from typing import Any, TypeAlias

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.differentiation import Derivative
from ufl.domain import extract_domains

from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere
from dolfinx_fracpow.errors import ArgumentError

from .checks import domains_of
from .geometry import nodes_of
from .ghosts.facets import Facets

ANOTHER_MESH = "f lives on another mesh than the form; interpolate it onto the form's mesh"


def _owned_entities(mesh: Mesh, dim: int) -> tuple[Array, Array]:
    """Return the sorted input numbers of the nodes of this rank's entities, and their midpoints."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    owned = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    nodes = nodes_of(mesh, dim, owned)
    numbers = np.asarray(mesh.geometry.input_global_indices)[nodes]
    return np.sort(numbers, axis=1), mesh.geometry.x[nodes].mean(axis=1)


def _parent_entities(submesh: Mesh, parent: Mesh) -> Array | None:
    """Return the parent's entity for each owned cell, or ``None`` if it is no such parent."""
    dim = submesh.topology.dim
    (theirs, places), (ours, midpoints) = (_owned_entities(m, dim) for m in (parent, submesh))
    if theirs.shape[1] != ours.shape[1]:
        return None
    near = np.flatnonzero(np.isin(theirs, ours).all(axis=1))
    index = dict(zip(map(bytes, theirs[near]), near, strict=True))
    found = np.array([index.get(bytes(nodes), -1) for nodes in ours], int)
    tolerance = 1e-12 * np.abs(places).max(initial=0)
    if np.any(found < 0) or not np.allclose(places[found], midpoints, 0, tolerance):
        return None
    return found


class Trace:
    """A copy of a function on a submesh of lower dimension. Every method is collective.

    Attributes:
        copy: A function in a discontinuous space that holds the trace.
    """

    def __init__(self, bulk: fem.Function, submesh: Mesh) -> None:
        parent, element = bulk.function_space.mesh, bulk.ufl_element()
        dim, top = submesh.topology.dim, parent.topology.dim
        entities = _parent_entities(submesh, parent)
        if not everywhere(submesh.comm, entities is not None):
            raise ArgumentError(f"{ANOTHER_MESH}.")
        if element not in ufl.H1 and not (
            dim == top - 1 and everywhere(submesh.comm, Facets(parent).counts[entities] == 1)
        ):
            raise ArgumentError(
                "f holds a discontinuous function, which has no one trace inside its mesh. Choose "
                "a side in a linear form, as in inner(g('+'), phi('+')) * dS, with entity_maps."
            )
        # Evaluation would compute these on demand, which is collective.
        parent.topology.create_entity_permutations()
        cells = parent.topology.connectivity(dim, top)
        self._bulk, self._cells = bulk, cells.array[cells.offsets[entities]]
        broken = basix.ufl.element(
            "DG", submesh.basix_cell(), element.embedded_superdegree, shape=bulk.ufl_shape
        )
        self.copy = fem.Function(fem.functionspace(submesh, broken), dtype=bulk.dtype)

    def refresh(self) -> None:
        """Copy the present values."""
        W = self.copy.function_space
        dofs = W.dofmap.list[: len(self._cells)]
        with agreement(W.mesh.comm):
            points = W.tabulate_dof_coordinates()[dofs.ravel()]
            if len(points):
                values = self._bulk.eval(points, np.repeat(self._cells, dofs.shape[1]))
                blocks = self.copy.x.array.reshape(-1, W.dofmap.bs)
                blocks[dofs.ravel()] = values.reshape(len(points), -1)
        self.copy.x.scatter_forward()


class SharedConstant:
    """A copy of a constant on a submesh, since a constant belongs to one mesh."""

    def __init__(self, original: fem.Constant, submesh: Mesh) -> None:
        self._original, self.copy = original, fem.Constant(submesh, np.array(original.value))

    def refresh(self) -> None:
        """Copy the present value."""
        self.copy.value[...] = self._original.value


Copy: TypeAlias = Trace | SharedConstant


def bulk_domains(f: Any, mesh: Mesh) -> list[ufl.Mesh]:
    """Return the meshes in f that have a higher dimension than the one it is integrated over."""
    if isinstance(f, ufl.Form) and f.ufl_domains()[0] != mesh.ufl_domain():
        return []
    return [d for d in domains_of(f) if d.ufl_cargo().topology.dim > mesh.topology.dim]


def with_traces(f: Any, mesh: Mesh) -> tuple[Any, list[Copy]]:
    """Return f with its parent mesh's functions and constants replaced by copies, and the copies.

    f is an expression or a form. Call ``refresh`` on each copy before assembling it.
    """
    parents = bulk_domains(f, mesh)
    for derivative in extract_type(f, Derivative):
        if any(domain in parents for domain in extract_domains(derivative)):
            raise ArgumentError(
                "f differentiates a function on a mesh of higher dimension. Interpolate the "
                "derivative there first, or integrate a linear form over that mesh's ds or dS, "
                "with entity_maps."
            )
    copies: dict[Any, Copy] = {
        g: Trace(g, mesh) for g in extract_coefficients(f) if extract_domains(g)[0] in parents
    }
    copies |= {
        c: SharedConstant(c, mesh) for c in extract_constants(f) if c.ufl_domain() in parents
    }
    mapping = {ufl.SpatialCoordinate(parent): ufl.SpatialCoordinate(mesh) for parent in parents}
    mapping |= {old: new.copy for old, new in copies.items()}
    return (ufl.replace(f, mapping) if parents else f), list(copies.values())
