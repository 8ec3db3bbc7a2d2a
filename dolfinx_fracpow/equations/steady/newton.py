"""Newton's method by PETSc's SNES, damped and stopped by the preconditioned residual.

That residual is close to the error of u, whereas the plain one is ruled by the top of the spectrum.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.linalg.shell import python_matrix
from dolfinx_fracpow.core.shifted.options import database_under, inserted
from dolfinx_fracpow.errors import ArgumentError, FracpowError, SolveError

_REASONS = PETSc.SNES.ConvergedReason
# The relative residual of a KSP solve for a nonlinear F, at which Newton loses no step.
_FORCING = 1e-4
# A relative step below this is taken in full, and if it gains nothing, that is down to round-off.
_SMALL_STEP = 1e-5
_NO_GAIN = 0.95
_LEAST_DAMPING = 1e-10


class System(Protocol):
    """Equations on the free unknowns.

    Attributes:
        units: The root of the diagonal of M. In these units, PETSc's norms are close to L² norms.
    """

    units: Array

    def residual(self, x: Array) -> Array:
        """Return the residual, as a load."""

    def linearise(self, x: Array) -> None:
        """Set the point of the Jacobian."""

    def product(self, x: Array) -> Array:
        """Multiply by the Jacobian."""

    def precondition(self, load: Array) -> Array:
        """Solve roughly with the Jacobian."""

    def size(self, x: Array) -> float:
        """Return the mass norm, or inf."""


def _name(reasons: Any, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


class Newton:
    """Owns the SNES.

    Attributes:
        error: An estimate of the relative error of the last result.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rows: int,
        rtol: float,
        is_linear: bool,
        prefix: str,
        options: Mapping[str, object],
    ) -> None:
        self._rtol, self._prefix, self._options = rtol, prefix, options
        self._system: System
        self._failure: BaseException | None = None
        self._last: tuple[Array, Array] | None = None
        self.error = self._first_norm = self._least_size = math.inf
        self._jacobian = python_matrix(rows, SimpleNamespace(mult=self._multiply), comm)
        self._x, self._f = self._jacobian.createVecs()
        self.snes = snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(prefix)
        snes.setFunction(self._function, self._f)
        snes.setJacobian(self._linearise, self._jacobian)
        snes.setTolerances(rtol=0.0, atol=0.0, stol=0.0)
        snes.setConvergenceTest(self._test)
        forcing = budget.NEWTON_LINEAR_AIM * rtol if is_linear else _FORCING
        snes.ksp.setTolerances(forcing, 0.0, max_it=500)
        snes.ksp.pc.setType(PETSc.PC.Type.PYTHON)
        snes.ksp.pc.setPythonContext(SimpleNamespace(apply=self._precondition))
        defaults = {"ksp_gmres_restart": 100, "snes_linesearch_type": "none"}
        try:
            with self._reading_options(defaults):
                snes.setFromOptions()
        except BaseException:
            self.destroy()
            raise
        if not (is_linear or "snes_linesearch_type" in {**options, **database_under(prefix)}):
            snes.setLineSearchPreCheck(self._damp)

    @contextmanager
    def _reading_options(self, defaults: Mapping[str, object]) -> Iterator[None]:
        with inserted(self._prefix, {**defaults, **self._options}):
            try:
                yield
            except PETSc.Error as error:
                raise ArgumentError(
                    f"PETSc's SNES failed with the options {dict(self._options)} and those under "
                    f"'{self._prefix}'. Its matrix is a shell, which few PCs accept; the options "
                    f"of the sparse blocks begin with 'block_'.\n{error}"
                ) from error

    def solve(self, system: System, x: Array) -> Array:
        """Return the root near x."""
        self._system, self._failure, self._last, self.error = system, None, None, math.inf
        # A root at zero has no relative error.
        self._least_size = max(100 * EPS * system.size(x) / self._rtol, 1e-280)
        self._x.array_w[:] = x * system.units
        try:
            with self._reading_options({}), np.errstate(all="ignore"):
                self.snes.solve(None, self._x)
        except ArgumentError:
            if self._failure is None:
                raise
        finally:
            del self._system
        failure, self._failure = self._failure, None
        if failure is not None and not isinstance(failure, SolveError):
            raise failure
        if failure is not None or self.snes.getConvergedReason() <= 0:
            raise SolveError(
                f"Newton's method failed after {self.snes.getIterationNumber()} steps: "
                f"{str(failure or self._reason()).rstrip('.')}. u is as it was."
            ) from failure
        return np.asarray(self._x.array_r / system.units)

    def _reason(self) -> str:
        reason = self.snes.getConvergedReason()
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE:
            ksp = self.snes.ksp
            return (
                f"DIVERGED_LINEAR_SOLVE ({_name(PETSc.KSP.ConvergedReason, ksp.reason)} after "
                f"{ksp.its} iterations). The Jacobian may be singular or strongly indefinite; "
                "start nearer a solution, or raise 'ksp_max_it' and 'ksp_gmres_restart'"
            )
        return (
            f"{_name(_REASONS, reason)}. There may be no solution near the start; start nearer "
            "one, raise the load in stages, or raise 'snes_max_it'"
        )

    def _guarded(self, action: Callable[[], Any], otherwise: Any = 0) -> Any:
        """Keep an exception for ``solve`` to raise: passing through PETSc, it would leave locks."""
        if self._failure is None:
            try:
                return action()
            except (FracpowError, Warning, KeyboardInterrupt) as error:
                self._failure = error
        return otherwise

    def _coefficients(self, x: PETSc.Vec) -> Array:
        return np.asarray(x.array_r / self._system.units)

    def _residual(self, x: PETSc.Vec | Array) -> Array:
        """Return the residual, which ``_damp`` has usually just found."""
        scaled = np.array(x.array_r) if isinstance(x, PETSc.Vec) else x
        system, last = self._system, self._last
        if last is None or system.size(scaled - last[0]) != 0:
            self._last = last = scaled, system.residual(scaled / system.units)
        return last[1]

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self._guarded(lambda: self._residual(x) / self._system.units)

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._guarded(lambda: self._system.linearise(self._coefficients(x)))

    def _multiply(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system = self._system
        y.array_w[:] = self._guarded(lambda: system.product(self._coefficients(x)) / system.units)

    def _precondition(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, load = self._system, x.array_r * self._system.units
        y.array_w[:] = self._guarded(lambda: system.precondition(load) * system.units)

    def _distance(self, x: PETSc.Vec | Array) -> float:
        """Estimate how far a point is from the root."""
        system, residual = self._system, self._residual(x)
        if system.size(residual) == math.inf:
            return math.inf
        return system.size(system.precondition(residual))

    def _size(self, x: PETSc.Vec) -> float:
        return max(self._system.size(self._coefficients(x)), self._least_size)

    def _damp(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        damping = self._guarded(lambda: self._damping(x, step))
        step.scale(damping)
        return bool(damping != 1)

    def _damping(self, x: PETSc.Vec, step: PETSc.Vec) -> float:
        """Return the share of the step that brings x nearer: Deuflhard's natural monotonicity."""
        if self._system.size(self._coefficients(step)) <= _SMALL_STEP * self._size(x):
            return 1.0
        before, damping = self._distance(x), 1.0
        while damping > _LEAST_DAMPING:
            after = self._distance(x.array_r - damping * step.array_r)
            if after <= (1 - damping / 10) * before:
                return damping
            damping /= 2 if after < 10 * before else 10
        raise SolveError(
            "DIVERGED_LINE_SEARCH, as no part of its step reduces the residual. There may be no "
            "solution near the start, or J is not the derivative of F"
        )

    def _test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        verdict = self._guarded(lambda: self._verdict(snes, steps, *norms))
        return int(_REASONS.DIVERGED_INNER if self._failure else verdict)

    def _verdict(self, snes: PETSc.SNES, steps: int, size: float, step: float, norm: float) -> Any:
        rtol, atol, stol, _ = snes.getTolerances()
        if steps == 0:
            self._first_norm = norm
            if norm > atol:
                return _REASONS.ITERATING
            self.error = 0.0
            return _REASONS.CONVERGED_FNORM_ABS
        x = snes.getSolution()
        scale, previous = self._size(x), self.error
        self.error = self._distance(x) / scale
        if rtol or atol or stol:
            # The user's tolerances replace ours.
            if norm <= max(atol, rtol * self._first_norm):
                return _REASONS.CONVERGED_FNORM_RELATIVE
            return _REASONS.CONVERGED_SNORM_RELATIVE if step < stol * size else _REASONS.ITERATING
        # With an inexact Jacobian the steps to come form a geometric series.
        rate = min(self.error / previous, _NO_GAIN) if previous else 0.0
        if self.error <= budget.NEWTON * self._rtol * (1 - rate):
            return _REASONS.CONVERGED_FNORM_RELATIVE
        if rate == _NO_GAIN and max(self.error, step / scale) <= _SMALL_STEP:
            self.error = max(self.error, step / scale)
            return _REASONS.CONVERGED_SNORM_RELATIVE
        return _REASONS.ITERATING

    @property
    def has_own_tolerances(self) -> bool:
        """Whether the user has given the SNES tolerances, which replace the solver's rtol."""
        return any(self.snes.getTolerances()[:3])

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for owned in (self.snes, self._x, self._f, self._jacobian):
            owned.destroy()
