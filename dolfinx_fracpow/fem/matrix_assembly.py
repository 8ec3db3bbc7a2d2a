"""Assembles the matrices of a pencil, straight into their free and fixed columns."""

import numpy as np
import scipy.sparse
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import CSR
from dolfinx_fracpow.core.linalg.parallel import Array

from .compiler import Compiled, SeamedForm

# DOLFINx's own assembler refuses larger blocks, and PETSc's takes any.
_MOST_BLOCK = 9


def suits_csr(form: Compiled) -> bool:
    """Return whether ``MatrixAssembler`` can take a form."""
    if isinstance(form, SeamedForm):
        return False
    return bool(form.function_spaces[0].dofmap.index_map_bs <= _MOST_BLOCK)


def _owned_rows(matrix: la.MatrixCSR) -> tuple[Array, Array, Array]:
    """Return this rank's rows in CSR format, with local columns and without blocks."""
    size, rows, column_map = (
        matrix.block_size[0],
        matrix.index_map(0).size_local,
        matrix.index_map(1),
    )
    start = matrix.indptr[: rows + 1]
    columns, values = matrix.indices[: start[-1]], matrix.data[: start[-1] * size**2]
    if size == 1:
        return start, columns, values
    shape = rows * size, (column_map.size_local + column_map.num_ghosts) * size
    unblocked = scipy.sparse.bsr_array(
        (values.reshape(-1, size, size), columns, start), shape
    ).tocsr()
    return unblocked.indptr, unblocked.indices, unblocked.data


def _column_numbers(form: fem.Form, matrix: la.MatrixCSR, is_free: Array) -> Array:
    """Return k for the local column of the k-th free dof of all, and −1 − k for the k-th fixed."""
    comm, numbers = form.mesh.comm, np.empty(len(is_free), PETSc.IntType)
    for kind, sign in ((is_free, 1), (~is_free, -1)):
        count = np.count_nonzero(kind)
        numbers[kind] = sign * ((comm.exscan(count) or 0) + np.arange(count)) - (sign < 0)
    if comm.size == 1:
        return numbers
    with_ghosts = la.vector(matrix.index_map(1), matrix.block_size[1], dtype=np.int64)
    with_ghosts.array[: len(numbers)] = numbers
    with_ghosts.scatter_forward()
    return np.array(with_ghosts.array, PETSc.IntType)


class _Pattern:
    """The storage for one sparsity pattern, and where each of its entries goes."""

    def __init__(self, form: fem.Form, is_free: Array) -> None:
        self._comm, self._matrix = form.mesh.comm, fem.create_matrix(form)
        self._is_empty = True
        start, columns, _ = _owned_rows(self._matrix)
        columns = _column_numbers(form, self._matrix, is_free).take(columns)
        self._is_kept = (columns >= 0) & np.repeat(is_free, np.diff(start))
        # The other entries are few: those of the rows and columns on the boundary.
        dropped = np.flatnonzero(~self._is_kept)
        self._coupled = dropped[is_free[np.searchsorted(start, dropped, side="right") - 1]]
        firsts = np.append(start[:-1][is_free], start[-1])
        kept_start = firsts - np.searchsorted(dropped, firsts)
        self._free = kept_start.astype(PETSc.IntType), columns[self._is_kept]
        coupled_start = np.searchsorted(self._coupled, firsts)
        self._fixed = coupled_start.astype(PETSc.IntType), -1 - columns[self._coupled]
        self._sizes = int(is_free.sum()), int((~is_free).sum())

    def assemble(self, form: fem.Form) -> tuple[PETSc.Mat, PETSc.Mat]:
        if not self._is_empty:
            self._matrix.data[:] = 0
        self._is_empty = False
        fem.assemble_matrix(self._matrix, form).scatter_reverse()
        values = _owned_rows(self._matrix)[2]
        return (
            CSR(*self._free, values[self._is_kept]).as_matrix(self._comm, self._sizes[0]),
            CSR(*self._fixed, values[self._coupled]).as_matrix(self._comm, self._sizes[1]),
        )


class MatrixAssembler:
    """Sums the cells' matrices in DOLFINx's own CSR format, which is twice as fast as PETSc's.

    Finding the pattern takes as long as filling it, so forms that have the same one share it.
    """

    def __init__(self) -> None:
        self._patterns: dict[str, _Pattern] = {}

    def __call__(self, form: fem.Form, pattern: str, is_free: Array) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the free rows as two new matrices, with the free columns and with the fixed.

        Calls that name the same ``pattern`` share its storage, and must have the same free dofs.
        """
        if pattern not in self._patterns:
            self._patterns[pattern] = _Pattern(form, is_free)
        return self._patterns[pattern].assemble(form)

    def release(self) -> None:
        """Free the storage."""
        self._patterns.clear()
