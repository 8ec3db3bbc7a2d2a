"""A norm for vectors that may be anywhere in the range of double precision."""

import math

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array, largest
from dolfinx_fracpow.core.linalg.pencil import Pencil


def size_of(pencil: Pencil, x: Array, is_load: bool = False) -> float:
    """Return the size of coefficients or of a load in the mass norm; inf unless it is finite."""
    # MPI's maximum may lose a NaN.
    peak = float(np.max(np.abs(x), initial=0))
    peak = largest(pencil.comm, np.array(math.inf if math.isnan(peak) else peak))
    if not 1e-290 < peak < math.inf:
        return math.inf if peak > 1 else 0.0
    return peak * float((pencil.load_size if is_load else pencil.norm)(x / peak))
