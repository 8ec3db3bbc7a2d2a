"""The rational Krylov space of one vector, and the pencil projected onto it.

From q_0 = f/‖f‖, step k solves (K + σ_k M) x = M q_k and orthonormalises x to q_(k+1). With the
M-orthonormal basis Q, the Galerkin approximation of g(A) f is ‖f‖ Q g(QᴴKQ) e_0. The eigenvalues of
QᴴKQ are the Ritz values.

Several poles may start from one q_k. By partial fractions they span the same space as they would in
turn, and their solves can run side by side (Berljafa and Güttel, SIAM J. Sci. Comput. 39, 2017).
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.krylov_round_off import false_loads
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, components
from dolfinx_fracpow.core.multigrid.kernel import WIDE
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import Reals
from dolfinx_fracpow.core.shifted.systems import Keep, ShiftedSystems
from dolfinx_fracpow.errors import NOT_DEFINITE, NotDefiniteError

from .basis import Basis
from .bound import ErrorBound
from .planning import Pole

# A Ritz value within this factor of λ_min stands in for it.
_NEAR_THE_LOWEST = 1.5
# Rounding cannot take a Ritz value below this part of the spectrum's lower bound.
_BELOW_THE_BOUND = 0.9


class KrylovSpace:
    """An M-orthonormal basis Q that starts from a unit vector, with QᴴKQ and the error bound.

    Args:
        operator: A.
        start: The coefficients f, outside the null space and not zero.
        grid: The values of λ at which the error is bounded.

    Attributes:
        is_invariant: Whether a step has found nothing new, so that the approximations are exact.
    """

    def __init__(self, operator: Operator, start: Array, grid: Reals) -> None:
        self._operator, self._grid = operator, grid
        pencil, spectrum = operator.pencil, operator.spectrum
        self.basis = Basis(pencil, lambda x: pencil.M @ x, start.dtype)
        self.bound = ErrorBound(grid, start.dtype)
        self.is_invariant = False
        # QᴴKQ has errors of ε λ_max. Where those would show, keep its Cholesky factor instead,
        # from a second basis that is K-orthonormal: its errors are only ε √λ_max.
        negligible = budget.NEGLIGIBLE * operator.settings.rtol
        needs_factor = EPS * spectrum.upper / spectrum.lowest > negligible
        self._energy = Basis(pencil, lambda x: pencil.K @ x, start.dtype) if needs_factor else None
        self._triangle: Array = np.zeros((0, 0), start.dtype)
        # qᴴKq for each vector q of the basis.
        self._rayleigh: list[float] = []
        self._shifts: list[float] = []
        self.basis.append(start)
        self._project_newest()

    def _project_newest(self) -> None:
        """Add the newest vector's row to the lower triangle of QᴴKQ, or of its factor."""
        pencil, Q = self._operator.pencil, self.basis.vectors
        self._K_newest = pencil.K @ Q[-1]
        if self._energy is None:
            row = components(pencil.comm, Q, self._K_newest).conj()
            self._rayleigh.append(row[-1].real)
        else:
            row = self._energy.append(Q[-1]).conj()
            self._rayleigh.append(float(np.linalg.norm(row)) ** 2)
        if not row[-1].real > 0:
            raise NotDefiniteError
        triangle = np.zeros((len(row), len(row)), row.dtype)
        triangle[:-1, :-1], triangle[-1] = self._triangle, row
        self._triangle = triangle

    @property
    def energy(self) -> tuple[Array, Array] | None:
        """The K-orthonormal basis and the Cholesky factor of QᴴKQ, if they are kept."""
        return None if self._energy is None else (self._energy.vectors, self._triangle)

    def next_load(self, pole: Pole) -> Array:
        """Return the right-hand side of the next shifted solve."""
        if not pole.is_large:
            return self.basis.weighted_last
        # For a large σ and a smooth q, (A + σ)⁻¹q is nearly a multiple of q. (A + σ)⁻¹(A − θ) q,
        # with θ = qᴴKq, spans the same space, and its relative residual refers to what is new.
        return self._K_newest - self._rayleigh[-1] * self.basis.weighted_last

    def extend(self, poles: Sequence[Pole], solutions: Array, residuals: Reals) -> None:
        """Add the solutions for ``next_load`` of distinct poles, given their residuals' sizes."""
        source = self.basis.size - 1
        for pole, solution, residual in zip(poles, solutions, residuals, strict=True):
            column = self.basis.append(solution)
            if column[-1] == 0:
                # Only a step from the newest vector shows that nothing new is left.
                self.is_invariant = source == self.basis.size - 1
                return
            self._shifts.append(pole.shift)
            resolvent = 1 / (self._grid + pole.shift)
            numerator = self._grid - self._rayleigh[source] if pole.is_large else 1
            perturbation = residual / np.sqrt(self._operator.mass.lower) * resolvent
            self.bound.extend(source, numerator * resolvent, column, perturbation)
            self._project_newest()

    def amplified_round_off(self, values: Reals, coordinates: Array, weights: Reals) -> Reals:
        """Return what rounding in the solves may add to each function's error.

        A solution x has the residual ε D|x|, even from a factor. If K + σM is nearly singular, x
        is huge, and that residual is far above ε of the load in all the other eigenvectors. It
        perturbs the recurrence as an inexact solve does. The arguments are those of
        ``ErrorBound.bounds``.
        """
        rounding, bound = self._operator.rounding, self.bound
        loads = false_loads(rounding, self.basis.vectors, bound.hessenberg.T, self._grid)
        perturbations = loads / np.add.outer(self._shifts, self._grid)
        with np.errstate(over="ignore"):
            windows = bound.bounds(values, coordinates)[1]
        # A cluster far from λ_min may lie between the points that are usually sampled.
        ritz = self.ritz_pairs()[0]
        return bound.inexactness(values, coordinates, windows, weights, perturbations, ritz)

    def ritz_pairs(self) -> tuple[Reals, Array, float]:
        """Return the Ritz values, their vectors' coordinates in columns, and their round-off.

        The values ascend. The round-off is that of the small eigenproblem, relative to the least.

        Raises:
            NotDefiniteError: If a Ritz value is well below the lower bound of the spectrum.
        """
        if self._energy is None:
            values, vectors = np.linalg.eigh(self._triangle, UPLO="L")
            round_off = EPS * values[-1] / values[0]
        else:
            vectors, roots, _ = np.linalg.svd(self._triangle)
            values, vectors = roots[::-1] ** 2, vectors[:, ::-1]
            round_off = 2 * EPS * roots[0] / roots[-1]
        if not values[0] >= _BELOW_THE_BOUND * self._operator.spectrum.lower:
            raise NotDefiniteError(
                f"A Ritz value, {values[0]:.3g}, is out of bounds. {NOT_DEFINITE}"
            )
        return values, vectors, round_off

    def unseen(self, ritz: Reals) -> Reals:
        """Return the λ at which an eigenvector may hold round-off with no Ritz value near it."""
        if self.is_invariant and self.basis.size < self._operator.pencil.range_dimension:
            # A space that closed early had no chance to meet the other eigenvectors.
            return self._grid
        # A solve with K gives A⁻¹f, amplified noise and all, long before a Ritz value nears λ_min.
        lowest = self._operator.spectrum.lowest
        return np.array([lowest] if ritz[0] > _NEAR_THE_LOWEST * lowest else [])


def extend_spaces(
    systems: ShiftedSystems, spaces: Sequence[KrylovSpace], poles: Sequence[Pole], rtol: float
) -> int:
    """Extend each space by the first poles, in one block of solves, and return how many those are.

    They are as many as the lanes of the shared hierarchy hold, or else one.
    """
    lanes = WIDE.lanes // (2 if np.iscomplexobj(spaces[0].basis.vectors) else 1)
    poles, solved = poles[: max(lanes // len(spaces), 1)], None
    shifts = [pole.shift for pole in poles]
    if len(set(shifts)) == len(poles) > 1 and all(
        map(systems.iterative.is_on_the_hierarchy, shifts)
    ):
        loads = np.array([space.next_load(pole) for space in spaces for pole in poles])
        loads = systems.pencil.project_load(loads)
        solved = systems.iterative.solve_side_by_side(shifts * len(spaces), loads, rtol)
    if solved is None:
        poles = poles[:1]
        loads = np.array([space.next_load(poles[0]) for space in spaces])
        solved = systems.solve(shifts[0], loads, rtol, Keep.YES)
    solutions, residuals = (np.split(rows, len(spaces)) for rows in solved)
    for space, its_solutions, its_residuals in zip(spaces, solutions, residuals, strict=True):
        space.extend(poles, its_solutions, its_residuals)
    return len(poles)
