"""A near-best rational approximant of λ^-α in the relative error, with real shifts.

λ^-α = (sin πα/π) ∫ s^-α/(λ + s) ds. A fine quadrature turns that into a sum of hundreds of
resolvents, and a rational Gauss rule with Zolotarev's points compresses the sum to n of them.
"""

import math
from dataclasses import replace

import numpy as np

from dolfinx_fracpow.errors import ArgumentError

from .fitting import fit_weights, gauss_shifts
from .function import RationalFunction, Reals, relative_error
from .schemes import MAX_POLES

# The trapezoid rule in ln s: its step, for an error of about exp(−2π²/step), and how far it goes
# past each end of the spectrum. A node further out acts like s = 0 or s = ∞ to within exp(−36) ≈ ε.
_STEP, _TAIL = 0.2, 36.0
# If so many more shifts than predicted miss the tolerance, round-off is the cause.
_EXTRA_SHIFTS = 12


def _quadrature(alpha: float, kappa: float) -> tuple[Reals, Reals]:
    """Return the nodes and weights of the trapezoid rule in ln s, with the tails lumped."""
    nodes = np.exp(np.arange(-_TAIL, math.log(kappa) + _TAIL, _STEP))
    weights = nodes ** (1 - alpha)
    weights[0] /= -math.expm1(-(1 - alpha) * _STEP)
    weights[-1] /= -math.expm1(-alpha * _STEP)
    return nodes, weights


def with_poles(alpha: float, lower: float, upper: float, n: int) -> RationalFunction:
    """Return the approximant of λ^-α on [lower, upper] that has n shifts."""
    kappa = max(upper / lower, 1.01)
    shifts = gauss_shifts(*_quadrature(alpha, kappa), kappa, n)
    unit = fit_weights(lambda x: x**-alpha, shifts, 1, kappa, positive=True)
    return replace(
        unit, scale=lower**-alpha, weights=unit.weights * lower, shifts=unit.shifts * lower
    )


def to_tolerance(alpha: float, lower: float, upper: float, rtol: float) -> RationalFunction:
    """Return the approximant with the fewest shifts whose relative error is at most ``rtol``.

    The search starts from the best error with n shifts, which is about
    4 sin(πα) exp(−2π² n/ln(16 κ)).
    """
    decay = math.log(max(4 * math.sin(math.pi * alpha) / rtol, 1))
    asymptotic = decay * math.log(16 * upper / lower) / (2 * math.pi**2)
    first = max(1, math.floor(asymptotic) - 1)
    for n in range(first, min(first + _EXTRA_SHIFTS, MAX_POLES) + 1):
        function = with_poles(alpha, lower, upper, n)
        if relative_error(function, lambda lam: lam**-alpha, lower, upper) <= rtol:
            return function
    raise ArgumentError(
        f"Minimax cannot reach an error of {rtol:.1e} in double precision where λ_max/λ_min is "
        f"{upper / lower:.1e}; raise rtol, or use scheme=GRM()."
    )
