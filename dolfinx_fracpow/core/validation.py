"""Checks of scalar arguments."""

import math
import numbers

from dolfinx_fracpow.errors import ArgumentError

MAX_ALPHA = 20.0
MIN_RTOL = 1e-13


def real(name: str, value: object, lowest: float = -math.inf, highest: float = math.inf) -> float:
    """Return ``value`` as a finite float in [lowest, highest]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ArgumentError(f"{name} is {value!r}; pass a finite real number.")
    if not lowest <= float(value) <= highest:
        raise ArgumentError(f"{name} is {value}; pass a value from {lowest:g} to {highest:g}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return ``value`` as a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise ArgumentError(f"{name} is {value}; pass a positive number.")
    return number


def whole(name: str, value: object, lowest: int, highest: int) -> int:
    """Return ``value`` as an int in [lowest, highest]."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        if lowest <= int(value) <= highest:
            return int(value)
    raise ArgumentError(f"{name} is {value!r}; pass an integer from {lowest} to {highest:,}.")


def tolerance(value: object) -> float:
    """Return ``value`` as a relative tolerance that double precision can meet."""
    rtol = real("rtol", value)
    if not MIN_RTOL <= rtol < 1:
        raise ArgumentError(
            f"rtol is {rtol:g}; pass a value below 1 and no less than {MIN_RTOL:g}, "
            "under which round-off decides the result."
        )
    return rtol
