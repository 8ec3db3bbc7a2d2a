"""The error bound of a vector from a rational Krylov space, for any function of A.

Each basis vector is q_j = φ_j(A) q_0 for a rational function φ_j, which the Arnoldi recurrence
gives on a grid of λ. The error of Σ y_j q_j is then e(A) q_0, with e = g − Σ y_j φ_j. All the q_j
have norm one, so for the mean w of any of the |φ_j|²,

    ‖e(A) q_0‖ ≤ max |e(λ)|/√w(λ).

The mean is taken over a *window*: the last few φ_j, or all, whichever gives the least bound.

An inexact solve perturbs step k of the recurrence by p_k(A) times a unit vector. At each λ, write
the error's coordinates as a combination Σ a_k(λ) of the recurrence's columns, plus a multiple of
the window. The perturbations then add at most Σ_k max |a_k(λ) p_k(λ)|.
"""

import math

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.linalg.norms import TINY
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.rational.function import Reals

_WINDOWS = (3, 6, 12)
# Covers a peak of the error that falls between two points of the grid.
_BETWEEN_GRID_POINTS = 1.1
# The a_k take a dense solve for each λ, so they are found on a part of the grid only.
_POINTS_FOR_INEXACTNESS = 60
# The entries of the small systems that are solved in one call.
_AT_ONCE = 1 << 20


def error_ratios(
    bounds: Reals | float, inexactness: Reals | float, allowed: Reals | float
) -> tuple[float, float]:
    """Return a space's whole error over the error allowed, and that of its inexact solves alone.

    More steps cannot undo the errors of earlier solves. So if those take nearly all that is
    allowed, the first ratio is 0: the space stops, to be built again with tighter solves.
    """
    of_solves = min(float(np.max(inexactness / allowed)), 1 / EPS)
    if of_solves >= budget.KRYLOV_INEXACTNESS:
        return 0.0, of_solves
    return float(np.max((bounds + inexactness) / allowed)), of_solves


class ErrorBound:
    """The functions φ_j on a grid that spans the spectrum."""

    def __init__(self, grid: Reals, dtype: np.dtype) -> None:
        self._grid = grid
        # Each column is scaled to stay finite, so row 0 holds the scale, not 1.
        self._phi = np.ones((1, len(grid)), dtype)
        self._columns: list[Array] = []
        self._sources: list[int] = []
        self._multipliers: list[Reals] = []
        self._perturbations: list[Reals] = []

    def extend(self, source: int, multiplier: Reals, column: Array, perturbation: Reals) -> None:
        """Record multiplier(A) q_source = Σ column[j] q_j + perturbation(A) (a unit vector)."""
        newest = (multiplier * self._phi[source] - column[:-1] @ self._phi) / column[-1]
        self._phi = np.vstack([self._phi, newest]) / np.maximum(np.abs(newest), 1)
        self._columns.append(column)
        self._sources.append(source)
        self._multipliers.append(multiplier)
        self._perturbations.append(perturbation)

    def weighted_functions(self) -> Array:
        """Return φ_j/√w on the grid, a row for each j, with one w that serves every g."""
        squares = np.abs(self._phi) ** 2
        w = np.mean([squares[-window:].mean(axis=0) for window in (*_WINDOWS, len(squares))], 0)
        return np.asarray(
            _BETWEEN_GRID_POINTS * self._phi / np.maximum(np.sqrt(w), math.sqrt(TINY))
        )

    @property
    def hessenberg(self) -> Array:
        """The recurrence's matrix: column k has the coordinates of the k-th solution."""
        matrix = np.zeros((len(self._columns) + 1, len(self._columns)), self._phi.dtype)
        for k, column in enumerate(self._columns):
            matrix[: k + 2, k] = column
        return matrix

    def bounds(
        self, values: Reals, coordinates: Array, weights: Reals | float = 1.0
    ) -> tuple[Reals, list[int]]:
        """Return max |e|/√w for each function, and the length of the window that gave it.

        Args:
            values: Each function g on the grid, as a row.
            coordinates: The y_j of each function, as a row.
            weights: A function on the grid; the error is measured as ‖weights(A) e(A) q_0‖.
        """
        errors = weights * np.abs(values * self._phi[0] - coordinates @ self._phi)
        squares = np.abs(self._phi) ** 2
        windows = [w for w in _WINDOWS if w < len(squares)] + [len(squares)]
        roots = np.sqrt([squares[-window:].mean(axis=0) for window in windows])
        candidates = np.max(errors[:, None] / np.maximum(roots, math.sqrt(TINY)), axis=2)
        best = [windows[choice] for choice in candidates.argmin(axis=1)]
        return _BETWEEN_GRID_POINTS * candidates.min(axis=1), best

    def inexactness(
        self,
        values: Reals,
        coordinates: Array,
        windows: list[int],
        weights: Reals | float = 1.0,
        perturbations: Reals | None = None,
        also_at: Reals | None = None,
    ) -> Reals:
        """Return Σ_k max |a_k p_k| for each function: what inexact solves may add to its error.

        ``windows`` is what ``bounds`` returned for the same arguments. ``perturbations`` has a p_k
        in each row, to use in place of those that were recorded. ``also_at`` has values of λ
        that the maximum must not step over.
        """
        steps, bounds = len(self._columns), np.zeros(len(values))
        if perturbations is None:
            perturbations = np.array(self._perturbations)
        if not perturbations.any():
            return bounds
        perturbations = weights * perturbations
        multipliers = np.array(self._multipliers)
        relation = np.pad(self.hessenberg, ((0, 0), (0, 1)))
        points = np.linspace(0, len(self._grid) - 1, _POINTS_FOR_INEXACTNESS).round().astype(int)
        if also_at is not None:
            points = np.union1d(points, np.searchsorted(self._grid[:-1], also_at))
        for window in set(windows):
            rows = np.flatnonzero(np.array(windows) == window)
            largest = np.zeros((steps, len(rows)))
            for batch in np.array_split(points, math.ceil(relation.size * len(points) / _AT_ONCE)):
                systems = np.tile(relation, (len(batch), 1, 1))
                systems[:, self._sources, range(steps)] -= multipliers[:, batch].T
                systems[:, -window:, -1] = self._phi[-window:, batch].conj().T
                scales = np.abs(systems).max(axis=1, keepdims=True)
                errors = np.tile(-coordinates[rows].T, (len(batch), 1, 1))
                errors[:, 0] += values[rows][:, batch].T
                a = np.abs(np.linalg.solve(systems / scales, errors)[:, :-1])
                sizes = perturbations[:, batch].T / scales[:, 0, :-1]
                largest = np.maximum(largest, (a * sizes[:, :, None]).max(axis=0))
            bounds[rows] = largest.sum(axis=0)
        return bounds
