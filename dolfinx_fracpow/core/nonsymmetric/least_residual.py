"""A sum of resolvents c + Σ w_i (A + s_i)⁻¹, applied in one rational Krylov space.

Step j solves (A + σ_j) x = q_j up to a residual d_j, and writes x = Q h_j in the M-orthonormal
basis Q. So for any s, (A + s) Q h_j = Q (e_j + (s − σ_j) h_j) − d_j. As in GMRES, Givens rotations
find the mix Σ a_j Q h_j with the least residual ρ of (A + s) x = q_0, for every s_i at once. Since
‖(A + s)⁻¹‖ ≤ 1/(μ + s), where μ bounds the Hermitian part from below, the error is at most

    Σ_i |w_i| (ρ_i + Σ_j |a_ij| ‖d_j‖)/(μ + s_i).

Nothing here needs eigenvectors, or QᴴKQ with its errors of ε λ_max.
"""

import math

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.accuracy.retry import tighten_and_retry
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, inner
from dolfinx_fracpow.core.rational.function import RationalFunction, Reals
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.core.strategies.krylov.basis import Basis
from dolfinx_fracpow.errors import KrylovLimitError

from . import budget as accretive_budget
from .operator import AccretiveOperator

MAX_STEPS = 400


class _Space:
    """The space of one vector, with the least-squares problems of all the shifts s_i.

    Attributes:
        coordinates: Those of the result, for the start vector scaled to norm one.
        bound: The relative error that the residuals ρ_i allow.
        inexactness: What inexact solves may add to that.
        round_off: An estimate of what rounding adds.
    """

    def __init__(self, operator: AccretiveOperator, stage: RationalFunction, start: Array) -> None:
        pencil = operator.pencil
        self._lower, self._dtype = operator.spectrum.lower, start.dtype
        ((self._constant, self._weights, self._shifts),) = stage.stages()
        self._gains = np.abs(self._weights) / (self._lower + self._shifts)
        self.basis = Basis(pencil, lambda x: pencil.M @ x, start.dtype)
        self.norm = abs(self.basis.append(start)[-1])
        self._columns: Array = np.zeros((1, 0), start.dtype)
        # Each entry of these holds one value for every shift.
        self._rotations: list[tuple[Array, Array]] = []
        self._triangle: list[Array] = []
        self._rotated: list[Array] = [np.ones(len(self._shifts), start.dtype)]
        self._roundings: list[Reals] = []
        self._residuals: list[float] = []
        self.coordinates: Array = np.zeros(1, start.dtype)
        self.bound, self.inexactness, self.round_off = math.inf, 0.0, 0.0

    def extend(self, pole: float, solution: Array, residual: float) -> None:
        """Add (A + pole)⁻¹ times the newest vector, whose residual has the given mass norm."""
        column = self.basis.append(solution)
        self._columns = np.pad(self._columns, (0, 1))
        self._columns[:, -1] = column
        self._residuals.append(residual)
        self._roundings.append(
            accretive_budget.relation_round_off(column, pole, self._lower, self._shifts)
        )
        entries = np.outer(column, self._shifts - pole)
        entries[-2] += 1
        self._rotate(entries)
        self._assess()

    def _rotate(self, entries: Array) -> None:
        """Bring a new column of each Hessenberg matrix into its triangle."""
        for j, (c, s) in enumerate(self._rotations):
            upper, lower = entries[j], entries[j + 1]
            entries[j : j + 2] = c.conj() * upper + s.conj() * lower, c * lower - s * upper
        length = np.hypot(np.abs(entries[-2]), np.abs(entries[-1]))
        c, s = entries[-2:] / length
        entries[-2] = length
        self._rotations.append((c, s))
        self._triangle.append(entries[:-1])
        self._rotated[-1:] = c.conj() * self._rotated[-1], -s * self._rotated[-1]

    def _assess(self) -> None:
        """Solve the triangular systems for the a_ij, and update the coordinates and errors."""
        mix = np.array(self._rotated[:-1])
        for j, column in reversed(list(enumerate(self._triangle))):
            mix[j] /= column[j]
            mix[:j] -= column[:j] * mix[j]
        self.coordinates = self._columns @ (mix @ self._weights)
        self.coordinates[0] += self._constant
        gains, sizes = self._gains / np.linalg.norm(self.coordinates), np.abs(mix)
        self.bound = float(gains @ np.abs(self._rotated[-1]))
        self.inexactness = float(gains @ (self._residuals @ sizes))
        self.round_off = float(gains @ np.linalg.norm(sizes * self._roundings, axis=0))

    def error_ratio(self, rtol: float) -> float:
        """Return the bound over what inexact solves and round-off have left of rtol."""
        spent = self.inexactness + self.round_off
        return self.bound / max(rtol - spent, (1 - budget.KRYLOV_INEXACTNESS) * rtol)

    def forecast(self, poles: Reals) -> Reals:
        """Return the factor by which a step with each pole σ is likely to reduce the bound.

        The residual of the shift s falls by about |√(μ + s) − √(μ + σ)|/(√(μ + s) + √(μ + σ)).
        """
        errors = self._gains * np.abs(self._rotated[-1])
        roots, pole_roots = np.sqrt(self._lower + self._shifts), np.sqrt(self._lower + poles)
        ratios = roots / pole_roots[:, None]
        return np.asarray(np.abs((ratios - 1) / (ratios + 1)) @ errors / errors.sum())

    def result(self) -> Array:
        """Return the approximation."""
        return np.asarray((self.norm * self.coordinates[: self.basis.size]) @ self.basis.vectors)


def apply_stage(
    operator: AccretiveOperator, stage: RationalFunction, block: Array, rtol: float
) -> Outcome:
    """Apply c + Σ w_i (A + s_i)⁻¹ to each row of a block of non-zero coefficients.

    If inexact solves use up most of ``rtol``, the spaces are built again with tighter ones.

    Raises:
        KrylovLimitError: After ``MAX_STEPS`` steps.
    """

    def attempt(looseness: float) -> tuple[list[_Space], float]:
        spaces = [_Space(operator, stage, start) for start in block]
        _converge(operator, spaces, rtol, looseness)
        inexactness = max(space.inexactness for space in spaces)
        return spaces, inexactness / (budget.KRYLOV_INEXACTNESS * rtol)

    spaces = tighten_and_retry(
        attempt,
        accretive_budget.krylov_residual(operator.field.reach / operator.field.lower),
        budget.KRYLOV_INEXACTNESS_AIM / budget.KRYLOV_INEXACTNESS,
    )
    errors = [space.bound + space.inexactness + space.round_off for space in spaces]
    return Outcome(np.array([space.result() for space in spaces]), 0.0, np.array(errors))


def _converge(
    operator: AccretiveOperator, spaces: list[_Space], rtol: float, looseness: float
) -> None:
    """Extend the spaces in step, so that their solves with a factor form one block.

    A solve's relative residual is looseness · rtol / (the error so far).
    """
    poles = operator.plan.poles
    shifts = np.array([shift for shift, _ in poles])
    with operator.progress_bar("krylov", None) as bar:
        for _ in range(MAX_STEPS):
            active = [space for space in spaces if not space.error_ratio(rtol) <= 1]
            if not active:
                return
            worst = max(active, key=lambda space: space.bound)
            pole, is_factored = poles[int(np.argmin(worst.forecast(shifts)))]
            # The smaller the error is, the less a solve matters.
            tolerance = max(looseness * rtol / min(worst.bound, 1.0), EPS)
            solve = _by_factor if is_factored else _by_gmres
            solutions, residuals = solve(operator, pole, active, tolerance)
            for space, solution, residual in zip(active, solutions, residuals, strict=True):
                space.extend(pole, solution, residual / math.sqrt(operator.mass.lower))
            bar.update(len(active))
    raise KrylovLimitError(
        f"The Krylov iteration did not converge in {MAX_STEPS} steps; use strategy='recurrence', "
        "or raise rtol."
    )


def _by_factor(
    operator: AccretiveOperator, pole: float, spaces: list[_Space], rtol: float
) -> tuple[Array, Array]:
    loads = np.array([space.basis.weighted_last for space in spaces])
    return operator.systems.solve(pole, loads, rtol, Keep.YES)


def _by_gmres(
    operator: AccretiveOperator, pole: float, spaces: list[_Space], rtol: float
) -> tuple[Array, Array]:
    """Solve with a large σ, for which (A + σ)⁻¹q is nearly q/(σ + θ), where θ = qᴴKq.

    Only the difference, (A + σ)⁻¹(θ − A) q/(σ + θ), is new to the space. Solving for that alone
    makes the relative residual refer to it.
    """
    pencil = operator.pencil
    newest = np.array([space.basis.vectors[-1] for space in spaces])
    weighted = np.array([space.basis.weighted_last for space in spaces])
    images = pencil.K @ newest
    rayleigh = inner(pencil.comm, newest, images)[:, None]
    scale = 1 / (pole + rayleigh)
    loads = scale * (rayleigh * weighted - images)
    differences, residuals = operator.solve_by_jacobi(pole, loads, rtol)
    return scale * newest + differences, residuals
