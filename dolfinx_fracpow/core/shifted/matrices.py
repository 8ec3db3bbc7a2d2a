"""The matrix K + σM."""

from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import copy_near_null_space
from dolfinx_fracpow.core.linalg.pencil import Pencil


def shifted_matrix(pencil: Pencil, shift: float) -> PETSc.Mat:
    """Return a new K + σM, whose pattern has room for any other shift."""
    K, M = pencil.K.mat, pencil.M.mat
    shifted = K.copy()
    if pencil.same_pattern:
        shifted.axpy(shift, M, PETSc.Mat.Structure.SAME)
    else:
        # axpy skips a factor of 0, but later shifts need the union of the patterns.
        scaled = M.copy()
        scaled.scale(shift)
        shifted.axpy(1.0, scaled, PETSc.Mat.Structure.DIFFERENT)
        scaled.destroy()
    copy_near_null_space(K, shifted)
    return shifted


def refill(shifted: PETSc.Mat, pencil: Pencil, shift: float) -> None:
    """Overwrite a matrix from ``shifted_matrix`` with that of another shift."""
    structure = PETSc.Mat.Structure
    pattern = structure.SAME if pencil.same_pattern else structure.SUBSET
    shifted.zeroEntries()
    shifted.axpy(1.0, pencil.K.mat, pattern)
    shifted.axpy(shift, pencil.M.mat, pattern)
