"""The φ-functions of exponential integrators: ∫₀¹ e^((1−c)x) c^k dc = k! φ_(k+1)(x)."""

import math

import numpy as np

from dolfinx_fracpow.core.rational.function import Reals

# Above −½ the recurrence cancels, and 14 terms of the series reach round-off.
_SERIES_ABOVE, _SERIES_TERMS = -0.5, 14
_TAYLOR = np.array([1 / math.factorial(k) for k in range(_SERIES_TERMS + 3)])


def phi_functions(x: Reals) -> tuple[Reals, Reals, Reals, Reals]:
    """Return φ_0 to φ_3, where φ_k(x) = Σ_j x^j/(j + k)!, for an array of x ≤ 0."""
    is_small = x > _SERIES_ABOVE
    large, small = np.where(is_small, -1.0, x), np.where(is_small, x, 0.0)
    first = np.expm1(large) / large
    second = (first - 1) / large
    series = (np.vander(small.ravel(), _SERIES_TERMS, True) @ _TAYLOR[3:]).reshape(x.shape)
    third = np.where(is_small, series, (second - 0.5) / large)
    second = np.where(is_small, 0.5 + small * third, second)
    return np.exp(x), np.where(is_small, 1 + small * second, first), second, third
