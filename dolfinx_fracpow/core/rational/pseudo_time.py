"""The time meshes of GRM and UM, and the choice of the parameters that the user left open.

UM has N equal steps on [0, 1]. GRM has N in each of L + 1 intervals, whose lengths grow by a fixed
ratio. The error of either is largest at λ_max, so one evaluation judges a choice.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfinx_fracpow.errors import ArgumentError

from .function import GRID_SAFETY, Reals
from .pade import error_at
from .schemes import GRM, MAX_ORDER, MAX_STEPS, UM

# The most steps, and the highest order m, that are chosen for a user who left them open.
MAX_CHOSEN_STEPS, _MAX_CHOSEN_ORDER = 20_000, 16


def times(scheme: GRM | UM) -> Reals:
    """Return the nodes 0 = t_0 < ... < t_K = 1 of a resolved scheme."""
    assert scheme.N is not None
    if isinstance(scheme, UM):
        return np.linspace(0.0, 1.0, scheme.N + 1)
    assert scheme.L is not None
    if scheme.ratio is None:
        ends = np.concatenate([[0.0], 2.0 ** np.arange(-scheme.L, 1)])
    else:
        growth = np.arange(scheme.L + 2) * math.log(scheme.ratio)
        if growth[-1] > 300:
            raise ArgumentError(f"The first step of {scheme} underflows; lower its L or ratio.")
        ends = np.expm1(growth) / np.expm1(growth[-1])
    inner = ends[:-1, None] + np.diff(ends)[:, None] * np.arange(scheme.N) / scheme.N
    return np.append(inner.ravel(), 1.0)


def _steps(scheme: GRM | UM) -> int:
    """Return the number of steps, with N = 1 and L = 0 where those are still open."""
    intervals = 1 if isinstance(scheme, UM) else (scheme.L or 0) + 1
    return intervals * (scheme.N or 1)


def _least(suffices: Callable[[int], bool], most: int) -> int | None:
    """Return the least count up to ``most`` that suffices, by doubling and bisection."""
    low, high = 0, 1
    while high <= most and not suffices(high):
        low, high = high, (min(2 * high, most) if high < most else most + 1)
    if high > most:
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def resolve(scheme: GRM | UM, alpha: float, lower: float, upper: float, rtol: float) -> GRM | UM:
    """Fill in the open parameters so that λ^-α is met to ``rtol`` with the fewest solves.

    δ is the lower bound. A GRM with none of N, L and ratio gets one step in each interval, and the
    best ratio. Otherwise L is the least for which the first interval is as short as δ/λ_max.
    """
    delta = lower if scheme.delta is None else scheme.delta
    span = max(upper / delta, 1.01)
    scheme = replace(scheme, delta=delta)
    free_mesh = isinstance(scheme, GRM) and (scheme.N, scheme.L, scheme.ratio) == (None,) * 3
    if isinstance(scheme, GRM) and scheme.L is None and not free_mesh:
        levels = math.ceil(math.log(span, scheme.ratio or 2))
        scheme = replace(scheme, L=min(levels - (scheme.ratio is not None), MAX_STEPS))

    def refined(m: int, count: int) -> GRM | UM:
        """Return the scheme with the order m, and ``count`` as its N or as all its steps."""
        if free_mesh:
            # δ + t (λ_max − δ) grows by one factor in every step, so each errs alike.
            return GRM(m, 1, count - 1, delta, min(span ** (1 / count), 1e30))
        return replace(scheme, m=m, N=count)

    def meets_rtol(m: int, count: int) -> bool:
        return GRID_SAFETY * error_at(upper, alpha, m, delta, times(refined(m, count))) <= rtol

    if scheme.N is not None:
        N = scheme.N
        return refined(scheme.m or _least(lambda m: meets_rtol(m, N), MAX_ORDER) or MAX_ORDER, N)

    best: GRM | UM | None = None
    fewest = MAX_CHOSEN_STEPS * MAX_ORDER
    for m in [scheme.m] if scheme.m else range(_MAX_CHOSEN_ORDER, 0, -1):
        most = min(MAX_CHOSEN_STEPS, fewest // m) // _steps(scheme)
        # Once an order has succeeded, one trial shows that another cannot do better.
        if best is not None and not (most and meets_rtol(m, most)):
            continue
        count = _least(lambda count, m=m: meets_rtol(m, count), most)  # type: ignore[misc]
        if count is not None:
            best = refined(m, count)
            fewest = m * _steps(best)
    if best is None:
        raise ArgumentError(
            f"{scheme} cannot reach rtol in {MAX_CHOSEN_STEPS:,} steps where λ_max/δ is "
            f"{span:.1e}. Use GRM(), whose steps grow only like the logarithm of that; or raise "
            "rtol or m; or give N, and accept its error."
        )
    return best
