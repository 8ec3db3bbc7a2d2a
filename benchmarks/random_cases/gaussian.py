"""Dense Gaussian algebra in square-root form, which keeps its digits where S is nearly singular."""

import math

import numpy as np
import scipy.linalg

from dolfinx_fracpow.core.linalg.parallel import Array


class DensePosterior:
    """x = Gξ, for a standard normal ξ, given Hx + noise · ξ′. With [HG, noise]ᵀ = QU, S is UᵀU."""

    def __init__(self, G: Array, H: Array, noise: Array) -> None:
        self._G = G
        self._Q, self._U = np.linalg.qr(np.vstack([(H @ G).T, np.diag(noise)]))

    @property
    def deviations(self) -> Array:
        """The standard deviation of each observation, given those before it."""
        return np.abs(np.diag(self._U))

    def _whitened(self, y: Array) -> Array:
        return np.asarray(scipy.linalg.solve_triangular(self._U, y, trans="T"))

    def mean(self, y: Array) -> Array:
        """Return CHᵀS⁻¹y."""
        return np.asarray(self._G @ (self._Q[: self._G.shape[1]] @ self._whitened(y)))

    def variance(self, H: Array) -> Array:
        """Return the posterior variance of each entry of Hx."""
        roots = np.pad(H @ self._G, ((0, 0), (0, len(self._U))))
        return np.asarray(((roots - roots @ self._Q @ self._Q.T) ** 2).sum(axis=1))

    def misfit(self, y: Array) -> float:
        """Return yᵀS⁻¹y."""
        return float(np.sum(self._whitened(y) ** 2))

    def log_likelihood(self, y: Array) -> float:
        """Return the log of the density of y."""
        constant = len(y) * math.log(2 * math.pi)
        return float(-(self.misfit(y) + constant) / 2 - np.log(self.deviations).sum())
