"""The error bound of a vector from a rational Krylov space, for any function of A.

Each basis vector is q_j = φ_j(A) q_0 for a rational function φ_j, which the Arnoldi recurrence
gives on a grid of λ. The error of Σ y_j q_j is then e(A) q_0, with e = g − Σ y_j φ_j. All the q_j
have norm one, so for the mean w of any of the |φ_j|²,

    ‖e(A) q_0‖ ≤ max |e(λ)|/√w(λ).

An inexact solve adds its residual to the recurrence; ``inexactness`` carries each to the result.
"""

import math

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.rational.function import Reals

_WINDOWS = (3, 6, 12)
_BETWEEN_GRID_POINTS = 1.1
_POINTS_FOR_INEXACTNESS = 60
# The entries of the small systems that are solved in one call.
_AT_ONCE = 1 << 20


class ErrorBound:
    """The functions φ_j on a grid that spans the spectrum."""

    def __init__(self, grid: Reals, dtype: np.dtype) -> None:
        self._grid = grid
        # Each column is scaled to stay finite, so row 0 holds the scale, not 1.
        self._phi = np.ones((1, len(grid)), dtype)
        self._columns: list[Array] = []
        self._multipliers: list[Reals] = []
        self._perturbations: list[Reals] = []

    def extend(self, multiplier: Reals, column: Array, perturbation: Reals) -> None:
        """Record that multiplier(A) q_k = Σ column[j] q_j + perturbation(A) (a unit vector)."""
        newest = (multiplier * self._phi[-1] - column[:-1] @ self._phi) / column[-1]
        self._phi = np.vstack([self._phi, newest]) / np.maximum(np.abs(newest), 1)
        self._columns.append(column)
        self._multipliers.append(multiplier)
        self._perturbations.append(perturbation)

    def weighted_functions(self) -> Array:
        """Return φ_j/√w on the grid, a row for each j, with one w that serves every g."""
        squares = np.abs(self._phi) ** 2
        w = np.mean([squares[-window:].mean(axis=0) for window in (*_WINDOWS, len(squares))], 0)
        return np.asarray(_BETWEEN_GRID_POINTS * self._phi / np.maximum(np.sqrt(w), 1e-150))

    def bounds(
        self, values: Reals, coordinates: Array, weights: Reals | float = 1.0
    ) -> tuple[Reals, list[int]]:
        """Return max |e|/√w for each row of g's values, and how many φ_j each w took.

        With ``weights`` on the grid, here and below, the error is measured as ‖weights(A) e‖.
        """
        errors = weights * np.abs(values * self._phi[0] - coordinates @ self._phi)
        squares = np.abs(self._phi) ** 2
        windows = [w for w in _WINDOWS if w < len(squares)] + [len(squares)]
        roots = np.sqrt([squares[-window:].mean(axis=0) for window in windows])
        candidates = np.max(errors[:, None] / np.maximum(roots, 1e-150), axis=2)
        best = [windows[choice] for choice in candidates.argmin(axis=1)]
        return _BETWEEN_GRID_POINTS * candidates.min(axis=1), best

    def inexactness(
        self, values: Reals, coordinates: Array, windows: list[int], weights: Reals | float = 1.0
    ) -> Reals:
        """Return, for each row, what inexact solves may add to the error."""
        steps, bounds = len(self._columns), np.zeros(len(values))
        perturbations = np.array(self._perturbations)
        if not perturbations.any():
            return bounds
        perturbations = weights * perturbations
        multipliers = np.array(self._multipliers)
        relation = np.zeros((steps + 1, steps + 1), self._phi.dtype)
        for j, column in enumerate(self._columns):
            relation[: j + 2, j] = column
        points = np.linspace(0, len(self._grid) - 1, _POINTS_FOR_INEXACTNESS).round().astype(int)
        for window in set(windows):
            rows = np.flatnonzero(np.array(windows) == window)
            reach = np.zeros((steps, len(rows)))
            for batch in np.array_split(points, math.ceil(relation.size * len(points) / _AT_ONCE)):
                # The error's coordinates are a mix of the relation's columns, which only the
                # residuals feed, and of the φ_j in the window, which ``bounds`` covers.
                systems = np.tile(relation, (len(batch), 1, 1))
                systems[:, range(steps), range(steps)] -= multipliers[:, batch].T
                systems[:, -window:, -1] = self._phi[-window:, batch].conj().T
                scales = np.abs(systems).max(axis=1, keepdims=True)
                errors = np.tile(-coordinates[rows].T, (len(batch), 1, 1))
                errors[:, 0] += values[rows][:, batch].T
                mixes = np.abs(np.linalg.solve(systems / scales, errors)[:, :-1])
                sizes = perturbations[:, batch].T / scales[:, 0, :-1]
                reach = np.maximum(reach, (mixes * sizes[:, :, None]).max(axis=0))
            bounds[rows] = reach.sum(axis=0)
        return bounds
