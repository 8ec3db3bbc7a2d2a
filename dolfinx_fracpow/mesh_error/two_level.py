"""What a richer space adds to A^-α f, found without a factor in that space.

The difference is that of a few shifted problems. Each is solved for the difference itself, so two
digits are enough, both in these solves and in the rational function that combines them.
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
_RATIONAL_ERROR = 0.02
# The solution on the user's space must be exact beside its error; a correction need not be.
_SOLUTION_RTOL, _CORRECTION_RTOL = 1e-11, 1e-5
_ENERGY_LEFT = 1e-3
_MAX_STEPS = 2000
# About the least eigenvalue of a Lagrange mass matrix over its diagonal.
_MASS_BOUND = 0.25


class Transfer(Protocol):
    """Maps between the free unknowns of a space and those of a richer one."""

    def prolong(self, x: Array, with_boundary_data: bool = False) -> Array:
        """Return the same function's coefficients in the richer space."""

    def restrict(self, load: Array) -> Array:
        """Return a load of the richer space as one of the poorer."""


@dataclass(frozen=True)
class Term:
    """A solution, and what the richer space adds to it.

    Attributes:
        solution: The coefficients in the poorer space.
        difference: The richer space's solution less that one.
        origins: How the energy of the residual is spread over the richer unknowns; sums to 1.
    """

    solution: Array
    difference: Array
    origins: Array


class TwoLevels:
    """Solves shifted problems with an operator, and with its pencil on a richer space."""

    def __init__(self, operator: Operator, rich: Pencil, transfer: Transfer) -> None:
        self._operator, self._rich, self._transfer = operator, rich, transfer
        self._sum: Matrix | None = None
        self._shift = 0.0

    def power(self, alpha: float, load: Array, rich_load: Array) -> list[Term]:
        """Return terms whose differences sum to that of A^-α M⁻¹b, for α ≥ 0."""
        whole = math.floor(alpha + 1e-6)
        terms: list[Term] = []
        for count in range(whole):
            terms = [self.solve(0.0, load, rich_load)]
            if count + 1 >= alpha - 1e-6:
                return terms
            solution, difference = terms[0].solution, terms[0].difference
            load = self._operator.pencil.M @ solution
            rich_load = self._rich.M @ (self._transfer.prolong(solution) + difference)
        return [
            self.solve(shift, weight * load, weight * rich_load)
            for weight, shift in self._partial_fractions(alpha - whole)
        ]

    def _partial_fractions(self, alpha: float) -> list[tuple[float, float]]:
        """Return λ^-α as weights and shifts. The constant has the shift ∞."""
        if alpha < 1e-6:
            return [(1.0, math.inf)]
        rich = self._rich
        upper = largest(rich.comm, rich.K_row_sums / rich.M_diagonal) / _MASS_BOUND
        # With no unknown in the poorer space, the mesh is a few cells and the spectrum short.
        lower = (
            self._operator.spectrum.lower if self._operator.pencil.range_dimension else 1e-4 * upper
        )
        # The bounds come from random vectors; rounded, they give the same shifts on any partition.
        lower, upper = (2.0 ** math.floor(math.log2(end)) for end in (lower, 2 * upper))
        rtol = _RATIONAL_ERROR * math.sin(math.pi * alpha)
        function = minimax.to_tolerance(alpha, lower, upper, rtol)
        ((constant, weights, shifts),) = function.stages()
        # In rising order, so that each shifted matrix is a sum without cancellation.
        pairs = [*sorted(zip(shifts, weights, strict=True)), (math.inf, constant)]
        return [(function.scale * weight, float(shift)) for shift, weight in pairs if weight]

    def solve(
        self, shift: float, load: Array, rich_load: Array, with_boundary_data: bool = False
    ) -> Term:
        """Solve with K + shift · M, or with M for the shift ∞."""
        rich = self._rich
        solution = self._solve_poorer(shift, load, _SOLUTION_RTOL)
        start = self._transfer.prolong(solution, with_boundary_data)
        matrix = self._shifted(shift)
        residual = rich.project_load(rich_load - matrix @ start)
        energies = np.abs(residual) ** 2 / matrix.diagonal()
        origins = energies / (float(total(rich.comm, energies.sum())) or 1.0)
        return Term(solution, self._iterate(shift, matrix, residual), origins)

    def _shifted(self, shift: float) -> Matrix:
        """Return the richer K + shift · M, valid until the next call."""
        K, M = self._rich.K, self._rich.M
        if shift in (0, math.inf):
            return M if shift else K
        if self._sum is None:
            self._sum = Matrix(K.mat.copy())
        structure = PETSc.Mat.Structure
        pattern = structure.SAME if self._rich.same_pattern else structure.DIFFERENT
        self._sum.mat.axpy(shift - self._shift, M.mat, pattern)
        self._shift = shift
        return self._sum

    def _solve_poorer(self, shift: float, load: Array, rtol: float) -> Array:
        operator, pencil = self._operator, self._operator.pencil
        if pencil.range_dimension == 0:
            return np.zeros_like(load)
        if math.isinf(shift):
            return pencil.project(operator.mass.solve(pencil.project_load(load)[None])[0])
        return np.asarray(operator.systems.solve(shift, load[None], rtol, Keep.NO)[0][0])

    def _corrected(self, shift: float, matrix: Matrix, residual: Array, step: Array) -> Array:
        """Return a Jacobi step, corrected on the poorer space.

        The correction comes last so that it leaves no smooth error, which would be small in
        energy but large in L². M alone has no such errors.
        """
        if not math.isinf(shift):
            left = self._transfer.restrict(residual - matrix @ step)
            step = step + self._transfer.prolong(self._solve_poorer(shift, left, _CORRECTION_RTOL))
        return self._rich.project(step)

    def _iterate(self, shift: float, matrix: Matrix, residual: Array) -> Array:
        """Run flexible CG, as the preconditioner is not symmetric."""
        comm, diagonal = self._rich.comm, matrix.diagonal()
        x, gained = np.zeros_like(residual), 0.0
        direction, image, curvature = np.zeros_like(x), np.zeros_like(x), 1.0
        for _ in range(_MAX_STEPS):
            # Round-off leaves a part along the null space, which no step could remove.
            residual = self._rich.project_load(residual)
            step = residual / diagonal
            if inner(comm, residual, step) <= _ENERGY_LEFT * gained:
                return x
            step = self._corrected(shift, matrix, residual, step)
            direction = step - inner(comm, image, step) / curvature * direction
            image = matrix @ direction
            curvature = float(inner(comm, direction, image))
            if not curvature > 0:
                raise OperatorError(UNFIT_FORM)
            length = float(inner(comm, direction, residual)) / curvature
            x, residual = x + length * direction, residual - length * image
            gained += length**2 * curvature
        raise SolveError(
            f"The estimate of the error did not converge in {_MAX_STEPS} steps. Use cells that "
            "are less stretched, or coefficients that are less anisotropic."
        )

    def destroy(self) -> None:
        """Free the shifted matrix."""
        if self._sum is not None:
            self._sum.destroy()
