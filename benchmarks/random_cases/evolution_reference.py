"""∂_t^β y + J y = profile(t) · b at t = 1, for a dense J: by ``expm``, or by Talbot's contour."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from dolfinx_fracpow.core.linalg.parallel import Array

SWITCH, FREQUENCY = 0.37, 5.0
PROFILES: dict[str, Callable[[float], float]] = {
    "constant": lambda t: 1.0,
    "square": lambda t: t**2,
    "switch": lambda t: 1.0 * (t > SWITCH),
    "wave": lambda t: np.cos(FREQUENCY * t),
}
# Each profile is the first entry of the solution of x' = matrix · x from this start.
_GENERATORS = {
    "constant": ([[0]], [1]),
    "square": ([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [0, 0, 2]),
    "wave": ([[0, FREQUENCY], [-FREQUENCY, 0]], [1, 0]),
}


class LinearSystem:
    """The solution operators. With ``is_second``, their errors are independent of the first's."""

    def __init__(self, J: Array, beta: float, is_second: bool = False) -> None:
        self._J, self._beta, self._is_second = J, beta, is_second

    def _expm(self, matrix: Array) -> Array:
        """Take uncoupled blocks apart, lest a stiff one's squarings cost a slow one its digits."""
        pieces, result = 3 if self._is_second else 1, np.zeros_like(matrix)
        count, labels = connected_components(matrix != 0, directed=False)
        for block in (np.ix_(labels == k, labels == k) for k in range(count)):
            part = scipy.linalg.expm(matrix[block] / pieces)
            result[block] = np.linalg.matrix_power(part, pieces)
        return result

    def _inverse_laplace(self, power: float, right: Array, t: float) -> Array:
        """Invert z^power (z^β + J)⁻¹ right, on the contour of Weideman (2006)."""
        count = 44 if self._is_second else 32
        angles = (np.arange(count // 2) + 0.5) * 2 * np.pi / count
        cotangents = 1 / np.tan(0.6407 * angles)
        points = count / t * (0.5017 * angles * cotangents - 0.6122 + 0.2645j * angles)
        slopes = 0.5017 * (cotangents - 0.6407 * angles * (1 + cotangents**2)) + 0.2645j
        unit = np.eye(len(self._J))
        terms = (
            slope
            * np.exp(z * t)
            * z**power
            * np.linalg.solve(z**self._beta * unit + self._J, right)
            for z, slope in zip(points, slopes, strict=True)
        )
        return np.asarray(2 / t * sum(terms).imag)

    def propagator(self) -> Array:
        """Return the matrix that maps y(0) to y(1) for b = 0."""
        if self._beta == 1:
            return self._expm(-self._J)
        return self._inverse_laplace(self._beta - 1, np.eye(len(self._J)), 1.0)

    def response(self, profile: str, b: Array) -> Array:
        """Return y(1) for y(0) = 0. The wave needs β = 1."""
        t, profile = (1 - SWITCH, "constant") if profile == "switch" else (1.0, profile)
        if not (size := np.abs(b).max()):
            return b
        if self._beta < 1:
            power, factor = {"constant": (-1, 1), "square": (-3, 2)}[profile]
            return factor * self._inverse_laplace(power, b, t)
        generator, start = _GENERATORS[profile]
        matrix = scipy.linalg.block_diag(-self._J, generator)
        matrix[: len(b), len(b)] = b / size
        return np.asarray(size * self._expm(t * matrix)[: len(b), len(b) :] @ start)
