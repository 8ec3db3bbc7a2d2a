"""A preconditioner for weight · M A^α + C, where C is any sparse matrix.

A few terms give (weight · M A^α)⁻¹ ≈ Σ B_i⁻¹ with sparse B_i. The system is then that of the parts
of u = Σ u_i, which is B_i u_i + C u = b for each i. One Gauss–Seidel sweep solves it roughly. Each
B_i answers for one band of the spectrum, as a level of multigrid does, and every block holds all of
C, so neither jumps nor derivatives in C do harm.
"""

from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, components, everywhere, largest
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.approximation import approximate_power
from dolfinx_fracpow.core.rational.schemes import Minimax
from dolfinx_fracpow.core.shifted.inner_solver import InnerSolver
from dolfinx_fracpow.core.shifted.options import database_under, under, with_defaults
from dolfinx_fracpow.errors import OperatorError, SolveError

# An iteration gains a digit at this error, and a closer fit takes more factors than it saves.
_RATIONAL_RTOL = 0.1
_UNSYMMETRIC = {"cholesky": "lu", "icc": "ilu"}
_SINGULAR = (
    "the Jacobian is singular. If A has a null space, F must hold u in place there, as a reaction "
    "or Robin term does; a term such as u³ does not at u = 0, so start elsewhere"
)


def _polynomials(operator: Operator, alpha: float, weight: float) -> list[dict[int, float]]:
    """Return each B_i as the coefficients of a polynomial in λ, the highest band first."""
    if weight == 0 or operator.pencil.range_dimension == 0:
        return [{}]
    spectrum = operator.spectrum
    fit = approximate_power(Minimax(), alpha, spectrum.lower, spectrum.upper, _RATIONAL_RTOL)
    degree, scale = -fit.function.power, weight / fit.function.scale
    if not fit.function.shifts.size:
        return [{degree: scale}]
    ((constant, weights, shifts),) = fit.function.stages()
    terms = sorted(zip(shifts, weights, strict=True), reverse=True)
    poles = [{degree: scale * s / w, degree + 1: scale / w} for s, w in terms if w > 0]
    return [{degree: scale / constant}, *poles] if constant > 0 else poles


def block_options(
    operator: Operator, prefix: str, given: Mapping[str, object]
) -> dict[str, object]:
    """Return the solver's choice of PC, made fit for any matrix and applied once, or ``given``."""
    settings, pencil = operator.settings, operator.pencil
    inherited = settings.options | database_under(settings.prefix)
    kind = str(inherited.get("pc_type", "cholesky"))
    if kind in _UNSYMMETRIC:
        # A package for Cholesky may have no LU.
        inherited = {"pc_type": _UNSYMMETRIC[kind]}
    options = {key: value for key, value in inherited.items() if not key.startswith("ksp_")}
    return with_defaults(
        options | under("block_", given), prefix, pencil.comm.size, pencil.dimension
    )


class Sweep:
    """Maps loads to coefficients, linearly. Owns C, and keeps a factor of each block."""

    def __init__(
        self,
        operator: Operator,
        alpha: float,
        weight: float,
        C: PETSc.Mat | None,
        prefix: str,
        options: Mapping[str, object],
    ) -> None:
        self._operator, pencil = operator, operator.pencil
        self._blocks: list[InnerSolver] = []
        with ExitStack() as stack:
            if C is None:
                C = pencil.M.mat.duplicate()
            self.C = Matrix(C)
            stack.callback(self.C.destroy)
            self._on_null_space = self._null_space_inverse()
            polynomials = _polynomials(operator, alpha, weight)
            powers = [pencil.M.mat, pencil.K.mat]
            if any(2 in polynomial for polynomial in polynomials):
                powers.append(self._square())
                stack.callback(powers[-1].destroy)
            for polynomial in polynomials:
                block = C.copy()
                for degree, coefficient in polynomial.items():
                    block.axpy(coefficient, powers[degree], PETSc.Mat.Structure.UNKNOWN)
                solver = InnerSolver(block, pencil.M_diagonal, prefix, options, is_symmetric=False)
                stack.callback(solver.destroy)
                operator.systems.work.factorizations += 1
                try:
                    solver.set_up()
                except OperatorError as error:
                    raise SolveError(_SINGULAR) from error
                self._blocks.append(solver)
            self._resources = stack.pop_all()

    def _square(self) -> PETSc.Mat:
        """Return K D⁻¹ K for a lumped mass D, which is equivalent to the dense M A²."""
        pencil = self._operator.pencil
        scaled, inverse = pencil.K.mat.copy(), pencil.K.mat.createVecLeft()
        inverse.array_w[:] = 1 / pencil.M_row_sums
        scaled.diagonalScale(inverse)
        square = pencil.K.mat.matMult(scaled)
        scaled.destroy()
        inverse.destroy()
        return square

    def _null_space_inverse(self) -> Array | None:
        """Return the inverse of C on the null space of A, where B is 0 and no B_i is."""
        pencil, C = self._operator.pencil, self.C
        entries = np.abs(C.mat.getValuesCSR()[2])
        if not everywhere(pencil.comm, np.isfinite(entries)):
            raise SolveError("the Jacobian holds NaN or inf. Start where F has a derivative")
        if not len(Z := pencil.null_vectors):
            return None
        projected = components(pencil.comm, Z, C @ Z).T
        left, values, right = np.linalg.svd(projected)
        noise = (
            100
            * EPS
            * largest(pencil.comm, np.append(entries, 0))
            * largest(pencil.comm, np.abs(Z))
        )
        if values[-1] > noise * largest(pencil.comm, np.abs(Z)) * pencil.size**0.5:
            return np.linalg.inv(projected)
        images = C @ (right[-1].conj() @ Z), C.call(C.mat.multHermitian, left[:, -1] @ Z)
        if min(largest(pencil.comm, np.abs(image)) for image in images) <= noise:
            raise SolveError(_SINGULAR)
        return None

    def apply(self, load: Array) -> Array:
        """Return the coefficients for a load."""
        pencil, u = self._operator.pencil, np.zeros_like(load)
        for index, block in enumerate(self._blocks):
            u += block.apply((load - self.C @ u if index else load)[None])[0]
        self._operator.systems.work.solves += len(self._blocks)
        if self._on_null_space is not None:
            Z = pencil.null_vectors
            u += self._on_null_space @ components(pencil.comm, Z, load - self.C @ u) @ Z
        return u

    def destroy(self) -> None:
        """Free the matrices and factors."""
        self._resources.close()
