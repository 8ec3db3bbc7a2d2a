"""The discretisation behind ``FractionalSolver.from_matrices``."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.errors import ArgumentError

from .discretisation import nullspace_items
from .load import Load, owned_entries
from .matrix import copy_near_null_space, diagonal_matrix
from .parallel import Array, agreement, require_same
from .pencil import Pencil

_VEC_REMEDY = (
    "A solver from matrices takes PETSc Vecs in the layout of K; make one with K.createVecRight()."
)


class MatrixDiscretisation:
    """The user's matrices K and M. Every unknown is free, and vectors are PETSc ``Vec`` objects."""

    def __init__(self, K: PETSc.Mat, M: PETSc.Mat | None, nullspace: object) -> None:
        if not (isinstance(K, PETSc.Mat) and K):
            raise ArgumentError(f"K is a {type(K).__name__}; pass an assembled PETSc Mat.")
        self._K, self._M, self._nullspace = K, M, nullspace
        # A vector of our own keeps the communicator alive, whatever becomes of K.
        self._layout: PETSc.Vec | None = None
        self.comm = K.comm.tompi4py()
        self.owned = K.getLocalSize()[0]
        self.free = np.arange(self.owned)

    def _check_matrices(self) -> None:
        for name, mat in [("K", self._K)] + [("M", self._M)] * (self._M is not None):
            if isinstance(mat, PETSc.Mat) and not mat:
                raise ArgumentError(
                    f"{name} has been destroyed. update() copies it again, so keep it until then, "
                    "or make a new solver."
                )
            if not (isinstance(mat, PETSc.Mat) and mat.isAssembled()):
                raise ArgumentError(f"{name} is not an assembled PETSc Mat; call its assemble().")
            if mat.getType() in ("python", "shell"):
                raise ArgumentError(f"{name} is a shell matrix; pass one that stores its entries.")
            if mat.getSizes() != (self._K.getSizes()[0],) * 2 or mat.comm.size != self.comm.size:
                raise ArgumentError(
                    f"{name} has the local and global sizes {mat.getSizes()}; pass square "
                    "matrices with one layout for their rows and columns."
                )

    def assemble(self, kind: type[Pencil]) -> Pencil:
        """Return a pencil of copies of the matrices."""
        null = None
        with agreement(self.comm):
            self._check_matrices()
            if self._nullspace is not None:
                items = nullspace_items(self._nullspace)
                rows = [np.ones(self.owned)] if items is None else [self._entries(z) for z in items]
                null = np.array(rows, PETSc.ScalarType).reshape(len(rows), self.owned)
        require_same(
            self.comm,
            whether_M_is_given=self._M is not None,
            the_size_of_nullspace=None if null is None else len(null),
        )
        K = self._K.convert("aij", PETSc.Mat())
        K.setBlockSize(self._K.getBlockSize())
        copy_near_null_space(self._K, K)
        if self._M is None:
            M = diagonal_matrix(np.ones(self.owned), K.comm)
        else:
            M = self._M.convert("aij", PETSc.Mat())
        self._layout = self._layout or K.createVecRight()
        return kind(K, M, null)

    def changed_coefficients(self) -> list[str]:
        """Return no name: the solver works on copies, so the user's matrices are free to change."""
        return []

    def _entries(self, vec: Any) -> Array:
        return owned_entries(vec, self.owned, _VEC_REMEDY)

    def load(self, pencil: Pencil, f: Any, minus_boundary_data: bool = False) -> Array:
        """Return M f, or the entries of a ``Load``."""
        with agreement(self.comm):
            entries = self._entries(f.b if isinstance(f, Load) else f)
        require_same(self.comm, the_type_of_f=type(f).__name__)
        return entries if isinstance(f, Load) else pencil.M @ entries

    def boundary_load(self) -> None:
        """Return ``None``: the matrices act on free unknowns only."""

    def check_output(self, u: Any) -> None:
        """Raise unless ``u`` is a ``Vec`` in the layout of K."""
        self._entries(u)

    def output(self, coefficients: Array, u: Any, with_boundary_data: bool) -> PETSc.Vec:
        """Return a ``Vec`` with the coefficients."""
        assert self._layout is not None
        u = self._layout.duplicate() if u is None else u
        u.array_w[:] = coefficients
        return u

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self._layout is not None:
            PETSc.garbage_cleanup(self.comm)
            self._layout.destroy()
        if not self._K:
            # PETSc frees its communicator with the last object on it.
            self.comm = MPI.COMM_SELF
        self._layout = None
