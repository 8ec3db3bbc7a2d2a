"""A growing orthonormal basis."""

import math
from collections.abc import Callable

import numpy as np

from ...linalg.parallel import EPS, Array, components, inner
from ...linalg.pencil import Pencil


class Basis:
    """Vectors outside the null space that are orthonormal in the product xᴴWy."""

    def __init__(self, pencil: Pencil, weight: Callable[[Array], Array], dtype: np.dtype) -> None:
        self._pencil, self._weight = pencil, weight
        # Keeping Wq beside each q saves two of the three products with W in a step.
        self._storage = np.empty((2, 48, pencil.local_size), dtype)
        self.size = 0

    @property
    def vectors(self) -> Array:
        """The basis, a vector in each row."""
        return self._storage[0, : self.size]

    @property
    def weighted_last(self) -> Array:
        """W times the newest vector."""
        return np.asarray(self._storage[1, self.size - 1])

    def append(self, vector: Array) -> Array:
        """Extend the basis, and return the vector's coordinates in it.

        The last is 0, and the basis stays as it was, if the vector is already in the span; it is
        negative if the vector shows that W is not positive definite.
        """
        comm, (Q, WQ) = self._pencil.comm, self._storage[:, : self.size]
        coordinates = np.zeros(self.size + 1, Q.dtype)
        for _ in range(2 if self.size else 0):
            overlap = components(comm, WQ, vector)
            vector = self._pencil.project(vector - overlap @ Q)
            coordinates[:-1] += overlap
        weighted = self._weight(vector)
        square = float(inner(comm, vector, weighted))
        norm = math.sqrt(abs(square))
        if self.size == self._pencil.rank or norm <= 4 * EPS * np.linalg.norm(coordinates):
            return coordinates
        coordinates[-1] = math.copysign(norm, square)
        if self.size == self._storage.shape[1]:
            self._storage = np.empty((2, 2 * self.size, Q.shape[1]), Q.dtype)
            self._storage[0, : self.size], self._storage[1, : self.size] = Q, WQ
        np.divide(vector, norm, out=self._storage[0, self.size])
        np.divide(weighted, norm, out=self._storage[1, self.size])
        self.size += 1
        return coordinates
