"""The parts of a derivative, each a short sum of pairs (y, x) that stand for yᵀ dW x."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dolfinx_fracpow.core.linalg.norms import size
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.rational.function import Reals, ScalarFunction

from .divided_differences import Kernel
from .error_sum import Error
from .ritz_modes import Demand, Modes


@dataclass(frozen=True)
class Pair:
    """Two vectors of coefficients.

    Attributes:
        left: The one for the test function.
        right: The one for the trial function, if there is one.
        relative_size: The norm of this term over that of the whole expansion.
        is_probe: If so it is no term, but as rough as the error, to measure how that is amplified.
    """

    left: Array
    right: Array | None
    relative_size: float = 1.0
    is_probe: bool = False


class SpectralMeasure(Protocol):
    """A spectral measure: eigenvalues, and the length of a unit vector's component at each."""

    values: Reals
    amplitudes: Reals


class FunctionOfLoad:
    """The vector factor · g(A) f. Making it adds its demand to the modes of f."""

    def __init__(self, modes: Modes, function: ScalarFunction, factor: float = 1.0) -> None:
        self._modes, self._function, self._factor = modes, function, factor
        modes.demands.append(self._demand)

    def _demand(self) -> Demand:
        return Demand(lambda lam: self._function(lam)[None])

    def _weights(self) -> Reals:
        modes = self._modes
        return self._function(modes.values) * modes.amplitudes * self._factor * modes.norm

    def vector(self) -> Array:
        """Return the coefficients."""
        return self._modes.vector(self._weights())

    def norm(self) -> float:
        """Return the mass norm."""
        return size(self._weights())

    def probe(self) -> Array:
        """Return a vector of the same norm that is as rough as the error: the last of the basis."""
        return np.asarray(self.norm() * self._modes.space.basis.vectors[-1])

    def error(self) -> Error:
        """Return the relative error."""
        return Error(self._modes.errors[self._demand], self._modes.round_off(self._demand()))


class Product:
    """One pair, of g(A) f and a vector that is known."""

    def __init__(self, result: FunctionOfLoad, known: Array | None, is_left: bool = True) -> None:
        self._result, self._known, self._is_left = result, known, is_left

    def pairs(self, tolerance: float) -> Iterator[Pair]:
        """Yield the pair, and a probe."""
        for vector, is_probe in [(self._result.vector(), False), (self._result.probe(), True)]:
            if self._is_left or self._known is None:
                yield Pair(vector, self._known, is_probe=is_probe)
            else:
                yield Pair(self._known, vector, is_probe=is_probe)

    def error(self, tolerance: float) -> Error:
        """Return the relative error."""
        return self._result.error()


class LowRank:
    """Σ_ij kernel(η_i, θ_j) y_i x_jᵀ over the Ritz pairs of two loads, cut short by an SVD.

    A change of K may be one of the reaction or of the diffusion, so the sum has to be accurate
    both in the mass norm and in the energy norm. The weight √(λ + ρ) makes one norm of the two,
    with the ρ at which they are of one size.
    """

    def __init__(self, kernel: Kernel, left: SpectralMeasure, right: Modes, factor: float) -> None:
        self._kernel, self._left, self._right, self._factor = kernel, left, right, factor
        self._demands = [(right, lambda: self._demand(left))]
        if isinstance(left, Modes):
            self._demands.append((left, lambda: self._demand(right)))
        for modes, demand in self._demands:
            modes.demands.append(demand)

    def _matrix(self) -> Array:
        """Return the coefficients of the sum, for unit Ritz vectors and loads of unit norm."""
        left, right = self._left, self._right
        return self._kernel.between(left.values, right.values) * np.outer(
            left.amplitudes, right.amplitudes
        )

    def _weight(self) -> Callable[[Reals], Reals]:
        """Return λ ↦ √(1 + λ/ρ) for dK, and 1 for dM."""
        if not self._kernel.differentiates or not (plain := size(matrix := self._matrix())):
            return np.ones_like
        rho = size(matrix * np.sqrt(np.outer(self._left.values, self._right.values))) / plain
        return lambda lam: np.sqrt(1 + lam / rho)

    def _demand(self, other: SpectralMeasure) -> Demand:
        """Return the functions kernel(θ_j, ·), for the Ritz values θ_j of the other load."""
        weight = self._weight()
        scales = (weight(other.values) * other.amplitudes)[:, None]
        return Demand(lambda lam: scales * self._kernel.between(other.values, lam), weight)

    def _terms(self, tolerance: float) -> tuple[list[tuple[float, Reals, Reals]], float]:
        """Return the terms of the SVD that are kept, and the relative norm of the others.

        A term is (s, m, v), for p(η) = Σ_j m_j kernel(η, θ_j) and x = Σ_j v_j x_j, where s is its
        singular value over the norm of all.
        """
        weight, right = self._weight(), self._right
        weights = weight(right.values)
        matrix = weight(self._left.values)[:, None] * self._matrix() * weights
        if not (norm := size(matrix)):
            return [], 0.0
        _, singular_values, directions = np.linalg.svd(matrix / norm, full_matrices=False)
        tails = np.append(np.sqrt(np.cumsum(singular_values[::-1] ** 2))[::-1], 0.0)
        kept = max(int(np.sum(tails > tolerance)), 1)
        terms = [
            (float(value), direction * weights * right.amplitudes, direction / weights)
            for value, direction in zip(singular_values[:kept], directions, strict=False)
        ]
        return terms, float(tails[kept])

    def functions_and_vectors(
        self, tolerance: float
    ) -> Iterator[tuple[float, Callable[[Reals], Reals], Array]]:
        """Yield the relative size of each term p(A) M⁻¹ dW x of the tangent, with its p and x."""
        right = self._right
        for relative_size, mix, weights in self._terms(tolerance)[0]:

            def function(lam: Reals, mix: Reals = mix) -> Reals:
                return np.asarray(self._kernel.between(lam, right.values) @ mix)

            yield relative_size, function, right.vector(weights * right.norm * self._factor)

    def pairs(self, tolerance: float) -> Iterator[Pair]:
        """Yield the terms one by one, so that only two vectors are held."""
        left = self._left
        assert isinstance(left, Modes)
        for relative_size, function, x in self.functions_and_vectors(tolerance):
            yield Pair(
                left.vector(function(left.values) * left.amplitudes * left.norm), x, relative_size
            )

    def error(self, tolerance: float) -> Error:
        """Return the relative error of the sum that is cut short at a tolerance."""
        bounds = [modes.errors[demand] for modes, demand in self._demands]
        round_off = sum(modes.round_off(demand()) for modes, demand in self._demands)
        return Error(math.hypot(self._terms(tolerance)[1], *bounds), round_off)
