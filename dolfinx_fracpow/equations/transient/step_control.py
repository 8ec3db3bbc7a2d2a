"""The choice of the time steps, and of when to give up."""

import math

from dolfinx_fracpow.core.linalg.parallel import EPS
from dolfinx_fracpow.errors import SolveError

# Of a span: its first step at the start, and after a step that found nothing to resolve. They are
# no simple fractions, lest the stages meet only the zeros of a periodic source.
_FIRST_STEP, _STEP_AFTER_REST = 0.0137, 0.37
_AT_REST = 1e-6
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.85, 5.0, 0.1
_WINDOW = 200
# The steps that may lie ahead, if stability limits them and if accuracy does.
_MOST_STIFF_STEPS, _MOST_STEPS = 1e5, 1e7
ADVICE = (
    "Either the solution blows up, or F is stiff. F is stepped explicitly, so move fast linear "
    "terms, such as diffusion, into the solver's form"
)


class StepControl:
    """Proposes steps from an error estimate that is of the order h³."""

    def __init__(self) -> None:
        self._h = self._span = math.inf
        self._was_rejected = self._was_at_rest = False
        self._attempts = self._stiff = 0
        self._covered = self._covered_before = 0.0

    def begin(self, span: float) -> None:
        """Start on a new span of time, with the step that the last one ended on."""
        if self._h == math.inf:
            self._h = _FIRST_STEP * span
        elif self._was_at_rest:
            self._h = min(self._h, _STEP_AFTER_REST * span)
        self._span, self._attempts, self._stiff = span, 0, 0
        self._covered = self._covered_before = 0.0

    def next_time(self, t: float, t_end: float) -> float:
        """Return the end of the next step, or raise if t_end is out of reach."""
        left = t_end - t
        if left <= self._h:
            return t_end
        if self._h <= 8 * EPS * max(abs(t), 1e-6 * self._span):
            if self._was_rejected:
                h, self._h = self._h, math.inf
                raise SolveError(f"the step has shrunk to {h:.1e}. {ADVICE}")
            self._h = _FIRST_STEP * left + 16 * EPS * abs(t)
        if self._attempts == _WINDOW:
            self._require_headway(left)
        return min(t + min(self._h, max(left / 2, 8 * EPS * abs(t))), t_end)

    def _require_headway(self, left: float) -> None:
        most = _MOST_STIFF_STEPS if self._stiff > _WINDOW / 2 else _MOST_STEPS
        h = self._covered / _WINDOW
        if self._covered <= 1.5 * self._covered_before and left > most * h:
            raise SolveError(
                f"the steps are down to {h:.1e}, so more than {most:,.0f} lie ahead. {ADVICE}; or "
                "advance in shorter spans to go on regardless"
            )
        self._covered_before, self._covered = self._covered, 0.0
        self._attempts = self._stiff = 0

    def accepts(self, h: float, error_ratio: float, is_stiff: bool) -> bool:
        """Judge a step by its error over the error allowed, and plan the next."""
        is_accepted = error_ratio <= 1
        ideal = h * _SAFETY * max(error_ratio, 1e-30) ** (-1 / 3)
        # A step that was cut short to meet t_end says nothing against the one proposed.
        longest = h if self._was_rejected else max(_MOST_GROWTH * h, self._h)
        self._h = min(max(ideal, _MOST_SHRINKAGE * h), longest)
        self._was_rejected, self._was_at_rest = not is_accepted, error_ratio < _AT_REST
        self._attempts += 1
        self._stiff += is_stiff
        self._covered += h * is_accepted
        return is_accepted
