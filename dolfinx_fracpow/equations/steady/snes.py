"""PETSc's SNES, with its options, the user's callbacks, and messages that name the true cause.

An exception that passed through PETSc would leave its vectors locked, and the other ranks waiting.
So every callback keeps its exception here and lets the SNES end, and ``Snes.solve`` raises it.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from traceback import clear_frames
from types import SimpleNamespace
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.callbacks import named_callback, user_callback
from dolfinx_fracpow.core.linalg.parallel import Array, agreement
from dolfinx_fracpow.core.linalg.petsc import inserted
from dolfinx_fracpow.core.linalg.shell import python_matrix
from dolfinx_fracpow.core.shifted.options import database_under
from dolfinx_fracpow.errors import ArgumentError, SolveError

REASONS = PETSc.SNES.ConvergedReason
MAX_KSP_ITERATIONS = 500
# With one pass of Gram–Schmidt, GMRES stagnates if the Jacobian is nearly singular.
GMRES_OPTIONS = {"ksp_gmres_cgs_refinement_type": "refine_always"}
# Options whose names hold one of these words leave the method as it is.
_REPORTS_AND_LIMITS = ("monitor", "view", "reason", "max_it", "tol", "restart", "not_converged")


class Iteration(Protocol):
    """What the SNES calls. Points and steps are coefficients, and residuals are loads.

    Attributes:
        units: The SNES's vectors hold units · coefficients, and loads/units.
    """

    units: Array

    def residual(self, x: Array) -> Array:
        """Return G(x)."""

    def linearise(self, x: Array) -> None:
        """Set the point of the Jacobian J."""

    def product(self, x: Array, is_transposed: bool = False) -> Array:
        """Return J x, or Jᵀx."""

    def precondition(self, load: Array) -> Array:
        """Return an approximation of J⁻¹ load."""

    def damping(self, x: Array, step: Array) -> float:
        """Return the t in (0, 1] for which x − t · step is the next iterate."""

    def test(self, x: Array, steps: int) -> int:
        """Return one of the SNES's reasons."""


def _name(reasons: Any, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


class Snes:
    """Owns a SNES with GMRES, whose matrix and PC are those of an ``Iteration``.

    Args:
        comm: The communicator.
        rows: The free unknowns on this rank.
        forcing: The relative residual of each linear solve.
        is_linear: Whether F is linear, so that no step needs damping.
        prefix: The options prefix.
        options: The user's options.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rows: int,
        forcing: float,
        is_linear: bool,
        prefix: str,
        options: Mapping[str, object],
    ) -> None:
        self._comm, self._prefix, self._options = comm, prefix, options
        self._iteration: Iteration
        self._failure: BaseException | None = None
        # What a callback of the user's raised on this rank, before the others know of it.
        self._local_failure: BaseException | None = None
        self._first_norm = 0.0
        products = SimpleNamespace(
            mult=self._releasing(self._multiply),
            multTranspose=self._releasing(partial(self._multiply, is_transposed=True)),
        )
        self._jacobian = python_matrix(rows, products, comm)
        self._snes = snes = PETSc.SNES().create(comm)
        self._public = copy.copy(snes)
        self._x, self._f = self._jacobian.createVecs()
        snes.setOptionsPrefix(prefix)
        snes.setFunction(self._releasing(self._function), self._f)
        snes.setJacobian(self._releasing(self._linearise), self._jacobian)
        snes.ksp.setTolerances(forcing, 0.0, max_it=MAX_KSP_ITERATIONS)
        snes.ksp.pc.setType(PETSc.PC.Type.PYTHON)
        snes.ksp.pc.setPythonContext(SimpleNamespace(apply=self._releasing(self._precondition)))
        self._our_test = self._releasing(self._test)
        given = self._given()
        self._names_a_test = "snes_convergence_test" in given
        if not self._names_a_test:
            snes.setTolerances(rtol=0.0, atol=0.0, stol=0.0)
            snes.setConvergenceTest(self._our_test)
        is_newton = given.get("snes_type", "newtonls") == "newtonls"
        takes_our_steps = is_newton and "snes_linesearch_type" not in given
        defaults: dict[str, object] = {"ksp_gmres_restart": 100, **GMRES_OPTIONS}
        if takes_our_steps:
            defaults["snes_linesearch_type"] = "none"
        try:
            with inserted(prefix, {**defaults, **options}):
                snes.setFromOptions()
        except PETSc.Error as error:
            self.destroy()
            raise self._refusal(error) from error
        if takes_our_steps and not is_linear:
            snes.setLineSearchPreCheck(self._releasing(self._damp))

    @property
    def petsc(self) -> PETSc.SNES:
        """The SNES, by a reference of its own: destroying that cannot free it during a solve."""
        if not self._public:
            self._public = copy.copy(self._snes)
        return self._public

    @property
    def has_users_test(self) -> bool:
        """Whether tolerances or a test of the user's decide when to stop, in place of rtol."""
        test = self._snes.getConvergenceTest()
        is_ours = test is not None and test[0] is self._our_test
        return self._names_a_test or not is_ours or any(self._snes.getTolerances()[:3])

    @property
    def max_steps(self) -> int:
        """The value of ``snes_max_it``."""
        return int(self._snes.getTolerances()[3])

    def _given(self) -> dict[str, object]:
        return {**self._options, **database_under(self._prefix)}

    def method_options(self) -> dict[str, object]:
        """Return the user's options that change the method."""
        options = {
            key: value
            for key, value in self._given().items()
            if not any(word in key for word in _REPORTS_AND_LIMITS)
        }
        kind = self._snes.getType()
        return options if kind in ("newtonls", None) else {**options, "snes_type": kind}

    def _refusal(self, error: PETSc.Error) -> ArgumentError:
        return ArgumentError(
            f"PETSc's SNES cannot run with the options {self._given()} under '{self._prefix}'; "
            "mend them or leave them out. The Jacobian is a shell matrix, so nothing that needs "
            "its entries can work; the options of the preconditioner's sparse blocks begin with "
            f"'block_'.\n{error}"
        )

    def solve(self, iteration: Iteration, x: Array, continues: bool) -> Array:
        """Run the SNES from x. If it ``continues`` the last run, PETSc's counters add up.

        Raises:
            SolveError: If it fails; the message is a clause that gives the reason.
            ArgumentError: If PETSc cannot run with the options.
            FracpowError: If a callback of the user's raised.
        """
        snes, self._iteration = self._snes, iteration
        earlier_steps = snes.getIterationNumber() if continues else 0
        snes.setResetCounters(not continues)
        self._x.array_w[:] = x * iteration.units
        try:
            with inserted(self._prefix, self._options), self._users_callbacks_wrapped():
                snes.solve(None, self._x)
        except Exception as error:
            self._replace_locked_vectors()
            self._failure = self._failure or self._explained(error)
        finally:
            del self._iteration
        self._guarded(lambda: None)
        failure, self._failure, self._local_failure = self._failure, None, None
        snes.setIterationNumber(earlier_steps + snes.getIterationNumber())
        if failure is not None:
            raise failure
        if snes.getConvergedReason() <= 0:
            raise SolveError(self._reason())
        return np.asarray(self._x.array_r / iteration.units)

    def _replace_locked_vectors(self) -> None:
        for vector in (self._x, self._f):
            vector.destroy()
        self._x, self._f = self._jacobian.createVecs()
        self._snes.setFunction(self._releasing(self._function), self._f)

    def _explained(self, error: Exception) -> Exception:
        """Return our error for one that came out of PETSc."""
        if isinstance(error, PETSc.Error) and error.__cause__ is None:
            has_diverged = self._snes.getConvergedReason() < 0
            return SolveError(self._reason()) if has_diverged else self._refusal(error)
        cause = (error.__cause__ or error) if isinstance(error, PETSc.Error) else error
        # We could not wrap this callback, so its frames still hold PETSc's vectors.
        clear_frames(cause.__traceback__)
        try:
            with named_callback("A callback of the SNES"):
                raise cause
        except Exception as named:
            return named

    def _reason(self) -> str:
        code, ksp = self._snes.getConvergedReason(), self._snes.ksp
        if code == REASONS.DIVERGED_LINEAR_SOLVE:
            return (
                f"DIVERGED_LINEAR_SOLVE ({_name(PETSc.KSP.ConvergedReason, ksp.reason)} after "
                f"{ksp.its} iterations). "
            ) + self.advice(
                "The Jacobian may be singular or strongly indefinite; start nearer a solution, or "
                "raise 'ksp_max_it' and 'ksp_gmres_restart'"
            )
        return f"{_name(REASONS, code)}. " + self.advice(
            "There may be no solution near the start; start nearer one, raise the load in stages, "
            "or raise 'snes_max_it'"
        )

    def advice(self, for_our_method: str) -> str:
        """Return advice on a failure, which holds only if the user has not changed the method."""
        if options := self.method_options():
            return f"The options {options} change the method, and may be the cause; leave them out"
        return for_our_method

    @contextmanager
    def _users_callbacks_wrapped(self) -> Iterator[None]:
        """Wrap the monitors, updates and convergence tests that the user has set."""
        with ExitStack() as stack:
            for owner, name in ((self._snes, "SNES"), (self._snes.ksp, "KSP")):
                # This is the list that petsc4py goes through.
                monitors = owner.getMonitor() or []
                for index, entry in enumerate(monitors):
                    monitors[index] = (
                        self._deferred(f"The {name}'s monitor", entry[0]),
                        *entry[1:],
                    )
                    stack.callback(monitors.__setitem__, index, entry)
                if (test := owner.getConvergenceTest()) and test[0] is not self._our_test:
                    collective = self._collective(f"The {name}'s convergence test", test[0])
                    owner.setConvergenceTest(collective, *test[1:])
                    stack.callback(owner.setConvergenceTest, *test)
            if update := self._snes.getUpdate():
                self._snes.setUpdate(self._deferred("The SNES's update", update[0]), *update[1:])
                stack.callback(self._snes.setUpdate, *update)
            yield

    def _deferred(self, name: str, callback: Callable[..., Any]) -> Callable[..., None]:
        """Wrap a callback that may be set on some ranks only, so that nothing may communicate."""

        def wrapper(*arguments: Any, **keywords: Any) -> None:
            try:
                with named_callback(name):
                    if self._failure is None:
                        callback(*arguments, **keywords)
            except BaseException as error:
                self._local_failure = self._local_failure or error

        return self._releasing(wrapper, handles=1)

    def _collective(self, name: str, test: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a convergence test, which every rank calls."""

        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            def run() -> Any:
                with user_callback(self._comm, name):
                    return test(*arguments, **keywords)

            # The SNES and the KSP both take this code for a failure.
            return self._guarded(run, otherwise=REASONS.DIVERGED_MAX_IT)

        return self._releasing(wrapper, handles=1)

    def _releasing(
        self, callback: Callable[..., Any], handles: int | None = None
    ) -> Callable[..., Any]:
        """Wrap a callback so that, after a failure, it gives up the references that PETSc lent it.

        The traceback would keep them, perhaps on one rank only. ``destroy`` would then free PETSc's
        communicator on the other ranks alone, and the next new matrix would wait for ever.

        Args:
            callback: What PETSc calls.
            handles: How many of its first arguments are PETSc's; the rest are the user's own.
        """

        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            result = callback(*arguments, **keywords)
            if self._failure or self._local_failure:
                for lent in arguments[:handles]:
                    if isinstance(lent, PETSc.Object):
                        lent.destroy()
            return result

        return wrapper

    def _guarded(self, action: Callable[[], Any], otherwise: Any = 0) -> Any:
        """Return the result of a collective action, or ``otherwise`` once anything has failed."""
        if self._failure is None:
            try:
                with agreement(self._comm):
                    if self._local_failure is not None:
                        raise self._local_failure
                return action()
            except BaseException as error:
                self._failure = error
        return otherwise

    def _coefficients(self, x: PETSc.Vec) -> Array:
        return np.asarray(x.array_r / self._iteration.units)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        load = self._guarded(lambda: self._iteration.residual(self._coefficients(x)))
        f.array_w[:] = load / self._iteration.units

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._guarded(lambda: self._iteration.linearise(self._coefficients(x)))
        if J != P:
            # This gives the finite differences of 'snes_mf_operator' their base point.
            J.assemble()

    def _multiply(
        self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, is_transposed: bool = False
    ) -> None:
        load = self._guarded(lambda: self._iteration.product(self._coefficients(x), is_transposed))
        y.array_w[:] = load / self._iteration.units

    def _precondition(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        units = self._iteration.units
        y.array_w[:] = units * self._guarded(
            lambda: self._iteration.precondition(x.array_r * units)
        )

    def _damp(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        point, full_step = self._coefficients(x), self._coefficients(step)
        damping = self._guarded(lambda: self._iteration.damping(point, full_step))
        step.scale(damping)
        return bool(damping != 1)

    def _test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        def verdict() -> Any:
            rtol, atol, stol, _ = snes.getTolerances()
            if not (rtol or atol or stol):
                return self._iteration.test(self._coefficients(snes.getSolution()), steps)
            size, step, norm = norms
            self._first_norm = self._first_norm if steps else norm
            if norm <= atol:
                return REASONS.CONVERGED_FNORM_ABS
            if steps and norm <= rtol * self._first_norm:
                return REASONS.CONVERGED_FNORM_RELATIVE
            is_short = steps and step < stol * size
            return REASONS.CONVERGED_SNORM_RELATIVE if is_short else REASONS.ITERATING

        return int(self._guarded(verdict, otherwise=REASONS.DIVERGED_INNER))

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for owned in (self._public, self._snes, self._x, self._f, self._jacobian):
            owned.destroy()
