"""Dirichlet conditions, carried from V to the richer space W.

A ``DirichletBC`` is only a list of V's dofs with their values. So the facets and edges that it
fixes are recovered from those dofs, and for degree 1 the curvature of the data from their values.
"""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.parallel import Array, everywhere

from .embedding import Embedding, summed

# In fitting a gradient, a direction with less than this fraction of the largest weight is taken
# for normal to the boundary, and left out.
_NORMAL_DIRECTION = 1e-10


def enriched_conditions(
    embedding: Embedding, bcs: Sequence[fem.DirichletBC]
) -> tuple[list[fem.DirichletBC], Array]:
    """Return the conditions on W, and their values less those of V's conditions, at W's dofs."""
    V, W = embedding.V, embedding.W
    data = fem.Function(V, dtype=PETSc.ScalarType)
    marks = np.zeros((len(data.x.array) // embedding.width, embedding.width))
    for bc in bcs:
        bc.set(data.x.array)
        marks.flat[bc.dof_indices()[0]] = 1
    data.x.scatter_forward()
    values = embedding.include(data)
    correction = np.zeros_like(values.x.array)
    if not bcs:
        return [], correction
    is_fixed = summed(V, np.arange(len(marks)), marks) > 0
    cells = np.flatnonzero(is_fixed.any(axis=1)[V.dofmap.list[: embedding.cells]].any(axis=1))
    is_fixed_in_W = _fixed_nodes(embedding, cells, is_fixed)
    if V.ufl_element().degree == 1 and not everywhere(V.mesh.comm, data.x.array == 0):
        correction = _curvature(embedding, cells, is_fixed_in_W, data, values).ravel()
        values.x.array[:] += correction
    dofs = np.flatnonzero(is_fixed_in_W).astype(np.int32)
    return [fem.dirichletbc(values, [dofs, dofs], W)], correction


def _exterior_facets(V: fem.FunctionSpace, dofs: Array, is_fixed: Array) -> Array:
    """Return which facets of the given cells have only fixed vertices, and are exterior.

    A facet is exterior if one cell alone has it. Each is sent, as its sorted vertex numbers, to a
    rank that counts it: DOLFINx's own list fails on prisms, and on submeshes without ghost cells.
    """
    comm, entities = V.mesh.comm, basix.topology(V.mesh.basix_cell())
    # The vertices are a cell's first dofs. Each facet is padded to four with its last vertex.
    corners = dofs[:, [(side + side[-1:] * 3)[:4] for side in entities[-2]]]
    is_exterior = is_fixed[corners].all(axis=2).any(axis=2)
    numbers = V.dofmap.index_map.local_to_global(corners[is_exterior].ravel())
    keys = np.sort(np.reshape(numbers, (-1, 4)), axis=1)
    # Drop the padding, which depends on the cell's order of its vertices.
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    homes, keys = keys[:, 0] % comm.size, np.sort(keys, axis=1)
    received = comm.alltoall([keys[homes == rank] for rank in range(comm.size)])
    _, places, counts = np.unique(
        np.concatenate(received), axis=0, return_inverse=True, return_counts=True
    )
    ends = np.cumsum([len(part) for part in received[:-1]], dtype=int)
    is_single = np.empty(len(keys), bool)
    replies = comm.alltoall(np.split(counts[places.ravel()] == 1, ends))
    is_single[np.argsort(homes, kind="stable")] = np.concatenate(replies)
    is_exterior[np.nonzero(is_exterior)] = is_single
    return np.asarray(is_exterior)


def _fixed_nodes(embedding: Embedding, cells: Array, is_fixed: Array) -> Array:
    """Return, for each node of W and each component, whether it is fixed.

    It is if it lies on an exterior facet whose dofs in V are all fixed. An interior edge or face
    with only fixed dofs may be a chord between two parts of the boundary, so it counts only if one
    of those dofs is on no such facet.
    """
    V, W = embedding.V, embedding.W
    closures, rich_closures = (space.element.basix_element.entity_closure_dofs for space in (V, W))
    dofs, rich_dofs, facet = V.dofmap.list[cells], W.dofmap.list[cells], V.mesh.topology.dim - 1
    is_exterior, fixed = _exterior_facets(V, dofs, is_fixed), is_fixed[dofs]
    on_boundary, marks = np.zeros(fixed.shape), np.zeros((*rich_dofs.shape, embedding.width))
    for side, closure in enumerate(closures[facet]):
        is_whole = (fixed[:, closure].all(axis=1) & is_exterior[:, side, None])[:, None]
        on_boundary[:, closure] += is_whole
        marks[:, rich_closures[facet][side]] += is_whole
    is_off_boundary = summed(V, dofs, on_boundary)[dofs] == 0
    for entities, rich_entities in zip(closures, rich_closures, strict=True):
        for closure, rich_closure in zip(entities, rich_entities, strict=True):
            is_whole = fixed[:, closure].all(axis=1) & is_off_boundary[:, closure].any(axis=1)
            marks[:, rich_closure] += is_whole[:, None]
    return summed(W, rich_dofs, marks) > 0


def _curvature(
    embedding: Embedding,
    cells: Array,
    is_fixed_in_W: Array,
    data: fem.Function,
    values: fem.Function,
) -> Array:
    """Return what smooth data would add, at W's nodes, to their interpolant of degree 1.

    That is ½ Σ_a φ_a(x) ∇g(x_a) · (x − x_a), with ∇g fitted to the slopes round each vertex a.
    For higher degrees the error of interpolation has no mean, and so little effect inside.
    """
    V, W, width = embedding.V, embedding.W, embedding.width
    node, vertex = np.nonzero((embedding.local > 0) & (embedding.local < 1 - 1e-9))
    nodes, vertices = W.dofmap.list[cells][:, node], V.dofmap.list[cells][:, vertex]
    corners = V.tabulate_dof_coordinates()[V.dofmap.list[cells]]
    steps = (embedding.local @ corners)[:, node] - corners[:, vertex]
    weights = np.broadcast_to(embedding.local[node, vertex], nodes.shape)
    # Every cell at a node repeats its terms.
    weights = weights / summed(W, nodes, weights[..., None])[nodes, 0]
    correction = np.zeros(is_fixed_in_W.shape, PETSc.ScalarType)
    for component in range(width):
        kept = is_fixed_in_W[nodes, component]
        at, around, step, weight = nodes[kept], vertices[kept], steps[kept], weights[kept]
        rise = values.x.array[width * at + component] - data.x.array[width * around + component]
        # This weight makes the slope between two unequal edges exact for a parabola.
        scaled = step * (weight / np.linalg.norm(step, axis=1) ** 3)[:, None]
        normal = summed(V, around, (scaled[:, :, None] * step[:, None]).reshape(-1, 9))[around]
        moments = summed(V, around, scaled * rise[:, None])[around]
        inverse = np.linalg.pinv(normal.reshape(-1, 3, 3), _NORMAL_DIRECTION, hermitian=True)
        slopes = np.einsum("ni,nij,nj->n", step, inverse, moments)
        correction[:, component] = summed(W, at, (0.5 * weight * slopes)[:, None])[:, 0]
    return correction
