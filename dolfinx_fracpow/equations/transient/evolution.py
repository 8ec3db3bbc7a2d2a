"""Equations in time with a fractional term."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.lifetime import Destroyable
from dolfinx_fracpow.core.linalg.parallel import agreement, require_same
from dolfinx_fracpow.equations.equation import Equation, alive
from dolfinx_fracpow.errors import ArgumentError, FracpowError, SolveError
from dolfinx_fracpow.fem.parameters import number_in
from dolfinx_fracpow.fem.types import Constant, Form, Function
from dolfinx_fracpow.solver import FractionalSolver

from .step_control import ADVICE, StepControl
from .trajectory import Trajectory, Trial

# An unstable step of the user's choice fails once its error is this share of the solution.
_GARBAGE = 0.01


@dataclass(frozen=True)
class EvolutionInfo:
    """What the last ``advance`` did, even if it failed.

    Attributes:
        steps: The steps that were accepted.
        rejected: Those that were tried, and then shortened.
        assemblies: How often F was assembled.
        factorizations: The matrices factored, or multigrid hierarchies built.
        solves: The shifted systems solved.
        step_error: The largest estimate of a step's relative error.
        seconds: The wall time on this rank.
    """

    steps: int
    rejected: int
    assemblies: int
    factorizations: int
    solves: int
    step_error: float
    seconds: float


class FractionalEvolution(Destroyable):
    """Solves (u_t, v) + weight · (A^α u, v) + F(u; v) = 0 for all v, by an exponential integrator.

    The fractional term is integrated exactly, and F explicitly, to the order 4. A^α is the operator
    of ``solver.apply``; the conditions and the inner product are the solver's. Every method is
    collective.

    Args:
        solver: The solver of A^α. It is borrowed, so ``destroy`` leaves it as it is.
        F: A UFL linear form in ``u``, or ``None`` for zero.
        u: The state, which holds the initial data.
        weight: A number or ``Constant``, not negative.
        t: The ``Constant`` that stands for time in F. The evolution starts from its value, and
            sets it. Without one, time starts from 0.
        rtol: The error allowed in a step, in the mass norm, relative to u.
        at_time: Called with each time at which the equation is needed, to set Dirichlet data or
            other functions that depend on time. Times may repeat and go back.
    """

    def __init__(
        self,
        solver: FractionalSolver,
        F: Form | None,
        u: Function,
        *,
        weight: float | Constant = 1.0,
        t: Constant | None = None,
        rtol: float = 1e-4,
        at_time: Callable[[float], object] | None = None,
    ) -> None:
        equation = Equation("FractionalEvolution", solver, F, u, weight, validation.MAX_ALPHA)
        with agreement(equation.comm):
            self._rtol = validation.tolerance(rtol)
            if not (t is None or (isinstance(t, Constant) and t.value.shape == ())):
                raise ArgumentError(f"t is {t!r}; pass the scalar Constant that stands for time.")
            if not (at_time is None or callable(at_time)):
                raise ArgumentError(f"at_time is {at_time!r}; pass a function of the time.")
        require_same(
            equation.comm,
            rtol=self._rtol,
            whether_t_is_given=t is not None,
            whether_at_time_is_given=at_time is not None,
        )
        self._equation: Equation | None = equation
        self._t, self._at_time, self._weight = t, at_time, weight
        self._time = self._elapsed = 0.0
        self._control = StepControl()
        self._info: EvolutionInfo | None = None

    @property
    def time(self) -> float:
        """The time of u. Not collective."""
        return self._time if self._t is None else float(self._t.value.real)

    @property
    def info(self) -> EvolutionInfo | None:
        """The record of the last ``advance``, or ``None`` before the first. Not collective."""
        return self._info

    def advance(self, t_end: float, dt: float | None = None) -> Function:
        """Step u to the time ``t_end``, and return it. A failure leaves it at the last good step.

        Args:
            t_end: A time no earlier than ``time``.
            dt: The length of every step but the last; by default it is chosen from ``rtol``.
        """
        start, equation = time.perf_counter(), alive(self._equation)
        with agreement(equation.comm):
            t_end = validation.real("t_end", t_end)
            dt = None if dt is None else validation.positive("dt", dt)
            if not t_end >= validation.real("The time", self.time):
                raise ArgumentError(f"t_end is {t_end}; pass a time from {self.time} on.")
            if dt is not None and dt < 1e-14 * max(abs(t_end), abs(self.time)):
                raise ArgumentError(f"dt is {dt}, which rounding the time would lose; raise it.")
        require_same(equation.comm, t_end=t_end, dt=dt, the_time=self.time)
        errors: list[float | None] = []
        operator, trajectory, span = equation.assembled.operator, None, t_end - self.time
        good_time, good_values = self.time, equation.u.x.array.copy()
        try:
            with operator.progress_bar("evolution", 100) as bar, equation.inner_work():
                bar.bar_format = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
                trajectory = Trajectory(equation, good_time, self._rtol, self._clock(equation))
                for trial in self._trials(trajectory, t_end, dt):
                    errors.append(None if trial is None else trial.error)
                    if trial is not None:
                        trajectory.accept(trial)
                        h, good_time = trial.time - good_time, trial.time
                        self._time, self._elapsed = good_time, self._elapsed + h
                        good_values[:] = equation.u.x.array
                        bar.set_postfix_str(f"t = {good_time:.4g}, dt = {h:.1e}", refresh=False)
                        bar.update(100 * h / span * (1 - 1e-9))
        except BaseException as error:
            equation.u.x.array[:] = good_values
            self._turn_back(equation, good_time, error)
            if isinstance(error, SolveError):
                raise SolveError(
                    f"The evolution stopped at t = {good_time:.9g}: {str(error).rstrip('.')}. u "
                    "holds the solution at that time."
                ) from error
            raise
        finally:
            if trajectory is not None:
                trajectory.destroy()
            work, accepted = operator.take_work(), [e for e in errors if e is not None]
            self._info = EvolutionInfo(
                len(accepted),
                len(errors) - len(accepted),
                trajectory.assemblies if trajectory else 0,
                work.factorizations,
                work.solves,
                max(accepted, default=0.0),
                time.perf_counter() - start,
            )
        return equation.u

    def _trials(
        self, trajectory: Trajectory, t_end: float, dt: float | None
    ) -> Iterator[Trial | None]:
        """Yield each step to accept, and ``None`` for each that was rejected."""
        first, span = trajectory.time, t_end - trajectory.time
        if span == 0:
            return

        def attempt(end: float) -> Trial | None:
            return trajectory.attempt(end, self._elapsed + (end - trajectory.time))

        if dt is None and not trajectory.is_decay:
            self._control.begin(span)
            while trajectory.time < t_end:
                end = self._control.next_time(trajectory.time, t_end)
                trial = attempt(end)
                error_ratio = math.inf if trial is None else trial.error / self._rtol
                is_stiff = trial is None or trial.step.is_stiff
                yield (
                    trial
                    if self._control.accepts(end - trajectory.time, error_ratio, is_stiff)
                    else None
                )
            return
        dt = dt or span
        count = max(math.ceil(span / dt - 1e-6), 1)
        for index in range(1, count + 1):
            trial = attempt(t_end if index == count else first + index * dt)
            if trial is None or (trial.error > _GARBAGE and not trial.step.is_stable):
                raise SolveError(
                    f"the step dt = {dt:g} is unstable; shorten it, or leave it out. {ADVICE}"
                )
            yield trial

    def _clock(self, equation: Equation) -> Callable[[float], None] | None:
        """Return the function that sets all that depends on time, if anything does."""
        if self._t is None and self._at_time is None:
            return None
        weight, last = number_in(self._weight), math.nan

        def set_time(now: float) -> None:
            nonlocal last
            if now != last:
                with agreement(equation.comm):
                    self._set_time(last := float(now))
                    if number_in(self._weight) != weight:
                        raise ArgumentError(
                            "weight changed with the time; change it between calls of advance."
                        )

        return set_time

    def _set_time(self, now: float) -> None:
        if self._t is not None:
            self._t.value[...] = now
        if self._at_time is not None:
            self._at_time(now)

    def _turn_back(self, equation: Equation, now: float, error: BaseException) -> None:
        if self._t is not None:
            self._t.value[...] = now
        # Only our own errors are on all ranks, and at_time may be collective.
        if isinstance(error, FracpowError):
            with suppress(FracpowError), agreement(equation.comm):
                self._set_time(now)

    def destroy(self) -> None:
        """Let go of the solver and the forms. Collective; a second call does nothing."""
        self._equation = None
