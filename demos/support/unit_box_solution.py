"""The true solution of (−Δ)^α u = f on the unit box, where f is 1 or a checkerboard.

u = (1/Γ(α)) ∫ t^(α−1) Π_i H(x_i, t) dt, where H solves the heat equation on (0, 1) with zero ends.
"""

import math
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy.special import erf, gamma

_STEP = 0.5
_POINTS_AT_ONCE = 200_000


def _heat(x: NDArray[Any], t: float) -> NDArray[Any]:
    """Return H from the value 1: by images while t is small, and then by sines."""
    if t < 0.01:
        width = 2 * math.sqrt(t)
        return np.asarray(erf(x / width) + erf((1 - x) / width) - 1)
    k = np.pi * np.arange(1, 18, 2)
    return np.asarray(np.sin(np.outer(x, k)) @ (4 / k * np.exp(-(k**2) * t)))


def box_solution(x: NDArray[Any], alpha: float, squares: int = 1) -> NDArray[Any]:
    """Return u at the rows of x, for f = ±1 on a board with ``squares`` squares along a side."""
    # Each square of the board holds the solution for f = 1, scaled.
    square, x = np.divmod(squares * x, 1)
    axes = [np.unique(column.round(14), return_inverse=True) for column in x.T]
    times = np.exp(np.arange(-44, 2.5, _STEP))
    weights = _STEP * times**alpha / gamma(alpha)
    weights[0] /= -math.expm1(-alpha * _STEP)
    u = np.zeros(len(x))
    for t, weight in zip(times, weights, strict=True):
        u += weight * math.prod(_heat(values, t)[places] for values, places in axes)
    return np.asarray(u * (-1) ** square.sum(axis=1) * squares ** (-2.0 * alpha))


def true_error(u: fem.Function, alpha: float, squares: int = 1, degree: int = 14) -> float:
    """Return the relative L² error of a Lagrange function, on cells that are affine.

    The layers need a quadrature rule of high ``degree``.
    """
    V = u.function_space
    domain, dim = V.mesh, V.mesh.topology.dim
    points, weights = basix.make_quadrature(domain.basix_cell(), degree)
    values = V.element.basix_element.tabulate(0, points)[0, :, :, 0]
    linear = basix.create_element(basix.ElementFamily.P, domain.basix_cell(), 1)
    shapes = linear.tabulate(1, points)[..., 0]
    dofs = V.dofmap.list[: domain.topology.index_map(dim).size_local]
    coordinates, sums = V.tabulate_dof_coordinates()[:, :dim], np.zeros(2)
    for part in np.array_split(dofs, 1 + len(dofs) * len(weights) // _POINTS_AT_ONCE):
        corners = coordinates[part[:, : linear.dim]]
        measure = np.outer(np.abs(np.linalg.det(shapes[1:, 0] @ corners)), weights).ravel()
        exact = box_solution((shapes[0] @ corners).reshape(-1, dim), alpha, squares)
        error = (u.x.array[part] @ values.T).ravel() - exact
        sums += measure @ np.abs(error) ** 2, measure @ exact**2
    error_square, square = domain.comm.allreduce(sums)
    return math.sqrt(error_square / square)
