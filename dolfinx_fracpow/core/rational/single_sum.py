"""A scheme's product of stages as one short sum, Σ w_j/(λ + σ_j), with positive weights.

The poles and zeros of every scheme interlace on the negative axis, so its partial fractions have
positive weights. Its constant is a pole far away. A rational Gauss rule then replaces those terms,
of which there may be thousands, by the fewest that meet a tolerance on the spectrum.
"""

import math
from dataclasses import replace

import numpy as np

from .fitting import gauss_shifts
from .function import RationalFunction, Reals, log_grid, relative_error

# The partial fractions take the square of the number of shifts to find.
_MOST_SHIFTS = 3000
# The far pole over λ_max, times the tolerance. It misses the constant by the inverse of this.
_FAR = 100.0
_POINTS_PER_TERM, _MORE_TERMS = 12, 8


def _partial_fractions(function: RationalFunction, far: float) -> tuple[Reals, Reals]:
    """Return the shifts and the weights of the product of the stages, without scale and power."""
    shifts, weights = function.shifts.ravel(), function.weights.ravel().copy()
    stage_of = np.repeat(np.arange(len(function.constants)), function.shifts.shape[1])
    with np.errstate(all="ignore"):
        for index, (constant, own_weights, own_shifts) in enumerate(function.stages()):
            others = stage_of != index
            weights[others] *= constant + (1 / (own_shifts - shifts[others, None])) @ own_weights
    shifts, weights = np.append(shifts, far), np.append(weights, far * function.constants.prod())
    kept = np.isfinite(weights) & (weights != 0)
    return shifts[kept], np.abs(weights[kept])


def as_single_sum(
    function: RationalFunction, lower: float, upper: float, rtol: float
) -> tuple[RationalFunction, float] | None:
    """Return the function with one stage and no constant, and the relative error of that form.

    The shifts are in rising order. The result is ``None`` if no such sum meets ``rtol``.
    """
    if function.shifts.size > _MOST_SHIFTS:
        return None
    kappa = max(upper / lower, 1.01)
    nodes, weights = _partial_fractions(function, _FAR * upper / rtol)
    # The error of the best sum of n terms falls like exp(−2π² n/ln 16κ).
    first = max(math.floor(math.log(1 / rtol) * math.log(16 * kappa) / (2 * math.pi**2)), 1)
    first = min(first, len(nodes))
    grid = log_grid(lower, upper, 40 + _POINTS_PER_TERM * (first + _MORE_TERMS))
    stages = RationalFunction(1.0, 0, function.constants, function.weights, function.shifts)
    target = stages(grid)
    for count in range(first, min(first + _MORE_TERMS, len(nodes)) + 1):
        shifts = np.sort(nodes)
        if count < len(nodes):
            shifts = (
                lower * gauss_shifts(nodes / lower, weights / weights.max(), kappa, count)[::-1]
            )
        columns = 1 / ((grid[:, None] + shifts) * target[:, None])
        scales = columns.max(axis=0)
        fit = np.linalg.lstsq(columns / scales, np.ones_like(grid), rcond=1e-15)[0] / scales
        if np.abs(columns @ fit - 1).max() > rtol:
            continue
        single = RationalFunction.single_stage(0.0, fit, shifts)
        error = relative_error(single, stages, lower, upper)
        if error <= rtol:
            return replace(single, scale=function.scale, power=function.power), error
    return None
