"""Assembles the matrices of a pencil, into storage that serves again."""

import numpy as np
import scipy.sparse
from dolfinx import fem, la
from petsc4py import PETSc

from .compiler import Compiled, Compiler, SeamedForm

# DOLFINx's own assembler refuses larger blocks, and PETSc's takes any.
_MOST_BLOCK = 9


def _to_petsc(matrix: la.MatrixCSR, form: fem.Form) -> PETSc.Mat:
    size, column_map = matrix.block_size[0], matrix.index_map(1)
    rows, comm = matrix.index_map(0).size_local, form.mesh.comm
    starts = matrix.indptr[: rows + 1]
    columns, values = matrix.indices[: starts[-1]], matrix.data[: starts[-1] * size**2]
    if comm.size > 1:
        columns = np.append(np.arange(*column_map.local_range), column_map.ghosts)[columns]
    if size > 1:
        shape = rows * size, column_map.size_global * size
        blocks = values.reshape(-1, size, size), columns, starts
        unblocked = scipy.sparse.bsr_array(blocks, shape).tocsr()
        starts, columns, values = unblocked.indptr, unblocked.indices, unblocked.data
    csr = np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), values
    return PETSc.Mat().createAIJ(((rows * size, None),) * 2, bsize=size, csr=csr, comm=comm)


class MatrixAssembler:
    """Sums the cells' matrices in DOLFINx's own CSR format, which is twice as fast as PETSc's.

    Finding the pattern takes as long as filling it, so forms that have the same one share it.
    """

    def __init__(self, compiler: Compiler) -> None:
        self._compiler = compiler
        self._storage: dict[str, la.MatrixCSR] = {}

    def __call__(self, form: Compiled, pattern: str) -> PETSc.Mat:
        """Return a new matrix, with no condition. ``pattern`` names the storage to use."""
        if (
            isinstance(form, SeamedForm)
            or form.function_spaces[0].dofmap.index_map_bs > _MOST_BLOCK
        ):
            return self._compiler.matrix(form)
        if pattern in self._storage:
            self._storage[pattern].data[:] = 0
        else:
            self._storage[pattern] = fem.create_matrix(form)
        matrix = fem.assemble_matrix(self._storage[pattern], form)
        matrix.scatter_reverse()
        return _to_petsc(matrix, form)

    def release(self) -> None:
        """Free the storage."""
        self._storage.clear()
