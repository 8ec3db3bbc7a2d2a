"""Steady equations with a fractional term."""

import math
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.lifetime import Destroyable
from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.norms import size_of
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, require_same
from dolfinx_fracpow.core.shifted import options
from dolfinx_fracpow.equations.equation import Equation, alive
from dolfinx_fracpow.equations.residual import Jacobian
from dolfinx_fracpow.errors import AccuracyWarning, ArgumentError, SolveError
from dolfinx_fracpow.fem.types import Constant, Form, Function
from dolfinx_fracpow.solver import FractionalSolver

from .newton import Newton
from .preconditioner import BlockGaussSeidel, block_options


class FractionalProblem(Destroyable):
    """Solves weight · (A^α u, v) + F(u; v) = 0 for all v, by Newton's method.

    A^α is the operator of ``solver.apply``, with α from 0 to 2. The conditions, the inner product
    and the tolerance are the solver's. Every method is collective.

    Args:
        solver: The solver of A^α. It is borrowed, so ``destroy`` leaves it as it is.
        F: A UFL linear form in ``u``, which may be nonlinear in it.
        u: The unknown.
        weight: A number or ``Constant``, not negative.
        J: The Jacobian of F; by default UFL derives it.
        petsc_options: Options for the SNES and its KSP. Those that begin with ``block_`` are for
            the sparse systems of the preconditioner.
        petsc_options_prefix: The prefix of those options on the command line.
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
        self._jacobian = Jacobian(equation.discretisation, F, u, J)
        self._newton = Newton(
            equation.comm,
            len(equation.discretisation.coefficients(u)),
            equation.assembled.settings.rtol,
            self._jacobian.is_constant,
            self._prefix,
            self._options,
        )
        self._equation: Equation | None = equation

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc SNES. Its vectors hold the free unknowns, scaled so that norms are L² norms."""
        alive(self._equation)
        return self._newton.snes

    def solve(self) -> Function:
        """Start from u, write the solution into it, and return it. A failure leaves u as it was.

        The ``FractionalSolver`` then has the work and the estimated error in its ``info``.
        """
        start, equation = time.perf_counter(), alive(self._equation)
        equation.engine.check_coefficients()
        assembled, guess, u = equation.assembled, equation.coefficients(), equation.u
        before = u.x.array.copy()
        with equation.inner_work():
            system = _SteadySystem(equation, self._jacobian, f"{self._prefix}block_", self._options)
            try:
                equation.write(self._newton.solve(system, guess))
            except BaseException:
                u.x.array[:] = before
                raise
            finally:
                system.destroy()
        power, work, error = system.power, assembled.operator.take_work(), self._newton.error
        assembled.record(power.scheme, power.strategy, work, error + system.scheme_error, start)
        if error > assembled.settings.rtol and not self._newton.has_own_tolerances:
            warnings.warn(
                f"Newton's method stalled at an error of about {error:.1e}, above the solver's "
                f"rtol = {assembled.settings.rtol:.1e}. Raise rtol; round-off allows no more.",
                AccuracyWarning,
                stacklevel=2,
            )
        return u

    def destroy(self) -> None:
        """Free the SNES. Collective; a second call does nothing."""
        if self._equation is not None:
            self._newton.destroy()
        self._equation = None


class _SteadySystem:
    """The equations on the free unknowns, for one solve."""

    def __init__(
        self, equation: Equation, jacobian: Jacobian, prefix: str, given: Mapping[str, object]
    ) -> None:
        self._equation, self._jacobian, self._prefix = equation, jacobian, prefix
        self._operator = equation.assembled.operator
        self._options = block_options(self._operator, prefix, given)
        self._alpha, self._weight = equation.alpha_and_weight()
        self._lifting = equation.lifting()
        self._sweep: BlockGaussSeidel | None = None
        self.power, self.scheme_error = equation.engine.forward_power(), 0.0
        self.units = np.sqrt(self._operator.pencil.M_diagonal)

    def _fractional(self, x: Array) -> Array:
        if self._weight == 0:
            return np.zeros_like(x)
        M = self._operator.pencil.M
        outcome = self.power.apply(M @ x[None])
        self.scheme_error = max(self.scheme_error, outcome.largest_error()[0])
        return self._weight * (M @ outcome.vectors[0])

    def residual(self, x: Array) -> Array:
        self._equation.write(x)
        load = self._equation.residual.load()
        if self.size(load) < math.inf and self.size(x) < math.inf:
            return load + self._fractional(x - self._lifting)
        if self._sweep is None:
            raise SolveError("F holds NaN or inf at the start; check its data, or start elsewhere")
        return np.full_like(load, math.inf)

    def linearise(self, x: Array) -> None:
        if self._sweep is None or not self._jacobian.is_constant:
            self.destroy()
            self._equation.write(x)
            C = self._jacobian.matrix()
            self._C = Matrix(self._operator.pencil.M.mat.duplicate() if C is None else C)
            self._sweep = BlockGaussSeidel(
                self._operator, self._alpha, self._weight, self._C, self._prefix, self._options
            )

    def product(self, x: Array) -> Array:
        assert self._sweep is not None
        if self.size(x) == math.inf:
            raise SolveError("the linear iteration overflowed; the Jacobian may be singular")
        return self._fractional(x) + self._C @ x

    def precondition(self, load: Array) -> Array:
        assert self._sweep is not None
        return self._sweep.apply(load)

    def size(self, x: Array) -> float:
        return size_of(self._operator.pencil, x)

    def destroy(self) -> None:
        if self._sweep is not None:
            self._sweep.destroy()
            self._C.destroy()
        self._sweep = None
