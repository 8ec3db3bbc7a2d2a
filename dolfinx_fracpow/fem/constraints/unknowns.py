"""The map between all dofs and the free unknowns."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.fem.ghosts.exchange import Numbering


@dataclass(frozen=True)
class Ties:
    """The constraints u[dof] = Σ weight · u[master], an entry for each term.

    The dofs are this rank's own, by local index. The masters have global indices, and are not tied.
    """

    dofs: Array
    masters: Array
    weights: Array

    def matrix(self, comm: MPI.Comm, diagonal: Array) -> PETSc.Mat:
        """Return the square matrix of the weights, with this rank's ``diagonal`` added."""
        numbering = Numbering(comm, len(diagonal))
        rows = np.flatnonzero(diagonal)
        entries = np.concatenate([diagonal[rows], self.weights]).astype(PETSc.ScalarType)
        columns = np.concatenate([rows + numbering.start, self.masters])
        block = scipy.sparse.csr_array(
            (entries, (np.concatenate([rows, self.dofs]), columns)), (len(diagonal), numbering.size)
        )
        csr = block.indptr.astype(PETSc.IntType), block.indices.astype(PETSc.IntType), block.data
        return PETSc.Mat().createAIJ(((len(diagonal), None),) * 2, csr=csr, comm=comm)


class Unknowns:
    """Splits this rank's dofs into the free and the fixed.

    Ties are a change of basis u = T v, with T = I + C and C the matrix of their weights. So
    v = u − C u at a tied dof, and v = u elsewhere. In that basis a tie is the Dirichlet condition
    v = 0, so tied dofs count as fixed, and a matrix W becomes Tᴴ W T. Without ties, T is never
    formed. Every method is collective.

    Attributes:
        free: The local indices of the unknowns.
        fixed: Those of the dofs that are tied or have a Dirichlet value.
    """

    def __init__(self, comm: MPI.Comm, is_dirichlet: Array, ties: Ties | None) -> None:
        self._comm, self._ties, self._owned = comm, ties, len(is_dirichlet)
        self._offset = Numbering(comm, self._owned).start
        is_fixed = is_dirichlet.copy()
        if ties is not None:
            is_fixed[ties.dofs] = True
        self.free, self.fixed = np.flatnonzero(~is_fixed), np.flatnonzero(is_fixed)
        self._matrices: list[Matrix] = []

    def _basis(self) -> list[Matrix]:
        """Return T and Tᴴ, assembled on first use and again after ``destroy``."""
        assert self._ties is not None
        if not self._matrices:
            T = self._ties.matrix(self._comm, np.ones(self._owned))
            self._matrices = [Matrix(T), Matrix(T.copy().hermitianTranspose())]
        return self._matrices

    def split(self, values: Array) -> tuple[Array, Array]:
        """Return the free and the fixed part of v = T⁻¹u, for u with owned entries first."""
        if self._ties is not None:
            # No master is tied, so C² = 0 and T⁻¹ = I − C = 2I − T.
            values = 2 * values[: self._owned] - self._basis()[0] @ values[: self._owned]
        return values[self.free], values[self.fixed]

    def join(self, free: Array, fixed: Array | float, values: Array) -> None:
        """Write u = T v into the owned entries of ``values``."""
        values[self.free], values[self.fixed] = free, fixed
        if self._ties is not None:
            values[: self._owned] = self._basis()[0] @ values[: self._owned]

    def restrict(self, load: Array) -> Array:
        """Return the free part of Tᴴb, for a load b with owned entries first."""
        if self._ties is not None:
            load = self._basis()[1] @ load[: self._owned]
        return np.asarray(load[self.free])

    def index_set(self, dofs: Array) -> PETSc.IS:
        """Return the global indices of some of this rank's dofs."""
        return PETSc.IS().createGeneral((dofs + self._offset).astype(PETSc.IntType), self._comm)

    def blocks(self, whole: PETSc.Mat, *columns: Array) -> list[PETSc.Mat]:
        """Return the free rows of Tᴴ W T, as one matrix for each set of columns."""
        temporaries = []
        if self._ties is not None:
            T, adjoint = self._basis()
            whole = adjoint.mat.matMatMult(whole, T.mat)
            temporaries.append(whole)
        rows = self.index_set(self.free)
        sets = [rows if dofs is self.free else self.index_set(dofs) for dofs in columns]
        blocks = [whole.createSubMatrix(rows, indices) for indices in sets]
        for temporary in (*temporaries, rows, *sets):
            temporary.destroy()
        return blocks

    def destroy(self) -> None:
        """Free the PETSc objects."""
        while self._matrices:
            self._matrices.pop().destroy()
