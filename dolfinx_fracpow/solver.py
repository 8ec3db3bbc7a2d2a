"""The solver of A^α u = f."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np
from petsc4py import PETSc

from .core.arguments import checked_alpha, checked_settings
from .core.assembled import AssembledProblem
from .core.lifetime import OperatorHolder
from .core.linalg.discretisation import Discretisation
from .core.linalg.load import Load
from .core.linalg.matrix_discretisation import MatrixDiscretisation
from .core.linalg.parallel import Array, agreement, require_same
from .core.linalg.shell import shell_matrix
from .core.rational.schemes import GRM, Minimax, Scheme
from .core.strategies.functions.evaluate import UserFunction, evaluate
from .core.strategies.power import Power
from .derivatives.gradient import gradient
from .errors import ArgumentError
from .fem.compiler import Compiler
from .fem.form_discretisation import FormDiscretisation
from .fem.types import (
    Constant,
    Constraints,
    DirichletBC,
    EntityMaps,
    Form,
    Function,
    Mass,
    NullSpace,
    RightHandSide,
    Solution,
)
from .mesh_error.estimate import MeshError, estimate_error


class FractionalSolver(OperatorHolder):
    """Solves A^α u = f, where A = M⁻¹K is the operator of a symmetric coercive form.

    Every method is collective. Use ``with``, or call ``destroy``, to free the factors.

    Args:
        a: The UFL bilinear form of A.
        alpha: Any real exponent from −20 to 20.
        bcs: Dirichlet conditions. Non-zero values enter by their A-harmonic extension.
        mass: The UFL form of the inner product, ``"lumped"``, or ``None`` for L².
        scheme: The rational function that stands in for λ^-α; by default ``GRM()``.
        rtol: The error allowed, in the mass norm, relative to the exact A^-α π_h f.
        strategy: ``"recurrence"``, ``"krylov"``, or ``"auto"`` for the cheaper.
        spectrum: Bounds ``(lower, upper)`` of the eigenvalues, used in place of estimates.
        nullspace: ``"constant"``, or functions that span the kernel of A.
        constraints: ``Periodic(...)``, or a finalised ``dolfinx_mpc.MultiPointConstraint``.
        symmetric: ``False`` admits any form whose Hermitian part is positive definite.
        shift_groups: The number of groups of ranks that share out the recurrence's shifts.
        factor_memory: The bytes on each rank for factors that are kept between solves.
        progress: Whether rank 0 shows a bar; ``None`` does for long work on a terminal.
        petsc_options: Options for the KSP of each shifted system.
        petsc_options_prefix: The prefix of those options on the command line.
        form_compiler_options: Passed to ``dolfinx.fem.form``.
        jit_options: Passed to ``dolfinx.fem.form``.
        entity_maps: Passed to ``dolfinx.fem.form``.
    """

    def __init__(
        self,
        a: Form,
        alpha: float,
        *,
        bcs: Sequence[DirichletBC] | None = None,
        mass: Mass = None,
        scheme: Scheme | None = None,
        rtol: float = 1e-8,
        strategy: str = "auto",
        spectrum: tuple[float, float] | None = None,
        nullspace: NullSpace = None,
        constraints: Constraints = None,
        symmetric: bool = True,
        shift_groups: int = 1,
        factor_memory: float | None = None,
        progress: bool | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "fracpow_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: EntityMaps = None,
    ) -> None:
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        self._start(
            FormDiscretisation(a, bcs, mass, nullspace, compiler, constraints),
            alpha,
            scheme=scheme,
            rtol=rtol,
            strategy=strategy,
            spectrum=spectrum,
            symmetric=symmetric,
            shift_groups=shift_groups,
            factor_memory=factor_memory,
            progress=progress,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
        )

    @classmethod
    def from_matrices(
        cls,
        K: PETSc.Mat,
        M: PETSc.Mat | None,
        alpha: float,
        *,
        scheme: Scheme | None = None,
        rtol: float = 1e-8,
        strategy: str = "auto",
        spectrum: tuple[float, float] | None = None,
        nullspace: Literal["constant"] | Sequence[PETSc.Vec] | None = None,
        symmetric: bool = True,
        shift_groups: int = 1,
        factor_memory: float | None = None,
        progress: bool | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "fracpow_",
    ) -> "FractionalSolver":
        """Return a solver for A = M⁻¹K, or for A = K if M is ``None``. It works on copies.

        Its methods take and return ``Vec`` objects of coefficients, such as grid values.
        """
        solver = cls.__new__(cls)
        solver._start(
            MatrixDiscretisation(K, M, nullspace),
            alpha,
            scheme=scheme,
            rtol=rtol,
            strategy=strategy,
            spectrum=spectrum,
            symmetric=symmetric,
            shift_groups=shift_groups,
            factor_memory=factor_memory,
            progress=progress,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
        )
        return solver

    def _start(self, problem: Discretisation, alpha: float, **keywords: Any) -> None:
        self._alpha = checked_alpha(problem.comm, alpha)
        self._assembled = AssembledProblem(problem, checked_settings(problem.comm, **keywords))
        self._scheme: Scheme | None = keywords["scheme"]
        with self._destroyed_on_failure():
            self.update()

    def update(self, alpha: float | None = None) -> None:
        """Reassemble after a coefficient changed, and drop the old bounds and factors.

        Args:
            alpha: A new exponent; by default it stays.
        """
        comm = self._assembled.discretisation.comm
        self._assembled.guard.require_free("update()")
        self._alpha = checked_alpha(comm, self._alpha if alpha is None else alpha)
        self._assembled.build()
        # An impossible scheme is better refused now than at the first solve.
        self._power(self._alpha)

    def _power(self, alpha: float) -> Power:
        return self._assembled.power(
            alpha, self._scheme or GRM(), self._assembled.settings.strategy
        )

    @overload
    def solve(
        self, f: Sequence[RightHandSide], u: Sequence[Solution] | None = None
    ) -> list[Solution]: ...
    @overload
    def solve(self, f: RightHandSide, u: Solution | None = None) -> Solution: ...
    def solve(
        self,
        f: RightHandSide | Sequence[RightHandSide],
        u: Solution | Sequence[Solution] | None = None,
    ) -> Solution | list[Solution]:
        """Return A^-α π_h f, plus the harmonic extension of any Dirichlet data.

        Args:
            f: A number, ``Constant``, ``Function``, UFL expression or UFL linear form, which is
                projected, never interpolated. A list or tuple of these gives a list of results.
            u: The ``Function``, or list of them, to write into. It may be ``f``.
        """
        return self._apply_power(self._alpha, f, u, is_inverse=True)

    @overload
    def apply(
        self, u: Sequence[RightHandSide], f: Sequence[Solution] | None = None
    ) -> list[Solution]: ...
    @overload
    def apply(self, u: RightHandSide, f: Solution | None = None) -> Solution: ...
    def apply(
        self,
        u: RightHandSide | Sequence[RightHandSide],
        f: Solution | Sequence[Solution] | None = None,
    ) -> Solution | list[Solution]:
        """Return A^α u, the inverse of ``solve``, in ``f`` if that is given."""
        return self._apply_power(-self._alpha, u, f, is_inverse=False)

    def _apply_power(self, alpha: float, source: Any, target: Any, is_inverse: bool) -> Any:
        start, problem, pencil = (
            time.perf_counter(),
            self._assembled.discretisation,
            self._assembled.operator.pencil,
        )
        is_list = isinstance(source, list | tuple)
        sources = list(source) if is_list else [source]
        targets = self._targets(target, len(sources), is_list, "loads")
        if not sources:
            return []
        power = self._power(alpha)
        loads = np.array(
            [problem.load(pencil, f, minus_boundary_data=not is_inverse) for f in sources]
        )
        lifting = self._assembled.lifting()
        if lifting is not None and not is_inverse:
            loads -= pencil.M @ lifting.vectors
        outcome = power.apply(loads)
        if is_inverse:
            outcome = outcome.plus(lifting)
        self._assembled.conclude(outcome, power, start, depth=2)
        results = [
            problem.output(x, u, is_inverse) for x, u in zip(outcome.vectors, targets, strict=True)
        ]
        return results if is_list else results[0]

    def _targets(self, target: Any, count: int, is_list: bool, inputs: str) -> list[Any]:
        # Making a Function is collective.
        given = {f"the_number_of_{inputs}": count, "whether_an_output_is_given": target is not None}
        require_same(self._assembled.discretisation.comm, **given)
        with agreement(self._assembled.discretisation.comm):
            if target is None:
                targets = [None] * count
            elif is_list and not (isinstance(target, list | tuple) and len(target) == count):
                raise ArgumentError(f"There are {count} {inputs}; pass as many outputs, in a list.")
            else:
                targets = list(target) if is_list else [target]
                for u in targets:
                    self._assembled.discretisation.check_output(u)
        return targets

    @overload
    def evaluate(
        self, g: Sequence[UserFunction], f: RightHandSide, u: Sequence[Solution] | None = None
    ) -> list[Solution]: ...
    @overload
    def evaluate(
        self, g: UserFunction, f: RightHandSide, u: Solution | None = None
    ) -> Solution: ...
    def evaluate(
        self,
        g: UserFunction | Sequence[UserFunction],
        f: RightHandSide,
        u: Solution | Sequence[Solution] | None = None,
    ) -> Solution | list[Solution]:
        """Return g(A) π_h f, from a rational Krylov space.

        Args:
            g: A function of a NumPy array of eigenvalues. A list or tuple of them gives a list of
                results, which share the one space.
            f: One right-hand side, as for ``solve``.
            u: The ``Function``, or list of them, to write into. It may be, or stand in, ``f``.
        """
        self._assembled.require_symmetric("evaluate")
        start, problem, operator = (
            time.perf_counter(),
            self._assembled.discretisation,
            self._assembled.operator,
        )
        is_list = isinstance(g, list | tuple)
        callables: list[Any] = list(g) if isinstance(g, list | tuple) else [g]
        targets = self._targets(u, len(callables), is_list, "functions")
        if problem.boundary_load() is not None:
            raise ArgumentError(
                "evaluate needs zero Dirichlet values, since g(A) says nothing of how others "
                "enter. Subtract their harmonic extension, solve(0), and use zero conditions."
            )
        if not callables:
            return []
        with self._assembled.guard.held("evaluate()"):
            outcome = evaluate(operator, callables, problem.load(operator.pencil, f))
        self._assembled.conclude(outcome, None, start)
        results = [
            problem.output(x, target, False)
            for x, target in zip(outcome.vectors, targets, strict=True)
        ]
        return results if is_list else results[0]

    def estimate_error(self, f: RightHandSide, u: Function) -> MeshError:
        """Return the relative L² error of u = ``solve(f)`` against the continuous problem."""
        return estimate_error(self._assembled, self._alpha, f, u)

    def gradient(
        self,
        f: RightHandSide,
        dJ: Form | Load,
        wrt: Sequence[Function | Constant | Literal["alpha"]],
    ) -> list[Function | Array | float]:
        """Return the derivatives of a functional J of ``solve(f)``.

        Args:
            f: One right-hand side, as for ``solve``.
            dJ: ∂J/∂u, as a UFL linear form such as ``ufl.derivative(J, u)``, or a ``Load``.
            wrt: Functions and constants that stand in ``a``, ``mass`` or ``f``, or ``"alpha"``.

        Returns:
            For a function, a ``Function`` in its space with the entries ∂J/∂c_i; for a constant,
            an array of its shape; for α, a float.
        """
        return gradient(self._assembled, self._alpha, f, dJ, wrt)

    def matrix(self, *, weight: float = 1.0, plus: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return weight · M A^α + plus, as a shell matrix in the layout of the function space.

        It maps coefficients to a load, and is the identity on Dirichlet rows. To be linear it
        uses the recurrence, with ``Minimax`` unless the solver was given a scheme. Each product
        sets ``info``.

        Args:
            weight: A real number.
            plus: An assembled matrix, of which a copy is kept. It may be assembled with or without
                the Dirichlet conditions, but without ``constraints``.
        """
        assembled = self._assembled
        assembled.require_symmetric("matrix()")
        self._forward_power()

        def product(x: Array) -> Array:
            start, operator, power = time.perf_counter(), assembled.operator, self._forward_power()
            outcome = power.apply(operator.pencil.M @ x[None])
            operator.trim()
            error = sum(outcome.largest_error())
            assembled.record(power.scheme, power.strategy, operator.take_work(), error, start)
            return operator.pencil.M @ outcome.vectors[0]

        return shell_matrix(assembled.discretisation, product, weight, plus)

    def _forward_power(self) -> Power:
        """Return A^α as a linear operator that keeps its factors."""
        self._assembled.operator.systems.factor_K_from_now_on()
        return self._assembled.power(-self._alpha, self._scheme or Minimax(), "recurrence", True)
