"""Finds the narrow features of a user's function, which a Krylov space's grid would step over.

g is sampled densely in ln λ. Each sample is compared with the interpolant of the lattice that is
twice as coarse. Where g is smooth, that difference falls 64-fold from one lattice to the next;
where it does not, the sample joins the grid.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.rational.function import Reals, ScalarFunction

# The spacing of the finest lattice, in ln λ.
RESOLUTION = 1e-4
# The coarsest lattice has 2^10 times the spacing, which is coarser than any Krylov grid.
_LEVELS = 10
# The weights of the quintic interpolant of six equally spaced values, at their middle.
_MIDPOINT = np.array([3, -25, 150, 150, -25, 3]) / 256
# A difference that falls by less than this, where 64 is expected, marks a feature.
_SMOOTH_DECAY = 16
# The noise of a g that is computed as well as can be, relative to itself and to its peak.
_LOCAL_NOISE, _PEAK_NOISE = 500 * EPS, 8 * EPS
# The temporaries of g then stay in the cache.
_AT_ONCE = 16_000
# Every feature adds three points to the grid of each Krylov step.
_MOST_FEATURES = 400
# So many of the highest features on the finest lattice are sampled 32 times more closely.
_CLOSE_LOOKS = 16
_CLOSE_UP = np.exp(RESOLUTION * np.linspace(-2, 2, 129))


@dataclass(frozen=True)
class Features:
    """What sampling has found.

    Attributes:
        points: The values of λ that show g's features.
        roughest: Where g is furthest from smooth on the finest lattice, if anywhere.
        unresolved: Where even closer samples leave the height of a feature open, if anywhere.
    """

    points: Reals
    roughest: float | None = None
    unresolved: float | None = None


@lru_cache(maxsize=2)
def _lattice(lower: float, upper: float) -> Reals:
    cells = max(math.ceil(math.log(upper / lower) / RESOLUTION / 2**_LEVELS), 2)
    return np.geomspace(lower, upper, cells * 2**_LEVELS + 1)


def find_features(g: ScalarFunction, lower: float, upper: float, rtol: float) -> Features:
    """Return where g has structure that is narrow, and high enough to matter beside rtol."""
    lam = _lattice(lower, upper)
    values = np.concatenate([g(lam[i : i + _AT_ONCE]) for i in range(0, len(lam), _AT_ONCE)])
    floor = _PEAK_NOISE * np.abs(values).max()
    local = max(budget.UNSEEN_FEATURES * rtol, _LOCAL_NOISE)
    found, coarser = [], _details(values[:: 2 ** (_LEVELS - 1)])
    for stride in 2 ** np.arange(_LEVELS - 2, -1, -1):
        samples = values[::stride]
        details = _details(samples)
        k = np.flatnonzero(details > floor)
        k = k[details[k] > local * np.abs(samples[2 * k + 1])]
        parents = coarser.take(k // 2 + np.array([[-1], [0], [1]]), mode="clip").max(axis=0)
        k = k[_SMOOTH_DECAY * details[k] > parents]
        found.append(((2 * k + 1) * stride, np.full(len(k), stride), details[k]))
        coarser = details
    places, strides, heights = map(np.concatenate, zip(*found, strict=True))
    kept = np.argsort(-heights)
    if len(kept) > _MOST_FEATURES:
        # The highest in each stretch is enough to keep the iteration from stopping.
        kept = kept[np.unique(places[kept] * _MOST_FEATURES // len(lam), return_index=True)[1]]
        kept = kept[np.argsort(-heights[kept])]
    places, strides = places[kept], strides[kept]
    points = lam[np.concatenate([places - strides, places, places + strides])]
    # At the ends the interpolant is of low order, so they always look rough.
    is_inside = np.minimum(places, len(lam) - 1 - places) > len(_MIDPOINT)
    narrowest = lam[places[is_inside & (strides == 1)][:_CLOSE_LOOKS]]
    if not len(narrowest):
        return Features(points)
    close = _look_closely(g, np.clip(np.outer(narrowest, _CLOSE_UP), lower, upper), rtol, floor)
    return Features(np.concatenate([points, close.points]), float(narrowest[0]), close.unresolved)


def _details(samples: Array) -> Reals:
    """Return how far each odd sample is from the interpolant of the even ones."""
    even = samples[::2]
    padded = np.concatenate([2 * even[0] - even[2:0:-1], even, 2 * even[-1] - even[-2:-4:-1]])
    return np.asarray(np.abs(samples[1::2] - np.convolve(padded, _MIDPOINT, "valid")))


def _look_closely(g: ScalarFunction, lam: Reals, rtol: float, floor: float) -> Features:
    """Find g's extreme on each row of λ, and whether the samples resolve it.

    A jump is resolved. An extreme that only one sample shows is not: the true one may be any
    amount higher.
    """
    values = g(lam.ravel()).reshape(lam.shape)
    departures = np.abs(values - values[:, :1])
    steps = np.abs(np.diff(values))
    spikes = (steps[:, 1:] + steps[:, :-1] - np.abs(values[:, 2:] - values[:, :-2])).max(axis=1)
    matters = spikes > np.maximum(rtol * np.abs(values).min(axis=1), 10 * floor)
    points = lam[np.arange(len(lam)), departures.argmax(axis=1)]
    unresolved = points[matters & (spikes > 0.5 * departures.max(axis=1))]
    return Features(points, None, float(unresolved[0]) if len(unresolved) else None)
