"""Periodic conditions u(x + t) = u(x), as ties between the dofs of opposite sides."""

from collections.abc import Iterator, Sequence

import basix
import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere, require_same
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.checks import conditions, dirichlet_mask
from dolfinx_fracpow.fem.ghosts.exchange import Numbering

from .periodic_sides import Boundary
from .unknowns import Ties


class Periodic:
    """Identifies opposite sides of a mesh: u(x + t) = u(x) for each translation t.

    Pass it as ``constraints``. It serves continuous Lagrange spaces, whether scalar, blocked or
    mixed. It holds no mesh, so one object serves any number of spaces and refinements.

    Args:
        translations: Vectors that each map one side of the mesh onto another, node to node, such
            as ``[(1, 0), (0, 1)]`` for the unit square.

    Raises:
        ArgumentError: If a translation is zero, complex or not finite. Sides that do not match are
            refused when the object meets a mesh.

    Example:
        The operator 1 − Δ on a torus::

            solver = FractionalSolver(a, 0.5, constraints=Periodic([(1, 0), (0, 1)]))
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
        """The vectors t, as given."""
        return self._translations

    def prolongation(
        self, V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC] | None = None
    ) -> PETSc.Mat:
        """Return the square matrix P that fills in the tied dofs of a vector. Collective.

        Its columns at the tied dofs are zero. PᵀAP with ones on those diagonal entries, and Pᵀb,
        are the system that ``FractionalPC`` and ``FractionalSolver.matrix`` belong to.

        Args:
            V: The space of the vectors.
            bcs: The Dirichlet conditions, as the solver has them. They decide which dofs are tied.

        Returns:
            P, in the layout of V. The caller destroys it.

        Raises:
            ArgumentError: If the sides do not match, or V is no continuous Lagrange space.

        Example:
            Fill in the solution x of the reduced system::

                P = periodic.prolongation(V, bcs)
                P.mult(x, u.x.petsc_vec)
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


def _links(V: fem.FunctionSpace, periodic: Periodic, start: int, size: int) -> Array:
    """Return a column (dof, partner, is_image) for each of this rank's dofs on a periodic side.

    The dof has a local index, and its partner a global one. The dof is at x + t and its partner at
    x if ``is_image``, and the other way round if not. A dof on several sides has a column for each.

    Args:
        V: The space.
        periodic: The translations t.
        start: The global index of this rank's first dof.
        size: The number of dofs that this rank owns.
    """
    local = np.arange(size + V.dofmap.index_map.num_ghosts * V.dofmap.index_map_bs)
    parts = [(W, dofs, W.tabulate_dof_coordinates()) for W, dofs in _lagrange_parts(V, local)]
    vectors, boundary, links = _vectors(periodic, V.mesh), Boundary(V.mesh), []
    for translation in vectors:
        sides = boundary.sides(translation)
        for W, dofs, x in parts:
            nodes = [fem.locate_dofs_topological(W, V.mesh.topology.dim - 1, s) for s in sides]
            first, second = (side[dofs[side, 0] < size] for side in nodes)
            for here, there, is_image in ((second, first, 1), (first, second, 0)):
                shift = -translation if is_image else translation
                partners = boundary.match(x[here], shift, x[there], dofs[there] + start).ravel()
                links.append([dofs[here].ravel(), partners, np.full(len(partners), is_image)])
    return np.hstack(links)


def periodic_ties(periodic: Periodic, V: fem.FunctionSpace, is_dirichlet: Array) -> Ties:
    """Tie each set of dofs that the translations join, such as a box's corners, to one of them.

    That one, the master, has a Dirichlet value if any of the set has. Among equals it is the image
    under the fewest translations, and then has the lowest index. Collective.
    """
    comm, size = V.mesh.comm, len(is_dirichlet)
    numbering = Numbering(comm, size)
    dofs, partners, is_image = _links(V, periodic, numbering.start, size)
    times_an_image = np.bincount(dofs[is_image == 1], minlength=size)
    priority = ~is_dirichlet * (len(periodic.translations) + 1) + times_an_image
    indices = numbering.start + np.arange(size)
    # Each dof takes the least key among its partners', until all of a set have that of its master.
    keys = priority * numbering.size + indices
    while not everywhere(comm, (offered := numbering.fetch(keys, partners)) >= keys[dofs]):
        np.minimum.at(keys, dofs, offered)
    masters = keys % numbering.size
    tied = np.flatnonzero(~is_dirichlet & (masters != indices))
    return Ties(tied, masters[tied], np.ones(len(tied)))
