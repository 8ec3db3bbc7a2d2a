"""Repeats a computation with a tighter inner tolerance until its error is small enough."""

import math
from collections.abc import Callable
from typing import TypeVar

from dolfinx_fracpow.core.linalg.parallel import EPS

Result = TypeVar("Result")
_ATTEMPTS = 3


def tighten_and_retry(
    attempt: Callable[[float], tuple[Result, float]],
    tolerance: float,
    aim: float,
    *,
    tightest: float = EPS,
    attempts: int = _ATTEMPTS,
) -> Result:
    """Return the result of the first attempt that meets its target, or else of the last.

    The error is taken to be proportional to the tolerance, so a miss by the ratio ρ is followed by
    an attempt with aim · tolerance / ρ. An attempt that does not halve ρ is the last: something
    other than the tolerance, such as round-off, then decides the error.

    Args:
        attempt: Maps a tolerance to a result and ρ, its error over the error allowed.
        tolerance: That of the first attempt.
        aim: The ρ that the next attempt aims at, below 1.
        tightest: The least tolerance worth trying.
        attempts: The most attempts.
    """
    previous = math.inf
    for _ in range(attempts):
        result, error_ratio = attempt(max(tolerance, tightest))
        if not error_ratio > 1 or error_ratio > previous / 2 or tolerance <= tightest:
            break
        tolerance, previous = aim * tolerance / error_ratio, error_ratio
    return result
