"""The map b ↦ A^-α M⁻¹b + w and its derivatives, by dense algebra in long double."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array

from ..eigenpairs import LONG, Eigenpairs

# Between closer eigenvalues a divided difference is the slope at their middle.
_CLOSE = 1e-6


@dataclass(frozen=True)
class Weights:
    """The derivatives of cᵀu with respect to α, and to each entry of the matrices and the load.

    Attributes:
        stiffness: For K, through A.
        lifting: For K, through the extension of the Dirichlet data.
        mass: For M.
        load: For b.
        alpha: For α.
        alpha_bound: The Cauchy–Schwarz bound of that, below which it is cancellation.
    """

    stiffness: Array
    lifting: Array
    mass: Array
    load: Array
    alpha: float
    alpha_bound: float


class Reference:
    """The eigenpairs of K and M on the span of the columns of ``basis``.

    Args:
        K: The matrix of the form, with no condition.
        M: That of the inner product.
        basis: Maps the unknowns to all dofs; it holds the conditions and the periodic ties.
        null: A basis of the null space, in rows, on the unknowns.
        data: The Dirichlet values, with zeros elsewhere.
        stir: As for ``Eigenpairs``.
    """

    def __init__(
        self, K: Array, M: Array, basis: Array, null: Array, data: Array, stir: float = 0.0
    ) -> None:
        reduced_mass = basis.T @ M @ basis
        pairs = Eigenpairs(basis.T @ K @ basis, reduced_mass, null, stir)
        self.lam, self.modes = pairs.eigenvalues, basis @ pairs.modes
        self.round_off = pairs.round_off
        self.null = (basis @ null.T).astype(LONG)
        for j, z in enumerate(self.null.T):
            z -= self.null[:, :j] @ (self.null[:, :j].T @ (M @ z))
            z /= np.sqrt(z @ M @ z)
        self.lifting = data - self.modes @ (self.modes.T @ (K.astype(LONG) @ data) / self.lam)

    def power(self, alpha: float, b: Array) -> Array:
        """Return A^-α M⁻¹b on all dofs."""
        return self.modes @ (self.lam ** -LONG(alpha) * (b @ self.modes))

    def _divided_differences(self, exponent: np.floating) -> Array:
        """Return those of λ^exponent, taken as 0 on the null space, whose modes come last."""
        lam, nullity = self.lam, self.null.shape[1]
        g, gaps, middles = lam**exponent, lam[:, None] - lam, (lam[:, None] + lam) / 2
        is_close = np.abs(gaps) < _CLOSE * middles
        quotients = (g[:, None] - g) / np.where(is_close, 1, gaps)
        inside = np.where(is_close, exponent * middles ** (exponent - 1), quotients)
        edge = np.tile(g / lam, (nullity, 1))
        return np.block([[inside, edge.T], [edge, np.zeros((nullity, nullity))]])

    def weights(self, alpha: float, b: Array, c: Array) -> Weights:
        """Return the derivatives of cᵀu, by the formula of Daleckii and Krein."""
        every, modes, lam, power = np.hstack([self.modes, self.null]), self.modes, self.lam, -alpha
        left, right, g = every * (c @ every), every * (b @ every), lam ** LONG(power)
        slope = -np.log(lam) * g * (c @ modes)
        return Weights(
            left @ self._divided_differences(LONG(power)) @ right.T,
            -np.outer(modes @ (c @ modes / lam), self.lifting),
            -left @ self._divided_differences(1 + LONG(power)) @ right.T,
            modes @ (g * (c @ modes)),
            slope @ (b @ modes),
            norm(slope) * norm(b @ modes),
        )


def norm(x: Array) -> float:
    """Return the Euclidean norm, in long double, where no square overflows."""
    return np.sqrt(np.sum(np.asarray(x, LONG) ** 2))
