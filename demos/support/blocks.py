"""Block systems: their assembly, and MINRES with a block-diagonal preconditioner."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from .cli import COMM


def matrix(a: Any, bcs: Sequence[Any] = (), entity_maps: Any = None) -> PETSc.Mat:
    """Assemble one block of a matrix."""
    mat = petsc.assemble_matrix(fem.form(a, entity_maps=entity_maps), bcs=list(bcs))
    mat.assemble()
    return mat


def vector(L: Any, bcs: Sequence[Any] = (), entity_maps: Any = None) -> PETSc.Vec:
    """Assemble one block of a load, for Dirichlet values of zero."""
    vec = petsc.assemble_vector(fem.form(L, entity_maps=entity_maps))
    vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(vec, list(bcs))
    return vec


def transposed(mat: PETSc.Mat) -> PETSc.Mat:
    """Return a transposed copy."""
    return mat.transpose(PETSc.Mat())


def factor(pc: PETSc.PC) -> None:
    """Make a PC the exact inverse of its block."""
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")


def minres(
    blocks: list[list[PETSc.Mat | None]],
    diagonal: list[PETSc.Mat],
    loads: list[PETSc.Vec],
    attach_last: Callable[[PETSc.PC], None],
    rtol: float,
) -> tuple[list[Any], int]:
    """Return this rank's part of each block of the solution, and the number of iterations.

    The preconditioner factors the matrices in ``diagonal``, but for the last: ``attach_last``
    sets up the PC of that block.
    """
    A = PETSc.Mat().createNest(blocks, comm=COMM)
    P = PETSc.Mat().createNest(
        [[mat if mat is row else None for mat in diagonal] for row in diagonal], comm=COMM
    )
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(A, P)
    ksp.setType("minres")
    ksp.setTolerances(rtol=rtol, max_it=2000)
    ksp.setErrorIfNotConverged(True)
    ksp.pc.setType("fieldsplit")
    ksp.pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
    ksp.pc.setFieldSplitIS(*((str(i), rows) for i, rows in enumerate(P.getNestISs()[0])))
    *bulk, last = ksp.pc.getFieldSplitSubKSP()
    for inner in bulk:
        factor(inner.pc)
    attach_last(last.pc)
    ksp.setFromOptions()

    b = PETSc.Vec().createNest(loads, comm=COMM)
    x = b.duplicate()
    ksp.solve(b, x)
    result = [np.array(part.array_r) for part in x.getNestSubVecs()], ksp.getIterationNumber()
    for owned in (*bulk, last, ksp, A, P, x, b):
        owned.destroy()
    PETSc.garbage_cleanup(COMM)
    return result


class DenseInverse:
    """The inverse of M Σ weight · (M⁻¹K)^exponent by a dense eigendecomposition."""

    def __init__(self, K: PETSc.Mat, M: PETSc.Mat, terms: dict[float, float]) -> None:
        eigenvalues, modes = scipy.linalg.eigh(_gathered(K), _gathered(M))
        block = sum(weight * eigenvalues**exponent for exponent, weight in terms.items())
        self._rows = modes[slice(*K.getOwnershipRange())] / block @ modes.T

    def attach(self, pc: PETSc.PC) -> None:
        """Make a PC apply this inverse."""
        pc.setType("python")
        pc.setPythonContext(self)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set the coefficients y from the load x."""
        y.array_w[:] = self._rows @ np.concatenate(COMM.allgather(np.array(x.array_r)))


def _gathered(mat: PETSc.Mat) -> Any:
    starts, columns, values = mat.getValuesCSR()
    rows = scipy.sparse.csr_array((values.real, columns, starts), (len(starts) - 1, mat.size[1]))
    return np.vstack(COMM.allgather(rows.toarray()))
