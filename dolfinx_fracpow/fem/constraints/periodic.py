"""Periodic conditions."""

from collections.abc import Iterator, Sequence

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from dolfinx_fracpow.core.linalg.parallel import Array, agreement, require_same
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.checks import conditions

from .periodic_sides import Boundary, gathered
from .unknowns import Ties


class Periodic:
    """Identifies opposite sides of a mesh: u(x + t) = u(x) for each translation t.

    It holds no mesh, so one object serves any number of spaces and refinements.

    Args:
        translations: Vectors that each map one side of the mesh onto another, node to node, such
            as ``[(1, 0), (0, 1)]`` for the unit square.
    """

    def __init__(self, translations: Sequence[Sequence[float]] | Array) -> None:
        try:
            vectors = np.atleast_2d(translations).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            vectors = np.empty((0, 0))
        is_valid = vectors.ndim == 2 and len(vectors) and np.isfinite(vectors).all()
        if not (is_valid and vectors.any(axis=1).all()):
            raise ArgumentError(
                f"translations is {translations!r}; pass a list of real, finite, non-zero vectors, "
                "such as [(1, 0), (0, 1)]."
            )
        self._translations = tuple(map(tuple, vectors.tolist()))

    @property
    def translations(self) -> tuple[tuple[float, ...], ...]:
        """The translations."""
        return self._translations

    def prolongation(
        self, V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC] | None = None
    ) -> PETSc.Mat:
        """Return the square matrix P that fills in the tied dofs of a vector. Collective.

        Its columns at the tied dofs are zero. PᵀAP with ones on those diagonal entries, and Pᵀb,
        are the system that ``FractionalPC`` and ``FractionalSolver.matrix`` belong to.
        """
        if not isinstance(V, fem.FunctionSpace) or len(V.component()):
            raise ArgumentError("V must be a FunctionSpace, and no subspace of one.")
        with agreement(V.mesh.comm):
            is_dirichlet = dirichlet_mask(V, conditions(bcs, V))
        ties, diagonal = periodic_ties(self, V, is_dirichlet), np.ones(len(is_dirichlet))
        diagonal[ties.dofs] = 0
        return ties.matrix(V.mesh.comm, diagonal)

    def __repr__(self) -> str:
        return f"Periodic({list(self._translations)})"


def dirichlet_mask(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> Array:
    """Return whether each of this rank's own dofs has a Dirichlet value."""
    mask = np.zeros(V.dofmap.index_map.size_local * V.dofmap.index_map_bs, bool)
    for bc in bcs:
        # In a blocked space, DOLFINx 0.9 counts some ghosts among a condition's owned dofs.
        dofs = bc.dof_indices()[0]
        mask[dofs[dofs < len(mask)]] = True
    return mask


def _vectors(periodic: Periodic, domain: mesh.Mesh) -> Array:
    """Return the translations with three components each, as DOLFINx stores points."""
    require_same(domain.comm, constraints=periodic.translations)
    vectors, dimension = np.array(periodic.translations), domain.geometry.dim
    if vectors.shape[1] not in (dimension, 3):
        raise ArgumentError(
            f"The translations of {periodic} do not fit a mesh in {dimension}D; give each "
            f"{dimension} components."
        )
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def walls(periodic: Periodic, domain: mesh.Mesh) -> Array:
    """Return this rank's boundary facets that are on no periodic side."""
    vectors, boundary = _vectors(periodic, domain), Boundary(domain)
    sides = [side for translation in vectors for side in boundary.sides(translation)]
    return np.setdiff1d(boundary.facets, np.concatenate(sides))


def _lagrange_parts(V: fem.FunctionSpace, dofs: Array) -> Iterator[tuple[fem.FunctionSpace, Array]]:
    """Yield each unmixed part of V, with a row of ``dofs`` for each of its nodes."""
    element = V.ufl_element()
    if element.is_mixed:
        for index in range(V.num_sub_spaces):
            part, places = V.sub(index).collapse()
            yield from _lagrange_parts(part, dofs[np.ravel(places).astype(int)])
    elif (
        element.element_family == basix.ElementFamily.P
        and not element.discontinuous
        and V.element.interpolation_ident
    ):
        yield V, dofs.reshape(-1, V.dofmap.index_map_bs)
    else:
        raise ArgumentError(
            f"Periodic ties values at nodes, which cannot make {element} periodic; use continuous "
            "Lagrange elements."
        )


def _pairs(V: fem.FunctionSpace, periodic: Periodic, owned: range) -> Array:
    """Return the global dofs at x and at x + t, as two rows, on every rank."""
    comm, index_map = V.mesh.comm, V.dofmap.index_map
    local = np.arange(len(owned) + index_map.num_ghosts * V.dofmap.index_map_bs)
    parts = [(W, dofs, W.tabulate_dof_coordinates()) for W, dofs in _lagrange_parts(V, local)]
    vectors, boundary, pairs = _vectors(periodic, V.mesh), Boundary(V.mesh), []
    for translation in vectors:
        sides = boundary.sides(translation)
        for W, dofs, x in parts:
            nodes = [fem.locate_dofs_topological(W, V.mesh.topology.dim - 1, s) for s in sides]
            nodes = [side[dofs[side, 0] < len(owned)] for side in nodes]
            here, there = (gathered(comm, x[side]) for side in nodes)
            first, second = (gathered(comm, dofs[side] + owned.start) for side in nodes)
            boundary.partners(there, here, -translation)
            images = second[boundary.partners(here, there, translation)]
            pairs.append([first.ravel(), images.ravel()])
    return np.hstack(pairs)


def periodic_ties(periodic: Periodic, V: fem.FunctionSpace, is_dirichlet: Array) -> Ties:
    """Tie each set of dofs that the translations join, such as a box's corners, to one of them."""
    start = V.dofmap.index_map.local_range[0] * V.dofmap.index_map_bs
    owned = range(start, start + len(is_dirichlet))
    dofs, ends = np.unique(_pairs(V, periodic, owned), return_inverse=True)
    first, second = ends.reshape(2, -1)
    graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (len(dofs),) * 2)
    sets = connected_components(graph, directed=False)[1]
    is_mine = (owned.start <= dofs) & (dofs < owned.stop)
    has_value = gathered(V.mesh.comm, is_dirichlet[dofs[is_mine] - start])
    # A set's master has a Dirichlet value if any of them has, and else is no other's image.
    order = np.lexsort((np.bincount(second, minlength=len(dofs)), ~has_value, sets))
    masters = dofs[order[np.unique(sets[order], return_index=True)[1]]][sets]
    is_tied = is_mine & ~has_value & (masters != dofs)
    return Ties(dofs[is_tied] - start, masters[is_tied], np.ones(is_tied.sum()))
