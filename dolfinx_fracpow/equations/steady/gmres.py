"""Solves with the Jacobian for the estimate of the error, apart from the user's KSP."""

import math
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.norms import size
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.linalg.petsc import inserted
from dolfinx_fracpow.core.linalg.shell import python_matrix

from .fractional_term import FractionalTerm
from .snes import GMRES_OPTIONS, MAX_KSP_ITERATIONS
from .system import System

# GMRES finds a nearly singular direction only once it has resolved the part of the right-hand side
# along it. That part is about 1/√n of a random vector, and is 100 times less in 1 % of the draws.
_RANDOM_RTOL = 1e-2
# Other right-hand sides may have a far smaller part.
_RTOL = 1e-6
_PREFIX = "dolfinx_fracpow_estimate_"


class Gmres:
    """GMRES on P⁻¹J, in the norm with the given weights of the components.

    Args:
        system: The equation, which has been linearised.
        term: The fractional term in J.
        weights: One for each component.
    """

    def __init__(self, system: System, term: FractionalTerm, weights: Array) -> None:
        self._system, self._term, self.weights = system, term, weights
        self._units, comm = system.components.units(weights), system.pencil.comm
        # An exception must not pass through PETSc, so it waits here until the solve has ended.
        self._failure: BaseException | None = None
        context = SimpleNamespace(mult=self._multiply)
        self._matrix = Matrix(python_matrix(len(self._units), context, comm))
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOperators(self._matrix.mat)
        ksp.setType(PETSc.KSP.Type.GMRES)
        # A restart would discard the Hessenberg matrix.
        ksp.setGMRESRestart(MAX_KSP_ITERATIONS)
        ksp.setComputeSingularValues(True)
        ksp.pc.setType(PETSc.PC.Type.NONE)
        ksp.setOptionsPrefix(_PREFIX)
        with inserted(_PREFIX, GMRES_OPTIONS):
            ksp.setFromOptions()

    def _multiply(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            load = self._system.product(self._term, x.array_r / self._units)
            y.array_w[:] = self._units * self._system.precondition(load)
        except BaseException as error:
            self._failure, y.array_w[:] = self._failure or error, math.nan

    def _solve(self, rhs: Array, rtol: float) -> Array | None:
        self._ksp.setTolerances(rtol, 0.0, max_it=MAX_KSP_ITERATIONS)
        solution = self._matrix.call(self._ksp.solve, rhs)
        if self._failure is not None:
            raise self._failure
        return solution if self._ksp.getConvergedReason() > 0 else None

    def inverse_norm(self) -> float:
        """Estimate ‖J⁻¹P‖ by 1/σ_min of the Hessenberg matrix; inf if GMRES does not converge."""
        pencil = self._system.pencil
        rhs = self._system.with_random_signs(np.ones(pencil.local_size))
        if self._solve(rhs, _RANDOM_RTOL / math.sqrt(max(pencil.size, 100))) is None:
            return math.inf
        least = self._ksp.computeExtremeSingularValues()[1]
        return float(1 / least) if least > 0 else math.inf

    def solution_norms(self, load: Array) -> Array:
        """Return the norms of the components of J⁻¹ load; inf if GMRES does not converge."""
        norms, rough = self._system.components.norms, self._system.precondition(load)
        scale = size(self.weights * norms(rough))
        if scale == 0:
            return np.zeros(len(self.weights))
        solution = self._solve(self._units * (rough / scale), _RTOL)
        if solution is None:
            return np.full(len(self.weights), math.inf)
        return scale * norms(solution / self._units)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._ksp.destroy()
        self._matrix.destroy()
