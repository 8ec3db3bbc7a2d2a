"""A PETSc preconditioner for blocks that behave like a fractional Sobolev norm."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.arguments import checked_settings
from dolfinx_fracpow.core.assembled import FAILED_UPDATE, AssembledProblem
from dolfinx_fracpow.core.lifetime import OperatorHolder
from dolfinx_fracpow.core.linalg.discretisation import warn_of_changes
from dolfinx_fracpow.core.linalg.parallel import agreement, require_same
from dolfinx_fracpow.core.linalg.shell import apply_on_free, check_layout
from dolfinx_fracpow.core.rational.schemes import Minimax, Scheme
from dolfinx_fracpow.core.shifted.options import database_under
from dolfinx_fracpow.errors import ArgumentError, FracpowError
from dolfinx_fracpow.fem.compiler import Compiler
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation
from dolfinx_fracpow.fem.parameters import Snapshot, number_in
from dolfinx_fracpow.fem.types import (
    Constant,
    Constraints,
    DirichletBC,
    EntityMaps,
    Form,
    Mass,
    NullSpace,
)

from .block_inverse import BlockInverse

_registered: dict[str, "FractionalPC"] = {}


class FractionalPC(OperatorHolder):
    """Applies the inverse of M A^α, or of M Σ weight · A^exponent, where A = M⁻¹K.

    It maps a load to coefficients in the layout of the form's space, and is the identity on
    Dirichlet and constrained rows. It is linear, symmetric and positive definite. Every method is
    collective. ``info`` has the solves of the last set-up or application, and all factorisations
    and hierarchies so far.

    Args:
        a: The UFL bilinear form of A.
        alpha: An exponent in [−1, 1], or ``{exponent: weight}``. A weight may be a ``Constant``.
        bcs: Dirichlet conditions; only their dofs matter.
        mass: The UFL form of the inner product, ``"lumped"``, or ``None`` for L².
        rtol: How far from 1 the eigenvalues of the preconditioned block may be.
        scheme: By default ``Minimax()``; a single power may take ``GRM`` or ``UM``.
        spectrum: Bounds ``(lower, upper)`` of the eigenvalues, used in place of estimates.
        nullspace: ``"constant"``, or functions that span the kernel of A.
        constraints: ``Periodic(...)``, or a finalised ``dolfinx_mpc.MultiPointConstraint``.
        petsc_options: Options for the KSP of each shifted system.
        petsc_options_prefix: The prefix of those options, which follows that of the outer PC.
        form_compiler_options: Passed to ``dolfinx.fem.form``.
        jit_options: Passed to ``dolfinx.fem.form``.
        entity_maps: Passed to ``dolfinx.fem.form``.

    Raises:
        ArgumentError: If an argument is invalid, or differs between ranks.
        OperatorError: If the operator is not symmetric, or not definite outside ``nullspace``.

    Example:
        Precondition a KSP whose matrix behaves like the H^(1/2) inner product::

            with FractionalPC(a, 0.5, bcs=[bc]) as preconditioner:
                preconditioner.attach(ksp.getPC())
                ksp.solve(b, x)
    """

    def __init__(
        self,
        a: Form,
        alpha: float | Mapping[float, float | Constant],
        *,
        bcs: Sequence[DirichletBC] | None = None,
        mass: Mass = None,
        rtol: float = 1e-2,
        scheme: Scheme | None = None,
        spectrum: tuple[float, float] | None = None,
        nullspace: NullSpace = None,
        constraints: Constraints = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "fracpow_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: EntityMaps = None,
    ) -> None:
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        problem = FormDiscretisation(a, bcs, mass, nullspace, compiler, constraints)
        settings = checked_settings(
            problem.comm,
            scheme=scheme,
            rtol=rtol,
            strategy="auto",
            spectrum=spectrum,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
        )
        self._assembled = AssembledProblem(problem, settings)
        self._weights = dict(alpha) if isinstance(alpha, Mapping) else alpha
        self._scheme, self._own_prefix = scheme or Minimax(), petsc_options_prefix
        self._terms = self._read_terms()
        weights = self._weights if isinstance(self._weights, dict) else {}
        self._mesh, self._sources = problem.V.mesh, {"a": a, "mass": mass}
        self._sources |= {f"the weight of A^{power:g}": w for power, w in weights.items()}
        self._inverse: BlockInverse | None = None
        self._options_in_use: dict[str, object] = {}
        self._factorizations = self._hierarchies = 0
        # Options behind an outer prefix may ask for multigrid where a factor would not fit.
        if not any(key.find(self._own_prefix) > 0 for key in database_under("")):
            with self._destroyed_on_failure():
                self.update()

    def _read_terms(self) -> dict[float, float]:
        comm, weights = self._assembled.discretisation.comm, self._weights
        with agreement(comm):
            terms = {
                validation.real("An exponent of FractionalPC", exponent, -1, 1): validation.real(
                    "A weight of FractionalPC", number_in(weight), 0
                )
                for exponent, weight in (
                    weights.items() if isinstance(weights, dict) else [(weights, 1)]
                )
            }
            if not any(terms.values()):
                raise ArgumentError("The sum of powers is zero; give one a positive weight.")
        require_same(comm, alpha=terms)
        return {exponent: weight for exponent, weight in terms.items() if weight}

    def update(self) -> None:
        """Reassemble and refactor after a coefficient or a weight changed."""
        self._terms = self._read_terms()
        self._inverse, self._snapshot = None, Snapshot(self._mesh, self._sources)
        operator = self._assembled.build()
        start = time.perf_counter()
        self._inverse = BlockInverse(operator, self._terms, self._scheme)
        self._options_in_use = database_under(self._assembled.settings.prefix)
        self._record(self._inverse, start)

    def _record(self, inverse: BlockInverse, start: float) -> None:
        operator, approximation = self._assembled.operator, inverse.approximation
        work = operator.take_work()
        work.factorizations = self._factorizations = self._factorizations + work.factorizations
        work.hierarchies = self._hierarchies = self._hierarchies + work.hierarchies
        self._assembled.record(
            approximation.scheme, inverse.strategy, work, approximation.error, start
        )

    def attach(self, pc: PETSc.PC) -> None:
        """Make a PETSc PC apply this preconditioner."""
        self._assembled.require_alive()
        if not isinstance(pc, PETSc.PC):
            raise ArgumentError(f"attach got a {type(pc).__name__}; pass ksp.getPC().")
        self._follow_prefix(pc)
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(PCContext(self))

    def register(self, name: str = "default") -> None:
        """Offer this preconditioner to ``-pc_python_type dolfinx_fracpow.PCContext``.

        The PC picks it with ``-pc_fracpow_name``, which may be left out for the default name.
        """
        self._assembled.require_alive()
        _registered[name] = self

    def _follow_prefix(self, pc: PETSc.PC) -> None:
        """Put the inner solvers under the PC's prefix, and rebuild if it has options for them."""
        assembled = self._assembled
        prefix = (pc.getOptionsPrefix() or "") + self._own_prefix
        if prefix == assembled.settings.prefix and self._inverse is not None:
            return
        assembled.settings = replace(assembled.settings, prefix=prefix)
        if self._inverse is None or database_under(prefix) != self._options_in_use:
            self.update()
        else:
            assembled.operator.systems.rename(prefix)

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._assembled.require_alive()
        if self._inverse is None:
            raise FracpowError(FAILED_UPDATE)
        warn_of_changes(self._snapshot.changed(), "FractionalPC")
        start = time.perf_counter()
        apply_on_free(self._assembled.discretisation, self._inverse.apply, x, y)
        self._record(self._inverse, start)

    def _description(self) -> str:
        powers = (f"{weight:g} A^{exponent:g}" for exponent, weight in self._terms.items())
        return f"FractionalPC: the inverse of M ({' + '.join(powers)})"

    def __repr__(self) -> str:
        return f"<{self._description()}, rtol={self._assembled.settings.rtol:g}>"

    def _view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self._description()}\n")
        if self._inverse is None:
            return
        for line in str(self.info).splitlines():
            viewer.printfASCII(f"  {line}\n")
        for shift, solver in list(self._assembled.operator.systems.kept.items())[:1]:
            assert solver.ksp is not None
            viewer.printfASCII(f"KSP of K + {shift:g} M; the other shifts are alike:\n")
            viewer.pushASCIITab()
            solver.ksp.view(viewer)
            viewer.popASCIITab()

    def destroy(self) -> None:
        """Free the matrices and factors. Collective; a second call does nothing."""
        for name in [name for name, owner in _registered.items() if owner is self]:
            del _registered[name]
        self._inverse = None
        super().destroy()


class PCContext:
    """The Python context of a PC. PETSc makes one for ``-pc_python_type``.

    It is separate from ``FractionalPC`` because PETSc calls ``destroy`` on a context.
    """

    def __init__(self, preconditioner: FractionalPC | None = None) -> None:
        self._preconditioner, self._name = preconditioner, "default"

    def __repr__(self) -> str:
        return f"<PCContext of {self._preconditioner or f'the FractionalPC named {self._name!r}'}>"

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read ``-pc_fracpow_name``."""
        self._name = PETSc.Options(pc.getOptionsPrefix()).getString("pc_fracpow_name", self._name)

    def setUp(self, pc: PETSc.PC) -> None:
        """Check the layout. This runs whenever the outer matrix changes, so it factors nothing."""
        if self._preconditioner is None:
            self.setFromOptions(pc)
            if self._name not in _registered:
                raise ArgumentError(
                    f"No FractionalPC is registered as {self._name!r}; call its register() before "
                    "the solve, with the name in -pc_fracpow_name."
                )
            self._preconditioner = _registered[self._name]
        check_layout(self._preconditioner._assembled.discretisation, pc.getOperators()[1])
        self._preconditioner._follow_prefix(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set the coefficients y from the load x."""
        assert self._preconditioner is not None
        self._preconditioner._apply(x, y)

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the preconditioner for ``-ksp_view``."""
        if self._preconditioner is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            self._preconditioner._view(viewer)
