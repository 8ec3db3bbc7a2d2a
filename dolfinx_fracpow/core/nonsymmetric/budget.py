"""What the error model adds for an operator that is not Hermitian."""

import math

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.rational.function import Reals

from .pencil import Skew

# Of the error that a scheme is usually allowed. Its bound on the field of values is spent whatever
# the load, so a Krylov space cannot win back what the scheme does not use.
SCHEME = 0.4
# The least error that can be verified there, round-off and Crouzeix's constant included.
SCHEME_FLOOR = 5e-14
# Of the round-off that is certain, the least for a scheme. More digits could be out of its reach.
SCHEME_BESIDE_ROUND_OFF = 0.01
# Of the allowance for inexact solves, for the whole solves that precede a Krylov space.
SOLVES_BEFORE_KRYLOV = 0.1


def for_scheme(usual: float, round_off: float) -> float:
    """Return the error that a rational function may have on the field of values."""
    return max(SCHEME * usual, SCHEME_FLOOR, SCHEME_BESIDE_ROUND_OFF * round_off)


def krylov_residual(kappa: float) -> float:
    """Return the relative residual of a Krylov step, over (error allowed / error so far)."""
    # A residual's effect on the result grows like √κ, and a second attempt doubles the work.
    return min(budget.KRYLOV_RESIDUAL / 2, 0.5 / math.sqrt(kappa))


def skew_amplification(skew: Skew) -> float:
    """Return 1 + |S|/|H|: the effect of rounding K = H + S, over that of rounding H alone."""
    return 1 + skew.over_stiffness


def relation_round_off(column: Array, shift: float, lower: float, shifts: Reals) -> Reals:
    """Return what orthogonalising (A + shift)⁻¹q leaves, as a residual of each A + shifts[i]."""
    return 2 * EPS * float(np.linalg.norm(column)) * (lower + np.maximum(shift, shifts))
