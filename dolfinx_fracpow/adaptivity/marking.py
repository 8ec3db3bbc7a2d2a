"""Which cells to refine, and when to stop.

The origins are what each of this rank's own cells causes of the squared error.
"""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array, largest, total

# The estimate may be this share of the true error; and that share, for the error that starts in a
# few cells, where materials or conditions meet at a corner and a higher degree gains little.
_LEAST_EFFECTIVITY, _LEAST_AT_A_POINT = 0.8, 0.25
# Such a cell has this many times the mean, or on a small mesh that share of the sum.
_OUTLIER, _OUTLYING_SHARE = 30, 0.02
# An outlier with this many times the mean is refined twice; thrice if that many times as large.
_LEAST_OUTLIER, _NEXT_OUTLIER = 12, 4
# The shares of the squared error that the marked cells may hold.
_LEAST_MARKED, _MOST_MARKED = 0.1, 0.95
# The last step aims at this share of the tolerance, as a near miss costs a whole level.
_AIM = 0.93
_LEVELS_WITHOUT_GAIN = 6
_BINS_IN_AN_OCTAVE, _OCTAVES = 64, 60


def _outlying_share(cells: float) -> float:
    return min(_OUTLIER / cells, _OUTLYING_SHARE)


class Plan:
    """Follows a run's errors towards a tolerance."""

    def __init__(self, comm: MPI.Comm, tol: float) -> None:
        self._comm, self._tol = comm, tol
        self._errors: list[float] = []
        self._ceilings: list[float] = []
        self._share, self._least_share = 0.0, _LEAST_MARKED

    def record(self, error: float, origins: Array) -> None:
        """Add a level's estimate, and what its true error may be at worst."""
        whole, cells = total(self._comm, [origins.sum(), len(origins)])
        is_outlier = origins > whole * _outlying_share(cells)
        outlying = float(total(self._comm, origins[is_outlier].sum()) / (whole or 1.0))
        self._least_share = min(max(outlying, _LEAST_MARKED), _MOST_MARKED)
        margin = math.sqrt(1 - outlying + outlying / _LEAST_AT_A_POINT**2)
        self._errors.append(error)
        self._ceilings.append(error * max(margin, 1 / _LEAST_EFFECTIVITY))

    @property
    def is_done(self) -> bool:
        """Whether the last level's true error is under the tolerance."""
        return self._ceilings[-1] <= self._tol

    @property
    def is_at_its_best(self) -> bool:
        """Whether the last level is the one to return."""
        return self.is_done or self._errors[-1] == min(self._errors)

    @property
    def has_stalled(self) -> bool:
        """Whether the last few levels have together gained less than a tenth."""
        earlier, recent = self._errors[:-_LEVELS_WITHOUT_GAIN], self._errors[-_LEVELS_WITHOUT_GAIN:]
        return bool(earlier) and not min(recent) < 0.9 * earlier[-1]

    def next_share(self) -> float:
        """Return the share of the squared error to mark.

        A run costs about what its last two levels do. So it takes equal steps that end just under
        the tolerance, rather than full steps and then a short one on the largest mesh.
        """
        error = self._errors[-1]
        # The part of the marked error that a refinement removes.
        gain = (1 - (error / self._errors[-2]) ** 2) / self._share if self._share else 0.75
        gain = min(max(gain, 0.3), 0.95)
        wanted = min((_AIM * _LEAST_EFFECTIVITY * self._tol / error) ** 2, 0.99)
        steps = math.ceil(math.log(wanted) / math.log(1 - gain * _MOST_MARKED))
        self._share = max((1 - wanted ** (1 / steps)) / gain, self._least_share)
        return self._share


def refinements(comm: MPI.Comm, origins: Array, share: float) -> Array:
    """Return how often to refine each cell: once for the fewest that hold a share of the sum.

    Outliers are refined up to three times, which adds few cells and saves whole levels.
    """
    peak = largest(comm, origins)
    if not peak > 0:
        return np.ones(len(origins), int)
    octaves = -np.log2(np.maximum(origins / peak, 2.0**-_OCTAVES))
    bins = np.rint(_BINS_IN_AN_OCTAVE * octaves).astype(int)
    sums = np.bincount(bins, origins, _BINS_IN_AN_OCTAVE * _OCTAVES + 1).astype(float)
    held = np.cumsum(total(comm, sums))
    is_marked = bins <= np.searchsorted(held, share * held[-1])
    cells = float(total(comm, len(origins)))
    limit = held[-1] * max(_outlying_share(cells), _LEAST_OUTLIER / cells)
    is_outlier = is_marked & (origins > limit)
    return np.sum([is_marked, is_outlier, is_outlier & (origins > _NEXT_OUTLIER * limit)], axis=0)
