"""Norms of arrays whose squares may overflow or underflow, as those of exp(−tλ) do."""

import math

import numpy as np

from .parallel import Array, largest
from .pencil import Pencil

# Stands in for 0 in a denominator.
TINY = 1e-300


def row_norms(rows: Array) -> Array:
    """Return the Euclidean norm of each row, as peak · ‖row / peak‖. Not collective."""
    peaks = np.maximum(np.abs(rows).max(axis=-1, initial=0, keepdims=True), TINY)
    return np.asarray(peaks[..., 0] * np.linalg.norm(rows / peaks, axis=-1))


def size(array: Array) -> float:
    """Return the Euclidean norm of all entries. Not collective."""
    return float(row_norms(np.ravel(array)))


def size_of(pencil: Pencil, x: Array, is_load: bool = False) -> float:
    """Return the size of coefficients or of a load in the mass norm; inf unless it is finite."""
    # MPI's maximum may lose a NaN.
    peak = float(np.max(np.abs(x), initial=0))
    peak = largest(pencil.comm, np.array(math.inf if math.isnan(peak) else peak))
    if not 1e-290 < peak < math.inf:
        return math.inf if peak > 1 else 0.0
    return peak * float((pencil.load_size if is_load else pencil.norm)(x / peak))
