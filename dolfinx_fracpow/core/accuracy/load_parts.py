"""Loads made ready for a function of A: scaled, and split by the null space."""

import math

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import EPS, Array, components, everywhere, largest
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.rational.function import Reals
from dolfinx_fracpow.errors import ArgumentError

from .rounding import LOAD_ROUNDINGS

# What projecting leaves of a load that lies in the null space, relative to that load.
_ALL_NOISE = 50 * EPS


def normalise(pencil: Pencil, loads: Array) -> tuple[Array, Reals]:
    """Return the loads scaled by powers of two, so that no norm overflows, and the scales."""
    if not everywhere(pencil.comm, np.isfinite(loads)):
        raise ArgumentError("The right-hand side holds NaN or inf; pass finite data.")
    peaks = [largest(pencil.comm, np.abs(load) / np.sqrt(pencil.M_diagonal)) for load in loads]
    scales = np.array([math.ldexp(0.5, math.frexp(max(peak, 0.0))[1]) for peak in peaks])
    return loads / scales[:, None], scales


def outside_null_space(pencil: Pencil, loads: Array) -> tuple[Array, Array]:
    """Return the loads less their part in the null space, and a mask of those that are not zero.

    A remainder of the size of the projection's round-off counts as zero.
    """
    projected = pencil.project_load(pencil.project_load(loads))
    remains = pencil.load_size(projected) > _ALL_NOISE * pencil.load_size(loads)
    return projected, remains & (pencil.range_dimension > 0)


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
