"""The size to which the tolerance of each part is relative. No method communicates.

A step is accepted if each part's error is within rtol · scale, where scale = size + atol/rtol. The
size is the part's own, with three exceptions: one that starts from rest takes a size that it is
known to reach; one that K or M couples to a far larger part cannot be had below that part's
round-off; and a component that is mere noise is measured by its whole function.
"""

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.linalg.norms import TINY
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.rational.function import Reals

from .method import Accuracy, Step
from .system import State, System

# Sizes within this factor count as alike: a step that ends near a zero keeps up to this multiple of
# its final size, and growth by more than it is a start from rest.
_ALIKE = 10
# Of the largest part in a group, the least error that can be asked of the others.
_ROUND_OFF = 1e3 * EPS
# A solution decays by at most this factor in the forecast of the next step's size.
_FASTEST_DECAY = 1e-3
# Of rtol times the span, the step in which a part may leave 0 with any relative error. A part that
# grows like t^k from there has lost that error long before the span ends.
_FIRST_INSTANT = 0.01
# Many short steps must not add up to more inner error than this many long ones, down to a limit.
_LONG_STEPS, _LEAST_SHARE = 10, 1e-3


class ErrorControl:
    """Judges the steps of one call of ``advance``.

    Args:
        system: The equation.
        start: The state at the start of the call.
        span: The length of time that the call covers.
        rtol: The relative error allowed in a step.
        atols: The absolute error allowed in each species.
        noisy: The parts known to be noise. ``give_up`` adds to it.

    Attributes:
        unmet: Whether an accepted step has held each part to less than its own tolerance.
    """

    def __init__(
        self, system: System, start: State, span: float, rtol: float, atols: Reals, noisy: set[int]
    ) -> None:
        self._rtol, self._span, self._noisy = rtol, span, noisy
        self._floor = atols[system.owners] / rtol
        self._same_species = system.owners == system.owners[:, None]
        self._same_group = system.groups == system.groups[:, None]
        # A size that each part is known to reach, and the time by which it does.
        self._ahead, self._until = np.zeros_like(start.sizes), np.full_like(start.sizes, start.time)
        self._expected = self._scales(start, start)
        self.unmet: Array = np.zeros(len(start.sizes), bool)

    def _own_scales(self, start: State, end: State) -> Reals:
        sizes = np.clip(start.sizes, end.sizes, _ALIKE * end.sizes)
        ahead = self._ahead * (start.time < self._until) / _ALIKE
        return np.asarray(np.maximum(sizes, ahead) + self._floor)

    def _scales(self, start: State, end: State) -> Reals:
        own = self._own_scales(start, end)
        round_off = min(_ROUND_OFF / self._rtol, 1) * (self._same_group * own).max(axis=1)
        scales, noisy = np.maximum(own, round_off * (own > 0)), list(self._noisy)
        scales[noisy] = (self._same_species[noisy] * own).max(axis=1, initial=0)
        return np.asarray(scales)

    def accuracy(self, h: float, elapsed: float, left: float) -> Accuracy:
        """Return the aims of a step of the length h, from the times before and after its start."""
        share = budget.INSIDE_A_STEP * min(max(_LONG_STEPS * h / (elapsed + h), _LEAST_SHARE), 1)
        return Accuracy(self._expected, share * self._rtol * self._expected, elapsed + left)

    def errors(self, start: State, step: Step) -> Reals:
        """Return the relative error of each part in a step."""
        errors = step.errors / np.maximum(self._scales(start, step.end), 1e-280)
        if step.end.time - start.time <= _FIRST_INSTANT * self._rtol * self._span:
            errors[start.sizes == 0] = 0
        return np.asarray(errors)

    def learn(self, start: State, step: Step) -> bool:
        """Note the sizes that an attempt found; return whether it aimed at far too large ones."""
        sizes = step.end.sizes
        if step.is_stable:
            # A part that starts from rest may have the same relative error at any step.
            is_known = (start.time < self._until) & (sizes < self._ahead)
            grows = (sizes > _ALIKE * start.sizes) & ~is_known
            self._ahead[grows], self._until[grows] = sizes[grows], step.end.time
        scales = self._scales(start, step.end)
        missed = (scales > 0) & ((self._expected == 0) | (self._expected > _ALIKE * scales))
        self._expected = np.where(missed, scales, self._expected)
        return bool(missed.any())

    def accept(self, start: State, end: State) -> None:
        """Forecast the sizes at the end of the next step."""
        self.unmet |= (self._scales(start, end) > self._own_scales(start, end)) & (start.sizes > 0)
        decay = np.maximum(end.sizes / np.maximum(start.sizes, end.sizes + TINY), _FASTEST_DECAY)
        forecast = State(end.time, end.z, end.boundaries, decay * end.sizes)
        self._expected = self._scales(forecast, forecast)

    def may_be_noise(self, part: int, state: State) -> bool:
        """Return whether a part is a component below the tolerance of its whole function."""
        whole = state.sizes[self._same_species[part]].max()
        return part not in self._noisy and bool(state.sizes[part] < self._rtol * whole)

    def give_up(self, part: int, state: State) -> None:
        """Measure a component by its whole function from now on."""
        self._noisy.add(part)
        self._expected = self._scales(state, state)
