"""The solver of A^α u = f."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

from petsc4py import PETSc

from .core.arguments import checked_alpha, checked_settings
from .core.assembled import AssembledProblem
from .core.engine import Engine
from .core.lifetime import OperatorHolder
from .core.linalg.discretisation import Discretisation
from .core.linalg.load import Load
from .core.linalg.matrix_discretisation import MatrixDiscretisation
from .core.linalg.parallel import Array
from .core.linalg.shell import shell_matrix
from .core.rational.schemes import Scheme
from .core.strategies.functions.evaluate import UserFunction
from .derivatives.gradient import Derivatives
from .errors import ArgumentError, FracpowError, ReadOnlyError
from .fem.compiler import Compiler
from .fem.form_discretisation import FormDiscretisation
from .fem.types import (
    Constant,
    Constraints,
    DirichletBC,
    EntityMaps,
    Form,
    Function,
    FunctionSpace,
    Mass,
    NullSpace,
    RightHandSide,
    Solution,
)
from .fem.untaped.marking import mark_untaped
from .mesh_error.estimate import MeshError, estimate_error


class FractionalSolver(OperatorHolder):
    """Solves A^α u = f, where A = M⁻¹K is the operator of a bilinear form.

    K is the matrix of ``a`` and M that of the inner product, both on the dofs that no condition
    fixes. Every method is collective. Use ``with``, or call ``destroy``, to free the factors.

    A call meets ``rtol``, or else gives an ``AccuracyWarning``. If a coefficient of the forms has
    changed since the last ``update``, it uses the old operator and gives a ``FracpowWarning``.

    Args:
        a: The UFL bilinear form of A: symmetric and coercive, unless ``nullspace`` or
            ``symmetric`` says otherwise.
        alpha: Any real exponent from −20 to 20.
        bcs: Dirichlet conditions. Non-zero values enter by their A-harmonic extension.
        mass: The UFL form of the inner product, ``"lumped"``, or ``None`` for L².
        scheme: The rational function that stands in for λ^-α: ``GRM()``, which is the default,
            ``UM()`` or ``Minimax()``.
        rtol: The error allowed, in the mass norm, relative to the exact A^-α π_h f.
        strategy: How the scheme's function is applied. ``"recurrence"`` takes the scheme's own
            steps, with a factor for each shift, and is exactly linear in f. ``"krylov"`` projects
            onto a rational Krylov space. ``"multishift"`` writes the function as one sum over
            shifts, and solves for all of them together by multigrid. ``"auto"`` picks the cheapest.
        spectrum: Bounds ``(lower, upper)`` of the eigenvalues, used in place of estimates.
        nullspace: ``"constant"``, or functions that span the kernel of A. The part of f in it is
            dropped, and u has none.
        constraints: ``Periodic(...)``, or a finalised ``dolfinx_mpc.MultiPointConstraint``.
        symmetric: ``False`` admits any form whose Hermitian part is positive definite, but only
            for ``solve`` and ``apply``.
        shift_groups: The number of groups of ranks that share out the recurrence's shifts.
        factor_memory: The bytes on each rank for factors that are kept between solves.
        progress: Whether rank 0 shows a bar; ``None`` does for long work on a terminal.
        petsc_options: Options for the KSP of each shifted system.
        petsc_options_prefix: The prefix of those options on the command line.
        form_compiler_options: Passed to ``dolfinx.fem.form``.
        jit_options: Passed to ``dolfinx.fem.form``.
        entity_maps: Passed to ``dolfinx.fem.form``.

    Raises:
        ArgumentError: If an argument has the wrong kind or value, or differs between ranks.
        OperatorError: If K or M is not definite, or lacks a symmetry that was assumed.
        SolveError: If a factorisation or an iteration fails, here or in a method.

    Example:
        >>> with FractionalSolver(inner(grad(w), grad(phi)) * dx, 0.5, bcs=[bc]) as solver:
        ...     u = solver.solve(1.0)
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
        """Return a solver for A = M⁻¹K, from assembled PETSc matrices. It works on copies.

        Its methods take and return ``Vec`` objects of coefficients, such as grid values, and so
        does ``nullspace``. ``M=None`` is the identity. The other arguments, and the errors, are
        those of the constructor.

        Example:
            >>> u = FractionalSolver.from_matrices(K, None, 0.5).solve(f)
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

    def _start(self, discretisation: Discretisation, alpha: float, **keywords: Any) -> None:
        alpha = checked_alpha(discretisation.comm, alpha)
        settings = checked_settings(discretisation.comm, **keywords)
        self._assembled = AssembledProblem(discretisation, settings)
        self._engine = Engine(self._assembled, alpha, keywords["scheme"])
        self._derivatives = Derivatives(self._assembled)
        with self._destroyed_on_failure():
            self.update()

    def __repr__(self) -> str:
        try:
            source = "forms" if self.function_space is not None else "matrices"
        except FracpowError:
            return "<FractionalSolver, destroyed>"
        return f"<FractionalSolver from {source}, alpha={self.alpha:g}, rtol={self.rtol:g}>"

    @property
    def alpha(self) -> float:
        """The exponent α. ``update(alpha)`` changes it."""
        return self._engine.alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        raise ReadOnlyError("alpha cannot be assigned to; call solver.update(alpha) to change it.")

    @property
    def rtol(self) -> float:
        """The relative error allowed. It is fixed when the solver is made."""
        return self._assembled.settings.rtol

    @rtol.setter
    def rtol(self, value: float) -> None:
        raise ReadOnlyError("rtol cannot be assigned to; make a new FractionalSolver with it.")

    @property
    def function_space(self) -> FunctionSpace | None:
        """The space of the form and of the results; ``None`` for a solver from matrices."""
        discretisation = self._assembled.discretisation
        return discretisation.V if isinstance(discretisation, FormDiscretisation) else None

    @function_space.setter
    def function_space(self, value: FunctionSpace) -> None:
        raise ReadOnlyError(
            "function_space cannot be assigned to; make a new FractionalSolver from a form on it."
        )

    def update(self, alpha: float | None = None) -> None:
        """Reassemble after a coefficient or the mesh's geometry changed.

        Args:
            alpha: A new exponent; by default it stays.

        Raises:
            OperatorError: If the new operator is not valid. Mend it, and call ``update`` again.
        """
        self._engine.update(alpha)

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
        """Compute u = A^-α π_h f + w, where w is the harmonic extension of the Dirichlet data.

        Args:
            f: A number, ``Constant``, ``Function``, UFL expression, UFL linear form or ``Load``.
                It is projected, never interpolated. A list or tuple gives a list of results.
            u: The ``Function``, or list of them, to write into. It may be ``f``.

        Returns:
            ``u``, or a new ``Function`` or list, with its ghost values current.

        Raises:
            ArgumentError: If f is not finite, or if f or u does not fit the space.
        """
        self._engine.check_coefficients()
        return self._untaped("solve", f, u, self._engine.solve(self.alpha, f, u))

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
        """Compute f = A^α (u − w), the inverse of ``solve``, whose errors it also raises.

        Args:
            u: Anything that ``solve`` takes as f.
            f: The ``Function``, or list of them, to write into. It may be ``u``.

        Returns:
            ``f``, or a new ``Function`` or list. It is zero on the Dirichlet dofs.
        """
        self._engine.check_coefficients()
        return self._untaped("apply", u, f, self._engine.apply(u, f))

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
        """Compute u = g(A) π_h f, from a rational Krylov space; α plays no part.

        Args:
            g: A function of a NumPy array of eigenvalues. A list or tuple of them gives a list of
                results, which share the one space.
            f: One right-hand side, as for ``solve``.
            u: The ``Function``, or list of them, to write into. It may be, or stand in, ``f``.

        Returns:
            ``u``, or a new ``Function`` or list.

        Raises:
            ArgumentError: If g is not finite on the spectrum, or a Dirichlet value is not zero.

        Example:
            >>> decayed = solver.evaluate(lambda lam: np.exp(-t * lam**0.5), u_0)
        """
        self._engine.check_coefficients()
        return self._untaped("evaluate", f, u, self._engine.evaluate(g, f, u))

    def estimate_error(self, f: RightHandSide, u: Function) -> MeshError:
        """Estimate the L² error of u against the solution of the continuous problem.

        Args:
            f: The right-hand side, which must have a meaning off the space: no ``Load``.
            u: The result of ``solve(f)``, or any other ``Function`` in the space.

        Returns:
            The relative error, and its square on each cell.

        Raises:
            ArgumentError: If α is negative, or the solver is from matrices.
        """
        self._engine.check_coefficients()
        return estimate_error(self._assembled, self.alpha, f, u)

    def gradient(
        self,
        f: RightHandSide,
        dJ: Form | Load,
        wrt: Sequence[Function | Constant | Literal["alpha"]],
    ) -> list[Function | Array | float]:
        """Differentiate a functional J of ``solve(f)``, to 10 × ``rtol`` in the Euclidean norm.

        Args:
            f: One right-hand side, as for ``solve``.
            dJ: ∂J/∂u, as a UFL linear form such as ``ufl.derivative(J, u)``, or a ``Load``.
            wrt: Functions and constants that stand in ``a``, ``mass`` or ``f``, or ``"alpha"``.

        Returns:
            For a function, a ``Function`` in its space with the entries ∂J/∂c_i; for a constant,
            an array of its shape; for α, a float.

        Raises:
            ArgumentError: If a parameter stands in no form, holds Dirichlet values, or would remove
                the null space; or if it stands in an operator that is out of date.

        Example:
            >>> dJ_dc, dJ_dalpha = solver.gradient(f, ufl.derivative(J, u), [c, "alpha"])
        """
        self._engine.undo_replay()
        return self._derivatives.gradient(self.alpha, f, dJ, wrt)

    def matrix(self, *, weight: float = 1.0, plus: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return weight · M A^α + plus, as a shell matrix in the layout of the function space.

        It maps coefficients to a load, and is the identity on Dirichlet rows. To be linear it
        uses the recurrence, with ``Minimax`` unless the solver was given a scheme. Each product
        sets ``info``.

        Args:
            weight: A real number.
            plus: An assembled matrix, of which a copy is kept. It may be assembled with or without
                the Dirichlet conditions, but without ``constraints``.

        Returns:
            A ``Mat`` that works for as long as the solver lives, and follows its updates.
        """
        self._assembled.require_symmetric("matrix()")
        self._engine.check_coefficients()
        self._engine.forward_power()
        return shell_matrix(self._assembled.discretisation, self._engine.product, weight, plus)

    def destroy(self) -> None:
        """Free the matrices and factors. Collective; a second call does nothing."""
        super().destroy()
        # The compiled derivatives hold the mesh, and with it communicators.
        self._derivatives = Derivatives(self._assembled)

    def _untaped(self, method: str, inputs: Any, outputs: Any, results: Any) -> Any:
        """Return the results of a method, which pyadjoint must not take for constants unawares."""
        sources = inputs if isinstance(inputs, list | tuple) else [inputs]
        call, discretisations = f"FractionalSolver.{method}()", [self._assembled.discretisation]
        return mark_untaped(call, discretisations, sources, results, are_new=outputs is None)


def engine_of(solver: object) -> Engine:
    """Return the internal interface of a solver that the user passed, after checking its type."""
    if not isinstance(solver, FractionalSolver):
        raise ArgumentError(f"solver is a {type(solver).__name__}; pass a FractionalSolver.")
    return solver._engine


def derivatives_of(solver: FractionalSolver) -> Derivatives:
    """Return what differentiates a solver's solves, for the tape."""
    return solver._derivatives
