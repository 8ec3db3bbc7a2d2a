"""The choice of the time steps, and of when to give up. No method communicates."""

import math

from dolfinx_fracpow.core.linalg.parallel import EPS
from dolfinx_fracpow.errors import SolveError

# Of a span: its first step at the start, and after a step that found nothing to resolve. They are
# no simple fractions, lest the stages meet only the zeros of a periodic source.
_FIRST_STEP, _STEP_AFTER_REST = 0.0137, 0.37
# The error ratio below which a step has found nothing to resolve.
_AT_REST = 1e-6
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE, _AFTER_TWO_FAILURES = 0.85, 5.0, 0.1, 0.2
# Of a span, the time below which rounding no longer limits a step that starts near t = 0.
_SHORTEST_TIME = 1e-12
# The attempts over which the headway is measured.
_WINDOW = 200
# The steps that may lie ahead: if stability limits them, if accuracy does, and if a component that
# may be noise does, which looks like instability.
_MOST_STIFF_STEPS, _MOST_STEPS, _MOST_STEPS_FOR_NOISE = 1e5, 1e7, 2e3


class StalledError(SolveError):
    """The steps are too short to reach the end, or too long to be stable."""


class StepControl:
    """Proposes steps from an error estimate that is of the order h³.

    Args:
        longest: The longest step to propose.
    """

    def __init__(self, longest: float) -> None:
        self.longest = longest
        self._span = math.inf
        self.restart()

    def restart(self) -> None:
        """Forget the steps so far."""
        self._h, self._was_rejected, self._was_at_rest = math.inf, False, False

    def begin(self, span: float) -> None:
        """Start on a new span of time, with the step that the last one ended on."""
        if self._h == math.inf:
            self._h = _FIRST_STEP * span
        elif self._was_at_rest:
            self._h = min(self._h, _STEP_AFTER_REST * span)
        self._span, self._attempts, self._stiff = span, 0, 0
        self._covered = self._covered_before = 0.0

    def next_time(self, t: float, t_end: float, may_be_noise: bool) -> float:
        """Return the end of the next step, or raise if t_end is out of reach.

        ``may_be_noise`` says that the part which limited the last step is a tiny component.
        """
        left = t_end - t
        if left <= min(self._h, self.longest * (1 + 1e-9)):
            return t_end
        if self._h <= 8 * EPS * max(abs(t), _SHORTEST_TIME * self._span):
            if self._was_rejected:
                h = self._h
                self.restart()
                raise StalledError(f"the step has shrunk to {h:.1e}")
            self._h = _FIRST_STEP * left + 16 * EPS * abs(t)
        if self._attempts == _WINDOW:
            self._require_headway(left, may_be_noise)
        return min(t + min(self._h, self.longest, max(left / 2, 8 * EPS * abs(t))), t_end)

    def _require_headway(self, left: float, may_be_noise: bool) -> None:
        most = _MOST_STEPS
        if self._stiff > _WINDOW / 2:
            most = _MOST_STEPS_FOR_NOISE if may_be_noise else _MOST_STIFF_STEPS
        h = self._covered / _WINDOW
        is_stuck = self._covered <= 1.5 * self._covered_before and h < self.longest / 2
        if is_stuck and left > most * h:
            raise StalledError(
                f"the steps are down to {h:.1e}, so more than {most:,.0f} lie ahead (advance in "
                "shorter spans to go on regardless)"
            )
        self._covered_before, self._covered = self._covered, 0.0
        self._attempts = self._stiff = 0

    def accepts(self, h: float, error_ratio: float, is_stiff: bool, most_growth: float) -> bool:
        """Judge a step by its error over the error allowed, and plan the next."""
        is_accepted = error_ratio <= 1
        ideal = h * _SAFETY * max(error_ratio, 1e-30) ** (-1 / 3)
        if self._was_rejected and not is_accepted:
            # The error falls more slowly than h³, as it does at a jump or a singularity.
            ideal = min(ideal, _AFTER_TWO_FAILURES * h)
        if most_growth < _MOST_GROWTH:
            ideal = min(ideal, most_growth * h)
        # A step that was cut short to meet t_end says nothing against the one proposed.
        longest = h if self._was_rejected else max(_MOST_GROWTH * h, self._h)
        self._h = min(max(ideal, _MOST_SHRINKAGE * h), longest)
        self._was_rejected, self._was_at_rest = not is_accepted, error_ratio < _AT_REST
        self._attempts += 1
        self._stiff += is_stiff
        self._covered += h * is_accepted
        return is_accepted
