"""The limit of a user's function at λ = 0, for one like sin(λ)/λ that is NaN there.

g is sampled at λ = start · 10^(−k/4), down to underflow. Usually the last sample is the limit. But
a formula like (1 − exp(−λ))/λ cancels: its samples converge, grow noisy, and then collapse to a
wrong constant. The limit is then taken where they varied least.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dolfinx_fracpow.core.rational.function import Reals, ScalarFunction

_POINTS_PER_DECADE = 4
# The number of neighbouring differences whose sum measures how much the samples vary.
_PLATEAU = 5
# A collapse has differences after it below the first, and before it above the second, of its own.
_AFTER_COLLAPSE, _BEFORE_COLLAPSE = 1e-6, 1e-3
# Variation that is so many times its least value so far belongs to g, not to cancellation.
_RISE = 100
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
    """Return the limit and its uncertainty if the samples collapse; ``steps`` are |differences|."""
    large = np.flatnonzero(steps > _UNSETTLED * np.abs(values).max())
    if not (len(large) and 2 * _PLATEAU <= (last := large[-1]) < len(steps) - 2 * _PLATEAU):
        return None
    # A smooth approach has steps of all sizes after its last large one, and a jump none before.
    is_sudden = steps[last + 1 :].max() < _AFTER_COLLAPSE * steps[last]
    if not (is_sudden and steps[last - 2 : last].max() > _BEFORE_COLLAPSE * steps[last]):
        return None
    # Walk back from the collapse for as long as the noise keeps falling.
    variation = sliding_window_view(steps[:last], _PLATEAU).sum(axis=1)[::-1]
    has_risen = variation > _RISE * np.minimum.accumulate(variation)
    least = int(np.argmin(variation[: np.argmax(has_risen) or None]))
    return values[last - least - _PLATEAU // 2], float(variation[least])
