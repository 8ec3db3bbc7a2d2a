"""How rtol is divided. Each constant is a fraction of the amount that its comment names.

The error of a result is that of the scheme, plus that of the iterations (a Krylov space, inexact
inner solves), plus round-off. Round-off cannot be bought down, so it is set aside first.
"""

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import EPS
from dolfinx_fracpow.core.rational.function import Reals

# Of rtol, for the scheme: its cost grows only with the logarithm, but every digit that it leaves
# would have to be paid for in each iteration too.
SCHEME = 0.9
# Of rtol, the least that a scheme or an iteration is asked for. Where round-off leaves less than
# this, more work would not show in the result.
LEAST = 0.1
# The error below which no rational function can be evaluated, let alone fitted.
SCHEME_FLOOR = 20 * EPS
# Of what the scheme and round-off leave, for inexact solves. The rest is for the round-off that is
# known only once the result is.
INNER_SOLVES = 0.7
# Of the allowance for inexact solves, what their tolerance aims at: a miss repeats every solve.
INNER_AIM = 0.3
# Of the exponent of κ in the worst amplification of a residual, what a first attempt assumes.
_USUAL_AMPLIFICATION = 0.3
# Of rtol, for a Krylov space with its own round-off. The rest is for the rounding of the load.
KRYLOV = 0.97
# Of rtol, the least for a Krylov space that follows products with A, whatever those may lose.
KRYLOV_AFTER_PRODUCTS = 0.5
# Of the allowance for inexact solves, where whole solves follow a Krylov space: what the space may
# take, what it aims at, and what the solves may take.
KRYLOV_BEFORE_SOLVES, KRYLOV_AIM, SOLVES_AFTER_KRYLOV = 0.8, 0.4, 0.2
# Of (the error allowed / the error so far), the relative residual of a solve that extends a Krylov
# space. The residuals of some tens of steps add up, and a function's slope amplifies them.
KRYLOV_RESIDUAL = 0.003
# Of the error allowed to a Krylov space, what its inexact solves may take before it is built
# afresh, and what they then aim at.
KRYLOV_INEXACTNESS, KRYLOV_INEXACTNESS_AIM = 0.9, 0.2
# Of rtol or of an error, the round-off that is not worth a sharper estimate or a more stable
# method. Setting it aside costs a scheme or a Krylov space a fraction of one solve.
NEGLIGIBLE = 0.15
# Of rtol, relative to g itself, the height of a feature that a Krylov space's grid may step over.
UNSEEN_FEATURES = 0.02
# Of rtol, what a linear steady problem's one KSP solve aims at: its norm is only close to the mass
# norm, and a miss costs a second step.
NEWTON_LINEAR_AIM = 0.1
# Of an evolution's rtol, for each Krylov space and mass solve of a step. The step's estimate is far
# above its true error, so these decide the error of the result.
INSIDE_A_STEP = 0.03
# Of a preconditioner's rtol, for a rational function that is applied twice, as (1 + e)² > 1 + 2e.
APPLIED_TWICE = 1 / 2.1


def for_scheme(rtol: float, round_off: float = 0.0) -> float:
    """Return the error that a rational function may have."""
    return max(SCHEME * rtol - round_off, LEAST * rtol, SCHEME_FLOOR)


def for_krylov(rtol: float, spent: Reals) -> Reals:
    """Return the error that a Krylov space may add to what the scheme and round-off have spent."""
    return np.maximum(rtol - spent, LEAST * rtol)


def for_round_off(rtol: float, spent: Reals, certain: float) -> Reals:
    """Return the worst case of round-off that is not worth measuring.

    That is what ``spent`` leaves of rtol. If a miss is sure, it is whatever would not change the
    order of the estimate; ``certain`` is the round-off that no measurement can lower.
    """
    return np.where(spent + certain < rtol, rtol - spent, np.maximum(spent, 3 * certain))


def usual_amplification(kappa: float, alpha: float) -> float:
    """Return the relative error of A^-α f that a unit relative residual usually leaves."""
    return float(kappa ** (_USUAL_AMPLIFICATION * min(abs(alpha), 2)))


def for_each_solve(allowed: float, kappa: float, alpha: float, stages: int) -> float:
    """Return the first relative residual to try, so that all inexact solves add ``allowed``.

    A residual may lie at λ_min, where the solves amplify most, and the load higher up. That costs
    at worst κ^|α|. A miss is noticed and repeated, so a smaller power is assumed.
    """
    return INNER_AIM * allowed / (usual_amplification(kappa, alpha) * stages)


def for_inner_solves(rtol: float, spent: float) -> float:
    """Return the error that inexact solves may add to what the scheme and round-off have spent."""
    return INNER_SOLVES * max(rtol - spent, LEAST * rtol)
