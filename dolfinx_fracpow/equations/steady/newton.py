"""Newton's method, damped and stopped by the preconditioned residual P⁻¹G(x).

That is close to the error of x, whereas G(x) itself is ruled by the top of the spectrum. Its norm
is the weighted one of ``scaling.py``. The weights are fixed during a run of the SNES, so a run ends
and another starts when they no longer fit the iterate.
"""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.linalg.norms import size
from dolfinx_fracpow.core.linalg.parallel import Array, everywhere
from dolfinx_fracpow.errors import SolveError

from .fractional_term import FractionalTerm
from .scaling import weights_for
from .snes import REASONS, Snes
from .system import Point, System

# A step below this fraction of each component's scale is taken in full. If it then leaves
# ``_NO_GAIN`` of the error or more, round-off is the cause.
_SMALL_STEP, _NO_GAIN = 1e-5, 0.95
# The trials of a line search. They reach t = 1e-12 by halving, and 1e-40 after gross overshoots, as
# from a start where the Jacobian is nearly singular.
_DAMPING_TRIALS = 40
# A damping t is accepted if it removes this fraction of t from the error.
_SUFFICIENT_DECREASE = 0.1
# The factor by which the weights may be out before the SNES starts again with new ones.
_WEIGHT_DRIFT = 30
# A component may be converging to zero, where no relative error can fall, if it has shrunk by the
# first factor and its relative error is still above the second.
_SHRUNK, _NOT_SETTLED = 1e-13, 1e-3


@dataclass(frozen=True)
class Root:
    """The result of Newton's method.

    Attributes:
        point: The last iterate.
        rate: The factor by which the last useful step reduced the error. With an inexact Jacobian
            the error is 1/(1 − rate) times the next step.
        is_tested: Whether our own test ended the iteration, which an option may prevent.
        has_stalled: Whether round-off ended it short of the tolerance.
    """

    point: Point
    rate: float
    is_tested: bool
    has_stalled: bool


class Newton:
    """One solve of G(x) = 0, by the ``Iteration`` interface of the SNES.

    Args:
        snes: The SNES.
        system: The equation.
        term: Its fractional term.
        tolerance: The relative size of P⁻¹G(x), in each component, at which to stop.
    """

    def __init__(self, snes: Snes, system: System, term: FractionalTerm, tolerance: float) -> None:
        self._snes, self._system, self._term, self._tolerance = snes, system, term, tolerance
        self._norms = system.components.norms
        self._weights = np.ones(len(system.components))
        self.units = system.components.units(self._weights)
        self._latest: Point | None = None
        self._largest_sizes = np.zeros(len(system.components))
        self._steps, self._rate, self._reason = 0, 0.0, REASONS.ITERATING
        # The last iterate that was tested, and its weighted error.
        self._previous: tuple[Array, float]
        # Where the next run of the SNES starts, if the test wants one.
        self._restart: Array | None = None

    def nearer_of_zero_and(self, x: Array) -> Array:
        """Return x, with zero in each component where that is the better start for a linear F.

        A step removes only so many digits of the start, and near a resonance those are few.
        """
        system = self._system
        if not self._norms(x).any():
            return x
        self._prepare(x)
        from_x = system.distances(self._point(x))
        from_zero = system.distances(system.evaluate(self._term, np.zeros_like(x)))
        return np.where(system.components.spread(from_zero < from_x), 0, x)

    def solve(self, x: Array, continues: bool) -> Root:
        """Iterate from x. If this ``continues`` an earlier solve, PETSc's counters add up."""
        self._restart = x
        while self._restart is not None:
            x, self._restart = self._restart, None
            self._prepare(x)
            x, continues = self._snes.solve(self, x, continues), True
        is_tested = self._reason > 0
        has_stalled = self._reason == REASONS.CONVERGED_SNORM_RELATIVE
        return Root(self._point(x), self._rate, is_tested, has_stalled)

    def _prepare(self, x: Array) -> None:
        """Linearise at the start of a run, and choose its weights."""
        system, point = self._system, self._point(x)
        if not system.is_finite(point.residual):
            raise SolveError("F holds NaN or inf at the start; check its data, or start elsewhere")
        system.linearise(x)
        # The user's tolerances are on the plain norms.
        if len(system.components) > 1 and not self._snes.has_users_test:
            self._weights = weights_for(np.maximum(system.scales(point), system.distances(point)))
            self.units = system.components.units(self._weights)
        self._largest_sizes = np.maximum(self._largest_sizes, self._norms(x))
        self._previous, self._reason = (x, math.inf), REASONS.ITERATING

    def _point(self, x: Array) -> Point:
        """Evaluate G, unless that has just been done at an x that is the same but for rounding."""
        latest, comm = self._latest, self._system.pencil.comm
        rounding = 4 * np.spacing(np.abs(x))
        if latest is None or not everywhere(comm, np.abs(x - latest.x) <= rounding):
            self._latest = latest = self._system.evaluate(self._term, x)
        return latest

    def _weighted(self, norms: Array) -> float:
        return size(self._weights * norms) if np.isfinite(norms).all() else math.inf

    def residual(self, x: Array) -> Array:
        """Return G(x)."""
        return self._point(x).residual

    def linearise(self, x: Array) -> None:
        """Set the point of the Jacobian J."""
        self._system.linearise(self._point(x).x)

    def product(self, x: Array, is_transposed: bool = False) -> Array:
        """Return J x, or Jᵀx."""
        system = self._system
        return (system.transposed_product if is_transposed else system.product)(self._term, x)

    def precondition(self, load: Array) -> Array:
        """Return P⁻¹ load."""
        return self._system.precondition(load)

    def damping(self, x: Array, step: Array) -> float:
        """Return the first t = 1, ½, … with ‖P⁻¹G(x − t · step)‖ ≤ (1 − t/10) ‖P⁻¹G(x)‖.

        This is Deuflhard's natural monotonicity test. After a gross overshoot, t falls tenfold.
        """
        system, start = self._system, self._point(x)
        if self._is_small(step, system.scales(start)):
            return 1.0
        before, t = self._weighted(system.distances(start)), 1.0
        for _ in range(_DAMPING_TRIALS):
            after = self._weighted(system.distances(self._point(x - t * step)))
            if after <= (1 - _SUFFICIENT_DECREASE * t) * before:
                return t
            t /= 2 if after < 10 * before else 10
        raise SolveError(
            "DIVERGED_LINE_SEARCH, as no part of its step reduces the residual. "
            + self._snes.advice(
                "There may be no solution near the start, or J is not the derivative of F"
            )
        )

    def _is_small(self, step: Array, scales: Array) -> bool:
        return bool(np.all(self._norms(step) <= _SMALL_STEP * scales))

    def test(self, x: Array, steps: int) -> int:
        """Return the SNES's reason to stop after so many steps of this run, or ``ITERATING``."""
        self._steps += steps > 0
        self._reason = self._verdict(self._point(x), steps)
        if self._reason == REASONS.ITERATING and self._steps >= self._snes.max_steps:
            return int(REASONS.DIVERGED_MAX_IT)
        if self._reason == REASONS.ITERATING and self._restart is not None:
            return int(REASONS.CONVERGED_ITS)
        return int(self._reason)

    def _verdict(self, point: Point, steps: int) -> int:
        system = self._system
        if not self._norms(point.residual).any():
            return int(REASONS.CONVERGED_FNORM_ABS)
        if self._steps == 0:
            return int(REASONS.ITERATING)
        distances = system.distances(point)
        error, relative_errors = self._weighted(distances), system.relative_errors(point, distances)
        (previous_x, previous_error), scales = self._previous, system.scales(point)
        self._previous = point.x, error
        rate = min(error / previous_error, _NO_GAIN) if previous_error else 0.0
        # With an inexact Jacobian, the steps to come form a geometric series.
        if relative_errors.max() <= self._tolerance * (1 - rate):
            self._rate = rate
            return int(REASONS.CONVERGED_FNORM_RELATIVE)
        if rate < _NO_GAIN:
            self._rate = rate
        elif self._is_round_off(point.x - previous_x, distances, scales):
            return int(REASONS.CONVERGED_SNORM_RELATIVE)
        if steps > 0:
            self._restart = self._with_exact_zeros(point, relative_errors)
            drift = weights_for(np.maximum(scales, distances)) / self._weights
            if self._restart is None and drift.max() > _WEIGHT_DRIFT * drift.min():
                self._restart = point.x
        return int(REASONS.ITERATING)

    def _is_round_off(self, step: Array, distances: Array, scales: Array) -> bool:
        """Return whether only round-off can explain that the last step gained nothing."""
        if self._system.is_linear and not self._snes.method_options():
            return True
        return bool(np.all(distances <= _SMALL_STEP * scales)) and self._is_small(step, scales)

    def _with_exact_zeros(self, point: Point, relative_errors: Array) -> Array | None:
        """Return x with zeros for the components that tend to zero, if that solves their rows."""
        system, sizes = self._system, self._norms(point.x)
        self._largest_sizes = np.maximum(self._largest_sizes, sizes)
        fades = (sizes <= _SHRUNK * self._largest_sizes) & (relative_errors > _NOT_SETTLED)
        while (fades := fades & (sizes > 0)).any():
            trial = system.evaluate(
                self._term, np.where(system.components.spread(fades), 0, point.x)
            )
            vanishes = system.vanishing(trial)
            if vanishes[fades].all():
                return trial.x
            fades &= vanishes
        return None
