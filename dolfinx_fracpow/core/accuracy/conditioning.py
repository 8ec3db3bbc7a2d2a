"""How far rounding the entries of K can move its eigenvalues."""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import EPS, Array, inner
from dolfinx_fracpow.core.linalg.pencil import Pencil

from . import budget

NO_DIGITS_LEFT = 5e-3


def eigenvalue_round_off(
    pencil: Pencil, lowest: float, mass_lower: float, rtol: float, solve: Callable[[Array], Array]
) -> float:
    """Return the relative change of any eigenvalue that rounding the entries of K can cause.

    Args:
        pencil: The matrices.
        lowest: An estimate of λ_min.
        mass_lower: A lower bound of the eigenvalues of M over its diagonal.
        rtol: The tolerance; ``solve`` is called only if the cheap bound matters beside it.
        solve: Maps a load b to K⁻¹b, to a digit or two.
    """
    round_off = EPS * pencil.stiffness / (lowest * mass_lower)
    if round_off > min(budget.NEGLIGIBLE * rtol, NO_DIGITS_LEFT):
        round_off = min(round_off, EPS * _scaled_condition(pencil, solve))
    return round_off


def _scaled_condition(pencil: Pencil, solve: Callable[[Array], Array]) -> float:
    """Estimate λ_max(K⁻¹ diag K), which grading leaves small and a stiff inclusion does not."""
    diagonal = pencil.K_diagonal
    x = pencil.random_vector() * np.sqrt(pencil.M_diagonal / diagonal)
    growth = 1.0
    for _ in range(3):
        x = solve(diagonal * x / math.sqrt(inner(pencil.comm, x, diagonal * x)))
        growth = math.sqrt(inner(pencil.comm, x, diagonal * x))
    return max(growth, 1.0)
