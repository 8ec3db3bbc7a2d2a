"""A lower bound of λ_min from preconditioned iterations alone.

No eigenvalue lies below s if K − sM is positive definite. While CG on that matrix meets only
positive curvature, the part of its residual along a direction of negative energy cannot shrink,
whatever the preconditioner. So a random load whose residual becomes tiny had almost no such part,
which is either a rare chance or because there is no such direction.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.lanczos import CHANCE_OF_A_MISS, safe_lower_bound
from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, inner
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.shifted.matrices import shifted_matrix
from dolfinx_fracpow.errors import NotDefiniteError

# How far under the estimate to try. Much nearer slows CG; much further loosens the error bounds.
ROOM = 2.4
# CG's energy grows about linearly until it has crossed the domain; inverse iteration stops
# when a step gains less than this part of the mean gain.
_SATURATED = 0.2


@dataclass(frozen=True)
class LowEnd:
    """A lower bound and an estimate of λ_min, and the rate at which CG converged."""

    lower: float
    lowest: float
    iterations_per_digit: float


class GivenUp(Exception):
    """The preconditioner is too weak, or not positive definite."""


@dataclass(frozen=True)
class _Step:
    """CG's next direction; it is taken, with this length, only if its curvature is positive."""

    direction: Array
    length: float
    energy: float
    residual: Array


class Certifier(ABC):
    """Estimates λ_min by inverse iteration and tests a point below, within a budget of iterations.

    Attributes:
        iterations: Those done so far.
    """

    def __init__(self, pencil: Pencil, most_iterations: float) -> None:
        self._pencil, self._most = pencil, most_iterations
        self.iterations = 0

    def low_end(self) -> LowEnd | None:
        """Return the bound, or ``None`` if the budget runs out. Raises if K is not definite."""
        pencil = self._pencil
        # Dofs are numbered level by level, so a ramp is smooth, and is no constant null vector.
        x = pencil.project(np.linspace(2, 3, pencil.local_size, dtype=PETSc.ScalarType))
        if len(pencil.null_vectors):
            x = x + pencil.project(pencil.random_vector()) * (1e-3 * pencil.norm(x) / pencil.size)
        lowest = math.inf
        try:
            while True:
                for _ in range(1 if lowest == math.inf and not len(pencil.null_vectors) else 2):
                    x = self._inverse_iteration(x)
                    lowest = min(lowest, self._rayleigh_quotient(x))
                lower = safe_lower_bound(lowest / ROOM, pencil.stiffness)
                outcome = self._test(lower)
                if isinstance(outcome, float):
                    return LowEnd(lower, lowest, outcome)
                x, lowest = outcome, min(lower, self._rayleigh_quotient(outcome))
        except GivenUp:
            return None

    def _rayleigh_quotient(self, x: Array) -> float:
        pencil = self._pencil
        energy = inner(pencil.comm, x, pencil.K @ x)
        if not energy > 50 * EPS * inner(pencil.comm, x, pencil.K_diagonal * x):
            if not pencil.norm(pencil.project(x)) > pencil.norm(x) / 2:
                # CG has run out of directions, and this is the noise of its projections.
                raise GivenUp
            raise NotDefiniteError
        return float(energy / pencil.norm(x) ** 2)

    @abstractmethod
    def _inverse_iteration(self, x: Array) -> Array:
        """Return K⁻¹Mx, roughly, or a direction of negative energy."""

    @abstractmethod
    def _test(self, point: float) -> Array | float:
        """Run CG on K − point · M.

        Returns a vector whose Rayleigh quotient is at most the point; or, if there is none, the
        iterations that CG took for a digit.
        """


class PreconditionedCertifier(Certifier):
    """Runs CG on one random load, with any symmetric positive definite preconditioner."""

    def __init__(
        self, pencil: Pencil, precondition: Callable[[Array], Array], most_iterations: float
    ) -> None:
        super().__init__(pencil, most_iterations)
        self._precondition = precondition

    def _inverse_iteration(self, x: Array) -> Array:
        pencil, result, energy = self._pencil, np.zeros_like(x), 0.0
        for count, step in enumerate(self._cg(pencil.K, pencil.M @ (x / pencil.norm(x))), 1):
            if step.length < 0:
                return step.direction
            result += step.length * step.direction
            energy += step.energy
            if count * step.energy < _SATURATED * energy:
                break
        return result

    def _test(self, point: float) -> Array | float:
        pencil, before = self._pencil, self.iterations
        # A direction v with Σ M_ii v_i² = 1 has a standard normal component in this load.
        load = pencil.M_diagonal * pencil.random_vector()
        matrix = Matrix(shifted_matrix(pencil, -point))
        try:
            for step in self._cg(matrix, load):
                if step.length < 0:
                    return step.direction
                if pencil.load_size(step.residual) < CHANCE_OF_A_MISS:
                    break
        finally:
            matrix.destroy()
        return (self.iterations - before) / math.log10(math.sqrt(pencil.size) / CHANCE_OF_A_MISS)

    def _cg(self, matrix: Matrix, load: Array) -> Iterator[_Step]:
        """Yield the steps from x = 0, outside the null space, until the residual is zero."""
        pencil = self._pencil
        residual, direction, previous = load.copy(), np.zeros_like(load), 1.0
        while True:
            residual = pencil.project_load(residual)
            z = pencil.project(self._precondition(residual))
            square = float(inner(pencil.comm, residual, z))
            if square == 0 and pencil.load_size(residual) == 0:
                return
            if self.iterations >= self._most or not 0 < square < math.inf:
                raise GivenUp
            self.iterations += 1
            direction *= square / previous
            direction += z
            image = matrix @ direction
            curvature = float(inner(pencil.comm, direction, image))
            length, previous = square / curvature if curvature > 0 else -1.0, square
            image *= length
            residual -= image
            yield _Step(direction, length, length * square, residual)
