"""A fractional power by products alone: every pole at infinity, for a diagonal M.

Lanczos gives AQ = QT + βq eᵀ, to round-off, even after Q has lost its orthogonality. So the error
of Q g(T) e_1 is β Σ_j U_mj U_1j g[A, θ_j] q, where T = UΘUᵀ and g[·,·] is the divided difference.
For g = λ^-α with |α| < 1, that sum is largest at the low end of the spectrum.
"""

import math

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.krylov_round_off import polynomial_round_off
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.linalg.lanczos import Lanczos
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import ScalarFunction
from dolfinx_fracpow.core.shifted.costs import BYTES_PER_SCALAR
from dolfinx_fracpow.core.shifted.routes import Route

from .planning import plan_poles

_MOST_STEPS = 500
# The steps that Laplacians took, over √κ ln(1/rtol); and what one costs, in products.
_STEPS, _STEP_COST = 0.25, 1.6
# The method is tried only if it is predicted to end well before its limit.
_SAFE_STEPS = 0.7 * _MOST_STEPS
_LEAST_STEPS_BETWEEN_CHECKS = 8
# Stands in for the rate of convergence, in e-folds for each step, while the bound is not falling.
_SLOWEST_RATE = 1e-3


def polynomial_is_better(operator: Operator) -> bool:
    """Return whether products are predicted to beat shifted solves, and round-off is no concern."""
    spectrum, systems, rtol = operator.spectrum, operator.systems, operator.settings.rtol
    if not operator.mass.is_diagonal or systems.route_of_K is Route.FACTOR:
        return False
    steps = _STEPS * math.sqrt(spectrum.upper / spectrum.lowest) * math.log(1 / rtol)
    basis_bytes = BYTES_PER_SCALAR * steps * operator.pencil.size / operator.pencil.comm.size
    return (
        steps < _SAFE_STEPS
        and basis_bytes < systems.memory
        and polynomial_round_off(operator.rounding, _MOST_STEPS) < budget.NEGLIGIBLE * rtol
        and steps * _STEP_COST * systems.costs.product < plan_poles(operator).cost
    )


def apply_polynomial(
    operator: Operator, function: ScalarFunction, alpha: float, start: Array, rtol: float
) -> Outcome | None:
    """Return function(A) f by Lanczos, with its error against A^-α f.

    Args:
        operator: A, whose M is diagonal.
        function: The scheme's stand-in for λ^-α.
        alpha: The exponent, between −1 and 1.
        start: The coefficients f.
        rtol: The relative error allowed, that of the scheme included.

    Returns:
        ``None`` if the steps run out, or if a Ritz value falls to the lower bound.
    """
    pencil, lower, masses = operator.pencil, operator.spectrum.lower, operator.pencil.M_diagonal
    lanczos = Lanczos(
        pencil.comm, lambda x, _: pencil.project((pencil.K @ x) / masses), masses.__mul__, start, 1
    )
    # Rows that are never written take no memory.
    basis = np.empty((_MOST_STEPS, len(start)), start.dtype)
    size, target, error_ratio = 0, 1, math.inf
    while size < _MOST_STEPS:
        previous_size, previous_error_ratio = size, error_ratio
        for row in basis[size:target]:
            row[:] = lanczos.current
            lanczos.extend()
        diagonal, off_diagonal, coupling = lanczos.tridiagonal
        ritz, vectors = eigh_tridiagonal(diagonal, off_diagonal)
        if not ritz[0] > lower:
            break
        size, exact, values = len(ritz), ritz**-alpha, function(ritz)
        norm = np.linalg.norm(exact * vectors[0])
        gap = float(np.linalg.norm((values - exact) * vectors[0]) / norm)
        slopes = (exact - lower**-alpha) / (ritz - lower)
        bound = coupling * abs((vectors[-1] * vectors[0]) @ slopes) / norm
        round_off = polynomial_round_off(operator.rounding, size)
        error_ratio = float(bound / budget.for_krylov(rtol, np.array(gap + round_off)))
        if error_ratio <= 1:
            operator.systems.work.count("no solve", 0, size)
            coordinates = pencil.norm(start) * (vectors @ (values * vectors[0]))
            return Outcome((coordinates @ basis[:size])[None], gap, bound + round_off)
        # Each check costs an eigendecomposition, so look again about halfway to the end.
        rate = math.log(previous_error_ratio / error_ratio) / (size - previous_size)
        remaining = math.log(error_ratio) / max(rate, _SLOWEST_RATE)
        ahead = min(remaining / 2, size) if previous_size else size
        target = size + max(math.ceil(ahead), _LEAST_STEPS_BETWEEN_CHECKS)
    return None
