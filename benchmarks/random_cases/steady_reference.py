"""Roots of weight · M A^α (x − ℓ) + F(x) = 0, by Newton's method in the eigenvectors of A."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from dolfinx_fracpow.core.linalg.parallel import Array

from .eigenpairs import LONG, Eigenpairs

_NEWTON_STEPS = 100


class Eigenbasis:
    """An M-orthonormal basis of eigenvectors, with the null space, in long double.

    Args:
        K: The matrix of the operator, on the free unknowns.
        M: The mass matrix.
        null: A basis of the null space, in rows.
        groups: Masks of the unknowns that K and M do not couple. No vector spans two of them.
        stir: Changes the rounding errors, as in ``Eigenpairs``.
    """

    def __init__(self, K: Array, M: Array, null: Array, groups: Array, stir: float = 0.0) -> None:
        self.vectors, self.eigenvalues = np.zeros(K.shape, LONG), np.zeros(len(K), LONG)
        for group in groups:
            block, own = np.ix_(group, group), null[null[:, group].any(axis=1)][:, group]
            pairs, mass = Eigenpairs(K[block], M[block], own, stir), M[block].astype(LONG)
            kernel: list[Array] = []
            for z in own.astype(LONG):
                z = z - sum(other * (other @ mass @ z) for other in kernel)
                kernel.append(z / np.sqrt(z @ mass @ z))
            self.vectors[block] = np.column_stack([*kernel, pairs.modes])
            self.eigenvalues[group] = np.pad(pairs.eigenvalues, (len(own), 0))

    def rates(self, alpha: float) -> Array:
        """Return λ^α for each vector, which is 0 on the null space even for α = 0."""
        return np.where(self.eigenvalues > 0, self.eigenvalues ** LONG(alpha), 0)

    def harmonic(self, load: Array) -> Array:
        """Return K⁻¹ load, outside the null space."""
        inverses = 1 / np.where(self.eigenvalues > 0, self.eigenvalues, np.inf)
        return np.asarray(self.vectors @ (inverses * (load @ self.vectors)))

    def root(
        self,
        rates: Array,
        lifting: Array,
        F: Callable[[Array], tuple[Array, Array]],
        start: Array,
        scales: Array,
    ) -> Array:
        """Return the root near the coordinates ``start``.

        Args:
            rates: weight · λ^α.
            lifting: ℓ.
            F: Maps x to F(x) and its Jacobian.
            start: The coordinates of x − ℓ from which to start.
            scales: The order of magnitude of each coordinate.
        """
        V, y = self.vectors, start.astype(LONG)
        for _ in range(_NEWTON_STEPS):
            load, C = F(V @ y + lifting)
            J = (np.diag(rates.astype(float)) + V.T.astype(float) @ C @ V.astype(float)) * scales
            rows = np.abs(J).max(axis=1)
            residual = ((rates * y + load @ V) / rows).astype(float)
            step = scales * scipy.linalg.lu_solve(
                scipy.linalg.lu_factor(J / rows[:, None]), residual
            )
            y = y - step
            if np.linalg.norm(step / scales) <= 1e-15 * np.linalg.norm((y / scales).astype(float)):
                break
        return np.asarray(V @ y + lifting)
