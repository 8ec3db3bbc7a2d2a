"""Errors against the continuous problem: by a formula on the unit box, else by a finer solution.

On the box, (−Δ)^α u = 1 has the solution u = (1/Γ(α)) ∫ t^(α−1) Π_i H(x_i, t) dt, where H solves
the heat equation on (0, 1) from the value 1, with zero ends.
"""

import math
from typing import Any

from support.exact import relative_error

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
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

    Cells that may hold a layer take a quadrature rule of this ``degree``.
    """
    V = u.function_space
    domain, dim, element = V.mesh, V.mesh.topology.dim, V.element.basix_element
    linear = basix.create_element(basix.ElementFamily.P, domain.basix_cell(), 1)
    dofs = V.dofmap.list[: domain.topology.index_map(dim).size_local]
    corners = V.tabulate_dof_coordinates()[dofs[:, : linear.dim], :dim]
    has_layer = (np.abs(corners - 0.5) > 0.5 - 1e-12).any(axis=(1, 2)) | (squares > 1)
    sums = np.zeros(2)
    for chosen, order in ((has_layer, degree), (~has_layer, 2 * element.degree + 2)):
        points, weights = basix.make_quadrature(domain.basix_cell(), order)
        values, shapes = element.tabulate(0, points)[0, :, :, 0], linear.tabulate(1, points)[..., 0]
        cells, count = np.flatnonzero(chosen), _POINTS_AT_ONCE // len(weights)
        for start in range(0, len(cells), count):
            part = cells[start : start + count]
            sizes = np.abs(np.linalg.det(shapes[1:, 0] @ corners[part]))
            measure = np.outer(sizes, weights).ravel()
            exact = box_solution((shapes[0] @ corners[part]).reshape(-1, dim), alpha, squares)
            error = (u.x.array[dofs[part]] @ values.T).ravel() - exact
            sums += measure @ np.abs(error) ** 2, measure @ exact**2
    error_square, square = domain.comm.allreduce(sums)
    return math.sqrt(error_square / square)


def threshold(domain: Any, value: float) -> Any:
    """Return a ``Constant`` for a condition, or a number: FFCx cannot compare complex ones."""
    is_complex = np.issubdtype(default_scalar_type, np.complexfloating)
    return float(value) if is_complex else fem.Constant(domain, default_scalar_type(value))


def checkerboard(domain: Any, squares: int) -> Any:
    """Return the f of ``box_solution``."""
    wavenumber = threshold(domain, np.pi * squares)
    waves = math.prod(ufl.sin(wavenumber * x) for x in ufl.SpatialCoordinate(domain))
    return ufl.conditional(ufl.gt(ufl.real(waves), 0), 1.0, -1.0)


def error_against(u: fem.Function, reference: fem.Function) -> float:
    """Return the relative L² error of u against a function whose space holds u's."""
    W = reference.function_space
    cells = np.arange(len(W.dofmap.list), dtype=np.int32)
    places = fem.create_interpolation_data(W, u.function_space, cells, padding=1e-8)
    copy = fem.Function(W)
    copy.interpolate_nonmatching(u, cells, places)
    copy.x.scatter_forward()
    return relative_error(copy, reference)
