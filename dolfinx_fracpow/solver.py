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
from .derivatives.gradient import gradient
from .errors import ArgumentError, ReadOnlyError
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

    def _start(self, discretisation: Discretisation, alpha: float, **keywords: Any) -> None:
        alpha = checked_alpha(discretisation.comm, alpha)
        settings = checked_settings(discretisation.comm, **keywords)
        self._assembled = AssembledProblem(discretisation, settings)
        self._engine = Engine(self._assembled, alpha, keywords["scheme"])
        with self._destroyed_on_failure():
            self.update()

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
        """Reassemble after a coefficient changed, and drop the old bounds and factors.

        Args:
            alpha: A new exponent; by default it stays.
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
        """Return A^-α π_h f, plus the harmonic extension of any Dirichlet data.

        Args:
            f: A number, ``Constant``, ``Function``, UFL expression or UFL linear form, which is
                projected, never interpolated. A list or tuple of these gives a list of results.
            u: The ``Function``, or list of them, to write into. It may be ``f``.
        """
        self._engine.check_coefficients()
        return self._engine.solve(self.alpha, f, u)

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
        self._engine.check_coefficients()
        return self._engine.apply(u, f)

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
        self._engine.check_coefficients()
        return self._engine.evaluate(g, f, u)

    def estimate_error(self, f: RightHandSide, u: Function) -> MeshError:
        """Return the relative L² error of u = ``solve(f)`` against the continuous problem."""
        self._engine.check_coefficients()
        return estimate_error(self._assembled, self.alpha, f, u)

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
        return gradient(self._assembled, self.alpha, f, dJ, wrt)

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
        self._assembled.require_symmetric("matrix()")
        self._engine.check_coefficients()
        self._engine.forward_power()
        return shell_matrix(self._assembled.discretisation, self._engine.product, weight, plus)


def engine_of(solver: object) -> Engine:
    """Return the internal interface of a solver that the user passed, after checking its type."""
    if not isinstance(solver, FractionalSolver):
        raise ArgumentError(f"solver is a {type(solver).__name__}; pass a FractionalSolver.")
    return solver._engine
