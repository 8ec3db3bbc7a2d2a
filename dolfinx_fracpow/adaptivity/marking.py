"""When to stop, and which cells to refine.

``indicators`` always holds η_T² for each of this rank's own cells. An outlier is a cell whose
indicator is far above the mean, as at a point singularity. The constants here are empirical.
"""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array, largest, total

# The least assumed effectivity (estimate / true error): in general, and at point singularities,
# where a higher degree gains little.
_LEAST_EFFECTIVITY, _LEAST_EFFECTIVITY_AT_A_POINT = 0.8, 0.25
# For stopping, an outlier has this many times the mean, or this fraction of the sum if less.
_OUTLIER_FACTOR, _OUTLIER_FRACTION = 30, 0.02
# An outlier is refined twice if it has at least this many times the mean, and three times if it
# is above that limit by the second factor.
_TWICE_FACTOR, _THRICE_FACTOR = 12, 4
# The range of Dörfler's θ.
_LEAST_THETA, _MOST_THETA = 0.1, 0.95
# Of the marked cells' squared error, the fraction that refinement removes: the guess for the first
# level, and the range in which the last level's is believed.
_FIRST_GAIN, _LEAST_GAIN, _MOST_GAIN = 0.75, 0.3, 0.95
# The last step aims at this fraction of the tolerance, as a near miss costs a whole level.
_AIM = 0.93
# A run has stalled if this many levels together leave this fraction of the error.
_LEVELS_WITHOUT_GAIN, _NO_GAIN = 6, 0.9
# A histogram of log₂ η_T² takes the place of a parallel sort.
_BINS_IN_AN_OCTAVE, _OCTAVES = 64, 60


def _outlier_fraction(cells: float) -> float:
    """Return the fraction of Σ η_T² above which one cell is an outlier."""
    return min(_OUTLIER_FACTOR / cells, _OUTLIER_FRACTION)


class Plan:
    """Follows the errors of a run, says when it is over, and chooses θ for each level."""

    def __init__(self, comm: MPI.Comm, tol: float) -> None:
        self._comm, self._tol = comm, tol
        self._errors: list[float] = []
        self._worst_case = math.inf
        self._theta, self._least_theta = 0.0, _LEAST_THETA

    def record(self, error: float, indicators: Array) -> None:
        """Add a level's estimate η.

        If outliers cause the fraction p of η², the true error is taken to be at most
        η · max(1/0.8, √(1 − p + p/0.25²)).
        """
        whole, cells = total(self._comm, [indicators.sum(), len(indicators)])
        is_outlier = indicators > whole * _outlier_fraction(cells)
        p = float(total(self._comm, indicators[is_outlier].sum()) / (whole or 1.0))
        self._least_theta = min(max(p, _LEAST_THETA), _MOST_THETA)
        margin = math.sqrt(1 - p + p / _LEAST_EFFECTIVITY_AT_A_POINT**2)
        self._errors.append(error)
        self._worst_case = error * max(margin, 1 / _LEAST_EFFECTIVITY)

    @property
    def is_done(self) -> bool:
        """Whether the last level's true error is under the tolerance."""
        return self._worst_case <= self._tol

    @property
    def is_at_its_best(self) -> bool:
        """Whether the last level is the one to return."""
        return self.is_done or self._errors[-1] == min(self._errors)

    @property
    def has_stalled(self) -> bool:
        """Whether the last few levels have together gained less than a tenth."""
        earlier, recent = self._errors[:-_LEVELS_WITHOUT_GAIN], self._errors[-_LEVELS_WITHOUT_GAIN:]
        return bool(earlier) and not min(recent) < _NO_GAIN * earlier[-1]

    def choose_theta(self) -> float:
        """Choose θ for the next refinement, which should multiply η² by 1 − gain · θ.

        A run costs about what its last two levels do. So it takes equal steps that end just under
        the tolerance, rather than full steps and then a short one on the largest mesh.
        """
        error, gain = self._errors[-1], _FIRST_GAIN
        if self._theta:
            gain = (1 - (error / self._errors[-2]) ** 2) / self._theta
            gain = min(max(gain, _LEAST_GAIN), _MOST_GAIN)
        reduction = min((_AIM * _LEAST_EFFECTIVITY * self._tol / error) ** 2, 0.99)
        steps = math.ceil(math.log(reduction) / math.log(1 - gain * _MOST_THETA))
        self._theta = max((1 - reduction ** (1 / steps)) / gain, self._least_theta)
        return self._theta


def refinements(comm: MPI.Comm, indicators: Array, theta: float) -> Array:
    """Return how often to refine each cell: once for the fewest cells with Σ η_T² ≥ θ η².

    Outliers are refined up to three times, which adds few cells and saves whole levels.
    """
    peak = largest(comm, indicators)
    if not peak > 0:
        return np.ones(len(indicators), int)
    octaves = -np.log2(np.maximum(indicators / peak, 2.0**-_OCTAVES))
    bins = np.rint(_BINS_IN_AN_OCTAVE * octaves).astype(int)
    sums = np.bincount(bins, indicators, _BINS_IN_AN_OCTAVE * _OCTAVES + 1).astype(float)
    cumulative = np.cumsum(total(comm, sums))
    is_marked = bins <= np.searchsorted(cumulative, theta * cumulative[-1])
    cells = float(total(comm, len(indicators)))
    limit = cumulative[-1] * max(_outlier_fraction(cells), _TWICE_FACTOR / cells)
    twice = is_marked & (indicators > limit)
    return np.sum([is_marked, twice, twice & (indicators > _THRICE_FACTOR * limit)], axis=0)
