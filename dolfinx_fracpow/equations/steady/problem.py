"""The public class for steady equations."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.lifetime import Destroyable
from dolfinx_fracpow.core.linalg.parallel import agreement, require_same
from dolfinx_fracpow.core.rational.schemes import Minimax
from dolfinx_fracpow.core.shifted import options
from dolfinx_fracpow.equations.equation import Equation, alive
from dolfinx_fracpow.equations.residual import Jacobian
from dolfinx_fracpow.errors import AccuracyWarning, ArgumentError, SolveError
from dolfinx_fracpow.fem.types import Constant, Form, Function
from dolfinx_fracpow.fem.untaped.marking import mark_untaped
from dolfinx_fracpow.solver import FractionalSolver

from .accuracy import Solution, solve_to_rtol
from .scaling import component_masks
from .snes import Snes
from .system import System

# The relative residual of the linear solves for a nonlinear F. Newton's method loses no step by it.
_FORCING = 1e-4
_SOLVE = "FractionalProblem.solve()"


class FractionalProblem(Destroyable):
    """Solves weight · (A^α u, v) + F(u; v) = 0 for all v, by Newton's method.

    A^α is the operator of ``solver.apply``, with α from 0 to 2. The conditions, the inner product
    and ``rtol`` are the solver's. Each component of a vector or mixed space is held to ``rtol`` of
    its own size. Every method is collective.

    Args:
        solver: The solver of A^α, made from a symmetric form. It is borrowed: this object follows
            its ``update``, and ``destroy`` leaves it as it is.
        F: A UFL linear form in ``u``. It may be nonlinear, and may hold advection, diffusion and
            boundary terms.
        u: The unknown, a ``Function`` in the solver's space.
        weight: A number or ``Constant``, not negative.
        J: The Jacobian of F; by default UFL derives it.
        petsc_options: Options for the SNES and its KSP. Those that begin with ``block_`` are for
            the sparse systems of the preconditioner.
        petsc_options_prefix: The prefix of those options on the command line.

    Raises:
        ArgumentError: If an argument does not fit the solver, or PETSc refuses an option.

    Example:
        (−Δ)^0.6 u + u³ = 1::

            F = inner(u**3 - 1, v) * dx
            with FractionalSolver(a, 0.6, bcs=bcs) as solver:
                with FractionalProblem(solver, F, u) as problem:
                    problem.solve()
    """

    def __init__(
        self,
        solver: FractionalSolver,
        F: Form,
        u: Function,
        *,
        weight: float | Constant = 1.0,
        J: Form | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "fracproblem_",
    ) -> None:
        equation = Equation("FractionalProblem", solver, F, u, weight, highest_alpha=2)
        with agreement(equation.comm):
            if F is None:
                raise ArgumentError("F is None; pass a UFL linear form, or use solver.solve(0).")
            self._options = options.checked(petsc_options, petsc_options_prefix)
        self._prefix = petsc_options_prefix
        require_same(equation.comm, petsc_options=self._options, petsc_options_prefix=self._prefix)
        discretisation = equation.discretisation
        self._jacobian = Jacobian(discretisation, F, u, J)
        self._masks = component_masks(discretisation.V, discretisation.free)
        is_linear = self._jacobian.is_constant
        self._snes = Snes(
            equation.comm,
            len(discretisation.free),
            budget.NEWTON_LINEAR_AIM * solver.rtol if is_linear else _FORCING,
            is_linear,
            self._prefix,
            self._options,
        )
        self._equation: Equation | None = equation

    def __repr__(self) -> str:
        if self._equation is None:
            return "<FractionalProblem, destroyed>"
        kind = "linear" if self._jacobian.is_constant else "nonlinear"
        equation = self._equation
        weight = getattr(equation.weight, "value", equation.weight)
        return f"<FractionalProblem, {kind}, weight={weight}, on {equation.solver!r}>"

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc SNES.

        Its vectors hold the free unknowns, scaled so that its norms are close to L² norms. Unless
        it has been given tolerances, components of different sizes are also scaled to one size.
        """
        alive(self._equation)
        return self._snes.petsc

    @property
    def weight(self) -> float | Constant:
        """The factor on the fractional term. A new value takes effect at the next ``solve``."""
        return alive(self._equation).weight

    @weight.setter
    def weight(self, weight: float | Constant) -> None:
        self._guard.require_free("Setting weight")
        alive(self._equation).weight = weight

    def solve(self) -> Function:
        """Start from u, and write the solution into it.

        The ``FractionalSolver`` then has the work and the estimated error in its ``info``. The
        estimate includes the conditioning of the equation, and is that of the worst component.

        Returns:
            u. After any error it is as it was.

        Raises:
            SolveError: If Newton's method fails, or the Jacobian is singular.
            ArgumentError: If u is not finite, or PETSc cannot run with the options.
            FracpowError: If a callback on the SNES raises, or calls ``destroy`` or ``update``.

        Warns:
            AccuracyWarning: If the error may be above the solver's ``rtol``.
        """
        self._guard.require_free(_SOLVE)
        start, equation = time.perf_counter(), alive(self._equation)
        equation.engine.check_coefficients()
        assembled, u = equation.assembled, equation.u
        before = u.x.array.copy()
        with self._guard.held(_SOLVE), assembled.guard.held(_SOLVE), equation.inner_work():
            try:
                solution = self._solution(equation)
            except BaseException:
                u.x.array[:] = before
                raise
        equation.write(solution.root.point.x)
        work, error = assembled.operator.take_work(), float(solution.errors.max())
        assembled.record(solution.term.scheme, solution.term.strategy, work, error, start)
        if error > assembled.settings.rtol and not solution.is_intended:
            message = self._shortfall(solution, assembled.settings.rtol)
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return mark_untaped(_SOLVE, [equation.discretisation], [equation.F], u, are_new=False)

    def _solution(self, equation: Equation) -> Solution:
        guess, scheme = equation.coefficients(), equation.engine.scheme or Minimax()
        prefix = f"{self._prefix}block_"
        system = System(equation, self._jacobian, self._masks, prefix, self._options)
        self._snes.petsc.setIterationNumber(0)
        try:
            # A trial step may overflow, and is then shortened.
            with np.errstate(all="ignore"):
                return solve_to_rtol(self._snes, system, scheme, guess)
        except SolveError as error:
            raise SolveError(
                f"Newton's method failed after {self._snes.petsc.getIterationNumber()} steps: "
                f"{str(error).rstrip('.')}. u is as it was."
            ) from error
        finally:
            system.destroy()

    def _shortfall(self, solution: Solution, rtol: float) -> str:
        """Return the text of the warning that the error is above rtol."""
        errors, method = solution.errors, self._snes.method_options()
        size = f"{errors.max():.1e}" if errors.max() < 1 else "100 % or more"
        subject = f"component {np.argmax(errors)} of u" if len(errors) > 1 else "u"
        text = f"The error of {subject} may be {size} of its size, above rtol = {rtol:.1e}. "
        if not solution.root.is_tested and not self._jacobian.is_constant:
            return text + (
                f"With the options {method} the SNES stopped without a test, and F is not linear; "
                "leave them out, or call solve() again."
            )
        if solution.root.has_stalled:
            text += "Newton's method has stalled. "
        text += (
            "The equation amplifies round-off: its Jacobian is nearly singular, or the result is "
            "far smaller than the terms that produce it. Raise rtol."
        )
        if alive(self._equation).engine.scheme is not None:
            text += " It amplifies the error of a scheme too, so leave out any given parameters."
        return text + (f" The options {method} may be the cause too." if method else "")

    def destroy(self) -> None:
        """Free the SNES. Collective; a second call does nothing."""
        self._guard.require_free("destroy()")
        if self._equation is not None:
            self._snes.destroy()
        self._equation = None
