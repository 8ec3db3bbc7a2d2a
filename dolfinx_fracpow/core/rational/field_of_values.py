"""Rational functions of an operator that is not normal, judged on its field of values.

For any g that is analytic there, ‖g(A)‖ ≤ (1 + √2) max |g| (Crouzeix and Palencia), and the maximum
lies on the boundary. With g = r(z) z^α − 1, that bounds the relative error of r(A) f for every f.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lstsq
from scipy.optimize import nnls

from dolfinx_fracpow.errors import ArgumentError

from . import minimax
from .approximation import Approximation, approximate_power, split_exponent
from .function import GRID_SAFETY, RationalFunction, Reals, log_grid
from .schemes import MAX_POLES, Minimax, Scheme

_CROUZEIX = 1 + math.sqrt(2)
# A scheme is chosen for the real axis, with a tolerance that is tightened until it holds on the
# boundary too: the least tolerance, the most attempts, and the part of rtol that each aims at.
_TIGHTEST, _TIGHTENINGS, _AIM = 1e-14, 6, 0.7
_POINTS_PER_E_FOLD = 24
# Shifts this dense in ln σ stand in for any between them, to round-off.
_BIN, _SHIFTS_PER_BIN = 0.2, 5


@dataclass(frozen=True)
class Rectangle:
    """The z with lower ≤ Re z ≤ upper and |Im z| ≤ height, which hold the field of values."""

    lower: float
    upper: float
    height: float

    @property
    def reach(self) -> float:
        """A real λ at which a Padé step errs as much as it does anywhere in the rectangle."""
        return self.upper + 2 * self.height

    def boundary(self) -> NDArray[Any]:
        """Return points on the upper half of the boundary; the lower half mirrors it."""

        def edge(start: float, end: float) -> Reals:
            return log_grid(start, end, 50 + round(_POINTS_PER_E_FOLD * math.log(end / start)))

        left, right = (x + 1j * (edge(x, x + self.height) - x) for x in (self.lower, self.upper))
        return np.concatenate([left, edge(self.lower, self.upper) + 1j * self.height, right])


def _error(function: RationalFunction, points: NDArray[Any], target: NDArray[Any]) -> float:
    """Return (1 + √2) max |function/target − 1| over the points of a boundary."""
    return _CROUZEIX * GRID_SAFETY * float(np.max(np.abs(function(points) / target - 1)))


def _fit(
    shifts: Reals, points: NDArray[Any], target: NDArray[Any], *, positive: bool
) -> RationalFunction:
    """Return the real c + Σ w_i/(z + shifts[i]) with the least relative error in the mean."""
    terms = np.vstack([np.ones_like(points), 1 / (points + shifts[:, None])]) / target
    system, sizes = np.hstack([terms.real, terms.imag]).T, np.abs(terms).max(axis=1)
    ones = np.repeat([1.0, 0.0], len(points))
    # Pivoted QR, since the SVD of such nearly dependent columns can fail to converge.
    weights = lstsq(system / sizes, ones, cond=1e-15, lapack_driver="gelsy")[0]
    if positive and weights.min() < 0:
        # Should that not converge, the weights of both signs are still verified.
        with suppress(RuntimeError):
            weights = nnls(system / sizes, ones, maxiter=100 * len(sizes))[0]
    return RationalFunction.single_stage(weights[0] / sizes[0], weights[1:] / sizes[1:], shifts)


def approximate_on(field: Rectangle, scheme: Scheme, alpha: float, rtol: float) -> Approximation:
    """Like ``approximate_power``, for any operator whose field of values is in the rectangle."""
    points, on_axis = field.boundary(), rtol / _CROUZEIX
    for _ in range(_TIGHTENINGS):
        on_axis = max(on_axis, _TIGHTEST)
        result = approximate_power(scheme, alpha, field.lower, field.reach, on_axis)
        if isinstance(scheme, Minimax) and result.function.shifts.size:
            return _refitted(field, scheme, alpha, rtol, result.function.shifts.size)
        error = _error(result.function, points, points**-alpha)
        # A scheme that misses the tolerance on the axis has no parameter left to choose.
        if error <= rtol or result.error > on_axis or on_axis == _TIGHTEST:
            break
        on_axis = _AIM * result.error * rtol / error
    return replace(result, error=error)


def _refitted(
    field: Rectangle, scheme: Minimax, alpha: float, rtol: float, count: int
) -> Approximation:
    """Fit the weights on the boundary. That may take twice the shifts of the real interval."""
    points, (whole, fraction) = field.boundary(), split_exponent(alpha)
    target = points**-fraction
    while count <= MAX_POLES:
        shifts = minimax.with_poles(fraction, field.lower, field.reach, count).shifts[0]
        function = _fit(shifts, points, target, positive=True)
        error = _error(function, points, target)
        if scheme.poles or error <= rtol:
            return Approximation(replace(function, power=-whole), Minimax(count), error)
        # The error falls exponentially with the count. Go half of the predicted way.
        count += max(1, int(0.5 * count * math.log(error / rtol) / -math.log(min(rtol, 0.1))))
    raise ArgumentError(
        f"Minimax cannot reach an error of {rtol:.1e} in double precision on this form's field of "
        "values; raise rtol, or use scheme=GRM()."
    )


def as_one_stage(field: Rectangle, function: RationalFunction) -> tuple[RationalFunction, float]:
    """Return the product of a function's stages as one sum, and the relative error of that."""
    stages = replace(function, scale=1.0, power=0)
    if len(stages.constants) == 1:
        return stages, 0.0
    # The partial fractions would be exact, but UM may have thousands of them.
    shifts = np.sort(stages.shifts, axis=None)
    bins = np.floor(np.log1p(shifts / field.lower) / _BIN)
    _, firsts, counts = np.unique(bins, return_index=True, return_counts=True)
    kept = np.linspace(firsts, firsts + counts - 1, _SHIFTS_PER_BIN).round().astype(int)
    points = field.boundary()
    target = stages(points)
    stage = _fit(shifts[np.unique(kept)], points, target, positive=False)
    return stage, _error(stage, points, target)
