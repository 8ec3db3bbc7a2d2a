"""Sums the terms of a derivative, and judges its error by their sizes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_fracpow.core.linalg.norms import size
from dolfinx_fracpow.core.linalg.parallel import Array

# A derivative is promised to this multiple of rtol.
SLACK = 10
# One that is a smaller share than this of its largest term is, for a warning, as good as zero.
_VANISHING = 1e-3
# Of the promised error, the part for truncation; the rest is for round-off.
_TRUNCATION = 0.8
# Of the part for truncation, what a repeat aims at.
_AIM = 0.2
# Cancellation may drive the tolerance down to this share of rtol, but not below the floor.
_TIGHTEST, _FLOOR = 1e-5, 1e-14
_ATTEMPTS = 3


@dataclass(frozen=True)
class Error:
    """The parts of a relative error: what more work can reduce, and what it cannot."""

    truncation: float
    round_off: float


class ErrorSum:
    """One derivative, as a sum of expansions, each a sum of terms.

    The error of an expansion is known in a norm of its vectors, not in that of the derivative.
    Its terms, which run from smooth to rough, show the largest gain from the one to the other.
    """

    def __init__(self, comm: MPI.Comm, length: int) -> None:
        self._comm, self.value = comm, np.zeros(length)
        self._largest = self._truncation = self._round_off = 0.0
        self._gain = self._largest_here = 0.0

    def _norm(self, array: Array) -> float:
        return math.hypot(*self._comm.allgather(size(array)))

    def add(self, term: Array, share: float = 1.0, is_probe: bool = False) -> None:
        """Add a term that has a given share of its expansion. Collective."""
        norm = self._norm(term)
        self._gain = max(self._gain, norm / share)
        if not is_probe:
            self.value += term
            self._largest_here = max(self._largest_here, norm)

    def close(self, error: Error, bound: float = 0.0) -> None:
        """End an expansion that has a relative error, and perhaps a known bound of its gain."""
        self._truncation += max(self._gain, bound) * error.truncation
        self._round_off += self._largest_here * error.round_off
        self._largest = max(self._largest, self._largest_here, bound)
        self._gain = self._largest_here = 0.0

    def error_ratio(self, rtol: float) -> float:
        """Return the error that more work can reduce, over what is allowed. Collective."""
        allowed = _TRUNCATION * SLACK * rtol * self._norm(self.value)
        return self._truncation / max(allowed, 1e-300)

    def error(self) -> float:
        """Return the estimate of the relative error. Collective."""
        if not self._largest:
            return 0.0
        norm = max(self._norm(self.value), _VANISHING * self._largest)
        return (self._truncation + self._round_off) / norm


def tightened(attempt: Callable[[float], Sequence[ErrorSum]], rtol: float) -> Sequence[ErrorSum]:
    """Repeat an attempt with a smaller tolerance, while terms cancel or errors are amplified."""
    tolerance, tightest = rtol, max(_TIGHTEST * rtol, _FLOOR)
    for _ in range(_ATTEMPTS):
        tallies = attempt(tolerance)
        error_ratio = max(tally.error_ratio(rtol) for tally in tallies)
        if not error_ratio > 1 or tolerance <= tightest:
            break
        tolerance = max(_AIM * tolerance / error_ratio, tightest)
    return tallies
