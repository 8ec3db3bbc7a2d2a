"""A level that is smoothed, and the coarsest level, which is solved exactly for any shift."""

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_fracpow.core.linalg.parallel import EPS, Array, largest, total

from .coarsening import Grid
from .halo import Halo
from .kernel import Kernel, structure

ENTRY = np.dtype([("column", np.intc), ("K", np.float32), ("M", np.float32)])
# A combination of coarse basis functions whose squared norm is this small is taken for zero.
_DEPENDENT = 1e-10


class Rows:
    """A grid's K and M in double precision, with local columns: the ``Pencil`` of ``kernel.c``."""

    def __init__(self, grid: Grid, halo: Halo) -> None:
        start, columns = np.asarray(grid.K.start, np.intc), halo.local(grid.K.columns)
        self.entries = len(columns)
        self._arrays = start, columns, grid.K.values, grid.M
        self.pointer = structure(halo.rows, *self._arrays)


class Level:
    """A grid in single precision, split for Gauss–Seidel: the ``Level`` of ``kernel.c``.

    Args:
        comm: The communicator.
        kernel: Any layout's.
        rows: The grid's matrices.
        halo: Its ghosts.
        scales: The factors on K and M that bring their entries into single precision's range.
        P: The start of each row, the local columns and the values of the prolongation, if any.

    Attributes:
        stiffness: The largest K_ii/M_ii after scaling.
        prolongation_bytes: The memory of P on this rank.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        kernel: Kernel,
        rows: Rows,
        halo: Halo,
        scales: Array,
        P: tuple[Array, Array, Array] | None,
    ) -> None:
        self.halo, size = halo, halo.rows
        L_start, U_start = np.empty((2, size + 1), np.intc)
        # Either triangle has room for all entries. What is never written takes no memory.
        L, D, U = (np.empty(count, ENTRY) for count in (rows.entries, size, rows.entries))
        start, columns, values = P or (np.zeros(size + 1), np.zeros(0), np.zeros(0))
        P = np.asarray(start, np.intc), np.asarray(columns, np.intc), values.astype(np.float32)
        self._arrays = L_start, U_start, L, D, U, *P
        self.pointer = structure(size, *self._arrays)
        kernel("split", rows.pointer, scales, self.pointer)
        has_mass = D["M"] > 0
        self.stiffness = largest(comm, np.divide(D["K"], D["M"], np.zeros(size), where=has_mass))
        self.prolongation_bytes = sum(array.nbytes for array in P)


class Coarsest:
    """The coarsest grid, whole on every rank: (K + σM)⁻¹ = V (Λ + σ)⁻¹ Vᵀ, where KV = MVΛ.

    Args:
        comm: The communicator.
        grid: The matrices.
        scales: The factors on K and M.
        nullity: The dimension of K's null space. So many eigenvalues are raised to the next, as
            ``iteration`` raises those of K itself.

    Attributes:
        size: The number of unknowns.
        lowest: The least eigenvalue outside the null space, after scaling.
    """

    def __init__(self, comm: MPI.Comm, grid: Grid, scales: Array, nullity: int) -> None:
        self.size = size = int(grid.ranges[-1])
        rows = np.repeat(np.arange(*grid.ranges[comm.rank : comm.rank + 2]), np.diff(grid.K.start))
        dense = np.zeros((2, size, size))
        dense[:, rows, grid.K.columns] = scales[:, None] * (grid.K.values, grid.M)
        values, vectors = _eigenpairs(*total(comm, dense))
        # If the null space is all that is left, any value of the levels' own scale will do.
        floor = values[nullity] if nullity < len(values) else 1.0
        # Round-off, or an operator that will be refused, must not make the cycle indefinite.
        values = np.maximum(np.abs(np.maximum(values, floor)), EPS * np.abs(values).max())
        # Ranks on different processors might find different bases of an eigenspace.
        self._values, self._vectors = comm.bcast((values[:, None], vectors))
        self.lowest = float(self._values.min())

    def solve(self, shifts: Array, b: Array, x: Array) -> None:
        """Set the lanes of x to (K + σM)⁻¹ b."""
        x[:] = self._vectors @ (self._vectors.T @ b / (self._values + shifts))


def _eigenpairs(K: Array, M: Array) -> tuple[Array, Array]:
    """Solve KV = MVΛ on the range of M, which dependent columns of a prolongation make smaller."""
    diagonal = M.diagonal()
    scales = np.divide(1, np.sqrt(np.abs(diagonal)), np.zeros(len(M)), where=diagonal > 0)
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(scales[:, None] * M * scales, _DEPENDENT)
    kept, basis = order[:rank] - 1, np.zeros((len(M), rank))
    basis[kept] = scales[kept, None] * scipy.linalg.lapack.dtrtri(np.triu(factor[:rank, :rank]))[0]
    values, vectors = np.linalg.eigh(basis.T @ K @ basis)
    return values, basis @ vectors
