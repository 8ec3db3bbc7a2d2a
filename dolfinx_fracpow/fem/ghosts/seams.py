"""The part of a ``dS`` integral on facets whose second cell is on another rank.

The form's own kernels run on the serial mesh of ``CellPairs``. Values go to that mesh cell by cell,
and results come back by their global indices.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives

from dolfinx_fracpow.core.linalg.parallel import Array, agreement, require_same
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.checks import domains_of

from .cell_pairs import CellPairs
from .exchange import Exchange
from .facets import INTERIOR, Facets


def _needs_ghosts(name: str, reason: str) -> ArgumentError:
    return ArgumentError(
        f"The dS integral in {name} needs ghost cells that the mesh lacks, since {reason}. Build "
        "the mesh with GhostMode.shared_facet. A submesh of facets may lack them even then: make "
        "it a mesh of its own, as docs/interfaces.md shows, or run on one rank."
    )


def _refuse_unsupported(form: ufl.Form, name: str) -> None:
    if len(domains_of(form)) > 1:
        raise _needs_ghosts(name, "it draws on a second mesh")
    spaces = [each.ufl_function_space() for each in (*form.arguments(), *form.coefficients())]
    if any(V.element.needs_dof_transformations for V in spaces):
        raise _needs_ghosts(name, "one of its elements depends on the orientation of cells")


def _domains(pairs: CellPairs, seams: dict[int, Array], name: str) -> dict[fem.IntegralType, Any]:
    """Return the integration domains on the mesh of the pairs, for the seam facets of each id."""
    facets = Facets(pairs.mesh)
    copies = pairs.copied_facets(facets)
    if np.any(facets.counts[copies] != 2):
        raise _needs_ghosts(name, "neighbouring cells do not share their nodes")
    return facets.dS_domains(
        {id_: np.unique(copies[np.isin(pairs.original_facets, old)]) for id_, old in seams.items()}
    )


class Seams:
    """Assembles a form's ``dS`` integrals over the seams. Every method is collective.

    Args:
        form: The form, with an id for each ``dS``.
        name: What error messages call it.
        facets: Those of its mesh.
        seams: For each id, the seam facets that this rank owns.
        compile_form: Compiles a UFL form for any mesh.
    """

    def __init__(
        self,
        form: ufl.Form,
        name: str,
        facets: Facets,
        seams: dict[int, Array],
        compile_form: Callable[[ufl.Form], Any],
    ) -> None:
        self._comm = comm = facets.mesh.comm
        ids = set().union(*comm.allgather([id_ for id_ in seams if len(seams[id_])]))
        integrals = [i for i in form.integrals_by_type(INTERIOR) if i.subdomain_id() in ids]
        form = ufl.Form([integral.reconstruct(subdomain_data=[]) for integral in integrals])
        require_same(comm, **{f"The signature of the dS terms in {name}": form.signature()})
        _refuse_unsupported(form, name)

        # On a rank that owns no seam facet, each copy is None, and so is the form.
        self._pairs = pairs = CellPairs(facets, np.unique(np.concatenate(list(seams.values()))))
        originals = [argument.ufl_function_space() for argument in form.arguments()]
        spaces = [self._copy_space(V) for V in originals]
        self._global_dofs = list(map(pairs.global_dofs, originals, spaces))
        form = expand_derivatives(form)
        self._copies = {function: self._copy_function(function) for function in form.coefficients()}
        self._form: fem.Form | None = None
        if form.empty():
            return
        with agreement(comm):
            self._compiled = compile_form(form)
            if self._compiled.ufcx_form.num_coefficients != len(self._copies):
                # DOLFINx 0.9 would then give the kernel the wrong ones.
                raise _needs_ghosts(name, "it names a function that it does not depend on")
            if pairs.mesh is not None:
                domains, constants = _domains(pairs, seams, name), {c: c for c in form.constants()}
                self._form = fem.create_form(
                    self._compiled, spaces, pairs.mesh, domains, self._copies, constants
                )

    def _copy_space(self, V: fem.FunctionSpace) -> fem.FunctionSpace | None:
        mesh = self._pairs.mesh
        return None if mesh is None else fem.functionspace(mesh, V.ufl_element())

    def _copy_function(self, function: fem.Function) -> fem.Function | None:
        V = self._copy_space(function.function_space)
        return None if V is None else fem.Function(V, dtype=function.dtype)

    def _update_copies(self) -> None:
        self._pairs.copy_geometry()
        for function, copy in self._copies.items():
            self._pairs.copy_values(function, copy)

    def scalar(self) -> complex:
        """Return this rank's term of a functional."""
        self._update_copies()
        return 0.0 if self._form is None else fem.assemble_scalar(self._form)

    def add_to_vector(self, owned: Array) -> None:
        """Add to the entries that this rank owns."""
        self._update_copies()
        vec = PETSc.Vec().createMPI((len(owned), None), comm=self._comm)
        if self._form is not None:
            vec.setValues(self._global_dofs[0], fem.assemble_vector(self._form).array, addv=True)
        vec.assemble()
        owned += vec.array_r
        vec.destroy()

    def add_to_matrix(self, mat: PETSc.Mat) -> None:
        """Add to an assembled matrix, whose pattern grows."""
        self._update_copies()
        rows = columns = values = np.empty(0, PETSc.IntType)
        if self._form is not None:
            local = fem.assemble_matrix(self._form).to_scipy().tocoo()
            rows, columns = self._global_dofs[0][local.row], self._global_dofs[1][local.col]
            values = local.data
        start, end = mat.getOwnershipRange()
        owners = np.searchsorted(mat.getOwnershipRanges(), rows, side="right") - 1
        rows, columns, values = map(Exchange(self._comm, owners).send, (rows, columns, values))
        own = csr_array((values, (rows - start, columns)), (end - start, mat.getSize()[1]))
        indices = (part.astype(PETSc.IntType) for part in (own.indptr, own.indices))
        csr = (*indices, own.data.astype(PETSc.ScalarType))
        extra = PETSc.Mat().createAIJ(mat.getSizes(), csr=csr, comm=mat.comm)
        mat.axpy(1.0, extra, PETSc.Mat.Structure.DIFFERENT)
        extra.destroy()
