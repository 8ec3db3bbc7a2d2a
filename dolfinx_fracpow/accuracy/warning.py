"""The warning for a result that may miss rtol."""

import warnings

from ..errors import AccuracyWarning
from . import budget
from .outcome import Outcome


def warn_if_short(outcome: Outcome, rtol: float, depth: int) -> None:
    """Say so if a result falls short. The user's code is ``depth`` calls above the caller."""
    scheme_error, other_error = outcome.largest_error()
    error = scheme_error + other_error
    # A scheme that misses rtol with the user's own parameters is no surprise to them.
    is_intended = scheme_error > max(budget.SCHEME * rtol, other_error)
    if not (error <= rtol or is_intended):
        warnings.warn(
            f"Round-off may put the error at {error:.1e}, above rtol = {rtol:.1e}. Raise rtol, "
            "or reduce the contrast in the coefficients or the size of the exponent.",
            AccuracyWarning,
            stacklevel=2 + depth,
        )
