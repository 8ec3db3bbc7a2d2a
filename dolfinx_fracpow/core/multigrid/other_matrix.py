"""V-cycles for another matrix on the same unknowns, with the prolongations that K has given.

The matrix may be nonsymmetric or complex, as a Jacobian is. So PETSc's PCMG does the work, and the
hierarchy only spares it the coarsening.
"""

from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.parallel import Array, everywhere
from dolfinx_fracpow.core.linalg.petsc import inserted

from .hierarchy import Hierarchy

_PREFIX = "dolfinx_fracpow_cycle_"
_OPTIONS = {
    "pc_mg_galerkin": "both",
    "pc_mg_multiplicative_cycles": 2,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "redundant",
    "mg_coarse_redundant_pc_type": "svd",
}
# It serves if, after some applications, one more still cuts a random error by this factor.
_TRIALS, _CONTRACTION = 3, 0.5


class Cycles:
    """Two V-cycles, as a fixed linear map from loads to coefficients. It owns the matrix."""

    def __init__(self, hierarchy: Hierarchy, mat: PETSc.Mat) -> None:
        self._matrix, self._pencil = Matrix(mat), hierarchy.pencil
        self._pc = pc = PETSc.PC().create(mat.comm)
        pc.setOptionsPrefix(_PREFIX)
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(hierarchy.prolongations) + 1)
        for level, P in enumerate(reversed(hierarchy.prolongations), 1):
            pc.setMGInterpolation(level, P)
        pc.setOperators(mat)

    def set_up(self) -> bool:
        """Form the coarse matrices, and return whether the cycles converge well."""
        comm, is_set_up = self._pencil.comm, False
        with inserted(_PREFIX, _OPTIONS), suppress(PETSc.Error):
            self._pc.setFromOptions()
            self._pc.setUp()
            is_set_up = True
        if not everywhere(comm, is_set_up):
            return False
        error, sizes = self._pencil.random_vector(), []
        with np.errstate(all="ignore"):
            for _ in range(_TRIALS):
                error = error - self.apply(self._matrix @ error)
                sizes.append(self._pencil.norm(error))
        return bool(sizes[-1] < _CONTRACTION * sizes[-2])

    def apply(self, loads: Array) -> Array:
        """Return an approximate solution for a load, or for each row of a block."""
        return self._matrix.call(self._pc.apply, loads)

    def destroy(self) -> None:
        """Free the levels and the matrix."""
        self._pc.destroy()
        self._matrix.destroy()
