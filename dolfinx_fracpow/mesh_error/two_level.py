"""The difference between A^-α f on a space V and on a richer space W, with no factorisation on W.

Write λ^-α ≈ c + Σ_j w_j/(λ + σ_j). The difference is then Σ_j w_j d_j, where d_j is that between
the two solutions of (K + σ_j M) u = b. With u_j the solution on V and P the inclusion of V in W,

    (K_W + σ_j M_W) d_j = b_W − (K_W + σ_j M_W) P u_j.

These equations are for the differences themselves, so two digits suffice, both in the rational
function and in each solve. The solver is CG with a two-level preconditioner: a Jacobi step on W,
and then a solve on V.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.parallel import Array, inner, largest, total
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational import minimax
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.errors import OperatorError, SolveError

UNFIT_FORM = (
    "The form or its nullspace does not hold on the space of higher degree in which the error is "
    "estimated. Raise any penalty in the form."
)
# The relative error of the rational function at α = ½. It is multiplied by sin πα, as the weights
# of the fractional terms are.
_RATIONAL_RTOL = 0.02
# An exponent this close to a whole number is taken for it.
_WHOLE_NUMBER_GAP = 1e-6
# The relative residuals of the solves on V. The error of u_j enters d_j in full, so it must be far
# below the mesh's; a solve inside the preconditioner may be rough.
_SOLUTION_RTOL, _PRECONDITIONER_RTOL = 1e-11, 1e-5
# CG stops when rᴴD⁻¹r, for the diagonal D, is this fraction of the squared energy norm of d_j.
_SQUARED_ENERGY_RTOL = 1e-3
_MAX_ITERATIONS = 2000
# About the least eigenvalue of D⁻¹M for Lagrange elements. It turns Gershgorin's bound of K into
# an estimate of λ_max on W.
_LEAST_SCALED_MASS = 0.25
# The λ_max/λ_min that is assumed if V has no unknown. The mesh then has only a few cells.
_CONDITION_OF_A_FEW_CELLS = 1e4
# One solve for the solution, and about five for the preconditioner.
_DIGITS_FOR_A_SHIFT = 35


class Transfer(Protocol):
    """The inclusion P of V in W, on the free unknowns."""

    def prolong(self, x: Array, with_boundary_data: bool = False) -> Array:
        """Return P x: the coefficients in W of the function that has the coefficients x in V."""

    def restrict(self, load: Array) -> Array:
        """Return Pᴴ load: a load on W as one on V."""


@dataclass(frozen=True)
class Term:
    """One term of the sum over the shifts.

    Attributes:
        solution: w_j u_j, as coefficients in V.
        difference: w_j d_j, as coefficients in W.
        indicators: |r_i|²/D_ii at each free unknown of W, scaled to sum to 1. Here r is the
            right-hand side of the equation for d_j, and D the diagonal of its matrix.
    """

    solution: Array
    difference: Array
    indicators: Array


class TwoLevels:
    """Solves shifted problems on V and on W.

    Args:
        operator: A on V, with its solvers.
        rich: K and M on W.
        transfer: The inclusion of V in W.
    """

    def __init__(self, operator: Operator, rich: Pencil, transfer: Transfer) -> None:
        self._operator, self._rich, self._transfer = operator, rich, transfer
        # K_W + σ M_W for the latest σ. One matrix serves all shifts, as it is the largest here.
        self._shifted: Matrix | None = None
        self._latest_shift = 0.0

    def power(self, alpha: float, load: Array, rich_load: Array) -> list[Term]:
        """Return the terms of A^-α M⁻¹b for α ≥ 0, given the load b on V and on W.

        The whole part of α is applied first, by repeated solves with K on each space.
        """
        whole = math.floor(alpha + _WHOLE_NUMBER_GAP)
        for count in range(1, whole + 1):
            term = self.solve(0.0, load, rich_load)
            if count >= alpha - _WHOLE_NUMBER_GAP:
                return [term]
            load = self._operator.pencil.M @ term.solution
            rich_load = self._rich.M @ (self._transfer.prolong(term.solution) + term.difference)
        return [
            self.solve(shift, weight * load, weight * rich_load)
            for weight, shift in self._partial_fractions(alpha - whole)
        ]

    def _partial_fractions(self, alpha: float) -> list[tuple[float, float]]:
        """Return the pairs (w_j, σ_j) for 0 ≤ α < 1. The constant c is the pair (c, ∞)."""
        if alpha < _WHOLE_NUMBER_GAP:
            return [(1.0, math.inf)]
        operator, rich = self._operator, self._rich
        upper = largest(rich.comm, rich.K_row_sums / rich.M_diagonal) / _LEAST_SCALED_MASS
        lower = upper / _CONDITION_OF_A_FEW_CELLS
        if operator.pencil.range_dimension:
            lower = operator.spectrum.lower
        # The bounds come from random vectors; rounded, they give the same shifts on any partition.
        lower, upper = (2.0 ** math.floor(math.log2(end)) for end in (lower, 2 * upper))
        rtol = _RATIONAL_RTOL * math.sin(math.pi * alpha)
        function = minimax.to_tolerance(alpha, lower, upper, rtol)
        ((constant, weights, shifts),) = function.stages()
        # In rising order, so that updating the shifted matrix only ever adds to it.
        pairs = [*sorted(zip(shifts, weights, strict=True)), (math.inf, constant)]
        return [(function.scale * weight, float(shift)) for shift, weight in pairs if weight]

    def solve(
        self, shift: float, load: Array, rich_load: Array, with_boundary_data: bool = False
    ) -> Term:
        """Solve with K + shift · M on both spaces. The shift ∞ stands for M alone."""
        rich = self._rich
        solution = self._coarse_solve(shift, load, _SOLUTION_RTOL)
        matrix = self._rich_matrix(shift)
        included = self._transfer.prolong(solution, with_boundary_data)
        residual = rich.project_load(rich_load - matrix @ included)
        energies = np.abs(residual) ** 2 / matrix.diagonal()
        indicators = energies / (float(total(rich.comm, energies.sum())) or 1.0)
        return Term(solution, self._flexible_cg(shift, matrix, residual), indicators)

    def _rich_matrix(self, shift: float) -> Matrix:
        """Return K_W + shift · M_W. The next call overwrites it."""
        K, M = self._rich.K, self._rich.M
        if shift in (0, math.inf):
            return M if shift else K
        if self._shifted is None:
            self._shifted = Matrix(K.mat.copy())
        structure = PETSc.Mat.Structure
        pattern = structure.SAME if self._rich.same_pattern else structure.DIFFERENT
        self._shifted.mat.axpy(shift - self._latest_shift, M.mat, pattern)
        self._latest_shift = shift
        return self._shifted

    def _coarse_solve(self, shift: float, load: Array, rtol: float) -> Array:
        """Solve with K + shift · M on V, by the solver's own means."""
        operator, pencil = self._operator, self._operator.pencil
        if pencil.range_dimension == 0:
            return np.zeros_like(load)
        if math.isinf(shift):
            return pencil.project(operator.mass.solve(pencil.project_load(load)[None])[0])
        operator.systems.iterate_if_cheaper(shift, _DIGITS_FOR_A_SHIFT)
        return np.asarray(operator.systems.solve(shift, load[None], rtol, Keep.NO)[0][0])

    def _coarse_corrected(self, shift: float, matrix: Matrix, residual: Array, z: Array) -> Array:
        """Return z + P (K + σM)⁻¹ Pᴴ (residual − matrix z), for the Jacobi step z.

        The solve on V comes last so that it leaves no smooth error, which would be small in energy
        but large in L². With M alone, Jacobi's method leaves none either.
        """
        if not math.isinf(shift):
            remainder = self._transfer.restrict(residual - matrix @ z)
            correction = self._coarse_solve(shift, remainder, _PRECONDITIONER_RTOL)
            z = z + self._transfer.prolong(correction)
        return self._rich.project(z)

    def _flexible_cg(self, shift: float, matrix: Matrix, residual: Array) -> Array:
        """Solve matrix · x = residual on W.

        The preconditioner is not symmetric, so each direction is made conjugate to the one before
        explicitly.

        Raises:
            OperatorError: If the matrix is not positive definite.
            SolveError: If the iteration does not converge.
        """
        comm, diagonal = self._rich.comm, matrix.diagonal()
        x, energy = np.zeros_like(residual), 0.0
        direction, image, curvature = np.zeros_like(x), np.zeros_like(x), 1.0
        for _ in range(_MAX_ITERATIONS):
            # Round-off leaves a part along the null space, which no step could remove.
            residual = self._rich.project_load(residual)
            z = residual / diagonal
            if inner(comm, residual, z) <= _SQUARED_ENERGY_RTOL * energy:
                # The last step's length has spoilt its solve on V, and left a smooth error again.
                return x + self._coarse_corrected(shift, matrix, residual, np.zeros_like(x))
            z = self._coarse_corrected(shift, matrix, residual, z)
            direction = z - inner(comm, image, z) / curvature * direction
            image = matrix @ direction
            curvature = float(inner(comm, direction, image))
            if not curvature > 0:
                raise OperatorError(UNFIT_FORM)
            step = float(inner(comm, direction, residual)) / curvature
            x, residual = x + step * direction, residual - step * image
            energy += step**2 * curvature
        raise SolveError(
            f"The estimate of the error did not converge in {_MAX_ITERATIONS} steps. Use cells "
            "that are less stretched, or coefficients that are less anisotropic."
        )

    def destroy(self) -> None:
        """Free the shifted matrix."""
        if self._shifted is not None:
            self._shifted.destroy()
