"""Lanczos from a random vector, with a certificate that nothing lies beyond a point.

The j-th Lanczos vector is p_j(A) times the first, and has norm one. If the first has the
amplitude γ in an eigenvector, then γ² Σ p_j(λ)² ≤ 1 at its eigenvalue λ. Where the sum is huge, an
eigenvalue can hide only if the random γ happens to be tiny. The chance of |γ| < t/√n is about t.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .parallel import Array, inner

CHANCE_OF_A_MISS = 1e-6
# A lower bound is the estimate over _MARGIN, rounded down to a power of 2^(1/4) times the unit.
_LEVELS_PER_OCTAVE = 4
_MARGIN = 1.25


def safe_lower_bound(estimate: float, unit: float) -> float:
    """Return a value 1.25 to 1.5 times lower, on a grid, so that all partitions agree on it."""
    level = math.floor(_LEVELS_PER_OCTAVE * math.log2(estimate / (_MARGIN * unit)))
    return unit * 2 ** (level / _LEVELS_PER_OCTAVE)


class Lanczos:
    """The three-term recurrence for an operator that is self-adjoint in the product xᴴWy.

    Args:
        comm: The communicator.
        operator: Maps x and Wx to the operator's image of x.
        weight: Maps x to Wx.
        start: A random vector.
        spread: The n above: its expected squared norm over the least expected square of a γ.
        chance: How likely ``excludes`` may be to miss an eigenvalue.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        operator: Callable[[Array, Array], Array],
        weight: Callable[[Array], Array],
        start: Array,
        spread: float,
        chance: float = CHANCE_OF_A_MISS,
    ) -> None:
        self._comm, self._operator, self._weight = comm, operator, weight
        self._needed_growth = spread / chance**2
        self._diagonal: list[float] = []
        self._off_diagonal: list[float] = []
        self._current = np.zeros_like(start)
        self._advance(start)

    def _advance(self, vector: Array) -> None:
        weighted = self._weight(vector)
        norm = math.sqrt(abs(inner(self._comm, vector, weighted)))
        self._off_diagonal.append(norm)
        scale = 1 / norm if norm else 0.0
        self._previous = self._current
        self._current, self._weighted = vector * scale, weighted * scale

    @property
    def weighted(self) -> Array:
        """W times the vector that the next step applies the operator to."""
        return self._weighted

    @property
    def tridiagonal(self) -> tuple[Array, Array, float]:
        """The projected operator's two diagonals, and its coupling to the next vector."""
        return np.array(self._diagonal), np.array(self._off_diagonal[1:-1]), self._off_diagonal[-1]

    def extend(self, image: Array | None = None) -> None:
        """Take one step. A caller that has applied the operator, in a block, passes the image."""
        if self._off_diagonal[-1] != 0:
            if image is None:
                image = self._operator(self._current, self._weighted)
            image -= self._off_diagonal[-1] * self._previous
            self._diagonal.append(float(inner(self._comm, self._weighted, image)))
            image -= self._diagonal[-1] * self._current
            self._advance(image)

    def step(self, image: Array | None = None) -> tuple[float, float]:
        """Take one step, and return the least and the largest Ritz value; NaN after an overflow."""
        self.extend(image)
        if not math.isfinite(self._off_diagonal[-1]):
            return math.nan, math.nan
        values = eigvalsh_tridiagonal(*self.tridiagonal[:2])
        return float(values[0]), float(values[-1])

    def excludes(self, point: float) -> bool:
        """Return whether no eigenvalue lies beyond a point that is outside the Ritz values.

        The test is Σ p_j(point)² ≥ spread/chance². The |p_j| only grow further out.
        """
        previous, current, growth = 0.0, 1.0, 1.0
        couplings = self._off_diagonal
        for a, before, after in zip(self._diagonal, couplings, couplings[1:], strict=False):
            if after == 0:
                return True
            previous, current = current, ((point - a) * current - before * previous) / after
            growth += current * current
            if growth >= self._needed_growth:
                return True
        return False
