"""The limit of a user's function at λ = 0, for one like sin(λ)/λ that is NaN there."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dolfinx_fracpow.core.rational.function import Reals, ScalarFunction

_POINTS_PER_DECADE = 4
_PLATEAU = 5
# Samples that still differ by this much of themselves have not settled.
_UNSETTLED = 1e-2


def limit_at_zero(g: ScalarFunction, start: float) -> tuple[complex, float]:
    """Return g(0+) and its uncertainty, from samples below ``start``; (0, inf) if there is none."""
    values = g(10 ** np.arange(math.log10(start), -300, -1 / _POINTS_PER_DECADE))
    if not (is_finite := np.isfinite(values)).all():
        # Something in g has underflowed, and lost digits for a while before that.
        values = values[: int(0.9 * np.argmin(is_finite))]
    if len(values) < 4 * _PLATEAU:
        return 0.0, math.inf
    steps = np.abs(np.diff(values))
    limit, uncertainty = _before_cancellation(values, steps) or (
        values[-1],
        # Four times the change over the last quarter covers a limit as slow as that of 1/ln λ.
        4 * float(np.abs(values[-len(values) // 4 :] - values[-1]).max()),
    )
    scale = max(abs(limit), np.abs(values[: len(values) // 2]).max())
    return (limit, uncertainty) if uncertainty <= _UNSETTLED * scale else (0.0, math.inf)


def _before_cancellation(values: Reals, steps: Reals) -> tuple[complex, float] | None:
    """Return the calmest stretch of a g like (1 − exp(−λ))/λ, which grows noisy and collapses."""
    large = np.flatnonzero(steps > _UNSETTLED * np.abs(values).max())
    if not (len(large) and 2 * _PLATEAU <= (last := large[-1]) < len(steps) - 2 * _PLATEAU):
        return None
    # A smooth approach has steps of all sizes after its last large one, and a jump none before.
    is_sudden = steps[last + 1 :].max() < 1e-6 * steps[last]
    if not (is_sudden and steps[last - 2 : last].max() > 1e-3 * steps[last]):
        return None
    # Walk back from the collapse for as long as the noise keeps falling.
    unrest = sliding_window_view(steps[:last], _PLATEAU).sum(axis=1)[::-1]
    has_risen = unrest > 100 * np.minimum.accumulate(unrest)
    calmest = int(np.argmin(unrest[: np.argmax(has_risen) or None]))
    return values[last - calmest - _PLATEAU // 2], float(unrest[calmest])
