"""Anderson's acceleration of a fixed-point iteration x ← T(x).

The next iterate is Σ γ_i T(x_i), where the γ_i sum to 1 and minimise ‖Σ γ_i (T(x_i) − x_i)‖ over
the last few iterates. For a linear T this is akin to GMRES, so T need not be a contraction.
"""

from collections import deque

from mpi4py import MPI

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array, components

_WINDOW = 8
# The normal equations resolve no direction whose eigenvalue is below this part of the largest.
_CUTOFF = 1e-13


class Anderson:
    """The last few iterates of one iteration."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._images: deque[Array] = deque(maxlen=_WINDOW)
        self._residuals: deque[Array] = deque(maxlen=_WINDOW)

    def next_iterate(self, image: Array, residual: Array, weights: Array) -> Array:
        """Return the next x, from T(x) and a residual that is measured as ‖weights · residual‖."""
        iterate = image
        if self._images:
            changes = np.array([(weights * (residual - r)).ravel() for r in self._residuals])
            gram = components(self._comm, changes, changes).real
            right = components(self._comm, changes, (weights * residual).ravel()).real
            if np.isfinite(gram).all() and np.isfinite(right).all():
                units = np.sqrt(np.maximum(np.diag(gram), 1e-300))
                scaled = gram / units / units[:, None]
                mix = np.linalg.lstsq(scaled, right / units, rcond=_CUTOFF)[0] / units
                for gamma, earlier in zip(mix, self._images, strict=True):
                    iterate = iterate - gamma * (image - earlier)
        self._images.append(image)
        self._residuals.append(residual)
        return iterate
