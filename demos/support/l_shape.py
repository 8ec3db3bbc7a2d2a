"""A domain with a re-entrant corner."""

import numpy as np
from dolfinx import mesh

from .meshes import from_arrays


def l_shape(n: int) -> mesh.Mesh:
    """Return triangles of width 1/n on (−1, 1)² without the quarter x > 0, y < 0."""
    side = 2 * n + 1
    grid = np.mgrid[-n : n + 1, -n : n + 1].reshape(2, -1).T
    i, j = grid.T
    lower_left = np.flatnonzero((i < n) & (j < n) & ((i < 0) | (j >= 0)))
    cells = lower_left[:, None, None] + np.array([[0, side, side + 1], [0, 1, side + 1]])
    used, numbers = np.unique(cells, return_inverse=True)
    return from_arrays(grid[used] / n, numbers.reshape(-1, 3), "triangle")
