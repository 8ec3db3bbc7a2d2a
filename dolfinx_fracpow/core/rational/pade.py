"""The Padé steps of Duan, Lazarov and Pasciak, in partial fractions.

With B = A − δI, the recurrence is U_0 = δ^-α f and U_l = r_m(k_l B (δI + t_(l−1) B)⁻¹) U_(l−1),
where r_m is the diagonal Padé approximant of (1 + x)^-α and k_l = t_l − t_(l−1).
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .function import RationalFunction, Reals


@lru_cache(maxsize=256)
def partial_fractions(alpha: float, m: int) -> tuple[float, Reals, Reals]:
    """Return w_0, w and β of r_m(x) = w_0 + Σ w_i/(1 + β_i x), all positive for 0 < α < 1."""
    # The Gauss rule for β^α (1 − β)^-α from its Jacobi matrix, which stays accurate as α → 1.
    j = np.arange(1.0, m + 1)
    diagonal = np.where(j == 1, alpha, 0.0)
    off_diagonal = np.sqrt((j - alpha) * (j + alpha) / (4 * j**2 - 1))[:-1]
    nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal)
    beta = np.minimum((nodes + 1) / 2, 1.0)
    w = alpha * vectors[0] ** 2 / beta
    # The closed form of r_m(∞): 1 − Σ w cancels when it is small.
    w0 = float(np.prod((j - alpha) / (j + alpha)))
    total = w0 + w.sum()
    return w0 / total, w / total, beta


def pade_steps(alpha: float, m: int, delta: float, times: Reals) -> RationalFunction:
    """Return the recurrence on the time mesh as a function of λ, one stage for each step."""
    w0, w, beta = partial_fractions(alpha, m)
    t, k = times[:-1, None], np.diff(times)[:, None]
    tau = t + k * beta
    return RationalFunction(
        scale=delta**-alpha,
        constants=w0 + (w * t / tau).sum(axis=1),
        weights=w * delta * (k / tau) * (beta / tau),
        shifts=delta * np.maximum(1 - tau, 0) / tau,
    )


def error_at(lam: float, alpha: float, m: int, delta: float, times: Reals) -> float:
    """Return the recurrence's relative error at λ. It grows with λ, so λ_max has the largest."""
    w0, w, beta = partial_fractions(alpha, m)
    x = np.diff(times) * (lam - delta) / (delta + times[:-1] * (lam - delta))
    steps = w0 + (w / (1 + beta * x[:, None])).sum(axis=1)
    return abs(float(np.prod(steps * (1 + x) ** alpha)) - 1)
