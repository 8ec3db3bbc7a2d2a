"""Rational approximants of the inverse of a weighted sum of powers."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dolfinx_fracpow.errors import ArgumentError

from .approximation import Approximation
from .fitting import fit_weights, zolotarev_points
from .function import RationalFunction, Reals, ScalarFunction, relative_error
from .schemes import MAX_POLES, Minimax


def sum_of_powers(terms: Mapping[float, float]) -> ScalarFunction:
    """Return λ ↦ Σ weight · λ^exponent."""

    def total(lam: Reals) -> Reals:
        return np.sum([weight * lam**exponent for exponent, weight in terms.items()], axis=0)

    return total


def approximate_inverse(
    block: ScalarFunction, lower: float, upper: float, rtol: float, poles: int | None
) -> Approximation:
    """Approximate 1/block(λ) by one stage whose weights may have either sign."""
    at_lower, at_upper = block(np.array([lower, upper]))
    # Fractions that decay add up to a growing function only by cancelling, so take λ out of one.
    power = int(at_upper < at_lower)

    def stage(lam: Reals) -> Reals:
        return 1 / (block(lam) * lam**power)

    for n in [poles] if poles else range(1, MAX_POLES + 1):
        shifts = lower * zolotarev_points(max(upper / lower, 1.01), n)
        function = fit_weights(stage, shifts, lower, upper, positive=False)
        error = relative_error(function, stage, lower, upper)
        if poles or error <= rtol:
            return Approximation(replace(function, power=power), Minimax(n), error)
    raise ArgumentError(
        f"No {MAX_POLES} real shifts approximate this sum of powers to {rtol:.1e} where "
        f"λ_max/λ_min is {upper / lower:.1e}; raise rtol."
    )


def approximate_positive(
    target: ScalarFunction, lower: float, upper: float, rtol: float, poles: int | None
) -> Approximation:
    """Approximate a decreasing function by one stage with no negative weight.

    Such a stage stays positive definite when its solves are inexact. Not every function has one
    within ``rtol``; the result then has the least error that was found.
    """
    candidates = []
    most = min(MAX_POLES, 4 + math.ceil(2 * math.log(100 * upper / lower)))
    for n in [poles] if poles else range(2, most):
        shifts = np.geomspace(lower / 10, 10 * upper, n)
        fit = fit_weights(target, shifts, lower, upper, positive=True)
        used = fit.weights[0] > 0
        function = RationalFunction.single_stage(
            fit.constants[0], fit.weights[0, used], shifts[used]
        )
        error = relative_error(function, target, lower, upper)
        candidates.append(Approximation(function, Minimax(max(function.solves, 1)), error))
        if error <= rtol:
            break
    return min(candidates, key=lambda candidate: candidate.error)
