"""The parts of a derivative, each a short sum of pairs (y, x) that stand for yᵀ dW x."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from dolfinx_fracpow.core.linalg.norms import size
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.rational.function import Reals, ScalarFunction

from .divided_differences import Kernel
from .error_sum import Error
from .ritz_modes import Demand, Modes

# A term with a smaller singular value, relative to the whole, is the SVD's own round-off.
_LEAST_PROBE = 1e-15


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


@dataclass(frozen=True)
class Term:
    """One term p(A) M⁻¹ dW x of a ``LowRank``; the last two fields are as in a ``Pair``.

    Attributes:
        function: The function p.
        in_right: The weights of the right Ritz vectors in x.
    """

    function: ScalarFunction
    in_right: Reals
    relative_size: float
    is_probe: bool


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
        """Return a vector of the same norm that is shaped like the error."""
        return self._modes.probe(self._weights())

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
        amplitudes = np.outer(left.amplitudes, right.amplitudes)
        return self._kernel.between(left.values, right.values) * amplitudes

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

    def _terms(self, tolerance: float) -> tuple[list[Term], float]:
        """Return the terms of the SVD that are kept, and the relative norm of the others.

        The derivative may weigh the others far more, as one for a diffusivity does if the first
        are nearly constant. So their sum Σ σ_k y_k x_kᵀ is sampled by one more pair, the probe
        (Σ √σ_k y_k)(Σ √σ_k x_k)ᵀ.
        """
        weight, right = self._weight(), self._right
        weights = weight(right.values)
        matrix = weight(self._left.values)[:, None] * self._matrix() * weights
        if not (norm := size(matrix)):
            return [], 0.0
        _, values, directions = np.linalg.svd(matrix / norm, full_matrices=False)
        tails = np.append(np.sqrt(np.cumsum(values[::-1] ** 2))[::-1], 0.0)
        kept = max(int(np.sum(tails > tolerance)), 1)

        def term(for_left: Reals, for_right: Reals, relative_size: float, is_probe: bool) -> Term:
            function = partial(self._mixture, for_left * weights * right.amplitudes)
            in_right = for_right / weights * right.norm * self._factor
            return Term(function, in_right, float(relative_size), is_probe)

        terms = [term(directions[k], directions[k], values[k], False) for k in range(kept)]
        if len(others := kept + np.flatnonzero(values[kept:] > _LEAST_PROBE)):
            # The left vectors come with the factor σ_k.
            roots, rest = np.sqrt(values[others]), directions[others]
            terms.append(term(1 / roots @ rest, roots @ rest, tails[kept], True))
        return terms, float(tails[kept])

    def _mixture(self, weights: Reals, lam: Reals) -> Reals:
        """Return Σ_j weights_j kernel(λ, θ_j)."""
        return np.asarray(self._kernel.between(lam, self._right.values) @ weights)

    def terms(self, tolerance: float) -> list[Term]:
        """Return the terms that reach the tolerance, and a probe."""
        return self._terms(tolerance)[0]

    def probe(self, term: Term) -> Array:
        """Return a vector that is shaped like the error in a term's x, and is as large as x."""
        return self._right.probe(term.in_right, self._weight())

    def pairs(self, tolerance: float) -> Iterator[Pair]:
        """Yield the terms one by one, so that few vectors are held, and probes among them.

        An error of one Krylov space meets the other's leading vector, so each probe is such a pair.
        """
        left, right, weight = self._left, self._right, self._weight()
        assert isinstance(left, Modes)
        for k, term in enumerate(self.terms(tolerance)):
            in_left = term.function(left.values) * left.amplitudes * left.norm
            y, x = left.vector(in_left), right.vector(term.in_right)
            yield Pair(y, x, term.relative_size, term.is_probe)
            if k == 0:
                yield Pair(left.probe(in_left, weight), x, term.relative_size, is_probe=True)
                yield Pair(y, self.probe(term), term.relative_size, is_probe=True)

    def error(self, tolerance: float) -> Error:
        """Return the relative error of the sum that is cut short at a tolerance."""
        bounds = [modes.errors[demand] for modes, demand in self._demands]
        round_off = sum(modes.round_off(demand()) for modes, demand in self._demands)
        return Error(math.hypot(self._terms(tolerance)[1], *bounds), round_off)
