"""A result together with its error, and the warning if that may exceed rtol."""

import warnings
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.rational.function import Reals
from dolfinx_fracpow.errors import AccuracyWarning

from . import budget

ROUND_OFF = (
    "Round-off may put the error at {error}. Raise rtol, or reduce the contrast in the "
    "coefficients or the size of the exponent."
)


@dataclass(frozen=True)
class Outcome:
    """Results and their relative errors. An error is an array, or one bound for all the results.

    Attributes:
        vectors: The coefficients, a row for each result.
        scheme_error: That of the rational function.
        other_error: That of iterations and round-off.
        cause: The text of the warning if their sum exceeds rtol, with ``{error}`` in it.
    """

    vectors: Array
    scheme_error: float | Reals = 0.0
    other_error: float | Reals = 0.0
    cause: str = ROUND_OFF

    @staticmethod
    def stacked(outcomes: "list[Outcome]") -> "Outcome":
        """Return the outcomes of single vectors as that of a block."""
        return Outcome(
            np.vstack([outcome.vectors for outcome in outcomes]),
            np.array([outcome.scheme_error for outcome in outcomes]),
            np.array([outcome.other_error for outcome in outcomes]),
        )

    def largest_error(self) -> tuple[float, float]:
        """Return the two parts for the result where their sum is largest."""
        parts = np.vstack(np.broadcast_arrays(self.scheme_error, self.other_error))
        scheme_error, other_error = parts[:, np.argmax(parts.sum(axis=0))]
        return float(scheme_error), float(other_error)

    def plus(self, lifting: "Outcome | None") -> "Outcome":
        """Return the results with the extension of the Dirichlet data added, if there is one."""
        if lifting is None:
            return self
        other_error = np.maximum(self.other_error, lifting.other_error)
        return Outcome(self.vectors + lifting.vectors, self.scheme_error, other_error, self.cause)


def warn_if_short(outcome: Outcome, rtol: float, depth: int) -> None:
    """Warn if an error exceeds rtol. The user's code is ``depth`` calls above the caller."""
    scheme_error, other_error = outcome.largest_error()
    error = scheme_error + other_error
    # A scheme that misses rtol with the user's own parameters is no surprise to them.
    is_intended = scheme_error > max(budget.SCHEME * rtol, other_error)
    if not (error <= rtol or is_intended):
        size = f"{error:.1e}" if error < 1 else "100 % or more"
        message = outcome.cause.format(error=f"{size}, above rtol = {rtol:.1e}")
        warnings.warn(message, AccuracyWarning, stacklevel=2 + depth)
