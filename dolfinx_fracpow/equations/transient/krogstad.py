"""One step of Krogstad's exponential Runge–Kutta method for z' = −L z + N(t, z), L = weight · A^α.

The method has the order 4, and at least 2 where hL is large. It is written in differences of N
that shrink with the step, since a small vector needs a small Krylov space.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.linalg.norms import size_of
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import Reals, ScalarFunction
from dolfinx_fracpow.core.shifted.inner_solver import InnerSolver
from dolfinx_fracpow.core.strategies.krylov.iteration import apply_krylov

_SERIES_BELOW, _SERIES_TERMS = 0.5, 14
_TAYLOR = np.array([1 / math.factorial(k) for k in range(_SERIES_TERMS + 4)])
# However small a vector is, it keeps its leading digit, so that no slow change is lost for good.
_LOOSEST = 0.1


class NotFiniteError(ArithmeticError):
    """A stage has left the range of double precision. Raised on every rank."""


def phi(k: int, z: Reals) -> Reals:
    """Return φ_k(z) = Σ z^j/(j + k)!, for z ≤ 0 and k ≤ 3."""
    values, is_small = np.exp(z), z > -_SERIES_BELOW
    divisor = np.where(is_small, 1.0, z)
    for j in range(k):
        values = (values - _TAYLOR[j]) / divisor
    values[is_small] = np.vander(z[is_small], _SERIES_TERMS, True) @ _TAYLOR[k:][:_SERIES_TERMS]
    return np.asarray(values)


@dataclass(frozen=True)
class Step:
    """The outcome of a step.

    Attributes:
        end: z at its end.
        forcing: N there, roughly.
        error: The difference from a method of order 2.
        is_stable: Whether the step is short enough for the explicit treatment of N.
        is_stiff: Whether it is near that limit.
    """

    end: Array
    forcing: Array
    error: Array
    is_stable: bool
    is_stiff: bool


class Stepper:
    """Takes steps with the operator's own poles, so that no step size needs a factor."""

    def __init__(self, operator: Operator, alpha: float, weight: float) -> None:
        self._operator, self._pencil = operator, operator.pencil
        self._alpha, self._weight = alpha, weight
        spectrum = operator.spectrum
        self._grid = (
            np.geomspace(spectrum.lower, spectrum.upper, 8)
            if self._pencil.range_dimension
            else None
        )
        self.fastest_rate = weight * spectrum.upper**alpha if self._pencil.range_dimension else 0.0
        self._allowed = self._tightest = 0.0
        # The operator's mass solver is exact, at several times the cost of what a step needs.
        self._mass = InnerSolver(
            self._pencil.M.mat.copy(),
            self._pencil.M_diagonal,
            f"{operator.settings.prefix}mass_",
            {"ksp_type": "cg", "pc_type": "jacobi"},
        )
        self._mass.set_up()

    def allow(self, share: float, size: float) -> None:
        """Let each inner solve err by a share of the solution's size."""
        # From rest the solution has no size yet, and the vectors' own sizes must serve.
        self._allowed, self._tightest = share * size, max(1e-2 * share, 100 * EPS)

    def _tolerance(self, allowed: float, size: float) -> float:
        return _LOOSEST if allowed >= _LOOSEST * size else max(allowed / size, self._tightest)

    def _size(self, x: Array, is_load: bool = False) -> float:
        if (size := size_of(self._pencil, x, is_load)) == math.inf:
            raise NotFiniteError
        return size

    def coefficients(self, load: Array, guess: Array, h: float) -> Array:
        """Return M⁻¹ load less the guess, as closely as a step of length h needs."""
        pencil = self._pencil
        load = load - pencil.M @ guess
        if not (size := self._size(load, is_load=True)):
            return np.zeros_like(load)
        rtol = self._tolerance(self._allowed * self._operator.mass.lower**0.5, h * size)
        x = size * self._mass.solve(load[None] / size, rtol)[0][0]
        # The part in the null space is exact, so that what F conserves is conserved.
        return pencil.project(x) + pencil.null_part(load) if len(pencil.null_vectors) else x

    def _apply(
        self, functions: Sequence[ScalarFunction], h: float, v: Array, decays: bool = False
    ) -> Array:
        """Return g(−hL) v for each g ≥ 0. With ``decays``, the error allowed shrinks as g does."""
        whole, rest = self._size(v), self._pencil.project(v)
        results = np.outer([g(np.zeros(1))[0] for g in functions], v - rest)
        size = self._size(rest) if len(self._pencil.null_vectors) else whole
        if self._grid is None or size <= 4 * EPS * whole:
            return results

        def exponent(lam: Reals) -> Reals:
            return -h * self._weight * lam**self._alpha

        peak = max(float(g(exponent(self._grid)).max()) for g in functions)
        if peak * size < 1e-290:
            return results
        # A Krylov space is exact for constants. With one added, every result has about the same
        # size, which turns the relative tolerance into the absolute one that a step calls for.
        raised = [lambda lam, g=g: 1 + g(exponent(lam)) / peak for g in functions]
        rtol = self._tolerance(self._allowed * (peak if decays else 1), 2 * peak * size)
        start = self._pencil.project(rest / size)
        (result,) = apply_krylov(self._operator, raised, start[None], rtol)
        return np.asarray(results + peak * size * self._pencil.project(result.vectors - start))

    def decay(self, z: Array, h: float) -> Step:
        """Step with N = 0."""
        end, zero = self._apply([np.exp], h, z, decays=True)[0], np.zeros_like(z)
        return Step(end, zero, zero, True, False)

    def step(self, z: Array, h: float, N: Array, load: Callable[[float, Array], Array]) -> Step:
        """Step from z, where the forcing is N. ``load(c, z)`` is M N at the share c of h."""
        half, whole = self._apply([lambda x: np.exp(x / 2), np.exp], h, z) + self._apply(
            [lambda x: phi(1, x / 2) / 2, lambda x: phi(1, x)], h, h * N
        )
        slope = self.coefficients(load(0.5, half), N, h)
        to_half, to_whole = self._apply(
            [lambda x: phi(2, x / 2), lambda x: 2 * phi(2, x)], h, h * slope
        )
        whole += to_whole
        change = self.coefficients(load(0.5, half + to_half), N + slope, h)
        to_stage, to_end = self._apply(
            [lambda x: 2 * phi(2, x), lambda x: 4 * phi(3, x)], h, h * change
        )
        straight = N + 2 * (slope + change)
        bend = self.coefficients(load(1.0, whole + to_stage), straight, h)
        last, error = self._apply(
            [lambda x: 4 * phi(3, x) - phi(2, x), lambda x: 2 * phi(2, x) - 4 * phi(3, x)],
            h,
            h * bend,
        )
        # Both middle stages are at one time, so their ratio is about h/2 times the rate of N in z.
        first, second = self._size(slope), self._size(change)
        end = whole + to_end + last
        return Step(end, straight + bend, error, second <= first, second > 0.5 * first)

    def destroy(self) -> None:
        """Free the mass solver."""
        self._mass.destroy()
