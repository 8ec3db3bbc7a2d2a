"""Sums the terms of a derivative, and judges its error by their sizes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_fracpow.core.accuracy.retry import tighten_and_retry
from dolfinx_fracpow.core.accuracy.rounding import against_exact
from dolfinx_fracpow.core.linalg.norms import TINY, size
from dolfinx_fracpow.core.linalg.parallel import Array

# A derivative is promised to this multiple of rtol.
RTOL_MULTIPLE = 10
# A derivative that cancels to less than this fraction of its largest term is judged against that
# fraction. Otherwise every minimum of a functional would give a warning.
_VANISHING = 1e-3
# The fraction of the promised error that truncation may take; the rest is for round-off.
_TRUNCATION = 0.8
# The gain is only sampled. Where the loads lie far apart, it has been 6 times too low.
_GAIN_MARGIN = 3
# The ratio of the truncation error to its allowance at which a repeat aims.
_AIM = 0.2
# Cancellation may drive the inner tolerance down to max(1e-5 rtol, 1e-14).
_MOST_TIGHTENING, _TIGHTEST = 1e-5, 1e-14
# The gain may grow with each further term, so one repeat is not always enough.
_ATTEMPTS = 4


@dataclass(frozen=True)
class Error:
    """The parts of a relative error: what more work can reduce, and what it cannot."""

    truncation: float
    round_off: float


class ErrorSum:
    """One derivative, as a sum of expansions, each a sum of terms.

    The relative error e of an expansion is known in a norm of its vectors, not in that of the
    derivative. Its terms run from smooth to rough, so they sample the map between the two. The
    error of the derivative is taken as e times the gain, max ‖term‖ / (the term's relative size).

    Attributes:
        value: This rank's entries of the sum so far.
    """

    def __init__(self, comm: MPI.Comm, length: int) -> None:
        self._comm, self.value = comm, np.zeros(length)
        self._largest = self._truncation = self._round_off = 0.0
        self._gain = self._largest_here = 0.0

    def _norm(self, array: Array) -> float:
        return math.hypot(*self._comm.allgather(size(array)))

    def add(self, term: Array, relative_size: float = 1.0, is_probe: bool = False) -> None:
        """Add a term of the present expansion; a probe only measures the gain. Collective."""
        norm = self._norm(term)
        self._gain = max(self._gain, norm / relative_size)
        if not is_probe:
            self.value += term
            self._largest_here = max(self._largest_here, norm)

    def close(self, error: Error, bound: float = 0.0) -> None:
        """End an expansion that has a relative error, and perhaps a known bound of its gain."""
        gain = max(self._gain, bound)
        self._truncation += _GAIN_MARGIN * gain * error.truncation
        self._round_off += gain * error.round_off
        self._largest = max(self._largest, self._largest_here, bound)
        self._gain = self._largest_here = 0.0

    def error_ratio(self, rtol: float) -> float:
        """Return the truncation error over its allowance. Collective."""
        allowed = _TRUNCATION * RTOL_MULTIPLE * rtol * self._norm(self.value)
        return self._truncation / max(allowed, TINY)

    def error(self) -> float:
        """Return the estimate of the relative error. Collective."""
        if not self._largest:
            return 0.0
        norm = max(self._norm(self.value), _VANISHING * self._largest)
        return float(against_exact(np.array([(self._truncation + self._round_off) / norm]))[0])


def accurate_sums(
    compute: Callable[[float], Sequence[ErrorSum]], rtol: float
) -> Sequence[ErrorSum]:
    """Return ``compute(tolerance)``, from rtol downwards until each sum is within its allowance.

    A smaller tolerance is needed where terms cancel, or where the gain is large.
    """

    def attempt(tolerance: float) -> tuple[Sequence[ErrorSum], float]:
        sums = compute(tolerance)
        return sums, max(each.error_ratio(rtol) for each in sums)

    tightest = max(_MOST_TIGHTENING * rtol, _TIGHTEST)
    first = rtol / _GAIN_MARGIN
    return tighten_and_retry(attempt, first, _AIM, tightest=tightest, attempts=_ATTEMPTS)
