"""PETSc matrices that act on NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .parallel import Array, components


class Matrix:
    """Owns a PETSc matrix, and multiplies vectors and blocks by it with ``@``."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._input, self._output = mat.createVecs()
        self._rows = self._output.getLocalSize()

    def __matmul__(self, x: Array) -> Array:
        return self.call(self.mat.mult, x)

    def call(self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], x: Array) -> Array:
        """Run an operation on Vecs of this matrix's layout for each vector, without copying."""
        sources = np.atleast_2d(np.ascontiguousarray(x, PETSc.ScalarType))
        results = np.empty((len(sources), self._rows), PETSc.ScalarType)
        for source, result in zip(sources, results, strict=True):
            self._input.placeArray(source)
            self._output.placeArray(result)
            try:
                operation(self._input, self._output)
            finally:
                self._input.resetArray()
                self._output.resetArray()
        return results[0] if x.ndim == 1 else results

    def diagonal(self) -> Array:
        """Return the real part of this rank's diagonal entries."""
        self.mat.getDiagonal(self._output)
        return self._output.array_r.real.copy()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for owned in (self._input, self._output, self.mat):
            owned.destroy()


@dataclass(frozen=True)
class CSR:
    """This rank's rows of a matrix, with global column numbers. The arrays must not be changed."""

    start: Array
    columns: Array
    values: Array

    @staticmethod
    def of(mat: PETSc.Mat) -> "CSR":
        """Return the rows of a matrix: a copy, unless it was built round them by ``as_matrix``."""
        return mat.getAttr("CSR") or CSR(*mat.getValuesCSR())

    @property
    def real(self) -> "CSR":
        """The real part."""
        return CSR(self.start, self.columns, np.ascontiguousarray(self.values.real))

    def has_the_pattern_of(self, other: "CSR") -> bool:
        """Return whether both have their entries in the same places, on this rank."""
        pairs = (self.start, other.start), (self.columns, other.columns)
        return all(mine is theirs or np.array_equal(mine, theirs) for mine, theirs in pairs)

    def as_matrix(self, comm: MPI.Comm, columns: int) -> PETSc.Mat:
        """Return a matrix of which this rank owns so many columns.

        On one rank it shares these arrays, and each row must be sorted.
        """
        sizes = (len(self.start) - 1, None), (columns, None)
        csr = self.start, self.columns, self.values
        if comm.size > 1 or not len(self.values):
            return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
        mat = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
        mat.setAttr("CSR", self)
        return mat


def diagonal_matrix(entries: Array, comm: PETSc.Comm) -> PETSc.Mat:
    """Return the sparse matrix that has this rank's ``entries`` on its diagonal."""
    sizes = (len(entries), None)
    mat = PETSc.Mat().createAIJ((sizes, sizes), nnz=(1, 0), comm=comm)
    rows = np.arange(len(entries) + 1, dtype=PETSc.IntType)
    mat.setValuesCSR(rows, rows[:-1] + mat.getOwnershipRange()[0], entries.astype(PETSc.ScalarType))
    mat.assemble()
    return mat


def absolute_value(mat: PETSc.Mat, rows: CSR | None = None) -> Matrix:
    """Return the new matrix |mat|, entry by entry. ``rows`` are mat's, if they are at hand."""
    rows = rows or CSR.of(mat)
    absolute = CSR(rows.start, rows.columns, np.abs(rows.values).astype(PETSc.ScalarType))
    return Matrix(absolute.as_matrix(mat.comm.tompi4py(), mat.getLocalSize()[1]))


def without_zeros(mat: PETSc.Mat) -> PETSc.Mat:
    """Return a copy that stores no zeros."""
    row_starts, columns, values = mat.getValuesCSR()
    kept = np.flatnonzero(values)
    csr = np.searchsorted(kept, row_starts).astype(PETSc.IntType), columns[kept], values[kept]
    return PETSc.Mat().createAIJ(mat.getSizes(), csr=csr, comm=mat.comm)


def has_near_null_space(mat: PETSc.Mat) -> bool:
    """Return whether a matrix knows the modes that multigrid must keep."""
    modes = mat.getNearNullSpace()
    answer = bool(modes)
    modes.destroy()
    return answer


def copy_near_null_space(source: PETSc.Mat, target: PETSc.Mat) -> None:
    """Give a copy the near-null space that PETSc leaves behind."""
    if modes := source.getNearNullSpace():
        target.setNearNullSpace(modes)
        modes.destroy()


def set_near_null_space(mat: PETSc.Mat, modes: Array) -> None:
    """Give a matrix an orthonormal basis of the span of some real vectors, one in each row."""
    gram = components(mat.comm.tompi4py(), modes, modes)
    scales = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, mixes = np.linalg.eigh(scales[:, None] * gram * scales)
    # Dirichlet conditions may leave too few unknowns to tell all the modes apart.
    kept = values > 1e-8
    vecs = []
    for mix in (mixes[:, kept] / np.sqrt(values[kept])).T:
        vecs.append(mat.createVecRight())
        vecs[-1].array_w[:] = (mix * scales) @ modes
    if vecs:
        space = PETSc.NullSpace().create(vectors=vecs, comm=mat.comm)
        mat.setNearNullSpace(space)
        for owned in (space, *vecs):
            owned.destroy()


def near_null_vectors(mat: PETSc.Mat) -> Array:
    """Return the real part of the vectors that span a matrix's near-null space, if it has one."""
    rows, size = [], mat.getLocalSize()[0]
    if space := mat.getNearNullSpace():
        rows = [np.ones(size)] * space.hasConstant()
        for vec in space.getVecs():
            rows.append(np.array(vec.array_r.real))
            vec.destroy()
        space.destroy()
    return np.array(rows).reshape(len(rows), size)
