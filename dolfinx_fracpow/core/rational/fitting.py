"""Near-optimal shifts for an interval, and the best weights for given shifts."""

import numpy as np
from scipy.linalg.lapack import dgejsv
from scipy.optimize import nnls
from scipy.special import ellipj, ellipkm1

from dolfinx_fracpow.errors import SolveError

from .function import RationalFunction, Reals, ScalarFunction, log_grid

_LAWSON_ROUNDS = 12
# Keeps a point where the error happens to vanish from dropping out of the later rounds.
_LEAST_EMPHASIS = 1e-3


def zolotarev_points(kappa: float, n: int) -> Reals:
    """Return the n points z_j = κ dn²((2j + 1) K/(2n)) in [1, κ], in ascending order.

    They minimise the largest |Π (λ − z_j)/(λ + z_j)| on [1, κ]. The elliptic function dn and its
    quarter period K have the parameter 1 − 1/κ.
    """
    u = (2 * np.arange((n + 1) // 2) + 1) * ellipkm1(1 / kappa) / (2 * n)
    # Past K/2, dn needs the digits that 1 − 1/κ has lost; the points pair up as z z' = κ.
    large = kappa * ellipj(u, 1 - 1 / kappa)[2] ** 2
    return np.concatenate([kappa / large[: n // 2], large[::-1]])


def gauss_shifts(nodes: Reals, weights: Reals, kappa: float, n: int) -> Reals:
    """Return the n shifts that best stand in for Σ weights/(λ + nodes) on [1, κ].

    They are the nodes of the rational Gauss rule for that sum: the Ritz values of diag(nodes) in
    the rational Krylov space of √weights, with poles at minus Zolotarev's points.
    """
    basis = np.zeros((n, len(nodes)))
    vector = np.sqrt(weights)
    for j, point in enumerate(zolotarev_points(kappa, n)):
        vector = vector / (nodes + point)
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        basis[j] = vector = vector / np.linalg.norm(vector)
    # Jacobi's SVD with row pivoting keeps the small singular values of a graded matrix.
    values, _, _, scaling, _, status = dgejsv((basis * np.sqrt(nodes)).T, joba=2, jobu=3, jobv=3)
    if status != 0:
        raise SolveError(
            "The SVD for the shifts did not converge; use GRM() with strategy='krylov'."
        )
    # Falling, so that a recurrence that holds one factor at a time ends on the most useful one.
    return np.sort(values * scaling[0] / scaling[1])[::-1] ** 2


def fit_weights(
    target: ScalarFunction, shifts: Reals, lower: float, upper: float, *, positive: bool
) -> RationalFunction:
    """Fit c + Σ w_i/(λ + shifts[i]) to the least relative error, by Lawson's iteration.

    Each round is a weighted least-squares fit on a grid of [lower, upper], and multiplies the
    weight of each point by its error. With ``positive``, neither c nor any w_i is negative.
    """
    grid = log_grid(lower, upper, 40 + 12 * len(shifts))
    columns = np.column_stack([np.ones_like(grid), 1 / (grid[:, None] + shifts)])
    columns /= target(grid)[:, None]
    scales = columns.max(axis=0)
    columns /= scales

    emphasis = np.ones_like(grid)
    best, least = np.zeros_like(scales), np.inf
    for _ in range(_LAWSON_ROUNDS):
        root = np.sqrt(emphasis)
        system = columns * root[:, None]
        fit = np.linalg.lstsq(system, root, rcond=1e-15)[0]
        if positive and fit.min() < 0:
            fit = nnls(system, root, maxiter=100 * len(scales))[0]
        errors = np.abs(columns @ fit - 1)
        if errors.max() < least:
            best, least = fit / scales, errors.max()
        if least < 4 * np.finfo(float).eps:
            break
        emphasis *= errors / errors.max() + _LEAST_EMPHASIS
    return RationalFunction.single_stage(best[0], best[1:], shifts)
