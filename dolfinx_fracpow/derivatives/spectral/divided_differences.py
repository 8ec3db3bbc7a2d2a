"""The scalar functions that differentiate g(A) M⁻¹b, for g(λ) = λ^-α and g(0) = 0.

With the eigenpairs (λ, y) and (μ, x), and g[λ, μ] the divided difference, a change of the matrices
changes g(A) M⁻¹ by Σ y (g[λ, μ] yᵀ dK x − (λg)[λ, μ] yᵀ dM x) xᵀ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.rational.function import Reals
from dolfinx_fracpow.core.spectrum.bounds import Spectrum


@dataclass(frozen=True)
class Kernel:
    """What multiplies yᵀ dW x, where W is K or M.

    Attributes:
        between: Maps two arrays of eigenvalues to the matrix of values. It is symmetric.
        beside_null_space: The values where the other eigenvalue is 0.
        differentiates: Whether dW may hold derivatives, and so weigh a mode by √λ.
    """

    between: Callable[[Reals, Reals], Array]
    beside_null_space: Callable[[Reals], Reals]
    differentiates: bool


class PowerKernels:
    """The functions for one α. All are divided by ``factor``, so that none overflows."""

    def __init__(self, alpha: float, spectrum: Spectrum) -> None:
        self.alpha, self._unit = alpha, spectrum.lower if alpha > 0 else spectrum.upper
        with np.errstate(over="ignore"):
            self.factor = float(np.power(self._unit, -alpha))
        self.stiffness = Kernel(
            lambda lam, mu: self._divided_difference(-alpha, lam, mu) / self._unit,
            lambda lam: self.power(lam) / lam,
            differentiates=True,
        )
        self.mass = Kernel(
            lambda lam, mu: -self._divided_difference(1 - alpha, lam, mu),
            lambda lam: -self.power(lam),
            differentiates=False,
        )

    def power(self, lam: Reals) -> Reals:
        """Return g(λ)."""
        return (lam / self._unit) ** -self.alpha

    def slope_in_alpha(self, lam: Reals) -> Reals:
        """Return ∂g/∂α."""
        return -np.log(lam) * self.power(lam)

    def _divided_difference(self, exponent: float, lam: Reals, mu: Reals) -> Array:
        """Return that of t^exponent at t = λ/unit, with no cancellation where λ is near μ."""
        low, high = np.minimum.outer(lam, mu), np.maximum.outer(lam, mu)
        base, other = (high, low) if exponent > 0 else (low, high)
        gap = np.log(other / base)
        quotient = np.full_like(gap, exponent)
        np.divide(np.expm1(exponent * gap), np.expm1(gap), out=quotient, where=gap != 0)
        return np.asarray((base / self._unit) ** (exponent - 1) * quotient)
