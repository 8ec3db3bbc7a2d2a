"""The part of a ``dS`` integral on facets whose second cell is on another rank.

The owner of such a facet gets a copy of both cells. The pairs make a small serial mesh, on which
the form's own kernels run. Values go to that mesh cell by cell, and results come back by their
global indices.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh
from petsc4py import PETSc
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives

from dolfinx_fracpow.core.linalg.parallel import Array, agreement, require_same
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.checks import domains_of
from dolfinx_fracpow.fem.geometry import nodes_of

from .facets import INTERIOR, Facets, dS_domains


def _needs_ghosts(name: str, reason: str) -> ArgumentError:
    return ArgumentError(
        f"The dS integral in {name} needs ghost cells that the mesh lacks, since {reason}. Build "
        "the mesh with GhostMode.shared_facet. A submesh of facets may lack them even then: make "
        "it a mesh of its own, as docs/interfaces.md shows, or run on one rank."
    )


def _nodes(mesh: Mesh, cells: Array) -> Array:
    return nodes_of(mesh, mesh.topology.dim, cells.astype(np.int32))


def _cell_dofs(V: fem.FunctionSpace, cells: Array) -> Array:
    """Return the positions of each cell's values in a function's array."""
    dofs, size = V.dofmap.list[cells], V.dofmap.bs
    return np.asarray(np.repeat(dofs, size, axis=1) * size + np.tile(range(size), dofs.shape[1]))


def _send(comm: MPI.Comm, rows: Array, destinations: Array) -> Array:
    """Send each row to a rank, and return those that come here."""
    return np.concatenate(comm.alltoall([rows[destinations == rank] for rank in range(comm.size)]))


class _Pairs:
    """Copies of the two cells of each seam facet that this rank owns; ``mesh`` may be ``None``."""

    def __init__(self, facets: Facets, wanted: Array) -> None:
        original, index_map = facets.mesh, facets.index_map
        self.comm = original.comm
        own = facets.of_cells[: facets.owned_cells]
        self.sent, sides = np.nonzero(facets.tally(wanted)[own])
        sent_facets = own[self.sent, sides]
        owners = np.concatenate([np.full(index_map.size_local, self.comm.rank), index_map.owners])
        self._destinations = owners[sent_facets]
        self._facets = self.collect(index_map.local_to_global(sent_facets))
        self._facets -= index_map.local_range[0]
        self._sides = self.collect(sides)

        self._original, self._sent_nodes = original, _nodes(original, self.sent)
        numbers = original.geometry.index_map().local_to_global(self._sent_nodes.ravel())
        numbers = self.collect(numbers.reshape(self._sent_nodes.shape))
        points = self.collect(original.geometry.x[self._sent_nodes])
        self.mesh: Mesh | None = None
        if not len(wanted):
            return
        # Two cells share nodes only within a pair, so no other facet becomes interior.
        keys = np.column_stack([np.repeat(self._facets, numbers.shape[1]), numbers.ravel()])
        _, first, cells = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.mesh = create_mesh(
            MPI.COMM_SELF,
            cells=cells.reshape(numbers.shape),
            x=points.reshape(-1, 3)[first, : original.geometry.dim],
            e=ufl.Mesh(original.ufl_domain().ufl_coordinate_element()),
        )
        self.cells = np.argsort(self.mesh.topology.original_cell_index)

    def collect(self, rows: Array) -> Array:
        """Turn a row for each of the cells ``sent`` into one for each of ``cells``. Collective."""
        return _send(self.comm, rows, self._destinations)

    def follow_geometry(self) -> None:
        """Copy the coordinates again, since the mesh may have moved. Collective."""
        points = self.collect(self._original.geometry.x[self._sent_nodes])
        if self.mesh is not None:
            self.mesh.geometry.x[_nodes(self.mesh, self.cells)] = points

    def domains(self, seams: dict[int, Array], name: str) -> dict[fem.IntegralType, Any]:
        """Return the integration domains on the copy, for the original's facets of each id."""
        assert self.mesh is not None
        facets = Facets(self.mesh)
        copies = facets.of_cells[self.cells, self._sides]
        if np.any(facets.counts[copies] != 2):
            raise _needs_ghosts(name, "neighbouring cells do not share their nodes")
        chosen = {id_: np.unique(copies[np.isin(self._facets, old)]) for id_, old in seams.items()}
        return dS_domains(facets, chosen)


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
        comm = facets.mesh.comm
        ids = set().union(*comm.allgather([id_ for id_ in seams if len(seams[id_])]))
        integrals = [i for i in form.integrals_by_type(INTERIOR) if i.subdomain_id() in ids]
        form = ufl.Form([integral.reconstruct(subdomain_data=[]) for integral in integrals])
        require_same(comm, **{f"The signature of the dS terms in {name}": form.signature()})
        self._spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self._copies: dict[fem.Function, fem.Function | None] = {}
        self._form: fem.Form | None = None
        self._refuse_unsupported(form, name)
        self._pairs = pairs = _Pairs(facets, np.unique(np.concatenate(list(seams.values()))))
        self._indices = [self._global_indices(V) for V in self._spaces]
        form = expand_derivatives(form)
        if form.empty():
            return
        self._copies = dict.fromkeys(form.coefficients())
        with agreement(comm):
            self._compiled = compile_form(form)
            if self._compiled.ufcx_form.num_coefficients != len(self._copies):
                # DOLFINx 0.9 would then give the kernel the wrong ones.
                raise _needs_ghosts(name, "it names a function that it does not depend on")
            if pairs.mesh is not None:
                self._create(form, pairs.domains(seams, name))

    def _refuse_unsupported(self, form: ufl.Form, name: str) -> None:
        if len(domains_of(form)) > 1:
            raise _needs_ghosts(name, "it draws on a second mesh")
        spaces = self._spaces + [function.function_space for function in form.coefficients()]
        if any(V.element.needs_dof_transformations for V in spaces):
            raise _needs_ghosts(name, "one of its elements depends on the orientation of cells")

    def _create(self, form: ufl.Form, domains: dict[fem.IntegralType, Any]) -> None:
        def copy_of(V: fem.FunctionSpace) -> fem.FunctionSpace:
            return fem.functionspace(self._pairs.mesh, V.ufl_element())

        for function in self._copies:
            self._copies[function] = fem.Function(
                copy_of(function.function_space), dtype=function.dtype
            )
        spaces, constants = list(map(copy_of, self._spaces)), {c: c for c in form.constants()}
        mesh = self._pairs.mesh
        self._form = fem.create_form(self._compiled, spaces, mesh, domains, self._copies, constants)
        for k, V in enumerate(spaces):
            by_cell, dofs = self._indices[k], _cell_dofs(V, self._pairs.cells)
            self._indices[k] = np.empty(dofs.max() + 1, PETSc.IntType)
            self._indices[k][dofs] = by_cell

    def _global_indices(self, V: fem.FunctionSpace) -> Array:
        dofs, size = _cell_dofs(V, self._pairs.sent), V.dofmap.index_map_bs
        blocks = V.dofmap.index_map.local_to_global((dofs // size).astype(np.int32).ravel())
        return self._pairs.collect(blocks.reshape(dofs.shape) * size + dofs % size)

    def _refresh(self) -> None:
        pairs = self._pairs
        pairs.follow_geometry()
        for function, copy in self._copies.items():
            rows = pairs.collect(function.x.array[_cell_dofs(function.function_space, pairs.sent)])
            if copy is not None:
                copy.x.array[_cell_dofs(copy.function_space, pairs.cells)] = rows

    def scalar(self) -> complex:
        """Return this rank's share of a functional."""
        self._refresh()
        return 0.0 if self._form is None else fem.assemble_scalar(self._form)

    def add_to_vector(self, owned: Array) -> None:
        """Add to the entries that this rank owns."""
        self._refresh()
        vec = PETSc.Vec().createMPI((len(owned), None), comm=self._pairs.comm)
        if self._form is not None:
            vec.setValues(self._indices[0], fem.assemble_vector(self._form).array, addv=True)
        vec.assemble()
        owned += vec.array_r
        vec.destroy()

    def add_to_matrix(self, mat: PETSc.Mat) -> None:
        """Add to an assembled matrix, whose pattern grows."""
        self._refresh()
        rows = columns = values = np.empty(0, PETSc.IntType)
        if self._form is not None:
            local = fem.assemble_matrix(self._form).to_scipy().tocoo()
            rows, columns = self._indices[0][local.row], self._indices[1][local.col]
            values = local.data
        comm, (start, end) = self._pairs.comm, mat.getOwnershipRange()
        owners = np.searchsorted(mat.getOwnershipRanges(), rows, side="right") - 1
        rows, columns, values = (_send(comm, part, owners) for part in (rows, columns, values))
        own = csr_array((values, (rows - start, columns)), (end - start, mat.getSize()[1]))
        indices = (part.astype(PETSc.IntType) for part in (own.indptr, own.indices))
        csr = (*indices, own.data.astype(PETSc.ScalarType))
        extra = PETSc.Mat().createAIJ(mat.getSizes(), csr=csr, comm=mat.comm)
        mat.axpy(1.0, extra, PETSc.Mat.Structure.DIFFERENT)
        extra.destroy()
