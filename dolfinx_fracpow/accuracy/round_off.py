"""Loads made ready for a function of A, and the noise that their rounding leaves."""

import math

import numpy as np

from ..errors import ArgumentError
from ..linalg.parallel import EPS, Array, components, everywhere, inner, largest
from ..linalg.pencil import Pencil
from ..rational.function import Reals, ScalarFunction, log_grid
from .rounding import LOAD_ROUNDINGS


def normalise(pencil: Pencil, loads: Array) -> tuple[Array, Reals]:
    """Return the loads scaled by powers of two, so that no norm overflows, and the scales."""
    if not everywhere(pencil.comm, np.isfinite(loads)):
        raise ArgumentError("The right-hand side holds NaN or inf; pass finite data.")
    peaks = [largest(pencil.comm, np.abs(load) / np.sqrt(pencil.M_diagonal)) for load in loads]
    scales = np.array([math.ldexp(0.5, math.frexp(max(peak, 0.0))[1]) for peak in peaks])
    return loads / scales[:, None], scales


def outside_null_space(pencil: Pencil, loads: Array) -> tuple[Array, Array]:
    """Return the loads less their part in the null space, and which have more than noise left."""
    projected = pencil.project_load(pencil.project_load(loads))
    remains = pencil.load_size(projected) > 50 * EPS * pencil.load_size(loads)
    return projected, remains & (pencil.rank > 0)


def null_components(pencil: Pencil, load: Array) -> tuple[Array, float]:
    """Return a load's components in the null space, and the norm of their rounding errors.

    A component that may be all rounding counts as 0, or it would swamp a result that has decayed.
    """
    null = pencil.null_vectors
    if not len(null):
        return np.zeros(0), 0.0
    found = components(pencil.comm, null, load)
    errors = LOAD_ROUNDINGS * EPS * components(pencil.comm, np.abs(null), np.abs(load))
    return np.where(np.abs(found) > errors / 2, found, 0), float(np.linalg.norm(errors))


def noise(
    pencil: Pencil, ends: tuple[float, float], function: ScalarFunction, loads: Array
) -> Reals:
    """Estimate the norm of g(A) times the rounding errors in the entries of each load.

    The error in one entry excites only eigenvalues up to about K_ii/M_ii.
    """
    grid = log_grid(*ends, 50)
    gains = np.maximum.accumulate(np.abs(function(grid)))
    if gains[-1] > gains[0]:
        local = np.interp(2 * pencil.K_diagonal / pencil.M_diagonal, grid, gains / gains[-1])
        loads = loads * local
    return 4 * EPS * gains[-1] * np.sqrt(inner(pencil.comm, loads, loads / pencil.M_diagonal))
