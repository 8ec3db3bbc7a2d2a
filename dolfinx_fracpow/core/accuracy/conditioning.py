"""How far rounding the entries of K can move its eigenvalues.

With K's diagonal D, the eigenvalue of an eigenvector v moves by about ε vᴴDv/vᴴKv of itself. That
is at most ε λ_max(K⁻¹D), and more crudely ε max(K_ii/M_ii)/λ_min times a constant of the element.
"""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import EPS, Array, inner
from dolfinx_fracpow.core.linalg.pencil import Pencil

from . import budget

# If λ_min may move by more than this of itself, the operator counts as singular.
NO_DIGITS_LEFT = 5e-3
# The order of magnitude is enough.
_POWER_STEPS, _ROUGH = 3, 0.03


def eigenvalue_round_off(
    pencil: Pencil,
    lowest: float,
    mass_lower: float,
    rtol: float,
    solve: Callable[[Array, float], Array],
) -> float:
    """Return the relative change of any eigenvalue that rounding the entries of K can cause.

    Args:
        pencil: The matrices.
        lowest: An estimate of λ_min.
        mass_lower: A lower bound of the eigenvalues of M over its diagonal.
        rtol: The tolerance; ``solve`` is called only if the cheap bound matters beside it.
        solve: Maps a load b and a relative residual to K⁻¹b.
    """
    round_off = EPS * pencil.stiffness / (lowest * mass_lower)
    if round_off > min(budget.NEGLIGIBLE * rtol, NO_DIGITS_LEFT):
        round_off = min(round_off, EPS * _scaled_condition(pencil, solve))
    return round_off


def _scaled_condition(pencil: Pencil, solve: Callable[[Array, float], Array]) -> float:
    """Estimate λ_max(K⁻¹D) by the power method.

    On a graded mesh it is far below λ_max/λ_min. With a stiff inclusion it is not.
    """
    diagonal = pencil.K_diagonal
    x = pencil.random_vector() * np.sqrt(pencil.M_diagonal / diagonal)
    # In the random start, one eigenvector has about 1/√n of the norm. After that it stands out.
    growth, rtol = 1.0, _ROUGH / math.sqrt(pencil.size)
    for _ in range(_POWER_STEPS):
        x = solve(diagonal * x / math.sqrt(inner(pencil.comm, x, diagonal * x)), rtol)
        growth, rtol = math.sqrt(inner(pencil.comm, x, diagonal * x)), _ROUGH
    return max(growth, 1.0)
