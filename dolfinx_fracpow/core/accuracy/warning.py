"""The warning for a result that may miss rtol."""

import warnings

from dolfinx_fracpow.errors import AccuracyWarning

from . import budget
from .outcome import Outcome


def warn_if_short(outcome: Outcome, rtol: float, depth: int) -> None:
    """Say so if a result falls short. The user's code is ``depth`` calls above the caller."""
    scheme_error, other_error = outcome.largest_error()
    error = scheme_error + other_error
    # A scheme that misses rtol with the user's own parameters is no surprise to them.
    is_intended = scheme_error > max(budget.SCHEME * rtol, other_error)
    if not (error <= rtol or is_intended):
        size = f"{error:.1e}" if error < 1 else "100 % or more"
        message = outcome.cause.format(error=f"{size}, above rtol = {rtol:.1e}")
        warnings.warn(message, AccuracyWarning, stacklevel=2 + depth)
