"""Equations in time with a fractional term."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.lifetime import Destroyable
from dolfinx_fracpow.core.linalg.parallel import agreement, everywhere, require_same
from dolfinx_fracpow.core.progress import progress_bar
from dolfinx_fracpow.equations.equation import Equation, alive, checked_weight
from dolfinx_fracpow.errors import AccuracyWarning, ArgumentError, SolveError
from dolfinx_fracpow.fem.types import Constant, Form, Function
from dolfinx_fracpow.fem.untaped.marking import mark_untaped
from dolfinx_fracpow.solver import FractionalSolver

from .arguments import checked_hooks, checked_species, communicator, for_each_species, is_list
from .callbacks import Callbacks
from .species import SpeciesAlgebra
from .step_control import StepControl
from .system import System
from .trajectory import Run, Trajectory

Weight: TypeAlias = float | Constant
# Of the time, the least step that rounding leaves two digits of.
_LEAST_STEP = 1e-14


@dataclass(frozen=True)
class EvolutionInfo:
    """What the last ``advance`` did, even if it failed.

    Attributes:
        steps: The steps that were accepted.
        rejected: Those that were tried, and then shortened.
        assemblies: How often F was assembled; in a system, all its residuals count as one.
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
    """Solves ∂_t^β u + A^s (weight · A^α u + M⁻¹F(u)) = 0, for one species or a system of them.

    By default β = 1 and s = 0, which is (u_t, v) + weight · (A^α u, v) + F(u; v) = 0 for all v.
    A^α is the operator of ``solver.apply``; the conditions and the inner product are the solver's.
    Every method is collective.

    For a system, pass ``solver``, ``F`` and ``u`` as lists with an entry for each species. All are
    on one mesh, and each F may hold every species. ``weight``, ``atol`` and ``mobility`` then take
    one value for all, or a list.

    Args:
        solver: The solver of A^α. It is borrowed, so ``destroy`` leaves it as it is. ``None``
            means no fractional term, no conditions, and the L² inner product.
        F: A UFL linear form with a test function from the space of ``u``, or ``None`` for zero.
        u: The state, which holds the initial data.
        weight: A number or ``Constant``, not negative.
        t: The ``Constant`` that stands for time in F. The evolution starts from its value, and
            sets it. Without one, time starts from 0.
        rtol: The error allowed in a step, in the mass norm. Each species, and each component of a
            vector or mixed space, is held to ``rtol`` of its own size.
        at_time: Called with each time at which the equation is needed, to set Dirichlet data or
            other functions that depend on time. Times may repeat and go back.
        atol: Added to rtol · ‖u‖, for a species that starts from nothing or decays to nothing.
        max_dt: The longest step that may be chosen, so that none passes over a short pulse.
        at_stage: Called with the time once u holds the values of a stage, before F is assembled,
            so that F may depend on another solve. It is called last with the u that is returned.
        mobility: The exponent s, not negative. With s > 0, u's part in a null space is conserved.
        time_order: β, above 0 and at most 1. Below 1, ∂_t^β is the Caputo derivative from the
            time at which the evolution starts.

    Raises:
        ArgumentError: If an argument is invalid, or a solver is from matrices or not symmetric.

    Example:
        The FitzHugh–Nagumo system, in which only u diffuses::

            Fu = inner(v - u * (1 - u) * (u - 0.1), phi) * dx
            Fv = inner(0.01 * (v - 0.5 * u), phi) * dx
            with FractionalEvolution([solver, None], [Fu, Fv], [u, v], weight=1e-4) as evolution:
                evolution.advance(100.0)
    """

    def __init__(
        self,
        solver: FractionalSolver | Sequence[FractionalSolver | None] | None,
        F: Form | Sequence[Form | None] | None,
        u: Function | Sequence[Function],
        *,
        weight: Weight | Sequence[Weight] = 1.0,
        t: Constant | None = None,
        rtol: float = 1e-4,
        at_time: Callable[[float], object] | None = None,
        atol: float | Sequence[float] = 0.0,
        max_dt: float | None = None,
        at_stage: Callable[[float], object] | None = None,
        mobility: float | Sequence[float] = 0.0,
        time_order: float = 1.0,
    ) -> None:
        self._comm = comm = communicator(solver, u)
        self._is_system = is_list(u)
        with agreement(comm):
            rtol = validation.tolerance(rtol)
            atols = for_each_species("atol", atol, len(u) if is_list(u) else 1)
            atols = [validation.real("atol", value, 0) for value in atols]
            longest = math.inf if max_dt is None else validation.positive("max_dt", max_dt)
            beta = validation.real(
                "time_order", validation.positive("time_order", time_order), 0, 1
            )
        require_same(comm, rtol=rtol, atol=atols, max_dt=longest, time_order=beta)
        self._hooks = checked_hooks(comm, t, at_time, at_stage)
        self._species = checked_species(comm, solver, F, u, weight, mobility)
        self._run = Run(rtol, np.array(atols), beta, StepControl(longest))
        # The time and the values of the last good step.
        self._time, self._values = 0.0, [s.equation.u.x.array.copy() for s in self._species]
        self._info: EvolutionInfo | None = None

    def __repr__(self) -> str:
        if not self._species:
            return "<FractionalEvolution, destroyed>"
        return (
            f"<FractionalEvolution of {len(self._species)} species at t = {self.time:g}, "
            f"time_order={self._run.time_order:g}, rtol={self._run.rtol:g}>"
        )

    @property
    def time(self) -> float:
        """The time of u. Not collective."""
        return self._time if self._hooks.t is None else float(self._hooks.t.value.real)

    @property
    def info(self) -> EvolutionInfo | None:
        """The record of the last ``advance``, or ``None`` before the first. Not collective."""
        return self._info

    @property
    def weight(self) -> Any:
        """The weight as it was given; for a system, a tuple with that of each species.

        It may be set between calls of ``advance``, as in the constructor. Setting it is collective.
        """
        weights = tuple(equation.weight for equation in self._equations())
        return weights if self._is_system else weights[0]

    @weight.setter
    def weight(self, weight: Weight | Sequence[Weight]) -> None:
        equations = self._equations()
        self._guard.require_free("Setting weight")
        with agreement(self._comm):
            weights = for_each_species("weight", weight, len(equations))
        for value in weights:
            checked_weight(self._comm, value)
        for equation, value in zip(equations, weights, strict=True):
            equation.weight = value

    def _equations(self) -> list[Equation]:
        return [alive(species.equation) for species in self._species] or [alive(None)]

    def advance(self, t_end: float, dt: float | None = None) -> Any:
        """Step u to the time ``t_end``.

        Args:
            t_end: A time no earlier than ``time``.
            dt: The length of every step but the last; by default it is chosen from ``rtol``.

        Returns:
            u, or for a system the list of the species.

        Raises:
            SolveError: If the solution blows up, F is too stiff, or ``dt`` is unstable. After any
                error, u and ``time`` are those of the last good step.
            ArgumentError: If ``t`` or a callback changes a solver's form or the weight; or if u or
                ``t`` was changed since the last call, although ``time_order`` is below 1.
        """
        start, equations = time.perf_counter(), self._equations()
        self._guard.require_free("advance()")
        t_end, dt = self._checked_span(t_end, dt)
        self._require_unbroken_history(equations)
        for engine in dict.fromkeys(equation.engine for equation in equations):
            engine.check_coefficients()
        callbacks = Callbacks(self._hooks, equations)
        with ExitStack() as stack:
            stack.enter_context(self._guard.held("advance()"))
            algebras = []
            for species, equation in zip(self._species, equations, strict=True):
                stack.enter_context(equation.inner_work())
                stack.enter_context(equation.assembled.guard.held("advance()"))
                algebras.append(SpeciesAlgebra(species))
                stack.callback(algebras[-1].destroy)
            system = System(algebras, callbacks)
            unmet = self._step_to(t_end, dt, system, callbacks, start)
        for part in np.flatnonzero(unmet):
            owner = system.owners[part]
            warnings.warn(
                f"Component {part - np.searchsorted(system.owners, owner)} of "
                f"{f'u[{owner}]' if self._is_system else 'u'} is so small beside the others that "
                "round-off or their errors decide it, and it was not held to rtol of its own size. "
                "If it is meant to be zero, pass an atol; otherwise change its units.",
                AccuracyWarning,
                stacklevel=2,
            )
        functions = [equation.u for equation in equations]
        discretisations = [equation.discretisation for equation in equations]
        inputs = [*functions, *(equation.F for equation in equations)]
        call = "FractionalEvolution.advance()"
        mark_untaped(call, discretisations, inputs, functions, are_new=False)
        return functions if self._is_system else functions[0]

    def _checked_span(self, t_end: float, dt: float | None) -> tuple[float, float | None]:
        with agreement(self._comm):
            t_end = validation.real("t_end", t_end)
            dt = None if dt is None else validation.positive("dt", dt)
            if not t_end >= validation.real("The time", self.time):
                raise ArgumentError(f"t_end is {t_end}; pass a time from {self.time} on.")
            name, h = ("max_dt", self._run.steps.longest) if dt is None else ("dt", dt)
            if h < _LEAST_STEP * max(abs(t_end), abs(self.time)):
                raise ArgumentError(f"{name} is {h}, which rounding the time would lose; raise it.")
        require_same(self._comm, t_end=t_end, dt=dt, the_time=self.time)
        return t_end, dt

    def _require_unbroken_history(self, equations: Sequence[Equation]) -> None:
        if self._run.time_order == 1 or self._run.elapsed == 0:
            return
        pairs = zip(equations, self._values, strict=True)
        is_same = all(np.array_equal(equation.u.x.array, values) for equation, values in pairs)
        if not everywhere(self._comm, is_same and self.time == self._time):
            raise ArgumentError(
                "u or t was changed since the last advance(), but with time_order below 1 the "
                "solution depends on its whole past. Make a new FractionalEvolution to start again."
            )

    def _step_to(
        self, t_end: float, dt: float | None, system: System, callbacks: Callbacks, start: float
    ) -> Any:
        """Run the steps, set ``info``, and return which parts missed their own tolerance."""
        functions = [species.equation.u for species in self._species]
        self._time, self._values = self.time, [u.x.array.copy() for u in functions]
        span, trajectory = t_end - self._time, None
        wishes = [s.equation.assembled.settings.progress for s in self._species if s.diffuses]
        try:
            with progress_bar(self._comm, wishes[0] if wishes else None, "evolution", 100) as bar:
                bar.bar_format = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
                trajectory = Trajectory(system, self._run, self._time, t_end)
                for h in trajectory.steps(dt):
                    self._time = trajectory.state.time
                    self._values = [u.x.array.copy() for u in functions]
                    bar.set_postfix_str(f"t = {self._time:.4g}, dt = {h:.1e}", refresh=False)
                    bar.update(100 * h / span * (1 - 1e-9))
            system.count_work()
            callbacks.stage(t_end)
            return trajectory.control.unmet
        except BaseException as error:
            callbacks.turn_back(self._time, error)
            if isinstance(error, SolveError):
                raise SolveError(
                    f"The evolution stopped at t = {self._time:.9g}: {str(error).rstrip('.')}. u "
                    "holds the solution at that time."
                ) from error
            raise
        finally:
            for u, values in zip(functions, self._values, strict=True):
                u.x.array[:] = values
            system.count_work()
            errors = trajectory.errors if trajectory else []
            self._info = EvolutionInfo(
                len(errors),
                trajectory.rejected if trajectory else 0,
                system.assemblies,
                system.factorizations,
                system.solves,
                max(errors, default=0.0),
                time.perf_counter() - start,
            )

    def destroy(self) -> None:
        """Free the forms, the Krylov spaces and the history. A second call does nothing."""
        self._guard.require_free("destroy()")
        while self._species:
            self._species.pop().destroy()
        self._run.history, self._values = None, []
