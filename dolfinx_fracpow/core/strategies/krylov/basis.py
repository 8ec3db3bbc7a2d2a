"""An orthonormal basis that grows by classical Gram–Schmidt, applied twice."""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import EPS, Array, components, inner
from dolfinx_fracpow.core.linalg.pencil import Pencil

# The vectors that there is room for at first. Rows that are never written take no memory.
_FIRST_ROOM = 64
# What orthogonalisation leaves of a vector that is in the span, relative to its norm.
_IN_THE_SPAN = 4 * EPS


class Basis:
    """Vectors outside the null space that are orthonormal in the product xᴴWy.

    Args:
        pencil: Gives the layout and the null space.
        weight: Maps x to Wx, where W is M or K.
        dtype: That of the vectors.

    Attributes:
        size: The number of vectors.
        weighted_last: W times the newest vector. Keeping the others would double the memory.
    """

    def __init__(self, pencil: Pencil, weight: Callable[[Array], Array], dtype: np.dtype) -> None:
        self._pencil, self._weight = pencil, weight
        self._storage = np.empty((_FIRST_ROOM, pencil.local_size), dtype)
        self.size = 0
        self.weighted_last: Array = np.empty(0, dtype)

    @property
    def vectors(self) -> Array:
        """The basis, a vector in each row."""
        return self._storage[: self.size]

    def append(self, vector: Array) -> Array:
        """Extend the basis, and return the vector's coordinates in it.

        The last is 0, and the basis stays as it was, if the vector is already in the span; it is
        negative if the vector shows that W is not positive definite.
        """
        comm, Q = self._pencil.comm, self.vectors
        coordinates = np.zeros(self.size + 1, Q.dtype)
        weighted = self._weight(vector)
        for _ in range(2 if self.size else 0):
            overlap = components(comm, Q, weighted)
            part = overlap @ Q
            vector = self._pencil.project(np.subtract(vector, part, out=part))
            weighted = self._weight(vector)
            coordinates[:-1] += overlap
        square = float(inner(comm, vector, weighted))
        norm = math.sqrt(abs(square))
        is_full = self.size == self._pencil.range_dimension
        if is_full or norm <= _IN_THE_SPAN * np.linalg.norm(coordinates):
            return coordinates
        coordinates[-1] = math.copysign(norm, square)
        if self.size == len(self._storage):
            self._storage = np.empty((2 * self.size, Q.shape[1]), Q.dtype)
            self._storage[: self.size] = Q
        np.divide(vector, norm, out=self._storage[self.size])
        self.weighted_last = weighted / norm
        self.size += 1
        return coordinates
