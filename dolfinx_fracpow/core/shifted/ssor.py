"""When symmetric over-relaxation (SSOR) beats an incomplete factor, and its parameter ω.

With τ = 1/ω − ½, SSOR's condition number is about τκ + (ν²κ + 1)/τ, where κ is Jacobi's and ν is by
how much a row's entries before the diagonal differ from those after it. On a grid that is numbered
level by level, ν is almost 0, and the best τ leaves only √κ.
"""

import math

import numpy as np

from dolfinx_fracpow.core.linalg.pencil import Pencil

_SAMPLED_ROWS = 200
# A bent grid has 0.005, one with a jumping coefficient 0.05, and an unstructured mesh 0.2.
_MOST_IMBALANCE = 0.02
# Smaller problems have no pole that is slow enough to gain.
_LEAST_SIZE = 10_000
# Rows that sum to more of their diagonal touch a Dirichlet boundary, where smooth modes vanish.
_INTERIOR = 0.01
_BEST_TAU = 1.2


def suits_relaxation(pencil: Pencil) -> bool:
    """Return whether K's rows are balanced. The edge of a rank's block would undo that."""
    if pencil.comm.size > 1 or pencil.size < _LEAST_SIZE:
        return False
    imbalances = []
    for row in np.random.default_rng(0).integers(pencil.size, size=_SAMPLED_ROWS):
        columns, values = pencil.K.mat.getRow(row)
        shares = values.real / pencil.K_diagonal[row]
        if abs(shares.sum()) < _INTERIOR:
            imbalances.append(np.sign(columns - row) @ shares / 2)
    if len(imbalances) < _SAMPLED_ROWS / 2:
        return False
    return math.sqrt(np.mean(np.square(imbalances))) < _MOST_IMBALANCE


def best_omega(levels: float) -> float:
    """Return ω for a balanced matrix, where √(stiffness/(λ_min + σ)) is ``levels``."""
    return 1 / (0.5 + min(_BEST_TAU / levels, 0.5))
