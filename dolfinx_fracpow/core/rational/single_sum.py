"""A scheme's product of stages as one short sum, Σ w_j/(λ + σ_j), with positive weights.

The poles and zeros of every scheme interlace on the negative axis, so its partial fractions have
positive weights. Its constant is a pole far away. A rational Gauss rule then replaces those terms,
of which there may be thousands, by the fewest that meet a tolerance on the spectrum.
"""

import math
from dataclasses import replace

import numpy as np

from .fitting import gauss_shifts
from .function import RationalFunction, Reals, log_grid

# The partial fractions take the square of the number of shifts to find.
_MOST_SHIFTS = 3000
# The far pole over λ_max, times the tolerance. It misses the constant by the inverse of this.
_FAR = 100.0
# The error of a fit over the asymptotic rate's, for α near ½.
_USUAL_FACTOR = 4.0
# The error has four half-waves for each term. With six points on each, a peak between two points
# is at most 4 % higher; and evaluating the sum errs by a few ε.
_POINTS_PER_TERM, _BETWEEN_POINTS, _ROUND_OFF = 24, 1.1, 4 * np.finfo(float).eps
_MOST_TRIALS = 30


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
    rate = 2 * math.pi**2 / math.log(16 * kappa)
    count = min(max(round(math.log(_USUAL_FACTOR / rtol) / rate), 1), len(nodes))
    grid = log_grid(lower, upper, 40 + _POINTS_PER_TERM * count)
    stages = replace(function, scale=1.0, power=0)
    target, errors, fits = stages(grid), dict[int, float](), dict[int, RationalFunction]()
    while 1 <= count <= len(nodes) and count not in errors and len(errors) < _MOST_TRIALS:
        shifts = np.sort(nodes)
        if count < len(nodes):
            shifts = (
                lower * gauss_shifts(nodes / lower, weights / weights.max(), kappa, count)[::-1]
            )
        columns = 1 / ((grid[:, None] + shifts) * target[:, None])
        scales = columns.max(axis=0)
        fit = np.linalg.lstsq(columns / scales, np.ones_like(grid), rcond=1e-15)[0] / scales
        errors[count] = _BETWEEN_POINTS * np.abs(columns @ fit - 1).max() + _ROUND_OFF
        fits[count] = RationalFunction.single_stage(0.0, fit, shifts)
        if errors[count] * math.exp(rate) < rtol or fit.min() <= 0:
            # Terms to spare are nearly dependent, and may then cancel.
            count -= 1
        elif errors[count] > rtol:
            count += 1
    for count in sorted(fits):
        if errors[count] <= rtol and fits[count].weights.min() > 0:
            return replace(fits[count], scale=function.scale, power=function.power), errors[count]
    return None
